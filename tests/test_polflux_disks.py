"""Resolved sources in a catalogue, Qφ, the intervals of fractions, and samples of many images."""

import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage

import skies
from casapolbias import polflux, polplot
from images import CELL, SIGMA, refused, write_fits

BEAM = 4
AREA = np.pi / np.log(16) * BEAM**2


def write(name, i, z, seed, **cards):
    """Planes or cubes in σ, with noise in the shape of the beam."""
    rng, shape = np.random.default_rng(seed), np.shape(i)[-2:]
    i, z = (np.reshape(each, (-1, *shape)) for each in np.broadcast_arrays(i, z))
    z = z + [skies.noise(rng, shape, BEAM) for _ in z]
    i = i + [skies.noise(rng, shape, BEAM).real for _ in z]
    return write_fits(
        name, (SIGMA * np.array([i, z.real, z.imag])).astype("f4"), beam=(BEAM, BEAM, 0), **cards
    )


def disk(beams, peak, side=96, inclination=0, angle=0):
    """Stokes I and, for 2% across the projected rings, Q + iU."""
    y, x = np.indices((side, side)) - side // 2
    place = (y - 1j * x) * np.exp(-1j * np.radians(angle))  # north + i east, from the major axis
    flat = np.cos(np.radians(inclination))
    i = peak * np.exp2(-4 * (place.real**2 + (place.imag / flat) ** 2) / (beams * BEAM) ** 2)
    normal = np.angle(place.real + 1j * place.imag / flat**2) + np.radians(angle)
    return i, 0.02 * i * np.exp(2j * normal) * (place != 0)


def jansky(values):
    return SIGMA * np.sum(values) / AREA


def catalogue(*places):
    Path("c.csv").write_text("name,x,y\n" + "".join(f"s{n},{x},{y}\n" for n, (x, y) in enumerate(places)))
    return "c.csv"


def pulls(rows, name, truth):
    return np.array([(row[name] - truth) / row[f"{name}_error"] for row in rows])


@pytest.mark.parametrize("beams", [1.5, 2, 6])
def test_a_resolved_source_of_a_catalogue_has_its_total(beams):
    i, _ = disk(beams, 1000, 128)
    result = polflux(write("a.fits", i, 0.02 * i * np.exp(1j), 1), catalog=catalogue((64, 64)))
    for row in (result["rows"][0], result["band"][0]):
        assert row["iflux"] == pytest.approx(jansky(i), rel=0.01) and row["nbeams"] > beams**2
        assert row["flux"] == pytest.approx(0.02 * jansky(i), abs=3 * row["flux_error"])
        assert row["fraction_low"] < 0.02 < row["fraction_high"] and not row["flag"]
        assert row["netflux"] == pytest.approx(20 * SIGMA, abs=3 * SIGMA)
        assert row["netfraction"] == pytest.approx(0.02, abs=0.003)


def test_a_ring_has_its_total_though_its_middle_is_empty():
    i = 200 * np.exp2(-4 * ((skies.radius(96) - 12) / 5) ** 2)
    [row] = polflux(write("a.fits", i, 0.05 * i, 1), catalog=catalogue((48, 48)))["rows"]
    assert row["iflux"] == pytest.approx(jansky(i), rel=0.02)


def test_points_stay_points_beside_others_and_on_wide_emission():
    places = [(30, 30), (30, 37), (84, 90), (100, 84), (100, 20)]  # the second is in no catalogue
    i = sum(300 * skies.blob(128, BEAM, place[::-1]) for place in places) + 15 * skies.blob(128, 30, (88, 90))
    rows = polflux(write("a.fits", i, 0.05 * i, 1), catalog=catalogue(places[0], *places[2:]))["rows"]
    assert [(row["nbeams"], row["flag"]) for row in rows] == [(1, "")] * 4


def test_two_disks_that_touch_share_their_island():
    i = 300 * skies.blob(128, 10, (64, 52)) + 200 * skies.blob(128, 10, (64, 76))
    rows = polflux(write("a.fits", i, 0.05 * i, 1), catalog=catalogue((52, 64), (76, 64)))["rows"]
    assert [row["iflux"] for row in rows] == pytest.approx([0.6 * jansky(i), 0.4 * jansky(i)], rel=0.02)
    assert {row["flag"] for row in rows} == {"blended"}


