"""The result of `polflux` as text for the terminal and the log. Fluxes get a readable prefix, as in µJy."""

from __future__ import annotations

import itertools
import math
from typing import Any, Callable, Mapping, Sequence

from ...io.text import aligned

Row = Mapping[str, Any]
Column = Sequence[str]
"""Its heading, its unit and its cells."""

_MAX_LINES = 300  # of each of the rows, the band and the stack; the result and the CSV file hold all
_MAX_DECIMALS = 6
_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}


def format_result(
    result: Mapping[str, Any], confidence: float, has_rm: bool, is_continuum: bool
) -> list[str]:
    """The lines to print: the rows by region, the band if there are several channels, any stack and slope.

    `has_rm` and `is_continuum` are as in `BandTable`. The single channels of continuum are not printed.
    """
    rows, stack = ([], []) if is_continuum else (result["rows"], result.get("stack", []))
    band = result["band"]
    lines = []
    for (region, _), group in itertools.groupby(rows[:_MAX_LINES], lambda row: (row["region"], row["unit"])):
        lines += [_printable(region), *_table(_row_columns(list(group), confidence))]
    lines += _overflow_note(rows, "rows")
    if len(rows) != len(band):
        lines += ["Weighted means over the channels", *_table(_band_columns(band[:_MAX_LINES]))]
        if has_rm:
            lines += ["The band as a whole", *_table(_faraday_columns(band[:_MAX_LINES], confidence))]
        lines += _overflow_note(band, "band")
    for _, group in itertools.groupby(stack[:_MAX_LINES], lambda row: row["unit"]):
        lines += ["Stack of the net fluxes", *_table(_stack_columns(list(group)))]
    lines += _overflow_note(stack, "stack")
    if has_rm and (band_stack := result.get("band_stack")):
        mean = _value_column([band_stack], "mean", *_readable_unit([band_stack], ("mean", "mean_error")))
        lines += [
            "Stack of the band's net fluxes",
            *_table([_column([band_stack], "count", "", "count"), mean]),
        ]
    if slopes := result.get("slope"):
        lines += [
            "p = fraction (I/level)^-alpha",
            *_table(_slope_columns(slopes[:_MAX_LINES], result["unit"])),
        ]
    return lines


def _row_columns(rows: Sequence[Row], confidence: float) -> list[Column]:
    unit, size = _readable_unit(rows, ("flux", "netflux"))
    flux_interval = []
    if any(row["flux_high"] != row["netflux_high"] for row in rows):
        flux_interval = [_interval_column(rows, "flux", f"{100 * confidence:.8g}% range of flux", unit, size)]

    def span(first: str, second: str) -> Callable[[Row], str]:
        return lambda row: f"{row[first]:.4g} to {row[second]:.4g}"

    return [
        _image_column(rows),
        _column(
            rows,
            "name",
            "",
            "name",
            lambda row: "" if row["name"] == row["region"] else _printable(row["name"]),
        ),
        _column(rows, "radius", rows[0]["radius_unit"], "radius_inner", span("radius_inner", "radius_outer")),
        _column(rows, "azimuth", "deg", "azimuth_start", span("azimuth_start", "azimuth_end")),
        *_channel_columns(rows),
        _column(rows, "nbeams", "", "nbeams", lambda row: f"{row['nbeams']:.1f}"),
        *_flux_columns(rows, unit, size),
        _value_column(rows, "netflux", unit, size),
        _interval_column(rows, "netflux", f"{100 * confidence:.8g}% interval", unit, size),
        _value_column(rows, "angle", "deg"),
        _value_column(rows, "pitch", "deg"),
        _value_column(rows, "dispersion", "deg"),
        *flux_interval,
        _column(rows, "flag", "", "flag"),
    ]


def _band_columns(rows: Sequence[Row]) -> list[Column]:
    return [
        _image_column(rows),
        _column(rows, "name", "", "name", lambda row: _printable(row["name"])),
        _column(rows, "channels", "", "nchannels"),
        *_flux_columns(rows, *_readable_unit(rows, ("flux",))),
        _value_column(rows, "integral", *_readable_unit(rows, ("integral",), " km/s")),
        _column(rows, "flag", "", "flag"),
    ]


