"""The rings and sectors of a profile."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays.units import degrees_per
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.images.image import Image
from ...io.positions import one_position
from ...io.sky import local_matrices, to_world
from ...parameters import PIXEL_UNITS, Parameters, degrees, items, quantity
from ...photometry.apertures import Area, Rings, deprojection
from ..outputs import plain

# From `rings`, `center`, `inclination`, `positionangle` and `sectors` to the apertures of a profile.

MAX_APERTURES = 10_000
_WITHOUT_SKY = np.array([[-1.0, 0.0], [0.0, 1.0]])  # east is to the left


def rings_of(p: Parameters, image: Image, within: Area, log: TaskLog) -> tuple[Rings, list[dict[str, Any]]]:
    """The rings, and for each of their apertures the cells of the table that name and place it."""
    center = _center(p.center, image)
    radii, unit = _radii(p.rings, image)
    to_sky = local_matrices(image.grid, center[None])[0] if image.grid else _WITHOUT_SKY
    to_sky = to_sky * (3600 if unit == "arcsec" else abs(np.linalg.det(to_sky)) ** -0.5)
    if image.grid and not np.isfinite(to_world(image.grid, center[None])).all():
        raise PolbiasError(f"center={p.center!r} lies outside the projection of {image.name}. Check it.")
    angles = _inclination(p.inclination), _angle("positionangle", p.positionangle)
    to_disk = deprojection(to_sky, *angles)
    if len(radii) == 1:
        radii = radii[0] * np.arange(_rings_that_fit(radii[0], center, to_disk, image) + 1)
    azimuths = _azimuths(p.sectors)
    if (len(radii) - 1) * (len(azimuths) - 1) > MAX_APERTURES:
        raise PolbiasError(
            f"rings and sectors make over {MAX_APERTURES} apertures. Give fewer or wider ones."
        )
    rings = Rings((center[0], center[1]), to_disk, radii, azimuths, within, *angles)
    if not rings.windows:
        raise PolbiasError(f"The rings around center={p.center!r} miss {image.name} or the region. Check it.")
    log.info(
        f"Rings: {len(radii) - 1}, out to {radii[-1]:g} {unit}, around pixel {center[0]:.2f}, {center[1]:.2f}"
    )
    place = map(plain, [*center, *to_world(image.grid, center[None], "J2000")[0]])
    shared = {**dict(zip(("x", "y", "ra", "dec"), place)), "radius_unit": unit}
    return rings, [{**shared, **label} for label in _labels(radii, azimuths if p.sectors else None)]


def _labels(radii: np.ndarray, azimuths: np.ndarray | None) -> list[dict[str, Any]]:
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


def _center(given: Any, image: Image) -> np.ndarray:
    """By default the reference pixel, which is the phase centre, if it is on the image; else the middle."""
    if given != "":
        return one_position("center", given, image)
    sides = np.array(image.sky_shape[::-1])
    if image.grid and ((image.grid.reference_pixel > 0) & (image.grid.reference_pixel < sides - 1)).all():
        return image.grid.reference_pixel
    return (sides // 2).astype(float)


def _quantities(given: Any) -> list[tuple[float, str]]:
    """The numbers and units of some edges, or [] unless all have a unit or none. 0 needs no unit."""
    found = [quantity(item) for item in items(",".join(map(str, items(given, share_unit=False))))]
    mixed = len({bool(unit) for value, unit in found if value}) > 1
    return [] if mixed or not all(math.isfinite(value) for value, _ in found) else found


def _radii(given: Any, image: Image) -> tuple[np.ndarray, str]:
    """The edges, or else one width, in 'arcsec' or 'pix'."""
    quantities = _quantities(given)
    units = [unit for value, unit in quantities if value]
    in_pixels = all(unit.lower() in PIXEL_UNITS for unit in units)
    factors = [
        1.0 if in_pixels or not value else (degrees_per(unit) or math.nan) * 3600
        for value, unit in quantities
    ]
    radii = np.array([value for value, _ in quantities]) * factors
    # A single plain number could as well be a count of rings.
    if not units or (len(radii) == 1 and not units[0]) or not (radii[0] >= 0 and (np.diff(radii) > 0).all()):
        raise PolbiasError(
            f"rings={given!r} is not understood. Give the rising edges of the rings, as in '0,0.5,1,2arcsec' "
            "or [0, 5, 10] in pixels, or one width with its unit, as in '0.5arcsec' or '5pix'."
        )
    if not in_pixels and image.grid is None:
        raise PolbiasError(
            f"rings={given!r} is an angle, but {image.name} has no sky coordinates. Give pixels."
        )
    return radii, "pix" if in_pixels else "arcsec"


def _rings_that_fit(width: float, center: np.ndarray, to_disk: np.ndarray, image: Image) -> int:
    """How many rings of one width lie wholly on the image; at least one."""
    room = np.minimum(center + 0.5, np.array(image.sky_shape[::-1]) - 0.5 - center)
    radius = np.min(room / np.linalg.norm(np.linalg.inv(to_disk), axis=1))
    return int(np.clip(radius / width, 1, MAX_APERTURES + 1))


def _angle(parameter: str, given: Any) -> float:
    if not math.isfinite(degrees(given)):
        raise PolbiasError(f"{parameter}={given!r} is not understood. Give an angle, such as '45deg'.")
    return degrees(given)


def _inclination(given: Any) -> float:
    angle = _angle("inclination", given)
    if not 0 <= angle <= 180 or math.isclose(angle, 90):
        raise PolbiasError(
            f"inclination={given!r} is not allowed. Give 0 (face-on) to 180 degrees, but not 90."
        )
    return angle


def _azimuths(given: Any) -> np.ndarray:
    """The edges of the sectors in degrees. A count divides the circle evenly, from the major axis on."""
    quantities = _quantities(given or 1) or [(math.nan, "")]
    edges = np.array([value * (degrees_per(unit or "deg") or math.nan) for value, unit in quantities])
    if len(edges) == 1 and not quantities[0][1] and edges[0] >= 1 and edges[0].is_integer():
        return np.linspace(0, 360, int(min(edges[0], MAX_APERTURES + 1)) + 1)
    if len(edges) < 2 or not (np.diff(edges) > 0).all() or edges[-1] - edges[0] > 360.001:
        raise PolbiasError(
            f"sectors={given!r} is not understood. Give their number, or their rising edges in degrees "
            "within one turn, as in [-45, 45, 135]."
        )
    return edges
