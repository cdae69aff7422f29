"""The channels of a wideband cube, and the Faraday depths to search in them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Iterable, Iterator, NamedTuple, Sequence

import numpy as np

from ..arrays.units import SPEED_OF_LIGHT
from ..errors import PolbiasError

FEWEST_CHANNELS = 4  # independent ones: three must be left to fix an angle and an RM, and to check them
FEWEST_EFFECTIVE = 3.0  # channels; where fewer hold the weight, the others predict them poorly
WIDEST_DEFAULT = 1000.0  # rad/m²; few sources outside cluster cores and the Galactic centre have more

_SAMPLES_PER_RMSF = 4  # a parabola then finds the height of a peak to 0.2%
# Contiguous channels keep 2/π of a source whose angle turns by 90° from one to the next.
# Beyond that, RMs of opposite sign begin to look alike.
_RESPONSE_AT_LIMIT = 0.65
_LEAST_RESPONSE = 0.3  # no more than this is restored: the shape of a channel is not known so well
_FAR_BEYOND = 5.0  # times that limit, where a tenth of a source is left at best
_MOST_TERMS = 40_000_000  # channels times depths; their table takes 160 MB
# A correlation r with a channel of the reference raises blank sky by about 2r of the band's noise.
_NEGLIGIBLE_CORRELATION = 0.02
# Smoothing in frequency all but removes the noise at some depths. The measured correlation is too rough
# to count on that.
_LEAST_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class Band:
    """The channels that are used, with one set of weights for the whole map."""

    channels: np.ndarray
    """Their numbers in the cube, rising."""
    frequencies: np.ndarray
    """In Hz."""
    sigma: np.ndarray
    """The noise of each, which sets its weight."""
    widths: np.ndarray
    """Of each, in Hz; 0 if not known."""
    channel_correlation: Sequence[float] = ()
    """Of the noise in channels 1, 2, 3… apart."""
    is_sampled: bool = False
    """Whether the data show that the channels do not average over their `widths`, but are far narrower."""

    @property
    def weights(self) -> np.ndarray:
        """1/σ², scaled to a sum of 1."""
        weights = (self.sigma.min() / self.sigma) ** 2
        return weights / weights.sum()

    @property
    def effective_channels(self) -> float:
        """How many channels of equal weight these are worth."""
        return 1 / float(np.sum(self.weights**2))

    @property
    def independent_sigma(self) -> float:
        """The noise that the weighted mean would have if the channels were independent."""
        return float(self.sigma.min() * math.sqrt(self.weights.max()))

    @property
    def mean_sigma(self) -> float:
        """The noise of the weighted mean."""
        return self.independent_sigma * math.sqrt(self.variance_ratios(np.zeros(1))[0, 0])

    @property
    def lambda2(self) -> float:
        """The weighted mean of λ², in m²."""
        return float(self.weights @ (SPEED_OF_LIGHT / self.frequencies) ** 2)

    @property
    def reference_frequency(self) -> float:
        """The frequency of that λ², in Hz."""
        return SPEED_OF_LIGHT / math.sqrt(self.lambda2)

    @property
    def offsets(self) -> np.ndarray:
        """Each channel's λ² less the mean, in m²."""
        return (SPEED_OF_LIGHT / self.frequencies) ** 2 - self.lambda2

    @property
    def spread(self) -> float:
        """The weighted rms of those offsets. The RMSF's FWHM is about its inverse."""
        return math.sqrt(self.weights @ self.offsets**2)

    @property
    def guard(self) -> int:
        """How many channels away the noise is still correlated."""
        lags = np.flatnonzero(np.abs(self.channel_correlation) > _NEGLIGIBLE_CORRELATION)
        return int(lags.max(initial=-1)) + 1

    @property
    def independent_channels(self) -> int:
        """How many channels can be picked such that none is within `guard` of another."""
        count, free_from, guard = 0, -1, self.guard
        for channel in self.channels:
            if channel >= free_from:
                count, free_from = count + 1, channel + guard + 1
        return count

    def rmsf(self, depths: np.ndarray) -> np.ndarray:
        """The amplitude of the RM spread function at these depths, in rad/m²."""
        weights, offsets = self.weights, self.offsets
        return np.array([abs(weights @ np.exp(2j * depth * offsets)) for depth in depths])

    @property
    def rmsf_fwhm(self) -> float:
        """In rad/m². NaN where one channel outweighs the rest, so that the RMSF never falls to half."""
        depths = np.linspace(0, 2 / self.spread, 101)
        amplitude = self.rmsf(depths)
        below = int(np.argmax(amplitude < 0.5))
        return (
            2 * float(np.interp(0.5, amplitude[[below, below - 1]], depths[[below, below - 1]]))
            if below
            else math.nan
        )

    @property
    def lambda2_widths(self) -> np.ndarray:
        """The width of each channel in λ², in m²."""
        return 2 * SPEED_OF_LIGHT**2 * self.widths / self.frequencies**3

    def kept(self, rm: np.ndarray) -> np.ndarray:
        """The share of a source that its rotation within each channel leaves, as (RM, channel)."""
        return np.sinc(np.multiply.outer(rm, self.lambda2_widths) * (not self.is_sampled) / np.pi)

    def response(self, rm: float) -> float:
        """The share that the whole band keeps of a source of this RM, if the channels have their widths."""
        return float(self.weights @ np.sinc(rm * self.lambda2_widths / np.pi))

    def rm_with_response(self, share: float) -> float:
        """The RM at which `response` has fallen to this share; infinite if the channel width is unknown."""
        if not self.widths.min() > 0:
            return math.inf
        low, high = 0.0, 1.0
        while self.response(high) > share:
            low, high = high, 2 * high
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if self.response(middle) > share else (low, middle)
        return high

    @property
    def largest_rm(self) -> float:
        """What the channel width allows, in rad/m²."""
        return self.rm_with_response(_RESPONSE_AT_LIMIT)

    def variance_ratios(self, depths: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        """What the correlation of the channels does to the noise variance at each depth, as (2, depth).

        The first row is for the Faraday spectrum, and the second for its slope, which gives the RM.
        `used` picks some of the channels.
        """
        offsets, amplitudes = self.offsets, np.sqrt(self.weights) * (1 if used is None else used)
        terms = np.stack([amplitudes, amplitudes * offsets])
        extra = np.zeros((2, len(depths)))
        for lag, correlation in enumerate(self.channel_correlation[: self.guard], 1):
            first = np.flatnonzero(np.isin(self.channels + lag, self.channels))
            second = np.searchsorted(self.channels, self.channels[first] + lag)
            phases = np.outer(2 * (offsets[first] - offsets[second]), depths).astype(np.float32)
            extra += 2 * correlation * (terms[:, first] * terms[:, second]) @ np.cos(phases)
        return np.maximum(1 + extra / np.sum(terms**2, axis=1)[:, None], _LEAST_VARIANCE)


@dataclass(frozen=True)
class Depths:
    """Evenly spaced Faraday depths from `low` to `high` in rad/m², and one more beyond each end."""

    low: float
    high: float
    half: int
    """How many lie on each side of the middle one."""

    @classmethod
    def for_band(cls, band: Band, rmrange: tuple[float, float] | None) -> Depths:
        """The given range, or else the default one. It refuses what the channels cannot serve."""
        limit = band.largest_rm
        default = min(limit, WIDEST_DEFAULT)
        low, high = rmrange or (-default, default)
        if max(-low, high) > _FAR_BEYOND * limit:
            raise PolbiasError(
                f"rmrange=[{low:g}, {high:g}] is far beyond the {limit:.0f} rad/m2 that channels of "
                f"{np.median(band.widths) / 1e6:.4g} MHz allow. Narrow rmrange, or image narrower channels."
            )
        steps = (high - low) * band.spread * _SAMPLES_PER_RMSF
        if steps * len(band.channels) > _MOST_TERMS:
            raise PolbiasError(
                f"rmrange=[{low:g}, {high:g}] takes {steps:.0f} depths, which is too many for "
                f"{len(band.channels)} channels. Narrow rmrange, or choose fewer channels with chans."
            )
        return cls(low, high, 1 + (math.ceil(steps / 2) if steps >= 1 else 0))

    @classmethod
    def whole(cls, band: Band) -> Depths:
        """All that the width and the spacing of the channels allow, and at least the default range."""
        default = cls.for_band(band, None)
        if band.spread == 0:
            return default
        spacing = np.median(np.abs(np.diff(band.frequencies)))
        affordable = _MOST_TERMS / len(band.channels) / (2 * band.spread * _SAMPLES_PER_RMSF) - 1
        limit = min(replace(band, widths=np.maximum(band.widths, spacing)).largest_rm, affordable)
        return cls.for_band(band, (-limit, limit)) if limit > default.high else default

    @property
    def is_single(self) -> bool:
        """Whether the band is too narrow to tell any two depths of the range apart."""
        return self.half == 1

    @property
    def fitted(self) -> int:
        """How many parameters fix the direction: the angle, and the RM if there is one."""
        return 1 if self.is_single else 2

    @property
    def middle(self) -> float:
        """In rad/m²."""
        return (self.low + self.high) / 2

    @property
    def step(self) -> float:
        """In rad/m²; 0 for a single depth."""
        return 0.0 if self.is_single else (self.high - self.middle) / (self.half - 1)

    @property
    def values(self) -> np.ndarray:
        """All depths, in rad/m²."""
        return self.middle + self.step * np.arange(-self.half, self.half + 1)


@lru_cache(maxsize=8)
def response_at(band: Band, depths: Depths) -> tuple[np.ndarray, np.ndarray]:
    """Two shares at each of the depths: of a source there, and of leakage, which lies at RM 0.

    The first is what the rotation within the channels leaves. The second is the envelope of the RMSF, since
    the spectrum of the leakage is not known well enough to count on a null.
    """
    kept = [1.0 if band.is_sampled else band.response(depth) for depth in depths.values]
    distances = np.abs(depths.values)
    apart = np.arange(
        0, distances.max() + 3 / (band.spread or 1), 0.5 / (band.spread or 1) / _SAMPLES_PER_RMSF
    )
    envelope = np.maximum.accumulate(band.rmsf(apart)[::-1])[::-1]
    return np.maximum(kept, _LEAST_RESPONSE), np.interp(distances, apart, envelope)


# Runs of adjacent channels that the search over a limited range of RMs may take as one.
#
# A deep cube has far more channels than such a range needs. Averaging them first makes the time and the
# memory of a prediction nearly independent of their number.

_LARGEST_TURN = 0.35  # radians of the angle across a run, at the end of the range; that cancels 2%
_FEWEST_RUNS = 64


class Runs(NamedTuple):
    """The channels of a band, in runs."""

    band: Band
    """A band whose channels are the runs, numbered from 0. It is the band itself if each is one channel."""
    of_channel: np.ndarray
    """For each channel of the band, the index of its run."""
    factors: np.ndarray
    """For each channel, what takes its Q/σ to its share in that of the run."""

    @classmethod
    def of(cls, band: Band, depths: Depths) -> Runs:
        """The longest runs within which no RM of the range turns the angle by much."""
        count, offsets = len(band.channels), band.offsets
        longest, widest = count // _FEWEST_RUNS, _LARGEST_TURN / max(-depths.low, depths.high, 1e-9)
        starts = [0]
        for index in range(1, count):
            span = abs(offsets[index] - offsets[starts[-1]]) + band.lambda2_widths[index]
            if span > widest or index - starts[-1] >= longest:
                starts.append(index)
        sizes = np.diff([*starts, count])
        # Shorter runs would be as correlated as the channels, and save little.
        if np.median(sizes) < 2 or sizes[:-1].min() <= band.guard:
            return cls(band, np.arange(count), np.ones(count, np.float32))
        of_channel, correlation = np.repeat(np.arange(len(starts)), sizes), np.array(band.channel_correlation)
        lags = np.arange(1, len(correlation) + 1)
        inflation = 1 + 2 * np.maximum(1 - lags / sizes[:, None], 0) @ correlation
        shared = (lags @ correlation) / (sizes * inflation)[:-1].min()
        weights = np.add.reduceat(band.weights, starts)
        lambda2 = band.lambda2 + np.add.reduceat(band.weights * offsets, starts) / weights
        runs = Band(
            channels=np.arange(len(starts)),
            frequencies=SPEED_OF_LIGHT / np.sqrt(lambda2),
            sigma=band.independent_sigma * np.sqrt(inflation / weights),
            widths=np.add.reduceat(band.widths, starts),
            channel_correlation=(float(shared),) if shared else (),
        )
        return cls(runs, of_channel, np.sqrt(band.weights / (weights * inflation)[of_channel]).astype("f4"))

    def averaged(self, planes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """From Q/σ and U/σ of each channel in turn, those of each run. It changes the arrays that it gets."""
        total = None
        for plane, factor, is_last in zip(planes, self.factors, np.diff(self.of_channel, append=-1)):
            if factor != 1:
                plane *= factor
            total = plane if total is None else np.add(total, plane, out=total)
            if is_last:
                yield total
                total = None


# Faraday rotation across a channel's own width cancels polarisation, and no later step brings it back.

USUAL_RM_LIMIT = 100.0
"""In rad/m². Many sources, and the Galactic plane, have more."""
ROTATED_BELOW = 10e9
"""In Hz. An RM of 100 rad/m² turns the angle there by 5°."""
_KEPT = 0.9
_FREQUENCIES = 64
_TURNS = np.linspace(0, 1, 101)  # the rms of twice the angle, in radians; a tenth is lost near 0.46


def rm_losing_a_tenth(frequency: float | None, width: float) -> float:
    """The RM in rad/m² at which an evenly weighted channel loses 10% of P. Infinite if that is not known."""
    if not frequency or not 0 < width < 2 * frequency:
        return math.inf
    across = frequency + width * ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5)
    wavelengths2 = (SPEED_OF_LIGHT / across) ** 2
    if not (spread := float(wavelengths2.std())):
        return math.inf
    kept = np.abs(np.exp(1j * np.outer(_TURNS, (wavelengths2 - wavelengths2.mean()) / spread)).mean(axis=1))
    return float(np.interp(-_KEPT, -np.minimum.accumulate(kept), _TURNS)) / (2 * spread)