def _faraday_columns(rows: Sequence[Row], confidence: float) -> list[Column]:
    unit, size = _readable_unit(rows, ("netflux",))
    return [
        _image_column(rows),
        _column(rows, "name", "", "name", lambda row: _printable(row["name"])),
        _column(rows, "snr", "", "snr", lambda row: f"{row['snr']:.1f}"),
        _value_column(rows, "netflux", unit, size),
        _interval_column(rows, "netflux", f"{100 * confidence:.8g}% interval", unit, size),
        _value_column(rows, "rm", "rad/m2"),
        _value_column(rows, "angle", "deg"),
        _value_column(rows, "pitch", "deg"),
        _column(rows, "misfit", "", "misfit", lambda row: f"{row['misfit']:.3g}"),
        _value_column(rows, "rm_dispersion", "rad/m2"),
    ]


def _slope_columns(rows: Sequence[Row], unit: str) -> list[Column]:
    level = _column(rows, "level", unit, "level", lambda row: f"{row['level']:.4g}")
    misfit = _column(rows, "misfit", "", "misfit", lambda row: f"{row['misfit']:.3g}")
    return [
        _image_column(rows),
        _column(rows, "channel", "", "channel"),
        _value_column(rows, "alpha", ""),
        _value_column(rows, "fraction", ""),
        level,
        misfit,
    ]


def _interval_column(rows: Sequence[Row], name: str, heading: str, unit: str, size: float) -> Column:
    def cell(row: Row) -> str:
        low, high = (row[f"{name}_low"] or 0) / size, row[f"{name}_high"] / size
        return f"{low:.4g} to {high:.4g}" if low else f"< {float(f'{high:.3g}'):g}"  # 1790, not 1.79e+03

    return _column(rows, heading, unit, f"{name}_high", cell)


def _stack_columns(rows: Sequence[Row]) -> list[Column]:
    unit, size = _readable_unit(rows, ("mean", "mean_error"))
    measured = (_value_column(rows, name, unit, size) for name in ("mean", "rms"))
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
    total = _value_column(rows, "iflux", *_readable_unit(rows, ("iflux",)))
    ring_sums = (_value_column(rows, name, unit, size) for name in ("qphi", "uphi"))
    return [_value_column(rows, "flux", unit, size), total, _value_column(rows, "fraction", ""), *ring_sums]


def _image_column(rows: Sequence[Row]) -> Column:
    """The names of the images, or empty cells if all rows are of one."""
    names = [_printable(row.get("image", "")) for row in rows]
    return ["image", "", *(names if len(set(names)) > 1 else [""] * len(rows))]


def _readable_unit(rows: Sequence[Row], keys: Sequence[str], times: str = "") -> tuple[str, float]:
    """The unit in which the largest of some values reads well, and its size in the rows' unit."""
    unit, largest = rows[0]["unit"] + times, max(abs(row[key] or 0) for row in rows for key in keys)
    if not largest or not unit.startswith("Jy"):
        return unit, 1.0
    prefix = next((prefix for prefix, size in _PREFIXES.items() if largest >= size), "n")
    return prefix + unit, _PREFIXES[prefix]


def _value_column(rows: Sequence[Row], name: str, unit: str, size: float = 1.0) -> Column:
    def cell(row: Row) -> str:
        value, error = row[name] / size, (row[f"{name}_error"] or 0) / size
        decimals = 1 - math.floor(math.log10(error)) if error else math.inf  # two digits of the error
        if abs(decimals) <= _MAX_DECIMALS:
            return f"{value:.{max(decimals, 0)}f} +/- {error:.{max(decimals, 0)}f}"
        return f"{value:.4g} +/- {error:.2g}" if error else f"{value:.4g}"

    return _column(rows, name, unit, name, cell)


def _column(
    rows: Sequence[Row], heading: str, unit: str | None, key: str, cell: Callable[[Row], str] | None = None
) -> Column:
    """A cell is '-' in the rows whose value under `key` is not known."""
    texts = ("-" if row[key] is None else cell(row) if cell else str(row[key]) for row in rows)
    return [heading, unit or "", *texts]


def _table(columns: Sequence[Column]) -> list[str]:
    """The lines of a table, without its empty columns."""
    return aligned(list(zip(*(column for column in columns if set(column[2:]) - {"-", ""}))))


def _overflow_note(rows: Sequence[Row], key: str) -> list[str]:
    if len(rows) <= _MAX_LINES:
        return []
    return [f"... and {len(rows) - _MAX_LINES} more, in the result's {key!r}"]


def _printable(text: str) -> str:
    """A name on one line, without codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:200])
