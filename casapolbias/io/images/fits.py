"""FITS images: plain, gzipped or tile-compressed, in the primary array or an extension.

astropy reads the headers, and is imported with this module. The pixels are mapped into memory directly.
"""

from __future__ import annotations

import gzip
import math
import os
import re
import tempfile
import warnings
import zlib
from contextlib import contextmanager
from typing import IO, Any, Iterator, Mapping, Sequence

import numpy as np
from astropy.io import fits

from ...arrays.units import degrees_per
from ...errors import PolbiasError
from ...limits import MAX_UNPACKED_BYTES, check_shape
from ..files import require_space
from ..text import is_gzipped
from .fits_axes import tabulated_axes
from .image_file import Cards, ImageFile, is_coordinate, truncated
from .pixels import RawPixels

# The places where FITS writers keep beams. Each reader gives (channel, Stokes plane, 3) in degrees.

_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*([-+.\dEe]+)")
_NUMBERED = re.compile(r"BMAJ(\d+)")


def beams_in_table(table: Any, name: str) -> np.ndarray:
    """From the BEAMS extension that CASA writes."""
    try:
        rows, units = table.data, {column.name.upper(): column.unit for column in table.columns}
        channels = np.ravel(rows["CHAN"]) if "CHAN" in units else np.arange(len(rows))
        planes = np.ravel(rows["POL"]) if "POL" in units else np.zeros(len(rows), int)
        if not channels.any():  # as some writers leave it; the rows of each plane are then in order
            channels = np.array([np.count_nonzero(planes[:row] == plane) for row, plane in enumerate(planes)])
        if len(set(zip(channels, planes))) < len(rows):
            raise ValueError("it has two beams for one channel")
        if min(channels.min(), planes.min()) < 0 or max(channels.max(), planes.max()) >= len(rows):
            raise ValueError("a channel or Stokes plane is out of range")
        beams = np.zeros((channels.max() + 1, planes.max() + 1, 3))
        for n, key in enumerate(("BMAJ", "BMIN", "BPA")):
            factor = degrees_per(units[key] or ("deg" if key == "BPA" else "arcsec"))
            beams[channels, planes, n] = np.ravel(rows[key]).astype(float) * (factor or math.nan)
    except (KeyError, IndexError, ValueError, TypeError, AttributeError) as error:
        raise PolbiasError(
            f"{name} has a BEAMS table that cannot be read ({error}). Export it again."
        ) from error
    return beams


def beams_in_cards(
    cards: Mapping[str, Any], history: Sequence[str], shape: Sequence[int], name: str, notes: list[str]
) -> np.ndarray | None:
    """From numbered cards, from the usual ones, or from an AIPS history. Doubts are added to `notes`."""
    common = _beam(cards, "BMAJ", "BMIN", "BPA") or _beam(cards, "CLEANBMJ", "CLEANBMN", "CLEANBPA")
    common = common or _last_in_history(history)
    numbers = {int(match[1]): match[1] for match in map(_NUMBERED.fullmatch, cards) if match}
    if numbers:
        # Most writers count from 1, and some from 0.
        channels = range(0 not in numbers, (0 not in numbers) + _channels(cards, shape))
        if max(numbers) < channels.stop:
            each = [
                _beam(cards, *(f"{stem}{numbers.get(n)}" for stem in ("BMAJ", "BMIN", "BPA")))
                for n in channels
            ]
            if len(numbers) < len(channels):
                notes.append(
                    f"{name} has numbered beams for only {len(numbers)} of its {len(channels)} channels. "
                    "The others are left without one, unless you give inputbeam."
                )
            return np.array([[beam or (0, 0, 0)] for beam in each], float)
        notes.append(
            f"{name} has beams up to BMAJ{numbers[max(numbers)]}, but {len(channels)} channels, as if it "
            "was cut from a larger cube. They were ignored, so fluxes in Jy may be wrong. "
            "Number them anew, remove them, or give inputbeam."
        )
    if cards.get("CASAMBM") is True:
        used = "The one beam of its header serves all channels" if common else "It was taken to have no beam"
        notes.append(
            f"{name} announces a beam for each channel, but their table is missing, as if it was cut off "
            f"or not copied. {used}, so fluxes in Jy may be wrong. Export it again, or give inputbeam."
        )
    return np.array([[common]], float) if common else None


def _channels(cards: Mapping[str, Any], shape: Sequence[int]) -> int:
    on_sky_or_stokes = re.compile(r"STOKES|RA\b|DEC\b|.LON|.LAT")
    kinds = [str(cards.get(f"CTYPE{n}", "RA" * (n < 3))).upper() for n in range(1, len(shape) + 1)]
    return math.prod(length for length, kind in zip(shape, kinds) if not on_sky_or_stokes.match(kind))


def _beam(cards: Mapping[str, Any], *keys: str) -> tuple[float, float, float] | None:
    try:
        major = float(cards.get(keys[0], 0))
        return (major, float(cards.get(keys[1], major)), float(cards.get(keys[2], 0))) if major > 0 else None
    except ValueError:
        return None


