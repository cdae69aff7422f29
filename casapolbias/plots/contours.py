"""The contours of a map: their levels, and the noise peaks that they leave out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ..errors import PolbiasError
from .emission import NOISIER, Emission
from .options import read_levels
from .raster import Extent
from .shown_map import ShownMap

_LOWEST = 5.0  # σ
_LOWEST_WITHOUT_NOISE = 1 / 64  # of the peak
_DEEPEST = 1e-5  # of the peak; a model image has next to no noise
_MOST_LEVELS = 7


@dataclass(frozen=True)
class Contours:
    """A map (y, x), the levels to trace in it, and their description."""

    values: np.ndarray
    extent: Extent
    levels: np.ndarray
    note: str


def contours_of(given: Any, shown: ShownMap, emission: Emission) -> list[Contours]:
    """The contours of each channel at the levels that `contourlevels` asks for; empty if there are none."""
    values, quantity = shown.values, shown.quantity
    name = quantity.label  # a file's name keeps its case
    if shown.name:
        name = "I" if shown.name == "I" else name[0].lower() + name[1:]
    if given == "":
        rises = quantity.scale in ("brightness", "picture")
        levels, note = _rising_levels(shown) if rises else _even_levels(shown)
        follows_noise = True
    else:
        asked = read_levels("contourlevels", given, shown.unit, shown.plain)
        levels = np.unique([shown.level(level) for level in asked])
        follows_noise = any(level.in_sigma for level in asked)
        if np.isnan(levels).any():
            raise PolbiasError(
                f"contourlevels={given!r} needs the noise of {name}, which is unknown. Give levels."
            )
        note = _description(levels, shown, all(level.in_sigma for level in asked))
    if not levels.size or min(values.shape[1:]) < 2:
        return []
    if follows_noise and quantity.scale == "brightness" and quantity.noise and shown.noise > 0:
        for sign in (1, -1):
            lowest = np.min(sign * levels, initial=math.inf, where=sign * levels > 0)
            values = sign * _without_noise_peaks(sign * values, lowest, emission, shown)
    if quantity.scale == "cyclic":
        values = _without_wraps(values)
    return [Contours(plane, shown.extent, levels, f"Contours of {name}: {note}") for plane in values]


def _rising_levels(shown: ShownMap) -> tuple[np.ndarray, str]:
    """Levels that rise from the noise to the peak by a constant factor, and their description."""
    peak = float(shown.values[shown.significant].max(initial=shown.sky)) - shown.sky
    if not peak > 0:
        return np.empty(0), ""
    lowest = max(_LOWEST * shown.noise, _DEEPEST * peak) if shown.noise > 0 else _LOWEST_WITHOUT_NOISE * peak
    factor, text = shown.readable(lowest)
    first = float(f"{lowest * factor:.2g}")
    doublings = math.log2(peak * factor / first)
    if doublings <= 0:
        return np.empty(0), ""
    ratio = 2 ** math.ceil(doublings / _MOST_LEVELS)
    sky = round(shown.sky * factor, 1 - math.floor(math.log10(first)))
    levels = (sky + first * float(ratio) ** np.arange(math.ceil(doublings / math.log2(ratio)))) / factor
    return levels, f"{_above(sky)}{first:g} × {ratio}$^n$ {text}"


def _even_levels(shown: ShownMap) -> tuple[np.ndarray, str]:
    values = shown.values[shown.significant]
    if not values.size:
        return np.empty(0), ""
    levels = np.asarray(
        MaxNLocator(_MOST_LEVELS, steps=[1, 2, 5, 10]).tick_values(values.min(), values.max())
    )
    levels = levels[(levels > values.min()) & (levels < values.max())]
    return levels, _description(levels, shown, False)


def _description(levels: np.ndarray, shown: ShownMap, in_sigma: bool) -> str:
    smallest = np.abs(levels).min(initial=math.inf, where=levels != 0)
    factor, text = shown.readable(shown.noise if in_sigma else smallest)
    numbers = (levels - shown.sky) / shown.noise if in_sigma else levels * factor
    listed = ", ".join(f"{number:g}".replace("-", "−") for number in numbers)
    if not in_sigma:
        return f"{listed} {text}"
    return f"{_above(shown.sky * factor)}({listed}) × {shown.noise * factor:.3g} {text}"


def _above(sky: float) -> str:
    return f"{sky:g} + ".replace("-", "−") if sky else ""


def _without_wraps(angles: np.ndarray) -> np.ndarray:
    """Blank the pixels beside a step from +90° to −90°, along which every level would be traced."""
    high, low = (
        ndimage.maximum_filter(np.nan_to_num(sign * angles, nan=-np.inf), (1, 3, 3)) for sign in (1, -1)
    )
    return np.where(high + low > 90, np.nan, angles)


def _without_noise_peaks(
    values: np.ndarray, lowest: float, emission: Emission, shown: ShownMap
) -> np.ndarray:
    """Sink each island above the lowest level that owes its height to a noisier part of the map.

    Islands of noise grow wide there, so a single chance peak would bring back a whole tangle of lines.
    """
    if math.isinf(lowest):
        return values
    local, noise = emission.maps[shown.quantity.noise], shown.noise
    needed = np.maximum(lowest / noise, emission.beyond_noise * (local > NOISIER * noise)) * local
    within_a_channel = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    islands, count = ndimage.label(values >= lowest, within_a_channel)
    real = np.zeros(count + 1, bool)
    real[islands[~(values < needed)]] = real[0] = True
    return np.where(real[islands], values, lowest / 2)
