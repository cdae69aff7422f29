"""`frequencies`, `inputbeam`, `catalogcolumns`, and noise as a variance or a text file."""

import gzip
import os
import time
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

import images
import skies
from casapolbias import polbias, polflux, polplot, polrm
from casapolbias.tasks.record import packed, unpacked
from cubes import noise, thin
from figures import vector_table
from images import CELL, SIGMA, hdu, opened, refused, values, write_fits

TWO_WINDOWS = np.r_[np.linspace(1.0e9, 1.1e9, 6), np.linspace(1.5e9, 1.6e9, 6)] + 123.456
RM, SIDE, MIDDLE = 120.0, 24, 12
GIVEN = {"sigma": SIGMA, "noisecorrelation": 3}
PLAIN = {"method": "none", **GIVEN}
BEAM = (3.0, 3.0, 0.0)


def planes(frequencies=TWO_WINDOWS):
    """I, Q and U of a point source of 100 σ, as (Stokes, channel, y, x)."""
    point = 100 * skies.blob(SIDE, 3.0)
    z = thin(point, RM, 20, frequencies) + noise(1, SIDE, len(frequencies))
    return (SIGMA * np.array([10 * point + 0 * z.real, z.real, z.imag])).astype("f4")


def cube(**options):
    return write_fits("in.fits", planes(), **{"beam": BEAM, **options})


def without_third_type():
    names = images.write_each(planes(), "IQU", order="xyf", beam=BEAM)
    for name in names:
        for key in ("CTYPE3", "CRVAL3", "CDELT3", "CRPIX3", "CUNIT3"):
            fits.delval(name, key)
    return {"imagename": names, "inputstokes": "IQU"}


def plane_files(order="xy"):
    """Their numbers have no leading zeros, and their frequency is a card that no standard knows."""
    for label, each in zip("IQU", planes()):
        for n, plane in enumerate(each):
            options = {"order": order, "first": label, "beam": BEAM, "FREQ": TWO_WINDOWS[n]}
            write_fits(f"{label}{n}.fits", plane[None, None], **options)
    return {"imagename": ["I*.fits", "Q*.fits", "U*.fits"], "inputstokes": "IQU"}


def listed_planes():
    """The list's order holds, whatever the names are."""
    plane_files("xys")
    names = [f"{label}_{(5 * n) % 12:02}.fits" for label in "IQU" for n in range(12)]
    for n, name in enumerate(names):
        os.rename(f"{name[0]}{n % 12}.fits", name)
    return {"imagename": names}


