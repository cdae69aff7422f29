"""Least-squares fits to many spectra at once: power laws, and the spectrum of a Faraday-thin source.

The general model is y = base · A · exp(b₁x + b₂x² + …). With x = ln ν it is a power law, curved if it has
three terms, and with x = λ⁴ it is Burn's law. The values are fitted as they are, and not their logarithms,
since noise makes some negative.

Spectra and weights are (spectrum, channel), and x is (channel,). Weights are 1/σ², and 0 where masked.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Callable, NamedTuple, Sequence

import numpy as np

from .band import Band

CLEAR_I_SNR = 10.0
"""From this S/N in the band, the fit of Stokes I serves as the shape of the polarised spectrum."""
NARROW_CHANNEL_THRESHOLD = 12.0
"""Above this `narrow_channel_evidence`, channels count as narrow. Wide ones reach it in 1 cube of 1000."""

_MOST_ITERATIONS = 30
_TOLERANCE = 1e-4  # in the exponent at the largest |x|; what is left is fitted linearly
_LARGEST_EXPONENT = 12.0  # at the largest |x|; it keeps the fit of pure noise finite
_RIDGE = 1e-12  # of the normal matrix's first element, so that a spectrum with too few channels is solvable
_POWER_LAW_SNR = 6.0  # in the band; below it, a straight line differs from a power law by less than the noise
_ACCEPTED_MISFIT = 4.0  # a model fits if its χ² is at most this many standard deviations too high
_CURVATURE_PENALTY = 9.0  # a curvature must lower χ² by this, which is 3 σ
_FEWEST_FOR_CURVATURE = 6  # channels
_FEWEST_DEGREES_OF_FREEDOM = 10  # they give the scatter about a fit to about 20%

Correlate = Callable[[np.ndarray], np.ndarray]
"""A function that multiplies an array, along its last axis, by the correlation matrix of the noise."""


class Curve(NamedTuple):
    """The result of `fit_curve`."""

    model: np.ndarray
    """The fitted values, as (spectrum, channel)."""
    amplitude: np.ndarray
    """A, the model over `base` at x = 0, as (spectrum,)."""
    slope: np.ndarray
    """b₁, the slope of the logarithm at x = 0, as (spectrum,)."""
    basis: np.ndarray
    """The model without A. Times the powers of x, it gives the derivatives by the parameters."""


def fit_curve(
    y: np.ndarray, weights: np.ndarray, x: np.ndarray, terms: int = 2, base: np.ndarray | float = 1.0
) -> Curve:
    """Fit base · A · exp(b₁x + b₂x² + …), with `terms` parameters, to each spectrum by Gauss–Newton steps."""
    powers, scale = _scaled_powers(x, terms)
    y, weights, base = np.broadcast_arrays(y, weights, base)
    exponents, linear = np.zeros((2, len(y), terms))
    basis, active = np.empty(y.shape), np.arange(len(y))
    for remaining in reversed(range(_MOST_ITERATIONS)):
        basis[active] = shape = base[active] * np.exp(exponents[active] @ powers[:terms])
        linear[active] = coefficients = _solve_linear(y[active], weights[active], shape, powers)
        step = np.clip(_exponent_step(coefficients), -1, 1)
        updated = np.clip(exponents[active, 1:] + step, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        moving = (np.abs(updated - exponents[active, 1:]) > _TOLERANCE).any(axis=1)
        if not (remaining and moving.any()):
            break
        active = active[moving]
        exponents[active, 1:] = updated[moving]
    slope = (exponents[:, 1] + _exponent_step(linear)[:, 0]) / scale
    return Curve(basis * (linear @ powers[:terms]), linear[:, 0], slope, basis)


def fit_linear(
    y: np.ndarray, weights: np.ndarray, basis: np.ndarray, x: np.ndarray, terms: int = 2
) -> np.ndarray:
    """Return the best fit of basis · (a + bx + …), with `terms` parameters, as (spectrum, channel)."""
    powers, _ = _scaled_powers(x, terms)
    return basis * (_solve_linear(y, weights, basis, powers) @ powers[:terms])


def curve_covariance(
    basis: np.ndarray, weights: np.ndarray, x: np.ndarray, terms: int, correlate: Correlate
) -> np.ndarray:
    """Return the covariance of (A, A·b₁, …) as (spectrum, term, term), for the `basis` of a `Curve`."""
    powers, scale = _scaled_powers(x, terms)
    inverse = np.linalg.inv(_normal_matrix(weights * basis**2, powers)) / (scale ** np.arange(terms))[:, None]
    per_noise = inverse @ ((np.sqrt(weights) * basis)[:, None] * powers[:terms])
    return per_noise @ correlate(per_noise).swapaxes(1, 2)


def channel_correlator(channels: np.ndarray, correlation: Sequence[float]) -> Correlate:
    """Return a function that multiplies (..., channel) arrays by the correlation matrix of the noise.

    `channels` are the channel numbers, which may have gaps. `correlation` is for channels 1, 2, 3… apart.
    """

    def correlate(values: np.ndarray) -> np.ndarray:
        result = values.copy()
        for lag, rho in enumerate(correlation, 1):
            _, first, second = np.intersect1d(channels + lag, channels, return_indices=True)
            result[..., first] += rho * values[..., second]
            result[..., second] += rho * values[..., first]
        return result

    return correlate


def _scaled_powers(x: np.ndarray, terms: int) -> tuple[np.ndarray, float]:
    """Return (x/s)ᵏ as (k, channel), for all k in the normal matrix, and the scale s = max |x|."""
    scale = float(np.abs(x).max()) or 1.0
    return (x / scale) ** np.arange(2 * terms - 1)[:, None], scale


def _solve_linear(y: np.ndarray, weights: np.ndarray, basis: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the best coefficients of basis · xᵏ, as (spectrum, k)."""
    weighted = weights * basis
    products = (weighted * y) @ powers[: (len(powers) + 1) // 2].T
    return np.linalg.solve(_normal_matrix(weighted * basis, powers), products[..., None])[..., 0]


def _normal_matrix(weights: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return Σ w xʲ⁺ᵏ as (spectrum, j, k)."""
    terms = np.arange((len(powers) + 1) // 2)
    matrix = (weights @ powers.T)[:, terms[:, None] + terms]
    return matrix + (_RIDGE * matrix[:, :1, :1] + 1e-300) * np.eye(len(terms))


def _exponent_step(linear: np.ndarray) -> np.ndarray:
    """Turn the coefficients (A, A·δb₁, …) into (δb₁, …); 0 where A is 0."""
    return np.divide(linear[:, 1:], linear[:, :1], out=np.zeros_like(linear[:, 1:]), where=linear[:, :1] != 0)


def log_frequencies(band: Band) -> np.ndarray:
    """Return ln(ν/ν₀) of each channel, where ν₀ is the reference frequency."""
    return np.log(band.frequencies / band.reference_frequency)


def band_snr(values: np.ndarray, weights: np.ndarray, band: Band) -> np.ndarray:
    """Return the S/N of the weighted mean of each spectrum, counting the correlation of the channels."""
    variance = weights.sum(axis=1) * band.noise_redundancy
    return np.sum(weights * values, axis=1) / np.sqrt(np.maximum(variance, 1e-300))


def fit_stokes_i(i: np.ndarray, weights: np.ndarray, band: Band) -> tuple[Curve, np.ndarray, np.ndarray]:
    """Fit a power law to each spectrum of Stokes I, curved where the data demand it.

    Returns the fit, whether it is curved, and the reduced χ², which is 1 if the channels are too few to tell.
    Variances must be multiplied by that: a crowded map hides the noise of I, and calibration adds to it.
    """
    straight, curved = (fit_curve(i, weights, log_frequencies(band), terms) for terms in (2, 3))
    straight_chi2, curved_chi2 = (
        np.sum(weights * (i - fit.model) ** 2, axis=1) for fit in (straight, curved)
    )
    count, redundancy = np.count_nonzero(weights, axis=1), band.noise_redundancy
    freedom = count - 3 * redundancy
    misfit = np.where(freedom >= _FEWEST_DEGREES_OF_FREEDOM, curved_chi2 / np.maximum(freedom, 1), 1)
    is_curved = straight_chi2 - curved_chi2 > _CURVATURE_PENALTY * redundancy * misfit
    is_curved &= count >= _FEWEST_FOR_CURVATURE
    chosen = (np.where(is_curved, b.T, a.T).T for a, b in zip(straight, curved))
    return Curve(*chosen), is_curved, misfit


def fit_thin_source(
    along: np.ndarray, weights: np.ndarray, i: np.ndarray | None, i_ratio: float, band: Band, rm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a Faraday-thin source to `along`, the part of Q + iU along its fitted direction.

    The model is the spectrum of Stokes I where that is clear, and else a power law or, if faint, a straight
    line; times sinc(RM Δλ²) for each spectrum's `rm`. `i` is NaN where masked, and has `i_ratio` times the
    noise of Q. Returns the model as (spectrum, channel), and its number of parameters as (spectrum,).
    """
    x, model, kept = log_frequencies(band), np.empty_like(along), band.channel_response(rm)
    follows_i = np.zeros(len(along), bool)
    if i is not None:
        i_weights, i = weights * np.isfinite(i) / i_ratio**2, np.nan_to_num(i, posinf=0, neginf=0)
        follows_i = band_snr(i, i_weights, band) > CLEAR_I_SNR
        i_fit, _, _ = fit_stokes_i(i[follows_i], i_weights[follows_i], band)
        shape = i_fit.model * kept[follows_i]
        model[follows_i] = fit_linear(along[follows_i], weights[follows_i], shape, x, terms=1)
    bright = ~follows_i & (band_snr(along, weights, band) > _POWER_LAW_SNR)
    model[bright] = fit_curve(along[bright], weights[bright], x, base=kept[bright]).model
    faint = ~follows_i & ~bright
    model[faint] = fit_linear(along[faint], weights[faint], kept[faint], x)
    return model, np.where(follows_i, 1, 2)


def narrow_channel_evidence(
    along: np.ndarray, weights: np.ndarray, i: np.ndarray | None, i_ratio: float, band: Band, rm: np.ndarray
) -> float:
    """Return by how much χ² falls if the channels are far narrower than their stated widths.

    A header gives only their spacing, and restoring a loss that did not happen would make fluxes too high.
    Only spectra that fit one of the two models count, each by a limited amount. The arguments are those of
    `fit_thin_source`.
    """

    def chi2(has_narrow_channels: bool) -> np.ndarray:
        model, _ = fit_thin_source(
            along, weights, i, i_ratio, replace(band, has_narrow_channels=has_narrow_channels), rm
        )
        return np.sum(weights * (along - model) ** 2, axis=1)

    wide, narrow = chi2(False), chi2(True)
    count, redundancy = np.count_nonzero(weights, axis=1), band.noise_redundancy
    fits = np.minimum(wide, narrow) < count + _ACCEPTED_MISFIT * np.sqrt(2 * count * redundancy)
    limit = 2 * NARROW_CHANNEL_THRESHOLD
    return float(np.clip((wide - narrow)[fits] / redundancy, -limit, limit).sum())


def residuals_across(
    across: np.ndarray, model: np.ndarray, weights: np.ndarray, band: Band, parameters: int
) -> np.ndarray:
    """Return the part of Q + iU across the direction, after a least-squares fit of its angle and RM.

    RM synthesis weights the channels as if the spectrum were flat, and so leaves too much on a steep one.
    `model` is from `fit_thin_source`. With `parameters` = 1, only the angle is fitted.
    """
    bright = band_snr(model, weights, band) > _POWER_LAW_SNR
    residuals = across.copy()
    residuals[bright] -= fit_linear(across[bright], weights[bright], model[bright], band.offsets, parameters)
    return residuals
