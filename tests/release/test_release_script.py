"""A script that was written against any release keeps working."""

import dataclasses
import inspect
import json
import os
from importlib import metadata

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from released import RELEASES, V1_0, V1_1, assert_cells, assert_keeps, each_release, table

import casapolbias
from casapolbias import (
    Debiased,
    PolbiasError,
    PolbiasWarning,
    debias,
    gotasks,
    polbias,
    polflux,
    polplot,
    polplot_axes,
    polrm,
)
from casapolbias.interface.schema import load
from images import values

NOISE = {"sigma": 1e-4, "noisecorrelation": 3}


@each_release
def test_the_public_names(release):
    assert set(release["names"]) <= set(casapolbias.__all__)
    assert all(hasattr(casapolbias, name) for name in release["names"])
    assert set(release.tasks) <= set(gotasks.__all__)
    assert issubclass(PolbiasWarning, Warning)
    with pytest.raises(PolbiasError):
        polbias("absent", "out")
    with pytest.raises(TypeError):
        polbias("absent", "out", no_such_parameter=1)


@each_release
def test_the_extras_and_the_command(release):
    package = metadata.distribution("casapolbias")
    assert set(release["extras"]) <= set(package.metadata.get_all("Provides-Extra"))
    assert ("console_scripts", "casapolbias") in [(entry.group, entry.name) for entry in package.entry_points]


@pytest.mark.parametrize("release, name", [(r, name) for r in RELEASES for name in r["parameters"]], ids=str)
def test_parameters_keep_their_defaults_and_positions(release, name):
    parameters = inspect.signature(getattr(casapolbias, name)).parameters
    assert_keeps(parameters, release["parameters"][name])
    positional = [key for key, p in parameters.items() if p.kind is not p.KEYWORD_ONLY]
    assert positional[: len(release["positional"][name])] == release["positional"][name]
    defaults = {key: p.default for key, p in parameters.items() if p.default is not p.empty}
    assert {key: defaults[key] for key in release["defaults"][name]} == release["defaults"][name]
    assert parameters.keys() - defaults.keys() <= set(release["parameters"][name]), "a new one is required"


@each_release
def test_every_choice_is_still_taken(release):
    for task, parameters in release["choices"].items():
        for name, choices in parameters.items():
            # A parameter may have been opened to any text.
            assert set(choices) <= set(load(task).parameters[name].choices or choices), name


def test_polbias_writes_every_product_and_gives_every_key():
    V1_0.unpack()
    products = [name for name in V1_0["choices"]["polbias"]["products"] if name != "all"]
    settings = {"imagename": "in.fits", "outfile": "new", "products": "all", **NOISE}
    result = polbias(**{**V1_0["defaults"]["polbias"], **settings})
    assert_keeps(result, V1_0["results"]["polbias"])
    assert {name: result["outputs"][name] for name in products} == {name: f"new.{name}" for name in products}
    assert all(map(os.path.isdir, result["outputs"].values()))
    assert (result["method"], result["channels"], result["unit"]) == ("adaptive", [0, 1], "Jy/beam")
    assert result["sigma"] == pytest.approx([1e-4, 1e-4])
    assert json.loads(json.dumps(result)) == result


@pytest.mark.parametrize("method", V1_0["choices"]["polbias"]["method"])
def test_every_method_measures_the_source(method):
    V1_0.unpack()
    angle = {"angleimage": "30deg"} if method == "known-angle" else {}
    [row] = polflux("in.fits", method=method, box="12,10,32,30", chans="0", **NOISE, **angle)["rows"]
    assert row["flux"] == pytest.approx(float(V1_0.table("fluxes.csv")[0]["flux"]), rel=0.1)


def test_polflux_gives_every_key_and_column():
    V1_0.unpack()
    settings = {"imagename": "in.fits", **NOISE, "box": "12,10,32,30", "tablefile": "new.csv"}
    result = polflux(**{**V1_0["defaults"]["polflux"], **settings})
    assert_keeps(result, V1_0["results"]["polflux"])
    assert_keeps(result["rows"][0], V1_0["row"])
    assert result["outputs"] == {"tablefile": "new.csv"}
    V1_0.assert_columns_kept("new.csv", "fluxes.csv")
    for new, old in zip(table("new.csv"), V1_0.table("fluxes.csv")):
        assert [new[key] for key in ("region", "unit")] == [old[key] for key in ("region", "unit")]
        for key in ("channel", "frequency", "npixels", "nbeams", "iflux", "qflux", "uflux", "angle"):
            assert float(new[key]) == pytest.approx(float(old[key]), rel=1e-5)


