"""Reads a table of `polflux`, and turns its rows into the points of a panel."""

from __future__ import annotations

import csv
import math
import os
import re
from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ..arrays.units import Unit
from ..errors import PolbiasError, suggest
from .emission import SURE_FRACTION
from .figure import readable, with_unit

# Reads the table that `polflux` wrote, in this release or an earlier one.

# These do not bear on netflux. The first is in tables up to release 1.2.
_ONLY_OF_FLUX = {"small and faint", "noise floor"}
_HARMLESS = {"", "wide noise", "Faraday rotated"}  # the errors count one, and the other bears only on pitch
_NEEDED = ("region", "unit", "flux", "flux_error", "netflux", "netflux_error", "flag")
_SHAPE = re.compile(r"(?i)\b(\w*box|poly(?:gon)?|circle|annulus|ellipse)\s*(?:\[\s*\[|\(\s*[-+\d])")


@dataclass(frozen=True)
class Rows:
    """Some rows of the table, as the text of their cells."""

    table: str
    cells: Sequence[dict[str, str]]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, column: str) -> np.ndarray:
        """The numbers of a column, with NaN where a cell is empty or the table has no such column."""
        try:
            return np.array([float(row.get(column) or math.nan) for row in self.cells])
        except ValueError as error:
            raise PolbiasError(
                f"The column {column} of {self.table} holds text ({error}). Give it as polflux wrote it."
            ) from error

    def text(self, column: str) -> str:
        """The first text in a column, without the apostrophe that keeps a spreadsheet from running it."""
        text = next((row[column] for row in self.cells if row.get(column)), "")
        return re.sub(r"^'(?=[-=+@\t\r])", "", text)

    def has(self, column: str) -> bool:
        """Whether the column holds any number."""
        return bool(np.isfinite(self[column]).any())

    @property
    def i_of_net(self) -> tuple[np.ndarray, np.ndarray]:
        """The Stokes I that goes with Q and U, and its error. That of a resolved source is not its total."""
        i, error = self["iflux"], self["iflux_error"]
        is_total = self.is_catalogue & (self["nbeams"] > 1) & (self["netfraction"] > 0)
        at_position = self["netflux"] / np.where(is_total, self["netfraction"], np.nan)
        return np.where(is_total, at_position, i), np.where(is_total, self["qflux_error"], error)

    def where(self, kept: np.ndarray) -> Rows:
        """The rows that `kept` marks."""
        return Rows(self.table, [row for row, keep in zip(self.cells, kept) if keep])

    @property
    def name(self) -> str:
        """That of the aperture of the first row."""
        return self.text("name") or self.text("region")

    @property
    def is_catalogue(self) -> bool:
        """Whether the rows are of positions, and not of areas."""
        return self.has("x") and not self.has("radius_outer")

    @property
    def is_band(self) -> bool:
        """Whether the table is a `bandfile`, with one row for all channels of an aperture."""
        return "channel" not in self.cells[0]

    def flagged(self, quantity: str) -> np.ndarray:
        """Which rows have a flag that bears on 'flux' or on 'netflux'."""
        harmless = _HARMLESS | _ONLY_OF_FLUX if quantity == "netflux" else _HARMLESS
        return np.array([bool(set(map(str.strip, row["flag"].split(";"))) - harmless) for row in self.cells])


def read_table(path: str) -> Rows:
    """All rows of a table."""
    fix = "Set prefix to the tablefile or the bandfile of a polflux run."
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="")
            names = set(reader.fieldnames or ())
            is_ours = set(_NEEDED) <= names and bool(names & {"channel", "nchannels"})
            cells = list(reader) if is_ours else []
    except OSError as error:
        raise PolbiasError(f"{path} cannot be read ({error.strerror}). {fix}") from error
    except (UnicodeError, csv.Error):
        cells = []
    if not cells:
        raise PolbiasError(f"{path} holds no rows of polflux. {fix}")
    return Rows(path, cells)


