"""Sums over an aperture, with errors that count the correlation of the noise."""

from __future__ import annotations

import math
from typing import Any, Iterator, NamedTuple, Protocol, Sequence

import numpy as np

from ..arrays.planes import Window
from ..estimators.errors import SIDELOBE_FLOOR, correlated_reach
from ..maps.channel import EstimatedMaps
from ..maps.products import ChannelMaps
from ..noise.model import NoiseModel
from .limits import AreaLimits, PairWeights, base_errors
from .tangle import BINS, AreaLengths

_NO_LENGTHS = np.zeros(BINS)
# The fields of `Sums` in the unit of a flux, but for the plain sums of a Stokes plane.
_FLUXES = (
    *("p_with_i", "leaked", "cleaned", "base_error", "bound", "bound_per_sigma", "floor", "floor_removed"),
    *("low_sigma_bias", "flux_per_sigma", "lengths", "lengths_of_v", "bright_flux", "fitted_projection"),
    *("qphi", "uphi"),
)


class Sums(NamedTuple):
    """Weighted sums of pixels, in the image's unit. They add up over the blocks that an aperture touches.

    Each field is a number, or an array with one value for each of many apertures and channels. The two
    histograms have a further axis.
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
    i_pixels: Any
    i: Any
    i_variance: Any
    p_with_i: Any
    """ΣP* over the pixels that have I too."""
    v_pixels: Any
    v: Any
    leaked: Any
    """The part of ΣI that may have leaked into each of Q, U and V."""
    base_error: Any = 0.0
    """What a base level adds to the errors of ΣQ, ΣU and ΣP*."""
    wide_variance: Any = 0.0
    """What noise on wide scales adds to the plain variance."""
    cleaned: Any = math.nan
    """The polarised flux of the CLEAN model, in the unit of the fluxes."""
    bound: Any = math.nan
    """On average at least the true ΣP. NaN stands for a limit that cannot be given."""
    bound_variance: Any = math.nan
    bound_per_sigma: Any = math.nan
    """What the error of σ itself adds to the error of the bound. All pixels share it."""
    floor: Any = math.nan
    """The bias that the method leaves in ΣP* on faint sky."""
    low_sigma_bias: Any = 0.0
    """The further bias if σ is as high as the image suggests."""
    flux_per_sigma: Any = 0.0
    """What the error of σ itself adds to the error of ΣP*."""
    without_rm: Any = 0
    """How many pixels were left out only because their Faraday rotation is unknown."""
    x: Any = 0.0
    y: Any = 0.0
    """The sums of the pixels' coordinates."""
    sigma_error: Any = 0.0
    """The sum over the pixels of the relative error of σ."""
    floor_removed: Any = 0.0
    """The part of `floor` that is taken out of the flux."""
    lengths: Any = _NO_LENGTHS
    """For the fit of tangled sky: the sum of σ in each bin of √(Q² + U²)/σ, over the pixels that it takes."""
    lengths_of_v: Any = _NO_LENGTHS
    """The same for pairs of values of Stokes V, where there is no Stokes I."""
    bright_flux: Any = 0.0
    """The flux of the pixels in the last bin."""
    fitted_pixels: Any = 0
    fitted_beams: Any = 0.0
    fitted_projection: Any = 0.0
    """ΣP* of the pixels that the fit takes."""
    fitted_coherence: Any = 0.0
    """The sum over them of the mean cosine between their (Q, U) and those around."""
    stretch: Any = 0.0
    """By how many pixels the true area exceeds `pixels`, where the projection stretches them."""
    level_q: Any = 0.0
    level_u: Any = 0.0
    level_i: Any = 0.0
    """For a point source, what the sky on a ring around it adds to its Q, U and I."""
    level_variance: Any = 0.0
    """That of each of `level_q` and `level_u`; 0 if there is no such ring."""
    qphi: Any = math.nan
    uphi: Any = math.nan
    """For a ring, the sums of Q and U along and across the unit (Q, U) of a radial electric vector."""
    qphi_variance: Any = math.nan
    uphi_variance: Any = math.nan
    radial_q: Any = 0.0
    radial_u: Any = 0.0
    """The sums of that unit vector. They tell how much of a uniform (Q, U) is left."""

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> Sums:
        """Zeros for apertures of this shape. A field takes no memory until it is written to."""
        defaults = (cls._field_defaults.get(name, 0) for name in cls._fields)
        return cls(*(np.zeros((*shape, *np.shape(default))) for default in defaults))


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


def _by_area(sums: Sums, areas: np.ndarray, **values: np.ndarray) -> Sums:
    """The sums of pixels with these relative areas. Their errors and small corrections take the mean area."""
    mean, fields = float(areas.mean(dtype=float)), sums._asdict()
    fields.update({name: fields[name] * mean for name in _FLUXES})
    fields.update({name: fields[name] * mean**2 for name in fields if name.endswith("variance")})
    fields.update({name: np.nansum(each * areas, dtype=float) for name, each in values.items()})
    for name in ("p_with_i", "bound"):  # they follow the bright pixels too
        fields[name] += fields["p"] - mean * sums.p
    return Sums(**{**fields, "stretch": (mean - 1) * sums.pixels})


