"""Fit the noise levels of a map's cells. Three kinds of model compete, and each pays for its free terms.

A polynomial follows a primary-beam correction, round Gaussians the rise around bright sources, and a filter
that stops at edges the tiles of a mosaic.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from .cells import CLEARLY, Cells

_FEWEST_CELLS = 16
_WORTH_FOLLOWING = 0.04  # in log σ; an error below it leaves a bias under 0.05 σ
_DEGREES = (0, 2, 4, 6, 8)
_COST_OF_A_TERM = 4.0  # in χ²; twice what a term gains by chance, on average twice over
_EDGE = 2.4  # standard errors between two levels at which they mix with a weight of 1/e
_MOST_GAUSSIANS = 6
_WIDEST_GAUSSIAN, _GAUSSIANS_TRIED = 1 / 6, 8  # its rms as a share of the map; the widths that are tried
_STIFFNESS = 0.05  # a weak prior on a polynomial's terms, against swings where there are no cells
_FADES_AT = 20  # the polish fades where the data end, and hold under 1/20 of its weight
_FIRST_AVERAGE, _LATER_AVERAGE = 7, 4  # independent values in the filter's first pass, and in each later one
_FILTER_TERMS = 2.8  # the free terms that the filter uses for each area over which it averages
_MOST_CHI2 = 6  # the filter's weight is nil there
_POLISHED_TO = 0.015  # in log σ; it sets the width over which residuals are averaged


def is_uniform(cells: Cells) -> bool:
    """Whether one level describes the cells, in patches of every size and in their overall curvature."""
    if np.count_nonzero(cells.weight) < _FEWEST_CELLS or min(cells.level.shape) < 3:
        return True
    cells = cells.minus(np.average(cells.level, weights=cells.weight))
    width = 2
    while width < max(cells.level.shape):
        mean, weight = cells.local_mean(width)
        if np.any((np.abs(mean) - _WORTH_FOLLOWING / 2) * np.sqrt(weight) > CLEARLY):
            return False
        width *= 2
    bowl = _polynomial(cells, 2)
    gain = float(np.sum(cells.weight * bowl**2))
    return gain < (CLEARLY + 1) ** 2 or gain < _WORTH_FOLLOWING**2 / 4 * cells.weight.sum()


def fit_levels(cells: Cells) -> np.ndarray | None:
    """The simplest model that describes the cells' levels, about their median. None if they are uniform."""
    if is_uniform(cells):
        return None
    cells = cells.minus(cells.median)

    def cost(candidate: tuple[np.ndarray, float]) -> float:
        model, terms = candidate
        return float(np.sum(cells.weight * (cells.level - model) ** 2)) + _COST_OF_A_TERM * terms

    most = np.count_nonzero(cells.weight) / 4
    smooth = [(_polynomial(cells, n), _terms(n)) for n in _DEGREES if n <= 2 or _terms(n) <= most]
    best = min(range(len(smooth)), key=lambda n: cost(smooth[n]))
    if best <= 1 and is_uniform(cells.minus(smooth[best][0])):
        return smooth[best][0]
    candidates = [smooth[best], *(_with_gaussians(cells, degree) for degree in _DEGREES[: min(best, 1) + 1])]
    for model, terms in (smooth[n] for n in range(min(best, 1) + 1)):
        local, more_terms = _filtered(cells.minus(model))
        candidates.append((model + local, terms + more_terms))
    return _polished(min(candidates, key=cost)[0], cells)


def _terms(degree: int) -> float:
    return (degree + 1) * (degree + 2) / 2


def _polynomial(cells: Cells, degree: int) -> np.ndarray:
    """The weighted least-squares fit, at every cell."""
    along_y, along_x = (legvander(np.linspace(-1, 1, n), degree) for n in cells.level.shape)
    i, j = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    pairs_y, pairs_x = ((p[:, :, None] * p[:, None]).reshape(len(p), -1) for p in (along_y, along_x))
    moments = (pairs_y.T @ cells.weight @ pairs_x).reshape((degree + 1,) * 4)
    normal = moments[i[:, None], i, j[:, None], j] + np.diag(_STIFFNESS * (i + j) ** 2.0)
    coefficients = np.zeros((degree + 1, degree + 1))
    coefficients[i, j] = np.linalg.solve(normal, (along_y.T @ (cells.weight * cells.level) @ along_x)[i, j])
    return along_y @ coefficients @ along_x.T


