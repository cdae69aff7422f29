"""Writing one product, block by block."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from contextlib import ExitStack

import numpy as np

from ...imaging.window import Window
from ..casa.startup import LOCK
from ..casa.tools import image_tool, limit_tile_cache, table_tool, tile_shape
from ..disk import claim, require_space
from ..formats.pixels import corners, slabs
from ..formats.tool_pixels import ToolPixels
from ..header import Header
from ..images.axes import Axes
from ..images.channels import Record
from .held_planes import HeldPlanes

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
        from .fits_file import write_fits  # only now, since it imports astropy

        self._require(stored_size(self._shape))
        pixels = ToolPixels(self._name, self._tile, ["", *[_MASK] * self._has_blanks], self._has_blanks)
        write_fits(f"{self._name}.fits", pixels, self._shape, self._axes, self._coordinates, header)
        shutil.rmtree(self._name)

    def close(self) -> None:
        """Let go of the image, whether it is whole or not."""
        self._open.close()

    def _require(self, size: int) -> None:
        require_space(os.path.dirname(self._name), [size], "the outputs")