INPUTS = {
    "two windows under one linear axis": lambda: {"imagename": cube(CRVAL4=1e9, CDELT4=2e7)},
    "channel numbers": lambda: {"imagename": cube(CTYPE4="CHAN", CUNIT4="", CRVAL4=0.0, CDELT4=1.0)},
    "a lost table": lambda: {"imagename": cube(CTYPE4="FREQ-TAB")},
    "no type": without_third_type,
    "planes by pattern": plane_files,
    "planes by list": listed_planes,
    "casa": lambda: {"imagename": images.write_casa("in", planes(), beam=BEAM)},
    "casa with channel numbers": lambda: {
        "imagename": images.write_casa("in", planes(), beam=BEAM, CTYPE4="CHAN", CUNIT4="")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("write", INPUTS.values(), ids=INPUTS)
def test_given_frequencies_give_the_rm_and_are_replayed(write):
    np.savetxt("freq.txt", TWO_WINDOWS)
    result = polrm(outfile="out", frequencies="freq.txt", rmrange=[-200, 200], **write(), **GIVEN)
    assert values("out.rm")[0, MIDDLE, MIDDLE] == pytest.approx(RM, abs=0.3)
    assert 1.1e9 < result["reference_frequency"] < 1.5e9
    os.remove("freq.txt")
    table = vector_table(step=1)
    assert table.warnings == []
    assert table.snr.max() == pytest.approx(100 * np.sqrt(12), rel=0.05)  # only a replay knows it


@pytest.mark.slow
@pytest.mark.parametrize("outformat", ["casa", "fits"])
@pytest.mark.parametrize("direction", [1, -1])
def test_products_and_rows_carry_the_frequencies_and_the_beam(outformat, direction):
    name, frequencies = cube(CTYPE4="CHAN", CUNIT4="", beam=None), TWO_WINDOWS[::direction]
    write_fits("rms.fits", np.full((1, 12, SIDE, SIDE), SIGMA, "f4"), CTYPE4="CHAN", CUNIT4="")
    given = {"frequencies": frequencies * units.Hz, "inputbeam": ["4arcsec", "3arcsec", "20deg"], **PLAIN}
    given.update(sigma="rms.fits", chans="1.09~1.7GHz")
    kept = frequencies[frequencies > 1.09e9]
    rows = polflux(name, **given)["rows"]
    assert [row["frequency"] for row in rows] == pytest.approx(kept, rel=1e-14)
    assert rows[0]["iflux"] == pytest.approx(1000 * SIGMA * 9 / 12, rel=1e-3)
    product = polbias(name, "out", outformat=outformat, **given)["outputs"]["poli"]
    assert [part["value"] for part in images.read(product).beam.values()] == pytest.approx([4, 3, 20])
    if outformat == "fits":
        found = fits.getdata(product, "WCS-TAB")["FREQUENCY"].ravel()
    else:
        with opened(product) as image:
            found = [image.toworld([0, 0, 0, n])["numeric"][3] for n in range(len(kept))]
    assert found == pytest.approx(kept, rel=1e-12)
    assert polplot("out", tablefile="vectors.csv", channel=2)["warnings"] == []


@pytest.mark.parametrize("outformat", ["casa", "fits"])
def test_cubes_without_any_coordinates(outformat):
    for label, each in zip("QU", planes()[1:]):
        fits.writeto(f"{label}.fits", each)
    options = {"frequencies": TWO_WINDOWS, "rmrange": [-200, 200], "outformat": outformat, **GIVEN}
    path = polrm(["Q.fits", "U.fits"], "out", inputstokes="QU", **options)["outputs"]["rm"]
    with opened(path) as image:
        assert image.getchunk().squeeze()[MIDDLE, MIDDLE] == pytest.approx(RM, abs=0.3)


def test_one_frequency_lets_a_plane_be_derotated():
    names = images.write_each(planes()[:, :1], order="xy", beam=BEAM)
    polbias(names, "out", inputstokes="QU", frequencies="1GHz", derotate=RM, **PLAIN)
    assert values("out.pola")[0, MIDDLE, MIDDLE] == pytest.approx(20, abs=1)


def test_files_with_their_own_frequencies_keep_their_order():
    names = [
        write_fits(f"{n}.fits", (n + 1) * planes()[:, :1], CRVAL4=f) for n, f in enumerate([3, 1, 5, 2, 4])
    ]
    rows = polflux(names, frequencies="1,2,3,4,6GHz", **PLAIN)["rows"]
    assert [row["iflux"] / rows[2]["iflux"] for row in rows] == pytest.approx([2, 4, 1, 5, 3])


THREE = [1.0e9, 1.25e9, 2.0e9]


@pytest.mark.parametrize(
    "text",
    [
        "1e9\n1.25e9\n2e9\n",
        "\ufeff# 3 channels, each 1 MHz wide\r\n1000000000.0\r\n\r\n1.25D+09 # flagged\r\n2.0E9,\r\n",
        "1e9 1.25e9 2e9",
        "[1 GHz, 1250MHz, 2e9]",
        "3C286 in L band\n1e9\n1.25e9\n2e9\n",
        "1,0e9\n1,25e9\n2,0e9\n",
        "1,000 GHz\n1,250 GHz\n2,000 GHz\n",
        "0 1e9\n1 1.25e9\n2 2e9\n",
        "channel,freq [MHz]\n1,1000\n2,1250\n3,2000\n",
        "0,1000000000\n1,1250000000\n2,2000000000\n",
        "chan;freq\n;GHz\n0;1\n1;1,25\n2;2\n",
        "# L band\n1000000000,1250000000,2000000000",
        "1,0 GHz; 1,25 GHz; 2,0 GHz",
        "freq (GHz),note,chan\n1,a,7\n1.25,b,8\n2,c,9\n",
        "# unit: MHz\n1000\n1250\n2000\n",
        "Frequency (MHz)\n1000\n1250\n2000\n",
        "# channel width in kHz: 5\n# freq_GHz\n1\n1.25\n2\n",
    ],
)
def test_forms_of_a_file_of_frequencies(text):
    Path("f.txt").write_bytes(text.encode())
    rows = polflux(write_fits("in.fits", planes(THREE)), frequencies="f.txt", **PLAIN)["rows"]
    assert [row["frequency"] for row in rows] == THREE


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("1e9\n2e9\n", "2 values, and in.fits has 3 channels"),
        ("1000\n1250\n2000\n", "1000 Hz in line 1, which is no radio frequency"),
        ("1e9\nnan\n2e9\n", "nan Hz in line 2"),
        ("1e9\n3e9\n2e9\n", "line 3 does not"),
        ("1e9 5\n2e9 5\n3e9 5\n", "line 1, which is not one number"),
        ("# the width is given in kHz\n1e9\n2e9\n3e9\n", "mentions kHz"),
        ("# Channel width (kHz)\n1e9\n2e9\n3e9\n", "mentions kHz"),
        ("GHz\n1,25\n2,50\n3,75\n", "comma may not be a decimal one"),
        ("MHz\n12,400\n12,500\n12,600\n", "comma may not be a decimal one"),
        ("1e9\nflagged\n2e9\n", "'flagged' in line 2"),
        ("none\tat all\n", "holds no numbers"),
        ([1e9, 1e9, 2e9], "item 2 does not"),
        (["1m", "2m", "3m"], "1 m in item 1"),
        ("lost.txt", "is no file"),
    ],
)
def test_frequencies_that_cannot_be_meant_are_refused(given, message):
    if "\n" in given:
        Path("f.txt").write_text(given)
    write_fits("in.fits", planes(THREE))
    with refused(message):
        polbias("in.fits", "out", frequencies="f.txt" if "\n" in given else given)


