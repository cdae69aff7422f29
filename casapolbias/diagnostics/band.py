"""The self-checks of a wideband run: what is counted on its maps, and the warnings that follow."""

from __future__ import annotations

from collections import Counter
from typing import Iterator, Sequence

import numpy as np

from ..faraday.band import FEWEST_EFFECTIVE, Band, Depths
from ..products.band import BandMaps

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
