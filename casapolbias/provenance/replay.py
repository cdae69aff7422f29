"""One channel of a run of `polbias`, repeated with the run's settings for the maps that it did not write."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Sequence

import numpy as np

from ..engine.runner import runner_for
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..jobs.choice import with_band
from ..jobs.maps import MapsJob
from ..jobs.noise import measured_engine
from ..noise.sample import robust_rms
from ..prepare.settings import estimator_settings
from ..products.table import MAPS, PRODUCTS
from .recorded_input import RecordedInput

_FEWEST_NEGATIVE = 100  # pixels, which give the noise to about 10%


def excess_noise(in_sigma: np.ndarray) -> float:
    """The scatter of Stokes I over its expected noise, at least 1. Negative pixels hold no emission."""
    negative = in_sigma[in_sigma < 0]
    return max(robust_rms(negative), 1.0) if negative.size >= _FEWEST_NEGATIVE else 1.0


class Replay:
    """Windows are in the pixels of the products, and intensities in their unit."""

    def __init__(self, source: RecordedInput, stack: ExitStack, log: TaskLog) -> None:
        self._input, cube, settings = source, source.cube, source.settings
        source.require_beam(cube.stokes.beam(source.channel))
        self._engine = measured_engine(cube.pixels, stack.enter_context(runner_for(False)))
        self._plane, self._noise = self._engine.open_plane(source.channel, stack)
        self._has_i = "I" in self._plane.names
        self.knows_noise = any(noise.known for noise in (self._noise, *self._engine.noise.sampled.values()))
        chosen = estimator_settings(settings, cube, [source.channel], log)
        chosen = replace(chosen, anglemode=settings.anglemode, allow_uncorrected=True)
        self._settings = with_band(self._engine, chosen)
        self._i_excess = None if chosen.target else 1.0

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that the input gives, as (y, x) at every `step`-th pixel of the window."""
        moved = self._input.moved(window)
        wanted = {"rms" if name == "irms" else name for name in names}
        # Unsmoothed, the Stokes planes need no job, and the angle has the S/N of the intensity.
        made = MAPS if self._settings.target else PRODUCTS
        maps = self._products([name for name in made if name in wanted and self._gives(name)], moved, step)
        for name in wanted & {"I", "Q", "U"} & set(self._plane.names) - maps.keys():
            maps[name] = self._plane.read(name, moved, step) * self._input.to_product_unit
        if "I" in maps and "rms" in maps:
            maps["irms"] = maps["rms"] * self._noise.i_ratio
            # Smoothing lowers the thermal noise of I, but not the wide ripples of what was left uncleaned.
            # The first window is the whole view.
            self._i_excess = self._i_excess or excess_noise(maps["I"] / maps["irms"])
            maps["irms"] *= self._i_excess
        return {name: maps[name] for name in names if name in maps}

    def uncorrected(self, window: Window, step: int) -> np.ndarray:
        """√(Q² + U²)."""
        maps = self.maps(("Q", "U"), window, step)
        return np.hypot(maps["Q"], maps["U"])

    def blank_sky(self, window: Window, step: int) -> np.ndarray:
        """Where the noise was measured."""
        blank = self._noise.measurement.blank
        return (
            blank.contains(self._input.moved(window), step)
            if blank
            else np.zeros(window.sampled_shape(step), bool)
        )

    def _gives(self, name: str) -> bool:
        product = MAPS[name]
        return (self._has_i or not product.needs_i) and (self._noise.known or not product.needs_sigma)

    def _products(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        maps = {name: np.empty(window.sampled_shape(step), np.float32) for name in names}
        job = MapsJob(replace(self._settings, products=tuple(names)))
        for done in self._engine.map(job, [self._plane.channel], [window]) if names else ():
            points = done.window.on_lattice(window, step)
            y, x = (points.y0 - window.y0) // step, (points.x0 - window.x0) // step
            for name, values in maps.items():
                part = done.maps[name][0][points.within(done.window, step)]
                factor = self._input.to_product_unit if MAPS[name].unit is None else 1.0
                values[y : y + part.shape[0], x : x + part.shape[1]] = part * factor
        return maps
