"""Blank sky: where each Stokes plane shows no source, and whether it averages down."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..arrays.smoothing import smooth_sparsely
from ..arrays.statistics import grown, robust_rms, square_sums, thinned
from .correlation import SMOOTHING_WIDTHS
from .sample import FEWEST_PIXELS, Sample, Sampler, on_samples
from .shape import fit_shape, flattened

# Where each Stokes plane of a channel shows no source, once its noise is made even.

_THRESHOLD = 4.5  # Rayleigh noise passes it in 4 pixels of 100,000
# The lower quartile of the power of one and of two layers of unit noise. Emission may cover half of the map.
_QUARTILE = {1: 0.1015, 2: 0.5754}
_MOSTLY_BLANK = 0.7  # of the map; with less, the search is repeated
_RAISED_BY_CHANCE = 0.04  # the share of cells that noise alone may make too high
_OVER_V = 1.15  # Q and U that are so much rougher than Stokes V hold sky
_RIM = 0.25  # the share of its wider surroundings that is masked
_COMPACT_I, _DIFFUSE_I = 4.0, 1.5  # σ of Stokes I; fainter emission adds little to the scatter of Q and U
# With less sky that is empty in Stokes I, as a share and in beams, that counts as filling the map.
_LEAST_UNLIT, _FEWEST_BEAMS = 0.05, 30


class BlankSky:
    """The trend of a channel's noise, and its Stokes planes divided by that, with only blank sky good."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, step = sampler, max(sampler.step // sampler.qu.step, 1) * sampler.qu.step
        self.length = sampler.length * sampler.step / step
        """The correlation length in samples of `planes`."""
        samples = {name: sampler.at(name, step) for name in sampler.names}
        self.trend, self.cells, quiet = fit_shape(samples, self.length)
        even = {name: flattened(sample, self.trend) for name, sample in samples.items()}
        self.everywhere = self.unlit = even["QU"]
        """Q and U, on all the map and where Stokes I shows nothing."""
        self.planes: dict[str, Sample] = {}
        """'QU', and 'I' and 'V' less their own level. Of an 'I' that fills the map, all that is smooth."""
        self.filled = False
        """Whether Stokes I fills the map."""
        if "I" in even:
            unlit = self.unlit.only(~self._lit(even))
            least = max(_LEAST_UNLIT * self.unlit.count, _FEWEST_BEAMS * self.length**2)
            self.filled = unlit.count < min(least, self.unlit.count / 2)
            self.planes["I"] = even["I"]
            if not self.filled:
                self.planes["I"] = without_sources(even["I"].only(unlit.good).centred(), self.length)
                # What shows in Stokes I only when smoothed adds no scatter, but it adds up in sums.
                self.unlit = _fewer(unlit, self.planes["I"].good | ~even["I"].good)
        if "V" in even:
            self.planes["V"] = without_sources(even["V"].centred(), self.length)
        self.planes["QU"] = without_sources(self.unlit, self.length)
        for name, sample in self.planes.items():
            n = quiet[name].side // step
            is_whole = square_sums(even[name].good.astype(np.float32), n) >= n**2 / 2
            raised = is_whole & (quiet[name].weight == 0)
            # The cells of Stokes I were also chosen by their texture, which would narrow its ρ.
            if raised.sum() > _RAISED_BY_CHANCE * is_whole.sum() and (name != "I" or self.filled):
                kept = on_samples(~raised, n, sample.good.shape)
                self.planes[name] = _fewer(sample, kept, share=0.1 if name == "I" else 0.5)
        self.planes = {n: each for n, each in self.planes.items() if n == "QU" or each.count >= FEWEST_PIXELS}

    def resolved(self, name: str) -> Sample:
        """A plane's blank sky at the step that resolves the noise: on a large map, a patch of it."""
        blank = self.planes[name]
        if blank.step == self._sampler.step:
            return blank
        patch = flattened(self._sampler.at(name, self._sampler.step), self.trend)
        patch = _fewer(patch, blank.contains(patch.window, patch.step), share=0.05)
        if self.filled and name == "I":
            return patch
        # The overview is too sparse to show every compact source.
        return without_sources(patch if name == "QU" else patch.centred(), self._sampler.length)

    def _lit(self, even: dict[str, Sample]) -> np.ndarray:
        """Where Stokes I shows emission."""
        length = max(self.length, 1.0)
        rms = {name: robust_rms(each.differences(round(length)).values) for name, each in even.items()}
        # Sidelobes are wider than differences show, and as often negative.
        negative = robust_rms(np.extract((values := even["I"].values) < 0, values))
        sigma = max(negative, rms["I"], min(rms["QU"], _OVER_V * rms.get("V", math.inf))) or 1.0
        i, step = even["I"].layers * even["I"].good / np.float32(sigma), int(2 * length)
        [diffuse] = smooth_sparsely(np.minimum(i, _COMPACT_I), 2 * step, step)
        return grown(i[0] > _COMPACT_I, length) | on_samples(diffuse > _DIFFUSE_I, step, i.shape[1:])


