"""Region files of many shapes, in CRTF and from DS9, against CASA's own union and against geometry."""

import pickle
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from casapolbias import polbias, polflux
from casapolbias.arrays.planes import Window
from casapolbias.io.images.reader import Reader
from casapolbias.io.regions.geometry import Geometry
from casapolbias.io.regions.regions import read_region, read_separate_shapes
from images import CELL, casatools, hdu, opened, refused, sky, write_fits

WHOLE = Window(0, 96, 0, 112)
Y, X = np.mgrid[:96, :112]


@pytest.fixture
def geometry_of():
    with ExitStack() as stack:
        yield lambda name: Geometry(Reader(stack).read(name), stack)


@pytest.fixture
def geometry(geometry_of):
    return geometry_of(write_fits("in.fits", sky(channels=4)))


def pixels(region, channel=0):
    return region.footprint(channel).inside(WHOLE)


def casas_own(text, name="in.fits"):
    """As (channel, y, x), from CASA's reading of the whole text."""
    with opened(name) as image:
        record = casatools().regionmanager().fromtext(text, image.shape(), image.coordsys().torecord())
        box, result = image.boundingbox(record), np.zeros(image.shape(), bool)
        place = tuple(slice(a, b + 1) for a, b in zip(box["blc"], box["trc"]))
        result[place] = image.getregion(record, getmask=True)
    return result[:, :, 0].T


def test_shapes_combine_as_in_casa(geometry):
    text = "\n".join(
        [
            "circle[[50pix,40pix],20pix] color=orange, label='range=[1chan,1chan]'",
            "box[[0pix,0pix],[30pix,8pix]] RANGE=[1chan,2chan]",
            "-ellipse[[10h00m00s,+30.00.00.0],[9arcsec,4arcsec],35deg]",
            "circle[[900pix,40pix],20pix]",
            "ann circle[[90pix,80pix],5pix]",
            "rotbox[[56pix,48pix],[3pix,30pix],20deg] coord=J2000",
        ]
    )
    region = read_region(text, geometry)
    expected = casas_own(text.replace("range=[1chan,1chan]", "a"))
    np.testing.assert_array_equal([pixels(region, channel) for channel in range(4)], expected)
    assert expected[1].sum() > expected[0].sum() > 1000


def test_only_a_range_makes_channels_differ(geometry):
    region = read_region("circle[[50pix,40pix],9pix] color=orange\ncircle[[9pix,9pix],3pix]", geometry)
    assert region.footprint(0) is region.footprint(3)
    for text in ("{} RANGE=[1chan,2chan]", "global range=[1chan,2chan]\n{}"):
        assert read_region(text.format("circle[[50pix,40pix],9pix]"), geometry).channels == range(1, 3)


@pytest.mark.parametrize(
    ("ds9", "crtf"),
    [
        ("image; circle(51,41,12)", "circle[[50pix,40pix],12pix]"),
        ("physical\ncircle 51 41 12", "circle[[50pix,40pix],12pix]"),
        ("box(51,41,10,6)", "box[[45pix,37pix],[55pix,43pix]]"),
        ("annulus(51,41,4,9)", "annulus[[50pix,40pix],[4pix,9pix]]"),
        ("polygon(6,6,81,21,41,71)", "poly[[5pix,5pix],[80pix,20pix],[40pix,70pix]]"),
        ('fk5;circle(10:00:00,+30:00:00,10")', "circle[[10h00m00s,+30.00.00],10arcsec]"),
        ('fk5;ellipse(150,30,20.3",8.2",125)', "ellipse[[150deg,30deg],[20.3arcsec,8.2arcsec],35deg]"),
        ('fk5;box(150,30,30.3",8.2",20)', "rotbox[[150deg,30deg],[30.3arcsec,8.2arcsec],20deg]"),
        (
            "-circle(51,41,5)\ncircle(51,41,12)\npoint(3,3)\nvector(1,1,9,9)",
            "circle[[50pix,40pix],12pix]\n-circle[[50pix,40pix],5pix]",
        ),
    ],
)
def test_a_ds9_region_is_the_same_as_in_crtf(geometry, ds9, crtf):
    Path("a.reg").write_text(f"# Region file format: DS9 version 4.1\nglobal color=green include=1\n{ds9}\n")
    region, expected = read_region("a.reg", geometry), casas_own(crtf)[0]
    np.testing.assert_array_equal(pixels(region), expected)
    assert region.window.shape == (expected.any(axis=1).sum(), expected.any(axis=0).sum())


