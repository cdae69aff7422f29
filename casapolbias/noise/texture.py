"""What differences between nearby pixels tell of the noise. They need no blank sky."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np

from ..imaging.statistics import MEDIAN_DEVIATION, quantile
from .correlation import WHITE_LIMIT
from .sample import Sample

_FEWEST_STENCILS = 10
_RATIO_ERROR, _CLEARLY = 2.0, 3.5  # of the log ratio in one stencil; standard errors
_ROUNDING = 1e-12  # the power that the rounding of float32 gives
_FLOOR, _FAINT = 1e-3, 0.1  # that share of this quantile of the powers keeps their logarithms finite
_LENGTHS = np.linspace(0.3, 12, 118)
_RHO_1, _RHO_2, _RHO_4 = (np.exp2(-4 * (lag / _LENGTHS) ** 2) for lag in (1, 2, 4))
# The power of second differences at lag 2 over that at lag 1, for a Gaussian ρ of each length.
_RATIOS = (6 - 8 * _RHO_2 + 2 * _RHO_4) / (6 - 8 * _RHO_1 + 2 * _RHO_2)


class Texture(NamedTuple):
    """The roughness of the noise."""

    ratios: tuple[float, ...]
    """Along each axis that has adjacent pixels: 1 for white noise, up to 16 for smooth noise."""
    stencils: int
    sigmas: tuple[float, ...]
    """Of each layer, if the noise is white; 0 for a model without noise."""

    @property
    def length(self) -> float:
        """The shorter correlation length, in samples. It saturates above about 8."""
        return float(np.interp(min(self.ratios, default=1), _RATIOS, _LENGTHS))

    @property
    def longer_length(self) -> float:
        """The longer correlation length, in samples."""
        return float(np.interp(max(self.ratios, default=1), _RATIOS, _LENGTHS))

    @property
    def adjacent(self) -> float:
        """The correlation of adjacent samples."""
        return float(np.interp(max(self.ratios, default=1), _RATIOS, _RHO_1))

    @property
    def white(self) -> bool:
        """True unless a correlation above the limit stands clear of the sampling error."""
        scatter = _RATIO_ERROR / math.sqrt(max(self.stencils, 1))
        return math.log(max(self.ratios, default=1)) < max(4 / 3 * WHITE_LIMIT, _CLEARLY * scatter)


def texture(samples: Sequence[Sample], masks: Sequence[np.ndarray], most: int) -> Texture:
    """From about `most` stencils per axis that lie wholly in the masks."""
    ratios, counts, fine = [], [], [np.empty((len(samples[0].layers), 0))]
    for swap in (False, True):
        pieces = [_differences(s.layers, mask, swap, most // len(samples)) for s, mask in zip(samples, masks)]
        near, far = np.concatenate(pieces, axis=2)
        if near.shape[1] < _FEWEST_STENCILS:
            continue
        powers = (near**2).sum(axis=0), (far**2).sum(axis=0)
        noisy = quantile(powers[0], 0.5) > _ROUNDING
        # In logarithms the local noise level cancels, and a bright source weighs little.
        floor = _FLOOR * quantile(powers[0], _FAINT) + _ROUNDING / 100
        logs = np.log(powers[1] + floor) - np.log(powers[0] + floor)
        ratios.append(math.exp(np.mean(logs)) if noisy else 1.0)
        counts.append(near.shape[1])
        fine.append(near if noisy else near[:, :0])
    sigmas = tuple(
        quantile(np.abs(layer), 0.5) / MEDIAN_DEVIATION / math.sqrt(6)
        for layer in np.concatenate(fine, axis=1)
    )
    return Texture(tuple(ratios), min(counts, default=0), sigmas)


def _differences(layers: np.ndarray, mask: np.ndarray, swap: bool, most: int) -> np.ndarray:
    """Second differences at lags 1 and 2 along one axis, as (lag, layer, stencil)."""
    skip = max(np.count_nonzero(mask) // most, 1)
    if swap:
        values, fits = layers[:, ::skip].swapaxes(1, 2), mask[::skip].T
        skip = 1
    else:
        values, fits = layers, mask
    stop = max(len(fits) - 4, 0)
    shifts = [slice(k, stop + k, skip) for k in range(5)]
    a, b, c, d, e = (values[:, shift] for shift in shifts)
    whole = np.logical_and.reduce([fits[shift] for shift in shifts])
    both = np.stack([b + d - 2 * c, a + e - 2 * c]).reshape(2, len(layers), -1)
    return both.compress(whole.ravel(), axis=2)
