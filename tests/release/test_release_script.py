"""A script that was written against any release keeps working."""

import json
import os

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from released import RELEASES, V1_0, V1_1, assert_cells, table

import casapolbias
from casapolbias import PolbiasError, PolbiasWarning, debias, polbias, polflux, polplot, polplot_axes, polrm
from images import values

METHODS = "auto adaptive mmf none wk signed-wk mas ml polco median bayes known-angle comb"
OF_BOTH = "poli pola polf polierr polaerr polferr rms snr"
KEYS_OF_A_RUN = "method reason channels unit sigma noisecorrelation blankmean sigma0 sigmacentre sigmasource"
KEYS = {
    "polbias": KEYS_OF_A_RUN,
    "polflux": f"{KEYS_OF_A_RUN} rows band",
    "polrm": "channels unit sigma sigma0 weights band_sigma reference_frequency rmsf_fwhm rmrange beam",
    "polplot": "nvectors step",
}
NOISE = {"sigma": 1e-4, "noisecorrelation": 3}


def test_the_errors_and_warnings():
    assert issubclass(PolbiasWarning, Warning)
    with pytest.raises(PolbiasError):
        polbias("absent", "out")
    with pytest.raises(TypeError):
        polbias("absent", "out", no_such_parameter=1)


@pytest.mark.parametrize("release, task", [(r, task) for r in RELEASES for task in r.tasks], ids=str)
def test_a_call_with_every_parameter_gives_the_documented_keys(release, task):
    release.unpack()
    result = getattr(casapolbias, task)(**{**release.call(task), "overwrite": True})
    assert {*KEYS[task].split(), "outputs", "warnings", "version"} <= set(result)
    assert json.loads(json.dumps(result)) == result


def test_polbias_writes_every_product():
    V1_0.unpack()
    result = polbias("in.fits", "new", products="all", **NOISE)
    assert result["outputs"] == {name: f"new.{name}" for name in [*OF_BOTH.split(), "noise"]}
    assert all(map(os.path.isdir, result["outputs"].values()))
    assert (result["method"], result["channels"], result["unit"]) == ("adaptive", [0, 1], "Jy/beam")
    assert result["sigma"] == pytest.approx([1e-4, 1e-4])


@pytest.mark.parametrize("method", METHODS.split())
def test_every_method_measures_the_source(method):
    V1_0.unpack()
    angle = {"angleimage": "30deg"} if method == "known-angle" else {}
    [row] = polflux("in.fits", method=method, box="12,10,32,30", chans="0", **NOISE, **angle)["rows"]
    assert row["flux"] == pytest.approx(float(V1_0.table("fluxes.csv")[0]["flux"]), rel=0.1)


def test_polflux_gives_every_column():
    V1_0.unpack()
    result = polflux("in.fits", box="12,10,32,30", tablefile="new.csv", **NOISE)
    assert result["outputs"] == {"tablefile": "new.csv"}
    V1_0.assert_columns_kept("new.csv", "fluxes.csv")
    for new, old in zip(table("new.csv"), V1_0.table("fluxes.csv")):
        assert [new[key] for key in ("region", "unit")] == [old[key] for key in ("region", "unit")]
        for key in ("channel", "frequency", "npixels", "nbeams", "iflux", "qflux", "uflux", "angle"):
            assert float(new[key]) == pytest.approx(float(old[key]), rel=1e-5)


def test_polplot_gives_every_column():
    V1_0.unpack()
    polbias("in.fits", "new", **NOISE)
    outputs = {"tablefile": "new.csv", "regionfile": "new.crtf"}
    result = polplot("new", **outputs)
    assert (result["outputs"], result["nvectors"]) == (outputs, len(table("new.csv")))
    V1_0.assert_columns_kept("new.csv", "vectors.csv")


def test_debias_takes_every_argument_and_gives_every_field():
    q, u = fits.getdata(V1_0.folder / "in.fits")[0, 1:]
    keywords = {"sigmau": 1e-4, "noisecorrelation": 3, "pb": np.ones_like(q), "cfactor": 1.2, "angle": 30}
    result = debias(q, u, "known-angle", 5, 1e-4, **keywords)
    assert result.intensity == pytest.approx(q * np.cos(np.pi / 3) + u * np.sin(np.pi / 3), abs=1e-8)
    assert (result.method, result.sigma, result.angle.shape) == ("known-angle", pytest.approx(1e-4), q.shape)


BINNED = {"binchans": 2, "smoothto": "5arcsec", "derotate": 12, "leakage": "0.2%", **NOISE}
BAND = {"rmrange": [-40, 60], "chans": "0~2;4~7", "commonbeam": "3.5arcsec", "box": "6,4,37,35", **NOISE}


def test_polbias_takes_what_came_with_1_1():
    V1_1.unpack()
    result = polbias("in.fits", "new", chans="4~7", box="6,4,37,35", **BINNED)
    assert result["bins"] == [[4, 5], [6, 7]]
    assert result["sigma0"] == pytest.approx([None] * 4 + [1e-4] * 4)
    assert values("new.poli") == pytest.approx(values("binned.poli.fits"), abs=2e-5)


def test_polrm_writes_every_product():
    V1_1.unpack()
    result = polrm("in.fits", "new", products="all", **BAND)
    assert set(result["outputs"]) == {*OF_BOTH.split(), "rm", "rmerr", "peak", "misfit", "stokesi"}
    bright = values("casa.poli") > 5e-4
    assert bright.sum() > 20
    # poli now holds what the rotation within a channel cancels, which is 1% here.
    for name, tolerance in (("poli", 2e-5), ("pola", 0.2), ("rm", 0.1)):
        assert values(f"new.{name}")[bright] == pytest.approx(values(f"casa.{name}")[bright], abs=tolerance)


@pytest.mark.parametrize(
    "fixture, settings",
    [
        ("fluxes.csv", {"catalog": "sources.csv", **BINNED}),
        ("rings.csv", {"rings": "0,4,8arcsec", "sectors": 2, "chans": "7", **NOISE}),
    ],
)
def test_polflux_gives_the_columns_of_1_1(fixture, settings):
    V1_1.unpack()
    polflux("in.fits", tablefile="new.csv", **settings)
    V1_1.assert_columns_kept("new.csv", fixture)
    texts = ["region", "name", "channel", "unit", "channel_unit", "radius_unit"]
    numbers = ["frequency", "x", "ra", "dec", "radius_outer", "azimuth_end", "qflux", "uflux", "angle"]
    if "rings" in settings:  # those of a catalogue's resolved source are now its totals
        numbers += ["npixels", "iflux"]
    assert_cells(table("new.csv"), V1_1.table(fixture), texts, dict.fromkeys(numbers, 1e-4))


def test_polplot_axes_draws_on_the_axes_that_it_returns():
    V1_1.unpack()
    axes = Figure().add_subplot()
    assert polplot_axes(axes, "casa", colorbar=False, background="rm", view="all") is axes
    assert np.ma.median(axes.images[-1].get_array()) == pytest.approx(12, abs=2)


def test_debias_takes_what_came_with_1_1():
    i, q, u = fits.getdata(V1_1.folder / "in.fits")[0]
    result = debias(q, u, sigma=1e-4, noisecorrelation=3, i=i, anglemode="pixel")
    assert result.angle == pytest.approx(np.degrees(np.arctan2(u, q)) / 2, abs=1e-3)
    assert "guided by Stokes I" in result.reason
