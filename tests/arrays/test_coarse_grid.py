"""Noise that is correlated over many pixels: the surroundings come from a coarse grid."""

from dataclasses import replace

import numpy as np
import pytest

import skies
from casapolbias.estimators import block as blocks
from casapolbias.maps.job import MapsJob
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.correlation import Correlation
from casapolbias.noise.model import NoiseSpec

SHAPE, LENGTH = (500, 613), 16
PRODUCTS = ("poli", "polierr", "polaerr", "noise")
SPEC = NoiseSpec([1.0], None, LENGTH)


@pytest.fixture(autouse=True)
def _as_on_a_large_plane(monkeypatch):
    monkeypatch.setattr(blocks, "_SMALL_PLANE", 0)


@pytest.fixture(scope="module")
def observed():
    rng = np.random.default_rng(1)
    signal = 8 * skies.blob(SHAPE, 200) * skies.turbulent(rng, SHAPE, LENGTH)
    z = (signal + skies.noise(rng, SHAPE, LENGTH)).astype("c8")
    z[100:180, 50:151] = np.nan
    return z, (5 * np.abs(signal) + skies.noise(rng, SHAPE, LENGTH).real).astype("f4")


@pytest.mark.parametrize("guided", [False, True])
def test_it_gives_what_all_pixels_give(observed, guided, monkeypatch):
    z, i = observed
    options = {"layers": {"I": i} if guided else None, "products": PRODUCTS, "anglemode": "filtered"}
    coarse = skies.whole_maps(z, "adaptive", SPEC, **options)
    monkeypatch.setattr(blocks, "_COARSE_FROM", np.inf)
    full = skies.whole_maps(z, "adaptive", SPEC, **options)
    assert (coarse.block.coarse.step, full.block.coarse) == (4, None)
    for name in PRODUCTS:
        ours, expected = coarse.product(name), full.product(name)
        np.testing.assert_array_equal(np.isnan(ours), np.isnan(expected))
        difference = (ours - expected) / (expected if name == "polaerr" else 1)
        # Beside a mask or an edge, the two average a slightly different set of neighbours.
        assert abs(np.nanmean(difference)) < 0.01, name
        assert np.nanquantile(np.abs(difference), 0.9) < 0.05, name
        assert np.quantile(np.abs(difference[250:400, 220:500]), 0.9) < 0.01, name


def test_blocks_need_no_margin_and_give_the_whole_plane(observed, small_blocks):
    z, i = observed
    whole = skies.products_of(skies.whole_maps(z, "adaptive", SPEC, {"I": i}, products=PRODUCTS))
    small_blocks(side=128)
    running, job = skies.engine_for(z, SPEC, {"I": i}), MapsJob(MapSettings("adaptive", products=PRODUCTS))
    assert job.halo(running.noise.sampled[0]) == 0
    for done in running.map(job, [0]):
        for name, found in done.maps.items():
            expected = whole[name][done.window.within(running.cube.bounds)]
            np.testing.assert_allclose(
                found[0], expected, atol=0.05 if name == "polaerr" else 2e-3, err_msg=name
            )


def test_noise_with_a_finer_part_is_not_sampled_coarsely(observed):
    smooth = skies.engine_for(observed[0], SPEC).noise.sampled[0]
    mixed = Correlation(0.8 * skies.blob(101, 24) + 0.2 * skies.blob(101, 2), 1, 20.0)
    assert blocks.coarse_step(smooth) == 4
    assert blocks.coarse_step(replace(smooth, correlation=mixed)) == 1
