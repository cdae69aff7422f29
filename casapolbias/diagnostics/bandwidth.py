"""Faraday rotation across a channel's own width cancels polarisation, and no later step brings it back."""

from __future__ import annotations

import math

import numpy as np

from ..imaging.units import SPEED_OF_LIGHT

USUAL_RM_LIMIT = 100.0
"""In rad/m². Many sources, and the Galactic plane, have more."""
ROTATED_BELOW = 10e9
"""In Hz. An RM of 100 rad/m² turns the angle there by 5°."""
_KEPT = 0.9
_FREQUENCIES = 64
_TURNS = np.linspace(0, 1, 101)  # the rms of twice the angle, in radians; a tenth is lost near 0.46


def rm_losing_a_tenth(frequency: float | None, width: float) -> float:
    """The RM in rad/m² at which an evenly weighted channel loses 10% of P. Infinite if that is not known."""
    if not frequency or not 0 < width < 2 * frequency:
        return math.inf
    across = frequency + width * ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5)
    wavelengths2 = (SPEED_OF_LIGHT / across) ** 2
    if not (spread := float(wavelengths2.std())):
        return math.inf
    kept = np.abs(np.exp(1j * np.outer(_TURNS, (wavelengths2 - wavelengths2.mean()) / spread)).mean(axis=1))
    return float(np.interp(-_KEPT, -np.minimum.accumulate(kept), _TURNS)) / (2 * spread)
