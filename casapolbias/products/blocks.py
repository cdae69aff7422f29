"""Reading the block that an estimator works on."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..estimators.block import Block
from ..imaging.plane import Plane, usable
from ..imaging.window import Window
from ..noise.correlation import Correlation
from ..noise.model import NoiseModel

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
