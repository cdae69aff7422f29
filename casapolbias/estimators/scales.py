"""What the noise does in the smoothed copies that `adaptive` works with.

All of it follows from the noise correlation alone, so the channels of a cube that share one share this too.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..imaging.smoothing import gaussian_profile
from ..noise.correlation import Correlation, smoothing_widths
from . import guide, stein

_CALIBRATION_DRAWS = 8192  # they give each rms to 1%
_BRIGHT = 10.0  # an S/N at which the scatters have reached their limits
# Levels (the pixel, then three smoothings) to scales (three details, then the coarse rest), and back.
_TO_SCALES, _TO_LEVELS = np.eye(4) - np.eye(4, k=1), np.triu(np.ones((4, 4)))
_LEAST_VARIANCE = 1e-4


class ScaleNoise(NamedTuple):
    """The constants of both projections for one noise correlation. Scatters are in σ."""

    covariance: np.ndarray
    """Of the noise in the four scales."""
    guide: guide.Constants
    shares: np.ndarray
    """The covariance of each smoothed level with the pixel's own noise, far from masks and edges."""
    blank_scatter: float
    """The rms of the unguided P* on blank sky."""
    blank_residual: float
    """The rms of the unguided N′ on blank sky."""
    bright_residual: float
    """The same on bright sky."""


@lru_cache(maxsize=32)
def scale_noise(correlation: Correlation) -> ScaleNoise:
    """Work out the covariances, and find the scatters from seeded draws of the scales at one pixel."""
    covariance = _scale_covariance(correlation)
    of_levels = _TO_LEVELS @ covariance @ _TO_LEVELS.T
    constants = guide.Constants.of(of_levels)
    q, u = (_TO_LEVELS @ np.linalg.cholesky(covariance) @ _draws()).astype(np.float32)
    shares = [np.full(_CALIBRATION_DRAWS, share, np.float32) for share in of_levels[0, 1:]]

    def on_uniform_sky(snr: float) -> tuple[list[np.ndarray], np.ndarray, float]:
        levels = [level for pair in zip(q + snr, u) for level in pair]
        result = stein.project(levels, shares, stein.constants(covariance, 0.0, 1.0))
        across = (levels[0] * result.ref_u - levels[1] * result.ref_q) / np.hypot(result.ref_q, result.ref_u)
        return levels, result.intensity, float(across.std())

    levels, intensity, blank_residual = on_uniform_sky(0.0)
    together = float(np.mean(intensity * guide.independent(levels, shares, constants)[0]))
    scatter = float(intensity.std())
    return ScaleNoise(
        covariance=covariance,
        guide=constants._replace(blank_covariance=together),
        shares=of_levels[0, 1:].astype(np.float32),
        blank_scatter=scatter,
        blank_residual=blank_residual,
        bright_residual=on_uniform_sky(_BRIGHT)[2],
    )


def _scale_covariance(correlation: Correlation) -> np.ndarray:
    kernels = [np.ones(1), *map(gaussian_profile, smoothing_widths(correlation.fwhm))]
    levels = np.empty((4, 4))
    for i in range(4):
        for j in range(i, 4):
            levels[i, j] = levels[j, i] = correlation.weighted_sum(np.convolve(kernels[i], kernels[j]))
    # A measured ρ is noisy at long lags, and can give a combination of scales a variance below 0.
    values, vectors = np.linalg.eigh(_TO_SCALES @ levels @ _TO_SCALES.T)
    return (vectors * np.maximum(values, _LEAST_VARIANCE)) @ vectors.T


@lru_cache(maxsize=None)
def _draws() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((2, 4, _CALIBRATION_DRAWS))
