"""What the interval of `flux` needs of an aperture: the upper bound, and what may make `flux` too high."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.planes import Window
from ..arrays.smoothing import gaussian_profile, smooth
from ..arrays.statistics import lagged_products, smooth_step
from ..estimators.block import Block, read_block
from ..estimators.errors import PairCorrelation
from ..maps.channel import EstimatedMaps
from ..maps.products import ChannelMaps
from ..noise.correlation import Correlation
from ..noise.level import UNDER_EMISSION
from ..noise.model import NoiseModel, mean_sigma

# The variance of a weighted sum of correlated noise, as a sum over pairs of pixels.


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


# An upper bound on the summed polarised intensity, whatever the angle does. It is this package's own.
#
# For any a > 0, P ≤ P²/2a + a/2, with equality at a = P. Q² + U² - 2σ² is an unbiased P². So where a is a
# guess of P that holds none of the pixel's own noise, (Q² + U² - 2σ²)/2a + a/2 is on average at least P.
# A poor guess only loosens the bound. It is taken from a ring around each pixel. Bright pixels need none.
# docs/reference/methods.md has the derivation and the limits.

# The ring is a Gaussian of the first FWHM times (1 - one of the second)², in correlation lengths.
_RING, _HOLE = 3.0, 1.5
_MOST_ELONGATED = 2.5  # the major axis of ρ over its mean width
_LEAST_RING = 0.02  # of its weight; with less, masks leave no guess
_BRIGHTEST_RING = 1e-3  # in the mean of exp(-power / 4); it holds the guess under 6.3 σ
_BRIGHT = (3.0, 5.0)  # between these amplitudes in σ, a pixel's own √(power - 1) takes over
_USUAL_ERRORS = 2.0  # the guess is tuned to a limit that lies so many errors above the bound
_BEST_PRECISION = 0.025  # a guess nearer to 0 would magnify the little of its own noise that the ring holds
# That noise, and the switch for bright pixels, take the bound a little under the truth. This much is added
# back, against the amplitude around the pixel. Both are in σ. tools/noise_tables.py shows what remains.
_DIP = ((0.0, 1.0, 3.0, 4.5), (0.0, 0.05, 0.05, 0.0))
_FAINT = ((1.0, 2.0), (1.0, 0.0))  # how much a pixel counts as blank sky, against the guess


class BoundTerms(NamedTuple):
    """Maps in the unit of Q. Summed over an aperture, they give the bound and its error."""

    bound: np.ndarray
    of_power: np.ndarray
    """The rms that the square of the noise adds. It correlates as ρ²."""
    of_signal: np.ndarray
    """The rms that the noise adds along the sky's own vector. It correlates as ρ."""
    faint: np.ndarray
    """σ where the sky is faint, so that a filter's flux depends on σ; 0 where it is bright."""


def ring_scale(correlation: Correlation) -> float:
    """The length in pixels that the ring must keep clear of: the FWHM that ρ's furthest wings suggest."""
    lags = np.argwhere(correlation.samples > 1 / 4) - len(correlation.samples) // 2
    major = math.sqrt(2) * correlation.step * float(np.hypot(*lags.T).max())
    return max(min(major, _MOST_ELONGATED * correlation.fwhm), correlation.fwhm, 1.0)


def ring_reach(scale: float) -> int:
    """How many pixels around a window `power_around` needs."""
    return len(gaussian_profile(_RING * scale)) // 2


def bound_terms(power: np.ndarray, around: np.ndarray, sigma: np.ndarray, precision: float) -> BoundTerms:
    """The terms of each pixel, from its (Q² + U²)/σ², the P²/σ² around it, and σ.

    `precision` is the error of the aperture's mean of P²/2σ². It keeps the guess from 0 on blank sky, where
    the bound's error would otherwise have no limit.
    """
    amplitude = np.sqrt(around)
    guess = np.sqrt(around + 2 * _USUAL_ERRORS * max(precision, _BEST_PRECISION))
    bright = smooth_step(np.sqrt(power), *_BRIGHT)
    tangent = (np.minimum(power, _BRIGHT[1] ** 2) - 2) / (2 * guess) + guess / 2
    bound = (1 - bright) * tangent + bright * np.sqrt(np.maximum(power - 1, 0)) + np.interp(amplitude, *_DIP)
    return BoundTerms(
        bound=sigma * bound,
        of_power=sigma * (1 - bright) / guess,
        of_signal=sigma * np.maximum(bright, amplitude / guess),
        faint=sigma * (1 - bright) * np.interp(amplitude, *_FAINT),
    )


