"""Region files of many shapes, in CRTF and from DS9, against CASA's own union and against geometry."""

import pickle
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from casapolbias import polbias, polflux
from casapolbias.imaging.window import Window
from casapolbias.io.images.image import Reader
from casapolbias.io.selection.geometry import Geometry
from casapolbias.io.selection.regions import from_region, shapes_of
from images import casatools, hdu, opened, refused, sky, write_fits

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
    region = from_region(text, geometry)
    expected = casas_own(text.replace("range=[1chan,1chan]", "a"))
    np.testing.assert_array_equal([pixels(region, channel) for channel in range(4)], expected)
    assert expected[1].sum() > expected[0].sum() > 1000


def test_only_a_range_makes_channels_differ(geometry):
    region = from_region("circle[[50pix,40pix],9pix] color=orange\ncircle[[9pix,9pix],3pix]", geometry)
    assert region.footprint(0) is region.footprint(3)
    for text in ("{} RANGE=[1chan,2chan]", "global range=[1chan,2chan]\n{}"):
        assert from_region(text.format("circle[[50pix,40pix],9pix]"), geometry).channels == range(1, 3)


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
    region, expected = from_region("a.reg", geometry), casas_own(crtf)[0]
    np.testing.assert_array_equal(pixels(region), expected)
    assert region.window.shape == (expected.any(axis=1).sum(), expected.any(axis=0).sum())


@pytest.mark.parametrize("cards", [{}, {"CROTA2": 25.0}, {"CDELT1": 1.5 / 3600}], ids=str)
@pytest.mark.parametrize("frame", ["galactic", "fk4", "icrs"])
def test_a_ds9_ellipse_keeps_its_place_and_angle_on_the_sky(geometry_of, frame, cards):
    geometry = geometry_of(write_fits("in.fits", **cards))
    centre = SkyCoord(150.001, 30.002, unit="deg", frame="fk5").transform_to(frame)
    text = f'{frame};ellipse({centre.spherical.lon.deg},{centre.spherical.lat.deg},25",9",40)'
    places = WCS(fits.getheader("in.fits")).celestial.pixel_to_world(X, Y).transform_to(frame)
    distance, turn = centre.separation(places).arcsec, centre.position_angle(places).rad - np.radians(40 - 90)
    radius = np.hypot(distance * np.cos(turn) / 25, distance * np.sin(turn) / 9)
    differ = pixels(from_region(text, geometry)) != (radius < 1)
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
    ring, far, box = pickle.loads(pickle.dumps(shapes_of(text, geometry)))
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
        ("circle(500,41,12)", "holds no pixel"),
        ("circle[[50pix,40pix],12pix]\ncirlce[[5pix,5pix],2pix]", "line 2.*cirlce"),
        ("circle[[50pix,40pix],12pix] rnage=[1chan,2chan]", "rnage"),
    ],
)
def test_no_shape_is_dropped_in_silence(text, message):
    write_fits("in.fits")
    with refused(message):
        polflux("in.fits", region=text)


MANY_SHAPES = """
import contextlib
from casapolbias.io.images import image
from casapolbias.io.selection import geometry, regions
with contextlib.ExitStack() as stack:
    region = regions.from_region("many.crtf", geometry.Geometry(image.Reader(stack).read("big.fits"), stack))
    print(region.footprint(0).inside(region.window).sum())
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])  # getrusage counts the parent's too
"""


def test_many_shapes_on_a_large_image_need_little_memory(python):
    header = hdu(sky()[:1], CRPIX1=2049, CRPIX2=2049).header
    header.update(NAXIS1=4096, NAXIS2=4096)
    with open("big.fits", "wb") as file:
        file.write(header.tostring().encode())
        file.truncate(file.tell() + 4 * 4096**2 + 2880)
    places = [(x, y) for x in range(50, 4096, 200) for y in range(50, 4096, 400)]
    Path("many.crtf").write_text("\n".join(f"circle[[{x}pix,{y}pix],5.5pix]" for x, y in places))
    count, kilobytes = map(int, python("-c", MANY_SHAPES).stdout.split())
    assert count == len(places) * np.sum(np.hypot(X - 9, Y - 9) <= 5.5)
    assert kilobytes < 700_000
