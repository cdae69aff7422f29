"""Confidence intervals and upper limits on the length of one measured vector (Q, U).

The length follows the Rice distribution. The intervals are Neyman's, with the ordering of Feldman & Cousins
(1998): they are never empty, and turn from upper limits into two-sided intervals by themselves.
Everything here is in units of σ, the noise of Q and of U.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from ..estimators.pixelwise import maximum_likelihood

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
