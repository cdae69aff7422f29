"""The two ways to a larger beam: `commonbeam` before the correction, and `smoothto` after it.

For `commonbeam`, the channels are smoothed once, into scratch files. The noise pass and the blocks of a deep
cube read each pixel many times, and would otherwise smooth it as often.
"""

from __future__ import annotations

import math
import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.batches import aligned_batches, channel_span, even_batches
from ..arrays.beams import SAME_BEAM, Beam, oversized_channels, smallest_common_beam
from ..arrays.planes import PixelBeam, Window, has_measurement
from ..arrays.statistics import grow
from ..casa.tools import TaskLog
from ..cube.chunks import READ_TOGETHER, Cube, Layer
from ..cube.engine import build_engine
from ..cube.runner import Runner
from ..cube.scratch import VALUE_BYTES, ScratchLayer
from ..errors import PolbiasError
from ..faraday.band import FEWEST_CHANNELS
from ..io.files import require_space
from ..io.images.stokes import BEAM_TOLERANCE, StokesInput
from ..maps.checks import format_channels
from ..maps.smoothing import Kernel, TargetBeam, WeightedMean, smoothed_noise
from ..noise.correlation import Correlation
from ..noise.level import NoiseMeasurement
from ..noise.model import NoiseModel, NoiseSpec
from ..progress import checkpoint, progress
from .layers import ComputedLayer, NoiseChange, scale_noise_images

_STRIP_PIXELS = 2_000_000  # over all channels that are smoothed together
_LEAST_STRIP_HEIGHT = 4  # times the kernel's reach, so that the padding adds at most half to the work
# A smoothed map that is fewer correlation lengths across cannot show its own noise. That is then derived from
# the noise before the smoothing.
_FEWEST_LENGTHS = 20
_NO_SMOOTHING = Kernel(0, 0, 0, 1)

WithData = Callable[[], Sequence[int]]
"""Returns the chosen channels that are not flagged. It reads the cube, so it is called only if needed."""


def choose_common_beam(
    given: Beam | None,
    stokes: StokesInput,
    chosen: Sequence[int],
    with_data: WithData,
    fewest: int,
    log: TaskLog,
) -> tuple[Beam | None, Sequence[int]]:
    """Return the beam to smooth the channels to, and the chosen channels whose beams fit in it.

    A `given` beam is refused if it leaves fewer than `fewest` channels. Without one, the result is the
    smallest beam that holds all but the oversized ones, or None if the image has no beam.
    """
    own = _channel_beams(stokes, chosen)
    if given:
        _check_target("commonbeam", given, stokes, own)
    first = given or next(iter(own.values()), stokes.beam(chosen[0]))
    if not (own and first) or (len(own) == len(chosen) and _all_have(first, own)):
        return first, chosen
    if beamless := [channel for channel in with_data() if channel not in own]:
        log.warn(f"{format_channels(beamless)}: left out, for lack of a beam. Use imhead or inputbeam.")
    own = {channel: own[channel] for channel in with_data() if channel in own} or own
    if given:
        dropped = [channel for channel, beam in own.items() if beam.excess_over(given) > SAME_BEAM]
    elif len(chosen) >= FEWEST_CHANNELS:
        dropped = oversized_channels(own, np.asarray(stokes.image.channel_values))
    else:
        dropped = []  # two or three bands have no usual beam, and each is needed
    kept = sorted(own.keys() - dropped)
    if given and dropped and len(kept) < fewest:
        raise PolbiasError(
            f"commonbeam ({given}) is smaller than the beams of {len(dropped)} of {len(own)} channels. Give "
            f"at least {smallest_common_beam(list(own.values()))}, or leave it empty."
        )
    if dropped:
        why = "larger than commonbeam" if given else "far larger than the others"
        widest = max((own[channel] for channel in dropped), key=lambda beam: beam.major)
        log.warn(
            f"{format_channels(dropped)}: left out, for a beam {why} ({widest}). A wider commonbeam keeps "
            "them."
        )
    return given or smallest_common_beam([own[channel] for channel in kept]), kept


