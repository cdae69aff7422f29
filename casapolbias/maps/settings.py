"""The settings that decide the maps of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays.planes import Window, half_angle
from ..errors import PolbiasError
from ..estimators.block import Options, coarse_step
from ..estimators.errors import angle_error_halo
from ..estimators.table import ESTIMATORS, UNCORRECTED, Estimator
from ..faraday.prediction import Wideband
from ..noise.model import NoiseModel
from .products import MAPS, Cuts, reads_i
from .smoothing import TargetBeam

ANGLE_MODES = ("auto", "pixel", "filtered")


@dataclass(frozen=True)
class MapSettings:
    """The method, the products and the cuts."""

    method: str
    options: Options = field(default_factory=Options)
    products: tuple[str, ...] = ("poli", "pola")
    cuts: Cuts = field(default_factory=Cuts)
    bfield: bool = False
    allow_uncorrected: bool = False
    """Leave a channel whose noise is unknown uncorrected, as 'auto' does, and do not refuse it."""
    is_automatic: bool = False
    """Whether 'auto' chose the method. A named method of the literature keeps its plain sums."""
    anglemode: str = "auto"
    """One of `ANGLE_MODES`."""
    has_leakage: bool = False
    """Whether the cube has the layer 'leakage'."""
    rmrange: tuple[float, float] | None = None
    """In rad/m², for a method that needs the band. None leaves it to the channel width."""
    wideband: Wideband | None = None
    """The band of such a method, once the engine has measured its noise."""
    target: TargetBeam | None = None
    """The beam that the maps are smoothed to."""

    @property
    def estimator(self) -> Estimator:
        """The method's row in the table of estimators."""
        return ESTIMATORS[self.method]

    @property
    def needs_i(self) -> bool:
        """Whether the guide, a product, an error or a cut reads Stokes I."""
        return self.is_guided or self.has_leakage or reads_i(MAPS, self.products, self.cuts)

    @property
    def is_guided(self) -> bool:
        """Whether Stokes I guides the method, if the input has one. 'auto' may yet choose such a method."""
        return self.options.guide and (self.method == "auto" or self.estimator.takes_guide)

    @property
    def needs_reference(self) -> bool:
        """Whether a product or a cut will ask a filter to describe its reference."""
        if self.target:
            return self.cuts.snr is not None or any(MAPS[name].needs_sigma for name in self.products)
        return self.cuts.angle_error is not None or any(MAPS[name].needs_reference for name in self.products)

    def angle_of(self, q: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The polarisation angle in degrees, or with `bfield` that of the magnetic field."""
        return half_angle(-q, -u) if self.bfield else half_angle(q, u)

    def own_angle_snr(self, noise: NoiseModel) -> float:
        """The S/N from which a pixel of a channel with this noise gets its own angle."""
        by_mode = {"pixel": -math.inf, "filtered": math.inf}
        return by_mode.get(self.anglemode, self.estimator_for(noise).own_angle_snr)

    def can_correct(self, noise: NoiseModel) -> bool:
        """Whether the method has all that it needs of a channel's noise."""
        lacks_correlation = self.estimator.needs_correlation and noise.correlation is None
        lacks_band = self.estimator.needs_band and noise.measurement.empty  # a flagged channel is in no band
        return (noise.known or not self.estimator.needs_sigma) and not (lacks_correlation or lacks_band)

    def estimator_for(self, noise: NoiseModel) -> Estimator:
        """The estimator that a channel with this noise gets. It raises if there is none."""
        if self.can_correct(noise):
            return self.estimator
        if self.allow_uncorrected or noise.measurement.empty:
            return ESTIMATORS[UNCORRECTED]
        raise missing_noise(f"method={self.method!r}", noise)

    @property
    def mends_sums(self) -> bool:
        """Whether sums gain what the projection misses. A published method that was named keeps its own."""
        return self.estimator.needs_correlation or (self.is_automatic and self.estimator.needs_white_noise)

    def coarse_step(self, noise: NoiseModel, bounds: Window | None = None) -> int:
        """The step of the grid from which the surroundings of a window are read. 1 is the image itself."""
        return coarse_step(noise, bounds) if self.estimator_for(noise).on_coarse_grid else 1

    def halos(self, noise: NoiseModel) -> tuple[int, int]:
        """How far around a window the estimate is needed, and how far around that the input, in pixels."""
        halo = self.estimator_for(noise).halo
        if halo is None:
            return 0, 0
        fwhm = noise.correlation.fwhm if noise.correlation else 0.0
        angle_errors = "polaerr" in self.products or self.cuts.angle_error is not None
        angle_errors &= self.anglemode != "pixel" and self.target is None
        return angle_error_halo(fwhm) * angle_errors, halo(self.options, fwhm)


def missing_noise(who: str, noise: NoiseModel) -> PolbiasError:
    """The error for a method or product, named by `who`, whose noise cannot be measured."""
    signs = "; ".join(noise.measurement.doubts) or "the sky scatters far more than the given sigma"
    if noise.known:
        return PolbiasError(
            f"{who} needs the noise correlation, which cannot be measured here ({signs}), and there is no "
            "Stokes V or beam to take it from. Pass noisecorrelation, in pixels; 0 means white noise."
        )
    return PolbiasError(
        f"{who} needs the noise level, which cannot be measured here ({signs}). "
        "Pass sigma, or a noiseregion that holds only blank sky."
    )
