"""What polrm warns of, and what it refuses."""

import re

import numpy as np
import pytest

import skies
from casapolbias import polrm
from cubes import FREQUENCIES, band_maps, hanning, lambda2, noise, seen, thin, write_cube
from images import SIGMA, refused, sky, write_fits

SOURCE = 10 * skies.blob(64, 6)  # S/N 57 in the band


def warnings_of(z, **options):
    return " ".join(band_maps(write_cube("cube.fits", z + noise(1, 64)), **options)[0]["warnings"])


@pytest.mark.parametrize("brightness", [0.2, 1, 1000])
def test_a_thin_source_draws_no_warning(brightness):
    spectrum = (FREQUENCIES[:, None, None] / 1.4e9) ** -0.8
    assert warnings_of(brightness * spectrum * thin(SOURCE, 110)) == ""


@pytest.mark.parametrize(
    "z",
    [thin(2 * SOURCE, 30) * np.sinc(60 * lambda2() / np.pi), thin(SOURCE, -100) + thin(0.7 * SOURCE, 90)],
    ids=["Burn slab", "two components"],
)
def test_a_complex_source_keeps_its_intensity_and_gets_a_line_in_the_log(z, caplog):
    caplog.set_level("INFO", "casapolbias")
    result, maps = band_maps(write_cube("cube.fits", z + noise(1, 64)), products=["poli", "peak"])
    assert result["warnings"] == [] and "is Faraday thick, or has several components" in caplog.text
    assert maps["poli"][32, 32] == pytest.approx(np.abs(z[:, 32, 32]).mean(), rel=0.06)
    assert maps["peak"][32, 32] < 0.95 * maps["poli"][32, 32]


def test_a_source_outside_the_given_range():
    assert re.search(
        r"an RM of 4[12]\d rad/m2, outside rmrange=\[-250, 250\]", warnings_of(seen(SOURCE, 420))
    )


def test_bad_pixels_in_one_channel():
    """One component fits them perfectly, so that misfit shows nothing."""
    z = np.zeros((32, 64, 64))
    z[5, 10::20, 30] = 1e6
    assert "channels do not predict each other" in warnings_of(z)


def test_a_peak_at_the_edge():
    assert "peak at the edge of rmrange=[-100, 100]" in warnings_of(thin(SOURCE, 108), rmrange=[-100, 100])


@pytest.mark.parametrize("rm", [200, 380, -550])
def test_what_the_rotation_within_a_channel_cancels_is_restored(rm):
    result, maps = band_maps(
        write_cube("cube.fits", seen(3 * SOURCE, rm) + noise(1, 64)),
        rmrange="",
        products=["poli", "peak", "misfit"],
    )
    assert result["warnings"] == [] and maps["misfit"][32, 32] < 1.8
    assert [maps[name][32, 32] for name in ("poli", "peak")] == pytest.approx([30, 30], abs=0.7)


def test_masked_channels_that_move_the_reference_frequency_are_only_logged(caplog):
    caplog.set_level("INFO", "casapolbias")
    z = thin(SOURCE, 0)
    z[24:, :10] = np.nan
    assert warnings_of(z) == ""
    assert "In 640 of 4096 pixels, masked channels shift the reference frequency" in caplog.text


@pytest.mark.parametrize(("factor", "word"), [(0.7, "more"), (1.4, "less")])
def test_a_wrong_sigma(factor, word):
    assert f"at least 20% {word} from channel" in warnings_of(0, sigma=f"{factor * SIGMA}Jy/beam")


@pytest.mark.parametrize("rmrange", [[0, 0], [-240, 240]], ids=str)
def test_four_channels_raise_no_doubt_about_the_noise(rmrange):
    cube = write_cube("cube.fits", noise(6, 96, 4), frequencies=np.linspace(1e9, 2e9, 4))
    result, maps = band_maps(cube, rmrange=rmrange, products=["misfit"])
    assert "Blank sky" not in " ".join(result["warnings"])
    assert maps["misfit"].mean() < 1.15


def test_a_narrow_band_has_no_rm():
    frequencies = 230e9 + 2e8 * np.arange(8)
    z = thin(SOURCE, 0, 25, frequencies) + noise(2, 64, 8)
    result, maps = band_maps(write_cube("cube.fits", z, frequencies=frequencies), rmrange="")
    assert "too narrow to measure an RM" in result["warnings"][0]
    assert np.isnan(maps["rm"]).all()
    assert maps["pola"][32, 32] == pytest.approx(25, abs=3)
    assert maps["poli"][32, 32] == pytest.approx(10, abs=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chans": "3"}, "chans leaves 1"),
        ({"rmrange": [-1e5, 1e5]}, "far beyond the"),
        ({"rmrange": [50, -50]}, "lowest and the highest RM"),
        ({"rmrange": "wide"}, "lowest and the highest RM"),
        ({"commonbeam": "1arcsec"}, "smaller than the beams"),
        ({"commonbeam": "3Jy"}, "is no beam"),
        ({"products": ["polf"]}, "Stokes I"),
    ],
)
def test_refused_parameters(options, message):
    cube = write_cube("cube.fits", noise(3, 48, 8))
    with refused(message):
        polrm(cube, "band", **options)


def test_refused_inputs():
    plane, depths = write_fits("plane.fits"), write_fits("depths.fits", sky(channels=6), order="xysd")
    flagged = write_cube("flagged.fits", noise(4, 48, 6) * np.array([1, np.nan] * 3)[:, None, None])
    smoothed = write_cube("smoothed.fits", hanning(noise(5, 96, 10)))
    messages = {
        plane: "has 1",
        depths: "needs the frequency",
        flagged: "only 3 hold",
        smoothed: "4 independent",
    }
    for image, message in messages.items():
        with refused(message):
            polrm(image, "band")
