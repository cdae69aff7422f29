"""The bias and the scatter of the numbers for disks, two bands, dispersions and binned vectors.

python -m tools.many_draws [draws] runs the public tasks on seeded skies, and prints a table.
"""

from __future__ import annotations

import contextlib
import io
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Callable

import numpy as np
from astropy.io import fits
from scipy import ndimage

from casapolbias import polbias, polflux, polplot, polrm

BEAM, SIDE = 4.0, 96  # pixels of an arcsec
Y, X = np.indices((SIDE, SIDE)) - SIDE // 2
RADIUS, AZIMUTH = np.hypot(X, Y), np.arctan2(-X, Y)
BEAM_AREA = np.pi / np.log(16) * BEAM**2
Found = dict  # for each number: its value, its error and the truth


def _field(random: np.random.Generator, length: float = BEAM) -> np.ndarray:
    """Gaussian, of unit rms, with an autocorrelation of this FWHM."""
    width = length / np.sqrt(16 * np.log(2))
    values = ndimage.gaussian_filter(random.standard_normal((2 * SIDE, 2 * SIDE)), width, mode="wrap")
    return np.asarray(values[:SIDE, :SIDE] / values.std())


def _write(
    random: np.random.Generator, i: np.ndarray, z: np.ndarray, hertz: float = 2e11, length: float = BEAM
) -> str:
    """I, Q and U in σ, which is 1 Jy/beam, with new noise."""
    header = fits.Header({"BUNIT": "Jy/beam", "BMAJ": BEAM / 3600, "BMIN": BEAM / 3600, "BPA": 0})
    axes = [
        ("RA---SIN", 150, -1 / 3600, 49),
        ("DEC--SIN", 30, 1 / 3600, 49),
        ("FREQ", hertz, 1e7, 1),
        ("STOKES", 1, 1, 1),
    ]
    for n, axis in enumerate(axes, 1):
        header.update(zip((f"{key}{n}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX")), axis))
    data = [[plane + _field(random, length)] for plane in (i, z.real, z.imag)]
    fits.writeto(name := f"{hertz:.0f}.fits", np.array(data, "f4"), header, overwrite=True)
    return name


def _of(row: dict[str, Any], **truths: float) -> Found:
    return {name: (row[name], row[f"{name}_error"], truth) for name, truth in truths.items()}


def disk(beams: float, snr: float, random: np.random.Generator) -> Found:
    """Polarised by 2% along its rings, with this S/N at the peak."""
    i = 50 * snr * np.exp2(-4 * (RADIUS / beams / BEAM) ** 2)
    z = -0.02 * i * np.exp(2j * AZIMUTH) * (RADIUS > 0)
    name, flux = _write(random, i, z), np.abs(z).sum() / BEAM_AREA
    Path("c.csv").write_text("x,y\n48,48\n")
    [row], [ring] = (
        polflux(name, catalog="c.csv")["rows"],
        polflux(name, rings=[0, 1.4 * beams * BEAM])["rows"],
    )
    held = row["fraction_low"] <= 0.02 <= row["fraction_high"]
    return {
        **_of(row, flux=flux, iflux=i.sum() / BEAM_AREA),
        **_of(ring, qphi=-flux),
        "interval holds": (held, np.nan, 1),
    }


def spiral(random: np.random.Generator) -> Found:
    """With a pitch of 25°, an RM of 20 + 150 sin(azimuth), and a depolarisation of 0.6."""
    p, rm = 15 * np.exp2(-4 * ((RADIUS - 24) / 16) ** 2), 20 + 150 * np.sin(AZIMUTH)
    turned = {
        f: np.exp(2j * (AZIMUTH - np.radians(25) + rm * (299792458 / f) ** 2)) for f in (4.85e9, 8.35e9)
    }
    names = [_write(random, 5 * p, kept * p * z, f) for kept, (f, z) in zip((0.6, 1), turned.items())]
    paths = polrm(names, "two", products=["rm", "rmerr", "depolarisation"], outformat="fits", overwrite=True)[
        "outputs"
    ]
    maps = {name: fits.getdata(path).squeeze() for name, path in paths.items()}
    return {
        **_of(polflux(names, rings=[16, 32])["band"][0], rm=20, pitch=25),
        "rm of a pixel": (maps["rm"][72, 48], maps["rmerr"][72, 48], 20),
        "median depolarisation": (np.nanmedian(maps["depolarisation"]), np.nan, 0.6),
    }


def core(dispersion: float, random: np.random.Generator) -> Found:
    """An hourglass of 220 beams at S/N 10, with eddies of one beam."""
    p = 10 * np.exp(-((RADIUS / 38) ** 24))
    angle = 25 * np.tanh(X * Y / 512) + dispersion * _field(random)
    name = _write(random, 30 * p, p * np.exp(2j * np.radians(angle)))
    return _of(
        polflux(name, region="circle[[48pix,48pix],32pix]", lags="auto")["rows"][0], dispersion=dispersion
    )


def cloud(snr: float, random: np.random.Generator) -> Found:
    """Polarised by 5% on white noise, with this S/N in a pixel at the peak."""
    i = 20 * snr * np.exp2(-4 * (RADIUS / 40) ** 2)
    polbias(_write(random, i, 0.05 * i * np.exp(1j), length=0), "cloud", overwrite=True)
    polplot("cloud", step=3, tablefile="v.csv", overwrite=True)
    return {
        "median polf": (np.nanmedian(np.genfromtxt("v.csv", delimiter=",", names=True)["polf"]), np.nan, 0.05)
    }


SKIES: dict[str, Callable[[np.random.Generator], Found]] = {
    "disk of 2 beams, S/N 10": partial(disk, 2, 10),
    "disk of 3 beams, S/N 2": partial(disk, 3, 2),
    "disk of 6 beams, S/N 4": partial(disk, 6, 4),
    "spiral in two bands": spiral,
    **{f"hourglass with {degrees}°": partial(core, degrees) for degrees in (0, 4, 8, 15)},
    **{f"cloud, S/N {snr} a pixel": partial(cloud, snr) for snr in (1.5, 3)},
}


def _lines(draws: int, sky: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)
        found = [SKIES[sky](np.random.default_rng([seed, len(sky)])) for seed in range(draws)]
    lines = []
    for name in found[0]:
        values, errors, truth = np.array([each[name] for each in found], float).T
        error, mean = np.median(errors), np.nanmean(values)
        pulls = f"{(mean - truth[0]) / error:+.2f} | {np.nanstd(values) / error:.2f}" if error > 0 else " | "
        lines.append(f"| {sky} | {name} | {truth[0]:.4g} | {mean:.4g} | {pulls} |")
    return lines


if __name__ == "__main__":
    print("| sky | number | truth | mean | bias/error | scatter/error |\n|---|---|--:|--:|--:|--:|")
    with ProcessPoolExecutor() as pool:
        for rows in pool.map(partial(_lines, int(sys.argv[1]) if sys.argv[1:] else 100), SKIES):
            print("\n".join(rows), flush=True)
