"""Two corrections to the table of a catalogue, whose sources are first measured as points.

A source behind wide polarised emission, such as the Galaxy's, has the level on a ring around it taken out of
its Q and U, so that the RM is its own. A source that is resolved in Stokes I gets its total flux from an
aperture that holds all of it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, Mapping, Sequence

import numpy as np

from ...arrays.planes import PixelBeam, Window
from ...arrays.statistics import excess_noise
from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...errors import PolbiasError
from ...io.images.layer import Footprint
from ...maps.job import read_stokes_maps
from ...photometry.apertures import Area, Areas
from ...photometry.fluxes import Measured, net_spectrum
from ...photometry.points import Extent, ExtentFinder, Points, StokesI
from ...photometry.spectra import BandFit, Spectra
from .apertures import ApertureList
from .band import find_band
from .table import FLAG_SEPARATOR, FluxTable

# The polarisation on a ring is a foreground above these significances, in Gaussian σ after the search over
# RMs: on one ring alone, or else on all rings together and on the median ring.
_SINGLE_RING_SNR, _ALL_RINGS_SNR, _MEDIAN_RING_SNR = 4.0, 5.0, 1.0
# A ring holds the source's own emission if its Stokes I is detected and exceeds its polarisation. A Galactic
# foreground shows no Stokes I to an interferometer.
_RING_I_SNR, _RING_I_OVER_P = 3.0, 1.5

_EXTENT_CHANNELS = 16  # the brightest in Stokes I; they show a source's extent well enough
_TILE_SIDE, _CACHED_TILES = 512, 12
# The columns that a resolved source takes from its aperture. A name stands for all that begin with it.
_TOTAL_COLUMNS = ("flux", "iflux", "fraction", "integral", "iintegral", "npixels", "nbeams")


def subtract_foreground(
    table: FluxTable, correlation: Sequence[float], rmrange: tuple[float, float] | None, log: TaskLog | None
) -> FluxTable:
    """The table of a catalogue, less the local level of Q and U wherever the rings show a foreground."""
    sums = table.sums

    def fit_band(z: np.ndarray, variance: np.ndarray) -> tuple[BandFit, np.ndarray] | None:
        """The RM synthesis of Q + iU, and which channels it used."""
        sigma = np.sqrt(np.where(table.usable & (variance > 0), variance, np.nan))
        try:
            found = find_band(table, sigma, correlation, rmrange)
        except PolbiasError:  # BandTable warns of it
            return None
        if found is None:
            return None
        band, depths, used = found
        no_i = Measured(*np.full((2, len(z), len(band.channels)), np.nan))
        return BandFit(Spectra(z[:, used], sigma[:, used], no_i, np.zeros(1)), band, depths), used

    level = sums.level_q + 1j * sums.level_u
    if (found := fit_band(level, sums.level_variance)) is None:
        return table
    rings, used = found
    ring_i = rings.mean(sums.level_i[:, used])
    i_error = rings.thermal_error * np.sqrt(rings.mean((sums.i_variance / sums.plain_variance)[:, used]))
    is_own_emission = ring_i > np.maximum(_RING_I_OVER_P * rings.observed, _RING_I_SNR * i_error)
    candidates = np.isfinite(rings.snr) & ~is_own_emission
    median_snr = float(np.median(rings.snr[candidates])) if candidates.any() else 0.0
    fills_field = median_snr > _MEDIAN_RING_SNR and median_snr * math.sqrt(candidates.sum()) > _ALL_RINGS_SNR
    behind = (candidates & (fills_field | (rings.snr > _SINGLE_RING_SNR)))[:, None]
    if not behind.any():
        return table
    if log:
        log.info(f"Sources behind wide polarised emission: {behind.sum()}. It was subtracted from Q and U.")

    z, added_variance = sums.q + 1j * sums.u - behind * level, behind * sums.level_variance
    variance, direction = sums.plain_variance + added_variance, np.zeros(z.shape, complex)
    if found := fit_band(z, variance):
        fit, used = found
        direction[:, used] = fit.direction * np.nan_to_num(fit.netflux.value / fit.observed)[:, None]
    p = np.where(behind & table.usable, net_spectrum(z, np.sqrt(variance), direction), sums.p)
    corrected = sums._replace(
        q=z.real,
        u=z.imag,
        p=p,
        p_with_i=p,
        p_variance=np.where(behind, variance, sums.p_variance),
        q_variance=sums.q_variance + added_variance,
        u_variance=sums.u_variance + added_variance,
        plain_variance=variance,
    )
    return FluxTable(table.targets, table.chain, corrected, table.details, table.settings, table.confidence)


def find_extents(table: FluxTable, engine: Engine) -> dict[int, Extent]:
    """The extent of each source that is resolved in Stokes I, by its number in the catalogue's table."""
    points, sums, bounds = table.apertures, table.sums, engine.cube.bounds
    assert isinstance(points, Points)
    power = np.nansum((np.abs(sums.i) + np.abs(sums.level_i)) ** 2 / sums.i_variance, axis=0)
    all_beams = [points.beams["I", channel] for channel in table.channels]
    usable = [n for n in np.argsort(-power) if all_beams[n] and power[n] > 0 and table.units[n] == "Jy"]
    if not (columns := sorted(usable[:_EXTENT_CHANNELS])):
        return {}
    beams: dict[int, PixelBeam] = {table.channels[n]: all_beams[n] for n in columns}
    engine.measure(list(beams))
    # The noise is squared in this unit, or it could underflow in single precision.
    scale = float(np.sqrt(np.nanmedian(sums.i_variance[sums.i_pixels > 0]))) or 1.0

    @lru_cache(_CACHED_TILES)
    def mean_tile(window: Window) -> np.ndarray:
        """The mean Stokes I of the channels, its noise, and its flux in each pixel, as (3, y, x)."""
        total = np.zeros((3, *window.shape), np.float32)
        for channel, beam in beams.items():
            maps = read_stokes_maps(engine, table.settings, channel, window)
            beam_area = math.pi / math.log(16) * beam.major * beam.minor
            total += [maps.i, (maps.noise.i_ratio * maps.rms / scale) ** 2, maps.i / beam_area]
        total[1] = np.sqrt(total[1]) * scale
        # Sidelobes and confusion do not average down over the channels.
        total[1] *= excess_noise(total[0] / total[1])
        return total / len(beams)

    def read(window: Window) -> StokesI:
        maps = np.empty((3, *window.shape), np.float32)
        for tile in bounds.tiles(_TILE_SIDE, _TILE_SIDE):
            if (part := tile.clip_to(window)).size:
                maps[(..., *part.within(window))] = mean_tile(tile)[(..., *part.within(tile))]
        return StokesI(*maps)

    numbers = np.flatnonzero(points.on_image)
    positions, peaks = points.positions[numbers], sums.i[numbers][:, columns].mean(axis=1)
    finder = ExtentFinder(
        read, bounds, max(beams.values(), key=lambda beam: beam.major * beam.minor), positions
    )
    in_tile_order = np.lexsort((positions // _TILE_SIDE).T).tolist()
    extents = {int(numbers[n]): finder.of(n, peaks[n]) for n in in_tile_order}
    return {number: extent for number, extent in sorted(extents.items()) if extent}


def extent_apertures(extents: Mapping[int, Extent], catalogue: ApertureList) -> ApertureList:
    """An aperture for each of these extents, within the catalogue's mask and under its source's label."""
    assert isinstance(catalogue.apertures, Points)
    mask, channels = catalogue.apertures.mask, range(max(catalogue.channels[0]) + 1)

    def area(extent: Extent) -> Area:
        footprint = Footprint(extent.window, np.packbits(np.asarray(extent.inside), axis=1))

        def inside(channel: int, window: Window) -> np.ndarray:
            return footprint.inside(window) & (mask(range(channel, channel + 1), window)[0] if mask else True)

        return Area(extent.window, channels, inside, lambda *_: True)

    return replace(
        catalogue,
        apertures=Areas([area(extent) for extent in extents.values()]),
        labels=[catalogue.labels[number] for number in extents],
        channels=catalogue.channels[: len(extents)],
        flags={},
    )


def insert_totals(
    rows: Sequence[dict[str, Any]], totals: Sequence[Mapping[str, Any]], numbers: Sequence[int]
) -> None:
    """Put the fluxes and flags of `totals` into the rows of the sources `numbers`, in place.

    Both lists are ordered by source, and each source has equally many rows.
    """
    rows_per_source = len(totals) // len(numbers)
    for index, total in enumerate(totals):
        source, channel = divmod(index, rows_per_source)
        row = rows[numbers[source] * rows_per_source + channel]
        row.update({key: value for key, value in total.items() if key.partition("_")[0] in _TOTAL_COLUMNS})
        flags = row["flag"].split(FLAG_SEPARATOR) + total["flag"].split(FLAG_SEPARATOR)
        row["flag"] = FLAG_SEPARATOR.join(dict.fromkeys(filter(None, flags)))
