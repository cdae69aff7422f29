"""Corrections to the table of a catalogue."""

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
from ...io.regions.selection import Mask
from ...maps.job import plain_maps
from ...maps.settings import MapSettings
from ...photometry.apertures import Area, Areas
from ...photometry.fluxes import (
    Measured,
    net_spectrum,
)
from ...photometry.points import Extent, Extents, Points, StokesI
from ...photometry.spectra import BandFit, Spectra
from .apertures import ApertureList
from .band import band_of
from .table import FLAG_SEPARATOR, FluxTable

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


# Point sources behind wide polarised emission, such as that of the Galaxy.
#
# Its level on a ring around each source is taken out of that source's Q and U, so that the RM is its own.

_AT_ONE_SOURCE = 4.0  # Gaussian σ of the ring's polarisation, after the search over RMs
_IN_THE_FIELD, _AT_A_TYPICAL_SOURCE = 5.0, 1.0  # the same for all rings together, and for their median
_OWN_EMISSION = 1.5  # Stokes I over the polarisation on the ring; a source has more, and a foreground none
_CLEAR_I = 3.0  # σ


def without_foreground(
    table: FluxTable, correlation: Sequence[float], rmrange: tuple[float, float] | None, log: TaskLog | None
) -> FluxTable:
    """The table of a catalogue, less the local level wherever the rings show one."""
    sums = table.sums

    def fit_of(z: np.ndarray, variance: np.ndarray) -> tuple[BandFit, np.ndarray] | None:
        sigma = np.sqrt(np.where(table.usable & (variance > 0), variance, np.nan))
        try:
            found = band_of(table, sigma, correlation, rmrange)
        except PolbiasError:  # the band's own warning says so
            return None
        if found is None:
            return None
        band, depths, used = found
        no_i = Measured(*np.full((2, len(z), len(band.channels)), np.nan))
        return BandFit(Spectra(z[:, used], sigma[:, used], no_i, np.zeros(1)), band, depths), used

    level = sums.level_q + 1j * sums.level_u
    if (found := fit_of(level, sums.level_variance)) is None:
        return table
    rings, used = found
    i_error = rings.thermal_error * np.sqrt(rings.mean((sums.i_variance / sums.plain_variance)[:, used]))
    is_source = rings.mean(sums.level_i[:, used]) > np.maximum(
        _OWN_EMISSION * rings.observed, _CLEAR_I * i_error
    )
    free = np.isfinite(rings.snr) & ~is_source
    typical = float(np.median(rings.snr[free])) if free.any() else 0.0
    everywhere = typical > _AT_A_TYPICAL_SOURCE and typical * math.sqrt(free.sum()) > _IN_THE_FIELD
    behind = (free & (everywhere | (rings.snr > _AT_ONE_SOURCE)))[:, None]
    if not behind.any():
        return table
    if log:
        log.info(f"{behind.sum()} sources lie behind wide polarised emission. Its local level was taken out.")
    z, added = sums.q + 1j * sums.u - behind * level, behind * sums.level_variance
    variance, direction = sums.plain_variance + added, np.zeros(z.shape, complex)
    if found := fit_of(z, variance):
        fit, used = found
        direction[:, used] = fit.direction * np.nan_to_num(fit.netflux.value / fit.observed)[:, None]
    p = np.where(behind & table.usable, net_spectrum(z, np.sqrt(variance), direction), sums.p)
    return table.with_sums(
        sums._replace(
            q=z.real,
            u=z.imag,
            p=p,
            p_with_i=p,
            p_variance=np.where(behind, variance, sums.p_variance),
            q_variance=sums.q_variance + added,
            u_variance=sums.u_variance + added,
            plain_variance=variance,
        )
    )
