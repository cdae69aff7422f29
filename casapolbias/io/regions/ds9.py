"""DS9's region files, placed on an image. Importing this module imports astropy and `regions`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import regions

from ...errors import PolbiasError
from ..images.image import Image
from ..sky import frame_name, to_pixels
from ..text import LeftOut
from .ds9_text import Area, areas_in, unreadable
from .shapes import Centred, Outline, Polygon, Shape, footprint_of, west_and_north


def read_ds9(text: str, image: Image, shown: str, left_out: LeftOut) -> list[Shape]:
    """The shapes that have an area. Excluded ones come last, since in DS9 they cut all the others."""
    areas = list(areas_in(text, shown, left_out))
    parsed = [_parsed(shape, area, image) for area in areas for shape in (*area.within, *area.outside)]
    if image.grid is None and any(isinstance(region, regions.SkyRegion) for region in parsed):
        raise PolbiasError(
            f"{shown} lies on the sky, but {image.name} has no sky coordinates. Save it in image coordinates."
        )
    outlines = (_outline(region, image) for region in parsed)
    shapes = []
    for area in areas:
        within, outside = ([next(outlines) for _ in side] for side in (area.within, area.outside))
        footprint = footprint_of(within, outside, image.sky_shape)
        centre = tuple(within[0].centre) if isinstance(within[0], Centred) and len(within) == 1 else None
        shapes.append(Shape(area.label, area.excluded, range(image.channels), footprint, centre))
    return sorted(shapes, key=lambda shape: shape.excluded)


def _parsed(shape: str, area: Area, image: Image) -> Any:
    """One plain shape as an object of the `regions` package."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            parsed = regions.Regions.parse(f"{_frame(area, image)}\n{shape}", format="ds9")
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise unreadable(area.where, str(error)) from error
    if len(parsed) != 1:  # the package skips, with a warning, what it cannot read
        raise unreadable(area.where, str(caught[0].message).replace(", skipping", "") if caught else shape)
    return parsed[0]


def _frame(area: Area, image: Image) -> str:
    """The area's frame, under a name that the `regions` package knows if it has one."""
    keywords = image.file.keywords
    is_shifted = any(keywords.get(f"ltv{n}", 0) or keywords.get(f"ltm{n}_{n}", 1) != 1 for n in (1, 2))
    if area.frame == "physical" and not is_shifted:  # by IRAF's keywords
        return "image"
    # A bare 'wcs' is the frame that the viewer was set to, which leaves no doubt only on these images.
    own = {"J2000": "fk5", "ICRS": "icrs"}.get(image.grid.frame, "wcs") if image.grid else "fk5"
    return own if area.frame == "wcs" else area.frame


def _outline(region: Any, image: Image) -> Outline:
    """The `regions` package would place it rightly only on square pixels with east to the left."""
    place = region.vertices if hasattr(region, "vertices") else region.center
    if isinstance(place, regions.PixCoord):
        # DS9 counts along the file's axes, and our x runs along the longitude.
        steps = np.eye(2)[:: 1 if image.axes.x < image.axes.y else -1]
        pixels = np.column_stack(place.xy) @ steps
    else:
        assert image.grid is not None
        frame = frame_name(place.frame.replicate_without_data())
        pixels = to_pixels(image.grid, np.column_stack([place.data.lon.deg, place.data.lat.deg]), frame)
        [steps] = west_and_north(image.grid, pixels[:1], frame)
    if hasattr(region, "vertices"):
        return Polygon(pixels)
    halves = [region.radius] * 2 if hasattr(region, "radius") else [region.width / 2, region.height / 2]
    return Centred.turned(
        pixels[0],
        steps,
        [size.to_value("deg") if hasattr(size, "unit") else size for size in halves],
        region.angle.to_value("rad") if hasattr(region, "angle") else 0.0,
        is_box="Rectangle" in type(region).__name__,
    )
