"""Writing a finished product, or a table of rotation measures, as a FITS file. This imports astropy.

CASA's own export rounds coordinates, loses uneven frequencies and the spectral frame, fails on long
texts, and cannot be interrupted.
"""

from __future__ import annotations

import datetime
import io
import itertools
import math
import re
import warnings
from typing import IO, Any, Mapping, Sequence

import numpy as np
from astropy.io import fits
from astropy.table import Column
from rmtable import RMTable

from .._version import __version__
from ..casa.tools import coordinate_tool
from ..errors import PolbiasError
from .images.cards import is_coordinate
from .images.image import (
    HERTZ,
    Axes,
    Record,
    coordinate_of_kind,
    grid_of,
    is_even,
    read_channel_axis,
    rest_frequency,
)
from .images.image_file import NO_BEAM, ProductHeader, ascii_text
from .images.pixels import Pixels
from .images.stand_in import FITS_BLOCK, SPECTRAL_FRAMES, STOKES_CODES
from .sky import FRAMES, convert_frame, sky_cards

_FREQUENCY_TABLE = "WCS-TAB"
# FITS keeps these for tables, compression and random groups.
_RESERVED = re.compile(r"T(FIELDS|HEAP)|(T[A-Z]{3,4}|P(TYPE|SCAL|ZERO))\d+|GROUPS|LONGSTRN|END|ZIMAGE")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?")
_BLOCK_PIXELS = 2**21  # copied at once
_MJD_ZERO = datetime.datetime(1858, 11, 17)


def write_fits(
    path: str, pixels: Pixels, shape: Sequence[int], axes: Axes, coordinates: Record, header: ProductHeader
) -> None:
    """Write an image as 32-bit floats, with a table each for uneven frequencies and for a set of beams.

    `shape` and `axes` are in the order of the file, and `coordinates` is CASA's record.
    """
    cards, frequencies = _coordinate_cards(coordinates, shape, axes)
    tables = [_beam_table(header)] if header.has_channel_beams else []
    if frequencies is not None:
        tables.append(_frequency_table(frequencies))
    with open(path, "wb") as file:
        file.write(_fits_header(cards, shape, header).tostring().encode())
        _write_pixels(file, pixels, shape, max(axes.x, axes.y))
        if tables:
            whole = io.BytesIO()
            fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(whole)
            file.write(whole.getvalue()[FITS_BLOCK:])  # without the empty primary header


def _coordinate_cards(
    coordinates: Record, shape: Sequence[int], axes: Axes
) -> tuple[dict[str, Any], np.ndarray | None]:
    """Return the cards, and the frequencies in Hz if they are uneven. CDELT is then their mean step."""
    cards: dict[str, Any] = {}
    uneven, grid = None, grid_of(coordinates)
    if grid and grid.frame not in FRAMES:
        raise PolbiasError(f"FITS has no name for the sky frame {grid.frame}. Set outformat='casa'.")
    spectral = coordinate_of_kind(coordinates, "spectral")
    with coordinate_tool(coordinates) as system:
        for axis, kind in enumerate(system.axiscoordinatetypes(False)):
            line = _linear_cards(system, axis, kind) if kind != "Direction" else {}
            if axis == axes.channel:
                values = read_channel_axis(system, axis, shape[axis]).values
                if kind == "Tabular" or (kind == "Spectral" and "tabular" in spectral):
                    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else line["CDELT"]
                    line.update(CRVAL=float(values[0]), CRPIX=1.0, CDELT=float(step))
                    uneven = values if kind == "Spectral" and not is_even(values) else None
            cards.update({f"{stem}{axis + 1}": value for stem, value in line.items()})
    if grid:
        cards.update(sky_cards(grid, axes.x + 1, axes.y + 1))
    cards.update({f"PC{n}_{n}": cards.get(f"PC{n}_{n}", 1.0) for n in range(1, len(shape) + 1)})
    if uneven is not None and axes.channel is not None:
        cards.update(_frequency_table_cards(axes.channel + 1, len(shape)))
    for standard, casa in SPECTRAL_FRAMES.items():
        if casa == spectral.get("system"):
            cards["SPECSYS"] = standard
    if rest := rest_frequency(coordinates):
        cards["RESTFRQ"] = rest
    return {**cards, **_observation_cards(coordinates)}, uneven


