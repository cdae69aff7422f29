"""Blank sky: the samples of each Stokes plane that show no source, with their noise made uniform."""

from __future__ import annotations

import math

import numpy as np

from ..arrays.smoothing import smooth_sparsely
from ..arrays.statistics import grow, robust_rms, sample_evenly, square_sums
from .correlation import SMOOTHING_WIDTHS
from .sample import FEWEST_PIXELS, Sample, Sampler, expand_cells
from .shape import divide_by_trend, fit_shape

# The search for sources.
_THRESHOLD = 4.5  # σ; Rayleigh noise passes it in 4 pixels of 100,000
# The lower quartile of the power of one and of two layers of unit noise. The median would not do, since
# emission may cover half of the map.
_QUARTILE = {1: 0.1015, 2: 0.5754}
_MOSTLY_BLANK = 0.7  # of the map; if less is left, the search is repeated
_RIM = 0.25  # a sample is on the rim of a patch if this share of its surroundings is masked
_RAISED_BY_CHANCE = 0.04  # the share of cells that noise alone may make too high

# Emission in Stokes I.
_COMPACT_I, _DIFFUSE_I = 4.0, 1.5  # σ of Stokes I; fainter emission adds little to the scatter of Q and U
_OVER_V = 1.15  # Q and U that are so much rougher than Stokes V hold sky
# Stokes I fills the map if less than both half of it, and this share or so many beams, is empty.
_LEAST_EMPTY, _FEWEST_BEAMS = 0.05, 30


class BlankSky:
    """The blank sky of one channel. All its samples are divided by the trend of the noise.

    - `trend`, `cells`: the shape of σ, and what it was fitted to.
    - `everywhere`, `outside_i`: Q and U on the whole map, and where Stokes I shows no emission.
    - `planes`: the blank sky of 'QU', and of 'I' and 'V' less their medians. If Stokes I fills the map, 'I'
      keeps its emission, and is good wherever that is smooth.
    - `length`: L in these samples.
    - `filled`: whether Stokes I fills the map.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, step = sampler, max(sampler.step // sampler.qu.step, 1) * sampler.qu.step
        self.length = sampler.length * sampler.step / step
        samples = {name: sampler.at(name, step) for name in sampler.names}
        self.trend, self.cells, cells_of = fit_shape(samples, self.length)
        even = {name: divide_by_trend(sample, self.trend) for name, sample in samples.items()}
        self.everywhere = self.outside_i = even["QU"]
        self.planes: dict[str, Sample] = {}
        self.filled = False
        if "I" in even:
            empty = self.everywhere.only(~self._emission_in_i(even))
            least = max(_LEAST_EMPTY * self.everywhere.count, _FEWEST_BEAMS * self.length**2)
            self.filled = empty.count < min(least, self.everywhere.count / 2)
            self.planes["I"] = even["I"]
            if not self.filled:
                self.planes["I"] = mask_sources(even["I"].only(empty.good).minus_median(), self.length)
                # What shows in Stokes I only when smoothed adds no scatter, but it adds up in sums.
                self.outside_i = _restrict(empty, self.planes["I"].good | ~even["I"].good)
        if "V" in even:
            self.planes["V"] = mask_sources(even["V"].minus_median(), self.length)
        self.planes["QU"] = mask_sources(self.outside_i, self.length)
        # Emission as fine as the noise survives that search, but `fit_shape` has found its cells too high.
        for name, sample in self.planes.items():
            n = cells_of[name].side // step
            is_whole = square_sums(even[name].good.astype(np.float32), n) >= n**2 / 2
            raised = is_whole & (cells_of[name].weight == 0)
            # The cells of Stokes I were also chosen by their texture, so masking them would narrow its ρ.
            if raised.sum() > _RAISED_BY_CHANCE * is_whole.sum() and (name != "I" or self.filled):
                kept = expand_cells(~raised, n, sample.good.shape)
                self.planes[name] = _restrict(sample, kept, share=0.1 if name == "I" else 0.5)
        self.planes = {n: each for n, each in self.planes.items() if n == "QU" or each.count >= FEWEST_PIXELS}

    def resolved(self, name: str) -> Sample:
        """Return a plane's blank sky at the step that resolves the noise. On a large map it is a patch."""
        blank = self.planes[name]
        if blank.step == self._sampler.step:
            return blank
        patch = divide_by_trend(self._sampler.at(name, self._sampler.step), self.trend)
        patch = _restrict(patch, blank.contains(patch.window, patch.step), share=0.05)
        if self.filled and name == "I":
            return patch
        # The overview is too sparse to show every compact source.
        return mask_sources(patch if name == "QU" else patch.minus_median(), self._sampler.length)

    def _emission_in_i(self, even: dict[str, Sample]) -> np.ndarray:
        """Mark the samples where Stokes I shows compact or diffuse emission."""
        length = max(self.length, 1.0)
        rms = {name: robust_rms(each.differences(round(length)).values) for name, each in even.items()}
        # Sidelobes are too wide to show in differences, but the negative pixels give their rms.
        negative = robust_rms(np.extract((values := even["I"].values) < 0, values))
        sigma = max(negative, rms["I"], min(rms["QU"], _OVER_V * rms.get("V", math.inf))) or 1.0
        i, step = even["I"].layers * even["I"].good / np.float32(sigma), int(2 * length)
        [diffuse] = smooth_sparsely(np.minimum(i, _COMPACT_I), 2 * step, step)
        return grow(i[0] > _COMPACT_I, length) | expand_cells(diffuse > _DIFFUSE_I, step, i.shape[1:])


