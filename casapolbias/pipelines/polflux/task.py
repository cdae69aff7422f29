"""`polflux`: flux densities in regions, at the positions of a catalogue, or in rings."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...diagnostics.summary import CubeChecks
from ...engine.engine import Engine
from ...engine.memory import release_freed
from ...engine.runner import Runner, runner_for
from ...errors import PolbiasError
from ...estimators.table import UNCORRECTED
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.image import Reader, exists, locate
from ...io.output.staging import check_targets, output_names, staged
from ...io.selection.selection import Mask
from ...jobs.choice import choose
from ...jobs.sums import SumsJob
from ...noise.channels import with_interference
from ...parameters import Parameters, read_rm_range
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ...prepare.directions import with_directions
from ...prepare.inputs import mask_of, open_cube
from ...prepare.settings import map_settings
from ...products.settings import MapSettings
from ...progress import progress
from ..report import finished, report
from . import rm_table
from .apertures import ApertureList, apertures_of, on_prepared_cube
from .band import BandTable
from .csv_files import write_table
from .flags import flags_of, warn_of_rows, warn_of_unknown_rm
from .foreground import without_foreground
from .ibins import in_bins_of_i, read_ibins
from .pixel_areas import with_pixel_areas
from .printout import printout
from .table import FluxTable, Totals
from .uncleaned import with_clean_model

# Below the first, the interval of a short vector can be empty. The second is 6 σ.
_CONFIDENCES = (0.65, 0.999999998)
_SAME_SPECTRUM = 0.02  # in width; beams this close change the peak of a source by under 4%


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Measure the fluxes, print them, and return the task's result."""
    if not _CONFIDENCES[0] <= p.confidence <= _CONFIDENCES[1]:
        raise PolbiasError(
            f"confidence={p.confidence:g} is not allowed. "
            f"Give a probability from {_CONFIDENCES[0]} to {_CONFIDENCES[1]}, such as 0.95."
        )
    outputs, rmrange = _outputs(p), read_rm_range(p.rmrange)
    with ExitStack() as stack:
        stages = {name: stack.enter_context(staged(path)) for name, path in outputs.items()}
        reader = Reader(stack)
        cube = open_cube(p, reader, stack, log)
        given = apertures_of(p, cube, log)
        channels = sorted(set().union(*given.channels))
        cube.stokes.check_beams("U", channels)
        mask = mask_of("aperturemask", p.aperturemask, True, cube, reader, stack)
        is_catalogue = isinstance(given.apertures, Points)  # a peak is right in Jy per either beam
        cube, psf = (cube, None) if is_catalogue else with_clean_model(cube, reader)
        cube = cube if is_catalogue else with_pixel_areas(cube)
        check_targets(outputs.values(), [*reader.paths, *_text_inputs(p)], p.overwrite)
        if p.rmtable:
            rm_table.check_rm_table(p, cube.image)
        chain = Chain(p, cube, channels, log)
        listed = on_prepared_cube(given, chain, mask)
        if chain.stokes.without_i:
            log.warn(f"Stokes I was left out, and with it iflux and fraction. {chain.stokes.without_i}")
        ibins = read_ibins(p.ibins, chain.stokes, chain.channels) if p.ibins != "" else None
        settings = replace(map_settings(p, chain, log), products=("poli", "polierr"))

        runner = stack.enter_context(runner_for(False))
        engine = chain.run(runner, reader.scratch)
        warn_of_unknown_rm(engine.cube, chain.channels[0], log)
        choice = choose(engine, settings)
        listed = in_bins_of_i(listed, ibins, engine, choice.settings) if ibins else listed
        table, checks = _measured(engine, choice.settings, listed, chain, p.confidence, reader.scratch)
        correlation = engine.noise.channel_correlation
        with np.errstate(all="ignore"):
            table = without_foreground(table, correlation, rmrange, log) if is_catalogue else table
        table.flags = flags_of(table, checks.channels, choice.settings, chain, psf)

        spectra: FluxTable | None = table
        if is_catalogue and _beams_differ(chain):
            spectra = _at_one_beam(p, given, chain, mask, settings, runner, reader.scratch, log)
            with np.errstate(all="ignore"):
                spectra = spectra and without_foreground(spectra, correlation, rmrange, None)
        with np.errstate(all="ignore"):
            band = BandTable(table, spectra, correlation, rmrange, p.confidence, log)
            rows = table.rows() if p.channelrows else []
            band_rows = band.rows(table.band(correlation, band.fit))
            warn_of_rows(table, log)
            band.warn(log)
            if band.has_rms and "rm" in cube.pixels.layers:
                log.info("The rm of band is what is left after derotate.")
            more: dict[str, Any] = (
                {"stack": table.stack(), "band_stack": band.stack()} if listed.is_sample else {}
            )
            more.update({"slope": table.slope()} if ibins else {})
            paths = {name: stage.path(outputs[name]) for name, stage in stages.items()}
            if p.rmtable:
                rm_table.write(
                    paths["rmtable"], band, Path(p.rmtable).stem, [row["flag"] for row in band_rows], log
                )
        result = report(checks, choice, chain, range(chain.channels[0], chain.channels[-1] + 1), log)
        result.update(rows=rows, band=band_rows)
        result = finished(result, chain, outputs, **more)
        if p.tablefile:
            write_table(paths["tablefile"], rows, p)
        if p.bandfile:
            write_table(paths["bandfile"], band_rows, p)
        for stage in stages.values():
            stage.publish()
    log.show(printout(result, p.confidence, band.has_rms, band.is_continuum))
    return result


