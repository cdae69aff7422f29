"""The numbers of polrm, on cubes whose sky is known."""

import numpy as np
import pytest

import skies
from casapolbias import polrm
from casapolbias.faraday import job as band_job
from casapolbias.kernels import native
from cubes import BEAM, FREQUENCIES, band_maps, hanning, lambda2, noise, own_beams, seen, thin, write_cube
from images import SIGMA, opened, read, write_casa, write_fits

BAND_SIGMA = 32**-0.5


def test_the_sign_of_rm():
    """A positive RM turns the angle from north through east as the wavelength grows."""
    angle = np.radians(20) + 50 * lambda2()
    z = 100 * skies.blob(64, 8) * (np.cos(2 * angle) + 1j * np.sin(2 * angle)) + noise(1, 64)
    cube = write_cube("cube.fits", z, write=write_casa)
    result, maps = band_maps(cube)
    assert maps["rm"][32, 32] == pytest.approx(50, abs=0.2)
    assert maps["pola"][32, 32] == pytest.approx(20, abs=0.5)
    assert maps["poli"][32, 32] == pytest.approx(100, abs=3 * BAND_SIGMA)
    assert [read(path).unit for path in result["outputs"].values()] == ["Jy/beam", "deg", "rad/m2"]
    assert band_maps(cube, bfield=True)[1]["pola"][32, 32] == pytest.approx(-70, abs=0.5)


def test_the_peak_is_that_of_a_direct_search():
    z = seen(2 * skies.square(32, 24), 130, 10) + noise(2, 32)
    levels = np.linspace(0.8, 1.3, 32)
    sigma = [f"{level * SIGMA}Jy/beam" for level in levels]
    result, maps = band_maps(write_cube("cube.fits", z), sigma=sigma, products=["rm", "pola", "peak"])
    weights, depths = levels**-2 / np.sum(levels**-2), np.arange(100, 160, 0.02)
    spectra = weights * np.exp(-2j * np.outer(depths, lambda2())) @ z[:, 16, 4:28]
    best = np.abs(spectra).argmax(axis=0)
    peak = spectra[best, np.arange(24)]
    np.testing.assert_allclose(maps["rm"][16, 4:28], depths[best], atol=0.03)
    assert np.abs(skies.angle_difference(maps["pola"][16, 4:28], np.angle(peak, deg=True) / 2)).max() < 0.1
    kept = weights @ np.abs(seen(1, depths[best]))[:, 0]
    expected = np.sqrt(np.abs(peak) ** 2 - 2.3 / np.sum(levels**-2)) / kept
    np.testing.assert_allclose(maps["peak"][16, 4:28], expected, rtol=2e-4)
    np.testing.assert_allclose(result["weights"], weights, rtol=1e-5)
    assert result["band_sigma"] == pytest.approx(SIGMA * np.sum(levels**-2) ** -0.5)
    assert result["reference_frequency"] == pytest.approx(299792458 / (weights @ lambda2().ravel()) ** 0.5)


def test_the_errors_hold_the_truth():
    y, x = np.indices((160, 160)) / 160
    snr, rm, inside = 8 * 5**x, 400 * (y - 0.5), skies.square(160, 112)
    z = thin(inside * snr * BAND_SIGMA, rm, 90 * x) + noise(3, 160)
    _, maps = band_maps(write_cube("cube.fits", z, 10 * inside + noise(4, 160).real), products="all")
    offsets = {
        "rmerr": maps["rm"] - rm,
        "polaerr": skies.angle_difference(maps["pola"], 90 * x),
        "polierr": maps["peak"] - snr * BAND_SIGMA,
        "polferr": maps["polf"] - snr * BAND_SIGMA / 10,
    }
    for name, offset in offsets.items():
        assert 0.62 < np.mean((np.abs(offset) < maps[name])[inside]) < 0.76, name
    assert maps["misfit"][inside].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("rmrange", [[-30, 30], [-250, 250], ""], ids=str)
