"""An image on a grid of its own, such as an optical one, as the background or the contours of a map."""

from __future__ import annotations

import math
import os
import warnings
from contextlib import ExitStack
from typing import Callable, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..arrays.planes import Window
from ..arrays.statistics import FEWEST_NEGATIVE, VIEW_MARGIN, robust_rms, sample_evenly
from ..arrays.units import Unit
from ..errors import PolbiasError, suggest
from ..io.files import exists, missing_file_error, resolve_name
from ..io.images.layer import ImageLayer
from ..io.images.reader import Reader
from .figure import label_text
from .quantities import QUANTITIES, Quantity, ShownMap
from .reprojection import Extent, SkyPixels, resample, samples_across
from .sky import View

_STRIP_PIXELS = 2**22  # that are read at once
_MOST_BLOCKS = 4096  # along a side of the part that is held in memory
_SKY_CLIP = 3.0  # σ above the sky; brighter pixels are sources
_SKY_ROUNDS = 20  # a view that is four fifths emission needs about ten


class OtherImage(NamedTuple):
    """One plane on the sky, and the parameter of `polplot` that names it."""

    parameter: str
    name: str
    grid: SkyPixels
    shape: tuple[int, int]
    unit: Unit
    has_beam: bool
    read: Callable[[Window], np.ndarray]


def open_other_image(parameter: str, name: str, reader: Reader, stack: ExitStack) -> OtherImage:
    """Open an image of one channel for as long as `stack` lasts. Of several Stokes planes, I is taken."""
    if not exists(name):
        if name.isalpha():
            raise PolbiasError(
                f"{parameter}={name!r} is neither a product nor an image. "
                f"Give a file, or one of {', '.join(QUANTITIES)}.{suggest(name, QUANTITIES)}"
            )
        raise missing_file_error(name)
    try:
        image = reader.read(name)
    except PolbiasError:
        if distorted := _open_distorted_fits(parameter, name, stack):
            return distorted
        raise
    if image.grid is None:
        raise PolbiasError(f"{parameter}={name!r} has no sky coordinates. Give an image that has them.")
    if image.channels > 1 or (len(image.stokes) > 1 and "I" not in image.stokes):
        planes = f"{image.channels} channels" if image.channels > 1 else "several planes and no Stokes I"
        raise PolbiasError(f"{parameter}={name!r} has {planes}. Make one plane with imsubimage or immoments.")
    plane = image.stokes.index("I") if "I" in image.stokes else 0
    read = stack.enter_context(ImageLayer.of(image, plane).opened())
    return OtherImage(
        parameter,
        image.name,
        SkyPixels.of(image.grid),
        image.sky_shape,
        image.unit,
        has_beam=image.beam(0, 0) is not None,
        read=lambda window: read(range(1), window, 1)[0],
    )


def _open_distorted_fits(parameter: str, name: str, stack: ExitStack) -> OtherImage | None:
    """Open a FITS plane with coordinates that CASA cannot hold, such as SIP or ZPN. None for other files."""
    path, extension = resolve_name(name)
    label, _, version = (part.strip() for part in (extension or "").partition(","))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the cards that astropy repairs
            hdus = stack.enter_context(fits.open(path, memmap=False))
            if label:
                hdu = hdus[int(label) if label.isdecimal() else (label, int(version)) if version else label]
            else:
                hdu = next(hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2)
            wcs = WCS(hdu.header, hdus, naxis=2)
        is_distorted = wcs.has_distortion or wcs.wcs.get_pv() or wcs.wcs.ctype[0].endswith("TPV")
        if not (wcs.is_celestial and is_distorted and math.prod(hdu.shape[:-2]) == 1):
            return None
        grid = SkyPixels.of(wcs)
        # astropy before 5.3 cannot read part of a compressed image.
        pixels, plane = hdu.section if hasattr(hdu, "section") else hdu.data, (0,) * (len(hdu.shape) - 2)
        pixels[(*plane, -1)]  # raises if the file is truncated
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        StopIteration,
        MemoryError,
    ):
        return None
    return OtherImage(
        parameter,
        name,
        grid,
        hdu.shape[-2:],
        Unit.parse(str(hdu.header.get("BUNIT", ""))),
        has_beam="BMAJ" in hdu.header,
        read=lambda window: pixels[(*plane, *window.within(Window.of(hdu.shape)))].astype(np.float32),
    )


