"""The channels of a wideband cube, and the Faraday depths to search in them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Iterable, Iterator, NamedTuple, Sequence

import numpy as np

from ..arrays.units import SPEED_OF_LIGHT
from ..errors import PolbiasError

FEWEST_CHANNELS = 4
"""Independent channels of a band. With one left out, two fix an angle and an RM, and a third checks them."""
FEWEST_EFFECTIVE = 3.0
"""If `Band.effective_channels` is lower, the other channels predict the heaviest one poorly."""
DEFAULT_RM_LIMIT = 1000.0
"""In rad/m². Few sources outside cluster cores and the Galactic centre have a larger RM."""
USUAL_RM_LIMIT = 100.0
"""The RM in rad/m² that a channel should tolerate. Many sources, and the Galactic plane, have more."""
ROTATION_MATTERS_BELOW = 10e9
"""Faraday rotation matters below this frequency in Hz, where an RM of 100 rad/m² turns the angle by 5°."""

_DEPTHS_PER_RMSF = 4  # a parabola through the samples then finds the height of a peak to 0.2%
_MOST_TERMS = 40_000_000  # channels times depths; the table of the transform then takes 160 MB
# Contiguous channels keep 2/π of a source whose angle turns by 90° from one to the next. That sets the
# largest usable RM, since beyond it RMs of opposite sign begin to look alike.
_RESPONSE_AT_LARGEST_RM = 0.65
_REFUSED_RM_FACTOR = 5.0  # times that RM; at best a tenth of a source is left there
_LEAST_RESPONSE = 0.3  # a larger loss is not restored, since a channel's shape is not known well enough
# A correlation r between a channel and those that predict it raises blank sky by about 2r of the band's σ.
_NEGLIGIBLE_CORRELATION = 0.02
# Smoothing in frequency all but removes the noise at some depths. The measured correlation is too rough to
# count on that, so the variance is not lowered below this share.
_LEAST_VARIANCE_RATIO = 0.25
_LARGEST_TURN_IN_RUN = 0.35  # radians of the angle, at the end of the RM range; that cancels 2% of a source
_FEWEST_RUNS = 64


@dataclass(frozen=True, eq=False)
class Band:
    """The channels in use, with one set of weights for the whole map. Arrays have the shape (channel,)."""

    channels: np.ndarray
    """The channel numbers in the cube, in rising order."""
    frequencies: np.ndarray
    """In Hz."""
    sigma: np.ndarray
    """The noise of Q and U in each channel, which sets its weight."""
    widths: np.ndarray
    """The channel widths in Hz; 0 if unknown."""
    channel_correlation: Sequence[float] = ()
    """The correlation of the noise in channels 1, 2, 3… apart."""
    has_narrow_channels: bool = False
    """Whether the spectra show the channels to be far narrower than `widths`, so that they lose nothing."""

    @property
    def weights(self) -> np.ndarray:
        """The weights w = 1/σ², scaled to a sum of 1."""
        weights = (self.sigma.min() / self.sigma) ** 2
        return weights / weights.sum()

    @property
    def effective_channels(self) -> float:
        """The number of equally weighted channels that these are worth, 1/Σw²."""
        return 1 / float(np.sum(self.weights**2))

    @property
    def independent_sigma(self) -> float:
        """The noise that the weighted mean would have if the channels were independent, (Σ 1/σ²)^−½."""
        return float(self.sigma.min() * math.sqrt(self.weights.max()))

    @property
    def mean_sigma(self) -> float:
        """The noise of the weighted mean, counting the correlation of the channels."""
        return self.independent_sigma * math.sqrt(self.variance_ratios(np.zeros(1))[0, 0])

    @property
    def noise_redundancy(self) -> float:
        """The factor by which the correlation of the channels raises the variance of their mean."""
        return (self.mean_sigma / self.independent_sigma) ** 2

    @property
    def power_redundancy(self) -> float:
        """The factor by which that correlation raises the variance of a sum of squares, 1 + 2 Σρ²."""
        return 1 + 2 * float(np.sum(np.square(self.channel_correlation)))

    @property
    def correlated_lags(self) -> int:
        """The largest distance, in channels, at which the noise is still correlated."""
        lags = np.flatnonzero(np.abs(self.channel_correlation) > _NEGLIGIBLE_CORRELATION)
        return int(lags.max(initial=-1)) + 1

    @property
    def independent_channels(self) -> int:
        """The largest number of channels that can be picked so that no two have correlated noise."""
        count, next_free, lags = 0, -1, self.correlated_lags
        for channel in self.channels:
            if channel >= next_free:
                count, next_free = count + 1, channel + lags + 1
        return count

    @property
    def lambda2(self) -> float:
        """The weighted mean λ₀² of λ², in m²."""
        return float(self.weights @ (SPEED_OF_LIGHT / self.frequencies) ** 2)

    @property
    def reference_frequency(self) -> float:
        """The frequency c/λ₀, in Hz."""
        return SPEED_OF_LIGHT / math.sqrt(self.lambda2)

    @property
    def offsets(self) -> np.ndarray:
        """λ² − λ₀² of each channel, in m²."""
        return (SPEED_OF_LIGHT / self.frequencies) ** 2 - self.lambda2

    @property
    def channel_lambda2(self) -> np.ndarray:
        """λ² of each channel, in m²."""
        return self.lambda2 + self.offsets

    @property
    def spread(self) -> float:
        """The weighted rms of λ² − λ₀², in m². The FWHM of the RMSF is about its inverse."""
        return math.sqrt(self.weights @ self.offsets**2)

    def rmsf(self, depths: np.ndarray) -> np.ndarray:
        """Return the amplitude of the RM spread function, |Σ w exp(2iφ(λ² − λ₀²))|, at depths φ in rad/m²."""
        weights, offsets = self.weights, self.offsets
        return np.array([abs(weights @ np.exp(2j * depth * offsets)) for depth in depths])

    @property
    def rmsf_fwhm(self) -> float:
        """The FWHM of the RMSF in rad/m². NaN if one channel dominates, so that it never falls to half."""
        depths = np.linspace(0, 2 / self.spread, 101)
        amplitude = self.rmsf(depths)
        below = int(np.argmax(amplitude < 0.5))
        if not below:
            return math.nan
        return 2 * float(np.interp(0.5, amplitude[[below, below - 1]], depths[[below, below - 1]]))

    @property
    def lambda2_widths(self) -> np.ndarray:
        """The width Δλ² of each channel, in m²."""
        return 2 * SPEED_OF_LIGHT**2 * self.widths / self.frequencies**3

    def channel_response(self, rm: np.ndarray) -> np.ndarray:
        """Return the share sinc(RM Δλ²) that each channel keeps of a source, as (RM, channel)."""
        widths = np.zeros(len(self.widths)) if self.has_narrow_channels else self.lambda2_widths
        return np.sinc(np.multiply.outer(rm, widths) / np.pi)

    def mean_response(self, rm: float) -> float:
        """Return the share Σ w sinc(RM Δλ²) that the band keeps of a source, with the stated widths."""
        return float(self.weights @ np.sinc(rm * self.lambda2_widths / np.pi))

    @property
    def largest_rm(self) -> float:
        """The RM in rad/m² at which the band keeps 65% of a source. Infinite if a width is unknown."""
        if not self.widths.min() > 0:
            return math.inf
        low, high = 0.0, 1.0
        while self.mean_response(high) > _RESPONSE_AT_LARGEST_RM:
            low, high = high, 2 * high
        for _ in range(20):
            middle = (low + high) / 2
            if self.mean_response(middle) > _RESPONSE_AT_LARGEST_RM:
                low = middle
            else:
                high = middle
        return high

    def variance_ratios(self, depths: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        """Return the factor by which the channels' correlation changes the noise variance, as (2, depth).

        Row 0 is for the Faraday spectrum at `depths`, and row 1 for its slope, which gives the RM.
        `used` is a boolean mask of the channels to count; the default is all.
        """
        offsets, amplitudes = self.offsets, np.sqrt(self.weights) * (1 if used is None else used)
        terms = np.stack([amplitudes, amplitudes * offsets])
        extra = np.zeros((2, len(depths)))
        for lag, correlation in enumerate(self.channel_correlation[: self.correlated_lags], 1):
            _, first, second = np.intersect1d(self.channels + lag, self.channels, return_indices=True)
            phases = np.outer(2 * (offsets[first] - offsets[second]), depths).astype(np.float32)
            extra += 2 * correlation * (terms[:, first] * terms[:, second]) @ np.cos(phases)
        return np.maximum(1 + extra / np.sum(terms**2, axis=1)[:, None], _LEAST_VARIANCE_RATIO)


@dataclass(frozen=True)
class Depths:
    """Evenly spaced Faraday depths from `low` to `high` in rad/m², and one more beyond each end."""

    low: float
    high: float
    half: int
    """The number of depths on each side of the middle one."""

    @classmethod
    def for_band(cls, band: Band, rmrange: tuple[float, float] | None) -> Depths:
        """Sample `rmrange`, or by default ±1000 rad/m² as far as the channel width allows.

        Raises `PolbiasError` if the range is far too wide for the channels, or takes too much memory.
        """
        limit = band.largest_rm
        default = min(limit, DEFAULT_RM_LIMIT)
        low, high = rmrange or (-default, default)
        if max(-low, high) > _REFUSED_RM_FACTOR * limit:
            raise PolbiasError(
                f"rmrange=[{low:g}, {high:g}] is far beyond the {limit:.0f} rad/m2 that channels of "
                f"{np.median(band.widths) / 1e6:.4g} MHz allow. Narrow rmrange, or image narrower channels."
            )
        steps = (high - low) * band.spread * _DEPTHS_PER_RMSF
        if steps * len(band.channels) > _MOST_TERMS:
            raise PolbiasError(
                f"rmrange=[{low:g}, {high:g}] takes {steps:.0f} depths, which is too many for "
                f"{len(band.channels)} channels. Narrow rmrange, or choose fewer channels with chans."
            )
        return cls(low, high, 1 + (math.ceil(steps / 2) if steps >= 1 else 0))

    @classmethod
    def widest(cls, band: Band) -> Depths:
        """Sample all RMs that the channels' width and spacing allow, and at least the default range."""
        default = cls.for_band(band, None)
        if band.spread == 0:
            return default
        spacing = np.median(np.abs(np.diff(band.frequencies)))
        affordable = _MOST_TERMS / len(band.channels) / (2 * band.spread * _DEPTHS_PER_RMSF) - 1
        limit = min(replace(band, widths=np.maximum(band.widths, spacing)).largest_rm, affordable)
        return cls.for_band(band, (-limit, limit)) if limit > default.high else default

    @property
    def is_single(self) -> bool:
        """Whether the band is too narrow to tell any two depths of the range apart, and so gives no RM."""
        return self.half == 1

    @property
    def free_parameters(self) -> int:
        """The number of parameters that fix the direction: the angle, and the RM if there is one."""
        return 1 if self.is_single else 2

    @property
    def searched_width(self) -> float:
        """The width of the searched range in rad/m²; 0 for a single depth."""
        return 0.0 if self.is_single else self.high - self.low

    @property
    def middle(self) -> float:
        """The middle of the range, in rad/m²."""
        return (self.low + self.high) / 2

    @property
    def step(self) -> float:
        """The spacing of the depths in rad/m²; 0 for a single depth."""
        return 0.0 if self.is_single else (self.high - self.middle) / (self.half - 1)

    @property
    def values(self) -> np.ndarray:
        """All 2 `half` + 1 depths, in rad/m²."""
        return self.middle + self.step * np.arange(-self.half, self.half + 1)


