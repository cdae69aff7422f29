"""FITS images: plain, gzipped or tile-compressed, in the primary array or an extension.

astropy reads the headers, and is imported with this module. The pixels are mapped into memory directly,
since CASA's image tool reads them 20 times more slowly than astropy.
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
from .cards import find_channel_axis, is_coordinate, standard_cards
from .fits_axes import read_axis_tables
from .image_file import ImageFile, truncation_error
from .pixels import RawPixels

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_UNPACKED_AT_ONCE = 2**24  # bytes
# These cards of the primary header hold for all extensions, also where INHERIT does not say so.
_ALWAYS_INHERITED = re.compile(r"POL_?C?CONV|BMAJ|BMIN|BPA|OBJECT|TELESCOP|OBSERVER|DATE-OBS|EQUINOX|RADESYS")
_NEVER_INHERITED = re.compile(r"SIMPLE|EXTEND|NAXIS\d*|BSCALE|BZERO|BLANK|EXTNAME|EXTVER|CHECKSUM|DATASUM")
_STOKES_EXTENSION = re.compile(r"(?:STOKES)?[ _-]?([IQUV])")
_ERROR_EXTENSION = re.compile(r"(?:ERROR|ERR|NOISE|RMS)[ _-]?([QU])")
_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*([-+.\dEe]+)")
# What astropy raises for a damaged file.
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, EOFError, fits.VerifyError)


def read_fits(path: str, extension: str | None, name: str, scratch: str) -> ImageFile:
    """Read the header of an image in a FITS file that is not gzipped: the first, or that in `extension`.

    `name` is for messages. A tile-compressed image is unpacked into the folder `scratch`.
    """
    with _open_fits(path, name) as hdus:
        hdu = _choose_image(hdus, extension, name)
        header, history = _values_and_history(hdu.header)
        shape = tuple(hdu.shape[::-1])
        check_shape(name, shape)
        if hdu is not hdus[0]:
            _inherit_cards(header, _values_and_history(hdus[0].header)[0], hdus[0].shape in ((), hdu.shape))
        label = _STOKES_EXTENSION.fullmatch(hdu.name.upper())
        file = ImageFile(
            pixels=_pixels(hdu, header, path, name, scratch),
            unit=str(header.get("BUNIT", "")),
            beams=None,
            keywords={key.lower(): value for key, value in header.items() if not is_coordinate(key)},
            history=history,
            object_name=str(header.get("OBJECT", "")),
            label=label[1] if label else "",
            opens_in_casa=hdu is hdus[0],
            cards=standard_cards(header, len(shape)),
            axis_tables=read_axis_tables(header, hdus, shape),
        )
        tables = [
            other for other in hdus if type(other) is fits.BinTableHDU and other.name.upper() == "BEAMS"
        ]
        file.beams = _beams_in_table(tables[-1], name) if tables else _beams_in_header(header, file, name)
        return file


def gunzip(path: str, name: str, scratch: str) -> str:
    """Return `path` itself, or for a gzipped file the path of an unpacked copy in the folder `scratch`."""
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


def stokes_extensions(path: str, name: str) -> tuple[list[str], dict[str, str]]:
    """Return the names of the extensions that hold Stokes planes, and of the errors by 'Q' and 'U'.

    Both are empty unless Q and U each have an extension, as in SOFIA's files.
    """
    with _open_fits(path, name) as hdus:
        names = [hdu.name.upper() for hdu in hdus if _is_image(hdu)]
    planes = {match[1]: match[0] for match in map(_STOKES_EXTENSION.fullmatch, names) if match}
    errors = {match[1]: match[0] for match in map(_ERROR_EXTENSION.fullmatch, names) if match}
    return (list(planes.values()), errors) if {"Q", "U"} <= planes.keys() else ([], {})


@contextmanager
def _open_fits(path: str, name: str) -> Iterator[fits.HDUList]:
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
    has_array = isinstance(hdu, kinds) and not isinstance(hdu, fits.GroupsHDU)
    return has_array and len(hdu.shape) > 1 and all(hdu.shape)


def _choose_image(hdus: fits.HDUList, extension: str | None, name: str) -> Any:
    """`extension` is a number, a name, or a name and a version as in 'SCI,2'."""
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


def _values_and_history(header: fits.Header) -> tuple[dict[str, Any], list[str]]:
    """Return the values by their keywords in capitals, and the lines of the history."""
    values: dict[str, Any] = {}
    history = []
    for card in header.cards:
        key = card.keyword.upper()
        try:
            value = card.value
        except fits.VerifyError:
            card.verify("silentfix+ignore")  # it becomes text, which is refused if it is a coordinate
            value = card.value
        # Of a repeated keyword astropy's header gives the first, but its WCS takes the last.
        counts = key not in ("", "COMMENT") and (key not in values or is_coordinate(key))
        if key == "HISTORY":
            history.append(str(value))
        elif counts and isinstance(value, (str, int, float)):
            values[key] = value
    return values, history


def _inherit_cards(header: dict[str, Any], primary: dict[str, Any], shapes_agree: bool) -> None:
    """Add to an extension's header those cards of the primary header that hold for it too."""
    inherits_all = header.get("INHERIT") is True
    inherits_coordinates = "CTYPE1" not in header and (shapes_agree or inherits_all)
    extension = str(header.get("EXTNAME")).upper()
    if "BUNIT" in primary and (
        _STOKES_EXTENSION.fullmatch(extension) or _ERROR_EXTENSION.fullmatch(extension)
    ):
        header["BUNIT"] = header.get("BUNIT") or primary["BUNIT"]
    for key, value in primary.items():
        inherits = inherits_coordinates if is_coordinate(key) else inherits_all
        if (inherits and not _NEVER_INHERITED.fullmatch(key)) or _ALWAYS_INHERITED.fullmatch(key):
            header.setdefault(key, value)


