"""The maps of an earlier run: those that it wrote, and the others as it would have written them."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import cached_property
from typing import Collection, Sequence

import numpy as np
from scipy import ndimage

from ...arrays.planes import BEAM_IF_UNKNOWN, Window, wrap_angle
from ...arrays.statistics import FEWEST_NEGATIVE, VIEW_MARGIN, excess_noise, robust_rms
from ...arrays.units import Unit
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...estimators.errors import snr_of_angle_error
from ...estimators.table import ESTIMATORS, UNCORRECTED
from ...faraday import maps as band_maps
from ...io.images.image import Image, channel_spacings
from ...io.images.reader import Reader
from ...maps.products import PRODUCTS
from ...parameters import Parameters
from ...plots.emission import Emission
from ...plots.quantities import product_named
from ...plots.vectors import maps_for_vectors
from ..record import read_record
from .products import SEARCHED_ACROSS, Products, read_plane
from .recorded import RecordedRun
from .stokes import PreparedStokes
from .titles import band_text, channel_text, holds_line

_NO_PRODUCTS = ("I", "Q", "U", "irms", "vectorsnr")
_UNMASKED = ("I", "irms")  # contours of I go on where the run's region or mask ends
_NOISE_SAMPLES = 512  # pixels along a side, for a noise level from the intensity alone
_I_NOISE_SAMPLES = 2048  # pixels along a side, for the noise of a band's Stokes I
_BAND_EMISSION = 4.0  # σ in I or P; the blank sky of a band lies over a beam from such pixels
_LINE_SNR = 6.5  # the peak of a channel that shows the line; noise hardly reaches it in a whole cube
_LINE_WINGS = 0.25  # of the channels that show the line, added to each side


class EarlierRun:
    """Some channels of a run's products, in the form that `plots.emission.Run` describes.

    Without the run's input, it warns and gives what the products alone tell. `p` holds the parameters of
    `polplot`.
    """

    def __init__(
        self,
        products: Products,
        channels: Sequence[int],
        p: Parameters,
        reader: Reader,
        stack: ExitStack,
        log: TaskLog,
    ) -> None:
        image = products.image
        self.products, self.channels, self._p, self._stack, self._log = products, channels, p, stack, log
        self.name, self.shape, self.grid, self.unit = image.name, image.sky_shape, image.grid, image.unit
        self.beams = [image.beam(channel, 0) for channel in channels]
        self._wrote_bfield = bool(products.keyword("bfield", "pola"))
        self.bfield = self._wrote_bfield or bool(p.bfield)
        self.is_band = products.keyword("pbmethod") == "polrm"
        record = read_record(image.file.keywords, image.name)
        self.is_derotated = self.is_band or "derotate" in record
        self._is_smoothed = bool(record.get("smoothto")) and not self.is_band

        self.recorded = recorded = self._open_input(reader)
        i_layer = recorded.chain.stokes.layers.get("I") if recorded else None
        self.i_factor = i_layer.factor * recorded.unit_factor if recorded and i_layer else 1.0
        self.channel_axis, self._on_axis = image.channel_axis, dict(zip(channels, channels))
        if recorded and not self.is_band and recorded.chain.stokes.image.channels > 1:
            # Only the input knows whether its velocities are radio or optical.
            self.channel_axis = recorded.chain.stokes.image.channel_axis
            self._on_axis = recorded.prepared_channel

        self._repeated_window = Window.of(self.shape)
        self._repeated: dict[tuple[str, int], tuple[Image, int]] | None = None
        self._band_i_excess = 0.0

    @property
    def knows_noise(self) -> bool:
        """Whether the run knew the noise in any of its channels."""
        if any(map(self.products.has, ("snr", "polierr", "rms"))):
            return True
        return self.recorded is not None and (self.is_band or self._stokes.knows_noise)

    def channel_label(self, channel: int) -> str:
        """Return the velocity or frequency of a channel, or '' if it has none."""
        return channel_text(self.channel_axis, self._on_axis[channel], brief=True)

    @property
    def description(self) -> str:
        """What a map of the first channel shows, for its title."""
        channel = self.channels[0]
        text = channel_text(self.channel_axis, self._on_axis[channel])
        if self.is_band and self.recorded:
            chain = self.recorded.chain
            return band_text(np.asarray(chain.stokes.image.channel_values)[list(chain.channels)])
        if self.is_band:
            return f"reference frequency {text}"
        if self.products.image.channels == 1:
            return text
        return f"{text} (channel {channel})" if text else f"channel {channel}"

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Return those of the named maps that are known, as (channel, y, x) at every `step`-th pixel.

        The first window that is asked for must hold all later ones.
        """
        return _stack_channels([self._channel_maps(names, c, window, step) for c in self.channels])

    def vector_maps(
        self, names: Sequence[str], window: Window, step: int
    ) -> tuple[dict[str, np.ndarray], bool]:
        """Return maps as `maps` does, but of means over cells where that lowers the noise, and whether so."""
        each, are_means = [], False
        for channel in self.channels:
            if (
                self.recorded
                and not self.is_band
                and (means := self._stokes.cell_means(channel, window, step))
            ):
                kept = np.isfinite(self.products.read("poli", channel, window, step))
                each.append(self._as_shown(means, kept))
                are_means = True
            else:
                each.append(self._channel_maps(names, channel, window, step))
        return _stack_channels(each), are_means

    def uncorrected(self, window: Window, step: int) -> np.ndarray:
        """Return √(Q² + U²) of the first channel, or for a band the peak of RM synthesis, as (y, x)."""
        if self.is_band:
            return self.maps(["peak"], window, step)["peak"][0]
        maps = self.maps(["Q", "U"], window, step)
        return np.hypot(maps["Q"][0], maps["U"][0])

    def blank_sky(self, window: Window, step: int) -> np.ndarray:
        """Mark, as (y, x), where the noise was measured, or for a band the pixels far from all emission."""
        assert self.recorded
        if not self.is_band:
            blank = self._stokes.noise(self.channels[0]).measurement.blank
            if not blank:
                return np.zeros(window.sampled_shape(step), bool)
            return blank.contains(self.recorded.in_input(window), step)
        maps, chain = self._channel_maps(("snr", "I", "irms"), 0, window, step), self.recorded.chain
        emission = maps["snr"] > _BAND_EMISSION
        if "irms" in maps:
            emission |= maps["I"] > _BAND_EMISSION * maps["irms"]
        beam = chain.stokes.pixel_beam(chain.channels[0])
        reach = math.ceil((beam.major if beam else BEAM_IF_UNKNOWN) / step)
        return ~ndimage.maximum_filter(emission, 2 * reach + 1)

    @property
    def _needs_input_for(self) -> str:
        return "The check page" if self._p.kind == "check" else ""

    def _open_input(self, reader: Reader) -> RecordedRun | None:
        try:
            return RecordedRun(self.products, self.channels, self._p, reader, self._stack, self._log)
        except PolbiasError as error:
            if self._p.imagename or self._p.inputstokes:
                raise
            if self._needs_input_for:
                raise PolbiasError(
                    f"{self._needs_input_for} needs the run's input as imagename. {error}"
                ) from error
            self._log.warn(f"There are no contours without the run's input as imagename. {error}")
            return None

    @cached_property
    def _stokes(self) -> PreparedStokes:
        assert self.recorded
        return PreparedStokes(self.recorded, self._stack, self._log)

    def _channel_maps(
        self, names: Sequence[str], channel: int, window: Window, step: int
    ) -> dict[str, np.ndarray]:
        written = [name for name in ("poli", *names) if name not in _NO_PRODUCTS and self.products.has(name)]
        maps = {name: self.products.read(name, channel, window, step) for name in dict.fromkeys(written)}
        if "pola" in maps and self.bfield != self._wrote_bfield:
            maps["pola"] = wrap_angle(maps["pola"] + 90)
        if self.recorded:
            missing = [name for name in names if name not in maps]
            found = self._repeated_maps(missing, channel, window, step)
            if not self.is_band:
                found.update(self._stokes.maps(missing, channel, window, step))
            elif "I" in missing:
                found.update(self._i_of_band(window, step))
            maps.update(self._as_shown(found, ~np.isnan(maps["poli"])))
        if "snr" in names and "snr" not in maps:
            maps.update(self._snr_from_products(maps, channel, window, step))
        if self._is_smoothed and "vectorsnr" in names and "vectorsnr" not in maps:
            if self.products.has("polaerr"):
                maps["vectorsnr"] = snr_of_angle_error(self.products.read("polaerr", channel, window, step))
            else:
                self._log.warn(
                    "snrcut took the S/N of the smoothed intensity, so it may keep angles that are noise. "
                    "Add polaerr to the products."
                )
        if "snr" in maps:
            maps.setdefault("vectorsnr", maps["snr"])
        return maps

    def _as_shown(self, maps: dict[str, np.ndarray], kept: np.ndarray) -> dict[str, np.ndarray]:
        """Give maps that were made from the input the run's mask, and turn their angle for `bfield`."""
        if "pola" in maps:
            maps["pola"] = wrap_angle(maps["pola"] + (90 if self.bfield else 0))
        return {
            name: each if name in _UNMASKED else np.where(kept, each, np.nan) for name, each in maps.items()
        }

    def _repeated_maps(
        self, names: Collection[str], channel: int, window: Window, step: int
    ) -> dict[str, np.ndarray]:
        """Those of the named products that a repetition of the run gives. The first call repeats it."""
        assert self.recorded
        if self._repeated is None:
            self._repeated_window = window.grow(VIEW_MARGIN if self.is_band else 0, Window.of(self.shape))
            try:
                self._repeated = self._repeat_run()
            except PolbiasError as error:
                if self._needs_input_for:
                    raise
                self._log.warn(f"The maps that the run did not write could not be made. {error}")
                self._repeated = {}
        y0, _, x0, _ = self._repeated_window
        window = Window(window.y0 - y0, window.y1 - y0, window.x0 - x0, window.x1 - x0)
        table, maps = band_maps.PRODUCTS if self.is_band else PRODUCTS, {}
        for name in names:
            if (name, channel) in self._repeated:
                factor = self.recorded.unit_factor if table[name].unit is None else 1.0
                maps[name] = read_plane(*self._repeated[name, channel], window, step) * factor
        return maps

    def _repeat_run(self) -> dict[tuple[str, int], tuple[Image, int]]:
        """Call the run's task for all products that this call of `polplot` needs and the input can give."""
        run, p = self.recorded, self._p
        assert run
        table = band_maps.PRODUCTS if self.is_band else PRODUCTS
        wanted = {*Emission.NEEDS, *maps_for_vectors(p), "stokesi"}
        wanted |= {"peak"} if p.kind == "check" else set(map(product_named, (p.background, p.contourimage)))
        if self.is_band:
            wanted -= band_maps.unavailable_products(len(run.chain.channels)).keys()
        names = [name for name in table if name in wanted and not self.products.has(name)]
        if of_i := [name for name in names if table[name].needs_i]:
            has_i = "I" in run.chain.stokes.layers
            if has_i and (other_beam := run.chain.stokes.beam_mismatch("I", run.chain.channels)):
                self._log.warn(f"{', '.join(of_i)} could not be made. {other_beam}")
            if not has_i or other_beam:
                names = [name for name in names if name not in of_i]
        if not names:
            return {}
        self._log.info(f"Repeating {run.task} for {', '.join(names)}. With products='all', this is skipped.")
        if self.is_band:
            return run.repeat(names, self.channels, self._repeated_window)

        # 'auto' leaves a channel uncorrected if its noise is unknown, but a named method would refuse it.
        stokes, repeated = self._stokes, {}
        corrected = [
            channel for channel in self.channels if stokes.settings.can_correct(stokes.noise(channel))
        ]
        others = [channel for channel in self.channels if channel not in corrected]
        for channels, method in ((corrected, stokes.settings.method), (others, UNCORRECTED)):
            has_noise = any(stokes.noise(channel).known for channel in channels)
            possible = [name for name in names if has_noise or not table[name].needs_sigma]
            if channels and possible:
                repeated.update(run.repeat(possible, channels, self._repeated_window, method=method))
        return repeated

    def _i_of_band(self, window: Window, step: int) -> dict[str, np.ndarray]:
        """Stokes I of a band and its noise. Sidelobes do not average down, so the map itself gives that."""

        def read(window: Window, step: int) -> dict[str, np.ndarray]:
            names = ("stokesi", "rms")
            maps = {
                name: self.products.read(name, 0, window, step) for name in names if self.products.has(name)
            }
            return {**self._repeated_maps(names, 0, window, step), **maps}

        maps = read(window, step)
        if "stokesi" not in maps:
            return {}
        if not self._band_i_excess:
            around = read(self._repeated_window, self._repeated_window.step_for(_I_NOISE_SAMPLES))
            self._band_i_excess = excess_noise(around["stokesi"] / around["rms"])
        return {"I": maps["stokesi"], "irms": self._band_i_excess * maps["rms"]}

    def _snr_from_products(
        self, maps: dict[str, np.ndarray], channel: int, window: Window, step: int
    ) -> dict[str, np.ndarray]:
        """The S/N, and perhaps the noise, without the input. Empty if the products do not tell."""
        if self.products.has("polierr"):
            return {"snr": maps["poli"] / self.products.read("polierr", channel, window, step)}
        if "rms" in maps:
            return {"snr": maps["poli"] / maps["rms"]}
        # A filter's blank sky lies evenly about zero, so its negative pixels are pure noise.
        bounds = Window.of(self.shape)
        values = self.products.read("poli", channel, bounds, bounds.step_for(_NOISE_SAMPLES))
        negative = values[values < 0]
        estimator = ESTIMATORS.get(self.products.keyword("pbmethod"), ESTIMATORS[UNCORRECTED])
        if not (estimator.zero_mean or self.is_band) or negative.size <= FEWEST_NEGATIVE:
            return {}
        self._log.warn("snrcut took one noise level from the map's negative pixels. Add snr to the products.")
        noise = np.full_like(maps["poli"], robust_rms(negative))
        return {"snr": maps["poli"] / noise, "rms": noise}


