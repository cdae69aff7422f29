"""The row that `polflux` gives for the band of each aperture."""

import csv
import json

import numpy as np
import pytest
from astropy.io import fits

import skies
from casapolbias import polflux
from casapolbias.__main__ import parse
from casapolbias.faraday.band import Band, Depths
from casapolbias.photometry.fluxes import Measured
from casapolbias.photometry.spectra import BandFit, Spectra
from cubes import BEAM, FREQUENCIES, band_maps, hanning, lambda2, noise, own_beams, seen, thin, write_cube
from images import CELL, SIGMA, refused, sky, write_fits

SIDE, SPACING, RANGE = 200, 10, [-250, 250]
Y, X = (each.ravel() for each in np.mgrid[5:SIDE:SPACING, 5:SIDE:SPACING])
BAND_SIGMA, RATIOS = 32**-0.5, FREQUENCIES[:, None] / 1.4e9
# The sources fill the map, and the estimator does not bear on the band's own columns.
QUICK = {"rmrange": RANGE, "method": "none", "sigma": SIGMA, "noisecorrelation": BEAM, "channelrows": False}


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def points(spectra, widths=(BEAM,) * 32):
    """A cube with a point at each place of the grid. `spectra` is (channel, source)."""
    cube = np.zeros((len(widths), SIDE, SIDE), complex)
    cube[:, Y, X] = spectra
    beams = np.fft.fft2([np.fft.ifftshift(skies.blob(SIDE, width)) for width in widths])
    np.savetxt("c.csv", np.c_[X, Y], "%d", ",", header="x,y", comments="")
    return np.fft.ifft2(np.fft.fft2(cube) * beams)


def with_blank_sky(cube, seed):
    """Add noise, and a strip that shows it where the points are very bright."""
    return np.pad(cube, ((0, 0), (0, 0), (0, 120))) + noise(seed, (SIDE, SIDE + 120))


def drawn(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-200, 200, len(X)), rng.uniform(-90, 90, len(X))


def share_within_one_error(band, key, truth):
    offsets = column(band, key) - truth
    offsets = skies.angle_difference(offsets, 0) if key == "angle" else offsets
    return np.mean(np.abs(offsets) < column(band, f"{key}_error"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "hanning", "own beams"])
def test_the_errors_of_thin_points_hold_the_truth(kind):
    (rm, angle), snr = drawn(1), np.geomspace(8, 40, len(X))
    widths = np.linspace(3.9, 2.7, 32) if kind == "own beams" else np.full(32, BEAM)
    rng = np.random.default_rng(2)
    z = (
        hanning(noise(2, SIDE, 34))
        if kind == "hanning"
        else np.array([skies.noise(rng, SIDE, w) for w in widths])
    )
    flux = snr * BAND_SIGMA * (1.63 if kind == "hanning" else 1)
    z = z + points(seen(flux, rm, angle)[:, 0], widths)
    write_cube("in.fits", z, **own_beams(widths))
    band = polflux("in.fits", catalog="c.csv", **{**QUICK, "noisecorrelation": ""})["band"]
    for key, truth in (("rm", rm), ("angle", angle), ("netflux", SIGMA * flux)):
        assert 0.62 < share_within_one_error(band, key, truth) < 0.76, key
    assert column(band, "misfit").mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_point_reads_as_its_pixel_does_in_polrm():
    z = points(seen(np.geomspace(0.1, 9, len(X)), *drawn(3))[:, 0]) + noise(3, SIDE)
    cube = write_cube("in.fits", z)
    band = polflux(cube, catalog="c.csv", **QUICK)["band"]
    result, maps = band_maps(cube, sigma=SIGMA, noisecorrelation=BEAM, products="all")
    assert 50 < np.isnan(maps["rm"][Y, X]).sum() < 300
    same = {"rm": "rm", "angle": "pola", "snr": "snr", "misfit": "misfit"}
    for key, product in same.items():
        assert column(band, key) == pytest.approx(maps[product][Y, X], abs=0.01, nan_ok=True), key
    assert np.nanmedian(column(band, "rm_error") / maps["rmerr"][Y, X]) == pytest.approx(1, abs=0.03)
    detected = column(band, "snr") > 3
    ratios = (column(band, "netflux") / SIGMA / maps["peak"][Y, X])[detected]
    assert np.median(ratios) == pytest.approx(1, abs=0.003) and ratios.std() < 0.02
    assert band[0]["reference_frequency"] == pytest.approx(result["reference_frequency"])


