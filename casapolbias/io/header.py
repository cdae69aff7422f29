"""What a product's header holds besides its coordinates. All of it must survive an export to FITS."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Mapping, Sequence

from ..imaging.sky import Beam

MOST_HISTORY = 2000  # lines of the input's
# Keywords that describe the input's pixels or file, and would be wrong on a product.
_STALE = re.compile(
    r"simple|bitpix|naxis\d*|extend|xtension|[pg]count|ext(name|ver|level)|inherit|blocked|nextend|b(scale|zero|lank)"
    r"|b(unit|type|field)|b(maj|min|pa)\d*|longstrn|cleanb..|casambm|data(min|max|sum)|checksum|date|origin|object|noise|rms|sigma"
    r"|wcs.*|c(type|unit|rval|delt|rpix|rota|name)\d.?|(pc|cd|pv|ps)\d+_?\d+.?|[ab]p?_.*|alt(rval|rpix)"
    r"|pol_?c?conv|pb(method|vers|run|rec\d+)|comment|history|continue|hierarch|useweightimage"
)
# What tclean gives a channel without data. CASA takes no empty beam in a set.
NO_BEAM = Beam(1e-6 / 3600, 1e-6 / 3600, 0.0)


@dataclass(frozen=True)
class Header:
    """The unit, beams, keywords and history of one product."""

    unit: str
    beams: Sequence[Beam | None]
    """One for each channel, or one for all."""
    object_name: str
    keywords: Mapping[str, Any]
    earlier_history: Sequence[str]
    history: Sequence[str]

    def table_keywords(self) -> dict[str, Any]:
        """All but the history, as the keywords of a CASA image."""
        info: dict[str, Any] = {"imagetype": "Intensity", "objectname": ascii_text(self.object_name)}
        if len(self.beams) > 1 and any(self.beams):
            each = {f"*{n}": _beam_record(beam or NO_BEAM) for n, beam in enumerate(self.beams)}
            info["perplanebeams"] = {**each, "nChannels": len(self.beams), "nStokes": 1}
        elif self.beams[0]:
            info["restoringbeam"] = _beam_record(self.beams[0])
        keywords = {key: ascii_text(v) if isinstance(v, str) else v for key, v in self.keywords.items()}
        return {"units": ascii_text(self.unit), "imageinfo": info, "miscinfo": keywords}

    def histories(self) -> list[tuple[str, list[str]]]:
        """Lines, by their origin."""
        parts = (("input", self.earlier_history[-MOST_HISTORY:]), ("polbias", self.history))
        return [(origin, [ascii_text(line) for line in lines if line.strip()]) for origin, lines in parts]


def inherited_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the input's keywords that still hold for a product, and that FITS can store."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, float):
            return math.isfinite(value)
        return isinstance(value, str) or (isinstance(value, int) and abs(value) < 2**31)

    named = {key: value for key, value in keywords.items() if re.fullmatch(r"[a-z0-9_-]+", key)}
    return {key: value for key, value in named.items() if is_plain(value) and not _STALE.fullmatch(key)}


def ascii_text(text: str) -> str:
    """CASA aborts on anything else in a keyword, and FITS forbids it. Names stay distinct."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    spelt = re.sub(
        "[α-ω]",
        lambda letter: unicodedata.name(letter[0]).split()[-1].lower(),
        re.sub(r"μ(?=[A-Za-z])", "u", bare),
    )
    return re.sub(r"[\s\x00-\x1f\x7f]", " ", spelt).encode("ascii", "backslashreplace").decode()


def _beam_record(beam: Beam) -> dict[str, Any]:
    return {
        "major": {"value": beam.major * 3600, "unit": "arcsec"},
        "minor": {"value": beam.minor * 3600, "unit": "arcsec"},
        "positionangle": {"value": beam.angle, "unit": "deg"},
    }
