"""The sky and spectral axes of a FITS header, as astropy reads them. It imports astropy."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np
from astropy import units
from astropy.coordinates import angular_separation
from astropy.wcs import WCS

from ...arrays.beams import SkyGrid
from ...arrays.units import SPEED_OF_LIGHT, degrees_per
from ...errors import PolbiasError
from ..sky import FRAMES, wcs_of
from .image_file import FREQUENCY_TYPE, Cards, Table

# The sky axes of a header as astropy.wcs reads them, in a form that CASA can hold. It imports astropy.

_LONGITUDE = re.compile(r"RA(-|$)|[A-Z]LON|[A-Z]{2}LN-")
_LATITUDE = re.compile(r"DEC(-|$)|[A-Z]LAT|[A-Z]{2}LT-")
# Names that are no FITS, but that writers give as RADESYS.
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4"}
_WITH_PARAMETERS = ("AZP", "SZP", "SIN", "AIR", "CYP", "CEA", "COP", "COE", "COD", "COO", "BON", "HPX")
_OF_BOTH_AXES = re.compile(r"EQUINOX|EPOCH|(LON|LAT)POLE|PROJP\d|[AB]_\w+")
_SAMPLES = 7  # places along each side at which positions are compared
_LARGEST_ERROR = 0.005  # pixels: half of what the products promise


@dataclass(frozen=True, eq=False)
class SkyAxes:
    """Two axes, counted from 1, with their grid and astropy's positions of some of their pixels."""

    longitude: int
    latitude: int
    grid: SkyGrid
    pixels: np.ndarray
    """(n, 2) as (x, y), where x runs along the longitude axis."""
    positions: np.ndarray
    """(n, 2) in degrees."""

    def error_of(self, positions: np.ndarray) -> float:
        """How far, in pixels, other positions (n, 2) of the same pixels lie from astropy's."""
        apart = np.degrees(angular_separation(*np.radians(self.positions).T, *np.radians(positions).T))
        return float(np.nan_to_num(apart, nan=np.inf).max() / np.linalg.svd(self.grid.matrix)[1].min())

    def require(self, positions: np.ndarray, name: str) -> None:
        """Refuse an image whose products would have these positions, unless they are astropy's."""
        error = self.error_of(positions)
        if error > _LARGEST_ERROR:
            amount = f"up to {error:.2g} pixels" if math.isfinite(error) else "far"
            raise PolbiasError(
                f"{name} has sky coordinates that CASA cannot hold: with its projection "
                f"({self.grid.projection}), PV cards or distortions, positions would be "
                f"{amount} off. Reproject it to SIN or TAN."
            )


def read_sky_axes(cards: Cards, name: str, notes: list[str]) -> SkyAxes | None:
    """None if no axis is on the sky. What cannot be understood is refused."""
    numbers = range(1, len(cards.shape) + 1)
    lon, lat = (
        [n for n in numbers if kind.match(cards.text(f"CTYPE{n}"))] for kind in (_LONGITUDE, _LATITUDE)
    )
    if not lon and not lat:
        return None
    if len(lon) != 1 or len(lat) != 1:
        raise PolbiasError(f"{name} does not have two axes on the sky. Give a map or a cube.")
    header = _header(cards, sorted(lon + lat), name, notes)
    try:
        wcs = WCS(header)
        order = [wcs.wcs.lng, wcs.wcs.lat]
        sides = (np.linspace(0, cards.shape[axis - 1] - 1, _SAMPLES) for axis in lon + lat)
        pixels = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        positions = wcs.all_pix2world(pixels[:, order], 0)[:, order]
        on_sky = np.isfinite(positions).all(axis=1)
        if not on_sky.any():
            raise ValueError("no pixel lies on the sky")
        sky = SkyAxes(lon[0], lat[0], _grid(wcs, name), pixels[on_sky], positions[on_sky])
        if sky.error_of(_positions_on_grid(sky)) > _LARGEST_ERROR:
            sky = replace(sky, grid=_referred_to_the_equator(sky.grid, wcs))
        sky.require(_positions_on_grid(sky), name)
    except PolbiasError:
        raise
    except (ValueError, KeyError, RuntimeError, MemoryError) as error:  # wcslib's, by its status code
        raise _not_understood(name, str(error).strip().splitlines()[-1].rstrip(".")) from error
    return sky


