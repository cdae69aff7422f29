"""From a run and the parameters of `polplot` to all that its map shows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Window
from ..casa.tools import TaskLog
from ..maps.products import Cuts
from ..parameters import Parameters
from .emission import Emission, Run, close_view
from .figure import read_colour
from .levels import make_backgrounds, make_contours
from .map_figure import Scene
from .other_image import OtherImage, resample_to_view
from .quantities import ShownMap, product_named, shown_product
from .reprojection import MOST_SAMPLES
from .scale_bar import scale_bar
from .sky import View, needs_offsets, position_text
from .vectors import Vectors, read_cuts

_MOST_PIXELS_ACROSS = 2048  # more than a printed figure resolves
_NOISE_MAPS = ("rms", "noise", "polierr")  # these are looked at for their blank sky, so the view stays wide


class Field(NamedTuple):
    """The part of the sky that is shown, the emission in it, and the cuts that its vectors must pass."""

    view: View
    emission: Emission
    cuts: Cuts


def choose_field(p: Parameters, run: Run, window: Window, log: TaskLog) -> Field:
    """Find the emission in a window. Unless the user chose that, the view closes in on the emission."""
    view, emission = _view_and_emission(run, window)
    for channel, values in zip(run.channels, emission.maps["poli"]):
        if not np.isfinite(values).any():
            log.warn(f"Channel {channel} of {run.name} holds no data here.")
    # The cuts differ only where a run without any noise drops snrcut, which its empty channels keep.
    each = [read_cuts(p, run, emission.of_channel(n), log.warn) for n in range(len(run.channels))]
    cuts = min(each, key=lambda cuts: cuts.snr or 0)

    if p.kind == "map" and not (p.box or p.view) and product_named(p.background) not in _NOISE_MAPS:
        wanted = (emission.total | emission.polarised | emission.passes(cuts)).any(axis=0)
        beam = view.grid.in_pixels(view.beam).major if view.grid and view.beam else None
        if (close := close_view(wanted, window, view.stride, beam)) != window:
            view, emission = _view_and_emission(run, close)
            box = f"{close.x0},{close.y0},{close.x1 - 1},{close.y1 - 1}"
            log.info(f"All emission lies in box='{box}'. view='all' shows the whole map.")

    if view.grid and (p.offsets or needs_offsets(view.grid, view.window)):
        x, y = view.grid.reference_pixel
        is_on_map = -1 < x < run.shape[1] and -1 < y < run.shape[0]
        view = replace(view, origin=(float(x), float(y)) if is_on_map else view.middle)
    return Field(view, emission, cuts)


def _view_and_emission(run: Run, window: Window) -> tuple[View, Emission]:
    """The view of a window, thinned if it is very large for its share of the page, and the maps in it."""
    stride = math.ceil(max(window.shape) * math.sqrt(len(run.channels)) / _MOST_PIXELS_ACROSS)
    beam = max(filter(None, run.beams), key=lambda beam: beam.area, default=None)
    view = View(window, stride, run.grid, beam, run.unit, title="")
    return view, Emission(run.maps(Emission.NEEDS, window, stride))


def build_scenes(
    p: Parameters,
    run: Run,
    field: Field,
    views: Sequence[View],
    vectors: Sequence[Vectors],
    images: Mapping[str, OtherImage],
    log: TaskLog,
) -> list[Scene]:
    """Return the map of each channel.

    `views` holds the field's view with each channel's title and beam. `images` holds what the parameters
    `background` and `contourimage` name, where that is no product.
    """
    view, emission = views[0], field.emission

    def shown(parameter: str) -> ShownMap:
        if parameter in images:
            across = round(MOST_SAMPLES / math.sqrt(len(views)))
            return resample_to_view(images[parameter], view, across, smooth=parameter == "contourimage")
        name = product_named(getattr(p, parameter) or "I")
        return shown_product(parameter, name, run, view, emission, field.cuts)

    backgrounds = [] if is_none(p.background) else make_backgrounds(p, shown("background"), emission)
    contours = []
    if p.contourlevels != "none" and not is_none(p.contourimage):
        if p.contourimage or "I" in emission.maps:
            contours = make_contours(p.contourlevels, shown("contourimage"), emission)
        elif p.contourlevels != "":
            log.warn("contourlevels had no effect, since Stokes I is not known.")
        if p.contourimage and not contours:
            log.warn(f"contourimage={p.contourimage!r} has nothing above its noise here. Set contourlevels.")

    notes = [layers[0].note for layers in (contours, backgrounds) if layers]
    if any(each.are_shortened.any() for each in vectors):
        notes.append(f"Dotted: noisy fractions, cut short at {100 * vectors[0].longest:.3g} %")
    if any(vectors) and vectors[0].are_means:
        notes.append(f"Vectors are means over {vectors[0].step} × {vectors[0].step} pixels")
    if run.is_derotated and (any(vectors) or "pola" in map(product_named, (p.background, p.contourimage))):
        notes.append("Angles are corrected for Faraday rotation")
    if view.grid and view.origin:
        notes.append(f"Offsets from {position_text(view.grid, view.origin)}")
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
    """The layer of a channel, or None. A single layer serves all channels."""
    return layers[number % len(layers)] if layers else None
