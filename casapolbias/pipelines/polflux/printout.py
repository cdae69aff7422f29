"""The result of `polflux` as text for the terminal and the log. Fluxes get a readable prefix, as in µJy."""

from __future__ import annotations

import itertools
import math
from typing import Any, Callable, Mapping, Sequence

from ...io.output.tables import aligned

Row = Mapping[str, Any]
Column = Sequence[str]
"""Its heading, its unit and its cells."""

MOST_LINES = 300  # of each of the rows, the band and the stack; the result and the CSV file hold all
_MOST_DECIMALS = 6
_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}


def printout(result: Mapping[str, Any], confidence: float) -> list[str]:
    """The rows by region, then the band if there are several channels, and the stack if there is one."""
    rows, band, stack = result["rows"], result["band"], result.get("stack")
    lines = []
    for (region, _), group in itertools.groupby(rows[:MOST_LINES], lambda row: (row["region"], row["unit"])):
        lines += [_printable(region), *_table(_row_columns(list(group), confidence))]
    lines += _left_out(rows, "rows")
    if len(rows) > len(band):
        lines += ["Weighted means over the channels", *_table(_band_columns(band[:MOST_LINES]))]
        lines += _left_out(band, "band")
    if stack:
        for _, group in itertools.groupby(stack[:MOST_LINES], lambda row: row["unit"]):
            lines += ["Stack of the net fluxes", *_table(_stack_columns(list(group)))]
        lines += _left_out(stack, "stack")
    return lines


def _row_columns(rows: Sequence[Row], confidence: float) -> list[Column]:
    unit, size = _prefixed(rows, ("flux", "netflux"))

    def interval(name: str, heading: str) -> Column:
        def cell(row: Row) -> str:
            low, high = (row[f"{name}_low"] or 0) / size, row[f"{name}_high"] / size
            return f"{low:.4g} to {high:.4g}" if low else f"< {high:.3g}"

        return _column(rows, f"{100 * confidence:.8g}% {heading}", unit, f"{name}_high", cell)

    def span(first: str, second: str) -> Callable[[Row], str]:
        return lambda row: f"{row[first]:.4g} to {row[second]:.4g}"

    return [
        _column(
            rows, "name", "", "name", lambda row: _printable(row["name"]) * (row["name"] != row["region"])
        ),
        _column(rows, "radius", rows[0]["radius_unit"], "radius_inner", span("radius_inner", "radius_outer")),
        _column(rows, "azimuth", "deg", "azimuth_start", span("azimuth_start", "azimuth_end")),
        *_channel_columns(rows),
        _column(rows, "nbeams", "", "nbeams", lambda row: f"{row['nbeams']:.1f}"),
        *_flux_columns(rows, unit, size),
        _measured(rows, "netflux", unit, size),
        interval("netflux", "interval"),
        _measured(rows, "angle", "deg"),
        *[interval("flux", "range of flux")] * any(row["flux_high"] != row["netflux_high"] for row in rows),
        _column(rows, "flag", "", "flag"),
    ]


def _band_columns(rows: Sequence[Row]) -> list[Column]:
    return [
        _column(rows, "name", "", "name", lambda row: _printable(row["name"])),
        _column(rows, "channels", "", "nchannels"),
        *_flux_columns(rows, *_prefixed(rows, ("flux",))),
        _column(rows, "flag", "", "flag"),
    ]


def _stack_columns(rows: Sequence[Row]) -> list[Column]:
    unit, size = _prefixed(rows, ("mean", "mean_error"))
    measured = (_measured(rows, name, unit, size) for name in ("mean", "rms"))
    return [*_channel_columns(rows), _column(rows, "count", "", "count"), *measured]


def _channel_columns(rows: Sequence[Row]) -> list[Column]:
    if rows[0]["frequency"] is None:
        value = _column(
            rows, "value", rows[0]["channel_unit"], "channel_value", lambda row: f"{row['channel_value']:.6g}"
        )
    else:
        value = _column(rows, "frequency", "GHz", "frequency", lambda row: f"{row['frequency'] / 1e9:.7g}")
    return [_column(rows, "channel", "", "channel"), value]


def _flux_columns(rows: Sequence[Row], unit: str, size: float) -> list[Column]:
    total = _measured(rows, "iflux", *_prefixed(rows, ("iflux",)))
    return [_measured(rows, "flux", unit, size), total, _measured(rows, "fraction", "")]


def _prefixed(rows: Sequence[Row], keys: Sequence[str]) -> tuple[str, float]:
    """The unit in which the largest of some values reads well, and its size in the rows' unit."""
    unit, largest = rows[0]["unit"], max(abs(row[key] or 0) for row in rows for key in keys)
    if not largest or not unit.startswith("Jy"):
        return unit, 1.0
    prefix = next((prefix for prefix, size in _PREFIXES.items() if largest >= size), "n")
    return prefix + unit, _PREFIXES[prefix]


def _measured(rows: Sequence[Row], name: str, unit: str, size: float = 1.0) -> Column:
    def cell(row: Row) -> str:
        value, error = row[name] / size, (row[f"{name}_error"] or 0) / size
        decimals = 1 - math.floor(math.log10(error)) if error else math.inf  # two digits of the error
        if abs(decimals) <= _MOST_DECIMALS:
            return f"{value:.{max(decimals, 0)}f} +/- {error:.{max(decimals, 0)}f}"
        return f"{value:.4g}" + f" +/- {error:.2g}" * bool(error)

    return _column(rows, name, unit, name, cell)


def _column(
    rows: Sequence[Row], heading: str, unit: str | None, key: str, cell: Callable[[Row], str] | None = None
) -> Column:
    """A cell is '-' in the rows whose value under `key` is not known."""
    texts = ("-" if row[key] is None else cell(row) if cell else str(row[key]) for row in rows)
    return [heading, unit or "", *texts]


def _table(columns: Sequence[Column]) -> list[str]:
    """Without the columns that say nothing."""
    return aligned(list(zip(*(column for column in columns if set(column[2:]) - {"-", ""}))))


def _left_out(rows: Sequence[Row], key: str) -> list[str]:
    return [f"... and {len(rows) - MOST_LINES} more, in the result's {key!r}"] * (len(rows) > MOST_LINES)


def _printable(text: str) -> str:
    """A name on one line, without codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:200])
