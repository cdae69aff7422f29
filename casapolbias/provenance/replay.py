"""The maps that an earlier run did not write, made again by the job of its task."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Sequence

import numpy as np
from scipy import ndimage

from ..engine.engine import Engine
from ..engine.runner import runner_for
from ..faraday.wideband import Wideband
from ..imaging.plane import BEAM_IF_UNKNOWN, Plane
from ..imaging.statistics import FEWEST_NEGATIVE, SURROUNDINGS, robust_rms
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..io.casa.tools import temporary_folder
from ..jobs.band import BandJob
from ..jobs.choice import Choice, with_band
from ..jobs.maps import MapsJob
from ..jobs.survey import survey
from ..noise.model import NoiseModel
from ..parameters import read_rm_range
from ..prepare.directions import with_directions
from ..prepare.settings import band_settings, map_settings
from ..products import band, channel
from .recorded_run import RecordedRun
from .written import Products

_EMISSION = 4.0  # σ in I or P; the blank sky of a band's check page lies over a beam from such pixels


class Replay:
    """Windows are in the pixels of the products, and intensities in their unit.

    Each map of a band takes a pass through the whole cube, so it is kept for later windows within it.
    """

    def __init__(self, run: RecordedRun, products: Products, stack: ExitStack, log: TaskLog) -> None:
        self._run, self._products, self._stack, self._log = run, products, stack, log
        self._table, self._has_i = band.MAPS if run.band else channel.MAPS, "I" in run.chain.stokes.layers
        self._kept: dict[str, tuple[Window, np.ndarray]] = {}
        self._i_excess = None if run.chain.target else 1.0
        if not run.band:
            settings = replace(map_settings(run.parameters, run.chain, log), allow_uncorrected=True)
            self._settings = with_band(self._engine, Choice(settings, "")).settings

    @property
    def knows_noise(self) -> bool:
        """Whether the run knew the noise in any of its channels. `polrm` does not run without."""
        return bool(self._run.band) or any(
            n.known for n in (self._plane[1], *self._engine.noise.sampled.values())
        )

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that the input gives, as (y, x) at every `step`-th pixel of the window."""
        wanted = {part for name in names for part in (("I", "rms") if name == "irms" else (name,))}
        known = [name for name in self._table if name in wanted and self._gives(name)]
        maps = self._of_band(known, window, step) if self._run.band else self._of_channel(known, window, step)
        return {name: maps[name] for name in names if name in maps}

    def uncorrected(self, window: Window, step: int) -> np.ndarray:
        """√(Q² + U²), or for a band the peak of RM synthesis."""
        if self._run.band:
            return self.maps(["peak"], window, step)["peak"]
        return np.hypot(*self.maps(("Q", "U"), window, step).values())

    def blank_sky(self, window: Window, step: int) -> np.ndarray:
        """Where the noise was measured, or for a band the pixels far from all emission."""
        if not self._run.band:
            blank = self._plane[1].measurement.blank
            return (
                blank.contains(self._run.moved(window), step)
                if blank
                else np.zeros(window.sampled_shape(step), bool)
            )
        maps = self.maps(("snr", "I", "irms"), window, step)
        emission = (maps["snr"] > _EMISSION) | (self._has_i and maps["I"] > _EMISSION * maps["irms"])
        beam = self._run.chain.stokes.pixel_beam(self._run.chain.channels[0])
        return ~ndimage.maximum_filter(
            emission, 2 * math.ceil((beam.major if beam else BEAM_IF_UNKNOWN) / step) + 1
        )

    def _gives(self, name: str) -> bool:
        row = self._table[name]
        return (self._has_i or not row.needs_i) and (
            not row.needs_sigma or bool(self._run.band) or self._plane[1].known
        )

    def _of_channel(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        # Unsmoothed, the Stokes planes need no job, and the angle has the S/N of the intensity.
        maps = self._made(
            [name for name in names if self._settings.target or name in channel.PRODUCTS], window, step
        )
        for name in {"I", "Q", "U"} & set(names) - maps.keys():
            maps[name] = self._plane[0].read(name, self._run.moved(window), step) * self._run.to_product_unit
        if "I" in maps and "rms" in maps:
            maps["irms"] = maps["rms"] * self._plane[1].i_ratio
            # Smoothing lowers the thermal noise of I, but not the wide ripples of what was left uncleaned.
            # The first window is the whole view.
            self._i_excess = self._i_excess or _excess_noise(maps["I"] / maps["irms"])
            maps["irms"] *= self._i_excess
        return maps

    def _of_band(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        new = [
            name for name in names if name not in self._kept or window.clipped(self._kept[name][0]) != window
        ]
        new += ["rms"] * ("I" in new and "rms" not in new)
        files = {name: "stokesi" if name == "I" else name for name in new}
        wider = window.grown(SURROUNDINGS, Window.of(self._products.image.sky_shape))
        maps = {
            name: self._products.read(file, wider, 1)
            for name, file in files.items()
            if self._products.has(file)
        }
        if missing := [name for name in new if name not in maps]:
            self._log.info(f"Repeating polrm for {', '.join(missing)}. With products='all', this is skipped.")
            maps.update(self._made(missing, wider, 1))
        if "I" in maps:  # sidelobes do not average down over the band, so its own map gives its noise
            maps["irms"] = _excess_noise(maps["I"] / maps["rms"]) * maps["rms"]
        self._kept.update({name: (wider, values) for name, values in maps.items()})
        return {
            n: values[window.within(at, step)]
            for n, (at, values) in self._kept.items()
            if window.clipped(at) == window
        }

    def _made(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Run the task's job for these maps."""
        run, window = self._run, self._run.moved(window)
        job: BandJob | MapsJob
        engine = self._engine
        if run.band:
            settings = replace(band_settings(run.parameters, run.chain, self._log), products=tuple(names))
            job, channels = BandJob(self._wideband, settings), run.chain.channels
        else:
            job, channels = MapsJob(replace(self._settings, products=tuple(names))), [run.channel]
            engine = with_directions(engine, job, channels, [window], self._folder) if names else engine
        maps = {name: np.empty(window.sampled_shape(step), np.float32) for name in names}
        for done in engine.map(job, channels, [window]) if names else ():
            points = done.window.on_lattice(window, step)
            y, x = (points.y0 - window.y0) // step, (points.x0 - window.x0) // step
            for name, values in maps.items():
                part = done.maps[name][0][points.within(done.window, step)]
                factor = run.to_product_unit if self._table[name].unit is None else 1.0
                values[y : y + part.shape[0], x : x + part.shape[1]] = part * factor
        return maps

    @cached_property
    def _folder(self) -> str:
        return self._stack.enter_context(temporary_folder())

    @cached_property
    def _engine(self) -> Engine:
        return self._run.chain.run(self._stack.enter_context(runner_for(False)), self._folder)

    @cached_property
    def _plane(self) -> tuple[Plane, NoiseModel]:
        return self._engine.open_plane(self._run.channel, self._stack)

    @cached_property
    def _wideband(self) -> Wideband:
        rmrange = read_rm_range(self._run.parameters.rmrange)
        return survey(self._engine, self._run.chain.channels, rmrange, "polrm").wideband


def _excess_noise(in_sigma: np.ndarray) -> float:
    """The scatter of Stokes I over its expected noise, at least 1. Negative pixels hold no emission."""
    negative = in_sigma[in_sigma < 0]
    return max(robust_rms(negative), 1.0) if negative.size >= FEWEST_NEGATIVE else 1.0
