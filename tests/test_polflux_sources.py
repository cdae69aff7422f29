"""`polflux` on catalogues and on the separate shapes of a region file."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import cubes
import skies
from casapolbias import polflux
from images import SIGMA, refused, sky, write_fits

BEAM = (6.0, 3.0, 30.0)


def write_catalog(positions, headings="x,y"):
    Path("c.csv").write_text("\n".join([headings, *(",".join(map(str, row)) for row in positions)]))
    return "c.csv"


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def point(shape, x, y, beam=BEAM):
    """A unit peak. East is to the left."""
    north, east = np.indices(shape) * [[[1]], [[-1]]] - np.array([y, -x])[:, None, None]
    sin, cos = np.sin(np.radians(beam[2])), np.cos(np.radians(beam[2]))
    along, across = north * cos + east * sin, east * cos - north * sin
    return np.exp2(-4 * ((along / beam[0]) ** 2 + (across / beam[1]) ** 2))


def bright_points(positions, length=4.0, beam=BEAM):
    """Each has 1 Jy in I, 0.1 Jy in P at +30°, and -0.02 Jy in V."""
    data = sky(peak=0, length=length)
    shares = np.array([1, 0.05, 0.05 * 3**0.5, -0.02], "f4")[:, None, None, None]
    return data + shares * sum(point(data.shape[2:], *place, beam) for place in positions).astype("f4")


def field(rng, snrs, side, spacing=16, length=4.0):
    """An image with a channel for each S/N, and a catalogue of its sources, which lie between pixels."""
    where = np.zeros((side, side), bool)
    where[spacing // 2 :: spacing, spacing // 2 :: spacing] = True
    shift = np.exp(-2j * np.pi * (0.3 * np.fft.fftfreq(side)[:, None] + 0.45 * np.fft.fftfreq(side)))
    sources = np.fft.ifft2(np.fft.fft2(skies.point_sources(rng, side, 4, where)) * shift)
    z = SIGMA * np.array([snr * sources + skies.noise(rng, side, length) for snr in snrs])
    write_fits("in.fits", np.array([z.real, z.imag], "f4"), first="Q", beam=(4, 4, 0))
    return write_catalog(np.argwhere(where)[:, ::-1] + [0.45, 0.3])


@pytest.mark.parametrize("length", [0, 4])
def test_sources_between_pixels_at_the_edge_and_beside_a_mask(length):
    positions = [(20.5, 20.5), (50.3, 70.8), (0.2, 50), (90.4, 30)]
    data = bright_points(positions, length)
    data[..., 20:40, 91:100] = np.nan
    rows = polflux(write_fits("in.fits", data, beam=BEAM), catalog=write_catalog(positions))["rows"]
    truths = {"iflux": 1, "netflux": 0.1, "vflux": -0.02, "angle": 30, "netfraction": 0.1, "qflux": 0.05}
    for key, truth in truths.items():
        assert (np.abs(column(rows, key) - truth) < 4 * column(rows, f"{key}_error")).all()
    assert column(rows, "netflux_error").max() < 1.2 * SIGMA
    assert {(row["unit"], row["flag"]) for row in rows} == {("Jy", "")}
    if length:
        assert column(rows, "flux") == pytest.approx(0.1, rel=0.005)


def test_under_white_noise_the_beam_is_fitted():
    rows = polflux("in.fits", catalog=field(np.random.default_rng(1), [0], 384, length=0))["rows"]
    best = SIGMA / np.sqrt(np.sum(skies.blob(32, 4) ** 2))
    assert column(rows, "qflux_error") == pytest.approx(best, rel=0.03)
    assert column(rows, "qflux").std() == pytest.approx(best, rel=0.1)


def test_intervals_and_stacks_on_an_image():
    snrs = [0, 1, 2, 3, 5]
    result = polflux("in.fits", catalog=field(np.random.default_rng(2), snrs, 900, spacing=20), method="mas")
    for channel, snr in enumerate(snrs):
        rows, stack = result["rows"][channel::5], result["stack"][channel]
        held = (column(rows, "netflux_low") <= snr * SIGMA) & (snr * SIGMA <= column(rows, "netflux_high"))
        assert 0.93 < held.mean() < 0.98
        assert (stack["count"], stack["channel"], stack["unit"]) == (2025, channel, "Jy")
        assert stack["mean"] == pytest.approx(snr * SIGMA, abs=0.2 * SIGMA)
        assert abs(stack["rms"] - snr * SIGMA) < 3 * stack["rms_error"]


@pytest.mark.parametrize("options", [{}, {"smoothto": "6arcsec"}, {"binchans": 3}], ids=str)
def test_errors_hold_on_smoothed_and_binned_channels_that_share_their_noise(options):
    catalog = write_catalog([(x, y) for x in range(10, 250, 16) for y in range(10, 250, 16)])
    z, i = (cubes.hanning(cubes.noise(seed, 256, 8)) for seed in (3, 4))
    result = polflux(cubes.write_cube("in.fits", z, i.real), catalog=catalog, **options)
    for rows, keys in ((result["rows"], ("flux", "qflux", "iflux")), (result["band"], ("flux", "iflux"))):
        for key in keys:
            assert 0.8 < np.std(column(rows, key) / column(rows, f"{key}_error")) < 1.2, key


@pytest.mark.parametrize("options", [{}, {"smoothto": "12arcsec", "binchans": 2}], ids=str)
@pytest.mark.parametrize("where", [{"catalog": "c.csv"}, {"box": "36,28,76,68"}], ids=str)
def test_leakage_is_a_share_of_the_summed_i_and_does_not_average_down(where, options):
    name, _ = write_fits("in.fits", sky(channels=4), beam=(10, 10, 0)), write_catalog([(56, 48)])
    thermal, leaky = (polflux(name, leakage=share, **where, **options) for share in (0, "0.5%"))
    for kind, keys in (("rows", ("flux", "qflux", "vflux", "netflux")), ("band", ("flux",))):
        for key in keys:
            expected = np.hypot(column(thermal[kind], f"{key}_error"), 0.005 * column(thermal[kind], "iflux"))
            assert column(leaky[kind], f"{key}_error") == pytest.approx(expected, rel=1e-3)


def test_confidence_sets_the_width():
    name, catalog = write_fits("in.fits", bright_points([(30, 30)]), beam=BEAM), write_catalog([(30, 30)])
    [row] = polflux(name, catalog=catalog, confidence=0.9973)["rows"]
    assert row["netflux_high"] - row["netflux_low"] == pytest.approx(6 * row["netflux_error"], rel=0.01)
    with refused("confidence=95 is not allowed"):
        polflux(name, catalog=catalog, confidence=95)


@pytest.mark.parametrize("cards", [{}, {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}, {"RADESYS": "ICRS"}])
def test_sky_positions_and_flagged_rows(cards, capsys):
    name = write_fits("in.fits", bright_points([(20.3, 70.6)]), beam=BEAM, **cards)
    on = SkyCoord.from_pixel([20.3, 60, 61, 200], [70.6, 20, 20, 20], WCS(fits.getheader(name)).celestial)
    on = on if on.frame.name == "icrs" else on.fk5
    places = [*zip(on.ra.deg, on.dec.deg), ((on.ra.deg[0] + 180) % 360, -on.dec.deg[0]), ("", "")]
    names = ["007", "=1+1", "pair", "beside", "far side", "lost"]
    write_catalog([(label, *place) for label, place in zip(names, places)], "name,ra,dec")
    result = polflux(name, catalog="c.csv", tablefile="t.csv")
    rows = result["rows"]
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert [row["flag"] for row in rows] == [
        "",
        *["blended"] * 2,
        *["off image"] * 2,
        "no position",
    ]
    assert [rows[0][key] for key in ("x", "y", "iflux")] == pytest.approx([20.3, 70.6, 1], abs=1e-3)
    assert (rows[3]["netflux"], result["stack"][0]["count"]) == (None, 3)
    with open("t.csv", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["007", "'=1+1", *names[2:]]
    assert "Stack" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("unit", "beam", "factor", "name"),
    [
        ("mJy/beam", BEAM, 1e-3, "Jy"),
        ("Jy/beam", None, 1, "Jy"),
        ("Jy/pixel", BEAM, np.pi / np.log(16) * 18, "Jy"),
        ("K", BEAM, 1, "K"),
    ],
)
def test_units_of_a_point_source(unit, beam, factor, name):
    write_fits("in.fits", bright_points([(30, 30)]), unit=unit, beam=beam)
    result = polflux("in.fits", catalog=write_catalog([(30, 30)]))
    assert (result["rows"][0]["unit"], result["rows"][0]["iflux"]) == (name, pytest.approx(factor, rel=1e-3))
    assert any("not flux densities" in text for text in result["warnings"]) == (name != "Jy")


def test_stokes_i_with_its_own_beam():
    wide, place = (9.0, 9.0, 0.0), [(30.5, 30.5)]
    total = write_fits("I.fits", bright_points(place, 0, wide)[:1], beam=wide)
    polarised = write_fits("QU.fits", bright_points(place, 0)[1:3], first="Q", beam=BEAM)
    [row] = polflux([total, polarised], catalog=write_catalog(place))["rows"]
    assert row["netfraction"] == pytest.approx(0.1, rel=0.005)


@pytest.mark.parametrize(
    "where",
    [{"catalog": "c.csv"}, {"rings": "30pix", "sectors": 3}, {"region": "circle[[128pix,120pix],50pix]"}],
)
def test_blocks_give_what_a_whole_plane_gives(where, small_blocks):
    write_fits("in.fits", sky(shape=(260, 300)))
    write_catalog([(127.4, 127.6), (127.6, 10), (299.4, 259.4), (150, 130)])
    whole = polflux("in.fits", **where)["rows"]
    small_blocks(side=128)
    cut = polflux("in.fits", **where)["rows"]
    for key in ("npixels", "flux", "flux_error", "qflux_error", "iflux", "vflux"):
        assert column(cut, key) == pytest.approx(column(whole, key), rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        '#CRTFv0\ncircle[[56pix,48pix],20.5pix] label="core"\ncircle[[500pix,9pix],5pix]\n'
        "box[[0pix,0pix],[9pix,9pix]]",
        "image\ncircle(57,49,20.5) # text={core}\ncircle(501,10,5)\nbox(5.5,5.5,10,10,0)",
    ],
)
def test_separate_shapes(text):
    Path("r.txt").write_text(text)
    name = write_fits("in.fits")
    result = polflux(name, region="r.txt", separate=True)
    core, off, corner = result["rows"]
    [alone] = polflux(name, region="circle[[56pix,48pix],20.5pix]")["rows"]
    assert core == {**alone, "region": "r.txt", "name": "core"}
    assert (off["name"], off["flag"], corner["npixels"]) == ("shape 2", "off image", 100)
    assert result["stack"][0]["count"] == 2


def test_refusals():
    name, catalog = write_fits("in.fits"), write_catalog([(10.0, 30.0)], "ra,dec")
    for message, options in {
        "No position .* ra and dec were read as J2000": {},
        "Both catalog and box": {"box": "0,0,9,9"},
        "Both catalog and rings": {"rings": "5pix"},
    }.items():
        with refused(message):
            polflux(name, catalog=catalog, **options)
    with refused("cannot be read"):
        polflux(name, catalog="absent.csv")
    write_catalog([(10, 30)])
    with refused("c.csv"):
        polflux(name, catalog=catalog, tablefile=catalog, overwrite=True)
