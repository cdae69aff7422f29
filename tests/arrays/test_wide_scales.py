"""The check that blank sky averages down, and `baseline`, which mends what it finds."""

import re
import warnings

import numpy as np
import pytest

import skies
from casapolbias import PolbiasError, PolbiasWarning
from casapolbias.arrays.planes import Window
from casapolbias.maps.checks import channel_warnings
from casapolbias.maps.settings import MapSettings
from casapolbias.noise import base_level

SIDE = 160
Y, X = np.indices((SIDE, SIDE)) / (SIDE / 2) - 1
DISK = skies.radius(SIDE) < 28
SOURCE = 3 * DISK * np.exp(0.7j)


def checked(z, beam=3, **layers):
    """The outcome of the check, and the warnings by name."""
    [noise] = skies.engine_for(z, layers=layers, beam=beam).measure([0]).values()
    return noise.measurement.wide, channel_warnings(noise, MapSettings("adaptive", allow_uncorrected=True))


def total(rng, length=0):
    return 30 * DISK + skies.noise(rng, SIDE, length).real


def stripes(rng, degrees, width=1):
    across = (Y * np.cos(np.radians(degrees)) - X * np.sin(np.radians(degrees))) * SIDE / 2
    return (rng.standard_normal((2 * SIDE, 2)) @ [1, 1j])[np.floor(across / width + SIDE + 0.01).astype(int)]


@pytest.mark.parametrize("with_i", [True, False])
@pytest.mark.parametrize(
    ("degrees", "advice"),
    [(0, "along the rows.*baseline='rows'"), (90, "baseline='columns'"), (35, "at 3[3-7] deg.*Destripe")],
)
def test_stripes_are_named_with_their_direction(degrees, advice, with_i):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        z = SOURCE + skies.noise(rng, SIDE) + 0.4 * stripes(rng, degrees, 2)
        wide, texts = checked(z, **{"I": total(rng)} if with_i else {})
        assert re.search(advice, texts["stripes"])
        assert 0.2 < wide.stripes < 0.45


def test_the_fine_stripes_of_an_array_with_arms_draw_no_warning():
    ky, kx = np.fft.fftfreq(384)[:, None], np.fft.fftfreq(384)
    k = np.hypot(ky, kx)
    arm = (np.abs(ky * np.cos(0.4) - kx * np.sin(0.4)) < 0.004) & (k > 0.012)
    power = np.exp(-((np.pi * 4 * k) ** 2) / np.log(16)) * (1 + 10 * arm)
    for seed in range(3):
        wide, texts = checked(skies.field(np.random.default_rng(seed), power), 4)
        assert not texts and not wide.stripes


@pytest.mark.parametrize("with_i", [True, False])
def test_a_slope_is_named_with_its_size(with_i):
    rng = np.random.default_rng(1)
    wide, texts = checked(SOURCE + skies.noise(rng, SIDE, 2) + X, **{"I": total(rng, 2)} if with_i else {})
    assert re.search(
        r"slope across the map of Q \(±(0\.9|1\.0)\d sigma\).*baseline='plane'", texts["base_level"]
    )
    assert wide.slopes[1] < 0.15


@pytest.mark.parametrize("others", ["", "I", "V", "IV"])
def test_an_offset_that_stops_the_correction_is_answered_with_baseline(others):
    rng = np.random.default_rng(2)
    layers = {name: {"I": total(rng, 2), "V": skies.noise(rng, SIDE, 2).real}[name] for name in others}
    _, texts = checked(SOURCE + skies.noise(rng, SIDE, 2) + 0.5, **layers)
    assert re.search(r"base level of Q \(\+0\.[45]\d sigma\).*baseline='constant'", texts["base_level"])


def test_wide_noise_is_measured_and_draws_no_warning():
    """A share s of the variance, correlated over W, adds s (W/L)² to the excess of a sum far wider than W."""
    rng, side = np.random.default_rng(3), 512
    q_and_u, i_and_v = (skies.noise(rng, side, 3) + 0.2 * skies.noise(rng, side, 15) for _ in range(2))
    wide, texts = checked(q_and_u, I=i_and_v.real, V=i_and_v.imag)
    # A square of 2 W holds 0.69 of that, and the wide part lengthens L by 3%.
    assert wide.factor(30**2) == pytest.approx((1 + 0.04 * 25 * 0.69) / 1.04 / 1.03**2, rel=0.15)
    assert wide.factor(9) == 1 and not texts


