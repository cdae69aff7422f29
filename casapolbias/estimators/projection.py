"""The arithmetic of `adaptive` at one pixel, in numpy. kernels/projections.h is its twin in C.

`project` is the Stein projection, which keeps fine structure but widens and skews the noise of blank sky.
Where Stokes I is empty there is no fine structure to keep, so `project_independently` uses a reference that
holds none of the pixel's own noise. `blend` mixes the two. The steps and symbols are those of
docs/reference/methods.md, and all values are in units of σ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The Stein projection was tuned on simulated uniform, winding, turbulent and point-like skies.
THRESHOLDS = np.array([4.9, 2.9, 2.5])  # Tₖ: at so many times its noise, a scale's gain is half way up
FLOORS = np.array([0.0, 0.4, 0.15])  # fₖ: the gain of a scale that shows nothing
SOFTENING = 1.75  # the weight of v in N = |R|² + 1.75 v
# P* scatters as on blank sky until the widest smoothing, or the reference, passes this many σ.
_FAINT_LIMITS = np.array([0.7, 5.0])

# The independent projection keeps half of a detail scale at this many times its noise. These are high, so
# that on blank sky the reference is smooth and the map shows no squiggles.
GUIDED_THRESHOLDS = np.array([6.0, 4.0])
_SHORTEST = 1e-9  # a smaller |R′|² is rounding error, as for a pixel without neighbours

# Each sign of fine structure hands over to the Stein projection between two values, in units of its noise.
# Noise alone passes each lower one in under 0.3% of the pixels.
_I_STEP = (3.0, 5.0)  # |I|
_NEARBY_I_STEP = (3.0, 6.0)  # |I| after the finest smoothing
_NEARBY_P_STEP = (3.5, 5.0)  # |y₀|, the finest smoothing of z without the pixel
_P_STEP = (4.0, 5.0)  # P̂
_POWER_STEP = (1.5, 2.0)  # |y₀|²/2 averaged over 10 L, which is 1 on blank sky


class Projection(NamedTuple):
    """The projection on a reference vector R, as float32 arrays of one shape and in units of σ."""

    intensity: np.ndarray
    """P*/σ."""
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
    """b, the share that the Stein projection has in the result."""


def stein_constants(covariance: np.ndarray, imbalance: float, blank_scatter: float) -> np.ndarray:
    """Pack the constants of `project` into one float32 array, in the order that the C kernel reads.

    `covariance` is Cⱼₖ, that of the noise in the four scales. `imbalance` is (σQ² - σU²)/(σQ² + σU²), and
    `blank_scatter` the rms of P*/σ on blank sky.
    """
    units = 1 / (THRESHOLDS**2 * np.diag(covariance)[:3])
    numbers = [SOFTENING, imbalance, blank_scatter - 1]
    return np.concatenate([covariance.ravel(), units, FLOORS, numbers, _FAINT_LIMITS**-2]).astype(np.float32)


def project(levels: list[np.ndarray], shares: list[np.ndarray], fixed: np.ndarray) -> Projection:
    """Return P*/σ = z·w - D, the projection on a reference less the bias that the pixel's own noise adds.

        R = Σ gₖ dₖ,   gₖ = 1 - (1 - fₖ)/(1 + tₖ³),   tₖ = |dₖ|²/(Tₖ² Cₖₖ),   g₃ = 1
        w = h R/√N,    N = |R|² + 1.75 v,   h = 1 + 1.375 v/N,   v = Σ gⱼ gₖ Cⱼₖ
        D = Σ cₖ (∂w_Q/∂d_Qₖ + ∂w_U/∂d_Uₖ)

    `levels` are eight maps: Q/σ and U/σ, unsmoothed and then at each of the three widths. `shares` are the
    covariances of the three smoothed levels with the pixel's own noise. `fixed` is from `stein_constants`.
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

    def apply_gains(whole: np.ndarray | float, scales: list[np.ndarray] | np.ndarray) -> np.ndarray:
        # Taken from the whole, since beside a very bright pixel the sum of the scales is lost in rounding.
        return whole - dropped[0] * scales[0] - dropped[1] * scales[1] - dropped[2] * scales[2]

    ref_q, ref_u, own = apply_gains(levels[0], dq), apply_gains(levels[1], du), apply_gains(1.0, c)
    gains = [1 - part for part in dropped]
    cov_gain = [row[0] * gains[0] + row[1] * gains[1] + row[2] * gains[2] + row[3] for row in covariance]
    variance = cov_gain[0] * gains[0] + cov_gain[1] * gains[1] + cov_gain[2] * gains[2] + cov_gain[3]

    # 3. The softened direction w = h·e, with e = R/√N. Powers of |R| are divided out, so nothing overflows.
    length2 = ref_q**2 + ref_u**2
    inverse = 1 / np.sqrt(length2 + softening * variance)
    eq, eu, faint = ref_q * inverse, ref_u * inverse, variance * inverse * inverse
    boost = (softening + 1) / 2
    h = 1 + boost * faint
    # The derivatives of h/√N, times N^(3/2): by N, and by v, which also enters N.
    h_n = -(0.5 + 1.5 * boost * faint)
    h_v = softening * h_n + boost

    # 4. The Stein term: how h·e moves with the pixel's noise at fixed gains, then through the gains.
    divergence = 2 * own * (h + h_n * (wq * eq * eq + wu * eu * eu))
    for k in range(3):
        own = own + 2 * c[k] * slopes[k] * (dq[k] * eu - du[k] * eq) ** 2
        along, weighted = dq[k] * eq + du[k] * eu, wq * dq[k] * eq + wu * du[k] * eu
        power = wq * dq[k] ** 2 + wu * du[k] ** 2
        through_n_and_v = h_n * along + h_v * cov_gain[k] * inverse
        divergence += 2 * c[k] * slopes[k] * (h * power + 2 * weighted * through_n_and_v)

    projection = levels[0] * eq + levels[1] * eu
    coarse, length = (levels[6] ** 2 + levels[7] ** 2) * per_coarse, length2 * per_length
    faintness = 1 / (1 + np.minimum(coarse, 1e4) ** 2 + np.minimum(length, 1e4) ** 2)
    intensity, scatter = h * projection - divergence * inverse, 1 + excess_scatter * faintness
    own_share = own * projection * inverse
    return Projection(intensity, ref_q, ref_u, scatter, variance, own_share, faintness, np.ones_like(own))


