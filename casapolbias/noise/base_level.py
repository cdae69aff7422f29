"""The base level of a map: a constant, a plane, or a level for each row or column, by least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Callable, Collection, Iterable, NamedTuple, Sequence, Tuple

import numpy as np
from scipy import ndimage

from ..arrays.planes import Window
from ..errors import unknown_choice

KINDS = ("constant", "plane", "rows", "columns")
_SWEEPS = 8  # over several kinds in turn; each leaves under a third of the misfit unless most sky is masked
_CLEARLY = 3.5  # standard errors, by which the levels of rows must scatter more than their noise
_RANK_LIMIT = 1e-9  # blank sky along one line gives no slope across it

Strips = Callable[[], Iterable[Tuple[Window, np.ndarray, np.ndarray]]]
"""Gives whole rows of a map piece by piece: a window, its layers (layer, y, x) and their weights (y, x)."""


def checked_kinds(value: Any) -> tuple[str, ...]:
    """The kinds that `baseline` names: one, a list, or a text with commas. Empty for none."""
    parts = value if isinstance(value, (list, tuple)) else [] if value is None else [value]
    names = [name.strip().lower() for part in parts for name in str(part).split(",") if name.strip()]
    for name in names:
        if name not in KINDS:
            raise unknown_choice("baseline", name, KINDS)
    return tuple(kind for kind in KINDS if kind in names)


class BaseLevel(NamedTuple):
    """The level of each layer, as the sum of a term for each row and one for each column."""

    rows: np.ndarray
    """(layer, y)"""
    columns: np.ndarray
    """(layer, x)"""

    def at(self, window: Window, step: int = 1) -> np.ndarray:
        """The level at every `step`-th pixel of a window, as (layer, y, x)."""
        rows = self.rows[:, window.y0 : window.y1 : step]
        columns = self.columns[:, window.x0 : window.x1 : step]
        return rows[:, :, None] + columns[:, None]


@dataclass(frozen=True, eq=False)
class FittedSky:
    """How much blank sky a base level rests on, in pixels of weight 1. That sets its error."""

    kinds: tuple[str, ...]
    rows: np.ndarray
    """The sum of the weights in each row."""
    columns: np.ndarray
    """The sum of the weights in each column."""
    covariance: np.ndarray
    """That of the constant and the two slopes, for independent pixels of unit noise."""
    masked: np.ndarray | None = None
    """On every `step`-th pixel: 0 on the fitted sky, and elsewhere the weight that a pixel would have had."""
    step: int = 1

    def shows(self, kind: str, levels: np.ndarray, length: float) -> bool:
        """Whether the levels of 'rows' or 'columns', as (layer, line) in σ, differ by more than their errors.

        The noise correlates over `length` pixels.
        """
        weights, along = getattr(self, kind), _along_a_line(length)
        levels = levels - np.average(levels, axis=1, weights=weights + 1e-30)[:, None]
        powers = (levels**2 * weights / along)[:, weights > 0]
        return bool(powers.mean() > 1 + _CLEARLY * math.sqrt(2 * max(0.75 * length, 1) / powers.size))

    def coherent_shares(self, window: Window, length: float, widths: Sequence[float]) -> list[np.ndarray]:
        """What the fit's error adds to the covariance of a pixel with Gaussian smoothings of these FWHMs.

        On the fitted sky it has taken noise out, which a measured ρ shows. Under a source it has put the
        same error into all pixels of a row, and a filter would take that for polarisation.
        """
        rows, columns = (np.array(each) // self.step for each in window.ranges)
        return [share[rows][:, columns] for share in _coherent_shares(self, length, tuple(widths))]

    def error(self, window: Window, beam_area: float, extent: tuple[float, float]) -> np.ndarray:
        """What each pixel of a window adds to the error of a sum, in σ. These errors add linearly.

        `beam_area` is the sum of the noise correlation over all lags. `extent` is how many rows and how
        many columns the whole aperture spans, since the errors of distant rows are independent.
        """
        of_lines = np.zeros(())  # where a source is masked, the errors of its rows and its columns correlate
        for axis, (kind, weights) in enumerate((("rows", self.rows), ("columns", self.columns))):
            if kind in self.kinds:
                weights = np.expand_dims(weights[_slices(window)[axis]], 1 - axis)
                lines = max(extent[axis], beam_area**0.5)
                of_lines = of_lines + (weights > 0) / np.sqrt(np.maximum(weights, 1) * lines)
        return np.sqrt(beam_area * (self.plane_variance(*_slices(window)) + of_lines**2))

    def plane_variance(self, rows: slice, columns: slice) -> np.ndarray:
        """The variance of the constant or the plane at these pixels, for independent ones of unit noise."""
        terms = (1.0, _centred(len(self.rows))[rows, None], _centred(len(self.columns))[columns])
        return np.maximum(sum(self.covariance[j, k] * terms[j] * terms[k] for j, k in np.ndindex(3, 3)), 0)


@lru_cache(maxsize=2)
def _coherent_shares(sky: FittedSky, length: float, widths: tuple[float, ...]) -> list[np.ndarray]:
    """`FittedSky.coherent_shares` on the grid of `masked`."""
    assert sky.masked is not None
    along, total, every = _along_a_line(length), sky.rows.sum(), slice(None, None, sky.step)
    # The variance of each term under a source, and what it has taken out of the fitted sky.
    of_plane = along**2 * sky.plane_variance(every, every) * sky.masked
    from_plane = along**2 * np.count_nonzero(np.diag(sky.covariance)) / total
    of_lines, from_lines = np.zeros(sky.masked.shape), 0.0
    for axis, (kind, weights) in enumerate((("rows", sky.rows), ("columns", sky.columns))):
        if kind in sky.kinds:
            variances = (weights > 0) * along / np.maximum(weights, along)
            of_lines += np.expand_dims(variances[every], 1 - axis) * sky.masked
            from_lines += along * np.count_nonzero(weights) / total
    shares = []
    for width in widths:
        around = ndimage.gaussian_filter((sky.masked > 0).astype(float), width / 2.355 / sky.step)
        across = min(along / (_along_a_line(math.hypot(width, length))), 1)
        share = from_plane + of_plane * around + across * (from_lines + of_lines * around)
        shares.append((share * (sky.masked > 0)).astype(np.float32))
    return shares


def _along_a_line(length: float) -> float:
    """The sum along one axis of a Gaussian correlation of this FWHM."""
    return max(1.064 * length, 1.0)


def fit_base_level(
    strips: Strips, shape: tuple[int, int], kinds: Collection[str]
) -> tuple[BaseLevel, FittedSky]:
    """Fit two layers of this shape. They must be finite, also where their weight is 0."""
    level = BaseLevel(np.zeros((2, shape[0])), np.zeros((2, shape[1])))
    y, x = _centred(shape[0]), _centred(shape[1])
    # Rows and columns hold a constant, and both together a plane.
    steps = [kind for kind in ("rows", "columns") if kind in kinds]
    if not steps or ("plane" in kinds and len(steps) == 1):
        steps.insert(0, "plane" if "plane" in kinds else "constant")
    covariance = np.zeros((3, 3))
    for step in steps * (_SWEEPS if len(steps) > 1 else 1):
        of_rows, of_columns, crossed = np.zeros((3, shape[0])), np.zeros((3, shape[1])), 0.0
        for window, layers, weights in strips():
            weighted = np.concatenate([(layers - level.at(window)) * weights, weights[None]])
            of_rows[:, window.y0 : window.y1] = weighted.sum(axis=2)
            of_columns += weighted.sum(axis=1)
            crossed += float(y[window.y0 : window.y1] @ weights @ x)
        rows, columns = of_rows[-1], of_columns[-1]
        if step in ("rows", "columns"):
            sums, terms = (of_rows, level.rows) if step == "rows" else (of_columns, level.columns)
            terms += np.divide(sums[:-1], sums[-1], out=np.zeros_like(terms), where=sums[-1] > 0)
            continue
        normal = np.array(
            [
                [rows.sum(), rows @ y, columns @ x],
                [rows @ y, rows @ y**2, crossed],
                [columns @ x, crossed, columns @ x**2],
            ]
        )
        n = 3 if step == "plane" else 1
        covariance[:n, :n] = np.linalg.pinv(normal[:n, :n], _RANK_LIMIT)
        constant, along_y, along_x = covariance @ [
            of_rows[:-1].sum(axis=1),
            of_rows[:-1] @ y,
            of_columns[:-1] @ x,
        ]
        level.rows[:] += constant[:, None] + np.outer(along_y, y)
        level.columns[:] += np.outer(along_x, x)
    return level, FittedSky(tuple(kinds), rows, columns, covariance)


def _centred(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count - 0.5


def _slices(window: Window) -> tuple[slice, slice]:
    return slice(window.y0, window.y1), slice(window.x0, window.x1)
