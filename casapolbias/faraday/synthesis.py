"""RM synthesis (Brentjens & de Bruyn 2005): the transform, its peak, and the significance of that peak.

The Faraday spectrum is F(φ) = Σ w z exp(−2iφ(λ² − λ₀²)), summed over the channels with weights w.
kernels/faraday.c does the same in C, and the numpy code here runs where that is not available.
"""

from __future__ import annotations

import math
from typing import Iterator, NamedTuple

import numpy as np
from scipy import special

from ..arrays.planes import Window
from ..kernels import native
from ..progress import checkpoint
from .band import Band, Depths

KERNEL_PIXELS = 32
"""The most pixels that faraday.c takes at once, on any CPU."""

_FOLDS = 8  # each is predicted from 7/8 of the band, at 94% of its S/N; faraday.c allows no more
_TERMS_PER_CALL = 50_000_000  # pixels times channels times depths; a C call then takes under a second
_STRIP_VALUES = 200_000  # the spectra of the numpy code then stay in the cache
_TINY = np.float32(1e-20)

# A table of Gaussian significances, and of the heights that a Rayleigh variable exceeds equally often.
_SIGNIFICANCES = np.concatenate([np.linspace(-6, 10, 321), np.geomspace(10.1, 1e4, 200)])
_RAYLEIGH_HEIGHTS = np.sqrt(-2 * special.log_ndtr(-_SIGNIFICANCES))
_RARE_HEIGHT = 6.0  # in σ; noise reaches it so seldom that the chances at different depths simply add


class Folds(NamedTuple):
    """The channels dealt into folds, each to be predicted from the rest. Both masks are (fold, channel)."""

    own: np.ndarray
    """The channels of each fold."""
    excluded: np.ndarray
    """The channels that must not predict a fold: its own, and those whose noise correlates with theirs."""

    @classmethod
    def deal(cls, band: Band) -> Folds:
        """Deal up to eight folds. Correlated channels go in groups, so that fewer must be excluded."""
        count, reach = len(band.channels), band.correlated_lags
        group = max(min(2 * reach, math.ceil(count / _FOLDS)), 1)
        fold_of = np.arange(count) // group % _FOLDS
        own = fold_of == np.arange(fold_of.max() + 1)[:, None]
        lags = np.arange(-reach, reach + 1)[:, None]
        return cls(own, np.stack([np.isin(band.channels, band.channels[fold] + lags) for fold in own]))


