"""The slope α of p ∝ I^−α, from the fractions ΣP*/ΣI in bins of Stokes I. No pixel is cut by its own P."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..faraday.curves import covariance, fit_curve
from .fluxes import Measured

_FEWEST_BINS = 2
_DETECTED = 2.0  # errors of the fraction; under it, the fit runs away after the noise


class Slope(NamedTuple):
    """The power law p = fraction · (I/level)^−alpha. NaN stands for what is not known."""

    alpha: float = math.nan
    alpha_error: float = math.nan
    fraction: float = math.nan
    fraction_error: float = math.nan
    level: float = math.nan
    """In the unit of the image. It is the middle of the bins by their weights."""
    misfit: float = math.nan
    """The reduced χ² of the bins. Far above 1, the errors are too small."""


def fit_slope(levels: np.ndarray, fractions: Measured, shared: np.ndarray) -> Slope:
    """Fit the bins of one channel. `levels` is their mean I, and `shared` the covariance of their sums."""
    used = (levels > 0) & np.isfinite(fractions.value) & (fractions.error > 0) & (np.diag(shared) > 0)
    if used.sum() < _FEWEST_BINS:
        return Slope()
    y, weights, x = fractions.value[None, used], fractions.error[None, used] ** -2.0, np.log(levels[used])
    sigma = np.sqrt(np.diag(shared)[used])
    correlation = shared[np.ix_(used, used)] / np.outer(sigma, sigma)
    middle = float(
        np.average(x, weights=weights[0] * fit_curve(y, weights, x - x.mean()).model[0] ** 2 + 1e-300)
    )
    curve = fit_curve(y, weights, x - middle)
    fraction = float(curve.amplitude[0])
    if not fraction > 0:
        return Slope()
    errors = np.sqrt(np.diag(covariance(curve.basis, weights, x - middle, 2, lambda v: v @ correlation)[0]))
    if fraction < _DETECTED * errors[0]:
        return Slope()
    misfit = np.sum(weights * (y - curve.model) ** 2) / (len(x) - 2) if len(x) > 2 else math.nan
    return Slope(-float(curve.slope[0]), errors[1] / fraction, fraction, errors[0], math.exp(middle), misfit)
