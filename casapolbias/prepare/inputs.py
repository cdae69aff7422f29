"""From the parameters that name the input and its noise to the cube that the engine reads."""

from __future__ import annotations

import math
import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays.planes import Window
from ..arrays.units import degrees_per
from ..casa.tools import TaskLog
from ..cube.chunks import Cube, Layer
from ..cube.engine import follows_its_primary_beam
from ..errors import PolbiasError
from ..estimators.table import needs_angle
from ..io.files import locate, matches
from ..io.images.image import Image
from ..io.images.image_file import is_text_file
from ..io.images.layer import ConstantLayer, ImageLayer, as_deviations, check_same_grid, roots, unit_factor
from ..io.images.reader import Reader
from ..io.images.stokes import StokesInput, find_stokes
from ..io.regions import regions
from ..io.regions.selection import Mask, Selection, chosen_channels, mask_from, select
from ..io.regions.shapes import Geometry
from ..limits import LOWEST_FREQUENCY
from ..noise.model import NoiseSpec
from ..parameters import (
    RM_UNIT,
    SHARE_UNITS,
    Parameters,
    checked_correlation_fwhm,
    degrees,
    quantity,
    read_beam,
    read_pixels,
    rotation_measure,
)
from .given import check_header, levels_in_file, noise_levels, read_frequencies
from .layers import ComputedLayer
from .padding import without_padding

_HIGHER_TAYLOR_TERM = re.compile(r"\.tt[1-9]\b")
_TO_ANOTHER_POLE = re.compile(r"(?i)imregrid\(.*template ?= ?['\"](GALACTIC|ECLIPTIC|SUPERGAL)['\"]")
_PROBES = 64  # pixels a side that show what an image holds
_NOISE_PARAMETERS = ("sigma", "sigmau", "pbimage", "noiseregion", "noisechans")


@dataclass(frozen=True)
class InputCube:
    """The input of a task: its pixels for the engine, and its files for headers, regions and units."""

    pixels: Cube
    stokes: StokesInput
    geometry: Geometry

    @property
    def image(self) -> Image:
        """The image that holds Stokes Q."""
        return self.stokes.image


