"""Where an image's pixels lie on the sky, and how its beams lie on the pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np

from .plane import PixelBeam

_SAME_PIXEL = 0.05  # pixels
_ROUNDING = 1e-5  # of a pixel's size: more than a difference of sky positions loses


class Beam(NamedTuple):
    """FWHMs, and the position angle from north through east, all in degrees."""

    major: float
    minor: float
    angle: float

    @property
    def area(self) -> float:
        """The solid angle in square degrees."""
        return math.pi / math.log(16) * self.major * self.minor

    @property
    def axes(self) -> np.ndarray:
        """The matrix that takes a circle of unit width to the beam, in (east, north)."""
        sin, cos = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        return np.array([[sin * self.major, cos * self.minor], [cos * self.major, -sin * self.minor]])

    def mismatch(self, other: Beam) -> float:
        """The largest relative difference of the two widths, over all directions."""
        stretch = np.linalg.svd(np.linalg.solve(self.axes, other.axes), compute_uv=False)
        return float(max(stretch[0], 1 / stretch[1]) - 1)

    def __str__(self) -> str:
        return f"{self.major * 3600:.4g} x {self.minor * 3600:.4g} arcsec at {self.angle:.1f} deg"


@dataclass(frozen=True, eq=False)
class SkyGrid:
    """A celestial projection in the terms of FITS. Angles are in degrees, and pixels count from 0."""

    frame: str
    projection: str
    parameters: tuple[float, ...]
    reference: np.ndarray
    reference_pixel: np.ndarray
    matrix: np.ndarray
    """From pixel offsets (x, y) to (east, north)."""
    pole: tuple[float, float]

    @property
    def pixel_area(self) -> float:
        """The solid angle of a pixel in square degrees."""
        return abs(float(np.linalg.det(self.matrix)))

    def in_pixels(self, beam: Beam) -> PixelBeam:
        """A beam as it lies on these pixels."""
        directions, (major, minor), _ = np.linalg.svd(np.linalg.solve(self.matrix, beam.axes))
        return PixelBeam(float(major), float(minor), math.atan2(-directions[0, 0], directions[1, 0]))

    def matrix_at(self, pixel: np.ndarray, to_world: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The matrix from offsets (x, y) to degrees (east, north) at one pixel.

        North turns across a wide map. `to_world` takes rows of pixels to rows of degrees on the sky.
        """
        steps = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
        lon, lat = np.radians(to_world(pixel + steps)).T
        east = np.cos(lat) * np.sin(lon - lon[0])
        north = np.sin(lat - lat[0]) + 2 * np.sin(lat[0]) * np.cos(lat) * np.sin((lon - lon[0]) / 2) ** 2
        matrix = np.degrees([east[1:3] - east[3:], north[1:3] - north[3:]]) / 2
        # Where the two agree but for rounding, the header's own numbers keep round radii round.
        is_same = np.abs(matrix - self.matrix).max() < _ROUNDING * self.pixel_area**0.5
        return self.matrix if is_same else matrix

    def matches(self, other: SkyGrid, shape: tuple[int, int]) -> bool:
        """Whether two grids put the pixels of an image of this shape, (y, x), at the same places."""
        frames = {"J2000" if grid.frame == "ICRS" else grid.frame for grid in (self, other)}
        if len(frames) > 1 or self.projection != other.projection:
            return False
        east, north = (other.reference - self.reference + 180) % 360 - 180
        offset = np.array([east * math.cos(math.radians(self.reference[1])), north])
        corners = np.array([[0, 0], [shape[1], 0], [0, shape[0]], shape[::-1]])
        there = (corners - other.reference_pixel) @ other.matrix.T + offset
        here = np.linalg.solve(self.matrix, there.T).T + self.reference_pixel
        return bool(np.abs(here - corners).max() < _SAME_PIXEL)
