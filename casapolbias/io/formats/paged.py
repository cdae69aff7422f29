"""CASA's own images: their checks and headers. tool_pixels.py reads their pixels."""

from __future__ import annotations

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Mapping, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.limits import check_shape
from ..casa.startup import LOCK
from ..casa.tools import image_tool, plain_name, refuse_if_locked, table_tool, tile_shape
from ..header import MOST_HISTORY
from .image_file import ImageFile, beams_from_record, truncated
from .pixels import Read
from .tool_pixels import ToolPixels

_VIRTUAL = ("imageconcat.json", "imageexpr.json")
_REAL = ("float", "double")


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


def read_paged(path: str, handle: str, name: str, stack: ExitStack) -> ImageFile:
    """Check and describe an ordinary CASA image, which stays open for as long as `stack` lasts.

    `handle` is a name that CASA takes literally.
    """
    table = stack.enter_context(table_tool(handle))
    refuse_if_locked(handle, name)
    with LOCK:
        if "map" not in table.colnames() or "coords" not in table.keywordnames():
            raise PolbiasError(f"{name} is a CASA table, but not an image. Give a map of the sky.")
        if table.coldatatype("map") not in _REAL:
            raise _complex(name)
        shape = tuple(json.loads(table.getcolshapestring("map")[0]))
        keywords = {key: table.getkeyword(key) for key in table.keywordnames() if key != "coords"}
    check_shape(name, shape)
    tile, is_masked = tile_shape(table) or (1,) * len(shape), bool(keywords.get("Image_defaultmask"))
    pixels = ToolPixels(path, tile, ["", *_mask_table(path, keywords)], is_masked)
    _require_last_pixel(stack.enter_context(pixels.opened()), shape, name)

    info = keywords.get("imageinfo", {})
    return ImageFile(
        handle=handle,
        pixels=pixels,
        unit=keywords.get("units", ""),
        beams=beams_from_record(info.get("perplanebeams") or info.get("restoringbeam") or {}),
        keywords={key.lower(): value for key, value in keywords.get("miscinfo", {}).items()},
        history=_history(handle),
        object_name=info.get("objectname", ""),
    )


def _mask_table(path: str, keywords: Mapping[str, Any]) -> list[str]:
    """The table of the default mask, if it has one. A copy by the table tool uses that of its original."""
    mask = keywords.get("masks", {}).get(keywords.get("Image_defaultmask", ""), {})
    stored = re.sub("^Table: ", "", mask.get("mask", ""))
    inside = os.path.basename(stored)
    return [inside if is_table(os.path.join(path, inside)) else stored] if stored else []


def _require_last_pixel(read: Read, shape: Sequence[int], name: str) -> None:
    """It lies at the end of the files of both pixels and mask, so CASA fails on it if either is cut short."""
    try:
        with np.errstate(over="ignore"):
            read([range(n - 1, n) for n in shape], np.empty([1] * len(shape), np.float32))
    except PolbiasError as error:
        raise truncated(name, shape) from error


def read_virtual(path: str, handle: str, name: str, stack: ExitStack) -> ImageFile:
    """Check and describe an expression or a concatenation, which stays open for as long as `stack` lasts."""
    inside = [item for item in sorted(os.listdir(handle)) if is_table(os.path.join(handle, item))]
    tables, tiles = [], []
    for part in [*inside, *filter(is_table, _parts_elsewhere(path))]:
        shown = name if part in inside else f"{name} (its part {os.path.basename(part)})"
        with plain_name(os.path.join(handle, part)) as plain, ExitStack() as briefly:
            found = read_paged(os.path.join(path, part), plain, shown, briefly).pixels
        assert isinstance(found, ToolPixels)
        tables += [os.path.join(part, table) for table in found.tables]
        tiles.append(found.tile)
    with image_tool(handle) as tool, LOCK:
        if tool.pixeltype() not in _REAL:
            raise _complex(name)
        pixels = ToolPixels(path, tiles[0] if tiles else (1,) * len(tool.shape()), tables, is_masked=True)
        keywords = {key.lower(): value for key, value in tool.miscinfo().items()}
        unit, beams = tool.brightnessunit(), beams_from_record(tool.restoringbeam())
    stack.enter_context(pixels.opened())
    return ImageFile(handle, pixels, unit, beams, keywords)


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