def test_blank_sky(rmrange):
    cube = write_cube("cube.fits", noise(5, 192))
    result, maps = band_maps(cube, rmrange=rmrange, products=["poli", "rm", "snr", "polierr"])
    assert result["warnings"] == []
    assert abs(maps["poli"].mean()) < 0.08 * BAND_SIGMA
    assert maps["poli"].std() / maps["polierr"].mean() == pytest.approx(1, abs=0.05)
    assert np.isfinite(maps["rm"]).mean() < 1e-3
    assert np.mean(maps["snr"] > 2) == pytest.approx(0.023, abs=0.008)


def test_a_faint_patch_keeps_its_flux():
    """Its S/N is 1 in the band, and 0.18 in a channel. The classical peak reads twice as much."""
    inside, drawn = skies.square(192, 128), noise(6, 192)
    sky = thin(BAND_SIGMA * inside, -140, 35)
    _, maps = band_maps(write_cube("cube.fits", sky + drawn), products=["poli", "peak"])
    along = (drawn * thin(1, -140, 35).conj()).real.mean(axis=0)
    assert np.mean((maps["poli"] - along)[inside]) / BAND_SIGMA == pytest.approx(0.96, abs=0.06)
    assert maps["peak"][inside].mean() > 2 * BAND_SIGMA


def test_hanning_smoothed_channels():
    """Were the neighbours left in the prediction, blank sky would average 1.2 σ."""
    x, inside = np.indices((160, 160))[1], skies.square(160, 96)
    sigma = BAND_SIGMA * (1 + 2 * (2 / 3 + 1 / 6)) ** 0.5
    z = thin(15 * sigma * inside, 2 * x - 160) + hanning(noise(11, 160, 34))
    result, maps = band_maps(write_cube("cube.fits", z), products=["poli", "rm", "rmerr"])
    assert result["warnings"] == []
    assert result["channel_correlation"] == pytest.approx([2 / 3, 1 / 6], abs=0.03)
    assert result["band_sigma"] == pytest.approx(sigma * SIGMA, rel=0.04)
    assert abs(maps["poli"][~skies.square(160, 112)].mean()) < 0.1 * sigma
    assert 0.62 < np.mean((np.abs(maps["rm"] - 2 * x + 160) < maps["rmerr"])[inside]) < 0.76


@pytest.mark.parametrize("pbimage", ["beam.fits", ""])
def test_a_cube_corrected_for_a_primary_beam_that_shrinks(pbimage):
    """Weights that followed the noise of each pixel would favour the low frequencies off the centre."""
    ratios, radius = FREQUENCIES[:, None, None] / 1.4e9, skies.radius(224) / 80
    response = np.exp2(-((radius * ratios) ** 2))
    response[:, radius > 1.35] = np.nan
    axis = {"CRVAL4": FREQUENCIES[0], "CDELT4": FREQUENCIES[1] - FREQUENCIES[0]}
    write_fits("beam.fits", response[None].astype("f4"), unit="", beam=None, **axis)
    sources = skies.blob(224, BEAM) + skies.blob(224, BEAM, (112, 192))
    cube = write_cube("cube.fits", thin(100 * sources * ratios**-0.8, 70) + noise(12, 224) * response**-1)
    result, maps = band_maps(cube, pbimage=pbimage, products=["poli", "polierr", "rms"])
    assert result["weights"] == pytest.approx([1 / 32] * 32, rel=0.25)
    assert maps["poli"][112, [112, 192]] == pytest.approx(100 * np.mean(ratios**-0.8), rel=0.015)
    for part in (radius < 0.7, np.abs(radius - 1) < 0.25):
        blank = part & (sources < 1e-5)
        assert abs(np.mean((maps["poli"] / maps["rms"])[blank])) < 0.1
        assert np.std((maps["poli"] / maps["polierr"])[blank]) == pytest.approx(1, abs=0.08)


