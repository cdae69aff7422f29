"""Reading the text files that users save, accounting for what was left out of them, and writing tables."""

from __future__ import annotations

import csv
import gzip
import unicodedata
import zlib
from typing import IO, Any, Iterable, Mapping, Sequence, cast

from ..casa.tools import TaskLog
from ..errors import PolbiasError

MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...")
"""How tables mark a cell without a value, in lower case."""

_MAX_BYTES = 2**29  # a text is read whole, so a larger one could exhaust the memory
_MAX_LISTED = 5  # lines or rows that a message names
# ftfy leaves these, since they are right in prose.
_TYPOGRAPHIC_SIGNS = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("′‘’", "'"), **dict.fromkeys("″“”", '"'), "º": "°"}
)
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_gzipped(path: str) -> bool:
    """Whether a file begins as gzip does, whatever its name."""
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_unpacked(path: str) -> IO[bytes]:
    """Open a file for reading bytes. A gzipped one is unpacked as it is read."""
    return cast("IO[bytes]", gzip.open(path)) if is_gzipped(path) else open(path, "rb")


def read_content(path: str, shown: str, limit: int = _MAX_BYTES) -> bytes:
    """Read up to `limit` bytes of a file, unpacked if it is gzipped. `shown` names it in an error."""
    try:
        with open_unpacked(path) as file:
            content = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise PolbiasError(f"{shown} cannot be read ({cause}). Check its name, or copy it again.") from None
    if len(content) > limit:
        raise PolbiasError(f"{shown} is larger than the limit of {limit // 2**20} MiB. Cut it to the image.")
    return content


def decode_lines(content: bytes | str) -> list[str]:
    """Split a text in any usual encoding into lines without control characters. Its words stay as typed."""
    import ftfy

    text = content if isinstance(content, str) else ftfy.guess_bytes(content)[0]
    return ftfy.fix_text(text, unescape_html=False, uncurl_quotes=False, fix_encoding=False).splitlines()


def plain_characters(text: str) -> str:
    """Replace typographic digits, minus signs and primes by plain ones, and runs of spaces by one."""
    return " ".join(unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHIC_SIGNS)).split())


class LeftOut:
    """Collects what a reader left out of one file, and its warnings, for the log.

    `shown` names the file in messages, as in "catalog='a.csv'".
    """

    def __init__(self, shown: str) -> None:
        self.shown = shown
        self._places: dict[tuple[str, str], list[str]] = {}
        self._warnings: list[str] = []

    def add(self, kind: str, place: str, advice: str = "") -> None:
        """Count one item of a `kind` such as 'comments'. With `advice`, the count is logged as a warning."""
        self._places.setdefault((kind, advice), []).append(place)

    def warn(self, text: str) -> None:
        """Keep a warning about something that was used, but may have been misread."""
        self._warnings.append(text)

    def report(self, log: TaskLog) -> None:
        """Log one line for each kind of item that was left out, and then the warnings."""
        for (kind, advice), places in self._places.items():
            listed = ", ".join(places[:_MAX_LISTED]) + (" and more" if len(places) > _MAX_LISTED else "")
            text = f"{self.shown}: {kind} were left out, {len(places)} in all ({listed}). {advice}"
            (log.warn if advice else log.info)(text.rstrip())
        for text in self._warnings[:_MAX_LISTED]:
            log.warn(text)


def write_csv(path: str, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write these columns of the rows as CSV. None is an empty cell, and text never runs as a formula."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([cell(row[column]) for column in columns] for row in rows)


def align_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Join rows of cells into lines, with each column aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
