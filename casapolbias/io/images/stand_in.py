"""From coordinate cards to a stand-in: a sparse FITS file that CASA reads rightly. It imports astropy.

CASA's reader drops or misreads much that astropy understands, and aborts on some damaged headers.
So astropy reads the cards, and CASA sees only their plainest spelling.
"""

from __future__ import annotations

import math
import re
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Mapping, Sequence

import numpy as np
from astropy.io import fits

from ...errors import PolbiasError
from ..sky import sky_cards
from .fits_axes import SkyAxes, is_spectral, read_sky_axes, read_spectral_axis
from .image_file import NUMBER_CARD, Cards, ascii_text

FITS_BLOCK = 2880  # bytes
# The codes that CASA's own export gives to the quantities that are no Stokes parameters.
STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "PFlinear": 6, "Pangle": 7, "Plinear": 129}
_AIPS_INTENSITY = 5  # the products of release 1.1 have it too
# FITS's names of the spectral frames, and CASA's.
SPECTRAL_FRAMES = {
    **{"TOPOCENT": "TOPO", "GEOCENTR": "GEO", "BARYCENT": "BARY", "LSRK": "LSRK", "LSRD": "LSRD"},
    **{"GALACTOC": "GALACTO", "LOCALGRP": "LGROUP", "CMBDIPOL": "CMB", "SOURCE": "REST"},
}
_FRAME_SPELLINGS = {
    **{ours: theirs for theirs, ours in SPECTRAL_FRAMES.items()},
    "LSR": "LSRK",
    "HELIOCEN": "BARYCENT",
}
_OBSERVATION = re.compile(r"TELESCOP|OBSERVER|DATE-OBS|TIMESYS|MJD-OBS|OBS(RA|DEC|GEO-[XYZ])")
_SPELT_UNITS = {unit.upper(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "THz", "m/s", "km/s")}
_NOTICEABLE_SHIFT = 0.5  # pixels


@dataclass
class Coordinates:
    """What astropy makes of a header."""

    cards: dict[str, Any] = field(default_factory=dict)
    """For the stand-in."""
    sky: SkyAxes | None = None
    frequencies: np.ndarray | None = None
    """In Hz, for each channel of a spectral axis."""
    velocities: np.ndarray | None = None
    """In m/s and in the header's own convention, if it gives velocities."""
    names: dict[int, str] = field(default_factory=dict)
    """The true names of the axes that the stand-in disguises, by their index from 0."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """What CASA's coordinates have no place for."""


