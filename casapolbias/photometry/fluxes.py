"""From sums of pixels to fluxes, angles, fractions and their errors. Arrays are (aperture, channel)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, Sequence

import numpy as np
from scipy import special

from ..estimators.pixelwise import asymptotic_curve
from ..imaging.directions import half_angle
from ..products.angle_error import angle_error
from .intervals import rice_interval
from .stack import Stack, stack
from .sums import Sums
from .tangle import missed_flux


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
