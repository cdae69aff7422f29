"""`region` and `box`, in the forms that CASA's tasks take, and as DS9 files."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Callable, ContextManager, Sequence

import numpy as np

from ...arrays.planes import Window
from ...casa.startup import LOCK
from ...casa.tools import image_tool, plain_name, translate_casa_errors
from ...errors import PolbiasError
from ...limits import MAX_REGION_FILE_BYTES
from ..images.casa_image import is_table
from ..images.layer import Footprint
from ..text import LeftOut, decode_lines, plain_characters, read_content
from .crtf import is_crtf, read_crtf
from .ds9 import is_ds9, read_ds9
from .footprints import Combination, Shape, pack_footprint
from .geometry import Geometry, Record

_RECORD_FILE_SIGNATURE = b"\xbe\xbe\xbe\xbe"  # of a file from rg.tofile
_FIX = "Give a region that overlaps the image, such as 'circle[[64pix,64pix],10pix]', or a CRTF or DS9 file."


@dataclass(frozen=True, eq=False)
class Region:
    """An area of an image, in some of its channels. `window` encloses it."""

    name: str
    channels: range
    window: Window
    footprint: Callable[[int], Footprint]
    """Gives the pixels that it holds in a channel."""
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, if it is one shape with a centre."""

    @property
    def is_empty(self) -> bool:
        """Whether it misses the image. It then has all channels, and a window of no pixels."""
        return not self.window.size


def whole(geometry: Geometry) -> Region:
    """The region that holds all pixels and channels of an image."""
    return _join_boxes("whole image", [Window.of(geometry.image.sky_shape)], geometry)


def read_box(box: Any, geometry: Geometry, parameter: str = "box") -> Region:
    """Read 'blcx,blcy,trcx,trcy' from a text or a list. Several boxes in a row give their union."""
    text = box if isinstance(box, str) else ",".join(map(str, box))
    items = re.split(r"[\s,;]+", text.strip(" []()"))
    if len(items) % 4 or not all(re.fullmatch(r"-?\d{1,9}(\.0*)?", item) for item in items):
        raise PolbiasError(
            f"{parameter}={box!r} is not understood. Give whole pixels as 'blcx,blcy,trcx,trcy'."
        )
    numbers = np.reshape([int(float(item)) for item in items], (-1, 4)).tolist()
    boxes = [Window(y0, y1 + 1, x0, x1 + 1) for x0, y0, x1, y1 in numbers]
    height, width = geometry.image.sky_shape
    if any(not part.size or part != part.clip_to(Window.of((height, width))) for part in boxes):
        raise PolbiasError(
            f"{parameter}={box!r} does not lie in {geometry.image.name}. Give the lower left corner first, "
            f"with x from 0 to {width - 1} and y from 0 to {height - 1}."
        )
    return _join_boxes(f"box {text}", boxes, geometry)


def read_region(region: Any, geometry: Geometry, parameter: str = "region", may_miss: bool = False) -> Region:
    """Read CRTF or DS9 as a file or text, a region record or a file of one, or a region kept in the image.

    If all shapes miss the image, the region is refused, or with `may_miss` it is empty.
    """
    name, shown = _name_region(region, parameter)
    shapes = _load(region, geometry, shown)
    if isinstance(shapes, dict):
        return _place_record(name, shapes, geometry, shown)
    result = _join_shapes(name, shapes, geometry)
    if result.is_empty:
        if may_miss:
            return result
        raise PolbiasError(f"{shown} holds no pixel of {geometry.image.name}. {_FIX}")
    left_out, advice = LeftOut(shown), "Check their coordinates and their frame."
    for n, shape in enumerate((shape for shape in shapes if not shape.excluded), 1):
        if not shape.footprint.bounds.size:
            left_out.add("shapes that hold no pixel", shape.label or f"shape {n}", advice)
    left_out.report(geometry.log)
    return result


