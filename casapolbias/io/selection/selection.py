"""What a run writes or sums: `region`, `box`, `chans` and `mask` together."""

from __future__ import annotations

import math
import re
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Callable, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.window import Window
from ..casa.tools import explained, plain_name
from ..disk import require_space
from ..header import Header
from ..images.image import Image, Reader, exists
from ..images.layer import check_same_grid
from ..names import matches
from . import regions
from .chans import chosen_channels
from .geometry import Geometry
from .regions import Region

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
    from ..output.fits_file import write_fits  # only now, since it imports astropy

    require_space(folder, [4 * math.prod(image.shape)], f"a copy of the mask {image.name}")
    header = Header(image.unit.text, [None], "", {}, [], [])
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".fits", delete=False) as file:
        write_fits(file.name, image.pixels, image.shape, image.axes, image.coordinates, header)
    return file.name
