"""The result of `polflux` as text for the terminal and the log. Fluxes get a readable prefix, as in µJy."""

from __future__ import annotations

import itertools
import math
from typing import Any, Callable, Mapping, Sequence

from ...io.text import aligned

Row = Mapping[str, Any]
Column = Sequence[str]
"""Its heading, its unit and its cells."""

MOST_LINES = 300  # of each of the rows, the band and the stack; the result and the CSV file hold all
_MOST_DECIMALS = 6
_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}


def printout(result: Mapping[str, Any], confidence: float, has_rms: bool, is_wide: bool) -> list[str]:
    """The rows by region, the band if there are several channels, and any stack and slope.

    Of a band that `has_rms` and `is_wide`, and so is no line, the channels are left out.
    """
    rows = result["rows"] * (not is_wide)
    band = result["band"]
    stack = result.get("stack", []) * (not is_wide)
    lines = []
    for (region, _), group in itertools.groupby(rows[:MOST_LINES], lambda row: (row["region"], row["unit"])):
        lines += [_printable(region), *_table(_row_columns(list(group), confidence))]
    lines += _left_out(rows, "rows")
    if len(rows) != len(band):
        lines += ["Weighted means over the channels", *_table(_band_columns(band[:MOST_LINES]))]
        if has_rms:
            lines += ["The band as a whole", *_table(_faraday_columns(band[:MOST_LINES], confidence))]
        lines += _left_out(band, "band")
    for _, group in itertools.groupby(stack[:MOST_LINES], lambda row: row["unit"]):
        lines += ["Stack of the net fluxes", *_table(_stack_columns(list(group)))]
    lines += _left_out(stack, "stack")
    if has_rms and (of_band := result.get("band_stack")):
        mean = _measured([of_band], "mean", *_prefixed([of_band], ("mean", "mean_error")))
        lines += ["Stack of the band's net fluxes", *_table([_column([of_band], "count", "", "count"), mean])]
    if slopes := result.get("slope"):
        lines += [
            "p = fraction (I/level)^-alpha",
            *_table(_slope_columns(slopes[:MOST_LINES], result["unit"])),
        ]
    return lines


def _row_columns(rows: Sequence[Row], confidence: float) -> list[Column]:
    unit, size = _prefixed(rows, ("flux", "netflux"))
    of_flux = _interval(rows, "flux", f"{100 * confidence:.8g}% range of flux", unit, size)

    def span(first: str, second: str) -> Callable[[Row], str]:
        return lambda row: f"{row[first]:.4g} to {row[second]:.4g}"

    return [
        _images(rows),
        _column(
            rows, "name", "", "name", lambda row: _printable(row["name"]) * (row["name"] != row["region"])
        ),
        _column(rows, "radius", rows[0]["radius_unit"], "radius_inner", span("radius_inner", "radius_outer")),
        _column(rows, "azimuth", "deg", "azimuth_start", span("azimuth_start", "azimuth_end")),
        *_channel_columns(rows),
        _column(rows, "nbeams", "", "nbeams", lambda row: f"{row['nbeams']:.1f}"),
        *_flux_columns(rows, unit, size),
        _measured(rows, "netflux", unit, size),
        _interval(rows, "netflux", f"{100 * confidence:.8g}% interval", unit, size),
        _measured(rows, "angle", "deg"),
        _measured(rows, "pitch", "deg"),
        _measured(rows, "dispersion", "deg"),
        *[of_flux] * any(row["flux_high"] != row["netflux_high"] for row in rows),
        _column(rows, "flag", "", "flag"),
    ]


def _band_columns(rows: Sequence[Row]) -> list[Column]:
    return [
        _images(rows),
        _column(rows, "name", "", "name", lambda row: _printable(row["name"])),
        _column(rows, "channels", "", "nchannels"),
        *_flux_columns(rows, *_prefixed(rows, ("flux",))),
        _measured(rows, "integral", *_prefixed(rows, ("integral",), " km/s")),
        _column(rows, "flag", "", "flag"),
    ]


def _faraday_columns(rows: Sequence[Row], confidence: float) -> list[Column]:
    unit, size = _prefixed(rows, ("netflux",))
    return [
        _images(rows),
        _column(rows, "name", "", "name", lambda row: _printable(row["name"])),
        _column(rows, "snr", "", "snr", lambda row: f"{row['snr']:.1f}"),
        _measured(rows, "netflux", unit, size),
        _interval(rows, "netflux", f"{100 * confidence:.8g}% interval", unit, size),
        _measured(rows, "rm", "rad/m2"),
        _measured(rows, "angle", "deg"),
        _measured(rows, "pitch", "deg"),
        _column(rows, "misfit", "", "misfit", lambda row: f"{row['misfit']:.3g}"),
        _measured(rows, "rm_dispersion", "rad/m2"),
    ]


def _slope_columns(rows: Sequence[Row], unit: str) -> list[Column]:
    level = _column(rows, "level", unit, "level", lambda row: f"{row['level']:.4g}")
    misfit = _column(rows, "misfit", "", "misfit", lambda row: f"{row['misfit']:.3g}")
    return [
        _images(rows),
        _column(rows, "channel", "", "channel"),
        _measured(rows, "alpha", ""),
        _measured(rows, "fraction", ""),
        level,
        misfit,
    ]


def _interval(rows: Sequence[Row], name: str, heading: str, unit: str, size: float) -> Column:
    def cell(row: Row) -> str:
        low, high = (row[f"{name}_low"] or 0) / size, row[f"{name}_high"] / size
        return f"{low:.4g} to {high:.4g}" if low else f"< {float(f'{high:.3g}'):g}"  # 1790, not 1.79e+03

    return _column(rows, heading, unit, f"{name}_high", cell)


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
    turned = (_measured(rows, name, unit, size) for name in ("qphi", "uphi"))
    return [_measured(rows, "flux", unit, size), total, _measured(rows, "fraction", ""), *turned]


def _images(rows: Sequence[Row]) -> Column:
    """Only a sample needs them."""
    names = [_printable(row.get("image", "")) for row in rows]
    return ["image", "", *(name * (len(set(names)) > 1) for name in names)]


def _prefixed(rows: Sequence[Row], keys: Sequence[str], times: str = "") -> tuple[str, float]:
    """The unit in which the largest of some values reads well, and its size in the rows' unit."""
    unit, largest = rows[0]["unit"] + times, max(abs(row[key] or 0) for row in rows for key in keys)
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
