"""Reading a catalogue: which rows of a table are sources, where they lie and what they are called."""

from __future__ import annotations

import math
import re
from typing import Callable, NamedTuple, Sequence

import numpy as np

from ..errors import PolbiasError
from .headings import (
    EQUATORIAL,
    Columns,
    find_heading,
    heading_key,
    name_columns,
    position_columns,
    read_equinox,
    split_heading,
)
from .positions import is_coordinate_unit, plain_lower, read_coordinate
from .sky import PIXEL_FRAME
from .table_file import Row, TextTable, read_table
from .text import MISSING, LeftOut

_MAX_LISTED_HEADINGS = 60  # in a message
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.I)
_EQUINOX_CELL = re.compile(r"[jb]?(1950|2000)(\.0)?$|[jb](1950|2000)\b|icrs|fk[45]")


class Catalog(NamedTuple):
    """The sources of a catalogue, in its order."""

    names: Sequence[str]
    """All different. A row without a name has its number, from 1."""
    positions: np.ndarray
    """Shape (source, 2): longitude and latitude in degrees, or pixel (x, y) from 0. NaN for an empty cell."""
    frame: str
    """One of CASA's frames, or `PIXEL_FRAME`."""
    headings: Sequence[str]
    """The headings of the two coordinates."""
    other_columns: str
    """Advice for an error message, which lists all headings and says how to choose among them."""
    left_out: LeftOut


def read_catalog(
    path: str,
    shown: str,
    named: Sequence[str] = (),
    has_sky: bool = True,
    is_on_image: Callable[[Catalog], bool] = lambda catalog: True,
) -> Catalog:
    """Read a CSV, ECSV, FITS, VOTable or similar file, which `shown` names in messages.

    `named` holds the headings of the two coordinates and perhaps of the names, or nothing to find them.
    Sky coordinates are preferred to pixels if the image has any (`has_sky`). Since l and b may be sizes,
    other columns are preferred to these unless `is_on_image` finds one of their sources on the image.
    """

    def find_columns(headings: Sequence[str]) -> list[int]:
        choices = position_columns(headings, named)
        return [*choices[0].first, *choices[0].second] if choices else []

    left_out = LeftOut(shown)
    table = read_table(path, left_out, find_columns)
    if not any(table.headings):
        raise PolbiasError(f"{shown} is empty. Give a table with the headings ra and dec, or x and y.")
    advice = _column_advice(table.headings)
    for heading in named:
        if find_heading(table.headings, heading) is None:
            raise PolbiasError(f"{shown} has no column {heading!r}. {advice}")
    choices = position_columns(table.headings, named)
    if not choices:
        raise PolbiasError(
            f"{shown} has no columns of positions, such as ra and dec, or x and y. "
            f"A region file goes into region, with separate=True. {advice}"
        )
    if not has_sky:
        choices.sort(key=lambda columns: columns.frame != PIXEL_FRAME)
    columns = choices[0]
    if len(choices) > 1 and split_heading(table.headings[columns.first[0]])[0] == "l":
        try:
            if not is_on_image(_read_sources(table, columns, named, LeftOut(shown))):
                columns = choices[1]
        except PolbiasError:
            columns = choices[1]
    try:
        return _read_sources(table, columns, named, left_out)
    except PolbiasError as error:
        raise PolbiasError(f"{error} {advice}") from None


def _column_advice(headings: Sequence[str]) -> str:
    listed = ", ".join(repr(heading[:40]) for heading in headings[:_MAX_LISTED_HEADINGS])
    return (
        f"Its headings are {listed}{' and more' if len(headings) > _MAX_LISTED_HEADINGS else ''}. "
        "With catalogcolumns, name those of the two coordinates, and perhaps of the names."
    )


