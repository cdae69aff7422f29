"""One row for a band: the summed Q and U of each aperture, treated as `polrm` treats a pixel.

The RM then belongs to the aperture, and no pixel is chosen by its own S/N.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Iterator, NamedTuple

import numpy as np

from ..diagnostics.band import troubled_pixels
from ..faraday.band import FEWEST_CHANNELS, Band, Depths, response_at
from ..faraday.curves import Correlate
from ..faraday.few_bands import fit_angles
from ..faraday.pixel_noise import NoiseSums
from ..faraday.significance import chance_of_no_crossing, gaussian_significance
from ..faraday.synthesis import synthesise
from ..faraday.thin_source import SAMPLED
from ..faraday.transform import Folds, Transform
from ..imaging.scaling import LARGEST_SNR
from ..imaging.statistics import smooth_step
from ..imaging.window import Window
from ..products.band import RANDOM_ANGLE, BandMaps, BandSettings
from ..products.band_sums import BandSums
from .fluxes import Measured
from .intervals import rice_interval, searched_interval
from .stack import searched_stack, stack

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
