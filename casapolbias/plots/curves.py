"""Draws rows of fluxes as a stack of panels: Stokes I, the polarised flux, the fraction and the angle."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import numpy as np

from ..errors import PolbiasError
from ..imaging.units import Unit
from .figure import literal, readable, saved_figure, with_unit
from .flux_table import Rows

# The colours of Okabe and Ito, which colour-blind readers can tell apart, without their yellow.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^Ph*"
MOST_CURVES = len(_COLOURS)
_CROWDED = 60  # points in a curve, beyond which they are drawn small
_LEAST_I = 5.0  # σ; under it the errors of a fraction would set the scale of its panel
_FRACTIONS = {"flux": "fraction", "netflux": "netfraction"}


class Curve(NamedTuple):
    """Rows that belong together. The arrays hold a value for each."""

    label: str
    rows: Rows
    x: np.ndarray
    half_width: np.ndarray | None
    area: np.ndarray
    """What the fluxes are divided by."""


class Abscissa(NamedTuple):
    """The horizontal axis, and perhaps a second scale on top that is `top_factor` times the first."""

    label: str
    start: float | None = None
    top_label: str = ""
    top_factor: float = 1.0


class _Points(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    limits: np.ndarray | None = None
    """The upper limit of each non-detection, and NaN for the others."""
    ranges: np.ndarray | None = None
    """The two ends of the interval that holds each true flux, as (end, row)."""


def save_curves(
    path: str,
    curves: Sequence[Curve],
    abscissa: Abscissa,
    unit: str,
    quantity: str,
    title: str,
    snrcut: float | None,
) -> None:
    """Save the figure of 'flux' or 'netflux'. Angles show from `snrcut` on, and not at all for None."""
    panels = dict(
        [
            _in_readable_unit("Stokes I", [_flux(curve, "iflux") for curve in curves], unit),
            _in_readable_unit(
                "Net P" if quantity == "netflux" else "P", [_flux(c, quantity) for c in curves], unit
            ),
            ("P / I (%)", [_fraction(curve.rows, quantity) for curve in curves]),
            ("Angle (deg)", [] if snrcut is None else [_angle(curve.rows, snrcut) for curve in curves]),
        ]
    )
    panels = {label: points for label, points in panels.items() if any(map(_has_values, points))}
    if not panels:
        raise PolbiasError(f"These rows of {curves[0].rows.table} hold no fluxes. See their flags.")
    flagged = [curve.rows.flagged(quantity) for curve in curves]
    with saved_figure(path, (5.5, 0.6 + 1.55 * len(panels))) as figure:
        stack = figure.subplots(len(panels), sharex=True, squeeze=False, gridspec_kw={"hspace": 0.07})[:, 0]
        for axes, (label, points) in zip(stack, panels.items()):
            for number, (curve, each) in enumerate(zip(curves, points)):
                _draw_points(axes, curve, each, number, flagged[number])
            _frame(axes, label)
        _label(stack, curves, abscissa, title, any(map(np.any, flagged)))
        figure.align_ylabels(stack)


def _flux(curve: Curve, column: str) -> _Points:
    """A net flux whose interval starts at 0 shows as an upper limit. `flux` is signed, and always shows."""
    rows, area = curve.rows, curve.area
    values, errors, low, high = (rows[column + end] / area for end in ("", "_error", "_low", "_high"))
    # That of a catalogue's `flux` only repeats the interval of the net flux.
    if not np.isfinite(high).any() or (column == "flux" and rows.is_catalogue):
        return _Points(values, errors)
    limits = np.where(low > 0, np.nan, high)
    if column == "netflux":
        return _Points(np.where(low == 0, np.nan, values), errors, limits)
    return _Points(values, errors, limits, np.stack([np.nan_to_num(low), high]))


def _fraction(rows: Rows, quantity: str) -> _Points:
    column = _FRACTIONS[quantity]
    hidden = rows["iflux"] < _LEAST_I * rows["iflux_error"]
    if quantity == "netflux":
        hidden |= rows["netflux_low"] == 0
    return _Points(np.where(hidden, np.nan, 100 * rows[column]), 100 * rows[f"{column}_error"])


def _angle(rows: Rows, snrcut: float) -> _Points:
    angles = np.where(rows["netflux"] < snrcut * rows["netflux_error"], np.nan, rows["angle"])
    # Angles about ±90° are kept together, unless they turn all the way round.
    turns = np.exp(2j * np.radians(angles[np.isfinite(angles)]))
    mean = np.degrees(np.angle(turns.sum())) / 2 if abs(turns.sum()) > turns.size / 2 else 0.0
    return _Points((angles - mean + 90) % 180 - 90 + mean, rows["angle_error"])


def _has_values(points: _Points) -> bool:
    return bool(
        np.isfinite(points.values).any() or (points.limits is not None and np.isfinite(points.limits).any())
    )


def _in_readable_unit(name: str, curves: list[_Points], unit: str) -> tuple[str, list[_Points]]:
    sizes = np.abs(np.concatenate([part.ravel() for each in curves for part in each if part is not None]))
    factor, text = readable(Unit.parse(unit), float(sizes.max(initial=0, where=np.isfinite(sizes))))
    scaled = [_Points._make(None if part is None else part * factor for part in each) for each in curves]
    return with_unit(name, text), scaled


def _draw_points(axes: Any, curve: Curve, points: _Points, number: int, flagged: np.ndarray) -> None:
    colour, size = _COLOURS[number], 2.0 if len(curve.x) > _CROWDED else 3.5
    look = {
        "fmt": _MARKERS[number],
        "color": colour,
        "markersize": size,
        "elinewidth": 0.7,
        "markeredgewidth": 0.7,
    }
    for part, fill in ((~flagged, colour), (flagged, "white")):
        across = None if curve.half_width is None else np.abs(curve.half_width[part])
        errors = np.abs(points.errors[part])
        axes.errorbar(curve.x[part], points.values[part], errors, across, mfc=fill, **look)
    if points.ranges is not None:
        axes.vlines(curve.x, *points.ranges, colour, linewidth=size, alpha=0.25, zorder=1, gid="ranges")
    if points.limits is not None:
        axes.plot(
            curve.x, points.limits, "v", color=colour, markersize=size + 1, alpha=0.6, markeredgewidth=0
        )


def _frame(axes: Any, label: str) -> None:
    axes.set_ylabel(label)
    axes.minorticks_on()
    axes.tick_params(which="both", top=True, right=True)
    axes.ticklabel_format(useOffset=False)
    if not label.startswith("Angle"):
        axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        axes.set_ylim(top=axes.get_ylim()[1] * 1.08 if axes.get_ylim()[1] > 0 else None)


def _label(stack: Any, curves: Sequence[Curve], abscissa: Abscissa, title: str, has_flags: bool) -> None:
    top = stack[0]
    stack[-1].set_xlabel(abscissa.label)
    top.set_xlim(left=abscissa.start)
    if abscissa.top_label:
        factor = abscissa.top_factor
        top.tick_params(which="both", top=False)
        top.secondary_xaxis("top", functions=(lambda x: x * factor, lambda x: x / factor)).set_xlabel(
            abscissa.top_label
        )
    top.set_title(literal(title.strip()), loc="left", fontsize=10)
    if len(curves) > 1 or (curves[0].label and curves[0].half_width is not None):
        # Each curve drew its unflagged points and then its flagged ones.
        labels = [literal(curve.label) for curve in curves]
        top.legend(
            top.containers[::2], labels, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)
        )
    notes = ["Open symbols: flagged rows."] * has_flags
    limits = [line for axes in stack for line in axes.lines if line.get_marker() == "v"]
    notes += ["Triangles: upper limits."] * any(np.isfinite(line.get_ydata()).any() for line in limits)
    notes += ["Pale bars: flux_low to flux_high."] * any(
        each.get_gid() == "ranges" for axes in stack for each in axes.collections
    )
    stack[-1].annotate(
        " ".join(notes), (0, 0), (0, -38), xycoords="axes fraction", textcoords="offset points", fontsize=7.5
    )