def needs_smoothing(stokes: StokesInput, channels: Sequence[int], beam: Beam) -> bool:
    """Return whether any of these channels has a beam other than this one."""
    return not _all_have(beam, _channel_beams(stokes, channels))


def plan_smoothto(
    beam: Beam, stokes: StokesInput, chosen: Sequence[int], with_data: WithData, log: TaskLog
) -> tuple[StokesInput, TargetBeam]:
    """Check `smoothto`, and return the description of the products and the beam on their pixels."""
    own = _channel_beams(stokes, chosen)
    _check_target("smoothto", beam, stokes, own)
    unfit = [c for c in chosen if c not in own or own[c].excess_over(beam) > BEAM_TOLERANCE]
    if unfit:  # a flagged channel's beam means nothing
        unfit = sorted(set(unfit) & set(with_data()))
    if larger := [own[channel] for channel in unfit if channel in own]:
        raise PolbiasError(
            f"smoothto ({beam}) is smaller than the beam of {stokes.image.name}. "
            f"Give at least {smallest_common_beam(larger)}."
        )
    if unfit:
        log.warn(f"{format_channels(unfit)}: masked, for lack of a beam. Use imhead or inputbeam.")
    log.info(f"Smoothing the products to {beam}, after the correction")
    return _describe_smoothed(beam, stokes, chosen, own)


class Smoothing:
    """The step that brings Q, U, I and V to one beam. `stokes` describes the Stokes planes after it.

    All channels that fit in the beam are smoothed, since the noise pass also samples those that are not
    chosen. The others are masked. `for_points` adds the layer 'response', for the fluxes of point sources.
    """

    def __init__(
        self, beam: Beam, stokes: StokesInput, chosen: Sequence[int], for_points: bool, log: TaskLog
    ) -> None:
        self._for_points = for_points
        every = _channel_beams(stokes, range(stokes.image.channels))
        own = {channel: each for channel, each in every.items() if each.excess_over(beam) <= SAME_BEAM}
        self.stokes, target = _describe_smoothed(beam, stokes, chosen, own)
        self._kernels = {
            c: target.kernel_from(stokes.pixel_beam(c)) if each.mismatch(beam) >= SAME_BEAM else _NO_SMOOTHING
            for c, each in own.items()
        }
        log.info(f"Smoothing the Stokes planes to {beam}, before the correction")

    def apply(self, cube: Cube, runner: Runner, folder: str) -> tuple[Cube, NoiseChange]:
        """Return the smoothed cube, and how its noise follows from that of `cube`.

        The planes are written to scratch files in `folder`, which Dask's workers must be able to read.
        """
        models = build_engine(cube, runner).measure(sorted(self._kernels))
        gains, plans = np.ones(len(cube.channels)), {}
        for channel, noise in models.items():
            beam, kernel = cube.beams[channel], self._kernels[channel]
            assert beam
            correlation = noise.correlation or Correlation.gaussian(beam)
            gains[channel] = kernel.noise_gain(correlation)
            plans[channel] = _ChannelPlan(kernel, correlation.fwhm, beam if self._for_points else None)
        layers = _write_smoothed(cube, plans, folder, runner)
        rim = layers.pop("rim")
        if "sigma" not in cube.layers:
            # The noise rises at the rim as it does where a primary beam falls.
            pb = cube.layers.get("pb", np.ones_like(gains, np.float32))
            layers["pb"] = ComputedLayer(np.divide, (pb, rim))
        beams = self.stokes.pixel_beams
        spec = self._smoothed_noise_spec(cube, beams, models)
        cube = replace(cube.with_layers(layers), beams=beams, noise_spec=spec, tile_depth=1)
        change = NoiseChange([[channel] for channel in cube.channels], gains)
        return change.apply(scale_noise_images(cube, rim)), change

    def _smoothed_noise_spec(
        self, cube: Cube, new_beams: Sequence[PixelBeam | None], models: Mapping[int, NoiseModel]
    ) -> NoiseSpec:
        """Return the cube's `noise_spec` with the correlation after the smoothing, but the old levels."""
        spec = cube.noise_spec
        if spec.correlation_fwhm is not None:
            pairs = ((cube.beams[channel], new_beams[channel]) for channel in models)
            growths = [new.major * new.minor - old.major * old.minor for old, new in pairs if old and new]
            added = max(float(np.median(growths)), 0)
            # The kernel enters the autocorrelation twice.
            spec = replace(spec, correlation_fwhm=math.sqrt(spec.correlation_fwhm**2 + 2 * added))
        carried = {c: _smooth_measurement(noise.measurement, self._kernels[c]) for c, noise in models.items()}
        widest = max((found.correlation.fwhm for found in carried.values() if found.correlation), default=0)
        if _FEWEST_LENGTHS * widest > math.sqrt(cube.bounds.size):
            spec = replace(spec, carried=carried)
        return spec


