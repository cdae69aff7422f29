"""From a run and the parameters of `polplot` to all that its map shows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Callable

import numpy as np

from ..errors import PolbiasError
from ..imaging.window import Window
from ..products.product import Cuts
from .background import QUANTITIES, background_of
from .contours import contours_of
from .emission import Emission, Run, close_view
from .map_figure import Scene
from .options import read_colour
from .panel import View
from .scale_bar import scale_bar
from .vectors import Vectors
from .world import needs_offsets

_MOST_PIXELS_ACROSS = 2048  # more than a printed figure resolves
_OF_THE_NOISE = ("rms", "noise", "polierr")  # maps that are looked at for their blank sky
_FIXES = {
    "I": "Give the run's input, with I, as imagename",
    **dict.fromkeys(("polf", "polferr"), "It needs Stokes I. Give the run's input, with I, as imagename"),
    **dict.fromkeys(("rm", "rmerr", "peak", "misfit"), "Give a run of polrm with that product"),
}


def view_of(run: Run, window: Window, title: str) -> View:
    """The view of a window, thinned if it is very large."""
    stride = math.ceil(max(window.shape) / _MOST_PIXELS_ACROSS)
    return View(window, stride, run.grid, run.beam, run.unit, title)


def emission_in(run: Run, view: View) -> Emission:
    """The maps that tell emission from noise, at the pixels of the view."""
    return Emission(run.maps(Emission.NEEDS, view.window, view.stride))


def closed_in(run: Run, view: View, emission: Emission, cuts: Cuts, background: str) -> View:
    """The view of only that part which holds all the emission, and all pixels that pass the cuts."""
    if background in _OF_THE_NOISE:
        return view
    wanted = emission.total | emission.polarised | emission.passing(cuts)
    beam = run.grid.in_pixels(run.beam).major if run.grid and run.beam else None
    return view_of(run, close_view(wanted, view.window, view.stride, beam), view.title)


def with_origin(view: View, run: Run, offsets: bool, centre: tuple[float, float] | None) -> View:
    """The view with offsets on its axes, if they are asked for or the field is too narrow for anything else.

    They count from the pixel `centre`, else from the reference position if that is on the map, else from the
    middle of the view.
    """
    if view.grid is None or not (offsets or centre or needs_offsets(view.grid, view.window)):
        return view
    x, y = view.grid.reference_pixel
    if not (-1 < x < run.shape[1] and -1 < y < run.shape[0]):
        x, y = view.columns.mean(), view.rows.mean()
    return replace(view, origin=centre or (float(x), float(y)))


def scene_of(
    p: Any,
    run: Run,
    view: View,
    emission: Emission,
    cuts: Cuts,
    vectors: Vectors | None,
    warn: Callable[[str], None],
) -> Scene:
    """The map that the parameters `p` ask for. `emission` holds the maps of the view."""
    name = "I" if p.background == "i" else p.background
    maps = emission.maps if name in emission.maps else run.maps([name], view.window, view.stride)
    if name not in maps:
        fix = _FIXES.get(name, "Add it to the run's products")
        raise PolbiasError(f"background={name!r} is not known for {run.name}. {fix}.")
    values = maps[name]
    if QUANTITIES[name].cut:
        values = np.where(emission.passing(cuts, QUANTITIES[name].cut), values, np.nan)
    if p.contourlevels not in ("", "none") and "I" not in emission.maps:
        warn("contourlevels had no effect, since Stokes I is not known.")
    return Scene(
        view,
        background_of(p, name, values, emission, run.unit, run.i_factor if name == "I" else 1.0),
        contours_of(p.contourlevels, emission, run.unit, run.i_factor),
        vectors,
        scale_bar(p.scalebar, p.distance, view),
        read_colour("contourcolor", p.contourcolor),
        read_colour("vectorcolor", p.vectorcolor),
        run.is_derotated and (bool(vectors) or name == "pola"),
    )
