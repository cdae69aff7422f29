"""Masking padding: values that a program wrote where it had no data, such as 0 in a flagged channel.

Noise is never exactly 0 over a patch, and never repeats a value. In a noisy image, such pixels are padding.
"""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from ..cube.chunks import Layer, ReadLayer

_REPEATS = 5  # of a value in one channel's lines; noise in 32-bit floats hardly ever repeats so often
_MOST_REPEATED = 3  # different values; more are the steps of scaled integers
_LEAST_DISTINCT = 0.9  # the share of noise values that are distinct; scaled integers have far fewer
_FEWEST_EXTREMA = 5  # along a line; a smooth model has fewer, and its zeros may be real


def mask_padding(stokes: Mapping[str, Layer], channels: int, bounds: Window) -> dict[str, Layer]:
    """Return the Stokes layers of a cube of so many channels, with NaN in place of their padding."""
    partners, layers = {"Q": stokes["U"], "U": stokes["Q"]}, dict(stokes)
    for name, layer in stokes.items():
        if (padding := _find_padding(layer, channels, bounds)) is not None:
            layers[name] = _UnpaddedLayer(layer, padding, partners.get(name))
    return layers


@dataclass(frozen=True)
class _UnpaddedLayer:
    """A Stokes plane with NaN for patches of 0 and for the `padding` values.

    A 0 stays where the `partner` of Q or U is 0 too, since Q = U = 0 counts as padding everywhere.
    """

    layer: Layer
    padding: Sequence[float]
    partner: Layer | None

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with self.layer.opened() as read:
            yield partial(self._read, read)

    def _read(self, read: ReadLayer, channels: range, window: Window, step: int) -> np.ndarray:
        values = read(channels, window, step)
        padded = _drop_isolated(values == 0)  # a lone 0 may be noise that compression has rounded
        if self.partner and padded.any():
            with self.partner.opened() as read_partner:
                padded &= read_partner(channels, window, step) != 0
        for value in self.padding:
            padded |= values == value
        return np.where(padded, np.float32(np.nan), values) if padded.any() else values


def _find_padding(layer: Layer, channels: int, bounds: Window) -> list[float] | None:
    """Return the padding values other than 0, or None if the layer shows no noise.

    They are sought along the edges and the two middle lines of three channels.
    """
    height, width = bounds.shape
    rows = [Window(y, y + 1, 0, width) for y in {0, height // 2, height - 1}]
    columns = [Window(1, height - 1, x, x + 1) for x in {0, width // 2, width - 1} if height > 2]
    padding: set[float] = set()
    is_noisy = False
    with layer.opened() as read:
        for channel in {channels // 6, channels // 2, 5 * channels // 6}:
            lines = [read(range(channel, channel + 1), window, 1).ravel() for window in rows + columns]
            values, counts = np.unique(np.concatenate(lines), return_counts=True)
            repeated = values[(counts >= _REPEATS) & np.isfinite(values)]
            rest = [line[np.isfinite(line) & ~np.isin(line, repeated)] for line in lines]
            if len(repeated) <= _MOST_REPEATED and _looks_like_noise(rest):
                is_noisy = True
                padding.update(repeated.tolist())
    return sorted(padding - {0}) if is_noisy else None


def _looks_like_noise(lines: list[np.ndarray]) -> bool:
    extrema = max(np.count_nonzero(np.diff(line[1:] > line[:-1])) for line in lines)
    values = np.concatenate(lines)
    return int(extrema) >= _FEWEST_EXTREMA and len(np.unique(values)) > _LEAST_DISTINCT * len(values)


def _drop_isolated(flags: np.ndarray) -> np.ndarray:
    """Keep those flags of (channel, y, x) that have a flagged neighbour in their own plane."""
    if not flags.any():
        return flags
    beside = np.pad(flags, ((0, 0), (1, 1), (1, 1)))
    return flags & (beside[:, :-2, 1:-1] | beside[:, 2:, 1:-1] | beside[:, 1:-1, :-2] | beside[:, 1:-1, 2:])
