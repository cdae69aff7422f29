"""Whole planes that wait in a scratch file until they fill the tiles of a deep cube.

CASA stores such a cube in tiles of over a hundred channels, and rewrites a tile for each part of it that it
is given. So many planes of each product would not fit in memory.
"""

from __future__ import annotations

import itertools
import math
from typing import IO, Iterator, Tuple

import numpy as np

from ...imaging.window import Window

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
