"""Whether Stokes I may guide a run: one decision for a whole cube, from the channels of the noise pass."""

from __future__ import annotations

from dataclasses import replace

from ..engine.chunk import ChunkPixels, Job
from ..engine.engine import Engine, sampled_squares
from ..estimators.premise import structure_on_empty_sky
from ..products.blocks import coarse_step, read_block
from ..products.settings import MapSettings

# A large plane is checked in five squares of this side. Each holds the widest patch that is sought.
_CHECKED_SIDE = 512
_SQUARES = ((2, 2), (1, 1), (1, 3), (3, 1), (3, 3))  # their middles, in quarters of the plane


def with_guide_decided(engine: Engine, settings: MapSettings) -> tuple[MapSettings, str]:
    """Turn the guide off where it cannot or must not serve. Also return a note for the log, or ''."""
    unguided = replace(settings, options=replace(settings.options, guide=False))
    if not (settings.estimator.takes_guide and settings.options.guide and "I" in engine.cube.layers):
        return unguided, ""
    channels = [channel for channel, noise in engine.noise.with_data.items() if settings.can_correct(noise)]
    for channel in sorted(channels):
        for found in engine.map(
            _PremiseJob(), [channel], sampled_squares(engine.cube.bounds, _SQUARES, _CHECKED_SIDE)
        ):
            if found:
                return unguided, f"not guided, since {found}"
    return settings, "guided by Stokes I"


class _PremiseJob(Job[str]):
    """Says what polarised structure a chunk shows where Stokes I is empty, or gives '' if none."""

    layers = ("Q", "U", "I")

    def run(self, pixels: ChunkPixels) -> str:
        plane, noise = next(pixels.planes())
        step = coarse_step(noise, plane.bounds)
        window = pixels.chunk.window.grown((step - 1) * _CHECKED_SIDE // 2, plane.bounds).coarsened(step)
        return structure_on_empty_sky(read_block(plane, noise, window, window, with_i=True, step=step))
