"""CRTF's circles, ellipses, centred boxes and polygons on the grids where CASA misplaces them.

CASA takes north to be up, east to the left and pixels to be square. Where that holds its own pixels are
kept, so that a region is the same as in CASA's tasks.
"""

from __future__ import annotations

import math
import re
from typing import Sequence

import numpy as np

from ...imaging.sky import SkyGrid
from ...imaging.units import degrees_per, split_quantity
from ..casa.startup import LOCK, casatools
from ..casa.tools import closing
from ..images.image import Image
from ..images.layer import Footprint
from .outlines import Centred, Polygon, footprint_of

_COUNTS = {"circle": 3, "annulus": 4, "centerbox": 4, "ellipse": 5, "rotbox": 5}  # of their numbers
_NOTICEABLE = 0.1  # pixels: a smaller shift of an outline changes only its rim
_WEST_AND_NORTH = np.diag([-1.0, 1.0])


def numbers_in(outline: str) -> list[str]:
    """The quantities of a shape such as 'circle[[1pix,2pix],3arcsec]', as text."""
    return [part.strip() for part in re.findall(r"[^\[\], ][^\[\],]*", outline[outline.index("[") :])]


def corrected_footprint(outline: str, frame: str, image: Image) -> Footprint | None:
    """The pixels of a shape, or None where CASA places it rightly, or will say what is wrong with it.

    Angles count from the north of `frame`, and from the y axis for sizes in pixels.
    """
    name, numbers, grid = outline[: outline.index("[")], numbers_in(outline), image.grid
    if grid is not None and name == "poly" and image.axes.x > image.axes.y:
        return _polygon(numbers, frame or grid.frame, grid, image)
    if grid is None or len(numbers) != _COUNTS.get(name):
        return None
    values, in_pixels = zip(*map(_value, numbers))
    if in_pixels[0] != in_pixels[1] or not np.isfinite(values).all() or min(values[2:4]) <= 0:
        return None
    centre, matrix = _place(np.array(values[:2]), in_pixels[0], frame or grid.frame, grid, image)
    is_placed = np.isfinite(matrix).all()
    cell = math.sqrt(grid.pixel_area)
    sky_steps = np.linalg.solve(matrix, _WEST_AND_NORTH * cell) if is_placed else matrix
    sizes = [value if is_pixel else value / cell for value, is_pixel in zip(values[2:4], in_pixels[2:4])]
    if image.axes.x < image.axes.y and np.abs(sky_steps - np.eye(2)).max() * max(sizes) < _NOTICEABLE:
        return None
    steps = np.eye(2) if all(in_pixels[2:4]) else sky_steps
    outer, *inner = _outlines(name, centre, steps, sizes, math.radians(values[4]) if len(values) > 4 else 0.0)
    return footprint_of([outer], inner, image.sky_shape)


def centre_of(outline: str, frame: str, image: Image) -> tuple[float, float] | None:
    """The pixel (x, y) around which a circle, an ellipse or a centred box is drawn; None for other shapes."""
    if image.grid is None or outline[: outline.index("[")] not in _COUNTS:
        return None
    values, in_pixels = zip(*map(_value, numbers_in(outline)[:2]))
    x, y = _place(np.array(values), in_pixels[0], frame or image.grid.frame, image.grid, image)[0]
    return (x, y) if in_pixels[0] == in_pixels[1] and math.isfinite(x + y) else None


def _polygon(numbers: Sequence[str], frame: str, grid: SkyGrid, image: Image) -> Footprint | None:
    """One on the sky of a transposed grid. CASA adds pixels along the edge at which it leaves the image."""
    values, in_pixels = zip(*map(_value, numbers)) if numbers else ((), ())
    if len(values) < 6 or len(values) % 2 or any(in_pixels) or not np.isfinite(values).all():
        return None
    corners = [_place(corner, False, frame, grid, image)[0] for corner in np.reshape(values, (-1, 2))]
    return footprint_of([Polygon(np.array(corners))], [], image.sky_shape)


def _outlines(
    name: str, centre: np.ndarray, steps: np.ndarray, sizes: Sequence[float], angle: float
) -> list[Centred]:
    """The outer outline, and the inner one of an annulus."""
    if name in ("circle", "annulus"):
        return [Centred.turned(centre, steps, [radius] * 2, 0.0, is_box=False) for radius in sizes[::-1]]
    if name == "ellipse":  # its first axis points north at an angle of 0, where a box has its second
        return [Centred.turned(centre, steps, sizes[::-1], angle, is_box=False)]
    return [Centred.turned(centre, steps, [side / 2 for side in sizes], angle, is_box=True)]


def _value(text: str) -> tuple[float, bool]:
    """A quantity in degrees or pixels, and whether it is in pixels. NaN if it is neither."""
    number, unit = split_quantity(text) or (math.nan, "")
    if unit == "pix" or degrees_per(unit):
        return number * (degrees_per(unit) or 1.0), unit == "pix"
    with LOCK, closing(casatools().quanta()) as quanta:
        is_angle = quanta.isquantity(text) and quanta.isangle(text)
        return (quanta.convert(quanta.quantity(text), "deg")["value"] if is_angle else math.nan), False


def _place(
    centre: np.ndarray, in_pixels: bool, frame: str, grid: SkyGrid, image: Image
) -> tuple[np.ndarray, np.ndarray]:
    """The centre as a pixel, and the matrix there from pixel offsets to degrees east and north in `frame`.

    CASA converts between frames, as it does for the shapes that it places itself.
    """
    direction = next(value for key, value in image.coordinates.items() if key.startswith("direction"))
    with LOCK, closing(casatools().coordsys()) as maker, closing(maker.newcoordsys(direction=True)) as system:
        system.fromrecord({**system.torecord(), "direction0": direction})
        system.setunits(["deg", "deg"])
        system.setconversiontype(direction=frame)
        try:
            pixel = centre if in_pixels else system.topixel({"numeric": centre})["numeric"]
            return pixel, grid.matrix_at(pixel, lambda rows: system.toworldmany(rows.T)["numeric"].T)
        except RuntimeError:  # beyond the edge of the projection
            return centre if in_pixels else np.full(2, np.nan), np.full((2, 2), np.nan)
