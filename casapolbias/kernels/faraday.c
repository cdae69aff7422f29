/* The kernels of the faraday package: prediction.py and synthesis.py explain the names.
 * Each takes RUN pixels of a row through all channels and depths, so that no spectrum leaves the cache. */
#include "common.h"

#define VECTORS 2 /* the four sums of a depth then fill eight registers, which every CPU has */
#define RUN (VECTORS * LANES)
#define MOST_FOLDS 8
#define COMPONENTS 4 /* these three are explained in prediction.py */
#define HALF_COUNTED 3.4f
#define FAINTEST 2.0f
#define EACH SHORT_LOOP for (int i = 0; i < RUN; i++)

typedef struct { float q[RUN], u[RUN]; } complex_run;

typedef struct {
    count channels, folds, half; /* the depths are numbered from 0 to 2 * half */
    const int *starts, *members; /* the channels of each fold, then those that guard each; -1 ends a set */
    const float *table, *turn;
} transform;

/* `width` pixels of each channel, weighted and turned back by the middle depth. */
INLINE void load(const transform *t, const float *in, count plane, count width, complex_run *restrict out) {
    for (count c = 0; c < t->channels; c++) {
        const float *q = in + 2 * c * plane, *u = q + plane, re = t->turn[2 * c], im = t->turn[2 * c + 1];
        complex_run rest;
        if (width < RUN) {
            memset(&rest, 0, sizeof rest);
            q = memcpy(rest.q, q, width * sizeof(float)), u = memcpy(rest.u, u, width * sizeof(float));
        }
        EACH out[c].q[i] = q[i] * re - u[i] * im, out[c].u[i] = q[i] * im + u[i] * re;
    }
}

/* One set of channels at the depths h steps above and below the middle, which share all products. */
INLINE void pair_of_depths(const transform *t, const complex_run *restrict data, count set, count h,
                           complex_run *restrict out) {
    vector qc[VECTORS] = {0}, qs[VECTORS] = {0}, uc[VECTORS] = {0}, us[VECTORS] = {0};
    const float *row = t->table + 2 * h * t->channels;
    for (const int *member = t->members + t->starts[set]; *member >= 0; member++) {
        const count c = *member;
        const float cosine = row[2 * c], sine = row[2 * c + 1];
        UNROLL for (int v = 0; v < VECTORS; v++) {
            const vector q = ((const vector *)data[c].q)[v], u = ((const vector *)data[c].u)[v];
            qc[v] += q * cosine, qs[v] += q * sine, uc[v] += u * cosine, us[v] += u * sine;
        }
    }
    UNROLL for (int v = 0; v < VECTORS; v++) {
        ((vector *)out[0].q)[v] = qc[v] + us[v], ((vector *)out[0].u)[v] = uc[v] - qs[v];
        ((vector *)out[1].q)[v] = qc[v] - us[v], ((vector *)out[1].u)[v] = uc[v] + qs[v];
    }
}

/* For each fold and depth, `base` plus the gated spectrum of the other channels. No `unit` means no gate. */
INLINE void add_scale(const transform *t, const complex_run *data, const float *unit, const float *boost,
                      const complex_run *base, complex_run *out) {
    const count depths = 2 * t->half + 1, folds = t->folds;
    for (count h = 0; h <= t->half; h++) {
        complex_run near[MOST_FOLDS][2], guard[2], total[2];
        for (int s = 0; s < 2; s++) EACH total[s].q[i] = total[s].u[i] = 0;
        for (count f = 0; f < folds; f++) {
            pair_of_depths(t, data, f, h, near[f]);
            for (int s = 0; s < 2; s++) EACH total[s].q[i] += near[f][s].q[i], total[s].u[i] += near[f][s].u[i];
            if (t->members[t->starts[folds + f]] < 0) continue;
            pair_of_depths(t, data, folds + f, h, guard);
            for (int s = 0; s < 2; s++) EACH near[f][s].q[i] += guard[s].q[i], near[f][s].u[i] += guard[s].u[i];
        }
        for (count f = 0; f < folds; f++)
            for (int s = 0; s < (h ? 2 : 1); s++) {
                const count at = f * depths + t->half + (s ? -h : h);
                if (!unit) {
                    EACH out[at].q[i] = total[s].q[i] - near[f][s].q[i], out[at].u[i] = total[s].u[i] - near[f][s].u[i];
                    continue;
                }
                const float per_power = unit[at];
                EACH {
                    const float q = total[s].q[i] - near[f][s].q[i], u = total[s].u[i] - near[f][s].u[i];
                    const float x = (q * q + u * u) * (per_power * boost[i]) + 1e-6f; /* no slow denormals */
                    const float gain = 1 - 1 / (1 + x * x * x);
                    out[at].q[i] = base[at].q[i] + gain * q, out[at].u[i] = base[at].u[i] + gain * u;
                }
            }
    }
}

