"""The pass over the channels of a window that gives all that the products of a band are made of."""

from __future__ import annotations

from typing import Collection, Iterable, NamedTuple

import numpy as np

from ..arrays.planes import Plane, Window
from ..maps.smoothing import Kernel, WeightedMean, smoothed_noise
from .band import FEWEST_CHANNELS, Band, Depths
from .prediction import Prediction, Wideband
from .synthesis import Peak, synthesise

# The band's noise at each pixel, where channels are masked or their noise varies over the map.

_BATCH = 16  # channels whose maps are summed in one matrix product


class NoiseSums:
    """Adds up the channels' noise, in units of the band's `independent_sigma`."""

    def __init__(self, band: Band, shape: tuple[int, int]) -> None:
        weights, powers = band.weights, band.offsets ** np.arange(3)[:, None]
        # What multiplies each channel's mask, its variance, and the square of that.
        self._factors = [
            np.vstack([weights * powers, powers[0]]),
            np.vstack([weights**2 * powers, weights]),
            weights[None] ** 2,
        ]
        self._sums = [np.zeros((len(factors), *shape)) for factors in self._factors]
        self._uniform: dict[int, np.ndarray] = {}
        self._varying: dict[int, np.ndarray] = {}

    def add(self, index: int, sigma: np.ndarray) -> None:
        """Count one of the band's channels. `sigma` is a map with 0 at masked pixels, or one number."""
        if sigma.ndim:
            self._varying[index] = sigma
        else:
            self._uniform[index] = sigma.reshape(1, 1)
        if len(self._varying) == _BATCH:
            self._take_in(self._varying)

    def finish(self) -> PixelNoise:
        """The noise of the band, once all channels are counted."""
        self._take_in(self._varying)
        self._take_in(self._uniform)
        return PixelNoise(*self._sums)

    def _take_in(self, waiting: dict[int, np.ndarray]) -> None:
        if waiting:
            variance = np.square(np.stack(list(waiting.values())), dtype=float)
            for total, factors, values in zip(
                self._sums, self._factors, (np.sign(variance), variance, variance**2)
            ):
                total += np.tensordot(factors[:, list(waiting)], values, 1)
            waiting.clear()


class PixelNoise:
    """Maps of what the usable channels of each pixel allow, in units of the band's `independent_sigma`.

    The weights are the band's everywhere, so away from the pointing centre they need not be 1/σ². The
    errors are those of that weighted fit, for independent channels.
    """

    def __init__(self, of_weights: np.ndarray, of_variances: np.ndarray, of_squares: np.ndarray) -> None:
        self._of_weights, self._of_variances, self._of_squares = of_weights, of_variances, of_squares

    @property
    def weight(self) -> np.ndarray:
        """The share of the band's weight that is not masked."""
        return self._of_weights[0]

    @property
    def channels(self) -> np.ndarray:
        """How many channels are not masked."""
        return self._of_weights[3]

    @property
    def offset(self) -> np.ndarray:
        """By how much masked channels move the mean λ², in m²."""
        return self._of_weights[1] / self.weight

    @property
    def sigma(self) -> np.ndarray:
        """The noise of the weighted mean."""
        return np.sqrt(self._of_variances[0]) / self.weight

    @property
    def slope_variance(self) -> np.ndarray:
        """Of the slope of a straight line through the channels' values against λ²."""
        plain, first, second = self._of_variances[:3]
        return (second - 2 * self.offset * first + self.offset**2 * plain) / self._leverage**2

    @property
    def covariance(self) -> np.ndarray:
        """Of that slope with the weighted mean."""
        plain, first = self._of_variances[:2]
        return (first - self.offset * plain) / (self.weight * self._leverage)

    def scatter(self, fitted: float | np.ndarray) -> np.ndarray:
        """What noise gives for the weighted sum of squares about a fit of so many parameters."""
        return self._of_variances[3] * (1 - fitted / self.channels)

    @property
    def effective_channels(self) -> np.ndarray:
        """How many equally noisy channels would make that sum as steady."""
        return self._of_variances[3] ** 2 / self._of_squares[0]

    @property
    def _leverage(self) -> np.ndarray:
        return self._of_weights[2] - self.weight * self.offset**2


# How much `poli` of a band scatters on blank sky, over the mean of Q.
#
# Each fold's noise steers the directions of the others, which adds scatter. Where the predicted direction
# jumps, part of that scatter is finer than the beam, and smoothing removes it faster than the noise of Q.

