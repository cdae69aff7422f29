"""Rectangles of pixels, one channel of the input, and its Q and U as directions."""

from __future__ import annotations

from typing import Collection, Iterator, NamedTuple, Protocol, Sequence, Union

import numpy as np

from ..kernels import native

# Rectangles of pixels, in the coordinates of the whole plane.


class Window(NamedTuple):
    """Rows y0 to y1 and columns x0 to x1, the upper ends excluded."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Window:
        """All pixels of an array whose last two axes are the sky."""
        return cls(0, shape[-2], 0, shape[-1])

    @classmethod
    def around(cls, windows: Sequence[Window]) -> Window:
        """The smallest window that holds all of these."""
        y0, y1, x0, x1 = zip(*windows)
        return cls(min(y0), max(y1), min(x0), max(x1))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def size(self) -> int:
        """The number of pixels; 0 for an empty window."""
        return max(self.y1 - self.y0, 0) * max(self.x1 - self.x0, 0)

    @property
    def ranges(self) -> tuple[range, range]:
        """Its rows and its columns."""
        return range(self.y0, self.y1), range(self.x0, self.x1)

    def sampled_shape(self, step: int) -> tuple[int, int]:
        """The shape of every `step`-th pixel."""
        return len(range(self.y0, self.y1, step)), len(range(self.x0, self.x1, step))

    def step_for(self, samples: int) -> int:
        """The least step that leaves at most so many samples along a side."""
        return -(-max(self.shape) // samples)

    def clipped(self, bounds: Window) -> Window:
        """The part that lies inside `bounds`. It may be empty."""
        return Window(
            max(self.y0, bounds.y0), min(self.y1, bounds.y1), max(self.x0, bounds.x0), min(self.x1, bounds.x1)
        )

    def grown(self, halo: int, bounds: Window) -> Window:
        """With a margin of `halo` pixels, as far as `bounds` allow."""
        return Window(self.y0 - halo, self.y1 + halo, self.x0 - halo, self.x1 + halo).clipped(bounds)

    def within(self, outer: Window, step: int = 1) -> tuple[slice, slice]:
        """The slices that cut this window out of an array that covers `outer`."""
        return (
            slice(self.y0 - outer.y0, self.y1 - outer.y0, step),
            slice(self.x0 - outer.x0, self.x1 - outer.x0, step),
        )

    def on_lattice(self, outer: Window, step: int) -> Window:
        """The part inside `outer`, starting on one of every `step`-th pixel of that. It may be empty."""
        y0, y1, x0, x1 = self.clipped(outer)
        y0, x0 = y0 + (outer.y0 - y0) % step, x0 + (outer.x0 - x0) % step
        return Window(y0, max(y1, y0), x0, max(x1, x0))

    def coarsened(self, step: int) -> Window:
        """Its pixels whose coordinates `step` divides, in the coordinates of a grid of only such pixels."""
        return Window(*(-(-edge // step) for edge in self))

    def tiles(self, height: int, width: int) -> Iterator[Window]:
        """Windows of at most this shape that cover it, row by row."""
        for y in range(self.y0, self.y1, height):
            for x in range(self.x0, self.x1, width):
                yield Window(y, min(y + height, self.y1), x, min(x + width, self.x1))

    def strips(self, pixels: int, unit: int) -> list[Window]:
        """Whole rows in windows of up to so many pixels. Their height is a multiple of `unit`, at least 1."""
        width = self.shape[1]
        return list(self.tiles(max(pixels // (width * unit), 1) * unit, width))


# One channel of the input, whether it lies in memory or in a file.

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


# Maps in units of their noise, ready to be smoothed.

LARGEST_SNR = 1e12
"""Values are held to this, so that their squares fit float32."""


class Scaled(NamedTuple):
    """A map over its noise."""

    values: np.ndarray
    """In float32, with 0 for masked pixels."""
    masked: np.ndarray | None
    """None if there are none."""
    peak: float
    """The largest absolute value."""


def scaled(values: np.ndarray, sigma: Level, limit: float = LARGEST_SNR) -> Scaled:
    """Divide a (y, x) map by its noise, and hold it within ±`limit`."""
    levels = np.asarray(sigma, values.dtype if np.ndim(sigma) == 0 else None)
    if native.serves_rows(values) and native.serves(levels):
        out, found = np.empty(values.shape, np.float32), np.empty(2, np.float32)
        sigmas = (np.ascontiguousarray(levels), levels.ndim)
        native.call(
            "over_sigma",
            *values.shape,
            *native.rows(values),
            *sigmas,
            np.array([limit], np.float32),
            out,
            found,
        )
        masked = ~np.isfinite(values) | np.isnan(levels) if found[1] else None
        return Scaled(out, masked, float(found[0]))
    with np.errstate(all="ignore"):
        z = values / levels
    masked = np.isnan(z) | np.isinf(values)
    z = np.where(masked, 0, np.clip(z, -limit, limit)).astype(np.float32, copy=False)
    return Scaled(z, masked if masked.any() else None, float(np.abs(z).max(initial=0)))


# Directions in the (Q, U) plane.


def unit_vectors(
    q: np.ndarray, u: np.ndarray, out: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """cos θ and sin θ at any scale of the data; NaN where a value is not finite or both are 0."""
    x, y = np.empty((2, *q.shape), q.dtype) if out is None else out
    if native.serves_rows(q, u, x, y):
        native.call("unit_vectors", *q.shape, *(part for each in (q, u, x, y) for part in native.rows(each)))
        return x, y
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.maximum(np.abs(q), np.abs(u))
        a, b = q / scale, u / scale
        length = np.sqrt(a * a + b * b)
        x[...], y[...] = a / length, b / length
    return x, y


def projected(q: np.ndarray, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """(Q, U) along a contiguous (2, y, x) direction, which gets unit length. (0, 0) counts as θ = 0."""
    x, y = direction
    if native.serves_rows(q, u, x):
        intensity = np.empty(q.shape, np.float32)
        native.call("project", *q.shape, *native.rows(q), *native.rows(u), x, y, intensity)
        return intensity
    x[(x == 0) & (y == 0)] = 1
    unit_vectors(x, y, direction)
    return q * x + u * y


def half_angle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The polarisation angle of a direction, in degrees in (-90, 90]."""
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    if native.serves(x, y):
        angle = np.empty_like(x)
        native.call("half_angles", x.size, x, y, angle)
        return angle
    angle = np.degrees(np.arctan2(y, x)) / 2
    angle[np.abs(angle) >= 90] = 90
    return angle


def wrapped_angle(degrees: np.ndarray) -> np.ndarray:
    """Bring polarisation angles into (-90, 90]."""
    angle = 90 - (90 - degrees) % 180
    return np.where(angle <= -90, 90, angle)  # rounding can give that


def turned_back(q: np.ndarray, u: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and U with this much taken from their polarisation angle."""
    turn = np.radians(2 * degrees)
    cos, sin = np.cos(turn), np.sin(turn)
    return q * cos + u * sin, u * cos - q * sin
