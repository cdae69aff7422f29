"""From a run and the parameters of `polplot` to all that its map shows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Callable, Mapping, Sequence

from ..arrays.planes import Window
from ..maps.products import Cuts
from .emission import Emission, Run, close_view
from .figure import read_colour
from .levels import backgrounds_of, contours_of
from .map_figure import Scene, origin_note
from .other_image import OtherImage, resample_to_view
from .quantities import ShownMap, product_named, shown_product
from .reprojection import MOST_SAMPLES
from .scale_bar import scale_bar
from .sky import View, needs_offsets
from .vectors import Vectors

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
    images: Mapping[str, OtherImage],
    warn: Callable[[str], None],
) -> list[Scene]:
    """The map of each channel, as the parameters `p` ask. `emission` holds the maps of the views.

    `images` holds what `background` and `contourimage` name, where that is no product.
    """
    view = views[0]

    def shown(parameter: str) -> ShownMap:
        if parameter in images:
            across = round(MOST_SAMPLES / math.sqrt(len(run.channels)))
            return resample_to_view(images[parameter], view, across, smooth=parameter == "contourimage")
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
