"""The figures of a table of `polflux`: which rows make a curve, and against what they are drawn.

Each entry of `TABLE_FIGURES` takes the path to write, the rows, the parameters of `polplot` and a function
that logs a warning.
"""

from __future__ import annotations

import math
from typing import Any, Callable, Sequence

import numpy as np

from ..arrays.units import SPEED_OF_LIGHT, Unit
from ..errors import PolbiasError
from ..io.images.image import HERTZ, METRES_PER_SECOND, channel_spacings
from ..limits import is_line
from ..parameters import Parameters
from ..parameters import number_and_unit as split_quantity
from . import points
from .curves import MOST_CURVES, Abscissa, Curve, save_curves
from .faraday_figure import save_against_lambda2, save_faraday_spectrum
from .figure import (
    display_unit,
    escape_text,
    format_to_error,
    label_text,
    number_text,
    read_distance,
    with_unit,
)
from .flux_table import Rows, choose_apertures, legend_name, split_apertures
from .points import Panel, Points
from .rm_grid import save_rm_grid
from .scale_bar import length_unit

# By the unit of a channel axis: its name, the unit that is shown, and the factor to that.
_CHANNEL_AXES = {
    "Hz": ("Frequency", "GHz", 1e-9),
    "m/s": ("Velocity", "km/s", 1e-3),
    "km/s": ("Velocity", "km/s", 1.0),
    "rad/m2": ("Faraday depth", "rad/m²", 1.0),
}
_AZIMUTH_STEP = 45.0  # degrees between the ticks of a whole turn
_LIMIT_ERRORS = 2.0  # a fraction under this many errors shows as an upper limit, as many errors above it


def _title(p: Parameters, rows: Rows, *details: str) -> str:
    return p.title or ", ".join(filter(None, [rows.text("object"), *details]))


def save_spectrum(path: str, rows: Rows, p: Parameters, warn: Callable[[str], None]) -> None:
    """Save the fluxes, the fraction and the angle of each aperture against the channel axis."""
    if rows.is_band:
        raise PolbiasError(f"{rows.table} is a bandfile, and holds no spectrum. Give the run's tablefile.")
    every = split_apertures(rows)
    apertures = choose_apertures(every, p.aperture, MOST_CURVES, warn)
    names = [legend_name(each, every.index(each) + 1) for each in apertures]
    title = _title(p, rows, names[0] if len(names) == 1 else "")
    labels = list(map(label_text, names))
    if p.spectralaxis == "depth":
        save_faraday_spectrum(path, apertures, labels, title)
        return
    if p.spectralaxis == "lambda2":
        if p.quantity == "flux":
            warn("quantity has no effect with spectralaxis='lambda2', which shows the net flux.")
        save_against_lambda2(path, apertures, labels, title, p.snrcut)
        return
    column, label, factor = _channel_axis(apertures[0], p.spectralaxis)
    usual = "netflux" if rows.is_catalogue else "flux"
    number_and_unit = usual if p.quantity == "auto" else p.quantity
    curves = [
        Curve(name, each, each[column] * factor, each.flagged(number_and_unit))
        for name, each in zip(labels, apertures)
    ]
    panels = [
        *_flux_panels(apertures, number_and_unit, "", rows.text("unit")),
        _angle_panel(apertures, p.snrcut),
    ]
    save_curves(path, curves, panels, Abscissa(label), title)


