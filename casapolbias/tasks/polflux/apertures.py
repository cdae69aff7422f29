"""From the parameters of `polflux` to its apertures: regions, the sources of a catalogue, or rings."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Mapping, Sequence

import numpy as np

from ...arrays.planes import Window
from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...errors import PolbiasError
from ...io.catalogs import Catalog, read_catalog
from ...io.images.stokes import StokesInput
from ...io.positions import as_pixels
from ...io.regions import regions
from ...io.regions.regions import Region
from ...io.regions.selection import Mask, select
from ...io.sky import PIXEL_FRAME, to_world
from ...maps.settings import MapSettings
from ...parameters import Level, Parameters, items, quantity, read_level
from ...photometry.apertures import Area, Areas, IntensityBins, PeakJob, Rings
from ...photometry.points import Points
from ...photometry.sums import Apertures
from ...prepare.bins import Bins
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube
from ..outputs import plain
from .rings import rings_of


class NoSourceOnImage(PolbiasError):
    """No position of the catalogue lies on the image. In a sample that is no fault."""


@dataclass(frozen=True)
class ApertureList:
    """The apertures of a run, and what the table says of each apart from its measurements."""

    apertures: Apertures
    labels: Sequence[Mapping[str, Any]]
    """For each, its cells that are the same in all channels: `region`, `name` and perhaps its place."""
    channels: Sequence[Sequence[int]]
    """For each, the channels that get a row."""
    flags: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The flags that follow from the places alone, each with a boolean for every aperture."""
    is_sample: bool = False
    """Whether they are many sources of a kind, and so get a stack."""


def apertures_of(p: Parameters, cube: InputCube, log: TaskLog) -> ApertureList:
    """Read and check all that says where to measure."""
    given = [
        name for name in ("catalog", "rings", "region", "box", "ibins", "lags") if p.get(name) not in ("", [])
    ]
    for first, second in (
        ("catalog", "rings"),
        ("catalog", "region"),
        ("catalog", "box"),
        ("region", "box"),
        ("catalog", "ibins"),
        ("rings", "ibins"),
        *((other, "lags") for other in ("catalog", "rings", "ibins")),
    ):
        if first in given and second in given:
            raise PolbiasError(f"Both {first} and {second} were given. Give only one of them.")
    if p.separate and "region" not in given:
        log.warn("separate had no effect: it splits the files given in region.")
    if p.catalogcolumns and not p.catalog:
        log.warn("catalogcolumns had no effect: it names the columns of catalog.")
    channels = select(cube.geometry, "", "", p.chans).channels
    if p.catalog:
        return _catalog(p.catalog, _named_columns(p.catalogcolumns), cube, channels, log)
    named = _regions(p, cube)
    chosen = [_shared_channels(region, channels, p.chans) for _, region in named]
    for name in {"rings", "ibins"} & set(given):
        if len(named) > 1:
            raise PolbiasError(f"{name} can be limited to one region, but several were given. Give only one.")
    if "rings" in given:
        rings, labels = rings_of(p, cube.image, _area(named[0][1]), log)
        title = named[0][0] if len(given) > 1 else "rings"
        return ApertureList(rings, [{"region": title, **label} for label in labels], chosen * len(labels))
    labels = [{"region": title, "name": region.name} for title, region in named]
    flags = {"off image": np.array([region.is_empty for _, region in named])}
    areas = Areas([_area(region) for _, region in named])
    return ApertureList(
        areas, labels, chosen, flags, is_sample=p.separate and "region" in given and "ibins" not in given
    )


def only_on_image(listed: ApertureList) -> tuple[ApertureList, list[str]]:
    """A catalogue without the sources that the image does not hold, and the names of those."""
    points = listed.apertures
    assert isinstance(points, Points)
    kept = points.on_image
    held = replace(
        listed,
        apertures=replace(points, positions=points.positions[kept]),
        labels=list(compress(listed.labels, kept)),
        channels=list(compress(listed.channels, kept)),
        flags={name: raised[kept] for name, raised in listed.flags.items()},
    )
    return held, [label["name"] for label in compress(listed.labels, ~kept)]


