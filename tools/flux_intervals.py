"""The bias and scatter of flux, and how often its interval holds. It prints the table of the methods note.

python -m tools.flux_intervals
"""

from __future__ import annotations

import argparse
from typing import Callable, Mapping, NamedTuple, Sequence

import numpy as np

from casapolbias.arrays.planes import PixelBeam, Window
from casapolbias.cube.baseline import subtract_base_level
from casapolbias.cube.chunks import ArrayLayer, Cube
from casapolbias.cube.engine import build_engine
from casapolbias.cube.runner import Runner
from casapolbias.maps.choice import choose_method
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.model import NoiseSpec
from casapolbias.photometry.apertures import Area, Areas, SumsJob
from casapolbias.photometry.fluxes import Factors, Fluxes
from casapolbias.photometry.sums import Sums

from .paper.common import frequency, gaussian_transfer, noise, random_field

SIDE, BEAM = 288, 2.5
BEAMS = (30, 300, 3000)
_BEAM_AREA = np.pi / np.log(16) * BEAM**2
_RADIUS = np.hypot(*np.indices((SIDE, SIDE)) - SIDE / 2)
APERTURES = [np.pi * _RADIUS**2 <= beams * _BEAM_AREA for beams in BEAMS]
_SOURCE = APERTURES[-1]


class Field(NamedTuple):
    """The true Q + iU, the observed one, and what else a run is given. The noise is 1 in the middle."""

    sky: np.ndarray
    seen: np.ndarray
    layers: Mapping[str, np.ndarray]
    sigma: float | None = None
    baseline: Sequence[str] = ()


def measure(field: Field, apertures: Sequence[np.ndarray], method: str = "auto") -> tuple[Fluxes, list[str]]:
    """What polflux finds in each aperture, as plain sums, and its warnings about the noise."""
    planes = {"Q": field.seen.real, "U": field.seen.imag, **field.layers}
    layers = {name: ArrayLayer(values[None].astype(np.float32)) for name, values in planes.items()}
    spec, bounds = NoiseSpec([field.sigma] if field.sigma else None), Window.of(field.seen.shape)
    cube, runner = Cube(layers, bounds, [PixelBeam(BEAM, BEAM, 0)], spec), Runner()
    if field.baseline:
        cube, _ = subtract_base_level(cube, runner, field.baseline)
    engine = build_engine(cube, runner)
    settings = choose_method(engine, MapSettings(method, products=("poli", "polierr"))).settings
    [done] = engine.map(SumsJob(settings, Areas([_area(inside) for inside in apertures])), [0])
    sums = Sums(*map(np.array, zip(*(part for _, _, part in done.parts))))
    return Fluxes(sums, Factors(*np.ones(3)), 0.95), list(done.checks[0].warnings.values())


def _area(inside: np.ndarray) -> Area:
    rows, columns = np.nonzero(inside)
    window = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
    return Area(
        window, range(1), lambda _, part: inside[part.within(Window.of(inside.shape))], lambda *_: True
    )


def observed(
    rng: np.random.Generator,
    sky: np.ndarray,
    others: str = "IV",
    level: np.ndarray | float = 1.0,
    length: float = BEAM,
) -> Field:
    """Add noise, and Stokes I and V as far as `others` names them. Stokes I covers the largest aperture."""
    of_qu, of_iv = (noise(rng, SIDE, length) * level for _ in range(2))
    layers = {"I": 40 * _SOURCE + of_iv.real, "V": of_iv.imag}
    return Field(sky, sky + of_qu, {name: layers[name] for name in others})


def _uniform(rng: np.random.Generator, snr: float) -> np.ndarray:
    return snr * _SOURCE * np.exp(2j * np.pi * rng.random())


def _turbulent(rng: np.random.Generator) -> np.ndarray:
    power = (frequency(SIDE) ** 2 + (40 * BEAM) ** -2) ** -1.35 * gaussian_transfer(SIDE, BEAM) ** 2
    return random_field(rng, power) * _SOURCE


def _tangled(rng: np.random.Generator) -> np.ndarray:
    return noise(rng, SIDE, BEAM * 2**0.5)


def _corrected_for_pb(rng: np.random.Generator) -> Field:
    pb = np.exp2(-4 * (_RADIUS / (0.65 * SIDE)) ** 2)
    blanks = (pb < 0.2) | ((noise(rng, SIDE, 3 * BEAM).real > 1.3) & ~APERTURES[0])
    return observed(rng, _turbulent(rng), level=np.where(blanks, np.nan, 1 / pb))


