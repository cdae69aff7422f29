"""A catalogue of positions, perhaps with names."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Callable, NamedTuple, Sequence

import numpy as np

from ..errors import PolbiasError
from .headings import (
    EQUATORIAL,
    Columns,
    equinox_of,
    find_heading,
    is_unit,
    key_of,
    name_columns,
    position_columns,
    split_heading,
)
from .positions import coordinate, tidied
from .sky import PIXEL_FRAME
from .table_file import Row, TextTable, read_table
from .text import MISSING, LeftOut

_MOST_HEADINGS = 60  # in a message
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.I)


class Catalog(NamedTuple):
    """The rows of a catalogue, in its order."""

    names: Sequence[str]
    """All different. A row without a name has its number, from 1."""
    positions: np.ndarray
    """Rows of longitude and latitude in degrees, or of pixel (x, y) from 0; NaN where a cell is empty."""
    frame: str
    """One of CASA's frames, or `PIXEL_FRAME`."""
    headings: Sequence[str]
    """Of the columns that were used for the two coordinates."""
    other_columns: str
    """For an error: a sentence that lists all headings, and says how to choose among them."""
    left_out: LeftOut


def read_catalog(
    path: str,
    shown: str,
    named: Sequence[str] = (),
    has_sky: bool = True,
    is_on_image: Callable[[Catalog], bool] = lambda catalog: True,
) -> Catalog:
    """Read a CSV, ECSV, FITS, VOTable or similar file. With `has_sky`, sky coordinates go before pixels.

    `named` holds the headings of the two coordinates and perhaps of the names, or nothing. The headings l
    and b may be those of sizes, and give way to pixels unless they put a source on the image.
    """

    def position_cells(headings: Sequence[str]) -> list[int]:
        return [
            n for columns in position_columns(headings, named)[:1] for n in (*columns.first, *columns.second)
        ]

    left_out = LeftOut(shown)
    table = read_table(path, left_out, position_cells)
    if not any(table.headings):
        raise PolbiasError(f"{shown} is empty. Give a table with the headings ra and dec, or x and y.")
    listed = ", ".join(repr(heading[:40]) for heading in table.headings[:_MOST_HEADINGS])
    others = (
        f"Its headings are {listed}{' and more' * (len(table.headings) > _MOST_HEADINGS)}. "
        "With catalogcolumns, name those of the two coordinates, and perhaps of the names."
    )
    for wanted in (wanted for wanted in named if find_heading(table.headings, wanted) is None):
        raise PolbiasError(f"{shown} has no column {wanted!r}. {others}")
    choices = sorted(
        position_columns(table.headings, named), key=lambda c: not has_sky and c.frame != PIXEL_FRAME
    )
    if not choices:
        raise PolbiasError(
            f"{shown} has no columns of positions, such as ra and dec, or x and y. "
            f"A region file goes into region, with separate=True. {others}"
        )
    if choices[1:] and split_heading(table.headings[choices[0].first[0]])[0] == "l":
        with suppress(PolbiasError):
            if is_on_image(_catalog(table, choices[0], named, others, LeftOut(shown))):
                choices.insert(1, choices[0])
        del choices[0]
    try:
        return _catalog(table, choices[0], named, others, left_out)
    except PolbiasError as error:
        raise PolbiasError(f"{error} {others}") from None


def _catalog(
    table: TextTable, columns: Columns, named: Sequence[str], others: str, left_out: LeftOut
) -> Catalog:
    shown, spelt = left_out.shown, str if named else tidied
    for heading in (table.headings[each[0]] for each in columns[1:3] if len(each) == 1):
        if list(map(spelt, table.headings)).count(spelt(heading)) > 1:
            raise PolbiasError(f"{shown} has two columns {heading!r}. Rename one of them.")
    table = _with_second_header(table, columns, left_out)
    reader = _PositionReader(table, columns, shown)
    table = replace(table, rows=_sources(table, columns, reader, left_out))
    if not table.rows:
        raise PolbiasError(f"{shown} has headings but no rows. Give at least one position.")
    positions = np.array([reader.position(row) for row in table.rows]) - columns.origin
    if len(columns.second) == 3:
        _check_sign([[row.cells[n] for n in columns.second] for row in table.rows], left_out)
    frame = equinox_of(table, columns.first[0], shown) if columns.frame == EQUATORIAL else columns.frame
    names = _names(table, find_heading(table.headings, named[2]) if named[2:] else None, left_out)
    return Catalog(names, positions, frame, reader.headings, others, left_out)


class _PositionReader:
    """Reads the two coordinates of a row."""

    def __init__(self, table: TextTable, columns: Columns, shown: str) -> None:
        self._columns, self._shown = columns[1:3], shown
        self._frame = "J2000" if columns.frame == EQUATORIAL else columns.frame
        self.headings = [" ".join(table.headings[column] for column in each) for each in self._columns]
        self._units = [
            ""
            if each[1:]
            else tidied(table.units[each[0]]).strip("\"'[]") or split_heading(table.headings[each[0]])[1]
            for each in self._columns
        ]

    def has_position(self, row: Row) -> bool:
        """Whether both coordinates can be read."""
        try:
            return bool(
                np.isfinite(
                    self.position(row._replace(cells=[row.cells[0].lstrip("#"), *row.cells[1:]]))
                ).all()
            )
        except PolbiasError:
            return False

    def position(self, row: Row) -> list[float]:
        """An empty cell gives NaN, and one that cannot be read is refused."""
        if row.fault:
            raise PolbiasError(
                f"{row.place.capitalize()} of {self._shown} {row.fault}, or save the table as CSV."
            )
        values = []
        for axis, columns in enumerate(self._columns):
            # No coordinate has thousands, so a comma within a cell is a decimal one.
            cell = _joined([row.cells[column].replace(",", ".") for column in columns])
            try:
                is_empty = cell.lower() in MISSING
                values.append(
                    math.nan if is_empty else coordinate(cell, self._units[axis], self._frame, axis)
                )
            except ValueError as reason:
                raise PolbiasError(
                    f"{self.headings[axis]} in {row.place} of {self._shown} is {cell[:40]!r}, which "
                    f"{reason}. Give degrees (150.25, -30.5), sexagesimal (10:01:00, -30:30:00), pixels "
                    "under x and y, or an empty cell."
                ) from None
        return values


