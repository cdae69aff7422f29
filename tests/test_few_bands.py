"""Two or three bands, also on different grids: RMs, depolarisation, and the pitch of whole rings."""

import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot, polrm
from casapolbias.faraday.few_bands import few_band_rm_limits, fit_angles
from images import CELL, SIGMA, read, refused, values, write_casa, write_each, write_fits

LIGHT = 299792458.0
C, X = 4.85e9, 8.35e9


def planes(frequency, cell=1.0, beam=4.0, side=96, rm=120.0, fraction=0.2, seed=1, shift=0.0):
    """A Gaussian of 30″ and 1 Jy, at 20° at zero wavelength, and the options that write it."""
    rng, width = np.random.default_rng([seed, int(frequency)]), np.hypot(30, beam)
    i = (beam / width) ** 2 * skies.blob(side, width / cell, (side // 2 + shift, side // 2))
    z = fraction * i * np.exp(2j * (np.radians(20) + rm * (LIGHT / frequency) ** 2))
    z, i = (
        z + SIGMA * skies.noise(rng, side, beam / cell),
        i + SIGMA * skies.noise(rng, side, beam / cell).real,
    )
    cards = {
        "CDELT1": -cell * CELL,
        "CDELT2": cell * CELL,
        "CRVAL4": frequency,
        "CRPIX2": side // 2 + 1 + shift,
    }
    return np.array([i, z.real, z.imag], "f4")[:, None], {"beam": (beam, beam, 0), **cards}


def band(name, frequency, write=write_fits, cards=(), keep=slice(None), **sky):
    data, options = planes(frequency, **sky)
    return write(name, data[keep], **{**options, **dict(cards)})


def middle(name):
    found = values(name)[0]
    return found[tuple(slice(n // 2 - 8, n // 2 + 8) for n in found.shape)]


@pytest.mark.parametrize("frequencies", [(C, X), (C, X, 10.45e9), (2.7e9, C, X)])
def test_the_line_through_the_angles_is_unbiased_and_scatters_by_its_errors(frequencies):
    lambda2, rng = (LIGHT / np.array(frequencies))[:, None] ** 2, np.random.default_rng(1)
    true = np.array([[6.0], [20], [10]])[: len(lambda2)] * np.exp(2j * (0.3 + 150 * lambda2))
    z = true + rng.standard_normal((len(lambda2), 4000, 2)).view(complex)[..., 0]
    found = fit_angles(z, np.ones(z.shape), lambda2[:, 0], few_band_rm_limits(lambda2[:, 0], None))
    right = np.abs(found.rm - 150) < 150
    assert right.mean() > 0.99
    for pull in ((found.rm - 150) / found.rm_error, (found.angle - np.degrees(0.3)) / found.angle_error):
        assert abs(pull[right].mean()) < 0.1 and pull[right].std() == pytest.approx(1, abs=0.1)


def test_a_third_band_or_rmrange_chooses_the_turn():
    names = [band(f"{f}.fits", f, rm=900) for f in (C, X, 6e9)]
    for inputs, rmrange, rm in (
        (names[:2], "", 900 - 1240.8),
        (names[:2], [800, 850], 900),
        (names, "", 900),
    ):
        polrm(inputs, "out", rmrange=rmrange, overwrite=True)
        assert np.median(middle("out.rm")) == pytest.approx(rm, abs=4)


@pytest.mark.parametrize(
    "fine", [{"cell": 0.6, "beam": 2.2, "side": 170}, {"cell": 0.8, "beam": 3.5, "side": 130}]
)
def test_two_bands_on_different_grids(fine):
    low = band("low.fits", C, fraction=0.1)
    high = band("high", X, write_casa, {"RADESYS": "ICRS"}, shift=7.3, **fine)
    result = polrm([high, low], "out", products="all", bfield=True)
    assert not result["warnings"] and "misfit" not in result["outputs"]
    assert values("out.rm").shape == (1, 96, 96) and read("out.rm").beam["major"]["value"] == pytest.approx(4)
    rm, error = values("out.rm"), values("out.rmerr")
    assert np.nanstd((rm - 120) / error) == pytest.approx(1, abs=0.25) and np.isnan(rm[0, :12]).all()
    assert np.median(middle("out.rm")) == pytest.approx(120, abs=6)
    assert np.median(middle("out.pola")) == pytest.approx(-70, abs=np.median(middle("out.polaerr")))
    assert np.median(middle("out.depolarisation")) == pytest.approx(0.5, abs=0.02)
    assert abs(np.nanmean(values("out.poli")[0, :10]) / np.nanmedian(values("out.rms"))) < 0.3
    result = polflux([low, high], region="circle[[48pix,48pix],40pix]")
    assert [row["iflux"] for row in result["rows"]] == pytest.approx([0.992, 0.992], rel=0.01)
    [row] = result["band"]
    assert row["rm"] == pytest.approx(120, abs=3 * row["rm_error"]) and row["rm_error"] < 5


def test_a_figure_makes_the_maps_that_two_bands_did_not_write():
    data, options = planes(X, cell=0.7, beam=3, side=140)
    names = [band("low.fits", C, fraction=0.1), *write_each(data, "IQU", **options)]
    polrm(names, "out")
    result = polplot("out", "dp.png", background="depolarisation", tablefile="v.csv")
    vectors = np.genfromtxt("v.csv", delimiter=",", names=True)
    assert not result["warnings"] and np.median(vectors["pola"]) == pytest.approx(20, abs=1)
    assert np.isfinite(vectors["rmerr"]).all()
    assert len(polbias(names, "each")["sigma"]) == 2


def test_bands_that_cannot_give_all():
    low, far, near = (
        band("low.fits", C),
        band("far.fits", X, cards={"CRVAL2": 31.0}),
        band("near.fits", 4.9e9),
    )
    fine = band("fine.fits", X, cell=0.8, side=120)
    no_i = [band(f"qu{f}.fits", f, keep=slice(1, 3), cards={"first": "Q"}) for f in (C, X)]
    for names, options, message in (
        ([low, far], {}, "do not overlap"),
        ([low, near], {}, "too close for an RM"),
        ([low, fine], {"sigma": SIGMA}, "regridding changes their noise"),
        ([low, fine], {"products": "misfit"}, "third band"),
        (no_i, {"products": "depolarisation"}, "needs Stokes I"),
    ):
        with refused(message):
            polrm(names, "out", **options)
    assert "depolarisation" not in polrm(no_i, "out", products="all")["outputs"]
    assert "has no Stokes I" in polrm([low, no_i[1]], "half", products="all")["warnings"][0]
    assert np.median(middle("half.rm")) == pytest.approx(120, abs=5)
    assert np.isnan(values("half.depolarisation")).all()


def write_spiral(name, frequencies, seed):
    """Face-on, with a pitch of 25°, and an RM of 20 + 150 sin(azimuth) that is brightest on one side."""
    y, x = np.indices((80, 80)) - 40
    azimuth, rng = np.arctan2(-x, y), np.random.default_rng(seed)
    p = 12 * np.exp2(-4 * ((np.hypot(x, y) - 22) / 14) ** 2) * (1 + 0.5 * np.sin(azimuth))
    names = []
    for frequency in frequencies:
        angle = azimuth - np.radians(25) + (20 + 150 * np.sin(azimuth)) * (LIGHT / frequency) ** 2
        z, i = p * np.exp(2j * angle) + skies.noise(rng, 80, 3), 5 * p + skies.noise(rng, 80, 3).real
        data = (SIGMA * np.array([i, z.real, z.imag])).astype("f4")[:, None]
        names.append(write_fits(f"{name}{frequency:.0f}.fits", data, beam=(3, 3, 0), CRVAL4=frequency))
    return names


@pytest.mark.parametrize("frequencies", [(C, X), np.linspace(3e9, 6e9, 6)], ids=["two", "cube"])
def test_a_whole_ring_has_the_mean_rm_and_pitch_of_its_wedges(frequencies):
    rows = [polflux(write_spiral("s", frequencies, seed), rings=[14, 30])["band"][0] for seed in range(4)]
    for name, truth in (("rm", 20), ("pitch", 25)):
        pulls = [(row[name] - truth) / row[f"{name}_error"] for row in rows]
        assert np.abs(pulls).max() < 3.5, name
    assert rows[0]["pitch_error"] < 1
