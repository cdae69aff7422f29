"""An earlier run, set up again from the record in its products."""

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
from ..parameters import Parameters
from ..prepare.bins import Bins
from ..prepare.chain import Chain
from ..prepare.inputs import open_cube
from .packed_frequencies import unpacked
from .record import band_channels, changed_layers, read_record
from .written import Products

# What a record without these entries stands for. Release 1.0.0 had no guide, and only the filter's angle.
_UNRECORDED = {"boxsize": 5, "cfactor": 1.2, "guide": False, "anglemode": "filtered"}
_PARAMETER_OF_LAYER = {"pb": "pbimage", "angle": "angleimage", "rm": "derotate"}
_PARAMETER_OF_LAYER.update({f"{name} levels": name for name in ("sigma", "sigmau")})


class _Recorded(Parameters):
    def __getattr__(self, name: str) -> Any:
        """A record leaves out the parameters that were empty, and those that came after its release."""
        return _UNRECORDED.get(name, "")


class RecordedRun:
    """The parameters and the chain behind one channel of some products. A changed input is refused."""

    def __init__(
        self,
        products: Products,
        p: Parameters,
        reader: Reader,
        stack: ExitStack,
        log: TaskLog,
        all_channels: bool = False,
    ) -> None:
        image = products.image
        record = read_record(image.file.keywords, image.name)
        self.parameters, self.band = _parameters(image, record, p), record.get("band")
        cube = open_cube(self.parameters, reader, stack, log)
        self._x0, self._y0, channel = _origin(image, p.channel, cube.image, record.get("origin", (0, 0, 0)))
        for name in changed_layers(cube, record):
            if name in "QU" or not (name in "IV" and p.imagename):  # the user may ask for another Stokes I
                plane = cube.stokes.planes.get(name)
                what = plane.image.name if plane else f"The file of {_PARAMETER_OF_LAYER.get(name, name)}"
                raise PolbiasError(f"{what} has changed since {image.name} was made. Repeat the run.")
        bins = Bins.recorded(record["bins"]) if record.get("bins") else None
        shown = list(range(channel, channel + (image.channels if all_channels else 1)))
        chosen = band_channels(self.band) if self.band else bins.chosen if bins else shown
        if chosen[-1] >= cube.image.channels:
            raise PolbiasError(
                f"{image.name} averages more channels than {cube.image.name} has. Give the input of that run."
            )
        self.parameters.binchans = bins.size if bins else 1
        if self.band and not any(cube.pixels.beams):
            self.parameters.commonbeam = ""
        self.chain = Chain(self.parameters, cube, chosen, log, for_band=bool(self.band))
        self.channel = bins.number(channel) if bins else channel
        if not products.has_beam(self.chain.stokes.beam(chosen[0] if self.band else self.channel)):
            raise PolbiasError(f"{image.name} no longer has the beam that its run gave it.")
        self.to_product_unit = cube.image.unit.factor_to(image.unit) or 1.0
        for name in record.get("left_out", ()):
            log.warn(
                f"{image.name} could not record its {name}, so any map that the run did not write, such as "
                "snr, is made without that. Add these maps to the run's products."
            )

    @property
    def i_factor(self) -> float:
        """What takes a number in the unit of the file of Stokes I to the product's unit."""
        layer = self.chain.stokes.layers.get("I")
        return layer.factor * self.to_product_unit if layer else 1.0

    def moved(self, window: Window) -> Window:
        """A window of the product, in the pixels of the input."""
        return Window(window.y0 + self._y0, window.y1 + self._y0, window.x0 + self._x0, window.x1 + self._x0)


def _parameters(image: Image, record: dict[str, Any], p: Parameters) -> Parameters:
    """The parameters of the run, with its files where they are now."""
    run = _Recorded(
        **{name: _found_again(value, os.path.dirname(image.path)) for name, value in record.items()}
    )
    if p.imagename and _paths(p.imagename) != _paths(run.imagename):
        run.imagename, run.inputstokes = p.imagename, ""
    run.inputstokes = p.inputstokes or run.inputstokes
    if not run.imagename:
        raise PolbiasError(f"{image.name} does not name its input.")
    if run.band:
        run.commonbeam, run.rmrange = run.band["beam"], run.band["rmrange"]
    for name in ("commonbeam", "smoothto", "inputbeam"):
        setattr(run, name, getattr(run, name) and Beam(*getattr(run, name)))
    if "frequencies" in record.get("left_out", ()):
        raise PolbiasError(f"{image.name} could not record its frequencies, which are too many and uneven.")
    run.frequencies = run.frequencies and unpacked(record["frequencies"])
    run.method = image.file.keywords.get("pbmethod")
    # Release 1.0.0 did not record the angle that it was given.
    if run.method not in ESTIMATORS or (needs_angle(run.method) and run.angleimage == ""):
        run.method = UNCORRECTED
    return run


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
