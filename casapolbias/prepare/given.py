"""What the user gives in place of the header or the measured noise: frequencies, a beam and σ."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays.beams import Beam
from ..arrays.units import Unit, convert_level
from ..casa.tools import TaskLog
from ..errors import PolbiasError
from ..io.files import exists
from ..io.images.image import HERTZ, Image
from ..io.images.reader import Reader
from ..io.images.stokes import StokesInput
from ..io.number_file import ListedQuantity, ListEntry
from ..limits import HIGHEST_FREQUENCY, LOWEST_FREQUENCY
from ..parameters import number_and_unit, read_level, split_items

_HERTZ = {unit.lower(): scale for unit, scale in HERTZ.items()}
_FREQUENCIES = ListedQuantity(r"freq|(f|nu|ν)(?![a-z])", lambda unit: _HERTZ.get(unit.lower() or "hz"))
_WIDEST_BEAM = 1000  # pixels; no imager samples so finely, but a BMAJ in arcsec reads as 3600 times too wide
_FLOAT32_RANGE = (1e-37, 1e37)


def read_frequencies(given: Any, reader: Reader, log: TaskLog) -> np.ndarray | None:
    """Return `frequencies` in Hz, from a list, a text with commas or a text file. None if it is empty."""
    if isinstance(given, np.ndarray):  # from the record of an earlier run
        return given
    if given in ("", []):
        return None
    if isinstance(given, str) and exists(given):
        shown = f"frequencies={given!r}"
        entries = reader.read_channel_numbers(given, shown, _FREQUENCIES, log)
    else:
        shown = "frequencies"
        entries = [
            ListEntry(*number_and_unit(item), f"item {n}") for n, item in enumerate(split_items(given), 1)
        ]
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
    out_of_order = np.flatnonzero(steps * steps[:1] <= 0) + 1
    if out_of_order.size:
        raise PolbiasError(
            f"{shown} must rise or fall steadily, and {entries[out_of_order[0]][2]} does not. "
            "Sort the channels by frequency, and leave out those that repeat one."
        )
    return hertz


def check_header(
    stokes: StokesInput, frequencies: np.ndarray | None, beam: Beam | None, log: TaskLog
) -> None:
    """Check an image that was opened with the user's `frequencies` and `beam`, either of which may be None.

    This refuses frequencies that do not fit, logs what was replaced, and warns of implausible header values.
    """
    image = stokes.image
    if frequencies is None:
        if image.is_spectral and image.channels > 1 and (image.frequency(0) or 0) < LOWEST_FREQUENCY:
            log.warn(
                f"The frequencies of {image.name} begin at {image.frequency(0):g} Hz, as if its header "
                "lacked their unit. Set CUNIT, or give frequencies."
            )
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


def noise_levels(parameter: str, given: Any, image: Image) -> list[float | None]:
    """Return the σ of each channel in the image's unit, from one level or a list of them.

    A channel whose σ is None is left to be measured. If the channels were given as a list of files, the given
    levels are in the order of that list.
    """
    listed = split_items(given)
    if len(listed) not in (1, image.channels):
        raise PolbiasError(
            f"{parameter} has {len(listed)} values, and {image.name} has {image.channels} channels. "
            "Give one value, or one for every channel of the image."
        )
    # An earlier run's result has None for a channel without data, and an array has NaN.
    values = [
        None
        if item is None or str(item).lower().startswith("nan")
        else read_level(parameter, item, image.unit, other="a text file or an image that exists").at(math.nan)
        for item in listed
    ]
    for item, value in zip(listed, values):
        if value is not None and not _FLOAT32_RANGE[0] < value < _FLOAT32_RANGE[1]:
            raise PolbiasError(
                f"{parameter}={item!r} is not allowed. Give a level above 0, or '' to have it measured."
            )
    values *= image.channels // len(values)
    return [values[place] for place in image.listed_places or range(image.channels)]


def levels_in_file(parameter: str, name: str, image: Image, reader: Reader, log: TaskLog) -> list[str | None]:
    """Read a text file of levels as a list for `noise_levels`. 'nan' and 0 mark a flagged channel."""

    def scale_of(unit: str) -> float | None:
        # Any unit of Jy counts as a unit here, so that `noise_levels` can refuse one that does not fit.
        return convert_level(1.0, unit, image.unit) or (math.inf if Unit.parse(unit).base == "Jy" else None)

    shown = f"{parameter}={name!r}"
    entries = reader.read_channel_numbers(
        name, shown, ListedQuantity("rms|noise|sigma|σ|std|err|level", scale_of), log
    )
    for value, _, place in entries:
        if value < 0:
            raise PolbiasError(f"{shown} has {value:g} in {place}. Give a level above 0, or nan for none.")
    if unknown := [place for value, _, place in entries if not value > 0]:
        log.warn(
            f"{shown} has no level for {len(unknown)} of its channels, first in {unknown[0]}. "
            "If they hold data, their noise is measured."
        )
    return [f"{value!r} {unit}" if value > 0 else None for value, unit, _ in entries]
