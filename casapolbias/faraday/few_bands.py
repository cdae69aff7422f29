"""The RM of two or three bands, which are too few for RM synthesis, and the maps of `polrm` for them.

The line χ = χ₀ + RM λ² is fitted to the angles. They are known only modulo 180°, so the RM has an ambiguity
of π/Δλ². The turn nearest to the middle of `rmrange` is taken, unless a third band clearly prefers another.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Sequence

import numpy as np

from ..arrays.planes import wrap_angle
from ..cube.chunks import ChunkPixels
from ..maps.job import ChunkProducts, EstimatorJob
from ..maps.products import ChannelMaps, Product, ProductMaps
from ..maps.settings import MapSettings
from .band import DEFAULT_RM_LIMIT
from .job import chunk_products
from .maps import MAPS, RANDOM_ANGLE, BandSettings
from .prediction import Wideband

_MOST_TURNS = 200  # to each side; three noisy angles could not tell more apart
_TURN_PENALTY = 4.0  # another turn than the nearest must lower χ² by this, since most RMs are small
_LEAST_ROTATION = 0.5  # radians between the bands over the whole RM range; less gives no useful RM
_LEAST_SNR = 0.1  # keeps the weight of a band without signal above 0
_TEMPORARY_MAPS = 40  # that each band holds in memory, with those of the fit


class Rotation(NamedTuple):
    """The line χ₀ + RM λ² of each pixel or aperture. RMs are in rad/m², and the angles χ₀ in degrees."""

    rm: np.ndarray
    rm_error: np.ndarray
    angle: np.ndarray
    angle_error: np.ndarray
    snr: np.ndarray
    """The S/N of the faintest band."""
    misfit: np.ndarray
    """χ² about the line; 0 for two bands."""


def _ambiguity(lambda2: np.ndarray) -> float:
    """Return the RM π/Δλ² that turns the outer bands by 180° against each other."""
    return math.pi / float(np.ptp(lambda2))


def ambiguity_note(lambda2: np.ndarray, rm_limits: tuple[float, float]) -> str:
    """Return the log's note on the ambiguity, for bands at `lambda2` and their `few_band_rm_limits`."""
    return (
        f"The RM of {len(lambda2)} bands has an ambiguity of {_ambiguity(lambda2):.5g} rad/m2. It was taken "
        f"between {rm_limits[0]:.5g} and {rm_limits[1]:.5g} rad/m2; rmrange moves that."
    )


def bands_are_too_close(lambda2: np.ndarray, rmrange: tuple[float, float] | None) -> bool:
    """Tell whether bands at `lambda2` (m²) are too close for an RM within `rmrange` or the default range."""
    width = max(np.ptp(rmrange or 0), 2 * DEFAULT_RM_LIMIT)
    return bool(width * np.ptp(lambda2) < _LEAST_ROTATION)


def few_band_rm_limits(lambda2: np.ndarray, rmrange: tuple[float, float] | None) -> tuple[float, float]:
    """Return the lowest and the highest RM that the fit of bands at `lambda2` (m²) can give.

    They span one ambiguity around the middle of `rmrange`, or with a third band up to the ambiguity of the
    closest two.
    """
    low, high = rmrange or (-DEFAULT_RM_LIMIT, DEFAULT_RM_LIMIT)
    closest_ambiguity = math.pi / np.diff(np.sort(lambda2)).min()
    half = float(max(min(high - low, closest_ambiguity), _ambiguity(lambda2))) / 2
    return (low + high) / 2 - half, (low + high) / 2 + half


