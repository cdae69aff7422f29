"""Smoothing that leaves masked pixels out, so that neither they nor the edges spread."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..imaging.convolution import convolved, gaussian_kernel
from ..imaging.plane import Level, PixelBeam
from .target_beam import Kernel

# The rounding of a transform spreads 1e-16 of the largest value over all pixels.
_FAR_ABOVE_THE_REST = 1e10
_SAMPLED = 7  # every so many pixels give the typical value


class WeightedMean:
    """The kernel's mean over the `good` pixels, times its total. Results cover the part `cut` of them."""

    def __init__(self, kernel: Kernel, good: np.ndarray, cut: tuple[slice, slice]) -> None:
        self._kernel, self._weights, self._good, self._cut = kernel, gaussian_kernel(kernel.shape), good, cut
        cover = convolved(good.astype(float), self._weights)[cut]
        self._scale = kernel.total / np.where(good[cut], cover, np.nan)

    def over(self, good: np.ndarray) -> WeightedMean:
        """The same mean over other pixels."""
        return self if np.array_equal(good, self._good) else WeightedMean(self._kernel, good, self._cut)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Smooth a map."""
        held = np.where(self._good, values, 0).astype(float)
        sizes = np.abs(held)
        sample = sizes[::_SAMPLED, ::_SAMPLED]
        huge = sizes > _FAR_ABOVE_THE_REST * (np.median(sample[sample > 0]) if sample.any() else np.inf)
        total = convolved(np.where(huge, 0, held), self._weights)
        if huge.any():
            near = ndimage.maximum_filter(huge, len(self._weights), mode="constant")
            total += near * convolved(held * huge, self._weights)
        return (total[self._cut] * self._scale).astype(np.float32)

    def point_response(self, beam: PixelBeam) -> np.ndarray:
        """The mean at the peak of a point source of this beam, over what it is far from masks and edges.

        The mean takes the masked part of the kernel to be as bright as the rest, which a point is not.
        """
        shape = self._kernel.shape
        overlap = gaussian_kernel(shape @ np.linalg.solve(shape + beam.shape, beam.shape))
        covered = convolved(self._good.astype(float), overlap)[self._cut]
        return (covered * self._scale / self._kernel.total).astype(np.float32)

    def error(self, sigma: Level, length: float) -> np.ndarray:
        """The error of the mean, over the factor by which the kernel lowers uniform noise.

        It sums K(a) K(b) σ(a) σ(b) ρ(a - b) over all pairs of good pixels, for a Gaussian ρ of this FWHM.
        With all three Gaussian, that is σ smoothed, squared, and smoothed again.
        """
        shape = self._kernel.shape
        inner = length**2 * shape @ np.linalg.pinv(length**2 * np.eye(2) + 2 * shape)
        first, second = gaussian_kernel(inner), gaussian_kernel((shape - inner) / 2)
        spill = len(first) // 2
        held = np.pad(np.where(self._good, sigma, 0).astype(float), spill)
        variance = convolved(convolved(held, first) ** 2, second)[spill:-spill, spill:-spill][self._cut]
        return (np.sqrt(np.maximum(variance, 0)) * self._scale).astype(np.float32)