def test_the_order_and_spacing_of_the_channels_do_not_matter():
    """Two spectral windows with a gap: flagged in a cube, rising and falling, and missing from a series."""
    z = thin(3 * skies.blob(48, 8), 80) + noise(7, 48)
    z[12:18] = np.nan
    options = {"sigma": f"{SIGMA}Jy/beam", "noisecorrelation": BEAM, "products": ["poli", "rm", "peak"]}
    result, expected = band_maps(write_cube("rising.fits", z), **options)
    assert [weight > 0 for weight in result["weights"]] == np.isfinite(z[:, 0, 0]).tolist()
    for channel in np.flatnonzero(result["weights"]):
        write_cube(
            f"x-{channel:04}.fits", z[channel, None], frequencies=FREQUENCIES[channel] + FREQUENCIES[:2] - 1e9
        )
    _, series = band_maps("x-*.fits", **options)
    _, falling = band_maps(write_cube("falling.fits", z[::-1], frequencies=FREQUENCIES[::-1]), **options)
    for maps in (series, falling):
        np.testing.assert_allclose(maps["peak"], expected["peak"], atol=2e-3)
        np.testing.assert_allclose(maps["rm"][20:28, 20:28], expected["rm"][20:28, 20:28], atol=0.01)
        np.testing.assert_allclose(maps["poli"][22:26, 22:26], expected["poli"][22:26, 22:26], atol=0.05)


def with_own_beams(name, widths):
    """A point of peak 50 and a wide source of peak 20 at the first beam, each with a flat spectrum."""
    rng, planes = np.random.default_rng(8), []
    for width, turn in zip(widths, thin(1, 60)):
        wide = 20 * (width / widths[0]) ** 2 * (100 + widths[0] ** 2) / (100 + width**2)
        sky = 50 * skies.blob(128, width, (28, 28)) + wide * skies.blob(128, np.hypot(10, width), (64, 64))
        planes.append(turn * sky + skies.noise(rng, 128, width))
    return write_cube(name, np.array(planes), **own_beams(widths))


def test_a_frequency_axis_in_gigahertz():
    with opened() as image:
        image.fromfits("cube", write_cube("cube.fits", noise(1, 64)))
        system = image.coordsys()
        system.setunits("GHz", "spectral")
        image.setcoordsys(system.torecord())
        system.done()
    result, written = polrm("cube", "out"), read("out.poli")
    assert written.corner[written.axes.index("Spectral")] == pytest.approx(
        result["reference_frequency"] / 1e9
    )


def test_channels_are_brought_to_one_beam():
    widths = 6e9 / FREQUENCIES
    widths[9] = 15
    result, maps = band_maps(with_own_beams("cube.fits", widths), products=["poli", "rm"])
    assert result["warnings"][0].startswith("Channel 9: left out, for a beam far larger")
    assert read(result["outputs"]["poli"]).beam["major"]["value"] == pytest.approx(6, rel=1e-4)
    assert maps["poli"][[28, 64], [28, 64]] == pytest.approx([50, 20], abs=0.7)
    assert maps["poli"][28, 31] == pytest.approx(25, abs=0.7)
    _, wider = band_maps("cube.fits", commonbeam="7arcsec")
    assert wider["poli"][28, [28, 31]] == pytest.approx([50, 50 * 2 ** -(36 / 49)], abs=0.7)


def rough_cube():
    z = thin(4 * skies.blob((70, 90), 25) * skies.turbulent(np.random.default_rng(9), (70, 90), 3), 40)
    z = z + noise(9, (70, 90))
    z[:, :6, :9], z[4], z[20:23, 40:50] = np.nan, np.nan, np.nan
    return write_cube("cube.fits", z, 10 + noise(10, (70, 90)).real)


