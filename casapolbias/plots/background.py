"""The map in colour: which pixels show, and the range, stretch and colours."""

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

from ..errors import PolbiasError
from .emission import NOISIER, Emission
from .figure import with_unit
from .options import read_colour_map, read_levels
from .raster import Extent, sampled
from .shown_map import ShownMap

_LINEAR_UP_TO = 30.0  # times the noise; on a linear scale a brighter peak would hide all else
_DYNAMIC_RANGE = 300.0  # the most that a default stretch spans
_LEAST_TOP = 7.0  # σ; on this scale the peaks of the noise stay pale
_DETECTABLE = 5.0  # σ
_DARK = 0.2  # luminance; just under that of the usual colours at their peak
_TAIL = 2.0  # percent of the pixels at either end, which a fraction or an RM may put off the scale
_PICTURE_PERCENTILES = (1.0, 99.9)  # of another image, whose few stars may be far brighter than all else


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

    def is_dark(self, pixels: np.ndarray | None = None) -> bool:
        """Whether most of the map, or of these rows of (x, y), is so dark that lines on it must be light."""
        values = self.values if pixels is None else sampled(self.values, self.extent, pixels.T)
        shown = values[np.isfinite(values)]
        if shown.size <= values.size / 2:
            return False
        return is_dark(self.colours(float(self.norm(max(float(np.median(shown)), self.norm.vmin or 0.0)))))


def is_dark(colour: Any) -> bool:
    """Whether black lines would be lost on a colour."""
    return bool(np.dot(to_rgb(colour), (0.299, 0.587, 0.114)) < _DARK)


def backgrounds_of(p: Any, shown: ShownMap, emission: Emission) -> list[Background]:
    """Lay out each channel of a map as the parameters `p` ask, all on one scale."""
    quantity, values, noise, note = shown.quantity, shown.values, shown.noise, ""
    significant = values[shown.significant]
    if p.colorrange != "":
        low, high = _given_range(p.colorrange, shown)
    elif quantity.scale == "brightness":
        low, high = 0.0, float(np.fmax(significant.max(initial=0), _LEAST_TOP * noise)) or 1.0
        values, note = _without_noisy_rim(values, emission, quantity.noise, high)
    elif quantity.scale == "picture":
        low, high = _picture_range(significant, shown)
    else:
        low, high = _usual_range(significant, quantity.scale)
    factor, text = shown.readable(max(abs(low), abs(high)))
    stretch = p.colorscale
    if stretch == "auto":
        wide = quantity.scale in ("brightness", "picture") and high - low > _LINEAR_UP_TO * noise
        stretch = "asinh" if wide else "linear"
    norm, ticks = _stretched(stretch, *(level * factor for level in (low, high, noise, shown.sky)))
    colours = read_colour_map(p.colormap) if p.colormap else _usual_colours(quantity.scale)
    if stretch == "log":
        values = np.maximum(values, norm.vmin / factor * (1 + 1e-6))  # else they would read as masked
    values, label = values * factor, with_unit(quantity.label, text)
    # Noise below a scale that starts at 0 gets no arrow.
    below = bool(norm.vmin and (values < norm.vmin).any())
    above = bool((values > norm.vmax + 1e-6 * abs(norm.vmax)).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    return [
        Background(plane, shown.extent, norm, colours, label, ticks, note, extend, bool(shown.name))
        for plane in values
    ]


def _picture_range(values: np.ndarray, shown: ShownMap) -> tuple[float, float]:
    """From the sky to all but the brightest pixels. A lone source still stands well above the noise."""
    low, high = map(float, np.percentile(values, _PICTURE_PERCENTILES))
    peak = float(values.max())
    high = float(np.fmax(high, np.minimum(peak, shown.sky + _DYNAMIC_RANGE * shown.noise)))
    return low, high if high > low else peak if peak > low else low + 1.0


def _given_range(given: Any, shown: ShownMap) -> tuple[float, float]:
    ends = [shown.level(level) for level in read_levels("colorrange", given, shown.unit, shown.plain)]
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


def _without_noisy_rim(
    values: np.ndarray, emission: Emission, noise: str, top: float
) -> tuple[np.ndarray, str]:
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


def _stretched(
    stretch: str, low: float, high: float, noise: float, sky: float
) -> tuple[Any, list[float] | None]:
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
    """At 0 and at 1, 2 and 5 times the powers of ten; None if these are too few."""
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
    return matplotlib.colormaps[
        {"cyclic": "twilight", "signed": "RdBu_r", "range": "RdYlBu_r"}.get(scale, "viridis")
    ]
