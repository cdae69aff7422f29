"""How much of the polarisation is lost in a mean over channels, because the angle turns between them."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Mapping, Sequence

import numpy as np
from scipy import fft

from ..engine.cube import Layer
from ..imaging.window import Window

_VALUES = 4_000_000  # of each of Q and U; a larger bin is sampled
_STRONGEST = 0.02  # the share of the pixels that is searched
_OVERSAMPLING = 4
_LEAST_SNR = 7.0  # of the mean at the best rate of turning; noise then takes about 1%


def share_kept(layers: Mapping[str, Layer], bounds: Window, channels: Sequence[int]) -> float:
    """Compare the plain mean with the mean at the best rate of turning, in the pixels that show one clearly.

    A narrow line with a steady angle keeps all. The result is 1 where no pixel is bright enough to tell.
    """
    span = range(channels[0], channels[-1] + 1)
    step = math.ceil(math.sqrt(bounds.size * len(span) / _VALUES))
    with ExitStack() as stack:
        q, u = (stack.enter_context(layers[name].opened())(span, bounds, step) for name in "QU")
    z = (q + 1j * u).reshape(len(span), -1)
    z[~np.isin(span, channels)] = 0
    z = z[:, np.isfinite(z).all(axis=0) & z.any(axis=0)]
    if not z.size:
        return 1.0
    power = np.sum(np.abs(z / np.abs(z).max()) ** 2, axis=0, dtype=float)
    strongest = z[:, power >= np.quantile(power, 1 - _STRONGEST)].astype(complex)
    means = np.abs(fft.fft(strongest, _OVERSAMPLING * len(span), axis=0))
    # Most pixels hold noise alone. Its power is 2 σ² in each channel, and more in the sum if they correlate.
    of_sum = np.median(np.abs(z.sum(axis=0))) / math.sqrt(math.log(4))
    sigma = max(math.sqrt(np.median(power) / 2) * np.abs(z).max(), of_sum)
    best = means.max(axis=0)
    clear = best > _LEAST_SNR * sigma
    return float(means[0, clear].sum() / best[clear].sum()) if clear.any() else 1.0
