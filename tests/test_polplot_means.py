"""Vectors from cells and from the integral of a line, the field's direction, and the figures of RMs."""

from pathlib import Path

import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot
from images import SIGMA, refused, write_fits

LINE = {"CRVAL4": 230e9, "CDELT4": 2 * 230e9 / 299792.458, "RESTFRQ": 230e9}  # channels of 2 km/s


def write(name, i, z, length, beam=4, seed=1, **cards):
    rng = np.random.default_rng(seed)
    z = z + [skies.noise(rng, i.shape[1:], length) for _ in i]
    i = i + [skies.noise(rng, i.shape[1:], length).real for _ in i]
    return write_fits(
        name, (SIGMA * np.array([i, z.real, z.imag])).astype("f4"), beam=(beam, beam, 0), **cards
    )


def vectors(prefix, **options):
    polplot(prefix, tablefile="v.csv", overwrite=True, **options)
    return np.genfromtxt("v.csv", delimiter=",", names=True)


@pytest.mark.parametrize("step", [0, 3])
def test_vectors_on_fine_noise_are_means_of_their_cells(step):
    i = 40 * skies.blob(192, 70)[None]
    polbias(write("a.fits", i, 0.05 * i * np.exp(1j), 0), "out")
    found = vectors("out", step=step, vectorscale="polf", bfield=True)
    assert len(found) > 100 and np.median(found["polf"]) == pytest.approx(0.05, rel=0.15)
    turn = skies.angle_difference(found["pola"], np.degrees(0.5) + 90)
    assert np.percentile(np.abs(turn) / found["polaerr"], 68) == pytest.approx(1, abs=0.25)
    assert np.median(found["polierr"]) == pytest.approx(SIGMA * (1 / 3 if step else 3.5 / 16), rel=0.05)


def test_bfield_draws_the_field_whatever_the_run_wrote():
    i = 200 * skies.blob(64, 16)[None]
    name = write("a.fits", i, 0.1 * i * np.exp(1j), 4)
    polbias(name, "e")
    polbias(name, "b", bfield=True)
    expected = vectors("b")["pola"]
    for prefix in "eb":
        np.testing.assert_allclose(vectors(prefix, bfield=True)["pola"], expected, atol=1e-3)
    assert np.median(vectors("e")["pola"]) == pytest.approx(np.degrees(0.5), abs=3)


@pytest.mark.slow
def test_a_line_shows_its_brightest_channel_or_its_integral():
    profile = np.exp(-((np.arange(40) - 25) ** 2) / 12)[:, None, None]
    i = 150 * profile * skies.blob(64, 20)
    polbias(write("a.fits", i, 0.04 * i * np.exp(1j), 4, **LINE), "out")
    assert abs(vectors("out")["channel"][0] - 25) <= 1
    found = vectors("out", channel="all", plotfile="all.png")
    assert "km/s" in Path("v.csv").read_text()
    truth = 2 * SIGMA * i.sum(axis=0)[found["y"].astype(int), found["x"].astype(int)]
    assert len(found) > 1.5 * len(vectors("out")) and np.median(found["i"] / truth) == pytest.approx(
        1, abs=0.02
    )
    assert np.median(found["polf"]) == pytest.approx(0.04, rel=0.12)
    turn = skies.angle_difference(found["pola"], np.degrees(0.5))
    assert np.std(turn / found["polaerr"]) == pytest.approx(1, abs=0.3)
    polbias(write("b.fits", i[:4], 0j * i[:4], 4, CDELT4=1e8), "continuum")
    with refused("no cube of a line"):
        polplot("continuum", channel="all")


def test_the_figures_of_rms_and_the_tables_that_they_need():
    lambda2 = (299792458 / (1e9 + 2e7 * np.arange(24)))[:, None, None] ** 2
    a, b = (100 * skies.blob(64, 4, place) + 0 * lambda2 for place in ((20, 20), (44, 40)))
    Path("c.csv").write_text("name,x,y\na,20,20\nb,40,44\n")
    name = write("a.fits", a + b, 0.05 * a * np.exp(-120j * lambda2), 4, CRVAL4=1e9, CDELT4=2e7)
    polflux(name, catalog="c.csv", tablefile="t.csv", bandfile="b.csv")
    assert not polplot("b.csv", "grid.svg", kind="rmgrid")["warnings"]
    polplot("t.csv", "depth.svg", kind="spectrum", spectralaxis="depth")
    assert "no RM" in Path("grid.svg").read_text()
    assert "a: RM = −" in (text := Path("depth.svg").read_text()) and "b: no RM" in text
    with refused("bandfile"):
        polplot("t.csv", kind="rmgrid")
    with refused("with lags"):
        polplot("t.csv", kind="structure")
