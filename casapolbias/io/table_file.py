"""A table as cells of text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from dataclasses import dataclass, field
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ..errors import PolbiasError
from .sky import converted, frame_name
from .text import LeftOut, content_of, lines_of

# A table as cells of text. astropy reads the formats that describe themselves, and `csv` all other text.
#
# astropy's readers of delimited text take a title for the header, and name no line in their errors.

PositionCells = Callable[[Sequence[str]], Sequence[int]]
"""For some headings, the columns of the positions. There are none if these are no headings of a catalogue."""

_SIGNATURES = {
    "fits": rb"\ASIMPLE  =",
    "ascii.ecsv": rb"\A\W*%ECSV",
    "votable": rb"<(\w+:)?VOTABLE",
    "ascii.ipac": rb"\A(\s*\\.*\n)*\s*\|.*\n\|\s*(char|double|float|int|long|real)\b",
    "ascii.cds": rb"Byte-by-byte Description",
    "ascii.sextractor": rb"\A#\s+1 [A-Z_]+\s",
}
_FRAME_KEYWORDS = ("equinox", "epoch", "radesys", "radecsys")
_HEADER_LINES = 500  # searched for the header; VizieR describes every column above it
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error in the first cell
_RULE = re.compile(r"[-=:+|#,;\s]*|```\w*")  # under a header, or around a pasted table
_NUMBER = re.compile(r"[-+−–]? ?[.,]?\d")
_SEXAGESIMALS = re.compile(r"\d{1,3} [0-5]?\d [0-6]?\d(\.\d*)? [-+−]?\d\d? [0-5]?\d [0-6]?\d(\.\d*)?")
_NAME_WITH_SPACE = re.compile(
    r"(?:^|\s)((?:NGC|IC|M|UGC|PGC|[34]C|Abell|Arp|Mrk|HD|ESO|PKS|LDN) +\d+)\s", re.I
)
# What Aegean, WSClean and LOFAR write that no table reader takes, and its plain form.
_SOURCE_LISTS = (
    (re.compile(r"^#isl\w*,src\s+bkg\s+rms\s+RA\s+DEC"), "#island source bkg rms ra_text dec_text"),
    (re.compile(r"^\(\s*0*(\d+),\s*0*(\d+)\)"), r"\1 \2"),
    (
        re.compile(r"(?i)^#? ?(?:format\s*=\s*(.*)|\((.*)\)\s*=\s*format)$"),
        lambda match: re.sub(r"=\s*('[^']*'|\[.*?\]|[^,]*)", "", match[1] or match[2]),
    ),
    (re.compile(r"\[[-+\d.eE, ]*\]"), lambda match: re.sub("[, ]+", "_", match[0])),
)


@dataclass
class TextTable:
    """Cells are stripped text, and '' where they are empty or masked."""

    headings: list[str]
    units: list[str]
    """As the file's format records them; '' if it does not."""
    descriptions: list[str]
    """What the file says of each column; '' if nothing."""
    preamble: list[str]
    """The lines that it says of the whole table: its title, comments and keywords."""
    rows: list[Row] = field(default_factory=list)


class Row(NamedTuple):
    """One row of a table."""

    cells: Sequence[str]
    place: str
    """As in 'line 7'."""
    is_commented: bool = False
    """Whether it begins with a '#', and so may be a comment."""
    fault: str = ""
    """Why its cells may stand under other headings than were meant, with the fix."""


def read_table(path: str, left_out: LeftOut, position_cells: PositionCells) -> TextTable:
    """Read a file of any format. `position_cells` finds the header of delimited text."""
    content = content_of(path, left_out.shown)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolbiasError(f"{left_out.shown} is a spreadsheet or an archive. Save the table as CSV.")
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.search(mark, content[: 2**14])), None)
    try:
        if kind is None:
            return _delimited(lines_of(content), left_out, position_cells)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about columns and keywords that are not used
            return _as_text(_through_astropy(content, kind, left_out))
    except Exception as error:  # each reader has its own kinds
        cause = " ".join(str(error).split())[:200]
        raise PolbiasError(
            f"{left_out.shown} cannot be read as a table ({cause}). Check its quotes, or save it as CSV."
        ) from None


