"""The maps of Stokes I and of polarised power that tell the guide where fine structure can be."""

from __future__ import annotations

import numpy as np

from ..imaging.smoothing import Lattice, Smoother, gaussian_profile, smooth_at
from ..noise.correlation import smoothing_widths
from . import guide
from .block import Block
from .scales import ScaleNoise

# The noise of I counts as lying between these multiples of σ. A quieter I would hand confused sky to the
# Stein projection for nothing, and a noisier one could hide a source that is significant in P.
_TOTAL_NOISE = (1.0, 3.0)
# Half the squared S/N is held to this in the power, so that one source does not light its surroundings.
_POWER_CAP = 6.0
# The S/N of I is held to this before it is smoothed. Around a very bright source the blend would else
# change within a pixel, far out on the steep tail of the kernel, and draw a circle on the map.
_TOTAL_CAP = 6.0
_MASKED = np.float32(100)  # far above every threshold


def total_noise_ratio(i_ratio: float) -> float:
    """Return the noise of Stokes I by which the guide judges it, over the σ of Q and U."""
    return float(np.clip(i_ratio, *_TOTAL_NOISE))


def guide_reach(length: float) -> int:
    """Return how many pixels beyond the widest smoothing the guide looks."""
    return len(gaussian_profile(smoothing_widths(length)[0])) // 2


def guide_maps(
    block: Block, z: list[np.ndarray], noise: ScaleNoise, fine: Smoother
) -> tuple[np.ndarray, list[tuple[Smoother, np.ndarray]]]:
    """Return the three maps of `guide.Guides`: the first over `block.padded`, the others ready to finish.

    `z` is Q/σ and U/σ of the block that holds the surroundings, and `fine` their finest smoothing.
    """
    wide = block.coarse or block
    total, flagged = _total(wide)
    length = wide.correlation.fwhm
    finest = smoothing_widths(length)[0]
    # The finest level hardly changes within a correlation length, nor within two pixels of white noise.
    lattice = Lattice.over(wide.padded, max(round(length), 2))
    if not all(lattice.ranges):
        lattice = Lattice.over(wide.padded, 1)
    points = lattice.within(wide.padded)
    q, u, total_nearby = (smooth_at(layer, finest, wide.padded, lattice) for layer in (*z, total))
    power = (q - noise.shares[0] * z[0][points]) ** 2 + (u - noise.shares[0] * z[1][points]) ** 2
    power = np.minimum(
        power * (float(noise.guide.boosts[0] * noise.guide.per_nearby_rms) ** 2 / 2), _POWER_CAP
    )
    power *= 1 - guide.by_total_intensity(flagged[points], total_nearby, noise.guide)
    widest = Smoother(
        smoothing_widths(block.correlation.fwhm)[-1],
        Lattice.scaled(lattice, wide.step // block.step),
        block.inner,
    )
    prepared = [(fine, fine.prepare(total)), (widest, widest.prepare(power))]
    return _total(block)[1] if block.coarse else flagged, prepared


def _total(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return Stokes I over its noise twice: with 0 where it is masked, and with a large value there."""
    assert block.i is not None
    total, masked, _ = block.in_sigma(block.i, total_noise_ratio(block.i_ratio), _TOTAL_CAP)
    return total, total if masked is None else np.where(masked, _MASKED, total)