def _scales(levels: list[np.ndarray]) -> list[np.ndarray]:
    """Return the differences of successive levels, and then the last level."""
    return [fine - coarse for fine, coarse in zip(levels, levels[1:])] + [levels[-1]]


class Guides(NamedTuple):
    """The maps that steer the blend, beside Q and U themselves."""

    i_snr: np.ndarray
    """Stokes I over its noise; large where it is masked."""
    nearby_i_snr: np.ndarray
    """Stokes I over its noise after the finest smoothing, with 0 for masked pixels."""
    power: np.ndarray
    """|y₀|²/2 in units of its noise, where Stokes I is empty, averaged over 10 L."""


class GuideConstants(NamedTuple):
    """The constants of the guided projection for one ρ. The C kernel reads the fields in this order."""

    covariance: np.ndarray
    """The 3 × 3 noise covariance of y₀ - y₁, y₁ - y₂ and y₂."""
    boosts: np.ndarray
    """1/(1 - cₖ), which restores the signal in each level once the pixel's share is taken out."""
    units: np.ndarray
    """One over the squared threshold of each of the two detail scales."""
    per_nearby_rms: float
    """One over the noise of y₀."""
    per_smoothed_rms: float
    """One over the rms of unit noise after the finest smoothing."""
    blank_covariance: float = 1.0
    """r, the covariance of the two projections on blank sky."""

    @classmethod
    def of(cls, levels: np.ndarray) -> GuideConstants:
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
        """Return the constants and the steps as one float32 array, for the C kernel."""
        parts = (*self, _I_STEP, _NEARBY_I_STEP, _NEARBY_P_STEP, _P_STEP, _POWER_STEP, _SHORTEST)
        return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


def blend(
    unguided: Projection,
    levels: list[np.ndarray],
    shares: list[np.ndarray],
    guides: Guides,
    constants: GuideConstants,
) -> Projection:
    """Return P* = (1 - b) P′ + b P_Stein, where b is the strongest sign of fine structure.

    `unguided` is the result of `project` for the same `levels` and `shares`. With s its rms and r the
    covariance of the two, the rms of the blend is √((1 - b)² + b²s² + 2b(1 - b)r).
    """
    intensity, ref_q, ref_u, variance, nearby = project_independently(levels, shares, constants)
    signs = (
        detection_in_i(guides.i_snr, guides.nearby_i_snr, constants),
        _smooth_step(nearby, _NEARBY_P_STEP),
        _smooth_step(np.hypot(levels[0], levels[1]), _P_STEP),
        _smooth_step(guides.power, _POWER_STEP),
        ref_q**2 + ref_u**2 < _SHORTEST,
    )
    b = np.maximum.reduce(signs)
    together = 1 + (constants.blank_covariance - 1) * unguided.faintness

    def mix(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.where(b < 1, start + b * (end - start), end)

    return Projection(
        intensity=mix(intensity, unguided.intensity),
        ref_q=mix(ref_q, unguided.ref_q),
        ref_u=mix(ref_u, unguided.ref_u),
        scatter=np.sqrt((1 - b) ** 2 + (b * unguided.scatter) ** 2 + 2 * b * (1 - b) * together),
        variance=mix(variance, unguided.variance),
        own_share=b * unguided.own_share,
        faintness=b * unguided.faintness,
        unguided=b,
    )


def project_independently(
    levels: list[np.ndarray], shares: list[np.ndarray], constants: GuideConstants
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return P′/σ = z·R′/|R′|, the Q, U and noise variance of R′, and the S/N of y₀.

        yₖ = (zₖ - cₖ z)/(1 - cₖ),   R′ = y₂ + Σ gₖ (yₖ - yₖ₊₁),   gₖ = t⁴/(1 + t⁴)

    The yₖ are independent of the pixel's own noise, so on blank sky P′ is distributed like Q. t is a scale's
    length over its threshold. `levels` and `shares` are as for `project`.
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


def detection_in_i(i_snr: np.ndarray, nearby_i_snr: np.ndarray, constants: GuideConstants) -> np.ndarray:
    """Return how clearly Stokes I shows something of either sign, from 0 to 1."""
    at_pixel = _smooth_step(np.abs(i_snr), _I_STEP)
    return np.maximum(
        at_pixel, _smooth_step(np.abs(nearby_i_snr) * constants.per_smoothed_rms, _NEARBY_I_STEP)
    )


def _smooth_step(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Return a smooth step from 0 to 1 between the two `ends`, in the arithmetic of the C kernel."""
    t = np.clip((values - ends[0]) * (1 / (ends[1] - ends[0])), 0, 1)
    return t * t * (3 - 2 * t)
