"""The products of `polrm` for two or three bands, from the maps of each."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from ..faraday.band import Band
from ..faraday.few_bands import corrected_snr, fit_angles
from ..imaging.directions import wrapped_angle
from .band import MAPS, RANDOM_ANGLE, BandSettings
from .channel import ChannelMaps
from .product import Product, ProductMaps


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
