"""What an estimator is given, and what it returns."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Callable

import numpy as np

from ..arrays.planes import LARGEST_SNR, Level, Plane, Scaled, Window, scaled, usable
from ..arrays.smoothing import Lattice, interpolated
from ..errors import PolbiasError
from ..limits import MAX_BOXSIZE
from ..noise.base_level import FittedSky
from ..noise.correlation import Correlation
from ..noise.model import NoiseModel, mean_sigma

COARSE_MARGIN = 2  # points, for the interpolation


@dataclass(frozen=True)
class Options:
    """The parameters of single methods."""

    boxsize: int = 5
    cfactor: float = 1.2
    guide: bool = True
    """Whether `adaptive` may use Stokes I."""
    errors: bool = False
    """Whether the reference will be asked for. It changes no result, but saves a second pass."""


def checked_options(boxsize: Any, cfactor: Any, guide: bool = True) -> Options:
    """Refuse a `boxsize` or a `cfactor` out of range."""
    if not isinstance(boxsize, numbers.Real) or boxsize not in range(3, MAX_BOXSIZE + 1, 2):
        raise PolbiasError(f"boxsize={boxsize!r} is not allowed. Give an odd number from 3 to {MAX_BOXSIZE}.")
    if not isinstance(cfactor, numbers.Real) or not 0 <= float(cfactor) < math.inf:
        raise PolbiasError(f"cfactor={cfactor!r} is not allowed. Give a number from 0, such as 1.2.")
    return Options(int(float(boxsize)), float(cfactor), guide)


@dataclass
class Block:
    """Pixels that cover `padded`, of which `inner` is to be estimated. Masked pixels are NaN."""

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
    """What a base level that was taken out rests on."""

    def __post_init__(self) -> None:
        self.sigma: Level = mean_sigma(self.sigma_q, self.sigma_u)
        self.all_good = bool(self.good.all())
        self.peak = 0.0
        """The largest |Q|/σ or |U|/σ, once `normalised` has looked."""

    def cropped(self, values: Level) -> np.ndarray:
        """Cut a map from `padded` to `inner`."""
        return (
            values[self.inner.within(self.padded)]
            if isinstance(values, np.ndarray)
            else self.q.dtype.type(values)
        )

    def normalised(self) -> tuple[np.ndarray, np.ndarray]:
        """Q/σ and U/σ in float32, with 0 for masked pixels."""
        (q, _, of_q), (u, _, of_u) = self.in_sigma(self.q), self.in_sigma(self.u)
        self.peak = max(of_q, of_u)
        return q, u

    def from_coarse(self, values: np.ndarray, window: Window) -> np.ndarray:
        """Interpolate to `inner` a map that covers this window of `coarse`, and `COARSE_MARGIN` beyond."""
        assert self.coarse
        m = COARSE_MARGIN
        points = Window(window.y0 - m, window.y1 + m, window.x0 - m, window.x1 + m)
        return interpolated(values, Lattice.scaled(points, self.coarse.step), self.inner)

    def in_sigma(self, values: np.ndarray, factor: float = 1.0, limit: float = LARGEST_SNR) -> Scaled:
        """Return a map over `factor` × σ, held within ±`limit`."""
        return scaled(values, self.sigma if factor == 1 else self.sigma * factor, limit)

    def sigma_along(self, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
        """The noise along a direction, over `inner`."""
        sigma = self.cropped(self.sigma)
        # Relative to σ the squares cannot overflow, and hypot takes four times as long.
        of_q, of_u = (self.cropped(each) / sigma for each in (self.sigma_q, self.sigma_u))
        return sigma * np.sqrt((of_q * cos) ** 2 + (of_u * sin) ** 2)


@dataclass
class Reference:
    """The smoothed vector from which a filter takes its direction, in units of σ."""

    amplitude: np.ndarray
    """Its length, less the share of the noise."""
    variance: Level
    """Its noise variance across the direction."""
    share: Level
    """The share of the pixel's own noise that it follows."""
    scatter: Level = 1.0
    """The rms of P*."""
    residual_scale: Level = 1.0
    """What brings the rms of N′ to that of P* on blank sky."""
    guided: Level = 0.0
    """The share of P* that is projected on a direction free of the pixel's own noise."""


