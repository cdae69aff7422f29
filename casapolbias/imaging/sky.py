"""Where an image's pixels lie on the sky, and how its beams lie on the pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .plane import PixelBeam

_SAME_PIXEL = 0.05  # pixels
_FLAT = 1.0  # degrees; so far from its reference, a projection changes areas by under 0.1%


def same_frame(one: object, other: object) -> bool:
    """Whether positions in two of CASA's frames need no conversion.

    J2000 and ICRS are 0.03 arcsec apart by definition. But images, catalogues and regions use both labels
    for positions that are tied to the same calibrators, and VLBI could not bear the shift.
    """
    named = isinstance(one, str) and isinstance(other, str)
    return named and (one == other or {one, other} == {"J2000", "ICRS"})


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
    middle: np.ndarray | None = None
    """The same as `matrix` in the middle of the map, if the projection makes that differ."""

    @property
    def steps(self) -> np.ndarray:
        """From pixel offsets (x, y) to (east, north) on the map, whose reference may lie far outside it."""
        return self.matrix if self.middle is None else self.middle

    @property
    def pixel_area(self) -> float:
        """The solid angle of a pixel in square degrees."""
        return abs(float(np.linalg.det(self.steps)))

    def in_pixels(self, beam: Beam) -> PixelBeam:
        """A beam as it lies on these pixels."""
        directions, (major, minor), _ = np.linalg.svd(np.linalg.solve(self.steps, beam.axes))
        return PixelBeam(float(major), float(minor), math.atan2(-directions[0, 0], directions[1, 0]))

    def is_flat(self, shape: tuple[int, int]) -> bool:
        """Whether an image of this shape, (y, x), lies so near the reference that its pixels are alike."""
        corners = np.array([[0, 0], [shape[1], 0], [0, shape[0]], shape[::-1]]) - self.reference_pixel
        return bool(np.hypot(*self.matrix @ corners.T).max() < _FLAT)

    def matches(self, other: SkyGrid, shape: tuple[int, int]) -> bool:
        """Whether two grids put the pixels of an image of this shape, (y, x), at the same places."""
        if not same_frame(self.frame, other.frame) or self.projection != other.projection:
            return False
        east, north = (other.reference - self.reference + 180) % 360 - 180
        offset = np.array([east * math.cos(math.radians(self.reference[1])), north])
        corners = np.array([[0, 0], [shape[1], 0], [0, shape[0]], shape[::-1]])
        there = (corners - other.reference_pixel) @ other.matrix.T + offset
        here = np.linalg.solve(self.matrix, there.T).T + self.reference_pixel
        return bool(np.abs(here - corners).max() < _SAME_PIXEL)
