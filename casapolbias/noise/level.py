"""The quick way to the noise of a channel: its level alone, if all else is as in the channels around it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..imaging.plane import Plane
from ..imaging.squares import square_sums
from ..imaging.window import Window
from .correlation import WHITE_LIMIT, Correlation
from .measurement import SIGNIFICANT, NoiseMeasurement, levels_of
from .sample import FEWEST_PIXELS, Sample

_PATCH_SAMPLES = 128  # along a side
_LONGEST_LAG = 0.85  # correlation lengths; ρ is 0.13 there
_LEAST_SHARED = 0.8  # of the expected blank sky
# Smaller departures from noise change the level or the correlation length by under 3%.
_KURTOSIS, _MEAN, _CORRELATION = 0.15, 0.1, 0.02
_KURTOSIS_ERROR, _NEAR_ERROR = 5.0, 0.8  # the errors of the kurtosis and of ρ near its peak, over that of σ
_FAR_OVER_NEAR = 1.5  # ρ is so much less certain beyond its peak
_OTHER_SCALE = 1e12  # in power; float32 could not hold the fourth powers of such a channel


def measure_level(plane: Plane, expected: NoiseMeasurement) -> NoiseMeasurement | None:
    """The level on the blank sky of a nearby channel. None unless that looks like the same noise here."""
    grid, correlation = expected.blank, expected.correlation
    if grid is None or correlation is None or (expected.wide and expected.wide.has_direction):
        return None
    sample = _blank_part(plane, expected, grid.window, grid.step)
    if sample.count < max(_LEAST_SHARED * grid.count, FEWEST_PIXELS):
        return None
    squares = np.square(sample.layers)
    power = squares.sum(axis=(1, 2)) / sample.count
    if not 1 / _OTHER_SCALE < power.min() <= power.max() < _OTHER_SCALE:
        return None
    error = correlation.level_error(grid.step, sample.count)
    kurtosis = np.square(squares).sum(axis=(1, 2)) / sample.count / power**2
    mean = sample.layers.sum(axis=(1, 2)) / sample.count / np.sqrt(power)
    mean_error = math.sqrt(correlation.redundancy(grid.step, 1) / sample.count)
    if (
        np.abs(kurtosis - 3).max() > max(_KURTOSIS, SIGNIFICANT * _KURTOSIS_ERROR * error)
        or np.abs(mean).max() > max(_MEAN, SIGNIFICANT * mean_error)
        or not _correlates_alike(plane, expected, correlation, sample)
    ):
        return None
    sigma_q, sigma_u = levels_of(np.sqrt(power) * sample.unit, error)
    found = replace(expected, sigma_q=sigma_q, sigma_u=sigma_u, error=error / math.sqrt(2))
    return replace(found, rms=found.sigma)


def _blank_part(plane: Plane, expected: NoiseMeasurement, window: Window, step: int) -> Sample:
    """Q and U without the trend, and 0 off the expected blank sky."""
    assert expected.blank
    sample = Sample.read(plane, ("Q", "U"), window, step, like=expected.blank).flattened(expected.trend)
    sample = sample.only(expected.blank.contains(window, step))
    np.multiply(sample.layers, sample.good, out=sample.layers)
    return sample


def _correlates_alike(
    plane: Plane, expected: NoiseMeasurement, correlation: Correlation, sample: Sample
) -> bool:
    """Within a correlation length, where ρ shows another beam, and beyond, where it shows emission."""
    # Between its own samples, ρ is not known well enough.
    step = sample.step
    if step % correlation.step or step > max(_LONGEST_LAG * correlation.fwhm, 1):
        step = max(round(correlation.fwhm / 2 / correlation.step), 1) * correlation.step
        sample = _blank_part(plane, expected, blankest_square(sample, _PATCH_SAMPLES * step), step)
    if sample.count < FEWEST_PIXELS:
        return False
    layers, good = sample.layers, sample.good
    power = float(np.vdot(layers, layers)) / sample.count
    error = correlation.level_error(sample.step, sample.count)
    allowed = max(_CORRELATION if correlation.fwhm else WHITE_LIMIT, SIGNIFICANT * _NEAR_ERROR * error)
    near = max(round(correlation.fwhm / 2 / step), 1)
    for lag, slack in ((near, 1), (max(round(2 * correlation.fwhm / step), near + 1), _FAR_OVER_NEAR)):
        rho = correlation.at_pixels(lag * step)
        # Along y, and then along x.
        for values, used, wanted in ((layers, good, rho[0]), (layers.swapaxes(1, 2), good.T, rho[:, 0])):
            pairs = np.count_nonzero(used[lag:] & used[:-lag])
            product = sum(float(np.einsum("ij,ij", layer[lag:], layer[:-lag])) for layer in values)
            if pairs and abs(product / pairs / power - wanted[lag * step]) > allowed * slack:
                return False
    return True


def blankest_square(blank: Sample, side: int) -> Window:
    """The square of this side that holds the most blank sky."""
    n = max(side // blank.step, 1)
    counts = square_sums(blank.good.astype(np.float32), n)
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    y, x = blank.window.y0 + int(row) * n * blank.step, blank.window.x0 + int(column) * n * blank.step
    return Window(y, y + side, x, x + side).clipped(blank.window)
