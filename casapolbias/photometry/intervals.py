"""Intervals on the length of one measured vector (Q, U), and the stack of many faint ones."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Iterable, NamedTuple

import numpy as np
from scipy import special

from ..estimators.pixelwise import maximum_likelihood
from .tangle import expected_lengths, fit_mixture

# Confidence intervals and upper limits on the length of one measured vector (Q, U).
#
# The length follows the Rice distribution. The intervals are Neyman's, with the ordering of Feldman & Cousins
# (1998): they are never empty, and turn from upper limits into two-sided intervals by themselves.
# Everything here is in units of σ, the noise of Q and of U.

# The true lengths that are tabulated. The bounds bend below 8, and keep their distance from P̂ beyond 40.
_TRUE = np.concatenate([np.arange(0, 8, 0.04), np.geomspace(8, 40, 12)])
_FAR_TAIL = 7.0  # no allowed confidence puts an end further from the observed length
_BISECTIONS = 16  # the share of the excluded probability in each tail is then good to 2e-5


def rice_interval(observed: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest true length that the observed lengths allow. NaN stays NaN."""
    lowest, highest = _accepted(confidence)
    leaves_zero = max(np.count_nonzero(lowest == 0) - 1, 0)
    return _inverted(observed, highest, _TRUE), _inverted(observed, lowest[leaves_zero:], _TRUE[leaves_zero:])


