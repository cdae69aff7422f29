"""The input of a run as a cube of layers, and the chunks in which a job reads it.

A `Layer` is one quantity, such as Stokes Q, in a file or in memory. A `Cube` is a set of layers on one grid.
The engine cuts it into `Chunk`s: runs of channels over one block of the sky. A `Job` gets each chunk opened
as `ChunkPixels`, and reads its channels as `ChunkPlane`s.
"""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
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

READ_TOGETHER = 16
"""How many channels to read at a time if not all fit in memory. CASA's usual tiles are about this deep."""

ReadLayer = Callable[[range, Window, int], np.ndarray]
"""Reads every `step`-th pixel of (channels, window, step) as (channel, y, x). Do not change the array."""
Result = TypeVar("Result")


class Layer(Protocol):
    """One quantity on the cube's grid, such as Stokes Q. It must be picklable, for Dask's workers."""

    def opened(self) -> ContextManager[ReadLayer]:
        """Return a context that gives the function to read the layer with. Masked pixels read as NaN."""


@dataclass(frozen=True)
class ArrayLayer:
    """A layer in memory, with `values` of shape (channel, y, x)."""

    values: np.ndarray

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        yield self._read

    def _read(self, channels: range, window: Window, step: int) -> np.ndarray:
        rows, columns = window.within(Window.of(self.values.shape), step)
        return self.values[channels.start : channels.stop, rows, columns]


@dataclass(frozen=True, eq=False)
class Cube:
    """Layers that share their pixels and channels. `Plane` lists the names that a layer can have."""

    layers: Mapping[str, Layer]
    bounds: Window
    """The whole plane."""
    beams: Sequence[PixelBeam | None]
    """The beam of each channel, or None if it has none."""
    noise_spec: NoiseSpec = field(default_factory=NoiseSpec)
    """What is known about the noise before it is measured."""
    frequencies: np.ndarray | None = None
    """The frequency of each channel in Hz, or None if the channel axis is not spectral."""
    channel_width: float = 0.0
    """The width of a channel in Hz."""
    tile_depth: int = 1
    """How many channels the file stores in one tile. They are best read together."""
    tile_height: int = 1
    """How many rows the file stores in one tile."""
    scratch: str = ""
    """A folder for temporary files, or '' if none are to be made."""

    @property
    def channels(self) -> range:
        """The numbers of all channels."""
        return range(len(self.beams))

    def with_layers(self, layers: Mapping[str, Layer]) -> Cube:
        """Return the cube with these layers added. They replace any of the same name."""
        return replace(self, layers={**self.layers, **layers})


@dataclass(frozen=True)
class Chunk:
    """A run of channels over one block of the sky. It holds no open file, so another process can read it."""

    cube: Cube
    noise: CubeNoise
    channels: range
    selected: Sequence[int]
    """The channels of the run that the user chose. There may be none."""
    window: Window
    """The pixels that the job is to give results for."""
    padded: Window | None = None
    """The window with its halo, which is read once for all channels and kept. With None, it is not."""
    models: Mapping[int, NoiseModel] = field(default_factory=dict)
    """The noise models that are known already, by channel."""


class Job(Generic[Result]):
    """Work that the engine maps over chunks.

    A subclass defines `run`, and sets the attributes from which the engine chooses the size of a chunk.
    It must be picklable, and its results must not depend on where the cube is cut.
    """

    layers: Collection[str] = ("Q", "U")
    """The Stokes planes that it reads whole. The others are only sampled, to measure the noise."""
    outputs: int = 0
    """How many values it keeps for each pixel and channel."""
    temporaries: int = 0
    """How many more values it needs for each pixel of the channel that it works on, if they are many."""
    all_channels: bool = False
    """Whether each chunk must hold every channel."""

    def halo(self, noise: NoiseModel) -> int:
        """Return the padding, in pixels, that it needs around a window in a channel with this noise."""
        return 0

    def block_side(self, extent: int, share: float) -> int | None:
        """Return the side of its blocks in pixels, or None to let the engine choose.

        The blocks are to cover a side of `extent` pixels, and each may use this `share` of the usual memory.
        """
        return None

    def run(self, pixels: ChunkPixels) -> Result:
        """Do the work on one open chunk."""
        raise NotImplementedError

    def __call__(self, chunk: Chunk) -> Result:
        with ExitStack() as stack:
            return self.run(ChunkPixels(chunk, self, stack))


class ChunkPixels:
    """A chunk that is open for a job. Each layer is opened on its first read, and closed with `stack`."""

    def __init__(self, chunk: Chunk, job: Job, stack: ExitStack) -> None:
        self.chunk, self.job, self._stack = chunk, job, stack
        self._readers: dict[str, ReadLayer] = {}
        self._cache: dict[tuple[str, Window, int], np.ndarray] = {}

    def planes(self) -> Iterator[tuple[ChunkPlane, NoiseModel]]:
        """Yield each selected channel with its noise model, which is measured here if the chunk lacks it."""
        for channel in self.chunk.selected:
            checkpoint()
            plane = self.plane(channel)
            yield plane, self.chunk.models.get(channel) or self.chunk.noise.model(plane, self.plane)

    def plane(self, channel: int) -> ChunkPlane:
        """Return any channel of the cube. One outside the chunk is read from the file each time."""
        return ChunkPlane(self, channel)

    def reader(self, name: str) -> ReadLayer:
        """Return the function that reads a layer past the cache."""
        checkpoint()
        if name not in self._readers:
            self._readers[name] = self._stack.enter_context(self.chunk.cube.layers[name].opened())
        return self._readers[name]

    def read_cached(self, name: str, window: Window, step: int) -> np.ndarray:
        """Read a layer in all channels of the chunk, as (channel, y, x), and keep it for the next call."""
        key = name, window, step
        if key not in self._cache:
            self._cache[key] = self.reader(name)(self.chunk.channels, window, step)
        return self._cache[key]


class ChunkPlane:
    """One channel of an open chunk, as a `Plane`. A `padded` window takes the place of the chunk's own."""

    def __init__(self, pixels: ChunkPixels, channel: int, padded: Window | None = None) -> None:
        cube = pixels.chunk.cube
        self._pixels, self._padded = pixels, padded or pixels.chunk.padded
        self.channel, self.bounds = channel, cube.bounds
        self.names: Collection[str] = cube.layers.keys()
        self.beam: PixelBeam | None = cube.beams[channel]

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        """Read every `step`-th pixel of a window of a layer, as (y, x). Do not change the array.

        The channels of a chunk share the file's tiles. So what each of them will ask for is read for all at
        once: the padded window, and the sparse samples of the plane on which the noise is measured.
        """
        pixels, chunk, padded = self._pixels, self._pixels.chunk, self._padded
        if self.channel in chunk.channels:
            index = self.channel - chunk.channels.start
            is_only_sampled = step > 1 and name in ("I", "V") and name not in pixels.job.layers
            if padded and not is_only_sampled and window.clip_to(padded) == window:
                return pixels.read_cached(name, padded, 1)[index][window.within(padded, step)]
            if step > 1 and window in (self.bounds, chunk.cube.noise_spec.region):
                return pixels.read_cached(name, window, step)[index]
        return pixels.reader(name)(range(self.channel, self.channel + 1), window, step)[0]
