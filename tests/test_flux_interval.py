"""`flux_low`, `flux_high` and `baseline` in the tasks, and the flags for what a telescope adds."""

import re
from pathlib import Path

import numpy as np
import pytest

import cubes
import observations
import skies
from casapolbias import polbias, polflux
from casapolbias.faraday.band import rm_for_ten_percent_loss
from figures import drawn
from images import SIGMA, refused, values, write_casa, write_fits

SIDE, BEAM = 160, 3.0
DISK = skies.radius(SIDE) < 26
REGION = "circle[[80pix,80pix],40pix]"
TO_JY = SIGMA / (np.pi / np.log(16) * BEAM**2)


def write(z, length=BEAM, seed=1, lit=DISK, planes=4, name="in.fits", **options):
    """A sky of (channel, y, x) or (y, x), with noise in all Stokes planes."""
    rng, z = np.random.default_rng(seed), np.reshape(z, (-1, SIDE, SIDE))
    of_qu, of_iv = (np.array([skies.noise(rng, SIDE, length) for _ in z]) for _ in range(2))
    data = [100 * lit + of_iv.real, (z + of_qu).real, (z + of_qu).imag, of_iv.imag][:planes]
    return write_fits(name, SIGMA * np.array(data, np.float32), beam=(BEAM, BEAM, 0), **options)


def tangled(seed=2):
    return DISK * skies.noise(np.random.default_rng(seed), SIDE, BEAM * 2**0.5)


def log_of(casatasks):
    return Path(casatasks.casalog.logfile()).read_text()


@pytest.mark.parametrize(
    "options",
    [{}, {"smoothto": "8arcsec"}, {"binchans": 2}, {"method": "spectral", "rmrange": [-10, 10]}],
    ids=lambda options: next(iter(options), "plain"),
)
def test_a_tangled_source_lies_in_its_interval(options):
    sky = tangled()
    rows = polflux(write([sky] * 4), region=REGION, **options)["rows"]
    truth = np.abs(sky).sum() * TO_JY
    assert all(0 < row["flux_low"] < row["flux"] and row["flux_low"] < truth for row in rows)
    assert all(truth < row["flux_high"] < 2 * truth for row in rows)
    assert all(row["flux"] < row["flux_high"] for row in rows)


def test_smoothing_and_the_cuts_into_blocks_leave_a_wide_interval_as_it_is(small_blocks):
    name = write(tangled())

    def ends(**options):
        [row] = polflux(name, region=REGION, baseline="plane", **options)["rows"]
        return row["flux_low"], row["flux_high"]

    whole = ends()
    assert ends(smoothto="6arcsec") == pytest.approx(whole, rel=0.03)
    small_blocks(side=64)
    assert ends() == pytest.approx(whole, rel=1e-3)


def test_confidence_and_leakage_widen_the_interval(capsys):
    name = write(1.4 * DISK)  # 1% of Stokes I in each of Q and U
    [row] = polflux(name, region=REGION)["rows"]
    low, high = (f"{1e3 * row[key]:.4g}" for key in ("flux_low", "flux_high"))
    assert f"{low} to {high}" in capsys.readouterr().out
    [sure] = polflux(name, region=REGION, confidence=0.9999)["rows"]
    assert (row["flux"] - sure["flux_low"]) / (row["flux"] - row["flux_low"]) == pytest.approx(
        3.89 / 1.96, rel=0.01
    )
    assert sure["flux_high"] > row["flux_high"]
    [leaky] = polflux(name, region=REGION, leakage="1%")["rows"]
    assert leaky["flux_low"] == 0 and leaky["flux_high"] - row["flux_high"] == pytest.approx(
        1.96 * DISK.sum() * TO_JY, rel=0.2
    )


