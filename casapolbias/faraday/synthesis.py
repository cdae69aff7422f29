"""RM synthesis (Brentjens & de Bruyn 2005): the transform, its peak, and the peak's significance."""

from __future__ import annotations

import math
from typing import Iterator, NamedTuple

import numpy as np
from scipy import special

from ..arrays.planes import Window
from ..kernels import native
from ..progress import checkpoint
from .band import Band, Depths

# The transform from channels to Faraday depths, fold by fold, and the search for its peak.

FOLDS = 8  # each is predicted from 7/8 of the band, at 94% of its S/N; faraday.c allows no more
_RUN = 32  # the most pixels that faraday.c takes at once, on any CPU
_TERMS_PER_CALL = 50_000_000  # pixels times channels times depths; a call then takes under a second
_TINY = np.float32(1e-20)
_STRIP_VALUES = 200_000  # the numpy twin's spectra then stay in the cache


class Folds(NamedTuple):
    """The channels dealt into folds. Both arrays are (fold, channel) of booleans."""

    own: np.ndarray
    near: np.ndarray
    """A fold's own channels, and those whose noise is correlated with theirs."""

    @classmethod
    def deal(cls, band: Band) -> Folds:
        """Correlated channels go in runs, so that fewer are lost to the guards between them."""
        count, guard = len(band.channels), band.guard
        run = max(min(2 * guard, math.ceil(count / FOLDS)), 1)
        fold_of = np.arange(count) // run % FOLDS
        own = fold_of == np.arange(fold_of.max() + 1)[:, None]
        lags = np.arange(-guard, guard + 1)[:, None]
        return cls(own, np.stack([np.isin(band.channels, band.channels[fold] + lags) for fold in own]))

    @classmethod
    def single(cls, band: Band) -> Folds:
        """All channels in one fold."""
        everything = np.ones((1, len(band.channels)), bool)
        return cls(everything, everything)


