"""Channels share their noise: its shape and correlation change slowly, while its level may jump."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Mapping

import numpy as np

from .cells import Cells
from .correlation import Correlation
from .measurement import NoiseMeasurement
from .trend import Trend
from .trend_fit import fit_levels, is_uniform

_SAME_LENGTH = 0.02  # in log FWHM; an error of this size leaves a bias of 0.02 σ
SAME_LEVEL = 0.04  # in log σ
_ALIKE = 3.0  # standard errors


def pooled(measured: Mapping[int, NoiseMeasurement]) -> dict[int, NoiseMeasurement]:
    """Give each run of alike channels one correlation and one trend. Each keeps its own level."""
    runs: list[dict[int, NoiseMeasurement]] = []
    for channel, found in sorted(measured.items()):
        if not runs or not all(same_length(found, member) for member in runs[-1].values()):
            runs.append({})
        runs[-1][channel] = found
    result = {}
    for run in runs:
        shared = _mean(list(run.values()))
        result.update({channel: sharing(found, shared) for channel, found in run.items()})
    return result


def sharing(own: NoiseMeasurement, shared: NoiseMeasurement | None) -> NoiseMeasurement:
    """A channel's measurement, with the shared correlation and trend as far as its own agree with them."""
    if shared and own.correlation and own.cells and same_length(own, shared):
        if is_uniform(own.cells.minus(_on_cells(shared.trend, own.cells))):
            own = _with_trend(own, shared.trend)
        own = replace(own, correlation=shared.correlation)
    return replace(own, cells=None)


def between(low: NoiseMeasurement, high: NoiseMeasurement, share: float) -> NoiseMeasurement:
    """What is expected of a channel that lies `share` of the way from one measured channel to the next."""
    nearer, weights = high if share > 0.5 else low, (1 - share, share)
    if low.white != high.white or not (low.correlation and high.correlation):
        return nearer
    if low.correlation is not high.correlation:
        nearer = replace(nearer, correlation=Correlation.mixed([low.correlation, high.correlation], weights))
    if low.trend is not high.trend:
        nearer = replace(nearer, trend=Trend.mixed([low.trend, high.trend], weights))
    sigma_q = low.sigma_q ** weights[0] * high.sigma_q**share
    sigma_u = low.sigma_u ** weights[0] * high.sigma_u**share
    return replace(nearer, sigma_q=sigma_q, sigma_u=sigma_u)


def length_excess(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """How much longer one correlation is than another, in units of what chance allows."""
    lengths = [each.correlation.fwhm if each.correlation else math.inf for each in (found, other)]
    if lengths[0] == lengths[1] or not all(lengths):
        return 0.0 if lengths[0] == lengths[1] else math.copysign(math.inf, lengths[0] - lengths[1])
    allowed = max(_SAME_LENGTH, _by_chance(found, other))
    return math.log(lengths[0] / lengths[1]) / allowed if math.isfinite(sum(lengths)) else math.inf


def same_length(found: NoiseMeasurement, other: NoiseMeasurement) -> bool:
    """Whether two correlations agree."""
    return abs(length_excess(found, other)) <= 1


def is_higher(found: NoiseMeasurement, other: NoiseMeasurement) -> bool:
    """Whether one level is clearly above another."""
    return math.log(found.sigma / other.sigma) > max(SAME_LEVEL, _by_chance(found, other))


def _by_chance(found: NoiseMeasurement, other: NoiseMeasurement) -> float:
    """In the logarithm of the ratio of two levels, or of two lengths, which are about as uncertain."""
    return _ALIKE * math.hypot(found.error, other.error)


def _mean(run: list[NoiseMeasurement]) -> NoiseMeasurement:
    if len(run) == 1:
        return run[0]
    weights = [found.error**-2 for found in run]
    correlation = Correlation.mixed([found.correlation for found in run if found.correlation], weights)
    grids = [found.cells for found in run if found.cells]
    side = sorted(cells.side for cells in grids)[len(grids) // 2]
    cells = Cells.stacked([cells for cells in grids if cells.side == side])
    trend = cells.trend(fit_levels(cells))
    return replace(run[len(run) // 2], correlation=correlation, trend=trend)


def _on_cells(trend: Trend | None, cells: Cells) -> np.ndarray | float:
    return trend.log_at(*cells.centres) if trend else 0.0


def _with_trend(own: NoiseMeasurement, trend: Trend | None) -> NoiseMeasurement:
    """The level is that at trend = 1, so it changes with the trend."""
    assert own.cells
    change = _on_cells(own.trend, own.cells) - _on_cells(trend, own.cells)
    variances = np.broadcast_to(np.exp(2 * change), own.cells.level.shape)
    factor = math.sqrt(np.average(variances, weights=own.cells.weight + 1e-30))
    return replace(own, trend=trend, sigma_q=own.sigma_q * factor, sigma_u=own.sigma_u * factor)
