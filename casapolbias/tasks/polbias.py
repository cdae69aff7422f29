"""The task `polbias`: it corrects each channel, chunk by chunk, and writes the maps."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any

from .._version import __version__
from ..arrays.units import SPEED_OF_LIGHT
from ..casa.tools import TaskLog
from ..cube.runner import runner_for
from ..faraday.band import ROTATION_MATTERS_BELOW, USUAL_RM_LIMIT
from ..maps.checks import CubeChecks
from ..maps.choice import choose_method
from ..maps.job import MapsJob
from ..maps.products import PRODUCTS, Cuts
from ..maps.settings import MapSettings
from ..parameters import Parameters
from ..prepare.chain import Chain
from ..prepare.inputs import open_cube, read_selection
from ..prepare.settings import add_predicted_directions, drop_products_needing_noise, map_settings
from ..progress import progress
from .checksums import input_checksums, start_checksums
from .outputs import OutputGrid, ProductFiles, format_checks, lowest_rm_limit, report_checks
from .record import run_keywords

_USUAL_RM = 50  # rad/m²; typical of the Galactic foreground, and used only as an example in a warning


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the products, and return the task's result."""
    with ExitStack() as stack:
        files = ProductFiles(p, PRODUCTS, stack, log)
        source = open_cube(p, files.reader, stack, log)
        chosen = read_selection(p, source, files.reader, stack)
        start_checksums(source, chosen)
        chain = Chain(p, source, chosen.channels, log)
        selection = chain.bins.selection(chosen) if chain.bins else chosen
        settings = map_settings(p, chain, log)
        _warn_of_settings(p, settings, chain, log)
        files.reserve(settings.products, OutputGrid.of(chain, selection))

        runner = stack.enter_context(runner_for(p.parallel))
        engine = chain.run(runner, files.scratch)
        choice = choose_method(engine, settings)
        settings = drop_products_needing_noise(choice.settings, engine.noise, p, log)

        # The first chunks are computed while CASA fills the new files.
        job, channels, windows = MapsJob(settings), selection.channels, [selection.window]
        chunks = add_predicted_directions(engine, job, channels, windows, files.scratch).map(
            job, channels, windows
        )
        files.create(settings.products)
        checks = CubeChecks()
        with progress("polbias", len(selection.span) * selection.window.size) as bar:
            for chunk in chunks:
                files.write(chunk, selection.kept(chunk.channels, chunk.window))
                checks.add(chunk.checks)
                bar.update(len(chunk.channels) * chunk.window.size)

        result = report_checks(checks, choice, chain, selection.span, log)
        found = input_checksums(source, chosen, runner)
        keywords = run_keywords(
            p, chain, chosen, files.reader.paths, method=settings.method, guide=settings.is_guided, **found
        )
        return {**result, "outputs": files.publish(keywords, format_checks(result)), "version": __version__}


def _warn_of_settings(p: Parameters, settings: MapSettings, chain: Chain, log: TaskLog) -> None:
    """Warn of parameters that will not do what their user is likely to expect."""
    if settings.cuts != Cuts() and not any(PRODUCTS[name].cut for name in settings.products):
        log.warn("The cuts had no effect: they mask only pola, polf and their errors. Add one to products.")
    lowest = min(filter(None, map(chain.stokes.image.frequency, chain.channels)), default=math.inf)
    if p.bfield and "pola" in settings.products and p.derotate == "" and lowest < ROTATION_MATTERS_BELOW:
        fix = "Pass the RM as derotate, or measure it with polrm."
        if lowest_rm_limit(chain) < USUAL_RM_LIMIT:
            fix = "The angle turns within so wide a channel too: image the band as a cube, and use polrm."
        turn = math.degrees(_USUAL_RM * (SPEED_OF_LIGHT / lowest) ** 2)
        log.warn(
            f"bfield only turns the angle by 90 deg. At {lowest / 1e9:.3g} GHz an RM of {_USUAL_RM} rad/m2 "
            f"turns it by another {turn:.0f} deg, so it may not show the magnetic field. {fix}"
        )
    if settings.target and p.anglemode == "filtered":
        log.warn("anglemode had no effect, since smoothto gives the angle of the smoothed Q and U. Omit it.")
