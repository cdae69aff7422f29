"""DS9's region files, placed on an image."""

from __future__ import annotations

import re
import warnings
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np

from ...errors import PolbiasError
from ..images.image import Image
from ..sky import frame_name, to_pixels
from ..text import LeftOut
from .footprints import Centred, Outline, Polygon, Shape, footprint_of, skip, west_and_north

# The text of a DS9 region file, taken apart into plain circles, ellipses, boxes and polygons.
#
# The `regions` package reads only those. Given a whole file, it uses shapes in comments, turns labels into
# numbers, and drops what follows a shape on its line.

_STRING = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
_AREA = "circle3d|circle|ellipse|rotbox|box|annulus|polygon"
_SHAPE = re.compile(rf"(?i)(^|[;#])\s*[-+!]?\s*({_AREA}|[ceb]?panda)\s*[(\s]\s*[-+.\d]", re.M)
_TERM = re.compile(rf"(?i)\s*(!?)\s*({_AREA})(?:\s*\(([^()]*)\)|\s([^()]*))\s*")
_WITHOUT_AREA = re.compile(
    r"(?i)[-+]?\s*(?:\w+\s+(?=point))?(point|line|polyline|segment|vector|text|ruler|compass|projection)"
    r"\s*[(\s]\s*[-+.\d]"
)
_IGNORED = re.compile(r"(?i)composite\s*\(|tile\s+1$|$")
_PROPERTY = re.compile(rf"(\w+)\s*=\s*({_STRING}|[^\s,;]+)|{_STRING}|(\w+)")
_BEGINS_WITH_PROPERTY = re.compile(r"(?i)\s*(\w+\s*=|(dash|source|background)\s*(;|$|\w+\s*=))")
_UP_TO_SEMICOLON = re.compile(rf"(?:{_STRING}|[^;])*")
_SHAPE_PART = re.compile(r"(?:\{[^}]*\}|[^#;])*")  # quotes are arcminutes and arcseconds here
_SIZE = re.compile(r"""(\+?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(["'dri]?)""")
_SKY_FRAMES = ("fk4", "b1950", "fk5", "j2000", "icrs", "galactic", "ecliptic")
_OTHER_FRAMES = re.compile(r"image|physical|detector|amplifier|linear|wcs[0a-z]?")
_SPELLINGS = {"circle3d": "circle", "rotbox": "box"}
_MOST_RINGS = 10_000  # far more than a profile has; a slip of the finger must not fill the memory


class Area(NamedTuple):
    """What lies in all shapes of `within` and in none of `outside`, each written as 'circle(1,2,3)'."""

    where: str
    """The file and the line, for an error."""
    frame: str
    label: str
    excluded: bool
    within: Sequence[str]
    outside: Sequence[str]


def is_ds9(text: str) -> bool:
    """Whether the text holds one of DS9's shapes with an area, if only in a comment."""
    return bool(_SHAPE.search(text))


