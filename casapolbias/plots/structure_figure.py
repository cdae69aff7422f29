"""The structure function of the angles in each region, with its fit."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np

from ..errors import PolbiasError
from .curves import MOST_CURVES, Abscissa, Curve, save_curves
from .figure import label_text, rounded_by
from .flux_table import Rows, chosen, readable_name
from .points import Panel, Points


def save_structure(path: str, rows: Rows, title: str, p: Any, warn: Callable[[str], None]) -> None:
    """`rows` are those of one channel."""
    every = [Rows(rows.table, [row]) for row in rows.cells]
    regions = [each for each in chosen(every, p.aperture, MOST_CURVES, warn) if each.has("dispersion")]
    if not regions:
        raise PolbiasError(f"{rows.table} has no dispersion here: too few beams reached an S/N of 4.")
    curves, points, models, notes = [], [], [], []
    for each in regions:
        lag, value, error = (
            np.array(each.text(f"structure_{key}").split(), float) for key in ("lag", "value", "error")
        )
        low, high, intercept, slope = (
            each[f"structure_{key}"][0] for key in ("lag_low", "lag_high", "intercept", "slope")
        )
        label = label_text(readable_name(each, every.index(each) + 1))
        curves.append(Curve(label, each, lag, (lag < low) | (lag > high), open_means="lags outside the fit"))
        points.append(Points(value, error))
        line = np.linspace(0, high, 100)
        square = intercept + slope * line**2
        models.append((line, np.sign(square) * np.sqrt(np.abs(square))))
        dispersion, spread = each["dispersion"][0], each["dispersion_error"][0]
        notes.append(
            f"{f'{label}: d' if len(regions) > 1 else 'D'}ispersion {rounded_by(dispersion, spread)}° ± "
            f"{rounded_by(spread, spread)}°."
        )
    panel = Panel("RMS difference of the angles (deg)", points, "flux", models)
    notes.append("Line: √(b² + m²ℓ²), where b is √2 times the dispersion.")
    save_curves(path, curves, [panel], Abscissa("Lag ℓ (arcsec)", start=0.0), title, notes)
