"""The statistics of faint point sources, on draws from the Rice distribution."""

import numpy as np
import pytest
from scipy import stats

from casapolbias.photometry.intervals import rice_interval, stack_sources


def observe(rng, true, sigma=1.0):
    return np.abs(true + sigma * (rng.normal(size=np.shape(true)) + 1j * rng.normal(size=np.shape(true))))


@pytest.mark.parametrize("confidence", [0.68, 0.95, 0.9973])
def test_intervals_hold_the_truth_as_often_as_they_say(confidence):
    quantiles = (np.arange(4000) + 0.5) / 4000
    for true in (0, 0.3, 1, 2, 3, 5, 25, 300):
        low, high = rice_interval(np.sqrt(stats.ncx2.ppf(quantiles, 2, true**2 + 1e-12)), confidence)
        assert np.mean((low <= true) & (true <= high)) == pytest.approx(confidence, abs=0.002)


def test_intervals_follow_the_ordering_of_feldman_and_cousins():
    true, observed = np.arange(0, 9, 0.02)[:, None], np.arange(0.005, 14, 0.01)
    density = stats.rice.pdf(observed, true)
    order = np.argsort(-density / density.max(axis=0), axis=1, kind="stable")
    ranked = np.take_along_axis(density, order, axis=1) * 0.01
    accepted = np.take_along_axis(
        np.cumsum(ranked, axis=1) - ranked < 0.95, np.argsort(order, axis=1), axis=1
    )
    for column in (20, 100, 200, 300, 450):
        allowed = true[accepted[:, column]]
        assert rice_interval(observed[column], 0.95) == pytest.approx(
            (allowed.min(), allowed.max()), abs=0.04
        )


def test_an_interval_leaves_zero_where_noise_alone_becomes_unlikely():
    limit = np.sqrt(-2 * np.log(0.05))
    low, high = rice_interval(np.array([0, limit - 0.01, limit + 0.01, np.nan]), 0.95)
    assert list(low[:3] > 0) == [False, False, True]
    assert high[0] > 1 and np.isnan([low[3], high[3]]).all()


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("mean", [0, 0.5, 1, 1.25])
def test_a_stack_of_225_faint_sources(mean, spread):
    rng = np.random.default_rng(4)
    truths = rng.exponential(mean, (50, 225)) if spread else np.full((50, 225), mean)
    found = [stack_sources(observe(rng, true), np.ones(225)) for true in truths]
    _, means, mean_errors, rms, rms_errors = np.transpose(found)
    assert means.mean() == pytest.approx(mean, abs=0.2)
    assert 0.5 < np.sqrt(np.mean((means - mean) ** 2)) / mean_errors.mean() < 1.25
    assert np.mean(np.abs(rms - mean * 2 ** (spread / 2)) <= rms_errors) > 0.55
    assert (means <= rms)[rms < 1].all()
    assert rms_errors.mean() < 0.35


def test_a_stack_of_unequal_noise_and_bright_sources():
    rng = np.random.default_rng(5)
    sigma, true = 2e-5 * rng.uniform(1, 5, 3000), 2e-5 * rng.lognormal(0, 2, 3000)
    observed = observe(rng, true, sigma)
    found = stack_sources(np.append(observed, np.nan), np.append(sigma, 1))
    assert found.sources == 3000
    assert abs(found.mean - true.mean()) < 0.3 * 2e-5 < (observed.mean() - true.mean()) / 5
    assert found.rms == pytest.approx(np.sqrt(np.mean(true**2)), rel=0.01)


def test_the_error_of_a_large_stack_of_blank_sky_still_covers_zero():
    found = stack_sources(observe(np.random.default_rng(6), np.zeros(20_000)), np.ones(20_000))
    assert found.mean < 1.5 * found.mean_error < 0.3


def test_stacks_of_one_and_of_none():
    assert stack_sources(np.array([20.0]), np.ones(1))[:3] == pytest.approx((1, 19.975, 1), abs=0.01)
    assert stack_sources(np.array([0.0]), np.ones(1))[:2] == (1, 0)
    assert stack_sources(np.array([1.0]), np.array([np.nan])).sources == 0
