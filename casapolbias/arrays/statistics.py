"""Robust statistics of masked pixels, and sums over squares and pairs of pixels."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

# Quick, robust statistics of the pixels that a mask selects, and the growing of masks.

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


# Sums over squares of pixels, and over pairs of pixels.

_SUMMED_ONE_BY_ONE = 5  # columns; for wider squares a product of matrices is quicker


def square_sums(values: np.ndarray, n: int, shape: tuple[int, int] | None = None) -> np.ndarray:
    """The sums over squares of n × n along the last two axes. `shape` can ask for more, empty squares."""
    sizes = values.shape[-2:]
    height, width = shape or [-(-size // n) for size in sizes]
    strips = np.zeros((*values.shape[:-2], height, sizes[1]), values.dtype)
    whole = sizes[0] // n
    strips[..., :whole, :] = (
        values[..., : whole * n, :].reshape(*values.shape[:-2], whole, n, sizes[1]).sum(-2)
    )
    if whole * n < sizes[0]:
        strips[..., whole, :] = values[..., whole * n :, :].sum(axis=-2)
    if n > _SUMMED_ONE_BY_ONE:
        return np.asarray(
            strips @ (np.arange(sizes[1])[:, None] // n == np.arange(width)).astype(values.dtype)
        )
    sums = np.zeros((*strips.shape[:-1], width), values.dtype)
    for column in (strips[..., k::n] for k in range(n)):
        sums[..., : column.shape[-1]] += column
    return sums


def lagged_products(first: np.ndarray, second: np.ndarray, half: int) -> np.ndarray:
    """Σ first(x) second(x + lag) over all layers of two (layer, y, x) arrays, for lags up to `half`."""
    if half == 0:
        return np.full((1, 1), np.sum(first * second))
    shape = [fft.next_fast_len(max(n, half + 1) + half, real=True) for n in first.shape[1:]]
    spectra, lags = fft.rfft2(first, shape), np.arange(-half, half + 1)
    if first is second or np.array_equal(first, second):
        # The power is real, so the rows of negative lags mirror the others.
        power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
        rows = fft.irfft(fft.ihfft(power, axis=0)[: half + 1], shape[1]).take(lags, axis=1)
        return np.concatenate([rows[:0:-1, ::-1], rows])
    rows = fft.ifft((fft.rfft2(second, shape) * spectra.conj()).sum(axis=0), axis=0).take(lags, axis=0)
    return np.asarray(fft.irfft(rows, shape[1]).take(lags, axis=1))
