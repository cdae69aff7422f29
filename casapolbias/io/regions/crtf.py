"""CASA's region text format. CASA places each shape alone: its own union needs a whole plane for each."""

from __future__ import annotations

import math
import re
from typing import Sequence

import numpy as np

from ...arrays.beams import same_frame
from ...arrays.units import degrees_per, split_quantity
from ...casa.startup import LOCK, casatools
from ...casa.tools import closing
from ...errors import PolbiasError
from ..images.image import Image
from ..images.layer import Footprint
from ..sky import FRAMES, to_pixels
from ..text import LeftOut
from .footprints import (
    NOWHERE,
    STRIP_PIXELS,
    Centred,
    Polygon,
    Shape,
    footprint_of,
    packed,
    skip,
    west_and_north,
)
from .shapes import Geometry, Record, RegionTool

# CRTF's circles, ellipses, centred boxes and polygons on the grids where CASA misplaces them.
#
# CASA takes north to be up, east to the left and pixels to be square. Where that holds its own pixels are
# kept, so that a region is the same as in CASA's tasks.

_COUNTS = {"circle": 3, "annulus": 4, "centerbox": 4, "ellipse": 5, "rotbox": 5}  # of their numbers
_NOTICEABLE = 0.1  # pixels: a smaller shift of an outline changes only its rim


def numbers_in(outline: str) -> list[str]:
    """The quantities of a shape such as 'circle[[1pix,2pix],3arcsec]', as text."""
    return [part.strip() for part in re.findall(r"[^\[\], ][^\[\],]*", outline[outline.index("[") :])]


def placed(outline: str, frame: str, image: Image) -> tuple[Footprint | None, tuple[float, float] | None]:
    """The pixels of a shape, and the pixel (x, y) around which it is drawn, if there is one.

    The first is None where CASA places it rightly, or will say what is wrong with it. Angles count from the
    north of `frame`, and from the y axis for sizes in pixels.
    """
    name, numbers, grid = outline[: outline.index("[")], numbers_in(outline), image.grid
    if grid is None or not numbers or not (frame == grid.frame or {frame, grid.frame} <= FRAMES.keys()):
        return None, None
    values, in_pixels = (np.array(each) for each in zip(*map(_value, numbers)))
    is_transposed = image.axes.x > image.axes.y
    if not np.isfinite(values).all():
        return None, None
    # On a transposed grid, CASA adds pixels along the edge at which a polygon leaves the image.
    if name == "poly" and is_transposed and len(values) >= 6 and not (len(values) % 2 or in_pixels.any()):
        return footprint_of(
            [Polygon(to_pixels(grid, values.reshape(-1, 2), frame))], [], image.sky_shape
        ), None
    if len(values) != _COUNTS.get(name) or in_pixels[0] != in_pixels[1] or min(values[2:4]) <= 0:
        return None, None
    centre = values[None, :2] if in_pixels[0] else to_pixels(grid, values[None, :2], frame)
    cell = math.sqrt(grid.pixel_area)
    sky_steps = west_and_north(grid, centre, None if frame == grid.frame else frame)[0] * cell
    sizes = np.where(in_pixels[2:4], values[2:4], values[2:4] / cell)
    x, y = centre[0]
    if (
        not is_transposed
        and math.isfinite(x + y)
        and np.abs(sky_steps - np.eye(2)).max() * max(sizes) < _NOTICEABLE
    ):
        return None, (x, y)
    steps = np.eye(2) if in_pixels[2:4].all() else sky_steps
    outer, *inner = _outlines(
        name, centre[0], steps, sizes.tolist(), math.radians(values[4]) if len(values) > 4 else 0.0
    )
    return footprint_of([outer], inner, image.sky_shape), (x, y) if math.isfinite(x + y) else None


def _outlines(
    name: str, centre: np.ndarray, steps: np.ndarray, sizes: Sequence[float], angle: float
) -> list[Centred]:
    """The outer outline, and the inner one of an annulus."""
    if name in ("circle", "annulus"):
        return [Centred.turned(centre, steps, [radius] * 2, 0.0, is_box=False) for radius in sizes[::-1]]
    if name == "ellipse":  # its first axis points north at an angle of 0, where a box has its second
        return [Centred.turned(centre, steps, sizes[::-1], angle, is_box=False)]
    return [Centred.turned(centre, steps, [side / 2 for side in sizes], angle, is_box=True)]


