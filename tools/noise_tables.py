"""Measures anew, on seeded noise, the fitted tables of the noise, of sums and of fluxes.

python -m tools.noise_tables prints each beside the values in use. It takes half a minute.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Iterable

import numpy as np
from scipy import fft

from casapolbias.arrays.planes import Window
from casapolbias.cube.chunks import ArrayLayer, Cube
from casapolbias.cube.engine import build_engine
from casapolbias.cube.runner import Runner
from casapolbias.estimators import errors as sum_scatter
from casapolbias.estimators import mmf
from casapolbias.estimators.block import Options
from casapolbias.maps import checks as rules
from casapolbias.maps.channel import EstimatedMaps
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.model import NoiseSpec
from casapolbias.noise.sample import Sample
from casapolbias.noise.shape import Cells
from casapolbias.photometry import limits as bound
from casapolbias.photometry import limits as flux_limits

from .paper.common import corrected, gaussian_transfer, noise

SIDE, LENGTH = 1024, 3.0
# The rows of the tables of sums: the method, the correlation length, and whether Stokes I guides it.
KINDS = {
    "guided": ("adaptive", LENGTH, True),
    "unguided": ("adaptive", LENGTH, False),
    "unguided, white": ("adaptive", 0.0, False),
    "median filter": ("mmf", 0.0, False),
}
rng = np.random.default_rng(1)


def show(title: str, measured: Iterable[float], used: Iterable[float] | None = None) -> None:
    print(title)
    for name, values in (("measured", measured), ("in use", used)):
        if values is not None:
            print(f"  {name:9}", *(f"{value:7.3f}" for value in values), flush=True)


def maps_of(z: np.ndarray, method: str, length: float, guided: bool) -> EstimatedMaps:
    """For noise of level 1 and this correlation length, which the run is told."""
    planes = {"Q": z.real, "U": z.imag, **({"I": noise(rng, len(z), length).real} if guided else {})}
    layers = {name: ArrayLayer(values[None].astype(np.float32)) for name, values in planes.items()}
    engine = build_engine(Cube(layers, Window.of(z.shape), [None], NoiseSpec([1.0], None, length)), Runner())
    plane, model = engine.open_plane(0, ExitStack())
    settings = MapSettings(method, Options(guide=guided), products=("poli", "noise"))
    return EstimatedMaps(plane, model, settings, plane.bounds)


def scatter_of_sums(values: np.ndarray, widths: Iterable[float]) -> np.ndarray:
    """The scatter of sums with Gaussian weights of each FWHM in pixels."""
    power = np.abs(fft.fft2(values - values.mean(), norm="forward")) ** 2
    return np.sqrt([np.sum(power * gaussian_transfer(len(values), width) ** 2) for width in widths])


def scatter_of_cells() -> None:
    for layers in (1, 2):
        lengths, found = np.arange(1.0, 5.0), []
        for length in lengths:
            z = noise(rng, SIDE, length)
            values = np.array([z.real, z.imag][:layers], np.float32)
            sample = Sample(values, np.ones(z.shape, bool), Window.of(z.shape), 1, 1.0)
            cells = Cells.of(sample.differences(1), length)
            used = cells.weight > 0
            found.append((cells.level[used].std(), np.median(cells.weight[used]) ** -0.5))
        show(f"The error of Cells.level, for {layers} of Q and U at lengths 1 to 4", *zip(*found))


def median_filter() -> None:
    white, (sizes, used) = noise(rng, SIDE), mmf._BLANK_BIAS
    white -= white.mean()
    show(
        f"mmf._BLANK_BIAS at {sizes}",
        [corrected(white, "mmf", boxsize=n).intensity.mean() for n in sizes],
        used,
    )
    fields = [noise(rng, SIDE // 2, length) for length in (0, 1, 1.6, 2, 3, 5)]
    adjacent = np.round([np.mean((z[1:] * z[:-1].conj()).real) / z.var() for z in fields], 2)
    found = [corrected(z, "mmf").intensity.mean() for z in fields]
    show(f"rules._MMF_BIAS at {adjacent}", found, np.interp(adjacent, *rules._MMF_BIAS))


def sums() -> None:
    """`_FADING`, `_GUIDED_FADING`, `_ON_WHITE_NOISE` and `_HALF_WAY` together give the factors in use."""
    for (name, (method, length, guided)), used in zip(KINDS.items(), sum_scatter._RESIDUAL_IN_SUMS):
        z, scale = noise(rng, SIDE, length), max(length, 1)
        maps, widths = maps_of(z, method, length, guided), scale * np.array(sum_scatter._WIDTHS)
        ratios = scatter_of_sums(maps.residual, widths) / scatter_of_sums(maps.intensity, widths)
        show(f"sum_scatter._RESIDUAL_IN_SUMS, {name}, at widths {sum_scatter._WIDTHS}", ratios, used)
        widths = scale * np.array([1, 3, 10])
        for snr in (0, 0.35, 0.7, 2):
            maps = maps_of(z + snr, method, length, guided)
            ratios = scatter_of_sums(maps.intensity, widths) / scatter_of_sums(z.real, widths)
            title = f"sum_scatter, {name}, at S/N {snr} and widths 1, 3 and 10"
            show(title, ratios, [maps.sigma_in_sum(width).mean() for width in widths])


def flux_bound() -> None:
    levels, whole = (0, 0.3, 0.5, 0.7, 1, 1.5, 2, 2.5, 3, 4, 6), Window(0, SIDE, 0, SIDE)
    for length in (0.0, LENGTH):
        z = noise(rng, SIDE, length)
        z = (z - z.mean()) / np.sqrt(z.var() / 2)
        powers: Any = (np.abs(z + level) ** 2 for level in levels)
        terms = (
            bound.bound_terms(p, bound.ring_power(p, whole, whole, max(length, 1)), np.ones(()), 0)
            for p in powers
        )
        title = f"The bound less the truth, with bound._DIP, for length {length} at S/N {levels}"
        show(title, [each.bound.mean() - level for each, level in zip(terms, levels)])


def flux_and_sigma() -> None:
    z = noise(rng, SIDE, LENGTH)
    low, high = (
        corrected(z, "adaptive", sigma=s, noisecorrelation=LENGTH).intensity.mean() for s in (0.9, 1.1)
    )
    show("flux_limits._PER_LOG_SIGMA", [(low - high) / np.log(1.1 / 0.9)], [flux_limits._PER_LOG_SIGMA])
    # One blank field is corrected with the noise that many small ones show.
    means, errors, blank = [], [], z[:256, :256]
    for _ in range(60):
        other = noise(rng, 160, LENGTH)
        layers = {
            name: ArrayLayer(part[None].astype(np.float32))
            for name, part in zip("QU", (other.real, other.imag))
        }
        model = build_engine(Cube(layers, Window.of(other.shape), [None]), Runner()).noise.sampled[0]
        told = maps_of(blank, "adaptive", LENGTH, False)
        means.append(EstimatedMaps(told.plane, model, told.settings, told.window).intensity.mean())
        errors.append(model.measurement.error)
    show(
        "flux_limits._PER_SAMPLING_ERROR",
        [np.std(means) / np.mean(errors)],
        [flux_limits._PER_SAMPLING_ERROR],
    )


if __name__ == "__main__":
    for table in (scatter_of_cells, median_filter, sums, flux_bound, flux_and_sigma):
        table()
