"""Smoothing with round and elliptical Gaussians."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ..kernels import native
from .planes import Window

# Gaussian smoothing whose cost per pixel does not grow with the width.
#
# A wide Gaussian is two narrower ones in a row. The first is evaluated only on a coarse grid, and the
# second spreads that grid back over the pixels. The grid is fixed to the plane's own coordinates,
# so a block gives the same numbers as the whole plane. Pixels outside the data count as 0.

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_CUT = 3.2  # standard deviations
_GRID_STEP = 0.7  # of the standard deviation: aliasing stays near 1e-4
_LANES = 16  # the most that smoothing.c takes at once, on any CPU


class Lattice(NamedTuple):
    """Evenly spaced pixels, in the coordinates of the whole plane."""

    ranges: tuple[range, range]
    """The rows and the columns."""

    @classmethod
    def over(cls, window: Window, step: int) -> Lattice:
        """Return the pixels of a window whose coordinates `step` divides, which all windows agree on."""
        rows, columns = (range(-(-r.start // step) * step, r.stop, step) for r in window.ranges)
        return cls((rows, columns))

    @classmethod
    def scaled(cls, points: Window | Lattice, step: int) -> Lattice:
        """Return the pixels that these points stand for, on a grid of every `step`-th pixel."""
        rows, columns = (range(r.start * step, r.stop * step, r.step * step) for r in points.ranges)
        return cls((rows, columns))

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Return the slices that cut these pixels out of an array that covers `outer`."""
        rows, columns = (
            slice(r.start - o.start, r.stop - o.start, r.step) for r, o in zip(self.ranges, outer.ranges)
        )
        return rows, columns


