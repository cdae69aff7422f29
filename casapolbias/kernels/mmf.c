/* The kernels of mmf.py. */
#include "common.h"

/* The k-th smallest, from 1, of two sorted lists. */
INLINE float select_rank(const float *a, int na, const float *b, int nb, int k) {
    float best = INFINITY;
    UNROLL for (int i = 0; i <= 10; i++) {
        int j = k - i;
        if (i <= na && j >= 0 && j <= nb) {
            float top = i == 0 ? b[j - 1] : j == 0 ? a[i - 1] : greater(a[i - 1], b[j - 1]);
            best = lesser(best, top);
        }
    }
    return best;
}

#define RUN 256

/* `in` has a border of two pixels. Results are meaningless where the box holds a NaN. */
KERNEL void median_5x5(count rows, count columns, const float *restrict in, float *restrict out) {
    const count stride = columns + 4;
    float outer[4][RUN + 4], column[5][RUN + 4], pair[10][RUN + 4];
    for (count y = 0; y < rows; y++) {
        for (count start = 0; start < columns; start += RUN) {
            const count n = columns - start < RUN ? columns - start : RUN;
            const float *top = in + y * stride + start;
            INDEPENDENT for (count x = 0; x < n + 4; x++) {
                float r0 = top[x], r1 = top[x + stride], r3 = top[x + 3 * stride], r4 = top[x + 4 * stride];
                float a[2] = {lesser(r0, r1), greater(r0, r1)}, b[2] = {lesser(r3, r4), greater(r3, r4)};
                float four[4], centre = top[x + 2 * stride];
                UNROLL for (int k = 0; k < 4; k++) outer[k][x] = four[k] = select_rank(a, 2, b, 2, k + 1);
                UNROLL for (int k = 0; k < 5; k++) column[k][x] = select_rank(four, 4, &centre, 1, k + 1);
            }
            INDEPENDENT for (count x = 0; x < n + 3; x++) {
                float a[5], b[5];
                UNROLL for (int k = 0; k < 5; k++) a[k] = column[k][x], b[k] = column[k][x + 1];
                UNROLL for (int k = 0; k < 10; k++) pair[k][x] = select_rank(a, 5, b, 5, k + 1);
            }
            INDEPENDENT for (count x = 0; x < n; x++) {
                float left[10], right[10], sides[6], four[4];
                UNROLL for (int k = 0; k < 10; k++) left[k] = pair[k][x], right[k] = pair[k][x + 3];
                UNROLL for (int k = 0; k < 6; k++) sides[k] = select_rank(left, 10, right, 10, k + 8);
                UNROLL for (int k = 0; k < 4; k++) four[k] = outer[k][x + 2];
                float low = select_rank(sides, 6, four, 4, 5), high = select_rank(sides, 6, four, 4, 6);
                float centre = top[x + 2 * stride + 2];
                out[y * columns + start + x] = (lesser(greater(centre, low), high) + (low + high)) / 3;
            }
        }
    }
}

#define BATCH (2 * LANES)
#define MOST_NEIGHBOURS 80

/* The filter at listed pixels, for a box up to 9 x 9 that may hold NaNs. One lane sorts each box. */
KERNEL void median_at(count n, const count *restrict pixels, count columns, count side,
                      const float *restrict in, float *restrict out) {
    const count stride = columns + side - 1, total = side * side - 1;
    float sorted[MOST_NEIGHBOURS][BATCH], centre[BATCH];
    int good[BATCH];
    for (count first = 0; first < n; first += BATCH) {
        for (int lane = 0; lane < BATCH; lane++) {
            const count pixel = pixels[first + lane < n ? first + lane : n - 1];
            const float *box = in + pixel / columns * stride + pixel % columns;
            count k = 0;
            for (count y = 0; y < side; y++)
                for (count x = 0; x < side; x++)
                    if (y != side / 2 || x != side / 2) sorted[k++][lane] = box[y * stride + x];
            centre[lane] = box[side / 2 * (stride + 1)], good[lane] = 0;
        }
        for (count k = 0; k < total; k++) {
            float next[BATCH];
            SHORT_LOOP for (int lane = 0; lane < BATCH; lane++) {
                good[lane] += sorted[k][lane] == sorted[k][lane];
                next[lane] = lesser(sorted[k][lane], INFINITY); /* NaN goes last */
            }
            for (count j = 0; j < k; j++)
                SHORT_LOOP for (int lane = 0; lane < BATCH; lane++) {
                    const float held = sorted[j][lane];
                    sorted[j][lane] = lesser(held, next[lane]), next[lane] = greater(held, next[lane]);
                }
            memcpy(sorted[k], next, sizeof next);
        }
        for (int lane = 0; lane < BATCH && first + lane < n; lane++) {
            const int m = good[lane];
            float result = centre[lane];
            if (m > 0) {
                const float low = sorted[(m - 1) / 2][lane], high = sorted[m / 2][lane];
                float median = lesser(greater(result, low), high);
                if (m % 2) {
                    if (m > 1) result = lesser(greater(result, sorted[m / 2 - 1][lane]), sorted[m / 2 + 1][lane]);
                    median = (low + result) / 2;
                }
                result = (median + (low + high)) / 3;
            }
            out[pixels[first + lane]] = result;
        }
    }
}