def read_coordinates(given: Cards, name: str, notes: list[str]) -> Coordinates:
    """Doubts are added to `notes`, and what cannot be understood is refused."""
    cards = replace(given, values=_tidied(given.values, name))
    result = Coordinates({key: value for key, value in cards.values.items() if _OBSERVATION.fullmatch(key)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result.sky = sky = read_sky_axes(cards, name, notes)
        on_sky = (sky.longitude, sky.latitude) if sky else ()
        if sky:
            result.cards.update(sky_cards(sky.grid, *on_sky))
            _require_separable(cards, on_sky, name)
        for axis in range(1, len(cards.shape) + 1):
            if axis not in on_sky:
                line = _linear_axis(cards, axis, name, notes if sky else [])
                if is_spectral(line["CTYPE"]):
                    line = _spectral_axis(line, cards, axis, result, name, notes)
                elif line["CTYPE"] == "STOKES":
                    line = _stokes_axis(line, cards.shape[axis - 1])
                elif not sky:  # CASA takes short names such as X for sky axes, and then drops all others
                    result.names[axis - 1] = line["CTYPE"] or f"AXIS{axis}"
                    line["CTYPE"] = f"AXIS{axis}"
                result.cards.update({f"{stem}{axis}": value for stem, value in line.items()})
    notes += _cell_scaling(cards, result, name)
    return result


def write_stand_in(cards: Mapping[str, Any], shape: Sequence[int], folder: str) -> str:
    """A FITS file of this shape that takes no room on the disk."""
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".fits", delete=False) as file:
        file.write(plain_header(cards, shape, 16))
        file.truncate(file.tell() + math.ceil(2 * math.prod(shape) / FITS_BLOCK) * FITS_BLOCK)
    return file.name


def plain_header(cards: Mapping[str, Any], shape: Sequence[int], bitpix: int) -> bytes:
    """The header of an image with these cards, each cut to one line."""
    header = fits.Header({"SIMPLE": True, "BITPIX": bitpix, "NAXIS": len(shape)})
    header.update({f"NAXIS{n}": length for n, length in enumerate(shape, 1)})
    for key, value in cards.items():
        header[key] = ascii_text(value)[: 34 if "'" in value else 68] if isinstance(value, str) else value
    return header.tostring().encode()


def _tidied(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    """With today's keywords, and with numbers where numbers belong."""
    tidy: dict[str, Any] = {}
    for key, value in values.items():
        key = re.sub(r"^(PC|CD|PV)0*(\d)_?0*(\d+)$", r"\1\2_\3", key).replace("LONGPOLE", "LONPOLE")
        if key in ("EQUINOX", "EPOCH") and re.fullmatch(r"[JB]?\d{4}(\.\d*)?", str(value).strip().upper()):
            value = float(str(value).strip().upper().lstrip("JB"))
        if not NUMBER_CARD.fullmatch(key):
            tidy[key] = str(value)
        elif isinstance(value, (int, float)) and math.isfinite(value):
            tidy[key] = int(value) if key.endswith(("VELREF", "ORDER")) else float(value)
        elif value != "" and not _OBSERVATION.fullmatch(key) and not key.startswith(("ALTR", "EPOCH")):
            # astropy would pass over it, and use the default.
            raise PolbiasError(f"{name} has {key}={value!r}, which is not a number. Mend its header.")
    return tidy


def _require_separable(cards: Cards, on_sky: Sequence[int], name: str) -> None:
    for key, value in cards.values.items():
        pair = re.fullmatch(r"(?:PC|CD)(\d)_(\d)", key)
        i, j = map(int, pair.groups()) if pair else (0, 0)
        if value and i != j and not {i, j} <= set(on_sky) and max(i, j) <= len(cards.shape):
            raise PolbiasError(f"{name} has {key}={value}, which mixes two kinds of axes. Mend its header.")


def _linear_axis(cards: Cards, axis: int, name: str, notes: list[str]) -> dict[str, Any]:
    """CTYPE, CUNIT, CRVAL, CRPIX and CDELT, the last with the matrix's share."""
    values, is_long = cards.values, cards.shape[axis - 1] > 1
    has_pc, has_cd = (any(re.match(rf"{stem}\d_", key) for key in values) for stem in ("PC", "CD"))
    step = values.get(f"CDELT{axis}", 0.0) * values.get(f"PC{axis}_{axis}", 1.0)
    if values.get(f"CD{axis}_{axis}") and not (has_pc and step):
        step = values[f"CD{axis}_{axis}"]
    elif has_cd and not has_pc and step and is_long and (step != 1 or cards.text(f"CTYPE{axis}") != "STOKES"):
        notes.append(
            f"{name} has a CD matrix that leaves out axis {axis}. Its step was taken from CDELT{axis}, "
            "which other programs may ignore."
        )
    kind = cards.text(f"CTYPE{axis}")
    missing = [stem for stem, has in (("CDELT", step), ("CRVAL", f"CRVAL{axis}" in values)) if not has]
    if missing and is_long and kind not in ("", "STOKES") and axis not in cards.tabulated:
        notes.append(f"{name} has no {missing[0]}{axis}, so the values along its {kind} axis may be wrong.")
    unit = values.get(f"CUNIT{axis}", "").strip()
    return {
        "CTYPE": kind,
        "CUNIT": "" if kind == "STOKES" else _SPELT_UNITS.get(unit.upper(), unit),
        "CRVAL": values.get(f"CRVAL{axis}", 0.0),
        "CRPIX": values.get(f"CRPIX{axis}", 0.0),
        "CDELT": step or 1.0,  # wcslib takes no step of 0, which some programs write on an axis of length 1
    }


def _spectral_axis(
    line: dict[str, Any], cards: Cards, axis: int, result: Coordinates, name: str, notes: list[str]
) -> dict[str, Any]:
    """The axis in Hz, or as it is if it has velocities and no rest frequency."""
    try:
        read = read_spectral_axis(line, cards.shape[axis - 1], cards.values, cards.tabulated.get(axis))
    except (ValueError, KeyError, RuntimeError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise PolbiasError(
            f"{name} has a {line['CTYPE']} axis that is not understood ({cause}). "
            "Mend its header, or give frequencies."
        ) from error
    frame = _spectral_frame(cards.text("SPECSYS"), read.frame, name, notes)
    result.frequencies, result.velocities = read.frequencies, read.velocities
    if read.frequencies is None:
        # CASA would call these numbers frequencies. Under another name it leaves them alone.
        result.names[axis - 1] = read.line["CTYPE"]
        result.keywords.update({"specsys": frame} if frame else {})
        return {**read.line, "CTYPE": "LINEAR"}
    result.cards.update({key: value for key, value in (("SPECSYS", frame), ("RESTFRQ", read.rest)) if value})
    return dict(read.line)


def _stokes_axis(line: dict[str, Any], length: int) -> dict[str, Any]:
    """Polarised intensity under AIPS's code gets CASA's, which takes the other for a percentage."""
    is_intensity = length == 1 and line["CRVAL"] + (1 - line["CRPIX"]) * line["CDELT"] == _AIPS_INTENSITY
    return {**line, "CRVAL": float(STOKES_CODES["Plinear"]), "CRPIX": 1.0} if is_intensity else line


def _spectral_frame(given: str, implied: str, name: str, notes: list[str]) -> str:
    """`implied` comes from the older VELREF, or from a CTYPE such as VELO-LSR."""
    frame = _FRAME_SPELLINGS.get(given, given) or implied
    if frame and frame not in SPECTRAL_FRAMES:
        notes.append(
            f"{name} has SPECSYS={frame!r}, which is not known. The products do not name their frame."
        )
        return ""
    return frame


def _cell_scaling(cards: Cards, result: Coordinates, name: str) -> list[str]:
    """MIRIAD's pixels may shrink with frequency, which neither CASA nor FITS can hold."""
    scaling, frequencies = cards.text("CELLSCAL"), result.frequencies
    if "1/F" not in scaling or frequencies is None or result.sky is None or len(frequencies) < 2:
        return []
    reach = np.hypot(*(result.sky.pixels - result.sky.grid.reference_pixel).T).max()
    shift = reach * np.ptp(frequencies) / np.abs(frequencies).mean()
    if scaling != "1/F" and shift < _NOTICEABLE_SHIFT:  # only MIRIAD's default, which the writer may not mean
        return []
    return [
        f"{name} has cellscal='1/F': its pixels shrink with frequency, by {shift:.2g} pixels at the edge "
        "across the band. All channels were given one size, so positions and fluxes are off by that much. "
        "Regrid it to pixels of one size first."
    ]
