"""Writes the files of a release, such as v1.1.0/. It needs a checkout of it, and an empty working directory.

The files are a record of that release: they are never made again with later code.
"""

import shutil
import sys
import tarfile
from importlib import import_module
from pathlib import Path

import numpy as np

import casapolbias
from casapolbias import gotasks

HERE = Path(__file__).resolve().parent
TARGET = HERE / f"v{casapolbias.__version__}"
sys.path.insert(0, str(Path(casapolbias.__file__).parents[1] / "tests"))


def write_1_0() -> dict:
    """Run the three tasks as the prompt does, which leaves .last files, and return their results."""
    images = import_module("images")
    images.write_fits("in.fits", images.sky(channels=2, shape=(40, 44))[:3])
    # The release records its input by its absolute path, which would be that of one machine.
    sys.modules[sys.modules["casapolbias.pipelines.polbias"].run_keywords.__module__]._absolute = lambda v: v
    settings = {"sigma": "0.1mJy/beam", "noisecorrelation": 3, "box": "6,4,37,35", "bfield": True}
    gotasks.polbias("in.fits", "fits", outformat="fits", chans="1", **settings)
    return {
        "polbias": gotasks.polbias("in.fits", "casa", chans="1", **settings),
        "polflux": gotasks.polflux("in.fits", box="12,10,32,30", sigma=[1e-4, 1e-4], tablefile="fluxes.csv"),
        "polplot": gotasks.polplot("casa", tablefile="vectors.csv", step=4, snrcut=8, vectorscale="polf"),
    }


def write_1_1(recorder: str = "casapolbias.runs.record") -> dict:
    """Use all that 1.1 added, on a wideband cube with a beam for each channel."""
    images, skies, cubes = map(import_module, ("images", "skies", "cubes"))
    rng, frequencies, widths = np.random.default_rng(1), np.linspace(1e9, 2e9, 8), np.linspace(3.2, 3, 8)
    source = 12 * skies.blob((40, 44), 8)
    i, z = (np.array([skies.noise(rng, (40, 44), width) for width in widths]) for _ in range(2))
    z += cubes.thin(source, 12, 30, frequencies)
    beams = {"BMAJ": widths * images.CELL, "BMIN": widths * images.CELL, "BPA": 0 * widths}
    cards = {f"{key}{n}": value for key, values in beams.items() for n, value in enumerate(values, 1)}
    cubes.write_cube("in.fits", z, 10 * source + i.real, frequencies, beam=None, **cards)
    Path("sources.csv").write_text("name,x,y\nlobe,22,20\nblank,6.5,7\n")
    import_module(recorder).absolute = lambda value, **_: value

    noise = {"sigma": "0.1mJy/beam", "noisecorrelation": 3}
    band = {"rmrange": [-40, 60], "chans": "0~2;4~7", "commonbeam": "3.5arcsec", "box": "6,4,37,35", **noise}
    binned = {"binchans": 2, "smoothto": "5arcsec", "derotate": 12, "leakage": "0.2%", **noise}
    gotasks.polrm("in.fits", "fits", outformat="fits", **band)
    gotasks.polbias("in.fits", "binned", outformat="fits", chans="4~7", box="6,4,37,35", **binned)
    gotasks.polplot("binned", channel=1, tablefile="binned.csv", step=3, snrcut=8, vectorscale="polf")
    gotasks.polflux("in.fits", rings="0,4,8arcsec", sectors=2, chans="7", tablefile="rings.csv", **noise)
    return {
        "polbias": gotasks.polbias("in.fits", "unstored", **binned),
        "polflux": gotasks.polflux("in.fits", catalog="sources.csv", tablefile="fluxes.csv", **binned),
        "polrm": gotasks.polrm("in.fits", "casa", **band),
        "polplot": gotasks.polplot("casa", tablefile="vectors.csv", step=3, snrcut=8, vectorscale="polf"),
    }


def write_1_2() -> dict:
    """Add a run that measured its own noise, and the tables that came with 1.2."""
    results = write_1_1("casapolbias.provenance.record")
    casapolbias.polbias("in.fits", "measured", outformat="fits", chans="7", baseline="constant")
    casapolbias.polplot("measured", tablefile="measured.csv", step=2, snrcut=6, vectorscale="polf")
    casapolbias.polflux("in.fits", ibins=5, chans="7", tablefile="bins.csv")
    return results


def blot_out_folder() -> None:
    """CASA's history names the folder in which an image was made. The files must keep their length."""
    folder = bytes(Path.cwd())
    for path in [*Path().glob("*.*.fits"), *Path().glob("casa.*/logtable/table.f0")]:
        path.write_bytes(path.read_bytes().replace(folder, b"." * len(folder)))


def without_owner(member: tarfile.TarInfo):
    """Leave out the locks too, which name a process and a host."""
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return None if member.name.endswith("table.lock") else member


if __name__ == "__main__":
    write = {"1.0.0": write_1_0, "1.1.0": write_1_1, "1.2.0": write_1_2}[casapolbias.__version__]
    TARGET.mkdir()
    (TARGET / ".gitignore").write_text("!*.last\n")
    write()
    blot_out_folder()
    for path in [*Path().glob("*.fits"), *Path().glob("*.csv"), *Path().glob("*.last")]:
        shutil.copy(path, TARGET)
    # An archive, since CASA's tables are large and nearly empty.
    with tarfile.open(TARGET / "casa.tar.gz", "w:gz") as archive:
        for name in sorted(Path().glob("casa.*")):
            archive.add(name, filter=without_owner)
