"""`binchans`: the cube of averaged channels, with its beams and with what the user said of its noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple, Sequence

import numpy as np

from ..diagnostics.summary import named_channels
from ..engine.cube import Cube, Layer
from ..engine.runner import runner_for
from ..errors import PolbiasError
from ..faraday.beams import shape_of
from ..imaging.sky import Beam
from ..imaging.units import SPEED_OF_LIGHT
from ..io.casa.log import TaskLog
from ..io.images.channels import is_even
from ..io.images.image import Image
from ..jobs.noise import measured_engine
from ..noise.spec import NoiseSpec
from .binned_cube import AlignedLayer, BinnedLayer, RotationLayer
from .bins import Bins
from .common_beam import channels_with_data
from .inputs import InputCube, with_images
from .smoothed_cube import ScaledLayer

_BEAMS_APART = 0.1  # in width; the mean of such beams is still Gaussian to about 1%


class Binned(NamedTuple):
    """A binned cube, and its relation to the input."""

    cube: InputCube
    members: list[list[int]]
    """The input's channels that each bin averages. Flagged ones are left out."""
    gains: np.ndarray
    """The factor by which each bin lowers the noise of its channels."""
    aligned: dict[str, Layer]
    """Q and U of the input, as they were averaged."""

    def result_keys(self, result: dict[str, Any], channels: int) -> dict[str, Any]:
        """What changes in a task's result. `sigma0` must describe the input's channels, as `sigma` does."""
        levels = {
            channel: level and level / gain
            for level, gain, members in zip(result["sigma0"], self.gains.tolist(), self.members)
            for channel in members
        }
        return {"sigma0": [levels.get(channel) for channel in range(channels)], "bins": self.members}


def binned(cube: InputCube, bins: Bins, log: TaskLog) -> Binned:
    """Average the channels. With `derotate`, each is first turned to the angle that it has in its bin."""
    pixels, axis = cube.pixels, cube.image.channel_axis
    assert axis
    if not (cube.image.is_spectral or is_even(axis.values)):
        raise PolbiasError(f"binchans needs frequencies or even channels, and {cube.image.name} has neither.")
    members, new_axis = bins.members(channels_with_data(pixels, bins.chosen)), bins.axis(axis)
    _warn_of_bins(cube, bins, members, log)
    spec, gains = _binned_noise(pixels, members)
    rotation = None
    if cube.rm:
        of_bins = new_axis.values[np.clip([*map(bins.number, pixels.channels)], 0, len(members) - 1)]
        rotation = RotationLayer(cube.rm, SPEED_OF_LIGHT**2 * (axis.values**-2 - of_bins**-2))
    aligned: dict[str, Layer] = {
        name: AlignedLayer(pixels.layers["Q"], pixels.layers["U"], rotation, n) for n, name in enumerate("QU")
    }

    layers, middles = {**pixels.layers, **aligned}, [each[len(each) // 2 :][:1] for each in members]
    for name in layers.keys() - {"noiseregion"}:
        layers[name] = BinnedLayer(layers[name], middles if name == "angle" else members)
        if name in ("sigma", "sigmau"):
            layers[name] = ScaledLayer(layers[name], gains)
    frequencies = new_axis.values if cube.image.is_spectral else None
    new_pixels = Cube(layers, pixels.bounds, (), spec, frequencies, float(np.median(new_axis.widths)))
    result = replace(cube, pixels=new_pixels, rm=cube.rm and BinnedLayer(cube.rm, middles))
    result = with_images(result, lambda image: _binned_image(image, bins, members))
    return Binned(result, members, gains, aligned)


def _binned_noise(pixels: Cube, members: list[list[int]]) -> tuple[NoiseSpec, np.ndarray]:
    """Carry what the user said over to the bins. Also return the factor by which each lowers the noise."""
    spec = pixels.noise_spec
    levels = [spec.sigma_q, spec.sigma_u]
    with runner_for(False) as runner:
        engine = measured_engine(pixels, runner)
        if spec.channels and not (spec.sigma_q or "sigma" in pixels.layers):  # no bin need be that empty
            models = engine.measure([channel for each in members for channel in each])
            for n, sign in enumerate((1, -1)):
                found = {c: each.sigma0 * math.sqrt(1 + sign * each.imbalance) for c, each in models.items()}
                levels[n] = levels[n] or [found.get(channel) for channel in pixels.channels]
    gains = np.array([_noise_gain(each, engine.noise.channel_correlation) for each in members])
    sigma_q, sigma_u = (each and _binned_levels(each, members, gains) for each in levels)
    return replace(spec, sigma_q=sigma_q, sigma_u=sigma_u, channels=()), gains


def _noise_gain(channels: Sequence[int], correlation: Sequence[float]) -> float:
    held = set(channels)
    pairs = sum(rho * sum(c + lag in held for c in channels) for lag, rho in enumerate(correlation, 1))
    return math.sqrt(len(channels) + 2 * pairs) / len(channels) if channels else math.nan


def _binned_levels(
    levels: Sequence[float | None], members: list[list[int]], gains: np.ndarray
) -> list[float | None]:
    squares = np.array(levels, float) ** 2
    found = [
        math.sqrt(squares[each].mean()) * gain if each else math.nan for each, gain in zip(members, gains)
    ]
    return [float(level) if math.isfinite(level) else None for level in found]


def _binned_image(image: Image, bins: Bins, members: list[list[int]]) -> Image:
    if image.channels == 1:
        return image
    assert image.channel_axis and image.axes.channel is not None
    shape, beams = list(image.shape), image.file.beams
    shape[image.axes.channel] = len(members)
    if beams is not None and len(beams) > 1:
        planes = range(beams.shape[1])
        beams = np.array([[_mean_beam([image.beam(c, n) for c in each]) for n in planes] for each in members])
    file = replace(image.file, beams=beams)
    return replace(image, shape=tuple(shape), channel_axis=bins.axis(image.channel_axis), file=file)


def _mean_beam(beams: Sequence[Beam | None]) -> Beam:
    """The mean shape at the mean area, which keeps the flux of a map per beam. All 0 stands for none."""
    known = [beam for beam in beams if beam]
    if len(set(known)) <= 1:
        return known[0] if known else Beam(0, 0, 0)
    squares, axes = np.linalg.eigh(np.mean([shape_of(beam) for beam in known], axis=0))
    minor, major = np.sqrt(squares * np.mean([b.major * b.minor for b in known]) / math.sqrt(squares.prod()))
    return Beam(major, minor, 90 - (90 - math.degrees(math.atan2(*axes[:, 1]))) % 180)


def _warn_of_bins(cube: InputCube, bins: Bins, members: list[list[int]], log: TaskLog) -> None:
    log.info(f"Averaging the channels from {bins.chosen[0]} on in {len(members)} bins of {bins.size}")
    short = [number for number, each in enumerate(members) if 0 < len(each) < bins.size]
    if short and len(members) > 1:
        log.warn(
            f"{named_channels(short)} of the result: fewer than {bins.size} channels were averaged, so the "
            "axis may not give their mean. The result's bins lists them."
        )
    for each in members:
        beams = {beam for channel in each if (beam := cube.stokes.beam(channel))}
        if beams and max(beam.mismatch(_mean_beam([*beams])) for beam in beams) > _BEAMS_APART:
            log.warn(
                f"binchans averages beams that are over {_BEAMS_APART:.0%} from their mean, which the header "
                "gives. Bring the channels to one beam with imsmooth, or use polrm."
            )
            return
