"""Chooses the vectors of a map: their spacing, their cuts and their lengths."""

from __future__ import annotations

import math
from typing import Any, Callable, Sequence

import numpy as np

from ..errors import PolbiasError
from ..imaging.units import Unit
from ..imaging.window import Window
from ..parameters import read_level, read_pixels
from ..products.product import Cuts
from .emission import SURE_FRACTION, USUAL_I_CUT, USUAL_SNR, Emission, Run, stacked_maps
from .figure import readable, rounded
from .panel import View
from .vectors import TABULATED, Vectors, sizes_of

_MOST_ACROSS = 80
_ACROSS_WITHOUT_BEAM = 36
_MOST_VECTORS = 4_000_000
_FILLING = 0.9  # of a step, so that the usual vector stays clear of its neighbours
_USUAL_PERCENTILE = 90
_LONGEST = 2.5  # times the usual vector
_PRECISE_FRACTION = 2 * SURE_FRACTION  # the S/N from which a single fraction may shrink all other vectors
_SHORTEST_KEY = 1 / 30  # of the view's width
# If the usual cut in I takes more than this share of the vectors of significant P, the sky may have no I.
_NOTABLE_LOSS = 0.2


def read_cuts(p: Any, run: Run, emission: Emission, warn: Callable[[str], None]) -> Cuts:
    """The cuts that the parameters `p` ask for, as far as the maps of the view allow them.

    An empty `icut` is the usual one, unless `snrcut` is 0. An `icut` of 0 is none.
    """
    snrcut = p.snrcut
    has_data = np.isfinite(emission.maps["poli"]).any()
    if snrcut and has_data and not np.isfinite(emission.maps.get("snr", np.nan)).any():
        # A model image has no noise at all, and its vectors are all good.
        if snrcut == USUAL_SNR and not run.knows_noise:
            warn("The noise is not known, so snrcut was not applied. Run polbias with sigma.")
            snrcut = 0.0
        else:
            warn("The noise is unknown here, so nothing passes snrcut. Run polbias with sigma.")
    if p.icut == "":
        return Cuts(snrcut, USUAL_I_CUT if snrcut else None)
    level = read_level("icut", p.icut, run.unit, run.i_factor)
    if level.value and "I" not in emission.maps:
        raise PolbiasError("icut needs Stokes I. Give the run's input, with I, as imagename.")
    if level.value and level.in_sigma and has_data and not emission.has_i:
        raise PolbiasError(f"icut={p.icut!r} needs the noise of I, which is not known. Give a level.")
    return Cuts(snrcut, level if level.value else None)


def read_step(given: Any, view: View) -> int:
    """The vectors' spacing in whole pixels: about a beam for 0, and half its minor axis for 'nyquist'."""
    beam = view.grid.in_pixels(view.beam) if view.beam and view.grid else None
    side = max(view.window.shape)
    if str(given).strip().lower() == "nyquist":
        if beam is None:
            raise PolbiasError("step='nyquist' needs a beam, and the map has none. Give a number of pixels.")
        return max(round(beam.minor / 2), 1)
    if str(given).strip() != "0":
        return max(round(min(read_pixels("step", given, view.grid), 2**30)), 1)
    if beam is None:
        return math.ceil(side / _ACROSS_WITHOUT_BEAM)
    return max(round(math.sqrt(beam.major * beam.minor)), math.ceil(side / _MOST_ACROSS))


def lattice(view: View, emission: Emission, step: int) -> Window:
    """The window from whose corner the vectors are spaced, so that one lies on the significant peak."""
    intensity = emission.maps["poli"]
    ranked = np.where(
        emission.polarised if emission.polarised.any() else np.isfinite(intensity), intensity, -np.inf
    )
    _, y, x = (int(n) * view.stride % step for n in np.unravel_index(ranked.argmax(), intensity.shape))
    window = view.window._replace(y0=view.window.y0 + y, x0=view.window.x0 + x)
    if math.prod(window.sampled_shape(step)) > _MOST_VECTORS:
        raise PolbiasError(f"step={step} gives over {_MOST_VECTORS:,} vectors. Raise it, or choose a box.")
    return window


