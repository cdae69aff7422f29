"""CASA's region text format. CASA places each shape alone: its own union needs a whole plane for each."""

from __future__ import annotations

import re

from ...errors import PolbiasError
from ...imaging.sky import same_frame
from ..images.layer import Footprint
from ..left_out import LeftOut
from .crtf_outlines import numbers_in, placed
from .geometry import Geometry, Record, RegionTool
from .shapes import NOWHERE, STRIP_PIXELS, Shape, packed, skip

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
