"""`polbias`: check, read, compute, write, report."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from ...diagnostics.summary import CubeChecks
from ...engine.runner import runner_for
from ...io.casa.log import TaskLog
from ...jobs.choice import choose
from ...jobs.maps import MapsJob
from ...jobs.noise import measured_engine
from ...parameters import Parameters
from ...prepare.bins import Bins
from ...prepare.chain import prepared
from ...prepare.common_beam import parse_beam
from ...prepare.inputs import open_cube, selection_of
from ...prepare.settings import map_settings, without_unmeasurable
from ...products.table import PRODUCTS
from ...progress import progress
from ...provenance.record import run_keywords
from ..outputs import OutputGrid, ProductFiles
from ..report import check_lines, report


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the products, and return the task's result."""
    with ExitStack() as stack:
        files = ProductFiles(p, PRODUCTS, stack, log)
        source = open_cube(p, files.reader, stack, log)
        chosen = selection_of(p, source, files.reader, stack)
        bins, target = Bins.asked(p.binchans, chosen.channels), parse_beam(p.smoothto, "smoothto")
        work = prepared(source, chosen.channels, bins, target, log)
        cube, selection = work.cube, bins.selection(chosen) if bins else chosen
        settings = map_settings(p, cube, selection.channels, log)
        files.reserve(settings.products, OutputGrid.of(cube, selection, bins))

        engine = measured_engine(cube.pixels, stack.enter_context(runner_for(p.parallel)))
        choice = choose(engine, settings)
        settings = without_unmeasurable(choice.settings, engine.noise, p, log)

        # The first chunks are computed while CASA fills the new files.
        chunks = engine.map(MapsJob(settings), selection.channels, [selection.window])
        files.create(settings.products)
        checks = CubeChecks()
        with progress("polbias", len(selection.span) * selection.window.size) as bar:
            for done in chunks:
                files.write(done, selection.kept(done.channels, done.window))
                checks.add(done.checks)
                bar.update(len(done.channels) * done.window.size)

        result = report(checks, choice, cube.image, selection.span, log)
        result.update(work.result_keys(result))
        decided = {"guide": settings.is_guided, "bins": bins and bins.entry, "smoothto": target}
        keywords = run_keywords(p, settings.method, source, chosen, files.reader.paths, **decided)
        outputs, version = files.publish(keywords, check_lines(result)), result.pop("version")
        return {**result, "outputs": outputs, "version": version}