def _last_in_history(history: Sequence[str]) -> tuple[float, float, float] | None:
    found = [match.groups() for match in map(_AIPS_BEAM.search, history) if match]
    return _beam(dict(zip("abc", found[-1])), *"abc") if found else None


_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNPACKED_AT_ONCE = 2**24  # bytes
# These hold for all extensions, also where INHERIT does not say so.
_OF_THE_WHOLE_FILE = re.compile(
    r"POL_?C?CONV|BMAJ|BMIN|BPA|OBJECT|TELESCOP|OBSERVER|DATE-OBS|EQUINOX|RADESYS"
)
_NEVER_INHERITED = re.compile(r"SIMPLE|EXTEND|NAXIS\d*|BSCALE|BZERO|BLANK|EXTNAME|EXTVER|CHECKSUM|DATASUM")
_STOKES_NAME = re.compile(r"(?:STOKES)?[ _-]?([IQUV])")
_ERROR_NAME = re.compile(r"(?:ERROR|ERR|NOISE|RMS)[ _-]?([QU])")
# What astropy raises for a damaged file.
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, EOFError, fits.VerifyError)


def unpacked(path: str, name: str, scratch: str) -> str:
    """The path of a plain FITS file: `path` itself, or its gunzipped copy in the folder `scratch`."""
    if not is_gzipped(path):
        return path
    try:
        with gzip.open(path) as source, _scratch_file(scratch) as target, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _require_room(name, scratch, 0, fits.Header.fromfile(source).data_size)
            source.seek(0)
            while data := source.read(_UNPACKED_AT_ONCE):
                _require_room(name, scratch, target.tell(), len(data))
                target.write(data)
    except PolbiasError:
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile, ValueError, TypeError, KeyError) as error:
        raise PolbiasError(f"{name} is truncated or damaged ({error}). Copy it again.") from error
    return target.name


def named_planes(path: str, name: str) -> tuple[list[str], dict[str, str]]:
    """In a file with an extension for each Stokes plane: their names, and those of Q's and U's errors."""
    with _opened(path, name) as hdus:
        names = [hdu.name.upper() for hdu in hdus if _is_image(hdu)]
    planes = {match[1]: match[0] for match in map(_STOKES_NAME.fullmatch, names) if match}
    errors = {match[1]: match[0] for match in map(_ERROR_NAME.fullmatch, names) if match}
    return (list(planes.values()), errors) if {"Q", "U"} <= planes.keys() else ([], {})


def read_fits(path: str, extension: str | None, name: str, scratch: str) -> ImageFile:
    """Describe an image of a plain FITS file. A tile-compressed one is unpacked into `scratch`."""
    with _opened(path, name) as hdus:
        hdu = _chosen(hdus, extension, name)
        cards, history = _cards(hdu.header)
        shape = tuple(hdu.shape[::-1])
        check_shape(name, shape)
        if hdu is not hdus[0]:
            _inherit(cards, _cards(hdus[0].header)[0], hdus[0].shape in ((), hdu.shape))
        is_compressed = isinstance(hdu, fits.CompImageHDU)
        pixels = (
            _decompressed(hdu, cards, name, scratch) if is_compressed else _mapped(hdu, cards, path, name)
        )
        tables = [other for other in hdus if type(other) is fits.BinTableHDU]
        notes: list[str] = []
        listed = [table for table in tables if table.name.upper() == "BEAMS"]
        beams = (
            beams_in_table(listed[-1], name) if listed else beams_in_cards(cards, history, shape, name, notes)
        )
        label = _STOKES_NAME.fullmatch(hdu.name.upper())
        return ImageFile(
            handle="",
            pixels=pixels,
            unit=str(cards.get("BUNIT", "")),
            beams=beams,
            keywords={key.lower(): value for key, value in cards.items() if not is_coordinate(key)},
            history=history,
            object_name=str(cards.get("OBJECT", "")),
            label=label[1] if label else "",
            notes=notes,
            cards=Cards(
                {key: value for key, value in cards.items() if is_coordinate(key)},
                shape,
                tabulated_axes(cards, hdus, shape),
            ),
            opens_in_casa=hdu is hdus[0],
        )


@contextmanager
def _opened(path: str, name: str) -> Iterator[fits.HDUList]:
    # astropy would take a name for an address or expand it, so it is given the open file.
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus:
                yield hdus
        except PolbiasError:
            raise
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # the disk's fault, not the file's
                raise
            cause = " ".join(str(error).split()).rstrip(".")[:200]
            raise PolbiasError(f"{name} is truncated or damaged ({cause}). Copy it again.") from error


def _is_image(hdu: Any) -> bool:
    kinds = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
    return (
        isinstance(hdu, kinds)
        and not isinstance(hdu, fits.GroupsHDU)
        and len(hdu.shape) > 1
        and all(hdu.shape)
    )


