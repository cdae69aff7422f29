"""Readers of pixels."""

from __future__ import annotations

import itertools
import math
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Callable, ContextManager, Iterator, Protocol, Sequence

import numpy as np

# Readers of an image's pixels. Each gives float32 in the file's axis order, with NaN for blanks.
#
# They can be sent to another process and opened there.

Section = Sequence[range]
Read = Callable[[Section, np.ndarray], None]
"""Fills an array with a section."""

_MAPPED_SLAB_PIXELS = 2**19  # mapping a file costs little, but its pages count as memory
_WORTH_CUTTING = 1.5  # slabs; less stays in one piece
_MOST_SKIPPED = 8  # times its pixels that a mapped slab may span: what is skipped gets mapped too


class Pixels(Protocol):
    """The way to an image's values."""

    @property
    def path(self) -> str:
        """That of the file or folder."""

    @property
    def tile(self) -> tuple[int, ...]:
        """The shape of the pieces in which the file is stored."""

    def opened(self) -> ContextManager[Read]:
        """Open it for reading."""


def slabs(
    section: Section, tile: Sequence[int], most: int, most_skipped: int = _MOST_SKIPPED
) -> Iterator[tuple[list[range], tuple[slice, ...]]]:
    """Parts of about `most` pixels that share no tile, each with its place in the section's array."""
    covered = math.prod(len(each) * each.step for each in section)
    size = max(math.prod(map(len, section)), covered // most_skipped)
    tiles = [len(along) * along.step / side for along, side in zip(section, tile)]
    # The first axis is cut last, since long runs along it are quick to copy. Only tiles are cut there.
    axis = max(range(1, len(section)), key=lambda n: tiles[n])
    rows = _runs(section[axis], tile[axis], size / most)
    columns = _runs(section[0], tile[0], size / most / len(rows)) if tile[0] > 1 else [slice(None)]
    for row, column in itertools.product(rows, columns):
        place = (column, *[slice(None)] * (axis - 1), row)
        yield [along[cut] for along, cut in zip(section, place)] + list(section[axis + 1 :]), place


def _runs(along: range, side: int, count: float) -> list[slice]:
    """Cut a range into about this many parts, at the edges of tiles of this side."""
    depth = max(round(len(along) * along.step / count / side), 1) * side
    edges = range((along.start // depth + 1) * depth, along[-1] + 1, depth) if count >= _WORTH_CUTTING else ()
    stops = sorted({0, *(len(range(along.start, edge, along.step)) for edge in edges), len(along)})
    return [slice(*ends) for ends in zip(stops, stops[1:])]


def corners(section: Section) -> tuple[list[int], list[int], list[int]]:
    """blc, trc and inc."""
    return [r[0] for r in section], [r[-1] for r in section], [r.step for r in section]


@dataclass(frozen=True)
class RawPixels:
    """A plain array in a file, as FITS and MIRIAD store it."""

    path: str
    offset: int
    dtype: str
    shape: tuple[int, ...]
    scale: float = 1.0
    zero: float = 0.0
    blank: float | None = None
    miriad_mask: str = ""

    @property
    def tile(self) -> tuple[int, ...]:
        """A plain array has no tiles."""
        return (1,) * len(self.shape)

    @contextmanager
    def opened(self) -> Iterator[Read]:
        """Open it for reading."""
        yield self._read

    def _read(self, section: Section, out: np.ndarray) -> None:
        for part, place in slabs(section, self.tile, _MAPPED_SLAB_PIXELS):
            self._read_slab(part, out[place])

    def _read_slab(self, section: Section, out: np.ndarray) -> None:
        # A new map for each slab: the pages of a lasting one would count as this process's memory.
        stored = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order="F")
        values = np.asarray(stored[tuple(slice(r.start, r.stop, r.step) for r in section)])
        out[...] = (
            values if (self.scale, self.zero) == (1, 0) else values * np.float64(self.scale) + self.zero
        )
        if self.blank is not None:
            out[values == self.blank] = np.nan
        if self.miriad_mask:
            # After a word of header, each word holds the flags of 31 pixels.
            word, bit = np.divmod(np.ravel_multi_index(np.ix_(*section), self.shape, order="F"), 31)
            out[np.memmap(self.miriad_mask, ">i4", "r")[word + 1] >> bit & 1 == 0] = np.nan


@dataclass(frozen=True)
class SeriesPixels:
    """For each channel: the pixels of its file, its number there, and the factor to the cube's unit."""

    channels: Sequence[tuple[Pixels, int, float]]
    axis: int

    @property
    def path(self) -> str:
        """That of the first file."""
        return self.channels[0][0].path

    @property
    def tile(self) -> tuple[int, ...]:
        """That of the first file, one channel deep."""
        return tuple(1 if axis == self.axis else side for axis, side in enumerate(self.channels[0][0].tile))

    @contextmanager
    def opened(self) -> Iterator[Read]:
        """Open it for reading."""
        yield self._read

    def _read(self, section: Section, out: np.ndarray) -> None:
        for index, channel in enumerate(section[self.axis]):
            pixels, own, factor = self.channels[channel]
            plane = out[(*[slice(None)] * self.axis, slice(index, index + 1))]
            # Each file is open only while it is read: a process may not hold thousands.
            with pixels.opened() as read:
                read([*section[: self.axis], range(own, own + 1), *section[self.axis + 1 :]], plane)
            if factor != 1:
                plane *= factor
