"""Positions as people write them: in pixels, or decimal or sexagesimal, with or without their units.

astropy's `Angle` reads the sexagesimal forms. It does not know CASA's +030.15.07.5, and must be told whether
a coordinate is in hours.
"""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numpy as np

from ..arrays.units import degrees_per, split_quantity
from ..errors import PolbiasError
from ..parameters import PIXEL_UNITS, number_and_unit
from .images.image import Image
from .sky import FRAMES, PIXEL_FRAME, to_pixels
from .text import plain_characters

# The units of a column in hours and in degrees, such as 'h', 'hh:mm:ss' and 'd m s'.
_HOURS = re.compile(r"h(rs?|ours?|ourangle)?|hh?[: ]?mm?[: ]?ss?(\.s*)?")
_DEGREES = re.compile(r"""d|[-+±]?dd?[: ]?mm?[: ]?ss?(\.s*)?|° ?' ?("|'')""")
_CASA_DEGREES = re.compile(r"([-+]?\d+)\.(\d\d?)\.(\d\d?(?:\.\d*)?)")


def plain_lower(text: str) -> str:
    """The text in lower case, with plain digits, signs, marks and spaces."""
    return plain_characters(text).lower()


def is_coordinate_unit(text: str) -> bool:
    """Whether a text in lower case is a unit of an angle or of pixels."""
    is_sexagesimal = _HOURS.fullmatch(text) or _DEGREES.fullmatch(text)
    return bool(text and (is_sexagesimal or text in PIXEL_UNITS or degrees_per(text)))


def read_coordinate(text: str, unit: str, frame: str, axis: int) -> float:
    """Read a longitude or x (axis 0), or a latitude or y (axis 1), as degrees or pixels.

    `unit` is the unit of the column, or ''. A sexagesimal right ascension is in hours unless that says
    otherwise. A ValueError gives the reason for a refusal, as the end of a sentence.
    """
    text = re.sub(r"^([-+]) ", r"\1", plain_lower(text)).replace("''", '"')
    number, own_unit = split_quantity(text) or (math.nan, "")
    if frame == PIXEL_FRAME:
        if not (math.isfinite(number) and own_unit in PIXEL_UNITS and unit in PIXEL_UNITS):
            raise ValueError("is not a number of pixels")
        return number
    is_degrees = _DEGREES.fullmatch(unit)
    if math.isfinite(number) and not own_unit:
        factor = 15.0 if _HOURS.fullmatch(unit) else degrees_per("deg" if is_degrees or not unit else unit)
        if factor is None:
            raise ValueError(f"has the unit {unit!r}, which is no angle")
        degrees = number * factor
    else:
        degrees = _read_angle(text, in_hours=axis == 0 and not is_degrees and FRAMES[frame].axes[0] == "RA")
    if not abs(degrees) <= (90 if axis else 360):
        raise ValueError("lies beyond ±90 degrees" if axis else "lies beyond 24 hours or 360 degrees")
    return degrees


def _read_angle(text: str, in_hours: bool) -> float:
    from astropy.coordinates import Angle

    if match := _CASA_DEGREES.fullmatch(text):
        if in_hours:
            raise ValueError("may be in hours or, as in CASA, in degrees")
        text = ":".join(match.groups())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # rounding leaves 60.0 seconds in many tables
            return float(Angle(text, "hourangle" if in_hours else "deg").deg)
    except (ValueError, TypeError) as error:
        cause = f" ({str(error).rstrip('.')})" if "range" in str(error) else ""
        raise ValueError(f"is not a coordinate{cause}") from None


def as_pixels(positions: np.ndarray, frame: str, image: Image, shown: str) -> np.ndarray:
    """Convert positions of shape (n, 2) to an image's pixel (x, y). `shown` names them in an error.

    They are pixels already if `frame` is `PIXEL_FRAME`, and else degrees in that one of CASA's frames.
    """
    if frame == PIXEL_FRAME:
        return positions
    if image.grid is None:
        raise PolbiasError(f"{shown} lies on the sky, but {image.name} has no sky coordinates. Give pixels.")
    return to_pixels(image.grid, positions, frame)


def read_position(parameter: str, given: Any, image: Image) -> np.ndarray:
    """Read a text or a list with two coordinates, and perhaps the name of a frame, as a pixel (x, y).

    Plain numbers are pixels. Without a frame, angles are in the image's, and hours are a right ascension.
    """
    shown = f"{parameter}={given!r}"
    text = plain_lower(",".join(map(str, given)) if isinstance(given, list) else given)
    named = re.search(rf"\b({'|'.join(FRAMES)})\b", text, re.I)
    text = (text.replace(named[0], "") if named else text).strip("[](), ")
    parts = text.split("," if "," in text else None)
    halves = [" ".join(half).strip() for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :])]
    frame = image.grid.frame if image.grid and image.grid.frame in FRAMES else "J2000"
    if named:
        frame = named[0].upper()
    elif all(not math.isnan(number) and unit in PIXEL_UNITS for number, unit in map(number_and_unit, halves)):
        frame = PIXEL_FRAME
    elif re.search("[h:]", halves[0]) and FRAMES[frame].axes[0] != "RA":
        frame = "J2000"
    try:
        if len(parts) not in ((2,) if "," in text else (2, 4, 6)):
            raise ValueError("does not hold two coordinates")
        position = [read_coordinate(half, "", frame, axis) for axis, half in enumerate(halves)]
    except ValueError as reason:
        raise PolbiasError(
            f"{shown} {reason}. Give a position such as '64pix,64pix', '150.25deg,-30.5deg' "
            "or '10h01m00s -30d30m00s'."
        ) from None
    return as_pixels(np.array([position]), frame, image, shown)[0]
