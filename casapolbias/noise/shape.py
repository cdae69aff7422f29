"""The shape of σ: how the noise varies across the map. `fit_shape` is the entry.

The rms at the finest scale, to which sky adds least, is measured in square cells of all Stokes planes. No
pixel is masked, so no cell is short of samples. Sky only ever adds power, so a cell is dropped only for being
too high. A smooth `Trend` is fitted to the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Mapping, Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import Window
from ..arrays.statistics import quantile, sample_evenly, square_sums
from .sample import WHITE_REDUNDANCY, Sample

# The cells.
_CELL_LENGTHS = 2.5  # the least side of a cell, in L
_FEWEST_SAMPLES = 6  # along a cell
_MOST_CELLS = 64  # along the map
_LEAST_FILLED = 0.2  # the share of a cell's samples that must be good
_RMS_OVER_TYPICAL = {1: 0.635, 2: 0.289}  # log(rms / geometric mean) of Gaussian noise in one and two layers
_UNEVEN = 0.4  # a compact source raises that logarithm by more than this, and noise hardly ever does

# The search for sky. Levels are in log σ.
_TOO_HIGH = 3.0  # standard errors; to drop a cell by chance costs little
_ENCLOSED_RISE = 0.2  # the noise of a mosaic rises by less between its pointings
_MOSTLY_SKY = 0.2  # a plane that is so much higher all over the map shows the shape of its sky
_FEWEST_AGREEING = 0.3  # of the cells; if fewer agree with Q and U, Stokes I is too rough to show the noise

# The fit. Levels are in log σ.
_FEWEST_CELLS = 12
_SIGNIFICANT = 4.5  # standard errors; among thousands of cells, a few pass 3 by chance
_NEGLIGIBLE = 0.02  # a smaller error leaves a bias under 0.04 σ
_FINAL_ERROR = 0.015  # the last residuals are smoothed until their error is this
_MAY_FALL, _MAY_RISE = 0.2, 1.0  # limits beyond the cells with data, where a polynomial may swing


@dataclass(frozen=True, eq=False)
class Trend:
    """The measured shape of σ. `log_level` is its logarithm at the pixel positions `rows` × `columns`."""

    log_level: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def log_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate the logarithm to these pixel positions, as (row, column)."""
        across = _interpolate(self.log_level.T, self.columns, columns)
        return _interpolate(np.ascontiguousarray(across.T), self.rows, rows)

    def at(self, window: Window, step: int = 1) -> np.ndarray:
        """Return the relative noise level at every `step`-th pixel of a window, as (y, x)."""
        level = self.log_at(np.arange(window.y0, window.y1, step), np.arange(window.x0, window.x1, step))
        return np.exp(level, out=level)

    def to_power(self, factor: float) -> Trend:
        """Raise the trend to a power, which is how a Gaussian primary beam changes with the wavelength."""
        return self if factor == 1 else replace(self, log_level=self.log_level * np.float32(factor))


def divide_by_trend(sample: Sample, trend: Trend | None) -> Sample:
    """Divide a sample by the trend, if there is one, so that its noise is uniform."""
    return replace(sample, layers=sample.layers / trend.at(sample.window, sample.step)) if trend else sample