def fit_of(rng, snr, rmrange=RANGE):
    """Of thin sources with random RMs and angles, in units of the band's noise."""
    band = Band(np.arange(32), FREQUENCIES, np.full(32, 32**0.5), np.zeros(32))
    z = thin(snr, rng.uniform(*rmrange, len(snr)), rng.uniform(0, 180, len(snr)))[:, 0].T
    z = z + 32**0.5 * (rng.standard_normal(z.shape) + 1j * rng.standard_normal(z.shape))
    spectra = Spectra(
        z, np.full(z.shape, 32**0.5), Measured(*np.full((2, *z.shape), np.nan)), np.zeros(z.shape)
    )
    return BandFit(spectra, band, Depths.for_band(band, rmrange))


@pytest.mark.parametrize("rmrange", [RANGE, [0, 0]], ids=str)
@pytest.mark.parametrize("snr", [0, 2, 4, 8])
def test_the_interval_holds_the_truth(snr, rmrange):
    low, high = fit_of(np.random.default_rng(snr), np.full(2000, float(snr)), rmrange).interval(0.95)
    assert 0.93 < np.mean((low <= snr) & (snr <= high)) < 0.99


@pytest.mark.parametrize("mean", [0, 1, 1.5, 3])
def test_the_stack_of_sources_without_an_rm(mean):
    rng = np.random.default_rng(7)
    fits_ = [fit_of(rng, rng.gamma(4, mean / 4, 225)) for _ in range(30)]
    counts, means, errors = np.transpose([fit.stacked(fit.depths) for fit in fits_])
    assert set(counts) == {225} and means.mean() == pytest.approx(mean, abs=0.35)
    assert np.mean(np.abs(means - mean) < errors) > 0.6 and errors.mean() < 0.5


@pytest.mark.parametrize("dispersion", [0, 5, 15])
def test_depolarisation(dispersion, capsys):
    """The spectra of Stokes I range from steep to inverted, and the band's S/N is 50."""
    index = np.linspace(-2, 1, len(X))
    p = 0.3 * RATIOS**index * np.exp(-2 * dispersion**2 * lambda2()[:, 0] ** 2)
    scale = 50 * BAND_SIGMA / p.mean(axis=0)
    z, i = points(seen(1, *drawn(4))[:, 0] * p * scale), points(RATIOS**index * scale).real
    result = polflux(
        write_cube("in.fits", z + noise(5, SIDE), i + noise(6, SIDE).real), catalog="c.csv", **QUICK
    )
    band = result["band"]
    for key, truth in (("rm_dispersion", dispersion), ("fraction0", 0.3), ("spectral_index", index)):
        assert 0.60 < share_within_one_error(band, key, truth) < 0.76, key
    is_flagged = np.mean(["not thin" in row["flag"] for row in band])
    if dispersion == 0:
        assert np.mean(np.abs(column(band, "rm_dispersion")) < 2 * column(band, "rm_dispersion_error")) > 0.92
        assert column(band, "misfit").mean() == pytest.approx(1, abs=0.04) and is_flagged == 0
    if dispersion == 15:
        assert is_flagged == 1 and "does not fit one thin Faraday component" in " ".join(result["warnings"])
    printed = capsys.readouterr().out
    assert "RM dispersion" in printed and "beams" not in printed  # no table of single channels


@pytest.mark.slow
@pytest.mark.parametrize("has_i", [True, False])
def test_the_misfit_of_polrm(has_i, caplog):
    """Each row of sources has a spectrum of its own. With Stokes I, the last is curved."""
    caplog.set_level("INFO", "casapolbias")
    shape = 150 * RATIOS ** np.linspace(-3, 2, 20).repeat(20)
    shape[:, -20:] *= np.exp(-has_i * np.log(RATIOS) ** 2)
    i = with_blank_sky(points(10 * shape), 8).real if has_i else None
    given = {"sigma": SIGMA, "noisecorrelation": BEAM, "products": ["misfit"]}
    z = seen(1, *drawn(9))[:, 0] * shape
    _, maps = band_maps(write_cube("in.fits", with_blank_sky(points(z), 7), i), **given)
    assert maps["misfit"][Y, X].reshape(20, 20).mean(axis=1) == pytest.approx(np.ones(20), abs=0.17)
    assert maps["misfit"][Y, X].mean() == pytest.approx(1, abs=0.04)
    assert "is Faraday thick" not in caplog.text
    z *= np.exp(-2 * 15**2 * lambda2()[:, 0] ** 2)
    _, maps = band_maps(write_cube("in.fits", with_blank_sky(points(z), 7), i), **given)
    assert maps["misfit"][Y, X].min() > 30
    assert "is Faraday thick" in caplog.text


