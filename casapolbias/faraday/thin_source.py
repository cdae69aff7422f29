"""The spectrum that a Faraday-thin source would have, and how far a measured one is from it.

Arrays are (spectrum, channel), and weights are 1/σ², with 0 for a masked channel.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .band import Band
from .curves import Curve, fit_curve, linear_model

CLEAR_I = 10.0
"""The S/N in the band from which the fit of Stokes I serves as the spectrum of the polarisation."""
CLEAR_P = 6.0
"""Under this S/N, a straight line differs from a power law by less than the noise."""
SAMPLED = 12.0
"""The `evidence_of_sampling` that decides. True averages give so much in under 1 of 1000 cubes."""
_FITS = 4.0  # standard deviations of χ²
_CURVED = 9.0  # the fall in χ², 3 σ, for which a power law is given a curvature
_FEWEST_FOR_CURVATURE = 6  # channels
_LEAST_FREEDOM = 10  # degrees, which give a scatter to about 20%


def log_frequencies(band: Band) -> np.ndarray:
    """ln(ν/ν₀) of each channel, for the reference frequency ν₀."""
    return np.log(band.frequencies / band.reference_frequency)


def band_snr(values: np.ndarray, weights: np.ndarray, band: Band) -> np.ndarray:
    """The S/N of the weighted mean of each spectrum."""
    variance = weights.sum(axis=1) * (band.mean_sigma / band.independent_sigma) ** 2
    return np.sum(weights * values, axis=1) / np.sqrt(np.maximum(variance, 1e-300))


class FitOfI(NamedTuple):
    """The fit of each spectrum of Stokes I."""

    curve: Curve
    is_curved: np.ndarray
    variance: np.ndarray
    """The factor on the variances that its scatter asks for; 1 with too few channels to tell."""


def fit_stokes_i(i: np.ndarray, weights: np.ndarray, band: Band) -> FitOfI:
    """A power law, curved where the data demand it.

    A crowded map hides the noise of I, and calibration adds to it, so the scatter about the fit sets it.
    """
    straight, curved = (fit_curve(i, weights, log_frequencies(band), terms) for terms in (2, 3))
    of_straight, of_curved = (np.sum(weights * (i - each.model) ** 2, axis=1) for each in (straight, curved))
    per_term = (band.mean_sigma / band.independent_sigma) ** 2  # above 1 for correlated channels
    count = np.count_nonzero(weights, axis=1)
    freedom = count - 3 * per_term
    variance = np.where(freedom >= _LEAST_FREEDOM, of_curved / np.maximum(freedom, 1), 1)
    is_curved = (of_straight - of_curved > _CURVED * per_term * variance) & (count >= _FEWEST_FOR_CURVATURE)
    chosen = (np.where(is_curved, b.T, a.T).T for a, b in zip(straight, curved))
    return FitOfI(Curve(*chosen), is_curved, variance)


def thin_model(
    along: np.ndarray, weights: np.ndarray, i: np.ndarray | None, i_ratio: float, band: Band, rm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the polarisation `along` its direction. Also return how many parameters that took.

    The model is the spectrum of Stokes I, where that is clear, and else a power law of its own, times what
    the channels keep at each `rm`. `i` is NaN where it is masked, and has `i_ratio` times the noise.
    """
    x, model, kept = log_frequencies(band), np.empty_like(along), band.kept(rm)
    follows_i = np.zeros(len(along), bool)
    if i is not None:
        i_weights, i = weights * np.isfinite(i) / i_ratio**2, np.nan_to_num(i, posinf=0, neginf=0)
        follows_i = band_snr(i, i_weights, band) > CLEAR_I
        shape = fit_stokes_i(i[follows_i], i_weights[follows_i], band).curve.model * kept[follows_i]
        model[follows_i] = linear_model(along[follows_i], weights[follows_i], shape, x, terms=1)
    bright = ~follows_i & (band_snr(along, weights, band) > CLEAR_P)
    model[bright] = fit_curve(along[bright], weights[bright], x, base=kept[bright]).model
    faint = ~follows_i & ~bright
    model[faint] = linear_model(along[faint], weights[faint], kept[faint], x)
    return model, np.where(follows_i, 1, 2)


def evidence_of_sampling(
    along: np.ndarray, weights: np.ndarray, i: np.ndarray | None, i_ratio: float, band: Band, rm: np.ndarray
) -> float:
    """By how much in χ² some spectra fit better if the channels do not average over their widths.

    A header gives only the spacing, and the channels may be far narrower. Only spectra that fit one of the
    two models count, and none counts without limit. The arguments are those of `thin_model`.
    """
    bands = (replace(band, is_sampled=each) for each in (False, True))
    models = (thin_model(along, weights, i, i_ratio, each, rm)[0] for each in bands)
    averaged, sampled = (np.sum(weights * (along - model) ** 2, axis=1) for model in models)
    count, per_term = np.count_nonzero(weights, axis=1), (band.mean_sigma / band.independent_sigma) ** 2
    fits = np.minimum(averaged, sampled) < count + _FITS * np.sqrt(2 * count * per_term)
    return float(np.clip((averaged - sampled)[fits] / per_term, -2 * SAMPLED, 2 * SAMPLED).sum())


def left_across(
    across: np.ndarray, model: np.ndarray, weights: np.ndarray, band: Band, fitted: int
) -> np.ndarray:
    """What is left across the direction, once its `fitted` parameters are those of least squares.

    RM synthesis weights the channels as if the spectrum were flat, and so leaves more on a steep one.
    """
    bright = band_snr(model, weights, band) > CLEAR_P
    left = across.copy()
    left[bright] -= linear_model(across[bright], weights[bright], model[bright], band.offsets, fitted)
    return left
