"""From the input to the cube that a run works on: `binchans`, then `derotate`, then `smoothto`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Sequence

import numpy as np

from ..diagnostics.summary import named_channels
from ..errors import PolbiasError
from ..faraday.beams import excess_width, smallest_common
from ..imaging.sky import Beam
from ..imaging.units import SPEED_OF_LIGHT
from ..io.casa.log import TaskLog
from ..io.images.stokes import BEAM_TOLERANCE
from ..products.target_beam import TargetBeam
from .binned_cube import RotationLayer
from .binning import Binned, binned
from .bins import Bins
from .cancellation import share_kept
from .common_beam import channels_with_data, is_per_beam
from .inputs import InputCube, with_images

_LEAST_KEPT = 0.9  # of the polarisation, in a mean over channels


class Prepared(NamedTuple):
    """The cube to work on. Its images describe the products: they have their channels and their beam."""

    cube: InputCube
    channels: Sequence[int]
    """Its chosen channels."""
    binning: Binned | None

    def result_keys(self, result: dict[str, Any]) -> dict[str, Any]:
        """What changes in a task's result."""
        return self.binning.result_keys(result, self.cube.geometry.image.channels) if self.binning else {}


def prepared(
    cube: InputCube, channels: Sequence[int], bins: Bins | None, target: Beam | None, log: TaskLog
) -> Prepared:
    """Apply the three parameters. `channels` are the chosen ones of the input."""
    binning = None
    if bins:
        binning = binned(cube, bins, log)
        _warn_of_cancellation(binning, log)
        cube, channels = binning.cube, bins.numbers(channels)
    if cube.rm:
        rotation = RotationLayer(cube.rm, (SPEED_OF_LIGHT / np.asarray(cube.pixels.frequencies)) ** 2)
        cube = replace(cube, pixels=replace(cube.pixels, layers={**cube.pixels.layers, "rotation": rotation}))
    return Prepared(_at_beam(cube, target, channels, log) if target else cube, channels, binning)


def _warn_of_cancellation(binning: Binned, log: TaskLog) -> None:
    filled = [each for each in binning.members if len(each) > 1]
    tried = {0, len(filled) // 2, len(filled) - 1} if filled else set()
    kept = min(
        (share_kept(binning.aligned, binning.cube.pixels.bounds, filled[n]) for n in tried), default=1.0
    )
    if kept < _LEAST_KEPT:
        log.warn(
            f"The angle turns from channel to channel, as under Faraday rotation, and binchans cancels "
            f"{1 - kept:.0%} of the bright polarisation. Use fewer channels, pass the RM as derotate, "
            "or use polrm."
        )


def _at_beam(cube: InputCube, target: Beam, channels: Sequence[int], log: TaskLog) -> InputCube:
    image, pixels = cube.image, cube.pixels
    own = {c: beam for c in channels if pixels.beams[c] and (beam := cube.stokes.beam(c))}
    if not (own and image.grid):
        raise PolbiasError(
            f"smoothto needs the beam and the sky coordinates of {image.name}. Set them with imhead."
        )
    if image.grid.in_pixels(target).major > max(image.sky_shape):
        raise PolbiasError(f"smoothto ({target}) is wider than {image.name}. Check its unit.")
    unfit = [c for c in channels if c not in own or excess_width(own[c], target) > BEAM_TOLERANCE]
    if unfit:  # a flagged channel's beam means nothing
        unfit = sorted(set(unfit) & set(channels_with_data(pixels, channels)))
    if larger := [own[channel] for channel in unfit if channel in own]:
        raise PolbiasError(
            f"smoothto ({target}) is smaller than the beam of {image.name}. "
            f"Give at least {smallest_common(larger)}."
        )
    if unfit:
        log.warn(f"{named_channels(unfit)}: masked, for lack of a beam. Set it with imhead.")
    log.info(f"Smoothing the products to {target}")
    cube = _without_other_beams(cube, channels)
    smallest = min(each.minor for each in (pixels.beams[channel] for channel in own) if each)
    described = with_images(
        cube, lambda each: replace(each, file=replace(each.file, beams=np.array([[target]])))
    )
    in_pixels = TargetBeam(image.grid.in_pixels(target), is_per_beam(image), smallest)
    return replace(described, pixels=cube.pixels, target=in_pixels)


def _without_other_beams(cube: InputCube, channels: Sequence[int]) -> InputCube:
    """The kernel of Q would not take such a Stokes I or V to the new beam."""
    stokes, layers = cube.stokes, dict(cube.pixels.layers)
    for name in stokes.layers.keys() & {"I", "V"}:
        try:
            stokes.check_beams(name, channels)
        except PolbiasError as error:
            del layers[name]
            stokes = replace(
                stokes,
                planes={key: plane for key, plane in stokes.planes.items() if key != name},
                layers={key: layer for key, layer in stokes.layers.items() if key != name},
                without_i=str(error) if name == "I" else stokes.without_i,
            )
    return replace(cube, stokes=stokes, pixels=replace(cube.pixels, layers=layers))
