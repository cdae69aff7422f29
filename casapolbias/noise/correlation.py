"""The autocorrelation ρ of the noise."""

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

# The scales at which emission is sought and `adaptive` smooths: FWHMs in correlation lengths.
SMOOTHING_WIDTHS = (1.5, 4.0, 10.0)
# Noise counts as white while adjacent pixels correlate by less than this.
WHITE_LIMIT = 0.05

_REACH = 13.0  # correlation lengths; the widest smoothing has fallen below 1% there
_USUAL_LAGS, _MOST_LAGS = 64, 128
_WELL_MEASURED = 3.0  # correlation lengths; further out, a measured ρ is mostly noise itself
_FEWEST_PAIRS = 0.05  # of those at lag 0; with fewer, ρ is drawn toward 0
_SAME_WIDTH = 0.02  # in log FWHM; an error of half as much leaves a bias of 0.01 σ
_FINE_SAMPLES, _SOFT_EDGE = 48, 0.04  # along the radius, and in ρ; they keep the length from jumping


def smoothing_widths(length: float) -> list[float]:
    """The FWHMs in pixels of the three smoothings, for noise of this correlation length."""
    return [width * max(length, 1.0) for width in SMOOTHING_WIDTHS]


@dataclass(frozen=True, eq=False)
class Correlation:
    """How the noise of a pixel correlates with that of the pixels around it."""

    samples: np.ndarray
    """ρ on a square grid of lags `step` pixels apart, with lag 0 in the middle."""
    step: int
    fwhm: float
    """The FWHM in pixels of a circle as large as the area where ρ > 1/2; 0 for white noise."""
    _redundancies: dict[tuple[int, int], float] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def white(cls) -> Correlation:
        """The correlation of independent pixels."""
        return cls(np.ones((1, 1), np.float32), 1, 0.0)

    @classmethod
    def gaussian(cls, shape: PixelBeam) -> Correlation:
        """A Gaussian of these widths."""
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
        """From (layer, y, x) samples that lie `step` pixels apart. Only pairs of `blank` samples count."""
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
        return cls(_trimmed(rho, math.ceil(_REACH * max(length, 1))).copy(), step, length * step)

    @classmethod
    def mixed(cls, several: Sequence[Correlation], weights: Sequence[float]) -> Correlation:
        """The weighted mean of the correlations of several channels."""
        if len(several) == 1 or not any(each.fwhm for each in several):
            return several[0]
        step = min(each.step for each in several)
        half = min(each.longest_lag for each in several) // step
        to_lags = (each._interpolation(half * step)[::step] for each in several)
        shares = np.divide(weights, np.sum(weights), dtype=np.float32)
        rho = sum(share * lags @ each.samples @ lags.T for share, lags, each in zip(shares, to_lags, several))
        return cls(np.asarray(rho), step, float(shares @ [each.fwhm for each in several]))

    def stretched(self, factor: float) -> Correlation:
        """The same shape at another wavelength. Factors within a per cent of each other share one result."""
        steps = round(math.log(factor) / _SAME_WIDTH)
        return _stretched(self, math.exp(steps * _SAME_WIDTH)) if steps and self.fwhm else self

    def redundancy(self, step: int, power: int) -> float:
        """How many samples `step` pixels apart hold one independent value of the noise to this power."""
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
        """ρ at every lag up to `half` pixels."""
        weights = self._interpolation(half)
        return weights @ self.samples @ weights.T

    def weighted(self, profile: np.ndarray) -> np.ndarray:
        """ρ times a separable kernel, cut to where both reach."""
        profile = _trimmed(profile, self.longest_lag).astype(np.float32)
        return self.at_pixels(len(profile) // 2) * np.outer(profile, profile)

    def weighted_sum(self, profile: np.ndarray) -> float:
        """The sum of `weighted`, without forming it."""
        profile = _trimmed(profile, self.longest_lag)
        coarse = profile.astype(np.float32) @ self._interpolation(len(profile) // 2)
        return float(coarse @ self.samples @ coarse)

    @property
    def longest_lag(self) -> int:
        """In pixels. Beyond it, ρ counts as 0."""
        return len(self.samples) // 2 * self.step

    def _interpolation(self, half: int) -> np.ndarray:
        return _cubic_weights(half, self.step, len(self.samples))


@lru_cache(maxsize=64)
def _stretched(correlation: Correlation, factor: float) -> Correlation:
    step = max(int(correlation.step * factor), 1)
    old_step, count = correlation.step * factor / step, len(correlation.samples)
    weights = _cubic_weights(int(count // 2 * old_step), old_step, count)
    return Correlation(weights @ correlation.samples @ weights.T, step, correlation.fwhm * factor)


def _trimmed(values: np.ndarray, half: int) -> np.ndarray:
    """No more than `half` samples from the middle, along each axis."""
    cut = max(len(values) // 2 - half, 0)
    return values[(slice(cut, len(values) - cut),) * values.ndim]


@lru_cache(maxsize=32)
def _cubic_weights(half: int, step: float, count: int) -> np.ndarray:
    """Catmull-Rom weights from `count` centred samples to lags up to `half`, in `step`-ths of a sample."""
    lags = np.arange(-half, half + 1) / step
    position = lags + count // 2
    below = np.floor(position)
    weights = np.zeros((len(lags), count + 2), np.float32)
    columns = np.clip(below.astype(int)[:, None] + np.arange(4), 0, count + 1)
    weights[np.arange(len(lags))[:, None], columns] = cubic_taps(position - below)
    return weights[:, 1:-1]


@lru_cache(maxsize=None)
def _diameters_of_gaussians() -> tuple[list[float], list[float]]:
    """What `_half_height_diameter` finds, against the true FWHM. It reads 4% low at two samples."""
    widths, squares = [2.0, 2.5, 3.0, 4.0, 6.0], np.add.outer(*[np.arange(-12, 13) ** 2] * 2)
    found = [_half_height_diameter(np.exp2(-4 * squares / width**2)) for width in widths]
    return [0, 1.3, *found, 1e6], [0, 1.3, *widths, 1e6]


def _half_height_diameter(rho: np.ndarray) -> float:
    middle = len(rho) // 2
    reach = int(np.abs(np.array(np.nonzero(rho > 0.5)) - middle).max()) + 3
    if reach < middle:
        return _half_height_diameter(_trimmed(rho, reach))
    islands, _ = ndimage.label(rho > 0.5)
    rows, columns = np.nonzero(islands == islands[middle, middle])
    half = int(max(np.abs(rows - middle).max(), np.abs(columns - middle).max())) + 1
    fine = max(_FINE_SAMPLES // half, 1)
    weights = _cubic_weights(half * fine, fine, len(rho))
    others = (islands > 0) & (islands != islands[middle, middle])
    inside = np.clip((weights @ np.where(others, 0, rho) @ weights.T - 0.5) / _SOFT_EDGE + 0.5, 0, 1)
    return 2 * math.sqrt(float(inside.sum()) / math.pi) / fine