def _positions_on_grid(sky: SkyAxes) -> np.ndarray:
    """Where the grid alone puts the sample of pixels; NaN if it is invalid without the other cards."""
    try:
        return np.asarray(wcs_of(sky.grid).wcs_pix2world(sky.pixels, 0))
    except ValueError:
        return np.full(sky.pixels.shape, np.nan)


def _header(cards: Cards, axes: list[int], name: str, notes: list[str]) -> dict[str, Any]:
    """The cards of two axes, numbered 1 and 2."""
    header = {key: value for key, value in cards.values.items() if _OF_BOTH_AXES.fullmatch(key)}
    system = cards.text("RADESYS") or cards.text("RADECSYS")
    if system:
        header["RADESYS"] = _SYSTEMS.get(system, system)
    for new, old in enumerate(axes, 1):
        kind, unit = cards.text(f"CTYPE{old}"), str(cards.values.get(f"CUNIT{old}", "")).strip()
        if not re.match(r".{4}-\w{3}", kind):
            raise _not_understood(name, f"CTYPE{old}={kind!r} names no projection, as 'RA---SIN' does")
        units = ("deg", "rad", "arcmin", "arcsec", "mas")
        spelt = next((known for known in units if degrees_per(known) == degrees_per(unit or "deg")), unit)
        header.update({f"CTYPE{new}": kind, f"CUNIT{new}": spelt})
        for key, value in cards.values.items():
            if re.fullmatch(rf"(CRVAL|CRPIX|CDELT|CROTA){old}|PV{old}_\d+", key):
                header[key.replace(str(old), str(new), 1)] = value
            pair = re.fullmatch(rf"(PC|CD){old}_(\d)", key)
            if pair and int(pair[2]) in axes:
                header[f"{pair[1]}{new}_{axes.index(int(pair[2])) + 1}"] = value
        if f"CDELT{new}" not in header and not any(re.match(rf"(PC|CD){new}_", key) for key in header):
            raise _not_understood(name, f"CDELT{old} is missing")
        if any(key.startswith("CD") and "_" in key for key in header) and not header.get(f"CDELT{new}", 1):
            del header[f"CDELT{new}"]
        notes += [
            f"{name} has no {stem}{old}. It was taken as 0, so positions may be wrong."
            for stem in ("CRVAL", "CRPIX")
            if f"{stem}{new}" not in header
        ]
    return header


def _grid(wcs: WCS, name: str) -> SkyGrid:
    order = [wcs.wcs.lng, wcs.wcs.lat]
    projection = wcs.wcs.ctype[wcs.wcs.lat][5:8].replace("TPV", "TAN")
    if projection == "ZPN":  # CASA sets its coefficients to zero, and fails later
        raise PolbiasError(
            f"{name} has the projection ZPN, which CASA cannot hold. Reproject it to SIN or TAN."
        )
    given = {m: value for axis, m, value in wcs.wcs.get_pv() if axis == wcs.wcs.lat + 1}
    count = max(given, default=0) + 1 if projection in _WITH_PARAMETERS else 0
    matrix = wcs.wcs.get_cdelt()[:, None] * wcs.wcs.get_pc()
    if not abs(np.linalg.det(matrix)) > 0:
        raise ValueError("its pixels have no size")
    return SkyGrid(
        frame=_frame(wcs, name),
        projection=projection,
        parameters=tuple(float(given.get(m, 0)) for m in range(1, count)),
        reference=wcs.wcs.crval[order],
        reference_pixel=wcs.wcs.crpix[order] - 1,
        matrix=matrix[np.ix_(order, order)],
        pole=(wcs.wcs.lonpole, wcs.wcs.latpole),
    )


def _referred_to_the_equator(grid: SkyGrid, wcs: WCS) -> SkyGrid:
    """GLS, or SFL with PV cards, is an upright map whose reference is off the equator. CASA would tilt it."""
    reference = np.array([grid.reference[0], 0.0])
    order = [wcs.wcs.lng, wcs.wcs.lat]
    pixel = wcs.wcs_world2pix(reference[None, order], 0)[0, order]
    is_upright = np.isfinite(pixel).all() and math.isclose(abs(wcs.wcs.latpole), 90)
    return replace(grid, reference=reference, reference_pixel=pixel, pole=(0.0, 90.0)) if is_upright else grid