def test_errors_of_the_bandpass_draw_no_warning():
    gains = 1 + 0.03 * np.random.default_rng(1).standard_normal((32, 1, 1))
    source = 1000 * skies.blob(64, 6)
    result, maps = band_maps(
        write_cube("in.fits", thin(gains * source, 40) + noise(1, 64)), products=["misfit"]
    )
    assert maps["misfit"][32, 32] > 100 and result["warnings"] == []


def test_a_resolved_source_gains_no_false_spectral_index():
    """At their own beams, the channels' peaks fall by a third across the band."""
    widths = 6e9 / FREQUENCIES
    source = np.array([skies.blob(64, np.hypot(w, 3)) * w**2 / (w**2 + 9) for w in widths])
    write_cube(
        "in.fits",
        thin(100 * source, 20) + noise(1, 64),
        1000 * source + noise(2, 64).real,
        **own_beams(widths),
    )
    np.savetxt("c.csv", [[32, 32]], "%d", ",", header="x,y", comments="")
    result = polflux("in.fits", catalog="c.csv", **{**QUICK, "channelrows": True, "noisecorrelation": 4})
    assert result["rows"][-1]["iflux"] / result["rows"][0]["iflux"] == pytest.approx(1, abs=0.01)
    peaks = column(result["rows"], "netflux") / column(result["rows"], "netfraction")
    assert peaks[-1] / peaks[0] == pytest.approx(0.5 / 0.8, abs=0.01)
    [row] = result["band"]
    assert row["spectral_index"] == pytest.approx(0, abs=0.01)
    assert (row["netflux"] / SIGMA, row["netfraction"]) == pytest.approx((80, 0.1), rel=0.01)


