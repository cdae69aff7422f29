"""The chain that prepares the input for the correction: `baseline`, `commonbeam`, `binchans` and `derotate`.

Making a `Chain` only checks the parameters and describes the products, so a bad call is refused at once.
The long work is in `run`. `smoothto` is described here too, but the jobs apply it, after the correction.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from functools import lru_cache, partial
from typing import Mapping, Protocol, Sequence

import numpy as np

from ..arrays.planes import usable
from ..arrays.units import SPEED_OF_LIGHT
from ..casa.tools import TaskLog
from ..cube.baseline import without_base_level
from ..cube.chunks import READ_TOGETHER, Cube
from ..cube.engine import Engine, measured_engine
from ..cube.runner import Runner
from ..faraday.band import FEWEST_CHANNELS, rm_losing_a_tenth
from ..io.images.stokes import StokesInput
from ..noise.base_level import checked_kinds
from ..parameters import Parameters, read_beam
from .beams import Smoothing, WithData, common_beam, needs_smoothing, smoothed_after
from .bins import Binning, Bins
from .inputs import InputCube
from .layers import NoiseChange, rotation_layer

# `baseline`: the step of the chain that takes the base level out of Q and U.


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


_PROBES = 64  # pixels a side that show whether a channel holds data


class Step(Protocol):
    """A link of the chain."""

    stokes: StokesInput
    """The description of the cube after it."""

    def apply(self, cube: Cube, runner: Runner, folder: str) -> tuple[Cube, NoiseChange]:
        """The new cube, still with the old given noise, and what the step does to that."""


class Chain:
    """The steps that the parameters ask for, on the `chosen` channels of the input.

    The channels of a band, `for_band`, need one beam even if none is given.
    """

    def __init__(
        self, p: Parameters, source: InputCube, chosen: Sequence[int], log: TaskLog, for_band: bool = False
    ) -> None:
        self.source, self.stokes, self.channels = source, source.stokes, chosen
        self.common_beam, self.smoothto = (read_beam(n, p.get(n)) for n in ("commonbeam", "smoothto"))
        self.bins, self.members, self.target = Bins.asked(p.get("binchans"), chosen), None, None
        self._steps: list[Step] = []
        self._changes: list[NoiseChange] = []
        if kinds := checked_kinds(p.get("baseline")):
            self._add(Levelling(kinds, self.stokes, chosen, log))
        with_data: WithData = lru_cache(partial(_channels_with_data, source.pixels, chosen))
        if self.common_beam or for_band:
            fewest = min(FEWEST_CHANNELS, len(chosen)) if for_band else 1
            self.common_beam, kept = common_beam(
                self.common_beam, self.stokes, chosen, with_data, fewest, log
            )
            # A band does without the channels that are left out. Elsewhere the smoothing masks them.
            self.channels, with_data = kept if for_band else chosen, partial(_among, with_data, kept)
            if self.common_beam and (
                self.channels != kept or needs_smoothing(self.stokes, kept, self.common_beam)
            ):
                self._add(Smoothing(self.common_beam, self.stokes, kept, bool(p.get("catalog")), log))
        if self.bins:
            self._add(binning := Binning(self.bins, self.stokes, with_data(), log))
            self.channels, self.members = self.bins.numbers(chosen), binning.members
            with_data = partial(self.bins.numbers, with_data())
        self.corrected_beam = self.stokes.pixel_beam(self.channels[0])
        """The beam of the first channel during the correction, and so that of all channels of a band."""
        if self.smoothto:
            self.stokes, self.target = smoothed_after(
                self.smoothto, self.stokes, self.channels, with_data, log
            )

    def run(self, runner: Runner, folder: str) -> Engine:
        """Make the cube, with any scratch files in `folder`, and measure its noise."""
        left_out = self.source.stokes.layers.keys() - self.stokes.layers.keys()
        cube = self.source.pixels
        cube = replace(
            cube, layers={name: layer for name, layer in cube.layers.items() if name not in left_out}
        )
        for step in self._steps:
            cube, change = step.apply(cube, runner, folder)
            cube = change.applied(cube)
            self._changes.append(change)
        layers = dict(cube.layers)
        if "rm" in layers:
            layers["rotation"] = rotation_layer(
                layers.pop("rm"), (SPEED_OF_LIGHT / np.asarray(cube.frequencies)) ** 2
            )
        return measured_engine(replace(cube, layers=layers), runner)

    def rm_limit(self, channel: int) -> float:
        """The RM at which a prepared channel loses 10% of P. `derotate` aligns the channels of a bin."""
        image = self.stokes.image
        averaged = self.source.image if "rm" in self.source.pixels.layers else image
        return rm_losing_a_tenth(image.frequency(channel), averaged.channel_width * image.is_spectral)

    def input_levels(self, levels: Mapping[int, float]) -> list[float | None]:
        """Noise levels of the cube that `run` made, as `sigma` takes them: one for each input channel."""
        for change in reversed(self._changes):
            levels = change.undone(levels)
        found = (levels.get(channel, math.nan) for channel in self.source.pixels.channels)
        return [float(level) if math.isfinite(level) else None for level in found]

    def _add(self, step: Step) -> None:
        self._steps.append(step)
        self.stokes = step.stokes


def _among(with_data: WithData, kept: Sequence[int]) -> list[int]:
    return sorted(set(with_data()) & set(kept))


def _channels_with_data(cube: Cube, channels: Sequence[int]) -> list[int]:
    """Those of the channels that are not flagged, or all if all are."""
    step, found = cube.bounds.step_for(_PROBES), []
    with cube.layers["Q"].opened() as read_q, cube.layers["U"].opened() as read_u:
        for start in range(channels[0], channels[-1] + 1, READ_TOGETHER):
            run = range(start, min(start + READ_TOGETHER, channels[-1] + 1))
            good = usable(read_q(run, cube.bounds, step), read_u(run, cube.bounds, step))
            found += [channel for channel, plane in zip(run, good) if plane.any()]
    return sorted(set(found) & set(channels)) or list(channels)
