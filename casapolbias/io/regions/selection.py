"""What a run writes or sums: a region, the channels of `chans`, and the pixels that `mask` keeps.

`chans` is parsed here because CASA's `rg.selectedchannels` refuses frequencies and velocities such as
'1.4~1.5GHz', and ignores a Faraday-depth axis.
"""

from __future__ import annotations

import math
import re
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Callable, Sequence

import numpy as np

from ...arrays.planes import Window
from ...arrays.units import split_quantity
from ...casa.startup import LOCK
from ...casa.tools import plain_name, translate_casa_errors
from ...errors import PolbiasError
from ...parameters import RM_UNIT
from ..files import exists, expand_pattern, require_space
from ..images.image import HERTZ, METRES_PER_SECOND, Image
from ..images.image_file import ProductHeader
from ..images.layer import check_same_grid
from ..images.reader import Reader
from .geometry import Geometry
from .regions import Region, read_box, read_region, whole

Mask = Callable[[range, Window], np.ndarray]
"""For some channels and a window, the flags of the pixels that are kept, as (channel, y, x)."""

_CHANNEL_TOLERANCE = 1e-6  # of a channel: a bound this close to its centre includes it
# What may name an image in a lattice expression: a text in either kind of quotes, or a bare word.
_IMAGE_NAME = re.compile(r""""([^"]*)"|'([^']*)'|(?<![\w.])((?:[A-Za-z_]|[.~]*/[A-Za-z_])[\w./$-]*)""")


@dataclass(frozen=True)
class Selection:
    """A region, the chosen channels within it, and perhaps a mask."""

    region: Region
    channels: Sequence[int]
    mask: Mask | None = None

    @property
    def window(self) -> Window:
        """The rectangle that encloses the region."""
        return self.region.window

    @property
    def span(self) -> range:
        """The channels of the output, from the first chosen to the last. As in CASA, the gaps are masked."""
        return range(self.channels[0], self.channels[-1] + 1)

    def kept(self, channels: range, window: Window) -> np.ndarray | None:
        """Flag the pixels that the region and the mask keep, as (channel, y, x). None if they keep all."""
        footprints = [self.region.footprint(channel) for channel in channels]
        kept = self.mask(channels, window) if self.mask else None
        if all(footprint.bits is None for footprint in footprints):
            return kept
        inside = np.stack([footprint.inside(window) for footprint in footprints])
        return inside if kept is None else inside & kept


def select(geometry: Geometry, region: Any, box: Any, chans: Any, mask: Mask | None = None) -> Selection:
    """Read the parameters `region`, `box` and `chans`, each of which may be empty, into one selection."""
    if region and box:
        raise PolbiasError("Both region and box were given. Give only one of them.")
    if region:
        area = read_region(region, geometry)
    elif box:
        area = read_box(box, geometry)
    else:
        area = whole(geometry)
    channels = [channel for channel in read_channels(chans, geometry) if channel in area.channels]
    if not channels:
        raise PolbiasError(f"chans={chans!r} and region={area.name!r} share no channel. Widen one of them.")
    return Selection(area, channels, mask)


def read_channels(chans: Any, geometry: Geometry, parameter: str = "chans") -> Sequence[int]:
    """Read a choice of channels such as '3~8;12' or '1.4~1.5GHz', and return their numbers in rising order.

    A range of values takes the channels whose centres lie in it. An empty choice takes all.
    """
    image, shown = geometry.image, f"{parameter}={chans!r}"
    text = ",".join(map(str, chans)) if isinstance(chans, list) else str(chans).strip()
    if text.lower() in ("", "all", "*"):
        return range(image.channels)
    if text.lower().startswith("range") and image.is_spectral:
        with translate_casa_errors(f"{shown} cannot be used on {image.name}", _channel_advice(image)), LOCK:
            region = geometry.regions.frombcs(geometry.coordinates, list(image.shape), chans=text)
            return geometry.bounds(region)[0]
    text = re.sub(r"(?i)^range\s*=\s*\[(.*),(.*)\]$", r"\1~\2", text)
    chosen: set[int] = set()
    for item in re.split(r"[,;]", text):
        item = re.sub(r"\s*([~<>=])\s*", r"\1", item.strip())
        part: Sequence[int]
        if match := re.fullmatch(r"(\d{1,9})(?:~(\d{1,9}))?", item):
            part = range(int(match[1]), int(match[2] or match[1]) + 1)
        elif match := re.fullmatch(r"([<>]=?)(\d{1,9})", item):
            part = np.flatnonzero(_compare(np.arange(image.channels) - int(match[2]), match[1])).tolist()
        else:
            part = np.flatnonzero(_channels_by_value(item, image, shown)).tolist()
        if not part or part[-1] >= image.channels:
            raise PolbiasError(f"{shown} does not lie in {image.name}. {_channel_advice(image)}")
        chosen.update(part)
    return sorted(chosen)


def _compare(offsets: np.ndarray, relation: str) -> np.ndarray:
    return {"<": offsets < 0, "<=": offsets <= 0, ">": offsets > 0, ">=": offsets >= 0}[relation]


