"""Which columns of a catalogue hold the positions and the names, and which equinox it declares.

Headings are compared by their key: in lower case, without punctuation and without their unit. A pattern
must match the whole key, since a match of its start would take hours, or an error, for the coordinate.
"""

from __future__ import annotations

import re
from typing import NamedTuple, Sequence

from ..errors import PolbiasError
from .positions import is_coordinate_unit, plain_lower
from .sky import PIXEL_FRAME
from .table_file import TextTable

EQUATORIAL = "equatorial"
"""The frame of right ascension and declination, until `read_equinox` says which one it is."""

_RA, _DEC = "(?:ra|alpha|alphawin|rightascension)", "(?:dec?|decl|delta|deltawin|declination)"
_EQUINOX = r"(?:[jb]?(?:19|20)\d\d0?|icrs|fk[45]|j|)"
_PEAK = "(?:centroid|center|centre|cen|peak|pos|)"
# The frame, the keys of the two coordinates, and the number of the first pixel, in order of preference.
_KNOWN_PAIRS = (
    (EQUATORIAL, "ra", "dec", 0),
    (EQUATORIAL, f"{_RA}(j?20000?|icrs|fk5|j|)", f"{_DEC}(j?20000?|icrs|fk5|j|)", 0),
    (EQUATORIAL, f"(source|src|)ra{_PEAK}|radegcont", f"(source|src|)dec{_PEAK}|decdegcont", 0),
    (EQUATORIAL, f"{_RA}{_EQUINOX}|rahmscont", f"{_DEC}{_EQUINOX}|decdmscont", 0),
    ("GALACTIC", "glon|gall|galacticlongitude", "glat|galb|galacticlatitude", 0),
    ("GALACTIC", "l", "b", 0),
    (PIXEL_FRAME, f"x{_PEAK}", f"y{_PEAK}", 0),
    (PIXEL_FRAME, "x(win)?image", "y(win)?image", 1),
)
# Looser patterns, which only tell the frame of the columns that `catalogcolumns` names.
_NAMED_PAIRS = (
    (EQUATORIAL, ".*(world|j2000|b1950)", ".*(world|j2000|b1950)", 0),
    (EQUATORIAL, f"{_RA}.*|.*{_RA}", f"{_DEC}.*|.*{_DEC}", 0),
    ("GALACTIC", ".*glon.*|gal.*l(on.*)?|lii", ".*glat.*|gal.*(b|lat.*)|bii", 0),
    ("ECLIPTIC", "e(cl.*)?lon.*", "e(cl.*)?lat.*", 0),
    (PIXEL_FRAME, "x.*image", "y.*image", 1),
    (PIXEL_FRAME, "x.*|.*x", "y.*|.*y", 0),
)
# Sexagesimal coordinates spread over columns, as in 'rah,ram,ras,de,ded,dem,des,'. The key of 'DE-' is 'de'.
_SPREAD_COLUMNS = re.compile(
    rf"""(?<![^,])
    (?: {_RA}?{_EQUINOX} (?:hh?|hrs?|hours?) | {_RA} ) {_EQUINOX},
    {_RA}?{_EQUINOX} (?:mm?|(?:arc)?min(?:ute)?s?) {_EQUINOX},
    (?P<ra_seconds> {_RA}?{_EQUINOX} (?:ss?|(?:arc)?sec(?:ond)?s?) {_EQUINOX}, )?
    (?: {_DEC}?{_EQUINOX} (?:si?gn?|sig)? {_EQUINOX}, )??
    (?: {_DEC}?{_EQUINOX} (?:dd?|deg|degrees?) | {_DEC} ) {_EQUINOX},
    {_DEC}?{_EQUINOX} (?:mm?|(?:arc)?min(?:ute)?s?) {_EQUINOX},
    (?: {_DEC}?{_EQUINOX} (?:ss?|(?:arc)?sec(?:ond)?s?) {_EQUINOX}, )?""",
    re.VERBOSE,
)
_UNIT_SUFFIX = re.compile(
    r"(.+?)[ _/]*(hms|dms|hours?|hrs?|deg(?:rees?)?|rad(?:ians)?|pix(?:els?)?|px|(?<=[ _])[hd])"
)
# The keys of names, in order of preference. Aegean's names join two columns.
_OBJECT = "(?:source|src|object|obj|target|component|main|iau)"
_NAMES = ("name", f"{_OBJECT}name|designation", "island,source", f"{_OBJECT}|label|identifier")
_LABELS = ("(gaus|gaussian|cat|catalog|catalogue)id", f"{_OBJECT}?id", "number|no", "islandname", "islandid")

