"""Measure the candidates for the noise that one channel offers: in Q and U, and in Stokes V."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..imaging.plane import PixelBeam, Plane
from ..imaging.statistics import quantile, thinned
from ..imaging.window import Window
from .blank_sky import without_faint_i, without_peaks
from .checks import WideScales, check_wide_scales
from .correlation import Correlation
from .measurement import SIGNIFICANT, UNEQUAL, Evidence, NoiseMeasurement, levels_of
from .patches import Patches
from .sample import FEWEST_PIXELS, Sample
from .separation import BRIGHT_SOURCE, Separated, Separation
from .stokes_v import patches_of_v

_NO_NOISE = 1e-9  # of the typical pixel; the squares of a model's far wings would underflow
_SMOOTH = 0.8  # adjacent pixels that correlate so much need no second look on blank sky
_EXCESS_OVER_WHITE = 1.1  # of the scatter over what differences show; more is emission
_CLEARLY_SMOOTHER = 1.2  # a ratio of correlation lengths
_EXCESS_OVER_V = 1.06  # the Stokes planes of a good image differ by less
_MAYBE_QUIETER = 2.0  # standard errors; a false alarm only loosens an upper limit
_OTHER_DATA = 0.3  # a Stokes I that is so much quieter than Q and U is a model, or was observed apart
_AS_FINE_AS_THE_BEAM = 2.0  # beams; the noise of a naturally weighted image can be this wide
_BRIGHT_IN_P = 20.0  # σ; at a usual fraction such a source is bright in Stokes I
_COMPARED = 65_536  # samples, which give a scatter to 0.3%
# The signs that emission fills the map:
_LARGEST_OFFSET = 0.3  # of the rms; a base level of 0.2 σ is common, and is only warned of
_OFFSET_IN_ANY_MAP = 0.9  # emission of S/N 1.6 with a steady angle gives this much
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # over the error of a mean
_FEWEST_LENGTHS = 10  # across the map
_WIDEST_IN_BEAMS = 2.5  # noise is at most twice as wide as the beam, even with natural weighting
_WIDEST_IN_GRAINS = 3.5
_LOWEST_QUARTILE_RATIO = 0.15  # it is 0.46 for the noise of two Stokes planes, and 0.28 for one


def measure_candidates(plane: Plane, window: Window, trusted: bool = False) -> list[NoiseMeasurement]:
    """Measure Q and U, and V too where they may need it. A `trusted` window holds only noise."""
    patches = Patches(plane, ("Q", "U"), window)
    overview = patches.overview
    if overview.count < FEWEST_PIXELS:
        is_empty = not overview.count and overview.step == 1
        return [NoiseMeasurement(doubts=("it has too few pixels",), empty=is_empty)]
    parts, of_v = separate(plane, patches, not trusted)
    qu = replace(_measure(plane, patches, parts.qu, trusted), i_ratio=parts.i_ratio, floor=overview.floor)
    if qu.evidence.is_blank and parts.total and not trusted:
        qu = replace(qu, evidence=Evidence.FILLED_SKY if parts.fills_i else Evidence.WITHOUT_I)
    if qu.evidence.is_blank and not trusted:
        qu = _compared_with_i_and_v(qu, parts, plane)
    qu = replace(qu, wide=_wide_scales(qu, parts, qu.correlation.fwhm if qu.correlation else patches.length))
    suffices = (qu.white and qu.evidence is not Evidence.NONE) or (qu.evidence.is_blank and not qu.foreground)
    if suffices or not (of_v and parts.v):
        return [qu]
    v = _measure(plane, of_v, parts.v)
    # Q and U can only hold more than their noise.
    highest = qu.rms * (1 + UNEQUAL + SIGNIFICANT * math.hypot(v.error, qu.error if qu.blank else 0))
    if v.correlation is None or not v.evidence.is_blank or v.sigma > highest:
        return [qu]
    excess = max(qu.rms / v.sigma, 1.0) if qu.doubts and not parts.fills_i else qu.excess_over_v
    wide = _check(parts.v.blank, v.correlation.fwhm)
    v = replace(v, doubts=qu.doubts, i_ratio=qu.i_ratio, floor=qu.floor, excess_over_v=excess)
    if qu.wide and wide:  # a foreground is no noise, but it cannot be told from a base level or stripes
        wide = replace(qu.wide, areas=wide.areas, excess=wide.excess, under_emission=False)
    return [qu, replace(v, evidence=Evidence.STOKES_V, blank=None, wide=wide)]


def separate(plane: Plane, qu: Patches, with_v: bool = True) -> tuple[Separation, Patches | None]:
    """The blank sky and the trend of each Stokes plane, on a grid that just resolves the noise; and V."""
    overview = qu.overview
    total = Sample.read(plane, ("I",), overview.window, overview.step) if "I" in plane.names else None
    v = patches_of_v(plane, overview.window, total) if with_v else None
    # Emission that fills the map makes Q and U seem smoother than their noise.
    may_be_smoother = not plane.beam or qu.length > _CLEARLY_SMOOTHER * plane.beam.minor
    finer = v if v and may_be_smoother and qu.length > _CLEARLY_SMOOTHER * v.length else qu
    n = max(finer.resolved.step // overview.step, 1)
    parts = Separation(
        overview.every(n),
        total.every(n) if total and total.count >= FEWEST_PIXELS else None,
        v.overview.every(n) if v else None,
        finer.length / (n * overview.step),
        plane.beam.major / (n * overview.step) if plane.beam else 0.0,
    )
    return parts, v


def _measure(plane: Plane, patches: Patches, part: Separated, trusted: bool = False) -> NoiseMeasurement:
    """The level and the correlation on the blank sky of some layers, unless that shows signs of emission."""
    blank, (step, texture, finest) = part.blank, patches.resolved
    if blank.count < FEWEST_PIXELS:
        blank = replace(blank, good=(blank.layers != 0).any(axis=0))
    values = thinned(blank.layers, blank.good)
    if np.abs(values).max() < _NO_NOISE:
        return NoiseMeasurement(doubts=("it shows no noise",), correlation=Correlation.white())
    fine = finest if finest.adjacent > _SMOOTH else patches.fine_texture(blank, part.trend)
    white = fine.white and step == 1
    correlation = Correlation.white() if white else patches.correlation(blank, part.trend, step)
    side = math.sqrt(patches.overview.count) * patches.overview.step
    grain = texture.longer_length * step
    doubts = () if trusted else _signs_of_emission(blank, correlation, side, plane.beam, grain)
    sigmas, is_filled = blank.rms, bool(doubts)
    # Differences of adjacent pixels show white noise even under emission, if less precisely.
    if white and fine.stencils:
        is_filled |= bool(np.hypot.reduce(sigmas) > _EXCESS_OVER_WHITE * np.hypot.reduce(fine.sigmas))
        sigmas = np.array(fine.sigmas) if is_filled else sigmas
    if not sigmas.any():
        return NoiseMeasurement(doubts=("it shows no noise",), correlation=correlation)
    found = NoiseMeasurement(
        white=white,
        adjacent=fine.adjacent if white or doubts else correlation.adjacent,
        doubts=doubts,
        rms=float(np.sqrt(values.var(axis=1).mean())) * blank.unit,
        lacks_neighbours=len(finest.ratios) < 2,
    )
    if doubts and not white:
        return found
    error = correlation.level_error(blank.step, blank.count)
    sigma_q, sigma_u = levels_of(sigmas * blank.unit, error)
    return replace(
        found,
        evidence=Evidence.FILLED_SKY if is_filled else Evidence.BLANK_SKY,
        sigma_q=sigma_q,
        sigma_u=sigma_u,
        error=error / math.sqrt(len(sigmas)),
        trend=part.trend,
        cells=part.cells,
        correlation=correlation,
        blank=None if is_filled else blank.coarse_grid(),
    )


def _signs_of_emission(
    blank: Sample, correlation: Correlation, side: float, beam: PixelBeam | None, grain: float
) -> tuple[str, ...]:
    """The text of each sign that the supposed blank sky is emission that fills the map.

    `side` is that of a square with the area of all data, and `grain` the size of the finest structure,
    which stands in for a missing beam. Both are in pixels.
    """
    values, fwhm = thinned(blank.layers, blank.good), correlation.fwhm
    offset = math.sqrt(sum(quantile(layer, 1 / 2) ** 2 for layer in values) / np.mean(blank.rms**2))
    by_chance = SIGNIFICANT * _MEDIAN_ERROR * math.sqrt(correlation.redundancy(blank.step, 1) / blank.count)
    lower, upper = (quantile(np.sqrt((values**2).sum(axis=0)), n / 4) for n in (1, 3))
    width, widest = (beam.major, _WIDEST_IN_BEAMS) if beam else (grain, _WIDEST_IN_GRAINS)
    length = f"the correlation length, {fwhm:.0f} px, is"
    unit = "beams" if beam else "times the finest structure"
    is_offset = offset > max(_LARGEST_OFFSET, min(by_chance, _OFFSET_IN_ANY_MAP))
    signs = {
        f"the median of Q and U lies {offset:.2f} of their rms from 0": is_offset,
        f"{length} over a tenth of the map": _FEWEST_LENGTHS * fwhm > side,
        f"{length} {fwhm / width:.1f} {unit}": fwhm > widest * max(width, 1.0),
        "the faint pixels are not distributed like noise": lower < _LOWEST_QUARTILE_RATIO * upper,
    }
    return tuple(text for text, shows in signs.items() if shows)


def _compared_with_i_and_v(qu: NoiseMeasurement, parts: Separation, plane: Plane) -> NoiseMeasurement:
    """A foreground as fine as the noise shows only by a Stokes V, or else I, that is quieter."""
    other = parts.circular or parts.total
    if other is None or qu.correlation is None:
        return qu
    sample = other.flattened(qu.trend).only(parts.qu.blank.good & (parts.v.blank if parts.v else other).good)
    if sample.count < FEWEST_PIXELS:
        return qu
    power = np.mean(thinned(sample.layers, sample.good, _COMPARED) ** 2, dtype=float)
    excess = min(qu.sigma_q, qu.sigma_u) / (math.sqrt(power) * sample.unit)
    length = qu.correlation.fwhm
    significance = math.log(excess) / (math.sqrt(3) * qu.error)  # one plane against the mean of two
    if significance > _MAYBE_QUIETER and (parts.v or 1 / excess > _OTHER_DATA):
        qu = replace(qu, quietest=1 / excess)
    if not parts.v or significance <= SIGNIFICANT or excess <= _EXCESS_OVER_V:
        return qu
    # Calibration errors are as fine as the beam, and need a bright source.
    beam = plane.beam.major if plane.beam else parts.length * parts.polarised.step
    in_p, in_i = (
        np.abs(s.layers).max() * s.unit / qu.sigma if s else 0 for s in (parts.polarised, parts.total)
    )
    is_fine = length <= _AS_FINE_AS_THE_BEAM * max(beam, 1.0)
    artefacts = is_fine and (in_p > _BRIGHT_IN_P or in_i > BRIGHT_SOURCE)
    return replace(qu, excess_over_v=excess, foreground=not artefacts)


def _wide_scales(qu: NoiseMeasurement, parts: Separation, length: float) -> WideScales | None:
    """Check the sky without Stokes I: the search in Q and U would mask the very faults that are sought."""
    if parts.fills_i or not qu.rms > 0:
        return None
    sky = blank = parts.qu.blank
    if parts.total:
        sky = replace(blank, good=without_peaks(blank.layers, parts.unlit, parts.length))
    found = _check(sky, length)
    if parts.total and found and (found.excess or found.level):
        i = parts.total.flattened(parts.qu.trend).layers
        found = _check(without_faint_i(sky, i, parts.length), length)
    if found is None or not found.excess:
        return found
    if qu.doubts or (qu.evidence is Evidence.FILLED_SKY and not parts.total):
        return replace(found, excess=(), under_emission=True)
    of_v = parts.v and not found.has_direction and _check(parts.v.blank, length)
    if of_v and not of_v.excess and (found := _check(blank, length)):
        return replace(found, not_in_v=True)  # noise would show in V too, so emission was masked
    return found


def _check(sky: Sample, length: float) -> WideScales | None:
    return check_wide_scales(sky.layers, sky.good, sky.step, length)
