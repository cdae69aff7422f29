"""A file for each channel and Stokes plane, as WSClean writes them, is a cube."""

import glob
import os
import resource
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from casapolbias import polbias, polflux, polplot
from images import SIGMA, opened, read, refused, sky, values, write_casa, write_fits

FREQUENCIES = [1.43e9, 1.40e9, 1.41e9, 1.50e9]
ORDER = np.argsort(FREQUENCIES)
NOISE = {"method": "wk", "sigma": SIGMA, "noisecorrelation": 3}


def write_series(data, write=write_fits):
    """The files' numbers are not in order of frequency. A channel's beam is 3 arcsec plus its number."""
    return [
        write(
            f"x-{n:04}-{s}-image.fits",
            data["IQU".index(s), None, n, None],
            order="xyfs",
            first=s,
            beam=(3.0 + n, 2.0, 0.0),
            CRVAL3=frequency,
        )
        for n, frequency in enumerate(FREQUENCIES)
        for s in "IQU"
    ]


@pytest.fixture
def data():
    return sky(channels=4, shape=(20, 24))


def expected(data):
    return np.sqrt(np.maximum(data[1] ** 2 + data[2] ** 2 - SIGMA**2, 0))[ORDER]


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (write_fits, None),
        (write_casa, None),
        (write_fits, "x-*-image.fits"),
        (write_fits, "x-????-{Q,U}-image.fits"),
        (write_fits, ["x-*-U-image.fits", "x-*-Q-image.fits"]),
    ],
)
def test_a_list_or_pattern_is_a_cube_in_order_of_frequency(data, write, name):
    names = write_series(data, write)
    polbias(name or names[::-1], "out", **NOISE)
    np.testing.assert_allclose(values("out.poli"), expected(data), atol=0.01 * SIGMA)
    with opened("out.poli") as image:
        assert [image.toworld([0, 0, n, 0])["numeric"][2] for n in range(4)] == sorted(FREQUENCIES)
        assert [image.restoringbeam(n, 0)["major"]["value"] for n in range(4)] == pytest.approx(3 + ORDER)


def test_the_other_tasks_take_a_series_and_fits_keeps_its_frequencies(data):
    result = polbias(write_series(data), "out", outformat="fits", chans="1.405~1.6GHz", **NOISE)
    assert any("unevenly spaced" in text for text in result["warnings"])
    assert fits.getdata("out.poli.fits", "WCS-TAB")[0][0].ravel().tolist() == sorted(FREQUENCIES)[1:]
    assert polplot("out")["nvectors"] > 0
    rows = polflux("x-*.fits", **NOISE)["rows"]
    assert [row["frequency"] for row in rows] == sorted(FREQUENCIES)
    beam_pixels = np.pi / (4 * np.log(2)) * 2 * (3 + ORDER)
    assert [row["qflux"] for row in rows] == pytest.approx(data[1, ORDER].sum((1, 2)) / beam_pixels, rel=1e-4)


def test_the_average_of_the_band_is_left_out(data):
    write_series(data)
    for s in "QU":
        write_fits(f"x-MFS-{s}-image.fits", data[:1, :1], order="xyfs", first=s, CRVAL3=1.45e9)
    assert "-MFS-" in polbias("x-*-image.fits", "out", **NOISE)["warnings"][0]
    np.testing.assert_allclose(values("out.poli"), expected(data), atol=0.01 * SIGMA)
    assert polbias("x-MFS-*", "band", **NOISE)["channels"] == [0]


def test_a_name_that_exists_is_no_pattern(data):
    write_series(data)
    assert polbias(write_fits("x-*", data[:, :2]), "out", **NOISE)["channels"] == [0, 1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (os.remove, "U at 1.41 GHz is missing"),
        (lambda name: os.link(name, "x-0002-U-dirty.fits"), "both hold U at 1.41 GHz"),
        (lambda name: fits.setval(name, "CRVAL2", value=31.0), "x-0002-U-image.fits and .* on the sky"),
        (lambda name: fits.setval(name, "BUNIT", value="K"), "cannot be converted"),
        (lambda name: os.truncate(name, 3000), "x-0002-U-image.fits is truncated"),
    ],
)
def test_files_that_make_no_cube_are_refused(data, spoil, message):
    write_series(data)
    spoil("x-0002-U-image.fits")
    with refused(message):
        polbias("x-*.fits", "out")


@pytest.mark.slow
def test_2000_files_with_few_open_at_once():
    data = sky(shape=(4, 4))
    for s, plane in (("Q", 1), ("U", 2)):
        model = Path(write_fits("model", data[plane, None], order="xyfs", first=s)).read_bytes()
        for n in range(1000):
            Path(f"x-{n:04}-{s}.fits").write_bytes(model.replace(b"1400000000.0", b"%d.0" % (2e9 - n * 1e6)))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 200, limits[1]))
    try:
        polbias(glob.glob("x-*"), "out", products="poli", chans="<1.1GHz", **NOISE)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    out = read("out.poli")
    assert (out.values.shape, out.corner[2]) == ((99, 4, 4), 1.001e9)
    assert sum(key.startswith("pbrec") for key in out.keywords) < 20
