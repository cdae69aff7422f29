"""The noise of one plane under skies that could pass for it, or hide it. The true sigma is always known."""

from contextlib import ExitStack

import numpy as np
import pytest

import skies
from casapolbias.maps.checks import channel_warnings
from casapolbias.maps.settings import MapSettings

BEAM = 4


def measured(z, beam=BEAM, **layers):
    """The noise model of a plane, its map of sigma, and the names of its warnings."""
    plane, noise = skies.engine_for(z, layers=layers, beam=beam).open_plane(0, ExitStack())
    sigma = np.broadcast_to(noise.maps(plane, plane.bounds)[0], z.shape)
    return noise, sigma, set(channel_warnings(noise, MapSettings("adaptive", allow_uncorrected=True)))


def draw(seed, side, level=1.0, length=BEAM):
    """A generator, and the noise of Q + iU, of I and of V."""
    rng = np.random.default_rng(seed)
    z, other = (skies.noise(rng, side, length) * level for _ in range(2))
    return rng, z, other.real, other.imag


def over_draws(count, ratio):
    return np.array([ratio(seed) for seed in range(count)])


def assert_flat(sigma):
    assert 0.87 < sigma.min() <= sigma.max() < 1.15


# Blank sky


def test_emission_below_the_noise_is_found_by_smoothing():
    _, z, _, _ = draw(1, 384)
    assert measured(z + 1.5 * (skies.radius(384) < 110))[0].sigma == pytest.approx(1, abs=0.03)


def test_islands_in_a_halo_that_covers_most_of_the_map_are_masked():
    levels = over_draws(10, lambda seed: measured(draw(seed, 256)[1] + 20 * skies.blob(256, 100))[1].mean())
    assert 0.93 < np.nanmin(levels) <= np.nanmax(levels) < 1.05


def test_the_rim_of_a_faint_patch_is_masked():
    patch = 3 * (skies.radius(320) < 140)
    levels = over_draws(4, lambda seed: measured(draw(seed, 320)[1] + patch)[0].sigma)
    assert levels == pytest.approx(1, abs=0.04)


def test_a_small_source_in_a_small_field_leaves_blank_sky():
    def level(seed):
        rng, z, i, _ = draw(seed, 96, length=6)
        disk = rng.uniform(2, 20) * np.exp(-((skies.radius(96) / 12) ** 4))
        return measured(z + disk, 6, I=i + 60 * disk)[0].sigma

    assert np.abs(over_draws(60, level) - 1).max() < 0.15


def test_faint_diffuse_stokes_i_is_not_blank_sky():
    rng, z, i, _ = draw(2, 384)
    lit = skies.radius(384, (0, 0)) < 330
    z += 0.5 * lit * skies.noise(rng, 384, 2**0.5 * BEAM)
    assert measured(z, I=i + 2.2 * lit)[1][lit].mean() == pytest.approx(1, abs=0.04)


def test_padding_that_is_only_nearly_zero():
    _, z, _, _ = draw(3, 192)
    z[:110] *= 1e-7
    result = skies.debiased(z)
    assert result.sigma == pytest.approx(1, abs=0.06)
    assert abs(result.intensity[110:].mean()) < 0.15
    assert not result.intensity[:110].any()


def test_smooth_noise_rounded_to_integers():
    _, z, _, _ = draw(4, 512, length=24)
    noise, _, _ = measured(np.round(z.real) + 1j * np.round(z.imag), 24)
    assert noise.correlation.fwhm == pytest.approx(24, rel=0.1)


# Signs that emission fills the map


def filled_skies():
    rng = np.random.default_rng(5)
    noise, smooth = skies.noise(rng, 256, BEAM), 6 * skies.noise(rng, 256, 14)
    return {
        "of their rms from 0": (noise + 0.7, BEAM),
        "a tenth of the map": (skies.noise(rng, 256, 40), 40),
        "beams": (noise + smooth, BEAM),
        "the finest structure": (noise + 2.5 * skies.noise(rng, 256, 22), None),
        "not distributed like noise": (noise * np.exp(2 * skies.noise(rng, 256, 3).real), BEAM),
    }


@pytest.mark.parametrize("sign", filled_skies())
def test_each_sign_of_emission(sign):
    noise, _, warnings = measured(*filled_skies()[sign])
    assert not noise.known
    assert any(sign in doubt for doubt in noise.measurement.doubts)
    assert "uncorrected" in warnings


def test_white_noise_shows_under_emission():
    rng, z, _, _ = draw(6, 256, length=0)
    noise, _, warnings = measured(z + 1.2 * skies.noise(rng, 256, 9))
    assert noise.sigma == pytest.approx(1, abs=0.04)
    assert (noise.source, warnings) == ("measured on Q and U under emission", set())


