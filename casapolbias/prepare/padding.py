"""Blanking the padding of the input."""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from ..cube.chunks import Layer, ReadLayer

# Padding: a value that a program put where it had no data, such as 0 in a flagged channel.

_REPEATED = 5  # times in one channel's lines; noise in 32-bit floats hardly ever repeats a value so often
_MOST_VALUES = 3  # that are repeated so; more are the steps of scaled integers
_DISTINCT = 0.9  # the share of noise that has a value of its own; scaled integers have far less
_FEWEST_TURNS = 5  # of the values along a line; a smooth model has fewer, and may be 0 in earnest


@dataclass(frozen=True)
class Unpadded:
    """A Stokes plane with NaN in place of some values. It keeps its 0 where `partner` is 0 too."""

    layer: Layer
    padding: Sequence[float]
    partner: Layer | None

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with ExitStack() as stack:
            own = stack.enter_context(self.layer.opened())

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                values = own(channels, window, step)
                padded = _in_patches(values == 0)
                if self.partner and padded.any():
                    with self.partner.opened() as other:
                        padded &= other(channels, window, step) != 0
                for value in self.padding:
                    padded |= values == value
                return np.where(padded, np.float32(np.nan), values) if padded.any() else values

            yield read


def without_padding(stokes: Mapping[str, Layer], channels: int, bounds: Window) -> dict[str, Layer]:
    """The Stokes planes with their padding blank. Noise is never exactly 0, and never repeats a value."""
    partners, layers = {"Q": stokes["U"], "U": stokes["Q"]}, dict(stokes)
    for name, layer in stokes.items():
        if (padding := _padding(layer, channels, bounds)) is not None:
            layers[name] = Unpadded(layer, padding, partners.get(name))
    return layers


def _padding(layer: Layer, channels: int, bounds: Window) -> list[float] | None:
    """The values other than 0 that fill strips, from the edges and the middle lines. None without noise."""
    height, width = bounds.shape
    rows = [Window(y, y + 1, 0, width) for y in {0, height // 2, height - 1}]
    columns = [Window(1, height - 1, x, x + 1) for x in {0, width // 2, width - 1} if height > 2]
    padding: set[float] = set()
    is_noisy = False
    with layer.opened() as read:
        for channel in {channels // 6, channels // 2, 5 * channels // 6}:
            lines = [read(range(channel, channel + 1), window, 1).ravel() for window in rows + columns]
            values, counts = np.unique(np.concatenate(lines), return_counts=True)
            repeated = values[(counts >= _REPEATED) & np.isfinite(values)]
            rest = [line[np.isfinite(line) & ~np.isin(line, repeated)] for line in lines]
            turns = max(np.count_nonzero(np.diff(line[1:] > line[:-1])) for line in rest)
            if turns >= _FEWEST_TURNS and len(repeated) <= _MOST_VALUES and _are_distinct(rest):
                padding, is_noisy = padding | set(repeated.tolist()), True
    return sorted(padding - {0}) if is_noisy else None


def _in_patches(flags: np.ndarray) -> np.ndarray:
    """Those that have a neighbour in their plane. A lone 0 may be noise that compression has rounded."""
    if not flags.any():
        return flags
    beside = np.pad(flags, ((0, 0), (1, 1), (1, 1)))
    return flags & (beside[:, :-2, 1:-1] | beside[:, 2:, 1:-1] | beside[:, 1:-1, :-2] | beside[:, 1:-1, 2:])


def _are_distinct(lines: list[np.ndarray]) -> bool:
    values = np.concatenate(lines)
    return len(np.unique(values)) > _DISTINCT * len(values)
