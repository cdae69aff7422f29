"""CASA's coordinates for a FITS or MIRIAD image, by way of a stand-in: a FITS file without pixels.

CASA cannot be given the image's own header, nor the one that astropy writes for it. It misplaces GLS maps,
loses the channels' step beside a CD matrix, takes velocities without a rest frequency for frequencies, passes
over distortions, and aborts on some damaged headers. So astropy interprets the cards, and the stand-in
holds their plainest spelling. Importing this module imports astropy.
"""

from __future__ import annotations

import math
import re
import tempfile
import warnings
from contextlib import contextmanager
from typing import Any, Iterator, Mapping, Sequence

import numpy as np
from astropy.io import fits

from ...arrays.beams import SkyGrid
from ...casa.tools import image_coordinates
from ...errors import PolbiasError
from ..sky import sky_cards
from .cards import NUMBER_CARD, SPECTRAL
from .fits_axes import (
    WCSLIB_ERRORS,
    check_positions,
    find_sky_axes,
    read_sky,
    read_spectral_axis,
    wcslib_cause,
)
from .image import grid_of, is_even, with_frequencies
from .image_file import ImageFile, ascii_text

FITS_BLOCK = 2880  # bytes
# The last three are the codes that CASA's own export gives to these quantities.
STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "PFlinear": 6, "Pangle": 7, "Plinear": 129}
# FITS's names of the spectral frames, and CASA's.
SPECTRAL_FRAMES = {
    **{"TOPOCENT": "TOPO", "GEOCENTR": "GEO", "BARYCENT": "BARY", "LSRK": "LSRK", "LSRD": "LSRD"},
    **{"GALACTOC": "GALACTO", "LOCALGRP": "LGROUP", "CMBDIPOL": "CMB", "SOURCE": "REST"},
}
_AIPS_PLINEAR = 5  # AIPS's code for polarised intensity, which the products of release 1.1 have too
_OBSERVATION_CARD = re.compile(r"TELESCOP|OBSERVER|DATE-OBS|TIMESYS|MJD-OBS|OBS(RA|DEC|GEO-[XYZ])")
_LONGEST_TEXT = 68  # characters in one card; a quote takes two
_NOTICEABLE_SHIFT = 0.5  # pixels


@contextmanager
def coordinates_from_cards(file: ImageFile, name: str, folder: str) -> Iterator[Any]:
    """Give CASA's coordinate tool for the cards of a file, or refuse cards that it cannot hold.

    This sets the file's `handle` to a stand-in in `folder`, sets its `velocities`, and adds to its `notes`.
    """
    cards, shape = _checked_numbers(file.cards, name), file.pixels.shape
    plain = {key: value for key, value in cards.items() if _OBSERVATION_CARD.fullmatch(key)}
    sky_axes = find_sky_axes(cards, len(shape), name)
    true_names, frequencies = {}, None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy reports every repair of a header
        if sky_axes:
            wcs, grid = read_sky(cards, sky_axes, shape, name, file.notes)
            plain.update(sky_cards(grid, *sky_axes))
            _check_separable(cards, sky_axes, len(shape), name)
        for axis in (axis for axis in range(1, len(shape) + 1) if axis not in sky_axes):
            line = _linear_axis(cards, axis, file, name, file.notes if sky_axes else [])
            if SPECTRAL.fullmatch(line["CTYPE"]):
                line, frequencies = _spectral_axis(line, cards, axis, file, name, plain)
                if frequencies is None:  # under any spectral name, CASA would call the velocities frequencies
                    true_names[axis], line["CTYPE"] = line["CTYPE"], "LINEAR"
            elif line["CTYPE"] == "STOKES":
                code = line["CRVAL"] + (1 - line["CRPIX"]) * line["CDELT"]
                if shape[axis - 1] == 1 and code == _AIPS_PLINEAR:  # CASA would take it for a percentage
                    line.update(CRVAL=float(STOKES_CODES["Plinear"]), CRPIX=1.0)
            elif not sky_axes:  # CASA takes short names such as X for sky axes, and then drops all others
                true_names[axis], line["CTYPE"] = line["CTYPE"] or f"AXIS{axis}", f"AXIS{axis}"
            plain.update({f"{stem}{axis}": value for stem, value in line.items()})
    if sky_axes and frequencies is not None:
        file.notes += _cell_scaling_notes(cards.get("CELLSCAL", ""), grid, wcs.pixel_shape, frequencies, name)

    file.handle = write_stand_in(plain, shape, folder)
    with image_coordinates(file.handle) as system:
        if frequencies is not None and not is_even(frequencies):
            system.fromrecord(with_frequencies(system.torecord(), frequencies, 0.0))
        if true_names:
            system.setnames([true_names.get(axis, old) for axis, old in enumerate(system.names(), 1)])
        if sky_axes:  # CASA may still lose something, such as the parameters of a conic projection
            check_positions(grid_of(system.torecord()), wcs, name)
        yield system


def write_stand_in(cards: Mapping[str, Any], shape: Sequence[int], folder: str) -> str:
    """Write a sparse FITS file, which takes no room on the disk, and return its path."""
    header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": len(shape)})
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(shape, 1)})
    for key, value in cards.items():
        if isinstance(value, str):
            value = ascii_text(value)[: _LONGEST_TEXT // 2 if "'" in value else _LONGEST_TEXT]
        header[key] = value
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".fits", delete=False) as file:
        file.write(header.tostring().encode())
        file.truncate(file.tell() + header.data_size_padded)
    return file.name