def test_where_there_is_no_interval_and_where_it_is_the_net_one():
    z = 3 + skies.noise(np.random.default_rng(1), SIDE, BEAM)
    [row] = polflux(write_fits("qu.fits", SIGMA * np.array([z.real, z.imag], "f4")[:, None], first="Q"))[
        "rows"
    ]
    assert (row["flag"], row["flux_low"], row["flux_high"]) == ("uncorrected", None, None)
    Path("c.csv").write_text("x,y\n80,80\n")
    point = skies.blob(SIDE, BEAM)
    [row] = polflux(write(8 * point, lit=point), catalog="c.csv")["rows"]
    assert (row["flux_low"], row["flux_high"]) == (row["netflux_low"], row["netflux_high"])
    assert row["flux_low"] < 8 * SIGMA < row["flux_high"]


@pytest.mark.parametrize(("length", "planes"), [(0, 3), (BEAM, 3), (BEAM, 4)])
def test_a_map_that_emission_fills_draws_no_advice(length, planes):
    result = polflux(write(3 + 0 * DISK, length, lit=1, planes=planes))
    assert result["warnings"] == []
    assert result["rows"][0]["flux"] == pytest.approx(3 * SIDE**2 * TO_JY, rel=0.02)


def test_a_bright_map_with_error_planes_draws_no_advice():
    """As from HAWC+: nearly all pixels are above 5 sigma, and the noise is smoothed and rises outward."""
    rng, level = np.random.default_rng(8), 1 + (skies.radius(SIDE) / 70) ** 2
    total = 3000 * np.exp(0.4 * skies.turbulent(rng, SIDE, BEAM).real)
    sky = 0.02 * total * np.exp(0.5j * skies.turbulent(rng, SIDE, BEAM).real)
    z, i = sky + level * skies.noise(rng, SIDE, BEAM), total + level * skies.noise(rng, SIDE, BEAM).real
    write_fits("in.fits", SIGMA * np.array([i, z.real, z.imag], "f4")[:, None], beam=(BEAM, BEAM, 0))
    write_fits("errors.fits", SIGMA * level.astype("f4")[None, None], beam=(BEAM, BEAM, 0))
    result = polflux("in.fits", sigma="errors.fits")
    assert (result["warnings"], result["method"]) == ([], "adaptive")
    assert result["rows"][0]["flux"] == pytest.approx(np.abs(sky).sum() * TO_JY, rel=0.003)


def test_the_floor_of_a_named_median_filter_is_flagged_and_allowed_for():
    result = polflux(write(0 * DISK, 0), method="mmf")
    [row] = result["rows"]
    assert (result["method"], result["warnings"], row["flag"]) == ("mmf", [], "noise floor")
    assert row["flux"] > 4 * row["flux_error"] and row["flux_low"] == 0
    assert (
        polflux(write(3 * DISK, 0), region="circle[[80pix,80pix],20pix]", method="mmf")["rows"][0]["flag"]
        == ""
    )


def feathered(length, seed):
    """Blank sky whose noise has a part eight beams wide, in all Stokes planes."""
    rng = np.random.default_rng(seed)
    z, other = (skies.noise(rng, 384, length) + 0.15 * skies.noise(rng, 384, 8 * BEAM) for _ in range(2))
    data = SIGMA * np.array([other.real, z.real, z.imag, other.imag], "f4")[:, None]
    return write_fits(f"in{seed}.fits", data, beam=(BEAM, BEAM, 0))


def test_wide_noise_gets_a_flag_and_a_line_in_the_log(casatasks):
    result = polflux(feathered(BEAM, 3), region=REGION)
    assert (result["warnings"], result["rows"][0]["flag"]) == ([], "wide noise")
    assert "usual after natural weighting or feathering" in log_of(casatasks)


