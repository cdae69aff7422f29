"""The kernels give the same bits on every instruction set: those of this CPU, and NEON in an emulator."""

import ast
import re
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cubes
import skies
from casapolbias.arrays.planes import PixelBeam, Window, has_measurement
from casapolbias.faraday import synthesis as transform
from casapolbias.faraday.band import Band, Depths
from casapolbias.faraday.prediction import predict
from casapolbias.faraday.synthesis import synthesise
from casapolbias.kernels import native
from casapolbias.maps.products import PRODUCTS
from casapolbias.noise.correlation import Correlation
from casapolbias.noise.model import NoiseSpec

pytestmark = pytest.mark.skipif(native.library is None, reason="the C kernels were not compiled")

ROOT = Path(__file__).resolve().parents[2]
SOURCES = [path for path in (ROOT / "casapolbias" / "kernels").glob("*.c") if path.name != "module.c"]
FLAGS = ast.literal_eval(re.search(r"^FLAGS = (.*)", (ROOT / "setup.py").read_text(), re.MULTILINE)[1])
CROSS_COMPILERS = {"gcc": ["aarch64-linux-gnu-gcc"], "clang": ["clang", "--target=aarch64-linux-gnu"]}


def results():
    """Maps that take every kernel, on sides that no vector's width divides."""
    rng, shape, maps = np.random.default_rng(1), (67, 91), []
    for method, length in (("mmf", 0), ("adaptive", 3)):
        z = skies.noise(rng, shape, length) + 30 * skies.blob(shape, 10) * skies.turbulent(rng, shape, 4)
        z[10:20, 30:50] = np.nan
        total = {"I": (np.arange(shape[1]) / 9 + skies.noise(rng, shape, length).real).astype(np.float32)}
        spec = NoiseSpec([1.0], [1.0], length)
        found = skies.whole_maps(z.astype(np.complex64), method, spec, total, products=tuple(PRODUCTS))
        maps += [*skies.products_of(found).values(), has_measurement(*np.float32([z.real, z.imag]))]
    frequencies, window = cubes.FREQUENCIES[::2], Window(0, 21, 0, 45)
    band = Band(np.arange(16), frequencies, np.ones(16), np.full(16, 1e6), (0.3,))
    depths = Depths.for_band(band, (-200, 200))
    z = cubes.thin(2.0, 40, frequencies=frequencies) + cubes.thin(1.5, -90, frequencies=frequencies)
    z = z + cubes.noise(2, window.shape, 16)
    planes = np.stack([z.real, z.imag], axis=1).astype(np.float32)
    found = predict(planes, window, window, band, depths, Correlation.gaussian(PixelBeam(3, 3, 0)))
    return [*maps, found.rm, found.phase, found.strength, found.further, *synthesise(planes, band, depths)]


def assert_equal(maps, expected):
    assert len(maps) == len(expected)
    for one, other in zip(maps, expected):
        assert np.isfinite(other).any()
        np.testing.assert_array_equal(one, other)


def test_each_set_that_this_cpu_has_is_built_and_the_widest_is_used():
    if not Path("/proc/cpuinfo").exists() or "sse2" not in native.LIBRARIES:
        pytest.skip("this is not Linux on x86-64")
    flags = Path("/proc/cpuinfo").read_text().split()
    sets = [
        name for name, flag in (("sse2", "sse2"), ("avx2", "avx2"), ("avx512", "avx512f")) if flag in flags
    ]
    assert list(native.LIBRARIES) == sets
    assert native.library is native.LIBRARIES[sets[-1]]


@pytest.mark.parametrize("name", list(native.LIBRARIES)[:-1])
def test_narrower_sets_give_the_same_bits(name, monkeypatch):
    expected = results()
    monkeypatch.setattr(native, "library", native.LIBRARIES[name])
    assert_equal(results(), expected)


def test_the_faraday_kernels_give_the_same_bits_in_small_parts(monkeypatch):
    expected = results()
    monkeypatch.setattr(transform, "_TERMS_PER_CALL", 1)
    assert_equal(results(), expected)


def call_in(server, name, arguments):
    """As `native.call`, in the process of kernel_server.c. A kernel may pass the end of a view."""
    words = [each if isinstance(each, (np.ndarray, list)) else int(each) for each in arguments]
    words += [0] * (24 - len(words))
    pointers, owners, size = [], {}, 1024  # bytes, for the arguments and the lists
    for place, word in enumerate(words):  # which grow by the items of each list
        if isinstance(word, list):
            words[place] = 8 * len(words)
            words += word
        elif isinstance(word, np.ndarray):
            owner = word
            while isinstance(owner.base, np.ndarray):
                owner = owner.base
            if id(owner) not in owners:
                owners[id(owner)] = size, owner.ravel("K").view(np.uint8)
                size += -(-owner.nbytes // 64) * 64
            words[place] = owners[id(owner)][0] + word.ctypes.data - owner.ctypes.data
        pointers += [place] * isinstance(word, (list, np.ndarray))
    block = np.zeros(size, np.uint8)
    block[: 8 * len(words)] = np.int64(words).view(np.uint8)
    for start, memory in owners.values():
        block[start : start + len(memory)] = memory
    server.stdin.write(struct.pack(f"32s{2 + len(pointers)}q", name.encode(), size, len(pointers), *pointers))
    server.stdin.write(block.data)
    server.stdin.flush()
    assert server.stdout.readinto(block.data) == size
    for start, memory in owners.values():
        if memory.flags.writeable:
            memory[:] = block[start : start + len(memory)]


@pytest.mark.slow
@pytest.mark.parametrize("compiler", CROSS_COMPILERS)
def test_neon_gives_the_same_bits(compiler, monkeypatch):
    command = CROSS_COMPILERS[compiler]
    if not all(map(shutil.which, (command[0], "aarch64-linux-gnu-gcc", "qemu-aarch64"))):
        pytest.skip("it needs a compiler and qemu for aarch64; see .ci/run")
    sources = [*SOURCES, Path(__file__).with_name("kernel_server.c")]
    subprocess.run([*command, *FLAGS, "-Wall", "-Werror", "-rdynamic", *sources, "-o", "server"], check=True)
    expected, called = results(), set()
    emulator = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "./server"]
    with subprocess.Popen(emulator, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        monkeypatch.setattr(
            native, "call", lambda name, *given: called.add(name) or call_in(server, name, given)
        )
        assert_equal(results(), expected)
    assert called == set(re.findall(r"KERNEL void (\w+)", "".join(path.read_text() for path in SOURCES)))