def save_profile(path: str, rows: Rows, p: Parameters, warn: Callable[[str], None]) -> None:
    """Save one channel's mean brightness, or the band's RM and pitch, against the radius or the azimuth."""
    if not rows.has("radius_outer"):
        raise PolbiasError(f"{rows.table} holds no profile. Run polflux with rings, or set kind='spectrum'.")
    if rows.is_band and p.channel not in (0, "0", ""):
        raise PolbiasError(f"{rows.table} is a bandfile, and has no channels. Leave out channel.")
    rows = _choose_image(rows, p.aperture, warn)
    rows, place = (rows, "") if rows.is_band else _choose_channel(rows, p.channel)

    # Each ring is a curve along the azimuth, or each sector one along the radius, whichever gives fewer.
    rings, sectors = (
        np.unique(rows[key][np.isfinite(rows[key])]) for key in ("radius_inner", "azimuth_start")
    )
    along_azimuth = len(sectors) > 1 and (len(rings) <= len(sectors) or len(sectors) > MOST_CURVES)
    radial = ("radius_inner", "radius_outer", rows.text("radius_unit"))
    azimuthal = ("azimuth_start", "azimuth_end", "deg")
    along, across = (azimuthal, radial) if along_azimuth else (radial, azimuthal)
    (first, last, _), (low, high, unit) = along, across
    groups = [rows.where(rows[low] == value) for value in (rings if along_azimuth else sectors)] or [rows]
    if len(groups) > MOST_CURVES:
        warn(f"Only the first {MOST_CURVES} of {len(groups)} rings were drawn. Run polflux with fewer.")
    groups = groups[:MOST_CURVES]
    usual = "netflux" if rows.is_band and rows.has("netflux") else "flux"
    number_and_unit = usual if p.quantity == "auto" else p.quantity
    spans = [f"{each[low][0]:.4g} to {each[high][0]:.4g} {unit}" if each.has(low) else "" for each in groups]
    curves = []
    for span, each in zip(spans, groups):
        middle, half = (each[first] + each[last]) / 2, (each[last] - each[first]) / 2
        curves.append(
            Curve(escape_text(span), each, middle, each.flagged(number_and_unit), np.array([half, half]))
        )

    if rows.is_band:
        pitch = points.wrap_together([points.with_error(each, "pitch") for each in groups])
        panels = _flux_panels(groups, number_and_unit, "", rows.text("unit"))[1:]
        panels.append(Panel("RM (rad/m²)", [points.with_error(each, "rm") for each in groups], "free"))
        panels.append(Panel("Pitch angle (deg)", pitch, "free"))
    else:
        panels = _flux_panels(groups, number_and_unit, *_area(rows))
        # The mean angle of a whole ring says little: around it, the angles mostly cancel.
        if len(sectors) > 1 or number_and_unit == "netflux":
            panels.append(_angle_panel(groups, p.snrcut))
    is_whole_turn = along_azimuth and np.nanmax(rows[last]) - np.nanmin(rows[first]) > 3 * _AZIMUTH_STEP
    azimuth = Abscissa("Azimuth in the disk's plane (deg)", tick_step=_AZIMUTH_STEP if is_whole_turn else 0)
    title = _title(p, rows, place, spans[0] if len(spans) == 1 else "")
    save_curves(path, curves, panels, azimuth if along_azimuth else _radius(rows, p.distance), title)


def save_fraction(path: str, rows: Rows, p: Parameters, warn: Callable[[str], None]) -> None:
    """Save the fraction in the bins of Stokes I of one channel, with the power law that `polflux` fitted."""
    if rows.is_band or not rows.has("i_mean"):
        raise PolbiasError(
            f"{rows.table} holds no bins of Stokes I. Give the tablefile of polflux with ibins."
        )
    rows, place = _choose_channel(_choose_image(rows, p.aperture, warn), p.channel)
    kept = (rows["i_mean"] > 0) & np.isfinite(rows["fraction"])
    if not kept.any():
        raise PolbiasError(f"No bin of {rows.table} has a fraction in this channel. Choose another.")
    if left_out := np.count_nonzero(~kept & (rows["npixels"] > 0)):
        warn(f"{left_out} bins have no positive Stokes I or no fraction, and were left out.")
    rows, (area, brightness) = rows.where(kept), _area(rows)
    # The levels are in the image's unit, which the table does not name.
    to_brightness = float(np.median(rows["iflux"] / rows[area] / rows["i_mean"]))
    factor, unit = display_unit(
        Unit.parse(brightness), to_brightness * math.sqrt(rows["i_mean"].min() * rows["i_mean"].max())
    )
    low, x, high = (factor * to_brightness * rows[name] for name in ("i_low", "i_mean", "i_high"))
    low = np.where(low > 0, low, x)
    values, errors = 100 * rows["fraction"], 100 * rows["fraction_error"]
    is_faint = (values < _LIMIT_ERRORS * errors) | (values <= 0)
    limits = np.where(is_faint, np.maximum(values, 0) + _LIMIT_ERRORS * errors, np.nan)

    models, notes = [], []
    if rows.has("alpha"):
        ends = np.array([low.min(), high.max()])
        models.append((ends, 100 * _power_law(rows, ends / (factor * to_brightness))))
        notes.append(_slope_note(rows))
    else:
        warn(f"{rows.table} has no slope in this channel, so none is drawn.")
    if is_faint.any():
        notes.append(f"The limits lie {_LIMIT_ERRORS:g} errors above the value, or above 0.")
    shown = Points(np.where(is_faint, np.nan, values), errors, limits)
    panel = Panel("Polarisation fraction (%)", [shown], "free", models)
    curve = Curve("", rows, x, rows.flagged("flux"), np.array([x - low, high - x]))
    abscissa = Abscissa(with_unit("Stokes I", unit), is_logarithmic=True)
    save_curves(path, [curve], [panel], abscissa, _title(p, rows, place), notes)


