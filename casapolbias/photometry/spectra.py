"""The band of an aperture: its RM, angle and net flux, its spectral index, and its depolarisation.

The sums of Q and U are treated as `polrm` treats one pixel. The RM then belongs to the aperture, and no pixel
is chosen by its own S/N. The depolarisation is a least-squares fit of Burn's (1966) law,

    Q + iU = p₀ I(ν) exp(−2σ_RM² λ⁴) exp(2i(χ₀ + RM λ²)) sinc(RM Δλ²),

with a fitted power law for I(ν). So no noisy Stokes I divides the data, and no amplitude is debiased first.
The parameter is σ_RM², so that a thin source does not lie at the edge of its range.

Unless a docstring says otherwise, results are (aperture,), and NaN stands for what is not known.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Iterator, NamedTuple

import numpy as np

from ..arrays.planes import LARGEST_SNR, Window
from ..arrays.statistics import smooth_step
from ..faraday.band import FEWEST_CHANNELS, Band, Depths, source_response
from ..faraday.few_bands import fit_angles
from ..faraday.fitting import (
    CLEAR_I_SNR,
    NARROW_CHANNEL_THRESHOLD,
    Correlate,
    band_snr,
    curve_covariance,
    fit_curve,
    fit_linear,
    fit_stokes_i,
    log_frequencies,
)
from ..faraday.maps import RANDOM_ANGLE, BandMaps, BandSettings, check_pixels
from ..faraday.sums import BandSums, NoiseSums
from ..faraday.synthesis import Transform, chance_of_no_crossing, gaussian_significance, synthesise
from .fluxes import Measured
from .intervals import peak_interval, rice_interval, stack_faraday_spectra, stack_sources

LEAST_SNR = 4.0
"""The significance from which an aperture gets an RM and an angle, as with the `snrcut` of `polrm`."""

# Significances of the peak, after the search.
_IS_SOURCE = (1.5, 3.0)  # between these, the net flux rises from 0, as for a peak of noise, to the peak's
_SHAPE_KNOWN = 5.0  # below it, the shape of a spectrum is mostly noise
_LEAST_BURN_SNR = 6.0  # below it, a fit of four parameters follows the noise

_LARGEST_ANGLE_ERROR = RANDOM_ANGLE * 0.999  # an error that has reached its cap means that there is no angle
_LEAST_I_SNR = 5.0  # in the band, for a spectral index
_STEEPEST_INDEX = 10.0  # a steeper spectrum is that of a line
_LARGEST_INDEX_ERROR = 3.0  # with a larger error, the band is too narrow for an index
_BURN_ROUNDS = 3  # of fitting the amplitudes and then the angles; the two barely depend on each other
_SIGNIFICANT_SQUARE = (2.0, 3.0)  # between these multiples of its error, σ_RM² goes from doubtful to measured


class Spectra(NamedTuple):
    """The fluxes of apertures in the channels of a band, as (aperture, channel), with NaN for none."""

    z: np.ndarray
    """Q + iU."""
    sigma: np.ndarray
    """The thermal error of each of Q and U."""
    i: Measured
    leaked: np.ndarray
    """The flux that may have leaked from I into Q or U."""


class AngleFit:
    """The line χ₀ + RM λ² through the angles of two or three bands, for each aperture.

    `lambda2` is (band,) in m², and `rm_limits` are the lowest and the highest RM. `rm` in rad/m² and
    `angle` in degrees are NaN unless every band reaches `LEAST_SNR`.
    """

    def __init__(self, spectra: Spectra, lambda2: np.ndarray, rm_limits: tuple[float, float]) -> None:
        sigma = np.hypot(spectra.sigma, spectra.leaked)
        fit = fit_angles(spectra.z.T, sigma.T, lambda2, rm_limits)
        self.rm = _if_detected(fit.snr, fit.rm, fit.rm_error)
        self.angle = _if_detected(fit.snr, fit.angle, fit.angle_error)
        self.derotation = np.nan_to_num(np.exp(-2j * fit.rm[:, None] * lambda2) / (sigma / sigma[:, :1]) ** 2)
        """The factors w exp(−2i RM λ²) of a sum of the bands at zero wavelength, as (aperture, band)."""


def _if_detected(snr: np.ndarray, value: np.ndarray, error: np.ndarray) -> Measured:
    return Measured(*np.where(snr >= LEAST_SNR, (value, error), np.nan).astype(float))


class BandFit:
    """The peak of each aperture's Faraday spectrum. Fluxes have the unit of the spectra."""

    def __init__(self, spectra: Spectra, band: Band, depths: Depths) -> None:
        self.spectra, self.band, self.depths, self._unit = spectra, band, depths, band.independent_sigma
        self.known = np.isfinite(spectra.z) & (spectra.sigma > 0)
        """The mask of the channels that each aperture has, as (aperture, channel)."""
        with np.errstate(all="ignore"):
            sums = self._as_pixels()
            maps = BandMaps(band, depths, sums, BandSettings())
            if maps.narrow_channel_evidence() > NARROW_CHANNEL_THRESHOLD:
                self.band = replace(band, has_narrow_channels=True)
                maps = BandMaps(self.band, depths, sums, BandSettings())
            self._maps = maps
            self.rm_known = maps.rm_known[0]
            """From 0 to 1, how far the RM is sure enough to restore the loss within the channels."""
            self.gain = maps.gain[0]
            """The factor that restores this loss."""
            self.leakage_share = 1 + self.rm_known * (np.ravel(maps.leakage_share) - 1)
            """The share of any leakage that reaches the RM of the source; all of it if the RM is unsure."""
            self.snr = maps.product("snr")[0]
            """The Gaussian significance of the peak, allowing for the search."""
            self.height = np.where(maps.good, maps.effective_amplitude / maps.peak_sigma, np.nan)[0]
            """The peak over its error."""
            self.thermal_error = np.where(maps.good, self._unit * maps.peak_sigma * maps.gain, np.nan)[0]
            thermal_snr = gaussian_significance(maps.amplitude / maps.peak_sigma, band, depths)[0]
            is_source = 1.0 if depths.is_single else smooth_step(thermal_snr, *_IS_SOURCE)
            error = maps.with_leakage(self.thermal_error)[0]
            self.netflux = Measured(maps.product("peak")[0] * is_source, error)
            """The mean net flux over the band. It is 0 for what is just the highest peak of the noise."""
            self.best_rm = maps.peak.rm[0].astype(float)
            """The depth of the peak, however weak. For a single depth, the middle of the range."""
            rm_factor, angle_factor = self._error_factors()
            self.rm = _if_detected(self.snr, maps.product("rm")[0], maps.product("rmerr")[0] * rm_factor)
            """The RM in rad/m², if the peak reaches `LEAST_SNR`."""
            angle = _if_detected(self.snr, maps.product("pola")[0], maps.product("polaerr")[0] * angle_factor)
            self.angle = Measured(*np.where(angle.error < _LARGEST_ANGLE_ERROR, angle, np.nan))
            """The angle χ₀ at zero wavelength, in degrees."""
            has_misfit = self.known.sum(axis=1) >= FEWEST_CHANNELS
            self.misfit = np.where(has_misfit, maps.product("misfit")[0], np.nan)
            """The reduced χ² about a Faraday-thin source."""

    @property
    def flag_masks(self) -> dict[str, np.ndarray]:
        """The masks of two flags: χ² rules out a thin source, and the RM lies at an end of the range."""
        checks = check_pixels(self._maps)
        return {"not thin": checks["not thin"][0], "RM at edge": checks["edge"][0]}

    @property
    def frequency(self) -> np.ndarray:
        """The frequency of the mean λ² of the channels that each aperture has, in Hz."""
        with np.errstate(all="ignore"):
            return self.band.reference_frequency / np.sqrt(1 + self._maps.noise.offset[0] / self.band.lambda2)

    @property
    def observed_angle(self) -> np.ndarray:
        """The polarisation angle at `frequency`, in degrees."""
        maps = self._maps
        return np.degrees(np.arctan2(maps.peak.u, maps.peak.q) / 2 + maps.peak.rm * maps.noise.offset)[0]

    @property
    def observed(self) -> np.ndarray:
        """The flux of the peak with its noise bias, times `gain`."""
        return self._unit * self._maps.amplitude[0] * self.gain

    @property
    def direction(self) -> np.ndarray:
        """The unit Q + iU of the peak's Faraday component, as (aperture, channel)."""
        peak = self._maps.peak
        return np.exp(1j * (np.arctan2(peak.u, peak.q).T + 2 * self.best_rm[:, None] * self.band.offsets))

    @property
    def derotation(self) -> np.ndarray:
        """The factors w exp(−2i RM λ²) of the channels' sum at zero wavelength, as (aperture, channel)."""
        return (
            np.exp(-2j * self.best_rm[:, None] * self.band.channel_lambda2) * self.band.weights * self.known
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average (aperture, channel) values with the band's weights. NaN if a known channel has NaN."""
        return np.where(np.isfinite(self.height), self._terms_of_mean(values).sum(axis=1), np.nan)

    def mean_i(self, correlate: Correlate) -> Measured:
        """Return the mean of Stokes I, with the band's weights."""
        terms = self._terms_of_mean(self.spectra.i.error)
        return Measured(self.mean(self.spectra.i.value), np.sqrt(np.sum(terms * correlate(terms), axis=1)))

    def interval(self, confidence: float) -> np.ndarray:
        """Return the lowest and the highest net flux that the peak allows, as (2, aperture)."""
        if self.depths.is_single:
            return np.multiply(rice_interval(self.height, confidence), self.netflux.error)
        alone = chance_of_no_crossing(self.height, self.band, self.depths)
        low, high = np.multiply(peak_interval(self.height, alone, confidence), self.netflux.error)
        # A source that is not the peak may lie at any depth, also where the channels cancel more of it.
        unsure, kept = np.isfinite(high) & (self.rm_known < 1), source_response(self.band, self.depths)[1:-1]
        sigma = (self.thermal_error / self.gain)[unsure, None]
        margin = ((high - self.observed) / self.gain)[unsure, None]
        limits = [
            ((spectra * sigma[part] + margin[part]) / kept).max(axis=1)
            for part, spectra in self._faraday_spectra(self.depths, unsure)
        ]
        high[unsure] = np.maximum(high[unsure], np.concatenate([np.zeros(0), *limits]))
        return np.array([low, high])

    def stacked(self, depths: Depths) -> tuple[int, float, float]:
        """Return the number of apertures with data, and the mean of their true net fluxes with its error.

        An aperture that is too faint for an RM of its own is equally likely at any of `depths`.
        """
        known = np.isfinite(self.height)
        if not known.any():
            return 0, math.nan, math.nan
        sigma, leaked = (
            self.thermal_error[known],
            (self.leakage_share * self.mean(self.spectra.leaked))[known].mean(),
        )
        if self.depths.is_single:
            result = stack_sources(self._unit * self._maps.amplitude[0, known], sigma)
            return result.sources, result.mean, math.hypot(result.mean_error, leaked)
        # At twice the sampling of the search, no peak under 8 σ falls between two depths.
        spectra = (
            each for _, each in self._faraday_spectra(replace(depths, half=2 * depths.half - 1), known)
        )
        mean, error = stack_faraday_spectra(spectra, self._maps.product("peak")[0, known], sigma)
        return int(known.sum()), mean, math.hypot(error, leaked)

    def _faraday_spectra(self, depths: Depths, chosen: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few of the `chosen` apertures at a time: their slice, and |F| in σ as (aperture, depth)."""
        transform = Transform(self.band, depths, self.band.weights)
        noise, matrix = self._maps.noise, transform.matrix()[1:-1].T
        sigma = self._unit * (noise.sigma * noise.weight)[0, chosen, None]
        z = np.where(self.known, self.spectra.z, 0)[chosen] / sigma
        scale = np.sqrt(self.band.variance_ratios(depths.values[1:-1])[0]).astype(np.float32)
        weighted = (z * transform.factors).astype(np.complex64)
        return ((part, np.abs(weighted[part] @ matrix) / scale) for part in transform.strips(len(z)))

    def _terms_of_mean(self, values: np.ndarray | float) -> np.ndarray:
        """Return what each channel adds to an aperture's weighted mean; 0 for those that it lacks."""
        shares = self.band.weights / np.maximum(self.known @ self.band.weights, 1e-300)[:, None]
        return np.where(self.known, shares * values, 0)

    def _as_pixels(self) -> BandSums:
        """Return the sums that `polrm` would have if the apertures were the pixels of one row."""
        spectra, band, count = self.spectra, self.band, len(self.known)
        sigma = np.where(self.known, spectra.sigma, 0)
        parts = np.where(self.known, [spectra.z.real, spectra.z.imag], 0)
        parts = np.clip(parts, -LARGEST_SNR * sigma, LARGEST_SNR * sigma) / self._unit
        z = np.ascontiguousarray(parts.transpose(2, 0, 1)[:, :, None], np.float32)
        noise = NoiseSums(band, (1, count))
        for index, level in enumerate(sigma.T / self._unit):
            noise.add(index, level[None])
        i_ratios = (spectra.i.error / spectra.sigma)[self.known & np.isfinite(spectra.i.error)]
        return BandSums(
            window=Window(0, 1, 0, count),
            peak=synthesise(z, band, self.depths),
            noise=noise.finish(),
            intensity=np.full((1, count), np.nan),
            faint=np.zeros(1),
            blank_scatter=1.0,
            # 'leakage' is a share of the mean I, so with an I of 1 it is the leaked flux itself.
            means={
                "I": np.ones((1, count)),
                "leakage": self._terms_of_mean(spectra.leaked).sum(axis=1)[None],
            },
            z=z,
            i=spectra.i.value.T[:, None],
            i_ratio=float(np.median(i_ratios)) if i_ratios.size else 1.0,
        )

    def _error_factors(self) -> np.ndarray:
        """Return the factors that the shape of a spectrum puts on the errors of the RM and of the angle.

        The errors of `polrm` hold for a flat spectrum. An RM that varies over a sector depolarises the long
        wavelengths, which fix the RM best. The result is (2, aperture).
        """
        band, offsets, shares = self.band, self.band.offsets, self._terms_of_mean(1.0)
        derotated = np.where(self.known, self.spectra.z, 0) * np.exp(-2j * self.best_rm[:, None] * offsets)
        shape = (derotated / np.sum(shares * derotated, axis=1, keepdims=True)).real.copy()
        del derotated  # it is large for a large catalogue
        noise = self._terms_of_mean(self.spectra.sigma)

        def errors(amplitudes: np.ndarray | float) -> np.ndarray:
            weights = shares * amplitudes
            middle = np.sum(weights * offsets, axis=1, keepdims=True)
            rm_terms = (offsets - middle) / np.sum(weights * (offsets - middle) ** 2, axis=1, keepdims=True)
            angle_terms = 1 - (band.lambda2 + middle) * rm_terms
            return np.array([np.linalg.norm(terms * noise, axis=1) for terms in (rm_terms, angle_terms)])

        shape_known = (self.snr > _SHAPE_KNOWN) & (not self.depths.is_single)
        return np.where(shape_known, errors(shape) / errors(1.0), 1)


class Depolarisation(NamedTuple):
    """The fit of the spectra of Stokes I and of the polarisation. Each array is (aperture,)."""

    spectral_index: Measured
    """α of I ∝ ν^α, at the band's reference frequency."""
    rm_dispersion: Measured
    """σ_RM in rad/m², with the sign of its square."""
    fraction0: Measured
    """p₀, the polarised fraction at zero wavelength."""
    stokes_i: Measured
    """I at the aperture's reference frequency; or its mean over the band, if no power law fits."""
    to_reference: np.ndarray
    """The factor from the band's mean net flux to the net flux at that frequency."""


def fit_depolarisation(fit: BandFit, correlate: Correlate) -> Depolarisation:
    """Fit a power law to Stokes I, and Burn's law to Q and U, in the apertures that are bright enough.

    `correlate` applies the correlation of the channels' noise. A band that is too narrow for an RM gives only
    the spectral index.
    """
    spectra, band = fit.spectra, fit.band
    index, dispersion, fraction0 = np.full((3, 2, len(fit.known)), np.nan)
    x, x0 = log_frequencies(band), np.log(fit.frequency / band.reference_frequency)

    # The power law of Stokes I. Its arrays cover only the apertures in `i_rows`.
    has_i = fit.known & np.isfinite(spectra.i.value) & (spectra.i.error > 0)
    i, weights = np.where(has_i, spectra.i.value, 0), np.where(has_i, spectra.i.error, np.inf) ** -2.0
    i_snr = band_snr(i, weights, band)
    i_rows = np.flatnonzero((i_snr > _LEAST_I_SNR) & (has_i.sum(axis=1) >= 2) & (band.spread > 0))
    i_fit, is_curved, i_misfit = fit_stokes_i(i[i_rows], weights[i_rows], band)
    straight, curved = (
        curve_covariance(i_fit.basis, weights[i_rows], x, terms, correlate)[:, :2, :2] for terms in (2, 3)
    )
    covariance = np.where(is_curved[:, None, None], curved, straight)
    error = np.sqrt(i_misfit * covariance[:, 1, 1]) / i_fit.amplitude
    is_law = (np.abs(i_fit.slope) < _STEEPEST_INDEX) & (error >= 0) & (error < _LARGEST_INDEX_ERROR)
    index[:, i_rows[is_law]] = i_fit.slope[is_law], error[is_law]
    reference_i = i_fit.amplitude * np.exp(i_fit.slope * x0[i_rows])
    stokes_i = np.array(fit.mean_i(correlate))
    stokes_i[:, i_rows[is_law]] = reference_i[is_law], np.sqrt(covariance[is_law, 0, 0])

    # The polarised spectrum over its value at the reference frequency. It follows a clear Stokes I, has a
    # power law of its own if only the polarisation is bright, and is flat otherwise.
    shape, kept = np.ones(i.shape), 1 + fit.rm_known[:, None] * (band.channel_response(fit.best_rm) - 1)
    is_bright = (fit.snr > _LEAST_BURN_SNR) & np.isfinite(fit.rm.value)
    is_bright &= fit.known.sum(axis=1) >= FEWEST_CHANNELS
    follows_i = is_law & (i_snr[i_rows] > CLEAR_I_SNR)
    shape[i_rows[follows_i]] = (i_fit.model / reference_i[:, None])[follows_i]
    own = np.setdiff1d(np.flatnonzero(is_bright), i_rows[follows_i])
    z, weights = _derotate(fit, own)
    slope = fit_curve(z.real, weights, x, base=kept[own]).slope
    shape[own] = np.exp(np.where(np.abs(slope) < _STEEPEST_INDEX, slope, 0)[:, None] * (x - x0[own, None]))

    # Burn's law needs both to be bright. It changes the shape only as far as σ_RM² is significant.
    both = follows_i & is_bright[i_rows]
    rows = i_rows[both]
    base, scaled_i_snr = i_fit.model[both] * kept[rows], i_snr[rows] / np.sqrt(i_misfit[both])
    square, fraction0[:, rows] = _fit_burn(fit, rows, base, scaled_i_snr, correlate)
    dispersion[:, rows] = signed_root(*square)
    significant = square.value * smooth_step(np.abs(square.value) / square.error, *_SIGNIFICANT_SQUARE)
    lambda4_offsets = band.channel_lambda2**2 - (band.lambda2 * np.exp(-2 * x0[rows, None])) ** 2
    shape[rows] *= np.exp(-2 * significant[:, None] * lambda4_offsets)
    return Depolarisation(
        spectral_index=Measured(*index),
        rm_dispersion=Measured(*dispersion),
        fraction0=Measured(*fraction0),
        stokes_i=Measured(*stokes_i),
        to_reference=1 / fit.mean(shape * kept) / fit.gain,
    )


def _derotate(fit: BandFit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q + iU of some apertures with the peak's direction taken out, and the weights 1/σ²."""
    known = fit.known[rows]
    z = np.where(known, fit.spectra.z[rows], 0) * fit.direction[rows].conj()
    return z, np.where(known, fit.spectra.sigma[rows], np.inf) ** -2.0


def _fit_burn(
    fit: BandFit, rows: np.ndarray, base: np.ndarray, i_snr: np.ndarray, correlate: Correlate
) -> tuple[Measured, Measured]:
    """Return σ_RM² and p₀ of some apertures. `base` is their spectrum for p₀ = 1 and no dispersion."""
    band, (z, weights) = fit.band, _derotate(fit, rows)
    lambda4 = band.channel_lambda2**2
    middle = band.weights @ lambda4
    for _ in range(_BURN_ROUNDS):
        curve = fit_curve(z.real, weights, lambda4 - middle, base=base)
        across = fit_linear(z.imag, weights, curve.model, band.offsets)
        z *= np.exp(-1j * across / np.where(curve.model != 0, curve.model, 1))
    # The covariance of ln A and of the slope. The fit of I adds its own, in the ratio of the squared S/N.
    covariance = curve_covariance(curve.basis, weights, lambda4 - middle, 2, correlate)
    covariance /= curve.amplitude[:, None, None] ** 2
    covariance *= (1 + (fit.height[rows] / i_snr) ** 2)[:, None, None]
    to_zero = np.array([1, -middle])
    fraction = curve.amplitude * np.exp(-curve.slope * middle)
    leaked_share = (fit.leakage_share * fit.mean(fit.spectra.leaked))[rows] / fit.netflux.value[rows]
    error = fraction * np.sqrt(covariance @ to_zero @ to_zero + leaked_share**2)
    return Measured(-curve.slope / 2, np.sqrt(covariance[:, 1, 1]) / 2), Measured(fraction, error)


def signed_root(square: np.ndarray, error: np.ndarray) -> Measured:
    """Return the root of a measured square, with its sign, and the error of that root.

    The usual error, half of the square's relative one, would put a true 0 twice as many errors away as its
    square is. So it is halved only as the square becomes significant.
    """
    divisor = np.interp(np.abs(square) / error, _SIGNIFICANT_SQUARE, (1, 2))
    root = np.sqrt(np.abs(square))
    return Measured(np.sign(square) * root, error / (divisor * np.maximum(root, np.sqrt(error))))
