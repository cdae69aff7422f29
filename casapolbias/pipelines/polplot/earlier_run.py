"""One channel of an earlier run: the maps that it wrote, and the others as it would have written them."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Sequence

import numpy as np

from ...errors import PolbiasError
from ...estimators.table import ESTIMATORS, UNCORRECTED
from ...imaging.directions import wrapped_angle
from ...imaging.statistics import FEWEST_NEGATIVE, robust_rms
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.image import Reader
from ...parameters import Parameters
from ...products.angle_error import snr_of_angle_error
from ...provenance.record import read_record
from ...provenance.recorded_run import RecordedRun
from ...provenance.replay import Replay
from ...provenance.written import Products, prefix_of
from .channel_text import channel_text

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
