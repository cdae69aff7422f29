"""Seeded IQUV images with a 5 px beam: correlated noise, point sources and a wide patch."""

from __future__ import annotations

import numpy as np
from scipy import fft

from casapolbias.casa.startup import casatools

BEAM = 5.0  # pixels
SIGMA = 1e-4
_LARGEST_DRAW = 4320  # a wider plane repeats one draw, which is periodic
_BLOCK, _MOST_DRAWS = 128, 256  # channels; a deeper cube repeats the last block


def write(name: str, side: int, channels: int, wideband: bool = False) -> None:
    """The channels are those of a line, or span 1 to 2 GHz with a sky that is faint in each."""
    rng = np.random.default_rng(1)
    period = min(side, _LARGEST_DRAW)
    frequencies = np.hypot(*np.meshgrid(fft.fftfreq(period), fft.fftfreq(period), sparse=True))
    beam = np.exp(-((np.pi * BEAM * frequencies) ** 2) / np.log(16)).astype(np.float32)
    sky = _sky(rng, period, beam) * (0.2 if wideband else 1)
    spectrum = np.sqrt(beam / beam.sum())

    def noise() -> np.ndarray:
        draws = rng.standard_normal((period, period, 2), np.float32).view(np.complex64)[..., 0]
        return np.asarray(fft.ifft2(draws * spectrum, norm="forward"))

    image = casatools().image()
    image.dohistory(False)
    image.fromshape(name, [side, side, 4, channels], log=False)
    system = image.coordsys()
    system.setincrement("-1arcsec 1arcsec", "direction")
    if wideband:
        system.setreferencepixel(0, "spectral")
        system.setreferencevalue("1GHz", "spectral")
        system.setincrement(f"{1 / channels}GHz", "spectral")
    image.setcoordsys(system.torecord())
    image.setbrightnessunit("Jy/beam")
    image.setrestoringbeam(major=f"{BEAM}arcsec", minor=f"{BEAM}arcsec", pa="0deg", log=False)
    for first in range(0, channels, _BLOCK):
        if first < _MOST_DRAWS or wideband:  # a band would take repeated noise for sky
            planes = []
            for _ in range(min(_BLOCK, channels)):
                polarised, other = sky + noise(), noise()
                planes.append([10 * np.abs(sky) + other.real, polarised.real, polarised.imag, other.imag])
            block = SIGMA * np.array(planes, np.float32).T
        for x, y in np.ndindex(side // period, side // period):
            image.putchunk(block, [x * period, y * period, 0, first])
    image.done()


def _sky(rng: np.random.Generator, side: int, beam: np.ndarray) -> np.ndarray:
    points = np.zeros((side, side), np.complex64)
    count = side**2 // 20_000
    fluxes = 3 * (1 + rng.pareto(1.5, count)) * np.exp(2j * np.pi * rng.random(count))
    points[tuple(rng.integers(side, size=(2, count)))] = fluxes
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    patch = 4 * np.exp(-(x**2 + y**2) / 0.02 + 10j * x)
    return np.asarray(fft.ifft2(fft.fft2(points) * beam / beam.mean()) + patch, np.complex64)
