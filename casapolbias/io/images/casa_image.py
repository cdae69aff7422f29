"""CASA's own images: their checks, their headers, and their pixels through the image tool.

`getchunk` is quick only on slabs that fit the CPU's cache, so its cost for each call matters. Most of that
goes to copying the header: 13 ms for 8000 beams. The tool is therefore opened on a lazy expression of the
image, without beams or world coordinates. The expression also turns masked pixels into NaN, which spares a
second call for the mask.
"""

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
from ...casa.startup import LOCK
from ...casa.tools import (
    image_tool,
    lazy_image,
    limit_tile_cache,
    new_coordinates,
    plain_name,
    refuse_if_locked,
    table_tool,
    tile_shape,
    translate_casa_errors,
)
from ...errors import PolbiasError
from ...limits import check_shape
from .image_file import MAX_HISTORY_LINES, ImageFile, truncation_error
from .pixels import Read, Section, corners, slabs

# casatools copies a slab several times in float64. Larger ones leave the cache, smaller ones need more calls.
_SLAB_PIXELS = 3 * 2**17
_MAX_SPARSENESS = 64  # pixels that a slab may span for each that it reads, so that Ctrl-C is heard soon
_DEEP_TILE = 8  # planes; from this depth on, reading one plane of a tile takes twice its share of the time
_CACHE_PIXELS = 2**23  # for single planes of deep tiles: 34 MB, or IQUV in eight channels of 512²
_MAX_OPEN_TABLES = 64  # of a concatenation; a process may not hold thousands of files
_CONCATENATION, _EXPRESSION = "imageconcat.json", "imageexpr.json"


class ToolPixels:
    """The pixels of an image that CASA opens. All readers in a process share one image tool.

    `tables` are the tables that store the pixels and masks, as absolute paths or as names inside `path`.
    `is_masked` may be false only if the image has no mask.
    """

    def __init__(
        self, path: str, shape: tuple[int, ...], tile: tuple[int, ...], tables: Sequence[str], is_masked: bool
    ) -> None:
        self.path, self.shape, self.tile = path, shape, tile
        self.tables, self.is_masked = tables, is_masked
        self._readers, self._open = 0, ExitStack()
        self._tool: Any = None
        self._cache: dict[tuple[range, ...], np.ndarray] = {}
        self._cache_room = _CACHE_PIXELS

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Leave the open tool out of a pickle: another process opens the image for itself."""
        return ToolPixels, (self.path, self.shape, self.tile, self.tables, self.is_masked)

    @contextmanager
    def opened(self) -> Iterator[Read]:
        """Give the function that reads a section. The last reader to leave closes the image."""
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
                    self._cache, self._cache_room = {}, _CACHE_PIXELS
                    self._open.close()

    def _open_tool(self, stack: ExitStack) -> Any:
        name = stack.enter_context(plain_name(self.path))
        for part in self.tables:
            with ExitStack() as held:
                stored = held.enter_context(plain_name(os.path.normpath(os.path.join(name, part))))
                table = held.enter_context(table_tool(stored))
                refuse_if_locked(stored, self.path)
                if len(self.tables) <= _MAX_OPEN_TABLES:
                    limit_tile_cache(table)  # the image tool shares this table, and so the limit
                    stack.enter_context(held.pop_all())
        tool = lazy_image(f'replace("{name}", 0.0 / 0.0)' if self.is_masked else f'"{name}"', stack)
        tool.setrestoringbeam(remove=True, log=False)
        with new_coordinates(linear=len(self.shape)) as plain:
            tool.setcoordsys(plain.torecord())
        return tool

    def _read(self, section: Section, out: np.ndarray) -> None:
        key = tuple(section)
        # Hold the lock for all slabs: threads that took turns would finish together, and leave CASA idle.
        with LOCK, translate_casa_errors(
            f"{self.path} cannot be read", "Check that it is whole, or copy it again."
        ):
            if key in self._cache:
                out[...] = self._cache[key]
                return
            for part, place in slabs(section, self.tile, _SLAB_PIXELS, _MAX_SPARSENESS):
                values = self._tool.getchunk(*corners(part))
                # For corners outside the image, getchunk gives the whole axis without a word.
                if values.shape != out[place].shape:
                    raise IndexError(f"{part} does not lie in {self.path}")
                out[place] = values
            # The noise pass comes first, and reads a few single planes several times. Cache those.
            tile_depth = math.prod(side for along, side in zip(section, self.tile) if len(along) == 1)
            if tile_depth >= _DEEP_TILE and out.size <= self._cache_room:
                self._cache[key], self._cache_room = np.array(out, np.float32), self._cache_room - out.size


def is_table(path: str) -> bool:
    """Whether the path is a CASA table of any kind."""
    return os.path.isfile(os.path.join(path, "table.dat"))


def is_virtual(path: str) -> bool:
    """Whether the path is an expression or a concatenation, whose pixels lie in other images."""
    return any(os.path.isfile(os.path.join(path, item)) for item in (_CONCATENATION, _EXPRESSION))


def is_casa_image(path: str) -> bool:
    """Whether the path is a CASA table of the type Image. The table is not opened."""
    info = Path(path, "table.info")
    return is_table(path) and info.is_file() and bool(re.match(rb"Type = Image\b", info.read_bytes()))


def read_casa_image(path: str, handle: str, name: str, stack: ExitStack) -> ImageFile:
    """Check an ordinary CASA image and read its header. It stays open as long as `stack` lasts.

    `handle` is a name for `path` that CASA takes literally, and `name` is for messages.
    """
    table = stack.enter_context(table_tool(handle))
    refuse_if_locked(handle, name)
    with LOCK:
        if "map" not in table.colnames() or "coords" not in table.keywordnames():
            raise PolbiasError(f"{name} is a CASA table, but not an image. Give a map of the sky.")
        _check_real(table.coldatatype("map"), name)
        shape = tuple(json.loads(table.getcolshapestring("map")[0]))
        keywords = {key: table.getkeyword(key) for key in table.keywordnames() if key != "coords"}
    check_shape(name, shape)
    tile, is_masked = tile_shape(table) or (1,) * len(shape), bool(keywords.get("Image_defaultmask"))
    pixels = ToolPixels(path, shape, tile, ["", *_mask_table(path, keywords)], is_masked)
    read = stack.enter_context(pixels.opened())
    try:  # the last pixel lies at the end of the files of pixels and mask, so it shows if either is cut short
        with np.errstate(over="ignore"):
            read([range(n - 1, n) for n in shape], np.empty([1] * len(shape), np.float32))
    except PolbiasError as error:
        raise truncation_error(name, shape) from error

    info = keywords.get("imageinfo", {})
    return ImageFile(
        handle=handle,
        pixels=pixels,
        unit=keywords.get("units", ""),
        beams=_beams_from_record(info.get("perplanebeams") or info.get("restoringbeam") or {}),
        keywords={key.lower(): value for key, value in keywords.get("miscinfo", {}).items()},
        history=_read_history(handle),
        object_name=info.get("objectname", ""),
    )


def _mask_table(path: str, keywords: Mapping[str, Any]) -> list[str]:
    """Return the table of the default mask, if any. A copy by the table tool uses the original's mask."""
    mask = keywords.get("masks", {}).get(keywords.get("Image_defaultmask", ""), {})
    stored = re.sub("^Table: ", "", mask.get("mask", ""))
    inside = os.path.basename(stored)
    return [inside if is_table(os.path.join(path, inside)) else stored] if stored else []


