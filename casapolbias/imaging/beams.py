"""Comparing the beams of channels, and finding one that holds them all."""

from __future__ import annotations

import math
from typing import Mapping, Sequence

import numpy as np

from .directions import wrapped_angle
from .sky import Beam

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
