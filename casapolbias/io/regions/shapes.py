"""Which pixels a region's shapes hold, and CASA's regions and masks on one block at a time."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any, Callable, NamedTuple, Sequence, Union

import numpy as np

from ...arrays.beams import SkyGrid
from ...arrays.planes import Window
from ...casa.startup import LOCK, casatools
from ...casa.tools import TaskLog, closing, lazy_image
from ..images.image import Axes, Image, find_axes
from ..images.image_file import corners
from ..images.layer import Footprint
from ..sky import local_matrices
from ..text import LeftOut

# The shapes of a region file as pixels, and the area that they make together.

STRIP_PIXELS = 2**22  # a footprint is worked out in strips of this size, to bound the memory
NOWHERE = Footprint(Window(0, 0, 0, 0), None)
# These are drawn around or on a source, while texts, rulers and the like only explain a picture.
_MARKS = ("point", "symbol", "line", "polyline", "segment")


class Shape(NamedTuple):
    """One circle, box or such. Its footprint is NOWHERE if it misses the image."""

    label: str
    excluded: bool
    """Whether it is taken away from the shapes before it."""
    channels: range
    footprint: Footprint
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, where that is known."""


class Combination:
    """Gives, for a channel, the footprint of shapes that are added and taken away in their order."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        added = [shape for shape in shapes if not shape.excluded and shape.footprint.bounds.size]
        self.bounds = Window.around([shape.footprint.bounds for shape in added]) if added else NOWHERE.bounds
        self.channels = range(
            min((shape.channels.start for shape in added), default=0),
            max((shape.channels.stop for shape in added), default=0),
        )
        self._shapes = [shape for shape in shapes if shape.footprint.bounds.clipped(self.bounds).size]
        self._spans = {shape.channels for shape in self._shapes}
        self._known: dict[frozenset[range], Footprint] = {}

    def __call__(self, channel: int) -> Footprint:
        # Channels that the same shapes reach share one footprint.
        spans = frozenset(span for span in self._spans if channel in span)
        if spans not in self._known:
            self._known[spans] = self._combined([shape for shape in self._shapes if shape.channels in spans])
        return self._known[spans]

    def _combined(self, shapes: Sequence[Shape]) -> Footprint:
        if len(shapes) == 1 and not shapes[0].excluded and shapes[0].footprint.bounds == self.bounds:
            return shapes[0].footprint

        def inside(window: Window) -> np.ndarray:
            result = np.zeros(window.shape, bool)
            for shape in shapes:
                part = shape.footprint.bounds.clipped(window)
                if part.size:
                    result[part.within(window)][shape.footprint.inside(part)] = not shape.excluded
            return result

        return packed(self.bounds, inside)


def skip(left_out: LeftOut, kind: str, place: str) -> None:
    """Count a shape that has no area, such as a 'text' or a 'point'."""
    if kind in _MARKS:
        advice = "To measure there, draw a circle or a polygon, or give a catalog."
        left_out.add("points and lines, which have no area,", place, advice)
    else:
        left_out.add("annotations", place)


def packed(bounds: Window, inside: Callable[[Window], np.ndarray]) -> Footprint:
    """The footprint of a test that gives a (y, x) array for any window within `bounds`."""
    if not bounds.size:
        return NOWHERE
    is_full, rows = True, []
    for strip in bounds.strips(STRIP_PIXELS, 1):
        flags = inside(strip)
        is_full &= bool(flags.all())
        rows.append(np.packbits(flags, axis=1))
    return Footprint(bounds, None if is_full else np.concatenate(rows))


def trimmed(footprint: Footprint) -> Footprint:
    """The same pixels within the smallest bounds."""
    if footprint.bits is None:
        return footprint
    rows = np.flatnonzero(footprint.bits.any(axis=1)) + footprint.bounds.y0
    columns = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(footprint.bits))) + footprint.bounds.x0
    if not rows.size:
        return NOWHERE
    return packed(
        Window(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1), footprint.inside
    )


# Which pixels an ellipse, a box or a polygon holds, once it is given in pixel coordinates.
#
# A pixel belongs to a shape if its centre lies inside or on the outline, as in CASA.

_ON_THE_OUTLINE = 1e-6  # of a radius or a pixel: more than the rounding of a sky position


class Centred(NamedTuple):
    """An ellipse, or a box with the same half axes."""

    centre: np.ndarray
    """(x, y)."""
    half_axes: np.ndarray
    """(2, 2). Its columns lead from the centre to the outline."""
    is_box: bool

    @classmethod
    def turned(
        cls, centre: np.ndarray, steps: np.ndarray, sizes: Sequence[float], angle: float, is_box: bool
    ) -> Centred:
        """The columns of `steps` are one unit of size to the west and to the north, or along x and y.

        The first of the two half `sizes` lies at `angle`, in radians, from the first step towards the second.
        """
        cos, sin = math.cos(angle), math.sin(angle)
        return cls(centre, steps @ np.array([[cos, -sin], [sin, cos]]) * sizes, is_box)

    @property
    def corners(self) -> np.ndarray:
        """Rows of (x, y) whose extremes enclose it."""
        reach = np.abs(self.half_axes).sum(axis=1)
        return np.array([self.centre - reach, self.centre + reach])

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether the pixels at x and y, which broadcast, lie inside."""
        u, v = (a * (x - self.centre[0]) + b * (y - self.centre[1]) for a, b in np.linalg.inv(self.half_axes))
        return (np.maximum(abs(u), abs(v)) if self.is_box else np.hypot(u, v)) <= 1 + _ON_THE_OUTLINE


