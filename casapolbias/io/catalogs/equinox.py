"""The equinox of a table's right ascensions and declinations, from where its format declares it."""

from __future__ import annotations

import re

from ...errors import PolbiasError
from ..text_table import TextTable
from .columns import key_of

_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?(?!\d|[-+]\d)"  # B1950+20 is a pulsar
# The time of an observation, as in Gaia's "ICRS at epoch J2016.0". Old catalogues call the equinox so.
_EPOCH = re.compile(rf"\bep(?:och)?\W*(?!b?1950)[jb]?{_YEAR}", re.I)
_KEYWORD = re.compile(
    r"\W*(equinox|epoch|radec?sys|frame|coo(?:rd)?sys)\b\W*(\w+:)?(\W*(eq_fk\d|fk\d|icrs|[jb]?[\d.]+))+\W*",
    re.I,
)
_NAMED_EQUINOX = rf"(?<![a-z\d])([jb]{_YEAR}|fk[45]|icrs)|(?:equinox|eq|epoch)[\W_]*({_YEAR})"
_OF_A_COLUMN = rf"{_NAMED_EQUINOX}|(?:\(|(?:ra|dec?|alpha|ascension)[\W_]*)([jb]?(?:1855|1875|1900|1950|1975|2000))(?!\d)"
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
