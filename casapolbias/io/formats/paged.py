"""CASA's own images."""

from __future__ import annotations

import json
import math
import os
import re
from pathlib import Path

from ...errors import PolbiasError
from ...imaging.limits import check_shape
from ..casa.startup import LOCK
from ..casa.tools import image_tool, is_open_here, plain_name, refuse_if_locked, table_tool
from ..header import MOST_HISTORY
from .image_file import ImageFile, beams_from_record, truncated
from .pixels import Pixels, TablePixels, ToolPixels
from .tiles import TiledPixels, TileFile

_VIRTUAL = ("imageconcat.json", "imageexpr.json")
_BYTES = {"float": 4, "double": 8}


def is_table(path: str) -> bool:
    """Whether the path is a CASA table of any kind."""
    return os.path.isfile(os.path.join(path, "table.dat"))


def is_virtual(path: str) -> bool:
    """Whether it is an expression or a concatenation, whose pixels lie in other images."""
    return any(os.path.isfile(os.path.join(path, item)) for item in _VIRTUAL)


def is_casa_image(path: str) -> bool:
    """Whether it is a table that calls itself an image."""
    info = Path(path, "table.info")
    return is_table(path) and info.is_file() and bool(re.match(rb"Type = Image\b", info.read_bytes()))


def read_paged(path: str, handle: str, name: str) -> ImageFile:
    """Check and describe an ordinary CASA image. `handle` is a name that CASA takes literally."""
    refuse_if_locked(handle, name)
    with table_tool(handle) as table, LOCK:
        if "map" not in table.colnames() or "coords" not in table.keywordnames():
            raise PolbiasError(f"{name} is a CASA table, but not an image. Give a map of the sky.")
        kind = table.coldatatype("map")
        cube = table.getdminfo()["*1"]["SPEC"]["HYPERCUBES"]["*1"]
        keywords = {key: table.getkeyword(key) for key in table.keywordnames() if key != "coords"}
    if kind not in _BYTES:
        raise _complex(name)
    shape, tile = (tuple(map(int, cube[key])) for key in ("CellShape", "TileShape"))
    mask = keywords.get("Image_defaultmask", "")
    stored = os.path.basename(keywords.get("masks", {}).get(mask, {}).get("mask", ""))
    tiled = math.prod(math.ceil(n / t) * t for n, t in zip(shape, tile))
    is_flushed = not is_open_here(path)
    if is_flushed:
        sizes = {path: tiled * _BYTES[kind]}
        sizes.update({os.path.join(path, stored): math.prod(shape) // 8} if stored else {})
        if any(sum(f.stat().st_size for f in Path(at).glob("table.f*_TSM*")) < n for at, n in sizes.items()):
            raise truncated(name, shape)
    check_shape(name, shape)

    info = keywords.get("imageinfo", {})
    pixels: Pixels = ToolPixels(path, tile) if mask and not stored else TablePixels(path, stored, tile)
    if is_flushed and (stored or not mask):
        pixels = _straight_from_file(path, handle, stored) or pixels
    return ImageFile(
        handle=handle,
        pixels=pixels,
        unit=keywords.get("units", ""),
        beams=beams_from_record(info.get("perplanebeams") or info.get("restoringbeam") or {}),
        keywords={key.lower(): value for key, value in keywords.get("miscinfo", {}).items()},
        history=_history(handle),
        object_name=info.get("objectname", ""),
    )


def _straight_from_file(path: str, handle: str, mask: str) -> TiledPixels | None:
    files = []
    for inner, column in [("", "map"), *[(mask, "PagedArray")] * bool(mask)]:
        with table_tool(os.path.normpath(os.path.join(handle, inner))) as table, LOCK:
            files.append(TileFile.of(table, os.path.join(path, inner), column))
    values, flags = files[0], files[-1] if mask else None
    if values is None or (mask and (flags is None or flags.shape != values.shape)):
        return None
    return TiledPixels(path, values, flags)


def read_virtual(path: str, handle: str, name: str) -> ImageFile:
    """Check and describe an expression or a concatenation."""
    for part in sorted(Path(handle).iterdir()):
        if is_table(str(part)):
            read_paged(os.path.join(path, part.name), str(part), name)
    for outside in filter(is_table, _parts_elsewhere(path)):
        with plain_name(outside) as plain:
            read_paged(outside, plain, f"{name} (its part {os.path.basename(outside)})")
    with image_tool(handle) as tool, LOCK:
        if tool.pixeltype() not in _BYTES:
            raise _complex(name)
        pixels = ToolPixels(path, (1,) * len(tool.shape()))
        keywords = {key.lower(): value for key, value in tool.miscinfo().items()}
        return ImageFile(
            handle, pixels, tool.brightnessunit(), beams_from_record(tool.restoringbeam()), keywords
        )


def _parts_elsewhere(path: str) -> list[str]:
    """The images that a concatenation only refers to. To CASA, './' is the folder that it lies in."""
    try:
        parts = json.loads(Path(path, _VIRTUAL[0]).read_bytes())["Images"]
    except (OSError, ValueError, KeyError):
        return []  # an expression, or damage that CASA will report
    folder = os.path.dirname(path)
    return [os.path.realpath(os.path.join(folder, part)) for part in parts if not part.startswith("././")]


def _history(handle: str) -> list[str]:
    log = os.path.join(handle, "logtable")
    if not is_table(log):
        return []
    with table_tool(log) as table, LOCK:
        try:
            # Cell by cell, since casatools never frees a column of strings.
            return [table.getcell("MESSAGE", row) for row in range(table.nrows())[-MOST_HISTORY:]]
        except (UnicodeError, SystemError):
            return []


def _complex(name: str) -> PolbiasError:
    return PolbiasError(f"{name} has complex pixels. Give Q and U as real images; immath can split it.")
