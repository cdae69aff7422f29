"""Layers, which are read as (channel, y, x), and the checks that an image may serve as one beside another."""

from __future__ import annotations

import re
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Iterator

import numpy as np

from ...arrays.planes import Window
from ...arrays.units import Unit
from ...cube.chunks import ReadLayer
from ...errors import PolbiasError
from .image import Axes, Image
from .pixels import Pixels, Read, SeriesPixels

_HEALPIX_BLANK = -1e30  # HEALPix marks its blanks with -1.6375e30
# Two channels are the same if they differ by less than both of these shares, of the width and of the value.
_SHARE_OF_WIDTH, _SHARE_OF_VALUE = 0.1, 1e-4
_ROUNDING = (
    1e-6  # of the value: always allowed for a single channel, whose width may be a placeholder of 1 Hz
)

# Squared units, and the names of FITS extensions that hold variances or weights.
_SQUARED = r"(?:\^|\*\*)?\(?2\)?(?!\d)"
_WHOLE_SQUARED = re.compile(rf"[(\[](.+)[)\]]\s*{_SQUARED}")
_BASE_SQUARED = re.compile(rf"(?i)(jy|jansky|kelvin|k|cmb|rj){_SQUARED}")
_OTHER_SQUARED = re.compile(rf"(?i)(beam|bm|pixel|pix|sr|rmsf)(?:{_SQUARED}|(?:\^|\*\*)?\(?(-)2\)?)")
_VARIANCE = re.compile(r"(?i)(^|[\W_])VAR(IANCES?)?([\W_]|[IQUV]?$)")
_WEIGHT = re.compile(r"(?i)(^|[\W_])(I(NV(ERSE)?[\W_]?)?VAR(IANCE)?|WEIGHTS?|WHT)([\W_]|[IQUV]?$)")


@dataclass(frozen=True)
class ImageLayer:
    """One Stokes plane of an image, read in float32 as stored value * factor + offset."""

    pixels: Pixels
    axes: Axes
    plane: int
    serves_all_channels: bool
    factor: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, image: Image, plane: int, factor: float = 1.0, offset: float = 0.0) -> ImageLayer:
        """Return the layer of Stokes plane number `plane`. An image of one channel serves all channels."""
        return cls(image.pixels, image.axes, plane, image.channels == 1, factor, offset)

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open the image, and give a function of (channels, window, step) that reads it."""
        with self.pixels.opened() as read:
            yield partial(self._read, read)

    def _read(self, read: Read, channels: range, window: Window, step: int) -> np.ndarray:
        stored = range(1) if self.serves_all_channels else channels
        values = np.empty((len(stored), *window.sampled_shape(step)), np.float32)
        target = self.axes.in_file_order(values)
        section = self.axes.section(stored, window, range(self.plane, self.plane + 1), step)
        with np.errstate(over="ignore", invalid="ignore"):
            read(section, target)
            if (unseen := values < _HEALPIX_BLANK).any():
                values[unseen] = np.nan
            if self.factor != 1:
                values *= self.factor
            if self.offset:
                values += self.offset
        return np.broadcast_to(values, (len(channels), *values.shape[1:]))


@dataclass(frozen=True)
class ConstantLayer:
    """A layer with one value at every pixel."""

    value: float

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Give a function of (channels, window, step) that returns the value in that shape."""
        value = np.float32(self.value)
        yield lambda channels, window, step: np.broadcast_to(
            value, (len(channels), *window.sampled_shape(step))
        )