def test_a_position_at_the_side_of_wide_emission_is_not_given_all_of_it():
    i = 300 * skies.blob(128, 24)
    [row] = polflux(write("a.fits", i, 0.05 * i, 1), catalog=catalogue((88, 64)))["rows"]
    assert row["nbeams"] == 1 and row["flag"] == "part of more"


@pytest.mark.slow
@pytest.mark.parametrize(("inclination", "angle", "sign"), [(0, 0, 1), (55, 30, -1)])
def test_qphi_is_unbiased_and_scatters_by_its_error(inclination, angle, sign):
    i, z = disk(3, 100, 64, inclination, angle)
    names = [write(f"d{seed}.fits", i, sign * z, seed) for seed in range(60)]
    result = polflux(names, rings=[0, 18], inclination=inclination, positionangle=angle)
    for name, truth in (("qphi", sign * jansky(np.abs(z))), ("uphi", 0)):
        found = pulls(result["rows"], name, truth)
        assert abs(found.mean()) < 0.33 and found.std() == pytest.approx(1, abs=0.25), name
    for rows in (result["rows"], result["band"]):
        assert np.mean([row["fraction_low"] < 0.02 < row["fraction_high"] for row in rows]) > 0.9
    assert result["band"][0]["qphi"] == pytest.approx(result["rows"][0]["qphi"])


def test_the_band_and_the_integral_of_a_line_have_intervals():
    i, z = disk(3, 300, 64)
    profile = np.exp(-((np.arange(8) - 3.5) ** 2) / 6)[:, None, None]
    line = {"CRVAL4": 230e9, "CDELT4": 230e9 / 299792.458, "RESTFRQ": 230e9}  # channels of 1 km/s
    names = [write(f"d{n}.fits", profile * i, profile * z * (n % 2), n, **line) for n in range(8)]
    for n, row in enumerate(polflux(names, region="circle[[32pix,32pix],18pix]")["band"]):
        total = n % 2 * jansky(profile * np.abs(z))
        assert row["integral_low"] <= total < row["integral_high"] and (row["integral_low"] > 0) == n % 2
        assert row["flux_low"] <= total / 8 < row["flux_high"]
        assert row["fraction_low"] <= n % 2 * 0.02 < row["fraction_high"] < 0.05


def write_sample(count=3):
    """Each at its own place and tuning."""
    places = [{"CRVAL1": 150.0 + n, "CRVAL4": 233e9 + 1e6 * n} for n in range(count)]
    return [write(f"disk{n}.fits", *disk(2 + n, 400), n, **place) for n, place in enumerate(places)]


def test_a_sample_gives_the_rows_of_its_images_and_names_a_bad_one(capsys):
    names = write_sample()
    Path("disk00.fits").write_bytes(Path(names[0]).read_bytes()[:9000])
    write_fits("disk1b.fits", np.ones((1, 1, 32, 32), "f4"))
    result = polflux("disk*.fits", rings="0,20arcsec", tablefile="t.csv")
    assert "disk2.fits" in (shown := capsys.readouterr().out) and "qphi" in shown
    assert result["rows"] == [polflux(name, rings="0,20arcsec")["rows"][0] for name in names]
    assert [text.split()[0] for text in result["warnings"]] == ["disk00.fits", "disk1b.fits"]
    assert [each["image"] for each in result["images"]] == names
    assert [row["image"] for row in csv.DictReader(Path("t.csv").read_text().splitlines())] == names
    assert "only disk0.fits" in polplot("t.csv", "a.png", kind="profile")["warnings"][0]
    assert not polplot("t.csv", "b.png", kind="profile", aperture="disk1.fits")["warnings"]