class IntegratedLine(EarlierRun):
    """A run on a line, integrated over the channels that show it. The integral is its only channel, -1."""

    def __init__(
        self, products: Products, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog
    ) -> None:
        super().__init__(products, range(products.image.channels), p, reader, stack, log)
        axis = self.channel_axis
        if len(self.channels) == 1 or not axis or axis.velocities is None or not holds_line(axis):
            raise PolbiasError(
                f"channel='all' integrates a line, and {self.name} is no cube of a line with velocities. "
                "Give channels by their numbers, or use polrm for the map of a whole band."
            )
        self._widths = channel_spacings(axis.velocities / 1e3)
        self.unit = Unit.parse(f"{self.unit.text}.km/s" if self.unit.text else "km/s")
        self.channels, self.beams = [-1], self.beams[:1]

    @property
    def description(self) -> str:
        """The range of velocities, for a title."""
        first, last = self.channel_label(self._line[0]), self.channel_label(self._line[-1])
        return f"integrated from {first.replace(' km/s', '')} to {last}"

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Return those of the named maps that are known, as (1, y, x) at every `step`-th pixel."""
        widths = {channel: self._widths[self._on_axis[channel]] for channel in self._line}
        poli, has_data = np.zeros(window.sampled_shape(step)), np.zeros(window.sampled_shape(step), bool)
        for channel, width in widths.items():
            values = self.products.read("poli", channel, window, step)
            poli += width * np.nan_to_num(values)
            has_data |= np.isfinite(values)
        maps = self._as_shown(self._stokes.line_integrals(widths, poli, window, step), has_data)
        return {name: maps[name][None] for name in ("poli", *names) if name in maps}

    def vector_maps(
        self, names: Sequence[str], window: Window, step: int
    ) -> tuple[dict[str, np.ndarray], bool]:
        """Return the maps of single pixels, since the sum over the channels has lowered the noise already."""
        return self.maps(names, window, step), False

    @property
    def _needs_input_for(self) -> str:
        return "channel='all'"

    @cached_property
    def _line(self) -> list[int]:
        """The channels from the first to the last that shows emission, with the wings; all if none does."""
        bounds = Window.of(self.shape)
        step = bounds.step_for(SEARCHED_ACROSS)
        every = range(self.products.image.channels)
        with_data = [c for c in every if np.isfinite(self.products.read("poli", c, bounds, step)).any()] or [
            0
        ]
        bright = [c for c, snr in self._stokes.peak_snr(with_data, bounds).items() if snr > _LINE_SNR]
        if not bright:
            return with_data
        wings = _LINE_WINGS * (max(bright) - min(bright)) + 1
        return [c for c in with_data if min(bright) - wings <= c <= max(bright) + wings]


def _stack_channels(each: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Stack the maps of several channels, with NaN for a channel that lacks one."""
    blank = np.broadcast_to(np.float32(np.nan), each[0]["poli"].shape)
    names = dict.fromkeys(name for maps in each for name in maps)
    return {name: np.stack([maps.get(name, blank) for maps in each]) for name in names}
