"""Bands of one field that lie on different grids, regridded to the coarsest by CASA's image tool."""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from typing import Sequence

import numpy as np

from ...arrays.beams import Beam, same_frame, smallest_common_beam
from ...arrays.planes import Window
from ...casa.startup import LOCK
from ...casa.tools import closing_tool, image_tool, new_coordinates, translate_casa_errors
from ...errors import PolbiasError
from ...maps.smoothing import TargetBeam, WeightedMean
from ..files import require_space
from ..sky import FRAMES, to_pixels, to_world
from .image import Image, Record, coordinate_of_kind
from .layer import ImageLayer, unit_factor
from .pixels import RawPixels

_SAME_BAND = 1e-4  # the relative difference in frequency that the Stokes planes of one band may have
_SMALLEST_BEAM = 2.5  # pixels of the new grid; a narrower beam would fall between them
_SAMPLES_PER_SIDE = 33  # at which one image is tested for lying on another


class _Band:
    """The images at one frequency, of which one holds Stokes Q."""

    def __init__(self, images: list[Image]) -> None:
        self.images = images
        self.q = q = next((image for image in images if "Q" in image.stokes), images[0])
        assert q.grid
        self.grid = q.grid
        on_grid = (image for image in images if image.channels == q.channels and _is_on_grid(image, q))
        self.planes = {label: (image, n) for image in on_grid for n, label in enumerate(image.stokes)}
        """By Stokes label: the image and the number of each plane that lies on the grid of Q."""

    def has_one_q_and_u(self) -> bool:
        labels = [label for image in self.images for label in image.stokes]
        return labels.count("Q") == labels.count("U") == 1 and "U" in self.planes


def regrid_bands(images: Sequence[Image], folder: str, notes: list[str]) -> tuple[list[Image], str]:
    """Bring all bands to the grid and the Stokes planes of the coarsest, if the images are several bands.

    Returns the images, and a line for the log or ''. Scratch files go to `folder`, and warnings to `notes`.
    """
    bands = _group_into_bands(images)
    if len(bands) < 2 or not all(band.has_one_q_and_u() for band in bands):
        return list(images), ""
    # Among grids that differ only by rounding, take the band with the most Stokes planes.
    model = max(bands, key=lambda band: (float(f"{band.grid.pixel_area:.4g}"), len(band.planes)))
    result, regridded = [], []
    for band in bands:
        source, target = band.q, model.q
        is_on_grid = _is_on_grid(source, target)
        if is_on_grid and (len(band.images) > 1 or len(model.images) > 1 or source.stokes == target.stokes):
            result += band.images
            continue
        if not same_frame(band.grid.frame, model.grid.frame):
            raise PolbiasError(
                f"{source.name} is in {band.grid.frame} and {target.name} in {model.grid.frame}, so "
                "their angles count from different poles. Image both in one frame."
            )
        if not overlap(source, target):
            raise PolbiasError(
                f"{source.name} and {target.name} do not overlap on the sky. Give bands of one field."
            )
        if ("I" in band.planes) != ("I" in model.planes):
            lacking = (target if "I" in band.planes else source).name
            notes.append(f"{lacking} has no Stokes I, so there is no depolarisation, and no fraction there.")
        result += [_regrid_band(band, image, folder) for image in model.images if _is_on_grid(image, target)]
        if not is_on_grid:
            regridded.append(source.name)
    return result, f"Regridded {', '.join(regridded)} to the pixels of {model.q.name}" if regridded else ""


def overlap(one: Image, other: Image) -> bool:
    """Whether two images share any sky. False if either has no known sky frame."""

    def lies_on(small: Image, large: Image) -> bool:
        assert small.grid and large.grid
        y, x = np.meshgrid(*(np.linspace(0, side - 1, _SAMPLES_PER_SIDE) for side in small.sky_shape))
        there = to_pixels(large.grid, to_world(small.grid, np.c_[x.ravel(), y.ravel()]), small.grid.frame)
        return bool(((there >= 0) & (there <= np.subtract(large.sky_shape[::-1], 1))).all(axis=1).any())

    have_frames = all(image.grid and image.grid.frame in FRAMES for image in (one, other))
    return have_frames and (lies_on(one, other) or lies_on(other, one))


def _group_into_bands(images: Sequence[Image]) -> list[_Band]:
    """Group the images by frequency. Returns [] if they share one grid, or one lacks a grid or frequency."""
    if all(image.grid is images[0].grid for image in images):
        return []
    if not all(image.grid and image.frequency(0) for image in images):
        return []
    groups: list[list[Image]] = []
    band_frequency = 0.0
    for image in sorted(images, key=lambda image: image.frequency(0) or 0):
        frequency = image.frequency(0) or 0
        if not math.isclose(frequency, band_frequency, rel_tol=_SAME_BAND):
            groups.append([])
            band_frequency = frequency
        groups[-1].append(image)
    return [_Band(group) for group in groups]


