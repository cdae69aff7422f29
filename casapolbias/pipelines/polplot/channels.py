"""What a cube shows where no single channel is named: its brightest one, or the integral of its line."""

from __future__ import annotations

from contextlib import ExitStack
from functools import cached_property
from typing import Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.limits import is_line
from ...imaging.statistics import robust_rms
from ...imaging.units import Unit
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.channels import spacings
from ...io.images.image import Image, Reader
from ...io.images.layer import ImageLayer
from ...parameters import Parameters
from .channel_text import channel_text
from .earlier_run import EarlierRun

_ACROSS = 256  # pixels that are looked at
_TOGETHER = 32  # channels
_EMISSION = 5.5  # σ; noise reaches it in about one of a thousand such planes
_WINGS = 0.25  # of the channels that show the line, added to each side


def brightest_channel(image: Image) -> int:
    """That with the most significant polarised emission, or else the first that holds data."""
    bounds, fluxes = Window.of(image.sky_shape), []
    with ImageLayer.of(image, 0).opened() as read:
        for start in range(0, image.channels * (image.channels > 1), _TOGETHER):
            for plane in read(
                range(start, min(start + _TOGETHER, image.channels)), bounds, bounds.step_for(_ACROSS)
            ):
                values = plane[np.isfinite(plane)]
                emission = values[values > _EMISSION * robust_rms(values)]
                fluxes.append(emission.sum(dtype=float) if values.size else -1.0)
    return int(np.argmax(fluxes)) if fluxes else 0


class IntegratedLine(EarlierRun):
    """A run on a line, summed over the channels that show it."""

    def __init__(self, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> None:
        super().__init__(Parameters(**{**vars(p), "channel": 0}), reader, stack, log, all_channels=True)
        axis, image = self.channel_axis, self.products.image
        if (
            image.channels == 1
            or not axis
            or axis.velocities is None
            or not (axis.kind == "velocity" or is_line(axis.values))
        ):
            raise PolbiasError(
                f"channel='all' integrates a line, and {self.name} is no cube of a line with velocities. "
                "Give channels by their numbers, or use polrm for the map of a whole band."
            )
        self._widths = spacings(axis.velocities / 1e3)[self.channel_on_axis :]
        self.unit = Unit.parse(f"{image.unit.text}.km/s" if image.unit.text else "km/s")
        self.channel = -1

    @property
    def place(self) -> str:
        """The velocities that were summed."""
        ends = (self.channel_on_axis + channel for channel in (self._line[0], self._line[-1]))
        first, last = (channel_text(self.channel_axis, end, brief=True) for end in ends)
        return f"integrated from {first.replace(' km/s', '')} to {last}"

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that are known, as (y, x) at every `step`-th pixel of the window."""
        assert self.replay
        total, counted = np.zeros(window.sampled_shape(step)), np.zeros(window.sampled_shape(step), bool)
        for channel in self._line:
            values = self.products.read("poli", window, step, channel)
            total += self._widths[channel] * np.nan_to_num(values)
            counted |= np.isfinite(values)
        widths = {channel: float(self._widths[channel]) for channel in self._line}
        found = self._measured(self.replay.integrals(widths, total, window, step), counted)
        return {name: found[name] for name in ("poli", *names) if name in found}

    def cells(self, window: Window, step: int) -> dict[str, np.ndarray]:
        """None: the sum over the channels has lowered the noise already."""
        return {}

    @cached_property
    def _line(self) -> list[int]:
        """The channels from the first to the last that shows emission, with the wings; all if none does."""
        assert self.replay
        bounds = Window.of(self.shape)
        step = bounds.step_for(_ACROSS)
        every = range(self.products.image.channels)
        with_data = [c for c in every if np.isfinite(self.products.read("poli", bounds, step, c)).any()] or [
            0
        ]
        bright = [c for c, snr in self.replay.peaks(with_data, bounds).items() if snr > _EMISSION + 1]
        if not bright:
            return with_data
        wings = _WINGS * (max(bright) - min(bright)) + 1
        return [c for c in with_data if min(bright) - wings <= c <= max(bright) + wings]
