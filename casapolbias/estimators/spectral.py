"""`spectral`: each channel is projected on the direction that the rest of a wideband cube predicts for it.

A few Faraday components cannot describe every source, so `adaptive` takes over where a channel is bright
enough to do without the others. docs/reference/methods.md describes the method.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..imaging.directions import unit_vectors
from .adaptive import adaptive
from .block import Block, Estimate, Options, Reference
from .scales import scale_noise

# In P̂/σ. Below the first, `adaptive` loses much of a point source, and above the second next to nothing.
_HANDOVER = (2.0, 4.0)


def spectral(block: Block, options: Options) -> Estimate:
    """The angle stays that of `adaptive`: the predicted one is linear in λ² whatever the sky does."""
    assert block.predicted is not None
    alone = adaptive(block, options)
    q, u = (block.cropped(layer) for layer in block.normalised())
    cos, sin = np.cos(block.predicted), np.sin(block.predicted)
    length, (start, end) = np.sqrt(q * q + u * u), _HANDOVER
    step = np.clip((length - start) / (end - start), 0, 1)
    share, slope = step * step * (3 - 2 * step), 6 * step * (1 - step) / (end - start)
    # The share follows the pixel's own noise. Stein's identity gives the bias that this would add.
    own_cos, own_sin = unit_vectors(alone.x, alone.y)
    turn = (1 + block.imbalance) * q * (own_cos - cos) + (1 - block.imbalance) * u * (own_sin - sin)
    projected = (1 - share) * (q * cos + u * sin) - slope * turn / np.maximum(length, start)

    def reference() -> Reference:
        assert alone.reference
        found, excess = alone.reference(), scale_noise(block.correlation).blank_scatter
        return replace(found, scatter=1.0, residual_scale=found.residual_scale / excess)

    intensity = share * alone.intensity + projected * block.cropped(block.sigma)
    return Estimate(intensity, alone.x, alone.y, reference)
