"""Positions that a user gives, as pixels of an image. astropy is imported only for those on the sky."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...errors import PolbiasError
from ...imaging.sky import SkyGrid
from ..images.image import Image
from . import coordinate_text
from .columns import PIXEL_FRAME

# These two count as one. They are 0.03 arcsec apart by definition, but images and catalogues use both
# labels for positions that are tied to the same calibrators, and VLBI could not bear the shift.
_J2000 = ("J2000", "ICRS")
_ASTROPY_NAMES = {
    "J2000": "fk5",
    "ICRS": "icrs",
    "B1950": "fk4",
    "B1950_VLA": "fk4",
    "GALACTIC": "galactic",
    "SUPERGAL": "supergalactic",
    "ECLIPTIC": "barycentricmeanecliptic",
}
_NOT_EQUATORIAL = ("GALACTIC", "SUPERGAL", "ECLIPTIC")


def as_pixels(positions: np.ndarray, frame: str, image: Image, shown: str) -> np.ndarray:
    """Rows of pixel (x, y) for rows of degrees in one of CASA's frames; NaN where the projection has none."""
    if frame == PIXEL_FRAME:
        return positions
    if image.grid is None:
        raise PolbiasError(f"{shown} lies on the sky, but {image.name} has no sky coordinates. Give pixels.")
    from .. import wcs

    pixels, known = np.full(positions.shape, np.nan), np.isfinite(positions).all(axis=1)
    if known.any():
        frame = image.grid.frame if {frame, image.grid.frame} <= set(_J2000) else frame
        pixels[known] = wcs.to_pixels(image.grid, sky_coordinates(positions[known], frame))
    return pixels


def as_equatorial(pixels: np.ndarray, grid: SkyGrid | None) -> np.ndarray:
    """Rows of J2000 right ascension and declination in degrees; NaN where they cannot be told."""
    positions, known = np.full(pixels.shape, np.nan), np.isfinite(pixels).all(axis=1)
    if grid and grid.frame in _ASTROPY_NAMES and known.any():
        from .. import wcs

        positions[known] = wcs.to_world(grid, pixels[known])
        if grid.frame not in _J2000:
            sky = sky_coordinates(positions, grid.frame).fk5
            positions = np.stack([sky.ra.deg, sky.dec.deg], axis=1)
    return positions


def north_angles(pixels: np.ndarray, grid: SkyGrid) -> np.ndarray:
    """The position angle of the grid's own north from the J2000 pole at rows of pixels, in degrees."""
    angles, known = np.zeros(len(pixels)), np.isfinite(pixels).all(axis=1)
    if grid.frame not in _J2000 and known.any():
        from .. import wcs

        here = sky_coordinates(wcs.to_world(grid, pixels[known]), grid.frame)
        north = here.directional_offset_by(0 * here.spherical.lat.unit, 1e-4 * here.spherical.lat.unit)
        angles[known] = here.fk5.position_angle(north.fk5).deg
    return angles


def local_matrix(grid: SkyGrid, pixel: np.ndarray) -> np.ndarray:
    """The matrix from offsets (x, y) to degrees (east, north) at one pixel. North turns across a wide map."""
    from .. import wcs

    return grid.matrix_at(pixel, lambda pixels: wcs.to_world(grid, pixels))


def one_position(parameter: str, given: Any, image: Image) -> np.ndarray:
    """The pixel (x, y) of a text or a list with two coordinates, and perhaps the name of a frame.

    Plain numbers are pixels. Without a frame, angles are in the image's, and hours are a right ascension.
    """
    shown = f"{parameter}={given!r}"
    text = coordinate_text.tidied(",".join(map(str, given)) if isinstance(given, list) else given)
    named = re.search(rf"\b({'|'.join(_ASTROPY_NAMES)})\b", text, re.I)
    text = (text.replace(named[0], "") if named else text).strip("[](), ")
    try:
        first, second = _halves(text)
        if not named and all(
            re.fullmatch(r"[-+]?\d*\.?\d*(e[-+]?\d+)? ?(pix\w*|px)?", t) for t in (first, second)
        ):
            return np.array([coordinate_text.pixel(first), coordinate_text.pixel(second)])
        own = image.grid.frame if image.grid else "J2000"
        in_hours = own in _NOT_EQUATORIAL and re.search("[h:]", first)
        frame = named[0].upper() if named else "J2000" if in_hours else own
        longitude = coordinate_text.longitude(first, is_right_ascension=frame not in _NOT_EQUATORIAL)
        position = np.array([[longitude, coordinate_text.latitude(second)]])
    except ValueError as reason:
        raise PolbiasError(
            f"{shown} {reason}. Give a position such as '64pix,64pix', '150.25deg,-30.5deg' "
            "or '10h01m00s -30d30m00s'."
        ) from None
    return as_pixels(position, frame, image, shown)[0]


def _halves(text: str) -> tuple[str, str]:
    parts = [part.strip() for part in text.split("," if "," in text else None)]
    if len(parts) not in (2, 4, 6) or ("," in text and len(parts) > 2):
        raise ValueError("does not hold two coordinates")
    return " ".join(parts[: len(parts) // 2]), " ".join(parts[len(parts) // 2 :])


def sky_coordinates(positions: np.ndarray, frame: Any) -> Any:
    """astropy's SkyCoord for rows of degrees. The frame is astropy's, or the name of one of CASA's."""
    from astropy.coordinates import SkyCoord

    if isinstance(frame, str) and frame not in _ASTROPY_NAMES:
        raise PolbiasError(f"Positions in the frame {frame} cannot be used. Give pixels, or name a frame.")
    return SkyCoord(
        *positions.T, unit="deg", frame=_ASTROPY_NAMES[frame] if isinstance(frame, str) else frame
    )