def test_white_noise_shows_beside_a_bright_field():
    rng, z, _, _ = draw(19, 256, length=0)
    noise, _, _ = measured(z + 100 * skies.noise(rng, 256, BEAM) * skies.square(256, 110))
    assert noise.white and noise.sigma == pytest.approx(1, abs=0.04)


# Stokes V


def test_white_noise_needs_no_v():
    _, z, i, v = draw(20, 256, length=0)
    assert measured(z + 3, I=i + 40, V=0.7 * v)[0].sigma == pytest.approx(1, abs=0.03)


def test_v_sets_the_scale_on_which_a_filled_map_is_measured():
    rng, z, i, v = draw(21, 320, tile())
    _, sigma, _ = measured(z + 100 * skies.noise(rng, 320, 16), I=i + 1000, V=v)
    assert np.mean(np.abs(np.log(sigma / tile()))) < 0.05


def test_v_shows_that_a_faint_stokes_i_is_emission():
    rng, z, i, v = draw(22, 256)
    noise, _, warnings = measured(z + 5 * skies.turbulent(rng, 256, BEAM), I=i + 3, V=v)
    assert (noise.sigma, warnings) == (pytest.approx(1, abs=0.04), set())


@pytest.mark.parametrize("snr", [0.7, 3])
def test_a_filled_map_takes_its_noise_from_v(snr):
    rng, z, i, v = draw(7, 256)
    noise, _, warnings = measured(z + snr * skies.turbulent(rng, 256, BEAM), I=i + 40, V=v)
    assert (noise.source, warnings) == ("measured on Stokes V", set())
    assert (noise.sigma, noise.correlation.fwhm) == pytest.approx((1, BEAM), rel=0.04)


def test_beam_squint_is_taken_out_of_v():
    rng, z, i, v = draw(8, 256)
    total = 100 + 30 * skies.turbulent(rng, 256, BEAM).real
    v += 0.08 * total * np.linspace(-1, 1, 256)
    noise, _, _ = measured(z + 3 * skies.turbulent(rng, 256, BEAM), I=i + total, V=v)
    assert noise.sigma == pytest.approx(1, abs=0.04)


def test_masers_in_v_do_not_raise_the_noise():
    rng, z, i, v = draw(9, 256)
    where = (rng.random((256, 256)) < 0.004) & (skies.radius(256) < 40)
    v += 200 * skies.point_sources(rng, 256, BEAM, where).real
    _, sigma, _ = measured(z + 3 * skies.turbulent(rng, 256, BEAM), I=i + 40, V=v)
    assert_flat(sigma)


def test_a_patch_that_is_noisy_only_in_v_is_not_followed():
    _, z, i, v = draw(10, 320)
    _, sigma, _ = measured(
        z + 5 * skies.blob(320, 50), I=i + 50 * skies.blob(320, 60), V=v * (1 + skies.blob(320, 60))
    )
    assert_flat(sigma)


def test_v_that_scatters_more_than_q_and_u_is_not_their_noise():
    _, z, i, v = draw(11, 256)
    assert measured(z + 3, I=i + 40, V=2 * v)[0].sigma == pytest.approx(1, abs=0.06)


def test_q_and_u_that_are_a_little_noisier_than_v_keep_their_own_level():
    rng, z, i, v = draw(24, 256)
    noise, _, _ = measured(1.12 * z + 1.2 * skies.turbulent(rng, 256, BEAM), I=i, V=v)
    assert noise.sigma == pytest.approx(1.12, abs=0.05)


def test_the_artefacts_of_a_bright_source_are_noise():
    _, z, i, v = draw(13, 256)
    source = 400 * skies.blob(256, BEAM)
    noise, _, warnings = measured(7 * z + source, I=7 * i + 20 * source, V=v)
    assert (noise.sigma, warnings) == (pytest.approx(7, rel=0.04), set())


def test_a_maser_that_is_mostly_circular_is_no_squint():
    rng, z, i, v = draw(25, 192)
    source = 300 * (skies.blob(192, BEAM, (90, 90)) + skies.blob(192, BEAM, (100, 104)))
    v += 0.9 * source * np.sign(np.arange(192) - 97)
    assert_flat(measured(z + 2 * skies.turbulent(rng, 192, BEAM), I=i + source, V=v)[1])


# A foreground


@pytest.mark.parametrize("others", ["I", "V", "IV"])
@pytest.mark.parametrize("point", [0, 3000])
def test_a_faint_foreground_without_stokes_i_is_kept(others, point):
    rng, z, i, v = draw(12, 256)
    sky, source = 1.2 * skies.turbulent(rng, 256, BEAM), point * skies.blob(256, BEAM)
    layers = {name: {"I": i + source, "V": v}[name] for name in others}
    maps = skies.whole_maps(z + sky + 0.03 * source, layers=layers, beam=BEAM)
    assert (maps.noise.sigma, maps.noise.correlation.fwhm) == pytest.approx((1, BEAM), rel=0.05)
    away = skies.radius(256) > 20
    assert 0.82 < maps.product("poli")[away].mean() / np.abs(sky[away]).mean() < 1.03
    assert not channel_warnings(maps.noise, maps.settings).keys() - {"base_level"}