def assert_close(maps, expected, tolerance):
    for name, values in expected.items():
        np.testing.assert_array_equal(np.isnan(maps[name]), np.isnan(values))
        apart = skies.angle_difference(maps[name], values) / 100 if name == "pola" else maps[name] - values
        # Rounding may tip the choice between two noise peaks of the same height.
        assert np.mean(np.abs(apart) > tolerance * np.nanmax(np.abs(values))) < 1e-3, name


@pytest.mark.slow
def test_chunks_and_boxes_equal_the_whole(small_blocks):
    _, whole = band_maps(rough_cube(), products="all")
    _, boxed = band_maps("cube.fits", products="all", box="11,20,60,50")
    assert_close(boxed, {name: values[20:51, 11:61] for name, values in whole.items()}, 1e-5)
    small_blocks()
    assert_close(band_maps("cube.fits", products="all")[1], whole, 1e-5)


@pytest.mark.skipif(native.library is None, reason="the C kernels were not compiled")
def test_numpy_equals_the_kernels_on_several_components(monkeypatch):
    z = skies.blob(40, 12) * (thin(4, -120) + thin(3, 0, 30) + thin(2, 130)) + noise(3, 40)
    with_c = band_maps(write_cube("cube.fits", z))[1]["poli"]
    monkeypatch.setattr(native, "library", None)
    np.testing.assert_allclose(band_maps("cube.fits")[1]["poli"], with_c, atol=2e-3)
    assert with_c[20, 20] == pytest.approx(np.abs(z[:, 20, 20]).mean(), rel=0.06)


@pytest.mark.skipif(native.library is None, reason="the C kernels were not compiled")
def test_numpy_equals_the_kernels(monkeypatch):
    _, with_c = band_maps(rough_cube(), products="all")
    monkeypatch.setattr(native, "library", None)
    assert_close(band_maps("cube.fits", products="all")[1], with_c, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "length, beams, reach", [(BEAM, 1.5, 250), (BEAM, 4, 1000), (BEAM, 4, 10), (1.7, 2, 1000), (0, 2, 250)]
)
def test_blank_sky_after_smoothto(length, beams, reach):
    """Scaled like σ, the error of the second case would give an rms of 0.65."""
    cube = write_cube("cube.fits", noise(13, 256, length=length))
    options = {"smoothto": f"{beams * BEAM}arcsec", "rmrange": [-reach, reach]}
    _, maps = band_maps(cube, products=["poli", "polierr", "rm", "misfit"], **options)
    assert np.sqrt(np.mean((maps["poli"] / maps["polierr"]) ** 2)) == pytest.approx(1, abs=0.12)
    assert np.isfinite(maps["rm"]).mean() < 2e-3
    assert maps["misfit"].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_smoothto_keeps_the_flux_and_gives_the_rm_of_the_smoothed_channels(monkeypatch):
    inside = skies.square(128, 64)
    cube = write_cube(
        "cube.fits",
        thin(3 * BAND_SIGMA * inside, 70, 20) + noise(14, 128),
        10.0 * inside + noise(15, 128).real,
    )
    _, plain = band_maps(cube, products=["poli"])
    _, after = band_maps(cube, products="all", smoothto="9arcsec")
    _, before = band_maps(cube, products="all", commonbeam="9arcsec")
    assert after["poli"].sum() / 9 == pytest.approx(plain["poli"].sum(), rel=0.01)
    assert after["poli"].sum() / 9 == pytest.approx(3 * BAND_SIGMA * inside.sum(), rel=0.1)
    for name in ("rmerr", "peak", "snr", "stokesi", "polaerr"):
        assert np.nanmedian(after[name][inside]) == pytest.approx(np.nanmedian(before[name][inside]), 0.07), (
            name
        )
    assert np.nanstd(((after["rm"] - before["rm"]) / after["rmerr"])[inside]) < 0.4
    monkeypatch.setattr(band_job, "CHUNK_PIXELS", 32 * 64**2)
    assert_close(band_maps(cube, products="all", smoothto="9arcsec")[1], after, 1e-4)
