"""Jobs that need all channels of a window: how their band is set up, and the job of `polrm`."""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Iterator, Sequence

import numpy as np

from ..diagnostics.band import troubled_pixels
from ..engine.chunk import ChunkPixels, ChunkPlane, Job
from ..engine.cube import READ_TOGETHER, Cube
from ..engine.engine import Engine
from ..errors import PolbiasError
from ..faraday.band import FEWEST_CHANNELS, Band, Depths
from ..faraday.prediction import Prediction
from ..faraday.wideband import Wideband
from ..imaging.limits import LOWEST_FREQUENCY
from ..imaging.plane import Plane
from ..imaging.window import Window
from ..noise.channels import with_interference
from ..noise.model import NoiseModel
from ..products.band import BandMaps, BandSettings
from ..products.band_sums import BandKernel, band_sums, smoothed_band_sums
from ..products.settings import missing_noise
from .result import ChunkProducts

CHUNK_PIXELS = 10_000_000  # over all channels
_STREAMED_PIXELS = 2**22  # of one layer at a time; within this, deep tiles are read whole
_OWN_CHANNELS = 12  # the components of a prediction take as much memory as so many channels
_PREDICTION_SHARE = 0.5  # of a chunk's memory, where the rest is for the smoothing
_SIDE_UNIT = 32  # pixels that the C kernels take at once


def require_band(
    cube: Cube, channels: Sequence[int], who: str, name: str = "The input", fewest: int = FEWEST_CHANNELS
) -> np.ndarray:
    """The cube's frequencies. It refuses, in the name of `who`, channels that cannot make a band."""
    if len(channels) < fewest:
        counted = (
            f"{name} has {len(cube.channels)}"
            if len(cube.channels) < fewest
            else f"chans leaves {len(channels)}"
        )
        raise PolbiasError(
            f"{who} needs at least {fewest} channels, and {counted}. Image the band in channels, as "
            "with tclean(specmode='cube'), or use polbias with its default method."
        )
    frequencies = cube.frequencies
    if frequencies is None or not (frequencies[channels].min() > 0 and np.ptp(frequencies[channels]) > 0):
        raise PolbiasError(
            f"{who} needs the frequency of each channel, and {name} gives none. Give them in frequencies. "
            "For a cube of Faraday depths, use polbias with its default method."
        )
    if frequencies[channels].min() < LOWEST_FREQUENCY:
        raise PolbiasError(
            f"{who} needs the frequency of each channel, and {name} has {frequencies[channels].min():g} Hz, "
            "as if its header lacked the unit. Set CUNIT to MHz or GHz, or give frequencies."
        )
    return frequencies


