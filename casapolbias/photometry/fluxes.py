"""From sums of pixels to fluxes, angles and fractions, and their means over the channels."""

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
from ..faraday.fitting import Correlate, channel_correlator, covariance, fit_curve
from ..faraday.prediction import Wideband
from ..faraday.sums import blank_scatter
from .intervals import Stack, rice_interval, stack
from .sums import Sums
from .tangle import missed_flux

# From sums of pixels to fluxes, angles, fractions and their errors. Arrays are (aperture, channel).


class Factors(NamedTuple):
    """For each channel, what turns a sum into a flux. I and V have their own beams, or NaN for no flux."""

    p: np.ndarray
    i: np.ndarray
    v: np.ndarray


class Measured(NamedTuple):
    """Values and their errors."""

    value: np.ndarray
    error: np.ndarray


class Limit(NamedTuple):
    """An estimate from which an end of the interval of a flux is counted, with the two parts of its error."""

    value: np.ndarray
    noise: np.ndarray
    """This averages down over the channels."""
    shared: np.ndarray
    """This may not: that of σ itself, of a base level and of the leakage."""


class Fluxes:
    """All that is measured in each aperture and channel. NaN stands for what is not known.

    The errors `sigma_*` are those of the noise and of a base level. Those of the `Measured` fluxes count the
    leakage too: it does not average out, so it is added to the sums and not to each pixel.
    """

    def __init__(
        self, sums: Sums, factors: Factors, confidence: float, unresolved: bool = False, channels: int = 1
    ) -> None:
        """`channels` is the number of those of the whole cube."""
        self._sums, self._factors, self._confidence, self._unresolved = sums, factors, confidence, unresolved
        p, i = self._p, np.where(sums.i_pixels > 0, factors.i, np.nan)
        self._missed = missed = missed_flux(sums, channels)
        added = missed.flux - sums.floor_removed
        self.pixels, self.p_with_i = sums.pixels, (sums.p_with_i + added) * p
        self.leaked = np.abs(sums.leaked * np.nan_to_num(i))
        self.sigma_p, self.sigma_q, self.sigma_u = (
            np.hypot(_root(variance), sums.base_error) * p
            for variance in (missed.variance, sums.q_variance, sums.u_variance)
        )
        self.sigma_plain = _root(sums.plain_variance) * p
        self.flux = Measured((sums.p + added) * p, self._total(self.sigma_p))
        self.iflux = Measured(sums.i * i, _root(sums.i_variance) * i)
        self.q, self.u, self.has_all_i = sums.q * p, sums.u * p, sums.i_pixels == sums.pixels

    # The rest is made only when it is asked for, since the band of a large catalogue needs none of it.

    @property
    def floor(self) -> np.ndarray:
        """What a named median filter leaves in `flux` on faint sky."""
        return np.where(self._sums.floor_removed, 0, self._sums.floor) * self._p

    @cached_property
    def qflux(self) -> Measured:
        """ΣQ."""
        return Measured(self.q, self._total(self.sigma_q))

    @cached_property
    def uflux(self) -> Measured:
        """ΣU."""
        return Measured(self.u, self._total(self.sigma_u))

    @cached_property
    def vflux(self) -> Measured:
        """ΣV."""
        sums, v = self._sums, np.where(self._sums.v_pixels > 0, self._factors.v, np.nan)
        return Measured(sums.v * v, self._total(_root(sums.q_variance + sums.u_variance, 2) * v))

    @property
    def netflux(self) -> Measured:
        """The length of (ΣQ, ΣU), corrected by `mas`."""
        return self._net[0]

    @property
    def angle(self) -> Measured:
        """The polarisation angle of (ΣQ, ΣU), in degrees."""
        return self._net[1]

    @cached_property
    def net_interval(self) -> np.ndarray:
        """The lowest and the highest true net flux."""
        error = self.netflux.error
        return np.multiply(rice_interval(np.hypot(self.q, self.u) / error, self._confidence), error)

    @cached_property
    def flux_interval(self) -> np.ndarray:
        """The lowest and the highest true flux. All that of an unresolved source is net flux."""
        if self._unresolved:
            return self.net_interval
        limits = [Measured(value, np.hypot(noise, shared)) for value, noise, shared in self.limits]
        return interval_between(limits, self.flux, self._confidence)

    @cached_property
    def limits(self) -> list[Limit]:
        """The projection and the fit, which are never too high on average, and the upper bound."""
        sums, missed, p = self._sums, self._missed, self._p
        projected = sums.p - sums.floor - sums.low_sigma_bias
        of_projection = Limit(projected, _root(sums.p_variance), sums.flux_per_sigma)
        fitted = Limit(projected + missed.flux, _root(missed.variance - missed.upward), 0 * projected)
        of_fit = Limit(*(np.where(missed.flux > 0, own, other) for own, other in zip(fitted, of_projection)))
        of_bound = Limit(sums.bound, np.sqrt(sums.bound_variance), sums.bound_per_sigma)
        return [
            Limit(value * p, noise * p, self._total(np.hypot(shared, sums.base_error) * p))
            for value, noise, shared in (of_projection, of_fit, of_bound)
        ]

    @cached_property
    def fraction_interval(self) -> np.ndarray:
        """The lowest and the highest true fraction, if no pixel lacks Stokes I."""
        return ratio_interval(self.flux.value, self.flux_interval, self._whole_i, self._confidence)

    @cached_property
    def turned(self) -> tuple[Limit, Limit]:
        """For a ring, Qφ and Uφ."""
        sums, p = self._sums, self._p
        shared = self._total(sums.base_error * p) * np.hypot(sums.radial_q, sums.radial_u) / sums.pixels
        return (
            Limit(sums.qphi * p, _root(sums.qphi_variance) * p, shared),
            Limit(sums.uphi * p, _root(sums.uphi_variance) * p, shared),
        )

    @cached_property
    def fraction(self) -> Measured:
        """`flux` over `iflux`, on the pixels that have both."""
        return ratio(Measured(self.p_with_i, self.flux.error), self.iflux)

    @cached_property
    def netfraction(self) -> Measured:
        """`netflux` over `iflux`, if no pixel lacks Stokes I."""
        return ratio(self.netflux, self._whole_i)

    @property
    def _whole_i(self) -> Measured:
        return Measured(np.where(self.has_all_i, self.iflux.value, np.nan), self.iflux.error)

    @property
    def _p(self) -> np.ndarray:
        return np.where(self._sums.pixels > 0, self._factors.p, np.nan)

    def stacked(self, column: int) -> Stack:
        """The stack of the net fluxes of all apertures in one channel."""
        q, u, sigma_q, sigma_u = (
            values[:, column] for values in (self.q, self.u, self.sigma_q, self.sigma_u)
        )
        found = stack(np.hypot(q, u), np.hypot(sigma_q, sigma_u) / math.sqrt(2))
        if not found.sources:
            return found
        # Leakage need not average out over a field.
        leaked = self.leaked[np.isfinite(sigma_q), column]
        return found._replace(
            mean_error=math.hypot(found.mean_error, leaked.mean()),
            rms_error=math.hypot(found.rms_error, math.sqrt(np.mean(leaked**2))),
        )

    def _total(self, thermal: np.ndarray) -> np.ndarray:
        return np.hypot(thermal, self.leaked)

    @cached_property
    def _net(self) -> tuple[Measured, Measured]:
        length = np.hypot(self.q, self.u)
        cos = np.where(length > 0, self.q / length, 1)
        sin = np.where(length > 0, self.u / length, 0)
        along = np.hypot(cos * self.sigma_q, sin * self.sigma_u)
        across = np.hypot(sin * self.sigma_q, cos * self.sigma_u)
        net = np.where((across > 0) & (length > 0), asymptotic_curve(length / across) * across, length)
        angle = np.where(length > 0, (half_angle(cos, sin), angle_error(net / self._total(across))), np.nan)
        return Measured(net, self._total(along)), Measured(*angle)


