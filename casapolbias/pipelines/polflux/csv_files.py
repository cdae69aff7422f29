"""The CSV files of `polflux`. Each holds the columns that apply to its call."""

from __future__ import annotations

from typing import Any, Mapping, Sequence

from ...io.output.tables import write_csv
from ...parameters import Parameters
from .table import COLUMNS

# The beginnings of the columns that need one of some parameters.
_NEEDING = {
    ("catalog", "rings"): ("x", "y", "ra", "dec"),
    ("rings",): ("radius", "pitch", "qphi", "uphi"),
    ("lags",): ("dispersion",),
    ("sectors",): ("azimuth",),
    ("ibins",): ("i", "alpha", "slope"),
}
_OF_A_CURVE = ("lag", "value", "error", "lag_low", "lag_high", "intercept", "slope")
_OF_A_LINE = ("velocity", "integral", "iintegral")


def write_table(
    path: str, rows: Sequence[Mapping[str, Any]], p: Parameters, curves: Sequence[Mapping[str, Any]] = ()
) -> None:
    """Write the rows or the band. What the band alone has stands after its angle.

    `curves` is the result's `structure`, whose lists go into single cells for `polplot`.
    """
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
    if curves:
        more = [{f"structure_{key}": _cell(curve[key]) for key in _OF_A_CURVE} for curve in curves]
        names, rows = [*names, *more[0]], [{**row, **own} for row, own in zip(rows, more)]
    write_csv(path, names, rows)


def _cell(value: Any) -> Any:
    return " ".join(f"{each:.5g}" for each in value) if isinstance(value, list) else value
