"""`baseline`: fitting the base level of Q and U on each channel's blank sky, and subtracting it.

A base level hides blank sky, and emission biases the fit. So the search for blank sky and the fit alternate
until the fit settles. The least squares themselves are in `noise.base_level`.
"""

from __future__ import annotations

import math
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Collection, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Plane, Window, has_measurement
from ..arrays.statistics import robust_rms, sample_evenly
from ..errors import PolbiasError
from ..noise.base_level import BaseLevel, FittedSky, fit_base_level
from ..noise.blank import BlankSky
from ..noise.channels import CubeNoise
from ..noise.model import NoiseShape
from ..noise.sample import FEWEST_PIXELS, Sampler, given_shape_layer
from .chunks import ChunkPixels, Cube, Job, Layer, ReadLayer
from .engine import WHOLE_PLANE_PIXELS, Engine
from .runner import Runner

_MOST_ROUNDS = 8  # of search and fit
_SETTLED = 0.06  # σ; once a round moves the fit by less, the next is the last
_EMISSION_WEIGHT = 1e-4  # relative to blank sky; it matters only in a row that has no blank sky
_FEWEST_BEAMS = 20  # of blank sky in the map; a constant level is then good to 0.2 σ
# A row that gets its own level needs this much blank sky, both in correlation lengths and in pixels.
_FEWEST_LENGTHS, _FEWEST_IN_A_ROW = 3, 10
_SHORT_ROW = 3  # a row with data in under this many times as much is exempt, as at the rim of a round map
_STRONGEST_STRIPE = 4.0  # times the scatter of the rows' levels in Stokes I; a higher row is emission
_SIXTEENTH, _QUARTILE = 1.534, 0.674  # how far these quantiles of Gaussian noise lie below its mean, in σ
_NOISE_UP_TO = 3.0  # σ above a row's level in Stokes I; a higher pixel is emission
_MOST_NAMED = 6  # runs of rows in a message


class _ChannelFit(NamedTuple):
    """The base level of one channel."""

    level: BaseLevel
    sky: FittedSky
    rms: float
    """The rms of the level over the map, in σ."""
    floor: float
    """A pixel whose |Q| and |U| are at most this is padding."""
    problem: str
    """Why the fit cannot be used, or ''."""


def subtract_base_level(
    cube: Cube, runner: Runner, kinds: Sequence[str], chosen: Sequence[int] = ()
) -> tuple[Cube, dict[int, float]]:
    """Fit these kinds of base level in every channel, and subtract them from Q and U.

    Returns the new cube, whose `noise_spec` holds the error of the fit, and the rms of each fitted channel's
    level in σ. A channel with too little blank sky is refused if it is among the `chosen` (by default, all).
    Otherwise it stays as it is.
    """
    engine = Engine(cube, runner, CubeNoise(cube.noise_spec, cube.beams))
    found = engine.map_channels(_FitJob(kinds), cube.channels)
    for channel in chosen or cube.channels:
        if (fit := found[channel]) and fit.problem:
            where = f" in channel {channel}" if len(cube.channels) > 1 else ""
            raise PolbiasError(f"baseline cannot be fitted{where}: {fit.problem}")
    fits = {channel: fit for channel, fit in found.items() if fit and not fit.problem}
    if not fits:
        return cube, {}
    q, u = cube.layers["Q"], cube.layers["U"]
    cube = cube.with_layers({"Q": _SubtractedLayer(q, u, 0, fits), "U": _SubtractedLayer(u, q, 1, fits)})
    spec = replace(cube.noise_spec, base_sky={channel: fit.sky for channel, fit in fits.items()})
    return replace(cube, noise_spec=spec), {channel: fit.rms for channel, fit in fits.items()}


@dataclass(frozen=True)
class _SubtractedLayer:
    """Stokes Q (`index` 0) or U (1) minus its base level. Padding comes out as exact zeros."""

    layer: Layer
    partner: Layer
    index: int
    fits: Mapping[int, _ChannelFit]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with self.layer.opened() as read_own, self.partner.opened() as read_partner:

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                values = np.array(read_own(channels, window, step))
                for channel, plane, partner in zip(channels, values, read_partner(channels, window, step)):
                    if fit := self.fits.get(channel):
                        padding = np.maximum(np.abs(plane), np.abs(partner)) <= fit.floor
                        plane[:] = np.where(padding, 0, plane - fit.level.at(window, step)[self.index])
                return values

            yield read


