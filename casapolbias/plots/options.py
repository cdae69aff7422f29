"""Reads the options of a figure: lists of levels, distances and colours."""

from __future__ import annotations

import math
from typing import Any

import matplotlib
from astropy import units
from matplotlib.colors import Colormap, is_color_like

from ..errors import PolbiasError, suggest
from ..imaging.units import Unit
from ..parameters import Level, items, quantity, read_level


def read_levels(parameter: str, given: Any, unit: Unit, plain_factor: float = 1.0) -> list[Level]:
    """Read a list of levels, or a text such as '3,6,12sigma'. `plain_factor` takes a number to `unit`."""
    return [read_level(parameter, item, unit, plain_factor) for item in items(given)]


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
