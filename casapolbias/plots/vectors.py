"""Polarisation vectors: their places, cuts and lengths, and their rows in a table or a region file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Callable, Iterator, Mapping

import numpy as np

from ..arrays.beams import SkyGrid
from ..arrays.planes import Window
from ..arrays.units import Unit
from ..errors import PolbiasError
from ..io.sky import to_world
from ..maps.products import Cuts
from ..parameters import Parameters, read_level, read_pixels
from .emission import SURE_FRACTION, USUAL_I_CUT, USUAL_SNR, Emission, Run
from .figure import display_unit, round_to_125
from .sky import View, pixel_directions

COLUMNS = (
    *("x", "y", "longitude", "latitude", "frame", "poli", "unit", "snr", "polf", "pola", "bfield", "length"),
    *("i", "q", "u", "polierr", "polaerr", "polferr", "rm", "rmerr", "channel"),
)
TABULATED = ("poli", "snr", "polf", "pola", "I", "Q", "U", "polierr", "polaerr", "polferr", "rm", "rmerr")
"""The maps that the table quotes."""
_DS9_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic", "ECLIPTIC": "ecliptic"}

_MOST_ACROSS = 80  # vectors, by default; more merge in print
_ACROSS_WITHOUT_BEAM = 36  # vectors
_MOST_VECTORS = 4_000_000  # bounds the memory
_FILLING = 0.9  # of a step, so that the usual vector stays clear of its neighbours
_USUAL_PERCENTILE = 90  # of the lengths, so that a few bright vectors do not shrink the rest
_LONGEST_VECTOR = 2.5  # times the usual vector
_PRECISE_FRACTION = 2 * SURE_FRACTION  # the S/N from which a single fraction may shrink all other vectors
_SHORTEST_KEY = 1 / 30  # of the view's width
# If the usual cut in I takes more than this share of the vectors of significant P, the sky may have no I.
_NOTABLE_LOSS = 0.2


@dataclass(frozen=True)
class Vectors:
    """The vectors of one channel."""

    grid: SkyGrid | None
    pixels: np.ndarray
    """(n, 2) as (x, y)."""
    values: Mapping[str, np.ndarray]
    """The value of 'pola' and of other maps at each vector."""
    scale: str
    """The map that the lengths follow, or 'uniform'."""
    pixels_per_unit: float
    key: float
    """The value of that map which the key shows."""
    step: int
    bfield: bool
    channel: int
    """-1 for the integral of a line."""
    longest: float = math.inf
    """The value of that map at which the vectors of noisy fractions are cut short."""
    are_means: bool = False
    """Whether each was measured on the mean of a square of `step` pixels."""

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def are_shortened(self) -> np.ndarray:
        """Marks the vectors that are drawn shorter than their value."""
        return _sizes(self.values, self.scale) > self.longest

    @property
    def lengths(self) -> np.ndarray:
        """The length of each vector in pixels."""
        return np.minimum(_sizes(self.values, self.scale), self.longest) * self.pixels_per_unit

    @property
    def segments(self) -> np.ndarray:
        """The lines, centred on the pixels, as (vector, end, x or y)."""
        half = pixel_directions(self.grid, self.pixels, self.values["pola"]) * self.lengths[:, None] / 2
        return np.stack([self.pixels - half, self.pixels + half], axis=1)

    def rows(self, unit: str) -> Iterator[dict[str, Any]]:
        """Yield a row of `COLUMNS` for each vector, with None for what is not known."""
        longitude, latitude = to_world(self.grid, self.pixels).T
        numbers = {"longitude": longitude, "latitude": latitude, "length": self.lengths}
        numbers.update(
            {name.lower(): self.values.get(name, np.full(len(self), np.nan)) for name in TABULATED}
        )
        shared = {"frame": self.grid.frame if self.grid else "", "unit": unit, "bfield": self.bfield}
        for n, (x, y) in enumerate(self.pixels):
            known = {
                name: column[n] if math.isfinite(column[n]) else None for name, column in numbers.items()
            }
            yield {
                "x": int(x),
                "y": int(y),
                **known,
                **shared,
                "channel": self.channel if self.channel >= 0 else None,
            }

    def region_file(self, ds9: bool) -> str:
        """Return the text of a region file with a line for each vector, in DS9's format or in CRTF."""
        frame = self.grid.frame if self.grid and self.grid.frame in _DS9_FRAMES else ""
        ends = self.segments
        if frame:
            ends = to_world(self.grid, ends.reshape(-1, 2))
        elif ds9:
            ends = ends + 1  # DS9 counts pixels from 1
        if ds9:
            head = ["# Region file format: DS9 version 4.1", _DS9_FRAMES.get(frame, "image")]
            line = "line({0},{1},{2},{3})"
        else:
            head = ["#CRTFv0 CASA Region Text Format version 0"]
            line = "line [[{0}{unit}, {1}{unit}], [{2}{unit}, {3}{unit}]]"
            if frame:
                line += f" coord={frame}"
        lines = [
            line.format(*(f"{value:.12f}" for value in row), unit="deg" if frame else "pix")
            for row in ends.reshape(-1, 4)
        ]
        return "\n".join([*head, *lines, ""])


