"""From sums of pixels to fluxes, angles, fractions and their errors. Arrays are (aperture, channel)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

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
        self.q, self.u = sums.q * p, sums.u * p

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
        return (
            self.net_interval if self._unresolved else self._interval(self._sums, self._p, self._confidence)
        )

    @cached_property
    def fraction(self) -> Measured:
        """`flux` over `iflux`, on the pixels that have both."""
        return ratio(Measured(self.p_with_i, self.flux.error), self.iflux)

    @cached_property
    def netfraction(self) -> Measured:
        """`netflux` over `iflux`, if no pixel lacks Stokes I."""
        whole_i = np.where(self._sums.i_pixels == self.pixels, self.iflux.value, np.nan)
        return ratio(self.netflux, Measured(whole_i, self.iflux.error))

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

    def _interval(self, sums: Sums, factor: np.ndarray, confidence: float) -> np.ndarray:
        """The lowest and the highest true flux. The first is that of the projection or of the fit."""
        errors, (flux, error) = special.ndtri((1 + confidence) / 2), self.flux
        missed, projected = self._missed, sums.p - sums.floor - sums.low_sigma_bias
        lows = (
            value * factor - errors * self._total(np.hypot(noise, sums.base_error) * factor)
            for value, noise in (
                (projected, np.hypot(_root(sums.p_variance), sums.flux_per_sigma)),
                (projected + missed.flux, _root(missed.variance - missed.upward)),
            )
        )
        of_projection, of_fit = lows
        low = np.minimum(np.where(missed.flux > 0, np.maximum(of_projection, of_fit), of_projection), flux)
        of_bound = np.sqrt(sums.bound_variance + sums.bound_per_sigma**2 + sums.base_error**2) * factor
        high = sums.bound * factor + errors * self._total(of_bound)
        high = np.where(np.isfinite(low), np.maximum(high, flux + errors * error), high)
        return np.maximum([low, high], 0)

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


def _root(variance: np.ndarray, parts: int = 1) -> np.ndarray:
    """A variance of 0 or less comes from a correlation that was badly measured, and counts as unknown."""
    return np.sqrt(np.where(variance > 0, variance / parts, np.nan))
