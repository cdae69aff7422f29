"""Which pixels an ellipse, a box or a polygon holds, and the area that several shapes make together.

A pixel belongs to a shape if its centre lies inside or on the outline, as in CASA. The masks of the `regions`
package leave out the pixels on the outline, and are right only for square pixels with east to the left.
"""

from __future__ import annotations

import math
from typing import Any, Callable, NamedTuple, Sequence, Union

import numpy as np

from ...arrays.beams import SkyGrid
from ...arrays.planes import Window
from ..images.layer import Footprint
from ..sky import local_matrices
from ..text import LeftOut

STRIP_PIXELS = 2**22  # a footprint is computed in strips of this size, to bound the memory
NOWHERE = Footprint(Window(0, 0, 0, 0), None)
_OUTLINE_TOLERANCE = 1e-6  # of a radius or a pixel: more than the rounding of a sky position
# These are drawn around or on a source, while texts, rulers and the like only explain a picture.
_SOURCE_MARKS = ("point", "symbol", "line", "polyline", "segment")


class Shape(NamedTuple):
    """One shape of a region file, placed on an image. Its footprint is NOWHERE if it misses the image."""

    label: str
    excluded: bool
    """Whether it is taken away from the shapes before it."""
    channels: range
    footprint: Footprint
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, if it has one."""


class Combination:
    """Shapes that are added and taken away in their order. Call it with a channel for the footprint there."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        added = [shape for shape in shapes if not shape.excluded and shape.footprint.bounds.size]
        self.bounds = Window.around([shape.footprint.bounds for shape in added]) if added else NOWHERE.bounds
        self.channels = range(
            min((shape.channels.start for shape in added), default=0),
            max((shape.channels.stop for shape in added), default=0),
        )
        self._shapes = [shape for shape in shapes if shape.footprint.bounds.clip_to(self.bounds).size]
        self._spans = {shape.channels for shape in self._shapes}
        self._cache: dict[frozenset[range], Footprint] = {}

    def __call__(self, channel: int) -> Footprint:
        # Channels that the same shapes reach share one footprint.
        spans = frozenset(span for span in self._spans if channel in span)
        if spans not in self._cache:
            self._cache[spans] = self._combine([shape for shape in self._shapes if shape.channels in spans])
        return self._cache[spans]

    def _combine(self, shapes: Sequence[Shape]) -> Footprint:
        if len(shapes) == 1 and not shapes[0].excluded and shapes[0].footprint.bounds == self.bounds:
            return shapes[0].footprint

        def inside(window: Window) -> np.ndarray:
            result = np.zeros(window.shape, bool)
            for shape in shapes:
                part = shape.footprint.bounds.clip_to(window)
                if part.size:
                    result[part.within(window)][shape.footprint.inside(part)] = not shape.excluded
            return result

        return pack_footprint(self.bounds, inside)


