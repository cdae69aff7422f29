"""Smoothing to the beam of `commonbeam` or `smoothto`: the kernel, its effect on the noise, and masks."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays.planes import Level, PixelBeam
from ..arrays.smoothing import clip_negative_widths, fft_convolve, gaussian_kernel, kernel_reach
from ..estimators.errors import SIDELOBE_FLOOR, PairCorrelation, correlation_padding
from ..noise.correlation import AVERAGING_AREA, Correlation
from ..noise.wide_scales import WideScales

_SAMPLES_PER_FWHM = 6  # of a smoothed ρ
# The rounding of an FFT spreads 1e-16 of the largest value over all pixels, so values that lie so far above
# the median are convolved separately.
_FAR_ABOVE_THE_REST = 1e10
_MEDIAN_STEP = 7  # every so many pixels give that median


class TargetBeam(NamedTuple):
    """The beam to smooth to, on the pixels of the image."""

    beam: PixelBeam
    per_beam: bool
    """Whether the unit is per beam, so that values grow with the beam's area."""
    smallest: float
    """The least minor axis among the input's beams, in pixels. It needs the widest kernel."""

    def kernel_from(self, beam: PixelBeam | None) -> Kernel:
        """Return the kernel from a channel's beam to this one. Without a beam, its total is NaN."""
        own = beam or self.beam
        gain = self.beam.major * self.beam.minor / (own.major * own.minor) if self.per_beam else 1.0
        (xx, xy), (_, yy) = clip_negative_widths(self.beam.shape - own.shape)
        return Kernel(float(xx), float(xy), float(yy), gain if beam else math.nan)

    @property
    def widest_kernel(self) -> Kernel:
        """A kernel that is at least as wide as that of any channel."""
        return self.kernel_from(PixelBeam(self.smallest, self.smallest, 0.0))


