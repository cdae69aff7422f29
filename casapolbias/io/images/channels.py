"""An image's channel axis: its values, their meaning, and how CASA's coordinates hold them."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from ...imaging.units import SPEED_OF_LIGHT
from ..casa.startup import LOCK, casatools
from ..casa.tools import closing

Record = Any

HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1e3}
_EVEN = 1e-4  # of a step: frequencies this close to a line are stored as one
_OPTICAL = 2  # CASA's code for the native type of a spectral axis


class ChannelAxis(NamedTuple):
    """The values along the channel axis. All arrays have one for each channel."""

    kind: str
    """'frequency', 'velocity', 'Faraday depth', or the axis's own name."""
    unit: str
    values: np.ndarray
    widths: np.ndarray
    velocities: np.ndarray | None = None
    """In m/s, if the axis is in velocities or has a rest frequency."""


def read_channel_axis(system: Any, axis: int, count: int) -> ChannelAxis:
    """The values of a pixel axis of CASA's coordinate tool. Frequencies are in Hz."""
    # In the stored frames: a conversion would need CASA's measures data.
    for kind in ("direction", "spectral"):
        if system.findcoordinate(kind)["return"] and system.findcoordinate("direction")["return"]:
            system.setconversiontype(**{kind: system.referencecode(kind)[0]})
    world = int(system.axesmap(True)[axis])
    name, unit = str(system.names()[world]), str(system.units()[world])
    pixels = np.repeat(system.referencepixel()["numeric"][:, None], count, axis=1)
    pixels[axis] = np.arange(count)
    values = system.toworldmany(pixels)["numeric"][world] * HERTZ.get(unit, 1.0)
    step = abs(float(system.increment()["numeric"][world])) * HERTZ.get(unit, 1.0)
    widths = np.full(count, step) if is_even(values) else spacings(values)
    if system.axiscoordinatetypes(False)[axis] == "Spectral":
        return ChannelAxis("frequency", "Hz", values, widths, velocities_of(values, system.torecord()))
    if unit in METRES_PER_SECOND:
        return ChannelAxis("velocity", unit, values, widths, values * METRES_PER_SECOND[unit])
    if re.match(r"FDEP|FARADAY|RM$|PHI$|ROTATION", name.upper()) or re.match(r"rad[/. ]m", unit.lower()):
        return ChannelAxis("Faraday depth", unit or "rad/m2", values, widths)
    return ChannelAxis(name, "Hz" if unit in HERTZ else unit, values, widths)


def rest_frequency(coordinates: Record) -> float:
    """The rest frequency of a spectral axis in Hz, or 0 if it has none."""
    spectral = coordinates[_spectral_key(coordinates)]
    return float(spectral["restfreq"] * HERTZ.get(spectral["unit"], 1.0))


def velocities_of(frequencies: np.ndarray, coordinates: Record) -> np.ndarray | None:
    """In m/s: radio velocities, unless the image was made in optical ones. None without a rest frequency."""
    spectral = coordinates[_spectral_key(coordinates)]
    rest = rest_frequency(coordinates)
    if not rest > 0 or not frequencies.all():
        return None
    is_optical = spectral.get("nativeType") == _OPTICAL
    return SPEED_OF_LIGHT * (rest / frequencies - 1 if is_optical else 1 - frequencies / rest)


def is_even(values: np.ndarray) -> bool:
    """Whether the values have equal steps."""
    line = np.linspace(values[0], values[-1], len(values))
    return len(values) < 3 or bool(np.abs(values - line).max() <= _EVEN * abs(line[1] - line[0]))


def spacings(values: np.ndarray) -> np.ndarray:
    """Each value's distance to its nearer neighbour, so that a gap does not pass for a wide channel."""
    steps = np.abs(np.diff(values))
    return np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])


def with_frequencies(coordinates: Record, frequencies: np.ndarray, width: float) -> Record:
    """CASA's coordinates with other frequencies, in Hz. `width` is the step if there is only one."""
    key = _spectral_key(coordinates)
    if is_even(frequencies):
        step = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1) if len(frequencies) > 1 else width
        scale = HERTZ.get(coordinates[key]["unit"], 1.0)
        line = {
            "ctype": "FREQ",
            "crpix": 0.0,
            "crval": frequencies[0] / scale,
            "cdelt": step / scale,
            "pc": 1.0,
        }
        spectral = {name: value for name, value in coordinates[key].items() if name != "tabular"}
        return {**coordinates, key: {**spectral, "wcs": line}}
    with LOCK, closing(casatools().coordsys()) as system:
        system.fromrecord(coordinates)
        system.setspectral(frequencies={"value": frequencies, "unit": "Hz"})
        return system.torecord()


def _spectral_key(coordinates: Record) -> str:
    return str(next(key for key in coordinates if key.startswith("spectral")))
