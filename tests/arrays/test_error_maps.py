"""Reported errors against the real ones, and the noise map against the scatter of P*."""

from functools import lru_cache

import numpy as np
import pytest

import skies
from casapolbias.maps.products import PRODUCTS, Cuts
from casapolbias.noise.model import NoiseSpec
from casapolbias.parameters import Level

SIZE = 640
FRACTION = 0.2
LIT = skies.square(SIZE, SIZE // 2)
NOISES = pytest.mark.parametrize("length", [0, 3, 5], ids=["white", "3px", "5px"])


def coverage(pattern, snr, length, seed=1):
    """The share of pixels whose intensity, angle and fraction lie within one reported error."""
    rng = np.random.default_rng(seed)
    shape = np.exp(0.9j) if pattern == "uniform" else skies.turbulent(rng, SIZE, max(length, 3))
    sky, total = snr * shape * LIT, snr / FRACTION * LIT
    i = (total + skies.noise(rng, SIZE, length).real).astype(np.float32)
    z = (sky + skies.noise(rng, SIZE, length)).astype(np.complex64)
    maps = skies.whole_maps(z, layers={"I": i}, products=tuple(PRODUCTS))
    got = {name: values[LIT] for name, values in skies.products_of(maps).items()}
    errors = {
        "poli": got["poli"] - np.abs(sky[LIT]),
        "pola": skies.angle_difference(got["pola"], np.angle(sky[LIT], deg=True) / 2),
        "polf": got["polf"] - np.abs(sky[LIT]) / total[LIT],
    }
    return {name: np.mean(np.abs(error) <= got[f"{name}err"]) for name, error in errors.items()}


@NOISES
@pytest.mark.parametrize("snr", [2, 5, 20])
@pytest.mark.parametrize(("pattern", "low", "high"), [("uniform", 0.62, 0.76), ("turbulent", 0.55, 0.80)])
def test_coverage(pattern, low, high, snr, length):
    shares = coverage(pattern, snr, length)
    assert all(low <= share <= high for share in shares.values()), shares


@lru_cache(maxsize=None)
def field(length):
    """A few sources, and a mask of the blank sky far from them."""
    rng = np.random.default_rng(2)
    sky = 30 * skies.blob(512, 40) * skies.turbulent(rng, 512, 5) + 500j * skies.blob(512, 5, (230, 300))
    return (sky + skies.noise(rng, 512, length)).astype(np.complex64), skies.radius(512) > 130


@NOISES
def test_snrcut_clears_blank_sky_but_never_touches_the_intensity(length):
    z, blank = field(length)
    maps = skies.whole_maps(z, cuts=Cuts(snr=3.0))
    kept = np.isfinite(maps.product("pola"))
    assert kept[blank].mean() < 0.01
    assert kept[np.abs(z) > 8].all()
    assert np.isfinite(maps.product("poli")).all()


@NOISES
def test_noise_map_has_the_rms_of_blank_sky(length):
    z, blank = field(length)
    maps = skies.whole_maps(z)
    rms = np.sqrt(np.mean(maps.product("noise") ** 2))
    assert rms == pytest.approx(maps.product("poli")[blank].std(), rel=0.1)


def test_noise_map_of_mmf_is_equation_17():
    z, _ = field(0)
    maps = skies.whole_maps(z, "mmf")
    expected = np.abs(z) * np.sin(np.radians(2 * maps.product("pola")) - np.angle(z))
    np.testing.assert_allclose(maps.product("noise"), expected, atol=1e-3)


@NOISES
def test_angle_error_is_finite_and_says_unknown_on_blank_sky(length):
    """68% of a uniformly random angle lie within 61.4°."""
    z, blank = field(length)
    error = skies.whole_maps(z, products=("polaerr",)).product("polaerr")
    assert np.all((error > 0) & (error < 61.5))
    assert np.median(error[blank]) > 45


def test_angle_error_of_one_pixel():
    """The half-widths of Naghizadeh-Khouei & Clarke (1993)."""
    maps = skies.whole_maps(np.array([[1e-9, 0.5, 1, 2, 3, 5]], complex), "none", NoiseSpec(sigma_q=[1.0]))
    np.testing.assert_allclose(maps.product("polaerr"), [[61.44, 44.12, 28.99, 14.87, 9.73, 5.77]], atol=0.05)


def test_intensity_error_follows_the_angle_under_unequal_noise():
    noise = skies.noise(np.random.default_rng(3), 400)
    along_q, along_u = np.zeros((2, 400, 400), bool)
    along_q[50:150, 50:150] = along_u[250:350, 250:350] = True
    maps = skies.whole_maps(noise.real + 2j * noise.imag + 20 * along_q + 20j * along_u, "mmf")
    for patch, sigma in ((along_q, 1), (along_u, 2)):
        assert np.median(maps.product("polierr")[patch]) == pytest.approx(sigma, rel=0.03)
        assert maps.product("poli")[patch].std() == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize("length", [0, 3])
def test_fraction_is_masked_where_i_is_at_its_noise(length):
    rng = np.random.default_rng(4)
    i = 50 * skies.blob(256, 40) + skies.noise(rng, 256, length).real
    i[128, 126:130] = 0, -5, np.nan, np.inf
    maps = skies.whole_maps(10 * skies.blob(256, 40) + skies.noise(rng, 256, length), layers={"I": i})
    for name in ("polf", "polferr"):
        assert np.isnan(maps.product(name)[~np.isfinite(i) | (i <= 1)]).all()
        assert np.isfinite(maps.product(name)[np.isfinite(i) & (i > 5)]).all()


def test_cuts_on_i_and_on_the_angle_error():
    z, i = np.array([[2, 10, 2, 10]], complex), np.array([[20.0, 20, 50, 50]])

    def kept(**cuts):
        maps = skies.whole_maps(z, "none", NoiseSpec(sigma_q=[1.0]), {"I": i}, cuts=Cuts(**cuts))
        return np.isfinite(maps.product("pola"))[0].tolist()

    assert kept(i=Level(30.0)) == [False, False, True, True]
    assert kept(angle_error=10.0) == [False, True, False, True]
    assert kept(i=Level(30.0), angle_error=10.0) == [False, False, False, True]
