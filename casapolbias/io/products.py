"""Writing one product as a CASA image, block by block."""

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
from .files import require_space, reserve_space
from .images.casa_image import ToolPixels
from .images.image import Axes, Record
from .images.image_file import ProductHeader
from .images.pixels import corners, slabs

_SLAB_PIXELS = 2**17  # casatools converts a slab to float64. At this size that stays in the cache.
_STRIP_PIXELS = 2**20  # over all channels of a strip
_WRITES_PER_DEEP_TILE = 4  # a tile that would take this many writes is filled from a scratch file
_BYTES_PER_PIXEL = 4 + 1 / 8  # with its bit in the mask
_OVERHANG = 0.04  # of each axis: CASA stores whole tiles, also across the edges
_BYTES_PER_HISTORY_ROW, _BYTES_PER_BEAM = 200, 600  # generous sizes of CASA's own records
_BYTES_TO_CLOSE = 2**17  # for the small files that a table writes when it closes
_MASK = "mask0"

Strip = Tuple[range, Window, np.ndarray]


class _PlaneBuffer:
    """Holds the planes of consecutive channels in a scratch file, until they fill the tiles of a deep cube.

    Such tiles span over a hundred channels, which would not fit in memory, and CASA rewrites a tile for each
    part that it is given. One half of the file fills while the other is returned in strips of whole tiles.
    Scratch files for deep tiles save a sixth of the time on a cube of 512² × 2560.
    """

    def __init__(self, file: IO[bytes], window: Window, tile_depth: int, tile_height: int) -> None:
        self._file, self._window, self._depth = file, window, tile_depth
        self._rows = window.strips(_STRIP_PIXELS // tile_depth, tile_height)
        self._channels, self._half = range(0), 0
        self._waiting: Iterator[Strip] = iter(())

    def add(self, channels: range, values: np.ndarray, ends_tile: bool) -> Iterator[Strip]:
        """Store (channel, y, x), and yield about as many earlier pixels, so that writing stays even."""
        if channels.start != self._channels.stop:
            yield from self._swap_halves()
        self._file.seek(self._offset(self._half, len(self._channels), 0))
        self._file.write(np.ascontiguousarray(values, np.float32).data)
        self._channels = range(channels.start - len(self._channels), channels.stop)
        yield from itertools.islice(self._waiting, math.ceil(len(self._rows) * len(channels) / self._depth))
        if ends_tile:
            yield from self._swap_halves()

    def flush(self) -> Iterator[Strip]:
        """Yield all that is still held."""
        yield from self._swap_halves()
        yield from self._waiting

    def _swap_halves(self) -> Iterator[Strip]:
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
        """Return a position in bytes. A chunk may reach into the next tile, so a half has room for two."""
        return 4 * ((2 * self._depth * half + plane) * self._window.size + row * self._window.shape[1])


def stored_size(shape: tuple[int, ...]) -> int:
    """Return the bytes that a CASA image of this shape takes on the disk, with a mask."""
    return math.ceil(math.prod(shape) * _BYTES_PER_PIXEL * (1 + _OVERHANG) ** 3)


class ProductWriter:
    """Creates a CASA image that covers `channels` and `window` of the input. Call `write`, then `finish`.

    `name` must be one that CASA takes literally, and `coordinates` must have a Stokes axis.
    """

    def __init__(self, name: str, axes: Axes, channels: range, window: Window, coordinates: Record) -> None:
        self._name, self._axes, self._channels, self._window = name, axes.with_stokes(), channels, window
        self._shape = tuple(len(r) for r in self._axes.section(channels, window))
        self._coordinates = coordinates
        self._open = ExitStack()
        self._has_blanks = False
        self._require_space(stored_size(self._shape))
        # Other readers, such as spectral-cube, know only the layout that the image tool gives its files.
        with image_tool() as image, LOCK:
            image.fromshape(name, list(self._shape), coordinates, log=False)
        self._table = self._open.enter_context(table_tool(name, writable=True))
        self._tile = tile_shape(self._table)
        limit_tile_cache(self._table)
        # This space is freed just before the table closes, so that closing cannot fail on a full disk.
        reserve_space(self._open.enter_context(tempfile.TemporaryFile(dir=name)), _BYTES_TO_CLOSE)  # noqa: SIM115
        self._depth = 1 if self._axes.channel is None else self._tile[self._axes.channel]
        scratch = self._open.enter_context(tempfile.TemporaryFile(dir=name))  # noqa: SIM115
        self._buffer = _PlaneBuffer(scratch, window, self._depth, self._tile[self._axes.y])

    def write(self, channels: range, window: Window, values: np.ndarray, has_blanks: bool) -> None:
        """Store `values`, (channel, y, x) with NaN for blanks, at these channels and pixels of the input."""
        self._has_blanks |= has_blanks
        if window != self._window or _WRITES_PER_DEEP_TILE * len(channels) > self._depth:
            return self._put(channels, window, values)
        ends_tile = (channels.stop - self._channels.start) % self._depth < len(channels)
        for strip in self._buffer.add(channels, values, ends_tile):
            self._put(*strip)

    def _put(self, channels: range, window: Window, values: np.ndarray) -> None:
        first = channels.start - self._channels.start
        rows, columns = window.within(self._window)
        place = Window(rows.start, rows.stop, columns.start, columns.stop)
        section = self._axes.section(range(first, first + len(channels)), place)
        values = self._axes.in_file_order(values)
        # casacore aborts on a write past the edge.
        is_inside = all(along.start >= 0 and along.stop <= n for along, n in zip(section, self._shape))
        if not is_inside or values.shape != tuple(map(len, section)):
            raise IndexError(f"{section} does not fit {self._shape}")
        with LOCK:  # for all slabs, or each would wait for another thread's whole read
            for part, cut in slabs(section, self._tile, _SLAB_PIXELS):
                self._table.putcellslice("map", 0, np.asfortranarray(values[cut]), *corners(part))

    def finish(self, header: ProductHeader) -> None:
        """Write the last pixels, mask the blanks, add the header, and close the image."""
        for strip in self._buffer.flush():
            self._put(*strip)
        self.close()
        histories = header.history_by_origin()
        history_size = sum(len(line) + _BYTES_PER_HISTORY_ROW for part in histories.values() for line in part)
        self._require_space(history_size + _BYTES_PER_BEAM * len(header.beams))
        with image_tool(self._name) as image, LOCK:
            if self._has_blanks:
                self._require_space(math.prod(self._shape) // 7)  # a bit for each pixel, and the overhang
                image.calcmask(f'!isnan("{self._name}")', _MASK)
            for origin, lines in histories.items():
                if lines:
                    image.sethistory(origin, lines)
        # The image tool refuses a unit that it does not know, and sets beams only one by one.
        with table_tool(self._name, writable=True) as table, LOCK:
            for key, value in header.table_keywords().items():
                table.putkeyword(key, value)

    def convert_to_fits(self, header: ProductHeader) -> None:
        """Replace the finished image by one with the suffix .fits."""
        from .fits_products import write_fits  # late, since it imports astropy

        self._require_space(stored_size(self._shape))
        tables = ["", _MASK] if self._has_blanks else [""]
        pixels = ToolPixels(self._name, self._shape, self._tile, tables, self._has_blanks)
        write_fits(f"{self._name}.fits", pixels, self._shape, self._axes, self._coordinates, header)
        shutil.rmtree(self._name)

    def close(self) -> None:
        """Close the image, whether it is complete or not."""
        self._open.close()

    def _require_space(self, size: int) -> None:
        require_space(os.path.dirname(self._name), [size], "the outputs")
