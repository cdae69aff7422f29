"""What a run of `polrm` says of its band: in the result and in the log."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, Mapping

from ..._version import __version__
from ...diagnostics.band import SAMPLED_NOTE, band_warnings, map_notes, map_warnings
from ...diagnostics.rules import channel_notes, channel_warnings
from ...diagnostics.self_check import ChannelCheck, CheckSums
from ...diagnostics.summary import CubeChecks, named_channels
from ...estimators.table import FOR_CORRELATED_NOISE
from ...faraday.few_bands import ambiguity_note
from ...faraday.wideband import Wideband
from ...imaging.sky import Beam
from ...io.casa.log import TaskLog
from ...noise.model import NoiseModel
from ...prepare.band_job import PreparedBand
from ...prepare.chain import Chain
from ...products.settings import MapSettings
from ..report import plain


def warn_of_noise(models: Mapping[int, NoiseModel], wideband: Wideband, log: TaskLog) -> None:
    """Log the doubts about each channel's noise, and name the channels that were left out for them."""
    checks, settings = CubeChecks(), MapSettings(FOR_CORRELATED_NOISE)
    for channel, noise in wideband.models.items():
        found = channel_warnings(noise, settings)
        check = ChannelCheck(noise.sigma, math.nan, True, found, CheckSums(), notes=channel_notes(noise))
        checks.add({channel: check})
    for text in checks.warnings(name_channels=True):
        log.warn(text)
    for text in checks.notes(name_channels=True):
        log.info(text)
    left_out = [channel for channel in models if channel not in wideband.models]
    if empty := [channel for channel in left_out if models[channel].measurement.empty]:
        log.info(f"{named_channels(empty)}: no data")
    if unknown := [channel for channel in left_out if channel not in empty]:
        log.warn(f"{named_channels(unknown)}: left out, since the noise could not be measured. Pass sigma.")


def report_checks(prepared: PreparedBand, counts: Counter[str], log: TaskLog) -> None:
    """Log the doubts about the band and its maps, or for two or three bands the ambiguity of their RM."""
    band, depths = prepared.wideband.band, prepared.wideband.depths
    if prepared.of_each:
        log.info(f"Each band was corrected by {prepared.of_each.method}.")
        log.info(ambiguity_note(band.lambda2 + band.offsets, (depths.low, depths.high)))
        return
    for text in (*band_warnings(band, depths, prepared.beyond), *map_warnings(counts, band, depths)):
        log.warn(text)
    for text in map_notes(counts):
        log.info(text)


def band_result(
    wideband: Wideband, channels: range, beam: Beam | None, chain: Chain, log: TaskLog
) -> dict[str, Any]:
    """The task's result but for its outputs. The lists have an entry for each of `channels`."""
    band, depths = wideband.band, wideband.depths
    weights = dict(zip(band.channels.tolist(), band.weights.tolist()))
    models = [wideband.models.get(channel) for channel in channels]
    result = {
        "channels": list(channels),
        "unit": chain.stokes.image.unit.text,
        "sigma": [noise and plain(noise.sigma) for noise in models],
        "sigma0": chain.input_levels({c: noise.sigma0 for c, noise in wideband.models.items()}),
        "weights": [weights.get(channel, 0.0) for channel in channels],
        "band_sigma": band.mean_sigma,
        "reference_frequency": band.reference_frequency,
        "rmsf_fwhm": plain(band.rmsf_fwhm),
        "rmrange": [depths.low, depths.high],
        "channel_correlation": [float(value) for value in band.channel_correlation],
        "beam": beam
        and [f"{beam.major * 3600!r}arcsec", f"{beam.minor * 3600!r}arcsec", f"{beam.angle!r}deg"],
        "warnings": log.warnings,
        "version": __version__,
    }
    for line in band_lines(result):
        log.info(line)
    if band.is_sampled:
        log.info(SAMPLED_NOTE)
    return result


def band_lines(result: Mapping[str, Any]) -> list[str]:
    """The band of a result, as text for the log, the history and the shell."""
    used, (low, high) = sum(weight > 0 for weight in result["weights"]), result["rmrange"]
    rmsf = f"{result['rmsf_fwhm']:.4g} rad/m2" if result["rmsf_fwhm"] else "not defined"
    lines = [
        f"Band: {used} channels, with a reference frequency of {result['reference_frequency'] / 1e9:.6g} GHz",
        f"Noise of the band: {result['band_sigma']:.4g} {result['unit']}".rstrip(),
        f"RM range: {low:.5g} to {high:.5g} rad/m2. FWHM of the RMSF: {rmsf}",
    ]
    correlations = ", ".join(f"{value:.2f}" for value in result["channel_correlation"])
    return lines + [f"Noise correlation of channels 1, 2, ... apart: {correlations}"] * bool(correlations)
