"""The products that an earlier run has written, and that run set up again from their record."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays.beams import Beam
from ...arrays.planes import Window
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...estimators.table import ESTIMATORS, UNCORRECTED, needs_angle
from ...io.files import exists, locate
from ...io.images.image import Image
from ...io.images.layer import ImageLayer, check_same_grid
from ...io.images.reader import Reader
from ...io.images.stokes import BEAM_TOLERANCE
from ...parameters import Parameters
from ...prepare.bins import Bins
from ...prepare.chain import Chain
from ...prepare.inputs import open_cube
from ..record import band_channels, changed_layers, read_record, unpacked

# The products that an earlier run has written.


def prefix_of(name: str) -> str:
    """The outfile of a run, given as that or as the name of its intensity map."""
    prefix = os.path.expanduser(name).rstrip("/")
    if exists(f"{prefix}.poli") or exists(f"{prefix}.poli.fits"):
        return prefix
    return re.sub(r"\.poli(\.fits)?$", "", prefix)


class Products:
    """The files of a run, in the format of its latest intensity map."""

    def __init__(self, prefix: str, channel: int, reader: Reader) -> None:
        self.prefix, self.channel, self._reader = prefix, channel, reader
        found = [suffix for suffix in ("", ".fits") if exists(f"{prefix}.poli{suffix}")]
        if not found:
            table = (
                " For a table of polflux, set kind to 'spectrum' or another figure of a table."
                * os.path.isfile(prefix)
            )
            raise PolbiasError(
                f"{prefix}.poli does not exist. Set prefix to the outfile of a polbias or polrm run.{table}"
            )
        self._suffix = max(found, key=lambda suffix: os.path.getmtime(locate(f"{prefix}.poli{suffix}")[0]))
        self.image = reader.read(f"{prefix}.poli{self._suffix}")
        if channel >= self.image.channels:
            raise PolbiasError(
                f"channel={channel} is not in {self.image.name}. "
                f"Give one from 0 to {self.image.channels - 1}."
            )
        self._images: dict[str, Image | None] = {"poli": self.image}

    def keyword(self, key: str, product: str = "poli") -> Any:
        """A keyword of a product's header, or None."""
        image = self._image(product)
        return image and image.file.keywords.get(key)

    def has(self, name: str) -> bool:
        """Whether the product is there, and belongs to the same run as the intensity."""
        return self._image(name) is not None

    def has_beam(self, beam: Beam | None) -> bool:
        """Whether the intensity has this beam, as far as both are known. It may have been smoothed since."""
        own = self.image.beam(self.channel, 0)
        return not (own and beam) or own.mismatch(beam) <= BEAM_TOLERANCE

    def read(self, name: str, window: Window, step: int, channel: int | None = None) -> np.ndarray:
        """Every `step`-th pixel of a window of a product that is there, as (y, x)."""
        image, channel = self._image(name), self.channel if channel is None else channel
        assert image is not None
        with ImageLayer.of(image, 0).opened() as read:
            return read(range(channel, channel + 1), window, step)[0]

    def _image(self, name: str) -> Image | None:
        if name not in self._images:
            path = f"{self.prefix}.{name}{self._suffix}"
            image = self._reader.read(path) if exists(path) else None
            if image and image.file.keywords.get("pbrun") != self.keyword("pbrun"):
                image = None
            if image:
                check_same_grid(image, self.image)
            if image and name != "pola" and not self.has_beam(image.beam(self.channel, 0)):
                image = None
            self._images[name] = image
        return self._images[name]


# An earlier run, set up again from the record in its products.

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
