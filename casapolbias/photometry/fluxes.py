"""From the sums of pixels to fluxes, angles and fractions with their errors, and what several of them give.

`Fluxes` has the values of each aperture and channel, and `ChannelMeans` their means over the channels.
`fit_slope` fits the fractions in bins of Stokes I, and `line_spectrum` gives the net flux across a line.
Unless a docstring says otherwise, arrays are (aperture, channel), and NaN stands for what is not known.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, Sequence

import numpy as np
from scipy import ndimage, special

from ..arrays.planes import half_angle
from ..arrays.statistics import smooth_step
from ..estimators.errors import angle_error
from ..estimators.pixelwise import asymptotic_curve
from ..faraday.fitting import Correlate, channel_correlator, curve_covariance, fit_curve
from ..faraday.prediction import Wideband
from ..faraday.sums import blank_scatter
from .intervals import Stack, rice_interval, stack_sources
from .sums import Sums
from .tangle import missed_flux

_EVEN_AREA = 0.9  # a channel with a smaller share of the aperture's pixels measures other sky than the rest
# Channels that predict each other's directions share some noise, which raises the error of their mean.
_SHARED_NOISE_FADES = (3.0, 8.0)  # between these S/N of the mean
_LEAST_SHARED_FACTOR = 1.2  # a wide aperture of blank sky shows this factor even with a single depth

_FEWEST_BINS = 2  # of Stokes I, for a slope
_LEAST_FRACTION_SNR = 2.0  # below it, the fit of the slope runs away after the noise

# Smooth steps from 0 to 1, between two values of an S/N.
_OWN_DIRECTION = (3.0, 5.0)  # of a channel, for it to need no direction from the others
_LINE_DIRECTION = (1.5, 3.0)  # of the sum over a line, for its direction to be trusted
_IN_THE_LINE = (1.5, 3.0)  # of Stokes I over three channels, for a channel to belong to the line


class Factors(NamedTuple):
    """The factors from a sum of pixels to a flux, each as (channel,). NaN where there is no such flux."""

    p: np.ndarray
    """For P, Q and U. Stokes I and V have their own, since their beams may differ."""
    i: np.ndarray
    v: np.ndarray


class Measured(NamedTuple):
    """Values and their 1 σ errors, in the same shape and unit."""

    value: np.ndarray
    error: np.ndarray


class FluxEstimate(NamedTuple):
    """An estimate of a flux, with its error split in two parts that add in quadrature."""

    value: np.ndarray
    noise: np.ndarray
    """The error that averages down over the channels."""
    shared: np.ndarray
    """The error that need not: that of σ itself, of a base level and of the leakage."""


class Fluxes:
    """All that is measured in each aperture and channel, in the unit of flux that `factors` give.

    `unresolved` says that the apertures are point sources. `channels` is the number of channels in the whole
    cube, on which the fit of tangled sky depends.

    The errors `sigma_*` count the noise and a base level. Those of the `Measured` fluxes count the leakage
    too: it does not average out, so it is added to the sums and not to each pixel. Most values are computed
    only when asked for, since the band of a large catalogue needs few of them.
    """

    def __init__(
        self, sums: Sums, factors: Factors, confidence: float, unresolved: bool = False, channels: int = 1
    ) -> None:
        self._sums, self._factors, self._confidence, self._unresolved = sums, factors, confidence, unresolved
        to_flux, to_iflux = self._to_flux, np.where(sums.i_pixels > 0, factors.i, np.nan)
        self._missed = missed = missed_flux(sums, channels)
        correction = missed.flux - sums.floor_removed
        self.pixels, self.has_all_i = sums.pixels, sums.i_pixels == sums.pixels
        self.q, self.u = sums.q * to_flux, sums.u * to_flux
        self.p_with_i = (sums.p_with_i + correction) * to_flux
        """`flux` on the pixels that have Stokes I."""
        self.leaked = np.abs(sums.leaked * np.nan_to_num(to_iflux))
        self.sigma_p, self.sigma_q, self.sigma_u = (
            np.hypot(_error(variance), sums.base_error) * to_flux
            for variance in (missed.variance, sums.q_variance, sums.u_variance)
        )
        self.sigma_plain = _error(sums.plain_variance) * to_flux
        """The error of a sum of noise alone, which does not depend on the flux."""
        self.flux = Measured((sums.p + correction) * to_flux, self._with_leakage(self.sigma_p))
        """ΣP*, plus what it misses on tangled sky (`tangle.py`), and less any `floor` that `auto` removes."""
        self.iflux = Measured(sums.i * to_iflux, _error(sums.i_variance) * to_iflux)

    @property
    def floor(self) -> np.ndarray:
        """The bias that a median filter leaves in `flux` on faint sky, unless `auto` has removed it."""
        return np.where(self._sums.floor_removed, 0, self._sums.floor) * self._to_flux

    @cached_property
    def qflux(self) -> Measured:
        """ΣQ."""
        return Measured(self.q, self._with_leakage(self.sigma_q))

    @cached_property
    def uflux(self) -> Measured:
        """ΣU."""
        return Measured(self.u, self._with_leakage(self.sigma_u))

    @cached_property
    def vflux(self) -> Measured:
        """ΣV, whose noise is taken to be that of Q and U."""
        sums, to_vflux = self._sums, np.where(self._sums.v_pixels > 0, self._factors.v, np.nan)
        error = _error((sums.q_variance + sums.u_variance) / 2) * to_vflux
        return Measured(sums.v * to_vflux, self._with_leakage(error))

    @property
    def netflux(self) -> Measured:
        """The length of (ΣQ, ΣU), corrected by `mas`."""
        return self._netflux_and_angle[0]

    @property
    def angle(self) -> Measured:
        """The polarisation angle of (ΣQ, ΣU), in degrees."""
        return self._netflux_and_angle[1]

    @cached_property
    def fraction(self) -> Measured:
        """`flux` over `iflux`, on the pixels that have both."""
        return polarised_fraction(Measured(self.p_with_i, self.flux.error), self.iflux)

    @cached_property
    def netfraction(self) -> Measured:
        """`netflux` over `iflux`, if no pixel lacks Stokes I."""
        return polarised_fraction(self.netflux, self._complete_iflux)

    @cached_property
    def radial_fluxes(self) -> tuple[FluxEstimate, FluxEstimate]:
        """ΣQφ and ΣUφ of a ring. A base level or leakage counts as far as it does not cancel around it."""
        sums, to_flux = self._sums, self._to_flux
        uniform_error = self._with_leakage(sums.base_error * to_flux)
        shared = uniform_error * np.hypot(sums.radial_q, sums.radial_u) / sums.pixels
        return (
            FluxEstimate(sums.qphi * to_flux, _error(sums.qphi_variance) * to_flux, shared),
            FluxEstimate(sums.uphi * to_flux, _error(sums.uphi_variance) * to_flux, shared),
        )

    @cached_property
    def limits(self) -> list[FluxEstimate]:
        """The three estimates from which the interval of `flux` is counted.

        The projection and the fit of tangled sky are on average never too high, and the bound never too low.
        """
        sums, missed, to_flux = self._sums, self._missed, self._to_flux
        projected = sums.p - sums.floor - sums.low_sigma_bias
        projection = FluxEstimate(projected, _error(sums.p_variance), sums.flux_per_sigma)
        fit = FluxEstimate(
            projected + missed.flux, _error(missed.variance - missed.upward_variance), 0 * projected
        )
        fit = FluxEstimate(*(np.where(missed.flux > 0, own, other) for own, other in zip(fit, projection)))
        bound = FluxEstimate(sums.bound, np.sqrt(sums.bound_variance), sums.bound_per_sigma)
        return [
            FluxEstimate(
                value * to_flux,
                noise * to_flux,
                self._with_leakage(np.hypot(shared, sums.base_error) * to_flux),
            )
            for value, noise, shared in (projection, fit, bound)
        ]

    @cached_property
    def net_interval(self) -> np.ndarray:
        """The lowest and the highest true net flux, as (2, aperture, channel)."""
        error = self.netflux.error
        return np.multiply(rice_interval(np.hypot(self.q, self.u) / error, self._confidence), error)

    @cached_property
    def flux_interval(self) -> np.ndarray:
        """The lowest and the highest true flux, as (2, aperture, channel). A point has only net flux."""
        if self._unresolved:
            return self.net_interval
        limits = [Measured(value, np.hypot(noise, shared)) for value, noise, shared in self.limits]
        return interval_from_limits(limits, self.flux, self._confidence)

    @cached_property
    def fraction_interval(self) -> np.ndarray:
        """The lowest and the highest true fraction, as (2, aperture, channel), if no pixel lacks Stokes I."""
        return fieller_interval(self.flux.value, self.flux_interval, self._complete_iflux, self._confidence)

    def stacked(self, column: int) -> Stack:
        """Stack the net fluxes of all apertures, in the channel that has this index in the arrays."""
        sigma_q, sigma_u = self.sigma_q[:, column], self.sigma_u[:, column]
        observed = np.hypot(self.q[:, column], self.u[:, column])
        result = stack_sources(observed, np.hypot(sigma_q, sigma_u) / math.sqrt(2))
        if not result.sources:
            return result
        # Leakage need not average out over a field.
        leaked = self.leaked[np.isfinite(sigma_q), column]
        return result._replace(
            mean_error=math.hypot(result.mean_error, leaked.mean()),
            rms_error=math.hypot(result.rms_error, math.sqrt(np.mean(leaked**2))),
        )

    @property
    def _to_flux(self) -> np.ndarray:
        return np.where(self._sums.pixels > 0, self._factors.p, np.nan)

    @property
    def _complete_iflux(self) -> Measured:
        return Measured(np.where(self.has_all_i, self.iflux.value, np.nan), self.iflux.error)

    def _with_leakage(self, error: np.ndarray) -> np.ndarray:
        return np.hypot(error, self.leaked)

    @cached_property
    def _netflux_and_angle(self) -> tuple[Measured, Measured]:
        length = np.hypot(self.q, self.u)
        cos = np.where(length > 0, self.q / length, 1)
        sin = np.where(length > 0, self.u / length, 0)
        along = np.hypot(cos * self.sigma_q, sin * self.sigma_u)
        across = np.hypot(sin * self.sigma_q, cos * self.sigma_u)
        net = np.where((across > 0) & (length > 0), asymptotic_curve(length / across) * across, length)
        angle = half_angle(cos, sin), angle_error(net / self._with_leakage(across))
        return Measured(net, self._with_leakage(along)), Measured(*np.where(length > 0, angle, np.nan))


def _error(variance: np.ndarray) -> np.ndarray:
    """Return the root of a variance. One of 0 or less comes from a badly measured ρ, and gives NaN."""
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def polarised_fraction(flux: Measured, i: Measured) -> Measured:
    """Divide a polarised flux by that in Stokes I, with both errors. NaN where I is below its error."""
    total = np.where((i.value > 0) & ~(i.value <= i.error), i.value, np.nan)
    return Measured(flux.value / total, np.hypot(flux.error, flux.value / total * i.error) / total)


def interval_from_limits(limits: Sequence[Measured], flux: Measured, confidence: float) -> np.ndarray:
    """Return the lowest and the highest true flux, as (2, ...). Neither is negative.

    `limits` are the projection, the fit and the bound of `Fluxes.limits`, each with its whole error. The low
    end is counted from the better of the first two, and the high end from the bound or from `flux`.
    """
    sigmas, (projection, fit, bound) = special.ndtri((1 + confidence) / 2), limits
    low = np.maximum(projection.value - sigmas * projection.error, fit.value - sigmas * fit.error)
    low = np.minimum(low, flux.value)
    high = bound.value + sigmas * bound.error
    high = np.where(np.isfinite(low), np.maximum(high, flux.value + sigmas * flux.error), high)
    return np.maximum([low, high], 0)


def fieller_interval(flux: np.ndarray, ends: np.ndarray, i: Measured, confidence: float) -> np.ndarray:
    """Return the interval of flux/I by Fieller's method, as (2, ...). NaN where I could be 0.

    `ends` is the interval of `flux` at the same confidence, as (2, ...).
    """
    fraction = np.clip(flux, np.nan_to_num(ends[0]), ends[1]) / np.where(i.value > 0, i.value, np.nan)
    g = (special.ndtri((1 + confidence) / 2) * i.error / i.value) ** 2
    below, above = np.sqrt((ends / i.value - fraction) ** 2 * (1 - g) + g * fraction**2)
    low, high = np.array([fraction - below, fraction + above]) / np.where(g < 1, 1 - g, np.nan)
    return np.array([np.where(ends[0] == 0, 0 * high, np.maximum(low, 0)), high])


class ChannelMeans:
    """Weighted means of the fluxes over the channels. Each result is (aperture,).

    `usable` is the mask of the channels that may enter, and `channels` are their numbers in the cube.
    `correlation` is that of the noise in channels 1, 2, 3… apart. `wideband` is given if the channels
    predicted each other's directions.
    """

    def __init__(
        self,
        fluxes: Fluxes,
        usable: np.ndarray,
        channels: Sequence[int],
        correlation: Sequence[float],
        wideband: Wideband | None = None,
    ) -> None:
        self._fluxes, self._correlate = fluxes, channel_correlator(np.array(channels), correlation)
        self._shared_factor = 1.0
        if wideband:
            self._shared_factor = max(blank_scatter(wideband.band, wideband.depths), _LEAST_SHARED_FACTOR)
        # The weights must not depend on the flux, as its error does, nor favour a channel with fewer pixels.
        # Where no noise is known, they are equal.
        weights = np.where(usable, np.nan_to_num(fluxes.pixels / fluxes.sigma_plain**2), 0)
        self._weights = np.where(weights.any(axis=1, keepdims=True), weights, usable & (fluxes.pixels > 0))

    @property
    def channel_counts(self) -> np.ndarray:
        """The number of channels that enter each mean."""
        return np.count_nonzero(self._weights, axis=1)

    @property
    def area_varies(self) -> np.ndarray:
        """Whether masks leave some of those channels with much less of the aperture than others."""
        pixels = self._fluxes.pixels
        return ((self._weights > 0) & (pixels < _EVEN_AREA * pixels.max(axis=1, keepdims=True))).any(axis=1)

    def any_channel(self, raised: np.ndarray) -> np.ndarray:
        """Tell whether a flag is raised in a channel that enters the mean, or in any if none enters."""
        return (raised & ((self._weights > 0) | (self.channel_counts == 0)[:, None])).any(axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of any quantity that broadcasts to (aperture, channel)."""
        return _mean(self._weights, values)

    def columns(self, gain: np.ndarray | float, leakage_share: np.ndarray | float) -> dict[str, Measured]:
        """Return the means 'flux', 'iflux' and 'fraction'. The last two cover the channels that have I.

        For each aperture, `gain` restores what rotation within the channels has cancelled. `leakage_share`
        is the share of any leakage that reaches its RM.
        """
        fluxes = self._fluxes

        def polarised(weights: np.ndarray, flux: np.ndarray) -> Measured:
            # Leakage is the same in all channels, and does not average down as the noise does.
            error = np.hypot(self._flux_error(weights), leakage_share * _mean(weights, fluxes.leaked))
            return Measured(gain * _mean(weights, flux), gain * error)

        with_i = self._weights * np.isfinite(fluxes.iflux.value)
        i = Measured(_mean(with_i, fluxes.iflux.value), self._error_of_mean(with_i, fluxes.iflux.error))
        return {
            "flux": polarised(self._weights, fluxes.flux.value),
            "iflux": i,
            "fraction": polarised_fraction(polarised(with_i, fluxes.p_with_i), i),
        }

    def mean_of_estimate(self, limit: FluxEstimate, is_projected: bool = False) -> Measured:
        """Return the mean of an estimate. A projected one has the noise that predicting channels share."""
        weights = self._weights
        noise = self._error_of_mean(weights, limit.noise)
        if is_projected:
            noise *= self._flux_error(weights) / self._error_of_mean(weights, self._fluxes.sigma_p)
        return Measured(self.mean(limit.value), np.hypot(noise, self.mean(limit.shared)))

    def _flux_error(self, weights: np.ndarray) -> np.ndarray:
        """Return the error of the mean `flux`, with the noise that predicting channels share on faint sky."""
        error = self._error_of_mean(weights, self._fluxes.sigma_p)
        snr = _mean(weights, self._fluxes.flux.value) / error
        factor = np.interp(snr, _SHARED_NOISE_FADES, (self._shared_factor, 1))
        return error * np.where(np.count_nonzero(weights, axis=1) > 1, factor, 1)

    def _error_of_mean(self, weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
        terms = _terms_of_mean(weights, errors)
        return _error(np.sum(terms * self._correlate(terms), axis=1))


def _terms_of_mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return what each channel adds to the weighted mean; NaN for an aperture without any weight."""
    total = weights.sum(axis=1, keepdims=True)
    return np.where(weights > 0, values, 0) * weights / np.where(total > 0, total, np.nan)


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _terms_of_mean(weights, values).sum(axis=1)


class Slope(NamedTuple):
    """The power law p = fraction · (I/level)^−alpha, for the polarised fraction p against Stokes I."""

    alpha: float = math.nan
    alpha_error: float = math.nan
    fraction: float = math.nan
    fraction_error: float = math.nan
    level: float = math.nan
    """The weighted middle of the bins, in the unit of the image."""
    misfit: float = math.nan
    """The reduced χ² of the bins. If it is far above 1, the errors are too small."""


def fit_slope(levels: np.ndarray, fractions: Measured, shared: np.ndarray) -> Slope:
    """Fit a power law to the fractions ΣP*/ΣI in the bins of Stokes I of one channel; all NaN if too faint.

    No pixel is cut by its own P. `levels` is the mean I of each bin, and `shared` the (bin, bin) covariance
    of their sums, in any unit.
    """
    used = (levels > 0) & np.isfinite(fractions.value) & (fractions.error > 0) & (np.diag(shared) > 0)
    if used.sum() < _FEWEST_BINS:
        return Slope()
    y, weights, x = fractions.value[None, used], fractions.error[None, used] ** -2.0, np.log(levels[used])
    sigma = np.sqrt(np.diag(shared)[used])
    correlation = shared[np.ix_(used, used)] / np.outer(sigma, sigma)
    # About this middle, the errors of the fraction and of the slope are nearly independent.
    first_model = fit_curve(y, weights, x - x.mean()).model[0]
    middle = float(np.average(x, weights=weights[0] * first_model**2 + 1e-300))
    curve = fit_curve(y, weights, x - middle)
    fraction = float(curve.amplitude[0])
    if not fraction > 0:
        return Slope()
    [covariance] = curve_covariance(curve.basis, weights, x - middle, 2, lambda values: values @ correlation)
    fraction_error, scaled_slope_error = np.sqrt(np.diag(covariance))
    if fraction < _LEAST_FRACTION_SNR * fraction_error:
        return Slope()
    misfit = np.sum(weights * (y - curve.model) ** 2) / (len(x) - 2) if len(x) > 2 else math.nan
    alpha, alpha_error = -float(curve.slope[0]), scaled_slope_error / fraction
    return Slope(alpha, alpha_error, fraction, fraction_error, math.exp(middle), misfit)


def net_spectrum(z: np.ndarray, sigma: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the net flux of each channel, from its z = Q + iU and the error `sigma` of Q and U.

    A faint channel is projected on the complex `direction`, whose length is at most 1. A bright one gives
    √(|z|² − σ²).
    """
    own = smooth_step(np.abs(z) / sigma, *_OWN_DIRECTION)
    return own * np.sqrt(np.maximum(np.abs(z) ** 2 - sigma**2, 0)) + (1 - own) * (z * direction.conj()).real


def line_spectrum(
    z: np.ndarray, sigma: np.ndarray, i: Measured, correlate: Correlate
) -> tuple[np.ndarray, np.ndarray]:
    """Return the net flux of each channel along the mean direction of a line, and how far to trust it.

    `z` is Q + iU, and `sigma` the error of Q and U. The trust runs from 0, where Stokes I shows no line or
    the line no direction, to 1.
    """
    known = np.isfinite(z) & (sigma > 0)
    z, sigma = np.where(known, z, 0), np.where(known, sigma, 1)
    i_snr = np.nan_to_num(known * i.value / i.error)
    in_line = smooth_step(ndimage.uniform_filter1d(i_snr, 3, mode="constant") * 3**0.5, *_IN_THE_LINE) * known
    weights = in_line * np.maximum(i_snr, 0)
    total = np.sum(weights * z / sigma, axis=1, keepdims=True)
    snr = np.abs(total) / np.sqrt(np.sum(weights * correlate(weights), axis=1, keepdims=True) + 1e-300)
    # The direction follows the noise a little, which would raise the flux by a share of 1/2snr².
    direction = np.exp(1j * np.angle(total)) * np.sqrt(1 - 1 / np.maximum(snr, 1) ** 2)
    return net_spectrum(z, sigma, direction), in_line * smooth_step(snr, *_LINE_DIRECTION)
