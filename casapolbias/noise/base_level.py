"""The fit behind `baseline`: a constant, a plane, or a level for each row or column, and its errors."""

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
# Several kinds are fitted in turn. Each sweep leaves under a third of the error, unless most sky is masked.
_SWEEPS = 8
_SIGNIFICANT = 3.5  # standard errors, by which the levels of rows must scatter more than their noise
_RANK_LIMIT = 1e-9  # blank sky along one line gives no slope across it

Strips = Callable[[], Iterable[Tuple[Window, np.ndarray, np.ndarray]]]
"""Yields a map in strips of whole rows: a window, its layers (layer, y, x) and their weights (y, x)."""


def parse_baseline(value: Any) -> tuple[str, ...]:
    """Parse `baseline`, which is None, a name, a list or a text with commas, into a tuple of `KINDS`."""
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
    """The blank sky that a base level was fitted to, in pixels of weight 1. It sets the fit's error."""

    kinds: tuple[str, ...]
    rows: np.ndarray
    """The sum of the weights in each row."""
    columns: np.ndarray
    """The sum of the weights in each column."""
    covariance: np.ndarray
    """The 3 × 3 covariance of the constant and the slopes in y and x, for independent pixels of unit noise.
    """
    masked: np.ndarray | None = None
    """On every `step`-th pixel: 0 on the fitted sky, and elsewhere the weight that a pixel would have had."""
    step: int = 1

    def shows(self, kind: str, levels: np.ndarray, length: float) -> bool:
        """Return whether the `levels` of 'rows' or 'columns' scatter significantly more than their errors.

        They are (layer, line) in σ, and `length` is L in pixels.
        """
        weights, along = getattr(self, kind), _sum_along_axis(length)
        levels = levels - np.average(levels, axis=1, weights=weights + 1e-30)[:, None]
        powers = (levels**2 * weights / along)[:, weights > 0]
        return bool(powers.mean() > 1 + _SIGNIFICANT * math.sqrt(2 * max(0.75 * length, 1) / powers.size))

    def coherent_shares(self, window: Window, length: float, widths: Sequence[float]) -> list[np.ndarray]:
        """Return what the fit's error adds to cₖ, as a (y, x) map for each of the FWHMs `widths`, in pixels.

        cₖ is the covariance of a smoothed copy with the pixel's own noise. On blank sky the fit has taken
        noise out, which the measured ρ shows. Under a source it has put the same error into all pixels of a
        row, which `adaptive` would take for polarisation.
        """
        rows, columns = (np.array(each) // self.step for each in window.ranges)
        return [share[rows][:, columns] for share in _coherent_shares(self, length, tuple(widths))]

    def error(self, window: Window, beam_area: float, extent: tuple[float, float]) -> np.ndarray:
        """Return what each pixel of a window adds to the error of a sum, in σ. These errors add linearly.

        `beam_area` is Σρ over all lags. `extent` is how many rows and columns the whole aperture spans, since
        the errors of distant rows are independent.
        """
        cut = slice(window.y0, window.y1), slice(window.x0, window.x1)
        of_lines = np.zeros(())  # where a source is masked, the errors of its rows and its columns correlate
        for axis, (kind, weights) in enumerate((("rows", self.rows), ("columns", self.columns))):
            if kind in self.kinds:
                weights = np.expand_dims(weights[cut[axis]], 1 - axis)
                lines = max(extent[axis], beam_area**0.5)
                of_lines = of_lines + (weights > 0) / np.sqrt(np.maximum(weights, 1) * lines)
        return np.sqrt(beam_area * (self.plane_variance(*cut) + of_lines**2))

    def plane_variance(self, rows: slice, columns: slice) -> np.ndarray:
        """The variance of the constant or the plane at these pixels, for independent ones of unit noise."""
        terms = (1.0, _positions(len(self.rows))[rows, None], _positions(len(self.columns))[columns])
        return np.maximum(sum(self.covariance[j, k] * terms[j] * terms[k] for j, k in np.ndindex(3, 3)), 0)


@lru_cache(maxsize=2)
def _coherent_shares(sky: FittedSky, length: float, widths: tuple[float, ...]) -> list[np.ndarray]:
    """`FittedSky.coherent_shares` on the grid of `masked`."""
    assert sky.masked is not None
    along, total, every = _sum_along_axis(length), sky.rows.sum(), slice(None, None, sky.step)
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
        across = min(along / (_sum_along_axis(math.hypot(width, length))), 1)
        share = from_plane + of_plane * around + across * (from_lines + of_lines * around)
        shares.append((share * (sky.masked > 0)).astype(np.float32))
    return shares


def _sum_along_axis(length: float) -> float:
    """Return the sum along one axis of a Gaussian ρ with an FWHM of `length` pixels."""
    return max(1.064 * length, 1.0)


def fit_base_level(
    strips: Strips, shape: tuple[int, int], kinds: Collection[str]
) -> tuple[BaseLevel, FittedSky]:
    """Fit these `kinds` of base level to Q and U by weighted least squares, on a map of `shape` (y, x).

    The layers must be finite, also where their weight is 0. `strips` is called once for each pass over the
    map.
    """
    level = BaseLevel(np.zeros((2, shape[0])), np.zeros((2, shape[1])))
    y, x = _positions(shape[0]), _positions(shape[1])
    # Levels for the rows or the columns include a constant, and both together include a plane.
    steps = [kind for kind in ("rows", "columns") if kind in kinds]
    if not steps or ("plane" in kinds and len(steps) == 1):
        steps.insert(0, "plane" if "plane" in kinds else "constant")
    covariance = np.zeros((3, 3))
    for step in steps * (_SWEEPS if len(steps) > 1 else 1):
        # Along each row and column: the weighted sums of what is left of Q and of U, then of the weights.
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
        moments = [of_rows[:-1].sum(axis=1), of_rows[:-1] @ y, of_columns[:-1] @ x]
        constant, along_y, along_x = covariance @ moments
        level.rows[:] += constant[:, None] + np.outer(along_y, y)
        level.columns[:] += np.outer(along_x, x)
    return level, FittedSky(tuple(kinds), rows, columns, covariance)


def _positions(count: int) -> np.ndarray:
    """Return the positions of so many pixels on an axis from -0.5 to 0.5."""
    return (np.arange(count) + 0.5) / count - 0.5
