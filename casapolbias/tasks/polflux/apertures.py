"""Where `polflux` measures: in regions, at the sources of a catalogue, in rings, or in bins of Stokes I."""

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
from ...parameters import Level, Parameters, number_and_unit, read_level, split_items
from ...photometry.apertures import Area, Areas, IntensityBins, PeakJob, Rings
from ...photometry.points import Points
from ...photometry.sums import Apertures
from ...prepare.bins import Bins
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube
from ..outputs import finite_or_none
from .rings import read_rings

_EXCLUSIVE_PARAMETERS = (
    ("catalog", "rings"),
    ("catalog", "region"),
    ("catalog", "box"),
    ("region", "box"),
    ("catalog", "ibins"),
    ("rings", "ibins"),
    ("catalog", "lags"),
    ("rings", "lags"),
    ("ibins", "lags"),
)
_LOWEST_BIN_EDGE = Level(5.0, in_sigma=True)  # fainter pixels would be sorted into bins by their noise
_MAX_BINS = 100
_PEAK_MARGIN = 1 + 1e-6  # so that the last bin holds the peak


class NoSourceOnImage(PolbiasError):
    """No position of the catalogue lies on the image. In a sample that is no fault."""


@dataclass(frozen=True)
class ApertureList:
    """The apertures of a run, and what the table says of each apart from its measurements."""

    apertures: Apertures
    labels: Sequence[Mapping[str, Any]]
    """For each aperture, the cells that are the same in all channels: `region`, `name` and its place."""
    channels: Sequence[Sequence[int]]
    """For each aperture, the channels that get a row."""
    flags: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The flags that follow from the places alone, each with a boolean for every aperture."""
    has_stack: bool = False
    """Whether they are separate sources, whose net fluxes are stacked."""
    noun: str = "Region"
    """What a message calls one of them."""

    def describe(self, numbers: np.ndarray) -> str:
        """The subject of a message about these apertures, such as "Source 'A' (and 3 more)"."""
        first = f"{self.noun} {self.labels[numbers[0]]['name']!r}"
        return f"{first} (and {len(numbers) - 1} more)" if len(numbers) > 1 else first


def read_apertures(p: Parameters, cube: InputCube, log: TaskLog) -> ApertureList:
    """Read and check the parameters that say where to measure. `ibins` splits the area only later."""
    given = [
        name for name in ("catalog", "rings", "region", "box", "ibins", "lags") if p.get(name) not in ("", [])
    ]
    for first, second in _EXCLUSIVE_PARAMETERS:
        if first in given and second in given:
            raise PolbiasError(f"Both {first} and {second} were given. Give only one of them.")
    if p.separate and "region" not in given:
        log.warn("separate had no effect without region. Give a region file of several shapes.")
    if p.catalogcolumns and not p.catalog:
        log.warn("catalogcolumns had no effect without catalog. Give the file of positions as catalog.")
    channels = select(cube.geometry, "", "", p.chans).channels
    if p.catalog:
        return _read_sources(p, cube, channels, log)

    titles, shapes = zip(*_read_regions(p, cube))
    own_channels = [[channel for channel in channels if channel in shape.channels] for shape in shapes]
    for shape, own in zip(shapes, own_channels):
        if not own:
            raise PolbiasError(
                f"chans={p.chans!r} and the region {shape.name!r} have no channel in common. Widen one."
            )
    for name in ("rings", "ibins"):
        if name in given and len(shapes) > 1:
            raise PolbiasError(f"{name} can be limited to one region, but several were given. Give only one.")
    if "rings" in given:
        rings, labels = read_rings(p, cube.image, _region_area(shapes[0]), log)
        title = titles[0] if len(given) > 1 else "rings"
        return ApertureList(
            rings, [{"region": title, **label} for label in labels], own_channels * len(labels)
        )
    return ApertureList(
        Areas([_region_area(shape) for shape in shapes]),
        [{"region": title, "name": shape.name} for title, shape in zip(titles, shapes)],
        own_channels,
        {"off image": np.array([shape.is_empty for shape in shapes])},
        has_stack=p.separate and "region" in given and "ibins" not in given,
    )


def drop_sources_off_image(targets: ApertureList) -> tuple[ApertureList, list[str]]:
    """A catalogue without the sources that the image does not hold, and the names of those."""
    points = targets.apertures
    assert isinstance(points, Points)
    kept = points.on_image
    on_image = replace(
        targets,
        apertures=replace(points, positions=points.positions[kept]),
        labels=list(compress(targets.labels, kept)),
        channels=list(compress(targets.channels, kept)),
        flags={name: raised[kept] for name, raised in targets.flags.items()},
    )
    return on_image, [label["name"] for label in compress(targets.labels, ~kept)]


def adapt_to_chain(targets: ApertureList, chain: Chain, mask: Mask | None) -> ApertureList:
    """Move apertures from the input to the binned channels and new beams of a chain, and apply the mask."""
    apertures, flags, bins = targets.apertures, targets.flags, chain.bins
    channels = [bins.numbers(own) for own in targets.channels] if bins else targets.channels
    mask = bins.mask(mask) if bins and mask else mask

    def adapt_area(area: Area, name: str) -> Area:
        area = _binned_area(area, bins, name) if bins else area
        if mask is None:
            return area
        return replace(
            area, inside=lambda c, window: area.inside(c, window) & mask(range(c, c + 1), window)[0]
        )

    if isinstance(apertures, Points):
        if chain.stokes is not chain.source.stokes:
            apertures, blended = _make_points(apertures.positions, chain.stokes, channels[0])
            flags = {**flags, "blended": blended}
        apertures = replace(apertures, mask=mask)
    elif isinstance(apertures, Areas):
        apertures = Areas(
            [adapt_area(area, label["name"]) for area, label in zip(apertures.areas, targets.labels)]
        )
    elif isinstance(apertures, Rings):
        apertures = replace(apertures, within=adapt_area(apertures.within, targets.labels[0]["region"]))
    return replace(targets, apertures=apertures, channels=channels, flags=flags)


def _binned_area(area: Area, bins: Bins, name: str) -> Area:
    """The area on binned channels. They are averaged before the sum, so it must be the same within a bin."""
    firsts, members = bins.first_channels_in(area.channels), bins.members()
    for number, first in firsts.items():
        for channel in members[number]:
            if channel not in area.channels or not area.same_shape_in(first, channel):
                raise PolbiasError(
                    f"binchans averages the channels {first} and {channel}, but the region {name!r} is "
                    "not the same in both. Measure each range of channels in a call of its own, or choose "
                    "bins that follow the ranges."
                )
    numbers = range(min(firsts), max(firsts) + 1)
    return replace(area, channels=numbers, inside=lambda number, window: area.inside(firsts[number], window))


def _read_regions(p: Parameters, cube: InputCube) -> list[tuple[str, Region]]:
    """Each region, with the name under which it was given."""
    named = []
    for given in p.region if isinstance(p.region, list) else [p.region]:
        if not given:
            region = regions.read_box(p.box, cube.geometry) if p.box else regions.whole(cube.geometry)
            if p.aperturemask and not p.box:
                region = replace(region, name=f"aperturemask {p.aperturemask}")
            named.append((region.name, region))
        elif p.separate and isinstance(given, str):
            named += [(given, shape) for shape in regions.read_separate_shapes(given, cube.geometry)]
        else:
            region = regions.read_region(given, cube.geometry, may_miss=True)
            named.append((region.name, region))
    if all(region.is_empty for _, region in named):
        raise PolbiasError(
            f"region={named[0][0][:200]!r} holds no pixel of {cube.image.name}. "
            "Give a region that overlaps the image, and check its coordinates and their frame."
        )
    return named


def _region_area(region: Region) -> Area:
    def same_shape_in(first: int, second: int) -> bool:
        one, other = region.footprint(first), region.footprint(second)
        return one is other or (one.bounds == other.bounds and np.array_equal(one.bits, other.bits))  # type: ignore[arg-type]

    return Area(
        region.window,
        region.channels,
        lambda c, window: region.footprint(c).inside(window),
        same_shape_in,
        region.centre,
    )


def _read_sources(p: Parameters, cube: InputCube, channels: Sequence[int], log: TaskLog) -> ApertureList:
    """The sources of `catalog`, each as a point."""
    image, name, shown, given = cube.image, p.catalog, f"catalog={p.catalog!r}", p.catalogcolumns
    headings = []
    if given:
        headings = [heading.strip() for heading in (given.split(",") if isinstance(given, str) else given)]
        if len(headings) not in (2, 3) or headings[0] == headings[1]:
            raise PolbiasError(
                f"catalogcolumns={given!r} is not allowed. Give the headings of the two coordinates, and "
                "perhaps that of the names, as in ['RA_fit', 'DEC_fit', 'Source']."
            )

    def make_points(catalog: Catalog) -> tuple[Points, np.ndarray]:
        return _make_points(as_pixels(catalog.positions, catalog.frame, image, shown), cube.stokes, channels)

    def hits_image(catalog: Catalog) -> bool:
        return any(make_points(catalog)[0].on_image)

    catalog = read_catalog(os.path.expanduser(name), shown, headings, bool(image.grid), hits_image)
    catalog.left_out.report(log)
    points, blended = make_points(catalog)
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
        {"region": name, "name": source, **dict(zip(("x", "y", "ra", "dec"), map(finite_or_none, place)))}
        for source, place in zip(catalog.names, np.hstack([pixels, sky]).tolist())
    ]
    has_position = np.isfinite(catalog.positions).all(axis=1)
    flags = {"no position": ~has_position, "off image": has_position & ~points.on_image, "blended": blended}
    return ApertureList(points, labels, [channels] * len(labels), flags, has_stack=True, noun="Source")


def _make_points(
    pixels: np.ndarray, stokes: StokesInput, channels: Sequence[int]
) -> tuple[Points, np.ndarray]:
    """The apertures at rows of pixel (x, y), and which of them are blended at the widest beam."""
    beams = {(name, channel): stokes.pixel_beam(channel, name) for name in "QIV" for channel in channels}
    widest = max((beams["Q", channel] for channel in channels), key=lambda beam: beam.major if beam else 0)
    points = Points(pixels, Window.of(stokes.image.sky_shape), beams, widest.major if widest else 0.0)
    return points, points.blended(widest)


def read_ibins(given: Any, stokes: StokesInput, channels: Sequence[int]) -> int | list[Level]:
    """Read `ibins` as the number of bins, or as their edges in Stokes I."""
    stokes.require_i("ibins", channels)
    edges = split_items(given)
    count, unit = number_and_unit(edges[0])
    if len(edges) == 1 and not unit and count.is_integer() and 1 <= count <= _MAX_BINS:
        return int(count)
    if not 2 <= len(edges) <= _MAX_BINS + 1:
        raise PolbiasError(
            f"ibins={given!r} is not understood. Give a number of bins from 1 to {_MAX_BINS}, or their "
            "edges, as in '5,10,30,100sigma' or '0.1,1,10mJy/beam'."
        )
    return [read_level("ibins", item, stokes.image.unit, stokes.layers["I"].factor) for item in edges]


def split_by_intensity(
    targets: ApertureList, ibins: int | list[Level], engine: Engine, settings: MapSettings
) -> ApertureList:
    """Split the one area of `targets` into bins of Stokes I. An edge in σ uses the noise where I peaks."""
    assert isinstance(targets.apertures, Areas)
    [area], [label], [channels] = targets.apertures.areas, targets.labels, targets.channels
    found = engine.map(PeakJob(settings, area), channels, [area.window])
    peak, sigma = max((pair for peaks in found for pair in peaks), default=(math.nan, math.nan))
    levels = [_LOWEST_BIN_EDGE] if isinstance(ibins, int) else ibins
    edges = np.array([level.at(sigma) for level in levels])
    if np.isnan(edges).any():
        raise PolbiasError(
            "ibins needs the noise of Stokes I, which is not known. Pass sigma, or give levels."
        )
    if isinstance(ibins, int):
        if not peak > edges[0]:
            raise PolbiasError(
                f"Stokes I peaks at {peak / sigma:.1f} sigma, and ibins starts at "
                f"{_LOWEST_BIN_EDGE.value:g}. Smooth with smoothto, or give the edges."
            )
        edges = np.geomspace(edges[0], peak * _PEAK_MARGIN, ibins + 1)
    if not (np.diff(edges) > 0).all():
        raise PolbiasError(
            f"The edges of ibins do not rise: {', '.join(f'{e:.4g}' for e in edges)}. Sort them."
        )
    least_snr = min(edges[0] / sigma, _LOWEST_BIN_EDGE.value) if edges[0] > 0 else -math.inf
    labels = [
        {"region": label["region"], "name": f"bin {n}", "i_low": low, "i_high": high}
        for n, (low, high) in enumerate(zip(edges.tolist(), edges[1:].tolist()), 1)
    ]
    apertures = IntensityBins(edges, least_snr, area)
    return replace(targets, apertures=apertures, labels=labels, channels=[channels] * len(labels), flags={})