@dataclass(frozen=True, eq=False)
class Cells:
    """The rms in square cells of `side` pixels that cover a window. The arrays are (row, column)."""

    level: np.ndarray
    """The logarithm of the rms."""
    weight: np.ndarray
    """The inverse variance of `level`; 0 for a cell that does not count."""
    window: Window
    side: int

    @classmethod
    def of(cls, fine: Sample, length: float, rough: Trend | None = None) -> Cells:
        """Measure the rms of the differences `fine`, for an L of `length` samples.

        A `rough` trend corrects the level of a steep or partly masked cell to that at its middle.
        """
        least_side = max(_FEWEST_SAMPLES, _CELL_LENGTHS * length, max(fine.good.shape) / _MOST_CELLS)
        n = round(2 ** (round(2 * math.log2(least_side)) / 2))  # in steps of √2, so channels share a grid
        count = square_sums(fine.good.astype(np.float32), n).astype(float)
        squares = np.square(divide_by_trend(fine, rough).layers).mean(axis=0)
        power = square_sums(squares * fine.good, n) / np.maximum(count, 1)
        # The number of independent values. tools/noise_tables.py checks this fit.
        independent = count * len(fine.layers) / max(WHITE_REDUNDANCY, 1.2 + 0.38 * length**2)
        level = np.log(power + 1e-30) / 2 + 0.5 / np.maximum(independent, 1)  # less the logarithm's bias
        # A compact source raises the rms of a cell far more than its geometric mean.
        floor = 1e-3 * quantile(sample_evenly(squares, fine.good, 1024), 0.1) + 1e-30
        typical = square_sums(np.log(squares + floor) * fine.good, n) / np.maximum(count, 1) / 2
        unevenness = level - typical - _RMS_OVER_TYPICAL[len(fine.layers)]
        usable = (count >= _LEAST_FILLED * n**2) & (power > 0) & (unevenness < _UNEVEN)
        cells = cls(np.where(usable, level, 0), 2 * independent * usable, fine.window, n * fine.step)
        return cells.minus(-cells.log_trend(rough))

    @classmethod
    def combine(cls, several: Sequence[Cells]) -> Cells:
        """Return the weighted mean of sets of cells on one grid. Each is first shifted to the mean so far."""
        total = several[0]
        for cells in several[1:]:
            weight = total.weight + cells.weight
            level = total.weight * total.level + cells.weight * (cells.level + total.ratio_to(cells).median)
            total = replace(total, level=level / np.maximum(weight, 1e-30), weight=weight)
        return total

    @property
    def median(self) -> float:
        """The median level of the cells that count."""
        return float(np.median(self.level[self.weight > 0])) if self.weight.any() else 0.0

    @property
    def noise_level(self) -> float:
        """The median level of the noise, even if sky has raised more than half of the cells.

        It is the 16% quantile of the local mean plus its error, and at most the median.
        """
        if not self.weight.any():
            return 0.0
        mean, error = (each[self.weight > 0] for each in self.minus(self.median).local_mean(1.5))
        return self.median + min(float(np.quantile(mean + error, 0.16)), 0.0)

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixel positions of the rows and of the columns."""
        rows, columns = ((np.arange(n) + 0.5) * self.side for n in self.level.shape)
        return self.window.y0 + rows, self.window.x0 + columns

    def log_trend(self, trend: Trend | None) -> np.ndarray:
        """Return the logarithm of a trend at each cell, or zeros for None."""
        return trend.log_at(*self.centres) if trend else np.zeros(self.level.shape)

    def minus(self, model: np.ndarray | float) -> Cells:
        """Subtract an exact model from the levels."""
        return replace(self, level=self.level - model)

    def ratio_to(self, other: Cells) -> Cells:
        """Return the logarithm of the ratio to other cells, with the errors of both."""
        weight = self.weight * other.weight / np.maximum(self.weight + other.weight, 1e-30)
        return replace(self, level=self.level - other.level, weight=weight)

    def drop(self, dropped: np.ndarray) -> Cells:
        """Return a copy in which the `dropped` cells have no weight."""
        return replace(self, weight=np.where(dropped, 0.0, self.weight))

    def local_mean(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean under a Gaussian of this rms width in cells, and its error.

        Both fade to 0 away from the cells that count.
        """
        along_y, along_x = (_gaussians(n, width) for n in self.level.shape)
        total = along_y @ self.weight @ along_x + 0.05 * self.weight.max() * width + 1e-30
        error = np.sqrt(along_y**2 @ self.weight @ along_x**2 + 1e-30) / total
        return along_y @ (self.weight * self.level) @ along_x / total, error

    def too_high(self) -> np.ndarray:
        """Mark the cells that lie significantly above 0, alone or as part of a patch.

        Cells that stand out alone are left out of the patches, so that a point source does not mark its
        neighbours.
        """
        alone = self.level * np.sqrt(self.weight) > _TOO_HIGH
        patches = (self.drop(alone).local_mean(width) for width in (1, 2.5))
        return np.any([alone, *(mean > _TOO_HIGH * error + _NEGLIGIBLE for mean, error in patches)], axis=0)

    def fit_trend(self) -> Trend | None:
        """Fit a trend that is 1 at its median. Return None unless the noise varies significantly."""
        used = self.weight > 0
        if np.count_nonzero(used) < _FEWEST_CELLS or min(used.shape) < 3:
            return None
        cells = self.minus(self.median)
        model = _add_local_residuals(cells, _fit_polynomials(cells))
        if not model.any():
            return None
        # Add faint residuals that are significant only over the map as a whole. Without them, the plateau of
        # a mosaic would stay rounded off.
        width = max(1 / (_FINAL_ERROR * math.sqrt(4 * math.pi * np.median(cells.weight[used]))), 1.0)
        by_chance = 1 + 2 * math.sqrt(4 * math.pi * width**2 / np.count_nonzero(used))
        for _ in range(2):
            mean, error = cells.minus(model).local_mean(width)
            if np.mean((mean / error)[used] ** 2) > by_chance:
                model += mean
        # The noise may go on rising towards the rim, but not inside the gap that a source has left.
        fitted = model[used]
        highest = fitted.max() + np.where(_is_surrounded(used), 0, _MAY_RISE)
        model = np.clip(model, fitted.min() - _MAY_FALL, highest) - np.median(fitted)
        level, rows, columns = (
            np.pad(each, 1, "reflect", reflect_type="odd") for each in (model, *self.centres)
        )
        return Trend(level.astype(np.float32), rows, columns)


