"""No figure has text that overlaps other text or leaves the page, whatever the shape of the data."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from casapolbias import polbias, polflux
from figures import misprints, page_of, printed
from images import SIGMA, sky, write_fits

pytestmark = pytest.mark.slow

BAND = {"CRVAL4": 1e9, "CDELT4": 2e8}
LINE = {"CRVAL4": 230.538e9, "CDELT4": 30.5e3, "RESTFRQ": 230.538e9, "CDELT1": -2e-5, "CDELT2": 2e-5}
DATA = {
    "wide": ((20, 300), BAND),
    "tall": ((300, 20), {**BAND, "CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}),
    "tiny": ((9, 9), BAND),
    "high frequency": ((64, 64), {**LINE, "BMAJ": 6e-5, "BMIN": 4e-5, "CRVAL2": -24.5}),
}
NOISE = {"sigma": SIGMA, "noisecorrelation": 3}


@pytest.mark.parametrize("name", DATA)
def test_every_kind_of_figure(name):
    shape, cards = DATA[name]
    data = sky(channels=6, shape=shape)
    write_fits(
        "in.fits", data, OBJECT="A source whose name, $J1234+5678$, is far too long for a title", **cards
    )
    write_fits(
        "an_optical_image_of_a_very_long_name.fits",
        1e4 + 1e5 * data[:1, :1],
        unit="count",
        beam=None,
        **cards,
    )
    polbias("in.fits", "out", products="all", **NOISE)
    x, y = shape[1] // 2, shape[0] // 2
    regions = [f"circle[[{x}pix,{y}pix],{radius}pix]" for radius in (2, 3, 4)]
    polflux("in.fits", region=regions, tablefile="regions.csv", **NOISE)
    radii = np.array([0.5, 2, 4]) * abs(cards.get("CDELT1", 1 / 3600)) * 3600
    rings = ",".join(map(str, radii)) + "arcsec"
    polflux("in.fits", rings=rings, tablefile="rings.csv", **NOISE)
    polflux("in.fits", rings=rings, sectors=4, bandfile="band.csv", **NOISE)
    polflux("in.fits", ibins=4, tablefile="bins.csv", **NOISE)
    calls = {
        "map": ("out", {"view": "all", "distance": "140pc", "background": "I", "colorscale": "log"}),
        "over": (
            "out",
            {"view": "all", "background": "an_optical_image_of_a_very_long_name.fits", "offsets": True},
        ),
        "channels": ("out", {"view": "all", "channel": "0~2", "distance": "140pc", "vectorscale": "polf"}),
        "check": ("out", {"kind": "check"}),
        "spectrum": ("regions.csv", {"kind": "spectrum", "spectralaxis": "frequency"}),
        "lambda2": ("regions.csv", {"kind": "spectrum", "spectralaxis": "lambda2"}),
        "profile": ("rings.csv", {"kind": "profile", "distance": "140pc"}),
        "band": ("band.csv", {"kind": "profile"}),
        "fraction": ("bins.csv", {"kind": "fraction"}),
    }
    pages = {kind: page_of(prefix, f"{kind}.png", **options) for kind, (prefix, options) in calls.items()}
    assert {kind: misprints(page) for kind, page in pages.items() if misprints(page)} == {}
    assert min(len(page.texts) for page in pages.values()) > 6


def test_misprints_are_found():
    figure = Figure()
    for x, text in ((0.5, "one"), (0.51, "other"), (0.99, "outside")):
        figure.text(x, 0.5, text)
    with printed() as page:
        figure.savefig("bad.png")
    assert misprints(page) == ["outside", ("one", "other")]
