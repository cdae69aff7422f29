"""The RM from two or three bands, which are too few for RM synthesis: a line through their angles."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Sequence

import numpy as np

from ..arrays.planes import wrapped_angle
from ..cube.chunks import ChunkPixels
from ..maps.job import ChunkProducts, EstimatorJob
from ..maps.products import ChannelMaps, Product, ProductMaps
from ..maps.settings import MapSettings
from .band import WIDEST_DEFAULT, Band
from .maps import MAPS, RANDOM_ANGLE, BandSettings
from .prediction import Wideband

_MOST_TURNS = 200  # to each side; more could not be told apart by three noisy angles
# In χ². Another turn than the nearest must fit better by this, since most RMs are small.
_FOR_ANOTHER_TURN = 4.0


class Rotation(NamedTuple):
    """RMs in rad/m², and angles at zero wavelength in degrees."""

    rm: np.ndarray
    rm_error: np.ndarray
    angle: np.ndarray
    angle_error: np.ndarray
    snr: np.ndarray
    """That of the faintest band."""
    misfit: np.ndarray
    """χ² about the line; 0 for two bands."""


def ambiguity(lambda2: np.ndarray) -> float:
    """The RM that turns the outer bands by 180° against each other. `lambda2` is in m²."""
    return math.pi / float(np.ptp(lambda2))


def ambiguity_note(lambda2: np.ndarray, rms: tuple[float, float]) -> str:
    """What the log says of it. `rms` is the `searched_range`."""
    return (
        f"The RM of {len(lambda2)} bands has an ambiguity of {ambiguity(lambda2):.5g} rad/m2. It was taken "
        f"between {rms[0]:.5g} and {rms[1]:.5g} rad/m2; rmrange moves that."
    )


def are_too_close(lambda2: np.ndarray, rmrange: tuple[float, float] | None) -> bool:
    """Whether the whole range of RMs, and at least the usual one, turns them by under half a radian."""
    width = max(np.ptp(rmrange or 0), 2 * WIDEST_DEFAULT)
    return bool(width * np.ptp(lambda2) < 0.5)


def searched_range(lambda2: np.ndarray, rmrange: tuple[float, float] | None) -> tuple[float, float]:
    """The RMs that can come out: one ambiguity around the middle of `rmrange`, or more with a third band."""
    low, high = rmrange or (-WIDEST_DEFAULT, WIDEST_DEFAULT)
    of_closest = math.pi / np.diff(np.sort(lambda2)).min()
    half = float(max(min(high - low, of_closest), ambiguity(lambda2))) / 2
    return (low + high) / 2 - half, (low + high) / 2 + half


def corrected_snr(z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The length of Q + iU in σ, less its noise bias in quadrature."""
    return np.sqrt(np.maximum(np.abs(z / sigma) ** 2 - 1, 0))


def fit_angles(z: np.ndarray, sigma: np.ndarray, lambda2: np.ndarray, rms: tuple[float, float]) -> Rotation:
    """Fit Q + iU and its error, both as (band, ...). `rms` is the `searched_range`."""
    snr, angles = corrected_snr(z, sigma), np.angle(z) / 2
    first, last, period = lambda2.argmin(), lambda2.argmax(), ambiguity(lambda2)
    x = (lambda2 - lambda2[first]).reshape(-1, *[1] * (z.ndim - 1))
    weights = 4 * np.maximum(snr, 0.1) ** 2
    total = weights.sum(axis=0)
    middle = np.sum(weights * x, axis=0) / total
    spread = np.sum(weights * (x - middle) ** 2, axis=0)

    def line_near(rm: np.ndarray) -> np.ndarray:
        """The RM, the angle at `middle` and χ², with each angle on the turn that is nearest to this RM's."""
        offsets = (angles - angles[first] - rm * x + np.pi / 2) % np.pi - np.pi / 2
        mean = np.sum(weights * offsets, axis=0) / total
        slope = np.sum(weights * offsets * (x - middle), axis=0) / spread
        misfit = np.sum(weights * (offsets - mean - slope * (x - middle)) ** 2, axis=0)
        return np.array([rm + slope, angles[first] + rm * middle + mean, misfit])

    low, high = rms
    nearest = (angles[last] - angles[first]) * period / np.pi
    nearest += period * np.round(((low + high) / 2 - nearest) / period)
    best = line_near(nearest)
    cost, turns = best[2], min(math.ceil((high - low) / 2 / period), _MOST_TURNS) * (len(lambda2) > 2)
    for turn in filter(None, range(-turns, turns + 1)):
        line = line_near(nearest + turn * period)
        is_better = (line[2] + _FOR_ANOTHER_TURN < cost) & (line[0] >= low) & (line[0] <= high)
        best, cost = np.where(is_better, line, best), np.where(is_better, line[2] + _FOR_ANOTHER_TURN, cost)
    (rm, angle, misfit), to_zero = best, lambda2[first] + middle
    return Rotation(
        rm,
        spread**-0.5,
        wrapped_angle(np.degrees(angle - rm * to_zero)),
        np.degrees(np.sqrt(1 / total + to_zero**2 / spread)),
        snr.min(axis=0),
        misfit,
    )


