"""What a step of the chain does to the noise. A given σ goes forward through it, and `sigma0` comes back."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Mapping, NamedTuple, Sequence

import numpy as np

from ..engine.cube import Cube
from ..noise.level import NoiseMeasurement
from .layers import ComputedLayer

NOISE_IMAGES = frozenset({"sigma", "sigmau"})


class NoiseChange(NamedTuple):
    """The noise of the new channel n is `gains[n]` times the rms of that of the old channels `members[n]`."""

    members: Sequence[Sequence[int]]
    gains: np.ndarray

    def applied(self, cube: Cube) -> Cube:
        """Carry the given noise over to the cube that the step made. Its noise images lack only the gains."""
        spec, gains = cube.noise_spec, self.gains.astype(np.float32)
        spec = replace(spec, sigma_q=self._forward(spec.sigma_q), sigma_u=self._forward(spec.sigma_u))
        fitted = ([spec.base_sky[c] for c in each if c in spec.base_sky] for each in self.members)
        spec = replace(spec, base_sky={n: each[len(each) // 2] for n, each in enumerate(fitted) if each})
        if spec.carried:  # beside a noise image, the measured levels are only factors on it
            spec = replace(spec, carried=self._carried(spec.carried, "sigma" not in cube.layers))
        scaled = {
            n: ComputedLayer(np.multiply, (cube.layers[n], gains)) for n in NOISE_IMAGES & {*cube.layers}
        }
        return replace(cube, noise_spec=spec, layers={**cube.layers, **scaled})

    def undone(self, levels: Mapping[int, float]) -> dict[int, float]:
        """The levels by old channel that would give these levels by new channel."""
        return {old: level / self.gains[new] for new, level in levels.items() for old in self.members[new]}

    def _carried(self, old: Mapping[int, NoiseMeasurement], with_gains: bool) -> dict[int, NoiseMeasurement]:
        new = {}
        for channel, members in enumerate(self.members):
            if found := [old[member] for member in members if member in old]:
                squares = np.mean([(each.sigma_q**2, each.sigma_u**2) for each in found], axis=0)
                of_q, of_u = (np.sqrt(squares) * (self.gains[channel] if with_gains else 1)).tolist()
                new[channel] = replace(found[len(found) // 2], sigma_q=of_q, sigma_u=of_u)
        return new

    def _forward(self, levels: Sequence[float | None] | None) -> list[float | None] | None:
        if not levels:
            return None
        squares = np.array(levels, float) ** 2
        rms = np.sqrt([squares[each].mean() if each else math.nan for each in self.members])
        return [level if math.isfinite(level) else None for level in (rms * self.gains).tolist()]
