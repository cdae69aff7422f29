"""The parameters of a call, and a reader for each kind of value: levels, angles, lengths, beams and RMs.

`casa.schema` has already turned the quantities of astropy and CASA into text, such as '12.0 arcsec'.
"""

from __future__ import annotations

import math
import numbers
import re
from types import SimpleNamespace
from typing import Any, NamedTuple

from .arrays.beams import Beam, SkyGrid
from .arrays.units import Unit, convert_level, degrees_per, split_quantity
from .errors import PolbiasError
from .limits import MAX_CORRELATION_LENGTH

PIXEL_UNITS = ("", "px", "pix", "pixel", "pixels")
RM_UNIT = re.compile(r"(?i)rad\s*(/\s*m(\^?2|\*\*2|²|/m)|[. ]\s*m(\^|\*\*)?\(?-2\)?)")
FRACTION_UNITS = {"": 1.0, "%": 0.01, "percent": 0.01}
"""The units of a fraction, and their sizes."""
_SIGMA_ADVICE = "a multiple of the noise such as '5sigma'"


class Parameters(SimpleNamespace):
    """The values of one call of a task, checked against its XML."""

    def get(self, name: str) -> Any:
        """The value of a parameter that only some tasks have, or '' in the others."""
        return getattr(self, name, "")


class Level(NamedTuple):
    """A level in the unit of a map, or in multiples of its noise."""

    value: float
    in_sigma: bool = False

    def at(self, sigma: Any) -> Any:
        """The level where the noise is `sigma`, which is a number or a map."""
        return self.value * sigma if self.in_sigma else self.value


def number_and_unit(given: Any) -> tuple[float, str]:
    """Split a value such as 3 or '20uJy' into its number and its unit. The number is NaN if there is none."""
    return split_quantity(str(given)) or (math.nan, "")


def split_items(given: Any, share_unit: bool = True) -> list[Any]:
    """Split a text with commas into its items, or return the items of a list.

    With `share_unit`, a unit that only the last item of a text has holds for all, as in '3,6,12sigma'.
    """
    if not isinstance(given, str):
        return list(given) if isinstance(given, (list, tuple)) else [given]
    text = re.sub(r"^[\[(](.*)[\])]$", r"\1", given.strip()).strip()
    *first, last = re.split(r"\s*[,;]\s*|\s+(?=[-+.\d])", text)
    if share_unit and not any(unit for value, unit in map(number_and_unit, first) if value):
        first = [item if number_and_unit(item)[1] else f"{item}{number_and_unit(last)[1]}" for item in first]
    return [*first, last]


def read_degrees(given: Any, plain_unit: str = "deg") -> float:
    """Read an angle as degrees, or NaN if it is no angle. A plain number is in `plain_unit`."""
    value, unit = number_and_unit(given)
    return value * (degrees_per(unit or plain_unit) or math.nan)


def read_rm(given: Any) -> float:
    """Read a rotation measure as rad/m², or NaN if it has another unit or no number."""
    value, unit = number_and_unit(given)
    return value if RM_UNIT.fullmatch(unit or "rad/m2") else math.nan


def read_level(
    parameter: str, given: Any, unit: Unit, plain_factor: float = 1.0, other: str = _SIGMA_ADVICE
) -> Level:
    """Read a level of a map in `unit`: '5sigma', a quantity such as '20uJy', '10%' of a ratio, or a number.

    A plain number is multiplied by `plain_factor`. The error offers `other` as one more form to give.
    """
    number, name = number_and_unit(given)
    if name.lower() in ("sigma", "σ"):
        return Level(number, in_sigma=True)
    value: float | None
    if not name:
        value = number * plain_factor
    elif name == "%" and not unit.text:
        value = number / 100
    else:
        value = read_degrees(given) if unit.text == "deg" else convert_level(number, name, unit)
    if value is None or not math.isfinite(value):
        raise PolbiasError(
            f"{parameter}={given!r} is not a level of a map in {unit.text or 'ratios'}. "
            f"Give a number, one with such a unit, or {other}."
        )
    return Level(value)


def read_pixels(parameter: str, given: Any, grid: SkyGrid | None, may_be_0: bool = False) -> float:
    """Read a length on the map, given in pixels or as an angle, as pixels."""
    number, name = number_and_unit(given)
    if name.lower() not in PIXEL_UNITS:
        number = read_degrees(given) / math.sqrt(grid.pixel_area) if grid else math.nan
    if not (0 < number < math.inf or (may_be_0 and number == 0)):
        angle = ", or an angle such as '2arcsec'" if grid else ": the map has no sky coordinates"
        least = "from 0" if may_be_0 else "above 0"
        raise PolbiasError(
            f"{parameter}={given!r} is not understood. Give a number of pixels {least}{angle}."
        )
    return number


def read_beam(parameter: str, given: Any) -> Beam | None:
    """Read one width, or two and a position angle, from a list, a text or CASA's record. None if empty."""
    if not given or isinstance(given, Beam):
        return given or None
    parts = split_items(given, share_unit=False)
    if isinstance(given, dict):
        parts = [given.get("major"), given.get("minor"), given.get("positionangle", given.get("pa"))]
        parts = [
            f"{part.get('value')}{part.get('unit')}" if isinstance(part, dict) else part for part in parts
        ]
    angles = [read_degrees(part, plain_unit="") for part in parts]
    major, minor = angles[0], angles[1 if len(angles) > 1 else 0]
    angle = angles[2] if len(angles) > 2 else 0.0
    if len(parts) > 3 or not (0 < minor <= major < math.inf and math.isfinite(angle)):
        raise PolbiasError(
            f"{parameter}={given!r} is no beam. Give a width such as '12arcsec', or the major and minor "
            "widths and the position angle, as in ['12arcsec', '9arcsec', '30deg']."
        )
    return Beam(major, minor, angle)


def read_rm_range(given: Any) -> tuple[float, float] | None:
    """Read the lowest and the highest RM in rad/m² from a list, or text such as '-500,500'. None if empty."""
    ends = [read_rm(item) for item in split_items(given) if item != ""]
    if ends and (len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf):
        raise PolbiasError(
            f"rmrange={given!r} is not allowed. Give the lowest and the highest RM in rad/m2, such as "
            "[-500, 500]."
        )
    return (ends[0], ends[1]) if ends else None


def check_correlation_fwhm(pixels: Any) -> float:
    """Return `noisecorrelation` as a float, or refuse it unless it is a number of pixels in the limit."""
    if not isinstance(pixels, numbers.Real) or not 0 <= float(pixels) <= MAX_CORRELATION_LENGTH:
        raise PolbiasError(
            f"noisecorrelation is {pixels!r} pixels, which is not allowed. Give from 0 (white noise) to "
            f"{MAX_CORRELATION_LENGTH:.0f} pixels."
        )
    return float(pixels)
