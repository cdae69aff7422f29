"""Samples of a plane that are fine enough to resolve its noise, and no finer.

Differences between nearby pixels show how fine that is, and need no blank sky. A huge plane is read
only in a sparse overview and a few patches.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np

from ..imaging.plane import Plane
from ..imaging.statistics import MEDIAN_DEVIATION, quantile
from ..imaging.window import Window
from .blank_sky import find_blank_sky
from .correlation import WHITE_LIMIT, Correlation
from .sample import Sample
from .trend import Trend

OVERVIEW_PIXELS = 300_000
_PATCH_SIDE = 288  # samples
_PATCHES, _RANKED = 4, 40
_LONGEST_LENGTH = 4.0  # samples; smoother noise is sampled more coarsely
_WIDE_BEAM = 12  # pixels
_FEWEST_BEAMS, _FEWEST_SAMPLES = 8, 64  # along the side of a map that is sampled more coarsely
_FOR_A_LENGTH, _FOR_WHITENESS = 4096, 32_768  # differences; the second show a correlation of 0.03
_LEAST_BLANK = 0.05  # of the patches
_FEWEST_STENCILS = 10
_RATIO_ERROR, _CLEARLY = 2.0, 3.5  # of the log ratio in one stencil; standard errors
_ROUNDING = 1e-12  # the power that the rounding of float32 gives
_FLOOR, _FAINT = 1e-3, 0.1  # that share of this quantile of the powers keeps their logarithms finite
_LENGTHS = np.linspace(0.3, 12, 118)
_RHO_1, _RHO_2, _RHO_4 = (np.exp2(-4 * (lag / _LENGTHS) ** 2) for lag in (1, 2, 4))
# The power of second differences at lag 2 over that at lag 1, for a Gaussian ρ of each length.
_RATIOS = (6 - 8 * _RHO_2 + 2 * _RHO_4) / (6 - 8 * _RHO_1 + 2 * _RHO_2)


class Texture(NamedTuple):
    """The roughness of the noise."""

    ratios: tuple[float, ...]
    """Along each axis that has adjacent pixels: 1 for white noise, up to 16 for smooth noise."""
    stencils: int
    sigmas: tuple[float, ...]
    """Of each layer, if the noise is white; 0 for a model without noise."""

    @property
    def length(self) -> float:
        """The shorter correlation length, in samples. It saturates above about 8."""
        return float(np.interp(min(self.ratios, default=1), _RATIOS, _LENGTHS))

    @property
    def longer_length(self) -> float:
        """The longer correlation length, in samples."""
        return float(np.interp(max(self.ratios, default=1), _RATIOS, _LENGTHS))

    @property
    def adjacent(self) -> float:
        """The correlation of adjacent samples."""
        return float(np.interp(max(self.ratios, default=1), _RATIOS, _RHO_1))

    @property
    def white(self) -> bool:
        """True unless a correlation above the limit stands clear of the sampling error."""
        scatter = _RATIO_ERROR / math.sqrt(max(self.stencils, 1))
        return math.log(max(self.ratios, default=1)) < max(4 / 3 * WHITE_LIMIT, _CLEARLY * scatter)


class Resolved(NamedTuple):
    """A step in pixels, the texture of the noise at that step, and that of adjacent pixels."""

    step: int
    texture: Texture
    finest: Texture


class Patches:
    """Some layers of a plane at any resolution: all of a small plane, the faintest parts of a huge one."""

    def __init__(self, plane: Plane, names: Sequence[str], window: Window) -> None:
        self._plane, self._names = plane, names
        self.overview = Sample.read(plane, names, window, math.ceil(math.sqrt(window.size / OVERVIEW_PIXELS)))
        self._cache: dict[int, list[Sample]] = {}
        self._resolved: Resolved | None = None

    def at(self, step: int) -> list[Sample]:
        """Samples of every `step`-th pixel."""
        if step not in self._cache:
            self._cache[step] = self._read(step)
        return self._cache[step]

    @property
    def length(self) -> float:
        """The shorter correlation length in pixels, from differences."""
        return self.resolved.texture.length * self.resolved.step

    @property
    def resolved(self) -> Resolved:
        """The coarsest step that still resolves the noise. That of Stokes V is seldom needed."""
        self._resolved = self._resolved or self._working_step()
        return self._resolved

    def _working_step(self) -> Resolved:
        def look(step: int) -> Texture:
            samples = self.at(step)
            return _texture(samples, [sample.good for sample in samples], _FOR_A_LENGTH)

        step, beam, side = 1, self._plane.beam, min(self.overview.window.shape)
        finest = seen = look(step)
        if beam and beam.minor >= _WIDE_BEAM and side >= _FEWEST_BEAMS * beam.minor:
            # Rounding to integers lays a white floor under smooth noise. Look past it.
            coarse = 2 ** int(math.log2(beam.minor / _LONGEST_LENGTH))
            if look(coarse).length > (_LONGEST_LENGTH + 1) / 2:
                step, seen = coarse, look(coarse)
        while seen.length > _LONGEST_LENGTH and side >= _FEWEST_SAMPLES * step:
            step *= 2
            seen = look(step)
        return Resolved(step, seen, finest)

    def fine_texture(self, blank: Sample, trend: Trend | None) -> Texture:
        """The texture of adjacent pixels, on the blank sky if the patches hold any."""
        samples = [sample.flattened(trend) for sample in self.at(1)]
        masks = [sample.good & blank.contains(sample.window, sample.step) for sample in samples]
        if sum(map(np.count_nonzero, masks)) < _LEAST_BLANK * sum(np.count_nonzero(s.good) for s in samples):
            masks = [sample.good for sample in samples]
        return _texture(samples, masks, _FOR_WHITENESS)

    def correlation(self, blank: Sample, trend: Trend | None, step: int) -> Correlation:
        """ρ on the blank sky, at lags `step` apart. `blank` is already free of the trend."""
        pieces = []
        for sample in self.at(step) if blank.step > step else []:
            layers = sample.flattened(trend).layers
            allowed = sample.good & blank.contains(sample.window, sample.step)
            pieces.append((layers, find_blank_sky(layers, allowed, _LONGEST_LENGTH - 1)))
        if any(mask.any() for _, mask in pieces):
            return Correlation.measured(pieces, step)
        return Correlation.measured([(blank.layers, blank.good)], blank.step)

    def _read(self, step: int) -> list[Sample]:
        overview = self.overview
        if step % overview.step == 0:
            return [overview.every(step // overview.step)]
        side = max(_PATCH_SIDE * step // overview.step, 1)

        def rank(tile: Window) -> tuple[float, float]:
            cut = tile.within(Window.of(overview.good.shape))
            good = overview.good[cut]
            faintness = quantile(np.abs(overview.layers[0][cut][::2, ::2][good[::2, ::2]]), 0.5)
            return -math.ceil(4 * np.count_nonzero(good) / side**2), faintness  # by quarters filled

        tiles = list(Window.of(overview.good.shape).tiles(side, side))
        holding_data = [tile for tile in tiles if overview.good[tile.y0 : tile.y1, tile.x0 : tile.x1].any()]
        best = sorted(holding_data[:: len(holding_data) // _RANKED + 1] or tiles, key=rank)[:_PATCHES]
        y0, _, x0, _ = overview.window
        windows = [Window(*(o + n * overview.step for o, n in zip((y0, y0, x0, x0), tile))) for tile in best]
        return [
            Sample.read(self._plane, self._names, window.clipped(overview.window), step, like=overview)
            for window in windows
        ]


def _texture(samples: Sequence[Sample], masks: Sequence[np.ndarray], most: int) -> Texture:
    """The texture of some samples, from about `most` stencils per axis that lie wholly in the masks."""
    ratios, counts, fine = [], [], [np.empty((len(samples[0].layers), 0))]
    for swap in (False, True):
        pieces = [_differences(s.layers, mask, swap, most // len(samples)) for s, mask in zip(samples, masks)]
        near, far = np.concatenate(pieces, axis=2)
        if near.shape[1] < _FEWEST_STENCILS:
            continue
        powers = (near**2).sum(axis=0), (far**2).sum(axis=0)
        noisy = quantile(powers[0], 0.5) > _ROUNDING
        # In logarithms the local noise level cancels, and a bright source weighs little.
        floor = _FLOOR * quantile(powers[0], _FAINT) + _ROUNDING / 100
        logs = np.log(powers[1] + floor) - np.log(powers[0] + floor)
        ratios.append(math.exp(np.mean(logs)) if noisy else 1.0)
        counts.append(near.shape[1])
        fine.append(near if noisy else near[:, :0])
    sigmas = tuple(
        quantile(np.abs(layer), 0.5) / MEDIAN_DEVIATION / math.sqrt(6)
        for layer in np.concatenate(fine, axis=1)
    )
    return Texture(tuple(ratios), min(counts, default=0), sigmas)


def _differences(layers: np.ndarray, mask: np.ndarray, swap: bool, most: int) -> np.ndarray:
    """Second differences at lags 1 and 2 along one axis, as (lag, layer, stencil)."""
    skip = max(np.count_nonzero(mask) // most, 1)
    if swap:
        layers, mask, skip = layers[:, ::skip].swapaxes(1, 2), mask[::skip].T, 1
    stop = max(len(mask) - 4, 0)
    shifts = [slice(k, stop + k, skip) for k in range(5)]
    a, b, c, d, e = (layers[:, shift] for shift in shifts)
    whole = np.logical_and.reduce([mask[shift] for shift in shifts])
    both = np.stack([b + d - 2 * c, a + e - 2 * c]).reshape(2, len(layers), -1)
    return both.compress(whole.ravel(), axis=2)