def without_sources(sample: Sample, length: float, again: bool = True) -> Sample:
    """Mask what stands out of even noise that correlates over `length` samples, at each smoothing in turn."""
    length, count = max(length, 1.0), len(sample.layers)
    power = np.square(sample.layers).sum(axis=0)
    variance = _noise_variance(thinned(power, sample.good), count)
    blank = sample.good & ~grown(sample.good & (power > _THRESHOLD**2 * variance), length)
    for width in SMOOTHING_WIDTHS:
        fwhm = width * length
        step = max(int(fwhm / 2), 1)
        power = np.square(smooth_sparsely(sample.layers * blank, fwhm, step)).sum(axis=0)
        # A small map holds few wide beams, and may be quiet by chance: theory sets a floor.
        measured = _noise_variance(thinned(power, blank[::step, ::step], 4096), count)
        emission = power > _THRESHOLD**2 * max(measured, variance / (1 + 2 * width**2))
        if emission.any():
            blank &= ~on_samples(grown(emission, fwhm / step), step, blank.shape)
    found = _fewer(sample, blank, share=0.02)
    # Wide emission raises the thresholds, so islands of it survive. They stand out of what is left.
    if again and found.count < _MOSTLY_BLANK * sample.count:
        found = without_sources(found, length, again=False)
    # Once a faint patch is masked, its rim is too thin to stand out.
    if again and sample.count - found.count > _RIM * fwhm**2:
        [masked] = smooth_sparsely((sample.good & ~found.good)[None].astype(np.float32), fwhm, int(length))
        found = _fewer(found, on_samples(masked < _RIM, int(length), blank.shape))
    return found


def without_peaks(sample: Sample, length: float) -> Sample:
    """Mask only what stands out unsmoothed, which leaves faint stripes and slopes to be seen."""
    peaks = np.abs(sample.layers).max(axis=0) > _THRESHOLD * robust_rms(sample.values)
    return sample.only(~grown(peaks & sample.good, length))


def _fewer(sample: Sample, kept: np.ndarray, share: float = 0.5) -> Sample:
    """Keep only these samples, unless that leaves under this share."""
    fewer = sample.only(kept)
    return fewer if fewer.count >= max(share * sample.count, FEWEST_PIXELS) else sample


