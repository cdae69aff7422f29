"""`commonbeam`: choosing one beam for a wideband cube, and bringing its channels to it."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any, Mapping, NamedTuple, Sequence

import numpy as np

from ..diagnostics.summary import named_channels
from ..engine.cube import Cube
from ..engine.runner import Runner
from ..errors import PolbiasError
from ..faraday import beams
from ..faraday.band import FEWEST_CHANNELS
from ..imaging.plane import usable
from ..imaging.sky import Beam
from ..imaging.units import degrees_per, split_quantity
from ..io.casa.log import TaskLog
from ..io.disk import require_space
from ..io.images.image import Image
from ..jobs.noise import measured_engine
from ..noise.correlation import Correlation
from ..progress import progress
from .inputs import InputCube
from .smoothed_cube import ScaledLayer, scratch_bytes, smoothed_layers

_PROBES = 64  # pixels a side that show whether a channel holds data
_READ_TOGETHER = 16  # channels


class CommonBeam(NamedTuple):
    """The beam of the products, and the channels that can be brought to it."""

    beam: Beam | None
    """None if the input has none."""
    channels: Sequence[int]
    """Those of the chosen channels that are kept."""
    own_beams: Mapping[int, Beam]
    """Of every channel of the cube that fits within it. Empty if no channel needs smoothing."""


def parse_beam(given: Any, parameter: str = "commonbeam") -> Beam | None:
    """One width, or the major and minor widths and the position angle, as a list, a text or CASA's record."""
    items = given
    if isinstance(given, dict):
        parts = (given.get("major"), given.get("minor"), given.get("positionangle", given.get("pa")))
        items = [
            f"{part.get('value')}{part.get('unit')}" if isinstance(part, dict) else part for part in parts
        ]
    elif isinstance(given, str):
        items = re.split(r"\s*,\s*", given) if given else []
    if not items:
        return None
    quantities = [split_quantity(str(item)) or (math.nan, "") for item in items]
    degrees = [value * (degrees_per(unit) or math.nan) for value, unit in quantities]
    major, minor, angle = (degrees * 2)[:2] + (degrees[2:3] or [0.0])
    if len(items) > 3 or not (0 < minor <= major < math.inf and math.isfinite(angle)):
        raise PolbiasError(
            f"{parameter}={given!r} is no beam. Give a width such as '12arcsec', or the major and minor "
            "widths and the position angle, as in ['12arcsec', '9arcsec', '30deg']."
        )
    return Beam(major, minor, angle)


def choose_beam(given: Any, cube: InputCube, channels: Sequence[int], log: TaskLog) -> CommonBeam:
    """The given beam, or else the smallest that holds those of all chosen channels but the far larger."""
    target, image, pixels = parse_beam(given), cube.image, cube.pixels
    every = {c: beam for c in pixels.channels if pixels.beams[c] and (beam := cube.stokes.beam(c))}
    own = {channel: every[channel] for channel in channels if channel in every}
    if not own:
        if target:
            raise PolbiasError(
                f"commonbeam needs the beam and the sky coordinates of {image.name}. Set them with imhead."
            )
        return CommonBeam(cube.stokes.beam(channels[0]), channels, {})
    first = target or next(iter(own.values()))
    if len(own) == len(channels) and all(b.mismatch(first) < beams.SAME_BEAM for b in set(own.values())):
        return CommonBeam(first, channels, {})
    if target and image.grid and image.grid.in_pixels(target).major > max(image.sky_shape):
        raise PolbiasError(f"commonbeam={given!r} is wider than {image.name}. Check its unit.")

    with_data = channels_with_data(pixels, channels)
    if beamless := [channel for channel in with_data if channel not in own]:
        log.warn(f"{named_channels(beamless)}: left out, for lack of a beam. Set it with imhead.")
    own = {channel: own[channel] for channel in with_data if channel in own} or own
    if target:
        dropped = [
            channel for channel, beam in own.items() if beams.excess_width(beam, target) > beams.SAME_BEAM
        ]
    else:
        dropped = beams.far_larger(own, np.asarray(pixels.frequencies))
    kept = sorted(own.keys() - dropped)
    if target and dropped and len(kept) < FEWEST_CHANNELS:
        raise PolbiasError(
            f"commonbeam ({target}) is smaller than the beams of {len(dropped)} of {len(own)} channels. Give "
            f"at least {beams.smallest_common(list(own.values()))}, or leave it empty."
        )
    if dropped:
        why = "larger than commonbeam" if target else "far larger than the others"
        widest = max((own[channel] for channel in dropped), key=lambda beam: beam.major)
        log.warn(
            f"{named_channels(dropped)}: left out, for a beam {why} ({widest}). A wider commonbeam keeps "
            "them."
        )
    target = target or beams.smallest_common([own[channel] for channel in kept])
    if all(own[channel].mismatch(target) < beams.SAME_BEAM for channel in kept):
        return CommonBeam(target, kept, {})
    return CommonBeam(
        target, kept, {c: b for c, b in every.items() if beams.excess_width(b, target) <= beams.SAME_BEAM}
    )