class Transform:
    """F(φ) = Σ weight · z · exp(−2iφ(λ² − mean λ²)) in float32, for the C kernels and for numpy."""

    def __init__(self, band: Band, depths: Depths, folds: Folds, weights: np.ndarray) -> None:
        self.folds, self.half = folds, depths.half
        self.turn = (weights * np.exp(-2j * depths.middle * band.offsets)).astype(np.complex64)
        """Weights each channel, and turns it back by the middle depth."""
        self.turns = (depths.step * band.offsets / np.pi).astype(np.float32)
        """How many full turns Q + iU makes in each channel, for each step in depth."""
        per_step = 2j * depths.step * band.offsets
        self._table = np.empty((depths.half + 1, len(per_step)), np.complex64)
        for steps, row in enumerate(self._table):
            checkpoint()
            row[:] = np.exp(steps * per_step)

    def matrix(self) -> np.ndarray:
        """The transform of channels that `turn` has been applied to, as (depth, channel)."""
        return np.concatenate([self._table[:0:-1], self._table.conj()])

    def spread_functions(self, weights: np.ndarray) -> np.ndarray:
        """The RMSF of the channels that predict each fold, as (fold, real or imaginary part, lag).

        The lags run over all differences of two depths, in steps.
        """
        shares = (~self.folds.near * weights).T
        shares = (shares / np.maximum(shares.sum(axis=0), 1e-300)).astype(np.complex64)
        lagged = np.concatenate([self._table @ shares, (self._table[1:] * self._table[-1]) @ shares]).T
        both = np.concatenate([lagged[:, :0:-1], lagged.conj()], axis=1)
        return np.ascontiguousarray(np.stack([both.real, both.imag], axis=1))

    def strips(self, pixels: int) -> Iterator[slice]:
        """Runs of pixels whose spectra take little memory."""
        size = max(_STRIP_VALUES // max(2 * self.half + 1, len(self.turn)), 1)
        for start in range(0, pixels, size):
            checkpoint()
            yield slice(start, start + size)

    def kernel_parts(self, rows: int, columns: int) -> Iterator[Window]:
        """Parts of a map for one call of a C kernel each. Ctrl-C takes effect only between calls."""
        # Each fold costs about as much as a few more channels.
        terms = (len(self.turn) + 4 * len(self.folds.own)) * (2 * self.half + 1)
        pixels = max(_TERMS_PER_CALL // terms // _RUN, 1) * _RUN
        for part in Window(0, rows, 0, columns).tiles(max(pixels // columns, 1), pixels):
            checkpoint()
            yield part

    def kernel_arguments(self) -> list[int | np.ndarray]:
        """What both C kernels take first."""
        own, near = self.folds
        sets = [np.append(np.flatnonzero(chosen), -1) for chosen in (*own, *(near & ~own))]
        starts = np.cumsum([0, *map(len, sets)]).astype(np.intc)
        members = np.concatenate(sets).astype(np.intc)
        return [len(self.turn), len(own), self.half, starts, members, self._table, self.turn]

    def kernel_scratch(self) -> np.ndarray:
        """Room for two copies of the channels and of each fold's spectrum, and one more, on cache lines."""
        count = 2 * len(self.turn) + (2 * len(self.folds.own) + 1) * (2 * self.half + 1)
        room = np.empty(2 * _RUN * count + 16, np.float32)
        return room[-room.ctypes.data % 64 // 4 :]


def find_peak(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The strongest component of (depth, pixel) spectra: the nearest depth, the shift from it, and its value.

    Peaks are compared at their tops between the samples, since a band with a gap has sidelobes
    almost as high as the main lobe.
    """
    amplitude = np.abs(spectra)
    before, at, after = amplitude[:-2], amplitude[1:-1], amplitude[2:]
    slope, bend = (after - before) / 2, 2 * at - before - after
    shifts = slope / (np.maximum(bend, 2 * np.abs(slope)) + _TINY)  # at most half a step
    index = np.argmax(at + shifts * (slope - shifts * bend / 2), axis=0)
    pixels = np.arange(spectra.shape[1])
    shift = shifts[index, pixels]
    before, at, after = (spectra[index + n, pixels] for n in range(3))
    return index + 1, shift, between(before, at, after, shift)


def between(before: np.ndarray, at: np.ndarray, after: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The parabola through three samples, at a shift from the middle one."""
    return at + shift * (after - before + shift * (before - 2 * at + after)) / 2


# Classical RM synthesis (Brentjens & de Bruyn 2005): the peak of each pixel's own Faraday spectrum.


class Peak(NamedTuple):
    """The strongest Faraday component of each pixel. All arrays are (y, x)."""

    rm: np.ndarray
    """In rad/m², within the range searched."""
    q: np.ndarray
    """The weighted sum of the channels, turned back to the mean λ²."""
    u: np.ndarray
    across: np.ndarray
    """The weighted sum of the squares of what is left across that direction."""
    against: np.ndarray
    """The same for the channels that point backwards along it, as beyond the null of a Burn slab."""
    at_edge: np.ndarray
    """Whether the spectrum still rises at an end of the range."""


def synthesise(z: np.ndarray, band: Band, depths: Depths) -> Peak:
    """`z` is (channel, Q or U, y, x) in float32, with 0 for masked pixels."""
    transform = Transform(band, depths, Folds.single(band), band.weights)
    weights = band.weights.astype(np.float32)
    flat = z.reshape(len(z), 2, -1)
    out = np.empty((5, flat.shape[-1]), np.float32)
    if native.serves(z):
        arguments = (flat.shape[-1], flat, transform.turns, weights, transform.kernel_scratch(), out)
        for part in transform.kernel_parts(1, flat.shape[-1]):
            native.call("faraday_synthesise", *transform.kernel_arguments(), *arguments, part.x0, part.x1)
    else:
        matrix = transform.matrix()
        for pixels in transform.strips(flat.shape[-1]):
            weighted = (flat[:, 0, pixels] + 1j * flat[:, 1, pixels]) * transform.turn[:, None]
            index, shift, _ = find_peak(matrix @ weighted)
            steps = (index - depths.half).astype(np.float32) + shift
            out[:, pixels] = _refined(weighted, steps, transform, weights)
    steps, q, u, across, against = out.reshape(5, *z.shape[2:])
    at_edge = (np.abs(steps) >= depths.half - 1) & (not depths.is_single)
    rm = np.float32(depths.middle) + np.float32(depths.step) * steps
    return Peak(rm, q, u, across, against, at_edge)


def _refined(
    weighted: np.ndarray, steps: np.ndarray, transform: Transform, weights: np.ndarray
) -> list[np.ndarray]:
    """The twin of the C kernel. One step of Newton's method takes the parabola's error from 1e-2 to 1e-5."""
    turns, edge = transform.turns, transform.half - 1

    def turned_back(steps: np.ndarray) -> np.ndarray:
        phase = np.float32(2 * np.pi) * np.outer(turns, steps)
        return weighted * (np.cos(phase) - 1j * np.sin(phase))

    steps = np.clip(steps, -edge, edge)
    value, first, second = np.stack([turns**0, turns, turns**2]) @ turned_back(steps)
    bend = 2 * np.pi * ((value.conj() * second).real - np.abs(first) ** 2)
    step = np.clip((value.conj() * first).imag / np.maximum(bend, 1e-20), -0.5, 0.5)
    steps = np.clip(steps + np.where(bend > 0, step, 0), -edge, edge)
    turned = turned_back(steps)
    value = turned.sum(axis=0)
    aligned = turned * (value.conj() / np.maximum(np.abs(value), 1e-20))
    left = (aligned.imag, np.minimum(aligned.real, 0))
    return [steps, value.real, value.imag, *((part / weights[:, None] * part).sum(axis=0) for part in left)]


# How likely noise alone is to give a peak, after the search over Faraday depth.

_SIGNIFICANCES = np.concatenate([np.linspace(-6, 10, 321), np.geomspace(10.1, 1e4, 200)])
# Each significance as the height of a Rayleigh variable that is exceeded equally often.
_HEIGHTS = np.sqrt(-2 * special.log_ndtr(-_SIGNIFICANCES))
_RARE = 6.0  # a peak this high is so rare that the chances of its causes simply add


def gaussian_significance(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The value that a unit Gaussian exceeds as often as blank sky has a peak of this many σ.

    The spectrum is above the height at its first depth, or crosses it further on. Rice's formula gives
    the mean number of crossings, and they are taken to be independent.
    """
    height = np.maximum(height, 1e-3, dtype=float)
    crossings = _crossings(height, band, depths)
    at_one_depth = np.exp(-(np.minimum(height, _RARE) ** 2) / 2)
    common = np.log(-np.expm1(np.log1p(-at_one_depth) - crossings * at_one_depth))
    log_chance = np.where(height < _RARE, common, np.log1p(crossings) - height**2 / 2)
    equivalent = np.sqrt(-2 * np.minimum(log_chance, 0))
    return (equivalent + np.interp(equivalent, _HEIGHTS, _SIGNIFICANCES - _HEIGHTS)).astype(np.float32)


def chance_of_no_crossing(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The chance that noise, once under this many σ at the first depth, stays there over the whole range."""
    return np.exp(-_crossings(height, band, depths) * np.exp(-(height**2) / 2))


def _crossings(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The mean number of upward crossings of a height, over the chance to exceed it at one depth."""
    length = 0.0 if depths.is_single else depths.high - depths.low
    return height * (2 * band.spread * length / math.sqrt(2 * math.pi))
