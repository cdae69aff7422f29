"""`smoothto`: the products at a larger beam, and their errors."""

import os

import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot
from images import SIGMA, read, refused, sky, values, write_each, write_fits

BEAM = {"beam": (3.0, 3.0, 0.0)}


def image(signal, seed=1, length=3.0, scale=1.0, total=None, name="in.fits", **options):
    """I, Q and U of a sky that is polarised by 10%. `scale` multiplies the noise."""
    rng = np.random.default_rng(seed)
    z, i = (skies.noise(rng, signal.shape, length) * scale for _ in range(2))
    planes = [
        (10 * np.abs(signal) if total is None else total) + i.real,
        (signal + z).real,
        (signal + z).imag,
    ]
    return write_fits(name, (SIGMA * np.array(planes)[:, None]).astype("f4"), **{**BEAM, **options})


def winding(size, peak):
    """A round source whose angle turns by 90° in four beams."""
    return peak * skies.blob(size, 40) * np.exp(1j * np.pi * np.arange(size) / 12)


def rms(name):
    return np.sqrt(np.nanmean(values(name) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("length", "guide"), [(3, True), (3, False), (0, True), (0, False)])
@pytest.mark.parametrize("beams", [1.5, 3, 6])
def test_blank_sky_scatters_as_its_errors_say(beams, length, guide):
    name = image(np.zeros((512, 512)), length=length)
    result = polbias(
        name, "out", smoothto=f"{3 * beams}arcsec", guide=guide, products=["poli", "snr", "noise"]
    )
    assert (result["method"], result["warnings"]) == ("adaptive", [])
    assert rms("out.snr") == pytest.approx(1, abs=0.15)
    assert rms("out.noise") == pytest.approx(rms("out.poli"), rel=0.15)


@pytest.mark.parametrize("beams", [1.5, 3, 6])
def test_a_source_whose_angle_winds_keeps_its_flux(beams):
    signal, near = winding(256, 20), skies.radius(256) < 65
    fluxes = []
    for scale in (1, -1):  # what is linear in the noise cancels in their mean
        polbias(
            image(signal, scale=scale), "out", smoothto=f"{3 * beams}arcsec", products="all", overwrite=True
        )
        fluxes.append(values("out.poli")[0, near].sum() / beams**2)
    assert np.mean(fluxes) == pytest.approx(SIGMA * np.abs(signal).sum(), rel=0.05)
    assert values("out.polf")[0, 128, 128] == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("unit", ["Jy/beam", "K"])
def test_it_is_what_imsmooth_makes_of_the_unsmoothed_map(unit, casatasks):
    name = write_fits("in.fits", sky(shape=(128, 128)), unit=unit)
    polbias(name, "plain")
    polbias(name, "out", smoothto=["12arcsec", "8arcsec", "-50deg"])
    casatasks.imsmooth(
        "plain.poli", major="12arcsec", minor="8arcsec", pa="-50deg", targetres=True, outfile="theirs"
    )
    ours, theirs = read("out.poli"), read("theirs")
    inner = np.s_[0, 25:-25, 25:-25]
    np.testing.assert_allclose(ours.values[inner], theirs.values[inner], atol=2e-3 * theirs.values.max())
    assert [ours.beam[key]["value"] for key in ("major", "minor", "positionangle")] == pytest.approx(
        [12, 8, -50]
    )


def test_blanks_and_edges_neither_spread_nor_dim_the_sky():
    signal = np.full((96, 96), 1000.0 + 0j)
    signal[30:50, 30:50] = signal[70, ::2] = np.nan
    polbias(image(signal), "out", smoothto="9arcsec", sigma=SIGMA, noisecorrelation=3, products="all")
    for product in ("poli", "pola", "polf", "polierr", "polaerr", "snr", "noise", "rms"):
        np.testing.assert_array_equal(np.isnan(values(f"out.{product}")[0]), np.isnan(signal), product)
    np.testing.assert_allclose(values("out.poli")[0, np.isfinite(signal)], 9000 * SIGMA, rtol=4e-3)


def test_the_noise_beside_blanks_is_the_sum_over_all_pairs_of_pixels():
    signal, response = np.zeros((24, 24)), np.broadcast_to(np.linspace(1, 0.3, 24), (1, 1, 24, 24))
    signal[8:14, 5:20] = np.nan
    pb = write_fits("pb.fits", response.astype("f4"), unit="")
    polbias(
        image(signal), "out", smoothto="6arcsec", sigma=SIGMA, noisecorrelation=3, pbimage=pb, products="rms"
    )
    y, x = np.nonzero(np.isfinite(signal))
    distance2 = (y[:, None] - y) ** 2 + (x[:, None] - x) ** 2
    weights = np.exp2(-4 * distance2 / (6**2 - 3**2))
    weights *= 4 / weights.sum(axis=1, keepdims=True) * SIGMA / response[0, 0, y, x]
    expected = np.sqrt(np.sum(weights @ np.exp2(-4 * distance2 / 3**2) * weights, axis=1))
    np.testing.assert_allclose(values("out.rms")[0, y, x], expected, rtol=0.03)


def test_the_angle_has_the_error_of_the_smoothed_vector():
    polbias(
        image(np.full((384, 384), np.exp(1j))),
        "out",
        smoothto="12arcsec",
        sigma=SIGMA,
        noisecorrelation=3,
        products="all",
    )
    off = np.abs(skies.angle_difference(values("out.pola"), np.degrees(0.5)))
    assert np.mean(off < values("out.polaerr")) == pytest.approx(0.68, abs=0.05)


def test_cuts_and_vectors_follow_the_vector_where_the_intensity_is_clear():
    name = image(winding(192, 8))
    polbias(name, "all", smoothto="45arcsec", snrcut=5, products="all")
    assert values("all.snr")[0, 96, 96] > 30
    assert np.isfinite(values("all.polf")[0, 96, 96])
    assert np.isnan(values("all.pola")).all()
    polbias(name, "out", smoothto="45arcsec")
    polbias(name, "errors", smoothto="45arcsec", products=["poli", "pola", "polaerr", "snr"])
    assert polplot("out", snrcut=5)["nvectors"] == 0
    os.remove(name)
    assert polplot("errors", snrcut=5)["nvectors"] == 0


def test_polplot_repeats_the_run():
    name = write_fits("in.fits")
    polbias(name, "out", smoothto="9arcsec")
    polbias(name, "all", smoothto="9arcsec", products="all")
    results = [
        polplot(prefix, tablefile=f"{prefix}.csv", plotfile=f"{prefix}.png") for prefix in ("out", "all")
    ]
    assert results[0]["nvectors"] > 3
    assert not results[0]["warnings"]
    ours, theirs = (np.genfromtxt(f"{prefix}.csv", delimiter=",")[1:] for prefix in ("out", "all"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    assert not polplot("out", kind="check", plotfile="check.png")["warnings"]


def test_blocks_give_the_whole_plane(small_blocks):
    name = image(winding(300, 5))
    options = {"smoothto": "12arcsec", "products": "all", "sigma": SIGMA, "noisecorrelation": 3}
    polbias(name, "whole", **options)
    small_blocks(side=128)
    polbias(name, "part", box="100,120,299,200", **options)
    for product in ("poli", "snr", "polaerr", "noise"):
        expected = values(f"whole.{product}")[:, 120:201, 100:]
        np.testing.assert_allclose(values(f"part.{product}"), expected, atol=1e-3 * np.abs(expected).max())


def test_each_channel_comes_from_its_own_beam():
    widths = (3, 4, 6)
    planes = [1000 * SIGMA * skies.blob(96, width) for width in widths]
    data = sky(channels=3, shape=(96, 96), peak=0) + np.array(planes, "f4")
    cards = {
        f"{key}{n}": w / 3600 * (key != "BPA")
        for n, w in enumerate(widths, 1)
        for key in ("BMAJ", "BMIN", "BPA")
    }
    name = write_fits("in.fits", data, beam=None, **cards)
    polbias(name, "out", smoothto="8arcsec")
    assert values("out.poli")[:, 48, 48] == pytest.approx([1000 * SIGMA * 2**0.5] * 3, rel=0.02)
    with refused("smaller than the beam.*at least 6 x 6"):
        polbias(name, "other", smoothto="5arcsec")
    polbias(name, "other", smoothto="5arcsec", chans="0~1")


def test_polflux_gives_the_same_flux_and_error_at_the_new_beam():
    name, where = image(winding(256, 8)), {"region": "circle[[128pix,128pix],70pix]"}
    [plain], [smoothed] = polflux(name, **where)["rows"], polflux(name, smoothto="9arcsec", **where)["rows"]
    for key, tolerance in {"flux": 0.01, "iflux": 0.01, "flux_error": 0.1, "qflux_error": 0.1}.items():
        assert smoothed[key] == pytest.approx(plain[key], rel=tolerance), key
    assert smoothed["nbeams"] == pytest.approx(plain["nbeams"] / 9)


def test_polflux_measures_a_catalogue_at_the_new_beam():
    name = image(500 * skies.blob(128, 6) + 0j)
    with open("sources.csv", "w") as file:
        file.write("x,y\n64,64\n")
    [row] = polflux(name, catalog="sources.csv", smoothto="30arcsec")["rows"]
    assert row["flux"] == pytest.approx(500 * SIGMA * 4 * 900 / (900 + 27), rel=0.02)


def test_a_method_whose_bias_would_stand_out_draws_a_warning():
    for method in ("mmf", "wk"):
        result = polbias(image(np.zeros((96, 96)), length=0), method, method=method, smoothto="9arcsec")
        assert any("pass for emission" in text for text in result["warnings"])


def test_refusals():
    name = write_fits("in.fits")
    for given, message in {"9": "is no beam", "2arcsec": "smaller than", "9deg": "wider than"}.items():
        with refused(f"smoothto.*{message}"):
            polbias(name, "out", smoothto=given)
    write_fits(name, beam=None)
    with refused("smoothto needs the beam"):
        polbias(name, "out", smoothto="9arcsec")
    names = [*write_each(sky(), "QU"), *write_each(sky(), "I", beam=(9, 9, 0))]
    with refused("polf needs Stokes I.*one beam"):
        polbias(names, "out", smoothto="9arcsec", products="polf")
