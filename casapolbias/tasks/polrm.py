"""The task `polrm`: it brings the channels to one beam, and writes the maps of their RM synthesis."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Mapping

import numpy as np

from .._version import __version__
from ..arrays.beams import Beam
from ..arrays.planes import Window
from ..casa.tools import TaskLog
from ..cube.chunks import READ_TOGETHER
from ..cube.runner import runner_for
from ..estimators.table import FOR_CORRELATED_NOISE
from ..faraday.band import Band
from ..faraday.few_bands import ambiguity_note
from ..faraday.job import require_band
from ..faraday.maps import NARROW_CHANNELS_NOTE, PRODUCTS, band_warnings, map_notes, map_warnings
from ..faraday.prediction import Wideband
from ..io.images.image import with_frequencies
from ..io.regions.selection import Selection
from ..maps.checks import (
    ChannelCheck,
    CheckSums,
    CubeChecks,
    channel_notes,
    channel_warnings,
    format_channels,
)
from ..maps.settings import MapSettings
from ..noise.model import NoiseModel
from ..parameters import Parameters, read_rm_range
from ..prepare.chain import Chain
from ..prepare.inputs import open_cube, read_selection
from ..prepare.settings import PreparedBand, band_settings, prepare_band
from ..progress import progress
from .checksums import input_checksums, start_checksums
from .outputs import OutputGrid, ProductFiles, finite_or_none
from .record import band_entry, run_keywords


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the products, and return the task's result."""
    rmrange = read_rm_range(p.rmrange)
    with ExitStack() as stack:
        files = ProductFiles(p, PRODUCTS, stack, log)
        cube = open_cube(p, files.reader, stack, log)
        selection = read_selection(p, cube, files.reader, stack)
        require_band(cube.pixels, selection.channels, "polrm", cube.image.name, fewest=2)
        start_checksums(cube, selection)
        chain = Chain(p, cube, selection.channels, log, for_band=True)
        settings, beam = band_settings(p, chain, log), chain.smoothto or chain.common_beam
        grid = replace(OutputGrid.of(chain, selection), channels=range(1), beams=[beam])
        files.reserve(settings.products, grid)

        runner = stack.enter_context(runner_for(p.parallel))
        engine = chain.run(runner, files.scratch)
        prepared = prepare_band(engine, chain, settings, rmrange)
        wideband = prepared.wideband
        _report_noise(engine.measure(chain.channels), wideband, log)

        files.reserve(settings.products, _at_reference_frequency(grid, wideband.band))
        files.create(settings.products)
        counts: Counter[str] = Counter()
        with progress("polrm", selection.window.size) as bar:
            for chunk in engine.map(prepared.job(settings), chain.channels, [selection.window]):
                kept = _selected_pixels(selection, wideband.band, chunk.window)
                files.write(chunk, kept)
                counted = True if kept is None else kept[0]
                counts.update(
                    {name: int(np.sum(pixels & counted)) for name, pixels in chunk.failed_checks.items()}
                )
                bar.update(chunk.window.size)

        _report_maps(prepared, counts, log)
        result = _report_band(wideband, selection.span, beam, chain, log)
        found = {"band": band_entry(wideband, chain.common_beam), **input_checksums(cube, selection, runner)}
        keywords = run_keywords(p, chain, selection, files.reader.paths, method="polrm", **found)
        return {**result, "outputs": files.publish(keywords, format_band(result))}


def _report_noise(models: Mapping[int, NoiseModel], wideband: Wideband, log: TaskLog) -> None:
    """Log the warnings about each channel's noise, and name the channels that were left out."""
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
        log.info(f"{format_channels(empty)}: no data")
    if unknown := [channel for channel in left_out if channel not in empty]:
        log.warn(f"{format_channels(unknown)}: left out, since the noise could not be measured. Pass sigma.")


