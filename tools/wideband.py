"""Prints the methods note's tables of seeded wideband cubes of 1 to 2 GHz: python -m tools.wideband"""

from __future__ import annotations

import tempfile
from typing import Iterable, Iterator, Sequence

import numpy as np
from scipy import fft, stats

from casapolbias.arrays.planes import PixelBeam, Window
from casapolbias.cube.chunks import ArrayLayer, Cube
from casapolbias.cube.engine import Engine, build_engine
from casapolbias.cube.runner import Runner
from casapolbias.faraday.job import BandJob, measure_wideband
from casapolbias.faraday.maps import BandSettings
from casapolbias.maps.choice import choose_method
from casapolbias.maps.job import MapsJob
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.model import NoiseSpec
from casapolbias.prepare.settings import add_predicted_directions

from .paper.common import frequency, gaussian_transfer, noise, random_field

SIDE, BEAM, CHANNELS, RMRANGE = 256, 3.0, 32, (-250.0, 250.0)
FREQUENCIES = np.linspace(1e9, 2e9, CHANNELS)


def engine_on(z: np.ndarray, length: float = BEAM) -> Engine:
    """For a cube of Q + iU whose noise is 1 in the mean of its channels, correlated over `length`."""
    layers = {"Q": ArrayLayer(z.real.astype(np.float32)), "U": ArrayLayer(z.imag.astype(np.float32))}
    spec = NoiseSpec(sigma_q=[len(z) ** 0.5] * len(z), correlation_fwhm=length)
    beams, frequencies = [PixelBeam(BEAM, BEAM, 0)] * len(z), np.linspace(1e9, 2e9, len(z))
    return build_engine(Cube(layers, Window.of(z.shape), beams, spec, frequencies), Runner())


def band_maps(z: np.ndarray, rmrange: tuple[float, float] = RMRANGE, length: float = BEAM) -> np.ndarray:
    """`poli` and `peak` of polrm."""
    engine, maps = engine_on(z, length), np.empty((2, *z.shape[1:]))
    job = BandJob(measure_wideband(engine, range(len(z)), rmrange, "polrm"), BandSettings(("poli", "peak")))
    for done in engine.map(job, range(len(z))):
        maps[(slice(None), *done.window.within(engine.cube.bounds))] = np.vstack(list(done.maps.values()))
    return maps


def channel_maps(z: np.ndarray, method: str) -> np.ndarray:
    """`poli` of polbias."""
    engine, maps = engine_on(z), np.empty(z.shape)
    settings = choose_method(engine, MapSettings(method, products=("poli",), rmrange=RMRANGE)).settings
    job, channels, bounds = MapsJob(settings), range(len(z)), engine.cube.bounds
    with tempfile.TemporaryDirectory() as folder:
        for done in add_predicted_directions(engine, job, channels, [bounds], folder).map(job, channels):
            maps[(list(done.channels), *done.window.within(bounds))] = done.maps["poli"]
    return maps


def cube_noise(rng: np.random.Generator, channels: int = CHANNELS) -> np.ndarray:
    return channels**0.5 * np.array([noise(rng, SIDE, BEAM) for _ in range(channels)])


def skies(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each with its name and the pixels to score. The number is the mean P over the band, in its noise."""
    lambda2 = (299792458 / FREQUENCIES[:, None, None]) ** 2
    everywhere, beam = np.ones((SIDE, SIDE), bool), gaussian_transfer(SIDE, BEAM)
    thin = np.exp(2j * 70 * lambda2)
    eddies = random_field(rng, (frequency(SIDE) ** 2 + (40 * BEAM) ** -2) ** -1.35 * beam**2)
    spikes = np.zeros((SIDE, SIDE), bool)
    spikes[8::16, 8::16] = True
    turned = spikes * np.exp(
        2j * (np.pi * rng.random(spikes.shape) + rng.uniform(-200, 200, spikes.shape) * lambda2)
    )
    points = fft.ifft2(fft.fft2(turned) * beam)
    for name, sky, scored, levels in (
        ("uniform", thin * everywhere, everywhere, (1, 4)),
        ("turbulent", thin * eddies, everywhere, (1, 3, 10)),
        ("points", points, spikes, (4, 6, 10, 20)),
        ("two equal components", (thin + np.exp(-2j * 90 * lambda2)) * everywhere, everywhere, (8, 30)),
        ("Burn slab", thin * np.sinc(60 * lambda2 / np.pi) * everywhere, everywhere, (8, 30)),
    ):
        for level in levels:
            yield f"{name}, {level}", level * sky / np.abs(sky[:, scored]).mean(), scored


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def shares(rng: np.random.Generator) -> Iterator[list[str]]:
    """What each method reads, over the truth."""
    for name, sky, scored in skies(rng):
        z, truth = sky + cube_noise(rng), np.abs(sky[:, scored]).mean()
        maps = [*band_maps(z), *(channel_maps(z, method).mean(axis=0) for method in ("spectral", "adaptive"))]
        yield [name, *(f"{values[scored].mean() / truth:.2f}" for values in maps)]


def blank_sky(rng: np.random.Generator, channels: int = 128) -> Iterator[list[str]]:
    """Against the width of the range, in units of one over the rms of λ²."""
    z, spread = cube_noise(rng, channels), np.std((299792458 / np.linspace(1e9, 2e9, channels)) ** 2)
    for widths in (0, 1, 4, 10, 20, 40, 100, 400):
        end = 0.5001 * widths / spread
        poli, peak = band_maps(z, (-end, end))
        figures = (poli.mean(), poli.std(), stats.skew(poli, None), peak.mean())
        yield [f"±{end:.0f}", str(widths), *(f"{figure:.2f}" for figure in figures)]


def main() -> None:
    rng = np.random.default_rng(1)
    print_table(["sky, and its S/N in the band", "`poli`", "`peak`", "`spectral`", "`adaptive`"], shares(rng))
    print_table(["`rmrange`", "RMSF widths", "`poli`: mean", "rms", "skew", "`peak`: mean"], blank_sky(rng))
    blank = channel_maps(cube_noise(rng), "spectral") / CHANNELS**0.5
    print(f"\nBlank sky in a channel of spectral: mean {blank.mean():+.3f}, rms {blank.std():.3f}")


if __name__ == "__main__":
    main()