def _linear_cards(system: Any, axis: int, kind: str) -> dict[str, Any]:
    if kind == "Stokes":
        code = float(STOKES_CODES.get(system.stokes()[0], 1))
        return {"CTYPE": "STOKES", "CRVAL": code, "CDELT": 1.0, "CRPIX": 1.0, "CUNIT": ""}
    world = int(system.axesmap(True)[axis])
    unit = str(system.units()[world])
    scale = HERTZ.get(unit, 1.0)
    return {
        "CTYPE": "FREQ" if kind == "Spectral" else ascii_text(system.names()[world]).upper()[:68],
        "CRVAL": float(system.referencevalue()["numeric"][world]) * scale,
        "CDELT": float(system.increment()["numeric"][world]) * scale,
        "CRPIX": float(system.referencepixel()["numeric"][axis]) + 1,
        "CUNIT": "Hz" if unit in HERTZ else ascii_text(unit),
    }


def _frequency_table_cards(axis: int, count: int) -> dict[str, Any]:
    """Point to the exact frequencies as the alternative coordinates F. Few programs take a main -TAB axis."""
    cards: dict[str, Any] = {"WCSNAMEF": "exact frequencies"}
    for n in range(1, count + 1):
        cards.update({f"CTYPE{n}F": "", f"CRVAL{n}F": 1.0, f"CDELT{n}F": 1.0, f"CRPIX{n}F": 1.0})
    table = {f"PS{axis}_0F": _FREQUENCY_TABLE, f"PS{axis}_1F": "FREQUENCY"}
    return {**cards, f"CTYPE{axis}F": "FREQ-TAB", f"CUNIT{axis}F": "Hz", **table}


def _observation_cards(coordinates: Record) -> dict[str, Any]:
    names = {
        key: ascii_text(coordinates.get(ours, ""))
        for key, ours in (("TELESCOP", "telescope"), ("OBSERVER", "observer"))
    }
    cards: dict[str, Any] = {key: text for key, text in names.items() if text not in ("", "UNKNOWN")}
    day = coordinates.get("obsdate", {}).get("m0", {}).get("value", 0)
    if 0 < day < 1e6:
        date = (_MJD_ZERO + datetime.timedelta(day)).isoformat(timespec="microseconds")
        cards.update({"DATE-OBS": date, "MJD-OBS": float(day), "TIMESYS": coordinates["obsdate"]["refer"]})
    pointing = coordinates.get("pointingcenter", {})
    if not pointing.get("initial", True):
        cards.update(
            OBSRA=math.degrees(pointing["value"][0]) % 360, OBSDEC=math.degrees(pointing["value"][1])
        )
    place = coordinates.get("telescopeposition", {})
    if place.get("refer") == "ITRF":
        lon, lat, radius = (place[f"m{n}"]["value"] for n in range(3))
        direction = (math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat))
        cards.update({f"OBSGEO-{axis}": radius * part for axis, part in zip("XYZ", direction)})
    return cards


def _fits_header(cards: dict[str, Any], shape: Sequence[int], header: ProductHeader) -> fits.Header:
    own: dict[str, Any] = {"SIMPLE": True, "BITPIX": -32, "NAXIS": len(shape)}
    own.update({f"NAXIS{n}": length for n, length in enumerate(shape, 1)}, EXTEND=True, LONGSTRN="OGIP 1.0")
    if header.has_channel_beams:
        own["CASAMBM"] = True
    elif header.beams[0]:
        own.update(zip(("BMAJ", "BMIN", "BPA"), map(float, header.beams[0])))
    own.update(BTYPE="Intensity", OBJECT=header.object_name, BUNIT=header.unit, **cards)
    now = datetime.datetime.now(datetime.timezone.utc)
    own.update(DATE=f"{now:%Y-%m-%dT%H:%M:%S}", ORIGIN=f"casapolbias {__version__}")
    for key, value in header.keywords.items():
        if _is_allowed(key.upper(), value):
            own.setdefault(key.upper() if len(key) <= 8 else f"HIERARCH {key.upper()}", value)
    result = fits.Header()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key, value in own.items():
            value = ascii_text(value) if isinstance(value, str) else value
            # A keyword of over 8 letters cannot be continued on further lines.
            if len(key) <= 8 or len(key) + len(repr(value)) + str(value).count("'") < 76:
                result.append((key, value), end=True)
        for line in itertools.chain(*header.history_by_origin().values()):
            result.append(("HISTORY", line), end=True)
    return result


