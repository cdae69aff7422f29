"""A catalogue of positions, perhaps with names, under the headings that tools and people give them."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import partial
from typing import Callable, NamedTuple, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.units import degrees_per
from . import coordinate_text
from .coordinate_text import DEGREES_MINUTES_SECONDS, HOURS, PIXELS, tidied
from .table_file import TextTable, read_table

PIXEL_FRAME = "pixels"

_RA, _DEC = "(?:ra|alpha|alphawin|rightascension)", "(?:dec?|decl|delta|deltawin|declination)"
_J2000 = "(?:j?2000(?:0)?|icrs|fk5|j|)"
_OF_PEAK = "(?:centroid|center|centre|cen|peak|pos|)"


class _Columns(NamedTuple):
    """Patterns for two headings, in lower case and without units or punctuation."""

    frame: str
    first: str
    second: str
    origin: int = 0


# In order of preference. SExtractor counts pixels from 1.
_KNOWN = (
    _Columns("J2000", "ra", "dec"),
    _Columns("J2000", _RA + _J2000, _DEC + _J2000),
    _Columns("J2000", f"(?:source|src|)ra{_OF_PEAK}", f"(?:source|src|)dec{_OF_PEAK}"),
    _Columns("B1950", f"{_RA}(?:b?1950(?:0)?|fk4)", f"{_DEC}(?:b?1950(?:0)?|fk4)"),
    _Columns("GALACTIC", "glon|gall|galacticlongitude|l", "glat|galb|galacticlatitude|b"),
    _Columns(PIXEL_FRAME, f"x{_OF_PEAK}", f"y{_OF_PEAK}"),
    _Columns(PIXEL_FRAME, "x(?:win)?image", "y(?:win)?image", origin=1),
)
_OBJECT = "(?:source|src|object|obj|target|component|main|iau)"
_NAMES = ("name", f"{_OBJECT}name|designation", f"{_OBJECT}|label|identifier", f"{_OBJECT}?id", "number|no")
_UNITS = (*HOURS, *DEGREES_MINUTES_SECONDS, *PIXELS, "deg", "degree", "degrees", "°", "rad", "radians")
_UNIT_SUFFIX = re.compile(
    r"(.*?)[ _/]*(hms|dms|hours?|hrs?|deg(?:rees?)?|rad(?:ians)?|pix(?:els?)?|px|(?<=[ _])[hd])"
)
_MISSING = ("", "nan", "na", "n/a", "null", "none", "-", "--", "---", "...")


class Catalog(NamedTuple):
    """The rows of a catalogue, in its order."""

    names: Sequence[str]
    """A row without a name has its number, from 1."""
    positions: np.ndarray
    """Rows of longitude and latitude in degrees, or of pixel (x, y) from 0; NaN where a cell is empty."""
    frame: str
    """One of CASA's frames, or `PIXEL_FRAME`."""
    headings: tuple[str, str]
    """Of the two columns that were used."""


def read_catalog(path: str, shown: str, prefer_pixels: bool = False) -> Catalog:
    """Read a CSV, ECSV, FITS, VOTable or similar file. Sky coordinates go before pixels, if it has both."""
    table = _with_joined_coordinates(read_table(path, shown, _is_header))
    found = _position_columns(table.headings, prefer_pixels)
    if found is None:
        listed = ", ".join(map(repr, table.headings[:12]))[:200]
        cause = f"has no columns of positions (its headings are {listed})" if listed else "is empty"
        raise PolbiasError(
            f"{shown} {cause}. Give a table with the headings ra and dec, or x and y. "
            "A region file goes into region, with separate=True."
        )
    known, columns = found
    for column in columns:
        if [tidied(heading) for heading in table.headings].count(tidied(table.headings[column])) > 1:
            raise PolbiasError(f"{shown} has two columns {table.headings[column]!r}. Rename one of them.")
    table = _without_row_of_units(table, columns)
    if not table.rows:
        raise PolbiasError(f"{shown} has headings but no rows. Give a table with at least one position.")
    parsers = zip(columns, _parsers(known.frame, [_unit(table, column) for column in columns]))
    positions = np.transpose([_parsed(table, column, parse, shown) for column, parse in parsers])
    first, second = (table.headings[column] for column in columns)
    return Catalog(_names(table), positions - known.origin, known.frame, (first, second))


