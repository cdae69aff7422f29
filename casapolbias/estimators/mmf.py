"""`mmf`: the modified median filter of Müller, Beck & Krause (2017, A&A 600, A63).

With θ = atan2(U, Q), the medians of cos θ and of sin θ over a box give a direction θm, on which the pixel is
projected. That is nearly unbiased on white noise, since the pixel's own noise has little say in θm.
Correlated neighbours repeat that noise, and leave a bias.
"""

from __future__ import annotations

from functools import reduce
from typing import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arrays.planes import Window, project_onto, unit_vectors
from ..arrays.smoothing import smooth
from ..kernels import native
from ..progress import checkpoint
from .block import Block, Estimate, Options, Reference, remove_spikes

_STRIP_PIXELS = 16_384  # the network's thirty arrays then stay in the cache
_GATHERED_VALUES = 2**20  # sorted at one time, which bounds the memory
_LARGEST_NATIVE_BOX = 9  # that kernels/mmf.c takes
_MEDIAN_VARIANCE = np.pi / 2  # of a median, relative to a mean
# Box sizes, and what the filter leaves on blank sky with each, in σ. From tools/noise_tables.py.
_BLANK_BIAS = ((3, 5, 7, 11, 21), (0.127, 0.069, 0.049, 0.032, 0.017))


def modified_median(block: Block, options: Options) -> Estimate:
    """P* = Q cos θm + U sin θm, with θm the filtered direction of the box around each pixel."""
    half = options.boxsize // 2
    padded = Window(
        block.inner.y0 - half, block.inner.y1 + half, block.inner.x0 - half, block.inner.x1 + half
    )
    inside = padded.clip_to(block.padded)
    directions = np.empty((2, *padded.shape), block.q.dtype)
    for edge in (np.s_[:half], np.s_[-half:]):
        directions[:, edge] = directions[:, :, edge] = np.nan
    q, u = (values[inside.within(block.padded)] for values in (block.q, block.u))
    unit_vectors(q, u, directions[(slice(None), *inside.within(padded))])
    direction = _filter_directions(directions, options.boxsize)
    intensity = project_onto(block.cropped(block.q), block.cropped(block.u), direction)
    return Estimate(intensity, direction[0], direction[1], lambda: _reference(block, options.boxsize))


def blank_bias(options: Options) -> float:
    """Return the mean of P*/σ on blank sky with white noise."""
    return float(np.interp(options.boxsize, *_BLANK_BIAS))


def halo(options: Options, length: float) -> int:
    """Return how many pixels far the filter looks, together with the local mean that its errors use."""
    return 2 * options.boxsize


