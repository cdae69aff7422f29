"""The direction of Q + iU that the other channels predict for each channel.

It holds none of the channel's own noise, so the projection on it has no noise bias.
docs/reference/methods.md describes the method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable, Sequence

import numpy as np

from ..imaging.smoothing import Smoother, gaussian_profile
from ..imaging.window import Window
from ..kernels import native
from ..noise.correlation import Correlation, smoothing_widths
from ..stopping import checkpoint
from .band import Band, Depths
from .transform import Folds, Transform, find_peak

# The S/N at which each of the three detail scales is half kept. Noise alone seldom reaches it at any depth.
THRESHOLDS = (4.9, 4.2, 4.0)
# The two coarse scales are taken from a row at most this many correlation lengths away,
# which is a quarter of the standard deviation of their smoothing.
_ROW_REACH = 0.42


@dataclass(frozen=True, eq=False)
class Prediction:
    """One Faraday component for each fold and pixel of a window."""

    window: Window
    folds: dict[int, tuple[int, float]]
    """For each channel's number in the cube, its fold and its λ² less the mean."""
    rm: np.ndarray
    """As (fold, y, x), in rad/m²."""
    phase: np.ndarray
    """Twice the polarisation angle at the mean λ², in radians."""
    strength: np.ndarray
    """The folds' mean amplitude as (y, x), in units of the band's noise."""

    @classmethod
    def joined(cls, parts: Sequence[Prediction]) -> Prediction:
        """That of a window, from those of its tiles."""
        window, first = Window.around([part.window for part in parts]), parts[0]
        rm, phase = np.empty((2, len(first.rm), *window.shape), np.float32)
        strength = np.empty(window.shape, np.float32)
        for part in parts:
            cut = (..., *part.window.within(window))
            rm[cut], phase[cut], strength[cut] = part.rm, part.phase, part.strength
        return cls(window, first.folds, rm, phase, strength)

    def phase_of(self, channel: int) -> np.ndarray:
        """Twice the angle predicted for a channel, as (y, x) in radians."""
        fold, offset = self.folds[channel]
        phase = self.rm[fold] * np.float32(2 * offset)
        phase += self.phase[fold]
        return phase


def halo(correlation: Correlation) -> int:
    """How many pixels `predict` needs around a window."""
    return len(gaussian_profile(smoothing_widths(correlation.fwhm)[-1])) // 2 + _row_step(correlation) // 2


def predict(
    planes: Iterable[np.ndarray],
    padded: Window,
    window: Window,
    band: Band,
    depths: Depths,
    correlation: Correlation,
) -> Prediction:
    """Predict the band's channels over `window`.

    `planes` gives each channel in turn as (Q/σ or U/σ, y, x) over `padded`, in float32 with 0 for masked
    pixels. None of them is kept, so a deep cube's halo takes no memory.
    """
    folds = Folds.deal(band)
    scales = _Scales(len(band.channels), padded, window, correlation)
    for index, (plane, weight) in enumerate(zip(planes, band.weights)):
        scales.add(index, plane, weight)
    transform = Transform(band, depths, folds, np.sqrt(band.weights))
    search = _search_in_c if native.library else _search_in_numpy
    steps, q, u = search(scales, transform, _gate_units(band, depths, folds, correlation))
    places = zip(folds.own.argmax(axis=0).tolist(), band.offsets.tolist())
    rm = np.float32(depths.middle) + np.float32(depths.step) * steps
    strength = np.sqrt(q * q + u * u).sum(axis=0) / np.float32((~folds.near @ band.weights).sum())
    return Prediction(window, dict(zip(band.channels.tolist(), places)), rm, np.arctan2(u, q), strength)