def _checked_numbers(cards: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Give each card its proper type. astropy would skip text in place of a number, and use the default."""
    checked: dict[str, Any] = {}
    for key, value in cards.items():
        if not NUMBER_CARD.fullmatch(key):
            checked[key] = str(value)
        elif isinstance(value, (int, float)) and math.isfinite(value):
            checked[key] = int(value) if key.endswith(("VELREF", "ORDER")) else float(value)
        elif not _OBSERVATION_CARD.fullmatch(key) and not key.startswith(("ALTR", "EPOCH")):
            raise PolbiasError(f"{name} has {key}={value!r}, which is not a number. Mend its header.")
    return checked


def _check_separable(cards: Mapping[str, Any], sky_axes: Sequence[int], naxis: int, name: str) -> None:
    for key, value in cards.items():
        if value and (pair := re.fullmatch(r"(?:PC|CD)(\d)_(\d)", key)):
            axes = set(map(int, pair.groups()))
            if len(axes) == 2 and axes != set(sky_axes) and max(axes) <= naxis:
                raise PolbiasError(
                    f"{name} has {key}={value}, which mixes two kinds of axes. Mend its header."
                )


def _linear_axis(
    cards: Mapping[str, Any], axis: int, file: ImageFile, name: str, notes: list[str]
) -> dict[str, Any]:
    """Return CTYPE, CUNIT, CRVAL, CRPIX and CDELT of an axis, with the PC or CD matrix folded into CDELT."""
    kind, is_long = cards[f"CTYPE{axis}"], file.pixels.shape[axis - 1] > 1
    has_pc, has_cd = (any(re.match(rf"{stem}\d_", key) for key in cards) for stem in ("PC", "CD"))
    step = cards.get(f"CDELT{axis}", 0.0) * cards.get(f"PC{axis}_{axis}", 1.0)
    if cards.get(f"CD{axis}_{axis}") and not (has_pc and step):
        step = cards[f"CD{axis}_{axis}"]
    elif has_cd and not has_pc and step and is_long and (step != 1 or kind != "STOKES"):
        notes.append(
            f"{name} has a CD matrix that leaves out axis {axis}. Its step was taken from CDELT{axis}, "
            "which other programs may ignore."
        )
    needs_values = is_long and kind not in ("", "STOKES") and axis not in file.axis_tables
    if needs_values and not (step and f"CRVAL{axis}" in cards):
        absent = "CRVAL" if step else "CDELT"
        notes.append(f"{name} has no {absent}{axis}, so the values along its {kind} axis may be wrong.")
    return {
        "CTYPE": kind,
        "CUNIT": "" if kind == "STOKES" else cards.get(f"CUNIT{axis}", ""),
        "CRVAL": cards.get(f"CRVAL{axis}", 0.0),
        "CRPIX": cards.get(f"CRPIX{axis}", 0.0),
        "CDELT": step or 1.0,  # wcslib takes no step of 0, which some programs write on an axis of length 1
    }


def _spectral_axis(
    line: dict[str, Any],
    cards: Mapping[str, Any],
    axis: int,
    file: ImageFile,
    name: str,
    plain: dict[str, Any],
) -> tuple[dict[str, Any], np.ndarray | None]:
    """Return a `SpectralAxis`'s line and frequencies, and add its frame and rest frequency to `plain`."""
    try:
        spectral = read_spectral_axis(line, file.pixels.shape[axis - 1], cards, file.axis_tables.get(axis))
    except WCSLIB_ERRORS as error:
        raise PolbiasError(
            f"{name} has a {line['CTYPE']} axis that is not understood ({wcslib_cause(error)}). "
            "Mend its header, or give frequencies."
        ) from error
    file.velocities = spectral.velocities
    if spectral.rest:
        plain["RESTFRQ"] = spectral.rest
    frame = cards.get("SPECSYS", spectral.frame)
    frame = next((standard for standard, casa in SPECTRAL_FRAMES.items() if frame == casa), frame)
    if frame in SPECTRAL_FRAMES and spectral.frequencies is None:
        file.keywords["specsys"] = frame  # a linear axis has no place for it
    elif frame in SPECTRAL_FRAMES:
        plain["SPECSYS"] = frame
    elif frame:
        file.notes.append(
            f"{name} has SPECSYS={frame!r}, which is not known. The products do not name their frame."
        )
    return spectral.line, spectral.frequencies


def _cell_scaling_notes(
    scaling: str, grid: SkyGrid, sides: Sequence[int], frequencies: np.ndarray, name: str
) -> list[str]:
    """Warn if the pixels shrink with frequency, as MIRIAD's may. Neither CASA nor FITS can hold that."""
    if "1/F" not in scaling or len(frequencies) < 2:
        return []
    farthest = np.maximum(np.abs(grid.reference_pixel), np.abs(np.subtract(sides, 1) - grid.reference_pixel))
    shift = np.hypot(*farthest) * np.ptp(frequencies) / np.abs(frequencies).mean()
    if scaling != "1/F" and shift < _NOTICEABLE_SHIFT:  # only MIRIAD's default, which the writer may not mean
        return []
    return [
        f"{name} has cellscal='1/F': its pixels shrink with frequency, by {shift:.2g} pixels at the edge "
        "across the band. All channels were given one size, so positions and fluxes are off by that much. "
        "Regrid it to pixels of one size first."
    ]