def _read_sources(table: TextTable, columns: Columns, named: Sequence[str], left_out: LeftOut) -> Catalog:
    shown, advice = left_out.shown, _column_advice(table.headings)
    spellings = table.headings if named else [plain_lower(heading) for heading in table.headings]
    for n, *further in (columns.first, columns.second):
        if not further and spellings.count(spellings[n]) > 1:
            raise PolbiasError(f"{shown} has two columns {table.headings[n]!r}. Rename one of them.")
    table = _merge_header_rows(table, columns, left_out)
    reader = _PositionReader(table, columns, shown)
    table = table._replace(rows=_source_rows(table, columns, reader, left_out))
    if not table.rows:
        raise PolbiasError(f"{shown} has headings but no rows. Give at least one position.")
    positions = np.array([reader.read(row) for row in table.rows]) - columns.origin
    if len(columns.second) == 3:
        _check_sign([[row.cells[n] for n in columns.second] for row in table.rows], left_out)
    frame = read_equinox(table, columns.first[0], shown) if columns.frame == EQUATORIAL else columns.frame
    names = _read_names(table, find_heading(table.headings, named[2]) if len(named) > 2 else None, left_out)
    return Catalog(names, positions, frame, reader.headings, advice, left_out)


class _PositionReader:
    """Reads the two coordinates of each row, in the units that the table gives their columns."""

    def __init__(self, table: TextTable, columns: Columns, shown: str) -> None:
        self._columns, self._shown = (columns.first, columns.second), shown
        self._frame = "J2000" if columns.frame == EQUATORIAL else columns.frame
        self.headings = [" ".join(table.headings[n] for n in each) for each in self._columns]
        self._units = []
        for n, *further in self._columns:
            unit = plain_lower(table.units[n]).strip("\"'[]") or split_heading(table.headings[n])[1]
            self._units.append("" if further else unit)

    def has_position(self, row: Row) -> bool:
        """Whether both coordinates can be read, also from a row behind a '#'."""
        try:
            position = self.read(row._replace(cells=[row.cells[0].lstrip("#"), *row.cells[1:]]))
        except PolbiasError:
            return False
        return all(map(math.isfinite, position))

    def read(self, row: Row) -> list[float]:
        """An empty cell gives NaN, and one that cannot be read is refused."""
        if row.fault:
            where = f"{row.place.capitalize()} of {self._shown}"
            raise PolbiasError(f"{where} {row.fault}, or save the table as CSV.")
        position = [math.nan, math.nan]
        for axis, columns in enumerate(self._columns):
            # No coordinate has thousands, so a comma within a cell is a decimal one.
            cells = [row.cells[n].replace(",", ".") for n in columns]
            text = cells[0] if len(cells) == 1 else _join_sexagesimal(cells)
            try:
                if text.lower() not in MISSING:
                    position[axis] = read_coordinate(text, self._units[axis], self._frame, axis)
            except ValueError as reason:
                raise PolbiasError(
                    f"{self.headings[axis]} in {row.place} of {self._shown} is {text[:40]!r}, which "
                    f"{reason}. Give degrees (150.25, -30.5), sexagesimal (10:01:00, -30:30:00), pixels "
                    "under x and y, or an empty cell."
                ) from None
        return position


def _join_sexagesimal(cells: list[str]) -> str:
    """Join cells as in '-0:30:0'. The minus sign may stand with any of them, or in a cell of its own."""
    cells = [plain_lower(cell) for cell in cells]
    parts = [re.sub(r"^[-+ ]+|\.0*$", "", cell) for cell in cells if cell not in (*MISSING, "+")]
    if not parts:
        return ""
    sign = "-" if any(cell.startswith("-") for cell in cells) else ""
    return sign + (":".join(parts) if len(parts) > 1 else f"{parts[0]}:0")


def _check_sign(declinations: list[list[str]], left_out: LeftOut) -> None:
    """A column of whole degrees loses the sign of -0 wherever it is stored as numbers."""
    zeros = [cells for cells in declinations if re.fullmatch(r"-?0[0.]*", cells[0])]
    if zeros and not any("-" in cell for cells in zeros for cell in cells):
        left_out.warn(
            f"{left_out.shown} has declinations of 0 degrees without a sign, which were taken as "
            "northern. A spreadsheet drops the sign of -00: check them."
        )


