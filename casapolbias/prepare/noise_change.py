"""What a step of the chain does to the noise. A given σ goes forward through it, and `sigma0` comes back."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Mapping, NamedTuple, Sequence

import numpy as np

from ..engine.cube import Cube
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
        scaled = {
            n: ComputedLayer(np.multiply, (cube.layers[n], gains)) for n in NOISE_IMAGES & {*cube.layers}
        }
        return replace(cube, noise_spec=spec, layers={**cube.layers, **scaled})

    def undone(self, levels: Mapping[int, float]) -> dict[int, float]:
        """The levels by old channel that would give these levels by new channel."""
        return {old: level / self.gains[new] for new, level in levels.items() for old in self.members[new]}

    def _forward(self, levels: Sequence[float | None] | None) -> list[float | None] | None:
        if not levels:
            return None
        squares = np.array(levels, float) ** 2
        rms = np.sqrt([squares[each].mean() if each else math.nan for each in self.members])
        return [level if math.isfinite(level) else None for level in (rms * self.gains).tolist()]
