"""Without any option, a map follows the significant pixels, the local noise and the run's settings."""

import numpy as np
import pytest
from astropy.io import fits

import observations
import skies
from casapolbias import polbias, polplot
from figures import drawn, vector_table
from images import SIGMA, sky, values, write_fits

SIZE = 160
SOURCE = skies.blob(SIZE, 16)


def corrected_field(peak=12.0, i_per_p=10.0):
    """A source in the middle of a primary beam whose noise rises twentyfold."""
    response = skies.primary_beam(SIZE, 20).astype("f4")
    data = sky(shape=(SIZE, SIZE), peak=0) / response
    data[:2, 0] += SIGMA * peak * np.array([i_per_p * SOURCE, SOURCE], "f4")
    write_fits("pb.fits", response[None, None], unit="", beam=None)
    polbias(write_fits("in.fits", data), "out", pbimage="pb.fits")


def test_the_rim_of_a_primary_beam_sets_neither_colours_nor_contours_nor_vectors():
    corrected_field()
    poli = values("out.poli")[0] / SIGMA
    assert np.nanmax(poli) > 2.5 * poli[SOURCE > 0.5].max(), "the rim's noise outshines the source"
    figure = drawn(view="all", step=1)
    assert figure.label == "Polarised intensity (mJy/beam)"
    assert figure.image.norm.vmax == pytest.approx(poli[SOURCE > 0.5].max() * SIGMA * 1e3)
    assert np.nanmax(figure.values) <= figure.image.norm.vmax * (1 + 1e-6)
    assert "too noisy" in figure.notes
    corners = np.concatenate([line for level in figure.contours.allsegs for line in level])
    assert np.hypot(*(corners - SIZE // 2).T).max() < 22
    assert len(figure.centres) > 200
    assert np.hypot(*(figure.centres - SIZE // 2).T).max() < 22
    assert np.hypot(*(figure.centres[figure.lengths.argmax()] - SIZE // 2)) < 5


def test_a_chance_peak_of_i_on_the_rim_brings_no_contours():
    corrected_field()
    with fits.open("in.fits", mode="update") as hdus:
        hdus[0].data[0, 0, 12, 80] = 5.2 * SIGMA / skies.primary_beam(SIZE, 20)[12, 80]
    polbias("in.fits", "out", pbimage="pb.fits", overwrite=True)
    corners = np.concatenate([line for level in drawn(view="all").contours.allsegs for line in level])
    assert np.hypot(*(corners - SIZE // 2).T).max() < 22


def test_ripples_of_i_that_smoothing_brings_out_are_no_emission():
    data = sky(shape=(SIZE, SIZE))
    data[0] += 1.2 * SIGMA * np.sin(np.arange(SIZE) / 8, dtype="f4")
    polbias(write_fits("in.fits", data), "out", smoothto="12arcsec")
    corners = np.concatenate([line for level in drawn(view="all").contours.allsegs for line in level])
    assert np.hypot(*(corners - SIZE // 2).T).max() < 25


def test_a_colour_range_of_the_user_shows_the_rim():
    corrected_field()
    figure = drawn(view="all", colorrange="0,5mJy")
    assert np.array_equal(np.isfinite(figure.values), np.isfinite(values("out.poli")[0]))


def test_without_the_cut_in_i_blank_sky_gets_vectors_that_do_not_set_the_scale():
    corrected_field()
    usual, uncut = vector_table(step=1), vector_table(step=1, icut=0, view="all")
    assert (np.hypot(uncut.x - SIZE // 2, uncut.y - SIZE // 2) > 30).sum() > 5
    assert uncut.length[0] / uncut.poli[0] == pytest.approx(usual.length[0] / usual.poli[0], rel=1e-3)


def test_the_view_closes_in_on_the_emission():
    corrected_field()
    (left, right), (bottom, top) = drawn().axes.get_xlim(), drawn().axes.get_ylim()
    assert 40 < left < 62 and 98 < right < 120 and 40 < bottom < 62 and 98 < top < 120
    assert drawn(view="all").axes.get_xlim() == (-0.5, SIZE - 0.5)


@pytest.mark.slow
def test_a_mosaic_from_tclean_has_vectors_only_on_its_source(casatasks):
    """The source is in the northern pointing alone, which the others barely overlap."""
    vis = observations.observe("m.ms", [(0, 35), (-35, -25), (35, -25)], source=(0.02, 0.001, 0.002))
    grid = {
        "imsize": 216,
        "cell": "0.9arcsec",
        "phasecenter": f"J2000 {observations.RA}deg {observations.DEC}deg",
    }
    cleaning = {"niter": 200, "gain": 0.3, "mask": "circle[[108pix,147pix],3pix]"}
    casatasks.tclean(vis, imagename="m", stokes="IQUV", gridder="mosaic", pbcor=True, **grid, **cleaning)
    polbias("m.image.pbcor", "out", products="poli,pola,snr")
    assert np.sum(values("out.snr")[0, :120] > 3) > 5, "blank sky passes the cut in S/N alone"
    table = vector_table(view="all", step=1)
    assert len(table.x) > 5 and np.hypot(table.x - 108, table.y - 147).max() < 5
    assert np.ptp(drawn().axes.get_xlim()) < 50


def test_pure_noise_stays_pale_and_gets_no_vector():
    polbias(write_fits("in.fits", sky(peak=0)), "out")
    figure = drawn()
    assert figure.contours is None
    assert np.nanmax(figure.values) < 0.7 * figure.image.norm.vmax
    assert vector_table(step=1).warnings == ["No vector reaches snrcut=3."]


def test_a_foreground_without_stokes_i_is_named_and_can_be_kept():
    corrected_field(i_per_p=0)
    [warning] = vector_table().warnings
    assert "no Stokes I under them" in warning and "icut=0" in warning
    assert len(vector_table(icut=0).x) > 50
    assert drawn().image.norm.vmax > 1.0


def test_snrcut_holds_in_a_channel_that_was_left_uncorrected():
    data = sky(channels=3)
    field = 100 * SIGMA * skies.noise(np.random.default_rng(2), data.shape[2:], 60)
    data[1:3, 1] = field.real, field.imag
    polbias(write_fits("in.fits", data[1:3], first="Q"), "out")
    result = polplot("out", tablefile="v.csv", channel=1, snrcut=1e6)
    assert result["nvectors"] == 0
    assert any("snrcut" in warning for warning in result["warnings"])


def test_snrcut_on_a_map_without_any_noise():
    data = np.ones((2, 1, 40, 40), "f4") * skies.blob(40, 60).astype("f4")
    polbias(write_fits("in.fits", data, first="Q"), "out", method="none")
    usual, asked = vector_table(), vector_table(snrcut=1000)
    assert len(usual.x) > 100 and "snrcut was not applied" in usual.warnings[0]
    assert len(asked.x) == 0 and "nothing passes snrcut" in asked.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "settings"),
    [
        (1, {}),
        (1, {"method": "mas"}),
        (1, {"method": "wk", "sigma": 3 * SIGMA, "sigmau": 2 * SIGMA}),
        (1, {"method": "known-angle", "angleimage": "10deg"}),
        (1, {"method": "mmf", "boxsize": 9, "box": "20,10,90,80"}),
        (80, {"method": "mas", "sigma": list(np.linspace(1, 2, 80) * SIGMA)}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else str(value),
)
def test_the_table_has_what_the_run_would_have_written(channels, settings):
    data, channel = np.repeat(sky(), channels, axis=1), channels - 1
    polbias(write_fits("in.fits", data), "out", **settings)
    polbias("in.fits", "all", products="all", **settings)
    table = vector_table(channel=channel, snrcut=5)
    assert len(table.x) > 10
    for name in ("poli", "pola", "snr", "polf", "polierr", "polaerr", "polferr"):
        written = values(f"all.{name}")[channel, table.y, table.x]
        assert getattr(table, name) == pytest.approx(written, rel=2e-3), name
    x0, y0 = (20, 10) if "box" in settings else (0, 0)
    assert [table.i, table.q, table.u] == pytest.approx(data[:3, channel, table.y + y0, table.x + x0])
    assert np.isnan(table.rm).all()


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, "M 51, 1.402 GHz (channel 2)"),
        ({"CRVAL4": 230.538e9, "CDELT4": 30.5e3}, "M 51, 230.538061 GHz (channel 2)"),
        ({"CRVAL4": 144e6, "CDELT4": 1e5}, "M 51, 144.2 MHz (channel 2)"),
        ({"order": "xysd", "CRVAL4": -30.0}, "M 51, −20 rad/m² (channel 2)"),
        ({"CTYPE4": "VRAD", "CUNIT4": "m/s", "CRVAL4": 5e3, "CDELT4": 250, "RESTFRQ": 230.538e9}, "5.5 km/s"),
    ],
    ids=["wide", "narrow", "low", "depth", "velocity"],
)
def test_a_cube_says_which_channel_it_shows(options, title):
    polbias(write_fits("in.fits", sky(channels=3, shape=(64, 64)), OBJECT="M 51", **options), "out")
    assert title in drawn(channel=2).title


def test_a_few_noisy_fractions_set_neither_the_key_nor_the_colours():
    """A core is polarised by 2%. Around it, noise on faint Stokes I passes the cuts at 50% and more."""
    data = sky(peak=0)
    core, halo = 1000 * skies.blob((96, 112), 10), 5 * (skies.radius((96, 112)) < 45)
    data[:2, 0] += SIGMA * np.array([core + halo, 0.02 * core], "f4")
    polbias(write_fits("in.fits", data), "out", method="mas", sigma=SIGMA, noisecorrelation=3)
    table = vector_table(vectorscale="polf", step=1)
    noisy, real = table.polf > 0.4, table.snr > 6
    assert noisy.sum() > 5 and table.polf[real] == pytest.approx(0.02, abs=0.01)
    assert 0.5 < np.median(table.length[real]) < 1 and table.length.max() < 2.5
    figure = drawn(vectorscale="polf", step=1, background="polf")
    assert 2 <= float(next(iter(figure.bars)).split()[2]) <= 10 and 2 < figure.image.norm.vmax < 5
    dotted = figure.axes.collections[-1]
    assert dotted is not figure.vectors and len(dotted.get_segments()) >= noisy.sum()
    assert "Dotted: noisy fractions, cut short at" in figure.notes
    fixed = vector_table(vectorscale="polf", step=1, vectorkey="1%", vectorlength=1)
    assert fixed.length == pytest.approx(100 * fixed.polf, rel=1e-5)