def _striped(rng: np.random.Generator) -> Field:
    field = observed(rng, _uniform(rng, 1.0), length=0)
    return field._replace(seen=field.seen + noise(rng, SIDE)[:, :1], baseline=["rows"])


def _feathered(rng: np.random.Generator) -> Field:
    field = observed(rng, _uniform(rng, 1.0))
    of_qu, of_iv = (0.3 * noise(rng, SIDE, 10 * BEAM) for _ in range(2))
    layers = {"I": field.layers["I"] + of_iv.real, "V": field.layers["V"] + of_iv.imag}
    return field._replace(seen=field.seen + of_qu, layers=layers)


ROWS: dict[str, Callable[[np.random.Generator], Field]] = {
    "unpolarised": lambda rng: observed(rng, _uniform(rng, 0)),
    "unpolarised, only Q and U": lambda rng: observed(rng, _uniform(rng, 0), ""),
    "unpolarised, white noise": lambda rng: observed(rng, _uniform(rng, 0), length=0),
    "uniform at S/N 0.7": lambda rng: observed(rng, _uniform(rng, 0.7)),
    "uniform at S/N 2.5": lambda rng: observed(rng, _uniform(rng, 2.5)),
    "turbulent": lambda rng: observed(rng, _turbulent(rng)),
    "a new angle in each beam": lambda rng: observed(rng, _tangled(rng) * _SOURCE, "I"),
    "the same at S/N 3": lambda rng: observed(rng, 3 * _tangled(rng) * _SOURCE),
    "turbulent, pb-corrected, masked": _corrected_for_pb,
    "S/N 0.3, sigma 10% high": lambda rng: observed(rng, _uniform(rng, 0.3), "I")._replace(sigma=1.1),
    "unpolarised, sigma 10% low": lambda rng: observed(rng, _uniform(rng, 0), "")._replace(sigma=0.9),
    "fine foreground of 0.5 sigma": lambda rng: observed(rng, 0.5 / 2**0.5 * _tangled(rng)),
    "the same without V": lambda rng: observed(rng, 0.5 / 2**0.5 * _tangled(rng), "I"),
    "S/N 1, feathered": _feathered,
    "S/N 1, stripes, baseline": _striped,
}


class Score(NamedTuple):
    """For each aperture, over the draws. The distances from the truth are means, in σ a pixel."""

    held: np.ndarray
    warned: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bias: np.ndarray
    scatter: np.ndarray
    """That of `flux` about the truth, over its mean error."""


def score(name: str, draws: int, seed: int = 1) -> Score:
    """Measure so many draws of a row."""
    results = []
    for number in range(draws):
        field = ROWS[name](np.random.default_rng([seed, list(ROWS).index(name), number]))
        fluxes, warnings = measure(field, APERTURES)
        truth = [np.abs(field.sky)[inside & np.isfinite(field.seen)].sum() for inside in APERTURES]
        low, high, off = (np.vstack([fluxes.flux_interval, fluxes.flux.value]) - truth) / fluxes.pixels
        held, error = (low <= 0) & (high >= 0), fluxes.flux.error / fluxes.pixels
        results.append([held, [bool(warnings)] * len(low), low, high, off, error])
    *means, error = np.mean(results, axis=0)
    return Score(*means, np.std(results, axis=0)[4] / error)  # type: ignore[call-arg]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--row", type=int, action="append", help="its number, from 0")
    options = parser.parse_args()
    print(f"For apertures of {BEAMS} beams. The ends are those at {BEAMS[1]}.\n")
    print(
        "| sky | bias | scatter over error | held (%) | ends less the truth | warned |"
        + "\n"
        + "|---" * 6
        + "|"
    )
    for name in [list(ROWS)[n] for n in options.row or range(len(ROWS))]:
        found = score(name, options.draws, options.seed)
        cells = (
            ", ".join(f"{value:{layout}}" for value in values)
            for values, layout in (
                (found.bias, "+.2f"),
                (found.scatter, ".2f"),
                (100 * found.held, ".0f"),
                ((found.low[1], found.high[1]), "+.2f"),
                (found.warned[:1], ".0%"),
            )
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
