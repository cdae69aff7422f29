"""Which columns of a table hold the positions, under the headings that tools and people give them."""

from __future__ import annotations

import re
from typing import NamedTuple, Sequence

from ...imaging.units import degrees_per
from .coordinate_text import DEGREES_MINUTES_SECONDS, HOURS, PIXELS, tidied

PIXEL_FRAME = "pixels"
EQUATORIAL = "equatorial"  # the equinox is a question of its own

_RA, _DEC = "(?:ra|alpha|alphawin|rightascension)", "(?:dec?|decl|delta|deltawin|declination)"
_J2000 = "(?:j?2000(?:0)?|icrs|fk5|j|)"
_B1950 = "(?:b?1950(?:0)?|fk4)"
_OF_PEAK = "(?:centroid|center|centre|cen|peak|pos|)"


class _Known(NamedTuple):
    """Patterns for the keys of two headings."""

    frame: str
    first: str
    second: str
    origin: int = 0


# In order of preference. Selavy writes ra_deg_cont, and SExtractor counts pixels from 1.
_KNOWN = (
    _Known(EQUATORIAL, "ra", "dec"),
    _Known(EQUATORIAL, _RA + _J2000, _DEC + _J2000),
    _Known(EQUATORIAL, f"(?:source|src|)ra{_OF_PEAK}", f"(?:source|src|)dec{_OF_PEAK}"),
    _Known(EQUATORIAL, "radegcont", "decdegcont"),
    _Known(EQUATORIAL, "rahmscont", "decdmscont"),
    _Known(EQUATORIAL, _RA + _B1950, _DEC + _B1950),
    _Known("GALACTIC", "glon|gall|galacticlongitude|l", "glat|galb|galacticlatitude|b"),
    _Known(PIXEL_FRAME, f"x{_OF_PEAK}", f"y{_OF_PEAK}"),
    _Known(PIXEL_FRAME, "x(?:win)?image", "y(?:win)?image", origin=1),
)
# What headings that the user has named are taken for. Any others are right ascension and declination.
_NAMED = (
    _Known(EQUATORIAL, r".*world|.*j2000|.*b1950", r".*world|.*j2000|.*b1950"),
    _Known(EQUATORIAL, f"{_RA}.*|.*{_RA}", f"{_DEC}.*|.*{_DEC}"),
    _Known("GALACTIC", ".*glon.*|gal.*l(on.*)?|lii", ".*glat.*|gal.*(b|lat.*)|bii"),
    _Known("ECLIPTIC", "e(cl.*)?lon.*", "e(cl.*)?lat.*"),
    _Known(PIXEL_FRAME, "x.*image", "y.*image", origin=1),
    _Known(PIXEL_FRAME, "x.*|.*x", "y.*|.*y"),
)
_UNITS = (*HOURS, *DEGREES_MINUTES_SECONDS, *PIXELS, "deg", "degree", "degrees", "°", "rad", "radians")
_UNIT_SUFFIX = re.compile(
    r"(.*?)[ _/]*(hms|dms|hours?|hrs?|deg(?:rees?)?|rad(?:ians)?|pix(?:els?)?|px|(?<=[ _])[hd])"
)
# Headings of a coordinate that is spread over columns, such as RAh RAm RAs DE- DEd DEm DEs.
_EQUINOX = r"(?:[jb]?\d{4})?"
_HOURS, _DEGREES = "(?:hh?|hrs?|hours?)", "(?:dd?|deg|degrees?)"
_PARTS = ("(?:mm?|(?:arc)?mins?|(?:arc)?minutes?)", "(?:ss?|(?:arc)?secs?|(?:arc)?seconds?)")


class Columns(NamedTuple):
    """Where a table has its positions."""

    frame: str
    """`EQUATORIAL`, `PIXEL_FRAME`, or one of CASA's other frames."""
    first: Sequence[int]
    """The column of the longitude or of x, or those of hours, minutes and seconds."""
    second: Sequence[int]
    """The column of the latitude or of y, or those of degrees, minutes and seconds."""
    sign: int | None = None
    """The column of the declination's sign, if that has its own."""
    origin: int = 0
    """The number of the first pixel."""


def key_of(heading: str) -> str:
    """A heading in lower case, without punctuation and without the prefix of Selavy's VOTables."""
    return re.sub(r"^col_|[\W_]", "", tidied(heading))