def _frame(wcs: WCS, name: str) -> str:
    """CASA's name for it."""
    kind, system, equinox = wcs.wcs.lngtyp, wcs.wcs.radesys, wcs.wcs.equinox
    if math.isnan(equinox):
        equinox = {"FK5": 2000.0, "FK4": 1950.0}.get(system)
    own = (system, equinox and round(equinox, 3))
    for frame, known in FRAMES.items():
        fits = (
            own in (known[2:], FRAMES["ICRS"][2:], FRAMES["J2000"][2:])
            if kind == "ELON"
            else own == known[2:]
        )
        if kind == known.axes[0] and (fits or kind in ("GLON", "SLON")):
            return frame
    raise PolbiasError(
        f"{name} has a sky frame that CASA cannot hold ({kind} axis, RADESYS={system!r}, EQUINOX={equinox}). "
        "If the header is wrong, mend it. If it is right, reproject the image to ICRS, J2000 or B1950."
    )


def _not_understood(name: str, cause: str) -> PolbiasError:
    return PolbiasError(f"{name} has sky coordinates that are not understood: {cause}. Mend its header.")


# The frequencies along a spectral axis of a FITS header, as wcslib reads them. It imports astropy.

Line = Mapping[str, Any]
"""CTYPE, CUNIT, CRVAL, CRPIX and CDELT of one axis."""

_VELOCITY = re.compile(r"(VRAD|VOPT|VELO|FELO)(CITY|-\w{3})?")
_OTHER_SPECTRAL = re.compile(r"(FREQ|WAVE|AWAV|WAVN|ENER|AFRQ|ZOPT|BETA)(-\w{3})?")
_NEEDS_REST = re.compile(r"V|FELO|ZOPT|BETA")


class SpectralAxis(NamedTuple):
    """What a header says of its channels."""

    line: Line
    """A linear axis in Hz through the first and the last channel. Without `frequencies`, in its own unit."""
    frequencies: np.ndarray | None
    """In Hz. None for velocities without a rest frequency."""
    velocities: np.ndarray | None
    """In m/s and in the header's own convention, if it gives velocities."""
    rest: float
    """The rest frequency in Hz, or 0."""
    frame: str
    """The spectral frame that VELREF, or a CTYPE such as VELO-LSR, implies."""


def is_spectral(kind: str) -> bool:
    """Whether a CTYPE names frequencies, or something that stands for them."""
    return any(pattern.fullmatch(kind) for pattern in (FREQUENCY_TYPE, _VELOCITY, _OTHER_SPECTRAL))


def read_spectral_axis(line: Line, count: int, cards: Mapping[str, Any], table: Table | None) -> SpectralAxis:
    """For an axis of `count` channels. A ValueError, or one of wcslib's, says what is not understood."""
    kind = line["CTYPE"].replace("FREQUENCY", "FREQ").replace("OCITY", "O")
    rests = {key: v for key, v in cards.items() if re.fullmatch("RESTFRE?Q|RESTWAV|VELREF", key) and v > 0}
    # After the centres come the two edges of the first channel.
    wcs, pixels = _convertible({**line, "CTYPE": kind}, np.r_[np.arange(count), -0.5, 0.5], rests, table)
    rest = wcs.wcs.restfrq or (wcs.wcs.restwav and SPEED_OF_LIGHT / wcs.wcs.restwav)
    velocities = wcs.wcs_pix2world(pixels[:count], 0)[0] if _VELOCITY.fullmatch(kind) else None
    is_plain = not kind.endswith(("-TAB", "-LOG")) and table is None
    if not rest and _NEEDS_REST.match(kind):
        if not is_plain:
            raise ValueError("it has no rest frequency")
        return SpectralAxis(_line_of(wcs), None, velocities, 0.0, wcs.wcs.specsys)
    is_linear = is_plain and wcs.wcs.ctype[0] == "FREQ"
    if not kind.startswith("FREQ"):
        wcs.wcs.sptr("FREQ-???")
    [values] = wcs.wcs_pix2world(pixels, 0)
    frequencies, steps = values[:count], np.diff(values[:count])
    if not is_linear and not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError("its frequencies do not rise or fall steadily")
    step = steps.mean() if count > 1 else values[-1] - values[-2]
    through = {"CTYPE": "FREQ", "CUNIT": "Hz", "CRVAL": frequencies[0], "CRPIX": 1.0, "CDELT": step or 1.0}
    return SpectralAxis(
        _line_of(wcs) if is_linear else through, frequencies, velocities, rest, wcs.wcs.specsys
    )


