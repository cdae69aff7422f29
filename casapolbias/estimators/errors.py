"""The errors of an estimator: of the angle, and of sums of the corrected intensity."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..arrays.planes import Window
from ..arrays.smoothing import gaussian_profile, smooth
from ..noise.correlation import Correlation, smoothing_widths
from .block import Block, Reference
from .table import Estimator

# Errors of the polarisation angle, as 68% half-widths in degrees.

_COVERAGE = 0.6827
_DEGREES = 90 / math.pi  # σχ = this × σ/P at high S/N
# FWHMs over which N′² is averaged: near for strong structure, far for weak. In correlation lengths.
_NEAR, _FAR = 4.0, 12.0


def angle_error(snr: np.ndarray) -> np.ndarray:
    """For a vector of this true S/N (Naghizadeh-Khouei & Clarke 1993): 61.4° at 0, and 28.65°/snr from 5."""
    snr, (nodes, widths) = np.maximum(snr, 0), _table()
    # The table has even steps, so no search is needed.
    place = np.fmin(snr, 5) * float(1 / nodes[1])
    below = place.astype(np.intp)
    at, slopes = (each.astype(place.dtype) for each in (widths, np.diff(widths, append=0)))
    faint = at.take(below) + slopes.take(below) * (place - np.floor(place))
    return np.where(snr < 5, faint, _DEGREES / np.maximum(snr, 5))


def snr_of_angle_error(degrees: np.ndarray) -> np.ndarray:
    """The inverse of `angle_error`."""
    snr, widths = _table()
    return np.where(degrees > widths[-1], np.interp(degrees, widths[::-1], snr[::-1]), _DEGREES / degrees)


def missed_structure(block: Block, reference: Reference, across: np.ndarray, inner: Window) -> np.ndarray:
    """Return the variance in σ² that structure which a filter misses adds across its reference.

    `across` is N′/σ. Without such structure its variance is 1 - 2·share + variance; a local excess
    that stands out of its own sampling error is the missing term.
    """
    good = block.cropped(block.good)
    excess = np.minimum(across**2, 1e12, dtype=np.float32)
    excess += 2 * reference.share - reference.variance - 1
    if not block.all_good:
        excess[~good] = 0
    structure, cover = np.zeros(inner.shape, np.float32), good.astype(np.float32)
    for width, significance in ((_NEAR, 3.5), (_FAR, 1.25)):
        fwhm = width * _scale(block.correlation.fwhm)
        weight = np.maximum(smooth(cover, fwhm, block.inner, inner), 1e-3)
        mean = smooth(excess, fwhm, block.inner, inner) / weight
        area = max(0.57 * block.correlation.fwhm**2, 1.0)
        error = np.sqrt(2 * area / (2.27 * fwhm**2 * weight))
        structure = np.maximum(structure, mean * (mean > significance * error))
    return structure


def angle_error_halo(length: float) -> int:
    """How many pixels of the estimate `missed_structure` needs around its window."""
    return len(gaussian_profile(_FAR * _scale(length))) // 2


def _scale(length: float) -> float:
    return max(length, 1.5)


@lru_cache(maxsize=None)
def _table() -> tuple[np.ndarray, np.ndarray]:
    snr = np.linspace(0, 5, 251)
    edges = np.linspace(0, math.pi, 1441)
    along = snr[:, None] * np.cos((edges[1:] + edges[:-1]) / 2) / math.sqrt(2)
    density = np.exp(-(snr[:, None] ** 2) / 2) * (1 + math.sqrt(math.pi) * along * special.erfcx(-along))
    cumulative = np.cumsum(density, axis=1) / density.sum(axis=1, keepdims=True)
    width = np.array([np.interp(_COVERAGE, row, edges[1:]) for row in cumulative]) * _DEGREES
    # Join the usual 28.65°/snr, which is 0.7% lower at S/N 5, without a step.
    joined = np.clip(snr - 4, 0, 1)
    return snr, width * (1 - joined) + joined * _DEGREES / np.maximum(snr, 4)


# How sums of the guided P* scatter on blank sky. See docs/reference/methods.md.
#
# Each pixel has the noise of Q, but two pixels steer each other's direction, which correlates them over the
# width of the reference. A large sum scatters up to √2 times as much as one of Q. It is less where an
# interferometer has no noise at that width, so the factor is worked out from the measured correlation.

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


# How much more a sum of a filter's P* scatters than one of Q, since its direction is noisy.
#
# `python -m tools.noise_tables` measures the tables here anew.

# How much of the excess remains, against the reference's amplitude: in σ for a filter, and in the
# reference's own noise for the guided part, whose reference is far quieter.
_FADING = ((0.35, 0.7, 2.0), (1.0, 0.2, 0.0))
_GUIDED_FADING = ((3.0, 5.0, 8.0), (1.0, 0.2, 0.0))
# On white noise the finest smoothing spans few pixels, and the excess is larger. By correlation length:
_ON_WHITE_NOISE = ((1.15, 1.5), (1.45, 1.0))
# In correlation lengths: a sum of this FWHM is half way from the scatter of a pixel to that of a large sum.
_HALF_WAY = 3.0
# In correlation lengths. The scatter has reached its limit here, and ρ is not known any further.
_WIDEST = 20.0
# Neighbours that steer each other's direction add up in P*, but cancel in N′. These ratios of the two
# were measured on simulated noise, for sums of these widths in correlation lengths.
_WIDTHS = (0.0, 0.66, 1.1, 1.7, 2.8, 5.9, 12.0, 36.0)
_RESIDUAL_IN_SUMS = (
    (1.0, 0.97, 0.92, 0.85, 0.73, 0.51, 0.36, 0.26),  # guided
    (1.0, 0.79, 0.64, 0.52, 0.42, 0.33, 0.29, 0.27),  # unguided, on correlated noise
    (1.0, 1.0, 0.9, 0.74, 0.62, 0.52, 0.47, 0.42),  # unguided, on white noise
    (1.0, 1.0, 0.97, 0.88, 0.76, 0.63, 0.58, 0.57),  # the median filter
)
# In correlation lengths: the FWHM of a taper on the measured ρ, which is mostly noise further out.
_TAPER = 10.0
SIDELOBE_FLOOR = 0.05
"""The least share of its variance under ρ's central peak alone that negative sidelobes leave to a sum."""


