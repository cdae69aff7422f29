"""Weighted sums over the channels of a window, from which all products of a band follow.

One pass over the channels gives the projected intensity, the peak of the Faraday spectrum, and their noise.

On blank sky `poli` scatters more than the mean of Q, because each fold's noise steers the directions of the
others. Where the predicted direction jumps, part of that scatter is finer than the beam, so smoothing removes
it faster than the noise of Q. The tables below hold that ratio of scatters, from simulations.
"""

from __future__ import annotations

from typing import Collection, Iterable, NamedTuple

import numpy as np

from ..arrays.planes import Plane, Window
from ..maps.smoothing import Kernel, WeightedMean, smoothed_noise
from .band import FEWEST_CHANNELS, Band, Depths
from .prediction import Prediction, Wideband
from .synthesis import Peak, synthesise

_BATCH = 16  # channels whose noise maps are summed in one matrix product
_FAINT_STRENGTH = (0.5, 1.0)  # as the prediction rises between these many σ, the extra scatter fades

# The number of RMSF widths in the RM range, and the unsmoothed scatter. From `python -m tools.wideband`.
_UNSMOOTHED = ((0, 1, 4, 10, 20, 40, 100, 400), (1.08, 1.1, 1.15, 1.22, 1.29, 1.36, 1.44, 1.5))
# The scatter after smoothing, from `python -m tools.smoothed_band`. There is a row for each of `RMSF_WIDTHS`,
# and a column for each of `KERNEL_WIDTHS`, the kernel's FWHM in correlation lengths.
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
# Correlation lengths in pixels, and the weight that the second table has at each.
NOISE_LENGTHS = (0, 1, 2, 3.5)
_CORRELATED_SHARE = (0.0, 0.37, 0.84, 1.0)


class PixelNoise(NamedTuple):
    """The noise of a band at each pixel, where channels may be masked and σ may vary over the map.

    Maps are (y, x), with σ in units of `Band.independent_sigma`. The weights w are the band's everywhere, so
    away from the pointing centre they need not be 1/σ². The errors are those of that weighted fit, for
    independent channels. All sums run over a pixel's unmasked channels, and x is λ² − λ₀².
    """

    weight_sums: np.ndarray
    """Σw, Σwx, Σwx² and Σ1."""
    variance_sums: np.ndarray
    """Σw²σ², Σw²σ²x, Σw²σ²x² and Σwσ²."""
    square_sums: np.ndarray
    """Σw²σ⁴, as (1, y, x)."""

    @property
    def weight(self) -> np.ndarray:
        """The share of the band's weight that is not masked."""
        return self.weight_sums[0]

    @property
    def channels(self) -> np.ndarray:
        """The number of channels that are not masked."""
        return self.weight_sums[3]

    @property
    def offset(self) -> np.ndarray:
        """The shift of the mean λ² that masked channels cause, in m²."""
        return self.weight_sums[1] / self.weight

    @property
    def sigma(self) -> np.ndarray:
        """The noise of the weighted mean."""
        return np.sqrt(self.variance_sums[0]) / self.weight

    @property
    def slope_variance(self) -> np.ndarray:
        """The variance of the slope of a straight line through the channels' values against λ²."""
        zeroth, first, second = self.variance_sums[:3]
        return (second - 2 * self.offset * first + self.offset**2 * zeroth) / self._leverage**2

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of that slope with the weighted mean."""
        zeroth, first = self.variance_sums[:2]
        return (first - self.offset * zeroth) / (self.weight * self._leverage)

    def expected_squares(self, parameters: float | np.ndarray) -> np.ndarray:
        """Return the mean Σw·residual² that noise leaves in Q or U, after a fit of so many parameters."""
        return self.variance_sums[3] * (1 - parameters / self.channels)

    @property
    def effective_channels(self) -> np.ndarray:
        """The number of equally noisy channels whose sum of squares would have the same relative scatter."""
        return self.variance_sums[3] ** 2 / self.square_sums[0]

    @property
    def _leverage(self) -> np.ndarray:
        return self.weight_sums[2] - self.weight * self.offset**2


class NoiseSums:
    """Adds up the noise of a band's channels into a `PixelNoise` of the given shape (y, x)."""

    def __init__(self, band: Band, shape: tuple[int, int]) -> None:
        weights, powers = band.weights, band.offsets ** np.arange(3)[:, None]
        # The factors on each channel's mask, σ² and σ⁴, which give the three fields of `PixelNoise`.
        self._factors = [
            np.vstack([weights * powers, powers[0]]),
            np.vstack([weights**2 * powers, weights]),
            weights[None] ** 2,
        ]
        self._sums = [np.zeros((len(factors), *shape)) for factors in self._factors]
        self._uniform: dict[int, np.ndarray] = {}
        self._varying: dict[int, np.ndarray] = {}

    def add(self, index: int, sigma: np.ndarray) -> None:
        """Add the band's index-th channel. `sigma` is a map with 0 at masked pixels, or one number."""
        if sigma.ndim:
            self._varying[index] = sigma
        else:
            self._uniform[index] = sigma.reshape(1, 1)
        if len(self._varying) == _BATCH:
            self._flush(self._varying)

    def finish(self) -> PixelNoise:
        """Return the noise of the band, once all channels have been added."""
        self._flush(self._varying)
        self._flush(self._uniform)
        return PixelNoise(*self._sums)

    def _flush(self, waiting: dict[int, np.ndarray]) -> None:
        if not waiting:
            return
        variance = np.square(np.stack(list(waiting.values())), dtype=float)
        powers = np.sign(variance), variance, variance**2
        for total, factors, values in zip(self._sums, self._factors, powers):
            total += np.tensordot(factors[:, list(waiting)], values, 1)
        waiting.clear()


