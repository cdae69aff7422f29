"""The products of `polrm` over one window, their self-checks, and the warnings that follow from those."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Iterator, Sequence

import numpy as np

from ..arrays.planes import wrap_angle
from ..maps.products import SHARED_PRODUCTS, Cuts, Product, ProductMaps, cached_map, needs_stokes_i
from ..maps.smoothing import Kernel
from ..progress import checkpoint
from .band import FEWEST_CHANNELS, FEWEST_EFFECTIVE, Band, Depths, leakage_response, source_response
from .fitting import fit_thin_source, narrow_channel_evidence, residuals_across
from .sums import BandSums
from .synthesis import gaussian_significance

RANDOM_ANGLE = 90 / math.sqrt(3)
"""The scatter, in degrees, of an angle that is not known at all."""
NARROW_CHANNELS_NOTE = (
    "The spectra show no loss from rotation within a channel, so none is restored. The channels seem to be "
    "narrower than their spacing."
)

_PEAK_BIAS = 2.3  # σ² in the square of a peak that was searched for (George, Stil & Keller 2012)
# The loss within the channels is restored only where the RM is sure. That takes a high peak, and one that
# holds a fair share of the power, since a spectral line has a peak at any RM.
_RM_KNOWN_HEIGHT = (4.5, 6.5)  # in σ, from not restored to fully restored
_RM_KNOWN_SHARE = (0.1, 0.25)
_FITTED_TOGETHER = 100_000  # pixels times channels, which then stay in the cache

# Levels of `snr` for the self-checks.
_BLANK_SNR = 3.0  # below it, a pixel serves to check the noise
_DETECTED_SNR = 5.0  # noise alone gives one such beam in three million
_BRIGHT_SNR = 10.0  # above it, a thin source has the same `poli` as `peak`, to a tenth of its noise
_LEAST_PREDICTED = 0.5  # the share of a bright pixel's polarisation that `poli` must hold
_LARGEST_SHIFT = 0.02  # of the reference frequency; it changes a source of spectral index −0.8 by 1.6%
_LEAST_RANGE_IN_ERRORS = 10  # a peak at the edge means little unless the range is this many RM errors wide
_ALIAS_HEIGHT = 0.9  # of the RMSF's peak; at S/N 10, noise picks such a sidelobe one time in seven

# A source is not thin if its χ² is significantly high, and its residuals are too large to be instrumental.
_MISFIT_SIGNIFICANCE = 5.5  # Gaussian σ
_NOISE_ALLOWANCE = 1.3  # on the variance, since the noise model may be 15% low in places
# The next three are rms residuals over the peak: across the fitted direction, against it and along it.
_LEAST_ACROSS = 0.2  # calibration errors of 6° between channels give as much
_LEAST_AGAINST = 0.05  # no calibration error reverses a channel, and this much takes about 5% of the flux
_LEAST_ALONG = 0.1  # errors of the bandpass and of the primary beam reach a few percent

# The check of σ against the scatter of blank sky from channel to channel.
_NOISE_TOLERANCE = 1.2  # a factor on σ
_FREEDOM_LOST_IN_SEARCH = 3.0  # the highest of many noise peaks leaves smaller residuals than a plain fit
_FEWEST_BLANK_PIXELS = 1000

PRODUCTS = {
    "poli": SHARED_PRODUCTS["poli"],
    "pola": SHARED_PRODUCTS["pola"],
    "rm": Product(lambda maps: maps.rm, "rad/m2", "Pangle", cut=True),
    "peak": Product(lambda maps: maps.corrected_peak, None),
    **{name: SHARED_PRODUCTS[name] for name in ("polf", "polierr", "polaerr", "polferr")},
    "rmerr": Product(lambda maps: maps.rm_error, "rad/m2", "Pangle", cut=True),
    "snr": Product(lambda maps: maps.significance, ""),
    "rms": SHARED_PRODUCTS["rms"],
    "misfit": Product(lambda maps: maps.misfit_at(maps.good)[0], ""),
    "stokesi": SHARED_PRODUCTS["stokesi"],
    "depolarisation": Product(lambda maps: maps.depolarisation, "", "PFlinear", needs_i=True),
}
"""The maps that `polrm` can write."""
MAPS = {**PRODUCTS, "I": PRODUCTS["stokesi"]}
"""The products, and the name under which figures ask for Stokes I."""


def unavailable_products(channels: int) -> dict[str, str]:
    """Return the products that a band of so many channels cannot give, each with the reason and the fix."""
    if channels >= FEWEST_CHANNELS:
        return {"depolarisation": "compares two or three bands. Choose them with chans"}
    if channels == 2:
        return {"misfit": "needs a third band, since a line fits any two angles. Leave it out"}
    return {}


@dataclass(frozen=True)
class BandSettings:
    """The products that a run of `polrm` makes, and how it makes them."""

    products: tuple[str, ...] = ()
    cuts: Cuts = field(default_factory=Cuts)
    bfield: bool = False
    """Whether angles are turned by 90°, to those of the magnetic field."""
    has_leakage: bool = False
    """Whether the cube has the layer 'leakage'."""
    kernel: Kernel | None = None
    """The smoothing that `smoothto` asks for."""
    has_i: bool = False
    """Whether the cube has a Stokes I with the beam of Q. The model behind `misfit` then follows it."""

    @property
    def extra_layers(self) -> tuple[str, ...]:
        """The layers that must be read beside Q and U."""
        needed = {
            "I": self.has_i or needs_stokes_i(MAPS, self.products, self.cuts),
            "leakage": self.has_leakage,
        }
        return tuple(name for name, is_needed in needed.items() if is_needed)


class BandMaps(ProductMaps):
    """The products of a band, as (y, x) over the window of its sums.

    `peak`, `noise`, the amplitudes and `peak_sigma` are in units of `band.independent_sigma`.
    """

    table = MAPS

    def __init__(self, band: Band, depths: Depths, sums: BandSums, settings: BandSettings) -> None:
        super().__init__(sums.window, settings.cuts)
        self.band, self.depths, self._sums, self._bfield = band, depths, sums, settings.bfield
        self.peak, self.noise, self.i_ratio = sums.peak, sums.noise, sums.i_ratio
        self._unit, self._variance_ratios = band.independent_sigma, band.variance_ratios(depths.values)
        self.i, self.leakage = sums.means.get("I", np.array(np.nan)), sums.means.get("leakage")
        self.good = self.noise.channels >= min(FEWEST_CHANNELS, len(band.channels))
        self.rm = np.full_like(self.peak.rm, np.nan) if depths.is_single else self.peak.rm
        with np.errstate(all="ignore"):
            self.rms = band.mean_sigma * self.noise.sigma
            self.noise_across = self.noise.expected_squares(depths.free_parameters)
            """The value of `peak.across` that noise alone gives on average."""
            self.amplitude = np.hypot(self.peak.q, self.peak.u) / self.noise.weight
            """The height |F| of the peak, with its noise bias."""
            self.peak_sigma = self.noise.sigma * np.sqrt(self._variance_ratio(0))
            """The noise of the Faraday spectrum at the peak."""
            self.rm_known = self._rm_certainty()
            """From 0 to 1, how far the RM is sure enough to restore the loss within the channels."""
            self.gain = 1 + self.rm_known * (1 / self._at_peak(source_response(band, depths)) - 1)
            """The factor that restores this loss."""
            self.intensity = sums.intensity * self.gain
            self.leakage_share = (
                np.ones(()) if depths.is_single else self._at_peak(leakage_response(band, depths))
            )
            """The share of any leakage that reaches the RM of the peak."""
            self.effective_amplitude = self.amplitude
            """The amplitude that would have the same S/N without leakage. The errors and `snr` use it."""
            if self.leakage is not None:
                self.leakage = self.leakage * self.leakage_share * self.gain
                thermal = self._unit * self.peak_sigma * self.gain
                self.effective_amplitude = self.amplitude * thermal / self.with_leakage(thermal)

    @property
    def corrected_peak(self) -> np.ndarray:
        """√(|F|² − 2.3 σ²) at the peak, in the unit of Q. Without a search over depths, σ² is taken off."""
        bias = 1.0 if self.depths.is_single else _PEAK_BIAS
        return self._unit * self.gain * np.sqrt(np.maximum(self.amplitude**2 - bias * self.peak_sigma**2, 0))

    @property
    def significance(self) -> np.ndarray:
        """The Gaussian significance of the peak, allowing for the search over the depths."""
        return gaussian_significance(self.effective_amplitude / self.peak_sigma, self.band, self.depths)

    @cached_map
    def rm_error(self) -> np.ndarray:
        """The error of the RM in rad/m²: that of the slope of Q or U against λ², over 2|F|."""
        error = np.sqrt(self.noise.slope_variance * self._variance_ratio(1)) / (2 * self.effective_amplitude)
        return np.where(np.isnan(self.rm), np.nan, error)

    @cached_map
    def angle(self) -> np.ndarray:
        """The angle at zero wavelength, χ₀ = ½ arg F − RM λ₀², in degrees."""
        radians = np.arctan2(self.peak.u, self.peak.q) / 2 - self.peak.rm.astype(float) * self.band.lambda2
        return np.where(self.good, wrap_angle(np.degrees(radians) + (90 if self._bfield else 0)), np.nan)

    @cached_map
    def angle_error(self) -> np.ndarray:
        """The error of χ₀ in degrees, which includes that of the RM."""
        lambda2, amplitude = self.band.lambda2 + self.noise.offset, self.effective_amplitude
        if self.depths.is_single:  # the RM may be anywhere in the range
            from_rm = (lambda2 * (self.depths.high - self.depths.low)) ** 2 / 12
        else:
            covariance = self.noise.covariance * np.sqrt(self._variance_ratio(0) * self._variance_ratio(1))
            from_rm = (lambda2 * self.rm_error) ** 2 - lambda2 * covariance / (2 * amplitude**2)
        variance = (self.peak_sigma / (2 * amplitude)) ** 2 + from_rm
        return np.minimum(np.degrees(np.sqrt(variance)), RANDOM_ANGLE)

    @cached_map
    def thermal_error(self) -> np.ndarray:
        """The error of `poli` in the unit of Q: that of the peak on bright sky, and more on faint sky."""
        faint = self._sums.faint
        on_blank_sky = self._sums.blank_scatter * math.sqrt(self._variance_ratios[0].mean())
        error = faint * on_blank_sky * self.noise.sigma + (1 - faint) * self.peak_sigma
        return self._unit * self.gain * error

    def misfit_at(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a thin source where the (y, x) mask `pixels` is set, and return two maps with NaN elsewhere.

        They are the reduced χ², and the weighted sum of squared residuals along the fitted direction, less
        that of the noise.
        """
        band, fitted = self.band, self.depths.free_parameters
        results, chosen = np.full((3, pixels.size), np.nan), np.flatnonzero(pixels)
        for part in np.array_split(chosen, len(chosen) * len(band.channels) // _FITTED_TOGETHER + 1):
            checkpoint()
            along, across, weights, i = self._derotated_spectra(part)
            model, parameters = fit_thin_source(
                along, weights, i, self.i_ratio, band, self.peak.rm.flat[part]
            )
            residuals = along - model, residuals_across(across, model, weights, band, fitted)
            squares = [np.sum(band.weights * (weights > 0) * each**2, axis=1) for each in residuals]
            results[:, part] = [*squares, parameters]
        along, across, parameters = results.reshape(3, *pixels.shape)
        # Correlated channels lose more of their noise to each parameter.
        noise_along = self.noise.expected_squares(parameters * self._variance_ratio(0))
        expected = noise_along + self.noise.expected_squares(fitted * self._variance_ratio(0))
        return (along + across) / np.where(expected > 0, expected, np.nan), along - noise_along

    def narrow_channel_evidence(self) -> float:
        """Return by how much χ² falls, at the pixels whose loss is restored, if the channels lose nothing."""
        chosen = np.flatnonzero(self.good & (self.gain > 1))
        if not len(chosen) or self.depths.is_single:
            return 0.0
        # The pixels that lose the most, in σ, tell the most.
        losses = ((self.gain - 1) * self.amplitude / self.peak_sigma).flat[chosen]
        chosen = chosen[np.argsort(losses)[-(_FITTED_TOGETHER // len(self.band.channels) + 1) :]]
        along, _, weights, i = self._derotated_spectra(chosen)
        return narrow_channel_evidence(along, weights, i, self.i_ratio, self.band, self.peak.rm.flat[chosen])

    def _rm_certainty(self) -> np.ndarray:
        """Return a step from 0 to 1 in the height of the peak, times one in its share of the power."""
        if self.depths.is_single:
            return np.zeros(self.amplitude.shape)
        certainty = np.interp(np.nan_to_num(self.amplitude / self.peak_sigma), _RM_KNOWN_HEIGHT, (0, 1))
        high = certainty > 0
        power = sum(
            weight * np.square(z[:, high], dtype=float).sum(axis=0)
            for weight, z in zip(self.band.weights, self._sums.z)
        )
        peak_power = (self.amplitude**2 * self.noise.weight)[high]
        share = peak_power / np.maximum(power - 2 * self.noise.expected_squares(0)[high], peak_power)
        certainty[high] *= np.interp(share, _RM_KNOWN_SHARE, (0, 1))
        return certainty

    def _derotated_spectra(
        self, pixels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """Return Q + iU along and across the peak's direction, the weights 1/σ², and Stokes I if it was read.

        `pixels` are flat indices, and the results are (pixel, channel).
        """
        sums, band, count = self._sums, self.band, len(self.band.channels)
        q, u = sums.z.reshape(count, 2, -1)[..., pixels].transpose(1, 2, 0)
        peak_q, peak_u, rm = (each.flat[pixels][:, None] for each in (self.peak.q, self.peak.u, self.peak.rm))
        phase = np.arctan2(peak_u, peak_q) + rm * (2 * band.offsets).astype(np.float32)
        cos, sin = np.cos(phase), np.sin(phase)
        along, across = (q * cos + u * sin).astype(float), (u * cos - q * sin).astype(float)
        weights = band.weights * ((q != 0) | (u != 0)) / self._local_variance.flat[pixels][:, None]
        i = None if sums.i is None else sums.i.reshape(count, -1)[:, pixels].T / self._unit
        return along, across, weights, i

    @cached_map
    def _local_variance(self) -> np.ndarray:
        """The mean of wσ² over the channels. It is 1 at the pointing centre, where the weights were set."""
        return self.noise.expected_squares(0) / np.maximum(self.noise.channels, 1)

    def _at_peak(self, values: np.ndarray) -> np.ndarray:
        """Interpolate a function of Faraday depth to each pixel's RM."""
        return np.interp(self.peak.rm, self.depths.values, values)

    def _variance_ratio(self, row: int) -> np.ndarray | float:
        """Return a row of `Band.variance_ratios` at each pixel's RM."""
        return self._at_peak(self._variance_ratios[row]) if self.band.correlated_lags else 1.0


def check_pixels(maps: BandMaps) -> dict[str, np.ndarray]:
    """Run the self-checks of `polrm`, and return a boolean (y, x) mask for each of these names.

    - 'good', 'blank': the pixels with data, and those without a source. The others are counted against them.
    - 'edge': the peak lies at an end of the RM range.
    - 'shifted': masked channels move the reference frequency.
    - 'unpredicted': `poli` misses much of a bright source.
    - 'not thin': one Faraday-thin component does not fit.
    - 'noisier', 'quieter': blank sky scatters more, or less, than σ says.
    """
    band, depths, good, noise = maps.band, maps.depths, maps.good, maps.noise
    with np.errstate(all="ignore"):
        detected, blank = good & (maps["snr"] >= _DETECTED_SNR), good & (maps["snr"] < _BLANK_SNR)
        independent = noise.effective_channels / band.power_redundancy
        freedom = np.maximum(independent - depths.free_parameters, 1)
        power = noise.weight * maps.amplitude**2

        # The χ² of the directions alone needs no model of the amplitudes. Noise puts on average half as much
        # power against the direction as across it, so taking off all of that leaves a margin.
        against = np.maximum(maps.peak.against - maps.noise_across, 0)
        excess_across = maps.peak.across - maps.noise_across
        angle_misfit = (maps.peak.across + against) / maps.noise_across
        bad_angles = good & (angle_misfit > _NOISE_ALLOWANCE * _chi2_quantile(freedom, _MISFIT_SIGNIFICANCE))
        bad_angles &= (excess_across > _LEAST_ACROSS**2 * power) | (against > _LEAST_AGAINST**2 * power)

        # What no component explains lies along the fitted direction as much as across it.
        unexplained = 2 * np.maximum(excess_across, 0) / noise.weight * bad_angles
        intensity = maps["peak"] * np.sqrt(1 + unexplained / maps.amplitude**2)
        is_bright = bad_angles | (good & (maps["snr"] > _BRIGHT_SNR))
        unpredicted = is_bright & (maps["poli"] < _LEAST_PREDICTED * intensity)

        # One outlying channel is no Faraday structure, and has the warning of 'unpredicted'.
        misfit, excess_along = maps.misfit_at(detected & ~unpredicted)
        bad_amplitudes = misfit > _NOISE_ALLOWANCE * _chi2_quantile(2 * freedom, _MISFIT_SIGNIFICANCE)
        bad_amplitudes &= excess_along > _LEAST_ALONG**2 * noise.weight * maps.amplitude**2

        # Half of blank sky lies above the median of χ², and sources barely move that share.
        median, after_search = _chi2_quantile(freedom, 0.0), 1 - _FREEDOM_LOST_IN_SEARCH / independent
        rm_is_precise = _LEAST_RANGE_IN_ERRORS * maps["rmerr"] < depths.high - depths.low
        frequency_shift = np.abs((1 + noise.offset / band.lambda2) ** -0.5 - 1)
        return {
            "good": good,
            "blank": blank,
            "edge": detected & maps.peak.at_edge & rm_is_precise,
            "shifted": good & (frequency_shift > _LARGEST_SHIFT),
            "unpredicted": unpredicted,
            "not thin": bad_angles | bad_amplitudes,
            "noisier": blank & (angle_misfit > median * _NOISE_TOLERANCE**2),
            "quieter": blank & (angle_misfit < after_search * median / _NOISE_TOLERANCE**2),
        }


def _chi2_quantile(freedom: np.ndarray, significance: float) -> np.ndarray:
    """Return the reduced χ² that has this Gaussian significance, in Wilson & Hilferty's approximation."""
    variance = 2 / (9 * freedom)
    return (1 - variance + significance * np.sqrt(variance)) ** 3


def map_warnings(counts: Counter[str], band: Band, depths: Depths) -> Iterator[str]:
    """Yield the warnings about the maps, from the number of pixels in each mask of `check_pixels`."""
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
    for name, word in (("noisier", "more"), ("quieter", "less")):
        if counts["blank"] >= _FEWEST_BLANK_PIXELS and 2 * counts[name] > counts["blank"]:
            yield (
                f"Blank sky scatters at least {_NOISE_TOLERANCE - 1:.0%} {word} from channel to channel than "
                "the noise level says, so snr and the errors are wrong. Check sigma, noiseregion and "
                "pbimage."
            )


def map_notes(counts: Counter[str]) -> Iterator[str]:
    """Yield the log's notes that are no warnings, from the same `counts` as `map_warnings`."""
    if counts["shifted"]:
        yield (
            f"In {counts['shifted']} of {counts['good']} pixels, masked channels shift the reference "
            f"frequency by over {_LARGEST_SHIFT:.0%}, as at the rim of a primary beam. Their intensities are "
            "means over the channels that they have."
        )
    if counts["not thin"]:
        yield (
            f"In {counts['not thin']} pixels the source is Faraday thick, or has several components. poli "
            "holds them all, while peak, rm and pola describe the strongest. The product misfit shows where."
        )


def band_warnings(
    band: Band, depths: Depths, beyond: Sequence[float], gives_rm: bool = True
) -> Iterator[str]:
    """Yield the warnings about the channels and the RM range.

    `beyond` are the RMs of sources that were found outside the range. Without `gives_rm`, the warnings that
    concern only the RM and the angle are left out.
    """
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
            f"end, rotation within a channel leaves only {abs(band.mean_response(reach)):.0%} of a source. "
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
    lags = depths.step * np.arange(2 * depths.half - 1)
    rmsf = band.rmsf(lags)
    sidelobes = np.where(np.logical_or.accumulate(rmsf < _ALIAS_HEIGHT), rmsf, 0)
    if sidelobes.max() > _ALIAS_HEIGHT and reach <= band.largest_rm:
        yield (
            f"The RMSF has a sidelobe of {sidelobes.max():.0%} at {lags[sidelobes.argmax()]:.0f} rad/m2, so "
            "the RM of a faint source may be off by that much. Narrow rmrange, or fill the gaps in the band."
        )