def test_sparse_samples_of_a_huge_plane_give_the_same_excess():
    rng = np.random.default_rng(4)
    z = np.tile((skies.noise(rng, 700, 0) + 0.15 * skies.noise(rng, 700, 12)).astype(np.complex64), (2, 2))
    assert checked(z)[0].factor(30**2) == pytest.approx(1 + 0.0225 * 1.133 * 144 * 0.75, rel=0.25)


@pytest.mark.parametrize("others", ["I", "V"])
def test_a_patch_that_another_plane_lacks_is_emission_and_no_wide_noise(others):
    rng = np.random.default_rng(5)
    z, other = SOURCE / 2 + skies.noise(rng, SIDE, 2), skies.noise(rng, SIDE, 2).real
    assert checked(z, **{others: other})[0].factor(400) < 1.3


def test_the_wings_of_a_bright_core_on_white_noise_are_no_wide_noise():
    core = 300 / (1 + (skies.radius(256) / 8) ** 2) ** 1.2
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z, i = skies.noise(rng, 256) + 0.1 * core, skies.noise(rng, 256).real + core
        assert checked(z, I=i)[0].factor(2500) < 1.4


def test_wide_noise_under_white_noise_is_removed_once_stokes_v_shows_it():
    rng = np.random.default_rng(11)
    z, other = (skies.noise(rng, 384) + 0.17 * skies.noise(rng, 384, 8) for _ in range(2))
    assert abs(skies.whole_maps(z, layers={"V": other.real}).product("poli").mean()) < 0.04


# baseline


def fault_of(kind, rng):
    return {
        "constant": 5 - 2j + 0 * X,
        "plane": 0.5 + 3 * X - 2j * Y,
        "rows": stripes(rng, 0) + 12 * (np.arange(SIDE) == 20)[:, None],
        "columns": stripes(rng, 90),
    }[kind]


@pytest.mark.parametrize("with_i", [True, False])
@pytest.mark.parametrize(
    "kinds", ["constant", "plane", "rows", ["plane", "columns"], "rows,columns"], ids=str
)
def test_baseline_gives_back_the_map_without_the_fault(kinds, with_i):
    rng = np.random.default_rng(7)
    z, i = SOURCE + skies.noise(rng, SIDE), total(rng) if with_i else None
    fault = sum(fault_of(kind, rng) for kind in base_level.parse_baseline(kinds))
    mended = skies.debiased(z + fault, "adaptive", i=i, baseline=kinds)
    assert mended.warnings == [] and mended.sigma == pytest.approx(1, abs=0.025)
    assert mended.intensity[DISK].mean() == pytest.approx(3, abs=0.08)
    assert abs(mended.intensity[~DISK].mean()) < 0.05


def test_stripes_in_stokes_i_do_not_pass_for_emission_that_covers_their_rows():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        z, i = SOURCE + skies.noise(rng, SIDE) + stripes(rng, 0, 4), total(rng) + 2 * stripes(rng, 0, 4).real
        assert skies.debiased(z, i=i, baseline="rows").intensity[DISK].mean() == pytest.approx(3, abs=0.1)


def test_the_error_of_the_fit_under_a_source_does_not_pass_for_polarisation():
    galaxy, means = 60 * skies.blob(SIDE, 36), []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        z = skies.noise(rng, SIDE, 4) + 0.5 * (stripes(rng, 0) + stripes(rng, 90))
        mended = skies.debiased(z, i=galaxy + skies.noise(rng, SIDE, 4).real, baseline="rows,columns")
        means.append([mended.intensity[part].mean() for part in (galaxy > 5, galaxy < 0.1)])
    np.testing.assert_allclose(np.mean(means, axis=0), 0, atol=0.15)  # left uncounted, it gives 0.4


def test_levels_of_rows_that_blank_sky_does_not_show_are_not_fitted():
    """So a source may also cover whole rows."""
    rng = np.random.default_rng(12)
    z, i = SOURCE + skies.noise(rng, SIDE, 3) + 1, total(rng, 3)
    i[70:80] += 40
    by_rows, constant = (skies.debiased(z, i=i, baseline=kind).intensity for kind in ("rows", "constant"))
    assert np.std(by_rows - constant) < 0.05  # levels of rows would add 0.15