/* Where the highest parabola through three amplitudes peaks: the middle one's number, and the rest. */
INLINE void find_peak(const complex_run *restrict spectrum, count depths, int *restrict index,
                      float *restrict shift) {
    float before[RUN], at[RUN], best[RUN];
    EACH {
        before[i] = sqrtf(spectrum[0].q[i] * spectrum[0].q[i] + spectrum[0].u[i] * spectrum[0].u[i]);
        at[i] = sqrtf(spectrum[1].q[i] * spectrum[1].q[i] + spectrum[1].u[i] * spectrum[1].u[i]);
        best[i] = -1, index[i] = 1, shift[i] = 0;
    }
    for (int k = 1; k < depths - 1; k++) EACH {
        const float q = spectrum[k + 1].q[i], u = spectrum[k + 1].u[i], after = sqrtf(q * q + u * u);
        const float slope = (after - before[i]) / 2, bend = 2 * at[i] - before[i] - after;
        const float x = slope / (greater(bend, 2 * fabsf(slope)) + 1e-20f), height = at[i] + x * (slope - x * bend / 2);
        const int higher = height > best[i]; /* used without a branch, which only some CPUs can vectorise */
        index[i] += -higher & (k - index[i]), shift[i] = (float)higher * x + (1 - (float)higher) * shift[i];
        best[i] = greater(height, best[i]);
        before[i] = at[i], at[i] = after;
    }
}

INLINE float between(float before, float at, float after, float x) {
    return at + x * ((after - before) + x * (before - 2 * at + after)) / 2;
}

INLINE float counted(float power) {
    const float x = lesser(power / (HALF_COUNTED * HALF_COUNTED), 1e3f), t = x * x * x;
    return t / (1 + t);
}

/* Takes one component after another out of one pixel's spectrum, which is copied to `rest`. Here a lane of a
 * vector is a depth. `found` holds the first as its steps, Q and U, and gets the others `apart` floats on.
 * `unit` takes a power to the square of its S/N. */
static void further_components(const complex_run *spectrum, count pixel, count half, count index, float shift,
                               float unit, const float *restrict rmsf, float *restrict rest, float *found, count part,
                               count apart) {
    const count depths = 2 * half + 1;
    const float least = counted(FAINTEST * FAINTEST);
    float *restrict q = rest, *restrict u = q + depths, *restrict power = u + depths;
    for (count k = 0; k < depths; k++) q[k] = spectrum[k].q[pixel], u[k] = spectrum[k].u[pixel];
    for (int n = 1; n < COMPONENTS; n++) {
        const float *re = rmsf + 2 * half - index, *im = re + 2 * depths - 1, last_q = found[part], last_u = found[2 * part];
        INDEPENDENT for (count k = 0; k < depths; k++) {
            const float c = between(re[k + 1], re[k], re[k - 1], shift), s = between(im[k + 1], im[k], im[k - 1], shift);
            q[k] -= last_q * c - last_u * s, u[k] -= last_q * s + last_u * c;
            power[k] = q[k] * q[k] + u[k] * u[k];
        }
        float highest = power[index = 1];
        for (count k = 2; k < depths - 1; k++)
            if (power[k] > highest) highest = power[index = k];
        const float before = sqrtf(power[index - 1]), after = sqrtf(power[index + 1]), slope = (after - before) / 2;
        shift = slope / (greater(2 * sqrtf(highest) - before - after, 2 * fabsf(slope)) + 1e-20f);
        const float top_q = between(q[index - 1], q[index], q[index + 1], shift);
        const float top_u = between(u[index - 1], u[index], u[index + 1], shift);
        const float weight = (counted((top_q * top_q + top_u * top_u) * unit) - least) / (1 - least);
        if (weight <= 0) return;
        found += apart;
        found[0] = (index - half) + shift, found[part] = weight * top_q, found[2 * part] = weight * top_u;
    }
}