# Against the number of RMSF widths in the range, as `python -m tools.wideband` measures it.
_UNSMOOTHED = ((0, 1, 4, 10, 20, 40, 100, 400), (1.08, 1.1, 1.15, 1.22, 1.29, 1.36, 1.44, 1.5))
# The rows and the columns of the tables below, which `python -m tools.smoothed_band` measures. The
# FWHM of the kernel is in correlation lengths.
RMSF_WIDTHS = (0, 1, 4, 10, 40, 100)
KERNEL_WIDTHS = (0, 0.25, 0.5, 1, 2, 4, 8, 16)
_ON_WHITE_NOISE = (
    (1.07, 1.08, 1.08, 1.09, 1.14, 1.23, 1.34, 1.41),
    (1.1, 1.1, 1.11, 1.12, 1.16, 1.25, 1.34, 1.4),
    (1.17, 1.17, 1.17, 1.18, 1.22, 1.29, 1.35, 1.38),
    (1.26, 1.26, 1.26, 1.27, 1.3, 1.34, 1.38, 1.4),
    (1.42, 1.42, 1.42, 1.43, 1.44, 1.46, 1.47, 1.49),
    (1.48, 1.48, 1.49, 1.49, 1.5, 1.5, 1.5, 1.51),
)
_ON_CORRELATED_NOISE = (
    (1.07, 1.05, 1.04, 1.05, 1.09, 1.18, 1.26, 1.32),
    (1.09, 1.06, 1.03, 1.02, 1.05, 1.13, 1.19, 1.22),
    (1.15, 1.09, 1.03, 1.0, 1.03, 1.1, 1.17, 1.21),
    (1.23, 1.12, 1.02, 0.97, 0.98, 1.03, 1.08, 1.13),
    (1.36, 1.18, 1.0, 0.89, 0.86, 0.87, 0.87, 0.89),
    (1.42, 1.2, 0.98, 0.85, 0.8, 0.79, 0.77, 0.78),
)
# At these correlation lengths in pixels, how far the scatter has moved from the first table to the second.
NOISE_LENGTHS = (0, 1, 2, 3.5)
_RESOLVED = (0.0, 0.37, 0.84, 1.0)


def blank_scatter(band: Band, depths: Depths) -> float:
    """The rms of the unsmoothed `poli` over that of the mean of Q."""
    return float(np.interp(_rmsf_widths(band, depths), *_UNSMOOTHED))


def smoothed_blank_scatter(band: Band, depths: Depths, kernel_fwhm: float, noise_fwhm: float) -> float:
    """The rms of the smoothed `poli` over that of the smoothed mean of Q. Both FWHMs are in pixels."""

    def change(table: tuple[tuple[float, ...], ...]) -> float:
        by_row = [np.interp(kernel_fwhm / max(noise_fwhm, 1), KERNEL_WIDTHS, row) / row[0] for row in table]
        return float(np.interp(_rmsf_widths(band, depths), RMSF_WIDTHS, by_row))

    share = float(np.interp(noise_fwhm, NOISE_LENGTHS, _RESOLVED))
    return blank_scatter(band, depths) * (
        (1 - share) * change(_ON_WHITE_NOISE) + share * change(_ON_CORRELATED_NOISE)
    )


def _rmsf_widths(band: Band, depths: Depths) -> float:
    return 0.0 if depths.is_single else (depths.high - depths.low) * band.spread


_FAINT_STRENGTH = (0.5, 1.0)  # of the prediction, in σ: between these, the scatter of blank sky fades


class BandSums(NamedTuple):
    """Maps as (y, x). `peak` and `noise` are in units of `band.independent_sigma`."""

    window: Window
    peak: Peak
    noise: PixelNoise
    intensity: np.ndarray
    """The weighted mean of the channels, each projected on its predicted direction, in the unit of Q."""
    faint: np.ndarray
    """1 where that scatters as on blank sky, and 0 where it scatters as the peak does."""
    blank_scatter: float
    """Its rms on blank sky, over `noise`."""
    means: dict[str, np.ndarray]
    """The weighted means of 'I' and of 'leakage', if they were asked for."""
    z: np.ndarray
    """Q and U as (channel, 2, y, x) in the unit of `peak`, with 0 where they are masked."""
    i: np.ndarray | None
    """Stokes I as (channel, y, x) in the unit of Q, if it was asked for."""
    i_ratio: float
    """The noise of Stokes I over that of Q and U."""


class BandKernel(NamedTuple):
    """The smoothing of `smoothto`, and what it does to the noise of a band."""

    kernel: Kernel
    gains: list[float]
    """For each channel, the factor by which a kernel of sum 1 lowers its noise."""
    blank_scatter: float

    @classmethod
    def of(cls, kernel: Kernel, wideband: Wideband) -> BandKernel:
        """Each channel's noise has a correlation of its own, since `commonbeam` has smoothed some more."""
        typical = smoothed_noise(kernel, wideband.correlation)
        scatter = smoothed_blank_scatter(
            wideband.band, wideband.depths, kernel.fwhm, wideband.correlation.fwhm
        )
        gains = [
            smoothed_noise(kernel, noise.correlation or wideband.correlation, noise.measurement.wide).rms
            for noise in wideband.models.values()
        ]
        return cls(kernel, gains, scatter * typical.rms_of_intensity / typical.rms)