def _power_law(rows: Rows, i: np.ndarray) -> np.ndarray:
    """The fraction p₀ (I / I₀)^−α that `polflux` fitted, at levels of Stokes I in the unit of the image."""
    return rows["slope_fraction"][0] * (i / rows["slope_level"][0]) ** -rows["alpha"][0]


def _slope_note(rows: Rows) -> str:
    """The slope with its misfit, which the table does not hold."""
    alpha, error, errors = rows["alpha"][0], rows["alpha_error"][0], rows["fraction_error"]
    slope = f"{format_to_error(alpha, error)} ± {format_to_error(error, error)}"
    note = f"Fit: fraction ∝ I$^{{-α}}$, with α = {slope}."
    deviations = (rows["fraction"] - _power_law(rows, rows["i_mean"]))[errors > 0] / errors[errors > 0]
    if len(deviations) <= 2:
        return note
    misfit = np.sum(deviations**2) / (len(deviations) - 2)
    return f"{note} Misfit (reduced χ²): {number_text(float(f'{misfit:.2g}'))}."


def save_structure(path: str, rows: Rows, p: Parameters, warn: Callable[[str], None]) -> None:
    """Save the structure function of the angles in one channel."""
    if "structure_lag" not in rows.cells[0]:
        raise PolbiasError(
            f"{rows.table} holds no structure function. Give the tablefile of polflux with lags."
        )
    rows, place = _choose_channel(rows, p.channel)
    every = [Rows(rows.table, [row]) for row in rows.cells]
    regions = [
        each for each in choose_apertures(every, p.aperture, MOST_CURVES, warn) if each.has("dispersion")
    ]
    if not regions:
        raise PolbiasError(f"{rows.table} has no dispersion here: too few beams reached an S/N of 4.")
    curves, values, models, notes = [], [], [], []
    for each in regions:
        lag, value, error = (
            np.array(each.text(f"structure_{key}").split(), float) for key in ("lag", "value", "error")
        )
        low, high, intercept, slope = (
            each[f"structure_{key}"][0] for key in ("lag_low", "lag_high", "intercept", "slope")
        )
        label = label_text(legend_name(each, every.index(each) + 1))
        curves.append(Curve(label, each, lag, (lag < low) | (lag > high), open_means="lags outside the fit"))
        values.append(Points(value, error))
        line = np.linspace(0, high, 100)
        square = intercept + slope * line**2
        models.append((line, np.sign(square) * np.sqrt(np.abs(square))))
        dispersion, spread = each["dispersion"][0], each["dispersion_error"][0]
        subject = f"{label}: dispersion" if len(regions) > 1 else "Dispersion"
        notes.append(
            f"{subject} {format_to_error(dispersion, spread)}° ± {format_to_error(spread, spread)}°."
        )
    panel = Panel("RMS difference of the angles (deg)", values, "flux", models)
    notes.append("Line: √(b² + m²ℓ²), where b is √2 times the dispersion.")
    save_curves(path, curves, [panel], Abscissa("Lag ℓ (arcsec)", start=0.0), _title(p, rows, place), notes)


TABLE_FIGURES = {
    "spectrum": save_spectrum,
    "profile": save_profile,
    "fraction": save_fraction,
    "rmgrid": save_rm_grid,
    "structure": save_structure,
}


def _flux_panels(curves: Sequence[Rows], number_and_unit: str, area: str, unit: str) -> list[Panel]:
    """Stokes I, the polarised flux and the fraction. Fluxes are divided by the column `area`, if any."""

    def panel(name: str, column: str) -> Panel:
        areas = (np.where(rows[area] > 0, rows[area], np.nan) if area else 1.0 for rows in curves)
        return points.flux_panel(
            name, [points.flux(rows, column, each) for rows, each in zip(curves, areas)], unit
        )

    polarised = f"polarised {'intensity' if area else 'flux'}"
    return [
        panel("Stokes I", "iflux"),
        panel(
            f"Net {polarised}" if number_and_unit == "netflux" else polarised.capitalize(), number_and_unit
        ),
        Panel(
            points.FRACTION_LABELS[number_and_unit],
            [points.fraction(rows, number_and_unit) for rows in curves],
            "ratio",
        ),
    ]


def _angle_panel(curves: Sequence[Rows], snrcut: float) -> Panel:
    return Panel("Angle (deg)", points.wrap_together([points.angle(rows, snrcut) for rows in curves]), "free")


def _is_line(rows: Rows) -> bool:
    """Whether the channels have velocities, and are those of a line."""
    velocities = rows["velocity"][np.isfinite(rows["velocity"])]
    return bool(len(velocities)) and is_line(1 - 1e3 * velocities / SPEED_OF_LIGHT)


