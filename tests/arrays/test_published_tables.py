"""The experiments of Müller, Beck & Krause (2017)."""

import numpy as np
import pytest

import skies
from tools.model_sky import BOXES, SIGMA, model_sky

pytestmark = pytest.mark.filterwarnings("ignore::casapolbias.PolbiasWarning")


def test_model_sky_has_the_published_sums():
    truth = np.abs(model_sky())
    assert [truth[box].sum() for box in BOXES] == pytest.approx([4412, 13237, 26474, 44124], abs=1)
    assert truth.sum() == pytest.approx(871_808, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "published", "excess"),
    [
        ("mmf", (4086, 13522, 26383, 44074), (-0.015, 0.015)),
        ("signed-wk", (2283, 12044, 26011, 43919), (-0.12, -0.06)),
        ("none", (8553, 15037, 27145, 44565), (0.65, 0.73)),
    ],
)
def test_sums_over_50_draws(method, published, excess):
    rng, sky = np.random.default_rng(1), model_sky()
    draws = ((sky + SIGMA * skies.noise(rng, sky.shape)).astype(np.complex64) for _ in range(50))
    mean = sum(skies.debiased(z, method, sigma=SIGMA).intensity.astype(float) for z in draws) / 50
    assert [mean[box].sum() for box in BOXES] == pytest.approx(published, abs=550)
    assert excess[0] <= mean.sum() / np.abs(sky).sum() - 1 <= excess[1]


@pytest.mark.parametrize("amplitude", np.linspace(0, 3, 13))
def test_the_sky_of_figure_2_picks_mmf(amplitude):
    rng = np.random.default_rng(round(4 * amplitude))
    for _ in range(5):
        result = skies.debiased(amplitude * (-1 + 1j) + skies.noise(rng, 100))
        assert result.method == "mmf"
        assert result.intensity.mean() == pytest.approx(amplitude * 2**0.5, abs=0.12)
