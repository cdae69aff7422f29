"""Writing one product, block by block."""

from __future__ import annotations

import itertools
import math
import os
import shutil
import tempfile
from contextlib import ExitStack
from typing import IO, Iterator, Tuple

import numpy as np

from ..arrays.planes import Window
from ..casa.startup import LOCK
from ..casa.tools import image_tool, limit_tile_cache, table_tool, tile_shape
from .files import claim, require_space
from .images.casa_image import ToolPixels
from .images.image import Axes, Record
from .images.image_file import Header
from .images.pixels import corners, slabs

# Whole planes that wait in a scratch file until they fill the tiles of a deep cube.
#
# CASA stores such a cube in tiles of over a hundred channels, and rewrites a tile for each part of it that it
# is given. So many planes of each product would not fit in memory.

_STRIP_PIXELS = 2**20  # over all channels


Strip = Tuple[range, Window, np.ndarray]


class HeldPlanes:
    """Consecutive channels over one window. One half of the file fills while the other is given back."""

    def __init__(self, file: IO[bytes], window: Window, tile_depth: int, tile_height: int) -> None:
        self._file, self._window, self._depth = file, window, tile_depth
        self._rows = window.strips(_STRIP_PIXELS // tile_depth, tile_height)
        self._channels, self._half = range(0), 0
        self._waiting: Iterator[Strip] = iter(())

    def add(self, channels: range, values: np.ndarray, ends_tile: bool) -> Iterator[Strip]:
        """Keep (channel, y, x), and give back about as much, so that writing never holds up the run."""
        if channels.start != self._channels.stop:
            yield from self._turn()
        self._file.seek(self._offset(self._half, len(self._channels), 0))
        self._file.write(np.ascontiguousarray(values, np.float32).data)
        self._channels = range(channels.start - len(self._channels), channels.stop)
        yield from itertools.islice(self._waiting, math.ceil(len(self._rows) * len(channels) / self._depth))
        if ends_tile:
            yield from self._turn()

    def rest(self) -> Iterator[Strip]:
        """Give back all that is still held."""
        yield from self._turn()
        yield from self._waiting

    def _turn(self) -> Iterator[Strip]:
        yield from self._waiting
        if self._channels:
            self._waiting = self._strips(self._channels, self._half)
            self._channels, self._half = range(0), 1 - self._half

    def _strips(self, channels: range, half: int) -> Iterator[Strip]:
        for strip in self._rows:
            values = np.empty((len(channels), *strip.shape), np.float32)
            for index, plane in enumerate(values):
                self._file.seek(self._offset(half, index, strip.y0 - self._window.y0))
                self._file.readinto(plane.data)  # type: ignore[attr-defined]
            yield channels, strip, values

    def _offset(self, half: int, plane: int, row: int) -> int:
        """In bytes. The last chunk of a tile may reach into the next, so each half has room for two."""
        return 4 * ((2 * self._depth * half + plane) * self._window.size + row * self._window.shape[1])


_SLAB_PIXELS = 2**17  # casatools converts a slab to float64. At this size that stays in the cache.
_DEEP = 4  # a tile that takes this many writes is filled from a scratch file
_OVERHANG = 0.04  # CASA stores whole tiles, also across the edges
_MASK = "mask0"
_ROOM_TO_CLOSE = 2**17  # bytes


def stored_size(shape: tuple[int, ...]) -> int:
    """In bytes, with a mask."""
    return math.ceil(math.prod(shape) * 4.125 * (1 + _OVERHANG) ** 3)


class ProductWriter:
    """Creates an image of `channels` and `window`, in the input's pixels. `name` must be plain."""

    def __init__(self, name: str, axes: Axes, channels: range, window: Window, coordinates: Record) -> None:
        self._name, self._axes, self._channels, self._window = name, axes.with_stokes(), channels, window
        self._shape = tuple(len(r) for r in self._axes.section(channels, window))
        self._coordinates = coordinates
        self._open = ExitStack()
        self._has_blanks = False
        self._require(stored_size(self._shape))
        # Other readers, such as spectral-cube, know only the layout that the image tool gives its files.
        with image_tool() as image, LOCK:
            image.fromshape(name, list(self._shape), coordinates, log=False)
        self._table = self._open.enter_context(table_tool(name, writable=True))
        self._tile = tile_shape(self._table)
        limit_tile_cache(self._table)
        # This is given back just before the table closes, which writes its small files.
        claim(self._open.enter_context(tempfile.TemporaryFile(dir=name)), _ROOM_TO_CLOSE)  # noqa: SIM115
        self._depth = 1 if self._axes.channel is None else self._tile[self._axes.channel]
        scratch = self._open.enter_context(tempfile.TemporaryFile(dir=name))  # noqa: SIM115
        self._held = HeldPlanes(scratch, window, self._depth, self._tile[self._axes.y])

    def write(self, channels: range, window: Window, values: np.ndarray, has_blanks: bool) -> None:
        """`values` is (channel, y, x), with NaN for blanks."""
        self._has_blanks |= has_blanks
        if window != self._window or _DEEP * len(channels) > self._depth:
            return self._put(channels, window, values)
        ends_tile = (channels.stop - self._channels.start) % self._depth < len(channels)
        for strip in self._held.add(channels, values, ends_tile):
            self._put(*strip)

    def _put(self, channels: range, window: Window, values: np.ndarray) -> None:
        first = channels.start - self._channels.start
        rows, columns = window.within(self._window)
        place = Window(rows.start, rows.stop, columns.start, columns.stop)
        section = self._axes.section(range(first, first + len(channels)), place)
        values = self._axes.in_file_order(values)
        # casacore aborts on a write past the edge.
        if any(
            r.start < 0 or r.stop > n or len(r) != m for r, n, m in zip(section, self._shape, values.shape)
        ):
            raise IndexError(f"{section} does not fit {self._shape}")
        with LOCK:  # for all slabs, or each would wait for another thread's whole read
            for part, cut in slabs(section, self._tile, _SLAB_PIXELS):
                self._table.putcellslice("map", 0, np.asfortranarray(values[cut]), *corners(part))

    def finish(self, header: Header) -> None:
        """Close the pixels, and add the mask and the header."""
        for strip in self._held.rest():
            self._put(*strip)
        self.close()
        histories = header.histories()
        self._require(
            sum(len(line) + 200 for _, lines in histories for line in lines) + 600 * len(header.beams)
        )
        with image_tool(self._name) as image, LOCK:
            if self._has_blanks:
                self._require(math.prod(self._shape) // 7)
                image.calcmask(f'!isnan("{self._name}")', _MASK)
            for origin, lines in histories:
                if lines:
                    image.sethistory(origin, lines)
        # The image tool refuses a unit that it does not know, and sets beams only one by one.
        with table_tool(self._name, writable=True) as table, LOCK:
            for key, value in header.table_keywords().items():
                table.putkeyword(key, value)

    def convert_to_fits(self, header: Header) -> None:
        """Replace the finished image by one with the suffix .fits."""
        from .fits_products import write_fits  # only now, since it imports astropy

        self._require(stored_size(self._shape))
        pixels = ToolPixels(self._name, self._tile, ["", *[_MASK] * self._has_blanks], self._has_blanks)
        write_fits(f"{self._name}.fits", pixels, self._shape, self._axes, self._coordinates, header)
        shutil.rmtree(self._name)

    def close(self) -> None:
        """Let go of the image, whether it is whole or not."""
        self._open.close()

    def _require(self, size: int) -> None:
        require_space(os.path.dirname(self._name), [size], "the outputs")
