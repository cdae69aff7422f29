"""Sky grids and beams, and the smallest beam that holds several."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Mapping, NamedTuple, Sequence

import numpy as np

from .planes import PixelBeam, wrapped_angle

# Where an image's pixels lie on the sky, and how its beams lie on the pixels.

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


# Comparing the beams of channels, and finding one that holds them all.

SAME_BEAM = 1e-3  # widths this close change a flux by 0.2% at most
_FAR_LARGER = 1.5  # in width: such a beam would more than double the area of the common one


def shape_of(beam: Beam) -> np.ndarray:
    """A beam's matrix of squared FWHMs in (east, north). Those of Gaussians add when they are convolved."""
    return np.asarray(beam.axes @ beam.axes.T)


def excess_width(beam: Beam, target: Beam) -> float:
    """By what share a beam is wider than the target, in the direction where that is most."""
    return float(np.linalg.norm(np.linalg.solve(target.axes, beam.axes), 2)) - 1


def mean_beam(beams: Sequence[Beam | None]) -> Beam:
    """The mean shape at the mean area, which keeps the flux of a map per beam. All 0 stands for none."""
    known = [beam for beam in beams if beam]
    if len(set(known)) <= 1:
        return known[0] if known else Beam(0, 0, 0)
    squares, axes = np.linalg.eigh(np.mean([shape_of(beam) for beam in known], axis=0))
    minor, major = np.sqrt(squares * np.mean([b.major * b.minor for b in known]) / math.sqrt(squares.prod()))
    return Beam(major, minor, _position_angle(axes[:, 1]))


def far_larger(beams: Mapping[int, Beam], frequencies: np.ndarray) -> list[int]:
    """The channels whose beam is far wider than the usual one, which may shrink with frequency."""
    widths, chosen = np.array([beam.major for beam in beams.values()]), frequencies[list(beams)]
    usual = np.maximum(np.median(widths), np.median(widths * chosen) / chosen)
    return [channel for channel, is_far in zip(beams, widths > _FAR_LARGER * usual) if is_far]


def smallest_common(beams: Sequence[Beam]) -> Beam:
    """The beam of least area that holds all these."""
    largest = max(beams, key=lambda beam: beam.area)
    if all(excess_width(beam, largest) < 1e-9 for beam in beams):
        return largest
    from scipy import optimize  # slow to import, and seldom needed

    shapes = np.array([shape_of(beam) for beam in beams])

    def holding(stretch: np.ndarray) -> np.ndarray:
        """The largest beam, stretched and sheared at constant area, then scaled until it holds all."""
        axes = largest.axes @ np.array([[math.exp(stretch[0]), 0], [stretch[1], math.exp(-stretch[0])]])
        inverse = np.linalg.inv(axes)
        return np.asarray(axes * math.sqrt(np.linalg.eigvalsh(inverse @ shapes @ inverse.T).max()))

    def log_area(stretch: np.ndarray) -> float:
        return math.log(abs(np.linalg.det(holding(stretch))))

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(log_area, np.zeros(2), method="Nelder-Mead", options=options).x
    directions, (major, minor), _ = np.linalg.svd(holding(best))
    return Beam(float(major), float(minor), _position_angle(directions[:, 0]))


def _position_angle(axis: np.ndarray) -> float:
    """Of a direction (east, north), in degrees in (-90, 90]."""
    return float(wrapped_angle(np.degrees(np.arctan2(*axis))))
