"""Backgrounds and contours from images on other grids, and maps on an Axes that shows such an image."""

from contextlib import contextmanager

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, ICRS, Galactic
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredOffsetbox

import skies
from casapolbias import polbias, polplot, polplot_axes
from casapolbias.io.images.layer import ImageLayer
from figures import drawn, misprints, printed
from images import SIGMA, opened, refused, sky, write_fits

SOURCE = (67, 40)  # off the middle, where a wrong rotation or mirror would show
# The axes, the size of a pixel in arcsec, the rotation in degrees, and further cards
GRIDS = {
    "galactic": (("GLON-TAN", "GLAT-TAN"), 0.4, 35, {}),
    "coarse B1950": (("RA---ARC", "DEC--ARC"), 1.7, -110, {"RADESYS": "FK4", "EQUINOX": 1950.0}),
    "latitude first": (("DEC--TAN", "RA---TAN"), 0.7, 10, {"RADESYS": "ICRS"}),
}

pytestmark = pytest.mark.usefixtures("linked_run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    data = np.roll(sky(peak=300), (SOURCE[1] - 48, SOURCE[0] - 56), axis=(2, 3))
    image = write_fits(str(folder / "in.fits"), data, beam=(6.0, 3.0, 70.0))
    polbias(image, folder / "out", products="all", sigma=SIGMA, noisecorrelation=3)
    return folder


def on_sky(x, y):
    return WCS(fits.getheader("in.fits")).celestial.pixel_to_world(x, y)


def picture(grid="galactic", side=400, name="optical.fits", level=1000.0):
    """A sky at `level` with a noise of 2, and a star of 500 on the radio source. Returns its WCS."""
    kinds, cell, turn, cards = GRIDS[grid]
    frame = {"FK4": FK4(), "ICRS": ICRS()}.get(cards.get("RADESYS"), Galactic())
    middle = on_sky(30, 60).transform_to(frame, merge_attributes=False)
    world = [middle.spherical.lon.deg, middle.spherical.lat.deg][:: -1 if "DEC" in kinds[0] else 1]
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    header = fits.Header({"BUNIT": "count", **cards})
    for n, row in enumerate(([-cos, sin], [sin, cos]), 1):
        header.update({f"CTYPE{n}": kinds[n - 1], f"CRVAL{n}": world[n - 1], f"CRPIX{n}": side / 2})
        header.update({f"CD{n}_{m}": cell / 3600 * value for m, value in enumerate(row, 1)})
    x, y = WCS(header).world_to_pixel(on_sky(*SOURCE))
    star = 500 * skies.blob(side, 4 / cell, (y, x))
    noise = np.random.default_rng(3).normal(level, 2, (side, side))
    fits.writeto(name, (star + noise).astype("f4"), header, overwrite=True)
    return WCS(header)


def centroid(image, level):
    """Of the pixels of matplotlib's image above a level, in data coordinates."""
    left, right, bottom, top = image.get_extent()
    weights = np.fmax(image.get_array().filled(np.nan) - level, 0)
    y, x = (np.average(index + 0.5, weights=weights) for index in np.indices(weights.shape))
    return left + x / weights.shape[1] * (right - left), bottom + y / weights.shape[0] * (top - bottom)


def middle_of(contours, level=-1):
    [line] = contours.allsegs[level]
    return (line.min(axis=0) + line.max(axis=0)) / 2


def position_angle(start, end):
    """East of the products' north, for two positions in any frame."""
    start, end = (each.transform_to(FK5(), merge_attributes=False) for each in (start, end))
    return start.position_angle(end).deg


@pytest.mark.parametrize("grid", GRIDS)
def test_a_star_lies_under_its_radio_contour_and_the_vector_keeps_its_angle(grid):
    picture(grid)
    figure = drawn(background="optical.fits", contourlevels=1500 * SIGMA)
    assert centroid(figure.image, 1050) == pytest.approx(SOURCE, abs=0.1)
    assert middle_of(figure.contours) == pytest.approx(SOURCE, abs=0.1)
    start, end = figure.vectors.get_segments()[figure.lengths.argmax()]
    assert skies.angle_difference(position_angle(on_sky(*start), on_sky(*end)), 30) == pytest.approx(
        0, abs=0.3
    )
    assert figure.label == "optical.fits (count)"


@pytest.mark.parametrize("form", ["casa", "degenerate axes", "extension"])
def test_other_forms_of_a_background(form):
    picture()
    data, header = fits.getdata("optical.fits", header=True)
    name = {"casa": "optical.image", "degenerate axes": "four.fits", "extension": "two.fits[SCI]"}[form]
    if form == "casa":
        with opened() as image:
            image.fromfits(name, "optical.fits")
    elif form == "extension":
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(data, header, "SCI")]).writeto("two.fits")
    else:
        header.update(CTYPE3="FREQ", CRVAL3=5e14, CDELT3=1e13, CRPIX3=1, CD3_3=1e13)
        header.update(CTYPE4="STOKES", CRVAL4=1, CDELT4=1, CRPIX4=1, CD4_4=1)
        fits.writeto(name, data[None, None], header)
    assert centroid(drawn(background=name).image, 1050) == pytest.approx(SOURCE, abs=0.1)


