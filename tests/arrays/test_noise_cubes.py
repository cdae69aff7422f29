"""Channels share their noise."""

import numpy as np
import pytest

import skies
from casapolbias.arrays.planes import PixelBeam, Window
from casapolbias.cube.chunks import ArrayLayer, Cube
from casapolbias.cube.engine import build_engine
from casapolbias.cube.runner import Runner
from casapolbias.maps.checks import channel_warnings
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.channels import add_interference
from casapolbias.noise.model import NoiseSpec

BEAM = 4


def noise_cube(rng, channels, side=128, length=BEAM):
    return np.stack([skies.noise(rng, side, each) for each in np.broadcast_to(length, channels)])


def models(z, spec=None, **layers):
    return list(skies.engine_for(z, spec, layers, BEAM).measure(range(len(z))).values())


def sigmas(z, spec=None, **layers):
    return np.array([noise.sigma for noise in models(z, spec, **layers)])


def line(channels, middle, fwhm):
    return np.exp2(-4 * ((np.arange(channels) - middle) / fwhm) ** 2)[:, None, None]


def test_a_line_that_fills_its_channels_takes_the_noise_of_the_empty_ones():
    rng, profile = np.random.default_rng(1), line(24, 12, 6)
    sky = 2.5 * profile * skies.turbulent(rng, 128, BEAM)
    z, i = sky + noise_cube(rng, 24), 40 * profile + noise_cube(rng, 24).real
    np.testing.assert_allclose(sigmas(z, I=i), 1, atol=0.08)
    filled = models(z, I=i)[12]
    assert filled.source == "measured on other channels"
    assert skies.debiased(z, i=i).intensity[10:15].sum() == pytest.approx(np.abs(sky[10:15]).sum(), rel=0.1)


def test_a_narrow_line_as_fine_as_the_noise_shows_by_its_stokes_i():
    rng = np.random.default_rng(2)
    z, i = noise_cube(rng, 40), noise_cube(rng, 40).real
    z[20] += skies.noise(rng, 128, BEAM)
    i[20] += 30
    assert sigmas(z, I=i)[20] == pytest.approx(1, abs=0.05)


def test_without_stokes_i_a_line_shows_by_its_texture_and_draws_a_warning():
    rng = np.random.default_rng(3)
    z = noise_cube(rng, 16) + line(16, 7.5, 5) * noise_cube(rng, 16, 128, 8)
    found = models(z)
    np.testing.assert_allclose([noise.sigma for noise in found], 1, atol=0.12)  # the line's peak has 1.41
    assert "borrowed_level" in channel_warnings(found[7], MapSettings("adaptive"))


def test_a_few_empty_channels_are_sought_out():
    rng = np.random.default_rng(4)
    filled = (np.arange(48) > 1)[:, None, None]
    z = noise_cube(rng, 48, 96) + filled * 3 * skies.turbulent(rng, 96, BEAM)
    np.testing.assert_allclose(sigmas(z, I=40 * filled + noise_cube(rng, 48, 96).real), 1, atol=0.08)


@pytest.mark.parametrize("lit", [0, 40], ids=["empty", "filled"])
def test_a_channel_whose_noise_jumps_keeps_its_own_level(lit):
    rng, levels = np.random.default_rng(5), np.ones((24, 1, 1))
    levels[[5, 6, 17]] = 2.5
    i = levels * (noise_cube(rng, 24).real + lit * (levels > 1))
    np.testing.assert_allclose(sigmas(levels * noise_cube(rng, 24), I=i) / levels.ravel(), 1, atol=0.1)


def test_noisechans_sets_the_noise_of_all_channels():
    z = noise_cube(np.random.default_rng(6), 12)
    z[4:] *= 1.5
    found = models(z, NoiseSpec(channels=range(4)))
    np.testing.assert_allclose([noise.sigma for noise in found], 1, atol=0.06)
    assert [found[0].source, found[8].source] == ["measured on noisechans", "measured on other channels"]
    assert "noisechans" in channel_warnings(found[8], MapSettings("adaptive"))["contradicted"]


def test_the_correlation_follows_the_beam_across_the_band():
    lengths = np.linspace(6, 3, 40)
    lengths[13] = 8
    found = models(noise_cube(np.random.default_rng(7), 40, 192, lengths))
    np.testing.assert_allclose([noise.correlation.fwhm for noise in found], lengths, rtol=0.09)


def test_a_channel_that_borrows_its_noise_keeps_the_width_of_its_own_beam():
    lengths = [20, 16, 8, 7, 6, 5]
    z = noise_cube(np.random.default_rng(12), 6, 128, lengths)
    layers = {"Q": ArrayLayer(z.real), "U": ArrayLayer(z.imag)}
    cube = Cube(layers, Window.of(z.shape), [PixelBeam(length, length, 0) for length in lengths])
    found = build_engine(cube, Runner()).measure([0])[0]
    assert (found.source, found.correlation.fwhm) == (
        "measured on other channels",
        pytest.approx(20, rel=0.1),
    )


