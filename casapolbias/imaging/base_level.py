"""The base level of a map: a constant, a plane, or a level for each row or column, by least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Collection, Iterable, NamedTuple, Tuple

import numpy as np

from ..errors import unknown_choice
from .window import Window

KINDS = ("constant", "plane", "rows", "columns")
_SWEEPS = 8  # over several kinds in turn; each leaves under a third of the misfit unless most sky is masked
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

    def error(self, window: Window, beam_area: float, extent: tuple[float, float]) -> np.ndarray:
        """What each pixel of a window adds to the error of a sum, in σ. These errors add linearly.

        `beam_area` is the sum of the noise correlation over all lags. `extent` is how many rows and how
        many columns the whole aperture spans, since the errors of distant rows are independent.
        """
        y, x = (_centred(len(n))[cut] for n, cut in zip((self.rows, self.columns), _slices(window)))
        terms = (1.0, y[:, None], x)
        variance = sum(self.covariance[j, k] * terms[j] * terms[k] for j, k in np.ndindex(3, 3))
        of_lines = np.zeros(())  # where a source is masked, the errors of its rows and its columns correlate
        for axis, (kind, weights) in enumerate((("rows", self.rows), ("columns", self.columns))):
            if kind in self.kinds:
                weights = np.expand_dims(weights[_slices(window)[axis]], 1 - axis)
                lines = max(extent[axis], beam_area**0.5)
                of_lines = of_lines + (weights > 0) / np.sqrt(np.maximum(weights, 1) * lines)
        return np.sqrt(beam_area * (np.maximum(variance, 0) + of_lines**2))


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
