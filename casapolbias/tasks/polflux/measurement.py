"""`polflux` on one field: the steps from its images to the rows, the band and the rest of the result."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Collection, NamedTuple, Sequence

import numpy as np

from ..._version import __version__
from ...arrays.units import SOLID_ANGLES
from ...casa.tools import TaskLog
from ...cube.runner import Runner, runner_for
from ...errors import PolbiasError
from ...estimators.table import UNCORRECTED
from ...io.images.reader import Reader
from ...io.regions.selection import Mask
from ...io.sky import local_matrices
from ...io.staging import check_targets
from ...maps.choice import choose_method
from ...maps.settings import MapSettings
from ...noise.channels import add_interference
from ...parameters import Parameters, read_rm_range
from ...photometry.points import Points
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube, open_cube, read_mask_parameter
from ...prepare.layers import InterpolatedLayer
from ...prepare.settings import map_settings
from ..outputs import report_checks
from .apertures import (
    ApertureList,
    adapt_to_chain,
    drop_sources_off_image,
    read_apertures,
    read_ibins,
    split_by_intensity,
)
from .band import BandTable
from .dispersion import measure_dispersions, read_lags
from .flags import add_clean_model, find_flags, warn_of_units_and_errors
from .point_sources import extent_apertures, find_extents, insert_totals, subtract_foreground
from .rm_table import check_rm_table, rm_columns
from .table import FluxTable, sum_apertures

_BEAM_TOLERANCE = 0.02  # relative, in width; beams this close change the peak of a source by under 4%


class Measurement(NamedTuple):
    """The task's result, and what the printout and the RMTable need beside it."""

    result: dict[str, Any]
    has_rm: bool
    is_continuum: bool
    """Both as in `BandTable`."""
    rm_columns: list[dict[str, np.ndarray]]
    """For each image, the columns of the RMTable if one is asked for."""
    sources_off_image: Sequence[str] = ()
    """The names of the catalogue's sources that an image of a sample does not hold."""


def measure_field(
    p: Parameters, outputs: Collection[str], log: TaskLog, in_sample: bool = False
) -> Measurement:
    """Measure the field that `p.imagename` names. None of the paths in `outputs` may be an input.

    For an image `in_sample`, the sources of a catalogue that lie off the image get no row.
    """
    rmrange = read_rm_range(p.rmrange)
    # NaN stands for what is not known, so arithmetic on it is expected.
    with ExitStack() as stack, np.errstate(all="ignore"):
        # Read and check all input before the long work.
        reader = Reader(stack)
        cube = open_cube(p, reader, stack, log)
        requested = read_apertures(p, cube, log)
        off_image: list[str] = []
        if in_sample and p.catalog:
            requested, off_image = drop_sources_off_image(requested)
        channels = sorted(set().union(*requested.channels))
        cube.stokes.check_beams("U", channels)
        mask = read_mask_parameter("aperturemask", p.aperturemask, True, cube, reader, stack)
        psf = None
        if not p.catalog:  # a peak is the same per dirty beam and per restoring beam
            cube, psf = add_clean_model(cube, reader)
        cube = _add_pixel_areas(cube)
        check_targets(outputs, reader.paths, p.overwrite)
        if p.rmtable:
            check_rm_table(p, cube.image)
        chain = Chain(p, cube, channels, log)
        targets = adapt_to_chain(requested, chain, mask)
        if chain.stokes.without_i:
            log.warn(f"Stokes I was left out, and with it iflux and fraction. {chain.stokes.without_i}")
        ibins = read_ibins(p.ibins, chain.stokes, chain.channels) if p.ibins != "" else None
        lags = read_lags(p.lags, chain.stokes, chain.channels[0]) if p.lags not in ("", []) else None
        settings = replace(map_settings(p, chain, log), products=("poli", "polierr"))

        # Measure the noise, and sum each aperture in each channel.
        runner = stack.enter_context(runner_for(False))
        engine = chain.run(runner, reader.scratch)
        choice = choose_method(engine, settings)
        if ibins:
            targets = split_by_intensity(targets, ibins, engine, choice.settings)
        table, checks = sum_apertures(targets, chain, engine, choice.settings, p.confidence, reader.scratch)
        correlation = engine.noise.channel_correlation
        extents = {}
        extra: dict[str, Any] = {}  # the keys of the result that only some calls have
        if p.catalog:
            extents = find_extents(table, engine)
            table = subtract_foreground(table, correlation, rmrange, log)
        if lags:
            table.dispersion, extra["structure"] = measure_dispersions(table, lags, engine, log)
        warn_of_units_and_errors(table, log)

        # Fit the band of each aperture.
        spectra: FluxTable | None = table
        if p.catalog and _beams_differ(chain):
            spectra = _sum_at_common_beam(p, requested, mask, table, runner, reader.scratch, log)
            if spectra:
                spectra = subtract_foreground(spectra, correlation, rmrange, None)
        band = BandTable(table, spectra, correlation, rmrange, log)
        table.flags = find_flags(table, checks, band.rm.value, psf, extents, log)
        rows, band_rows = table.rows() if p.channelrows else [], band.rows()
        band.report(log)
        if "rm" in cube.pixels.layers:
            log.info(
                "Pixels without a value in derotate are not summed. Any RM is what remains after derotate."
            )
        if targets.has_stack:
            extra.update(stack=table.stack(), band_stack=band.stack())
        if ibins:
            extra["slope"] = table.slope_rows()
        rm_parts = [rm_columns(band, Path(p.rmtable).stem)] if p.rmtable else []

        # The peak of a resolved source holds only part of its flux, so sum it again in a wider aperture.
        if resolved := {number: extent for number, extent in extents.items() if extent.inside is not None}:
            log.info(f"Sources resolved in Stokes I: {len(resolved)}. Their flux and iflux are totals.")
            areas = extent_apertures(resolved, targets)
            totals, _ = sum_apertures(areas, chain, engine, choice.settings, p.confidence, reader.scratch)
            warn_of_units_and_errors(totals, log)
            total_band = BandTable(totals, totals, correlation, rmrange, log)
            totals.flags = find_flags(totals, checks, total_band.rm.value, None, {}, log)
            insert_totals(band_rows, total_band.rows(), list(resolved))
            if p.channelrows:
                insert_totals(rows, totals.rows(), list(resolved))

        result = report_checks(checks, choice, chain, range(chain.channels[0], chain.channels[-1] + 1), log)
        result.update(rows=rows, band=band_rows, **extra, outputs={}, version=__version__)
    return Measurement(result, band.has_rm, band.is_continuum, rm_parts, off_image)


