"""The length of the scale bar: an angle, or a length at the distance of the source."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..errors import PolbiasError
from ..parameters import number_and_unit, read_degrees
from .figure import (
    escape_text,
    length_in_parsecs,
    read_distance,
    round_to_125,
)
from .sky import (
    View,
)

_USUAL_SHARE = 1 / 6  # of the view's width
# In parsecs, each with the shortest length that is given in it.
_LENGTH_UNITS = (("Mpc", 1e6, 1e6), ("kpc", 1e3, 1e3), ("pc", 1.0, 0.05), ("au", math.pi / 648_000, 0.0))


class ScaleBar(NamedTuple):
    """A horizontal bar and its label."""

    pixels: float
    label: str


def length_unit(parsecs: float) -> tuple[str, float]:
    """Return the unit in which such a length is usually given, and its size in parsecs."""
    return next((name, size) for name, size, shortest in _LENGTH_UNITS if parsecs >= shortest)


def scale_bar(given: str, distance: str, view: View) -> ScaleBar | None:
    """Read the parameters `scalebar` and `distance`. A distance alone gives a round length."""
    parsecs = read_distance(distance)
    if not given and not parsecs:
        return None
    if view.grid is None:
        raise PolbiasError("A scale bar needs sky coordinates, and the map has none. Leave it out.")
    width = view.window.shape[1]
    if not given and parsecs:
        usual = math.radians(_USUAL_SHARE * width * view.pixel_width) * parsecs
        name, size = length_unit(round_to_125(usual))
        given = f"{round_to_125(usual / size):g}{name}"
    number, name = number_and_unit(given)
    angle, length = read_degrees(given, plain_unit=""), length_in_parsecs(given)
    if length and not parsecs:
        raise PolbiasError(f"scalebar={given!r} is a length, which needs a distance such as '140pc'.")
    if length and parsecs:
        angle = math.degrees(length / parsecs)
    if not angle > 0:
        raise PolbiasError(f"scalebar={given!r} is not understood. Give one such as '1arcsec' or '100au'.")
    if angle > width * view.pixel_width:
        across = width * view.pixel_width * 3600
        raise PolbiasError(f"scalebar={given!r} is wider than the view of {across:.3g} arcsec. Shorten it.")
    return ScaleBar(angle / view.pixel_width, f"{number:g} {escape_text(name)}")
