"""The colours and the contours of a map: their range, stretch and levels, and the noise that they hide."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import (
    Colormap,
    FuncNorm,
    LinearSegmentedColormap,
    LogNorm,
    Normalize,
    PowerNorm,
    to_rgb,
)
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ..arrays.units import Unit
from ..errors import PolbiasError
from ..parameters import Parameters, read_level, split_items
from .emission import NOISIER, Emission
from .figure import bar_arrows, read_colour_map, with_unit
from .quantities import ShownMap
from .reprojection import Extent

_LINEAR_UP_TO = 30.0  # times the noise; on a linear scale a brighter peak would hide all else
_DYNAMIC_RANGE = 300.0  # the most that a default stretch spans
_LEAST_TOP = 7.0  # σ; on this scale the peaks of the noise stay pale
_DETECTABLE = 5.0  # σ; sky on which the top of the scale is less significant is hidden
_COLOUR_MAPS = {"cyclic": "twilight", "signed": "RdBu_r", "range": "RdYlBu_r", "positive": "viridis"}
_DARK = 0.2  # luminance; just under that of the usual colours at their peak
_TAIL = 2.0  # percent of the pixels at either end, which a fraction or an RM may put off the scale
_PICTURE_PERCENTILES = (1.0, 99.9)  # of another image, whose few stars may be far brighter than all else

_LOWEST = 5.0  # σ, of the first contour; noise hardly reaches it
_LOWEST_WITHOUT_NOISE = 1 / 64  # of the peak
_DEEPEST = 1e-5  # of the peak; a model image has next to no noise
_MOST_LEVELS = 7


@dataclass(frozen=True)
class Background:
    """A map as it is drawn. `values`, `norm` and `ticks` are in the unit of `label`."""

    values: np.ndarray
    extent: Extent
    norm: Normalize
    colours: Colormap
    label: str
    ticks: list[float] | None
    note: str
    """What a reader must know about pixels that were left out."""
    extend: str
    """The ends of the colour bar that get an arrow."""
    is_product: bool
    is_pale: bool
    """Whether the colours are our own light ones, on which a plain blue line shows everywhere."""
    intensity_unit: tuple[Unit, float, str] | None
    """For a map of intensity: its own unit, the factor to the unit of the label, and the text of that."""

    def is_dark(self, pixels: np.ndarray | None = None) -> bool:
        """Whether most of the map, or of the pixels (n, 2) on it, is so dark that lines must be light."""
        values = self.values
        if pixels is not None:
            cells = (pixels - (self.extent.left, self.extent.bottom)) // self.extent.cell(values.shape)
            columns, rows = np.clip(cells, 0, np.subtract(values.shape[::-1], 1)).astype(int).T
            values = values[rows, columns]
        shown = values[np.isfinite(values)]
        if shown.size <= values.size / 2:
            return False
        return is_dark(self.colours(float(self.norm(max(float(np.median(shown)), self.norm.vmin or 0.0)))))


def is_dark(colour: Any) -> bool:
    """Whether black lines would be lost on a colour."""
    return bool(np.dot(to_rgb(colour), (0.299, 0.587, 0.114)) < _DARK)


def make_backgrounds(p: Parameters, shown: ShownMap, emission: Emission) -> list[Background]:
    """Return the colours of each channel of a map, all on the one scale that the parameters ask for."""
    quantity, values, noise, note = shown.quantity, shown.values, shown.noise, ""
    significant = values[shown.significant]
    if p.colorrange != "":
        low, high = _given_range(p.colorrange, shown)
    elif quantity.scale == "brightness":
        low, high = 0.0, float(np.fmax(significant.max(initial=0), _LEAST_TOP * noise)) or 1.0
        values, note = _mask_noisy_rim(values, emission, quantity.noise, high)
    elif quantity.scale == "picture":
        low, high = _picture_range(significant, shown)
    else:
        low, high = _usual_range(significant, quantity.scale)
    factor, text = shown.display_unit(max(abs(low), abs(high)))
    stretch = p.colorscale
    if stretch == "auto":
        wide = quantity.scale in ("brightness", "picture") and high - low > _LINEAR_UP_TO * noise
        stretch = "asinh" if wide else "linear"
    norm, ticks = _make_norm(stretch, *(level * factor for level in (low, high, noise, shown.sky)))
    colours = read_colour_map(p.colormap) if p.colormap else _usual_colours(quantity.scale)
    if stretch == "log":
        values = np.maximum(values, norm.vmin / factor * (1 + 1e-6))  # else they would read as masked
    values, label = values * factor, with_unit(quantity.label, text)
    # Noise below a scale that starts at 0 gets no arrow.
    below = bool(norm.vmin and (values < norm.vmin).any())
    above = bool((values > norm.vmax + 1e-6 * abs(norm.vmax)).any())
    extend = bar_arrows(below, above)
    is_pale = not p.colormap and quantity.scale in ("brightness", "picture")
    unit = (shown.unit, factor, text) if quantity.unit is None else None
    return [
        Background(
            plane, shown.extent, norm, colours, label, ticks, note, extend, bool(shown.name), is_pale, unit
        )
        for plane in values
    ]


def _picture_range(values: np.ndarray, shown: ShownMap) -> tuple[float, float]:
    """The range of another image: from its sky to all but its brightest pixels.

    It reaches far enough above the noise that a lone source is not saturated.
    """
    low, high = map(float, np.percentile(values, _PICTURE_PERCENTILES))
    peak = float(values.max())
    high = float(np.fmax(high, np.minimum(peak, shown.sky + _DYNAMIC_RANGE * shown.noise)))
    return low, high if high > low else peak if peak > low else low + 1.0


def _given_range(given: Any, shown: ShownMap) -> tuple[float, float]:
    ends = [
        shown.level(read_level("colorrange", item, shown.unit, shown.plain_factor))
        for item in split_items(given)
    ]
    if np.isnan(ends).any():
        raise PolbiasError(f"colorrange={given!r} needs a noise level, and this map has none. Give numbers.")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise PolbiasError(f"colorrange={given!r} is no range. Give a lower level and a higher one.")
    return ends[0], ends[1]


def _usual_range(values: np.ndarray, scale: str) -> tuple[float, float]:
    if scale == "cyclic":
        return -90.0, 90.0
    low, high = map(float, np.percentile(values, (_TAIL, 100 - _TAIL))) if values.size else (0.0, 1.0)
    if scale == "signed" or (scale == "range" and low < 0 < high):  # so that the colour tells the sign
        low, high = min(low, -high), max(high, -low)
    elif scale == "positive":
        low = 0.0
    return (low, high) if high > low else (low, low + 1.0)


def _mask_noisy_rim(values: np.ndarray, emission: Emission, noise: str, top: float) -> tuple[np.ndarray, str]:
    """Mask blank sky that is too noisy to show even the brightest emission. It would fill the scale."""
    if noise not in emission.maps:
        return values, ""
    limit = max(top / _DETECTABLE, NOISIER * emission.noise(noise))
    rim = (
        (emission.maps[noise] > limit)
        & ~(emission.polarised | emission.strong | emission.total)
        & np.isfinite(values)
    )
    if not rim.any():
        return values, ""
    return np.where(rim, np.nan, values), "Grey: no data, or too noisy for this scale"


def _make_norm(
    stretch: str, low: float, high: float, noise: float, sky: float
) -> tuple[Any, list[float] | None]:
    """Return matplotlib's norm for a stretch, and the ticks of its colour bar, or None for even ones."""
    if stretch == "linear":
        return Normalize(low, high), None
    if stretch == "sqrt":
        return PowerNorm(0.5, low, high), None
    if stretch == "log":
        if high <= 0:
            raise PolbiasError(
                "colorscale='log' needs a range above 0. Choose 'asinh', or another colorrange."
            )
        if low <= 0:
            low = min(noise, high / 10) if noise > 0 else high / _DYNAMIC_RANGE
        return LogNorm(low, high), _ticks(low, low, high)
    reach = max(abs(low - sky), abs(high - sky))
    knee = float(np.fmax(min(_LINEAR_UP_TO / 3 * noise, reach / 3), reach / _DYNAMIC_RANGE))
    norm = FuncNorm((lambda p: np.arcsinh((p - sky) / knee), lambda s: np.sinh(s) * knee + sky), low, high)
    start = round(sky, -math.floor(math.log10(knee)))
    ticks = _ticks(knee / 3, low - start, high - start)
    return norm, ticks and [start + tick for tick in ticks]


