"""Gaussian smoothing of maps. Widths are in pixels, and pixels outside the data count as 0.

Round Gaussians (`smooth`, `Smoother`) cost the same per pixel at any width. A wide one is applied as two
narrower ones: the first is evaluated only on a coarse grid, and the second spreads that grid back over the
pixels. The grid is fixed to the plane's coordinates, so a block gives the same numbers as the whole plane.

Elliptical Gaussians (`gaussian_kernel`), which take a map from one beam to another, are applied by FFT.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ..kernels import native
from .planes import Window

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_CUT = 3.2  # standard deviations, at which a round Gaussian ends
_GRID_STEP = 0.7  # of the coarse grid, in standard deviations; aliasing then stays near 1e-4
_LANES = 16  # the most values that smoothing.c takes at once, on any CPU
_KERNEL_REACH = 4.5  # standard deviations, at which an elliptical Gaussian ends
_KERNEL_MARGIN = 6  # further pixels, since a kernel narrower than a pixel rings about that far


class Lattice(NamedTuple):
    """Evenly spaced pixels, in the coordinates of the whole plane."""

    ranges: tuple[range, range]
    """The rows and the columns."""

    @classmethod
    def over(cls, window: Window, step: int) -> Lattice:
        """Return the pixels of a window whose coordinates are multiples of `step`."""
        rows, columns = (range(-(-r.start // step) * step, r.stop, step) for r in window.ranges)
        return cls((rows, columns))

    @classmethod
    def scaled(cls, points: Window | Lattice, step: int) -> Lattice:
        """Turn points on a grid of every `step`-th pixel into the pixels of the full grid."""
        rows, columns = (range(r.start * step, r.stop * step, r.step * step) for r in points.ranges)
        return cls((rows, columns))

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Return the slices that cut these pixels out of an array that covers `outer`."""
        rows, columns = (
            slice(r.start - o.start, r.stop - o.start, r.step) for r, o in zip(self.ranges, outer.ranges)
        )
        return rows, columns