def blank_scatter(band: Band, depths: Depths) -> float:
    """Return the rms of the unsmoothed `poli` on blank sky, over that of the band's mean of Q."""
    return float(np.interp(depths.searched_width * band.spread, *_UNSMOOTHED))


class BandSmoothing(NamedTuple):
    """The smoothing of `smoothto`, and its effect on the noise of a band."""

    kernel: Kernel
    gains: list[float]
    """For each channel, the factor by which a kernel of sum 1 lowers its noise."""
    blank_scatter: float
    """The rms of the smoothed `poli` on blank sky, over that of the smoothed mean of Q."""

    @classmethod
    def for_band(cls, kernel: Kernel, wideband: Wideband) -> BandSmoothing:
        """Work out the effect of a kernel on each channel. Their ρ differs after `commonbeam`."""
        band, depths, correlation = wideband.band, wideband.depths, wideband.correlation
        gains = [
            smoothed_noise(kernel, noise.correlation or correlation, noise.measurement.wide).rms
            for noise in wideband.models.values()
        ]

        def change(table: tuple[tuple[float, ...], ...]) -> float:
            width = kernel.fwhm / max(correlation.fwhm, 1)
            by_row = [np.interp(width, KERNEL_WIDTHS, row) / row[0] for row in table]
            return float(np.interp(depths.searched_width * band.spread, RMSF_WIDTHS, by_row))

        share = float(np.interp(correlation.fwhm, NOISE_LENGTHS, _CORRELATED_SHARE))
        factor = (1 - share) * change(_ON_WHITE_NOISE) + share * change(_ON_CORRELATED_NOISE)
        typical = smoothed_noise(kernel, correlation)
        scatter = blank_scatter(band, depths) * factor * typical.rms_of_intensity / typical.rms
        return cls(kernel, gains, scatter)


class BandSums(NamedTuple):
    """The sums of a band over a window, as (y, x).

    `peak`, `noise` and `z` are in units of `Band.independent_sigma`.
    """

    window: Window
    peak: Peak
    noise: PixelNoise
    intensity: np.ndarray
    """The weighted mean of the channels, each projected on its predicted direction, in the unit of Q."""
    faint: np.ndarray
    """From 1, where `intensity` scatters as on blank sky, to 0, where it scatters as the peak does."""
    blank_scatter: float
    """The rms of `intensity` on blank sky, over that of the mean of Q."""
    means: dict[str, np.ndarray]
    """The weighted means of the layers 'I' and 'leakage', if they were asked for."""
    z: np.ndarray
    """Q and U as (channel, 2, y, x), with 0 where they are masked."""
    i: np.ndarray | None
    """Stokes I as (channel, y, x) in the unit of Q, if it was asked for."""
    i_ratio: float
    """The noise of Stokes I over that of Q and U."""


def sum_band(
    wideband: Wideband, planes: Iterable[Plane], prediction: Prediction, layers: Collection[str]
) -> BandSums:
    """Sum the band's channels, given in order, over the prediction's window. Also average the `layers`."""
    projection = _Projection(wideband, prediction, layers)
    z = np.empty((len(wideband.models), 2, *prediction.window.shape), np.float32)
    i = np.empty_like(z[:, 0]) if "I" in layers else None
    for index, plane in enumerate(planes):
        projection.add(index, plane, z[index])
        if i is not None:
            i[index] = plane.read("I", prediction.window)
    peak = synthesise(z, wideband.band, wideband.depths)
    scatter = blank_scatter(wideband.band, wideband.depths)
    noise, intensity, faint, means = projection.finish()
    return BandSums(prediction.window, peak, noise, intensity, faint, scatter, means, z, i, wideband.i_ratio)


