"""Layers that are kept in scratch files, as raw float32 planes.

`ScratchLayer` holds what a run has computed. `read_tiles_once` copies input that is stored in deep tiles.
"""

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
from functools import partial
from typing import Collection, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from .chunks import Chunk, Cube, ReadLayer

VALUE_BYTES = 4
_READ_PIXELS = 2_000_000  # at a time, so that a sparse sample of a large plane takes little memory
_FEWEST_CHUNKS = 3  # in one tile; with fewer, copying the tile costs more than reading it again


@dataclass(frozen=True, eq=False)
class ScratchLayer:
    """A layer in a file of planes of `shape`, (y, x). Channels that are not `stored` read as NaN."""

    path: str
    shape: tuple[int, int]
    stored: Mapping[int, int]
    """The number of each channel's plane in the file. Several channels may share a plane."""

    def offset(self, plane: int, row: int) -> int:
        """Return the position in the file, in bytes, at which a row of a plane starts."""
        return VALUE_BYTES * (plane * self.shape[0] + row) * self.shape[1]

    def write(self, plane: int, window: Window, values: np.ndarray) -> None:
        """Store (y, x) values in a window of a plane. The file must have its full size already."""
        # Only these rows are mapped, since a map of the whole file would count as this process's memory.
        shape = len(values), self.shape[1]
        rows = np.memmap(self.path, np.float32, "r+", self.offset(plane, window.y0), shape)
        rows[:, window.x0 : window.x1] = values

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with open(self.path, "rb", buffering=0) as file:
            yield partial(self._read, file.fileno())

    def _read(self, descriptor: int, channels: range, window: Window, step: int) -> np.ndarray:
        values = np.full((len(channels), *window.sampled_shape(step)), np.nan, np.float32)
        strips = window._replace(x0=0, x1=self.shape[1]).strips(_READ_PIXELS, step)
        for (plane, channel), strip in itertools.product(zip(values, channels), strips):
            if channel in self.stored:
                start = self.offset(self.stored[channel], strip.y0)
                rows = np.frombuffer(os.pread(descriptor, VALUE_BYTES * strip.size, start), np.float32)
                part = rows.reshape(-1, self.shape[1])[::step, window.x0 : window.x1 : step]
                top = (strip.y0 - window.y0) // step
                plane[top : top + len(part)] = part
        return values


def read_tiles_once(
    chunks: Sequence[Chunk], names: Collection[str], outputs: int, strip_pixels: int
) -> Iterator[Chunk]:
    """Yield the chunks, which hold whole planes, with the layers `names` copied to files where that pays.

    CASA stores a cube of thousands of channels in tiles over a hundred channels deep, and reads a whole tile
    for any part of it. A chunk holds far fewer channels, so each tile would be read many times. Instead, the
    tiles are copied once, in strips of `strip_pixels` over all their channels. The caller's thread copies a
    share of the next tiles after each chunk, so that the threads which compute need not wait.

    Nothing is copied unless the disk also has room for the job's `outputs` values a pixel.
    """
    cube = chunks[0].cube
    # Two tile depths are held at a time, and a third may still wait for its last chunk.
    planes = 3 * cube.tile_depth * len(names) + outputs * sum(len(chunk.channels) for chunk in chunks)
    if not cube.scratch or shutil.disk_usage(cube.scratch).free < VALUE_BYTES * planes * cube.bounds.size:
        yield from chunks
        return
    by_tile = itertools.groupby(chunks, lambda chunk: chunk.channels.start // cube.tile_depth)
    groups = [list(group) for _, group in by_tile]
    copier = _TileCopier(groups[0], names, strip_pixels)
    for group, following in zip(groups, [*groups[1:], []]):
        copier.advance(1)
        copied = cube.with_layers(copier.layers)
        copier = _TileCopier(following, names, strip_pixels)
        for chunk in group:
            yield replace(chunk, cube=copied)
            copier.advance(1 / len(group))


class _TileCopier:
    """Copies the layers of chunks that share their tiles. `layers` may be read once all is copied."""

    def __init__(self, chunks: Sequence[Chunk], names: Collection[str], strip_pixels: int) -> None:
        self.layers: dict[str, _CopiedLayer] = {}
        self._steps: list[tuple[_CopiedLayer, Window]] = []
        chunks = [chunk for chunk in chunks if chunk.selected]
        if len(chunks) >= _FEWEST_CHUNKS:
            cube, channels = chunks[0].cube, range(chunks[0].channels.start, chunks[-1].channels.stop)
            strips = cube.bounds.strips(strip_pixels // len(channels), cube.tile_height)
            self.layers = {name: _CopiedLayer(cube, name, channels) for name in names}
            self._steps = list(itertools.product(self.layers.values(), strips))
        self._remaining = iter(self._steps)

    def advance(self, share: float) -> None:
        """Copy this share of all the strips, or as many as remain."""
        for layer, strip in itertools.islice(self._remaining, math.ceil(share * len(self._steps))):
            layer.copy_strip(strip)


class _CopiedLayer:
    """A layer with a copy of some channels in an unnamed file, which vanishes with the object or process."""

    def __init__(self, cube: Cube, name: str, channels: range) -> None:
        self._source, self._bounds, self._channels = cube.layers[name], cube.bounds, channels
        self._file = tempfile.TemporaryFile(buffering=0, dir=cube.scratch)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def copy_strip(self, strip: Window) -> None:
        """Copy whole rows of all channels. If the disk fills up, the copy is dropped."""
        if self._file.closed:
            return
        with self._source.opened() as read:
            values = np.ascontiguousarray(read(self._channels, strip, 1), np.float32)
        height, width = self._bounds.shape
        try:
            for plane, rows in enumerate(values):
                offset = VALUE_BYTES * (plane * height + strip.y0 - self._bounds.y0) * width
                if os.pwrite(self._file.fileno(), rows.data, offset) < rows.nbytes:
                    raise OSError("short write")
        except OSError:
            self._file.close()

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        yield self._read

    def _read(self, channels: range, window: Window, step: int) -> np.ndarray:
        if self._file.closed or channels[0] not in self._channels or channels[-1] not in self._channels:
            with self._source.opened() as read:
                return read(channels, window, step)
        # A new map each time: the pages of a lasting one would count as this process's memory.
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        planes = np.frombuffer(mapped, np.float32).reshape(-1, *self._bounds.shape)
        first = channels.start - self._channels.start
        rows, columns = window.within(self._bounds, step)
        return planes[first : first + len(channels), rows, columns]
