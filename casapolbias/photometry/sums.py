"""Sums over the pixels of an aperture, with errors that count the correlation of the noise.

The variance of a sum is Σ σ(x) σ(y) ρ(x − y) over all pairs of its pixels. An aperture may span several
blocks. Each block adds the pairs whose first pixel is its own, so its maps must reach some way beyond it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Window
from ..estimators.errors import correlation_padding
from ..maps.channel import EstimatedMaps
from ..maps.products import ChannelMaps
from ..noise.model import NoiseModel
from .limits import LimitSums, SumVariance, base_errors
from .tangle import BINS, TangleSums

_EMPTY_HISTOGRAM = np.zeros(BINS)
# The fields of `Sums` that grow with the area of the pixels, apart from the plain sums of a Stokes plane.
_FLUX_FIELDS = (
    *("p_with_i", "leaked", "cleaned", "base_error", "bound", "bound_per_sigma", "floor", "floor_removed"),
    *("low_sigma_bias", "flux_per_sigma", "lengths", "lengths_of_v", "bright_flux", "fitted_projection"),
    *("qphi", "uphi"),
)


class Sums(NamedTuple):
    """Sums over the pixels of apertures, in the image's unit. They add up over the blocks of a plane.

    Each field is a number, or an array with one value for each aperture and channel. The two histograms have
    a further axis. For a point source the sums are weighted to give its peak, and it counts as one pixel.
    """

    pixels: Any
    p: Any
    """ΣP*. Likewise `q`, `u`, `i` and `v` are ΣQ, ΣU, ΣI and ΣV."""
    q: Any
    u: Any
    p_variance: Any
    q_variance: Any
    u_variance: Any
    plain_variance: Any
    """The variance of ΣP* without what a filter adds on faint sky. It does not depend on the flux."""
    i_pixels: Any
    """The number of pixels that have Stokes I."""
    i: Any
    i_variance: Any
    p_with_i: Any
    """ΣP* over the pixels that have Stokes I."""
    v_pixels: Any
    v: Any
    leaked: Any
    """The part of ΣI that may have leaked into each of Q, U and V."""
    base_error: Any = 0.0
    """The error that a base level adds to ΣQ, ΣU and ΣP*."""
    wide_variance: Any = 0.0
    """The variance that noise on wide scales adds to `plain_variance`."""
    cleaned: Any = math.nan
    """The polarised flux of the CLEAN model, in the unit of the fluxes."""
    without_rm: Any = 0
    """The number of pixels that were left out only because their Faraday rotation is unknown."""
    x: Any = 0.0
    y: Any = 0.0
    """The sums of the pixels' coordinates."""
    stretch: Any = 0.0
    """The true area in pixels less `pixels`, where the sky's projection changes the area of a pixel."""

    # For the interval of the flux, from `LimitSums`.
    bound: Any = math.nan
    """The upper bound, which is on average at least the true ΣP. NaN if none can be given."""
    bound_variance: Any = math.nan
    bound_per_sigma: Any = math.nan
    """The error of the bound due to the error of σ itself. All pixels share it."""
    floor: Any = math.nan
    """The bias that the method leaves in ΣP* on faint sky."""
    floor_removed: Any = 0.0
    """The part of `floor` that is taken out of the flux."""
    low_sigma_bias: Any = 0.0
    """The further bias of ΣP* if the true σ is the highest that the image suggests."""
    flux_per_sigma: Any = 0.0
    """The error of ΣP* due to the error of σ itself."""
    sigma_error: Any = 0.0
    """The sum over the pixels of the relative error of σ."""

    # For the fit of tangled sky, from `TangleSums`. They cover only the pixels that take part in it.
    lengths: Any = _EMPTY_HISTOGRAM
    """The histogram of P̂/σ, weighted by σ."""
    lengths_of_v: Any = _EMPTY_HISTOGRAM
    """The same histogram for pairs of values of Stokes V, where there is no Stokes I."""
    bright_flux: Any = 0.0
    """Σ√(P̂² − σ²) over the pixels in the last bin."""
    fitted_pixels: Any = 0
    fitted_beams: Any = 0.0
    fitted_projection: Any = 0.0
    """ΣP* over these pixels."""
    fitted_coherence: Any = 0.0
    """The sum over them of the mean cosine between their (Q, U) and that of their neighbours."""

    # For a point source.
    level_q: Any = 0.0
    level_u: Any = 0.0
    level_i: Any = 0.0
    """What the sky, as measured on a ring around the source, adds to its Q, U and I."""
    level_variance: Any = 0.0
    """The variance of each of `level_q` and `level_u`; 0 if there is no usable ring."""

    # For a ring of a disk. φ is the position angle of the normal to the projected ring.
    qphi: Any = math.nan
    """ΣQφ, with Qφ = Q cos 2φ + U sin 2φ."""
    uphi: Any = math.nan
    """ΣUφ, with Uφ = U cos 2φ − Q sin 2φ."""
    qphi_variance: Any = math.nan
    uphi_variance: Any = math.nan
    radial_q: Any = 0.0
    radial_u: Any = 0.0
    """Σ cos 2φ and Σ sin 2φ, which tell how much of a uniform (Q, U) reaches ΣQφ and ΣUφ."""

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> Sums:
        """Return zeros of this shape in every field. A field takes no memory until it is written to."""
        defaults = (cls._field_defaults.get(name, 0) for name in cls._fields)
        return cls(*(np.zeros((*shape, *np.shape(default))) for default in defaults))


