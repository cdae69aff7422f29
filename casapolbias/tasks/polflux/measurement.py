"""`polflux` on one field: from its images to the rows, the band and the rest of the result."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Collection, NamedTuple, Sequence

import numpy as np

from ...arrays.planes import Window
from ...arrays.units import SOLID_ANGLES
from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...cube.runner import Runner, release_freed, runner_for
from ...errors import PolbiasError
from ...estimators.table import UNCORRECTED
from ...io.images.reader import Reader
from ...io.regions.selection import Mask
from ...io.sky import local_matrices
from ...io.staging import check_targets
from ...maps.checks import CubeChecks
from ...maps.choice import choose
from ...maps.settings import MapSettings
from ...noise.channels import with_interference
from ...parameters import Parameters, read_rm_range
from ...photometry.apertures import SumsJob
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube, mask_of, open_cube
from ...prepare.layers import InterpolatedLayer
from ...prepare.settings import map_settings, with_directions
from ...progress import progress
from ..outputs import finished, report
from . import rm_table
from .apertures import ApertureList, apertures_of, in_bins_of_i, on_prepared_cube, only_on_image, read_ibins
from .band import BandTable
from .dispersion import add_dispersions, read_lags
from .flags import flags_of, warn_of_rows, warn_of_unknown_rm, with_clean_model
from .point_sources import as_apertures, extents_of, put_totals, without_foreground
from .table import FluxTable, Totals

# The solid angle of each pixel, on a map so wide that its projection stretches them.


def with_pixel_areas(cube: InputCube) -> InputCube:
    """Add the layer 'area', each pixel's solid angle over the grid's, if the flux depends on it.

    An interferometer's beam is stretched as the pixels of its SIN projection are, so there it does not.
    """
    image, grid = cube.image, cube.image.grid
    per = image.unit.per[0] if image.unit.per else ""
    if (
        not grid
        or grid.is_flat(image.sky_shape)
        or not (per in SOLID_ANGLES or (per == "beam" and grid.projection != "SIN"))
    ):
        return cube
    area = InterpolatedLayer.of(
        lambda pixels: np.abs(np.linalg.det(local_matrices(grid, pixels))) / grid.pixel_area,
        cube.pixels.bounds,
    )
    return replace(cube, pixels=replace(cube.pixels, layers={**cube.pixels.layers, "area": area}))


_SAME_SPECTRUM = 0.02  # in width; beams this close change the peak of a source by under 4%


class Measurement(NamedTuple):
    """The task's result, and what its printout and its RMTable need beside it."""

    result: dict[str, Any]
    has_rms: bool
    is_continuum: bool
    rm_columns: list[dict[str, np.ndarray]]
    """For each image, the columns of the RMTable if one is asked for."""
    elsewhere: Sequence[str] = ()
    """The names of the catalogue's sources that an image of a sample does not hold."""


def measure(p: Parameters, outputs: Collection[str], log: TaskLog, in_sample: bool = False) -> Measurement:
    """Measure the field that `p.imagename` names. None of the paths in `outputs` may be an input."""
    rmrange = read_rm_range(p.rmrange)
    with ExitStack() as stack:
        reader = Reader(stack)
        cube = open_cube(p, reader, stack, log)
        given = apertures_of(p, cube, log)
        given, elsewhere = only_on_image(given) if in_sample and p.catalog else (given, [])
        channels = sorted(set().union(*given.channels))
        cube.stokes.check_beams("U", channels)
        mask = mask_of("aperturemask", p.aperturemask, True, cube, reader, stack)
        is_catalogue = isinstance(given.apertures, Points)  # a peak is right in Jy per either beam
        cube, psf = (cube, None) if is_catalogue else with_clean_model(cube, reader)
        cube = with_pixel_areas(cube)
        check_targets(outputs, reader.paths, p.overwrite)
        if p.rmtable:
            rm_table.check_rm_table(p, cube.image)
        chain = Chain(p, cube, channels, log)
        listed = on_prepared_cube(given, chain, mask)
        if chain.stokes.without_i:
            log.warn(f"Stokes I was left out, and with it iflux and fraction. {chain.stokes.without_i}")
        ibins = read_ibins(p.ibins, chain.stokes, chain.channels) if p.ibins != "" else None
        lags = read_lags(p.lags, chain.stokes, chain.channels[0]) if p.lags not in ("", []) else None
        settings = replace(map_settings(p, chain, log), products=("poli", "polierr"))

        runner = stack.enter_context(runner_for(False))
        engine = chain.run(runner, reader.scratch)
        warn_of_unknown_rm(engine.cube, chain.channels[0], log)
        choice = choose(engine, settings)
        listed = in_bins_of_i(listed, ibins, engine, choice.settings) if ibins else listed
        table, checks = _measured(engine, choice.settings, listed, chain, p.confidence, reader.scratch)
        correlation = engine.noise.channel_correlation
        more: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            extents = extents_of(table, engine, choice.settings) if is_catalogue else {}
            table = without_foreground(table, correlation, rmrange, log) if is_catalogue else table
            if lags:
                more["structure"] = add_dispersions(table, lags, engine, choice.settings, log)
        table.flags = flags_of(table, checks.channels, choice.settings, chain, psf, extents)

        spectra: FluxTable | None = table
        if is_catalogue and _beams_differ(chain):
            spectra = _at_one_beam(p, given, chain, mask, settings, runner, reader.scratch, log)
            with np.errstate(all="ignore"):
                spectra = spectra and without_foreground(spectra, correlation, rmrange, None)
        with np.errstate(all="ignore"):
            band = BandTable(table, spectra, correlation, rmrange, p.confidence, log)
            rows, band_rows = _rows(band, p.channelrows, log)
            band.warn(log)
            if band.has_rms and "rm" in cube.pixels.layers:
                log.info("The rm of band is what is left after derotate.")
            more.update({"stack": table.stack(), "band_stack": band.stack()} if listed.is_sample else {})
            more.update({"slope": table.slope()} if ibins else {})
            flags = [row["flag"] for row in band_rows]
            rm_columns = [rm_table.columns_of(band, Path(p.rmtable).stem, flags)] if p.rmtable else []

        if whole := {number: extent for number, extent in extents.items() if extent.inside is not None}:
            log.info(f"{len(whole)} sources are resolved in Stokes I. Their flux and iflux are totals.")
            assert isinstance(listed.apertures, Points)
            areas = as_apertures(whole, listed, listed.apertures.mask)
            totals, _ = _measured(engine, choice.settings, areas, chain, p.confidence, reader.scratch)
            totals.flags = flags_of(totals, checks.channels, choice.settings, chain, None)
            with np.errstate(all="ignore"):
                of_totals = BandTable(totals, totals, correlation, rmrange, p.confidence, log)
                for own, total in zip((rows, band_rows), _rows(of_totals, p.channelrows, log)):
                    put_totals(own, total, list(whole))
        result = report(checks, choice, chain, range(chain.channels[0], chain.channels[-1] + 1), log)
        result = finished({**result, "rows": rows, "band": band_rows}, chain, {}, **more)
    return Measurement(result, band.has_rms, band.is_continuum, rm_columns, elsewhere)


def _rows(band: BandTable, with_channels: bool, log: TaskLog) -> tuple[list[dict], list[dict]]:
    """The result's `rows` and `band`."""
    warn_of_rows(band.table, log)
    return band.table.rows() if with_channels else [], band.rows()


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
