"""Refusals and flags that must name the true cause, and what a killed run leaves behind."""

import gzip
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import skies
from casapolbias import polbias, polflux, polplot
from casapolbias.io.casa.tools import temporary_folder
from cubes import BEAM, noise, thin, write_cube
from images import SIGMA, refused, sky, write_fits

GIVEN = {"sigma": SIGMA, "noisecorrelation": BEAM}
FAINT = "small and faint"
SPECTRAL = {"method": "spectral", "rmrange": [-100, 100], "separate": True}


@pytest.mark.parametrize("outformat", ["casa", "fits"])
def test_a_product_in_place_of_the_stokes_image(outformat):
    made = polbias(write_fits("in.fits"), "disk", method="none", outformat=outformat, **GIVEN)["outputs"]
    with refused("Give the Stokes image itself"):
        polflux(made["poli"])


def test_bins_that_leave_no_band():
    write_cube("in.fits", noise(1, 16, 8), frequencies=np.linspace(1e9, 2e9, 8))
    with refused("needs at least 4 channels, and binchans=3 leaves 3"):
        polbias("in.fits", "out", method="spectral", binchans=3)


def test_a_fraction_without_stokes_i():
    polbias(write_fits("in.fits", sky()[1:3], first="Q"), "out", method="wk", **GIVEN)
    with refused("background='polf' .* needs Stokes I"):
        polplot("out", background="polf")


def fluxes(amplitudes, frequencies, **options):
    """For 16 points with this spectrum in units of the noise: the band's flags, its share of the truth."""
    places = [(x, y) for x in range(12, 96, 24) for y in range(12, 96, 24)]
    points = sum(skies.blob(96, BEAM, place) for place in places)
    z = thin(np.reshape(amplitudes, (-1, 1, 1)) * points, 30, frequencies=frequencies)
    write_cube("in.fits", z + noise(2, 96, len(frequencies)), frequencies=frequencies)
    if "separate" in options:
        options["region"] = "\n".join(f"circle[[{x}pix,{y}pix],4.5pix]" for x, y in places)
    else:
        Path("c.csv").write_text("\n".join(["x,y", *(f"{x},{y}" for x, y in places)]))
        options["catalog"] = "c.csv"
    result = polflux("in.fits", **GIVEN, **options)
    share = np.mean([row["flux"] for row in result["band"]]) / (np.mean(amplitudes) * SIGMA)
    return sum(FAINT in row["flag"] for row in result["band"]), share, result["warnings"]


@pytest.mark.parametrize(
    ("amplitudes", "options", "reads_low"),
    [
        ([0] * 7 + [2000] + [0] * 8, {}, False),
        ([0] * 7 + [2000] + [0] * 8, {"separate": True}, False),
        ([4.0] * 56, {}, False),
        ([2.0] * 16, {}, True),
        ([2.0] * 15 + [12], {}, True),
        ([4.0] * 56, SPECTRAL, False),
        ([2.0] * 16, SPECTRAL, True),
    ],
    ids=[
        "maser",
        "maser in a circle",
        "near the limit in each channel",
        "faint",
        "faint but once",
        "bright in the band",
        "faint in the band",
    ],
)
def test_the_band_is_flagged_as_faint_only_where_it_reads_low(amplitudes, options, reads_low):
    flagged, share, warnings = fluxes(amplitudes, np.linspace(1e9, 2e9, len(amplitudes)), **options)
    assert flagged == 16 * reads_low
    assert (0.5 < share < 0.9) if reads_low else (0.95 < share < 1.03)
    assert any(FAINT in text for text in warnings) == reads_low


KILLED = """
import contextlib, time
from casapolbias.io.images.image import Reader
with contextlib.ExitStack() as stack:
    Reader(stack).read("in.fits.gz")
    print("unpacked", flush=True)
    time.sleep(600)
"""


def test_the_next_run_clears_what_a_killed_one_left(monkeypatch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    Path("in.fits.gz").write_bytes(gzip.compress(Path(write_fits("in.fits")).read_bytes()))
    (scratch / "casapolbias-mine").mkdir()
    with subprocess.Popen([sys.executable, "-c", KILLED], stdout=subprocess.PIPE) as other:
        try:
            assert b"unpacked\n" in iter(other.stdout.readline, b"")
            polflux("in.fits", method="none", **GIVEN)
            [unpacked] = scratch.glob("*/*.unpacked")  # a living run keeps its files
        finally:
            os.kill(other.pid, signal.SIGKILL)
    with temporary_folder() as own:
        assert unpacked.exists()
        polflux("in.fits", method="none", **GIVEN)
        assert not unpacked.parent.exists() and os.path.isdir(own) and (scratch / "casapolbias-mine").is_dir()
