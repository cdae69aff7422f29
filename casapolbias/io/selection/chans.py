"""`chans`: channels by number, or by frequency, velocity or the unit of another axis."""

from __future__ import annotations

import re
from typing import Any, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.units import split_quantity
from ..casa.startup import LOCK
from ..casa.tools import explained
from ..images.channels import HERTZ, METRES_PER_SECOND
from ..images.description import Image
from .geometry import Geometry

_ROUNDING = 1e-6  # of a channel: a bound this close to its centre includes it


def chosen_channels(chans: Any, geometry: Geometry, parameter: str = "chans") -> Sequence[int]:
    """The numbers of the channels, in rising order. A range of values takes those whose centres lie in it."""
    image, shown = geometry.image, f"{parameter}={chans!r}"
    text = ",".join(map(str, chans)) if isinstance(chans, list) else str(chans).strip()
    if text.lower() in ("", "all", "*"):
        return range(image.channels)
    if text.lower().startswith("range") and image.is_spectral:
        with explained(f"{shown} cannot be used on {image.name}", _fix(image)), LOCK:
            region = geometry.regions.frombcs(geometry.coordinates, list(image.shape), chans=text)
            return geometry.bounds(region)[0]
    text = re.sub(r"(?i)^range\s*=\s*\[(.*),(.*)\]$", r"\1~\2", text)
    chosen: set[int] = set()
    for item in re.split(r"[,;]", text):
        item = re.sub(r"\s*([~<>=])\s*", r"\1", item.strip())
        part = _by_number(item, image)
        part = _by_value(item, image, shown) if part is None else part
        if not len(part) or part[-1] >= image.channels:
            raise PolbiasError(f"{shown} does not lie in {image.name}. {_fix(image)}")
        chosen.update(part)
    return sorted(chosen)


def _fix(image: Image) -> str:
    values = f", or values from {image.channel_label(0)} to {image.channel_label(image.channels - 1)}"
    numbers = f"Give channels from 0 to {image.channels - 1}, as in '3', '3~8', '3~8;12' or '>=3'"
    return f"{numbers}{values if image.channel_unit else ''}."


def _by_number(item: str, image: Image) -> Sequence[int] | None:
    between = re.fullmatch(r"(\d{1,9})(?:~(\d{1,9}))?", item)
    beyond = re.fullmatch(r"([<>]=?)(\d{1,9})", item)
    if between:
        return range(int(between[1]), int(between[2] or between[1]) + 1)
    if beyond and "<" in beyond[1]:
        return range(min(int(beyond[2]) + ("=" in beyond[1]), image.channels))
    return range(int(beyond[2]) + ("=" not in beyond[1]), image.channels) if beyond else None


def _by_value(item: str, image: Image, shown: str) -> Sequence[int]:
    """For '1.4GHz', '1.4~1.5GHz', '900MHz~1.1GHz' or '>20km/s'."""
    relation = "".join(re.findall(r"^[<>]=?", item))
    quantities = [split_quantity(part) or (0.0, "?") for part in item[len(relation) :].split("~")]
    unit = quantities[-1][1]
    if len(quantities) > 2 - bool(relation) or not re.fullmatch(r"[A-Za-z][\w/^ .*-]*", unit):
        raise PolbiasError(f"{shown} is not understood. {_fix(image)}")
    # Each bound as the offsets of all channels from it, since the two may have different units.
    offsets = [_values_in(own or unit, image, shown) - value for value, own in quantities]
    values = _values_in(unit, image, shown)
    step = np.abs(np.diff(values)).min() if len(values) > 1 else abs(values[0])
    sides = [np.sign(offset) * (np.abs(offset) > _ROUNDING * step) for offset in offsets]
    if relation:
        inside = (sides[0] == (1 if ">" in relation else -1)) | ((sides[0] == 0) & ("=" in relation))
    elif len(sides) == 2:
        inside = sides[0] * sides[1] <= 0
    else:
        assert image.channel_values is not None
        per_unit = np.ptp(values) / np.ptp(image.channel_values) if len(values) > 1 else _ROUNDING
        distance = np.abs(offsets[0])
        inside = np.arange(len(values)) == distance.argmin()
        inside &= (distance <= image.channel_widths * per_unit / 2) | (sides[0] == 0)
    return np.flatnonzero(inside).tolist()


def _values_in(unit: str, image: Image, shown: str) -> np.ndarray:
    def plain(text: str) -> str:
        return (
            re.sub(r"[\s^*]", "", text.lower())
            .replace("/m/m", "/m2")
            .replace("m-2", "/m2")
            .replace("./", "/")
        )

    axis = image.channel_axis
    hertz, speeds = (
        {plain(key): scale for key, scale in table.items()} for table in (HERTZ, METRES_PER_SECOND)
    )
    if axis and axis.unit == "Hz" and plain(unit) in hertz:
        return axis.values / hertz[plain(unit)]
    if axis and axis.velocities is not None and plain(unit) in speeds:
        return axis.velocities / speeds[plain(unit)]
    if axis and plain(unit) == plain(axis.unit):
        return axis.values
    lack = (
        "has no rest frequency"
        if image.is_spectral and plain(unit) in speeds
        else f"has no channels in {unit}"
    )
    raise PolbiasError(f"{shown} is not understood: {image.name} {lack}. {_fix(image)}")
