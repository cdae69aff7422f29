"""The transform from channels to Faraday depths, fold by fold, and the search for its peak."""

from __future__ import annotations

import math
from typing import Iterator, NamedTuple

import numpy as np

from ..imaging.window import Window
from ..stopping import checkpoint
from .band import Band, Depths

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
