"""A band with the noise of its channels, and the prediction of their directions over a window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Iterable, Mapping

import numpy as np

from ..imaging.plane import Level, Plane, usable
from ..imaging.scaling import LARGEST_SNR
from ..imaging.window import Window
from ..noise.correlation import Correlation
from ..noise.model import NoiseModel, mean_sigma
from .band import Band, Depths
from .prediction import Prediction, predict, prediction_halo
from .runs import Runs


@dataclass(frozen=True, eq=False)
class Wideband:
    """All that is fixed for the whole map."""

    band: Band
    depths: Depths
    models: Mapping[int, NoiseModel]
    """The noise of each of the band's channels."""
    correlation: Correlation
    """That of a typical channel. It sets the smoothing and the gates, and no bias depends on it."""

    @property
    def halo(self) -> int:
        """How many pixels `predict` needs around a window."""
        return prediction_halo(self.correlation)

    @property
    def i_ratio(self) -> float:
        """The noise of Stokes I over that of Q and U, in a typical channel."""
        return float(np.median([model.i_ratio for model in self.models.values()]))

    @cached_property
    def runs(self) -> Runs:
        """The runs of channels that the prediction takes as one."""
        return Runs.of(self.band, self.depths)

    def predict(self, planes: Iterable[Plane], padded: Window, window: Window) -> Prediction:
        """The direction of each run over `window`, from the band's `planes`, in order, over `padded`."""
        runs = self.runs.averaged(self.normalised(plane, padded)[0] for plane in planes)
        return predict(runs, padded, window, self.runs.band, self.depths, self.correlation)

    def normalised(self, plane: Plane, window: Window) -> tuple[np.ndarray, Level]:
        """Q/σ and U/σ as (2, y, x) in float32, and σ. All three are 0 at masked pixels."""
        q, u = self.models[plane.channel].stokes(plane, window)
        sigma = mean_sigma(*self.models[plane.channel].maps(plane, window))
        z = np.empty((2, *window.shape), np.float32)
        with np.errstate(all="ignore"):
            np.divide(q, sigma, out=z[0], casting="same_kind")
            np.divide(u, sigma, out=z[1], casting="same_kind")
        if -LARGEST_SNR <= z.min() <= z.max() <= LARGEST_SNR and not (z[0] == 0).any():
            return z, sigma
        good = usable(q, u) & np.isfinite(sigma)
        return np.where(good, np.clip(z, -LARGEST_SNR, LARGEST_SNR), np.float32(0)), np.where(good, sigma, 0)
