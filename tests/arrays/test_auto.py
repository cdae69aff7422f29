"""How `auto` chooses, and what it does where emission fills the map."""

import numpy as np
import pytest

import skies
from casapolbias import PolbiasError, PolbiasWarning
from casapolbias.maps.checks import check_channel
from casapolbias.noise.model import NoiseSpec

pytestmark = pytest.mark.filterwarnings("ignore::casapolbias.PolbiasWarning")


def remarks(maps):
    return check_channel(maps, maps.window).warnings


def turning_source(beam=4, degrees=90):
    """S/N 100 at its peak, and χ turns by this much within a beam."""
    return 100 * skies.blob(256, 3 * beam) * np.exp(2j * np.radians(degrees) * np.arange(256) / beam)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("beam", "degrees"), [(3, 90), (4, 90), (4, 180), (6, 180)])
def test_bright_source_whose_angle_turns_keeps_its_flux(beam, degrees, correlated):
    sky = turning_source(beam, degrees)
    result = skies.debiased(sky + skies.noise(np.random.default_rng(1), 256, beam * correlated))
    on = np.abs(sky) > 3
    assert result.intensity[on].sum() / np.abs(sky)[on].sum() == pytest.approx(1, abs=0.01)


def test_explicit_mmf_warns_of_the_bright_flux_that_it_loses():
    z = turning_source(3) + skies.noise(np.random.default_rng(3), 256)
    with pytest.warns(PolbiasWarning, match="mmf loses") as caught:
        result = skies.debiased(z, "mmf")
    bright = np.abs(z) > 10
    said = float(str(caught[0].message).split("loses ")[1].split("%")[0]) / 100
    assert said == pytest.approx(1 - result.intensity[bright].sum() / np.abs(z)[bright].sum(), abs=0.003)


def test_a_bright_gradient_does_not_pass_for_correlated_noise():
    wave = 10 * np.exp(2j * np.pi * np.arange(300) / 100)
    result = skies.debiased(wave + skies.noise(np.random.default_rng(4), 300))
    assert result.method == "mmf"
    assert result.sigma == pytest.approx(1, abs=0.03)


def test_small_white_maps_are_seen_to_be_white():
    rng = np.random.default_rng(5)
    assert {skies.debiased(skies.noise(rng, 64)).method for _ in range(40)} == {"mmf"}


def test_weakly_correlated_noise_picks_adaptive():
    """Adjacent pixels correlate by 0.15 here, which would double the bias of mmf."""
    result = skies.debiased(skies.noise(np.random.default_rng(6), 400, 1.5))
    assert result.method == "adaptive"
    assert abs(result.intensity.mean()) < 0.05


@pytest.fixture
def filled():
    """Correlated noise under emission at S/N 3 that covers every pixel."""
    return 3 * np.exp(0.4j) + skies.noise(np.random.default_rng(7), 256, 4)


def test_filled_map_is_left_uncorrected_with_a_warning(filled):
    with pytest.warns(PolbiasWarning, match="Nothing was corrected.*Pass sigma"):
        result = skies.debiased(filled)
    assert result.method == "none"
    assert np.isnan(result.sigma)
    np.testing.assert_allclose(result.intensity, np.abs(filled))


@pytest.mark.parametrize("method", ["adaptive", "wk", "signed-wk", "mas", "ml", "polco", "median", "bayes"])
def test_filled_map_makes_an_explicit_method_ask_for_sigma(filled, method):
    with pytest.raises(PolbiasError, match="Pass sigma"):
        skies.debiased(filled, method)


def test_filled_map_with_sigma_asks_for_the_correlation(filled):
    with pytest.raises(PolbiasError, match="Pass noisecorrelation"):
        skies.debiased(filled, sigma=1)
    result = skies.debiased(filled, sigma=1, noisecorrelation=4)
    assert result.intensity.mean() == pytest.approx(abs(filled.mean()), abs=0.02)