@pytest.mark.parametrize("cards", [{}, {"CROTA2": 25.0}, {"CDELT1": 1.5 / 3600}], ids=str)
@pytest.mark.parametrize("frame", ["galactic", "fk4", "icrs"])
def test_a_ds9_ellipse_keeps_its_place_and_angle_on_the_sky(geometry_of, frame, cards):
    geometry = geometry_of(write_fits("in.fits", **cards))
    named, frame = frame, frame.replace("icrs", "fk5")  # the two count as one
    centre = SkyCoord(150.001, 30.002, unit="deg", frame="fk5").transform_to(frame)
    text = f'{named};ellipse({centre.spherical.lon.deg},{centre.spherical.lat.deg},25",9",40)'
    places = WCS(fits.getheader("in.fits")).celestial.pixel_to_world(X, Y).transform_to(frame)
    distance, turn = centre.separation(places).arcsec, centre.position_angle(places).rad - np.radians(40 - 90)
    radius = np.hypot(distance * np.cos(turn) / 25, distance * np.sin(turn) / 9)
    differ = pixels(read_region(text, geometry)) != (radius < 1)
    assert np.abs(radius[differ] - 1).max(initial=0) < 1e-3


@pytest.mark.parametrize(
    "text",
    [
        "#CRTFv0\ncircle[[50pix,40pix],6pix] label='Nürnberg, east'\n"
        'circle[[330deg,-30deg],6arcsec] label="far"\n'
        "box[[1pix,1pix],[3pix,2pix]]\n-circle[[50pix,40pix],2pix]",
        'image\ncircle(51,41,6) # text={Nürnberg, east}\nfk5\ncircle(330,-30,6") # text={far}\n'
        "image\n-circle(51,41,2)\nbox(3,2.5,2,1,0)",
    ],
    ids=["crtf", "ds9"],
)
def test_each_shape_is_a_region_with_its_label(geometry, text):
    ring, far, box = pickle.loads(pickle.dumps(read_separate_shapes(text, geometry)))
    assert [ring.name, far.name, box.name] == ["Nürnberg, east", "far", "shape 3"]
    distance = np.hypot(X - 50, Y - 40)
    np.testing.assert_array_equal(pixels(ring), (distance <= 6) & (distance > 2))
    assert (far.is_empty, pixels(far).any(), far.channels) == (True, False, range(4))
    assert box.window == Window(1, 3, 1, 4)


