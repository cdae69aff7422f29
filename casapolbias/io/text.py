"""Small files that users saved, and tables as text."""

from __future__ import annotations

import csv
import gzip
import unicodedata
import zlib
from typing import IO, Any, Iterable, Mapping, Sequence, cast

from ..casa.tools import TaskLog
from ..errors import PolbiasError

# The content of a small file that a user saved.

MAX_BYTES = 2**29
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...")
# ftfy leaves these, since they are right in prose.
_SIGNS = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("′‘’", "'"), **dict.fromkeys("″“”", '"'), "º": "°"}
)


def is_gzipped(path: str) -> bool:
    """Whether a file begins as gzip does, whatever its name."""
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def opened(path: str) -> IO[bytes]:
    """A file that is unpacked as it is read."""
    return cast("IO[bytes]", gzip.open(path)) if is_gzipped(path) else open(path, "rb")


def content_of(path: str, shown: str, most: int = MAX_BYTES) -> bytes:
    """The bytes of a file, unpacked if it is gzipped. `shown` names it in an error."""
    try:
        with opened(path) as file:
            content = file.read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise PolbiasError(f"{shown} cannot be read ({cause}). Check its name, or copy it again.") from None
    if len(content) > most:
        raise PolbiasError(f"{shown} is larger than the limit of {most // 2**20} MiB. Cut it to the image.")
    return content


def lines_of(content: bytes | str) -> list[str]:
    """The lines of a text in any usual encoding, without control characters. Its words stay as typed."""
    import ftfy

    text = content if isinstance(content, str) else ftfy.guess_bytes(content)[0]
    return ftfy.fix_text(text, unescape_html=False, uncurl_quotes=False, fix_encoding=False).splitlines()


def plain_characters(text: str) -> str:
    """For numbers and units: with plain digits, signs, marks and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).split())


# What a reader left out of a user's file, or took with a doubt, so that nothing goes unsaid.

_MOST_PLACES = 5  # named in a message


class LeftOut:
    """The account of one file, which `shown` names as in "catalog='a.csv'"."""

    def __init__(self, shown: str) -> None:
        self.shown = shown
        self._places: dict[tuple[str, str], list[str]] = {}
        self._doubts: list[str] = []

    def add(self, what: str, place: str, advice: str = "") -> None:
        """Count one of `what`, a plural. With `advice`, for one that may have been meant, it is a warning."""
        self._places.setdefault((what, advice), []).append(place)

    def doubt(self, text: str) -> None:
        """Keep a warning about something that was not left out."""
        self._doubts.append(text)

    def report(self, log: TaskLog) -> None:
        """Log a line for each kind."""
        for (what, advice), places in self._places.items():
            listed = ", ".join(places[:_MOST_PLACES]) + " and more" * (len(places) > _MOST_PLACES)
            text = f"{self.shown}: {what} were left out, {len(places)} in all ({listed}). {advice}"
            (log.warn if advice else log.info)(text.rstrip())
        for text in self._doubts[:_MOST_PLACES]:
            log.warn(text)


# Rows of results as CSV, and as text for the terminal.

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: str, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """What is not known is an empty cell."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([cell(row[column]) for column in columns] for row in rows)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows of cells as lines, with each column aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
