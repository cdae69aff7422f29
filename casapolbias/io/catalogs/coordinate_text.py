"""One coordinate as people write it: decimal or sexagesimal, with or without its unit."""

from __future__ import annotations

import math
import re

from ...imaging.units import degrees_per
from ..text_file import plain_characters

HOURS = ("h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "h:m:s", "hh:mm:ss", "hhmmss")
DEGREES_MINUTES_SECONDS = ("d", "dms", "d:m:s", "dd:mm:ss", "ddmmss")
PIXELS = ("pix", "pixel", "pixels", "px")

_DECIMAL = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?([a-z°]*)")
_SEXAGESIMAL = re.compile(
    r"""(?P<whole>\d{1,3})(?P<mark>[ ]?[hd°:][ ]?|[ ])
        (?:(?P<minutes>\d\d?)(?:[ ]?[m':][ ]?|[ ])(?P<seconds>\d\d?(?:\.\d*)?)[ ]?(?:s|"|'')?
          |(?P<only_minutes>\d\d?(?:\.\d*)?)[ ]?[m']?)""",
    re.X,
)
_CASA_DEGREES = re.compile(r"(\d{1,3})\.(\d\d)\.(\d\d(?:\.\d*)?)")  # as in +030.15.07.5


def tidied(text: str) -> str:
    """In lower case, with plain digits, signs, marks and spaces."""
    return plain_characters(text).lower()


def pixel(text: str) -> float:
    """A pixel coordinate such as '12.5' or '12.5pix'. Raises ValueError with the reason for anything else."""
    sign, rest = _signed(text)
    match = _DECIMAL.fullmatch(rest)
    if not match or match[2] not in ("", *PIXELS) or not math.isfinite(float(match[1])):
        raise ValueError("is not a number of pixels")
    return sign * float(match[1])


def latitude(text: str, unit: str = "") -> float:
    """A declination or latitude in degrees, from a column in `unit`. Raises ValueError with the reason."""
    degrees = _degrees(text, unit, in_hours=False)
    if abs(degrees) > 90:
        raise ValueError("lies beyond ±90 degrees")
    return degrees


def longitude(text: str, unit: str = "", is_right_ascension: bool = True) -> float:
    """A longitude in degrees. A right ascension is in hours if sexagesimal, and in degrees if decimal."""
    degrees = _degrees(text, unit, is_right_ascension)
    if abs(degrees) > 360:
        raise ValueError("lies beyond 24 hours or 360 degrees")
    return degrees


def _signed(text: str) -> tuple[int, str]:
    """The sign stands apart, so that -00:30:00 keeps it."""
    text = tidied(text)
    return (-1 if text.startswith("-") else 1), (text[1:].lstrip() if text.startswith(("+", "-")) else text)


def _degrees(text: str, unit: str, in_hours: bool) -> float:
    sign, rest = _signed(text)
    if unit in ("hms", "hhmmss", "dms", "ddmmss"):
        rest = re.sub(r"^(\d\d)(\d\d)(\d\d(?:\.\d*)?)$", r"\1:\2:\3", rest)
    if match := _DECIMAL.fullmatch(rest):
        unit = match[2] or unit or "deg"
        factor = 15.0 if unit in HOURS else 1.0 if unit in DEGREES_MINUTES_SECONDS else degrees_per(unit)
        if factor is None:
            raise ValueError(f"has the unit {unit!r}, which is no angle")
        return sign * float(match[1]) * factor
    if match := _CASA_DEGREES.fullmatch(rest):
        if in_hours and unit not in DEGREES_MINUTES_SECONDS:
            raise ValueError("may be in hours or, as in CASA, in degrees")
        return sign * _sexagesimal(*match.groups())
    if match := _SEXAGESIMAL.fullmatch(rest):
        mark = match["mark"].strip(" :")
        hours = mark == "h" or (not mark and in_hours and unit not in DEGREES_MINUTES_SECONDS)
        value = _sexagesimal(
            match["whole"], match["minutes"] or match["only_minutes"], match["seconds"] or "0"
        )
        return sign * value * (15 if hours else 1)
    raise ValueError("is not a coordinate")


def _sexagesimal(whole: str, minutes: str, seconds: str) -> float:
    if float(minutes) >= 60 or float(seconds) > 60:  # rounding leaves 60.0 seconds in many tables
        raise ValueError("has 60 or more minutes or seconds")
    return int(whole) + float(minutes) / 60 + float(seconds) / 3600
