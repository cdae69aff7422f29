"""How sums of the guided P* scatter on blank sky. See docs/reference/methods.md.

Each pixel has the noise of Q, but two pixels steer each other's direction, which correlates them over the
width of the reference. A large sum scatters up to √2 times as much as one of Q. It is less where an
interferometer has no noise at that width, so the factor is worked out from the measured correlation.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..noise.correlation import Correlation, smoothing_widths

# How much of the noise in each detail scale passes its gain, to first order: the mean of g + |d|² dg/d|d|².
_MEAN_GAINS = (0.018, 0.075)
_EXTENT = 2.0  # FWHMs of the widest smoothing; the reference's correlation is under 0.5% beyond
_NEARLY_ONE = 0.9999  # the slope of the directions' correlation has no limit at 1


class _Spectra(NamedTuple):
    """Power spectra on one grid of spatial frequencies."""

    frequency2: np.ndarray
    """The square of the frequency, in cycles per pixel."""
    of_intensity: np.ndarray
    of_noise: np.ndarray
    of_core: np.ndarray
    """That of noise with the central peak of ρ alone."""


def guided_sum_scatter(correlation: Correlation, fwhm: float) -> float:
    """Return the scatter of a sum of P* with Gaussian weights of this FWHM in pixels, over that of Q.

    Negative sidelobes of ρ count for P*, but not for that of Q, as in all errors of sums of P*.
    """
    spectra = _spectra(correlation)
    weights = _transfer(spectra.frequency2, fwhm) ** 2
    of_intensity, of_noise, of_core = (float(np.sum(power * weights)) for power in spectra[1:])
    return math.sqrt(of_intensity / max(of_noise, of_core))


@lru_cache(maxsize=4)
def _spectra(correlation: Correlation) -> _Spectra:
    levels, step = smoothing_widths(correlation.fwhm), correlation.step
    side = fft.next_fast_len(max(math.ceil(2 * _EXTENT * levels[-1] / step), len(correlation.samples)))
    frequencies = fft.fftfreq(side, step)
    frequency2 = frequencies[:, None] ** 2 + frequencies**2

    def lags(power: np.ndarray) -> np.ndarray:
        return fft.ifft2(power).real

    rho = np.pad(correlation.samples.astype(float), (0, side - len(correlation.samples)))
    noise = np.maximum(fft.fft2(np.roll(rho, [-(len(correlation.samples) // 2)] * 2, (0, 1))).real, 0)
    noise /= noise.mean()
    core = _transfer(frequency2, correlation.fwhm)

    fine, middle, coarse = (_without_own_noise(_transfer(frequency2, width), noise) for width in levels)
    reference = coarse + _MEAN_GAINS[0] * (fine - middle) + _MEAN_GAINS[1] * (middle - coarse)
    with_itself, with_noise = lags(noise * reference**2), lags(noise * reference)
    gamma = np.clip(with_itself / with_itself[0, 0], -_NEARLY_ONE, _NEARLY_ONE)
    # The mean cosine between the directions of two Gaussian vectors of correlation γ, and its slope.
    cosine = math.pi / 4 * gamma * special.hyp2f1(0.5, 0.5, 2, gamma**2)
    slope = math.pi / 4 * (2 * special.ellipk(gamma**2) * 2 / math.pi - special.hyp2f1(0.5, 0.5, 2, gamma**2))
    covariance = lags(noise) * cosine + with_noise**2 * slope / with_itself[0, 0]
    return _Spectra(frequency2, fft.fft2(covariance).real, noise, core / core.mean())


def _transfer(frequency2: np.ndarray, fwhm: float) -> np.ndarray:
    return np.exp(-((math.pi * fwhm) ** 2) / math.log(16) * frequency2)


def _without_own_noise(transfer: np.ndarray, noise: np.ndarray) -> np.ndarray:
    share = float(np.mean(transfer * noise))
    return (transfer - share) / (1 - share)
