"""The frequencies along a spectral axis of a FITS header, as wcslib reads them. It imports astropy."""

from __future__ import annotations

import math
import re
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np
from astropy import units
from astropy.wcs import WCS

from ...imaging.units import SPEED_OF_LIGHT
from .cards import FREQUENCY_TYPE, Table

Line = Mapping[str, Any]
"""CTYPE, CUNIT, CRVAL, CRPIX and CDELT of one axis."""

_VELOCITY = re.compile(r"(VRAD|VOPT|VELO|FELO)(CITY|-\w{3})?")
_OTHER_SPECTRAL = re.compile(r"(FREQ|WAVE|AWAV|WAVN|ENER|AFRQ|ZOPT|BETA)(-\w{3})?")
_NEEDS_REST = re.compile(r"V|FELO|ZOPT|BETA")


class SpectralAxis(NamedTuple):
    """What a header says of its channels."""

    line: Line
    """A linear axis in Hz through the first and the last channel. Without `frequencies`, in its own unit."""
    frequencies: np.ndarray | None
    """In Hz. None for velocities without a rest frequency."""
    velocities: np.ndarray | None
    """In m/s and in the header's own convention, if it gives velocities."""
    rest: float
    """The rest frequency in Hz, or 0."""
    frame: str
    """The spectral frame that VELREF, or a CTYPE such as VELO-LSR, implies."""


def is_spectral(kind: str) -> bool:
    """Whether a CTYPE names frequencies, or something that stands for them."""
    return any(pattern.fullmatch(kind) for pattern in (FREQUENCY_TYPE, _VELOCITY, _OTHER_SPECTRAL))


def read_spectral_axis(line: Line, count: int, cards: Mapping[str, Any], table: Table | None) -> SpectralAxis:
    """For an axis of `count` channels. A ValueError, or one of wcslib's, says what is not understood."""
    kind = line["CTYPE"].replace("FREQUENCY", "FREQ").replace("OCITY", "O")
    rests = {key: v for key, v in cards.items() if re.fullmatch("RESTFRE?Q|RESTWAV|VELREF", key) and v > 0}
    # After the centres come the two edges of the first channel.
    wcs, pixels = _convertible({**line, "CTYPE": kind}, np.r_[np.arange(count), -0.5, 0.5], rests, table)
    rest = wcs.wcs.restfrq or (wcs.wcs.restwav and SPEED_OF_LIGHT / wcs.wcs.restwav)
    velocities = wcs.wcs_pix2world(pixels[:count], 0)[0] if _VELOCITY.fullmatch(kind) else None
    is_plain = not kind.endswith(("-TAB", "-LOG")) and table is None
    if not rest and _NEEDS_REST.match(kind):
        if not is_plain:
            raise ValueError("it has no rest frequency")
        return SpectralAxis(_line_of(wcs), None, velocities, 0.0, wcs.wcs.specsys)
    is_linear = is_plain and wcs.wcs.ctype[0] == "FREQ"
    if not kind.startswith("FREQ"):
        wcs.wcs.sptr("FREQ-???")
    [values] = wcs.wcs_pix2world(pixels, 0)
    frequencies, steps = values[:count], np.diff(values[:count])
    if not is_linear and not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError("its frequencies do not rise or fall steadily")
    step = steps.mean() if count > 1 else values[-1] - values[-2]
    through = {"CTYPE": "FREQ", "CUNIT": "Hz", "CRVAL": frequencies[0], "CRPIX": 1.0, "CDELT": step or 1.0}
    return SpectralAxis(
        _line_of(wcs) if is_linear else through, frequencies, velocities, rest, wcs.wcs.specsys
    )


def _convertible(
    line: Line, pixels: np.ndarray, rests: Mapping[str, Any], table: Table | None
) -> tuple[WCS, np.ndarray]:
    """A WCS that wcslib can convert to frequencies, and the places on it of some pixels.

    It converts neither a table nor a logarithmic axis, so their values are laid along a linear one.
    """

    def wcs_of(cards: Line) -> WCS:
        return WCS({**{f"{stem}1": value for stem, value in cards.items()}, **rests})

    if table is not None:  # it does not tell a channel's edges
        values, unit = np.r_[table.values, table.values[[0, 0]]], line["CUNIT"] or table.unit
    elif line["CTYPE"].endswith("-TAB"):
        raise ValueError("its table of values is missing, or does not cover the channels")
    elif line["CTYPE"].endswith("-LOG"):
        wcs = wcs_of(line)
        [values], unit = wcs.wcs_pix2world(pixels, 0), wcs.wcs.cunit[0].to_string("fits")
    else:
        return wcs_of(line), pixels
    linear = {"CTYPE": line["CTYPE"][:4], "CUNIT": unit, "CRVAL": values[0], "CRPIX": 1.0}
    step = abs(values[0]) or 1.0  # on the scale of the values, so that no digits are lost
    return wcs_of({**linear, "CDELT": step}), (values - values[0]) / step


def _line_of(wcs: WCS) -> Line:
    numbers = {stem: float(getattr(wcs.wcs, stem.lower())[0]) for stem in ("CRVAL", "CRPIX", "CDELT")}
    unit = units.Unit(wcs.wcs.cunit[0]).to_string().replace(" ", "")
    return {"CTYPE": wcs.wcs.ctype[0], "CUNIT": unit, **numbers}


def tabulated_axes(cards: Mapping[str, Any], hdus: Any, shape: Sequence[int]) -> dict[int, Table]:
    """The values of each axis that lists them in a table of the file `hdus`, by its number.

    Our own products keep their frequencies as the alternative coordinates F.
    """
    found = {}
    for axis, length in enumerate(shape, 1):
        exact = _table(cards, hdus, axis, length, "F")
        # A tool that cuts a cube leaves the alternative cards as they were.
        is_current = (
            exact is not None
            and exact.entries == length
            and (cards.get(f"CTYPE{axis}"), cards[f"CTYPE{axis}F"]) == ("FREQ", "FREQ-TAB")
            and cards.get(f"CRPIX{axis}") == 1
            and math.isclose(exact.values[0], cards[f"CRVAL{axis}"])
        )
        table = exact if is_current else _table(cards, hdus, axis, length, "")
        if table is not None:
            found[axis] = table
    return found


def _table(cards: Mapping[str, Any], hdus: Any, axis: int, length: int, key: str) -> Table | None:
    """As wcslib interpolates it. None if there is no table, or it does not cover the axis."""
    if not str(cards.get(f"CTYPE{axis}{key}")).upper().endswith("-TAB"):
        return None
    names = (
        "CRVAL{0}",
        "CRPIX{0}",
        "CDELT{0}",
        "PC{0}_{0}",
        "CD{0}_{0}",
        "PS{0}_0",
        "PS{0}_1",
        "PS{0}_2",
        "PV{0}_1",
    )
    header = {name.format(1): cards[card] for name in names if (card := name.format(axis) + key) in cards}
    try:
        column = hdus[header["PS1_0"], int(header.get("PV1_1", 1))].columns[header["PS1_1"]]
        [values] = WCS({**header, "CTYPE1": "FREQ-TAB"}, hdus).wcs_pix2world(np.arange(length), 0)
    except (ValueError, KeyError, MemoryError):  # wcslib's, by its status code
        return None
    return Table(values, column.unit or "", np.size(column.array)) if np.isfinite(values).all() else None
