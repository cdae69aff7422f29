"""Fits to many spectra at once: power laws, and the spectrum of a Faraday-thin source."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable, NamedTuple, Sequence

import numpy as np

from .band import Band

# Least-squares fits of power laws and their kin to many spectra at once. Arrays are (spectrum, sample).
#
# The model is y = base · A · exp(b₁x + b₂x² + …). With x = ln ν it is a power law, curved if it has three
# terms, and with x = λ⁴ it is Burn's depolarisation. The values are fitted as they are, and never their
# logarithms, since noise makes some negative.

_MOST_ITERATIONS = 30
_CONVERGED = 1e-4  # in the exponent at the end of the range of x; what is left is fitted linearly
_STEEPEST = 12.0  # in the same measure. It keeps the fit of pure noise finite.
_RIDGE = 1e-12  # as a share of the diagonal, so that a spectrum with too few samples stops no other

Correlate = Callable[[np.ndarray], np.ndarray]
"""Multiplies an array by the correlation matrix of the samples' noise, along its last axis."""


class Curve(NamedTuple):
    """A fit to each spectrum."""

    model: np.ndarray
    amplitude: np.ndarray
    """A, the model over `base` at x = 0."""
    slope: np.ndarray
    """b₁, the slope of its logarithm there."""
    basis: np.ndarray
    """The model without A, whose products with the powers of x are the directions of the fit."""


def fit_curve(
    y: np.ndarray, weights: np.ndarray, x: np.ndarray, terms: int = 2, base: np.ndarray | float = 1.0
) -> Curve:
    """Fit by the method of Gauss and Newton. `x` is (sample,), and a weight of 0 leaves a sample out."""
    powers, reach = _powers(x, terms)
    y, weights, base = np.broadcast_arrays(y, weights, base)
    exponents, linear = np.zeros((2, len(y), terms))
    basis, open_ = np.empty(y.shape), np.arange(len(y))
    for left in reversed(range(_MOST_ITERATIONS)):
        basis[open_] = shape = base[open_] * np.exp(exponents[open_] @ powers[:terms])
        linear[open_] = found = _coefficients(y[open_], weights[open_], shape, powers)
        step = np.clip(_relative(found), -1, 1)
        moved = np.clip(exponents[open_, 1:] + step, -_STEEPEST, _STEEPEST)
        going = (np.abs(moved - exponents[open_, 1:]) > _CONVERGED).any(axis=1)
        if not (left and going.any()):
            break
        open_ = open_[going]
        exponents[open_, 1:] = moved[going]
    slope = (exponents[:, 1] + _relative(linear)[:, 0]) / reach
    return Curve(basis * (linear @ powers[:terms]), linear[:, 0], slope, basis)


def linear_model(
    y: np.ndarray, weights: np.ndarray, basis: np.ndarray, x: np.ndarray, terms: int = 2
) -> np.ndarray:
    """The best fit of basis · (a + b x + …)."""
    powers = _powers(x, terms)[0]
    return basis * (_coefficients(y, weights, basis, powers) @ powers[:terms])


def covariance(
    basis: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    terms: int,
    correlate: Correlate,
) -> np.ndarray:
    """The covariance of A, A·b₁, … of a fit whose weights were 1/σ², as (spectrum, term, term)."""
    powers, reach = _powers(x, terms)
    inverse = np.linalg.inv(_normal(weights * basis**2, powers)) / (reach ** np.arange(terms))[:, None]
    per_noise = inverse @ ((np.sqrt(weights) * basis)[:, None] * powers[:terms])
    return per_noise @ correlate(per_noise).swapaxes(1, 2)


def channel_correlator(channels: np.ndarray, correlation: Sequence[float]) -> Correlate:
    """For channels of these numbers, of which those 1, 2, … apart have this correlation."""

    def correlate(values: np.ndarray) -> np.ndarray:
        result = values.copy()
        for lag, rho in enumerate(correlation, 1):
            _, first, second = np.intersect1d(channels + lag, channels, return_indices=True)
            result[..., first] += rho * values[..., second]
            result[..., second] += rho * values[..., first]
        return result

    return correlate


def _powers(x: np.ndarray, terms: int) -> tuple[np.ndarray, float]:
    """The powers of x that a fit of so many terms needs, with x over its largest size; and that size."""
    reach = float(np.abs(x).max()) or 1.0
    return (x / reach) ** np.arange(2 * terms - 1)[:, None], reach


def _coefficients(y: np.ndarray, weights: np.ndarray, basis: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The best coefficients of basis · xᵏ, as (spectrum, k)."""
    weighted = weights * basis
    products = (weighted * y) @ powers[: (len(powers) + 1) // 2].T
    return np.linalg.solve(_normal(weighted * basis, powers), products[..., None])[..., 0]


def _normal(weights: np.ndarray, powers: np.ndarray) -> np.ndarray:
    terms = np.arange((len(powers) + 1) // 2)
    matrix = (weights @ powers.T)[:, terms[:, None] + terms]
    return matrix + (_RIDGE * matrix[:, :1, :1] + 1e-300) * np.eye(len(terms))


def _relative(linear: np.ndarray) -> np.ndarray:
    return np.divide(linear[:, 1:], linear[:, :1], out=np.zeros_like(linear[:, 1:]), where=linear[:, :1] != 0)


# The spectrum that a Faraday-thin source would have, and how far a measured one is from it.
#
# Arrays are (spectrum, channel), and weights are 1/σ², with 0 for a masked channel.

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
