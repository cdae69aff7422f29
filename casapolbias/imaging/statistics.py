"""Quick, robust statistics of the pixels that a mask selects, and the growing of masks."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

MEDIAN_DEVIATION = 0.6745  # of a unit Gaussian
FEWEST_NEGATIVE = 100  # pixels, which give the noise to about 10%
SURROUNDINGS = 64  # pixels around a view, so that even a close one has blank sky for the noise
_MOST_ROUNDS_GROWN = 16  # beyond, a distance transform is quicker


def thinned(values: np.ndarray, where: np.ndarray, most: int = 16_384) -> np.ndarray:
    """About `most` of the selected pixels, evenly spread. The sky is the last two axes."""
    step = max(int(math.sqrt(np.count_nonzero(where) / most)), 1)
    if not where[::step, ::step].any():
        step = 1
    picked = values[..., ::step, ::step].reshape(*values.shape[:-2], -1)
    return picked.compress(where[::step, ::step].ravel(), axis=-1)


def quantile(values: np.ndarray, fraction: float) -> float:
    """A quantile of a flat array, by one partition; 0 if it is empty."""
    rank = int(fraction * values.size)
    return float(np.partition(values, rank)[rank]) if values.size else 0.0


def robust_rms(values: np.ndarray) -> float:
    """The rms of zero-mean Gaussian values with outliers."""
    return quantile(np.abs(values).ravel(), 0.5) / MEDIAN_DEVIATION


def excess_noise(in_sigma: np.ndarray) -> float:
    """The scatter of Stokes I over its expected noise, at least 1. Negative pixels hold no emission."""
    negative = in_sigma[in_sigma < 0]
    return max(robust_rms(negative), 1.0) if negative.size >= FEWEST_NEGATIVE else 1.0


def smooth_step(values: np.ndarray | float, start: float, end: float) -> np.ndarray:
    """0 up to `start` and 1 from `end` on, with a smooth rise between them."""
    t = np.clip((values - start) / (end - start), 0, 1)
    return np.asarray(t * t * (3 - 2 * t))


def grown(flags: np.ndarray, radius: float) -> np.ndarray:
    """A mask that is grown by `radius` pixels: by an octagon, one pixel a round."""
    if not flags.any():
        return flags
    rounds = round(radius)
    if rounds > _MOST_ROUNDS_GROWN:
        return ndimage.distance_transform_edt(~flags) <= radius
    for n in range(rounds):
        tall = flags.copy()
        tall[1:] |= flags[:-1]
        tall[:-1] |= flags[1:]
        source = tall.copy() if n % 2 else flags
        tall[:, 1:] |= source[:, :-1]
        tall[:, :-1] |= source[:, 1:]
        flags = tall
    return flags