def _channel_axis(rows: Rows, asked: str) -> tuple[str, str, float]:
    """The column for the horizontal axis that `spectralaxis` asks for, its label, and its factor."""
    wants_velocity = asked == "velocity" or (asked == "auto" and _is_line(rows))
    if wants_velocity and rows.has("velocity") and rows.has("frequency"):
        return "velocity", "Radio velocity (km/s)", 1.0
    for column, unit in (("channel_value", rows.text("channel_unit")), ("frequency", "Hz")):
        name, shown, factor = _CHANNEL_AXES.get(unit, ("Channel value", escape_text(unit), 1.0))
        if rows.has(column) and asked in ("auto", name.lower()):
            return column, with_unit(name, shown), factor
    if asked != "auto":
        fix = "Run polflux on an image with a rest frequency" if asked == "velocity" else "Leave it out"
        raise PolbiasError(f"spectralaxis={asked!r} needs a column that {rows.table} leaves empty. {fix}.")
    return "channel", "Channel", 1.0


def _choose_image(rows: Rows, given: Any, warn: Callable[[str], None]) -> Rows:
    """Of a sample's table, the rows of the image that `aperture` names, or else of the first."""
    images = [Rows(rows.table, [row]).text("image") for row in rows.cells]
    if len(set(images)) == 1:
        return rows
    if given == "":
        warn(f"{rows.table} holds a sample, and only {images[0]} was drawn. Name another image in aperture.")
    elif given not in images:
        raise PolbiasError(f"aperture={given!r} is no image of {rows.table}. Give one such as {images[0]!r}.")
    return rows.where(np.array(images) == (given or images[0]))


def _choose_channel(rows: Rows, given: Any) -> tuple[Rows, str]:
    """The rows of the channel that `channel` names, and its value for a title."""
    channels = rows["channel"]
    shown = rows.where(channels == _channel_number(rows, given))
    if not len(shown):
        raise PolbiasError(
            f"channel={given!r} is not in {rows.table}, whose channels run from {channels.min():g} to "
            f"{channels.max():g}. Give one of these numbers, or the frequency or velocity of one."
        )
    _, unit, factor = _CHANNEL_AXES.get(rows.text("channel_unit"), ("", rows.text("channel_unit"), 1.0))
    is_cube, parts = len(shown) < len(rows), []
    if _is_line(rows) and rows.has("frequency"):
        parts.append(f"{number_text(round(shown['velocity'][0], 3))} km/s")
    if shown.has("channel_value"):
        digits = 9 if is_cube else 6  # only the channels of a cube need telling apart
        parts.append(f"{shown['channel_value'][0] * factor:.{digits}g} {unit}")
    if is_cube:
        parts.append(f"channel {shown['channel'][0]:g}")
    return shown, ", ".join(parts)


def _channel_number(rows: Rows, given: Any) -> float:
    """Read `channel` as a number, where 0 is the first, or as a frequency or velocity. Else NaN."""
    value, unit = split_quantity(given[0] if isinstance(given, list) and len(given) == 1 else given or 0)
    channels, first = np.unique(rows["channel"], return_index=True)
    if not unit:
        return value or channels[0]
    sizes = {name.lower(): ("frequency", size) for name, size in HERTZ.items()}
    sizes.update({name: ("velocity", size / 1e3) for name, size in METRES_PER_SECOND.items()})
    column, size = sizes.get(
        unit.lower(), ("channel_value", 1.0 if unit == rows.text("channel_unit") else math.nan)
    )
    values = rows[column][first]
    distances = np.abs(values - value * size)
    inside = distances <= (channel_spacings(values) / 2 if len(values) > 1 else 1e-6 * np.abs(values))
    return channels[np.argmin(distances)] if inside.any() else math.nan


def _area(rows: Rows) -> tuple[str, str]:
    """The column by which a sum becomes a mean brightness, and the unit of that."""
    unit = rows.text("unit")
    if unit.endswith("pixel"):
        return "npixels", unit[: -len("pixel")].rstrip(".")
    per = "beam" if rows.has("nbeams") else "pixel"
    return f"n{per}s", unit.replace("Jy", f"Jy/{per}", 1)


def _radius(rows: Rows, distance: str) -> Abscissa:
    """The axis of radii, with a second scale of lengths if the distance is given."""
    unit, parsecs = rows.text("radius_unit"), read_distance(distance)
    label = with_unit("Radius", escape_text(unit))
    if not parsecs:
        return Abscissa(label, start=0.0)
    if unit != "arcsec":
        raise PolbiasError(
            f"distance needs radii in arcsec, and {rows.table} has {unit}. Give rings as angles."
        )
    per_arcsec = math.radians(1 / 3600) * parsecs
    name, size = length_unit(np.nanmax(rows["radius_outer"]) * per_arcsec)
    return Abscissa(label, 0.0, with_unit("Radius", name), per_arcsec / size)
