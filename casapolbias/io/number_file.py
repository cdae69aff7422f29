"""A text file with a number for each channel, such as the frequencies and the noise that RM-Tools reads.

`np.loadtxt` and astropy's `Table.read` take neither units behind the numbers nor decimal commas.
"""

from __future__ import annotations

import math
import re
from typing import Callable, NamedTuple, Sequence

from ..arrays.units import split_quantity
from ..errors import PolbiasError
from .table_file import read_table
from .text import MISSING, LeftOut, decode_lines, plain_characters, read_content

# What separates two numbers for certain. A comma between digits does not, nor does a space before a unit.
_SEPARATOR = re.compile(r"[;|] ?|, |(?<=[^\d,]),|,(?=[-+n])| (?=[-+.\d]|nan)", re.I)
_DECIMAL_COMMA = re.compile(r"\d+,\d+(e[-+]?\d+)? ?[^\d,.]*", re.I)
_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d|e)", re.I)
_INDEX_AND_HERTZ = re.compile(r"\d+,[1-9]\d{6,}")
_FIX = "Write one number for each channel on its own line, with a decimal point."


class ListedQuantity(NamedTuple):
    """How a file names the quantity that it lists, and which units that can have."""

    names: str
    """A regular expression for the start of its heading."""
    scale_of: Callable[[str], float | None]
    """Gives the size of a unit, or None for a word that is no such unit. A bare number has the unit ''."""


class ListEntry(NamedTuple):
    """One number of the file."""

    value: float
    """NaN for 'nan' and the like."""
    unit: str
    """The unit behind the number, or else in the heading, or ''."""
    place: str
    """As in 'line 7'."""


def read_numbers(path: str, shown: str, quantity: ListedQuantity) -> list[ListEntry]:
    """Read a named column of a table, one number on each line (perhaps behind an index), or one line of them.

    `shown` names the file in messages.
    """
    rows, heading_lines = _read_column(path, shown, quantity) or _read_lines(path, shown, quantity)
    if not rows:
        raise PolbiasError(f"{shown} holds no numbers. {_FIX}")
    unit = _heading_unit(heading_lines, quantity)
    cells = _split_cells([text for text, _ in rows], heading_lines, unit, shown)
    if len(rows) == 1:
        rows = [(cell, rows[0][1]) for cell in cells[0]]
    else:
        start = 1 if _has_index(cells) else 0
        rows = [(" ".join(row[start:]), place) for row, (_, place) in zip(cells, rows)]
    entries = []
    for text, place in rows:
        if (number := _read_number(text, quantity)) is None:
            raise PolbiasError(f"{shown} has {text[:40]!r} in {place}, which is not one number. {_FIX}")
        entries.append(ListEntry(number[0], number[1] or unit, place))
    if any(not entry.unit and entry.value > 0 for entry in entries):
        _refuse_units_in_prose(heading_lines, quantity, shown)
    return entries


def _read_column(
    path: str, shown: str, quantity: ListedQuantity
) -> tuple[list[tuple[str, str]], list[str]] | None:
    """Like `_read_lines`, for a table in which one heading of several names the quantity. Else None."""

    def find_column(headings: Sequence[str]) -> list[int]:
        found = [n for n, heading in enumerate(headings) if re.match(quantity.names, heading, re.I)]
        return found if len(found) == 1 and len(headings) > 1 else []

    table = read_table(path, LeftOut(shown), find_column)
    rows = [row for row in table.rows if not row.is_commented]
    if not rows or not find_column(table.headings) or any(row.fault for row in rows):
        return None
    [n] = find_column(table.headings)
    cells = [(plain_characters(row.cells[n]) or "nan", row.place) for row in rows]
    unit_row = "" if re.search(r"\d|nan|n/a", cells[0][0], re.I) else cells.pop(0)[0]
    if not all(_read_number(cell.replace(",", "."), quantity) for cell, _ in cells):
        return None  # what looked like headings is a title above one column
    return cells, [*table.preamble, table.headings[n], table.units[n], unit_row]


