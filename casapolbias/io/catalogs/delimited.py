"""A table in text, with commas, semicolons, tabs, bars or spaces between its cells.

It is not left to astropy, which guesses a type for each column: that turns the name 007 into 7, and takes
a title above the table for its header.
"""

from __future__ import annotations

import csv
import re
from typing import Callable, Iterator, Sequence

from ..left_out import LeftOut
from .text_table import TextTable

PositionCells = Callable[[Sequence[str]], Sequence[int]]
"""For some headings, the columns of the positions. There are none if these are no headings of a catalogue."""

_HEADER_LINES = 500  # searched for the header; VizieR describes every column above it
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error in the first cell
_RULE = re.compile(r"[-=:+| ]*|```\w*")  # under a header, or around a pasted table
# The two ways in which WSClean and LOFAR head a sky model, and the default value of one of its columns.
_SKY_MODEL = re.compile(r"(?i)format\s*=\s*(.*)|\((.*)\)\s*=\s*format")
_DEFAULT = re.compile(r"""\s*=\s*('[^']*'|"[^"]*"|\[[^\]]*\]|[^,]*)""")
_REMARK = re.compile(r"(?i)comments?|notes?|remarks?")
_NUMBER = re.compile(r"[-+−]?\.?\d[-+\d.:e]*")
_SEXAGESIMAL = re.compile(r"[-+−]?\d{1,3} [0-5]?\d [0-6]?\d(\.\d*)?")


def read_delimited(lines: Sequence[str], left_out: LeftOut, position_cells: PositionCells) -> TextTable:
    """The header is the first line that has columns of positions, or else the first line of all."""
    start, delimiter, headings = _header(lines, position_cells)
    above = [line.strip() for line in lines[:start]]
    for number in (number for number, line in enumerate(above, 1) if line):
        left_out.add("lines above the headings", f"line {number}")
    positions = position_cells(headings)
    rows: list[list[str]] = []
    places, commented, fault = [], set(), ""
    try:
        for number, cells, is_commented in _records(lines, start + 1 if positions else len(lines), delimiter):
            row = _row(cells, headings, positions, delimiter)
            if cells == headings:  # as where two tables were joined
                left_out.add("repeated headings", f"line {number}")
            elif row is None and is_commented:
                left_out.add("comments", f"line {number}")
            elif row is None:
                raise csv.Error(
                    number,
                    f"has {len(cells)} cells under {len(headings)} headings. "
                    f"Put quotes around each cell that holds {delimiter!r}, or save the table as CSV",
                )
            else:
                commented.update([len(rows)] * is_commented)
                rows.append(row)
                places.append(f"line {number}")
    except csv.Error as error:
        fault = f"Line {error.args[0]} of {left_out.shown} {error.args[1]}."
    # VizieR has a line '#Column', with the heading, the format and the description, for each column.
    described = {
        cells[1]: cells[-1]
        for cells in (line.split("\t") for line in above)
        if cells[:-2] and cells[0] == "#Column"
    }
    preamble = "\n".join(line for line in above if not line.startswith("#Column"))
    descriptions = [described.get(heading, "") for heading in headings]
    return TextTable(headings, [""] * len(headings), descriptions, preamble, rows, places, commented, fault)


def _header(lines: Sequence[str], position_cells: PositionCells) -> tuple[int, str, list[str]]:
    """Its index, its delimiter and its cells. One behind '#' counts only if it stands above all rows."""
    filled = [(index, line.strip("\n ")) for index, line in enumerate(lines[:_HEADER_LINES]) if line.strip()]
    plain = [(index, line) for index, line in filled if not line.startswith("#")]
    first = plain[0][0] if plain else len(lines)
    commented = [(index, line.lstrip("# ")) for index, line in filled if index < first]
    # A title can look like a header with spaces, so that delimiter comes last.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for index, line in (*plain, *commented[::-1]):
            model = _SKY_MODEL.fullmatch(line)
            for delimiter in delimiters:
                cells = _cells(_DEFAULT.sub("", model[1] or model[2] or "") if model else line, delimiter)
                if position_cells(cells):
                    return index, delimiter, cells
    # For the error: the first line, unless that holds numbers and a comment above it has as many words.
    cells = max((_cells(plain[0][1] if plain else "", delimiter) for delimiter in _DELIMITERS), key=len)
    above = (_cells(line, delimiter) for _, line in commented for delimiter in _DELIMITERS)
    fitting = (
        each for each in above if len(each) - len(cells) in (0, 1) and any(map(_NUMBER.fullmatch, cells))
    )
    return first, ",", next(fitting, cells)


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    limited = line[: csv.field_size_limit()]
    return [cell.strip() for cell in next(csv.reader([limited], delimiter=delimiter, skipinitialspace=True))]


def _records(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str], bool]]:
    """For each line that holds something: its number, its cells, and whether it begins with a '#'."""
    kept = [" ".join(line.split()) if delimiter == " " else line for line in lines[start:]]
    # A comment may hold a lone quote, which must not open a cell.
    blanked = ("" if _COMMENT.match(line) else line for line in kept)
    reader = csv.reader(blanked, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for record in reader:
            line = kept[reader.line_num - 1]
            is_commented = not record and bool(_COMMENT.match(line))
            cells = _cells(line, delimiter) if is_commented else record
            if is_commented and delimiter == " " and cells[0] == "#":
                cells[:2] = [" ".join(cells[:2])]
            if not _RULE.fullmatch("".join(cell.strip() for cell in cells)):
                yield start + reader.line_num, [cell.strip() for cell in cells], is_commented
    except csv.Error as error:
        raise csv.Error(start + reader.line_num, f"cannot be read ({error}). Check its quotes") from None


def _row(
    cells: list[str], headings: Sequence[str], positions: Sequence[int], delimiter: str
) -> list[str] | None:
    """One cell for each heading, or None where the cells may have shifted.

    A comma inside a number or a name shifts all later cells. With spaces, so does an empty cell.
    """
    count = len(headings)
    cells = _with_lists_joined(cells, delimiter) if len(cells) > count or "[" in "".join(cells) else cells
    if delimiter == " " and len(cells) != count:
        cells = _with_sexagesimals_joined(cells, positions)
        # Selavy leaves its last column, a comment, empty. Words can be told from cells that have shifted.
        remark = cells[count - 1 :]
        is_words = not remark or not _NUMBER.fullmatch(remark[0])
        if _REMARK.fullmatch(headings[-1]) and len(cells) >= count - 1 and is_words:
            return [*cells[: count - 1], " ".join(remark)]
        return cells if len(cells) == count else None
    return None if any(cells[count:]) else cells + [""] * (count - len(cells))


def _with_lists_joined(cells: list[str], delimiter: str) -> list[str]:
    """A list of numbers in square brackets, such as the spectral terms of WSClean, is one cell."""
    joined: list[str] = []
    for cell in cells:
        is_open = joined and re.fullmatch(r"\[[^\]]*", joined[-1])
        if is_open and _NUMBER.fullmatch(cell.rstrip("], ").lower()):
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return joined


def _with_sexagesimals_joined(cells: list[str], positions: Sequence[int]) -> list[str]:
    """Six cells such as '10 01 00 -30 30 00' under two neighbouring headings become two."""
    at = min(positions)
    halves = [" ".join(cells[start : start + 3]) for start in (at, at + 3)]
    if sorted(positions) != [at, at + 1] or not all(map(_SEXAGESIMAL.fullmatch, halves)):
        return cells
    return [*cells[:at], *halves, *cells[at + 6 :]]
