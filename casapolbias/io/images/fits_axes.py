"""The sky and spectral axes of a FITS header as astropy reads them, in a form that CASA can hold.

Importing this module imports astropy.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np
from astropy import units
from astropy.coordinates import angular_separation
from astropy.wcs import WCS

from ...arrays.beams import SkyGrid
from ...arrays.units import SPEED_OF_LIGHT
from ...errors import PolbiasError
from ..sky import FRAMES, wcs_of
from .cards import LATITUDE, LONGITUDE
from .image_file import AxisTable

WCSLIB_ERRORS = (ValueError, KeyError, RuntimeError, MemoryError)  # astropy picks one by wcslib's status code

_PROJECTIONS_WITH_PV = ("AZP", "SZP", "SIN", "AIR", "CYP", "CEA", "COP", "COE", "COD", "COO", "BON", "HPX")
_SAMPLES_PER_SIDE = 7  # at which positions are compared; enough to see any smooth distortion
_LARGEST_POSITION_ERROR = 0.005  # pixels: half of what the manual promises
_VELOCITY_TYPES = ("VRAD", "VOPT", "VELO", "FELO")


class SpectralAxis(NamedTuple):
    """What a header says of its channels."""

    line: dict[str, Any]
    """CTYPE, CUNIT, CRVAL, CRPIX and CDELT of a linear axis through the first and the last channel.

    It is in Hz, or in its own unit if there are no `frequencies`.
    """
    frequencies: np.ndarray | None
    """In Hz, shape (channel,). None for velocities without a rest frequency."""
    velocities: np.ndarray | None
    """In m/s and in the header's own convention, if it gives velocities."""
    rest: float
    """The rest frequency in Hz, or 0."""
    frame: str
    """The spectral frame that VELREF, or a CTYPE such as VELO-LSR, implies."""


def find_sky_axes(cards: Mapping[str, Any], naxis: int, name: str) -> list[int]:
    """Return the numbers, from 1, of the longitude and the latitude axis, or [] if there are none."""
    longitudes, latitudes = (
        [axis for axis in range(1, naxis + 1) if kind.match(cards[f"CTYPE{axis}"])]
        for kind in (LONGITUDE, LATITUDE)
    )
    if (len(longitudes), len(latitudes)) not in ((0, 0), (1, 1)):
        raise PolbiasError(f"{name} does not have two axes on the sky. Give a map or a cube.")
    return longitudes + latitudes


def read_sky(
    cards: Mapping[str, Any], axes: Sequence[int], shape: Sequence[int], name: str, notes: list[str]
) -> tuple[WCS, SkyGrid]:
    """Return astropy's WCS of the two sky `axes`, longitude first, and the grid with the same positions.

    A header that no grid can hold is refused. Warnings for the user are added to `notes`.
    """
    try:
        wcs = WCS(_sky_header(cards, axes, name, notes)).sub(axes)
        wcs.pixel_shape = [shape[axis - 1] for axis in axes]
        grid = _grid_from_wcs(wcs, name)
        if _position_error(grid, wcs) > _LARGEST_POSITION_ERROR:
            grid = _with_reference_on_equator(grid, wcs)
        check_positions(grid, wcs, name)
    except PolbiasError:
        raise
    except WCSLIB_ERRORS as error:
        raise PolbiasError(
            f"{name} has sky coordinates that are not understood: {wcslib_cause(error)}. Mend its header."
        ) from error
    return wcs, grid


def check_positions(grid: SkyGrid | None, wcs: WCS, name: str) -> None:
    """Refuse an image whose products, on `grid`, would not lie where its own WCS puts them."""
    error = _position_error(grid, wcs) if grid else math.inf
    if error > _LARGEST_POSITION_ERROR:
        amount = f"up to {error:.2g} pixels" if math.isfinite(error) else "far"
        raise PolbiasError(
            f"{name} has sky coordinates that CASA cannot hold: with its projection "
            f"({_projection(wcs)}), PV cards or distortions, positions would be "
            f"{amount} off. Reproject it to SIN or TAN."
        )