class _Mixer(NamedTuple):
    """A banded matrix: output row i mixes the input rows from starts[i] on."""

    starts: np.ndarray
    weights: np.ndarray

    @classmethod
    @lru_cache(maxsize=128)  # both axes, and the blocks of a row, mostly share one
    def between(cls, source: range, target: range, sigma: float) -> _Mixer:
        kernel = _gaussian(sigma)
        half = len(kernel) // 2
        taps = min(2 * half // source.step + 1, len(source))
        positions = np.arange(target.start, target.stop, target.step) - source.start
        starts = np.minimum(np.maximum(-((half - positions) // source.step), 0), len(source) - taps)
        offsets = (starts * source.step - positions + half + 1)[:, None] + np.arange(taps) * source.step
        guarded = np.zeros(len(kernel) + 2, np.float32)
        guarded[1:-1] = kernel * source.step
        return cls(starts.astype(np.intc), guarded.take(offsets, mode="clip"))

    @classmethod
    def cubic(cls, source: range, target: range) -> _Mixer:
        below, t = np.divmod((np.array(target) - source.start) / source.step, 1)
        return cls(below.astype(np.intc) - 1, np.ascontiguousarray(cubic_taps(t), np.float32))

    def along_y(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Mix the rows of a 2-D array, for the given rows of the output."""
        starts, weights = self.starts[rows], self.weights[rows]
        values = np.ascontiguousarray(values)
        if native.serves(values):
            out = np.empty((len(starts), values.shape[1]), np.float32)
            native.call("mix_rows", *out.shape, weights.shape[1], starts, weights, values, out)
            return out
        count, taps = weights.shape
        parts = (weights.ravel(), (starts[:, None] + np.arange(taps)).ravel(), np.arange(count + 1) * taps)
        return sparse.csr_matrix(parts, shape=(count, len(values))) @ values

    def along_x(self, values: np.ndarray) -> np.ndarray:
        """Mix the columns of a 2-D array."""
        if not native.serves(values) or not len(self.starts):
            return np.ascontiguousarray(self.along_y(values.T).T)
        out = np.empty((len(values), len(self.starts)), np.float32)
        scratch = np.empty(_LANES * (values.shape[1] + out.shape[1] + 1), np.float32)
        arrays = (self.starts, self.weights, np.ascontiguousarray(values), out, scratch)
        native.call("mix_columns", *values.shape, *self.weights.shape, *arrays)
        return out


class Smoother:
    """Smooths arrays that hold the pixels `source`, and gives the result at the pixels `target`."""

    def __init__(self, fwhm: float, source: Window | Lattice, target: Window | Lattice) -> None:
        step, sigma = _plan(fwhm)
        self._down: list[_Mixer] = []
        self._up: list[_Mixer] = []
        for held, wanted in zip(source.ranges, target.ranges):
            if step > 1:
                half = math.ceil(_CUT * sigma)
                grid = range((wanted.start - half) // step * step, wanted.stop + half, step)
                self._down.append(_Mixer.between(held, grid, sigma))
                held = grid
            self._up.append(_Mixer.between(held, wanted, sigma))

    def prepare(self, values: np.ndarray) -> np.ndarray:
        """Do all the work but the last pass, which `finish` can then do in strips that fit the cache."""
        if self._down:
            values = self._down[1].along_x(self._down[0].along_y(values))
        return self._up[1].along_x(values)

    def finish(self, prepared: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the smoothed values at these rows of the target."""
        return self._up[0].along_y(prepared, rows)

    @property
    def last_pass(self) -> tuple[np.ndarray, np.ndarray]:
        """The first rows and the weights that `finish` applies, for a kernel that does it by itself."""
        return self._up[0]


def smooth(values: np.ndarray, fwhm: float, padded: Window, inner: Window) -> np.ndarray:
    """Smooth an array that covers `padded` by a Gaussian of `fwhm` pixels, and return it over `inner`."""
    smoother = Smoother(fwhm, padded, inner)
    return smoother.finish(smoother.prepare(values))


def smooth_at(values: np.ndarray, fwhm: float, source: Window, target: Lattice) -> np.ndarray:
    """Smooth in one pass, which is the cheaper way where the target's pixels lie far apart."""
    sigma = fwhm / FWHM_PER_SIGMA
    rows, columns = (_Mixer.between(*pair, sigma) for pair in zip(source.ranges, target.ranges))
    return columns.along_x(rows.along_y(values))


def interpolated(values: np.ndarray, source: Lattice, target: Window) -> np.ndarray:
    """Interpolate by Catmull-Rom. The lattice must have two points beyond the window on each side."""
    rows, columns = (_Mixer.cubic(*pair) for pair in zip(source.ranges, target.ranges))
    assert all(
        each.starts[0] >= 0 and each.starts[-1] + 4 <= n for each, n in zip((rows, columns), values.shape)
    )
    return rows.along_y(columns.along_x(values.astype(np.float32, copy=False)))


def cubic_taps(t: np.ndarray) -> np.ndarray:
    """The Catmull-Rom weights of four samples, as (position, 4), at `t` of the way between the middle two."""
    taps = [t * (t * (2 - t) - 1), 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)]
    return np.transpose(taps) / 2


def smooth_sparsely(layers: np.ndarray, fwhm: float, step: int) -> np.ndarray:
    """Return each smoothed layer, at the middle of every `step` × `step` cell only."""
    rows, columns = (range(step // 2, n + step // 2, step) for n in layers.shape[1:])
    source, middles = Window.of(layers.shape), Lattice((rows, columns))
    return np.stack([smooth_at(layer, fwhm, source, middles) for layer in layers])


def gaussian_profile(fwhm: float) -> np.ndarray:
    """The weights that `smooth` applies along one axis. Half their count is the halo it needs."""
    step, sigma = _plan(fwhm)
    kernel = _gaussian(sigma)
    return np.convolve(kernel, kernel) if step > 1 else kernel


def _plan(fwhm: float) -> tuple[int, float]:
    """The step of the coarse grid, and the standard deviation of each pass."""
    sigma = fwhm / FWHM_PER_SIGMA
    step = max(int(_GRID_STEP * sigma), 1)
    return step, sigma / math.sqrt(2) if step > 1 else sigma


def _gaussian(sigma: float) -> np.ndarray:
    half = math.ceil(_CUT * sigma)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return weights / weights.sum()


# Convolution with elliptical Gaussians, which takes a map from one beam to another.

_KERNEL_REACH = 4.5  # standard deviations
_KERNEL_MARGIN = 6  # pixels: a kernel narrower than a pixel rings about that far


def kernel_reach(shape: np.ndarray) -> int:
    """Half the side of `gaussian_kernel`, in pixels."""
    width = math.sqrt(max(np.linalg.eigvalsh(shape).max(), 0))
    return math.ceil(_KERNEL_REACH * width / FWHM_PER_SIGMA) + _KERNEL_MARGIN


def without_negative_widths(shape: np.ndarray) -> np.ndarray:
    """The difference of two beams' shapes can have one, where they are nearly equal."""
    squares, axes = np.linalg.eigh(shape)
    return np.asarray(axes * np.maximum(squares, 0) @ axes.T)


def gaussian_kernel(shape: np.ndarray) -> np.ndarray:
    """The (y, x) kernel of sum 1 whose matrix of squared FWHMs in pixels (x, y) is `shape`.

    It is made from its transform. A sampled Gaussian would be far too narrow at widths under a pixel.
    """
    (xx, xy), (_, yy) = without_negative_widths(shape) / FWHM_PER_SIGMA**2
    kx = fft.fftfreq(2 * kernel_reach(shape) + 1)
    ky = kx[:, None]
    transfer = np.exp(-2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
    return np.asarray(fft.fftshift(fft.ifft2(transfer).real))


def convolved(layers: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """(..., y, x) values convolved with a centred kernel. Pixels outside count as 0."""
    half, (height, width) = len(kernel) // 2, layers.shape[-2:]
    shape = [fft.next_fast_len(max(n, half + 1) + half, real=True) for n in (height, width)]
    spectrum = fft.rfft2(layers, shape)
    spectrum *= fft.rfft2(kernel.astype(layers.dtype), shape)
    whole = fft.irfft2(spectrum, shape, overwrite_x=True)
    return np.asarray(whole[..., half : half + height, half : half + width])