def _pixels(hdu: Any, header: Mapping[str, Any], path: str, name: str, scratch: str) -> RawPixels:
    dtype, shape = _DTYPES[header["BITPIX"]], tuple(hdu.shape[::-1])
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if isinstance(hdu, fits.CompImageHDU):
        _require_room(name, scratch, 0, size)
        path, offset = _decompress(hdu, dtype, name, scratch), 0
    else:
        offset = hdu.fileinfo()["datLoc"]
        if min(shape) < 0 or offset + size > os.path.getsize(path):
            raise truncation_error(name, shape)
    # The standard allows BLANK only for integers, but some programs write it for floats too.
    blank = header["BLANK"] if isinstance(header.get("BLANK"), (int, float)) else None
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    return RawPixels(path, offset, dtype, shape, scale, zero, blank)


def _decompress(hdu: Any, dtype: str, name: str, scratch: str) -> str:
    """Write the bare pixels of a tile-compressed image to a scratch file, and return its path."""
    shape = hdu.shape
    try:
        source = hdu.section if hasattr(hdu, "section") else hdu.data  # astropy 5.2 unpacks only the whole
        tile_height = getattr(hdu, "tile_shape", shape)[-2]
        rows = max(_UNPACKED_AT_ONCE // (8 * shape[-1] * tile_height), 1) * tile_height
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
        raise truncation_error(name, shape[::-1]) from error
    return target.name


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


def _beams_in_table(table: Any, name: str) -> np.ndarray:
    """Read the BEAMS extension that CASA writes, as (channel, Stokes, 3) in degrees."""
    try:
        rows, units = table.data, {column.name.upper(): column.unit for column in table.columns}
        channels = np.ravel(rows["CHAN"]) if "CHAN" in units else np.arange(len(rows))
        planes = np.ravel(rows["POL"]) if "POL" in units else np.zeros(len(rows), int)
        if not channels.any():  # some writers leave CHAN at 0; the rows of each plane are then in order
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


def _beams_in_header(header: Mapping[str, Any], file: ImageFile, name: str) -> np.ndarray | None:
    """Read numbered cards, the usual ones, Obit's or an AIPS history, as (channel, 1, 3) in degrees."""

    def beam_in(keys: Sequence[str], number: str = "") -> tuple[float, float, float] | None:
        return _beam(*(header.get(key + number) for key in keys))

    keys = ("BMAJ", "BMIN", "BPA")
    numbers = {int(key[4:]): key[4:] for key in header if re.fullmatch(r"BMAJ\d+", key)}
    if numbers:
        first = 0 if 0 in numbers else 1
        _, count = find_channel_axis(file.cards, file.pixels.shape)
        if max(numbers) < first + count:
            if len(numbers) < count:
                file.beam_notes.append(
                    f"{name} has numbered beams for only {len(numbers)} of its {count} channels. "
                    "The others are left without one, unless you give inputbeam."
                )
            beams = np.zeros((count, 1, 3))
            for number, spelling in numbers.items():
                beams[number - first] = beam_in(keys, spelling) or 0
            return beams
        file.beam_notes.append(
            f"{name} has beams up to BMAJ{numbers[max(numbers)]}, but {count} channels, as if it "
            "was cut from a larger cube. They were ignored, so fluxes in Jy may be wrong. "
            "Number them anew, remove them, or give inputbeam."
        )
    common = beam_in(keys) or beam_in(("CLEANBMJ", "CLEANBMN", "CLEANBPA"))
    if not common and (in_history := _AIPS_BEAM.findall("\n".join(file.history))):
        common = _beam(*in_history[-1])
    if header.get("CASAMBM") is True:
        used = "The one beam of its header serves all channels" if common else "It was taken to have no beam"
        file.beam_notes.append(
            f"{name} announces a beam for each channel, but their table is missing, as if it was cut off "
            f"or not copied. {used}, so fluxes in Jy may be wrong. Export it again, or give inputbeam."
        )
    return np.array([[common]], float) if common else None


def _beam(major: Any, minor: Any, angle: Any) -> tuple[float, float, float] | None:
    """Return a beam from numbers or text, or None. Without a minor axis it is round."""
    try:
        beam = float(major or 0), float((major or 0) if minor is None else minor), float(angle or 0)
    except ValueError:
        return None
    return beam if beam[0] > 0 else None
