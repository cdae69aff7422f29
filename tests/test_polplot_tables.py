"""Spectra and profiles show the numbers of polflux's table."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import skies
from casapolbias import polflux, polplot
from figures import page_of
from images import SIGMA, refused, sky, write_fits

CIRCLE = "circle[[56pix,48pix],12pix]"


@pytest.fixture
def panels(monkeypatch):
    """A function that draws t.csv, and gives the Axes of the figure by their label."""
    figures, save = [], Figure.savefig

    def kept(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    def draw(kind, **options):
        polplot("t.csv", kind=kind, overwrite=True, **options)
        assert Path(f"t.{kind}.png").exists()
        return {axes.get_ylabel().replace("\n", " "): axes for axes in figures[-1].axes}

    monkeypatch.setattr(Figure, "savefig", kept)
    return draw


def points(axes, curve=0, flagged=False):
    """x, y and the error of y."""
    line, _, bars = axes.containers[2 * curve + flagged]
    errors = [np.ptp(ends[:, 1]) / 2 if len(ends) else np.nan for ends in bars[-1].get_segments()]
    return np.array([*line.get_data(), errors], float)


def columns(rows, *names):
    return np.array([[row[name] for row in rows] for name in names], float)


def test_a_spectrum(panels):
    rows = polflux(write_fits("in.fits", sky(channels=4)), region=CIRCLE, tablefile="t.csv")["rows"]
    drawn = panels("spectrum")
    shown = {
        "Stokes I (Jy)": ("iflux", 1),
        "Polarised flux (mJy)": ("flux", 1e3),
        "Fraction (%)": ("fraction", 100),
    }
    for label, (name, factor) in {**shown, "Angle (deg)": ("angle", 1)}.items():
        expected = columns(rows, "frequency", name, f"{name}_error") * [[1e-9], [factor], [factor]]
        np.testing.assert_allclose(points(drawn[label]), expected, rtol=1e-6)
    assert drawn["Angle (deg)"].get_xlabel() == "Frequency (GHz)"


def test_a_catalogue_shows_upper_limits_for_what_it_did_not_detect(panels):
    Path("c.csv").write_text("name,x,y\ncore,56,48\n$empty$,15,80\n")
    rows = polflux(
        write_fits("in.fits", sky(channels=3)), catalog="c.csv", confidence=0.999, tablefile="t.csv"
    )["rows"]
    axes = panels("spectrum")["Net polarised flux (mJy)"]
    np.testing.assert_allclose(points(axes)[1], 1e3 * columns(rows[:3], "netflux")[0], rtol=1e-6)
    assert points(axes, 1, flagged=True).size == 0
    assert np.isnan(points(axes, 1)[1]).all()
    limits = [line.get_ydata() for line in axes.lines if line.get_marker() == "v"][1]
    np.testing.assert_allclose(limits, 1e3 * columns(rows[3:], "netflux_high")[0], rtol=1e-6)
    assert points(panels("spectrum", aperture="$empty$", quantity="flux")["Polarised flux (µJy)"]).shape == (
        3,
        3,
    )
    with refused("Did you mean 'core'"):
        polplot("t.csv", "a.png", kind="spectrum", aperture="cor")


def test_a_profile_is_a_mean_brightness_against_the_radius(panels):
    rows = polflux(write_fits("in.fits", sky(channels=2)), rings="0,3,6,9arcsec", tablefile="t.csv")["rows"]
    drawn = panels("profile", channel=1, distance="100pc")
    flux, error, beams = columns([row for row in rows if row["channel"] == 1], "flux", "flux_error", "nbeams")
    expected = [[1.5, 4.5, 7.5], 1e3 * flux / beams, 1e3 * error / beams]
    np.testing.assert_allclose(points(drawn["Polarised intensity (mJy/beam)"]), expected, rtol=1e-6)
    top = drawn["Stokes I (mJy/beam)"]
    [lengths] = top.child_axes
    assert lengths.get_xlabel() == "Radius (au)"
    assert lengths.get_xlim() == pytest.approx(100 * np.array(top.get_xlim()))


def test_sectors_are_drawn_against_the_azimuth(panels):
    polflux(write_fits("in.fits"), rings=[2, 8], sectors=4, tablefile="t.csv")
    angles = panels("profile")["Angle (deg)"]
    assert angles.get_xlabel().startswith("Azimuth") and np.diff(points(angles)[0]) == pytest.approx(90)
    assert points(angles)[1] == pytest.approx(30, abs=3)


def test_what_is_no_such_table_is_refused():
    polflux(write_fits("in.fits"), tablefile="t.csv")
    for name, kind, message in (
        ("t.csv", "profile", "holds no profile"),
        ("t.csv", "map", "set kind to 'spectrum'"),
        ("in.fits", "spectrum", "holds no rows of polflux"),
        ("absent.csv", "spectrum", "cannot be read"),
    ):
        with refused(message):
            polplot(name, kind=kind)


def test_the_interval_of_flux_is_drawn_and_a_faint_row_has_its_upper_limit():
    regions = [CIRCLE, "box[[0pix,0pix],[35pix,35pix]]"]
    rows = polflux(write_fits("in.fits", sky(channels=2)), region=regions, tablefile="t.csv")["rows"]
    page = page_of("t.csv", kind="spectrum")
    axes = page.panels["Polarised flux (mJy)"]
    assert "Pale bars: confidence intervals." in page.words and "flux_" not in page.words
    ranges = [
        np.array(each.get_segments())[:, :, 1] for each in axes.collections if each.get_gid() == "ranges"
    ]
    np.testing.assert_allclose(
        np.concatenate(ranges), 1e3 * columns(rows, "flux_low", "flux_high").T, rtol=1e-5
    )
    source, blank = (line.get_ydata() for line in axes.lines if line.get_marker() == "v")
    assert np.isnan(source).all() and blank == pytest.approx(
        1e3 * columns(rows[2:], "flux_high")[0], rel=1e-5
    )


NOISE = {"sigma": SIGMA, "noisecorrelation": 3}
LINE = {"RESTFRQ": 230.538e9, "CRVAL4": 230.538e9, "CDELT4": -230.538e9 / 299_792.458}  # n at n km/s


def write_table(**given):
    """A spectrum of 1 Jy, polarised by 2%, in which some columns are replaced."""
    count = len(next(iter(given.values())))
    cells = {"region": "source", "channel": np.arange(count), "unit": "Jy", "flag": "", "iflux": 1.0}
    cells.update(dict.fromkeys(("flux", "netflux", "fraction"), 0.02), angle=0.0, angle_error=2.0)
    cells.update({f"{name}_error": 0.002 for name in ("iflux", "flux", "netflux", "fraction")}, **given)
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([cells, *zip(*(np.broadcast_to(each, count) for each in cells.values()))])


@pytest.mark.slow
def test_a_line_is_drawn_against_its_velocity_and_continuum_is_not(panels):
    polflux(write_fits("in.fits", sky(channels=3), **LINE), rings=[0, 4, 8], tablefile="t.csv", **NOISE)
    angles = panels("spectrum")["Angle (deg)"]
    assert angles.get_xlabel() == "Radio velocity (km/s)"
    assert np.sort(np.r_[points(angles)[0], points(angles, flagged=True)[0]]) == pytest.approx(
        [0, 1, 2], abs=1e-6
    )
    assert panels("spectrum", spectralaxis="frequency")["Angle (deg)"].get_xlabel() == "Frequency (GHz)"
    for channel in ("2.2km/s", "230.5365GHz"):
        assert "2 km/s, 230.536462 GHz, channel 2" in page_of("t.csv", kind="profile", channel=channel).words
    for channel in ("3km/s", "0~1"):
        with refused("is not in t.csv"):
            polplot("t.csv", kind="profile", channel=channel)
    write_table(frequency=[1e9, 1.1e9], velocity=[0, -3e4])
    assert panels("spectrum")["Angle (deg)"].get_xlabel() == "Frequency (GHz)"
    write_table(frequency=[1e9, 1.1e9])
    with refused("an image with a rest frequency"):
        polplot("t.csv", "a.png", kind="spectrum", spectralaxis="velocity")


def test_noisy_fractions_do_not_set_the_axis_and_are_marked_at_its_edge():
    write_table(fraction=[0.5, 0.021, 0.019, 0.02, -0.45], fraction_error=[0.19, 0.002, 0.002, 0.003, 0.19])
    page = page_of("t.csv", kind="spectrum")
    low, high = page.panels["Fraction (%)"].get_ylim()
    assert -1 < low < 0 and 2.3 < high < 3
    marks = [
        line.get_xdata().tolist() for line in page.panels["Fraction (%)"].lines if line.get_gid() == "beyond"
    ]
    assert marks == [[0], [4]] and "off the scale" in page.words


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"angle": [88, -89, 89, -88, 0, 2, -1, 1]}, [88, 91, 89, 92, 0, 2, -1, 1]),
        ({"angle": [88, 89, -89, -88], "region": list("aabb"), "channel": [0, 1] * 2}, [88, 89, 91, 92]),
        ({"angle": [-89, 88, -87, 89]}, [91, 88, 93, 89]),
        ({"angle": [88, 0, -88, 0]}, [88, 0, 92, 0]),
        ({"angle": [-80, -40, 0, 40, 80]}, [-80, -40, 0, 40, 80]),
    ],
    ids=["with a flip", "two curves", "steady", "alternating", "turning"],
)
def test_an_angle_of_90_degrees_does_not_jump(panels, given, expected):
    write_table(**given)
    axes = panels("spectrum")["Angle (deg)"]
    assert np.concatenate([each[0].get_ydata() for each in axes.containers]).tolist() == expected


def test_the_note_on_open_symbols_needs_one():
    names = ("iflux", "flux", "netflux", "fraction", "angle")
    write_table(flag=["", "empty"], **dict.fromkeys(names, ("0.5", "")))
    assert "Open symbols" not in page_of("t.csv", kind="spectrum").words
    write_table(flag=["", "blended"])
    assert "Open symbols" in page_of("t.csv", kind="spectrum").words


def test_a_legend_names_regions_in_words():
    regions = [
        CIRCLE,
        "centerbox[[1pix,1pix],[2pix,2pix]]",
        f"{CIRCLE} label='$jet$'",
        "/data/lobe.crtf",
        "_core",
    ]
    write_table(region=regions, channel=[0] * 5)
    legend = page_of("t.csv", kind="spectrum").figure.axes[0].get_legend()
    assert [text.get_text().strip() for text in legend.texts] == [
        "Circle 1",
        "Box 2",
        r"\$jet\$",
        "lobe.crtf",
        "_core",
    ]
    assert page_of("t.csv", kind="spectrum", aperture=regions[1]).figure.axes[0].get_title("left") == "Box 2"


def fit_of(axes):
    return next(line.get_data() for line in axes.lines if line.get_gid() == "fit")


def test_against_lambda2_the_fit_is_the_truth_and_that_of_the_band():
    def burn(lambda2):
        return 0.1 * np.exp(-2 * 8**2 * lambda2**2 + 2j * (np.radians(20) + 70 * lambda2))

    lambda2 = (299_792_458 / (1e9 + 4e7 * np.arange(24))) ** 2
    data = sky(channels=24, shape=(48, 48), peak=0)
    source = 1000 * SIGMA * skies.blob(48, 3) * lambda2[:, None, None] ** 0.35 / 0.3
    data[:3] += source * np.array([1 + 0 * lambda2, burn(lambda2).real, burn(lambda2).imag])[..., None, None]
    Path("c.csv").write_text("name,x,y\ncore,24,24\n")
    image = write_fits("in.fits", data, beam=(3, 3, 0), CRVAL4=1e9, CDELT4=4e7)
    [band] = polflux(image, catalog="c.csv", tablefile="t.csv", **NOISE)["band"]
    page = page_of("t.csv", kind="spectrum", spectralaxis="lambda2")
    for label, part in (("Q / I (%)", np.real), ("U / I (%)", np.imag), ("Net fraction (%)", np.abs)):
        x, y, errors = points(page.panels[label])
        assert x == pytest.approx(lambda2) and 0.6 < np.std((y - 100 * part(burn(x))) / errors) < 1.4
        x, y = fit_of(page.panels[label])
        assert y == pytest.approx(100 * part(burn(x)), abs=0.15)
    for x, y in (points(page.panels["Angle (deg)"])[:2], fit_of(page.panels["Angle (deg)"])):
        assert y == pytest.approx(20 + np.degrees(70 * x), abs=2)
    quoted = map(float, re.findall(r"= ([\d.]+)", page.words))
    for name, factor, value in zip(("rm", "angle", "fraction0", "rm_dispersion"), (1, 1, 100, 1), quoted):
        assert value == pytest.approx(factor * band[name], abs=factor * band[f"{name}_error"] / 2)


def test_a_bandfile_gives_the_rm_and_the_pitch_against_the_azimuth():
    image = write_fits("in.fits", sky(channels=8, shape=(48, 48), peak=60), CRVAL4=1e9, CDELT4=1e8)
    band = polflux(image, rings=[2, 8], sectors=4, bandfile="t.csv", **NOISE)["band"]
    page = page_of("t.csv", kind="profile")
    for label, name in (("RM (rad/m²)", "rm"), ("Pitch angle (deg)", "pitch")):
        both = np.hstack([points(page.panels[label], flagged=flagged) for flagged in (False, True)])
        x, y, errors = both[:, both[0].argsort()]
        start, end, value, error = columns(band, "azimuth_start", "azimuth_end", name, f"{name}_error")
        assert [x, skies.angle_difference(y, value), errors] == pytest.approx(
            np.array([(start + end) / 2, 0 * y, error]), abs=1e-5
        )
    for options, message in (
        ({"kind": "spectrum"}, "is a bandfile"),
        ({"kind": "profile", "channel": 1}, "has no channels"),
        ({"kind": "fraction"}, "with ibins"),
    ):
        with refused(message):
            polplot("t.csv", **options)


def test_the_fraction_against_stokes_i_with_its_slope():
    """The image is in mJy/beam, and its fluxes are in Jy."""
    data = sky(peak=0)
    i = 3000 * skies.blob((96, 112), 20)
    data[:2, 0] += SIGMA * np.array([i, 0.01 * 3000**0.5 * i**0.5], "f4")
    result = polflux(write_fits("in.fits", 1e3 * data, unit="mJy/beam"), ibins=6, tablefile="t.csv")
    rows = result["rows"]
    page = page_of("t.csv", kind="fraction")
    axes = page.panels["Polarisation fraction (%)"]
    both = np.hstack([points(axes, flagged=flagged) for flagged in (False, True)])
    expected = columns(rows, "i_mean", "fraction", "fraction_error") * [[1], [100], [100]]
    np.testing.assert_allclose(both[:, both[0].argsort()], expected, rtol=1e-5)
    x, y = fit_of(axes)
    assert axes.get_xlabel() == "Stokes I (mJy/beam)" and y == pytest.approx((x / 300) ** -0.5, rel=0.12)
    assert float(re.search(r"α = (\S+)", page.words)[1]) == pytest.approx(rows[0]["alpha"], abs=0.005)
    misfit = float(re.search(r"χ²\): (\S+)\.", page.words)[1])
    assert misfit == pytest.approx(result["slope"][0]["misfit"], rel=0.05)
