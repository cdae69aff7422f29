"""Stokes I as a guide for `adaptive`: the arithmetic at one pixel. See docs/reference/methods.md.

Where Stokes I is empty there is no point source to keep, so the pixel is projected on a reference that holds
none of its own noise. Elsewhere the Stein projection takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .stein import Projection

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
