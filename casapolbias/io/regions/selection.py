"""What a run writes or sums: `region`, `box`, `chans` and `mask` together."""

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
from ...casa.tools import explained, plain_name
from ...errors import PolbiasError
from ..files import exists, matches, require_space
from ..images.image import HERTZ, METRES_PER_SECOND, Image
from ..images.image_file import Header
from ..images.layer import check_same_grid
from ..images.reader import Reader
from . import regions
from .regions import Region
from .shapes import Geometry

# `chans`: channels by number, or by frequency, velocity or the unit of another axis.

_ROUNDING = 1e-6  # of a channel: a bound this close to its centre includes it


def chosen_channels(chans: Any, geometry: Geometry, parameter: str = "chans") -> Sequence[int]:
    """The numbers of the channels, in rising order. A range of values takes those whose centres lie in it."""
    image, shown = geometry.image, f"{parameter}={chans!r}"
    text = ",".join(map(str, chans)) if isinstance(chans, list) else str(chans).strip()
    if text.lower() in ("", "all", "*"):
        return range(image.channels)
    if text.lower().startswith("range") and image.is_spectral:
        with explained(f"{shown} cannot be used on {image.name}", _fix(image)), LOCK:
            region = geometry.regions.frombcs(geometry.coordinates, list(image.shape), chans=text)
            return geometry.bounds(region)[0]
    text = re.sub(r"(?i)^range\s*=\s*\[(.*),(.*)\]$", r"\1~\2", text)
    chosen: set[int] = set()
    for item in re.split(r"[,;]", text):
        item = re.sub(r"\s*([~<>=])\s*", r"\1", item.strip())
        part = _by_number(item, image)
        part = _by_value(item, image, shown) if part is None else part
        if not len(part) or part[-1] >= image.channels:
            raise PolbiasError(f"{shown} does not lie in {image.name}. {_fix(image)}")
        chosen.update(part)
    return sorted(chosen)


def _fix(image: Image) -> str:
    values = f", or values from {image.channel_label(0)} to {image.channel_label(image.channels - 1)}"
    numbers = f"Give channels from 0 to {image.channels - 1}, as in '3', '3~8', '3~8;12' or '>=3'"
    return f"{numbers}{values if image.channel_unit else ''}."


def _by_number(item: str, image: Image) -> Sequence[int] | None:
    between = re.fullmatch(r"(\d{1,9})(?:~(\d{1,9}))?", item)
    beyond = re.fullmatch(r"([<>]=?)(\d{1,9})", item)
    if between:
        return range(int(between[1]), int(between[2] or between[1]) + 1)
    if beyond and "<" in beyond[1]:
        return range(min(int(beyond[2]) + ("=" in beyond[1]), image.channels))
    return range(int(beyond[2]) + ("=" not in beyond[1]), image.channels) if beyond else None


def _by_value(item: str, image: Image, shown: str) -> Sequence[int]:
    """For '1.4GHz', '1.4~1.5GHz', '900MHz~1.1GHz' or '>20km/s'."""
    relation = "".join(re.findall(r"^[<>]=?", item))
    quantities = [split_quantity(part) or (0.0, "?") for part in item[len(relation) :].split("~")]
    unit = quantities[-1][1]
    if len(quantities) > 2 - bool(relation) or not re.fullmatch(r"[A-Za-z][\w/^ .*-]*", unit):
        raise PolbiasError(f"{shown} is not understood. {_fix(image)}")
    # Each bound as the offsets of all channels from it, since the two may have different units.
    offsets = [_values_in(own or unit, image, shown) - value for value, own in quantities]
    values = _values_in(unit, image, shown)
    step = np.abs(np.diff(values)).min() if len(values) > 1 else abs(values[0])
    sides = [np.sign(offset) * (np.abs(offset) > _ROUNDING * step) for offset in offsets]
    if relation:
        inside = (sides[0] == (1 if ">" in relation else -1)) | ((sides[0] == 0) & ("=" in relation))
    elif len(sides) == 2:
        inside = sides[0] * sides[1] <= 0
    else:
        assert image.channel_values is not None
        per_unit = np.ptp(values) / np.ptp(image.channel_values) if len(values) > 1 else _ROUNDING
        distance = np.abs(offsets[0])
        inside = np.arange(len(values)) == distance.argmin()
        inside &= (distance <= image.channel_widths * per_unit / 2) | (sides[0] == 0)
    return np.flatnonzero(inside).tolist()


