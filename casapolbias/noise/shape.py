"""How the noise varies over the map, from the finest scale of all pixels of all Stokes planes.

Sky adds least to that scale. No pixel is masked, so no cell is short of samples. A cell of one plane is
dropped only for being too high, since sky only ever adds power.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Mapping, Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import Window
from ..arrays.statistics import quantile, square_sums, thinned
from .sample import Sample

_CELL_LENGTHS = 2.5  # the least side of a cell, in correlation lengths
_FEWEST_SAMPLES, _MOST_CELLS = 6, 64  # along a cell, and along the map
_LEAST_FILLED = 0.2  # of a cell
_FEWEST_CELLS = 12
_CLEARLY = 4.5  # standard errors; among thousands of cells, a few pass 3 by chance
_TOO_HIGH = 3.0  # standard errors; to drop a cell by chance costs little
# These are in log σ.
_WORTH_FOLLOWING = 0.02  # an error below it leaves a bias under 0.04 σ
_UNEVEN = 0.4  # a cell's rms over that of its typical sample; a compact source does that, and noise hardly
_RMS_OVER_TYPICAL = {1: 0.635, 2: 0.289}  # for Gaussian noise in one and in two layers
_ENCLOSED_RISE = 0.2  # the noise of a mosaic rises by less between its pointings
_MOSTLY_SKY = 0.2  # a plane that is so much higher all over the map shows the shape of its sky
_MAY_FALL, _MAY_RISE = 0.2, 1.0  # beyond the cells with data, where a parabola may swing
_POLISHED_TO = 0.015
_FEWEST_AGREEING = 0.3  # of the cells; with fewer, Stokes I is too rough to show the noise


@dataclass(frozen=True, eq=False)
class Trend:
    """The logarithm of the relative noise level, on a grid of pixel positions."""

    log_level: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def log_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The logarithm at these pixel positions, as (row, column)."""
        across = _interpolated(self.log_level.T, self.columns, columns)
        return _interpolated(np.ascontiguousarray(across.T), self.rows, rows)

    def at(self, window: Window, step: int = 1) -> np.ndarray:
        """The relative level at every `step`-th pixel of a window."""
        level = self.log_at(np.arange(window.y0, window.y1, step), np.arange(window.x0, window.x1, step))
        return np.exp(level, out=level)

    def steepened(self, factor: float) -> Trend:
        """The trend to this power, as a primary beam's is at another wavelength."""
        return self if factor == 1 else replace(self, log_level=self.log_level * np.float32(factor))


def flattened(sample: Sample, trend: Trend | None) -> Sample:
    """Divide a sample by a trend, so that its noise is even."""
    return replace(sample, layers=sample.layers / trend.at(sample.window, sample.step)) if trend else sample


