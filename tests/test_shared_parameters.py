"""A parameter that tasks share means the same in each."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot, polrm
from casapolbias.casa.schema import load_task
from cubes import noise, own_beams, thin, write_cube
from figures import vector_table
from images import SIGMA, read, refused, values, write_fits

FREQUENCIES, WIDTHS = np.linspace(1.0e9, 1.7e9, 8), np.linspace(4.0, 3.0, 8)
SIDE, MIDDLE = 64, 32
GIVEN = {"sigma": SIGMA, "noisecorrelation": 3}
TASKS = pytest.mark.parametrize("task", [polbias, polrm, polflux], ids=lambda task: task.__name__)
MAKES_MAPS = pytest.mark.parametrize("task", [polbias, polrm], ids=lambda task: task.__name__)


def write(z, i=None, widths=(3.0,) * 8, noisy=True):
    """`z` and `i` are skies in units of the noise, the same in all channels or one for each."""
    rng = np.random.default_rng(1)
    drawn = [np.array([skies.noise(rng, z.shape[-1], width) for width in widths]) * noisy for _ in "zi"]
    i = None if i is None else i + drawn[1].real
    return write_cube("in.fits", z + drawn[0], i, FREQUENCIES, **own_beams(widths))


def run(task, **options):
    """All products as (y, x), of the last channel if there are several. Intensities are in units of SIGMA."""
    options = {"rmrange": [-60, 60], "snrcut": 0, **options} if task is polrm else options
    result = task("in.fits", "out", **{"products": "all", "overwrite": True, **options})
    scaled = ("poli", "polierr", "rms", "peak", "stokesi")
    return {
        name: values(path)[-1] / (SIGMA if name in scaled else 1) for name, path in result["outputs"].items()
    }


def at_middle(task, **options):
    """The intensity, its error, the fraction and the angle at the middle pixel, whichever task gives them."""
    if task is not polflux:
        maps = run(task, **options)
        return [maps[name][MIDDLE, MIDDLE] for name in ("poli", "polierr", "polf", "pola")]
    with open("middle.csv", "w") as file:
        file.write(f"x,y\n{MIDDLE},{MIDDLE}\n")
    row = polflux("in.fits", catalog="middle.csv", **options)["rows"][-1]
    return row["flux"] / SIGMA, row["flux_error"] / SIGMA, row["fraction"], row["angle"]


def test_the_tasks_describe_their_input_with_the_same_parameters():
    shared = ("sigma", "sigmau", "noisecorrelation", "pbimage", "noiseregion", "noisechans", "chans")
    for name in (*shared, "commonbeam", "smoothto", "leakage", "frequencies", "inputbeam"):
        each = [load_task(task).parameters[name] for task in ("polbias", "polrm", "polflux")]
        assert len({repr(replace(parameter, is_rare=False)) for parameter in each}) == 1, name


@TASKS
@pytest.mark.parametrize("parameter", ["commonbeam", "smoothto"])
def test_a_point_keeps_its_flux_at_a_larger_beam(task, parameter, caplog):
    point = np.array([300 * skies.blob(SIDE, width) for width in WIDTHS])
    write(point * np.exp(1j), 10 * point, WIDTHS)
    with caplog.at_level("INFO", "casapolbias"):
        intensity, _, fraction, angle = at_middle(task, **{parameter: 7 * u.arcsec}, **GIVEN)
    assert (intensity, fraction) == pytest.approx((300, 0.1), rel=0.03)
    assert angle == pytest.approx(np.degrees(0.5), abs=1.5)
    when = "before" if parameter == "commonbeam" else "after"
    assert f"to 7 x 7 arcsec at 0.0 deg, {when} the correction" in caplog.text


@TASKS
def test_commonbeam_cancels_a_turning_angle_and_smoothto_keeps_it(task):
    """A Gaussian kernel of variance s² passes exp(-k² s²/2) of a wave."""
    wave, gain = 2 * np.pi / 16, (9 / 3) ** 2
    write(50 * np.exp(1j * wave * np.indices((SIDE, SIDE))[1]), 500.0)
    passed = np.exp(-(wave**2) * (9**2 - 3**2) / np.log(256) / 2)
    assert at_middle(task, commonbeam="9arcsec", **GIVEN)[0] / gain == pytest.approx(50 * passed, abs=1.5)
    assert at_middle(task, smoothto="9arcsec", **GIVEN)[0] / gain == pytest.approx(50, abs=1.5)


@MAKES_MAPS
@pytest.mark.parametrize("parameter", ["commonbeam", "smoothto"])
def test_smoothing_dims_no_rim_and_raises_its_error(task, parameter):
    sky = np.ones((8, SIDE, SIDE), complex) * (2000 * (WIDTHS / 8) ** 2)[:, None, None]
    sky[:, 20:30, 20:30] = np.nan
    write(sky, 10 * sky.real, WIDTHS)
    maps = run(task, **{parameter: "8arcsec"}, **GIVEN)
    good = np.isfinite(sky[0].real)
    np.testing.assert_array_equal(np.isfinite(maps["poli"]), good)
    assert maps["poli"][good] == pytest.approx(2000, rel=0.01)
    assert maps["polf"][good] == pytest.approx(0.1, rel=0.01)
    assert 1.15 < maps["rms"][48, 0] / maps["rms"][48, 48] < 2**0.5


@pytest.mark.parametrize("form", ["measured", "level", "image"])
def test_the_noise_at_the_rim_is_what_commonbeam_says(form):
    """A quarter of the pixels lie beside a masked stripe."""
    z = noise(2, 192, 8)
    z[..., np.arange(192) % 16 >= 8] = np.nan
    write_cube("in.fits", z, frequencies=FREQUENCIES)
    write_fits("rms.fits", np.full((1, 1, 192, 192), SIGMA, "f4"))
    sigma = {"measured": "", "level": SIGMA, "image": "rms.fits"}[form]
    polbias(
        "in.fits",
        "out",
        method="known-angle",
        angleimage=0,
        commonbeam="8arcsec",
        sigma=sigma,
        products="all",
    )
    snr = values("out.poli") / values("out.rms")
    for column in (0, 3, 7):
        assert np.std(snr[..., 16 + column :: 16]) == pytest.approx(1, abs=0.08)


@TASKS
def test_sigma0_repeats_a_run_with_a_beam_for_each_channel(task):
    write(np.zeros((160, 160)), widths=WIDTHS * 1.5 - 1.5)
    options = {"commonbeam": "5arcsec", **({} if task is polflux else {"outfile": "out", "overwrite": True})}
    first = task("in.fits", **options)
    assert np.array(first["sigma0"]) / SIGMA == pytest.approx(1, abs=0.1)
    assert task("in.fits", sigma=first["sigma0"], **options)["sigma"] == pytest.approx(
        first["sigma"], rel=0.01
    )


@pytest.mark.parametrize("task", [polbias, polflux], ids=lambda task: task.__name__)
def test_commonbeam_leaves_out_the_channels_of_a_larger_beam(task):
    write(np.full((SIDE, SIDE), 9.0), widths=[5.0] + [3.0] * 7)
    result = task("in.fits", commonbeam="3arcsec", **GIVEN, **({"outfile": "out"} if task is polbias else {}))
    assert result["warnings"][0].startswith("Channel 0: left out, for a beam larger than commonbeam")
    if task is polbias:
        assert np.isfinite(values("out.poli")).all(axis=(1, 2)).tolist() == [False] + [True] * 7
    else:
        assert [row["npixels"] for row in result["rows"]] == [0] + [SIDE**2] * 7
    with refused("smaller than the beams of 8 of 8 channels. Give at least 5 x 5 arcsec"):
        task("in.fits", commonbeam="2arcsec", **({"outfile": "small"} if task is polbias else {}))


@TASKS
@pytest.mark.parametrize(
    "leakage", ["1%", 1 * u.percent, "shares.fits", "percent.fits", "planes.fits"], ids=str
)
def test_leakage_adds_its_share_of_i_to_the_error(task, leakage):
    write(np.full((SIDE, SIDE), 200.0), 2000.0, noisy=False)
    ramp = np.broadcast_to(np.arange(SIDE, dtype="f4") / MIDDLE, (1, 1, SIDE, SIDE))
    write_fits("shares.fits", 0.01 * ramp, unit="")
    write_fits("percent.fits", -ramp, unit="%")
    write_fits("planes.fits", np.concatenate([0.006 * ramp, -0.008 * ramp]), unit="", first="Q")
    plain, leaky = at_middle(task, **GIVEN), at_middle(task, leakage=leakage, **GIVEN)
    assert leaky[0] == plain[0]
    assert leaky[1] == pytest.approx(np.hypot(plain[1], 20), rel=1e-3)


@TASKS
def test_an_image_of_leakage_that_holds_no_shares(task):
    write(np.ones((SIDE, SIDE)), 10.0)
    for unit, message in (("", "mostly above 1"), ("Jy/beam", "is in Jy/beam. Give shares")):
        write_fits("bad.fits", np.full((1, 1, SIDE, SIDE), 2, "f4"), unit=unit)
        with refused(message):
            task("in.fits", leakage="bad.fits", **({} if task is polflux else {"outfile": "out"}))


@pytest.mark.slow
def test_an_unpolarised_source_gets_no_rm_from_its_leakage():
    i = 3000 * skies.blob(SIDE, 6)
    write(0.01 * i + thin(10 * skies.blob(SIDE, 6, (12, 12)), 30, frequencies=FREQUENCIES), i)
    plain, leaky = run(polrm, snrcut=4), run(polrm, snrcut=4, leakage="1%")
    assert np.isfinite(plain["rm"][MIDDLE, MIDDLE]) and np.isnan(leaky["rm"][i > 1]).all()
    assert leaky["rm"][12, 12] == plain["rm"][12, 12] == pytest.approx(30, abs=2)
    errors = [run(polrm, leakage=share)["rmerr"][MIDDLE, MIDDLE] for share in (0, 0.01)]
    assert errors[1] / errors[0] == pytest.approx(30 / plain["rms"][MIDDLE, MIDDLE], rel=0.02)


@MAKES_MAPS
def test_the_cuts_mask_the_same_products(task):
    source = skies.blob(SIDE, 14)
    write(6 * source, 40 * source)
    whole = run(task, **GIVEN)
    i = whole["stokesi"] if task is polrm else read("in.fits").raw[:, :, 0, -1].T / SIGMA
    for cut, kept in (
        ({"snrcut": 3}, whole["snr"] >= 3),
        ({"icut": 10 * SIGMA * u.Jy / u.beam}, i >= 10),
        ({"angleerrcut": {"value": 12, "unit": "deg"}}, whole["polaerr"] <= 12),
    ):
        maps = run(task, **cut, **GIVEN)
        assert 100 < kept.sum() < SIDE**2 / 2
        for name, all_values in whole.items():
            is_cut = name in ("pola", "polf", "rm", "polaerr", "polferr", "rmerr")
            np.testing.assert_array_equal(maps[name], np.where(kept | (not is_cut), all_values, np.nan), name)


@MAKES_MAPS
def test_icut_in_sigma_follows_the_noise_of_stokes_i(task):
    i = 60 * skies.blob(160, 20) + 2 * noise(3, 160, 8).real
    write_cube("in.fits", noise(4, 160, 8), i, FREQUENCIES)
    in_sigma = i.mean(axis=0) * 8**0.5 / 2 if task is polrm else i[-1] / 2
    kept = np.isfinite(run(task, icut="5sigma")["pola"])
    assert in_sigma[kept].min() == pytest.approx(5, rel=0.12)
    assert in_sigma[~kept].max() == pytest.approx(5, rel=0.12)


@MAKES_MAPS
def test_snrcut_of_0_is_no_cut(task):
    write(np.zeros((SIDE, SIDE)))
    assert np.isfinite(run(task, snrcut=0)["pola"]).all()


@MAKES_MAPS
@pytest.mark.parametrize("outformat", ["casa", "fits"])
def test_a_selection_is_that_part_of_the_whole(task, outformat):
    write(thin(6 * skies.blob(SIDE, 14), 20, frequencies=FREQUENCIES), 60 * skies.blob(SIDE, 14))
    y, x = np.indices((SIDE, SIDE))
    write_fits("mask.fits", (x < 36)[None, None].astype("f4"), unit="")
    whole = run(task)
    part = run(
        task, region="circle[[32pix,30pix],9.5pix]", mask="mask.fits", stretch=True, outformat=outformat
    )
    kept = (x < 36) & (np.hypot(x - 32, y - 30) < 9.5)
    assert part.keys() == whole.keys()
    for name, all_values in whole.items():
        np.testing.assert_allclose(
            part[name], np.where(kept, all_values, np.nan)[21:40, 23:42], 1e-3, 1e-4, err_msg=name
        )


@pytest.mark.parametrize(
    "rmrange",
    [[-40, 60] * u.rad / u.m**2, "-40,60rad/m2", [{"value": v, "unit": "rad/m2"} for v in (-40, 60)]],
    ids=str,
)
def test_rmrange_as_quantities(rmrange):
    write(np.zeros((SIDE, SIDE)))
    assert polrm("in.fits", "out", rmrange=rmrange, **GIVEN)["rmrange"] == [-40, 60]
    with refused("rmrange=.* is not allowed"):
        polrm("in.fits", "bad", rmrange=[-40, 60] * u.arcsec)


def test_a_noise_cube_is_binned_like_a_list():
    levels = SIGMA * np.array([1, 1, 1, 5] * 2)
    write(np.zeros((SIDE, SIDE)))
    cube = np.broadcast_to(levels[:, None, None], (1, 8, SIDE, SIDE)).astype("f4")
    write_fits("rms.fits", cube, CRVAL4=FREQUENCIES[0], CDELT4=1e8)
    for sigma in (list(levels), "rms.fits"):
        result = polbias("in.fits", "out", binchans=4, sigma=sigma, noisecorrelation=3, overwrite=True)
        assert result["sigma"] == pytest.approx([SIGMA * 28**0.5 / 4] * 2)


@pytest.mark.parametrize("together", [False, True])
def test_polflux_refuses_bins_that_straddle_the_channels_of_a_region(together):
    write(np.full((SIDE, SIDE), 9.0), noisy=False)
    regions = [
        "box[[2pix,2pix],[20pix,20pix]], range=[0chan,3chan]",
        "box[[30pix,30pix],[48pix,48pix]], range=[4chan,7chan]",
    ]
    alone = polflux("in.fits", region=regions[0], binchans="all", **GIVEN)["rows"]
    given = "\n".join(["#CRTFv0", *regions]) if together else regions
    with refused("binchans averages the channels 0 and 4, but the region"):
        polflux("in.fits", region=given, binchans="all", **GIVEN)
    rows = polflux("in.fits", region=given, binchans=4, **GIVEN)["rows"]
    assert [row["flux"] for row in rows] == pytest.approx([alone[0]["flux"]] * 2, rel=1e-3)


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_spectral_masks_a_flagged_channel_whose_sigma_is_given(blank):
    z = 5 + noise(5, SIDE, 8)
    z[3] = blank * (1 + 1j)
    write_cube("in.fits", z, frequencies=FREQUENCIES)
    polbias("in.fits", "out", method="spectral", **GIVEN)
    assert np.isfinite(values("out.pola")).any(axis=(1, 2)).tolist() == [c != 3 for c in range(8)]


@pytest.mark.parametrize("where", [{}, {"rings": [0, 40]}, {"binchans": 2}], ids=str)
def test_aperturemask_counts_the_pixels_of_an_equal_region(where):
    write(6 * skies.blob(SIDE, 14), 60 * skies.blob(SIDE, 14))
    inside = np.zeros((1, 1, SIDE, SIDE), "f4")
    inside[..., 20:41, 25:36] = 1
    write_fits("mask.fits", inside, unit="")
    expected = polflux("in.fits", box="25,20,35,40", **where)["rows"]
    for mask in ("mask.fits", '"mask.fits" > 0.1'):
        rows = polflux("in.fits", aperturemask=mask, **where)["rows"]
        for key in ("npixels", "flux", "flux_error", "iflux", "netflux"):
            assert [row[key] for row in rows] == pytest.approx([row[key] for row in expected], rel=1e-5)


def test_aperturemask_leaves_out_the_sources_of_a_catalogue():
    write(np.full((SIDE, SIDE), 9.0))
    write_fits("mask.fits", (np.indices((SIDE, SIDE))[1] < 32)[None, None].astype("f4"), unit="")
    with open("two.csv", "w") as file:
        file.write("x,y\n10,10\n50,10\n")
    plain, masked = (
        polflux("in.fits", catalog="two.csv", chans=0, aperturemask=m, **GIVEN)["rows"]
        for m in ("", "mask.fits")
    )
    assert masked[0] == plain[0] and (masked[1]["flux"], masked[1]["flag"]) == (None, "empty")
    with refused("aperturemask='nothing > 1' cannot be used"):
        polflux("in.fits", aperturemask="nothing > 1")


@pytest.mark.slow
@MAKES_MAPS
def test_polplot_replays_the_chain_and_the_leakage(task):
    source = skies.blob(SIDE, 12)
    write(thin(30 * source, 20, frequencies=FREQUENCIES), 300 * source, WIDTHS)
    write_fits("shares.fits", np.full((1, 1, SIDE, SIDE), 0.01, "f4"), unit="")
    options = {"commonbeam": "4.5arcsec", "smoothto": "6arcsec", "leakage": "shares.fits", **GIVEN}
    written = run(task, **options)
    task("in.fits", "few", **options, **({"rmrange": [-60, 60]} if task is polrm else {}))
    table = vector_table("few", channel=0 if task is polrm else 7, step=4)
    assert len(table.x) > 10 and table.warnings == []
    for name in ("snr", "polf", "polaerr", "polferr"):
        assert getattr(table, name) == pytest.approx(written[name][table.y, table.x], rel=2e-3), name


@pytest.mark.parametrize("parameter", ["sigma", "pbimage", "derotate", "leakage"])
def test_polplot_notices_a_replaced_companion(parameter):
    """Only a corner changes, far from the middle."""
    write(30 * skies.blob(SIDE, 12), 300 * skies.blob(SIDE, 12))
    level, unit = {"sigma": (SIGMA, "Jy/beam"), "derotate": (3, "rad/m2")}.get(parameter, (0.05, ""))
    image = np.full((1, 1, SIDE, SIDE), level, "f4")
    polbias("in.fits", "out", chans=0, **{parameter: write_fits("with.fits", image, unit=unit)})
    assert vector_table().warnings == []
    image[..., :6, :6] *= -1 if parameter == "derotate" else 2
    write_fits("with.fits", image, unit=unit)
    assert f"The file of {parameter} has changed since out.poli was made" in vector_table().warnings[0]
    with refused("has changed since"):
        polplot("out", kind="check")


@pytest.mark.slow
def test_a_channel_that_polrm_left_out_stays_out_of_stokes_i():
    frequencies, source = np.linspace(1e9, 1.3e9, 300), skies.blob(24, 8)
    i = np.repeat(100 * source[None], 300, axis=0)
    i[151] = 1e6
    write_cube("in.fits", 10 * source + noise(6, 24, 300), i, frequencies)
    options = {"chans": "0~150;152~299", "rmrange": [-50, 50], **GIVEN}
    polrm("in.fits", "out", **options)
    table = vector_table(step=3)
    assert len(table.x) > 5 and table.i == pytest.approx(100 * SIGMA * source[table.y, table.x], rel=1e-4)
    polrm("in.fits", "mean", products=["stokesi"], **options)
    assert values("mean.stokesi")[0] == pytest.approx(100 * SIGMA * source, rel=1e-4)
    assert (read("mean.stokesi").stokes, read("mean.stokesi").unit) == (["I"], "Jy/beam")
