"""Spectral axes in FITS. wcslib and astropy's equivalencies are the judges of their frequencies."""

import warnings

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from casapolbias import polbias, polflux
from images import SIGMA, hdu, opened, refused

REST = 1.42e9 * units.Hz
PLAIN = {"method": "none", "sigma": SIGMA, "noisecorrelation": 1}
UNITS = {
    "FREQ": ["Hz", "", "kHz", "MHz", "GHz"],
    "WAVE": ["m", "", "cm", "mm"],
    "VRAD": ["m/s", "", "km/s"],
    "VOPT": ["m/s", "", "km/s"],
}


def equivalence(kind):
    return {"VRAD": units.doppler_radio(REST), "VOPT": units.doppler_optical(REST)}.get(
        kind, units.spectral()
    )


def write(kind, algorithm, unit, count, pixel, step, bend=0.0):
    """`step` is a share of the value at 1.2 GHz, that of the reference. `bend` makes a table uneven."""
    value = (1.2e9 * units.Hz).to_value(unit or UNITS[kind][0], equivalence(kind))
    cards = {"CTYPE4": kind + algorithm, "CUNIT4": unit, "CRPIX4": pixel, "RESTFRQ": REST.value}
    cards.update(CRVAL4=value, CDELT4=value * step)
    tables = []
    if algorithm == "-TAB":
        # The table has an entry beyond each end, and its index runs against the pixels.
        n = np.arange(count + 2)
        values = value * (1 + step * (n + bend * n**2))
        columns = [
            fits.Column("VALUES", f"{len(n)}D", unit, dim=f"(1,{len(n)})", array=values[None, :, None]),
            fits.Column("INDEX", f"{len(n)}D", array=[-2.0 * n]),
        ]
        tables = [fits.BinTableHDU.from_columns(columns, name="WCS-TAB", ver=1)]
        cards.update(CRVAL4=-2.0 * pixel, CDELT4=-2.0, PS4_0="WCS-TAB", PS4_1="VALUES", PS4_2="INDEX")
    data = np.ones((2, count, 6, 8), "f4")
    fits.HDUList([hdu(data, first="Q", **cards), *tables]).writeto("in.fits", overwrite=True)


def wcslibs(name, count, key=" "):
    with warnings.catch_warnings(), fits.open(name) as hdus:
        warnings.simplefilter("ignore")
        wcs = WCS(hdus[0].header, hdus, key=key)
        values = wcs.wcs_pix2world([[0, 0, 0, n] for n in range(count)], 0)[:, 3]
        kind = wcs.wcs.ctype[3][:4]
        # It gives a table's values as they are, and all others in SI units.
        unit = hdus[0].header[f"CUNIT4{key.strip()}"] if "-TAB" in wcs.wcs.ctype[3] else ""
    return (values * units.Unit(unit or UNITS[kind][0])).to_value("Hz", equivalence(kind))


@st.composite
def axes(draw):
    kind = draw(st.sampled_from(list(UNITS)))
    pixel = draw(st.sampled_from([1.0, 7.5, -2000.0, 2000.0]))
    step = draw(st.sampled_from([1e-6, 1e-4, 1e-4 if abs(pixel) > 10 else 0.015])) * draw(
        st.sampled_from([1, -1])
    )
    algorithm, unit = draw(st.sampled_from(["", "-LOG", "-TAB"])), draw(st.sampled_from(UNITS[kind]))
    count = draw(st.one_of(st.integers(1, 3), st.integers(4, 50)))
    return kind, algorithm, unit, count, pixel, step, draw(st.sampled_from([0.0, 0.002]))


@pytest.mark.slow
@settings(max_examples=30, suppress_health_check=list(HealthCheck))
@given(axis=axes(), outformat=st.sampled_from(["casa", "fits"]))
@example(axis=("FREQ", "-TAB", "Hz", 8, 1.0, 0.01, 0.0), outformat="fits")
@example(axis=("FREQ", "-TAB", "MHz", 2, 1.0, 0.01, 0.002), outformat="casa")
@example(axis=("WAVE", "", "m", 2, 1.0, 0.4, 0.0), outformat="fits")
@example(axis=("FREQ", "-LOG", "Hz", 2, 1.0, 0.5, 0.0), outformat="casa")
@example(axis=("VOPT", "", "km/s", 8, -2000.0, 1e-4, 0.0), outformat="fits")
def test_rows_and_products_have_wcslibs_frequencies(axis, outformat):
    count = axis[3]
    write(*axis[:3], count + 1, *axis[4:])
    width = np.abs(np.diff(wcslibs("in.fits", count + 1))).min()
    write(*axis)
    expected = wcslibs("in.fits", count)
    rows = polflux("in.fits", **PLAIN)["rows"]
    np.testing.assert_allclose([row["frequency"] for row in rows], expected, rtol=0, atol=0.01 * width)
    first = count // 3
    options = {"products": "poli", "outformat": outformat, "overwrite": True, **PLAIN}
    product = polbias("in.fits", "out", chans=f">={first}", **options)["outputs"]["poli"]
    if outformat == "fits":
        found = wcslibs(product, count - first, "F" if "CTYPE4F" in fits.getheader(product) else " ")
    else:
        with opened(product) as image:
            found = [image.toworld([0, 0, 0, n])["numeric"][3] for n in range(count - first)]
    np.testing.assert_allclose(found, expected[first:], rtol=0, atol=0.01 * width)


@pytest.mark.parametrize(
    ("cards", "bend", "message"),
    [
        ({"PS4_0": "OTHER"}, 0, "table of values is missing"),
        ({"CRPIX4": 9.0}, 0, "does not cover the channels"),
        ({}, -0.1, "do not rise or fall steadily"),
        ({"CTYPE4": "VRAD-TAB", "CUNIT4": "m/s", "RESTFRQ": 0.0}, 0, "no rest frequency"),
    ],
)
def test_a_table_that_gives_no_frequencies_is_refused(cards, bend, message):
    write("FREQ", "-TAB", "Hz", 8, 1.0, 0.01, bend)
    for key, value in cards.items():
        fits.setval("in.fits", key, value=value)
    with refused(f"{message}.*or give frequencies"):
        polflux("in.fits", **PLAIN)
