"""The noise level in small cells of the map, from differences of adjacent samples.

Such differences hardly see emission, which is smoother than the noise. They give the level only up to
one factor for the whole map, so they serve for its shape and for comparing Stokes planes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np
from scipy import ndimage

from ..imaging.squares import square_sums
from ..imaging.window import Window
from .sample import Sample
from .trend import Trend

_MOST_CELLS = 96  # along a side
_FEWEST_SAMPLES = 4  # along a cell
_CELL_LENGTHS = 2.0  # the side of a cell in correlation lengths; smaller ones would share their noise
# The mean and the rms of the logarithm of the length of a unit Gaussian vector with 1 or 2 components.
_LOG_MEAN, _LOG_RMS = {1: -0.635, 2: 0.058}, {1: 1.11, 2: 0.641}
# At most so many differences hold one independent value: a + (b + c length²) components.
# tools/noise_tables.py measures it.
_ALIKE = (1.1, 0.25, 0.09)
_LEAST_FILLED = 1 / 6  # of a cell
_PATCH_WIDTHS = (1, 3, 7)  # cells
# In log σ, beyond the cells with data: a polynomial may swing there, but noise rises more than it falls.
_MAY_FALL, _MAY_RISE = 0.2, 1.0
CLEARLY = 4.5  # standard errors; among thousands of cells, a few pass 3 by chance


def cell_side(sample: Sample, length: float) -> int:
    """The side of a cell in pixels, for noise that is correlated over `length` samples."""
    samples = max(_FEWEST_SAMPLES, _CELL_LENGTHS * length, max(sample.good.shape) / _MOST_CELLS)
    # In steps of √2, so that the channels of a cube mostly share one grid.
    return round(2 ** (math.ceil(2 * math.log2(samples)) / 2)) * sample.step


@dataclass(frozen=True, eq=False)
class Cells:
    """Square cells that cover a window, as (row, column)."""

    level: np.ndarray
    """The logarithm of the scatter, in the unit of the image."""
    weight: np.ndarray
    """The inverse variance of `level`; 0 for a cell without data."""
    window: Window
    side: int

    @classmethod
    def of(cls, sample: Sample, use: np.ndarray, side: int, length: float) -> Cells:
        """Measure cells of `side` pixels on the samples in `use`, which correlate over `length` samples."""
        along_y = sample.layers[:, 1:] - sample.layers[:, :-1]
        power = np.square(along_y[:, :, 1:] - along_y[:, :, :-1]).sum(axis=0)
        counted = (use[1:, 1:] & use[1:, :-1] & use[:-1, 1:] & use[:-1, :-1] & (power > 0)).astype(np.float32)
        shape = sample.window.sampled_shape(side)
        count = square_sums(counted, side // sample.step, shape).astype(float)
        logs = square_sums(np.log(power + np.float32(1e-30)) * counted, side // sample.step, shape) / 2
        components = len(sample.layers)
        level = logs / np.maximum(count, 1) - _LOG_MEAN[components] + math.log(sample.unit)
        alike = _ALIKE[0] + (_ALIKE[1] + _ALIKE[2] * length**2) * components
        count[count < _LEAST_FILLED * (side / sample.step) ** 2] = 0
        return cls(level, count / (_LOG_RMS[components] ** 2 * alike), sample.window, side)

    @classmethod
    def stacked(cls, several: Sequence[Cells]) -> Cells:
        """The weighted mean of cells on one grid, each first brought to the level of those before it."""
        total = several[0]
        for cells in several[1:]:
            weight = total.weight + cells.weight
            level = total.weight * total.level + cells.weight * (cells.level + total.minus(cells).median)
            total = replace(total, level=level / np.maximum(weight, 1e-30), weight=weight)
        return total

    @property
    def median(self) -> float:
        """The median level of the cells with data."""
        return float(np.median(self.level[self.weight > 0])) if self.weight.any() else 0.0

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixel positions of the rows and of the columns."""
        rows, columns = ((np.arange(n) + 0.5) * self.side for n in self.level.shape)
        return self.window.y0 + rows, self.window.x0 + columns

    def minus(self, other: Cells | np.ndarray | float | None) -> Cells:
        """The difference from other cells, or from a model without errors. None is a model of zeros."""
        if not isinstance(other, Cells):
            return replace(self, level=self.level - (0.0 if other is None else other))
        weight = self.weight * other.weight / np.maximum(self.weight + other.weight, 1e-30)
        return replace(self, level=self.level - other.level, weight=weight)

    def without(self, dropped: np.ndarray) -> Cells:
        """With no weight on these cells."""
        return replace(self, weight=np.where(dropped, 0.0, self.weight))

    def holding(self, sample: Sample, flags: np.ndarray) -> np.ndarray:
        """The cells that hold a flagged sample."""
        rows, columns = np.nonzero(flags)
        found = np.zeros(self.level.shape, bool)
        found[rows * sample.step // self.side, columns * sample.step // self.side] = True
        return found

    def local_mean(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean level in a box of `width` cells around each cell, and its weight."""
        total, weight = (
            ndimage.uniform_filter(values, width, mode="constant") * width**2
            for values in (self.weight * self.level, self.weight)
        )
        weight = np.where(weight > 1e-6, weight, 0.0)
        return np.where(weight > 0, total, 0.0) / np.maximum(weight, 1e-6), weight

    def above_zero(self) -> np.ndarray:
        """The cells in patches whose level is clearly positive, out to where that fades."""
        found = np.zeros(self.level.shape, bool)
        for width in _PATCH_WIDTHS:
            mean, weight = self.without(found).local_mean(width)
            significance = mean * np.sqrt(weight)
            if significance.max() > CLEARLY:
                found |= ndimage.binary_propagation(significance > CLEARLY, mask=significance > CLEARLY / 2)
        return found

    def trend(self, model: np.ndarray | None) -> Trend | None:
        """The trend that a model of the cells' levels gives. It is 1 at their median."""
        if model is None:
            return None
        inner = model[self.weight > 0]
        model = np.clip(model, inner.min() - _MAY_FALL, inner.max() + _MAY_RISE) - np.median(inner)
        rows, columns = (np.pad(nodes, 1, "reflect", reflect_type="odd") for nodes in self.centres)
        return Trend(np.pad(model, 1, "reflect", reflect_type="odd").astype(np.float32), rows, columns)
