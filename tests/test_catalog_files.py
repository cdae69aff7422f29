"""Catalogues as people and tools save them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from casapolbias import PolbiasError
from casapolbias.io.catalogs.catalog import read_catalog

NAMES, POSITIONS = ["007", "Müller A"], [[150.25, -0.5], [7.5, 30.125]]
PLAIN = "name,ra,dec\n007,150.25,-0.5\nMüller A,7.5,30.125\n"


def read(content):
    Path("c.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalog("c.txt", "c.txt")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r").encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(PLAIN.encode("utf-8-sig"), mtime=0),  # a time would give each worker another test name
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;\nTotal;157,75;29,625\n",
        "Sources by ra and dec\n\n" + PLAIN.replace(",", ", ") + "#left out,1,2\n",
        '# made today\n# Name RA Dec\n007  150.25 -0.5\n"Müller A"\t7.5 30.125',
        "Source ID,RA (J2000),Dec (J2000)\n007,10:01:00.0,-00:30:00\nMüller A,00 30 00,+30 07 30\n",
        "id,name,RAJ2000,DEJ2000\n1,007,10h01m00s,−0°30′00″\n2,Müller A,0h30m,+030.07.30.0\n",
        "ra_hours,dec_deg,object\n10.01666666667,-0.5,007\n0.5,30.125,Müller A\n",
        "name,ra_hms,dec_dms\n007,100100.0,-003000\nMüller A,003000,+300730\n",
        "x,y,Name,_RAJ2000,_DEJ2000\n,,,deg,deg\n-,-,---,---,---\n"
        "1,2,007,150.25,-0.5\n3,4,Müller A,7.5,30.125\n",
        "| name | ra | dec |\n|---|---|---|\n| 007 | 150.25deg | -30arcmin |\n| Müller A | 7.5 | 30.125 |\n",
        "Name,RAh,RAm,RAs,DE-,DEd,DEm,DEs\n007,10,1,0,-,0,30,0\nMüller A,0,30,0.0,+,30,7,30\n",
    ],
)
def test_text_in_its_usual_forms(content):
    catalog = read(content)
    assert (catalog.names, catalog.frame) == (NAMES, "J2000")
    np.testing.assert_allclose(catalog.positions, POSITIONS)


@pytest.mark.parametrize("kind", ["ascii.ecsv", "fits", "votable", "ascii.ipac"])
def test_astropys_formats_with_their_units(kind):
    ra, dec = np.transpose(POSITIONS) * units.deg
    Table({"Name": ["007", "1e5"], "RA": ra.to("rad"), "DEC": dec}).write("c", format=kind)
    catalog = read_catalog("c", "c")
    assert catalog.names == ["007", "1e5"]
    np.testing.assert_allclose(catalog.positions, POSITIONS)


@pytest.mark.parametrize("kind", ["ascii.ecsv", "fits"])
def test_a_column_of_sky_coordinates_in_another_frame(kind):
    sky = SkyCoord(*np.transpose(POSITIONS), unit="deg", frame="fk5")
    Table({"position": sky.galactic}).write("c", format=kind)
    np.testing.assert_allclose(read_catalog("c", "c").positions, POSITIONS, atol=1e-7)


@pytest.mark.parametrize(
    ("content", "frame", "position"),
    [
        ("xcentroid,ycentroid\n3.5,4\n", "pixels", [3.5, 4]),
        (
            "#   1 X_IMAGE   Position along x  [pixel]\n#   2 Y_IMAGE   Along y  [pixel]\n 3.5 4\n",
            "pixels",
            [2.5, 3],
        ),
        ("GLON,GLAT\n10:30:00,-1\n", "GALACTIC", [10.5, -1]),
        ("RA (B1950),Dec (B1950)\n10:30:00,-1\n", "B1950", [157.5, -1]),
        ("ra,dec\n,5\n", "J2000", [np.nan, 5]),
    ],
)
def test_other_columns(content, frame, position):
    catalog = read(content)
    assert (catalog.names, catalog.frame) == (["1"], frame)
    np.testing.assert_array_equal(catalog.positions, [position])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("ra,dec\n", "no rows"),
        ("150.25,30.5\n", "no columns of positions"),
        ("ra,dec,ra\n1,2,3\n", "two columns 'ra'"),
        ("ra,dec\n1,2\n150,25,30,5\n", "Line 3 .* 4 cells under 2"),
        ("name ra dec\nNGC 253 11.9 -25.3\n", "Line 2 .* 4 cells under 3"),
        ('name,ra,dec\n"a,1,2\nb,3,4\n', "quotes"),
        ("ra,dec\n#DIV/0!,2\n", "line 2 .* not a coordinate"),
        ("ra,dec\n30,150\n", "dec in line 2 .* beyond ±90"),
        ("ra,dec\n150:15:00,30:00:00\n", "beyond 24 hours"),
        ("ra,dec\n10.01.00.0,30.00.00.0\n", "in hours or"),
        ("ra,dec\n10:61:00,30:00:00\n", "60 or more"),
        ("x [arcsec],y [arcsec]\n1,2\n", "not a number of pixels"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"SIMPLE  = T", "cannot be read as a table"),
    ],
)
def test_what_cannot_be_told_is_refused(content, message):
    with pytest.raises(PolbiasError, match=message):
        read(content)
