"""A plane done in tiles equals the plane done whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skies
from casapolbias.estimators.block import Options
from casapolbias.maps.channel import EstimatedMaps
from casapolbias.maps.products import PRODUCTS
from casapolbias.noise.model import NoiseSpec


def tiled(whole, height, width):
    products = {name: np.full(whole.window.shape, np.inf) for name in whole.settings.products}
    for window in whole.window.tiles(height, width):
        for name, values in skies.products_of(
            EstimatedMaps(whole.plane, whole.noise, whole.settings, window)
        ).items():
            products[name][window.within(whole.window)] = values
    return products


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    boxsize=st.sampled_from([3, 5, 7, 11]),
    blanks=st.sampled_from([0, 0.02, 0.5]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    tile=st.tuples(st.integers(1, 40), st.integers(4, 50)),
)
def test_mmf_in_tiles_is_exact(seed, boxsize, blanks, dtype, tile):
    rng = np.random.default_rng(seed)
    z = skies.noise(rng, (37, 45)).astype(dtype)
    z[rng.random(z.shape) < blanks] = np.nan
    whole = skies.whole_maps(z, "mmf", options=Options(boxsize))
    for name, values in tiled(whole, *tile).items():
        np.testing.assert_array_equal(values, whole.product(name), name)


@pytest.mark.parametrize("feature", ["plain", "blanks", "trend"])
@pytest.mark.parametrize(("method", "length"), [("mmf", 0), ("adaptive", 0), ("adaptive", 3)])
def test_every_product_in_tiles(method, length, feature):
    rng = np.random.default_rng(1)
    shape = (330, 410)
    noise = skies.noise(rng, shape, length)
    if feature == "trend":
        noise *= 1 + (skies.radius(shape) / 150) ** 2
    z = (noise + 8 * skies.blob(shape, 50) * skies.turbulent(rng, shape, 4)).astype(np.complex64)
    if feature == "blanks":
        z[20:45, 30:70], z[-12:], z[100, 128] = np.nan, 0, np.nan
    i = (40 + skies.noise(rng, shape, length).real).astype(np.float32)

    whole = skies.whole_maps(z, method, layers={"I": i}, products=tuple(PRODUCTS))
    assert (whole.noise.shape_q.trend is not None) == (feature == "trend")
    for name, values in tiled(whole, 101, 128).items():
        expected = whole.product(name)
        assert np.isfinite(expected).mean() > 0.9
        if name == "pola":
            values = expected + skies.angle_difference(values, expected)
        tolerance = 0.05 if PRODUCTS[name].unit == "deg" else 1e-3
        np.testing.assert_allclose(values, expected, atol=tolerance, rtol=0, err_msg=name)


def test_adaptive_in_tiles_far_smaller_than_its_smoothing():
    z = skies.noise(np.random.default_rng(2), 200, 12)
    whole = skies.whole_maps(z, "adaptive", NoiseSpec(sigma_q=[1.0], correlation_fwhm=12.0))
    np.testing.assert_allclose(tiled(whole, 33, 47)["poli"], whole.product("poli"), atol=1e-3)


@pytest.mark.parametrize("length", [0, 3])
def test_debias_does_not_depend_on_its_tile(length, small_blocks):
    z = skies.noise(np.random.default_rng(3), (200, 260), length)
    whole = skies.debiased(z)
    small_blocks(side=90)
    np.testing.assert_allclose(skies.debiased(z).intensity, whole.intensity, atol=1e-3)
