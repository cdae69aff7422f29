"""Blank sky: where each Stokes plane shows no source, and whether it averages down."""

from __future__ import annotations

import math

import numpy as np

from ..arrays.smoothing import smooth_sparsely
from ..arrays.statistics import grown, robust_rms, square_sums, thinned
from .correlation import SMOOTHING_WIDTHS
from .sample import FEWEST_PIXELS, Sample, Sampler, on_samples
from .shape import fit_shape, flattened

# Where each Stokes plane of a channel shows no source, once its noise is made even.

_THRESHOLD = 4.5  # Rayleigh noise passes it in 4 pixels of 100,000
# The lower quartile of the power of one and of two layers of unit noise. Emission may cover half of the map.
_QUARTILE = {1: 0.1015, 2: 0.5754}
_MOSTLY_BLANK = 0.7  # of the map; with less, the search is repeated
_RAISED_BY_CHANCE = 0.04  # the share of cells that noise alone may make too high
_OVER_V = 1.15  # Q and U that are so much rougher than Stokes V hold sky
_RIM = 0.25  # the share of its wider surroundings that is masked
_COMPACT_I, _DIFFUSE_I = 4.0, 1.5  # σ of Stokes I; fainter emission adds little to the scatter of Q and U
# With less sky that is empty in Stokes I, as a share and in beams, that counts as filling the map.
_LEAST_UNLIT, _FEWEST_BEAMS = 0.05, 30


class BlankSky:
    """The trend of a channel's noise, and its Stokes planes divided by that, with only blank sky good."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, step = sampler, max(sampler.step // sampler.qu.step, 1) * sampler.qu.step
        self.length = sampler.length * sampler.step / step
        """The correlation length in samples of `planes`."""
        samples = {name: sampler.at(name, step) for name in sampler.names}
        self.trend, self.cells, quiet = fit_shape(samples, self.length)
        even = {name: flattened(sample, self.trend) for name, sample in samples.items()}
        self.everywhere = self.unlit = even["QU"]
        """Q and U, on all the map and where Stokes I shows nothing."""
        self.planes: dict[str, Sample] = {}
        """'QU', and 'I' and 'V' less their own level. Of an 'I' that fills the map, all that is smooth."""
        self.filled = False
        """Whether Stokes I fills the map."""
        if "I" in even:
            unlit = self.unlit.only(~self._lit(even))
            least = max(_LEAST_UNLIT * self.unlit.count, _FEWEST_BEAMS * self.length**2)
            self.filled = unlit.count < min(least, self.unlit.count / 2)
            self.planes["I"] = even["I"]
            if not self.filled:
                self.planes["I"] = without_sources(even["I"].only(unlit.good).centred(), self.length)
                # What shows in Stokes I only when smoothed adds no scatter, but it adds up in sums.
                self.unlit = _fewer(unlit, self.planes["I"].good | ~even["I"].good)
        if "V" in even:
            self.planes["V"] = without_sources(even["V"].centred(), self.length)
        self.planes["QU"] = without_sources(self.unlit, self.length)
        for name, sample in self.planes.items():
            n = quiet[name].side // step
            is_whole = square_sums(even[name].good.astype(np.float32), n) >= n**2 / 2
            raised = is_whole & (quiet[name].weight == 0)
            # The cells of Stokes I were also chosen by their texture, which would narrow its ρ.
            if raised.sum() > _RAISED_BY_CHANCE * is_whole.sum() and (name != "I" or self.filled):
                kept = on_samples(~raised, n, sample.good.shape)
                self.planes[name] = _fewer(sample, kept, share=0.1 if name == "I" else 0.5)
        self.planes = {n: each for n, each in self.planes.items() if n == "QU" or each.count >= FEWEST_PIXELS}

    def resolved(self, name: str) -> Sample:
        """A plane's blank sky at the step that resolves the noise: on a large map, a patch of it."""
        blank = self.planes[name]
        if blank.step == self._sampler.step:
            return blank
        patch = flattened(self._sampler.at(name, self._sampler.step), self.trend)
        patch = _fewer(patch, blank.contains(patch.window, patch.step), share=0.05)
        if self.filled and name == "I":
            return patch
        # The overview is too sparse to show every compact source.
        return without_sources(patch if name == "QU" else patch.centred(), self._sampler.length)

    def _lit(self, even: dict[str, Sample]) -> np.ndarray:
        """Where Stokes I shows emission."""
        length = max(self.length, 1.0)
        rms = {name: robust_rms(each.differences(round(length)).values) for name, each in even.items()}
        # Sidelobes are wider than differences show, and as often negative.
        negative = robust_rms(np.extract((values := even["I"].values) < 0, values))
        sigma = max(negative, rms["I"], min(rms["QU"], _OVER_V * rms.get("V", math.inf))) or 1.0
        i, step = even["I"].layers * even["I"].good / np.float32(sigma), int(2 * length)
        [diffuse] = smooth_sparsely(np.minimum(i, _COMPACT_I), 2 * step, step)
        return grown(i[0] > _COMPACT_I, length) | on_samples(diffuse > _DIFFUSE_I, step, i.shape[1:])