def _corrected_snr(z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return √(P̂²/σ² − 1), and 0 below σ."""
    return np.sqrt(np.maximum(np.abs(z / sigma) ** 2 - 1, 0))


def fit_angles(
    z: np.ndarray, sigma: np.ndarray, lambda2: np.ndarray, rm_limits: tuple[float, float]
) -> Rotation:
    """Fit χ₀ + RM λ² to the angles of z = Q + iU, each with an error of σ/2P radians.

    `z` and `sigma` are (band, ...), and the results have the remaining axes. `lambda2` is (band,) in m², and
    `rm_limits` are from `few_band_rm_limits`.
    """
    snr, angles = _corrected_snr(z, sigma), np.angle(z) / 2
    first, last, ambiguity = lambda2.argmin(), lambda2.argmax(), _ambiguity(lambda2)
    x = (lambda2 - lambda2[first]).reshape(-1, *[1] * (z.ndim - 1))
    weights = 4 * np.maximum(snr, _LEAST_SNR) ** 2
    total = weights.sum(axis=0)
    middle = np.sum(weights * x, axis=0) / total
    leverage = np.sum(weights * (x - middle) ** 2, axis=0)

    def fit_near(rm: np.ndarray) -> np.ndarray:
        """Return the RM, the angle at `middle` and χ², with each angle on the turn nearest to this RM."""
        offsets = (angles - angles[first] - rm * x + np.pi / 2) % np.pi - np.pi / 2
        mean = np.sum(weights * offsets, axis=0) / total
        slope = np.sum(weights * offsets * (x - middle), axis=0) / leverage
        misfit = np.sum(weights * (offsets - mean - slope * (x - middle)) ** 2, axis=0)
        return np.array([rm + slope, angles[first] + rm * middle + mean, misfit])

    low, high = rm_limits
    nearest = (angles[last] - angles[first]) * ambiguity / np.pi
    nearest += ambiguity * np.round(((low + high) / 2 - nearest) / ambiguity)
    best = fit_near(nearest)
    if len(lambda2) > 2:
        best_cost, turns = best[2], min(math.ceil((high - low) / 2 / ambiguity), _MOST_TURNS)
        for turn in (*range(-turns, 0), *range(1, turns + 1)):
            line = fit_near(nearest + turn * ambiguity)
            cost = line[2] + _TURN_PENALTY
            is_better = (cost < best_cost) & (line[0] >= low) & (line[0] <= high)
            best, best_cost = np.where(is_better, line, best), np.where(is_better, cost, best_cost)
    rm, angle, misfit = best
    mean_lambda2 = lambda2[first] + middle
    return Rotation(
        rm=rm,
        rm_error=leverage**-0.5,
        angle=wrap_angle(np.degrees(angle - rm * mean_lambda2)),
        angle_error=np.degrees(np.sqrt(1 / total + mean_lambda2**2 / leverage)),
        snr=snr.min(axis=0),
        misfit=misfit,
    )


class _FewBandMaps(ProductMaps):
    """The products of two or three bands over one window, from the maps of each band.

    Intensities are weighted means over the bands. The RM is fitted to each pixel's own, unfiltered angles.
    """

    table = {**MAPS, "misfit": Product(lambda maps: maps.misfit, "")}  # noqa: RUF012

    def __init__(self, wideband: Wideband, per_band: Sequence[ChannelMaps], settings: BandSettings) -> None:
        super().__init__(per_band[0].window, settings.cuts)
        band, depths = wideband.band, wideband.depths
        self._per_band, self._band, self.leakage = per_band, band, per_band[0].leakage

        def stack(name: str) -> np.ndarray:
            return np.array([maps.product(name) for maps in per_band], float)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.tensordot(band.weights, values, 1)

        def error_of_mean(errors: np.ndarray) -> np.ndarray:
            return np.sqrt(np.tensordot(band.weights**2, errors**2, 1))

        z, sigma = stack("Q") + 1j * stack("U"), stack("rms")
        self.good = np.isfinite(z + sigma).all(axis=0)
        self.i = mean(stack("I")) if "I" in settings.extra_layers else np.array(np.nan)
        self.intensity, self.rms = mean(stack("poli")), error_of_mean(sigma)
        thermal_errors = [np.broadcast_to(maps.thermal_error, z.shape[1:]) for maps in per_band]
        self.thermal_error = error_of_mean(np.array(thermal_errors))
        i_ratios = [maps.i_ratio for maps in per_band]
        self.i_ratio = float(np.linalg.norm(band.weights * band.sigma * i_ratios) / band.mean_sigma)
        self.corrected_peak = mean(_corrected_snr(z, sigma) * sigma)

        sigma = np.array([maps.with_leakage(thermal) for maps, thermal in zip(per_band, sigma)])
        self._snr = _corrected_snr(z, sigma)
        fit = fit_angles(z, sigma, band.channel_lambda2, (depths.low, depths.high))
        self.rm, self.rm_error, self.significance, self.misfit = fit.rm, fit.rm_error, fit.snr, fit.misfit
        angle = fit.angle + (90 if settings.bfield else 0)
        self.angle = np.where(self.good, wrap_angle(angle), np.nan)
        self.angle_error = np.minimum(fit.angle_error, RANDOM_ANGLE)

    @property
    def depolarisation(self) -> np.ndarray:
        """The polarised fraction at the longest wavelength over that at the shortest.

        `snrcut` applies only to the shortest: a cut on the other would drop the pixels that depolarise most.
        """
        long, short = int(self._band.frequencies.argmin()), int(self._band.frequencies.argmax())
        ratio = self._per_band[long].product("polf") / self._per_band[short].product("polf")
        kept = self._snr[short] >= (self._cuts.snr or 0)
        if self._cuts.i:
            kept &= self.i >= self._cuts.i.at(self.i_ratio * self.rms)
        return np.where(kept, ratio, np.nan)


class FewBandsJob(EstimatorJob[ChunkProducts]):
    """Makes the maps of `polrm` from two or three bands at one beam, each corrected by `estimator`."""

    all_channels = True

    def __init__(self, wideband: Wideband, settings: BandSettings, estimator: MapSettings) -> None:
        products = ("poli", "polierr", "I") if "I" in settings.extra_layers else ("poli", "polierr")
        super().__init__(replace(estimator, products=products))
        self._wideband, self._band_settings = wideband, settings
        self.temporaries += _TEMPORARY_MAPS * len(wideband.models)

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """Correct each band over the chunk, and combine them."""
        wideband, settings = self._wideband, self._band_settings
        per_band = [maps for maps, _ in self.channel_maps(pixels) if maps.plane.channel in wideband.models]
        with np.errstate(all="ignore"):
            maps = _FewBandMaps(wideband, per_band, settings)
        return chunk_products(maps, settings.products)