def areas_in(text: str, shown: str, left_out: LeftOut) -> Iterator[Area]:
    """The areas in their order. Each ring of an annulus is one. `shown` names the text in an error."""
    frame, sky = "physical", "wcs"
    common: dict[str, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        place = f"line {number}"
        for statement, properties in _statements(line, place, left_out):
            word = statement.lower()
            if word == "global":
                common.update(properties)
            elif word in _SKY_FRAMES:
                # After the name of an alternative WCS, such as wcsa, the sky frame belongs to that.
                frame = sky = frame if re.fullmatch("wcs.", frame) else word
            elif _OTHER_FRAMES.fullmatch(word):
                frame = sky if word == "wcs" else word
            elif match := _WITHOUT_AREA.match(word):
                skip(left_out, match[1], place)
            elif not _IGNORED.match(word):
                own, where = {**common, **properties}, f"{shown}, {place},"
                included = {"+": "1", "-": "0"}.get(word[0], common.get("include", "1"))
                excluded = properties.get("include", included).lower() in ("0", "no", "n", "off", "false")
                if "background" in own and "source" not in properties:
                    left_out.doubt(f"{where} marks a shape as background. It was used like any other.")
                for within, outside in _parts(word.lstrip("+-"), where):
                    yield Area(where, frame, own.get("text", ""), excluded, within, outside)


def unreadable(where: str, cause: str) -> PolbiasError:
    """The error for a line that is not understood."""
    return PolbiasError(
        f"{where} cannot be read as a DS9 region ({' '.join(cause.split()).rstrip('.')[:200]}). "
        "Use circles, ellipses, boxes, annuli and polygons, in image or sky coordinates, one on each line."
    )


def _statements(line: str, place: str, left_out: LeftOut) -> Iterator[tuple[str, dict[str, str]]]:
    """Each statement of a line with its properties. As in DS9, a comment runs to the end of the line."""
    while line := line.lstrip("; \t"):
        is_global = bool(re.match(r"(?i)global\b", line))
        statement = "global" if is_global else _start(_SHAPE_PART, line)
        line = line[len(statement) :]
        if not is_global and not line.startswith("#"):
            yield statement.strip(), {}
            continue
        line = line.lstrip("# \t")
        if not statement and _WITHOUT_AREA.match(line) and re.match(r"[-+]?\w+\(", line):
            yield line, {}  # DS9 itself writes texts, vectors and rulers behind a '#'
            return
        has_properties = statement and _BEGINS_WITH_PROPERTY.match(line)
        tail = _start(_UP_TO_SEMICOLON, line) if has_properties else line
        if not has_properties and is_ds9(re.sub(r"\{[^}]*\}", "", tail)):
            left_out.add("shapes in comments", place)
        yield statement.strip(), _properties(tail) if statement else {}
        line = line[len(tail) :]


def _start(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.match(text)
    return match[0] if match else ""


def _properties(text: str) -> dict[str, str]:
    """By their names in lower case. A bare word has the value ''."""
    return {
        (key or word).lower(): value[1:-1] if re.fullmatch(_STRING, value) else value
        for key, value, word in _PROPERTY.findall(text)
    }


def _parts(statement: str, where: str) -> list[tuple[list[str], list[str]]]:
    """The shapes to lie within and those to lie outside of, for each area of a statement."""
    terms: list[tuple[bool, list[tuple[str, str]]]] = []
    for text in re.split("&&?", statement.rstrip("| \t")):
        match = _TERM.fullmatch(text)
        if not match or (match[1] and not terms):
            raise unreadable(where, f"{statement[:80]!r} is not understood")
        numbers = re.sub(r"\s*=\s*", "=", match[3] or match[4] or "").replace(",", " ").split()
        terms.append((bool(match[1]), _rings(_SPELLINGS.get(match[2], match[2]), numbers, where)))
    (_, rings), *others = terms
    if any(len(each) > 1 or each[0][1] for _, each in others):
        raise unreadable(where, "an annulus follows &")
    within, outside = ([each[0][0] for negated, each in others if negated == side] for side in (False, True))
    return [([outer, *within], [*filter(None, [inner]), *outside]) for outer, inner in rings]


def _rings(name: str, numbers: list[str], where: str) -> list[tuple[str, str]]:
    """The outer and the inner outline of each ring. The inner one is '' for a full shape."""
    steps = [number[2:] for number in numbers if number.startswith("n=")]
    numbers = [number for number in numbers if not number.startswith("n=")]
    wrong = unreadable(where, f"{name} with the numbers {' '.join(numbers)}")
    if name == "polygon":
        if len(numbers) % 2 or len(numbers) < 6:
            raise wrong
        return [(f"polygon({','.join(numbers)})", "")]
    width = 1 if name in ("circle", "annulus") else 2
    centre, rest = numbers[:2], numbers[2:]
    angle = [] if width == 1 else [rest.pop()] if len(rest) % 2 else ["0"]
    sizes = [rest[at : at + width] for at in range(0, len(rest), width)]
    count_fits = {"circle": len(sizes) == 1, "annulus": len(sizes) > 1}.get(name, bool(sizes))
    if not count_fits or not all(map(_SIZE.fullmatch, rest)):
        raise wrong
    if steps:
        if len(sizes) != 2 or not steps[0].isdecimal() or not 0 < int(steps[0]) <= _MOST_RINGS:
            raise wrong
        shares = [step / int(steps[0]) for step in range(int(steps[0]) + 1)]
        sizes = [[_between(a, b, share, where) for a, b in zip(*sizes)] for share in shares]
    plain = name.replace("annulus", "circle")
    outlines = [f"{plain}({','.join([*centre, *size, *angle])})" for size in sizes]
    if len(sizes) == 1:
        return [(outlines[0], "")]
    if not any(_split(size)[0] for size in sizes[0]):
        outlines[0] = ""
    return list(zip(outlines[1:], outlines))


def _split(size: str) -> tuple[float, str]:
    number = size.rstrip("\"'dri")
    return float(number), size[len(number) :]


def _between(inner: str, outer: str, share: float, where: str) -> str:
    (low, inner_unit), (high, unit) = _split(inner), _split(outer)
    if low and inner_unit != unit:
        raise unreadable(where, f"{inner} and {outer} differ in their units")
    return f"{low + share * (high - low):.12f}{unit}"


def read_ds9(text: str, image: Image, shown: str, left_out: LeftOut) -> list[Shape]:
    """The shapes that have an area. Excluded ones come last, since in DS9 they cut all the others."""
    import regions

    areas = list(areas_in(text, shown, left_out))
    parsed = [_parsed(shape, area, image) for area in areas for shape in (*area.within, *area.outside)]
    if image.grid is None and any(isinstance(region, regions.SkyRegion) for region in parsed):
        raise PolbiasError(
            f"{shown} lies on the sky, but {image.name} has no sky coordinates. Save it in image coordinates."
        )
    outlines = (_outline(region, image) for region in parsed)
    shapes = []
    for area in areas:
        within, outside = ([next(outlines) for _ in side] for side in (area.within, area.outside))
        footprint = footprint_of(within, outside, image.sky_shape)
        centre = tuple(within[0].centre) if isinstance(within[0], Centred) and len(within) == 1 else None
        shapes.append(Shape(area.label, area.excluded, range(image.channels), footprint, centre))
    return sorted(shapes, key=lambda shape: shape.excluded)


def _parsed(shape: str, area: Area, image: Image) -> Any:
    """One plain shape as an object of the `regions` package."""
    import regions

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            parsed = regions.Regions.parse(f"{_frame(area, image)}\n{shape}", format="ds9")
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise unreadable(area.where, str(error)) from error
    if len(parsed) != 1:  # the package skips, with a warning, what it cannot read
        raise unreadable(area.where, str(caught[0].message).replace(", skipping", "") if caught else shape)
    return parsed[0]


def _frame(area: Area, image: Image) -> str:
    """The area's frame, under a name that the `regions` package knows if it has one."""
    keywords = image.file.keywords
    is_shifted = any(keywords.get(f"ltv{n}", 0) or keywords.get(f"ltm{n}_{n}", 1) != 1 for n in (1, 2))
    if area.frame == "physical" and not is_shifted:  # by IRAF's keywords
        return "image"
    # A bare 'wcs' is the frame that the viewer was set to, which leaves no doubt only on these images.
    own = {"J2000": "fk5", "ICRS": "icrs"}.get(image.grid.frame, "wcs") if image.grid else "fk5"
    return own if area.frame == "wcs" else area.frame


def _outline(region: Any, image: Image) -> Outline:
    """The `regions` package would place it rightly only on square pixels with east to the left."""
    import regions

    place = region.vertices if hasattr(region, "vertices") else region.center
    if isinstance(place, regions.PixCoord):
        # DS9 counts along the file's axes, and our x runs along the longitude.
        steps = np.eye(2)[:: 1 if image.axes.x < image.axes.y else -1]
        pixels = np.column_stack(place.xy) @ steps
    else:
        assert image.grid is not None
        frame = frame_name(place.frame.replicate_without_data())
        pixels = to_pixels(image.grid, np.column_stack([place.data.lon.deg, place.data.lat.deg]), frame)
        [steps] = west_and_north(image.grid, pixels[:1], frame)
    if hasattr(region, "vertices"):
        return Polygon(pixels)
    halves = [region.radius] * 2 if hasattr(region, "radius") else [region.width / 2, region.height / 2]
    return Centred.turned(
        pixels[0],
        steps,
        [size.to_value("deg") if hasattr(size, "unit") else size for size in halves],
        region.angle.to_value("rad") if hasattr(region, "angle") else 0.0,
        is_box="Rectangle" in type(region).__name__,
    )
