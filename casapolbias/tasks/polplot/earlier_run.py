"""One channel of an earlier run: the maps that it wrote, and the others as it would have written them."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Sequence

import numpy as np

from ...arrays.planes import Window, wrapped_angle
from ...arrays.statistics import FEWEST_NEGATIVE, robust_rms
from ...arrays.units import Unit
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...estimators.errors import snr_of_angle_error
from ...estimators.table import ESTIMATORS, UNCORRECTED
from ...io.images.image import ChannelAxis, Image, spacings
from ...io.images.layer import ImageLayer
from ...io.images.reader import Reader
from ...limits import LOWEST_FREQUENCY, is_line
from ...parameters import Parameters
from ..record import read_record
from .replay import Replay
from .written import Products, RecordedRun, prefix_of

# A channel's value for a title, with the digits that tell it from its neighbours.

_FEWEST_DIGITS, _PLANE_DIGITS = 4, 6


def channel_text(axis: ChannelAxis | None, channel: int, brief: bool = False) -> str:
    """Such as '1.402 GHz', '−20 rad/m²' or '5.5 km/s, 230.53377 GHz'; '' if the value means nothing.

    A `brief` text leaves out the frequency of a line.
    """
    if axis is None:
        return ""
    value, width, is_cube = float(axis.values[channel]), float(axis.widths[channel]), len(axis.values) > 1
    parts = []
    if is_cube and axis.velocities is not None:
        step = abs(axis.velocities[channel] - axis.velocities[channel - 1 if channel else 1])
        if axis.kind == "velocity" or is_line(axis.values):
            parts.append(f"{_number(axis.velocities[channel] / 1e3, step / 1e3)} km/s")
    if axis.unit == "Hz" and value >= LOWEST_FREQUENCY:
        size, unit = (1e9, "GHz") if value >= 1e9 else (1e6, "MHz")
        width = width if is_cube else max(width, value * 10.0 ** (2 - _PLANE_DIGITS))
        parts.append(
            f"{_number(value / size, min(width, value * 10.0 ** (2 - _FEWEST_DIGITS)) / size)} {unit}"
        )
    elif axis.kind not in ("frequency", "velocity") and (is_cube or axis.kind == "Faraday depth"):
        parts.append(f"{_number(value, width)} {axis.unit.replace('m2', 'm²')}".rstrip())
    return ", ".join(parts[:1] if brief else parts)


def _number(value: float, step: float) -> str:
    """Rounded to the second digit of the step."""
    value = round(value, 1 - math.floor(math.log10(step))) if step > 0 else value
    return f"{value + 0.0:.12g}".replace("-", "−")


_FROM_INPUT = ("I", "Q", "U", "irms", "vectorsnr")
_SAMPLED_ACROSS = 512  # pixels


class EarlierRun:
    """The run that `p.prefix` names, in the form that `plots.emission.Run` describes."""

    def __init__(
        self, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog, all_channels: bool = False
    ) -> None:
        self.products, self._log = Products(prefix_of(p.prefix), p.channel, reader), log
        image = self.products.image
        self.name, self.shape, self.grid, self.unit = image.name, image.sky_shape, image.grid, image.unit
        self.channel, self.beam = p.channel, image.beam(p.channel, 0)
        self._wrote_bfield = bool(self.products.keyword("bfield", "pola"))
        self.bfield = self._wrote_bfield or bool(p.bfield)
        self.is_band = self.products.keyword("pbmethod") == "polrm"
        record = read_record(image.file.keywords, image.name)
        self.is_derotated = self.is_band or "derotate" in record
        self._is_smoothed = bool(record.get("smoothto")) and not self.is_band
        self.replay, self.i_factor = None, 1.0
        self.channel_axis, self.channel_on_axis = image.channel_axis, p.channel
        try:
            run = RecordedRun(self.products, p, reader, stack, log, all_channels)
            self.replay, self.i_factor = Replay(run, self.products, stack, log), run.i_factor
            if not self.is_band and run.chain.stokes.image.channels > 1:  # it knows the kind of velocity
                self.channel_axis, self.channel_on_axis = run.chain.stokes.image.channel_axis, run.channel
        except PolbiasError as error:
            if p.imagename or p.inputstokes:
                raise
            if p.kind == "check" or all_channels:
                what = "channel='all'" if all_channels else "The check page"
                raise PolbiasError(f"{what} needs the run's input as imagename. {error}") from error
            log.warn(f"There are no contours without the run's input as imagename. {error}")

    @property
    def knows_noise(self) -> bool:
        """Whether the run knew the noise in any of its channels."""
        written = any(map(self.products.has, ("snr", "polierr", "rms")))
        return written or bool(self.replay and self.replay.knows_noise)

    @property
    def place(self) -> str:
        """Its channel, for a title."""
        place = channel_text(self.channel_axis, self.channel_on_axis)
        if self.products.image.channels == 1:
            return place
        return f"{place} (channel {self.channel})" if place else f"channel {self.channel}"

    def cells(self, window: Window, step: int) -> dict[str, np.ndarray]:
        """The maps of vectors that average the cells around the pixels; empty if that gains nothing."""
        found = self.replay.cells(window, step) if self.replay else {}
        return found and self._measured(found, np.isfinite(self.products.read("poli", window, step)))

    def _measured(self, maps: dict[str, np.ndarray], kept: np.ndarray) -> dict[str, np.ndarray]:
        """Maps that were measured on the input, with the run's mask and the angle that is to be shown."""
        maps = {**maps, "pola": wrapped_angle(maps["pola"] + 90 * self.bfield)}
        return {
            name: each if name in ("I", "irms") else np.where(kept, each, np.nan)
            for name, each in maps.items()
        }

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that are known, as (y, x) at every `step`-th pixel of the window."""
        written = [name for name in ("poli", *names) if name not in _FROM_INPUT and self.products.has(name)]
        maps = {name: self.products.read(name, window, step) for name in dict.fromkeys(written)}
        if "pola" in maps and self.bfield != self._wrote_bfield:
            maps["pola"] = wrapped_angle(maps["pola"] + 90)
        missing = [name for name in dict.fromkeys(names) if name not in maps]
        if self.replay:
            for name, values in self.replay.maps(missing, window, step).items():
                values = wrapped_angle(values + 90) if name == "pola" and self.bfield else values
                # Contours of I go on where the run's region or mask ends.
                maps[name] = (
                    values if name in ("I", "irms") else np.where(np.isnan(maps["poli"]), np.nan, values)
                )
        if "snr" in missing and "snr" not in maps:
            maps.update(self._without_input(maps, window, step))
        if self._is_smoothed and "vectorsnr" in missing and "vectorsnr" not in maps:
            maps.update(self._vector_snr_without_input(window, step))
        if "snr" in maps:
            maps.setdefault("vectorsnr", maps["snr"])
        return maps

    def _vector_snr_without_input(self, window: Window, step: int) -> dict[str, np.ndarray]:
        if self.products.has("polaerr"):
            return {"vectorsnr": snr_of_angle_error(self.products.read("polaerr", window, step))}
        self._log.warn(
            "snrcut took the S/N of the smoothed intensity, so it may keep angles that are noise. "
            "Add polaerr to the products."
        )
        return {}

    def _without_input(self, maps: dict[str, np.ndarray], window: Window, step: int) -> dict[str, np.ndarray]:
        """The S/N, and the noise, from the products alone. Empty if they do not tell."""
        if self.products.has("polierr"):
            return {"snr": maps["poli"] / self.products.read("polierr", window, step)}
        if "rms" in maps:
            return {"snr": maps["poli"] / maps["rms"]}
        # A filter's blank sky lies evenly about zero, so its negative pixels are pure noise.
        bounds = Window.of(self.shape)
        values = self.products.read("poli", bounds, bounds.step_for(_SAMPLED_ACROSS))
        negative = values[values < 0]
        estimator = ESTIMATORS.get(self.products.keyword("pbmethod"), ESTIMATORS[UNCORRECTED])
        if not (estimator.zero_mean or self.is_band) or negative.size <= FEWEST_NEGATIVE:
            return {}
        self._log.warn("snrcut took one noise level from the map's negative pixels. Add snr to the products.")
        noise = np.full_like(maps["poli"], robust_rms(negative))
        return {"snr": maps["poli"] / noise, "rms": noise}


# What a cube shows where no single channel is named: its brightest one, or the integral of its line.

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