_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?(?!\d|[-+]\d)"  # but B1950+20 is a pulsar
# The time of an observation, as in Gaia's "ICRS at epoch J2016.0". "Epoch 1950" does mean the equinox.
_EPOCH = re.compile(rf"\bep(?:och)?\W*(?!b?1950)[jb]?{_YEAR}", re.I)
# A line that holds nothing but a declaration, such as '# Equinox: 1950' or '#Coosys J2000: eq_FK5 J2000'.
_KEYWORD_LINE = re.compile(
    r"(?i)\W*(equinox|epoch|radec?sys|frame|coo(?:rd)?sys)\b\W*(\w+:)?(\W*(eq_fk\d|fk\d|icrs|[jb]?[\d.]+))+\W*"
)
_NAMED_EQUINOX = rf"(?<![a-z\d])([jb]{_YEAR}|fk[45]|icrs)|(?:equinox|eq|epoch)[\W_]*({_YEAR})"
# In a column's heading or description a bare year counts too, as in 'RA1950' and 'Position (1950)'.
_COLUMN_EQUINOX = (
    rf"{_NAMED_EQUINOX}|(?:\(|(?:ra|dec?|alpha|ascension)[\W_]*)"
    r"([jb]?(?:1855|1875|1900|1950|1975|2000))(?!\d)"
)
_SYSTEMS = {"FK4": "B1950", "FK5": "J2000", "ICRS": "J2000"}
_FIRST_JULIAN_YEAR = 1984  # as in FITS, an earlier year without a letter is Besselian


class Columns(NamedTuple):
    """Where a table has its positions."""

    frame: str
    """`EQUATORIAL`, `PIXEL_FRAME`, or one of CASA's other frames."""
    first: Sequence[int]
    """The column of the longitude or of x, or the columns of hours, minutes and seconds."""
    second: Sequence[int]
    """The column of the latitude or of y, or the columns of the sign, degrees, minutes and seconds."""
    origin: int = 0
    """The number of the first pixel."""


def heading_key(heading: str) -> str:
    """A heading in lower case, without punctuation and without the prefix of Selavy's VOTables."""
    return re.sub(r"^col_|[\W_]", "", plain_lower(heading))


def split_heading(heading: str) -> tuple[str, str]:
    """The key and the unit: 'RA (J2000) [deg]' and 'ra_j2000_deg' both give 'raj2000' and 'deg'."""
    text = plain_lower(heading)
    for bracket in re.finditer(r"(?<=[(\[])[^)\]]*", text):
        for word in (*re.split(r" ?[,;] ?", bracket[0].strip()), *bracket[0].split()):
            if is_coordinate_unit(word):
                rest = text[: bracket.start()] + bracket[0].replace(word, "") + text[bracket.end() :]
                return heading_key(rest), word
    match = _UNIT_SUFFIX.fullmatch(text)
    return (heading_key(match[1]), match[2]) if match else (heading_key(text), "")


def find_heading(headings: Sequence[str], wanted: str) -> int | None:
    """The column of a heading that the user has named, as it is written or else in any letter case."""
    if wanted in headings:
        return headings.index(wanted)
    return next((n for n, each in enumerate(headings) if plain_lower(each) == plain_lower(wanted)), None)


