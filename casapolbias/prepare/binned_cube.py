"""Layers that average runs of channels, and those that describe Faraday rotation."""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Iterator, Sequence

import numpy as np

from ..engine.cube import Layer, ReadLayer
from ..imaging.directions import turned_back
from ..imaging.plane import usable
from ..imaging.window import Window
from ..stopping import checkpoint

# A pixel that more of a bin's channels lack is masked: its noise would be over 5% above that of the others.
_LEAST_COVER = 0.9
_VALUES_READ = 4_000_000  # at a time


@dataclass(frozen=True, eq=False)
class RotationLayer:
    """The Faraday rotation in degrees, from a layer of RMs in rad/m² and each channel's λ² in m²."""

    rm: Layer
    wavelengths2: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        per_rm = np.degrees(self.wavelengths2)[:, None, None]
        with self.rm.opened() as read:
            yield lambda channels, window, step: (
                read(channels, window, step) * per_rm[channels] % 180
            ).astype(np.float32)


@dataclass(frozen=True, eq=False)
class AlignedLayer:
    """Q or U ready to be averaged: masked where both are padding, and turned back by any known rotation."""

    q: Layer
    u: Layer
    rotation: Layer | None
    part: int
    """0 for Q, and 1 for U."""

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with ExitStack() as stack:
            layers = (self.q, self.u, self.rotation)
            readers = [stack.enter_context(layer.opened()) for layer in layers if layer]

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                q, u, *rotation = (each(channels, window, step) for each in readers)
                vector = (
                    turned_back(q, u, np.nan_to_num(rotation[0], posinf=0, neginf=0)) if rotation else (q, u)
                )
                return np.where(usable(q, u), vector[self.part], np.nan)

            yield read


@dataclass(frozen=True, eq=False)
class BinnedLayer:
    """Its channel n is the mean of the layer's channels `bins[n]`."""

    layer: Layer
    bins: Sequence[Sequence[int]]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with self.layer.opened() as read:
            yield lambda channels, window, step: np.stack(
                [self._mean(read, self.bins[n], window, step) for n in channels]
            )

    def _mean(self, read: ReadLayer, members: Sequence[int], window: Window, step: int) -> np.ndarray:
        shape = window.sampled_shape(step)
        total, count = np.zeros(shape), np.zeros(shape, np.int32)
        depth = max(_VALUES_READ // max(total.size, 1), 1)
        for start in range(0, len(members), depth):
            checkpoint()
            part = members[start : start + depth]
            values = read(range(part[0], part[-1] + 1), window, step)
            for plane in (values[channel - part[0]] for channel in part):
                good = np.isfinite(plane)
                np.add(total, plane, out=total, where=good)
                count += good
        enough = count >= max(_LEAST_COVER * len(members), 1)
        return np.where(enough, total / np.maximum(count, 1), np.nan).astype(np.float32)