def ratio(flux: Measured, i: Measured) -> Measured:
    """A polarised flux over that in Stokes I; NaN where I does not stand above its noise."""
    total = np.where((i.value > 0) & ~(i.value <= i.error), i.value, np.nan)
    return Measured(flux.value / total, np.hypot(flux.error, flux.value / total * i.error) / total)


def interval_between(limits: Sequence[Measured], flux: Measured, confidence: float) -> np.ndarray:
    """The lowest and the highest true flux, from the three `Fluxes.limits` with their whole errors."""
    errors, (projection, fit, bound) = special.ndtri((1 + confidence) / 2), limits
    low = np.minimum(np.maximum(*(value - errors * error for value, error in (projection, fit))), flux.value)
    high = bound.value + errors * bound.error
    high = np.where(np.isfinite(low), np.maximum(high, flux.value + errors * flux.error), high)
    return np.maximum([low, high], 0)


def ratio_interval(flux: np.ndarray, ends: np.ndarray, i: Measured, confidence: float) -> np.ndarray:
    """The interval of a flux over Stokes I, by Fieller's method. NaN where I could be 0."""
    flux = np.clip(flux, np.nan_to_num(ends[0]), ends[1]) / np.where(i.value > 0, i.value, np.nan)
    share = (special.ndtri((1 + confidence) / 2) * i.error / i.value) ** 2
    reach = np.sqrt((ends / i.value - flux) ** 2 * (1 - share) + share * flux**2)
    low, high = (np.array([flux - reach[0], flux + reach[1]])) / np.where(share < 1, 1 - share, np.nan)
    return np.array([np.where(ends[0] == 0, 0 * high, np.maximum(low, 0)), high])


