"""The mixture of a few kinds of sky that makes some observed lengths most likely.

No corrected value of one faint vector (Q, U) is unbiased, but many lengths tell the distribution of the true
ones. That serves for the sources of a stack, and for the pixels of tangled sky.
"""

from __future__ import annotations

import numpy as np

_ITERATIONS = 500  # more add scatter, and fewer leave a floor under blank sky


def fit_mixture(likelihood: np.ndarray, shares: np.ndarray, start: np.ndarray | float = 1.0) -> np.ndarray:
    """Fit by expectation maximisation, and return the share of each kind as (kind, sample).

    `likelihood` is that of each length under each kind, as (length, kind). `shares` says how often each
    sample holds each length, as (length, sample), with a sum of 1. `start` is the first weight of each
    kind, as (kind, 1). Where the lengths cannot tell kinds apart, their weights stay in that ratio.
    """
    # The floors keep out denormal numbers, which are a hundred times slower.
    likelihood, shares = np.maximum(likelihood, 1e-15).astype(np.float32), shares.astype(np.float32)
    mixtures = np.full((likelihood.shape[1], shares.shape[1]), start, np.float32)
    for _ in range(_ITERATIONS):
        mixtures = np.maximum(mixtures * (likelihood.T @ (shares / (likelihood @ mixtures))), 1e-15)
    return mixtures.astype(float)


def expected_lengths(likelihood: np.ndarray, true: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """The mean true length behind each observed one, as (length, sample).

    `true` is that mean under each kind, in a shape that broadcasts to that of `likelihood`.
    """
    return (likelihood * true) @ mixtures / (likelihood @ mixtures)