def test_a_list_that_does_not_fit_the_files_is_refused():
    given = plane_files()
    with refused("frequencies has 3 values, and the files I0.fits to .* hold 12 channels"):
        polflux(frequencies=THREE, **given)


def test_names_whose_order_is_in_doubt_are_refused():
    for name in ("1.05", "1.1", "1.2"):
        write_fits(f"c{name}.fits", planes()[:, :1], order="xys")
    with refused("order of their channels in doubt"):
        polflux("c*.fits", frequencies=THREE)


@pytest.mark.parametrize("first", [800.0, 0.8])
def test_frequencies_without_their_unit(first):
    name, start = cube(CRVAL4=first, CDELT4=first / 40, CUNIT4=""), time.process_time()
    for call in (lambda: polrm(name, "out"), lambda: polbias(name, "out", method="spectral")):
        with refused(f"has {first:g} Hz, as if its header lacked the unit.*frequencies"):
            call()
    assert time.process_time() - start < 10
    assert any("lacked their unit" in text for text in polflux(name, **PLAIN)["warnings"])


def test_thousands_of_frequencies_fit_into_the_record():
    frequencies = np.r_[np.linspace(0.856e9, 1.1e9, 2000), np.linspace(230e9, 231e9, 2096)]
    assert len(packed(frequencies)) < 4000
    np.testing.assert_allclose(unpacked(packed(frequencies)), frequencies, rtol=0, atol=1e-3)


def test_a_placeholder_is_no_beam():
    name = cube(BMAJ=1e-38, BMIN=1e-38)
    result = polflux(name, chans="0", **PLAIN)
    [row] = result["rows"]
    assert (row["iflux"], row["unit"]) == (pytest.approx(planes()[0, 0].sum()), "Jy/beam.pixel")
    assert any("no beam" in text and "inputbeam" in text for text in result["warnings"])
    [row] = polflux(name, chans="0", inputbeam="3arcsec", **PLAIN)["rows"]
    assert (row["iflux"], row["unit"]) == (pytest.approx(1000 * SIGMA, rel=1e-3), "Jy")


@pytest.mark.parametrize(
    ("cards", "warning", "share"),
    [({"CASAMBM": True}, "table is missing", 1), ({"BMAJ": 3.0, "BMIN": 3.0}, "10800 pixels wide", CELL**2)],
)
def test_a_doubtful_beam_draws_a_warning_until_it_is_given(cards, warning, share):
    for options, count, flux in (({}, 1, share), ({"inputbeam": "3arcsec"}, 0, 1)):
        result = polflux(cube(**cards), chans="0", **options, **PLAIN)
        assert result["rows"][0]["iflux"] == pytest.approx(1000 * SIGMA * flux, rel=1e-3)
        assert sum(warning in text for text in result["warnings"]) == count


@pytest.mark.parametrize(
    ("extension", "unit", "scale"),
    [
        ("VARIANCE", "", 1),
        ("VAR_Q", "Jy/beam", 1),
        ("X", "(Jy/beam)^2", 1),
        ("X", "mJy2 / beam2", 1e6),
        ("X", "beam-2 uJy2", 1e12),
        ("X", "Jy**2/beam**2", 1),
    ],
)
def test_a_noise_image_of_variances(extension, unit, scale):
    rms = SIGMA * np.broadcast_to(np.linspace(1, 3, SIDE, dtype="f4"), (1, 1, SIDE, SIDE))
    variance = hdu(rms**2 * scale, unit=unit, kind=fits.ImageHDU, EXTNAME=extension)
    fits.HDUList([hdu(planes()[:, :1]), variance]).writeto("in.fits")
    polbias("in.fits", "out", products="rms", **{**PLAIN, "sigma": f"in.fits[{extension}]"})
    np.testing.assert_allclose(values("out.rms"), rms[0], rtol=1e-5)


