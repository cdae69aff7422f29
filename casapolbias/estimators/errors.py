"""The errors of an estimator: of the angle, and of sums of P*.

Angle errors are 68% half-widths in degrees. A sum of a filter's P* scatters more than one of Q, since
neighbours steer each other's direction. For the guided filter that factor follows from ρ. For the others it
was simulated, and `python -m tools.noise_tables` measures the tables here anew.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..arrays.planes import Window
from ..arrays.smoothing import gaussian_profile, smooth
from ..noise.correlation import AVERAGING_AREA, INDEPENDENT_AREA, Correlation, smoothing_widths
from .block import Block, Reference
from .table import Estimator

# The angle.
_COVERAGE = 0.6827
_DEGREES = 90 / math.pi  # σχ = this × σ/P at high S/N
# N′² is averaged near a pixel for strong structure, and far for weak. The FWHM in L, and the standard errors
# by which it must then stand out.
_NEAR, _FAR = (4.0, 3.5), (12.0, 1.25)
_LEAST_LENGTH = 1.5  # pixels; stands in for the L of white noise in those widths

# The correlation of the pixels in a sum.
_TAPER = 10.0  # in L: the FWHM of a taper on the measured ρ, which is mostly noise further out
SIDELOBE_FLOOR = 0.05
"""Negative sidelobes of ρ may lower a sum's variance to this share of what the central peak alone gives."""

# Sums of the guided P*.
_MEAN_GAINS = (0.018, 0.075)  # how much noise passes each detail scale's gain: the mean of g + |d|² dg/d|d|²
_EXTENT = 2.0  # FWHMs of the widest smoothing; the reference's correlation is under 0.5% beyond
_NEARLY_ONE = 0.9999  # K(γ²) diverges at γ = 1

# The excess scatter of sums. Each table holds the x and the y of an interpolation.
_FADING = ((0.35, 0.7, 2.0), (1.0, 0.2, 0.0))  # the share that remains, against |R| in σ
_GUIDED_FADING = ((3.0, 5.0, 8.0), (1.0, 0.2, 0.0))  # against |R| in its own noise, which is far lower
# a factor against L, since the finest smoothing spans few pixels
_ON_WHITE_NOISE = ((1.15, 1.5), (1.45, 1.0))
_HALF_WAY = 3.0  # in L: a sum of this FWHM is half way from the scatter of a pixel to that of a large sum
_WIDEST = 20.0  # in L: the scatter has reached its limit here, and ρ is not known any further

# Neighbours that steer each other add up in P*, but cancel in N′. These are the ratios of the scatter of sums
# of N′ to that of P*, for sums of these FWHMs in L.
_WIDTHS = (0.0, 0.66, 1.1, 1.7, 2.8, 5.9, 12.0, 36.0)
_RESIDUAL_IN_SUMS = (
    (1.0, 0.97, 0.92, 0.85, 0.73, 0.51, 0.36, 0.26),  # guided
    (1.0, 0.79, 0.64, 0.52, 0.42, 0.33, 0.29, 0.27),  # unguided, on correlated noise
    (1.0, 1.0, 0.9, 0.74, 0.62, 0.52, 0.47, 0.42),  # unguided, on white noise
    (1.0, 1.0, 0.97, 0.88, 0.76, 0.63, 0.58, 0.57),  # the median filter
)


def angle_error(snr: np.ndarray) -> np.ndarray:
    """Return the error in degrees of the angle of a vector of this true S/N.

    It is 61.4° at 0, and 28.65°/snr from 5 on (Naghizadeh-Khouei & Clarke 1993).
    """
    snr, (nodes, widths) = np.maximum(snr, 0), _angle_error_table()
    # The table has even steps, so no search is needed.
    place = np.fmin(snr, 5) * float(1 / nodes[1])
    below = place.astype(np.intp)
    at, slopes = (each.astype(place.dtype) for each in (widths, np.diff(widths, append=0)))
    faint = at.take(below) + slopes.take(below) * (place - np.floor(place))
    return np.where(snr < 5, faint, _DEGREES / np.maximum(snr, 5))


def snr_of_angle_error(degrees: np.ndarray) -> np.ndarray:
    """Return the true S/N at which the angle has this error in degrees: the inverse of `angle_error`."""
    snr, widths = _angle_error_table()
    return np.where(degrees > widths[-1], np.interp(degrees, widths[::-1], snr[::-1]), _DEGREES / degrees)


def missed_structure(block: Block, reference: Reference, across: np.ndarray, inner: Window) -> np.ndarray:
    """Return the variance, in σ² over `inner`, that structure finer than a filter adds across its reference.

    `across` is N′/σ over the block's inner window. Noise alone gives it the variance 1 - 2 share + v. Any
    significant local excess over that is the result.
    """
    good = block.cropped(block.good)
    excess = np.minimum(across**2, 1e12, dtype=np.float32)
    excess += 2 * reference.share - reference.variance - 1
    if not block.all_good:
        excess[~good] = 0
    structure, cover = np.zeros(inner.shape, np.float32), good.astype(np.float32)
    for width, significance in (_NEAR, _FAR):
        fwhm = width * max(block.correlation.fwhm, _LEAST_LENGTH)
        weight = np.maximum(smooth(cover, fwhm, block.inner, inner), 1e-3)
        mean = smooth(excess, fwhm, block.inner, inner) / weight
        area = max(INDEPENDENT_AREA * block.correlation.fwhm**2, 1.0)
        error = np.sqrt(2 * area / (AVERAGING_AREA * fwhm**2 * weight))
        structure = np.maximum(structure, mean * (mean > significance * error))
    return structure