class AreaSums:
    """Sums one block of one channel over any number of areas, which all lie `within` a window.

    The maps reach beyond the block.
    """

    def __init__(self, maps: ChannelMaps, block: Window, within: Window) -> None:
        self._maps, self._block = maps, block
        self._p, self._i, self._v = maps.product("poli"), stokes_or_nan(maps, "I"), stokes_or_nan(maps, "V")
        self._pairs = self._limits = self._lengths = None
        if maps.noise.known and maps.noise.correlation:
            self._pairs = PairWeights(maps.noise, min(reach(maps.noise), max(self._p.shape) - 1))
            self._limits = AreaLimits(maps, within.clipped(maps.window), self._pairs)
            source = maps.unsmoothed
            assert isinstance(source, EstimatedMaps)
            if source.settings.mends_sums and source.settings.can_correct(source.noise):
                self._lengths = AreaLengths(maps, within.clipped(maps.window), self._limits.highest)

    def over(
        self,
        window: Window,
        inside: np.ndarray,
        area: float,
        extent: tuple[float, float],
        radial: np.ndarray | None = None,
    ) -> Sums:
        """The sums of the block's pixels that are `inside`, which covers a window within the maps.

        `area` is roughly that of the whole aperture, in pixels: a filter adds less scatter to a small sum.
        `extent` is roughly how many rows and columns it spans. `radial` is, for a ring, the unit Q + iU
        of a radial electric vector at each pixel of the window.
        """
        maps = self._maps
        cut, own_cut = window.within(maps.window), self._block.clipped(window).within(window)
        used = inside & maps.has_vector[cut]
        own = np.zeros_like(used)
        own[own_cut] = used[own_cut]
        without_rm = np.count_nonzero((inside & maps.good[cut] & ~used)[own_cut])
        if not own.any():
            return Sums.zeros()._replace(without_rm=without_rm)
        p, q, u, i, v = (values[cut][own] for values in (self._p, *maps.vector, self._i, self._v))
        has_i, has_v = np.isfinite(i), np.isfinite(v)
        of_p, of_q, of_u, plain = self._variances(window, used, own, area)
        cleaned = maps.plane.read("cleaned", window)[own] if "cleaned" in maps.plane.names else math.nan
        sums = Sums(
            pixels=len(p),
            p=p.sum(dtype=float),
            q=q.sum(dtype=float),
            u=u.sum(dtype=float),
            p_variance=of_p,
            q_variance=of_q,
            u_variance=of_u,
            plain_variance=plain,
            i_pixels=np.count_nonzero(has_i),
            i=i[has_i].sum(dtype=float),
            i_variance=maps.noise.i_ratio**2 * (of_q + of_u) / 2,
            p_with_i=p[has_i].sum(dtype=float),
            v_pixels=np.count_nonzero(has_v),
            v=v[has_v].sum(dtype=float),
            leaked=0 if maps.leakage is None else maps.leaked[cut][own].sum(dtype=float),
            base_error=np.broadcast_to(base_errors(maps, window, extent), own.shape)[own].sum(dtype=float),
            wide_variance=plain * (self._pairs.excess(area) - 1) if self._pairs else 0,
            cleaned=np.sum(cleaned, dtype=float),
            without_rm=without_rm,
            x=own.sum(axis=0) @ window.ranges[1],
            y=own.sum(axis=1) @ window.ranges[0],
            **(self._limits.over(window, used, own, area) if self._limits else {}),
            **(self._lengths.over(window, own) if self._lengths else {}),
            **({} if radial is None else self._turned(window, used, own, area, radial)),
        )
        if "area" not in maps.plane.names:
            return sums
        return _by_area(sums, maps.plane.read("area", window)[own], p=p, q=q, u=u, i=i, v=v)

    def _turned(
        self, window: Window, used: np.ndarray, own: np.ndarray, area: float, radial: np.ndarray
    ) -> dict[str, float]:
        """The fields of `Sums` for Qφ and Uφ."""
        maps, cut, pairs = self._maps, window.within(self._maps.window), self._pairs
        total = np.sum((maps.vector[0][cut][own] + 1j * maps.vector[1][cut][own]) * radial[own].conj())
        net = radial[own].sum()
        found = {"qphi": total.real, "uphi": total.imag, "radial_q": net.real, "radial_u": net.imag}
        if pairs is None:
            return found
        sigmas = [np.where(used, np.broadcast_to(sigma, self._p.shape)[cut], 0.0) for sigma in maps.sigmas]
        for name, parts in (("qphi", (radial.real, radial.imag)), ("uphi", (radial.imag, radial.real))):
            measured, core = np.sum(
                [pairs.total(sigma * part, own) for sigma, part in zip(sigmas, parts)], axis=0
            )
            found[f"{name}_variance"] = max(measured, self._least(area) * core)
        return found

    def _least(self, area: float) -> float:
        """Negative sidelobes quieten large sums of Q and U, unless blank sky denies it."""
        assert self._pairs
        return excess if (excess := self._pairs.excess(area)) > 1 else SIDELOBE_FLOOR

    def _variances(self, window: Window, used: np.ndarray, own: np.ndarray, area: float) -> tuple[float, ...]:
        """Σ σ(x) σ(y) ρ(x - y) over own x and used y: for P*, Q and U, and the plain one."""
        if self._pairs is None:
            return (math.nan,) * 4
        # The FWHM of Gaussian weights that average as many pixels, rounded so that few maps serve all areas.
        in_sum = self._maps.sigma_in_sum(2 ** np.round(math.log2(max(area, 1) / 2) / 2))
        sigmas = (np.broadcast_to(sigma, self._p.shape) for sigma in (in_sum, *self._maps.sigmas))
        cut = window.within(self._maps.window)
        sigma_p, sigma_q, sigma_u = (np.where(used, sigma[cut], np.float64(0)) for sigma in sigmas)
        if self._lengths:
            sigma_p *= self._lengths.turning(window)
        of_q, core_q = self._pairs.total(sigma_q, own)
        of_u, core_u = (of_q, core_q) if np.array_equal(sigma_q, sigma_u) else self._pairs.total(sigma_u, own)
        least = self._least(area)
        return (
            self._pairs.at_least_core(sigma_p, own, area),
            max(of_q, least * core_q),
            max(of_u, least * core_u),
            (core_q + core_u) / 2,
        )
