"""Tell the trend of the noise from emission. Each hides the other, so both are sought twice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.statistics import grown, robust_rms, thinned
from .blank_sky import find_blank_sky, find_compact_sources, find_total_intensity, without_peaks
from .cells import CLEARLY, Cells, cell_side
from .sample import Sample
from .trend import Trend
from .trend_fit import fit_levels, is_uniform

BRIGHT_SOURCE = 100.0  # σ of Q and U, in Stokes I or P; sidelobes of a per cent reach the noise there
_ENCLOSED_RISE = 0.2  # in log σ; the noise of a mosaic rises by less between its pointings
_LEAST_EMPTY_SHARE = 0.05  # of the map; less that is empty in I counts as none
_LEAST_EMPTY_BEAMS = 30
_LEAST_COMPARED = 0.1  # of the map: so much sky without Stokes I suffices to compare its noise
_CLEARLY_RAISED = 1.2  # the scatter of Q and U over that of V
_AGREES = 2.5  # standard errors
_AGREES_OVER = (3, 7, 15)  # cells


class Separated(NamedTuple):
    """Some layers with their trend and their emission taken out."""

    blank: Sample
    """Divided by the trend. Only its blank sky is good."""
    trend: Trend | None
    cells: Cells
    """What the trend was fitted to."""


@dataclass
class Separation:
    """The Stokes planes of one channel on one grid. The FWHMs of the noise and of the beam are in samples."""

    polarised: Sample
    total: Sample | None
    circular: Sample | None
    length: float
    beam: float

    def __post_init__(self) -> None:
        sample = self.polarised
        self._side = cell_side(sample, self.length)
        self._all = self._cells(sample, sample.good)
        self._of_i = self._cells(self.total, self.total.good) if self.total else None
        self.v = self._separate_v(self.circular) if self.circular else None
        self._of_v = None
        if self.v:  # Q and U can only hold more than their noise, so V is left out where it scatters more
            excess = self.v.cells.minus(self._all)
            self._of_v = self.v.cells.without(excess.minus(max(excess.median, 0.0)).above_zero())

        none = np.zeros(self._all.level.shape, bool)
        self.i_ratio = self._i_ratio(none)
        cells = self._all
        # A trend needs blank pixels under it, or it would hide a bright source that no Stokes I gives away.
        if self.total is None and not is_uniform(cells):
            sources = find_compact_sources(sample.layers, sample.good, max(self.length, self.beam))
            cells = self._cells(sample, sample.good & ~sources)
        trend, cells = self._trend(cells, none, none)
        flat = sample.flattened(trend)
        lit, bright = self._sources(flat, trend)
        blank = find_blank_sky(flat.layers, flat.good, self.length)
        self.unlit = sample.good & ~lit
        """The samples where Stokes I shows nothing, or is not known."""
        least = max(_LEAST_EMPTY_SHARE * sample.count, _LEAST_EMPTY_BEAMS * self.length**2)
        self.fills_i = bool(lit.any() and np.count_nonzero(self.unlit) < least)
        lit_cells = self._all.holding(sample, lit)
        self.i_ratio = self._i_ratio(lit_cells)
        if trend or bright.any():
            # Stokes I can show that a rise which was masked as emission is noise.
            use = blank | (self.unlit if self.v else sample.good) if self.total else blank
            of_qu = self._cells(sample, use & ~grown(bright, 2 * self.length), trend)
            trend, cells = self._trend(of_qu, lit_cells, self._all.holding(sample, bright))
            flat = sample.flattened(trend)
            blank = find_blank_sky(flat.layers, flat.good, self.length)
        self.qu = Separated(flat.only(blank if self.fills_i else blank & ~lit), trend, cells)

    def _cells(self, sample: Sample, use: np.ndarray, rough: Trend | None = None) -> Cells:
        """A rough trend refers the level of a partly used cell to its middle."""
        cells = Cells.of(sample.flattened(rough), use, self._side, self.length)
        return cells.minus(-rough.log_at(*cells.centres)) if rough else cells

    def _separate_v(self, v: Sample) -> Separated:
        """V holds hardly any emission, so every rise counts as noise. Only bright pixels are left out."""
        cells = self._cells(v, v.good)
        if trend := cells.trend(fit_levels(cells)):
            cells = self._cells(v, without_peaks(v.flattened(trend).layers, v.good, self.length), trend)
            trend = cells.trend(fit_levels(cells))
        flat = v.flattened(trend)
        return Separated(flat.only(find_blank_sky(flat.layers, flat.good, self.length)), trend, cells)

    def _sources(self, flat: Sample, trend: Trend | None) -> tuple[np.ndarray, np.ndarray]:
        """Where Stokes I shows emission, and where a source is bright enough to raise the noise."""
        sigma = robust_rms(thinned(flat.layers, flat.good)) or 1.0
        bright = np.abs(flat.layers).max(axis=0) > BRIGHT_SOURCE * sigma
        if self.total is None:
            return np.zeros_like(bright), bright
        total = self.total.flattened(trend)
        [i] = total.layers
        sigma *= flat.unit / total.unit
        if self.v:
            v = self.v.blank
            of_v = robust_rms(thinned(v.layers, v.good)) * v.unit / total.unit
            sigma = of_v if 0 < of_v < sigma / _CLEARLY_RAISED else sigma
        values = thinned(i, total.good)
        # The negative side of I holds only noise, but may be too small a sample.
        sigma_i = max(sigma, robust_rms(values[values < 0]))
        lit = find_total_intensity(i / np.float32(sigma_i), total.good, self.length)
        return lit, bright | (i > BRIGHT_SOURCE * sigma_i)

    def _trend(self, of_qu: Cells, lit: np.ndarray, bright: np.ndarray) -> tuple[Trend | None, Cells]:
        """Fit the cells of V and of Q and U, without those that emission raises."""
        of_v = self._of_v
        beyond_v = of_qu.minus(fit_levels(of_v) if of_v else None)
        if not is_uniform(beyond_v):
            of_qu = of_qu.without(self._emission(beyond_v, lit, bright))
        cells = Cells.stacked([of_qu, of_v]) if of_v else of_qu
        model = fit_levels(cells)
        if of_v and (rest := fit_levels(of_qu.minus(model))) is not None:
            model = rest if model is None else model + rest
        return cells.trend(model), cells

    def _emission(self, cells: Cells, lit: np.ndarray, bright: np.ndarray) -> np.ndarray:
        """The cells that emission raises: enclosed rises, and rises under Stokes I."""
        rises = _enclosed_rises(cells)
        if self._of_i is None:
            return rises
        is_noise = np.zeros_like(rises)
        if self.v is None:  # noise roughens Stokes I just as much as Q and U, which emission hardly does
            ratio = self._all.minus(self._of_i).minus(-math.log(self.i_ratio)).without(bright)
            off = np.array([mean * np.sqrt(weight) for mean, weight in map(ratio.local_mean, _AGREES_OVER)])
            # A source's own edge roughens Stokes I, so one that is mostly rougher in Q and U counts whole.
            sources, _ = ndimage.label(lit)
            votes = np.bincount(sources.ravel(), (off >= _AGREES).any(axis=0).ravel() - 1 / 2)
            lit = lit & (bright | (np.abs(off) >= _AGREES).any(axis=0) | (votes > 0)[sources])
            ratio = cells.minus(self._of_i).without(lit)
            rougher = ratio.minus(ratio.without(rises).median).above_zero()
            is_noise = ~ndimage.binary_dilation(rougher, iterations=2)
        # Calibration errors raise the noise around a bright source, where Stokes I shows nothing.
        is_noise |= ndimage.binary_propagation(bright, mask=rises | lit | bright)
        emission = rises & (lit | ~is_noise)
        empty = cells.without(lit | emission)
        if lit.any() and empty.weight.any():
            emission |= lit & cells.minus(empty.median).minus(fit_levels(empty)).without(~lit).above_zero()
        return emission

    def _i_ratio(self, lit: np.ndarray) -> float:
        """σI over the σ of Q and U. Differences compare the two even where emission covers the map."""
        if self._of_i is None:
            return 1.0
        ratio = self._of_i.minus(self._all)
        empty = ratio.without(lit)
        suffices = empty.weight.sum() > _LEAST_COMPARED * ratio.weight.sum()
        return math.exp(empty.median if suffices else ratio.median)


def _enclosed_rises(cells: Cells) -> np.ndarray:
    """Cells that rise above all their surroundings. The noise of a pointing or a mosaic rises outward."""
    used, around = cells.weight > 0, np.ones((3, 3))
    level, weight = cells.local_mean(len(around))
    inside = ndimage.binary_fill_holes(used)
    height = np.where(used, level, np.where(inside, level[used].max(), -np.inf))
    # For each cell, the highest level that a path from the rim can keep all the way to it.
    reach = np.where(ndimage.binary_erosion(inside, around), -np.inf, height)
    while not np.array_equal(spread := np.minimum(ndimage.maximum_filter(reach, len(around)), height), reach):
        reach = spread
    rise = np.where(used, level - np.where(used, reach, 0), 0)
    tops = (rise > _ENCLOSED_RISE) & (rise * np.sqrt(weight) > CLEARLY - 1)
    return ndimage.binary_dilation(ndimage.binary_propagation(tops, mask=rise > 0), around)