def read_separate_shapes(region: Any, geometry: Geometry) -> list[Region]:
    """Read each shape of a CRTF or DS9 file or text as a region of its own, less the shapes that cut it.

    A region is named by its label, or else 'shape N', counted from 1. One that misses the image is
    empty. A region record stays one region.
    """
    name, shown = _name_region(region, "region")
    shapes = _load(region, geometry, shown)
    if isinstance(shapes, dict):
        return [_place_record(name, shapes, geometry, shown)]
    holes = [(index, shape) for index, shape in enumerate(shapes) if shape.excluded]
    regions: list[Region] = []
    for index, shape in enumerate(shapes):
        if not shape.excluded:
            later_holes = [hole for at, hole in holes if at > index]
            name = shape.label or f"shape {len(regions) + 1}"
            regions.append(_join_shapes(name, [shape, *later_holes], geometry))
    return regions


def _name_region(region: Any, parameter: str) -> tuple[str, str]:
    """The name of a region, and how a message shows it."""
    name = region if isinstance(region, str) else region.get("comment") or "region record"
    return name, f"{parameter}={name if len(name) < 200 else name[:197] + '...'!r}"


def _casa_errors(shown: str, geometry: Geometry) -> ContextManager[None]:
    return translate_casa_errors(f"{shown} cannot be used on {geometry.image.name}", _FIX)


def _join_boxes(name: str, boxes: Sequence[Window], geometry: Geometry) -> Region:
    channels = range(geometry.image.channels)
    return _join_shapes(name, [Shape("", False, channels, Footprint(box, None)) for box in boxes], geometry)


def _join_shapes(name: str, shapes: Sequence[Shape], geometry: Geometry) -> Region:
    together = Combination(shapes)
    centres = [shape.centre for shape in shapes if not shape.excluded]
    channels = together.channels or range(geometry.image.channels)
    return Region(name, channels, together.bounds, together, centres[0] if len(centres) == 1 else None)


def _place_record(name: str, record: Record, geometry: Geometry, shown: str) -> Region:
    with _casa_errors(shown, geometry):
        channels, bounds, planes = geometry.bounds(record)

    @lru_cache(maxsize=32)
    def footprint(channel: int) -> Footprint:
        if record["name"] in ("LCSlicer", "LCBox", "WCBox"):
            return Footprint(bounds, None)
        with _casa_errors(shown, geometry):
            return pack_footprint(bounds, lambda strip: geometry.flags_in(record, channel, strip, planes[0]))

    return Region(name, channels, bounds, footprint)


def _load(region: Any, geometry: Geometry, shown: str) -> dict[str, Any] | list[Shape]:
    """Turn any form of `region` into one of CASA's records, or into the shapes of a text."""
    if isinstance(region, dict):
        if "isRegion" not in region or np.any(np.asarray(region.get("inc", 1)) != 1):
            raise PolbiasError(f"{shown} is not a region without steps. Make one with CASA's region manager.")
        return region
    path, handle = os.path.abspath(os.path.expanduser(region)), geometry.image.file.handle
    with _casa_errors(shown, geometry), LOCK:
        if os.path.isfile(path):
            content = read_content(path, shown, MAX_REGION_FILE_BYTES)
            if not content.startswith(_RECORD_FILE_SIGNATURE):
                return _read_shapes(content, geometry, shown)
            with plain_name(path) as name:
                return geometry.regions.fromfiletorecord(name, verbose=False)
        if "[" in region or is_ds9(region):
            return _read_shapes(region, geometry, shown)
        if is_table(handle):
            with image_tool(handle):
                if region in geometry.regions.namesintable(handle):
                    return geometry.regions.fromtabletorecord(handle, region, verbose=False)
    raise PolbiasError(f"{shown} is no file, no CRTF or DS9 text and no region of the image. Check the name.")


def _read_shapes(content: bytes | str, geometry: Geometry, shown: str) -> list[Shape]:
    # DS9's labels stand in braces, and stay as they were typed.
    outside_braces = re.compile(r"(?<![^}])[^{}]+")
    lines = decode_lines(content)
    text = "\n".join(outside_braces.sub(lambda part: plain_characters(part[0]), line) for line in lines)
    shapes, left_out = [], LeftOut(shown)
    if is_crtf(text):
        shapes = read_crtf(text, geometry, left_out)
    elif is_ds9(text):
        shapes = read_ds9(text, geometry.image, left_out)
    left_out.report(geometry.log)
    if not shapes:
        raise PolbiasError(f"{shown} holds no CRTF or DS9 shape with an area. Give a box, circle or such.")
    if shapes[0].excluded:
        raise PolbiasError(f"{shown} begins with a shape to take away. Put one to take it from before it.")
    return shapes
