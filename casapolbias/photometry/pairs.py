"""The variance of a weighted sum of correlated noise, as a sum over pairs of pixels."""

from __future__ import annotations

import numpy as np

from ..imaging.squares import lagged_products
from ..noise.model import NoiseModel
from ..products.sum_scatter import PairCorrelation


class PairWeights(PairCorrelation):
    """The correlation of pixels up to `half` apart, and what wider scales add to large sums."""

    def __init__(self, noise: NoiseModel, half: int) -> None:
        assert noise.correlation
        super().__init__(noise.correlation, half)
        self._noise, self._beam_area = noise, noise.correlation.fwhm**2

    def total(self, sigma: np.ndarray, own: np.ndarray, power: int = 1) -> tuple[float, float]:
        """Σ σ(x) σ(y) ρ(x - y)^power over `own` x and all y: for the measured ρ, and for its central peak."""
        half = min(self.half, max(sigma.shape) - 1)
        lags = slice(self.half - half, self.half + half + 1)
        sigma, core = sigma.astype(float, copy=False), self.core[lags] ** power
        pairs = lagged_products((sigma * own)[None], sigma[None], half)
        return float(np.sum(pairs * self.measured[lags, lags] ** power)), float(core @ pairs @ core)

    def excess(self, area: float) -> float:
        """By what factor the variance of a sum over so many pixels of blank sky exceeds that of the peak."""
        return self._noise.excess(max(area, self._beam_area))

    def at_least_core(self, sigma: np.ndarray, own: np.ndarray, area: float) -> float:
        """The variance of a sum along a direction that turns, which ρ's negative sidelobes cannot lower."""
        measured, core = self.total(sigma, own)
        return max(measured, core * self.excess(area))
