"""`binchans`: the step that averages channels."""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Mapping, Sequence

import numpy as np
from scipy import fft

from ..arrays.beams import mean_beam
from ..arrays.planes import Window, turned_back, usable
from ..arrays.units import SPEED_OF_LIGHT
from ..casa.tools import TaskLog
from ..cube.chunks import Cube, Layer
from ..cube.engine import Engine, measured_engine
from ..cube.runner import Runner
from ..errors import PolbiasError
from ..io.images.image import ChannelAxis, Image, Record, is_even, with_frequencies
from ..io.images.stokes import StokesInput
from ..io.regions.selection import Mask, Selection
from ..io.regions.shapes import Geometry
from ..maps.checks import named_channels
from ..noise.model import NoiseSpec
from .layers import NOISE_IMAGES, BinnedLayer, ComputedLayer, NoiseChange, rotation_layer

# `binchans`: which channels are averaged, and where they lie on the channel axis.


@dataclass(frozen=True)
class Bins:
    """Runs of `size` channels, from the first chosen one on. Each averages its chosen channels."""

    size: int
    chosen: Sequence[int]

    @classmethod
    def asked(cls, given: Any, chosen: Sequence[int]) -> Bins | None:
        """The bins that the parameter asks for, or None if each channel stays as it is."""
        span, text = chosen[-1] - chosen[0] + 1, str(1 if given == "" else given).strip().lower()
        if text != "all" and not (text.isdecimal() and int(text) > 0):
            raise PolbiasError(
                f"binchans={given!r} is not allowed. Give a number of channels from 1, or 'all'."
            )
        size = span if text == "all" else min(int(text), span)
        return cls(size, chosen) if size > 1 else None

    @classmethod
    def recorded(cls, entry: Any) -> Bins:
        """The bins that a record's `entry` describes."""
        size, runs = entry
        return cls(size, [channel for start, stop in runs for channel in range(start, stop)])

    @property
    def entry(self) -> list[Any]:
        """The bins in few characters, for a product's record."""
        groups = itertools.groupby(enumerate(self.chosen), lambda pair: pair[1] - pair[0])
        runs = ([channel for _, channel in group] for _, group in groups)
        return [self.size, [[run[0], run[-1] + 1] for run in runs]]

    def number(self, channel: int) -> int:
        """The number of the bin that holds a channel."""
        return (channel - self.chosen[0]) // self.size

    def numbers(self, channels: Sequence[int]) -> list[int]:
        """The numbers of the bins that hold any of these channels."""
        return sorted({self.number(channel) for channel in channels})

    def members(self, among: Sequence[int] | None = None) -> list[list[int]]:
        """The chosen channels of each bin, or those of them that are `among` these."""
        bins: list[list[int]] = [[] for _ in range(self.number(self.chosen[-1]) + 1)]
        for channel in self.chosen if among is None else among:
            bins[self.number(channel)].append(channel)
        return bins

    def axis(self, axis: ChannelAxis) -> ChannelAxis:
        """The bins' own axis. An even one stays even, so a bin that lacks channels keeps its full place."""
        first, stop = self.chosen[0], self.chosen[-1] + 1
        starts = np.arange(first, stop, self.size)

        def middles(values: np.ndarray) -> np.ndarray:
            if len(starts) == 1:
                return np.array([values[list(self.chosen)].mean()])
            if is_even(values[first:stop]):
                return values[starts] + (values[first + 1] - values[first]) * (self.size - 1) / 2
            return np.array([values[start : min(start + self.size, stop)].mean() for start in starts])

        velocities = None if axis.velocities is None else middles(axis.velocities)
        widths = axis.widths[starts] * self.size
        return axis._replace(values=middles(axis.values), widths=widths, velocities=velocities)

    def coordinates(self, geometry: Geometry, window: Window, stokes: str) -> Record:
        """CASA's coordinate system of a binned product."""
        image, first = geometry.image, self.chosen[0]
        assert image.channel_axis
        record = geometry.cropped_coordinates(range(first, first + 1), window, stokes)
        own, binned = image.channel_axis, self.axis(image.channel_axis)
        step = own.values[first + 1] - own.values[first]
        if image.is_spectral:
            return with_frequencies(record, binned.values, float(np.copysign(binned.widths[0], step)))
        return geometry.with_wider_channels(record, (binned.values[0] - own.values[first]) / step, self.size)

    def first_within(self, channels: range) -> dict[int, int]:
        """For each bin that reaches into these channels, the first one there. It gives a region's shape."""
        return {self.number(channel): channel for channel in reversed(self.chosen) if channel in channels}

    def mask(self, of_channels: Mask) -> Mask:
        """A mask on the bins. It keeps a pixel that is kept in any channel of the bin."""
        members = self.members()

        def mask(numbers: range, window: Window) -> np.ndarray:
            kept = np.zeros((len(numbers), *window.shape), bool)
            for plane, number in zip(kept, numbers):
                for channel in members[number]:
                    plane |= of_channels(range(channel, channel + 1), window)[0]
            return kept

        return mask

    def selection(self, selection: Selection) -> Selection:
        """A selection on the bins."""
        firsts = self.first_within(selection.region.channels)
        region = replace(
            selection.region,
            channels=range(self.number(self.chosen[-1]) + 1),
            footprint=lambda n: selection.region.footprint(firsts.get(n, firsts[0])),
        )
        return Selection(region, sorted(firsts), selection.mask and self.mask(selection.mask))


