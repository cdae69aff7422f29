"""Conversions between pixels and positions on the sky. astropy does them, and is imported when needed.

A frame is one of CASA's names in `FRAMES`, or one of astropy's frames.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.beams import SkyGrid, same_frame
from ..errors import PolbiasError

PIXEL_FRAME = "pixels"
"""Stands for the frame of positions that are given in pixels."""
_ROUNDING = 1e-5  # of a pixel's size: more than the rounding error of a difference of sky positions


class Frame(NamedTuple):
    """The names of a sky frame in astropy and in FITS."""

    astropy: str
    axes: tuple[str, str] = ("RA", "DEC")
    radesys: str | None = None
    equinox: float | None = None


FRAMES = {
    "ICRS": Frame("icrs", radesys="ICRS"),
    "J2000": Frame("fk5", radesys="FK5", equinox=2000.0),
    "B1950": Frame("fk4", radesys="FK4", equinox=1950.0),
    "B1950_VLA": Frame("fk4", radesys="FK4", equinox=1979.9),
    "GALACTIC": Frame("galactic", ("GLON", "GLAT")),
    "ECLIPTIC": Frame("barycentricmeanecliptic", ("ELON", "ELAT")),
    "SUPERGAL": Frame("supergalactic", ("SLON", "SLAT")),
}
"""The sky frames that can be converted, by their names in CASA."""


def sky_cards(grid: SkyGrid, x: int = 1, y: int = 2) -> dict[str, Any]:
    """The FITS cards of a grid whose longitude is axis `x` and whose latitude is axis `y`, counted from 1."""
    steps = np.hypot(*grid.matrix.T) * np.where(np.diag(grid.matrix) < 0, -1, 1)
    frame = FRAMES.get(grid.frame, Frame(""))
    cards: dict[str, Any] = {}
    for i, (axis, name) in enumerate(zip((x, y), frame.axes)):
        cards[f"CTYPE{axis}"] = f"{name:-<5}{grid.projection}"
        cards[f"CUNIT{axis}"] = "deg"
        cards[f"CRVAL{axis}"] = grid.reference[i]
        cards[f"CDELT{axis}"] = steps[i]
        cards[f"CRPIX{axis}"] = grid.reference_pixel[i] + 1
        for j, other in enumerate((x, y)):
            cards[f"PC{axis}_{other}"] = grid.matrix[i, j] / steps[i] + 0.0  # adding 0 turns -0.0 into 0.0
    cards.update({f"PV{y}_{n}": value for n, value in enumerate(grid.parameters, 1)})
    cards.update(LONPOLE=grid.pole[0], LATPOLE=grid.pole[1], RADESYS=frame.radesys, EQUINOX=frame.equinox)
    return {key: v if isinstance(v, str) else float(v) for key, v in cards.items() if v is not None}


@lru_cache(maxsize=8)
def wcs_of(grid: SkyGrid) -> Any:
    """astropy's WCS of a grid, with the pixel axes (x, y). The caller must not change it."""
    from astropy.wcs import WCS

    return WCS(sky_cards(grid), fix=False)


def frame_name(frame: Any) -> Any:
    """CASA's name for one of astropy's frames, or the frame itself if it has none."""
    named = (name for name in FRAMES if _astropy_frame(name).is_equivalent_frame(frame))
    return next(named, frame)


def convert_frame(positions: np.ndarray, given: Any, wanted: Any) -> np.ndarray:
    """Convert longitudes and latitudes in degrees, of shape (n, 2), from one frame to another."""
    from astropy.coordinates import SkyCoord

    if same_frame(given, wanted):
        return positions
    sky = SkyCoord(*positions.T, unit="deg", frame=_astropy_frame(given))
    there = sky.transform_to(_astropy_frame(wanted), merge_attributes=False).spherical
    return np.stack([there.lon.deg, there.lat.deg], axis=1)


def to_pixels(grid: SkyGrid, positions: np.ndarray, frame: Any) -> np.ndarray:
    """Convert degrees in a frame, of shape (n, 2), to pixel (x, y). NaN where the projection has no pixel."""
    pixels, known = np.full(positions.shape, np.nan), np.isfinite(positions).all(axis=1)
    if known.any():
        pixels[known] = wcs_of(grid).wcs_world2pix(convert_frame(positions[known], frame, grid.frame), 0)
    return pixels


def to_world(grid: SkyGrid | None, pixels: np.ndarray, frame: Any = None) -> np.ndarray:
    """Convert pixel (x, y), of shape (n, 2), to degrees in a frame, by default the grid's own.

    The result is NaN off the sky, without a grid, and where the grid's frame cannot be converted.
    """
    positions, known = np.full(pixels.shape, np.nan), np.isfinite(pixels).all(axis=1)
    if grid and known.any() and (frame is None or grid.frame in FRAMES):
        own = wcs_of(grid).wcs_pix2world(pixels[known], 0)
        positions[known] = own if frame is None else convert_frame(own, grid.frame, frame)
    return positions


def local_matrices(grid: SkyGrid, pixels: np.ndarray, frame: Any = None) -> np.ndarray:
    """For each of n pixels (x, y), the matrix that takes a step (x, y) to degrees (east, north): (n, 2, 2).

    North turns across a wide map, and from one frame to another. Off the sky, the grid's own matrix serves.
    """
    steps = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]) / 2
    world = to_world(grid, (pixels + steps[:, None]).reshape(-1, 2), frame)
    lon, lat = np.radians(world).T.reshape(2, len(steps), -1)
    east = np.cos(lat) * np.sin(lon - lon[0])
    north = np.sin(lat - lat[0]) + 2 * np.sin(lat[0]) * np.cos(lat) * np.sin((lon - lon[0]) / 2) ** 2
    matrices = np.degrees([east[1:3] - east[3:], north[1:3] - north[3:]]).transpose(2, 0, 1)
    # Use the header's exact numbers where they agree, so that a radius of 5 pixels does not become 4.99999.
    differs = np.abs(matrices - grid.matrix).max(axis=(1, 2)) > _ROUNDING * grid.pixel_area**0.5
    return np.where(differs[:, None, None], matrices, grid.matrix)


def north_angles(grid: SkyGrid, pixels: np.ndarray, frame: str) -> np.ndarray:
    """The position angle of the grid's north in another frame, in degrees, at each of n pixels (x, y)."""
    turns = local_matrices(grid, pixels, frame) @ np.linalg.inv(local_matrices(grid, pixels))
    return np.degrees(np.arctan2(turns[:, 0, 1], turns[:, 1, 1]))


def _astropy_frame(frame: Any) -> Any:
    from astropy.coordinates import frame_transform_graph

    if isinstance(frame, str) and frame not in FRAMES:
        raise PolbiasError(f"Positions in the frame {frame} cannot be used. Give pixels, or regrid to J2000.")
    return frame_transform_graph.lookup_name(FRAMES[frame].astropy)() if isinstance(frame, str) else frame
