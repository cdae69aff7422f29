"""The CSV files of `polflux`. Each holds the columns that apply to its call."""

from __future__ import annotations

from typing import Any, Mapping, Sequence

from ...io.output.tables import write_csv
from ...parameters import Parameters
from .table import COLUMNS

# The beginnings of the columns that need one of some parameters.
_NEEDING = {
    ("catalog", "rings"): ("x", "y", "ra", "dec"),
    ("rings",): ("radius", "pitch"),
    ("sectors",): ("azimuth",),
    ("ibins",): ("i", "alpha", "slope"),
}
_OF_A_LINE = ("velocity", "integral", "iintegral")


def write_table(path: str, rows: Sequence[Mapping[str, Any]], p: Parameters) -> None:
    """Write the rows or the band. What the band alone has stands after its angle."""
    unused = {
        stem
        for needs, stems in _NEEDING.items()
        if all(p.get(n) in ("", []) for n in needs)
        for stem in stems
    }
    unused |= {name for name in _OF_A_LINE if all(row.get(name) is None for row in rows)}
    order = list(COLUMNS)
    names = [name for name in rows[0] if name.partition("_")[0] not in unused]
    names.sort(key=lambda name: order.index(name if name in order else "angle_error"))
    write_csv(path, names, rows)
