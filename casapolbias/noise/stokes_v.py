"""Stokes V as a map of the noise, once the share of Stokes I that leaks into it is taken out."""

from __future__ import annotations

import numpy as np

from ..imaging.plane import Plane
from ..imaging.statistics import quantile, robust_rms
from ..imaging.window import Window
from .patches import Patches
from .sample import FEWEST_PIXELS, Sample

_FITTED_PIXELS, _FEWEST_BRIGHT, _SKIP = 4096, 10, 7  # the noise of V is taken from every 7th sample
_BRIGHT_I = 5.0  # times the noise of V; only there can a few per cent of Stokes I matter
_EVEN_FROM = 0.9  # a quantile of Stokes I; at first no pixel above it outweighs the others
_ROUNDS = 4  # of reweighting
_TYPICAL_SCATTER = 2.4  # σ; a pixel this far off counts half, which costs Gaussian noise 5% in precision


def patches_of_v(plane: Plane, window: Window, total: Sample | None) -> Patches | None:
    """Stokes V without its leakage, if it holds data. `total` is the overview of Stokes I."""
    if "V" not in plane.names:
        return None
    patches = Patches(plane, ("V",), window)
    if patches.overview.count < FEWEST_PIXELS:
        return None
    leakage = _fit(patches.overview, total, plane.bounds) if total else None
    return patches if leakage is None else Patches(_WithoutLeakage(plane, leakage), ("V",), window)


class _WithoutLeakage:
    """A plane whose Stokes V is less I × (a + b x + c y). Beam squint grows with the offset like that."""

    def __init__(self, plane: Plane, leakage: np.ndarray) -> None:
        self.channel, self.bounds, self.beam = plane.channel, plane.bounds, plane.beam
        self.names, self._plane, self._leakage = plane.names, plane, leakage

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        """Every `step`-th pixel of a window, as (y, x)."""
        values = self._plane.read(name, window, step)
        if name != "V":
            return values
        y, x = _offsets(
            np.arange(window.y0, window.y1, step), np.arange(window.x0, window.x1, step), self.bounds
        )
        a, b, c = self._leakage.astype(np.float32)
        with np.errstate(all="ignore"):
            leaked = self._plane.read("I", window, step) * (a + b * x + c * y[:, None])
            # Exact zeros are padding, or a Stokes V that was never imaged.
            return np.where(np.isfinite(leaked) & (values != 0), values - leaked, values)


def _offsets(rows: np.ndarray, columns: np.ndarray, bounds: Window) -> tuple[np.ndarray, np.ndarray]:
    height, width = bounds.shape
    return (rows / height - 0.5).astype(np.float32), (columns / width - 0.5).astype(np.float32)


def _fit(v: Sample, i: Sample, bounds: Window) -> np.ndarray | None:
    """(a, b, c), on the pixels that are brightest in I. A maser or a Zeeman pattern weighs little."""
    both = v.good & i.good
    noise = robust_rms(v.layers[0][both][::_SKIP]) * v.unit
    rows, columns = np.nonzero(both & (i.layers[0] > _BRIGHT_I * noise / i.unit))
    if len(rows) < _FEWEST_BRIGHT:
        return None
    rows, columns = (index[:: len(index) // _FITTED_PIXELS + 1] for index in (rows, columns))
    y, x = _offsets(v.window.y0 + rows * v.step, v.window.x0 + columns * v.step, bounds)
    design = (i.layers[0][rows, columns].astype(float) * np.stack([np.ones_like(x), x, y])).T
    found = v.layers[0][rows, columns].astype(float)
    weight = 1 / np.maximum(design[:, 0], quantile(design[:, 0], _EVEN_FROM))
    for _ in range(_ROUNDS):
        terms = np.linalg.lstsq(design * weight[:, None], found * weight, rcond=1e-6)[0]
        left = found - design @ terms
        weight = (1 + (left / (_TYPICAL_SCATTER * robust_rms(left) + 1e-30)) ** 2) ** -0.5
    return terms * v.unit / i.unit