# How much of the polarisation is lost in a mean over channels, because the angle turns between them.

_VALUES = 4_000_000  # of each of Q and U; a larger bin is sampled
_STRONGEST = 0.02  # the share of the pixels that is searched
_OVERSAMPLING = 4
_LEAST_SNR = 7.0  # of the mean at the best rate of turning; noise then takes about 1%


def share_kept(layers: Mapping[str, Layer], bounds: Window, channels: Sequence[int]) -> float:
    """Compare the plain mean with the mean at the best rate of turning, in the pixels that show one clearly.

    A narrow line with a steady angle keeps all. The result is 1 where no pixel is bright enough to tell.
    """
    span = range(channels[0], channels[-1] + 1)
    step = math.ceil(math.sqrt(bounds.size * len(span) / _VALUES))
    with ExitStack() as stack:
        q, u = (stack.enter_context(layers[name].opened())(span, bounds, step) for name in "QU")
    z = (q + 1j * u).reshape(len(span), -1)
    z[~np.isin(span, channels)] = 0
    z = z[:, np.isfinite(z).all(axis=0) & z.any(axis=0)]
    if not z.size:
        return 1.0
    power = np.sum(np.abs(z / np.abs(z).max()) ** 2, axis=0, dtype=float)
    strongest = z[:, power >= np.quantile(power, 1 - _STRONGEST)].astype(complex)
    means = np.abs(fft.fft(strongest, _OVERSAMPLING * len(span), axis=0))
    # Most pixels hold noise alone. Its power is 2 σ² in each channel, and more in the sum if they correlate.
    of_sum = np.median(np.abs(z.sum(axis=0))) / math.sqrt(math.log(4))
    sigma = max(math.sqrt(np.median(power) / 2) * np.abs(z).max(), of_sum)
    best = means.max(axis=0)
    clear = best > _LEAST_SNR * sigma
    return float(means[0, clear].sum() / best[clear].sum()) if clear.any() else 1.0


_BEAMS_APART = 0.1  # in width; the mean of such beams is still Gaussian to about 1%
_LEAST_KEPT = 0.9  # of the polarisation, in a mean over channels


