"""The cards that hold the coordinates of a FITS image. A MIRIAD header is translated into the same."""

from __future__ import annotations

import os
import re
import zlib
from dataclasses import dataclass, field
from typing import Any, Mapping, NamedTuple

import numpy as np

from ..text_file import opened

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
