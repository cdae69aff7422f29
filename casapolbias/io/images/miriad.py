"""MIRIAD images. CASA misreads their axes, beams and masks, so the header is translated into FITS cards."""

from __future__ import annotations

import datetime
import math
import os
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import PolbiasError
from ...limits import MAX_AXES, check_shape
from .cards import LATITUDE, LONGITUDE, standard_cards
from .image_file import MAX_HISTORY_LINES, ImageFile, truncation_error
from .pixels import MIRIAD_FLAGS_PER_WORD, RawPixels

_ALIGNMENT = 16  # bytes; the name of each item in the header, and its value, start at a multiple of this
_TYPE_CODE_BYTES = 4
_TEXT_CODE = 1
_NUMBER_FORMATS = {2: ">4xi", 3: ">4xh", 4: ">4xf", 5: ">8xd", 8: ">8xq"}  # for struct, by type code
# MIRIAD's VELO is a radio velocity, and its FELO an optical one on channels of equal frequency steps.
_VELOCITY_TYPES = {"VELO": "VRAD", "FELO": "VOPT-F2W"}
_FRAME_SUFFIXES = {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": "TOPOCENT"}
_JULIAN_DAY_OF_2000 = 2451544.5
_LONGEST_DATE_OFFSET = 200 * 365  # days from 2000; a date farther off is a placeholder
_REQUIRED_ITEMS = {"ctype1", "ctype2", "cdelt1", "cdelt2"}


def is_miriad(path: str) -> bool:
    """Whether a folder holds the items of a MIRIAD image."""
    return all(os.path.isfile(os.path.join(path, item)) for item in ("header", "image"))


def read_miriad(path: str, name: str) -> ImageFile:
    """Read the header of the MIRIAD image in the folder `path`. `name` is for messages."""
    items = _header_items(Path(path, "header").read_bytes())
    damaged = PolbiasError(f"{name} has a truncated or damaged MIRIAD header. Copy it again.")
    if items.get("naxis") not in range(2, MAX_AXES + 1) or not items.keys() >= _REQUIRED_ITEMS:
        raise damaged
    try:
        shape = tuple(items.get(f"naxis{axis + 1}", 0) for axis in range(items["naxis"]))
        cards = standard_cards(_cards(items, shape), len(shape))
        major = math.degrees(items.get("bmaj", 0))
        beam = (major, math.degrees(items.get("bmin", 0)) or major, items.get("bpa", 0) + 0.0)
    except (TypeError, AttributeError) as error:  # text where a number belongs, or the reverse
        raise damaged from error
    if not all(isinstance(length, int) and length > 0 for length in shape):
        raise damaged
    image, mask, history = (os.path.join(path, item) for item in ("image", "mask", "history"))
    words = {image: math.prod(shape), mask: math.ceil(math.prod(shape) / MIRIAD_FLAGS_PER_WORD)}
    for file, count in words.items():
        if os.path.exists(file) and os.path.getsize(file) < _TYPE_CODE_BYTES + 4 * count:
            raise truncation_error(name, shape)
    check_shape(name, shape)
    lines = Path(history).read_text(errors="replace").splitlines() if os.path.isfile(history) else []
    return ImageFile(
        pixels=RawPixels(
            image, _TYPE_CODE_BYTES, ">f4", shape, miriad_mask=mask if os.path.exists(mask) else ""
        ),
        unit=str(items.get("bunit", "")),
        beams=np.array([[beam]]) if major > 0 else None,
        history=lines[-MAX_HISTORY_LINES:],
        object_name=str(items.get("object", "")),
        opens_in_casa=False,
        cards=cards,
    )


def _cards(items: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """Translate the items into FITS cards. MIRIAD's units are radians, GHz and km/s."""
    unchanged = ("telescop", "observer", "specsys", "lonpole", "latpole")
    cards = {key.upper(): items[key] for key in unchanged if key in items}
    cards["CELLSCAL"] = items.get("cellscal", "1/F by default")
    cards.update({key.upper(): math.degrees(items[key]) for key in ("obsra", "obsdec") if key in items})
    if items.get("epoch"):
        cards["EQUINOX"] = items["epoch"]
    if items.get("restfreq"):
        cards["RESTFRQ"] = items["restfreq"] * 1e9
    if abs(days := items.get("obstime", 0) - _JULIAN_DAY_OF_2000) < _LONGEST_DATE_OFFSET:
        cards["DATE-OBS"] = (datetime.datetime(2000, 1, 1) + datetime.timedelta(days)).isoformat()
    for axis, length in enumerate(shape, 1):
        kind, unit, scale, frame = _axis_type(items.get(f"ctype{axis}", "").upper())
        cards.update({f"CTYPE{axis}": kind, f"CUNIT{axis}": unit})
        cards[f"CRPIX{axis}"] = items.get(f"crpix{axis}", length // 2 + 1)
        given = (stem for stem in ("crval", "cdelt") if f"{stem}{axis}" in items)
        cards.update({f"{stem.upper()}{axis}": items[f"{stem}{axis}"] * scale for stem in given})
        if frame:
            cards["SPECSYS"] = cards.get("SPECSYS") or frame
        if LATITUDE.match(kind):
            cards[f"CROTA{axis}"] = math.degrees(items.get("llrot", 0))
            parameters = [key for key in items if re.fullmatch(r"pv\d+", key)]
            cards.update({f"PV{axis}_{key[2:]}": items[key] for key in parameters})
        elif LONGITUDE.match(kind):
            fiducial = enumerate(("xyzero", "phi0", "theta0"))
            cards.update({f"PV{axis}_{m}": items[key] for m, key in fiducial if key in items})
    return cards


def _axis_type(ctype: str) -> tuple[str, str, float, str]:
    """Return an axis's type and unit in FITS, the factor to that unit, and the spectral frame or ''."""
    if LONGITUDE.match(ctype) or LATITUDE.match(ctype):
        return ctype, "deg", math.degrees(1), ""
    frame = _FRAME_SUFFIXES.get(ctype[5:], "")
    kind = ctype[:4] if frame or ctype in ("FREQUENCY", "VELOCITY", "FELOCITY") else ctype
    if kind.startswith("FREQ"):
        return kind, "Hz", 1e9, frame
    if kind.startswith(("VRAD", "VOPT", *_VELOCITY_TYPES)):
        return _VELOCITY_TYPES.get(kind, kind), "m/s", 1e3, frame
    return kind, "rad/m2" if kind == "FDEP" else "", 1.0, ""


def _header_items(data: bytes) -> dict[str, Any]:
    """Parse the header, or return {} if it is cut short.

    Each item is 15 bytes of name, one byte of length, a type code and a value.
    """
    items: dict[str, Any] = {}
    start = 0
    while start < len(data):
        body = start + _ALIGNMENT
        if body > len(data) or body + data[body - 1] > len(data):
            return {}
        key = data[start : body - 1].split(b"\0")[0].decode(errors="replace")
        item = data[body : body + data[body - 1]]
        code = int.from_bytes(item[:_TYPE_CODE_BYTES], "big")
        if code == _TEXT_CODE:
            items[key] = item[_TYPE_CODE_BYTES:].decode(errors="replace").strip("\0 ")
        elif code in _NUMBER_FORMATS and len(item) >= struct.calcsize(_NUMBER_FORMATS[code]):
            [items[key]] = struct.unpack_from(_NUMBER_FORMATS[code], item)
        start = body + math.ceil(len(item) / _ALIGNMENT) * _ALIGNMENT
    return items
