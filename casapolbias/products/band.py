"""The products of `polrm` over one window, and the table of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Iterable

import numpy as np

from ..faraday.band import FEWEST_CHANNELS, Band, Depths
from ..faraday.pixel_noise import NoiseSums
from ..faraday.prediction import Prediction
from ..faraday.significance import gaussian_significance
from ..faraday.synthesis import synthesise
from ..faraday.wideband import Wideband
from ..imaging.directions import wrapped_angle
from ..imaging.plane import Plane
from .product import SHARED, Cuts, Product, ProductMaps, once, reads_i

_PEAK_BIAS = 2.3  # σ² in the square of a peak that was searched for (George, Stil & Keller 2012)
_RANDOM_ANGLE = 90 / math.sqrt(3)  # degrees: the scatter of an angle that is not known at all
# On blank sky each fold's noise steers the others' directions, so their mean scatters more.
# Against the number of RMSF widths in the range, as `python -m tools.wideband` measures it.
_BLANK_SCATTER = ((0, 1, 4, 10, 20, 40, 100, 400), (1.08, 1.1, 1.15, 1.22, 1.29, 1.36, 1.44, 1.5))
_FAINT_STRENGTH = (0.5, 1.0)  # of the prediction, in σ: that excess fades between these two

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
}
MAPS = {**PRODUCTS, "I": SHARED["stokesi"]}
"""The products, and the name under which figures ask for Stokes I."""


@dataclass(frozen=True)
class BandSettings:
    """The products of a band, and their cuts."""

    products: tuple[str, ...] = ()
    cuts: Cuts = field(default_factory=Cuts)
    bfield: bool = False

    @property
    def needs_i(self) -> bool:
        """Whether a product or a cut reads Stokes I."""
        return reads_i(MAPS, self.products, self.cuts)


class BandMaps(ProductMaps):
    """The maps of a band over the window of a prediction. `planes` are its channels, in order.

    `peak`, `amplitude`, `peak_sigma` and `noise` are in units of `band.independent_sigma`.
    """

    table = MAPS

    def __init__(
        self, wideband: Wideband, planes: Iterable[Plane], prediction: Prediction, settings: BandSettings
    ) -> None:
        super().__init__(prediction.window, settings.cuts)
        self.band, self.depths, self._bfield = wideband.band, wideband.depths, settings.bfield
        self._unit, self._strength, self.leakage = self.band.independent_sigma, prediction.strength, None
        self._ratios = self.band.variance_ratios(self.depths.values)
        self.i_ratio = float(np.median([model.i_ratio for model in wideband.models.values()]))
        z = np.empty((len(self.band.channels), 2, *self.window.shape), np.float32)
        noise = NoiseSums(self.band, self.window.shape)
        projected, i_sum, i_weight = np.zeros((3, *self.window.shape), np.float32)
        for index, (plane, weight) in enumerate(zip(planes, self.band.weights.astype(np.float32))):
            normalised, sigma = wideband.normalised(plane, self.window)
            level = np.asarray(sigma / self._unit, np.float32)
            q, u = np.multiply(normalised, level, out=z[index])
            noise.add(index, level)
            phase = prediction.phase_of(plane.channel)
            projected += weight * (q * np.cos(phase) + u * np.sin(phase))
            if settings.needs_i:
                i = plane.read("I", self.window)
                counted = np.isfinite(i) & (level > 0)
                i_sum += weight * np.where(counted, i, 0)
                i_weight += weight * counted
        self.peak, self.noise = synthesise(z, self.band, self.depths), noise.finish()
        self.good = self.noise.channels >= FEWEST_CHANNELS
        with np.errstate(all="ignore"):
            self.intensity = np.where(self.good, self._unit * projected / self.noise.weight, np.nan)
            self.i, self.rms = i_sum / i_weight, self.band.mean_sigma * self.noise.sigma
            self.scatter = self.noise.scatter(self.depths.fitted)
            """The weighted sum of squares that noise leaves across the fitted direction."""
            self.amplitude = np.hypot(self.peak.q, self.peak.u) / self.noise.weight
            self.peak_sigma = self.noise.sigma * np.sqrt(self._ratio(0))
            """The noise of the Faraday spectrum at its peak."""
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
        return gaussian_significance(self.amplitude / self.peak_sigma, self.band, self.depths)

    @once
    def rm_error(self) -> np.ndarray:
        """The error of the RM, in rad/m²."""
        error = np.sqrt(self.noise.slope_variance * self._ratio(1)) / (2 * self.amplitude)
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
            from_rm = (lambda2 * self.rm_error) ** 2 - lambda2 * covariance / (2 * self.amplitude**2)
        variance = (self.peak_sigma / (2 * self.amplitude)) ** 2 + from_rm
        return np.minimum(np.degrees(np.sqrt(variance)), _RANDOM_ANGLE)

    @once
    def thermal_error(self) -> np.ndarray:
        """The error of `poli`: that of the peak on bright sky, and more on faint sky."""
        faint = np.interp(self._strength, _FAINT_STRENGTH, (1, 0))
        on_blank_sky = blank_scatter(self.band, self.depths) * math.sqrt(self._ratios[0].mean())
        return self._unit * (faint * on_blank_sky * self.noise.sigma + (1 - faint) * self.peak_sigma)

    def _ratio(self, row: int) -> np.ndarray | float:
        """A row of `Band.variance_ratios` at each pixel's RM."""
        return np.interp(self.peak.rm, self.depths.values, self._ratios[row]) if self.band.guard else 1.0


def blank_scatter(band: Band, depths: Depths) -> float:
    """By what factor the mean of the projected channels scatters more on blank sky than that of Q."""
    widths = 0.0 if depths.is_single else (depths.high - depths.low) * band.spread
    return float(np.interp(widths, *_BLANK_SCATTER))
