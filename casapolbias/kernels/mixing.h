/* A banded matrix applied along y: output row i is the sum over k of weights[i, k] times input row
 * starts[i] + k. `starts` never falls. smoothing.py builds the matrices. */
#include "common.h"

#define GROUP 4 /* outputs that are summed side by side: they share loads, and need not wait for each addition */

/* `rows` outputs, at most GROUP, over `columns` columns. The strides lead from one row to the next. */
INLINE void mix_group(count rows, count columns, count taps, const int *starts, const float *weights,
                      const float *restrict in, count in_stride, float *restrict out, count out_stride) {
    const count run = 2 * LANES, span = starts[rows - 1] - starts[0] + taps;
    float dense[span][GROUP];
    memset(dense, 0, sizeof dense);
    for (count j = 0; j < rows; j++)
        for (count k = 0; k < taps; k++) dense[starts[j] - starts[0] + k][j] = weights[j * taps + k];
    in += starts[0] * in_stride;
    if (columns < run) {
        for (count x = 0; x < columns; x++) {
            float sum[GROUP] = {0};
            for (count k = 0; k < span; k++)
                UNROLL for (int j = 0; j < GROUP; j++) sum[j] += dense[k][j] * in[k * in_stride + x];
            for (count j = 0; j < rows; j++) out[j * out_stride + x] = sum[j];
        }
        return;
    }
    for (count next = 0; next < columns; next += run) {
        const count x = next + run <= columns ? next : columns - run; /* the last run overlaps */
        const float *source = in + x;
        vector left[GROUP] = {0}, right[GROUP] = {0};
        for (count k = 0; k < span; k++, source += in_stride) {
            const vector a = ((const vector *)source)[0], b = ((const vector *)source)[1];
            /* The CPU cannot foresee so many rows at once. */
            __builtin_prefetch(source + 2 * run), __builtin_prefetch(source + 2 * run + LANES);
            UNROLL for (int j = 0; j < GROUP; j++) left[j] += dense[k][j] * a, right[j] += dense[k][j] * b;
        }
        UNROLL for (int j = 0; j < GROUP; j++) {
            vector *target = (vector *)(out + j * out_stride + x);
            if (j < rows) target[0] = left[j], target[1] = right[j];
        }
    }
}
