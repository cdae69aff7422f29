"""CASA's region text format, CRTF.

CASA's `rg.fromtext` places the shapes, so that a region has the same pixels as in CASA's tasks. The code
here covers its faults:

- It drops a shape that misses the image with only a line in its own log, and returns the others as one
  union. So it gets one line at a time.
- It takes north to be up, east to be left and pixels to be square. On other grids, `_place` does the work.
- It reads a declination with colons as hours, and drops an annulus whose inner radius is 0.
"""

from __future__ import annotations

import math
import re

import numpy as np

from ...arrays.beams import same_frame
from ...arrays.units import degrees_per, split_quantity
from ...casa.startup import LOCK, casatools
from ...casa.tools import closing_tool
from ...errors import PolbiasError
from ..images.image import Image
from ..images.layer import Footprint
from ..sky import FRAMES, to_pixels
from ..text import LeftOut
from .footprints import (
    NOWHERE,
    STRIP_PIXELS,
    EllipseOrBox,
    Polygon,
    Shape,
    note_without_area,
    outline_footprint,
    pack_footprint,
    west_and_north,
)
from .geometry import Geometry, Record, RegionTool

_SHAPE_START = re.compile(r"([-+]?) ?(box|centerbox|rotbox|poly|circle|annulus|ellipse) ?(?=\[)", re.I)
# The sign, the name, the numbers in up to two levels of brackets, and the keywords.
_SHAPE = re.compile(_SHAPE_START.pattern + r"(\[(?:[^\[\]]|\[[^\[\]]*\])*\])(.*)", re.I)
_WITHOUT_AREA = re.compile(
    r"[-+]? ?(ann\b|(?:line|polyline|segment|point|symbol|vector|text|textbox|ruler|compass)(?= ?\[))", re.I
)
_KEYWORD = re.compile(r"""(\w+) ?= ?("[^"]*"|'[^']*'|\[[^\]]*\]|[^,=]*?(?=,|$| \w+ ?=))""")
_SPECTRAL_KEYWORDS = ("frame", "range", "veltype", "restfreq")
# `corr` is a choice of Stokes planes that viewers add unasked. It is ignored, as are the styles of drawing.
_OTHER_KEYWORDS = re.compile(
    r"coord|corr|color|label(color|pos|off)?|line(width|style)|sym(size|thick)|font(size|style)?|usetex"
)
_FITS_FRAMES = {"FK5": "J2000", "FK4": "B1950"}  # CASA does not know these names
_LATITUDE_WITH_COLONS = re.compile(r"(?<=,)( ?[-+]?\d+):(\d+):([\d.]+ ?\])")
# CASA logs an error for a text whose only shape misses the image. With this one after it, it does not.
_ALWAYS_ON_THE_IMAGE = "box[[0pix,0pix],[1pix,1pix]]"
# How many numbers the shapes with a centre have: two coordinates, the sizes, and perhaps an angle.
_NUMBER_COUNTS = {"circle": 3, "annulus": 4, "centerbox": 4, "ellipse": 5, "rotbox": 5}
_MAX_CASA_ERROR = 0.1  # pixels; a smaller shift of an outline changes only its rim


def is_crtf(text: str) -> bool:
    """Whether a line of the text begins with one of CRTF's shapes."""
    return any(_SHAPE_START.match(line.strip()) for line in text.splitlines())


def read_crtf(text: str, geometry: Geometry, left_out: LeftOut) -> list[Shape]:
    """Place the shapes that have an area on an image, in their order. `left_out` counts the others."""
    shapes, defaults = [], {}
    for number, line in enumerate(text.splitlines(), 1):
        line, place = " ".join(line.split()).strip(", "), f"line {number}"
        where = f"{left_out.shown}, {place},"
        if not line or line.startswith("#"):
            if _SHAPE_START.match(line.lstrip("# ")):
                left_out.add("shapes in comments", place)
        elif match := _WITHOUT_AREA.match(line):
            note_without_area(left_out, match[1].lower(), place)
        elif match := re.match(r"global\b(.*)", line, re.I):
            defaults.update(_read_keywords(match[1], where))
        elif match := _SHAPE.match(line):
            sign, name, numbers, rest = match.groups()
            keywords = {**defaults, **_read_keywords(rest, where)}
            numbers, with_colons = _LATITUDE_WITH_COLONS.subn(r"\1.\2.\3", numbers)
            if with_colons:
                left_out.warn(
                    f"{left_out.shown} has a declination with colons. It was read as degrees, but CASA's own "
                    "tasks read it as hours. Write it as in +30.15.00."
                )
            shapes.append(_make_shape(name.lower(), numbers, sign == "-", keywords, geometry, where))
        else:
            raise _syntax_error(where, line)
    return shapes


def _read_keywords(text: str, where: str) -> dict[str, str]:
    keywords = {key.lower(): value for key, value in _KEYWORD.findall(text)}
    unread = _KEYWORD.sub("", text).partition("#")[0].strip(", ")
    unknown = [
        key for key in keywords if key not in _SPECTRAL_KEYWORDS and not _OTHER_KEYWORDS.fullmatch(key)
    ]
    if unread or unknown:
        raise _syntax_error(where, unread or unknown[0])
    return keywords