def _is_on_grid(image: Image, other: Image) -> bool:
    assert image.grid and other.grid
    return image.sky_shape == other.sky_shape and other.grid.matches(image.grid, image.sky_shape)


def _regrid_band(band: _Band, model: Image, folder: str) -> Image:
    """Write a band with the grid, axes and Stokes planes of `model`. A plane that the band lacks is blank."""
    q, axes, window = band.q, model.axes, Window.of(model.sky_shape)
    shape = tuple(q.channels if axis == axes.channel else side for axis, side in enumerate(model.shape))
    require_space(folder, [4 * math.prod(shape)], f"{q.name} on another grid")
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".regridded", delete=False) as scratch:
        scratch.truncate(4 * math.prod(shape))
    beams = np.zeros((q.channels, len(model.stokes), 3))
    for channel, plane in np.ndindex(*beams.shape[:2]):
        channels = range(channel, channel + 1)
        values, beam = np.full(model.sky_shape, np.nan, np.float32), None
        if model.stokes[plane] in band.planes:
            image, number = band.planes[model.stokes[plane]]
            with ImageLayer.of(image, number, unit_factor(image, q)).opened() as read:
                [values] = read(channels, Window.of(image.sky_shape), 1)
            values, beam = _regrid_plane(values, image.beam(channel, number), image, model)
        section = axes.section(channels, window, range(plane, plane + 1))
        stored = np.memmap(scratch.name, "f4", "r+", 0, shape, order="F")
        stored[tuple(slice(along.start, along.stop) for along in section)] = axes.in_file_order(values[None])
        beams[channel, plane] = beam or 0
    pixels = RawPixels(scratch.name, 0, "f4", shape)
    file = replace(q.file, handle=model.file.handle, pixels=pixels, beams=beams if beams.any() else None)
    label = model.stokes[0]  # as the extension, it keeps apart the planes that came from one file
    source = band.planes[label][0] if label in band.planes else q
    image = replace(model, name=source.name, path=source.path, extension=label)
    image = replace(image, file=file, shape=shape, unit=q.unit)
    return image.at_frequencies(np.asarray(q.channel_values), q.channel_widths)


def _regrid_plane(
    values: np.ndarray, beam: Beam | None, image: Image, model: Image
) -> tuple[np.ndarray, Beam | None]:
    """Return a (y, x) plane of `image` on the grid of `model`, and its beam there."""
    assert image.grid and model.grid
    if _is_on_grid(image, model):
        return values, beam
    if beam and model.grid.in_pixels(beam).minor < _SMALLEST_BEAM:
        width = _SMALLEST_BEAM * math.sqrt(model.grid.pixel_area)
        before = image.grid.in_pixels(beam)
        beam = smallest_common_beam([beam, model.beam(0, 0) or Beam(width, width, 0)])
        target = TargetBeam(image.grid.in_pixels(beam), image.unit.is_per_beam, before.minor)
        mean = WeightedMean(target.kernel_from(before), np.isfinite(values), (slice(None), slice(None)))
        values = mean.of(values)
    if "pixel" in image.unit.per:
        values = values * (model.grid.pixel_area / image.grid.pixel_area)
    old_sky, new_sky = (_sky_coordinates(each, model.grid.frame) for each in (image, model))
    failure = f"{image.name} cannot be regridded to {model.name}"
    with translate_casa_errors(failure, "Align them with imregrid."), image_tool() as tool, LOCK:
        tool.fromarray("", np.nan_to_num(values, posinf=0, neginf=0).T, old_sky)
        tool.putregion(pixelmask=np.isfinite(values).T)
        options = {"method": "cubic", "decimate": 0, "doref": False, "asvelocity": False}
        with closing_tool(tool.regrid("", list(model.sky_shape[::-1]), new_sky, [0, 1], **options)) as new:
            return np.where(new.getchunk(getmask=True), new.getchunk(), np.nan).T, beam


def _sky_coordinates(image: Image, frame: str) -> Record:
    """Return CASA's record of an image's two sky axes, relabelled as `frame`: J2000 and ICRS count as one."""
    direction = coordinate_of_kind(image.coordinates, "direction")
    with new_coordinates(direction=True) as system:
        return {**system.torecord(), "direction0": {**direction, "system": frame, "conversionSystem": frame}}
