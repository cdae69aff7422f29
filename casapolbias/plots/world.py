"""Sky coordinates as a figure needs them: its axes, and directions on the map."""

from __future__ import annotations

import math
from typing import Sequence

import numpy as np
from astropy.coordinates import Angle
from astropy.wcs import WCS

from ..imaging.sky import SkyGrid
from ..imaging.window import Window
from ..io.sky import local_matrices, to_world, wcs_of

_SMALLEST_ABSOLUTE_FIELD = 1 / 3600  # degrees
# Each with its number in a degree, and the widest view in degrees that it serves.
_OFFSET_UNITS = (("mas", 3.6e6, 1 / 3600), ("arcsec", 3600, 0.1), ("arcmin", 60, 5.0), ("deg", 1, math.inf))
_SPAN_POINTS = 9  # along each side of a view
_NAMES = {
    "GALACTIC": ("Galactic longitude", "Galactic latitude"),
    "ECLIPTIC": ("Ecliptic longitude", "Ecliptic latitude"),
    "SUPERGAL": ("Supergalactic longitude", "Supergalactic latitude"),
}


def needs_offsets(grid: SkyGrid, window: Window) -> bool:
    """Whether the view is so narrow that its sky coordinates would differ only in far decimals."""
    return max(window.shape) * grid.pixel_area**0.5 <= _SMALLEST_ABSOLUTE_FIELD


def axes_of(grid: SkyGrid, window: Window, origin: tuple[float, float] | None) -> tuple[WCS, list[str]]:
    """The coordinates of a view and their labels: those of the sky, or offsets from the pixel `origin`."""
    names = _NAMES.get(grid.frame, ("Right ascension", "Declination"))
    if origin is None:
        return wcs_of(grid), [name if grid.frame in _NAMES else f"{name} ({grid.frame})" for name in names]
    side = max(window.shape) * grid.pixel_area**0.5
    unit, per_degree = next((unit, size) for unit, size, widest in _OFFSET_UNITS if side <= widest)
    offsets = WCS(naxis=2)
    offsets.wcs.crpix, offsets.wcs.cd = np.add(origin, 1), local_matrix(grid, origin) * per_degree
    return offsets, [f"{name} offset ({unit})" for name in names]


def coordinate_spans(axes: WCS, edges: Sequence[float]) -> list[tuple[float, str]]:
    """How far each coordinate runs within (left, right, bottom, top), and in what it is written.

    That is 'hours' or 'degrees' for a span in degrees, or 'plain' for offsets.
    """
    x, y = np.meshgrid(*(np.linspace(edges[n], edges[n + 1], _SPAN_POINTS) for n in (0, 2)))
    longitude, latitude = axes.wcs_pix2world(x.ravel(), y.ravel(), 0)
    if not axes.has_celestial:
        return [(float(np.ptp(each)), "plain") for each in (longitude, latitude)]
    on_sky = np.isfinite(longitude)
    if on_sky.sum() < 2:
        return [(360.0, "degrees"), (180.0, "degrees")]
    across = min(np.ptp(longitude[on_sky]), np.ptp((longitude[on_sky] + 180) % 360))
    kind = "hours" if axes.wcs.lngtyp == "RA" else "degrees"
    return [(float(across) or 360.0, kind), (float(np.ptp(latitude[on_sky])) or 180.0, "degrees")]


def position_text(grid: SkyGrid, pixel: tuple[float, float]) -> str:
    """The sky coordinates of a pixel (x, y), to a tenth of its size."""
    longitude, latitude = (Angle(value, "deg") for value in to_world(grid, np.array([pixel]))[0])
    digits = math.ceil(1 - math.log10(grid.pixel_area) / 2)
    if grid.frame in _NAMES:
        return f"{longitude.deg:.{max(digits, 1)}f}°, {latitude.deg:+.{max(digits, 1)}f}°".replace("-", "−")
    digits = max(digits - 3, 0)
    hours = longitude.to_string("hourangle", sep=":", precision=digits + 1, pad=True)
    degrees = latitude.to_string(sep=":", precision=digits, pad=True, alwayssign=True)
    return f"{hours} {degrees} ({grid.frame})".replace("-", "−")


def local_matrix(grid: SkyGrid, pixel: tuple[float, float]) -> np.ndarray:
    """What takes a small step (x, y) at a pixel to degrees (east, north). Off the sky, the grid's own."""
    return local_matrices(grid, np.array([pixel], float))[0]


def directions(grid: SkyGrid | None, pixels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Unit vectors in (x, y) at position angles, which run from each pixel's own north through east."""
    east, north = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    if grid is None:
        return np.stack([-east, north], axis=-1)
    # The wanted step is the mix of one along x and one along y that does not move across the vector.
    along_x, along_y = np.einsum("in,nij->jn", np.array([north, -east]), local_matrices(grid, pixels))
    return np.stack([-along_y, along_x], axis=-1) / np.hypot(along_x, along_y)[:, None]