def wideband_of(
    engine: Engine,
    channels: Sequence[int],
    rmrange: tuple[float, float] | None,
    who: str,
    fewest: int = FEWEST_CHANNELS,
) -> Wideband:
    """Measure the channels' noise, and make a band of those that hold data and whose noise is known."""
    cube = engine.cube
    frequencies = require_band(cube, channels, who, fewest=fewest)
    with_data = {c: noise for c, noise in engine.measure(channels).items() if not noise.measurement.empty}
    models = {c: noise for c, noise in sorted(with_data.items()) if noise.known and noise.correlation}
    if 2 * len(models) < len(with_data) or len(models) < fewest <= len(with_data):
        raise missing_noise(who, next(noise for c, noise in with_data.items() if c not in models))
    models = with_interference(models) if len(channels) >= FEWEST_CHANNELS else models
    used = np.array(list(models), int)
    widths = np.broadcast_to(cube.channel_width, frequencies.shape)
    sigma = np.array([_central_sigma(noise) for noise in models.values()])
    band = Band(used, frequencies[used], sigma, widths[used], engine.noise.channel_correlation)
    _require_independent(band, who, fewest)
    correlations = sorted(
        (noise.correlation for noise in models.values() if noise.correlation), key=lambda c: c.fwhm
    )
    return Wideband(band, Depths.for_band(band, rmrange), models, correlations[len(correlations) // 2])


def _central_sigma(noise: NoiseModel) -> float:
    """At the pointing centre, so that the weights suit the target and not the edge of the map."""
    return noise.sigma0 if noise.sigma0 > 0 else noise.sigma


def _require_independent(band: Band, who: str, fewest: int) -> None:
    count = len(band.channels)
    if count < fewest:
        raise PolbiasError(
            f"{who} needs at least {fewest} channels, and only {count} hold usable data. "
            "Image more channels, or use polbias with its default method."
        )
    if band.independent_channels < fewest:
        raise PolbiasError(
            f"{who} needs at least {fewest} independent channels. The noise is correlated over "
            f"{band.guard + 1} channels, as after Hanning smoothing, so these {count} hold only "
            f"{band.independent_channels}. Image more channels, with tclean(interpolation='nearest')."
        )


def band_block_side(channels: int, extent: int, share: float) -> int:
    """The side of equal blocks that cover `extent` pixels, and fit in this share of a chunk's memory."""
    most = max(math.isqrt(int(CHUNK_PIXELS * share) // (channels + _OWN_CHANNELS)) // _SIDE_UNIT, 1)
    units = math.ceil(extent / _SIDE_UNIT)
    return _SIDE_UNIT * math.ceil(units / math.ceil(units / most))


def streamed(pixels: ChunkPixels, job: Job, channels: Sequence[int], window: Window) -> Iterator[Plane]:
    """These channels over a window, a few at a time. A deep cube's would not all fit in memory."""
    depth = max(min(pixels.chunk.cube.tile_depth, _STREAMED_PIXELS // window.size), READ_TOGETHER)
    for _, members in itertools.groupby(map(int, channels), lambda channel: channel // depth):
        group = list(members)
        chunk = replace(pixels.chunk, channels=range(group[0], group[-1] + 1), selected=group, padded=window)
        with ExitStack() as stack:
            part = ChunkPixels(chunk, job, stack)
            yield from (ChunkPlane(part, channel) for channel in group)


def predicted(pixels: ChunkPixels, job: Job, wideband: Wideband, window: Window) -> Prediction:
    """The directions of all the band's channels over a window."""
    padded = window.grown(wideband.halo, pixels.chunk.cube.bounds)
    return wideband.predict(streamed(pixels, job, wideband.band.channels.tolist(), padded), padded, window)


def predicted_in_parts(
    pixels: ChunkPixels, job: Job, wideband: Wideband, window: Window
) -> Iterator[Prediction]:
    """The directions over tiles of a window. With a margin, it can be far too large to predict at once."""
    side = band_block_side(len(wideband.runs.band.channels), max(window.shape), _PREDICTION_SHARE)
    return (predicted(pixels, job, wideband, tile) for tile in window.tiles(side, side))


class DirectionsJob(Job["tuple[Window, np.ndarray]"]):
    """Gives twice the angle that the rest of the band predicts for some of its runs, as (run, y, x)."""

    all_channels = True

    def __init__(self, wideband: Wideband, runs: Sequence[int]) -> None:
        self._wideband, self._runs = wideband, runs

    def block_side(self, extent: int, share: float) -> int | None:
        """The halo is streamed, so only the window itself takes memory."""
        return band_block_side(len(self._wideband.runs.band.channels), extent, share)

    def run(self, pixels: ChunkPixels) -> tuple[Window, np.ndarray]:
        """In radians, with the chunk's window."""
        window, offsets = pixels.chunk.window, self._wideband.runs.band.offsets
        prediction = predicted(pixels, self, self._wideband, window)
        phases = np.empty((len(self._runs), *window.shape), np.float32)
        for phase, run in zip(phases, self._runs):
            phase[:] = prediction.phase_of(run, offsets[run])
        return window, phases


class BandJob(Job[ChunkProducts]):
    """Gives the maps of the band."""

    all_channels = True

    def __init__(self, wideband: Wideband, settings: BandSettings) -> None:
        self.wideband, self.settings = wideband, settings
        self.layers = ("Q", "U", *settings.averaged)
        self._smoothing = settings.kernel and BandKernel.of(settings.kernel, wideband)

    def block_side(self, extent: int, share: float) -> int | None:
        """The halo is streamed, so only the window itself takes memory."""
        return band_block_side(len(self.wideband.models), extent, share)

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """Predict the channels' directions, then read the window again to project and to synthesise."""
        wideband, window = self.wideband, pixels.chunk.window
        if self._smoothing:
            wide = window.grown(self._smoothing.kernel.reach, pixels.chunk.cube.bounds)
            prediction = Prediction.joined([*predicted_in_parts(pixels, self, wideband, wide)])
            planes = streamed(pixels, self, list(wideband.models), wide)
            sums = smoothed_band_sums(
                wideband, planes, prediction, self.settings.averaged, self._smoothing, window
            )
        else:
            prediction = predicted(pixels, self, wideband, window)
            sums = band_sums(
                wideband,
                streamed(pixels, self, list(wideband.models), window),
                prediction,
                self.settings.averaged,
            )
        maps = BandMaps(wideband.band, wideband.depths, sums, self.settings)
        products = {name: maps.product(name)[None].astype(np.float32) for name in self.settings.products}
        with_masked = {name for name, values in products.items() if np.isnan(values.min())}
        return ChunkProducts(range(1), window, products, with_masked, troubled=troubled_pixels(maps))
