"""Opening the images that the parameters name, as the cube that the chain and the engine read."""

from __future__ import annotations

import math
import os
import re
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.planes import Window
from ..arrays.units import degrees_per
from ..casa.tools import TaskLog
from ..cube.chunks import Cube, Layer
from ..cube.engine import noise_follows_pb
from ..cube.summed import SummedLayer
from ..errors import PolbiasError
from ..estimators.table import needs_angle
from ..io.files import expand_pattern, resolve_name
from ..io.images.image import Image
from ..io.images.image_file import is_text_file
from ..io.images.layer import (
    ConstantLayer,
    ImageLayer,
    check_same_grid,
    unit_factor,
    variances_to_rms,
    with_root_unit,
)
from ..io.images.reader import Reader
from ..io.images.stokes import StokesInput, find_stokes
from ..io.regions import regions
from ..io.regions.geometry import Geometry
from ..io.regions.selection import Mask, Selection, read_channels, read_mask, select
from ..limits import LOWEST_FREQUENCY
from ..noise.model import NoiseSpec
from ..parameters import (
    FRACTION_UNITS,
    RM_UNIT,
    Parameters,
    check_correlation_fwhm,
    number_and_unit,
    read_beam,
    read_degrees,
    read_pixels,
    read_rm,
)
from .given import check_header, levels_in_file, noise_levels, read_frequencies
from .layers import ComputedLayer
from .padding import mask_padding

_HIGHER_TAYLOR_TERM = re.compile(r"\.tt[1-9]\b")
_REGRID_TO_OTHER_FRAME = re.compile(r"(?i)imregrid\(.*template ?= ?['\"](GALACTIC|ECLIPTIC|SUPERGAL)['\"]")
_CHANGES_PIXELS = re.compile(r"immath\(|imagecalc\(|putchunk\(|putregion\(")
_PROBES = 64  # the pixels along a side that are read to see what an image holds
_NOISE_PARAMETERS = ("sigma", "sigmau", "pbimage", "noiseregion", "noisechans")


@dataclass(frozen=True)
class InputCube:
    """The input of a task: `pixels` for the engine, `stokes` for headers, and `geometry` for regions."""

    pixels: Cube
    stokes: StokesInput
    geometry: Geometry
    summed: dict[str, SummedLayer]
    """The layers of `pixels` that can take checksums, as they are in their files."""

    @property
    def image(self) -> Image:
        """The image that holds Stokes Q."""
        return self.stokes.image


