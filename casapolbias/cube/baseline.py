"""`baseline`: fit the base level of Q and U on the blank sky of each channel, and take it out of the cube."""

from __future__ import annotations

import math
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Plane, Window, WithoutLayer, usable
from ..arrays.statistics import robust_rms, thinned
from ..errors import PolbiasError
from ..noise.base_level import BaseLevel, FittedSky, fit_base_level
from ..noise.blank import BlankSky
from ..noise.channels import CubeNoise
from ..noise.model import NoiseShape
from ..noise.sample import FEWEST_PIXELS, Sampler, given_layer
from .chunks import ChunkPixels, ChunkPlane, Cube, Job, Layer, ReadLayer
from .engine import WHOLE_PLANE_PIXELS, Engine
from .runner import Runner

_MOST_ROUNDS, _SETTLED = 8, 0.06  # blank sky is sought anew until the fit moves by less, in σ
_MASKED_WEIGHT = 1e-4
_FEWEST_BEAMS = 20  # of blank sky; the constant is then good to 0.2 σ
_FEWEST_LENGTHS, _FEWEST_IN_A_ROW = 3, 10  # of blank sky in a row: correlation lengths, and pixels
_SHORT = 3  # a row with under so many times that, as at the rim of a round map, may go without
_STRONGEST_STRIPE = 4.0  # times the scatter of the rows' levels
_SIXTEENTH, _QUARTILE = 1.534, 0.674  # how far these quantiles of noise lie under its mean, in σ
_LOW_UP_TO = 3.0  # σ
_MOST_NAMED = 6  # runs of rows in a message


class ChannelBase(NamedTuple):
    """The base level of one channel."""

    level: BaseLevel
    sky: FittedSky
    size: float
    """Its rms over the map, in σ."""
    floor: float
    """Q and U up to this level are padding."""
    lacks: str
    """Why the fit cannot be used, or ''."""


def without_base_level(
    cube: Cube, runner: Runner, kinds: Sequence[str], chosen: Sequence[int] = ()
) -> tuple[Cube, dict[int, float]]:
    """The cube less its base level, and the size of that in σ for each channel with data.

    A channel with too little blank sky is refused. If it is not among the `chosen`, it only stays as it is.
    """
    engine = Engine(cube, runner, CubeNoise(cube.noise_spec, cube.beams))
    found = engine.each_alone(_BaseLevelJob(kinds), cube.channels)
    for channel in chosen or cube.channels:
        if channel in found and found[channel].lacks:
            where = f" in channel {channel}" * (len(cube.channels) > 1)
            raise PolbiasError(f"baseline cannot be fitted{where}: {found[channel].lacks}")
    found = {channel: base for channel, base in found.items() if not base.lacks}
    if not found:
        return cube, {}
    layers = {
        name: _LevelledLayer(cube.layers["Q"], cube.layers["U"], n, found) for n, name in enumerate("QU")
    }
    spec = replace(cube.noise_spec, base_sky={channel: base.sky for channel, base in found.items()})
    levelled = replace(cube, layers={**cube.layers, **layers}, noise_spec=spec)
    return levelled, {channel: base.size for channel, base in found.items()}


@dataclass(frozen=True)
class _LevelledLayer:
    """Stokes Q or U less its base level. Padding comes out as exact zeros."""

    q: Layer
    u: Layer
    index: int
    bases: Mapping[int, ChannelBase]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with self.q.opened() as read_q, self.u.opened() as read_u:
            read_own, read_other = (read_u, read_q) if self.index else (read_q, read_u)

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                values = np.array(read_own(channels, window, step))
                others = read_other(channels, window, step)
                for plane, other, base in zip(values, others, map(self.bases.get, channels)):
                    if base:
                        padding = np.maximum(np.abs(plane), np.abs(other)) <= base.floor
                        plane[:] = np.where(padding, 0, plane - base.level.at(window, step)[self.index])
                return values

            yield read


