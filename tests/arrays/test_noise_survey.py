"""The noise is measured, given or followed across the map."""

import numpy as np
import pytest

import skies
from casapolbias import PolbiasWarning, debias
from casapolbias.arrays.planes import Window
from casapolbias.noise.model import NoiseSpec

NOISES = pytest.mark.parametrize("length", [0, 4], ids=["white", "correlated"])


@pytest.mark.parametrize("spoiler", ["nothing", "bright", "extended", "blanks", "padding"])
@pytest.mark.parametrize("length", [0, 3, (6, 3)], ids=str)
def test_sigma_and_correlation_length(length, spoiler):
    rng = np.random.default_rng(1)
    z = skies.noise(rng, 512, length)
    if spoiler == "bright":
        z += 1e4 * skies.point_sources(rng, 512, 6, rng.random(z.shape) < 1e-4)
    elif spoiler == "extended":
        z += 3 * skies.square(512, 320)
    elif spoiler == "blanks":
        z[(skies.radius(512) > 240) | (rng.random(z.shape) < 0.02)] = np.nan
    elif spoiler == "padding":
        z = np.pad(z, 150)
    noise = skies.whole_maps(2e-5 * z, "none").noise
    assert noise.sigma == pytest.approx(2e-5, rel=0.03)
    assert noise.correlation.fwhm == pytest.approx(np.prod(np.broadcast_to(length, 2)) ** 0.5, rel=0.04)


def test_a_tilted_correlation_is_measured_as_it_lies():
    stretched = skies.noise(np.random.default_rng(2), 512, (6, 3))
    sheared = np.stack([np.roll(row, y) for y, row in enumerate(stretched)])
    y, x = np.mgrid[-6:7, -6:7]
    expected = np.exp2(-4 * ((y / 6) ** 2 + ((x - y) / 3) ** 2))
    maps = skies.whole_maps(sheared)
    np.testing.assert_allclose(maps.noise.correlation.at_pixels(6), expected, atol=0.03)
    assert abs(maps.product("poli").mean()) < 0.05


@pytest.mark.parametrize(("told", "limit"), [("pb", 0.1), ("sigma", 0.1), ("nothing", 0.15)])
@pytest.mark.parametrize(("length", "seed"), [(3, 1), (3, 2), (5, 3)])
def test_noise_that_rises_fivefold(length, seed, told, limit):
    pb, r = skies.primary_beam(1024), skies.radius(1024) / 512
    z = (skies.noise(np.random.default_rng(seed), 1024, length) * (1 / pb)).astype(np.complex64)
    result = skies.debiased(z, **{"pb": {"pb": pb}, "sigma": {"sigma": 1 / pb}, "nothing": {}}[told])
    snr = result.intensity * pb
    assert result.method == "adaptive"
    assert abs(snr[r < 0.3].mean()) <= limit
    assert abs(snr[(r > 0.9) & (r <= 1)].mean()) <= limit


def test_one_sigma_for_noise_that_varies_draws_a_warning():
    z = skies.noise(np.random.default_rng(3), 400, 3) * (1 / skies.primary_beam(400))
    with pytest.warns(PolbiasWarning) as caught:
        skies.debiased(z, sigma=2.2)
    assert any("varies across the map" in str(warning.message) for warning in caught)


def test_a_sigma_that_the_image_contradicts_is_used_with_a_warning():
    with pytest.warns(PolbiasWarning, match=r"scatters 0\.50 times"):
        assert skies.debiased(skies.noise(np.random.default_rng(4), 400), "wk", sigma=2).sigma == 2


def test_noiseregion_alone_sets_the_level():
    z = skies.noise(np.random.default_rng(5), 400, 3)
    z[:, 200:] *= 3
    region = np.zeros(z.shape)
    region[:, 200:] = 1
    maps = skies.whole_maps(
        z, spec=NoiseSpec(region=Window(0, 400, 200, 400)), layers={"noiseregion": region}
    )
    assert maps.noise.sigma == pytest.approx(3, rel=0.04)


@NOISES
@pytest.mark.parametrize("given", [False, True])
def test_noise_that_differs_tenfold_between_channels(length, given):
    rng, levels = np.random.default_rng(6), np.array([1, 10, 3.0])
    cube = np.stack([level * skies.noise(rng, 384, length) for level in levels])
    result = skies.debiased(cube, sigma=levels if given else None)
    np.testing.assert_allclose(result.sigma, levels, rtol=0.03)
    np.testing.assert_allclose(result.intensity.mean((1, 2)) / levels, 0, atol=0.1)


def test_unequal_noise_is_measured_in_each():
    z = skies.noise(np.random.default_rng(7), 512, 3)
    maps = skies.whole_maps(z.real + 2j * z.imag)
    assert [float(sigma) for sigma in maps.sigmas] == pytest.approx([1, 2], rel=0.03)
    assert abs(maps.product("poli").mean()) < 0.15 * 1.5


@NOISES
def test_base_level_draws_a_warning_that_gives_it(length):
    z = skies.noise(np.random.default_rng(8), 512, length)
    z -= z.mean()
    assert not debias(z.real + 0.12, z.imag).warnings
    with pytest.warns(PolbiasWarning, match=r"base level of U \(-0\.2[4-8] sigma\)"):
        debias(z.real, z.imag - 0.26)


@pytest.mark.parametrize(("snr", "percent"), [(6, 55), (4, 65), (3, 60)])
def test_islands_inside_wide_emission_are_not_taken_for_blank_sky(snr, percent):
    r = skies.radius(512)
    z = snr * (r <= np.percentile(r, percent)) + skies.noise(np.random.default_rng(6), 512, 4)
    assert skies.debiased(z).sigma == pytest.approx(1, abs=0.08)
