"""A text file with a number for each channel, such as the frequencies and the noise that RM-Tools reads."""

from __future__ import annotations

import math
import re
from typing import Callable, NamedTuple, Sequence

from ..arrays.units import split_quantity
from ..errors import PolbiasError
from .table_file import read_table
from .text import MISSING, LeftOut, content_of, lines_of, plain_characters

_BETWEEN_CELLS = re.compile(r"[;|] ?|, |(?<=[^\d,]),|,(?=[-+n])| (?=[-+.\d]|nan)", re.I)
_DECIMAL_COMMA = re.compile(r"\d+,\d+(e[-+]?\d+)? ?[^\d,.]*", re.I)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d|e)", re.I)
_FIX = "Write one number for each channel on its own line, with a decimal point."


class Quantity(NamedTuple):
    """What a list holds."""

    names: str
    """A pattern for the words by which a heading calls it."""
    scale_of: Callable[[str], float | None]
    """The size of a unit, which is '' for a bare number. None for a word that is no such unit."""


class Listed(NamedTuple):
    """One entry of the file."""

    value: float
    """NaN for 'nan' and the like."""
    unit: str
    """Its own, or else that of the heading, or ''."""
    place: str
    """As in 'line 7'."""


def read_numbers(path: str, shown: str, quantity: Quantity) -> list[Listed]:
    """A named column of a table; one number on each line, perhaps behind an index; or all on one line."""
    rows, words = _column(path, shown, quantity) or _lines(path, shown, quantity)
    if not rows:
        raise PolbiasError(f"{shown} holds no numbers. {_FIX}")
    unit, prose = _heading_unit(words, quantity)
    entries = []
    for text, place in _values(rows, words, unit, shown):
        if (entry := _entry(text, quantity)) is None:
            raise PolbiasError(f"{shown} has {text[:40]!r} in {place}, which is not one number. {_FIX}")
        entries.append(Listed(entry[0], entry[1] or unit, place))
    if not unit and any(not entry.unit and entry.value > 0 for entry in entries):
        _refuse_other_units(prose, quantity, shown)
    return entries


def _column(path: str, shown: str, quantity: Quantity) -> tuple[list[tuple[str, str]], list[str]] | None:
    """As `_lines`, for a table of which one heading among several names the quantity."""

    def named(headings: Sequence[str]) -> list[int]:
        found = [n for n, heading in enumerate(headings) if re.match(quantity.names, heading, re.I)]
        return found if len(found) == 1 < len(headings) else []

    table = read_table(path, LeftOut(shown), named)
    rows = [row for row in table.rows if not row.is_commented]
    if not (rows and named(table.headings)) or any(row.fault for row in rows):
        return None
    [n] = named(table.headings)
    cells = [(plain_characters(row.cells[n]) or "nan", row.place) for row in rows]
    has_units = not re.search(r"\d|nan|n/a", cells[0][0], re.I)
    if not all(_entry(cell.replace(",", "."), quantity) for cell, _ in cells[has_units:]):
        return None  # the heading is a title above one column
    return cells[has_units:], [*table.preamble, table.headings[n], table.units[n], cells[0][0] * has_units]


def _lines(path: str, shown: str, quantity: Quantity) -> tuple[list[tuple[str, str]], list[str]]:
    """The text and the place of each line of numbers, and the lines of words."""
    rows: list[tuple[str, str]] = []
    words: list[str] = []
    for number, line in enumerate(lines_of(content_of(path, shown)), 1):
        line = plain_characters(line).strip(" ,;")
        content = re.sub(
            r"(?<=[\d.])[dD](?=[-+]?\d)", "e", line.partition("#")[0]
        )  # as Fortran writes powers
        content = re.sub(r"""["'\[\]]|```.*""", "", content).strip(" ,;|")
        cells = re.split(f",|{_BETWEEN_CELLS.pattern}", content)
        if content and (rows or (content.strip("-") and all(_entry(cell, quantity) for cell in cells))):
            rows.append((content, f"line {number}"))
        elif line:
            words.append(line)
    return rows, words


def _entry(text: str, quantity: Quantity) -> tuple[float, str] | None:
    found = (math.nan, "") if text.strip().lower() in MISSING else split_quantity(text)
    return found if found and quantity.scale_of(found[1]) is not None else None


def _values(rows: list[tuple[str, str]], words: list[str], unit: str, shown: str) -> list[tuple[str, str]]:
    """The text of each value. A comma parts two cells, unless it is the only one in each number."""
    cells = [_BETWEEN_CELLS.split(text) for text, _ in rows]
    with_comma = [cell for row in cells for cell in row if "," in cell]
    split = [[part for cell in row for part in cell.split(",")] for row in cells]
    if with_comma and all(map(_DECIMAL_COMMA.fullmatch, with_comma)):
        has_columns = _has_index(split) and not _has_index(cells)
        is_hertz = all(re.fullmatch(r"\d+,[1-9]\d{6,}", cell) for cell in with_comma)
        if has_columns and (is_hertz or "," in "".join(words[-1:])):
            cells = split
        elif has_columns or (
            all(map(_THOUSANDS.match, with_comma)) and "ghz" not in (with_comma[0] + unit).lower()
        ):
            raise PolbiasError(f"{shown} has {with_comma[0]!r}, whose comma may not be a decimal one. {_FIX}")
        else:
            cells = [[cell.replace(",", ".") for cell in row] for row in cells]
    elif len(rows) == 1 or _has_index(split):
        cells = split
    if len(rows) == 1:
        return [(cell, rows[0][1]) for cell in cells[0]]
    return [(" ".join(row[_has_index(cells) :]), place) for row, (_, place) in zip(cells, rows)]


def _has_index(rows: list[list[str]]) -> bool:
    """Whether each row has two cells, and the first counts from 0 or from 1."""
    first = [row[0].strip() if len(row) == 2 else "" for row in rows]
    return len(rows) > 1 and any(first == [str(n + start) for n in range(len(rows))] for start in (0, 1))


def _heading_unit(lines: list[str], quantity: Quantity) -> tuple[str, list[str]]:
    """The unit of a heading, a row of units or a keyword line, or ''; and the other lines."""
    name = rf"(?:{quantity.names})\w*?"
    forms = (
        rf".*\b{name}(?: (?:of|in|per|for) [\w ]+?| [QU])? ?[(\[](?P<unit>[^)\]]+)[)\]].*",
        rf"(?:\w+[ ,;|]+)?{name}(?:_| ?/ ?|(?: of \w+)? in )(?P<unit>.+?)[.:]?",
        r"(?:units? ?[:=] ?|[-,;| ]*)[(\[]?(?P<unit>.+?)[)\]]?",
    )
    for line in reversed(lines):
        for match in filter(
            None, (re.fullmatch(form, line.replace('"', "").lstrip("# "), re.I) for form in forms)
        ):
            if quantity.scale_of(match["unit"]) is not None:
                return match["unit"], []
    return "", lines


def _refuse_other_units(prose: list[str], quantity: Quantity, shown: str) -> None:
    """Prose sets no unit. That of a number, as in '1 MHz wide', does not even raise a doubt."""
    for line in prose:
        for word in re.split(r"""[\s_()\[\]:=,;"'/]+""", re.sub(r"\b[\d.]+ ?[^\W\d]\S*", "", line)):
            if word and quantity.scale_of(word.rstrip(".")) not in (None, quantity.scale_of("")):
                raise PolbiasError(
                    f"{shown} mentions {word.rstrip('.')} in {line[:60]!r}, but its numbers have no unit. "
                    "Write theirs behind each, or on a line of its own above them."
                )