class EllipseOrBox(NamedTuple):
    """An ellipse, or the box with the same half axes, in pixel coordinates."""

    centre: np.ndarray
    """(x, y)."""
    half_axes: np.ndarray
    """Shape (2, 2). Its columns lead from the centre to the outline."""
    is_box: bool

    @classmethod
    def from_sizes(
        cls, centre: np.ndarray, steps: np.ndarray, half_sizes: Sequence[float], angle: float, is_box: bool
    ) -> EllipseOrBox:
        """Make one whose first half size lies at `angle`, in radians, from west towards north.

        The columns of `steps` are the pixel offsets of one unit of size to the west and to the north.
        With the identity matrix, sizes are in pixels and the angle counts from x towards y.
        """
        cos, sin = math.cos(angle), math.sin(angle)
        return cls(centre, steps @ np.array([[cos, -sin], [sin, cos]]) * half_sizes, is_box)

    @property
    def corners(self) -> np.ndarray:
        """Two opposite corners (x, y) of a rectangle that encloses it."""
        reach = np.abs(self.half_axes).sum(axis=1)
        return np.array([self.centre - reach, self.centre + reach])

    def contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether the pixels at x and y, which broadcast, lie inside."""
        u, v = (a * (x - self.centre[0]) + b * (y - self.centre[1]) for a, b in np.linalg.inv(self.half_axes))
        return (np.maximum(abs(u), abs(v)) if self.is_box else np.hypot(u, v)) <= 1 + _OUTLINE_TOLERANCE


class Polygon(NamedTuple):
    """A polygon whose corners are rows of pixel (x, y)."""

    corners: np.ndarray

    def contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether the pixels at x and y, which broadcast, lie inside."""
        inside = np.zeros(np.broadcast(x, y).shape, bool)
        on_edge = inside.copy()
        for (x0, y0), (x1, y1) in zip(self.corners, np.roll(self.corners, -1, axis=0)):
            length = math.hypot(x1 - x0, y1 - y0)
            if length:
                across = ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)) / length
                along = ((x1 - x0) * (x - x0) + (y1 - y0) * (y - y0)) / length
                # A pixel is inside if an odd number of edges cross its row to its right.
                inside ^= ((y0 > y) != (y1 > y)) & ((across > 0) == (y1 > y0))
                on_edge |= np.maximum(abs(across), abs(along - length / 2) - length / 2) <= _OUTLINE_TOLERANCE
        return inside | on_edge


Outline = Union[EllipseOrBox, Polygon]


def west_and_north(grid: SkyGrid, pixel: np.ndarray, frame: Any) -> np.ndarray:
    """The pixel offsets of one degree to a frame's west and north at `pixel`, as columns of shape (2, 2)."""
    return np.linalg.inv(local_matrices(grid, pixel[None], frame))[0] * [-1, 1]


def outline_footprint(
    within: Sequence[Outline], outside: Sequence[Outline], sky_shape: tuple[int, int]
) -> Footprint:
    """The pixels of an image that lie in all outlines of `within`, and in none of `outside`."""
    # An outline on the far side of the sky has no finite pixel coordinates.
    if not all(np.isfinite(outline.corners).all() for outline in within):
        return NOWHERE
    holes = [outline for outline in outside if np.isfinite(outline.corners).all()]

    def inside(window: Window) -> np.ndarray:
        y, x = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        tests = [outline.contains(x, y) for outline in within] + [~hole.contains(x, y) for hole in holes]
        return np.logical_and.reduce(tests)

    corners = within[0].corners
    extremes = np.clip([corners.min(axis=0), corners.max(axis=0) + 2], -1, max(sky_shape))
    (x0, y0), (x1, y1) = np.floor(extremes).astype(int).tolist()
    return _trim(pack_footprint(Window(y0, y1, x0, x1).clip_to(Window.of(sky_shape)), inside))


def pack_footprint(bounds: Window, inside: Callable[[Window], np.ndarray]) -> Footprint:
    """Build a footprint in strips, from a function that gives the (y, x) flags of a window in `bounds`."""
    if not bounds.size:
        return NOWHERE
    is_full, rows = True, []
    for strip in bounds.strips(STRIP_PIXELS, 1):
        flags = inside(strip)
        is_full &= bool(flags.all())
        rows.append(np.packbits(flags, axis=1))
    return Footprint(bounds, None if is_full else np.concatenate(rows))


def _trim(footprint: Footprint) -> Footprint:
    """The same pixels within the smallest bounds."""
    if footprint.bits is None:
        return footprint
    rows = np.flatnonzero(footprint.bits.any(axis=1)) + footprint.bounds.y0
    columns = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(footprint.bits))) + footprint.bounds.x0
    if not rows.size:
        return NOWHERE
    bounds = Window(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
    return pack_footprint(bounds, footprint.inside)


def note_without_area(left_out: LeftOut, kind: str, place: str) -> None:
    """Count a shape without an area, such as a 'text'. One that may mark a source draws a warning."""
    if kind in _SOURCE_MARKS:
        advice = "To measure there, draw a circle or a polygon, or give a catalog."
        left_out.add("points and lines, which have no area,", place, advice)
    else:
        left_out.add("annotations", place)
