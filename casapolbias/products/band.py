"""The products of `polrm` over one window, and the table of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..faraday.band import FEWEST_CHANNELS
from ..faraday.significance import gaussian_significance
from ..faraday.wideband import Wideband
from ..imaging.directions import wrapped_angle
from .band_sums import BandSums
from .product import SHARED, Cuts, Product, ProductMaps, once, reads_i
from .target_beam import Kernel

_PEAK_BIAS = 2.3  # σ² in the square of a peak that was searched for (George, Stil & Keller 2012)
_RANDOM_ANGLE = 90 / math.sqrt(3)  # degrees: the scatter of an angle that is not known at all


PRODUCTS = {
    "poli": SHARED["poli"],
    "pola": SHARED["pola"],
    "rm": Product(lambda maps: maps.rm, "rad/m2", "Pangle", cut=True),
    "peak": Product(lambda maps: maps.classical_peak, None),
    **{name: SHARED[name] for name in ("polf", "polierr", "polaerr", "polferr")},
    "rmerr": Product(lambda maps: maps.rm_error, "rad/m2", "Pangle", cut=True),
    "snr": Product(lambda maps: maps.significance, ""),
    "rms": SHARED["rms"],
    "misfit": Product(lambda maps: (maps.peak.across + maps.reversed_power) / maps.scatter, ""),
    "stokesi": SHARED["stokesi"],
}
MAPS = {**PRODUCTS, "I": PRODUCTS["stokesi"]}
"""The products, and the name under which figures ask for Stokes I."""


@dataclass(frozen=True)
class BandSettings:
    """The products of a band, and their cuts."""

    products: tuple[str, ...] = ()
    cuts: Cuts = field(default_factory=Cuts)
    bfield: bool = False
    has_leakage: bool = False
    """Whether the cube has the layer 'leakage'."""
    kernel: Kernel | None = None
    """The smoothing that `smoothto` asks for."""

    @property
    def averaged(self) -> tuple[str, ...]:
        """The layers whose weighted mean over the channels a product, an error or a cut needs."""
        if self.has_leakage:
            return "I", "leakage"
        return ("I",) if reads_i(MAPS, self.products, self.cuts) else ()


class BandMaps(ProductMaps):
    """The maps of a band over the window of its sums.

    `peak`, `amplitude`, `peak_sigma` and `noise` are in units of `band.independent_sigma`.
    """

    table = MAPS

    def __init__(self, wideband: Wideband, sums: BandSums, settings: BandSettings) -> None:
        super().__init__(sums.window, settings.cuts)
        self.band, self.depths, self._bfield = wideband.band, wideband.depths, settings.bfield
        self._sums, self.peak, self.noise, self.intensity = sums, sums.peak, sums.noise, sums.intensity
        self._unit, self._ratios = self.band.independent_sigma, self.band.variance_ratios(self.depths.values)
        self.i_ratio = float(np.median([model.i_ratio for model in wideband.models.values()]))
        self.i, self.leakage = sums.means.get("I", np.array(np.nan)), sums.means.get("leakage")
        self.good = self.noise.channels >= FEWEST_CHANNELS
        with np.errstate(all="ignore"):
            self.rms = self.band.mean_sigma * self.noise.sigma
            self.scatter = self.noise.scatter(self.depths.fitted)
            """The weighted sum of squares that noise leaves across the fitted direction."""
            self.amplitude = np.hypot(self.peak.q, self.peak.u) / self.noise.weight
            self.peak_sigma = self.noise.sigma * np.sqrt(self._ratio(0))
            """The noise of the Faraday spectrum at its peak."""
            # The errors and the significance follow the S/N alone, so leakage acts as a lower amplitude.
            self._detected = self.amplitude
            if self.leakage is not None:
                thermal = self._unit * self.peak_sigma
                self._detected = self.amplitude * thermal / self.with_leakage(thermal)
        self.rm = np.full_like(self.peak.rm, np.nan) if self.depths.is_single else self.peak.rm

    @property
    def reversed_power(self) -> np.ndarray:
        """The power against the fitted direction, less twice what noise can put there on average."""
        return np.maximum(self.peak.against - self.scatter, 0)

    @property
    def classical_peak(self) -> np.ndarray:
        """The height of the Faraday spectrum's peak, less its noise bias in quadrature."""
        bias = 1.0 if self.depths.is_single else _PEAK_BIAS
        return self._unit * np.sqrt(np.maximum(self.amplitude**2 - bias * self.peak_sigma**2, 0))

    @property
    def significance(self) -> np.ndarray:
        """The Gaussian significance of the peak, after the search over the depths."""
        return gaussian_significance(self._detected / self.peak_sigma, self.band, self.depths)

    @once
    def rm_error(self) -> np.ndarray:
        """The error of the RM, in rad/m²."""
        error = np.sqrt(self.noise.slope_variance * self._ratio(1)) / (2 * self._detected)
        return np.where(np.isnan(self.rm), np.nan, error)

    @once
    def angle(self) -> np.ndarray:
        """The angle at zero wavelength."""
        radians = np.arctan2(self.peak.u, self.peak.q) / 2 - self.peak.rm.astype(float) * self.band.lambda2
        return np.where(self.good, wrapped_angle(np.degrees(radians) + 90 * self._bfield), np.nan)

    @once
    def angle_error(self) -> np.ndarray:
        """The error of the angle at zero wavelength, which counts that of the RM."""
        lambda2, depths = self.band.lambda2 + self.noise.offset, self.depths
        if depths.is_single:  # the RM may be anywhere in the range
            from_rm = (lambda2 * (depths.high - depths.low)) ** 2 / 12
        else:
            covariance = self.noise.covariance * np.sqrt(self._ratio(0) * self._ratio(1))
            from_rm = (lambda2 * self.rm_error) ** 2 - lambda2 * covariance / (2 * self._detected**2)
        variance = (self.peak_sigma / (2 * self._detected)) ** 2 + from_rm
        return np.minimum(np.degrees(np.sqrt(variance)), _RANDOM_ANGLE)

    @once
    def thermal_error(self) -> np.ndarray:
        """The error of `poli`: that of the peak on bright sky, and more on faint sky."""
        faint, on_blank_sky = self._sums.faint, self._sums.blank_scatter * math.sqrt(self._ratios[0].mean())
        return self._unit * (faint * on_blank_sky * self.noise.sigma + (1 - faint) * self.peak_sigma)

    def _ratio(self, row: int) -> np.ndarray | float:
        """A row of `Band.variance_ratios` at each pixel's RM."""
        return np.interp(self.peak.rm, self.depths.values, self._ratios[row]) if self.band.guard else 1.0
