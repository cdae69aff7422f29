"""Catalogues as people and tools save them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from casapolbias import PolbiasError
from casapolbias.casa.tools import TaskLog
from casapolbias.io.catalogs import read_catalog

NAMES, POSITIONS = ["007", "Müller A"], [[150.25, -0.5], [7.5, 30.125]]
PLAIN = "name,ra,dec\n007,150.25,-0.5\nMüller A,7.5,30.125\n"


def read(content, *named):
    Path("c.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalog("c.txt", "c.txt", named=named)


def warnings_of(catalog):
    log = TaskLog("polflux")
    catalog.left_out.report(log)
    return log.warnings


def votable(fields, rows, coosys=""):
    cells = "".join(f"<TR>{''.join(f'<TD>{cell}</TD>' for cell in row)}</TR>" for row in rows)
    return (
        '<?xml version="1.0"?><VOTABLE version="1.1" xmlns="http://www.ivoa.net/xml/VOTable/v1.1">'
        f"<RESOURCE>{coosys}<TABLE>{''.join(f'<FIELD {field}/>' for field in fields)}"
        f"<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )


def with_coosys(attributes, ref='ref="c"'):
    fields = [f'name="{name}" datatype="double" unit="deg" {ref}' for name in ("RA", "DEC")]
    return votable(fields, [(150.25, -0.5)], f'<COOSYS ID="c" {attributes}/>')


def cds(equinox):
    rule = "-" * 80
    return f"""Byte-by-byte Description of file: table1.dat
{rule}
   Bytes Format Units   Label     Explanations
{rule}
   1-  2  I2    h       RAh       Right Ascension {equinox}
   4-  5  I2    min     RAm       Right Ascension {equinox}
   7- 10  F4.1  s       RAs       Right Ascension {equinox}
      12  A1    ---     DE-       Declination {equinox}
  13- 14  I2    deg     DEd       Declination {equinox}
  16- 17  I2    arcmin  DEm       Declination {equinox}
  19- 20  I2    arcsec  DEs       Declination {equinox}
{rule}
10 01 00.0 -00 30 00
"""


def vizier(equinox):
    lines = [
        f"#Column\t{name}\t(F8.4)\tPosition ({equinox})\t[ucd=pos.eq;meta.main]" for name in ("RA", "DEC")
    ]
    return "\n".join([*lines, "RA\tDEC", "deg\tdeg", "---\t---", "150.25\t-0.5"])


def with_keywords(kind, **keywords):
    meta = {"keywords": {k: {"value": v} for k, v in keywords.items()}} if "ipac" in kind else keywords
    Table({"RA": [150.25], "DEC": [-0.5]}, meta=meta).write("t", format=kind)
    return Path("t").read_bytes()


SELAVY = """\
#  island_id component_id component_name ra_hms_cont dec_dms_cont ra_deg_cont dec_deg_cont  freq    comment
#         --           --                                               [deg]        [deg] [MHz]
  SB1_isl_1    SB1_c_1a            007  10:01:00.0    -00:30:00  150.250000    -0.500000 887.5
  SB1_isl_1    SB1_c_1b     "Müller A"  00:30:00.0    +30:07:30    7.500000    30.125000 887.5   poor fit
