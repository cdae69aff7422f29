"""A catalogue of positions, perhaps with names."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import NamedTuple, Sequence

import numpy as np

from ...errors import PolbiasError
from ..left_out import LeftOut
from ..text_file import MISSING
from . import coordinate_text
from .columns import EQUATORIAL, PIXEL_FRAME, Columns, find_heading, position_columns, split_heading
from .coordinate_text import tidied
from .equinox import equinox_of
from .rows import sources_in, with_units_of_first_row
from .source_names import names_of
from .table_file import read_table
from .text_table import TextTable

_MOST_HEADINGS = 60  # in a message


class Catalog(NamedTuple):
    """The rows of a catalogue, in its order."""

    names: Sequence[str]
    """All different. A row without a name has its number, from 1."""
    positions: np.ndarray
    """Rows of longitude and latitude in degrees, or of pixel (x, y) from 0; NaN where a cell is empty."""
    frame: str
    """One of CASA's frames, or `PIXEL_FRAME`."""
    headings: tuple[str, str]
    """Of the columns that were used for the two coordinates."""
    other_columns: str
    """For an error: a sentence that lists all headings, and says how to choose among them."""
    left_out: LeftOut


def read_catalog(path: str, shown: str, prefer_pixels: bool = False, named: Sequence[str] = ()) -> Catalog:
    """Read a CSV, ECSV, FITS, VOTable or similar file. Sky coordinates go before pixels, if it has both.

    `named` holds the headings of the two coordinates and perhaps of the names, or nothing.
    """
    left_out = LeftOut(shown)
    table = read_table(path, left_out, partial(_position_cells, named))
    if not any(table.headings):
        raise PolbiasError(f"{shown} is empty. Give a table with the headings ra and dec, or x and y.")
    try:
        return _catalog(table, prefer_pixels, named, left_out)
    except PolbiasError as error:
        raise PolbiasError(f"{error} {_other_columns(table)}") from None


def _position_cells(named: Sequence[str], headings: Sequence[str]) -> Sequence[int]:
    columns = position_columns(headings, named, prefer_pixels=False)
    return [*columns.first, *columns.second] if columns else []


def _other_columns(table: TextTable) -> str:
    listed = ", ".join(repr(heading[:40]) for heading in table.headings[:_MOST_HEADINGS])
    return (
        f"Its headings are {listed}{' and more' * (len(table.headings) > _MOST_HEADINGS)}. "
        "With catalogcolumns, name those of the two coordinates, and perhaps of the names."
    )


def _catalog(table: TextTable, prefer_pixels: bool, named: Sequence[str], left_out: LeftOut) -> Catalog:
    shown = left_out.shown
    columns = _columns(table, prefer_pixels, named, shown)
    table = with_units_of_first_row(table, columns)
    reader = _PositionReader(table, columns)
    table = sources_in(table, columns, reader.or_nan, left_out)
    if table.fault or not table.rows:
        raise PolbiasError(table.fault or f"{shown} has headings but no rows. Give at least one position.")
    positions = np.array(
        [reader.or_error(row, f"{at} of {shown}") for row, at in zip(table.rows, table.places)]
    )
    _check_sign(table, columns, left_out)
    frame = equinox_of(table, columns.first[0], left_out) if columns.frame == EQUATORIAL else columns.frame
    names = names_of(table, find_heading(table.headings, named[2]) if named[2:] else None, left_out)
    return Catalog(names, positions - columns.origin, frame, reader.headings, _other_columns(table), left_out)


def _columns(table: TextTable, prefer_pixels: bool, named: Sequence[str], shown: str) -> Columns:
    for wanted in named:
        if find_heading(table.headings, wanted) is None:
            raise PolbiasError(f"{shown} has no column {wanted!r}.")
    columns = position_columns(table.headings, named, prefer_pixels)
    if columns is None:
        raise PolbiasError(
            f"{shown} has no columns of positions, such as ra and dec, or x and y. "
            "A region file goes into region, with separate=True."
        )
    spelt = str if named else tidied
    for heading in (table.headings[each[0]] for each in (columns.first, columns.second)):
        if list(map(spelt, table.headings)).count(spelt(heading)) > 1:
            raise PolbiasError(f"{shown} has two columns {heading!r}. Rename one of them.")
    return columns


def _check_sign(table: TextTable, columns: Columns, left_out: LeftOut) -> None:
    """A column of whole degrees loses the sign of -0 wherever it is stored as numbers."""
    if len(columns.second) > 1 and columns.sign is None:
        zeros = [
            row for row in table.rows if set(row[columns.second[0]]) <= set("-0.") and row[columns.second[0]]
        ]
        if zeros and not any("-" in row[column] for row in zeros for column in columns.second):
            left_out.doubt(
                f"{left_out.shown} has declinations of 0 degrees without a sign, which were taken as "
                "northern. A spreadsheet drops the sign of -00: check them."
            )


class _PositionReader:
    """Reads the two coordinates of a row."""

    def __init__(self, table: TextTable, columns: Columns) -> None:
        self._columns, parts = columns, (columns.first, columns.second)
        first, second = (" ".join(table.headings[column] for column in each) for each in parts)
        self.headings = first, second
        self._units = [
            tidied(table.units[each[0]]).strip("\"'[]") or split_heading(table.headings[each[0]])[1]
            for each in parts
        ]

    def or_nan(self, row: Sequence[str]) -> tuple[float, float]:
        """Both are NaN if one cannot be read."""
        try:
            return self.or_error(row, "")
        except PolbiasError:
            return math.nan, math.nan

    def or_error(self, row: Sequence[str], where: str) -> tuple[float, float]:
        """An empty cell gives NaN, and one that cannot be read is refused."""
        values = []
        for axis, columns in enumerate((self._columns.first, self._columns.second)):
            cell = self._joined(row, columns, self._columns.sign if axis else None)
            try:
                # No coordinate has thousands, so a comma within a cell is a decimal one.
                values.append(
                    math.nan if cell.lower() in MISSING else self._value(cell.replace(",", "."), axis)
                )
            except ValueError as reason:
                raise PolbiasError(
                    f"{self.headings[axis]} in {where} is {cell[:40]!r}, which {reason}. "
                    "Give degrees (150.25, -30.5), sexagesimal (10:01:00, -30:30:00), pixels under x and y, "
                    "or an empty cell."
                ) from None
        return values[0], values[1]

    @staticmethod
    def _joined(row: Sequence[str], columns: Sequence[int], sign: int | None) -> str:
        """One cell, or several as sexagesimal text. A minus sign may stand with any of them."""
        if len(columns) == 1 or row[columns[0]].lower() in MISSING:
            return row[columns[0]]
        cells = [tidied(row[column]) for column in columns if row[column].lower() not in MISSING]
        mark = "" if sign is None else tidied(row[sign])
        is_negative = any(cell.startswith("-") for cell in (mark, *cells)) or mark == "s"
        whole, *parts = (re.sub(r"^[-+ ]+|\.0*$", "", cell) for cell in cells)  # a table may hold 10.0 hours
        return "-" * is_negative + ":".join([whole, *(parts or ["0"])])

    def _value(self, cell: str, axis: int) -> float:
        unit, frame = self._units[axis], self._columns.frame
        if frame == PIXEL_FRAME:
            # With its unit behind it, a cell of a column in arcsec or degrees is refused.
            return coordinate_text.pixel(cell + unit)
        if axis:
            return coordinate_text.latitude(cell, unit)
        return coordinate_text.longitude(cell, unit, is_right_ascension=frame == EQUATORIAL)
