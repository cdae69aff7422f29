"""The noise of a whole cube. Its shape and correlation change slowly with the wavelength, and are pooled.

The level may jump from channel to channel, so each keeps its own unless a line fills it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Callable, Mapping, Sequence

import numpy as np

from ..arrays.planes import PixelBeam, Plane, Window, WithoutLayer
from ..arrays.statistics import robust_rms, square_sums
from .blank import without_sources
from .correlation import WHITE_LIMIT, Correlation
from .level import (
    BLANK_SKY,
    OTHER_CHANNELS,
    SIGNIFICANT,
    Adjacent,
    NoiseMeasurement,
    levels_of,
    measure_noise,
)
from .model import NoiseModel, NoiseSpec, model_noise
from .sample import FEWEST_PIXELS, Sample, Sampler
from .shape import Cells, flattened

CHANNELS_COMPARED = 8
_SAMPLED_CHANNELS = 8
_MOST_SAMPLED = 72  # in the search for channels that a line leaves empty
_ALIKE = 3.0  # standard errors
# In the logarithm of a ratio. Each leaves a bias of a few per cent of σ.
_SAME_BEAM, _SAME_LENGTH, _SAME_LEVEL, _SAME_TILE = 0.03, 0.02, 0.04, 0.1
_SAME_I_RATIO = 0.12  # three times what a plane of 1000 beams scatters
_PATCH_SIDE = 128  # samples
_LEAST_SHARED = 0.8  # of the expected blank sky
# Smaller departures from noise change the level or the correlation length by under 3%.
_KURTOSIS, _MEAN, _CORRELATION = 0.15, 0.1, 0.02
_KURTOSIS_ERROR = 5.0  # over the error of σ
_OTHER_SCALE = 1e12  # in power; float32 could not hold the fourth powers of such a channel
_FAR = 4  # channels; no usual smoothing reaches so far
_WORTH_COUNTING = 0.03  # a correlation of channels that widens the error of their mean by as much
_NEIGHBOURS = 8  # channels on each side, against which interference stands out


@dataclass(frozen=True)
class CubeNoise:
    """The result of the noise pass. It gives the model of any channel, whatever else a run selects."""

    spec: NoiseSpec
    beams: Sequence[PixelBeam | None]
    """One for each channel."""
    channel_correlation: tuple[float, ...] = ()
    """The correlation of the noise of channels 1, 2, 3 and so on apart. Empty for independent channels."""
    measured: Mapping[int, NoiseMeasurement] = field(default_factory=dict)
    """The measurements of the sampled channels."""
    references: Sequence[int] = ()
    """Those of them that show their noise best. The other channels are compared with these."""
    widths: np.ndarray = field(default_factory=lambda: np.ones(0))
    """The relative correlation length of each channel."""
    steepness: np.ndarray = field(default_factory=lambda: np.ones(0))
    """The relative steepness of its trend."""
    sampled: Mapping[int, NoiseModel] = field(default_factory=dict)
    """The models of the sampled channels."""

    @property
    def with_data(self) -> dict[int, NoiseModel]:
        """The sampled channels that are not wholly masked."""
        return {channel: noise for channel, noise in self.sampled.items() if not noise.measurement.empty}

    def measure(self, plane: Plane, open_channel: Callable[[int], Plane]) -> NoiseMeasurement:
        """Measure a channel in full. `open_channel` gives any other, for what an adjacent one shows."""
        channel, count = plane.channel, len(self.beams)
        beside = [c for c in (channel + 1, channel - 1) if 0 <= c < count and self._same_beam(channel, c)]
        adjacent = Adjacent(open_channel(beside[0]), (*self.channel_correlation, 0.0)[0]) if beside else None
        trusted = self.spec.region is not None or channel in self.spec.channels
        return measure_noise(plane, self.spec.region or plane.bounds, trusted, adjacent)

    def model(self, plane: Plane, open_channel: Callable[[int], Plane]) -> NoiseModel:
        """The noise of a channel. It takes what it can from the sampled ones."""
        channel, named = plane.channel, self.spec.channels
        if channel in self.sampled:
            return self.sampled[channel]
        if self.spec.carried and (carried := self.spec.carried.get(channel)):
            return model_noise(plane, self.spec, carried, carried, len(self.beams))
        expected, own = self._expected(channel), self.measured.get(channel)
        if own is None:
            own = expected and _level_alone(plane, expected)
            # A line as fine as the noise raises the level too. Only Stokes I or V can tell.
            if not (own and expected) or (_has_i_or_v(plane) and _is_higher(own, expected)):
                own = _sharing(self.measure(plane, open_channel), expected)
        used = own
        if self.spec.region:
            own = measure_noise(WithoutLayer(plane, "noiseregion"), plane.bounds)
            used = replace(used, wide=own.wide or used.wide)
        may_borrow = not own.empty and channel not in (named or self.references)
        if expected and may_borrow and (named or _holds_line(used, expected, _has_i_or_v(plane))):
            # Only Stokes I tells a base level from a line.
            wide = own.wide if own.wide and "I" in plane.names else expected.wide
            used = replace(expected, source=OTHER_CHANNELS, blank=None, floor=own.floor, wide=wide)
            used = replace(used, scatter=own.scatter, borrowed=True)
        return model_noise(plane, self.spec, used, own, len(self.beams))

    def _expected(self, channel: int) -> NoiseMeasurement | None:
        """The noise that the references suggest for a channel."""
        if not self.references:
            return None
        nearest = min(self.references, key=lambda c: abs(c - channel))
        found, levels = self.measured[nearest], [self.measured[c].sigma for c in self.references]
        rise = float(np.interp(channel, self.references, levels)) / found.sigma
        found = self._moved(found, nearest, channel)
        return replace(
            found, sigma_q=found.sigma_q * rise, sigma_u=found.sigma_u * rise, scatter=found.scatter * rise
        )

    def _moved(self, found: NoiseMeasurement, start: int, end: int) -> NoiseMeasurement:
        """Scale the correlation and the trend from the wavelength of one channel to that of another."""
        return replace(
            found,
            correlation=found.correlation
            and found.correlation.stretched(self.widths[end] / self.widths[start]),
            trend=found.trend and found.trend.steepened(self.steepness[end] / self.steepness[start]),
        )

    def _same_beam(self, channel: int, other: int) -> bool:
        one, two = self.beams[channel], self.beams[other]
        return not (one and two) or abs(math.log(one.major / two.major)) < _SAME_BEAM

    def pooled(self, measured: Mapping[int, NoiseMeasurement], has_i_or_v: bool) -> CubeNoise:
        """Take in the measurements of the sampled channels, and let them share what they agree on."""
        known = [c for c, found in sorted(measured.items()) if found.source]
        best = [c for c in known if not measured[c].filled] or known
        with_sky = [c for c in best if measured[c].source != BLANK_SKY]
        best = with_sky if 2 * len(with_sky) > len(best) else best  # the others may just have missed it

        def lies_in_a_line(channel: int) -> bool:
            alike = [c for c in best if c != channel and self._same_beam(channel, c)]
            emptier = [c for c in alike if _holds_line(measured[channel], measured[c], False)]
            return bool(emptier) and min(emptier) < channel < max(emptier)

        if not has_i_or_v and not self.spec.channels:
            best = [c for c in best if not lies_in_a_line(c)]
        if not best:
            return replace(self, measured=measured)
        found, middle = [measured[c] for c in best], best[len(best) // 2]
        noise = replace(self, references=best, widths=self._widths(best, found))
        noise = replace(noise, steepness=np.ones(len(self.beams)))

        centred = [noise._moved(each, c, middle) for c, each in zip(best, found)]
        typical = sorted(centred, key=_length)[len(best) // 2]
        alike = [each for each in centred if abs(_length_excess(each, typical)) <= 1]
        correlations = [each.correlation for each in alike if each.correlation]
        shared = replace(
            typical, correlation=Correlation.mixed(correlations, [each.error**-2 for each in alike])
        )
        grids = [each.cells for each in found if each.cells]
        side = sorted(cells.side for cells in grids)[len(grids) // 2]
        if len(best) > 1:
            shared = replace(
                shared, trend=Cells.stacked([each for each in grids if each.side == side]).fitted()
            )
        if shared.trend:
            slopes, errors = zip(*(_slope(cells, cells.values_of(shared.trend)) for cells in grids))
            steepness = _line_through(best, slopes, errors, len(self.beams))
            noise = replace(noise, steepness=steepness)
            if np.ptp(steepness):
                shared = replace(shared, trend=shared.trend.steepened(steepness[middle]))
        return replace(
            noise,
            measured={c: _sharing(each, noise._moved(shared, middle, c)) for c, each in measured.items()},
        )

    def _widths(self, channels: Sequence[int], found: Sequence[NoiseMeasurement]) -> np.ndarray:
        """The beams tell how the correlation length changes. With one beam, it may still go as λ."""
        sizes = np.array([math.sqrt(beam.major * beam.minor) if beam else math.nan for beam in self.beams])
        if np.isfinite(sizes[channels]).all() and np.nanmax(sizes) > np.nanmin(sizes):
            return np.where(sizes > 0, sizes, np.nanmedian(sizes))
        inverse = [1 / max(_length(each), 1) for each in found]
        errors = [value * each.error for value, each in zip(inverse, found)]
        return 1 / _line_through(channels, inverse, errors, len(sizes))


def measure_cube(
    noise: CubeNoise, has_i_or_v: bool, measure: Callable[[Sequence[int]], dict[int, NoiseMeasurement]]
) -> CubeNoise:
    """Measure a few channels spread over the cube, and pool them."""
    candidates = list(noise.spec.channels) or range(len(noise.beams))
    parts = min(_SAMPLED_CHANNELS, len(candidates))
    measured: dict[int, NoiseMeasurement] = {}
    while True:
        new = {candidates[int((k + 0.5) * len(candidates) / parts)] for k in range(parts)} - measured.keys()
        measured.update(measure(sorted(new)))
        with_data = [found for found in measured.values() if not found.empty]
        # Wholly masked channels make way for others, and so do a few that a line fills.
        all_filled = all(
            not found.source or (found.filled and "V" not in found.source) for found in with_data
        )
        needs_more = 2 * len(with_data) < _SAMPLED_CHANNELS or (parts < _MOST_SAMPLED / 3 and all_filled)
        if parts == len(candidates) or not needs_more:
            return noise.pooled(measured, has_i_or_v)
        parts = min(3 * parts, len(candidates))


def _has_i_or_v(plane: Plane) -> bool:
    return "I" in plane.names or "V" in plane.names


def _length(found: NoiseMeasurement) -> float:
    return found.correlation.fwhm if found.correlation else math.inf


def _by_chance(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """In the logarithm of the ratio of two levels, or of two lengths, which are about as uncertain."""
    return _ALIKE * math.hypot(found.error, other.error)


def _length_excess(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """How much longer one correlation is than another, in units of what chance allows."""
    ratio = (_length(found) + 1e-9) / (_length(other) + 1e-9)
    return math.log(ratio) / max(_SAME_LENGTH, _by_chance(found, other))


def _is_higher(found: NoiseMeasurement, other: NoiseMeasurement) -> bool:
    return math.log(found.sigma / other.sigma) > max(_SAME_LEVEL, _by_chance(found, other))


def _holds_line(own: NoiseMeasurement, others: NoiseMeasurement, has_i_or_v: bool) -> bool:
    """Whether emission fills a channel, so that the others show its noise better than it does itself."""
    if not own.source:
        return own.scatter > others.sigma * math.exp(-2 * _SAME_LEVEL)
    if own.filled and not others.filled and "V" not in own.source:
        # Noise that has risen is as much higher in Stokes I.
        like_i = abs(math.log(own.i_ratio / others.i_ratio)) < _SAME_I_RATIO
        has_risen = like_i and _is_higher(own, others) and abs(_length_excess(own, others)) <= 1
        return not (has_risen or _is_higher(others, own))
    if own.source == BLANK_SKY != others.source and own.sigma**2 > others.sigma * others.scatter:
        # It scatters as they do with their sky, which is too faint to be sure of in one channel.
        is_as_high = math.log(own.sigma / others.scatter) < _by_chance(own, others)
        return is_as_high and others.scatter > others.sigma * math.exp(2 * _SAME_LEVEL)
    return not has_i_or_v and _is_higher(own, others) and _length_excess(own, others) > 1


def _sharing(own: NoiseMeasurement, shared: NoiseMeasurement | None) -> NoiseMeasurement:
    """A channel's measurement, with the shared correlation and trend as far as its own agree with them."""
    cells, own = own.cells, replace(own, cells=None)
    if not (shared and cells) or abs(_length_excess(own, shared)) > 1:
        return own
    own = replace(own, correlation=shared.correlation)
    if shared.trend is own.trend or cells.less(cells.values_of(shared.trend)).fitted():
        return own
    # The level is that at trend = 1, so it changes with the trend.
    variances = np.exp(2 * (cells.values_of(own.trend) - cells.values_of(shared.trend)))
    factor = math.sqrt(np.average(variances, weights=cells.weight + 1e-30))
    levels = {name: getattr(own, name) * factor for name in ("sigma_q", "sigma_u", "scatter")}
    return replace(own, trend=shared.trend, **levels)


