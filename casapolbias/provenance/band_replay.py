"""A run of `polrm`, repeated with the run's settings for the maps that it did not write."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Sequence

import numpy as np
from scipy import ndimage

from ..engine.engine import Engine
from ..engine.runner import runner_for
from ..faraday.maps import PRODUCTS, BandSettings
from ..faraday.wideband import Wideband
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..io.casa.tools import temporary_folder
from ..jobs.band import BandJob, wideband_of
from ..jobs.noise import measured_engine
from ..prepare.common_beam import at_common_beam, choose_beam
from .band_record import band_stokes_i, recorded_beam, recorded_channels
from .recorded_input import RecordedInput
from .replay import excess_noise
from .written import Products

_SURROUNDINGS = 64  # pixels around a view, so that even a close one has blank sky for the noise of I
_EMISSION = 4.0  # σ in I or P; the blank sky of the check page lies over a beam from such pixels
_BEAM_IF_UNKNOWN = 3  # pixels


class BandReplay:
    """Windows are in the pixels of the products, and intensities in their unit.

    Every map takes a pass through the whole cube, so each is kept for the later windows that lie in it.
    """

    knows_noise = True  # polrm refuses to run without

    def __init__(self, source: RecordedInput, products: Products, stack: ExitStack, log: TaskLog) -> None:
        self._input, self._products, self._stack, self._log = source, products, stack, log
        self._band = source.record["band"]
        source.require_beam(recorded_beam(self._band))
        self._has_i = "I" in source.cube.pixels.layers
        self._kept: dict[str, tuple[Window, np.ndarray]] = {}

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that the input gives, as (y, x) at every `step`-th pixel of the window."""
        products = [n for n in names if n in PRODUCTS and (self._has_i or not PRODUCTS[n].needs_i)]
        of_i = [name for name in names if name in ("I", "irms") and self._has_i]
        wider = window.grown(_SURROUNDINGS, Window.of(self._input.image.sky_shape))
        self._keep_products([name for name in products if not self._covers(name, window)], wider)
        if of_i and not self._covers("I", window):
            self._keep_stokes_i(wider)
        return {name: self._part(name, window, step) for name in (*products, *of_i)}

    def uncorrected(self, window: Window, step: int) -> np.ndarray:
        """The peak of RM synthesis, with no more than the classical correction."""
        return self.maps(["peak"], window, step)["peak"]

    def blank_sky(self, window: Window, step: int) -> np.ndarray:
        """The pixels far from all emission."""
        maps, grid = self.maps(("snr", "I", "irms"), window, step), self._input.image.grid
        emission = maps["snr"] > _EMISSION
        if self._has_i:
            emission |= maps["I"] > _EMISSION * maps["irms"]
        beam = grid.in_pixels(self._input.beam).major if grid and self._input.beam else _BEAM_IF_UNKNOWN
        return ~ndimage.maximum_filter(emission, 2 * math.ceil(beam / step) + 1)

    def _covers(self, name: str, window: Window) -> bool:
        return name in self._kept and window.clipped(self._kept[name][0]) == window

    def _part(self, name: str, window: Window, step: int) -> np.ndarray:
        covered, values = self._kept[name]
        return values[window.within(covered, step)]

    def _keep_products(self, names: Sequence[str], window: Window) -> None:
        written = [name for name in names if self._products.has(name)]
        self._kept.update({name: (window, self._products.read(name, window, 1)) for name in written})
        maps = {name: np.empty(window.shape, np.float32) for name in names if name not in written}
        if not maps:
            return
        self._log.info(f"Repeating polrm for {', '.join(maps)}. With these in its products, this is skipped.")
        (engine, wideband), moved = self._run, self._input.moved(window)
        for done in engine.map(BandJob(wideband, BandSettings(tuple(maps))), list(wideband.models), [moved]):
            for name, values in maps.items():
                factor = self._input.to_product_unit if PRODUCTS[name].unit is None else 1.0
                values[done.window.within(moved)] = done.maps[name][0] * factor
        self._kept.update({name: (window, values) for name, values in maps.items()})

    def _keep_stokes_i(self, window: Window) -> None:
        """Sidelobes do not average down over the band, so the noise of I is measured in its own map."""
        source = self._input
        mean = band_stokes_i(source.cube, self._band, recorded_beam(self._band), source.moved(window))
        values = (mean * source.to_product_unit).astype(np.float32)
        if not self._covers("rms", window):
            self._keep_products(["rms"], window)
        rms = self._part("rms", window, 1)
        in_sigma = values / rms
        self._kept.update(I=(window, values), irms=(window, excess_noise(in_sigma) * rms))

    @cached_property
    def _run(self) -> tuple[Engine, Wideband]:
        cube, beam = self._input.cube, recorded_beam(self._band)
        given = [f"{value!r}deg" for value in beam] if beam and any(cube.pixels.beams) else ""
        common = choose_beam(given, cube, recorded_channels(self._band), self._log)
        folder = self._stack.enter_context(temporary_folder())
        runner = self._stack.enter_context(runner_for(False))
        engine = measured_engine(at_common_beam(cube, common, folder, runner, self._log), runner)
        return engine, wideband_of(engine, common.channels, tuple(self._band["rmrange"]), "polrm")
