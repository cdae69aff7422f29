"""Positions as people write them, and the columns and equinox under which a table holds them."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numpy as np

from ..arrays.units import degrees_per, split_quantity
from ..errors import PolbiasError
from ..parameters import PIXEL_UNITS
from .images.image import Image
from .sky import FRAMES, PIXEL_FRAME, to_pixels
from .text import plain_characters

# Positions as people write them: decimal or sexagesimal, with or without their units.

HOURS = re.compile(r"h(rs?|ours?|ourangle)?|hh?[: ]?mm?[: ]?ss?(\.s*)?")
DEGREES_MINUTES_SECONDS = re.compile(r"""d|[-+±]?dd?[: ]?mm?[: ]?ss?(\.s*)?|° ?' ?("|'')""")
_WITH_DOTS = re.compile(r"([-+]?\d+)\.(\d\d?)\.(\d\d?(?:\.\d*)?)")  # as CASA writes degrees: +030.15.07.5


def tidied(text: str) -> str:
    """In lower case, with plain digits, signs, marks and spaces."""
    return plain_characters(text).lower()


def coordinate(text: str, unit: str, frame: str, axis: int) -> float:
    """The first or second coordinate of a frame, in degrees or pixels. A ValueError gives the reason why not.

    `unit` is that of the column. Without one, a right ascension is in hours if it is sexagesimal.
    """
    text = re.sub(r"^([-+]) ", r"\1", tidied(text)).replace("''", '"')
    number, own = split_quantity(text) or (math.nan, "")
    if frame == PIXEL_FRAME:
        if not (math.isfinite(number) and own in PIXEL_UNITS and unit in PIXEL_UNITS):
            raise ValueError("is not a number of pixels")
        return number
    is_hours, is_degrees = HOURS.fullmatch(unit), DEGREES_MINUTES_SECONDS.fullmatch(unit)
    if "m" in unit and (is_hours or is_degrees):
        text = re.sub(r"^([-+]?\d\d)(\d\d)(\d\d(?:\.\d*)?)$", r"\1:\2:\3", text)
    if math.isfinite(number) and not own and ":" not in text:
        factor = 15.0 if is_hours else 1.0 if is_degrees else degrees_per(unit or "deg")
        if factor is None:
            raise ValueError(f"has the unit {unit!r}, which is no angle")
        degrees = number * factor
    else:
        degrees = _angle(text, in_hours=not axis and not is_degrees and FRAMES[frame].axes[0] == "RA")
    if not abs(degrees) <= (90 if axis else 360):
        raise ValueError("lies beyond ±90 degrees" if axis else "lies beyond 24 hours or 360 degrees")
    return degrees


def _angle(text: str, in_hours: bool) -> float:
    from astropy.coordinates import Angle

    if in_hours and _WITH_DOTS.fullmatch(text):
        raise ValueError("may be in hours or, as in CASA, in degrees")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # rounding leaves 60.0 seconds in many tables
            text = _WITH_DOTS.sub(r"\1:\2:\3", text) if _WITH_DOTS.fullmatch(text) else text
            return float(Angle(text, "hourangle" if in_hours else "deg").deg)
    except (ValueError, TypeError) as error:
        cause = str(error).rstrip(".") if "range" in str(error) else ""
        raise ValueError(f"is not a coordinate ({cause})" if cause else "is not a coordinate") from None


def as_pixels(positions: np.ndarray, frame: str, image: Image, shown: str) -> np.ndarray:
    """Rows of pixel (x, y) for rows of pixels, or of degrees in one of CASA's frames."""
    if frame == PIXEL_FRAME:
        return positions
    if image.grid is None:
        raise PolbiasError(f"{shown} lies on the sky, but {image.name} has no sky coordinates. Give pixels.")
    return to_pixels(image.grid, positions, frame)


def one_position(parameter: str, given: Any, image: Image) -> np.ndarray:
    """The pixel (x, y) of a text or a list with two coordinates, and perhaps the name of a frame.

    Plain numbers are pixels. Without a frame, angles are in the image's, and hours are a right ascension.
    """
    shown = f"{parameter}={given!r}"
    text = tidied(",".join(map(str, given)) if isinstance(given, list) else given)
    named = re.search(rf"\b({'|'.join(FRAMES)})\b", text, re.I)
    text = (text.replace(named[0], "") if named else text).strip("[](), ")
    parts = text.split("," if "," in text else None)
    halves = [" ".join(half).strip() for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :])]
    frame = image.grid.frame if image.grid and image.grid.frame in FRAMES else "J2000"
    if named:
        frame = named[0].upper()
    elif all((split_quantity(half) or (0, "?"))[1] in PIXEL_UNITS for half in halves):
        frame = PIXEL_FRAME
    elif re.search("[h:]", halves[0]) and FRAMES[frame].axes[0] != "RA":
        frame = "J2000"
    try:
        if len(parts) not in ((2,) if "," in text else (2, 4, 6)):
            raise ValueError("does not hold two coordinates")
        position = [coordinate(half, "", frame, axis) for axis, half in enumerate(halves)]
    except ValueError as reason:
        raise PolbiasError(
            f"{shown} {reason}. Give a position such as '64pix,64pix', '150.25deg,-30.5deg' "
            "or '10h01m00s -30d30m00s'."
        ) from None
    return as_pixels(np.array([position]), frame, image, shown)[0]