/* `scales` are (channel, Q or U, y, x), the last two only at every `step`-th row. `out` is zeros, as
 * (component, 3, fold, y, x), and `noise` is the variance of each fold's spectrum.
 * One call does the coarse rows from `top` to `bottom`, and the columns from `left` to `right`. */
KERNEL void faraday_predict(count channels, count folds, count half, const int *starts, const int *members,
                            const float *table, const float *turn, count rows, count columns, count step,
                            count lead, const float *const *scales, const float *units, const float *boosts,
                            const float *coarse_boosts, const float *rmsf, const float *noise, complex_run *scratch,
                            float *out, count top, count bottom, count left, count right) {
    const transform t = {channels, folds, half, starts, members, table, turn};
    const count depths = 2 * half + 1, size = folds * depths, plane = rows * columns;
    const count coarse_rows = (lead + rows + step - 1) / step;
    complex_run *data = scratch, *coarse = data + channels, *fine = coarse + size;
    for (count y = top; y < bottom; y++)
        for (count x = left; x < right; x += RUN) {
            const count width = fewer(RUN, right - x);
            /* The two coarse scales once, then the two fine ones for each row that they serve. */
            for (count pass = 0; pass < 2 + 2 * step; pass++) {
                const int is_coarse = pass < 2, scale = is_coarse ? 3 - pass : 1 - pass % 2;
                const count row = is_coarse ? y : y * step - lead + (pass - 2) / 2, at = row * columns + x;
                if (!is_coarse && (row < 0 || row >= rows)) continue;
                float boost[RUN] = {0}, shift[RUN];
                int index[RUN];
                memcpy(boost, (is_coarse ? coarse_boosts : boosts) + at, width * sizeof(float));
                load(&t, scales[scale] + at, is_coarse ? coarse_rows * columns : plane, width, data);
                add_scale(&t, data, scale < 3 ? units + scale * size : NULL, boost, scale ? coarse : fine,
                          is_coarse ? coarse : fine);
                for (count f = 0; f < folds && scale == 0; f++) {
                    find_peak(fine + f * depths, depths, index, shift);
                    for (count i = 0; i < width; i++) {
                        const complex_run *peak = fine + f * depths + index[i];
                        float *result = out + f * plane + at + i;
                        result[0] = (index[i] - half) + shift[i];
                        result[folds * plane] = between(peak[-1].q[i], peak->q[i], peak[1].q[i], shift[i]);
                        result[2 * folds * plane] = between(peak[-1].u[i], peak->u[i], peak[1].u[i], shift[i]);
                        const float q = result[folds * plane], u = result[2 * folds * plane], unit = boost[i] / noise[f];
                        if (half > 1 && (q * q + u * u) * unit > FAINTEST * FAINTEST)
                            further_components(fine + f * depths, i, half, index[i], shift[i], unit,
                                               rmsf + f * 2 * (2 * depths - 1), (float *)(fine + size), result,
                                               folds * plane, 3 * folds * plane);
                    }
                }
            }
        }
}

/* Each channel turned back by `depth` times its own number of turns. The series are Taylor's, for half the angle. */
INLINE void turn_back(count channels, const complex_run *restrict data, const float *restrict turns,
                      const float *restrict depth, complex_run *restrict out) {
    const float rounder = 12582912; /* 1.5 * 2^23: adding it leaves no fraction */
    for (count c = 0; c < channels; c++) EACH {
        const float all = depth[i] * turns[c], a = 3.14159265f * (all - ((all + rounder) - rounder)), b = a * a;
        const float s = a * (1 + b * (-1 / 6.f + b * (1 / 120.f + b * (-1 / 5040.f + b * (1 / 362880.f - b * (1 / 39916800.f))))));
        const float k = 1 + b * (-1 / 2.f + b * (1 / 24.f + b * (-1 / 720.f + b * (1 / 40320.f + b * (-1 / 3628800.f + b * (1 / 479001600.f))))));
        const float cosine = k * k - s * s, sine = 2 * s * k;
        out[c].q[i] = data[c].q[i] * cosine + data[c].u[i] * sine;
        out[c].u[i] = data[c].u[i] * cosine - data[c].q[i] * sine;
    }
}

