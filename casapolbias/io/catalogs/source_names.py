"""A name for each row of a catalogue, and none of them twice."""

from __future__ import annotations

import re
import unicodedata
from typing import Iterator, Sequence

from ..left_out import LeftOut
from ..text_file import MISSING
from .columns import find, key_of
from .text_table import TextTable

_OBJECT = "(?:source|src|object|obj|target|component|main|iau)"
_NAMES = ("name", f"{_OBJECT}name|designation")
_LABELS = (f"{_OBJECT}|label|identifier", f"{_OBJECT}?id", "number|no", "islandname", "islandid")


def name_columns(headings: Sequence[str]) -> Iterator[list[int]]:
    """The columns that may make up the names, the best first."""
    keys = list(map(key_of, headings))

    def fitting(patterns: Sequence[str]) -> Iterator[list[int]]:
        return ([n] for pattern in patterns for n, key in enumerate(keys) if re.fullmatch(pattern, key))

    yield from fitting(_NAMES)
    island, source = find(keys, "island"), find(keys, "source")
    if island is not None and source is not None:  # Aegean numbers the sources of each island from 0
        yield [island, source]
    yield from fitting(_LABELS)


def names_of(table: TextTable, named: int | None, left_out: LeftOut) -> list[str]:
    """From the column `named`, or else the best that tells rows apart. A row without one has its number."""
    choices = name_columns(table.headings) if named is None else [[named]]
    each = (["_".join(row[column] for column in columns) for row in table.rows] for columns in choices)
    cells = next((cells for cells in each if named is not None or _tell_apart(cells)), [""] * len(table.rows))
    given = [
        unicodedata.normalize("NFC", cell.replace("\xa0", " ")) or str(number)
        for number, cell in enumerate(cells, 1)
    ]
    names: dict[str, None] = {}
    for number, name in enumerate(given, 1):
        while name in names:
            name = f"{name} (row {number})"
        names[name] = None
    repeated = [name for name, old in zip(names, given) if name != old]
    if repeated:
        left_out.doubt(
            f"{left_out.shown} repeats names. The later ones were given their row, as in {repeated[0]!r}."
        )
    return list(names)


def _tell_apart(cells: Sequence[str]) -> bool:
    """A column that holds one value throughout, such as -1 or null, is a placeholder."""
    return (len(set(cells)) > 1 or len(cells) == 1) and any(cell.lower() not in MISSING for cell in cells)