def _ticks(smallest: float, low: float, high: float) -> list[float] | None:
    """Ticks at 0 and at 1, 2 and 5 times the powers of ten; None if these are too few."""
    powers = range(math.floor(math.log10(smallest)), math.ceil(math.log10(max(-low, high))) + 1)
    sizes = [
        digit * 10.0**power for power in powers for digit in (1, 2, 5) if digit * 10.0**power >= smallest
    ]
    ticks = sorted(tick for tick in (0, *sizes, *(-size for size in sizes)) if low <= tick <= high)
    return ticks if len(ticks) > 2 else None


def _usual_colours(scale: str) -> Colormap:
    if scale == "brightness":
        # Only the lighter part, so that black vectors show on the peak too.
        reds = matplotlib.colormaps["YlOrRd"](np.linspace(0.08, 0.85, 10))
        return LinearSegmentedColormap.from_list("intensity", ["white", *reds])
    if scale == "picture":
        return LinearSegmentedColormap.from_list("picture", ["white", "0.25"])
    return matplotlib.colormaps[_COLOUR_MAPS[scale]]


@dataclass(frozen=True)
class Contours:
    """A map (y, x), the levels to trace in it, and their description."""

    values: np.ndarray
    extent: Extent
    levels: np.ndarray
    note: str