"""
SELAVY_VOTABLE = votable(
    [
        'name="col_component_name" datatype="unicodeChar" arraysize="*"',
        *(f'name="col_{axis}_deg_cont" datatype="double" unit="deg" ref="J2000"' for axis in ("ra", "dec")),
    ],
    [(name, *position) for name, position in zip(NAMES, POSITIONS)],
    '<COOSYS ID="J2000" equinox="J2000" epoch="J2000" system="eq_FK5"/>',
)
WSCLEAN = """\
Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='1.4e9', MajorAxis
007,POINT,10:01:00.000,-00.30.00.000,0.01,[-0.7,1.2e-05],false,1.4e9,
Müller A,GAUSSIAN,00:30:00.000,30.07.30.000,0.02,[],false,1.4e9,12.5
"""


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\nMüller", "\nname,ra,dec\nMüller"),
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("name,ra,dec", "NAME,Ra,DEC").replace("\n", "\n\n,,\n"),
        PLAIN.replace("\n", "\r\n").encode("cp1252"),
        PLAIN.replace("\n", "\r").encode("macroman"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(PLAIN.encode("utf-8-sig"), mtime=0),  # a time would give each worker another test name
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;\nTotal;157,75;29,625\n",
        "Sources by ra and dec\n\n" + PLAIN.replace(",", ", ") + "#left out,1,2\n",
        '# made today\n# Name RA Dec\n007  150.25 -0.5\n"Müller A"\t7.5 30.125',
        "Source ID,RA (J2000),Dec (J2000)\n007,10:01:00.0,-00:30:00\nMüller A,00 30 00,+30 07 30\n",
        "id,name,RAJ2000,DEJ2000\n1,007,10h01m00s,−0°30′00″\n2,Müller A,0h30m,+030.07.30.0\n",
        "ra_hours,dec_deg,object\n10.01666666667,-0.5,007\n0.5,30.125,Müller A\n",
        "x,y,Name,_RAJ2000,_DEJ2000\n,,,deg,deg\n-,-,---,---,---\n"
        "1,2,007,150.25,-0.5\n3,4,Müller A,7.5,30.125\n",
        "| name | ra | dec |\n|---|---|---|\n| 007 | 150.25deg | -30arcmin |\n| Müller A | 7.5 | 30.125 |\n",
        "Name,RAh,RAm,RAs,DE-,DEd,DEm,DEs\n007,10,1,0,-,0,30,0\nMüller A,0,30,0.0,+,30,7,30\n",
        "Name,RAh,RAm,RAs,DEd,DEm,DEs\n007,10,1,0,-00,30,0\nMüller A,0,30,0.0,+30,7,30\n",
        "name,ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\n007,10.0,1.0,0.0,0.0,-30.0,0.0\nMüller A,0,30,0,30,7,30\n",
        "name;h;m;s;sign;d;m;s\n007;10;1;0,0;-;0;30;0\nMüller A;0;30;0;+;30;7;30\n",
        'name ra dec\n007 10 01 00.0 -00 30 00\n"Müller A" 00 30 00 +30 07 30\n',
        '# name ra dec\n# -- h deg\n007 10.01666666667 -0.5\n"Müller A" 0.5 30.125\n',
        "Name,RA (h m s),Dec (d m s)\n007,10 01 00,-00 30 00\nMüller A,00 30 00,+30 07 30\n",
        "Name,RA,Dec\n,(J2000),(J2000)\n,(h),(deg)\n007,10.01666666667,-0.5\nMüller A,0.5,30.125\n",
        "Sources of the field, RA, Dec\n" + PLAIN,
        PLAIN.replace("-0.5", "-0.5 # bright, and compact"),
        PLAIN.replace("-0.5", "-00.30.0.00"),
        PLAIN.replace("name", "cat_id"),
        "Source_ID,Gaussian_ID,ra,dec\nS,007,150.25,-0.5\nS,Müller A,7.5,30.125\n",
        PLAIN.replace("name", "catalog_id"),
        SELAVY,
        SELAVY_VOTABLE,
        "id,component_name,ra_deg_cont,dec_deg_cont\n1,007,150.25,-0.5\n2,Müller A,7.5,30.125\n",
        "col_island_name,col_ra_deg_cont,col_dec_deg_cont\n007,150.25,-0.5\nMüller A,7.5,30.125\n",
        WSCLEAN,
        "# (Name, Type, Patch, Ra, Dec, SpectralIndex='[0,0]', I) = format\n, , P, 01:00:00, 10.00.00\n"
        "007, POINT, P, 10:01:00, -00.30.00, [1, 2], 3\nMüller A, POINT, P, 00:30:00, 30.07.30, [1], 3\n",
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
    np.testing.assert_allclose(catalog.positions, [position], rtol=1e-14)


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
        ("ra_hms,dec_dms\n100100.0,-003000\n", "line 2 .* beyond 24 hours"),
        ("ra,dec\n30,150\n", "dec in line 2 .* beyond ±90"),
        ("ra,dec\n150:15:00,30:00:00\n", "not a coordinate.*hour"),
        ("ra,dec\n10.01.00.0,30.00.00.0\n", "in hours or"),
        ("ra,dec\n10:61:00,30:00:00\n", "not a coordinate.*minute"),
        ("x [arcsec],y [arcsec]\n1,2\n", "not a number of pixels"),
        ("name ra dec comment\nNGC 253 11.9 -25.3 bright\n", "Line 2 .* 5 cells under 4"),
        ("RAh,RAm,RAds,DEd,DEm\n10,1,305,30,7\n", "no columns of positions"),
        ("# Equinox: 1975.0\nra,dec\n1,2\n", "equinox B1975"),
        ("ra,dec,equinox\n1,2,2000\n3,4,1950\n", "equinox B1950 and J2000"),
        (with_coosys('system="eq_FK5" equinox="J1950"'), "equinox J1950"),
        (cds("(1900)"), "equinox B1900"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(PLAIN.encode() * 9, mtime=0)[:20] + bytes(40), "cannot be read"),
        ("# converted from B1950\nra,dec\n1,2\n", "mentions B1950"),
        ("Old B1950 positions\nra,dec\n1,2\n", "mentions B1950"),
        (vizier("B1900"), "equinox B1900"),
        ("name x y flux\nA 1 2 3\nNGC 12 50 60\n", "Line 3 .* 'NGC 12'"),
        ("name\t\tx\ty\tflux\nA\t10\t20\t5\n", "Line 2 .* 4 cells under 5"),
        (b"SIMPLE  = T", "cannot be read as a table"),
    ],
)
def test_what_cannot_be_told_is_refused(content, message):
    with pytest.raises(PolbiasError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "frame"),
    [
        (with_coosys('system="eq_FK4" equinox="B1950"'), "B1950"),
        (with_coosys('system="eq_FK4"'), "B1950"),
        (with_coosys('system="eq_FK4"', ref=""), "B1950"),
        (with_coosys('system="ICRS" epoch="J2016.0"'), "J2000"),
        (cds("(B1950)"), "B1950"),
        (cds("1950 (hours)"), "B1950"),
        (cds("(ICRS) at Ep=J2016.0"), "J2000"),
        ("# Equinox : 1950.0\nra,dec\n150.25,-0.5\n", "B1950"),
        ("#Column\tRA\t(F8.4)\tRight ascension (B1950)\nRA\tDEC\n150.25\t-0.5\n", "B1950"),
        (vizier("B1950"), "B1950"),
        ("# converted from B1950\nRAJ2000,DEJ2000\n150.25,-0.5\n", "J2000"),
        ("#Coosys\tB1950:\teq_FK4 B1950\nra,dec\n150.25,-0.5\n", "B1950"),
        ("ra,dec,epoch\n150.25,-0.5,B1950\n", "B1950"),
        ("ra,dec,epoch\n150.25,-0.5,2019.4\n", "J2000"),
        ("# Equinox : 1950.0\nRAJ2000,DEJ2000\n150.25,-0.5\n", "J2000"),
        ("# Near PSR B1950+20, after Smith (1950a)\nra,dec\n150.25,-0.5\n", "J2000"),
        (lambda: with_keywords("fits", EQUINOX=1950.0), "B1950"),
        (lambda: with_keywords("fits", RADESYS="FK4"), "B1950"),
        (lambda: with_keywords("fits", EPOCH=1950.0), "B1950"),
        (lambda: with_keywords("ascii.ipac", EQUINOX="B1950"), "B1950"),
        (lambda: with_keywords("ascii.ecsv", equinox="J2000"), "J2000"),
    ],
    ids=lambda value: value if value in ("B1950", "J2000") else "",
)
def test_a_declared_equinox_is_heeded(content, frame):
    catalog = read(content() if callable(content) else content)
    assert (catalog.frame, warnings_of(catalog)) == (frame, [])
    np.testing.assert_allclose(catalog.positions, POSITIONS[:1])


@pytest.mark.parametrize(
    ("content", "names", "warning"),
    [
        ("name,ra,dec\n#1,1,2\n#2,3,4\nC,5,6\n# a remark, with, commas\n", ["#1", "#2", "C"], None),
        ("name ra dec\n#A 1 2\n#B 3 4\n", ["#A", "#B"], None),
        ("name,ra,dec\nA,1,2\n#B,3,4\n", ["A"], "rows behind a '#' were left out, 1 in all (line 3)"),
        ("name,ra,dec\n#3C286,1,2\n# 7,1,3\nA,3,4\n", ["A"], "left out, 2 in all"),
        ("id,ra,dec\n#1,1,2\n2,3,4\n3,5,6\n", ["2", "3"], "rows behind a '#'"),
        ("ra,dec\n#1,2\n3.5,4\n", ["1"], "rows behind a '#'"),
        ("name,ra,dec\nA,1,2\nB,3,4\nMean,2,3\n", ["A", "B", "Mean"], None),
        ("name,ra,dec\nA,1,2\nB,3,4\nTotal,4,6\n", ["A", "B"], "totals were left out"),
        ("name,ra,dec,flux\nA,1,2,1\nB,3,4,3\nTotal,,,4\n", ["A", "B"], None),
        ("island,source,ra,dec\n0,0,1,2\n0,1,1,3\n1,0,3,4\n", ["0_0", "0_1", "1_0"], None),
        ("source_id,ra,dec\n-999,1,2\n-999,3,4\n", ["1", "2"], None),
        ("name,id,ra,dec\nnull,a,1,2\nnull,b,3,4\n", ["a", "b"], None),
        ("name,ra,dec\nA,1,2\nB,3,4\nA,5,6\n", ["A", "B", "A (row 3)"], "repeats names"),
        ("RAh,RAm,RAs,DEd,DEm,DEs\n1,2,3,0,30,0\n", ["1"], "without a sign"),
    ],
)
def test_which_rows_are_sources_and_what_they_are_called(content, names, warning):
    catalog = read(content)
    assert catalog.names == names
    assert [warning in text for text in warnings_of(catalog)] == ([True] if warning else [])


def test_all_that_is_left_out_is_counted(caplog):
    caplog.set_level("INFO", "casapolbias")
    assert not warnings_of(read("Title\n" + PLAIN + "# one\n# two\nTotal,,\n"))
    assert [line.split(": ")[1] for line in caplog.messages] == [
        "comments were left out, 2 in all (line 5, line 6).",
        "totals were left out, 1 in all (line 7).",
    ]


def test_aegeans_list():
    catalog = read(
        "#Aegean 2.3\n#isl,src bkg rms RA DEC RA err DEC err Peak\n# Jy/beam Jy/beam deg deg\n#=====\n"
        "(0001,00) 0.0 0.1 10:01:00.00 -00:30:00.0 150.25 0.001 -0.5 0.001 1.0\n"
        "(0001,01) 0.0 0.1 00:30:00.00 +30:07:30.0 7.5 0.001 30.125 0.001 1.0\n"
    )
    assert (catalog.names, catalog.positions.tolist()) == (["1_0", "1_1"], POSITIONS)


def test_a_second_table_draws_a_warning():
    Path("c").write_bytes(with_keywords("fits"))
    Table({"RA": [1.0], "DEC": [2.0]}).write("c", format="fits", append=True)
    [warning] = warnings_of(read_catalog("c", "c"))
    assert "further tables were left out, 1 in all (table 2)" in warning


@pytest.mark.parametrize(
    ("headings", "named", "frame", "position"),
    [
        ("u,v,ra,dec,tag", ("u", "V", "tag"), "J2000", [10, 20]),
        ("DEC_opt,RA_opt,ra,dec,tag", ("DEC_opt", "RA_opt", "tag"), "J2000", [20, 10]),
        ("ra_B1950_opt,de_B1950_opt,ra,dec,tag", ("ra_B1950_opt", "de_B1950_opt", "tag"), "B1950", [10, 20]),
        ("GLON_fit,GLAT_fit,ra,dec,tag", ("GLON_fit", "GLAT_fit", "tag"), "GALACTIC", [10, 20]),
        ("x_ave,y_ave,ra,dec,tag", ("x_ave", "y_ave", "tag"), "pixels", [10, 20]),
        ("XPEAK_IMAGE,YPEAK_IMAGE,ra,dec,tag", ("XPEAK_IMAGE", "YPEAK_IMAGE", "tag"), "pixels", [9, 19]),
        ("X_WORLD,Y_WORLD,ra,dec,tag", ("X_WORLD", "Y_WORLD", "tag"), "J2000", [10, 20]),
    ],
)
def test_columns_that_the_user_names(headings, named, frame, position):
    catalog = read(f"A title\n{headings}\n10,20,30,40,007\n", *named)
    assert (catalog.names, catalog.frame, catalog.positions.tolist()) == (["007"], frame, [position])


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("east,north\n1,2\n", ()),
        ("# east north\n1 2\n", ()),
        ("east,north\n1,2\n", ("east", "south")),
        ("east,north\n1,2,3\n", ("east", "north")),
        ("east,north\n1,200\n", ("east", "north")),
    ],
)
def test_a_refusal_shows_the_headings_and_the_way_to_choose(content, named):
    with pytest.raises(PolbiasError, match=r"Its headings are 'east', 'north'\. With catalogcolumns"):
        read(content, *named)
