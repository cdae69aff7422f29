"""DS9's region files.

The `regions` package reads the coordinates and sizes, but gets only one plain circle, ellipse, box or polygon
at a time. Given a whole file, it silently uses shapes in comments, drops `& !B` and whatever else follows a
shape on its line, and turns the label 007 into 7. It also refuses an annulus from 0 and a box without an
angle, and skips physical coordinates.
"""

from __future__ import annotations

import re
import warnings
from typing import Any, Iterator

import numpy as np

from ...errors import PolbiasError
from ..images.image import Image
from ..sky import frame_name, to_pixels
from ..text import LeftOut
from .footprints import (
    EllipseOrBox,
    Outline,
    Polygon,
    Shape,
    note_without_area,
    outline_footprint,
    west_and_north,
)

_NAMES = "circle|ellipse|rotbox|box|annulus|polygon"
_ANY_SHAPE = re.compile(rf"(?im)(^|[;#])\s*[-+!]?\s*({_NAMES}|[ceb]?panda)\s*[(\s]\s*[-+.\d]")
# One side of `A & !B`: the negation, the name, and the numbers with or without brackets.
_TERM = re.compile(rf"\s*(!?)\s*({_NAMES})(?:\s*\(([^()]*)\)|\s([^()]*))\s*")
_SIZE = re.compile(r"""(\+?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)["'dri]?""")
_WITHOUT_AREA = re.compile(
    r"(?i)[-+]?\s*(?:\w+\s+(?=point))?(point|line|polyline|segment|vector|text|ruler|compass|projection)"
    r"\s*[(\s]\s*[-+.\d]"
)
_IGNORED = re.compile(r"composite\s*\(|tile\s+1$|$")
_SKY_FRAMES = ("fk4", "b1950", "fk5", "j2000", "icrs", "galactic", "ecliptic")
_OTHER_FRAMES = re.compile(r"image|physical|detector|amplifier|linear|wcs[0a-z]?")

# A statement ends at a '#' or a ';'. In a statement, quotes are arcminutes and arcseconds.
_STATEMENT = re.compile(r"((?i:global)\b|(?:\{[^}]*\}|[^#;])*)(.*)")
_STRING = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
_PROPERTY = re.compile(rf"(\w+)\s*=\s*({_STRING}|[^\s,;]+)|{_STRING}|(\w+)")
# Properties end at a ';', while any other text behind a '#' is a comment up to the end of the line.
_PROPERTIES = re.compile(rf"(?i)(?=\w+\s*=|(?:dash|source|background)\s*(?:;|$|\w+\s*=))(?:{_STRING}|[^;])*")


class _Unreadable(Exception):
    """The reason why a statement is not understood."""


def is_ds9(text: str) -> bool:
    """Whether the text holds one of DS9's shapes with an area, if only in a comment."""
    return bool(_ANY_SHAPE.search(text))


def read_ds9(text: str, image: Image, left_out: LeftOut) -> list[Shape]:
    """Place the shapes that have an area on an image. `left_out` counts the others.

    Each ring of an annulus is a shape. Excluded shapes come last, since in DS9 they cut all the others.
    """
    shapes = []
    for place, statement, frame, label, excluded in _shape_statements(text, left_out):
        try:
            for sides in _split_areas(statement):
                within, outside = ([_outline(one, frame, image, left_out.shown) for one in s] for s in sides)
                footprint = outline_footprint(within, outside, image.sky_shape)
                first = within[0]
                centre = tuple(first.centre) if isinstance(first, EllipseOrBox) and len(within) == 1 else None
                shapes.append(Shape(label, excluded, range(image.channels), footprint, centre))
        except _Unreadable as reason:
            cause = " ".join(str(reason).split()).rstrip(".")[:200]
            raise PolbiasError(
                f"{left_out.shown}, {place}, cannot be read as a DS9 region ({cause}). Use circles, "
                "ellipses, boxes, annuli and polygons, in image or sky coordinates, one on each line."
            ) from None
    return sorted(shapes, key=lambda shape: shape.excluded)


