"""What the headings of a catalogue mean."""

from __future__ import annotations

import re
from typing import NamedTuple, Sequence

from ..arrays.units import degrees_per
from ..errors import PolbiasError
from ..parameters import PIXEL_UNITS
from .positions import DEGREES_MINUTES_SECONDS, HOURS, tidied
from .sky import PIXEL_FRAME
from .table_file import TextTable

# Which columns of a table hold the positions and the names, under the headings that tools give them.

EQUATORIAL = "equatorial"  # the equinox is a question of its own

_RA, _DEC = "(?:ra|alpha|alphawin|rightascension)", "(?:dec?|decl|delta|deltawin|declination)"
_EQUINOX = r"(?:[jb]?(?:19|20)\d\d0?|icrs|fk[45]|j|)"
_OF_PEAK = "(?:centroid|center|centre|cen|peak|pos|)"
# The frame, the keys of two headings, and the number of the first pixel, in order of preference.
_KNOWN = (
    (EQUATORIAL, "ra", "dec", 0),
    (EQUATORIAL, f"{_RA}(j?20000?|icrs|fk5|j|)", f"{_DEC}(j?20000?|icrs|fk5|j|)", 0),
    (EQUATORIAL, f"(source|src|)ra{_OF_PEAK}|radegcont", f"(source|src|)dec{_OF_PEAK}|decdegcont", 0),
    (EQUATORIAL, f"{_RA}{_EQUINOX}|rahmscont", f"{_DEC}{_EQUINOX}|decdmscont", 0),
    ("GALACTIC", "glon|gall|galacticlongitude", "glat|galb|galacticlatitude", 0),
    ("GALACTIC", "l", "b", 0),
    (PIXEL_FRAME, f"x{_OF_PEAK}", f"y{_OF_PEAK}", 0),
    (PIXEL_FRAME, "x(win)?image", "y(win)?image", 1),
)
# What headings that the user has named are taken for. Any others are right ascension and declination.
_NAMED = (
    (EQUATORIAL, ".*(world|j2000|b1950)", ".*(world|j2000|b1950)", 0),
    (EQUATORIAL, f"{_RA}.*|.*{_RA}", f"{_DEC}.*|.*{_DEC}", 0),
    ("GALACTIC", ".*glon.*|gal.*l(on.*)?|lii", ".*glat.*|gal.*(b|lat.*)|bii", 0),
    ("ECLIPTIC", "e(cl.*)?lon.*", "e(cl.*)?lat.*", 0),
    (PIXEL_FRAME, "x.*image", "y.*image", 1),
    (PIXEL_FRAME, "x.*|.*x", "y.*|.*y", 0),
)
# The keys of six or seven columns in a row, such as RAh RAm RAs DE- DEd DEm DEs. The sign's key is 'de'.
_MINUTES, _SECONDS = "(?:mm?|(?:arc)?min(?:ute)?s?)", "(?:ss?|(?:arc)?sec(?:ond)?s?)"
_SPREAD = re.compile(
    "(?<![^,])(?:{ra}(?:hh?|hrs?|hours?){e}|{RA}{e}),{ra}{m}{e},(?P<s>{ra}{s}{e},)?(?P<sign>{de}(?:si?gn?|sig)?{e},)??"
    "(?:{de}(?:dd?|deg|degrees?){e}|{DEC}{e}),{de}{m}{e},(?P<t>{de}{s}{e},)?".format(
        ra=f"{_RA}?{_EQUINOX}", de=f"{_DEC}?{_EQUINOX}", RA=_RA, DEC=_DEC, m=_MINUTES, s=_SECONDS, e=_EQUINOX
    )
)
_UNIT_SUFFIX = re.compile(
    r"(.+?)[ _/]*(hms|dms|hours?|hrs?|deg(?:rees?)?|rad(?:ians)?|pix(?:els?)?|px|(?<=[ _])[hd])"
)
_OBJECT = "(?:source|src|object|obj|target|component|main|iau)"
_NAMES = ("name", f"{_OBJECT}name|designation", "island,source", f"{_OBJECT}|label|identifier")
_LABELS = ("(gaus|gaussian|cat|catalog|catalogue)id", f"{_OBJECT}?id", "number|no", "islandname", "islandid")


class Columns(NamedTuple):
    """Where a table has its positions."""

    frame: str
    """`EQUATORIAL`, `PIXEL_FRAME`, or one of CASA's other frames."""
    first: Sequence[int]
    """The column of the longitude or of x, or those of hours, minutes and seconds."""
    second: Sequence[int]
    """The column of the latitude or of y, or those of the sign, degrees, minutes and seconds."""
    origin: int = 0
    """The number of the first pixel."""


def key_of(heading: str) -> str:
    """A heading in lower case, without punctuation and without the prefix of Selavy's VOTables."""
    return re.sub(r"^col_|[\W_]", "", tidied(heading))


def is_unit(text: str) -> bool:
    """Whether a text in lower case is a unit of a coordinate."""
    is_sexagesimal = HOURS.fullmatch(text) or DEGREES_MINUTES_SECONDS.fullmatch(text)
    return bool(text and (is_sexagesimal or text in PIXEL_UNITS or degrees_per(text)))


def split_heading(heading: str) -> tuple[str, str]:
    """The key and the unit: 'RA (J2000) [deg]' and 'ra_j2000_deg' both give 'raj2000' and 'deg'."""
    text = tidied(heading)
    for bracket in re.finditer(r"(?<=[(\[])[^)\]]*", text):
        for unit in filter(is_unit, [*re.split(r" ?[,;] ?", bracket[0].strip()), *bracket[0].split()]):
            return key_of(
                text[: bracket.start()] + bracket[0].replace(unit, "") + text[bracket.end() :]
            ), unit
    match = _UNIT_SUFFIX.fullmatch(text)
    return (key_of(match[1]), match[2]) if match else (key_of(text), "")


