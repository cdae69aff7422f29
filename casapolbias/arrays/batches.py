"""Cutting channels, rows or any other sequence into batches. `Window.strips` does the same for a map."""

from __future__ import annotations

import itertools
import math
from typing import Iterable, Sequence, TypeVar

import numpy as np

Items = TypeVar("Items", range, Sequence, np.ndarray)


def batches(items: Items, size: int) -> list[Items]:
    """Cut a sequence into consecutive slices of `size` items, but at least one. The last may be shorter."""
    size = max(size, 1)
    return [items[start : start + size] for start in range(0, len(items), size)]


def even_batches(items: range, most: int) -> list[range]:
    """Cut a range into the fewest slices of at most `most` items, all of about the same length."""
    count = math.ceil(len(items) / max(most, 1))
    return batches(items, math.ceil(len(items) / count))


def aligned_batches(channels: Iterable[int], depth: int) -> list[list[int]]:
    """Cut sorted channels at the multiples of `depth`, so that no batch straddles two tiles of that depth."""
    return [list(batch) for _, batch in itertools.groupby(channels, lambda channel: channel // depth)]


def channel_span(channels: Sequence[int]) -> range:
    """Return the range from the first of the sorted channels to the last, including any gaps."""
    return range(channels[0], channels[-1] + 1)
