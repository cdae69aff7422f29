"""Draws a stack of panels over one horizontal axis, with a curve in each for each aperture or ring."""

from __future__ import annotations

import textwrap
from typing import Any, NamedTuple, Sequence

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MultipleLocator, NullFormatter

from ..errors import PolbiasError
from .figure import (
    escape_text,
    horizontal_locator,
    new_page,
    number_text,
    wrap_title,
)
from .flux_table import Rows
from .points import Panel, Points, well_measured

# The colours of Okabe and Ito, which colour-blind readers can tell apart, without their yellow.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^Ph*"
MOST_CURVES = len(_COLOURS)
_CROWDED = 60  # points in a curve, beyond which they are drawn small
# In inches. The gap holds the halves of two tick labels.
_WIDTH, _HEIGHT, _LONE_HEIGHT, _GAP = 4.3, 1.25, 3.2, 0.14
_LABEL_CHARACTERS, _NOTE_CHARACTERS = 19, 76  # that fit beside a panel, and under it
_MARGIN = 0.1  # of an axis, beyond the points that set it
_FEW_DECADES = 2.5  # a logarithmic axis up to this long is labelled at 2 and 5 too


class Curve(NamedTuple):
    """The rows of one aperture or ring. The arrays have a value for each row, and `label` is escaped."""

    label: str
    rows: Rows
    x: np.ndarray
    flagged: np.ndarray
    reach: np.ndarray | None = None
    """How far each row extends to the left and to the right, as (side, row)."""
    open_means: str = "flagged rows"
    """What the open symbols of the `flagged` rows mean."""


class Abscissa(NamedTuple):
    """The horizontal axis, and perhaps a second scale on top that is `top_factor` times the first."""

    label: str
    start: float | None = None
    top_label: str = ""
    top_factor: float = 1.0
    tick_step: float = 0.0
    """0 for as many round ticks as fit."""
    is_logarithmic: bool = False
    """If so, the vertical axes are too."""


def save_curves(
    path: str,
    curves: Sequence[Curve],
    panels: Sequence[Panel],
    abscissa: Abscissa,
    title: str,
    notes: Sequence[str] = (),
) -> None:
    """Save those of the panels that have anything to show. Each of `notes` starts a line under them."""
    panels = [panel for panel in panels if panel.has_values]
    if not panels:
        raise PolbiasError(f"These rows of {curves[0].rows.table} hold no fluxes. See their flags.")
    height = _HEIGHT if len(panels) > 1 else _LONE_HEIGHT
    with new_page(path, (_WIDTH, len(panels) * (height + _GAP) - _GAP)) as figure:
        edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "hspace": _GAP / height}
        stack = figure.subplots(len(panels), sharex=True, squeeze=False, gridspec_kw=edges)[:, 0]
        symbols = []
        for axes, panel in zip(stack, panels):
            if abscissa.is_logarithmic:
                axes.set(xscale="log", yscale="log")
            for number, (curve, points) in enumerate(zip(curves, panel.points)):
                symbols += _draw_points(axes, curve, points, number)
            _draw_models(axes, panel)
            _set_ordinate(axes, panel)
            symbols += _mark_off_scale(axes, curves, panel)
        _label_abscissa(stack, abscissa)
        _write_texts(stack, curves, title, [*notes, " ".join(sorted(set(symbols)))])
        figure.align_ylabels(stack)


def _draw_points(axes: Any, curve: Curve, points: Points, number: int) -> list[str]:
    """Draw the `number`-th curve of a panel. Returns a note on each special symbol that was drawn."""
    colour, size = _COLOURS[number], 2.0 if len(curve.x) > _CROWDED else 3.5
    look = {
        "fmt": _MARKERS[number],
        "color": colour,
        "markersize": size,
        "elinewidth": 0.7,
        "markeredgewidth": 0.7,
    }
    for part, fill in ((~curve.flagged, colour), (curve.flagged, "white")):
        across = None if curve.reach is None else np.abs(curve.reach[:, part])
        errors = np.abs(points.errors[part])
        axes.errorbar(curve.x[part], points.values[part], errors, across, mfc=fill, **look)
    meanings = []
    if np.isfinite(points.values[curve.flagged]).any():
        meanings.append(f"Open symbols: {curve.open_means}.")
    if points.ranges is not None:
        axes.vlines(curve.x, *points.ranges, colour, linewidth=size, alpha=0.25, zorder=1, gid="ranges")
        meanings.append("Pale bars: confidence intervals.")
    if points.limits is not None:
        axes.plot(
            curve.x, points.limits, "v", color=colour, markersize=size + 1, alpha=0.6, markeredgewidth=0
        )
        if np.isfinite(points.limits).any():
            meanings.append("Triangles: upper limits.")
    return meanings


