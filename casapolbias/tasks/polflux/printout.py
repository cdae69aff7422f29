"""The result of `polflux` as tables for the terminal and the log, with a legend in ordinary words."""

from __future__ import annotations

import itertools
import math
from typing import Any, Callable, Mapping, NamedTuple, Sequence

from ...io.text import align_columns
from ...parameters import Parameters

Row = Mapping[str, Any]

_MAX_LINES = 300  # of each table; the result and the CSV file hold all
_MAX_DECIMALS = 6
_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}
_POOR_MISFIT = 3.0  # reduced χ²; noise gives more in under 1% of fits to eight bins

# For a key of the result, its heading and its line in the legend. Other keys are their own headings.
_LEGEND = {
    "nbeams": ("beams", "the area that was summed"),
    "flux": ("polarised flux", "sqrt(Q^2 + U^2) of each pixel, summed, with the noise bias removed"),
    "iflux": ("Stokes I", "the flux in total intensity"),
    "fraction": ("fraction", "polarised flux / Stokes I"),
    "qphi": ("Qphi", "the flux polarised along the radius, less that polarised along the ring"),
    "uphi": ("Uphi", "the same at 45 deg to the radius"),
    "netflux": ("net flux", "sqrt(Q^2 + U^2) of the summed Q and U, debiased; differing angles cancel in it"),
    "angle": ("angle", "the angle of the electric vector, from the summed Q and U"),
    "pitch": ("pitch", "the angle between the magnetic field and the ring, in the plane of the disk"),
    "dispersion": ("dispersion", "the scatter of the angles about the ordered field"),
}
_UNCORRECTED_LEGEND = {
    **_LEGEND,
    "flux": ("polarised flux", "sqrt(Q^2 + U^2) of each pixel, summed, with the noise bias left in"),
}
_MEANS_LEGEND = {
    "nchannels": ("channels", ""),
    "frequency": ("mean frequency", "the weighted mean of the channels' frequencies"),
    "integral": ("line integral", "polarised flux times channel width, summed over the channels"),
}
_FARADAY_LEGEND = {
    "reference_frequency": (
        "reference frequency",
        "where the net flux applies: at the mean wavelength^2, weighted by the errors of the summed Q and U",
    ),
    "snr": ("S/N", "the significance of the net flux, allowing for the search over RMs"),
    "netflux": ("net flux", "the debiased length of the summed Q and U, with the Faraday rotation undone"),
    "rm": ("RM", "the rotation measure"),
    "angle": ("intrinsic angle", "the angle of the electric vector at zero wavelength"),
    "pitch": ("intrinsic pitch", "the angle between the magnetic field and the ring, at zero wavelength"),
    "misfit": ("misfit", "the reduced chi^2 of a source with one RM; a good fit gives about 1"),
    "rm_dispersion": ("RM dispersion", "the spread of RMs that would explain the depolarisation"),
}
_CATALOGUE_LEGEND = {
    "netflux": ("net flux", "the debiased peak at the position; of a resolved source, only that one beam"),
    "angle": ("angle", "the angle of the electric vector at the position"),
}
_RING_NETFLUX = (
    "net flux",
    "the debiased length of Q and U summed along the fitted spiral, with the Faraday rotation undone",
)
_STACK_LEGEND = {
    "count": ("sources", ""),
    "mean": ("mean", "the mean net flux of all sources, detected or not, with the noise bias removed"),
    "rms": ("rms", "the root mean square of their net fluxes"),
}
_SLOPE_LEGEND = {
    "fraction": ("p0", "the fitted fraction at I0"),
    "level": ("I0", "the Stokes I in the middle of the bins"),
    "misfit": ("misfit", "the reduced chi^2 of the power law; a good fit gives about 1"),
}


class _Column(NamedTuple):
    key: str
    unit: str
    cells: Sequence[str]