def _merge_header_rows(table: TextTable, columns: Columns, left_out: LeftOut) -> TextTable:
    """Move rows of units, equinoxes or other words from under the header into its headings."""
    headings, rows, ends = list(table.headings), list(table.rows), (columns.first[0], columns.second[-1])
    while rows and not rows[0].fault:
        words = [plain_lower(rows[0].cells[n]).strip("#()[] ") for n in ends]
        is_known = all(is_coordinate_unit(word) or _EQUINOX_CELL.match(word) for word in words)
        may_be_source = any(word in MISSING or re.search(r"\d", word) for word in words)
        if not is_known and (may_be_source or rows[0].is_commented):
            break
        for n, word in zip(ends, words):
            headings[n] += f" ({word})"
        left_out.add("rows of headings", rows.pop(0).place, "" if is_known else "Check that it is no source.")
    return table._replace(headings=headings, rows=rows)


def _source_rows(table: TextTable, columns: Columns, reader: _PositionReader, left_out: LeftOut) -> list[Row]:
    """The rows without comments, a spreadsheet's total and a sky model's patches."""
    first_cells = [row.cells[0] for row in table.rows if not row.is_commented]
    # '#1' is a name, unless the first column holds a coordinate or bare numbers. '#3C286' is a source that
    # was commented out, unless every row begins with a '#'.
    may_be_name = 0 not in (*columns.first, *columns.second) and not any(map(str.isdecimal, first_cells))
    name = re.compile(r"#\d+[a-z]?" if first_cells else r"#[^#].*")
    is_sky_model = [heading_key(heading) for heading in table.headings[:3]] == ["name", "type", "patch"]
    sources = []
    for row in table.rows:
        if row.is_commented and not reader.has_position(row):
            left_out.add("comments", row.place)
        elif row.is_commented and not (may_be_name and name.fullmatch(row.cells[0])):
            left_out.add("rows behind a '#'", row.place, "If that is part of a name, put the name in quotes.")
        elif is_sky_model and not any(row.cells[:2]):
            left_out.add("patches", row.place)
        elif row is table.rows[-1] and _TOTAL.fullmatch(row.cells[0]):
            advice = "If that row is a source, rename it." if reader.has_position(row) else ""
            left_out.add("totals", row.place, advice)
        else:
            sources.append(row)
    return sources


def _read_names(table: TextTable, column: int | None, left_out: LeftOut) -> list[str]:
    """Read the names from a column, or else from the best that is known, and make them all different."""
    cells = _best_names(table) if column is None else [row.cells[column] for row in table.rows]
    names: dict[str, None] = {}  # a set that keeps its order
    renamed = []
    for number, cell in enumerate(cells, 1):
        name = cell.replace("\xa0", " ") or str(number)
        while name in names:
            name = f"{name} (row {number})"
            renamed.append(name)
        names[name] = None
    if renamed:
        left_out.warn(
            f"{left_out.shown} repeats names. The later ones were given their row, as in {renamed[0]!r}."
        )
    return list(names)


def _best_names(table: TextTable) -> list[str]:
    """The cells of the best column of names, or empty ones."""
    choices = []
    for columns in name_columns(table.headings):
        cells = ["_".join(row.cells[n] for n in columns) for row in table.rows]
        # A column that holds one value throughout, such as -1 or null, is a placeholder.
        if len(set(cells)) > 1 or (len(cells) == 1 and cells[0].lower() not in MISSING):
            choices.append(cells)
    if "name" not in map(heading_key, table.headings):
        choices.sort(key=lambda cells: len(set(cells)) < len(cells))  # prefer one without repeats
    return choices[0] if choices else [""] * len(table.rows)
