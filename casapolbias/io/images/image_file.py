"""What each format's reader finds in a file, before CASA is asked for the coordinates."""

from __future__ import annotations

import math
import os
import re
import unicodedata
import zlib
from dataclasses import dataclass, field
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np

from ...arrays.beams import Beam
from ...errors import PolbiasError
from ..text import opened
from .pixels import Pixels
from .pixels import corners as corners

# The cards that hold the coordinates of a FITS image. A MIRIAD header is translated into the same.

NUMBER_CARD = re.compile(
    r"(CRVAL|CDELT|CRPIX|CROTA|PROJP)\d|(PC|CD|PV)\d+_?\d+|[AB]_(ORDER|\d+_\d+)|EQUINOX|EPOCH|(LON|LONG|LAT)POLE"
    r"|RESTFRE?Q|RESTWAV|VELREF|ALTR(VAL|PIX)|MJD-OBS|OBS(RA|DEC|GEO-[XYZ])"
)
TEXT_CARD = re.compile(r"(CTYPE|CUNIT)\d|RADEC?SYS|SPECSYS|TELESCOP|OBSERVER|DATE-OBS|TIMESYS|CELLSCAL")
FREQUENCY_TYPE = re.compile(r"FREQ(UENCY|-(LSR|HEL|OBS))?")


class Table(NamedTuple):
    """The values of an axis that lists them in a table."""

    values: np.ndarray
    """One for each pixel, in the axis's unit."""
    unit: str
    """That of the table's column, which serves if the axis has none."""
    entries: int
    """How many the table has."""


@dataclass(frozen=True)
class Cards:
    """Coordinate cards by their keywords in capitals. Axes count from 1, as in FITS."""

    values: Mapping[str, Any]
    shape: tuple[int, ...]
    tabulated: Mapping[int, Table] = field(default_factory=dict)

    def text(self, key: str) -> str:
        """The value of a card in capitals, or ''."""
        return str(self.values.get(key, "")).strip().upper()


def is_coordinate(key: str) -> bool:
    """Whether a keyword belongs to the coordinates, or to the observation that CASA keeps with them."""
    return bool(NUMBER_CARD.fullmatch(key) or TEXT_CARD.fullmatch(key))


def is_fits(path: str) -> bool:
    """Whether a path is that of a FITS file, perhaps gzipped. One that cannot be unpacked counts too."""
    if not os.path.isfile(path):
        return False
    with opened(path) as file:
        try:
            return file.read(9) == b"SIMPLE  ="
        except (OSError, EOFError, zlib.error):
            return True


def is_text_file(path: str) -> bool:
    """Whether a path is that of a file, and of no image."""
    return os.path.isfile(path) and not is_fits(path)


@dataclass
class ImageFile:
    """The pixels, unit, beams and keywords of one image."""

    handle: str
    """A name under which CASA opens an image of this shape and these coordinates."""
    pixels: Pixels
    unit: str
    beams: np.ndarray | None
    """(channel, Stokes plane, 3) in degrees. An axis of length 1 serves for all."""
    keywords: dict[str, Any] = field(default_factory=dict)
    history: list[str] = field(default_factory=list)
    object_name: str = ""
    label: str = ""
    """The Stokes parameter of an image without a Stokes axis, if the file names it."""
    notes: list[str] = field(default_factory=list)
    """Doubts about the header, as warnings for the user."""
    cards: Cards | None = None
    """The coordinates of a file that CASA does not read itself. `handle` is then a stand-in."""
    opens_in_casa: bool = True
    """Whether CASA, given the path, would read these very pixels and their mask."""


def truncated(name: str, shape: Sequence[int]) -> PolbiasError:
    """The error for a file that is too short for its header."""
    size = " x ".join(map(str, shape))
    return PolbiasError(
        f"{name} is truncated: it does not hold the {size} pixels that it claims. Copy it again."
    )


# What a product's header holds besides its coordinates. All of it must survive an export to FITS.

MOST_HISTORY = 2000  # lines of the input's
# Keywords that describe the input's pixels or file, and would be wrong on a product.
_STALE = re.compile(
    r"simple|bitpix|naxis\d*|extend|xtension|[pg]count|ext(name|ver|level)|inherit|blocked|nextend|b(scale|zero|lank)"
    r"|b(unit|type|field)|b(maj|min|pa)\d*|longstrn|cleanb..|casambm|data(min|max|sum)|checksum|date|origin|object|noise|rms|sigma"
    r"|wcs.*|c(type|unit|rval|delt|rpix|rota|name)\d.?|(pc|cd|pv|ps)\d+_?\d+.?|[ab]p?_.*|alt(rval|rpix)"
    r"|pol_?c?conv|pb(method|vers|run|rec\d+)|comment|history|continue|hierarch|useweightimage"
)
# What tclean gives a channel without data. CASA takes no empty beam in a set.
NO_BEAM = Beam(1e-6 / 3600, 1e-6 / 3600, 0.0)


@dataclass(frozen=True)
class Header:
    """The unit, beams, keywords and history of one product."""

    unit: str
    beams: Sequence[Beam | None]
    """One for each channel, or one for all."""
    object_name: str
    keywords: Mapping[str, Any]
    earlier_history: Sequence[str]
    history: Sequence[str]

    def table_keywords(self) -> dict[str, Any]:
        """All but the history, as the keywords of a CASA image."""
        info: dict[str, Any] = {"imagetype": "Intensity", "objectname": ascii_text(self.object_name)}
        if len(self.beams) > 1 and any(self.beams):
            each = {f"*{n}": _beam_record(beam or NO_BEAM) for n, beam in enumerate(self.beams)}
            info["perplanebeams"] = {**each, "nChannels": len(self.beams), "nStokes": 1}
        elif self.beams[0]:
            info["restoringbeam"] = _beam_record(self.beams[0])
        keywords = {key: ascii_text(v) if isinstance(v, str) else v for key, v in self.keywords.items()}
        return {"units": ascii_text(self.unit), "imageinfo": info, "miscinfo": keywords}

    def histories(self) -> list[tuple[str, list[str]]]:
        """Lines, by their origin."""
        parts = (("input", self.earlier_history[-MOST_HISTORY:]), ("polbias", self.history))
        return [(origin, [ascii_text(line) for line in lines if line.strip()]) for origin, lines in parts]


def inherited_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the input's keywords that still hold for a product, and that FITS can store."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, float):
            return math.isfinite(value)
        return isinstance(value, str) or (isinstance(value, int) and abs(value) < 2**31)

    named = {key: value for key, value in keywords.items() if re.fullmatch(r"[a-z0-9_-]+", key)}
    return {key: value for key, value in named.items() if is_plain(value) and not _STALE.fullmatch(key)}


def ascii_text(text: str) -> str:
    """CASA aborts on anything else in a keyword, and FITS forbids it. Names stay distinct."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    spelt = re.sub(
        "[α-ω]",
        lambda letter: unicodedata.name(letter[0]).split()[-1].lower(),
        re.sub(r"μ(?=[A-Za-z])", "u", bare),
    )
    return re.sub(r"[\s\x00-\x1f\x7f]", " ", spelt).encode("ascii", "backslashreplace").decode()


def _beam_record(beam: Beam) -> dict[str, Any]:
    return {
        "major": {"value": beam.major * 3600, "unit": "arcsec"},
        "minor": {"value": beam.minor * 3600, "unit": "arcsec"},
        "positionangle": {"value": beam.angle, "unit": "deg"},
    }
