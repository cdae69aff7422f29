"""The noise of images from a real `tclean`, and the parameters and results that concern it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import observations
import skies
from casapolbias import polbias, polflux
from images import SIGMA, read, refused, sky, values, write_casa, write_fits

SHAPE = (160, 160)


def stokes_plane(name, stokes):
    """As (channel, y, x), from an image with the axes that tclean writes."""
    image = read(name)
    return np.where(image.good, image.raw, np.nan)[:, :, "IQUV".index(stokes)].T


@pytest.mark.slow
def test_a_mosaic_from_tclean(casatasks):
    vis = observations.observe("m.ms", [(-28, 0), (0, 0), (28, 0), (14, 25)])
    centre = f"J2000 {observations.RA}deg {observations.DEC}deg"
    casatasks.tclean(
        vis,
        imagename="m",
        imsize=216,
        cell="0.8arcsec",
        phasecenter=centre,
        stokes="IQUV",
        gridder="mosaic",
        niter=0,
        pbcor=True,
    )
    level = np.nanstd(stokes_plane("m.image", "V"))
    true = level / stokes_plane("m.pb", "I")[0]
    os.rename("m.pb", "elsewhere")
    polbias("m.image.pbcor", "alone", products="all")
    os.rename("elsewhere", "m.pb")
    result = polbias("m.image.pbcor", "beside", products="all")

    assert result["warnings"] == []
    assert "The noise follows m.pb" in Path(casatasks.casalog.logfile()).read_text()
    assert result["sigma0"] == pytest.approx([level], rel=0.05)
    assert result["sigmacentre"][0] < 0.8 * result["sigma"][0]
    for name, scatter in (("beside", 0.001), ("alone", 0.08)):
        error = np.log(values(f"{name}.rms")[0] / true)
        assert abs(np.nanmean(error)) < 0.05 and np.nanstd(error) < scatter
        assert abs(np.nanmean(values(f"{name}.poli")[0] / true)) < 0.1


@pytest.mark.slow
def test_a_tapered_cube_from_tclean_with_a_beam_for_each_channel(casatasks):
    vis = observations.observe("c.ms", channels=10, width=6e9, source=(0.01, 6e-4, 8e-4))
    casatasks.tclean(
        vis,
        imagename="c",
        imsize=160,
        cell="0.8arcsec",
        stokes="IQUV",
        specmode="cubedata",
        interpolation="nearest",
        uvtaper=["2arcsec"],
        pblimit=-1,
        niter=50,
        mask="circle[[80pix,80pix],2pix]",
        gain=0.3,
    )
    result = polbias("c.image", "out", products="all")
    beams = [each["*0"]["major"]["value"] for each in read("c.image").beam["beams"].values()]
    assert max(beams) > 1.15 * min(beams)
    assert (result["method"], result["warnings"]) == ("spectral", [])
    assert result["sigma"] == pytest.approx(np.nanstd(stokes_plane("c.image", "V"), axis=(1, 2)), rel=0.1)
    assert result["noisecorrelation"][0] > 1.15 * result["noisecorrelation"][-1]
    snr = values("out.poli") / values("out.rms")
    assert abs(np.nanmean(snr[:, skies.radius(160) > 15])) < 0.05
    assert values("out.poli")[:, 80, 80].mean() == pytest.approx(1e-3, rel=0.1)


@pytest.fixture
def corrected():
    """A cube of 12 channels that was divided by 'x.pb'."""
    response = skies.primary_beam(SHAPE[0], 3).astype("f4")[None, None]
    write_casa("x.pb", response, unit="")
    return write_casa(
        "x.image.pbcor",
        sky(channels=12, shape=SHAPE) * np.linspace(1, 2, 12, dtype="f4")[:, None, None] / response,
    )


@pytest.mark.parametrize("chans", ["", "3~5,9"])
def test_sigma0_repeats_a_run(corrected, chans):
    first = polbias(corrected, "a", pbimage="x.pb", products="all", chans=chans)
    again = polbias(corrected, "b", pbimage="x.pb", chans=chans, sigma=first["sigma0"])
    assert len(first["sigma0"]) == 12 and first["sigma0"][3] == pytest.approx(SIGMA * 14 / 11, rel=0.05)
    assert again["warnings"] == [] and again["sigmasource"][0] == "as given"
    assert np.nanmax(np.abs(values("b.poli") - values("a.poli")) / values("a.rms")) < 0.02


def test_a_primary_beam_beside_the_image_is_pbimage(corrected):
    assert polbias(corrected, "a")["sigma0"] == polbias(corrected, "b", pbimage="x.pb")["sigma0"]
    np.testing.assert_array_equal(values("a.poli"), values("b.poli"))


def test_it_is_left_alone_where_it_would_change_a_given_level(corrected):
    result = polbias(corrected, "a", sigma=2 * SIGMA, chans=0, products="rms")
    assert np.nanmax(values("a.rms")) == pytest.approx(2 * SIGMA)
    assert "pass pbimage" in result["warnings"][0]


@pytest.mark.parametrize("fault", ["not divided", "too small"])
def test_it_is_left_alone_where_the_noise_does_not_follow_it(fault):
    response = np.nan_to_num(skies.primary_beam(SHAPE[0], 3), nan=1 / 3).astype("f4")[None, None]
    write_casa("x.image.pbcor", sky(shape=SHAPE) / (response if fault == "too small" else 1))
    write_casa("x.pb", np.where((response > 0.6) | (fault == "not divided"), response, np.nan), unit="")
    result = polbias("x.image.pbcor", "a")
    shutil.rmtree("x.pb")
    polbias("x.image.pbcor", "b")
    np.testing.assert_array_equal(values("a.poli"), values("b.poli"))
    assert result["warnings"] == []


def test_noisechans():
    data = sky(channels=10)
    data[1:3, 4:7] += 2 * sky(2, channels=3, peak=0)[1:3]
    name = write_fits("in.fits", data[1:3], first="Q")
    result = polbias(name, "out", noisechans="0~3,7~9", chans="4~6")
    assert result["sigma"] == pytest.approx([SIGMA] * 3, rel=0.06)
    assert polflux(name, noisechans=[0, 1], chans=5)["sigma"] == pytest.approx([SIGMA], rel=0.06)
    with refused("noisechans='12'"):
        polbias(name, "other", noisechans="12")
