"""`polrm`: check, smooth to one beam, measure the noise, map the band, write, report."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.runner import runner_for
from ...faraday.band import Band, checked_rmrange
from ...faraday.checks import band_warnings, map_warnings
from ...faraday.maps import PRODUCTS, BandSettings
from ...io.casa.log import TaskLog
from ...io.images.channels import with_frequencies
from ...io.selection.selection import Selection
from ...jobs.band import BandJob, BandProducts, require_band, wideband_of
from ...jobs.maps import ChunkProducts
from ...jobs.noise import measured_engine
from ...parameters import Parameters
from ...prepare.common_beam import at_common_beam, choose_beam
from ...prepare.inputs import open_cube, selection_of
from ...prepare.settings import chosen_cuts, chosen_products
from ...progress import progress
from ...provenance.band_record import recorded_band
from ...provenance.record import run_keywords
from ..outputs import OutputGrid, ProductFiles
from .report import band_lines, band_result, warn_of_noise

_PLANE = range(1)  # the one channel of the products
_MASKED_TOGETHER = 16  # channels whose mask is evaluated at once


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the products, and return the task's result."""
    rmrange = checked_rmrange(p.rmrange)
    with ExitStack() as stack:
        files = ProductFiles(p, PRODUCTS, stack, log)
        cube = open_cube(p, files.reader, stack, log)
        selection = selection_of(p, cube, files.reader, stack)
        require_band(cube.pixels, selection.channels, "polrm", cube.image.name)
        products = chosen_products(p, PRODUCTS, cube, selection.channels, log)
        settings = BandSettings(tuple(products), *chosen_cuts(p, cube), p.bfield)
        common = choose_beam(p.commonbeam, cube, selection.channels, log)
        grid = replace(OutputGrid.of(cube, selection), channels=_PLANE, beams=[common.beam])
        files.reserve(products, grid)

        runner = stack.enter_context(runner_for(p.parallel))
        engine = measured_engine(at_common_beam(cube, common, files.scratch, runner, log), runner)
        wideband = wideband_of(engine, common.channels, rmrange, "polrm")
        warn_of_noise(engine.measure(common.channels), wideband, log)

        files.reserve(products, _at_reference_frequency(grid, wideband.band))
        files.create(products)
        counts: Counter[str] = Counter()
        with progress("polrm", selection.window.size) as bar:
            for done in engine.map(BandJob(wideband, settings), common.channels, [selection.window]):
                counts += _write(done, files, _kept(selection, wideband.band, done))
                bar.update(done.window.size)

        for text in (
            *band_warnings(wideband.band, wideband.depths),
            *map_warnings(counts, wideband.band, wideband.depths),
        ):
            log.warn(text)
        result = band_result(wideband, selection.span, common.beam, cube.image, log)
        keywords = run_keywords(
            p, "polrm", cube, selection, files.reader.paths, band=recorded_band(wideband, common.beam)
        )
        return {**result, "outputs": files.publish(keywords, band_lines(result))}


def _at_reference_frequency(grid: OutputGrid, band: Band) -> OutputGrid:
    """The grid with one channel, as wide as the band."""
    width = float(np.ptp(band.frequencies) + np.median(band.widths))
    frequency = np.array([band.reference_frequency])
    return replace(
        grid, coordinates=lambda stokes: with_frequencies(grid.coordinates(stokes), frequency, width)
    )


def _kept(selection: Selection, band: Band, done: BandProducts) -> np.ndarray | None:
    """The pixels that the region and the mask keep in any channel of the band, as (1, y, x); None for all."""
    kept = np.zeros((1, *done.window.shape), bool)
    channels = band.channels.tolist()
    for start in range(0, len(channels), _MASKED_TOGETHER):
        part = np.array(channels[start : start + _MASKED_TOGETHER])
        inside = selection.kept(range(part[0], part[-1] + 1), done.window)
        if inside is None or (kept := kept | inside[part - part[0]].any(axis=0)).all():
            return None
    return kept


def _write(done: BandProducts, files: ProductFiles, kept: np.ndarray | None) -> Counter[str]:
    """Store the products of a window, and count its troubled pixels."""
    with_masked = {name for name, values in done.maps.items() if np.isnan(values.min())}
    files.write(ChunkProducts(_PLANE, done.window, done.maps, with_masked), kept)
    counted = True if kept is None else kept[0]
    return Counter({name: int(np.count_nonzero(pixels & counted)) for name, pixels in done.troubled.items()})