# The products of `polrm` for two or three bands, from the maps of each.


class FewBandMaps(ProductMaps):
    """The intensities are weighted means over the bands, and the angles are each pixel's own."""

    table = {**MAPS, "misfit": Product(lambda maps: maps.misfit, "")}  # noqa: RUF012

    def __init__(
        self, band: Band, rms: tuple[float, float], each: Sequence[ChannelMaps], settings: BandSettings
    ) -> None:
        """`each` has the maps of the band's channels, and `rms` is the range of RMs that can come out."""
        super().__init__(each[0].window, settings.cuts)
        self._each, self._band, self.leakage = each, band, each[0].leakage

        def stacked(name: str) -> np.ndarray:
            return np.array([maps.product(name) for maps in each], float)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.tensordot(band.weights, values, 1)

        def error(values: np.ndarray) -> np.ndarray:
            return np.sqrt(np.tensordot(band.weights**2, values**2, 1))

        z, sigma = stacked("Q") + 1j * stacked("U"), stacked("rms")
        self.good = np.isfinite(z + sigma).all(axis=0)
        self.i = mean(stacked("I")) if "I" in settings.averaged else np.array(np.nan)
        self.intensity, self.rms = mean(stacked("poli")), error(sigma)
        self.thermal_error = error(
            np.array([np.broadcast_to(maps.thermal_error, z.shape[1:]) for maps in each])
        )
        self.i_ratio = float(
            np.linalg.norm(band.weights * band.sigma * [m.i_ratio for m in each]) / band.mean_sigma
        )
        self.classical_peak = mean(corrected_snr(z, sigma) * sigma)
        sigma = np.array([maps.with_leakage(own) for maps, own in zip(each, sigma)])
        self._snr, found = corrected_snr(z, sigma), fit_angles(z, sigma, band.lambda2 + band.offsets, rms)
        self.rm, self.rm_error, self.significance, self.misfit = (
            found.rm,
            found.rm_error,
            found.snr,
            found.misfit,
        )
        self.angle = np.where(self.good, wrapped_angle(found.angle + 90 * settings.bfield), np.nan)
        self.angle_error = np.minimum(found.angle_error, RANDOM_ANGLE)

    @property
    def depolarisation(self) -> np.ndarray:
        """The fraction at the longest wavelength over that at the shortest.

        Only the shortest is cut: a cut on the other would drop the very pixels that depolarise most.
        """
        long, short = int(self._band.frequencies.argmin()), int(self._band.frequencies.argmax())
        ratio = self._each[long].product("polf") / self._each[short].product("polf")
        kept = self._snr[short] >= (self._cuts.snr or 0)
        if self._cuts.i:
            kept &= self.i >= self._cuts.i.at(self.i_ratio * self.rms)
        return np.where(kept, ratio, np.nan)


# The job of `polrm` for two or three bands.

_MAPS_HELD = 40  # of each band, with those of the fit


class FewBandsJob(EstimatorJob[ChunkProducts]):
    """Corrects each band as `of_each` says, and gives the maps of all together."""

    all_channels = True

    def __init__(self, wideband: Wideband, settings: BandSettings, of_each: MapSettings) -> None:
        super().__init__(replace(of_each, products=("poli", "polierr", *["I"] * ("I" in settings.averaged))))
        self._wideband, self._of_band = wideband, settings
        self.temporaries += _MAPS_HELD * len(wideband.models)

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """The bands are at one beam by now."""
        wideband, rms = self._wideband, (self._wideband.depths.low, self._wideband.depths.high)
        each = [maps for maps, _ in self.channel_maps(pixels) if maps.plane.channel in wideband.models]
        with np.errstate(all="ignore"):
            maps = FewBandMaps(wideband.band, rms, each, self._of_band)
        products = {name: maps.product(name)[None].astype(np.float32) for name in self._of_band.products}
        with_masked = {name for name, values in products.items() if np.isnan(values.min())}
        return ChunkProducts(range(1), pixels.chunk.window, products, with_masked)
