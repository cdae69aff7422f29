"""The products of `polrm` over one window, and their self-checks."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Iterator, Sequence

import numpy as np

from ..arrays.planes import wrapped_angle
from ..maps.products import SHARED, Cuts, Product, ProductMaps, once, reads_i
from ..maps.smoothing import Kernel
from ..progress import checkpoint
from .band import FEWEST_CHANNELS, FEWEST_EFFECTIVE, Band, Depths, response_at
from .fitting import evidence_of_sampling, left_across, thin_model
from .sums import BandSums
from .synthesis import gaussian_significance

# The products of `polrm` over one window, and the table of them.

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


# The self-checks of a wideband run: what is counted on its maps, and the warnings that follow.

SAMPLED_NOTE = (
    "The spectra show no loss from rotation within a channel, so none is restored. The channels seem to be "
    "narrower than their spacing."
)
_DETECTED = 5.0  # in `snr`; noise alone gives one such beam in three million
_LARGEST_SHIFT = 0.02  # of the reference frequency; it changes a source of spectral index -0.8 by 1.6%
_EDGE_RESOLVED = 10  # a peak at the edge means little unless the range is this many RM errors wide
_MISFIT_SIGNIFICANCE = 5.5  # Gaussian σ
_NOISE_ALLOWANCE = 1.3  # on the variance, since the noise model may be 15% low in places
# The rms across the fitted direction, over the peak. Calibration errors of 6° between channels give as much.
_MISFIT_SHARE = 0.2
# The rms against that direction, over the peak. No calibration error turns a channel round, and this much
# takes about 5% of the flux.
_REVERSED_SHARE = 0.05
# The rms along that direction about a thin source, over the peak. Errors of the bandpass and of the primary
# beam reach a few percent.
_AMPLITUDE_SHARE = 0.1
_NOISE_TOLERANCE = 1.2  # a factor on σ
_TAKEN_BY_SEARCH = 3.0  # degrees of freedom: the highest of many noise peaks leaves less than a plain fit
_QUIET = 3.0  # in `snr`
_FEWEST_QUIET = 1000  # pixels
_ALIAS_HEIGHT = 0.9  # of the RMSF's peak: at S/N 10, noise picks such a sidelobe one time in seven
# From this `snr` on, a thin source has the same poli as peak, to a tenth of its noise.
_BRIGHT, _LEAST_PREDICTED = 10.0, 0.5


def troubled_pixels(maps: BandMaps) -> dict[str, np.ndarray]:
    """The pixels that show each trouble, and those that they are a share of, as (y, x) of booleans."""
    band, depths, good = maps.band, maps.depths, maps.good
    with np.errstate(all="ignore"):
        detected, quiet = good & (maps["snr"] >= _DETECTED), good & (maps["snr"] < _QUIET)
        resolved = _EDGE_RESOLVED * maps["rmerr"] < depths.high - depths.low
        shift = np.abs((1 + maps.noise.offset / band.lambda2) ** -0.5 - 1)
        tests = {
            "good": good,
            "quiet": quiet,
            "edge": detected & maps.peak.at_edge & resolved,
            "turned": good & _turns_otherwise(maps),
            "shifted": good & (shift > _LARGEST_SHIFT),
        }
        # What no component explains lies across the fitted direction as much as along it.
        unexplained = 2 * np.maximum(maps.peak.across - maps.scatter, 0) / maps.noise.weight * tests["turned"]
        intensity = maps["peak"] * np.sqrt(1 + unexplained / maps.amplitude**2)
        is_bright = tests["turned"] | (good & (maps["snr"] > _BRIGHT))
        tests["unpredicted"] = is_bright & (maps["poli"] < _LEAST_PREDICTED * intensity)
        # One outlying channel is no Faraday structure, and has a warning of its own.
        tests["misfit"] = tests["turned"] | _depolarises(maps, detected & ~tests["unpredicted"])
        # Half of blank sky lies above the median of χ², and sources barely move that share.
        median, across = _misfit_quantile(maps, 0.0), _misfit_of_direction(maps)
        tests["noisier"] = quiet & (across > median * _NOISE_TOLERANCE**2)
        left = 1 - _TAKEN_BY_SEARCH / _independent(maps)
        tests["quieter"] = quiet & (across < left * median / _NOISE_TOLERANCE**2)
    return tests


def _misfit_quantile(maps: BandMaps, significance: float, parts: int = 1) -> np.ndarray:
    """What noise gives for a reduced χ² of one or both `parts` of Q + iU (Wilson & Hilferty's form)."""
    variance = 2 / (9 * parts * np.maximum(_independent(maps) - maps.depths.fitted, 1))
    return (1 - variance + significance * np.sqrt(variance)) ** 3


def _independent(maps: BandMaps) -> np.ndarray:
    """How many independent and equally noisy channels would make `misfit` as steady."""
    return maps.noise.effective_channels / (1 + 2 * float(np.sum(np.square(maps.band.channel_correlation))))


def _misfit_of_direction(maps: BandMaps) -> np.ndarray:
    """The reduced χ² of the channels' directions alone. It needs no model of their amplitudes."""
    return (maps.peak.across + maps.reversed_power) / maps.scatter


def _depolarises(maps: BandMaps, pixels: np.ndarray) -> np.ndarray:
    """Where, among these pixels, the polarisation does not follow the spectrum of a thin source."""
    misfit, excess = maps.misfit_at(pixels)
    significant = misfit > _NOISE_ALLOWANCE * _misfit_quantile(maps, _MISFIT_SIGNIFICANCE, parts=2)
    return significant & (excess > _AMPLITUDE_SHARE**2 * maps.noise.weight * maps.amplitude**2)


def _turns_otherwise(maps: BandMaps) -> np.ndarray:
    """Where the angle is not linear in λ²."""
    significant = _misfit_of_direction(maps) > _NOISE_ALLOWANCE * _misfit_quantile(maps, _MISFIT_SIGNIFICANCE)
    power = maps.noise.weight * maps.amplitude**2
    across = maps.peak.across - maps.scatter > _MISFIT_SHARE**2 * power
    return significant & (across | (maps.reversed_power > _REVERSED_SHARE**2 * power))


def map_warnings(counts: Counter[str], band: Band, depths: Depths) -> Iterator[str]:
    """The warnings that follow from the counts of `troubled_pixels` over all chunks."""
    if counts["edge"]:
        yield (
            f"{counts['edge']} pixels peak at the edge of rmrange=[{depths.low:g}, {depths.high:g}]. Their "
            "RM lies beyond it, so all their values are wrong. Widen rmrange."
        )
    if counts["unpredicted"]:
        yield (
            f"In {counts['unpredicted']} bright pixels poli holds under {_LEAST_PREDICTED:.0%} of the "
            "polarisation, since the channels do not predict each other. Look for a line, interference or a "
            "bad pixel in single channels, and leave those out with chans; or widen rmrange."
        )
    if counts["shifted"]:
        yield (
            f"In {counts['shifted']} of {counts['good']} pixels, masked channels shift the reference "
            f"frequency by over {_LARGEST_SHIFT:.0%}, so their intensities do not compare with the rest. "
            "Mask those pixels, or choose channels that cover them all."
        )
    for name, word in (("noisier", "more"), ("quieter", "less")):
        if counts["quiet"] >= _FEWEST_QUIET and 2 * counts[name] > counts["quiet"]:
            yield (
                f"Blank sky scatters at least {_NOISE_TOLERANCE - 1:.0%} {word} from channel to channel than "
                "the noise level says, so snr and the errors are wrong. Check sigma, noiseregion and "
                "pbimage."
            )


def map_notes(counts: Counter[str]) -> Iterator[str]:
    """What the log says of those counts without a warning."""
    if counts["misfit"]:
        yield (
            f"In {counts['misfit']} pixels the source is Faraday thick, or has several components. poli "
            "holds them all, while peak, rm and pola describe the strongest. The product misfit shows where."
        )


def band_warnings(
    band: Band, depths: Depths, beyond: Sequence[float], gives_rm: bool = True
) -> Iterator[str]:
    """The warnings that follow from the channels and the range. `beyond` are RMs that were found outside."""
    if beyond:
        found = " to ".join(dict.fromkeys(f"{rm:.0f}" for rm in (min(beyond), max(beyond))))
        yield (
            f"There are sources at an RM of {found} rad/m2, outside "
            f"rmrange=[{depths.low:g}, {depths.high:g}]. All their values are wrong. Widen rmrange, or "
            "leave it empty."
        )
    reach = max(-depths.low, depths.high)
    if reach > band.largest_rm:
        yield (
            f"rmrange goes beyond the {band.largest_rm:.0f} rad/m2 that the channel width allows. At its "
            f"end, rotation within a channel leaves only {abs(band.response(reach)):.0%} of a source. "
            "Narrow rmrange, or image narrower channels."
        )
    if band.effective_channels < FEWEST_EFFECTIVE:
        yield (
            f"Channel {band.channels[band.weights.argmax()]} holds {band.weights.max():.0%} of the weight. "
            "The others predict it poorly, so faint sources read low. Check its noise, or leave it out with "
            "chans."
        )
    if not gives_rm:
        return
    if depths.is_single and depths.high > depths.low:
        yield (
            f"The band is too narrow to measure an RM within rmrange: its RMSF is {band.rmsf_fwhm:.3g} "
            f"rad/m2 wide. rm is masked, and pola assumes {depths.middle:g} rad/m2. To search, give an "
            "rmrange of that width."
        )
    apart = depths.step * np.arange(2 * depths.half - 1)
    rmsf = band.rmsf(apart)
    sidelobes = np.where(np.logical_or.accumulate(rmsf < _ALIAS_HEIGHT), rmsf, 0)
    if sidelobes.max() > _ALIAS_HEIGHT and reach <= band.largest_rm:
        yield (
            f"The RMSF has a sidelobe of {sidelobes.max():.0%} at {apart[sidelobes.argmax()]:.0f} rad/m2, so "
            "the RM of a faint source may be off by that much. Narrow rmrange, or fill the gaps in the band."
        )
