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
from .image_file import MOST_HISTORY, Cards, ImageFile, truncated
from .pixels import RawPixels

_ALIGNMENT = 16
_TYPE_CODE = 4  # bytes before the values of an item
_TEXT = 1
# By type code. A value of 8 bytes is aligned to 8.
_NUMBERS = {2: ">4xi", 3: ">4xh", 4: ">4xf", 5: ">8xd", 8: ">8xq"}
_FLAGS_PER_WORD = 31
# MIRIAD's VELO is a radio velocity, and its FELO an optical one on channels of equal frequency steps.
_VELOCITY_TYPES = {"VELO": "VRAD", "FELO": "VOPT-F2W"}
_FRAME_SUFFIXES = {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": "TOPOCENT"}
_JULIAN_DAY_OF_2000 = 2451544.5


def is_miriad(path: str) -> bool:
    """Whether a folder holds the items of a MIRIAD image."""
    return all(os.path.isfile(os.path.join(path, item)) for item in ("header", "image"))


def read_miriad(path: str, name: str) -> ImageFile:
    """Describe the image in a folder."""
    items = _header_items(Path(path, "header").read_bytes())
    count = items.get("naxis")
    axes = range(1, count + 1) if isinstance(count, int) and 2 <= count <= MAX_AXES else range(0)
    shape = tuple(items.get(f"naxis{n}", 0) for n in axes)
    if not axes or not all(isinstance(n, int) and n > 0 for n in shape) or not _is_whole(items, axes):
        raise PolbiasError(f"{name} has a truncated or damaged MIRIAD header. Copy it again.")
    image, mask, history = (os.path.join(path, item) for item in ("image", "mask", "history"))
    sizes = {image: 4 * math.prod(shape), mask: 4 * math.ceil(math.prod(shape) / _FLAGS_PER_WORD)}
    if any(
        os.path.exists(file) and os.path.getsize(file) < _TYPE_CODE + size for file, size in sizes.items()
    ):
        raise truncated(name, shape)
    check_shape(name, shape)
    major = math.degrees(items.get("bmaj", 0))
    beam = (major, math.degrees(items.get("bmin", 0)) or major, items.get("bpa", 0))
    lines = Path(history).read_text(errors="replace").splitlines() if os.path.isfile(history) else []
    return ImageFile(
        handle="",
        pixels=RawPixels(image, _TYPE_CODE, ">f4", shape, miriad_mask=mask if os.path.exists(mask) else ""),
        unit=str(items.get("bunit", "")),
        beams=np.array([[beam]], float) if major > 0 else None,
        history=lines[-MOST_HISTORY:],
        object_name=str(items.get("object", "")),
        cards=Cards(_cards(items, shape), shape),
        opens_in_casa=False,
    )


def _is_whole(items: dict[str, Any], axes: range) -> bool:
    texts = ("ctype", "bunit", "object", "telescop", "observer", "specsys", "cellscal", "btype", "pbtype")
    numbers = re.compile(
        r"(crval|crpix|cdelt|pv)\d+|bmaj|bmin|bpa|llrot|epoch|restfreq|obs(time|ra|dec)|...pole"
    )
    return all(f"{stem}{n}" in items for n in axes[:2] for stem in ("ctype", "cdelt")) and all(
        not isinstance(value, str)
        if numbers.fullmatch(key)
        else isinstance(value, str) or not key.startswith(texts)
        for key, value in items.items()
    )


def _cards(items: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """MIRIAD keeps angles in radians, frequencies in GHz and velocities in km/s."""
    cards = {
        key.upper(): items[key]
        for key in ("telescop", "observer", "specsys", "lonpole", "latpole")
        if key in items
    }
    cards["CELLSCAL"] = items.get("cellscal", "1/F by default")
    cards.update({key.upper(): math.degrees(items[key]) for key in ("obsra", "obsdec") if key in items})
    if items.get("epoch"):
        cards["EQUINOX"] = items["epoch"]
    if items.get("restfreq"):
        cards["RESTFRQ"] = items["restfreq"] * 1e9
    if abs(days := items.get("obstime", 0) - _JULIAN_DAY_OF_2000) < 200 * 365:
        cards["DATE-OBS"] = (datetime.datetime(2000, 1, 1) + datetime.timedelta(days)).isoformat()
    for axis, length in enumerate(shape, 1):
        kind, unit, scale, frame = _axis_type(items.get(f"ctype{axis}", "").upper())
        cards.update({f"CTYPE{axis}": kind, f"CUNIT{axis}": unit})
        cards[f"CRPIX{axis}"] = items.get(f"crpix{axis}", length // 2 + 1)
        given = (stem for stem in ("crval", "cdelt") if f"{stem}{axis}" in items)
        cards.update({f"{stem.upper()}{axis}": items[f"{stem}{axis}"] * scale for stem in given})
        if frame:
            cards["SPECSYS"] = cards.get("SPECSYS") or frame
        if re.match(r"DEC|.LAT", kind):
            cards[f"CROTA{axis}"] = math.degrees(items.get("llrot", 0))
            cards.update(
                {f"PV{axis}_{key[2:]}": v for key, v in items.items() if re.fullmatch(r"pv\d+", key)}
            )
        elif re.match(r"RA|.LON", kind):
            fiducial = enumerate(("xyzero", "phi0", "theta0"))
            cards.update({f"PV{axis}_{m}": items[key] for m, key in fiducial if key in items})
    return cards


def _axis_type(ctype: str) -> tuple[str, str, float, str]:
    """Its name and unit in FITS, the factor to that unit, and the spectral frame that its suffix names."""
    if re.match(r"RA(-|$)|DEC(-|$)|.LON|.LAT", ctype):
        return ctype, "deg", math.degrees(1), ""
    frame = _FRAME_SUFFIXES.get(ctype[5:], "")
    kind = ctype[:4] if frame or ctype in ("FREQUENCY", "VELOCITY", "FELOCITY") else ctype
    if kind.startswith("FREQ"):
        return kind, "Hz", 1e9, frame
    if kind.startswith(("VRAD", "VOPT", *_VELOCITY_TYPES)):
        return _VELOCITY_TYPES.get(kind, kind), "m/s", 1e3, frame
    return kind, "rad/m2" if kind == "FDEP" else "", 1.0, ""


def _header_items(data: bytes) -> dict[str, Any]:
    """Each item is 15 bytes of name, one of length, a type code and its value. A cut one spoils all."""
    items: dict[str, Any] = {}
    start = 0
    while start < len(data):
        body = start + _ALIGNMENT
        if body > len(data) or body + data[body - 1] > len(data):
            return {}
        key = data[start : body - 1].split(b"\0")[0].decode(errors="replace")
        item = data[body : body + data[body - 1]]
        code = int.from_bytes(item[:_TYPE_CODE], "big")
        if code == _TEXT:
            items[key] = item[_TYPE_CODE:].decode(errors="replace").strip("\0 ")
        elif code in _NUMBERS and len(item) >= struct.calcsize(_NUMBERS[code]):
            [items[key]] = struct.unpack_from(_NUMBERS[code], item)
        start = body + math.ceil(len(item) / _ALIGNMENT) * _ALIGNMENT
    return items
