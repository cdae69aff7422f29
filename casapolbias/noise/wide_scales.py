"""The check that blank sky averages down as noise should. Stripes, base levels and wide noise do not.

Sums of blank sky over squares are compared with what a Gaussian ρ of the measured L predicts. The measured ρ
itself would not do, since it contains the fault.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..arrays.statistics import square_sums
from .sample import Sample

LARGEST_BASE_LEVEL = 0.2  # σ; the limit of Müller, Beck & Krause (2017)

# The sums.
_CELL = 2.0  # the side of a cell, in L
_MOST_CELLS = 256  # along a side of the map
_SQUARES = (2, 5, 12, 30, 75)  # cells along a side: 4, 10, 24, 60 and 150 L
_FEWEST_SQUARES = 3
_FALSE_ALARM = 2e-4  # the share of maps of pure noise that fail each test
# an excess that chance gives more often counts for no more than that of smaller squares
_INSIGNIFICANT = 0.05
_PRIOR_WEIGHT = 40  # the excess of the next smaller squares counts as so many sums
_WORTH_COUNTING = 1.2  # on the variance of a sum, and so 10% on its error

# Offsets and slopes.
_SQUARES_FOR_PLANE = 12  # so many squares show the scatter against which a fitted plane is judged
_STILL_GROWING = 2.5  # by this factor an excess may grow beyond the widest squares that show it
_LEAST_NOISE = 0.01  # the least share of the variance that counts as noise, under a very large base level
_CLEAR_OFFSET = 4.5  # standard errors
_SHORT_BASELINES = 3.0  # they tilt an interferometer's map, so there a slope must be so much more significant

# Stripes.
_STRIPE_CONTRAST = 4.0  # in power, over the other directions; an interferometer's uv tracks give less
_CLEAR_STRIPES = 4.5  # standard errors, in the best of some hundred directions
_LOG_POWER_RMS = 0.8  # of the logarithm of χ² with four degrees of freedom
_FEWEST_WAVES = 6  # spatial frequencies along the line of the stripes
_FAINT_STRIPES = 0.1  # σ; the straight edge of a faint source leaves as much
_STRIPED_EXCESS = 2.0  # the excess of sums from 10 L on; a VLA snapshot gives up to 1.6
_ALONG_AN_AXIS = 2.0  # degrees


@dataclass(frozen=True)
class WideScales:
    """What blank sky shows on scales wider than L. Levels are in σ."""

    offsets: tuple[float, ...] = ()
    """The mean base levels of Q and of U. Empty unless a fitted plane a + bx + cy is significant."""
    slopes: tuple[float, ...] = ()
    """The largest departure of those planes from their means, or 0 if it is not significant."""
    level: float = 0.0
    """The rms of those planes."""
    areas: tuple[float, ...] = ()
    """The areas of the sums, in pixels."""
    excess: tuple[float, ...] = ()
    """The variance of sums over each area, over that predicted. Empty if none is significantly above 1."""
    stripes: float = 0.0
    """The rms of stripes, or 0."""
    stripe_angle: float = 0.0
    """Their direction, in degrees from the rows toward +y."""

    @property
    def has_stripes_or_base_level(self) -> bool:
        """Whether there are stripes, or an offset or a slope large enough for a warning."""
        return bool(self.stripes) or max(map(abs, (0, *self.offsets, *self.slopes))) > LARGEST_BASE_LEVEL

    @property
    def largest(self) -> float:
        """The largest excess."""
        return max(self.excess, default=1.0)

    def factor(self, area: float) -> float:
        """Interpolate the excess variance to a sum over `area` pixels."""
        if not self.excess:
            return 1.0
        return math.exp(np.interp(math.log(max(area, 1)), np.log(self.areas), np.log(self.excess)))


def stripe_axis(angle: float) -> str:
    """Return 'rows' or 'columns' for stripes along them, or else ''. `angle` is in degrees from the rows."""
    off = abs((angle + 90) % 180 - 90)
    if off <= _ALONG_AN_AXIS:
        return "rows"
    return "columns" if off >= 90 - _ALONG_AN_AXIS else ""


def check_wide_scales(blank: Sample, length: float, is_likely: bool = False) -> WideScales | None:
    """Look for base levels, stripes and wide noise on blank sky. Return None if there is too little of it.

    The noise must be uniform, with an L of `length` pixels. `is_likely` says that another plane has shown
    an excess, so that this one needs less evidence.
    """
    good, step = blank.good, blank.step
    n = max(round(_CELL * max(length, 1) / step), 2, max(good.shape) // _MOST_CELLS)
    layers = blank.layers * good
    counts, sums = square_sums(good.astype(np.float32), n), square_sums(layers, n)
    if effective_count(square_sums(counts, _SQUARES[0])) < _FEWEST_SQUARES:
        return None
    rms = np.sqrt(np.square(layers).sum(axis=(1, 2), keepdims=True, dtype=float) / counts.sum())
    sums /= rms + np.finfo(np.float32).tiny
    grid, found = _CellGrid(counts, n * step, step, length), WideScales()

    # 1. Fit a plane to each layer. Wide noise makes one more likely by chance, so allow for that.
    planes, offsets = _best_planes(sums, counts)
    power = np.sum(planes**2 * counts, axis=(1, 2), keepdims=True)
    noise = np.sqrt(np.maximum(1 - power / counts.sum(), _LEAST_NOISE))  # the rms without the planes
    rest = (sums - planes * counts) / noise
    wide_noise = max(grid.excess(rest, _SQUARES_FOR_PLANE), default=0) * _STILL_GROWING or 1
    per_sample = grid.per_sample(max(good.shape) * step, step) * wide_noise
    significance = np.sum(power / noise**2) / per_sample / special.chdtri(3 * len(sums), _FALSE_ALARM)
    if significance > 1:
        sums, slopes = rest, (np.abs(planes - offsets) / noise)[:, counts > 0].max(axis=1)
        offsets = (offsets / noise).ravel()
        offsets *= offsets**2 * counts.sum() / per_sample > _CLEAR_OFFSET**2
        if length and significance <= _SHORT_BASELINES:
            slopes[:] = 0
        found = WideScales(tuple(offsets), tuple(slopes), math.sqrt(np.mean(noise**-2) - 1))

    # 2. Look for stripes, and for an excess of wide sums, in what is left.
    stripes, angle = _stripes(sums, counts, grid.per_sample(grid.side, step))
    excess = grid.excess(sums, _FEWEST_SQUARES, is_likely or bool(stripes))
    # The arms of an array stripe its noise too, but at any angle, and only on scales of a few beams.
    if stripes > _FAINT_STRIPES and (stripe_axis(angle) or max(excess[2:], default=0) > _STRIPED_EXCESS):
        found = replace(found, stripes=stripes, stripe_angle=angle)
    # A square that is partly masked shows the noise of a smaller area.
    sizes = (float(counts.sum()) * step**2 / effective_count(square_sums(counts, side)) for side in _SQUARES)
    areas = (max(length, 1) ** 2, *sizes)
    return replace(found, areas=areas[: len(excess)], excess=excess)


class _CellGrid(NamedTuple):
    """The number of blank samples in each cell; and in pixels, a cell's side, the samples' spacing and L."""

    counts: np.ndarray
    side: int
    step: int
    length: float

    def per_sample(self, side: int, step: int) -> float:
        """Return the variance, for each sample, of a sum of unit noise over a square of `side` pixels."""
        lags = np.arange(0, side, step)
        rho = np.exp2(-4 * (lags / self.length) ** 2) if self.length else lags == 0
        return float(2 * np.sum((1 - lags / side) * rho) - 1) ** 2

    def excess(self, sums: np.ndarray, fewest: int, is_clear: bool = False) -> tuple[float, ...]:
        """Return 1, then the excess variance for each size of square of which there are at least `fewest`.

        `sums` are those of the cells, as (layer, row, column). The result is empty unless one excess is
        significant, or the caller says that it `is_clear`.
        """
        found = [1.0]
        for n in _SQUARES:
            if (number := effective_count(square_sums(self.counts, n))) < fewest:
                break
            expected, freedom = self.per_sample(n * self.side, self.step), len(sums) * number
            variance = float(np.sum(square_sums(sums, n) ** 2) / len(sums) / self.counts.sum())
            # Sparse samples are noisier than all pixels would be, but hold the same wide structure.
            excess = 1 + max(variance - expected, 0) * self.step**2 / self.per_sample(n * self.side, 1)
            chance = special.chdtrc(freedom, freedom * variance / expected)
            if (
                excess < found[-1] or chance >= _INSIGNIFICANT
            ):  # a few squares hardly outweigh the smaller ones
                excess = min(
                    found[-1], (freedom * excess + _PRIOR_WEIGHT * found[-1]) / (freedom + _PRIOR_WEIGHT)
                )
            found.append(excess)
            is_clear |= excess > _WORTH_COUNTING and chance < _FALSE_ALARM
        return tuple(found) if is_clear else ()


def effective_count(counts: np.ndarray) -> float:
    """Return (Σn)²/Σn²: how many equal squares are worth as much as squares that hold n samples each."""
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
