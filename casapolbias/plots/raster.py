"""Maps on a regular lattice, and their resampling from one grid of pixels to another."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

Conversion = Callable[[np.ndarray], np.ndarray]
"""Takes rows of pixel (x, y) on one grid to those of the same places on another; NaN where it has none."""

SAMPLES_ACROSS = 1400  # of a resampled map; a page's width at 200 dots per inch
_PER_PIXEL, _FEWEST_SAMPLES = 8, 300  # so that the edges of turned pixels look straight
_NODES = 33  # along each side, at which a conversion is worked out exactly
_LARGEST_ERROR = 0.01  # pixels, of the spline between the nodes


class Extent(NamedTuple):
    """The outer edges of a map, in the pixels of the axes on which it is drawn."""

    left: float
    right: float
    bottom: float
    top: float

    def centres(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row of a map (..., y, x) that fills the extent."""
        columns, rows = ((np.arange(count) + 0.5) / count for count in (shape[-1], shape[-2]))
        return self.left + columns * (self.right - self.left), self.bottom + rows * (self.top - self.bottom)

    def shape(self, across: int) -> tuple[int, int]:
        """The rows and columns of a lattice with this many samples along its longer side."""
        height, width = self.top - self.bottom, self.right - self.left
        rows, columns = (max(round(across * side / max(height, width)), 2) for side in (height, width))
        return rows, columns

    def indices(self, pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Places (x or y, ...) as fractional (row or column, ...) of a map that fills the extent."""
        rows = (pixels[1] - self.bottom) / (self.top - self.bottom) * shape[-2]
        columns = (pixels[0] - self.left) / (self.right - self.left) * shape[-1]
        return np.stack([rows, columns]) - 0.5


def samples_across(pixels: float, most: int = SAMPLES_ACROSS) -> int:
    """How many samples a resampled map needs to show this many pixels side by side."""
    return min(max(round(_PER_PIXEL * pixels), _FEWEST_SAMPLES), most)


def converted(convert: Conversion, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The converted place of each point of a lattice, as (x or y, row, column).

    A change of frame takes seconds for a million points. So a spline stands in, unless it misses the points
    between its nodes, as it does at the edge or the seam of a projection.
    """

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return convert(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).T.reshape(2, len(y), len(x))

    if min(len(columns), len(rows)) > _NODES:
        x, y = (np.linspace(each[0], each[-1], 2 * _NODES - 1) for each in (columns, rows))
        known = exact(x, y)
        if np.isfinite(known).all():
            splines = [RectBivariateSpline(y[::2], x[::2], part[::2, ::2]) for part in known]
            if np.abs([spline(y, x) for spline in splines] - known).max() < _LARGEST_ERROR:
                return np.array([spline(rows, columns) for spline in splines])
    return exact(columns, rows)


def sampled(values: np.ndarray, extent: Extent, pixels: np.ndarray, smooth: bool = False) -> np.ndarray:
    """A map (y, x) at places (x or y, ...): its nearest pixel, or bilinear if `smooth`. NaN outside it."""
    indices = extent.indices(pixels, values.shape)
    inside = np.all(
        [np.abs(n - (size - 1) / 2) <= size / 2 for n, size in zip(indices, values.shape)], axis=0
    )
    found = ndimage.map_coordinates(values, np.where(inside, indices, 0), order=int(smooth), mode="nearest")
    return np.where(inside, found, np.nan)