def _convertible(
    line: Line, pixels: np.ndarray, rests: Mapping[str, Any], table: Table | None
) -> tuple[WCS, np.ndarray]:
    """A WCS that wcslib can convert to frequencies, and the places on it of some pixels.

    It converts neither a table nor a logarithmic axis, so their values are laid along a linear one.
    """

    def wcs_of(cards: Line) -> WCS:
        return WCS({**{f"{stem}1": value for stem, value in cards.items()}, **rests})

    if table is not None:  # it does not tell a channel's edges
        values, unit = np.r_[table.values, table.values[[0, 0]]], line["CUNIT"] or table.unit
    elif line["CTYPE"].endswith("-TAB"):
        raise ValueError("its table of values is missing, or does not cover the channels")
    elif line["CTYPE"].endswith("-LOG"):
        wcs = wcs_of(line)
        [values], unit = wcs.wcs_pix2world(pixels, 0), wcs.wcs.cunit[0].to_string("fits")
    else:
        return wcs_of(line), pixels
    linear = {"CTYPE": line["CTYPE"][:4], "CUNIT": unit, "CRVAL": values[0], "CRPIX": 1.0}
    step = abs(values[0]) or 1.0  # on the scale of the values, so that no digits are lost
    return wcs_of({**linear, "CDELT": step}), (values - values[0]) / step


def _line_of(wcs: WCS) -> Line:
    numbers = {stem: float(getattr(wcs.wcs, stem.lower())[0]) for stem in ("CRVAL", "CRPIX", "CDELT")}
    unit = units.Unit(wcs.wcs.cunit[0]).to_string().replace(" ", "")
    return {"CTYPE": wcs.wcs.ctype[0], "CUNIT": unit, **numbers}


def tabulated_axes(cards: Mapping[str, Any], hdus: Any, shape: Sequence[int]) -> dict[int, Table]:
    """The values of each axis that lists them in a table of the file `hdus`, by its number.

    Our own products keep their frequencies as the alternative coordinates F.
    """
    found = {}
    for axis, length in enumerate(shape, 1):
        exact = _table(cards, hdus, axis, length, "F")
        # A tool that cuts a cube leaves the alternative cards as they were.
        is_current = (
            exact is not None
            and exact.entries == length
            and (cards.get(f"CTYPE{axis}"), cards[f"CTYPE{axis}F"]) == ("FREQ", "FREQ-TAB")
            and cards.get(f"CRPIX{axis}") == 1
            and math.isclose(exact.values[0], cards[f"CRVAL{axis}"])
        )
        table = exact if is_current else _table(cards, hdus, axis, length, "")
        if table is not None:
            found[axis] = table
    return found


def _table(cards: Mapping[str, Any], hdus: Any, axis: int, length: int, key: str) -> Table | None:
    """As wcslib interpolates it. None if there is no table, or it does not cover the axis."""
    if not str(cards.get(f"CTYPE{axis}{key}")).upper().endswith("-TAB"):
        return None
    names = (
        "CRVAL{0}",
        "CRPIX{0}",
        "CDELT{0}",
        "PC{0}_{0}",
        "CD{0}_{0}",
        "PS{0}_0",
        "PS{0}_1",
        "PS{0}_2",
        "PV{0}_1",
    )
    header = {name.format(1): cards[card] for name in names if (card := name.format(axis) + key) in cards}
    try:
        column = hdus[header["PS1_0"], int(header.get("PV1_1", 1))].columns[header["PS1_1"]]
        [values] = WCS({**header, "CTYPE1": "FREQ-TAB"}, hdus).wcs_pix2world(np.arange(length), 0)
    except (ValueError, KeyError, MemoryError):  # wcslib's, by its status code
        return None
    return Table(values, column.unit or "", np.size(column.array)) if np.isfinite(values).all() else None