class Kernel(NamedTuple):
    """A Gaussian kernel: its matrix of squared FWHMs in pixels, and the sum of its weights."""

    xx: float
    xy: float
    yy: float
    total: float

    @property
    def shape(self) -> np.ndarray:
        """The matrix of its squared FWHMs in (x, y)."""
        return np.array([[self.xx, self.xy], [self.xy, self.yy]])

    @property
    def fwhm(self) -> float:
        """The root mean square of its two widths."""
        return math.sqrt((self.xx + self.yy) / 2)

    @property
    def reach(self) -> int:
        """How many pixels it needs around a window."""
        return kernel_reach(self.shape)

    def noise_gain(self, correlation: Correlation) -> float:
        """Return the factor by which it multiplies σ, for noise of this ρ far from masks and edges."""
        twice = gaussian_kernel(2 * self.shape)
        variance = float(np.sum(twice * correlation.at_pixels(len(twice) // 2)))
        # The far lags of a measured ρ are mostly noise, and under a wide kernel they can cancel its peak.
        least = SIDELOBE_FLOOR * smoothed_noise(self, correlation).rms_of_intensity ** 2
        return self.total * math.sqrt(max(variance, least))


class SmoothedNoise(NamedTuple):
    """What a kernel of sum 1 leaves of noise of rms 1, far from masks and edges."""

    rms: float
    rms_of_intensity: float
    """The rms of a smoothed P*, which gains nothing from an interferometer's negative sidelobes."""
    correlation: Correlation
    wide: WideScales | None
    """The excess of wide sums that these levels do not yet include."""


@lru_cache(maxsize=8)
def smoothed_noise(kernel: Kernel, correlation: Correlation, wide: WideScales | None = None) -> SmoothedNoise:
    """Return the rms and the ρ of unit noise after a kernel K. Its autocovariance is K * K * ρ.

    The far lags of a measured ρ are uncertain. So a Gaussian ρ of the same L, times any excess of `wide`
    noise, sets a lower limit on the variance.
    """
    twice = gaussian_kernel(2 * kernel.shape)
    half = len(twice) // 2 + correlation_padding(correlation)
    pairs = PairCorrelation(correlation, half)
    measured, core = fft_convolve(np.stack([pairs.measured, np.outer(pairs.core, pairs.core)]), twice)
    fwhm = float(np.linalg.det(2 * kernel.shape + correlation.fwhm**2 * np.eye(2)).clip(0) ** 0.25)
    excess = wide.factor(AVERAGING_AREA * kernel.fwhm**2) if wide else 1.0
    variance = max(measured[half, half], (excess if excess > 1 else SIDELOBE_FLOOR) * core[half, half])
    rho = measured / variance if variance == measured[half, half] else core / core[half, half]
    step = max(int(fwhm / _SAMPLES_PER_FWHM), 1)
    samples = rho[half % step :: step, half % step :: step].astype(np.float32)
    of_intensity = max(variance, core[half, half])
    if wide:
        left = (max(each * core[half, half] / of_intensity, 1) for each in wide.excess)
        wide = replace(wide, excess=tuple(left))
    return SmoothedNoise(math.sqrt(variance), math.sqrt(of_intensity), Correlation(samples, step, fwhm), wide)


class WeightedMean:
    """Smoothing that leaves masked pixels out, so that neither they nor the edges dim their neighbours.

    The result is the kernel's mean over the `good` pixels, times its total. Inputs have the (y, x) shape of
    `good`, and results cover the slices `cut` of it.
    """

    def __init__(self, kernel: Kernel, good: np.ndarray, cut: tuple[slice, slice]) -> None:
        self._kernel, self._weights, self._good, self._cut = kernel, gaussian_kernel(kernel.shape), good, cut
        cover = fft_convolve(good.astype(float), self._weights)[cut]
        self._scale = kernel.total / np.where(good[cut], cover, np.nan)

    def over(self, good: np.ndarray) -> WeightedMean:
        """Return the same smoothing for another mask of good pixels."""
        return self if np.array_equal(good, self._good) else WeightedMean(self._kernel, good, self._cut)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Smooth a map. The result is float32, with NaN at masked pixels."""
        held = np.where(self._good, values, 0).astype(float)
        sizes = np.abs(held)
        sample = sizes[::_MEDIAN_STEP, ::_MEDIAN_STEP]
        huge = sizes > _FAR_ABOVE_THE_REST * (np.median(sample[sample > 0]) if sample.any() else np.inf)
        total = fft_convolve(np.where(huge, 0, held), self._weights)
        if huge.any():
            near = ndimage.maximum_filter(huge, len(self._weights), mode="constant")
            total += near * fft_convolve(held * huge, self._weights)
        return (total[self._cut] * self._scale).astype(np.float32)

    def point_response(self, beam: PixelBeam) -> np.ndarray:
        """The mean at the peak of a point source of this beam, over what it is far from masks and edges.

        The mean takes the masked part of the kernel to be as bright as the rest, which a point is not.
        """
        shape = self._kernel.shape
        overlap = gaussian_kernel(shape @ np.linalg.solve(shape + beam.shape, beam.shape))
        covered = fft_convolve(self._good.astype(float), overlap)[self._cut]
        return (covered * self._scale / self._kernel.total).astype(np.float32)

    def error(self, sigma: Level, length: float) -> np.ndarray:
        """Return the error of the smoothed map, over the factor by which the kernel lowers uniform noise.

        Its square is Σ K(a) K(b) σ(a) σ(b) ρ(a - b) over all pairs of good pixels, for a Gaussian ρ with an L
        of `length` pixels. Since K and ρ are Gaussian, that is σ smoothed, squared, and smoothed again.
        """
        shape = self._kernel.shape
        inner = length**2 * shape @ np.linalg.pinv(length**2 * np.eye(2) + 2 * shape)
        first, second = gaussian_kernel(inner), gaussian_kernel((shape - inner) / 2)
        spill = len(first) // 2
        held = np.pad(np.where(self._good, sigma, 0).astype(float), spill)
        variance = fft_convolve(fft_convolve(held, first) ** 2, second)[spill:-spill, spill:-spill][self._cut]
        return (np.sqrt(np.maximum(variance, 0)) * self._scale).astype(np.float32)
