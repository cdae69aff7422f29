/* The two projections at one pixel. stein.py and guide.py are their twins, and explain every name. */
#include "common.h"

/* The layout of stein.constants. */
typedef struct {
    float covariance[4][4], unit[3], floor[3], softening, imbalance, excess_scatter, faint[2];
} Stein;

/* The layout of guide.Constants.packed. */
typedef struct {
    float covariance[3][3], boost[3], unit[2], per_nearby_rms, per_total_rms, blank_covariance;
    float total[2], total_nearby[2], nearby[2], pixel[2], power[2], shortest;
} Guide;

typedef struct {
    float q[4], u[4], share[3];
} Pixel;

typedef struct {
    float total, total_nearby, power;
} Guides;

typedef struct {
    float intensity, ref_q, ref_u, scatter, variance, own_share, faintness, unguided;
} Projection;

INLINE float square(float x) { return x * x; }

INLINE float faintness(const Pixel *p, const Stein *s, float length2) {
    const float coarse2 = square(p->q[3]) + square(p->u[3]);
    return 1 / (1 + square(lesser(coarse2 * s->faint[0], 1e4f)) + square(lesser(length2 * s->faint[1], 1e4f)));
}

INLINE Projection stein(const Pixel *p, const Stein *s) {
    const float wq = 1 + s->imbalance, wu = 1 - s->imbalance, boost = (s->softening + 1) / 2;
    const float c[3] = {1 - p->share[0], p->share[0] - p->share[1], p->share[1] - p->share[2]};
    float dq[3], du[3], gain[4], slope[3], rq = p->q[0], ru = p->u[0], own = 1;
    gain[3] = 1;
    UNROLL for (int k = 0; k < 3; k++) {
        dq[k] = p->q[k] - p->q[k + 1], du[k] = p->u[k] - p->u[k + 1];
        const float t = greater(lesser((dq[k] * dq[k] + du[k] * du[k]) * s->unit[k], 1e9f), 1e-6f);
        const float shut = 1 / (1 + t * t * t), dropped = (1 - s->floor[k]) * shut;
        gain[k] = 1 - dropped;
        slope[k] = t < 1e6f ? 3 * (1 - s->floor[k]) * s->unit[k] * square(t * shut) : 0;
        rq -= dropped * dq[k], ru -= dropped * du[k], own -= dropped * c[k];
    }
    float cov_gain[4], v = 0;
    UNROLL for (int k = 0; k < 4; k++) {
        const float *row = s->covariance[k];
        cov_gain[k] = row[0] * gain[0] + row[1] * gain[1] + row[2] * gain[2] + row[3];
        v += cov_gain[k] * gain[k];
    }
    const float length2 = rq * rq + ru * ru, inverse = 1 / sqrtf(length2 + s->softening * v);
    const float eq = rq * inverse, eu = ru * inverse, faint = v * inverse * inverse;
    const float h = 1 + boost * faint, h_n = -(0.5f + 1.5f * boost * faint), h_v = s->softening * h_n + boost;
    float divergence = 2 * own * (h + h_n * (wq * eq * eq + wu * eu * eu));
    UNROLL for (int k = 0; k < 3; k++) {
        const float moving = 2 * c[k] * slope[k];
        own += moving * square(dq[k] * eu - du[k] * eq);
        const float along = dq[k] * eq + du[k] * eu, weighted = wq * dq[k] * eq + wu * du[k] * eu;
        const float power = wq * dq[k] * dq[k] + wu * du[k] * du[k];
        divergence += moving * (h * power + 2 * weighted * (h_n * along + h_v * cov_gain[k] * inverse));
    }
    const float projection = p->q[0] * eq + p->u[0] * eu, f = faintness(p, s, length2);
    return (Projection){h * projection - divergence * inverse, rq, ru, 1 + s->excess_scatter * f, v,
                        own * projection * inverse, f, 1};
}

/* The projection on a reference without the pixel's own noise. `nearby2` is the finest level's S/N, squared. */
INLINE Projection independent(const Pixel *p, const Guide *g, float *nearby2) {
    float q[3], u[3], gain[3] = {0, 0, 1}, v = 0;
    UNROLL for (int k = 0; k < 3; k++) {
        q[k] = (p->q[k + 1] - p->share[k] * p->q[0]) * g->boost[k];
        u[k] = (p->u[k + 1] - p->share[k] * p->u[0]) * g->boost[k];
    }
    float rq = q[0], ru = u[0];
    UNROLL for (int k = 0; k < 2; k++) {
        const float dq = q[k] - q[k + 1], du = u[k] - u[k + 1];
        const float dropped = 1 / (1 + square(lesser((dq * dq + du * du) * g->unit[k], 1e15f)));
        gain[k] = 1 - dropped, rq -= dropped * dq, ru -= dropped * du;
    }
    UNROLL for (int k = 0; k < 3; k++)
        v += gain[k] * (g->covariance[k][0] * gain[0] + g->covariance[k][1] * gain[1] + g->covariance[k][2]);
    *nearby2 = (q[0] * q[0] + u[0] * u[0]) * square(g->per_nearby_rms);
    const float length2 = rq * rq + ru * ru;
    const float intensity = (p->q[0] * rq + p->u[0] * ru) / sqrtf(greater(length2, g->shortest));
    return (Projection){intensity, rq, ru, 1, v, 0, 0, 0};
}

/* How far a value has come from ends[0] to ends[1]. */
INLINE float progress(float value, const float *ends) { return (value - ends[0]) * (1 / (ends[1] - ends[0])); }

INLINE float mixed(float from, float to, float share) { return share < 1 ? from + share * (to - from) : to; }

/* Whether anything hands a share of this pixel to the Stein projection. */
INLINE int has_sign(const Pixel *p, const Guides *m, const Projection *r, float nearby2, const Guide *g) {
    return (int)(fabsf(m->total) > g->total[0]) | (fabsf(m->total_nearby) * g->per_total_rms > g->total_nearby[0]) |
           (nearby2 > square(g->nearby[0])) | (square(p->q[0]) + square(p->u[0]) > square(g->pixel[0])) |
           (m->power > g->power[0]) | (square(r->ref_q) + square(r->ref_u) < g->shortest);
}

INLINE Projection blend(const Pixel *p, const Guides *m, const Stein *s, const Guide *g) {
    float nearby2;
    const Projection a = independent(p, g, &nearby2), b = stein(p, s);
    float t = greater(progress(fabsf(m->total), g->total), progress(m->power, g->power));
    t = greater(t, progress(fabsf(m->total_nearby) * g->per_total_rms, g->total_nearby));
    t = greater(t, progress(sqrtf(nearby2), g->nearby));
    t = greater(t, progress(sqrtf(square(p->q[0]) + square(p->u[0])), g->pixel));
    t = square(a.ref_q) + square(a.ref_u) < g->shortest ? 1 : greater(lesser(t, 1), 0);
    const float w = t * t * (3 - 2 * t), together = 1 + (g->blank_covariance - 1) * b.faintness;
    return (Projection){mixed(a.intensity, b.intensity, w),
                        mixed(a.ref_q, b.ref_q, w),
                        mixed(a.ref_u, b.ref_u, w),
                        sqrtf(square(1 - w) + square(w * b.scatter) + 2 * w * (1 - w) * together),
                        mixed(a.variance, b.variance, w),
                        w * b.own_share,
                        w * b.faintness,
                        w};
}
