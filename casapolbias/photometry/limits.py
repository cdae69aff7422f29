"""The sums behind the interval of `flux`: its variance, an upper bound, and what may make it too high.

The upper bound holds whatever the angle does. For any a > 0, P ≤ P²/2a + a/2, with equality at a = P, and
Q² + U² − 2σ² is an unbiased P². So if a is a guess of P that holds none of the pixel's own noise,

    (Q² + U² − 2σ²)/2a + a/2

is on average at least P. A poor guess only loosens the bound. The guess comes from a ring around each pixel;
bright pixels need none. The method is this package's own, and docs/reference/methods.md gives its limits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.planes import Window
from ..arrays.smoothing import gaussian_profile, smooth
from ..arrays.statistics import lagged_products, smooth_step
from ..estimators.block import Block, read_block
from ..estimators.errors import SIDELOBE_FLOOR, PairCorrelation
from ..maps.channel import EstimatedMaps
from ..maps.products import ChannelMaps
from ..noise.correlation import Correlation
from ..noise.level import UNDER_EMISSION
from ..noise.model import NoiseModel, mean_sigma

# The ring's weight is G₁ (1 − G₂)², for Gaussians of peak 1 with these FWHMs in correlation lengths.
_RING_FWHM, _HOLE_FWHM = 3.0, 1.5
_MOST_ELONGATED = 2.5  # the largest major axis of ρ that the ring allows for, over its mean width
_LEAST_RING_WEIGHT = 0.02  # if masks leave a smaller share of the ring, there is no guess
_LEAST_RING_MEAN = 1e-3  # of exp(−power/4); it holds the guess under 6.3 σ
_MOST_SHARED = 0.5  # the largest share of a pixel's noise variance that its ring is taken to hold
_BRIGHT = (3.0, 5.0)  # between these P̂/σ, a pixel's own √(P̂² − σ²) takes over from the bound
_USUAL_ERRORS = 2.0  # the guess is tuned to a limit that lies this many errors above the bound
_BEST_PRECISION = 0.025  # a guess nearer to 0 would magnify the little of its own noise that the ring holds
# That noise, and the switch for bright pixels, take the bound a little under the truth. This table gives the
# ring's amplitude, and what is added back, both in σ. tools/noise_tables.py shows what remains.
_DIP = ((0.0, 1.0, 3.0, 4.5), (0.0, 0.05, 0.05, 0.0))
_FAINT_SHARE = ((1.0, 2.0), (1.0, 0.0))  # the ring's amplitude in σ, and how far the pixel counts as blank

# How `adaptive` depends on σ, from tools/noise_tables.py.
_PER_LOG_SIGMA = 1.8  # σ by which faint sky falls as ln σ rises by 1, at worst: without the guide of Stokes I
_PER_SAMPLING_ERROR = 3.5  # its error in σ if σ and ρ are both measured, over the relative error of σ
_TREND_ERROR = 0.03  # in ln σ; a fitted shape of the noise is typically this far off at any one place

# The floor that the median filter leaves on blank sky is gone at a very low S/N, which only wide smoothing
# of Q and U can show.
_FLOOR_END = 0.12  # that S/N
_FLOOR_FWHM = 20.0  # of the smoothing, in pixels
_FLOOR_CLIP = 3.0  # in σ; bright sources are clipped first, so that they do not spread
_FLOOR_LEAST_COVER = 0.05  # the least share of unmasked pixels that is divided by


class SumVariance(PairCorrelation):
    """Gives the variance of sums over correlated noise, counting pairs of pixels up to `half` apart."""

    def __init__(self, noise: NoiseModel, half: int) -> None:
        assert noise.correlation
        super().__init__(noise.correlation, half)
        self._noise, self._beam_area = noise, noise.correlation.fwhm**2

    def pair_sums(self, sigma: np.ndarray, own: np.ndarray, power: int = 1) -> tuple[float, float]:
        """Return Σ σ(x) σ(y) ρ(x − y)^power, for the measured ρ and for its Gaussian core alone.

        `sigma` is (y, x), with 0 outside the aperture. x runs over the mask `own`, and y over all pixels.
        """
        half = min(self.half, max(sigma.shape) - 1)
        lags = slice(self.half - half, self.half + half + 1)
        sigma, core = sigma.astype(float, copy=False), self.core[lags] ** power
        pairs = lagged_products((sigma * own)[None], sigma[None], half)
        return float(np.sum(pairs * self.measured[lags, lags] ** power)), float(core @ pairs @ core)

    def excess(self, area: float) -> float:
        """Return the factor by which wide noise raises the variance of a sum over `area` pixels."""
        return self._noise.excess(max(area, self._beam_area))

    def of_stokes(self, measured: float, core: float, area: float) -> float:
        """Return the variance of a sum of Q or U over `area` pixels, from its `pair_sums`.

        Negative sidelobes of ρ may lower it down to a floor, unless blank sky shows wide noise.
        """
        excess = self.excess(area)
        return max(measured, (excess if excess > 1 else SIDELOBE_FLOOR) * core)

    def of_projection(self, sigma: np.ndarray, own: np.ndarray, area: float) -> float:
        """Return the variance of a sum along a turning direction. Negative sidelobes cannot lower it."""
        measured, core = self.pair_sums(sigma, own)
        return max(measured, core * self.excess(area))


def base_errors(maps: ChannelMaps, window: Window, extent: tuple[float, float]) -> np.ndarray | float:
    """Return what a base level adds, at each pixel of `window`, to the error of a sum, in the unit of Q.

    It counts the error of a level that was fitted and the rms of one that is still there, and adds linearly
    over the pixels. `extent` is the number of rows and columns that the sum spans.
    """
    noise, unsmoothed = maps.noise, maps.unsmoothed.noise
    level = noise.measurement.wide.level if noise.measurement.wide else 0.0
    if not (noise.correlation and unsmoothed.correlation and (level or noise.base_sky)):
        return 0.0
    area = noise.correlation.redundancy(1, 1)
    fitted = noise.base_sky.error(window, area, extent) if noise.base_sky else 0.0
    in_sigma = np.hypot(fitted, level * math.sqrt(area / unsmoothed.correlation.redundancy(1, 1)))
    return in_sigma * np.broadcast_to(maps.rms, maps.window.shape)[window.within(maps.window)]


def ring_scale(correlation: Correlation) -> float:
    """Return the length in pixels that sets the size of the ring: the FWHM of ρ along its major axis."""
    lags = np.argwhere(correlation.samples > 1 / 4) - len(correlation.samples) // 2
    major = math.sqrt(2) * correlation.step * float(np.hypot(*lags.T).max())
    return max(min(major, _MOST_ELONGATED * correlation.fwhm), correlation.fwhm, 1.0)


def ring_power(power: np.ndarray, padded: Window, inner: Window, scale: float) -> np.ndarray:
    """Estimate the true P²/σ² on a ring around each pixel of `inner`, as (y, x).

    `power` is P̂²/σ² over `padded`, with NaN for blanks, and `scale` is from `ring_scale`. The estimate
    inverts E[exp(−power/4)] = ⅔ exp(−P²/6σ²), a mean that a bright neighbour hardly moves.
    """
    good = np.isfinite(power)
    layers = np.where(good, np.exp(-power / 4), 0).astype(np.float32), good.astype(np.float32)
    # Multiplied out, the ring is three Gaussians of peak 1, −2 and 1.
    widths = [scale / math.sqrt(_RING_FWHM**-2 + n * _HOLE_FWHM**-2) for n in range(3)]
    volumes = [peak / gaussian_profile(fwhm).max() ** 2 for peak, fwhm in zip((1, -2, 1), widths)]
    total, weight = (
        sum(volume * smooth(layer, fwhm, padded, inner) for volume, fwhm in zip(volumes, widths))
        for layer in layers
    )
    least = _LEAST_RING_WEIGHT * sum(volumes)
    mean = np.where(weight > least, total / np.maximum(weight, least), 1)
    return np.maximum(-6 * np.log(3 / 2 * np.maximum(mean, _LEAST_RING_MEAN)), 0)


class BoundTerms(NamedTuple):
    """Maps in the unit of Q. Summed over an aperture, they give the bound and its error."""

    bound: np.ndarray
    power_rms: np.ndarray
    """The rms that the square of the noise adds to the bound. It correlates as ρ²."""
    signal_rms: np.ndarray
    """The rms that the noise adds along the sky's own vector. It correlates as ρ."""
    faint: np.ndarray
    """σ where the sky is faint, so that a filter's flux depends on σ; 0 where it is bright."""


