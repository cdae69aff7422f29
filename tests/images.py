"""Inputs written by astropy and casatools, and outputs read by casatools: never by the code under test."""

import hashlib
import os
import struct
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

import skies
from casapolbias import PolbiasError
from casapolbias.casa.startup import casatools

SIGMA = 1e-4
CELL = 1 / 3600
STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}


def sky(seed=1, channels=1, shape=(96, 112), length=3.0, peak=30.0):
    """I, Q, U and V as (Stokes, channel, y, x): noise of SIGMA, and a source polarised by 10% at +30°."""
    rng = np.random.default_rng(seed)
    source = peak * skies.blob(shape, 10)
    planes = []
    for _ in range(channels):
        z = source * np.exp(2j * np.radians(30)) + skies.noise(rng, shape, length)
        other = skies.noise(rng, shape, length)
        planes.append([10 * source + other.real, z.real, z.imag, other.imag])
    return (SIGMA * np.swapaxes(planes, 0, 1)).astype(np.float32)


def hdu(data, order="xysf", first="I", unit="Jy/beam", beam=(3.0, 2.0, 30.0), kind=fits.PrimaryHDU, **cards):
    """`order` lists the FITS axes: x, y, s(tokes), f(requency), d(epth, for the channels) and e(xtra)."""
    code = STOKES_CODES[first]
    axes = {
        "x": ("RA---SIN", 150.0, -CELL, data.shape[3] // 2 + 1, "deg"),
        "y": ("DEC--SIN", 30.0, CELL, data.shape[2] // 2 + 1, "deg"),
        "s": ("STOKES", code, np.sign(code), 1, ""),
        "f": ("FREQ", 1.4e9, 1e6, 1, "Hz"),
        "d": ("FDEP", -10.0, 5.0, 1, "rad/m2"),
        "e": ("EXTRA", 1.0, 1.0, 1, ""),
    }
    letters = "s" + ("d" if "d" in order else "f") + "yxe"
    absent = "".join(letter for letter in letters if letter not in order)
    arranged = data[..., None].transpose([letters.index(letter) for letter in absent + order[::-1]])
    result = kind(np.ascontiguousarray(arranged[(0,) * len(absent)]))
    for n, letter in enumerate(order, 1):
        result.header.update(
            zip((f"{key}{n}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX", "CUNIT")), axes[letter])
        )
    result.header.update(RADESYS="FK5", EQUINOX=2000.0, SPECSYS="LSRK", **({"BUNIT": unit} if unit else {}))
    if beam:
        result.header.update(BMAJ=beam[0] * CELL, BMIN=beam[1] * CELL, BPA=beam[2])
    result.header.update(cards)
    return result


def write_fits(name, data=None, **options):
    hdu(sky() if data is None else data, **options).writeto(name, overwrite=True)
    return name


def write_each(data, labels="QU", prefix="", **options):
    """A FITS file for each of some Stokes planes."""
    return [write_fits(f"{prefix}{s}.fits", data["IQUV".index(s), None], first=s, **options) for s in labels]


def write_casa(name, data=None, **options):
    """NaN becomes a masked pixel with a wild value beneath."""
    with opened() as image:
        image.fromfits(name, write_fits(f"{name}.tmp", data, **options), overwrite=True)
        values = image.getchunk()
        image.putchunk(np.where(np.isnan(values), 1e3, values))
    os.remove(f"{name}.tmp")
    return name


def write_miriad(name, data, order="xyfs", **given):
    """The layout of MIRIAD's own files: NaN becomes a flagged pixel with a wild value beneath."""
    stokes, channels, height, width = data.shape
    cell = np.radians(CELL)
    items = {"naxis": 4, "bunit": "JY/BEAM", "epoch": np.float32(2000), "bpa": np.float32(30)}
    items.update(bmaj=np.float32(3 * cell), bmin=np.float32(2 * cell), restfreq=1.4)
    axes = [
        ("RA---SIN", width, np.radians(150), -cell, width // 2 + 1.0),
        ("DEC--SIN", height, np.radians(30), cell, height // 2 + 1.0),
        ("FREQ", channels, 1.4, 1e-3, 1.0),
        ("STOKES", stokes, 1.0, 1.0, 1.0),
    ]
    for n, axis in enumerate((axes["xyfs".index(letter)] for letter in order), 1):
        items.update(zip((f"{key}{n}" for key in ("ctype", "naxis", "crval", "cdelt", "crpix")), axis))
    data = data.transpose(["sfyx".index(letter) for letter in order[::-1]])
    header = b""
    for key, value in {**items, **given}.items():
        if isinstance(value, str):
            body = struct.pack(">i", 1) + value.encode()
        else:
            layout, code = {int: (">ii", 2), np.float32: (">if", 4)}.get(type(value), (">i4xd", 5))
            body = struct.pack(layout, code, value)
        header += key.encode().ljust(15, b"\0") + bytes([len(body)]) + body + bytes(-len(body) % 16)
    good = np.isfinite(data).ravel()
    words = np.pad(good, (0, -good.size % 31)).reshape(-1, 31) @ (1 << np.arange(31))
    os.mkdir(name)
    Path(name, "header").write_bytes(header)
    Path(name, "image").write_bytes(
        struct.pack(">i", 4) + np.nan_to_num(data, nan=1e3).astype(">f4").tobytes()
    )
    Path(name, "mask").write_bytes(struct.pack(">i", 2) + words.astype(">i4").tobytes())
    return name


@contextmanager
def opened(name=None):
    image = casatools().image()
    try:
        if name:
            image.open(str(name))
        yield image
    finally:
        image.done()


def read(name):
    """`values` is (channel, y, x) with NaN where masked. `raw` keeps the file's axes and ignores the mask."""
    with opened(name) as image:
        raw, good = image.getchunk(), image.getchunk(getmask=True)
        system = image.coordsys()
        x, y = (int(axis) for axis in system.findcoordinate("direction")["pixel"])
        result = SimpleNamespace(
            raw=raw,
            good=good,
            values=np.moveaxis(np.where(good, raw, np.nan), (y, x), (-2, -1)).reshape(
                -1, raw.shape[y], raw.shape[x]
            ),
            unit=image.brightnessunit(),
            stokes=list(system.stokes()),
            axes=list(system.axiscoordinatetypes(False)),
            frames=list(system.referencecode()),
            corner=image.toworld([0] * raw.ndim)["numeric"],
            beam=image.restoringbeam(),
            history=" ".join(image.history(list=False)),
            keywords=image.miscinfo(),
        )
        system.done()
    return result


def values(name):
    return read(name).values


def assert_same(name, reference, scale=1.0, tolerance=1e-3):
    """Two runs' intensities agree to a share of SIGMA, and their angles wherever there is signal."""
    expected = values(f"{reference}.poli")
    np.testing.assert_allclose(values(f"{name}.poli") / scale, expected, rtol=1e-5, atol=tolerance * SIGMA)
    turn = skies.angle_difference(values(f"{name}.pola"), values(f"{reference}.pola"))
    assert np.abs(turn[expected > 5 * SIGMA]).max() < 10 * tolerance


def contents(folder="."):
    """A checksum of every file, and the names of the folders."""
    return {
        str(path): hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
        for path in Path(folder).rglob("*")
    }


@contextmanager
def refused(match):
    """With a clear error, and with nothing written or changed."""
    before = {name: value for name, value in contents().items() if "table.lock" not in name}
    with pytest.raises(PolbiasError, match=match):
        yield
    assert {name: value for name, value in contents().items() if "table.lock" not in name} == before
