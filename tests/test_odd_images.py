"""Images as real programs leave them: with odd units, blanks, headers and names."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import skies
from casapolbias import polbias, polflux, polrm
from casapolbias.tasks.record import read_record
from cubes import noise, thin, write_cube
from images import CELL, SIGMA, hdu, opened, read, refused, sky, values, write_casa, write_each, write_fits

PLAIN = {"method": "none", "sigma": SIGMA, "noisecorrelation": 3}
CIRCLE = "circle[[56pix,48pix],12pix]"


def uniform(shape=(64, 64)):
    return np.ones((3, 1, *shape), "f4") * np.float32([10, 1, 0])[:, None, None, None]


@pytest.mark.parametrize("parameter", ["smoothto", "commonbeam"])
@pytest.mark.parametrize(
    ("unit", "gain"),
    [
        *((unit, 1) for unit in ("Jy/arcmin2", "Jy/deg2", "mK Tb", "MJy/sr", "")),
        ("Jy/beam", 6),
        ("ct/beam", 6),
    ],
)
def test_smoothing_scales_only_a_unit_per_beam(parameter, unit, gain):
    polbias(write_fits("in.fits", uniform(), unit=unit), "out", **{parameter: "6arcsec"}, **PLAIN)
    assert values("out.poli")[0, 32, 32] == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(("unit", "per_degree"), [("MJy/sr", 1e6 * np.radians(1) ** 2), ("Jy/arcmin2", 3600)])
@pytest.mark.parametrize("cell", [0.01, 0.5])
def test_each_pixel_counts_with_its_true_area(unit, per_degree, cell):
    data = uniform() * np.linspace(0, 2, 64, dtype="f4")[:, None] ** 4
    cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "CRPIX2": 33 - 60 / cell}
    write_fits("in.fits", data, unit=unit, beam=None, CDELT1=-cell, CDELT2=cell, **cards)
    [row] = polflux("in.fits", **PLAIN)["rows"]
    areas = cell**2 * np.cos(np.radians(60 + cell * (np.arange(64) - 32)))[:, None]
    flux = np.sum(data[1, 0] * areas) * per_degree
    assert [row["flux"], row["iflux"]] == pytest.approx([flux, 10 * flux], rel=1e-3)


@pytest.mark.parametrize("place", [np.s_[..., 3, 5], np.s_[..., :9, :], np.s_[..., 100:]])
@pytest.mark.parametrize(("value", "cards"), [(-1.6375e30, {}), (-32768.0, {"BLANK": -32768})])
def test_marks_of_a_blank(value, cards, place):
    data = sky()
    data[place] = np.nan
    expected = polflux(write_fits("nan.fits", data))["rows"][0]
    data[place] = value
    hdu(data, **cards).writeto("in.fits", output_verify="ignore")
    [row] = polflux("in.fits")["rows"]
    assert (row["npixels"], row["flux"]) == pytest.approx((expected["npixels"], expected["flux"]))


@pytest.mark.parametrize("place", [np.s_[..., :9, :], np.s_[..., 111:], np.s_[..., 10:12, :]])
@pytest.mark.parametrize("value", [-999.0, 3e-5])
def test_a_strip_of_one_value_is_padding(value, place):
    data = sky()
    data[place] = np.nan
    polbias(write_fits("nan.fits", data), "expected")
    data[place] = value
    polbias(write_fits("in.fits", data), "out")
    np.testing.assert_array_equal(values("out.poli"), values("expected.poli"))


def test_scaled_integers_keep_their_repeated_values():
    polbias(write_fits("in.fits", np.round(sky() / SIGMA * 4) * np.float32(SIGMA / 4)), "out", method="none")
    assert np.isfinite(values("out.poli")).all()


@pytest.mark.parametrize("plane", [0, 1, 2], ids=list("IQU"))
def test_channels_of_zeros_in_one_plane_are_blank(plane):
    data, bands = sky(channels=16, shape=(48, 48)), []
    for blank in (np.nan, 0):
        data[plane, 2:6] = blank
        write_fits("in.fits", data, CDELT4=3e7)
        bands += polflux("in.fits", region="circle[[24pix,24pix],10pix]")["band"]
    for name in ("flux", "fraction", "netfraction"):
        assert bands[1][name] == pytest.approx(bands[0][name])
    assert [bands[0]["fraction"], bands[0]["netfraction"]] == pytest.approx([0.1, 0.1], rel=0.03)


def beam_table(channels, numbers):
    widths = np.linspace(3, 6, channels)
    columns = [fits.Column(name, "E", "arcsec", array=widths) for name in ("BMAJ", "BMIN")]
    columns += [fits.Column("BPA", "E", "deg", array=0 * widths), fits.Column("CHAN", "J", array=numbers)]
    return fits.BinTableHDU.from_columns(columns, name="BEAMS"), widths


def test_a_table_of_beams_whose_channels_are_all_0():
    table, widths = beam_table(4, np.zeros(4, int))
    data = uniform() * np.float32([skies.blob(64, width) for width in widths])
    fits.HDUList([hdu(data, beam=None), table]).writeto("in.fits")
    assert [row["flux"] for row in polflux("in.fits", **PLAIN)["rows"]] == pytest.approx([1] * 4, rel=1e-3)


def test_beams_for_channels_without_frequencies_ask_for_those():
    image = hdu(sky(channels=4), beam=None, CTYPE4="CHAN", CUNIT4="")
    fits.HDUList([image, beam_table(4, np.arange(4))[0]]).writeto("in.fits")
    with refused("Give frequencies"):
        polflux("in.fits")
    assert len(polflux("in.fits", frequencies="1,1.1,1.5,1.6GHz", **PLAIN)["rows"]) == 4


def test_extensions_take_the_unit_of_the_primary_header():
    data = sky()
    planes = [fits.ImageHDU(data[n, 0], name=f"STOKES {label}") for n, label in ((1, "Q"), (2, "U"))]
    fits.HDUList([hdu(data[:1], order="xy", unit="Jy/pixel", EXTNAME="STOKES I"), *planes]).writeto("in.fits")
    [row] = polflux("in.fits", region=CIRCLE)["rows"]
    assert (row["unit"], row["fraction"]) == ("Jy", pytest.approx(0.1, rel=0.03))


def test_a_cube_of_plain_x_and_y_takes_frequencies():
    frequencies = np.linspace(1e9, 2e9, 12)
    z = SIGMA * (thin(30.0, 50, frequencies=frequencies) + noise(1, 24, 12))
    for label, plane in (("Q", z.real), ("U", z.imag)):
        fits.writeto(f"{label}.fits", plane.astype("f4"), fits.Header({"CTYPE1": "X", "CTYPE2": "Y"}))
    polrm(
        ["Q.fits", "U.fits"],
        "out",
        inputstokes="QU",
        frequencies=frequencies,
        outformat="fits",
        sigma=SIGMA,
        noisecorrelation=3,
    )
    assert np.median(fits.getdata("out.rm.fits")) == pytest.approx(50, abs=0.5)


def test_stokes_cards_of_an_axis_beyond_naxis():
    data = sky()
    for label, number in (("Q", 1), ("U", 2)):
        header = hdu(data[number, None], order="xyfs", first=label).header
        fits.writeto(f"{label}.fits", data[number, 0], header)
    polbias(["U.fits", "Q.fits"], "out", method="none")
    assert values("out.pola")[0, 48, 56] == pytest.approx(30, abs=3)


def test_an_image_that_imregrid_took_to_galactic_coordinates():
    """The line is the one that imregrid writes. The task itself fails with some versions of numpy."""
    write_casa("in", CTYPE1="GLON-SIN", CTYPE2="GLAT-SIN")
    with opened("in") as image:
        image.sethistory("imregrid", ['imregrid(imagename="a", template="GALACTIC", output="in")'])
        image.tofits("in.fits")
    for name in ("in", "in.fits"):
        with refused("turns the grid but not Q and U"):
            polbias(name, "out")
    with opened("in") as image:
        image.sethistory("immath", ['immath(imagename=["q", "u"], expr="IM0 * 0.6 - IM1 * 0.8")'])
    assert polbias("in", "out")["outputs"]


@pytest.mark.parametrize("direction", [1, -1])
def test_frequencies_against_the_header_draw_a_warning(direction):
    frequencies = np.linspace(1e9, 2e9, 8)
    write_cube("in.fits", noise(1, 24, 8), frequencies=frequencies)
    warnings = polflux("in.fits", frequencies=frequencies[::direction], **PLAIN)["warnings"]
    assert any("run against" in text for text in warnings) == (direction < 0)


def test_a_list_of_levels_follows_the_list_of_files():
    levels = SIGMA * np.arange(1.0, 11)
    names = [write_fits(f"c{n}.fits", sky(shape=(24, 24)), CRVAL4=2e9 - n * 1e8) for n in range(10)]
    result = polbias(names, "out", **{**PLAIN, "sigma": levels})
    assert result["sigma"] == pytest.approx(levels[::-1])
    assert list(map(os.path.basename, read_record(read("out.poli").keywords, "")["imagename"])) == names


def test_a_mask_with_stokes_and_frequency_in_the_other_order():
    data = sky(channels=4, shape=(20, 24))
    write_casa("mask", data, order="xysf")
    polbias(write_casa("in", data, order="xyfs"), "out", method="none", mask="mask>0")
    np.testing.assert_array_equal(np.isfinite(values("out.poli")), (data[1] > 0) & (data[2] > 0))


def test_the_residual_and_the_dirty_beam_of_a_wideband_corrected_image():
    data = sky(peak=100)
    write_casa("X.pbcor.image.tt0", data)
    write_casa("X.residual.tt0", data)
    write_casa("X.pb.tt0", np.ones_like(data), unit="")
    write_casa("X.psf.tt0", np.float32(skies.blob((96, 112), 6) + 0 * data), unit="")
    assert "uncleaned" in polflux("X.pbcor.image.tt0", region=CIRCLE)["rows"][0]["flag"]


def test_the_first_taylor_term_is_suggested():
    for term in range(3):
        os.mkdir(f"f1.image.tt{term}")
    with refused("Did you mean 'f1.image.tt0'"):
        polbias("f1.image", "out")


def test_channel_numbers_are_recorded_as_text_beside_a_folder_of_that_name():
    os.mkdir("3")
    polbias(write_fits("in.fits", sky(channels=4)), "out", noisechans="3")
    assert read_record(read("out.poli").keywords, "")["noisechans"] == "3"


def test_one_j2000_position_is_one_place_on_an_icrs_image():
    cell = 1e-4 * CELL
    write_fits("in.fits", beam=(3e-4, 3e-4, 0), RADESYS="ICRS", CDELT1=-cell, CDELT2=cell)
    assert WCS(fits.getheader("in.fits")).wcs.radesys == "ICRS"
    Path("c.csv").write_text("RAJ2000,DEJ2000\n150,30\n")
    for where in ({"catalog": "c.csv"}, {"rings": "5pix", "center": "J2000 10h00m00s 30d00m00s"}):
        row = polflux("in.fits", **where, **PLAIN)["rows"][0]
        assert (row["x"], row["y"]) == pytest.approx((56, 48), abs=0.01)
    for region in ("circle[[150deg,30deg],0.00122arcsec] coord=J2000", 'fk5;circle(150,30,0.00122")'):
        found, expected = (
            polflux("in.fits", region=each, **PLAIN)["rows"][0] for each in (region, "circle(57,49,12.2)")
        )
        assert found["flux"] == pytest.approx(expected["flux"], rel=1e-6)


@pytest.mark.parametrize(("sizes", "name"), [("3,2", "pixels"), ("{},{}", "GALACTIC")])
def test_l_and_b_are_sizes_unless_they_lie_on_the_image(sizes, name):
    write_each(sky(), "QU")
    place = WCS(fits.getheader("Q.fits")).celestial.pixel_to_world(20, 30).galactic
    Path("c.csv").write_text(f"x,y,l,b\n56,48,{sizes.format(place.l.deg, place.b.deg)}\n")
    [row] = polflux(["Q.fits", "U.fits"], catalog="c.csv", **PLAIN)["rows"]
    assert (row["x"], row["y"]) == pytest.approx((56, 48) if name == "pixels" else (20, 30), abs=0.01)


def test_an_rmtable_keeps_names_apart_and_serves_as_a_catalogue():
    write_cube(
        "in.fits", thin(30 * skies.blob(48, 3) + np.roll(30 * skies.blob(48, 3), 12, 0), 50) + noise(1, 48)
    )
    Path("c.csv").write_text("name,x,y\nα Cen,24,24\nβ Cen,24,36\n", encoding="utf-8")
    polflux("in.fits", catalog="c.csv", rmtable="rm.fits", **PLAIN)
    band = polflux("in.fits", catalog="rm.fits", **PLAIN)["band"]
    assert [(row["name"], round(row["y"], 3)) for row in band] == [("alpha Cen", 24), ("beta Cen", 36)]