@dataclass
class Estimate:
    """P* and the direction (x, y) of twice the angle, which need not have unit length."""

    intensity: np.ndarray
    x: np.ndarray
    y: np.ndarray
    reference: Callable[[], Reference] | None = None
    """For a filter. It is called only when errors are asked for."""
    scatter: np.ndarray | None = None
    """That of the reference, where it is at hand without that call."""


# Single pixels that are far too bright for their neighbours, as a bad pixel is and no beam can be.
#
# Smoothed, one would outshine the faint sky for many beams around, and set its direction.

_LEAST_SNR = 1000.0
_CONTRAST = 100.0  # over the median of the neighbours; a beam of one pixel gives 23
_NEIGHBOURS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T


def without_spikes(block: Block) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return Q/σ and U/σ with 0 for masked pixels and for spikes, and a mask of the spikes if any."""
    q, u = (np.ascontiguousarray(layer) for layer in block.normalised())
    if block.peak <= _LEAST_SNR:
        return [q, u], None
    rows, columns = np.divmod(np.flatnonzero(np.abs(q) + np.abs(u) > _LEAST_SNR), q.shape[1])
    # Off the block, the pixel on the other side stands in.
    y, x = (
        np.clip(n - 1 - np.abs(n - 1 - np.abs(at[:, None] + offsets)), 0, None)
        for at, offsets, n in zip((rows, columns), _NEIGHBOURS, q.shape)
    )
    good = block.good[y, x]
    around = np.sort(np.where(good, np.hypot(q[y, x], u[y, x]), np.inf), axis=1)
    median = around[np.arange(len(around)), np.maximum(good.sum(axis=1) - 1, 0) // 2]
    is_spike = np.hypot(q[rows, columns], u[rows, columns]) > _CONTRAST * median
    if not is_spike.any():
        return [q, u], None
    spikes = np.zeros(q.shape, bool)
    spikes[rows[is_spike], columns[is_spike]] = True
    q[spikes] = u[spikes] = 0
    return [q, u], spikes


# Reading the block that an estimator works on.

# From this correlation length in pixels, a filter's margins would take several times the block's memory.
_COARSE_FROM = 12.0
# That of Gaussian noise at a quarter of its length. It then has no power left at the grid's frequency.
_LEAST_ADJACENT = 0.84
_SMALL_PLANE = 1_500_000  # pixels; no margin can be too wide for it


def coarse_step(noise: NoiseModel, bounds: Window | None = None) -> int:
    """Return how many pixels apart samples of this noise may lie, or 1 if nothing is gained by that."""
    if (
        not noise.correlation
        or noise.correlation.fwhm < _COARSE_FROM
        or (bounds and bounds.size <= _SMALL_PLANE)
    ):
        return 1
    # The length alone does not tell: the noise may be elongated, or have a finer part.
    most = int(noise.correlation.fwhm / 4)
    rho = noise.correlation.at_pixels(most)[most:, most:]
    return max(int(np.cumprod(np.minimum(rho[0], rho[:, 0]) >= _LEAST_ADJACENT).sum()) - 1, 1)


def read_block(
    plane: Plane, noise: NoiseModel, padded: Window, inner: Window, with_i: bool = False, step: int = 1
) -> Block:
    """Read the pixels and the noise over `padded`. Q and U are NaN wherever any of them is unusable.

    With a `step`, the block holds only every such pixel, and both windows are on the grid of these.
    """
    window = Window(*(edge * step for edge in padded)).clipped(plane.bounds)
    q, u = noise.stokes(plane, window, step)
    sigma_q, sigma_u = noise.maps(plane, window, step) if noise.known else (math.nan, math.nan)
    angle = plane.read("angle", window, step) if "angle" in plane.names else None
    good = usable(q, u)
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
        correlation=_on_grid(noise.correlation or Correlation.white(), step),
        angle=angle,
        i=plane.read("I", window, step) if with_i else None,
        i_ratio=noise.i_ratio,
        padding=padding,
        step=step,
        base_sky=noise.base_sky if step == 1 else None,
        predicted=plane.read("predicted", inner) if "predicted" in plane.names else None,
    )


@lru_cache(maxsize=8)  # what is worked out from a correlation is kept by its identity
def _on_grid(correlation: Correlation, step: int) -> Correlation:
    if step == 1:
        return correlation
    half = correlation.longest_lag // step * step
    return Correlation(correlation.at_pixels(half)[::step, ::step].copy(), 1, correlation.fwhm / step)
