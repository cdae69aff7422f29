"""The measurement of σ and ρ in one channel. `measure_noise` is the entry.

Sky only ever adds power, and adds least at the finest scale, the differences of adjacent samples, since the
beam has smoothed it once more than the noise. So ρ comes from the quiet plane, the one with the least power
for its finest scale: Q and U, V, I, or the next channel. σ is that plane's rms, scaled to Q and U by the
ratio of their finest scales. For white noise, the finest scale gives σ directly. Only what is shown to be
noise counts as noise; if nothing is, the noise stays unknown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays.planes import PixelBeam, Plane, Window
from ..arrays.statistics import quantile, robust_rms, square_sums
from .blank import BlankSky, mask_peaks
from .correlation import WHITE_LIMIT, Correlation
from .sample import FEWEST_PIXELS, FLOAT32_ROUNDING, Sample, Sampler, difference_redundancy
from .shape import Cells, Trend, divide_by_trend
from .wide_scales import WideScales, check_wide_scales, effective_count

SIGNIFICANT = 4.0  # standard errors
# What the noise was measured on, in the words of the log.
BLANK_SKY, UNDER_EMISSION, OTHER_CHANNELS = "blank sky", "Q and U under emission", "other channels"
_SOURCES = {
    "QU": BLANK_SKY,
    "V": "Stokes V",
    "I": "Stokes I",
    "next": OTHER_CHANNELS,
    "change": OTHER_CHANNELS,
}
_UNEQUAL = 0.05  # in log σ; a smaller difference between Q and U leaves no bias to speak of
_HOLDS_SKY = 1.06  # Q and U that scatter by so many times σ hold emission

# The comparison of Q and U with another plane. Ratios are of variances.
_SQUARES = (3, 8)  # the sides of the sums that are compared, in L
_FALSE_ALARM = 1e-3  # how often noise alone may make Q and U seem wider than another plane, at each scale
_WIDER = 1.04  # Q and U with so much more wide power take the other plane's ρ
_FAR_WIDER = 1.3  # a plane with so much more wide power cannot confirm Q and U
_ROUGHEST = 1.4  # a plane with a finest scale so much higher than Q and U has other noise
_SMOOTHEST = 0.1  # a Stokes I with a finest scale so much lower is a model, or has another resolution
_SKY_GROWTH = 2.0  # from the finest scale to one beam, the share of any sky grows by at least this much
# Calibration errors dominate Q and U if they double σ, and make up half of the variance.
_ERRORS_OVER_NOISE, _ERRORS_OF_SCATTER = 4.0, 0.5
_SAME_WIDE_NOISE = 0.25  # two planes whose wide sums have this ratio of excesses may show the same noise
_UNDECIDED = 2.5  # the excess variance of wide sums; the gaps in an array's coverage give up to 2

# The fit of the core of ρ, where Stokes I fills the map.
_SKY_WIDTH = 4.0  # in L, of the Gaussian that stands for the sky
_MOST_SKY = 0.25  # of the noise in differences over one beam; with more, the fit is off by over 10%
_WINGS = 1.15  # after natural weighting, the wings of ρ can hide this factor of σ from the fit
_FIT_ERROR = 3  # the error of the fitted σ, over that of the rms at the finest scale

# The signs that emission fills the map.
_LARGEST_OFFSET = 0.3  # of the rms; a base level of 0.2 σ is common, and is only warned of
_OFFSET_IN_ANY_MAP = 0.9  # of the rms; emission of S/N 1.6 with a steady angle gives this much
_FEWEST_LENGTHS = 10  # L across the map
_WIDEST_IN_BEAMS = 2.5  # noise is at most twice as wide as the beam, even with natural weighting
_WIDEST_WITHOUT_BEAM = 3.5  # times the L that the finest scale suggests
_LOWEST_QUARTILE_RATIO = 0.15  # it is 0.46 for the noise of two Stokes planes, and 0.28 for one


@dataclass(frozen=True, eq=False)
class NoiseMeasurement:
    """What one channel shows of its noise.

    Levels are in the unit of the image, and hold where the trend is 1, and where a given primary beam or
    noise image is 1.
    """

    source: str = ""
    """What it was measured on, in the words of the log. Empty if the noise is unknown."""
    sigma_q: float = math.nan
    sigma_u: float = math.nan
    error: float = math.inf
    """The relative error of the level."""
    lowest: float = 1.0
    highest: float = 1.0
    """σ may lie between `lowest` and `highest` times the level, where the data cannot tell noise from sky."""
    borrowed: bool = False
    """Whether the level is that of other channels, since a line fills this one or the user said so."""
    undecided: bool = False
    """Whether Q and U hold much wide power, and no other plane tells whether it is noise."""
    trend: Trend | None = None
    cells: Cells | None = None
    """What the trend was fitted to. It is kept only until the channels are pooled."""
    correlation: Correlation | None = None
    white: bool = True
    adjacent: float = 0.0
    """The correlation of adjacent pixels, even where the noise is unknown."""
    doubts: tuple[str, ...] = ()
    """Why the noise is unknown."""
    scatter: float = math.nan
    """The rms of Q and U away from sources, whether it is noise, a foreground or interference."""
    i_ratio: float = 1.0
    """σI over the σ of Q and U."""
    filled: bool = False
    """Whether Stokes I fills the map."""
    qu_correlation: float = 0.0
    """The correlation of Q with U at the finest scale."""
    blank: Sample | None = None
    """A coarse grid of where Q and U hold only noise, in `good`. It holds no values."""
    wide: WideScales | None = None
    floor: float = 0.0
    """Pixels with |Q| and |U| up to this level are padding."""
    empty: bool = False
    """Whether the channel holds no data at all."""

    @property
    def sigma(self) -> float:
        """The root mean square of the levels of Q and of U."""
        return math.hypot(self.sigma_q, self.sigma_u) / math.sqrt(2)


class AdjacentChannel(NamedTuple):
    """The next channel, and the correlation of its noise with that of this one."""

    plane: Plane
    correlation: float


class _PlaneStatistics:
    """The variances of one plane's blank sky, in the unit of its samples.

    `whole` covers the map, and `resolved` has a step that resolves the noise, with an L of `length` samples.
    """

    def __init__(self, name: str, whole: Sample, resolved: Sample, length: float) -> None:
        self.name, self.whole, self.resolved, self.length = name, whole, resolved, length
        self.beam_lag = max(round(length), 2)
        self.variance = float(whole.variances().mean())
        self.finest = resolved.differences(1)
        self.fine_variances = self.finest.variances()  # of each layer
        self.fine_variance = float(self.fine_variances.mean())
        count = max(self.finest.count * len(whole.layers), 1)
        self.error = math.sqrt(difference_redundancy(length) / count / 2)  # relative, of the finest rms

    def variance_at(self, lag: int) -> float:
        """Return the variance of differences at this lag."""
        return float(self.resolved.differences(lag).variances().mean())

    def is_wider_than(self, other: _PlaneStatistics, by: float = _WIDER) -> bool:
        """Return whether it has significantly more power for its finest scale, by at least the factor `by`.

        This is an F test, on single samples and on sums over squares, which show a faint foreground.
        """
        both = self.whole.good & other.whole.good
        length = max(self.length * self.resolved.step / self.whole.step, 1.0)
        layers = [each.whole.layers * both for each in (self, other)]
        count, beam_area = float(np.count_nonzero(both)), max(1.13 * length**2, 1)
        for side in (1, *(round(width * length) for width in _SQUARES)):
            sums = layers if side == 1 else [square_sums(each, side) for each in layers]
            power, other_power = (float(np.vdot(each, each)) / len(each) for each in sums)
            if not other_power:
                continue
            if side == 1:
                independent = count / max(beam_area / 2, 1)
            else:  # under wide noise, neighbouring sums are alike
                excess = other_power / (count * beam_area * other.variance)
                independent = effective_count(square_sums(both.astype(np.float32), side)) / max(excess, 1)
            ratio = power / self.fine_variance / (other_power / other.fine_variance)
            freedoms = (independent * len(each) for each in sums)
            if independent > 3 and ratio > by and special.fdtrc(*freedoms, ratio) < _FALSE_ALARM:
                return True
        return False


class _Comparison(NamedTuple):
    """The outcome of comparing Q and U with the other planes."""

    quiet: _PlaneStatistics
    """The plane that shows the noise of Q and U best, which may be their own."""
    others: list[_PlaneStatistics]
    """The planes that were compared. If Stokes I or V was narrower than Q and U, only that one."""
    confirmed: bool
    """Whether Stokes I or V shows that `quiet` is noise."""


class _Level(NamedTuple):
    """The noise variance of Q and U in the unit of the samples: in all, and at the finest scale."""

    variance: float
    fine_variance: float
    found: NoiseMeasurement
    """The source, the correlation and the errors. `measure_noise` fills in the rest."""


def measure_noise(
    plane: Plane, window: Window, trusted: bool = False, adjacent: AdjacentChannel | None = None
) -> NoiseMeasurement:
    """Measure σ, its variation across the map, and ρ, within a window of one channel.

    `trusted` means that the user has named this sky as blank. `adjacent` is the next channel, which can
    tell sky from noise without Stokes I or V. If the noise cannot be measured, the result has no `source`,
    and its `doubts` say why.
    """
    # 1. Sample the planes, even out their noise, and mask the sources.
    sampler = Sampler(plane, window, ("I",) if trusted else ("I", "V"))
    if sampler.qu.count < FEWEST_PIXELS:
        is_empty = not sampler.qu.count and sampler.qu.step == 1
        return NoiseMeasurement(doubts=("it has too few pixels",), empty=is_empty)
    sky = BlankSky(sampler)
    planes = {
        name: _PlaneStatistics(name, blank, sky.resolved(name), sampler.length)
        for name, blank in sky.planes.items()
    }
    qu, filled = planes["QU"], sky.filled and not trusted
    if qu.finest.count < FEWEST_PIXELS / 2:
        return NoiseMeasurement(doubts=("it has too few adjacent pixels",), white=False, adjacent=math.nan)
    if robust_rms(qu.finest.values) ** 2 < FLOAT32_ROUNDING:
        return NoiseMeasurement(doubts=("it shows no noise",), correlation=Correlation.white())

    # 2. Find the quiet plane, and take ρ and σ from it.
    comparison = _Comparison(qu, [], False)
    if not trusted:
        comparison = _compare_planes(planes, sky, None if "QU" in sampler.white else adjacent)
    variance, fine_variance, found = _level_from_quiet_plane(qu, comparison, sampler)
    assert found.correlation

    # 3. Make sure that this is not emission. If Stokes I fills the map, the core of ρ may still be noise.
    doubts = () if found.white or trusted else _signs_of_emission(comparison, found.correlation, sampler)
    if filled and comparison.quiet is qu and not (found.white or comparison.confirmed):
        core = _level_under_emission(planes, plane.beam)
        if core and (doubts or variance > _HOLDS_SKY**2 * core.variance):
            (variance, fine_variance, found), doubts = core, ()
    assert found.correlation

    # 4. Record what holds even if the noise is unknown.
    holds_sky = filled or qu.variance > _HOLDS_SKY**2 * variance
    rough_length = sampler.length * sampler.step
    length = rough_length if doubts else found.correlation.fwhm
    found = replace(
        found,
        source=UNDER_EMISSION if found.source == BLANK_SKY and holds_sky else found.source,
        adjacent=2 ** (-4 / rough_length**2) if found.white or doubts else found.correlation.adjacent,
        scatter=math.sqrt(qu.variance) * qu.whole.unit,
        i_ratio=(math.sqrt(planes["I"].fine_variance / fine_variance) or 1.0) if "I" in planes else 1.0,
        filled=filled,
        wide=_wide_scales(sky, comparison, length, filled, unknown=bool(doubts)),
        floor=sampler.qu.floor,
    )
    if doubts:
        return replace(found, source="", correlation=None, error=math.inf, doubts=doubts)

    # 5. Bound the share of σ that may still be sky: an excess over I or V at the finest scale, as from a fine
    # foreground, or wide power that no second plane shows.
    others = comparison.others
    lowest = min((each.fine_variance / fine_variance for each in others if each.name in planes), default=1.0)
    lowest = lowest if math.log(lowest) < -SIGNIFICANT * math.sqrt(3) * qu.error else 1.0
    is_decided = found.white or trusted or comparison.confirmed or any(each.name == "next" for each in others)
    excess = found.wide.excess[:-1] if found.wide else ()  # the widest sums are too few to go by
    undecided = not is_decided and max(excess, default=1) > _UNDECIDED
    if undecided:
        lowest = min(lowest, _fit_core(qu, plane.beam)[0] / variance)

    # 6. Share the variance between Q and U as their finest scales do.
    sigmas = np.sqrt(variance * qu.fine_variances / qu.fine_variance) * qu.whole.unit
    sigma_q, sigma_u = merge_close_levels(sigmas, qu.error)
    sign_q, sign_u = np.sign(qu.finest.values)
    return replace(
        found,
        sigma_q=sigma_q,
        sigma_u=sigma_u,
        lowest=math.sqrt(lowest),
        undecided=undecided,
        trend=sky.trend,
        cells=sky.cells,
        qu_correlation=math.sin(
            math.pi / 2 * float(np.mean(sign_q * sign_u))
        ),  # from signs, to ignore outliers
        blank=None if holds_sky else qu.whole.coarse_grid(),
    )


def _compare_planes(
    planes: dict[str, _PlaneStatistics], sky: BlankSky, adjacent: AdjacentChannel | None
) -> _Comparison:
    """Find the quiet plane. V is tried first, then I, and then the next channel."""
    qu, names = planes["QU"], "V" if sky.filled else "VI"
    others = [planes[name] for name in names if name in planes and _may_share_noise(planes[name], qu)]
    # A foreground without Stokes I, or emission that fills the map, makes Q and U wider than another plane.
    if quiet := next((other for other in others if qu.is_wider_than(other)), None):
        # So do the calibration errors around a very bright source. They are noise, with a ρ of their own.
        ratio = _noise_ratio(qu, quiet)
        is_errors = ratio > _ERRORS_OVER_NOISE and ratio * quiet.variance > _ERRORS_OF_SCATTER * qu.variance
        return _Comparison(qu if is_errors else quiet, [quiet], True)
    # Wide wings of ρ, as after natural weighting, are noise if another plane has them too.
    confirmed = any(not other.is_wider_than(qu, _FAR_WIDER) for other in others)
    if confirmed or not adjacent:
        return _Comparison(qu, others, confirmed)
    others = [other for other in _adjacent_planes(qu, sky, adjacent) if _may_share_noise(other, qu)]
    narrower = [other for other in others if qu.is_wider_than(other)]
    quiet = min(narrower, key=lambda other: other.variance / other.fine_variance, default=qu)
    return _Comparison(quiet, others, False)


def _level_from_quiet_plane(qu: _PlaneStatistics, comparison: _Comparison, sampler: Sampler) -> _Level:
    """Measure ρ on the quiet plane, and scale its variance to Q and U."""
    quiet = comparison.quiet
    white, blank = quiet.name in sampler.white, quiet.resolved
    # Differences miss stripes and wide noise under white noise. These join ρ once a second plane shows them.
    if white and comparison.confirmed:
        wide = check_wide_scales(blank, 0.0)
        limit = max(WHITE_LIMIT, SIGNIFICANT / math.sqrt(blank.count))
        white = not (np.nanmax(blank.correlations(1)) > limit or (wide and wide.largest > _UNDECIDED))
    # White noise shows in full at the finest scale, whatever smooth emission lies under it.
    if white and "QU" in sampler.white:
        found = NoiseMeasurement(BLANK_SKY, error=qu.error, correlation=Correlation.white())
        return _Level(qu.fine_variance, qu.fine_variance, found)
    correlation = Correlation.white() if white else Correlation.measured(blank.layers, blank.good, blank.step)
    error = correlation.level_error(quiet.whole.step, quiet.whole.count * len(quiet.whole.layers))
    found = NoiseMeasurement(_SOURCES[quiet.name], error=error, correlation=correlation, white=white)
    ratio = _noise_ratio(qu, quiet)
    return _Level(
        (quiet.fine_variance if white else quiet.variance) * ratio, quiet.fine_variance * ratio, found
    )


def _level_under_emission(planes: dict[str, _PlaneStatistics], beam: PixelBeam | None) -> _Level | None:
    """Fit the noise of a map that Stokes I fills, in Q and U or in I, whichever has less sky.

    I serves where it is smooth and the polarised sky is tangled. Return None if both have too much sky.
    """
    qu = planes["QU"]
    usable = [qu, planes["I"]] if "I" in planes and _may_share_noise(planes["I"], qu) else [qu]
    fits = [(_fit_core(each, beam), each) for each in usable]
    (core, sky_share, gaussian), best = min(fits, key=lambda fit: fit[0][1])
    if sky_share > _MOST_SKY:
        return None
    ratio = _noise_ratio(qu, best)
    variance = min(core * ratio, qu.variance)
    error, highest = _FIT_ERROR * best.error, min(math.sqrt(qu.variance / variance), _WINGS)
    found = NoiseMeasurement(
        _SOURCES[best.name], error=error, highest=highest, correlation=gaussian, white=False
    )
    return _Level(variance, best.fine_variance * ratio, found)


def merge_close_levels(sigmas: np.ndarray, error: float) -> tuple[float, float]:
    """Return the pair σQ, σU as measured if they differ significantly, and else their rms for both.

    `error` is the relative error of that rms.
    """
    of_q, of_u = map(float, sigmas)
    if of_q and of_u and abs(math.log(of_q / of_u)) > max(_UNEQUAL, 2 * SIGNIFICANT * error):
        return of_q, of_u
    return (math.hypot(of_q, of_u) / math.sqrt(2),) * 2


def _may_share_noise(other: _PlaneStatistics, qu: _PlaneStatistics) -> bool:
    """Return False for a plane that is much noisier, is a model or has another resolution than Q and U."""
    is_rougher = other.fine_variance > _ROUGHEST * qu.fine_variance and other.variance > qu.variance
    least = _SMOOTHEST * qu.fine_variance if other.name == "I" else FLOAT32_ROUNDING
    return other.finest.count >= FEWEST_PIXELS and not (is_rougher or other.fine_variance <= least)


def _noise_ratio(qu: _PlaneStatistics, quiet: _PlaneStatistics) -> float:
    """Return the noise variance of Q and U over that of the quiet plane.

    It is the ratio of their finest scales, less the part that is sky. Calibration errors give the same
    ratio there and at one beam, so any significant growth between the two is sky.
    """
    if quiet is qu:
        return 1.0
    finest = qu.fine_variance / quiet.fine_variance
    at_a_beam = qu.variance_at(qu.beam_lag) / (quiet.variance_at(qu.beam_lag) or math.inf)
    growth = at_a_beam - finest * (1 + 2 * math.hypot(qu.error, quiet.error))
    return max(finest - max(growth, 0) / (_SKY_GROWTH - 1), min(finest, 1.0))


def _adjacent_planes(
    qu: _PlaneStatistics, sky: BlankSky, adjacent: AdjacentChannel
) -> list[_PlaneStatistics]:
    """Return the planes 'next' and 'change', which show a line or a foreground in Q and U alone.

    'next' is z′ = Q + iU of the next channel. 'change' is z - f z′, scaled to the noise of one channel. The
    complex factor f allows for Faraday rotation, so that a sky which both channels share cancels.
    """
    own = [qu.whole] if qu.resolved is qu.whole else [qu.whole, qu.resolved]
    read = (Sample.read(adjacent.plane, "QU", each.window, each.step, each) for each in own)
    nexts = [divide_by_trend(sample, sky.trend).only(each.good) for sample, each in zip(read, own)]
    if nexts[0].count < qu.whole.count / 2:
        return []
    # f is fitted to sums over a few beams, in which the sky outweighs the noise.
    side = round(_SQUARES[0] * max(sky.length, 1))
    sums = (square_sums(each.layers * nexts[0].good, side).astype(float) for each in (own[0], nexts[0]))
    here, there = (q + 1j * u for q, u in sums)
    factor = complex(np.vdot(there, here) / (np.vdot(there, there) + 1e-30))
    gain = math.sqrt(1 + abs(factor) ** 2 - 2 * adjacent.correlation * factor.real)
    turn = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]], np.float32)
    changes = [
        replace(other, layers=(each.layers - np.tensordot(turn, other.layers, 1)) / np.float32(gain))
        for each, other in zip(own, nexts)
    ]
    planes = []
    for name, samples in (("next", nexts), ("change", changes)):
        blank = [mask_peaks(each, qu.length * qu.resolved.step / each.step) for each in samples]
        planes.append(_PlaneStatistics(name, blank[0], blank[-1], qu.length))
    return planes


def _fit_core(plane: _PlaneStatistics, beam: PixelBeam | None) -> tuple[float, float, Correlation]:
    """Fit a Gaussian ρ of the beam's shape to the differences at three lags, with a wider one for the sky.

    Return the variance of the noise, the share that the sky adds to differences over one beam, and ρ.
    """
    beam, lags = beam or PixelBeam(1, 1, 0), np.array([1, plane.beam_lag, 2 * plane.beam_lag])
    size = math.sqrt(beam.major * beam.minor)
    (xx, xy), (_, yy) = np.linalg.inv(beam.shape / size**2)
    corners = np.array([xx, yy, xx + yy + 2 * xy, xx + yy - 2 * xy])
    # Try lengths around the first estimate. The arrays are (length, lag, noise or sky).
    lengths = np.geomspace(0.6, 1.3, 80) * max(plane.length, 0.7)
    widths = np.stack([lengths, _SKY_WIDTH * np.maximum(lengths, 1.2)], axis=-1)[:, None]
    # Differences at a lag l keep 1 - ρ(l, 0) - ρ(0, l) + (ρ(l, l) + ρ(l, -l))/2 of the variance.
    shares = 1 + np.exp2(-4 * (lags[:, None] / widths)[..., None] ** 2 * corners) @ [-1, -1, 0.5, 0.5]
    design = shares / np.array([plane.variance_at(lag) or math.inf for lag in lags])[:, None]
    variances = np.maximum(np.linalg.pinv(design).sum(axis=-1), 0)
    best = int(np.square(np.einsum("lsv,lv->ls", design, variances) - 1).sum(axis=1).argmin())
    noise, sky = variances[best] * [1, shares[best, 1, 1]]
    scale = lengths[best] * plane.resolved.step / size
    gaussian = Correlation.gaussian(PixelBeam(beam.major * scale, beam.minor * scale, beam.angle))
    return (float(noise), float(sky / noise), gaussian) if noise else (plane.variance, math.inf, gaussian)


def _signs_of_emission(
    comparison: _Comparison, correlation: Correlation, sampler: Sampler
) -> tuple[str, ...]:
    """Return the text of each sign that the supposed blank sky is emission that fills the map."""
    blank, fwhm, beam = comparison.quiet.whole, correlation.fwhm, sampler.plane.beam
    signs = []
    if _FEWEST_LENGTHS * fwhm > sampler.qu.count**0.5 * sampler.qu.step:
        signs.append(f"the correlation length, {fwhm:.0f} px, is over a tenth of the map")
    if comparison.confirmed:
        return tuple(signs)
    # Emission with a steady angle.
    values = blank.values
    offset = math.sqrt(sum(quantile(layer, 1 / 2) ** 2 for layer in values) / comparison.quiet.variance)
    by_chance = SIGNIFICANT * math.sqrt(math.pi / 2 * correlation.redundancy(blank.step, 1) / blank.count)
    if offset > max(_LARGEST_OFFSET, min(by_chance, _OFFSET_IN_ANY_MAP)):
        signs.append(f"the median of Q and U lies {offset:.2f} of their rms from 0")
    # Turbulent emission that is smoother than the noise.
    if beam:
        width, widest, unit = beam.major, _WIDEST_IN_BEAMS, "beams"
    else:
        width = max(sampler.length * sampler.step, 1.0)
        widest, unit = _WIDEST_WITHOUT_BEAM, "times the finest structure"
    if fwhm > widest * max(width, 1.0):
        signs.append(f"the correlation length, {fwhm:.0f} px, is {fwhm / width:.1f} {unit}")
    # Emission with a wide range of brightness.
    lower, upper = (quantile(np.hypot(*values), share) for share in (0.25, 0.75))
    if lower < _LOWEST_QUARTILE_RATIO * upper:
        signs.append("the faint pixels are not distributed like noise")
    return tuple(signs)


def _wide_scales(
    sky: BlankSky, comparison: _Comparison, length: float, filled: bool, unknown: bool
) -> WideScales | None:
    """Return the offsets, slopes and stripes of Q and U, with the wide noise of the plane that has least.

    An excess that another plane lacks is emission. `length` is L in pixels, and `unknown` says that the
    noise could not be measured.
    """
    own = None
    if not filled:
        # The search for sources in Q and U would mask the faults that are sought, so go by I if it is there.
        blank = mask_peaks(sky.outside_i, sky.length) if "I" in sky.planes else sky.planes["QU"]
        own = check_wide_scales(blank, length)
    if own and not (own.excess or own.level):
        return own
    checks = (
        check_wide_scales(other.whole, length, is_likely=own is not None) for other in comparison.others
    )
    shown = [found for found in checks if found]
    if own is None:
        return WideScales(areas=shown[0].areas, excess=shown[0].excess) if shown else None
    if unknown:
        return replace(own, excess=())
    least = min([own, *shown], key=lambda found: found.largest)
    if comparison.quiet.name == "QU" and least.largest > _SAME_WIDE_NOISE * own.largest:
        least = own  # the least of several measures of the same noise would be too low
    # Stripes that a second plane shares are part of ρ, and need no warning.
    is_noise = comparison.confirmed and any(found.stripes for found in shown)
    return replace(own, areas=least.areas, excess=least.excess, stripes=0.0 if is_noise else own.stripes)
