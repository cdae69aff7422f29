"""The spectral index of each aperture, and its depolarisation after Burn (1966).

Q + iU = p₀ · I_fit · exp(−2 σ_RM² λ⁴) · exp(2i(χ₀ + RM λ²)), times what each channel keeps at that RM, is
fitted by least squares. No noisy Stokes I divides it, and no amplitude is debiased first. The parameter is
σ_RM², so that a thin source lies at no edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..faraday.band import FEWEST_CHANNELS
from ..faraday.curves import Correlate, covariance, fit_curve, linear_model
from ..faraday.thin_source import CLEAR_I, band_snr, fit_stokes_i, log_frequencies
from ..imaging.statistics import smooth_step
from .fluxes import Measured
from .spectra import BandFit

_LEAST_I_SNR = 5.0  # in the band, for a spectral index
_LEAST_P_SNR = 6.0  # in the band; under it the fit of four parameters follows the noise
_STEEPEST_INDEX, _LARGEST_ERROR = 10.0, 3.0  # beyond these the spectrum is that of a line, or too narrow
_ROUNDS = 3  # of fitting the amplitudes, and then the angles; the two barely depend on each other
# Between these multiples of its error, σ_RM² goes from doubtful to measured. See `signed_root`.
_MEASURED = (2.0, 3.0)


class Depolarisation(NamedTuple):
    """Each has one value for each aperture, or NaN."""

    spectral_index: Measured
    """α of I ∝ ν^α at the band's reference frequency."""
    rm_dispersion: Measured
    """σ_RM in rad/m², with the sign of its square."""
    fraction0: Measured
    """p₀, the fraction at zero wavelength."""
    stokes_i: Measured
    """At the aperture's reference frequency. Without a model of the spectrum, the mean over the band."""
    to_reference: np.ndarray
    """What takes the band's mean net flux to that frequency."""


def fit_depolarisation(fit: BandFit, correlate: Correlate) -> Depolarisation:
    """Fit the apertures that are bright enough. A band too narrow for an RM gives only the spectral index."""
    spectra, band, result = fit.spectra, fit.band, np.full((3, 2, len(fit.known)), np.nan)
    has_i = fit.known & np.isfinite(spectra.i.value) & (spectra.i.error > 0)
    i, weights = np.where(has_i, spectra.i.value, 0), np.where(has_i, spectra.i.error, np.inf) ** -2.0
    i_snr, x = band_snr(i, weights, band), log_frequencies(band)
    x0 = np.log(fit.frequency / band.reference_frequency)
    rows = np.flatnonzero((i_snr > _LEAST_I_SNR) & (has_i.sum(axis=1) >= 2) & (band.spread > 0))
    of_i, is_curved, variance = fit_stokes_i(i[rows], weights[rows], band)
    straight, curved = (covariance(of_i.basis, weights[rows], x, n, correlate)[:, :2, :2] for n in (2, 3))
    spread = np.where(is_curved[:, None, None], curved, straight)
    error = np.sqrt(variance * spread[:, 1, 1]) / of_i.amplitude
    is_law = (np.abs(of_i.slope) < _STEEPEST_INDEX) & (error >= 0) & (error < _LARGEST_ERROR)
    result[0][:, rows[is_law]] = of_i.slope[is_law], error[is_law]
    i_there = of_i.amplitude * np.exp(of_i.slope * x0[rows])
    stokes_i = np.array(fit.total_intensity(correlate))
    stokes_i[:, rows[is_law]] = i_there[is_law], np.sqrt(spread[is_law, 0, 0])

    # The spectrum of the polarisation over its value at the reference frequency: that of I, or its own.
    shape, kept = np.ones(i.shape), 1 + fit.rm_known[:, None] * (band.kept(fit.best_rm) - 1)
    is_bright = (
        (fit.snr > _LEAST_P_SNR) & np.isfinite(fit.rm.value) & (fit.known.sum(axis=1) >= FEWEST_CHANNELS)
    )
    follows_i = is_law & (i_snr[rows] > CLEAR_I)
    shape[rows[follows_i]] = (of_i.model / i_there[:, None])[follows_i]
    own = np.setdiff1d(np.flatnonzero(is_bright), rows[follows_i])
    z, weights = _turned_back(fit, own)
    slope = fit_curve(z.real, weights, x, base=kept[own]).slope
    shape[own] = np.exp(np.where(np.abs(slope) < _STEEPEST_INDEX, slope, 0)[:, None] * (x - x0[own, None]))

    clear = follows_i & is_bright[rows]
    rows = rows[clear]
    base, clarity = of_i.model[clear] * kept[rows], i_snr[rows] / np.sqrt(variance[clear])
    square, result[2][:, rows] = _burn(fit, rows, base, clarity, correlate)
    result[1][:, rows] = signed_root(*square)
    counted = square.value * smooth_step(np.abs(square.value) / square.error, *_MEASURED)
    lambda4 = (band.lambda2 + band.offsets) ** 2 - (band.lambda2 * np.exp(-2 * x0[rows, None])) ** 2
    shape[rows] *= np.exp(-2 * counted[:, None] * lambda4)
    index, dispersion, fraction = (Measured(*each) for each in result)
    return Depolarisation(
        index, dispersion, fraction, Measured(*stokes_i), 1 / fit.mean(shape * kept) / fit.gain
    )


def _turned_back(fit: BandFit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q + iU of some apertures, with the peak's direction taken out, and their weights 1/σ²."""
    known = fit.known[rows]
    z = np.where(known, fit.spectra.z[rows], 0) * fit.direction[rows].conj()
    return z, np.where(known, fit.spectra.sigma[rows], np.inf) ** -2.0


def _burn(
    fit: BandFit, rows: np.ndarray, base: np.ndarray, i_snr: np.ndarray, correlate: Correlate
) -> tuple[Measured, Measured]:
    """σ_RM² and p₀ of some apertures. `base` is their spectrum for p₀ = 1 and no dispersion."""
    band, (z, weights) = fit.band, _turned_back(fit, rows)
    lambda4 = (band.lambda2 + band.offsets) ** 2
    middle = band.weights @ lambda4
    for _ in range(_ROUNDS):
        curve = fit_curve(z.real, weights, lambda4 - middle, base=base)
        across = linear_model(z.imag, weights, curve.model, band.offsets)
        z *= np.exp(-1j * across / np.where(curve.model != 0, curve.model, 1))
    # The covariance of ln A and of the slope. The fit of I adds its own, as the square of the two S/N.
    spread = (
        covariance(curve.basis, weights, lambda4 - middle, 2, correlate) / curve.amplitude[:, None, None] ** 2
    )
    spread *= (1 + (fit.height[rows] / i_snr) ** 2)[:, None, None]
    to_zero = np.array([1, -middle])
    fraction = curve.amplitude * np.exp(-curve.slope * middle)
    leaked = (fit.leaking * fit.mean(fit.spectra.leaked))[rows] / fit.netflux.value[rows]
    error = fraction * np.sqrt(spread @ to_zero @ to_zero + leaked**2)
    return Measured(-curve.slope / 2, np.sqrt(spread[:, 1, 1]) / 2), Measured(fraction, error)


def signed_root(square: np.ndarray, error: np.ndarray) -> Measured:
    """The root of a square that may be negative, and its error.

    The usual error, half of the square's relative one, would put a thin source twice as many errors from 0
    as its square is. So it is halved only as the square becomes significant.
    """
    halved = np.interp(np.abs(square) / error, _MEASURED, (1, 2))
    root = np.sqrt(np.abs(square))
    return Measured(np.sign(square) * root, error / (halved * np.maximum(root, np.sqrt(error))))