/* The sums over the channels of the values times 1, `turns` and its square. */
INLINE void moments(count channels, const complex_run *restrict data, const float *restrict turns,
                    complex_run *restrict sums) {
    for (int n = 0; n < 3; n++) EACH sums[n].q[i] = sums[n].u[i] = 0;
    for (count c = 0; c < channels; c++) {
        const float factor[3] = {1, turns[c], turns[c] * turns[c]};
        UNROLL for (int n = 0; n < 3; n++)
            EACH sums[n].q[i] += factor[n] * data[c].q[i], sums[n].u[i] += factor[n] * data[c].u[i];
    }
}

/* `z` is (channel, Q or U, pixel). `out` is (5, pixel): the depth, the peak's Q and U, and the power
 * across and against that direction. One call does the pixels from `left` to `right`. */
KERNEL void faraday_synthesise(count channels, count folds, count half, const int *starts, const int *members,
                               const float *table, const float *turn, count pixels, const float *z,
                               const float *turns, const float *weights, complex_run *scratch, float *out,
                               count left, count right) {
    const transform t = {channels, folds, half, starts, members, table, turn};
    const float edge = half - 1;
    complex_run *data = scratch, *turned = data + channels, *spectrum = turned + channels, sums[3];
    for (count x = left; x < right; x += RUN) {
        const count width = fewer(RUN, right - x);
        float depth[RUN], across[RUN], against[RUN], cosine[RUN], sine[RUN];
        int index[RUN];
        load(&t, z + x, pixels, width, data);
        for (count h = 0; h <= half; h++) {
            pair_of_depths(&t, data, 0, h, sums);
            spectrum[half + h] = sums[0], spectrum[half - h] = sums[1];
        }
        find_peak(spectrum, 2 * half + 1, index, depth);
        EACH depth[i] = greater(lesser(depth[i] + (index[i] - (int)half), edge), -edge);
        turn_back(channels, data, turns, depth, turned);
        moments(channels, turned, turns, sums);
        EACH { /* Newton's step to the top of the squared amplitude */
            const float q = sums[0].q[i], u = sums[0].u[i], gq = sums[1].q[i], gu = sums[1].u[i];
            const float bend = 6.28318531f * (q * sums[2].q[i] + u * sums[2].u[i] - gq * gq - gu * gu);
            const float step = greater(lesser((q * gu - u * gq) / greater(bend, 1e-20f), 0.5f), -0.5f);
            depth[i] = greater(lesser(depth[i] + (bend > 0 ? step : 0), edge), -edge);
        }
        turn_back(channels, data, turns, depth, turned);
        moments(channels, turned, turns, sums);
        EACH {
            const float length = greater(sqrtf(sums[0].q[i] * sums[0].q[i] + sums[0].u[i] * sums[0].u[i]), 1e-20f);
            cosine[i] = sums[0].q[i] / length, sine[i] = sums[0].u[i] / length, across[i] = against[i] = 0;
        }
        for (count c = 0; c < channels; c++) {
            const float inverse = 1 / weights[c];
            EACH {
                const float part = turned[c].u[i] * cosine[i] - turned[c].q[i] * sine[i];
                const float back = lesser(turned[c].q[i] * cosine[i] + turned[c].u[i] * sine[i], 0);
                across[i] += part * inverse * part, against[i] += back * inverse * back;
            }
        }
        const float *results[5] = {depth, sums[0].q, sums[0].u, across, against};
        for (int n = 0; n < 5; n++) memcpy(out + n * pixels + x, results[n], width * sizeof(float));
    }
}
