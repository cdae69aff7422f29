"""The jobs that run an estimator over a cube, chunk by chunk. `MapsJob` gives the products of `polbias`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Iterator, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Window
from ..cube.chunks import ChunkPixels, Job, Result
from ..cube.engine import Engine
from ..estimators.table import UNCORRECTED
from ..noise.model import NoiseModel
from ..photometry.sums import stokes_or_nan
from .channel import EstimatedMaps, SmoothedMaps, with_smoothed_correlation
from .checks import ChannelCheck, check_channel
from .products import ChannelMaps
from .settings import MapSettings

_MAPS_FOR_ERRORS = 28  # the maps that a filter and its errors hold in memory at one time


@dataclass
class ChunkProducts:
    """The products of one chunk, as they are handed to the writer."""

    channels: range
    window: Window
    maps: dict[str, np.ndarray]
    """Each as (channel, y, x), with NaN for masked pixels."""
    products_with_nan: set[str] = field(default_factory=set)
    """The products that hold a NaN. The job finds them, to spare the writer's thread."""
    checks: dict[int, ChannelCheck] = field(default_factory=dict)
    """The self-check of each channel."""
    failed_checks: dict[str, np.ndarray] = field(default_factory=dict)
    """For a band: the (y, x) mask of the pixels that fail each of its checks."""


class EstimatorJob(Job[Result]):
    """The base of all jobs that run an estimator. It knows their margins, and yields the maps."""

    def __init__(self, settings: MapSettings) -> None:
        self.settings = settings
        self.layers = ("Q", "U", "I") if settings.needs_i else ("Q", "U")
        self.outputs = len(settings.products)
        self.temporaries = _MAPS_FOR_ERRORS if settings.needs_reference else 0

    def halo(self, noise: NoiseModel) -> int:
        """Return how many pixels of input the job needs around a chunk's window."""
        own = sum(self._margins(noise))
        # A coarse grid of the estimator's surroundings is read separately.
        return own if self.settings.coarse_step(noise) > 1 else own + sum(self.settings.halos(noise))

    def direction_margin(self, noise: NoiseModel) -> int:
        """Return how many pixels beyond a window the estimate, and so a predicted direction, is needed."""
        return self.settings.halos(noise)[0] + sum(self._margins(noise))

    def margin(self, noise: NoiseModel) -> int:
        """Return how many pixels beyond the chunk's window a subclass needs the maps."""
        return 0

    def channel_maps(self, pixels: ChunkPixels) -> Iterator[tuple[ChannelMaps, ChannelCheck]]:
        """Yield the maps of each selected channel, over the chunk's window and the margin, with their check.

        The check is of the estimator's own result, before any smoothing.
        """
        chunk, target = pixels.chunk, self.settings.target
        for plane, noise in pixels.planes():
            margin, for_kernel = self._margins(noise)
            window = chunk.window.grow(margin, plane.bounds)
            estimated = EstimatedMaps(plane, noise, self.settings, window.grow(for_kernel, plane.bounds))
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
        """Compute the products of a chunk. Channels that are not selected come out masked."""
        chunk, names = pixels.chunk, self.settings.products
        shape = (len(chunk.channels), *chunk.window.shape)
        result = ChunkProducts(chunk.channels, chunk.window, {n: np.empty(shape, self._dtype) for n in names})
        for maps, check in self.channel_maps(pixels):
            channel = maps.plane.channel
            result.checks[channel] = check
            for name, values in result.maps.items():
                values[channel - chunk.channels.start] = maps.product(name)
            del maps  # free them before those of the next channel are made
        for name, values in result.maps.items():
            values[[channel not in result.checks for channel in chunk.channels]] = np.nan
            if np.isnan(values.min()):
                result.products_with_nan.add(name)
        return result


class StokesMaps(NamedTuple):
    """The uncorrected Stokes planes of one channel and their noise, after any smoothing and derotation.

    The maps are (y, x) over `window`, in the unit of Q, with NaN where they are masked or unknown.
    """

    channel: int
    window: Window
    z: np.ndarray
    """Q + iU."""
    i: np.ndarray
    rms: np.ndarray
    """The noise of Q and U."""
    leaked: np.ndarray
    """What may have leaked from I into Q or U."""
    noise: NoiseModel


class _StokesJob(EstimatorJob["list[StokesMaps]"]):
    def __init__(self, settings: MapSettings) -> None:
        super().__init__(replace(settings, method=UNCORRECTED, products=("I", "rms"), wideband=None))
        self.outputs = 5

    def run(self, pixels: ChunkPixels) -> list[StokesMaps]:
        found = []
        for maps, _ in self.channel_maps(pixels):
            z = np.where(maps.has_vector, maps.vector[0] + 1j * maps.vector[1], np.nan)
            i, rms = stokes_or_nan(maps, "I"), maps.product("rms") if maps.noise.known else np.nan * z.real
            leaked = np.broadcast_to(np.float32(0) if maps.leakage is None else maps.leaked, z.shape)
            found.append(StokesMaps(maps.plane.channel, maps.window, z, i, rms, leaked, maps.noise))
        return found


def read_stokes_blocks(
    engine: Engine, settings: MapSettings, channels: Sequence[int], window: Window
) -> Iterator[StokesMaps]:
    """Yield `StokesMaps` in blocks that cover a window, for each of the sorted channels."""
    for done in engine.map(_StokesJob(settings), channels, [window]):
        yield from done


def read_stokes_maps(engine: Engine, settings: MapSettings, channel: int, window: Window) -> StokesMaps:
    """Return the `StokesMaps` of one channel over the whole of a window."""
    z = np.empty(window.shape, np.complex64)
    i, rms, leaked = np.empty((3, *window.shape), np.float32)
    for block in read_stokes_blocks(engine, settings, [channel], window):
        for whole, part in zip((z, i, rms, leaked), (block.z, block.i, block.rms, block.leaked)):
            whole[block.window.within(window)] = part
    return StokesMaps(channel, window, z, i, rms, leaked, block.noise)
