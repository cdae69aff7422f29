"""Subsampled pieces of a plane, on which the noise is measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from ..imaging.plane import Level, Plane
from ..imaging.statistics import quantile, thinned
from ..imaging.window import Window
from .trend import Trend

FEWEST_PIXELS = 50
BLANK_GRID_SAMPLES = 16_384
# Bright pixels are held to this many times the typical amplitude, so that squares fit float32.
_LARGEST = 1e12
_PADDING, _TYPICAL = 1e-4, 0.9  # padding lies below that share of this quantile of the amplitudes,
_GAP, _LEAST_PADDING = 100, 0.005  # has few values up to so many times higher, and covers this share
_FOR_A_GUESS = 2048  # samples


@dataclass(frozen=True)
class Sample:
    """Every `step`-th pixel of a window, flattened by what the user said of the noise's shape."""

    layers: np.ndarray
    """(layer, y, x) in float32, in multiples of `unit`, and 0 where not `good`."""
    good: np.ndarray
    window: Window
    step: int
    unit: float
    floor: float = 0.0
    """Values up to this, in the unit of the image, are padding."""

    @classmethod
    def read(
        cls, plane: Plane, names: Sequence[str], window: Window, step: int, like: Sample | None = None
    ) -> Sample:
        """With the `unit` and `floor` of `like`, or else with those that suit the sample itself."""
        layers = np.stack([plane.read(name, window, step) for name in names])
        amplitude = np.abs(layers).max(axis=0)
        good = (amplitude > 0) & (amplitude < np.inf)
        floor = like.floor if like else _padding_floor(thinned(amplitude, good, _FOR_A_GUESS))
        if floor:
            good &= amplitude > floor
        if layer := given_layer(plane):
            layers = layers / (given := given_shape(plane, layer, window, step))
            good &= np.isfinite(given)
        if "noiseregion" in plane.names:
            good &= plane.read("noiseregion", window, step) > 0
        if not good.all():
            layers[:, ~good] = 0
        unit = like.unit if like else _typical(thinned(layers, good, _FOR_A_GUESS))
        with np.errstate(over="ignore"):
            layers /= unit
        np.clip(layers, -_LARGEST, _LARGEST, out=layers)
        return cls(layers.astype(np.float32, copy=False), good, window, step, unit, floor)

    @property
    def count(self) -> int:
        """The number of good samples."""
        return int(np.count_nonzero(self.good))

    @property
    def rms(self) -> np.ndarray:
        """The root mean square of the good samples of each layer, in multiples of `unit`."""
        return np.sqrt(np.square(self.layers * self.good).sum(axis=(1, 2), dtype=float) / self.count)

    def coarse_grid(self) -> Sample:
        """Only `good`, on a grid that is small enough to keep for every channel."""
        n = math.ceil(math.sqrt(self.good.size / BLANK_GRID_SAMPLES))
        return replace(self, layers=np.empty((0, 0, 0)), good=self.good[::n, ::n].copy(), step=self.step * n)

    def flattened(self, trend: Trend | None) -> Sample:
        """Divided by a trend of the noise."""
        return replace(self, layers=self.layers / trend.at(self.window, self.step)) if trend else self

    def only(self, kept: np.ndarray) -> Sample:
        """With fewer good samples. The layers are shared, and keep their values."""
        return replace(self, good=self.good & kept)

    def every(self, n: int) -> Sample:
        """Every n-th of its rows and columns."""
        if n == 1:
            return self
        layers, good = self.layers[:, ::n, ::n].copy(), self.good[::n, ::n].copy()
        return replace(self, layers=layers, good=good, step=self.step * n)

    def contains(self, window: Window, step: int) -> np.ndarray:
        """`good` at every `step`-th pixel of a window; false outside the sample."""
        rows = (np.arange(window.y0, window.y1, step) - self.window.y0) // self.step
        columns = (np.arange(window.x0, window.x1, step) - self.window.x0) // self.step
        return np.pad(self.good, 1).take(rows + 1, axis=0, mode="clip").take(columns + 1, axis=1, mode="clip")


def given_layer(plane: Plane) -> str | None:
    """The layer by which the user gave the shape of the noise: a noise image, or the primary beam."""
    return next((name for name in ("sigma", "pb") if name in plane.names), None)


def given_shape(plane: Plane, layer: str, window: Window, step: int, times: Level = 1.0) -> np.ndarray:
    """The noise that such a layer sets, and NaN where it is unknown. The primary beam counts inversely."""
    values = plane.read(layer, window, step)
    values = np.where((values > 0) & np.isfinite(values), values, np.nan)
    return times / values if layer == "pb" else times * values


def _typical(values: np.ndarray) -> float:
    return quantile(np.abs(values).max(axis=0), 0.5) or 1.0


def _padding_floor(amplitudes: np.ndarray) -> float:
    """Smoothing by FFT leaves of zeros some 1e-7 of the noise. A gap tells that from a steep trend."""
    floor = _PADDING * quantile(amplitudes, _TYPICAL)
    below = np.count_nonzero(amplitudes <= floor)
    just_above = np.count_nonzero(amplitudes <= _GAP * floor) - below
    return floor if below > 2 * just_above and below > _LEAST_PADDING * amplitudes.size else 0.0
