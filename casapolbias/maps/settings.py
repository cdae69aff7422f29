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
from .products import MAPS, Cuts, needs_stokes_i
from .smoothing import TargetBeam

ANGLE_MODES = ("auto", "pixel", "filtered")


@dataclass(frozen=True)
class MapSettings:
    """All that decides the maps of a run: the method, the products, the cuts and the smoothing."""

    method: str
    options: Options = field(default_factory=Options)
    products: tuple[str, ...] = ("poli", "pola")
    cuts: Cuts = field(default_factory=Cuts)
    bfield: bool = False
    allow_uncorrected: bool = False
    """Whether a channel of unknown noise stays uncorrected, as under 'auto', instead of raising an error."""
    is_automatic: bool = False
    """Whether 'auto' chose the method."""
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
        return self.is_guided or self.has_leakage or needs_stokes_i(MAPS, self.products, self.cuts)

    @property
    def is_guided(self) -> bool:
        """Whether Stokes I guides the method, if the input has one. 'auto' may yet choose such a method."""
        return self.options.guide and (self.method == "auto" or self.estimator.takes_guide)

    @property
    def needs_reference(self) -> bool:
        """Whether a product or a cut needs the filter's `Reference`."""
        if self.target:
            return self.cuts.snr is not None or any(MAPS[name].needs_sigma for name in self.products)
        return self.cuts.angle_error is not None or any(MAPS[name].needs_reference for name in self.products)

    def angle_of(self, q: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the polarisation angle, or with `bfield` that of the field, in degrees in (-90, 90]."""
        return half_angle(-q, -u) if self.bfield else half_angle(q, u)

    def own_angle_snr(self, noise: NoiseModel) -> float:
        """Return the S/N from which a pixel gets its own angle instead of the filter's."""
        by_mode = {"pixel": -math.inf, "filtered": math.inf}
        return by_mode.get(self.anglemode, self.estimator_for(noise).own_angle_snr)

    def can_correct(self, noise: NoiseModel) -> bool:
        """Return whether enough is known of a channel's noise for the method."""
        lacks_correlation = self.estimator.needs_correlation and noise.correlation is None
        lacks_band = self.estimator.needs_band and noise.measurement.empty  # a flagged channel is in no band
        return (noise.known or not self.estimator.needs_sigma) and not (lacks_correlation or lacks_band)

    def estimator_for(self, noise: NoiseModel) -> Estimator:
        """Return the estimator for a channel with this noise.

        If too little is known of it, that is `none` where this is allowed. Otherwise a PolbiasError is
        raised.
        """
        if self.can_correct(noise):
            return self.estimator
        if self.allow_uncorrected or noise.measurement.empty:
            return ESTIMATORS[UNCORRECTED]
        raise missing_noise_error(f"method={self.method!r}", noise)

    @property
    def corrects_tangled_sums(self) -> bool:
        """Whether sums are corrected for tangled sky. Those of a published method, if named, are not."""
        return self.estimator.needs_correlation or (self.is_automatic and self.estimator.needs_white_noise)

    def coarse_step(self, noise: NoiseModel, bounds: Window | None = None) -> int:
        """Return the step in pixels at which the surroundings of a window are read. 1 reads them all."""
        return coarse_step(noise, bounds) if self.estimator_for(noise).on_coarse_grid else 1

    def halos(self, noise: NoiseModel) -> tuple[int, int]:
        """Return two margins in pixels: of the estimate around a window, and of the input around that."""
        halo = self.estimator_for(noise).halo
        if halo is None:
            return 0, 0
        fwhm = noise.correlation.fwhm if noise.correlation else 0.0
        angle_errors = "polaerr" in self.products or self.cuts.angle_error is not None
        angle_errors &= self.anglemode != "pixel" and self.target is None
        return angle_error_halo(fwhm) if angle_errors else 0, halo(self.options, fwhm)


def missing_noise_error(who: str, noise: NoiseModel) -> PolbiasError:
    """Return the error to raise when the method or product `who` needs noise that cannot be measured."""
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
