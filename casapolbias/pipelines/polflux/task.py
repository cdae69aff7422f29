"""`polflux`: flux densities in regions, at the positions of a catalogue, or in rings."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from ...diagnostics.summary import CubeChecks
from ...engine.engine import Engine
from ...engine.runner import runner_for
from ...errors import PolbiasError
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.image import Reader, exists, locate
from ...io.output.staging import check_targets, output_name, staged
from ...io.output.tables import write_csv
from ...jobs.choice import choose
from ...jobs.sums import SumsJob
from ...parameters import Parameters
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ...prepare.inputs import mask_of, open_cube
from ...prepare.settings import map_settings
from ...progress import progress
from ..report import finished, report
from .apertures import apertures_of, on_prepared_cube
from .flags import flags_of, warn_of_rows, warn_of_unchecked_sums, warn_of_unknown_rm
from .printout import printout
from .table import COLUMNS, FluxTable
from .uncleaned import is_off, with_clean_model

# Below the first, the interval of a short vector can be empty. The second is 6 σ.
_CONFIDENCES = (0.65, 0.999999998)


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Measure the fluxes, print them, and return the task's result."""
    if not _CONFIDENCES[0] <= p.confidence <= _CONFIDENCES[1]:
        raise PolbiasError(
            f"confidence={p.confidence:g} is not allowed. "
            f"Give a probability from {_CONFIDENCES[0]} to {_CONFIDENCES[1]}, such as 0.95."
        )
    outputs = {"tablefile": output_name("tablefile", p.tablefile)} if p.tablefile else {}
    with ExitStack() as stack:
        stage = stack.enter_context(staged(outputs["tablefile"])) if outputs else None
        reader = Reader(stack)
        cube = open_cube(p, reader, stack, log)
        listed = apertures_of(p, cube, log)
        channels = sorted(set().union(*listed.channels))
        cube.stokes.check_beams("U", channels)
        mask = mask_of("aperturemask", p.aperturemask, True, cube, reader, stack)
        is_catalogue = isinstance(listed.apertures, Points)  # a peak is right in Jy per either beam
        cube, psf = (cube, None) if is_catalogue else with_clean_model(cube, reader)
        check_targets(outputs.values(), [*reader.paths, *_text_inputs(p)], p.overwrite)
        chain = Chain(p, cube, channels, log)
        channels, listed = [*chain.channels], on_prepared_cube(listed, chain, mask)
        if chain.stokes.without_i:
            log.warn(f"Stokes I was left out, and with it iflux and fraction. {chain.stokes.without_i}")
        settings = replace(map_settings(p, chain, log), products=("poli", "polierr"))

        engine = chain.run(stack.enter_context(runner_for(False)), reader.scratch)
        warn_of_unknown_rm(engine.cube, channels[0], log)
        choice = choose(engine, settings)
        sums, checks = _sum_up(
            engine, SumsJob(choice.settings, listed.apertures), len(listed.labels), channels
        )

        table = FluxTable(listed, channels, sums, chain.stokes, p.confidence)
        table.flags = flags_of(table, checks.channels, choice.settings, chain)
        if psf:
            of_input = [chain.members[c][0] if chain.members and chain.members[c] else c for c in channels]
            table.flags["uncleaned"] = is_off(table, cube, psf, of_input)
        if not is_catalogue:
            warn_of_unchecked_sums(checks.channels, chain.stokes.image.channels > 1, log)
        rows, band = table.rows(), table.band(engine.noise.channel_correlation, choice.settings.wideband)
        warn_of_rows(table, rows, band, log)
        result = report(checks, choice, chain, range(channels[0], channels[-1] + 1), log)
        result.update(rows=rows, band=band)
        result = finished(result, chain, outputs, **({"stack": table.stack()} if listed.is_sample else {}))
        if stage:
            write_csv(stage.path(outputs["tablefile"]), list(COLUMNS), rows)
            stage.publish()
    log.show(printout(result, p.confidence))
    return result


def _text_inputs(p: Parameters) -> list[str]:
    """The paths of the region files and the catalogue, which the table may not replace."""
    names = (*(p.region if isinstance(p.region, list) else [p.region]), p.noiseregion, p.catalog)
    return [locate(name)[0] for name in names if isinstance(name, str) and exists(name)]


def _sum_up(engine: Engine, job: SumsJob, apertures: int, channels: Sequence[int]) -> tuple[Sums, CubeChecks]:
    """The sums as arrays (aperture, channel), and the self-checks."""
    totals, checks = np.zeros((apertures, len(channels), len(Sums._fields))), CubeChecks()
    column_of = {channel: column for column, channel in enumerate(channels)}
    windows = job.windows(engine.cube.bounds)
    with progress("polflux", (channels[-1] - channels[0] + 1) * Window.around(windows).size) as bar:
        for done in engine.map(job, channels, windows):
            for numbers, channel, part in done.parts:
                totals[numbers, column_of[channel]] += part
            checks.add(done.checks)
            bar.update(done.pixels)
    return Sums(*np.moveaxis(totals, -1, 0)), checks
