"""The input of an earlier run, found again by the record in its products."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import PolbiasError
from ..estimators.table import ESTIMATORS, UNCORRECTED, needs_angle
from ..imaging.sky import Beam
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..io.images.image import Image, Reader, exists, locate
from ..io.images.stokes import BEAM_TOLERANCE
from ..parameters import Parameters
from ..prepare.bins import Bins
from ..prepare.chain import prepared
from ..prepare.inputs import open_cube
from .record import RECORDED, has_changed, read_record

# What a record without these entries stands for. Release 1.0.0 had no guide, and only the filter's angle.
_UNRECORDED = {"boxsize": 5, "cfactor": 1.2, "guide": False, "anglemode": "filtered", "leakage": 0.0}


class RecordedInput:
    """The cube behind channel `p.channel` of the product `image`. It is refused if it no longer fits."""

    def __init__(self, image: Image, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> None:
        self.image = image
        self.record = read_record(image.file.keywords, image.name)
        self.settings = _settings(image, self.record, p)
        cube = open_cube(self.settings, reader, stack, log)
        origin = self.record.get("origin", (0, 0, 0))
        self._x0, self._y0, self.channel = _origin(image, p.channel, cube.image, origin)
        if has_changed(cube, self.record):
            raise PolbiasError(f"{cube.image.name} has changed since {image.name} was made. Repeat the run.")
        bins = Bins.recorded(self.record["bins"]) if self.record.get("bins") else None
        if bins and bins.chosen[-1] >= cube.image.channels:
            raise PolbiasError(
                f"{image.name} averages more channels than {cube.image.name} has. Give the input of that run."
            )
        target = Beam(*self.record["smoothto"]) if self.record.get("smoothto") else None
        self.cube = prepared(cube, bins.chosen if bins else [self.channel], bins, target, log).cube
        self.channel = bins.number(self.channel) if bins else self.channel
        self.beam = image.beam(p.channel, 0)
        self.to_product_unit = cube.image.unit.factor_to(image.unit) or 1.0
        for name in self.record.get("left_out", ()):
            log.warn(
                f"{image.name} could not record its {name}, so any map that the run did not write, such as "
                "snr, is made without that. Add these maps to the run's products."
            )

    @property
    def i_factor(self) -> float:
        """What takes a number in the unit of the file of Stokes I to the product's unit."""
        layer = self.cube.stokes.layers.get("I")
        return layer.factor * self.to_product_unit if layer else 1.0

    def require_beam(self, written: Beam | None) -> None:
        """Refuse a product that was smoothed after the run wrote it with this beam."""
        if self.beam and written and self.beam.mismatch(written) > BEAM_TOLERANCE:
            raise PolbiasError(f"{self.image.name} no longer has the beam that its run gave it.")

    def moved(self, window: Window) -> Window:
        """A window of the product, in the pixels of the input."""
        return Window(window.y0 + self._y0, window.y1 + self._y0, window.x0 + self._x0, window.x1 + self._x0)


def _settings(image: Image, record: dict[str, Any], p: Parameters) -> Parameters:
    """The parameters of the run, with its files where they are now."""
    settings = {name: record.get(name, _UNRECORDED.get(name, "")) for name in (*RECORDED, "guide")}
    for name in ("imagename", "sigma", "sigmau", "pbimage", "noiseregion", "angleimage", "derotate"):
        settings[name] = _found_again(settings[name], os.path.dirname(image.path))
    if p.imagename and _paths(p.imagename) != _paths(settings["imagename"]):
        settings.update(imagename=p.imagename, inputstokes="")
    settings["inputstokes"] = p.inputstokes or settings["inputstokes"]
    if not settings["imagename"]:
        raise PolbiasError(f"{image.name} does not name its input.")
    method = image.file.keywords.get("pbmethod")
    # Release 1.0.0 did not record the angle that it was given.
    if method not in ESTIMATORS or (needs_angle(method) and settings["angleimage"] == ""):
        method = UNCORRECTED
    return Parameters(method=method, **settings)


def _paths(names: Any) -> list[tuple[str, str | None]]:
    return [locate(name) for name in (names if isinstance(names, list) else [names])]


def _found_again(recorded: Any, folder: str) -> Any:
    """A file that has moved along with the products."""
    if isinstance(recorded, list):
        return [_found_again(item, folder) for item in recorded]
    if isinstance(recorded, str) and os.path.isabs(recorded) and not exists(recorded):
        beside = os.path.join(folder, os.path.basename(recorded))
        return beside if exists(beside) else recorded
    return recorded


def _origin(image: Image, shown: int, cube: Image, recorded: Any) -> tuple[int, int, int]:
    """The input's x and y at the first pixel of `image`, and its channel at the one that is shown."""
    x0, y0, channel = recorded[0], recorded[1], recorded[2] + shown
    fits = True
    if image.grid and cube.grid:
        shift = np.round(cube.grid.reference_pixel - image.grid.reference_pixel)
        x0, y0 = map(int, shift)
        cropped = replace(cube.grid, reference_pixel=cube.grid.reference_pixel - shift)
        fits = image.grid.matches(cropped, image.sky_shape)
    if image.channel_values is not None and cube.channel_values is not None:
        channel = int(np.abs(cube.channel_values - image.channel_values[shown]).argmin())
    (height, width), (rows, columns) = image.sky_shape, cube.sky_shape
    if not (fits and 0 <= x0 <= columns - width and 0 <= y0 <= rows - height and channel < cube.channels):
        raise PolbiasError(f"{image.name} is not on the grid of {cube.name}. Give the input of that run.")
    return x0, y0, channel
