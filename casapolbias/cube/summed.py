"""Checksums of a layer's pixels, taken from the reads that a run makes anyway.

A second pass through a CASA image would add about a quarter to the time of a run.
"""

from __future__ import annotations

import itertools
import threading
from contextlib import contextmanager
from functools import partial
from typing import Any, Iterator, Sequence

import numpy as np

from ..arrays.batches import aligned_batches, channel_span
from ..arrays.planes import Window
from .chunks import READ_TOGETHER, Layer, ReadLayer
from .runner import Runner

_STRIP_PIXELS = 2**22  # over all channels of a read that only the checksums need


class SummedLayer:
    """Passes a layer on. After `start`, it adds each chosen pixel to its channel's checksum when first read.

    The checksum is the sum of the pixels' bits as integers, so it does not depend on how they were read.
    """

    def __init__(self, layer: Layer) -> None:
        self._layer, self._lock = layer, threading.Lock()
        self._unread: dict[int, tuple[Window, ...]] = {}
        self._sums: dict[int, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process cannot report its sums, so it takes none."""
        return SummedLayer, (self._layer,)

    def start(self, channels: Sequence[int], window: Window) -> None:
        """Choose the pixels to sum: a window in each of the sorted channels."""
        self._unread, self._sums = dict.fromkeys(channels, (window,)), dict.fromkeys(channels, 0)

    def finish(self, runner: Runner) -> dict[int, int]:
        """Read the chosen pixels that nothing has read yet, and return the checksum of each channel."""
        reads = [
            (batch, strip)
            for windows, channels in itertools.groupby(self._unread, self._unread.get)
            for batch in aligned_batches(channels, READ_TOGETHER)
            for window in windows or ()
            for strip in window.strips(_STRIP_PIXELS // len(channel_span(batch)))
        ]
        for (batch, _), sums in zip(reads, runner.map(partial(_read_and_sum, self._layer), reads)):
            self._add(batch, sums)
        self._unread = {}
        return self._sums

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with self._layer.opened() as read:
            yield partial(self._read, read) if self._unread else read

    def _read(self, read: ReadLayer, channels: range, window: Window, step: int) -> np.ndarray:
        values = read(channels, window, step)
        if step == 1:
            for run, part in self._take_unread(channels, window):
                planes = values[run.start - channels.start : run.stop - channels.start]
                self._add(run, _sum_bits(planes[(slice(None), *part.within(window))]))
        return values

    def _take_unread(self, channels: range, window: Window) -> list[tuple[range, Window]]:
        """Mark a window of some channels as read, and return those of its parts that were not."""
        new = []
        with self._lock:
            for unread, group in itertools.groupby(channels, self._unread.get):
                if unread:
                    run = channel_span(list(group))
                    new += [(run, part) for each in unread if (part := each.clip_to(window)).size]
                    rest = tuple(part for each in unread for part in _parts_outside(each, window))
                    self._unread.update(dict.fromkeys(run, rest))
        return new

    def _add(self, channels: Sequence[int], sums: Sequence[int]) -> None:
        with self._lock:
            for channel, total in zip(channels, sums):
                self._sums[channel] += total


def _parts_outside(whole: Window, hole: Window) -> list[Window]:
    """Cut what `hole` leaves of a window into up to four: below it, above it, and to its left and right."""
    y0, y1, x0, x1 = hole = hole.clip_to(whole)
    if not hole.size:
        return [whole]
    beside = Window(y0, y1, whole.x0, x0), Window(y0, y1, x1, whole.x1)
    return [part for part in (whole._replace(y1=y0), whole._replace(y0=y1), *beside) if part.size]


def _read_and_sum(layer: Layer, place: tuple[Sequence[int], Window]) -> list[int]:
    channels, window = place
    with layer.opened() as read:
        sums = _sum_bits(read(channel_span(channels), window, 1))
    return [sums[channel - channels[0]] for channel in channels]


def _sum_bits(planes: np.ndarray) -> list[int]:
    """Sum the bits of each plane of (channel, y, x). A blank counts as 1, since NaN has many spellings."""
    bits = np.asarray(planes, np.float32).view(np.uint32)
    if np.isnan(planes.max()):
        bits = np.where(np.isnan(planes), np.uint32(1), bits)
    return list(bits.sum(axis=(1, 2), dtype=np.uint64).tolist())
