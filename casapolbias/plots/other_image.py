"""An image on a grid of its own, such as an optical one, brought to the view of a map."""

from __future__ import annotations

import math
import os
import warnings

import numpy as np

from ..errors import PolbiasError, suggest
from ..imaging.statistics import FEWEST_NEGATIVE, SURROUNDINGS, robust_rms, thinned
from ..imaging.window import Window
from ..io.catalogs.positions import as_pixels
from ..io.images.image import Image, Reader, exists
from ..io.images.layer import ImageLayer
from ..io.names import missing
from ..io.sky import to_world
from .figure import label_text
from .panel import View
from .raster import Extent, converted, sampled, samples_across
from .shown_map import QUANTITIES, Quantity, ShownMap

_STRIP_PIXELS = 2**22  # that are read at once
_SKY_UP_TO = 3.0  # σ above the sky; brighter pixels are sources
_SKY_ROUNDS = 20  # a view that is four fifths emission needs about ten


def open_image(parameter: str, given: str, reader: Reader) -> Image:
    """The image that a parameter names. It has one plane on the sky, or Stokes I among its planes."""
    if not exists(given):
        if given.isalpha():
            raise PolbiasError(
                f"{parameter}={given!r} is neither a product nor an image. "
                f"Give a file, or one of {', '.join(QUANTITIES)}.{suggest(given, QUANTITIES)}"
            )
        raise missing(given)
    image = reader.read(given)
    if image.grid is None:
        raise PolbiasError(f"{parameter}={given!r} has no sky coordinates. Give an image that has them.")
    if image.channels > 1 or (len(image.stokes) > 1 and "I" not in image.stokes):
        planes = f"{image.channels} channels" if image.channels > 1 else "several planes and no Stokes I"
        raise PolbiasError(
            f"{parameter}={given!r} has {planes}. Make one plane with imsubimage or immoments."
        )
    return image


def shown_image(parameter: str, image: Image, view: View, most: int, smooth: bool) -> ShownMap:
    """The image at up to `most` samples along the view: its nearest pixels, or interpolated if `smooth`.

    Only the part in the view is read. Pixels finer than the samples are averaged, so that no star is skipped.
    """
    shown, grid = f"{parameter}={image.name!r}", view.grid
    if grid is None or image.grid is None:
        raise PolbiasError(
            f"{shown} cannot be placed, since the products have no sky coordinates. Leave it out."
        )
    pixels_across = float(np.linalg.norm(np.linalg.solve(image.grid.matrix, grid.matrix), 2)) * max(
        view.window.shape
    )
    extent, across = view.frame, samples_across(pixels_across, most)
    places = converted(
        lambda pixels: as_pixels(to_world(grid, pixels), grid.frame, image, shown),
        *extent.centres(extent.shape(across)),
    )
    height, width = image.sky_shape
    x, y = places[:, (np.minimum(*places) > -0.5) & (places[0] < width - 0.5) & (places[1] < height - 0.5)]
    if not x.size:
        raise PolbiasError(f"{shown} lies outside the view. Check its coordinates, or set view='all'.")
    # The diagonal of a sample must fit into a block of pixels, however the two grids are turned.
    block = min(math.ceil(math.sqrt(2) * pixels_across / across), height, width)
    window = Window(int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1)
    window = window.grown(max(SURROUNDINGS, 2 * block), Window.of(image.sky_shape))
    means = _block_means(image, window, block)
    left, bottom = window.x0 - 0.5, window.y0 - 0.5
    own = Extent(left, left + block * means.shape[1], bottom, bottom + block * means.shape[0])
    values = sampled(means, own, places, smooth)[None]
    if not np.isfinite(values).any():
        raise PolbiasError(f"{shown} is blank in the whole view. Choose another image or view.")
    sky, noise = _sky_and_noise(means, is_radio=image.beam(0, 0) is not None)
    quantity = Quantity(label_text(os.path.basename(image.name.rstrip("/"))), "picture")
    return ShownMap("", quantity, values, extent, image.unit, np.isfinite(values), noise, sky)


def _block_means(image: Image, window: Window, block: int) -> np.ndarray:
    """The means of squares of pixels, as (y, x), without the blanks. It is read in strips, to save memory."""
    plane = image.stokes.index("I") if "I" in image.stokes else 0
    strips = []
    with ImageLayer.of(image, plane).opened() as read, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a square that is all blank
        for strip in window.strips(_STRIP_PIXELS, block):
            values = read(range(1), strip, 1)[0]
            values = np.where(np.isfinite(values), values, np.nan)
            values = np.pad(values, [(0, -side % block) for side in values.shape], constant_values=np.nan)
            strips.append(np.nanmean(values.reshape(len(values) // block, block, -1, block), axis=(1, 3)))
    return np.concatenate(strips)


def _sky_and_noise(values: np.ndarray, is_radio: bool) -> tuple[float, float]:
    """The level of blank sky, and the scatter of the pixels under it, which hold no source.

    The level is 0 in a radio image with negative pixels, and wherever it lies within the noise. The noise is
    NaN where most pixels are equal, as in sparse counts.
    """
    sample = kept = thinned(values, np.isfinite(values)).astype(float)
    if is_radio and np.count_nonzero(sample < 0) >= FEWEST_NEGATIVE:
        return 0.0, robust_rms(sample[sample < 0])
    for _ in range(_SKY_ROUNDS):
        sky = float(np.median(kept))
        noise = robust_rms(kept[kept <= sky] - sky)
        kept = sample[sample <= sky + _SKY_UP_TO * noise]
    return sky if abs(sky) > noise else 0.0, noise or math.nan
