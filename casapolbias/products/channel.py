"""The maps of one channel, whether smoothed or not, and the table of the products of `polbias`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Sequence

import numpy as np

from ..imaging.plane import Plane
from ..imaging.window import Window
from ..noise.model import NoiseModel
from .product import SHARED, Cuts, Product, ProductMaps, once

PRODUCTS = {
    **{name: SHARED[name] for name in ("poli", "pola", "polf", "polierr", "polaerr", "polferr")},
    "noise": Product(lambda maps: maps.residual, None, needs_reference=True),
    "rms": SHARED["rms"],
    "snr": Product(lambda maps: maps["poli"] / maps["polierr"], "", needs_sigma=True),
}
MAPS = {
    **PRODUCTS,
    "I": SHARED["stokesi"],
    "Q": Product(lambda maps: maps.stokes[0], None, "Q"),
    "U": Product(lambda maps: maps.stokes[1], None, "U"),
    "vectorsnr": Product(lambda maps: maps.vector_snr, "", needs_sigma=True),
}
"""The products, and the maps that only figures show."""


class ChannelMaps(ProductMaps, ABC):
    """The products of a channel over one window, and what sums over apertures need beside them."""

    table = MAPS
    stokes: tuple[np.ndarray, np.ndarray]
    """Q and U."""
    vector: tuple[np.ndarray, np.ndarray]
    """Q and U with any Faraday rotation taken back; NaN where that is unknown."""
    sigmas: tuple[np.ndarray, np.ndarray]
    """The noise of Q and of U."""
    residual: np.ndarray
    """The noise without the signal, with the rms that P* has on blank sky."""
    gain = 1.0
    """By this factor a smoothing after the correction raises the values, as with a unit per beam."""
    smoothing_reach = 0
    """How many pixels far a smoothing after the correction reaches."""

    def __init__(self, plane: Plane, noise: NoiseModel, window: Window, cuts: Cuts) -> None:
        super().__init__(window, cuts)
        self.plane, self.noise, self.i_ratio = plane, noise, noise.i_ratio
        self.leakage = plane.read("leakage", window) if "leakage" in plane.names else None

    @property
    def unsmoothed(self) -> ChannelMaps:
        """The maps as the estimator made them."""
        return self

    def smoothed(self, layers: Sequence[np.ndarray], window: Window, inner: Window) -> Sequence[np.ndarray]:
        """Maps over a window of `unsmoothed`, smoothed as P* is. It reaches as far as that beyond `inner`."""
        return layers

    @abstractmethod
    def other_stokes(self, name: str) -> np.ndarray:
        """Stokes 'I' or 'V' over the window."""

    @abstractmethod
    def sigma_in_sum(self, fwhm: float) -> np.ndarray:
        """What each pixel adds to the error of a sum of P* with Gaussian weights of this FWHM in pixels."""

    def point_response(self) -> np.ndarray | float:
        """The peak of a point source over its flux. Smoothing raises it beside masks and edges."""
        return self.plane.read("response", self.window) if "response" in self.plane.names else 1.0

    @once
    def i(self) -> np.ndarray:
        """Stokes I."""
        return self.other_stokes("I")

    @once
    def has_vector(self) -> np.ndarray:
        """The good pixels, less those whose Faraday rotation is unknown."""
        return self.good & np.isfinite(self.vector[0])