def _root(variance: np.ndarray, parts: int = 1) -> np.ndarray:
    """A variance of 0 or less comes from a correlation that was badly measured, and counts as unknown."""
    return np.sqrt(np.where(variance > 0, variance / parts, np.nan))


# The slope α of p ∝ I^−α, from the fractions ΣP*/ΣI in bins of Stokes I. No pixel is cut by its own P.

_FEWEST_BINS = 2
_DETECTED = 2.0  # errors of the fraction; under it, the fit runs away after the noise


class Slope(NamedTuple):
    """The power law p = fraction · (I/level)^−alpha. NaN stands for what is not known."""

    alpha: float = math.nan
    alpha_error: float = math.nan
    fraction: float = math.nan
    fraction_error: float = math.nan
    level: float = math.nan
    """In the unit of the image. It is the middle of the bins by their weights."""
    misfit: float = math.nan
    """The reduced χ² of the bins. Far above 1, the errors are too small."""


def fit_slope(levels: np.ndarray, fractions: Measured, shared: np.ndarray) -> Slope:
    """Fit the bins of one channel. `levels` is their mean I, and `shared` the covariance of their sums."""
    used = (levels > 0) & np.isfinite(fractions.value) & (fractions.error > 0) & (np.diag(shared) > 0)
    if used.sum() < _FEWEST_BINS:
        return Slope()
    y, weights, x = fractions.value[None, used], fractions.error[None, used] ** -2.0, np.log(levels[used])
    sigma = np.sqrt(np.diag(shared)[used])
    correlation = shared[np.ix_(used, used)] / np.outer(sigma, sigma)
    middle = float(
        np.average(x, weights=weights[0] * fit_curve(y, weights, x - x.mean()).model[0] ** 2 + 1e-300)
    )
    curve = fit_curve(y, weights, x - middle)
    fraction = float(curve.amplitude[0])
    if not fraction > 0:
        return Slope()
    errors = np.sqrt(np.diag(covariance(curve.basis, weights, x - middle, 2, lambda v: v @ correlation)[0]))
    if fraction < _DETECTED * errors[0]:
        return Slope()
    misfit = np.sum(weights * (y - curve.model) ** 2) / (len(x) - 2) if len(x) > 2 else math.nan
    return Slope(-float(curve.slope[0]), errors[1] / fraction, fraction, errors[0], math.exp(middle), misfit)


# Means of the fluxes over the channels. Arrays are (aperture, channel), and give one value per aperture.

_EVEN_AREA = 0.9  # a channel with a smaller share of the aperture's pixels than this measures other sky
# Channels that predict each other's directions share some noise, which fades between these S/N of the mean.
_SHARED_NOISE_FADES = (3.0, 8.0)
_LEAST_SHARED = 1.2  # on the error: what a wide aperture of blank sky shows even with a single depth