@dataclass(frozen=True)
class Footprint:
    """The pixels of a region, at one bit each. As a layer it is true inside the region."""

    bounds: Window
    bits: np.ndarray | None
    """The (y, x) mask, packed along x by `np.packbits`. None for a full rectangle."""

    def inside(self, window: Window, step: int = 1) -> np.ndarray:
        """Return whether the region holds each `step`-th pixel of a window, as (y, x)."""
        rows = np.arange(window.y0, window.y1, step) - self.bounds.y0
        columns = np.arange(window.x0, window.x1, step) - self.bounds.x0
        height, width = self.bounds.shape
        inside = ((rows >= 0) & (rows < height))[:, None] & (columns >= 0) & (columns < width)
        if self.bits is not None:
            packed = self.bits.take(rows, axis=0, mode="clip").take(columns // 8, axis=1, mode="clip")
            inside &= (packed & (128 >> (columns % 8)).astype(np.uint8)) > 0
        return inside

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Give a function of (channels, window, step) that returns `inside` for each channel."""
        yield lambda channels, window, step: np.broadcast_to(
            self.inside(window, step), (len(channels), *window.sampled_shape(step))
        )


def check_same_grid(image: Image, reference: Image, any_channels: bool = False) -> None:
    """Refuse an image whose pixels, or unless `any_channels` whose channels, are not the reference's."""
    difference, fix = _sky_difference(image, reference), ""
    if not (difference or any_channels):
        difference, fix = _channel_difference(image, reference), _missing_file_advice(image, reference)
    if difference:
        raise PolbiasError(
            f"{image.name} and {reference.name} differ in {difference}. {fix or 'Align them with imregrid.'}"
        )


def _missing_file_advice(image: Image, reference: Image) -> str:
    """For two cubes made of single files, name a channel that only one of them has. Otherwise ''."""
    if all(isinstance(each.pixels, SeriesPixels) for each in (image, reference)):
        for one, other in ((image, reference), (reference, image)):
            theirs = set(map(other.channel_label, range(other.channels)))
            for label in map(one.channel_label, range(one.channels)):
                if label not in theirs:
                    planes = " ".join(other.stokes)
                    return f"The file of {planes} at {label} is missing: add it, or leave out the channel."
    return ""


def unit_factor(image: Image, reference: Image) -> float:
    """Return the factor from an image's unit to the reference's, or refuse units that have none."""
    factor = image.unit.factor_to(reference.unit)
    if factor is None:
        raise PolbiasError(
            f"The units of {image.name} ({image.unit}) and {reference.name} ({reference.unit}) cannot be "
            "converted. Bring them to one unit with immath, or mend the header with imhead."
        )
    return factor


def _sky_difference(image: Image, reference: Image) -> str:
    if image.sky_shape != reference.sky_shape:
        sizes = (f"{width} x {height}" for height, width in (image.sky_shape, reference.sky_shape))
        return f"size ({' and '.join(sizes)} pixels)"
    if image.grid and reference.grid and not reference.grid.matches(image.grid, image.sky_shape):
        return "where their pixels lie on the sky"
    return ""


def _channel_difference(image: Image, reference: Image) -> str:
    if image.channels != reference.channels:
        return f"the number of channels ({image.channels} and {reference.channels})"
    ours, theirs = image.channel_values, reference.channel_values
    if ours is None or theirs is None:
        return ""
    scale = float(np.abs(theirs).max())
    allowed = min(_SHARE_OF_WIDTH * reference.channel_width, _SHARE_OF_VALUE * scale)
    if image.channels == 1:
        allowed = max(allowed, _ROUNDING * scale)
    worst = int(np.abs(ours - theirs).argmax())
    if abs(ours[worst] - theirs[worst]) > allowed or image.is_spectral != reference.is_spectral:
        what, unit = ("frequency", " Hz") if reference.is_spectral else ("their channel axis", "")
        return f"{what} ({ours[worst]:.9g} and {theirs[worst]:.9g}{unit})"
    return ""


def with_root_unit(image: Image) -> Image | None:
    """If a noise image holds variances, return it with the unit of their square roots; else None.

    Variances are known by a squared unit, or by the name of their FITS extension. Weights are refused.
    """
    extension = str(image.file.keywords.get("extname", ""))
    if _WEIGHT.search(extension):
        raise PolbiasError(f"{image.name} holds weights, by its name. Give the noise or its variance.")
    root = _root_of_unit(image.unit.text.replace("²", "2"))
    if root is None:
        # The unit of an extension is often that of the file's first image.
        return image if _VARIANCE.search(extension) else None
    return replace(image, unit=Unit.parse(root))


def variances_to_rms(variances: np.ndarray) -> np.ndarray:
    """Return the square roots of variances, with NaN for a negative one."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(variances)


def _root_of_unit(unit: str) -> str | None:
    """Return 'Jy/beam' for '(Jy/beam)^2', 'Jy2/beam2' or 'Jy2 beam-2', and None if it is no square."""
    if whole := _WHOLE_SQUARED.fullmatch(unit):
        return whole[1]
    if not _BASE_SQUARED.search(unit):
        return None
    rest = _BASE_SQUARED.sub(r"\1", unit).replace("arcsec4", "arcsec2").replace("arcsec-4", "arcsec-2")
    return _OTHER_SQUARED.sub(lambda match: match[1] + ("-1" if match[2] else ""), rest)