def angle_error_halo(length: float) -> int:
    """Return how many pixels `missed_structure` needs around its window, for an L of `length` pixels."""
    return len(gaussian_profile(_FAR[0] * max(length, _LEAST_LENGTH))) // 2


@lru_cache(maxsize=None)
def _angle_error_table() -> tuple[np.ndarray, np.ndarray]:
    """Return S/N from 0 to 5 in even steps, and the angle error in degrees at each."""
    snr = np.linspace(0, 5, 251)
    edges = np.linspace(0, math.pi, 1441)
    along = snr[:, None] * np.cos((edges[1:] + edges[:-1]) / 2) / math.sqrt(2)
    density = np.exp(-(snr[:, None] ** 2) / 2) * (1 + math.sqrt(math.pi) * along * special.erfcx(-along))
    cumulative = np.cumsum(density, axis=1) / density.sum(axis=1, keepdims=True)
    width = np.array([np.interp(_COVERAGE, row, edges[1:]) for row in cumulative]) * _DEGREES
    # Join the usual 28.65°/snr, which is 0.7% lower at S/N 5, without a step.
    joined = np.clip(snr - 4, 0, 1)
    return snr, width * (1 - joined) + joined * _DEGREES / np.maximum(snr, 4)


class _Spectra(NamedTuple):
    """The power spectra of the guided P* and of the noise on blank sky, on one grid of frequencies."""

    frequency2: np.ndarray
    """The square of the frequency, in cycles per pixel."""
    of_intensity: np.ndarray
    of_noise: np.ndarray
    of_core: np.ndarray
    """The spectrum of noise with the central peak of ρ alone."""


def guided_sum_scatter(correlation: Correlation, fwhm: float) -> float:
    """Return the scatter of a sum of the guided P* on blank sky, over that of a sum of Q.

    The sum has Gaussian weights of this FWHM in pixels. The ratio is up to √2, and less where an
    interferometer has no noise at the width of the reference. As in all errors of sums of P*, negative
    sidelobes of ρ do not lower the scatter of Q here.
    """
    spectra = _spectra(correlation)
    weights = _transfer(spectra.frequency2, fwhm) ** 2
    of_intensity, of_noise, of_core = (float(np.sum(power * weights)) for power in spectra[1:])
    return math.sqrt(of_intensity / max(of_noise, of_core))


@lru_cache(maxsize=4)
def _spectra(correlation: Correlation) -> _Spectra:
    """Compute the spectra from the covariance of two guided pixels,

        cov/σ² = ρ (π/4) γ F + x² (K(γ²) - (π/4) F),   F = F(½, ½; 2; γ²).

    γ is the correlation of their references, and x the covariance of one reference with the other's noise,
    over its rms.
    """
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
    hypergeometric = special.hyp2f1(0.5, 0.5, 2, gamma**2)
    cosine = math.pi / 4 * gamma * hypergeometric
    slope = math.pi / 4 * (2 * special.ellipk(gamma**2) * 2 / math.pi - hypergeometric)
    covariance = lags(noise) * cosine + with_noise**2 * slope / with_itself[0, 0]
    return _Spectra(frequency2, fft.fft2(covariance).real, noise, core / core.mean())


def _transfer(frequency2: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the Fourier transform of a Gaussian of unit sum, at these squared frequencies."""
    return np.exp(-((math.pi * fwhm) ** 2) / math.log(16) * frequency2)


def _without_own_noise(transfer: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn the transfer function of a smoothing zₖ into that of yₖ = (zₖ - cₖ z)/(1 - cₖ)."""
    share = float(np.mean(transfer * noise))
    return (transfer - share) / (1 - share)


def correlation_padding(correlation: Correlation) -> int:
    """Return the padding, in pixels, that a sum over correlated noise needs."""
    return math.ceil(_TAPER * correlation.fwhm)


class PairCorrelation:
    """The correlation of two pixels up to `half` apart, for the variance of sums.

    `measured` is the tapered ρ, a square of side 2 half + 1. `core` is the one-dimensional profile of a
    Gaussian ρ of the same L.
    """

    def __init__(self, correlation: Correlation, half: int) -> None:
        lags = np.arange(-half, half + 1) / max(correlation.fwhm, 0.1)
        taper = np.exp2(-4 * (lags / _TAPER) ** 2)
        self.half, self.core = half, np.exp2(-4 * lags**2)
        self.measured = correlation.at_pixels(half) * np.outer(taper, taper)


def sum_scatter(
    estimator: Estimator, reference: Reference, correlation: Correlation, fwhm: float
) -> np.ndarray:
    """Return each pixel's factor on σ, as (y, x), in a sum of P* with Gaussian weights of `fwhm` pixels.

    It goes from the scatter of one pixel to that of a large sum, and fades to 1 where the sky sets the
    direction.
    """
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
    """Return how much a sum of N′ scatters relative to one of P*, for Gaussian weights of `fwhm` pixels."""
    width = fwhm / max(correlation.fwhm, 1.0)
    guided, correlated, white, median = (np.interp(width, _WIDTHS, row) for row in _RESIDUAL_IN_SUMS)
    of_adaptive = np.interp(correlation.fwhm, (1, 3), (white, correlated))
    unguided = median if estimator.needs_white_noise else of_adaptive
    return np.asarray(unguided + reference.guided * (guided - unguided))