def _chosen(hdus: fits.HDUList, extension: str | None, name: str) -> Any:
    images = {index: hdu for index, hdu in enumerate(hdus) if _is_image(hdu)}
    wanted, _, version = (part.strip() for part in (extension or "").upper().partition(","))
    for index, hdu in images.items():
        if extension is None or (wanted in (str(index), hdu.name.upper()) and version in ("", str(hdu.ver))):
            return hdu
    if images:
        choices = ", ".join(f"[{hdu.header.get('EXTNAME') or index}]" for index, hdu in images.items())
        raise PolbiasError(f"{name}: there is no image in [{extension}]. Choose from {choices}.")
    raise PolbiasError(
        f"{name} holds no image, only tables, visibilities, a spectrum or a damaged header. "
        "Give a map of the sky."
    )


def _cards(header: fits.Header) -> tuple[dict[str, Any], list[str]]:
    """The values by their keywords in capitals, and the history."""
    cards: dict[str, Any] = {}
    history = []
    for card in header.cards:
        key = card.keyword.upper()
        try:
            value = card.value
        except fits.VerifyError:
            card.verify("silentfix+ignore")  # it becomes text, which a coordinate then refuses
            value = card.value
        # Of a repeated keyword astropy's header gives the first, but its WCS takes the last.
        counts = key not in ("", "COMMENT") and (key not in cards or is_coordinate(key))
        if key == "HISTORY":
            history.append(str(value))
        elif counts and isinstance(value, (str, int, float)):
            cards[key] = value
    return cards, history


def _inherit(cards: dict[str, Any], primary: dict[str, Any], shapes_fit: bool) -> None:
    everything = cards.get("INHERIT") is True
    coordinates = "CTYPE1" not in cards and (shapes_fit or everything)
    if "BUNIT" in primary and re.fullmatch(
        f"{_STOKES_NAME.pattern}|{_ERROR_NAME.pattern}", str(cards.get("EXTNAME")).upper()
    ):
        cards["BUNIT"] = cards.get("BUNIT") or primary["BUNIT"]
    for key, value in primary.items():
        is_due = coordinates if is_coordinate(key) else everything and not _NEVER_INHERITED.fullmatch(key)
        if is_due or _OF_THE_WHOLE_FILE.fullmatch(key):
            cards.setdefault(key, value)


def _raw(path: str, offset: int, dtype: str, shape: tuple[int, ...], cards: dict[str, Any]) -> RawPixels:
    blank = (
        cards["BLANK"] if isinstance(cards.get("BLANK"), (int, float)) else None
    )  # some write it on floats
    return RawPixels(
        path, offset, dtype, shape, float(cards.get("BSCALE", 1)), float(cards.get("BZERO", 0)), blank
    )


def _mapped(hdu: Any, cards: dict[str, Any], path: str, name: str) -> RawPixels:
    offset, dtype, shape = hdu.fileinfo()["datLoc"], _DTYPES[cards["BITPIX"]], tuple(hdu.shape[::-1])
    if min(shape) < 0 or offset + math.prod(shape) * np.dtype(dtype).itemsize > os.path.getsize(path):
        raise truncated(name, shape)
    return _raw(path, offset, dtype, shape, cards)


def _decompressed(hdu: Any, cards: dict[str, Any], name: str, scratch: str) -> RawPixels:
    dtype, shape = _DTYPES[cards["BITPIX"]], hdu.shape
    _require_room(name, scratch, 0, math.prod(shape) * np.dtype(dtype).itemsize)
    try:
        source = hdu.section if hasattr(hdu, "section") else hdu.data  # astropy 5.2 unpacks only the whole
        depth = getattr(hdu, "tile_shape", shape)[-2]
        rows = max(_UNPACKED_AT_ONCE // (8 * shape[-1] * depth), 1) * depth
        with _scratch_file(scratch) as target:
            for plane in np.ndindex(*shape[:-2]):
                for start in range(0, shape[-2], rows):
                    target.write(np.asarray(source[(*plane, slice(start, start + rows))], dtype).tobytes())
    except OSError:
        raise
    except Exception as error:  # each of astropy's codecs has its own class
        if "1D, 2D, or 3D" in str(error):
            raise PolbiasError(
                f"{name} is tile-compressed with {len(shape)} axes, and this astropy unpacks only three. "
                "Run funpack first."
            ) from error
        raise truncated(name, shape[::-1]) from error
    return _raw(target.name, 0, dtype, tuple(shape[::-1]), cards)


@contextmanager
def _scratch_file(folder: str) -> Iterator[IO[bytes]]:
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".unpacked", delete=False) as file:
        os.chmod(file.name, os.stat(folder).st_mode & 0o666)  # workers may run as another user
        yield file


def _require_room(name: str, scratch: str, written: int, more: int) -> None:
    if written + more > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 2**30
        raise PolbiasError(f"{name} unpacks to over {limit} GiB, which is the limit. Unpack it first.")
    require_space(scratch, [more], f"unpacking {name}")
