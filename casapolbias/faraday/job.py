"""The passes over a wideband cube: measuring its band, surveying its RMs, and making the maps of `polrm`.

All of them need every channel of a pixel, so they work on small blocks and read the channels a few at a time.

The time of a search grows with the RM range, so a map is searched over ±1000 rad/m² by default. The survey
searches the pixels whose power that leaves unexplained over all that the channels allow, and widens the range
to hold them. It also tells `auto` whether the channels predict each other.
"""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import Plane, Window
from ..arrays.statistics import grow, square_sums
from ..cube.chunks import READ_TOGETHER, ChunkPixels, ChunkPlane, Cube, Job, Result
from ..cube.engine import Engine
from ..errors import PolbiasError
from ..limits import LOWEST_FREQUENCY
from ..maps.job import ChunkProducts
from ..maps.products import ProductMaps
from ..maps.settings import missing_noise_error
from ..noise.channels import add_interference
from ..progress import progress
from .band import FEWEST_CHANNELS, Band, Depths, source_response
from .fitting import NARROW_CHANNEL_THRESHOLD, narrow_channel_evidence
from .maps import BandMaps, BandSettings, check_pixels
from .prediction import Prediction, Wideband, predict
from .sums import BandSmoothing, sum_band, sum_smoothed_band
from .synthesis import KERNEL_PIXELS, Peak, gaussian_significance, synthesise

CHUNK_PIXELS = 10_000_000  # of one block, over all channels
_STREAMED_PIXELS = 2**22  # of one layer at a time; within this, deep tiles are read whole
_OVERHEAD_CHANNELS = 12  # the components of a prediction take as much memory as this many channels
_PREDICTION_SHARE = 0.5  # of a chunk's memory, where the smoothing needs the rest

# The survey. Lengths are in correlation lengths of the noise.
_LATTICE_SPACING = 0.6  # between the pixels that are searched
_CELL_SIDE = 4.0  # of the cells whose means show wide, faint emission
_WING_RADIUS = 3.0  # this far from a bright source, and one cell more, faint emission belongs to it
_PEAK_SIGNIFICANCE = 5.0  # Gaussian σ, after the search, at which a peak is detected
_POWER_SIGNIFICANCE = 4.5  # Gaussian σ at which the summed power of the channels is detected
_CANDIDATE_SIGNIFICANCE = 3.5  # a maximum of that power is searched over all RMs from here on
_MOST_NOISE_EXCESS = 1.1  # up to this factor, a median power above that of the noise is an error of σ
_BRIGHT_SNR = 10.0  # in each channel; from here on, `adaptive` keeps 95% of a source, wings and all
_LEAST_EXPLAINED = 0.2  # of the power, by the strongest component; one of three equal ones explains a third
_MOST_SEARCHED = 64  # pixels of a block that are searched over all RMs
_MOST_FITTED = 256  # pixels of a block that are fitted to tell whether the channels are narrow
_LEAST_PEAK_RATIO = 1.3  # of a peak outside the range to that inside; one bad channel is as high at every RM
_RANGE_MARGIN = 3.0  # RMSF widths by which a widened range extends beyond the furthest RM
_NEGLIGIBLE_LOSS = 0.005  # a source that loses less within a channel says nothing about its width


def require_band(
    cube: Cube, channels: Sequence[int], who: str, name: str = "The input", fewest: int = FEWEST_CHANNELS
) -> np.ndarray:
    """Check that these channels can form a band, and return the frequencies of the whole cube in Hz.

    Raises `PolbiasError` if not. Its message names the task or method `who`, and the image `name`.
    """
    if len(channels) < fewest:
        is_short = len(cube.channels) < fewest
        counted = f"{name} has {len(cube.channels)}" if is_short else f"chans leaves {len(channels)}"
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


