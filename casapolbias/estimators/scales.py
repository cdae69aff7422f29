"""The noise covariances that `adaptive` needs: Cⱼₖ between its scales, and cₖ with the pixel's own noise.

The levels are z and its three smoothed copies. The scales are the differences of successive levels, and the
smoothest level. Cⱼₖ follows from ρ alone, so channels that share ρ share it. cₖ is Σ kernel × ρ over the
neighbours that hold data, so it falls near masks and edges.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..arrays.planes import Window
from ..arrays.smoothing import fft_convolve, gaussian_profile
from ..noise.correlation import Correlation, smoothing_widths
from .block import COARSE_MARGIN, Block
from .projection import GuideConstants, project, project_independently, stein_constants

_CALIBRATION_DRAWS = 8192  # they give each rms to 1%
_BRIGHT = 10.0  # an S/N at which the scatters have reached their limits
# Levels (the pixel, then three smoothings) to scales (three details, then the coarse rest), and back.
_TO_SCALES, _TO_LEVELS = np.eye(4) - np.eye(4, k=1), np.triu(np.ones((4, 4)))
_LEAST_VARIANCE = 1e-4  # of any combination of scales


class ScaleNoise(NamedTuple):
    """The constants of both projections for one noise correlation. Scatters are in σ."""

    covariance: np.ndarray
    """Cⱼₖ, the 4 × 4 covariance of the noise in the scales."""
    guide: GuideConstants
    shares: np.ndarray
    """The covariance of each smoothed level with the pixel's own noise, far from masks and edges."""
    blank_scatter: float
    """The rms of the unguided P* on blank sky."""
    blank_residual: float
    """The rms of the unguided N′ on blank sky."""
    bright_residual: float
    """The rms of the unguided N′ on bright sky."""


@lru_cache(maxsize=32)
def scale_noise(correlation: Correlation) -> ScaleNoise:
    """Compute Cⱼₖ from ρ, and find the scatters from seeded draws of the scales at one pixel."""
    covariance = _scale_covariance(correlation)
    of_levels = _TO_LEVELS @ covariance @ _TO_LEVELS.T
    constants = GuideConstants.of(of_levels)
    q, u = (_TO_LEVELS @ np.linalg.cholesky(covariance) @ _draws()).astype(np.float32)
    shares = [np.full(_CALIBRATION_DRAWS, share, np.float32) for share in of_levels[0, 1:]]

    def on_uniform_sky(snr: float) -> tuple[list[np.ndarray], np.ndarray, float]:
        levels = [level for pair in zip(q + snr, u) for level in pair]
        result = project(levels, shares, stein_constants(covariance, 0.0, 1.0))
        across = (levels[0] * result.ref_u - levels[1] * result.ref_q) / np.hypot(result.ref_q, result.ref_u)
        return levels, result.intensity, float(across.std())

    levels, intensity, blank_residual = on_uniform_sky(0.0)
    together = float(np.mean(intensity * project_independently(levels, shares, constants)[0]))
    scatter = float(intensity.std())
    return ScaleNoise(
        covariance=covariance,
        guide=constants._replace(blank_covariance=together),
        shares=of_levels[0, 1:].astype(np.float32),
        blank_scatter=scatter,
        blank_residual=blank_residual,
        bright_residual=on_uniform_sky(_BRIGHT)[2],
    )


def _scale_covariance(correlation: Correlation) -> np.ndarray:
    kernels = [np.ones(1), *map(gaussian_profile, smoothing_widths(correlation.fwhm))]
    levels = np.empty((4, 4))
    for i in range(4):
        for j in range(i, 4):
            levels[i, j] = levels[j, i] = correlation.weighted_sum(np.convolve(kernels[i], kernels[j]))
    # A measured ρ is noisy at long lags, and can give a combination of scales a variance below 0.
    values, vectors = np.linalg.eigh(_TO_SCALES @ levels @ _TO_SCALES.T)
    return (vectors * np.maximum(values, _LEAST_VARIANCE)) @ vectors.T


@lru_cache(maxsize=None)
def _draws() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((2, 4, _CALIBRATION_DRAWS))


class RowTable(NamedTuple):
    """A map that stores equal rows once, to save memory: its row y is `rows[order[y]]`."""

    rows: np.ndarray
    order: np.ndarray


def own_noise_shares(block: Block) -> list[RowTable]:
    """Return cₖ of the three smoothed levels over `block.inner`. They are cached, and must not be changed."""
    tables, length = _shares_from_mask(block), block.correlation.fwhm
    if block.base_sky is None:
        return tables
    added = block.base_sky.coherent_shares(block.inner, length, smoothing_widths(length))
    order = np.arange(block.inner.shape[0], dtype=np.intc)
    return [RowTable(table.rows[table.order] + share, order) for table, share in zip(tables, added)]


def _shares_from_mask(block: Block) -> list[RowTable]:
    """Return cₖ without the error of a base level."""
    if block.coarse:
        held = np.pad(block.coarse.good, COARSE_MARGIN).astype(np.float32)
        shares = (fft_convolve(held, kernel) for kernel in _kernels(block.coarse.correlation))
        order = np.arange(block.inner.shape[0], dtype=np.intc)
        return [RowTable(block.from_coarse(share, block.coarse.padded), order) for share in shares]
    reach = max(len(kernel) for kernel in _kernels(block.correlation)) // 2
    near = block.inner.grow(reach, block.padded)
    inner = block.inner.within(near)
    place = Window(inner[0].start, inner[0].stop, inner[1].start, inner[1].stop)
    good = block.good[near.within(block.padded)]
    if block.all_good or good.all():
        return _over_rectangle(block.correlation, near.shape, place)
    return _over_mask(block.correlation, np.packbits(good).tobytes(), near.shape, place)


@lru_cache(maxsize=4)
def _kernels(correlation: Correlation) -> list[np.ndarray]:
    """Return ρ times the kernel of each of the three smoothings."""
    return [correlation.times_kernel(gaussian_profile(width)) for width in smoothing_widths(correlation.fwhm)]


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
    """Sum the kernel over a rectangle without masks. Only pixels near its edges differ from each other."""
    half = len(kernel) // 2

    def spans(padded: range, inner: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct ranges of the kernel that lie on data, and the index of each pixel's."""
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
