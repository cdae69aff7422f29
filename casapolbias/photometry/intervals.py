"""Confidence intervals on the length of one measured vector (Q, U), and the stack of many faint ones.

The observed length P̂ follows the Rice distribution. The intervals are Neyman's, with the ordering of Feldman
& Cousins (1998): they are never empty, and turn from upper limits into two-sided intervals by themselves.

No corrected value of one faint source is unbiased, so no mean of such values is. A stack therefore takes its
rms from the mean of P̂² − 2σ², which is exactly that of P². It takes its mean from the distribution of P that
makes the observed lengths most likely, which is fitted as a mixture on a grid.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Callable, Iterable, NamedTuple

import numpy as np
from scipy import special

from ..estimators.pixelwise import maximum_likelihood
from .tangle import fit_mixture

# The tabulated true lengths in σ. The ends of the intervals bend below 8, and run parallel to P̂ beyond 40.
_TRUE_LENGTHS = np.concatenate([np.arange(0, 8, 0.04), np.geomspace(8, 40, 12)])
_FAR_TAIL = 7.0  # in σ; no allowed confidence puts an end further from the observed length
_BISECTIONS = 16  # the share of the excluded probability in each tail is then good to 2e-5

_BRIGHT = 8.0  # the S/N from which √(P̂² − σ²) is unbiased to 0.001 σ, and needs no fit
_GRID_STEP = 0.25  # of the least σ, up to that S/N; a finer grid gives the same mean
_GRID_RATIO = 1.05  # between the points above that, which matter only to sources with far more noise
_RESAMPLINGS = 32  # they give the scatter of the mean to 13%
_SNR_BIN, _LOG_SIGMA_BIN = 0.05, 0.1  # sources that differ by less count as alike
_SIGMA_ERROR = 0.01  # the relative error of a measured σ. It limits stacks of over 2500 sources.
# Below 1 σ, many distributions fit almost equally well, which biases the mean in a way that resampling
# cannot show. In simulations that bias is up to this many σ, and hardly falls with the number of sources.
_FAINT_BIAS = 0.15
_SEARCHED_BIAS = 0.3  # the same bias after a search over Faraday depth, which hides more
_HIGHEST_FAINT_PEAK = 14.0  # in σ; no source under `_BRIGHT` has any likelihood beyond it


def rice_interval(observed: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest true length that each observed one allows, in σ. NaN stays NaN."""
    lowest, highest = _accepted_lengths(confidence)

    def invert(edge: np.ndarray, true: np.ndarray) -> np.ndarray:
        """Return the true length whose accepted range has its edge at the observed one."""
        beyond_table = np.maximum(observed - edge[-1], 0)
        return np.interp(np.minimum(observed, edge[-1]) ** 2, edge**2, true) + beyond_table

    last_zero = max(np.count_nonzero(lowest == 0) - 1, 0)
    return invert(highest, _TRUE_LENGTHS), invert(lowest[last_zero:], _TRUE_LENGTHS[last_zero:])