@dataclass(frozen=True, eq=False)
class Cells:
    """The scatter in square cells of `side` pixels that cover a window, as (row, column)."""

    level: np.ndarray
    """Its logarithm."""
    weight: np.ndarray
    """The inverse variance of `level`; 0 for a cell that does not count."""
    window: Window
    side: int

    @classmethod
    def of(cls, fine: Sample, length: float, rough: Trend | None = None) -> Cells:
        """Measure differences at lag 1, of noise that correlates over `length` samples.

        A rough trend refers a cell that is steep or partly masked to its middle.
        """
        least = max(_FEWEST_SAMPLES, _CELL_LENGTHS * length, max(fine.good.shape) / _MOST_CELLS)
        n = round(2 ** (round(2 * math.log2(least)) / 2))  # in steps of √2, so that channels share a grid
        count = square_sums(fine.good.astype(np.float32), n).astype(float)
        squares = np.square(flattened(fine, rough).layers).mean(axis=0)
        power = square_sums(squares * fine.good, n) / np.maximum(count, 1)
        # So many differences hold one independent value: 2.25 if the noise is white.
        independent = count * len(fine.layers) / max(2.25, 1.2 + 0.38 * length**2)
        level = np.log(power + 1e-30) / 2 + 0.5 / np.maximum(independent, 1)
        least = 1e-3 * quantile(thinned(squares, fine.good, 1024), 0.1) + 1e-30
        typical = square_sums(np.log(squares + least) * fine.good, n) / np.maximum(count, 1) / 2
        unevenness = level - typical - _RMS_OVER_TYPICAL[len(fine.layers)]
        counts = (count >= _LEAST_FILLED * n**2) & (power > 0) & (unevenness < _UNEVEN)
        cells = cls(np.where(counts, level, 0), 2 * independent * counts, fine.window, n * fine.step)
        return cells.less(-cells.values_of(rough))

    @classmethod
    def stacked(cls, several: Sequence[Cells]) -> Cells:
        """The weighted mean of cells on one grid, each first brought to the level of those before it."""
        total = several[0]
        for cells in several[1:]:
            weight = total.weight + cells.weight
            level = total.weight * total.level + cells.weight * (cells.level + total.over(cells).median)
            total = replace(total, level=level / np.maximum(weight, 1e-30), weight=weight)
        return total

    @property
    def median(self) -> float:
        """The median level of the cells that count."""
        return float(np.median(self.level[self.weight > 0])) if self.weight.any() else 0.0

    @property
    def floor(self) -> float:
        """Their median level, as the lower ones show it. Sky may have raised more than half of them."""
        if not self.weight.any():
            return 0.0
        mean, error = (each[self.weight > 0] for each in self.less(self.median).smoothed(1.5))
        return self.median + min(float(np.quantile(mean + error, 0.16)), 0.0)

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixel positions of the rows and of the columns."""
        rows, columns = ((np.arange(n) + 0.5) * self.side for n in self.level.shape)
        return self.window.y0 + rows, self.window.x0 + columns

    def values_of(self, trend: Trend | None) -> np.ndarray:
        """The logarithm of a trend at each cell."""
        return trend.log_at(*self.centres) if trend else np.zeros(self.level.shape)

    def less(self, model: np.ndarray | float) -> Cells:
        """Subtract a model that has no errors."""
        return replace(self, level=self.level - model)

    def over(self, other: Cells) -> Cells:
        """Subtract other cells, and count their errors."""
        weight = self.weight * other.weight / np.maximum(self.weight + other.weight, 1e-30)
        return replace(self, level=self.level - other.level, weight=weight)

    def without(self, dropped: np.ndarray) -> Cells:
        """Give these cells no weight."""
        return replace(self, weight=np.where(dropped, 0.0, self.weight))

    def smoothed(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean in a Gaussian of this rms width in cells, and its error. Both fade where cells end."""
        along_y, along_x = (_gaussians(n, width) for n in self.level.shape)
        total = along_y @ self.weight @ along_x + 0.05 * self.weight.max() * width + 1e-30
        error = np.sqrt(along_y**2 @ self.weight @ along_x**2 + 1e-30) / total
        return along_y @ (self.weight * self.level) @ along_x / total, error

    def too_high(self) -> np.ndarray:
        """The cells that stand above 0, alone or as a patch. One bright cell does not make a patch."""
        alone = self.level * np.sqrt(self.weight) > _TOO_HIGH
        patches = (self.without(alone).smoothed(width) for width in (1, 2.5))
        return np.any(
            [alone, *(mean > _TOO_HIGH * error + _WORTH_FOLLOWING for mean, error in patches)], axis=0
        )

    def fitted(self) -> Trend | None:
        """A trend through the cells, which is 1 at their median. None unless the data insist on one."""
        used = self.weight > 0
        if np.count_nonzero(used) < _FEWEST_CELLS or min(used.shape) < 3:
            return None
        cells = self.less(self.median)
        # A primary beam is a parabola in the logarithm, and a mosaic is flatter in the middle. A noisy tile
        # would bend either, and spoil the rest of the map.
        model = np.zeros(used.shape)
        for degree in (2, 4):
            left = cells.less(model)
            change = _polynomial(left, degree)
            gain = np.sum(cells.weight * (change - np.average(change, weights=cells.weight)) ** 2)
            bent, was = (np.median(np.abs(each.smoothed(1)[0][used])) for each in (left.less(change), left))
            if bent > was or gain < max(
                (_CLEARLY + degree / 2) ** 2, _WORTH_FOLLOWING**2 * cells.weight.sum()
            ):
                break
            model += change
        # What it misses is followed at each width, but only around the places where that width shows it.
        widths = [0.7 * 2**n for n in range(int(math.log2(max(used.shape))) - 1)]
        followed = np.zeros((len(widths), *used.shape), bool)
        for _ in range(3):
            for width, where in zip(widths, followed):
                mean, error = cells.less(model).smoothed(width)
                if (clear := np.abs(mean) > _CLEARLY * error + _WORTH_FOLLOWING).any():
                    where |= ndimage.distance_transform_edt(~clear) <= 2 * width
                model += mean * where
            if not followed.any():
                break
        if not model.any():
            return None
        width = max(1 / (_POLISHED_TO * math.sqrt(4 * math.pi * np.median(cells.weight[used]))), 1.0)
        for _ in range(2):  # or the plateau of a mosaic would stay rounded off
            mean, error = cells.less(model).smoothed(width)
            by_chance = 1 + 2 * math.sqrt(4 * math.pi * width**2 / np.count_nonzero(used))
            model += mean * (np.mean((mean / error)[used] ** 2) > by_chance)
        inner = model[used]
        model = np.clip(model, inner.min() - _MAY_FALL, inner.max() + _MAY_RISE * ~_among(used)) - np.median(
            inner
        )
        nodes = (np.pad(each, 1, "reflect", reflect_type="odd") for each in (model, *self.centres))
        return Trend(next(nodes).astype(np.float32), *nodes)


