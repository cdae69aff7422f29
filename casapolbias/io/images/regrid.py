"""Bands of one field on one grid."""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from ...arrays.beams import Beam, same_frame, smallest_common
from ...arrays.planes import Window
from ...casa.startup import LOCK, casatools
from ...casa.tools import closing, explained, image_tool
from ...errors import PolbiasError
from ...maps.smoothing import TargetBeam, WeightedMean
from ..files import require_space
from ..sky import FRAMES, to_pixels, to_world
from .image import Image
from .layer import ImageLayer, unit_factor
from .pixels import RawPixels

# Bands of one field that lie on different grids, brought to the coarsest by the image tool.

_SAME_BAND = 1e-4  # in frequency, between its Stokes planes
_LEAST_BEAM = 2.5  # pixels of the new grid; a narrower beam would fall between them
_PROBES = 33  # pixels a side


def overlap(one: Image, other: Image) -> bool:
    """Whether two images with sky coordinates share any sky."""

    def lies_on(small: Image, large: Image) -> bool:
        assert small.grid and large.grid
        y, x = np.meshgrid(*(np.linspace(0, side - 1, _PROBES) for side in small.sky_shape))
        there = to_pixels(large.grid, to_world(small.grid, np.c_[x.ravel(), y.ravel()]), small.grid.frame)
        return bool(((there >= 0) & (there <= np.subtract(large.sky_shape[::-1], 1))).all(axis=1).any())

    is_known = all(image.grid and image.grid.frame in FRAMES for image in (one, other))
    return is_known and (lies_on(one, other) or lies_on(other, one))


def on_one_grid(images: Sequence[Image], folder: str, notes: list[str]) -> tuple[list[Image], str]:
    """The images with all bands like the coarsest, and what was done for the log; '' if nothing was.

    Scratch files go to `folder`, and warnings to `notes`.
    """
    bands = _bands(images)
    if not bands:
        return list(images), ""
    model = max(bands, key=lambda band: (float(f"{_grid(band).pixel_area:.4g}"), len(_planes(band))))
    target, result, changed = _planes(model)["Q"][0], [], []
    for band in bands:
        source = _planes(band)["Q"][0]
        if _is_on_grid(source, target) and (
            len(band) > 1 or len(model) > 1 or source.stokes == target.stokes
        ):
            result += band
            continue
        if not same_frame(_grid(band).frame, _grid(model).frame):
            raise PolbiasError(
                f"{source.name} is in {_grid(band).frame} and {target.name} in {_grid(model).frame}, so "
                "their angles count from different poles. Image both in one frame."
            )
        if not overlap(source, target):
            raise PolbiasError(
                f"{source.name} and {target.name} do not overlap on the sky. Give bands of one field."
            )
        if "I" in _planes(band).keys() ^ _planes(model).keys():
            lacking = (target if "I" in _planes(band) else source).name
            notes.append(f"{lacking} has no Stokes I, so there is no depolarisation, and no fraction there.")
        result += [_like(image, band, folder) for image in model if _is_on_grid(image, target)]
        changed += [source.name] * (not _is_on_grid(source, target))
    return result, f"Regridded {', '.join(changed)} to the pixels of {target.name}" * bool(changed)


def _bands(images: Sequence[Image]) -> list[list[Image]]:
    """The images by band. [] unless there are several, each with one Q and one U on one grid."""
    first = images[0]
    if all(image.grid is first.grid for image in images) or not all(
        i.grid and i.frequency(0) for i in images
    ):
        return []
    bands: list[list[Image]] = []
    for image in sorted(images, key=lambda image: image.frequency(0) or 0):
        if not bands or not math.isclose(
            image.frequency(0) or 0, bands[-1][0].frequency(0) or 0, rel_tol=_SAME_BAND
        ):
            bands.append([])
        bands[-1].append(image)
    for band in bands:
        labels, planes = [label for image in band for label in image.stokes], _planes(band)
        if (labels.count("Q"), labels.count("U")) != (1, 1) or "U" not in planes:
            return []
    return bands if len(bands) > 1 else []


def _planes(band: Sequence[Image]) -> dict[str, tuple[Image, int]]:
    """By label, the planes that lie on the grid of Q."""
    q = next((image for image in band if "Q" in image.stokes), band[0])
    fitting = (image for image in band if image.channels == q.channels and _is_on_grid(image, q))
    return {label: (image, number) for image in fitting for number, label in enumerate(image.stokes)}