class _BandedMatrix(NamedTuple):
    """A filter along one axis: output i is the sum of `weights[i]` times the inputs from `starts[i]` on."""

    starts: np.ndarray
    weights: np.ndarray

    @classmethod
    @lru_cache(maxsize=128)  # both axes, and the blocks of a row, mostly share one
    def gaussian(cls, source: range, target: range, sigma: float) -> _BandedMatrix:
        """Return the Gaussian of `sigma` pixels from the pixels `source` to the pixels `target`."""
        kernel = _gaussian_weights(sigma)
        half = len(kernel) // 2
        taps = min(2 * half // source.step + 1, len(source))
        positions = np.arange(target.start, target.stop, target.step) - source.start
        starts = np.minimum(np.maximum(-((half - positions) // source.step), 0), len(source) - taps)
        offsets = (starts * source.step - positions + half + 1)[:, None] + np.arange(taps) * source.step
        # A zero at each end of the kernel serves all offsets beyond it.
        guarded = np.zeros(len(kernel) + 2, np.float32)
        guarded[1:-1] = kernel * source.step
        return cls(starts.astype(np.intc), guarded.take(offsets, mode="clip"))

    @classmethod
    def cubic(cls, source: range, target: range) -> _BandedMatrix:
        """Return the Catmull-Rom interpolation from the pixels `source` to the pixels `target`."""
        below, t = np.divmod((np.array(target) - source.start) / source.step, 1)
        return cls(below.astype(np.intc) - 1, np.ascontiguousarray(cubic_taps(t), np.float32))

    def along_y(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Filter a (y, x) array along y, and return these rows of the output."""
        starts, weights = self.starts[rows], self.weights[rows]
        values = np.ascontiguousarray(values)
        if native.accepts(values):
            out = np.empty((len(starts), values.shape[1]), np.float32)
            native.call("mix_rows", *out.shape, weights.shape[1], starts, weights, values, out)
            return out
        count, taps = weights.shape
        parts = (weights.ravel(), (starts[:, None] + np.arange(taps)).ravel(), np.arange(count + 1) * taps)
        return sparse.csr_matrix(parts, shape=(count, len(values))) @ values

    def along_x(self, values: np.ndarray) -> np.ndarray:
        """Filter a (y, x) array along x."""
        if not native.accepts(values) or not len(self.starts):
            return np.ascontiguousarray(self.along_y(values.T).T)
        out = np.empty((len(values), len(self.starts)), np.float32)
        scratch = np.empty(_LANES * (values.shape[1] + out.shape[1] + 1), np.float32)
        arrays = (self.starts, self.weights, np.ascontiguousarray(values), out, scratch)
        native.call("mix_columns", *values.shape, *self.weights.shape, *arrays)
        return out


class Smoother:
    """A round Gaussian of `fwhm` pixels, from (y, x) arrays on the pixels `source` to the pixels `target`.

    `finish(prepare(values))` is the smoothed map.
    """

    def __init__(self, fwhm: float, source: Window | Lattice, target: Window | Lattice) -> None:
        step, sigma = _step_and_sigma(fwhm)
        self._to_grid: list[_BandedMatrix] = []
        self._to_target: list[_BandedMatrix] = []
        for held, wanted in zip(source.ranges, target.ranges):
            if step > 1:
                half = math.ceil(_CUT * sigma)
                grid = range((wanted.start - half) // step * step, wanted.stop + half, step)
                self._to_grid.append(_BandedMatrix.gaussian(held, grid, sigma))
                held = grid
            self._to_target.append(_BandedMatrix.gaussian(held, wanted, sigma))

    def prepare(self, values: np.ndarray) -> np.ndarray:
        """Do all passes but the last, which `finish` can then do in strips that fit the cache."""
        if self._to_grid:
            values = self._to_grid[1].along_x(self._to_grid[0].along_y(values))
        return self._to_target[1].along_x(values)

    def finish(self, prepared: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the smoothed values in these rows of the target, from the result of `prepare`."""
        return self._to_target[0].along_y(prepared, rows)

    @property
    def last_pass(self) -> tuple[np.ndarray, np.ndarray]:
        """For a C kernel that does the work of `finish`: the first input row and weights of each row."""
        return self._to_target[0]


def smooth(values: np.ndarray, fwhm: float, padded: Window, inner: Window) -> np.ndarray:
    """Smooth an array that covers `padded` by a Gaussian of `fwhm` pixels, and return it over `inner`."""
    smoother = Smoother(fwhm, padded, inner)
    return smoother.finish(smoother.prepare(values))


def smooth_at(values: np.ndarray, fwhm: float, source: Window, target: Lattice) -> np.ndarray:
    """Smooth an array that covers `source`, at the pixels `target`. Quicker if those lie far apart."""
    sigma = fwhm / FWHM_PER_SIGMA
    rows, columns = (_BandedMatrix.gaussian(*pair, sigma) for pair in zip(source.ranges, target.ranges))
    return columns.along_x(rows.along_y(values))


def interpolate_cubic(values: np.ndarray, source: Lattice, target: Window) -> np.ndarray:
    """Interpolate (y, x) values from a lattice to all pixels of a window, by Catmull-Rom, in float32.

    The lattice must have two points beyond the window on each side.
    """
    rows, columns = (_BandedMatrix.cubic(*pair) for pair in zip(source.ranges, target.ranges))
    assert all(
        each.starts[0] >= 0 and each.starts[-1] + 4 <= n for each, n in zip((rows, columns), values.shape)
    )
    return rows.along_y(columns.along_x(values.astype(np.float32, copy=False)))


def cubic_taps(t: np.ndarray) -> np.ndarray:
    """Return the Catmull-Rom weights of four samples, (n, 4), at n shares `t` between the middle two."""
    taps = [t * (t * (2 - t) - 1), 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)]
    return np.transpose(taps) / 2


def smooth_sparsely(layers: np.ndarray, fwhm: float, step: int) -> np.ndarray:
    """Smooth (layer, y, x), and return it only at the middle of each cell of `step` × `step` pixels."""
    rows, columns = (range(step // 2, n + step // 2, step) for n in layers.shape[1:])
    source, middles = Window.of(layers.shape), Lattice((rows, columns))
    return np.stack([smooth_at(layer, fwhm, source, middles) for layer in layers])


def gaussian_profile(fwhm: float) -> np.ndarray:
    """Return the weights that `smooth` applies along one axis. It needs a halo of half their number."""
    step, sigma = _step_and_sigma(fwhm)
    kernel = _gaussian_weights(sigma)
    return np.convolve(kernel, kernel) if step > 1 else kernel


def _step_and_sigma(fwhm: float) -> tuple[int, float]:
    """Return the step of the coarse grid, which is 1 for none, and the standard deviation of each pass."""
    sigma = fwhm / FWHM_PER_SIGMA
    step = max(int(_GRID_STEP * sigma), 1)
    return step, sigma / math.sqrt(2) if step > 1 else sigma


def _gaussian_weights(sigma: float) -> np.ndarray:
    half = math.ceil(_CUT * sigma)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return weights / weights.sum()


def kernel_reach(shape: np.ndarray) -> int:
    """Return how many pixels `gaussian_kernel` of the same `shape` extends from its centre."""
    width = math.sqrt(max(np.linalg.eigvalsh(shape).max(), 0))
    return math.ceil(_KERNEL_REACH * width / FWHM_PER_SIGMA) + _KERNEL_MARGIN


def clip_negative_widths(shape: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of a matrix of squared FWHMs to 0.

    The difference between two beams can have one along an axis where they are nearly equal.
    """
    squares, axes = np.linalg.eigh(shape)
    return np.asarray(axes * np.maximum(squares, 0) @ axes.T)


def gaussian_kernel(shape: np.ndarray) -> np.ndarray:
    """Return the (y, x) Gaussian of sum 1 whose 2 × 2 matrix of squared FWHMs in pixels (x, y) is `shape`.

    It is made from its Fourier transform, since a sampled Gaussian is far too narrow at widths under a pixel.
    """
    (xx, xy), (_, yy) = clip_negative_widths(shape) / FWHM_PER_SIGMA**2
    kx = fft.fftfreq(2 * kernel_reach(shape) + 1)
    ky = kx[:, None]
    transfer = np.exp(-2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
    return np.asarray(fft.fftshift(fft.ifft2(transfer).real))


def fft_convolve(layers: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve maps of shape (..., y, x) with a square, centred kernel of odd side, keeping their shape."""
    half, (height, width) = len(kernel) // 2, layers.shape[-2:]
    shape = [fft.next_fast_len(max(n, half + 1) + half, real=True) for n in (height, width)]
    spectrum = fft.rfft2(layers, shape)
    spectrum *= fft.rfft2(kernel.astype(layers.dtype), shape)
    whole = fft.irfft2(spectrum, shape, overwrite_x=True)
    return np.asarray(whole[..., half : half + height, half : half + width])