class _Scales:
    """Each channel split into three details and the coarse rest, which add up to it again.

    The last two vary slowly, and are kept only at every `step`-th row. Those rows are fixed to the
    plane's own coordinates, so a chunk gives the same numbers as the whole plane.
    """

    def __init__(self, channels: int, padded: Window, window: Window, correlation: Correlation) -> None:
        self.step = step = _row_step(correlation)
        self.lead = window.y0 % step
        self.coarse_row = (np.arange(window.shape[0]) + self.lead) // step
        """For each row of the window, the coarse row that serves it."""
        top = window.y0 - self.lead
        rows = window._replace(y0=top, y1=top + step * (int(self.coarse_row[-1]) + 1))
        self._smoothers = [
            Smoother(w, padded, part)
            for w, part in zip(smoothing_widths(correlation.fwhm), (window, rows, rows))
        ]
        self._inner, self._rows = window.within(padded), slice(step // 2, None, step)
        self._coarse_pixels = np.clip(np.arange(top, rows.y1)[self._rows] - padded.y0, 0, padded.shape[0] - 1)
        shapes = [window.shape] * 2 + [(rows.shape[0] // step, window.shape[1])] * 2
        self.values = [np.empty((channels, 2, *shape), np.float32) for shape in shapes]
        self._weight_sums = np.zeros((padded.shape[0], window.shape[1]), np.float32)

    def add(self, index: int, plane: np.ndarray, weight: float) -> None:
        """Split one channel."""
        self._weight_sums += np.float32(weight) * (plane[:, :, self._inner[1]] != 0).any(axis=0)
        for layer, finest, fine, coarse, rest in zip(plane, *(scale[index] for scale in self.values)):
            first, second, third = (
                smoother.finish(smoother.prepare(layer))[rows]
                for smoother, rows in zip(self._smoothers, (slice(None), self._rows, self._rows))
            )
            np.subtract(layer[self._inner], first, out=finest)
            np.subtract(first, second[self.coarse_row], out=fine)
            np.subtract(second, third, out=coarse)
            rest[...] = third

    def boosts(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much masked channels lower the noise variance, at all rows and at the coarse ones."""
        boost = 1 / np.where(self._weight_sums > 0, self._weight_sums, np.float32(1))
        return np.ascontiguousarray(boost[self._inner[0]]), boost[self._coarse_pixels]


def _search_in_c(scales: _Scales, transform: Transform, units: np.ndarray) -> np.ndarray:
    """The steps from the middle depth, and Q and U, of each fold's peak, as (3, fold, y, x)."""
    shape = scales.values[0].shape[2:]
    out = np.empty((3, len(transform.folds.own), *shape), np.float32)
    arguments = (*shape, scales.step, scales.lead, scales.values, units, *scales.boosts())
    shared, scratch = transform.kernel_arguments(), transform.kernel_scratch()
    for part in transform.kernel_parts(*scales.values[-1].shape[2:]):
        native.call("faraday_predict", *shared, *arguments, scratch, out, *part)
    return out


def _search_in_numpy(scales: _Scales, transform: Transform, units: np.ndarray) -> np.ndarray:
    """The twin of `_search_in_c`."""
    matrix, near = transform.matrix() * transform.turn, transform.folds.near
    parts = [matrix[:, channels] for channels in near]
    boosts = scales.boosts()

    def gated(scale: int, row: int, columns: slice) -> np.ndarray:
        checkpoint()
        q, u = scales.values[scale][:, :, row, columns].swapaxes(0, 1)
        z = q + 1j * u
        others = matrix @ z - np.stack([part @ z[channels] for part, channels in zip(parts, near)])
        if scale < len(units):
            power = (
                (others.real**2 + others.imag**2) * units[scale][..., None] * boosts[scale // 2][row, columns]
            )
            power = np.minimum(power + 1e-6, 1e3)
            others *= 1 - 1 / (1 + power * power * power)
        return others

    out = np.empty((3, len(near), *scales.values[0].shape[2:]), np.float32)
    for columns in transform.strips(out.shape[-1]):
        for coarse_row in range(scales.coarse_row[-1] + 1):
            coarse = gated(3, coarse_row, columns) + gated(2, coarse_row, columns)
            for row in np.flatnonzero(scales.coarse_row == coarse_row).tolist():
                for fold, reference in enumerate(coarse + gated(1, row, columns) + gated(0, row, columns)):
                    steps, value = find_peak(reference)
                    out[:, fold, row, columns] = steps, value.real, value.imag
    return out


def _gate_units(band: Band, depths: Depths, folds: Folds, correlation: Correlation) -> np.ndarray:
    """One over the power at which a gate is half open, as (detail scale, fold, depth)."""
    profiles = [np.ones(1), *map(gaussian_profile, smoothing_widths(correlation.fwhm))]

    def covariance(a: np.ndarray, b: np.ndarray) -> float:
        return correlation.weighted_sum(np.convolve(a, b))

    spatial = [
        covariance(a, a) - 2 * covariance(a, b) + covariance(b, b) for a, b in zip(profiles, profiles[1:])
    ]
    # A measured ρ is noisy at long lags, and can give a scale a variance below 0.
    power = np.square(THRESHOLDS) * np.maximum(spatial, 1e-4)
    spectral = [
        band.weights[~near].sum() * band.variance_ratios(depths.values, ~near)[0] for near in folds.near
    ]
    return (1 / np.multiply.outer(power, spectral)).astype(np.float32)


def _row_step(correlation: Correlation) -> int:
    return 2 * int(_ROW_REACH * correlation.fwhm) + 1