def test_polplot_gives_every_key_and_column():
    V1_0.unpack()
    polbias("in.fits", "new", **NOISE)
    outputs = {"tablefile": "new.csv", "regionfile": "new.crtf"}
    result = polplot(**{**V1_0["defaults"]["polplot"], "prefix": "new", **outputs})
    assert_keeps(result, V1_0["results"]["polplot"])
    assert (result["outputs"], result["nvectors"]) == (outputs, len(table("new.csv")))
    V1_0.assert_columns_kept("new.csv", "vectors.csv")


def test_debias_takes_every_argument_and_gives_every_field():
    q, u = fits.getdata(V1_0.folder / "in.fits")[0, 1:]
    keywords = {"sigmau": 1e-4, "noisecorrelation": 3, "pb": np.ones_like(q), "cfactor": 1.2, "angle": 30}
    result = debias(q, u, "known-angle", 5, 1e-4, **keywords)
    assert [field.name for field in dataclasses.fields(Debiased)][:6] == V1_0["Debiased"]
    assert result.intensity == pytest.approx(q * np.cos(np.pi / 3) + u * np.sin(np.pi / 3), abs=1e-8)
    assert (result.method, result.sigma, result.angle.shape) == ("known-angle", pytest.approx(1e-4), q.shape)


BINNED = {"binchans": 2, "smoothto": "5arcsec", "derotate": 12, "leakage": "0.2%", **NOISE}
BAND = {"rmrange": [-40, 60], "chans": "0~2;4~7", "commonbeam": "3.5arcsec", "box": "6,4,37,35", **NOISE}


def with_defaults(task, **settings):
    return {**V1_1["defaults"][task], "imagename": "in.fits", **settings}


def test_polbias_takes_what_came_with_1_1():
    V1_1.unpack()
    result = polbias(**with_defaults("polbias", outfile="new", chans="4~7", box="6,4,37,35", **BINNED))
    assert_keeps(result, V1_1["results"]["polbias"])
    assert result["bins"] == [[4, 5], [6, 7]]
    assert result["sigma0"] == pytest.approx([None] * 4 + [1e-4] * 4)
    assert values("new.poli") == pytest.approx(values("binned.poli.fits"), abs=2e-5)


def test_polrm_writes_every_product_and_gives_every_key():
    V1_1.unpack()
    result = polrm(**with_defaults("polrm", outfile="new", products="all", **BAND))
    assert_keeps(result, V1_1["results"]["polrm"])
    assert_keeps(result["outputs"], V1_1["choices"]["polrm"]["products"][:-1])
    assert json.loads(json.dumps(result)) == result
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
def test_polflux_gives_the_keys_and_columns_of_1_1(fixture, settings):
    V1_1.unpack()
    result = polflux(**with_defaults("polflux", tablefile="new.csv", **settings))
    assert_keeps(result["rows"][0], V1_1["row"])
    assert_keeps(result["band"][0], V1_1["band"])
    if "catalog" in settings:
        assert_keeps(result, V1_1["results"]["polflux"])
        assert_keeps(result["stack"][0], V1_1["stack"])
    V1_1.assert_columns_kept("new.csv", fixture)
    texts = ("region", "name", "channel", "unit", "channel_unit", "npixels", "radius_unit")
    numbers = (
        "frequency",
        "x",
        "ra",
        "dec",
        "radius_outer",
        "azimuth_end",
        "iflux",
        "qflux",
        "uflux",
        "angle",
    )
    assert_cells(table("new.csv"), V1_1.table(fixture), texts, dict.fromkeys(numbers, 1e-4))


def test_polplot_axes_draws_on_the_axes_that_it_returns():
    V1_1.unpack()
    axes = Figure().add_subplot()
    assert polplot_axes(axes, "casa", colorbar=False, background="rm", view="all") is axes
    assert np.ma.median(axes.images[-1].get_array()) == pytest.approx(12, abs=2)


def test_debias_takes_what_came_with_1_1():
    i, q, u = fits.getdata(V1_1.folder / "in.fits")[0]
    result = debias(q, u, sigma=1e-4, noisecorrelation=3, i=i, anglemode="pixel")
    assert [field.name for field in dataclasses.fields(Debiased)][:6] == V1_1["Debiased"]
    assert result.angle == pytest.approx(np.degrees(np.arctan2(u, q)) / 2, abs=1e-3)
    assert "guided by Stokes I" in result.reason
