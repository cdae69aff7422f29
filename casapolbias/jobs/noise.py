"""The first pass of every run, which measures the noise of the cube."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.chunk import Chunk, ChunkPixels, ChunkPlane, Job
from ..engine.cube import Cube
from ..engine.engine import Engine, ModelJob
from ..engine.runner import Runner
from ..imaging.window import Window
from ..noise.channels import CHANNELS_COMPARED, CubeNoise, channel_correlation, compare_channels, measure_cube
from ..noise.level import NoiseMeasurement
from ..noise.model import follows_primary_beam

_RUNS_COMPARED = 3  # of consecutive channels, for the correlation of their noise


def measured_engine(cube: Cube, runner: Runner) -> Engine:
    """An engine that knows the noise of the cube. The pass sees all channels, whatever is selected."""
    noise = CubeNoise(cube.noise_spec, cube.beams, _channel_correlation(cube, runner))
    measure_each = partial(Engine(cube, runner, noise).each_alone, MeasureJob())
    noise = measure_cube(noise, bool(cube.layers.keys() & {"I", "V"}), measure_each)
    sampled = Engine(cube, runner, noise).each_alone(ModelJob(), sorted(noise.measured))
    return Engine(cube, runner, replace(noise, sampled=sampled))


def _channel_correlation(cube: Cube, runner: Runner) -> tuple[float, ...]:
    """The correlation of the noise of channels 1, 2, ... apart, from a few runs spread over the cube."""
    count, noise = len(cube.channels), CubeNoise(cube.noise_spec, cube.beams)
    window, compared = cube.noise_spec.region or cube.bounds, []
    for runs in (_RUNS_COMPARED, _RUNS_COMPARED**2) if count > 1 else ():  # the first may all be flagged
        middles = (int((n + 0.5) * count / runs) for n in range(runs))
        starts = {max(min(c - c % CHANNELS_COMPARED, count - CHANNELS_COMPARED), 0) for c in middles}
        chunks = [
            Chunk(cube, noise, cube.channels[c:][:CHANNELS_COMPARED], [], window) for c in sorted(starts)
        ]
        if compared := [found for found in runner.map(CompareJob(), chunks) if found]:
            break
    return channel_correlation(compared)


class MeasureJob(Job["dict[int, NoiseMeasurement]"]):
    """Measures each selected channel in full."""

    def run(self, pixels: ChunkPixels) -> dict[int, NoiseMeasurement]:
        """By channel."""
        return {c: pixels.chunk.noise.measure(pixels.plane(c), pixels.plane) for c in pixels.chunk.selected}


class CompareJob(Job["tuple[np.ndarray, float] | None"]):
    """Compares the noise of a chunk's channels."""

    layers = ("Q", "U", "V")

    def run(self, pixels: ChunkPixels) -> tuple[np.ndarray, float] | None:
        """None if too few of them hold data."""

        def planes(window: Window | None) -> list[ChunkPlane]:
            return [pixels.holding(window).plane(channel) for channel in pixels.chunk.channels]

        return compare_channels(planes, pixels.chunk.window)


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