def _through_astropy(content: bytes, kind: str, left_out: LeftOut) -> Any:
    """The first table. What astropy's Table drops of its frame is put into its descriptions and keywords."""
    from astropy.io import fits, votable
    from astropy.table import Table

    if kind.startswith("ascii"):
        return Table.read(lines_of(content), format=kind, guess=False)
    if kind == "fits":
        hdus = fits.HDUList.fromstring(content)
        count, table = sum("TABLE" in hdu.header.get("XTENSION", "") for hdu in hdus), Table.read(hdus)
        if not any(key.lower() in _FRAME_KEYWORDS for key in table.meta):
            table.meta.update({key: hdus[0].header.get(key) for key in _FRAME_KEYWORDS})
    else:
        file = votable.parse(io.BytesIO(content), verify="ignore")
        first, count = file.get_first_table(), len(list(file.iter_tables()))
        # The equinox of ICRS means nothing, though some writers give it one.
        systems = {
            each.ID: f"equinox {each.equinox}"
            if each.equinox and each.system != "ICRS"
            else f"radesys {each.system}"
            for each in file.iter_coosys()
        }
        table = first.to_table(use_names_over_ids=True)
        for described, column in zip(first.fields, table.columns.values()):
            column.description = systems.get(described.ref) or column.description
        table.meta["comments"] = list(systems.values())
    for number in range(2, count + 1):
        left_out.add("further tables", f"table {number}", "Save the one that you mean on its own.")
    return table


def _as_text(table: Any) -> TextTable:
    columns: dict[str, Any] = {}
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):  # a SkyCoord
            own = np.transpose([column.spherical.lon.deg, column.spherical.lat.deg])
            frame = frame_name(column.frame.replicate_without_data())
            columns.update(zip(("RAJ2000", "DEJ2000"), converted(own, frame, "J2000").T))
        elif isinstance(column, np.ndarray) and column.ndim == 1:
            columns[name] = column
    texts = (
        np.char.strip(np.ma.filled(np.ma.array(each).astype(str), "")).tolist() for each in columns.values()
    )
    keywords = {**table.meta, **{key: each["value"] for key, each in table.meta.get("keywords", {}).items()}}
    lines = [f"{key} {value}" for key, value in keywords.items() if value and key.lower() in _FRAME_KEYWORDS]
    units, descriptions = (
        [str(getattr(each, what, None) or "") for each in columns.values()]
        for what in ("unit", "description")
    )
    preamble = [*lines, *map(str, np.ravel(table.meta.get("comments", [])))]
    rows = [Row(cells, f"row {n}") for n, cells in enumerate(zip(*texts), 1)]
    return TextTable(list(columns), units, descriptions, preamble, rows)


