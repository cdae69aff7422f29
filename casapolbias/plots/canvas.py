"""Where the products' pixels lie on an Axes: one to one, or by the coordinates that it already has."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from ..errors import PolbiasError
from ..imaging.sky import SkyGrid
from ..io.sky import frame_name, to_pixels, to_world, wcs_of
from .panel import View
from .raster import Extent, converted, sampled, samples_across
from .world import local_matrix

NOTES = "notes"
"""The gid of the small print above a map, by which an Axes is known to hold one."""
_FIX = "Give an empty Axes, or a WCSAxes of an image with sky coordinates."
_EDGE_POINTS = 65  # along each side, to find where a map lies on other axes
# The grid of each Axes that holds one of our maps. A plain Axes, or one in offsets, cannot tell it.
_GRIDS: WeakKeyDictionary[Any, SkyGrid | None] = WeakKeyDictionary()


class Canvas:
    """An Axes whose data coordinates are the pixels of the products."""

    def __init__(self, axes: Any, view: View) -> None:
        self.axes, self.view = axes, view

    def place(self, pixels: np.ndarray) -> np.ndarray:
        """From rows of the products' (x, y) to data coordinates."""
        return pixels

    def lattice(self, columns: np.ndarray, rows: np.ndarray) -> Any:
        """The x and the y of a lattice of the products, as `Axes.contour` takes them."""
        return columns, rows

    def image(self, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
        """A map (y, x) with its edges in the products' pixels, as `Axes.imshow` takes it."""
        return values, extent

    @property
    def matrix(self) -> np.ndarray:
        """What takes a small step (x, y) in the middle of the view to data coordinates."""
        return np.eye(2)

    @property
    def bar_scale(self) -> float:
        """The length of a horizontal bar that spans the same angle as one of the products' pixels in x."""
        return 1.0


class KeptCanvas(Canvas):
    """An Axes that keeps the coordinates of what it already shows."""

    def __init__(self, axes: Any, view: View, grid: SkyGrid) -> None:
        super().__init__(axes, view)
        own = _GRIDS.get(axes)
        self.is_ours = own is not None
        """Whether the coordinates are those of an earlier map of ours."""
        self._wcs: Any = wcs_of(own) if own else getattr(axes, "wcs", None)
        if not (isinstance(self._wcs, WCS) and self._wcs.has_celestial):
            raise PolbiasError(
                f"axes already shows something, but has no sky coordinates to place it by. {_FIX}"
            )
        self._grid, self._frame = grid, frame_name(wcs_to_celestial_frame(self._wcs))
        if own:
            self._to_world = lambda pixels: to_world(own, pixels)
            self._to_data = lambda world: self._wcs.wcs_world2pix(world, 0)
            return
        order = {each.coord_type: each.coord_index for each in axes.coords if each.coord_index is not None}
        if order.keys() != {"longitude", "latitude"}:
            raise PolbiasError(f"axes shows another slice of a cube than the sky. {_FIX}")
        columns = [order["longitude"], order["latitude"]]
        to_data = axes.get_transform("world") - axes.transData
        self._to_world = lambda pixels: to_data.inverted().transform(pixels)[:, columns]
        self._to_data = lambda world: to_data.transform(world[:, columns])

    def place(self, pixels: np.ndarray) -> np.ndarray:
        """From rows of the products' (x, y) to data coordinates."""
        return np.asarray(self._to_data(to_world(self._grid, pixels, self._frame)))

    def lattice(self, columns: np.ndarray, rows: np.ndarray) -> Any:
        """The x and the y of a lattice of the products, as `Axes.contour` takes them."""
        return converted(self.place, columns, rows)

    def image(self, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
        """A map (y, x) resampled to the data coordinates, with its edges there."""
        x, y = self.lattice(*(np.linspace(*ends, _EDGE_POINTS) for ends in (extent[:2], extent[2:])))
        there = Extent(np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y))
        places = converted(self._in_products, *there.centres(there.shape(samples_across(max(values.shape)))))
        return sampled(values, extent, places), there

    @property
    def matrix(self) -> np.ndarray:
        """What takes a small step (x, y) in the middle of the view to data coordinates."""
        ends = self.place(self.view.middle + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]))
        return np.array(ends[:2] - ends[2:]).T

    @property
    def bar_scale(self) -> float:
        """The length of a horizontal bar that spans the same angle as one of the products' pixels in x."""
        step = local_matrix(self._grid, self.view.middle) @ np.linalg.inv(self.matrix)[:, 0]
        return float(self.view.pixel_width / np.hypot(*step))

    @property
    def shows_view(self) -> bool:
        """Whether any part of the view lies within the limits of the Axes."""
        frame = self.view.frame
        left, right = sorted(self.axes.get_xlim())
        bottom, top = sorted(self.axes.get_ylim())
        x, y = self.lattice(*frame.centres((_EDGE_POINTS, _EDGE_POINTS)))
        [(column, row)] = self._in_products(np.array([[left + right, bottom + top]]) / 2)
        is_inside = frame.left < column < frame.right and frame.bottom < row < frame.top
        return bool(is_inside or np.any((left < x) & (x < right) & (bottom < y) & (y < top)))

    def _in_products(self, places: np.ndarray) -> np.ndarray:
        return to_pixels(self._grid, self._to_world(places), self._frame)


def canvas_of(axes: Any, view: View) -> Canvas:
    """The way to draw a view on a user's Axes. One that shows something on the sky keeps its coordinates."""
    if not any(text.get_gid() == NOTES for text in axes.texts):  # it has been cleared since
        _GRIDS.pop(axes, None)
    is_ours = axes in _GRIDS
    if (
        not axes.has_data()
        or not (is_ours or isinstance(axes, WCSAxes))
        or (is_ours and not (_GRIDS[axes] or view.grid))
    ):
        _GRIDS[axes] = view.grid
        return Canvas(axes, view)
    if view.grid is None:
        raise PolbiasError(
            "The products have no sky coordinates to place them on what axes shows. Give an empty Axes."
        )
    canvas = KeptCanvas(axes, view, view.grid)
    if not (np.isfinite(canvas.matrix).all() and canvas.shows_view):
        raise PolbiasError("The map lies outside of what axes already shows. Check the coordinates of both.")
    return canvas
