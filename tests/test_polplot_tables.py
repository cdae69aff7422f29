"""Spectra and profiles show the numbers of polflux's table."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from casapolbias import polflux, polplot
from images import refused, sky, write_fits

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
        return {axes.get_ylabel(): axes for axes in figures[-1].axes}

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
    shown = {"Stokes I (Jy)": ("iflux", 1), "P (mJy)": ("flux", 1e3), "P / I (%)": ("fraction", 100)}
    for label, (name, factor) in {**shown, "Angle (deg)": ("angle", 1)}.items():
        expected = columns(rows, "frequency", name, f"{name}_error") * [[1e-9], [factor], [factor]]
        np.testing.assert_allclose(points(drawn[label]), expected, rtol=1e-6)
    assert drawn["Angle (deg)"].get_xlabel() == "Frequency (GHz)"


def test_a_catalogue_shows_upper_limits_for_what_it_did_not_detect(panels):
    Path("c.csv").write_text("name,x,y\ncore,56,48\n$empty$,15,80\n")
    rows = polflux(
        write_fits("in.fits", sky(channels=3)), catalog="c.csv", confidence=0.999, tablefile="t.csv"
    )["rows"]
    axes = panels("spectrum")["Net P (mJy)"]
    np.testing.assert_allclose(points(axes)[1], 1e3 * columns(rows[:3], "netflux")[0], rtol=1e-6)
    assert "small and faint" in rows[3]["flag"] and points(axes, 1, flagged=True).size == 0
    assert np.isnan(points(axes, 1)[1]).all()
    limits = [line.get_ydata() for line in axes.lines if line.get_marker() == "v"][1]
    np.testing.assert_allclose(limits, 1e3 * columns(rows[3:], "netflux_high")[0], rtol=1e-6)
    assert points(panels("spectrum", aperture="$empty$", quantity="flux")["P (µJy)"], flagged=True).shape == (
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
    np.testing.assert_allclose(points(drawn["P (mJy/beam)"]), expected, rtol=1e-6)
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


def test_the_interval_of_flux_is_drawn_and_a_faint_row_has_its_upper_limit(panels):
    regions = [CIRCLE, "box[[0pix,0pix],[35pix,35pix]]"]
    rows = polflux(write_fits("in.fits", sky(channels=2)), region=regions, tablefile="t.csv")["rows"]
    axes = panels("spectrum")["P (mJy)"]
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
