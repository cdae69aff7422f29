"""What all figures share: the page, its style, and labels with units."""

from __future__ import annotations

import io
import math
import textwrap
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator

from matplotlib import style
from matplotlib.figure import Figure

from ..imaging.units import Unit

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


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Any:
    """A new Axes at a place in inches. The page grows to hold whatever lies beyond the figure."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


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
    return 10.0**-power, (f"× $10^{{{power}}}$ " * bool(power) + literal(unit.text)).strip()


def with_unit(quantity: str, unit: str) -> str:
    """The label of an axis."""
    return f"{quantity} ({unit})" if unit else quantity


def number_text(value: float) -> str:
    """A number for a label, with a true minus sign."""
    return f"{value + 0.0:.10g}".replace("-", "−")


def rounded_by(value: float, error: float) -> str:
    """A number for a label, to the first digit of its error, or to the second if the first is 1."""
    decimals = max(-math.floor(math.log10(error / 2)), 0) if 0 < error < math.inf else 2
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def rounded(value: float) -> float:
    """The nearest of 1, 2, 5, 10 and so on."""
    power = 10.0 ** math.floor(math.log10(value))
    return min((digit * power for digit in (1, 2, 5, 10)), key=lambda near: abs(math.log(near / value)))
