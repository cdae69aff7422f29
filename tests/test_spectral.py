"""method='spectral' in polbias and polflux."""

from pathlib import Path

import numpy as np
import pytest

import skies
from casapolbias import PolbiasError, debias, polbias, polflux, polplot
from cubes import BEAM, FREQUENCIES, band_maps, lambda2, noise, thin, write_cube
from images import SIGMA, refused, values, write_casa, write_fits

SPECTRAL = {"method": "spectral", "rmrange": [-250, 250], "overwrite": True}
KNOWN_NOISE = {"sigma": f"{SIGMA}Jy/beam", "noisecorrelation": BEAM}


def channel_maps(cube, **options):
    result = polbias(cube, "out", **{**SPECTRAL, **options})
    return result, {name: values(path) for name, path in result["outputs"].items()}


def test_blank_sky_has_the_noise_of_q():
    """Without the Stein term of the handover to adaptive, the mean is 0.05."""
    result, maps = channel_maps(
        write_cube("cube.fits", noise(1, 160)), products=["poli", "polierr", "noise"], **KNOWN_NOISE
    )
    assert (result["method"], result["warnings"]) == ("spectral", [])
    assert abs(maps["poli"].mean()) < 0.015 * SIGMA
    for rms in (maps["poli"].std(), maps["noise"].std(), maps["polierr"].mean()):
        assert rms == pytest.approx(SIGMA, rel=0.03)


def test_the_depolarisation_curve_of_faint_points():
    """A turbulent screen takes them from S/N 2 to 0.6. Each has its own angle."""
    rng, where = np.random.default_rng(2), np.zeros((192, 192), bool)
    where[8::16, 8::16] = True
    curve = 2.15 * np.exp(-2 * 9**2 * lambda2() ** 2)
    cube = write_cube(
        "cube.fits", thin(curve, -90) * skies.point_sources(rng, 192, BEAM, where) + noise(2, 192)
    )
    spectral, adaptive = (
        channel_maps(cube, **options)[1]["poli"][:, where].reshape(4, -1).mean(axis=1) / SIGMA
        for options in ({}, {"method": "adaptive", "rmrange": ""})
    )
    truth = curve.reshape(4, -1).mean(axis=1)
    assert spectral == pytest.approx(truth, abs=0.12)
    assert (adaptive < 0.8 * truth).all()


def test_a_bright_source_need_not_be_thin():
    sky = skies.blob(64, 8) * (thin(30, -100) + thin(20, 90))
    result, maps = channel_maps(write_cube("cube.fits", sky + noise(3, 64)))
    assert maps["poli"][:, 32, 32] / SIGMA == pytest.approx(np.abs(sky[:, 32, 32]), abs=3.5)
    turn = skies.angle_difference(maps["pola"][:, 32, 32], np.angle(sky[:, 32, 32], deg=True) / 2)
    assert np.abs(turn).max() < 8
    assert result["warnings"] == []


def test_noise_that_all_channels_share_draws_a_warning():
    z = 0.7 * noise(11, 96, 8) + 0.7 * noise(12, 96, 1)
    result, maps = channel_maps(write_cube("cube.fits", z), rmrange="")
    assert maps["poli"].mean() > 0.2 * SIGMA
    assert "all channels share part of their noise" in " ".join(result["warnings"])


def test_the_mean_of_faint_channels_is_the_map_of_polrm():
    z = thin(0.3 * skies.blob(64, 30), 50) + noise(4, 64)
    cube = write_cube("cube.fits", z)
    band = band_maps(cube, **KNOWN_NOISE)[1]["poli"]
    each, faint = channel_maps(cube, **KNOWN_NOISE)[1]["poli"], (np.abs(z) < 2).all(axis=0)
    assert faint.sum() > 10
    np.testing.assert_allclose(each.mean(axis=0)[faint] / SIGMA, band[faint], atol=1e-4)


def test_chunks_boxes_and_channels_equal_the_whole(small_blocks):
    frequencies, shape = FREQUENCIES[::3], (70, 90)
    z = thin(3 * skies.blob(shape, 20), 40, frequencies=frequencies) + noise(5, shape, 11)
    z[:, :6, :9], z[4], z[7, 40:50] = np.nan, np.nan, np.nan
    cube = write_cube("cube.image", z, frequencies=frequencies, write=write_casa)
    options = {"products": ["poli", "pola", "polaerr", "snr"]}
    _, whole = channel_maps(cube, **options)
    np.testing.assert_array_equal(np.isnan(whole["poli"]), np.isnan(z))
    regions = {"region": ["circle[[45pix,35pix],20pix]", "box[[3pix,3pix],[40pix,40pix]]"], **SPECTRAL}
    rows = polflux(cube, **regions)["rows"]
    small_blocks()
    _, part = channel_maps(cube, box="5,2,70,50", chans="3~7", **options)
    for name, expected in whole.items():
        np.testing.assert_allclose(part[name], expected[3:8, 2:51, 5:71], atol=1e-3 * np.nanmax(expected))
    for row, expected in zip(polflux(cube, chans="7", **regions)["rows"], rows[7::11]):
        assert [row["flux"], row["flux_error"]] == pytest.approx(
            [expected["flux"], expected["flux_error"]], rel=1e-4
        )


def test_the_error_of_the_band_counts_the_noise_that_channels_share():
    grid = [f"{x},{y}" for x in range(4, 192, 8) for y in range(4, 192, 8)]
    Path("c.csv").write_text("\n".join(["x,y", *grid]))
    result = polflux(
        write_cube("cube.fits", noise(6, 192)), catalog="c.csv", **{**SPECTRAL, "rmrange": [-500, 500]}
    )
    for rows in (result["rows"], result["band"]):
        assert np.std([row["flux"] / row["flux_error"] for row in rows]) == pytest.approx(1, abs=0.1)


def test_polplot_makes_a_missing_map_as_the_run_did():
    cube = write_cube("cube.fits", thin(4 * skies.blob(48, 16), 400) + noise(7, 48))
    options = {**SPECTRAL, **KNOWN_NOISE, "rmrange": [350, 450]}
    for name, products in (("few", ["poli", "pola"]), ("more", ["poli", "pola", "snr"])):
        polbias(cube, name, products=products, **options)
        polplot(name, tablefile=f"{name}.csv", channel=20, snrcut=2, step=1)
    few, more = (np.genfromtxt(f"{name}.csv", delimiter=",", names=True) for name in ("few", "more"))
    assert len(few) == len(more) > 50
    np.testing.assert_allclose(few["snr"], more["snr"], rtol=1e-4)


@pytest.mark.parametrize(("width", "method"), [(3e7, "spectral"), (1e6, "adaptive")])
def test_auto_takes_it_for_a_wide_band(width, method):
    cube = write_cube("cube.fits", noise(8, 48, 8), frequencies=1e9 + width * np.arange(8))
    assert polbias(cube, "out")["method"] == method


def test_refusals():
    plane, cube = write_fits("plane.fits"), write_cube("cube.fits", noise(9, 48, 8))
    with refused("method='spectral' needs at least 4 channels"):
        polbias(plane, "out", method="spectral")
    with refused("far beyond"):
        polflux(cube, method="spectral", rmrange=[0, 1e5])
    with pytest.raises(PolbiasError, match="needs the frequencies"):
        debias(*np.ones((2, 8, 16, 16)), "spectral")
