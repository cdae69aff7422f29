"""How many ticks an axis can label without crowding."""

from __future__ import annotations

import math
from typing import Any, Sequence

import matplotlib
import numpy as np
from astropy import units
from astropy.visualization.wcsaxes.utils import select_step_degree, select_step_hour, select_step_scalar
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator

_DIGIT_WIDTH = 0.64  # of the font's size
_GAP = 0.8  # of the font's size, between two labels side by side
_LINE = 1.6  # of the font's size, from one label to the next above it
_MOST_SKY_TICKS = 5
_MOST_TICKS = 8


def size_in_points(axes: Any) -> np.ndarray:
    """The width and the height of an Axes, once its aspect is applied."""
    return np.array(axes.get_position().size * axes.figure.bbox.size * 72 / axes.figure.dpi)


def sky_tick_count(span: float, points: float, kind: str, side_by_side: bool) -> int:
    """The number of ticks to ask of astropy, for `span` of a coordinate on an edge this many points long.

    `kind` is 'hours' or 'degrees' for a span in degrees, or 'plain'. astropy would rather drop the labels
    that collide, but the first one that it drops may be the only one that gives the hours and minutes.
    """
    for count in range(_MOST_SKY_TICKS, 1, -1):
        if kind == "plain":
            step, characters = select_step_scalar(span / count), 4.0
        else:
            choose, second = (select_step_hour, 240) if kind == "hours" else (select_step_degree, 3600)
            step = choose(span / count * units.deg).to_value(units.deg)
            # Two or three fields with their signs, and the decimals of the seconds
            decimals = math.ceil(-math.log10(step * second) - 1e-6)
            characters = 5.5 if step * second > 59 else 7.5 + (decimals + 0.5) * (decimals > 0)
        if points * step / span >= _font_size() * (
            _DIGIT_WIDTH * characters + _GAP if side_by_side else _LINE
        ):
            return count
    return 1


def side_by_side_ticks(low: float, high: float, points: float) -> MaxNLocator:
    """Round ticks for a horizontal axis this many points long, as many as fit with all their digits."""
    for count in range(_MOST_TICKS, 1, -1):
        locator = MaxNLocator(count, steps=[1, 2, 5, 10])
        ticks = np.asarray(locator.tick_values(low, high))
        step = ticks[1] - ticks[0]
        decimals = max(math.ceil(-math.log10(step) - 1e-6), 0)
        characters = max(len(f"{tick:.{decimals}f}") for tick in ticks)
        if points * step / abs(high - low) >= _font_size() * (_DIGIT_WIDTH * characters + _GAP):
            break
    return locator


def stacked_ticks(ticks: Sequence[float], shares: Sequence[float], points: float) -> list[float]:
    """Those ticks of a vertical axis that keep clear of each other. Each lies at a share of its length."""
    kept: dict[float, float] = {}
    for tick, share in sorted(zip(ticks, shares), key=lambda pair: abs(pair[0])):
        if all(abs(share - other) * points >= _LINE * _font_size() for other in kept.values()):
            kept[tick] = share
    return sorted(kept)


def _font_size() -> float:
    return FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()
