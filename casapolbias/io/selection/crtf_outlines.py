"""CRTF's circles, ellipses, centred boxes and polygons on the grids where CASA misplaces them.

CASA takes north to be up, east to the left and pixels to be square. Where that holds its own pixels are
kept, so that a region is the same as in CASA's tasks.
"""

from __future__ import annotations

import math
import re
from typing import Sequence

import numpy as np

from ...imaging.units import degrees_per, split_quantity
from ..casa.startup import LOCK, casatools
from ..casa.tools import closing
from ..images.image import Image
from ..images.layer import Footprint
from ..sky import FRAMES, to_pixels
from .outlines import Centred, Polygon, footprint_of, west_and_north

_COUNTS = {"circle": 3, "annulus": 4, "centerbox": 4, "ellipse": 5, "rotbox": 5}  # of their numbers
_NOTICEABLE = 0.1  # pixels: a smaller shift of an outline changes only its rim


def numbers_in(outline: str) -> list[str]:
    """The quantities of a shape such as 'circle[[1pix,2pix],3arcsec]', as text."""
    return [part.strip() for part in re.findall(r"[^\[\], ][^\[\],]*", outline[outline.index("[") :])]


def placed(outline: str, frame: str, image: Image) -> tuple[Footprint | None, tuple[float, float] | None]:
    """The pixels of a shape, and the pixel (x, y) around which it is drawn, if there is one.

    The first is None where CASA places it rightly, or will say what is wrong with it. Angles count from the
    north of `frame`, and from the y axis for sizes in pixels.
    """
    name, numbers, grid = outline[: outline.index("[")], numbers_in(outline), image.grid
    if grid is None or not numbers or not (frame == grid.frame or {frame, grid.frame} <= FRAMES.keys()):
        return None, None
    values, in_pixels = (np.array(each) for each in zip(*map(_value, numbers)))
    is_transposed = image.axes.x > image.axes.y
    if not np.isfinite(values).all():
        return None, None
    # On a transposed grid, CASA adds pixels along the edge at which a polygon leaves the image.
    if name == "poly" and is_transposed and len(values) >= 6 and not (len(values) % 2 or in_pixels.any()):
        return footprint_of(
            [Polygon(to_pixels(grid, values.reshape(-1, 2), frame))], [], image.sky_shape
        ), None
    if len(values) != _COUNTS.get(name) or in_pixels[0] != in_pixels[1] or min(values[2:4]) <= 0:
        return None, None
    centre = values[None, :2] if in_pixels[0] else to_pixels(grid, values[None, :2], frame)
    cell = math.sqrt(grid.pixel_area)
    sky_steps = west_and_north(grid, centre, None if frame == grid.frame else frame)[0] * cell
    sizes = np.where(in_pixels[2:4], values[2:4], values[2:4] / cell)
    x, y = centre[0]
    if (
        not is_transposed
        and math.isfinite(x + y)
        and np.abs(sky_steps - np.eye(2)).max() * max(sizes) < _NOTICEABLE
    ):
        return None, (x, y)
    steps = np.eye(2) if in_pixels[2:4].all() else sky_steps
    outer, *inner = _outlines(
        name, centre[0], steps, sizes.tolist(), math.radians(values[4]) if len(values) > 4 else 0.0
    )
    return footprint_of([outer], inner, image.sky_shape), (x, y) if math.isfinite(x + y) else None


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
