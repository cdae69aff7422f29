"""Apertures by the brightness of Stokes I, for the fraction against the intensity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..imaging.smoothing import FWHM_PER_SIGMA
from ..imaging.window import Window
from ..noise.model import NoiseModel
from ..products.channel import ChannelMaps
from .areas import Area, labelled_sums
from .sums import Sums, reach


@dataclass(frozen=True, eq=False)
class IntensityBins:
    """An aperture for the pixels of `within` between each two `edges`. Each channel goes by its own I."""

    edges: np.ndarray
    """Rising, in the unit of Q."""
    least_snr: float
    """What a pixel must reach in I over its own noise, so that a noisy rim does not pass for emission."""
    within: Area

    @property
    def windows(self) -> Sequence[Window]:
        """The bounds of `within`."""
        return [self.within.window]

    def margin(self, noise: NoiseModel) -> int:
        """As far as the noise correlates."""
        return reach(noise)

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """The sums of each bin that has pixels in the block."""
        if self._touches(maps, block):
            whole, labels = self._labels(maps)
            counts = np.bincount(labels.ravel())
            yield from labelled_sums(maps, block, whole, labels, lambda number: counts[number + 1])

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """What the block adds to the covariance of the bins' sums, as (bin, bin), but for a common factor.

        Bins that are narrower than a beam share their noise.
        """
        if not (self._touches(maps, block) and maps.noise.known and maps.noise.correlation):
            return None
        (whole, labels), count = self._labels(maps), len(self.edges) - 1
        cut, own = whole.within(maps.window), whole.clipped(block).within(whole)
        sigma = np.where(maps.has_vector, maps.rms, 0)[cut].astype(float)
        width, shared = maps.noise.correlation.fwhm / FWHM_PER_SIGMA, np.zeros((count, count))
        for number in np.unique(labels[labels > 0]):
            near = ndimage.gaussian_filter(sigma * (labels == number), width, mode="constant") * sigma
            shared[number - 1] = np.bincount(labels[own].ravel(), near[own].ravel(), count + 1)[1:]
        return shared

    def _touches(self, maps: ChannelMaps, block: Window) -> bool:
        return bool(self.within.window.clipped(block).size) and maps.plane.channel in self.within.channels

    def _labels(self, maps: ChannelMaps) -> tuple[Window, np.ndarray]:
        """The part of the maps that `within` covers, and for each pixel 1 more than its bin, or 0."""
        whole = self.within.window.clipped(maps.window)
        i, rms = (
            np.broadcast_to(each, maps.window.shape)[whole.within(maps.window)] for each in (maps.i, maps.rms)
        )
        labels = np.searchsorted(self.edges, i, "right")
        is_noise = i < self.least_snr * maps.i_ratio * rms
        return whole, labels * (
            (labels < len(self.edges)) & ~is_noise & self.within.inside(maps.plane.channel, whole)
        )