def _values_in(unit: str, image: Image, shown: str) -> np.ndarray:
    def plain(text: str) -> str:
        return (
            re.sub(r"[\s^*]", "", text.lower())
            .replace("/m/m", "/m2")
            .replace("m-2", "/m2")
            .replace("./", "/")
        )

    axis = image.channel_axis
    hertz, speeds = (
        {plain(key): scale for key, scale in table.items()} for table in (HERTZ, METRES_PER_SECOND)
    )
    if axis and axis.unit == "Hz" and plain(unit) in hertz:
        return axis.values / hertz[plain(unit)]
    if axis and axis.velocities is not None and plain(unit) in speeds:
        return axis.velocities / speeds[plain(unit)]
    if axis and plain(unit) == plain(axis.unit):
        return axis.values
    lack = (
        "has no rest frequency"
        if image.is_spectral and plain(unit) in speeds
        else f"has no channels in {unit}"
    )
    raise PolbiasError(f"{shown} is not understood: {image.name} {lack}. {_fix(image)}")


Mask = Callable[[range, Window], np.ndarray]

# A quoted name, or a bare word.
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|(?<![\w.])((?:[A-Za-z_]|[.~]*/[A-Za-z_])[\w./$-]*)""")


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
        """As in CASA's tasks, the output runs from the first channel to the last, and masks the gaps."""
        return range(self.channels[0], self.channels[-1] + 1)

    def kept(self, channels: range, window: Window) -> np.ndarray | None:
        """As (channel, y, x), or None if the region and the mask keep all."""
        footprints = [self.region.footprint(channel) for channel in channels]
        kept = self.mask(channels, window) if self.mask else None
        if all(footprint.bits is None for footprint in footprints):
            return kept
        inside = np.stack([footprint.inside(window) for footprint in footprints])
        return inside if kept is None else inside & kept


def select(geometry: Geometry, region: Any, box: Any, chans: Any, mask: Mask | None = None) -> Selection:
    """The selection that the parameters of these names make. Each may be empty."""
    if region and box:
        raise PolbiasError("Both region and box were given. Give only one of them.")
    if region:
        area = regions.from_region(region, geometry)
    else:
        area = regions.from_box(box, geometry) if box else regions.whole(geometry)
    channels = [channel for channel in chosen_channels(chans, geometry) if channel in area.channels]
    if not channels:
        raise PolbiasError(f"chans={chans!r} and region={area.name!r} share no channel. Widen one of them.")
    return Selection(area, channels, mask)


def mask_from(
    parameter: str,
    expression: str,
    stretch: bool,
    planes: Sequence[int],
    geometry: Geometry,
    reader: Reader,
    stack: ExitStack,
) -> Mask:
    """A pixel is kept where the expression holds on all the given Stokes planes."""

    def checked(name: str) -> str:
        """Every image passes our own guards before CASA opens it."""
        image = reader.read(name)
        if image.sky_shape == geometry.image.sky_shape:  # CASA compares only the shapes
            check_same_grid(image, geometry.image, any_channels=True)
        path = image.path if image.file.opens_in_casa else _plain_copy(image, reader.scratch)
        return f'"{stack.enter_context(plain_name(path))}"'

    def replaced(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3] or ""
        is_function = match[3] and expression[match.end() :].lstrip().startswith("(")
        is_image = exists(name) and not is_function if match[3] else matches(name)
        return checked(name) if is_image else match[0]

    safe = f"{checked(expression)}>=0.5" if exists(expression) else _NAME.sub(replaced, expression)
    fix = "Give an expression such as '\"m51.image\">0.01' on an image of the same shape"
    fix += "." if stretch else ", or set stretch=True."

    failure = f"{parameter}={expression!r} cannot be used on {geometry.image.name}"
    with explained(failure, fix):
        holds = geometry.where(safe, stretch)

    def mask(channels: range, window: Window) -> np.ndarray:
        with explained(failure, fix):
            return np.logical_and.reduce([holds(channels, window, plane) for plane in planes])

    mask(range(1), Window(0, 1, 0, 1))
    return mask


def _plain_copy(image: Image, folder: str) -> str:
    """A FITS file that CASA reads rightly, for an image that it cannot open or would misread."""
    from ..fits_products import write_fits  # only now, since it imports astropy

    require_space(folder, [4 * math.prod(image.shape)], f"a copy of the mask {image.name}")
    header = Header(image.unit.text, [None], "", {}, [], [])
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".fits", delete=False) as file:
        write_fits(file.name, image.pixels, image.shape, image.axes, image.coordinates, header)
    return file.name
