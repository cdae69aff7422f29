"""`binchans` and `derotate`."""

import numpy as np
import pytest
from scipy.constants import c

import skies
from casapolbias import debias, polbias, polflux, polplot
from images import SIGMA, assert_same, opened, read, refused, sky, values, write_casa, write_fits

WHOLE = "circle[[56pix,48pix],20pix]"


def axis_of(name, count):
    with opened(name) as image:
        return [image.toworld([0, 0, 0, channel])["numeric"][3] for channel in range(count)]


def rotated(rm, channels=8, width=2e7):
    """A source at +30° at zero wavelength, behind this RM (a number or a map)."""
    data = sky(channels=channels, peak=0)
    turn = np.radians(30) + np.multiply.outer(
        (c / (1.4e9 + width * np.arange(channels))) ** 2, rm * np.ones((96, 112))
    )
    z = 100 * SIGMA * skies.blob((96, 112), 10) * np.exp(2j * turn)
    data[:3] += np.array([10 * np.abs(z), z.real, z.imag], "f4")
    return write_fits("in.fits", data, CDELT4=width)


def has(result, words):
    return any(words in text for text in result["warnings"])


@pytest.mark.parametrize(("order", "outformat"), [("xysf", "casa"), ("xysf", "fits"), ("xysd", "casa")])
def test_it_is_the_run_on_a_cube_that_was_averaged_before(order, outformat):
    data = sky(channels=11)
    name = write_fits("in.fits", data, order=order)
    result = polbias(name, "out", binchans=3, chans="2~10", outformat=outformat)
    means = data[:, 2:].reshape(4, 3, 3, 96, 112).mean(axis=2)
    expected = debias(means[1], means[2], i=means[0]).intensity
    np.testing.assert_allclose(values(result["outputs"]["poli"]), expected, atol=0.1 * SIGMA)
    assert (result["channels"], result["bins"]) == ([0, 1, 2], [[2, 3, 4], [5, 6, 7], [8, 9, 10]])
    assert axis_of(result["outputs"]["poli"], 3) == pytest.approx(axis_of(name, 11)[3::3], rel=1e-9)
    assert not result["warnings"]


def test_a_faint_line_keeps_its_flux():
    """Each of many clouds is two beams wide, and peaks at 1.5 σ in a line that is 12 channels wide."""
    rng, places = np.random.default_rng(1), np.zeros((256, 256), bool)
    places[16::32, 16::32] = True
    clouds, line = skies.point_sources(rng, 256, 6, places), np.exp2(-4 * ((np.arange(24) - 11.5) / 12) ** 2)
    signal = 1.5 * line[:, None, None] * clouds
    z, i = (np.array([skies.noise(rng, 256, 3) for _ in line]) for _ in range(2))
    planes = [10 * np.abs(signal) + i.real, (signal + z).real, (signal + z).imag]
    name = write_fits("in.fits", (SIGMA * np.array(planes)).astype("f4"), beam=(3, 3, 0))
    near = np.abs(clouds) > 0.1
    # The noise along the true direction is known, and would only blur the figure.
    truth = (np.abs(signal) + (z * np.exp(-1j * np.angle(clouds))).real).mean(axis=0)[near].sum()
    polbias(name, "each")
    assert not polbias(name, "out", binchans="all")["warnings"]
    assert values("each.poli").mean(axis=0)[near].sum() < 0.75 * SIGMA * truth
    assert values("out.poli")[0, near].sum() == pytest.approx(SIGMA * truth, rel=0.1)


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_gaps_flagged_channels_and_blanks(blank):
    data = sky(channels=10)
    data[:, 1] = data[:, 2, :10] = blank
    result = polbias(write_casa("in", data), "out", method="none", binchans=3, chans="0~2,7~9")
    assert result["bins"] == [[0, 2], [], [7, 8], [9]]
    assert result["warnings"] == []
    data[:, 2, :10] = np.nan
    for found, members in zip(values("out.poli"), result["bins"]):
        expected = np.hypot(*data[1:3, members].mean(axis=1)) if members else np.nan
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4 * SIGMA)


@pytest.mark.parametrize("said", ["sigma", "image", "noisechans"])
def test_the_given_noise_is_that_of_the_input(said):
    """After Hanning smoothing, the mean of 8 channels has 0.536 of their noise, and not 1/√8."""
    data = sky(channels=26, peak=0)
    data = (data[:, :-2] + 2 * data[:, 1:-1] + data[:, 2:]) / np.float32(6**0.5)
    noise_image = write_fits("rms.fits", np.full((1, 1, 96, 112), SIGMA, "f4"))
    options = {
        "sigma": {"sigma": SIGMA},
        "image": {"sigma": noise_image},
        "noisechans": {"noisechans": "0~9"},
    }[said]
    result = polbias(write_fits("in.fits", data), "out", binchans="all", chans="12~19", **options)
    assert result["sigma"] == pytest.approx([0.536 * SIGMA], rel=0.05)
    assert not result["warnings"]


def test_sigma0_can_be_given_back():
    name = write_fits("in.fits", sky(channels=6))
    first = polbias(name, "first", binchans=2, chans="2~5")
    assert first["sigma0"][2:] == pytest.approx([SIGMA] * 4, rel=0.06)
    assert polbias(name, "again", binchans=2, chans="2~5", sigma=first["sigma0"])["sigma"] == pytest.approx(
        first["sigma"], rel=0.01
    )