def _value(text: str) -> tuple[float, bool]:
    """A quantity in degrees or pixels, and whether it is in pixels. NaN if it is neither."""
    number, unit = split_quantity(text) or (math.nan, "")
    if unit == "pix" or degrees_per(unit):
        return number * (degrees_per(unit) or 1.0), unit == "pix"
    with LOCK, closing(casatools().quanta()) as quanta:
        is_angle = quanta.isquantity(text) and quanta.isangle(text)
        return (quanta.convert(quanta.quantity(text), "deg")["value"] if is_angle else math.nan), False


_SHAPE = re.compile(r"([-+]?) ?(box|centerbox|rotbox|poly|circle|annulus|ellipse) ?(\[.*)", re.I)
_WITHOUT_AREA = re.compile(
    r"[-+]? ?(ann\b|(?:line|polyline|segment|point|symbol|vector|text|textbox|ruler|compass)(?= ?\[))", re.I
)
_KEYWORD = re.compile(r"""(\w+) ?= ?("[^"]*"|'[^']*'|\[[^\]]*\]|[^,=]*?(?=,|$| \w+ ?=))""")
_SPECTRAL = ("frame", "range", "veltype", "restfreq")
_PLACING = ("coord", *_SPECTRAL)
# The others tell a viewer how to draw, but for `corr`: a choice of Stokes planes that viewers add unasked.
_DRAWING = re.compile(
    r"corr|color|label(color|pos|off)?|line(width|style)|sym(size|thick)|font(size|style)?|usetex"
)
_FRAMES = {"FK5": "J2000", "FK4": "B1950"}  # the names of FITS, which CASA does not know
# The second coordinate of a position. CASA takes any number with colons for hours.
_LATITUDE_WITH_COLONS = re.compile(r"(?<=,)( ?[-+]?\d+):(\d+):([\d.]+ ?\])")
# CASA logs an error for a text whose only shape misses the image. With this one after it, it does not.
_ALWAYS_ON_THE_IMAGE = "box[[0pix,0pix],[1pix,1pix]]"


def is_crtf(text: str) -> bool:
    """Whether a line of the text begins with one of CRTF's shapes."""
    return any(_SHAPE.match(line.strip()) for line in text.splitlines())


def read_crtf(text: str, geometry: Geometry, shown: str, left_out: LeftOut) -> list[Shape]:
    """The shapes that have an area, in their order. `shown` names the text in an error."""
    shapes, common = [], {}
    for number, line in enumerate(text.splitlines(), 1):
        line, where = " ".join(line.split()).strip(", "), f"{shown}, line {number},"
        if not line or line.startswith("#"):
            if _SHAPE.match(line.lstrip("# ")):
                left_out.add("shapes in comments", f"line {number}")
            continue
        if without_area := _WITHOUT_AREA.match(line):
            skip(left_out, without_area[1].lower(), f"line {number}")
            continue
        if re.match(r"global\b", line, re.I):
            common.update(_keywords(line[len("global") :], where))
            continue
        match = _SHAPE.match(line)
        end = _closing_bracket(match[3]) if match else 0
        if not match or not end:
            raise _not_understood(where, line)
        keywords = {**common, **_keywords(match[3][end:], where)}
        outline = _completed(match[2].lower() + re.sub(r"(, ?)+,", ",", match[3][:end]))
        if _LATITUDE_WITH_COLONS.search(outline):
            outline = _LATITUDE_WITH_COLONS.sub(r"\1.\2.\3", outline)
            left_out.doubt(
                f"{shown} has a declination with colons. It was read as degrees, but CASA's own tasks read "
                "it as hours. Write it as in +30.15.00."
            )
        if geometry.image.grid is None:
            _require_pixels(outline, geometry, where)
        channels = _channels(keywords, geometry)
        frame = _frame(keywords, geometry)
        footprint, centre = placed(outline, frame, geometry.image) if channels else (NOWHERE, None)
        footprint = footprint or _as_in_casa(outline, frame, geometry)
        label = _unquoted(keywords.get("label", ""))
        shapes.append(
            Shape(label, match[1] == "-", channels or range(geometry.image.channels), footprint, centre)
        )
    return shapes


