"""The job that runs an estimator once, and sums its maps over any number of apertures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.self_check import ChannelCheck
from ..engine.chunk import ChunkPixels
from ..engine.engine import sampled_squares
from ..estimators.table import UNCORRECTED
from ..imaging.window import Window
from ..noise.model import NoiseModel
from ..photometry.areas import Area, Rings
from ..photometry.intensity_bins import IntensityBins
from ..photometry.sums import Apertures, Sums
from ..products.settings import MapSettings
from .maps import EstimatorJob

_CHECKED_SIDE = 384  # pixels; four such squares give the mean of blank sky to about 0.01 σ
_SQUARES = ((1, 1), (1, 3), (3, 1), (3, 3))  # their middles, in quarters of the plane


class ChunkSums(NamedTuple):
    """What one chunk adds to a run."""

    pixels: int
    parts: list[tuple[Any, int, Sums]]
    """The numbers of some apertures, a channel, and what it adds to their sums."""
    checks: dict[int, ChannelCheck]
    details: dict[int, np.ndarray]
    """By channel, the further sums of rings or of bins of Stokes I, as (aperture, any)."""


class SumsJob(EstimatorJob[ChunkSums]):
    """Gives the sums of the apertures, and the self-check of each channel."""

    def __init__(self, settings: MapSettings, apertures: Apertures) -> None:
        super().__init__(settings)
        self.layers, self._apertures = ("Q", "U", "I", "V"), apertures

    def windows(self, bounds: Window) -> list[Window]:
        """Where the maps are needed. The self-check must see the sky at large: apertures lie on sources."""
        return [*self._apertures.windows, *sampled_squares(bounds, _SQUARES, _CHECKED_SIDE)]

    def margin(self, noise: NoiseModel) -> int:
        """What the apertures and their errors need."""
        return self._apertures.margin(noise)

    def run(self, pixels: ChunkPixels) -> ChunkSums:
        """Measure all apertures that touch the chunk."""
        window = pixels.chunk.window
        result = ChunkSums(len(pixels.chunk.channels) * window.size, [], {}, {})
        for maps, check in self.channel_maps(pixels):
            channel = maps.plane.channel
            result.checks[channel] = check
            for numbers, sums in self._apertures.measure(maps, window):
                result.parts.append((numbers, channel, sums))
            if isinstance(self._apertures, (Rings, IntensityBins)):
                details = self._apertures.details(maps, window)
                result.details.update({} if details is None else {channel: details})
        return result


class PeakJob(EstimatorJob["list[tuple[float, float]]"]):
    """Gives the highest Stokes I within an area, with the noise of I there, for each channel of a chunk."""

    def __init__(self, settings: MapSettings, area: Area) -> None:
        super().__init__(replace(settings, method=UNCORRECTED, products=("I", "rms"), wideband=None))
        self._area = area

    def run(self, pixels: ChunkPixels) -> list[tuple[float, float]]:
        """A channel without a good pixel there gives nothing."""
        peaks = []
        for maps, _ in self.channel_maps(pixels):
            i = np.where(self._area.inside(maps.plane.channel, maps.window) & maps.good, maps.i, np.nan)
            if np.isfinite(i).any():
                at = np.unravel_index(np.where(np.isfinite(i), i, -np.inf).argmax(), i.shape)
                peaks.append((float(i[at]), maps.i_ratio * float(maps.product("rms")[at])))
        return peaks
