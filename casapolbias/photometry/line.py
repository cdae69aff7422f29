"""The net flux of each channel, where all channels together show its direction.

Arrays are (aperture, channel).
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..faraday.curves import Correlate
from ..imaging.statistics import smooth_step
from .fluxes import Measured

_OWN_DIRECTION = (3.0, 5.0)  # between these S/N, a channel comes to need no other
_SHOWN = (1.5, 3.0)  # the same for the sum over a line, to show its direction
_IN_THE_LINE = (1.5, 3.0)  # the same for Stokes I, smoothed over three channels


def net_spectrum(z: np.ndarray, sigma: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Q + iU projected on a complex `direction` of length up to 1, or its own length where it is bright."""
    own = smooth_step(np.abs(z) / sigma, *_OWN_DIRECTION)
    return own * np.sqrt(np.maximum(np.abs(z) ** 2 - sigma**2, 0)) + (1 - own) * (z * direction.conj()).real


def line_spectrum(
    z: np.ndarray, sigma: np.ndarray, i: Measured, correlate: Correlate
) -> tuple[np.ndarray, np.ndarray]:
    """The net flux of each channel of a line, along its mean direction, and how far each may be trusted.

    The second runs from 0, where Stokes I shows no line or the line no direction, to 1. Unknown values of
    the arguments are NaN.
    """
    known = np.isfinite(z) & (sigma > 0)
    z, sigma, snr = np.where(known, z, 0), np.where(known, sigma, 1), np.nan_to_num(known * i.value / i.error)
    in_line = smooth_step(ndimage.uniform_filter1d(snr, 3, mode="constant") * 3**0.5, *_IN_THE_LINE) * known
    weights = in_line * np.maximum(snr, 0)
    total = np.sum(weights * z / sigma, axis=1, keepdims=True)
    height = np.abs(total) / np.sqrt(np.sum(weights * correlate(weights), axis=1, keepdims=True) + 1e-300)
    # The direction follows the noise a little, which would add 1/2h² to the flux.
    direction = np.exp(1j * np.angle(total)) * np.sqrt(1 - 1 / np.maximum(height, 1) ** 2)
    return net_spectrum(z, sigma, direction), in_line * smooth_step(height, *_SHOWN)
