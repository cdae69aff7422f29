"""How the noise of adjacent channels correlates, as it does after Hanning smoothing or interpolation."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np

from ..imaging.plane import Plane
from ..imaging.window import Window
from .level import blankest_square
from .measurement import SIGNIFICANT, Evidence, NoiseMeasurement
from .sample import FEWEST_PIXELS, Sample

CHANNELS_COMPARED = 8
_SAMPLES = 96  # along a side of the window
_WORTH_COUNTING = 0.03  # it widens the error of a mean over channels by as much
_ALL_SKY = 0.9  # channels that all share so much show too little noise
_FAR = 4  # channels; no usual smoothing reaches so far


class Lagged(NamedTuple):
    """The correlation of channels 1, 2, 3 and so on apart. NaN marks a lag without data."""

    correlations: np.ndarray
    values: float
    """How many independent ones stand behind each."""


def window_to_compare(found: NoiseMeasurement, bounds: Window) -> Window:
    """A small part of the plane, with as much blank sky as there is."""
    side = _SAMPLES * _step(found)
    if found.blank:
        return blankest_square(found.blank, side)
    y, x = ((n - side) // 2 for n in bounds.shape)
    return Window(y, y + side, x, x + side).clipped(bounds)


def compare_channels(planes: Sequence[Plane], found: NoiseMeasurement, window: Window) -> Lagged | None:
    """Correlate consecutive channels, by differences of adjacent samples, which hardly see emission."""
    step, names = _step(found), ("V",) if found.evidence is Evidence.STOKES_V else ("Q", "U")
    samples = [Sample.read(plane, names, window, step) for plane in planes]
    blank = found.blank.contains(window, step) if found.blank else np.any([s.good for s in samples], axis=0)
    used = [n for n, sample in enumerate(samples) if 2 * sample.only(blank).count > np.count_nonzero(blank)]
    good = np.logical_and.reduce([blank, *(samples[n].good for n in used)])
    pairs = good[:, 1:] & good[:, :-1]
    if len(used) < 2 or np.count_nonzero(pairs) < FEWEST_PIXELS:
        return None
    # By their signs alone, so that neither a bright pixel nor the trend of the noise weighs.
    signs = np.sign([np.diff(samples[n].layers, axis=2)[:, pairs].ravel() for n in used])
    matrix = np.sin(math.pi / 2 * (signs @ signs.T) / signs.shape[1])
    lags = np.subtract.outer(used, used)
    medians = [np.median(matrix[lags == n]) if n in lags else np.nan for n in range(1, len(samples))]
    redundancy = found.correlation.redundancy(step, 2) if found.correlation else 1.0
    return Lagged(np.array(medians), signs.shape[1] / redundancy)


def channel_correlation(measured: Sequence[Lagged]) -> tuple[float, ...]:
    """The lags that stand out, from comparisons at several places in the cube."""
    if not measured:
        return ()
    table = np.ma.masked_invalid([each.correlations for each in measured])
    lags = np.ma.median(table, axis=0).filled(0.0)
    # What far channels share too is sky, or its sidelobes.
    common = max(float(np.median(lags[_FAR:])), 0.0) if len(lags) > _FAR else 0.0
    if common > _ALL_SKY:
        return ()
    lags = (lags - common) / (1 - common)
    error = math.pi / 2 * math.sqrt(1 / sum(each.values for each in measured))
    kept: list[float] = []
    for value in lags[:_FAR]:
        # Once adjacent channels correlate, the next lag is likely to.
        if value < max(_WORTH_COUNTING, (SIGNIFICANT / 2 if kept else SIGNIFICANT) * error):
            break
        kept.append(round(float(value), 3))
    return tuple(kept)


def _step(found: NoiseMeasurement) -> int:
    return max(round(found.correlation.fwhm / 2), 1) if found.correlation else 1
