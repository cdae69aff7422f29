"""`commonbeam` and `smoothto`: the two ways to a larger beam, before the correction and after it."""

from __future__ import annotations

import itertools
import math
import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.beams import SAME_BEAM, Beam, excess_width, far_larger, smallest_common
from ..arrays.planes import PixelBeam, Window, usable
from ..arrays.statistics import grown
from ..casa.tools import TaskLog
from ..cube.chunks import READ_TOGETHER, Cube, Layer
from ..cube.engine import measured_engine
from ..cube.runner import Runner
from ..cube.scratch import ScratchLayer
from ..errors import PolbiasError
from ..faraday.band import FEWEST_CHANNELS
from ..io.files import require_space
from ..io.images.stokes import BEAM_TOLERANCE, StokesInput
from ..maps.checks import named_channels
from ..maps.smoothing import Kernel, TargetBeam, WeightedMean, smoothed_noise
from ..noise.correlation import Correlation
from ..noise.level import NoiseMeasurement
from ..progress import checkpoint, progress
from .layers import NOISE_IMAGES, ComputedLayer, NoiseChange

# A cube whose channels are smoothed to one beam.
#
# They are smoothed once, into scratch files. The noise pass and the blocks of a deep cube read each
# pixel many times, and would otherwise smooth it as often.

_STRIP_PIXELS = 2_000_000  # over all channels of one job
_VALUE_BYTES = 4


class ChannelKernel(NamedTuple):
    """The smoothing of one channel."""

    kernel: Kernel
    noise_length: float
    """The FWHM of the correlation of its noise before that, in pixels."""
    point: PixelBeam | None = None
    """Its beam before that, if the response to a point source is wanted."""


class _Strip(NamedTuple):
    layers: Mapping[str, Layer]
    bounds: Window
    window: Window
    kernels: Mapping[int, ChannelKernel]


def smoothed_layers(
    cube: Cube, kernels: Mapping[int, ChannelKernel], folder: str, runner: Runner
) -> dict[str, Layer]:
    """The Stokes planes smoothed with each channel's kernel. Channels without one are masked.

    The further layer 'rim' is the factor by which the noise rises beside masked pixels and the edge, where
    fewer pixels are averaged. 'response' is the same for the peak of a point source. The files go to
    `folder`, which Dask's workers must see.
    """
    stokes = {name: cube.layers[name] for name in "QUIV" if name in cube.layers}
    stored = {channel: n for n, channel in enumerate(sorted(kernels))}
    layers = {
        name: ScratchLayer(os.path.join(folder, f"smoothed-{name}"), cube.bounds.shape, stored)
        for name in (*stokes, "rim", *(["response"] if any(each.point for each in kernels.values()) else []))
    }
    size = _VALUE_BYTES * cube.bounds.size * len(kernels)
    require_space(folder, [size] * len(layers), "the smoothed channels")
    with ExitStack() as stack:
        bar = stack.enter_context(progress("smoothing", len(kernels) * cube.bounds.size))
        files = {name: stack.enter_context(open(layer.path, "wb")) for name, layer in layers.items()}
        for window, channels in runner.map(_smoothed_strip, _strips(cube, stokes, kernels)):
            for channel, planes in channels.items():
                for name, values in zip(layers, planes):
                    files[name].seek(layers[name].offset(channel, window.y0))
                    files[name].write(np.ascontiguousarray(values, np.float32).data)
            bar.update(len(channels) * window.size)
    return dict(layers)