def correlated_reach(correlation: Correlation) -> int:
    """How many pixels apart the noise of two pixels counts as correlated."""
    return math.ceil(_TAPER * correlation.fwhm)


class PairCorrelation:
    """The correlation of two pixels up to `half` apart: as measured, and the profile of its central peak."""

    def __init__(self, correlation: Correlation, half: int) -> None:
        lags = np.arange(-half, half + 1) / max(correlation.fwhm, 0.1)
        taper = np.exp2(-4 * (lags / _TAPER) ** 2)
        self.half, self.core = half, np.exp2(-4 * lags**2)
        self.measured = correlation.at_pixels(half) * np.outer(taper, taper)


def sum_scatter(
    estimator: Estimator, reference: Reference, correlation: Correlation, fwhm: float
) -> np.ndarray:
    """Return each pixel's factor on σ, in a sum with Gaussian weights of this FWHM in pixels."""
    scale = max(correlation.fwhm, 1.0)
    width = min(fwhm / scale, _WIDEST)
    largeness = width**2 / (width**2 + _HALF_WAY**2)
    excess = (estimator.faint_sum_scatter - 1) * np.interp(reference.amplitude, *_FADING).astype(np.float32)
    if estimator.needs_correlation:
        excess *= float(np.interp(correlation.fwhm, *_ON_WHITE_NOISE))
    excess = largeness * excess + (1 - largeness) * (reference.scatter - 1)
    if np.any(reference.guided):
        fading = np.interp(reference.amplitude / np.sqrt(reference.variance), *_GUIDED_FADING)
        guided = (guided_sum_scatter(correlation, width * scale) - 1) * fading.astype(np.float32)
        excess += reference.guided * (guided - excess)
    return np.asarray(1 + excess)


def residual_scatter(
    estimator: Estimator, reference: Reference, correlation: Correlation, fwhm: float
) -> np.ndarray:
    """Return the scatter of such a sum of N′ on blank sky, over that of P*."""
    width = fwhm / max(correlation.fwhm, 1.0)
    guided, correlated, white, median = (np.interp(width, _WIDTHS, row) for row in _RESIDUAL_IN_SUMS)
    unguided = (
        median if estimator.needs_white_noise else np.interp(correlation.fwhm, (1, 3), (white, correlated))
    )
    return np.asarray(unguided + reference.guided * (guided - unguided))