class Transform:
    """The transform from channels to Faraday depths in float32, as tables for numpy and for the C kernels.

    `weights` is (channel,). Without `folds`, all channels form one fold.
    """

    def __init__(self, band: Band, depths: Depths, weights: np.ndarray, folds: Folds | None = None) -> None:
        everything = np.ones((1, len(band.channels)), bool)
        self.folds, self.half = folds or Folds(everything, everything), depths.half
        self.factors = (weights * np.exp(-2j * depths.middle * band.offsets)).astype(np.complex64)
        """Weights each channel, and derotates it by the middle depth."""
        self.turns_per_step = (depths.step * band.offsets / np.pi).astype(np.float32)
        """The full turns that Q + iU makes in each channel for one step in depth."""
        per_step = 2j * depths.step * band.offsets
        self._table = np.empty((depths.half + 1, len(per_step)), np.complex64)
        for steps, row in enumerate(self._table):
            checkpoint()
            row[:] = np.exp(steps * per_step)

    def matrix(self) -> np.ndarray:
        """Return the (depth, channel) matrix that takes `factors` · z to the Faraday spectrum."""
        return np.concatenate([self._table[:0:-1], self._table.conj()])

    def fold_rmsfs(self, weights: np.ndarray) -> np.ndarray:
        """Return the RMSF of the channels that predict each fold, as (fold, real or imaginary part, lag).

        The lags run over all differences of two depths, in steps.
        """
        shares = (~self.folds.excluded * weights).T
        shares = (shares / np.maximum(shares.sum(axis=0), 1e-300)).astype(np.complex64)
        one_side = np.concatenate([self._table @ shares, (self._table[1:] * self._table[-1]) @ shares]).T
        rmsf = np.concatenate([one_side[:, :0:-1], one_side.conj()], axis=1)
        return np.ascontiguousarray(np.stack([rmsf.real, rmsf.imag], axis=1))

    def strips(self, pixels: int) -> Iterator[slice]:
        """Split a number of pixels into slices whose spectra take little memory."""
        size = max(_STRIP_VALUES // max(2 * self.half + 1, len(self.factors)), 1)
        for start in range(0, pixels, size):
            checkpoint()
            yield slice(start, start + size)

    def kernel_parts(self, rows: int, columns: int) -> Iterator[Window]:
        """Split a map into parts for one C call each, since Ctrl-C takes effect only between calls."""
        # Each fold costs about as much as four more channels.
        terms = (len(self.factors) + 4 * len(self.folds.own)) * (2 * self.half + 1)
        pixels = max(_TERMS_PER_CALL // terms // KERNEL_PIXELS, 1) * KERNEL_PIXELS
        for part in Window(0, rows, 0, columns).tiles(max(pixels // columns, 1), pixels):
            checkpoint()
            yield part

    def kernel_arguments(self) -> list[int | np.ndarray]:
        """Return the leading arguments of both C kernels, which fill the struct `transform` of faraday.c."""
        own, excluded = self.folds
        sets = [np.append(np.flatnonzero(chosen), -1) for chosen in (*own, *(excluded & ~own))]
        starts = np.cumsum([0, *map(len, sets)]).astype(np.intc)
        members = np.concatenate(sets).astype(np.intc)
        return [len(self.factors), len(own), self.half, starts, members, self._table, self.factors]

    def kernel_scratch(self) -> np.ndarray:
        """Allocate a kernel's work space, aligned to a cache line of 64 bytes.

        It holds two copies of the channels, two of each fold's spectrum, and one further spectrum.
        """
        count = 2 * len(self.factors) + (2 * len(self.folds.own) + 1) * (2 * self.half + 1)
        space = np.empty(2 * KERNEL_PIXELS * count + 16, np.float32)
        return space[-space.ctypes.data % 64 // 4 :]


def find_peak(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the highest peak of complex (depth, pixel) spectra, leaving out the first and the last depth.

    Returns the index of the nearest depth, the shift from it in steps, and the complex value at the top.
    Peaks are compared at their interpolated tops, since a band with a gap has sidelobes almost as high as
    the main lobe.
    """
    amplitude = np.abs(spectra)
    before, at, after = amplitude[:-2], amplitude[1:-1], amplitude[2:]
    slope, curvature = (after - before) / 2, 2 * at - before - after
    shifts = slope / (np.maximum(curvature, 2 * np.abs(slope)) + _TINY)  # at most half a step
    index = np.argmax(at + shifts * (slope - shifts * curvature / 2), axis=0)
    pixels = np.arange(spectra.shape[1])
    shift = shifts[index, pixels]
    before, at, after = (spectra[index + n, pixels] for n in range(3))
    return index + 1, shift, interpolate_parabola(before, at, after, shift)


def interpolate_parabola(
    before: np.ndarray, at: np.ndarray, after: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Evaluate the parabola through three evenly spaced samples, `shift` steps from the middle one."""
    return at + shift * (after - before + shift * (before - 2 * at + after)) / 2


class Peak(NamedTuple):
    """The strongest Faraday component of each pixel. All arrays are (y, x)."""

    rm: np.ndarray
    """In rad/m², within the searched range."""
    q: np.ndarray
    u: np.ndarray
    """q + iu = F(rm), the weighted sum of the channels derotated to λ₀²."""
    across: np.ndarray
    """The weighted sum of squares of the derotated channels across the direction of q + iu."""
    against: np.ndarray
    """The weighted sum of squares of their parts that point backwards, as beyond the null of a Burn slab."""
    at_edge: np.ndarray
    """Whether the spectrum still rises at an end of the range."""


def synthesise(z: np.ndarray, band: Band, depths: Depths) -> Peak:
    """Find the peak of each pixel's Faraday spectrum.

    `z` is (channel, Q or U, y, x) in float32, with 0 for masked pixels. The peak has the unit of `z`.
    """
    transform = Transform(band, depths, band.weights)
    weights = band.weights.astype(np.float32)
    flat = z.reshape(len(z), 2, -1)
    size = flat.shape[-1]
    out = np.empty((5, size), np.float32)
    if native.accepts(z):
        arguments = (size, flat, transform.turns_per_step, weights, transform.kernel_scratch(), out)
        for part in transform.kernel_parts(1, size):
            native.call("faraday_synthesise", *transform.kernel_arguments(), *arguments, part.x0, part.x1)
    else:
        matrix = transform.matrix()
        for pixels in transform.strips(size):
            weighted = (flat[:, 0, pixels] + 1j * flat[:, 1, pixels]) * transform.factors[:, None]
            index, shift, _ = find_peak(matrix @ weighted)
            steps = (index - depths.half).astype(np.float32) + shift
            out[:, pixels] = _refine_peak(weighted, steps, transform, weights)
    steps, q, u, across, against = out.reshape(5, *z.shape[2:])
    at_edge = (np.abs(steps) >= depths.half - 1) & (not depths.is_single)
    rm = np.float32(depths.middle) + np.float32(depths.step) * steps
    return Peak(rm, q, u, across, against, at_edge)


def _refine_peak(
    weighted: np.ndarray, steps: np.ndarray, transform: Transform, weights: np.ndarray
) -> list[np.ndarray]:
    """Take one Newton step from the parabola's top, which lowers its error from 1e-2 to 1e-5.

    Returns the depth in steps from the middle one, and the fields `q`, `u`, `across` and `against` of `Peak`.
    """
    turns, edge = transform.turns_per_step, transform.half - 1

    def derotate(steps: np.ndarray) -> np.ndarray:
        phase = np.float32(2 * np.pi) * np.outer(turns, steps)
        return weighted * (np.cos(phase) - 1j * np.sin(phase))

    steps = np.clip(steps, -edge, edge)
    value, first, second = np.stack([turns**0, turns, turns**2]) @ derotate(steps)
    curvature = 2 * np.pi * ((value.conj() * second).real - np.abs(first) ** 2)
    step = np.clip((value.conj() * first).imag / np.maximum(curvature, 1e-20), -0.5, 0.5)
    steps = np.clip(steps + np.where(curvature > 0, step, 0), -edge, edge)
    derotated = derotate(steps)
    value = derotated.sum(axis=0)
    aligned = derotated * (value.conj() / np.maximum(np.abs(value), 1e-20))
    across, against = (
        (part / weights[:, None] * part).sum(axis=0) for part in (aligned.imag, np.minimum(aligned.real, 0))
    )
    return [steps, value.real, value.imag, across, against]


def gaussian_significance(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """Convert peak heights h, in σ, to the values that a unit Gaussian exceeds as often as blank sky does h.

    The spectrum is above h at its first depth, with the chance p = exp(−h²/2), or crosses h further on. Its
    n·p crossings are taken to be independent, so the whole chance is 1 − (1 − p) exp(−n·p).
    """
    height = np.maximum(height, 1e-3, dtype=float)
    trials = _trials(height, band, depths)
    at_one_depth = np.exp(-(np.minimum(height, _RARE_HEIGHT) ** 2) / 2)
    if_common = np.log(-np.expm1(np.log1p(-at_one_depth) - trials * at_one_depth))
    log_chance = np.where(height < _RARE_HEIGHT, if_common, np.log1p(trials) - height**2 / 2)
    rayleigh = np.sqrt(-2 * np.minimum(log_chance, 0))
    offset = np.interp(rayleigh, _RAYLEIGH_HEIGHTS, _SIGNIFICANCES - _RAYLEIGH_HEIGHTS)
    return (rayleigh + offset).astype(np.float32)


def chance_of_no_crossing(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """Return the chance that noise which starts below `height` σ stays below it over the whole range."""
    return np.exp(-_trials(height, band, depths) * np.exp(-(height**2) / 2))


def _trials(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """Return n of Rice's formula: noise crosses a height h upward n exp(−h²/2) times on average."""
    return height * (2 * band.spread * depths.searched_width / math.sqrt(2 * math.pi))