def _noise_variance(power: np.ndarray, layers: int) -> float:
    """Of one layer, from the lower quartile of the powers that it does not itself mark as emission."""
    ordered = np.sort(power)
    kept, variance = len(ordered), 0.0
    for _ in range(4 if kept else 0):
        variance = float(ordered[kept // 4]) / _QUARTILE[layers]
        kept = int(np.searchsorted(ordered, _THRESHOLD**2 * variance))
    return variance


# The check that blank sky averages down. Stripes, a base level and a single dish's noise do not.
#
# Sums of blank sky over squares are held against a Gaussian ρ of the measured width. The measured ρ itself
# would not do, since it holds the fault.

LARGEST_BASE_LEVEL = 0.2  # σ; the limit of Müller, Beck & Krause (2017)
_CELL, _MOST_CELLS = 2.0, 256  # its side in correlation lengths; along a side of the map
_SQUARES = (2, 5, 12, 30, 75)  # cells along a side: 4, 10, 24, 60 and 150 correlation lengths
_FEWEST_SQUARES = 3
_SQUARES_FOR_PLANE = 12  # so many show the scatter against which a plane is judged
_BY_CHANCE = 2e-4  # the share of maps of pure noise that fail each test
_LIKELY = 0.05  # an excess that chance gives more often counts for no more than that of smaller squares
_TRUSTED = 40  # sums; with so many, a fall of the excess counts half
_WORTH_COUNTING = 1.2  # on the variance of a sum, and so 10% on its error
_STILL_GROWING = 2.5  # by so much an excess may grow beyond the widest squares that show it
_LEAST_NOISE = 0.01  # of the variance, under a plane that is far larger
_CLEAR_OFFSET = 4.5  # standard errors
_SHORT_BASELINES = 3.0  # they tilt an interferometer's map, so a slope must be so much clearer to be named
_STRIPE_CONTRAST = 4.0  # in power, over the other directions; an interferometer's uv tracks give less
_CLEAR_STRIPES = 4.5  # standard errors, in the best of some hundred directions
_LOG_POWER_RMS = 0.8  # of the logarithm of χ² with four degrees of freedom
_FEWEST_WAVES = 6
_FAINT_STRIPES = 0.1  # σ; the straight edge of a faint source leaves as much
_STRIPED_EXCESS = 2.0  # from 10 correlation lengths on; a VLA snapshot gives up to 1.6
_ALONG_AN_AXIS = 2.0  # degrees


@dataclass(frozen=True)
class WideScales:
    """What blank sky shows on scales wider than the noise's own. Levels are in σ."""

    offsets: tuple[float, ...] = ()
    """The mean base levels of Q and of U. Empty unless the best plane is clearly there."""
    slopes: tuple[float, ...] = ()
    """By how much the planes of Q and of U depart from those at most. 0 is what chance may give."""
    level: float = 0.0
    """The rms of those planes."""
    areas: tuple[float, ...] = ()
    excess: tuple[float, ...] = ()
    """The variance of sums over these areas in pixels, over that predicted. Empty if none is clearly more."""
    stripes: float = 0.0
    """The rms of stripes, or 0."""
    stripe_angle: float = 0.0
    """Their direction, in degrees from the rows toward +y."""

    @property
    def has_direction(self) -> bool:
        """Whether there are stripes, an offset or a slope, and large enough for a warning."""
        return bool(self.stripes) or max(map(abs, (0, *self.offsets, *self.slopes))) > LARGEST_BASE_LEVEL

    @property
    def largest(self) -> float:
        """The largest excess."""
        return max(self.excess, default=1.0)

    def factor(self, area: float) -> float:
        """The excess for a sum over so many pixels."""
        if not self.excess:
            return 1.0
        return math.exp(np.interp(math.log(max(area, 1)), np.log(self.areas), np.log(self.excess)))


def axis_at(angle: float) -> str:
    """'rows' or 'columns' if they run at this angle in degrees from the rows, or else ''."""
    off = abs((angle + 90) % 180 - 90)
    return "rows" if off <= _ALONG_AN_AXIS else "columns" if off >= 90 - _ALONG_AN_AXIS else ""


def check_wide_scales(
    layers: np.ndarray, good: np.ndarray, step: int, length: float, is_likely: bool = False
) -> WideScales | None:
    """Check the `good` samples of (layer, y, x), or return None if they are too few.

    They lie `step` pixels apart, and have uniform noise that correlates over `length` pixels.
    An excess that `is_likely`, since another plane has one, needs less evidence.
    """
    n = max(round(_CELL * max(length, 1) / step), 2, max(good.shape) // _MOST_CELLS)
    layers = layers * good
    counts, sums = square_sums(good.astype(np.float32), n), square_sums(layers, n)
    if whole_squares(square_sums(counts, _SQUARES[0])) < _FEWEST_SQUARES:
        return None
    rms = np.sqrt(np.square(layers).sum(axis=(1, 2), keepdims=True, dtype=float) / counts.sum())
    sums /= rms + np.finfo(np.float32).tiny
    cells, found = _Cells(counts, n * step, step, length), WideScales()

    planes, offsets = _best_planes(sums, counts)
    power = np.sum(planes**2 * counts, axis=(1, 2), keepdims=True)
    noise = np.sqrt(np.maximum(1 - power / counts.sum(), _LEAST_NOISE))  # the planes' scatter is no noise
    rest = (sums - planes * counts) / noise
    wander = max(cells.excess(rest, _SQUARES_FOR_PLANE), default=0) * _STILL_GROWING or 1
    per_sample = cells.per_sample(max(good.shape) * step, step) * wander
    gain = np.sum(power / noise**2) / per_sample / special.chdtri(3 * len(sums), _BY_CHANCE)
    if gain > 1:
        sums, slopes = rest, (np.abs(planes - offsets) / noise)[:, counts > 0].max(axis=1)
        offsets = (offsets / noise).ravel()
        offsets *= offsets**2 * counts.sum() / per_sample > _CLEAR_OFFSET**2
        slopes *= not length or gain > _SHORT_BASELINES
        found = WideScales(tuple(offsets), tuple(slopes), math.sqrt(np.mean(noise**-2) - 1))

    stripes, angle = _stripes(sums, counts, cells.per_sample(cells.side, step))
    excess = cells.excess(sums, _FEWEST_SQUARES, is_likely or bool(stripes))
    # The arms of an array stripe its noise too, but at any angle, and only on scales of a few beams.
    if stripes > _FAINT_STRIPES and (axis_at(angle) or max(excess[2:], default=0) > _STRIPED_EXCESS):
        found = replace(found, stripes=stripes, stripe_angle=angle)
    # A square that is partly masked shows the noise of a smaller area.
    sizes = (float(counts.sum()) * step**2 / whole_squares(square_sums(counts, side)) for side in _SQUARES)
    areas = (max(length, 1) ** 2, *sizes)
    return replace(found, areas=areas[: len(excess)], excess=excess)


class _Cells(NamedTuple):
    """The blank samples in each cell; then a cell's side, their spacing and the FWHM of ρ, in pixels."""

    counts: np.ndarray
    side: int
    step: int
    length: float

    def per_sample(self, side: int, step: int) -> float:
        """What each sample, `step` from the next, adds to the variance of the sum over a square."""
        lags = np.arange(0, side, step)
        rho = np.exp2(-4 * (lags / self.length) ** 2) if self.length else lags == 0
        return float(2 * np.sum((1 - lags / side) * rho) - 1) ** 2

    def excess(self, sums: np.ndarray, fewest: int, is_clear: bool = False) -> tuple[float, ...]:
        """1, then the excess of each size of which there are enough. Empty unless one is clearly above 1."""
        found = [1.0]
        for n in _SQUARES:
            if (number := whole_squares(square_sums(self.counts, n))) < fewest:
                break
            expected, freedom = self.per_sample(n * self.side, self.step), len(sums) * number
            variance = float(np.sum(square_sums(sums, n) ** 2) / len(sums) / self.counts.sum())
            # Sparse samples are noisier than all pixels would be, but hold the same wide structure.
            excess = 1 + max(variance - expected, 0) * self.step**2 / self.per_sample(n * self.side, 1)
            chance = special.chdtrc(freedom, freedom * variance / expected)
            if excess < found[-1] or chance >= _LIKELY:  # a few squares hardly outweigh the smaller ones
                excess = min(found[-1], (freedom * excess + _TRUSTED * found[-1]) / (freedom + _TRUSTED))
            found.append(excess)
            is_clear |= excess > _WORTH_COUNTING and chance < _BY_CHANCE
        return tuple(found) if is_clear else ()


def whole_squares(counts: np.ndarray) -> float:
    """How many whole squares these partly blank ones are worth."""
    return float(counts.sum(dtype=float) ** 2 / max(np.square(counts, dtype=float).sum(), 1))


def _best_planes(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares plane of each layer at every cell, and its value in the middle of the blank sky."""
    terms = np.stack([np.ones(counts.shape), *np.indices(counts.shape)]).reshape(3, -1)
    terms[1:] -= terms[1:] @ counts.reshape(-1, 1) / counts.sum()
    fit = np.linalg.pinv((terms * counts.ravel()) @ terms.T) @ (terms @ sums.reshape(len(sums), -1).T)
    return (fit.T @ terms).reshape(sums.shape), fit[0, :, None, None]


def _stripes(sums: np.ndarray, counts: np.ndarray, per_sample: float) -> tuple[float, float]:
    """The rms and the direction of stripes, or zeros. Their power lies on a line in the Fourier plane."""
    side = max(counts.shape)
    power = np.mean(np.abs(fft.fft2(sums, (side, side))) ** 2, axis=0) / (counts.sum() * per_sample)
    angles, waves = np.linspace(0, math.pi, 2 * side, endpoint=False), np.arange(2, side // 2)
    if len(waves) < _FEWEST_WAVES:
        return 0.0, 0.0
    across = np.outer(np.cos(angles), waves), np.outer(-np.sin(angles), waves)
    lines = power[tuple(np.rint(index).astype(int) for index in across)]
    usual = np.maximum(np.median(lines, axis=0), 1)
    # Wide stripes fill only the start of the line. In logarithms, a few strong waves weigh little.
    number = np.arange(1, len(waves) + 1)
    contrast = np.cumsum(np.log(lines / usual + np.finfo(np.float32).tiny), axis=1) / number
    clarity = contrast * np.sqrt(number) / _LOG_POWER_RMS
    clarity[(contrast < math.log(_STRIPE_CONTRAST)) | (number < _FEWEST_WAVES)] = 0
    if clarity.max() < _CLEAR_STRIPES:
        return 0.0, 0.0
    best = int(clarity.max(axis=1).argmax())
    variance = 2 * np.sum(np.maximum(lines[best] - usual, 0)) * per_sample / counts.sum()
    return math.sqrt(variance), math.degrees(angles[best])
