"""The frequency or velocity of a map, as text for its title."""

from __future__ import annotations

import math

import numpy as np

from ...faraday.band import FEWEST_CHANNELS
from ...io.images.image import ChannelAxis
from ...limits import LOWEST_FREQUENCY, is_line
from ...plots.figure import number_text

_FEWEST_DIGITS = 4
_DIGITS_OF_A_PLANE = 6  # the most for an image of one channel, which has no neighbour to be told from


def channel_text(axis: ChannelAxis | None, channel: int, brief: bool = False) -> str:
    """Return a channel's value, such as '1.402 GHz', '−20 rad/m²' or '5.5 km/s, 230.53377 GHz'.

    It has the digits that tell it from its neighbours, and is '' if the value means nothing.
    A `brief` text leaves out the frequency of a line.
    """
    if axis is None:
        return ""
    value, width, is_cube = float(axis.values[channel]), float(axis.widths[channel]), len(axis.values) > 1
    parts = []
    if axis.velocities is not None and holds_line(axis):
        step = abs(axis.velocities[channel] - axis.velocities[channel - 1 if channel else 1])
        parts.append(f"{_round_to_step(axis.velocities[channel] / 1e3, step / 1e3)} km/s")
    if axis.unit == "Hz" and value >= LOWEST_FREQUENCY:
        size, unit = _frequency_unit(value)
        if not is_cube:
            width = max(width, value * 10.0 ** (2 - _DIGITS_OF_A_PLANE))
        step = min(width, value * 10.0 ** (2 - _FEWEST_DIGITS))
        parts.append(f"{_round_to_step(value / size, step / size)} {unit}")
    elif axis.kind not in ("frequency", "velocity") and (is_cube or axis.kind == "Faraday depth"):
        parts.append(f"{_round_to_step(value, width)} {axis.unit.replace('m2', 'm²')}".rstrip())
    return ", ".join(parts[:1] if brief else parts)


def band_text(frequencies: np.ndarray) -> str:
    """Return the range of a band's frequencies in Hz, such as '1 to 2 GHz', or name two or three bands."""
    low, high = float(frequencies.min()), float(frequencies.max())
    size, unit = _frequency_unit(high)
    step = min(high - low, high * 10.0 ** (2 - _FEWEST_DIGITS))
    if len(frequencies) >= FEWEST_CHANNELS:
        return (
            f"{_round_to_step(low / size, step / size)} to {_round_to_step(high / size, step / size)} {unit}"
        )
    *others, last = (_round_to_step(value / size, step / size) for value in sorted(frequencies))
    return f"{', '.join(others)} and {last} {unit}"


def holds_line(axis: ChannelAxis) -> bool:
    """Whether the axis has several channels with velocities, and is narrow enough to be that of a line."""
    has_velocities = len(axis.values) > 1 and axis.velocities is not None
    return has_velocities and (axis.kind == "velocity" or is_line(axis.values))


def _frequency_unit(hertz: float) -> tuple[float, str]:
    return (1e9, "GHz") if hertz >= 1e9 else (1e6, "MHz")


def _round_to_step(value: float, step: float) -> str:
    """The value up to the second digit of the step."""
    return number_text(round(value, 1 - math.floor(math.log10(step))) if step > 0 else value, digits=12)
