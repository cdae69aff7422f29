"""The check of a noise model: whether Q/σ and U/σ have unit variance on blank sky, all over the map."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..imaging.plane import Level, Plane, WithoutLayer
from ..imaging.window import Window
from .cells import Cells, cell_side
from .correlation import Correlation
from .sample import FEWEST_PIXELS, Sample

_GRID = 8  # the parts are made of this many tiles along each axis
_FALSE_ALARMS = 0.004  # the share of runs on pure noise in which any part may fail by chance
_TOLERANCE = 0.13  # in log σ; it leaves a bias of about 0.15 σ
_FEWEST_VALUES = 30  # independent ones, in a part
_APART = 2.5  # standard errors between a part and the whole map
_TOO_ALIKE = 0.3  # the correlation of Q with U; calibration errors give less
# The height and the width of each kind of part in tiles, and its share of the false alarms.
_PARTS = {(8, 8): 0.1, (4, 4): 0.5, (2, 8): 0.12, (8, 2): 0.12, (4, 8): 0.03, (8, 4): 0.03}
_PARTS.update({(2, 2): 0.05, (1, 1): 0.05})
_SHARES_OF_STOKES = (0.1, 0.1, 0.8)  # Q, U and both: a wrong σ mostly bears on them alike
_SHARE_OF_ALIKE = 0.01
_PIXELS_FOR_PB, _USUAL_LENGTH = 100_000, 4.0  # the second in samples


class Misfit(NamedTuple):
    """A part of the map whose blank sky does not scatter as the model says."""

    stokes: str
    """'Q', 'U' or 'Q and U'."""
    ratio: float
    """The scatter over the model's σ."""
    window: Window | None
    """None for the whole map."""


class ScatterCheck(NamedTuple):
    """The outcome for one channel."""

    misfit: Misfit | None = None
    """The clearest one."""
    q_with_u: float = 0.0
    """The correlation of Q with U, if it is clearly too high for noise."""


def check_scatter(
    plane: Plane, blank: Sample, sigmas: tuple[Level, Level], correlation: Correlation, channels: int
) -> ScatterCheck:
    """Check one of so many channels. `sigmas` are those of Q and U on the grid of `blank`."""
    with np.errstate(all="ignore"):
        z = np.stack(
            [plane.read(name, blank.window, blank.step) / sigma for name, sigma in zip("QU", sigmas)]
        )
        good = blank.good & np.isfinite(z).all(axis=0) & (np.abs(z).max(axis=0) > 1e-12)
        z = np.where(good, z, 0).astype(float)
    if not good.any():
        return ScatterCheck()
    edges = [np.linspace(0, n, _GRID + 1).round().astype(int) for n in good.shape]
    to_rows, to_columns = (
        (e[:-1, None] <= np.arange(e[-1])) & (np.arange(e[-1]) < e[1:, None]) for e in edges
    )
    tiles = to_rows.astype(float) @ np.concatenate([z * z, good[None]]) @ to_columns.T.astype(float)
    parts, members, shares = _parts()
    of_q, of_u, count = tiles.reshape(3, -1) @ members
    power = np.stack([of_q, of_u, (of_q + of_u) / 2]) / np.maximum(count, 1)
    values = np.outer([1, 1, 2], count) / correlation.redundancy(blank.step, 2)

    # The cube root of χ² per value is nearly Gaussian (Wilson & Hilferty 1931).
    variance = 2 / (9 * np.maximum(values, 1))
    limits = -special.ndtri(_FALSE_ALARMS * shares / channels / 2)
    clarity = np.abs(np.cbrt(power) - 1 + variance) / np.sqrt(variance) / limits
    clarity[(values < _FEWEST_VALUES) | (np.abs(np.log(power + 1e-300)) < 2 * _TOLERANCE)] = 0
    row, part = np.unravel_index(clarity.argmax(), clarity.shape)
    misfit = None
    if clarity[row, part] > 1:
        # A level that is off everywhere may pass the tolerance first in some part, by chance.
        apart = abs(math.log((power[row, part] + 1e-300) / (power[row, 0] + 1e-300)))
        part = part if apart > _APART * math.sqrt(2 / values[row, part]) else np.intp(0)
        y0, y1, x0, x1 = (int(edges[n // 2][edge]) * blank.step for n, edge in enumerate(parts[part]))
        top, left = blank.window.y0, blank.window.x0
        window = Window(top + y0, top + y1, left + x0, left + x1).clipped(blank.window) if part else None
        misfit = Misfit(("Q", "U", "Q and U")[row], math.sqrt(power[row, part]), window)

    alike = float(np.vdot(z[0], z[1]) / math.sqrt(of_q[0] * of_u[0] + 1e-300))
    by_chance = -special.ndtri(_FALSE_ALARMS * _SHARE_OF_ALIKE / channels / 2)
    is_clear = abs(alike) > max(_TOO_ALIKE, by_chance / math.sqrt(values[0, 0]))
    return ScatterCheck(misfit, alike * is_clear)


@lru_cache(maxsize=1)
def _parts() -> tuple[list[Window], np.ndarray, np.ndarray]:
    """Rectangles of tiles, the whole map first; the tiles of each; each test's share of false alarms."""
    parts, shares = [], []
    for (height, width), share in _PARTS.items():
        corners = [range(0, _GRID - side + 1, min(side, 2)) for side in (height, width)]
        windows = [Window(y, y + height, x, x + width) for y in corners[0] for x in corners[1]]
        parts += windows
        shares += [share / len(windows)] * len(windows)
    members = np.zeros((len(parts), _GRID, _GRID))
    for member, part in zip(members, parts):
        member[part.within(parts[0])] = 1
    return parts, members.reshape(len(parts), -1).T, np.outer(_SHARES_OF_STOKES, shares)


def follows_primary_beam(plane: Plane) -> bool | None:
    """Whether the layer 'pb' covers the data and evens out their noise. None for a channel without data."""
    step = math.ceil(math.sqrt(plane.bounds.size / _PIXELS_FOR_PB))
    plain = Sample.read(WithoutLayer(plane, "pb"), ("Q", "U"), plane.bounds, step)
    if plain.count < FEWEST_PIXELS:
        return None
    evened = Sample.read(plane, ("Q", "U"), plane.bounds, step, like=plain)
    return evened.count == plain.count and _unevenness(evened) <= _unevenness(plain)


def _unevenness(sample: Sample) -> float:
    """The mean distance of the cells' levels from their median, in which a bright source weighs little."""
    cells = Cells.of(sample, sample.good, cell_side(sample, _USUAL_LENGTH), 1.0)
    return float(np.sum(cells.weight * np.minimum(np.abs(cells.level - cells.median), 1.0)))
