"""CASA's region text format. CASA places each shape alone: its own union needs a whole plane for each."""

from __future__ import annotations

import re

from ...errors import PolbiasError
from .geometry import Geometry, RegionTool
from .shapes import NOWHERE, STRIP_PIXELS, Shape, packed

_SHAPE = re.compile(r"([-+]?) ?(box|centerbox|rotbox|poly|circle|annulus|ellipse) ?(\[.*)", re.I)
_WITHOUT_AREA = re.compile(r"[-+]? ?(ann\b|(line|vector|text|symbol) ?\[)", re.I)
_KEYWORD = re.compile(r"""(\w+) ?= ?("[^"]*"|'[^']*'|\[[^\]]*\]|[^,=]*?(?=,|$| \w+ ?=))""")
# The others tell a viewer how to draw, but for `corr`: a choice of Stokes planes that viewers add unasked.
_PLACING = ("coord", "frame", "range", "veltype", "restfreq")
_DRAWING = re.compile(
    r"corr|color|label(color|pos|off)?|line(width|style)|sym(size|thick)|font(size|style)?|usetex"
)
# CASA logs an error for a text whose only shape misses the image. With this one after it, it does not.
_ALWAYS_ON_THE_IMAGE = "box[[0pix,0pix],[1pix,1pix]]"


def is_crtf(text: str) -> bool:
    """Whether a line of the text begins with one of CRTF's shapes."""
    return any(_SHAPE.match(line.strip()) for line in text.splitlines())


def read_crtf(text: str, geometry: Geometry, shown: str) -> list[Shape]:
    """The shapes that have an area, in their order. `shown` names the text in an error."""
    shapes, common = [], {}
    for number, line in enumerate(text.splitlines(), 1):
        line, where = " ".join(line.split()).strip(", "), f"{shown}, line {number},"
        if not line or line.startswith("#") or _WITHOUT_AREA.match(line):
            continue
        if re.match(r"global\b", line, re.I):
            common.update(_keywords(line[len("global") :], where))
            continue
        match = _SHAPE.match(line)
        end = _closing_bracket(match[3]) if match else 0
        if not match or not end:
            raise _not_understood(where, line)
        keywords = {**common, **_keywords(match[3][end:], where)}
        outline = match[2].lower() + re.sub(r"(, ?)+,", ",", match[3][:end])
        if geometry.image.grid is None:
            _require_pixels(outline, geometry, where)
        label = keywords.get("label", "").strip("\"'")
        shapes.append(_placed(label, match[1] == "-", outline, keywords, geometry))
    return shapes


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
    values = re.findall(r"[^\[\], ][^\[\],]*", outline[outline.index("[") :])
    lengths = values[:-1] if outline.startswith(("ellipse", "rotbox")) else values
    if not all(value.strip().lower().endswith("pix") for value in lengths):
        raise PolbiasError(
            f"{where} lies on the sky, but {geometry.image.name} has no sky coordinates. Give it in pix."
        )


def _placed(label: str, excluded: bool, outline: str, keywords: dict[str, str], geometry: Geometry) -> Shape:
    is_spectral = "range" in keywords
    tool: RegionTool = geometry if is_spectral else geometry.sky_plane()
    kept = _PLACING if is_spectral else ("coord",) if geometry.image.grid else ()
    settings = ", ".join(f"{key}={keywords[key]}" for key in kept if key in keywords)
    line = f"{outline} {settings}".strip().encode("ascii", "replace").decode()
    both = tool.parse(f"{line}\n{_ALWAYS_ON_THE_IMAGE}")
    every_channel = range(geometry.image.channels)
    if both["name"] != "WCUnion":
        return Shape(label, excluded, every_channel, NOWHERE)
    record = both["regions"]["*1"]
    channels, bounds, planes = tool.bounds(record)
    if is_spectral or bounds.size > STRIP_PIXELS:
        footprint = packed(bounds, lambda window: tool.inside(record, channels[0], window, planes[0]))
    else:
        footprint = packed(bounds, lambda _: tool.within_bounds(record)[0])
    return Shape(label, excluded, channels if is_spectral else every_channel, footprint)


def _not_understood(where: str, part: str) -> PolbiasError:
    return PolbiasError(
        f"{where} cannot be used: {part[:60]!r} is not understood. "
        "Write each shape as in 'circle[[64pix,64pix],10pix]'."
    )
