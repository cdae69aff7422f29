"""FITS headers as real programs write them. astropy is the judge of what they mean."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import images
from casapolbias import PolbiasError, polbias, polflux, polplot
from images import CELL, SIGMA, hdu, refused, sky, values, write_fits

PLAIN = {"method": "none", "products": "poli", "overwrite": True}
CORNERS = np.array([[0, 0], [23, 0], [0, 19], [23, 19], [7, 11]])


def small(channels=1):
    return sky(channels=channels, shape=(20, 24))


def astropy_wcs(name):
    with warnings.catch_warnings(), fits.open(name) as hdus:
        warnings.simplefilter("ignore")
        return WCS(hdus[0].header, hdus)


def pixels_off(product, original):
    """How far from their own pixels astropy finds, in the input, the positions that a product gives them."""
    wcs = astropy_wcs(original).celestial
    order = [wcs.wcs.lng, wcs.wcs.lat]
    if product.endswith(".fits"):
        ours = astropy_wcs(product).celestial
        assert (ours.wcs.lngtyp, ours.wcs.radesys) == (wcs.wcs.lngtyp, wcs.wcs.radesys)
        np.testing.assert_equal(ours.wcs.equinox, wcs.wcs.equinox)
        world = ours.wcs_pix2world(CORNERS[:, order], 0)
    else:
        with images.opened(product) as image:
            system = image.coordsys()
            axes, frame = system.findcoordinate("direction")["pixel"], system.referencecode("direction")[0]
            system.done()
            pixels = np.zeros((len(CORNERS), len(image.shape())))
            pixels[:, axes] = CORNERS
            world = np.degrees([image.toworld(list(pixel))["numeric"][axes] for pixel in pixels])[:, order]
        assert frame == {"FK5": "J2000", "FK4": "B1950", "ICRS": "ICRS", "": "GALACTIC"}[wcs.wcs.radesys]
    return np.abs(wcs.all_world2pix(world, 0) - CORNERS[:, order]).max()


PROJECTIONS = [
    *((code, {}) for code in ("SIN", "TAN", "ARC", "ZEA", "STG", "CAR", "AIT", "MER", "SFL", "GLS", "NCP")),
    ("SIN", {"PV{y}_1": 0.02, "PV{y}_2": 0.3}),
    ("ZPN", {"PV{y}_1": 1.0, "PV{y}_3": 40.0}),
    ("CEA", {"PV{y}_1": 1.0}),
    ("SFL", {"PV{x}_0": 1.0, "PV{x}_1": 0.0, "PV{x}_2": 47.0}),
]
FRAMES = [
    {},
    {"RADESYS": "ICRS"},
    {"RADESYS": "ICRS", "EQUINOX": 2000.0},
    {"RADESYS": "FK5", "EQUINOX": 2000.0},
    {"RADESYS": "fk5", "EQUINOX": 2000},
    {"RADECSYS": "FK5"},
    {"RADESYS": "FK4"},
    {"EPOCH": 1950.0},
    {"EQUINOX": 2000.0},
]
FRAMES_THAT_CASA_LACKS = [{"EQUINOX": 0.0}, {"EQUINOX": 1975.0}, {"RADESYS": "FK5", "EQUINOX": 2015.0}]


@st.composite
def headers(draw):
    """Axis order and cards, and whether the header may be refused."""
    order = draw(st.one_of(st.just("xysf"), st.permutations("xysf").map("".join), st.just("xys")))
    x, y = (order.index(letter) + 1 for letter in "xy")
    code, parameters = draw(st.sampled_from(PROJECTIONS))
    names = draw(st.sampled_from([("RA--", "DEC-"), ("RA--", "DEC-"), ("GLON", "GLAT")]))
    frame = draw(st.sampled_from(FRAMES + FRAMES_THAT_CASA_LACKS)) if names[0] == "RA--" else {}
    case = draw(st.sampled_from([str.upper, str.lower]))
    unit, spelt = draw(st.sampled_from([("deg", "deg"), ("deg", ""), ("deg", "DEG"), *[("arcsec",) * 2]]))
    scale = units.deg.to(unit)
    steps = np.array([-1, draw(st.sampled_from([1, 1.3]))]) * draw(st.sampled_from([1e-7, CELL, 0.1])) * scale
    centre = draw(st.sampled_from([0.0, 150.0, 359.99])), draw(st.sampled_from([47.0, -72.5, 5.0]))
    cards = {**frame, **{key.format(x=x, y=y): value for key, value in parameters.items()}}
    for n, name, value, step in zip((x, y), names, centre, steps):
        cards.update({f"CTYPE{n}": case(f"{name}-{code}"), f"CRVAL{n}": value * scale, f"CUNIT{n}": spelt})
        cards.update({f"CDELT{n}": step, f"CRPIX{n}": draw(st.sampled_from([1.0, 12.5, -30.0]))})
    angle = draw(st.sampled_from([0.0, 25.0, -140.0]))
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = {(x, x): cos, (x, y): -sin, (y, x): sin, (y, y): cos}
    style = draw(st.sampled_from(["CROTA", "PC{}_{}", "PC{:02}_{:02}", "PC{:03}{:03}", "CD{}_{}"]))
    if style == "CROTA":
        cards[f"CROTA{y}"] = angle
    for (i, j), value in turn.items() if style != "CROTA" else ():
        cards[style.format(i, j)] = value * (cards[f"CDELT{i}"] if "CD" in style else 1)
    return (
        order,
        cards,
        frame in FRAMES_THAT_CASA_LACKS or code == "ZPN" or (code == "SFL" and bool(parameters)),
    )


@settings(max_examples=50, suppress_health_check=list(HealthCheck))
@given(header=headers(), outformat=st.sampled_from(["casa", "fits"]))
def test_any_header_gives_astropys_positions_or_is_refused(header, outformat):
    order, cards, may_be_refused = header
    image = hdu(small(), order=order, beam=None)
    del image.header["RADESYS"], image.header["EQUINOX"]
    image.header.update(cards)
    image.writeto("in.fits", overwrite=True)
    # astropy knows the names only in capitals.
    image.header.update({k: v.upper() for k, v in cards.items() if k.startswith(("CTYPE", "RADE"))})
    image.writeto("capitals.fits", overwrite=True)
    try:
        product = polbias("in.fits", "out", outformat=outformat, **PLAIN)["outputs"]["poli"]
    except PolbiasError as error:
        assert may_be_refused and str(error).startswith("in.fits has") and "eproject" in str(error)
    else:
        assert pixels_off(product, "capitals.fits") < 0.01


@pytest.mark.parametrize(
    ("code", "cards"),
    [("GLS", {}), ("GLS", {"CRVAL2": -72.5}), ("SFL", {"PV1_0": 1.0, "PV1_1": 0.0, "PV1_2": 47.0})],
)
def test_rare_projections_in_products_and_vectors(code, cards):
    grid = {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CRVAL2": 47.0, "CDELT1": -0.1, "CDELT2": 0.1}
    write_fits("in.fits", small(), beam=(1000, 1000, 0), **{**grid, **cards})
    for outformat in ("casa", "fits"):
        result = polbias("in.fits", outformat, method="none", sigma=SIGMA, outformat=outformat)
        assert pixels_off(result["outputs"]["poli"], "in.fits") < 0.01
    polplot("casa", tablefile="vectors.csv")
    rows = np.genfromtxt("vectors.csv", delimiter=",", names=True)
    found = astropy_wcs("in.fits").celestial.wcs_world2pix(rows["longitude"], rows["latitude"], 0)
    assert len(rows) > 9
    np.testing.assert_allclose(found, [rows["x"], rows["y"]], atol=0.01)


@pytest.mark.parametrize("cards", [{"CTYPE1": "ra---sin", "CTYPE2": "dec--sin"}, {"RADESYS": "fk5"}])
def test_a_plane_with_small_letters_keeps_its_sky_and_beam(cards):
    q, u = images.write_each(small(), order="xy", **cards)
    polbias([q, u], "out", inputstokes="QU", **PLAIN)
    out = images.read("out.poli")
    assert (out.beam["major"]["value"], np.degrees(out.corner[1])) == pytest.approx((3, 30 - 10 * CELL))
    fits.setval(u, "CRVAL2", value=31.0)
    with refused("differ in where their pixels lie"):
        polbias([q, u], "apart", inputstokes="QU")


@pytest.mark.parametrize("order", ["xy", "xysf"])
@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"EQUINOX": 0.0}, "EQUINOX=0"),
        ({"EQUINOX": 1975.0}, "EQUINOX=1975"),
        ({"EQUINOX": 2015.0}, "EQUINOX=2015"),
        ({"CTYPE1": "RA", "CTYPE2": "DEC"}, "names no projection"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "not understood"),
        ({"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0}, "ZPN, which CASA cannot hold"),
        ({"CTYPE1": "RA---COE", "CTYPE2": "DEC--COE", "PV2_1": 40.0}, r"cannot hold.*\(COE\)"),
        ({"CRVAL2": "thirty"}, "not a number"),
        ({"CDELT1": 0.0}, "not understood"),
        (
            {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01},
            "off",
        ),
    ],
    ids=str,
)
def test_coordinates_are_never_dropped_in_silence(cards, message, order):
    names = images.write_each(small(), order=order, **cards)
    with refused(f"^Q.fits has .*{message}"):
        polbias(names, "out", inputstokes="QU")


@pytest.mark.parametrize("pattern", ["{}", "{:04}"])
@pytest.mark.parametrize("first", [0, 1])
def test_beams_in_numbered_cards(first, pattern):
    y, x = np.mgrid[-24:24, -24:24]
    data, cards = np.zeros((4, 3, 48, 48), "f4"), {}
    for channel, fwhm in enumerate((4, 5, 6)):
        data[1, channel] = 0.01 * 0.5 ** (4 * (x**2 + y**2) / fwhm**2)
        number = pattern.format(channel + first)
        cards.update({f"BMAJ{number}": fwhm * CELL, f"BMIN{number}": fwhm * CELL, f"BPA{number}": 0.0})
    write_fits("in.fits", data, beam=(4, 4, 0), **cards)
    rows = polflux("in.fits", method="none", sigma=SIGMA)["rows"]
    assert [row["flux"] for row in rows] == pytest.approx([0.01] * 3, rel=1e-3)


def test_long_keywords_inherited_cards_and_continued_text():
    data, name = np.zeros((4, 1, 8, 8), "f4"), "A source with a very long name, " * 4 + "isn't it"
    data[2] = 1
    primary = fits.PrimaryHDU()
    primary.header.update({"BUNIT": "mJy/beam", "HIERARCH POLCCONV": "COSMO", "OBJECT": name, "NOTE": name})
    fits.HDUList([primary, hdu(data, unit="", kind=fits.ImageHDU, INHERIT=True)]).writeto("in.fits")
    assert b"CONTINUE" in Path("in.fits").read_bytes()
    polbias("in.fits", "out", method="none")
    polbias("in.fits", "out", method="none", outformat="fits")
    out, header = images.read("out.poli"), fits.getheader("out.poli.fits")
    assert values("out.pola") == pytest.approx(-45)
    assert (out.unit, out.keywords["note"]) == ("mJy/beam", name)
    assert (header["OBJECT"], header["NOTE"]) == (name, name)


def test_a_cd_matrix_for_the_sky_alone():
    write_fits("in.fits", small(3), CD1_1=-CELL, CD2_2=CELL)
    result = polflux("in.fits", method="none", sigma=SIGMA)
    assert [row["frequency"] for row in result["rows"]] == pytest.approx([1.4e9, 1.401e9, 1.402e9], rel=1e-9)
    assert any("CDELT4" in text for text in result["warnings"])


@pytest.mark.parametrize("compression", ["GZIP_1", "RICE_1"])
def test_a_tile_compressed_file(compression):
    data = small()
    data[..., 3, 4] = np.nan
    plain = hdu(data, order="xys")  # astropy 5.2 packs no more than three axes
    packed = fits.CompImageHDU(plain.data, plain.header, compression_type=compression)
    fits.HDUList([fits.PrimaryHDU(), packed]).writeto("in.fits.fz")
    polbias("in.fits.fz", "out", **PLAIN)
    stored = fits.getdata("in.fits.fz")
    np.testing.assert_allclose(values("out.poli")[0], np.hypot(stored[1], stored[2]), rtol=1e-6)
    assert np.isnan(values("out.poli")[0, 3, 4]) and np.isfinite(values("out.poli")[0, 4:]).all()
    assert images.read("out.poli").beam["major"]["value"] == pytest.approx(3)


def test_a_file_with_an_extension_for_each_plane_and_its_error():
    """As SOFIA's HAWC+ writes it: I is the primary array, and only it has coordinates."""
    data = small()
    error = SIGMA * np.broadcast_to(np.linspace(1, 3, 24, dtype="f4"), (20, 24))
    parts = {"STOKES Q": data[1, 0], "ERROR Q": error, "STOKES U": data[2, 0], "ERROR U": error}
    extensions = [
        fits.ImageHDU(part, fits.Header({"BUNIT": "Jy/beam"}), name) for name, part in parts.items()
    ]
    fits.HDUList([hdu(data[:1], order="xy", EXTNAME="STOKES I"), *extensions]).writeto("in.fits")
    polbias("in.fits", "out", method="wk", products="poli,polf", noisecorrelation=3)
    expected = np.sqrt(np.maximum(data[1] ** 2 + data[2] ** 2 - error**2, 0))
    np.testing.assert_allclose(values("out.poli"), expected, atol=0.01 * SIGMA)
    assert values("out.polf")[0, 10, 12] == pytest.approx(0.1, abs=0.02)
    assert pixels_off("out.poli", "in.fits") < 0.01