def _smooth_measurement(found: NoiseMeasurement, kernel: Kernel) -> NoiseMeasurement:
    """Return a noise measurement with the correlation and the blank sky that remain after a kernel."""
    if found.correlation is None or not kernel.fwhm:
        return found
    blank = found.blank and found.blank.only(~grow(~found.blank.good, 2 * kernel.fwhm / found.blank.step))
    correlation = smoothed_noise(kernel, found.correlation).correlation
    return replace(found, correlation=correlation, white=False, blank=blank)


class _ChannelPlan(NamedTuple):
    """How one channel is smoothed."""

    kernel: Kernel
    noise_length: float
    """The FWHM of the correlation of its noise before the smoothing, in pixels."""
    point_beam: PixelBeam | None
    """Its beam before the smoothing, if the response to a point source is wanted."""


class _Strip(NamedTuple):
    """The work of one job: whole rows of a few channels."""

    stokes: Mapping[str, Layer]
    bounds: Window
    window: Window
    plans: Mapping[int, _ChannelPlan]


def _write_smoothed(
    cube: Cube, plans: Mapping[int, _ChannelPlan], folder: str, runner: Runner
) -> dict[str, Layer]:
    """Smooth the Stokes planes into files in `folder`, and return them as layers.

    The further layer 'rim' is the factor by which the noise rises beside masked pixels and the edge, where
    fewer pixels are averaged. 'response' is the same factor for the peak of a point source.
    """
    stokes = {name: cube.layers[name] for name in "QUIV" if name in cube.layers}
    names = [*stokes, "rim"]
    if any(plan.point_beam for plan in plans.values()):
        names.append("response")
    stored = {channel: plane for plane, channel in enumerate(sorted(plans))}
    shape = cube.bounds.shape
    layers = {name: ScratchLayer(os.path.join(folder, f"smoothed-{name}"), shape, stored) for name in names}
    pixels = len(plans) * cube.bounds.size
    require_space(folder, [VALUE_BYTES * pixels] * len(layers), "the smoothed channels")
    with progress("smoothing", pixels) as bar, ExitStack() as stack:
        files = {name: stack.enter_context(open(layer.path, "wb")) for name, layer in layers.items()}
        for window, channels in runner.map(_smooth_strip, _strips(cube, stokes, plans)):
            for channel, planes in channels.items():
                for name, values in planes.items():
                    files[name].seek(layers[name].offset(stored[channel], window.y0))
                    files[name].write(np.ascontiguousarray(values, np.float32).data)
            bar.update(len(channels) * window.size)
    return dict(layers)