def test_rows_are_fitted_in_every_channel_of_a_small_cube():
    rng, source = np.random.default_rng(13), skies.blob(96, 20)
    lines = 0.5 * rng.standard_normal((12, 96, 1, 2)) @ [1, 1j]
    z, i = (np.stack([skies.noise(rng, 96, 3) for _ in range(12)]) for _ in range(2))
    mended = skies.debiased(z + lines + 5 * source, i=i.real + 50 * source, baseline="rows")
    assert mended.intensity[:, source > 0.3].mean() == pytest.approx(5 * source[source > 0.3].mean(), abs=0.2)


def test_the_fit_is_that_of_least_squares_and_its_error_that_of_theory():
    rng, shape = np.random.default_rng(8), (30, 40)
    layers, weights = rng.standard_normal((2, *shape)), rng.random(shape) * (skies.radius(shape) > 8)
    y, x = (each.ravel() for each in np.indices(shape))
    designs = {
        ("plane",): [y * 0 + 1, y, x],
        ("plane", "rows"): [x, *(y == n for n in range(30))],
        ("rows", "columns"): [*(y == n for n in range(30)), *(x == n for n in range(40))],
    }
    whole = Window.of(shape)

    def strips():
        return ((w, layers[:, w.y0 : w.y1], weights[w.y0 : w.y1]) for w in whole.tiles(7, 40))

    for kinds, terms in designs.items():
        design, root = np.array(terms, float).T, np.sqrt(weights).reshape(-1, 1)
        solver = design @ np.linalg.pinv(design * root)
        level, sky = base_level.fit_base_level(strips, shape, kinds)
        np.testing.assert_allclose(
            level.at(whole).reshape(2, -1).T, solver @ (layers.reshape(2, -1).T * root), atol=1e-4
        )
        box = Window(10, 20, 14, 26)
        exact = np.linalg.norm(solver.reshape(*shape, -1)[box.within(whole)].sum(axis=(0, 1)))
        assert 0.95 < sky.error(box, 1.0, box.shape).sum() / exact < 1.45


def test_each_channel_has_its_own_level_and_padding_stays_padding():
    rng = np.random.default_rng(9)
    cube = np.stack([skies.noise(rng, SIDE, 3) + level for level in (2, -3j, np.nan)])
    cube[0, :40], cube[1, :40] = 0, 1e-7 * skies.noise(rng, (40, SIDE))
    before = cube.copy()
    result = skies.debiased(cube, baseline="constant")
    assert not result.intensity[:2, :40].any() and np.abs(result.intensity[:2, 40:].mean((1, 2))).max() < 0.1
    np.testing.assert_array_equal(cube, before)


def test_the_noisy_rim_of_a_corrected_field_weighs_less():
    pb, left = skies.primary_beam(96, 20), []
    for seed in range(12):
        z = skies.noise(np.random.default_rng(seed), 96) * (1 / pb)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PolbiasWarning)
            mended = skies.debiased(z + 3, "known-angle", angle=0, pb=pb, baseline="constant")
        left.append(np.nanmean(mended.intensity - z.real))
    best = np.nansum(pb**2) ** -0.5
    assert 0.5 < np.sqrt(np.mean(np.square(left))) / best < 1.6  # without weights it is 3.3


def test_too_little_blank_sky_is_refused_and_the_rows_are_named():
    rng = np.random.default_rng(10)
    z, i = skies.noise(rng, SIDE), skies.noise(rng, SIDE).real
    with pytest.raises(PolbiasError, match="leaves 0 beams of blank sky"):
        skies.debiased(z + 3, i=i + 40, baseline="plane")
    i[70:80] += 40
    z += 0.5 * stripes(rng, 0)
    with pytest.raises(PolbiasError, match=r"rows 6\d~8\d have under 10 pixels"):
        skies.debiased(z, i=i, baseline="rows")
    assert skies.debiased(z.T, i=i, baseline="columns").sigma == pytest.approx(1, abs=0.03)
    with pytest.raises(PolbiasError, match=r"baseline='row'.*rows"):
        skies.debiased(z, baseline="row")
