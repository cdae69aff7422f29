"""Quick statistics of maps: robust levels, the growing of masks, and sums over squares and lags."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

FEWEST_NEGATIVE = 100
"""The fewest negative pixels from which the noise is measured. They give it to about 10%."""
VIEW_MARGIN = 64
"""The margin in pixels that is read around a view, so that even a close one has blank sky for the noise."""

_MEDIAN_DEVIATION = 0.6745  # the median of |x| for a unit Gaussian
_MOST_ROUNDS_GROWN = 16  # beyond this radius, a distance transform is quicker
_SUMMED_ONE_BY_ONE = 5  # columns; for wider squares a product of matrices is quicker


def sample_evenly(values: np.ndarray, where: np.ndarray, most: int = 16_384) -> np.ndarray:
    """Return an even sample of the pixels of (..., y, x) that the mask `where` selects, as (..., n).

    n is between about `most` and four times that, unless fewer pixels are selected.
    """
    step = max(int(math.sqrt(np.count_nonzero(where) / most)), 1)
    if not where[::step, ::step].any():
        step = 1
    picked = values[..., ::step, ::step].reshape(*values.shape[:-2], -1)
    return picked.compress(where[::step, ::step].ravel(), axis=-1)


def quantile(values: np.ndarray, fraction: float) -> float:
    """Return a quantile of a flat array, without interpolation, or 0 if the array is empty."""
    rank = int(fraction * values.size)
    return float(np.partition(values, rank)[rank]) if values.size else 0.0


def robust_rms(values: np.ndarray) -> float:
    """Return the rms of zero-mean Gaussian values with outliers: median(|x|) / 0.6745."""
    return quantile(np.abs(values).ravel(), 0.5) / _MEDIAN_DEVIATION


def excess_noise(in_sigma: np.ndarray) -> float:
    """Return the factor, at least 1, by which Stokes I is noisier than expected, from I in units of σ.

    It is measured on the negative pixels, which hold no emission.
    """
    negative = in_sigma[in_sigma < 0]
    return max(robust_rms(negative), 1.0) if negative.size >= FEWEST_NEGATIVE else 1.0


def smooth_step(values: np.ndarray | float, start: float, end: float) -> np.ndarray:
    """Return 0 up to `start`, 1 from `end` on, and the cubic 3t² - 2t³ between them."""
    t = np.clip((values - start) / (end - start), 0, 1)
    return np.asarray(t * t * (3 - 2 * t))


def grow(flags: np.ndarray, radius: float) -> np.ndarray:
    """Grow a (y, x) mask by `radius` pixels. For speed, an octagon stands in for a small circle."""
    if not flags.any():
        return flags
    rounds = round(radius)
    if rounds > _MOST_ROUNDS_GROWN:
        return ndimage.distance_transform_edt(~flags) <= radius
    for n in range(rounds):
        tall = flags.copy()
        tall[1:] |= flags[:-1]
        tall[:-1] |= flags[1:]
        # A cross and a square in turn make an octagon.
        source = tall.copy() if n % 2 else flags
        tall[:, 1:] |= source[:, :-1]
        tall[:, :-1] |= source[:, 1:]
        flags = tall
    return flags


def square_sums(values: np.ndarray, n: int, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Sum (..., y, x) over squares of n × n pixels. Those at the upper edges may be partial.

    A `shape` (y, x) larger than the number of squares pads the result with zeros.
    """
    sizes = values.shape[-2:]
    height, width = shape or [-(-size // n) for size in sizes]
    strips = np.zeros((*values.shape[:-2], height, sizes[1]), values.dtype)
    whole = sizes[0] // n
    in_strips = values[..., : whole * n, :].reshape(*values.shape[:-2], whole, n, sizes[1])
    strips[..., :whole, :] = in_strips.sum(axis=-2)
    if whole * n < sizes[0]:
        strips[..., whole, :] = values[..., whole * n :, :].sum(axis=-2)
    if n > _SUMMED_ONE_BY_ONE:
        is_in_square = np.arange(sizes[1])[:, None] // n == np.arange(width)
        return np.asarray(strips @ is_in_square.astype(values.dtype))
    sums = np.zeros((*strips.shape[:-1], width), values.dtype)
    for column in (strips[..., k::n] for k in range(n)):
        sums[..., : column.shape[-1]] += column
    return sums


def lagged_products(first: np.ndarray, second: np.ndarray, half: int) -> np.ndarray:
    """Return Σ first(x) second(x + lag), summed over all pixels and layers of two (layer, y, x) arrays.

    The result has shape (2 half + 1, 2 half + 1), with lag 0 in its middle.
    """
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