def _make_shape(
    name: str, numbers: str, excluded: bool, keywords: dict[str, str], geometry: Geometry, where: str
) -> Shape:
    """Place one shape. `numbers` is what follows its name, as in '[[1pix,2pix],3arcsec]'."""
    image, label = geometry.image, _unquote(keywords.get("label", ""))
    quantities = [part.strip() for part in re.findall(r"[^\[\], ][^\[\],]*", numbers)]
    if name == "annulus" and len(quantities) == 4 and re.fullmatch(r"[0.]+ ?[a-z]*", quantities[2]):
        del quantities[2]
        name, numbers = "circle", "[[{},{}],{}]".format(*quantities)
    lengths = quantities[:-1] if name in ("ellipse", "rotbox") else quantities
    if image.grid is None and not all(length.lower().endswith("pix") for length in lengths):
        raise PolbiasError(
            f"{where} lies on the sky, but {image.name} has no sky coordinates. Give it in pix."
        )

    channels = range(image.channels)
    if "range" in keywords:
        settings = ", ".join(f"{key}={keywords[key]}" for key in _SPECTRAL_KEYWORDS if key in keywords)
        record = _casa_region(f"{_ALWAYS_ON_THE_IMAGE} {settings}", geometry)
        if not record:
            return Shape(label, excluded, channels, NOWHERE)
        channels = geometry.bounds(record)[0]

    own_frame = image.grid.frame if image.grid else ""
    frame = _unquote(keywords.get("coord", "")).strip().upper()
    frame = _FITS_FRAMES.get(frame, frame)
    if not frame or not own_frame or same_frame(frame, own_frame):
        frame = own_frame
    footprint, centre = _place(name, quantities, frame, image)
    if footprint is None:
        line = name + numbers if frame == own_frame else f"{name}{numbers} coord={frame}"
        footprint = _casa_footprint(line, geometry.sky_plane)
    return Shape(label, excluded, channels, footprint, centre)


def _place(
    name: str, quantities: list[str], frame: str, image: Image
) -> tuple[Footprint | None, tuple[float, float] | None]:
    """The pixels of a shape that CASA would misplace, and the pixel (x, y) of a shape's centre.

    The footprint is None where CASA places the shape correctly, or will say what is wrong with it.
    Angles count from the north of `frame`, or from the y axis if the sizes are in pixels.
    """
    grid, is_transposed = image.grid, image.axes.x > image.axes.y
    if grid is None or not quantities or not (frame == grid.frame or {frame, grid.frame} <= FRAMES.keys()):
        return None, None
    values, in_pixels = (np.array(each) for each in zip(*map(_read_quantity, quantities)))
    if not np.isfinite(values).all():
        return None, None
    # On a transposed grid, CASA adds pixels along the edge at which a polygon leaves the image.
    if name == "poly" and is_transposed and len(values) >= 6 and len(values) % 2 == 0 and not in_pixels.any():
        polygon = Polygon(to_pixels(grid, values.reshape(-1, 2), frame))
        return outline_footprint([polygon], [], image.sky_shape), None
    if len(values) != _NUMBER_COUNTS.get(name) or in_pixels[0] != in_pixels[1] or min(values[2:4]) <= 0:
        return None, None

    centre = values[:2] if in_pixels[0] else to_pixels(grid, values[None, :2], frame)[0]
    if not np.isfinite(centre).all():  # on the far side of the sky
        return NOWHERE, None
    cell = math.sqrt(grid.pixel_area)
    sizes = np.where(in_pixels[2:4], values[2:4], values[2:4] / cell).tolist()
    steps = west_and_north(grid, centre, None if frame == grid.frame else frame) * cell
    if not is_transposed and np.abs(steps - np.eye(2)).max() * max(sizes) < _MAX_CASA_ERROR:
        return None, tuple(centre)
    if in_pixels[2:4].all():
        steps = np.eye(2)
    if name in ("circle", "annulus"):
        half_sizes = [[radius, radius] for radius in reversed(sizes)]
    elif name == "ellipse":  # at an angle of 0 its first axis points north, and so does a box's second
        half_sizes = [sizes[::-1]]
    else:
        half_sizes = [[side / 2 for side in sizes]]
    angle = math.radians(values[4]) if len(values) > 4 else 0.0
    outer, *inner = (
        EllipseOrBox.from_sizes(centre, steps, half, angle, "box" in name) for half in half_sizes
    )
    return outline_footprint([outer], inner, image.sky_shape), tuple(centre)


def _read_quantity(text: str) -> tuple[float, bool]:
    """A quantity in degrees or pixels, and whether it is in pixels. NaN if it is neither."""
    number, unit = split_quantity(text) or (math.nan, "")
    if unit == "pix" or degrees_per(unit):
        return number * (degrees_per(unit) or 1.0), unit == "pix"
    with LOCK, closing_tool(casatools().quanta()) as quanta:
        is_angle = quanta.isquantity(text) and quanta.isangle(text)
        return (quanta.convert(quanta.quantity(text), "deg")["value"] if is_angle else math.nan), False


def _casa_footprint(line: str, tool: RegionTool) -> Footprint:
    record = _casa_region(line, tool)
    if not record:
        return NOWHERE
    bounds = tool.bounds(record)[1]
    if bounds.size > STRIP_PIXELS:
        return pack_footprint(bounds, lambda strip: tool.flags_in(record, 0, strip, 0))
    return pack_footprint(bounds, lambda _: tool.flags(record))


def _casa_region(line: str, tool: RegionTool) -> Record:
    """CASA's region for one line, or None if it misses the image."""
    both = tool.parse(f"{line.encode('ascii', 'replace').decode()}\n{_ALWAYS_ON_THE_IMAGE}")
    return both["regions"]["*1"] if both["name"] == "WCUnion" else None


def _unquote(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"""(["']).*\1""", text) else text


def _syntax_error(where: str, part: str) -> PolbiasError:
    return PolbiasError(
        f"{where} cannot be used: {part[:60]!r} is not understood. "
        "Write each shape as in 'circle[[64pix,64pix],10pix]'."
    )