def fit_shape(samples: Mapping[str, Sample], length: float) -> tuple[Trend | None, Cells, dict[str, Cells]]:
    """Fit the shape of σ to samples of 'QU', and of 'I' and 'V' if present, all on one grid.

    `length` is L in samples. Return the trend (None for uniform noise), the cells that it was fitted to,
    and the cells of each plane, which have no weight where sky raises them.
    """
    fine = {name: sample.differences(1) for name, sample in samples.items()}
    wide_i = samples["I"].differences(max(round(2 * length), 3)) if "I" in samples else None
    trend = None
    for _ in range(2):  # the second round measures the cells with the trend of the first
        # 1. Measure the cells. Stokes I is so bright that where it shows sky at a lag of 2 L, some reaches
        # the finest scale too.
        planes = {name: Cells.of(each, length, trend) for name, each in fine.items()}
        if wide_i:
            growth = Cells.of(wide_i, length, trend).ratio_to(planes["I"])
            planes["I"] = planes["I"].drop(growth.minus(growth.noise_level).too_high() | (growth.weight == 0))
        # 2. The cells that surely hold noise give a first fit.
        sure = _sure_cells(planes)
        first = sure.log_trend(sure.fit_trend())
        # 3. Cells above it are dropped, and all planes together give the second fit.
        for name, cells in planes.items():
            left = cells.minus(first)
            left = left.minus(left.drop(sure.weight == 0).noise_level)
            planes[name] = cells.drop(left.too_high())
        usable = [planes[name] for name in ("V", "QU", "I") if name in planes]
        combined = Cells.combine(
            [each for each in usable if each.ratio_to(sure).median < _MOSTLY_SKY] or [sure]
        )
        if not (trend := combined.fit_trend()):
            break
    return trend, combined, planes