def place_vectors(
    p: Any, runs: Sequence[Run], view: View, emission: Emission, cuts: Cuts, warn: Callable[[str], None]
) -> list[Vectors]:
    """The vectors of each channel, on one lattice and scale. `emission` holds the maps of the view."""
    step, scale, run = read_step(p.step, view), p.vectorscale, runs[0]
    window = lattice(view, emission, step)
    names = [*Emission.NEEDS, "pola", *(TABULATED if p.tablefile else ["polf"] * (scale == "polf"))]
    cells = [run.cells(window, step) for run in runs]
    points = Emission(stacked_maps(runs, names, window, step, cells))
    if scale == "polf" and "polf" not in points.maps:
        raise PolbiasError("vectorscale='polf' needs Stokes I. Run polbias with it, or add it to imagename.")
    drawable = np.isfinite(points.maps["pola"]) & (sizes_of(points.maps, scale) > 0)
    kept = drawable & points.passing(cuts)
    significant = drawable & points.passing(Cuts(cuts.snr)) & (points.polarised | points.strong)
    lost = np.count_nonzero(significant & ~kept)
    if p.icut == "" and lost > _NOTABLE_LOSS * np.count_nonzero(significant):
        warn(f"{lost} vectors of high S/N have no Stokes I under them, and were left out. icut=0 keeps them.")
    elif not kept.any():
        warn(f"No vector reaches snrcut={p.snrcut:g}{f' and icut={p.icut!r}' * (p.icut != '')}.")
    if kept.any() and view.grid is None:
        warn(f"{run.name} has no sky coordinates. North was taken to be up, and east left.")
    usual = _usual_size(points, scale, kept & significant if (kept & significant).any() else kept)
    pixels_per_unit, key = _scale(p, usual, view, step, emission.noise("rms"))
    longest = _LONGEST * usual * (1 + 1e-9) if scale == "polf" and p.vectorlength == "" else math.inf
    return [
        Vectors(
            grid=view.grid,
            pixels=np.argwhere(kept[n])[:, ::-1] * float(step) + (window.x0, window.y0),
            values={name: values[n][kept[n]] for name, values in points.maps.items()},
            scale=scale,
            pixels_per_unit=pixels_per_unit,
            key=key,
            step=step,
            bfield=run.bfield,
            channel=run.channel,
            longest=longest,
            are_means=bool(cells[n]),
        )
        for n, run in enumerate(runs)
    ]


def _usual_size(points: Emission, scale: str, counted: np.ndarray) -> float:
    """The value that most of the counted vectors stay under, and that no well measured one far exceeds."""
    if not counted.any():
        return 1.0
    sizes, precise = sizes_of(points.maps, scale), counted
    if scale == "polf":
        counted, precise = (
            points.sure_fractions(counted),
            counted & (points.fraction_snr >= _PRECISE_FRACTION),
        )
    return float(
        max(np.percentile(sizes[counted], _USUAL_PERCENTILE), sizes[precise].max(initial=0) / _LONGEST)
    )


def _scale(p: Any, usual: float, view: View, step: int, noise: float) -> tuple[float, float]:
    """The pixels per unit, at which a vector of the `usual` value just fits, and the key's value."""
    pixels_per_unit = _FILLING * step / usual
    if p.vectorscale == "uniform":
        key = 1.0
    elif p.vectorkey != "":
        is_fraction = p.vectorscale == "polf"
        level = read_level("vectorkey", p.vectorkey, Unit("") if is_fraction else view.unit)
        key = level.at(math.nan if is_fraction else noise)
        if not key > 0:
            raise PolbiasError(
                f"vectorkey={p.vectorkey!r} is not allowed. Give one such as '5%' or '1mJy/beam'."
            )
    else:
        wanted = (
            usual
            if p.vectorlength != ""
            else max(step, _SHORTEST_KEY * view.window.shape[1]) / pixels_per_unit
        )
        factor = readable(view.unit, wanted)[0]
        key = rounded(wanted * factor) / factor
    if p.vectorlength != "":
        pixels_per_unit = read_pixels("vectorlength", p.vectorlength, view.grid) / key
    return pixels_per_unit, key
