"""The channels of a chunk, each with the direction that the other channels predict for it."""

from __future__ import annotations

from typing import Collection, Iterator

import numpy as np

from ..diagnostics.band import troubled_pixels
from ..engine.chunk import ChunkPixels, Job
from ..faraday.prediction import Prediction
from ..faraday.wideband import Wideband
from ..imaging.plane import Plane
from ..imaging.window import Window
from ..noise.model import NoiseModel
from ..products.band import BandMaps, BandSettings
from ..products.band_sums import band_sums
from .band import predicted_in_parts, streamed

_FAILURES = ("turned", "edge", "unpredicted")
_UNPREDICTED = (
    "One Faraday component within rmrange does not fit some sources. Where they are under 3 sigma in a "
    "channel, method='spectral' reads them low, or even negative. The product misfit of polrm shows where. "
    "Widen rmrange, or compare with method='adaptive'."
)


class PredictedChunk:
    """The whole band is read to predict `window`, whichever channels the chunk has selected."""

    def __init__(self, pixels: ChunkPixels, job: Job, wideband: Wideband, window: Window) -> None:
        self._pixels, self._job = pixels, job
        parts, failed = [*predicted_in_parts(pixels, job, wideband, window)], False
        for part in parts:
            if not failed and (own := pixels.chunk.window.clipped(part.window)).size:
                sums = band_sums(wideband, streamed(pixels, job, list(wideband.models), part.window), part)
                troubled = troubled_pixels(BandMaps(wideband.band, wideband.depths, sums, BandSettings()))
                failed = any(troubled[name][own.within(part.window)].any() for name in _FAILURES)
        self._prediction = Prediction.joined(parts)
        self.warnings = {"unpredicted": _UNPREDICTED} if failed else {}
        """What holds for every channel, by the name of its rule."""

    def planes(self) -> Iterator[tuple[Plane, NoiseModel]]:
        """Each selected channel, with the model of its noise."""
        chunk = self._pixels.chunk
        for plane in streamed(self._pixels, self._job, chunk.selected, chunk.padded or chunk.window):
            in_band = plane.channel in self._prediction.folds
            yield _PredictedPlane(plane, self._prediction) if in_band else plane, chunk.models[plane.channel]


class _PredictedPlane:
    """A `Plane` with the layers 'predicted' and 'band_snr', which are NaN beyond the prediction's window."""

    def __init__(self, plane: Plane, prediction: Prediction) -> None:
        self._plane, self._prediction = plane, prediction
        self.channel, self.bounds, self.beam = plane.channel, plane.bounds, plane.beam
        self.names: Collection[str] = {*plane.names, "predicted", "band_snr"}

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        if name not in ("predicted", "band_snr"):
            return self._plane.read(name, window, step)
        known, values = self._prediction.window, np.full(window.shape, np.nan, np.float32)
        whole = self._prediction.phase_of(self.channel) if name == "predicted" else self._prediction.strength
        shared = known.clipped(window)
        values[shared.within(window)] = whole[shared.within(known)]
        return values[::step, ::step]
