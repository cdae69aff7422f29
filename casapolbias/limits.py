"""Sizes past which an input is refused at once. docs/reference/inputs.md lists them for users."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from .errors import PolbiasError

MAX_SIDE = 131_072
MAX_CHANNELS = 262_144
MAX_AXES = 7
MAX_BOXSIZE = 101
MAX_CORRELATION_LENGTH = 200.0
MAX_UNPACKED_BYTES = 256 * 2**30
MAX_REGION_FILE_BYTES = 16 * 2**20
# In Hz. The ionosphere stops lower ones, so such a number is a placeholder, or lacks its unit.
LOWEST_FREQUENCY = 5e6
HIGHEST_FREQUENCY = 1e14  # Hz: 3 µm, beyond any map of polarised dust


def check_shape(name: str, shape: Sequence[int]) -> None:
    """Refuse what can be told to be too large before the axes are known."""
    if not 2 <= len(shape) <= MAX_AXES:
        raise PolbiasError(f"{name} has {len(shape)} axes. Give an image with 2 to {MAX_AXES}.")
    if max(shape) > max(MAX_SIDE, MAX_CHANNELS):
        raise _too_large(name, " x ".join(map(str, shape)))


def check_sides(name: str, width: int, height: int, channels: int) -> None:
    """Refuse an image whose sky or channel axes are too long."""
    if max(width, height) > MAX_SIDE or channels > MAX_CHANNELS:
        raise _too_large(name, f"{width} x {height} x {channels}")


def _too_large(name: str, size: str) -> PolbiasError:
    return PolbiasError(
        f"{name} has {size} pixels, and the limits are {MAX_SIDE} a side and {MAX_CHANNELS} channels. "
        "Split it with imsubimage."
    )


def is_line(frequencies: np.ndarray) -> bool:
    """Whether channels at these frequencies are those of a spectral line, and not of continuum.

    They then span at most 30,000 km/s, in steps of at most 1000 km/s. A rest frequency would not tell:
    tclean gives one to continuum too.
    """
    steps = np.diff(np.unique(frequencies)) / np.max(frequencies)
    return bool(len(steps) and steps.sum() <= 0.1 and steps.min() <= 1 / 300)