def _grid(band: Sequence[Image]) -> Any:
    return _planes(band)["Q"][0].grid


def _is_on_grid(image: Image, other: Image) -> bool:
    assert image.grid and other.grid
    return image.sky_shape == other.sky_shape and other.grid.matches(image.grid, image.sky_shape)


def _like(model: Image, band: Sequence[Image], folder: str) -> Image:
    """A band with the grid, the axes and the Stokes planes of `model`. A plane that it lacks is blank."""
    planes, axes = _planes(band), model.axes
    q = planes["Q"][0]
    shape = tuple(q.channels if axis == axes.channel else side for axis, side in enumerate(model.shape))
    require_space(folder, [4 * math.prod(shape)], f"{q.name} on another grid")
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".regridded", delete=False) as file:
        pixels = RawPixels(file.name, 0, "f4", shape)
        file.truncate(4 * math.prod(shape))
    beams = np.zeros((q.channels, len(model.stokes), 3))
    for channel, number in np.ndindex(*beams.shape[:2]):
        values, beam = np.full(model.sky_shape, np.nan, np.float32), None
        if model.stokes[number] in planes:
            image, own = planes[model.stokes[number]]
            with ImageLayer.of(image, own, unit_factor(image, q)).opened() as read:
                values = read(range(channel, channel + 1), Window.of(image.sky_shape), 1)[0]
            values, beam = _regridded(values, image.beam(channel, own), image, model)
        section = axes.section(
            range(channel, channel + 1), Window.of(model.sky_shape), range(number, number + 1)
        )
        stored = np.memmap(pixels.path, "f4", "r+", 0, shape, order="F")
        stored[tuple(slice(each.start, each.stop) for each in section)] = axes.in_file_order(values[None])
        beams[channel, number] = beam or 0
    own_file = replace(q.file, handle=model.file.handle, pixels=pixels, beams=beams if beams.any() else None)
    source = planes.get(model.stokes[0], (q,))[0]
    image = replace(
        model,
        name=source.name,
        path=source.path,
        extension=model.stokes[0],
        file=own_file,
        shape=shape,
        unit=q.unit,
    )
    return image.at_frequencies(np.asarray(q.channel_values), q.channel_widths)


def _regridded(
    values: np.ndarray, beam: Beam | None, image: Image, model: Image
) -> tuple[np.ndarray, Beam | None]:
    """One plane of `image` on the grid of `model`, and its beam there."""
    assert image.grid and model.grid
    if _is_on_grid(image, model):
        return values, beam
    if beam and model.grid.in_pixels(beam).minor < _LEAST_BEAM:
        least = _LEAST_BEAM * math.sqrt(model.grid.pixel_area)
        own, beam = (
            image.grid.in_pixels(beam),
            smallest_common([beam, model.beam(0, 0) or Beam(least, least, 0)]),
        )
        kernel = TargetBeam(image.grid.in_pixels(beam), image.unit.is_per_beam, own.minor).kernel_from(own)
        values = WeightedMean(kernel, np.isfinite(values), (slice(None), slice(None))).of(values)
    if "pixel" in image.unit.per:
        values = values * (model.grid.pixel_area / image.grid.pixel_area)
    failure = f"{image.name} cannot be regridded to {model.name}"
    with explained(failure, "Align them with imregrid."), image_tool() as tool, LOCK:
        tool.fromarray("", np.nan_to_num(values, posinf=0, neginf=0).T, _sky_only(image, model))
        tool.putregion(pixelmask=np.isfinite(values).T)
        options = {"method": "cubic", "decimate": 0, "doref": False, "asvelocity": False}
        with closing(
            tool.regrid("", list(model.sky_shape[::-1]), _sky_only(model, model), [0, 1], **options)
        ) as new:
            return np.where(new.getchunk(getmask=True), new.getchunk(), np.nan).T, beam


def _sky_only(image: Image, model: Image) -> Any:
    """CASA's record of an image's two sky axes, under the name of the frame of `model`."""
    assert model.grid
    own = next(value for key, value in image.coordinates.items() if key.startswith("direction"))
    with closing(casatools().coordsys()) as maker, closing(maker.newcoordsys(direction=True)) as system:
        frames = dict.fromkeys(("system", "conversionSystem"), model.grid.frame)
        return {**system.torecord(), "direction0": {**own, **frames}}