def wcslib_cause(error: Exception) -> str:
    """Return the last line of an error from wcslib. The lines before it name C source files."""
    return str(error).strip().splitlines()[-1].rstrip(".")


def _sky_header(cards: Mapping[str, Any], axes: Sequence[int], name: str, notes: list[str]) -> dict[str, Any]:
    """Return the cards of the sky axes alone, so that a fault in another axis cannot spoil them."""
    either = f"[{axes[0]}{axes[1]}]"
    of_the_sky = re.compile(
        rf"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA){either}|(PC|CD){either}_{either}|PV{either}_\d+"
        r"|RADESYS|EQUINOX|EPOCH|(LON|LAT)POLE|PROJP\d|[AB]_\w+"
    )
    header = {key: value for key, value in cards.items() if of_the_sky.fullmatch(key)}
    if "A_ORDER" in header and list(axes) != [1, 2]:  # astropy does not reorder a distortion with its axes
        raise ValueError("SIP distortions need the longitude and the latitude as axes 1 and 2")
    # astropy fills in what is missing without a word.
    for axis in sorted(axes):
        kind = header[f"CTYPE{axis}"]
        if not re.match(r".{4}-\w{3}", kind):
            raise ValueError(f"CTYPE{axis}={kind!r} names no projection, as 'RA---SIN' does")
        if not any(key.startswith((f"CDELT{axis}", f"PC{axis}_", f"CD{axis}_")) for key in header):
            raise ValueError(f"CDELT{axis} is missing")
        for key in (f"CRVAL{axis}", f"CRPIX{axis}"):
            if key not in header:
                notes.append(f"{name} has no {key}. It was taken as 0, so positions may be wrong.")
        if header.get(f"CDELT{axis}") == 0 and any(re.match(r"CD\d_", key) for key in header):
            del header[f"CDELT{axis}"]  # it does not count beside a CD matrix, but wcslib would refuse it
    return header


def _grid_from_wcs(wcs: WCS, name: str) -> SkyGrid:
    projection = _projection(wcs)
    if projection == "ZPN":  # CASA sets its coefficients to zero, and fails later
        raise PolbiasError(
            f"{name} has the projection ZPN, which CASA cannot hold. Reproject it to SIN or TAN."
        )
    parameters = {m: value for axis, m, value in wcs.wcs.get_pv() if axis == 2}  # those of the latitude
    count = max(parameters, default=0) if projection in _PROJECTIONS_WITH_PV else 0
    matrix = wcs.wcs.get_cdelt()[:, None] * wcs.wcs.get_pc()
    if not abs(np.linalg.det(matrix)) > 0:
        raise ValueError("its pixels have no size")
    return SkyGrid(
        frame=_casa_frame(wcs, name),
        projection=projection,
        parameters=tuple(float(parameters.get(m, 0)) for m in range(1, count + 1)),
        reference=wcs.wcs.crval.copy(),
        reference_pixel=wcs.wcs.crpix - 1,
        matrix=matrix,
        pole=(wcs.wcs.lonpole, wcs.wcs.latpole),
    )


def _projection(wcs: WCS) -> str:
    return str(wcs.wcs.ctype[1][5:8].replace("TPV", "TAN"))


def _casa_frame(wcs: WCS, name: str) -> str:
    """Return CASA's name for the sky frame. A frame that CASA lacks is refused."""
    kind, system, equinox = wcs.wcs.lngtyp, wcs.wcs.radesys, wcs.wcs.equinox
    if math.isnan(equinox):
        equinox = {"FK5": 2000.0, "FK4": 1950.0}.get(system)
    given = (system, equinox and round(equinox, 3))
    for frame, known in FRAMES.items():
        allowed = [(known.radesys, known.equinox)]
        if kind == "ELON":  # CASA's ecliptic is that of J2000
            allowed += [("ICRS", None), ("FK5", 2000.0)]
        if kind == known.axes[0] and (given in allowed or kind in ("GLON", "SLON")):
            return frame
    raise PolbiasError(
        f"{name} has a sky frame that CASA cannot hold ({kind} axis, RADESYS={system!r}, EQUINOX={equinox}). "
        "If the header is wrong, mend it. If it is right, reproject the image to ICRS, J2000 or B1950."
    )


