"""The products in other people's programs."""

import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from spectral_cube import SpectralCube

import cubes
import images
from casapolbias import polbias, polrm
from casapolbias.io.images.reader import Reader
from images import CELL, SIGMA, sky, values, write_fits

BEAMS = {f"{key}{n}": size * CELL for n in (1, 2, 3) for key, size in (("BMAJ", 2 + n), ("BMIN", 2))}
AWKWARD = {
    "OBJECT": "It's long. " * 9,
    "DATE-OBS": "2020-01-01",
    "TELESCOP": "EVLA",
    "HIERARCH A_LONG_KEY": 1,
}


def data():
    cube = sky(channels=3, shape=(20, 24))
    cube[:, 1, 3, 4] = np.nan
    return cube


def series():
    return [
        write_fits(f"{n}.fits", data()[:, n, None], beam=(3 + n, 2, 0), CRVAL4=1e9 * 2**n) for n in range(3)
    ]


def products(name, outformat):
    return polbias(name, "out", method="wk", sigma=SIGMA, products="poli,pola,polf", outformat=outformat)[
        "outputs"
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("outformat", ["casa", "fits"])
@pytest.mark.parametrize("options", [{}, {"order": "xyfs", **BEAMS}, {"order": "xysf", **BEAMS, **AWKWARD}])
def test_spectral_cube_opens_the_products(outformat, options, request):
    if options and outformat == "casa":
        reason = "with a beam for each channel, it knows no label Plinear, nor that of immath's output"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=KeyError))
    for name, path in products(write_fits("in.fits", data(), **options), outformat).items():
        cube = SpectralCube.read(path, format={"casa": "casa_image", "fits": "fits"}[outformat])
        np.testing.assert_array_equal(cube.filled_data[:].value, values(path))
        np.testing.assert_allclose(cube.spectral_axis.to_value("GHz"), [1.4, 1.401, 1.402])
        assert cube.unit == {"poli": "Jy/beam", "pola": "deg", "polf": ""}[name]
        majors = cube.beams.major if options else cube.beam.major
        assert majors.to_value("arcsec") == pytest.approx([3, 4, 5] if options else 3)


@pytest.mark.slow
def test_casa_opens_every_fits_product_as_its_twin(casatasks):
    cubes.write_cube("in.fits", cubes.thin(9, 40) + cubes.noise(1, 24), np.full((32, 24, 24), 90.0))
    paths = {}
    for outformat in ("casa", "fits"):
        options = {"sigma": SIGMA, "products": "all", "outformat": outformat}
        maps = polbias("in.fits", "map", chans="0~1", **options)["outputs"]
        paths[outformat] = [*maps.values(), *polrm("in.fits", "band", **options)["outputs"].values()]
    log = Path(casatasks.casalog.logfile())
    start = log.stat().st_size
    labels = {outformat: [images.read(path).stokes for path in each] for outformat, each in paths.items()}
    assert labels["fits"] == labels["casa"] and labels["fits"][0] == ["Plinear"] and len(labels["fits"]) > 15
    assert b"SEVERE" not in log.read_bytes()[start:]
    if shutil.which("fitsverify"):
        done = subprocess.run(["fitsverify", "-q", *paths["fits"]], capture_output=True, text=True)
        assert done.stdout.count("verification OK") == len(paths["fits"]), done.stdout


def test_an_intensity_under_the_code_of_aips_is_read_without_an_alarm(casatasks):
    """Release 1.1 wrote it so."""
    write_fits("old.fits", data()[:1], CRVAL3=5.0)
    log = Path(casatasks.casalog.logfile())
    start = log.stat().st_size
    with ExitStack() as stack:
        assert Reader(stack).read("old.fits").stokes == ("Plinear",)
    assert b"SEVERE" not in log.read_bytes()[start:]
    assert images.read("old.fits").stokes == ["PFlinear"] and b"SEVERE" in log.read_bytes()[start:]


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.parametrize(
    "write",
    [
        lambda: write_fits("in.fits", data(), **BEAMS, **AWKWARD),
        lambda: write_fits("in.fits", data(), order="xyds", beam=None, unit=""),
        lambda: write_fits("in.fits", data(), CTYPE4="VRAD", CUNIT4="km/s", CRVAL4=5.0, CDELT4=1.0),
        lambda: images.write_casa("in", data(), CROTA2=20.0, TELESCOP="ALMA"),
        lambda: images.write_miriad("in", data()),
        series,
    ],
    ids=["beams", "Faraday depth", "velocity", "casa", "miriad", "uneven channels"],
)
def test_fitsverify_finds_no_fault(write):
    done = subprocess.run(["fitsverify", *products(write(), "fits").values()], capture_output=True, text=True)
    assert done.stdout.count("found 0 warning(s) and 0 error(s)") == 3, done.stdout + done.stderr


@pytest.mark.parametrize("write", [write_fits, images.write_casa])
def test_the_spectral_frame_is_kept_without_a_rest_frequency(write):
    header = fits.getheader(products(write("in", data(), SPECSYS="BARYCENT"), "fits")["poli"])
    assert header["SPECSYS"] == "BARYCENT"
