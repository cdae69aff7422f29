"""Where the products' pixels lie on an Axes: one to one, or by the sky coordinates that it already has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS

from ..arrays.beams import SkyGrid
from ..errors import PolbiasError
from .reprojection import Extent, SkyPixels, resample, samples_across
from .sky import View, local_matrix

NOTES = "notes"
"""The gid of the small print above a map. An Axes without it holds none of our maps."""
_FIX = "Give an empty Axes, or a WCSAxes of an image with sky coordinates."
# The grid of each Axes that holds one of our maps. A plain Axes, or one in offsets, has no WCS that tells it.
_GRIDS: WeakKeyDictionary[Any, SkyGrid | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class Canvas:
    """An Axes, and the view that is drawn on it."""

    axes: Any
    view: View
    kept_grid: SkyPixels | None = None
    """The data coordinates, if the Axes keeps those of what it shows. Else they are the products' pixels."""
    holds_our_map: bool = False
    """Whether the kept coordinates are those of an earlier map of `polplot_axes`."""

    def to_data(self, pixels: np.ndarray) -> np.ndarray:
        """Convert the products' pixels, as (..., x or y), to data coordinates."""
        if self.view.grid and self.kept_grid:
            return SkyPixels.of(self.view.grid).pixels_on(self.kept_grid, pixels)
        return pixels

    def image(self, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
        """Convert a map (y, x) and its extent in the products' pixels to those that `Axes.imshow` takes."""
        if not (self.view.grid and self.kept_grid):
            return values, extent
        x, y = self.to_data(extent.mesh()).T
        there = Extent(np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y))
        shape = there.shape(samples_across(max(values.shape)))
        return resample(values, (SkyPixels.of(self.view.grid), extent), (self.kept_grid, there), shape), there

    @property
    def matrix(self) -> np.ndarray:
        """The 2 × 2 matrix from a step (x, y) in the middle of the view to one in data coordinates."""
        ends = self.to_data(self.view.middle + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]))
        return np.array(ends[:2] - ends[2:]).T

    @property
    def bar_scale(self) -> float:
        """The length of a horizontal bar that spans the same angle as one of the products' pixels in x."""
        if not (self.view.grid and self.kept_grid):
            return 1.0
        step = local_matrix(self.view.grid, self.view.middle) @ np.linalg.inv(self.matrix)[:, 0]
        return float(self.view.pixel_width / np.hypot(*step))


def canvas_of(axes: Any, view: View) -> Canvas:
    """Return the canvas of a user's Axes. One that shows something on the sky keeps its coordinates."""
    if not any(text.get_gid() == NOTES for text in axes.texts):  # it may have been cleared
        _GRIDS.pop(axes, None)
    earlier = _GRIDS.get(axes)
    is_on_sky = bool(earlier or view.grid) if axes in _GRIDS else isinstance(axes, WCSAxes)
    if not (axes.has_data() and is_on_sky):
        _GRIDS[axes] = view.grid
        return Canvas(axes, view)
    if view.grid is None:
        raise PolbiasError(
            "The products have no sky coordinates to place them on what axes shows. Give an empty Axes."
        )
    kept = SkyPixels.of(earlier or _sky_wcs(axes))
    canvas = Canvas(axes, view, kept, holds_our_map=earlier is not None)

    # They overlap if a point of the view lies within the limits, or the middle of these within the view.
    frame, (left, right), (bottom, top) = view.frame, sorted(axes.get_xlim()), sorted(axes.get_ylim())
    x, y = canvas.to_data(frame.mesh()).T
    column, row = kept.pixels_on(SkyPixels.of(view.grid), np.array([left + right, bottom + top]) / 2)
    overlap = np.any((left < x) & (x < right) & (bottom < y) & (y < top))
    overlap |= frame.left < column < frame.right and frame.bottom < row < frame.top
    if not (overlap and np.isfinite(canvas.matrix).all()):
        raise PolbiasError("The map lies outside of what axes already shows. Check the coordinates of both.")
    return canvas


def _sky_wcs(axes: Any) -> WCS:
    """The two-dimensional WCS of the data coordinates of a WCSAxes."""
    wcs = getattr(axes, "wcs", None)
    if not (isinstance(wcs, WCS) and wcs.has_celestial):
        raise PolbiasError(f"axes already shows something, but has no sky coordinates to place it by. {_FIX}")
    if {each.coord_type for each in axes.coords if each.coord_index is not None} != {"longitude", "latitude"}:
        raise PolbiasError(f"axes shows another slice of a cube than the sky. {_FIX}")
    if wcs.naxis > 2:
        wcs = wcs.sub(sorted([wcs.wcs.lng + 1, wcs.wcs.lat + 1]))
    # A WCSAxes does not keep its `slices`, which may have exchanged x and y. Two pixels tell.
    pixels = wcs.wcs.crpix + np.eye(2)
    shown = (axes.get_transform("world") - axes.transData).inverted().transform(pixels)
    return wcs if np.allclose(shown, wcs.all_pix2world(pixels, 0), 0, 1e-10) else wcs.swapaxes(0, 1)
