import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.image import imread

import skies
from casapolbias import polbias, polplot, polrm
from figures import vector_table
from images import SIGMA, casatools, opened, refused, sky, values, write_casa, write_each, write_fits

GRIDS = {
    "plain": {},
    "east right": {"CDELT1": 1 / 3600},
    "turned": {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8},
    "turned by CROTA, oblong": {"CROTA2": 25.0, "CDELT2": 2 / 3600},
    "wide, near the pole": {"CRVAL2": 80.0, "CDELT1": -0.1, "CDELT2": 0.1},
    "galactic": {
        "CTYPE1": "GLON-CAR",
        "CTYPE2": "GLAT-CAR",
        "CRVAL2": 0.0,
        "CRPIX2": -400,
        "CDELT1": -0.1,
        "CDELT2": 0.1,
    },
}


def uniform(degrees=30):
    twice = np.radians(2 * degrees)
    return np.ones((4, 1, 96, 112), "f4") * np.reshape(
        [10, np.cos(twice), np.sin(twice), 0], (4, 1, 1, 1)
    ).astype("f4")


def table(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def run():
    polbias(write_fits("in.fits"), "out")


def test_a_drawn_vector_at_30_degrees_leans_from_up_toward_the_left():
    data = uniform()
    data[..., 48, 56] *= 1.01
    polbias(write_fits("in.fits", data[1:3], first="Q", beam=None), "out", method="none")
    assert polplot("out", "map.png", step=57)["nvectors"] == 1
    pixels = imread("map.png")[..., :3]
    height, width, _ = pixels.shape
    rows, columns = np.nonzero(pixels[height // 5 : -height // 4, width // 4 : -width // 4].max(axis=2) < 0.1)
    leftward_per_upward = np.polyfit(-rows, -columns, 1)[0]
    assert np.degrees(np.arctan(leftward_per_upward)) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("bfield", [False, True])
def test_vectors_have_their_position_angle_on_the_sky(grid, bfield):
    polbias(write_fits("in.fits", uniform(), **GRIDS[grid]), "out", bfield=bfield)
    polplot("out", regionfile="v.crtf", tablefile="v.csv", step=4, box="4,4,100,90")
    ends = np.array(re.findall(r"(-?[\d.]+)deg", Path("v.crtf").read_text()), float).reshape(-1, 2, 2)
    rows = table("v.csv")
    x, y = (np.array([int(row[key]) for row in rows]) for key in "xy")
    centres = SkyCoord(*WCS(fits.getheader("in.fits")).celestial.wcs_pix2world(x, y, 0), unit="deg")
    assert [float(row["latitude"]) for row in rows] == pytest.approx(centres.dec.deg, abs=1e-9)
    for end in (0, 1):
        angles = centres.position_angle(SkyCoord(*ends[:, end].T, unit="deg")).deg
        assert np.abs(skies.angle_difference(angles, 30 + 90 * bfield)).max() < 0.2


def test_casa_reads_the_region_file(run):
    count = polplot("out", regionfile="v.crtf")["nvectors"]
    lines = Path("v.crtf").read_text().splitlines()
    assert len(lines) == count + 1
    # Lines enclose nothing, so a box gives the parser something to return.
    Path("with_box.crtf").write_text("\n".join([*lines, "box[[1pix,1pix],[5pix,6pix]]"]))
    with opened("out.poli") as image:
        region = (
            casatools()
            .regionmanager()
            .fromtextfile("with_box.crtf", image.shape(), image.coordsys().torecord())
        )
        assert list(image.boundingbox(region)["trc"][:2]) == [5, 6]
    polplot("out", regionfile="v.reg")
    assert Path("v.reg").read_text().splitlines()[1:3] == [
        "fk5",
        "line({})".format(",".join(re.findall(r"([\d.]+)deg", lines[1]))),
    ]


@pytest.mark.parametrize("scale", ["poli", "polf", "uniform"])
def test_vectors_are_a_beam_apart_above_the_cut_and_to_scale(run, scale):
    polbias("in.fits", "all", products="all")
    result = polplot("out", tablefile="v.csv", vectorscale=scale, snrcut=5)
    rows = table("v.csv")
    x, y = (np.array([int(row[key]) for row in rows]) for key in "xy")
    assert result["step"] == np.diff(np.unique(x)).min() == 2
    assert len(rows) == np.sum(values("all.snr")[0, y[0] % 2 :: 2, x[0] % 2 :: 2] >= 5) > 20
    sizes = 1 if scale == "uniform" else values(f"all.{scale}")[0, y, x]
    ratios = np.array([float(row["length"]) for row in rows]) / sizes
    assert ratios == pytest.approx(ratios[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["map", "check"])
@pytest.mark.parametrize(
    ("suffix", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml"), ("eps", b"%!PS")]
)
def test_formats(kind, suffix, magic):
    polbias(write_fits("in.fits", OBJECT=r"$\odd$ 100%"), "out")
    assert polplot("out", f"a.{suffix}", kind=kind)["outputs"] == {"plotfile": f"a.{suffix}"}
    assert Path(f"a.{suffix}").read_bytes().startswith(magic)


def test_a_cropped_run_finds_its_place_in_the_input():
    data = sky(channels=3)
    data[0, 2] *= 2
    polbias(write_fits("in.fits", data), "out", box="30,20,90,80", chans="1~2")
    polplot("out", tablefile="v.csv", channel=1, snrcut=15)
    assert np.mean([float(row["polf"]) for row in table("v.csv")]) == pytest.approx(0.05, rel=0.05)


def test_an_input_that_has_moved(run):
    os.mkdir("elsewhere")
    for name in ("in.fits", "out.poli", "out.pola"):
        shutil.move(name, "elsewhere")
    found = polplot("elsewhere/out.poli", "a.png")
    assert found["warnings"] == []
    os.rename("elsewhere/in.fits", "new.fits")
    lost = polplot("elsewhere/out", "b.png")
    assert "no contours" in lost["warnings"][0]
    assert lost["nvectors"] == pytest.approx(found["nvectors"], rel=0.4)
    with refused("needs the run's input as imagename"):
        polplot("elsewhere/out", kind="check")
    assert polplot("elsewhere/out", imagename="new.fits")["nvectors"] == found["nvectors"]


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize("kind", ["map", "check"])
def test_an_empty_channel(fill, kind):
    data = sky(channels=2)
    data[:, 0] = fill
    polbias(write_fits("in.fits", data), "out")
    assert polplot("out", kind=kind, channel=0)["nvectors"] == 0
    assert os.path.exists(f"out.{kind}.png")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prefix": "absent"}, "absent.poli does not exist"),
        ({"plotfile": "a.doc"}, "names no format"),
        ({"channel": 1}, "from 0 to 0"),
        ({"tablefile": "a", "regionfile": "./a"}, "the same file"),
        ({"tablefile": "in.fits", "overwrite": True}, "would change an input"),
        ({"imagename": "other.fits"}, "not on the grid of other.fits"),
        ({"imagename": ["Q.fits", "U.fits"], "vectorscale": "polf"}, "needs Stokes I"),
    ],
    ids=str,
)
def test_refusals(run, settings, message):
    write_fits("other.fits", CRVAL2=31.0)
    write_each(sky())
    with refused(message):
        polplot(**{"prefix": "out", **settings})


def test_products_of_two_runs_are_not_drawn_together(run):
    polbias("in.fits", "out", products="poli", sigma=2 * SIGMA, overwrite=True)
    with refused("from the same run"):
        polplot("out")


def test_without_the_plot_extra(run, python):
    script = (
        "import sys; sys.modules['matplotlib'] = None; from casapolbias.__main__ import main; "
        "sys.exit(main())"
    )
    done = python("-c", script, "polplot", "out")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install matplotlib astropy" in done.stderr


def test_an_input_that_was_imaged_again(run):
    write_fits("in.fits", sky(seed=2))
    assert "in.fits has changed since out.poli was made" in polplot("out")["warnings"][0]
    with refused("has changed"):
        polplot("out", kind="check")


def test_a_smoothed_intensity_is_not_judged_by_the_unsmoothed_noise(casatasks):
    polbias(write_fits("in.fits"), "out", products="all")
    casatasks.imsmooth(
        "out.poli", major="6arcsec", minor="6arcsec", pa="0deg", targetres=True, outfile="sm.poli"
    )
    for name in ("pola", "snr"):
        os.rename(f"out.{name}", f"sm.{name}")
    result = polplot("sm", tablefile="v.csv")
    assert "no longer has the beam" in result["warnings"][0]
    assert np.ptp([float(row["poli"]) / float(row["snr"]) for row in table("v.csv")]) < 1e-3 * SIGMA


def change_one_pixel(name, plane):
    """Double a pixel in a corner of the last channel."""
    if name.endswith(".fits"):
        with fits.open(name, "update") as [hdu]:
            hdu.data[-1, plane, 3, 5] *= 2
        return
    with opened(name) as image:
        pixels = image.getchunk()
        stokes_axis = image.coordsys().findcoordinate("stokes")["pixel"][0]
        np.moveaxis(pixels, stokes_axis, 2)[5, 3, plane, -1] *= 2
        image.putchunk(pixels)


@pytest.mark.parametrize("plane", [0, 2], ids=["I", "U"])
@pytest.mark.parametrize(("write", "name"), [(write_fits, "in.fits"), (write_casa, "in.image")])
def test_one_changed_pixel_is_noticed(write, name, plane):
    polbias(write(name, sky(channels=3)), "out")
    change_one_pixel(name, plane)
    table = vector_table(channel=2)
    assert f"{name} has changed since out.poli was made" in table.warnings[0]
    assert np.isnan(table.polf).all()
    with refused("has changed since"):
        polplot("out", imagename=name)
    os.rename(name, f"moved.{name}")
    assert "no exact copy" in vector_table(imagename=f"moved.{name}").warnings[0]


def test_a_band_notices_a_changed_pixel():
    polrm(write_fits("in.fits", sky(channels=8, shape=(48, 48)), CDELT4=1e8), "out")
    change_one_pixel("in.fits", 0)
    assert "in.fits has changed since" in vector_table().warnings[0]


def test_a_copy_or_a_new_object_name_is_no_change():
    polbias(write_fits("in.fits"), "fits")
    polbias(write_casa("in.image", sky()), "casa")
    shutil.copyfile("in.fits", "copy.fits")
    shutil.copytree("in.image", "copy.image", copy_function=shutil.copyfile)
    fits.setval("in.fits", "OBJECT", value="Renamed")
    with opened("in.image") as image:
        image.sethistory(history=["Looked at"])
    for prefix, copy in (("fits", "copy.fits"), ("casa", "copy.image")):
        assert vector_table(prefix).warnings == vector_table(prefix, imagename=copy).warnings == []


@pytest.mark.parametrize("options", [{}, {"method": "wk"}, {"chans": "0;2", "box": "2,1,90,80"}], ids=str)
def test_the_checksums_do_not_depend_on_the_blocks_or_on_what_the_run_read(options, small_blocks):
    small_blocks(side=40, channels=2)
    data = sky(channels=3)
    data[:, :, 40:50, 60:70] = np.nan
    polbias(write_casa("in.image", data), "out", **options)
    assert vector_table(channel=2).warnings == []
    change_one_pixel("in.image", 0)
    assert "in.image has changed since" in vector_table(channel=2).warnings[0]


def test_the_missing_maps_of_all_channels_come_from_one_call_that_leaves_nothing(monkeypatch, capfd):
    from casapolbias.tasks import polbias as task

    polbias(write_fits("in.fits", sky(channels=5)), "out", box="10,10,100,90")
    calls, run = [], task.run
    monkeypatch.setattr(task, "run", lambda p, log: (calls.append(p), run(p, log))[1])
    assert np.isfinite(vector_table(channel="1;3", box="20,20,70,60").polferr).any()
    [call] = calls
    assert (call.chans, call.box) == ("1;3", "30,30,80,70") and "poli" not in call.products
    assert not os.path.exists(os.path.dirname(call.outfile)) and capfd.readouterr() == ("", "")
