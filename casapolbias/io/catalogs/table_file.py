"""A table as columns of text, from a file that astropy knows by its signature, or from delimited text.

Delimited text is not left to astropy, which guesses a type for each column: that turns the name 007 into 7,
and takes a title above the table for its header.
"""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import warnings
from typing import Callable, Iterator, NamedTuple, Sequence

import numpy as np

from ...errors import PolbiasError

MAX_BYTES = 2**29
_HEADER_LINES = 500  # searched for the header; VizieR describes every column above it
_DELIMITERS = (",", ";", "\t", "|", " ")
_SIGNATURES = {
    "fits": re.compile(rb"\ASIMPLE  ="),
    "ascii.ecsv": re.compile(rb"\A\W*%ECSV"),
    "votable": re.compile(rb"<(\w+:)?VOTABLE"),
    "ascii.ipac": re.compile(rb"\A(\s*\\.*\n)*\s*\|.*\n\|\s*(char|double|float|int|long|real)\b"),
    "ascii.cds": re.compile(rb"Byte-by-byte Description", re.I),
    "ascii.sextractor": re.compile(rb"\A#\s+1 [A-Z_]+\s"),
}
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error in the first cell
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.I)
_RULE = re.compile(r"[-=:+| ]*|```\w*")  # under a header, or around a pasted table


class TextTable(NamedTuple):
    """Cells are stripped text, and '' where they are empty or masked."""

    headings: Sequence[str]
    units: Sequence[str]
    """As the file's format records them; '' if it does not."""
    rows: Sequence[Sequence[str]]
    places: Sequence[str]
    """Where each row stands, as in 'line 7'."""


def read_table(path: str, shown: str, is_header: Callable[[Sequence[str]], bool]) -> TextTable:
    """In delimited text, the header is the first line that `is_header` accepts, or else the first of all."""
    content = _content(path, shown)
    kind = next((kind for kind, signature in _SIGNATURES.items() if signature.search(content[: 2**14])), None)
    if kind:
        return _through_astropy(content, kind, shown)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolbiasError(f"{shown} is a spreadsheet or an archive. Save the table as CSV.")
    return _delimited(decoded(content), shown, is_header)


def _content(path: str, shown: str) -> bytes:
    try:
        with open(path, "rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            content = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PolbiasError(f"{shown} cannot be read ({cause}). Give the name of a table's file.") from None
    if len(content) > MAX_BYTES:
        raise PolbiasError(f"{shown} is larger than {MAX_BYTES // 2**20} MiB. Cut it to the image's field.")
    return content


def decoded(content: bytes) -> str:
    """The text of a file that a user saved, in UTF-16, UTF-8 or else Windows' Western encoding."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # what Excel saves as CSV in the West


def _through_astropy(content: bytes, kind: str, shown: str) -> TextTable:
    from astropy.table import Table

    source = decoded(content).splitlines() if kind.startswith("ascii") else io.BytesIO(content)
    options = {"votable": {"table_id": 0, "use_names_over_ids": True}, "fits": {}}.get(kind, {"guess": False})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about columns and keywords that are not used
            table = Table.read(source, format=kind, **options)
    except Exception as error:  # each of astropy's readers has its own kinds
        cause = " ".join(str(error).split())[:200]
        raise PolbiasError(
            f"{shown} cannot be read as a table ({cause}). Save it again, or as CSV."
        ) from None
    columns = dict(_plain_columns(table))
    units = [str(getattr(column, "unit", None) or "") for column in columns.values()]
    rows = list(zip(*map(_as_text, columns.values())))
    return TextTable(list(columns), units, rows, [f"row {n}" for n in range(1, len(rows) + 1)])


def _plain_columns(table: object) -> Iterator[tuple[str, np.ndarray]]:
    """A column of SkyCoord becomes two."""
    for name, column in table.columns.items():  # type: ignore[attr-defined]
        if hasattr(column, "transform_to"):
            sky = (
                column
                if column.frame.name == "icrs"
                else column.fk5.transform_to("fk5", merge_attributes=False)
            )
            yield from (("ra", sky.spherical.lon.deg), ("dec", sky.spherical.lat.deg))
        elif isinstance(column, np.ndarray) and column.ndim == 1:
            yield name, column


def _as_text(column: np.ndarray) -> list[str]:
    values, masked = np.asarray(column).tolist(), np.ma.getmaskarray(column)
    texts = (decoded(value) if isinstance(value, bytes) else str(value) for value in values)
    return ["" if hidden else text.strip() for text, hidden in zip(texts, masked)]


def _delimited(text: str, shown: str, is_header: Callable[[Sequence[str]], bool]) -> TextTable:
    lines = io.StringIO(re.sub("[\0\x1a\ufeff]", "", text), newline=None).readlines()
    start, delimiter, headings = _header(lines, is_header)
    rows, places = [], []
    for number, cells in _records(lines, start + 1, delimiter, shown):
        # A comma inside a number or a name shifts all later cells. With spaces, so does an empty cell.
        if any(cells[len(headings) :]) or (delimiter == " " and len(cells) < len(headings)):
            if not is_header(headings):
                break
            raise PolbiasError(
                f"Line {number} of {shown} has {len(cells)} cells under {len(headings)} headings. "
                f"Put quotes around each cell that holds {delimiter!r}, or save the table as CSV."
            )
        if cells != headings:  # as where two tables were joined
            rows.append(cells + [""] * (len(headings) - len(cells)))
            places.append(f"line {number}")
    if rows and any(map(_TOTAL.fullmatch, rows[-1])):
        del rows[-1], places[-1]
    return TextTable(headings, [""] * len(headings), rows, places)


def _header(lines: Sequence[str], is_header: Callable[[Sequence[str]], bool]) -> tuple[int, str, list[str]]:
    """Its index, its delimiter and its cells. One behind '#' counts only if it ends the comments."""
    filled = [(index, line.strip("\n ")) for index, line in enumerate(lines[:_HEADER_LINES]) if line.strip()]
    plain = [(index, line) for index, line in filled if not line.startswith("#")]
    first = plain[0][0] if plain else len(lines)
    commented = [(index, line.lstrip("# ")) for index, line in filled if index < first]
    # A title can look like a header with spaces, so that delimiter comes last.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for index, line in (*plain, *commented[::-1]):
            for delimiter in delimiters:
                cells = _cells(line, delimiter)
                if is_header(cells):
                    return index, delimiter, cells
    line = plain[0][1] if plain else ""
    return first, ",", max((_cells(line, delimiter) for delimiter in _DELIMITERS), key=len)


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    limited = line[: csv.field_size_limit()]
    return [cell.strip() for cell in next(csv.reader([limited], delimiter=delimiter, skipinitialspace=True))]


def _records(lines: Sequence[str], start: int, delimiter: str, shown: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row that holds data, with the number of its line."""
    kept = (" ".join(line.split()) if delimiter == " " else line for line in lines[start:])
    blanked = ("" if _COMMENT.match(line) else line for line in kept)
    reader = csv.reader(blanked, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if not _RULE.fullmatch("".join(cells)):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise PolbiasError(
            f"Line {start + reader.line_num} of {shown} cannot be read ({error}). Check its quotes."
        ) from None