def _strips(
    cube: Cube, layers: Mapping[str, Layer], kernels: Mapping[int, ChannelKernel]
) -> Iterator[_Strip]:
    height, width = cube.bounds.shape
    depth = min(max(_STRIP_PIXELS // cube.bounds.size, cube.tile_depth, 1), READ_TOGETHER)
    for _, group in itertools.groupby(sorted(kernels), lambda channel: channel // depth):
        chosen = {channel: kernels[channel] for channel in group}
        rows = max(_STRIP_PIXELS // (depth * width), 4 * max(each.kernel.reach for each in chosen.values()))
        for window in cube.bounds.tiles(-(-height // -(-height // rows)), width):
            yield _Strip(layers, cube.bounds, window, chosen)


def _smoothed_strip(strip: _Strip) -> tuple[Window, dict[int, list[np.ndarray]]]:
    """For each channel, its smoothed Stokes planes and then the layers that `smoothed_layers` adds."""
    padded = strip.window.grown(max(each.kernel.reach for each in strip.kernels.values()), strip.bounds)
    span, read, done = range(min(strip.kernels), max(strip.kernels) + 1), [], {}
    for layer in strip.layers.values():
        with layer.opened() as reader:
            read.append(reader(span, padded, 1))
    for channel, (kernel, length, point) in strip.kernels.items():
        checkpoint()
        q, u, *others = (values[channel - span.start] for values in read)
        good = usable(q, u)
        mean = WeightedMean(kernel, good, strip.window.within(padded))
        # Padding is no measurement in I and V either. A point needs the same response in all planes.
        counted = (good if point else good | (each != 0) for each in others)
        smoothed = (mean.over(np.isfinite(each) & kept).of(each) for each, kept in zip(others, counted))
        done[channel] = [mean.of(q), mean.of(u), *smoothed, mean.error(1 / kernel.total, length)]
        if point:
            done[channel].append(mean.point_response(point))
    return strip.window, done


# Correlation lengths across a smoothed map. With fewer, it takes the noise of the channels' own beams.
_FEWEST_LENGTHS = 20

WithData = Callable[[], Sequence[int]]
"""Gives the chosen channels that are not flagged. It reads the cube, so it is called only if needed."""


def common_beam(
    given: Beam | None,
    stokes: StokesInput,
    chosen: Sequence[int],
    with_data: WithData,
    fewest: int,
    log: TaskLog,
) -> tuple[Beam | None, Sequence[int]]:
    """The beam to bring the channels to, and those of the chosen ones that fit in it: at least `fewest`.

    Unless one is given, it is the smallest that holds those of all chosen channels but the far larger.
    """
    own = _own_beams(stokes, chosen)
    if given:
        _check_target("commonbeam", given, stokes, own)
    first = given or next(iter(own.values()), stokes.beam(chosen[0]))
    if not (own and first) or (len(own) == len(chosen) and _all_have(first, own)):
        return first, chosen
    if beamless := [channel for channel in with_data() if channel not in own]:
        log.warn(f"{named_channels(beamless)}: left out, for lack of a beam. Use imhead or inputbeam.")
    own = {channel: own[channel] for channel in with_data() if channel in own} or own
    if given:
        dropped = [channel for channel, beam in own.items() if excess_width(beam, given) > SAME_BEAM]
    else:
        # Two or three bands have no usual beam, and each is needed.
        dropped = far_larger(own, np.asarray(stokes.image.channel_values)) * (len(chosen) >= FEWEST_CHANNELS)
    kept = sorted(own.keys() - dropped)
    if given and dropped and len(kept) < fewest:
        raise PolbiasError(
            f"commonbeam ({given}) is smaller than the beams of {len(dropped)} of {len(own)} channels. Give "
            f"at least {smallest_common(list(own.values()))}, or leave it empty."
        )
    if dropped:
        why = "larger than commonbeam" if given else "far larger than the others"
        widest = max((own[channel] for channel in dropped), key=lambda beam: beam.major)
        log.warn(
            f"{named_channels(dropped)}: left out, for a beam {why} ({widest}). A wider commonbeam keeps "
            "them."
        )
    return given or smallest_common([own[channel] for channel in kept]), kept


def needs_smoothing(stokes: StokesInput, channels: Sequence[int], beam: Beam) -> bool:
    """Whether any of these channels has another beam."""
    return not _all_have(beam, _own_beams(stokes, channels))


class Smoothing:
    """Brings Q, U, I and V to one beam. `stokes` describes the cube after that.

    All channels that fit in the beam are smoothed, since the noise pass sees those that are not chosen too.
    """

    def __init__(
        self, beam: Beam, stokes: StokesInput, chosen: Sequence[int], for_points: bool, log: TaskLog
    ) -> None:
        self._for_points = for_points
        every = _own_beams(stokes, range(stokes.image.channels))
        own = {channel: each for channel, each in every.items() if excess_width(each, beam) <= SAME_BEAM}
        self.stokes, target = _at_beam(beam, stokes, chosen, own)
        self._kernels = {
            c: target.kernel_from(stokes.pixel_beam(c))
            if each.mismatch(beam) >= SAME_BEAM
            else Kernel(0, 0, 0, 1)
            for c, each in own.items()
        }
        log.info(f"Smoothing the Stokes planes to {beam}, before the correction")

    def apply(self, cube: Cube, runner: Runner, folder: str) -> tuple[Cube, NoiseChange]:
        """Write the smoothed planes into scratch files in `folder`."""
        gains, kernels, spec = np.ones(len(cube.channels)), {}, cube.noise_spec
        models = measured_engine(cube, runner).measure(sorted(self._kernels))
        for channel, noise in models.items():
            beam, kernel = cube.beams[channel], self._kernels[channel]
            assert beam
            correlation = noise.correlation or Correlation.gaussian(beam)
            gains[channel] = kernel.noise_gain(correlation)
            kernels[channel] = ChannelKernel(kernel, correlation.fwhm, beam if self._for_points else None)
        layers = {**cube.layers, **smoothed_layers(cube, kernels, folder, runner)}
        # The noise rises at the rim as it does where a primary beam falls.
        rim = layers.pop("rim")
        layers.update({n: ComputedLayer(np.multiply, (layers[n], rim)) for n in NOISE_IMAGES & {*layers}})
        if "sigma" not in layers:
            layers["pb"] = ComputedLayer(np.divide, (layers.get("pb", np.ones_like(gains, np.float32)), rim))
        beams = self.stokes.pixel_beams
        if spec.correlation_fwhm is not None:  # each kernel enters the autocorrelation twice
            pairs = ((cube.beams[channel], beams[channel]) for channel in kernels)
            added = np.median([b.major * b.minor - a.major * a.minor for a, b in pairs if a and b])
            spec = replace(
                spec, correlation_fwhm=math.sqrt(spec.correlation_fwhm**2 + 2 * max(float(added), 0))
            )
        carried = {c: _carried(models[c].measurement, kernel) for c, kernel in self._kernels.items()}
        widest = max((found.correlation.fwhm for found in carried.values() if found.correlation), default=0)
        if _FEWEST_LENGTHS * widest > math.sqrt(cube.bounds.size):
            spec = replace(spec, carried=carried)
        smoothed = replace(cube, layers=layers, beams=beams, noise_spec=spec, tile_depth=1)
        return smoothed, NoiseChange([[channel] for channel in cube.channels], gains)


def _carried(found: NoiseMeasurement, kernel: Kernel) -> NoiseMeasurement:
    """A channel's measurement after its smoothing, but for the gain in the level."""
    if found.correlation is None or not kernel.fwhm:
        return found
    blank = found.blank and found.blank.only(~grown(~found.blank.good, 2 * kernel.fwhm / found.blank.step))
    return replace(
        found, correlation=smoothed_noise(kernel, found.correlation).correlation, white=False, blank=blank
    )


def smoothed_after(
    beam: Beam, stokes: StokesInput, chosen: Sequence[int], with_data: WithData, log: TaskLog
) -> tuple[StokesInput, TargetBeam]:
    """For `smoothto`: the description of the products, and the beam that the jobs smooth them to."""
    own = _own_beams(stokes, chosen)
    _check_target("smoothto", beam, stokes, own)
    unfit = [c for c in chosen if c not in own or excess_width(own[c], beam) > BEAM_TOLERANCE]
    if unfit:  # a flagged channel's beam means nothing
        unfit = sorted(set(unfit) & set(with_data()))
    if larger := [own[channel] for channel in unfit if channel in own]:
        raise PolbiasError(
            f"smoothto ({beam}) is smaller than the beam of {stokes.image.name}. "
            f"Give at least {smallest_common(larger)}."
        )
    if unfit:
        log.warn(f"{named_channels(unfit)}: masked, for lack of a beam. Use imhead or inputbeam.")
    log.info(f"Smoothing the products to {beam}, after the correction")
    return _at_beam(beam, stokes, chosen, own)


def _own_beams(stokes: StokesInput, channels: Sequence[int]) -> dict[int, Beam]:
    return {c: beam for c in channels if stokes.pixel_beam(c) and (beam := stokes.beam(c))}


def _all_have(beam: Beam, own: Mapping[int, Beam]) -> bool:
    return all(each.mismatch(beam) < SAME_BEAM for each in set(own.values()))


def _check_target(parameter: str, beam: Beam, stokes: StokesInput, own: Mapping[int, Beam]) -> None:
    image = stokes.image
    if not (own and image.grid):
        raise PolbiasError(
            f"{parameter} needs the beam and the sky coordinates of {image.name}. "
            "Set them with imhead, or give inputbeam."
        )
    if image.grid.in_pixels(beam).major > max(image.sky_shape):
        raise PolbiasError(f"{parameter} ({beam}) is wider than {image.name}. Check its unit.")


def _at_beam(
    beam: Beam, stokes: StokesInput, chosen: Sequence[int], own: Mapping[int, Beam]
) -> tuple[StokesInput, TargetBeam]:
    """An I or V with another beam than Q is left out: the kernel of Q would not take it to the new one."""
    unit, grid = stokes.image.unit, stokes.image.grid
    assert grid
    target = TargetBeam(
        grid.in_pixels(beam), unit.is_per_beam, min(grid.in_pixels(b).minor for b in set(own.values()))
    )
    misfits = {name: why for name in "IV" if name in stokes.layers and (why := stokes.misfit(name, chosen))}
    fitting = StokesInput(
        {name: plane for name, plane in stokes.planes.items() if name not in misfits},
        {name: layer for name, layer in stokes.layers.items() if name not in misfits},
        misfits.get("I", stokes.without_i),
    )
    beams = np.array([[beam]])
    return fitting.with_images(lambda each: replace(each, file=replace(each.file, beams=beams))), target