class _LevelledPlane(WithoutLayer):
    """A plane less a trial base level, and without the `noiseregion` that would confine the search."""

    def __init__(self, plane: Plane, level: BaseLevel | None, floor: float, kinds: Sequence[str]) -> None:
        super().__init__(plane, "noiseregion")

        def read(name: str, window: Window, step: int = 1) -> np.ndarray:
            values = plane.read(name, window, step)
            if name == "I":
                values = _without_stripes(values) if "rows" in kinds else values
                return _without_stripes(values.T).T if "columns" in kinds else values
            if name not in ("Q", "U") or level is None:
                return values
            good = _measured(np.stack([plane.read(each, window, step) for each in "QU"]), floor)
            return np.where(good, values - level.at(window, step)["QU".index(name)], 0).astype(values.dtype)

        self.read = read


class _BaseLevelJob(Job["dict[int, ChannelBase]"]):
    def __init__(self, kinds: Sequence[str]) -> None:
        self._kinds = kinds

    def run(self, pixels: ChunkPixels) -> dict[int, ChannelBase]:
        planes = (ChunkPlane(pixels, channel) for channel in pixels.chunk.selected)
        return {plane.channel: base for plane in planes if (base := _fit_channel(plane, self._kinds))}


def _fit_channel(plane: Plane, kinds: Sequence[str]) -> ChannelBase | None:
    """None for a channel without data."""
    level: BaseLevel | None = None
    floor, is_last = 0.0, False
    for number in range(1, _MOST_ROUNDS + 1):
        trial = _LevelledPlane(plane, level, floor, kinds)
        sampler = Sampler(trial, plane.bounds, ("I",))
        if sampler.qu.count < FEWEST_PIXELS:
            return None
        floor = floor or sampler.qu.floor
        sky = _FittedPixels(plane, BlankSky(sampler), floor)
        before = level
        level, fitted = fit_base_level(partial(sky.strips, is_last, level), plane.bounds.shape, kinds)
        if is_last:
            break
        change = before and BaseLevel(level.rows - before.rows, level.columns - before.columns)
        is_last = number == _MOST_ROUNDS - 1 or bool(change and sky.in_sigma(change) < _SETTLED)
    assert level
    # Levels of rows that blank sky does not show would only add their errors.
    shown = [kind for kind in kinds if kind not in ("rows", "columns") or sky.shows(kind, level, fitted)]
    if len(shown) < len(kinds):
        level, fitted = fit_base_level(partial(sky.strips, True, None), plane.bounds.shape, shown)
    return ChannelBase(level, sky.described(fitted), sky.in_sigma(level), floor, sky.lacks(shown))