def power_around(power: np.ndarray, padded: Window, inner: Window, scale: float) -> np.ndarray:
    """P²/σ² on a ring around each pixel of `inner`, from (Q² + U²)/σ² over `padded`, with NaN for blanks.

    The mean of exp(-power/4) is 2/3 exp(-P²/6), and a bright neighbour hardly moves it.
    """
    good = np.isfinite(power)
    layers = np.where(good, np.exp(-power / 4), 0).astype(np.float32), good.astype(np.float32)
    # Multiplied out, the ring is three Gaussians of peak 1, -2 and 1.
    widths = [scale / math.sqrt(_RING**-2 + n * _HOLE**-2) for n in range(3)]
    volumes = [peak / gaussian_profile(fwhm).max() ** 2 for peak, fwhm in zip((1, -2, 1), widths)]
    total, weight = (
        sum(volume * smooth(layer, fwhm, padded, inner) for volume, fwhm in zip(volumes, widths))
        for layer in layers
    )
    least = _LEAST_RING * sum(volumes)
    mean = np.where(weight > least, total / np.maximum(weight, least), 1)
    return np.maximum(-6 * np.log(3 / 2 * np.maximum(mean, _BRIGHTEST_RING)), 0)


# By how many σ the faint sky of `adaptive` falls as ln σ rises, at worst: without the guide of Stokes I.
_PER_LOG_SIGMA = 1.8
# The error that it gains from a measured σ and ρ, over the relative error of σ. From tools/noise_tables.py.
_PER_SAMPLING_ERROR = 3.5
# The floor of the median filter is gone at this S/N. Q and U show so little once they are smoothed to this
# FWHM in pixels, with bright sources held to so many σ.
_FLOOR_ENDS, _FLOOR_WIDTH, _FLOOR_CLIP = 0.12, 20.0, 3.0
_MOST_SHARED = 0.5
_TREND_ERROR = 0.03  # in log σ; what a fitted trend is typically off at any one place


def base_errors(maps: ChannelMaps, window: Window, extent: tuple[float, float]) -> np.ndarray | float:
    """What a base level adds at each pixel to the error of a sum that spans so many rows and columns.

    That is the error of one that was fitted, and the rms of one that is still there. They add linearly.
    """
    noise, before = maps.noise, maps.unsmoothed.noise
    level = noise.measurement.wide.level if noise.measurement.wide else 0.0
    if not (noise.correlation and before.correlation and (level or noise.base_sky)):
        return 0.0
    area = noise.correlation.redundancy(1, 1)
    fitted = noise.base_sky.error(window, area, extent) if noise.base_sky else 0.0
    in_sigma = np.hypot(fitted, level * math.sqrt(area / before.correlation.redundancy(1, 1)))
    return in_sigma * np.broadcast_to(maps.rms, maps.window.shape)[window.within(maps.window)]


