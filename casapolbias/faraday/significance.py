"""How likely noise alone is to give a peak, after the search over Faraday depth."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .band import Band, Depths

_SIGNIFICANCES = np.concatenate([np.linspace(-6, 10, 321), np.geomspace(10.1, 1e4, 200)])
# Each significance as the height of a Rayleigh variable that is exceeded equally often.
_HEIGHTS = np.sqrt(-2 * special.log_ndtr(-_SIGNIFICANCES))
_RARE = 6.0  # a peak this high is so rare that the chances of its causes simply add


def gaussian_significance(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The value that a unit Gaussian exceeds as often as blank sky has a peak of this many σ.

    The spectrum is above the height at its first depth, or crosses it further on. Rice's formula gives
    the mean number of crossings, and they are taken to be independent.
    """
    height = np.maximum(height, 1e-3, dtype=float)
    crossings = _crossings(height, band, depths)
    at_one_depth = np.exp(-(np.minimum(height, _RARE) ** 2) / 2)
    common = np.log(-np.expm1(np.log1p(-at_one_depth) - crossings * at_one_depth))
    log_chance = np.where(height < _RARE, common, np.log1p(crossings) - height**2 / 2)
    equivalent = np.sqrt(-2 * np.minimum(log_chance, 0))
    return (equivalent + np.interp(equivalent, _HEIGHTS, _SIGNIFICANCES - _HEIGHTS)).astype(np.float32)


def chance_of_no_crossing(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The chance that noise, once under this many σ at the first depth, stays there over the whole range."""
    return np.exp(-_crossings(height, band, depths) * np.exp(-(height**2) / 2))


def _crossings(height: np.ndarray, band: Band, depths: Depths) -> np.ndarray:
    """The mean number of upward crossings of a height, over the chance to exceed it at one depth."""
    length = 0.0 if depths.is_single else depths.high - depths.low
    return height * (2 * band.spread * length / math.sqrt(2 * math.pi))
