"""CASA images read through the image tool, and written tile by tile, against casatools."""

import os
import shutil
import sys
from contextlib import ExitStack

import numpy as np
import pytest

import cubes
from casapolbias import polbias, polflux
from casapolbias.casa.startup import casatools
from casapolbias.casa.tools import tile_shape
from casapolbias.io.images.reader import Reader
from images import SIGMA, assert_same, opened, sky, values, write_casa, write_fits


def random_image(name, shape, masked, kind="f"):
    rng = np.random.default_rng(1)
    data = rng.standard_normal(shape).astype("f4")
    good = (data > -1) | (np.indices(shape)[0] < shape[0] // 2) | (not masked)
    with opened() as image:
        image.fromshape(name, list(shape), type=kind, log=False)
        image.putregion(data, **{"pixelmask": good} if masked else {})
    return np.where(good, data, np.nan)


def assert_reads(name, expected):
    rng = np.random.default_rng(2)
    with ExitStack() as stack:
        read = stack.enter_context(Reader(stack).read(name).pixels.opened())
        for trial in range(40):
            ends = [sorted(rng.integers(0, n, 2)) if trial else (0, n - 1) for n in expected.shape]
            section = [range(first, last + 1, rng.integers(1, 6) if trial % 2 else 1) for first, last in ends]
            for order in "CF":  # the second time, a single plane comes from memory
                out = np.empty([len(along) for along in section], "f4", order=order)
                read(section, out)
                np.testing.assert_array_equal(out, expected[np.ix_(*section)])
                out[...] = 0
        with pytest.raises(IndexError):
            read([range(n, n + 1) for n in expected.shape], np.empty([1] * expected.ndim, "f4"))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(301, 203), (67, 45, 3, 77), (523, 389, 2), (7, 5, 1, 3)], ids=str)
def test_any_section(shape, masked):
    assert_reads("in", random_image("in", shape, masked))


def test_double_precision():
    assert_reads("in", random_image("in", (211, 190, 2), True, "d"))


def copied(source, target, **options):
    table = casatools().table()
    table.open(source)
    table.copy(target, deep=True, valuecopy=True, **options).done()
    table.done()
    shutil.copy(f"{source}/table.info", target)


def tiles_of(name):
    table = casatools().table()
    table.open(name)
    tile = tile_shape(table)
    table.done()
    return tile


def test_an_image_from_a_big_endian_machine():
    expected = random_image("in", (211, 190, 2), False)
    copied("in", "big", endian="big")
    assert_reads("big", expected)


def with_tiles(name, data, tile, **options):
    copied(write_casa("usual", data, **options), name, dminfo=storage(tile))
    assert tiles_of(name) == tile


def storage(tile):
    spec = {"DEFAULTTILESHAPE": np.int32(tile)}
    return {"*1": {"TYPE": "TiledCellStMan", "NAME": "map", "COLUMNS": ["map"], "SPEC": spec}}


def double(data, _python):
    with opened(write_casa("single", data)) as single, opened() as image:
        image.fromshape("in", list(single.shape()), single.coordsys().torecord(), type="d")
        image.putregion(single.getchunk(), single.getchunk(getmask=True))
    # The image tool sets neither unit nor beam in double precision.
    source, target = casatools().table(), casatools().table()
    source.open("single")
    target.open("in", nomodify=False)
    for key in ("units", "imageinfo"):
        target.putkeyword(key, source.getkeyword(key))
    source.done()
    target.done()


def multifile(data, python):
    write_casa("usual", data)
    with open("casarc", "w") as settings:
        settings.write("table.storage.option: multifile\n")
    script = (
        "from casapolbias.casa.startup import casatools; "
        "ia = casatools().image(); ia.open('usual'); ia.subimage('in').done(); ia.done()"
    )
    python("-c", script, env={**os.environ, "CASARCFILES": os.path.abspath("casarc")})
    assert os.path.exists("in/table.mf")


def concatenation(data, _python, mode="nomovevirtual"):
    parts = [write_casa(f"part{n}", data[:, n, None], CRVAL4=1.4e9 + 1e6 * n) for n in range(data.shape[1])]
    with opened() as image:
        image.imageconcat("in", parts, mode=mode).done()


def expression(data, _python):
    write_casa("half", data / 2)
    os.mkdir("in")
    with open("in/imageexpr.json", "w") as file:
        file.write('{"Version": 1, "DataType": "float", "ImageExpr": "2 * half", "MiscInfo": {}}')


STORED = {
    "masked": lambda data, _python: write_casa("in", data),
    "double": double,
    "odd tiles": lambda data, _python: with_tiles("in", data, (13, 7, 3, 2)),
    "copied by the table tool": lambda data, _python: copied(write_casa("usual", data), "in"),
    "multifile": multifile,
    "concatenation": concatenation,
    "concatenation with its parts inside": lambda *given: concatenation(*given, mode="copyvirtual"),
    "expression": expression,
}
_WATCHERS = []
sys.addaudithook(lambda event, arguments: event == "open" and [w.append(arguments[0]) for w in _WATCHERS])


@pytest.fixture
def seen(monkeypatch):
    """Call it to note from then on the files that Python opens, and the columns that the table tool reads."""
    files, columns, table = [], [], casatools().table

    def noting(method):
        return lambda self, columnname, *a, **k: (
            columns.append(columnname) or method(self, columnname, *a, **k)
        )

    def start():
        _WATCHERS.append(files)
        for name in ("getcell", "getcellslice", "getcol", "getcolslice", "getvarcol"):
            monkeypatch.setattr(table, name, noting(getattr(table, name)))
        return files, columns

    yield start
    _WATCHERS.clear()