def _position_error(grid: SkyGrid, wcs: WCS) -> float:
    """Return the largest distance, in pixels, between the positions that the grid and the WCS give."""
    sides = (np.linspace(0, length - 1, _SAMPLES_PER_SIDE) for length in wcs.pixel_shape)
    pixels = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    expected = wcs.all_pix2world(pixels, 0)
    on_sky = np.isfinite(expected).all(axis=1)
    if not on_sky.any():
        raise ValueError("no pixel lies on the sky")
    try:
        found = wcs_of(grid).wcs_pix2world(pixels[on_sky], 0)
    except ValueError:  # the projection is invalid without the cards that the grid leaves out
        return math.inf
    apart = np.degrees(angular_separation(*np.radians(expected[on_sky]).T, *np.radians(found).T))
    return float(np.nan_to_num(apart, nan=np.inf).max() / np.linalg.svd(grid.matrix)[1].min())


def _with_reference_on_equator(grid: SkyGrid, wcs: WCS) -> SkyGrid:
    """GLS, or SFL with PV cards, is an upright map whose reference is off the equator. CASA would tilt it."""
    reference = np.array([grid.reference[0], 0.0])
    [pixel] = wcs.wcs_world2pix([reference], 0)
    is_upright = np.isfinite(pixel).all() and math.isclose(abs(wcs.wcs.latpole), 90)
    return replace(grid, reference=reference, reference_pixel=pixel, pole=(0.0, 90.0)) if is_upright else grid


def read_spectral_axis(
    line: Mapping[str, Any], count: int, cards: Mapping[str, Any], table: AxisTable | None
) -> SpectralAxis:
    """Convert a spectral axis of `count` channels to frequencies. Raises one of WCSLIB_ERRORS if it cannot.

    `line` holds its CTYPE, CUNIT, CRVAL, CRPIX and CDELT, and `table` its values if it is tabulated.
    """
    kind = line["CTYPE"]
    rest_cards = {key: cards[key] for key in ("RESTFRQ", "RESTFREQ", "RESTWAV", "VELREF") if key in cards}

    def axis_wcs(stems: Mapping[str, Any]) -> WCS:
        header = {f"{stem}1": value for stem, value in stems.items()}
        return WCS({**header, **{key: value for key, value in rest_cards.items() if value > 0}})

    pixels = np.r_[np.arange(count), -0.5, 0.5]  # the channels' centres, then the edges of the first
    is_linear = table is None and not kind.endswith(("-TAB", "-LOG"))
    if is_linear:
        wcs = axis_wcs(line)
    else:
        if table is not None:  # a table does not tell the edges
            values, unit = np.r_[table[0], table[0][[0, 0]]], line["CUNIT"] or table[1]
        elif kind.endswith("-LOG"):
            wcs = axis_wcs(line)
            [values], unit = wcs.wcs_pix2world(pixels, 0), wcs.wcs.cunit[0].to_string("fits")
        else:
            raise ValueError("its table of values is missing, or does not cover the channels")
        # wcslib converts neither kind to frequencies, so the values become places along a linear axis.
        step = abs(values[0]) or 1.0  # on the scale of the values, so that no digits are lost
        wcs = axis_wcs({"CTYPE": kind[:4], "CUNIT": unit, "CRVAL": values[0], "CRPIX": 1.0, "CDELT": step})
        pixels = (values - values[0]) / step

    rest = wcs.wcs.restfrq or (wcs.wcs.restwav and SPEED_OF_LIGHT / wcs.wcs.restwav)
    velocities = wcs.wcs_pix2world(pixels[:count], 0)[0] if kind.startswith(_VELOCITY_TYPES) else None
    if not rest and kind.startswith((*_VELOCITY_TYPES, "ZOPT", "BETA")):
        if not is_linear:
            raise ValueError("it has no rest frequency")
        return SpectralAxis(_line_of(wcs), None, velocities, 0.0, wcs.wcs.specsys)
    if is_linear and wcs.wcs.ctype[0] == "FREQ":
        [frequencies] = wcs.wcs_pix2world(pixels[:count], 0)
        return SpectralAxis(_line_of(wcs), frequencies, None, rest, wcs.wcs.specsys)

    if not kind.startswith("FREQ"):
        wcs.wcs.sptr("FREQ-???")
    [values] = wcs.wcs_pix2world(pixels, 0)
    frequencies, steps = values[:count], np.diff(values[:count])
    if not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError("its frequencies do not rise or fall steadily")
    step = steps.mean() if count > 1 else values[-1] - values[-2]
    line = {"CTYPE": "FREQ", "CUNIT": "Hz", "CRVAL": frequencies[0], "CRPIX": 1.0, "CDELT": step or 1.0}
    return SpectralAxis(line, frequencies, velocities, rest, wcs.wcs.specsys)


