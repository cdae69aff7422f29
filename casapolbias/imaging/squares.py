"""Sums over squares of pixels, and over pairs of pixels."""

from __future__ import annotations

import numpy as np
from scipy import fft


def square_sums(values: np.ndarray, n: int, shape: tuple[int, int] | None = None) -> np.ndarray:
    """The sums over squares of n × n along the last two axes. `shape` can ask for more, empty squares."""
    sizes = values.shape[-2:]
    rows, columns = (
        (np.arange(size) // n == np.arange(count)[:, None]).astype(values.dtype)
        for size, count in zip(sizes, shape or [-(-size // n) for size in sizes])
    )
    return np.asarray(rows @ values @ columns.T)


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
