"""DS9's region files, parsed by the `regions` package. Importing this module imports astropy.

A pixel belongs to a shape if its centre lies inside or on the outline, as in CASA.
"""

from __future__ import annotations

import math
import re
import warnings
from functools import partial
from typing import Any, Callable

import numpy as np
import regions
from astropy import units
from astropy.coordinates import SkyCoord

from ...errors import PolbiasError
from ...imaging.window import Window
from ..images.image import Image
from ..images.layer import Footprint
from ..wcs import to_pixels
from .shapes import NOWHERE, Shape, packed, trimmed

_ON_THE_OUTLINE = 1e-6  # of a radius or a pixel: more than the rounding of a sky position
_SMALLEST_STEP = 1e-5  # degrees; a smaller offset from a sky position would drown in its rounding
_STATEMENT = r"(?im)(^|;)[ \t]*"
_WITHOUT_AREA = re.compile(_STATEMENT + r"[-+]?(vector|ruler|compass|projection|segment)\b[^;\n]*")
_PHYSICAL = re.compile(_STATEMENT + r"physical\b")
_BOX_WITHOUT_ANGLE = re.compile(r"(?i)(\bbox ?\((?:[^,()]+,){3}[^,()]+)\)")
_ANNULUS_FROM_ZERO = re.compile(r"(?i)(\bannulus ?\((?:[^,()]+,){2} ?)0(?:\.0*)?(?=[^\d.])")

Test = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Whether the pixels at x and y, which broadcast, lie inside."""


def read_ds9(text: str, image: Image, shown: str) -> list[Shape]:
    """The shapes that have an area. Excluded ones come last, since in DS9 they cut all the others."""
    parsed = [region for region in _parsed(text, image, shown) if _has_area(region)]
    if image.grid is None and any(isinstance(region, regions.SkyRegion) for region in parsed):
        raise PolbiasError(
            f"{shown} lies on the sky, but {image.name} has no sky coordinates. Save it in image coordinates."
        )
    shapes = [
        Shape(
            str(region.meta.get("text", "")),
            not region.meta.get("include", 1),
            range(image.channels),
            footprint,
        )
        for region, footprint in zip(parsed, map(partial(_footprint, image), parsed, _anchors(parsed, image)))
    ]
    return sorted(shapes, key=lambda shape: shape.excluded)


def _parsed(text: str, image: Image, shown: str) -> list[Any]:
    # Physical coordinates are DS9's default. They are the image's unless IRAF's keywords shift them.
    keywords = image.file.keywords
    if not any(keywords.get(f"ltv{n}", 0) or keywords.get(f"ltm{n}_{n}", 1) != 1 for n in (1, 2)):
        text = _PHYSICAL.sub(r"\1image", f"physical\n{text}")
    # DS9 reads all of these, and the package does not.
    text = _WITHOUT_AREA.sub(r"\1", text.replace("\t", " "))
    text = _ANNULUS_FROM_ZERO.sub(r"\g<1>0.000000001", _BOX_WITHOUT_ANGLE.sub(r"\1,0)", text))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            parsed = list(regions.Regions.parse(text, format="ds9"))
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise _unreadable(shown, str(error)) from error
    # The package skips, with a warning, what it cannot read. The area would then be another.
    for message in (str(warning.message) for warning in caught):
        if re.search(r"skipping|cannot parse|unable to parse|not supported", message, re.I):
            raise _unreadable(shown, message.replace(", skipping", ""))
    return parsed


def _unreadable(shown: str, cause: str) -> PolbiasError:
    return PolbiasError(
        f"{shown} cannot be read as a DS9 region ({' '.join(cause.split()).rstrip('.')[:200]}). "
        "Use circles, ellipses, boxes, annuli and polygons, in image or sky coordinates."
    )


def _has_area(region: Any) -> bool:
    return not type(region).__name__.startswith(("Point", "Line", "Text"))


def _anchors(parsed: list[Any], image: Image) -> list[np.ndarray]:
    """For each shape, rows of pixels (x, y).

    They are a polygon's corners, or else the centre and the steps of one unit of size along the two
    axes from which DS9 counts angles: x and y, or west and north in the shape's frame.
    """
    anchors: list[np.ndarray] = []
    centres: dict[str, dict[int, SkyCoord]] = {}
    for index, region in enumerate(parsed):
        place = region.vertices if hasattr(region, "vertices") else region.center
        if isinstance(place, regions.PixCoord):
            anchors.append(
                np.array([place.xy, (1, 0), (0, 1)] if place.isscalar else np.transpose(place.xy), float)
            )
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


def _footprint(image: Image, region: Any, anchor: np.ndarray) -> Footprint:
    if not np.isfinite(anchor).all():  # on the far side of the sky
        return NOWHERE
    test: Test
    if hasattr(region, "vertices"):
        corners, test = anchor, partial(_in_polygon, anchor)
    else:
        corners, test = _centred(region, anchor)
    limit = max(image.sky_shape)
    (x0, y0), (x1, y1) = np.floor(np.clip([corners.min(axis=0), corners.max(axis=0) + 2], -1, limit)).astype(
        int
    )
    bounds = Window(int(y0), int(y1), int(x0), int(x1)).clipped(Window.of(image.sky_shape))
    return trimmed(
        packed(bounds, lambda w: test(np.arange(w.x0, w.x1)[None], np.arange(w.y0, w.y1)[:, None]))
    )


def _centred(region: Any, anchor: np.ndarray) -> tuple[np.ndarray, Test]:
    """The corners of a box around a circle, an ellipse, a box or an annulus of these, and its test."""
    angle = region.angle.to_value("rad") if hasattr(region, "angle") else 0.0
    turned = anchor[1:].T @ np.array(
        [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    )
    is_annulus, is_box = "Annulus" in type(region).__name__, "Rectangle" in type(region).__name__

    def half_axes(edge: str) -> np.ndarray:
        """Its columns lead from the centre to the outline, in pixels."""
        if hasattr(region, f"{edge}radius"):
            sizes = [getattr(region, f"{edge}radius")] * 2
        else:
            sizes = [getattr(region, f"{edge}{side}") / 2 for side in ("width", "height")]
        return turned * [size.to_value("deg") if hasattr(size, "unit") else size for size in sizes]

    def within(edge: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        u, v = (a * (x - anchor[0, 0]) + b * (y - anchor[0, 1]) for a, b in np.linalg.inv(half_axes(edge)))
        return (np.maximum(abs(u), abs(v)) if is_box else np.hypot(u, v)) <= 1 + _ON_THE_OUTLINE

    def test(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return within("outer_", x, y) & ~within("inner_", x, y) if is_annulus else within("", x, y)

    reach = np.abs(half_axes("outer_" if is_annulus else "")).sum(axis=1)
    return np.array([anchor[0] - reach, anchor[0] + reach]), test


def _in_polygon(corners: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = np.zeros(np.broadcast(x, y).shape, bool)
    on_edge = inside.copy()
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0)):
        length = math.hypot(x1 - x0, y1 - y0)
        if length:
            across = ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)) / length
            along = ((x1 - x0) * (x - x0) + (y1 - y0) * (y - y0)) / length
            # A pixel is inside if an odd number of edges pass its row to its right.
            inside ^= ((y0 > y) != (y1 > y)) & ((across > 0) == (y1 > y0))
            on_edge |= np.maximum(abs(across), abs(along - length / 2) - length / 2) <= _ON_THE_OUTLINE
    return inside | on_edge
