/* The kernel of adaptive.py: the last pass of every smoothing and the projection, on tiles that fit the cache. */
#include "mixing.h"
#include "projections.h"

#define TILE 256 /* columns */
#define PADDING 16 /* a cache line, which spreads the rows of a tile over the cache */
#define RUN 64   /* pixels that skip the Stein projection together */
#define OUTPUTS 8

/* A piece of one row of every map. */
typedef struct {
    const float *pixel[3];    /* Q, U and I */
    const float *smoothed[8]; /* Q and U at three widths, then I and the power */
    const float *share[3];
    float *out[OUTPUTS];
} Row;

INLINE Pixel load(const Row *row, count x) {
    Pixel p = {{row->pixel[0][x]}, {row->pixel[1][x]}, {0}};
    UNROLL for (int k = 0; k < 3; k++) {
        p.q[k + 1] = row->smoothed[2 * k][x], p.u[k + 1] = row->smoothed[2 * k + 1][x];
        p.share[k] = row->share[k][x];
    }
    return p;
}

INLINE Guides load_guides(const Row *row, count x) {
    return (Guides){row->pixel[2][x], row->smoothed[6][x], row->smoothed[7][x]};
}

INLINE void store(const Row *row, count x, Projection r, int for_errors) {
    row->out[0][x] = r.intensity, row->out[1][x] = r.ref_q, row->out[2][x] = r.ref_u, row->out[3][x] = r.scatter;
    if (!for_errors) return;
    row->out[4][x] = r.variance, row->out[5][x] = r.own_share;
    row->out[6][x] = r.faintness, row->out[7][x] = r.unguided;
}

/* `for_errors` is a constant at each call, so the compiler drops the sums that it does not need. */
INLINE void project_row(count n, const Row row, const Stein *s, const Guide *g, int guided, int for_errors) {
    if (!guided) {
        INDEPENDENT for (count x = 0; x < n; x++) {
            const Pixel p = load(&row, x);
            store(&row, x, stein(&p, s), for_errors);
        }
        return;
    }
    for (count start = 0; start < n; start += RUN) {
        const count stop = fewer(start + RUN, n);
        int signs = 0;
        INDEPENDENT for (count x = start; x < stop; x++) {
            const Pixel p = load(&row, x);
            const Guides guides = load_guides(&row, x);
            float nearby2;
            const Projection r = independent(&p, g, &nearby2);
            signs |= has_sign(&p, &guides, &r, nearby2, g);
            store(&row, x, r, for_errors);
        }
        if (!signs) continue;
        INDEPENDENT for (count x = start; x < stop; x++) {
            const Pixel p = load(&row, x);
            const Guides guides = load_guides(&row, x);
            store(&row, x, blend(&p, &guides, s, g), for_errors);
        }
    }
}

/* `pixels` point at the first of rows x columns pixels, in arrays whose rows lie `stride` apart.
 * Smoothing k, of `layers`, mixes the rows of prepared[k]. Row y of share k is row orders[k][y] of shares[k].
 * `outputs` is 4, or 8 with the maps that only the errors need. */
KERNEL void adaptive_projection(count rows, count columns, count stride, const float *const *pixels, count layers,
                                const int *taps, const int *const *starts, const float *const *weights,
                                const float *const *prepared, const float *const *shares,
                                const int *const *orders, const Stein *of_stein, const Guide *of_guide,
                                count outputs, float *const *out) {
    const Stein s = *of_stein;
    const Guide g = *of_guide;
    const int guided = layers == 8;
    float tile[8][GROUP][TILE + PADDING] __attribute__((aligned(64)));
    for (count top = 0; top < rows; top += GROUP) {
        for (count left = 0; left < columns; left += TILE) {
            const count height = fewer(GROUP, rows - top), width = fewer(TILE, columns - left);
            for (count k = 0; k < layers; k++)
                mix_group(height, width, taps[k], starts[k] + top, weights[k] + top * taps[k], prepared[k] + left,
                          columns, tile[k][0], TILE + PADDING);
            for (count y = top; y < top + height; y++) {
                Row row = {0};
                UNROLL for (int k = 0; k < 3; k++) {
                    if (k < 2 + guided) row.pixel[k] = pixels[k] + y * stride + left;
                    row.share[k] = shares[k] + orders[k][y] * columns + left;
                }
                UNROLL for (int k = 0; k < 8; k++) row.smoothed[k] = tile[k][y - top];
                UNROLL for (int k = 0; k < OUTPUTS; k++)
                    if (k < outputs) row.out[k] = out[k] + y * columns + left;
                if (outputs == OUTPUTS)
                    project_row(width, row, &s, &g, guided, 1);
                else
                    project_row(width, row, &s, &g, guided, 0);
            }
        }
    }
}
