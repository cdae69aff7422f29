"""The first pass of every run, which measures the noise of the cube."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from ..engine.chunk import Chunk, ChunkPixels, ChunkPlane, Job
from ..engine.cube import Cube
from ..engine.engine import Engine, ModelJob
from ..engine.runner import Runner
from ..noise.channels import (
    CHANNELS_COMPARED,
    Lagged,
    channel_correlation,
    compare_channels,
    window_to_compare,
)
from ..noise.cube import CubeNoise, measure_cube
from ..noise.measurement import NoiseMeasurement
from ..noise.scatter import follows_primary_beam

_RUNS_COMPARED = 3  # of consecutive channels, for the correlation of their noise


def measured_engine(cube: Cube, runner: Runner) -> Engine:
    """An engine that knows the noise of the cube. The pass sees all channels, whatever is selected."""
    noise = CubeNoise(cube.noise_spec, cube.beams)
    measure_each = partial(Engine(cube, runner, noise).each_alone, MeasureJob())
    noise = measure_cube(noise, bool(cube.layers.keys() & {"I", "V"}), measure_each)
    sampled = Engine(cube, runner, noise).each_alone(ModelJob(), sorted(noise.measured))
    correlation = _channel_correlation(cube, noise, runner)
    return Engine(cube, runner, replace(noise, sampled=sampled, channel_correlation=correlation))


def _channel_correlation(cube: Cube, noise: CubeNoise, runner: Runner) -> tuple[float, ...]:
    """The correlation of the noise of channels 1, 2, ... apart, from a few runs spread over the cube."""
    count, references = len(cube.channels), noise.references
    starts = {
        max(min(c - c % CHANNELS_COMPARED, count - CHANNELS_COMPARED), 0): c
        for c in references[len(references) // 6 :: math.ceil(len(references) / _RUNS_COMPARED) or 1]
    }
    chunks = []
    for start, channel in starts.items() if count > 1 else ():
        window = window_to_compare(noise.measured[channel], cube.bounds)
        run = cube.channels[start : start + CHANNELS_COMPARED]
        chunks.append(Chunk(cube, noise, run, [channel], window, window))
    return channel_correlation([found for found in runner.map(CompareJob(), chunks) if found])


class MeasureJob(Job["dict[int, NoiseMeasurement]"]):
    """Measures each selected channel on its own evidence."""

    def run(self, pixels: ChunkPixels) -> dict[int, NoiseMeasurement]:
        """By channel."""
        return {c: pixels.chunk.noise.measure(ChunkPlane(pixels, c)) for c in pixels.chunk.selected}


class CompareJob(Job["Lagged | None"]):
    """Compares the noise of a chunk's channels over its window. The selected one is a reference."""

    layers = ("Q", "U", "V")

    def run(self, pixels: ChunkPixels) -> Lagged | None:
        """None if too few of them hold data."""
        chunk = pixels.chunk
        planes = [ChunkPlane(pixels, channel) for channel in chunk.channels]
        return compare_channels(planes, chunk.noise.measured[chunk.selected[0]], chunk.window)


def follows_its_primary_beam(cube: Cube) -> bool:
    """Whether the noise follows the layer 'pb', in the channel with data that is nearest to the middle."""
    noise = CubeNoise(cube.noise_spec, cube.beams)
    for channel in sorted(cube.channels, key=lambda channel: abs(channel - len(cube.channels) // 2)):
        with ExitStack() as stack:
            chunk = Chunk(cube, noise, range(channel, channel + 1), [channel], cube.bounds)
            follows = follows_primary_beam(ChunkPlane(ChunkPixels(chunk, Job(), stack), channel))
        if follows is not None:
            return follows
    return False
