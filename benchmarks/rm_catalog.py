"""The band rows of polflux: their time beside polrm, and their values beside RM-Tools' rmsynth1d.

python -m benchmarks.rm_catalog FOLDER, where FOLDER holds the commands of RM-Tools.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from .inputs import BEAM, SIGMA
from .processes import compare, run
from .rm_tools import CUBES, LARGEST_RM, write_cubes

TASK = [sys.executable, "-m", "casapolbias"]
COMMON = ["--imagename", *CUBES, "--rmrange", f"[-{LARGEST_RM},{LARGEST_RM}]", "--overwrite"]
POLFLUX = [
    *TASK,
    "polflux",
    *COMMON,
    "--catalog",
    "sources.csv",
    "--no-channelrows",
    "--bandfile",
    "band.csv",
]
# One process serves all spectra, since RM-Tools takes seconds to start.
PEER = """
import json, sys, numpy
from RMtools_1D.do_RMsynth_1D import run_rmsynth
found = [run_rmsynth(list(each), phiMax_radm2=float(sys.argv[1]), nSamples=20, weightType="variance")[0]
         for each in numpy.load("spectra.npy")]
keys = "phiPeakPIfit_rm2", "polAngle0Fit_deg", "ampPeakPIfitEff"
json.dump([[float(each[key]) for key in keys] for each in found], open("peer.json", "w"))
"""


def write_field(folder: Path, side: int, channels: int, count: int) -> tuple[np.ndarray, ...]:
    """Thin points of S/N 8 to 40 on a grid, and their catalogue. Returns their x, y and true flux."""
    across = round(count**0.5)
    x, y = (
        each.ravel() for each in np.meshgrid(*[((np.arange(across) + 0.5) * side / across).astype(int)] * 2)
    )
    rng, squares = np.random.default_rng(2), np.fft.fftfreq(side, 1 / side) ** 2
    beam = np.fft.fft2(np.exp2(-4 * (squares[:, None] + squares) / BEAM**2))
    snr, rm, angle = (
        np.geomspace(8, 40, len(x)),
        rng.uniform(-400, 400, len(x)),
        rng.uniform(0, np.pi, len(x)),
    )

    def sky(lambda2: float) -> np.ndarray:
        spikes = np.zeros((side, side), complex)
        spikes[y, x] = snr * np.exp(2j * (angle + rm * lambda2))
        return np.fft.ifft2(np.fft.fft2(spikes) * beam)

    write_cubes(folder, side, channels, sky)
    np.savetxt(folder / "sources.csv", np.c_[x, y], "%d", ",", header="x,y", comments="")
    return x, y, SIGMA * snr


def speed(repeats: int, side: int = 1024, channels: int = 128, count: int = 10_000) -> None:
    """Print the times and the peak memory."""
    print("| input | job | seconds | CPU seconds | peak MB |\n|---|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        write_field(Path(name), side, channels, count)
        jobs = {"polrm": [*TASK, "polrm", *COMMON, "--outfile", "band"], f"polflux, {count} sources": POLFLUX}
        compare(f"{side}² × {channels}", jobs, Path(name), repeats)


def agreement(tools: Path, side: int = 192, channels: int = 512, count: int = 100) -> None:
    """Print how far the band rows differ from rmsynth1d, in units of their errors.

    The channels are narrow, since only polflux restores the flux that is lost within one.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, sigma = Path(name), SIGMA * channels**0.5
        x, y, truth = write_field(folder, side, channels, count)
        run([*POLFLUX, "--sigma", f"{sigma}Jy/beam", "--noisecorrelation", str(BEAM)], folder)
        q, u = (fits.getdata(folder / cube)[0][:, y, x].T for cube in CUBES)
        columns = np.broadcast_arrays(np.loadtxt(folder / "frequencies.txt"), q, u, sigma, sigma)
        np.save(folder / "spectra.npy", np.stack(columns, axis=1))
        run([str(tools / "python"), "-c", PEER, str(LARGEST_RM)], folder)
        peer = np.transpose(json.loads((folder / "peer.json").read_text()))
        ours = np.genfromtxt(folder / "band.csv", delimiter=",", names=True)
    print("\n| column | from rmsynth1d: rms | largest |\n|---|--:|--:|")
    for key, theirs in zip(("rm", "angle", "netflux"), peer):
        apart = ours[key] - theirs
        apart = np.abs((apart + 90) % 180 - 90 if key == "angle" else apart) / ours[f"{key}_error"]
        print(f"| {key} | {np.mean(apart**2) ** 0.5:.3f} | {apart.max():.3f} |")
    # netflux is taken to the reference frequency by a fitted spectrum; rmsynth1d gives the band's mean.
    print("\n| net flux minus the truth, in errors | mean | rms |\n|---|--:|--:|")
    for tool, flux in (("polflux", ours["netflux"]), ("rmsynth1d", peer[2])):
        off = (flux - truth) / ours["netflux_error"]
        print(f"| {tool} | {off.mean():.2f} | {np.mean(off**2) ** 0.5:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tools", type=Path, help="the folder that holds the Python of RM-Tools")
    parser.add_argument("--repeats", type=int, default=3, help="0 leaves out the times")
    options = parser.parse_args()
    if options.repeats:
        speed(options.repeats)
    agreement(options.tools.absolute())


if __name__ == "__main__":
    main()
