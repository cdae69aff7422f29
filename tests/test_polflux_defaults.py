"""Fluxes, fractions and RMs of known skies, with no parameter given but the aperture."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import skies
from casapolbias import polbias, polflux
from cubes import BEAM, FREQUENCIES, band_maps, lambda2, noise, own_beams, seen, thin, write_cube
from images import CELL, SIGMA, values, write_fits

BEAM_AREA = np.pi / np.log(16) * BEAM**2
TO_JY = SIGMA / BEAM_AREA


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def grid(side, spacing):
    """Write a catalogue of a grid of positions. Return their rows and columns, and a function for the sky."""
    y, x = (each.ravel() for each in np.mgrid[spacing // 2 : side : spacing, spacing // 2 : side : spacing])
    np.savetxt("c.csv", np.c_[x, y], "%d", ",", header="x,y", comments="")
    beam = np.fft.fft2(np.fft.ifftshift(skies.blob(side, BEAM)))

    def points(spectra):
        cube = np.zeros((len(spectra), side, side), complex)
        cube[:, y, x] = spectra
        return np.fft.ifft2(np.fft.fft2(cube) * beam)

    return y, x, points


def write_plane(z, i=None, length=BEAM, seed=1, with_v=True):
    rng = np.random.default_rng(seed)
    of_qu, other = (skies.noise(rng, z.shape, length) for _ in range(2))
    planes = [*([] if i is None else [i + other.real]), (z + of_qu).real, (z + of_qu).imag]
    planes += [other.imag] * with_v
    data = SIGMA * np.array(planes, "f4")[:, None]
    return write_fits("in.fits", data, beam=(BEAM, BEAM, 0), first="Q" if i is None else "I")


# Tangled sky

DISK, CIRCLE = skies.radius(192) < 50, "circle[[96pix,96pix],49.99pix]"


def tangled(snr, seed=2):
    return snr * DISK * skies.noise(np.random.default_rng(seed), 192, 2**0.5 * BEAM)


@pytest.mark.parametrize("stokes", ["IQUV", "IQU", "QUV"])
@pytest.mark.parametrize("snr", [1, 3])
def test_a_tangled_source_keeps_its_flux(snr, stokes):
    sky = tangled(snr)
    name = write_plane(sky, 30 * DISK if "I" in stokes else None, with_v="V" in stokes)
    [row] = polflux(name, region=CIRCLE)["rows"]
    truth = np.abs(sky).sum() * TO_JY
    assert row["flux"] == pytest.approx(truth, abs=0.1 * DISK.sum() * TO_JY) and row["flag"] == ""
    assert row["flux_low"] < min(truth, row["flux"]) and max(truth, row["flux"]) < row["flux_high"]
    polbias(name, "map")
    assert values("map.poli")[0][DISK].sum() / BEAM_AREA < truth - 0.3 * DISK.sum() * TO_JY


def test_rings_and_a_smoothed_map_gain_it_too_and_a_published_method_does_not():
    name, sky = write_plane(tangled(2), 30 * DISK), np.abs(tangled(2))
    rings = polflux(name, rings=[0, 30, 50])["rows"]
    assert column(rings, "flux").sum() == pytest.approx(sky.sum() * TO_JY, rel=0.04)
    assert rings[0]["fraction"] == pytest.approx(sky[skies.radius(192) < 30].mean() / 30, rel=0.06)
    wide = "circle[[96pix,96pix],65pix]"
    [smoothed] = polflux(name, region=wide, smoothto=f"{3 * BEAM * CELL}deg")["rows"]
    assert smoothed["flux"] == pytest.approx(sky.sum() * TO_JY, rel=0.05)
    polbias(name, "map", method="mmf")
    [named] = polflux(name, region=CIRCLE, method="mmf")["rows"]
    assert named["flux"] == pytest.approx(values("map.poli")[0][DISK].sum() / BEAM_AREA, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"sigma": 0.98 * SIGMA}], ids=["measured", "2% low"])
def test_an_unpolarised_source_gains_nothing(given):
    gains = []
    for seed in range(8):
        name = write_plane(0j * DISK, 30 * DISK, seed=seed)
        polbias(name, "map", overwrite=True, **given)
        [row] = polflux(name, region=CIRCLE, **given)["rows"]
        gains.append((row["flux"] * BEAM_AREA - values("map.poli")[0][DISK].sum()) / SIGMA / DISK.sum())
    assert min(gains) > -1e-4 and np.mean(gains) < 0.02


def test_the_error_of_a_fitted_base_level_does_not_pass_for_tangled_sky():
    means = []
    for seed in range(10):
        draws = np.random.default_rng(100 + seed).normal(0, 0.5, (4, 192))
        stripes = (draws[0] + 1j * draws[1])[:, None] + draws[2] + 1j * draws[3]
        name = write_plane(stripes, 60 * skies.blob(192, 45), seed=seed, with_v=False)
        [row] = polflux(name, region="circle[[96pix,96pix],40pix]", baseline="rows,columns")["rows"]
        means.append(row["flux"] / row["nbeams"] / SIGMA)
    assert abs(np.mean(means)) < 0.1


def test_artefacts_without_stokes_i_are_not_taken_for_tangled_sky():
    patch = skies.radius(192, (30, 30)) < 20
    artefacts = 1.2 * patch * skies.noise(np.random.default_rng(3), 192, BEAM)
    name = write_plane(artefacts, 30 * DISK)
    polbias(name, "map")
    [row] = polflux(name, region="circle[[30pix,30pix],19.99pix]")["rows"]
    assert row["flux"] == pytest.approx(values("map.poli")[0][patch].sum() / BEAM_AREA, rel=1e-4)


@pytest.mark.parametrize(("snr", "allowed"), [(0, 0.02), (0.5, 0.07), (3, 0.03)])
def test_the_floor_of_the_median_filter_is_taken_out_of_a_default_sum(snr, allowed):
    inside = skies.radius(384) < 150
    result = polflux(
        write_plane(snr * inside + 0j, 30 * inside, 0), region="circle[[192pix,192pix],149.99pix]"
    )
    [row] = result["rows"]
    assert (result["method"], result["warnings"], row["flag"]) == ("mmf", [], "")
    assert row["flux"] / row["nbeams"] / SIGMA == pytest.approx(snr, abs=allowed)


# Wideband cubes


def test_a_relic_that_is_faint_in_each_channel():
    frequencies, shape = np.linspace(0.9e9, 1.67e9, 64), skies.blob(96, 24)
    spectrum = (frequencies[:, None, None] / 1.2e9) ** -1.0
    sky = 0.8 * shape * spectrum * seen(1, 25, frequencies=frequencies) * np.exp(0.06j * np.arange(96))
    found = []
    for seed in (1, 2, 3):
        z, i = sky + noise(seed, 96, 64), 10 * np.abs(sky) + noise(seed + 20, 96, 64).real
        result = polflux(
            write_cube(f"{seed}.fits", z, i, frequencies), region="circle[[48pix,48pix],19.99pix]"
        )
        assert (result["method"], result["warnings"]) == ("spectral", [])
        found.append([result["band"][0][key] for key in ("flux", "fraction")])
    truth = np.abs(sky).mean(axis=0)[skies.radius(96) < 20].sum() * TO_JY
    assert np.mean(found, axis=0) == pytest.approx([truth, 0.1], rel=0.06)


def test_an_rm_is_fitted_at_short_wavelengths_only_where_it_shows():
    frequencies = np.linspace(220e9, 250e9, 16)
    for rm, expected in ((0, None), (-5e5, pytest.approx(-5e5, rel=0.05))):
        z = seen(100 * skies.blob(48, 6), rm, 20, frequencies) + noise(28, 48, 16)
        [band] = polflux(write_cube(f"{rm}.fits", z, None, frequencies), box="18,18,30,30")["band"]
        assert band["rm"] == expected and band["angle"] == pytest.approx(20, abs=3 if rm else 0.3)


def test_the_fractions_of_a_catalogue_and_its_undetected_sources():
    _, x, points = grid(240, 20)
    rng, snr = np.random.default_rng(3), np.where(np.arange(len(x)) % 2, np.geomspace(8, 30, len(x)), 0)
    z = seen(snr / 32**0.5, rng.uniform(-300, 300, len(x)), rng.uniform(0, 180, len(x)))[:, 0]
    i = points(np.maximum(snr, 5) / 32**0.5 / 0.05 * np.ones((32, 1))).real
    result = polflux(
        write_cube("in.fits", points(z) + noise(3, 240), i + noise(4, 240).real), catalog="c.csv"
    )
    band, lit = result["band"], snr > 0
    assert result["warnings"] == [] and {row["flag"] for row in band} == {""}
    # The lowest channel loses a tenth from 135.6 rad/m² on.
    flagged = {(row["name"], row["flag"]) for row in result["rows"] if row["flag"]}
    assert flagged == {(row["name"], "wide channel") for row in band if abs(row["rm"] or 0) > 135.6}
    for key in ("fraction", "netfraction"):
        assert column(band, key)[lit].mean() == pytest.approx(0.05, rel=0.03), key
    netflux, high = (column(band, key)[~lit] / SIGMA * 32**0.5 for key in ("netflux", "netflux_high"))
    assert netflux.mean() < 0.3 and 4 < high.min() <= high.max() < 9


@pytest.mark.slow
@pytest.mark.parametrize("rm", [1200, -1500, 3000])
def test_a_point_beyond_the_range_of_a_map(rm):
    frequencies = np.linspace(1e9, 2e9, 256)
    sky = 12 / 16 * seen(skies.blob(64, BEAM), rm, frequencies=frequencies)
    np.savetxt("c.csv", [[32, 32]], "%d", ",", header="x,y", comments="")
    name = write_cube("in.fits", sky + noise(5, 64, 256), frequencies=frequencies)
    [band] = polflux(name, catalog="c.csv", rmtable="rm.fits")["band"]
    assert fits.getdata("rm.fits")["rm"] == pytest.approx([rm], abs=4 * band["rm_error"])
    assert band["netflux_low"] < 12 / 16 * SIGMA < band["netflux_high"]


def test_a_map_is_widened_to_hold_a_source_beyond_its_range():
    frequencies = np.linspace(1e9, 2e9, 256)
    sky = seen(3 * skies.blob(64, 5, (20, 20)), 1700, frequencies=frequencies)
    sky += seen(3 * skies.blob(64, 5, (44, 44)), -50, frequencies=frequencies)
    name = write_cube("in.fits", sky + noise(6, 64, 256), frequencies=frequencies)
    result, maps = band_maps(name, rmrange="")
    assert result["warnings"] == [] and result["rmrange"] == pytest.approx([-1000, 1870], abs=30)
    assert maps["rm"][[20, 44], [20, 44]] == pytest.approx([1700, -50], abs=2)
    assert maps["poli"][[20, 44], [20, 44]] == pytest.approx(3, abs=0.2)
    assert "sources at an RM of 1700 rad/m2, outside" in band_maps(name)[0]["warnings"][0]


def test_the_width_of_a_channel_is_no_dispersion():
    frequencies, (*_, points) = np.linspace(1.008e9, 1.992e9, 63), grid(120, 30)
    rm = np.repeat([0, 200, 400, -600], 4)
    i = 3000 * (frequencies[:, None] / 1.4e9) ** -0.7 * np.ones(16)
    z = 0.1 * i * seen(1, rm, frequencies=frequencies)[:, 0]
    name = write_cube(
        "in.fits", points(z) + noise(7, 120, 63), points(i).real + noise(8, 120, 63).real, frequencies
    )
    result = polflux(name, catalog="c.csv")
    band = result["band"]
    assert result["warnings"] == [] and {row["flag"] for row in band} == {""}
    assert np.abs(column(band, "rm_dispersion") / column(band, "rm_dispersion_error")).max() < 4.5
    for key, tolerance in (("fraction0", 0.005), ("netfraction", 0.005), ("fraction", 0.03)):
        assert column(band, key) == pytest.approx(0.1, rel=tolerance), key


def test_channels_that_are_far_narrower_than_their_spacing_are_not_corrected_for_it(caplog):
    y, x, points = grid(96, 24)
    name = write_cube("in.fits", points(thin(100, np.linspace(-350, 350, 16))[:, 0]) + noise(9, 96))
    with caplog.at_level("INFO", "casapolbias"):
        band = polflux(name, catalog="c.csv")["band"]
    assert (
        column(band, "netflux") / SIGMA == pytest.approx(100, abs=1) and "narrower than their" in caplog.text
    )
    assert band_maps(name, rmrange="")[1]["poli"][y, x] == pytest.approx(100, abs=1)


def test_leakage_lies_at_an_rm_of_zero():
    frequencies, (y, x, points) = np.linspace(1e9, 2e9, 128), grid(96, 48)
    rm = np.array([0, 300, -500, 800])
    z, i = points(seen(9, rm, frequencies=frequencies)[:, 0]), points(np.full((128, 4), 9 / 0.08)).real
    name = write_cube("in.fits", z + noise(10, 96, 128), i + noise(11, 96, 128).real, frequencies)
    band = polflux(name, catalog="c.csv", leakage="2%")["band"]
    assert band[0]["rm"] is None and column(band, "rm")[1:] == pytest.approx(rm[1:], abs=2)
    assert column(band, "snr")[1:].min() > 20 and band[0]["netflux_error"] == pytest.approx(
        2.25 * SIGMA, rel=0.02
    )
    maps = band_maps(name, rmrange="", leakage="2%")[1]
    assert maps["rm"][y, x] == pytest.approx([np.nan, *rm[1:]], abs=2, nan_ok=True)


def test_a_point_behind_a_foreground_has_its_own_rm():
    _, x, points = grid(192, 24)
    lit = np.arange(len(x)) % 2 == 1
    foreground = seen(1.5 * skies.noise(np.random.default_rng(12), 192, 16 * BEAM), 8)
    z = foreground + points(seen(2.0 * lit, 35, 20)[:, 0]) + noise(12, 192)
    name = write_cube("in.fits", z, points(np.full((32, len(x)), 40)).real + noise(13, 192).real)
    band = polflux(name, catalog="c.csv")["band"]
    assert np.isnan(column(band, "rm")[~lit]).all()
    assert np.std((column(band, "rm")[lit] - 35) / column(band, "rm_error")[lit]) == pytest.approx(1, abs=0.3)
    assert column(band, "rm")[lit].mean() == pytest.approx(35, abs=1)
    for key in ("fraction", "netfraction"):
        assert [column(band, key)[part].mean() for part in (lit, ~lit)] == pytest.approx([0.05, 0], abs=0.002)


def test_positions_on_an_extended_source_keep_its_emission():
    grid(96, 24)
    name = write_cube("in.fits", seen(np.full((96, 96), 2), 30) + noise(14, 96), 20 + noise(15, 96).real)
    assert column(polflux(name, catalog="c.csv")["band"], "netflux").mean() / SIGMA == pytest.approx(
        2, abs=0.15
    )


@pytest.mark.parametrize("smoothing", ["commonbeam", "smoothto"])
def test_a_point_beside_an_edge_or_a_mask_after_smoothing(smoothing):
    places = [(48, 4), (20, 60), (70, 48)]
    sky = 500 * sum(skies.blob(96, BEAM, place) for place in places)
    np.savetxt("c.csv", np.fliplr(places), "%d", ",", header="x,y", comments="")
    name = write_plane(np.where(np.indices(sky.shape)[0] > 74, np.nan, sky + 0j), 10 * sky)
    rows = polflux(name, catalog="c.csv", **{smoothing: f"{4 * BEAM * CELL}deg"})["rows"]
    assert column(rows, "netflux") / SIGMA == pytest.approx(500, abs=10)
    assert column(rows, "iflux") / SIGMA == pytest.approx(5000, rel=0.02)


# The choice of the method


@pytest.mark.parametrize(
    ("sky", "method", "reason"),
    [
        (lambda: 0, "spectral", "wideband continuum"),
        (lambda: seen(1.5 * skies.blob(96, BEAM), 40), "spectral", "wideband continuum"),
        (lambda: seen(50 * skies.blob(96, 8), 40), "adaptive", "bright in each channel"),
        (lambda: seen(50 * skies.blob(96, 4, (9, 9)) + 0.4 * skies.blob(96, 30), 40), "spectral", "wideband"),
        (
            lambda: 1.5 * skies.blob(96, 30) * np.exp(1j * np.arange(32)[:, None, None] ** 3),
            "adaptive",
            "do not",
        ),
    ],
    ids=["blank", "faint", "bright", "bright and faint", "a new angle in each channel"],
)
def test_the_default_on_a_wideband_cube(sky, method, reason):
    result = polbias(write_cube("in.fits", sky() + noise(16, 96), noise(17, 96).real), "out")
    assert result["method"] == method and reason in result["reason"]


def test_a_source_of_large_rm_does_not_decide_the_method():
    frequencies = np.linspace(2e9, 4e9, 64)
    unpredictable = 1.5 * skies.blob(96, 30) * np.exp(1j * np.arange(64)[:, None, None] ** 3)
    z = unpredictable + seen(4 * skies.blob(96, BEAM, (9, 9)), 1500, frequencies=frequencies)
    result = polbias(write_cube("in.fits", z + noise(16, 96, 64), noise(17, 96, 64).real, frequencies), "out")
    assert result["method"] == "adaptive" and "do not" in result["reason"]


def test_a_deep_cube_is_predicted_from_runs_of_channels():
    frequencies, where = np.linspace(1e9, 2e9, 640), (np.indices((48, 48)) % 16 == 8).all(axis=0)
    sky = 0.4 * skies.point_sources(np.random.default_rng(18), 48, BEAM, where)
    name = write_cube(
        "in.fits", seen(sky, 700, frequencies=frequencies) + noise(18, 48, 640), None, frequencies
    )
    assert polbias(name, "out")["method"] == "spectral"
    mean = values("out.poli").mean(axis=0) / SIGMA
    assert mean[where].mean() == pytest.approx(0.4, abs=0.04)
    assert abs(mean[np.abs(sky) < 0.002].mean()) < 0.01


# Lines


def write_line(z, i, first=230.538e9, width=0.5e6):
    return write_cube("in.fits", z, i, first + width * (np.arange(len(z)) - len(z) // 2), RESTFRQ=first)


@pytest.mark.slow
@pytest.mark.parametrize("peak", [0, 2, 4])
def test_the_integral_of_a_faint_line(peak):
    y, x, points = grid(288, 18)
    profile = np.exp2(-4 * ((np.arange(24) - 12) / 7) ** 2)[:, None] * np.ones(len(x))
    z = peak * profile * np.exp(2j * np.pi * np.random.default_rng(19).random(len(x)))
    name = write_line(points(z) + noise(19, 288, 24), points(40 * profile).real + noise(20, 288, 24).real)
    boxes = [f"circle[[{a}pix,{b}pix],5pix]" for b, a in zip(y, x)][:100]
    truth = peak * profile[:, 0].sum() * SIGMA * 299792.458 * 0.5e6 / 230.538e9
    for where in ({"catalog": "c.csv"}, {"region": boxes}):
        band = polflux(name, **where)["band"]
        error = column(band, "integral_error").mean()
        assert column(band, "integral").mean() == pytest.approx(truth, abs=0.4 * error)
        assert column(band, "integral").std() == pytest.approx(error, rel=0.3)


def test_a_maser_is_no_continuum(capsys):
    channels = np.arange(40)[:, None, None]
    i = 4000 * np.exp2(-4 * ((channels - 15) / 6) ** 2) * skies.blob(48, BEAM)
    z = 0.057 * i * np.exp(0.4j * channels)
    np.savetxt("c.csv", [[24, 24]], "%d", ",", header="x,y", comments="")
    result = polflux(
        write_line(z + noise(21, 48, 40), i + noise(22, 48, 40).real, 1.665e9, 1e3), catalog="c.csv"
    )
    [band] = result["band"]
    assert (result["method"], band["spectral_index"], band["rm"]) == ("adaptive", None, None)
    assert [band["netfraction"], band["fraction"]] == pytest.approx([0.057, 0.057], rel=0.02)


# The RMTable


def test_values_lie_at_their_reference_frequency():
    frequencies, (*_, points) = np.linspace(1e9, 4e9, 96), grid(96, 48)
    index, dispersion = np.array([-1.2, 0.8, -0.7, -0.7]), np.array([0, 0, 8.5, 0])

    def model(at):
        i = 2000 * (np.reshape(at, (-1, 1)) / 2e9) ** index
        return i, 0.1 * i * np.exp(-2 * dispersion**2 * lambda2(np.ravel(at))[:, 0] ** 2)

    i, p = model(frequencies)
    z = points(p * seen(1, 60, 30, frequencies)[:, 0]) + noise(23, 96, 96)
    z[60:, 48:, 48:] = np.nan
    name = write_cube("in.fits", z, points(i).real + noise(24, 96, 96).real, frequencies, TELESCOP="EVLA")
    polflux(name, catalog="c.csv", rmtable="rm.fits", rmrange=[-200, 200])
    table = fits.getdata("rm.fits")
    i, p = (np.diag(each) * SIGMA for each in model(table["reffreq_pol"].astype(float)))
    assert table["stokesI"] == pytest.approx(i, rel=0.003) and table["polint"] == pytest.approx(p, rel=0.006)
    assert np.hypot(table["stokesQ"], table["stokesU"]) == pytest.approx(table["polint"], rel=1e-5)
    assert "".join(table["complex_flag"]) == "NNYN" and set(table["telescope"]) == {"VLA"}
    assert not table["reffreq_beam"].any() and not table["aperture"].any()
    for fwhm, count in zip(table["rmsf_fwhm"][2:], (96, 60)):
        rmsf = np.abs(np.exp(1j * fwhm * lambda2(frequencies[:count])).mean())  # at half of that width
        assert rmsf == pytest.approx(0.5, abs=0.02)


def test_angles_of_a_galactic_grid_count_from_the_celestial_pole():
    cards = {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "CRVAL1": 30.0, "CRVAL2": 2.0}
    name = write_cube("in.fits", seen(30 * skies.blob(64, 6), 20, 10) + noise(25, 64), **cards)
    [band] = polflux(name, region="circle[[32pix,32pix],8pix]", rmtable="rm.fits")["band"]
    [row] = fits.getdata("rm.fits")
    here, north = (SkyCoord(l=30, b=2 + step, unit="deg", frame="galactic").icrs for step in (0, 0.01))
    turn = here.position_angle(north).deg
    assert band["angle"] == pytest.approx(10, abs=1)
    assert skies.angle_difference(row["derot_polangle"], 10 + turn) == pytest.approx(0, abs=1)
    assert skies.angle_difference(row["beam_pa"], turn) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    "where",
    [
        {"region": "circle[[4pix,50pix],12pix]"},
        {"region": "image; circle(5,51,12)"},
        {"ibins": "200,400sigma"},
    ],
    ids=["CRTF", "DS9", "ibins"],
)
def test_a_row_lies_where_its_aperture_does(where):
    source = skies.blob(64, 5, (50, 4))
    widths = own_beams(np.linspace(3.3, 3, 32))
    name = write_cube(
        "in.fits", seen(30 * source, 20) + noise(26, 64), 300 * source + noise(27, 64).real, **widths
    )
    polflux(name, rmtable="rm.fits", **where)
    [row] = fits.getdata("rm.fits")
    expected = (150 + 28 * CELL / np.cos(np.radians(30)), 30 + 18 * CELL)
    assert (row["ra"], row["dec"]) == pytest.approx(expected, abs=0.2 * CELL)
    assert FREQUENCIES[0] < row["reffreq_beam"] < FREQUENCIES[-1]
