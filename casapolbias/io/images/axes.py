"""Between a file's axes, in any order, and arrays of (channel, y, x)."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from ...imaging.window import Window


class Axes(NamedTuple):
    """Which of a file's axes is which. All others have length 1."""

    total: int
    x: int
    y: int
    stokes: int | None
    channel: int | None

    def section(
        self, channels: range, window: Window, planes: range = range(1), step: int = 1
    ) -> list[range]:
        """The pixels along each of the file's axes."""
        along = {
            self.x: range(window.x0, window.x1, step),
            self.y: range(window.y0, window.y1, step),
            self.stokes: planes,
            self.channel: channels,
        }
        return [along.get(axis, range(1)) for axis in range(self.total)]

    def split(self, section: Sequence[range]) -> tuple[range, Window, range]:
        """The channels, window and Stokes planes of a section."""
        channels, planes = (
            range(1) if axis is None else section[axis] for axis in (self.channel, self.stokes)
        )
        y, x = section[self.y], section[self.x]
        return channels, Window(y.start, y.stop, x.start, x.stop), planes

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        """A view."""
        if self.channel is None:
            values = values[0]
        places = self._places
        return np.moveaxis(values[(..., *[None] * (self.total - len(places)))], range(len(places)), places)

    def from_file_order(self, values: np.ndarray) -> np.ndarray:
        """An array of one Stokes plane, as (channel, y, x)."""
        places = self._places
        values = np.moveaxis(values, places, range(len(places)))
        values = values.reshape(values.shape[: len(places)])
        return values[None] if self.channel is None else values

    def with_stokes(self) -> Axes:
        """With a Stokes axis at the end, if there is none yet."""
        return self._replace(total=self.total + 1, stokes=self.total) if self.stokes is None else self

    @property
    def _places(self) -> list[int]:
        return [axis for axis in (self.channel, self.y, self.x) if axis is not None]
