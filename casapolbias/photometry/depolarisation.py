"""The spectral index of each aperture, and its depolarisation after Burn (1966).

Q + iU = p₀ · I_fit · exp(−2 σ_RM² λ⁴) · exp(2i(χ₀ + RM λ²)) is fitted by least squares. No noisy Stokes I
divides it, and no amplitude is debiased first. The parameter is σ_RM², so that a thin source lies at no edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..faraday.band import FEWEST_CHANNELS
from ..faraday.curves import Correlate, covariance, fit_curve, linear_model
from ..faraday.thin_source import CLEAR_I, band_snr, fit_stokes_i, log_frequencies
from .fluxes import Measured
from .spectra import BandFit

_LEAST_I_SNR = 5.0  # in the band, for a spectral index
_LEAST_P_SNR = 6.0  # in the band; under it the fit of four parameters follows the noise
_ROUNDS = 3  # of fitting the amplitudes, and then the angles; the two barely depend on each other
# Between these multiples of its error, σ_RM² goes from doubtful to measured. See `_signed_root`.
_MEASURED = (2.0, 3.0)


class Depolarisation(NamedTuple):
    """Each has one value for each aperture, or NaN."""

    spectral_index: Measured
    """α of I ∝ ν^α at the band's reference frequency."""
    rm_dispersion: Measured
    """σ_RM in rad/m², with the sign of its square."""
    fraction0: Measured
    """p₀, the fraction at zero wavelength."""


def fit_depolarisation(fit: BandFit, correlate: Correlate) -> Depolarisation:
    """Fit the apertures that are bright enough. A band too narrow for an RM gives only the spectral index."""
    spectra, band, result = fit.spectra, fit.band, np.full((3, 2, len(fit.known)), np.nan)
    has_i = fit.known & np.isfinite(spectra.i.value) & (spectra.i.error > 0)
    i, weights = np.where(has_i, spectra.i.value, 0), np.where(has_i, spectra.i.error, np.inf) ** -2.0
    i_snr = band_snr(i, weights, band)
    rows = np.flatnonzero((i_snr > _LEAST_I_SNR) & (has_i.sum(axis=1) >= 2) & (band.spread > 0))
    of_i, is_curved, variance = fit_stokes_i(i[rows], weights[rows], band)
    straight, curved = (
        covariance(of_i.basis, weights[rows], log_frequencies(band), n, correlate) for n in (2, 3)
    )
    result[0][:, rows] = (
        of_i.slope,
        np.sqrt(variance * np.where(is_curved, curved[:, 1, 1], straight[:, 1, 1])) / of_i.amplitude,
    )

    clear = (i_snr > CLEAR_I) & (fit.snr > _LEAST_P_SNR) & np.isfinite(fit.rm.value)
    clear = (clear & (fit.known.sum(axis=1) >= FEWEST_CHANNELS))[rows]
    rows = rows[clear]
    result[1:, :, rows] = _burn(
        fit, rows, of_i.model[clear], i_snr[rows] / np.sqrt(variance[clear]), correlate
    )
    return Depolarisation(*(Measured(*each) for each in result))


def _burn(
    fit: BandFit, rows: np.ndarray, i_fit: np.ndarray, i_snr: np.ndarray, correlate: Correlate
) -> tuple[Measured, Measured]:
    """σ_RM and p₀ of some apertures."""
    band, known = fit.band, fit.known[rows]
    weights = np.where(known, fit.spectra.sigma[rows], np.inf) ** -2.0
    z = np.where(known, fit.spectra.z[rows], 0) * np.exp(-2j * fit.best_rm[rows, None] * band.offsets)
    z *= np.exp(-1j * np.angle(np.sum(weights * z, axis=1, keepdims=True)))
    lambda4 = (band.lambda2 + band.offsets) ** 2
    middle = band.weights @ lambda4
    for _ in range(_ROUNDS):
        curve = fit_curve(z.real, weights, lambda4 - middle, base=i_fit)
        across = linear_model(z.imag, weights, curve.model, band.offsets)
        z *= np.exp(-1j * across / np.where(curve.model != 0, curve.model, 1))
    # The covariance of ln A and of the slope. The fit of I adds its own, as the square of the two S/N.
    spread = (
        covariance(curve.basis, weights, lambda4 - middle, 2, correlate) / curve.amplitude[:, None, None] ** 2
    )
    spread *= (1 + (fit.height[rows] / i_snr) ** 2)[:, None, None]
    to_zero = np.array([1, -middle])
    fraction = curve.amplitude * np.exp(-curve.slope * middle)
    leaked = fit.mean(fit.spectra.leaked)[rows] / fit.netflux.value[rows]
    error = fraction * np.sqrt(spread @ to_zero @ to_zero + leaked**2)
    return _signed_root(-curve.slope / 2, np.sqrt(spread[:, 1, 1]) / 2), Measured(fraction, error)


def _signed_root(square: np.ndarray, error: np.ndarray) -> Measured:
    """The root of a square that may be negative, and its error.

    The usual error, half of the square's relative one, would put a thin source twice as many errors from 0
    as its square is. So it is halved only as the square becomes significant.
    """
    halved = np.interp(np.abs(square) / error, _MEASURED, (1, 2))
    root = np.sqrt(np.abs(square))
    return Measured(np.sign(square) * root, error / (halved * np.maximum(root, np.sqrt(error))))