def _shape_statements(text: str, left_out: LeftOut) -> Iterator[tuple[str, str, str, str, bool]]:
    """For each statement of an area: its line, its text, its frame, its label and whether it is excluded."""
    frame, sky_frame = "physical", "wcs"
    defaults: dict[str, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        place = f"line {number}"
        for statement, own in _split_line(line, place, left_out):
            if statement == "global":
                defaults.update(own)
            elif statement in _SKY_FRAMES:
                # After the name of an alternative WCS, such as wcsa, the sky frame belongs to that WCS.
                frame = sky_frame = frame if re.fullmatch("wcs.", frame) else statement
            elif _OTHER_FRAMES.fullmatch(statement):
                frame = sky_frame if statement == "wcs" else statement
            elif match := _WITHOUT_AREA.match(statement):
                note_without_area(left_out, match[1], place)
            elif not _IGNORED.match(statement):
                properties = {**defaults, **own}
                if "background" in properties and "source" not in own:
                    left_out.warn(
                        f"{left_out.shown}, {place}, marks a shape as background. It was used like any other."
                    )
                included = {"+": "1", "-": "0"}.get(statement[0], defaults.get("include", "1"))
                excluded = own.get("include", included).lower() in ("0", "no", "n", "off", "false")
                yield place, statement.lstrip("+-"), frame, properties.get("text", ""), excluded


def _split_line(line: str, place: str, left_out: LeftOut) -> Iterator[tuple[str, dict[str, str]]]:
    """Each statement of a line in lower case, with its properties."""
    while (line := line.lstrip("; \t")) and (match := _STATEMENT.match(line)):
        statement, line = match[1].strip().lower(), match[2]
        if statement != "global" and not line.startswith("#"):
            yield statement, {}
            continue
        line = line.lstrip("# \t")
        if not statement and _WITHOUT_AREA.match(line) and re.match(r"[-+]?\w+\(", line):
            yield line.lower(), {}  # DS9 itself writes texts, vectors and rulers behind a '#'
            return
        properties = _PROPERTIES.match(line) if statement else None
        if not properties and is_ds9(re.sub(r"\{[^}]*\}", "", line)):
            left_out.add("shapes in comments", place)
        tail = properties[0] if properties else line
        yield statement, _read_properties(tail)
        line = line[len(tail) :]


def _read_properties(text: str) -> dict[str, str]:
    """The properties by their names in lower case. A bare word has the value ''."""
    return {
        (key or word).lower(): value[1:-1] if re.fullmatch(_STRING, value) else value
        for key, value, word in _PROPERTY.findall(text)
    }


def _split_areas(statement: str) -> list[tuple[list[str], list[str]]]:
    """For each ring of a statement, the plain shapes that a pixel must lie within, and outside of."""
    first, *others = (_TERM.fullmatch(term) for term in re.split("&&?", statement.rstrip("| \t")))
    if not first or first[1] or not all(others):
        raise _Unreadable(f"{statement[:80]!r} is not understood")
    within: list[str] = []
    outside: list[str] = []
    for term in filter(None, others):
        [(outline, hole), *more_rings] = _split_rings(term)
        if hole or more_rings:
            raise _Unreadable("an annulus follows &")
        (outside if term[1] else within).append(outline)
    return [([outline, *within], [*hole, *outside]) for outline, hole in _split_rings(first)]


def _split_rings(term: re.Match[str]) -> list[tuple[str, list[str]]]:
    """The outline of each ring of a shape, as in 'circle(1,2,3)', and a list with its hole if it has one."""
    name, numbers = term[2].replace("rotbox", "box"), (term[3] or term[4] or "").replace(",", " ").split()
    wrong_numbers = _Unreadable(f"{name} with the numbers {' '.join(numbers)}")
    if name == "polygon":
        if len(numbers) % 2 or len(numbers) < 6:
            raise wrong_numbers
        return [(f"polygon({','.join(numbers)})", [])]
    centre, sizes, angle = numbers[:2], numbers[2:], []
    if name in ("circle", "annulus"):
        rings = [[radius] for radius in sizes]
    else:
        angle = [sizes.pop() if len(sizes) % 2 else "0"]
        rings = [sizes[n : n + 2] for n in range(0, len(sizes), 2)]
    count_fits = {"circle": len(rings) == 1, "annulus": len(rings) > 1}.get(name, bool(rings))
    if not count_fits or not all(map(_SIZE.fullmatch, sizes)):
        raise wrong_numbers
    outlines = [f"{name.replace('annulus', 'circle')}({','.join(centre + ring + angle)})" for ring in rings]
    if len(rings) == 1:
        return [(outlines[0], [])]
    holes = [[outline] for outline in outlines]
    if not any(float(_SIZE.sub(r"\1", size)) for size in rings[0]):
        holes[0] = []
    return list(zip(outlines[1:], holes))


def _outline(shape: str, frame: str, image: Image, shown: str) -> Outline:
    """Read one plain shape, and take it to the pixel coordinates of the image."""
    region = _parse(shape, _known_frame(frame, image))
    is_polygon = shape.startswith("polygon")
    place = region.vertices if is_polygon else region.center
    if hasattr(place, "xy"):
        # DS9 counts along the file's axes, while our x runs along the longitude.
        steps = np.eye(2) if image.axes.x < image.axes.y else np.eye(2)[::-1]
        pixels = np.column_stack(place.xy) @ steps
    elif image.grid is None:
        raise PolbiasError(
            f"{shown} lies on the sky, but {image.name} has no sky coordinates. Save it in image coordinates."
        )
    else:
        sky_frame = frame_name(place.frame.replicate_without_data())
        pixels = to_pixels(image.grid, np.column_stack([place.data.lon.deg, place.data.lat.deg]), sky_frame)
        steps = west_and_north(image.grid, pixels[0], sky_frame)
    if is_polygon:
        return Polygon(pixels)
    if shape.startswith("circle"):
        halves, angle = [region.radius, region.radius], 0.0
    else:
        halves, angle = [region.width / 2, region.height / 2], region.angle.to_value("rad")
    halves = [size.to_value("deg") if hasattr(size, "unit") else size for size in halves]
    return EllipseOrBox.from_sizes(pixels[0], steps, halves, angle, is_box=shape.startswith("box"))


def _known_frame(frame: str, image: Image) -> str:
    """Another name for a frame that the `regions` package does not know, where the image leaves no doubt."""
    keywords = image.file.keywords
    # Physical coordinates are those of the image, unless IRAF's keywords shift or scale them.
    is_shifted = any(keywords.get(f"ltv{n}", 0) or keywords.get(f"ltm{n}_{n}", 1) != 1 for n in (1, 2))
    if frame == "physical" and not is_shifted:
        return "image"
    if frame == "wcs" and (image.grid is None or image.grid.frame in ("J2000", "ICRS")):
        return "icrs" if image.grid and image.grid.frame == "ICRS" else "fk5"
    return frame


def _parse(shape: str, frame: str) -> Any:
    import regions  # only here, since it imports astropy

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            parsed = regions.Regions.parse(f"{frame}\n{shape}", format="ds9")
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise _Unreadable(error) from error
    if len(parsed) != 1:  # the package skips what it cannot read, with a warning
        raise _Unreadable(str(caught[0].message).replace(", skipping", "") if caught else shape)
    return parsed[0]
