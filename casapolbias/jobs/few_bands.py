"""The job of `polrm` for two or three bands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.chunk import ChunkPixels
from ..faraday.wideband import Wideband
from ..products.band import BandSettings
from ..products.few_bands import FewBandMaps
from ..products.settings import MapSettings
from .maps import EstimatorJob
from .result import ChunkProducts

_MAPS_HELD = 40  # of each band, with those of the fit


class FewBandsJob(EstimatorJob[ChunkProducts]):
    """Corrects each band as `of_each` says, and gives the maps of all together."""

    all_channels = True

    def __init__(self, wideband: Wideband, settings: BandSettings, of_each: MapSettings) -> None:
        super().__init__(replace(of_each, products=("poli", "polierr", *["I"] * ("I" in settings.averaged))))
        self._wideband, self._of_band = wideband, settings
        self.temporaries += _MAPS_HELD * len(wideband.models)

    def run(self, pixels: ChunkPixels) -> ChunkProducts:
        """The bands are at one beam by now."""
        wideband, rms = self._wideband, (self._wideband.depths.low, self._wideband.depths.high)
        each = [maps for maps, _ in self.channel_maps(pixels) if maps.plane.channel in wideband.models]
        with np.errstate(all="ignore"):
            maps = FewBandMaps(wideband.band, rms, each, self._of_band)
        products = {name: maps.product(name)[None].astype(np.float32) for name in self._of_band.products}
        with_masked = {name for name, values in products.items() if np.isnan(values.min())}
        return ChunkProducts(range(1), pixels.chunk.window, products, with_masked)
