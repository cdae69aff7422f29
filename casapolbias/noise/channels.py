"""The noise of a whole cube. `measure_cube` samples it, and `CubeNoise.model` then serves any channel.

The shape of σ and ρ change slowly with the wavelength, so they are pooled over about eight channels. The
level may jump from channel to channel, so each keeps its own unless a line fills it. The correlation of the
noise between channels is measured here too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Callable, Mapping, Sequence

import numpy as np

from ..arrays.planes import PixelBeam, Plane, PlaneWithoutLayer, Window
from ..arrays.statistics import robust_rms, square_sums
from .blank import mask_sources
from .correlation import WHITE_LIMIT, Correlation
from .level import (
    BLANK_SKY,
    OTHER_CHANNELS,
    SIGNIFICANT,
    AdjacentChannel,
    NoiseMeasurement,
    measure_noise,
    merge_close_levels,
)
from .model import NoiseModel, NoiseSpec, model_noise
from .sample import FEWEST_PIXELS, Sample, Sampler, difference_redundancy
from .shape import Cells, divide_by_trend

_SAMPLED_CHANNELS = 8
_MOST_SAMPLED = 72  # in the search for channels that a line leaves empty
_PATCH_SIDE = 128  # samples
_NEIGHBOURS = 8  # channels on each side, against which interference stands out

# When two channels count as alike. The tolerances are in the logarithm of a ratio.
_ALIKE = 3.0  # standard errors
_SAME_BEAM, _SAME_LENGTH, _SAME_LEVEL = 0.03, 0.02, 0.04  # each leaves a bias of a few per cent of σ
_SAME_TILE = 0.1  # likewise, for the level in a sixteenth of the map
_SAME_I_RATIO = 0.12  # three times what a plane of 1000 beams scatters

# When the quick measurement of a channel's level is accepted.
_LEAST_SHARED = 0.8  # of the reference's blank sky must hold data
# Smaller departures from the expected noise change σ or L by under 3%.
_KURTOSIS, _MEAN, _CORRELATION = 0.15, 0.1, 0.02
_KURTOSIS_ERROR = 5.0  # over the relative error of σ
_OTHER_SCALE = 1e12  # in power; float32 could not hold the fourth powers of such a channel

# The correlation between channels.
CHANNELS_COMPARED = 8
"""So many consecutive channels go into one call of `compare_channels`."""
_LONGEST_LAG = 3  # channels; no usual spectral smoothing reaches further
_WORTH_COUNTING = 0.03  # a correlation that widens the error of the channels' mean by as much
_DUPLICATES = 0.95  # channels that correlate by more are copies of each other
_QUIETER_V = 0.9  # of Q and U at the finest scale; V is then compared instead, since it holds less sky


@dataclass(frozen=True)
class CubeNoise:
    """The noise of a cube. It gives the same model for a channel, whichever others a run selects."""

    spec: NoiseSpec
    beams: Sequence[PixelBeam | None]
    """One for each channel."""
    channel_correlation: tuple[float, ...] = ()
    """The correlation of the noise of channels 1, 2, 3 and so on apart. Empty for independent channels."""
    measured: Mapping[int, NoiseMeasurement] = field(default_factory=dict)
    """The measurements of the sampled channels."""
    references: Sequence[int] = ()
    """The sampled channels that show their noise best. The others are compared with these."""
    widths: np.ndarray = field(default_factory=lambda: np.ones(0))
    """The relative L of each channel."""
    steepness: np.ndarray = field(default_factory=lambda: np.ones(0))
    """The relative power to which the trend is raised in each channel."""
    sampled: Mapping[int, NoiseModel] = field(default_factory=dict)
    """The models of the sampled channels."""

    @property
    def with_data(self) -> dict[int, NoiseModel]:
        """The models of the sampled channels that are not wholly masked."""
        return {channel: noise for channel, noise in self.sampled.items() if not noise.measurement.empty}

    def measure(self, plane: Plane, open_channel: Callable[[int], Plane]) -> NoiseMeasurement:
        """Measure a channel in full. `open_channel` opens another by its number, to compare with."""
        channel, count = plane.channel, len(self.beams)
        beside = [c for c in (channel + 1, channel - 1) if 0 <= c < count and self._same_beam(channel, c)]
        correlation = self.channel_correlation[0] if self.channel_correlation else 0.0
        adjacent = AdjacentChannel(open_channel(beside[0]), correlation) if beside else None
        trusted = self.spec.region is not None or channel in self.spec.channels
        return measure_noise(plane, self.spec.region or plane.bounds, trusted, adjacent)

    def model(self, plane: Plane, open_channel: Callable[[int], Plane]) -> NoiseModel:
        """Return the noise model of any channel. Only one unlike the references is measured in full."""
        channel, noisechans = plane.channel, self.spec.channels
        if channel in self.sampled:
            return self.sampled[channel]
        if self.spec.carried and (carried := self.spec.carried.get(channel)):
            return model_noise(plane, self.spec, carried, carried, len(self.beams))
        has_i_or_v = "I" in plane.names or "V" in plane.names
        expected, own = self._expected(channel), self.measured.get(channel)
        if own is None:
            own = expected and _quick_level(plane, expected)
            # A line as fine as the noise passes for a higher level. Only Stokes I or V can tell.
            if not (own and expected) or (has_i_or_v and _is_higher(own, expected)):
                own = _apply_pooled_noise(self.measure(plane, open_channel), expected)
        used = own
        if self.spec.region:  # the whole map serves to check the region, and shows the wide scales
            own = measure_noise(PlaneWithoutLayer(plane, "noiseregion"), plane.bounds)
            used = replace(used, wide=own.wide or used.wide)
        may_borrow = not own.empty and channel not in (noisechans or self.references)
        if expected and may_borrow and (noisechans or _holds_line(used, expected, has_i_or_v)):
            # Without Stokes I, the line would pass for a base level.
            wide = own.wide if own.wide and "I" in plane.names else expected.wide
            used = replace(expected, source=OTHER_CHANNELS, blank=None, floor=own.floor, wide=wide)
            used = replace(used, scatter=own.scatter, borrowed=True)
        return model_noise(plane, self.spec, used, own, len(self.beams))

    def _expected(self, channel: int) -> NoiseMeasurement | None:
        """Predict a channel's noise: that of the nearest reference, with the level interpolated."""
        if not self.references:
            return None
        nearest = min(self.references, key=lambda c: abs(c - channel))
        found, levels = self.measured[nearest], [self.measured[c].sigma for c in self.references]
        factor = float(np.interp(channel, self.references, levels)) / found.sigma
        return _scale_levels(self._to_channel(found, nearest, channel), factor)

    def _to_channel(self, found: NoiseMeasurement, start: int, end: int) -> NoiseMeasurement:
        """Scale ρ and the trend from the wavelength of the channel `start` to that of `end`."""
        correlation = found.correlation and found.correlation.stretch(self.widths[end] / self.widths[start])
        trend = found.trend and found.trend.to_power(self.steepness[end] / self.steepness[start])
        return replace(found, correlation=correlation, trend=trend)

    def _same_beam(self, channel: int, other: int) -> bool:
        one, two = self.beams[channel], self.beams[other]
        return not (one and two) or abs(math.log(one.major / two.major)) < _SAME_BEAM

    def pool(self, measured: Mapping[int, NoiseMeasurement], has_i_or_v: bool) -> CubeNoise:
        """Return a copy that holds these measurements, with ρ and the trend pooled where they agree."""
        references = self._choose_references(measured, has_i_or_v)
        if not references:
            return replace(self, measured=measured)
        found, middle = [measured[c] for c in references], references[len(references) // 2]
        widths = self._fit_widths(references, found)
        noise = replace(self, references=references, widths=widths, steepness=np.ones(len(self.beams)))

        # At the wavelength of the middle reference, average each ρ whose L agrees with the median.
        at_middle = [noise._to_channel(each, c, middle) for c, each in zip(references, found)]
        typical = sorted(at_middle, key=_length)[len(references) // 2]
        alike = [each for each in at_middle if abs(_length_excess(each, typical)) <= 1]
        correlations = [each.correlation for each in alike if each.correlation]
        correlation = Correlation.average(correlations, [each.error**-2 for each in alike])

        # Fit one trend to the cells of all references, and then how it steepens across the band.
        trend, grids = typical.trend, [each.cells for each in found if each.cells]
        side = sorted(cells.side for cells in grids)[len(grids) // 2]
        if len(references) > 1:
            trend = Cells.combine([each for each in grids if each.side == side]).fit_trend()
        if trend:
            slopes, errors = zip(*(_slope(cells, cells.log_trend(trend)) for cells in grids))
            noise = replace(noise, steepness=_line_through(references, slopes, errors, len(self.beams)))
            trend = trend.to_power(noise.steepness[middle]) if np.ptp(noise.steepness) else trend

        pooled = replace(typical, correlation=correlation, trend=trend)
        measured = {
            c: _apply_pooled_noise(each, noise._to_channel(pooled, middle, c)) for c, each in measured.items()
        }
        return replace(noise, measured=measured)

    def _choose_references(self, measured: Mapping[int, NoiseMeasurement], has_i_or_v: bool) -> list[int]:
        """Return the sampled channels that show their noise best, in order."""
        known = [c for c, found in sorted(measured.items()) if found.source]
        best = [c for c in known if not measured[c].filled] or known
        # If most channels show a faint foreground, the others have probably just missed it.
        with_sky = [c for c in best if measured[c].source != BLANK_SKY]
        best = with_sky if 2 * len(with_sky) > len(best) else best
        if has_i_or_v or self.spec.channels:
            return best

        # In Q and U alone, a line scatters more, and more smoothly, than channels on both sides of it.
        def lies_in_a_line(channel: int) -> bool:
            alike = [c for c in best if c != channel and self._same_beam(channel, c)]
            emptier = [c for c in alike if _holds_line(measured[channel], measured[c], False)]
            return bool(emptier) and min(emptier) < channel < max(emptier)

        return [c for c in best if not lies_in_a_line(c)]

    def _fit_widths(self, channels: Sequence[int], found: Sequence[NoiseMeasurement]) -> np.ndarray:
        """Return the relative L of every channel: the size of its beam, if the beams differ.

        With one beam in the header, L may still grow with λ, so a line is fitted to 1/L of these channels.
        """
        sizes = np.array([math.sqrt(beam.major * beam.minor) if beam else math.nan for beam in self.beams])
        if np.isfinite(sizes[channels]).all() and np.nanmax(sizes) > np.nanmin(sizes):
            return np.where(sizes > 0, sizes, np.nanmedian(sizes))
        inverse = [1 / max(_length(each), 1) for each in found]
        errors = [value * each.error for value, each in zip(inverse, found)]
        return 1 / _line_through(channels, inverse, errors, len(sizes))


def measure_cube(
    noise: CubeNoise, has_i_or_v: bool, measure: Callable[[Sequence[int]], dict[int, NoiseMeasurement]]
) -> CubeNoise:
    """Measure about eight channels spread over the cube, and return `noise` with them pooled.

    `measure` takes channel numbers, and returns the result of `CubeNoise.measure` for each.
    """
    candidates = list(noise.spec.channels) or range(len(noise.beams))
    parts = min(_SAMPLED_CHANNELS, len(candidates))
    measured: dict[int, NoiseMeasurement] = {}
    while True:
        new = {candidates[int((k + 0.5) * len(candidates) / parts)] for k in range(parts)} - measured.keys()
        measured.update(measure(sorted(new)))
        with_data = [found for found in measured.values() if not found.empty]
        # Sample three times as many if most are wholly masked, or if a line fills them all.
        all_filled = all(
            not found.source or (found.filled and "V" not in found.source) for found in with_data
        )
        needs_more = 2 * len(with_data) < _SAMPLED_CHANNELS or (parts < _MOST_SAMPLED / 3 and all_filled)
        if parts == len(candidates) or not needs_more:
            return noise.pool(measured, has_i_or_v)
        parts = min(3 * parts, len(candidates))


def _scale_levels(found: NoiseMeasurement, factor: float) -> NoiseMeasurement:
    sigma_q, sigma_u, scatter = found.sigma_q * factor, found.sigma_u * factor, found.scatter * factor
    return replace(found, sigma_q=sigma_q, sigma_u=sigma_u, scatter=scatter)


def _length(found: NoiseMeasurement) -> float:
    return found.correlation.fwhm if found.correlation else math.inf


def _by_chance(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """Return the logarithm of the ratio of two levels that chance allows. It serves for two lengths too."""
    return _ALIKE * math.hypot(found.error, other.error)


def _length_excess(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """Return how much longer one L is than another, in units of what chance and the tolerance allow."""
    ratio = (_length(found) + 1e-9) / (_length(other) + 1e-9)
    return math.log(ratio) / max(_SAME_LENGTH, _by_chance(found, other))


def _is_higher(found: NoiseMeasurement, other: NoiseMeasurement) -> bool:
    return math.log(found.sigma / other.sigma) > max(_SAME_LEVEL, _by_chance(found, other))


def _holds_line(own: NoiseMeasurement, others: NoiseMeasurement, has_i_or_v: bool) -> bool:
    """Return whether emission fills a channel, so that the others show its noise better than it does."""
    # It shows no blank sky at all. The others' level serves, unless it scatters less than that.
    if not own.source:
        return own.scatter > others.sigma * math.exp(-2 * _SAME_LEVEL)
    # Stokes I fills only this channel. Its noise may still have jumped, but then in I too, and with the same
    # L.
    if own.filled and not others.filled and "V" not in own.source:
        like_i = abs(math.log(own.i_ratio / others.i_ratio)) < _SAME_I_RATIO
        has_risen = like_i and _is_higher(own, others) and abs(_length_excess(own, others)) <= 1
        return not (has_risen or _is_higher(others, own))
    # The others show a faint foreground. This one scatters as they do, but has taken it all for noise.
    only_others_show_sky = own.source == BLANK_SKY and others.source != BLANK_SKY
    if only_others_show_sky and own.sigma**2 > others.sigma * others.scatter:
        is_as_high = math.log(own.sigma / others.scatter) < _by_chance(own, others)
        return is_as_high and others.scatter > others.sigma * math.exp(2 * _SAME_LEVEL)
    # In Q and U alone, a line is both higher and smoother than the noise.
    return not has_i_or_v and _is_higher(own, others) and _length_excess(own, others) > 1


def _apply_pooled_noise(own: NoiseMeasurement, pooled: NoiseMeasurement | None) -> NoiseMeasurement:
    """Give a channel's measurement the pooled ρ if its own agrees, and then likewise the pooled trend."""
    cells, own = own.cells, replace(own, cells=None)
    if not (pooled and cells) or abs(_length_excess(own, pooled)) > 1:
        return own
    own = replace(own, correlation=pooled.correlation)
    if pooled.trend is own.trend or cells.minus(cells.log_trend(pooled.trend)).fit_trend():
        return own
    # The level is that at trend = 1, so it changes with the trend.
    variances = np.exp(2 * (cells.log_trend(own.trend) - cells.log_trend(pooled.trend)))
    factor = math.sqrt(np.average(variances, weights=cells.weight + 1e-30))
    return _scale_levels(replace(own, trend=pooled.trend), factor)


def _slope(cells: Cells, model: np.ndarray) -> tuple[float, float]:
    """The factor on a model that fits the cells best, and its error."""
    model = model - np.average(model, weights=cells.weight + 1e-30)
    power = float(np.sum(cells.weight * model**2)) + 1e-30
    return float(np.sum(cells.weight * model * cells.level)) / power, power**-0.5


def _line_through(
    channels: Sequence[int], values: Sequence[float], errors: Sequence[float], count: int
) -> np.ndarray:
    """Fit a Theil-Sen line to positive values, and return it at all `count` channels.

    Return ones unless its slope is significant.
    """
    x, y = np.array(channels), np.array(values)
    first, second = np.triu_indices(len(x), 1)
    slope = np.median((y[second] - y[first]) / (x[second] - x[first])) if len(x) > 2 else 0.0
    if abs(slope) * x.std() * math.sqrt(len(x)) <= SIGNIFICANT * np.median(errors) or y.min() <= 0:
        return np.ones(count)
    return np.clip(np.median(y - slope * x) + slope * np.arange(count), y.min() / 2, y.max() * 2)


def _quick_level(plane: Plane, expected: NoiseMeasurement) -> NoiseMeasurement | None:
    """Measure only the level, on the blank sky of a reference. Return None if it looks different."""
    grid, correlation = expected.blank, expected.correlation
    if grid is None or correlation is None or (expected.wide and expected.wide.has_stripes_or_base_level):
        return None

    def read_blank(window: Window, step: int) -> Sample:
        sample = divide_by_trend(Sample.read(plane, "QU", window, step, grid), expected.trend)
        return sample.only(grid.contains(window, step))

    sample = read_blank(grid.window, grid.step)
    values, count = sample.layers * sample.good, sample.count
    if count < max(_LEAST_SHARED * grid.count, FEWEST_PIXELS):
        return None
    squares = np.square(values)
    power = squares.sum(axis=(1, 2)) / count
    if not 1 / _OTHER_SCALE < power.min() <= power.max() < _OTHER_SCALE:
        return None
    error = correlation.level_error(grid.step, count)

    # Compact sources raise the kurtosis.
    kurtosis = np.square(squares).sum(axis=(1, 2)) / count / power**2
    if np.abs(kurtosis - 3).max() > max(_KURTOSIS, SIGNIFICANT * _KURTOSIS_ERROR * error):
        return None
    # Emission with a steady angle shifts the mean.
    mean = values.sum(axis=(1, 2)) / count / np.sqrt(power)
    if np.abs(mean).max() > max(_MEAN, SIGNIFICANT * math.sqrt(correlation.redundancy(grid.step, 1) / count)):
        return None
    # A patch of emission, or another trend, makes the power uneven among 4 × 4 tiles.
    tile = max(sample.good.shape) // 4 + 1
    in_tiles = square_sums(squares.sum(axis=0) / power.sum(), tile)
    counts = square_sums(sample.good.astype(np.float32), tile)
    unevenness = np.abs(in_tiles - counts) / 2 - SIGNIFICANT * error * np.sqrt(counts * count / 2)
    if (unevenness > _SAME_TILE / 2 * counts).any():
        return None
    # Another beam changes ρ at L/2, and smooth emission changes it at 2 L.
    length, step = correlation.fwhm, sample.step
    if step % correlation.step or step > max(0.85 * length, 1):  # between its samples ρ is not known well
        step = max(round(length / 2 / correlation.step), 1) * correlation.step
        sample = read_blank(sample.fullest_square(_PATCH_SIDE * step), step)
    by_chance = 0.8 * SIGNIFICANT * correlation.level_error(step, max(sample.count, 1))
    allowed, near = max(_CORRELATION if length else WHITE_LIMIT, by_chance), max(round(length / 2 / step), 1)
    for lag, slack in ((near, 1), (max(round(2 * length / step), near + 1), 1.5)):
        rho = correlation.at_pixels(lag * step)
        difference = sample.correlations(lag) - [rho[0, lag * step], rho[lag * step, 0]]
        if (np.abs(difference) > allowed * slack).any():
            return None

    error /= math.sqrt(2)  # of Q and U together
    sigma_q, sigma_u = merge_close_levels(np.sqrt(power) * sample.unit, error)
    found = replace(expected, sigma_q=sigma_q, sigma_u=sigma_u, error=error)
    return replace(found, scatter=found.sigma)


def compare_channels(
    planes: Callable[[Window | None], Sequence[Plane]], window: Window
) -> tuple[np.ndarray, float] | None:
    """Measure how much consecutive channels differ at the finest scale, on one faint patch of a window.

    Return var(a - b) / (var a + var b) for channels 1, 2, 3, … apart, and its error. For noise this is 1 less
    the correlation, and a sky that the channels share cancels. A lag without data is NaN, and the result is
    None if too few channels hold data.

    `planes(window)` returns the channels, with that window already read for all of them; or with none, for
    None.
    """
    run = planes(None)
    samplers = (Sampler(run[n], window, ("V",)) for n in (len(run) // 2, 0, -1))
    sampler = next((each for each in samplers if each.qu.count >= FEWEST_PIXELS), None)
    if sampler is None:
        return None
    step, amplitude = sampler.step, np.abs(sampler.qu.layers).max(axis=0)
    patch = sampler.qu.only(amplitude < 2 * robust_rms(sampler.qu.values)).fullest_square(_PATCH_SIDE * step)
    rms = {name: robust_rms(sampler.at(name, step).differences(1).values) for name in sampler.names}
    name = "V" if 0 < rms.get("V", 0) < _QUIETER_V * rms["QU"] else "QU"
    run = planes(patch)
    fine = [Sample.read(plane, name, patch, step, sampler.qu).differences(1) for plane in run]
    used = [n for n, each in enumerate(fine) if 2 * each.count > max(other.count for other in fine)]
    middle = Sample.read(run[sampler.plane.channel - run[0].channel], "QU", patch, step, sampler.qu)
    good = np.all([mask_sources(middle, sampler.length).good, *(fine[n].good for n in used)], axis=0)
    if len(used) < 2 or np.count_nonzero(good) < FEWEST_PIXELS:
        return None
    values = {n: fine[n].layers[:, good].ravel() for n in used}
    power = {n: robust_rms(each) ** 2 + 1e-30 for n, each in values.items()}
    differences = []
    for lag in range(1, len(run)):
        pairs = [(n, n + lag) for n in used if n + lag in values]
        ratios = [robust_rms(values[a] - values[b]) ** 2 / (power[a] + power[b]) for a, b in pairs]
        differences.append(np.median(ratios) if ratios else np.nan)
    independent = values[used[0]].size * (len(used) - 1) / difference_redundancy(sampler.length)
    return np.array(differences), 2.5 / math.sqrt(independent)


def channel_correlation(compared: Sequence[tuple[np.ndarray, float]]) -> tuple[float, ...]:
    """Return the correlation of the noise of channels 1, 2 and 3 apart, up to the last significant lag.

    `compared` holds the results of `compare_channels` for several parts of the band.
    """
    if not compared:
        return ()
    found = []
    for differences, _ in compared:
        lags = np.arange(1, len(differences) + 1)
        far = (lags >= _LONGEST_LAG) & np.isfinite(differences)
        noise, rotation = 1.0, 0.0
        # bright sky that turns or fades adds to the difference as the lag squared
        if np.count_nonzero(far) > 2:
            rotation = max(np.polyfit(lags[far] ** 2, differences[far], 1, w=1 / lags[far])[0], 0.0)
            noise = np.average((differences - rotation * lags**2)[far], weights=lags[far] ** -2.0)
        found.append(1 - (differences - rotation * lags**2) / max(noise, 1e-9))
    kept: list[float] = []
    error = math.sqrt(1 / sum(error**-2 for _, error in compared))
    for value in np.ma.median(np.ma.masked_invalid(found), axis=0).filled(0.0)[:_LONGEST_LAG]:
        # Once adjacent channels correlate, the next lag is likely to, and needs less evidence.
        significance = SIGNIFICANT / 2 if kept else SIGNIFICANT
        if not max(_WORTH_COUNTING, significance * error) < value < _DUPLICATES:
            break
        kept.append(round(float(value), 3))
    return tuple(kept)


def add_interference(models: Mapping[int, NoiseModel]) -> dict[int, NoiseModel]:
    """Raise the noise of the channels of a band that hold more power than their neighbours.

    `models` is by channel, in order. Continuum changes slowly from channel to channel, so such power is
    interference, whatever it looks like. A level that the user gave is left alone.
    """
    found = [noise.measurement for noise in models.values()]
    sky = np.nan_to_num([max(each.scatter**2 - each.sigma**2, 0.0) for each in found])
    result = dict(models)
    for n, (channel, noise) in enumerate(models.items()):
        # Faraday components that beat against each other can double the power of the sky.
        excess = sky[n] - 2 * np.median(sky[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS + 1])
        if not noise.given and excess > 2 * _SAME_LEVEL * found[n].sigma ** 2:
            factor = math.sqrt(1 + excess / found[n].sigma ** 2)
            levels = ("level_q", "level_u", "sigma", "centre", "sigma0")
            result[channel] = replace(noise, **{name: getattr(noise, name) * factor for name in levels})
    return result
