"""The C kernels against the numpy path, and the Stein term against finite differences."""

import numpy as np
import pytest

import skies
from casapolbias.arrays.planes import half_angle, unit_vectors
from casapolbias.estimators import projection as stein
from casapolbias.kernels import native
from casapolbias.maps.products import PRODUCTS
from casapolbias.noise.model import NoiseSpec

compiled = pytest.mark.skipif(native.library is None, reason="the C kernels were not compiled")


def both_ways(compute, monkeypatch):
    with_c = compute()
    monkeypatch.setattr(native, "library", None)
    return with_c, compute()


@compiled
@pytest.mark.parametrize("shape", [(157, 203), (256, 128)], ids=str)
@pytest.mark.parametrize("blanks", [False, True])
@pytest.mark.parametrize(("method", "length"), [("mmf", 0), ("adaptive", 0), ("adaptive", 4)])
def test_every_product(method, length, blanks, shape, monkeypatch):
    rng = np.random.default_rng(1)
    noise = skies.noise(rng, shape, length)
    z = noise.real + 1.5j * noise.imag + 40 * skies.blob(shape, 20) * skies.turbulent(rng, shape, 4)
    if blanks:
        z[10:20, 30:50], z[:, -3:] = np.nan, 0
    # Stokes I is bright on the right and empty on the left, so that the guide passes through all its blends.
    total = np.clip(np.arange(shape[1]) - 30, 0, 100) / 2 + skies.noise(rng, shape, length).real
    z, layers = z.astype(np.complex64), {"I": total.astype(np.float32)}
    with_c, without = both_ways(
        lambda: skies.products_of(skies.whole_maps(z, method, NoiseSpec(), layers, products=tuple(PRODUCTS))),
        monkeypatch,
    )
    with_c["pola"] = without["pola"] + skies.angle_difference(with_c["pola"], without["pola"])
    for name, product in PRODUCTS.items():
        assert np.isfinite(without[name]).mean() > (0.6 if product.needs_i else 0.9)
        tolerance = 0.05 if product.unit == "deg" else 2e-3
        np.testing.assert_allclose(with_c[name], without[name], atol=tolerance, rtol=0, err_msg=name)


@compiled
def test_directions_at_the_ends_of_float32(monkeypatch):
    values = np.array([0, 1e-37, 1e-20, 0.3, 1, 1e20, 3e38, np.inf, np.nan], np.float32)
    q, u = np.meshgrid(*[np.concatenate([values, -values])] * 2)
    with_c, without = both_ways(lambda: unit_vectors(q, u), monkeypatch)
    np.testing.assert_allclose(with_c, without, atol=3e-7)


@compiled
def test_angles_all_round():
    theta = np.linspace(-3.14159, 3.14159, 100_001)
    angle = half_angle(np.cos(theta).astype(np.float32), np.sin(theta).astype(np.float32))
    np.testing.assert_allclose(angle, np.degrees(theta) / 2, atol=3e-5, rtol=0)


@pytest.mark.parametrize("sigmas", [(1.0, 1.0), (1.0, 1.6)], ids=["equal", "unequal"])
@pytest.mark.parametrize("peak", [0, 3, 6])
@pytest.mark.filterwarnings("ignore::casapolbias.PolbiasWarning")
def test_stein_term_is_the_divergence_of_the_weight(peak, sigmas, monkeypatch):
    """P* = z·w - Σ σ² ρ ∂w/∂z, with w the softened direction. Nudge z by ρ to find the second term."""
    seen = []
    project = stein.project

    def spy(*arguments):
        seen.append(project(*arguments))
        return seen[-1]

    monkeypatch.setattr(native, "library", None)
    monkeypatch.setattr(stein, "project", spy)
    rho, centre = skies.blob(81, 3), (40, 40)
    z = skies.noise(np.random.default_rng(peak), 81, 3) + peak * np.exp(1j) * skies.blob(81, 5)
    options = {"sigma": sigmas[0], "sigmau": sigmas[1], "noisecorrelation": 3}

    def weight(image):
        skies.debiased(image, "adaptive", **options)
        reference = complex(seen[-1].ref_q[centre], seen[-1].ref_u[centre])
        variance = float(seen[-1].variance[centre])
        softened = abs(reference) ** 2 + stein.SOFTENING * variance
        return reference * softened**-0.5 * (1 + (stein.SOFTENING + 1) / 2 * variance / softened)

    divergence = sum(
        sigma**2 * ((weight(z + 0.01 * axis * rho) - weight(z - 0.01 * axis * rho)) / axis).real / 0.02
        for axis, sigma in zip((1, 1j), sigmas)
    )
    expected = (z[centre] * weight(z).conjugate()).real - divergence
    assert skies.debiased(z, "adaptive", **options).intensity[centre] == pytest.approx(expected, abs=0.005)