def make_contours(given: Any, shown: ShownMap, emission: Emission) -> list[Contours]:
    """Return the contours of each channel, or none. `given` is the parameter `contourlevels`."""
    values, quantity = shown.values, shown.quantity
    name = quantity.label  # a file's name keeps its case
    if shown.name:
        name = "I" if shown.name == "I" else name[0].lower() + name[1:]
    if given == "":
        rises = quantity.scale in ("brightness", "picture")
        levels, note = _rising_levels(shown) if rises else _even_levels(shown)
        follows_noise = True
    else:
        asked = [
            read_level("contourlevels", item, shown.unit, shown.plain_factor) for item in split_items(given)
        ]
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
            values = sign * _lower_noise_peaks(sign * values, lowest, emission, shown)
    if quantity.scale == "cyclic":
        values = _mask_wraps(values)
    return [Contours(plane, shown.extent, levels, f"Contours of {name}: {note}") for plane in values]


def _rising_levels(shown: ShownMap) -> tuple[np.ndarray, str]:
    """Levels that rise from the noise to the peak by a constant factor, and their description."""
    peak = float(shown.values[shown.significant].max(initial=shown.sky)) - shown.sky
    if not peak > 0:
        return np.empty(0), ""
    lowest = max(_LOWEST * shown.noise, _DEEPEST * peak) if shown.noise > 0 else _LOWEST_WITHOUT_NOISE * peak
    factor, text = shown.display_unit(lowest)
    first = float(f"{lowest * factor:.2g}")
    doublings = math.log2(peak * factor / first)
    if doublings <= 0:
        return np.empty(0), ""
    ratio = 2 ** math.ceil(doublings / _MOST_LEVELS)
    sky = round(shown.sky * factor, 1 - math.floor(math.log10(first)))
    levels = (sky + first * float(ratio) ** np.arange(math.ceil(doublings / math.log2(ratio)))) / factor
    return levels, f"{_sky_prefix(sky)}{first:g} × {ratio}$^n$ {text}"


def _even_levels(shown: ShownMap) -> tuple[np.ndarray, str]:
    """Evenly spaced round levels, and their description."""
    values = shown.values[shown.significant]
    if not values.size:
        return np.empty(0), ""
    levels = np.asarray(
        MaxNLocator(_MOST_LEVELS, steps=[1, 2, 5, 10]).tick_values(values.min(), values.max())
    )
    levels = levels[(levels > values.min()) & (levels < values.max())]
    return levels, _description(levels, shown, False)


def _description(levels: np.ndarray, shown: ShownMap, in_sigma: bool) -> str:
    """The levels as text: as values, or as multiples of the noise."""
    smallest = np.abs(levels).min(initial=math.inf, where=levels != 0)
    factor, text = shown.display_unit(shown.noise if in_sigma else smallest)
    numbers = (levels - shown.sky) / shown.noise if in_sigma else levels * factor
    listed = ", ".join(f"{number:g}".replace("-", "−") for number in numbers)
    if not in_sigma:
        return f"{listed} {text}"
    return f"{_sky_prefix(shown.sky * factor)}({listed}) × {shown.noise * factor:.3g} {text}"


def _sky_prefix(sky: float) -> str:
    return f"{sky:g} + ".replace("-", "−") if sky else ""


def _mask_wraps(angles: np.ndarray) -> np.ndarray:
    """Blank the pixels beside a step from +90° to −90°, along which every level would be traced."""
    high, low = (
        ndimage.maximum_filter(np.nan_to_num(sign * angles, nan=-np.inf), (1, 3, 3)) for sign in (1, -1)
    )
    return np.where(high + low > 90, np.nan, angles)


def _lower_noise_peaks(values: np.ndarray, lowest: float, emission: Emission, shown: ShownMap) -> np.ndarray:
    """Lower the islands above the level `lowest` that are mere noise in a noisier part of the map.

    Islands of noise are wide there, so a single chance peak would draw a whole tangle of lines.
    """
    if math.isinf(lowest):
        return values
    local, noise = emission.maps[shown.quantity.noise], shown.noise
    needed = np.maximum(lowest / noise, np.where(local > NOISIER * noise, emission.noise_ceiling, 0)) * local
    within_a_channel = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    islands, count = ndimage.label(values >= lowest, within_a_channel)
    real = np.zeros(count + 1, bool)
    real[islands[~(values < needed)]] = real[0] = True
    return np.where(real[islands], values, lowest / 2)
