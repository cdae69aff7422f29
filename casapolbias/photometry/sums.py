"""Sums over an aperture, with errors that count the correlation of the noise."""

from __future__ import annotations

import math
from typing import Any, Iterator, NamedTuple, Protocol, Sequence

import numpy as np

from ..imaging.squares import lagged_products
from ..imaging.window import Window
from ..noise.model import NoiseModel
from ..products.channel import ChannelMaps
from ..products.sum_scatter import SIDELOBE_FLOOR, PairCorrelation, correlated_reach

TRUSTED_PEAK = 5.0
"""Below this S/N, a filter loses over 5% of a small source's flux."""


class Sums(NamedTuple):
    """Weighted sums of pixels, in the image's unit. They add up over the blocks that an aperture touches.

    Each field is a number, or an array with one value for each of many apertures and channels.
    """

    pixels: Any
    p: Any
    q: Any
    u: Any
    p_variance: Any
    q_variance: Any
    u_variance: Any
    plain_variance: Any
    """The variance of ΣP* without what a filter adds on faint sky, and so independent of the flux."""
    peaks: Any
    """How many pixels are above `TRUSTED_PEAK`."""
    i_pixels: Any
    i: Any
    i_variance: Any
    p_with_i: Any
    """ΣP* over the pixels that have I too."""
    v_pixels: Any
    v: Any
    leaked: Any
    """The part of ΣI that may have leaked into each of Q, U and V."""


class Apertures(Protocol):
    """Numbered apertures that are all measured on the same maps."""

    @property
    def windows(self) -> Sequence[Window]:
        """Rectangles that cover them."""

    def margin(self, noise: NoiseModel) -> int:
        """How many pixels beyond a block the maps are needed."""

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[Any, Sums]]:
        """What a block of one channel adds to the sums, with the number, or numbers, of the apertures."""


def reach(noise: NoiseModel) -> int:
    """How many pixels beyond a block `AreaSums` needs the maps."""
    return correlated_reach(noise.correlation) if noise.correlation else 0


def stokes_or_nan(maps: ChannelMaps, name: str) -> np.ndarray:
    """Stokes I or V over the maps' window, or NaN throughout if the input has none."""
    if name in maps.plane.names:
        return maps.i if name == "I" else maps.other_stokes(name)
    return np.broadcast_to(np.float32("nan"), maps.window.shape)


class AreaSums:
    """Sums one block of one channel over any number of areas. The maps reach beyond the block."""

    def __init__(self, maps: ChannelMaps, block: Window) -> None:
        self._maps, self._block = maps, block
        self._p, self._i, self._v = maps.product("poli"), stokes_or_nan(maps, "I"), stokes_or_nan(maps, "V")
        self._bright = maps.unsmoothed_snr > TRUSTED_PEAK
        self._pairs = None
        if maps.noise.known and maps.noise.correlation:
            self._pairs = _PairWeights(maps.noise.correlation, min(reach(maps.noise), max(self._p.shape) - 1))

    def over(self, window: Window, inside: np.ndarray, area: float) -> Sums:
        """The sums of the block's pixels that are `inside`, which covers a window within the maps.

        `area` is roughly that of the whole aperture, in pixels: a filter adds less scatter to a small sum.
        """
        cut, own_cut = window.within(self._maps.window), self._block.clipped(window).within(window)
        used = inside & self._maps.has_vector[cut]
        own = np.zeros_like(used)
        own[own_cut] = used[own_cut]
        p, q, u, i, v = (values[cut][own] for values in (self._p, *self._maps.vector, self._i, self._v))
        has_i, has_v = np.isfinite(i), np.isfinite(v)
        of_p, of_q, of_u, plain = self._variances(cut, used, own, area)
        return Sums(
            pixels=len(p),
            p=p.sum(dtype=float),
            q=q.sum(dtype=float),
            u=u.sum(dtype=float),
            p_variance=of_p,
            q_variance=of_q,
            u_variance=of_u,
            plain_variance=plain,
            peaks=np.count_nonzero(self._bright[cut] & own),
            i_pixels=np.count_nonzero(has_i),
            i=i[has_i].sum(dtype=float),
            i_variance=self._maps.noise.i_ratio**2 * (of_q + of_u) / 2,
            p_with_i=p[has_i].sum(dtype=float),
            v_pixels=np.count_nonzero(has_v),
            v=v[has_v].sum(dtype=float),
            leaked=0 if self._maps.leakage is None else self._maps.leaked[cut][own].sum(dtype=float),
        )

    def _variances(
        self, cut: tuple[slice, slice], used: np.ndarray, own: np.ndarray, area: float
    ) -> tuple[float, ...]:
        """Σ σ(x) σ(y) ρ(x - y) over own x and used y: for P*, Q and U, and the plain one."""
        if not own.any():
            return (0.0,) * 4
        if self._pairs is None:
            return (math.nan,) * 4
        # The FWHM of Gaussian weights that average as many pixels, rounded so that few maps serve all areas.
        in_sum = self._maps.sigma_in_sum(2 ** np.round(math.log2(max(area, 1) / 2) / 2))
        sigmas = (np.broadcast_to(sigma, self._p.shape) for sigma in (in_sum, *self._maps.sigmas))
        sigma_p, sigma_q, sigma_u = (np.where(used, sigma[cut], np.float64(0)) for sigma in sigmas)
        of_q, core_q = self._pairs.total(sigma_q, own)
        of_u, core_u = (of_q, core_q) if np.array_equal(sigma_q, sigma_u) else self._pairs.total(sigma_u, own)
        # An interferometer's negative sidelobes quieten large sums of Q and U. They cannot do that for
        # P*, whose direction turns, so its variance is at least that of ρ's central peak.
        return (
            max(self._pairs.total(sigma_p, own)),
            max(of_q, SIDELOBE_FLOOR * core_q),
            max(of_u, SIDELOBE_FLOOR * core_u),
            (core_q + core_u) / 2,
        )


class _PairWeights(PairCorrelation):
    def total(self, sigma: np.ndarray, own: np.ndarray) -> tuple[float, float]:
        """The sum over all pairs whose first pixel is one of `own`, under each of the two correlations."""
        half = min(self.half, max(sigma.shape) - 1)
        lags = slice(self.half - half, self.half + half + 1)
        sigma = sigma.astype(float, copy=False)
        pairs = lagged_products((sigma * own)[None], sigma[None], half)
        return float(np.sum(pairs * self.measured[lags, lags])), float(
            self.core[lags] @ pairs @ self.core[lags]
        )
