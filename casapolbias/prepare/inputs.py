"""From the parameters that name the input and its noise to the cube that the engine reads."""

from __future__ import annotations

import math
import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Callable

from ..engine.cube import Cube, Layer
from ..errors import PolbiasError
from ..estimators.table import needs_angle
from ..imaging.plane import PixelBeam
from ..imaging.units import degrees_per, level_in, split_quantity
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..io.images.image import Image, Reader
from ..io.images.layer import ConstantLayer, ImageLayer, check_same_grid, unit_factor
from ..io.images.stokes import StokesInput, find_stokes
from ..io.names import matches
from ..io.selection import regions
from ..io.selection.chans import chosen_channels
from ..io.selection.geometry import Geometry
from ..io.selection.selection import Selection, mask_from, select
from ..jobs.noise import follows_its_primary_beam
from ..noise.spec import NoiseSpec, checked_correlation_fwhm
from ..parameters import Parameters
from ..products.target_beam import TargetBeam

_HIGHER_TAYLOR_TERM = re.compile(r"\.tt[1-9]\b")
_RM_UNIT = re.compile(r"(?i)rad\s*(/\s*m(\^?2|\*\*2|²|/m)|[. ]\s*m(\^|\*\*)?\(?-2\)?)")
_LOWEST_FREQUENCY = 1e5  # Hz; anything below is a placeholder
_NOISE_PARAMETERS = ("sigma", "sigmau", "pbimage", "noiseregion", "noisechans")


@dataclass(frozen=True)
class InputCube:
    """The input of a task: its pixels for the engine, and its files for headers, regions and units."""

    pixels: Cube
    stokes: StokesInput
    geometry: Geometry
    rm: Layer | None = None
    """The rotation measure in rad/m² that `derotate` gives."""
    target: TargetBeam | None = None
    """The beam that `smoothto` gives. The images then have that beam, and `pixels` still their own."""

    @property
    def image(self) -> Image:
        """The image that holds Stokes Q."""
        return self.stokes.image