def apertures_in(rows: Rows) -> list[Rows]:
    """The rows of each aperture. Names may repeat, so a new one also begins where the channels do."""
    names, channels = (
        [(row["region"], row.get("name"), row.get("image")) for row in rows.cells],
        rows["channel"],
    )
    starts = [n for n in range(1, len(rows)) if names[n] != names[n - 1] or channels[n] <= channels[n - 1]]
    return [Rows(rows.table, rows.cells[a:b]) for a, b in zip([0, *starts], [*starts, len(rows)])]


def readable_name(aperture: Rows, number: int) -> str:
    """An aperture's name for a legend. The text of a region becomes its label, or its shape and `number`."""
    name = aperture.name
    shapes = _SHAPE.findall(name)
    if not shapes:
        return (
            os.path.basename(name) if name == aperture.text("region") and os.path.splitext(name)[1] else name
        )
    label = re.search(r"""(?:label|text)\s*=\s*(?:'([^']+)'|"([^"]+)"|\{([^}]+)\})""", name)
    if label and len(shapes) == 1:
        return next(filter(None, label.groups()))
    shape = shapes[0].lower() if len(shapes) == 1 else "region"
    return (
        f"{'box' if shape.endswith('box') else 'polygon' if shape == 'poly' else shape} {number}".capitalize()
    )


def chosen(apertures: list[Rows], given: Any, most: int, warn: Callable[[str], None]) -> list[Rows]:
    """The apertures that `aperture` names, or else all, but no more than a figure can tell apart."""
    wanted = given if isinstance(given, list) else [given] * (given != "")
    names = [aperture.name for aperture in apertures]
    for name in wanted:
        if name not in names:
            raise PolbiasError(
                f"aperture={name!r} is not in {apertures[0].table}.{suggest(name, names)} "
                f"Give a name from its rows, such as {names[0]!r}."
            )
    kept = [aperture for aperture in apertures if aperture.name in wanted or not wanted]
    if len(kept) > most:
        warn(f"Only the first {most} of {len(kept)} apertures were drawn. Choose others with aperture.")
    return kept[:most]


# From the rows of a table to the points of a panel: which show, on what scale, and how angles wrap.

_LEAST_I = 5.0  # σ; a ratio to less is not Gaussian, and its error bar would mislead
FRACTION_LABELS = {"flux": "Fraction (%)", "netflux": "Net fraction (%)"}
_FRACTIONS = {"flux": "fraction", "netflux": "netfraction"}
# Degrees; of the ranges of 180° that are tried, in the order in which they are preferred
_MIDDLES = np.array(sorted(range(100, -81, -5), key=abs), float)
_GOOD_ANGLE = 10.0  # degrees; a step to a point of a larger error counts for less
_NEAR_EDGE = 80.0  # degrees from the middle; points beyond it on both sides have jumped, in whatever order
_WORTH_A_SHIFT = 45.0  # degrees of steps; a quarter of one jump across a panel


class Points(NamedTuple):
    """The values of one curve in one panel, with NaN for a row that does not show."""

    values: np.ndarray
    errors: np.ndarray
    limits: np.ndarray | None = None
    """The upper limit of each non-detection, and NaN for the others."""
    ranges: np.ndarray | None = None
    """The two ends of the interval that holds each true flux, as (end, row)."""


class Panel(NamedTuple):
    """One quantity, with the points of each curve."""

    label: str
    points: Sequence[Points]
    kind: str = "flux"
    """'flux' shows its zero; 'ratio' does too, on the scale of its well measured points; 'free' neither."""
    models: Sequence[tuple[np.ndarray, np.ndarray] | None] = ()
    """The x and y of the line that was fitted to each curve."""

    @property
    def has_values(self) -> bool:
        """Whether there is any point or limit to draw."""
        parts = (part for each in self.points for part in (each.values, each.limits) if part is not None)
        return any(np.isfinite(part).any() for part in parts)


