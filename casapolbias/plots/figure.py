"""What all figures share: the page and its style, the text of labels, and the options for colours."""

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
from ..parameters import number_and_unit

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
def new_page(path: str, size: tuple[float, float]) -> Iterator[Figure]:
    """Yield a figure of this size in inches, and save it at the end in the format that `path` ends in.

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
    """Add an Axes at a place in inches. The page grows to hold whatever lies beyond the figure."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up), **options)


def escape_text(text: str) -> str:
    """Escape a user's text, in which matplotlib would read a pair of $ as a formula."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")


def label_text(name: str) -> str:
    """Escape a user's name for a label or a legend, and cut the middle out of a long one."""
    half = _LONGEST_LABEL // 2
    return escape_text(name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}")


def wrap_title(title: str, points: float) -> str:
    """Break a title into lines that are about this many points wide."""
    width = max(int(points / _POINTS_PER_TITLE_CHARACTER), _FEWEST_TITLE_CHARACTERS)
    return "\n".join(textwrap.fill(line, width) for line in title.strip().splitlines())


def display_unit(unit: Unit, level: float) -> tuple[float, str]:
    """Return a factor that brings `level` to between 0.3 and 300, and the text of the unit after it.

    For example, 0.002 Jy/beam gives (1000, "mJy/beam").
    """
    if not 0 < level < math.inf:
        return 1.0, escape_text(unit.text)
    base, _, speed = unit.base.partition(".")
    if base.split("_")[0] in ("Jy", "K"):
        power = 3 * math.floor(math.log10(3 * level * unit.scale) / 3)
        if power in _PREFIXES:
            name = "/".join((base, *unit.per))
            return unit.scale / 10.0**power, f"{_PREFIXES[power]}{name} {speed}".strip()
    power = 3 * math.floor(math.log10(3 * level) / 3)
    scale = f"× $10^{{{power}}}$" if power else ""
    return 10.0**-power, f"{scale} {escape_text(unit.text)}".strip()


def bar_arrows(below: bool, above: bool) -> str:
    """Return matplotlib's `extend` for a colour bar with values below or above its range."""
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def with_unit(number_and_unit: str, unit: str) -> str:
    """Return a label such as 'Radius (arcsec)'. The unit may be empty."""
    return f"{number_and_unit} ({unit})" if unit else number_and_unit


def number_text(value: float, digits: int = 10) -> str:
    """Format a number to at most so many digits, with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def format_to_error(value: float, error: float) -> str:
    """Format a number to the first digit of its error, or to the second if the first is 1."""
    decimals = max(-math.floor(math.log10(error / 2)), 0) if 0 < error < math.inf else 2
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def round_to_125(value: float) -> float:
    """Round a positive number to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return min((digit * power for digit in (1, 2, 5, 10)), key=lambda near: abs(math.log(near / value)))


def size_in_points(axes: Any) -> np.ndarray:
    """Return the width and the height of an Axes in points, after its aspect is applied."""
    return np.array(axes.get_position().size * axes.figure.bbox.size * 72 / axes.figure.dpi)


def horizontal_locator(low: float, high: float, points: float) -> MaxNLocator:
    """Return a locator of as many round ticks as fit on a horizontal axis this many points long."""
    for count in range(_MOST_TICKS, 1, -1):
        locator = MaxNLocator(count, steps=[1, 2, 5, 10])
        ticks = np.asarray(locator.tick_values(low, high))
        step = ticks[1] - ticks[0]
        decimals = max(math.ceil(-math.log10(step) - 1e-6), 0)
        characters = max(len(f"{tick:.{decimals}f}") for tick in ticks)
        if points * step / abs(high - low) >= font_size() * (_DIGIT_WIDTH * characters + _GAP):
            break
    return locator


def thin_ticks(ticks: Sequence[float], shares: Sequence[float], points: float) -> list[float]:
    """Return those ticks of a vertical axis whose labels do not collide, preferring those near 0.

    `shares` gives the place of each, from 0 to 1, on an axis this many points long.
    """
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
    number, name = number_and_unit(text)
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
    """Return matplotlib's colour map of this name."""
    if given not in matplotlib.colormaps:
        raise PolbiasError(
            f"colormap={given!r} is not known.{suggest(given, matplotlib.colormaps)} "
            "Give one of matplotlib's, such as 'inferno'."
        )
    return matplotlib.colormaps[given]
