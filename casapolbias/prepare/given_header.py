"""`frequencies` and `inputbeam`: what the user says in place of the input's header."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import PolbiasError
from ..imaging.limits import HIGHEST_FREQUENCY, LOWEST_FREQUENCY
from ..imaging.sky import Beam
from ..io.casa.log import TaskLog
from ..io.images.channels import HERTZ
from ..io.images.image import Image, Reader
from ..io.images.stokes import StokesInput
from ..io.names import exists
from ..io.number_file import Listed, Quantity
from ..parameters import items, quantity

_HERTZ = {unit.lower(): scale for unit, scale in HERTZ.items()}
_FREQUENCIES = Quantity(r"freq|(f|nu|ν)(?![a-z])", lambda unit: _HERTZ.get(unit.lower() or "hz"))
# In pixels. No imager samples so finely, but a BMAJ in arcsec is taken for 3600 times as wide.
_WIDEST_BEAM = 1000


def read_frequencies(given: Any, reader: Reader, log: TaskLog) -> np.ndarray | None:
    """In Hz, from a list, a text with commas or a text file. None if empty."""
    if isinstance(given, np.ndarray):  # from the record of an earlier run
        return given
    if given in ("", []):
        return None
    if isinstance(given, str) and exists(given):
        shown = f"frequencies={given!r}"
        entries = reader.numbers(given, shown, _FREQUENCIES, log)
    else:
        shown = "frequencies"
        entries = [Listed(*quantity(item), f"item {n}") for n, item in enumerate(items(given), 1)]
        if isinstance(given, str) and math.isnan(entries[0][0]):
            raise PolbiasError(
                f"frequencies={given[:200]!r} is no file and no list of numbers. Check the name."
            )
    hertz = np.array([value * _HERTZ.get(unit.lower() or "hz", math.nan) for value, unit, _ in entries])
    for (value, unit, place), frequency in zip(entries, hertz):
        if not LOWEST_FREQUENCY <= frequency <= HIGHEST_FREQUENCY:
            raise PolbiasError(
                f"{shown} has {value:g} {unit or 'Hz'} in {place}, which is no radio frequency. Give one for "
                "each channel, also for flagged ones, in Hz or with a unit, as in '1.4 GHz'."
            )
    steps = np.diff(hertz)
    for index in np.flatnonzero(steps * steps[:1] <= 0)[:1]:
        raise PolbiasError(
            f"{shown} must rise or fall steadily, and {entries[index + 1][2]} does not. "
            "Sort the channels by frequency, and leave out those that repeat one."
        )
    return hertz


def check_header(
    stokes: StokesInput, frequencies: np.ndarray | None, beam: Beam | None, log: TaskLog
) -> None:
    """Refuse frequencies that did not fit, say what was replaced, and warn of a header that needs it."""
    image = stokes.image
    if frequencies is None:
        _warn_of_low_frequencies(image, log)
    elif not image.has_given_frequencies:
        axis = f"{image.channels} channels" if image.axes.channel is not None else "no channel axis"
        raise PolbiasError(
            f"frequencies has {len(frequencies)} values, and {image.name} has {axis}. Give one for every "
            "channel, also for those that chans leaves out."
        )
    else:
        ends = f"{image.channel_label(0)} to {image.channel_label(image.channels - 1)}"
        log.info(f"The channels of {image.name} were given the frequencies {ends}.")
    first = stokes.beam(0)
    own = image.grid.in_pixels(first) if first and image.grid else None
    if beam:
        log.info(f"{image.name} was given the beam {beam}.")
    if own and own.minor > _WIDEST_BEAM:
        log.warn(
            f"The beam of {image.name} is {own.minor:.0f} pixels wide, so fluxes in Jy may be wrong. "
            "BMAJ and BMIN must be in degrees. Give the right beam as inputbeam."
        )


def _warn_of_low_frequencies(image: Image, log: TaskLog) -> None:
    if image.is_spectral and image.channels > 1 and (image.frequency(0) or 0) < LOWEST_FREQUENCY:
        log.warn(
            f"The frequencies of {image.name} begin at {image.frequency(0):g} Hz, as if its header lacked "
            "their unit. Set CUNIT, or give frequencies."
        )