@dataclass(frozen=True)
class _FitJob(Job["_ChannelFit | None"]):
    """Fits the base level of a chunk's only channel. The result is None for a channel without data."""

    kinds: Sequence[str]

    def run(self, pixels: ChunkPixels) -> _ChannelFit | None:
        plane, kinds = pixels.plane(pixels.chunk.selected[0]), self.kinds
        level: BaseLevel | None = None
        floor, is_last = 0.0, False
        for number in range(1, _MOST_ROUNDS + 1):
            sampler = Sampler(_TrialPlane(plane, level, floor, kinds), plane.bounds, ("I",))
            if sampler.qu.count < FEWEST_PIXELS:
                return None
            floor = floor or sampler.qu.floor
            sky, before = _WeightedSky(plane, BlankSky(sampler), floor), level
            level, fitted = fit_base_level(partial(sky.strips, is_last, before), plane.bounds.shape, kinds)
            if is_last:
                break
            change = before and BaseLevel(level.rows - before.rows, level.columns - before.columns)
            is_last = number == _MOST_ROUNDS - 1 or bool(change and sky.rms_in_sigma(change) < _SETTLED)
        assert level
        # Subtracting levels of rows or columns that are mere noise would only add their errors.
        needed = [k for k in kinds if k not in ("rows", "columns") or sky.has_stripes(k, level, fitted)]
        if len(needed) < len(kinds):
            level, fitted = fit_base_level(partial(sky.strips, True, None), plane.bounds.shape, needed)
        return _ChannelFit(level, sky.add_mask(fitted), sky.rms_in_sigma(level), floor, sky.problem(needed))


class _TrialPlane:
    """The `Plane` in which blank sky is sought: Q and U minus a trial level, and I without its stripes."""

    def __init__(self, plane: Plane, level: BaseLevel | None, floor: float, kinds: Sequence[str]) -> None:
        self._plane, self._level, self._floor, self._kinds = plane, level, floor, kinds
        self.channel, self.bounds, self.beam = plane.channel, plane.bounds, plane.beam
        self.names: Collection[str] = set(plane.names) - {"noiseregion"}  # which would confine the search

    def read(self, name: str, window: Window, step: int = 1) -> np.ndarray:
        values = self._plane.read(name, window, step)
        if name == "I" and "rows" in self._kinds:
            values = _remove_stripes(values)
        if name == "I" and "columns" in self._kinds:
            values = _remove_stripes(values.T).T
        if name in ("Q", "U") and self._level is not None:
            good = _has_data(np.stack([self._plane.read(each, window, step) for each in "QU"]), self._floor)
            level = self._level.at(window, step)["QU".index(name)]
            values = np.where(good, values - level, 0).astype(values.dtype)
        return values


