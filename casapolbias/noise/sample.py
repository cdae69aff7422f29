"""Samples of one channel's Stokes planes, fine enough to resolve the noise and small for any image."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from ..arrays.planes import Level, Plane, Window
from ..arrays.statistics import quantile, robust_rms, sample_evenly, square_sums

FEWEST_PIXELS = 50
"""Nothing is measured on fewer samples than this."""
COARSE_SAMPLES = 16_384
"""A grid of so many samples is small enough to keep for every channel."""
FLOAT32_ROUNDING = 1e-12
"""The power of the rounding errors of float32, relative to that of a typical pixel."""
WHITE_REDUNDANCY = 2.25
"""So many finest-scale differences of white noise hold one independent value, since they share pixels."""

# The size of the samples.
_WHOLE_UP_TO = 300_000  # pixels; a larger plane gets a sparse overview and one patch
_OVERVIEW_SAMPLES = 150_000
_PATCH_SIDE = 384  # samples
_GUESS_SAMPLES = 2048  # enough for a rough level
_LARGEST_VALUE = 1e12  # times the typical pixel, so that squares fit float32

# The choice of the step between samples.
_LONGEST_LENGTH = 4.0  # L in samples; smoother noise is sampled more coarsely
_FEWEST_SAMPLES = 64  # along the side of a map that is sampled more coarsely
_CLEARLY_SMOOTHER = 1.08  # a ratio of two lengths that chance does not give
_WIDE_BEAM = 12  # pixels; under such a beam, the noise may change by less than the rounding of a pixel

# Smoothing by FFT turns the zeros around a map into values of some 1e-7 of the noise.
_PADDING_LEVEL = 1e-4  # of the noise; such padding lies below it
_PADDING_GAP = 100  # few values lie up to this factor above padding, unlike noise that varies steeply

# The first estimate of L, from the growth of the power of differences from lag 1 to lag 2.
_LENGTHS = np.linspace(0.3, 12, 118)
_GROWTH = ((1 - np.exp2(-16 / _LENGTHS**2)) / (1 - np.exp2(-4 / _LENGTHS**2))) ** 2  # for a Gaussian ρ
_WHITE_GROWTH = 0.08  # in its logarithm; adjacent pixels then correlate by 0.04
_GROWTH_BY_CHANCE = 8.0  # over the root of the number of differences: 3.5 standard errors
_TILE = 16  # samples
_BRIGHT_TILE = 4.0  # a tile with so many times the median power holds a source, and is left out

# Beam squint, which leaks Stokes I into V.
_MOST_LEAKAGE = 0.15  # of Stokes I; more is no squint, and would bring the noise of I into V
_BRIGHT_I = 10.0  # times the noise of V; only there can a few per cent of Stokes I matter
_OUTLIER = 2.4  # σ; a pixel this far off the fit counts half


@dataclass(frozen=True)
class Sample:
    """Every `step`-th pixel of a window of one or two Stokes planes, and a mask of the `good` ones.

    The values are divided by the shape of the noise that the user gave: a noise image, or 1/pb.
    """

    layers: np.ndarray
    """(layer, y, x) in float32, in multiples of `unit`. All are finite, but only the good ones count."""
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
        """Read the layers `names`, such as 'QU' or 'V'.

        Blanks, padding and all outside a noise region are bad. `unit` and `floor` are copied from `like`, so
        that the two samples can be compared. Without it, they are the robust rms and the padding level of
        these pixels.
        """
        layers = np.stack([plane.read(name, window, step) for name in names])
        amplitude = np.abs(layers).max(axis=0)
        good = (amplitude > 0) & (amplitude < np.inf)
        floor = like.floor if like else _padding_floor(sample_evenly(amplitude, good, _GUESS_SAMPLES))
        if floor:
            good &= amplitude > floor
        if layer := given_shape_layer(plane):
            layers = layers / (given := read_given_shape(plane, layer, window, step))
            good &= np.isfinite(given)
        if "noiseregion" in plane.names:
            good &= plane.read("noiseregion", window, step) > 0
        if not good.all():
            layers[:, ~good] = 0
        unit = like.unit if like else robust_rms(sample_evenly(layers, good, _GUESS_SAMPLES)) or 1.0
        with np.errstate(over="ignore"):
            layers /= unit
        np.clip(layers, -_LARGEST_VALUE, _LARGEST_VALUE, out=layers)
        return cls(layers.astype(np.float32, copy=False), good, window, step, unit, floor)

    @property
    def count(self) -> int:
        """The number of good samples."""
        return int(np.count_nonzero(self.good))

    @property
    def values(self) -> np.ndarray:
        """About 16,000 of the good samples, which is enough for a quantile, as (layer, sample)."""
        return sample_evenly(self.layers, self.good)

    def variances(self) -> np.ndarray:
        """The mean square of the good samples of each layer."""
        kept = (self.layers * self.good).reshape(len(self.layers), -1)
        return np.array([np.dot(each, each) for each in kept], float) / max(self.count, 1)

    def differences(self, lag: int) -> Sample:
        """Return (z₀₀ - z₀₁ - z₁₀ + z₁₁)/2 of each four samples `lag` apart, placed in their middle.

        A lag of 1 gives the finest scale. The differences are blind to sky that is smooth over the lag, and
        to stripes along rows and columns. Noise that is independent over the lag keeps its variance.
        """
        layers, good = np.zeros_like(self.layers), np.zeros_like(self.good)
        along_y, pairs = self.layers[:, lag:] - self.layers[:, :-lag], self.good[lag:] & self.good[:-lag]
        middle = (slice(lag // 2, lag // 2 - lag),) * 2
        np.subtract(along_y[:, :, lag:], along_y[:, :, :-lag], out=layers[(..., *middle)])
        np.logical_and(pairs[:, lag:], pairs[:, :-lag], out=good[middle])
        layers *= 0.5
        return replace(self, layers=layers, good=good)

    def correlations(self, lag: int) -> np.ndarray:
        """The correlation of good samples `lag` apart along y and along x; NaN without such pairs."""
        kept, found = self.layers * self.good, []
        power = float(np.vdot(kept, kept)) / max(self.count, 1)
        for values, good in ((kept, self.good), (kept.swapaxes(1, 2), self.good.T)):
            pairs = np.count_nonzero(good[lag:] & good[:-lag])
            product = sum(float(np.einsum("ij,ij", layer[lag:], layer[:-lag])) for layer in values)
            found.append(product / pairs / power if pairs and power else math.nan)
        return np.array(found)

    def only(self, kept: np.ndarray) -> Sample:
        """Return a copy in which only the samples of the (y, x) mask `kept` stay good."""
        return replace(self, good=self.good & kept)

    def minus_median(self) -> Sample:
        """Return a copy with each layer's median subtracted."""
        medians = np.array([quantile(layer, 0.5) for layer in self.values], np.float32)
        return replace(self, layers=self.layers - medians[:, None, None])

    def subsample(self, n: int) -> Sample:
        """Return every n-th row and column."""
        if n == 1:
            return self
        layers, good = self.layers[:, ::n, ::n].copy(), self.good[::n, ::n].copy()
        return replace(self, layers=layers, good=good, step=self.step * n)

    def coarse_grid(self) -> Sample:
        """Return the mask `good` alone, without values, on at most `COARSE_SAMPLES` samples."""
        n = sampling_step(self.good.size)
        return replace(self, layers=np.empty((0, 0, 0)), good=self.good[::n, ::n].copy(), step=self.step * n)

    def contains(self, window: Window, step: int) -> np.ndarray:
        """Return `good` at every `step`-th pixel of a window, as (y, x). It is false outside the sample."""
        rows = (np.arange(window.y0, window.y1, step) - self.window.y0) // self.step
        columns = (np.arange(window.x0, window.x1, step) - self.window.x0) // self.step
        return np.pad(self.good, 1).take(rows + 1, axis=0, mode="clip").take(columns + 1, axis=1, mode="clip")

    def fullest_square(self, side: int) -> Window:
        """A square of `side` pixels that holds the most good samples, cut to the window."""
        n = max(side // self.step, 1)
        counts = square_sums(self.good.astype(np.float32), n)
        row, column = (int(at) * n * self.step for at in np.unravel_index(counts.argmax(), counts.shape))
        y, x = self.window.y0 + row, self.window.x0 + column
        return Window(y, y + side, x, x + side).clip_to(self.window)


class Sampler:
    """The samples of one channel: 'QU', and those of 'I' and 'V' that hold data.

    Beam squint is removed from V. A small plane is sampled whole. A large one has a sparse overview, and one
    patch at finer steps.

    `qu` is the overview of Q and U, and `names` lists the planes. `step` is the coarsest step in pixels that
    resolves the noise, and `length` a first estimate of L in such steps. `white` names the planes whose noise
    is white.
    """

    def __init__(self, plane: Plane, window: Window, others: Sequence[str] = ("I", "V")) -> None:
        self.plane = plane
        step = sampling_step(window.size, _OVERVIEW_SAMPLES) if window.size > _WHOLE_UP_TO else 1
        self.qu = Sample.read(plane, "QU", window, step)
        read = {
            name: Sample.read(plane, name, window, step, self.qu) for name in others if name in plane.names
        }
        self._overview = {"QU": self.qu}
        self._overview.update({n: s.only(self.qu.good) for n, s in read.items() if s.count >= FEWEST_PIXELS})
        self.names = list(self._overview)
        self._leakage = _fit_leakage(read["V"], read["I"]) if len(self.names) == 3 else None
        self._samples: dict[tuple[str, int], Sample] = {}
        self.step, self.length, self.white = self._choose_step()

    def at(self, name: str, step: int) -> Sample:
        """Return every `step`-th pixel: from the overview if possible, else from a faint patch."""
        if (name, step) not in self._samples:
            if step % self.qu.step:
                amplitude = np.abs(self.qu.layers[0])
                faint = self.qu.only(amplitude < 2 * quantile(sample_evenly(amplitude, self.qu.good), 0.5))
                patch = faint.fullest_square(_PATCH_SIDE * step)
                sample = Sample.read(self.plane, name, patch, step, self.qu)
            else:
                sample = self._overview[name].subsample(step // self.qu.step)
            if name == "V" and self._leakage is not None:
                (a, b, c), (y, x) = self._leakage, _offsets(sample, self.qu.window)
                share = np.clip(a + b * x + c * y[:, None], -_MOST_LEAKAGE, _MOST_LEAKAGE)
                sample = replace(sample, layers=sample.layers - share * self.at("I", step).layers)
            self._samples[name, step] = sample
        return self._samples[name, step]

    def _choose_step(self) -> tuple[int, float, set[str]]:
        """Double the step until L is at most 4 samples. Return `step`, `length` and `white`."""

        def length_at(step: int) -> float:
            # Sky that fills the map makes Q and U seem smoother than their noise, which V then shows.
            of_qu, *of_v = (
                _estimate_length(self.at(name, step))[0] for name in ("QU", "V") if name in self.names
            )
            return of_v[0] if of_v and of_qu > _CLEARLY_SMOOTHER * of_v[0] else of_qu

        step, beam, side = 1, self.plane.beam, min(self.qu.window.shape)
        if beam and _WIDE_BEAM <= beam.minor <= side / 8:
            # Smooth noise that was rounded to integers looks white between adjacent pixels. So start from the
            # step that the beam suggests, if the noise is smooth there.
            coarse = 2 ** int(math.log2(beam.minor / _LONGEST_LENGTH))
            step = coarse if length_at(coarse) > (_LONGEST_LENGTH + 1) / 2 else 1
        while (length := length_at(step)) > _LONGEST_LENGTH and side >= _FEWEST_SAMPLES * step:
            step *= 2
        may_be_white = self.names if step == 1 and length < 1 else ()
        return step, length, {name for name in may_be_white if _estimate_length(self.at(name, 1))[1]}


def sampling_step(pixels: int, most: int = COARSE_SAMPLES) -> int:
    """Return the step along both axes that leaves at most about `most` of so many pixels."""
    return math.ceil(math.sqrt(pixels / most))


def difference_redundancy(length: float) -> float:
    """Return how many finest-scale differences hold one independent value, for an L of `length` samples."""
    return max(WHITE_REDUNDANCY, 0.5 * length**2)


def given_shape_layer(plane: Plane) -> str | None:
    """Return the layer by which the user gave the shape of the noise: 'sigma', 'pb' or None."""
    return next((name for name in ("sigma", "pb") if name in plane.names), None)


def read_given_shape(plane: Plane, layer: str, window: Window, step: int, times: Level = 1.0) -> np.ndarray:
    """Return `times` × a noise image, or `times` / pb, as (y, x). It is NaN unless the layer is positive."""
    values = plane.read(layer, window, step)
    values = np.where((values > 0) & np.isfinite(values), values, np.nan)
    return times / values if layer == "pb" else times * values


def expand_cells(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Repeat the value of each cell over its `side` × `side` samples, and cut the result to `shape`."""
    return cells.repeat(side, axis=0).repeat(side, axis=1)[: shape[0], : shape[1]]


def _estimate_length(sample: Sample) -> tuple[float, bool]:
    """Return L in samples, which saturates above about 8, and whether the noise is white.

    Both follow from how the power of differences grows from lag 1 to lag 2.
    """
    near, far = sample.differences(1), sample.differences(2)
    both = near.good & far.good
    power, count = (square_sums(each, _TILE) for each in (near.layers[0] ** 2 * both, both.astype("f4")))
    if count.any():
        is_quiet = power <= _BRIGHT_TILE * np.median(power[count > 0] / count[count > 0]) * count
        both &= expand_cells(is_quiet, _TILE, both.shape)
    near_power, far_power = (np.square(sample_evenly(each.layers, both)).sum(axis=0) for each in (near, far))
    if quantile(near_power, 0.5) <= FLOAT32_ROUNDING:
        return float(_LENGTHS[0]), True
    # In logarithms the local noise level cancels, and a compact source weighs little.
    floor = 1e-3 * quantile(near_power, 0.1) + FLOAT32_ROUNDING / 100
    growth = float(np.mean(np.log(far_power + floor) - np.log(near_power + floor)))
    by_chance = _GROWTH_BY_CHANCE / math.sqrt(near_power.size * len(near.layers) / 2)
    is_white = growth < max(_WHITE_GROWTH, by_chance)
    return float(np.interp(math.exp(growth), _GROWTH, _LENGTHS)), is_white


def _padding_floor(amplitudes: np.ndarray) -> float:
    """Return the level of padding that is only nearly zero, or 0 unless many values lie below a clear gap."""
    floor = _PADDING_LEVEL * quantile(amplitudes, 0.9)
    below = int(np.count_nonzero(amplitudes <= floor))
    just_above = int(np.count_nonzero(amplitudes <= _PADDING_GAP * floor)) - below
    return floor if below > max(2 * just_above, amplitudes.size / 200, FEWEST_PIXELS / 5) else 0.0


def _offsets(sample: Sample, whole: Window) -> list[np.ndarray]:
    """Return the y and the x of a sample's rows and columns, running from -0.5 to 0.5 across `whole`."""
    return [
        ((np.array(part[:: sample.step]) - span.start) / len(span) - 0.5).astype(np.float32)
        for part, span in zip(sample.window.ranges, whole.ranges)
    ]


def _fit_leakage(v: Sample, i: Sample) -> np.ndarray | None:
    """Fit beam squint, V = I × (a + bx + cy), where I is bright. Return (a, b, c), or None if it is nowhere.

    Outliers are weighted down in four rounds, so that a circularly polarised maser does not pass for squint.
    """
    bright = v.good & i.good & (i.layers[0] > _BRIGHT_I * robust_rms(v.values))
    if np.count_nonzero(bright) < FEWEST_PIXELS / 5:
        return None
    rows, columns = (index[:: len(index) // _GUESS_SAMPLES + 1] for index in np.nonzero(bright))
    y, x = _offsets(v, v.window)
    total, found = (each.layers[0][rows, columns].astype(float) for each in (i, v))
    design = (total * np.stack([np.ones(len(rows)), x[columns], y[rows]])).T
    weight = 1 / np.maximum(total, quantile(total, 0.9))  # at first no pixel outweighs the others
    for _ in range(4):
        terms = np.linalg.lstsq(design * weight[:, None], found * weight, rcond=1e-6)[0]
        left = found - design @ terms
        weight = (1 + (left / (_OUTLIER * robust_rms(left) + 1e-30)) ** 2) ** -0.5
    return terms.astype(np.float32)