def searched_interval(
    peak: np.ndarray, alone: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The interval for the highest peak of a Faraday spectrum, with equal tails. NaN stays NaN.

    `alone` is the chance that noise has no higher peak elsewhere in the range. It lowers only the low end:
    the peak may be one of noise, but the source is never above it.
    """
    tail, tabulated = (1 - confidence) / 2, np.minimum(peak, _TRUE[-1])
    below = np.array([(1 - tail) / np.maximum(alone, 1e-300), np.full(len(peak), tail)])
    least, most = np.zeros_like(below), np.broadcast_to(tabulated + _FAR_TAIL, below.shape)
    for _ in range(_BISECTIONS):
        middle = (least + most) / 2
        rise = special.chndtr(tabulated**2, 2, middle**2) > below
        least, most = np.where(rise, middle, least), np.where(rise, most, middle)
    return least[0] + (peak - tabulated), most[1] + (peak - tabulated)


def rice_log_likelihood(observed: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The logarithm of the Rice density, less a term that depends on the observed length alone."""
    return np.log(special.i0e(observed * true)) - (observed - true) ** 2 / 2


def _inverted(observed: np.ndarray, edge: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The true length whose accepted range has an edge at the observed one."""
    beyond = np.maximum(observed - edge[-1], 0)
    return np.interp(np.minimum(observed, edge[-1]) ** 2, edge**2, true) + beyond


@lru_cache(maxsize=8)
def _accepted(confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """For each true length, the range of observed ones with the highest likelihood ratios.

    The ratio has one peak, so the range is that whose ends have equal ratios, unless it starts at 0.
    """

    def ends(lower_tail: np.ndarray) -> np.ndarray:
        return np.sqrt(special.chndtrix(np.stack([lower_tail, lower_tail + confidence]), 2, _TRUE**2))

    def starts_too_low(lower_tail: np.ndarray) -> np.ndarray:
        observed = ends(lower_tail)
        best = rice_log_likelihood(observed, maximum_likelihood(observed))
        at_start, at_end = rice_log_likelihood(observed, _TRUE) - best
        return at_start < at_end

    least = np.zeros_like(_TRUE)
    most = np.where(starts_too_low(least), 1 - confidence, 0)
    for _ in range(_BISECTIONS):
        middle = (least + most) / 2
        rise = starts_too_low(middle)
        least, most = np.where(rise, middle, least), np.where(rise, most, middle)
    lowest, highest = ends((least + most) / 2)
    return np.where(most > 0, lowest, 0), highest


# The mean and the rms of the polarised flux of many sources, most of which may be too faint to detect.
#
# No corrected value of one faint source is unbiased, so no mean of such values is. The mean of P² is
# that of P̂² - 2σ², exactly. The mean of P comes from the distribution of P that makes the observed
# lengths most likely: a mixture on a grid, fitted by expectation maximisation (EM).

_GRID_STEP = 0.25  # of the least σ; a finer grid gives the same mean
_BRIGHT = 8.0  # the S/N from which √(P̂² - σ²) is unbiased to 0.001 σ, and needs no fit
_GRID_RATIO = 1.05  # between the points above that, which matter only to sources with far more noise
_RESAMPLINGS = 32  # they give the scatter of the mean to 13%
_SNR_BIN, _LOG_SIGMA_BIN = 0.05, 0.1  # sources closer than this count as alike
_SIGMA_ERROR = 0.01  # how well a measured noise level is known. It limits stacks of over 2500 sources
# Below 1 σ, many distributions fit almost equally well, which biases the mean in a way that resampling
# cannot show. In simulations that bias is up to this many σ, and hardly falls with the count.
_FAINT_BIAS = 0.15
_SEARCHED_BIAS = 0.3  # the same after a search over Faraday depth, which hides more
_SEARCHED_TOP = 14.0  # σ; no source under `_BRIGHT` has any likelihood beyond it


class Stack(NamedTuple):
    """In the unit of the fluxes. The errors count the noise and the scatter among the sources."""

    sources: int
    mean: float
    mean_error: float
    rms: float
    rms_error: float


def stack(observed: np.ndarray, sigma: np.ndarray) -> Stack:
    """Stack the uncorrected lengths of (Q, U), each with the σ of its Q and U. NaN is left out."""
    known = np.isfinite(observed) & np.isfinite(sigma) & (sigma > 0)
    if not known.any():
        return Stack(0, math.nan, math.nan, math.nan, math.nan)
    unit = float(np.median(sigma[known]))
    observed, sigma = observed[known] / unit, sigma[known] / unit
    (mean, mean_error), (rms, rms_error) = _mean(observed, sigma), _rms(observed, sigma)
    # No mean exceeds its rms, and on blank sky that takes a quarter off the floor of the fitted one.
    # Above the noise, the mean is the better known of the two.
    mean = min(mean, rms) if rms < 1 else mean
    return Stack(len(sigma), *(unit * value for value in (mean, mean_error, rms, rms_error)))


def searched_stack(heights: Iterable[np.ndarray], peak: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """The mean flux, and its error, of sources whose angle and RM are both unknown.

    `heights` gives their Faraday spectra |F| in σ, as parts of an array (source, depth). `peak` is the flux
    that is right for a bright one. A source's likelihood is exp(−P²/2) times the mean of I₀(P |F|).
    """
    unit = float(np.median(sigma))
    peak, sigma = peak / unit, sigma / unit
    levels, true = np.arange(0, _SEARCHED_TOP, _SNR_BIN), np.arange(0, _SEARCHED_TOP, _GRID_STEP / 2)
    at_level = np.exp(rice_log_likelihood(levels[:, None], true) + levels[:, None] ** 2 / 2)
    parts = []
    for part in heights:
        bins = (
            np.minimum(np.rint(part / _SNR_BIN), len(levels) - 1).astype(int)
            + len(levels) * np.arange(len(part))[:, None]
        )
        parts.append(
            np.bincount(bins.ravel(), minlength=len(part) * len(levels)).reshape(len(part), -1) @ at_level
        )
    grid, is_bright = _grid(peak + sigma, sigma), peak > _BRIGHT * sigma
    log_likelihood = rice_log_likelihood((peak / sigma)[:, None], grid / sigma[:, None])
    for n, row in zip(np.flatnonzero(~is_bright), np.log(np.vstack(parts)[~is_bright])):
        log_likelihood[n] = np.interp(grid / sigma[n], true, row, right=-np.inf)
    counts, bright = np.ones(len(peak), int), np.where(is_bright, peak, np.nan)
    mean, error = _mixture_mean(log_likelihood, grid, sigma, counts, bright, _SEARCHED_BIAS)
    return unit * mean, unit * error


def _rms(observed: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """The error is the longer side of the interval, which is lopsided near 0."""
    squares, count = observed**2 - 2 * sigma**2, len(sigma)
    square = max(float(squares.mean()), 0.0)
    of_noise = 4 * np.mean(sigma**2 * (sigma**2 + square))
    variance = max(of_noise, squares.var(ddof=1) if count > 1 else 0.0) / count
    error = math.hypot(math.sqrt(variance), 4 * _SIGMA_ERROR * np.mean(sigma**2))
    rms = math.sqrt(square)
    return rms, max(math.sqrt(square + error) - rms, rms - math.sqrt(max(square - error, 0)))


def _mean(observed: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    observed, sigma, counts = _binned(observed, sigma)
    grid = _grid(observed, sigma)
    log_likelihood = rice_log_likelihood((observed / sigma)[:, None], grid / sigma[:, None])
    if_bright = np.sqrt(np.maximum(observed**2 - sigma**2, 0))
    return _mixture_mean(
        log_likelihood,
        grid,
        sigma,
        counts,
        np.where(observed > _BRIGHT * sigma, if_bright, np.nan),
        _FAINT_BIAS,
    )


def _mixture_mean(
    log_likelihood: np.ndarray,
    grid: np.ndarray,
    sigma: np.ndarray,
    counts: np.ndarray,
    bright: np.ndarray,
    faint_bias: float,
) -> tuple[float, float]:
    """The mean and its error, from likelihoods as (kind of source, grid) and the count of each kind.

    `bright` is the flux of those that need no fit, and NaN for the others.
    """
    count, noise = counts.sum(), float(np.average(sigma**-2.0, weights=counts)) ** -0.5
    draws = np.random.default_rng(0).multinomial(count, counts / count, _RESAMPLINGS)
    shares = np.vstack([counts, draws]).T / count
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    fitted = expected_lengths(likelihood, grid, fit_mixture(likelihood, shares))
    expected = np.where(np.isnan(bright), fitted.T, bright).T
    mean, *resampled = (shares * expected).sum(axis=0)
    scatter = max(float(np.std(resampled, ddof=1)), noise / math.sqrt(count))
    faint = float(shares[:, 0] @ np.exp(-((expected[:, 0] / sigma) ** 2) / 2))
    return float(mean), math.hypot(scatter, faint_bias * noise * faint)


def _binned(observed: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge sources that are alike, so that the fit of 10,000 costs little more than that of 1000."""
    snr = observed / sigma
    level = np.where(snr > _BRIGHT, _BRIGHT * (1 + np.log(np.maximum(snr, 1) / _BRIGHT)), snr)
    keys = np.round([level / _SNR_BIN, np.log(sigma) / _LOG_SIGMA_BIN])
    _, bins, counts = np.unique(keys[0] + 1j * keys[1], return_inverse=True, return_counts=True)
    observed, sigma = (np.sqrt(np.bincount(bins, values**2) / counts) for values in (observed, sigma))
    return observed, sigma, counts


def _grid(observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The true lengths that the mixture may hold. The last stands for all that are bright for any source."""
    least = float(sigma.min())
    top = min(float(observed.max()), 2 * _BRIGHT * float(sigma.max()))
    even = np.arange(0, min(top, _BRIGHT * least) + _GRID_STEP * least, _GRID_STEP * least)
    if top <= even[-1]:
        return even
    steps = math.ceil(math.log(top / even[-1], _GRID_RATIO))
    return np.concatenate([even, even[-1] * _GRID_RATIO ** np.arange(1, steps + 1)])
