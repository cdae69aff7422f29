"""Public images from the VLA, the VLBA and Planck, among others. docs/development.md names their sources."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import binary_dilation, uniform_filter

import skies
from casapolbias import polbias, polflux, polplot
from images import refused, values

# files, inputstokes, sigma, and the peak as (y, x, P, angle)
FIELDS = {
    "3C147": (["3c147_jvla_iquv.fits"], "", 8e-6, (128, 128, 5.984e-4, 45.14)),
    "3C138": (["3c138_aips_iquv.fits.gz"], "", 2.62e-4, (38, 40, 0.1106, -16.36)),
    "3C111": (
        [f"3c111_43ghz.{s}" for s in ("fits", "qcln", "ucln")],
        "",
        4.83e-4,
        (285, 206, 0.03229, 43.77),
    ),
    "9io9": (["9io9_alma_iquv.fits"], "", 1.27e-5, (33, 115, 1.61e-4, 69.11)),
    "A2255": ([f"a2255_{s}.fits" for s in "IQUV"], "IQUV", 3.35e-4, (89, 126, 4.379e-3, -2.47)),
}


def inputs_of(field, folder):
    return {"imagename": [folder / name for name in FIELDS[field][0]], "inputstokes": FIELDS[field][1]}


@pytest.mark.parametrize("field", FIELDS)
def test_the_noise_is_found_and_the_peak_is_kept(public_data, field):
    inputs, (*_, sigma, (y, x, peak, angle)) = inputs_of(field, public_data), FIELDS[field]
    result = polbias(outfile="out", products="all", **inputs)
    assert (result["method"], len(result["outputs"])) == ("adaptive", 9)
    assert result["sigma"] == pytest.approx([sigma], rel=0.05)
    assert [text for text in result["warnings"] if "is labelled I" not in text] == []
    assert 0.98 < values("out.poli")[0, y, x] / peak < 1.01
    assert values("out.pola")[0, y, x] == pytest.approx(angle, abs=1)
    [row] = polflux(box=[x - 1, y - 1, x + 1, y + 1], **inputs)["rows"]
    assert row["angle"] == pytest.approx(angle, abs=3)
    assert polplot("out")["nvectors"] > 0


@pytest.mark.parametrize(("field", "radius"), [("3C138", 18), ("3C111", 170), ("9io9", None)])
def test_blank_sky_is_zero_and_has_the_noise_of_q_and_u(public_data, field, radius):
    inputs, (names, _, sigma, (y, x, *_)) = inputs_of(field, public_data), FIELDS[field]
    assert "guided by Stokes I" in polbias(outfile="out", **inputs)["reason"]
    polbias(outfile="observed", method="none", **inputs)
    [intensity], [observed] = values("out.poli"), values("observed.poli")
    if radius:
        blank = skies.radius(intensity.shape, (y, x)) > radius
    else:
        blank = ~binary_dilation(fits.getdata(public_data / names[0]).squeeze()[0] > 4 * sigma, iterations=6)
    assert np.nanstd(intensity[blank]) == pytest.approx(
        np.sqrt(np.nanmean(observed[blank] ** 2) / 2), rel=0.08
    )
    assert abs(np.nanmean(intensity[blank])) < 0.1 * sigma


@pytest.mark.parametrize(("field", "least"), [("A2255", 0.6), ("3C147", 1.2)])
def test_wide_structure_that_stokes_v_lacks_is_kept(public_data, field, least):
    assert polbias(outfile="out", **inputs_of(field, public_data))["sigmasource"] == ["measured on Stokes V"]
    snr = values("out.poli")[0] / FIELDS[field][2]
    assert snr.mean() > least and uniform_filter(snr, 24)[12:-12, 12:-12].min() > -0.3


def test_abell_2255_has_the_same_flux_with_and_without_stokes_i(public_data):
    with_i, without = (
        polflux([public_data / f"a2255_{s}.fits" for s in stokes], inputstokes=stokes)["rows"][0]
        for stokes in ("IQUV", "QUV")
    )
    assert with_i["flux"] == pytest.approx(without["flux"], rel=0.06)
    assert with_i["flux"] > with_i["netflux"]


def test_the_published_filter_leaves_the_bias_on_an_alma_image_and_says_so(public_data):
    result = polbias(public_data / "9io9_alma_iquv.fits", "out", method="mmf")
    assert values("out.poli")[0, 33, 115] == pytest.approx(1.61e-4, rel=0.01)
    assert result["blankmean"] == pytest.approx([1.2], abs=0.05)
    assert "expect a bias of about 1.1" in result["warnings"][0]


def test_a_map_without_blank_sky_keeps_its_flux(public_data):
    names = [public_data / f"taurus_planck_{s}.fits" for s in "QU"]
    result = polbias(names, "out", inputstokes="QU")
    observed = np.hypot(*(fits.getdata(name) for name in names))
    assert np.nansum(values("out.poli")) >= 0.98 * np.nansum(observed)
    assert "Nothing was corrected" in result["warnings"][0]
    assert polflux(names, inputstokes="QU")["rows"][0]["flag"] == "uncorrected"
    assert polplot("out")["nvectors"] > 500
    with refused("Pass sigma"):
        polbias(names, "other", inputstokes="QU", method="wk")