def format_result(result: Mapping[str, Any], p: Parameters, has_rm: bool, is_continuum: bool) -> list[str]:
    """The lines to print: the rows by region, the band if there are several channels, any stack and slope.

    `has_rm` and `is_continuum` are as in `BandTable`. The single channels of continuum are not printed.
    """
    rows, stacks = ([], []) if is_continuum else (result["rows"], result.get("stack", []))
    band, page = result["band"], _Page(p.confidence)
    legend = _UNCORRECTED_LEGEND if all(row["method"] == "none" for row in band) else _LEGEND
    faraday_legend = dict(_FARADAY_LEGEND)
    if p.catalog:
        legend = {**legend, **_CATALOGUE_LEGEND}
        faraday_legend["netflux"] = _CATALOGUE_LEGEND["netflux"]
    elif p.rings not in ("", []):
        faraday_legend["netflux"] = _RING_NETFLUX
    is_line = has_line(result)

    for (region, _), group in itertools.groupby(rows[:_MAX_LINES], lambda row: (row["region"], row["unit"])):
        page.add_table(_printable(region), _row_columns(list(group), result["unit"], is_line), legend)
    page.note_overflow(rows, "rows")
    if len(rows) != len(band):
        title = "Means over the channels, weighted by their noise"
        page.add_table(title, _mean_columns(band[:_MAX_LINES]), {**legend, **_MEANS_LEGEND})
        if has_rm:
            title = "Faraday rotation, fitted to all channels together"
            page.add_table(title, _faraday_columns(band[:_MAX_LINES]), faraday_legend)
        page.note_overflow(band, "band")

    stacks = [row for row in stacks if row["count"] > 1]
    for _, group in itertools.groupby(stacks[:_MAX_LINES], lambda row: row["unit"]):
        page.add_table("Stack of the sources' net fluxes", _stack_columns(list(group)), _STACK_LEGEND)
    page.note_overflow(stacks, "stack")
    if has_rm and (stack := result.get("band_stack")) and stack["count"] > 1:
        page.add_table("Stack of the net fluxes over all channels", _stack_columns([stack]), _STACK_LEGEND)

    if slopes := [row for row in result.get("slope", []) if row["alpha"] is not None]:
        title = "Power law fitted to the bins: fraction = p0 * (I / I0)^-alpha"
        page.add_table(title, _slope_columns(slopes[:_MAX_LINES], result["unit"]), _SLOPE_LEGEND)
        page.note_overflow(slopes, "slope")
    elif "slope" in result:
        page.lines.append("No power law was fitted: that needs two bins, and a detected fraction.")
    return [*page.lines, "The columns, with their names in the result and the CSV files:", *page.legend]


def format_flux(value: float, unit: str) -> str:
    """A flux to two digits, with a readable prefix, as in '310 µJy'."""
    unit, size = _readable_unit([{"unit": unit, "flux": value}], ["flux"])
    return f"{float(f'{value / size:.2g}'):g} {unit}"


def has_line(result: Mapping[str, Any]) -> bool:
    """Whether the channels are those of a spectral line, so that their velocities mean something."""
    return any(row["integral"] is not None for row in result["band"])


class _Page:
    """Collects the lines of the tables, and a line of the legend for each column that they show."""

    def __init__(self, confidence: float) -> None:
        self.lines: list[str] = []
        self.legend: list[str] = []
        self._interval = f"{100 * confidence:.8g}% interval"

    def add_table(
        self, title: str, columns: Sequence[_Column], legend: Mapping[str, tuple[str, str]]
    ) -> None:
        """Columns that are empty in all rows are left out."""
        texts = []
        for key, unit, cells in columns:
            if not set(cells) - {"-", ""}:
                continue
            heading, meaning = legend.get(key, (key, ""))
            label = heading if heading == key else f"{heading} [{key}]"
            if key == "interval":
                heading = label = self._interval
                meaning = "holds the true value of the flux to its left; '<' marks an upper limit"
            if meaning and (line := f"  {label}: {meaning}") not in self.legend:
                self.legend.append(line)
            texts.append([heading, unit, *cells])
        self.lines += [title, *align_columns(list(zip(*texts)))]

    def note_overflow(self, rows: Sequence[Row], key: str) -> None:
        """Say how many rows of the result's `key` were not printed."""
        if len(rows) > _MAX_LINES:
            self.lines.append(f"... and {len(rows) - _MAX_LINES} more, in the result's {key!r}")


def _row_columns(rows: Sequence[Row], image_unit: str, is_line: bool) -> list[_Column]:
    unit, size = _readable_unit(rows, ["flux", "netflux"])
    names = ["" if row["name"] == row["region"] else _printable(row["name"]) for row in rows]
    flux, *others = _flux_columns(rows, unit, size)
    # The flux of a point source has the interval of its net flux, which is printed once.
    has_own_interval = any(row["flux_high"] != row["netflux_high"] for row in rows)
    return [
        _image_column(rows),
        _Column("name", "", names),
        _range_column(rows, "radius", rows[0]["radius_unit"], "radius_inner", "radius_outer"),
        _range_column(rows, "azimuth", "deg", "azimuth_start", "azimuth_end"),
        _range_column(rows, "range of I", image_unit, "i_low", "i_high"),
        *_channel_columns(rows),
        _column(rows if is_line else [], "velocity", "km/s", ".6g"),
        _column(rows, "nbeams", "", ".1f"),
        flux,
        _interval_column(rows if has_own_interval else [], "flux", unit, size),
        *others,
        _value_column(rows, "netflux", unit, size),
        _interval_column(rows, "netflux", unit, size),
        _value_column(rows, "angle", "deg"),
        _value_column(rows, "pitch", "deg"),
        _value_column(rows, "dispersion", "deg"),
        _column(rows, "flag"),
    ]


def _mean_columns(rows: Sequence[Row]) -> list[_Column]:
    return [
        _image_column(rows),
        _Column("name", "", [_printable(row["name"]) for row in rows]),
        _column(rows, "nchannels"),
        _frequency_column(rows, "frequency"),
        *_flux_columns(rows, *_readable_unit(rows, ["flux"])),
        _value_column(rows, "integral", *_readable_unit(rows, ["integral"], " km/s")),
        _column(rows, "flag"),
    ]


