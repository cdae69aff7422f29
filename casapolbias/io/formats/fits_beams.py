"""The places where FITS writers keep beams. Each reader gives (channel, Stokes plane, 3) in degrees."""

from __future__ import annotations

import math
import re
from typing import Any, Mapping, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.units import degrees_per

_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*([-+.\dEe]+)")
_NUMBERED = re.compile(r"BMAJ(\d+)")


def beams_in_table(table: Any, name: str) -> np.ndarray:
    """From the BEAMS extension that CASA writes."""
    try:
        rows, units = table.data, {column.name.upper(): column.unit for column in table.columns}
        channels = np.ravel(rows["CHAN"]) if "CHAN" in units else np.arange(len(rows))
        planes = np.ravel(rows["POL"]) if "POL" in units else np.zeros(len(rows), int)
        if not channels.any():  # as some writers leave it; the rows of each plane are then in order
            channels = np.array([np.count_nonzero(planes[:row] == plane) for row, plane in enumerate(planes)])
        if len(set(zip(channels, planes))) < len(rows):
            raise ValueError("it has two beams for one channel")
        if min(channels.min(), planes.min()) < 0 or max(channels.max(), planes.max()) >= len(rows):
            raise ValueError("a channel or Stokes plane is out of range")
        beams = np.zeros((channels.max() + 1, planes.max() + 1, 3))
        for n, key in enumerate(("BMAJ", "BMIN", "BPA")):
            factor = degrees_per(units[key] or ("deg" if key == "BPA" else "arcsec"))
            beams[channels, planes, n] = np.ravel(rows[key]).astype(float) * (factor or math.nan)
    except (KeyError, IndexError, ValueError, TypeError, AttributeError) as error:
        raise PolbiasError(
            f"{name} has a BEAMS table that cannot be read ({error}). Export it again."
        ) from error
    return beams


def beams_in_cards(
    cards: Mapping[str, Any], history: Sequence[str], shape: Sequence[int], name: str, notes: list[str]
) -> np.ndarray | None:
    """From numbered cards, from the usual ones, or from an AIPS history. Doubts are added to `notes`."""
    common = _beam(cards, "BMAJ", "BMIN", "BPA") or _beam(cards, "CLEANBMJ", "CLEANBMN", "CLEANBPA")
    common = common or _last_in_history(history)
    numbers = {int(match[1]): match[1] for match in map(_NUMBERED.fullmatch, cards) if match}
    if numbers:
        # Most writers count from 1, and some from 0.
        channels = range(0 not in numbers, (0 not in numbers) + _channels(cards, shape))
        if max(numbers) < channels.stop:
            each = [
                _beam(cards, *(f"{stem}{numbers.get(n)}" for stem in ("BMAJ", "BMIN", "BPA")))
                for n in channels
            ]
            if len(numbers) < len(channels):
                notes.append(
                    f"{name} has numbered beams for only {len(numbers)} of its {len(channels)} channels. "
                    "The others are left without one, unless you give inputbeam."
                )
            return np.array([[beam or (0, 0, 0)] for beam in each], float)
        notes.append(
            f"{name} has beams up to BMAJ{numbers[max(numbers)]}, but {len(channels)} channels, as if it "
            "was cut from a larger cube. They were ignored, so fluxes in Jy may be wrong. "
            "Number them anew, remove them, or give inputbeam."
        )
    if cards.get("CASAMBM") is True:
        used = "The one beam of its header serves all channels" if common else "It was taken to have no beam"
        notes.append(
            f"{name} announces a beam for each channel, but their table is missing, as if it was cut off "
            f"or not copied. {used}, so fluxes in Jy may be wrong. Export it again, or give inputbeam."
        )
    return np.array([[common]], float) if common else None


def _channels(cards: Mapping[str, Any], shape: Sequence[int]) -> int:
    on_sky_or_stokes = re.compile(r"STOKES|RA\b|DEC\b|.LON|.LAT")
    kinds = [str(cards.get(f"CTYPE{n}", "RA" * (n < 3))).upper() for n in range(1, len(shape) + 1)]
    return math.prod(length for length, kind in zip(shape, kinds) if not on_sky_or_stokes.match(kind))


def _beam(cards: Mapping[str, Any], *keys: str) -> tuple[float, float, float] | None:
    try:
        major = float(cards.get(keys[0], 0))
        return (major, float(cards.get(keys[1], major)), float(cards.get(keys[2], 0))) if major > 0 else None
    except ValueError:
        return None


def _last_in_history(history: Sequence[str]) -> tuple[float, float, float] | None:
    found = [match.groups() for match in map(_AIPS_BEAM.search, history) if match]
    return _beam(dict(zip("abc", found[-1])), *"abc") if found else None