def test_a_point_keeps_its_flux_over_channels_with_unlike_beams():
    widths = (3, 4, 6)
    data = sky(channels=3, peak=0) + np.array([3000 * SIGMA * skies.blob((96, 112), w) for w in widths], "f4")
    cards = {
        f"{key}{n}": w / 3600 * (key != "BPA")
        for n, w in enumerate(widths, 1)
        for key in ("BMAJ", "BMIN", "BPA")
    }
    result = polflux(write_fits("in.fits", data, beam=None, **cards), binchans="all", region=WHOLE)
    assert result["rows"][0]["qflux"] == pytest.approx(3000 * SIGMA, rel=0.01)
    assert has(result, "averages beams")


def test_selections_follow_the_bins():
    data = sky(channels=6)
    name, keep = write_casa("in", data), np.zeros_like(data)
    keep[:, 1, :40] = keep[:, 4, 60:] = 1
    polbias(name, "whole", binchans=3)
    polbias(name, "out", binchans=3, box="10,20,100,90", mask=write_casa("keep", keep))
    expected = np.where(keep[0, [1, 4]] > 0, values("whole.poli"), np.nan)[:, 20:91, 10:101]
    np.testing.assert_allclose(values("out.poli"), expected, atol=1e-3 * SIGMA)


@pytest.mark.parametrize("where", [{"region": WHOLE}, {"rings": [0, 20]}, {"catalog": "sources.csv"}])
def test_polflux_has_a_row_for_each_bin(where):
    with open("sources.csv", "w") as file:
        file.write("x,y\n56,48\n")
    name = write_fits("in.fits", sky(channels=7))
    each, bins = (polflux(name, chans="1~6", binchans=n, **where)["rows"] for n in (1, 3))
    for row, members in zip(bins, (each[:3], each[3:])):
        for key in ("qflux", "iflux", "frequency"):
            assert row[key] == pytest.approx(np.mean([member[key] for member in members]), rel=1e-4)
        assert row["qflux_error"] == pytest.approx(members[0]["qflux_error"] / 3**0.5, rel=0.25)
    assert [row["channel"] for row in bins] == [0, 1]


def test_rotation_within_a_bin_draws_a_warning_unless_it_is_taken_back():
    name = rotated(150.0)
    assert has(polbias(name, "out", binchans="all"), "Faraday rotation")
    assert not polbias(name, "back", binchans="all", derotate=150)["warnings"]
    assert values("out.poli")[0, 48, 56] < 80 * SIGMA
    assert values("back.poli")[0, 48, 56] == pytest.approx(100 * SIGMA, rel=0.02)
    assert values("back.pola")[0, 48, 56] == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize("smoothto", ["", "6arcsec"])
def test_derotate_gives_the_angle_at_zero_wavelength(smoothto):
    rm = np.broadcast_to(np.linspace(-400, 300, 112), (96, 112))
    name, known = rotated(rm, channels=3), np.where(np.arange(96)[:, None] < 50, rm, np.nan)
    rm_image = write_fits("rm.fits", known[None, None].astype("f4"), unit="rad/m/m")
    polbias(name, "plain", smoothto=smoothto)
    polbias(name, "out", derotate=rm_image, smoothto=smoothto, products=["poli", "pola", "polaerr"])
    np.testing.assert_array_equal(values("out.poli"), values("plain.poli"))
    np.testing.assert_allclose(values("out.pola")[:, 45:50, 53:60], 30, atol=1.5)
    assert np.isnan(values("out.pola")[:, 50:]).all()
    assert np.isnan(values("out.polaerr")[:, 50:]).all()
    result = polflux(name, derotate=rm_image, smoothto=smoothto, region=WHOLE)
    assert [row["angle"] for row in result["rows"]] == pytest.approx([30] * 3, abs=0.6)
    assert has(result, "derotate is masked")


def test_polplot_repeats_the_run():
    name, options = rotated(150.0), {"binchans": 3, "chans": "1~6", "derotate": "150 rad/m^2"}
    polbias(name, "out", **options)
    polbias(name, "all", products="all", **options)
    for prefix in ("out", "all"):
        assert not polplot(prefix, channel=1, tablefile=f"{prefix}.csv")["warnings"]
    ours, theirs = (np.genfromtxt(f"{prefix}.csv", delimiter=",")[1:] for prefix in ("out", "all"))
    assert len(ours) > 3
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_bfield_at_a_low_frequency_draws_a_warning():
    name = write_fits("in.fits")
    [text] = polbias(name, "low", bfield=True)["warnings"]
    assert "derotate" in text and "polrm" in text
    assert not polbias(name, "back", bfield=True, derotate=0)["warnings"]
    assert_same("back", "low")
    assert not polbias(write_fits(name, CRVAL4=2.2e10), "high", bfield=True)["warnings"]
    assert read("high.pola").keywords["bfield"]


def test_refusals():
    name = write_fits("in.fits", sky(channels=2))
    for given in (0, -2, "some"):
        with refused("binchans=.* is not allowed"):
            polbias(name, "out", binchans=given)
    for given, message in {"5deg": "neither an image nor an RM", name: "image of RMs"}.items():
        with refused(message):
            polbias(name, "out", derotate=given)
    write_fits(name, order="xys")
    with refused("derotate needs the frequency"):
        polbias(name, "out", derotate=5)
