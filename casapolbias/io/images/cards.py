"""The coordinate cards of FITS and MIRIAD images, before astropy interprets them.

Cards are a dict by keyword, and their axes count from 1.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, Hashable, Mapping, Sequence

from .image import HERTZ, METRES_PER_SECOND
from .image_file import ImageFile

NUMBER_CARD = re.compile(
    r"(CRVAL|CDELT|CRPIX|CROTA|PROJP)\d|(PC|CD|PV)\d+_?\d+|[AB]_(ORDER|\d+_\d+)|EQUINOX|EPOCH|(LON|LONG|LAT)POLE"
    r"|RESTFRE?Q|RESTWAV|VELREF|ALTR(VAL|PIX)|MJD-OBS|OBS(RA|DEC|GEO-[XYZ])"
)
_TEXT_CARD = re.compile(r"(CTYPE|CUNIT)\d|RADEC?SYS|SPECSYS|TELESCOP|OBSERVER|DATE-OBS|TIMESYS|CELLSCAL")

# Values of CTYPE.
LONGITUDE = re.compile(r"RA(-|$)|[A-Z]LON|[A-Z]{2}LN-")
LATITUDE = re.compile(r"DEC(-|$)|[A-Z]LAT|[A-Z]{2}LT-")
SPECTRAL = re.compile(r"(FREQ|VRAD|VOPT|VELO|FELO|WAVE|AWAV|WAVN|ENER|AFRQ|ZOPT|BETA)(-\w{3})?")
_LINEAR_FREQUENCY = re.compile(r"FREQ(-LSR|-HEL|-OBS)?")

_STANDARD_KEYS = {"LONGPOLE": "LONPOLE", "RADECSYS": "RADESYS"}
_STANDARD_VALUES = {
    **{"FREQUENCY": "FREQ", "VELOCITY": "VELO", "FELOCITY": "FELO", "J2000": "FK5", "B1950": "FK4"},
    **{"LSR": "LSRK", "HELIOCEN": "BARYCENT"},  # CASA has no heliocentric frame; it is under 0.02 km/s off
}
_STANDARD_UNITS = {unit.upper(): unit for unit in (*HERTZ, *METRES_PER_SECOND, "mas")}

UNKNOWN_WIDTH = 1.0  # Hz; the usual mark of a channel whose width is not known


def is_coordinate(key: str) -> bool:
    """Whether a keyword belongs to the coordinates, or to the observation that CASA keeps with them."""
    return bool(NUMBER_CARD.fullmatch(key) or _TEXT_CARD.fullmatch(key))


def standard_cards(header: Mapping[str, Any], naxis: int) -> dict[str, Any]:
    """Return the coordinate cards of a header in their standard spelling, with a CTYPE for every axis."""
    cards: dict[str, Any] = {f"CTYPE{axis}": "" for axis in range(1, naxis + 1)}
    for key in filter(is_coordinate, header):
        value, capitals = header[key], str(header[key]).strip().upper()
        if key.startswith("CUNIT"):
            value = _STANDARD_UNITS.get(capitals, str(value).strip())
        elif key.startswith(("CTYPE", "RADE", "SPECSYS", "CELLSCAL")):
            value = _STANDARD_VALUES.get(capitals, capitals)
        elif key in ("EQUINOX", "EPOCH") and re.fullmatch(r"[JB]?\d{4}(\.\d*)?", capitals):
            value = float(capitals.lstrip("JB"))
        if key in _STANDARD_KEYS and header.get(_STANDARD_KEYS[key], "") != "":
            continue
        key = re.sub(r"^(PC|CD|PV)0*(\d)_?0*(\d+)$", r"\1\2_\3", key)  # PC001002 and PC01_02 are PC1_2
        if value != "" or key in ("TELESCOP", "OBSERVER"):  # other empty cards count as absent
            cards[_STANDARD_KEYS.get(key, key)] = value
    return cards


def find_channel_axis(cards: Mapping[str, Any], shape: Sequence[int]) -> tuple[int, int]:
    """Return the number and the length of the channel axis, or those of a new last axis if there is none."""
    kinds = {axis: cards[f"CTYPE{axis}"] for axis in range(1, len(shape) + 1)}
    sky = [axis for axis, kind in kinds.items() if LONGITUDE.match(kind) or LATITUDE.match(kind)] or [1, 2]
    others = [axis for axis, kind in kinds.items() if axis not in sky and kind != "STOKES"]
    candidates = [axis for axis in others if shape[axis - 1] > 1]
    candidates += [axis for axis in others if SPECTRAL.match(kinds[axis])]
    return (candidates[0], shape[candidates[0] - 1]) if candidates else (len(shape) + 1, 1)


def restore_dropped_axes(file: ImageFile, needs_frequency: bool) -> None:
    """Give a plane that was cut from a cube the axes whose cards it has kept beyond NAXIS.

    A Stokes axis is always restored, and a frequency axis after it only if `needs_frequency`.
    """
    axis = len(file.pixels.shape) + 1
    while kind := re.match("FREQ|STOKES", file.cards.get(f"CTYPE{axis}", "")):
        if needs_frequency or kind[0] == "STOKES":
            _pad_axes(file, axis)
        axis += 1


def ensure_frequency_axis(file: ImageFile) -> None:
    """Put a placeholder for a missing or faulty frequency axis, when the user gives the frequencies."""
    axis, _ = find_channel_axis(file.cards, file.pixels.shape)
    if axis <= len(file.pixels.shape) and _is_linear_frequency(file.cards, axis):
        return  # its frequencies may still tell the order of several files
    placeholder = {"CTYPE": "FREQ", "CUNIT": "Hz", "CRVAL": 1e9, "CRPIX": 1.0, "CDELT": UNKNOWN_WIDTH}
    file.cards.update({f"{stem}{axis}": value for stem, value in placeholder.items()})
    file.cards.pop(f"PC{axis}_{axis}", None)
    if any(re.match(r"CD\d_", key) for key in file.cards):
        file.cards[f"CD{axis}_{axis}"] = UNKNOWN_WIDTH
    file.axis_tables = {}
    _pad_axes(file, axis)


def header_cache_key(file: ImageFile) -> Hashable | None:
    """Return a key that files of one channel share if only its frequency and width differ.

    Returns None for a file whose frequency is not simply CRVAL.
    """
    cards, shape = file.cards, file.pixels.shape
    axis, length = find_channel_axis(cards, shape)
    is_at_reference = (length, cards.get(f"CRPIX{axis}"), cards.get(f"PC{axis}_{axis}", 1)) == (1, 1, 1)
    if axis > len(shape) or not is_at_reference or not _is_linear_frequency(cards, axis):
        return None
    may_differ = (f"CRVAL{axis}", f"CDELT{axis}", "DATE-OBS", "MJD-OBS", "RESTFRQ", "RESTFREQ", "ALTRVAL")
    return shape, file.label, tuple(card for card in cards.items() if card[0] not in may_differ)


def frequency_and_width(file: ImageFile) -> tuple[float, float]:
    """Return both in Hz, for a file that has a `header_cache_key`."""
    axis, _ = find_channel_axis(file.cards, file.pixels.shape)
    scale = HERTZ[file.cards.get(f"CUNIT{axis}", "Hz")]
    return file.cards[f"CRVAL{axis}"] * scale, abs(file.cards[f"CDELT{axis}"]) * scale


def _is_linear_frequency(cards: Mapping[str, Any], axis: int) -> bool:
    numbers = [cards.get(f"CRVAL{axis}"), cards.get(f"CDELT{axis}")]
    return (
        bool(_LINEAR_FREQUENCY.fullmatch(cards[f"CTYPE{axis}"]))
        and cards.get(f"CUNIT{axis}", "Hz") in HERTZ
        and all(isinstance(number, (int, float)) and number for number in numbers)
    )


def _pad_axes(file: ImageFile, naxis: int) -> None:
    """Append axes of length 1 until the file has at least `naxis`."""
    if naxis > len(file.pixels.shape):
        shape = file.pixels.shape + (1,) * (naxis - len(file.pixels.shape))
        file.pixels = replace(file.pixels, shape=shape)  # type: ignore[type-var]
        file.opens_in_casa = False
