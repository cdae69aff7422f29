"""polrm beside RM-Tools: the time of whole processes, and the agreement of their maps. It needs Linux.

python -m benchmarks.rm_tools FOLDER, where FOLDER holds the commands of RM-Tools. `make bench` installs them.
"""

from __future__ import annotations

import argparse
import csv
import json
import sys
import tempfile
from pathlib import Path
from typing import Callable

import numpy as np
from astropy.io import fits
from scipy import fft

from . import instruction_sets
from .inputs import BEAM, SIGMA
from .processes import compare, run

TIMED = (512, 64)  # the side, and the channels
LARGE = [(2048, 64), (256, 2048)]
LARGEST_RM = 500  # rad/m²
CUBES = ["q.fits", "u.fits"]
POLRM = ["polrm", "--imagename", *CUBES, "--outfile", "band"]
POLRM += ["--rmrange", f"[-{LARGEST_RM},{LARGEST_RM}]", "--outformat", "fits", "--overwrite"]
SYNTHESIS = [*CUBES, "frequencies.txt", "-l", str(LARGEST_RM)]


def write_cubes(folder: Path, side: int, channels: int, sky: Callable[[float], np.ndarray]) -> None:
    """Q and U from 1 to 2 GHz. `sky` gives Q + iU for a λ², in units of the band's noise, which is SIGMA."""
    frequencies, rng = np.linspace(1e9, 2e9, channels), np.random.default_rng(1)
    np.savetxt(folder / "frequencies.txt", frequencies)
    np.savetxt(folder / "noise.txt", np.full(channels, SIGMA * channels**0.5))
    radii = np.hypot(*np.meshgrid(fft.fftfreq(side), fft.fftfreq(side), sparse=True))
    power = np.exp(-((np.pi * BEAM * radii) ** 2) / np.log(16))
    spectrum = np.sqrt(channels * power / power.sum()).astype(np.float32)
    files = [
        fits.StreamingHDU(str(folder / name), _header(side, frequencies, stokes))
        for stokes, name in enumerate(CUBES, 2)
    ]
    for frequency in frequencies:
        draws = rng.standard_normal((side, side, 2), np.float32).view(np.complex64)[..., 0]
        plane = SIGMA * (fft.ifft2(draws * spectrum, norm="forward") + sky((299792458 / frequency) ** 2))
        for file, values in zip(files, (plane.real, plane.imag)):
            file.write(values.astype(np.float32))
    for file in files:
        file.close()


def _header(side: int, frequencies: np.ndarray, stokes: int) -> fits.Header:
    axes = [
        (side, "RA---SIN", 150.0, -1 / 3600, side / 2),
        (side, "DEC--SIN", 30.0, 1 / 3600, side / 2),
        (len(frequencies), "FREQ", frequencies[0], frequencies[1] - frequencies[0], 1.0),
        (1, "STOKES", float(stokes), 1.0, 1.0),
    ]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -32), ("NAXIS", len(axes))])
    for key, values in zip(("NAXIS", "CTYPE", "CRVAL", "CDELT", "CRPIX"), zip(*axes)):
        header.update({f"{key}{n}": value for n, value in enumerate(values, 1)})
    header.update(
        BUNIT="Jy/beam", BMAJ=BEAM / 3600, BMIN=BEAM / 3600, BPA=0.0, RADESYS="ICRS", SPECSYS="LSRK"
    )
    return header


def galaxy(side: int) -> Callable[[float], np.ndarray]:
    """A `sky` with a bright patch, across which the angle and the RM change."""
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return lambda lambda2: 30 * np.exp(-(x**2) / 0.02 + 10j * x) * np.exp(-(y**2) / 0.02 + 400j * y * lambda2)