def with_wings(rng, side=256):
    return (skies.noise(rng, side, BEAM) + 0.5 * skies.noise(rng, side, 5 * BEAM)) / np.hypot(1, 0.5)


@pytest.mark.parametrize("others", ["I", "V"])
def test_wide_wings_that_another_plane_shows_are_noise(others):
    def blank_sky(seed):
        rng = np.random.default_rng(seed)
        maps = skies.whole_maps(with_wings(rng), layers={others: with_wings(rng).real}, beam=BEAM)
        assert "undecided" not in channel_warnings(maps.noise, maps.settings)
        return maps.product("poli").mean()

    assert abs(over_draws(8, blank_sky).mean()) < 0.1


def test_wide_power_in_q_and_u_alone_cannot_be_told_and_the_warning_says_so():
    noise, _, warnings = measured(with_wings(np.random.default_rng(26)))
    assert (noise.sigma, warnings) == (pytest.approx(1, abs=0.06), {"undecided"})
    assert noise.measurement.lowest == pytest.approx(1 / np.hypot(1, 0.5), abs=0.06)


# Stokes I


@pytest.mark.parametrize("with_pb", [False, True])
@pytest.mark.parametrize("others", ["I", "IV"])
def test_the_noise_does_not_drop_under_an_unpolarised_halo(others, with_pb):
    level = 1 / skies.primary_beam(160) if with_pb else 1.0
    for seed, peak in enumerate(np.geomspace(2, 100, 14)):
        _, z, i, v = draw(seed, 160, level)
        layers = {name: {"I": i + peak * skies.blob(160, 40), "V": v}[name] for name in others}
        assert (measured(z, **layers)[1] / level)[skies.radius(160) < 20].mean() == pytest.approx(1, abs=0.07)


def test_a_polarised_core_that_fills_a_field_without_v():
    total = 400 / (1 + (skies.radius(160) / 25) ** 2)
    y, x = np.indices(total.shape) - 80
    sky = 2.7 * (total / 20) ** 0.4 * np.exp(2j * np.arctan(1.2 * x * y / (x**2 + y**2 + 400)))

    def level(seed):
        _, z, i, _ = draw(seed, 160)
        return measured(z + sky, I=i + total)[0].sigma

    assert over_draws(10, level) == pytest.approx(1, abs=0.1)


def test_a_smooth_stokes_i_shows_the_noise_under_tangled_sky():
    rng, z, i, _ = draw(27, 256)
    noise, _, _ = measured(z + 4 * skies.turbulent(rng, 256, BEAM), I=i + 40 + 20 * skies.blob(256, 100))
    assert (noise.source, noise.sigma) == ("measured on Stokes I", pytest.approx(1, abs=0.08))


# The trend across the map


def tile(side=320):
    level = np.ones((side, side))
    level[60:180, 130:250] = 2
    return level


@pytest.mark.parametrize("witness", ["I", "V"])
def test_a_noisy_tile(witness):
    level = tile()
    _, z, i, v = draw(15, 320, level)
    _, sigma, warnings = measured(z, **{witness: {"I": i, "V": v}[witness]})
    assert sigma[70:170, 140:240].mean() == pytest.approx(2, rel=0.06)
    assert np.mean(np.abs(np.log(sigma / level))) < 0.035
    assert not warnings


def test_a_patch_of_fine_emission_is_no_noisy_tile():
    _, z, i, _ = draw(16, 320)
    assert_flat(measured(z * tile(), I=i)[1])
    assert_flat(measured(z * tile())[1])


def test_emission_at_the_edge_shows_by_its_stokes_i():
    rng, z, i, _ = draw(17, 320, 1 / np.nan_to_num(skies.primary_beam(320, 2), nan=0.5))
    lit = skies.radius(320, (160, 0)) < 90
    _, sigma, _ = measured(z + 3 * lit * skies.noise(rng, 320, BEAM), I=i + 50 * lit)
    assert 1 < sigma[lit].min() <= sigma[lit].max() < 2.6


@pytest.mark.parametrize("with_v", [True, False])
def test_the_rise_around_a_bright_source(with_v):
    level, point = np.hypot(1, 3 * skies.blob(320, 60)), skies.blob(320, BEAM)
    near = (skies.radius(320) < 35) & (skies.radius(320) > 10)

    def ratio(seed):
        _, z, i, v = draw(seed, 320, level)
        return (measured(z + 500 * point, I=i + 2e4 * point, **{"V": v} if with_v else {})[1] / level)[
            near
        ].mean()

    assert over_draws(6, ratio).mean() == pytest.approx(1, abs=0.03 if with_v else 0.02)


