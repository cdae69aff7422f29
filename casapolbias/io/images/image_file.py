"""The header of an image, without its coordinates: `ImageFile` of an input, and `ProductHeader`."""

from __future__ import annotations

import math
import os
import re
import unicodedata
import zlib
from dataclasses import dataclass, field
from typing import Any, Mapping, Sequence, Tuple

import numpy as np

from ...arrays.beams import Beam
from ...errors import PolbiasError
from ..text import open_unpacked
from .pixels import Pixels

MAX_HISTORY_LINES = 2000  # of the input's history, that a product keeps
# What tclean gives a channel without data. CASA takes no empty beam in a set.
NO_BEAM = Beam(1e-6 / 3600, 1e-6 / 3600, 0.0)
# Keywords that describe the input's pixels or file, and would be wrong on a product.
_STALE_KEYWORD = re.compile(
    r"simple|bitpix|naxis\d*|extend|xtension|[pg]count|ext(name|ver|level)|inherit|blocked|nextend|b(scale|zero|lank)"
    r"|b(unit|type|field)|b(maj|min|pa)\d*|longstrn|cleanb..|casambm|data(min|max|sum)|checksum|date|origin|object|noise|rms|sigma"
    r"|wcs.*|c(type|unit|rval|delt|rpix|rota|name)\d.?|(pc|cd|pv|ps)\d+_?\d+.?|[ab]p?_.*|alt(rval|rpix)"
    r"|pol_?c?conv|pb(method|vers|run|rec\d+)|comment|history|continue|hierarch|useweightimage"
)

AxisTable = Tuple[np.ndarray, str]
"""The value at each pixel of a tabulated FITS axis, and the unit of the table's column."""


@dataclass
class ImageFile:
    """What the reader of a format finds in a file. `describe_image` makes an `Image` of it."""

    pixels: Pixels
    unit: str
    beams: np.ndarray | None
    """Major axis, minor axis and angle in degrees, shape (channel, Stokes, 3). A length of 1 serves all."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """Those that are no coordinates, by their names in lower case."""
    history: list[str] = field(default_factory=list)
    object_name: str = ""
    label: str = ""
    """The Stokes parameter of an image without a Stokes axis, if the file names it."""
    notes: list[str] = field(default_factory=list)
    """Warnings for the user about the header."""
    beam_notes: list[str] = field(default_factory=list)
    """Warnings about the beams, which do not apply if the user gives one."""
    handle: str = ""
    """A name under which CASA opens an image of this shape: the image itself, or a stand-in for it."""
    opens_in_casa: bool = True
    """Whether CASA, given the path, would read the same pixels and mask."""
    cards: dict[str, Any] = field(default_factory=dict)
    """The coordinate cards of a FITS or MIRIAD image. Empty for a CASA image."""
    axis_tables: dict[int, AxisTable] = field(default_factory=dict)
    """The tabulated axes of a FITS image, by their numbers from 1."""
    velocities: np.ndarray | None = None
    """The channels in m/s, if the cards give them as velocities."""


@dataclass(frozen=True)
class ProductHeader:
    """The unit, beams, keywords and history of one product. All of it must survive an export to FITS."""

    unit: str
    beams: Sequence[Beam | None]
    """One for each channel, or one for all."""
    object_name: str
    keywords: Mapping[str, Any]
    earlier_history: Sequence[str]
    history: Sequence[str]

    @property
    def has_channel_beams(self) -> bool:
        """Whether the product needs a table of beams."""
        return len(self.beams) > 1 and any(self.beams)

    def table_keywords(self) -> dict[str, Any]:
        """Return all but the history, as the table keywords of a CASA image."""
        info: dict[str, Any] = {"imagetype": "Intensity", "objectname": ascii_text(self.object_name)}
        if self.has_channel_beams:
            each = {f"*{n}": _beam_record(beam or NO_BEAM) for n, beam in enumerate(self.beams)}
            info["perplanebeams"] = {**each, "nChannels": len(self.beams), "nStokes": 1}
        elif self.beams[0]:
            info["restoringbeam"] = _beam_record(self.beams[0])
        keywords = {key: ascii_text(v) if isinstance(v, str) else v for key, v in self.keywords.items()}
        return {"units": ascii_text(self.unit), "imageinfo": info, "miscinfo": keywords}

    def history_by_origin(self) -> dict[str, list[str]]:
        """Return the input's history and the run's, as ASCII lines."""
        parts = {"input": self.earlier_history[-MAX_HISTORY_LINES:], "polbias": self.history}
        return {origin: [ascii_text(line) for line in part if line.strip()] for origin, part in parts.items()}


def is_fits(path: str) -> bool:
    """Whether a path is that of a FITS file, perhaps gzipped. A damaged gzip file counts too."""
    if not os.path.isfile(path):
        return False
    with open_unpacked(path) as file:
        try:
            return file.read(9) == b"SIMPLE  ="
        except (OSError, EOFError, zlib.error):
            return True


def is_text_file(path: str) -> bool:
    """Whether a path is that of a file that is no FITS file."""
    return os.path.isfile(path) and not is_fits(path)


def truncation_error(name: str, shape: Sequence[int]) -> PolbiasError:
    """Return the error for a file that is too short for the shape in its header."""
    size = " x ".join(map(str, shape))
    return PolbiasError(
        f"{name} is truncated: it does not hold the {size} pixels that it claims. Copy it again."
    )


def inherited_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return those keywords of an input that still hold for a product, and that FITS can store."""

    def is_storable(value: Any) -> bool:
        if isinstance(value, float):
            return math.isfinite(value)
        return isinstance(value, str) or (isinstance(value, int) and abs(value) < 2**31)

    return {
        key: value
        for key, value in keywords.items()
        if re.fullmatch(r"[a-z0-9_-]+", key) and is_storable(value) and not _STALE_KEYWORD.fullmatch(key)
    }


def ascii_text(text: str) -> str:
    """Spell a text in printable ASCII: FITS allows nothing else in a keyword, and CASA aborts on it.

    Greek letters are spelt out, so that α Cen and β Cen stay distinct.
    """
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"μ(?=[A-Za-z])", "u", text)  # the prefix of a unit
    text = re.sub("[α-ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), text)
    return re.sub(r"[\s\x00-\x1f\x7f]", " ", text).encode("ascii", "backslashreplace").decode()


def _beam_record(beam: Beam) -> dict[str, Any]:
    return {
        "major": {"value": beam.major * 3600, "unit": "arcsec"},
        "minor": {"value": beam.minor * 3600, "unit": "arcsec"},
        "positionangle": {"value": beam.angle, "unit": "deg"},
    }
