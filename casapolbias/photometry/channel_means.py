"""Means of the fluxes over the channels. Arrays are (aperture, channel), and give one value per aperture."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from ..faraday.curves import channel_correlator
from ..faraday.wideband import Wideband
from ..products.band_scatter import blank_scatter
from .fluxes import Fluxes, Limit, Measured, ratio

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