def test_a_rise_under_a_smooth_halo_shows_in_stokes_i_too():
    halo, point = 3 * skies.blob(320, 60), skies.blob(320, BEAM)
    _, z, i, _ = draw(23, 320, np.hypot(1, halo))
    _, sigma, _ = measured(z + 500 * point + 2 * halo, I=i + 2e4 * point + 5 * halo)
    assert (sigma / np.hypot(1, halo))[skies.radius(320) < 40].mean() == pytest.approx(1, abs=0.08)


def test_a_primary_beam_correction_up_to_its_masked_edge():
    level = 1 / skies.primary_beam(160)

    def ratio(seed):
        _, z, i, v = draw(seed, 160, level, 6)
        return (measured(z, 6, I=i, V=v)[1] / level)[skies.radius(160) < 30].mean()

    assert over_draws(20, ratio).mean() == pytest.approx(1, abs=0.02)


def test_a_mosaic_of_unequal_pointings():
    centres = [
        (192, 192),
        *((192 + 90 * np.sin(n * np.pi / 3), 192 + 90 * np.cos(n * np.pi / 3)) for n in range(6)),
    ]
    power = sum((1 - n % 3 / 5) * skies.blob(384, 150, centre) ** 2 for n, centre in enumerate(centres))
    level = np.where(power > 0.04 * power.max(), (power / power.max()) ** -0.5, np.nan)

    shell = np.abs(skies.radius(384) - 32) < 22

    def ratio(seed):
        _, z, i, v = draw(seed, 384, level)
        return (measured(z + 3 * shell, I=i + 70 * shell, V=v)[1] / level)[shell].mean()

    assert over_draws(12, ratio).mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("others", ["", "I", "V"])
def test_a_bright_source_near_a_corner_is_no_rise_of_the_noise(others):
    points = 1000 * (skies.blob(192, BEAM) + 1j * skies.blob(192, BEAM, (12, 179)))
    for seed in range(6):
        _, z, i, v = draw(seed, 192)
        layers = {name: {"I": i + 10 * np.abs(points), "V": v}[name] for name in others}
        assert_flat(measured(z + points, **layers)[1])


def test_a_bright_source_in_a_small_field_is_no_rise_of_the_noise():
    for seed in range(24):
        assert_flat(measured(draw(seed, 64)[1] + 100 * skies.blob(64, BEAM))[1])


def test_a_tangled_source_with_a_sharp_edge_is_no_rise_of_the_noise():
    lit = skies.radius(288) < 106
    for seed in range(12):
        rng, z, i, _ = draw(seed, 288, length=2.5)
        assert_flat(measured(z + lit * skies.noise(rng, 288, 3.5), 2.5, I=i + 40 * lit)[1])


def test_uniform_noise_gets_no_trend():
    assert not any(measured(z, I=i, V=v)[0].shape_q.trend for _, z, i, v in (draw(n, 160) for n in range(40)))


def test_calibration_errors_that_rule_q_and_u_keep_their_own_correlation():
    rng, z, i, v = draw(1, 256)
    errors = 6 * skies.noise(rng, 256, 1.1 * BEAM)
    noise = measured(z + errors, I=i, V=v)[0]
    assert noise.sigma == pytest.approx(37**0.5, rel=0.05)
    assert noise.correlation.fwhm == pytest.approx(1.1 * BEAM, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_turbulent_core_that_fills_half_of_the_map_is_not_taken_for_noise(seed):
    rng, radius = np.random.default_rng(seed), skies.radius(128)
    y, x = np.indices(radius.shape) - 64
    shape = (1 + (radius / 11.5) ** 2) ** -1.4 * np.exp(-((radius / 46) ** 12))
    angle = 0.5 + np.radians(8) * skies.noise(rng, 128, BEAM).real + 0.4 * np.tanh(x * y / 846)
    i = 3300 * shape + skies.noise(rng, 128, 5.66).real
    z = 33 * shape**0.4 * np.exp(2j * angle) + skies.noise(rng, 128, 5.66)
    assert measured(z, I=i)[1][64, 64] == pytest.approx(1, abs=0.2)


def test_eddies_as_fine_as_the_noise_in_a_core_that_nearly_fills_the_map():
    def centre(seed):
        rng, z, i, _ = draw(seed, 96)
        core = np.exp(-((skies.radius(96) / 38) ** 24))
        eddies = np.exp(2j * np.radians(4) * skies.noise(rng, 96, BEAM).real)
        return measured(z + 10 * core * eddies, I=i + 300 * core)[1][48, 48]

    assert np.mean(np.abs(over_draws(20, centre) - 1) < 0.12) >= 0.9