class Polygon(NamedTuple):
    """A polygon whose corners are rows of (x, y)."""

    corners: np.ndarray

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether the pixels at x and y, which broadcast, lie inside."""
        inside = np.zeros(np.broadcast(x, y).shape, bool)
        on_edge = inside.copy()
        for (x0, y0), (x1, y1) in zip(self.corners, np.roll(self.corners, -1, axis=0)):
            length = math.hypot(x1 - x0, y1 - y0)
            if length:
                across = ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)) / length
                along = ((x1 - x0) * (x - x0) + (y1 - y0) * (y - y0)) / length
                # A pixel is inside if an odd number of edges pass its row to its right.
                inside ^= ((y0 > y) != (y1 > y)) & ((across > 0) == (y1 > y0))
                on_edge |= np.maximum(abs(across), abs(along - length / 2) - length / 2) <= _ON_THE_OUTLINE
        return inside | on_edge


Outline = Union[Centred, Polygon]


def west_and_north(grid: SkyGrid, pixels: np.ndarray, frame: Any) -> np.ndarray:
    """For each row of pixels, the `steps` of `Centred.turned` for one degree in a frame, as (pixel, 2, 2)."""
    return np.linalg.inv(local_matrices(grid, pixels, frame)) * [-1, 1]


def footprint_of(
    within: Sequence[Outline], outside: Sequence[Outline], sky_shape: tuple[int, int]
) -> Footprint:
    """The pixels of an image that lie in all outlines of `within`, and in none of `outside`."""
    if not all(map(_is_placed, within)):
        return NOWHERE
    holes = list(filter(_is_placed, outside))

    def inside(window: Window) -> np.ndarray:
        x, y = np.arange(window.x0, window.x1)[None], np.arange(window.y0, window.y1)[:, None]
        tests = [*(each.holds(x, y) for each in within), *(~each.holds(x, y) for each in holes)]
        return np.logical_and.reduce(tests)

    corners = within[0].corners
    extremes = np.clip([corners.min(axis=0), corners.max(axis=0) + 2], -1, max(sky_shape))
    (x0, y0), (x1, y1) = np.floor(extremes).astype(int).tolist()
    return trimmed(packed(Window(y0, y1, x0, x1).clipped(Window.of(sky_shape)), inside))


def _is_placed(outline: Outline) -> bool:
    """An outline on the far side of the sky has no pixels."""
    return bool(np.isfinite(outline.corners).all())


# CASA's regions and mask expressions, evaluated on one block of an image at a time.

Record = Any


class RegionTool:
    """Places CASA's regions on an open image."""

    def __init__(self, tool: Any, axes: Axes, regions: Any) -> None:
        self._tool, self._axes, self.regions = tool, axes, regions
        with LOCK, closing(tool.coordsys()) as system:
            tool.dohistory(False)
            self.coordinates = system.torecord()
            self._shape = list(tool.shape())

    def parse(self, text: str) -> Record:
        """The region of some lines of CRTF."""
        with LOCK:
            return self.regions.fromtext(text, self._shape, self.coordinates)

    def bounds(self, region: Record) -> tuple[range, Window, range]:
        """The channels, window and Stokes planes that a region touches."""
        with LOCK:
            box = self._tool.boundingbox(region)
        return self._axes.split([range(int(a), int(b) + 1) for a, b in zip(box["blc"], box["trc"])])

    def within_bounds(self, region: Record) -> np.ndarray:
        """Which pixels of its bounds a region of one Stokes plane holds, as (channel, y, x)."""
        with LOCK:
            return self._axes.from_file_order(
                np.asarray(self._tool.getregion(region, getmask=True, list=False))
            )

    def inside(self, region: Record, channel: int, window: Window, plane: int) -> np.ndarray:
        """Which pixels of a window within its bounds a region holds, as (y, x)."""
        blc, trc, _ = corners(
            self._axes.section(range(channel, channel + 1), window, range(plane, plane + 1))
        )
        with LOCK:
            low, high = (" ".join(f"{n}pix" for n in corner) for corner in (blc, trc))
            box = self.regions.wbox(low, high, list(range(len(blc))), self.coordinates)
            return self.within_bounds(self.regions.intersection({"region": region, "box": box}))[0]


