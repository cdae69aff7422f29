"""`binchans`: the step that averages channels, and the axis, masks and selections of its bins."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Sequence

import numpy as np
from scipy import fft

from ..arrays.batches import channel_span
from ..arrays.beams import mean_beam
from ..arrays.planes import Window, derotate_qu, has_measurement
from ..arrays.units import SPEED_OF_LIGHT
from ..casa.tools import TaskLog
from ..cube.chunks import Cube, Layer
from ..cube.engine import Engine, build_engine
from ..cube.runner import Runner
from ..errors import PolbiasError
from ..io.images.image import ChannelAxis, Image, Record, is_even, with_frequencies
from ..io.images.stokes import StokesInput
from ..io.regions.geometry import Geometry
from ..io.regions.selection import Mask, Selection
from ..maps.checks import format_channels
from ..noise.model import NoiseSpec
from .layers import NOISE_IMAGES, BinnedLayer, ComputedLayer, NoiseChange, rotation_layer

_BEAMS_APART = 0.1  # relative difference in width; the mean of such beams is still Gaussian to about 1%
_LEAST_KEPT = 0.9  # a mean over channels that keeps a smaller share of the polarisation draws a warning
# For the estimate of that share:
_MOST_VALUES = 4_000_000  # of each of Q and U; a larger bin is sampled
_BRIGHTEST = 0.02  # the share of the pixels that is searched for rotation
_OVERSAMPLING = 4  # of the rates of rotation that are tried
_LEAST_SNR = 7.0  # of the mean at the best rate; noise then lowers the estimate by about 1%


@dataclass(frozen=True)
class Bins:
    """Runs of `size` channels, starting at the first of the sorted `chosen` ones. Bins count from 0."""

    size: int
    chosen: Sequence[int]

    @classmethod
    def from_parameter(cls, given: Any, chosen: Sequence[int]) -> Bins | None:
        """Return the bins that a value of `binchans` asks for, or None if each channel stays as it is."""
        text = "1" if given == "" else str(given).strip().lower()
        if text != "all" and not (text.isdecimal() and int(text) > 0):
            raise PolbiasError(
                f"binchans={given!r} is not allowed. Give a number of channels from 1, or 'all'."
            )
        span = len(channel_span(chosen))
        size = span if text == "all" else min(int(text), span)
        return cls(size, chosen) if size > 1 else None

    @classmethod
    def from_record(cls, entry: Any) -> Bins:
        """Rebuild the bins from their `entry` in a product's record."""
        size, runs = entry
        return cls(size, [channel for start, stop in runs for channel in range(start, stop)])

    @property
    def entry(self) -> list[Any]:
        """The bins for a product's record: the size, and [start, stop] of each run of chosen channels."""
        groups = itertools.groupby(enumerate(self.chosen), lambda pair: pair[1] - pair[0])
        runs = ([channel for _, channel in group] for _, group in groups)
        return [self.size, [[run[0], run[-1] + 1] for run in runs]]

    def number(self, channel: int) -> int:
        """Return the number of the bin that holds an input channel."""
        return (channel - self.chosen[0]) // self.size

    def numbers(self, channels: Sequence[int]) -> list[int]:
        """Return the sorted numbers of the bins that hold any of these input channels."""
        return sorted({self.number(channel) for channel in channels})

    def members(self, among: Sequence[int] | None = None) -> list[list[int]]:
        """Return the chosen channels of each bin, or only those `among` these. A bin may be empty."""
        bins: list[list[int]] = [[] for _ in range(self.number(self.chosen[-1]) + 1)]
        for channel in self.chosen if among is None else among:
            bins[self.number(channel)].append(channel)
        return bins

    def first_channels_in(self, channels: range) -> dict[int, int]:
        """Return the first chosen channel in this range for each bin that has one, by the bin's number.

        A region whose shape varies with the channel takes its shape in a bin from that channel.
        """
        return {self.number(channel): channel for channel in reversed(self.chosen) if channel in channels}

    def axis(self, axis: ChannelAxis) -> ChannelAxis:
        """Return the channel axis of the bins, given that of the input.

        An even axis stays even, so a bin that lacks some channels lies where it would lie with all of them.
        """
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
        """Return CASA's coordinate record for a binned product over a window, with this Stokes label."""
        image, first = geometry.image, self.chosen[0]
        assert image.channel_axis
        record = geometry.cropped_coordinates(range(first, first + 1), window, stokes)
        own, binned = image.channel_axis, self.axis(image.channel_axis)
        step = own.values[first + 1] - own.values[first]
        if image.is_spectral:
            return with_frequencies(record, binned.values, float(np.copysign(binned.widths[0], step)))
        return geometry.with_wider_channels(record, (binned.values[0] - own.values[first]) / step, self.size)

    def mask(self, of_channels: Mask) -> Mask:
        """Turn a mask on the channels into one on the bins. A bin keeps what any of its channels keeps."""
        members = self.members()

        def mask(numbers: range, window: Window) -> np.ndarray:
            kept = np.zeros((len(numbers), *window.shape), bool)
            for plane, number in zip(kept, numbers):
                for channel in members[number]:
                    plane |= of_channels(range(channel, channel + 1), window)[0]
            return kept

        return mask

    def selection(self, selection: Selection) -> Selection:
        """Turn a selection on the input channels into one on the bins."""
        firsts = self.first_channels_in(selection.region.channels)
        region = replace(
            selection.region,
            channels=range(self.number(self.chosen[-1]) + 1),
            footprint=lambda n: selection.region.footprint(firsts.get(n, firsts[0])),
        )
        return Selection(region, sorted(firsts), selection.mask and self.mask(selection.mask))