def bound_terms(power: np.ndarray, around: np.ndarray, sigma: np.ndarray, precision: float) -> BoundTerms:
    """Return each pixel's terms of the bound, from maps of its P̂²/σ², the P²/σ² around it, and σ.

    `precision` is the error of the aperture's mean of P²/2σ². It keeps the guess a away from 0 on blank sky,
    where the error of the bound would otherwise have no limit.
    """
    amplitude = np.sqrt(around)
    guess = np.sqrt(around + 2 * _USUAL_ERRORS * max(precision, _BEST_PRECISION))
    bright = smooth_step(np.sqrt(power), *_BRIGHT)
    tangent = (np.minimum(power, _BRIGHT[1] ** 2) - 2) / (2 * guess) + guess / 2
    bound = (1 - bright) * tangent + bright * np.sqrt(np.maximum(power - 1, 0)) + np.interp(amplitude, *_DIP)
    return BoundTerms(
        bound=sigma * bound,
        power_rms=sigma * (1 - bright) / guess,
        signal_rms=sigma * np.maximum(bright, amplitude / guess),
        faint=sigma * (1 - bright) * np.interp(amplitude, *_FAINT_SHARE),
    )


class LimitSums:
    """Gives the fields of `Sums` for the interval, for areas within `window`. The noise must be known.

    Each end of the interval takes the less favourable σ: the bound uses the lowest that the image suggests,
    and the bias of ΣP* the highest.
    """

    def __init__(self, maps: ChannelMaps, window: Window, variance: SumVariance) -> None:
        source, self._maps, self._variance = maps.unsmoothed, maps, variance
        noise, self._window = source.noise, window.grow(maps.smoothing_reach, source.window)
        assert isinstance(source, EstimatedMaps) and noise.correlation and maps.noise.correlation
        estimator = source.settings.estimator_for(noise)
        knows_floor = estimator.zero_mean and (noise.white or not estimator.needs_white_noise)
        self._floor = estimator.blank_bias(source.settings.options) if knows_floor else math.nan
        self._needs_sigma = estimator.needs_sigma

        self._lowest_factor, self.highest_factor, self._sigma_error = _sigma_range(noise)
        sampling_error = min(noise.measurement.error, self._sigma_error)
        self._flux_error = math.hypot(
            _PER_SAMPLING_ERROR * sampling_error, _PER_LOG_SIGMA * (self._sigma_error - sampling_error)
        )
        self._power_redundancy = noise.correlation.redundancy(1, 2)
        # Smoothing spreads the noise over more pixels, and leaves the variance of a large sum as it was.
        self._signal_factor, self._power_factor = (
            noise.correlation.redundancy(1, n) / maps.noise.correlation.redundancy(1, n) for n in (1, 2)
        )
        scale = ring_scale(noise.correlation)
        if noise.measurement.wide and noise.measurement.wide.excess:
            # The ring shares part of a pixel's wide noise, and takes it for sky. So the bound must too.
            lag = math.ceil(2 * scale)
            rho = noise.correlation.at_pixels(lag)
            self._lowest_factor *= math.sqrt(1 - np.clip((rho[0, lag] + rho[lag, 0]) / 2, 0, _MOST_SHARED))

        removes_floor = source.settings.is_automatic and self._floor > 0
        reach = len(gaussian_profile(_FLOOR_FWHM if removes_floor else _RING_FWHM * scale)) // 2
        padded = self._window.grow(reach, maps.plane.bounds)
        with np.errstate(all="ignore"):
            block = read_block(maps.plane, noise, padded, self._window)
            sigma = block.sigma * self._lowest_factor
            power = (np.hypot(block.q, block.u, dtype=float) / sigma) ** 2
        self._around = ring_power(power, padded, self._window, scale)
        self._power = block.cropped(power)
        self._blank_sigma = _blank_share(block) * block.cropped(block.sigma) if removes_floor else None
        self._sigma = np.broadcast_to(block.cropped(sigma), self._window.shape)

    def fields(self, window: Window, used: np.ndarray, own: np.ndarray, area: float) -> dict[str, float]:
        """Sum the block's pixels `own`, among the aperture's pixels `used`. Both masks cover `window`.

        `area` is roughly the number of pixels of the whole aperture.
        """
        maps, noise, redundancy = self._maps, self._maps.noise, self._power_redundancy
        wider = window.grow(maps.smoothing_reach, self._window)
        cut = wider.within(self._window)
        precision = math.hypot(math.sqrt(redundancy / max(area, redundancy)), 2 * self._sigma_error)
        terms = bound_terms(self._power[cut], self._around[cut], self._sigma[cut], precision)
        bound, power_rms, signal_rms, faint = (
            np.where(used, term, 0) for term in maps.smoothed(terms, wider, window)
        )
        # A difference between the noise of Q and of U raises both variances.
        power_variance = max(self._variance.pair_sums(power_rms, own, 2)) * (1 + noise.imbalance**2)
        signal_variance = self._variance.of_projection(signal_rms, own, area) * (1 + abs(noise.imbalance))
        # The σ of a smoothed map holds part of the wide noise, and the σ used here does not.
        signal_variance *= maps.unsmoothed.noise.excess(area) / noise.excess(area)
        faint_sum = faint[own].sum() / self._lowest_factor
        floor_removed = 0.0
        if self._blank_sigma is not None:
            [blank_sigma] = maps.smoothed([self._blank_sigma[cut]], wider, window)
            floor_removed = self._floor * blank_sigma[own].sum(dtype=float)
        fields = {
            "sigma_error": self._sigma_error * np.count_nonzero(own),
            "floor": self._floor * faint_sum,
            "floor_removed": floor_removed,
            "bound": bound[own].sum(),
            "bound_variance": signal_variance * self._signal_factor + power_variance * self._power_factor,
            "bound_per_sigma": 2 * self._sigma_error * power_rms[own].sum(),
        }
        if self._needs_sigma:
            fields["low_sigma_bias"] = faint_sum * _PER_LOG_SIGMA * math.log(self.highest_factor)
            fields["flux_per_sigma"] = faint_sum * self._flux_error
        return fields