class ChannelMeans:
    """The weighted means of `flux` and `iflux`, and their ratio.

    `usable` says which channels may enter, and `channels` gives their numbers in the cube. `correlation`
    is that of the noise in channels 1, 2, 3… apart. `wideband` is given if they predicted each other.
    """

    def __init__(
        self,
        fluxes: Fluxes,
        usable: np.ndarray,
        channels: Sequence[int],
        correlation: Sequence[float],
        wideband: Wideband | None = None,
    ) -> None:
        self._shared = max(blank_scatter(wideband.band, wideband.depths), _LEAST_SHARED) if wideband else 1.0
        self._fluxes, self._correlate = fluxes, channel_correlator(np.array(channels), correlation)
        # The weights must not depend on the flux, as its error does, nor favour a channel with fewer pixels.
        weights = np.where(usable, np.nan_to_num(fluxes.pixels / fluxes.sigma_plain**2), 0)
        self._weights = np.where(weights.any(axis=1, keepdims=True), weights, usable & (fluxes.pixels > 0))

    @property
    def channel_counts(self) -> np.ndarray:
        """How many channels enter each mean."""
        return np.count_nonzero(self._weights, axis=1)

    @property
    def area_varies(self) -> np.ndarray:
        """Whether masks leave some of those channels with much less of the aperture than others."""
        pixels = self._fluxes.pixels
        return ((self._weights > 0) & (pixels < _EVEN_AREA * pixels.max(axis=1, keepdims=True))).any(axis=1)

    def any_channel(self, raised: np.ndarray) -> np.ndarray:
        """Whether a flag is raised in a channel that enters the mean, or in any if none does."""
        return (raised & ((self._weights > 0) | (self.channel_counts == 0)[:, None])).any(axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of any quantity, such as the frequency."""
        return _mean(self._weights, values)

    def columns(self, gain: np.ndarray | float, leaking: np.ndarray | float) -> dict[str, Measured]:
        """`flux`, `iflux` and `fraction`. The last two cover the channels that have I.

        For each aperture, `gain` restores what rotation within the channels has cancelled, and `leaking` is
        the share of any leakage that turns with its polarisation.
        """
        fluxes = self._fluxes

        def polarised(weights: np.ndarray, flux: np.ndarray) -> Measured:
            # Leakage is the same in all channels, and does not average down as the noise does.
            error = np.hypot(self._flux_error(weights), leaking * _mean(weights, fluxes.leaked))
            return Measured(gain * _mean(weights, flux), gain * error)

        with_i = self._weights * np.isfinite(fluxes.iflux.value)
        i = Measured(_mean(with_i, fluxes.iflux.value), self._error(with_i, fluxes.iflux.error))
        return {
            "flux": polarised(self._weights, fluxes.flux.value),
            "iflux": i,
            "fraction": ratio(polarised(with_i, fluxes.p_with_i), i),
        }

    def of_limit(self, limit: Limit, is_projected: bool = False) -> Measured:
        """The mean of an estimate. A projected one has the noise that predicting channels share."""
        noise = self._error(self._weights, limit.noise)
        if is_projected:
            noise *= self._flux_error(self._weights) / self._error(self._weights, self._fluxes.sigma_p)
        return Measured(self.mean(limit.value), np.hypot(noise, self.mean(limit.shared)))

    def _flux_error(self, weights: np.ndarray) -> np.ndarray:
        error = self._error(weights, self._fluxes.sigma_p)
        shared = np.interp(
            _mean(weights, self._fluxes.flux.value) / error, _SHARED_NOISE_FADES, (self._shared, 1)
        )
        return error * np.where(np.count_nonzero(weights, axis=1) > 1, shared, 1)

    def _error(self, weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
        shares = _shares(weights, errors)
        variance = np.sum(shares * self._correlate(shares), axis=1)
        return np.sqrt(np.where(variance > 0, variance, np.nan))


def _shares(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What each channel adds to the weighted mean; NaN for an aperture without any weight."""
    total = weights.sum(axis=1, keepdims=True)
    return np.where(weights > 0, values, 0) * weights / np.where(total > 0, total, np.nan)


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _shares(weights, values).sum(axis=1)


# The net flux of each channel, where all channels together show its direction.
#
# Arrays are (aperture, channel).

_OWN_DIRECTION = (3.0, 5.0)  # between these S/N, a channel comes to need no other
_SHOWN = (1.5, 3.0)  # the same for the sum over a line, to show its direction
_IN_THE_LINE = (1.5, 3.0)  # the same for Stokes I, smoothed over three channels


def net_spectrum(z: np.ndarray, sigma: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Q + iU projected on a complex `direction` of length up to 1, or its own length where it is bright."""
    own = smooth_step(np.abs(z) / sigma, *_OWN_DIRECTION)
    return own * np.sqrt(np.maximum(np.abs(z) ** 2 - sigma**2, 0)) + (1 - own) * (z * direction.conj()).real


def line_spectrum(
    z: np.ndarray, sigma: np.ndarray, i: Measured, correlate: Correlate
) -> tuple[np.ndarray, np.ndarray]:
    """The net flux of each channel of a line, along its mean direction, and how far each may be trusted.

    The second runs from 0, where Stokes I shows no line or the line no direction, to 1. Unknown values of
    the arguments are NaN.
    """
    known = np.isfinite(z) & (sigma > 0)
    z, sigma, snr = np.where(known, z, 0), np.where(known, sigma, 1), np.nan_to_num(known * i.value / i.error)
    in_line = smooth_step(ndimage.uniform_filter1d(snr, 3, mode="constant") * 3**0.5, *_IN_THE_LINE) * known
    weights = in_line * np.maximum(snr, 0)
    total = np.sum(weights * z / sigma, axis=1, keepdims=True)
    height = np.abs(total) / np.sqrt(np.sum(weights * correlate(weights), axis=1, keepdims=True) + 1e-300)
    # The direction follows the noise a little, which would add 1/2h² to the flux.
    direction = np.exp(1j * np.angle(total)) * np.sqrt(1 - 1 / np.maximum(height, 1) ** 2)
    return net_spectrum(z, sigma, direction), in_line * smooth_step(height, *_SHOWN)