def on_prepared_cube(listed: ApertureList, chain: Chain, mask: Mask | None) -> ApertureList:
    """Carry apertures of the input over to the bins and the beams of a chain, and limit them to a mask."""
    apertures, flags, bins = listed.apertures, listed.flags, chain.bins
    channels = [bins.numbers(each) for each in listed.channels] if bins else listed.channels
    mask = bins.mask(mask) if bins and mask else mask

    def carried(area: Area, name: str) -> Area:
        area = _binned_area(area, bins, name) if bins else area
        if mask is None:
            return area
        return replace(
            area, inside=lambda c, window: area.inside(c, window) & mask(range(c, c + 1), window)[0]
        )

    if isinstance(apertures, Points):
        if chain.stokes is not chain.source.stokes:
            apertures, blended = _points(apertures.positions, chain.stokes, channels[0])
            flags = {**flags, "blended": blended}
        apertures = replace(apertures, mask=mask)
    elif isinstance(apertures, Areas):
        apertures = Areas(
            [carried(area, label["name"]) for area, label in zip(apertures.areas, listed.labels)]
        )
    elif isinstance(apertures, Rings):
        apertures = replace(apertures, within=carried(apertures.within, listed.labels[0]["region"]))
    return replace(listed, apertures=apertures, channels=channels, flags=flags)


def _binned_area(area: Area, bins: Bins, name: str) -> Area:
    """A bin's channels are averaged before the sum, so the area must be the same in all of them."""
    firsts, members = bins.first_within(area.channels), bins.members()
    for number, first in firsts.items():
        for channel in members[number]:
            if channel not in area.channels or not area.same_in(first, channel):
                raise PolbiasError(
                    f"binchans averages the channels {first} and {channel}, but the region {name!r} is "
                    "not the same in both. Measure each range of channels in a call of its own, or choose "
                    "bins that follow the ranges."
                )
    numbers = range(min(firsts), max(firsts) + 1)
    return replace(area, channels=numbers, inside=lambda number, window: area.inside(firsts[number], window))


def _regions(p: Parameters, cube: InputCube) -> list[tuple[str, Region]]:
    """Each region, with the name under which it was given."""
    named = []
    for given in p.region if isinstance(p.region, list) else [p.region]:
        if not given:
            region = regions.from_box(p.box, cube.geometry) if p.box else regions.whole(cube.geometry)
            named.append((region.name, region))
        elif p.separate and isinstance(given, str):
            named += [(given, shape) for shape in regions.shapes_of(given, cube.geometry)]
        else:
            region = regions.from_region(given, cube.geometry, may_miss=True)
            named.append((region.name, region))
    if all(region.is_empty for _, region in named):
        raise PolbiasError(
            f"region={named[0][0][:200]!r} holds no pixel of {cube.image.name}. "
            "Give a region that overlaps the image, and check its coordinates and their frame."
        )
    return named


def _shared_channels(region: Region, channels: Sequence[int], chans: Any) -> Sequence[int]:
    shared = [channel for channel in channels if channel in region.channels]
    if not shared:
        raise PolbiasError(
            f"chans={chans!r} and the region {region.name!r} have no channel in common. Widen one."
        )
    return shared


def _area(region: Region) -> Area:
    def same_in(first: int, second: int) -> bool:
        one, other = region.footprint(first), region.footprint(second)
        return one is other or (one.bounds == other.bounds and np.array_equal(one.bits, other.bits))  # type: ignore[arg-type]

    return Area(
        region.window,
        region.channels,
        lambda c, window: region.footprint(c).inside(window),
        same_in,
        region.centre,
    )


def _named_columns(given: str | list[str]) -> list[str]:
    named = [heading.strip() for heading in (given.split(",") if isinstance(given, str) else given)]
    if given and (len(named) not in (2, 3) or named[0] == named[1]):
        raise PolbiasError(
            f"catalogcolumns={given!r} is not allowed. Give the headings of the two coordinates, and perhaps "
            "that of the names, as in ['RA_fit', 'DEC_fit', 'Source']."
        )
    return named if given else []


