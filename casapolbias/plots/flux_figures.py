"""Spectra and profiles from a table of `polflux`: which rows make a curve, and against what."""

from __future__ import annotations

import math
from typing import Any, Callable

import numpy as np

from ..errors import PolbiasError
from .curves import MOST_CURVES, Abscissa, Curve, save_curves
from .figure import literal, with_unit
from .flux_table import Rows, apertures_in, chosen
from .options import read_distance
from .scale_bar import length_unit

# By the unit of a channel axis: its name, the unit that is shown, and the factor to that.
_CHANNEL_AXES = {
    "Hz": ("Frequency", "GHz", 1e-9),
    "m/s": ("Velocity", "km/s", 1e-3),
    "km/s": ("Velocity", "km/s", 1.0),
    "rad/m2": ("Faraday depth", "rad/m²", 1.0),
}


def draw_spectrum(path: str, rows: Rows, p: Any, warn: Callable[[str], None]) -> None:
    """Save the fluxes, the fraction and the angle of each aperture against the channel axis."""
    apertures = chosen(apertures_in(rows), p.aperture, MOST_CURVES, warn)
    column, label, factor = _channel_axis(rows)
    curves = [Curve(each.name, each, each[column] * factor, None, np.ones(len(each))) for each in apertures]
    quantity = p.quantity if p.quantity != "auto" else "netflux" if rows.is_catalogue else "flux"
    title = p.title or (apertures[0].name if len(apertures) == 1 else "")
    save_curves(path, curves, Abscissa(label), rows.text("unit"), quantity, title, p.snrcut)


def draw_profile(path: str, rows: Rows, p: Any, warn: Callable[[str], None]) -> None:
    """Save the mean brightness and the fraction of one channel against the radius, or against the azimuth."""
    if not rows.has("radius_outer"):
        raise PolbiasError(f"{rows.table} holds no profile. Run polflux with rings, or set kind='spectrum'.")
    title, rows = p.title or _channel_title(rows, p.channel), _one_channel(rows, p.channel)
    rings, sectors = (
        np.unique(rows[key][np.isfinite(rows[key])]) for key in ("radius_inner", "azimuth_start")
    )
    along_azimuth = len(sectors) > 1 and (len(rings) <= len(sectors) or len(sectors) > MOST_CURVES)
    radial, azimuthal = (
        ("radius_inner", "radius_outer", rows.text("radius_unit")),
        ("azimuth_start", "azimuth_end", "deg"),
    )
    (first, last, _), (low, high, unit) = (azimuthal, radial) if along_azimuth else (radial, azimuthal)
    groups = [rows.where(rows[low] == value) for value in (rings if along_azimuth else sectors)] or [rows]
    if len(groups) > MOST_CURVES:
        warn(f"Only the first {MOST_CURVES} of {len(groups)} rings were drawn. Run polflux with fewer.")
    area, brightness = _area(rows)
    curves = [
        Curve(
            f"{each[low][0]:.4g} to {each[high][0]:.4g} {unit}" if each.has(low) else "",
            each,
            (each[first] + each[last]) / 2,
            (each[last] - each[first]) / 2,
            np.where(each[area] > 0, each[area], np.nan),
        )
        for each in groups[:MOST_CURVES]
    ]
    abscissa = Abscissa("Azimuth in the disk's plane (deg)") if along_azimuth else _radius(rows, p.distance)
    quantity = "flux" if p.quantity == "auto" else p.quantity
    # The mean angle of a whole ring says little: around it, the angles mostly cancel.
    snrcut = p.snrcut if len(sectors) > 1 or quantity == "netflux" else None
    save_curves(path, curves, abscissa, brightness, quantity, title, snrcut)


TABLE_FIGURES = {"spectrum": draw_spectrum, "profile": draw_profile}


def _channel_axis(rows: Rows) -> tuple[str, str, float]:
    """The column, the label, and the factor between them."""
    for column, unit in (("channel_value", rows.text("channel_unit")), ("frequency", "Hz")):
        if rows.has(column):
            name, shown, factor = _CHANNEL_AXES.get(unit, ("Channel value", literal(unit), 1.0))
            return column, with_unit(name, shown), factor
    return "channel", "Channel", 1.0


def _one_channel(rows: Rows, channel: int) -> Rows:
    """Channel 0, the default, stands for the first of the table."""
    kept = rows["channel"] == (channel or rows["channel"].min())
    if not kept.any():
        low, high = rows["channel"].min(), rows["channel"].max()
        raise PolbiasError(
            f"channel={channel} is not in {rows.table}, whose channels run from {low:g} to {high:g}."
        )
    return rows.where(kept)


def _channel_title(rows: Rows, channel: int) -> str:
    shown = _one_channel(rows, channel)
    _, unit, factor = _CHANNEL_AXES.get(rows.text("channel_unit"), ("", rows.text("channel_unit"), 1.0))
    digits = 9 if len(shown) < len(rows) else 6  # only the channels of a cube need telling apart
    parts = [f"{shown['channel_value'][0] * factor:.{digits}g} {unit}"] * shown.has("channel_value")
    return ", ".join(parts + [f"channel {shown['channel'][0]:g}"] * (len(shown) < len(rows)))


def _area(rows: Rows) -> tuple[str, str]:
    """The column by which a sum becomes a mean brightness, and the unit of that."""
    unit = rows.text("unit")
    if unit.endswith("pixel"):
        return "npixels", unit[: -len("pixel")].rstrip(".")
    per = "beam" if rows.has("nbeams") else "pixel"
    return f"n{per}s", unit.replace("Jy", f"Jy/{per}", 1)


def _radius(rows: Rows, distance: str) -> Abscissa:
    unit, parsecs = rows.text("radius_unit"), read_distance(distance)
    label = with_unit("Radius", literal(unit))
    if not parsecs:
        return Abscissa(label, start=0.0)
    if unit != "arcsec":
        raise PolbiasError(
            f"distance needs radii in arcsec, and {rows.table} has {unit}. Give rings as angles."
        )
    per_arcsec = math.radians(1 / 3600) * parsecs
    name, size = length_unit(np.nanmax(rows["radius_outer"]) * per_arcsec)
    return Abscissa(label, 0.0, with_unit("Radius", name), per_arcsec / size)