def channels_with_data(cube: Cube, channels: Sequence[int]) -> list[int]:
    """Those that are not flagged. A flagged channel's beam means nothing."""
    step, found = math.ceil(max(cube.bounds.shape) / _PROBES), []
    with cube.layers["Q"].opened() as read_q, cube.layers["U"].opened() as read_u:
        for start in range(channels[0], channels[-1] + 1, _READ_TOGETHER):
            run = range(start, min(start + _READ_TOGETHER, channels[-1] + 1))
            good = usable(read_q(run, cube.bounds, step), read_u(run, cube.bounds, step))
            found += [channel for channel, plane in zip(run, good) if plane.any()]
    return sorted(set(found) & set(channels)) or list(channels)


def at_common_beam(cube: InputCube, common: CommonBeam, folder: str, runner: Runner, log: TaskLog) -> Cube:
    """The cube with its channels smoothed, into scratch files in `folder`, where their beams differ."""
    pixels, grid, target = cube.pixels, cube.image.grid, common.beam
    if not (common.own_beams and grid and target):
        return pixels
    log.info(f"Smoothing the channels to {target}")
    require_space(folder, [scratch_bytes(pixels)], "the smoothed channels")
    kernels = {
        channel: smoothing_kernel(cube.image, beam, target) for channel, beam in common.own_beams.items()
    }
    with progress("smoothing", len(kernels) * pixels.bounds.size) as bar:
        layers = smoothed_layers(pixels, kernels, folder, runner, bar.update)
    pixel_beams = [grid.in_pixels(target)] * len(pixels.channels)
    smoothed = replace(pixels, layers={**pixels.layers, **layers}, beams=pixel_beams, tile_depth=1)
    return _with_given_noise(smoothed, pixels, kernels, runner)


def is_per_beam(image: Image) -> bool:
    """Whether the values grow with the beam's area. Without a unit they are taken to, as CASA's mostly do."""
    return "beam" in image.unit.per or not (image.unit.per or image.unit.base.startswith("K"))


def smoothing_kernel(image: Image, beam: Beam | None, target: Beam | None) -> np.ndarray:
    """The (y, x) kernel that takes a channel to the target beam, and keeps a unit per beam right."""
    if not (beam and target and image.grid) or beam.mismatch(target) < beams.SAME_BEAM:
        return np.ones((1, 1), np.float32)
    factor = target.area / beam.area if is_per_beam(image) else 1.0
    return (factor * beams.kernel_between(beam, target, image.grid.matrix)).astype(np.float32)


def _with_given_noise(smoothed: Cube, cube: Cube, kernels: Mapping[int, np.ndarray], runner: Runner) -> Cube:
    """What the user said of the noise holds for the input. Carry it through the smoothing."""
    spec, images = cube.noise_spec, cube.layers.keys() & {"sigma", "sigmau"}
    if spec.sigma_q or spec.sigma_u or images:
        gains = np.ones(len(cube.channels))
        for channel, noise in measured_engine(cube, runner).measure(sorted(kernels)).items():
            gains[channel] = beams.noise_gain(kernels[channel], noise.correlation or Correlation.white())
        sigma_q, sigma_u = (
            levels and [level and level * gain for level, gain in zip(levels, gains.tolist())]
            for levels in (spec.sigma_q, spec.sigma_u)
        )
        spec = replace(spec, sigma_q=sigma_q, sigma_u=sigma_u)
        smoothed = replace(
            smoothed, layers={**smoothed.layers, **{n: ScaledLayer(cube.layers[n], gains) for n in images}}
        )
    if spec.correlation_fwhm is not None:
        # Each kernel enters the autocorrelation twice.
        pairs = ((cube.beams[channel], smoothed.beams[channel]) for channel in kernels)
        added = np.median(
            [new.major * new.minor - old.major * old.minor for old, new in pairs if old and new]
        )
        spec = replace(spec, correlation_fwhm=math.sqrt(spec.correlation_fwhm**2 + 2 * max(float(added), 0)))
    return replace(smoothed, noise_spec=spec)