def _set_ordinate(axes: Any, panel: Panel) -> None:
    """Set the label, the ticks and the range of the vertical axis."""
    label = panel.label
    if len(label) > _LABEL_CHARACTERS and axes.get_position().height < 1:
        name, _, unit = label.partition(" (")
        lines = textwrap.wrap(name, _LABEL_CHARACTERS)
        label = "\n".join([*lines, f"({unit}"] if unit else lines)
    axes.set_ylabel(label)
    axes.minorticks_on()
    axes.tick_params(which="both", top=True, right=True)
    if axes.get_yscale() == "log":
        shown = np.concatenate([part for each in panel.points for part in (each.values, each.limits)])
        axes.set_ylim(np.nanmin(shown) / 2, np.nanmax(shown) * 2)
        _label_decades(axes.yaxis, axes.get_ylim())
        return
    axes.ticklabel_format(useOffset=False, style="plain")
    if panel.kind == "ratio":
        axes.set_ylim(_ratio_range(panel.points))
    if panel.kind != "free":
        axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    if panel.kind == "flux" and axes.get_ylim()[1] > 0:
        axes.set_ylim(top=axes.get_ylim()[1] * 1.08)


def _ratio_range(curves: Sequence[Points]) -> tuple[float, float]:
    """The ends of an axis that holds 0, the well measured ratios, and the deeper half of the limits."""
    ends = []
    for points in curves:
        kept, errors = well_measured(points), np.nan_to_num(points.errors)
        ends += [(points.values - errors)[kept], (points.values + errors)[kept]]
        if points.limits is not None:
            limits = np.sort(points.limits[np.isfinite(points.limits)])
            ends.append(limits[: (len(limits) + 1) // 2])
    low, high = np.concatenate(ends).min(initial=0), np.concatenate(ends).max(initial=0)
    margin = _MARGIN * (high - low or 1)
    return low - margin, high + margin


def _mark_off_scale(axes: Any, curves: Sequence[Curve], panel: Panel) -> list[str]:
    """Mark the points that lie off the scale at its edge. Returns what the marks mean, if there are any."""
    low, high = axes.get_ylim()
    meanings = []
    for colour, curve, points in zip(_COLOURS, curves, panel.points):
        for beyond, edge, marker in ((points.values > high, 0.96, "$↑$"), (points.values < low, 0.04, "$↓$")):
            if beyond.any():
                look = {"color": colour, "markersize": 5, "markeredgewidth": 0.3, "gid": "beyond"}
                place = axes.get_xaxis_transform()
                axes.plot(
                    curve.x[beyond], [edge] * beyond.sum(), marker=marker, ls="", transform=place, **look
                )
                meanings.append("Arrows: noisy points off the scale.")
    return meanings


def _draw_models(axes: Any, panel: Panel) -> None:
    """Draw the fitted lines. A lone curve's is black, so that it stands out among the points."""
    for colour, model in zip(_COLOURS if len(panel.models) > 1 else ["black"], panel.models):
        if model is not None:
            axes.plot(*model, color=colour, linewidth=0.9, zorder=3, gid="fit")


def _label_abscissa(stack: np.ndarray, abscissa: Abscissa) -> None:
    top, bottom = stack[0], stack[-1]
    bottom.set_xlabel(abscissa.label)
    bottom.tick_params("x", pad=7)  # clear of a label at the very foot of the vertical axis
    left, right = top.set_xlim(left=abscissa.start)
    if abscissa.is_logarithmic:
        _label_decades(bottom.xaxis, (left, right))
    elif abscissa.tick_step:
        bottom.xaxis.set_major_locator(MultipleLocator(abscissa.tick_step))
    else:
        bottom.xaxis.set_major_locator(horizontal_locator(left, right, 72 * _WIDTH))
    if abscissa.top_label:
        factor = abscissa.top_factor
        top.tick_params(which="both", top=False)
        second = top.secondary_xaxis("top", functions=(lambda x: x * factor, lambda x: x / factor))
        second.set_xlabel(abscissa.top_label)
        second.xaxis.set_major_locator(horizontal_locator(left * factor, right * factor, 72 * _WIDTH))


def _label_decades(axis: Any, ends: tuple[float, float]) -> None:
    decades = np.log10(ends[1] / ends[0])
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades <= _FEW_DECADES else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value)))
    axis.set_minor_formatter(NullFormatter())


def _write_texts(stack: np.ndarray, curves: Sequence[Curve], title: str, notes: Sequence[str]) -> None:
    top = stack[0]
    top.set_title(escape_text(wrap_title(title, 72 * _WIDTH)), loc="left", fontsize=10)
    if len(curves) > 1:
        # Each curve drew its unflagged points and then its flagged ones. A leading _ would hide a label.
        labels = [f" {curve.label}" if curve.label.startswith("_") else curve.label for curve in curves]
        top.legend(
            top.containers[::2], labels, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)
        )
    lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_CHARACTERS + 6 * note.count("$"))]
    stack[-1].annotate(
        "\n".join(lines), (0, 0), (0, -38), "axes fraction", "offset points", fontsize=7.5, va="top"
    )
