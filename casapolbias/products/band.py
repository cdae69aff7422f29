"""The products of `polrm` over one window, and the table of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..faraday.band import FEWEST_CHANNELS, Band, Depths, response_at
from ..faraday.significance import gaussian_significance
from ..faraday.thin_source import evidence_of_sampling, left_across, thin_model
from ..imaging.directions import wrapped_angle
from ..stopping import checkpoint
from .band_sums import BandSums
from .product import SHARED, Cuts, Product, ProductMaps, once, reads_i
from .target_beam import Kernel

_PEAK_BIAS = 2.3  # σ² in the square of a peak that was searched for (George, Stil & Keller 2012)
# In σ of the peak. Between these, its RM becomes sure enough to restore what the channels' width has taken.
_RM_KNOWN = (4.5, 6.5)
_IS_A_COMPONENT = (0.1, 0.25)  # the same for its share of the power. A line has a peak at any RM.
_FITTED_TOGETHER = 100_000  # values, which then stay in the cache
RANDOM_ANGLE = 90 / math.sqrt(3)  # degrees: the scatter of an angle that is not known at all


PRODUCTS = {
    "poli": SHARED["poli"],
    "pola": SHARED["pola"],
    "rm": Product(lambda maps: maps.rm, "rad/m2", "Pangle", cut=True),
    "peak": Product(lambda maps: maps.classical_peak, None),
    **{name: SHARED[name] for name in ("polf", "polierr", "polaerr", "polferr")},
    "rmerr": Product(lambda maps: maps.rm_error, "rad/m2", "Pangle", cut=True),
    "snr": Product(lambda maps: maps.significance, ""),
    "rms": SHARED["rms"],
    "misfit": Product(lambda maps: maps.misfit_at(maps.good)[0], ""),
    "stokesi": SHARED["stokesi"],
    "depolarisation": Product(lambda maps: maps.depolarisation, "", "PFlinear", needs_i=True),
}
MAPS = {**PRODUCTS, "I": PRODUCTS["stokesi"]}
"""The products, and the name under which figures ask for Stokes I."""


def lacking_for(channels: int) -> dict[str, str]:
    """The products that a band of so many channels does not give, each with the reason and the fix."""
    if channels >= FEWEST_CHANNELS:
        return {"depolarisation": "compares two or three bands. Choose them with chans"}
    return (
        {"misfit": "needs a third band, since a line fits any two angles. Leave it out"}
        if channels == 2
        else {}
    )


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

    has_i: bool = False
    """Whether the cube has a Stokes I with the beam of Q. `misfit` then follows its spectrum."""

    @property
    def averaged(self) -> tuple[str, ...]:
        """The layers that are read beside Q and U."""
        needed = {"I": self.has_i or reads_i(MAPS, self.products, self.cuts), "leakage": self.has_leakage}
        return tuple(name for name, is_needed in needed.items() if is_needed)


class BandMaps(ProductMaps):
    """The maps of a band over the window of its sums.

    `peak`, `amplitude`, `peak_sigma` and `noise` are in units of `band.independent_sigma`.
    """

    table = MAPS

    def __init__(self, band: Band, depths: Depths, sums: BandSums, settings: BandSettings) -> None:
        super().__init__(sums.window, settings.cuts)
        self.band, self.depths, self._bfield = band, depths, settings.bfield
        self._sums, self.peak, self.noise = sums, sums.peak, sums.noise
        self._unit, self._ratios = self.band.independent_sigma, self.band.variance_ratios(self.depths.values)
        self.i_ratio = sums.i_ratio
        self.i, self.leakage = sums.means.get("I", np.array(np.nan)), sums.means.get("leakage")
        self.good = self.noise.channels >= min(FEWEST_CHANNELS, len(band.channels))
        with np.errstate(all="ignore"):
            self.rms = self.band.mean_sigma * self.noise.sigma
            self.scatter = self.noise.scatter(self.depths.fitted)
            """The weighted sum of squares that noise leaves across the fitted direction."""
            self.amplitude = np.hypot(self.peak.q, self.peak.u) / self.noise.weight
            self.peak_sigma = self.noise.sigma * np.sqrt(self._ratio(0))
            """The noise of the Faraday spectrum at its peak."""
            kept, leaking = (
                np.interp(self.peak.rm, depths.values, each) for each in response_at(band, depths)
            )
            height = np.nan_to_num(self.amplitude / self.peak_sigma)
            self.rm_known = np.interp(height, _RM_KNOWN, (0, 1)) * (not depths.is_single)
            self.rm_known[self.rm_known > 0] *= np.interp(
                self._explained(self.rm_known > 0), _IS_A_COMPONENT, (0, 1)
            )
            self.gain = 1 + self.rm_known * (1 / kept - 1)
            """What restores the polarisation that rotation within the channels has cancelled."""
            self.intensity = sums.intensity * self.gain
            self.leaking = np.ones(()) if depths.is_single else leaking
            """The share of any leakage that reaches the RM of the peak."""
            # The errors and the significance follow the S/N alone, so leakage acts as a lower amplitude.
            self.clear_amplitude = self.amplitude
            if self.leakage is not None:
                self.leakage = self.leakage * self.leaking * self.gain
                thermal = self._unit * self.peak_sigma * self.gain
                self.clear_amplitude = self.amplitude * thermal / self.with_leakage(thermal)
        self.rm = np.full_like(self.peak.rm, np.nan) if self.depths.is_single else self.peak.rm

    @property
    def reversed_power(self) -> np.ndarray:
        """The power against the fitted direction, less twice what noise can put there on average."""
        return np.maximum(self.peak.against - self.scatter, 0)

    def misfit_at(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reduced χ² about a thin source, as (y, x), at these pixels and NaN elsewhere.

        Also return the weighted sum of squares that is left along the fitted direction, beyond the noise.
        """
        found, chosen = np.full((3, pixels.size), np.nan), np.flatnonzero(pixels)
        for part in np.array_split(chosen, len(chosen) * len(self.band.channels) // _FITTED_TOGETHER + 1):
            checkpoint()
            found[:, part] = self._left_by_thin_source(part)
        along, across, parameters = found.reshape(3, *pixels.shape)
        # Correlated channels lose more of their noise to each parameter.
        of_along, of_across = (
            self.noise.scatter(n * self._ratio(0)) for n in (parameters, self.depths.fitted)
        )
        expected = np.where(of_along + of_across > 0, of_along + of_across, np.nan)
        return (along + across) / expected, along - of_along

    @property
    def classical_peak(self) -> np.ndarray:
        """The height of the Faraday spectrum's peak, less its noise bias in quadrature."""
        bias = 1.0 if self.depths.is_single else _PEAK_BIAS
        return self._unit * self.gain * np.sqrt(np.maximum(self.amplitude**2 - bias * self.peak_sigma**2, 0))

    @property
    def significance(self) -> np.ndarray:
        """The Gaussian significance of the peak, after the search over the depths."""
        return gaussian_significance(self.clear_amplitude / self.peak_sigma, self.band, self.depths)

    @once
    def rm_error(self) -> np.ndarray:
        """The error of the RM, in rad/m²."""
        error = np.sqrt(self.noise.slope_variance * self._ratio(1)) / (2 * self.clear_amplitude)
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
            from_rm = (lambda2 * self.rm_error) ** 2 - lambda2 * covariance / (2 * self.clear_amplitude**2)
        variance = (self.peak_sigma / (2 * self.clear_amplitude)) ** 2 + from_rm
        return np.minimum(np.degrees(np.sqrt(variance)), RANDOM_ANGLE)

    @once
    def thermal_error(self) -> np.ndarray:
        """The error of `poli`: that of the peak on bright sky, and more on faint sky."""
        faint, on_blank_sky = self._sums.faint, self._sums.blank_scatter * math.sqrt(self._ratios[0].mean())
        error = faint * on_blank_sky * self.noise.sigma + (1 - faint) * self.peak_sigma
        return self._unit * self.gain * error

    def evidence_of_sampling(self, pixels: np.ndarray) -> float:
        """That of `faraday.thin_source`, from these pixels, given as (y, x) of booleans."""
        chosen = np.flatnonzero(pixels)
        if not len(chosen) or self.depths.is_single:
            return 0.0
        # Those that lose the most in σ tell the most.
        losses = ((self.gain - 1) * self.amplitude / self.peak_sigma).flat[chosen]
        chosen = chosen[np.argsort(losses)[-(_FITTED_TOGETHER // len(self.band.channels) + 1) :]]
        along, _, weights, i = self._spectra(chosen)
        return evidence_of_sampling(along, weights, i, self.i_ratio, self.band, self.peak.rm.flat[chosen])

    def _explained(self, pixels: np.ndarray) -> np.ndarray:
        """The share of the power of some pixels that lies in the peak."""
        power = sum(
            w * np.square(z[:, pixels], dtype=float).sum(axis=0)
            for w, z in zip(self.band.weights, self._sums.z)
        )
        of_peak = (self.amplitude**2 * self.noise.weight)[pixels]
        return of_peak / np.maximum(power - 2 * self.noise.scatter(0)[pixels], of_peak)

    def _left_by_thin_source(self, pixels: np.ndarray) -> list[np.ndarray]:
        """At some flat indices: the weighted squares along and across it, and its spectrum's parameters."""
        along, across, weights, i = self._spectra(pixels)
        model, parameters = thin_model(along, weights, i, self.i_ratio, self.band, self.peak.rm.flat[pixels])
        left = along - model, left_across(across, model, weights, self.band, self.depths.fitted)
        return [*(np.sum(self.band.weights * (weights > 0) * part**2, axis=1) for part in left), parameters]

    def _spectra(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """As (pixel, channel), at some flat indices: Q + iU along and across the peak's, weights, and I."""
        sums, band, count = self._sums, self.band, len(self.band.channels)
        q, u = sums.z.reshape(count, 2, -1)[..., pixels].transpose(1, 2, 0)
        peak_q, peak_u, rm = (each.flat[pixels][:, None] for each in (self.peak.q, self.peak.u, self.peak.rm))
        phase = np.arctan2(peak_u, peak_q) + rm * (2 * band.offsets).astype(np.float32)
        cos, sin = np.cos(phase), np.sin(phase)
        along, across = (q * cos + u * sin).astype(float), (u * cos - q * sin).astype(float)
        shares = band.weights * ((q != 0) | (u != 0))
        weights = shares / self._channel_variance.flat[pixels][:, None]
        i = None if sums.i is None else sums.i.reshape(count, -1)[:, pixels].T / self._unit
        return along, across, weights, i

    @once
    def _channel_variance(self) -> np.ndarray:
        """The mean over the channels of the weight times the variance. It is 1 where the weights were set."""
        return self.noise.scatter(0) / np.maximum(self.noise.channels, 1)

    def _ratio(self, row: int) -> np.ndarray | float:
        """A row of `Band.variance_ratios` at each pixel's RM."""
        return np.interp(self.peak.rm, self.depths.values, self._ratios[row]) if self.band.guard else 1.0
