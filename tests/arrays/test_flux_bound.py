"""The interval of `flux` on skies whose flux is known. tools/flux_intervals.py makes many more draws."""

import numpy as np
import pytest

import skies
from casapolbias.arrays.planes import Window
from casapolbias.noise.correlation import Correlation
from casapolbias.photometry import limits as bound
from tools import flux_intervals
from tools.flux_intervals import APERTURES, ROWS, SIDE, Field, measure, observed


@pytest.mark.parametrize("length", [0, 3, (7, 3)], ids=str)
def test_the_bound_lies_just_above_a_uniform_sky_at_any_level(length):
    z, whole = skies.noise(np.random.default_rng(1), 640, length), Window(0, 640, 0, 640)
    z = (z - z.mean()) / np.sqrt(z.var() / 2)
    measured = Correlation.measured(np.array([z.real, z.imag]), np.ones(z.shape, bool), 1)
    for level, most in ((0, 0.3), (0.3, 0.1), (0.5, 0.1), (1, 0.1), (2.5, 0.04), (4, 0.04), (30, 0.01)):
        power = np.abs(z + level) ** 2
        around = bound.ring_power(power, whole, whole, bound.ring_scale(measured))
        assert -0.002 < bound.bound_terms(power, around, 1.0, 0).bound.mean() - level < most


# For 300 beams, in σ a pixel: the range of the mean distance of the upper end from the truth.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "above"),
    [
        ("unpolarised, white noise", (0.25, 0.5)),
        ("uniform at S/N 2.5", (0.08, 0.2)),
        ("a new angle in each beam", (0.15, 0.4)),
        ("turbulent, pb-corrected, masked", (0.12, 0.35)),
        ("S/N 0.3, sigma 10% high", (0.15, 0.4)),
        ("unpolarised, sigma 10% low", (0.3, 1.0)),
        ("fine foreground of 0.5 sigma", (0.12, 0.4)),
        ("the same without V", (0.12, 0.4)),
        ("S/N 1, feathered", (0.2, 0.5)),
        ("S/N 1, stripes, baseline", (0.08, 0.3)),
    ],
)
def test_the_interval_holds_the_truth_and_is_narrow(name, above):
    held, _, _, high, *_ = flux_intervals.score(name, 12)
    assert held.min() >= 10 / 12 and held.mean() > 0.9
    assert above[0] < high[1] < above[1]


def test_a_method_that_leaves_a_bias_has_only_the_upper_end():
    field = observed(np.random.default_rng(2), 1.0 * APERTURES[-1] + 0j)
    _, high = measure(field, APERTURES[1:2])[0].flux_interval
    for method in ("none", "mas", "mmf"):
        other = measure(field, APERTURES[1:2], method)[0].flux_interval
        assert np.isnan(other[0]) and other[1] == pytest.approx(high, rel=0.06)


def test_the_error_of_a_base_level_is_in_that_of_the_sums():
    """Each row's level rests on its n blank pixels, so a sum over m others gains m/n in variance."""
    band = np.zeros((SIDE, SIDE), bool)
    band[100:180, 40:-40] = True
    rng, layers = np.random.default_rng(3), {}
    layers["I"] = 40 * band + skies.noise(rng, SIDE).real
    field = Field(0 * band, skies.noise(rng, SIDE), layers)
    striped = field._replace(seen=field.seen + skies.noise(rng, SIDE)[:, :1], baseline=["rows"])
    plain, fitted = (measure(each, [band])[0].qflux.error for each in (field, striped))
    assert fitted / plain == pytest.approx(np.sqrt(1 + 208 / 72), rel=0.12)


def test_errors_follow_wide_noise():
    """The error of ΣQ over 300 beams, against that which the power spectrum gives."""
    found = [measure(ROWS["S/N 1, feathered"](np.random.default_rng(n)), APERTURES[1:2])[0] for n in range(6)]
    weights = np.abs(np.fft.fft2(APERTURES[1])) ** 2
    spectra = [flux_intervals.gaussian_transfer(SIDE, width) for width in (2.5, 25)]
    exact = np.sqrt(
        sum(share * np.sum(weights * each) / each.sum() for share, each in zip((1, 0.09), spectra))
    )
    assert np.mean([each.qflux.error for each in found]) == pytest.approx(exact, rel=0.15)
