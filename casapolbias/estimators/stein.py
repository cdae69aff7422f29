"""The arithmetic of unguided `adaptive` at one pixel. Its steps are those of docs/reference/methods.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A detail scale's gain is half way up from its floor at this many times its own noise.
THRESHOLDS = np.array([4.9, 2.9, 2.5])
FLOORS = np.array([0.0, 0.4, 0.15])
SOFTENING = 1.75
# P* scatters as on blank sky until the widest level, or the reference, passes this many σ.
_FAINT_LIMITS = np.array([0.7, 5.0])


class Projection(NamedTuple):
    """The projection on a reference vector R, as float32 arrays of one shape and in units of σ."""

    intensity: np.ndarray
    ref_q: np.ndarray
    ref_u: np.ndarray
    scatter: np.ndarray
    """The rms of the intensity."""
    variance: np.ndarray
    """v, the noise variance of the reference R."""
    own_share: np.ndarray
    """The share of the pixel's own noise across R that R follows, and that N′ therefore lacks."""
    faintness: np.ndarray
    """1 where the Stein projection works on blank sky, and 0 where it works on bright sky or not at all."""
    unguided: np.ndarray
    """The share that the Stein projection has in the result."""


def constants(covariance: np.ndarray, imbalance: float, blank_scatter: float) -> np.ndarray:
    """Pack all that is the same for every pixel of a plane.

    `covariance` is that of the noise in the four scales, and `blank_scatter` the rms of P*/σ on blank sky.
    """
    units = 1 / (THRESHOLDS**2 * np.diag(covariance)[:3])
    numbers = [SOFTENING, imbalance, blank_scatter - 1]
    return np.concatenate([covariance.ravel(), units, FLOORS, numbers, _FAINT_LIMITS**-2]).astype(np.float32)


def project(levels: list[np.ndarray], shares: list[np.ndarray], fixed: np.ndarray) -> Projection:
    """Project each pixel on its reference, and subtract what the pixel's own noise adds to that.

    `levels` are Q/σ and U/σ unsmoothed and at the three widths: eight arrays. `shares` are the
    covariances of the three smoothed levels with the pixel's own noise. `fixed` is from `constants`.
    """
    covariance, units, floors = fixed[:16].reshape(4, 4), fixed[16:19], fixed[19:22]
    softening, imbalance, excess_scatter, per_coarse, per_length = map(float, fixed[22:])
    wq, wu = 1 + imbalance, 1 - imbalance

    # 1. Scales d, and their covariances c with the pixel's own noise.
    dq, du, c = _scales(levels[0::2]), _scales(levels[1::2]), _scales([np.ones_like(shares[0]), *shares])

    # 2. Gains, their slopes against |d|², and the reference R with its variance v.
    dropped, slopes = [], []
    for k in range(3):
        t = np.clip((dq[k] ** 2 + du[k] ** 2) * units[k], 1e-6, 1e9)
        shut = 1 / (1 + t * t * t)
        dropped.append((1 - floors[k]) * shut)
        slopes.append(3 * (1 - floors[k]) * units[k] * (t * shut) ** 2 * (t < 1e6))

    def gained(whole: np.ndarray | float, scales: list[np.ndarray] | np.ndarray) -> np.ndarray:
        # Taken from the whole, since beside a very bright pixel the sum of the scales is lost in rounding.
        return whole - dropped[0] * scales[0] - dropped[1] * scales[1] - dropped[2] * scales[2]

    ref_q, ref_u, own = gained(levels[0], dq), gained(levels[1], du), gained(1.0, c)
    gains = [1 - part for part in dropped]
    cov_gain = [row[0] * gains[0] + row[1] * gains[1] + row[2] * gains[2] + row[3] for row in covariance]
    variance = cov_gain[0] * gains[0] + cov_gain[1] * gains[1] + cov_gain[2] * gains[2] + cov_gain[3]

    # 3. The softened direction h·e. Powers of |R| are divided out, so nothing overflows.
    length2 = ref_q**2 + ref_u**2
    inverse = 1 / np.sqrt(length2 + softening * variance)
    eq, eu, faint = ref_q * inverse, ref_u * inverse, variance * inverse * inverse
    boost = (softening + 1) / 2
    h = 1 + boost * faint
    h_n = -(0.5 + 1.5 * boost * faint)
    h_v = softening * h_n + boost

    # 4. The Stein term: how h·e moves with the pixel's noise at fixed gains, then through the gains.
    divergence = 2 * own * (h + h_n * (wq * eq * eq + wu * eu * eu))
    for k in range(3):
        own = own + 2 * c[k] * slopes[k] * (dq[k] * eu - du[k] * eq) ** 2
        along, weighted = dq[k] * eq + du[k] * eu, wq * dq[k] * eq + wu * du[k] * eu
        power = wq * dq[k] ** 2 + wu * du[k] ** 2
        divergence += (
            2 * c[k] * slopes[k] * (h * power + 2 * weighted * (h_n * along + h_v * cov_gain[k] * inverse))
        )

    projection = levels[0] * eq + levels[1] * eu
    coarse, length = (levels[6] ** 2 + levels[7] ** 2) * per_coarse, length2 * per_length
    faintness = 1 / (1 + np.minimum(coarse, 1e4) ** 2 + np.minimum(length, 1e4) ** 2)
    intensity, scatter = h * projection - divergence * inverse, 1 + excess_scatter * faintness
    own_share = own * projection * inverse
    return Projection(intensity, ref_q, ref_u, scatter, variance, own_share, faintness, np.ones_like(own))


def _scales(levels: list[np.ndarray]) -> list[np.ndarray]:
    return [fine - coarse for fine, coarse in zip(levels, levels[1:])] + [levels[-1]]
