"""Jobs that need all channels of a window: how their band is set up, and the job of `polrm`."""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import Plane, Window
from ..arrays.statistics import grown, square_sums
from ..cube.chunks import READ_TOGETHER, ChunkPixels, ChunkPlane, Cube, Job
from ..cube.engine import Engine
from ..errors import PolbiasError
from ..limits import LOWEST_FREQUENCY
from ..maps.job import ChunkProducts
from ..maps.settings import missing_noise
from ..noise.channels import with_interference
from ..noise.model import NoiseModel
from ..progress import progress
from .band import FEWEST_CHANNELS, Band, Depths, response_at
from .fitting import SAMPLED, evidence_of_sampling
from .maps import BandMaps, BandSettings, troubled_pixels
from .prediction import Prediction, Wideband
from .sums import BandKernel, band_sums, smoothed_band_sums
from .synthesis import Peak, gaussian_significance, synthesise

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


# A first look at a wideband cube: which RMs it holds, and whether its channels predict each other.
#
# A map is searched over ±1000 rad/m² by default, since the time grows with the range. Pixels whose power that
# leaves unexplained are searched here over all that the channels allow, and the range is widened to hold
# them.

_SPACING, _CELL = 0.6, 4.0  # correlation lengths: between the pixels searched, and of a cell of faint sky
_DETECTED = 5.0  # Gaussian σ, after the search
_POWERFUL = 4.5  # the same for the power of all channels
_BRIGHT = 10.0  # the S/N in a channel from which `adaptive` keeps 95% of a source, wings and all
_WINGS = 3.0  # correlation lengths, and one cell; so far out, faint sky belongs to the bright source
_LEAST_EXPLAINED = 0.2  # of the power, by the strongest component; that of three equal ones explains a third
_MOST_SEARCHED = 64  # pixels of a block, over the whole range
_HIGHER = 1.3  # than the peak within the range; one bad channel gives the same height at every RM
_MARGIN = 3.0  # RMSF widths beyond the furthest RM
_NEGLIGIBLE_LOSS = 0.005  # within a channel


class Survey(NamedTuple):
    """What the cube holds."""

    wideband: Wideband
    beyond: list[float]
    """The RMs of sources outside the range of `wideband`, which was given."""
    all_bright: bool = False
    """Whether there is polarised emission, and all of it is bright in each channel."""
    unpredictable: bool = False
    """Whether most of the faint emission follows no few Faraday components."""


class _Found(NamedTuple):
    window: Window
    kinds: np.ndarray
    """On the lattice, as (3, y, x): bright, faint and predicted, and faint and unexplained."""
    beyond: list[float]
    sampled: float


def survey(engine: Engine, channels: Sequence[int], rmrange: tuple[float, float] | None, who: str) -> Survey:
    """Make the band of these channels, and look at the whole cube. `who` is named in a refusal."""
    wideband = wideband_of(engine, channels, rmrange, who)
    band, depths, bounds = wideband.band, wideband.depths, engine.cube.bounds
    if depths.is_single:
        return Survey(wideband, [])
    job = _SurveyJob(wideband, Depths.whole(band))
    kinds, sampled = np.zeros((3, *bounds.sampled_shape(job.step)), bool), 0.0
    beyond: list[float] = []
    with progress("survey", bounds.size) as bar:
        for found in engine.map(job, band.channels.tolist()):
            points = found.window.on_lattice(bounds, job.step).coarsened(job.step)
            kinds[(..., *points.within(Window.of(kinds.shape)))] = found.kinds
            beyond, sampled = beyond + found.beyond, sampled + found.sampled
            bar.update(found.window.size)
    band = replace(band, is_sampled=sampled > SAMPLED)
    if beyond and rmrange is None:
        margin, limit = _MARGIN / band.spread, job.whole.high
        low, high = max(min(beyond) - margin, -limit), min(max(beyond) + margin, limit)
        depths = Depths.for_band(band, (min(low, depths.low), max(high, depths.high)))
        return Survey(replace(wideband, band=band, depths=depths), [])
    bright, predicted, unexplained = kinds
    elsewhere = ~grown(bright, (_WINGS + _CELL) * job.length / job.step)
    return Survey(
        replace(wideband, band=band),
        beyond,
        all_bright=bool(bright.any() and not (predicted & elsewhere).any()),
        unpredictable=bool(np.sum(unexplained & elsewhere) > max(np.sum(predicted & elsewhere), job.cell**2)),
    )