def test_filled_map_with_sigma_takes_the_correlation_from_v_before_the_beam(filled):
    spec = NoiseSpec(sigma_q=[1.0])
    v = skies.noise(np.random.default_rng(8), 256, 4).real
    with_v = skies.whole_maps(filled, spec=spec, beam=3, layers={"V": v})
    assert with_v.noise.correlation.fwhm == pytest.approx(4, rel=0.05)
    assert "correlation_from_beam" not in remarks(with_v)

    without = skies.whole_maps(filled, spec=spec, beam=3)
    assert without.noise.correlation.fwhm == pytest.approx(3)
    assert "half of the bias may remain" in remarks(without)["correlation_from_beam"]


@pytest.mark.parametrize("length", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_turbulent_sky_that_fills_an_iquv_image_is_not_erased(seed, length):
    rng = np.random.default_rng(seed)
    sky = 3 * skies.turbulent(rng, 384, 4)
    other = skies.noise(rng, 384, length)
    layers = {"I": 30 + other.real, "V": other.imag}
    maps = skies.whole_maps(sky + skies.noise(rng, 384, length), beam=4, layers=layers)
    assert maps.noise.sigma == pytest.approx(1, abs=0.04)
    assert maps.product("poli").mean() == pytest.approx(np.abs(sky).mean(), abs=0.15)
    assert remarks(maps) == {}


def test_noise_is_measured_away_from_total_intensity():
    """Emission as fine as the noise shows only by where it lies."""
    rng = np.random.default_rng(10)
    lit = np.broadcast_to(np.hypot(*np.ogrid[-200:200, -200:200]) < 150, (400, 400))
    z = skies.noise(rng, 400, 3) + lit * skies.noise(rng, 400, 3)
    maps = skies.whole_maps(z, layers={"I": 20 * lit + skies.noise(rng, 400, 3).real})
    assert maps.noise.sigma == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("model", ["blob", "turning", "compact", "turbulent", "constant"])
def test_a_model_without_noise_keeps_its_flux(model):
    sky = {
        "blob": skies.blob(256, 30) * np.exp(0.5j),
        "turning": turning_source(),
        "compact": turning_source() * skies.blob(256, 3),
        "turbulent": skies.turbulent(np.random.default_rng(11), 256, 4),
        "constant": np.full((256, 256), 3 + 4j),
    }[model]
    assert skies.debiased(sky).intensity.sum() / np.abs(sky).sum() == pytest.approx(1, abs=0.02)


def test_one_choice_serves_a_cube_from_channels_all_across_it():
    rng = np.random.default_rng(12)
    cube = np.stack([skies.noise(rng, 96, 0 if channel < 16 else 2.5) for channel in range(20)])
    assert skies.debiased(cube[:16]).method == "mmf"
    assert skies.debiased(cube).method == "adaptive"


def test_self_check_reports_the_mean_of_blank_sky():
    z = skies.noise(np.random.default_rng(13), 400, 3) + 30 * skies.blob(400, 40)
    maps = [skies.whole_maps(z, method) for method in ("none", "mmf", "adaptive")]
    means = [check_channel(each, each.window).sums.blank_mean for each in maps]
    assert means == pytest.approx([1.253, 0.865, 0], abs=0.05)


def _remarks(z, beam, **layers):
    maps = skies.whole_maps(z, beam=beam, layers=layers)
    return maps.settings.method, check_channel(maps, maps.window).warnings


def test_very_unequal_noise_is_named():
    noise = skies.noise(np.random.default_rng(13), 256, 4)
    assert "unequal_noise" in _remarks(noise.real + 4j * noise.imag, 4)[1]
    assert "unequal_noise" not in _remarks(noise.real + 2j * noise.imag, 4)[1]


@pytest.mark.parametrize("beam", [3, 5, 6, 7, 8])
def test_a_bright_field_with_a_new_angle_in_each_beam_keeps_its_flux(beam):
    rng = np.random.default_rng(beam)
    sky = 100 * skies.noise(rng, 256, beam * 2**0.5) * skies.square(256, 96)
    intensity = skies.debiased(sky + skies.noise(rng, 256)).intensity
    assert intensity[sky != 0].sum() > 0.99 * np.abs(sky).sum()
