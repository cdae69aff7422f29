"""The input and the parameters of an earlier run, and the call of its task that makes further maps."""

from __future__ import annotations

import io
import os
from contextlib import ExitStack, redirect_stderr
from dataclasses import replace
from typing import Any, Mapping, Sequence

import numpy as np

from ...arrays.beams import Beam
from ...arrays.planes import Window
from ...casa.schema import load_task
from ...casa.tools import TaskLog, temporary_folder
from ...errors import PolbiasError
from ...estimators.table import ESTIMATORS, UNCORRECTED, needs_angle
from ...io.files import exists, resolve_name
from ...io.images.image import Image
from ...io.images.reader import Reader
from ...parameters import Parameters
from ...prepare.bins import Bins
from ...prepare.chain import Chain
from ...prepare.inputs import open_cube
from .. import polbias, polrm
from ..checksums import check_input
from ..record import band_channels, read_record, unpacked
from .products import Products

# Release 1.0 recorded neither: it had no guide, and gave only the filter's angle.
_AS_IN_RELEASE_1_0 = {"guide": False, "anglemode": "filtered"}


class _QuietLog(TaskLog):
    """The user has seen the messages of the run already."""

    def info(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass


class RecordedRun:
    """The run behind some `channels` of the products. An input that is missing or has changed is refused.

    `p` holds the parameters of `polplot`, which may say where the input is.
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
        record = read_record(image.file.keywords, image.name)
        self.task = "polrm" if record.get("band") else "polbias"
        self.parameters = recorded = _recorded_parameters(self.task, record, image)
        is_other = bool(p.imagename) and _paths(p.imagename) != _paths(recorded.imagename)
        if is_other:
            recorded.imagename, recorded.inputstokes = p.imagename, ""
        recorded.inputstokes = p.inputstokes or recorded.inputstokes
        if not recorded.imagename:
            raise PolbiasError(f"{image.name} does not name its input.")

        cube = open_cube(recorded, reader, stack, log)
        self._x0, self._y0, in_input = _place_in_input(image, channels, cube.image, record)
        if self.task == "polrm":
            chosen, numbers = band_channels(record["band"]), [0]
            if not any(cube.pixels.beams):
                recorded.commonbeam = ""
        elif record.get("bins"):
            bins = Bins.from_record(record["bins"])
            chosen, numbers = list(bins.chosen), [bins.number(channel) for channel in in_input]
            recorded.binchans = bins.size
        else:
            chosen, numbers = sorted(in_input), in_input
        if doubt := check_input(cube, chosen, record, image.name, is_other):
            log.warn(doubt)
        if chosen[-1] >= cube.image.channels:
            raise PolbiasError(
                f"{image.name} averages more channels than {cube.image.name} has. Give the input of that run."
            )
        self._chosen, self._stack = chosen, stack
        self.chain = Chain(recorded, cube, chosen, log, for_band=self.task == "polrm")
        self.prepared_channel = dict(zip(channels, numbers))
        """For each channel of the products, its number in the cube that the chain prepares."""
        self.unit_factor = cube.image.unit.factor_to(image.unit) or 1.0
        """From the unit of the input to that of the products."""

        for channel, number in self.prepared_channel.items():
            beam = self.chain.stokes.beam(chosen[0] if self.task == "polrm" else number)
            if not products.has_beam(beam, channel):
                raise PolbiasError(f"{image.name} no longer has the beam that its run gave it.")
        for name in record.get("left_out", ()):
            log.warn(
                f"{image.name} could not record its {name}, so any map that the run did not write, such as "
                "snr, is made without that. Add these maps to the run's products."
            )

    def in_input(self, window: Window) -> Window:
        """Convert a window of the products to the pixels of the input."""
        return Window(window.y0 + self._y0, window.y1 + self._y0, window.x0 + self._x0, window.x1 + self._x0)

    def repeat(
        self, names: Sequence[str], channels: Sequence[int], window: Window, **changes: Any
    ) -> dict[tuple[str, int], tuple[Image, int]]:
        """Call the task for the named products, over some channels and a window of the earlier ones.

        `changes` replace recorded parameters. The new images are temporary, and in the unit of the input.
        Returns, by product and channel, the image and the number of the channel in it.
        """
        numbers = [self.prepared_channel[channel] for channel in channels]
        is_averaged = self.task == "polrm" or self.chain.bins is not None
        chosen, first = (self._chosen, 0) if is_averaged else (numbers, min(numbers))
        y0, y1, x0, x1 = self.in_input(window)
        changes.update(
            outfile=os.path.join(self._stack.enter_context(temporary_folder()), "maps"),
            products=list(names),
            box=f"{x0},{y0},{x1 - 1},{y1 - 1}",
            chans=";".join(map(str, chosen)) if self.chain.source.image.channels > 1 else "",
        )
        run = polrm.run if self.task == "polrm" else polbias.run
        with redirect_stderr(io.StringIO()):  # progress bars show only on a terminal
            outputs = run(Parameters(**{**vars(self.parameters), **changes}), _QuietLog(self.task))["outputs"]
        reader = Reader(self._stack)
        images = {name: reader.read(path) for name, path in outputs.items()}
        return {
            (name, channel): (image, number - first)
            for name, image in images.items()
            for channel, number in zip(channels, numbers)
        }


def _recorded_parameters(task: str, record: Mapping[str, Any], image: Image) -> Parameters:
    """The parameters that give the run's maps whole and uncut, with the files where they are now."""
    if "frequencies" in record.get("left_out", ()):
        raise PolbiasError(f"{image.name} could not record its frequencies, which are too many and uneven.")
    folder = os.path.dirname(image.path)
    recorded = {**_AS_IN_RELEASE_1_0, **record, "snrcut": "", "binchans": 1}
    if task == "polrm":
        recorded.update(commonbeam=record["band"]["beam"], rmrange=record["band"]["rmrange"])
    for name in ("commonbeam", "smoothto", "inputbeam"):
        recorded[name] = Beam(*recorded[name]) if recorded.get(name) else ""
    if "frequencies" in record:
        recorded["frequencies"] = unpacked(record["frequencies"]).tolist()
    method = image.file.keywords.get("pbmethod")
    # Release 1.0 did not record the angle that it was given.
    is_repeatable = method in ESTIMATORS and ("angleimage" in record or not needs_angle(method))
    recorded["method"] = method if is_repeatable else UNCORRECTED
    defaults = load_task(task).defaults
    return Parameters(**{name: _relocate(recorded.get(name, defaults[name]), folder) for name in defaults})


def _relocate(value: Any, folder: str) -> Any:
    """Replace the path of a file that has gone by that of its namesake in the products' folder."""
    if isinstance(value, list):
        return [_relocate(item, folder) for item in value]
    if isinstance(value, str) and os.path.isabs(value) and not exists(value):
        beside = os.path.join(folder, os.path.basename(value))
        return beside if exists(beside) else value
    return value


def _paths(names: str | list[str]) -> list[tuple[str, str | None]]:
    return [resolve_name(name) for name in (names if isinstance(names, list) else [names])]


def _place_in_input(
    image: Image, channels: Sequence[int], cube: Image, record: Mapping[str, Any]
) -> tuple[int, int, list[int]]:
    """The input's x and y at the first pixel of `image`, and the input's number for each of its `channels`.

    Coordinates decide where both have them, since the user may have cropped either.
    """
    x0, y0, first = record.get("origin", (0, 0, 0))
    numbers, is_aligned = [first + channel for channel in channels], True
    if image.grid and cube.grid:
        shift = np.round(cube.grid.reference_pixel - image.grid.reference_pixel)
        x0, y0 = map(int, shift)
        cropped = replace(cube.grid, reference_pixel=cube.grid.reference_pixel - shift)
        is_aligned = image.grid.matches(cropped, image.sky_shape)
    if image.channel_values is not None and cube.channel_values is not None:
        numbers = [int(np.abs(cube.channel_values - image.channel_values[n]).argmin()) for n in channels]
    (height, width), (rows, columns) = image.sky_shape, cube.sky_shape
    is_inside = 0 <= x0 <= columns - width and 0 <= y0 <= rows - height and max(numbers) < cube.channels
    if not (is_aligned and is_inside):
        raise PolbiasError(f"{image.name} is not on the grid of {cube.name}. Give the input of that run.")
    return x0, y0, numbers