def _split_heading(heading: str) -> tuple[str, str]:
    """The key and the unit: 'RA (J2000) [deg]' and 'ra_j2000_deg' both give 'raj2000' and 'deg'."""
    text, unit = tidied(heading), ""
    for bracket in re.findall(r"[(\[][^)\]]*[)\]]", text):
        for word in re.split(r"[ ,;]+", bracket[1:-1].strip()):
            if _is_unit(word):
                text, unit = text.replace(bracket, bracket.replace(word, "")), word
    if not unit and (match := _UNIT_SUFFIX.fullmatch(text)):
        text, unit = match.groups()
    return re.sub(r"[\W_]", "", text), unit


def _is_unit(text: str) -> bool:
    return text in _UNITS or text.rstrip("s.") in ("hh:mm:", "dd:mm:") or degrees_per(text) is not None


def _find(keys: Sequence[str], pattern: str) -> int | None:
    return next((column for column, key in enumerate(keys) if re.fullmatch(pattern, key)), None)


def _position_columns(
    headings: Sequence[str], prefer_pixels: bool
) -> tuple[_Columns, tuple[int, int]] | None:
    keys = [_split_heading(heading)[0] for heading in headings]
    for known in sorted(_KNOWN, key=lambda known: prefer_pixels and known.frame != PIXEL_FRAME):
        first, second = _find(keys, known.first), _find(keys, known.second)
        if first is not None and second is not None:
            return known, (first, second)
    return None


def _is_header(cells: Sequence[str]) -> bool:
    return "RAh" in cells or _position_columns(cells, False) is not None


def _with_joined_coordinates(table: TextTable) -> TextTable:
    """The journals' tables have a column for each of hours, minutes, seconds and the sign."""
    parts = ("RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs")
    if not set(parts) <= set(table.headings):
        return table
    columns = [table.headings.index(part) for part in parts]
    cells = ([row[column] for column in columns] for row in table.rows)
    joined = [(":".join(c[:3]), c[3] + ":".join(c[4:])) if c[0] else ("", "") for c in cells]
    rows = [(*position, *row) for position, row in zip(joined, table.rows)]
    return TextTable(["ra", "dec", *table.headings], ["", "", *table.units], rows, table.places)


def _without_row_of_units(table: TextTable, columns: Sequence[int]) -> TextTable:
    units = [tidied(cell).strip("()[]\"' ") for cell in table.rows[0]] if table.rows else []
    if not units or not all(_is_unit(units[column]) for column in columns):
        return table
    return TextTable(table.headings, units, table.rows[1:], table.places[1:])


def _unit(table: TextTable, column: int) -> str:
    return tidied(table.units[column]).strip("\"'") or _split_heading(table.headings[column])[1]


def _parsers(frame: str, units: Sequence[str]) -> list[Callable[[str], float]]:
    if frame == PIXEL_FRAME:
        # With its unit behind it, a cell of a column in arcsec or degrees is refused.
        return [partial(lambda unit, cell: coordinate_text.pixel(cell + unit), unit) for unit in units]
    return [
        partial(coordinate_text.longitude, unit=units[0], is_right_ascension=frame != "GALACTIC"),
        partial(coordinate_text.latitude, unit=units[1]),
    ]


def _parsed(table: TextTable, column: int, parse: Callable[[str], float], shown: str) -> list[float]:
    values = []
    for row, place in zip(table.rows, table.places):
        cell = row[column]
        try:
            # No coordinate has thousands, so a comma within a cell is a decimal one.
            values.append(math.nan if cell.lower() in _MISSING else parse(cell.replace(",", ".")))
        except ValueError as reason:
            raise PolbiasError(
                f"{table.headings[column]} in {place} of {shown} is {cell[:40]!r}, which {reason}. "
                "Give degrees (150.25, -30.5), sexagesimal (10:01:00, -30:30:00), pixels under x and y, "
                "or an empty cell."
            ) from None
    return values


def _names(table: TextTable) -> list[str]:
    keys = [re.sub(r"[\W_]", "", tidied(heading)) for heading in table.headings]
    column = next((found for pattern in _NAMES if (found := _find(keys, pattern)) is not None), None)
    cells = (
        "" if column is None else unicodedata.normalize("NFC", row[column].replace("\xa0", " "))
        for row in table.rows
    )
    return [cell or str(number) for number, cell in enumerate(cells, 1)]