class AreaLimits:
    """Gives these fields of `Sums` for areas within `window`. The maps must know their noise."""

    def __init__(self, maps: ChannelMaps, window: Window, pairs: PairWeights) -> None:
        source, self._maps, self._pairs = maps.unsmoothed, maps, pairs
        noise, self._window = source.noise, window.grown(maps.smoothing_reach, source.window)
        assert isinstance(source, EstimatedMaps) and noise.correlation and maps.noise.correlation
        estimator = source.settings.estimator_for(noise)
        has_floor = estimator.zero_mean and (noise.white or not estimator.needs_white_noise)
        self._floor = estimator.blank_bias(source.settings.options) if has_floor else math.nan
        self._needs_sigma = estimator.needs_sigma
        self._lowest, self.highest, self._sigma_error = _level_range(noise)
        sampling = min(noise.measurement.error, self._sigma_error)
        self._flux_error = math.hypot(
            _PER_SAMPLING_ERROR * sampling, _PER_LOG_SIGMA * (self._sigma_error - sampling)
        )
        self._squares_alike = noise.correlation.redundancy(1, 2)
        # Smoothing spreads the noise over more pixels, and leaves the variance of a large sum as it was.
        self._kept = [
            noise.correlation.redundancy(1, n) / maps.noise.correlation.redundancy(1, n) for n in (1, 2)
        ]
        scale = ring_scale(noise.correlation)
        if noise.measurement.wide and noise.measurement.wide.excess:
            # The ring shares this much of a pixel's noise, and so takes it for sky. The bound must too.
            rho = noise.correlation.at_pixels(lag := math.ceil(2 * scale))
            self._lowest *= math.sqrt(1 - np.clip((rho[0, lag] + rho[lag, 0]) / 2, 0, _MOST_SHARED))
        removes_floor = source.settings.is_automatic and self._floor > 0
        reach = len(gaussian_profile(_FLOOR_WIDTH)) // 2 if removes_floor else ring_reach(scale)
        padded = self._window.grown(reach, maps.plane.bounds)
        with np.errstate(all="ignore"):
            block = read_block(maps.plane, noise, padded, self._window)
            sigma = block.sigma * self._lowest
            power = (np.hypot(block.q, block.u, dtype=float) / sigma) ** 2
        self._around = power_around(power, padded, self._window, scale)
        self._power = block.cropped(power)
        self._blank = _blank_share(block) * block.cropped(block.sigma) if removes_floor else None
        self._sigma = np.broadcast_to(block.cropped(sigma), self._window.shape)

    def over(self, window: Window, used: np.ndarray, own: np.ndarray, area: float) -> dict[str, float]:
        """For the pixels `own` among those `used` in a window. The whole aperture has about `area` pixels."""
        maps, noise = self._maps, self._maps.noise
        wider = window.grown(maps.smoothing_reach, self._window)
        cut = wider.within(self._window)
        precision = math.hypot(
            math.sqrt(self._squares_alike / max(area, self._squares_alike)), 2 * self._sigma_error
        )
        terms = bound_terms(self._power[cut], self._around[cut], self._sigma[cut], precision)
        bound, of_power, of_signal, faint = (
            np.where(used, each, 0) for each in maps.smoothed(terms, wider, window)
        )
        of_power_variance = max(self._pairs.total(of_power, own, 2)) * (1 + noise.imbalance**2)
        of_signal_variance = self._pairs.at_least_core(of_signal, own, area) * (1 + abs(noise.imbalance))
        # The levels of a smoothed map hold part of the wide noise, and those used here do not.
        of_signal_variance *= maps.unsmoothed.noise.excess(area) / noise.excess(area)
        faint_sum = faint[own].sum() / self._lowest
        removed = 0.0
        if self._blank is not None:
            removed = self._floor * maps.smoothed([self._blank[cut]], wider, window)[0][own].sum(dtype=float)
        return {
            "sigma_error": self._sigma_error * np.count_nonzero(own),
            "floor_removed": removed,
            "bound": bound[own].sum(),
            "bound_variance": of_signal_variance * self._kept[0] + of_power_variance * self._kept[1],
            "bound_per_sigma": 2 * self._sigma_error * of_power[own].sum(),
            "floor": self._floor * faint_sum,
            "low_sigma_bias": self._needs_sigma * faint_sum * _PER_LOG_SIGMA * math.log(self.highest),
            "flux_per_sigma": self._needs_sigma * faint_sum * self._flux_error,
        }


def _blank_share(block: Block) -> np.ndarray:
    """How much of the median filter's floor each pixel has: on average 1 on blank sky, and 0 on emission."""
    q, u, good = (
        smooth(np.clip(layer, -_FLOOR_CLIP, _FLOOR_CLIP), _FLOOR_WIDTH, block.padded, block.inner)
        for layer in (*block.normalised(), block.good.astype(np.float32))
    )
    good = np.maximum(good, 0.05)
    variance = np.sum(gaussian_profile(_FLOOR_WIDTH) ** 2) ** 2 / good
    return np.exp(-(q * q + u * u) / (good * _FLOOR_ENDS) ** 2) * (1 + 2 * variance / _FLOOR_ENDS**2)


def _level_range(noise: NoiseModel) -> tuple[float, float, float]:
    """The lowest and the highest factor on σ that the image suggests, and the relative error of both."""
    found = noise.measurement
    if not found.source:
        return 1.0, 1.0, 0.0
    ratio = found.sigma_q / noise.level_q
    if noise.shape_q == noise.shape_u:
        ratio = found.sigma / float(mean_sigma(noise.level_q, noise.level_u))
    # Under emission, a level above the given one may be sky.
    highest = found.highest * (min(ratio, 1.0) if found.source == UNDER_EMISSION else ratio)
    error = math.hypot(found.error, _TREND_ERROR * bool(found.trend))
    return min(ratio * found.lowest, 1.0), max(highest, 1.0), error