def _blank_share(block: Block) -> np.ndarray:
    """Return each pixel's share of the median filter's floor: on average 1 on blank sky, 0 on emission."""
    q, u, cover = (
        smooth(np.clip(layer, -_FLOOR_CLIP, _FLOOR_CLIP), _FLOOR_FWHM, block.padded, block.inner)
        for layer in (*block.normalised(), block.good.astype(np.float32))
    )
    cover = np.maximum(cover, _FLOOR_LEAST_COVER)
    variance = np.sum(gaussian_profile(_FLOOR_FWHM) ** 2) ** 2 / cover
    return np.exp(-(q * q + u * u) / (cover * _FLOOR_END) ** 2) * (1 + 2 * variance / _FLOOR_END**2)


def _sigma_range(noise: NoiseModel) -> tuple[float, float, float]:
    """Return the lowest and the highest factor on σ that the image suggests, and their relative error."""
    measured = noise.measurement
    if not measured.source:
        return 1.0, 1.0, 0.0
    if noise.shape_q == noise.shape_u:
        ratio = measured.sigma / float(mean_sigma(noise.level_q, noise.level_u))
    else:
        ratio = measured.sigma_q / noise.level_q
    # Under emission, a level above the given one may be sky.
    highest = measured.highest * (min(ratio, 1.0) if measured.source == UNDER_EMISSION else ratio)
    error = math.hypot(measured.error, _TREND_ERROR if measured.trend else 0.0)
    return min(ratio * measured.lowest, 1.0), max(highest, 1.0), error
