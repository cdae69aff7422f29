"""The input of a run as layers of a cube, and the chunks in which a job gets it."""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from typing import (
    Callable,
    Collection,
    ContextManager,
    Generic,
    Iterator,
    Mapping,
    Protocol,
    Sequence,
    TypeVar,
)

import numpy as np

from ..arrays.planes import PixelBeam, Window
from ..noise.channels import CubeNoise
from ..noise.model import NoiseModel, NoiseSpec
from ..progress import checkpoint

# The input of a run as the engine sees it, whether it lies in files or in memory.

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


# A chunk is the unit of work: a run of channels over one block of the sky. A job says what to do with it.

Result = TypeVar("Result")


@dataclass(frozen=True)
class Chunk:
    """Names and numbers only, so that it can be sent to another process and read there."""

    cube: Cube
    noise: CubeNoise
    channels: range
    selected: Sequence[int]
    """Those of the channels that the user chose. There may be none."""
    window: Window
    """The pixels that the job is to give results for."""
    padded: Window | None = None
    """The window with its halo. It is read once, for all channels together."""
    models: Mapping[int, NoiseModel] = field(default_factory=dict)
    """The noise of those channels that were measured beforehand."""


class Job(Generic[Result]):
    """Work that the engine maps over chunks. It must be picklable, and must not depend on the cuts."""

    layers: Collection[str] = ("Q", "U")
    """The Stokes planes that it reads whole. The others are only sampled, to measure the noise."""
    outputs: int = 0
    """How many values it keeps for each pixel and channel. With `layers`, this sets the size of a chunk."""
    temporaries: int = 0
    """How many more it needs for each pixel of the channel that it works on, if they are many."""
    all_channels: bool = False
    """Whether each chunk must hold every channel."""

    def halo(self, noise: NoiseModel) -> int:
        """How many pixels it needs around a window, in a channel with this noise."""
        return 0

    def block_side(self, extent: int, share: float) -> int | None:
        """Its own side of the blocks that cover `extent` pixels, in this share of the usual memory."""
        return None

    def run(self, pixels: ChunkPixels) -> Result:
        """Do the work on one chunk."""
        raise NotImplementedError

    def __call__(self, chunk: Chunk) -> Result:
        with ExitStack() as stack:
            return self.run(ChunkPixels(chunk, self, stack))


class ChunkPixels:
    """An open chunk. What each channel will ask for is read for all at once: they share the file's tiles."""

    def __init__(self, chunk: Chunk, job: Job, stack: ExitStack) -> None:
        self.chunk, self._job, self._stack = chunk, job, stack
        self._readers: dict[str, ReadLayer] = {}
        self._cache: dict[tuple[str, Window, int], np.ndarray] = {}

    def planes(self) -> Iterator[tuple[ChunkPlane, NoiseModel]]:
        """Each selected channel, with the model of its noise."""
        for channel in self.chunk.selected:
            checkpoint()
            plane, noise = ChunkPlane(self, channel), self.chunk.models.get(channel)
            yield plane, noise or self.chunk.noise.model(plane, self.plane)

    def plane(self, channel: int) -> ChunkPlane:
        """Any channel of the cube. One outside the chunk is read from the file each time."""
        return ChunkPlane(self, channel)

    def holding(self, window: Window | None) -> ChunkPixels:
        """The same open chunk, with another window that is read for all its channels at once."""
        other = copy(self)
        other.chunk = replace(self.chunk, padded=window)
        return other

    def read(self, name: str, channels: range, window: Window, step: int = 1) -> np.ndarray:
        """A layer as (channel, y, x), straight from the file. Nothing is kept."""
        checkpoint()
        if name not in self._readers:
            self._readers[name] = self._stack.enter_context(self.chunk.cube.layers[name].opened())
        return self._readers[name](channels, window, step)

    def read_plane(self, name: str, channel: int, window: Window, step: int) -> np.ndarray:
        """One channel of a layer as (y, x), from memory where it is there."""
        cube, padded, index = self.chunk.cube, self.chunk.padded, channel - self.chunk.channels.start
        is_whole = step == 1 or name not in ("I", "V") or name in self._job.layers
        is_held = channel in self.chunk.channels
        if is_held and padded and is_whole and window.clipped(padded) == window:
            return self._of_all_channels(name, padded, 1)[index][window.within(padded, step)]
        if is_held and step > 1 and window in (cube.bounds, cube.noise_spec.region):
            return self._of_all_channels(name, window, step)[index]
        return self.read(name, range(channel, channel + 1), window, step)[0]

    def _of_all_channels(self, name: str, window: Window, step: int) -> np.ndarray:
        if (name, window, step) not in self._cache:
            self._cache[name, window, step] = self.read(name, self.chunk.channels, window, step)
        return self._cache[name, window, step]


class ChunkPlane:
    """One channel of an open chunk, as a `Plane`."""

    def __init__(self, pixels: ChunkPixels, channel: int) -> None:
        cube = pixels.chunk.cube
        self._pixels, self.channel, self.bounds = pixels, channel, cube.bounds
        self.names: Collection[str] = cube.layers.keys()
        self.beam: PixelBeam | None = cube.beams[channel]

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        """Every `step`-th pixel of a window, as (y, x)."""
        return self._pixels.read_plane(name, self.channel, window, step)
