"""One row for a band: the summed Q and U of each aperture, treated as `polrm` treats a pixel.

The RM then belongs to the aperture, and no pixel is chosen by its own S/N.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Iterator, NamedTuple

import numpy as np

from ..arrays.planes import LARGEST_SNR, Window
from ..arrays.statistics import smooth_step
from ..faraday.band import FEWEST_CHANNELS, Band, Depths, response_at
from ..faraday.few_bands import fit_angles
from ..faraday.fitting import (
    CLEAR_I,
    SAMPLED,
    Correlate,
    band_snr,
    covariance,
    fit_curve,
    fit_stokes_i,
    linear_model,
    log_frequencies,
)
from ..faraday.maps import RANDOM_ANGLE, BandMaps, BandSettings, troubled_pixels
from ..faraday.sums import BandSums, NoiseSums
from ..faraday.synthesis import Folds, Transform, chance_of_no_crossing, gaussian_significance, synthesise
from .fluxes import Measured
from .intervals import rice_interval, searched_interval, searched_stack, stack

LEAST_SNR = 4.0
"""The significance from which an aperture gets an RM and an angle, as with the `snrcut` of `polrm`."""
_NO_NOISE_PEAK = (1.5, 3.0)  # between these `snr`, a peak comes to count as a source
_SHAPE_KNOWN = 5.0  # in `snr`; under it, the shape of a spectrum is mostly noise


class Spectra(NamedTuple):
    """Fluxes as (aperture, channel of a band), with NaN where there is none."""

    z: np.ndarray
    """Q + iU."""
    sigma: np.ndarray
    """The thermal error of each of Q and U."""
    i: Measured
    leaked: np.ndarray
    """What may have leaked from I into Q or U."""


class AngleFit:
    """The line through the angles of two or three bands. Results have one value for each aperture, or NaN."""

    def __init__(self, spectra: Spectra, lambda2: np.ndarray, rms: tuple[float, float]) -> None:
        sigma = np.hypot(spectra.sigma, spectra.leaked)
        found = fit_angles(spectra.z.T, sigma.T, lambda2, rms)
        self.rm, self.angle = (
            Measured(*np.where(found.snr >= LEAST_SNR, pair, np.nan)) for pair in (found[:2], found[2:4])
        )
        self.to_zero_wavelength = np.nan_to_num(
            np.exp(-2j * found.rm[:, None] * lambda2) / (sigma / sigma[:, :1]) ** 2
        )
        """The factors of a weighted sum of the bands without their rotation, as (aperture, band)."""


class BandFit:
    """The peak of each aperture's Faraday spectrum. Results have one value for each aperture, or NaN."""

    def __init__(self, spectra: Spectra, band: Band, depths: Depths) -> None:
        self.spectra, self.band, self.depths, self._unit = spectra, band, depths, band.independent_sigma
        self.known = np.isfinite(spectra.z) & (spectra.sigma > 0)
        """Which channels each aperture has."""
        with np.errstate(all="ignore"):
            sums = self._sums()
            maps = BandMaps(band, depths, sums, BandSettings())
            if maps.evidence_of_sampling(maps.good & (maps.gain > 1)) > SAMPLED:
                self.band = replace(band, is_sampled=True)
                maps = BandMaps(self.band, depths, sums, BandSettings())
            self._maps, self.gain, self.rm_known = maps, maps.gain[0], maps.rm_known[0]
            """What restores the loss within the channels, and how far the RM is sure enough for that."""
            self.leaking = 1 + self.rm_known * (np.ravel(maps.leaking) - 1)
            """The share of any leakage that reaches the RM of the source."""
            self.snr = maps.product("snr")[0]
            self.height = np.where(maps.good, maps.clear_amplitude / maps.peak_sigma, np.nan)[0]
            """The peak over its error."""
            self.thermal_error = np.where(maps.good, self._unit * maps.peak_sigma * maps.gain, np.nan)[0]
            thermal_snr = gaussian_significance(maps.amplitude / maps.peak_sigma, band, depths)[0]
            is_source = 1.0 if depths.is_single else smooth_step(thermal_snr, *_NO_NOISE_PEAK)
            self.netflux = Measured(
                maps.product("peak")[0] * is_source, maps.with_leakage(self.thermal_error)[0]
            )
            """The mean over the band. It is 0 for what is just the highest peak of the noise."""
            self.best_rm = maps.peak.rm[0].astype(float)
            """The depth of the peak, however weak. For a single depth, the middle of the range."""
            of_rm, of_angle = self._error_factors()
            self.rm = self._if_detected("rm", "rmerr", of_rm)
            angle = self._if_detected("pola", "polaerr", of_angle)
            self.angle = Measured(*np.where(angle.error < RANDOM_ANGLE * 0.999, angle, np.nan))
            self.misfit = np.where(
                self.known.sum(axis=1) >= FEWEST_CHANNELS, maps.product("misfit")[0], np.nan
            )

    @property
    def troubles(self) -> dict[str, np.ndarray]:
        """The self-checks of `polrm`, by name, for each aperture."""
        return {name: found[0] for name, found in troubled_pixels(self._maps).items()}

    @property
    def frequency(self) -> np.ndarray:
        """The frequency of the mean λ² of the channels that an aperture has, in Hz."""
        with np.errstate(all="ignore"):
            return self.band.reference_frequency / np.sqrt(1 + self._maps.noise.offset[0] / self.band.lambda2)

    @property
    def observed_angle(self) -> np.ndarray:
        """The polarisation angle at `frequency`, in degrees."""
        maps = self._maps
        return np.degrees(np.arctan2(maps.peak.u, maps.peak.q) / 2 + maps.peak.rm * maps.noise.offset)[0]

    @property
    def to_zero_wavelength(self) -> np.ndarray:
        """The factors of a weighted sum of the channels without their rotation, as (aperture, channel)."""
        band = self.band
        return np.exp(-2j * self.best_rm[:, None] * (band.lambda2 + band.offsets)) * band.weights * self.known

    @property
    def observed(self) -> np.ndarray:
        """The height of the peak, with its noise bias."""
        return self._unit * self._maps.amplitude[0] * self.gain

    @property
    def direction(self) -> np.ndarray:
        """The unit Q + iU of the peak's Faraday component, as (aperture, channel)."""
        peak = self._maps.peak
        return np.exp(1j * (np.arctan2(peak.u, peak.q).T + 2 * self.best_rm[:, None] * self.band.offsets))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over an aperture's channels, with the weights of the band; NaN if one lacks a value."""
        means = np.sum(np.where(self.known, self._shares * values, 0), axis=1)
        return np.where(np.isfinite(self.height), means, np.nan)

    def total_intensity(self, correlate: Correlate) -> Measured:
        """The mean of Stokes I, with the weights of the band."""
        per_noise = np.where(self.known, self._shares * self.spectra.i.error, 0)
        return Measured(
            self.mean(self.spectra.i.value), np.sqrt(np.sum(per_noise * correlate(per_noise), axis=1))
        )

    def interval(self, confidence: float) -> np.ndarray:
        """The lowest and the highest net flux that the peak allows, as (2, aperture)."""
        if self.depths.is_single:
            return np.multiply(rice_interval(self.height, confidence), self.netflux.error)
        alone = chance_of_no_crossing(self.height, self.band, self.depths)
        low, high = np.multiply(searched_interval(self.height, alone, confidence), self.netflux.error)
        # A source that is not the peak may lie at any depth, also where the channels cancel more of it.
        unsure, kept = np.isfinite(high) & (self.rm_known < 1), response_at(self.band, self.depths)[0][1:-1]
        sigma = (self.thermal_error / self.gain)[unsure, None]
        margin = ((high - self.observed) / self.gain)[unsure, None]
        limits = [
            ((heights * sigma[part] + margin[part]) / kept).max(axis=1)
            for part, heights in self._heights(self.depths, unsure)
        ]
        high[unsure] = np.maximum(high[unsure], np.concatenate([np.zeros(0), *limits]))
        return np.array([low, high])

    def stacked(self, depths: Depths) -> tuple[int, float, float]:
        """The count of the apertures, and the mean of their true net fluxes with its error.

        Those that are too faint for an RM of their own may have any of these depths.
        """
        known = np.isfinite(self.height)
        if not known.any():
            return 0, math.nan, math.nan
        leaked = (self.leaking * self.mean(self.spectra.leaked))[known].mean()
        if self.depths.is_single:
            found = stack(self._unit * self._maps.amplitude[0, known], self.thermal_error[known])
            return found.sources, found.mean, math.hypot(found.mean_error, leaked)
        # At twice the sampling of the search, no peak under 8 σ falls between two depths.
        heights = (each for _, each in self._heights(replace(depths, half=2 * depths.half - 1), known))
        mean, error = searched_stack(heights, self._maps.product("peak")[0, known], self.thermal_error[known])
        return int(known.sum()), mean, math.hypot(error, leaked)

    def _heights(self, depths: Depths, chosen: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The Faraday spectra of some apertures in σ, a few at a time: which ones, and (aperture, depth)."""
        transform = Transform(self.band, depths, Folds.single(self.band), self.band.weights)
        noise, matrix = self._maps.noise, transform.matrix()[1:-1].T
        z = np.where(self.known, self.spectra.z, 0)[chosen] / (
            self._unit * (noise.sigma * noise.weight)[0, chosen, None]
        )
        scale = np.sqrt(self.band.variance_ratios(depths.values[1:-1])[0]).astype(np.float32)
        weighted = (z * transform.turn).astype(np.complex64)
        return ((part, np.abs(weighted[part] @ matrix) / scale) for part in transform.strips(len(z)))

    @property
    def _shares(self) -> np.ndarray:
        return self.band.weights / np.maximum(self.known @ self.band.weights, 1e-300)[:, None]

    def _sums(self) -> BandSums:
        """The apertures as the pixels of one row."""
        spectra, band, count = self.spectra, self.band, len(self.known)
        sigma = np.where(self.known, spectra.sigma, 0)
        parts = np.where(self.known, [spectra.z.real, spectra.z.imag], 0)
        parts = np.clip(parts, -LARGEST_SNR * sigma, LARGEST_SNR * sigma) / self._unit
        z = np.ascontiguousarray(parts.transpose(2, 0, 1)[:, :, None], np.float32)
        noise = NoiseSums(band, (1, count))
        for index, level in enumerate(sigma.T / self._unit):
            noise.add(index, level[None])
        ratios = (spectra.i.error / spectra.sigma)[self.known & np.isfinite(spectra.i.error)]
        # Taking Stokes I as 1 makes the leaked flux the share.
        means = {
            "I": np.ones((1, count)),
            "leakage": np.sum(np.where(self.known, self._shares * spectra.leaked, 0), axis=1)[None],
        }
        return BandSums(
            window=Window(0, 1, 0, count),
            peak=synthesise(z, band, self.depths),
            noise=noise.finish(),
            intensity=np.full((1, count), np.nan),
            faint=np.zeros(1),
            blank_scatter=1.0,
            means=means,
            z=z,
            i=spectra.i.value.T[:, None],
            i_ratio=float(np.median(ratios)) if ratios.size else 1.0,
        )

    def _if_detected(self, value: str, error: str, factor: np.ndarray) -> Measured:
        found = self._maps.product(value)[0], self._maps.product(error)[0] * factor
        return Measured(*np.where(self.snr >= LEAST_SNR, found, np.nan).astype(float))

    def _error_factors(self) -> np.ndarray:
        """What the shape of its spectrum does to the errors of an aperture's RM and angle, as (2, aperture).

        Those of `polrm` hold for a flat one. An RM that varies over a sector depolarises the long
        wavelengths, which fix the RM best.
        """
        band, shares = self.band, np.where(self.known, self._shares, 0)
        turned = np.where(self.known, self.spectra.z, 0) * np.exp(-2j * self.best_rm[:, None] * band.offsets)
        along = (turned / np.sum(shares * turned, axis=1, keepdims=True)).real.copy()
        del turned
        noise = shares * np.where(self.known, self.spectra.sigma, 0)

        def errors(amplitudes: np.ndarray | float) -> np.ndarray:
            weights = shares * amplitudes
            middle = np.sum(weights * band.offsets, axis=1, keepdims=True)
            of_rm = (band.offsets - middle) / np.sum(
                weights * (band.offsets - middle) ** 2, axis=1, keepdims=True
            )
            of_angle = 1 - (band.lambda2 + middle) * of_rm
            return np.array([np.linalg.norm(each * noise, axis=1) for each in (of_rm, of_angle)])

        is_clear = (self.snr > _SHAPE_KNOWN) & (not self.depths.is_single)
        return np.where(is_clear, errors(along) / errors(1.0), 1)


# The spectral index of each aperture, and its depolarisation after Burn (1966).
#
# Q + iU = p₀ · I_fit · exp(−2 σ_RM² λ⁴) · exp(2i(χ₀ + RM λ²)), times what each channel keeps at that RM, is
# fitted by least squares. No noisy Stokes I divides it, and no amplitude is debiased first. The parameter is
# σ_RM², so that a thin source lies at no edge.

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