@pytest.mark.parametrize("region", ["circle[[50pix,40pix],12pix]", "circle(51,41,12)"])
def test_a_pixel_circle_on_an_image_without_sky_coordinates(region):
    for label, plane in zip("QU", sky()[1:3, 0]):
        fits.writeto(f"{label}.fits", plane)
    inputs = {"imagename": ["Q.fits", "U.fits"], "inputstokes": "QU"}
    polbias(outfile="out", region=region, outformat="fits", **inputs)
    np.testing.assert_array_equal(
        np.isfinite(fits.getdata("out.poli.fits")[0]), np.hypot(X - 12, Y - 12)[:25, :25] <= 12
    )
    for on_the_sky in ("circle[[50pix,40pix],12arcsec]", 'fk5;circle(150,30,12")'):
        with refused("has no sky coordinates"):
            polflux(region=on_the_sky, **inputs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("circle(51,41,12)\npanda(51,41,0,360,4,1,9,1)", "panda"),
        ("circle(51,41,12)\ncircle(5,5)", "cannot be read as a DS9 region"),
        ("circle(51,41,12) | circle(9,9,3)", "line 1, cannot be read"),
        ("circle(51,41,12) -circle(51,41,3)", "line 1, cannot be read"),
        ("circle(51,41,12) circle(9,9,3)", "line 1, cannot be read"),
        ("circle(51,41,12) * !circle(51,41,3)", "line 1, cannot be read"),
        ("circle(51,41,12) & !annulus(51,41,3,5)", "an annulus follows"),
        ("circle(51,41,12,20)", "circle with the numbers"),
        ("annulus(51,41,4,12,n=2)", "annulus with the numbers 51 41 4 12 n=2"),
        ("ellipse[[50pix,40pix],[4pix,10pix]]", "cannot be used(?!.*SEVERE)"),
        ("polygon(1,1,9,1,9,9,5)", "polygon with the numbers"),
        ("wcsa;fk5;circle(150,30,0.002)", "wcsa"),
        ("#fk5;circle(150,30,0.002)", "holds no CRTF or DS9 shape"),
        ("circle[[150deg,30deg],9arcsec] coord=J1999", "J1999"),
        ("circle(500,41,12)", "holds no pixel"),
        ("circle[[50pix,40pix],12pix]\ncirlce[[5pix,5pix],2pix]", "line 2.*cirlce"),
        ("circle[[50pix,40pix],12pix] rnage=[1chan,2chan]", "rnage"),
    ],
)
def test_no_shape_is_dropped_in_silence(text, message):
    write_fits("in.fits", CROTA2=25.0)
    with refused(message):
        polflux("in.fits", region=text)


R = np.hypot(X - 50, Y - 40)
BOX = (abs(X - 50) <= 5) & (abs(Y - 40) <= 3)
ELLIPSE = np.hypot((X - 50) / 10.2, (Y - 40) / 4.2) <= 1
MIDDLE = np.hypot(X - 56, Y - 48) <= 7.2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('circle(51,41,12)\n#fk5;circle(150,30,30")', R <= 12),
        ('circle(51,41,12)\n#fk5;-circle(150,30,30")', R <= 12),
        ("circle(51,41,12) # was;circle(51,41,30)", R <= 12),
        ("circle(51,41,12) # color=#ff0000 text={a;b}; -circle(51,41,5)", (R <= 12) & (R > 5)),
        ("circle(51,41,12) & !circle(51,41,5)", (R <= 12) & (R > 5)),
        ("circle 51 41 12&&!box 51 41 10 6", (R <= 12) & ~BOX),
        ("circle(51,41,4) & box(51,41,10,6)", (R <= 4) & BOX),
        ("circle(51,41,12) & !circle(51,41,5)\ncircle(51,41,2)", (R <= 12) & (R > 5) | (R <= 2)),
        ("circle(51,41,12)\ncircle(51,41,5) # include=0", (R <= 12) & (R > 5)),
        ("# composite(1,1,0) || composite=1\nbox(51,41,10,6,0) ||\ncircle(51,41,4)", (R <= 4) | BOX),
        ("ellipse(51,41,10.2,4.2)", ELLIPSE),
        ("box 51 41 10 6", BOX),
        ("annulus(51,41,0,5,12)", R <= 12),
        ("annulus[[50pix,40pix],[0pix,12pix]]", R <= 12),
        ('wcs;fk5;circle(150,30,7.2")', MIDDLE),
        ('wcs\ncircle(150,30,7.2")', MIDDLE),
        ("circle[[150deg,30deg],7.2arcsec] coord=FK5", MIDDLE),
        ("circle[[10:00:00,+30:00:00],7.2arcsec]", MIDDLE),
        ("circle(51,41,12)\npolyline(1,1,9,9,20,1)", R <= 12),
        ("circle[[50pix,40pix],12pix]\npolyline [[1pix,1pix],[9pix,9pix],[20pix,1pix]]", R <= 12),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_text_means_what_its_writer_meant(geometry, text, expected):
    np.testing.assert_array_equal(pixels(read_region(text, geometry)), expected)