def split_heading(heading: str) -> tuple[str, str]:
    """The key and the unit: 'RA (J2000) [deg]' and 'ra_j2000_deg' both give 'raj2000' and 'deg'."""
    text, unit = tidied(heading), ""
    for bracket in re.findall(r"[(\[][^)\]]*[)\]]", text):
        for word in re.split(r"[ ,;]+", bracket[1:-1].strip()):
            if is_unit(word):
                text, unit = text.replace(bracket, bracket.replace(word, "")), word
    if not unit and (match := _UNIT_SUFFIX.fullmatch(text)):
        text, unit = match.groups()
    return key_of(text), unit


def is_unit(text: str) -> bool:
    """Whether a text in lower case is a unit of a coordinate."""
    return text in _UNITS or text.rstrip("s.") in ("hh:mm:", "dd:mm:") or degrees_per(text) is not None


def find(keys: Sequence[str], pattern: str) -> int | None:
    """The first column whose key fits the pattern."""
    return next((column for column, key in enumerate(keys) if re.fullmatch(pattern, key)), None)


def find_heading(headings: Sequence[str], wanted: str) -> int | None:
    """The column of a heading that the user has named: as it is written, or else in any letter case."""
    for spelt in (str, tidied):
        if spelt(wanted) in map(spelt, headings):
            return list(map(spelt, headings)).index(spelt(wanted))
    return None


def position_columns(headings: Sequence[str], named: Sequence[str], prefer_pixels: bool) -> Columns | None:
    """Those of the first two `named` headings if there are any, and else the best that are recognised."""
    if named:
        return _named(headings, named)
    keys = [split_heading(heading)[0] for heading in headings]
    spread = _spread(headings)
    found = [spread] if spread else []
    for known in _KNOWN:
        first, second = find(keys, known.first), find(keys, known.second)
        if first is not None and second is not None:
            found.append(Columns(known.frame, [first], [second], origin=known.origin))
    return min(found, key=lambda columns: prefer_pixels and columns.frame != PIXEL_FRAME, default=None)


def _named(headings: Sequence[str], named: Sequence[str]) -> Columns | None:
    first, second = (find_heading(headings, wanted) for wanted in named[:2])
    if first is None or second is None:
        return None
    spread = _spread(headings)
    if spread and (first, second) == (spread.first[0], spread.second[0]):
        return spread
    for known in (*_KNOWN, *_NAMED):
        for pair in ((first, second), (second, first)):
            keys = [split_heading(headings[column])[0] for column in pair]
            if re.fullmatch(known.first, keys[0]) and re.fullmatch(known.second, keys[1]):
                return Columns(known.frame, pair[:1], pair[1:], origin=known.origin)
    return Columns(
        PIXEL_FRAME if split_heading(headings[first])[1] in PIXELS else EQUATORIAL, [first], [second]
    )


def _spread(headings: Sequence[str]) -> Columns | None:
    """Hours or degrees, minutes and perhaps seconds in neighbouring columns, for both coordinates."""
    keys = list(map(key_of, headings))
    first, second = _run(keys, _RA, _HOURS), _run(keys, _DEC, _DEGREES)
    if not first or not second:
        return None
    before = tidied(headings[second[0] - 1]) if second[0] else ""
    has_sign = re.fullmatch(rf"(?:{_DEC}{_EQUINOX})?[ _]?(?:[-+±/]+|si?gn?|sig)[ _]?{_EQUINOX}", before)
    return Columns(EQUATORIAL, first, second, second[0] - 1 if has_sign else None)


def _run(keys: Sequence[str], axis: str, whole: str) -> list[int]:
    def fits(column: int, part: str) -> bool:
        # A repeated heading, as in 'h m s d m s', may have been given a number.
        pattern = rf"{axis}?{_EQUINOX}{part}{_EQUINOX}\d?"
        return column < len(keys) and bool(re.fullmatch(pattern, keys[column]))

    for start in range(len(keys)):
        is_start = fits(start, whole) or re.fullmatch(axis + _EQUINOX, keys[start])
        if is_start and fits(start + 1, _PARTS[0]):
            # Tenths of seconds, as in the journals' RAds, are not read, and must not be dropped.
            has_seconds = fits(start + 2, _PARTS[1])
            is_whole = has_seconds or not fits(start + 2, "[dcm]s")
            return list(range(start, start + 2 + has_seconds)) if is_whole else []
    return []
