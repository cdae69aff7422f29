"""DS9's region files, placed on an image. Importing this module imports astropy and `regions`."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import regions
from astropy import units
from astropy.coordinates import SkyCoord

from ...errors import PolbiasError
from ..images.image import Image
from ..left_out import LeftOut
from ..wcs import to_pixels
from .ds9_text import Area, areas_in, unreadable
from .outlines import Centred, Outline, Polygon, footprint_of
from .shapes import Shape

_SMALLEST_STEP = 1e-5  # degrees; a smaller offset from a sky position would drown in its rounding


def read_ds9(text: str, image: Image, shown: str, left_out: LeftOut) -> list[Shape]:
    """The shapes that have an area. Excluded ones come last, since in DS9 they cut all the others."""
    areas = list(areas_in(text, shown, left_out))
    parsed = [_parsed(shape, area, image) for area in areas for shape in (*area.within, *area.outside)]
    if image.grid is None and any(isinstance(region, regions.SkyRegion) for region in parsed):
        raise PolbiasError(
            f"{shown} lies on the sky, but {image.name} has no sky coordinates. Save it in image coordinates."
        )
    outlines = map(_outline, parsed, _anchors(parsed, image))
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


def _anchors(parsed: list[Any], image: Image) -> list[np.ndarray]:
    """For each shape, rows of pixels (x, y).

    They are a polygon's corners, or else the centre and the steps of one unit of size along the two
    axes from which DS9 counts angles: the file's first two, or west and north in the shape's frame.
    """
    anchors: list[np.ndarray] = []
    centres: dict[str, dict[int, SkyCoord]] = {}
    for index, region in enumerate(parsed):
        place = region.vertices if hasattr(region, "vertices") else region.center
        if isinstance(place, regions.PixCoord):
            anchor = np.array([place.xy, (1, 0), (0, 1)] if place.isscalar else np.transpose(place.xy), float)
            # Our x runs along the longitude, wherever the file has that axis.
            anchors.append(anchor if image.axes.x < image.axes.y else anchor[:, ::-1])
        elif place.isscalar:
            anchors.append(np.empty((3, 2)))
            centres.setdefault(place.frame.name, {})[index] = place
        else:
            assert image.grid is not None
            anchors.append(to_pixels(image.grid, place))
    # All centres of a frame at once, since each call of astropy costs milliseconds.
    for group in centres.values():
        assert image.grid is not None
        lon, lat = np.array([(centre.data.lon.deg, centre.data.lat.deg) for centre in group.values()]).T
        frame = next(iter(group.values())).frame.replicate_without_data()
        middle = SkyCoord(lon, lat, unit="deg", frame=frame)
        step = max(math.sqrt(image.grid.pixel_area), _SMALLEST_STEP)
        west, east, north, south = (
            to_pixels(image.grid, middle.directional_offset_by(angle * units.deg, step * units.deg))
            for angle in (270, 90, 0, 180)
        )
        rows = [to_pixels(image.grid, middle), (west - east) / (2 * step), (north - south) / (2 * step)]
        for index, anchor in zip(group, np.stack(rows, axis=1)):
            anchors[index] = anchor
    return anchors


def _outline(region: Any, anchor: np.ndarray) -> Outline:
    if hasattr(region, "vertices"):
        return Polygon(anchor)
    halves = [region.radius] * 2 if hasattr(region, "radius") else [region.width / 2, region.height / 2]
    return Centred.turned(
        anchor[0],
        anchor[1:].T,
        [size.to_value("deg") if hasattr(size, "unit") else size for size in halves],
        region.angle.to_value("rad") if hasattr(region, "angle") else 0.0,
        is_box="Rectangle" in type(region).__name__,
    )
