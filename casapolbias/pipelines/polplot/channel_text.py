"""A channel's value for a title, with the digits that tell it from its neighbours."""

from __future__ import annotations

import math

from ...imaging.limits import LOWEST_FREQUENCY, is_line
from ...io.images.channels import ChannelAxis

_FEWEST_DIGITS, _PLANE_DIGITS = 4, 6


def channel_text(axis: ChannelAxis | None, channel: int, brief: bool = False) -> str:
    """Such as '1.402 GHz', '−20 rad/m²' or '5.5 km/s, 230.53377 GHz'; '' if the value means nothing.

    A `brief` text leaves out the frequency of a line.
    """
    if axis is None:
        return ""
    value, width, is_cube = float(axis.values[channel]), float(axis.widths[channel]), len(axis.values) > 1
    parts = []
    if is_cube and axis.velocities is not None:
        step = abs(axis.velocities[channel] - axis.velocities[channel - 1 if channel else 1])
        if axis.kind == "velocity" or is_line(axis.values):
            parts.append(f"{_number(axis.velocities[channel] / 1e3, step / 1e3)} km/s")
    if axis.unit == "Hz" and value >= LOWEST_FREQUENCY:
        size, unit = (1e9, "GHz") if value >= 1e9 else (1e6, "MHz")
        width = width if is_cube else max(width, value * 10.0 ** (2 - _PLANE_DIGITS))
        parts.append(
            f"{_number(value / size, min(width, value * 10.0 ** (2 - _FEWEST_DIGITS)) / size)} {unit}"
        )
    elif axis.kind not in ("frequency", "velocity") and (is_cube or axis.kind == "Faraday depth"):
        parts.append(f"{_number(value, width)} {axis.unit.replace('m2', 'm²')}".rstrip())
    return ", ".join(parts[:1] if brief else parts)


def _number(value: float, step: float) -> str:
    """Rounded to the second digit of the step."""
    value = round(value, 1 - math.floor(math.log10(step))) if step > 0 else value
    return f"{value + 0.0:.12g}".replace("-", "−")
