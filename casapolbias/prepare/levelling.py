"""`baseline`: the step of the chain that takes the base level out of Q and U."""

from __future__ import annotations

import statistics
from typing import Sequence

import numpy as np

from ..engine.cube import Cube
from ..engine.runner import Runner
from ..io.casa.log import TaskLog
from ..io.images.stokes import StokesInput
from ..jobs.base_level import without_base_level
from .noise_change import NoiseChange


class Levelling:
    """Fits these kinds of base level in every channel, since the noise pass sees them all."""

    def __init__(
        self, kinds: Sequence[str], stokes: StokesInput, chosen: Sequence[int], log: TaskLog
    ) -> None:
        self.stokes, self._kinds, self._chosen, self._log = stokes, kinds, chosen, log

    def apply(self, cube: Cube, runner: Runner, folder: str) -> tuple[Cube, NoiseChange]:
        """The noise stays as it is. The error of the fit goes into the cube's `noise_spec`."""
        levelled, sizes = without_base_level(cube, runner, self._kinds, self._chosen)
        if rms := list(sizes.values()):
            spread = f" (median of {len(rms)} channels, up to {max(rms):.2f})" * (len(rms) > 1)
            self._log.info(
                f"Base level taken out of Q and U ({', '.join(self._kinds)}): "
                f"{statistics.median(rms):.2f} sigma rms{spread}"
            )
        return levelled, NoiseChange([[channel] for channel in cube.channels], np.ones(len(cube.channels)))