def test_each_ring_of_an_annulus_is_a_shape(geometry):
    inner, outer = read_separate_shapes("annulus(51,41,4,8,12)", geometry)
    np.testing.assert_array_equal([pixels(inner), pixels(outer)], [(R > 4) & (R <= 8), (R > 8) & (R <= 12)])


def test_labels_stay_text(geometry):
    labels = [
        "007",
        "1.10",
        "12E3",
        "N; vector field",
        "box(1,2,3,4)",
        "#1 'a' & b",
        "Barnard’s",
        "include=0",
    ]
    text = "\n".join(f"circle(51,41,5) # color=red text={{{label}}} width=2" for label in labels)
    assert [region.name for region in read_separate_shapes(text, geometry)] == labels


@pytest.mark.parametrize(
    "text",
    [
        "circle(51,41,12)\n# circle(9,9,3)\n# text(5,5) text={A}\npoint(3,3)\nline(1,1,5,5)\ncircle(900,9,3)",
        "circle[[50pix,40pix],12pix]\n#circle[[9pix,9pix],3pix]\nann circle[[9pix,9pix],3pix]\n"
        "symbol[[3pix,3pix],.]\nline[[1pix,1pix],[5pix,5pix]]\ncircle[[900pix,9pix],3pix]",
    ],
    ids=["ds9", "crtf"],
)
def test_what_is_left_out_is_counted(text, caplog):
    caplog.set_level("INFO", "casapolbias")
    warned = polflux(write_fits("in.fits"), region=text, method="none", sigma=1e-4)["warnings"]
    assert [line.split(": ")[-1].split(".")[0] for line in warned if "left out" in line] == [
        "points and lines, which have no area, were left out, 2 in all (line 4, line 5)",
        "shapes that hold no pixel were left out, 1 in all (shape 2)",
    ]
    assert "shapes in comments were left out, 1 in all (line 2)" in caplog.text
    assert "annotations were left out, 1 in all (line 3)" in caplog.text


@st.composite
def grids(draw):
    """The options of `write_fits` for a grid that is rotated, mirrored, stretched or transposed."""
    order = draw(st.sampled_from(["xysf", "yxsf"]))
    x, y = (order.index(letter) + 1 for letter in "xy")
    angle = np.radians(draw(st.sampled_from([0, 25, 90, -140])))
    return {
        "order": order,
        f"CDELT{x}": draw(st.sampled_from([-1, 1, -1.3])) * CELL,
        f"CRVAL{y}": draw(st.sampled_from([30.0, -89.9])),  # near the pole, north turns across the map
        **{f"PC{x}_{x}": np.cos(angle), f"PC{x}_{y}": -np.sin(angle)},
        **{f"PC{y}_{x}": np.sin(angle), f"PC{y}_{y}": np.cos(angle)},
    }


def twins(kind, frame, corners, a, b, angle):
    """One shape in DS9 and in CRTF. The first of the corners, in degrees, is its centre."""
    ds9, crtf = f"{corners[0][0]},{corners[0][1]}", [f"[{lon}deg,{lat}deg]" for lon, lat in corners]
    sizes = f"[{a}arcsec,{b}arcsec]"
    in_ds9, in_crtf = {
        "circle": (f'circle({ds9},{a}")', f"circle[{crtf[0]},{a}arcsec]"),
        "annulus": (f'annulus({ds9},{b}",{a}")', f"annulus[{crtf[0]},[{b}arcsec,{a}arcsec]]"),
        "ellipse": (f'ellipse({ds9},{a}",{b}",{angle + 90})', f"ellipse[{crtf[0]},{sizes},{angle}deg]"),
        "rotbox": (f'box({ds9},{a}",{b}",{angle})', f"rotbox[{crtf[0]},{sizes},{angle}deg]"),
        "centerbox": (f'box({ds9},{a}",{b}")', f"centerbox[{crtf[0]},{sizes}]"),
        "poly": (f"polygon({','.join(map(str, np.ravel(corners)))})", f"poly[{','.join(crtf)}]"),
    }[kind]
    return f"{frame};{in_ds9}", f"{in_crtf} coord={frame}"