def _slope(cells: Cells, model: np.ndarray) -> tuple[float, float]:
    """The factor on a model that fits the cells best, and its error."""
    model = model - np.average(model, weights=cells.weight + 1e-30)
    power = float(np.sum(cells.weight * model**2)) + 1e-30
    return float(np.sum(cells.weight * model * cells.level)) / power, power**-0.5


def _line_through(
    channels: Sequence[int], values: Sequence[float], errors: Sequence[float], count: int
) -> np.ndarray:
    """A straight line through positive values, at all `count` channels. Ones unless it clearly tilts."""
    x, y = np.array(channels), np.array(values)
    first, second = np.triu_indices(len(x), 1)
    slope = np.median((y[second] - y[first]) / (x[second] - x[first])) if len(x) > 2 else 0.0
    if abs(slope) * x.std() * math.sqrt(len(x)) <= SIGNIFICANT * np.median(errors) or y.min() <= 0:
        return np.ones(count)
    return np.clip(np.median(y - slope * x) + slope * np.arange(count), y.min() / 2, y.max() * 2)


def _level_alone(plane: Plane, expected: NoiseMeasurement) -> NoiseMeasurement | None:
    """The quick way: the level on a reference's blank sky. None unless that looks like the same noise."""
    grid, correlation = expected.blank, expected.correlation
    if grid is None or correlation is None or (expected.wide and expected.wide.has_direction):
        return None

    def blank_part(window: Window, step: int) -> Sample:
        sample = flattened(Sample.read(plane, "QU", window, step, grid), expected.trend)
        return sample.only(grid.contains(window, step))

    sample = blank_part(grid.window, grid.step)
    values, count = sample.layers * sample.good, sample.count
    squares = np.square(values)
    power = squares.sum(axis=(1, 2)) / max(count, 1)
    if count < max(_LEAST_SHARED * grid.count, FEWEST_PIXELS):
        return None
    if not 1 / _OTHER_SCALE < power.min() <= power.max() < _OTHER_SCALE:
        return None
    error = correlation.level_error(grid.step, count)
    kurtosis = np.square(squares).sum(axis=(1, 2)) / count / power**2
    mean = values.sum(axis=(1, 2)) / count / np.sqrt(power)
    tile = max(sample.good.shape) // 4 + 1
    in_tiles = square_sums(squares.sum(axis=0) / power.sum(), tile)
    counts = square_sums(sample.good.astype(np.float32), tile)
    unevenness = np.abs(in_tiles - counts) / 2 - SIGNIFICANT * error * np.sqrt(counts * count / 2)
    if (
        np.abs(kurtosis - 3).max() > max(_KURTOSIS, SIGNIFICANT * _KURTOSIS_ERROR * error)
        or np.abs(mean).max()
        > max(_MEAN, SIGNIFICANT * math.sqrt(correlation.redundancy(grid.step, 1) / count))
        or (unevenness > _SAME_TILE / 2 * counts).any()
    ):
        return None

    # Within a correlation length ρ shows another beam, and beyond it emission.
    length, step = correlation.fwhm, sample.step
    if step % correlation.step or step > max(0.85 * length, 1):  # between its samples ρ is not known well
        step = max(round(length / 2 / correlation.step), 1) * correlation.step
        sample = blank_part(sample.fullest_square(_PATCH_SIDE * step), step)
    by_chance = 0.8 * SIGNIFICANT * correlation.level_error(step, max(sample.count, 1))
    allowed, near = max(_CORRELATION if length else WHITE_LIMIT, by_chance), max(round(length / 2 / step), 1)
    for lag, slack in ((near, 1), (max(round(2 * length / step), near + 1), 1.5)):
        rho = correlation.at_pixels(lag * step)
        if (
            np.abs(sample.correlations(lag) - [rho[0, lag * step], rho[lag * step, 0]]) > allowed * slack
        ).any():
            return None
    error /= math.sqrt(2)
    sigma_q, sigma_u = levels_of(np.sqrt(power) * sample.unit, error)
    found = replace(expected, sigma_q=sigma_q, sigma_u=sigma_u, error=error)
    return replace(found, scatter=found.sigma)


