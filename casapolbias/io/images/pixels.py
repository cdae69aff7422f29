"""Readers of an image's pixels, and the cutting of a read into slabs. `casa_image` has the reader for CASA.

A reader gives values in the file's axis order, with NaN for blanks. It can be sent to another process.
"""

from __future__ import annotations

import itertools
import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Callable, ContextManager, Iterator, Protocol, Sequence

import numpy as np

Section = Sequence[range]
"""The pixels along each of a file's axes."""
Read = Callable[[Section, np.ndarray], None]
"""Fills an array, whose axes are those of the file, with a section."""

MIRIAD_FLAGS_PER_WORD = 31
_MAPPED_SLAB_PIXELS = 2**19  # mapping a file costs little, but its pages count as memory
_FEWEST_SLABS = 1.5  # a section of fewer slabs is not worth cutting
_MAX_SPARSENESS = 8  # pixels that a mapped slab may span for each that it reads: skipped ones get mapped too


class Pixels(Protocol):
    """The stored values of an image."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis, in the file's order."""

    @property
    def tile(self) -> tuple[int, ...]:
        """The shape of the pieces in which the file is stored."""

    def opened(self) -> ContextManager[Read]:
        """Open the file, and give the function that reads a section."""


@dataclass(frozen=True)
class RawPixels:
    """A plain array at a byte offset in a file, as FITS and MIRIAD store it: stored value * scale + zero."""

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
        return (1,) * len(self.shape)

    def opened(self) -> ContextManager[Read]:
        return nullcontext(self._read)

    def _read(self, section: Section, out: np.ndarray) -> None:
        for part, place in slabs(section, self.tile, _MAPPED_SLAB_PIXELS):
            self._read_slab(part, out[place])

    def _read_slab(self, section: Section, out: np.ndarray) -> None:
        # A new map for each slab: the pages of a lasting one would count as this process's memory.
        stored = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order="F")
        values = np.asarray(stored[tuple(slice(r.start, r.stop, r.step) for r in section)])
        is_scaled = (self.scale, self.zero) != (1, 0)
        out[...] = values * np.float64(self.scale) + self.zero if is_scaled else values
        if self.blank is not None:
            out[values == self.blank] = np.nan
        if self.miriad_mask:
            index = np.ravel_multi_index(np.ix_(*section), self.shape, order="F")
            word, bit = np.divmod(index, MIRIAD_FLAGS_PER_WORD)
            words = np.memmap(self.miriad_mask, ">i4", "r")[1:]  # the first is a type code
            out[(words[word] >> bit) & 1 == 0] = np.nan


@dataclass(frozen=True)
class SeriesPixels:
    """A cube whose channels, along `axis`, lie in several files."""

    channels: Sequence[tuple[Pixels, int, float]]
    """For each channel: the pixels of its file, its number there, and the factor to the cube's unit."""
    axis: int
    shape: tuple[int, ...]

    @property
    def tile(self) -> tuple[int, ...]:
        """The first file's tile, one channel deep."""
        return tuple(1 if axis == self.axis else side for axis, side in enumerate(self.channels[0][0].tile))

    def opened(self) -> ContextManager[Read]:
        return nullcontext(self._read)

    def _read(self, section: Section, out: np.ndarray) -> None:
        for index, channel in enumerate(section[self.axis]):
            pixels, number, factor = self.channels[channel]
            plane = out[(*[slice(None)] * self.axis, slice(index, index + 1))]
            # Each file is open only while it is read: a process may not hold thousands.
            with pixels.opened() as read:
                read([*section[: self.axis], range(number, number + 1), *section[self.axis + 1 :]], plane)
            if factor != 1:
                plane *= factor


def slabs(
    section: Section, tile: Sequence[int], slab_pixels: int, max_sparseness: int = _MAX_SPARSENESS
) -> Iterator[tuple[list[range], tuple[slice, ...]]]:
    """Cut a section into parts of about `slab_pixels` that share no tile.

    Yields each part, and its place in the section's array. If the section has steps, a part spans
    at most `max_sparseness` times that many pixels.
    """
    spanned = math.prod(len(along) * along.step for along in section)
    count = max(math.prod(map(len, section)), spanned // max_sparseness) / slab_pixels
    tiles = [len(along) * along.step / side for along, side in zip(section, tile)]
    # Long runs along the first axis are quick to copy, so it is cut last, and only in a tiled file.
    axis = max(range(1, len(section)), key=lambda n: tiles[n])
    rows = _cut_at_tiles(section[axis], tile[axis], count)
    columns = _cut_at_tiles(section[0], tile[0], count / len(rows)) if tile[0] > 1 else [slice(None)]
    for row, column in itertools.product(rows, columns):
        place = (column, *[slice(None)] * (axis - 1), row)
        yield [along[cut] for along, cut in zip(section, place)] + list(section[axis + 1 :]), place


def _cut_at_tiles(along: range, side: int, count: float) -> list[slice]:
    """Cut a range into about `count` parts, at multiples of `side`."""
    length = max(round(len(along) * along.step / count / side), 1) * side
    edges = (
        range((along.start // length + 1) * length, along[-1] + 1, length) if count >= _FEWEST_SLABS else ()
    )
    stops = sorted({0, *(len(range(along.start, edge, along.step)) for edge in edges), len(along)})
    return [slice(*ends) for ends in zip(stops, stops[1:])]


def corners(section: Section) -> tuple[list[int], list[int], list[int]]:
    """Return a section as the `blc`, `trc` and `inc` that CASA's tools take."""
    return [r[0] for r in section], [r[-1] for r in section], [r.step for r in section]