def test_pooling_steadies_the_correlation_and_the_trend_of_a_small_field():
    level = 1 + 0.25 * np.linspace(-1, 1, 64)
    engine = skies.engine_for(noise_cube(np.random.default_rng(8), 8, 64) * level, beam=BEAM)
    found = engine.measure(range(8)).values()
    assert np.std([noise.correlation.fwhm for noise in found]) < 0.015 * BEAM
    assert all(noise.shape_q.trend for noise in found)


@pytest.mark.parametrize("spoiler", ["points", "offset", "diffuse"])
def test_emission_in_a_channel_that_was_not_sampled(spoiler):
    rng = np.random.default_rng(9)
    z = noise_cube(rng, 40, 192)
    z[20] += {
        "points": 12 * skies.point_sources(rng, 192, 2.83, (np.indices((192, 192)) % 24 == 12).all(axis=0)),
        "offset": 0.2,
        "diffuse": 1.2 * (skies.radius(192) < 70) * np.exp(1j * np.arange(192) / 12),
    }[spoiler]
    found = models(z)[20]
    assert found.sigma == pytest.approx(1, abs=0.04)
    assert bool(found.measurement.wide.offsets) == (spoiler == "offset")


@pytest.mark.parametrize("length", [0, BEAM])
def test_hanning_smoothing_is_measured(length):
    """The kernel (1, 2, 1) / 4 correlates channels by 2/3 and 1/6."""
    z = noise_cube(np.random.default_rng(10), 34, 160, length)
    assert skies.engine_for(z).noise.channel_correlation == ()
    smoothed = (z[:-2] + 2 * z[1:-1] + z[2:]) / 4
    assert skies.engine_for(smoothed).noise.channel_correlation == pytest.approx((2 / 3, 1 / 6), abs=0.04)


@pytest.mark.parametrize("smoothed", [False, True])
@pytest.mark.parametrize("sky", ["a line that fills the map", "crowded sources that rotate"])
def test_bright_sky_neither_hides_nor_fakes_a_correlation_of_the_channels(sky, smoothed):
    rng = np.random.default_rng(13)
    z, i = noise_cube(rng, 26), noise_cube(rng, 24).real
    z = (z[:-2] + 2 * z[1:-1] + z[2:]) / 6**0.5 if smoothed else z[:24]
    if "line" in sky:
        profile = line(24, 12, 14)
        z, i = z + 3 * profile * skies.turbulent(rng, 128, BEAM), i + 40 * profile
    else:
        points = 40 * skies.point_sources(rng, 128, BEAM, rng.random((128, 128)) < 0.004)
        z, i = z + points * np.exp(0.1j * np.arange(24))[:, None, None], i + 10 * np.abs(points)
    found = skies.engine_for(z, layers={"I": i}, beam=BEAM).noise.channel_correlation
    assert found == (pytest.approx((2 / 3, 1 / 6), abs=0.07) if smoothed else ())


@pytest.mark.parametrize("turn", [0, 0.5], ids=["steady", "rotating"])
def test_adjacent_channels_show_a_foreground_in_q_and_u_alone(turn):
    rng = np.random.default_rng(14)
    sky = 1.2 * skies.turbulent(rng, 160, BEAM) * np.exp(1j * turn * np.arange(12))[:, None, None]
    found = models(noise_cube(rng, 12, 160) + sky)
    np.testing.assert_allclose([noise.sigma for noise in found], 1, atol=0.06)
    np.testing.assert_allclose([noise.correlation.fwhm for noise in found], BEAM, rtol=0.06)
    assert not any("undecided" in channel_warnings(noise, MapSettings("adaptive")) for noise in found)


def test_wide_noise_that_changes_from_channel_to_channel_is_noise():
    rng = np.random.default_rng(15)
    found = models((noise_cube(rng, 8, 192) + 0.5 * noise_cube(rng, 8, 192, 20)) / np.hypot(1, 0.5))
    np.testing.assert_allclose([noise.sigma for noise in found], 1, atol=0.07)
    assert not any("undecided" in channel_warnings(noise, MapSettings("adaptive")) for noise in found)


def test_a_ripple_of_interference_counts_as_noise_in_a_band():
    rng = np.random.default_rng(16)
    z, i = noise_cube(rng, 16, 96), noise_cube(rng, 16, 96).real
    z += skies.turbulent(rng, 96, BEAM)
    z[7] += 10 * np.exp(0.2j * np.indices((96, 96)).sum(axis=0))
    levels = [noise.sigma for noise in add_interference(dict(enumerate(models(z, I=i)))).values()]
    assert levels.pop(7) > 6
    np.testing.assert_allclose(levels, 1, atol=0.1)


def test_a_sky_that_all_channels_share_is_no_correlation_of_their_noise():
    rng = np.random.default_rng(11)
    z = noise_cube(rng, 32, 160) + 0.5 * skies.noise(rng, 160, BEAM)
    assert skies.engine_for(z).noise.channel_correlation == ()
