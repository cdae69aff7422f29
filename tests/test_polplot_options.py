"""The options of a map, and `polplot_axes`."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from casapolbias import polbias, polplot, polplot_axes
from casapolbias.faraday.maps import PRODUCTS as BAND_PRODUCTS
from casapolbias.maps.products import PRODUCTS
from casapolbias.plots.quantities import QUANTITIES, product_named
from figures import drawn, vector_table
from images import SIGMA, refused, sky, values, write_fits

BEAM = (8.0, 6.0, 30.0)  # in pixels of 1 arcsec

pytestmark = pytest.mark.usefixtures("linked_run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    image = write_fits(str(folder / "in.fits"), beam=BEAM)
    polbias(image, folder / "out", products="all", sigma=SIGMA, noisecorrelation=4)
    return folder


def test_every_product_can_be_a_background():
    assert set(map(product_named, (*PRODUCTS, *BAND_PRODUCTS, "i"))) == set(QUANTITIES)


@pytest.mark.parametrize(
    ("name", "factor", "unit", "is_cut"),
    [
        ("poli", 1e3, "(mJy/beam)", False),
        ("rms", 1e6, "(µJy/beam)", False),
        ("snr", 1, "ratio", False),
        ("polf", 100, "(%)", True),
        ("pola", 1, "(deg)", True),
    ],
)
def test_a_background_shows_the_product_in_the_unit_of_its_label(name, factor, unit, is_cut):
    figure, product = drawn(background=name, view="all"), values(f"out.{name}")[0]
    shown = np.isfinite(figure.values)
    assert figure.label.endswith(unit)
    assert figure.values[shown] == pytest.approx(factor * product[shown], rel=1e-5)
    assert shown[48, 56] and shown[:20].any() != is_cut


def test_stokes_i_as_background():
    figure = drawn(background="I", view="all")
    assert figure.label == "Stokes I (mJy/beam)"
    assert figure.values == pytest.approx(1e3 * sky()[0, 0])


@pytest.mark.parametrize(
    ("options", "ends"),
    [
        ({"colorrange": [0, 2e-3]}, (0, 2)),
        ({"colorrange": ["100uJy/beam", "2mJy/beam"]}, (0.1, 2)),
        ({"colorrange": "-3,20sigma"}, (-0.3, 2)),
        ({"colorrange": "5,15%", "background": "polf"}, (5, 15)),
        ({"colorrange": "-45,45", "background": "pola"}, (-45, 45)),
    ],
    ids=str,
)
def test_colorrange(options, ends):
    norm = drawn(**options).image.norm
    assert (norm.vmin, norm.vmax) == pytest.approx(ends)


@pytest.mark.parametrize(("stretch", "shade"), [("linear", 1 / 11), ("sqrt", 11**-0.5), ("log", 0.5)])
def test_colorscale(stretch, shade):
    assert drawn(colorrange="0.1,10mJy", colorscale=stretch).image.norm(1.0) == pytest.approx(shade)


def test_a_bright_peak_is_stretched_and_a_faint_one_is_not():
    for background, top, low, high in (("poli", 2, 0.099, 0.101), ("I", 30, 0.3, 0.7)):
        norm = drawn(background=background, colorrange=f"0,{top}mJy").image.norm
        assert low < norm(top / 10) < high


def test_colours():
    figure = drawn(colormap="inferno", vectorcolor="lime", contourcolor="red")
    assert figure.image.get_cmap().name == "inferno"
    assert tuple(figure.vectors.get_color()[0]) == to_rgba("lime")
    assert list(figure.contours.colors) == ["red"]
    on_dark = drawn(colormap="inferno", colorrange="0,1Jy")
    assert tuple(on_dark.vectors.get_color()[0]) == to_rgba("white")


@pytest.mark.parametrize(
    "options", [{"background": "polf"}, {"colormap": "inferno"}, {"colormap": "Blues"}], ids=str
)
def test_contours_on_strong_colours_are_black_or_white_with_an_edge(options):
    contours = drawn(**options).contours
    lines = contours if hasattr(contours, "get_path_effects") else contours.collections[0]
    assert list(contours.colors) in (["black"], ["white"]) and len(lines.get_path_effects()) == 1


def test_the_key_has_the_unit_of_the_colour_bar():
    assert list(drawn(vectorkey="50uJy/beam").bars) == ["E vectors: 0.05 mJy/beam"]
    assert list(drawn(vectorkey="50uJy/beam", colorrange="0,1Jy").bars) == ["E vectors: 0.00005 Jy/beam"]
    assert list(drawn(vectorkey="50uJy/beam", background="polf").bars) == ["E vectors: 50 µJy/beam"]


def test_contourlevels():
    assert drawn(contourlevels=["1mJy/beam", 5e-3]).contours.levels == pytest.approx([1e-3, 5e-3])
    in_sigma = drawn(contourlevels="-2,5,50sigma", view="all")
    assert in_sigma.contours.levels == pytest.approx(SIGMA * np.array([-2, 5, 50]), rel=0.15)
    assert "(−2, 5, 50) × " in in_sigma.notes
    assert drawn(contourlevels="none").contours is None


def test_a_contour_lies_where_stokes_i_has_its_level():
    [line] = drawn(contourlevels=150 * SIGMA).contours.allsegs[0]
    assert np.hypot(*(line - (56, 48)).T) == pytest.approx(5, abs=0.15)


@pytest.mark.parametrize("icut", [100 * SIGMA, "10mJy/beam", "100sigma"])
def test_icut(icut):
    assert vector_table(icut=icut, step=1).i.min() == pytest.approx(100 * SIGMA, rel=0.15)


@pytest.mark.parametrize(
    ("step", "pixels"), [(0, 7), (5, 5), ("4arcsec", 4), ("0.1arcmin", 6), ("nyquist", 3)]
)
def test_step(step, pixels):
    table = vector_table(step=step)
    assert table.step == np.diff(np.unique(table.x)).min() == np.diff(np.unique(table.y)).min() == pixels


def test_the_key_is_on_the_scale_of_the_vectors():
    figure = drawn(vectorscale="polf", vectorkey="5%", vectorlength="2arcsec")
    x, y = np.round(figure.centres).astype(int).T
    assert figure.bars == pytest.approx({"E vectors: 5 %": 2})
    assert figure.lengths == pytest.approx(2 * values("out.polf")[0, y, x] / 0.05, rel=1e-4)
    figure = drawn()
    [(label, length)] = figure.bars.items()
    assert label.endswith("mJy/beam")
    key = float(label.split()[2]) * 1e-3
    assert figure.lengths == pytest.approx(length * values("out.poli")[0, y, x] / key, rel=1e-4)
    assert drawn(vectorscale="uniform", vectorlength=4.5).lengths == pytest.approx(4.5)
    assert drawn(vectorscale="none").vectors is None


@pytest.mark.parametrize(
    ("options", "bar"),
    [
        ({"scalebar": "0.5arcmin"}, {"0.5 arcmin": 30}),
        ({"scalebar": "1400au", "distance": "140pc"}, {"1400 au": 10}),  # by the definition of the parsec
        ({"distance": "10Mpc"}, {"1 kpc": 20.6265}),
    ],
    ids=str,
)
def test_scale_bar(options, bar):
    assert drawn(view="all", vectorscale="none", **options).bars == pytest.approx(bar, rel=1e-4)


def world_at(axes, x, y):
    return axes.coords._transform.transform(np.array([[x, y]]))[0]


def test_the_axes_give_sky_coordinates_or_offsets():
    expected = WCS(fits.getheader("in.fits")).celestial.wcs_pix2world(46, 53, 0)
    assert world_at(drawn().axes, 46, 53) == pytest.approx(np.array(expected), abs=1e-9)
    figure = drawn(offsets=True)
    assert world_at(figure.axes, 46, 53) == pytest.approx([10, 5], abs=1e-4)
    assert figure.axes.coords[0].get_axislabel() == "Right ascension offset (arcsec)"
    assert "Offsets from 10:00:00.000 +30:00:00.00 (J2000)" in figure.notes


def test_a_view_is_the_rectangle_around_a_region():
    axes = drawn(view="centerbox[[150deg,30deg],[21arcsec,11arcsec]]").axes
    assert (*axes.get_xlim(), *axes.get_ylim()) == (45.5, 66.5, 42.5, 53.5)


def test_a_title_is_plain_text():
    assert drawn(title=" ").title == ""
    polplot("out", "a.svg", title=r"$\odd$ costs $5")
    with open("a.svg") as file:
        assert r"$\odd$ costs $5" in file.read().replace("\\$", "$")


def test_panels_of_plain_and_of_sky_axes():
    figure = Figure(figsize=(8, 4))
    left = figure.add_subplot(121)
    right = figure.add_subplot(122, projection=WCS(fits.getheader("in.fits")).celestial)
    polplot_axes(left, "out", background="I", colorbar=False)
    polplot_axes(right, "out", offsets=True)
    figure.savefig("panels.png")
    assert (left.images[-1].colorbar, right.images[-1].colorbar is None) == (None, False)
    assert left.child_axes[0].get_window_extent().bounds == pytest.approx(left.get_window_extent().bounds)
    assert world_at(right, 46, 53) == pytest.approx([10, 5], abs=1e-4)


def test_the_axes_function_refuses_what_is_no_map():
    with refused("takes no plotfile"):
        polplot_axes(Figure().add_subplot(), "out", plotfile="a.png")
    with refused("Give one matplotlib Axes"):
        polplot_axes(Figure().subplots(2), "out")
    with refused("Did you mean.*colormap"):
        polplot_axes(Figure().add_subplot(), "out", colourmap="gray")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": "rm"}, "background='rm' is not known.*polrm"),
        ({"colorrange": [2, 1]}, "is no range"),
        ({"colorrange": "0,3K"}, "not a level of a map in Jy/beam"),
        ({"colorrange": "0,3sigma", "background": "pola"}, "needs a noise level"),
        ({"colorrange": [-2, -1], "colorscale": "log"}, "needs a range above 0"),
        ({"colormap": "infernal"}, "inferno"),
        ({"vectorcolor": "blau"}, "is no colour"),
        ({"contourlevels": "many"}, "not a level"),
        ({"step": "-3arcsec"}, "step='-3arcsec' is not understood"),
        ({"vectorkey": "0mJy"}, "vectorkey"),
        ({"scalebar": "100au"}, "needs a distance"),
        ({"scalebar": "1deg"}, "wider than the view"),
        ({"distance": "140"}, "Give one such as '140pc'"),
        ({"box": "0,0,9,9", "view": "all"}, "Give only one"),
        ({"vectorscale": "none", "tablefile": "v.csv"}, "no vectors to write"),
    ],
    ids=str,
)
def test_refusals(options, message):
    with refused(message):
        polplot("out", **options)