def read_virtual_image(path: str, handle: str, name: str, stack: ExitStack) -> ImageFile:
    """Like `read_casa_image`, for an expression or a concatenation. Its parts are checked too."""
    inside = [item for item in sorted(os.listdir(handle)) if is_table(os.path.join(handle, item))]
    tables, tiles = [], []
    for part in [*inside, *filter(is_table, _external_parts(path))]:
        shown = name if part in inside else f"{name} (its part {os.path.basename(part)})"
        with plain_name(os.path.join(handle, part)) as plain, ExitStack() as briefly:
            found = read_casa_image(os.path.join(path, part), plain, shown, briefly).pixels
        assert isinstance(found, ToolPixels)
        tables += [os.path.join(part, table) for table in found.tables]
        tiles.append(found.tile)
    with image_tool(handle) as tool, LOCK:
        _check_real(tool.pixeltype(), name)
        shape = tuple(map(int, tool.shape()))
        pixels = ToolPixels(path, shape, tiles[0] if tiles else (1,) * len(shape), tables, is_masked=True)
        keywords = {key.lower(): value for key, value in tool.miscinfo().items()}
        unit, beams = tool.brightnessunit(), _beams_from_record(tool.restoringbeam())
    stack.enter_context(pixels.opened())
    return ImageFile(pixels, unit, beams, keywords, handle=handle)


def _external_parts(path: str) -> list[str]:
    """Return the parts that lie outside a concatenation. CASA marks those inside it with '././'."""
    try:
        parts = json.loads(Path(path, _CONCATENATION).read_bytes())["Images"]
    except (OSError, ValueError, KeyError):
        return []  # an expression, or damage that CASA will report
    folder = os.path.dirname(path)
    return [os.path.realpath(os.path.join(folder, part)) for part in parts if not part.startswith("././")]


def _read_history(handle: str) -> list[str]:
    log = os.path.join(handle, "logtable")
    if not is_table(log):
        return []
    with table_tool(log) as table, LOCK:
        try:
            # Cell by cell, since casatools never frees a column of strings.
            return [table.getcell("MESSAGE", row) for row in range(table.nrows())[-MAX_HISTORY_LINES:]]
        except (UnicodeError, SystemError):
            return []


def _beams_from_record(record: Mapping[str, Any]) -> np.ndarray | None:
    """Convert one beam, or a set from the image tool or the table, to (channel, Stokes, 3) in degrees."""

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


def _check_real(pixel_type: str, name: str) -> None:
    if pixel_type not in ("float", "double"):
        raise PolbiasError(f"{name} has complex pixels. Give Q and U as real images; immath can split it.")
