"""Seeded wideband cubes, as complex (channel, y, x) arrays of Q + iU in units of a channel's noise."""

import numpy as np

import skies
from casapolbias import polrm
from images import CELL, SIGMA, values, write_fits

BEAM = 3.0  # pixels
FREQUENCIES = np.linspace(1e9, 2e9, 32)


def lambda2(frequencies=FREQUENCIES):
    return (299792458 / np.asarray(frequencies))[:, None, None] ** 2


def thin(amplitude, rm, angle=0.0, frequencies=FREQUENCIES):
    """A Faraday-thin source, whose angle in degrees is that at zero wavelength."""
    return amplitude * np.exp(2j * (np.radians(angle) + rm * lambda2(frequencies)))


def seen(amplitude, rm, angle=0.0, frequencies=FREQUENCIES):
    """A thin source as contiguous channels see it: each averages its angle over its width."""
    across = (np.arange(21) - 10) / 21 * (frequencies[1] - frequencies[0])
    return amplitude * np.mean([thin(1, rm, angle, frequencies + offset) for offset in across], axis=0)


def noise(seed, size, channels=32, length=BEAM):
    rng = np.random.default_rng(seed)
    return np.array([skies.noise(rng, size, length) for _ in range(channels)])


def hanning(z):
    """Two channels fewer, with the same noise level."""
    return (z[:-2] + 2 * z[1:-1] + z[2:]) / np.sqrt(6)


def write_cube(name, z, i=None, frequencies=FREQUENCIES, write=write_fits, **options):
    """Stokes Q and U, and I if it is given. The frequencies must be evenly spaced."""
    planes = SIGMA * np.array([*([] if i is None else [i]), z.real, z.imag], np.float32)
    axis = {"CRVAL4": frequencies[0], "CDELT4": frequencies[1] - frequencies[0]}
    options = {"beam": (BEAM, BEAM, 0.0), **axis, **options}
    return write(name, planes, first="Q" if i is None else "I", **options)


def own_beams(widths):
    """The options of `write_cube` for a round beam in each channel, in pixels."""
    cards = {
        "BMAJ": np.multiply(widths, CELL),
        "BMIN": np.multiply(widths, CELL),
        "BPA": np.zeros(len(widths)),
    }
    return {"beam": None, **{f"{key}{n}": v for key in cards for n, v in enumerate(cards[key], 1)}}


def band_maps(cube, outfile="band", **options):
    """The result of polrm, and its products as (y, x). Intensities are in units of SIGMA."""
    result = polrm(cube, outfile, **{"rmrange": [-250, 250], "overwrite": True, **options})
    scaled = ("poli", "peak", "polierr", "rms")
    return result, {
        name: values(path)[0] / (SIGMA if name in scaled else 1) for name, path in result["outputs"].items()
    }
