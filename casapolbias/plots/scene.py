"""From a run and the parameters of `polplot` to all that its map shows."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import replace
from typing import Any, Callable, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from ..arrays.statistics import FEWEST_NEGATIVE, SURROUNDINGS, robust_rms, thinned
from ..errors import PolbiasError, suggest
from ..io.files import exists, missing
from ..io.images.image import Image
from ..io.images.layer import ImageLayer
from ..io.images.reader import Reader
from ..io.positions import as_pixels
from ..io.sky import to_world
from ..maps.products import Cuts
from .emission import (
    QUANTITIES,
    Emission,
    Quantity,
    Run,
    ShownMap,
    close_view,
    product_named,
    shown_product,
)
from .figure import label_text, read_colour
from .levels import backgrounds_of, contours_of
from .map_figure import Scene, origin_note, scale_bar
from .sky import SAMPLES_ACROSS, Extent, View, converted, needs_offsets, sampled, samples_across
from .vectors import Vectors

# An image on a grid of its own, such as an optical one, brought to the view of a map.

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


_MOST_PIXELS_ACROSS = 2048  # more than a printed figure resolves
_OF_THE_NOISE = ("rms", "noise", "polierr")  # maps that are looked at for their blank sky


def view_of(run: Run, window: Window) -> View:
    """The view of a window, thinned if it is very large for its share of the page. It has no title yet."""
    stride = math.ceil(max(window.shape) * math.sqrt(len(run.channels)) / _MOST_PIXELS_ACROSS)
    beam = max(filter(None, run.beams), key=lambda beam: beam.area, default=None)
    return View(window, stride, run.grid, beam, run.unit, "")


def emission_in(run: Run, view: View) -> Emission:
    """The maps that tell emission from noise, at the pixels of the view."""
    return Emission(run.maps(Emission.NEEDS, view.window, view.stride))


def closed_in(run: Run, view: View, emission: Emission, cuts: Cuts, background: str) -> View:
    """The view of only that part which holds all the emission, and all pixels that pass the cuts."""
    if product_named(background) in _OF_THE_NOISE:
        return view
    wanted = (emission.total | emission.polarised | emission.passing(cuts)).any(axis=0)
    beam = view.grid.in_pixels(view.beam).major if view.grid and view.beam else None
    return view_of(run, close_view(wanted, view.window, view.stride, beam))


def with_origin(view: View, run: Run, offsets: bool, centre: tuple[float, float] | None) -> View:
    """The view with offsets on its axes, if they are asked for or the field is too narrow for anything else.

    They count from the pixel `centre`, else from the reference position if that is on the map, else from the
    middle of the view.
    """
    if view.grid is None or not (offsets or centre or needs_offsets(view.grid, view.window)):
        return view
    x, y = view.grid.reference_pixel
    if not (-1 < x < run.shape[1] and -1 < y < run.shape[0]):
        x, y = view.middle
    return replace(view, origin=centre or (float(x), float(y)))


def scenes_of(
    p: Any,
    run: Run,
    views: Sequence[View],
    emission: Emission,
    cuts: Cuts,
    vectors: Sequence[Vectors],
    images: Mapping[str, Image],
    warn: Callable[[str], None],
) -> list[Scene]:
    """The map of each channel, as the parameters `p` ask. `emission` holds the maps of the views.

    `images` holds what `background` and `contourimage` name, where that is no product.
    """
    view = views[0]

    def shown(parameter: str) -> ShownMap:
        if parameter in images:
            across = round(SAMPLES_ACROSS / math.sqrt(len(run.channels)))
            return shown_image(parameter, images[parameter], view, across, smooth=parameter == "contourimage")
        return shown_product(
            parameter, product_named(getattr(p, parameter) or "I"), run, view, emission, cuts
        )

    backgrounds = [] if is_none(p.background) else backgrounds_of(p, shown("background"), emission)
    contours = []
    if p.contourlevels != "none" and not is_none(p.contourimage):
        if p.contourimage or "I" in emission.maps:
            contours = contours_of(p.contourlevels, shown("contourimage"), emission)
        elif p.contourlevels != "":
            warn("contourlevels had no effect, since Stokes I is not known.")
        if p.contourimage and not contours:
            warn(f"contourimage={p.contourimage!r} has nothing above its noise here. Set contourlevels.")
    shows_angles = any(vectors) or "pola" in map(product_named, (p.background, p.contourimage))
    shortened = next((each for each in vectors if each.are_shortened.any()), None)
    notes = [
        *(layers[0].note for layers in (contours, backgrounds) if layers),
        f"Dotted: noisy fractions, cut short at {100 * shortened.longest:.3g} %" if shortened else "",
        next(
            (
                f"Vectors are means over {each.step} × {each.step} pixels"
                for each in vectors
                if each and each.are_means
            ),
            "",
        ),
        "Angles are corrected for Faraday rotation" * (run.is_derotated and shows_angles),
        origin_note(view),
    ]
    return [
        Scene(
            view=own,
            background=_of_channel(backgrounds, number),
            contours=_of_channel(contours, number),
            vectors=_of_channel(vectors, number),
            scale_bar=scale_bar(p.scalebar, p.distance, view),
            notes=notes,
            contour_colour=read_colour("contourcolor", p.contourcolor),
            vector_colour=read_colour("vectorcolor", p.vectorcolor),
        )
        for number, own in enumerate(views)
    ]


def is_none(given: str) -> bool:
    """Whether a parameter turns its layer off."""
    return given.strip().lower() == "none"


def _of_channel(layers: Sequence[Any], number: int) -> Any:
    """A single layer serves all channels."""
    return layers[number % len(layers)] if layers else None