def sum_smoothed_band(
    wideband: Wideband,
    planes: Iterable[Plane],
    prediction: Prediction,
    layers: Collection[str],
    smoothing: BandSmoothing,
    window: Window,
) -> BandSums:
    """Sum the band over `window` at a larger beam. The prediction must reach as far beyond it as the kernel.

    The intensity is smoothed after the projection, so it keeps its flux where the angle turns. The peak is
    that of the smoothed Q and U.
    """
    padded, projection = prediction.window, _Projection(wideband, prediction, layers)
    z = np.empty((len(wideband.models), 2, *window.shape), np.float32)
    i = np.empty_like(z[:, 0]) if "I" in layers else None
    unsmoothed, noise = np.empty((2, *padded.shape), np.float32), NoiseSums(wideband.band, window.shape)
    mean = WeightedMean(smoothing.kernel, np.ones(padded.shape, bool), window.within(padded))
    for index, (plane, gain) in enumerate(zip(planes, smoothing.gains)):
        sigma = projection.add(index, plane, unsmoothed)
        mean = mean.over(np.broadcast_to(sigma > 0, padded.shape))
        z[index] = np.nan_to_num([mean.of(part) for part in unsmoothed])
        noise.add(index, np.nan_to_num(gain * mean.error(sigma, wideband.correlation.fwhm)))
        if i is not None:
            values = plane.read("I", padded)
            i[index] = mean.over(np.isfinite(values)).of(values)
    _, intensity, faint, means = projection.finish()
    # The kernel's sum raises intensities per beam, and must not raise `faint` and the share of leakage.
    mean, total = mean.over(np.isfinite(intensity)), smoothing.kernel.total
    means = {
        name: mean.over(np.isfinite(values)).of(values) / (1 if name == "I" else total)
        for name, values in means.items()
    }
    peak = synthesise(z, wideband.band, wideband.depths)
    intensity, faint, scatter = mean.of(intensity), mean.of(faint) / total, smoothing.blank_scatter
    return BandSums(window, peak, noise.finish(), intensity, faint, scatter, means, z, i, wideband.i_ratio)


class _Projection:
    """Adds up w (Q cos θ + U sin θ) for the predicted directions θ, one channel at a time."""

    def __init__(self, wideband: Wideband, prediction: Prediction, layers: Collection[str]) -> None:
        band, shape = wideband.band, prediction.window.shape
        self._wideband, self._prediction = wideband, prediction
        self._unit, self._weights = band.independent_sigma, band.weights.astype(np.float32)
        self._offsets = band.channel_lambda2 - wideband.runs.band.lambda2
        self._noise, self._projected = NoiseSums(band, shape), np.zeros(shape, np.float32)
        self._layer_sums = {name: np.zeros((2, *shape), np.float32) for name in layers}

    def add(self, index: int, plane: Plane, out: np.ndarray) -> np.ndarray:
        """Add a channel, write its Q and U to `out`, and return its σ.

        All three are in units of `Band.independent_sigma`, and 0 where masked.
        """
        window, weight = self._prediction.window, self._weights[index]
        normalised, sigma = self._wideband.read_normalised(plane, window)
        level = np.asarray(sigma / self._unit, np.float32)
        q, u = np.multiply(normalised, level, out=out)
        self._noise.add(index, level)
        phase = self._prediction.channel_phase(self._wideband.runs.of_channel[index], self._offsets[index])
        self._projected += weight * (q * np.cos(phase) + u * np.sin(phase))
        for name, (total, weights) in self._layer_sums.items():
            values = plane.read(name, window)
            counted = np.isfinite(values) & (level > 0)
            total += weight * np.where(counted, values, 0)
            weights += weight * counted
        return level

    def finish(self) -> tuple[PixelNoise, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Return the fields `noise`, `intensity`, `faint` and `means` of `BandSums`."""
        noise = self._noise.finish()
        with np.errstate(all="ignore"):
            intensity = np.where(
                noise.channels >= FEWEST_CHANNELS, self._unit * self._projected / noise.weight, np.nan
            )
            means = {name: total / weights for name, (total, weights) in self._layer_sums.items()}
        return noise, intensity, np.interp(self._prediction.strength, _FAINT_STRENGTH, (1, 0)), means
