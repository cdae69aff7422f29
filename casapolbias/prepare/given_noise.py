"""`sigma` and `sigmau` as levels: a number, a list, or a text file with one for each channel."""

from __future__ import annotations

import math
from typing import Any

from ..errors import PolbiasError
from ..imaging.units import Unit, level_in
from ..io.casa.log import TaskLog
from ..io.images.image import Image, Reader
from ..io.number_file import Quantity
from ..parameters import items, read_level

_FLOAT32_RANGE = (1e-37, 1e37)


def noise_levels(parameter: str, given: Any, image: Image) -> list[float | None]:
    """A noise level for each channel, in the image's unit. None leaves a channel's to be measured.

    Where the channels were given as a list of files, the levels follow that list.
    """
    listed = items(given)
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
    """The entries of a text file as `noise_levels` takes them. 'nan' and 0 mark a flagged channel."""

    def scale_of(unit: str) -> float | None:
        """One of Jy on an image in another unit is refused later."""
        return level_in(1.0, unit, image.unit) or (math.inf if Unit.parse(unit).base == "Jy" else None)

    shown = f"{parameter}={name!r}"
    entries = reader.numbers(name, shown, Quantity("rms|noise|sigma|σ|std|err|level", scale_of), log)
    for value, _, place in entries:
        if value < 0:
            raise PolbiasError(f"{shown} has {value:g} in {place}. Give a level above 0, or nan for none.")
    if unknown := [place for value, _, place in entries if not value > 0]:
        log.warn(
            f"{shown} has no level for {len(unknown)} of its channels, first in {unknown[0]}. "
            "If they hold data, their noise is measured."
        )
    return [f"{value!r} {unit}" if value > 0 else None for value, unit, _ in entries]
