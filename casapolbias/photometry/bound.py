"""An upper bound on the summed polarised intensity, whatever the angle does. It is this package's own.

For any a > 0, P ≤ P²/2a + a/2, with equality at a = P. Q² + U² - 2σ² is an unbiased P². So where a is a
guess of P that holds none of the pixel's own noise, (Q² + U² - 2σ²)/2a + a/2 is on average at least P.
A poor guess only loosens the bound. It is taken from a ring around each pixel. Bright pixels need none.
docs/reference/methods.md has the derivation and the limits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..imaging.smoothing import gaussian_profile, smooth
from ..imaging.statistics import smooth_step
from ..imaging.window import Window
from ..noise.correlation import Correlation

# The ring is a Gaussian of the first FWHM times (1 - one of the second)², in correlation lengths.
_RING, _HOLE = 3.0, 1.5
_MOST_ELONGATED = 2.5  # the major axis of ρ over its mean width
_LEAST_RING = 0.02  # of its weight; with less, masks leave no guess
_BRIGHTEST_RING = 1e-3  # in the mean of exp(-power / 4); it holds the guess under 6.3 σ
_BRIGHT = (3.0, 5.0)  # between these amplitudes in σ, a pixel's own √(power - 1) takes over
_USUAL_ERRORS = 2.0  # the guess is tuned to a limit that lies so many errors above the bound
_BEST_PRECISION = 0.025  # a guess nearer to 0 would magnify the little of its own noise that the ring holds
# That noise, and the switch for bright pixels, take the bound a little under the truth. This much is added
# back, against the amplitude around the pixel. Both are in σ. tools/noise_tables.py shows what remains.
_DIP = ((0.0, 1.0, 3.0, 4.5), (0.0, 0.05, 0.05, 0.0))
_FAINT = ((1.0, 2.0), (1.0, 0.0))  # how much a pixel counts as blank sky, against the guess


class BoundTerms(NamedTuple):
    """Maps in the unit of Q. Summed over an aperture, they give the bound and its error."""

    bound: np.ndarray
    of_power: np.ndarray
    """The rms that the square of the noise adds. It correlates as ρ²."""
    of_signal: np.ndarray
    """The rms that the noise adds along the sky's own vector. It correlates as ρ."""
    faint: np.ndarray
    """σ where the sky is faint, so that a filter's flux depends on σ; 0 where it is bright."""


def ring_scale(correlation: Correlation) -> float:
    """The length in pixels that the ring must keep clear of: the FWHM that ρ's furthest wings suggest."""
    lags = np.argwhere(correlation.samples > 1 / 4) - len(correlation.samples) // 2
    major = math.sqrt(2) * correlation.step * float(np.hypot(*lags.T).max())
    return max(min(major, _MOST_ELONGATED * correlation.fwhm), correlation.fwhm, 1.0)


def ring_reach(scale: float) -> int:
    """How many pixels around a window `power_around` needs."""
    return len(gaussian_profile(_RING * scale)) // 2


def bound_terms(power: np.ndarray, around: np.ndarray, sigma: np.ndarray, precision: float) -> BoundTerms:
    """The terms of each pixel, from its (Q² + U²)/σ², the P²/σ² around it, and σ.

    `precision` is the error of the aperture's mean of P²/2σ². It keeps the guess from 0 on blank sky, where
    the bound's error would otherwise have no limit.
    """
    amplitude = np.sqrt(around)
    guess = np.sqrt(around + 2 * _USUAL_ERRORS * max(precision, _BEST_PRECISION))
    bright = smooth_step(np.sqrt(power), *_BRIGHT)
    tangent = (np.minimum(power, _BRIGHT[1] ** 2) - 2) / (2 * guess) + guess / 2
    bound = (1 - bright) * tangent + bright * np.sqrt(np.maximum(power - 1, 0)) + np.interp(amplitude, *_DIP)
    return BoundTerms(
        bound=sigma * bound,
        of_power=sigma * (1 - bright) / guess,
        of_signal=sigma * np.maximum(bright, amplitude / guess),
        faint=sigma * (1 - bright) * np.interp(amplitude, *_FAINT),
    )


def power_around(power: np.ndarray, padded: Window, inner: Window, scale: float) -> np.ndarray:
    """P²/σ² on a ring around each pixel of `inner`, from (Q² + U²)/σ² over `padded`, with NaN for blanks.

    The mean of exp(-power/4) is 2/3 exp(-P²/6), and a bright neighbour hardly moves it.
    """
    good = np.isfinite(power)
    layers = np.where(good, np.exp(-power / 4), 0).astype(np.float32), good.astype(np.float32)
    # Multiplied out, the ring is three Gaussians of peak 1, -2 and 1.
    widths = [scale / math.sqrt(_RING**-2 + n * _HOLE**-2) for n in range(3)]
    volumes = [peak / gaussian_profile(fwhm).max() ** 2 for peak, fwhm in zip((1, -2, 1), widths)]
    total, weight = (
        sum(volume * smooth(layer, fwhm, padded, inner) for volume, fwhm in zip(volumes, widths))
        for layer in layers
    )
    least = _LEAST_RING * sum(volumes)
    mean = np.where(weight > least, total / np.maximum(weight, least), 1)
    return np.maximum(-6 * np.log(3 / 2 * np.maximum(mean, _BRIGHTEST_RING)), 0)