def test_a_catalogue_is_measured_in_the_images_that_hold_it():
    names = write_sample()
    Path("c.csv").write_text(f"name,ra,dec\nC,152,30\nA,150,30\nblank,150,{30 + 35 * CELL}\nlost,10,10\n")
    result = polflux(names, catalog="c.csv")
    assert [(row["image"], row["name"]) for row in result["band"]] == [
        (names[0], "A"),
        (names[0], "blank"),
        (names[2], "C"),
    ]
    assert result["band"][2]["iflux"] == pytest.approx(jansky(disk(4, 400)[0]), rel=0.02)
    assert len(result["warnings"]) == 1 and "'lost'" in result["warnings"][0]
    assert result["stack"][0]["count"] == 3


def test_the_rms_of_a_sample_make_one_table():
    lambda2 = (299792458 / (1e9 + 5e7 * np.arange(8)))[:, None, None] ** 2
    i = 100 * skies.blob(64, BEAM)
    names = [
        write(f"{rm}.fits", i, 0.2 * i * np.exp(2j * rm * lambda2), rm, CRVAL1=rm, CRVAL4=1e9, CDELT4=5e7)
        for rm in (10, 30)
    ]
    polflux(names, catalog=catalogue((32, 32)), rmtable="rms.fits")
    assert list(Table.read("rms.fits")["rm"]) == pytest.approx([10, 30], abs=2)


def test_a_sample_is_refused_if_no_image_serves_or_a_table_would_replace_one():
    names = write_sample(2)
    with refused("None of the 2 images.*inclination"):
        polflux(names, rings="5pix", inclination=90, tablefile="t.csv")
    with refused("input"):
        polflux(names, tablefile=names[1], overwrite=True)


def hourglass(seed, dispersion, snr=10, side=64):
    y, x = np.indices((side, side)) / (side / 2) - 1
    eddies = skies.noise(np.random.default_rng(1000 + seed), side, BEAM).real
    z = snr * np.exp(2j * np.radians(25 * np.tanh(2 * x * y) + dispersion * eddies))
    return write(f"h{seed}.fits", 20 * snr + 0 * x, z, seed)


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [0, 4, 15])
def test_the_dispersion_of_an_hourglass(dispersion):
    given = {"sigma": SIGMA, "noisecorrelation": BEAM}
    result = polflux(
        [hourglass(seed, dispersion) for seed in range(8)], lags="auto", tablefile="t.csv", **given
    )
    found = pulls(result["rows"], "dispersion", dispersion)
    assert np.abs(found).max() < 3.5 and abs(found.mean()) < 1
    assert np.mean([row["dispersion"] for row in result["rows"]]) == pytest.approx(
        dispersion, rel=0.08, abs=0.6 * (not dispersion)
    )
    curve = result["structure"][0]
    assert (curve["lag_low"], curve["lag_high"]) == pytest.approx((8, 16)) and len(curve["lag"]) > 15
    polplot("t.csv", kind="structure", aperture=result["rows"][0]["name"])


def test_lags_in_any_unit_and_where_they_cannot_serve():
    name, given = hourglass(1, 8), {"sigma": SIGMA, "noisecorrelation": BEAM}
    found = [
        polflux(name, lags=lags, **given)["rows"][0]["dispersion"]
        for lags in ("2,4beam", "8,16arcsec", [8, 16])
    ]
    assert found == pytest.approx([found[0]] * 3, rel=0.03)
    result = polflux(hourglass(2, 8, snr=0.5), lags="auto", tablefile="t.csv", **given)
    assert result["rows"][0]["dispersion"] is None and "no dispersion" in result["warnings"][-1]
    with refused("too few beams"):
        polplot("t.csv", kind="structure")
    for options, message in (
        ({"lags": "4,2beam"}, "rising"),
        ({"lags": "auto", "rings": "5pix"}, "Both rings and lags"),
    ):
        with refused(message):
            polflux(name, **options)


def test_smoothing_keeps_a_disk_resolved():
    i = ndimage.gaussian_filter(500.0 * (skies.radius(96) < 10), BEAM / 2.355)
    [row] = polflux(write("a.fits", i, 0.05 * i, 1), catalog=catalogue((48, 48)), smoothto="6arcsec")["rows"]
    assert row["iflux"] == pytest.approx(jansky(i), rel=0.02)
