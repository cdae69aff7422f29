"""The equinox of a table's right ascensions and declinations, from wherever its writer declared it."""

from __future__ import annotations

import re
from typing import Sequence

from ...errors import PolbiasError
from ..left_out import LeftOut
from .columns import find, key_of
from .text_table import TextTable

_YEAR = r"(?:1[89]|20)\d\d(?:\.\d*)?"
_END = r"(?!\d|[-+]\d)"  # B1950+20 is a pulsar
# The time of an observation, as in Gaia's "ICRS at epoch J2016.0". Old catalogues call the equinox so.
_EPOCH = re.compile(rf"\bep(?:och)?\W*(?!b?1950)[jb]?{_YEAR}", re.I)
_STATED = re.compile(
    rf"\b(?:equinox|eq|epoch)[\W_]*(?:is |of )?([jb]?{_YEAR}){_END}|\bradec?sys\W*(fk[45]|icrs)", re.I
)
_NAMED = re.compile(rf"(?<![a-z\d])([jb]{_YEAR}{_END}|fk[45]|icrs)", re.I)
_USUAL = r"([jb]?(?:1855|1875|1900|1950|1975|2000))(?!\d)"  # the equinoxes of printed catalogues
_AFTER_AXIS = re.compile(rf"(?<![a-z])(?:ra|dec?|alpha|delta|ascension|declination)[\W_]*{_USUAL}", re.I)
_IN_BRACKETS = re.compile(rf"\({_USUAL}", re.I)  # in a comment, this would be a citation
_SYSTEMS = {"FK4": "B1950", "FK5": "J2000", "ICRS": "J2000"}
_READ = ("J2000", "B1950")


def equinox_of(table: TextTable, column: int, left_out: LeftOut) -> str:
    """'J2000', unless the file says 'B1950'. `column` holds the right ascension. Any other is refused.

    What is said of the column goes before what is said of the table.
    """
    heading, description = table.headings[column], table.descriptions[column]
    in_rows = find(list(map(key_of, table.headings)), "equinox|epoch|frame|radesys|coordsys")
    cells = [] if in_rows is None else {f"{table.headings[in_rows]} {row[in_rows]}" for row in table.rows}
    for found in (
        _mentioned(heading, _AFTER_AXIS, _NAMED),
        _mentioned(description, _STATED) or _mentioned(description, _AFTER_AXIS, _IN_BRACKETS, _NAMED),
        _mentioned("\n".join(cells), _STATED, _NAMED),
        _mentioned(table.preamble, _STATED),
    ):
        if len(found) > 1 or not set(found) <= set(_READ):
            raise PolbiasError(
                f"{left_out.shown} has positions for the equinox {' and '.join(found)}. "
                "Convert them to J2000. If they are that already, name their columns RAJ2000 and DEJ2000."
            )
        if found:
            return found[0]
    found = [name for name in _mentioned(table.preamble, _AFTER_AXIS, _NAMED) if name in _READ]
    frame = "B1950" if found == ["B1950"] else "J2000"
    if "B1950" in found:
        left_out.doubt(
            f"{left_out.shown} mentions {' and '.join(found)} above its table, and was read as {frame}. "
            "To leave no doubt, name its columns RAJ2000 and DEJ2000, or RAB1950 and DEB1950."
        )
    return frame


def _mentioned(text: str, *patterns: re.Pattern[str]) -> Sequence[str]:
    """The equinoxes that a text names, each as in 'B1950'."""
    text = _EPOCH.sub("", text)
    names = {match[match.lastindex or 0].upper() for pattern in patterns for match in pattern.finditer(text)}
    years = {_with_letter(name) for name in names - set(_SYSTEMS)}
    return sorted(years or {_SYSTEMS[name] for name in names})


def _with_letter(name: str) -> str:
    """By the rule of FITS, a year before 1984 is Besselian."""
    year = float(name.lstrip("JB"))
    return f"{name[0] if name[0] in 'JB' else 'B' if year < 1984 else 'J'}{year:g}"
