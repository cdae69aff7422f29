"""Which pixels hold no emission."""

from __future__ import annotations

import math

import numpy as np

from ..imaging.smoothing import smooth_sparsely
from ..imaging.statistics import grown, robust_rms, thinned
from .correlation import SMOOTHING_WIDTHS
from .sample import Sample

_THRESHOLD = 4.5  # Rayleigh noise passes it in 4 pixels of 100,000
_RIM = 0.25  # the share of its wider surroundings that is masked
_QUANTILE = 0.25  # low, so that emission may cover more than half of the map
_QUARTILE_OF_ONE = 0.1015  # that quantile of the square of a unit Gaussian
_FOR_A_QUANTILE, _ROUNDS = 4096, 4  # samples, and rounds of clipping them
_MOSTLY_BLANK = 0.7  # of the map; with less, the search is repeated
_COMPACT = 8.0  # times the median amplitude around it, or 9 σ: no peak of noise is so high
_AROUND, _WINGS = 4, 3.0  # beams: how far that median reaches, and the mask around such a source
_COMPACT_I, _DIFFUSE_I = 4.0, 1.5  # σ of Stokes I; fainter emission adds little to the scatter of Q and U


def find_blank_sky(layers: np.ndarray, good: np.ndarray, length: float, again: bool = True) -> np.ndarray:
    """Mask what stands out of uniform noise of this correlation length, at each smoothing in turn."""
    length = max(length, 1.0)
    power = (layers**2).sum(axis=0)
    variance = _noise_variance(thinned(power, good), len(layers))
    blank = good & ~grown(power > _THRESHOLD**2 * variance, length)
    for width in SMOOTHING_WIDTHS:
        fwhm = width * length
        step = max(int(fwhm / 2), 1)
        power = (smooth_sparsely(layers * blank, fwhm, step) ** 2).sum(axis=0)
        # A small map holds few wide beams, and may be quiet by chance: theory sets a floor.
        measured = _noise_variance(thinned(power, blank[::step, ::step], _FOR_A_QUANTILE), len(layers))
        emission = power > _THRESHOLD**2 * max(measured, variance / (1 + 2 * width**2))
        if emission.any():
            blank &= ~_on_pixels(grown(emission, fwhm / step), step, blank.shape)
    # Wide emission raises the thresholds, so islands of it survive. They stand out of what is left.
    if again and 0 < np.count_nonzero(blank) < _MOSTLY_BLANK * np.count_nonzero(good):
        blank = find_blank_sky(layers, blank, length, again=False)
    return _without_rims(blank, good, length) if again else blank


def without_faint_i(sky: Sample, i: np.ndarray, length: float) -> Sample:
    """The sky less Stokes I that shows only when smoothed. It raises no noise, but adds up in sums."""
    if not sky.count:
        return sky
    deeper = sky.only(find_blank_sky(i - np.median(thinned(i, sky.good)), sky.good, length))
    return deeper if 2 * deeper.count > sky.count else sky


def without_peaks(layers: np.ndarray, good: np.ndarray, length: float) -> np.ndarray:
    """The good samples, less those that stand out of uniform noise unsmoothed, and their surroundings."""
    limit = _THRESHOLD * robust_rms(thinned(layers, good))
    return good & ~grown(np.abs(layers).max(axis=0) > limit, length)


def find_compact_sources(layers: np.ndarray, good: np.ndarray, beam: float) -> np.ndarray:
    """Mask the peaks that stand far above their own surroundings, however the noise varies over the map."""
    step = max(round(beam), 1)
    amplitude = np.sqrt((layers**2).sum(axis=0))
    peaks = amplitude > _COMPACT * np.median(thinned(amplitude, good))
    for axis, shift in ((0, 1), (0, -1), (1, 1), (1, -1)):
        peaks &= amplitude >= np.roll(amplitude, shift, axis)
    rows, columns = np.nonzero(peaks)
    if len(rows):
        padded = np.pad(np.where(good, amplitude, np.nan), _AROUND * step, constant_values=np.nan)
        lags = np.arange(2 * _AROUND + 1) * step
        around = padded[rows[:, None, None] + lags[:, None], columns[:, None, None] + lags]
        peaks[rows, columns] = amplitude[rows, columns] > _COMPACT * np.nanmedian(around, axis=(1, 2))
    return grown(peaks, _WINGS * step)


def _without_rims(blank: np.ndarray, good: np.ndarray, length: float) -> np.ndarray:
    """Once a faint patch is masked, its rim is too thin to stand out. Compact masks are left as they are."""
    fwhm = SMOOTHING_WIDTHS[-1] * length
    if np.count_nonzero(good) - np.count_nonzero(blank) < _RIM * fwhm**2:
        return blank
    step = max(int(length), 1)
    [masked] = smooth_sparsely((good & ~blank)[None].astype(np.float32), fwhm, step)
    rest = blank & _on_pixels(masked < _RIM, step, blank.shape)
    return rest if 2 * np.count_nonzero(rest) > np.count_nonzero(blank) else blank


def _on_pixels(cells: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    return cells.repeat(step, axis=0).repeat(step, axis=1)[: shape[0], : shape[1]]


def find_total_intensity(i: np.ndarray, good: np.ndarray, length: float) -> np.ndarray:
    """Where Stokes I shows emission. `i` is in units of its noise, and 0 where it is not `good`."""
    length = max(length, 1.0)
    step = max(int(2 * length), 1)
    [diffuse] = smooth_sparsely(np.minimum(i, _COMPACT_I)[None], 2 * step, step)
    return good & (grown(i > _COMPACT_I, length) | _on_pixels(diffuse > _DIFFUSE_I, step, i.shape))


def _noise_variance(power: np.ndarray, components: int) -> float:
    """Per component, from a low quantile of the powers that it does not itself mark as emission."""
    typical = -2 * math.log(1 - _QUANTILE) if components == 2 else _QUARTILE_OF_ONE
    if not power.size:
        return 0.0
    ordered = np.sort(power)
    kept, variance = len(ordered), 0.0
    for _ in range(_ROUNDS):
        variance = float(ordered[int(_QUANTILE * kept)]) / typical
        kept = int(np.searchsorted(ordered, _THRESHOLD**2 * variance))
    return variance
