"""The chain that prepares the input for the correction: `baseline`, `commonbeam`, `binchans` and `derotate`.

Making a `Chain` only checks the parameters and describes the products, so a bad call is refused at once.
The long work is in `run`. `smoothto` is described here too, but the jobs apply it, after the correction.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from functools import lru_cache, partial
from typing import Mapping, Sequence

import numpy as np

from ..arrays.batches import batches, channel_span
from ..arrays.planes import has_measurement
from ..arrays.units import SPEED_OF_LIGHT
from ..casa.tools import TaskLog
from ..cube.baseline import subtract_base_level
from ..cube.chunks import READ_TOGETHER, Cube
from ..cube.engine import Engine, build_engine
from ..cube.runner import Runner
from ..faraday.band import FEWEST_CHANNELS, rm_for_ten_percent_loss
from ..noise.base_level import parse_baseline
from ..parameters import Parameters, read_beam
from .beams import Smoothing, choose_common_beam, needs_smoothing, plan_smoothto
from .bins import Binning, Bins
from .inputs import InputCube
from .layers import NoiseChange, rotation_layer

_PROBES = 64  # the pixels along a side that are read to see whether a channel holds data


class Chain:
    """The steps that the parameters ask for, on the `chosen` channels of the input.

    With `for_band`, the channels are brought to one beam even if `commonbeam` is empty, and those that do not
    fit in that beam are dropped instead of masked.

    Attributes
    ----------
    source
        The input.
    stokes
        The description of the Stokes planes after all steps, and after `smoothto`.
    channels
        The channels of the prepared cube that are to be corrected. With `binchans`, they number the bins.
    bins, members
        The bins of `binchans`, and the input channels that each one averages. None without binning.
    common_beam, smoothto
        The beams on the sky to which the data are smoothed before and after the correction, or None.
    target
        `smoothto` on the pixels, or None.
    corrected_beam
        The beam on the pixels of the first channel during the correction. A band's channels all have it.
    """

    def __init__(
        self, p: Parameters, source: InputCube, chosen: Sequence[int], log: TaskLog, for_band: bool = False
    ) -> None:
        self.source, self.stokes, self.channels = source, source.stokes, chosen
        self.common_beam = read_beam("commonbeam", p.get("commonbeam"))
        self.smoothto = read_beam("smoothto", p.get("smoothto"))
        self.bins = Bins.from_parameter(p.get("binchans"), chosen)
        self.members, self.target = None, None
        self._baseline, self._chosen, self._log = parse_baseline(p.get("baseline")), chosen, log
        self._smoothing: Smoothing | None = None
        self._binning: Binning | None = None
        self._changes: list[NoiseChange] = []

        # Finding the flagged channels reads the cube, so it is done at most once, and only if a step asks.
        with_data = lru_cache(partial(_channels_with_data, source.pixels, chosen))
        kept = chosen
        if self.common_beam or for_band:
            fewest = min(FEWEST_CHANNELS, len(chosen)) if for_band else 1
            beam, kept = choose_common_beam(self.common_beam, self.stokes, chosen, with_data, fewest, log)
            self.common_beam, self.channels = beam, kept if for_band else chosen
            # The smoothing also masks the channels that are not kept.
            if beam and (self.channels != kept or needs_smoothing(self.stokes, kept, beam)):
                self._smoothing = Smoothing(beam, self.stokes, kept, bool(p.get("catalog")), log)
                self.stokes = self._smoothing.stokes

        def kept_with_data() -> list[int]:
            return sorted(set(with_data()) & set(kept))

        def prepared_with_data() -> list[int]:
            return self.bins.numbers(kept_with_data()) if self.bins else kept_with_data()

        if self.bins:
            self._binning = Binning(self.bins, self.stokes, kept_with_data(), log)
            self.stokes, self.members = self._binning.stokes, self._binning.members
            self.channels = self.bins.numbers(chosen)
        self.corrected_beam = self.stokes.pixel_beam(self.channels[0])
        if self.smoothto:
            self.stokes, self.target = plan_smoothto(
                self.smoothto, self.stokes, self.channels, prepared_with_data, log
            )

    def run(self, runner: Runner, folder: str) -> Engine:
        """Apply the steps, measure the noise of the result and return its engine.

        Any scratch files go into `folder`, which must last as long as the engine.
        """
        cube = self.source.pixels
        left_out = self.source.stokes.layers.keys() - self.stokes.layers.keys()
        cube = replace(cube, layers={name: cube.layers[name] for name in cube.layers if name not in left_out})
        if self._baseline:
            cube = self._subtract_baseline(cube, runner)
        if self._smoothing:
            cube, change = self._smoothing.apply(cube, runner, folder)
            self._changes.append(change)
        if self._binning:
            cube, change = self._binning.apply(cube, runner)
            self._changes.append(change)
        if "rm" in cube.layers:
            layers, wavelengths2 = dict(cube.layers), (SPEED_OF_LIGHT / np.asarray(cube.frequencies)) ** 2
            layers["rotation"] = rotation_layer(layers.pop("rm"), wavelengths2)
            cube = replace(cube, layers=layers)
        return build_engine(cube, runner)

    def rm_limit(self, channel: int) -> float:
        """Return the RM in rad/m² at which rotation within a prepared channel cancels 10% of P.

        `derotate` aligns the channels of a bin, so with it only the width of an input channel counts.
        """
        image = self.stokes.image
        averaged = self.source.image if "rm" in self.source.pixels.layers else image
        width = averaged.channel_width if image.is_spectral else 0.0
        return rm_for_ten_percent_loss(image.frequency(channel), width)

    def input_levels(self, levels: Mapping[int, float]) -> list[float | None]:
        """Turn the σ of the channels that `run` made into the σ of each input channel, or None if unknown.

        The list can be given as `sigma` to repeat the run.
        """
        for change in reversed(self._changes):
            levels = change.undo(levels)
        found = (levels.get(channel, math.nan) for channel in self.source.pixels.channels)
        return [float(level) if math.isfinite(level) else None for level in found]

    def _subtract_baseline(self, cube: Cube, runner: Runner) -> Cube:
        cube, rms_by_channel = subtract_base_level(cube, runner, self._baseline, self._chosen)
        if rms := list(rms_by_channel.values()):
            spread = f" (median of {len(rms)} channels, up to {max(rms):.2f})" if len(rms) > 1 else ""
            self._log.info(
                f"Base level taken out of Q and U ({', '.join(self._baseline)}): "
                f"{statistics.median(rms):.2f} sigma rms{spread}"
            )
        return cube


def _channels_with_data(cube: Cube, channels: Sequence[int]) -> list[int]:
    """Return the channels that are not flagged, or all of them if all are flagged."""
    step, found = cube.bounds.step_for(_PROBES), []
    with cube.layers["Q"].opened() as read_q, cube.layers["U"].opened() as read_u:
        for batch in batches(channel_span(channels), READ_TOGETHER):
            good = has_measurement(read_q(batch, cube.bounds, step), read_u(batch, cube.bounds, step))
            found += [channel for channel, plane in zip(batch, good) if plane.any()]
    return sorted(set(found) & set(channels)) or list(channels)
