"""A cube whose channels are smoothed to one beam.

They are smoothed once, into scratch files. The noise pass and the blocks of a deep cube read each
pixel many times, and would otherwise smooth it as often.
"""

from __future__ import annotations

import itertools
import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Callable, Iterator, Mapping, NamedTuple

import numpy as np

from ..engine.cube import Cube, Layer, ReadLayer
from ..engine.runner import Runner
from ..faraday.beams import convolved
from ..imaging.plane import usable
from ..imaging.window import Window

STOKES = ("Q", "U", "I", "V")
_STRIP_PIXELS = 2_000_000  # over all channels of one job
_READ_TOGETHER = 16  # channels, as in CASA's tiles
_VALUE_BYTES = 4


@dataclass(frozen=True, eq=False)
class ScratchLayer:
    """A layer in a raw file of (channel, y, x) in float32. Channels that are not `stored` are masked."""

    path: str
    shape: tuple[int, int]
    stored: frozenset[int]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with open(self.path, "rb", buffering=0) as file:
            yield lambda channels, window, step: self._read(file.fileno(), channels, window, step)

    def offset(self, channel: int, row: int) -> int:
        """Where a row starts in the file, in bytes."""
        return _VALUE_BYTES * (channel * self.shape[0] + row) * self.shape[1]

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


@dataclass(frozen=True, eq=False)
class ScaledLayer:
    """A layer times a factor for each channel."""

    layer: Layer
    factors: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        factors = self.factors.astype(np.float32)[:, None, None]
        with self.layer.opened() as read:
            yield lambda channels, window, step: read(channels, window, step) * factors[channels]


class _Strip(NamedTuple):
    layers: Mapping[str, Layer]
    bounds: Window
    window: Window
    kernels: Mapping[int, np.ndarray]


def scratch_bytes(cube: Cube) -> int:
    """The most that `smoothed_layers` writes."""
    return _VALUE_BYTES * cube.bounds.size * len(cube.channels) * len(cube.layers.keys() & STOKES)


def smoothed_layers(
    cube: Cube,
    kernels: Mapping[int, np.ndarray],
    folder: str,
    runner: Runner,
    advance: Callable[[int], object],
) -> dict[str, Layer]:
    """The Stokes planes convolved with each channel's kernel. Channels without one are masked.

    The files go to `folder`, which Dask's workers must see. `advance` is told the pixels of each strip.
    """
    names = [name for name in STOKES if name in cube.layers]
    layers = {
        n: ScratchLayer(os.path.join(folder, f"smoothed-{n}"), cube.bounds.shape, frozenset(kernels))
        for n in names
    }
    with ExitStack() as stack:
        files = {name: stack.enter_context(open(layer.path, "wb")) for name, layer in layers.items()}
        for window, channels in runner.map(_smoothed_strip, _strips(cube, names, kernels)):
            for channel, planes in channels.items():
                for name, values in zip(names, planes):
                    files[name].seek(layers[name].offset(channel, window.y0))
                    files[name].write(values.data)
            advance(len(channels) * window.size)
    return dict(layers)


def _strips(cube: Cube, names: list[str], kernels: Mapping[int, np.ndarray]) -> Iterator[_Strip]:
    layers, (height, width) = {name: cube.layers[name] for name in names}, cube.bounds.shape
    depth = min(max(_STRIP_PIXELS // cube.bounds.size, cube.tile_depth, 1), _READ_TOGETHER)
    for _, group in itertools.groupby(sorted(kernels), lambda channel: channel // depth):
        chosen = {channel: kernels[channel] for channel in group}
        rows = max(_STRIP_PIXELS // (depth * width), 2 * max(map(len, chosen.values())))
        for window in cube.bounds.tiles(-(-height // -(-height // rows)), width):
            yield _Strip(layers, cube.bounds, window, chosen)


def _smoothed_strip(strip: _Strip) -> tuple[Window, dict[int, np.ndarray]]:
    """Masked pixels count as 0, as in `imsmooth`, and stay masked."""
    padded = strip.window.grown(max(map(len, strip.kernels.values())) // 2, strip.bounds)
    span, read = range(min(strip.kernels), max(strip.kernels) + 1), []
    for layer in strip.layers.values():
        with layer.opened() as reader:
            read.append(reader(span, padded, 1))
    rows, done = strip.window.within(padded)[0], {}
    for channel, kernel in strip.kernels.items():
        planes = np.array([values[channel - span.start] for values in read], np.float32)
        good = np.isfinite(planes)
        good[:2] = usable(planes[0], planes[1])
        smooth = convolved(np.where(good, planes, 0), kernel) if kernel.size > 1 else planes * kernel.item()
        done[channel] = np.ascontiguousarray(np.where(good, smooth, np.nan)[:, rows], np.float32)
    return strip.window, done
