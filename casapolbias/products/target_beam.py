"""The beam that `commonbeam` or `smoothto` asks for, the kernel that leads there, and its effect on noise."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..imaging.convolution import convolved, gaussian_kernel, kernel_reach, without_negative_widths
from ..imaging.plane import PixelBeam
from ..noise.checks import WideScales
from ..noise.correlation import Correlation
from .sum_scatter import SIDELOBE_FLOOR, PairCorrelation, correlated_reach

_SAMPLES_PER_FWHM = 6  # of a smoothed correlation
_AREA_PER_FWHM2 = 2.27  # Gaussian weights average as much as a flat patch of this area


class TargetBeam(NamedTuple):
    """The beam to smooth to, on the pixels of the image."""

    beam: PixelBeam
    per_beam: bool
    """Whether the unit is per beam, so that values grow with the beam's area."""
    smallest: float
    """The least minor axis among the input's beams, in pixels. It needs the widest kernel."""

    def kernel_from(self, beam: PixelBeam | None) -> Kernel:
        """The smoothing of a channel with this beam. One without a beam comes out masked."""
        own = beam or self.beam
        gain = self.beam.major * self.beam.minor / (own.major * own.minor) if self.per_beam else 1.0
        (xx, xy), (_, yy) = without_negative_widths(self.beam.shape - own.shape)
        return Kernel(float(xx), float(xy), float(yy), gain if beam else math.nan)

    @property
    def widest_kernel(self) -> Kernel:
        """A kernel that is at least as wide as that of any channel."""
        return self.kernel_from(PixelBeam(self.smallest, self.smallest, 0.0))


class Kernel(NamedTuple):
    """A Gaussian, by its matrix of squared FWHMs in pixels, and the sum of its weights."""

    xx: float
    xy: float
    yy: float
    total: float

    @property
    def shape(self) -> np.ndarray:
        """The matrix of its squared FWHMs in (x, y)."""
        return np.array([[self.xx, self.xy], [self.xy, self.yy]])

    @property
    def fwhm(self) -> float:
        """The root mean square of its two widths."""
        return math.sqrt((self.xx + self.yy) / 2)

    @property
    def reach(self) -> int:
        """How many pixels it needs around a window."""
        return kernel_reach(self.shape)

    def noise_gain(self, correlation: Correlation) -> float:
        """The factor by which it multiplies noise of this correlation, far from masks and edges."""
        twice = gaussian_kernel(2 * self.shape)
        variance = float(np.sum(twice * correlation.at_pixels(len(twice) // 2)))
        # The far lags of a measured ρ are mostly noise, and under a wide kernel they can cancel its peak.
        least = SIDELOBE_FLOOR * smoothed_noise(self, correlation).rms_of_intensity ** 2
        return self.total * math.sqrt(max(variance, least))


class SmoothedNoise(NamedTuple):
    """Noise of rms 1 after a kernel of sum 1, far from masks and edges."""

    rms: float
    rms_of_intensity: float
    """The rms of a smoothed P*, which gains nothing from an interferometer's negative sidelobes."""
    correlation: Correlation
    wide: WideScales | None
    """The wide noise that is not yet in these levels."""


@lru_cache(maxsize=8)
def smoothed_noise(kernel: Kernel, correlation: Correlation, wide: WideScales | None = None) -> SmoothedNoise:
    """Work out the rms and the correlation. The kernel enters the correlation twice."""
    twice = gaussian_kernel(2 * kernel.shape)
    half = len(twice) // 2 + correlated_reach(correlation)
    pairs = PairCorrelation(correlation, half)
    measured, core = convolved(np.stack([pairs.measured, np.outer(pairs.core, pairs.core)]), twice)
    fwhm = float(np.linalg.det(2 * kernel.shape + correlation.fwhm**2 * np.eye(2)).clip(0) ** 0.25)
    excess = wide.factor(_AREA_PER_FWHM2 * kernel.fwhm**2) if wide else 1.0
    variance = max(measured[half, half], (excess if excess > 1 else SIDELOBE_FLOOR) * core[half, half])
    rho = measured / variance if variance == measured[half, half] else core / core[half, half]
    step = max(int(fwhm / _SAMPLES_PER_FWHM), 1)
    samples = rho[half % step :: step, half % step :: step].astype(np.float32)
    of_intensity = max(variance, core[half, half])
    if wide:
        wide = replace(
            wide, excess=tuple(max(each * core[half, half] / of_intensity, 1) for each in wide.excess)
        )
    return SmoothedNoise(math.sqrt(variance), math.sqrt(of_intensity), Correlation(samples, step, fwhm), wide)
