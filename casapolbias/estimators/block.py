"""What an estimator is given, a `Block` of pixels with their noise, and what it returns, an `Estimate`."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Callable

import numpy as np

from ..arrays.planes import LARGEST_SNR, Level, Plane, SnrMap, Window, divide_by_noise, has_measurement
from ..arrays.smoothing import Lattice, interpolate_cubic
from ..errors import PolbiasError
from ..limits import MAX_BOXSIZE
from ..noise.base_level import FittedSky
from ..noise.correlation import Correlation
from ..noise.model import NoiseModel, mean_sigma

COARSE_MARGIN = 2
"""The points of a coarse grid that its interpolation needs beyond a window."""

# A filter takes the wide surroundings of a block from a coarse grid if the noise is smooth enough.
_COARSE_FROM = 12.0  # L in pixels; the margins would then take several times the block's memory
# The correlation of adjacent points of that grid. A Gaussian ρ has this at L/4, where no power is aliased.
_LEAST_ADJACENT = 0.84
_SMALL_PLANE = 1_500_000  # pixels; such a plane fits the memory with any margin

# A spike is one pixel that is far brighter than any beam allows, such as a bad pixel.
_SPIKE_SNR = 1000.0
_SPIKE_CONTRAST = 100.0  # over the median of the neighbours; a beam of one pixel gives 23
_NEIGHBOURS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T


@dataclass(frozen=True)
class Options:
    """The parameters that only some methods use."""

    boxsize: int = 5
    """The side of the box of `mmf`, in pixels."""
    cfactor: float = 1.2
    """C of `signed-wk`."""
    guide: bool = True
    """Whether `adaptive` may use Stokes I."""
    errors: bool = False
    """Whether the `Reference` will be asked for. It changes no result, but saves a second pass."""


def make_options(boxsize: Any, cfactor: Any, guide: bool = True) -> Options:
    """Return these `Options`, or raise a PolbiasError if `boxsize` or `cfactor` is out of range."""
    if not isinstance(boxsize, numbers.Real) or boxsize not in range(3, MAX_BOXSIZE + 1, 2):
        raise PolbiasError(f"boxsize={boxsize!r} is not allowed. Give an odd number from 3 to {MAX_BOXSIZE}.")
    if not isinstance(cfactor, numbers.Real) or not 0 <= float(cfactor) < math.inf:
        raise PolbiasError(f"cfactor={cfactor!r} is not allowed. Give a number from 0, such as 1.2.")
    return Options(int(float(boxsize)), float(cfactor), guide)


@dataclass
class Block:
    """The pixels and the noise of one channel over the window `padded`, of which `inner` is to be estimated.

    Maps are (y, x), in the unit of the image, and NaN where masked. A `Level` is a number where it is
    uniform.
    """

    q: np.ndarray
    u: np.ndarray
    good: np.ndarray
    padded: Window
    inner: Window
    sigma_q: Level
    sigma_u: Level
    imbalance: float
    """(σQ² - σU²) / (σQ² + σU²) for the plane."""
    correlation: Correlation
    angle: np.ndarray | None = None
    """The given polarisation angle in degrees, for a method that needs one."""
    i: np.ndarray | None = None
    """Stokes I, where it is to guide the estimator."""
    i_ratio: float = 1.0
    """The noise of Stokes I over σ."""
    padding: np.ndarray | None = None
    """The pixels where Q = U = 0 exactly. None if all pixels are good."""
    predicted: np.ndarray | None = None
    """Twice the angle that the other channels predict, in radians over `inner`."""
    coarse: Block | None = None
    """Every `coarse.step`-th pixel of the wide surroundings, where `padded` does not hold them."""
    step: int = 1
    """How many pixels of the image each one here stands for. Windows and lengths are in these."""
    base_sky: FittedSky | None = None
    """The sky that a subtracted base level was fitted to."""

    def __post_init__(self) -> None:
        self.sigma: Level = mean_sigma(self.sigma_q, self.sigma_u)
        self.all_good = bool(self.good.all())
        self.peak = 0.0
        """The largest |Q|/σ or |U|/σ, once `normalised` has looked."""

    def cropped(self, values: Level) -> np.ndarray:
        """Cut a map from `padded` to `inner`. A number is only converted to the type of Q."""
        return (
            values[self.inner.within(self.padded)]
            if isinstance(values, np.ndarray)
            else self.q.dtype.type(values)
        )

    def normalised(self) -> tuple[np.ndarray, np.ndarray]:
        """Return z = (Q, U)/σ in float32, with 0 for masked pixels, and set `peak`."""
        (q, _, of_q), (u, _, of_u) = self.in_sigma(self.q), self.in_sigma(self.u)
        self.peak = max(of_q, of_u)
        return q, u

    def from_coarse(self, values: np.ndarray, window: Window) -> np.ndarray:
        """Interpolate to `inner` a map that covers this window of `coarse`, and `COARSE_MARGIN` beyond."""
        assert self.coarse
        m = COARSE_MARGIN
        points = Window(window.y0 - m, window.y1 + m, window.x0 - m, window.x1 + m)
        return interpolate_cubic(values, Lattice.scaled(points, self.coarse.step), self.inner)

    def in_sigma(self, values: np.ndarray, factor: float = 1.0, limit: float = LARGEST_SNR) -> SnrMap:
        """Return a map over `factor` × σ, held within ±`limit`."""
        return divide_by_noise(values, self.sigma if factor == 1 else self.sigma * factor, limit)

    def sigma_along(self, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
        """Return √((σQ cos)² + (σU sin)²), the noise along a direction in the (Q, U) plane, over `inner`."""
        sigma = self.cropped(self.sigma)
        # Relative to σ the squares cannot overflow, and hypot takes four times as long.
        of_q, of_u = (self.cropped(each) / sigma for each in (self.sigma_q, self.sigma_u))
        return sigma * np.sqrt((of_q * cos) ** 2 + (of_u * sin) ** 2)

    def across(self, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
        """Return N′ = Q sin - U cos, the part of (Q, U) across a direction, over `inner`."""
        return self.cropped(self.q) * sin - self.cropped(self.u) * cos


@dataclass
class Reference:
    """The smoothed vector R from which a filter takes its direction. The errors are derived from it.

    Each field is in units of σ, and is a (y, x) map over the block's inner window or a number.
    """

    amplitude: np.ndarray
    """|R|, corrected for its noise bias."""
    variance: Level
    """v, the noise variance of R across its direction."""
    share: Level
    """The share of the pixel's own noise that R follows."""
    scatter: Level = 1.0
    """The rms of P*."""
    residual_scale: Level = 1.0
    """The factor that brings the rms of N′ to that of P* on blank sky."""
    guided: Level = 0.0
    """The share of P* that is projected on a direction free of the pixel's own noise."""