def fit_shape(samples: Mapping[str, Sample], length: float) -> tuple[Trend | None, Cells, dict[str, Cells]]:
    """Fit the trend of the noise to samples of 'QU', and of 'I' and 'V' if there, all on one grid.

    `length` is the noise's correlation length in samples. Returns the trend, the cells that it rests on,
    and those of each plane, without weight where sky raises them.
    """
    fine = {name: sample.differences(1) for name, sample in samples.items()}
    # Stokes I is far brighter than Q and U. Where it shows sky at a longer lag, some reaches the finest too.
    wide_i = samples["I"].differences(max(round(2 * length), 3)) if "I" in samples else None
    trend = None
    for _ in range(2):
        planes = {name: Cells.of(each, length, trend) for name, each in fine.items()}
        if wide_i:
            growth = Cells.of(wide_i, length, trend).over(planes["I"])
            planes["I"] = planes["I"].without(growth.less(growth.floor).too_high() | (growth.weight == 0))
        sure = _sure_cells(planes)
        first = sure.values_of(sure.fitted())
        for name, cells in planes.items():
            left = cells.less(first)
            left = left.less(left.without(sure.weight == 0).floor)
            planes[name] = cells.without(left.too_high())
        usable = [planes[name] for name in ("V", "QU", "I") if name in planes]
        combined = Cells.stacked([each for each in usable if each.over(sure).median < _MOSTLY_SKY] or [sure])
        if not (trend := combined.fitted()):
            break
    return trend, combined, planes


def _sure_cells(planes: Mapping[str, Cells]) -> Cells:
    """The cells whose level is that of the noise, whatever it is."""
    qu = planes["QU"]
    if "V" in planes:  # Q and U can only hold more than their noise, so what V has beyond them is not theirs
        excess = planes["V"].over(qu)
        return planes["V"].without(excess.less(max(excess.median, 0.0)).too_high())
    if "I" in planes:  # noise roughens Stokes I just as much as Q and U, which sky hardly ever does
        excess = qu.over(planes["I"])
        excess = excess.less(excess.median)
        i = planes["I"].without(replace(excess, level=-excess.level).too_high())
        # The edge of a source roughens Stokes I too, so that is left out with the source.
        differ = ndimage.binary_dilation(excess.too_high(), np.ones((3, 3))) | (i.weight == 0)
        if np.count_nonzero(qu.weight * ~differ) >= _FEWEST_AGREEING * np.count_nonzero(qu.weight):
            return Cells.stacked([qu.without(differ), i])
    return qu.without(_enclosed_rises(qu, under_source="I" in planes))


def _enclosed_rises(cells: Cells, under_source: bool) -> np.ndarray:
    """Cells that rise above all their surroundings. The noise of a pointing or a mosaic rises outward.

    A source that covers most of Stokes I may touch the rim, so there the rim's typical level counts.
    """
    used, around = cells.weight > 0, np.ones((3, 3))
    if not used.any():
        return used
    level, error = cells.less(cells.median).smoothed(0.8)
    inside = ndimage.binary_fill_holes(used)
    height = np.where(used, level, np.where(inside, level[used].max(), -np.inf))
    # For each cell, the highest level that a path from the rim can keep all the way to it.
    inner = ndimage.binary_erosion(inside, around)
    reach = np.where(inner, -np.inf, height)
    while not np.array_equal(spread := np.minimum(ndimage.maximum_filter(reach, len(around)), height), reach):
        reach = spread
    rise = np.where(used, level - np.where(used, reach, 0), 0)
    tops = rise > np.maximum(_ENCLOSED_RISE, _TOO_HIGH * error)
    rises = ndimage.binary_dilation(ndimage.binary_propagation(tops, mask=rise > 0), around)
    if under_source:
        above = cells.less(cells.without(inner).median)
        rises |= inner & above.less(_polynomial(above.without(inner), 1)).too_high()
    return np.asarray(rises)


def _among(used: np.ndarray) -> np.ndarray:
    """The cells that have a used one towards each corner. A gap there is a source, and not the map's rim."""
    turned = (np.rot90(used, turns).cumsum(0).cumsum(1) > 0 for turns in range(4))
    return np.all([np.rot90(each, -turns) for turns, each in enumerate(turned)], axis=0)


def _polynomial(cells: Cells, degree: int) -> np.ndarray:
    """The weighted least-squares fit, at every cell. A weak prior keeps it level where there are none."""
    y, x = np.indices(cells.level.shape).reshape(2, -1) / max(cells.level.shape) - 0.5
    terms = np.stack([(2 * y) ** m * (2 * x) ** n for m in range(degree + 1) for n in range(degree + 1 - m)])
    weighted = terms * cells.weight.ravel()
    fit = np.linalg.solve(weighted @ terms.T + 0.05 * np.eye(len(terms)), weighted @ cells.level.ravel())
    return np.asarray(fit @ terms).reshape(cells.level.shape)


@lru_cache(maxsize=64)
def _gaussians(n: int, width: float) -> np.ndarray:
    """Row k is a Gaussian of this rms width around cell k."""
    return np.exp(-np.minimum((np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2, 120) / 2)


def _interpolated(values: np.ndarray, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Linearly, along the first axis. A spline would ring at a step."""
    index = np.interp(positions, nodes, np.arange(len(nodes)))
    below = np.minimum(index.astype(int), len(nodes) - 2)
    result = np.diff(values, axis=0)[below]
    result *= (index - below).astype(np.float32)[:, None]
    result += values[below]
    return result
