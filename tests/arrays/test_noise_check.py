"""The self-check of the noise: quiet on pure noise, and loud where the model is wrong."""

import re

import numpy as np
import pytest

import skies
from casapolbias import PolbiasWarning
from casapolbias.maps.checks import channel_warnings
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.model import NoiseSpec

BEAM = 3


def warnings_of(z, spec=None):
    [noise] = skies.engine_for(z, spec, beam=BEAM).measure([0]).values()
    return channel_warnings(noise, MapSettings("adaptive", allow_uncorrected=True))


def fields(seed, count):
    """Pure noise, from 15 to 200 beams wide."""
    rng = np.random.default_rng(seed)
    return (skies.noise(rng, round(BEAM * beams), BEAM) for beams in np.geomspace(15, 200, count))


@pytest.mark.slow
@pytest.mark.parametrize("spec", [None, NoiseSpec([1.0])], ids=["measured", "given"])
def test_pure_noise_hardly_ever_draws_a_warning(spec):
    assert sum(bool(warnings_of(z, spec)) for z in fields(1, 200)) <= 2


@pytest.mark.parametrize("factor", [0.75, 1.25])
@pytest.mark.parametrize("where", ["Q", "U", "quarter"])
def test_a_sigma_that_is_a_quarter_off_draws_one(where, factor):
    def spoiled(z):
        half = len(z) // 2
        {"Q": z.real, "U": z.imag, "quarter": z[half:, :half]}[where][...] /= factor
        return z

    assert sum("contradicted" in warnings_of(spoiled(z), NoiseSpec([1.0])) for z in fields(2, 30)) >= (
        24 if where == "quarter" else 27
    )


def test_the_warning_says_by_how_much_and_what_to_pass():
    z = skies.noise(np.random.default_rng(3), 320, BEAM)
    z[160:, :160] *= 1.3
    text = warnings_of(z, NoiseSpec([1.0]))["contradicted"]
    assert re.search(r"scatters [01]\.[09]\d to 1\.[23]\d times.*Leave it empty, or pass pbimage", text)


@pytest.mark.parametrize(("noise_of_u", "given"), [(1, {"sigmau": 2}), (2, {})])
def test_a_wrong_level_of_u_is_named(noise_of_u, given):
    z = skies.noise(np.random.default_rng(4), 256, BEAM)
    with pytest.warns(PolbiasWarning, match="times as much in U .*sigmau"):
        skies.debiased(z.real + 1j * noise_of_u * z.imag, sigma=1, **given)


def test_a_level_that_is_off_everywhere_is_not_blamed_on_a_part():
    texts = [warnings_of(z, NoiseSpec([0.85])).get("contradicted") for z in fields(8, 40)]
    found = [text for text in texts if text]
    assert len(found) >= 30 and not any("varies" in text for text in found)


def test_q_that_is_nearly_u():
    z = skies.noise(np.random.default_rng(5), 256, BEAM)
    assert "q_like_u" in warnings_of(z.real + 1j * (z.real + 0.1 * z.imag))


@pytest.mark.parametrize("shape", ["every other row", "one row"])
def test_a_map_without_adjacent_pixels_is_not_corrected_until_sigma_is_given(shape):
    z = skies.noise(np.random.default_rng(6), (1, 20000) if shape == "one row" else 256, 4)
    z[1::2] = np.nan
    with pytest.warns(PolbiasWarning, match="Nothing was corrected.*too few adjacent pixels.*Pass sigma"):
        skies.debiased(z)
    assert np.nanmean(skies.debiased(z, "mas", sigma=1).intensity) == pytest.approx(0.98, abs=0.05)


def test_the_channels_of_a_cube_share_the_false_alarms():
    rng = np.random.default_rng(7)
    cube = np.stack([skies.noise(rng, 48, BEAM) for _ in range(600)])
    found = skies.engine_for(cube, NoiseSpec([1.0] * 600), beam=BEAM).measure(range(600)).values()
    assert not any(channel_warnings(noise, MapSettings("adaptive")) for noise in found)