@dataclass
class Estimate:
    """An estimator's result, as (y, x) maps over the block's inner window.

    `intensity` is P* in the unit of Q. (x, y) points along twice the angle, as (Q, U) does, and may have any
    length.
    """

    intensity: np.ndarray
    x: np.ndarray
    y: np.ndarray
    reference: Callable[[], Reference] | None = None
    """Computes a filter's `Reference`, which only the errors need. None for a method of one pixel."""
    scatter: np.ndarray | None = None
    """The rms of P* in units of σ. None stands for 1."""


def remove_spikes(block: Block) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return [Q/σ, U/σ] with 0 for masked pixels and spikes, and the mask of the spikes or None.

    A smoothed spike would outshine the faint sky for many beams around, and set its direction.
    """
    q, u = (np.ascontiguousarray(layer) for layer in block.normalised())
    if block.peak <= _SPIKE_SNR:
        return [q, u], None
    rows, columns = np.divmod(np.flatnonzero(np.abs(q) + np.abs(u) > _SPIKE_SNR), q.shape[1])
    # Off the block, the pixel on the other side stands in.
    y, x = (
        np.clip(n - 1 - np.abs(n - 1 - np.abs(at[:, None] + offsets)), 0, None)
        for at, offsets, n in zip((rows, columns), _NEIGHBOURS, q.shape)
    )
    good = block.good[y, x]
    around = np.sort(np.where(good, np.hypot(q[y, x], u[y, x]), np.inf), axis=1)
    median = around[np.arange(len(around)), np.maximum(good.sum(axis=1) - 1, 0) // 2]
    is_spike = np.hypot(q[rows, columns], u[rows, columns]) > _SPIKE_CONTRAST * median
    if not is_spike.any():
        return [q, u], None
    spikes = np.zeros(q.shape, bool)
    spikes[rows[is_spike], columns[is_spike]] = True
    q[spikes] = u[spikes] = 0
    return [q, u], spikes


def coarse_step(noise: NoiseModel, bounds: Window | None = None) -> int:
    """Return the step in pixels of a coarse grid that resolves this noise, or 1 if none is worthwhile.

    `bounds` are those of the plane. Without them it is taken to be large.
    """
    is_small = bounds and bounds.size <= _SMALL_PLANE
    if is_small or not noise.correlation or noise.correlation.fwhm < _COARSE_FROM:
        return 1
    # L alone does not tell, since the noise may be elongated or have a finer part.
    most = int(noise.correlation.fwhm / 4)
    rho = noise.correlation.at_pixels(most)[most:, most:]
    return max(int(np.cumprod(np.minimum(rho[0], rho[:, 0]) >= _LEAST_ADJACENT).sum()) - 1, 1)


def read_block(
    plane: Plane, noise: NoiseModel, padded: Window, inner: Window, with_i: bool = False, step: int = 1
) -> Block:
    """Read a `Block`. Q and U are set to NaN wherever either, their noise or a given angle is unusable.

    With a `step`, the block holds only every such pixel, and both windows are in the coordinates of that
    grid.
    """
    window = Window(*(edge * step for edge in padded)).clip_to(plane.bounds)
    q, u = noise.stokes(plane, window, step)
    sigma_q, sigma_u = noise.maps(plane, window, step) if noise.known else (math.nan, math.nan)
    angle = plane.read("angle", window, step) if "angle" in plane.names else None
    good = has_measurement(q, u)
    for layer in (sigma_q, None if sigma_u is sigma_q else sigma_u, angle):
        if isinstance(layer, np.ndarray):
            good &= np.isfinite(layer)
    padding = None
    if not good.all():
        padding = (q == 0) & (u == 0)
        q, u = np.where(good, q, np.nan), np.where(good, u, np.nan)
    return Block(
        *(q, u, good, padded, inner, sigma_q, sigma_u),
        imbalance=noise.imbalance,
        correlation=_correlation_on_grid(noise.correlation or Correlation.white(), step),
        angle=angle,
        i=plane.read("I", window, step) if with_i else None,
        i_ratio=noise.i_ratio,
        padding=padding,
        step=step,
        base_sky=noise.base_sky if step == 1 else None,
        predicted=plane.read("predicted", inner) if "predicted" in plane.names else None,
    )


@lru_cache(maxsize=8)  # blocks must share one instance, since other caches go by its identity
def _correlation_on_grid(correlation: Correlation, step: int) -> Correlation:
    if step == 1:
        return correlation
    half = correlation.longest_lag // step * step
    return Correlation(correlation.at_pixels(half)[::step, ::step].copy(), 1, correlation.fwhm / step)
