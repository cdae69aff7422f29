"""A cube whose channels are smoothed to one beam.

They are smoothed once, into scratch files. The noise pass and the blocks of a deep cube read each
pixel many times, and would otherwise smooth it as often.
"""

from __future__ import annotations

import itertools
import os
from contextlib import ExitStack
from typing import Iterator, Mapping, NamedTuple

import numpy as np

from ..engine.cube import READ_TOGETHER, Cube, Layer
from ..engine.runner import Runner
from ..engine.scratch import ScratchLayer
from ..imaging.plane import PixelBeam, usable
from ..imaging.window import Window
from ..io.disk import require_space
from ..products.target_beam import Kernel
from ..products.weighted_mean import WeightedMean
from ..progress import progress
from ..stopping import checkpoint

_STRIP_PIXELS = 2_000_000  # over all channels of one job
_VALUE_BYTES = 4


class ChannelKernel(NamedTuple):
    """The smoothing of one channel."""

    kernel: Kernel
    noise_length: float
    """The FWHM of the correlation of its noise before that, in pixels."""
    point: PixelBeam | None = None
    """Its beam before that, if the response to a point source is wanted."""


class _Strip(NamedTuple):
    layers: Mapping[str, Layer]
    bounds: Window
    window: Window
    kernels: Mapping[int, ChannelKernel]


def smoothed_layers(
    cube: Cube, kernels: Mapping[int, ChannelKernel], folder: str, runner: Runner
) -> dict[str, Layer]:
    """The Stokes planes smoothed with each channel's kernel. Channels without one are masked.

    The further layer 'rim' is the factor by which the noise rises beside masked pixels and the edge, where
    fewer pixels are averaged. 'response' is the same for the peak of a point source. The files go to
    `folder`, which Dask's workers must see.
    """
    stokes = {name: cube.layers[name] for name in "QUIV" if name in cube.layers}
    stored = {channel: n for n, channel in enumerate(sorted(kernels))}
    layers = {
        name: ScratchLayer(os.path.join(folder, f"smoothed-{name}"), cube.bounds.shape, stored)
        for name in (*stokes, "rim", *(["response"] if any(each.point for each in kernels.values()) else []))
    }
    size = _VALUE_BYTES * cube.bounds.size * len(kernels)
    require_space(folder, [size] * len(layers), "the smoothed channels")
    with ExitStack() as stack:
        bar = stack.enter_context(progress("smoothing", len(kernels) * cube.bounds.size))
        files = {name: stack.enter_context(open(layer.path, "wb")) for name, layer in layers.items()}
        for window, channels in runner.map(_smoothed_strip, _strips(cube, stokes, kernels)):
            for channel, planes in channels.items():
                for name, values in zip(layers, planes):
                    files[name].seek(layers[name].offset(channel, window.y0))
                    files[name].write(np.ascontiguousarray(values, np.float32).data)
            bar.update(len(channels) * window.size)
    return dict(layers)


def _strips(
    cube: Cube, layers: Mapping[str, Layer], kernels: Mapping[int, ChannelKernel]
) -> Iterator[_Strip]:
    height, width = cube.bounds.shape
    depth = min(max(_STRIP_PIXELS // cube.bounds.size, cube.tile_depth, 1), READ_TOGETHER)
    for _, group in itertools.groupby(sorted(kernels), lambda channel: channel // depth):
        chosen = {channel: kernels[channel] for channel in group}
        rows = max(_STRIP_PIXELS // (depth * width), 4 * max(each.kernel.reach for each in chosen.values()))
        for window in cube.bounds.tiles(-(-height // -(-height // rows)), width):
            yield _Strip(layers, cube.bounds, window, chosen)


def _smoothed_strip(strip: _Strip) -> tuple[Window, dict[int, list[np.ndarray]]]:
    """For each channel, its smoothed Stokes planes and then the layers that `smoothed_layers` adds."""
    padded = strip.window.grown(max(each.kernel.reach for each in strip.kernels.values()), strip.bounds)
    span, read, done = range(min(strip.kernels), max(strip.kernels) + 1), [], {}
    for layer in strip.layers.values():
        with layer.opened() as reader:
            read.append(reader(span, padded, 1))
    for channel, (kernel, length, point) in strip.kernels.items():
        checkpoint()
        q, u, *others = (values[channel - span.start] for values in read)
        good = usable(q, u)
        mean = WeightedMean(kernel, good, strip.window.within(padded))
        # Padding is no measurement in I and V either. A point needs the same response in all planes.
        counted = (good if point else good | (each != 0) for each in others)
        smoothed = (mean.over(np.isfinite(each) & kept).of(each) for each, kept in zip(others, counted))
        done[channel] = [mean.of(q), mean.of(u), *smoothed, mean.error(1 / kernel.total, length)]
        if point:
            done[channel].append(mean.point_response(point))
    return strip.window, done