def spiral(pitch, side=128, inclination=60.0, position_angle=25.0):
    """The azimuth and radius in the disk, and the polarisation angle in degrees, by projecting vectors."""
    north, east = np.indices((side, side)) * [[[1]], [[-1]]] - np.array([1, -1])[:, None, None] * (side // 2)
    turn, flat = np.exp(1j * np.radians(position_angle)), np.cos(np.radians(inclination))
    on_axes = (north + 1j * east) / turn
    place = on_axes.real + 1j * on_axes.imag / flat
    field = place * (np.sin(np.radians(pitch)) + 1j * np.cos(np.radians(pitch)))  # outward, and around
    return (
        np.angle(place),
        np.abs(place),
        np.angle((field.real + 1j * flat * field.imag) * turn, deg=True) + 90,
    )


DISK = {"rings": [20, 40, 56], "inclination": 60, "positionangle": 25, **QUICK}


@pytest.mark.slow
@pytest.mark.parametrize("pitch, sectors", [(25, 4), (-35, 4), (25, ""), (70, "")])
def test_the_pitch_angle_of_an_inclined_spiral(pitch, sectors):
    azimuth, radius, angle = spiral(pitch)
    z = thin((radius < 60) * (1 + 0.5 * np.cos(azimuth)), 40, angle) + noise(1, 128)
    result = polflux(write_cube("in.fits", z), sectors=sectors, **{**DISK, "channelrows": True})
    band = result["band"]
    assert column(band, "pitch") == pytest.approx(np.full(len(band), pitch), abs=4)
    assert column(band, "pitch").mean() == pytest.approx(pitch, abs=2)
    assert np.abs((column(band, "pitch") - pitch) / column(band, "pitch_error")).max() < 3.5
    assert column(band, "netflux").sum() == pytest.approx(
        SIGMA * np.abs(z - noise(1, 128))[0][(radius >= 20) & (radius < 56)].sum() / 10.198, rel=0.02
    )
    assert all("Faraday rotated" in row["flag"] for row in result["rows"])
    rows = polflux("in.fits", sectors=sectors, derotate=40, **{**DISK, "channelrows": True})["rows"]
    assert not any("Faraday rotated" in row["flag"] for row in rows)
    assert 0.55 < share_within_one_error(rows, "pitch", pitch) < 0.82


@pytest.mark.slow
def test_the_azimuthal_curve_of_the_rm():
    azimuth, radius, angle = spiral(25)
    rm, chi2 = 10 + 50 * np.cos(azimuth - 0.4), []
    for seed in range(4):
        write_cube("in.fits", thin(0.5 * (radius < 60), rm, angle) + noise(seed, 128))
        for row in polflux("in.fits", sectors=12, **DISK)["band"]:
            inside = (radius >= row["radius_inner"]) & (radius < row["radius_outer"])
            inside &= (np.degrees(azimuth) - row["azimuth_start"]) % 360 < 30
            chi2.append(
                [(row["rm"] - rm[inside].mean()) / row["rm_error"], (row["pitch"] - 25) / row["pitch_error"]]
            )
    assert np.mean(np.square(chi2), axis=0) == pytest.approx([1, 1], abs=0.3)


def test_an_rm_that_varies_around_a_whole_ring_is_ordinary(capsys):
    azimuth, radius, angle = spiral(25)
    write_cube("in.fits", thin(radius < 60, 10 + 50 * np.cos(azimuth), angle) + noise(1, 128))
    result = polflux("in.fits", **DISK)
    assert [row["flag"] for row in result["band"]] == ["not thin"] * 2 and result["warnings"] == []
    assert column(result["band"], "rm") == pytest.approx([10, 10], abs=3)
    assert column(result["band"], "pitch") == pytest.approx([25, 25], abs=4)
    assert "summed along the fitted spiral" in capsys.readouterr().out


def write_line(z, i=None):
    frequencies = 230.538e9 + 0.5e6 * (np.arange(len(z)) - 4)
    return write_cube("in.fits", z, i, frequencies, RESTFRQ=230.538e9)


@pytest.mark.slow
def test_the_integral_of_a_hanning_smoothed_line():
    profile, width = 3 * np.exp(-((np.arange(12) - 5.5) ** 2) / 18), 299792.458 * 0.5e6 / 230.538e9
    line = profile[:, None, None] * (np.indices((256, 384))[1] < 256)
    write_line(
        line * np.exp(1j) + hanning(noise(1, (256, 384), 14)),
        10 * line + hanning(noise(2, (256, 384), 14)).real,
    )
    boxes = [
        f"box[[{x}pix,{y}pix],[{x + 15}pix,{y + 15}pix]]"
        for x in range(2, 240, 21)
        for y in range(2, 240, 21)
    ]
    result = polflux("in.fits", region=boxes, sigma=SIGMA, noisecorrelation=BEAM, guide=False)
    assert column(result["rows"][:12], "velocity") == pytest.approx(width * (4 - np.arange(12)), abs=1e-6)
    truth = SIGMA * profile.sum() * width * 256 / (1.1331 * BEAM**2)
    for key, factor in (("integral", 1), ("iintegral", 10)):
        values, errors = column(result["band"], key), column(result["band"], f"{key}_error")
        assert values.mean() == pytest.approx(factor * truth, rel=0.02)
        assert values.std() / errors.mean() == pytest.approx(1, abs=0.2)
    binned = polflux("in.fits", region=boxes[0], binchans=5, sigma=SIGMA, noisecorrelation=BEAM)["band"][0]
    assert binned["iintegral"] == pytest.approx(result["band"][0]["iintegral"], rel=1e-5)
    assert binned["rm"] is None


@pytest.mark.parametrize("order, channels", [("xys", 1), ("xysf", 1), ("xysf", 3), ("xysd", 5)])
def test_what_cannot_be_computed_is_none(order, channels):
    result = polflux(
        write_fits("in.fits", sky(channels=channels), order=order), box="46,38,66,58", bandfile="b.csv"
    )
    [row] = result["band"]
    assert json.loads(json.dumps(row, allow_nan=False)) == row and row["flux"] > 0
    assert [row[key] for key in ("rm", "rm_dispersion", "pitch", "integral")] == [None] * 4
    if order == "xysf" and channels == 1:
        assert row["netflux_high"] == pytest.approx(result["rows"][0]["netflux_high"], rel=0.02)


def test_a_range_that_the_channels_cannot_serve_stops_no_run():
    result = polflux(write_cube("in.fits", 5 + noise(1, 64)), **{**QUICK, "rmrange": [-1e5, 1e5]})
    assert result["band"][0]["rm"] is None and "band has no RM" in " ".join(result["warnings"])


def test_the_files_of_the_band(capsys):
    rmtable = pytest.importorskip("rmtable")
    (rm, angle), flux = drawn(1), np.where(np.arange(len(X)) % 2, 5, 0)
    z, i = points(seen(flux, rm, angle)[:, 0]), points(50 * RATIOS**-0.7 + 0 * X).real
    write_cube("in.fits", z + noise(1, SIDE), i + noise(2, SIDE).real, OBJECT="=Field")
    result = polflux("in.fits", catalog="c.csv", bandfile="band.csv", rmtable="rms.fits", **QUICK)
    assert result["rows"] == [] and result["outputs"] == {"bandfile": "band.csv", "rmtable": "rms.fits"}
    assert result["band_stack"]["mean"] == pytest.approx(2.5 * SIGMA, rel=0.03)
    with open("band.csv", newline="") as file:
        stored = list(csv.DictReader(file))
    assert [float(row["snr"]) for row in stored] == column(result["band"], "snr").tolist()
    assert [stored[0][key] for key in ("image", "object", "method", "x")] == [
        "in.fits",
        "'=Field",
        "none",
        "5.0",
    ]

    capsys.readouterr()
    table = rmtable.RMTable.read("rms.fits")
    table.verify_columns(), table.verify_limits(), table.verify_standard_strings()
    assert capsys.readouterr().out.splitlines() == [
        "All columns conform with standard.",
        "No problems found with standardized string entries.",
    ]
    band, raw = result["band"][1::2], fits.getdata("rms.fits")
    assert list(raw["cat_id"]) == [row["name"] for row in band]
    for theirs, ours in {
        "rm": "rm",
        "ra": "ra",
        "polint": "netflux",
        "fracpol_err": "netfraction_error",
    }.items():
        assert raw[theirs] == pytest.approx(column(band, ours), rel=1e-6)
    observed = angle[1::2] + np.degrees(rm[1::2] * (299792458 / raw["reffreq_pol"]) ** 2)
    assert np.std(skies.angle_difference(raw["polangle"], observed) / raw["polangle_err"]) == pytest.approx(
        1, abs=0.15
    )
    assert raw["beam_maj"] == pytest.approx(BEAM * CELL)


def test_an_rmtable_of_sectors_and_one_without_rows():
    write_cube("in.fits", thin(2, 40, spiral(25)[2]) + noise(1, 128))
    polflux("in.fits", rings=[20, 40], sectors=[-10, 10], rmtable="one.fits", **QUICK)
    [row] = fits.getdata("one.fits")
    assert (row["ra"], row["dec"]) == pytest.approx((150, 30 + 30 * CELL), abs=1e-6)
    result = polflux(write_fits("plane.fits"), rmtable="none.fits")
    assert len(fits.getdata("none.fits", 1)) == 0 and "rmtable has no rows" in " ".join(result["warnings"])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"rmtable": "a.fits", "derotate": 3}, "Leave out derotate or rmtable"),
        ({"rmtable": "in.fits", "overwrite": True}, "would change an input"),
        ({"bandfile": "a.csv", "tablefile": "a.csv"}, "name the same file"),
        ({"tablefile": "a.csv", "channelrows": False}, "no rows for tablefile"),
    ],
    ids=str,
)
def test_refusals(options, message):
    write_fits("in.fits")
    with refused(message):
        polflux("in.fits", **options)


def test_the_shell_turns_the_rows_off():
    assert parse(["polflux", "--no-channelrows", "in.fits"])[1] == {
        "imagename": "in.fits",
        "channelrows": False,
    }


def test_a_row_that_a_masked_rm_map_cuts_is_flagged():
    write_cube("in.fits", thin(5, 30) + noise(1, 64))
    write_fits(
        "rm.fits", np.where(np.indices((1, 1, 64, 64))[3] < 32, 30, np.nan).astype("f4"), unit="rad/m2"
    )
    boxes = [f"box[[{x}pix,5pix],[{x + 19}pix,40pix]]" for x in (13, 15, 40)]
    np.savetxt("c.csv", [[10, 10], [50, 10]], "%d", ",", header="x,y", comments="")
    for where, expected in (({"region": boxes}, [False, True, True]), ({"catalog": "c.csv"}, [False, True])):
        result = polflux("in.fits", derotate="rm.fits", **where, **{**QUICK, "channelrows": True})
        for rows in (result["band"], result["rows"][::32]):
            assert ["RM masked" in row["flag"] for row in rows] == expected
