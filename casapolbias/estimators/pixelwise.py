"""The estimators that look at one pixel at a time. Most are a curve from P̂/σ to P*/σ."""

from __future__ import annotations

from functools import lru_cache
from typing import Callable

import numpy as np
from scipy import special

from ..arrays.planes import unit_vectors
from .block import Block, Estimate, Options

Curve = Callable[[np.ndarray], np.ndarray]

_TABLE_END = 40.0  # S/N; beyond it, P̂² - p² has reached its limit
# Above this P̂/σ every correction is below the rounding of float32.
_NO_BIAS = 1e5
# AIPS POLCO changes from one estimator to the other at this P̂/σ, and has this C below it.
_POLCO_CHANGE, _POLCO_CFACTOR = 2.0, 1.2


def uncorrected(block: Block, options: Options) -> Estimate:
    """The observed intensity P̂ = √(Q² + U²)."""
    q, u = block.cropped(block.q), block.cropped(block.u)
    return Estimate(np.hypot(q, u), q, u)


def from_curve(curve: Curve) -> Callable[[Block, Options], Estimate]:
    """Turn a curve from P̂/σ to P*/σ into an estimator."""
    return lambda block, options: _apply_curve(block, block.cropped(block.sigma), curve)


def signed_wardle_kronberg(block: Block, options: Options) -> Estimate:
    """P* = √|d| with the sign of d = P̂² − C²σ², where C is `cfactor`."""
    return _apply_curve(block, block.cropped(block.sigma), lambda snr: _signed_root(snr, options.cfactor))


def modified_asymptotic(block: Block, options: Options) -> Estimate:
    """P* = P̂ − b²(1 − exp(−P̂²/b²))/2P̂, with b the noise across (Q, U) (Plaszczynski et al. 2014)."""
    cos, sin = unit_vectors(block.cropped(block.q), block.cropped(block.u))
    return _apply_curve(block, block.sigma_along(sin, cos), asymptotic_curve)


def known_angle(block: Block, options: Options) -> Estimate:
    """P* = Q cos 2χ + U sin 2χ, for an angle χ that the user gives (Vidal et al. 2016)."""
    assert block.angle is not None
    twice = np.radians(2 * block.cropped(block.angle)).astype(block.q.dtype)
    cos, sin = np.cos(twice), np.sin(twice)
    return Estimate(block.cropped(block.q) * cos + block.cropped(block.u) * sin, cos, sin)


def asymptotic_curve(snr: np.ndarray) -> np.ndarray:
    """Return s − (1 − exp(−s²))/2s for s = P̂/σ > 0. This is P*/σ of the method `mas`."""
    return snr + np.expm1(-(snr**2)) / (2 * snr)


def wardle_kronberg(snr: np.ndarray) -> np.ndarray:
    """√(P̂² − σ²), and 0 below σ (Wardle & Kronberg 1974)."""
    return np.sqrt(np.maximum(snr**2 - 1, 0))


def maximum_likelihood(snr: np.ndarray) -> np.ndarray:
    """Return the p/σ under which the observed P̂/σ is most likely. It is 0 below √2."""
    return _look_up(snr, *_likelihood_table())


def polco(snr: np.ndarray) -> np.ndarray:
    """AIPS POLCO: the most likely intensity from 2 σ, and the signed Wardle & Kronberg value below."""
    return np.where(snr >= _POLCO_CHANGE, maximum_likelihood(snr), _signed_root(snr, _POLCO_CFACTOR))


def rice_mean(snr: np.ndarray) -> np.ndarray:
    """POLC of AIPS COMB: the intensity whose Rice mean is P̂, or P̂ − 1.253 σ if that is negative."""
    observed, true = _mean_table()
    return np.where(snr < observed[0], snr - observed[0], _look_up(snr, observed, true))


def rice_median(snr: np.ndarray) -> np.ndarray:
    """The intensity whose Rice distribution has its median at P̂ (Simmons & Stewart 1985)."""
    return _look_up(snr, *_median_table())


def posterior_mean(snr: np.ndarray) -> np.ndarray:
    """√(2/π) exp(s²/4) / I₀(s²/4) for s = P̂/σ: the posterior mean for flat priors on p and the angle."""
    return np.sqrt(2 / np.pi) / special.i0e(snr**2 / 4)


def _apply_curve(block: Block, sigma: np.ndarray, curve: Curve) -> Estimate:
    estimate = uncorrected(block, Options())
    snr = np.maximum(estimate.intensity / sigma, 1e-15)
    corrected = curve(np.minimum(snr, _NO_BIAS)) * sigma
    estimate.intensity = np.where(snr > _NO_BIAS, estimate.intensity, corrected).astype(block.q.dtype)
    return estimate


def _signed_root(snr: np.ndarray, cfactor: float) -> np.ndarray:
    excess = snr**2 - cfactor**2
    return np.sign(excess) * np.sqrt(np.abs(excess))


def _look_up(snr: np.ndarray, observed: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Interpolate a table of P̂ and p in P̂² - p², which is smooth where p rises from 0 and has a limit."""
    excess = np.interp(snr**2, observed**2, observed**2 - true**2)
    return np.sqrt(np.maximum(snr**2 - excess, 0))


@lru_cache(maxsize=None)
def _likelihood_table() -> tuple[np.ndarray, np.ndarray]:
    """Return P̂ and p. The maximum lies at p I₀(x) = P̂ I₁(x) with x = p P̂, which gives both for any x."""
    product = np.geomspace(1e-4, _TABLE_END**2, 2000)
    ratio = special.i1e(product) / special.i0e(product)
    return np.sqrt(product / ratio), np.sqrt(product * ratio)


@lru_cache(maxsize=None)
def _mean_table() -> tuple[np.ndarray, np.ndarray]:
    true = np.concatenate([[0], np.geomspace(0.02, _TABLE_END, 400)])
    x = true**2 / 4
    return np.sqrt(np.pi / 2) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x)), true


@lru_cache(maxsize=None)
def _median_table() -> tuple[np.ndarray, np.ndarray]:
    true = np.concatenate([[0], np.geomspace(0.02, _TABLE_END, 400)])
    return np.sqrt(special.chndtrix(0.5, 2, true**2)), true