def _with_gaussians(cells: Cells, degree: int) -> tuple[np.ndarray, float]:
    """A low polynomial with a Gaussian on each clear rise, and the number of free terms."""
    rows, columns = (np.arange(n, dtype=float) for n in cells.level.shape)
    y, x = rows[:, None] / len(rows) - 0.5, columns / len(columns) - 0.5
    basis = [y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    model = _polynomial(cells, degree)
    for _ in range(_MOST_GAUSSIANS):
        found = _clearest_rise(cells.minus(model))
        if found is None:
            break
        row, column, width = found
        y, x = (rows[:, None] - row) / width, (columns - column) / width
        rise = np.exp(-(y**2 + x**2) / 2)
        # The derivatives let the fit shift the Gaussian and change its width.
        basis += [rise, rise * y, rise * x, rise * (y**2 + x**2)]
        design = np.reshape(basis, (len(basis), -1))
        weighted = design * cells.weight.ravel()
        terms = np.linalg.solve(weighted @ design.T + np.eye(len(basis)), weighted @ cells.level.ravel())
        model = (terms @ design).reshape(model.shape)
    return model, len(basis)


def _clearest_rise(cells: Cells) -> tuple[int, int, float] | None:
    """The row, column and rms width of the Gaussian that fits best, if it is clearly there."""
    best, found = CLEARLY, None
    for width in np.geomspace(1, max(_WIDEST_GAUSSIAN * max(cells.level.shape), 1), _GAUSSIANS_TRIED):
        along_y, along_x = (_gaussians(n, width) for n in cells.level.shape)
        matched = along_y @ (cells.weight * cells.level) @ along_x
        significance = matched / np.sqrt(along_y**2 @ cells.weight @ along_x**2 + 1)
        if significance.max() > best:
            row, column = np.unravel_index(significance.argmax(), significance.shape)
            best, found = significance.max(), (int(row), int(column), float(width))
    return found


def _polished(model: np.ndarray, cells: Cells) -> np.ndarray:
    """Add what the model misses over wide areas. Each kind rounds off the plateau of a mosaic."""
    width = max(1 / (_POLISHED_TO * math.sqrt(4 * math.pi * np.median(cells.weight[cells.weight > 0]))), 1.0)
    along_y, along_x = (_gaussians(n, width) for n in model.shape)
    total = along_y @ cells.weight @ along_x + _POLISHED_TO**-2 / _FADES_AT
    for _ in range(2):
        model = model + along_y @ (cells.weight * (cells.level - model)) @ along_x / total
    return model


def _gaussians(n: int, width: float) -> np.ndarray:
    """Row k is a Gaussian of this rms width around cell k."""
    return np.exp(-np.minimum((np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2, 60) / 2)


def _filtered(cells: Cells) -> tuple[np.ndarray, float]:
    """Average each cell with neighbours ever further away, as far as their levels agree.

    Also gives the number of free terms that this amounts to.
    """
    level, weight = cells.level.astype(np.float32), cells.weight.astype(np.float32)
    ny, nx = level.shape
    taps = np.array([0.25, 0.5, 0.25], np.float32)
    for octave in range(max(round(math.log2(max(ny, nx))) - 1, 1)):
        reach = 2**octave
        levels, weights = np.pad(level, reach), np.pad(weight, reach)
        total, shares = np.zeros((2, ny, nx), np.float32)
        for row, column in np.ndindex(3, 3):
            cut = np.s_[row * reach : row * reach + ny, column * reach : column * reach + nx]
            both = weight * weights[cut] / (weight + weights[cut] + np.float32(1e-20))
            chi2 = np.minimum((level - levels[cut]) ** 2 * both / _EDGE**2, _MOST_CHI2)
            share = taps[row] * taps[column] * weights[cut] * np.exp(-chi2 * chi2)
            total += share * levels[cut]
            shares += share
        level = (total / np.maximum(shares, 1e-20)).astype(np.float32)
        weight = np.maximum(weight, shares * (_LATER_AVERAGE if octave else _FIRST_AVERAGE))
    if not weight.all():
        level = level[tuple(ndimage.distance_transform_edt(weight == 0, None, False, True))]
    return level, _FILTER_TERMS * float(np.sum(cells.weight / np.maximum(weight, 1e-20)))
