"""The maps of one window at a larger beam.

P* is smoothed after the correction, so emission whose angle turns within the new beam keeps its flux.
The angle is that of the smoothed Q and U, and has the S/N of that vector.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Sequence

import numpy as np

from ..estimators.pixelwise import asymptotic_curve
from ..imaging.directions import unit_vectors
from ..imaging.window import Window
from ..noise.model import NoiseModel, mean_sigma
from .angle_error import angle_error
from .channel import ChannelMaps
from .estimated import EstimatedMaps
from .product import once
from .sum_scatter import residual_scatter
from .target_beam import Kernel, smoothed_noise
from .weighted_mean import WeightedMean


def with_smoothed_correlation(noise: NoiseModel, kernel: Kernel) -> NoiseModel:
    """The model with the correlation that the kernel leaves. Its levels stay those of the input."""
    if noise.correlation is None:
        return noise
    left = smoothed_noise(kernel, noise.correlation, noise.measurement.wide)
    measurement = replace(noise.measurement, wide=left.wide)
    return replace(noise, correlation=left.correlation, white=False, measurement=measurement)


class SmoothedMaps(ChannelMaps):
    """The products over `window`, from maps that reach as far beyond it as the kernel does."""

    def __init__(self, source: EstimatedMaps, kernel: Kernel, window: Window) -> None:
        noise, correlation = source.noise, source.noise.correlation
        super().__init__(source.plane, with_smoothed_correlation(noise, kernel), window, source.settings.cuts)
        self._source, self._kernel, self._cut = source, kernel, window.within(source.window)
        self.smoothing_reach, self.gain = kernel.reach, kernel.total
        wide = noise.measurement.wide
        self._left = smoothed_noise(kernel, correlation, wide) if correlation and noise.known else None
        with np.errstate(all="ignore"):
            self._mean = WeightedMean(kernel, source.good, self._cut)
            self._vector_mean = self._mean.over(source.has_vector)
            # The rotation is taken back before Q and U are smoothed, so that it cancels nothing.
            self.stokes = self.vector = (
                self._vector_mean.of(source.vector[0]),
                self._vector_mean.of(source.vector[1]),
            )
            self.intensity = self._mean.of(source.intensity)
            self.good = np.isfinite(self.intensity)
            self.sigmas = self._noise_of(self._mean)
            self.rms = np.asarray(mean_sigma(*self.sigmas))
        if source.block.padding is not None:
            self.intensity[source.crop(source.block.padding)[self._cut]] = 0

    @property
    def unsmoothed(self) -> ChannelMaps:
        """The maps as the estimator made them."""
        return self._source

    def smoothed(self, layers: Sequence[np.ndarray], window: Window, inner: Window) -> Sequence[np.ndarray]:
        """Maps over a window of `unsmoothed`, smoothed as P* is, over `inner`."""
        mean = WeightedMean(
            self._kernel, self._source.good[window.within(self._source.window)], inner.within(window)
        )
        return [mean.of(layer) for layer in layers]

    def point_response(self) -> np.ndarray | float:
        """That of this smoothing, times that of any before the correction."""
        beam = self.plane.beam
        return super().point_response() * (self._mean.point_response(beam) if beam else 1.0)

    def other_stokes(self, name: str) -> np.ndarray:
        """Stokes I or V, from the pixels that have Q and U too."""
        values = self._source.other_stokes(name)
        return self._mean.over(np.isfinite(values) & self._source.good).of(values)

    def sigma_in_sum(self, fwhm: float) -> np.ndarray:
        """What each pixel adds to the error of a sum of P* with Gaussian weights of this FWHM in pixels."""
        if ("sum", fwhm) not in self._cache:
            sigma = self._source.sigma_in_sum(math.hypot(fwhm, self._kernel.fwhm))
            left = self._left.rms_of_intensity if self._left else math.nan
            self._cache["sum", fwhm] = left * self._mean.error(sigma, self._source.block.correlation.fwhm)
        return self._cache["sum", fwhm]

    @once
    def angle(self) -> np.ndarray:
        """The angle of the smoothed Q and U."""
        return np.where(self.has_vector, self._source.settings.angle_of(*self.stokes), np.nan)

    @once
    def thermal_error(self) -> np.ndarray:
        """The error of P* from the noise alone."""
        return self.sigma_in_sum(0.0)

    @once
    def residual(self) -> np.ndarray:
        """N′ smoothed, and brought to the rms that the smoothed P* has on blank sky."""
        source = self._source
        if source.reference is None or self._left is None:
            return self._mean.of(source.residual)
        estimator = source.settings.estimator_for(source.noise)
        scatter = residual_scatter(estimator, source.reference, source.block.correlation, self._kernel.fwhm)
        return self._mean.of(source.residual / source.trim(np.asarray(scatter)))

    @once
    def vector_snr(self) -> np.ndarray:
        """The length of the smoothed (Q, U), corrected by `mas`, over the error across it."""
        same = self._vector_mean is self._mean
        sigma_q, sigma_u = self.sigmas if same else self._noise_of(self._vector_mean)
        cos, sin = unit_vectors(*self.stokes)
        across = np.hypot(sigma_q * sin, sigma_u * cos)
        return asymptotic_curve(np.hypot(*self.stokes) / across) * across / self.with_leakage(across)

    @once
    def angle_error(self) -> np.ndarray:
        """The 68% half-width in degrees of the angle."""
        return angle_error(self.vector_snr)

    def _noise_of(self, mean: WeightedMean) -> tuple[np.ndarray, np.ndarray]:
        if self._left is None:
            return np.array(math.nan), np.array(math.nan)
        (of_q, of_u), length = self._source.sigmas, self._source.block.correlation.fwhm
        sigma_q = self._left.rms * mean.error(of_q, length)
        if of_q.ndim == of_u.ndim == 0 or np.array_equal(of_q, of_u, equal_nan=True):
            return sigma_q, sigma_q if of_q.ndim else sigma_q * (of_u / of_q)
        return sigma_q, self._left.rms * mean.error(of_u, length)