def _is_allowed(key: str, value: Any) -> bool:
    """Whether a keyword that the input brought may stand in a FITS image as it is."""
    if key.startswith("DATE"):
        return bool(_ISO_DATE.fullmatch(str(value)))
    if key in ("INSTRUME", "AUTHOR", "REFERENC", "SPECSYS"):
        return isinstance(value, str)
    return not is_coordinate(key) and not _RESERVED.fullmatch(key)


def _beam_table(header: ProductHeader) -> fits.BinTableHDU:
    major, minor, angle = np.array([beam or NO_BEAM for beam in header.beams]).T
    columns = [
        fits.Column("BMAJ", "1E", "arcsec", array=major * 3600),
        fits.Column("BMIN", "1E", "arcsec", array=minor * 3600),
        fits.Column("BPA", "1E", "deg", array=angle),
        fits.Column("CHAN", "1J", array=np.arange(len(major))),
        fits.Column("POL", "1J", array=np.zeros(len(major), int)),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS", ver=1)
    table.header.update(NCHAN=len(major), NPOL=1)
    return table


def _frequency_table(frequencies: np.ndarray) -> fits.BinTableHDU:
    count = len(frequencies)
    column = fits.Column(
        "FREQUENCY", f"{count}D", "Hz", dim=f"(1,{count})", array=frequencies.reshape(1, -1, 1)
    )
    return fits.BinTableHDU.from_columns([column], name=_FREQUENCY_TABLE, ver=1)


def _write_pixels(file: IO[bytes], pixels: Pixels, shape: Sequence[int], row_axis: int) -> None:
    """Copy the pixels in blocks of whole rows that follow the source's tiles, so each tile is read once."""
    start, tile = file.tell(), pixels.tile
    pixels_per_row = math.prod(shape[:row_axis]) * math.prod(tile[row_axis + 1 :])
    rows = max(_BLOCK_PIXELS // (pixels_per_row * tile[row_axis]), 1) * tile[row_axis]
    sides = [*shape[:row_axis], rows, *tile[row_axis + 1 :]]
    cuts = [[range(n)[at : at + side] for at in range(0, n, side)] for n, side in zip(shape, sides)]
    with pixels.opened() as read:
        for backwards in itertools.product(*cuts[::-1]):
            section = backwards[::-1]
            block = np.empty([len(part) for part in section], ">f4", order="F")
            read(section, block)
            # The rows at one index of the later axes are one run of bytes in the file.
            for place in np.ndindex(*block.shape[row_axis + 1 :]):
                corner = [part[n] for part, n in zip(section, (*[0] * (row_axis + 1), *place))]
                file.seek(start + 4 * int(np.ravel_multi_index(corner, shape, order="F")))
                file.write(block[(..., *place)].T.data)
    file.seek(start + 4 * math.prod(shape))
    file.write(bytes(-file.tell() % FITS_BLOCK))


def write_rm_table(path: str, parts: Sequence[Mapping[str, np.ndarray]]) -> None:
    """Write a FITS table in the RMTable standard (Van Eck et al. 2023).

    Each of `parts` holds the columns of some rows, by their standard names. `ra` and `dec`, in ICRS
    degrees, are required. Other columns that are missing get the standard's blank value.
    """
    columns, complete = [], []
    for part in parts:
        galactic = convert_frame(np.transpose([part["ra"], part["dec"]]), "ICRS", "GALACTIC")
        complete.append({**part, "l": galactic[:, 0], "b": galactic[:, 1]})
    for name, standard in RMTable().standard.items():
        values = [cell for part in complete for cell in part.get(name, [standard["blank"]] * len(part["ra"]))]
        cells = [ascii_text(str(text)) for text in values] if standard["dtype"] == "U" else values
        columns.append(Column(np.array(cells, standard["dtype"]), name, unit=standard["units"] or None))
    RMTable(columns).write(path, format="fits", overwrite=True)
