"""Least-squares fits of power laws and their kin to many spectra at once. Arrays are (spectrum, sample).

The model is y = base · A · exp(b₁x + b₂x² + …). With x = ln ν it is a power law, curved if it has three
terms, and with x = λ⁴ it is Burn's depolarisation. The values are fitted as they are, and never their
logarithms, since noise makes some negative.
"""

from __future__ import annotations

from typing import Callable, NamedTuple, Sequence

import numpy as np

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
