"""Refusals and flags that must name the true cause, and what a killed run leaves behind."""

from pathlib import Path

import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot
from cubes import BEAM, noise, thin, write_cube
from images import SIGMA, refused, sky, write_fits

GIVEN = {"sigma": SIGMA, "noisecorrelation": BEAM}


@pytest.mark.parametrize("outformat", ["casa", "fits"])
def test_a_product_in_place_of_the_stokes_image(outformat):
    made = polbias(write_fits("in.fits"), "disk", method="none", outformat=outformat, **GIVEN)["outputs"]
    with refused("Give the Stokes image itself"):
        polflux(made["poli"])


def test_bins_that_leave_no_band():
    write_cube("in.fits", noise(1, 16, 8), frequencies=np.linspace(1e9, 2e9, 8))
    with refused("needs at least 4 channels, and binchans=3 leaves 3"):
        polbias("in.fits", "out", method="spectral", binchans=3)


def test_a_fraction_without_stokes_i():
    polbias(write_fits("in.fits", sky()[1:3], first="Q"), "out", method="wk", **GIVEN)
    with refused("background='polf' .* needs Stokes I"):
        polplot("out", background="polf")


def share_of_the_flux(amplitudes, frequencies, **options):
    """For 16 points with this spectrum in units of the noise: the band's flux over the truth."""
    places = [(x, y) for x in range(12, 96, 24) for y in range(12, 96, 24)]
    points = sum(skies.blob(96, BEAM, place) for place in places)
    z = thin(np.reshape(amplitudes, (-1, 1, 1)) * points, 30, frequencies=frequencies)
    write_cube("in.fits", z + noise(2, 96, len(frequencies)), frequencies=frequencies)
    if "separate" in options:
        options["region"] = "\n".join(f"circle[[{x}pix,{y}pix],4.5pix]" for x, y in places)
    else:
        Path("c.csv").write_text("\n".join(["x,y", *(f"{x},{y}" for x, y in places)]))
        options["catalog"] = "c.csv"
    result = polflux("in.fits", **GIVEN, **options)
    return np.mean([row["flux"] for row in result["band"]]) / (np.mean(amplitudes) * SIGMA)


@pytest.mark.parametrize(
    ("amplitudes", "options"),
    [
        ([0] * 7 + [2000] + [0] * 8, {}),
        ([0] * 7 + [2000] + [0] * 8, {"separate": True}),
        ([4.0] * 56, {"separate": True}),
        ([2.0] * 16, {}),
        ([2.0] * 15 + [12], {}),
    ],
    ids=["maser", "maser in a circle", "near the limit in a circle", "faint", "faint but once"],
)
def test_the_band_of_small_sources_keeps_their_flux(amplitudes, options):
    assert 0.93 < share_of_the_flux(amplitudes, np.linspace(1e9, 2e9, len(amplitudes)), **options) < 1.04