def flux_panel(name: str, curves: Sequence[Points], unit: str) -> Panel:
    """The panel of some fluxes, in a unit that suits them."""
    sizes = np.abs(np.concatenate([part.ravel() for each in curves for part in each if part is not None]))
    factor, text = readable(Unit.parse(unit), float(sizes.max(initial=0, where=np.isfinite(sizes))))
    scaled = [Points._make(None if part is None else part * factor for part in each) for each in curves]
    return Panel(with_unit(name, text), scaled)


def measured(rows: Rows, column: str) -> Points:
    """A column with its error."""
    return Points(rows[column], rows[f"{column}_error"])


def flux(rows: Rows, column: str, area: np.ndarray | float = 1.0) -> Points:
    """A net flux whose interval starts at 0 shows as an upper limit. `flux` is signed, and always shows."""
    values, errors, low, high = (rows[column + end] / area for end in ("", "_error", "_low", "_high"))
    # That of a catalogue's `flux` only repeats the interval of the net flux.
    if not np.isfinite(high).any() or (column == "flux" and rows.is_catalogue):
        return Points(values, errors)
    limits = np.where(low > 0, np.nan, high)
    if column == "netflux":
        return Points(np.where(low == 0, np.nan, values), errors, limits)
    return Points(values, errors, limits, np.stack([np.nan_to_num(low), high]))


def fraction(rows: Rows, quantity: str) -> Points:
    """'flux' or 'netflux' in percent of Stokes I, where that is well detected."""
    values, errors = measured(rows, _FRACTIONS[quantity])[:2]
    hidden = rows["iflux"] < _LEAST_I * rows["iflux_error"]
    if quantity == "netflux":
        hidden |= rows["netflux_low"] == 0
    return Points(np.where(hidden, np.nan, 100 * values), 100 * errors)


def share_of_i(rows: Rows, column: str) -> Points:
    """'qflux' or 'uflux' in percent of Stokes I, where that is well detected."""
    i, error = rows.i_of_net
    i = np.where(i > _LEAST_I * error, i, np.nan)
    share = rows[column] / i
    return Points(100 * share, 100 * np.hypot(rows[f"{column}_error"], share * error) / i)


def angle(rows: Rows, snrcut: float) -> Points:
    """The angles of the rows whose net flux reaches `snrcut`."""
    hidden = rows["netflux"] < snrcut * rows["netflux_error"]
    return Points(np.where(hidden, np.nan, rows["angle"]), rows["angle_error"])


def kept_together(curves: Sequence[Points]) -> list[Points]:
    """Angles in the one range of 180° in which they jump least. For most, that is −90° to 90°."""
    angles, errors = (np.concatenate(parts) for parts in zip(*(each[:2] for each in curves)))
    known = np.isfinite(angles)
    weights = 1 / (1 + (np.nan_to_num(errors[known]) / _GOOD_ANGLE) ** 2)
    wrapped = (angles[known] - _MIDDLES[:, None] + 90) % 180 - 90
    steps = np.abs(np.diff(wrapped)) @ np.minimum(weights[1:], weights[:-1])
    steps += 180 * np.minimum((wrapped > _NEAR_EDGE) @ weights, (wrapped < -_NEAR_EDGE) @ weights)
    middle = 0.0
    if steps[_MIDDLES == 0] > steps.min() + _WORTH_A_SHIFT:
        # Of the ranges that are about as good, that with the points nearest to its middle
        distance = np.round(np.abs(wrapped) @ weights, 6)
        middle = _MIDDLES[np.argmin(np.where(steps < steps.min() + _WORTH_A_SHIFT, distance, np.inf))]
    return [each._replace(values=(each.values - middle + 90) % 180 - 90 + middle) for each in curves]


def well_measured(points: Points) -> np.ndarray:
    """Which ratios may set an axis: the significant ones, and those with an error small beside the signal."""
    known = np.isfinite(points.values) & (points.errors > 0)
    if not known.any():
        return np.isfinite(points.values)
    sizes, errors = np.abs(points.values), points.errors
    signal = np.average(sizes[known], weights=errors[known] ** -2.0)
    return known & ((sizes >= SURE_FRACTION * errors) | (errors <= max(signal / 2, 2 * errors[known].min())))
