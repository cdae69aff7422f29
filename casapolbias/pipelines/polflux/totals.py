"""The apertures for a catalogue's resolved sources, whose peaks hold only part of their flux."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, Mapping, Sequence

import numpy as np

from ...engine.engine import Engine
from ...imaging.plane import PixelBeam
from ...imaging.statistics import excess_noise
from ...imaging.window import Window
from ...io.images.layer import Footprint
from ...io.selection.selection import Mask
from ...jobs.plain import plain_maps
from ...photometry.areas import Area, Areas
from ...photometry.extents import Extent, Extents, StokesI
from ...photometry.points import Points
from ...products.settings import MapSettings
from .apertures import ApertureList
from .table import FLAG_SEPARATOR, FluxTable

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
