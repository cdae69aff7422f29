"""`adaptive` and `spectral`: projections on a smoothed direction that are unbiased for correlated noise.

This module smooths a block at three widths, and hands it to the arithmetic of projection.py, or to its twin
in kernels/adaptive.c. docs/reference/methods.md has the derivation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays.planes import LARGEST_SNR, unit_vectors
from ..arrays.smoothing import Lattice, Smoother, gaussian_profile
from ..kernels import native
from ..noise.correlation import smoothing_widths
from . import projection
from .block import Block, Estimate, Options, Reference, remove_spikes
from .guide import guide_maps
from .projection import Guides, Projection
from .scales import own_noise_shares, scale_noise

_STRIP_PIXELS = 16_384  # numpy's temporary arrays then stay in the cache
_WITHOUT_ERRORS = 4  # the first fields of a projection, which give P* and the angle
# Above this S/N the smoothing may have met a clipped pixel, and the bias is far below rounding anyway.
_UNBIASED_SNR = LARGEST_SNR / 1e3
# In P̂/σ: `spectral` hands over to `adaptive`, which loses much of a point source below the first value and
# next to nothing above the second.
_HANDOVER = (2.0, 4.0)


def adaptive(block: Block, options: Options) -> Estimate:
    """Project each pixel on a smoothed copy of (Q, U), and subtract the bias that its own noise adds.

    `projection.project` has the equations. Spikes and extremely bright pixels keep their own P̂.
    """
    smoothed = _SmoothedBlock(block, options.guide and block.i is not None)
    snr, x, y, scatter, *rest = smoothed.project(options.errors)
    q, u = block.cropped(block.q), block.cropped(block.u)
    uncorrected = snr > _UNBIASED_SNR if block.peak > _UNBIASED_SNR / 2 else None
    intensity = snr.astype(block.q.dtype, copy=False)
    intensity *= block.cropped(block.sigma)
    if smoothed.spikes is not None:
        spikes = block.cropped(smoothed.spikes)
        x[spikes], y[spikes] = unit_vectors(q[spikes], u[spikes])
        scatter[spikes] = 1
        uncorrected = spikes if uncorrected is None else uncorrected | spikes
    if uncorrected is not None:
        intensity[uncorrected] = np.hypot(q[uncorrected], u[uncorrected])
    if options.errors:
        reference = _reference(block, Projection(snr, x, y, scatter, *rest))
        return Estimate(intensity, x, y, lambda: reference, scatter)
    return Estimate(intensity, x, y, lambda: _reference(block, Projection(*smoothed.project(True))), scatter)


def halo(options: Options, length: float) -> int:
    """Return how many pixels far the filter looks, for an L of `length` pixels."""
    reach = [len(gaussian_profile(width)) // 2 for width in smoothing_widths(length)]
    # The guide takes the widest smoothing of a power that is already smoothed by the finest.
    return reach[-1] + reach[0] if options.guide else reach[-1]


class _SmoothedBlock:
    """A block that is smoothed but for the last pass.

    That is done in strips with the projection, in the cache.
    """

    def __init__(self, block: Block, guided: bool) -> None:
        noise = scale_noise(block.correlation)
        self._block, self._guided, self._shares = block, guided, own_noise_shares(block)
        self._stein_constants = projection.stein_constants(
            noise.covariance, block.imbalance, noise.blank_scatter
        )
        self._guide_constants = noise.guide
        self._pixels, self.spikes = remove_spikes(block)
        wide = block.coarse or block
        layers = remove_spikes(wide)[0] if block.coarse else self._pixels
        source = Lattice.scaled(wide.padded, wide.step // block.step)
        smoothers = [
            Smoother(width, source, block.inner) for width in smoothing_widths(block.correlation.fwhm)
        ]
        self._prepared = [(each, each.prepare(layer)) for each in smoothers for layer in layers]
        if guided:
            i_snr, prepared = guide_maps(block, layers, noise, smoothers[0])
            self._pixels = [*self._pixels, np.ascontiguousarray(i_snr)]
            self._prepared += prepared

    def project(self, for_errors: bool) -> list[np.ndarray]:
        """Return the fields of a `Projection` over `block.inner`: all `for_errors`, else the first four."""
        count = len(Projection._fields) if for_errors else _WITHOUT_ERRORS
        out = [np.empty(self._block.inner.shape, np.float32) for _ in range(count)]
        if native.accepts(*self._pixels):
            self._project_in_c(out)
            return out
        height = max(_STRIP_PIXELS // self._block.inner.shape[1], 1)
        for top in range(0, self._block.inner.shape[0], height):
            rows = slice(top, top + height)
            for target, values in zip(out, self._project_strip(rows)):
                target[rows] = values
        return out

    def _project_strip(self, rows: slice) -> Projection:
        pixels = [self._block.cropped(layer)[rows] for layer in self._pixels]
        smoothed = [smoother.finish(part, rows) for smoother, part in self._prepared]
        levels = [*pixels[:2], *smoothed[:6]]
        shares = [table.rows[table.order[rows]] for table in self._shares]
        unguided = projection.project(levels, shares, self._stein_constants)
        if not self._guided:
            return unguided
        return projection.blend(
            unguided, levels, shares, Guides(pixels[2], *smoothed[6:]), self._guide_constants
        )

    def _project_in_c(self, out: list[np.ndarray]) -> None:
        inner, padded = self._block.inner, self._block.padded
        first = (inner.y0 - padded.y0) * padded.shape[1] + inner.x0 - padded.x0
        pixels = [layer.ravel()[first:] for layer in self._pixels]
        starts, weights = map(list, zip(*(smoother.last_pass for smoother, _ in self._prepared)))
        taps = np.array([each.shape[1] for each in weights], np.intc)
        smoothings = (len(taps), taps, starts, weights, [part for _, part in self._prepared])
        shares = map(list, zip(*self._shares))
        constants = (self._stein_constants, self._guide_constants.packed())
        sizes = (*inner.shape, padded.shape[1])
        native.call("adaptive_projection", *sizes, pixels, *smoothings, *shares, *constants, len(out), out)


def _reference(block: Block, result: Projection) -> Reference:
    """Build the `Reference`. On faint sky the Stein projection scatters more in P*, and less in N′."""
    noise = scale_noise(block.correlation)
    residual = 1 + (noise.bright_residual - 1) * result.unguided
    residual += (noise.blank_residual - noise.bright_residual) * result.faintness
    return Reference(
        amplitude=np.sqrt(np.maximum(result.ref_q**2 + result.ref_u**2 - 2 * result.variance, 0)),
        variance=result.variance,
        share=result.own_share,
        scatter=result.scatter,
        residual_scale=(1 + (noise.blank_scatter - 1) * result.unguided) / residual,
        guided=1 - result.unguided,
    )


def spectral(block: Block, options: Options) -> Estimate:
    """Project a channel on the direction that the rest of a wideband cube predicts for it.

    A few Faraday components cannot describe every source, so `adaptive` takes over from 2 to 4 σ. The angle
    is always that of `adaptive`, since the predicted one is linear in λ² whatever the sky does.
    """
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
