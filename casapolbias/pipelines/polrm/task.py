"""`polrm`: check, smooth to one beam, measure the noise, map the band, write, report."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.cube import READ_TOGETHER
from ...engine.runner import runner_for
from ...faraday.band import Band
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.channels import with_frequencies
from ...io.selection.selection import Selection
from ...jobs.band import require_band
from ...parameters import Parameters, read_rm_range
from ...prepare.band_job import prepared_band
from ...prepare.chain import Chain
from ...prepare.inputs import open_cube, selection_of
from ...prepare.settings import band_settings
from ...products.band import PRODUCTS
from ...progress import progress
from ...provenance.record import band_entry, run_keywords
from ..outputs import OutputGrid, ProductFiles
from .report import band_lines, band_result, report_checks, warn_of_noise


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the products, and return the task's result."""
    rmrange = read_rm_range(p.rmrange)
    with ExitStack() as stack:
        files = ProductFiles(p, PRODUCTS, stack, log)
        cube = open_cube(p, files.reader, stack, log)
        selection = selection_of(p, cube, files.reader, stack)
        require_band(cube.pixels, selection.channels, "polrm", cube.image.name, fewest=2)
        chain = Chain(p, cube, selection.channels, log, for_band=True)
        settings, beam = band_settings(p, chain, log), chain.smoothto or chain.common_beam
        grid = replace(OutputGrid.of(chain, selection), channels=range(1), beams=[beam])
        files.reserve(settings.products, grid)

        engine = chain.run(stack.enter_context(runner_for(p.parallel)), files.scratch)
        prepared = prepared_band(engine, chain, settings, rmrange)
        wideband = prepared.wideband
        warn_of_noise(engine.measure(chain.channels), wideband, log)

        files.reserve(settings.products, _at_reference_frequency(grid, wideband.band))
        files.create(settings.products)
        counts: Counter[str] = Counter()
        with progress("polrm", selection.window.size) as bar:
            for done in engine.map(prepared.job(settings), chain.channels, [selection.window]):
                files.write(done, kept := _kept(selection, wideband.band, done.window))
                counted = True if kept is None else kept[0]
                counts.update({name: int(np.sum(pixels & counted)) for name, pixels in done.troubled.items()})
                bar.update(done.window.size)

        report_checks(prepared, counts, log)
        result = band_result(wideband, selection.span, beam, chain, log)
        band = band_entry(wideband, chain.common_beam)
        keywords = run_keywords(p, chain, selection, files.reader.paths, method="polrm", band=band)
        return {**result, "outputs": files.publish(keywords, band_lines(result))}


def _at_reference_frequency(grid: OutputGrid, band: Band) -> OutputGrid:
    """The grid with one channel, as wide as the band."""
    width = float(np.ptp(band.frequencies) + np.median(band.widths))
    frequency = np.array([band.reference_frequency])
    return replace(
        grid, coordinates=lambda stokes: with_frequencies(grid.coordinates(stokes), frequency, width)
    )


def _kept(selection: Selection, band: Band, window: Window) -> np.ndarray | None:
    """The pixels that the region and the mask keep in any channel of the band, as (1, y, x); None for all."""
    kept = np.zeros((1, *window.shape), bool)
    channels = band.channels.tolist()
    for start in range(0, len(channels), READ_TOGETHER):
        part = np.array(channels[start : start + READ_TOGETHER])
        inside = selection.kept(range(part[0], part[-1] + 1), window)
        if inside is None or (kept := kept | inside[part - part[0]].any(axis=0)).all():
            return None
    return kept