def _sure_cells(planes: Mapping[str, Cells]) -> Cells:
    """Return the cells that surely hold noise, however high they are."""
    qu = planes["QU"]
    if "V" in planes:
        # Q and U are an upper limit on their noise, so drop a patch that is noisy only in V.
        excess = planes["V"].ratio_to(qu)
        return planes["V"].drop(excess.minus(max(excess.median, 0.0)).too_high())
    if "I" in planes:
        # A noisy tile raises Stokes I by the same factor as Q and U, which emission hardly ever does.
        excess = qu.ratio_to(planes["I"])
        excess = excess.minus(excess.median)
        i = planes["I"].drop(replace(excess, level=-excess.level).too_high())
        # The sharp edge of a tangled source can raise both, so it is left out with the source.
        differ = ndimage.binary_dilation(excess.too_high(), np.ones((3, 3))) | (i.weight == 0)
        if np.count_nonzero(qu.weight * ~differ) >= _FEWEST_AGREEING * np.count_nonzero(qu.weight):
            return Cells.combine([qu.drop(differ), i])
    return qu.drop(_enclosed_rises(qu, under_source="I" in planes))


def _enclosed_rises(cells: Cells, under_source: bool) -> np.ndarray:
    """Mark rises that are enclosed by lower cells. They are emission, since noise rises towards the rim.

    `under_source` is for a source that fills most of Stokes I, and may touch the rim. All cells that lie
    above a plane fitted to the rim are then marked too.
    """
    used, around = cells.weight > 0, np.ones((3, 3))
    if not used.any():
        return used
    level, error = cells.minus(cells.median).local_mean(0.8)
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
        above = cells.minus(cells.drop(inner).median)
        rises |= inner & above.minus(_polynomial(above.drop(inner), 1)).too_high()
    return np.asarray(rises)


def _fit_polynomials(cells: Cells) -> np.ndarray:
    """Return a polynomial of degree 2 or 4 at every cell, or zeros if neither is significant.

    A primary beam is a parabola in log σ, and a mosaic is flatter in the middle.
    """
    used, model = cells.weight > 0, np.zeros(cells.level.shape)
    for degree in (2, 4):
        left = cells.minus(model)
        change = _polynomial(left, degree)
        gain = np.sum(cells.weight * (change - np.average(change, weights=cells.weight)) ** 2)  # in χ²
        needed = max((_SIGNIFICANT + degree / 2) ** 2, _NEGLIGIBLE**2 * cells.weight.sum())
        # One noisy tile would bend the polynomial and spoil the rest. The median residual shows that.
        after, before = (
            np.median(np.abs(each.local_mean(1)[0][used])) for each in (left.minus(change), left)
        )
        if after > before or gain < needed:
            break
        model += change
    return model


def _add_local_residuals(cells: Cells, model: np.ndarray) -> np.ndarray:
    """Add to the model what it misses, such as a noisy tile or the rise around a bright source.

    The residuals are smoothed to several widths, and each is added only near where it is significant.
    """
    widths = [0.7 * 2**n for n in range(int(math.log2(max(model.shape))) - 1)]
    followed = np.zeros((len(widths), *model.shape), bool)
    for _ in range(3):
        for width, where in zip(widths, followed):
            mean, error = cells.minus(model).local_mean(width)
            if (clear := np.abs(mean) > _SIGNIFICANT * error + _NEGLIGIBLE).any():
                where |= ndimage.distance_transform_edt(~clear) <= 2 * width
            model = model + mean * where
        if not followed.any():
            break
    return model


def _is_surrounded(used: np.ndarray) -> np.ndarray:
    """Mark the cells that have a used cell towards each of the four corners."""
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


def _interpolate(values: np.ndarray, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate along the first axis. It is linear, since a spline would ring at a step."""
    index = np.interp(positions, nodes, np.arange(len(nodes)))
    below = np.minimum(index.astype(int), len(nodes) - 2)
    result = np.diff(values, axis=0)[below]
    result *= (index - below).astype(np.float32)[:, None]
    result += values[below]
    return result
