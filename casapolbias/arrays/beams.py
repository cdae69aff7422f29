"""Beams and pixel grids on the sky, and the mean and the common beam of several channels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Mapping, NamedTuple, Sequence

import numpy as np

from .planes import PixelBeam, wrap_angle

SAME_BEAM = 1e-3
"""Beams whose widths differ by less than this share are the same. It changes a flux by 0.2% at most."""

_OVERSIZED = 1.5  # times the usual width; such a beam would more than double the area of the common one
_SAME_PIXEL = 0.05  # pixels; grids that agree this well are the same
_FLAT = 1.0  # degrees; within this distance of its reference, a projection changes areas by under 0.1%


def same_frame(one: object, other: object) -> bool:
    """Return whether positions need no conversion between two of CASA's frames, given by name.

    J2000 and ICRS count as the same, although they are 0.03 arcsec apart by definition. Images, catalogues
    and regions use both labels for positions tied to the same calibrators, and VLBI cannot bear the shift.
    """
    named = isinstance(one, str) and isinstance(other, str)
    return named and (one == other or {one, other} == {"J2000", "ICRS"})


class Beam(NamedTuple):
    """A Gaussian beam on the sky: its FWHMs and its position angle from north through east, in degrees.

    `SkyGrid.in_pixels` turns it into a `PixelBeam`.
    """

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

    @property
    def shape(self) -> np.ndarray:
        """The 2 × 2 matrix of squared FWHMs in (east, north). These add when Gaussians are convolved."""
        return np.asarray(self.axes @ self.axes.T)

    def excess_over(self, other: Beam) -> float:
        """Return the largest share by which it is wider than another in any direction; ≤ 0 if it fits."""
        return float(np.linalg.norm(np.linalg.solve(other.axes, self.axes), 2)) - 1

    def mismatch(self, other: Beam) -> float:
        """Return the largest relative difference from the width of another beam, over all directions."""
        stretch = np.linalg.svd(np.linalg.solve(self.axes, other.axes), compute_uv=False)
        return float(max(stretch[0], 1 / stretch[1]) - 1)

    def __str__(self) -> str:
        return f"{self.major * 3600:.4g} x {self.minor * 3600:.4g} arcsec at {self.angle:.1f} deg"


@dataclass(frozen=True, eq=False)
class SkyGrid:
    """A celestial projection in the terms of FITS. Angles are in degrees, and pixels count from 0."""

    frame: str
    """CASA's name, such as 'J2000' or 'GALACTIC'."""
    projection: str
    parameters: tuple[float, ...]
    reference: np.ndarray
    """The longitude and latitude at `reference_pixel`, which is (x, y)."""
    reference_pixel: np.ndarray
    matrix: np.ndarray
    """Takes pixel offsets (x, y) to offsets (east, north) at the reference."""
    pole: tuple[float, float]
    middle: np.ndarray | None = None
    """The same matrix in the middle of the map, if the projection makes it differ there."""

    @property
    def steps(self) -> np.ndarray:
        """The matrix from pixel offsets (x, y) to (east, north) on the map, however far the reference is."""
        return self.matrix if self.middle is None else self.middle

    @property
    def pixel_area(self) -> float:
        """The solid angle of a pixel in square degrees."""
        return abs(float(np.linalg.det(self.steps)))

    def in_pixels(self, beam: Beam) -> PixelBeam:
        """Return the widths and the angle that a beam has on these pixels."""
        directions, (major, minor), _ = np.linalg.svd(np.linalg.solve(self.steps, beam.axes))
        return PixelBeam(float(major), float(minor), math.atan2(-directions[0, 0], directions[1, 0]))

    def is_flat(self, shape: tuple[int, int]) -> bool:
        """Return whether an image of shape (y, x) is so near the reference that all its pixels are alike."""
        corners = _corners(shape) - self.reference_pixel
        return bool(np.hypot(*self.matrix @ corners.T).max() < _FLAT)

    def matches(self, other: SkyGrid, shape: tuple[int, int]) -> bool:
        """Return whether two grids put the pixels of an image of shape (y, x) at the same places."""
        if not same_frame(self.frame, other.frame) or self.projection != other.projection:
            return False
        east, north = (other.reference - self.reference + 180) % 360 - 180
        offset = np.array([east * math.cos(math.radians(self.reference[1])), north])
        corners = _corners(shape)
        there = (corners - other.reference_pixel) @ other.matrix.T + offset
        here = np.linalg.solve(self.matrix, there.T).T + self.reference_pixel
        return bool(np.abs(here - corners).max() < _SAME_PIXEL)


def mean_beam(beams: Sequence[Beam | None]) -> Beam:
    """Return the beam with the mean shape and the mean area of these, or Beam(0, 0, 0) if all are None.

    The mean area preserves the flux of a mean of maps in Jy/beam.
    """
    known = [beam for beam in beams if beam]
    if len(set(known)) <= 1:
        return known[0] if known else Beam(0, 0, 0)
    squares, axes = np.linalg.eigh(np.mean([beam.shape for beam in known], axis=0))
    minor, major = np.sqrt(squares * np.mean([b.major * b.minor for b in known]) / math.sqrt(squares.prod()))
    return Beam(major, minor, _position_angle(axes[:, 1]))


def oversized_channels(beams: Mapping[int, Beam], frequencies: np.ndarray) -> list[int]:
    """Return the channels whose beam is far wider than usual, given the beams by channel.

    The usual width is the median, or the median scaled as 1/frequency where that is larger. `frequencies` has
    a value for every channel of the cube.
    """
    widths, chosen = np.array([beam.major for beam in beams.values()]), frequencies[list(beams)]
    usual = np.maximum(np.median(widths), np.median(widths * chosen) / chosen)
    return [channel for channel, is_far in zip(beams, widths > _OVERSIZED * usual) if is_far]


def smallest_common_beam(beams: Sequence[Beam]) -> Beam:
    """Return the beam of least area to which all these can be smoothed."""
    largest = max(beams, key=lambda beam: beam.area)
    if all(beam.excess_over(largest) < 1e-9 for beam in beams):
        return largest
    from scipy import optimize  # slow to import, and seldom needed

    shapes = np.array([beam.shape for beam in beams])

    def enclosing_axes(stretch: np.ndarray) -> np.ndarray:
        """Stretch and shear the largest beam at constant area, then scale it until it encloses all."""
        axes = largest.axes @ np.array([[math.exp(stretch[0]), 0], [stretch[1], math.exp(-stretch[0])]])
        inverse = np.linalg.inv(axes)
        return np.asarray(axes * math.sqrt(np.linalg.eigvalsh(inverse @ shapes @ inverse.T).max()))

    def log_area(stretch: np.ndarray) -> float:
        return math.log(abs(np.linalg.det(enclosing_axes(stretch))))

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(log_area, np.zeros(2), method="Nelder-Mead", options=options).x
    directions, (major, minor), _ = np.linalg.svd(enclosing_axes(best))
    return Beam(float(major), float(minor), _position_angle(directions[:, 0]))


def _corners(shape: tuple[int, int]) -> np.ndarray:
    """Return the four corners, as pixels (x, y), of an image of shape (y, x)."""
    height, width = shape
    return np.array([[0, 0], [width, 0], [0, height], [width, height]])


def _position_angle(axis: np.ndarray) -> float:
    """Return the position angle of a direction (east, north), in degrees in (-90, 90]."""
    return float(wrap_angle(np.degrees(np.arctan2(*axis))))