class Apertures(ABC):
    """Numbered apertures that are all measured on the same maps."""

    @property
    @abstractmethod
    def windows(self) -> Sequence[Window]:
        """Rectangles that cover the apertures."""

    @abstractmethod
    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[Any, Sums]]:
        """Yield the number, or numbers, of apertures, and what a block of one channel adds to their sums."""

    def margin(self, noise: NoiseModel) -> int:
        """Return the padding, in pixels, that the maps need around a block: by default, the reach of ρ."""
        return correlation_padding(noise.correlation) if noise.correlation else 0

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """Return what a block adds to any further sums that these apertures have, as (aperture, any)."""
        return None


def stokes_or_nan(maps: ChannelMaps, name: str) -> np.ndarray:
    """Return Stokes 'I' or 'V' over the maps' window as (y, x), or NaN throughout if the input lacks it."""
    if name in maps.plane.names:
        return maps.i if name == "I" else maps.other_stokes(name)
    return np.broadcast_to(np.float32("nan"), maps.window.shape)


class AreaSums:
    """Sums one block of one channel over any number of areas, which all lie in the window `within`."""

    def __init__(self, maps: ChannelMaps, block: Window, within: Window) -> None:
        self._maps, self._block = maps, block
        self._p, self._i, self._v = maps.product("poli"), stokes_or_nan(maps, "I"), stokes_or_nan(maps, "V")
        self._variance = self._limits = self._tangle = None
        if maps.noise.known and maps.noise.correlation:
            reach = min(correlation_padding(maps.noise.correlation), max(self._p.shape) - 1)
            self._variance = SumVariance(maps.noise, reach)
            self._limits = LimitSums(maps, within.clip_to(maps.window), self._variance)
            source = maps.unsmoothed
            assert isinstance(source, EstimatedMaps)
            if source.settings.corrects_tangled_sums and source.settings.can_correct(source.noise):
                self._tangle = TangleSums(maps, within.clip_to(maps.window), self._limits.highest_factor)

    def sum_area(
        self,
        window: Window,
        inside: np.ndarray,
        area: float,
        extent: tuple[float, float],
        radial: np.ndarray | None = None,
    ) -> Sums:
        """Sum the block's pixels that are set in the mask `inside`, which covers a window within the maps.

        `area` is roughly the number of pixels of the whole aperture, and `extent` that of its rows and
        columns; the errors depend on both. For a ring, `radial` is exp(2iφ) over the window.
        """
        maps = self._maps
        cut, block_cut = window.within(maps.window), self._block.clip_to(window).within(window)
        used = inside & maps.has_vector[cut]
        own = np.zeros_like(used)
        own[block_cut] = used[block_cut]
        without_rm = np.count_nonzero((inside & maps.good[cut] & ~used)[block_cut])
        if not own.any():
            return Sums.zeros()._replace(without_rm=without_rm)
        p, q, u, i, v = (values[cut][own] for values in (self._p, *maps.vector, self._i, self._v))
        has_i, has_v = np.isfinite(i), np.isfinite(v)
        p_variance, q_variance, u_variance, plain_variance = self._variances(window, used, own, area)
        cleaned = maps.plane.read("cleaned", window)[own] if "cleaned" in maps.plane.names else math.nan
        sums = Sums(
            pixels=len(p),
            p=p.sum(dtype=float),
            q=q.sum(dtype=float),
            u=u.sum(dtype=float),
            p_variance=p_variance,
            q_variance=q_variance,
            u_variance=u_variance,
            plain_variance=plain_variance,
            i_pixels=np.count_nonzero(has_i),
            i=i[has_i].sum(dtype=float),
            i_variance=maps.noise.i_ratio**2 * (q_variance + u_variance) / 2,
            p_with_i=p[has_i].sum(dtype=float),
            v_pixels=np.count_nonzero(has_v),
            v=v[has_v].sum(dtype=float),
            leaked=0 if maps.leakage is None else maps.leaked[cut][own].sum(dtype=float),
            base_error=np.broadcast_to(base_errors(maps, window, extent), own.shape)[own].sum(dtype=float),
            wide_variance=plain_variance * (self._variance.excess(area) - 1) if self._variance else 0,
            cleaned=np.sum(cleaned, dtype=float),
            without_rm=without_rm,
            x=own.sum(axis=0) @ window.ranges[1],
            y=own.sum(axis=1) @ window.ranges[0],
            **(self._limits.fields(window, used, own, area) if self._limits else {}),
            **(self._tangle.fields(window, own) if self._tangle else {}),
            **({} if radial is None else self._radial_fields(window, used, own, area, radial)),
        )
        if "area" not in maps.plane.names:
            return sums
        return _weight_by_area(sums, maps.plane.read("area", window)[own], p=p, q=q, u=u, i=i, v=v)

    def _variances(self, window: Window, used: np.ndarray, own: np.ndarray, area: float) -> tuple[float, ...]:
        """Return the variances of ΣP*, ΣQ and ΣU, and the plain variance."""
        variance = self._variance
        if variance is None:
            return (math.nan,) * 4
        # A filter adds less scatter to a small sum. This is the FWHM of Gaussian weights that average as many
        # pixels, rounded so that a few maps serve all areas.
        fwhm = 2 ** np.round(math.log2(max(area, 1) / 2) / 2)
        cut = window.within(self._maps.window)
        sigma_p, sigma_q, sigma_u = (
            np.where(used, np.broadcast_to(sigma, self._p.shape)[cut], np.float64(0))
            for sigma in (self._maps.sigma_in_sum(fwhm), *self._maps.sigmas)
        )
        if self._tangle:
            sigma_p *= self._tangle.error_factor(window)
        measured_q, core_q = q_sums = variance.pair_sums(sigma_q, own)
        measured_u, core_u = q_sums if np.array_equal(sigma_q, sigma_u) else variance.pair_sums(sigma_u, own)
        return (
            variance.of_projection(sigma_p, own, area),
            variance.of_stokes(measured_q, core_q, area),
            variance.of_stokes(measured_u, core_u, area),
            (core_q + core_u) / 2,
        )

    def _radial_fields(
        self, window: Window, used: np.ndarray, own: np.ndarray, area: float, radial: np.ndarray
    ) -> dict[str, float]:
        """Return the fields of `Sums` for Qφ and Uφ."""
        maps, cut, variance = self._maps, window.within(self._maps.window), self._variance
        total = np.sum((maps.vector[0][cut][own] + 1j * maps.vector[1][cut][own]) * radial[own].conj())
        net = radial[own].sum()
        fields = {"qphi": total.real, "uphi": total.imag, "radial_q": net.real, "radial_u": net.imag}
        if variance is None:
            return fields
        sigmas = [np.where(used, np.broadcast_to(sigma, self._p.shape)[cut], 0.0) for sigma in maps.sigmas]
        for name, factors in (("qphi", (radial.real, radial.imag)), ("uphi", (radial.imag, radial.real))):
            parts = [variance.pair_sums(sigma * factor, own) for sigma, factor in zip(sigmas, factors)]
            measured, core = np.sum(parts, axis=0)
            fields[f"{name}_variance"] = variance.of_stokes(measured, core, area)
        return fields


def _weight_by_area(sums: Sums, areas: np.ndarray, **values: np.ndarray) -> Sums:
    """Correct sums for the relative `areas` of their pixels, which vary over a wide field.

    The fields named in `values` are summed anew. The errors and small corrections take the mean area.
    """
    mean, fields = float(areas.mean(dtype=float)), sums._asdict()
    fields.update({name: fields[name] * mean for name in _FLUX_FIELDS})
    fields.update({name: fields[name] * mean**2 for name in fields if name.endswith("variance")})
    fields.update({name: np.nansum(pixels * areas, dtype=float) for name, pixels in values.items()})
    for name in ("p_with_i", "bound"):  # like ΣP*, these depend most on the areas of the bright pixels
        fields[name] += fields["p"] - mean * sums.p
    fields["stretch"] = (mean - 1) * sums.pixels
    return Sums(**fields)