def mask_sources(sample: Sample, length: float, first_pass: bool = True) -> Sample:
    """Mask all above 4.5 σ, in the image and in three smoothed copies, which show emission below the noise.

    The noise must be uniform, with an L of `length` samples.
    """
    length, count = max(length, 1.0), len(sample.layers)
    power = np.square(sample.layers).sum(axis=0)
    variance = _noise_variance(sample_evenly(power, sample.good), count)
    blank = sample.good & ~grow(sample.good & (power > _THRESHOLD**2 * variance), length)
    for width in SMOOTHING_WIDTHS:
        fwhm = width * length
        step = max(int(fwhm / 2), 1)
        power = np.square(smooth_sparsely(sample.layers * blank, fwhm, step)).sum(axis=0)
        # A small map holds few wide beams and may be quiet by chance, so a Gaussian ρ sets a lower limit.
        measured = _noise_variance(sample_evenly(power, blank[::step, ::step], 4096), count)
        emission = power > _THRESHOLD**2 * max(measured, variance / (1 + 2 * width**2))
        if emission.any():
            blank &= ~expand_cells(grow(emission, fwhm / step), step, blank.shape)
    found = _restrict(sample, blank, share=0.02)
    if not first_pass:
        return found
    # A halo that covers most of the map raises the thresholds, so islands of it survive the first pass.
    if found.count < _MOSTLY_BLANK * sample.count:
        found = mask_sources(found, length, first_pass=False)
    # Once a faint patch is masked, its rim is too thin to stand out.
    if sample.count - found.count > _RIM * fwhm**2:
        [masked] = smooth_sparsely((sample.good & ~found.good)[None].astype(np.float32), fwhm, int(length))
        found = _restrict(found, expand_cells(masked < _RIM, int(length), blank.shape))
    return found


def mask_peaks(sample: Sample, length: float) -> Sample:
    """Mask only unsmoothed peaks, and `length` samples around them. Faint stripes and slopes stay."""
    peaks = np.abs(sample.layers).max(axis=0) > _THRESHOLD * robust_rms(sample.values)
    return sample.only(~grow(peaks & sample.good, length))


def _restrict(sample: Sample, kept: np.ndarray, share: float = 0.5) -> Sample:
    """Keep only the samples `kept`, unless that leaves less than this share of the good ones."""
    fewer = sample.only(kept)
    return fewer if fewer.count >= max(share * sample.count, FEWEST_PIXELS) else sample


def _noise_variance(power: np.ndarray, layers: int) -> float:
    """Return the noise variance of one layer, from a flat array of powers summed over so many `layers`.

    It comes from their lower quartile, with powers above the threshold clipped in four rounds.
    """
    ordered = np.sort(power)
    kept, variance = len(ordered), 0.0
    for _ in range(4 if kept else 0):
        variance = float(ordered[kept // 4]) / _QUARTILE[layers]
        kept = int(np.searchsorted(ordered, _THRESHOLD**2 * variance))
    return variance
