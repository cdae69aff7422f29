"""What an estimator is given, and what it returns."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, Callable

import numpy as np

from ..errors import PolbiasError
from ..imaging.base_level import FittedSky
from ..imaging.limits import MAX_BOXSIZE
from ..imaging.plane import Level
from ..imaging.scaling import LARGEST_SNR, Scaled, scaled
from ..imaging.smoothing import Lattice, interpolated
from ..imaging.window import Window
from ..noise.correlation import Correlation
from ..noise.model import mean_sigma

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