def _faraday_columns(rows: Sequence[Row]) -> list[_Column]:
    unit, size = _readable_unit(rows, ["netflux"])
    return [
        _image_column(rows),
        _Column("name", "", [_printable(row["name"]) for row in rows]),
        _frequency_column(rows, "reference_frequency"),
        _column(rows, "snr", "", ".1f"),
        _value_column(rows, "netflux", unit, size),
        _interval_column(rows, "netflux", unit, size),
        _value_column(rows, "rm", "rad/m2"),
        _value_column(rows, "angle", "deg"),
        _value_column(rows, "pitch", "deg"),
        _column(rows, "misfit", "", ".3g"),
        _value_column(rows, "rm_dispersion", "rad/m2"),
    ]


def _stack_columns(rows: Sequence[Row]) -> list[_Column]:
    unit, size = _readable_unit(rows, ["mean", "mean_error"])
    return [
        *_channel_columns(rows),
        _column(rows, "count"),
        _value_column(rows, "mean", unit, size),
        _value_column(rows, "rms", unit, size),
    ]


def _slope_columns(rows: Sequence[Row], unit: str) -> list[_Column]:
    poor = "poor fit: the errors are too small"
    return [
        _image_column(rows),
        *_channel_columns(rows),
        _value_column(rows, "alpha", ""),
        _value_column(rows, "fraction", ""),
        _column(rows, "level", unit, ".4g"),
        _column(rows, "misfit", "", ".3g"),
        _Column("note", "", [poor if (row["misfit"] or 0) > _POOR_MISFIT else "" for row in rows]),
    ]


def _channel_columns(rows: Sequence[Row]) -> list[_Column]:
    """The channel's number, unless all are 0, and its frequency or else its value on the image's axis."""
    numbers = _column(rows if any(row.get("channel") for row in rows) else [], "channel")
    if rows[0].get("frequency") is None:
        values = _column(rows, "channel_value", rows[0].get("channel_unit") or "", ".6g")
        return [numbers, values._replace(key="channel value")]
    return [numbers, _frequency_column(rows, "frequency")]


def _flux_columns(rows: Sequence[Row], unit: str, size: float) -> list[_Column]:
    return [
        _value_column(rows, "flux", unit, size),
        _value_column(rows, "iflux", *_readable_unit(rows, ["iflux"])),
        _value_column(rows, "fraction", ""),
        _value_column(rows, "qphi", unit, size),
        _value_column(rows, "uphi", unit, size),
    ]


def _image_column(rows: Sequence[Row]) -> _Column:
    """The names of the images, unless all rows are of one."""
    names = [_printable(row.get("image", "")) for row in rows]
    return _Column("image", "", names if len(set(names)) > 1 else [])


def _column(rows: Sequence[Row], key: str, unit: str = "", layout: str = "") -> _Column:
    return _Column(key, unit, _cells(rows, key, lambda row: format(row[key], layout)))


def _frequency_column(rows: Sequence[Row], key: str) -> _Column:
    return _Column(key, "GHz", _cells(rows, key, lambda row: f"{row[key] / 1e9:.7g}"))


def _range_column(rows: Sequence[Row], heading: str, unit: str, low: str, high: str) -> _Column:
    return _Column(heading, unit, _cells(rows, low, lambda row: f"{row[low]:.4g} to {row[high]:.4g}"))


def _value_column(rows: Sequence[Row], key: str, unit: str, size: float = 1.0) -> _Column:
    """Values with their errors, divided by `size` and rounded to two digits of the error."""

    def cell(row: Row) -> str:
        value, error = row[key] / size, (row[f"{key}_error"] or 0) / size
        if not error:
            return f"{value:.4g}"
        decimals = 1 - math.floor(math.log10(error))
        if abs(decimals) > _MAX_DECIMALS:
            return f"{value:.4g} +/- {error:.2g}"
        return f"{value:.{max(decimals, 0)}f} +/- {error:.{max(decimals, 0)}f}"

    return _Column(key, unit, _cells(rows, key, cell))


def _interval_column(rows: Sequence[Row], key: str, unit: str, size: float) -> _Column:
    def cell(row: Row) -> str:
        low, high = (row[f"{key}_low"] or 0) / size, row[f"{key}_high"] / size
        return f"{low:.4g} to {high:.4g}" if low else f"< {float(f'{high:.3g}'):g}"  # 1790, not 1.79e+03

    return _Column("interval", unit, _cells(rows, f"{key}_high", cell))


def _cells(rows: Sequence[Row], key: str, cell: Callable[[Row], str]) -> list[str]:
    """The text for each row, or '-' where its value under `key` is not known."""
    return ["-" if row.get(key) is None else cell(row) for row in rows]


def _readable_unit(rows: Sequence[Row], keys: Sequence[str], suffix: str = "") -> tuple[str, float]:
    """The unit in which the largest value under these keys reads well, and its size in the rows' unit."""
    unit, largest = rows[0]["unit"] + suffix, max(abs(row[key] or 0) for row in rows for key in keys)
    if not largest or not unit.startswith("Jy"):
        return unit, 1.0
    prefix = next((prefix for prefix, size in _PREFIXES.items() if largest >= size), "n")
    return prefix + unit, _PREFIXES[prefix]


def _printable(text: str) -> str:
    """A name on one line, without control codes that would act on a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:200])
