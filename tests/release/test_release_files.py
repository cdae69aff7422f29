"""The products and tables that each release wrote still open."""

import gzip
import os
import re
import shutil

import numpy as np
import pytest
from astropy.io import fits
from released import RELEASES, V1_0, V1_1, V1_2, assert_cells, each_release, table

from casapolbias import polplot
from figures import page_of

SAME = ("x", "y", "frame", "unit", "bfield")
# The fraction and the S/N are worked out anew, and later releases may know the errors better.
TOLERANCES = {"longitude": 1e-9, "latitude": 1e-9, "poli": 1e-6, "pola": 1e-6, "polf": 0.02, "snr": 0.1}


@pytest.mark.parametrize("prefix", ["casa", "fits"])
@each_release
def test_polplot_gives_the_vectors_that_the_release_gave(release, prefix):
    """The run was cropped and wrote neither snr nor polf, so these need its record and its input."""
    release.unpack()
    step = 4 if release is V1_0 else 3
    page = page_of(prefix, tablefile="new.csv", step=step, snrcut=8, vectorscale="polf")
    assert page.result["warnings"] == [] and "Contours of I" in page.words
    lines = [each for each in page.figure.axes[0].collections if each.get_zorder() == 3]
    centres = np.concatenate([np.mean(each.get_segments(), axis=1) for each in lines])
    expected = {(int(row["x"]), int(row["y"])) for row in release.table("vectors.csv")}
    assert set(map(tuple, np.round(centres))) == expected
    assert_cells(table("new.csv"), release.table("vectors.csv"), SAME, TOLERANCES)


@pytest.mark.parametrize("release", [V1_1, V1_2], ids=str)
def test_a_run_with_bins_smoothing_derotation_and_leakage(release):
    release.unpack()
    result = polplot("binned", channel=1, tablefile="new.csv", step=3, snrcut=8, vectorscale="polf")
    assert result["warnings"] == []
    stokes = dict.fromkeys("iqu", 1e-4)
    tolerances = {**TOLERANCES, **stokes, "polaerr": 0.05}
    assert_cells(table("new.csv"), release.table("binned.csv"), SAME, tolerances)


def test_a_run_that_measured_its_noise():
    """Today's noise differs a little, and so do the vectors that pass a cut."""
    V1_2.unpack()
    result = polplot("measured", tablefile="new.csv", step=2, snrcut=4, vectorscale="polf")
    assert result["warnings"] == []
    old, new = V1_2.table("measured.csv"), {(row["x"], row["y"]): row for row in table("new.csv")}
    assert_cells([new[row["x"], row["y"]] for row in old], old, SAME, {**TOLERANCES, "snr": 0.2})


@pytest.mark.parametrize(
    "release, name, kind",
    [
        *((release, "fluxes.csv", "spectrum") for release in RELEASES),
        *((release, "rings.csv", "profile") for release in (V1_1, V1_2)),
        (V1_2, "bins.csv", "fraction"),
    ],
    ids=str,
)
def test_polplot_draws_the_tables_of_polflux(release, name, kind):
    panels = page_of(release.folder / name, kind=kind).panels
    [label] = [label for label in panels if "fraction" in label.lower()]
    axes, column = panels[label], "netfraction" if label.startswith("Net") else "fraction"
    drawn = np.concatenate([np.array(points[0].get_ydata(), float) for points in axes.containers])
    fractions = [100 * float(row[column] or "nan") for row in release.table(name)]
    matches = np.isclose(drawn[np.isfinite(drawn), None], fractions).any(axis=1)
    assert len(matches) > 1 and matches.all()


@each_release
def test_an_input_that_has_moved_along_with_the_products(release):
    """The release recorded absolute paths, which the fixtures cannot hold."""
    release.unpack()
    with fits.open("fits.poli.fits", "update") as [hdu]:
        record = "".join(hdu.header["PBREC*"].values())
        record = record.replace('"in.fits"', f'"{os.sep}gone{os.sep}in.fits"')
        assert "gone" in record
        for n, at in enumerate(range(0, len(record), 60), 1):
            hdu.header[f"PBREC{n}"] = record[at : at + 60]
    assert polplot("fits", tablefile="new.csv", snrcut=8, vectorscale="polf")["warnings"] == []


@each_release
def test_the_check_page_with_an_input_that_has_moved(release):
    release.unpack()
    shutil.move("in.fits", "moved.fits")
    page = page_of("casa", "", kind="check", imagename="moved.fits")
    assert page.result["outputs"] == {"plotfile": "casa.check.png"}
    before, after = (axes.images[0].get_array() for axes in page.figure.axes[:2])
    assert before.min() >= 0 and after.mean() < before.mean()
    assert after.max() == pytest.approx(before.max(), rel=0.05)


@pytest.mark.parametrize(
    "path",
    [p for r in RELEASES for p in sorted(r.folder.iterdir())],
    ids=lambda p: f"{p.parent.name}-{p.name}",
)
def test_the_fixtures_name_no_folder(path):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    assert re.findall(rb"(?<![\w.])/[a-z]{3,}/[\w-]{2,}", data) == []
