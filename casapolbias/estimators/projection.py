"""The arithmetic of `adaptive` at one pixel, with and without Stokes I as a guide."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The arithmetic of unguided `adaptive` at one pixel. Its steps are those of docs/reference/methods.md.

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


# Stokes I as a guide for `adaptive`: the arithmetic at one pixel. See docs/reference/methods.md.
#
# Where Stokes I is empty there is no point source to keep, so the pixel is projected on a reference that
# holds
# none of its own noise. Elsewhere the Stein projection takes over.

# A detail scale is half kept at this many times its own noise. They are high, so that on blank sky the
# reference is smooth and the map shows no squiggles.
GUIDED_THRESHOLDS = np.array([6.0, 4.0])

# Each sign of fine structure hands over to the Stein projection between these two values. Noise alone
# passes each lower one in under 0.3% of the pixels.
TOTAL = (3.0, 5.0)  # |I| in its noise
TOTAL_NEARBY = (3.0, 6.0)  # the same after the finest smoothing
NEARBY = (3.5, 5.0)  # the finest smoothing of (Q, U) without the pixel, in its noise
PIXEL = (4.0, 5.0)  # P̂/σ
POWER = (1.5, 2.0)  # half the square of NEARBY's value, over a wide area; 1 on blank sky
# A reference whose square is below this is rounding error, as for a pixel without neighbours.
_SHORTEST = 1e-9


class Guides(NamedTuple):
    """The maps that steer the blend, beside Q and U themselves."""

    total: np.ndarray
    """Stokes I over its noise; large where it is masked."""
    total_nearby: np.ndarray
    """The same at the finest smoothing, with 0 for masked pixels."""
    power: np.ndarray
    """The polarised power that Stokes I does not explain, over that of noise."""


class Constants(NamedTuple):
    """All that is the same for every pixel of a plane. The kernel reads the fields in this order."""

    covariance: np.ndarray
    """Of the noise in the two detail scales and the coarse rest, all without the pixel's own noise."""
    boosts: np.ndarray
    """What restores the signal in each of the three levels, once the pixel's share is taken out."""
    units: np.ndarray
    per_nearby_rms: float
    per_total_rms: float
    blank_covariance: float = 1.0
    """Of the two projections, on blank sky."""

    @classmethod
    def of(cls, levels: np.ndarray) -> Constants:
        """Derive them from the 4 × 4 noise covariance of the pixel and its three smoothed levels."""
        shares = levels[0, 1:] / levels[0, 0]
        boosts = 1 / np.maximum(1 - shares, 0.05)  # nearer 1, the given ρ is wider than its own FWHM says
        without_pixel = boosts[:, None] * np.column_stack([-shares, np.eye(3)])
        scales = (np.eye(3) - np.eye(3, k=1)) @ without_pixel
        covariance = scales @ levels @ scales.T
        nearby = without_pixel[0] @ levels @ without_pixel[0]
        units = 1 / (GUIDED_THRESHOLDS**2 * np.diag(covariance)[:2])
        return cls(covariance, boosts, units, float(nearby**-0.5), float(levels[1, 1] ** -0.5))

    def packed(self) -> np.ndarray:
        """Return them as the kernel takes them."""
        parts = (*self, TOTAL, TOTAL_NEARBY, NEARBY, PIXEL, POWER, _SHORTEST)
        return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


def blend(
    unguided: Projection,
    levels: list[np.ndarray],
    shares: list[np.ndarray],
    guides: Guides,
    constants: Constants,
) -> Projection:
    """Blend the independent projection with the Stein projection of the same `levels` and `shares`."""
    intensity, ref_q, ref_u, variance, nearby = independent(levels, shares, constants)
    signs = (
        by_total_intensity(guides.total, guides.total_nearby, constants),
        rise(nearby, NEARBY),
        rise(np.hypot(levels[0], levels[1]), PIXEL),
        rise(guides.power, POWER),
        ref_q**2 + ref_u**2 < _SHORTEST,
    )
    w = np.maximum.reduce(signs)
    together = 1 + (constants.blank_covariance - 1) * unguided.faintness

    def mixed(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.where(w < 1, start + w * (end - start), end)

    return Projection(
        intensity=mixed(intensity, unguided.intensity),
        ref_q=mixed(ref_q, unguided.ref_q),
        ref_u=mixed(ref_u, unguided.ref_u),
        scatter=np.sqrt((1 - w) ** 2 + (w * unguided.scatter) ** 2 + 2 * w * (1 - w) * together),
        variance=mixed(variance, unguided.variance),
        own_share=w * unguided.own_share,
        faintness=w * unguided.faintness,
        unguided=w,
    )


def independent(
    levels: list[np.ndarray], shares: list[np.ndarray], constants: Constants
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Project on a reference without the pixel's own noise.

    Return the intensity, the reference's Q, U and variance, and the S/N of the finest level.
    """
    boosts, units, covariance = (
        values.tolist() for values in (constants.boosts, constants.units, constants.covariance)
    )
    q, u = (
        [(z[k + 1] - shares[k] * z[0]) * boosts[k] for k in range(3)] for z in (levels[0::2], levels[1::2])
    )
    ref_q, ref_u, gains = q[0], u[0], []
    for k in range(2):
        scale_q, scale_u = q[k] - q[k + 1], u[k] - u[k + 1]
        dropped = 1 / (1 + np.minimum((scale_q**2 + scale_u**2) * units[k], 1e15) ** 2)
        ref_q, ref_u = ref_q - dropped * scale_q, ref_u - dropped * scale_u
        gains.append(1 - dropped)
    weighted = [row[0] * gains[0] + row[1] * gains[1] + row[2] for row in covariance]
    variance = weighted[0] * gains[0] + weighted[1] * gains[1] + weighted[2]
    intensity = (levels[0] * ref_q + levels[1] * ref_u) / np.sqrt(np.maximum(ref_q**2 + ref_u**2, _SHORTEST))
    return intensity, ref_q, ref_u, variance, np.hypot(q[0], u[0]) * constants.per_nearby_rms


def by_total_intensity(total: np.ndarray, total_nearby: np.ndarray, constants: Constants) -> np.ndarray:
    """Return how clearly Stokes I shows something of either sign, from 0 to 1."""
    at_pixel = rise(np.abs(total), TOTAL)
    return np.maximum(at_pixel, rise(np.abs(total_nearby) * constants.per_total_rms, TOTAL_NEARBY))


def rise(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Return a smooth step from 0 to 1 between two values."""
    t = np.clip((values - ends[0]) * (1 / (ends[1] - ends[0])), 0, 1)
    return t * t * (3 - 2 * t)