def _delimited(lines: list[str], left_out: LeftOut, position_cells: PositionCells) -> TextTable:
    for pattern, plain in _SOURCE_LISTS:
        lines = [pattern.sub(plain, line) for line in lines]
    start, delimiter, headings = _header(lines, position_cells)
    above = [line.strip() for line in lines[:start] if line.strip()]
    # VizieR has a line '#Column' for each column, with its heading, format and description.
    described = {cells[1]: " ".join(cells[3:]) for cells in (line.split("\t") for line in above) if cells[3:]}
    preamble = [line for line in above if not line.startswith("#Column")]
    table = TextTable(
        headings, [""] * len(headings), [described.get(each, "") for each in headings], preamble
    )
    if not (positions := position_cells(headings)):
        return table
    body = [" ".join(line.split()) if delimiter == " " else line for line in lines[start + 1 :]]
    # A comment may hold a lone quote, which must not open a cell.
    blanked = ("" if _COMMENT.match(line) else f"{line}\n" for line in body)
    reader = csv.reader(blanked, delimiter=delimiter, skipinitialspace=True, strict=True)
    for record in reader:
        line, place = body[reader.line_num - 1], f"line {start + 1 + reader.line_num}"
        cells = [cell.strip() for cell in record] or _cells(re.sub(r"^# +", "##", line.strip()), delimiter)
        if cells == headings:  # as where two tables were joined
            left_out.add("repeated headings", place)
        elif not _RULE.fullmatch("".join(cells)):
            cells, fault = _under(headings, cells, positions, delimiter)
            if delimiter == " " and not fault and (name := _NAME_WITH_SPACE.search(line)):
                fault = f"may hold the name {name[1]!r}. Put quotes around each name"
            table.rows.append(Row(cells, place, not record, fault))
    return table


def _header(lines: Sequence[str], position_cells: PositionCells) -> tuple[int, str, list[str]]:
    """Its index, its delimiter and its cells: the last line with columns of positions above the first row."""
    found: list[tuple[bool, int, str, list[str]]] = []
    for index, line in enumerate(lines[:_HEADER_LINES]):
        is_plain = not _COMMENT.match(line)
        fitting = [
            each
            for each in found
            if is_plain and _holds_position(_cells(line, each[2]), position_cells(each[3]))
        ]
        if fitting:
            return max(fitting, key=lambda each: (len(each[3]) == len(_cells(line, each[2])), each))[1:]
        split = ((delimiter, _cells(line.lstrip("# "), delimiter)) for delimiter in ",;\t| ")
        found += [(is_plain, index, *each) for each in split if position_cells(each[1])][:1]
    if found:
        return max(found)[1:]
    # For the error: the line above the first that begins with a number.
    filled = [line.lstrip("# ") for line in lines[:_HEADER_LINES] if line.strip()] or [""]
    line = next(
        (one for one, after in zip(filled, filled[1:]) if re.search(r"(^|[\s,;|])[-+]?\d", after)), filled[0]
    )
    return 0, ",", max((_cells(line, delimiter) for delimiter in ",;\t| "), key=len)


def _holds_position(cells: Sequence[str], positions: Sequence[int]) -> bool:
    return any(_NUMBER.match(cells[column]) for column in positions if column < len(cells))


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    reader = csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _under(
    headings: list[str], cells: list[str], positions: Sequence[int], delimiter: str
) -> tuple[list[str], str]:
    """One cell for each heading, and the fault of a row whose cells may have shifted."""
    count, first, last = len(headings), min(positions), max(positions)
    for at, cell in enumerate(cells[last:], last):  # a comment behind the row
        if remark := re.search(r"(^|\s)#" if at == last or at >= count else r"(^|\s)#(\s|$)", cell):
            cells = [*cells[:at], *filter(None, [cell[: remark.start()].strip()])]
            break
    is_short = len(cells) < count and "" in headings[1:last]
    if delimiter == " ":
        if (
            len(cells) > count
            and last == first + 1
            and _SEXAGESIMALS.fullmatch(" ".join(cells[first : first + 6]))
        ):
            cells[first : first + 6] = (
                " ".join(cells[first : first + 3]),
                " ".join(cells[first + 3 : first + 6]),
            )
        # Selavy's last column is a comment of any length. Words tell it from cells that have shifted.
        words = " ".join(cells[count - 1 :])
        if re.fullmatch(r"(?i)comments?|notes?|remarks?", headings[-1]) and not _NUMBER.match(words):
            cells = [*cells[: count - 1], words]
        is_short = len(cells) < count
    fault = (
        f"has {len(cells)} cells under {count} headings. Put quotes around each cell that holds {delimiter!r}"
    )
    return (cells + [""] * count)[:count], fault if is_short or any(cells[count:]) else ""
