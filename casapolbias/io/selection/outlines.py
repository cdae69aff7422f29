"""Which pixels an ellipse, a box or a polygon holds, once it is given in pixel coordinates.

A pixel belongs to a shape if its centre lies inside or on the outline, as in CASA.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Sequence, Union

import numpy as np

from ...imaging.sky import SkyGrid
from ...imaging.window import Window
from ..images.layer import Footprint
from ..sky import local_matrices
from .shapes import NOWHERE, packed, trimmed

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