class _WeightedSky:
    """The pixels of a plane with their weights in the fit, given the blank `sky` that one round found."""

    def __init__(self, plane: Plane, sky: BlankSky, floor: float) -> None:
        blank = sky.planes["QU"]
        self._plane, self._floor = plane, floor
        self._noise_shape = partial(NoiseShape(given_shape_layer(plane), sky.trend).at, plane)
        self._length = max(sky.length * blank.step, 1.0)  # of the noise correlation, in pixels
        if sky.filled:  # emission seems to fill the map, so only the user's noiseregion counts as blank
            named = "noiseregion" in plane.names and plane.read("noiseregion", blank.window, blank.step) > 0
            blank = sky.everywhere.only(np.asarray(named))
        self._blank, self._good = blank, sky.everywhere.good
        sample = sample_evenly(blank.layers, blank.good if blank.count else self._good)
        self._sigma = robust_rms(sample) * blank.unit or 1.0
        shapes = np.broadcast_to(self._relative_noise(blank.window, blank.step), blank.good.shape)
        self._least_noise = float(shapes[self._good].min(initial=np.inf))
        # The number of pixels in each row and in each column. `strips` counts them.
        height, width = plane.bounds.shape
        self._data_counts = np.zeros(height), np.zeros(width)
        self._blank_counts = np.zeros(height), np.zeros(width)

    def _relative_noise(self, window: Window, step: int = 1) -> np.ndarray:
        return np.asarray(self._noise_shape(window, step))

    def rms_in_sigma(self, level: BaseLevel) -> float:
        """Return the rms of a base level over the map, in units of the local noise."""
        window, step = self._blank.window, self._blank.step
        relative = level.at(window, step) / self._relative_noise(window, step)
        return math.sqrt(np.mean(relative[:, self._good] ** 2)) / self._sigma

    def has_stripes(self, kind: str, level: BaseLevel, fitted: FittedSky) -> bool:
        """Return whether the fitted levels of the 'rows' or the 'columns' are more than noise."""
        return fitted.shows(kind, getattr(level, kind) / (self._sigma * self._least_noise), self._length)

    def add_mask(self, fitted: FittedSky) -> FittedSky:
        """Return the description of a fit with a coarse map of the weights of the pixels that it left out."""
        grid = self._blank.coarse_grid()
        weights = np.nan_to_num((self._least_noise / self._relative_noise(grid.window, grid.step)) ** 2)
        return replace(fitted, masked=(weights * ~grid.good).astype(np.float16), step=grid.step)

    def strips(
        self, is_last: bool, last_fit: BaseLevel | None
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
        """Yield each strip's window, Q and U as (2, y, x), and weights, for `fit_base_level`.

        Before the last round, emission has a little weight, or a strong stripe that passes for emission would
        never be fitted. Pixels far from the last fit then weigh less, or emission that the search has missed
        would leave a stripe of its own.
        """
        self._data_counts[1][:] = self._blank_counts[1][:] = 0
        for window in self._plane.bounds.strips(WHOLE_PLANE_PIXELS):
            qu = np.stack([self._plane.read(name, window) for name in "QU"])
            good = _has_data(qu, self._floor)
            blank = good & self._blank.contains(window, 1)
            for (rows, columns), flags in ((self._data_counts, good), (self._blank_counts, blank)):
                rows[window.y0 : window.y1] = flags.sum(axis=1)
                columns += flags.sum(axis=0)
            qu, noise = np.where(good, qu, 0), self._relative_noise(window)
            counted = blank if is_last else blank + _EMISSION_WEIGHT * good
            weights = counted * (self._least_noise / noise) ** 2
            if last_fit and not is_last:
                chi2 = np.mean(((qu - last_fit.at(window)) / (self._sigma * noise)) ** 2, axis=0)
                weights /= 1 + chi2**2
            yield window, qu, np.nan_to_num(weights)

    def problem(self, kinds: Sequence[str]) -> str:
        """Return a message if the map, or a row or column with its own level, lacks blank sky; else ''."""
        beams = self._blank_counts[0].sum() / self._length**2
        if beams < _FEWEST_BEAMS:
            return (
                f"emission leaves {beams:.0f} beams of blank sky, and it needs {_FEWEST_BEAMS}. Use a wider "
                "map, or leave baseline empty. If Stokes I only seems to fill the map, since it has a base "
                "level too, name the blank sky with noiseregion."
            )
        needed = max(_FEWEST_LENGTHS * self._length, _FEWEST_IN_A_ROW)
        for kind, data, blank in zip(("rows", "columns"), self._data_counts, self._blank_counts):
            lacking = np.flatnonzero((blank < needed) & (data > _SHORT_ROW * needed))
            if kind in kinds and lacking.size:
                return (
                    f"{kind} {_format_runs(lacking)} have under {needed:.0f} pixels of blank sky. "
                    "Use a wider map, or baseline='plane'."
                )
        return ""


def _remove_stripes(i: np.ndarray) -> np.ndarray:
    """Subtract the level of each row from Stokes I, since the search would take a high row for emission.

    A row's level is the lower of two estimates. One comes from its lower quartile, which a faint source
    hardly raises. The other is the median of its low pixels, which a bright source does not raise.
    """
    good = np.isfinite(i) & (i != 0)
    counts = good.sum(axis=1)
    if not counts.any():
        return i
    ordered, rows = np.sort(np.where(good, i, np.inf), axis=1), np.arange(len(i))
    sixteenths, quartiles = (np.where(counts > 0, ordered[rows, counts // n], 0) for n in (16, 4))
    sigma = np.median((quartiles - sixteenths)[counts > 0]) / (_SIXTEENTH - _QUARTILE)
    low = np.count_nonzero(ordered <= (quartiles + (_QUARTILE + _NOISE_UP_TO) * sigma)[:, None], axis=1)
    levels = np.minimum(quartiles + _QUARTILE * sigma, ordered[rows, low // 2])
    levels -= np.median(levels[counts > 0])
    highest = _STRONGEST_STRIPE * robust_rms(levels[counts > 0])
    return np.where(good, i - np.minimum(levels, highest)[:, None], i)


def _has_data(qu: np.ndarray, floor: float) -> np.ndarray:
    """Flag the pixels of Q and U, (2, y, x), that are neither masked nor padding."""
    return has_measurement(*qu) & (np.abs(qu).max(axis=0) > floor)


def _format_runs(numbers: np.ndarray) -> str:
    """Write rising numbers as '3~7, 12'."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    text = ", ".join(f"{run[0]}~{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_NAMED])
    return f"{text} and more" if len(runs) > _MOST_NAMED else text
