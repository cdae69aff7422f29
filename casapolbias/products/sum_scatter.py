"""How much more a sum of a filter's P* scatters than one of Q, since its direction is noisy.

`python -m tools.noise_tables` measures the tables here anew.
"""

from __future__ import annotations

import math

import numpy as np

from ..estimators.block import Reference
from ..estimators.guided_sums import guided_sum_scatter
from ..estimators.table import Estimator
from ..noise.correlation import Correlation

# How much of the excess remains, against the reference's amplitude: in σ for a filter, and in the
# reference's own noise for the guided part, whose reference is far quieter.
_FADING = ((0.35, 0.7, 2.0), (1.0, 0.2, 0.0))
_GUIDED_FADING = ((3.0, 5.0, 8.0), (1.0, 0.2, 0.0))
# On white noise the finest smoothing spans few pixels, and the excess is larger. By correlation length:
_ON_WHITE_NOISE = ((1.15, 1.5), (1.45, 1.0))
# In correlation lengths: a sum of this FWHM is half way from the scatter of a pixel to that of a large sum.
_HALF_WAY = 3.0
# In correlation lengths. The scatter has reached its limit here, and ρ is not known any further.
_WIDEST = 20.0
# Neighbours that steer each other's direction add up in P*, but cancel in N′. These ratios of the two
# were measured on simulated noise, for sums of these widths in correlation lengths.
_WIDTHS = (0.0, 0.66, 1.1, 1.7, 2.8, 5.9, 12.0, 36.0)
_RESIDUAL_IN_SUMS = (
    (1.0, 0.97, 0.92, 0.85, 0.73, 0.51, 0.36, 0.26),  # guided
    (1.0, 0.79, 0.64, 0.52, 0.42, 0.33, 0.29, 0.27),  # unguided, on correlated noise
    (1.0, 1.0, 0.9, 0.74, 0.62, 0.52, 0.47, 0.42),  # unguided, on white noise
    (1.0, 1.0, 0.97, 0.88, 0.76, 0.63, 0.58, 0.57),  # the median filter
)
# In correlation lengths: the FWHM of a taper on the measured ρ, which is mostly noise further out.
_TAPER = 10.0
SIDELOBE_FLOOR = 0.05
"""The least share of its variance under ρ's central peak alone that negative sidelobes leave to a sum."""


def correlated_reach(correlation: Correlation) -> int:
    """How many pixels apart the noise of two pixels counts as correlated."""
    return math.ceil(_TAPER * correlation.fwhm)


class PairCorrelation:
    """The correlation of two pixels up to `half` apart: as measured, and the profile of its central peak."""

    def __init__(self, correlation: Correlation, half: int) -> None:
        lags = np.arange(-half, half + 1) / max(correlation.fwhm, 0.1)
        taper = np.exp2(-4 * (lags / _TAPER) ** 2)
        self.half, self.core = half, np.exp2(-4 * lags**2)
        self.measured = correlation.at_pixels(half) * np.outer(taper, taper)


def sum_scatter(
    estimator: Estimator, reference: Reference, correlation: Correlation, fwhm: float
) -> np.ndarray:
    """Return each pixel's factor on σ, in a sum with Gaussian weights of this FWHM in pixels."""
    scale = max(correlation.fwhm, 1.0)
    width = min(fwhm / scale, _WIDEST)
    largeness = width**2 / (width**2 + _HALF_WAY**2)
    excess = (estimator.faint_sum_scatter - 1) * np.interp(reference.amplitude, *_FADING).astype(np.float32)
    if estimator.needs_correlation:
        excess *= float(np.interp(correlation.fwhm, *_ON_WHITE_NOISE))
    excess = largeness * excess + (1 - largeness) * (reference.scatter - 1)
    if np.any(reference.guided):
        fading = np.interp(reference.amplitude / np.sqrt(reference.variance), *_GUIDED_FADING)
        guided = (guided_sum_scatter(correlation, width * scale) - 1) * fading.astype(np.float32)
        excess += reference.guided * (guided - excess)
    return np.asarray(1 + excess)


def residual_scatter(
    estimator: Estimator, reference: Reference, correlation: Correlation, fwhm: float
) -> np.ndarray:
    """Return the scatter of such a sum of N′ on blank sky, over that of P*."""
    width = fwhm / max(correlation.fwhm, 1.0)
    guided, correlated, white, median = (np.interp(width, _WIDTHS, row) for row in _RESIDUAL_IN_SUMS)
    unguided = (
        median if estimator.needs_white_noise else np.interp(correlation.fwhm, (1, 3), (white, correlated))
    )
    return np.asarray(unguided + reference.guided * (guided - unguided))