def open_cube(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> InputCube:
    """Open the images that the parameters name. They stay open for as long as `stack`."""
    stokes = _stokes_planes(p, reader, log)
    image = stokes.image
    geometry = Geometry(image, stack)
    layers: dict[str, Layer] = dict(stokes.layers)

    levels = {}
    for name, plane in (("sigma", "Q"), ("sigmau", "U")):
        given = getattr(p, name) if _states_the_noise(p) else reader.error_maps.get(plane, "")
        if _is_image(given):
            log.info(f"The noise of {plane} is that of {given}.")
            rms = _companion(given, image, reader)
            factor = unit_factor(rms, image) if rms.unit.text else 1.0
            layers[name] = ImageLayer.of(rms, _plane(rms, plane), factor)
            if name == "sigma" and p.sigmau == "" and {"Q", "U"} <= set(rms.stokes):
                layers["sigmau"] = ImageLayer.of(rms, _plane(rms, "U"), factor)
        elif given != "":
            levels[name] = _levels(name, given, image)
    if p.pbimage:
        if "sigma" in layers:
            raise PolbiasError("A noise image already holds the primary beam's effect. Leave out pbimage.")
        response = _companion(p.pbimage, image, reader)
        layers["pb"] = ImageLayer.of(response, _plane(response, "Q"))
    if needs_angle(getattr(p, "method", "")):
        layers["angle"] = _angle(p.angleimage, image, reader, log)
    window = None
    if p.noiseregion:
        region = _noise_region(p.noiseregion, geometry)
        layers["noiseregion"], window = region.footprint(region.channels[0]), region.window
    empty = () if p.noisechans in ("", []) else chosen_channels(p.noisechans, geometry, "noisechans")
    fwhm = _correlation_fwhm(p.noisecorrelation, image)
    spec = NoiseSpec(levels.get("sigma"), levels.get("sigmau"), fwhm, window, empty)
    for note in reader.notes:
        log.warn(note)
    pixels = Cube(
        layers=layers,
        bounds=Window.of(image.sky_shape),
        beams=[_pixel_beam(stokes, channel) for channel in range(image.channels)],
        noise_spec=spec,
        frequencies=image.channel_values if image.is_spectral else None,
        channel_width=image.channel_width,
        tile_depth=1 if image.axes.channel is None else image.pixels.tile[image.axes.channel],
    )
    # A primary beam would change the meaning of a given level.
    if not (levels or layers.keys() & {"sigma", "sigmau", "pb", "noiseregion"}):
        pixels = _with_primary_beam_beside(pixels, image, reader, log)
    given = getattr(p, "derotate", "")
    return InputCube(pixels, stokes, geometry, None if given == "" else _rm(given, image, reader, log))


def with_images(cube: InputCube, changed: Callable[[Image], Image]) -> InputCube:
    """The cube with other descriptions of its Stokes images, and with their beams."""
    planes = {name: plane._replace(image=changed(plane.image)) for name, plane in cube.stokes.planes.items()}
    stokes = replace(cube.stokes, planes=planes)
    beams = [_pixel_beam(stokes, channel) for channel in range(stokes.image.channels)]
    return replace(cube, stokes=stokes, pixels=replace(cube.pixels, beams=beams))


def selection_of(p: Parameters, cube: InputCube, reader: Reader, stack: ExitStack) -> Selection:
    """What `region`, `box`, `chans` and `mask` choose."""
    planes = [
        cube.stokes.planes[name].number for name in "QU" if cube.stokes.planes[name].image is cube.image
    ]
    mask = mask_from(p.mask, p.stretch, planes, cube.geometry, reader, stack) if p.mask else None
    selection = select(cube.geometry, p.region, p.box, p.chans, mask)
    cube.stokes.check_beams("U", selection.channels)
    return selection


def _stokes_planes(p: Parameters, reader: Reader, log: TaskLog) -> StokesInput:
    names = p.imagename if isinstance(p.imagename, list) else [p.imagename]
    images = reader.read_all(names, planes=sum(letter.isalpha() for letter in p.inputstokes))
    stokes = find_stokes(images, p.inputstokes, log)
    name = stokes.image.name
    if stokes.image.grid is None:
        log.warn(f"{name} has no sky coordinates. Its beam cannot be used, and positions are in pixels.")
    if _HIGHER_TAYLOR_TERM.search(os.path.basename(stokes.image.path)):
        log.warn(
            f"{name} is a higher Taylor term: a slope across the band, whose length and angle are not those "
            "of the polarisation. Use .tt0, with derotate if you know the RM, or polrm on a cube of channels."
        )
    return stokes


def _with_primary_beam_beside(cube: Cube, image: Image, reader: Reader, log: TaskLog) -> Cube:
    """Add the one that the imager left beside the image, if the noise follows it."""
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
    """If it does not, the error maps that came in the input's file are used."""
    return any(getattr(p, name, "") != "" for name in _NOISE_PARAMETERS)


def _is_image(given: Any) -> bool:
    return isinstance(given, str) and not _is_number(given) and bool(matches(given))


def _pixel_beam(stokes: StokesInput, channel: int) -> PixelBeam | None:
    beam, image = stokes.beam(channel), stokes.image
    in_pixels = image.grid.in_pixels(beam) if beam and image.grid else None
    # A placeholder such as tclean's for an empty channel says nothing about the noise.
    return (
        in_pixels if in_pixels and 0.01 < in_pixels.minor <= in_pixels.major < max(image.sky_shape) else None
    )


def level(parameter: str, given: Any, image: Image) -> float:
    """A number in the image's unit, or a quantity."""
    quantity = split_quantity(given) if isinstance(given, str) else (float(given), "")
    if quantity is None:
        images = " It is no image either." * parameter.startswith("sigma")
        raise PolbiasError(f"{parameter}={given!r} is not a level, such as 2e-5 or '20uJy/beam'.{images}")
    value = level_in(*quantity, image.unit)
    if value is None:
        raise PolbiasError(
            f"{parameter}={given!r} cannot be converted to the unit of {image.name} ({image.unit}). "
            "Give it in that unit, or as a plain number."
        )
    return value


def angle_in_degrees(given: Any) -> float | None:
    """Of a number in degrees, or of a quantity."""
    quantity = split_quantity(given) if isinstance(given, str) else (float(given), "")
    factor = degrees_per(quantity[1] or "deg") if quantity else None
    return quantity[0] * factor if quantity and factor else None


def _is_number(text: str) -> bool:
    quantity = split_quantity(text)
    return quantity is not None and not quantity[1]


def _levels(parameter: str, given: Any, image: Image) -> list[float | None]:
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, list) else [given]
    if len(items) not in (1, image.channels):
        raise PolbiasError(
            f"{parameter} has {len(items)} values, and {image.name} has {image.channels} channels. "
            "Give one value, or one for every channel of the image."
        )
    # An earlier run's result has None for a channel without data.
    values = [None if item is None else level(parameter, item, image) for item in items]
    for item, value in zip(items, values):
        if value is not None and not 1e-37 < value < 1e37:
            raise PolbiasError(
                f"{parameter}={item!r} is not allowed. Give a level above 0, or '' to have it measured."
            )
    return values * (image.channels // len(values))


def _companion(name: str, image: Image, reader: Reader) -> Image:
    companion = reader.read(name)
    check_same_grid(companion, image, any_channels=companion.channels == 1)
    return companion


def _plane(image: Image, label: str) -> int:
    return image.stokes.index(label) if label in image.stokes else 0


def _angle(given: Any, image: Image, reader: Reader, log: TaskLog) -> Layer:
    if not _is_image(given):
        degrees = angle_in_degrees(given)
        if degrees is None or not math.isfinite(degrees):
            raise PolbiasError(
                "method='known-angle' needs angleimage, "
                f"and {given!r} is neither an image nor an angle such as '33deg'."
            )
        return ConstantLayer(degrees)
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
    if min(image.frequency(channel) or 0 for channel in range(image.channels)) < _LOWEST_FREQUENCY:
        raise PolbiasError(f"derotate needs the frequency of {image.name}. Give it a frequency axis.")
    if not _is_image(given):
        value, unit = (split_quantity(given) or (math.nan, "")) if isinstance(given, str) else (given, "")
        if not (math.isfinite(value) and _RM_UNIT.fullmatch(unit or "rad/m2")):
            raise PolbiasError(f"derotate={given!r} is neither an image nor an RM such as '-35rad/m2'.")
        return ConstantLayer(value)
    rm = _companion(given, image, reader)
    if not rm.unit.text:
        log.warn(f"derotate {given} has no unit. It was taken to be in rad/m2.")
    elif not _RM_UNIT.fullmatch(rm.unit.text.strip()):
        raise PolbiasError(f"derotate {given} is in {rm.unit}. Give an image of RMs, in rad/m2.")
    return ImageLayer.of(rm, 0)


def _noise_region(given: Any, geometry: Geometry) -> regions.Region:
    if isinstance(given, list) or (isinstance(given, str) and not given.strip("0123456789, ")):
        return regions.from_box(given, geometry, "noiseregion")
    return regions.from_region(given, geometry, "noiseregion")


def _correlation_fwhm(given: Any, image: Image) -> float | None:
    if given == "":
        return None
    value, unit = (split_quantity(given) or (math.nan, "?")) if isinstance(given, str) else (given, "")
    if unit.lower() in ("", "px", "pix", "pixel", "pixels"):
        return checked_correlation_fwhm(value)
    factor = degrees_per(unit)
    if factor is None or image.grid is None:
        angle = (
            ", or an angle such as '2.5arcsec'" if image.grid else f": {image.name} has no sky coordinates"
        )
        raise PolbiasError(f"noisecorrelation={given!r} is not understood. Give a number of pixels{angle}.")
    return checked_correlation_fwhm(value * factor / math.sqrt(image.grid.pixel_area))
