"""Which rows of a table are sources. Its units, its totals and what was commented out are not."""

from __future__ import annotations

import math
import re
from typing import Callable, Sequence

import numpy as np

from ..left_out import LeftOut
from .columns import Columns, find, is_unit, key_of
from .coordinate_text import tidied
from .text_table import TextTable

_SUM = re.compile(r"(grand )?(totals?|sum):?", re.I)
_SUMMARY = re.compile(rf"{_SUM.pattern}|(mean|average):?", re.I)
_NUMBERED = re.compile(r"#\d+[a-z]?")  # but #3C286 and #1934-638 were commented out
_ROUNDED_SUM = 1e-3  # a spreadsheet shows a sum with few digits

Position = Callable[[Sequence[str]], "tuple[float, float]"]
"""The two coordinates of a row; NaN for one that is missing or cannot be read."""


def with_units_of_first_row(table: TextTable, columns: Columns) -> TextTable:
    """If the first row holds the units of the positions, perhaps behind a '#', they become the table's."""
    units = [tidied(cell).strip("#()[]\"' ") for cell in table.rows[0]] if table.rows else []
    if not units or not all(is_unit(units[each[0]]) for each in (columns.first, columns.second)):
        return table
    return table.only(range(1, len(table.rows)))._replace(units=units)


def sources_in(table: TextTable, columns: Columns, position: Position, left_out: LeftOut) -> TextTable:
    """The table without its other rows, which are counted in `left_out`."""
    table = _without_comments(table, columns, position, left_out)
    table = _without_patches(table, left_out)
    return _without_total(table, position, left_out)


def _without_comments(table: TextTable, columns: Columns, position: Position, left_out: LeftOut) -> TextTable:
    """A '#' begins a comment, or a name such as #1. It is a name if no other row tells against that."""
    plain = [row[0] for n, row in enumerate(table.rows) if n not in table.commented]
    is_name_column = 0 not in (*columns.first, *columns.second)
    has_bare_numbers = any(cell.isdecimal() for cell in plain)
    kept = []
    for n, (row, place) in enumerate(zip(table.rows, table.places)):
        is_named = _NUMBERED.fullmatch(row[0]) and not has_bare_numbers if plain else re.match(r"#\S", row[0])
        if n not in table.commented:
            kept.append(n)
        elif not np.isfinite(position([row[0].lstrip("# "), *row[1:]])).all():
            left_out.add("comments", place)
        elif is_name_column and is_named:
            kept.append(n)
        else:
            left_out.add("rows behind a '#'", place, "If that is part of a name, put the name in quotes.")
    return table.only(kept)


def _without_patches(table: TextTable, left_out: LeftOut) -> TextTable:
    """In the sky models of WSClean and LOFAR, a row with neither name nor type places a group of sources."""
    keys = list(map(key_of, table.headings))
    if keys[:2] != ["name", "type"] or find(keys, "patch") is None:
        return table
    for row, place in zip(table.rows, table.places):
        if not any(row[:2]):
            left_out.add("patches", place)
    return table.only([n for n, row in enumerate(table.rows) if any(row[:2])])


def _without_total(table: TextTable, position: Position, left_out: LeftOut) -> TextTable:
    """A last row such as 'Total' goes if it has no position, or one that is the sum of the others."""
    label = next(filter(_SUMMARY.fullmatch, table.rows[-1]), "") if table.rows else ""
    if not label:
        return table
    *others, last = np.array([position(row) for row in table.rows])
    total = np.nansum(others, axis=0) if others else math.nan
    is_sum = _SUM.fullmatch(label) and np.allclose(last, total, rtol=_ROUNDED_SUM, atol=0)
    if np.isfinite(last).all() and not is_sum:
        left_out.doubt(
            f"{left_out.shown} ends in a row {label!r}, which was measured. Remove it if it is no source."
        )
        return table
    left_out.add("totals", table.places[-1], "If that row is a source, rename it." if is_sum else "")
    return table.only(range(len(others)))
