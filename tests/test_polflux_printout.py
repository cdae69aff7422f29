"""What `polflux` prints and warns of: ordinary words, and only what applies."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import skies
from casapolbias import polflux, polrm
from cubes import BEAM, noise, thin, write_cube
from images import SIGMA, sky, write_casa, write_fits

CIRCLE = "circle[[56pix,48pix],20.5pix]"
GIVEN = {"sigma": SIGMA, "noisecorrelation": BEAM}
CORE = 400 / (1 + (skies.radius(96) / 5) ** 2) ** 1.2


def catalogue(*places):
    Path("c.csv").write_text("\n".join(["x,y", *(f"{x},{y}" for x, y in places)]))
    return "c.csv"


def csv_columns(path):
    with open(path, newline="") as file:
        return next(csv.reader(file))


def write_core(fraction):
    z, i = fraction * CORE + noise(1, 96, 1), CORE + noise(2, 96, 1).real
    return write_cube("in.fits", z, i, [345e9, 346e9])


def test_flagged_channels_draw_no_warning():
    data = sky(channels=4)
    data[:, 1:3] = np.nan
    name = write_fits("in.fits", data)
    for where in ({"region": CIRCLE}, {"catalog": catalogue((20, 20))}):
        result = polflux(name, **where)
        assert [row["flag"] for row in result["rows"]] == ["", "empty", "empty", ""]
        assert (result["warnings"], result["band"][0]["flag"]) == ([], "")


def test_only_an_aperture_without_any_data_draws_a_warning():
    data = sky(channels=3)
    data[:, 1], data[..., :20, :20] = np.nan, np.nan
    [text] = polflux(write_fits("in.fits", data), catalog=catalogue((90, 80), (8, 8), (900, 8)))["warnings"]
    assert re.match(r"Source '\w+' holds no data in any channel", text)


def test_small_and_empty_bins_draw_no_warning():
    result = polflux(write_core(0.1), ibins="1,30,39,60,70mJy/beam", **GIVEN)
    assert 0 < result["rows"][1]["nbeams"] < 3 and result["rows"][-1]["flag"] == "empty"
    assert result["warnings"] == []


def test_a_warning_gives_the_amount_and_the_channels():
    data = sky(channels=3)
    data[0, 1, 5, 2:9] = np.nan
    [text] = polflux(write_fits("in.fits", data), box="0,0,9,9")["warnings"]
    assert "in 1 of 3 channels starting with channel 1, has Stokes I in only 93 of its 100 pixels" in text


def test_an_rm_map_that_is_masked_elsewhere_draws_no_warning():
    rm = np.zeros((1, 1, 96, 112), "f4")
    rm[..., :10, :] = np.nan
    name, rm_map = write_fits("in.fits"), write_fits("rm.fits", rm, unit="rad/m/m")
    assert polflux(name, region=CIRCLE, derotate=rm_map)["warnings"] == []
    [text] = polflux(name, box="0,0,19,19", derotate=rm_map)["warnings"]
    assert "lost 50% of its pixels" in text


@pytest.mark.parametrize("method", ["auto", "none", "wk"])
@pytest.mark.parametrize("peak", [0, 100])
def test_the_noise_bias_is_not_taken_for_uncleaned_flux(method, peak):
    data = sky(peak=peak)
    write_casa("X.image", data)
    write_casa("X.residual", data)
    write_casa("X.psf", np.float32(skies.blob((96, 112), 6) + 0 * data), unit="")
    [row] = polflux("X.image", region=CIRCLE, method=method)["rows"]
    assert ("uncleaned" in row["flag"]) == (peak > 0)


def test_a_run_with_a_mask_is_named_after_it(capsys):
    write_fits("m.fits", np.float32(skies.blob((96, 112), 30) > 0.5)[None, None], unit="")
    [row] = polflux(write_fits("in.fits"), aperturemask="m.fits")["rows"]
    assert row["name"] == row["region"] == "aperturemask m.fits"
    assert "whole image" not in capsys.readouterr().out


@pytest.mark.parametrize(("method", "bias"), [("auto", "removed"), ("none", "left in")])
def test_the_legend_explains_the_printed_columns(method, bias, capsys):
    polflux(write_fits("in.fits"), region=CIRCLE, method=method)
    _, headings, _, _, _, *legend = capsys.readouterr().out.splitlines()
    explained = {re.match(r"  (.+?)( \[\w+\])?:", line)[1] for line in legend}
    assert explained == set(re.split(r"  +", headings.strip())) - {"frequency", "flag"}
    assert any("polarised flux [flux]" in line and f"noise bias {bias}" in line for line in legend)


def test_the_legend_says_where_a_catalogue_takes_the_net_flux(capsys):
    i = 400 * skies.blob(96, 12)
    name = write_cube("in.fits", 0.1 * i + noise(1, 96, 1), i + noise(2, 96, 1).real, [345e9, 346e9])
    [row] = polflux(name, catalog=catalogue((48, 48)), **GIVEN)["rows"]
    assert row["flux"] > 3 * row["netflux"] > 0
    assert "[netflux]: the debiased peak at the position" in capsys.readouterr().out


@pytest.mark.parametrize(("step", "is_line"), [(1e5, True), (1e8, False)])
def test_only_a_line_has_velocities(step, is_line, capsys):
    name = write_fits("in.fits", sky(channels=2), RESTFRQ=1.4e9, CDELT4=step)
    result = polflux(name, region=CIRCLE, tablefile="t.csv")
    assert result["rows"][1]["velocity"] == pytest.approx(-299792.458 * step / 1.4e9)
    assert ("velocity" in csv_columns("t.csv")) == ("velocity" in capsys.readouterr().out) == is_line


@pytest.mark.parametrize("channels", [1, 32])
def test_one_source_is_no_stack(channels, capsys):
    name = write_cube("in.fits", noise(1, 48, channels))
    for places in ([(12, 12)], [(12, 12), (36, 36)]):
        polflux(name, catalog=catalogue(*places), **GIVEN)
        assert ("Stack" in capsys.readouterr().out) == (len(places) > 1)


@pytest.mark.parametrize(("fraction", "is_poor"), [(0.1, False), (np.where(CORE > 100, 0.05, 0.2), True)])
def test_a_slope_is_printed_with_its_misfit(fraction, is_poor, capsys):
    result = polflux(write_core(fraction), ibins=8, tablefile="t.csv", **GIVEN)
    misfit, printed = result["slope"][0]["misfit"], capsys.readouterr().out
    assert re.search(rf"misfit.*\n.*\n.* {misfit:.3g}\b", printed) and ("poor fit" in printed) == is_poor
    assert result["rows"][0]["slope_misfit"] == misfit and "slope_misfit" in csv_columns("t.csv")


def test_each_frequency_of_a_band_is_named(capsys, caplog):
    name = write_cube("in.fits", thin(9 * skies.blob(48, 8), 50) + noise(1, 48))
    [band] = polflux(name, box="14,14,33,33", bandfile="b.csv", **GIVEN)["band"]
    printed = capsys.readouterr().out
    for heading, key in (("mean frequency", "frequency"), ("reference frequency", "reference_frequency")):
        assert re.search(rf"{heading}.*\n.*\n.* {band[key] / 1e9:.7g} ", printed)
        assert f"{heading} [{key}]: " in printed
    assert "angle,angle_error" in ",".join(csv_columns("b.csv"))
    with caplog.at_level("INFO"):
        frequency = polrm(name, "out", **GIVEN)["reference_frequency"]
    assert f"Reference frequency of the maps: {frequency / 1e9:.6g} GHz (at the mean wave" in caplog.text