class Geometry(RegionTool):
    """An image's shape and coordinates, open in CASA for as long as `stack` lasts.

    `log` is told what the regions that are placed on it leave out.
    """

    def __init__(self, image: Image, stack: ExitStack, log: TaskLog | None = None) -> None:
        self.image, self._stack, self.log = image, stack, log or TaskLog("casapolbias")
        self._sky_plane: RegionTool | None = None
        # value() hides the pixel mask, which would else mix with a region's.
        tool = lazy_image(f'value("{image.file.handle}")', stack)
        with LOCK:
            if image.file.cards or image.has_given_frequencies:  # the file does not hold them all
                tool.dohistory(False)
                tool.setcoordsys(image.coordinates)
            super().__init__(tool, image.axes, stack.enter_context(closing(casatools().regionmanager())))

    def sky_plane(self) -> RegionTool:
        """The two sky axes alone. If they have no coordinates they get some, which CRTF needs."""
        if self._sky_plane is None:
            x, y = self._axes.x, self._axes.y
            with LOCK:
                box = self._box(self._axes.section(range(1), Window.of(self.image.sky_shape)))
                plane = self._tool.subimage(region=box, dropdeg=True, keepaxes=[x, y], list=False)
                self._stack.enter_context(closing(plane))
                if self.image.grid is None:
                    with closing(casatools().coordsys()) as maker, closing(
                        maker.newcoordsys(direction=True)
                    ) as system:
                        system.setincrement(["-0.01arcsec", "0.01arcsec"], "direction")
                        plane.setcoordsys(system.torecord())
            self._sky_plane = RegionTool(plane, Axes(2, int(x > y), int(x < y), None, None), self.regions)
        return self._sky_plane

    def where(self, expression: str, stretch: bool) -> Callable[[range, Window, int], np.ndarray]:
        """A function that tells, as (channel, y, x), where a mask expression holds on a Stokes plane."""
        # One lazy image serves all blocks, so that a statistic such as stddev() is worked out only once.
        tool = lazy_image(f"iif({expression}, 1.0, 0.0)", self._stack)
        with LOCK, closing(tool.coordsys()) as system:
            shape = tuple(map(int, tool.shape()))
            axes = find_axes("The mask", shape, system)
        channels, planes = (1 if axis is None else shape[axis] for axis in (axes.channel, axes.stokes))
        has_channels, has_planes = channels > 1, planes > 1
        wanted = (*self.image.sky_shape, self.image.channels, len(self.image.stokes))
        for axis, length in zip((axes.y, axes.x, axes.channel, axes.stokes), wanted):
            if axis is not None and shape[axis] != length and not (stretch and shape[axis] == 1):
                raise RuntimeError(f"it has the shape {list(shape)}, and the image {list(self.image.shape)}")

        def holds(channels: range, window: Window, plane: int) -> np.ndarray:
            planes = range(plane, plane + 1) if has_planes else range(1)
            section = axes.section(channels if has_channels else range(1), window, planes)
            blc, trc, _ = corners([part if n > 1 else range(1) for part, n in zip(section, shape)])
            with LOCK:
                kept = tool.getchunk(blc, trc) > 0
            return np.broadcast_to(axes.from_file_order(kept), (len(channels), *window.shape))

        return holds

    def cropped_coordinates(self, channels: range, window: Window, stokes: str) -> Record:
        """Those of a product. CASA does the cropping, since a channel axis need not be linear."""
        corner = Window(window.y0, window.y0 + 1, window.x0, window.x0 + 1)
        with LOCK, ExitStack() as stack:
            box = self._box(self.image.axes.section(channels, corner))
            part = stack.enter_context(closing(self._tool.subimage(region=box, list=False)))
            system = stack.enter_context(closing(part.coordsys()))
            if self.image.axes.stokes is None:
                system.addcoordinate(stokes=[stokes])
            else:
                system.setstokes([stokes])
            return system.torecord()

    def with_wider_channels(self, coordinates: Record, first: float, size: int) -> Record:
        """Coordinates whose channels are `size` times as wide. The first lies at this old pixel."""
        axis = self._axes.channel
        with LOCK, closing(casatools().coordsys()) as system:
            system.fromrecord(coordinates)
            steps, pixels = system.increment()["numeric"], system.referencepixel()["numeric"]
            steps[system.axesmap(True)[axis]] *= size
            pixels[axis] = (pixels[axis] - first) / size
            system.setincrement(steps)
            system.setreferencepixel(pixels)
            return system.torecord()

    def _box(self, section: Sequence[range]) -> Record:
        blc, trc, _ = corners(section)
        return self.regions.box(blc, trc)
