"""The pass over the channels of a window that gives all that the products of a band are made of."""

from __future__ import annotations

from typing import Collection, Iterable, NamedTuple

import numpy as np

from ..faraday.band import FEWEST_CHANNELS
from ..faraday.pixel_noise import NoiseSums, PixelNoise
from ..faraday.prediction import Prediction
from ..faraday.synthesis import Peak, synthesise
from ..faraday.wideband import Wideband
from ..imaging.plane import Plane
from ..imaging.window import Window
from .band_scatter import blank_scatter, smoothed_blank_scatter
from .target_beam import Kernel, smoothed_noise
from .weighted_mean import WeightedMean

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