def position_columns(headings: Sequence[str], named: Sequence[str]) -> list[Columns]:
    """Find all known columns of positions, the best first, or only the first two `named` headings."""
    keys, found = [split_heading(heading)[0] for heading in headings], _find_spread_columns(headings)
    if not named:
        for frame, first_key, second_key, origin in _KNOWN_PAIRS:
            first, second = _find_keys(keys, first_key), _find_keys(keys, second_key)
            if first and second:
                found.append(Columns(frame, first[:1], second[:1], origin))
        return found
    x, y = find_heading(headings, named[0]), find_heading(headings, named[1])
    if x is None or y is None:
        return []
    if found and x == found[0].first[0] and y in found[0].second:
        return found
    for frame, first_key, second_key, origin in (*_KNOWN_PAIRS, *_NAMED_PAIRS):
        for a, b in ((x, y), (y, x)):
            if re.fullmatch(first_key, keys[a]) and re.fullmatch(second_key, keys[b]):
                return [Columns(frame, [a], [b], origin)]
    is_in_pixels = split_heading(headings[x])[1].startswith("p")
    return [Columns(PIXEL_FRAME if is_in_pixels else EQUATORIAL, [x], [y])]


def name_columns(headings: Sequence[str]) -> list[tuple[int, ...]]:
    """Find the columns that may hold the names, the best first. A choice has one column, or two to join."""
    keys = [heading_key(heading) for heading in headings]
    choices: list[tuple[int, ...]] = []
    for pattern in (*_NAMES, *_LABELS):
        choices += zip(*(_find_keys(keys, part) for part in pattern.split(",")))
    return choices


def _find_keys(keys: Sequence[str], pattern: str) -> list[int]:
    return [column for column, key in enumerate(keys) if re.fullmatch(pattern, key)]


def _find_spread_columns(headings: Sequence[str]) -> list[Columns]:
    keys = "".join(f"{heading_key(heading)}," for heading in headings)
    if not (match := _SPREAD_COLUMNS.search(keys)):
        return []
    start, end = (keys.count(",", 0, at) for at in match.span())
    middle = start + (3 if match["ra_seconds"] else 2)
    return [Columns(EQUATORIAL, range(start, middle), range(middle, end))]


def read_equinox(table: TextTable, ra_column: int, shown: str) -> str:
    """Return 'J2000', or 'B1950' if the table declares that. Any other equinox is refused.

    The column's heading and description go before a column of equinoxes, and that before a keyword line.
    Prose declares nothing, but a table whose only hint is B1950 in prose is refused.
    """
    columns = _find_keys([heading_key(heading) for heading in table.headings], "equinox|epoch|frame")
    in_rows = {f"{table.headings[n]} {row.cells[n]}" for n in columns for row in table.rows}
    declared = (
        _find_equinoxes(table.headings[ra_column], _COLUMN_EQUINOX)
        or _find_equinoxes(table.descriptions[ra_column], _COLUMN_EQUINOX)
        or _find_equinoxes("\n".join(in_rows), _NAMED_EQUINOX)
        or _find_equinoxes("\n".join(filter(_KEYWORD_LINE.fullmatch, table.preamble)), _NAMED_EQUINOX)
    )
    if declared not in ([], ["J2000"], ["B1950"]):
        raise PolbiasError(
            f"{shown} has positions for the equinox {' and '.join(declared)}. "
            "Convert them to J2000. If they are that already, name their columns RAJ2000 and DEJ2000."
        )
    if not declared and "B1950" in _find_equinoxes("\n".join(table.preamble), _NAMED_EQUINOX):
        raise PolbiasError(
            f"{shown} mentions B1950 above its table, but its headings name no equinox. "
            "Name them RAJ2000 and DEJ2000, or RAB1950 and DEB1950."
        )
    return declared[0] if declared else "J2000"


def _find_equinoxes(text: str, pattern: str) -> list[str]:
    """The equinoxes that a text names, each as in 'B1950'. A year goes before a system such as FK4."""
    years, systems = set(), set()
    for match in re.finditer(pattern, _EPOCH.sub("", text), re.I):
        name = match[match.lastindex or 0].upper()
        if name in _SYSTEMS:
            systems.add(_SYSTEMS[name])
        else:
            year = float(name.lstrip("JB"))
            letter = name.rstrip("0123456789.") or ("J" if year >= _FIRST_JULIAN_YEAR else "B")
            years.add(f"{letter}{year:g}")
    return sorted(years or systems)
