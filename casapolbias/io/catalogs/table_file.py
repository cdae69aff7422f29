"""A table as columns of text, from a file that astropy knows by its signature, or from delimited text."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any, Iterator

import numpy as np

from ...errors import PolbiasError
from ..left_out import LeftOut
from ..text_file import content_of, decoded, lines_of
from .delimited import PositionCells, read_delimited
from .text_table import TextTable

_SIGNATURES = {
    "fits": re.compile(rb"\ASIMPLE  ="),
    "ascii.ecsv": re.compile(rb"\A\W*%ECSV"),
    "votable": re.compile(rb"<(\w+:)?VOTABLE"),
    "ascii.ipac": re.compile(rb"\A(\s*\\.*\n)*\s*\|.*\n\|\s*(char|double|float|int|long|real)\b"),
    "ascii.cds": re.compile(rb"Byte-by-byte Description", re.I),
    "ascii.sextractor": re.compile(rb"\A#\s+1 [A-Z_]+\s"),
}
_FRAME_KEYWORDS = ("equinox", "epoch", "radesys", "radecsys")
_FIRST_TABLE = "Only the first is read: save the one that you mean on its own."


def read_table(path: str, left_out: LeftOut, position_cells: PositionCells) -> TextTable:
    """`position_cells` finds the header of delimited text."""
    content = content_of(path, left_out.shown)
    kind = next((kind for kind, signature in _SIGNATURES.items() if signature.search(content[: 2**14])), None)
    if kind:
        return _through_astropy(content, kind, left_out)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolbiasError(f"{left_out.shown} is a spreadsheet or an archive. Save the table as CSV.")
    return read_delimited(lines_of(content), left_out, position_cells)


def _through_astropy(content: bytes, kind: str, left_out: LeftOut) -> TextTable:
    from astropy.table import Table

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about columns and keywords that are not used
            if kind.startswith("ascii"):
                table = Table.read(decoded(content).splitlines(), format=kind, guess=False)
            else:
                table = (_fits_table if kind == "fits" else _votable)(content, left_out)
    except Exception as error:  # each of astropy's readers has its own kinds
        cause = " ".join(str(error).split())[:200]
        raise PolbiasError(
            f"{left_out.shown} cannot be read as a table ({cause}). Save it again, or as CSV."
        ) from None
    columns = dict(_plain_columns(table))
    units = [str(getattr(column, "unit", None) or "") for column in columns.values()]
    descriptions = [str(getattr(column, "description", None) or "") for column in columns.values()]
    rows = list(zip(*map(_as_text, columns.values())))
    places = [f"row {n}" for n in range(1, len(rows) + 1)]
    return TextTable(list(columns), units, descriptions, _preamble(table.meta), rows, places)


def _fits_table(content: bytes, left_out: LeftOut) -> Any:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(io.BytesIO(content)) as hdus:
        tables = [n for n, hdu in enumerate(hdus) if isinstance(hdu, (fits.BinTableHDU, fits.TableHDU))]
        primary = {key: value for key, value in hdus[0].header.items() if key.lower() in _FRAME_KEYWORDS}
    for number in tables[1:]:
        left_out.add("further tables", f"extension {number}", _FIRST_TABLE)
    table = Table.read(io.BytesIO(content), format="fits")
    if not any(key.lower() in _FRAME_KEYWORDS for key in table.meta):
        table.meta.update(primary)
    return table


def _votable(content: bytes, left_out: LeftOut) -> Any:
    """The first table. The COOSYS of a column, which astropy's table drops, becomes its description."""
    from astropy.io import votable

    file = votable.parse(io.BytesIO(content), verify="ignore")
    first, *others = file.iter_tables()
    for number, _ in enumerate(others, 2):
        left_out.add("further tables", f"table {number}", _FIRST_TABLE)
    # The equinox of ICRS means nothing, though some writers give it one.
    systems = {
        each.ID: f"equinox {each.equinox}" if each.equinox and each.system != "ICRS" else each.system or ""
        for each in file.iter_coosys()
    }
    table = first.to_table(use_names_over_ids=True)
    for field, column in zip(first.fields, table.columns.values()):
        column.description = systems.get(field.ref) or column.description
    table.meta["comments"] = [text.replace("eq_FK4", "equinox B1950") for text in systems.values()]
    return table


def _preamble(meta: Any) -> str:
    """The comments of one of astropy's tables, and those of its keywords that tell the frame."""
    given = meta.get("keywords") if isinstance(meta.get("keywords"), dict) else {}
    keywords = {
        str(key).lower(): value.get("value") if isinstance(value, dict) else value
        for key, value in {**meta, **given}.items()
    }
    lines = [f"{key} {keywords[key]}" for key in _FRAME_KEYWORDS if keywords.get(key)]
    return "\n".join([*lines, *map(str, np.ravel(meta.get("comments", [])))])


def _plain_columns(table: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A column of SkyCoord becomes two."""
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):
            sky = (
                column
                if column.frame.name == "icrs"
                else column.fk5.transform_to("fk5", merge_attributes=False)
            )
            yield from (("RAJ2000", sky.spherical.lon.deg), ("DEJ2000", sky.spherical.lat.deg))
        elif isinstance(column, np.ndarray) and column.ndim == 1:
            yield name, column


def _as_text(column: np.ndarray) -> list[str]:
    values, masked = np.asarray(column).tolist(), np.ma.getmaskarray(column)
    texts = (decoded(value) if isinstance(value, bytes) else str(value) for value in values)
    return ["" if hidden else text.strip() for text, hidden in zip(texts, masked)]
