"""The parameters follow the XML, take their documented forms, and refuse others."""

import inspect
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units

import casapolbias
from casapolbias import polbias
from casapolbias.casa.schema import TASKS, load_task
from casapolbias.estimators.table import METHODS
from casapolbias.maps.products import PRODUCTS
from images import SIGMA, read, refused, sky, write_fits
from tools.generate import complete_xml, generated


def test_generated_files_follow_the_xml():
    for path, text in {**complete_xml(), **generated()}.items():
        assert path.read_text(encoding="utf-8") == text, "run: python -m tools.generate"


@pytest.mark.parametrize("name", TASKS)
def test_signatures_follow_the_xml(name):
    parameters = inspect.signature(getattr(casapolbias, name)).parameters
    assert [(key, value.default) for key, value in parameters.items()] == list(
        load_task(name).defaults.items()
    )


def test_the_xml_offers_what_the_core_has():
    ours, theirs = load_task("polbias").parameters, load_task("polflux").parameters
    assert ours["method"].choices == METHODS
    assert ours["products"].choices == (*PRODUCTS, "all")
    # The region of polflux is an aperture, and its rmrange serves every method.
    shared = ours.keys() & theirs.keys()
    differ = {name for name in shared if replace(ours[name], is_rare=theirs[name].is_rare) != theirs[name]}
    assert differ == {"region", "rmrange"}


@pytest.mark.parametrize(
    "sigma",
    [
        "20 uJy",
        "20µJy/beam",
        "0.02mJy/beam",
        "2e-5",
        np.float32(2e-5),
        np.array([2e-5, 2e-5]),
        ("20uJy", 2e-5),
        20 * units.uJy / units.beam,
        {"value": 20, "unit": "uJy/beam"},
    ],
    ids=repr,
)
def test_forms_of_sigma(sigma):
    result = polbias(write_fits("in.fits", sky(channels=2)), "out", method="wk", sigma=sigma)
    assert result["sigma"] == pytest.approx([2e-5, 2e-5])


def test_other_loose_forms():
    loose = {"method": " MMF", "products": "Poli, snr", "boxsize": np.int64(7), "overwrite": np.True_}
    result = polbias(Path(write_fits("in.fits")), Path("out"), box=(0, 0, 9, 9), chans=0, sigma=None, **loose)
    assert (result["method"], result["outputs"]) == ("mmf", {"poli": "out.poli", "snr": "out.snr"})
    assert "boxsize=7," in read("out.poli").history


def test_sigmau_and_a_correlation_length_as_an_angle():
    result = polbias(write_fits("in.fits"), "out", sigma=SIGMA, sigmau=2 * SIGMA, noisecorrelation="4arcsec")
    assert result["sigma"] == pytest.approx([SIGMA * np.sqrt(2.5)])
    assert result["noisecorrelation"] == pytest.approx([4], rel=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"method": "adaptiv"},
            "method='adaptiv' is not known. Choose from auto, .* Did you mean 'adaptive'",
        ),
        ({"products": ["poli", "polerr"]}, "products='polerr' is not known.*Did you mean 'pol[iaf]err'"),
        ({"products": []}, "Choose from poli"),
        ({"sigam": 1}, "no parameter 'sigam'. Did you mean 'sigma'"),
        ({"boxsize": 4}, "boxsize=4 is not allowed. Give an odd number"),
        ({"boxsize": 103}, "from 3 to 101"),
        ({"boxsize": 4.5}, "Give a whole number"),
        ({"sigma": -1}, "above 0"),
        ({"sigma": float("nan")}, "sigma=nan is not allowed"),
        ({"sigma": True}, "sigma=True is not allowed"),
        ({"sigma": "3K"}, r"is not a level of a map in Jy/beam"),
        ({"sigma": [1, 2]}, "sigma has 2 values, and in.fits has 1 channels"),
        ({"sigma": "rms.fits"}, "or an image that exists"),
        ({"snrcut": "high"}, "Give a number from 0"),
        ({"angleerrcut": "3Jy"}, "Give an angle"),
        ({"noisecorrelation": -2}, "from 0"),
        ({"overwrite": "no"}, "True or False"),
        ({"method": "known-angle"}, "needs angleimage"),
        ({"outfile": ""}, "outfile is not set"),
        ({"outfile": "a\0b"}, "not allowed"),
        ({"imagename": "im.fits"}, "does not exist.*Did you mean 'in.fits'"),
    ],
    ids=str,
)
def test_a_bad_parameter(settings, message):
    write_fits("in.fits")
    with refused(message):
        polbias(**{"imagename": "in.fits", "outfile": "out", **settings})


def test_a_sub_parameter_that_does_not_apply_is_named():
    assert polbias(write_fits("in.fits"), "out", cfactor=1.5)["warnings"] == [
        "cfactor has no effect with method='auto'."
    ]
