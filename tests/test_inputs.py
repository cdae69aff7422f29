"""Axes, labels, formats, units and names."""

import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import images
from casapolbias import debias, polbias, polflux, polplot
from images import SIGMA, assert_same, hdu, read, refused, sky, values, write_casa, write_each, write_fits


def with_blanks(data):
    data[:, :, 10:14, 20:31] = np.nan
    return data


@pytest.fixture
def reference():
    """A float32 CASA image with a mask, and its products under the prefix 'ref'."""
    data = with_blanks(sky())
    polbias(write_casa("ref.image", data), "ref")
    return data


@pytest.fixture
def unguided(reference):
    """The same image, with the products that Q and U alone give under the prefix 'ref'."""
    polbias(write_casa("ref.qu", reference[1:3], first="Q"), "ref", overwrite=True)
    return reference


def test_the_task_gives_what_the_library_gives(reference):
    expected = debias(reference[1], reference[2], i=reference[0])
    assert expected.method == "adaptive"
    np.testing.assert_allclose(values("ref.poli"), expected.intensity, atol=0.01 * SIGMA)


@pytest.mark.parametrize("write", [write_fits, write_casa])
@pytest.mark.parametrize("order", ["xyfs", "sfxy", "fxsy", "yxsf", "xyds", "xysfe"])
def test_any_axis_order_gives_the_same_sky_and_is_kept(order, write):
    data = sky(channels=3)
    polbias(write_fits("ref.fits", data), "ref", chans="1~2")
    polbias(write("in", data, order=order), "out", chans="1~2")
    assert_same("out", "ref")
    assert read("out.poli").axes == read("in").axes
    assert read("out.poli").raw.shape == tuple({"x": 112, "y": 96, "f": 2, "d": 2}.get(a, 1) for a in order)


@pytest.mark.slow
@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(
    order=st.permutations("xysf").map("".join),
    write=st.sampled_from([write_fits, write_casa]),
    suffix=st.sampled_from(["", ".fits"]),
    unit=st.sampled_from([("Jy/beam", 1.0), ("mJy/beam", 1e3), ("K", 1.0), ("", 1.0)]),
    scale=st.sampled_from([1.0, 1e-16, 1e24, 37.0]),
    hole=st.tuples(st.integers(0, 60), st.integers(0, 60), st.integers(0, 12)),
)
def test_the_sky_does_not_depend_on_how_it_is_stored(order, write, suffix, unit, scale, hole):
    data = sky(channels=2, shape=(64, 72))
    y, x, side = hole
    data[:, 1, y : y + side, x : x + side] = np.nan
    factor = scale * unit[1]
    polbias(write_fits("ref.fits", data), "ref", overwrite=True)
    name = write(f"{write.__name__}.in", (data * np.float64(factor)).astype("f4"), order=order, unit=unit[0])
    polbias(name, "out", overwrite=True, outformat="fits" if suffix else "casa")
    out = read(f"out.poli{suffix}")
    np.testing.assert_allclose(out.values / factor, values("ref.poli"), rtol=1e-5, atol=0.01 * SIGMA)
    assert out.unit == unit[0]


def test_axes_that_casa_has_dropped(unguided):
    for stokes, plane in (("Q", 1), ("U", 2)):
        with images.opened("ref.image") as image:
            box = images.casatools().regionmanager().box([0, 0, plane, 0], [111, 95, plane, 0])
            image.subimage(stokes, region=box, dropdeg=True).done()
    polbias(["Q", "U"], "out", inputstokes="QU")
    assert_same("out", "ref", tolerance=0.01)


def test_a_virtual_concatenation(reference):
    with images.opened() as image:
        parts = [write_casa(s, reference["IQUV".index(s), None], first=s) for s in "IQUV"]
        image.imageconcat("joined", parts, axis=2, mode="c").done()
    polbias("joined", "out")
    assert_same("out", "ref")


def test_only_q_and_u(unguided):
    polbias(write_fits("qu.fits", unguided[1:3], first="Q"), "out")
    assert_same("out", "ref", tolerance=0.01)
    with refused("polf needs Stokes I.*qu.fits"):
        polbias("qu.fits", "f", products="polf")
    assert "polf" not in polbias("qu.fits", "all", products="all")["outputs"]


def test_a_list_in_any_order(reference):
    polbias(write_each(reference, "UIQV"), "out")
    assert_same("out", "ref")


