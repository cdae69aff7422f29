"""Units of brightness and angle, in the spellings that imagers and users give them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

SPEED_OF_LIGHT = 299_792_458.0  # m/s
SOLID_ANGLES = {
    "sr": math.degrees(1) ** 2,
    "deg2": 1.0,
    "arcmin2": 60.0**-2,
    "arcsec2": 3600.0**-2,
    "mas2": 3.6e6**-2,
}
"""The size of each unit of solid angle in square degrees."""

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6}
_SPELT_OUT = {"micro": "u", "milli": "m", "µ": "u", "μ": "u"}
_DENOMINATORS = {
    **dict.fromkeys(("beam", "bm", "b"), "beam"),
    **dict.fromkeys(("pixel", "pix", "px"), "pixel"),
    **{name.replace("2", power): name for name in SOLID_ANGLES for power in ("2", "^2", "**2", "²")},
    "rmsf": "RMSF",
}
# A factor of km/s or m/s, and the same as astropy writes it: 'Jy km / (beam s)'.
_TIMES_SPEED = re.compile(r"(?:^|\s*[.*\s]\s*)(?P<kilo>k?)m(?:\s*/\s*s|[.\s]s(?:\^|\*\*)?-1)(?!\w)", re.I)
_SPEED_AROUND = re.compile(r"(?P<above>\w+) (?P<kilo>k?)m / \((?P<below>\w+) s\)")
_DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0),
    **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
    **dict.fromkeys(("arcmin", "'"), 1 / 60),
    **dict.fromkeys(("arcsec", '"'), 1 / 3600),
    "mas": 1 / 3.6e6,
    "uas": 1 / 3.6e9,
}


class Unit(NamedTuple):
    """A unit of brightness: `scale` times `base`, divided by each unit in `per`.

    'mJy/beam' has the scale 1e-3, the base 'Jy' and `per` ('beam',). `text` is the standard spelling.
    An unknown unit keeps its text, which is also its base.
    """

    text: str
    scale: float = 1.0
    base: str = ""
    per: tuple[str, ...] = ()

    @classmethod
    def parse(cls, given: str) -> Unit:
        """Read a unit as a header or a user spells it."""
        text = given.strip().strip('"').strip()
        speed = _TIMES_SPEED.search(text) or _SPEED_AROUND.fullmatch(text)
        if speed:
            return cls._parse_integrated(text, speed)
        # 'beam-1 Jy' and 'Jy.beam-1' are how astropy and the FITS standard write Jy/beam.
        inverse = r"([A-Za-z]+)(?:\^|\*\*)?\(?-([12])\)?"
        below = [name + power.strip("1") for name, power in re.findall(inverse, text)]
        above, *rest = (part.strip(" .*()") for part in re.sub(inverse, "", text).split("/"))
        below += [name for part in rest for name in part.split()]
        match = re.fullmatch(r"(micro|milli|[numkµμ]?)[ -]?(jy|jansky|kelvin|k)(_?cmb|_?rj)?", above, re.I)
        if not match or not all(name.lower() in _DENOMINATORS for name in below):
            return cls(text, base=text)
        per = tuple(sorted((_DENOMINATORS[name.lower()] for name in below), key=lambda name: name == "RMSF"))
        prefix = _SPELT_OUT.get(match[1].lower(), match[1].lower())
        # Where letter case was lost, MJY/BEAM is milli and MJY/SR is mega.
        if match[1] == "M" and (above[1:3] in ("Jy", "K") or per == ("sr",)):
            prefix = "M"
        base = "Jy" if match[2][0] in "jJ" else "K"
        base += f"_{match[3].strip('_').upper()}" if match[3] else ""
        return cls("/".join((prefix + base, *per)), _PREFIXES[prefix], base, per)

    @classmethod
    def _parse_integrated(cls, text: str, speed: re.Match[str]) -> Unit:
        """Read the unit of a map integrated over velocity. Its base is Jy.km/s or K.km/s."""
        parts = speed.groupdict()
        rest = f"{parts['above']}/{parts['below']}" if "above" in parts else text.replace(speed[0], " ", 1)
        inner = cls.parse(rest)
        if inner.base.partition("_")[0] not in ("Jy", "K"):
            return cls(text, base=text)
        unit, scale = ("km/s", 1.0) if parts["kilo"] else ("m/s", 1e-3)
        return cls(f"{inner.text}.{unit}", inner.scale * scale, f"{inner.base}.km/s", inner.per)

    @property
    def is_per_beam(self) -> bool:
        """Whether its values grow with the beam's area. A temperature or a surface brightness does not."""
        return "beam" in self.per or bool(
            re.search(r"(?i)/[ (]*(beam|bm)\b|\bbeam(\^|\*\*)?\(?-1", self.text)
        )

    def factor_to(self, other: Unit) -> float | None:
        """Return the factor that converts values to another unit, or None if there is none."""
        return self.scale / other.scale if (self.base, self.per) == (other.base, other.per) else None

    def __str__(self) -> str:
        return self.text or "no unit"


class FluxScale(NamedTuple):
    """How sums of pixels become flux densities."""

    factor: float
    """The factor that turns a sum of pixels into `unit`."""
    unit: str
    beam_pixels: float
    """The area of the beam in pixels, or NaN without a beam."""


def flux_scale(unit: Unit, beam_area: float | None, pixel_area: float | None) -> FluxScale:
    """Return how a sum of pixels in `unit` becomes a flux density. The areas are in square degrees.

    The flux is in Jy if the unit and the known areas allow it. Otherwise it is a plain sum, as in 'K.pixel'.
    """
    pixel = pixel_area or math.nan
    beam_pixels = (beam_area or math.nan) / pixel
    in_pixel = {
        "beam": 1 / beam_pixels,
        "pixel": 1.0,
        **{name: pixel / size for name, size in SOLID_ANGLES.items()},
    }
    factor = in_pixel.get(unit.per[0], math.nan) if unit.per else math.nan
    if unit.base.partition(".")[0] == "Jy" and math.isfinite(factor):
        return FluxScale(unit.scale * factor, "/".join((unit.base, *unit.per[1:])), beam_pixels)
    return FluxScale(1.0, f"{unit.text}.pixel".lstrip("."), beam_pixels)


def split_quantity(text: str) -> tuple[float, str] | None:
    """Split a text such as '20 uJy/beam' into its number and its unit. None if it is no quantity."""
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([^\d\s.,].*?)?\s*", text)
    return (float(match[1]), match[2] or "") if match else None


def convert_level(value: float, unit: str, target: Unit) -> float | None:
    """Convert a value in `unit` to an image's unit `target`, or return None if that cannot be done.

    An empty unit means the image's own, and 'uJy' may stand for 'uJy/beam'.
    """
    given = Unit.parse(unit) if unit else target
    if given.per != target.per[: len(given.per)]:
        return None
    factor = given._replace(per=target.per).factor_to(target)
    return None if factor is None else value * factor


def degrees_per(unit: str) -> float | None:
    """Return the size of a unit of angle in degrees, or None if it is no such unit."""
    return _DEGREES.get(unit.strip() if len(unit) == 1 else unit.strip().lower().replace("µ", "u"))
