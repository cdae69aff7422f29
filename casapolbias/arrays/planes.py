"""One channel of the input: windows on it, its beam, and arithmetic on its Q and U.

θ is the direction of the vector (Q, U), which is twice the polarisation angle. The functions call a C kernel
where it can take their arrays, and numpy otherwise.
"""

from __future__ import annotations

from typing import Collection, Iterator, NamedTuple, Protocol, Sequence, Union

import numpy as np

from ..kernels import native

BEAM_IF_UNKNOWN = 3.0
"""The FWHM in pixels that figures assume for a map without a beam. No measurement uses it."""
LARGEST_SNR = 1e12
"""Values in units of σ are clipped to this, so that their squares fit in float32."""

Level = Union[float, np.ndarray]
"""A map, or one number if the map is uniform."""


class Window(NamedTuple):
    """Rows y0 to y1 and columns x0 to x1 of the whole plane, with the upper ends excluded."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Window:
        """Return the window of all pixels of an array of shape (..., y, x)."""
        return cls(0, shape[-2], 0, shape[-1])

    @classmethod
    def around(cls, windows: Sequence[Window]) -> Window:
        """Return the smallest window that holds all of these."""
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
        """Return the shape of an array of every `step`-th row and column."""
        return len(range(self.y0, self.y1, step)), len(range(self.x0, self.x1, step))

    def step_for(self, samples: int) -> int:
        """Return the smallest step that leaves at most this many samples along each side."""
        return -(-max(self.shape) // samples)

    def clip_to(self, bounds: Window) -> Window:
        """Return the part that lies inside `bounds`. It may be empty."""
        return Window(
            max(self.y0, bounds.y0), min(self.y1, bounds.y1), max(self.x0, bounds.x0), min(self.x1, bounds.x1)
        )

    def grow(self, halo: int, bounds: Window) -> Window:
        """Return the window with a margin of `halo` pixels on each side, clipped to `bounds`."""
        return Window(self.y0 - halo, self.y1 + halo, self.x0 - halo, self.x1 + halo).clip_to(bounds)

    def within(self, outer: Window, step: int = 1) -> tuple[slice, slice]:
        """Return the slices (y, x) that cut this window out of an array that covers `outer`."""
        return (
            slice(self.y0 - outer.y0, self.y1 - outer.y0, step),
            slice(self.x0 - outer.x0, self.x1 - outer.x0, step),
        )

    def on_lattice(self, outer: Window, step: int) -> Window:
        """Return the part inside `outer`, moved in to start on every `step`-th pixel of `outer`.

        Sampling the result at `step` then gives some of the samples of `outer`. It may be empty.
        """
        y0, y1, x0, x1 = self.clip_to(outer)
        y0, x0 = y0 + (outer.y0 - y0) % step, x0 + (outer.x0 - x0) % step
        return Window(y0, max(y1, y0), x0, max(x1, x0))

    def coarsen(self, step: int) -> Window:
        """Return the window on a coarse grid, whose pixel (y, x) is the plane's (y × step, x × step)."""
        return Window(*(-(-edge // step) for edge in self))

    def tiles(self, height: int, width: int) -> Iterator[Window]:
        """Cut it into windows of at most this height and width, row by row."""
        for y in range(self.y0, self.y1, height):
            for x in range(self.x0, self.x1, width):
                yield Window(y, min(y + height, self.y1), x, min(x + width, self.x1))

    def strips(self, pixels: int, unit: int = 1) -> list[Window]:
        """Cut it into strips of whole rows, of at most this many pixels each.

        Their height is a multiple of `unit`, and at least `unit` even if that exceeds `pixels`. Only the last
        strip may be lower.
        """
        width = self.shape[1]
        return list(self.tiles(max(pixels // (width * unit), 1) * unit, width))


class PixelBeam(NamedTuple):
    """A `Beam` on the pixels: its FWHMs in pixels, and its major axis in radians from +y toward -x."""

    major: float
    minor: float
    angle: float

    @property
    def shape(self) -> np.ndarray:
        """The 2 × 2 matrix of squared FWHMs in (x, y). These add when Gaussians are convolved."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        axes = np.array([[-sin * self.major, cos * self.minor], [cos * self.major, sin * self.minor]])
        return np.asarray(axes @ axes.T)


class Plane(Protocol):
    """One channel of the input, as named layers on one pixel grid. Masked pixels are NaN.

    `names` always holds 'Q' and 'U', and may hold:

    I, V           the other Stokes planes
    sigma, sigmau  the noise of Q, and of U if it differs
    pb             the primary beam by which Q and U were divided
    noiseregion    1 inside the region where the noise is to be measured
    angle          the known polarisation angle, in degrees
    leakage        the share of I that may have leaked into Q and U
    rotation       the Faraday rotation to undo, in degrees
    predicted      the θ that the other channels predict, in radians
    response       the peak of a point source over its flux
    area           the area of each pixel over the grid's `pixel_area`
    """

    channel: int
    bounds: Window
    names: Collection[str]
    beam: PixelBeam | None

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        """Read every `step`-th pixel of a window of a layer, as (y, x). Do not change the array."""


class PlaneWithoutLayer:
    """A `Plane` whose `names` lack one layer."""

    def __init__(self, plane: Plane, name: str) -> None:
        self.channel, self.bounds, self.beam, self.read = plane.channel, plane.bounds, plane.beam, plane.read
        self.names: Collection[str] = set(plane.names) - {name}


def has_measurement(q: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Flag the pixels that hold a measurement: Q and U are finite, and not both 0, which is padding."""
    if q.shape == u.shape and native.accepts_strided(q, u):
        good = np.empty(q.shape, bool)
        native.call("mark_usable", *q.shape, *native.strided(q), *native.strided(u), good)
        return good
    return np.isfinite(q) & np.isfinite(u) & ((q != 0) | (u != 0))


class SnrMap(NamedTuple):
    """A (y, x) map in units of its noise."""

    values: np.ndarray
    """The S/N in float32, with 0 for masked pixels."""
    masked: np.ndarray | None
    """Flags the masked pixels. None if no pixel is masked."""
    peak: float
    """The largest absolute value."""


def divide_by_noise(values: np.ndarray, sigma: Level, limit: float = LARGEST_SNR) -> SnrMap:
    """Divide a (y, x) map by its noise, and clip it to ±`limit`. Pixels that are not finite are masked."""
    levels = np.asarray(sigma, values.dtype if np.ndim(sigma) == 0 else None)
    if native.accepts_strided(values) and native.accepts(levels):
        out, found = np.empty(values.shape, np.float32), np.empty(2, np.float32)
        noise, limits = (np.ascontiguousarray(levels), levels.ndim), np.array([limit], np.float32)
        native.call("over_sigma", *values.shape, *native.strided(values), *noise, limits, out, found)
        peak, has_masked = found
        masked = ~np.isfinite(values) | np.isnan(levels) if has_masked else None
        return SnrMap(out, masked, float(peak))
    with np.errstate(all="ignore"):
        z = values / levels
    masked = np.isnan(z) | np.isinf(values)
    z = np.where(masked, 0, np.clip(z, -limit, limit)).astype(np.float32, copy=False)
    return SnrMap(z, masked if masked.any() else None, float(np.abs(z).max(initial=0)))


def unit_vectors(
    q: np.ndarray, u: np.ndarray, out: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return cos θ and sin θ, without overflow at any scale of Q and U.

    They are NaN where Q or U is not finite, or both are 0. They are written into `out`, (2, ...), if given.
    """
    x, y = np.empty((2, *q.shape), q.dtype) if out is None else out
    if native.accepts_strided(q, u, x, y):
        arguments = [part for array in (q, u, x, y) for part in native.strided(array)]
        native.call("unit_vectors", *q.shape, *arguments)
        return x, y
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.maximum(np.abs(q), np.abs(u))
        a, b = q / scale, u / scale
        length = np.sqrt(a * a + b * b)
        x[...], y[...] = a / length, b / length
    return x, y


def project_onto(q: np.ndarray, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return Q cos θ + U sin θ, where θ is the angle of `direction`, a contiguous array of shape (2, y, x).

    `direction` is normalised in place. (0, 0) counts as θ = 0.
    """
    x, y = direction
    if native.accepts_strided(q, u, x):
        intensity = np.empty(q.shape, np.float32)
        native.call("project", *q.shape, *native.strided(q), *native.strided(u), x, y, intensity)
        return intensity
    x[(x == 0) & (y == 0)] = 1
    unit_vectors(x, y, direction)
    return q * x + u * y


def half_angle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the polarisation angle ½ atan2(y, x) of a direction in (Q, U), in degrees in (-90, 90]."""
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    if native.accepts(x, y):
        angle = np.empty_like(x)
        native.call("half_angles", x.size, x, y, angle)
        return angle
    angle = np.degrees(np.arctan2(y, x)) / 2
    angle[np.abs(angle) >= 90] = 90
    return angle


def wrap_angle(degrees: np.ndarray) -> np.ndarray:
    """Wrap polarisation angles, in degrees, into (-90, 90]."""
    angle = 90 - (90 - degrees) % 180
    return np.where(angle <= -90, 90, angle)  # rounding can give exactly -90


def derotate_qu(q: np.ndarray, u: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and U with `degrees` subtracted from their polarisation angle."""
    turn = np.radians(2 * degrees)
    cos, sin = np.cos(turn), np.sin(turn)
    return q * cos + u * sin, u * cos - q * sin
