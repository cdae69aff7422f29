"""The autocorrelation ρ of the noise, and its FWHM, the correlation length L."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import PixelBeam
from ..arrays.smoothing import cubic_taps
from ..arrays.statistics import lagged_products

SMOOTHING_WIDTHS = (1.5, 4.0, 10.0)
"""The FWHMs, in L, at which emission is sought and `adaptive` smooths."""
WHITE_LIMIT = 0.05
"""Noise counts as white while adjacent pixels correlate by less than this."""
INDEPENDENT_AREA = 0.57
"""Σρ² over L² for a Gaussian ρ: the area that holds one independent value of the squared noise."""
AVERAGING_AREA = 2.27
"""Gaussian weights average as much as a flat patch of this area, in FWHM²."""

_REACH = 13.0  # in L; ρ is kept that far, where the widest smoothing has fallen below 1%
_USUAL_LAGS, _MOST_LAGS = 64, 128  # in samples; the second serves if the first falls short of the reach
_WELL_MEASURED = 3.0  # in L; further out, a measured ρ is mostly noise itself
_FEWEST_PAIRS = 0.05  # of those at lag 0; at a lag with fewer, ρ is drawn toward 0
_SAME_WIDTH = 0.02  # in log L; an error of half as much leaves a bias of 0.01 σ
# The area where ρ > 1/2 is counted on a fine grid and with a soft edge, so that L does not jump.
_FINE_SAMPLES = 48  # along the radius
_SOFT_EDGE = 0.04  # in ρ


def smoothing_widths(length: float) -> list[float]:
    """Return the FWHMs in pixels of the three smoothings, for an L of `length` pixels."""
    return [width * max(length, 1.0) for width in SMOOTHING_WIDTHS]


@dataclass(frozen=True, eq=False)
class Correlation:
    """The autocorrelation ρ of the noise. Instances compare by identity, and serve as keys of caches."""

    samples: np.ndarray
    """ρ on a square grid of lags `step` pixels apart, with lag 0 in the middle."""
    step: int
    fwhm: float
    """L: the diameter in pixels of a circle as large as the area where ρ > 1/2. It is 0 for white noise."""
    _redundancies: dict[tuple[int, int], float] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def white(cls) -> Correlation:
        """The correlation of independent pixels."""
        return cls(np.ones((1, 1), np.float32), 1, 0.0)

    @classmethod
    def gaussian(cls, shape: PixelBeam) -> Correlation:
        """Return a Gaussian ρ with the FWHMs and the angle of `shape`."""
        if shape.minor <= 0:
            return cls.white()
        step = max(int(shape.minor / 4), 1)
        half = math.ceil(2 * shape.major / step)
        y, x = np.mgrid[-half : half + 1, -half : half + 1] * step
        cos, sin = math.cos(shape.angle), math.sin(shape.angle)
        radius2 = ((y * cos - x * sin) / shape.major) ** 2 + ((y * sin + x * cos) / shape.minor) ** 2
        return cls(np.exp2(-4 * radius2).astype(np.float32), step, math.sqrt(shape.major * shape.minor))

    @classmethod
    def measured(
        cls, layers: np.ndarray, blank: np.ndarray, step: int, lags: int = _USUAL_LAGS
    ) -> Correlation:
        """Measure ρ on (layer, y, x) samples `step` pixels apart, from the pairs inside the mask `blank`."""
        half = min(max(blank.shape) // 2, lags)
        values, mask = layers * blank, blank[None].astype(np.float32)
        if blank.all():
            pairs = np.outer(*(np.maximum(n - np.abs(np.arange(-half, half + 1)), 0) for n in blank.shape))
        else:
            pairs = lagged_products(mask, mask, half)
        rho = lagged_products(values, values, half) / np.maximum(pairs, _FEWEST_PAIRS * pairs[half, half])
        rho = (rho / rho[half, half]).astype(np.float32)
        length = float(np.interp(_half_height_diameter(rho), *_diameters_of_gaussians()))
        if half == lags < _MOST_LAGS and _REACH * length > half:
            return cls.measured(layers, blank, step, _MOST_LAGS)
        return cls(_trim(rho, math.ceil(_REACH * max(length, 1))).copy(), step, length * step)

    @classmethod
    def average(cls, several: Sequence[Correlation], weights: Sequence[float]) -> Correlation:
        """The weighted mean of the correlations of several channels."""
        if len(several) == 1 or not any(each.fwhm for each in several):
            return several[0]
        step = min(each.step for each in several)
        half = min(each.longest_lag for each in several) // step
        to_lags = (each._interpolation(half * step)[::step] for each in several)
        shares = np.divide(weights, np.sum(weights), dtype=np.float32)
        rho = sum(share * lags @ each.samples @ lags.T for share, lags, each in zip(shares, to_lags, several))
        return cls(np.asarray(rho), step, float(shares @ [each.fwhm for each in several]))

    def stretch(self, factor: float) -> Correlation:
        """Return ρ widened by a factor, as at another wavelength.

        The factor is rounded to steps of 2%, so that channels share one instance and all that is cached for
        it.
        """
        steps = round(math.log(factor) / _SAME_WIDTH)
        return _stretch(self, math.exp(steps * _SAME_WIDTH)) if steps and self.fwhm else self

    def redundancy(self, step: int, power: int) -> float:
        """Return Σ ρ^power over lags `step` pixels apart: the number of samples for each independent value.

        A power of 1 is for a mean, and 2 for a variance. The result is at least that of a Gaussian ρ of the
        same L.
        """
        if (step, power) not in self._redundancies:
            half = int(_WELL_MEASURED * self.fwhm / step) * step
            lags = self._interpolation(half)[::step]
            gaussian = np.exp2(-4 * power * (np.arange(-half, half + 1, step) / (self.fwhm or 1)) ** 2)
            measured = np.sum((lags @ self.samples @ lags.T) ** power)
            self._redundancies[step, power] = float(max(measured, gaussian.sum() ** 2))
        return self._redundancies[step, power]

    def level_error(self, step: int, count: int) -> float:
        """The relative error of the rms of `count` samples that lie `step` pixels apart."""
        return math.sqrt(self.redundancy(step, 2) / count / 2)

    @property
    def adjacent(self) -> float:
        """The correlation of adjacent pixels, along the axis where it is higher."""
        near = self.at_pixels(1)
        return float(max(near[0, 1], near[1, 0]))

    def at_pixels(self, half: int) -> np.ndarray:
        """Return ρ at every lag up to `half` pixels, as a square array with lag 0 in the middle."""
        weights = self._interpolation(half)
        return weights @ self.samples @ weights.T

    def times_kernel(self, profile: np.ndarray) -> np.ndarray:
        """Return ρ(y, x) p(y) p(x) for a centred one-dimensional `profile` p, as far as both reach."""
        profile = _trim(profile, self.longest_lag).astype(np.float32)
        return self.at_pixels(len(profile) // 2) * np.outer(profile, profile)

    def weighted_sum(self, profile: np.ndarray) -> float:
        """Return Σ ρ(y, x) p(y) p(x) for a centred one-dimensional `profile` p.

        This is the covariance of two smoothed copies of unit noise, if p is the convolution of their kernels.
        """
        profile = _trim(profile, self.longest_lag)
        coarse = profile.astype(np.float32) @ self._interpolation(len(profile) // 2)
        return float(coarse @ self.samples @ coarse)

    @property
    def longest_lag(self) -> int:
        """The lag in pixels beyond which ρ counts as 0."""
        return len(self.samples) // 2 * self.step

    def _interpolation(self, half: int) -> np.ndarray:
        """Return the matrix that takes one axis of `samples` to every lag up to `half` pixels."""
        return _cubic_weights(half, self.step, len(self.samples))


@lru_cache(maxsize=64)
def _stretch(correlation: Correlation, factor: float) -> Correlation:
    step = max(int(correlation.step * factor), 1)
    old_step, count = correlation.step * factor / step, len(correlation.samples)
    weights = _cubic_weights(int(count // 2 * old_step), old_step, count)
    return Correlation(weights @ correlation.samples @ weights.T, step, correlation.fwhm * factor)


def _trim(values: np.ndarray, half: int) -> np.ndarray:
    """Cut each axis to at most `half` samples on either side of the middle."""
    cut = max(len(values) // 2 - half, 0)
    return values[(slice(cut, len(values) - cut),) * values.ndim]


@lru_cache(maxsize=32)
def _cubic_weights(half: int, step: float, count: int) -> np.ndarray:
    """Return the Catmull-Rom matrix from `count` centred samples to the positions (-half … half) / step."""
    lags = np.arange(-half, half + 1) / step
    position = lags + count // 2
    below = np.floor(position)
    weights = np.zeros((len(lags), count + 2), np.float32)
    columns = np.clip(below.astype(int)[:, None] + np.arange(4), 0, count + 1)
    weights[np.arange(len(lags))[:, None], columns] = cubic_taps(position - below)
    return weights[:, 1:-1]


@lru_cache(maxsize=None)
def _diameters_of_gaussians() -> tuple[list[float], list[float]]:
    """Return what `_half_height_diameter` finds for Gaussians, and their true FWHMs.

    This calibrates it, since it reads 4% low at an FWHM of two samples.
    """
    widths, squares = [2.0, 2.5, 3.0, 4.0, 6.0], np.add.outer(*[np.arange(-12, 13) ** 2] * 2)
    found = [_half_height_diameter(np.exp2(-4 * squares / width**2)) for width in widths]
    return [0, 1.3, *found, 1e6], [0, 1.3, *widths, 1e6]


def _half_height_diameter(rho: np.ndarray) -> float:
    """Return the diameter, in samples, of a circle as large as the central island of ρ > 1/2."""
    middle = len(rho) // 2
    reach = int(np.abs(np.array(np.nonzero(rho > 0.5)) - middle).max()) + 3
    if reach < middle:
        return _half_height_diameter(_trim(rho, reach))
    islands, _ = ndimage.label(rho > 0.5)
    rows, columns = np.nonzero(islands == islands[middle, middle])
    half = int(max(np.abs(rows - middle).max(), np.abs(columns - middle).max())) + 1
    fine = max(_FINE_SAMPLES // half, 1)
    weights = _cubic_weights(half * fine, fine, len(rho))
    others = (islands > 0) & (islands != islands[middle, middle])
    inside = np.clip((weights @ np.where(others, 0, rho) @ weights.T - 0.5) / _SOFT_EDGE + 0.5, 0, 1)
    return 2 * math.sqrt(float(inside.sum()) / math.pi) / fine
