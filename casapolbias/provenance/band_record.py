"""The band as the products' record keeps it, so that `polplot` can repeat the run and form its Stokes I."""

from __future__ import annotations

import math
from typing import Any, Mapping

import numpy as np

from ..faraday.beams import convolved
from ..faraday.wideband import Wideband
from ..imaging.sky import Beam
from ..imaging.window import Window
from ..prepare.common_beam import smoothing_kernel
from ..prepare.inputs import InputCube

_RECORDED_WEIGHTS = 256  # a deeper cube's are summed over runs of channels, to keep the header short
_WEIGHT_SCALE = 999


def recorded_band(wideband: Wideband, beam: Beam | None) -> dict[str, Any]:
    """The band in brief: `weights[k]` is the sum over `run` channels from `first + k * run` on.

    `channels` has a bit for each channel of the cube, as a hexadecimal number.
    """
    band = wideband.band
    first = int(band.channels[0])
    run = math.ceil((band.channels[-1] + 1 - first) / _RECORDED_WEIGHTS)
    sums = np.bincount((band.channels - first) // run, band.weights)
    return {
        "first": first,
        "run": run,
        "weights": np.rint(_WEIGHT_SCALE * sums / sums.max()).astype(int).tolist(),
        "channels": f"{sum(1 << channel for channel in band.channels.tolist()):x}",
        "rmrange": [float(wideband.depths.low), float(wideband.depths.high)],
        "beam": beam and [float(value) for value in beam],
    }


def recorded_channels(recorded: Mapping[str, Any]) -> list[int]:
    """The channels that made the band."""
    bits = int(recorded["channels"], 16)
    return [channel for channel in range(bits.bit_length()) if bits >> channel & 1]


def recorded_beam(recorded: Mapping[str, Any]) -> Beam | None:
    """The beam that the products were written with."""
    return Beam(*recorded["beam"]) if recorded["beam"] else None


def band_stokes_i(
    cube: InputCube, recorded: Mapping[str, Any], beam: Beam | None, window: Window
) -> np.ndarray:
    """The weighted mean of Stokes I at the products' beam, as (y, x) in the unit of Q; NaN where masked.

    `recorded` is the entry 'band' of the record. In a cube of over 256 channels, neighbours share a weight.
    """
    total, weights = np.zeros((2, *window.shape))
    each = np.repeat(recorded["weights"], recorded["run"])
    with cube.pixels.layers["I"].opened() as read:
        for channel, weight in zip(cube.pixels.channels[recorded["first"] :], each):
            if not weight:
                continue
            kernel = smoothing_kernel(
                cube.image, cube.stokes.beam(channel) if cube.pixels.beams[channel] else None, beam
            )
            padded = window.grown(len(kernel) // 2, cube.pixels.bounds)
            values, inner = read(range(channel, channel + 1), padded, 1), window.within(padded)
            good = np.isfinite(values) & (values != 0)
            values = np.where(good, values, 0)
            total += weight * (good * (convolved(values, kernel) if kernel.size > 1 else values))[0][inner]
            weights += weight * good[0][inner]
    return np.divide(total, weights, out=np.full(window.shape, np.nan), where=weights > 0)
