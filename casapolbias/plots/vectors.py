"""Polarisation vectors: where they are drawn, as rows of a table, and as a region file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Iterator, Mapping

import numpy as np

from ..imaging.sky import SkyGrid
from ..io.sky import to_world
from .world import directions

COLUMNS = (
    *("x", "y", "longitude", "latitude", "frame", "poli", "unit", "snr", "polf", "pola", "bfield", "length"),
    *("i", "q", "u", "polierr", "polaerr", "polferr", "rm", "rmerr", "channel"),
)
TABULATED = ("poli", "snr", "polf", "pola", "I", "Q", "U", "polierr", "polaerr", "polferr", "rm", "rmerr")
"""The maps that the table quotes."""
_DS9_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic", "ECLIPTIC": "ecliptic"}


@dataclass(frozen=True)
class Vectors:
    """The vectors of a map."""

    grid: SkyGrid | None
    pixels: np.ndarray
    """Rows of (x, y)."""
    values: Mapping[str, np.ndarray]
    """The value of pola, and of other maps, at each."""
    scale: str
    """The map that the lengths follow, or 'uniform'."""
    pixels_per_unit: float
    key: float
    """The value of that map which the key shows."""
    step: int
    bfield: bool
    channel: int
    """-1 for the integral of a line."""
    longest: float = math.inf
    """The value of that map at which the vectors of noisy fractions are cut short."""
    are_means: bool = False
    """Whether each was measured on the mean of a square of `step` pixels."""

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def are_shortened(self) -> np.ndarray:
        """Which are drawn shorter than their value."""
        return sizes_of(self.values, self.scale) > self.longest

    @property
    def lengths(self) -> np.ndarray:
        """The length of each, in pixels."""
        return np.minimum(sizes_of(self.values, self.scale), self.longest) * self.pixels_per_unit

    @property
    def segments(self) -> np.ndarray:
        """The lines, centred on the pixels, as (vector, end, x or y)."""
        half = directions(self.grid, self.pixels, self.values["pola"]) * self.lengths[:, None] / 2
        return np.stack([self.pixels - half, self.pixels + half], axis=1)

    def rows(self, unit: str) -> Iterator[dict[str, Any]]:
        """The rows of the table, with None for what is not known."""
        longitude, latitude = to_world(self.grid, self.pixels).T
        numbers = {"longitude": longitude, "latitude": latitude, "length": self.lengths}
        numbers.update(
            {name.lower(): self.values.get(name, np.full(len(self), np.nan)) for name in TABULATED}
        )
        shared = {"frame": self.grid.frame if self.grid else "", "unit": unit, "bfield": self.bfield}
        for n, (x, y) in enumerate(self.pixels):
            known = {
                name: column[n] if math.isfinite(column[n]) else None for name, column in numbers.items()
            }
            yield {
                "x": int(x),
                "y": int(y),
                **known,
                **shared,
                "channel": self.channel if self.channel >= 0 else None,
            }

    def region_file(self, ds9: bool) -> str:
        """The text of a region file with a line for each vector, in DS9's format or in CRTF."""
        frame = self.grid.frame if self.grid and self.grid.frame in _DS9_FRAMES else ""
        ends = self.segments
        # DS9 counts pixels from 1.
        ends = to_world(self.grid, ends.reshape(-1, 2)) if frame else ends + ds9
        if ds9:
            head = ["# Region file format: DS9 version 4.1", _DS9_FRAMES.get(frame, "image")]
            line = "line({0},{1},{2},{3})"
        else:
            head = ["#CRTFv0 CASA Region Text Format version 0"]
            line = "line [[{0}{unit}, {1}{unit}], [{2}{unit}, {3}{unit}]]" + f" coord={frame}" * bool(frame)
        lines = [
            line.format(*(f"{value:.12f}" for value in row), unit="deg" if frame else "pix")
            for row in ends.reshape(-1, 4)
        ]
        return "\n".join([*head, *lines, ""])


def sizes_of(values: Mapping[str, np.ndarray], scale: str) -> np.ndarray:
    """What the lengths of vectors with these values are proportional to."""
    return np.ones(values["pola"].shape) if scale == "uniform" else values[scale].astype(float)
