"""All maps of one window of one channel: from a single run of the estimator, and smoothed for `smoothto`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Sequence

import numpy as np

from ..arrays.planes import Level, Plane, Window, derotate_qu, unit_vectors, wrap_angle
from ..estimators.block import COARSE_MARGIN, Reference, read_block
from ..estimators.errors import angle_error, missed_structure, residual_scatter, sum_scatter
from ..estimators.pixelwise import asymptotic_curve
from ..noise.model import NoiseModel, mean_sigma
from .products import ChannelMaps, cached_map
from .settings import MapSettings
from .smoothing import Kernel, WeightedMean, smoothed_noise

_LEAST_SCATTER = 0.9  # in σ; that of P* is never below it


class EstimatedMaps(ChannelMaps):
    """Runs the estimator on one window of a channel, and derives each map from that when it is asked for.

    Three windows lie within each other. The products cover `window`. The estimate covers `block.inner`, which
    is wider if the angle errors need it, and the input covers `block.padded`.
    """

    def __init__(self, plane: Plane, noise: NoiseModel, settings: MapSettings, window: Window) -> None:
        super().__init__(plane, noise, window, settings.cuts)
        self.settings = settings
        for_errors, for_estimate = settings.halos(noise)
        inner = window.grow(for_errors, plane.bounds)
        padded = inner.grow(for_estimate, plane.bounds)
        options = replace(settings.options, errors=settings.needs_reference)
        with_i, step = settings.is_guided and "I" in plane.names, settings.coarse_step(noise, plane.bounds)
        with np.errstate(all="ignore"):
            if step == 1:
                self.block = read_block(plane, noise, padded, inner, with_i)
            else:
                self.block = read_block(plane, noise, window, window, with_i)
                inner = inner.grow(COARSE_MARGIN * step, plane.bounds).coarsen(step)
                self.block.coarse = read_block(plane, noise, padded.coarsen(step), inner, with_i, step)
            self.estimate = settings.estimator_for(noise).run(self.block, options)

    def trim(self, values: np.ndarray) -> np.ndarray:
        """Cut an array from the extent of the estimate to the window."""
        return values[self.window.within(self.block.inner)] if values.ndim else values

    def crop(self, values: Level) -> np.ndarray:
        """Cut an array from the extent of the input block to the window."""
        return self.trim(self.block.cropped(values))

    @cached_map
    def good(self) -> np.ndarray:
        """The pixels that hold a measurement."""
        return self.crop(self.block.good)

    @cached_map
    def stokes(self) -> tuple[np.ndarray, np.ndarray]:
        """Q and U."""
        return self.crop(self.block.q), self.crop(self.block.u)

    @cached_map
    def sigmas(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise of Q and of U: numbers where it is uniform."""
        return self.crop(self.block.sigma_q), self.crop(self.block.sigma_u)

    @cached_map
    def rms(self) -> np.ndarray:
        """The root mean square of the noise of Q and of U."""
        return self.crop(self.block.sigma)

    def sigma_in_sum(self, fwhm: float) -> np.ndarray:
        """Return each pixel's effective σ in a sum of P* with Gaussian weights of `fwhm` pixels."""
        if ("sum", fwhm) not in self._cache:
            with np.errstate(all="ignore"):
                sigma = self.block.sigma_along(*self.direction)
                if self.reference:
                    estimator = self.settings.estimator_for(self.noise)
                    sigma = sigma * sum_scatter(estimator, self.reference, self.block.correlation, fwhm)
            self._cache["sum", fwhm] = self.trim(sigma)
        return self._cache["sum", fwhm]

    def other_stokes(self, name: str) -> np.ndarray:
        """Stokes I or V."""
        return self.plane.read(name, self.window)

    @cached_map
    def rotation(self) -> np.ndarray | None:
        """The Faraday rotation that is to be taken back, in degrees."""
        return self.plane.read("rotation", self.window) if "rotation" in self.plane.names else None

    @cached_map
    def vector(self) -> tuple[np.ndarray, np.ndarray]:
        """Q and U with the Faraday rotation taken back."""
        q, u = self.stokes
        return (q, u) if self.rotation is None else derotate_qu(q, u, self.rotation)

    @cached_map
    def direction(self) -> tuple[np.ndarray, np.ndarray]:
        """The cosine and the sine of twice the estimate's angle, over its whole extent."""
        return unit_vectors(self.estimate.x, self.estimate.y)

    @cached_map
    def reference(self) -> Reference | None:
        """The filter's reference, or None for a method of one pixel."""
        return self.estimate.reference() if self.estimate.reference else None

    @cached_map
    def across(self) -> np.ndarray:
        """N′ = P̂ sin(θm - θ), the part of (Q, U) across the estimate's direction, over its whole extent."""
        return self.block.across(*self.direction)

    @cached_map
    def thermal_error(self) -> np.ndarray:
        """The error of P* from the noise alone."""
        scatter = 1.0 if self.estimate.scatter is None else self.estimate.scatter
        return self.trim(self.block.sigma_along(*self.direction) * scatter)

    @cached_map
    def residual(self) -> np.ndarray:
        """N′, the noise without the signal, scaled to the rms that P* has on blank sky."""
        return self.trim(self.across * (self.reference.residual_scale if self.reference else 1.0))

    @cached_map
    def intensity(self) -> np.ndarray:
        """P*, which is 0 on padding."""
        intensity = self.trim(self.estimate.intensity)
        if self.block.padding is None:
            return intensity
        return np.where(self.crop(self.block.padding), 0, np.where(self.good, intensity, np.nan))

    @cached_map
    def angle(self) -> np.ndarray:
        """The angle of the estimate, or the pixel's own where `anglemode` says so."""
        angle = self.settings.angle_of(self.trim(self.estimate.x), self.trim(self.estimate.y))
        angle[self.own_angle_at] = self.settings.angle_of(*(part[self.own_angle_at] for part in self.stokes))
        if self.rotation is not None:
            angle = wrap_angle(angle - self.rotation)
        return angle if self.block.all_good else np.where(self.good, angle, np.nan)

    @cached_map
    def own_angle_at(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the pixels that get their own angle instead of the estimate's."""
        limit = self.settings.own_angle_snr(self.noise)
        if not math.isfinite(limit):
            return np.nonzero(self.good if limit < 0 else np.zeros((1, 1), bool))
        # Few pixels come near the limit, and only they are worth the exact S/N.
        intensity, sigmas = self.trim(self.estimate.intensity), self.sigmas
        near = np.flatnonzero(intensity > _LEAST_SCATTER * limit * np.minimum(*sigmas))
        at = np.divmod(near, self.window.shape[1])
        cos, sin = unit_vectors(self.trim(self.estimate.x)[at], self.trim(self.estimate.y)[at])
        sigma_q, sigma_u = (sigma[at] if sigma.ndim else sigma for sigma in sigmas)
        scatter = 1.0 if self.estimate.scatter is None else self.trim(self.estimate.scatter)[at]
        passed = intensity[at] / (np.hypot(sigma_q * cos, sigma_u * sin) * scatter) >= limit
        return at[0][passed], at[1][passed]

    @cached_map
    def angle_error(self) -> np.ndarray:
        """The 68% half-width in degrees of the angle that each pixel is given."""
        error = angle_error(self._snr_of_angle())
        return error if self.rotation is None else np.where(self.has_vector, error, np.nan)

    def _snr_of_angle(self) -> np.ndarray:
        """Return the S/N of the vector that gives each pixel its angle: its own, or the reference."""
        cos, sin = self.direction
        sigma = self.block.sigma_along(sin, cos)
        snr = self.intensity / self.with_leakage(self.trim(sigma))
        own = self.own_angle_at
        if self.reference is None or len(own[0]) == np.count_nonzero(self.good):
            return snr
        variance = self.trim(np.asarray(self.reference.variance)) + self._missed_structure(sigma)
        error = self.with_leakage(np.sqrt(variance) * self.trim(sigma))
        filtered = self.trim(self.reference.amplitude) * self.rms / error
        filtered[own] = snr[own]
        return filtered

    def _missed_structure(self, sigma_across: np.ndarray) -> np.ndarray:
        """Return `missed_structure` over the window. It is found on the coarse grid, if there is one."""
        block, coarse = self.block, self.block.coarse
        if coarse is None:
            assert self.reference
            return missed_structure(block, self.reference, self.across / sigma_across, self.window)
        run = self.settings.estimator_for(self.noise).on_coarse_grid
        estimate = run and run(coarse, replace(self.settings.options, errors=True))
        assert estimate and estimate.reference
        cos, sin = unit_vectors(estimate.x, estimate.y)
        across = coarse.across(cos, sin) / coarse.sigma_along(sin, cos)
        found = missed_structure(coarse, estimate.reference(), across, coarse.inner)
        return np.maximum(block.from_coarse(np.pad(found, COARSE_MARGIN, "edge"), coarse.inner), 0)


def with_smoothed_correlation(noise: NoiseModel, kernel: Kernel) -> NoiseModel:
    """Return the noise model with the ρ that the kernel leaves. Its levels stay those of the input."""
    if noise.correlation is None:
        return noise
    left = smoothed_noise(kernel, noise.correlation, noise.measurement.wide)
    measurement = replace(noise.measurement, wide=left.wide)
    return replace(noise, correlation=left.correlation, white=False, measurement=measurement)


class SmoothedMaps(ChannelMaps):
    """The maps of one window at a larger beam, from a `source` that reaches a kernel's width beyond it.

    P* is smoothed after the correction, so emission whose angle turns within the new beam keeps its flux. The
    angle is that of the smoothed Q and U, and has the S/N of that vector.
    """

    def __init__(self, source: EstimatedMaps, kernel: Kernel, window: Window) -> None:
        noise, correlation = source.noise, source.noise.correlation
        super().__init__(source.plane, with_smoothed_correlation(noise, kernel), window, source.settings.cuts)
        self._source, self._kernel, self._cut = source, kernel, window.within(source.window)
        self.smoothing_reach, self.gain = kernel.reach, kernel.total
        wide = noise.measurement.wide
        self._smoothed_noise = (
            smoothed_noise(kernel, correlation, wide) if correlation and noise.known else None
        )
        with np.errstate(all="ignore"):
            self._mean = WeightedMean(kernel, source.good, self._cut)
            self._vector_mean = self._mean.over(source.has_vector)
            # The rotation is taken back before Q and U are smoothed, so that it cancels nothing.
            q, u = source.vector
            self.stokes = self.vector = self._vector_mean.of(q), self._vector_mean.of(u)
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
        """Smooth (y, x) maps that cover `window` as P* is smoothed, and return them over `inner`."""
        good = self._source.good[window.within(self._source.window)]
        mean = WeightedMean(self._kernel, good, inner.within(window))
        return [mean.of(layer) for layer in layers]

    def point_response(self) -> np.ndarray | float:
        """Return the peak of a point source over its flux, after this smoothing and any earlier one."""
        beam = self.plane.beam
        return super().point_response() * (self._mean.point_response(beam) if beam else 1.0)

    def other_stokes(self, name: str) -> np.ndarray:
        """Stokes I or V, from the pixels that have Q and U too."""
        values = self._source.other_stokes(name)
        return self._mean.over(np.isfinite(values) & self._source.good).of(values)

    def sigma_in_sum(self, fwhm: float) -> np.ndarray:
        """Return each pixel's effective σ in a sum of P* with Gaussian weights of `fwhm` pixels."""
        if ("sum", fwhm) not in self._cache:
            sigma = self._source.sigma_in_sum(math.hypot(fwhm, self._kernel.fwhm))
            left = self._smoothed_noise.rms_of_intensity if self._smoothed_noise else math.nan
            self._cache["sum", fwhm] = left * self._mean.error(sigma, self._source.block.correlation.fwhm)
        return self._cache["sum", fwhm]

    @cached_map
    def angle(self) -> np.ndarray:
        """The angle of the smoothed Q and U."""
        return np.where(self.has_vector, self._source.settings.angle_of(*self.stokes), np.nan)

    @cached_map
    def thermal_error(self) -> np.ndarray:
        """The error of P* from the noise alone."""
        return self.sigma_in_sum(0.0)

    @cached_map
    def residual(self) -> np.ndarray:
        """N′ smoothed, and brought to the rms that the smoothed P* has on blank sky."""
        source = self._source
        if source.reference is None or self._smoothed_noise is None:
            return self._mean.of(source.residual)
        estimator = source.settings.estimator_for(source.noise)
        scatter = residual_scatter(estimator, source.reference, source.block.correlation, self._kernel.fwhm)
        return self._mean.of(source.residual / source.trim(np.asarray(scatter)))

    @cached_map
    def vector_snr(self) -> np.ndarray:
        """The length of the smoothed (Q, U), corrected by `mas`, over the error across it."""
        same = self._vector_mean is self._mean
        sigma_q, sigma_u = self.sigmas if same else self._noise_of(self._vector_mean)
        cos, sin = unit_vectors(*self.stokes)
        across = np.hypot(sigma_q * sin, sigma_u * cos)
        return asymptotic_curve(np.hypot(*self.stokes) / across) * across / self.with_leakage(across)

    @cached_map
    def angle_error(self) -> np.ndarray:
        """The 68% half-width in degrees of the angle."""
        return angle_error(self.vector_snr)

    def _noise_of(self, mean: WeightedMean) -> tuple[np.ndarray, np.ndarray]:
        """Return σQ and σU after this smoothing, or NaN if the noise is unknown."""
        if self._smoothed_noise is None:
            return np.array(math.nan), np.array(math.nan)
        (of_q, of_u), length = self._source.sigmas, self._source.block.correlation.fwhm
        sigma_q = self._smoothed_noise.rms * mean.error(of_q, length)
        if of_q.ndim == of_u.ndim == 0 or np.array_equal(of_q, of_u, equal_nan=True):
            return sigma_q, sigma_q if of_q.ndim else sigma_q * (of_u / of_q)
        return sigma_q, self._smoothed_noise.rms * mean.error(of_u, length)