@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@example(grid={"order": "yxsf"}, kind="poly", frame="fk5", centre=(0, 3), sizes=(16, 5), angle=0)
@given(
    grid=grids(),
    kind=st.sampled_from(["circle", "annulus", "ellipse", "rotbox", "centerbox", "poly"]),
    frame=st.sampled_from(["fk5", "icrs", "galactic"]),
    centre=st.tuples(st.integers(0, 111), st.integers(0, 95)),
    sizes=st.tuples(st.floats(16, 30), st.floats(5, 10)),
    angle=st.integers(-180, 180),
)
def test_crtf_and_ds9_select_the_same_pixels_on_any_grid(grid, kind, frame, centre, sizes, angle):
    wcs = WCS(fits.getheader(write_fits("in.fits", np.zeros((1, 1, 96, 112), "f4"), **grid))).celestial
    places = np.array([centre, (20.3, -40), (99.6, -40)])
    sky = wcs.pixel_to_world(*places.T[[wcs.wcs.lng, wcs.wcs.lat]]).transform_to(frame).spherical
    texts = twins(kind, frame, np.transpose([sky.lon.deg, sky.lat.deg]), *sizes, angle)
    with ExitStack() as stack:
        geometry = Geometry(Reader(stack).read("in.fits"), stack)
        ds9, crtf = (pixels(read_region(text, geometry, may_miss=True)) for text in texts)
    rim = ndimage.binary_dilation(ds9) & ~ndimage.binary_erosion(ds9)
    assert ds9.any() and not (ds9 != crtf)[~rim].any()
    assert (ds9 != crtf).sum() <= max(0.25 * rim.sum(), 2)


@pytest.mark.parametrize("options", [{"CROTA2": 25.0}, {"CDELT1": CELL}, {"order": "yxsf"}], ids=str)
def test_shapes_in_pixels_follow_the_axes_of_the_image(geometry_of, options):
    geometry = geometry_of(write_fits("in.fits", **options))
    # DS9 counts along the file's axes, and CASA along longitude and latitude.
    ds9 = "ellipse(41,51,4.2,10.2)" if "order" in options else "ellipse(51,41,10.2,4.2)"
    for text, expected in (
        (ds9, ELLIPSE),
        ("ellipse[[50pix,40pix],[10.2pix,4.2pix],90deg]", ELLIPSE),
        ("centerbox[[50pix,40pix],[10pix,6pix]]", BOX),
    ):
        np.testing.assert_array_equal(pixels(read_region(text, geometry)), expected)


def print_pixels_and_peak_memory():
    with ExitStack() as stack:
        region = read_region("many.crtf", Geometry(Reader(stack).read("big.fits"), stack))
        print(region.footprint(0).inside(region.window).sum())
    # getrusage would count the memory of the parent process too.
    print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


@pytest.mark.slow
def test_many_shapes_on_a_large_image_need_little_memory(python):
    header = hdu(sky()[:1], CRPIX1=2049, CRPIX2=2049).header
    header.update(NAXIS1=4096, NAXIS2=4096)
    with open("big.fits", "wb") as file:
        file.write(header.tostring().encode())
        file.truncate(file.tell() + 4 * 4096**2 + 2880)
    places = [(x, y) for x in range(50, 4096, 200) for y in range(50, 4096, 400)]
    Path("many.crtf").write_text("\n".join(f"circle[[{x}pix,{y}pix],5.5pix]" for x, y in places))
    script = f"import sys; sys.path = {sys.path}; import {__name__} as t; t.print_pixels_and_peak_memory()"
    count, kilobytes = map(int, python("-c", script).stdout.split())
    assert count == len(places) * np.sum(np.hypot(X - 9, Y - 9) <= 5.5)
    assert kilobytes < 700_000