def peak_interval(peak: np.ndarray, alone: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval, with equal tails, for the highest peak of each Faraday spectrum, all in σ.

    `alone` is the chance that noise has no higher peak elsewhere in the range. It lowers only the low end:
    the peak may be one of noise, but the source is never above it. Both are (spectrum,), and NaN stays NaN.
    """
    tail, capped = (1 - confidence) / 2, np.minimum(peak, _TRUE_LENGTHS[-1])
    chance_below = np.array([(1 - tail) / np.maximum(alone, 1e-300), np.full(len(peak), tail)])
    least, most = _bisect(
        lambda true: special.chndtr(capped**2, 2, true**2) > chance_below,
        np.broadcast_to(capped + _FAR_TAIL, chance_below.shape),
    )
    return least[0] + (peak - capped), most[1] + (peak - capped)


@lru_cache(maxsize=8)
def _accepted_lengths(confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each true length, the range of observed ones with the highest likelihood ratios.

    The ratio has one peak, so the ends of that range have equal ratios, unless it starts at 0.
    """

    def ends(lower_tail: np.ndarray) -> np.ndarray:
        return np.sqrt(special.chndtrix(np.stack([lower_tail, lower_tail + confidence]), 2, _TRUE_LENGTHS**2))

    def starts_too_low(lower_tail: np.ndarray) -> np.ndarray:
        observed = ends(lower_tail)
        best = _rice_log_likelihood(observed, maximum_likelihood(observed))
        at_start, at_end = _rice_log_likelihood(observed, _TRUE_LENGTHS) - best
        return at_start < at_end

    is_two_sided = starts_too_low(np.zeros_like(_TRUE_LENGTHS))
    least, most = _bisect(starts_too_low, np.where(is_two_sided, 1 - confidence, 0))
    lowest, highest = ends((least + most) / 2)
    return np.where(most > 0, lowest, 0), highest


def _bisect(is_low: Callable[[np.ndarray], np.ndarray], most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bracket, for each element, the point between 0 and `most` at which `is_low` turns false."""
    least = np.zeros(most.shape)
    for _ in range(_BISECTIONS):
        middle = (least + most) / 2
        rise = is_low(middle)
        least, most = np.where(rise, middle, least), np.where(rise, most, middle)
    return least, most


def _rice_log_likelihood(observed: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the logarithm of the Rice density for σ = 1, less a term that depends only on `observed`."""
    return np.log(special.i0e(observed * true)) - (observed - true) ** 2 / 2


class Stack(NamedTuple):
    """The mean and the rms of many true fluxes. The errors count the noise and the scatter among them."""

    sources: int
    mean: float
    mean_error: float
    rms: float
    rms_error: float


def stack_sources(observed: np.ndarray, sigma: np.ndarray) -> Stack:
    """Stack sources from their uncorrected lengths P̂ and the σ of their Q and U, both as (source,).

    Sources with NaN are left out. The results have the unit of the inputs.
    """
    known = np.isfinite(observed) & np.isfinite(sigma) & (sigma > 0)
    if not known.any():
        return Stack(0, math.nan, math.nan, math.nan, math.nan)
    unit = float(np.median(sigma[known]))
    observed, sigma = observed[known] / unit, sigma[known] / unit
    (mean, mean_error), (rms, rms_error) = _stack_mean(observed, sigma), _stack_rms(observed, sigma)
    # No mean exceeds its rms, and on blank sky that takes a quarter off the floor of the fitted mean.
    # Above the noise, the mean is the better known of the two.
    if rms < 1:
        mean = min(mean, rms)
    return Stack(len(sigma), *(unit * value for value in (mean, mean_error, rms, rms_error)))


def stack_faraday_spectra(
    spectra: Iterable[np.ndarray], peak: np.ndarray, sigma: np.ndarray
) -> tuple[float, float]:
    """Return the mean flux, and its error, of sources whose angle and RM are both unknown.

    `spectra` yields their |F| in σ, as consecutive parts of an array (source, depth). `peak` is the flux that
    is right for a bright source, and `sigma` its error. In units of σ, the likelihood of a flux P is
    exp(−P²/2) times the mean of I₀(P |F|) over the depths.
    """
    unit = float(np.median(sigma))
    peak, sigma = peak / unit, sigma / unit
    heights = np.arange(0, _HIGHEST_FAINT_PEAK, _SNR_BIN)
    true = np.arange(0, _HIGHEST_FAINT_PEAK, _GRID_STEP / 2)
    per_height = np.exp(_rice_log_likelihood(heights[:, None], true) + heights[:, None] ** 2 / 2)
    likelihoods = []
    for part in spectra:  # a histogram of each spectrum's heights spares most of the Bessel functions
        bins = np.minimum(np.rint(part / _SNR_BIN), len(heights) - 1).astype(int)
        bins += len(heights) * np.arange(len(part))[:, None]
        histograms = np.bincount(bins.ravel(), minlength=len(part) * len(heights)).reshape(len(part), -1)
        likelihoods.append(histograms @ per_height)
    grid, is_bright = _length_grid(peak + sigma, sigma), peak > _BRIGHT * sigma
    log_likelihood = _rice_log_likelihood((peak / sigma)[:, None], grid / sigma[:, None])
    for n, row in zip(np.flatnonzero(~is_bright), np.log(np.vstack(likelihoods)[~is_bright])):
        log_likelihood[n] = np.interp(grid / sigma[n], true, row, right=-np.inf)
    counts, bright = np.ones(len(peak), int), np.where(is_bright, peak, np.nan)
    mean, error = _mixture_mean(log_likelihood, grid, sigma, counts, bright, _SEARCHED_BIAS)
    return unit * mean, unit * error


def _stack_rms(observed: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """Return √mean(P̂² − 2σ²) and its error: the longer side of its interval, which is lopsided near 0."""
    squares, count = observed**2 - 2 * sigma**2, len(sigma)
    square = max(float(squares.mean()), 0.0)
    noise_variance = 4 * np.mean(sigma**2 * (sigma**2 + square))
    variance = max(noise_variance, squares.var(ddof=1) if count > 1 else 0.0) / count
    error = math.hypot(math.sqrt(variance), 4 * _SIGMA_ERROR * np.mean(sigma**2))
    rms = math.sqrt(square)
    return rms, max(math.sqrt(square + error) - rms, rms - math.sqrt(max(square - error, 0)))


def _stack_mean(observed: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """Return the mean true length and its error."""
    # Sources that are alike are merged, so that the fit of 10,000 costs little more than that of 1000.
    snr = observed / sigma
    level = np.where(snr > _BRIGHT, _BRIGHT * (1 + np.log(np.maximum(snr, 1) / _BRIGHT)), snr)
    keys = np.round([level / _SNR_BIN, np.log(sigma) / _LOG_SIGMA_BIN])
    _, groups, counts = np.unique(keys[0] + 1j * keys[1], return_inverse=True, return_counts=True)
    observed, sigma = (np.sqrt(np.bincount(groups, values**2) / counts) for values in (observed, sigma))

    grid = _length_grid(observed, sigma)
    log_likelihood = _rice_log_likelihood((observed / sigma)[:, None], grid / sigma[:, None])
    bright = np.where(observed > _BRIGHT * sigma, np.sqrt(np.maximum(observed**2 - sigma**2, 0)), np.nan)
    return _mixture_mean(log_likelihood, grid, sigma, counts, bright, _FAINT_BIAS)


def _mixture_mean(
    log_likelihood: np.ndarray,
    grid: np.ndarray,
    sigma: np.ndarray,
    counts: np.ndarray,
    bright: np.ndarray,
    faint_bias: float,
) -> tuple[float, float]:
    """Return the mean true length of groups of `counts` equal sources, and its error from resampling them.

    `log_likelihood` is (group, grid). `bright` is the flux of the groups that need no fit, and NaN for the
    others. The error includes `faint_bias` σ, times the share of the sources that are faint.
    """
    count, noise = counts.sum(), float(np.average(sigma**-2.0, weights=counts)) ** -0.5
    draws = np.random.default_rng(0).multinomial(count, counts / count, _RESAMPLINGS)
    shares = np.vstack([counts, draws]).T / count
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    fitted, _ = fit_mixture(likelihood, grid, shares)
    expected = np.where(np.isnan(bright), fitted.T, bright).T
    mean, *resampled = (shares * expected).sum(axis=0)
    scatter = max(float(np.std(resampled, ddof=1)), noise / math.sqrt(count))
    faint_share = float(shares[:, 0] @ np.exp(-((expected[:, 0] / sigma) ** 2) / 2))
    return float(mean), math.hypot(scatter, faint_bias * noise * faint_share)


def _length_grid(observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the true lengths that the mixture may hold. The last stands for all that are surely bright."""
    least = float(sigma.min())
    top = min(float(observed.max()), 2 * _BRIGHT * float(sigma.max()))
    even = np.arange(0, min(top, _BRIGHT * least) + _GRID_STEP * least, _GRID_STEP * least)
    if top <= even[-1]:
        return even
    steps = math.ceil(math.log(top / even[-1], _GRID_RATIO))
    return np.concatenate([even, even[-1] * _GRID_RATIO ** np.arange(1, steps + 1)])