def _channels_by_value(item: str, image: Image, shown: str) -> np.ndarray:
    """Flag the channels of an item such as '1.4GHz', '1.4~1.5GHz', '900MHz~1.1GHz' or '>20km/s'."""
    relation = "".join(re.findall(r"^[<>]=?", item))
    bounds = [split_quantity(part) or (0.0, "?") for part in item[len(relation) :].split("~")]
    unit = bounds[-1][1]
    if len(bounds) > (1 if relation else 2) or not re.fullmatch(r"[A-Za-z][\w/^ .*-]*", unit):
        raise PolbiasError(f"{shown} is not understood. {_channel_advice(image)}")
    # Two bounds may have different units, so each is compared with the channels in its own.
    offsets = [_channel_values(own_unit or unit, image, shown) - value for value, own_unit in bounds]
    values = _channel_values(unit, image, shown)
    step = np.abs(np.diff(values)).min() if len(values) > 1 else abs(values[0])
    sides = [np.sign(offset) * (np.abs(offset) > _CHANNEL_TOLERANCE * step) for offset in offsets]
    if relation:
        return _compare(sides[0], relation)
    if len(sides) == 2:
        return sides[0] * sides[1] <= 0
    # A single value takes the nearest channel, if it lies within that channel's width.
    assert image.channel_values is not None
    per_unit = np.ptp(values) / np.ptp(image.channel_values) if len(values) > 1 else _CHANNEL_TOLERANCE
    distance = np.abs(offsets[0])
    is_within = (distance <= image.channel_widths * per_unit / 2) | (sides[0] == 0)
    return is_within & (np.arange(len(values)) == distance.argmin())


def _channel_values(unit: str, image: Image, shown: str) -> np.ndarray:
    """The centres of all channels in a unit of frequency or velocity, or in the axis's own unit."""

    def spelling(text: str) -> str:
        return "rad/m2" if RM_UNIT.fullmatch(text) else re.sub(r"[\s^*]", "", text.lower())

    axis, wanted = image.channel_axis, spelling(unit)
    hertz = {name.lower(): size for name, size in HERTZ.items()}
    if axis and axis.unit == "Hz" and wanted in hertz:
        return axis.values / hertz[wanted]
    if axis and axis.velocities is not None and wanted in METRES_PER_SECOND:
        return axis.velocities / METRES_PER_SECOND[wanted]
    if axis and wanted == spelling(axis.unit):
        return axis.values
    lack = "rest frequency" if image.is_spectral and wanted in METRES_PER_SECOND else f"channels in {unit}"
    raise PolbiasError(f"{shown} is not understood: {image.name} has no {lack}. {_channel_advice(image)}")


def _channel_advice(image: Image) -> str:
    advice = f"Give channels from 0 to {image.channels - 1}, as in '3', '3~8', '3~8;12' or '>=3'"
    if image.channel_unit:
        advice += f", or values from {image.channel_label(0)} to {image.channel_label(image.channels - 1)}"
    return f"{advice}."


def read_mask(
    parameter: str,
    expression: str,
    stretch: bool,
    planes: Sequence[int],
    geometry: Geometry,
    reader: Reader,
    stack: ExitStack,
) -> Mask:
    """Read a lattice expression, or the name of an image that is at least 0.5 where pixels are kept.

    A pixel is kept where the expression holds on all Stokes `planes`. The mask is valid while `stack` lasts.
    """

    def name_for_casa(name: str) -> str:
        """Every image passes our own checks before CASA opens it."""
        image = reader.read(name)
        if image.sky_shape == geometry.image.sky_shape:  # CASA compares only the shapes
            check_same_grid(image, geometry.image, any_channels=True)
        path = image.path if image.file.opens_in_casa else _copy_to_fits(image, reader.scratch)
        return f'"{stack.enter_context(plain_name(path))}"'

    def replace_name(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3] or ""
        is_function = expression[match.end() :].lstrip().startswith("(")
        is_image = (exists(name) and not is_function) if match[3] else expand_pattern(name)
        return name_for_casa(name) if is_image else match[0]

    if exists(expression):
        for_casa = f"{name_for_casa(expression)}>=0.5"
    else:
        for_casa = _IMAGE_NAME.sub(replace_name, expression)
    failure = f"{parameter}={expression!r} cannot be used on {geometry.image.name}"
    fix = "Give an expression such as '\"m51.image\">0.01' on an image of the same shape"
    fix += "." if stretch else ", or set stretch=True."
    with translate_casa_errors(failure, fix):
        holds = geometry.open_mask(for_casa, stretch)

    def mask(channels: range, window: Window) -> np.ndarray:
        with translate_casa_errors(failure, fix):
            return np.logical_and.reduce([holds(channels, window, plane) for plane in planes])

    mask(range(1), Window(0, 1, 0, 1))  # some faults show only when pixels are read
    return mask


def _copy_to_fits(image: Image, folder: str) -> str:
    """Copy an image that CASA cannot open, or would misread, to a plain FITS file, and return its path."""
    from ..fits_products import write_fits  # only here, since it imports astropy

    require_space(folder, [4 * math.prod(image.shape)], f"a copy of the mask {image.name}")
    header = ProductHeader(image.unit.text, [None], "", {}, [], [])
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".fits", delete=False) as file:
        write_fits(file.name, image.pixels, image.shape, image.axes, image.coordinates, header)
    return file.name
