"""region, box, chans and mask, against CASA's own imsubimage."""

import codecs
import gzip
from pathlib import Path

import numpy as np
import pytest

from casapolbias import polbias, polflux
from images import SIGMA, assert_same, casatools, opened, read, refused, sky, values, write_casa, write_fits

CIRCLE = "circle[[50pix,40pix],12pix]"


@pytest.fixture
def whole():
    polbias(write_casa("in", sky(channels=5)), "whole")


@pytest.mark.parametrize(
    "selection",
    [
        {"box": "10,20,70,60"},
        {"box": "0,0,9,9,50,40,60,45"},
        {"box": "5,5,5,5", "chans": "4"},
        {"chans": "1~3"},
        {"chans": ">2"},
        {"chans": "<=2"},
        {"chans": "range=[1.4008GHz,1.4032GHz]"},
        {"region": CIRCLE},
        {"region": "ellipse[[10h00m00s,+30.00.05.0],[20arcsec,8arcsec],35deg]"},
        {"region": "poly[[5pix,5pix],[80pix,20pix],[40pix,70pix]], range=[1chan,2chan]"},
        {"region": "annulus[[105pix,90pix],[4pix,20pix]]"},
        {"mask": '"whole.poli">0'},
        {"mask": "whole.poli>0 && abs(whole.pola)<45", "box": "10,20,70,60"},
    ],
    ids=str,
)
def test_a_selection_is_that_part_of_the_whole_run(casatasks, whole, selection):
    polbias("in", "part", **selection, **({"stretch": True} if "mask" in selection else {}))
    casatasks.imsubimage("whole.poli", "expected", **selection)
    np.testing.assert_allclose(values("part.poli"), values("expected"), atol=0.01 * SIGMA)
    np.testing.assert_allclose(read("part.poli").corner, read("expected").corner, rtol=1e-12)


def test_pieces_of_a_few_channels_equal_the_whole(small_blocks):
    data = sky(channels=24)
    data[1:3, 11] *= 1.6
    whole = polbias(write_fits("in.fits", data), "whole")
    small_blocks(channels=2)
    assert polbias("in.fits", "pieces")["sigma"] == whole["sigma"]
    assert whole["sigma"][11] == pytest.approx(1.6 * SIGMA, rel=0.06)
    assert_same("pieces", "whole")


def test_channels_between_the_chosen_ones_are_masked(whole):
    result = polbias("in", "part", chans="0;3~4")
    expected = values("whole.poli")
    expected[1:3] = np.nan
    np.testing.assert_allclose(values("part.poli"), expected, atol=0.01 * SIGMA)
    assert [sigma is None for sigma in result["sigma"]] == [False, True, True, False, False]


@pytest.mark.parametrize(
    ("chans", "expected"),
    [
        ("1.401~1.403GHz", [1, 2, 3]),
        ("1402.4MHz", [2]),
        (">1.403GHz", [4]),
        ("<=1.401GHz", [0, 1]),
        ("-500~-100km/s", [1, 2]),  # a channel is 214 km/s wide
    ],
)
def test_channels_by_frequency_or_velocity(chans, expected):
    write_fits("in.fits", sky(channels=5, shape=(20, 24)), RESTFRQ=1.4e9)
    assert polbias("in.fits", "out", method="none", chans=chans)["channels"] == expected


@pytest.mark.parametrize("order", ["xy", "xyf", "xys", "xysf", "xyfs"])
def test_a_mask_with_fewer_axes_or_another_order_of_them(order):
    data = sky(channels=4, shape=(20, 24))
    levels = data[::-1].copy()
    levels[..., 3, :] = np.nan
    write_casa("in", data)
    write_casa("sparse", levels[:1], order=order)
    levels = np.nan_to_num(levels, nan=1e3)  # as in CASA, the value under a mask counts
    kept = np.broadcast_to(levels[0] > 0 if "f" in order else levels[0, 0] > 0, data[0].shape)
    polbias("in", "out", method="none", mask="sparse>0", stretch=True)
    np.testing.assert_array_equal(np.isfinite(values("out.poli")), kept)


@pytest.mark.slow
def test_a_mask_is_never_held_whole(python):
    script = (
        "import casapolbias, re; casapolbias.polbias('in.fits', 'out', method='none', products='poli', "
        "box='0,0,9,9', sigma=1, noisecorrelation=0, mask={!r}, overwrite=True); "
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    if not Path("/proc/self/status").exists():
        pytest.skip("this system does not give the peak memory")
    data = np.tile(sky(shape=(256, 256)), (1, 1, 8, 8))
    write_fits("in.fits", data)
    plain, masked = (int(python("-c", script.format(mask)).stdout) for mask in ("", '"in.fits">-1'))
    assert 1024 * (masked - plain) < data.nbytes / 2


def test_a_mask_from_a_gzipped_file():
    response = np.linspace(0, 1, 96 * 112, dtype="f4").reshape(1, 1, 96, 112)
    Path("x.pb.fits.gz").write_bytes(gzip.compress(Path(write_fits("pb", response, unit="")).read_bytes()))
    polbias(write_fits("in.fits"), "out", method="none", mask='"x.pb.fits.gz">0.9', stretch=True)
    np.testing.assert_array_equal(np.isfinite(values("out.poli")), response[0] > 0.9)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="this system does not count the bytes read")
