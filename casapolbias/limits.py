"""The limits of plausible input. docs/reference/inputs.md lists those that users meet."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from .errors import PolbiasError

MAX_SIDE = 131_072  # pixels
MAX_CHANNELS = 262_144
MAX_AXES = 7
MAX_BOXSIZE = 101  # pixels
MAX_CORRELATION_LENGTH = 200.0  # pixels
MAX_UNPACKED_BYTES = 256 * 2**30  # of a compressed FITS file
MAX_REGION_FILE_BYTES = 16 * 2**20
LOWEST_FREQUENCY = 5e6  # Hz; the ionosphere blocks lower ones, so those are placeholders or lack a unit
HIGHEST_FREQUENCY = 1e14  # Hz; 3 µm, beyond any map of polarised dust

# The channels of a spectral line, as shares of the frequency:
_WIDEST_LINE_BAND = 0.1  # 30,000 km/s
_WIDEST_LINE_STEP = 1 / 300  # 1000 km/s


def check_shape(name: str, shape: Sequence[int]) -> None:
    """Refuse the image `name` by its shape alone, before it is known which axis is which."""
    if not 2 <= len(shape) <= MAX_AXES:
        raise PolbiasError(f"{name} has {len(shape)} axes. Give an image with 2 to {MAX_AXES}.")
    if max(shape) > max(MAX_SIDE, MAX_CHANNELS):
        raise _too_large(name, " x ".join(map(str, shape)))


def check_sides(name: str, width: int, height: int, channels: int) -> None:
    """Refuse the image `name` if its sky or channel axes are too long."""
    if max(width, height) > MAX_SIDE or channels > MAX_CHANNELS:
        raise _too_large(name, f"{width} x {height} x {channels}")


def _too_large(name: str, size: str) -> PolbiasError:
    return PolbiasError(
        f"{name} has {size} pixels, and the limits are {MAX_SIDE} a side and {MAX_CHANNELS} channels. "
        "Split it with imsubimage."
    )


def is_line(frequencies: np.ndarray) -> bool:
    """Return whether channels at these frequencies are those of a spectral line, and not of continuum.

    A line's channels are narrow and span a narrow band. A rest frequency would not tell the two apart, since
    tclean gives one to continuum images too.
    """
    steps = np.diff(np.unique(frequencies)) / np.max(frequencies)
    return bool(len(steps) and steps.sum() <= _WIDEST_LINE_BAND and steps.min() <= _WIDEST_LINE_STEP)