def find_heading(headings: Sequence[str], wanted: str) -> int | None:
    """The column of a heading that the user has named: as it is written, or else in any letter case."""
    found = (
        n for spelt in (str, tidied) for n, heading in enumerate(headings) if spelt(heading) == spelt(wanted)
    )
    return next(found, None)


def position_columns(headings: Sequence[str], named: Sequence[str]) -> list[Columns]:
    """Those of the first two `named` headings, or else all that are known, the best first."""
    keys, found = [split_heading(heading)[0] for heading in headings], _spread(headings)
    if not named:
        for frame, *patterns, origin in _KNOWN:
            first, second = (_fitting(keys, pattern)[:1] for pattern in patterns)
            found += [Columns(frame, first, second, origin)] if first and second else []
        return found
    x, y = (find_heading(headings, wanted) for wanted in named[:2])
    if x is None or y is None or (found and x == found[0].first[0] and y in found[0].second):
        return [] if x is None or y is None else found
    for frame, of_first, of_second, origin in (*_KNOWN, *_NAMED):
        for a, b in ((x, y), (y, x)):
            if re.fullmatch(of_first, keys[a]) and re.fullmatch(of_second, keys[b]):
                return [Columns(frame, [a], [b], origin)]
    return [Columns(PIXEL_FRAME if split_heading(headings[x])[1][:1] == "p" else EQUATORIAL, [x], [y])]


def name_columns(headings: Sequence[str]) -> list[list[int]]:
    """The columns that may make up the names, the best first. Aegean numbers the sources of each island."""
    keys, choices = list(map(key_of, headings)), []
    for pattern in (*_NAMES, *_LABELS):
        each = [_fitting(keys, part) for part in pattern.split(",")]
        choices += [list(columns) for columns in zip(*each)]
    return choices


def _fitting(keys: Sequence[str], pattern: str) -> list[int]:
    return [column for column, key in enumerate(keys) if re.fullmatch(pattern, key)]


def _spread(headings: Sequence[str]) -> list[Columns]:
    keys = "".join(f"{key_of(heading)}," for heading in headings)
    if not (match := _SPREAD.search(keys)):
        return []
    start, end = (keys.count(",", 0, at) for at in match.span())
    middle = start + 2 + bool(match["s"])
    return [Columns(EQUATORIAL, range(start, middle), range(middle, end))]


# The equinox of a table's right ascensions and declinations, from where its format declares it.

_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?(?!\d|[-+]\d)"  # B1950+20 is a pulsar
# The time of an observation, as in Gaia's "ICRS at epoch J2016.0". Old catalogues call the equinox so.
_EPOCH = re.compile(rf"\bep(?:och)?\W*(?!b?1950)[jb]?{_YEAR}", re.I)
_KEYWORD = re.compile(
    r"\W*(equinox|epoch|radec?sys|frame|coo(?:rd)?sys)\b\W*(\w+:)?(\W*(eq_fk\d|fk\d|icrs|[jb]?[\d.]+))+\W*",
    re.I,
)
_NAMED_EQUINOX = rf"(?<![a-z\d])([jb]{_YEAR}|fk[45]|icrs)|(?:equinox|eq|epoch)[\W_]*({_YEAR})"
_OF_A_COLUMN = (
    rf"{_NAMED_EQUINOX}|(?:\(|(?:ra|dec?|alpha|ascension)[\W_]*)"
    r"([jb]?(?:1855|1875|1900|1950|1975|2000))(?!\d)"
)
_SYSTEMS = {"FK4": "B1950", "FK5": "J2000", "ICRS": "J2000"}


def equinox_of(table: TextTable, column: int, shown: str) -> str:
    """'J2000', unless the file declares 'B1950'. `column` holds the right ascension. Any other is refused.

    What is said of the column goes before what is said of the table. Prose declares nothing.
    """
    stating = [
        n for n, heading in enumerate(table.headings) if key_of(heading) in ("equinox", "epoch", "frame")
    ]
    in_rows = {f"{table.headings[n]} {row.cells[n]}" for n in stating for row in table.rows}
    declared = (
        _equinoxes(table.headings[column], _OF_A_COLUMN)
        or _equinoxes(table.descriptions[column], _OF_A_COLUMN)
        or _equinoxes("\n".join(in_rows), _NAMED_EQUINOX)
        or _equinoxes("\n".join(filter(_KEYWORD.fullmatch, table.preamble)), _NAMED_EQUINOX)
    )
    if declared not in ([], ["J2000"], ["B1950"]):
        raise PolbiasError(
            f"{shown} has positions for the equinox {' and '.join(declared)}. "
            "Convert them to J2000. If they are that already, name their columns RAJ2000 and DEJ2000."
        )
    if not declared and "B1950" in _equinoxes("\n".join(table.preamble), _NAMED_EQUINOX):
        raise PolbiasError(
            f"{shown} mentions B1950 above its table, but its headings name no equinox. "
            "Name them RAJ2000 and DEJ2000, or RAB1950 and DEB1950."
        )
    return declared[0] if declared else "J2000"


def _equinoxes(text: str, pattern: str) -> list[str]:
    """Those that a text names, each as in 'B1950'. As in FITS, a bare year before 1984 is Besselian."""
    names = {
        match[match.lastindex or 0].upper() for match in re.finditer(pattern, _EPOCH.sub("", text), re.I)
    }
    years = {(name.rstrip("0123456789."), float(name.lstrip("JB"))) for name in names - set(_SYSTEMS)}
    found = {f"{letter or 'BJ'[year >= 1984]}{year:g}" for letter, year in years}
    return sorted(found or {_SYSTEMS[name] for name in names})
