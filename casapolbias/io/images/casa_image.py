"""CASA's own images: their checks, their headers, and their pixels through the image tool."""

from __future__ import annotations

import json
import math
import os
import re
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Iterator, Mapping, Sequence

import numpy as np

from ...arrays.units import degrees_per
from ...casa.startup import LOCK, casatools
from ...casa.tools import (
    closing,
    explained,
    image_tool,
    lazy_image,
    limit_tile_cache,
    plain_name,
    refuse_if_locked,
    table_tool,
    tile_shape,
)
from ...errors import PolbiasError
from ...limits import check_shape
from .image_file import MOST_HISTORY, ImageFile, truncated
from .pixels import Read, Section, corners, slabs

# The pixels of a CASA image, through CASA's image tool.
#
# `getchunk` is quick only on slabs that fit the CPU's cache, so its cost for each call matters. Most of that
# goes to copying the header: 13 ms for 8000 beams. The tool is therefore opened on a lazy expression of the
# image, without beams or world coordinates. The expression also turns masked pixels into NaN, which spares a
# second call for the mask.

# casatools copies a slab several times in float64. Larger ones leave the cache, smaller ones need more calls.
_SLAB_PIXELS = 3 * 2**17
_MOST_SKIPPED = 64  # times its pixels that a slab may span, so that a sparse one still hears Ctrl-C soon
_DEEP = 8  # planes in a tile; from here on, to read one of them costs twice its due
_KEPT_PIXELS = 2**23  # of such single planes; 34 MB, or IQUV in eight channels of 512²
_MOST_TABLES_HELD = 64  # of a concatenation; a process may not hold thousands of files


class ToolPixels:
    """An image that CASA opens. All its readers in a process share one tool, until the last is done.

    `tables` are those that store its pixels and masks, as absolute paths or as names inside `path`.
    `is_masked` may be false only if it has no mask.
    """

    def __init__(self, path: str, tile: tuple[int, ...], tables: Sequence[str], is_masked: bool) -> None:
        self.path, self.tile, self.tables, self.is_masked = path, tile, tables, is_masked
        self._readers, self._open = 0, ExitStack()
        self._tool: Any = None
        self._kept: dict[tuple[range, ...], np.ndarray] = {}
        self._room = _KEPT_PIXELS

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Another process opens the image for itself."""
        return ToolPixels, (self.path, self.tile, self.tables, self.is_masked)

    @contextmanager
    def opened(self) -> Iterator[Read]:
        """Open it for reading."""
        with LOCK:
            if not self._readers:
                with ExitStack() as stack:
                    self._tool = self._open_tool(stack)
                    self._open = stack.pop_all()
            self._readers += 1
        try:
            yield self._read
        finally:
            with LOCK:
                self._readers -= 1
                if not self._readers:
                    self._kept, self._room = {}, _KEPT_PIXELS
                    self._open.close()

    def _open_tool(self, stack: ExitStack) -> Any:
        name = stack.enter_context(plain_name(self.path))
        for part in self.tables:
            with ExitStack() as held:
                stored = held.enter_context(plain_name(os.path.normpath(os.path.join(name, part))))
                table = held.enter_context(table_tool(stored))
                refuse_if_locked(stored, self.path)
                if len(self.tables) <= _MOST_TABLES_HELD:
                    limit_tile_cache(table)  # the image tool shares this table, and so the limit
                    stack.enter_context(held.pop_all())
        tool = lazy_image(f'replace("{name}", 0.0 / 0.0)' if self.is_masked else f'"{name}"', stack)
        tool.setrestoringbeam(remove=True, log=False)
        with closing(casatools().coordsys()) as maker, closing(
            maker.newcoordsys(linear=len(self.tile))
        ) as plain:
            tool.setcoordsys(plain.torecord())
        return tool

    def _read(self, section: Section, out: np.ndarray) -> None:
        key = tuple(section)
        # One lock for all slabs: threads that took turns would finish together, and then leave CASA idle.
        with LOCK, explained(f"{self.path} cannot be read", "Check that it is whole, or copy it again."):
            if key in self._kept:
                out[...] = self._kept[key]
                return
            for part, place in slabs(section, self.tile, _SLAB_PIXELS, _MOST_SKIPPED):
                values = self._tool.getchunk(*corners(part))
                # For corners outside the image, getchunk gives the whole axis without a word.
                if values.shape != out[place].shape:
                    raise IndexError(f"{part} does not lie in {self.path}")
                out[place] = values
            # The noise pass comes first, and asks several times for a few planes that cost all their tiles.
            cut_through = math.prod(side for along, side in zip(section, self.tile) if len(along) == 1)
            if cut_through >= _DEEP and out.size <= self._room:
                self._kept[key], self._room = np.array(out, np.float32), self._room - out.size


# CASA's own images: their checks and headers. tool_pixels.py reads their pixels.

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


def beams_from_record(record: Mapping[str, Any]) -> np.ndarray | None:
    """From one beam as CASA gives it, or from a set in the layout of the image tool or of the table."""

    def degrees(beam: Mapping[str, Any]) -> list[float]:
        parts = (beam[key] for key in ("major", "minor", "positionangle"))
        return [part["value"] * (degrees_per(part["unit"]) or math.nan) for part in parts]

    if "major" in record:
        return np.array([[degrees(record)]])
    if "nChannels" not in record:
        return None
    channels, planes = range(record["nChannels"]), range(record["nStokes"])
    if "beams" in record:
        return np.array([[degrees(record["beams"][f"*{c}"][f"*{p}"]) for p in planes] for c in channels])
    return np.array([[degrees(record[f"*{c + len(channels) * p}"]) for p in planes] for c in channels])


def _complex(name: str) -> PolbiasError:
    return PolbiasError(f"{name} has complex pixels. Give Q and U as real images; immath can split it.")
