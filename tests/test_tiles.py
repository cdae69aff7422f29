"""CASA images read straight from their tiles, and written tile by tile, against casatools."""

import shutil

import numpy as np
import pytest
from casapolbias.io.formats.tiles import TiledPixels

from casapolbias import polbias
from casapolbias.engine import engine
from casapolbias.io.casa.startup import casatools
from casapolbias.io.formats.paged import read_paged
from images import SIGMA, opened, sky, values, write_casa


def random_image(name, shape, masked, kind="f"):
    rng = np.random.default_rng(1)
    data = rng.standard_normal(shape).astype("f4")
    good = (data > -1) | (np.indices(shape)[0] < shape[0] // 2) | (not masked)
    with opened() as image:
        image.fromshape(name, list(shape), type=kind, log=False)
        image.putregion(data, **{"pixelmask": good} if masked else {})
    return np.where(good, data, np.nan)


def assert_reads(name, expected):
    pixels = read_paged(name, name, name).pixels
    assert isinstance(pixels, TiledPixels)
    rng = np.random.default_rng(2)
    for trial in range(40):
        ends = [sorted(rng.integers(0, n, 2)) if trial else (0, n - 1) for n in expected.shape]
        section = [range(first, last + 1, rng.integers(1, 6) if trial % 2 else 1) for first, last in ends]
        out = np.empty([len(along) for along in section], "f4", order="CF"[trial % 3 > 0])
        with pixels.opened() as read:
            read(section, out)
        np.testing.assert_array_equal(out, expected[np.ix_(*section)])


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(301, 203), (67, 45, 3, 77), (523, 389, 2), (7, 5, 1, 3)], ids=str)
def test_any_section(shape, masked):
    assert_reads("in", random_image("in", shape, masked))


def test_double_precision():
    assert_reads("in", random_image("in", (211, 190, 2), True, "d"))


def test_an_image_from_a_big_endian_machine():
    expected, table = random_image("in", (211, 190, 2), False), casatools().table()
    table.open("in")
    table.copy("big", deep=True, valuecopy=True, endian="big").done()
    table.done()
    shutil.copy("in/table.info", "big")
    assert read_paged("big", "big", "big").pixels.values.dtype == ">f4"
    assert_reads("big", expected)


def test_pixels_that_this_process_has_not_flushed_yet_are_seen():
    with opened(write_casa("in", sky())) as image:
        image.putchunk(2 * image.getchunk())
        polbias("in", "out", method="none")
    np.testing.assert_allclose(values("out.poli"), 2 * np.hypot(*sky()[1:3]), atol=1e-4 * SIGMA)


@pytest.mark.parametrize(("chans", "kept"), [("", np.s_[:]), ("5~570", np.s_[5:571])])
def test_thin_chunks_fill_the_deep_tiles_of_a_product(chans, kept, monkeypatch):
    monkeypatch.setattr(engine, "_MOST_CHANNELS", 3)
    data = np.random.default_rng(3).standard_normal((2, 600, 50, 40)).astype("f4")
    data[:, 77, 20:] = np.nan
    polbias(write_casa("in", data, first="Q"), "out", method="none", chans=chans, box="2,3,39,48")
    assert read_paged("out.poli", "out.poli", "out").pixels.tile[3] >= 12
    np.testing.assert_allclose(values("out.poli"), np.hypot(*data)[kept, 3:49, 2:], rtol=1e-6)