@pytest.mark.parametrize(("options", "warns"), [({"order": "xy"}, False), ({}, True), ({"first": "Q"}, True)])
def test_missing_or_wrong_labels(unguided, options, warns):
    names = [write_fits(f"{n}.fits", unguided[n, None], **options) for n in (2, 1)]
    with refused("inputstokes="):
        polbias(names, "out")
    result = polbias(names, "out", inputstokes="uq")
    assert_same("out", "ref", tolerance=0.01)
    assert any("is labelled" in text for text in result["warnings"]) == warns
    assert read("out.pola").stokes == ["Pangle"]


@pytest.mark.parametrize("inputstokes", ["Q", "QUI", "QQ", "XY"])
def test_inputstokes_that_does_not_fit(inputstokes):
    names = write_each(sky())
    with refused("inputstokes="):
        polbias(names, "out", inputstokes=inputstokes)


@pytest.mark.parametrize("first", ["RR", "XX"])
@pytest.mark.parametrize("inputstokes", ["", "IQUV"])
def test_correlations_are_refused(first, inputstokes):
    write_fits("in.fits", first=first)
    with refused("correlations.*in.fits.*stokes='IQUV'"):
        polbias("in.fits", "out", inputstokes=inputstokes)


def test_complex_pixels_are_refused():
    with images.opened() as image:
        image.fromshape("in", [8, 8, 4, 1], type="c")
    with refused("in has complex pixels"):
        polbias("in", "out")


def gzipped(data):
    Path("in.fits.gz").write_bytes(gzip.compress(Path(write_fits("plain", data)).read_bytes()))
    return "in.fits.gz"


def extensions(data, *names):
    parts = [
        hdu(data[n, None], first=s, kind=fits.ImageHDU, EXTNAME=f"STOKES {s}") for n, s in enumerate("IQU")
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("in.fits")
    return [f"in.fits[{name}]" for name in names]


def scaled_integers(data):
    step = 1e-10
    stored = hdu(np.where(np.isnan(data), -(2**31), np.round((data - 0.01) / step)).astype("i4"))
    stored.header.update(BSCALE=step, BZERO=0.01, BLANK=-(2**31))
    stored.writeto("in.fits")
    return "in.fits"


@pytest.mark.parametrize(
    "write",
    [
        gzipped,
        lambda data: write_fits("in.qcln", data),
        lambda data: extensions(data, "STOKES Q", "stokes u", "Stokes I"),
        lambda data: extensions(data, 2, 3, 1),
        scaled_integers,
        lambda data: write_fits("in.fits", data.astype(float)),
        lambda data: images.write_miriad("in.mir", data),
    ],
    ids=["gz", "suffix", "names", "numbers", "integers", "float64", "miriad"],
)
def test_every_format_gives_the_same_result(reference, write):
    name = write(reference)
    polbias(name, "out")
    assert_same("out", "ref", tolerance=0.01)
    out, ref = read("out.poli"), read("ref.poli")
    assert out.unit == "Jy/beam"
    assert out.beam["major"]["value"] == pytest.approx(3.0)
    np.testing.assert_allclose(out.corner[:2], ref.corner[:2], rtol=1e-9)
    assert polflux(name)["rows"][0]["flux"] == pytest.approx(
        polflux("ref.image")["rows"][0]["flux"], rel=1e-3
    )
    assert polplot("out")["nvectors"] == polplot("ref")["nvectors"] > 0


def test_a_missing_extension_lists_the_others(reference):
    names = extensions(reference, 2, "STOKES V")
    with refused(r"\[STOKES I\], \[STOKES Q\]"):
        polbias(names, "out")


@pytest.mark.parametrize("unit", ["JY/BEAM", "mJy/beam", "K", "Jy/pixel", "Jy/beam/RMSF", ""])
def test_the_unit_carries_over(unit):
    expected = "Jy/beam" if unit == "JY/BEAM" else unit
    polbias(write_fits("in.fits", unit=unit), "out", products="poli,pola,polf")
    polbias("in.fits", "out", outformat="fits")
    assert [read(f"out.{name}").unit for name in ("poli", "pola", "polf")] == [expected, "deg", ""]
    assert fits.getheader("out.poli.fits").get("BUNIT", "") == expected


def test_units_are_converted_or_refused(unguided):
    q = write_fits("q.fits", unguided[1:2], first="Q")
    polbias([q, write_fits("u.fits", unguided[2:3] * 1000, first="U", unit="mJy/beam")], "out")
    assert_same("out", "ref", tolerance=0.01)
    write_fits("u.fits", unguided[2:3], first="U", unit="K")
    with refused(r"u.fits \(K\).*cannot be converted"):
        polbias([q, "u.fits"], "other")


@pytest.mark.parametrize(
    "cards", [{"CRVAL2": 30.001}, {"CDELT2": 1.1 / 3600}, {"CRPIX1": 58}, {"CRVAL4": 1.5e9}]
)
def test_other_grids_are_refused_where_they_are_needed(cards):
    data = sky()
    q, u = write_each(data)
    other_i, other_u = write_each(data, "IU", prefix="other", **cards)
    with refused("otherU.fits.*imregrid"):
        polbias([q, other_u], "out")
    with refused("otherI.fits.*imregrid"):
        polbias([other_i, q, u], "out", products="polf")
    assert list(polbias([other_i, q, u], "out")["outputs"]) == ["poli", "pola"]


def test_the_cosmo_convention_is_turned_to_the_iau():
    data = np.zeros((4, 1, 8, 8), "f4")
    data[2] = 1
    result = polbias(write_fits("in.fits", data, POLCCONV="COSMO"), "out", outformat="fits")
    assert fits.getdata("out.pola.fits") == pytest.approx(-45)
    assert fits.getheader("out.pola.fits")["POLCCONV"] == "IAU"
    assert "COSMO" in result["warnings"][0]
    assert polflux("in.fits")["rows"][0]["angle"] == pytest.approx(-45)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["a b", "a:b", "$HOME", 'it\'s "it"', "Müller", "a[1]", "a*b", "-a", "a~b\\c"]
)
@pytest.mark.parametrize("outformat", ["casa", "fits"])
def test_names_are_taken_literally(reference, name, outformat):
    os.mkdir(name)
    shutil.copytree("ref.image", f"{name}/{name}")
    mask = f"{name}/{name} mask"
    os.rename(write_casa("mask", np.ones_like(reference)), mask)
    result = polbias(f"{name}/{name}/", Path(name, name), mask=mask, outformat=outformat)
    assert polplot(Path(name, name), f"{name}/{name}.png")["warnings"] == []
    polflux(Path(name, name), tablefile=f"{name}/{name}.csv")
    assert {f"{name}.png", f"{name}.csv"} < set(os.listdir(name))
    for product, path in result["outputs"].items():
        os.rename(path, f"out.{product}")
    assert_same("out", "ref")