def _sizes(values: Mapping[str, np.ndarray], scale: str) -> np.ndarray:
    """The values that the lengths of the vectors are proportional to."""
    return np.ones(values["pola"].shape) if scale == "uniform" else values[scale].astype(float)


def read_cuts(p: Parameters, run: Run, emission: Emission, warn: Callable[[str], None]) -> Cuts:
    """Read `snrcut` and `icut` for one channel's emission, and warn if its noise is unknown.

    An empty `icut` is the usual one, unless `snrcut` is 0. An `icut` of 0 is no cut.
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
    """Read the vectors' spacing in pixels: about a beam for 0, and half its minor axis for 'nyquist'."""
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


def _lattice(view: View, emission: Emission, step: int) -> Window:
    """The view, with its corner shifted so that one of every `step`-th pixel is the significant peak."""
    intensity = emission.maps["poli"]
    ranked = np.where(
        emission.polarised if emission.polarised.any() else np.isfinite(intensity), intensity, -np.inf
    )
    _, y, x = (int(n) * view.stride % step for n in np.unravel_index(ranked.argmax(), intensity.shape))
    window = view.window._replace(y0=view.window.y0 + y, x0=view.window.x0 + x)
    if math.prod(window.sampled_shape(step)) > _MOST_VECTORS:
        raise PolbiasError(f"step={step} gives over {_MOST_VECTORS:,} vectors. Raise it, or choose a box.")
    return window


def maps_for_vectors(p: Parameters) -> tuple[str, ...]:
    """Return the maps that the table or the lengths of the vectors need, for the parameters of `polplot`."""
    if p.tablefile:
        return TABULATED
    return ("polf",) if p.vectorscale == "polf" else ()


def place_vectors(
    p: Parameters, run: Run, view: View, emission: Emission, cuts: Cuts, warn: Callable[[str], None]
) -> list[Vectors]:
    """Return the vectors of each channel that pass the cuts, all on one lattice and one scale."""
    step, scale = read_step(p.step, view), p.vectorscale
    window = _lattice(view, emission, step)
    maps, are_means = run.vector_maps([*Emission.NEEDS, "pola", *maps_for_vectors(p)], window, step)
    points = Emission(maps)
    if scale == "polf" and "polf" not in points.maps:
        raise PolbiasError("vectorscale='polf' needs Stokes I. Run polbias with it, or add it to imagename.")
    drawable = np.isfinite(points.maps["pola"]) & (_sizes(points.maps, scale) > 0)
    kept = drawable & points.passes(cuts)
    significant = drawable & points.passes(Cuts(cuts.snr)) & (points.polarised | points.strong)
    lost = np.count_nonzero(significant & ~kept)
    if p.icut == "" and lost > _NOTABLE_LOSS * np.count_nonzero(significant):
        warn(f"{lost} vectors of high S/N have no Stokes I under them, and were left out. icut=0 keeps them.")
    elif not kept.any():
        icut = f" and icut={p.icut!r}" if p.icut != "" else ""
        warn(f"No vector reaches snrcut={p.snrcut:g}{icut}.")
    if kept.any() and view.grid is None:
        warn(f"{run.name} has no sky coordinates. North was taken to be up, and east left.")
    usual = _usual_size(points, scale, kept & significant if (kept & significant).any() else kept)
    pixels_per_unit, key = _scale(p, usual, view, step, emission.noise("rms"))
    longest = _LONGEST_VECTOR * usual * (1 + 1e-9) if scale == "polf" and p.vectorlength == "" else math.inf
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
            channel=channel,
            longest=longest,
            are_means=are_means,
        )
        for n, channel in enumerate(run.channels)
    ]


def _usual_size(points: Emission, scale: str, counted: np.ndarray) -> float:
    """The value that most of the counted vectors stay under, and that no well measured one far exceeds."""
    if not counted.any():
        return 1.0
    sizes, precise = _sizes(points.maps, scale), counted
    if scale == "polf":
        precise = counted & (points.fraction_snr >= _PRECISE_FRACTION)
        counted = points.sure_fractions(counted)
    return float(
        max(np.percentile(sizes[counted], _USUAL_PERCENTILE), sizes[precise].max(initial=0) / _LONGEST_VECTOR)
    )


def _scale(p: Parameters, usual: float, view: View, step: int, noise: float) -> tuple[float, float]:
    """The vectors' pixels per unit, and the value of the key. A vector of the `usual` value fits a step."""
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
        fitting = max(step, _SHORTEST_KEY * view.window.shape[1]) / pixels_per_unit
        wanted = fitting if p.vectorlength == "" else usual
        factor = display_unit(view.unit, wanted)[0]
        key = round_to_125(wanted * factor) / factor
    if p.vectorlength != "":
        pixels_per_unit = read_pixels("vectorlength", p.vectorlength, view.grid) / key
    return pixels_per_unit, key
