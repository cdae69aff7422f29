"""The apertures of a profile, from `rings`, `center`, `inclination`, `positionangle` and `sectors`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays.units import degrees_per
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.images.image import Image
from ...io.positions import read_position
from ...io.sky import local_matrices, to_world
from ...parameters import PIXEL_UNITS, Parameters, number_and_unit, read_degrees, split_items
from ...photometry.apertures import Area, Rings, deprojection
from ..outputs import finite_or_none

_MAX_APERTURES = 10_000  # more are a mistake in a unit
_EAST_TO_THE_LEFT = np.array([[-1.0, 0.0], [0.0, 1.0]])  # for an image without sky coordinates


def read_rings(p: Parameters, image: Image, within: Area, log: TaskLog) -> tuple[Rings, list[dict[str, Any]]]:
    """The rings inside the area `within`, and for each ring or sector the cells that name and place it."""
    center = _read_center(p.center, image)
    radii, unit = _read_radii(p.rings, image)
    # From a step in pixels to one towards east and north, in the unit of the radii.
    to_sky = local_matrices(image.grid, center[None])[0] if image.grid else _EAST_TO_THE_LEFT
    to_sky = to_sky * (3600 if unit == "arcsec" else abs(np.linalg.det(to_sky)) ** -0.5)
    if image.grid and not np.isfinite(to_world(image.grid, center[None])).all():
        raise PolbiasError(f"center={p.center!r} lies outside the projection of {image.name}. Check it.")
    inclination = _read_angle("inclination", p.inclination)
    if not 0 <= inclination <= 180 or math.isclose(inclination, 90):
        raise PolbiasError(
            f"inclination={p.inclination!r} is not allowed. Give 0 (face-on) to 180 degrees, but not 90."
        )
    position_angle = _read_angle("positionangle", p.positionangle)
    to_disk = deprojection(to_sky, inclination, position_angle)
    if len(radii) == 1:
        radii = radii[0] * np.arange(_count_rings(radii[0], center, to_disk, image) + 1)
    azimuths = _read_sectors(p.sectors)
    if (len(radii) - 1) * (len(azimuths) - 1) > _MAX_APERTURES:
        raise PolbiasError(
            f"rings and sectors make over {_MAX_APERTURES} apertures. Give fewer or wider ones."
        )
    rings = Rings((center[0], center[1]), to_disk, radii, azimuths, within, inclination, position_angle)
    if not rings.windows:
        raise PolbiasError(f"The rings around center={p.center!r} miss {image.name} or the region. Check it.")
    log.info(
        f"Rings: {len(radii) - 1}, out to {radii[-1]:g} {unit}, around pixel {center[0]:.2f}, {center[1]:.2f}"
    )
    place = map(finite_or_none, [*center, *to_world(image.grid, center[None], "J2000")[0]])
    shared = {**dict(zip(("x", "y", "ra", "dec"), place)), "radius_unit": unit}
    return rings, [{**shared, **label} for label in _ring_labels(radii, azimuths if p.sectors else None)]


def _ring_labels(radii: np.ndarray, azimuths: np.ndarray | None) -> list[dict[str, Any]]:
    """The name and the edges of each ring, or of each sector if there are `azimuths`."""

    def spans(edges: np.ndarray) -> Any:
        rounded = [float(f"{edge:.12g}") for edge in edges]
        return enumerate(zip(rounded, rounded[1:]), 1)

    rings = [{"name": f"ring {n}", "radius_inner": a, "radius_outer": b} for n, (a, b) in spans(radii)]
    if azimuths is None:
        return rings
    return [
        {**ring, "name": f"{ring['name']} sector {n}", "azimuth_start": start, "azimuth_end": end}
        for ring in rings
        for n, (start, end) in spans(azimuths)
    ]


def _read_center(given: Any, image: Image) -> np.ndarray:
    """The pixel (x, y). The default is the reference pixel if that is on the image, and else the middle."""
    if given != "":
        return read_position("center", given, image)
    sides = np.array(image.sky_shape[::-1])
    if image.grid and ((image.grid.reference_pixel > 0) & (image.grid.reference_pixel < sides - 1)).all():
        return image.grid.reference_pixel
    return (sides // 2).astype(float)


def _read_edges(given: Any) -> list[tuple[float, str]]:
    """The number and the unit of each edge; [] if one is no number, or only some have units. 0 needs none."""
    found = [
        number_and_unit(item)
        for item in split_items(",".join(map(str, split_items(given, share_unit=False))))
    ]
    mixed = len({bool(unit) for value, unit in found if value}) > 1
    return [] if mixed or not all(math.isfinite(value) for value, _ in found) else found


def _read_radii(given: Any, image: Image) -> tuple[np.ndarray, str]:
    """The edges of the rings, or else their one width, and the unit: 'arcsec' or 'pix'."""
    quantities = _read_edges(given)
    units = [unit for value, unit in quantities if value]
    in_pixels = all(unit.lower() in PIXEL_UNITS for unit in units)
    factors = [
        1.0 if in_pixels or not value else (degrees_per(unit) or math.nan) * 3600
        for value, unit in quantities
    ]
    radii = np.array([value for value, _ in quantities]) * factors
    # A single plain number could as well be a count of rings.
    is_ambiguous = not units or (len(radii) == 1 and not units[0])
    if is_ambiguous or not (radii[0] >= 0 and (np.diff(radii) > 0).all()):
        raise PolbiasError(
            f"rings={given!r} is not understood. Give the rising edges of the rings, as in '0,0.5,1,2arcsec' "
            "or [0, 5, 10] in pixels, or one width with its unit, as in '0.5arcsec' or '5pix'."
        )
    if not in_pixels and image.grid is None:
        raise PolbiasError(
            f"rings={given!r} is an angle, but {image.name} has no sky coordinates. Give pixels."
        )
    return radii, "pix" if in_pixels else "arcsec"


def _count_rings(width: float, center: np.ndarray, to_disk: np.ndarray, image: Image) -> int:
    """How many rings of one width lie wholly on the image; at least one."""
    room = np.minimum(center + 0.5, np.array(image.sky_shape[::-1]) - 0.5 - center)
    radius = np.min(room / np.linalg.norm(np.linalg.inv(to_disk), axis=1))
    return int(np.clip(radius / width, 1, _MAX_APERTURES + 1))


def _read_angle(parameter: str, given: Any) -> float:
    if not math.isfinite(read_degrees(given)):
        raise PolbiasError(f"{parameter}={given!r} is not understood. Give an angle, such as '45deg'.")
    return read_degrees(given)


def _read_sectors(given: Any) -> np.ndarray:
    """The edges of the sectors in degrees. A count divides the circle evenly, from the major axis on."""
    quantities = _read_edges(given or 1) or [(math.nan, "")]
    edges = np.array([value * (degrees_per(unit or "deg") or math.nan) for value, unit in quantities])
    if len(edges) == 1 and not quantities[0][1] and edges[0] >= 1 and edges[0].is_integer():
        return np.linspace(0, 360, int(min(edges[0], _MAX_APERTURES + 1)) + 1)
    if len(edges) < 2 or not (np.diff(edges) > 0).all() or edges[-1] - edges[0] > 360.001:
        raise PolbiasError(
            f"sectors={given!r} is not understood. Give their number, or their rising edges in degrees "
            "within one turn, as in [-45, 45, 135]."
        )
    return edges