def open_cube(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> InputCube:
    """Open the Stokes planes and all other images that the parameters name, as the layers of one cube.

    The files stay open until `stack` closes. The cube's `noise_spec` holds what the user says of the noise.
    """
    reader.frequencies = read_frequencies(p.frequencies, reader, log)
    stokes = _open_stokes(p, reader, log)
    image, bounds = stokes.image, Window.of(stokes.image.sky_shape)
    geometry = Geometry(image, stack, log)
    # Stokes V is only sampled, for the noise, so a checksum of it would need a pass of its own.
    summed = {name: SummedLayer(layer) for name, layer in stokes.layers.items() if name != "V"}
    layers = mask_padding({**stokes.layers, **summed}, image.channels, bounds)

    noise_images, levels = _read_sigma(p, image, reader, log)
    layers.update(noise_images)
    if p.pbimage:
        if "sigma" in layers:
            raise PolbiasError("A noise image already holds the primary beam's effect. Leave out pbimage.")
        layers["pb"] = _layer(_open_companion(p.pbimage, image, reader), "Q")
    if needs_angle(p.get("method")):
        layers["angle"] = _angle_layer(p.angleimage, image, reader, log)
    if p.get("derotate") != "":
        layers["rm"] = _rm_layer(p.derotate, image, reader, log)
    if leakage := _leakage_layer(p.leakage or 0, image, reader):
        layers["leakage"] = leakage
    window, fwhm = None, None
    if p.noiseregion:
        region = _noise_region(p.noiseregion, geometry)
        layers["noiseregion"], window = region.footprint(region.channels[0]), region.window
    empty = () if p.noisechans in ("", []) else read_channels(p.noisechans, geometry, "noisechans")
    if p.noisecorrelation != "":
        length = read_pixels("noisecorrelation", p.noisecorrelation, image.grid, may_be_0=True)
        fwhm = check_correlation_fwhm(length)
    for note in reader.notes:
        log.warn(note)
    pixels = Cube(
        layers=layers,
        bounds=bounds,
        beams=stokes.pixel_beams,
        noise_spec=NoiseSpec(levels.get("sigma"), levels.get("sigmau"), fwhm, window, empty),
        frequencies=image.channel_values if image.is_spectral else None,
        channel_width=image.channel_width,
        tile_depth=1 if image.axes.channel is None else image.pixels.tile[image.axes.channel],
        tile_height=image.pixels.tile[image.axes.y],
        scratch=reader.scratch,
    )
    # A primary beam would change the meaning of a given level.
    if not (levels or layers.keys() & {"sigma", "sigmau", "pb", "noiseregion"}):
        pixels = _add_imagers_primary_beam(pixels, image, reader, log)
    reader.frequencies = None  # they hold for the input and its companions, and for no other image
    companions = {
        name: SummedLayer(layer)
        for name, layer in pixels.layers.items()
        if name not in (*stokes.layers, "noiseregion") and not isinstance(layer, ConstantLayer)
    }
    return InputCube(pixels.with_layers(companions), stokes, geometry, {**summed, **companions})


def read_selection(p: Parameters, cube: InputCube, reader: Reader, stack: ExitStack) -> Selection:
    """Return the pixels and channels that `region`, `box`, `chans` and `mask` select."""
    mask = read_mask_parameter("mask", p.mask, p.stretch, cube, reader, stack)
    selection = select(cube.geometry, p.region, p.box, p.chans, mask)
    cube.stokes.check_beams("U", selection.channels)
    return selection


def read_mask_parameter(
    parameter: str, given: str, stretch: bool, cube: InputCube, reader: Reader, stack: ExitStack
) -> Mask | None:
    """Return the mask on Q and U that an expression or an image gives, or None if `given` is empty.

    `parameter` is named in errors. With `stretch`, the mask's axes of length 1 extend over the cube's.
    """
    if not given:
        return None
    planes = [cube.stokes.planes[name] for name in "QU"]
    numbers = [plane.number for plane in planes if plane.image is cube.image]
    return read_mask(parameter, given, stretch, numbers, cube.geometry, reader, stack)


def _open_stokes(p: Parameters, reader: Reader, log: TaskLog) -> StokesInput:
    """Open `imagename`, find its Stokes planes, and check their header."""
    names = p.imagename if isinstance(p.imagename, list) else [p.imagename]
    beam = read_beam("inputbeam", p.inputbeam)
    images = reader.read_all(names, sum(letter.isalpha() for letter in p.inputstokes), beam)
    stokes = find_stokes(images, p.inputstokes, log)
    if reader.regridded:
        log.info(reader.regridded)
        if given := [name for name in ("sigma", "sigmau", "noisecorrelation") if p.get(name) != ""]:
            raise PolbiasError(
                f"The bands lie on different grids, and regridding changes their noise, so {given[0]} would "
                "not hold. Leave it out, or align the bands with imregrid and give it for those."
            )
    check_header(stokes, reader.frequencies, beam, log)
    _refuse_regridded_frame(stokes.image)
    name = stokes.image.name
    if stokes.image.grid is None:
        log.warn(f"{name} has no sky coordinates. Its beam cannot be used, and positions are in pixels.")
    if _HIGHER_TAYLOR_TERM.search(os.path.basename(stokes.image.path)):
        log.warn(
            f"{name} is a higher Taylor term: a slope across the band, whose length and angle are not those "
            "of the polarisation. Use .tt0 or, where Faraday rotation matters, polrm on a cube of channels."
        )
    return stokes


def _refuse_regridded_frame(image: Image) -> None:
    """Refuse an image whose history shows that imregrid took it to a frame with another north.

    imregrid turns the grid and the beam, but not Q and U. If the pixels were changed after that, the user may
    have turned them, so the image passes.
    """
    history = "".join(line[1:] if line.startswith(">") else f"\n{line}" for line in image.file.history)
    regridded = _REGRID_TO_OTHER_FRAME.search(_CHANGES_PIXELS.split(history)[-1])
    if regridded and image.grid and image.grid.frame == regridded[1].upper():
        raise PolbiasError(
            f"imregrid took {image.name} to {image.grid.frame}, which turns the grid but not Q and U, so all "
            "angles would be wrong. Give the image that it was made from, or turn Q and U with immath."
        )


def _add_imagers_primary_beam(cube: Cube, image: Image, reader: Reader, log: TaskLog) -> Cube:
    """Add the primary beam that the imager left beside the image, if the noise follows it."""
    response = reader.primary_beam_beside(image)
    if response is None:
        return cube
    tried = cube.with_layers({"pb": _layer(response, "Q")})
    if not noise_follows_pb(tried):
        log.info(f"The noise does not follow {response.name}, so that was not used.")
        return cube
    log.info(f"The noise follows {response.name}, which was taken for pbimage.")
    return tried


def _read_sigma(
    p: Parameters, image: Image, reader: Reader, log: TaskLog
) -> tuple[dict[str, Layer], dict[str, list[float | None]]]:
    """Read `sigma` and `sigmau`, and return by name those that are images and those that are levels.

    If no parameter describes the noise, any error maps in the input's own file take their place.
    """
    is_described = any(p.get(name) != "" for name in _NOISE_PARAMETERS)
    layers, levels = {}, {}
    for name, label in (("sigma", "Q"), ("sigmau", "U")):
        given = getattr(p, name) if is_described else reader.error_maps.get(label, "")
        if given == "":
            continue
        if not _names_a_file(given):
            levels[name] = noise_levels(name, given, image)
        elif is_text_file(resolve_name(given)[0]):
            levels[name] = noise_levels(name, levels_in_file(name, given, image, reader, log), image)
        else:
            noise = _open_companion(given, image, reader)
            log.info(f"The noise of {label} is {'the root' if with_root_unit(noise) else 'that'} of {given}.")
            layers[name] = _noise_layer(noise, label, image)
            if name == "sigma" and p.sigmau == "" and {"Q", "U"} <= set(noise.stokes):
                layers["sigmau"] = _noise_layer(noise, "U", image)
    return layers, levels


def _names_a_file(given: Any) -> bool:
    """Return whether a value is the name of an existing file or image. A plain number never is."""
    value, unit = number_and_unit(given)
    return isinstance(given, str) and bool(unit or math.isnan(value)) and bool(expand_pattern(given))


def _noise_layer(noise: Image, label: str, image: Image) -> Layer:
    """Return the σ of a Stokes plane in the unit of `image`, from an image of σ or of the variance."""
    deviations = with_root_unit(noise)
    factor = unit_factor(deviations or noise, image) if noise.unit.text else 1.0
    if deviations is None:
        return _layer(noise, label, factor)
    return ComputedLayer(variances_to_rms, [_layer(noise, label, factor**2)])


def _open_companion(name: str, image: Image, reader: Reader) -> Image:
    """Open an image that must share the grid of `image`. If it has one channel, that serves all."""
    companion = reader.read(name)
    check_same_grid(companion, image, any_channels=companion.channels == 1)
    return companion


def _layer(image: Image, label: str, factor: float = 1.0, offset: float = 0.0) -> ImageLayer:
    """Return the Stokes plane of this label, or else the first, times a factor and plus an offset."""
    return ImageLayer.of(image, image.stokes.index(label) if label in image.stokes else 0, factor, offset)


def _angle_layer(given: Any, image: Image, reader: Reader, log: TaskLog) -> Layer:
    """Return `angleimage` as the electric vector's angle in degrees, in the IAU's convention."""
    if not _names_a_file(given):
        if not math.isfinite(read_degrees(given)):
            raise PolbiasError(
                "method='known-angle' needs angleimage, "
                f"and {given!r} is neither an image nor an angle such as '33deg'."
            )
        return ConstantLayer(read_degrees(given))
    angles = _open_companion(given, image, reader)
    factor = degrees_per(angles.unit.text or "deg")
    if factor is None:
        raise PolbiasError(f"angleimage {given} is in {angles.unit}. Give an image of angles, in deg or rad.")
    if not angles.unit.text:
        log.warn(f"angleimage {given} has no unit. It was taken to be in degrees.")
    sign = -1 if angles.convention == "COSMO" else 1
    turn = 90.0 if angles.file.keywords.get("bfield") is True else 0.0
    return _layer(angles, "Pangle", sign * factor, turn)


def _rm_layer(given: Any, image: Image, reader: Reader, log: TaskLog) -> Layer:
    """Return `derotate` as a layer in rad/m²."""
    if min(image.frequency(channel) or 0 for channel in range(image.channels)) < LOWEST_FREQUENCY:
        raise PolbiasError(
            f"derotate needs the frequency of {image.name}. Give it in frequencies, with its unit."
        )
    if not _names_a_file(given):
        if not math.isfinite(read_rm(given)):
            raise PolbiasError(f"derotate={given!r} is neither an image nor an RM such as '-35rad/m2'.")
        return ConstantLayer(read_rm(given))
    rm = _open_companion(given, image, reader)
    if not rm.unit.text:
        log.warn(f"derotate {given} has no unit. It was taken to be in rad/m2.")
    elif not RM_UNIT.fullmatch(rm.unit.text.strip()):
        raise PolbiasError(f"derotate {given} is in {rm.unit}. Give an image of RMs, in rad/m2.")
    return ImageLayer.of(rm, 0)


def _leakage_layer(given: Any, image: Image, reader: Reader) -> Layer | None:
    """Return `leakage` as a share of Stokes I, or None for 0. An image of Q and U gives their length."""
    if _names_a_file(given):
        shares = _open_companion(given, image, reader)
        factor = FRACTION_UNITS.get(shares.unit.text.lower())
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
    value, unit = number_and_unit(given)
    share = value * FRACTION_UNITS.get(unit, math.nan)
    if not 0 <= share < 1:
        raise PolbiasError(
            f"leakage={given!r} is not allowed. Give a share of Stokes I below 1, such as 0.001 or '0.1%', "
            "or an image of such shares."
        )
    return ConstantLayer(share) if share else None


def _noise_region(given: Any, geometry: Geometry) -> regions.Region:
    """Read `noiseregion`, which is a box if it holds only pixel numbers, and otherwise a region."""
    if isinstance(given, list) or (isinstance(given, str) and not given.strip("0123456789, ")):
        return regions.read_box(given, geometry, "noiseregion")
    return regions.read_region(given, geometry, "noiseregion")