def _strips(cube: Cube, stokes: Mapping[str, Layer], plans: Mapping[int, _ChannelPlan]) -> Iterator[_Strip]:
    height, width = cube.bounds.shape
    depth = min(max(_STRIP_PIXELS // cube.bounds.size, cube.tile_depth, 1), READ_TOGETHER)
    for channels in aligned_batches(sorted(plans), depth):
        reach = max(plans[channel].kernel.reach for channel in channels)
        most_rows = max(_STRIP_PIXELS // (depth * width), _LEAST_STRIP_HEIGHT * reach)
        for rows in even_batches(range(height), most_rows):
            window = Window(rows.start, rows.stop, 0, width)
            yield _Strip(stokes, cube.bounds, window, {channel: plans[channel] for channel in channels})


def _smooth_strip(strip: _Strip) -> tuple[Window, dict[int, dict[str, np.ndarray]]]:
    """Return the strip's window and, by channel and name, the (y, x) layers of `_write_smoothed` there."""
    padded = strip.window.grow(max(plan.kernel.reach for plan in strip.plans.values()), strip.bounds)
    span, values, result = channel_span(list(strip.plans)), {}, {}
    for name, layer in strip.stokes.items():
        with layer.opened() as read:
            values[name] = read(span, padded, 1)
    for channel, (kernel, noise_length, point_beam) in strip.plans.items():
        checkpoint()
        planes = {name: each[channel - span.start] for name, each in values.items()}
        good = has_measurement(planes["Q"], planes["U"])
        mean = WeightedMean(kernel, good, strip.window.within(padded))
        smoothed = {name: mean.of(planes.pop(name)) for name in "QU"}
        for name, plane in planes.items():
            # Padding is no measurement in I and V either. A point needs the same response in all planes.
            counted = good if point_beam else good | (plane != 0)
            smoothed[name] = mean.over(np.isfinite(plane) & counted).of(plane)
        smoothed["rim"] = mean.error(1 / kernel.total, noise_length)
        if point_beam:
            smoothed["response"] = mean.point_response(point_beam)
        result[channel] = smoothed
    return strip.window, result


def _channel_beams(stokes: StokesInput, channels: Sequence[int]) -> dict[int, Beam]:
    """Return the beams on the sky of those channels that have a usable one."""
    return {c: beam for c in channels if stokes.pixel_beam(c) and (beam := stokes.beam(c))}


def _all_have(beam: Beam, own: Mapping[int, Beam]) -> bool:
    return all(each.mismatch(beam) < SAME_BEAM for each in set(own.values()))


def _check_target(parameter: str, beam: Beam, stokes: StokesInput, own: Mapping[int, Beam]) -> None:
    """Refuse a beam to smooth to if the channels have no `own` beams, or if it is wider than the image."""
    image = stokes.image
    if not (own and image.grid):
        raise PolbiasError(
            f"{parameter} needs the beam and the sky coordinates of {image.name}. "
            "Set them with imhead, or give inputbeam."
        )
    if image.grid.in_pixels(beam).major > max(image.sky_shape):
        raise PolbiasError(f"{parameter} ({beam}) is wider than {image.name}. Check its unit.")


def _describe_smoothed(
    beam: Beam, stokes: StokesInput, chosen: Sequence[int], own: Mapping[int, Beam]
) -> tuple[StokesInput, TargetBeam]:
    """Return the description of the Stokes planes at a new beam, and that beam on their pixels.

    An I or V whose beam differs from Q's is left out, since Q's kernel would not take it to the new beam.
    """
    unit, grid = stokes.image.unit, stokes.image.grid
    assert grid
    narrowest = min(grid.in_pixels(each).minor for each in set(own.values()))
    target = TargetBeam(grid.in_pixels(beam), unit.is_per_beam, narrowest)
    left_out = {
        name: why for name in "IV" if name in stokes.layers and (why := stokes.beam_mismatch(name, chosen))
    }
    kept = StokesInput(
        {name: plane for name, plane in stokes.planes.items() if name not in left_out},
        {name: layer for name, layer in stokes.layers.items() if name not in left_out},
        left_out.get("I", stokes.without_i),
    )
    beams = np.array([[beam]])
    return kept.with_images(lambda image: replace(image, file=replace(image.file, beams=beams))), target