def measure_wideband(
    engine: Engine,
    channels: Sequence[int],
    rmrange: tuple[float, float] | None,
    who: str,
    fewest: int = FEWEST_CHANNELS,
) -> Wideband:
    """Measure the noise of these channels, and form a band of those that hold data and have a known noise.

    Raises `PolbiasError`, naming the task or method `who`, if under `fewest` independent channels remain.
    """
    cube = engine.cube
    frequencies = require_band(cube, channels, who, fewest=fewest)
    with_data = {c: noise for c, noise in engine.measure(channels).items() if not noise.measurement.empty}
    models = {c: noise for c, noise in sorted(with_data.items()) if noise.known and noise.correlation}
    if 2 * len(models) < len(with_data) or len(models) < fewest <= len(with_data):
        raise missing_noise_error(who, next(noise for c, noise in with_data.items() if c not in models))
    if len(channels) >= FEWEST_CHANNELS:
        models = add_interference(models)
    if len(models) < fewest:
        raise PolbiasError(
            f"{who} needs at least {fewest} channels, and only {len(models)} hold usable data. "
            "Image more channels, or use polbias with its default method."
        )
    used = np.array(list(models), int)
    widths = np.broadcast_to(cube.channel_width, frequencies.shape)
    # The weights come from the pointing centre, so that they suit the target and not the edge of the map.
    sigma = np.array([noise.sigma0 if noise.sigma0 > 0 else noise.sigma for noise in models.values()])
    band = Band(used, frequencies[used], sigma, widths[used], engine.noise.channel_correlation)
    if band.independent_channels < fewest:
        raise PolbiasError(
            f"{who} needs at least {fewest} independent channels. The noise is correlated over "
            f"{band.correlated_lags + 1} channels, as after Hanning smoothing, so these {len(used)} hold "
            f"only {band.independent_channels}. Image more channels, with tclean(interpolation='nearest')."
        )
    correlations = [noise.correlation for noise in models.values() if noise.correlation]
    typical = sorted(correlations, key=lambda rho: rho.fwhm)[len(correlations) // 2]
    return Wideband(band, Depths.for_band(band, rmrange), models, typical)


def chunk_products(maps: ProductMaps, names: Sequence[str]) -> ChunkProducts:
    """Collect the named products of a band for the writer, each as one channel in float32."""
    products = {name: maps.product(name)[None].astype(np.float32) for name in names}
    products_with_nan = {name for name, values in products.items() if np.isnan(values.min())}
    return ChunkProducts(range(1), maps.window, products, products_with_nan)


def _block_side(channels: int, extent: int, share: float) -> int:
    """Return the side of equal blocks that cover `extent` pixels, and fit in a share of a chunk's memory."""
    most = max(math.isqrt(int(CHUNK_PIXELS * share) // (channels + _OVERHEAD_CHANNELS)) // KERNEL_PIXELS, 1)
    units = math.ceil(extent / KERNEL_PIXELS)
    return KERNEL_PIXELS * math.ceil(units / math.ceil(units / most))


class _WidebandJob(Job[Result]):
    """A job that reads all channels of a band, a few at a time."""

    all_channels = True

    def __init__(self, wideband: Wideband) -> None:
        self.wideband = wideband

    def block_side(self, extent: int, share: float) -> int | None:
        """Return the side of a block. Its padding is streamed, so only the runs of the block take memory."""
        return _block_side(len(self.wideband.runs.band.channels), extent, share)

    def _stream(self, pixels: ChunkPixels, window: Window) -> Iterator[Plane]:
        """Yield the band's channels over a window. Those of a deep cube would not all fit in memory."""
        depth = max(min(pixels.chunk.cube.tile_depth, _STREAMED_PIXELS // window.size), READ_TOGETHER)
        for _, members in itertools.groupby(self.wideband.band.channels.tolist(), lambda c: c // depth):
            group = list(members)
            channels = range(group[0], group[-1] + 1)
            chunk = replace(pixels.chunk, channels=channels, selected=group, padded=window)
            with ExitStack() as stack:
                part = ChunkPixels(chunk, self, stack)
                yield from (ChunkPlane(part, channel) for channel in group)

    def _predict(self, pixels: ChunkPixels, window: Window) -> Prediction:
        """Predict the direction of each run of channels over a window."""
        wideband, runs = self.wideband, self.wideband.runs
        padded = window.grow(wideband.halo, pixels.chunk.cube.bounds)
        planes = (wideband.read_normalised(plane, padded)[0] for plane in self._stream(pixels, padded))
        return predict(runs.average(planes), padded, window, runs.band, wideband.depths, wideband.correlation)


class DirectionsJob(_WidebandJob["tuple[Window, np.ndarray]"]):
    """Predicts the directions of some runs of channels, given by their indices, for the method `spectral`."""

    def __init__(self, wideband: Wideband, runs: Sequence[int]) -> None:
        super().__init__(wideband)
        self._runs = runs

    def run(self, pixels: ChunkPixels) -> tuple[Window, np.ndarray]:
        """Return the chunk's window, and twice the predicted angles as (run, y, x) in radians."""
        window, offsets = pixels.chunk.window, self.wideband.runs.band.offsets
        prediction = self._predict(pixels, window)
        phases = np.empty((len(self._runs), *window.shape), np.float32)
        for phase, run in zip(phases, self._runs):
            phase[:] = prediction.channel_phase(run, offsets[run])
        return window, phases


class BandJob(_WidebandJob[ChunkProducts]):
    """Makes the maps of `polrm` by RM synthesis, and runs their self-checks."""

    def __init__(self, wideband: Wideband, settings: BandSettings) -> None:
        super().__init__(wideband)
        self.settings, self.layers = settings, ("Q", "U", *settings.extra_layers)
        self._smoothing = settings.kernel and BandSmoothing.for_band(settings.kernel, wideband)

    def block_side(self, extent: int, share: float) -> int | None:
        """Return the side of a block. RM synthesis holds all its channels, and not only the runs."""
        return _block_side(len(self.wideband.models), extent, share)

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """Predict the channels' directions, then read the window again to project and to synthesise."""
        wideband, window, layers = self.wideband, pixels.chunk.window, self.settings.extra_layers
        if self._smoothing:
            # With the kernel's margin, the window can be far too large to predict at once.
            padded = window.grow(self._smoothing.kernel.reach, pixels.chunk.cube.bounds)
            side = _block_side(len(wideband.runs.band.channels), max(padded.shape), _PREDICTION_SHARE)
            prediction = Prediction.from_tiles([self._predict(pixels, t) for t in padded.tiles(side, side)])
            planes = self._stream(pixels, padded)
            sums = sum_smoothed_band(wideband, planes, prediction, layers, self._smoothing, window)
        else:
            sums = sum_band(wideband, self._stream(pixels, window), self._predict(pixels, window), layers)
        maps = BandMaps(wideband.band, wideband.depths, sums, self.settings)
        return replace(chunk_products(maps, self.settings.products), failed_checks=check_pixels(maps))


class Survey(NamedTuple):
    """The result of a first look at a wideband cube."""

    wideband: Wideband
    beyond: list[float]
    """The RMs of sources outside a given `rmrange`, in rad/m²."""
    all_bright: bool = False
    """Whether there is polarised emission, and all of it is bright in each channel."""
    unpredictable: bool = False
    """Whether a few Faraday components fail to explain most of the faint emission."""


def survey_cube(
    engine: Engine, channels: Sequence[int], rmrange: tuple[float, float] | None, who: str
) -> Survey:
    """Form the band of these channels, and search the whole cube for its RMs and its kinds of emission.

    Without `rmrange`, the default range is widened to hold all sources.
    Raises `PolbiasError`, naming the task or method `who`, if the channels form no band.
    """
    wideband = measure_wideband(engine, channels, rmrange, who)
    found = _survey(engine, wideband)
    if rmrange is not None or not found.beyond:
        return found
    band, depths = found.wideband.band, wideband.depths
    margin, limit = _RANGE_MARGIN / band.spread, Depths.widest(wideband.band).high
    low, high = max(min(found.beyond) - margin, -limit), min(max(found.beyond) + margin, limit)
    depths = Depths.for_band(band, (min(low, depths.low), max(high, depths.high)))
    wider = replace(found.wideband, depths=depths)
    # The first search took those sources for unexplained power, so the emission is classified again.
    return _survey(engine, wider)._replace(wideband=wider, beyond=[])


def _survey(engine: Engine, wideband: Wideband) -> Survey:
    """Search the whole cube over the range of RMs in `wideband`."""
    band, depths, bounds = wideband.band, wideband.depths, engine.cube.bounds
    if depths.is_single:
        return Survey(wideband, [])
    job = _SurveyJob(wideband)
    kinds, evidence = np.zeros((3, *bounds.sampled_shape(job.step)), bool), 0.0
    beyond: list[float] = []
    with progress("survey", bounds.size) as bar:
        for block in engine.map(job, band.channels.tolist()):
            points = block.window.on_lattice(bounds, job.step).coarsen(job.step)
            kinds[(..., *points.within(Window.of(kinds.shape)))] = block.kinds
            beyond += block.beyond
            evidence += block.narrow_channel_evidence
            bar.update(block.window.size)
    band = replace(band, has_narrow_channels=evidence > NARROW_CHANNEL_THRESHOLD)
    bright, explained, unexplained = kinds
    faint = ~grow(bright, (_WING_RADIUS + _CELL_SIDE) * job.length / job.step)
    return Survey(
        replace(wideband, band=band),
        beyond,
        all_bright=bool(bright.any() and not (explained & faint).any()),
        unpredictable=bool(np.sum(unexplained & faint) > max(np.sum(explained & faint), job.cell**2)),
    )


class _BlockSurvey(NamedTuple):
    window: Window
    kinds: np.ndarray
    """The masks of bright, explained and unexplained emission on the lattice, as (3, y, x)."""
    beyond: list[float]
    narrow_channel_evidence: float


class _SurveyJob(_WidebandJob[_BlockSurvey]):
    """Searches a lattice of pixels `step` apart, and the means over cells of `cell` × `cell` of those."""

    def __init__(self, wideband: Wideband) -> None:
        super().__init__(wideband)
        self.all_depths, self.length = Depths.widest(wideband.band), max(wideband.correlation.fwhm, 1.0)
        self.step = max(round(_LATTICE_SPACING * self.length), 1)
        self.cell = round(_CELL_SIDE * self.length / self.step)

    def run(self, pixels: ChunkPixels) -> _BlockSurvey:
        wideband, window = self.wideband, pixels.chunk.window
        runs, depths = wideband.runs.band, wideband.depths
        power, count = np.zeros((2, *window.shape), np.float32)

        def read_and_sum_power() -> Iterator[np.ndarray]:
            for plane in self._stream(pixels, window):
                z, _ = wideband.read_normalised(plane, window)
                np.add(power, np.einsum("pyx,pyx->yx", z, z), out=power)
                np.add(count, z[0] != 0, out=count)
                yield z

        z = np.empty((len(runs.channels), 2, *window.shape), np.float32)
        for index, plane in enumerate(wideband.runs.average(read_and_sum_power())):
            z[index] = plane
        excess, significance = power - 2 * count, _power_significance(power, count, wideband.band)

        lattice = window.on_lattice(pixels.chunk.cube.bounds, self.step).within(window, self.step)
        points = np.ascontiguousarray(z[(..., *lattice)])
        peak, height = _search(points, runs, depths)
        explained, unexplained = self._classify(height, excess[lattice], significance[lattice])
        bright = excess[lattice] > _BRIGHT_SNR**2 * count[lattice]
        bright &= significance[lattice] > _POWER_SIGNIFICANCE
        kinds = np.array([bright, explained, unexplained])
        kinds[1:] |= self._classify_cells(points)

        beyond = []
        if self.all_depths.high > depths.high or self.all_depths.low < depths.low:
            is_maximum = (power == ndimage.maximum_filter(power, 3)) & (
                significance > _CANDIDATE_SIGNIFICANCE
            )
            beyond = self._rms_beyond_range(pixels, z, excess, *np.nonzero(is_maximum))
        return _BlockSurvey(window, kinds, beyond, self._sampling_evidence(points, peak, height * explained))

    def _classify(self, height: np.ndarray, excess: np.ndarray, significance: np.ndarray) -> np.ndarray:
        """Return two masks: where a detected peak explains the power, and where power is left unexplained.

        `height` is that of the peak in σ. `excess` is Σ(P̂²/σ² − 2), and `significance` is that of this sum.
        """
        band, depths = self.wideband.runs.band, self.wideband.depths
        explains = (height * band.mean_sigma / band.independent_sigma) ** 2 > _LEAST_EXPLAINED * excess
        detected = gaussian_significance(height, band, depths) > _PEAK_SIGNIFICANCE
        return np.array([detected & explains, (significance > _POWER_SIGNIFICANCE) & ~explains])

    def _classify_cells(self, points: np.ndarray) -> np.ndarray:
        """Classify the mean over each cell, and return the two masks on the lattice."""
        band, n = self.wideband.runs.band, self.cell
        pairs = n - abs(np.arange(1 - n, n))  # at each lag along one axis
        rho = self.wideband.correlation.at_pixels((n - 1) * self.step)[:: self.step, :: self.step]
        z = square_sums(points, n) / np.float32(math.sqrt(max(pairs @ rho @ pairs, n * n)))
        power, count = np.square(z).sum(axis=(0, 1)), np.count_nonzero(z[:, 0], axis=0)
        _, height = _search(z, band, self.wideband.depths)
        kinds = self._classify(height, power - 2 * count, _power_significance(power, count, band))
        return kinds.repeat(n, axis=1).repeat(n, axis=2)[:, : points.shape[2], : points.shape[3]]

    def _rms_beyond_range(
        self, pixels: ChunkPixels, z: np.ndarray, excess: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> list[float]:
        """Search all RMs at those given pixels whose power is unexplained. Return those beyond the range."""
        wideband, window = self.wideband, pixels.chunk.window
        if not len(rows):
            return []
        _, [inside] = _search(z[..., rows, columns][:, :, None], wideband.runs.band, wideband.depths)
        unexplained = excess[rows, columns] - inside**2
        chosen = np.argsort(unexplained)[-_MOST_SEARCHED:]
        chosen = chosen[unexplained[chosen] > inside[chosen] ** 2]
        if not len(chosen):
            return []

        # Averaging into runs cancels large RMs, so the channels are read again.
        y, x = window.y0 + rows[chosen], window.x0 + columns[chosen]
        part = Window(int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1)
        planes = (wideband.read_normalised(plane, part)[0] for plane in self._stream(pixels, part))
        spectra = np.array([plane[:, y - part.y0, x - part.x0] for plane in planes])
        peak, height = _search(spectra[:, :, None], wideband.band, self.all_depths)
        is_outside = (peak.rm < wideband.depths.low) | (peak.rm > wideband.depths.high)
        detected = gaussian_significance(height, wideband.band, self.all_depths) > _PEAK_SIGNIFICANCE
        return list(peak.rm[is_outside & detected & (height > _LEAST_PEAK_RATIO * inside[chosen])].tolist())

    def _sampling_evidence(self, points: np.ndarray, peak: Peak, height: np.ndarray) -> float:
        """Return the `narrow_channel_evidence` of the lattice points that lose the most within a channel."""
        band, depths, rm = self.wideband.band, self.wideband.depths, peak.rm.ravel()
        if band is not self.wideband.runs.band:  # runs are made only of channels that lose nothing
            return 0.0
        loss = 1 - np.interp(rm, depths.values, source_response(band, depths))
        chosen = np.argsort(height.ravel() * loss)[-_MOST_FITTED:]
        chosen = chosen[(height.flat[chosen] > 0) & (loss[chosen] > _NEGLIGIBLE_LOSS)]
        q, u = points.reshape(len(points), 2, -1)[..., chosen].transpose(1, 2, 0) * band.sigma
        phase = np.arctan2(peak.u, peak.q).flat[chosen][:, None] + 2 * np.outer(rm[chosen], band.offsets)
        along, weights = q * np.cos(phase) + u * np.sin(phase), (q != 0) / band.sigma**2
        evidence = narrow_channel_evidence(along, weights, None, 1.0, band, rm[chosen])
        return evidence / self.wideband.correlation.redundancy(self.step, 1)  # adjacent points share noise


def _search(z: np.ndarray, band: Band, depths: Depths) -> tuple[Peak, np.ndarray]:
    """Return the Faraday peaks of (channel, Q/σ or U/σ, y, x), and their heights in σ as (y, x)."""
    levels = (band.sigma / band.independent_sigma).astype(np.float32)[:, None, None, None]
    peak = synthesise(np.ascontiguousarray(z * levels), band, depths)
    variance = np.interp(peak.rm, depths.values, band.variance_ratios(depths.values)[0])
    return peak, np.hypot(peak.q, peak.u) / np.sqrt(variance)


def _power_significance(power: np.ndarray, count: np.ndarray, band: Band) -> np.ndarray:
    """Return the Gaussian significance of Σ(Q² + U²)/σ² over `count` channels, after Wilson & Hilferty."""
    ratio, variance = power / np.maximum(2 * count, 1), band.power_redundancy / (9 * np.maximum(count, 1))
    # In a deep cube, a σ that is 1% too low would be significant everywhere.
    usual = np.clip(np.median(ratio[count > 0]), 1, _MOST_NOISE_EXCESS) if count.any() else 1.0
    return (np.cbrt(ratio / usual) - 1 + variance) / np.sqrt(variance)
