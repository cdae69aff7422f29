"""Sums over squares of pixels, and over pairs of pixels."""

from __future__ import annotations

import numpy as np
from scipy import fft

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
