"""The band's noise at each pixel, where channels are masked or their noise varies over the map."""

from __future__ import annotations

import numpy as np

from .band import Band

_BATCH = 16  # channels whose maps are summed in one matrix product


class NoiseSums:
    """Adds up the channels' noise, in units of the band's `independent_sigma`."""

    def __init__(self, band: Band, shape: tuple[int, int]) -> None:
        weights, powers = band.weights, band.offsets ** np.arange(3)[:, None]
        # What multiplies each channel's mask, its variance, and the square of that.
        self._factors = [
            np.vstack([weights * powers, powers[0]]),
            np.vstack([weights**2 * powers, weights]),
            weights[None] ** 2,
        ]
        self._sums = [np.zeros((len(factors), *shape)) for factors in self._factors]
        self._uniform: dict[int, np.ndarray] = {}
        self._varying: dict[int, np.ndarray] = {}

    def add(self, index: int, sigma: np.ndarray) -> None:
        """Count one of the band's channels. `sigma` is a map with 0 at masked pixels, or one number."""
        if sigma.ndim:
            self._varying[index] = sigma
        else:
            self._uniform[index] = sigma.reshape(1, 1)
        if len(self._varying) == _BATCH:
            self._take_in(self._varying)

    def finish(self) -> PixelNoise:
        """The noise of the band, once all channels are counted."""
        self._take_in(self._varying)
        self._take_in(self._uniform)
        return PixelNoise(*self._sums)

    def _take_in(self, waiting: dict[int, np.ndarray]) -> None:
        if waiting:
            variance = np.square(np.stack(list(waiting.values())), dtype=float)
            for total, factors, values in zip(
                self._sums, self._factors, (np.sign(variance), variance, variance**2)
            ):
                total += np.tensordot(factors[:, list(waiting)], values, 1)
            waiting.clear()


class PixelNoise:
    """Maps of what the usable channels of each pixel allow, in units of the band's `independent_sigma`.

    The weights are the band's everywhere, so away from the pointing centre they need not be 1/σ². The
    errors are those of that weighted fit, for independent channels.
    """

    def __init__(self, of_weights: np.ndarray, of_variances: np.ndarray, of_squares: np.ndarray) -> None:
        self._of_weights, self._of_variances, self._of_squares = of_weights, of_variances, of_squares

    @property
    def weight(self) -> np.ndarray:
        """The share of the band's weight that is not masked."""
        return self._of_weights[0]

    @property
    def channels(self) -> np.ndarray:
        """How many channels are not masked."""
        return self._of_weights[3]

    @property
    def offset(self) -> np.ndarray:
        """By how much masked channels move the mean λ², in m²."""
        return self._of_weights[1] / self.weight

    @property
    def sigma(self) -> np.ndarray:
        """The noise of the weighted mean."""
        return np.sqrt(self._of_variances[0]) / self.weight

    @property
    def slope_variance(self) -> np.ndarray:
        """Of the slope of a straight line through the channels' values against λ²."""
        plain, first, second = self._of_variances[:3]
        return (second - 2 * self.offset * first + self.offset**2 * plain) / self._leverage**2

    @property
    def covariance(self) -> np.ndarray:
        """Of that slope with the weighted mean."""
        plain, first = self._of_variances[:2]
        return (first - self.offset * plain) / (self.weight * self._leverage)

    def scatter(self, fitted: float | np.ndarray) -> np.ndarray:
        """What noise gives for the weighted sum of squares about a fit of so many parameters."""
        return self._of_variances[3] * (1 - fitted / self.channels)

    @property
    def effective_channels(self) -> np.ndarray:
        """How many equally noisy channels would make that sum as steady."""
        return self._of_variances[3] ** 2 / self._of_squares[0]

    @property
    def _leverage(self) -> np.ndarray:
        return self._of_weights[2] - self.weight * self.offset**2