def _report_maps(prepared: PreparedBand, counts: Counter[str], log: TaskLog) -> None:
    """Log the warnings about the band and its maps. `counts` has the pixels that failed each self-check."""
    band, depths = prepared.wideband.band, prepared.wideband.depths
    if prepared.per_band_settings:  # two or three bands
        log.info(f"Each band was corrected by {prepared.per_band_settings.method}.")
        log.info(ambiguity_note(band.lambda2 + band.offsets, (depths.low, depths.high)))
        return
    for text in (*band_warnings(band, depths, prepared.beyond), *map_warnings(counts, band, depths)):
        log.warn(text)
    for text in map_notes(counts):
        log.info(text)


def _report_band(
    wideband: Wideband, channels: range, beam: Beam | None, chain: Chain, log: TaskLog
) -> dict[str, Any]:
    """Log the band, and return the result without `outputs`. Its lists have an entry for each channel."""
    band, depths = wideband.band, wideband.depths
    weights = dict(zip(band.channels.tolist(), band.weights.tolist()))
    models = [wideband.models.get(channel) for channel in channels]
    result = {
        "channels": list(channels),
        "unit": chain.stokes.image.unit.text,
        "sigma": [noise and finite_or_none(noise.sigma) for noise in models],
        "sigma0": chain.input_levels({c: noise.sigma0 for c, noise in wideband.models.items()}),
        "weights": [weights.get(channel, 0.0) for channel in channels],
        "band_sigma": band.mean_sigma,
        "reference_frequency": band.reference_frequency,
        "rmsf_fwhm": finite_or_none(band.rmsf_fwhm),
        "rmrange": [depths.low, depths.high],
        "channel_correlation": [float(value) for value in band.channel_correlation],
        "beam": _beam_quantities(beam) if beam else None,
        "warnings": log.warnings,
        "version": __version__,
    }
    for line in format_band(result):
        log.info(line)
    if band.has_narrow_channels:
        log.info(NARROW_CHANNELS_NOTE)
    return result


def _beam_quantities(beam: Beam) -> list[str]:
    """The beam as `commonbeam` takes it, with all its digits."""
    return [f"{beam.major * 3600!r}arcsec", f"{beam.minor * 3600!r}arcsec", f"{beam.angle!r}deg"]


def format_band(result: Mapping[str, Any]) -> list[str]:
    """The band of a result, as text for the log, the history and the shell."""
    used, (low, high) = sum(weight > 0 for weight in result["weights"]), result["rmrange"]
    rmsf = f"{result['rmsf_fwhm']:.4g} rad/m2" if result["rmsf_fwhm"] else "not defined"
    lines = [
        f"Band: {used} channels",
        f"Reference frequency of the maps: {result['reference_frequency'] / 1e9:.6g} GHz (at the mean "
        "wavelength^2 of the channels, weighted by the noise of their maps)",
        f"Noise of the band: {result['band_sigma']:.4g} {result['unit']}".rstrip(),
        f"RM range: {low:.5g} to {high:.5g} rad/m2. FWHM of the RMSF: {rmsf}",
    ]
    correlations = ", ".join(f"{value:.2f}" for value in result["channel_correlation"])
    if correlations:
        lines.append(f"Noise correlation of channels 1, 2, ... apart: {correlations}")
    return lines


def _at_reference_frequency(grid: OutputGrid, band: Band) -> OutputGrid:
    """The grid with one channel at the reference frequency, as wide as the band."""
    width = float(np.ptp(band.frequencies) + np.median(band.widths))
    frequency = np.array([band.reference_frequency])
    return replace(
        grid, coordinates=lambda stokes: with_frequencies(grid.coordinates(stokes), frequency, width)
    )


def _selected_pixels(selection: Selection, band: Band, window: Window) -> np.ndarray | None:
    """The pixels that the region and the mask keep in any channel of the band, as (1, y, x); None for all."""
    kept = np.zeros((1, *window.shape), bool)
    channels = band.channels.tolist()
    for start in range(0, len(channels), READ_TOGETHER):
        part = np.array(channels[start : start + READ_TOGETHER])
        inside = selection.kept(range(part[0], part[-1] + 1), window)
        if inside is None or (kept := kept | inside[part - part[0]].any(axis=0)).all():
            return None
    return kept
