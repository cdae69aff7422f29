"""What all figures share: the page, its style, and labels with units."""

from __future__ import annotations

import io
import math
import textwrap
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator, Sequence

import matplotlib
import numpy as np
from astropy import units
from matplotlib import style
from matplotlib.colors import Colormap, is_color_like
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator

from ..arrays.units import Unit
from ..errors import PolbiasError, suggest
from ..parameters import quantity

FORMATS = ("png", "pdf", "svg", "eps")
_DOTS_PER_INCH = 200
_LONGEST_LABEL = 28  # characters
_POINTS_PER_TITLE_CHARACTER, _FEWEST_TITLE_CHARACTERS = 6.0, 30
_PREFIXES = {0: "", -3: "m", -6: "µ", -9: "n"}
# Journals refuse Type 3 fonts.
_STYLE = {
    "font.size": 9,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "xtick.direction": "in",
    "ytick.direction": "in",
}

_DIGIT_WIDTH = 0.64  # of the font's size
_GAP = 0.8  # of the font's size, between two labels side by side
_LINE = 1.6  # of the font's size, from one label to the next above it
_MOST_TICKS = 8


@contextmanager
def saved_figure(path: str, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure of this size in inches, saved at the end.

    It is made without pyplot, so that no display is needed and the user's own plots are left alone.
    """
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=size)
        yield figure
        # In memory, since the PDF writer hides a full disk behind an error of its own.
        content = io.BytesIO()
        figure.savefig(
            content,
            format=Path(path).suffix[1:].lower(),
            dpi=_DOTS_PER_INCH,
            bbox_inches="tight",
            pad_inches=0.08,
        )
    Path(path).write_bytes(content.getvalue())


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float, **options: Any) -> Any:
    """A new Axes at a place in inches. The page grows to hold whatever lies beyond the figure."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up), **options)


def literal(text: str) -> str:
    """A user's text, which matplotlib would read as a formula between a pair of $."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")


def label_text(name: str) -> str:
    """A user's name for a label or a legend. A long one loses its middle."""
    half = _LONGEST_LABEL // 2
    return literal(name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}")


def wrapped_title(title: str, points: float) -> str:
    """A title in lines that are about this many points wide."""
    width = max(int(points / _POINTS_PER_TITLE_CHARACTER), _FEWEST_TITLE_CHARACTERS)
    return "\n".join(textwrap.fill(line, width) for line in title.strip().splitlines())


def readable(unit: Unit, level: float) -> tuple[float, str]:
    """A factor that brings a level to between 0.3 and 300, and the unit after it."""
    if not 0 < level < math.inf:
        return 1.0, literal(unit.text)
    base, _, speed = unit.base.partition(".")
    if base.split("_")[0] in ("Jy", "K"):
        power = 3 * math.floor(math.log10(3 * level * unit.scale) / 3)
        if power in _PREFIXES:
            name = "/".join((base, *unit.per))
            return unit.scale / 10.0**power, f"{_PREFIXES[power]}{name} {speed}".strip()
    power = 3 * math.floor(math.log10(3 * level) / 3)
    scale = f"× $10^{{{power}}}$" if power else ""
    return 10.0**-power, f"{scale} {literal(unit.text)}".strip()


def bar_arrows(below: bool, above: bool) -> str:
    """Return matplotlib's `extend` for a colour bar with values below or above its range."""
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def with_unit(quantity: str, unit: str) -> str:
    """The label of an axis."""
    return f"{quantity} ({unit})" if unit else quantity


def number_text(value: float, digits: int = 10) -> str:
    """A number for a label, with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def rounded_by(value: float, error: float) -> str:
    """A number for a label, to the first digit of its error, or to the second if the first is 1."""
    decimals = max(-math.floor(math.log10(error / 2)), 0) if 0 < error < math.inf else 2
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def rounded(value: float) -> float:
    """The nearest of 1, 2, 5, 10 and so on."""
    power = 10.0 ** math.floor(math.log10(value))
    return min((digit * power for digit in (1, 2, 5, 10)), key=lambda near: abs(math.log(near / value)))


def size_in_points(axes: Any) -> np.ndarray:
    """The width and the height of an Axes, once its aspect is applied."""
    return np.array(axes.get_position().size * axes.figure.bbox.size * 72 / axes.figure.dpi)


def side_by_side_ticks(low: float, high: float, points: float) -> MaxNLocator:
    """Round ticks for a horizontal axis this many points long, as many as fit with all their digits."""
    for count in range(_MOST_TICKS, 1, -1):
        locator = MaxNLocator(count, steps=[1, 2, 5, 10])
        ticks = np.asarray(locator.tick_values(low, high))
        step = ticks[1] - ticks[0]
        decimals = max(math.ceil(-math.log10(step) - 1e-6), 0)
        characters = max(len(f"{tick:.{decimals}f}") for tick in ticks)
        if points * step / abs(high - low) >= font_size() * (_DIGIT_WIDTH * characters + _GAP):
            break
    return locator


def stacked_ticks(ticks: Sequence[float], shares: Sequence[float], points: float) -> list[float]:
    """Those ticks of a vertical axis that keep clear of each other. Each lies at a share of its length."""
    kept: dict[float, float] = {}
    for tick, share in sorted(zip(ticks, shares), key=lambda pair: abs(pair[0])):
        if all(abs(share - other) * points >= _LINE * font_size() for other in kept.values()):
            kept[tick] = share
    return sorted(kept)


def font_size() -> float:
    """Return the size of tick labels in the current style, in points."""
    return FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()


def read_distance(given: str) -> float | None:
    """Read the distance to the source as parsecs; None if it is not given."""
    if not given:
        return None
    parsecs = length_in_parsecs(given)
    if parsecs is None:
        raise PolbiasError(f"distance={given!r} is not understood. Give one such as '140pc' or '8.6Mpc'.")
    return parsecs


def length_in_parsecs(text: str) -> float | None:
    """Read a length such as '100au'; None if it is no positive length."""
    number, name = quantity(text)
    try:
        parsecs = number * units.Unit({"ly": "lyr"}.get(name, name)).to("pc")
    except ValueError:
        return None
    return float(parsecs) if 0 < parsecs < math.inf else None


def read_colour(parameter: str, given: str) -> str:
    """Check the name of a colour, which may be empty."""
    if given and not is_color_like(given):
        raise PolbiasError(f"{parameter}={given!r} is no colour. Give one such as 'white' or '#3b6ea5'.")
    return given


def read_colour_map(given: str) -> Colormap:
    """The colour map of matplotlib that has this name."""
    if given not in matplotlib.colormaps:
        raise PolbiasError(
            f"colormap={given!r} is not known.{suggest(given, matplotlib.colormaps)} "
            "Give one of matplotlib's, such as 'inferno'."
        )
    return matplotlib.colormaps[given]
