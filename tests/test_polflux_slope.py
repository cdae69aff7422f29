"""`ibins`: the fraction against the intensity."""

import numpy as np
import pytest

import skies
from casapolbias import polflux
from cubes import BEAM, noise, write_cube
from images import SIGMA, refused, write_fits

SIDE, RIM = 96, 30  # pixels
CORE = 400 / (1 + (skies.radius(SIDE) / 5) ** 2) ** 1.2 * np.exp(-((skies.radius(SIDE) / (RIM + 6)) ** 12))


def slopes(alpha, draws, seed=1, angle=0.6, **options):
    """Each channel is a draw. The polarisation has an S/N of 0.5 where Stokes I is at 5 σ."""
    p = 0.5 * (CORE / 5) ** (1 - alpha) * np.minimum(CORE / 4, 1)
    frequencies = 345e9 + 1e6 * np.arange(max(draws, 2))
    z, i = p * np.exp(2j * angle) + noise(seed, SIDE, draws), CORE + noise(seed + 100, SIDE, draws).real
    return polflux(write_cube("in.fits", z, i, frequencies), **{"ibins": 8, **options})


@pytest.mark.parametrize("alpha", [0, 0.3, 0.7, 1])
def test_the_slope_of_a_core(alpha, draws=60):
    found = slopes(alpha, draws)["slope"]
    values, errors = (np.array([each[key] for each in found]) for key in ("alpha", "alpha_error"))
    assert values.mean() == pytest.approx(alpha, abs=0.05)
    assert values.std() / errors.mean() == pytest.approx(1, abs=0.3)
    ratios = [each["fraction"] / (0.1 * (each["level"] / SIGMA / 5) ** -alpha) for each in found]
    assert np.mean(ratios) == pytest.approx(1, abs=0.2 if alpha == 1 else 0.1)


def test_narrow_bins_share_their_noise():
    """Were they taken for independent, forty bins would give a far smaller error than eight."""
    few, many = (slopes(0.3, 4, ibins=count)["slope"] for count in (8, 40))
    assert [each["alpha_error"] for each in many] == pytest.approx(
        [each["alpha_error"] for each in few], rel=0.15
    )


def test_the_bins_hold_the_pixels_between_their_edges():
    i = CORE + noise(2, SIDE, 1).real
    write_cube("in.fits", 0.1 * CORE + noise(1, SIDE, 1), i, [345e9, 346e9])
    given = {"sigma": SIGMA, "noisecorrelation": BEAM, "box": "0,0,50,95"}
    rows = polflux("in.fits", ibins="1,3,20mJy/beam", **given)["rows"]
    for row, (low, high) in zip(rows, [(10, 30), (30, 200)]):
        inside = (i >= low) & (i < high) & (np.arange(SIDE) <= 50)
        assert (row["npixels"], row["i_mean"]) == pytest.approx((inside.sum(), SIGMA * i[inside].mean()))
        assert (row["i_low"], row["i_high"]) == pytest.approx((low * SIGMA, high * SIGMA))
    in_sigma = polflux("in.fits", ibins="10,30,200sigma", **given)["rows"]
    assert [row["i_low"] for row in in_sigma] == pytest.approx([row["i_low"] for row in rows], rel=0.12)
    counted = polflux("in.fits", ibins=3, **given)["rows"]
    assert (counted[0]["i_low"], counted[-1]["i_high"]) == pytest.approx(
        (5 * SIGMA, SIGMA * i.max()), rel=0.12
    )


def test_the_noisy_rim_of_a_primary_beam_enters_no_bin():
    response = skies.primary_beam(160, rise=8)
    core = 400 * skies.blob(160, 12)
    write_cube(
        "in.fits",
        0.1 * core + noise(1, 160, 1) * response**-1,
        core + noise(2, 160, 1).real / response,
        [345e9, 346e9],
    )
    write_fits("pb.fits", response[None, None].astype("f4"), unit="")
    rows = polflux("in.fits", ibins=4, pbimage="pb.fits")["rows"]
    assert sum(row["npixels"] for row in rows) == pytest.approx(np.sum(core > 5), rel=0.1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ibins": 0}, "ibins=0 is not understood"),
        ({"ibins": "3,1mJy/beam"}, "do not rise"),
        ({"ibins": 4, "box": "0,0,9,9"}, "Stokes I peaks at .* sigma, and ibins starts at 5"),
        ({"ibins": 4, "rings": "5pix"}, "Both rings and ibins"),
    ],
    ids=str,
)
def test_refusals(options, message):
    write_cube("in.fits", noise(1, SIDE, 1), CORE + noise(2, SIDE, 1).real, [345e9, 346e9])
    with refused(message):
        polflux("in.fits", **options)


def turbulent(seed, draws, eddy):
    """Angles that decorrelate over about `eddy` beams."""
    rng = np.random.default_rng(seed)
    return np.angle([skies.noise(rng, SIDE, eddy * BEAM) for _ in range(draws)]) / 2


def tangled_slopes(alpha, draws, eddy):
    """Each draw is an image of its own."""
    angles = turbulent(3, draws, eddy)
    return [slopes(alpha, 1, seed, angle)["slope"][0]["alpha"] for seed, angle in enumerate(angles)]


def test_a_tangled_field_keeps_most_of_the_slope():
    """The sums of the corrected map give -0.15."""
    assert np.mean(tangled_slopes(0.3, 12, 1.5)) == pytest.approx(0.3, abs=0.12)


def test_an_unpolarised_core_has_no_slope():
    i = CORE + noise(2, SIDE, 20).real
    found = polflux(write_cube("in.fits", noise(1, SIDE, 20), i, 345e9 + 1e6 * np.arange(20)), ibins=8)[
        "slope"
    ]
    assert sum(each["alpha"] is None for each in found) >= 16
