"""From the rows of a table to the points of a panel: which are shown, on what scale, and how angles wrap."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from ..arrays.units import Unit
from .emission import SURE_FRACTION
from .figure import display_unit, with_unit
from .flux_table import Rows

_LEAST_I = 5.0  # σ; a ratio to less is not Gaussian, and its error bar would mislead
FRACTION_LABELS = {"flux": "Fraction (%)", "netflux": "Net fraction (%)"}
_FRACTIONS = {"flux": "fraction", "netflux": "netfraction"}
# The middles, in degrees, of the ranges of 180° that are tried, the preferred ones first
_MIDDLES = np.array(sorted(range(100, -81, -5), key=abs), float)
_GOOD_ANGLE = 10.0  # degrees; a step to a point of a larger error counts for less
_NEAR_EDGE = 80.0  # degrees from the middle; points beyond it on both sides have wrapped
_WORTH_A_SHIFT = 45.0  # degrees by which a shift must shorten the steps: a quarter of one wrap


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
    """'flux' and 'ratio' show their zero, and 'free' need not. Only well measured ratios set the axis."""
    models: Sequence[tuple[np.ndarray, np.ndarray] | None] = ()
    """The x and y of the line that was fitted to each curve."""

    @property
    def has_values(self) -> bool:
        """Whether there is any point or limit to draw."""
        parts = (part for each in self.points for part in (each.values, each.limits) if part is not None)
        return any(np.isfinite(part).any() for part in parts)


def flux_panel(name: str, curves: Sequence[Points], unit: str) -> Panel:
    """Return the panel of some fluxes in `unit`, scaled to a prefix that suits them."""
    sizes = np.abs(np.concatenate([part.ravel() for each in curves for part in each if part is not None]))
    factor, text = display_unit(Unit.parse(unit), float(sizes.max(initial=0, where=np.isfinite(sizes))))
    scaled = [Points._make(None if part is None else part * factor for part in each) for each in curves]
    return Panel(with_unit(name, text), scaled)


def with_error(rows: Rows, column: str) -> Points:
    """Return a column with its error."""
    return Points(rows[column], rows[f"{column}_error"])


def flux(rows: Rows, column: str, area: np.ndarray | float = 1.0) -> Points:
    """Return a column of fluxes, divided by `area`, with its errors, upper limits and intervals.

    A net flux whose interval starts at 0 shows only as a limit. `flux` is signed, so it always shows.
    """
    values, errors, low, high = (rows[column + end] / area for end in ("", "_error", "_low", "_high"))
    # The interval of a catalogue's `flux` only repeats the interval of the net flux.
    if not np.isfinite(high).any() or (column == "flux" and rows.is_catalogue):
        return Points(values, errors)
    limits = np.where(low > 0, np.nan, high)
    if column == "netflux":
        return Points(np.where(low == 0, np.nan, values), errors, limits)
    return Points(values, errors, limits, np.stack([np.nan_to_num(low), high]))


def fraction(rows: Rows, quantity: str) -> Points:
    """Return 'flux' or 'netflux' in percent of Stokes I, where I is well detected."""
    values, errors = with_error(rows, _FRACTIONS[quantity])[:2]
    hidden = rows["iflux"] < _LEAST_I * rows["iflux_error"]
    if quantity == "netflux":
        hidden |= rows["netflux_low"] == 0
    return Points(np.where(hidden, np.nan, 100 * values), 100 * errors)


def share_of_i(rows: Rows, column: str) -> Points:
    """Return a column of fluxes in percent of Stokes I, where I is well detected."""
    i, error = rows.i_at_position
    i = np.where(i > _LEAST_I * error, i, np.nan)
    share = rows[column] / i
    return Points(100 * share, 100 * np.hypot(rows[f"{column}_error"], share * error) / i)


def angle(rows: Rows, snrcut: float) -> Points:
    """Return the angles in degrees of the rows whose net flux reaches an S/N of `snrcut`."""
    hidden = rows["netflux"] < snrcut * rows["netflux_error"]
    return Points(np.where(hidden, np.nan, rows["angle"]), rows["angle_error"])


def wrap_together(curves: Sequence[Points]) -> list[Points]:
    """Wrap angles into the range of 180° in which they jump least. That is mostly −90° to 90°."""
    angles, errors = (np.concatenate(parts) for parts in zip(*(each[:2] for each in curves)))
    known = np.isfinite(angles)
    weights = 1 / (1 + (np.nan_to_num(errors[known]) / _GOOD_ANGLE) ** 2)
    wrapped = (angles[known] - _MIDDLES[:, None] + 90) % 180 - 90
    steps = np.abs(np.diff(wrapped)) @ np.minimum(weights[1:], weights[:-1])
    steps += 180 * np.minimum((wrapped > _NEAR_EDGE) @ weights, (wrapped < -_NEAR_EDGE) @ weights)
    middle = 0.0
    if steps[_MIDDLES == 0] > steps.min() + _WORTH_A_SHIFT:
        # Among the ranges that are about as good, take the one that centres the points best.
        distance = np.round(np.abs(wrapped) @ weights, 6)
        middle = _MIDDLES[np.argmin(np.where(steps < steps.min() + _WORTH_A_SHIFT, distance, np.inf))]
    return [each._replace(values=(each.values - middle + 90) % 180 - 90 + middle) for each in curves]


def well_measured(points: Points) -> np.ndarray:
    """Mark the ratios that may set an axis: those that are significant or have a small error."""
    known = np.isfinite(points.values) & (points.errors > 0)
    if not known.any():
        return np.isfinite(points.values)
    sizes, errors = np.abs(points.values), points.errors
    signal = np.average(sizes[known], weights=errors[known] ** -2.0)
    return known & ((sizes >= SURE_FRACTION * errors) | (errors <= max(signal / 2, 2 * errors[known].min())))
