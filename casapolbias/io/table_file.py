"""Reading a table of any format as cells of text.

astropy's `Table.read` reads the formats that describe themselves. Delimited text goes through `csv`, because
astropy takes a title for the header and a row of units for data, and names no line in its errors.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ..errors import PolbiasError
from .sky import convert_frame, frame_name
from .text import LeftOut, decode_lines, read_content

FindColumns = Callable[[Sequence[str]], Sequence[int]]
"""Finds the columns of numbers that the caller wants among some headings; none if they are no header."""

# astropy's name for each format, and what marks it within the first `_SIGNATURE_BYTES` of a file.
_SIGNATURES = {
    "fits": rb"\ASIMPLE  =",
    "ascii.ecsv": rb"\A\W*%ECSV",
    "votable": rb"<(\w+:)?VOTABLE",
    "ascii.ipac": rb"\A(\s*\\.*\n)*\s*\|.*\n\|\s*(char|double|float|int|long|real)\b",
    "ascii.cds": rb"Byte-by-byte Description",
    "ascii.sextractor": rb"\A#\s+1 [A-Z_]+\s",
}
_SIGNATURE_BYTES = 2**14
_FRAME_KEYWORDS = ("equinox", "epoch", "radesys", "radecsys")

_DELIMITERS = ",;\t| "
_HEADER_LINES = 500  # are searched for the header; VizieR describes every column above it
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_RULE = re.compile(r"[-=:+|#,;\s]*|```\w*")  # an empty row, a line under the header, or a Markdown fence
_NUMBER_START = re.compile(r"[-+−–]? ?[.,]?\d")
_SEXAGESIMAL_PAIR = re.compile(r"\d{1,3} [0-5]?\d [0-6]?\d(\.\d*)? [-+−]?\d\d? [0-5]?\d [0-6]?\d(\.\d*)?")
_NAME_WITH_SPACE = re.compile(r"(?i)(?:^|\s)((?:NGC|IC|M|UGC|PGC|[34]C|Abell|Arp|Mrk|HD|ESO|PKS|LDN) +\d+)\s")
# Substitutions that make plain tables of the source lists of Aegean and WSClean.
_SOURCE_LISTS = (
    # Aegean heads both the sexagesimal and the decimal columns RA and DEC, and writes names as (0001,00).
    (re.compile(r"^#isl\w*,src\s+bkg\s+rms\s+RA\s+DEC"), "#island source bkg rms ra_text dec_text"),
    (re.compile(r"^\(\s*0*(\d+),\s*0*(\d+)\)"), r"\1 \2"),
    # WSClean begins its header with 'Format =', and has commas within a cell such as [-0.7,0.1].
    (re.compile(r"(?i)^#? ?format\s*=\s*"), ""),
    (re.compile(r"\[[-+\d.eE, ]*\]"), lambda match: re.sub("[, ]+", "_", match[0])),
)


class Row(NamedTuple):
    """One row of a table, with a cell for each heading. An empty or masked cell is ''."""

    cells: Sequence[str]
    place: str
    """As in 'line 7'."""
    is_commented: bool = False
    """Whether it begins with a '#', and so may be a comment."""
    fault: str = ""
    """Why its cells may have shifted to the wrong headings, and the fix; '' for a sound row."""


class TextTable(NamedTuple):
    """A table as text. Each column has a heading, a unit and a description, which may be ''."""

    headings: list[str]
    units: list[str]
    descriptions: list[str]
    preamble: list[str]
    """The title, comments and keywords of the whole table, as lines."""
    rows: list[Row]


class _Header(NamedTuple):
    """A line that may be the header. Of two, the greater is the likelier."""

    is_uncommented: bool
    line: int
    delimiter: str
    headings: list[str]


def read_table(path: str, left_out: LeftOut, find_columns: FindColumns) -> TextTable:
    """Read the first table of a file. Delimited text has no rows unless `find_columns` finds its header."""
    content = read_content(path, left_out.shown)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolbiasError(f"{left_out.shown} is a spreadsheet or an archive. Save the table as CSV.")
    try:
        for kind, signature in _SIGNATURES.items():
            if re.search(signature, content[:_SIGNATURE_BYTES]):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # about columns and keywords that are not used
                    return _to_text(_read_with_astropy(content, kind, left_out))
        return _read_delimited(decode_lines(content), find_columns)
    except Exception as error:  # each reader raises its own kinds
        cause = " ".join(str(error).split())[:200]
        raise PolbiasError(
            f"{left_out.shown} cannot be read as a table ({cause}). Check its quotes, or save it as CSV."
        ) from None


def _read_with_astropy(content: bytes, kind: str, left_out: LeftOut) -> Any:
    """The first table, with the equinox that `Table.read` would drop: of a primary header, or of a COOSYS."""
    from astropy.io import fits, votable
    from astropy.table import Table

    if kind.startswith("ascii"):
        return Table.read(decode_lines(content), format=kind, guess=False)
    if kind == "fits":
        hdus = fits.HDUList.fromstring(content)
        count, table = sum("TABLE" in hdu.header.get("XTENSION", "") for hdu in hdus), Table.read(hdus)
        if not any(key.lower() in _FRAME_KEYWORDS for key in table.meta):
            table.meta.update({key: hdus[0].header.get(key) for key in _FRAME_KEYWORDS})
    else:
        file = votable.parse(io.BytesIO(content), verify="ignore")
        first, count = file.get_first_table(), len(list(file.iter_tables()))
        frames = {}
        for each in file.iter_coosys():
            has_equinox = each.equinox and each.system != "ICRS"  # some writers give ICRS a meaningless one
            frames[each.ID] = f"equinox {each.equinox}" if has_equinox else f"radesys {each.system}"
        table = first.to_table(use_names_over_ids=True)
        for field, column in zip(first.fields, table.columns.values()):
            column.description = frames.get(field.ref) or column.description
        table.meta["comments"] = list(frames.values())
    for number in range(2, count + 1):
        left_out.add("further tables", f"table {number}", "Save the one that you mean on its own.")
    return table


def _to_text(table: Any) -> TextTable:
    columns: dict[str, Any] = {}
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):  # a SkyCoord
            own = np.transpose([column.spherical.lon.deg, column.spherical.lat.deg])
            frame = frame_name(column.frame.replicate_without_data())
            columns["RAJ2000"], columns["DEJ2000"] = convert_frame(own, frame, "J2000").T
        elif isinstance(column, np.ndarray) and column.ndim == 1:
            columns[name] = column
    units = [str(getattr(column, "unit", None) or "") for column in columns.values()]
    descriptions = [str(getattr(column, "description", None) or "") for column in columns.values()]
    texts = [np.ma.filled(np.ma.array(column).astype(str), "") for column in columns.values()]
    cells = zip(*(np.char.strip(text).tolist() for text in texts))
    keywords = {**table.meta, **{key: each["value"] for key, each in table.meta.get("keywords", {}).items()}}
    lines = [f"{key} {value}" for key, value in keywords.items() if value and key.lower() in _FRAME_KEYWORDS]
    lines += map(str, np.ravel(table.meta.get("comments", [])))
    rows = [Row(row, f"row {n}") for n, row in enumerate(cells, 1)]
    return TextTable(list(columns), units, descriptions, lines, rows)


def _read_delimited(lines: list[str], find_columns: FindColumns) -> TextTable:
    for pattern, replacement in _SOURCE_LISTS:
        lines = [pattern.sub(replacement, line) for line in lines]
    _, start, delimiter, headings = _find_header(lines[:_HEADER_LINES], find_columns)
    above = [line.strip() for line in lines[:start] if line.strip()]
    # VizieR has a line '#Column' for each column, with its heading, format and description.
    described = {cells[1]: " ".join(cells[3:]) for cells in (line.split("\t") for line in above) if cells[3:]}
    descriptions = [described.get(heading, "") for heading in headings]
    preamble = [line for line in above if not line.startswith("#Column")]
    table = TextTable(headings, [""] * len(headings), descriptions, preamble, [])
    if not (wanted := find_columns(headings)):
        return table

    body = [" ".join(line.split()) if delimiter == " " else line for line in lines[start + 1 :]]
    # Comments are split on their own, since a lone quote in one would open a cell that swallows later rows.
    uncommented = ("" if _COMMENT.match(line) else f"{line}\n" for line in body)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True, strict=True)
    for record in reader:
        line = body[reader.line_num - 1]
        # '# 7' becomes '##7', which stays one cell and cannot pass for a name such as #7.
        cells = [cell.strip() for cell in record] or _split(re.sub(r"^# +", "##", line.strip()), delimiter)
        if cells != headings and not _RULE.fullmatch("".join(cells)):  # joined tables repeat the header
            cells, fault = _fit_to_headings(cells, headings, wanted, delimiter)
            if delimiter == " " and not fault and (name := _NAME_WITH_SPACE.search(line)):
                fault = f"may hold the name {name[1]!r}. Put quotes around each name"
            table.rows.append(Row(cells, f"line {start + 1 + reader.line_num}", not record, fault))
    return table


def _find_header(lines: Sequence[str], find_columns: FindColumns) -> _Header:
    """Find the line that names the wanted columns, above the first row that has a number in one of them.

    A title may name them too. So the best has as many cells as that row, is no comment, and comes last.
    """
    candidates: list[_Header] = []
    for index, line in enumerate(lines):
        is_uncommented, fitting = not _COMMENT.match(line), []
        for header in candidates if is_uncommented else []:
            cells = _split(line, header.delimiter)
            if any(_NUMBER_START.match(cells[n]) for n in find_columns(header.headings) if n < len(cells)):
                fitting.append((len(cells) == len(header.headings), header))
        if fitting:
            return max(fitting)[1]
        for delimiter in _DELIMITERS:
            if find_columns(headings := _split(line.lstrip("# "), delimiter)):
                candidates.append(_Header(is_uncommented, index, delimiter, headings))
                break
    if candidates:
        return max(candidates)
    # The error will list the headings, which are probably on the line above the first that has a number.
    filled = [line.lstrip("# ") for line in lines if line.strip()] or [""]
    above_numbers = (one for one, after in zip(filled, filled[1:]) if re.search(r"(^|[\s,;|])[-+]?\d", after))
    line = next(above_numbers, filled[0])
    return _Header(True, 0, ",", max((_split(line, delimiter) for delimiter in _DELIMITERS), key=len))


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    reader = csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _fit_to_headings(
    cells: list[str], headings: list[str], wanted: Sequence[int], delimiter: str
) -> tuple[list[str], str]:
    """Return one cell for each heading, and the `Row.fault` if the cells may have shifted."""
    count, first, last = len(headings), min(wanted), max(wanted)
    # Cut off a comment behind the row. In a column that may hold a name such as #1, it must begin with '# '.
    for n, cell in enumerate(cells[last:], last):
        if comment := re.search(r"(^|\s)#(\s|$)" if last < n < count else r"(^|\s)#", cell):
            before = cell[: comment.start()].strip()
            cells = [*cells[:n], before] if before else cells[:n]
            break
    if delimiter == " ":
        six = cells[first : first + 6]
        if len(cells) > count and last == first + 1 and _SEXAGESIMAL_PAIR.fullmatch(" ".join(six)):
            cells[first : first + 6] = " ".join(six[:3]), " ".join(six[3:])
        # Selavy's last column is a comment of any length. If it begins with a number, cells have shifted.
        words = " ".join(cells[count - 1 :])
        if re.fullmatch(r"(?i)comments?|notes?|remarks?", headings[-1]) and not _NUMBER_START.match(words):
            cells = [*cells[: count - 1], words]
    # A short row usually lacks its last cells, but not between spaces, or under a doubled delimiter.
    has_gap = len(cells) < count and (delimiter == " " or "" in headings[1:last])
    fault = ""
    if has_gap or any(cells[count:]):
        fault = f"has {len(cells)} cells under {count} headings. "
        fault += f"Put quotes around each cell that holds {delimiter!r}"
    return (cells + [""] * count)[:count], fault
