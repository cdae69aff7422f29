"""`binchans`: the step that averages channels."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Sequence

import numpy as np

from ..diagnostics.summary import named_channels
from ..engine.cube import Cube, Layer
from ..engine.engine import Engine
from ..engine.runner import Runner
from ..errors import PolbiasError
from ..imaging.beams import mean_beam
from ..imaging.directions import turned_back
from ..imaging.plane import usable
from ..imaging.units import SPEED_OF_LIGHT
from ..io.casa.log import TaskLog
from ..io.images.channels import is_even
from ..io.images.image import Image
from ..io.images.stokes import StokesInput
from ..jobs.noise import measured_engine
from ..noise.model import NoiseSpec
from .bins import Bins
from .cancellation import share_kept
from .layers import BinnedLayer, ComputedLayer, rotation_layer
from .noise_change import NOISE_IMAGES, NoiseChange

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