def compare_channels(
    planes: Callable[[Window | None], Sequence[Plane]], window: Window
) -> tuple[np.ndarray, float] | None:
    """How much consecutive channels differ at the finest scale, 1, 2, 3 and so on apart, and the error.

    `planes` gives them, with any window read for all at once. A sky that they share cancels, and a lag
    without data is NaN. None if too few channels hold data.
    """
    run = planes(None)
    samplers = (Sampler(run[n], window, ("V",)) for n in (len(run) // 2, 0, -1))
    sampler = next((each for each in samplers if each.qu.count >= FEWEST_PIXELS), None)
    if sampler is None:
        return None
    step, amplitude = sampler.step, np.abs(sampler.qu.layers).max(axis=0)
    patch = sampler.qu.only(amplitude < 2 * robust_rms(sampler.qu.values)).fullest_square(_PATCH_SIDE * step)
    rms = {name: robust_rms(sampler.at(name, step).differences(1).values) for name in sampler.names}
    name = "V" if 0 < rms.get("V", 0) < 0.9 * rms["QU"] else "QU"
    run = planes(patch)
    fine = [Sample.read(plane, name, patch, step, sampler.qu).differences(1) for plane in run]
    used = [n for n, each in enumerate(fine) if 2 * each.count > max(other.count for other in fine)]
    middle = Sample.read(run[sampler.plane.channel - run[0].channel], "QU", patch, step, sampler.qu)
    good = np.all([without_sources(middle, sampler.length).good, *(fine[n].good for n in used)], axis=0)
    if len(used) < 2 or np.count_nonzero(good) < FEWEST_PIXELS:
        return None
    values = {n: fine[n].layers[:, good].ravel() for n in used}
    power = {n: robust_rms(each) ** 2 + 1e-30 for n, each in values.items()}
    differences = []
    for lag in range(1, len(run)):
        pairs = [(n, n + lag) for n in used if n + lag in values]
        ratios = [robust_rms(values[a] - values[b]) ** 2 / (power[a] + power[b]) for a, b in pairs]
        differences.append(np.median(ratios) if ratios else np.nan)
    independent = values[used[0]].size * (len(used) - 1) / max(2.25, 0.5 * sampler.length**2)
    return np.array(differences), 2.5 / math.sqrt(independent)


def channel_correlation(compared: Sequence[tuple[np.ndarray, float]]) -> tuple[float, ...]:
    """The correlation of the noise of channels 1, 2, 3 and so on apart, as far as it stands out."""
    found = []
    for differences, _ in compared:
        lags = np.arange(1, len(differences) + 1)
        far = (lags >= _FAR - 1) & np.isfinite(differences)
        noise, rotation = 1.0, 0.0
        if np.count_nonzero(far) > 2:  # sky that turns or fades adds to the difference as the lag squared
            rotation = max(np.polyfit(lags[far] ** 2, differences[far], 1, w=1 / lags[far])[0], 0.0)
            noise = np.average((differences - rotation * lags**2)[far], weights=lags[far] ** -2.0)
        found.append(1 - (differences - rotation * lags**2) / max(noise, 1e-9))
    kept: list[float] = []
    error = math.sqrt(1 / sum(error**-2 for _, error in compared)) if compared else 0.0
    for value in np.ma.median(np.ma.masked_invalid(found), axis=0).filled(0.0)[: _FAR - 1] if found else ():
        # Once adjacent channels correlate, the next lag is likely to.
        if not max(_WORTH_COUNTING, (SIGNIFICANT / 2 if kept else SIGNIFICANT) * error) < value < 0.95:
            break
        kept.append(round(float(value), 3))
    return tuple(kept)


def with_interference(models: Mapping[int, NoiseModel]) -> dict[int, NoiseModel]:
    """The models of a band, in order. Power that a channel has beyond its neighbours counts as its noise.

    Continuum changes slowly from channel to channel, so such power is interference, whatever it looks like.
    """
    found = [noise.measurement for noise in models.values()]
    sky = np.nan_to_num([max(each.scatter**2 - each.sigma**2, 0.0) for each in found])
    result = dict(models)
    for n, (channel, noise) in enumerate(models.items()):
        # Faraday components that beat against each other can double the power of the sky.
        excess = sky[n] - 2 * np.median(sky[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS + 1])
        if not noise.given and excess > 2 * _SAME_LEVEL * found[n].sigma ** 2:
            result[channel] = noise.raised(math.sqrt(1 + excess / found[n].sigma ** 2))
    return result