def _line_of(wcs: WCS) -> dict[str, Any]:
    numbers = {stem: float(getattr(wcs.wcs, stem.lower())[0]) for stem in ("CRVAL", "CRPIX", "CDELT")}
    unit = units.Unit(wcs.wcs.cunit[0]).to_string().replace(" ", "")
    return {"CTYPE": wcs.wcs.ctype[0], "CUNIT": unit, **numbers}


def read_axis_tables(header: Mapping[str, Any], hdus: Any, shape: Sequence[int]) -> dict[int, AxisTable]:
    """Return the values of each tabulated axis of an image in the open file `hdus`, by the axis's number.

    This package's own products keep uneven frequencies as the alternative coordinates F.
    """
    tables = {}
    for axis, length in enumerate(shape, 1):
        values, column = _interpolate_table(header, hdus, axis, length, "F")
        # A tool that cuts a cube leaves the alternative cards as they were.
        is_current = (
            column is not None
            and np.size(column.array) == length
            and (header.get(f"CTYPE{axis}"), header[f"CTYPE{axis}F"]) == ("FREQ", "FREQ-TAB")
            and header.get(f"CRPIX{axis}") == 1
            and math.isclose(values[0], header[f"CRVAL{axis}"])
        )
        if not is_current:
            values, column = _interpolate_table(header, hdus, axis, length, "")
        if column is not None:
            tables[axis] = values, column.unit or ""
    return tables


def _interpolate_table(
    header: Mapping[str, Any], hdus: Any, axis: int, length: int, suffix: str
) -> tuple[Any, Any]:
    """Return the value at each pixel and the table's column, or two Nones if no table covers the axis."""
    if not str(header.get(f"CTYPE{axis}{suffix}")).upper().endswith("-TAB"):
        return None, None
    own = {"CTYPE1": "FREQ-TAB"}
    for pattern in ("CRVAL#", "CRPIX#", "CDELT#", "PC#_#", "CD#_#", "PS#_0", "PS#_1", "PS#_2", "PV#_1"):
        if (key := pattern.replace("#", str(axis)) + suffix) in header:
            own[pattern.replace("#", "1")] = header[key]
    try:
        column = hdus[own["PS1_0"], int(own.get("PV1_1", 1))].columns[own["PS1_1"]]
        [values] = WCS(own, hdus).wcs_pix2world(np.arange(length), 0)
    except WCSLIB_ERRORS:
        return None, None
    return (values, column) if np.isfinite(values).all() else (None, None)
