"""Channel maps, and a channel that is chosen by its frequency or velocity."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import skies
from casapolbias import polbias, polplot, polplot_axes
from figures import drawn, page_of, vector_table
from images import SIGMA, refused, sky, values, write_fits

REST = 230.538e9
# Channel n lies at 3 + n/2 km/s.
LINE = {"RESTFRQ": REST, "CRVAL4": REST * (1 - 3 / 299_792.458), "CDELT4": -REST * 0.5 / 299_792.458}
PEAKS, PLACES = (0, 20, 60, 30, 10), (40, 44, 50, 56, 62)

pytestmark = pytest.mark.usefixtures("linked_run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("run"), sky(channels=5, peak=0)
    for channel, (peak, x) in enumerate(zip(PEAKS, PLACES)):
        data[:2, channel] += SIGMA * peak * np.multiply.outer([10, 1], skies.blob((96, 112), 8, (48, x)))
    image = write_fits(str(folder / "in.fits"), data, OBJECT="Core", **LINE)
    polbias(image, folder / "out", products="all", sigma=SIGMA, noisecorrelation=3)
    return folder


@pytest.mark.parametrize("channel", ["2", [2], "4km/s", "4100m/s", "230.53492GHz"], ids=str)
def test_one_channel_in_any_form(channel):
    assert drawn(channel=channel).title == "Core, 4 km/s, 230.53492 GHz (channel 2)"


def test_channel_maps_share_their_view_scale_and_key():
    page = page_of("out", channel="3.5~5km/s", tablefile="v.csv")
    panels, poli = [axes for axes in page.figure.axes if axes.images], 1e3 * values("out.poli")
    assert [axes.texts[0].get_text() for axes in panels] == ["3.5 km/s", "4 km/s", "4.5 km/s", "5 km/s"]
    [((left, right), (bottom, top))] = {(axes.get_xlim(), axes.get_ylim()) for axes in panels}
    assert 15 < left < PLACES[1] - 8 and PLACES[4] + 8 < right < 90
    [key] = [text for text, _ in page.texts if text.startswith("E vectors")]
    [bar] = [box.get_child().get_children()[0] for box in page.figure.axes[-1].artists]
    per_unit = bar.get_children()[0].get_xdata()[1] / float(key.split()[2])
    count = 0
    for plane, place, axes in zip(poli[1:], PLACES[1:], panels):
        [image] = axes.images
        assert (image.norm.vmin, image.norm.vmax) == pytest.approx((0, poli.max()))
        part = plane[round(bottom + 0.5) : round(top + 0.5), round(left + 0.5) : round(right + 0.5)]
        assert image.get_array().filled(np.nan) == pytest.approx(part, abs=1e-5)
        segments = np.array(axes.collections[-1].get_segments())
        x, y = np.round(segments.mean(axis=1)).astype(int).T
        assert x.mean() == pytest.approx(place, abs=1.5)
        assert np.hypot(*np.ptp(segments, axis=1).T) == pytest.approx(per_unit * plane[y, x], rel=1e-4)
        count += len(x)
    table = np.genfromtxt("v.csv", delimiter=",", names=True)
    assert page.result["nvectors"] == count == len(table)
    assert 1e3 * table["poli"] == pytest.approx(
        poli[tuple(table[key].astype(int) for key in ("channel", "y", "x"))]
    )


def test_a_velocity_is_in_the_convention_of_the_title():
    """At this redshift the optical and the radio velocity are three channels apart."""
    axis = {"CTYPE4": "VOPT-F2W", "CUNIT4": "m/s", "CRVAL4": 3e6, "CDELT4": 1e4, "RESTFRQ": 1.420405752e9}
    polbias(
        write_fits("hi.fits", sky(channels=5, shape=(32, 32)), **axis), "hi", sigma=SIGMA, noisecorrelation=3
    )
    assert vector_table("hi", channel="3010km/s").channel[0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": -1}, "Give channels from 0 to 4"),
        ({"channel": "9km/s"}, "does not lie in"),
        ({"channel": "1~2", "kind": "check"}, "the check page holds one"),
        ({"channel": [1, 2], "regionfile": "v.crtf"}, "regionfile holds one"),
    ],
    ids=str,
)
def test_refusals(options, message):
    with refused(message):
        polplot("out", **options)


def test_an_axes_holds_one_channel():
    with refused("an Axes holds one"):
        polplot_axes(Figure().add_subplot(), "out", channel="1~2")


def test_a_channel_that_covers_another_takes_the_title():
    axes = drawn(channel=1).axes
    assert drawn(axes=axes, channel=2).title.endswith("(channel 2)")
    axes.clear()
    axes.plot(0, 0)
    assert drawn(axes=axes, channel=2, box="40,40,60,60").axes.get_xlim() == (39.5, 60.5)
