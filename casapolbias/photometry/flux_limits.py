"""What the interval of `flux` needs of an aperture: the upper bound, and what may make `flux` too high."""

from __future__ import annotations

import math

import numpy as np

from ..estimators.block import Block
from ..imaging.smoothing import gaussian_profile, smooth
from ..imaging.window import Window
from ..noise.level import UNDER_EMISSION
from ..noise.model import NoiseModel, mean_sigma
from ..products.blocks import read_block
from ..products.channel import ChannelMaps
from ..products.estimated import EstimatedMaps
from .bound import bound_terms, power_around, ring_reach, ring_scale
from .pairs import PairWeights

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