class _SurveyJob(Job[_Found]):
    all_channels = True

    def __init__(self, wideband: Wideband, whole: Depths) -> None:
        self.wideband, self.whole, self.length = wideband, whole, max(wideband.correlation.fwhm, 1.0)
        self.step = max(round(_SPACING * self.length), 1)
        self.cell = round(_CELL * self.length / self.step)
        """In steps."""

    def block_side(self, extent: int, share: float) -> int | None:
        return band_block_side(len(self.wideband.runs.band.channels), extent, share)

    def run(self, pixels: ChunkPixels) -> _Found:
        wideband, window = self.wideband, pixels.chunk.window
        band, runs, depths = wideband.band, wideband.runs.band, wideband.depths
        power, count = np.zeros((2, *window.shape), np.float32)

        def planes() -> Iterator[np.ndarray]:
            for plane in streamed(pixels, self, band.channels.tolist(), window):
                z = wideband.normalised(plane, window)[0]
                np.add(power, np.einsum("pyx,pyx->yx", z, z), out=power)
                np.add(count, z[0] != 0, out=count)
                yield z

        z = np.empty((len(runs.channels), 2, *window.shape), np.float32)
        for index, plane in enumerate(wideband.runs.averaged(planes())):
            z[index] = plane
        excess = power - 2 * count
        clarity = _clarity(power, count, band)

        cut = window.on_lattice(pixels.chunk.cube.bounds, self.step).within(window, self.step)
        points = np.ascontiguousarray(z[(..., *cut)])
        peak, height = _peaks(points, runs, depths)
        detected, unexplained = self._kinds(height, excess[cut], clarity[cut])
        bright = (excess[cut] > _BRIGHT**2 * count[cut]) & (clarity[cut] > _POWERFUL)
        kinds = np.array([bright, detected, unexplained])
        kinds[1:] |= self._of_cells(points)

        is_top = (power == ndimage.maximum_filter(power, 3)) & (clarity > _POWERFUL - 1)
        beyond = (
            self._beyond(pixels, z, np.nonzero(is_top), excess)
            if self.whole.high > depths.high or self.whole.low < depths.low
            else []
        )
        return _Found(window, kinds, beyond, self._sampled(points, peak, height * detected))

    def _kinds(self, height: np.ndarray, excess: np.ndarray, clarity: np.ndarray) -> np.ndarray:
        """Where a peak is detected, and where there is power that it does not explain."""
        band, depths = self.wideband.runs.band, self.wideband.depths
        explained = (height * band.mean_sigma / band.independent_sigma) ** 2 > _LEAST_EXPLAINED * excess
        detected = gaussian_significance(height, band, depths) > _DETECTED
        return np.array([detected & explained, (clarity > _POWERFUL) & ~explained])

    def _of_cells(self, points: np.ndarray) -> np.ndarray:
        """`_kinds` of the means over cells, which show wide and faint sky, at each of the points."""
        band, n = self.wideband.runs.band, self.cell
        lags = np.arange(1 - n, n)
        rho = self.wideband.correlation.at_pixels((n - 1) * self.step)[:: self.step, :: self.step]
        z = square_sums(points, n) / np.float32(
            math.sqrt(max((n - abs(lags)) @ rho @ (n - abs(lags)), n * n))
        )
        power, count = np.square(z).sum(axis=(0, 1)), np.count_nonzero(z[:, 0], axis=0)
        kinds = self._kinds(
            _peaks(z, band, self.wideband.depths)[1], power - 2 * count, _clarity(power, count, band)
        )
        return kinds.repeat(n, axis=1).repeat(n, axis=2)[:, : points.shape[2], : points.shape[3]]

    def _beyond(
        self, pixels: ChunkPixels, z: np.ndarray, tops: tuple[np.ndarray, ...], excess: np.ndarray
    ) -> list[float]:
        """The RMs outside the range, from those of the `tops` whose power the range leaves unexplained."""
        wideband, window = self.wideband, pixels.chunk.window
        if not len(tops[0]):
            return []
        near = _peaks(z[..., tops[0], tops[1]][:, :, None], wideband.runs.band, wideband.depths)[1][0]
        left = excess[tops] - near**2
        chosen = np.argsort(left)[-_MOST_SEARCHED:]
        chosen = chosen[left[chosen] > near[chosen] ** 2]
        if not len(chosen):
            return []
        rows, columns = (each[chosen] for each in tops)
        y, x = window.y0 + int(rows.min()), window.x0 + int(columns.min())
        part = Window(y, window.y0 + int(rows.max()) + 1, x, window.x0 + int(columns.max()) + 1)
        planes = streamed(pixels, self, wideband.band.channels.tolist(), part)
        spectra = [
            wideband.normalised(each, part)[0][:, rows - rows.min(), columns - columns.min()]
            for each in planes
        ]
        peak, height = _peaks(np.array(spectra)[:, :, None], wideband.band, self.whole)
        is_outside = (peak.rm < wideband.depths.low) | (peak.rm > wideband.depths.high)
        is_clear = gaussian_significance(height, wideband.band, self.whole) > _DETECTED
        return list(peak.rm[is_outside & is_clear & (height > _HIGHER * near[chosen])].tolist())

    def _sampled(self, points: np.ndarray, peak: Peak, height: np.ndarray) -> float:
        """The `evidence_of_sampling` of the points that lose the most within a channel."""
        band, rm = self.wideband.band, peak.rm.ravel()
        if band is not self.wideband.runs.band:  # runs are made only of channels that lose nothing
            return 0.0
        depths = self.wideband.depths
        loss = 1 - np.interp(rm, depths.values, response_at(band, depths)[0])
        chosen = np.argsort(height.ravel() * loss)[-4 * _MOST_SEARCHED :]
        chosen = chosen[(height.flat[chosen] > 0) & (loss[chosen] > _NEGLIGIBLE_LOSS)]
        q, u = points.reshape(len(points), 2, -1)[..., chosen].transpose(1, 2, 0) * band.sigma
        phase = np.arctan2(peak.u, peak.q).flat[chosen][:, None] + 2 * np.outer(rm[chosen], band.offsets)
        along, weights = q * np.cos(phase) + u * np.sin(phase), (q != 0) / band.sigma**2
        # Adjacent points hold the same noise.
        return evidence_of_sampling(
            along, weights, None, 1.0, band, rm[chosen]
        ) / self.wideband.correlation.redundancy(self.step, 1)


def _peaks(z: np.ndarray, band: Band, depths: Depths) -> tuple[Peak, np.ndarray]:
    """The peaks of (channel, Q/σ or U/σ, y, x), and their heights in σ."""
    levels = (band.sigma / band.independent_sigma).astype(np.float32)[:, None, None, None]
    peak = synthesise(np.ascontiguousarray(z * levels), band, depths)
    variance = np.interp(peak.rm, depths.values, band.variance_ratios(depths.values)[0])
    return peak, np.hypot(peak.q, peak.u) / np.sqrt(variance)


def _clarity(power: np.ndarray, count: np.ndarray, band: Band) -> np.ndarray:
    """How far the summed (Q² + U²)/σ² of `count` channels stands out, in Gaussian σ (Wilson & Hilferty)."""
    alike = 1 + 2 * float(np.sum(np.square(band.channel_correlation)))
    ratio, variance = power / np.maximum(2 * count, 1), alike / (9 * np.maximum(count, 1))
    # In a deep cube, a σ that is 1% off would stand out everywhere.
    usual = np.clip(np.median(ratio[count > 0]), 1, 1.1) if count.any() else 1.0
    return (np.cbrt(ratio / usual) - 1 + variance) / np.sqrt(variance)