@pytest.mark.slow
def test_contours_of_another_image_count_their_sigma_from_its_sky():
    picture()
    figure = drawn(contourimage="optical.fits", contourlevels="10,125sigma")
    assert figure.contours.levels == pytest.approx([1020, 1250], rel=0.008)
    [half_power] = drawn(contourimage="optical.fits", contourlevels=1250).contours.allsegs[0]
    assert np.hypot(*(half_power - SOURCE).T) == pytest.approx(2, abs=0.1)
    usual = drawn(contourimage="optical.fits")
    assert usual.contours.levels[:2] == pytest.approx([1010, 1020], abs=1)
    assert "Contours of optical.fits: 1000 + " in usual.notes


def test_a_view_that_is_mostly_emission_still_finds_the_noise_of_a_radio_image():
    data = sky(seed=5, peak=0)[:1] + 100 * SIGMA * skies.blob((96, 112), 40).astype("f4")
    figure = drawn(contourimage=write_fits("other.fits", data), contourlevels="5sigma", box="40,30,70,60")
    assert figure.contours is None, "the whole view is above the level"
    noise = float(figure.notes.split("(5) × ")[1].split()[0])
    assert noise * (1e-3 if "mJy" in figure.notes else 1e-6) == pytest.approx(SIGMA, rel=0.3)


def test_contours_of_a_product():
    figure = drawn(background="I", contourimage="poli", contourlevels="15mJy/beam")
    assert np.hypot(*(figure.contours.allsegs[0][0] - SOURCE).T) == pytest.approx(5, abs=0.15)
    assert "Contours of polarised intensity: 15 mJy/beam" in figure.notes
    assert drawn(contourimage="POLI").contours.levels[0] == pytest.approx(5 * SIGMA)
    assert "9, 11 %" in drawn(contourimage="polf", contourlevels="9,11%").notes


def test_contours_of_the_angle_do_not_trace_its_wrap():
    angle = np.radians(np.linspace(60, 120, 112)) * np.ones((1, 96, 1))
    data = np.array([np.cos(2 * angle), np.sin(2 * angle)], "f4")
    polbias(write_fits("turning.fits", data, first="Q"), "turning", sigma=SIGMA, noisecorrelation=0)
    figure = drawn("turning", contourimage="pola", contourlevels="0,75")
    assert [len(np.concatenate([np.empty((0, 2)), *level])) for level in figure.contours.allsegs] == [0, 96]


def test_no_background():
    figure = drawn(background="none")
    assert figure.image is None and len(figure.centres) > 10 and figure.contours is not None


