"""The Stokes planes and their noise as the estimators get them, after any smoothing and derotation."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterator, NamedTuple, Sequence

import numpy as np

from ..engine.chunk import ChunkPixels
from ..engine.engine import Engine
from ..estimators.table import UNCORRECTED
from ..imaging.window import Window
from ..noise.model import NoiseModel
from ..photometry.sums import stokes_or_nan
from ..products.settings import MapSettings
from .maps import EstimatorJob


class PlainMaps(NamedTuple):
    """One channel over a window. The maps are (y, x), with NaN where they are masked or not known."""

    channel: int
    window: Window
    z: np.ndarray
    """Q + iU."""
    i: np.ndarray
    rms: np.ndarray
    """The noise of Q and U."""
    leaked: np.ndarray
    """What may have leaked from I into Q or U."""
    noise: NoiseModel


class _PlainJob(EstimatorJob["list[PlainMaps]"]):
    def __init__(self, settings: MapSettings) -> None:
        super().__init__(replace(settings, method=UNCORRECTED, products=("I", "rms"), wideband=None))
        self.outputs = 5

    def run(self, pixels: ChunkPixels) -> list[PlainMaps]:
        found = []
        for maps, _ in self.channel_maps(pixels):
            z = np.where(maps.has_vector, maps.vector[0] + 1j * maps.vector[1], np.nan)
            i, rms = stokes_or_nan(maps, "I"), maps.product("rms") if maps.noise.known else np.nan * z.real
            leaked = np.broadcast_to(np.float32(0) if maps.leakage is None else maps.leaked, z.shape)
            found.append(PlainMaps(maps.plane.channel, maps.window, z, i, rms, leaked, maps.noise))
        return found


def plain_blocks(
    engine: Engine, settings: MapSettings, channels: Sequence[int], window: Window
) -> Iterator[PlainMaps]:
    """Blocks that cover a window in each of the sorted channels."""
    for done in engine.map(_PlainJob(settings), channels, [window]):
        yield from done


def plain_maps(engine: Engine, settings: MapSettings, channel: int, window: Window) -> PlainMaps:
    """One channel over the whole of a window."""
    z = np.empty(window.shape, np.complex64)
    i, rms, leaked = np.empty((3, *window.shape), np.float32)
    for block in plain_blocks(engine, settings, [channel], window):
        for whole, part in zip((z, i, rms, leaked), (block.z, block.i, block.rms, block.leaked)):
            whole[block.window.within(window)] = part
    return PlainMaps(channel, window, z, i, rms, leaked, block.noise)
