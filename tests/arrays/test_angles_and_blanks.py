"""Angle conventions, blanks, tiny images and extreme scales."""

import numpy as np
import pytest

import skies
from casapolbias import debias
from casapolbias.estimators.table import METHODS
from casapolbias.noise.model import NoiseSpec

pytestmark = pytest.mark.filterwarnings("ignore::casapolbias.PolbiasWarning")

OF_ONE_PLANE = [method for method in METHODS if method != "spectral"]
MEASURING = [method for method in OF_ONE_PLANE if method != "known-angle"]
BOTH_FILTERS = pytest.mark.parametrize("length", [0, 3], ids=["mmf", "adaptive"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["none", "mmf", "adaptive"])
@pytest.mark.parametrize(
    ("q", "u", "angle"), [(1, 0, 0), (0, 1, 45), (0, -1, -45), (-1, 0, 90), (-1, -0.0, 90)]
)
def test_cardinal_angles(q, u, angle, method, dtype):
    layers = (np.full((9, 9), value, dtype) for value in (q, u))
    result = debias(*layers, method, sigma=0.01, noisecorrelation=0)
    np.testing.assert_allclose(result.angle, angle, atol=1e-4)
    np.testing.assert_allclose(result.intensity, 1, atol=1e-3)


@BOTH_FILTERS
def test_noise_around_90_degrees(length):
    noise, lit = skies.noise(np.random.default_rng(1), 400, length), skies.square(400, 200)
    z = noise - 4 * lit
    result, inner = skies.debiased(z), skies.square(400, 180)
    angle = result.angle[inner]
    assert np.abs(angle).min() > 60
    assert 0.3 < np.mean(angle > 0) < 0.7
    for side in (angle > 0, angle < 0):
        assert np.mean((result.intensity + z.real)[inner][side]) == pytest.approx(0, abs=0.03)


def test_three_four_five():
    maps = skies.whole_maps(np.full((8, 8), 3 + 4j), "none", NoiseSpec(sigma_q=[1.0]))
    for name, expected in {"poli": 5, "pola": 26.57, "polaerr": 5.73, "polierr": 1, "snr": 5}.items():
        np.testing.assert_allclose(maps.product(name), expected, atol=0.006, err_msg=name)


def test_bfield_turns_the_angle_by_90_degrees():
    maps = skies.whole_maps(np.array([[1, 1j, -1j, -1]]), "none", bfield=True)
    np.testing.assert_allclose(maps.product("pola"), [[90, -45, 45, 0]])


@pytest.mark.parametrize("method", OF_ONE_PLANE)
def test_blanks_do_not_spread_and_zeros_stay(method):
    z = skies.noise(np.random.default_rng(2), 96, 2)
    q, u = np.ma.masked_array(z.real.copy()), z.imag.copy()
    blank, zero = np.zeros((2, *z.shape), bool)
    q[0, 0], u[10, 11], q[30, 40], u[50:55, 60:70], q[70, 70] = np.nan, np.inf, -np.inf, np.nan, np.ma.masked
    blank[0, 0] = blank[10, 11] = blank[30, 40] = blank[50:55, 60:70] = blank[70, 70] = True
    q[20, 20] = u[20, 20] = 0
    zero[20, 20] = True
    result = debias(q, u, method, angle=10)
    np.testing.assert_array_equal(np.isfinite(result.intensity), ~blank)
    np.testing.assert_array_equal(np.isfinite(result.angle), ~blank & ~zero)
    assert result.intensity[20, 20] == 0


def test_adaptive_has_no_bias_beside_blanks_and_edges():
    z = skies.noise(np.random.default_rng(3), (48, 16_000), 3).astype(np.complex64)
    at_edges = skies.debiased(z, "adaptive", sigma=1, noisecorrelation=3).intensity[[0, -1]]
    z[20:28] = np.nan
    at_blanks = skies.debiased(z, "adaptive", sigma=1, noisecorrelation=3).intensity[[19, 28]]
    assert [at_edges.mean(), at_blanks.mean()] == pytest.approx([0, 0], abs=0.04)


@BOTH_FILTERS
@pytest.mark.parametrize("filler", [np.nan, 0])
def test_empty_channels_leave_the_rest_alone(filler, length):
    z = skies.noise(np.random.default_rng(4), 128, length)
    cube = np.full((30, *z.shape), filler, complex)
    cube[7] = z
    alone, result = skies.debiased(z), skies.debiased(cube)
    assert (result.method, result.sigma[7], result.warnings) == (alone.method, alone.sigma, [])
    np.testing.assert_array_equal(result.intensity[7], alone.intensity)
    np.testing.assert_array_equal(np.delete(result.intensity, 7, axis=0), filler)


@BOTH_FILTERS
def test_a_border_of_zeros_leaves_the_rest_alone(length):
    z = skies.noise(np.random.default_rng(5), 300, length)
    alone, padded = skies.debiased(z), skies.debiased(np.pad(z, 60))
    inside = skies.square(420, 300)
    assert padded.sigma == pytest.approx(alone.sigma, rel=0.005)
    assert not padded.intensity[~inside].any()
    assert np.abs(padded.intensity[inside] - alone.intensity.ravel()).mean() < 0.02


@pytest.mark.parametrize("method", MEASURING)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 2), (4, 3)], ids=str)
def test_image_smaller_than_the_box(shape, method):
    result = debias(np.full(shape, 3.0), np.full(shape, 4.0), method, sigma=0.01, noisecorrelation=0)
    np.testing.assert_allclose(result.intensity, np.full(shape, 5), atol=1e-3)


def test_one_pixel_with_nothing_given():
    assert debias([[3]], [[4]]).intensity[0, 0] == pytest.approx(5)


@BOTH_FILTERS
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**-66, 2.0**66, 2.0**100])
def test_float32_at_any_scale(scale, length):
    z = (skies.noise(np.random.default_rng(6), 160, length) + 20 * skies.blob(160, 15)).astype(np.complex64)
    plain, scaled = skies.debiased(z), skies.debiased(z * np.float32(scale))
    assert (scaled.method, scaled.intensity.dtype) == (plain.method, np.float32)
    np.testing.assert_allclose(scaled.intensity / np.float32(scale), plain.intensity, atol=1e-4)


@pytest.mark.parametrize("peak", [1e4, 1e8, 1e15])
def test_adaptive_at_any_dynamic_range(peak):
    z = (skies.noise(np.random.default_rng(7), 256, 3) + peak * skies.blob(256, 4)).astype(np.complex64)
    intensity = skies.debiased(z).intensity
    assert np.isfinite(intensity).all()
    assert intensity[128, 128] == pytest.approx(abs(z[128, 128]), rel=1e-5)
    assert abs(intensity[skies.radius(256) > 70].mean()) < 0.08
