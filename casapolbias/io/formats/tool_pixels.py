"""The pixels of a CASA image, through CASA's image tool.

`getchunk` is quick only on slabs that fit the CPU's cache, so its cost for each call matters. Most of that
goes to copying the header: 13 ms for 8000 beams. The tool is therefore opened on a lazy expression of the
image, without beams or world coordinates. The expression also turns masked pixels into NaN, which spares a
second call for the mask.
"""

from __future__ import annotations

import math
import os
from contextlib import ExitStack, contextmanager
from typing import Any, Iterator, Sequence

import numpy as np

from ..casa.startup import LOCK, casatools
from ..casa.tools import (
    closing,
    explained,
    lazy_image,
    limit_tile_cache,
    plain_name,
    refuse_if_locked,
    table_tool,
)
from .pixels import Read, Section, corners, slabs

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
