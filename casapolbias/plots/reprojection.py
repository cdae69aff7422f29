"""Moving positions and maps from one grid of pixels on the sky to another."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from astropy.wcs.wcsapi import BaseWCSWrapper, HighLevelWCSWrapper

from ..arrays.beams import SkyGrid
from ..errors import PolbiasError
from ..io.sky import convert_frame, frame_name, wcs_of

MOST_SAMPLES = 1400
"""Along the longer side of a resampled map: a page's width at 200 dots per inch."""
_SAMPLES_PER_PIXEL, _FEWEST_SAMPLES = 8, 300  # so that the edges of rotated pixels look straight
_OUTLINE_POINTS = 65  # along each side of a map, to find where it lies on another grid


class Extent(NamedTuple):
    """The outer edges of a map, in the pixels of some grid. The map's own cells may be of another size."""

    left: float
    right: float
    bottom: float
    top: float

    def centres(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the x of each column and the y of each row of a map (..., y, x) that fills the extent."""
        columns, rows = ((np.arange(count) + 0.5) / count for count in (shape[-1], shape[-2]))
        return self.left + columns * (self.right - self.left), self.bottom + rows * (self.top - self.bottom)

    def cell(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the width and the height of a cell of a map (..., y, x) that fills the extent."""
        return np.array([(self.right - self.left) / shape[-1], (self.top - self.bottom) / shape[-2]])

    def shape(self, across: int) -> tuple[int, int]:
        """Return the rows and columns of a map with this many samples along its longer side."""
        height, width = self.top - self.bottom, self.right - self.left
        rows, columns = (max(round(across * side / max(height, width)), 2) for side in (height, width))
        return rows, columns

    def mesh(self) -> np.ndarray:
        """Return a coarse mesh from edge to edge, as (row, column, x or y)."""
        x, y = (np.linspace(*ends, _OUTLINE_POINTS) for ends in (self[:2], self[2:]))
        return np.stack(np.meshgrid(x, y), axis=-1)


class SkyPixels(NamedTuple):
    """A grid of pixels on the sky. Positions are arrays (..., 2), with NaN where there is none."""

    wcs: WCS
    """With two axes, and perhaps with distortions."""
    frame: Any
    """CASA's name for the frame, or else astropy's frame."""

    @classmethod
    def of(cls, grid: SkyGrid | WCS) -> SkyPixels:
        """Describe the grid of an image, or a celestial WCS."""
        if isinstance(grid, WCS):
            return cls(grid, frame_name(wcs_to_celestial_frame(grid)))
        return cls(wcs_of(grid), grid.frame)

    def to_world(self, pixels: np.ndarray, frame: Any) -> np.ndarray:
        """Convert pixels (x, y) to degrees (longitude, latitude) in a frame."""
        world = np.stack(self.wcs.pixel_to_world_values(*pixels.reshape(-1, 2).T), axis=1)
        return convert_frame(world[:, self._order], self.frame, frame).reshape(pixels.shape)

    def to_pixels(self, world: np.ndarray, frame: Any) -> np.ndarray:
        """Convert degrees (longitude, latitude) in a frame to pixels (x, y)."""
        own = convert_frame(world.reshape(-1, 2), frame, self.frame)[:, self._order]
        return np.stack(self.wcs.world_to_pixel_values(*own.T), axis=1).reshape(world.shape)

    def pixels_on(self, other: SkyPixels, pixels: np.ndarray) -> np.ndarray:
        """Convert pixels (x, y) to those of another grid."""
        return other.to_pixels(self.to_world(pixels, self.frame), self.frame)

    @property
    def _order(self) -> list[int]:
        return [self.wcs.wcs.lng, self.wcs.wcs.lat]


def samples_across(pixels: float, most: int = MOST_SAMPLES) -> int:
    """Return how many samples a resampled map needs to show this many pixels side by side."""
    return min(max(round(_SAMPLES_PER_PIXEL * pixels), _FEWEST_SAMPLES), most)


def resample(
    values: np.ndarray,
    source: tuple[SkyPixels, Extent],
    target: tuple[SkyPixels, Extent],
    shape: tuple[int, int],
    smooth: bool = False,
) -> np.ndarray:
    """Bring a map (y, x) that fills an extent on one grid to `shape` samples of an extent on another.

    Each sample is the nearest pixel, or bilinear if `smooth`. It is NaN outside the map.
    """
    try:
        from reproject import reproject_interp  # most figures do without it, and it takes a second to import
    except ImportError as error:
        raise PolbiasError(
            f"A map on another grid needs the plot extra ({error}). Install it with: pip install reproject"
        ) from error
    frame = source[0].frame
    return reproject_interp(
        (values, HighLevelWCSWrapper(_MapWCS(*source, values.shape, frame))),
        HighLevelWCSWrapper(_MapWCS(*target, shape, frame)),
        shape,
        order="bilinear" if smooth else "nearest-neighbor",
        roundtrip_coords=source[0].wcs.has_distortion,  # far from the image, a polynomial may fold back
        return_footprint=False,
    )


class _MapWCS(BaseWCSWrapper):
    """The WCS of a map that fills an extent of a grid, with its world coordinates in `frame`.

    astropy's own slicing cannot rescale distortions. And its frames would put J2000 apart from ICRS, and take
    an ecliptic grid for an equatorial one. So all maps claim to be in ICRS, and the frame is converted here.
    """

    def __init__(self, grid: SkyPixels, extent: Extent, shape: tuple[int, ...], frame: Any) -> None:
        super().__init__(WCS({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "RADESYS": "ICRS"}, fix=False))
        self._grid, self._frame, self._cell = grid, frame, extent.cell(shape)
        self._first = np.array([extent.left, extent.bottom]) + self._cell / 2

    def pixel_to_world_values(self, *pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        world = self._grid.to_world(self._first + np.stack(pixels, axis=-1) * self._cell, self._frame)
        return world[..., 0], world[..., 1]

    def world_to_pixel_values(self, *world: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixels = (self._grid.to_pixels(np.stack(world, axis=-1), self._frame) - self._first) / self._cell
        return pixels[..., 0], pixels[..., 1]
