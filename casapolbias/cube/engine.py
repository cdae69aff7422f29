"""Measures the noise of a cube, cuts it into chunks that fit in memory, and maps a job over them."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import Plane, Window
from ..noise.channels import CHANNELS_COMPARED, CubeNoise, channel_correlation, compare_channels, measure_cube
from ..noise.level import NoiseMeasurement
from ..noise.model import NoiseModel, follows_primary_beam
from .chunks import Chunk, ChunkPixels, ChunkPlane, Cube, Job, Layer, Result
from .runner import Runner
from .scratch import reading_tiles_once

# Cutting a cube into chunks that fit in memory, and mapping a job over them.

WHOLE_PLANE_PIXELS = 1_300_000  # a plane up to this size is read once, for both the noise and the result
CHUNK_VALUES = 20_000_000  # of all layers and outputs of a chunk; 80 MB
_TEMPORARY_VALUES = 30_000_000  # of the channel that a job works on; 120 MB
_STRIP_PIXELS = 2**20  # over all channels
BLOCK_SIDE = 1024
_SIDE_UNIT = 128  # CASA's tiles mostly divide it
_USUAL_TILE_DEPTH = 16  # channels
_MOST_CHANNELS = 32  # of a chunk, so that even a small cube keeps all threads busy


class ModelJob(Job["dict[int, NoiseModel]"]):
    """Gives the noise model of each selected channel. The halos of a chunk depend on it."""

    def run(self, pixels: ChunkPixels) -> dict[int, NoiseModel]:
        """The models, by channel."""
        return {plane.channel: noise for plane, noise in pixels.planes()}


class Engine:
    """Runs jobs on one cube. `jobs.noise.measured_engine` gives one that knows the cube's noise."""

    def __init__(self, cube: Cube, runner: Runner, noise: CubeNoise) -> None:
        self.cube, self.noise, self._runner = cube, noise, runner
        self._is_small = cube.bounds.size <= WHOLE_PLANE_PIXELS
        self._measured = dict(noise.sampled)

    def changed(self, layers: Mapping[str, Layer], models: Mapping[int, NoiseModel]) -> Engine:
        """An engine whose cube has these further layers, and whose jobs get these models of the noise."""
        engine = Engine(replace(self.cube, layers={**self.cube.layers, **layers}), self._runner, self.noise)
        engine._measured = {**self._measured, **models}
        return engine

    def map(
        self, job: Job[Result], channels: Sequence[int], windows: Sequence[Window] = ()
    ) -> Iterator[Result]:
        """The job's results, in order, for chunks that cover the windows, or else the whole plane.

        The chunks run from the first of the sorted `channels` to the last, and do not overlap.
        """
        return self._runner.map(job, self._chunks(job, channels, windows or [self.cube.bounds]))

    def measure(self, channels: Sequence[int]) -> dict[int, NoiseModel]:
        """The noise of each of these channels. None is measured twice."""
        if new := [channel for channel in channels if channel not in self._measured]:
            groups = self._groups(new, self._depth(ModelJob()))
            self._measured.update(self._models(self._with_tiles_read_once(ModelJob(), groups)))
        return {channel: self._measured[channel] for channel in channels}

    def each_alone(self, job: Job[dict[int, Result]], channels: Sequence[int]) -> dict[int, Result]:
        """The results of a job that gives one by channel, with a chunk for each of these channels."""
        done = self._runner.map(job, [self._alone(channel) for channel in channels])
        return {channel: result for found in done for channel, result in found.items()}

    def open_plane(self, channel: int, stack: ExitStack) -> tuple[Plane, NoiseModel]:
        """One channel and its noise, to read from in this thread for as long as `stack` lasts."""
        return next(ChunkPixels(self._alone(channel), Job(), stack).planes())

    def _alone(self, channel: int) -> Chunk:
        return self._group(range(channel, channel + 1), [channel])

    def _models(self, groups: Iterable[Chunk]) -> dict[int, NoiseModel]:
        done = self._runner.map(ModelJob(), groups)
        return {channel: model for found in done for channel, model in found.items()}

    def _chunks(self, job: Job, channels: Sequence[int], windows: Sequence[Window]) -> Iterator[Chunk]:
        if job.all_channels:
            whole = self._group(range(channels[0], channels[-1] + 1), channels)
            yield from self._blocks(job, replace(whole, models=self.measure(channels)), windows)
            return
        groups = self._groups(channels, self._depth(job))
        if self._is_small and self.cube.bounds.size <= self._working_pixels(job):
            chunks = [replace(group, window=Window.around(windows)) for group in groups]
            yield from self._with_tiles_read_once(job, chunks)
            return
        # A large plane is cut into blocks, and all of them need its noise first.
        for start in range(0, len(groups), self._runner.width):
            batch = groups[start : start + self._runner.width]
            models = self._models(batch)
            for group in batch:
                yield from self._blocks(job, replace(group, models=models), windows)

    def _with_tiles_read_once(self, job: Job, groups: Sequence[Chunk]) -> Iterable[Chunk]:
        if not (self._is_small and self._runner.is_in_process):
            return groups
        return reading_tiles_once(
            groups, [name for name in job.layers if name in self.cube.layers], job.outputs, _STRIP_PIXELS
        )

    def _pixels(self, job: Job) -> int:
        """How many a chunk may hold, over all its channels."""
        layers = self.cube.layers.keys() - ({"I", "V"} - set(job.layers))
        return int(CHUNK_VALUES * self._runner.share) // (len(layers) + job.outputs)

    def _working_pixels(self, job: Job) -> int:
        """How many of one channel it may work on at a time."""
        return int(_TEMPORARY_VALUES * self._runner.share) // max(job.temporaries, 1)

    def _depth(self, job: Job) -> int:
        fitting = self._pixels(job) // self.cube.bounds.size if self._is_small else _MOST_CHANNELS
        return min(fitting, _MOST_CHANNELS)

    def _groups(self, channels: Sequence[int], most: int) -> list[Chunk]:
        """Whole planes, in runs of at most `most` channels that do not straddle the file's tiles."""
        depth = self.cube.tile_depth if self.cube.tile_depth > 1 else _USUAL_TILE_DEPTH
        first, stop, chosen = channels[0], channels[-1] + 1, set(channels)
        tiles = (
            range(max(c, first), min(c + depth, stop)) for c in range(first - first % depth, stop, depth)
        )
        runs = (run for tile in tiles for run in _split(tile, most))
        return [self._group(run, [channel for channel in run if channel in chosen]) for run in runs]

    def _group(self, channels: range, selected: Sequence[int]) -> Chunk:
        bounds = self.cube.bounds
        models = {channel: self._measured[channel] for channel in selected if channel in self._measured}
        return Chunk(
            self.cube, self.noise, channels, selected, bounds, bounds if self._is_small else None, models
        )

    def _blocks(self, job: Job, group: Chunk, windows: Sequence[Window]) -> Iterator[Chunk]:
        halo = max((job.halo(group.models[channel]) for channel in group.selected), default=0)
        pixels = self._pixels(job)
        affordable = math.isqrt(self._working_pixels(job)) - halo
        side = max(min(math.isqrt(pixels // len(group.channels)), affordable, BLOCK_SIDE), 2 * halo)
        side = max(side // _SIDE_UNIT * _SIDE_UNIT, min(_SIDE_UNIT, BLOCK_SIDE))
        side = job.block_side(max(Window.around(windows).shape), self._runner.share) or side
        blocks = _covering(windows, side)
        for channels in [group.channels] if job.all_channels else _split(group.channels, pixels // side**2):
            models = {channel: group.models[channel] for channel in group.selected if channel in channels}
            part = replace(group, channels=channels, selected=list(models), models=models)
            for block in blocks:
                yield replace(part, window=block, padded=block.grown(halo, self.cube.bounds))


def sampled_squares(bounds: Window, middles: Sequence[tuple[int, int]], side: int) -> list[Window]:
    """A small plane whole, or else squares of it. Their `middles` are (y, x) in quarters of the plane."""
    if bounds.size <= WHOLE_PLANE_PIXELS:
        return [bounds]
    points = ((y * bounds.shape[0] // 4, x * bounds.shape[1] // 4) for y, x in middles)
    return [Window(y, y, x, x).grown(side // 2, bounds) for y, x in points]


def _split(channels: range, most: int) -> Iterator[range]:
    size = math.ceil(len(channels) / math.ceil(len(channels) / max(most, 1)))
    return (channels[start : start + size] for start in range(0, len(channels), size))


def _covering(windows: Sequence[Window], side: int) -> list[Window]:
    """Blocks of at most this side, each shrunk to the windows that it touches."""
    tiles = Window.around(windows).tiles(side, side)
    touched = ([part for window in windows if (part := window.clipped(tile)).size] for tile in tiles)
    return [Window.around(parts) for parts in touched if parts]


# The first pass of every run, which measures the noise of the cube.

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