@pytest.mark.parametrize("length", [0, BEAM])
def test_errors_at_a_larger_beam_count_wide_noise(length):
    Path("grid.csv").write_text(
        "x,y\n" + "".join(f"{30 * x + 27},{30 * y + 27}\n" for y, x in np.ndindex(12, 12))
    )
    scatter, pulls = [], []
    for seed in range(3):
        name = feathered(length, seed)
        polbias(name, "out", smoothto="24arcsec", products=["snr"], overwrite=True)
        scatter.append(values("out.snr").std())
        rows = polflux(name, catalog="grid.csv", smoothto="24arcsec")["rows"]
        pulls += [row[f"{part}flux"] / row[f"{part}flux_error"] for row in rows for part in "qu"]
    assert np.mean(scatter) == pytest.approx(1, abs=0.25)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_a_slope_draws_a_warning_and_baseline_mends_it(casatasks):
    name, truth = write(2 * DISK + np.linspace(-1, 1, SIDE), 2), 2 * DISK.sum() * TO_JY
    region = "circle[[80pix,80pix],26pix]"
    assert "pass baseline='plane'" in " ".join(polflux(name, region=region)["warnings"])
    result = polflux(name, region=region, baseline="plane")
    assert result["warnings"] == [] and result["rows"][0]["flux"] == pytest.approx(truth, rel=0.06)
    assert "Base level taken out of Q and U (plane): 0.4" in log_of(casatasks)  # 1/√3 in Q, and 0 in U
    with refused("baseline='slope'"):
        polflux(name, baseline="slope")


def test_baseline_in_polbias_is_replayed():
    stripes = np.random.default_rng(4).normal(0, 2, (SIDE, 1))
    name = write(5 * DISK + stripes)
    Path("rows").touch()
    polbias(name, "all", baseline=["rows"], products="all")
    polbias(name, "out", baseline=["rows"])
    assert abs(values("out.poli")[0][~DISK].mean()) < 0.1 * SIGMA
    replayed = drawn(background="snr", view="all").values
    np.testing.assert_allclose(replayed, values("all.snr")[0], atol=1e-3)


def test_baseline_in_polrm_comes_before_the_common_beam():
    z = cubes.noise(5, 96, 16) + cubes.thin(
        3 * (skies.radius(96) < 15), 40, frequencies=cubes.FREQUENCIES[:16]
    )
    levels = np.random.default_rng(5).normal(0, 2, (16, 1, 1, 2)) @ [1, 1j]
    beams = cubes.own_beams(np.linspace(3.6, 3, 16))
    found = [
        cubes.band_maps(cubes.write_cube("c.fits", z + added, **beams), baseline="constant")[1]
        for added in (0, levels)
    ]
    assert np.abs(found[1]["poli"] - found[0]["poli"]).mean() < 0.01
    assert found[1]["rm"][48, 48] == pytest.approx(40, abs=5)


def test_only_a_chosen_channel_is_refused_for_lack_of_blank_sky():
    name = write([2j + 0 * DISK] * 2, lit=np.array([DISK, DISK | True]))
    with refused("baseline cannot be fitted in channel 1"):
        polbias(name, "out", baseline="constant")
    assert polbias(name, "out", baseline="constant", chans=0)["blankmean"] == pytest.approx([0], abs=0.05)


def test_noiseregion_names_the_blank_sky_where_stokes_i_has_a_base_level_too():
    name = write(3 * DISK + 2j, lit=DISK + 0.1)
    with refused("name the blank sky with noiseregion"):
        polflux(name, baseline="constant")
    [row] = polflux(name, region=REGION, baseline="constant", noiseregion="0,0,159,35")["rows"]
    assert row["flux_low"] < 3 * DISK.sum() * TO_JY < row["flux_high"] < 4.5 * DISK.sum() * TO_JY


@pytest.mark.parametrize("top", [2e9, 4e9])
def test_polrm_on_a_cutout_of_few_common_beams(top):
    frequencies, widest, rng = np.linspace(1e9, top, 24), 12, np.random.default_rng(6)
    widths = widest * 1e9 / frequencies
    z = np.array([skies.noise(rng, 128, width) for width in widths])
    name = cubes.write_cube("c.fits", z, frequencies=frequencies, **cubes.own_beams(widths))
    result, maps = cubes.band_maps(name)
    # Smoothing a beam b to B multiplies the values by B²/b², and noise of length b by b/√(2B² - b²).
    truth = SIGMA * widest**2 / widths / np.sqrt(2 * widest**2 - widths**2)
    assert np.divide(result["sigma"], truth) == pytest.approx(1, abs=0.15)
    assert np.isfinite(maps["rm"]).mean() < 0.001