def open_cube(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> InputCube:
    """Open the images that the parameters name. They stay open for as long as `stack`."""
    reader.frequencies = read_frequencies(p.frequencies, reader, log)
    stokes = _stokes_planes(p, reader, log)
    image = stokes.image
    geometry = Geometry(image, stack, log)
    layers = without_padding(stokes.layers, image.channels, Window.of(image.sky_shape))

    levels = {}
    for name, plane in (("sigma", "Q"), ("sigmau", "U")):
        given = getattr(p, name) if _states_the_noise(p) else reader.error_maps.get(plane, "")
        if _is_image(given) and is_text_file(locate(given)[0]):
            levels[name] = noise_levels(name, levels_in_file(name, given, image, reader, log), image)
        elif _is_image(given):
            noise = _companion(given, image, reader)
            log.info(f"The noise of {plane} is {'the root' if as_deviations(noise) else 'that'} of {given}.")
            layers[name] = _noise_layer(noise, plane, image)
            if name == "sigma" and p.sigmau == "" and {"Q", "U"} <= set(noise.stokes):
                layers["sigmau"] = _noise_layer(noise, "U", image)
        elif given != "":
            levels[name] = noise_levels(name, given, image)
    if p.pbimage:
        if "sigma" in layers:
            raise PolbiasError("A noise image already holds the primary beam's effect. Leave out pbimage.")
        response = _companion(p.pbimage, image, reader)
        layers["pb"] = ImageLayer.of(response, _plane(response, "Q"))
    if needs_angle(p.get("method")):
        layers["angle"] = _angle(p.angleimage, image, reader, log)
    if p.get("derotate") != "":
        layers["rm"] = _rm(p.derotate, image, reader, log)
    if share := _leakage(p.leakage or 0, image, reader):
        layers["leakage"] = share
    window = None
    if p.noiseregion:
        region = _noise_region(p.noiseregion, geometry)
        layers["noiseregion"], window = region.footprint(region.channels[0]), region.window
    empty = () if p.noisechans in ("", []) else chosen_channels(p.noisechans, geometry, "noisechans")
    fwhm = None
    if p.noisecorrelation != "":
        fwhm = checked_correlation_fwhm(
            read_pixels("noisecorrelation", p.noisecorrelation, image.grid, may_be_0=True)
        )
    spec = NoiseSpec(levels.get("sigma"), levels.get("sigmau"), fwhm, window, empty)
    for note in reader.notes:
        log.warn(note)
    pixels = Cube(
        layers=layers,
        bounds=Window.of(image.sky_shape),
        beams=stokes.pixel_beams,
        noise_spec=spec,
        frequencies=image.channel_values if image.is_spectral else None,
        channel_width=image.channel_width,
        tile_depth=1 if image.axes.channel is None else image.pixels.tile[image.axes.channel],
        tile_height=image.pixels.tile[image.axes.y],
        scratch=reader.scratch,
    )
    # A primary beam would change the meaning of a given level.
    if not (levels or layers.keys() & {"sigma", "sigmau", "pb", "noiseregion"}):
        pixels = _with_primary_beam_beside(pixels, image, reader, log)
    reader.frequencies = None  # they hold for the input and its companions, and for no other image
    return InputCube(pixels, stokes, geometry)


def selection_of(p: Parameters, cube: InputCube, reader: Reader, stack: ExitStack) -> Selection:
    """What `region`, `box`, `chans` and `mask` choose."""
    mask = mask_of("mask", p.mask, p.stretch, cube, reader, stack)
    selection = select(cube.geometry, p.region, p.box, p.chans, mask)
    cube.stokes.check_beams("U", selection.channels)
    return selection


def mask_of(
    parameter: str, given: str, stretch: bool, cube: InputCube, reader: Reader, stack: ExitStack
) -> Mask | None:
    """The mask that an expression or an image gives, on the planes of Q and U. None if it is empty."""
    planes = [
        plane.number for plane in map(cube.stokes.planes.__getitem__, "QU") if plane.image is cube.image
    ]
    return mask_from(parameter, given, stretch, planes, cube.geometry, reader, stack) if given else None


def _stokes_planes(p: Parameters, reader: Reader, log: TaskLog) -> StokesInput:
    names = p.imagename if isinstance(p.imagename, list) else [p.imagename]
    beam = read_beam("inputbeam", p.inputbeam)
    images = reader.read_all(names, sum(letter.isalpha() for letter in p.inputstokes), beam)
    stokes = find_stokes(images, p.inputstokes, log)
    if reader.regridded:
        log.info(reader.regridded)
        for name in (name for name in ("sigma", "sigmau", "noisecorrelation") if p.get(name) != ""):
            raise PolbiasError(
                f"The bands lie on different grids, and regridding changes their noise, so {name} would not "
                "hold. Leave it out, or align the bands with imregrid and give it for those."
            )
    check_header(stokes, reader.frequencies, beam, log)
    _refuse_other_north(stokes.image)
    name = stokes.image.name
    if stokes.image.grid is None:
        log.warn(f"{name} has no sky coordinates. Its beam cannot be used, and positions are in pixels.")
    if _HIGHER_TAYLOR_TERM.search(os.path.basename(stokes.image.path)):
        log.warn(
            f"{name} is a higher Taylor term: a slope across the band, whose length and angle are not those "
            "of the polarisation. Use .tt0 or, where Faraday rotation matters, polrm on a cube of channels."
        )
    return stokes


def _refuse_other_north(image: Image) -> None:
    """imregrid turns the grid and the beam to another frame, but not Q and U. Later sums may have done so."""
    history = "".join(line[1:] if line.startswith(">") else f"\n{line}" for line in image.file.history)
    regridded = _TO_ANOTHER_POLE.search(re.split(r"immath\(|imagecalc\(|putchunk\(|putregion\(", history)[-1])
    if regridded and image.grid and image.grid.frame == regridded[1].upper():
        raise PolbiasError(
            f"imregrid took {image.name} to {image.grid.frame}, which turns the grid but not Q and U, so all "
            "angles would be wrong. Give the image that it was made from, or turn Q and U with immath."
        )


def _with_primary_beam_beside(cube: Cube, image: Image, reader: Reader, log: TaskLog) -> Cube:
    """Add the primary beam that the imager left beside the image, if the noise follows it."""
    response = reader.primary_beam_beside(image)
    if response is None:
        return cube
    tried = replace(cube, layers={**cube.layers, "pb": ImageLayer.of(response, _plane(response, "Q"))})
    if not follows_its_primary_beam(tried):
        log.info(f"The noise does not follow {response.name}, so that was not used.")
        return cube
    log.info(f"The noise follows {response.name}, which was taken for pbimage.")
    return tried


def _states_the_noise(p: Parameters) -> bool:
    """Whether any parameter describes the noise. If none does, error maps in the input's file are used."""
    return any(p.get(name) != "" for name in _NOISE_PARAMETERS)


def _is_image(given: Any) -> bool:
    value, unit = quantity(given)
    return isinstance(given, str) and bool(unit or math.isnan(value)) and bool(matches(given))


def _noise_layer(noise: Image, label: str, image: Image) -> Layer:
    """The noise of one Stokes plane in the unit of `image`, from an image of the noise or of its variance."""
    of_roots = as_deviations(noise)
    factor = unit_factor(of_roots or noise, image) if noise.unit.text else 1.0
    if of_roots is None:
        return ImageLayer.of(noise, _plane(noise, label), factor)
    return ComputedLayer(roots, [ImageLayer.of(noise, _plane(noise, label), factor**2)])


def _companion(name: str, image: Image, reader: Reader) -> Image:
    companion = reader.read(name)
    check_same_grid(companion, image, any_channels=companion.channels == 1)
    return companion


def _plane(image: Image, label: str) -> int:
    return image.stokes.index(label) if label in image.stokes else 0


def _angle(given: Any, image: Image, reader: Reader, log: TaskLog) -> Layer:
    if not _is_image(given):
        if not math.isfinite(degrees(given)):
            raise PolbiasError(
                "method='known-angle' needs angleimage, "
                f"and {given!r} is neither an image nor an angle such as '33deg'."
            )
        return ConstantLayer(degrees(given))
    angles = _companion(given, image, reader)
    factor = degrees_per(angles.unit.text or "deg")
    if factor is None:
        raise PolbiasError(f"angleimage {given} is in {angles.unit}. Give an image of angles, in deg or rad.")
    if not angles.unit.text:
        log.warn(f"angleimage {given} has no unit. It was taken to be in degrees.")
    sign = -1 if angles.convention == "COSMO" else 1
    turn = 90.0 if angles.file.keywords.get("bfield") is True else 0.0
    return ImageLayer.of(angles, _plane(angles, "Pangle"), sign * factor, turn)


def _rm(given: Any, image: Image, reader: Reader, log: TaskLog) -> Layer:
    if min(image.frequency(channel) or 0 for channel in range(image.channels)) < LOWEST_FREQUENCY:
        raise PolbiasError(
            f"derotate needs the frequency of {image.name}. Give it in frequencies, with its unit."
        )
    if not _is_image(given):
        if not math.isfinite(rotation_measure(given)):
            raise PolbiasError(f"derotate={given!r} is neither an image nor an RM such as '-35rad/m2'.")
        return ConstantLayer(rotation_measure(given))
    rm = _companion(given, image, reader)
    if not rm.unit.text:
        log.warn(f"derotate {given} has no unit. It was taken to be in rad/m2.")
    elif not RM_UNIT.fullmatch(rm.unit.text.strip()):
        raise PolbiasError(f"derotate {given} is in {rm.unit}. Give an image of RMs, in rad/m2.")
    return ImageLayer.of(rm, 0)


def _leakage(given: Any, image: Image, reader: Reader) -> Layer | None:
    """The share of Stokes I that may have leaked; None for 0. An image with Q and U gives their length."""
    if _is_image(given):
        shares = _companion(given, image, reader)
        factor = SHARE_UNITS.get(shares.unit.text.lower())
        if factor is None:
            raise PolbiasError(
                f"leakage {given} is in {shares.unit}. Give shares of Stokes I, without a unit or in %."
            )
        numbers = [n for n, label in enumerate(shares.stokes) if label in ("Q", "U")]
        planes = [ImageLayer.of(shares, n, factor) for n in numbers or [0]]
        layer = ComputedLayer(np.hypot if len(planes) == 2 else np.abs, planes)
        with layer.opened() as read:
            middle, bounds = image.channels // 2, Window.of(image.sky_shape)
            sample = read(range(middle, middle + 1), bounds, bounds.step_for(_PROBES))
        if np.sum(sample >= 1) > np.sum(sample < 1):
            raise PolbiasError(
                f"leakage {given} is mostly above 1. If it holds percentages, set its unit to % with imhead."
            )
        return layer
    value, unit = quantity(given)
    share = value * SHARE_UNITS.get(unit, math.nan)
    if not 0 <= share < 1:
        raise PolbiasError(
            f"leakage={given!r} is not allowed. Give a share of Stokes I below 1, such as 0.001 or '0.1%', "
            "or an image of such shares."
        )
    return ConstantLayer(share) if share else None


def _noise_region(given: Any, geometry: Geometry) -> regions.Region:
    if isinstance(given, list) or (isinstance(given, str) and not given.strip("0123456789, ")):
        return regions.from_box(given, geometry, "noiseregion")
    return regions.from_region(given, geometry, "noiseregion")