def _joined(cells: list[str]) -> str:
    """One cell, or several as sexagesimal text. A minus sign may stand with any of them, or on its own."""
    cells = list(map(tidied, cells)) if cells[1:] else cells
    parts = [re.sub(r"^[-+ ]+|\.0*$", "", cell) for cell in cells if cell not in (*MISSING, "+", "n", "s")]
    if len(cells) == 1 or not parts:
        return cells[0] if len(cells) == 1 else ""
    return "-" * any(cell.startswith("-") or cell == "s" for cell in cells) + ":".join(
        [*parts, "0"][: max(len(parts), 2)]
    )


def _check_sign(declinations: list[list[str]], left_out: LeftOut) -> None:
    """A column of whole degrees loses the sign of -0 wherever it is stored as numbers."""
    zeros = [cells for cells in declinations if re.fullmatch(r"-?0[0.]*", cells[0])]
    if zeros and "-" not in str(zeros):
        left_out.doubt(
            f"{left_out.shown} has declinations of 0 degrees without a sign, which were taken as "
            "northern. A spreadsheet drops the sign of -00: check them."
        )


def _with_second_header(table: TextTable, columns: Columns, left_out: LeftOut) -> TextTable:
    """Rows of units or words under the header, perhaps behind a '#', are added to its headings."""
    headings, rows, places = list(table.headings), list(table.rows), (columns.first[0], columns.second[-1])
    while rows and not rows[0].fault:
        words = [tidied(rows[0].cells[n]).strip("#()[] ") for n in places]
        is_known = all(
            is_unit(word) or re.match(r"[jb]?(1950|2000)(\.0)?$|[jb](1950|2000)\b|icrs|fk[45]", word)
            for word in words
        )
        if not is_known and (
            rows[0].is_commented or any(word in MISSING or re.search(r"\d", word) for word in words)
        ):
            break
        for n, word in zip(places, words):
            headings[n] += f" ({word})"
        left_out.add("rows of headings", rows.pop(0).place, "" if is_known else "Check that it is no source.")
    return replace(table, headings=headings, rows=rows)


def _sources(table: TextTable, columns: Columns, reader: _PositionReader, left_out: LeftOut) -> list[Row]:
    """The rows without comments, totals and a sky model's patches. A '#' may begin a name such as #1."""
    plain = [row.cells[0] for row in table.rows if not row.is_commented]
    # Beside bare numbers, #1 was commented out, and so were #3C286 and #1934-638 beside any others.
    name = r"#[^#].*" if not plain else "" if any(map(str.isdecimal, plain)) else r"#\d+[a-z]?"
    is_sky_model, kept = list(map(key_of, table.headings[:3])) == ["name", "type", "patch"], []
    for row in table.rows:
        if row.is_commented and not reader.has_position(row):
            left_out.add("comments", row.place)
        elif row.is_commented and (
            0 in (*columns.first, *columns.second) or not re.fullmatch(name, row.cells[0])
        ):
            left_out.add("rows behind a '#'", row.place, "If that is part of a name, put the name in quotes.")
        elif is_sky_model and not any(row.cells[:2]):
            left_out.add("patches", row.place)
        elif row is table.rows[-1] and _TOTAL.fullmatch(row.cells[0]):
            left_out.add(
                "totals", row.place, "If that row is a source, rename it." * reader.has_position(row)
            )
        else:
            kept.append(row)
    return kept


def _names(table: TextTable, named: int | None, left_out: LeftOut) -> list[str]:
    """From the column `named`, or else the best that tells rows apart. A row without one has its number."""
    choices = name_columns(table.headings) if named is None else [[named]]
    each = [["_".join(row.cells[n] for n in columns) for row in table.rows] for columns in choices]
    if named is None:  # a column that holds one value throughout, such as -1 or null, is a placeholder
        each = [
            cells
            for cells in each
            if len(set(cells)) > 1 or (len(cells) == 1 and cells[0].lower() not in MISSING)
        ]
        if "name" not in map(key_of, table.headings):
            each.sort(key=lambda cells: len(set(cells)) < len(cells))
    names: dict[str, None] = {}
    repeated = []
    for number, cell in enumerate(each[0] if each else [""] * len(table.rows), 1):
        name = cell.replace("\xa0", " ") or str(number)
        while name in names:
            name = f"{name} (row {number})"
            repeated.append(name)
        names[name] = None
    if repeated:
        left_out.doubt(
            f"{left_out.shown} repeats names. The later ones were given their row, as in {repeated[0]!r}."
        )
    return list(names)