def test_a_statistic_in_a_mask_is_worked_out_once(small_blocks):
    def bytes_read(mask):
        start = int(Path("/proc/self/io").read_text().split()[1])
        polbias("in.fits", "out", method="none", products="poli", mask=mask, stretch=True, overwrite=True)
        return int(Path("/proc/self/io").read_text().split()[1]) - start

    small_blocks(side=64)
    data = sky(shape=(512, 512))
    write_fits("in.fits", data)
    write_fits("x", data[:1])
    bytes_read('"x" > 0')  # loads what a first run needs
    plain = bytes_read('"x" > 0')
    assert bytes_read('"x" > 3*stddev("x")') - plain < 16 * data[0].nbytes  # there are 64 blocks
    np.testing.assert_array_equal(np.isfinite(values("out.poli")), data[0] > 3 * data[0].std(ddof=1))


def test_region_records_and_regions_kept_in_the_image(whole):
    manager = casatools().regionmanager()
    with opened("in") as image:
        record = manager.fromtext(CIRCLE, image.shape(), image.coordsys().torecord())
        manager.fromrecordtotable("in", "kept", record, verbose=False)
    manager.tofile("saved.rgn", record)
    polbias("in", "text", region=CIRCLE)
    for region in (record, "kept", "saved.rgn"):
        polbias("in", "out", region=region, overwrite=True)
        assert_same("out", "text")


def test_a_mask_on_another_grid_is_refused(whole):
    write_fits("mask.fits", sky(channels=5), CRPIX1=20)
    with refused("mask.fits and in differ in where their pixels lie"):
        polbias("in", "out", mask="mask.fits")


def test_a_mask_needs_stretch_to_cover_more_channels(whole):
    kept = np.zeros((1, 1, 96, 112), "f4")
    kept[..., 30:60, :] = 1
    write_fits("mask.fits", kept)
    with refused("stretch=True"):
        polbias("in", "out", mask="mask.fits")
    polbias("in", "out", mask="mask.fits", stretch=True)
    np.testing.assert_array_equal(values("out.poli"), np.where(kept[0], values("whole.poli"), np.nan))


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("coord=J2000", 'coord=J2000, corr=[I], label="Müller"').encode(),
    ],
    ids=["crlf", "cr", "bom", "utf-16", "viewer"],
)
def test_a_region_file_from_any_editor(encode):
    text = f"#CRTFv0\n{CIRCLE} coord=J2000\nbox[[70pix,70pix],[80pix,75pix]]\n"
    Path("a $b.crtf").write_bytes(encode(text))
    [row] = polflux(write_fits("in.fits"), region="a $b.crtf")["rows"]
    y, x = np.ogrid[:96, :112]
    assert row["npixels"] == pytest.approx(np.sum(np.hypot(x - 50, y - 40) <= 12) + 11 * 6, abs=4)
    assert row["flux"] == polflux("in.fits", region=text)["rows"][0]["flux"]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"box": "0,0,112,50"}, "x from 0 to 111"),
        ({"box": "50,50,10,10"}, "lower left corner first"),
        ({"box": "1,2,3"}, "blcx,blcy,trcx,trcy"),
        ({"chans": "5"}, "from 0 to 4"),
        ({"chans": "3-4"}, "not understood"),
        ({"chans": "1 3"}, "not understood"),
        ({"chans": "2~3GHz"}, "from 1.4 GHz to 1.404 GHz"),
        ({"chans": "0~10km/s"}, "no rest frequency"),
        ({"region": "circle[[500pix,500pix],3pix]"}, "overlaps the image"),
        ({"region": "circle[[5pix,5pix]"}, "cannot be used"),
        ({"region": f"-{CIRCLE}"}, "begins with a shape to take away"),
        ({"region": "absent.crtf"}, "is no file"),
        ({"region": CIRCLE, "box": "1,1,5,5"}, "only one"),
        ({"mask": "absent>0"}, "mask='absent>0' cannot be used"),
        ({"mask": "in +"}, "cannot be used"),
    ],
    ids=str,
)
def test_a_bad_selection_is_refused(whole, selection, message):
    with refused(message):
        polbias("in", "out", **selection)
    assert list(casatools().table().showcache(False)) == []


@pytest.mark.parametrize("method", ["mmf", "adaptive"])
@pytest.mark.parametrize("write", [write_fits, write_casa])
def test_blocks_equal_the_whole(small_blocks, method, write):
    data = sky(channels=3, shape=(200, 300))
    data[:, 1, 60:70, 120:140] = np.nan
    settings = {"imagename": write("in", data), "method": method}
    outputs = polbias(outfile="whole", products="all", **settings)["outputs"]
    rows = polflux(region="circle[[150pix,100pix],90pix]", **settings)["rows"]
    small_blocks(side=64)
    polbias(outfile="blocks", products="all", **settings)
    assert_same("blocks", "whole", tolerance=0.01)
    for name in outputs.keys() - {"poli", "pola"}:
        expected = values(f"whole.{name}")
        np.testing.assert_allclose(
            values(f"blocks.{name}"), expected, atol=0.01 * np.nanmedian(np.abs(expected))
        )
    for row, expected in zip(polflux(region="circle[[150pix,100pix],90pix]", **settings)["rows"], rows):
        numbers = {key: value for key, value in expected.items() if isinstance(value, float)}
        assert {key: row[key] for key in numbers} == pytest.approx(numbers, rel=1e-3)
