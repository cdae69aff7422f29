"""Maps of a run of polrm."""

import os

import numpy as np
import pytest
from astropy.io import fits

import skies
from casapolbias import polplot, polrm
from figures import drawn, vector_table
from images import SIGMA, hdu, sky, values, write_fits

SIZE, FREQUENCIES, RM, ANGLE = 72, np.linspace(1e9, 2e9, 16), 40.0, 25.0
SETTINGS = {"rmrange": [-100, 150], "chans": "1~6;9~15", "commonbeam": "4.5arcsec", "box": "4,2,67,69"}


def write_cube():
    """Each channel has its own beam, so that the run must smooth."""
    rng, widths = np.random.default_rng(5), np.linspace(4, 3, len(FREQUENCIES))
    planes = []
    for frequency, width in zip(FREQUENCIES, widths):
        source = (10 / np.hypot(10, width)) ** 2 * (width / 4.5) ** 2 * skies.blob(SIZE, np.hypot(10, width))
        turn = np.exp(2j * (np.radians(ANGLE) + RM * (299792458 / frequency) ** 2))
        z = 15 * source * turn + skies.noise(rng, SIZE, width)
        planes.append([75 * source + skies.noise(rng, SIZE, width).real, z.real, z.imag])
    data = SIGMA * np.swapaxes(planes, 0, 1).astype("f4")
    image = hdu(data, beam=None, CRVAL4=FREQUENCIES[0], CDELT4=np.diff(FREQUENCIES)[0])
    beams = [
        ("BMAJ", "E", "arcsec", widths),
        ("BMIN", "E", "arcsec", widths),
        ("BPA", "E", "deg", 0 * widths),
    ]
    columns = [fits.Column(name, form, unit, array=np.tile(array, 3)) for name, form, unit, array in beams]
    channel, plane = np.meshgrid(np.arange(len(widths)), np.arange(3))
    columns += [fits.Column("CHAN", "J", array=channel.ravel()), fits.Column("POL", "J", array=plane.ravel())]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    table.header.update(NCHAN=len(widths), NPOL=3)
    image.header["CASAMBM"] = True
    fits.HDUList([image, table]).writeto("in.fits")


@pytest.fixture
def run():
    write_cube()
    polrm("in.fits", "out", **SETTINGS)


def test_the_table_has_what_the_run_would_have_written(run):
    polrm("in.fits", "all", products="all", **SETTINGS)
    table = vector_table(step=2)
    assert len(table.x) > 30 and table.warnings == []
    for name in ("poli", "pola", "rm", "snr", "polf", "polierr", "polaerr", "polferr", "rmerr"):
        assert getattr(table, name) == pytest.approx(values(f"all.{name}")[0, table.y, table.x], rel=2e-3), (
            name
        )
    assert table.i == pytest.approx(table.poli / table.polf, rel=5e-3)
    assert np.median(table.rm) == pytest.approx(RM, abs=1)
    assert np.median(table.pola) == pytest.approx(ANGLE, abs=3)
    assert np.isnan(table.q).all()
    assert vector_table("all", step=2).x.tolist() == table.x.tolist()


def test_rm_in_colour_with_contours_of_the_band(run):
    figure = drawn(background="rm", view="all", step=1)
    assert figure.label == "Rotation measure (rad/m²)"
    assert figure.image.norm.vmin < RM < figure.image.norm.vmax < RM + 10
    y, x = np.nonzero(np.isfinite(figure.values))
    assert 100 < len(x) == len(figure.centres)
    assert np.hypot(x - 32, y - 34).max() < 15
    assert np.concatenate(figure.contours.allsegs[-1]).mean(axis=0) == pytest.approx([32, 34], abs=0.7)
    assert "corrected for Faraday rotation" in figure.notes
    assert figure.title == "1.067 to 2 GHz"


def test_the_check_page(run):
    polplot("out", "check.svg", kind="check")
    with open("check.svg", encoding="utf-8") as file:
        legends = [line for line in file if ": mean " in line]
    classical, corrected = (float(line.split("mean ")[1].split()[0]) for line in legends)
    assert classical > 1.2 and abs(corrected) < 0.3


def test_without_the_cube(run):
    count = len(vector_table().x)
    os.remove("in.fits")
    table = vector_table()
    assert "no contours" in table.warnings[0]
    assert len(table.x) == pytest.approx(count, rel=0.4)
    assert drawn().title.startswith("reference frequency 1.")


def test_the_title_names_two_bands_and_gives_no_velocity():
    cards = {"CRVAL4": 4.85e9, "CDELT4": 3.5e9, "RESTFRQ": 6e9}
    polrm(write_fits("two.fits", sky(channels=2, shape=(48, 48)), **cards), "two", products="all")
    assert drawn("two").title == "4.85 and 8.35 GHz"
