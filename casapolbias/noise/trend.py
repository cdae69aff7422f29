"""How the noise level varies across the map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np

from ..imaging.window import Window


@dataclass(frozen=True, eq=False)
class Trend:
    """The logarithm of the relative noise level, on a grid of pixel positions."""

    log_level: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def mixed(cls, trends: Sequence[Trend | None], weights: Sequence[float]) -> Trend | None:
        """The weighted sum of the logarithms. None stands for a uniform level."""
        parts = [(trend, weight) for trend, weight in zip(trends, weights) if trend]
        if not parts:
            return None
        finest = max((trend for trend, _ in parts), key=lambda trend: trend.log_level.size)
        total = sum(np.float32(weight) * trend.log_at(finest.rows, finest.columns) for trend, weight in parts)
        return cls(np.asarray(total), finest.rows, finest.columns)

    def log_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The logarithm at these pixel positions."""
        across = _interpolated(self.log_level.T, self.columns, columns)
        return _interpolated(np.ascontiguousarray(across.T), self.rows, rows)

    def at(self, window: Window, step: int = 1) -> np.ndarray:
        """The relative level at every `step`-th pixel of a window."""
        level = self.log_at(np.arange(window.y0, window.y1, step), np.arange(window.x0, window.x1, step))
        return np.exp(level, out=level)


def _interpolated(values: np.ndarray, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Linearly, along the first axis. A spline would ring at a step."""
    index = np.interp(positions, nodes, np.arange(len(nodes)))
    below = np.minimum(index.astype(int), len(nodes) - 2)
    result = np.diff(values, axis=0)[below]
    result *= (index - below).astype(np.float32)[:, None]
    result += values[below]
    return result
