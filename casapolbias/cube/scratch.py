"""Layers that are kept in scratch files."""

from __future__ import annotations

import itertools
import math
import mmap
import os
import shutil
import tempfile
import weakref
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Collection, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from .chunks import Chunk, Cube, Layer, ReadLayer

# A layer that a run has worked out, and keeps in a file.

_STRIP_PIXELS = 2_000_000
_VALUE_BYTES = 4


@dataclass(frozen=True, eq=False)
class ScratchLayer:
    """A layer in a raw file of (channel, y, x) in float32. Channels that are not `stored` are masked."""

    path: str
    shape: tuple[int, int]
    stored: Mapping[int, int]
    """For each channel that has a plane in the file, the number of that. Several may share one."""

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with open(self.path, "rb", buffering=0) as file:
            yield lambda channels, window, step: self._read(file.fileno(), channels, window, step)

    def offset(self, channel: int, row: int) -> int:
        """Where a row starts in the file, in bytes."""
        return _VALUE_BYTES * (self.stored[channel] * self.shape[0] + row) * self.shape[1]

    def _read(self, descriptor: int, channels: range, window: Window, step: int) -> np.ndarray:
        values = np.full((len(channels), *window.sampled_shape(step)), np.nan, np.float32)
        height = step * max(_STRIP_PIXELS // (step * self.shape[1]), 1)
        for (index, channel), top in itertools.product(
            enumerate(channels), range(window.y0, window.y1, height)
        ):
            if channel in self.stored:
                start, stop = (self.offset(channel, row) for row in (top, min(top + height, window.y1)))
                rows = np.frombuffer(os.pread(descriptor, stop - start, start), np.float32)
                part = rows.reshape(-1, self.shape[1])[::step, window.x0 : window.x1 : step]
                values[index, (top - window.y0) // step :][: len(part)] = part
        return values


# Reading a cube of deep tiles once, although a chunk holds only a few of its channels.
#
# CASA stores a cube of thousands of channels in tiles over a hundred channels deep, and reads a whole tile
# for
# any part of it. So many whole planes do not fit in memory. They are therefore read in strips that follow the
# tiles, and wait in a scratch file for the chunks that need them.

_FEWEST_CHUNKS = 3  # in one tile; with fewer, the scratch file costs more than to read the tile again
_BYTES = 4  # of float32


def reading_tiles_once(
    chunks: Sequence[Chunk], names: Collection[str], outputs: int, strip_pixels: int
) -> Iterator[Chunk]:
    """The same chunks of whole planes, but these layers come from scratch files wherever that pays.

    The caller's thread does the reading, a share of the next tiles before each chunk, so that the threads
    which compute need not wait. The job writes `outputs` values for each pixel, and these keep their room.
    """
    cube = chunks[0].cube
    by_tile = itertools.groupby(chunks, lambda chunk: chunk.channels.start // cube.tile_depth)
    runs = [list(run) for _, run in by_tile]
    # Two runs are held at a time, and a third may wait for its last chunk.
    planes = 3 * cube.tile_depth * len(names) + outputs * sum(len(chunk.channels) for chunk in chunks)
    if not cube.scratch or shutil.disk_usage(cube.scratch).free < _BYTES * planes * cube.bounds.size:
        yield from chunks
        return
    coming = _Unpacking(runs[0], names, strip_pixels)
    for run, following in zip(runs, [*runs[1:], []]):
        coming.advance(1)
        held, coming = (
            replace(cube, layers={**cube.layers, **coming.layers}),
            _Unpacking(following, names, strip_pixels),
        )
        for chunk in run:
            yield replace(chunk, cube=held)
            coming.advance(1 / len(run))


class _Unpacking:
    """Fills the scratch files for chunks that share their tiles. `layers` may be read once all is done."""

    def __init__(self, run: Sequence[Chunk], names: Collection[str], strip_pixels: int) -> None:
        self.layers: dict[str, _HeldLayer] = {}
        self._steps: list[tuple[_HeldLayer, Window]] = []
        run = [chunk for chunk in run if chunk.selected]
        if len(run) >= _FEWEST_CHUNKS:
            cube, channels = run[0].cube, range(run[0].channels.start, run[-1].channels.stop)
            strips = cube.bounds.strips(strip_pixels // len(channels), cube.tile_height)
            self.layers = {name: _HeldLayer(cube, name, channels) for name in names}
            self._steps = list(itertools.product(self.layers.values(), strips))
        self._left = iter(self._steps)

    def advance(self, share: float) -> None:
        """Do this share of the work."""
        for layer, strip in itertools.islice(self._left, math.ceil(share * len(self._steps))):
            layer.store(strip)


class _HeldLayer:
    """A layer with some channels in a file that has no name, and so goes with this object or the process."""

    def __init__(self, cube: Cube, name: str, channels: range) -> None:
        self._source: Layer = cube.layers[name]
        self._bounds, self._channels, self._is_whole = cube.bounds, channels, True
        self._file = tempfile.TemporaryFile(buffering=0, dir=cube.scratch)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def store(self, strip: Window) -> None:
        """Copy whole rows of all its channels. If the disk fills up, the source serves the reads again."""
        if not self._is_whole:
            return
        with self._source.opened() as read:
            values = np.ascontiguousarray(read(self._channels, strip, 1), np.float32)
        try:
            self._is_whole = all(
                os.pwrite(self._file.fileno(), rows.data, self._offset(channel, strip.y0)) == rows.nbytes
                for channel, rows in zip(self._channels, values)
            )
        except OSError:
            self._is_whole = False
        if not self._is_whole:
            self._file.close()

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        yield self._read

    def _read(self, channels: range, window: Window, step: int) -> np.ndarray:
        if not (self._is_whole and channels[0] in self._channels and channels[-1] in self._channels):
            with self._source.opened() as read:
                return read(channels, window, step)
        # A new map each time: the pages of a lasting one would count as this process's memory.
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        planes = np.frombuffer(mapped, np.float32).reshape(-1, *self._bounds.shape)
        first = channels.start - self._channels.start
        return planes[(slice(first, first + len(channels)), *window.within(self._bounds, step))]

    def _offset(self, channel: int, row: int) -> int:
        """In bytes."""
        height, width = self._bounds.shape
        return _BYTES * width * ((channel - self._channels.start) * height + row - self._bounds.y0)
