"""A layer that a run has worked out, and keeps in a file."""

from __future__ import annotations

import itertools
import os
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Iterator, Mapping

import numpy as np

from ..imaging.window import Window
from .cube import ReadLayer

_STRIP_PIXELS = 2_000_000
_VALUE_BYTES = 4


@dataclass(frozen=True, eq=False)
class ScratchLayer:
    """A layer in a raw file of (channel, y, x) in float32. Channels that are not `stored` are masked."""

    path: str
    shape: tuple[int, int]
    stored: Mapping[int, int]
    """For each channel that has a plane in the file, the number of that. Several may share one."""

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with open(self.path, "rb", buffering=0) as file:
            yield lambda channels, window, step: self._read(file.fileno(), channels, window, step)

    def offset(self, channel: int, row: int) -> int:
        """Where a row starts in the file, in bytes."""
        return _VALUE_BYTES * (self.stored[channel] * self.shape[0] + row) * self.shape[1]

    def _read(self, descriptor: int, channels: range, window: Window, step: int) -> np.ndarray:
        values = np.full((len(channels), *window.sampled_shape(step)), np.nan, np.float32)
        height = step * max(_STRIP_PIXELS // (step * self.shape[1]), 1)
        for (index, channel), top in itertools.product(
            enumerate(channels), range(window.y0, window.y1, height)
        ):
            if channel in self.stored:
                start, stop = (self.offset(channel, row) for row in (top, min(top + height, window.y1)))
                rows = np.frombuffer(os.pread(descriptor, stop - start, start), np.float32)
                part = rows.reshape(-1, self.shape[1])[::step, window.x0 : window.x1 : step]
                values[index, (top - window.y0) // step :][: len(part)] = part
        return values