class Binning:
    """Averages the channels `with_data` of each bin. `stokes` describes the cube after that."""

    def __init__(self, bins: Bins, stokes: StokesInput, with_data: Sequence[int], log: TaskLog) -> None:
        image = stokes.image
        if not (image.is_spectral or is_even(np.asarray(image.channel_values))):
            raise PolbiasError(f"binchans needs frequencies or even channels, and {image.name} has neither.")
        self._bins, self._log, self.members = bins, log, bins.members(with_data)
        self.stokes = stokes.with_images(lambda each: _binned_image(each, bins, self.members))
        _warn_of_bins(stokes, bins, self.members, log)

    def apply(self, cube: Cube, runner: Runner, folder: str) -> tuple[Cube, NoiseChange]:
        """With `derotate`, each channel is first turned to the angle that it has in its bin."""
        image, members, engine = self.stokes.image, self.members, measured_engine(cube, runner)
        inputs, frequencies = [cube.layers["Q"], cube.layers["U"]], image.channel_values
        if "rm" in cube.layers:
            numbers = np.clip([*map(self._bins.number, cube.channels)], 0, len(members) - 1)
            own, of_bins = np.asarray(cube.frequencies), np.asarray(frequencies)[numbers]
            inputs.append(rotation_layer(cube.layers["rm"], SPEED_OF_LIGHT**2 * (own**-2 - of_bins**-2)))
        aligned = {name: ComputedLayer(partial(_aligned, n), inputs) for n, name in enumerate("QU")}
        self._warn_of_cancellation(replace(cube, layers=aligned))

        layers: dict[str, Layer] = {**cube.layers, **aligned}
        middles = [each[len(each) // 2 :][:1] for each in members]
        for name in layers.keys() - {"noiseregion"}:
            averaged = middles if name in ("angle", "rm") else members
            layers[name] = BinnedLayer(layers[name], averaged, in_quadrature=name in NOISE_IMAGES)
        frequencies, spec = frequencies if image.is_spectral else None, _without_noisechans(engine, members)
        binned = Cube(layers, cube.bounds, self.stokes.pixel_beams, spec, frequencies, image.channel_width)
        gains = np.array([_noise_gain(each, engine.noise.channel_correlation) for each in members])
        return binned, NoiseChange(members, gains)

    def _warn_of_cancellation(self, aligned: Cube) -> None:
        filled = [each for each in self.members if len(each) > 1]
        tried = {0, len(filled) // 2, len(filled) - 1} if filled else set()
        kept = min((share_kept(aligned.layers, aligned.bounds, filled[n]) for n in tried), default=1.0)
        if kept < _LEAST_KEPT:
            self._log.warn(
                f"The angle turns from channel to channel, as under Faraday rotation, and binchans cancels "
                f"{1 - kept:.0%} of the bright polarisation. Use fewer channels, pass the RM as derotate, "
                "or use polrm."
            )


def _aligned(part: int, q: np.ndarray, u: np.ndarray, rotation: np.ndarray | None = None) -> np.ndarray:
    """Q (part 0) or U (1), masked where both are padding, and turned back by any known rotation."""
    vector = (q, u) if rotation is None else turned_back(q, u, np.nan_to_num(rotation, posinf=0, neginf=0))
    return np.where(usable(q, u), vector[part], np.nan)


def _without_noisechans(engine: Engine, members: list[list[int]]) -> NoiseSpec:
    """No bin need be as empty as those channels, so the levels that they show become given ones."""
    cube, spec = engine.cube, engine.cube.noise_spec
    levels = [spec.sigma_q, spec.sigma_u]
    if spec.channels and not (spec.sigma_q or "sigma" in cube.layers):
        models = engine.measure([channel for each in members for channel in each])
        for n, sign in enumerate((1, -1)):
            found = {c: each.sigma0 * math.sqrt(1 + sign * each.imbalance) for c, each in models.items()}
            levels[n] = levels[n] or [found.get(channel) for channel in cube.channels]
    return replace(spec, sigma_q=levels[0], sigma_u=levels[1], channels=())


def _noise_gain(channels: Sequence[int], correlation: Sequence[float]) -> float:
    """The noise of the mean of these channels over that of one, given the correlation 1, 2, ... apart."""
    held = set(channels)
    pairs = sum(rho * sum(c + lag in held for c in channels) for lag, rho in enumerate(correlation, 1))
    return math.sqrt(len(channels) + 2 * pairs) / len(channels) if channels else math.nan


def _binned_image(image: Image, bins: Bins, members: list[list[int]]) -> Image:
    if image.channels == 1:
        return image
    assert image.channel_axis and image.axes.channel is not None
    shape, beams = list(image.shape), image.file.beams
    shape[image.axes.channel] = len(members)
    if beams is not None and len(beams) > 1:
        planes = range(beams.shape[1])
        beams = np.array([[mean_beam([image.beam(c, n) for c in each]) for n in planes] for each in members])
    file = replace(image.file, beams=beams)
    return replace(image, shape=tuple(shape), channel_axis=bins.axis(image.channel_axis), file=file)


def _warn_of_bins(stokes: StokesInput, bins: Bins, members: list[list[int]], log: TaskLog) -> None:
    log.info(f"Averaging the channels from {bins.chosen[0]} on in {len(members)} bins of {bins.size}")
    short = [number for number, each in enumerate(members) if 0 < len(each) < bins.size]
    if short and len(members) > 1:
        log.warn(
            f"{named_channels(short)} of the result: fewer than {bins.size} channels were averaged, so the "
            "axis may not give their mean. The result's bins lists them."
        )
    for each in members:
        beams = {beam for channel in each if (beam := stokes.beam(channel))}
        if beams and max(beam.mismatch(mean_beam([*beams])) for beam in beams) > _BEAMS_APART:
            log.warn(
                f"binchans averages beams that are over {_BEAMS_APART:.0%} from their mean, which the header "
                "gives. Bring the channels to one beam with commonbeam, or use polrm."
            )
            return
