"""`binchans`: which channels are averaged, and where they lie on the channel axis."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, Sequence

import numpy as np

from ..errors import PolbiasError
from ..imaging.window import Window
from ..io.images.channels import ChannelAxis, Record, is_even, with_frequencies
from ..io.selection.geometry import Geometry
from ..io.selection.selection import Mask, Selection


@dataclass(frozen=True)
class Bins:
    """Runs of `size` channels, from the first chosen one on. Each averages its chosen channels."""

    size: int
    chosen: Sequence[int]

    @classmethod
    def asked(cls, given: Any, chosen: Sequence[int]) -> Bins | None:
        """The bins that the parameter asks for, or None if each channel stays as it is."""
        span, text = chosen[-1] - chosen[0] + 1, str(1 if given == "" else given).strip().lower()
        if text != "all" and not (text.isdecimal() and int(text) > 0):
            raise PolbiasError(
                f"binchans={given!r} is not allowed. Give a number of channels from 1, or 'all'."
            )
        size = span if text == "all" else min(int(text), span)
        return cls(size, chosen) if size > 1 else None

    @classmethod
    def recorded(cls, entry: Any) -> Bins:
        """The bins that a record's `entry` describes."""
        size, runs = entry
        return cls(size, [channel for start, stop in runs for channel in range(start, stop)])

    @property
    def entry(self) -> list[Any]:
        """The bins in few characters, for a product's record."""
        groups = itertools.groupby(enumerate(self.chosen), lambda pair: pair[1] - pair[0])
        runs = ([channel for _, channel in group] for _, group in groups)
        return [self.size, [[run[0], run[-1] + 1] for run in runs]]

    def number(self, channel: int) -> int:
        """The number of the bin that holds a channel."""
        return (channel - self.chosen[0]) // self.size

    def numbers(self, channels: Sequence[int]) -> list[int]:
        """The numbers of the bins that hold any of these channels."""
        return sorted({self.number(channel) for channel in channels})

    def members(self, among: Sequence[int] | None = None) -> list[list[int]]:
        """The chosen channels of each bin, or those of them that are `among` these."""
        bins: list[list[int]] = [[] for _ in range(self.number(self.chosen[-1]) + 1)]
        for channel in self.chosen if among is None else among:
            bins[self.number(channel)].append(channel)
        return bins

    def axis(self, axis: ChannelAxis) -> ChannelAxis:
        """The bins' own axis. An even one stays even, so a bin that lacks channels keeps its full place."""
        first, stop = self.chosen[0], self.chosen[-1] + 1
        starts = np.arange(first, stop, self.size)

        def middles(values: np.ndarray) -> np.ndarray:
            if len(starts) == 1:
                return np.array([values[list(self.chosen)].mean()])
            if is_even(values[first:stop]):
                return values[starts] + (values[first + 1] - values[first]) * (self.size - 1) / 2
            return np.array([values[start : min(start + self.size, stop)].mean() for start in starts])

        velocities = None if axis.velocities is None else middles(axis.velocities)
        widths = axis.widths[starts] * self.size
        return axis._replace(values=middles(axis.values), widths=widths, velocities=velocities)

    def coordinates(self, geometry: Geometry, window: Window, stokes: str) -> Record:
        """CASA's coordinate system of a binned product."""
        image, first = geometry.image, self.chosen[0]
        assert image.channel_axis
        record = geometry.cropped_coordinates(range(first, first + 1), window, stokes)
        own, binned = image.channel_axis, self.axis(image.channel_axis)
        step = own.values[first + 1] - own.values[first]
        if image.is_spectral:
            return with_frequencies(record, binned.values, float(np.copysign(binned.widths[0], step)))
        return geometry.with_wider_channels(record, (binned.values[0] - own.values[first]) / step, self.size)

    def first_within(self, channels: range) -> dict[int, int]:
        """For each bin that reaches into these channels, the first one there. It gives a region's shape."""
        return {self.number(channel): channel for channel in reversed(self.chosen) if channel in channels}

    def mask(self, of_channels: Mask) -> Mask:
        """A mask on the bins. It keeps a pixel that is kept in any channel of the bin."""
        members = self.members()

        def mask(numbers: range, window: Window) -> np.ndarray:
            kept = np.zeros((len(numbers), *window.shape), bool)
            for plane, number in zip(kept, numbers):
                for channel in members[number]:
                    plane |= of_channels(range(channel, channel + 1), window)[0]
            return kept

        return mask

    def selection(self, selection: Selection) -> Selection:
        """A selection on the bins."""
        firsts = self.first_within(selection.region.channels)
        region = replace(
            selection.region,
            channels=range(self.number(self.chosen[-1]) + 1),
            footprint=lambda n: selection.region.footprint(firsts.get(n, firsts[0])),
        )
        return Selection(region, sorted(firsts), selection.mask and self.mask(selection.mask))
