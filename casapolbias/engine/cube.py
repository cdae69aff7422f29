"""The input of a run as the engine sees it, whether it lies in files or in memory."""

from __future__ import annotations

from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Callable, ContextManager, Iterator, Mapping, Protocol, Sequence

import numpy as np

from ..imaging.plane import PixelBeam
from ..imaging.window import Window
from ..noise.model import NoiseSpec

READ_TOGETHER = 16
"""How many channels to read at a time, where not all fit in memory. CASA's tiles are about as deep."""
ReadLayer = Callable[[range, Window, int], np.ndarray]
"""Takes channels, a window and a step, and gives (channel, y, x). The caller must not change the array."""


class Layer(Protocol):
    """One quantity on the cube's grid, such as Stokes Q. It can be sent to another process."""

    def opened(self) -> ContextManager[ReadLayer]:
        """Open it for reading. Masked pixels read as NaN."""


@dataclass(frozen=True)
class ArrayLayer:
    """A layer in memory, as (channel, y, x)."""

    values: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        yield lambda channels, window, step: self.values[
            (slice(channels.start, channels.stop), *window.within(Window.of(self.values.shape), step))
        ]


@dataclass(frozen=True, eq=False)
class Cube:
    """Layers that share their pixels and channels. `Plane` lists the names that a layer can have."""

    layers: Mapping[str, Layer]
    bounds: Window
    beams: Sequence[PixelBeam | None]
    """One for each channel."""
    noise_spec: NoiseSpec = field(default_factory=NoiseSpec)
    frequencies: np.ndarray | None = None
    """Of each channel in Hz, or None if the channels are no frequencies."""
    channel_width: float = 0.0
    """In Hz."""
    tile_depth: int = 1
    """How many channels the file stores together. They are best read together too."""
    tile_height: int = 1
    """How many rows it stores together."""
    scratch: str = ""
    """A folder for temporary files, or '' if none are to be made."""

    @property
    def channels(self) -> range:
        """The numbers of all channels."""
        return range(len(self.beams))