def test_the_tilde_is_expanded(reference, home):
    shutil.copytree("ref.image", home / "in")
    polbias("~/in", "~/out")
    assert_same(home / "out", "ref")


@pytest.mark.slow
@pytest.mark.parametrize("write", [write_fits, write_casa])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (3, 2)])
def test_an_image_smaller_than_the_box(shape, write):
    data = np.ones((4, 1, *shape), "f4") * np.reshape([10, 3, 4, 0], (4, 1, 1, 1)).astype("f4")
    for method in ("auto", "mmf"):
        polbias(write("in", data), method, method=method)
        assert values(f"{method}.poli") == pytest.approx(5)
    assert polflux("in", method="none")["rows"][0]["npixels"] == shape[0] * shape[1]
    assert polplot("mmf")["nvectors"] > 0


def test_a_path_that_casa_would_take_for_its_function_pa(capfd):
    os.mkdir("paper")
    data = sky()
    polbias(write_casa("paper/all", data[1:3], first="Q"), "ref")
    names = [write_casa(f"paper/{n}", data[n, None], order="xy") for n in (1, 2)]
    polbias(names, "out", inputstokes="QU")
    assert_same("out", "ref", tolerance=0.01)
    assert "SEVERE" not in capfd.readouterr().err


def test_stokes_labels_that_are_off_by_one(reference):
    write_fits("in.fits", reference, CRPIX3=0)
    with refused("in.fits: Q U V .*inputstokes="):
        polbias("in.fits", "out")
    polbias("in.fits", "out", inputstokes="IQUV")
    assert_same("out", "ref")


@pytest.mark.parametrize("rest", [{}, {"RESTFRQ": 1.42e9}])
def test_a_velocity_axis(rest):
    write_fits("in.fits", sky(channels=2), CTYPE4="VRAD", CUNIT4="m/s", CRVAL4=1e5, CDELT4=2e3, **rest)
    [row] = polflux("in.fits", chans=1)["rows"]
    assert row["frequency"] == (pytest.approx(1.42e9 * (1 - 102e3 / 299792458)) if rest else None)
    polbias("in.fits", "out", chans=1, outformat="fits")
    header = fits.getheader("out.poli.fits")
    value = header["CRVAL4"] + (1 - header["CRPIX4"]) * header["CDELT4"]
    assert (value, header["CUNIT4"]) == (pytest.approx(row["frequency"] or 102e3), "Hz" if rest else "m/s")