def _polrm(kernels: str, *flags: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.instruction_sets", kernels, *POLRM, *flags]


def speed(tools: Path, kernels: str, repeats: int, large: bool) -> None:
    """Print the times and the peak memory."""
    synthesis = [str(tools / "rmsynth3d"), *SYNTHESIS]
    peers = {"rmsynth3d": synthesis, "rmsynth3d -R": [*synthesis, "-R"]}
    ours = {"polrm": _polrm(kernels), "polrm, all products": _polrm(kernels, "--products", "all")}
    print("| input | job | seconds | CPU seconds | peak MB |\n|---|---|--:|--:|--:|")
    for side, channels in [TIMED] + LARGE * large:
        jobs, count = ({**peers, **ours}, repeats) if (side, channels) == TIMED else (ours, 1)
        with tempfile.TemporaryDirectory() as name:
            write_cubes(Path(name), side, channels, galaxy(side))
            compare(f"{side}² × {channels}", jobs, Path(name), count)


def agreement(tools: Path, kernels: str, side: int = 192, channels: int = 64) -> None:
    """Print how far the maps differ on thin sources of S/N 8 to 40, in units of polrm's errors."""
    y, x = np.indices((side, side)) / side
    snr, rm, angle = 8 * 5**x, 800 * (y - 0.5), 3 * x
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # The sources are sampled at the middle of each channel, as RM-Tools assumes.
        write_cubes(folder, side, channels, lambda lambda2: snr * np.exp(2j * (angle + rm * lambda2)))
        noise = ["--sigma", f"{SIGMA * channels**0.5}Jy/beam", "--noisecorrelation", str(BEAM)]
        run(_polrm(kernels, *noise, "--products", "all", "--snrcut", "0"), folder)
        weights = ["-n", "noise.txt", "-w", "variance"]
        run([str(tools / "rmsynth3d"), *SYNTHESIS, *weights, "-s", "10"], folder)
        fit = [str(tools / "rmtools_peakfitcube"), "FDF_tot_dirty.fits", "frequencies.txt", "peer_", "-a"]
        run([*fit, *weights], folder)
        print("\n| product | from RM-Tools: rms | largest | pixels within one error of the truth |")
        print("|---|--:|--:|--:|")
        for product, error, theirs, truth, period in (
            ("peak", "rms", "ampPeakPIfitEff", SIGMA * snr, np.inf),
            ("rm", "rmerr", "phiPeakPIfit_rm2", rm, np.inf),
            ("pola", "polaerr", "polAngle0Fit_deg", np.degrees(angle), 180),
        ):
            ours, errors, peer = (
                fits.getdata(folder / f"{stem}.fits").squeeze()
                for stem in (f"band.{product}", f"band.{error}", f"peer_{theirs}")
            )
            apart, off = (_distance(ours, other, period) / errors for other in (peer, truth))
            print(
                f"| {product} | {np.mean(apart**2) ** 0.5:.3f} | {apart.max():.3f} | {np.mean(off < 1):.1%} |"
            )


def wide_channels(tools: Path) -> None:
    """Print the fluxes of thin points that lose part of it within a channel, beside rmtools_bwdepol."""
    frequencies, width, rms = np.linspace(1e9, 2e9, 32), 1e9 / 31, (100, 300, -450, 600)
    across = (299792458 / (frequencies[:, None] + width * (np.arange(41) - 20) / 41)) ** 2
    y, x = np.indices((96, 96))
    shapes = [np.exp2(-4 * ((x - 20 * n - 18) ** 2 + (y - 48) ** 2) / BEAM**2) for n in range(len(rms))]
    spectra = [300 * np.exp(2j * rm * across).mean(axis=1) for rm in rms]
    by_channel = iter(np.tensordot(np.transpose(spectra), shapes, 1))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cubes(folder, 96, 32, lambda _: next(by_channel))
        (folder / "c.csv").write_text("x,y\n" + "".join(f"{20 * n + 18},48\n" for n in range(len(rms))))
        options = ["--imagename", *CUBES, "--catalog", "c.csv", "--bandfile", "band.csv"]
        run([sys.executable, "-m", "casapolbias", "polflux", *options], folder)
        ours = [
            float(row["netflux"]) for row in csv.DictReader((folder / "band.csv").read_text().splitlines())
        ]
        q, u = (fits.getdata(folder / cube).squeeze()[:, 48] for cube in CUBES)
        print("\n| RM | lost within the channels | netflux over the truth | over that of rmtools_bwdepol |")
        print("|--:|--:|--:|--:|")
        for n, (rm, spectrum, flux) in enumerate(zip(rms, spectra, ours)):
            noise, pixel = np.full(32, SIGMA * 32**0.5), 20 * n + 18
            columns = [frequencies, np.full(32, 3000 * SIGMA), q[:, pixel], u[:, pixel], noise, noise, noise]
            np.savetxt(folder / "point.dat", np.transpose(columns))
            run([str(tools / "rmtools_bwdepol"), "point.dat", "-S", "-l", "700", "-s", "20"], folder)
            peer = json.loads((folder / "point_RMsynth.json").read_text())["ampPeakPIfit"]
            lost = 1 - np.abs(spectrum).mean() / 300
            print(f"| {rm} | {lost:.0%} | {flux / 300 / SIGMA:.3f} | {flux / peer:.3f} |")


def _distance(a: np.ndarray, b: np.ndarray, period: float) -> np.ndarray:
    distance = np.abs(a - b) % period
    return np.minimum(distance, period - distance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tools", type=Path, help="the folder that holds rmsynth3d")
    parser.add_argument("--large", action="store_true", help="also polrm on a wide and on a deep cube")
    parser.add_argument("--repeats", type=int, default=5)
    instruction_sets.add_option(parser)
    options = parser.parse_args()
    instruction_sets.force(options.kernels)
    print(f"\n{instruction_sets.heading(options.kernels)}, whole processes, medians of alternating runs\n")
    speed(options.tools.resolve(), options.kernels, options.repeats, options.large)
    agreement(options.tools.resolve(), options.kernels)
    wide_channels(options.tools.resolve())


if __name__ == "__main__":
    main()