@lru_cache(maxsize=8)
def source_response(band: Band, depths: Depths) -> np.ndarray:
    """Return the share of a source at each depth that survives the rotation within the channels."""
    kept = [1.0 if band.has_narrow_channels else band.mean_response(depth) for depth in depths.values]
    return np.maximum(kept, _LEAST_RESPONSE)


@lru_cache(maxsize=8)
def leakage_response(band: Band, depths: Depths) -> np.ndarray:
    """Return the share of the leakage, which lies at an RM of 0, that reaches each depth.

    This is the envelope of the RMSF: the spectrum of the leakage is too poorly known to count on a null.
    """
    distances, spread = np.abs(depths.values), band.spread or 1
    grid = np.arange(0, distances.max() + 3 / spread, 0.5 / spread / _DEPTHS_PER_RMSF)
    envelope = np.maximum.accumulate(band.rmsf(grid)[::-1])[::-1]
    return np.interp(distances, grid, envelope)


class Runs(NamedTuple):
    """Runs of adjacent channels that a search over a limited range of RMs may take as one channel.

    A deep cube has far more channels than such a range needs. Averaging them first makes the time and the
    memory of a prediction nearly independent of their number.
    """

    band: Band
    """A band whose channels are the runs, numbered from 0; or the original band if nothing is averaged."""
    of_channel: np.ndarray
    """The index of the run that holds each channel."""
    factors: np.ndarray
    """The weight of each channel's z/σ in the z/σ of its run."""

    @classmethod
    def for_band(cls, band: Band, depths: Depths) -> Runs:
        """Find the longest runs within which no RM of the range turns the angle by over 0.35 rad."""
        count, offsets, widths = len(band.channels), band.offsets, band.lambda2_widths
        longest = count // _FEWEST_RUNS
        widest = _LARGEST_TURN_IN_RUN / max(-depths.low, depths.high, 1e-9)
        starts = [0]
        for index in range(1, count):
            span = abs(offsets[index] - offsets[starts[-1]]) + widths[index]
            if span > widest or index - starts[-1] >= longest:
                starts.append(index)
        sizes = np.diff([*starts, count])
        # Such short runs would be as correlated as the channels, and save little.
        if np.median(sizes) < 2 or sizes[:-1].min() <= band.correlated_lags:
            return cls(band, np.arange(count), np.ones(count, np.float32))

        # Correlated channels raise the variance of a run, and pairs across its ends correlate adjacent runs.
        correlation = np.array(band.channel_correlation)
        lags = np.arange(1, len(correlation) + 1)
        inflation = 1 + 2 * np.maximum(1 - lags / sizes[:, None], 0) @ correlation
        run_correlation = (lags @ correlation) / (sizes * inflation)[:-1].min()
        weights = np.add.reduceat(band.weights, starts)
        lambda2 = band.lambda2 + np.add.reduceat(band.weights * offsets, starts) / weights
        runs = Band(
            channels=np.arange(len(starts)),
            frequencies=SPEED_OF_LIGHT / np.sqrt(lambda2),
            sigma=band.independent_sigma * np.sqrt(inflation / weights),
            widths=np.add.reduceat(band.widths, starts),
            channel_correlation=(float(run_correlation),) if run_correlation else (),
        )
        of_channel = np.repeat(np.arange(len(starts)), sizes)
        return cls(runs, of_channel, np.sqrt(band.weights / (weights * inflation)[of_channel]).astype("f4"))

    def average(self, planes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield Q/σ and U/σ of each run, from those of each channel in turn. The inputs are overwritten."""
        total = None
        for plane, factor, ends_run in zip(planes, self.factors, np.diff(self.of_channel, append=-1)):
            if factor != 1:
                plane *= factor
            total = plane if total is None else np.add(total, plane, out=total)
            if ends_run:
                yield total
                total = None


def rm_for_ten_percent_loss(frequency: float | None, width: float) -> float:
    """Return the RM in rad/m² at which rotation within one evenly weighted channel cancels 10% of P.

    `frequency` and `width` are in Hz, and the channel may be wide. The RM is infinite if either is unknown.
    """
    if not frequency or not 0 < width < 2 * frequency:
        return math.inf
    samples = 64
    frequencies = frequency + width * ((np.arange(samples) + 0.5) / samples - 0.5)
    lambda2 = (SPEED_OF_LIGHT / frequencies) ** 2
    spread = float(lambda2.std())
    if not spread:
        return math.inf
    phase_rms = np.linspace(0, 1, 101)  # of twice the angle, in radians; a tenth is lost near 0.46
    kept = np.abs(np.exp(1j * np.outer(phase_rms, (lambda2 - lambda2.mean()) / spread)).mean(axis=1))
    return float(np.interp(-0.9, -np.minimum.accumulate(kept), phase_rms)) / (2 * spread)
