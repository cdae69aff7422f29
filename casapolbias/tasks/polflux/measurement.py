"""`polflux` on one field: from its images to the rows, the band and the rest of the result."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Collection, Mapping, NamedTuple, Sequence

import numpy as np

from ...arrays.planes import PixelBeam, Window
from ...arrays.statistics import excess_noise
from ...arrays.units import SOLID_ANGLES
from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...cube.runner import Runner, release_freed, runner_for
from ...errors import PolbiasError
from ...estimators.table import UNCORRECTED
from ...io.images.layer import Footprint
from ...io.images.reader import Reader
from ...io.images.stokes import StokesInput
from ...io.regions.selection import Mask
from ...io.sky import local_matrices
from ...io.staging import check_targets
from ...maps.checks import CubeChecks
from ...maps.choice import choose
from ...maps.job import plain_maps
from ...maps.settings import MapSettings
from ...noise.channels import with_interference
from ...parameters import Parameters, items, quantity, read_pixels, read_rm_range
from ...photometry.apertures import Area, Areas, SumsJob
from ...photometry.points import Extent, Extents, Points, StokesI
from ...photometry.structure import Structure, structure_of
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube, mask_of, open_cube
from ...prepare.layers import InterpolatedLayer
from ...prepare.settings import map_settings, with_directions
from ...progress import progress
from ..outputs import finished, report
from . import rm_table
from .apertures import ApertureList, apertures_of, in_bins_of_i, on_prepared_cube, only_on_image, read_ibins
from .band import BandTable, without_foreground
from .flags import flags_of, warn_of_rows, warn_of_unknown_rm, with_clean_model
from .table import FLAG_SEPARATOR, FluxTable, Totals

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


# The apertures for a catalogue's resolved sources, whose peaks hold only part of their flux.

_MOST_CHANNELS = 16  # the brightest in Stokes I; they show a source's extent well enough
_TILE, _TILES_KEPT = 512, 12
_OF_THE_TOTAL = ("flux", "iflux", "fraction", "integral", "iintegral", "npixels", "nbeams")


def extents_of(table: FluxTable, engine: Engine, settings: MapSettings) -> dict[int, Extent]:
    """The resolved sources of a catalogue's table, by their numbers."""
    points, sums = table.listed.apertures, table.sums
    assert isinstance(points, Points)
    power = np.nansum((np.abs(sums.i) + np.abs(sums.level_i)) ** 2 / sums.i_variance, axis=0)
    beams = [points.beams["I", channel] for channel in table.channels]
    usable = [n for n in np.argsort(-power) if beams[n] and power[n] > 0 and table.units[n] == "Jy"]
    if not (columns := sorted(usable[:_MOST_CHANNELS])):
        return {}
    own: dict[int, PixelBeam] = {table.channels[n]: beams[n] for n in columns}
    engine.measure(list(own))

    @lru_cache(_TILES_KEPT)
    def tile(window: Window) -> np.ndarray:
        total = np.zeros((3, *window.shape), np.float32)
        for channel, beam in own.items():
            maps = plain_maps(engine, settings, channel, window)
            area = math.pi / math.log(16) * beam.major * beam.minor
            total += [maps.i, (maps.noise.i_ratio * maps.rms / own_scale) ** 2, maps.i / area]
        total[1] = np.sqrt(total[1]) * own_scale
        # Sidelobes and confusion do not average down over the channels.
        total[1] *= excess_noise(total[0] / total[1])
        return total / len(own)

    def read(window: Window) -> StokesI:
        maps = np.empty((3, *window.shape), np.float32)
        for each in bounds.tiles(_TILE, _TILE):
            if (part := each.clipped(window)).size:
                maps[(..., *part.within(window))] = tile(each)[(..., *part.within(each))]
        return StokesI(*maps)

    bounds, numbers = engine.cube.bounds, np.flatnonzero(points.on_image)
    own_scale = (
        float(np.sqrt(np.nanmedian(sums.i_variance[sums.i_pixels > 0]))) or 1.0
    )  # or squares underflow
    positions = points.positions[numbers]
    finder = Extents(read, bounds, max(own.values(), key=lambda beam: beam.major * beam.minor), positions)
    peaks = sums.i[numbers][:, columns].mean(axis=1)
    found = {int(numbers[n]): finder.of(n, peaks[n]) for n in np.lexsort((positions // _TILE).T).tolist()}
    return {number: extent for number, extent in sorted(found.items()) if extent}


def as_apertures(extents: Mapping[int, Extent], listed: ApertureList, mask: Mask | None) -> ApertureList:
    """Those of a catalogue's sources that have these extents. `mask` is on the prepared channels."""

    def area(extent: Extent) -> Area:
        footprint = Footprint(extent.window, np.packbits(np.asarray(extent.inside), axis=1))

        def inside(channel: int, window: Window) -> np.ndarray:
            return footprint.inside(window) & (mask(range(channel, channel + 1), window)[0] if mask else True)

        return Area(extent.window, range(max(listed.channels[0]) + 1), inside, lambda *_: True)

    return replace(
        listed,
        apertures=Areas(list(map(area, extents.values()))),
        labels=[listed.labels[number] for number in extents],
        channels=listed.channels[: len(extents)],
        flags={},
    )


def put_totals(
    rows: Sequence[dict[str, Any]], totals: Sequence[Mapping[str, Any]], numbers: Sequence[int]
) -> None:
    """Replace the fluxes of some sources by their totals. Each source has equally many rows."""
    each = len(totals) // len(numbers)
    for index, total in enumerate(totals):
        row = rows[numbers[index // each] * each + index % each]
        row.update({key: value for key, value in total.items() if key.partition("_")[0] in _OF_THE_TOTAL})
        flags = f"{row['flag']}{FLAG_SEPARATOR}{total['flag']}".split(FLAG_SEPARATOR)
        row["flag"] = FLAG_SEPARATOR.join(dict.fromkeys(filter(None, flags)))


# From `lags` to the structure function and the dispersion of the angles in each region.

_USUAL_LAGS = "2,4beam"
_SAMPLES_PER_BEAM = 4  # finer pixels add nothing where the noise has the shape of the beam
_MOST_PIXELS = 4096**2


class Lags(NamedTuple):
    """The range of the fit, and the beam's mean FWHM, in pixels."""

    low: float
    high: float
    beam: float


def read_lags(given: Any, stokes: StokesInput, channel: int) -> Lags:
    """Read 'auto', or two distances in beams, pixels or an angle."""
    found = stokes.pixel_beam(channel)
    if found is None:
        raise PolbiasError(
            f"lags needs the beam of {stokes.image.name}. Set it with imhead, or give inputbeam."
        )
    beam = math.sqrt(found.major * found.minor)
    ends = [
        quantity(item)[0] * beam
        if quantity(item)[1].lower() in ("beam", "beams")
        else read_pixels("lags", item, stokes.image.grid)
        for item in items(_USUAL_LAGS if str(given).strip().lower() == "auto" else given)
    ]
    if not (len(ends) == 2 and 0 < ends[0] < ends[1] < max(stokes.image.sky_shape)):
        raise PolbiasError(
            f"lags={given!r} is not allowed. Give 'auto', or two rising distances within the map, "
            "as in '2,4beam', '1,3arcsec' or [8, 16] in pixels."
        )
    return Lags(ends[0], ends[1], beam)


def add_dispersions(
    table: FluxTable, lags: Lags, engine: Engine, settings: MapSettings, log: TaskLog
) -> list[dict[str, Any]]:
    """Fill in the table's dispersions. Returns the result's `structure`, with a dict for each row."""
    apertures, grid, curves = table.listed.apertures, table.image.grid, []
    assert isinstance(apertures, Areas) and grid
    arcsec = 3600 * math.sqrt(grid.pixel_area)
    for number, column in np.argwhere(table.has_row).tolist():
        area, label, channel = apertures.areas[number], table.listed.labels[number], table.channels[column]
        if area.window.size > _MOST_PIXELS:
            raise PolbiasError(f"lags takes regions of up to 4096 x 4096 pixels. Narrow {label['name']!r}.")
        found, step = None, 1
        if table.sums.pixels[number, column]:
            maps = plain_maps(engine, settings, channel, area.window)
            length = maps.noise.correlation.fwhm if maps.noise.correlation else lags.beam
            step = max(int(min(length, lags.beam) / _SAMPLES_PER_BEAM), 1)
            z = np.where(area.inside(channel, area.window), maps.z, np.nan)[::step, ::step].astype(complex)
            ends = (lags.low / step, lags.high / step)
            found = structure_of(z, maps.rms[::step, ::step], lags.beam / step, length / step, ends)
        if found:
            table.dispersion.value[number, column] = found.dispersion
            table.dispersion.error[number, column] = found.dispersion_error
        place = {"region": label["region"], "name": label["name"], "channel": channel}
        fit = {"lag_low": lags.low * arcsec, "lag_high": lags.high * arcsec}
        curves.append({**place, **_curve(found, step * arcsec), **fit})
    for number in np.flatnonzero(np.isnan(table.dispersion.value).all(axis=1))[:1]:
        log.warn(
            f"Region {table.listed.labels[number]['name']!r} has no dispersion: too few of its beams reach "
            "an S/N of 4 to span the lags. Smooth with commonbeam, or shorten lags."
        )
    return curves


def _curve(found: Structure | None, arcsec: float) -> dict[str, Any]:
    """With the lags in arcsec. `arcsec` is the size of the pixels that were used."""
    if found is None:
        return {"lag": [], "value": [], "error": [], "intercept": None, "slope": None}
    return {
        "lag": (found.lags * arcsec).tolist(),
        "value": found.values.tolist(),
        "error": found.errors.tolist(),
        "intercept": float(found.intercept),
        "slope": float(found.slope / arcsec**2),
    }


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
