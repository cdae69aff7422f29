"""The job that runs an estimator over a cube and gives its products."""

from __future__ import annotations

from typing import Iterator

import numpy as np

from ..diagnostics.self_check import ChannelCheck, check_channel
from ..engine.chunk import ChunkPixels, Job, Result
from ..noise.model import NoiseModel
from ..products.channel import ChannelMaps
from ..products.estimated import EstimatedMaps
from ..products.settings import MapSettings
from ..products.smoothed import SmoothedMaps, with_smoothed_correlation
from .result import ChunkProducts

_FOR_ERRORS = 28  # maps that a filter and its errors hold at one time


class EstimatorJob(Job[Result]):
    """What all jobs that run an estimator share."""

    def __init__(self, settings: MapSettings) -> None:
        self.settings = settings
        self.layers = ("Q", "U", "I") if settings.needs_i else ("Q", "U")
        self.outputs = len(settings.products)
        self.temporaries = _FOR_ERRORS * settings.needs_reference

    def halo(self, noise: NoiseModel) -> int:
        """The job's own margin, and what the estimator and its errors need unless a coarse grid has it."""
        return sum(self.settings.halos(noise)) * (self.settings.coarse_step(noise) == 1) + sum(
            self._margins(noise)
        )

    def margin_of_directions(self, noise: NoiseModel) -> int:
        """How far beyond a window the estimate itself is needed, and so any direction that it is given."""
        return self.settings.halos(noise)[0] + sum(self._margins(noise))

    def margin(self, noise: NoiseModel) -> int:
        """How far beyond the chunk's window the job needs the maps."""
        return 0

    def channel_maps(self, pixels: ChunkPixels) -> Iterator[tuple[ChannelMaps, ChannelCheck]]:
        """The maps of each selected channel, over the chunk's window and the margin, and their self-check.

        The check is that of the estimator, and so comes before any smoothing.
        """
        chunk, target = pixels.chunk, self.settings.target
        for plane, noise in pixels.planes():
            margin, for_kernel = self._margins(noise)
            window = chunk.window.grown(margin, plane.bounds)
            estimated = EstimatedMaps(plane, noise, self.settings, window.grown(for_kernel, plane.bounds))
            check = check_channel(estimated, chunk.window)
            maps = SmoothedMaps(estimated, target.kernel_from(plane.beam), window) if target else estimated
            yield maps, check
            del maps, estimated

    def _margins(self, noise: NoiseModel) -> tuple[int, int]:
        """The margin of the job, and beyond it that of the smoothing, in pixels."""
        if self.settings.target is None:
            return self.margin(noise), 0
        kernel = self.settings.target.widest_kernel
        return self.margin(with_smoothed_correlation(noise, kernel)), kernel.reach


class MapsJob(EstimatorJob[ChunkProducts]):
    """Gives the products that the settings name, and the self-check of each channel."""

    def __init__(self, settings: MapSettings, dtype: np.dtype | type = np.float32) -> None:
        super().__init__(settings)
        self._dtype = dtype

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """Channels that are not selected come out masked."""
        chunk, names = pixels.chunk, self.settings.products
        shape = (len(chunk.channels), *chunk.window.shape)
        result = ChunkProducts(chunk.channels, chunk.window, {n: np.empty(shape, self._dtype) for n in names})
        for maps, check in self.channel_maps(pixels):
            channel = maps.plane.channel
            result.checks[channel] = check
            for name, values in result.maps.items():
                values[channel - chunk.channels.start] = maps.product(name)
            del maps  # or they would last while those of the next channel are made
        for name, values in result.maps.items():
            values[[channel not in result.checks for channel in chunk.channels]] = np.nan
            if np.isnan(values.min()):
                result.with_masked.add(name)
        return result