def test_a_higher_taylor_term_draws_a_warning():
    for name, warns in (("a.image.tt0", False), ("a.image.tt1", True), ("a.image.tt2.pbcor.fits", True)):
        warned = polbias(write_fits(name, small()), "out", **PLAIN)["warnings"]
        assert any("Taylor" in text and "polrm" in text for text in warned) == warns


def test_a_plane_of_stokes_i_beside_a_faraday_cube():
    data = small(3)
    names = images.write_each(data, order="xyd", unit="Jy/beam/RMSF")
    write_fits("I.fits", data[:1, :1], order="xy")
    polbias(
        ["I.fits", *names], "out", inputstokes="IQU", method="none", sigma=SIGMA, products="polf", icut=0.01
    )
    expected = np.hypot(data[1], data[2]) / data[0, 0]
    np.testing.assert_allclose(values("out.polf")[:, 10, 12], expected[:, 10, 12], rtol=1e-5)


@pytest.mark.parametrize("unit", ["Jy/beam.km/s", "JY/BEAM.KM/S", "Jy beam-1 km s-1", "Jy km / (beam s)"])
def test_a_map_summed_over_velocity(unit):
    [plain] = polflux(write_fits("plain.fits", small()), method="wk", sigma=SIGMA)["rows"]
    [row] = polflux(write_fits("in.fits", small(), unit=unit), method="wk", sigma="0.1mJy/beam.km/s")["rows"]
    assert (row["flux"], row["unit"]) == (pytest.approx(plain["flux"]), "Jy.km/s")