def _completed(outline: str) -> str:
    """A shape in the form that CASA takes: with its angle, and a circle for an annulus from 0."""
    numbers = numbers_in(outline)
    if len(numbers) == 4 and outline.startswith(("ellipse", "rotbox")):
        return f"{outline[:-1].rstrip(', ')},0deg]"
    if len(numbers) == 4 and outline.startswith("annulus") and re.fullmatch(r"[0.]+ ?[a-z]*", numbers[2]):
        return f"circle[[{numbers[0]},{numbers[1]}],{numbers[3]}]"
    return outline


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"""(["']).*\1""", text) else text


def _frame(keywords: dict[str, str], geometry: Geometry) -> str:
    """CASA's name for the sky frame of a shape. It is the image's own wherever that needs no conversion."""
    frame, own = (
        _unquoted(keywords.get("coord", "")).strip().upper(),
        getattr(geometry.image.grid, "frame", ""),
    )
    frame = _FRAMES.get(frame, frame)
    return own if not (frame and own) or same_frame(frame, own) else frame


def _closing_bracket(text: str) -> int:
    """The position after the bracket that closes the first one, or 0."""
    depth = 0
    for bracket in re.finditer(r"[\[\]]", text):
        depth += 1 if bracket[0] == "[" else -1
        if not depth:
            return bracket.end()
    return 0


def _keywords(text: str, where: str) -> dict[str, str]:
    keywords = {key.lower(): value for key, value in _KEYWORD.findall(text)}
    unread = _KEYWORD.sub("", text).partition("#")[0].strip(", ")
    unknown = [key for key in keywords if key not in _PLACING and not _DRAWING.fullmatch(key)]
    if unread or unknown:
        raise _not_understood(where, unread or unknown[0])
    return keywords


def _require_pixels(outline: str, geometry: Geometry, where: str) -> None:
    values = numbers_in(outline)
    lengths = values[:-1] if outline.startswith(("ellipse", "rotbox")) else values
    if not all(value.lower().endswith("pix") for value in lengths):
        raise PolbiasError(
            f"{where} lies on the sky, but {geometry.image.name} has no sky coordinates. Give it in pix."
        )


def _channels(keywords: dict[str, str], geometry: Geometry) -> range:
    """Those that the keywords choose. There are none if their range misses the image."""
    if "range" not in keywords:
        return range(geometry.image.channels)
    settings = ", ".join(f"{key}={keywords[key]}" for key in _SPECTRAL if key in keywords)
    record = _record(f"{_ALWAYS_ON_THE_IMAGE} {settings}", geometry)
    return geometry.bounds(record)[0] if record else range(0)


def _as_in_casa(outline: str, frame: str, geometry: Geometry) -> Footprint:
    tool = geometry.sky_plane()
    is_own = frame == getattr(geometry.image.grid, "frame", "")
    record = _record(outline if is_own else f"{outline} coord={frame}", tool)
    if not record:
        return NOWHERE
    bounds = tool.bounds(record)[1]
    if bounds.size > STRIP_PIXELS:
        return packed(bounds, lambda window: tool.inside(record, 0, window, 0))
    return packed(bounds, lambda _: tool.within_bounds(record)[0])


def _record(line: str, tool: RegionTool) -> Record:
    """CASA's region for one line, or None if it misses the image."""
    both = tool.parse(f"{line.encode('ascii', 'replace').decode()}\n{_ALWAYS_ON_THE_IMAGE}")
    return both["regions"]["*1"] if both["name"] == "WCUnion" else None


def _not_understood(where: str, part: str) -> PolbiasError:
    return PolbiasError(
        f"{where} cannot be used: {part[:60]!r} is not understood. "
        "Write each shape as in 'circle[[64pix,64pix],10pix]'."
    )