def band_sums(
    wideband: Wideband, planes: Iterable[Plane], prediction: Prediction, averaged: Collection[str] = ()
) -> BandSums:
    """Sum the band's channels, given in order, over the prediction's window. `averaged` names more layers."""
    projection = _Projection(wideband, prediction, averaged)
    z = np.empty((len(wideband.models), 2, *prediction.window.shape), np.float32)
    i = np.empty_like(z[:, 0]) if "I" in averaged else None
    for index, plane in enumerate(planes):
        projection.add(index, plane, z[index])
        if i is not None:
            i[index] = plane.read("I", prediction.window)
    peak = synthesise(z, wideband.band, wideband.depths)
    scatter = blank_scatter(wideband.band, wideband.depths)
    noise, intensity, faint, means = projection.finish()
    return BandSums(prediction.window, peak, noise, intensity, faint, scatter, means, z, i, wideband.i_ratio)


def smoothed_band_sums(
    wideband: Wideband,
    planes: Iterable[Plane],
    prediction: Prediction,
    averaged: Collection[str],
    smoothing: BandKernel,
    window: Window,
) -> BandSums:
    """The sums over `window` at a larger beam, from a prediction that reaches as far as the kernel does.

    The intensity is smoothed after the projection, so it keeps its flux. The peak is that of the smoothed
    Q and U.
    """
    wide, projection = prediction.window, _Projection(wideband, prediction, averaged)
    z = np.empty((len(wideband.models), 2, *window.shape), np.float32)
    vector, noise = np.empty((2, *wide.shape), np.float32), NoiseSums(wideband.band, window.shape)
    i = np.empty_like(z[:, 0]) if "I" in averaged else None
    mean = WeightedMean(smoothing.kernel, np.ones(wide.shape, bool), window.within(wide))
    for index, (plane, gain) in enumerate(zip(planes, smoothing.gains)):
        level = projection.add(index, plane, vector)
        mean = mean.over(np.broadcast_to(level > 0, wide.shape))
        z[index] = np.nan_to_num([mean.of(part) for part in vector])
        noise.add(index, np.nan_to_num(gain * mean.error(level, wideband.correlation.fwhm)))
        if i is not None:
            i[index] = mean.over(np.isfinite(values := plane.read("I", wide))).of(values)
    _, intensity, faint, means = projection.finish()
    mean, total = mean.over(np.isfinite(intensity)), smoothing.kernel.total
    means = {
        name: mean.over(np.isfinite(each)).of(each) / (1 if name == "I" else total)
        for name, each in means.items()
    }
    peak = synthesise(z, wideband.band, wideband.depths)
    intensity, faint, scatter = mean.of(intensity), mean.of(faint) / total, smoothing.blank_scatter
    return BandSums(window, peak, noise.finish(), intensity, faint, scatter, means, z, i, wideband.i_ratio)


class _Projection:
    """The sums that need no RM synthesis, and so hold no more than one channel at a time."""

    def __init__(self, wideband: Wideband, prediction: Prediction, averaged: Collection[str]) -> None:
        self._wideband, self._prediction, shape = wideband, prediction, prediction.window.shape
        self._unit, self._weights = wideband.band.independent_sigma, wideband.band.weights.astype(np.float32)
        self._offsets = wideband.band.lambda2 + wideband.band.offsets - wideband.runs.band.lambda2
        self._noise, self._projected = NoiseSums(wideband.band, shape), np.zeros(shape, np.float32)
        self._sums = {name: np.zeros((2, *shape), np.float32) for name in averaged}

    def add(self, index: int, plane: Plane, vector: np.ndarray) -> np.ndarray:
        """Count a channel. Put its Q and U into `vector`, and return its noise. All are 0 where masked."""
        window, weight = self._prediction.window, self._weights[index]
        normalised, sigma = self._wideband.normalised(plane, window)
        level = np.asarray(sigma / self._unit, np.float32)
        q, u = np.multiply(normalised, level, out=vector)
        self._noise.add(index, level)
        phase = self._prediction.phase_of(self._wideband.runs.of_channel[index], self._offsets[index])
        self._projected += weight * (q * np.cos(phase) + u * np.sin(phase))
        for name, (total, weights) in self._sums.items():
            values = plane.read(name, window)
            counted = np.isfinite(values) & (level > 0)
            total += weight * np.where(counted, values, 0)
            weights += weight * counted
        return level

    def finish(self) -> tuple[PixelNoise, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The fields `noise`, `intensity`, `faint` and `means` of `BandSums`."""
        noise = self._noise.finish()
        with np.errstate(all="ignore"):
            intensity = np.where(
                noise.channels >= FEWEST_CHANNELS, self._unit * self._projected / noise.weight, np.nan
            )
            means = {name: total / weights for name, (total, weights) in self._sums.items()}
        return noise, intensity, np.interp(self._prediction.strength, _FAINT_STRENGTH, (1, 0)), means
