"""Runs of adjacent channels that the search over a limited range of RMs may take as one.

A deep cube has far more channels than such a range needs. Averaging them first makes the time and the
memory of a prediction nearly independent of their number.
"""

from __future__ import annotations

from typing import Iterable, Iterator, NamedTuple

import numpy as np

from ..imaging.units import SPEED_OF_LIGHT
from .band import Band, Depths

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
