"""From `ibins` to apertures by the brightness of Stokes I, and from their rows to the slope."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from ...engine.engine import Engine
from ...errors import PolbiasError
from ...io.images.stokes import StokesInput
from ...jobs.sums import PeakJob
from ...parameters import Level, items, quantity, read_level
from ...photometry.areas import Areas
from ...photometry.intensity_bins import IntensityBins
from ...products.settings import MapSettings
from .apertures import ApertureList

_LOWEST = Level(5.0, in_sigma=True)
_MOST_BINS = 100
_ABOVE_THE_PEAK = 1 + 1e-6  # so that the last bin holds it


def read_ibins(given: Any, stokes: StokesInput, channels: Sequence[int]) -> int | list[Level]:
    """The number of bins, or their edges."""
    stokes.require_i("ibins", channels)
    listed = items(given)
    count, unit = quantity(listed[0])
    if len(listed) == 1 and not unit and count.is_integer() and 1 <= count <= _MOST_BINS:
        return int(count)
    if not 2 <= len(listed) <= _MOST_BINS + 1:
        raise PolbiasError(
            f"ibins={given!r} is not understood. Give a number of bins from 1 to {_MOST_BINS}, or their "
            "edges, as in '5,10,30,100sigma' or '0.1,1,10mJy/beam'."
        )
    return [read_level("ibins", item, stokes.image.unit, stokes.layers["I"].factor) for item in listed]


def in_bins_of_i(
    listed: ApertureList, asked: int | list[Level], engine: Engine, settings: MapSettings
) -> ApertureList:
    """Cut the one area of `listed` into bins. A level in σ stands for the noise of I where I peaks."""
    assert isinstance(listed.apertures, Areas)
    [area], [label], [channels] = listed.apertures.areas, listed.labels, listed.channels
    found = engine.map(PeakJob(settings, area), channels, [area.window])
    peak, sigma = max((each for peaks in found for each in peaks), default=(math.nan, math.nan))
    levels = [_LOWEST] if isinstance(asked, int) else asked
    edges = np.array([level.at(sigma) for level in levels])
    if np.isnan(edges).any():
        raise PolbiasError(
            "ibins needs the noise of Stokes I, which is not known. Pass sigma, or give levels."
        )
    if isinstance(asked, int):
        if not peak > edges[0]:
            raise PolbiasError(
                f"Stokes I peaks at {peak / sigma:.1f} sigma, and ibins starts at {_LOWEST.value:g}. "
                "Smooth with smoothto, or give the edges."
            )
        edges = np.geomspace(edges[0], peak * _ABOVE_THE_PEAK, asked + 1)
    if not (np.diff(edges) > 0).all():
        raise PolbiasError(
            f"The edges of ibins do not rise: {', '.join(f'{e:.4g}' for e in edges)}. Sort them."
        )
    least_snr = min(edges[0] / sigma, _LOWEST.value) if edges[0] > 0 else -math.inf
    labels = [
        {"region": label["region"], "name": f"bin {n}", "i_low": low, "i_high": high}
        for n, (low, high) in enumerate(zip(edges.tolist(), edges[1:].tolist()), 1)
    ]
    apertures = IntensityBins(edges, least_snr, area)
    return replace(listed, apertures=apertures, labels=labels, channels=[channels] * len(labels), flags={})
