"""One channel of the input, whether it lies in memory or in a file."""

from __future__ import annotations

from typing import Collection, NamedTuple, Protocol, Union

import numpy as np

from ..kernels import native
from .window import Window

Level = Union[float, np.ndarray]
"""A map, or one number where the map is uniform."""
BEAM_IF_UNKNOWN = 3.0
"""In pixels, for what only shapes a figure."""


class PixelBeam(NamedTuple):
    """A beam's FWHMs in pixels, and its major axis in radians from +y toward -x."""

    major: float
    minor: float
    angle: float

    @property
    def shape(self) -> np.ndarray:
        """Its matrix of squared FWHMs in (x, y). Those of Gaussians add when they are convolved."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        axes = np.array([[-sin * self.major, cos * self.minor], [cos * self.major, sin * self.minor]])
        return np.asarray(axes @ axes.T)


class Plane(Protocol):
    """Layers on one pixel grid, with NaN for masked pixels.

    'Q' and 'U' are always there. 'I', 'V', 'pb', 'sigma', 'sigmau', 'angle' (degrees), 'leakage' (a share
    of I), 'rotation' (the Faraday rotation to take back, in degrees), 'predicted' (twice the angle that the
    other channels predict, in radians), 'response' (the peak of a point source over its flux), 'area' (of
    each pixel, over the grid's) and 'noiseregion' (1 inside) may be.
    """

    channel: int
    bounds: Window
    names: Collection[str]
    beam: PixelBeam | None

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        """Every `step`-th pixel of a window, as (y, x). The caller must not change the array."""


class WithoutLayer:
    """A plane with one layer hidden."""

    def __init__(self, plane: Plane, name: str) -> None:
        self.channel, self.bounds, self.beam, self.read = plane.channel, plane.bounds, plane.beam, plane.read
        self.names: Collection[str] = set(plane.names) - {name}


def usable(q: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Pixels that hold a measurement. Q = U = 0 exactly is padding, and has no angle."""
    if q.shape == u.shape and native.serves_rows(q, u):
        good = np.empty(q.shape, bool)
        native.call("mark_usable", *q.shape, *native.rows(q), *native.rows(u), good)
        return good
    return np.isfinite(q) & np.isfinite(u) & ((q != 0) | (u != 0))
