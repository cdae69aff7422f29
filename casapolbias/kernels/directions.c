/* The kernels of directions.py, and that of usable() in plane.py. */
#include "common.h"

INLINE void unit_vector(float x, float y, float *cosine, float *sine) {
    const float scale = greater(fabsf(x), fabsf(y)), a = x / scale, b = y / scale;
    const float length = sqrtf(a * a + b * b);
    *cosine = a / length, *sine = b / length;
}

KERNEL void unit_vectors(count rows, count columns, const float *q, count q_stride, const float *u, count u_stride,
                         float *x, count x_stride, float *y, count y_stride) {
    for (count row = 0; row < rows; row++, q += q_stride, u += u_stride, x += x_stride, y += y_stride)
        INDEPENDENT for (count i = 0; i < columns; i++) unit_vector(q[i], u[i], x + i, y + i);
}

KERNEL void project(count rows, count columns, const float *q, count q_stride, const float *u, count u_stride,
                    float *x, float *y, float *out) {
    for (count row = 0; row < rows; row++, q += q_stride, u += u_stride, x += columns, y += columns, out += columns)
        INDEPENDENT for (count i = 0; i < columns; i++) {
            float cosine, sine;
            unit_vector(((x[i] == 0) & (y[i] == 0)) ? 1 : x[i], y[i], &cosine, &sine);
            x[i] = cosine, y[i] = sine, out[i] = q[i] * cosine + u[i] * sine;
        }
}

KERNEL void mark_usable(count rows, count columns, const float *q, count q_stride, const float *u, count u_stride,
                        unsigned char *good) {
    for (count row = 0; row < rows; row++, q += q_stride, u += u_stride, good += columns)
        INDEPENDENT for (count i = 0; i < columns; i++)
            good[i] = (fabsf(q[i]) < INFINITY) & (fabsf(u[i]) < INFINITY) & ((q[i] != 0) | (u[i] != 0));
}

KERNEL void half_angles(count n, const float *restrict x, const float *restrict y, float *restrict out) {
    for (count i = 0; i < n; i++) {
        float ax = fabsf(x[i]), ay = fabsf(y[i]);
        float ratio = ax > ay ? ay / ax : ax / ay;
        /* Fold to |t| <= tan(22.5 deg), where the series to t^15 is exact in float32. */
        int folded = ratio > 0.41421356f;
        float t = folded ? (ratio - 1) / (ratio + 1) : ratio;
        float series = 0;
        UNROLL for (int k = 15; k > 0; k -= 2) series = 1.0f / k - t * t * series;
        float angle = 28.64788976f * t * series + (folded ? 22.5f : 0);
        angle = ay > ax ? 45 - angle : angle;
        angle = x[i] < 0 ? 90 - angle : angle;
        out[i] = ((y[i] < 0) & (angle < 90)) ? -angle : angle;
    }
}