def _outputs(p: Parameters) -> dict[str, str]:
    if p.tablefile and not p.channelrows:
        raise PolbiasError("With channelrows=False there are no rows for tablefile. Use bandfile instead.")
    return output_names(p, ("tablefile", "bandfile", "rmtable"))


def _text_inputs(p: Parameters) -> list[str]:
    """The paths of the region files and the catalogue, which the table may not replace."""
    names = (*(p.region if isinstance(p.region, list) else [p.region]), p.noiseregion, p.catalog)
    return [locate(name)[0] for name in names if isinstance(name, str) and exists(name)]


def _measured(
    engine: Engine, settings: MapSettings, listed: ApertureList, chain: Chain, confidence: float, folder: str
) -> tuple[FluxTable, CubeChecks]:
    """Sum the apertures over the cube. Also return the self-checks."""
    job, channels, checks = SumsJob(settings, listed.apertures), chain.channels, CubeChecks()
    windows = job.windows(engine.cube.bounds)
    engine = with_directions(engine, job, channels, windows, folder)
    sums = Sums.zeros((len(listed.labels), len(channels)))
    column_of = {channel: column for column, channel in enumerate(channels)}
    details: dict[int, np.ndarray] = {}
    with progress("polflux", (channels[-1] - channels[0] + 1) * Window.around(windows).size) as bar:
        for done in engine.map(job, channels, windows):
            for numbers, channel, part in done.parts:
                for total, values in zip(sums, part):
                    if np.any(values):  # a field that stays 0 takes no memory
                        total[numbers, column_of[channel]] += values
            details.update(
                {channel: details.get(channel, 0) + part for channel, part in done.details.items()}
            )
            checks.add(done.checks)
            bar.update(done.pixels)
    release_freed()
    return FluxTable(listed, chain, Totals(sums, details), settings, confidence), checks


def _beams_differ(chain: Chain) -> bool:
    """Whether the channels are frequencies, and their beams are far enough apart to tilt a spectrum."""
    beams = [
        beam
        for channel in chain.channels
        if chain.stokes.pixel_beam(channel) and (beam := chain.stokes.beam(channel))
    ]
    return chain.stokes.image.is_spectral and any(
        beam.mismatch(beams[0]) > _SAME_SPECTRUM for beam in set(beams)
    )


def _at_one_beam(
    p: Parameters,
    given: ApertureList,
    chain: Chain,
    mask: Mask | None,
    settings: MapSettings,
    runner: Runner,
    folder: str,
    log: TaskLog,
) -> FluxTable | None:
    """Measure a catalogue again at one beam, or a slightly resolved source gains a false spectral index."""
    try:
        common = Chain(
            p, chain.source, chain.bins.chosen if chain.bins else chain.channels, log, for_band=True
        )
        engine = common.run(runner, folder)
        engine = engine.changed({}, with_interference(engine.measure(common.channels)))
    except PolbiasError as error:
        log.warn(
            f"band has no RM and no netflux, since the channels could not be brought to one beam. {error}"
        )
        return None
    plain = MapSettings(UNCORRECTED, products=("poli",), has_leakage=settings.has_leakage)
    listed = on_prepared_cube(given, common, mask)
    assert isinstance(listed.apertures, Points)
    return _measured(
        engine,
        plain,
        replace(listed, apertures=replace(listed.apertures, may_fit=False)),
        common,
        p.confidence,
        folder,
    )[0]