def resample_to_view(image: OtherImage, view: View, most: int, smooth: bool) -> ShownMap:
    """Return the image at up to `most` samples along the view: its nearest pixels, or bilinear if `smooth`.

    Only the part around the view is read. Pixels finer than the samples are averaged, to lose no star.
    """
    shown = f"{image.parameter}={image.name!r}"
    if view.grid is None:
        raise PolbiasError(
            f"{shown} cannot be placed, since the products have no sky coordinates. Leave it out."
        )
    outside = PolbiasError(f"{shown} lies outside the view. Check its coordinates, or set view='all'.")
    grid, bounds = SkyPixels.of(view.grid), Window.of(image.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # distortions cannot be inverted far from the image
        mesh = grid.pixels_on(image.grid, view.frame.mesh())
        steps = [np.nanmedian(np.linalg.norm(np.diff(mesh, axis=axis), axis=-1)) for axis in (0, 1)]
        if np.isnan(steps).any():
            raise outside
        (x0, y0), (x1, y1) = np.nanmin(mesh, axis=(0, 1)), np.nanmax(mesh, axis=(0, 1))
        window = Window(round(y0), round(y1) + 1, round(x0), round(x1) + 1).clip_to(bounds)
        if np.isnan(mesh).any():  # the view reaches beyond the edge of a projection
            window = bounds
        if not window.size:
            raise outside

        pixels_across = max(np.divide(steps, view.window.shape)) * (len(mesh) - 1) * max(view.window.shape)
        across = samples_across(pixels_across, most)
        # The diagonal of a sample must fit into a block of pixels, however the two grids are rotated.
        block = min(math.ceil(math.sqrt(2) * pixels_across / across), *image.shape)
        block = max(block, window.step_for(_MOST_BLOCKS))
        window = window.grow(max(VIEW_MARGIN, 2 * block), bounds)
        means = np.concatenate(
            [_block_means(image.read(s), block) for s in window.strips(_STRIP_PIXELS, block)]
        )
        left, bottom = window.x0 - 0.5, window.y0 - 0.5
        extent = Extent(left, left + block * means.shape[1], bottom, bottom + block * means.shape[0])
        values = resample(means, (image.grid, extent), (grid, view.frame), view.frame.shape(across), smooth)
    if not np.isfinite(values).any():
        raise PolbiasError(f"{shown} is blank in the whole view. Choose another image or view.")
    sky, noise = _sky_and_noise(means, is_radio=image.has_beam)
    quantity = Quantity(label_text(os.path.basename(image.name.rstrip("/"))), "picture")
    return ShownMap("", quantity, values[None], view.frame, image.unit, np.isfinite(values[None]), noise, sky)


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    """The means of the finite pixels in squares of this side."""
    values = np.where(np.isfinite(values), values, np.nan)
    values = np.pad(values, [(0, -side % block) for side in values.shape], constant_values=np.nan)
    return np.nanmean(values.reshape(len(values) // block, block, -1, block), axis=(1, 3))


def _sky_and_noise(values: np.ndarray, is_radio: bool) -> tuple[float, float]:
    """The level of blank sky, and the scatter of the pixels below it, which hold no source.

    The level is 0 in a radio image with negative pixels, and wherever it lies within the noise. The noise is
    NaN where most pixels are equal, as in sparse counts.
    """
    sample = kept = sample_evenly(values, np.isfinite(values)).astype(float)
    if is_radio and np.count_nonzero(sample < 0) >= FEWEST_NEGATIVE:
        return 0.0, robust_rms(sample[sample < 0])
    for _ in range(_SKY_ROUNDS):
        sky = float(np.median(kept))
        noise = robust_rms(kept[kept <= sky] - sky)
        kept = sample[sample <= sky + _SKY_CLIP * noise]
    return sky if abs(sky) > noise else 0.0, noise or math.nan