def test_a_large_image_is_read_only_where_it_shows_and_loses_no_star(monkeypatch):
    """Its pixels are so fine that a lone bright one would fall between the samples."""
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": 20_000, "NAXIS2": 20_000})
    for n, (kind, value, step) in enumerate((("RA---TAN", 150.0, -1), ("DEC--TAN", 30.0, 1)), 1):
        header.update(
            {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CDELT{n}": step / 360_000, f"CRPIX{n}": 10_001}
        )
    header.tofile("large.fits")
    with open("large.fits", "r+b") as file:
        file.truncate(2880 * (2 + 4 * 20_000**2 // 2880))
    pixels = np.memmap("large.fits", ">f4", "r+", 2880, (20_000, 20_000))
    stars = 10_000 + 101 * np.arange(-8, 9)
    pixels[stars, stars] = 1
    pixels.flush()
    sizes, open_layer = [], ImageLayer.opened

    @contextmanager
    def counted(layer):
        with open_layer(layer) as read:
            yield lambda *place: (sizes.append(place[1].size), read(*place))[1]

    monkeypatch.setattr(ImageLayer, "opened", counted)
    figure = drawn(background="large.fits", box="46,38,66,58")
    assert 2100**2 < sum(sizes) < 2400**2
    for offset in (stars - 10_000) / 100:
        x = y = round((10.5 + offset) / 21 * len(figure.values))
        assert figure.values[y - 3 : y + 4, x - 3 : x + 4].max() > 0


DISTORTIONS = {
    "SIP": ("TAN-SIP", {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 3e-4, "A_0_2": 2e-4, "B_1_1": -3e-4}),
    "ZPN": ("ZPN", {"PV2_1": 1.0, "PV2_3": 3e6}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["optical.fits", "optical.fits[SCI]"])
@pytest.mark.parametrize("kind", DISTORTIONS)
def test_a_star_in_a_distorted_image_lands_on_its_radio_source(kind, name):
    plain, (projection, cards) = picture(), DISTORTIONS[kind]
    header = fits.getheader("optical.fits")
    header.update(CTYPE1=f"GLON-{projection}", CTYPE2=f"GLAT-{projection}", **cards)
    star, undistorted = (np.array(wcs.world_to_pixel(on_sky(*SOURCE))) for wcs in (WCS(header), plain))
    assert np.hypot(*(star - undistorted)) > 2
    data = 500 * skies.blob(400, 10, (star[1], star[0])) + np.random.default_rng(3).normal(
        1000, 2, (400, 400)
    )
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(data.astype("f4"), header, "SCI")]
    fits.HDUList(hdus).writeto("optical.fits", overwrite=True)
    figure = drawn(background=name, contourimage=name, contourlevels=1250)
    assert centroid(figure.image, 1050) == pytest.approx(SOURCE, abs=0.1)
    assert middle_of(figure.contours) == pytest.approx(SOURCE, abs=0.1)
    with refused("would change an input"):
        polplot("out", tablefile="optical.fits", overwrite=True, background=name)


def test_a_star_on_an_ecliptic_grid_and_on_a_map_of_the_whole_sky():
    place = on_sky(*SOURCE).transform_to("barycentricmeanecliptic", merge_attributes=False)
    cards = {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN", "CRVAL1": place.lon.deg, "CRVAL2": place.lat.deg}
    cards.update(CDELT1=-1 / 3600, CDELT2=1 / 3600, CRPIX1=51, CRPIX2=51)
    fits.writeto("ecliptic.fits", 500 * skies.blob(100, 6, (50, 50)).astype("f4"), fits.Header(cards))
    assert centroid(drawn(background="ecliptic.fits").image, 50) == pytest.approx(SOURCE, abs=0.1)
    # The view lies across the seam at a right ascension of 150 degrees.
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 330, "CRVAL2": 0}
    cards.update(CDELT1=-1, CDELT2=1, CRPIX1=180.5, CRPIX2=90.5)
    fits.writeto("sky.fits", np.tile(np.arange(360, dtype="f4"), (180, 1)), fits.Header(cards))
    values = drawn(background="sky.fits", view="all").values
    assert (set(values[:, :100].ravel()), set(values[:, -100:].ravel())) == ({359}, {0})


def test_what_is_refused_as_an_image():
    picture()
    write_fits("cube.fits", sky(channels=2))
    write_fits("far.fits", CRVAL1=330.0, CRVAL2=-30.0)
    write_fits("blank.fits", sky() * np.nan)
    fits.writeto("plain.fits", np.ones((9, 9), "f4"))
    for name, message in {
        "cube.fits": "has 2 channels",
        "far.fits": "lies outside the view",
        "blank.fits": "is blank",
        "plain.fits": "has no sky coordinates",
        "polj": "neither a product nor an image.*Did you mean 'pol",
        "optcal.fits": "does not exist.*Did you mean 'optical.fits'",
    }.items():
        with refused(message):
            polplot("out", background=name)
    for parameter in ("background", "contourimage"):
        with refused("would change an input"):
            polplot("out", tablefile="optical.fits", overwrite=True, **{parameter: "optical.fits"})


def used_axes(grid="galactic"):
    wcs = picture(grid)
    axes = Figure().add_subplot(projection=wcs)
    axes.imshow(fits.getdata("optical.fits"), origin="lower", cmap="gray")
    return axes, wcs


@pytest.mark.parametrize("grid", GRIDS)
def test_an_axes_that_shows_an_image_keeps_its_coordinates(grid):
    axes, wcs = used_axes(grid)
    axes.set_title("Mine")
    before, cell = (axes.get_xlim(), axes.get_ylim(), axes.coords), GRIDS[grid][1]
    figure = drawn(
        axes=axes, contourlevels=1500 * SIGMA, scalebar="10arcsec", vectorscale="uniform", vectorlength=3
    )
    assert (axes.get_xlim(), axes.get_ylim(), axes.coords, axes.get_title(), figure.title) == (
        *before,
        "Mine",
        "",
    )
    star = np.array(wcs.world_to_pixel(on_sky(*SOURCE)))
    assert middle_of(figure.contours) == pytest.approx(star, abs=0.1 / cell)
    assert centroid(figure.image, 10) == pytest.approx(star, abs=0.1 / cell)
    nearest = np.hypot(*(figure.centres - star).T).argmin()
    start, end = (wcs.pixel_to_world(*each) for each in figure.vectors.get_segments()[nearest])
    assert figure.centres[nearest] == pytest.approx(star, abs=0.1 / cell)
    assert skies.angle_difference(position_angle(start, end), 30) == pytest.approx(0, abs=0.3)
    assert figure.bars == pytest.approx({"10 arcsec": 10 / cell, "E vectors": 3 / cell}, rel=1e-3)

    [beam] = [box.get_child().get_children()[0] for box in axes.artists if box.get_gid() == "lower left"]
    tips = np.diff(beam.get_transform().transform([[0, -1], [0, 1]]), axis=0)[0]
    major = np.diff(axes.transData.inverted().transform([[0, 0], tips]), axis=0)[0]
    start, end = (wcs.pixel_to_world(*each) for each in (star, star + major))
    assert start.separation(end).arcsec == pytest.approx(6, rel=1e-3)
    assert skies.angle_difference(position_angle(start, end), 70) == pytest.approx(0, abs=0.1)


def test_an_axes_with_distortions_places_the_map_by_them():
    plain = picture()
    header = plain.to_header()
    header.update(CTYPE1="GLON-TAN-SIP", CTYPE2="GLAT-TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=2e-4, A_0_2=2e-4)
    axes = Figure().add_subplot(projection=WCS(header))
    axes.imshow(np.ones((400, 400)), origin="lower")
    star, undistorted = (np.array(wcs.world_to_pixel(on_sky(*SOURCE))) for wcs in (WCS(header), plain))
    figure = drawn(axes=axes, background="none", contourlevels=1500 * SIGMA)
    assert np.hypot(*(star - undistorted)) > 2 and middle_of(figure.contours) == pytest.approx(star, abs=0.25)


@pytest.mark.parametrize("order", [1, -1], ids=["upright", "transposed"])
def test_a_slice_of_a_cube_keeps_its_coordinates(order):
    write_fits("cube.fits", sky(channels=2), CRPIX1=20.0, CRPIX2=30.0)
    axes = Figure().add_subplot(projection=WCS(fits.getheader("cube.fits")), slices=(*"xy"[::order], 0, 1))
    axes.imshow(sky()[0, 0], origin="lower")
    figure = drawn(axes=axes, background="none", contourlevels=1500 * SIGMA)
    assert len(axes.images) == 1
    assert middle_of(figure.contours) == pytest.approx(np.add(SOURCE, (20 - 57, 30 - 49))[::order], abs=0.1)


def test_a_second_run_on_another_grid_lands_on_the_first():
    polbias("in.fits", "cut", box="50,25,90,60", sigma=SIGMA, noisecorrelation=3)
    axes = drawn(offsets=True).axes
    figure = drawn("cut", axes, background="none", contourlevels=1500 * SIGMA, vectorcolor="red")
    assert middle_of(figure.contours) == pytest.approx(SOURCE, abs=0.1)
    assert sum(isinstance(each, AnchoredOffsetbox) for each in axes.artists) == 4
    with printed() as page:
        axes.figure.savefig("both.png", bbox_inches="tight")
    assert misprints(page) == []


def test_axes_on_which_the_map_has_no_place_are_refused():
    far = WCS(fits.getheader("in.fits")).celestial
    far.wcs.crval = [151, 30]
    for wcs, message in ((far, "lies outside"), (WCS(naxis=2), "has no sky coordinates")):
        axes = Figure().add_subplot(projection=wcs)
        axes.imshow(np.ones((50, 50)))
        with refused(message):
            polplot_axes(axes, "out")
        assert len(axes.images) == 1 and not axes.collections