def test_a_plane_for_a_wide_band(casatasks):
    rm = rm_for_ten_percent_loss(3e9, 2e9)
    assert abs(np.exp(2j * rm * cubes.lambda2(np.linspace(2e9, 4e9, 2000))).mean()) == pytest.approx(
        0.9, abs=0.002
    )
    name = write(5 * DISK, CRVAL4=3e9, CDELT4=2e9)
    assert polflux(name, region=REGION)["rows"][0]["flag"] == "wide channel"
    assert f"10% of the polarisation at an RM of {rm:.3g} rad/m2" in log_of(casatasks)
    [advice] = polbias(name, "out", bfield=True)["warnings"]
    assert "cube" in advice and "derotate" not in advice
    assert polflux(write(5 * DISK, CRVAL4=6e9, CDELT4=2e9), region=REGION)["rows"][0]["flag"] == ""


def test_the_right_central_sigma_on_a_corrected_image_is_answered_with_pbimage():
    pb = skies.primary_beam(SIDE, 5).astype("f4")
    z = skies.noise(np.random.default_rng(7), SIDE, BEAM)
    write_casa("x.pb", pb[None, None], unit="")
    write_casa("x.image.pbcor", SIGMA * np.array([z.real, z.imag], "f4")[:, None] / pb, first="Q")
    [text] = polbias("x.image.pbcor", "a", sigma=SIGMA)["warnings"]
    assert "pass pbimage" in text
    assert "its unit" in polbias("x.image.pbcor", "b", sigma=1000 * SIGMA)["warnings"][0]


@pytest.mark.slow
def test_uncleaned_flux_in_a_naturally_weighted_image(casatasks):
    vis = observations.observe("o.ms", source=(0.05, 6e-3, 8e-3))
    options = {"imsize": 160, "cell": "0.7arcsec", "stokes": "IQUV", "weighting": "natural", "pbcor": True}
    casatasks.tclean(vis, imagename="dirty", niter=0, **options)
    casatasks.tclean(vis, imagename="clean", niter=400, mask="circle[[80pix,80pix],1pix]", **options)
    region = "circle[[80pix,80pix],12pix]"
    for ending in (".image", ".image.pbcor"):
        warned = polflux("dirty" + ending, region=region)
        [dirty] = warned["rows"]
        assert "uncleaned" in dirty["flag"] and abs(dirty["flux"] - 0.01) > dirty["flux_error"]
        [said] = re.findall(r"may bias its flux by (\S+) mJy", " ".join(warned["warnings"]))
        assert float(said) == pytest.approx(1e3 * abs(dirty["flux"] - 0.01), rel=0.3)
        result = polflux("clean" + ending, region=[region, "circle[[60pix,60pix],12pix]"])
        assert not any("uncleaned" in (row["flag"] or "") for row in result["rows"])
        assert result["rows"][0]["flux_low"] < 0.01 < result["rows"][0]["flux_high"]
    assert polflux("clean.image", region=region)["warnings"] == []


@pytest.mark.parametrize(("rm", "count"), [(20, 16), (120, 16), (300, 48)])
def test_a_channel_is_wide_only_where_it_cancels_the_source(rm, count):
    frequencies = np.linspace(1e9, 2e9, count)
    z = cubes.seen(20 * (skies.radius(64) < 8), rm, frequencies=frequencies) + cubes.noise(1, 64, count)
    result = polflux(
        cubes.write_cube("c.fits", z, frequencies=frequencies), region="circle[[32pix,32pix],12pix]"
    )
    kept = np.abs(cubes.seen(1, rm, frequencies=frequencies)).ravel()
    assert [row["flag"] for row in result["rows"]] == ["wide channel" if each < 0.9 else "" for each in kept]
    assert (kept < 0.9).any() == (rm > 100)
    assert "wide channel" not in result["band"][0]["flag"]