def _add_pixel_areas(cube: InputCube) -> InputCube:
    """Add the layer 'area', each pixel's solid angle over the nominal one, if the projection stretches them.

    An interferometer's beam is stretched just as the pixels of its SIN projection are, so that needs none.
    """
    image, grid = cube.image, cube.image.grid
    if not grid or grid.is_flat(image.sky_shape):
        return cube
    per = image.unit.per[0] if image.unit.per else ""
    if not (per in SOLID_ANGLES or (per == "beam" and grid.projection != "SIN")):
        return cube
    area = InterpolatedLayer.of(
        lambda pixels: np.abs(np.linalg.det(local_matrices(grid, pixels))) / grid.pixel_area,
        cube.pixels.bounds,
    )
    return replace(cube, pixels=replace(cube.pixels, layers={**cube.pixels.layers, "area": area}))


def _beams_differ(chain: Chain) -> bool:
    """Whether the channels are frequencies, and their beams differ enough to tilt a spectrum."""
    stokes = chain.stokes
    beams = [
        beam for channel in chain.channels if stokes.pixel_beam(channel) and (beam := stokes.beam(channel))
    ]
    return stokes.image.is_spectral and any(beam.mismatch(beams[0]) > _BEAM_TOLERANCE for beam in set(beams))


def _sum_at_common_beam(
    p: Parameters,
    requested: ApertureList,
    mask: Mask | None,
    table: FluxTable,
    runner: Runner,
    scratch: str,
    log: TaskLog,
) -> FluxTable | None:
    """Measure the catalogue of `table` again, with all channels at one beam. None if that is not possible.

    Without this, a slightly resolved source would gain a false spectral index.
    """
    channels = table.chain.bins.chosen if table.chain.bins else table.chain.channels
    try:
        chain = Chain(p, table.chain.source, channels, log, for_band=True)
        engine = chain.run(runner, scratch)
        engine = engine.with_layers_and_models({}, add_interference(engine.measure(chain.channels)))
    except PolbiasError as error:
        log.warn(f"The band has no RM and no netflux: its channels could not be brought to one beam. {error}")
        return None
    settings = MapSettings(UNCORRECTED, products=("poli",), has_leakage=table.settings.has_leakage)
    targets = adapt_to_chain(requested, chain, mask)
    assert isinstance(targets.apertures, Points)
    targets = replace(targets, apertures=replace(targets.apertures, may_fit=False))
    return sum_apertures(targets, chain, engine, settings, p.confidence, scratch)[0]