def test_weights_are_not_taken_for_noise():
    weights = hdu(np.ones((1, 1, SIDE, SIDE), "f4"), unit="", kind=fits.ImageHDU, EXTNAME="IVAR")
    fits.HDUList([hdu(planes()[:, :1]), weights]).writeto("in.fits")
    with refused("holds weights"):
        polbias("in.fits", "out", sigma="in.fits[IVAR]")


@pytest.mark.parametrize(
    "heading",
    ["# Noise (mJy/beam), 3 channels", "# rms (mJy beam-1)", "sigma_mJy", "Rms (Mjy/Beam)", "[mJy/beam]"],
)
def test_the_unit_in_the_heading_of_a_gzipped_list_of_noise_levels(heading):
    Path("noise.gz").write_bytes(gzip.compress(f"{heading}\n0.1\n0.2\n0.3".encode()))
    result = polflux(write_fits("in.fits", planes(THREE)), **{**PLAIN, "sigma": "noise.gz"})
    assert result["sigma"] == pytest.approx([1e-4, 2e-4, 3e-4])


def test_prose_sets_no_unit_of_the_noise():
    write_fits("in.fits", planes(THREE))
    Path("noise.txt").write_text("# rms in mJy/beam for 3C286\n0.1\n0.2\n0.3")
    with refused("mentions mJy"):
        polflux("in.fits", sigma="noise.txt")
    Path("noise.txt").write_text("# measured in Jy/beam for 3C286\n0.1\n0.2\n0.3")
    assert polflux("in.fits", **{**PLAIN, "sigma": "noise.txt"})["sigma"] == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize("text", ["1e-4\n2e-4\n3e-4\n", "# rms of 3C286 in mJy/beam\n.1\n.2\n300 µJy\n"])
def test_a_file_of_noise_levels_is_read_and_a_change_in_it_is_seen(text):
    Path("noise.txt").write_text(text, encoding="utf-8")
    result = polbias(write_fits("in.fits", planes(THREE)), "out", **{**PLAIN, "sigma": "noise.txt"})
    assert result["sigma"] == pytest.approx([1e-4, 2e-4, 3e-4])
    assert vector_table(channel=1, step=1).snr.max() == pytest.approx(50, rel=0.05)
    Path("noise.txt").write_text("3e-4\n2e-4\n1e-4\n")
    [warning] = [
        text for text in polplot("out", tablefile="t.csv", snrcut=0)["warnings"] if "changed" in text
    ]
    assert "The file of sigma has changed since" in warning


def test_a_flagged_channel_in_a_file_of_noise_levels():
    data = planes(THREE)
    data[:, 1] = np.nan
    Path("noise.txt").write_text("1e-4\nnan\n3e-4\n")
    result = polflux(write_fits("in.fits", data), **{**PLAIN, "sigma": "noise.txt"})
    assert result["sigma"] == pytest.approx([1e-4, None, 3e-4])
    assert (
        polflux("in.fits", **{**PLAIN, "sigma": np.array([1e-4, np.nan, 3e-4])})["sigma"] == result["sigma"]
    )
    assert any("no level for 1 of its channels, first in line 2" in text for text in result["warnings"])
    with refused("would change an input"):
        polflux("in.fits", sigma="noise.txt", tablefile="noise.txt", overwrite=True)


def test_a_b1950_catalogue_under_its_own_headings_finds_its_source():
    old = SkyCoord(150, 30, unit="deg", frame="fk5").transform_to("fk4", merge_attributes=False)
    Path("c.csv").write_text(f"# Equinox : 1950.0\neast,north,tag\n{old.ra.deg},{old.dec.deg},#1\n#x,1,2\n")
    options = {"catalog": "c.csv", "chans": "0", **PLAIN}
    [row] = polflux(cube(), catalogcolumns="east, north, tag", **options)["rows"]
    assert (row["name"], row["iflux"]) == ("#1", pytest.approx(1000 * SIGMA, rel=1e-3))
    for named, message in (
        ("", "'east', 'north', 'tag'. With catalogcolumns"),
        (["east"], "two coordinates"),
    ):
        with refused(message):
            polflux("in.fits", catalogcolumns=named, **options)