class _FittedPixels:
    """The pixels to fit on, weighted by their noise. `sky` is that of the plane less the last fit."""

    def __init__(self, plane: Plane, sky: BlankSky, floor: float) -> None:
        blank = sky.planes["QU"]
        self._plane, self._floor, self._trend = plane, floor, sky.trend
        self._length = max(sky.length * blank.step, 1.0)
        if sky.filled:
            named = "noiseregion" in plane.names and plane.read("noiseregion", blank.window, blank.step) > 0
            blank = sky.everywhere.only(np.asarray(named))
        self.blank, self._good = blank, sky.everywhere.good
        self._sigma = (
            robust_rms(thinned(blank.layers, blank.good if blank.count else self._good)) * blank.unit or 1.0
        )
        shapes = np.broadcast_to(self.shape(blank.window, blank.step), blank.good.shape)
        self._quietest = float(shapes[self._good].min(initial=np.inf))
        self._data = np.zeros(plane.bounds.shape[0]), np.zeros(plane.bounds.shape[1])
        self._blank = np.zeros(plane.bounds.shape[0]), np.zeros(plane.bounds.shape[1])

    def shape(self, window: Window, step: int = 1) -> np.ndarray:
        """The relative noise at every `step`-th pixel."""
        return np.asarray(NoiseShape(given_layer(self._plane), self._trend).at(self._plane, window, step))

    def in_sigma(self, level: BaseLevel) -> float:
        """The rms of a base level over the map, in σ."""
        window, step = self.blank.window, self.blank.step
        return (
            math.sqrt(np.mean((level.at(window, step) / self.shape(window, step))[:, self._good] ** 2))
            / self._sigma
        )

    def shows(self, kind: str, level: BaseLevel, fitted: FittedSky) -> bool:
        """Whether the fitted levels of the 'rows' or the 'columns' are more than noise."""
        return fitted.shows(kind, getattr(level, kind) / (self._sigma * self._quietest), self._length)

    def described(self, fitted: FittedSky) -> FittedSky:
        """Add the pixels that the fit has left out."""
        grid = self.blank.coarse_grid()
        weights = np.nan_to_num((self._quietest / self.shape(grid.window, grid.step)) ** 2)
        return replace(fitted, masked=(weights * ~grid.good).astype(np.float16), step=grid.step)

    def strips(
        self, is_last: bool, last_fit: BaseLevel | None
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
        """The map for `fit_base_level`. The data and the blank sky of each row and column are counted too.

        Until the last round, masked sky has a little weight, or a strong stripe would never be fitted. Pixels
        far from the last fit then weigh less, or emission that was missed would leave a stripe of its own.
        """
        self._data[1][:] = self._blank[1][:] = 0
        for window in self._plane.bounds.strips(WHOLE_PLANE_PIXELS, 1):
            layers = np.stack([self._plane.read(name, window) for name in "QU"])
            good = _measured(layers, self._floor)
            blank = good & self.blank.contains(window, 1)
            for (rows, columns), counted in ((self._data, good), (self._blank, blank)):
                rows[window.y0 : window.y1] = counted.sum(axis=1)
                columns += counted.sum(axis=0)
            layers, shape = np.where(good, layers, 0), self.shape(window)
            weights = (blank if is_last else blank + _MASKED_WEIGHT * good) * (self._quietest / shape) ** 2
            if last_fit and not is_last:
                weights /= (
                    1 + np.mean(((layers - last_fit.at(window)) / (self._sigma * shape)) ** 2, axis=0) ** 2
                )
            yield window, layers, np.nan_to_num(weights)

    def lacks(self, kinds: Sequence[str]) -> str:
        """Why the map, or a row or column that gets its own level, has too little blank sky; or ''."""
        beams = self._blank[0].sum() / self._length**2
        if beams < _FEWEST_BEAMS:
            return (
                f"emission leaves {beams:.0f} beams of blank sky, and it needs {_FEWEST_BEAMS}. Use a wider "
                "map, or leave baseline empty. If Stokes I only seems to fill the map, since it has a base "
                "level too, name the blank sky with noiseregion."
            )
        needed = max(_FEWEST_LENGTHS * self._length, _FEWEST_IN_A_ROW)
        for kind, data, blank in zip(("rows", "columns"), self._data, self._blank):
            lacking = np.flatnonzero((blank < needed) & (data > _SHORT * needed))
            if kind in kinds and lacking.size:
                return (
                    f"{kind} {_runs(lacking)} have under {needed:.0f} pixels of blank sky. Use a wider map, "
                    "or baseline='plane'."
                )
        return ""


def _without_stripes(i: np.ndarray) -> np.ndarray:
    """Stokes I less the levels of its rows, which would pass for emission. It serves only the search.

    A row's lower quartile hardly sees a faint source, and the median of its low pixels does not see a bright
    one. A row far above all others is emission throughout.
    """
    good = np.isfinite(i) & (i != 0)
    counts = good.sum(axis=1)
    if not counts.any():
        return i
    ordered, rows = np.sort(np.where(good, i, np.inf), axis=1), np.arange(len(i))
    lowest, quartiles = (np.where(counts > 0, ordered[rows, counts // n], 0) for n in (16, 4))
    sigma = np.median((quartiles - lowest)[counts > 0]) / (_SIXTEENTH - _QUARTILE)
    low = np.count_nonzero(ordered <= (quartiles + (_QUARTILE + _LOW_UP_TO) * sigma)[:, None], axis=1)
    levels = np.minimum(quartiles + _QUARTILE * sigma, ordered[rows, low // 2])
    levels -= np.median(levels[counts > 0])
    highest = _STRONGEST_STRIPE * robust_rms(levels[counts > 0])
    return np.where(good, i - np.minimum(levels, highest)[:, None], i)


def _measured(layers: np.ndarray, floor: float) -> np.ndarray:
    return usable(*layers) & (np.abs(layers).max(axis=0) > floor)


def _runs(numbers: np.ndarray) -> str:
    """Rising numbers as '3~7, 12'."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    named = [f"{run[0]}~{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(named[:_MOST_NAMED]) + " and more" * (len(named) > _MOST_NAMED)