def _catalog(
    name: str, named: Sequence[str], cube: InputCube, channels: Sequence[int], log: TaskLog
) -> ApertureList:
    image, shown = cube.image, f"catalog={name!r}"

    def placed_points(catalog: Catalog) -> tuple[Points, np.ndarray]:
        return _points(as_pixels(catalog.positions, catalog.frame, image, shown), cube.stokes, channels)

    catalog = read_catalog(
        os.path.expanduser(name), shown, named, bool(image.grid), lambda c: any(placed_points(c)[0].on_image)
    )
    catalog.left_out.report(log)
    points, blended = placed_points(catalog)
    pixels = points.positions
    meaning = "pixels" if catalog.frame == PIXEL_FRAME else f"{catalog.frame} coordinates"
    reading = f"{' and '.join(catalog.headings)} were read as {meaning}"
    if not points.on_image.any():
        unit = "" if catalog.frame == PIXEL_FRAME else " in degrees"
        first = ", ".join(f"{value:.7g}" for value in catalog.positions[0])
        raise NoSourceOnImage(
            f"No position of {shown} lies on {image.name}. {reading}, and the first is "
            f"{first}{unit}. Check the units. {catalog.other_columns}"
        )
    log.info(f"Catalogue: {len(pixels)} rows, {points.on_image.sum()} on the image. {reading}.")
    sky = catalog.positions if catalog.frame == "J2000" else to_world(image.grid, pixels, "J2000")
    labels = [
        {"region": name, "name": source, **dict(zip(("x", "y", "ra", "dec"), map(plain, place)))}
        for source, place in zip(catalog.names, np.hstack([pixels, sky]).tolist())
    ]
    placed = np.isfinite(catalog.positions).all(axis=1)
    flags = {
        "no position": ~placed,
        "off image": placed & ~points.on_image,
        "blended": blended,
    }
    return ApertureList(points, labels, [channels] * len(labels), flags, is_sample=True)


def _points(pixels: np.ndarray, stokes: StokesInput, channels: Sequence[int]) -> tuple[Points, np.ndarray]:
    """The apertures at these positions, and which of them are blended."""
    beams = {(name, channel): stokes.pixel_beam(channel, name) for name in "QIV" for channel in channels}
    widest = max((beams["Q", channel] for channel in channels), key=lambda beam: beam.major if beam else 0)
    points = Points(pixels, Window.of(stokes.image.sky_shape), beams, widest.major if widest else 0.0)
    return points, points.blended(widest)


# From `ibins` to apertures by the brightness of Stokes I, and from their rows to the slope.

_LOWEST = Level(5.0, in_sigma=True)
_MOST_BINS = 100
_ABOVE_THE_PEAK = 1 + 1e-6  # so that the last bin holds it


def read_ibins(given: Any, stokes: StokesInput, channels: Sequence[int]) -> int | list[Level]:
    """The number of bins, or their edges."""
    stokes.require_i("ibins", channels)
    listed = items(given)
    count, unit = quantity(listed[0])
    if len(listed) == 1 and not unit and count.is_integer() and 1 <= count <= _MOST_BINS:
        return int(count)
    if not 2 <= len(listed) <= _MOST_BINS + 1:
        raise PolbiasError(
            f"ibins={given!r} is not understood. Give a number of bins from 1 to {_MOST_BINS}, or their "
            "edges, as in '5,10,30,100sigma' or '0.1,1,10mJy/beam'."
        )
    return [read_level("ibins", item, stokes.image.unit, stokes.layers["I"].factor) for item in listed]


def in_bins_of_i(
    listed: ApertureList, asked: int | list[Level], engine: Engine, settings: MapSettings
) -> ApertureList:
    """Cut the one area of `listed` into bins. A level in σ stands for the noise of I where I peaks."""
    assert isinstance(listed.apertures, Areas)
    [area], [label], [channels] = listed.apertures.areas, listed.labels, listed.channels
    found = engine.map(PeakJob(settings, area), channels, [area.window])
    peak, sigma = max((each for peaks in found for each in peaks), default=(math.nan, math.nan))
    levels = [_LOWEST] if isinstance(asked, int) else asked
    edges = np.array([level.at(sigma) for level in levels])
    if np.isnan(edges).any():
        raise PolbiasError(
            "ibins needs the noise of Stokes I, which is not known. Pass sigma, or give levels."
        )
    if isinstance(asked, int):
        if not peak > edges[0]:
            raise PolbiasError(
                f"Stokes I peaks at {peak / sigma:.1f} sigma, and ibins starts at {_LOWEST.value:g}. "
                "Smooth with smoothto, or give the edges."
            )
        edges = np.geomspace(edges[0], peak * _ABOVE_THE_PEAK, asked + 1)
    if not (np.diff(edges) > 0).all():
        raise PolbiasError(
            f"The edges of ibins do not rise: {', '.join(f'{e:.4g}' for e in edges)}. Sort them."
        )
    least_snr = min(edges[0] / sigma, _LOWEST.value) if edges[0] > 0 else -math.inf
    labels = [
        {"region": label["region"], "name": f"bin {n}", "i_low": low, "i_high": high}
        for n, (low, high) in enumerate(zip(edges.tolist(), edges[1:].tolist()), 1)
    ]
    apertures = IntensityBins(edges, least_snr, area)
    return replace(listed, apertures=apertures, labels=labels, channels=[channels] * len(labels), flags={})