def without_sources(sample: Sample, length: float, again: bool = True) -> Sample:
    """Mask what stands out of even noise that correlates over `length` samples, at each smoothing in turn."""
    length, count = max(length, 1.0), len(sample.layers)
    power = np.square(sample.layers).sum(axis=0)
    variance = _noise_variance(thinned(power, sample.good), count)
    blank = sample.good & ~grown(sample.good & (power > _THRESHOLD**2 * variance), length)
    for width in SMOOTHING_WIDTHS:
        fwhm = width * length
        step = max(int(fwhm / 2), 1)
        power = np.square(smooth_sparsely(sample.layers * blank, fwhm, step)).sum(axis=0)
        # A small map holds few wide beams, and may be quiet by chance: theory sets a floor.
        measured = _noise_variance(thinned(power, blank[::step, ::step], 4096), count)
        emission = power > _THRESHOLD**2 * max(measured, variance / (1 + 2 * width**2))
        if emission.any():
            blank &= ~on_samples(grown(emission, fwhm / step), step, blank.shape)
    found = _fewer(sample, blank, share=0.02)
    # Wide emission raises the thresholds, so islands of it survive. They stand out of what is left.
    if again and found.count < _MOSTLY_BLANK * sample.count:
        found = without_sources(found, length, again=False)
    # Once a faint patch is masked, its rim is too thin to stand out.
    if again and sample.count - found.count > _RIM * fwhm**2:
        [masked] = smooth_sparsely((sample.good & ~found.good)[None].astype(np.float32), fwhm, int(length))
        found = _fewer(found, on_samples(masked < _RIM, int(length), blank.shape))
    return found


def without_peaks(sample: Sample, length: float) -> Sample:
    """Mask only what stands out unsmoothed, which leaves faint stripes and slopes to be seen."""
    peaks = np.abs(sample.layers).max(axis=0) > _THRESHOLD * robust_rms(sample.values)
    return sample.only(~grown(peaks & sample.good, length))


def _fewer(sample: Sample, kept: np.ndarray, share: float = 0.5) -> Sample:
    """Keep only these samples, unless that leaves under this share."""
    fewer = sample.only(kept)
    return fewer if fewer.count >= max(share * sample.count, FEWEST_PIXELS) else sample


def _noise_variance(power: np.ndarray, layers: int) -> float:
    """Of one layer, from the lower quartile of the powers that it does not itself mark as emission."""
    ordered = np.sort(power)
    kept, variance = len(ordered), 0.0
    for _ in range(4 if kept else 0):
        variance = float(ordered[kept // 4]) / _QUARTILE[layers]
        kept = int(np.searchsorted(ordered, _THRESHOLD**2 * variance))
    return variance