class Binning:
    """The step that averages the channels `with_data` of each bin.

    `members` lists those channels for each bin, and `stokes` describes the Stokes planes after the step.
    """

    def __init__(self, bins: Bins, stokes: StokesInput, with_data: Sequence[int], log: TaskLog) -> None:
        image = stokes.image
        if not (image.is_spectral or is_even(np.asarray(image.channel_values))):
            raise PolbiasError(f"binchans needs frequencies or even channels, and {image.name} has neither.")
        self._bins, self._log, self.members = bins, log, bins.members(with_data)
        self.stokes = stokes.with_images(self._describe_binned)
        log.info(
            f"Averaging the channels from {bins.chosen[0]} on in {len(self.members)} bins of {bins.size}"
        )
        self._warn_of_uneven_bins(stokes)

    def apply(self, cube: Cube, runner: Runner) -> tuple[Cube, NoiseChange]:
        """Return the binned cube, and how its noise follows from that of `cube`.

        With `derotate`, each channel is first rotated to the angle that it would have at its bin's frequency.
        """
        image, members, engine = self.stokes.image, self.members, build_engine(cube, runner)
        inputs = [cube.layers["Q"], cube.layers["U"]]
        if "rm" in cube.layers:
            numbers = np.clip([self._bins.number(channel) for channel in cube.channels], 0, len(members) - 1)
            own, of_bins = np.asarray(cube.frequencies), np.asarray(image.channel_values)[numbers]
            inputs.append(rotation_layer(cube.layers["rm"], SPEED_OF_LIGHT**2 * (own**-2 - of_bins**-2)))
        aligned = {name: ComputedLayer(partial(_align, n), inputs) for n, name in enumerate("QU")}
        cube = cube.with_layers(aligned)
        self._warn_of_cancellation(cube)

        layers: dict[str, Layer] = dict(cube.layers)
        middles = [[each[len(each) // 2]] if each else [] for each in members]
        for name in layers.keys() - {"noiseregion"}:
            averaged = middles if name in ("angle", "rm") else members
            layers[name] = BinnedLayer(layers[name], averaged, in_quadrature=name in NOISE_IMAGES)
        spec = _noisechans_to_levels(engine, members)
        frequencies = image.channel_values if image.is_spectral else None
        binned = Cube(layers, cube.bounds, self.stokes.pixel_beams, spec, frequencies, image.channel_width)
        gains = np.array([_noise_gain(each, engine.noise.channel_correlation) for each in members])
        change = NoiseChange(members, gains)
        return change.apply(binned), change

    def _describe_binned(self, image: Image) -> Image:
        """Return the description of an image with the shape, channel axis and mean beams of the bins."""
        if image.channels == 1:
            return image
        assert image.channel_axis and image.axes.channel is not None
        shape, beams = list(image.shape), image.file.beams
        shape[image.axes.channel] = len(self.members)
        if beams is not None and len(beams) > 1:
            planes = range(beams.shape[1])
            means = [[mean_beam([image.beam(c, n) for c in each]) for n in planes] for each in self.members]
            beams = np.array(means)
        axis, file = self._bins.axis(image.channel_axis), replace(image.file, beams=beams)
        return replace(image, shape=tuple(shape), channel_axis=axis, file=file)

    def _warn_of_uneven_bins(self, stokes: StokesInput) -> None:
        """Log the bins that lack channels, and warn of bins whose channels have very different beams."""
        size = self._bins.size
        short = [number for number, each in enumerate(self.members) if 0 < len(each) < size]
        if short and len(self.members) > 1:
            self._log.info(
                f"{format_channels(short)} of the result: fewer than {size} channels were averaged, so the "
                "axis may not give their mean. The result's bins lists them."
            )
        for each in self.members:
            beams = list({beam for channel in each if (beam := stokes.beam(channel))})
            mean = mean_beam(beams)
            if any(beam.mismatch(mean) > _BEAMS_APART for beam in beams):
                self._log.warn(
                    f"binchans averages beams that are over {_BEAMS_APART:.0%} from their mean, which the "
                    "header gives. Bring the channels to one beam with commonbeam, or use polrm."
                )
                return

    def _warn_of_cancellation(self, cube: Cube) -> None:
        """Warn if rotation cancels polarisation in the first, middle or last bin of several channels."""
        filled = [each for each in self.members if len(each) > 1]
        if not filled:
            return
        kept = min(_share_kept(cube, filled[n]) for n in {0, len(filled) // 2, len(filled) - 1})
        if kept < _LEAST_KEPT:
            self._log.warn(
                f"The angle turns from channel to channel, as under Faraday rotation, and binchans cancels "
                f"{1 - kept:.0%} of the bright polarisation. Use fewer channels, pass the RM as derotate, "
                "or use polrm."
            )


def _align(part: int, q: np.ndarray, u: np.ndarray, rotation: np.ndarray | None = None) -> np.ndarray:
    """Return Q (part 0) or U (1), with padding masked and any rotation, in degrees, undone."""
    qu = (q, u) if rotation is None else derotate_qu(q, u, np.nan_to_num(rotation, posinf=0, neginf=0))
    return np.where(has_measurement(q, u), qu[part], np.nan)


def _noisechans_to_levels(engine: Engine, members: list[list[int]]) -> NoiseSpec:
    """Return the cube's `noise_spec` with the levels that `noisechans` yields in place of those channels.

    This is done before the binning, since afterwards every bin may hold emission.
    """
    cube, spec = engine.cube, engine.cube.noise_spec
    if spec.channels and not (spec.sigma_q or "sigma" in cube.layers):
        models = engine.measure([channel for each in members for channel in each])

        def levels(sign: int) -> list[float | None]:
            found = {c: noise.sigma0 * math.sqrt(1 + sign * noise.imbalance) for c, noise in models.items()}
            return [found.get(channel) for channel in cube.channels]

        spec = replace(spec, sigma_q=levels(+1), sigma_u=spec.sigma_u or levels(-1))
    return replace(spec, channels=())


def _noise_gain(channels: Sequence[int], correlation: Sequence[float]) -> float:
    """Return the noise of the mean of N channels over that of one: sqrt(N + 2 Σ ρ) / N, over all pairs.

    `correlation` holds ρ for channels 1, 2, ... apart.
    """
    held = set(channels)
    pairs = sum(rho * sum(c + lag in held for c in channels) for lag, rho in enumerate(correlation, 1))
    return math.sqrt(len(channels) + 2 * pairs) / len(channels) if channels else math.nan


def _share_kept(cube: Cube, channels: Sequence[int]) -> float:
    """Estimate the share of the polarisation that survives a mean over these channels.

    In the brightest pixels, the plain mean is compared with the mean at the best rate of rotation, which a
    Fourier transform finds. A narrow line with a steady angle keeps all. The result is 1 if no pixel is
    bright enough to tell.
    """
    span = channel_span(channels)
    step = math.ceil(math.sqrt(cube.bounds.size * len(span) / _MOST_VALUES))
    with cube.layers["Q"].opened() as read_q, cube.layers["U"].opened() as read_u:
        z = (read_q(span, cube.bounds, step) + 1j * read_u(span, cube.bounds, step)).reshape(len(span), -1)
    z[~np.isin(span, channels)] = 0
    z = z[:, np.isfinite(z).all(axis=0) & z.any(axis=0)]
    if not z.size:
        return 1.0
    power = np.sum(np.abs(z / np.abs(z).max()) ** 2, axis=0, dtype=float)
    brightest = z[:, power >= np.quantile(power, 1 - _BRIGHTEST)].astype(complex)
    sums = np.abs(fft.fft(brightest, _OVERSAMPLING * len(span), axis=0))
    # Most pixels hold noise alone. Its power is 2 σ² in each channel, and more in the sum if they correlate.
    sigma_of_sum = np.median(np.abs(z.sum(axis=0))) / math.sqrt(math.log(4))
    sigma = max(math.sqrt(np.median(power) / 2) * np.abs(z).max(), sigma_of_sum)
    best = sums.max(axis=0)
    clear = best > _LEAST_SNR * sigma
    return float(sums[0, clear].sum() / best[clear].sum()) if clear.any() else 1.0