def _read_lines(path: str, shown: str, quantity: ListedQuantity) -> tuple[list[tuple[str, str]], list[str]]:
    """Return the text and the place of each line of numbers, and the lines of headings and comments."""
    rows: list[tuple[str, str]] = []
    heading_lines = []
    for number, line in enumerate(decode_lines(read_content(path, shown)), 1):
        line = plain_characters(line).strip(" ,;")
        content = re.sub(r"""["'\[\]]|#.*""", "", line).strip(" ,;|")
        content = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", content)  # Fortran writes 1.4D+09
        cells = re.split(f",|{_SEPARATOR.pattern}", content)
        # From the first line of numbers on, words are an error and no heading.
        if content and (rows or (content.strip("-") and all(_read_number(cell, quantity) for cell in cells))):
            rows.append((content, f"line {number}"))
        elif line:
            heading_lines.append(line)
    return rows, heading_lines


def _read_number(text: str, quantity: ListedQuantity) -> tuple[float, str] | None:
    """The value and the unit, or None if the text is not one number of this quantity."""
    found = (math.nan, "") if text.strip().lower() in MISSING else split_quantity(text)
    return found if found and quantity.scale_of(found[1]) is not None else None


def _split_cells(lines: list[str], heading_lines: list[str], unit: str, shown: str) -> list[list[str]]:
    """Split lines of numbers into cells, and decide whether a comma between digits is a decimal one."""
    cells = [_SEPARATOR.split(line) for line in lines]
    split_at_commas = [[part for cell in row for part in cell.split(",")] for row in cells]
    with_comma = [cell for row in cells for cell in row if "," in cell]
    if not with_comma or not all(map(_DECIMAL_COMMA.fullmatch, with_comma)):
        return split_at_commas if len(lines) == 1 or _has_index(split_at_commas) else cells
    # '1,25' above '2,50' may be an index and a value, and '12,400' may be twelve thousand, except in GHz.
    may_be_index = _has_index(split_at_commas) and not _has_index(cells)
    may_be_thousands = all(map(_THOUSANDS_COMMA.match, with_comma))
    heading_has_comma = bool(heading_lines) and "," in heading_lines[-1]
    if may_be_index and (heading_has_comma or all(map(_INDEX_AND_HERTZ.fullmatch, with_comma))):
        return split_at_commas
    if may_be_index or (may_be_thousands and "ghz" not in (with_comma[0] + unit).lower()):
        raise PolbiasError(f"{shown} has {with_comma[0]!r}, whose comma may not be a decimal one. {_FIX}")
    return [[cell.replace(",", ".") for cell in row] for row in cells]


def _has_index(rows: list[list[str]]) -> bool:
    """Whether each row has two cells, of which the first counts from 0 or from 1."""
    first = [row[0].strip() if len(row) == 2 else "" for row in rows]
    return len(rows) > 1 and any(first == [str(n + start) for n in range(len(rows))] for start in (0, 1))


def _heading_unit(lines: list[str], quantity: ListedQuantity) -> str:
    """The unit of the last heading, row of units or keyword line that gives one, or ''."""
    name = rf"(?:{quantity.names})\w*?"
    forms = (
        # Noise of Q (mJy/beam)
        rf".*\b{name}(?: (?:of|in|per|for) [\w ]+?| [QU])? ?[(\[](?P<unit>[^)\]]+)[)\]].*",
        rf"(?:\w+[ ,;|]+)?{name}(?:_| ?/ ?|(?: of \w+)? in )(?P<unit>.+?)[.:]?",  # freq_GHz, or rms in mJy
        r"(?:units? ?[:=] ?|[-,;| ]*)[(\[]?(?P<unit>.+?)[)\]]?",  # unit: MHz, or [MHz]
    )
    for line in reversed(lines):
        for form in forms:
            match = re.fullmatch(form, line.replace('"', "").lstrip("# "), re.I)
            if match and quantity.scale_of(match["unit"]) is not None:
                return match["unit"]
    return ""


def _refuse_units_in_prose(lines: list[str], quantity: ListedQuantity, shown: str) -> None:
    """Refuse bare numbers if a comment mentions another unit than the default, as in 'widths are in kHz'."""
    for line in lines:
        without_quantities = re.sub(r"\b[\d.]+ ?[^\W\d]\S*", "", line)  # '1 MHz wide' raises no doubt
        for word in re.split(r"""[\s_()\[\]:=,;"'/]+""", without_quantities):
            if word and quantity.scale_of(word.rstrip(".")) not in (None, quantity.scale_of("")):
                raise PolbiasError(
                    f"{shown} mentions {word.rstrip('.')} in {line[:60]!r}, but its numbers have no unit. "
                    "Write theirs behind each, or on a line of its own above them."
                )
