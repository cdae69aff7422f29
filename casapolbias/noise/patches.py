"""Samples of a plane that are fine enough to resolve its noise, and no finer.

A huge plane is read only in a sparse overview and a few patches.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np

from ..imaging.plane import Plane
from ..imaging.statistics import quantile
from ..imaging.window import Window
from .blank_sky import find_blank_sky
from .correlation import Correlation
from .sample import Sample
from .texture import Texture, texture
from .trend import Trend

OVERVIEW_PIXELS = 300_000
_PATCH_SIDE = 288  # samples
_PATCHES, _RANKED = 4, 40
_LONGEST_LENGTH = 4.0  # samples; smoother noise is sampled more coarsely
_WIDE_BEAM = 12  # pixels
_FEWEST_BEAMS, _FEWEST_SAMPLES = 8, 64  # along the side of a map that is sampled more coarsely
_FOR_A_LENGTH, _FOR_WHITENESS = 4096, 32_768  # differences; the second show a correlation of 0.03
_LEAST_BLANK = 0.05  # of the patches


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
    def resolved(self) -> Resolved:
        """The coarsest step that still resolves the noise. That of Stokes V is seldom needed."""
        self._resolved = self._resolved or self._working_step()
        return self._resolved

    @property
    def length(self) -> float:
        """The shorter correlation length in pixels, from differences."""
        return self.resolved.texture.length * self.resolved.step

    def _working_step(self) -> Resolved:
        def look(step: int) -> Texture:
            samples = self.at(step)
            return texture(samples, [sample.good for sample in samples], _FOR_A_LENGTH)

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
        return texture(samples, masks, _FOR_WHITENESS)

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