def _filter_directions(directions: np.ndarray, boxsize: int) -> np.ndarray:
    """Return (median + 2 × modified median)/3 of cos θ and sin θ, as (2, y, x).

    The modified median leaves out the centre pixel. `directions` has a border of half a box, and its two
    layers have the same NaNs. With low and high the middle values of the neighbours, the modified median is
    (low + high)/2, and the median is the centre clipped to lie between them.
    """
    half = boxsize // 2
    blank = np.isnan(directions[0])
    todo = ~blank[half:-half, half:-half]
    result = np.empty((2, *todo.shape), directions.dtype)
    if boxsize == 5:  # the default size has a fast way for boxes without blanks
        for layer, out in zip(directions, result):
            _filter_5x5(layer, out)
    if not todo.all():
        np.copyto(result, np.nan, where=~todo)
    if boxsize == 5:
        todo &= _any_in_5x5(blank)
    pixels = np.flatnonzero(todo)
    if boxsize <= _LARGEST_NATIVE_BOX and native.accepts(directions):
        for layer, out in zip(directions, result):
            native.call("median_at", pixels.size, pixels, todo.shape[1], boxsize, layer, out)
        return result
    chunk = max(_GATHERED_VALUES // boxsize**2, 1)
    for start in range(0, pixels.size, chunk):
        checkpoint()
        rows, columns = np.divmod(pixels[start : start + chunk], todo.shape[1])
        for layer, out in zip(directions, result):
            boxes = as_strided(layer, (*todo.shape, boxsize, boxsize), layer.strides * 2)
            out[rows, columns] = _filter_by_sorting(boxes[rows, columns].reshape(rows.size, -1))
    return result


def _any_in_5x5(flags: np.ndarray) -> np.ndarray:
    rows = flags[:-4] | flags[1:-3] | flags[2:-2] | flags[3:-1] | flags[4:]
    return rows[:, :-4] | rows[:, 1:-3] | rows[:, 2:-2] | rows[:, 3:-1] | rows[:, 4:]


def _filter_by_sorting(boxes: np.ndarray) -> np.ndarray:
    """Filter boxes that may hold NaNs, given as (box, pixel). The array is overwritten."""
    middle = boxes.shape[1] // 2
    centre = boxes[:, middle].copy()
    boxes[:, middle] = np.nan
    count = boxes.shape[1] - np.count_nonzero(np.isnan(boxes), axis=1)
    boxes.sort(axis=1)  # NaN goes last
    each = np.arange(len(boxes))
    low, high = boxes[each, (count - 1) // 2], boxes[each, count // 2]
    # An odd count of neighbours makes an even count with the centre: a mean of two values again.
    below = np.where(count > 1, boxes[each, count // 2 - 1], -np.inf)
    above = np.where(count > 1, boxes[each, count // 2 + 1], np.inf)
    median = np.where(count % 2, (low + np.clip(centre, below, above)) / 2, np.clip(centre, low, high))
    return np.where(count > 0, (median + (low + high)) / 3, centre)


def _filter_5x5(layer: np.ndarray, out: np.ndarray) -> None:
    """Filter 5 × 5 boxes by a network of minima and maxima. Neighbouring boxes share sorted columns."""
    if native.accepts(layer):
        native.call("median_5x5", *out.shape, layer, out)
        return
    height = max(_STRIP_PIXELS // layer.shape[1], 1)
    for top in range(0, len(out), height):
        bottom = min(top + height, len(out))
        r0, r1, centre, r3, r4 = (layer[top + k : bottom + k] for k in range(5))
        outer = _merge(_merge([r0], [r1]), _merge([r3], [r4]))
        column = _merge(outer, [centre])
        pair = _merge([c[:, :-1] for c in column], [c[:, 1:] for c in column])
        # Only ranks 8 to 13 of the 20 side values can be the 12th or 13th of all 24 neighbours.
        sides = _merge([p[:, :-3] for p in pair], [p[:, 3:] for p in pair], range(8, 14))
        low, high = _merge(sides, [o[:, 2:-2] for o in outer], (5, 6))
        out[top:bottom] = (np.minimum(np.maximum(centre[:, 2:-2], low), high) + (low + high)) / 3


def _merge(a: list[np.ndarray], b: list[np.ndarray], ranks: Sequence[int] = ()) -> list[np.ndarray]:
    """Merge two lists of maps that are sorted at each pixel. Return these `ranks`, counted from 1, or all.

    The k-th smallest value is the least, over i, of the larger of the i-th of a and the (k - i)-th of b.
    """

    def top(i: int, j: int) -> np.ndarray:
        return b[j - 1] if i == 0 else a[i - 1] if j == 0 else np.maximum(a[i - 1], b[j - 1])

    return [
        reduce(np.minimum, (top(i, k - i) for i in range(max(k - len(b), 0), min(k, len(a)) + 1)))
        for k in ranks or range(1, len(a) + len(b) + 1)
    ]


def _reference(block: Block, boxsize: int) -> Reference:
    """Approximate the filter's reference by a Gaussian mean over as many pixels as the box holds."""
    fwhm = boxsize / np.sqrt(np.pi / (2 * np.log(2)))
    weight = smooth(block.good.astype(np.float32), fwhm, block.padded, block.inner)
    weight = np.maximum(weight, 1e-3)
    q, u = (smooth(z, fwhm, block.padded, block.inner) / weight for z in remove_spikes(block)[0])
    box = np.full(boxsize, 1 / boxsize)
    share = block.correlation.weighted_sum(box) - 2 / 3 / boxsize**2  # the modified median omits the centre
    variance = np.minimum(block.correlation.weighted_sum(np.convolve(box, box)) / weight, 1)
    power = np.maximum(q * q + u * u - 2 * variance, 0)
    return Reference(
        amplitude=np.sqrt(power),
        variance=variance * (1 + (_MEDIAN_VARIANCE - 1) * (1 - variance)),
        share=share,
    )
