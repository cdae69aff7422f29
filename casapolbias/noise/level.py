"""The level σ and the correlation ρ of one channel's noise. Only what is shown to be noise counts as noise.

Sky only ever adds power, and least at the finest scale, since the beam has smoothed it once more than the
noise. So ρ comes from the plane that is narrowest for its finest scale, and σ is that plane's, scaled to
Q and U at that scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays.planes import PixelBeam, Plane, Window
from ..arrays.statistics import quantile, robust_rms, square_sums
from .blank import BlankSky, without_peaks
from .correlation import WHITE_LIMIT, Correlation
from .sample import FEWEST_PIXELS, Sample, Sampler
from .shape import Cells, Trend, flattened
from .wide_scales import WideScales, check_wide_scales, whole_squares

SIGNIFICANT = 4.0  # standard errors
BLANK_SKY, UNDER_EMISSION, OTHER_CHANNELS = "blank sky", "Q and U under emission", "other channels"
_SOURCES = {
    "QU": BLANK_SKY,
    "V": "Stokes V",
    "I": "Stokes I",
    "next": OTHER_CHANNELS,
    "change": OTHER_CHANNELS,
}

_UNEQUAL = 0.05  # in log σ; a smaller difference between Q and U leaves no bias to speak of
_NO_NOISE = 1e-12  # in power, of the typical pixel: what the rounding of float32 gives
_BY_CHANCE = 1e-3  # how often noise alone may make Q and U seem wider than another plane, at each scale
_SQUARES = (3, 8)  # in correlation lengths
_WIDER, _FAR_WIDER = 1.04, 1.3  # ratios of variances: worth another plane's ρ, and too unlike to confirm
# Another plane's finest scale over that of Q and U, in variance. Beyond these it is from other data.
_ROUGHEST, _SMOOTHEST = 1.4, 0.1
_SKY_GROWTH = 2.0  # from the finest scale to one beam, the share of any sky grows by at least this much
# Calibration errors rule Q and U if these have so many times another plane's noise, in variance, and if that
# is this share of their scatter. The other plane's ρ is then not theirs.
_RULED_BY_ERRORS = (4.0, 0.5)
_SKY_WIDTH = 4.0  # in correlation lengths, of the Gaussian that stands for the sky under a fit of the core
_MOST_SKY = 0.25  # of the noise in differences over one beam; with more, that fit is off by over 10%
_WINGS = 1.15  # natural weighting can hide so much of σ from such a fit
_HOLDS_SKY = 1.06  # the scatter of Q and U over σ
_WIDE_BY_CHANCE = 0.25  # the ratio of two such excesses that only measure the same noise
_UNDECIDED = 2.5  # the excess variance of wide sums; the gaps in an array's coverage give up to 2
# The signs that emission fills the map:
_LARGEST_OFFSET = 0.3  # of the rms; a base level of 0.2 σ is common, and is only warned of
_OFFSET_IN_ANY_MAP = 0.9  # emission of S/N 1.6 with a steady angle gives this much
_FEWEST_LENGTHS = 10  # across the map
_WIDEST_IN_BEAMS = 2.5  # noise is at most twice as wide as the beam, even with natural weighting
_WIDEST_IN_GRAINS = 3.5
_LOWEST_QUARTILE_RATIO = 0.15  # it is 0.46 for the noise of two Stokes planes, and 0.28 for one


@dataclass(frozen=True, eq=False)
class NoiseMeasurement:
    """What a channel shows of its noise. Levels are at trend = 1, and at pb = 1 or a noise image of 1."""

    source: str = ""
    """What it was measured on, in the words of the log. Empty if the noise is unknown."""
    sigma_q: float = math.nan
    sigma_u: float = math.nan
    error: float = math.inf
    """The relative error of the level."""
    lowest: float = 1.0
    highest: float = 1.0
    """By these factors σ may be lower and higher still, where the data cannot tell noise from sky."""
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
    """That of Q and U where there are no sources, whether it is noise, a foreground or interference."""
    i_ratio: float = 1.0
    """σI over the σ of Q and U."""
    filled: bool = False
    """Whether Stokes I fills the map."""
    q_with_u: float = 0.0
    """The correlation of Q with U at the finest scale."""
    blank: Sample | None = None
    """A coarse grid of where Q and U hold only noise, in `good`. It holds no values."""
    wide: WideScales | None = None
    floor: float = 0.0
    """Q and U up to this level are padding."""
    empty: bool = False
    """Whether the channel holds no data at all."""

    @property
    def sigma(self) -> float:
        """The root mean square of the levels of Q and of U."""
        return math.hypot(self.sigma_q, self.sigma_u) / math.sqrt(2)


class Adjacent(NamedTuple):
    """The next channel, and the correlation of its noise with that of this one."""

    plane: Plane
    correlation: float


class _View:
    """The blank sky of one plane: all over the map, and at a step that resolves the noise."""

    def __init__(self, name: str, whole: Sample, resolved: Sample, length: float) -> None:
        self.name, self.whole, self.resolved, self.length = name, whole, resolved, length
        self.lag = max(round(length), 2)
        self.finest = resolved.differences(1)
        self.fine_variances = self.finest.variances()
        self.fine, self.variance = float(self.fine_variances.mean()), float(whole.variances().mean())
        self.error = math.sqrt(max(2.25, 0.5 * length**2) / max(self.finest.count * len(whole.layers), 1) / 2)
        """The relative error of an rms at the finest scale."""

    def roughness(self, lag: int) -> float:
        """The variance of differences at this lag."""
        return float(self.resolved.differences(lag).variances().mean())

    def is_wider_than(self, other: _View, by: float = _WIDER) -> bool:
        """Whether it clearly has more power for its finest scale: in all, or in sums over squares."""
        both = self.whole.good & other.whole.good
        length = max(self.length * self.resolved.step / self.whole.step, 1.0)
        layers = [view.whole.layers * both for view in (self, other)]
        count, per_sample = float(np.count_nonzero(both)), max(1.13 * length**2, 1)
        for side in (1, *(round(width * length) for width in _SQUARES)):
            sums = layers if side == 1 else [square_sums(each, side) for each in layers]
            own, its = (float(np.vdot(each, each)) / len(each) for each in sums)
            if side == 1 or not its:
                values = count / max(per_sample / 2, 1)
            else:  # under wide noise, neighbouring sums are alike
                excess = its / (count * per_sample * other.variance)
                values = whole_squares(square_sums(both.astype(np.float32), side)) / max(excess, 1)
            ratio = own / self.fine / (its / other.fine) if its and values > 3 else 0.0
            if ratio > by and special.fdtrc(*(values * len(each) for each in sums), ratio) < _BY_CHANCE:
                return True
        return False


class _Witness(NamedTuple):
    """The plane that shows the noise of Q and U best, and what the others say."""

    quiet: _View
    others: list[_View]
    """The planes that were held against Q and U. If `quiet` is one of them, only that counts."""
    confirmed: bool
    """Whether Stokes I or V shows that `quiet` is noise."""


class _Level(NamedTuple):
    """The noise of Q and U, in the unit of the samples."""

    variance: float
    fine: float
    """Its variance at the finest scale."""
    found: NoiseMeasurement
    """So far the source, the correlation and the errors."""


def measure_noise(
    plane: Plane, window: Window, trusted: bool = False, adjacent: Adjacent | None = None
) -> NoiseMeasurement:
    """Measure the noise of a channel within a window. In a `trusted` one, Q and U hold only noise."""
    sampler = Sampler(plane, window, ("I",) if trusted else ("I", "V"))
    if sampler.qu.count < FEWEST_PIXELS:
        is_empty = not sampler.qu.count and sampler.qu.step == 1
        return NoiseMeasurement(doubts=("it has too few pixels",), empty=is_empty)
    sky = BlankSky(sampler)
    views = {name: _View(name, sky.planes[name], sky.resolved(name), sampler.length) for name in sky.planes}
    qu, filled = views["QU"], sky.filled and not trusted
    if qu.finest.count < FEWEST_PIXELS / 2:
        return NoiseMeasurement(doubts=("it has too few adjacent pixels",), white=False, adjacent=math.nan)
    if robust_rms(qu.finest.values) ** 2 < _NO_NOISE:
        return NoiseMeasurement(doubts=("it shows no noise",), correlation=Correlation.white())

    witness = _Witness(qu, [], False)
    if not trusted:
        witness = _witness(views, sky, None if "QU" in sampler.white else adjacent)
    variance, fine, found = _level(qu, witness, sampler)
    assert found.correlation
    doubts = () if found.white or trusted else _signs_of_emission(witness, found.correlation, sampler)
    if filled and witness.quiet is qu and not (found.white or witness.confirmed):
        core = _under_emission(views, plane.beam)
        if core and (doubts or variance > _HOLDS_SKY**2 * core.variance):
            (variance, fine, found), doubts = core, ()
    assert found.correlation
    holds_sky = filled or qu.variance > _HOLDS_SKY**2 * variance
    grain = sampler.length * sampler.step
    found = replace(
        found,
        source=UNDER_EMISSION if found.source == BLANK_SKY and holds_sky else found.source,
        adjacent=2 ** (-4 / grain**2) if found.white or doubts else found.correlation.adjacent,
        scatter=math.sqrt(qu.variance) * qu.whole.unit,
        i_ratio=math.sqrt(views["I"].fine / fine) or 1.0 if "I" in views else 1.0,
        filled=filled,
        wide=_wide_scales(
            sky, qu, witness, grain if doubts else found.correlation.fwhm, filled, bool(doubts)
        ),
        floor=sampler.qu.floor,
    )
    if doubts:
        return replace(found, source="", correlation=None, error=math.inf, doubts=doubts)

    # What may still be sky: an excess over another plane at the finest scale, or wide power that none shows.
    lowest = min((view.fine / fine for view in witness.others if view.name in views), default=1.0)
    lowest = lowest if math.log(lowest) < -SIGNIFICANT * math.sqrt(3) * qu.error else 1.0
    is_decided = found.white or trusted or witness.confirmed or any(v.name == "next" for v in witness.others)
    excess = found.wide.excess[:-1] if found.wide else ()  # the widest sums are too few to go by
    undecided = not is_decided and max(excess, default=1) > _UNDECIDED
    if undecided:
        lowest = min(lowest, _fit_core(qu, plane.beam)[0] / variance)
    sigma_q, sigma_u = levels_of(np.sqrt(variance * qu.fine_variances / qu.fine) * qu.whole.unit, qu.error)
    of_q, of_u = np.sign(qu.finest.values)
    return replace(
        found,
        sigma_q=sigma_q,
        sigma_u=sigma_u,
        lowest=math.sqrt(lowest),
        undecided=undecided,
        trend=sky.trend,
        cells=sky.cells,
        q_with_u=math.sin(math.pi / 2 * float(np.mean(of_q * of_u))),
        blank=None if holds_sky else qu.whole.coarse_grid(),
    )


def _witness(views: dict[str, _View], sky: BlankSky, adjacent: Adjacent | None) -> _Witness:
    """Another plane shows the noise of Q and U if it holds less sky, and else may confirm it."""
    qu, names = views["QU"], "V" if sky.filled else "VI"
    others = [views[name] for name in names if name in views and _may_share_noise(views[name], qu)]
    if quiet := next((view for view in others if qu.is_wider_than(view)), None):
        share, (least, of_scatter) = _noise_share(qu, quiet), _RULED_BY_ERRORS
        is_ruled = share > least and share * quiet.variance > of_scatter * qu.variance
        return _Witness(qu if is_ruled else quiet, [quiet], True)
    confirmed = any(not view.is_wider_than(qu, _FAR_WIDER) for view in others)
    if confirmed or not adjacent:
        return _Witness(qu, others, confirmed)
    others = [view for view in _adjacent_views(qu, sky, adjacent) if _may_share_noise(view, qu)]
    narrower = [view for view in others if qu.is_wider_than(view)]
    return _Witness(min(narrower, key=lambda view: view.variance / view.fine, default=qu), others, False)


def _level(qu: _View, witness: _Witness, sampler: Sampler) -> _Level:
    """The correlation of the quiet plane, and its level scaled to Q and U."""
    quiet = witness.quiet
    white, blank = quiet.name in sampler.white, quiet.resolved
    if white and witness.confirmed:  # differences miss stripes and wide noise, which a second plane shows
        wide = check_wide_scales(blank.layers, blank.good, blank.step, 0.0)
        limit = max(WHITE_LIMIT, SIGNIFICANT / math.sqrt(blank.count))
        white = not (np.nanmax(blank.correlations(1)) > limit or (wide and wide.largest > _UNDECIDED))
    if white and "QU" in sampler.white:
        found = NoiseMeasurement(BLANK_SKY, error=qu.error, correlation=Correlation.white())
        return _Level(qu.fine, qu.fine, found)
    correlation = Correlation.white() if white else Correlation.measured(blank.layers, blank.good, blank.step)
    error = correlation.level_error(quiet.whole.step, quiet.whole.count * len(quiet.whole.layers))
    found = NoiseMeasurement(_SOURCES[quiet.name], error=error, correlation=correlation, white=white)
    share = _noise_share(qu, quiet)
    return _Level((quiet.fine if white else quiet.variance) * share, quiet.fine * share, found)


def _under_emission(views: dict[str, _View], beam: PixelBeam | None) -> _Level | None:
    """The noise where Stokes I fills the map: the core of ρ, in the plane that has less sky under it."""
    qu = views["QU"]
    usable = [qu, views["I"]] if "I" in views and _may_share_noise(views["I"], qu) else [qu]
    (core, sky, gaussian), view = min(((_fit_core(v, beam), v) for v in usable), key=lambda fit: fit[0][1])
    if sky > _MOST_SKY:
        return None
    share = _noise_share(qu, view)
    variance = min(core * share, qu.variance)
    found = NoiseMeasurement(_SOURCES[view.name], error=3 * view.error, correlation=gaussian, white=False)
    highest = min(math.sqrt(qu.variance / variance), _WINGS)
    return _Level(variance, view.fine * share, replace(found, highest=highest))


def levels_of(sigmas: np.ndarray, error: float) -> tuple[float, float]:
    """The levels of Q and of U: one for both, unless they clearly differ. `error` is that of their mean."""
    of_q, of_u = map(float, sigmas)
    if of_q and of_u and abs(math.log(of_q / of_u)) > max(_UNEQUAL, 2 * SIGNIFICANT * error):
        return of_q, of_u
    return (math.hypot(of_q, of_u) / math.sqrt(2),) * 2


def _may_share_noise(view: _View, qu: _View) -> bool:
    """A plane at another resolution, or a model, says nothing of the noise of Q and U."""
    is_rougher = view.fine > _ROUGHEST * qu.fine and view.variance > qu.variance
    is_model = view.fine <= (_SMOOTHEST * qu.fine if view.name == "I" else _NO_NOISE)
    return view.finest.count >= FEWEST_PIXELS and not (is_rougher or is_model)


def _noise_share(qu: _View, quiet: _View) -> float:
    """The noise variance of Q and U over that of a quieter plane.

    Calibration errors raise Q and U equally at the finest scale and at one beam, and sky does not.
    """
    if quiet is qu:
        return 1.0
    finest, at_a_beam = qu.fine / quiet.fine, qu.roughness(qu.lag) / (quiet.roughness(qu.lag) or math.inf)
    growth = at_a_beam - finest * (1 + 2 * math.hypot(qu.error, quiet.error))
    return max(finest - max(growth, 0) / (_SKY_GROWTH - 1), min(finest, 1.0))


def _adjacent_views(qu: _View, sky: BlankSky, adjacent: Adjacent) -> list[_View]:
    """The next channel, and what is left of this one once the sky that both share is taken out."""
    own = [qu.whole] if qu.resolved is qu.whole else [qu.whole, qu.resolved]
    read = (Sample.read(adjacent.plane, "QU", each.window, each.step, each) for each in own)
    nexts = [flattened(sample, sky.trend).only(each.good) for sample, each in zip(read, own)]
    if nexts[0].count < qu.whole.count / 2:
        return []
    # Sums over a few beams show by what factor the sky turns and fades from one to the other.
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
    views = []
    for name, samples in (("next", nexts), ("change", changes)):
        blank = [without_peaks(each, qu.length * qu.resolved.step / each.step) for each in samples]
        views.append(_View(name, blank[0], blank[-1], qu.length))
    return views


def _fit_core(view: _View, beam: PixelBeam | None) -> tuple[float, float, Correlation]:
    """Fit a Gaussian ρ to the differences of one plane at three lags, with a wider Gaussian for the sky.

    Returns the variance of the noise, the share that the sky adds to differences over one beam, and ρ.
    """
    beam, lags = beam or PixelBeam(1, 1, 0), np.array([1, view.lag, 2 * view.lag])
    size = math.sqrt(beam.major * beam.minor)
    (xx, xy), (_, yy) = np.linalg.inv(beam.shape / size**2)
    corners = np.array([xx, yy, xx + yy + 2 * xy, xx + yy - 2 * xy])
    lengths = np.geomspace(0.6, 1.3, 80) * max(view.length, 0.7)
    widths = np.stack([lengths, _SKY_WIDTH * np.maximum(lengths, 1.2)], axis=-1)[:, None]
    shares = 1 + np.exp2(-4 * (lags[:, None] / widths)[..., None] ** 2 * corners) @ [-1, -1, 0.5, 0.5]
    design = shares / np.array([view.roughness(lag) or math.inf for lag in lags])[:, None]
    variances = np.maximum(np.linalg.pinv(design).sum(axis=-1), 0)
    best = int(np.square(np.einsum("lsv,lv->ls", design, variances) - 1).sum(axis=1).argmin())
    (noise, sky), scale = variances[best] * [1, shares[best, 1, 1]], lengths[best] * view.resolved.step / size
    gaussian = Correlation.gaussian(PixelBeam(beam.major * scale, beam.minor * scale, beam.angle))
    return (float(noise), float(sky / noise), gaussian) if noise else (view.variance, math.inf, gaussian)


def _signs_of_emission(witness: _Witness, correlation: Correlation, sampler: Sampler) -> tuple[str, ...]:
    """The text of each sign that the supposed blank sky is emission that fills the map."""
    quiet = witness.quiet
    blank, fwhm, beam = quiet.whole, correlation.fwhm, sampler.plane.beam
    length = f"the correlation length, {fwhm:.0f} px, is"
    signs = {
        f"{length} over a tenth of the map": _FEWEST_LENGTHS * fwhm > sampler.qu.count**0.5 * sampler.qu.step
    }
    if not witness.confirmed:
        values = blank.values
        offset = math.sqrt(sum(quantile(layer, 1 / 2) ** 2 for layer in values) / quiet.variance)
        by_chance = SIGNIFICANT * math.sqrt(math.pi / 2 * correlation.redundancy(blank.step, 1) / blank.count)
        is_offset = offset > max(_LARGEST_OFFSET, min(by_chance, _OFFSET_IN_ANY_MAP))
        lower, upper = (quantile(np.hypot(*values), n / 4) for n in (1, 3))
        width = beam.major if beam else max(sampler.length * sampler.step, 1.0)
        widest, unit = (
            (_WIDEST_IN_BEAMS, "beams") if beam else (_WIDEST_IN_GRAINS, "times the finest structure")
        )
        signs[f"the median of Q and U lies {offset:.2f} of their rms from 0"] = is_offset
        signs[f"{length} {fwhm / width:.1f} {unit}"] = fwhm > widest * max(width, 1.0)
        signs["the faint pixels are not distributed like noise"] = lower < _LOWEST_QUARTILE_RATIO * upper
    return tuple(text for text, shows in signs.items() if shows)


def _wide_scales(
    sky: BlankSky, qu: _View, witness: _Witness, length: float, filled: bool, unknown: bool
) -> WideScales | None:
    """Offsets, slopes and stripes of Q and U, and the wide noise of the plane that has the least."""

    def check(sample: Sample, is_likely: bool = False) -> WideScales | None:
        return check_wide_scales(sample.layers, sample.good, sample.step, length, is_likely)

    # The search for sources in Q and U would mask the very faults that are sought, and Stokes I does not.
    own = None if filled else check(without_peaks(sky.unlit, sky.length) if "I" in sky.planes else qu.whole)
    if own and not (own.excess or own.level):
        return own
    shown = [found for view in witness.others if (found := check(view.whole, is_likely=own is not None))]
    if own is None:
        return WideScales(areas=shown[0].areas, excess=shown[0].excess) if shown else None
    if unknown:
        return replace(own, excess=())
    least = min([own, *shown], key=lambda found: found.largest)
    if witness.quiet is qu and least.largest > _WIDE_BY_CHANCE * own.largest:
        least = own  # the least of several measures of one thing would be too low
    is_noise = witness.confirmed and any(found.stripes for found in shown)
    return replace(own, areas=least.areas, excess=least.excess, stripes=0.0 if is_noise else own.stripes)
