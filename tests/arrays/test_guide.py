"""Stokes I as a guide, and the angle that each pixel is given."""

import numpy as np
import pytest
from scipy import stats

import skies
from casapolbias.noise.model import NoiseSpec


def observed(signal, length=3, seed=1, fraction=0.1):
    """Q + iU and Stokes I."""
    rng = np.random.default_rng(seed)
    z, i = (skies.noise(rng, signal.shape, length) for _ in range(2))
    return (signal + z).astype("c8"), (np.abs(signal) / fraction + i.real).astype("f4")


def grid_of_points(size, peak):
    places = np.zeros((size, size), bool)
    places[24::48, 24::48] = True
    return places, peak * skies.point_sources(np.random.default_rng(2), size, 3, places)


@pytest.mark.parametrize("length", [0, 3, (6, 3)])
def test_blank_sky_has_the_gaussian_noise_of_q(length):
    z, i = observed(np.zeros((768, 768)), length)
    maps = skies.whole_maps(z, "adaptive", layers={"I": i}, products=("poli", "snr", "noise"))
    for name, found in skies.products_of(maps).items():
        assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=0.03), name
        assert (stats.skew(found, None), stats.kurtosis(found, None)) == pytest.approx((0, 0), abs=0.08), name
    assert skies.debiased(z, "adaptive").intensity.std() > 1.1


@pytest.mark.parametrize("sigma", [0.9, 1.1])
def test_a_wrong_sigma_leaves_blank_sky_at_zero_but_is_still_noticed(sigma):
    z, i = observed(np.zeros((512, 512)))
    assert abs(skies.debiased(z, i=i, sigma=sigma).intensity.mean()) < 0.04
    with pytest.warns(Warning, match="sigma"):
        skies.debiased(z, i=i, sigma=sigma**3)


@pytest.mark.parametrize("total", ["positive", "negative", "masked"])
def test_a_source_that_stokes_i_may_show_is_treated_as_without_a_guide(total):
    places, signal = grid_of_points(384, 3)
    z, i = observed(signal)
    i = {"positive": i, "negative": -i, "masked": np.where(np.abs(signal) > 0.1, np.nan, i)}[total]
    guided, alone = (skies.debiased(z, sigma=1.0, noisecorrelation=3, **guide) for guide in ({"i": i}, {}))
    assert guided.reason.endswith("guided by Stokes I")
    np.testing.assert_allclose(guided.intensity[places], alone.intensity[places], atol=1e-4)


@pytest.mark.parametrize("kind", ["points", "patch"])
def test_structure_where_stokes_i_is_empty_turns_the_guide_off(kind):
    patch = skies.square(512, 160) * 1.5 * skies.noise(np.random.default_rng(3), 512, 8)
    z, i = observed(grid_of_points(512, 5)[1] if kind == "points" else patch, fraction=np.inf)
    result = skies.debiased(z, i=i, sigma=1.0, noisecorrelation=3)
    assert "not guided" in result.reason
    alone = skies.debiased(z, sigma=1.0, noisecorrelation=3)
    np.testing.assert_array_equal(result.intensity, alone.intensity)


@pytest.mark.parametrize("size", [64, 128, 256])
def test_noise_alone_leaves_the_guide_on(size):
    draws = (observed(np.zeros((size, size)), seed=seed) for seed in range(20))
    assert not any("not guided" in skies.debiased(z, i=i).reason for z, i in draws)


@pytest.mark.parametrize("snr", [5, 10, 20])
def test_the_angle_keeps_the_dispersion_of_a_turbulent_field(snr):
    truth = skies.turbulent(np.random.default_rng(4), 384, 3).real
    truth *= 7 / truth.std()
    z, i = observed(snr * np.exp(2j * np.radians(truth)))

    def dispersion(mode):
        options = {"products": ("pola", "polaerr"), "anglemode": mode}
        maps = skies.whole_maps(z, "adaptive", NoiseSpec([1.0], None, 3.0), {"I": i}, **options)
        return np.sqrt(maps.product("pola").var() - np.mean(maps.product("polaerr") ** 2))

    assert dispersion("auto") == pytest.approx(7, rel=0.1)
    assert dispersion("filtered") < 0.95 * dispersion("auto")


@pytest.mark.parametrize("method", ["adaptive", "mmf"])
def test_which_pixels_get_their_own_angle(method):
    z, _ = observed(8 * skies.blob(128, 40), 0)
    own, modes = np.degrees(np.angle(z)) / 2, ("auto", "pixel", "filtered")
    auto, pixel, filtered = (skies.whole_maps(z, method, anglemode=mode) for mode in modes)
    np.testing.assert_allclose(pixel.product("pola"), own, atol=1e-3)
    bright = (auto.product("snr") >= 3) & (method == "adaptive")
    np.testing.assert_allclose(
        auto.product("pola"), np.where(bright, own, filtered.product("pola")), atol=1e-3
    )
    assert np.abs(skies.angle_difference(filtered.product("pola"), own)).mean() > 10


def test_leakage_adds_to_the_errors_and_not_to_the_data():
    z, i = observed(300 * skies.blob(128, 10))
    products = ("poli", "polierr", "polaerr", "polferr")
    plain, leaky = (
        skies.products_of(skies.whole_maps(z, layers={"I": i, "leakage": share}, products=products))
        for share in (0.0, 0.01)
    )
    np.testing.assert_array_equal(leaky["poli"], plain["poli"])
    np.testing.assert_allclose(leaky["polierr"], np.hypot(plain["polierr"], 0.01 * i), rtol=1e-5)
    assert leaky["polaerr"][64, 64] == pytest.approx(np.degrees(0.01 / 0.1) / 2, rel=0.02)
    assert leaky["polferr"][64, 64] == pytest.approx(0.01, rel=0.02)


@pytest.mark.filterwarnings("ignore:The base level")
@pytest.mark.parametrize("height", [1e4, 1e6, 1e30])
@pytest.mark.parametrize(("length", "guided"), [(3, True), (3, False), (0, False)])
def test_one_huge_pixel_leaves_the_sky_around_it_alone(height, length, guided):
    z, i = observed(np.full((128, 128), 1 + 0j), length)
    options = {"sigma": 1.0, "noisecorrelation": length, "i": i if guided else None}
    before = skies.debiased(z, "adaptive", **options).intensity
    z[64, 64] = 1j * height
    after, radius = skies.debiased(z, "adaptive", **options), skies.radius(128)
    assert np.abs(after.intensity - before)[radius > 3 * max(length, 1)].max() < 0.1
    assert (after.intensity[64, 64], after.angle[64, 64]) == pytest.approx((height, 45))


def test_the_blend_fades_gradually_around_a_very_bright_source():
    z, i = observed(np.zeros((256, 256)), 10)
    i += 1e6 * skies.blob(256, 10).astype("f4")
    maps = skies.whole_maps(z, "adaptive", NoiseSpec([1.0], None, 10.0), {"I": i}, products=("noise",))
    guided = maps.reference.guided[128, 128:180]
    assert (guided[0], guided.max()) == (0, 1)
    assert np.abs(np.diff(guided)).max() < 0.4