@pytest.mark.parametrize("kind", STORED)
def test_every_kind_of_storage_is_read_by_the_image_tool_alone(kind, seen, python):
    data = sky(channels=3)
    data[:, 1, 20:30, 40:70] = np.nan
    STORED[kind](data, python)
    polbias(write_fits("in.fits", data), "expected")
    expected = polflux("in.fits")["rows"]
    files, columns = seen()
    polbias("in", "out")
    polbias("in", "other", outformat="fits")
    rows = polflux("in")["rows"]
    names = {os.path.basename(os.fsdecode(file)) for file in files if not isinstance(file, int)}
    assert "poli.fits" in names and not [name for name in names if name.startswith(("table.f", "table.mf"))]
    assert set(columns) <= {"MESSAGE"}  # of the history
    assert np.isnan(values("out.poli")).sum() == 300
    assert_same("out", "expected")
    assert [row["flux"] for row in rows] == pytest.approx([row["flux"] for row in expected], rel=1e-4)


@pytest.mark.parametrize("name", ["in", "part1"])
def test_an_image_that_is_open_for_writing_here_is_read_as_it_stands_and_stays_writable(name):
    data = sky(channels=2)
    concatenation(data, None) if name == "part1" else write_casa("in", data)
    with opened(name) as image:
        image.putchunk(2 * image.getchunk())
        polbias("in", "out", method="none")
        image.putchunk(image.getchunk() + 1)
    factors = np.array([1 if name == "part1" else 2, 2])[:, None, None]
    np.testing.assert_allclose(values("out.poli"), factors * np.hypot(*data[1:3]), atol=1e-4 * SIGMA)
    assert values(name).min() > 0.9


@pytest.fixture
def tiles_read(monkeypatch):
    """Call it with a tile's shape. Its list then gets the number of tiles that each getchunk touches."""

    def start(tile):
        counts, getchunk = [], casatools().image.getchunk

        def counting(self, blc=(), trc=(), *others, **options):
            if len(blc):
                counts.append(np.prod(np.floor_divide(trc, tile) - np.floor_divide(blc, tile) + 1))
            return getchunk(self, list(blc) or [-1], list(trc) or [-1], *others, **options)

        monkeypatch.setattr(casatools().image, "getchunk", counting)
        return counts

    return start


DEEP_TILE = (16, 10, 1, 40)


def deep_cube(channels):
    """Q and U in 8 tiles across the sky, whose channels repeat a few draws at rising levels."""
    data = np.tile(sky(channels=8, shape=(40, 32), peak=0)[1:3], (1, channels // 8, 1, 1))
    data *= np.linspace(1, 1.5, channels, dtype="f4")[:, None, None]
    data[:, 50, :5] = np.nan
    with_tiles("in", data, DEEP_TILE, first="Q")
    return data


def test_a_deep_cube_is_read_about_once(tiles_read, small_blocks):
    small_blocks(channels=5)
    data, counts = deep_cube(640), tiles_read(DEEP_TILE)
    polbias("in", "out", method="none")
    # Each layer of 8 tiles once, and one tile for the last pixel. The noise pass adds the layers of its
    # 8 channels and their neighbours, and at most three for each of its 3 runs, however deep the cube is.
    # The search for padding reads six lines of three channels.
    # Chunk by chunk, it would be 8 times the whole.
    whole = 2 * 8 * 640 // 40
    assert whole < sum(counts) <= whole + 1 + 2 * 8 * (8 * 2 + 3 * 3) + 2 * 3 * (3 * 2 + 3 * 4)
    np.testing.assert_allclose(values("out.poli"), np.hypot(*data), rtol=1e-6)


def test_a_deep_cube_is_read_although_its_scratch_files_find_no_room(small_blocks, monkeypatch):
    small_blocks(channels=5)
    data, pwrite, written = deep_cube(160), os.pwrite, []

    def filling_up(file, rows, offset):
        written.append(offset)
        if len(written) > 700:
            raise OSError(28, "No space left on device")
        return pwrite(file, rows.cast("B")[: 8 if len(written) == 500 else None], offset)

    monkeypatch.setattr(os, "pwrite", filling_up)
    polbias("in", "out", method="none", chans="3~150")
    assert len(written) > 700
    np.testing.assert_allclose(values("out.poli"), np.hypot(*data)[3:151], rtol=1e-6)


def test_a_band_in_deep_tiles_gives_the_maps_of_its_fits_file(small_blocks):
    small_blocks(channels=5)
    z = cubes.thin(3.0, 40) * (np.arange(64) < 20) + cubes.noise(1, 64)
    cubes.write_cube("usual", z, write=write_casa)
    copied("usual", "in", dminfo=storage((16, 10, 1, 24)))
    maps, expected = (cubes.band_maps(name)[1] for name in ("in", cubes.write_cube("in.fits", z)))
    for name in expected:
        np.testing.assert_allclose(maps[name], expected[name], atol=1e-2, err_msg=name)


@pytest.mark.parametrize(("chans", "kept"), [("", np.s_[:]), ("5~570", np.s_[5:571])])
def test_thin_chunks_fill_the_deep_tiles_of_a_product(chans, kept, small_blocks):
    small_blocks(channels=3)
    data = np.random.default_rng(3).standard_normal((2, 600, 50, 40)).astype("f4")
    data[:, 77, 20:] = np.nan
    polbias(write_casa("in", data, first="Q"), "out", method="none", chans=chans, box="2,3,39,48")
    assert tiles_of("out.poli")[3] >= 12
    np.testing.assert_allclose(values("out.poli"), np.hypot(*data)[kept, 3:49, 2:], rtol=1e-6)
