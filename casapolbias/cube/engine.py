"""The engine, which measures the noise of a cube, cuts it into chunks that fit in memory and runs jobs."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.batches import aligned_batches, batches, channel_span, even_batches
from ..arrays.planes import Plane, Window
from ..noise.channels import CHANNELS_COMPARED, CubeNoise, channel_correlation, compare_channels, measure_cube
from ..noise.level import NoiseMeasurement
from ..noise.model import NoiseModel, follows_primary_beam
from .chunks import READ_TOGETHER, Chunk, ChunkPixels, ChunkPlane, Cube, Job, Layer, Result
from .runner import Runner
from .scratch import read_tiles_once

WHOLE_PLANE_PIXELS = 1_300_000  # a plane up to this size is read once, for both the noise and the result
CHUNK_VALUES = 20_000_000  # in all layers and outputs of a chunk; 80 MB
BLOCK_SIDE = 1024  # the usual side, in pixels, of the blocks into which a larger plane is cut
_TEMPORARY_VALUES = 30_000_000  # for the channel that a job works on; 120 MB
_STRIP_PIXELS = 2**20  # over all channels of a strip that is copied out of deep tiles
_SIDE_UNIT = 128  # a block's side is a multiple of this, which the sides of CASA's tiles mostly divide
_MOST_CHANNELS = 32  # in a chunk, so that even a small cube keeps all threads busy
_RUNS_COMPARED = (3, 9)  # runs of channels that show their correlation; the second if all 3 are flagged


class Engine:
    """Runs jobs on one cube. Get one from `build_engine`, which measures the cube's `noise` first."""

    def __init__(self, cube: Cube, runner: Runner, noise: CubeNoise) -> None:
        self.cube, self.noise, self._runner = cube, noise, runner
        self._is_small = cube.bounds.size <= WHOLE_PLANE_PIXELS
        self._models = dict(noise.sampled)

    def with_layers_and_models(self, layers: Mapping[str, Layer], models: Mapping[int, NoiseModel]) -> Engine:
        """Return an engine whose cube also has these layers, and whose jobs get these noise models."""
        engine = Engine(self.cube.with_layers(layers), self._runner, self.noise)
        engine._models = {**self._models, **models}
        return engine

    def map(
        self, job: Job[Result], channels: Sequence[int], windows: Sequence[Window] = ()
    ) -> Iterator[Result]:
        """Run a job on chunks that cover the windows, or else the whole plane. Yield its results in order.

        The chunks run from the first of the sorted `channels` to the last, and do not overlap.
        """
        return self._runner.map(job, self._chunks(job, channels, windows or [self.cube.bounds]))

    def map_channels(self, job: Job[Result], channels: Sequence[int]) -> dict[int, Result]:
        """Run a job on the whole plane of each channel by itself, and return the results by channel."""
        chunks = [self._whole_planes([channel]) for channel in channels]
        return dict(zip(channels, self._runner.map(job, chunks)))

    def measure(self, channels: Sequence[int]) -> dict[int, NoiseModel]:
        """Return the noise model of each of the sorted channels. The engine keeps them for later jobs."""
        if new := [channel for channel in channels if channel not in self._models]:
            job = _ModelJob()
            for models in self._runner.map(job, self._read_tiles_once(job, self._channel_runs(job, new))):
                self._models.update(models)
        return {channel: self._models[channel] for channel in channels}

    def open_plane(self, channel: int, stack: ExitStack) -> tuple[Plane, NoiseModel]:
        """Return one channel and its noise model. This thread can read it until `stack` closes."""
        return next(ChunkPixels(self._whole_planes([channel]), Job(), stack).planes())

    def _chunks(self, job: Job, channels: Sequence[int], windows: Sequence[Window]) -> Iterator[Chunk]:
        if job.all_channels:
            self.measure(channels)
            yield from self._blocks(job, self._whole_planes(channels), windows)
        elif self._is_small and self.cube.bounds.size <= self._working_pixels(job):
            window, runs = Window.around(windows), self._channel_runs(job, channels)
            yield from self._read_tiles_once(job, [replace(run, window=window) for run in runs])
        else:
            # All blocks of a plane need its noise, so that is measured first, for as many runs as threads.
            for batch in batches(self._channel_runs(job, channels), self._runner.width):
                for run, models in zip(batch, list(self._runner.map(_ModelJob(), batch))):
                    yield from self._blocks(job, replace(run, models=models), windows)

    def _whole_planes(self, selected: Sequence[int], channels: range | None = None) -> Chunk:
        """Return one chunk of the whole plane, over `channels` or else over the span of the selected ones."""
        bounds, channels = self.cube.bounds, channels or channel_span(selected)
        models = {channel: self._models[channel] for channel in selected if channel in self._models}
        padded = bounds if self._is_small else None
        return Chunk(self.cube, self.noise, channels, selected, bounds, padded, models)

    def _channel_runs(self, job: Job, channels: Sequence[int]) -> list[Chunk]:
        """Cut the span of the channels into chunks of whole planes that do not straddle the file's tiles."""
        most = _MOST_CHANNELS
        if self._is_small:
            most = min(self._chunk_pixels(job) // self.cube.bounds.size, most)
        depth = self.cube.tile_depth if self.cube.tile_depth > 1 else READ_TOGETHER
        chosen = set(channels)
        return [
            self._whole_planes([channel for channel in run if channel in chosen], run)
            for tile in aligned_batches(channel_span(channels), depth)
            for run in even_batches(channel_span(tile), most)
        ]

    def _blocks(self, job: Job, run: Chunk, windows: Sequence[Window]) -> Iterator[Chunk]:
        """Cut a chunk of whole planes, whose noise is known, into blocks that cover the windows."""
        halo = max((job.halo(run.models[channel]) for channel in run.selected), default=0)
        covered, pixels = Window.around(windows), self._chunk_pixels(job)
        side = job.block_side(max(covered.shape), self._runner.share)
        if not side:
            affordable = math.isqrt(self._working_pixels(job)) - halo
            side = max(min(math.isqrt(pixels // len(run.channels)), affordable, BLOCK_SIDE), 2 * halo)
            side = max(side // _SIDE_UNIT * _SIDE_UNIT, min(_SIDE_UNIT, BLOCK_SIDE))
        blocks = []
        for tile in covered.tiles(side, side):
            if touched := [part for window in windows if (part := window.clip_to(tile)).size]:
                blocks.append(Window.around(touched))
        for channels in [run.channels] if job.all_channels else even_batches(run.channels, pixels // side**2):
            models = {channel: run.models[channel] for channel in run.selected if channel in channels}
            for block in blocks:
                padded = block.grow(halo, self.cube.bounds)
                yield Chunk(self.cube, self.noise, channels, list(models), block, padded, models)

    def _read_tiles_once(self, job: Job, chunks: Sequence[Chunk]) -> Iterable[Chunk]:
        if not (self._is_small and self._runner.is_in_process):
            return chunks
        names = [name for name in job.layers if name in self.cube.layers]
        return read_tiles_once(chunks, names, job.outputs, _STRIP_PIXELS)

    def _chunk_pixels(self, job: Job) -> int:
        """Return how many pixels a chunk may hold, over all its channels."""
        only_sampled = {"I", "V"} - set(job.layers)
        values_per_pixel = len(self.cube.layers.keys() - only_sampled) + job.outputs
        return int(CHUNK_VALUES * self._runner.share) // values_per_pixel

    def _working_pixels(self, job: Job) -> int:
        """Return how many pixels of one channel the job may work on at a time."""
        return int(_TEMPORARY_VALUES * self._runner.share) // max(job.temporaries, 1)


def build_engine(cube: Cube, runner: Runner) -> Engine:
    """Measure the noise of a cube, and return an engine that knows it. This is the first pass of every run.

    The pass samples all channels, so a channel's noise does not depend on which others the user selects.
    """
    noise = CubeNoise(cube.noise_spec, cube.beams, _measure_channel_correlation(cube, runner))
    measure = partial(Engine(cube, runner, noise).map_channels, _MeasureJob())
    noise = measure_cube(noise, "I" in cube.layers or "V" in cube.layers, measure)
    models = Engine(cube, runner, noise).map_channels(_ModelJob(), sorted(noise.measured))
    return Engine(cube, runner, replace(noise, sampled={c: found[c] for c, found in models.items()}))


def noise_follows_pb(cube: Cube) -> bool:
    """Return whether the noise follows the layer 'pb', in the channel with data nearest to the middle."""
    noise = CubeNoise(cube.noise_spec, cube.beams)
    for channel in sorted(cube.channels, key=lambda channel: abs(channel - len(cube.channels) // 2)):
        chunk = Chunk(cube, noise, range(channel, channel + 1), [channel], cube.bounds)
        with ExitStack() as stack:
            follows = follows_primary_beam(ChunkPixels(chunk, Job(), stack).plane(channel))
        if follows is not None:
            return follows
    return False


def sample_windows(bounds: Window, middles: Sequence[tuple[int, int]], side: int) -> list[Window]:
    """Return windows that sample a plane: all of a small one, or else squares of `side` pixels.

    `middles` are the centres (y, x) of the squares in quarters of the plane, so (2, 2) is its middle.
    """
    if bounds.size <= WHOLE_PLANE_PIXELS:
        return [bounds]
    points = ((y * bounds.shape[0] // 4, x * bounds.shape[1] // 4) for y, x in middles)
    return [Window(y, y, x, x).grow(side // 2, bounds) for y, x in points]


def _measure_channel_correlation(cube: Cube, runner: Runner) -> tuple[float, ...]:
    """Return the correlation of the noise of channels 1, 2, ... apart, from runs spread over the cube."""
    count, noise = len(cube.channels), CubeNoise(cube.noise_spec, cube.beams)
    window = cube.noise_spec.region or cube.bounds
    if count > 1:
        for runs in _RUNS_COMPARED:
            middles = (int((n + 0.5) * count / runs) for n in range(runs))
            starts = {max(min(c - c % CHANNELS_COMPARED, count - CHANNELS_COMPARED), 0) for c in middles}
            chunks = [
                Chunk(cube, noise, cube.channels[start : start + CHANNELS_COMPARED], [], window)
                for start in sorted(starts)
            ]
            if compared := [found for found in runner.map(_CompareJob(), chunks) if found]:
                return channel_correlation(compared)
    return channel_correlation([])


class _ModelJob(Job["dict[int, NoiseModel]"]):
    """Gives the noise model of each selected channel."""

    def run(self, pixels: ChunkPixels) -> dict[int, NoiseModel]:
        return {plane.channel: noise for plane, noise in pixels.planes()}


class _MeasureJob(Job[NoiseMeasurement]):
    """Measures the noise of a chunk's only channel in full."""

    def run(self, pixels: ChunkPixels) -> NoiseMeasurement:
        return pixels.chunk.noise.measure(pixels.plane(pixels.chunk.selected[0]), pixels.plane)


class _CompareJob(Job["tuple[np.ndarray, float] | None"]):
    """Compares the noise of a chunk's channels. The result is None if too few of them hold data."""

    layers = ("Q", "U", "V")

    def run(self, pixels: ChunkPixels) -> tuple[np.ndarray, float] | None:
        def planes(padded: Window | None) -> list[ChunkPlane]:
            return [ChunkPlane(pixels, channel, padded) for channel in pixels.chunk.channels]

        return compare_channels(planes, pixels.chunk.window)
