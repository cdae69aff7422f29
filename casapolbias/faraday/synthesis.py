"""Classical RM synthesis (Brentjens & de Bruyn 2005): the peak of each pixel's own Faraday spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import native
from .band import Band, Depths
from .transform import Folds, Transform, find_peak


class Peak(NamedTuple):
    """The strongest Faraday component of each pixel. All arrays are (y, x)."""

    rm: np.ndarray
    """In rad/m², within the range searched."""
    q: np.ndarray
    """The weighted sum of the channels, turned back to the mean λ²."""
    u: np.ndarray
    across: np.ndarray
    """The weighted sum of the squares of what is left across that direction."""
    against: np.ndarray
    """The same for the channels that point backwards along it, as beyond the null of a Burn slab."""
    at_edge: np.ndarray
    """Whether the spectrum still rises at an end of the range."""


def synthesise(z: np.ndarray, band: Band, depths: Depths) -> Peak:
    """`z` is (channel, Q or U, y, x) in float32, with 0 for masked pixels."""
    transform = Transform(band, depths, Folds.single(band), band.weights)
    weights = band.weights.astype(np.float32)
    flat = z.reshape(len(z), 2, -1)
    out = np.empty((5, flat.shape[-1]), np.float32)
    if native.serves(z):
        arguments = (flat.shape[-1], flat, transform.turns, weights, transform.kernel_scratch(), out)
        for part in transform.kernel_parts(1, flat.shape[-1]):
            native.call("faraday_synthesise", *transform.kernel_arguments(), *arguments, part.x0, part.x1)
    else:
        matrix = transform.matrix()
        for pixels in transform.strips(flat.shape[-1]):
            weighted = (flat[:, 0, pixels] + 1j * flat[:, 1, pixels]) * transform.turn[:, None]
            index, shift, _ = find_peak(matrix @ weighted)
            steps = (index - depths.half).astype(np.float32) + shift
            out[:, pixels] = _refined(weighted, steps, transform, weights)
    steps, q, u, across, against = out.reshape(5, *z.shape[2:])
    at_edge = (np.abs(steps) >= depths.half - 1) & (not depths.is_single)
    rm = np.float32(depths.middle) + np.float32(depths.step) * steps
    return Peak(rm, q, u, across, against, at_edge)


def _refined(
    weighted: np.ndarray, steps: np.ndarray, transform: Transform, weights: np.ndarray
) -> list[np.ndarray]:
    """The twin of the C kernel. One step of Newton's method takes the parabola's error from 1e-2 to 1e-5."""
    turns, edge = transform.turns, transform.half - 1

    def turned_back(steps: np.ndarray) -> np.ndarray:
        phase = np.float32(2 * np.pi) * np.outer(turns, steps)
        return weighted * (np.cos(phase) - 1j * np.sin(phase))

    steps = np.clip(steps, -edge, edge)
    value, first, second = np.stack([turns**0, turns, turns**2]) @ turned_back(steps)
    bend = 2 * np.pi * ((value.conj() * second).real - np.abs(first) ** 2)
    step = np.clip((value.conj() * first).imag / np.maximum(bend, 1e-20), -0.5, 0.5)
    steps = np.clip(steps + np.where(bend > 0, step, 0), -edge, edge)
    turned = turned_back(steps)
    value = turned.sum(axis=0)
    aligned = turned * (value.conj() / np.maximum(np.abs(value), 1e-20))
    left = (aligned.imag, np.minimum(aligned.real, 0))
    return [steps, value.real, value.imag, *((part / weights[:, None] * part).sum(axis=0) for part in left)]
