"""The covariance of each smoothed level with the pixel's own noise.

It is the sum of weight × ρ over the neighbours that hold data, so it falls near masks and edges.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..imaging.convolution import convolved
from ..imaging.smoothing import gaussian_profile
from ..imaging.window import Window
from ..noise.correlation import Correlation, smoothing_widths
from .block import COARSE_MARGIN, Block


class RowTable(NamedTuple):
    """A map whose rows may repeat: its row y is `rows[order[y]]`."""

    rows: np.ndarray
    order: np.ndarray


def own_noise_shares(block: Block) -> list[RowTable]:
    """Return the shares of the three levels over `block.inner`. The caller must not change them."""
    tables, length = _of_even_noise(block), block.correlation.fwhm
    if block.base_sky is None:
        return tables
    added = block.base_sky.coherent_shares(block.inner, length, smoothing_widths(length))
    order = np.arange(block.inner.shape[0], dtype=np.intc)
    return [RowTable(table.rows[table.order] + share, order) for table, share in zip(tables, added)]


def _of_even_noise(block: Block) -> list[RowTable]:
    if block.coarse:
        held = np.pad(block.coarse.good, COARSE_MARGIN).astype(np.float32)
        shares = (convolved(held, kernel) for kernel in _kernels(block.coarse.correlation))
        order = np.arange(block.inner.shape[0], dtype=np.intc)
        return [RowTable(block.from_coarse(share, block.coarse.padded), order) for share in shares]
    reach = max(len(kernel) for kernel in _kernels(block.correlation)) // 2
    near = block.inner.grown(reach, block.padded)
    inner = block.inner.within(near)
    place = Window(inner[0].start, inner[0].stop, inner[1].start, inner[1].stop)
    good = block.good[near.within(block.padded)]
    if block.all_good or good.all():
        return _over_rectangle(block.correlation, near.shape, place)
    return _over_mask(block.correlation, np.packbits(good).tobytes(), near.shape, place)


@lru_cache(maxsize=4)
def _kernels(correlation: Correlation) -> list[np.ndarray]:
    return [correlation.weighted(gaussian_profile(width)) for width in smoothing_widths(correlation.fwhm)]


@lru_cache(maxsize=2)  # the channels of a cube mostly share their mask
def _over_mask(
    correlation: Correlation, bits: bytes, shape: tuple[int, int], inner: Window
) -> list[RowTable]:
    """Convolve the kernels with the packed mask of good pixels, and cut the results to `inner`."""
    good = np.unpackbits(np.frombuffer(bits, np.uint8), count=shape[0] * shape[1]).reshape(shape)
    kernels = _kernels(correlation)
    reach = max(len(kernel) for kernel in kernels) // 2
    # Only the part that is cut out must be free of wrapped values.
    lengths = [max(n + reach - r.start, r.stop + reach, 2 * reach + 1) for n, r in zip(shape, inner.ranges)]
    padded = [fft.next_fast_len(n, real=True) for n in lengths]
    spectrum = fft.rfft2(good.astype(np.float32), padded)
    maps = []
    for kernel in kernels:
        full = fft.irfft2(spectrum * fft.rfft2(kernel, padded), padded, overwrite_x=True)
        half = len(kernel) // 2
        maps.append(np.array(full[half:, half:][inner.within(Window.of(shape))], np.float32))
    return [RowTable(share, np.arange(len(share), dtype=np.intc)) for share in maps]


@lru_cache(maxsize=4)
def _over_rectangle(correlation: Correlation, shape: tuple[int, int], inner: Window) -> list[RowTable]:
    return [_edge_table(kernel, Window.of(shape), inner) for kernel in _kernels(correlation)]


def _edge_table(kernel: np.ndarray, padded: Window, inner: Window) -> RowTable:
    """Sum the kernel over a rectangle without masks."""
    half = len(kernel) // 2

    def spans(padded: range, inner: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, stop, pixels = padded.start, padded.stop, np.arange(inner.start, inner.stop)
        low, high = np.maximum(first - pixels + half, 0), np.minimum(stop - pixels + half, len(kernel))
        new = np.ones(len(pixels), bool)
        new[1:] = (low[1:] != low[:-1]) | (high[1:] != high[:-1])
        return low[new], high[new], np.cumsum(new) - 1

    sums = np.zeros((len(kernel) + 1,) * 2)
    sums[1:, 1:] = kernel.cumsum(0, float).cumsum(1)
    (y_low, y_high, rows), (x_low, x_high, columns) = map(spans, padded.ranges, inner.ranges)
    strips = sums[y_high] - sums[y_low]
    distinct = (strips[:, x_high] - strips[:, x_low]).astype(np.float32)
    return RowTable(distinct.take(columns, axis=1), rows.astype(np.intc))
