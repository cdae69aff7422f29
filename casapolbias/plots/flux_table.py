"""Reads a table that `polflux` wrote, in this release or an earlier one, and sorts it by aperture."""

from __future__ import annotations

import csv
import math
import os
import re
from dataclasses import dataclass
from typing import Any, Callable, Sequence

import numpy as np

from ..errors import PolbiasError, suggest

# Flags that do not affect netflux. The first is in tables up to release 1.2.
_ONLY_OF_FLUX = {"small and faint", "noise floor"}
# The errors include wide noise, and Faraday rotation affects only the pitch angle.
_HARMLESS = {"", "wide noise", "Faraday rotated"}
_NEEDED = ("region", "unit", "flux", "flux_error", "netflux", "netflux_error", "flag")
_SHAPE = re.compile(r"(?i)\b(\w*box|poly(?:gon)?|circle|annulus|ellipse)\s*(?:\[\s*\[|\(\s*[-+\d])")


@dataclass(frozen=True)
class Rows:
    """Some rows of the table, as the text of their cells."""

    table: str
    cells: Sequence[dict[str, str]]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, column: str) -> np.ndarray:
        """The numbers of a column, with NaN where a cell is empty or the table has no such column."""
        try:
            return np.array([float(row.get(column) or math.nan) for row in self.cells])
        except ValueError as error:
            raise PolbiasError(
                f"The column {column} of {self.table} holds text ({error}). Give it as polflux wrote it."
            ) from error

    def text(self, column: str) -> str:
        """The first text in a column, without the apostrophe that keeps a spreadsheet from running it."""
        text = next((row[column] for row in self.cells if row.get(column)), "")
        return re.sub(r"^'(?=[-=+@\t\r])", "", text)

    def has(self, column: str) -> bool:
        """Whether the column holds any number."""
        return bool(np.isfinite(self[column]).any())

    @property
    def i_at_position(self) -> tuple[np.ndarray, np.ndarray]:
        """Stokes I and its error where Q and U were measured.

        For a resolved source of a catalogue this is the value at its position, and not the total in `iflux`.
        """
        i, error = self["iflux"], self["iflux_error"]
        is_total = self.is_catalogue & (self["nbeams"] > 1) & (self["netfraction"] > 0)
        at_position = self["netflux"] / np.where(is_total, self["netfraction"], np.nan)
        return np.where(is_total, at_position, i), np.where(is_total, self["qflux_error"], error)

    def where(self, kept: np.ndarray) -> Rows:
        """The rows that `kept` marks."""
        return Rows(self.table, [row for row, keep in zip(self.cells, kept) if keep])

    @property
    def name(self) -> str:
        """The name of the aperture, or else the text of its region."""
        return self.text("name") or self.text("region")

    @property
    def is_catalogue(self) -> bool:
        """Whether the rows are of positions, and not of areas."""
        return self.has("x") and not self.has("radius_outer")

    @property
    def is_band(self) -> bool:
        """Whether the table is a `bandfile`, with one row for all channels of an aperture."""
        return "channel" not in self.cells[0]

    def flagged(self, quantity: str) -> np.ndarray:
        """Mark the rows with a flag that affects `quantity`, which is 'flux' or 'netflux'."""
        harmless = _HARMLESS | _ONLY_OF_FLUX if quantity == "netflux" else _HARMLESS
        return np.array([bool(set(map(str.strip, row["flag"].split(";"))) - harmless) for row in self.cells])


def read_table(path: str) -> Rows:
    """Read all rows of a `tablefile` or a `bandfile`."""
    fix = "Set prefix to the tablefile or the bandfile of a polflux run."
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="")
            names = set(reader.fieldnames or ())
            is_ours = set(_NEEDED) <= names and bool(names & {"channel", "nchannels"})
            cells = list(reader) if is_ours else []
    except OSError as error:
        raise PolbiasError(f"{path} cannot be read ({error.strerror}). {fix}") from error
    except (UnicodeError, csv.Error):
        cells = []
    if not cells:
        raise PolbiasError(f"{path} holds no rows of polflux. {fix}")
    return Rows(path, cells)


def split_apertures(rows: Rows) -> list[Rows]:
    """Split the rows by aperture. Names may repeat, so one also ends where the channels start again."""
    names = [(row["region"], row.get("name"), row.get("image")) for row in rows.cells]
    channels = rows["channel"]
    starts = [n for n in range(1, len(rows)) if names[n] != names[n - 1] or channels[n] <= channels[n - 1]]
    return [Rows(rows.table, rows.cells[a:b]) for a, b in zip([0, *starts], [*starts, len(rows)])]


def legend_name(aperture: Rows, number: int) -> str:
    """Return an aperture's name for a legend. A region's text becomes its label, or shape and `number`."""
    name = aperture.name
    shapes = _SHAPE.findall(name)
    if not shapes:
        return (
            os.path.basename(name) if name == aperture.text("region") and os.path.splitext(name)[1] else name
        )
    label = re.search(r"""(?:label|text)\s*=\s*(?:'([^']+)'|"([^"]+)"|\{([^}]+)\})""", name)
    if label and len(shapes) == 1:
        return next(filter(None, label.groups()))
    shape = shapes[0].lower() if len(shapes) == 1 else "region"
    shape = "box" if shape.endswith("box") else {"poly": "polygon"}.get(shape, shape)
    return f"{shape.capitalize()} {number}"


def choose_apertures(apertures: list[Rows], given: Any, most: int, warn: Callable[[str], None]) -> list[Rows]:
    """Return the apertures that the parameter `aperture` names, or else all, but at most `most`."""
    wanted = given if isinstance(given, list) else [given]
    if given == "":
        wanted = []
    names = [aperture.name for aperture in apertures]
    for name in wanted:
        if name not in names:
            raise PolbiasError(
                f"aperture={name!r} is not in {apertures[0].table}.{suggest(name, names)} "
                f"Give a name from its rows, such as {names[0]!r}."
            )
    kept = [aperture for aperture in apertures if aperture.name in wanted or not wanted]
    if len(kept) > most:
        warn(f"Only the first {most} of {len(kept)} apertures were drawn. Choose others with aperture.")
    return kept[:most]
