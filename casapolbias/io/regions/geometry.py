"""An image's shape and coordinates in CASA, for its regions, its mask expressions and cropped products."""

from __future__ import annotations

from contextlib import ExitStack
from functools import cached_property
from typing import Any, Callable, Sequence

import numpy as np

from ...arrays.planes import Window
from ...casa.startup import LOCK, casatools
from ...casa.tools import TaskLog, closing_tool, lazy_image
from ..images.image import Axes, Image, find_axes
from ..images.pixels import corners

Record = Any
"""A region or a coordinate system, as the dict that CASA's tools exchange."""


class RegionTool:
    """Places CASA's regions on the image of an open image tool. `regions` is CASA's region manager."""

    def __init__(self, tool: Any, axes: Axes, regions: Any) -> None:
        self._tool, self._axes, self.regions = tool, axes, regions
        with LOCK, closing_tool(tool.coordsys()) as system:
            tool.dohistory(False)
            self.coordinates = system.torecord()
            self._shape = list(tool.shape())

    def parse(self, text: str) -> Record:
        """Make a region of some lines of CRTF."""
        with LOCK:
            return self.regions.fromtext(text, self._shape, self.coordinates)

    def bounds(self, region: Record) -> tuple[range, Window, range]:
        """The channels, the window and the Stokes planes that a region touches."""
        with LOCK:
            box = self._tool.boundingbox(region)
        return self._axes.split([range(int(a), int(b) + 1) for a, b in zip(box["blc"], box["trc"])])

    def flags(self, region: Record) -> np.ndarray:
        """Which pixels within its bounds a region of one plane holds, as (y, x)."""
        with LOCK:
            mask = self._tool.getregion(region, getmask=True, list=False)
        return self._axes.from_file_order(np.asarray(mask))[0]

    def flags_in(self, region: Record, channel: int, window: Window, plane: int) -> np.ndarray:
        """Which pixels of a window a region holds, as (y, x). The window must lie within its bounds."""
        section = self._axes.section(range(channel, channel + 1), window, range(plane, plane + 1))
        low, high = (" ".join(f"{n}pix" for n in corner) for corner in corners(section)[:2])
        with LOCK:
            box = self.regions.wbox(low, high, list(range(len(section))), self.coordinates)
            return self.flags(self.regions.intersection({"region": region, "box": box}))


class Geometry(RegionTool):
    """An image's shape and coordinates, open in CASA for as long as `stack` lasts.

    `log` receives the messages about shapes that a region file holds but that cannot be used.
    """

    def __init__(self, image: Image, stack: ExitStack, log: TaskLog | None = None) -> None:
        self.image, self._stack, self.log = image, stack, log or TaskLog("casapolbias")
        # value() hides the image's pixel mask, which would otherwise mix with a region's.
        tool = lazy_image(f'value("{image.file.handle}")', stack)
        with LOCK:
            if image.file.cards or image.has_given_frequencies:  # the file lacks some of the coordinates
                tool.setcoordsys(image.coordinates)
            super().__init__(tool, image.axes, stack.enter_context(closing_tool(casatools().regionmanager())))

    @cached_property
    def sky_plane(self) -> RegionTool:
        """The two sky axes alone. CRTF needs sky coordinates, so an image without any gets dummy ones."""
        x, y = self._axes.x, self._axes.y
        with LOCK:
            box = self._box(self._axes.section(range(1), Window.of(self.image.sky_shape)))
            plane = self._tool.subimage(region=box, dropdeg=True, keepaxes=[x, y], list=False)
            self._stack.enter_context(closing_tool(plane))
            if self.image.grid is None:
                maker = self._stack.enter_context(closing_tool(casatools().coordsys()))
                with closing_tool(maker.newcoordsys(direction=True)) as system:
                    system.setincrement(["-0.01arcsec", "0.01arcsec"], "direction")
                    plane.setcoordsys(system.torecord())
        return RegionTool(plane, Axes(2, int(x > y), int(x < y), None, None), self.regions)

    def open_mask(self, expression: str, stretch: bool) -> Callable[[range, Window, int], np.ndarray]:
        """Return a function of channels, window and Stokes plane that says where a lattice expression holds.

        Its flags have the shape (channel, y, x). With `stretch`, a mask's axis of length 1 serves for all.
        """
        # One lazy image serves all blocks, so that a statistic such as stddev() is computed only once.
        tool = lazy_image(f"iif({expression}, 1.0, 0.0)", self._stack)
        with LOCK, closing_tool(tool.coordsys()) as system:
            shape = tuple(map(int, tool.shape()))
            axes = find_axes("The mask", shape, system)
        wanted = (*self.image.sky_shape, self.image.channels, len(self.image.stokes))
        for axis, length in zip((axes.y, axes.x, axes.channel, axes.stokes), wanted):
            if axis is not None and shape[axis] != length and not (stretch and shape[axis] == 1):
                raise RuntimeError(f"it has the shape {list(shape)}, and the image {list(self.image.shape)}")
        has_channels, has_planes = (n is not None and shape[n] > 1 for n in (axes.channel, axes.stokes))

        def holds(channels: range, window: Window, plane: int) -> np.ndarray:
            planes = range(plane, plane + 1) if has_planes else range(1)
            section = axes.section(channels if has_channels else range(1), window, planes)
            blc, trc, _ = corners([part if n > 1 else range(1) for part, n in zip(section, shape)])
            with LOCK:
                kept = tool.getchunk(blc, trc) > 0
            return np.broadcast_to(axes.from_file_order(kept), (len(channels), *window.shape))

        return holds

    def cropped_coordinates(self, channels: range, window: Window, stokes: str) -> Record:
        """The coordinates of a product that covers these channels and this window, with one Stokes label.

        CASA does the cropping, since a channel axis need not be linear.
        """
        corner = Window(window.y0, window.y0 + 1, window.x0, window.x0 + 1)
        with LOCK, ExitStack() as stack:
            box = self._box(self._axes.section(channels, corner))
            part = stack.enter_context(closing_tool(self._tool.subimage(region=box, list=False)))
            system = stack.enter_context(closing_tool(part.coordsys()))
            if self._axes.stokes is None:
                system.addcoordinate(stokes=[stokes])
            else:
                system.setstokes([stokes])
            return system.torecord()

    def with_wider_channels(self, coordinates: Record, first: float, size: int) -> Record:
        """Coordinates whose channels are `size` times as wide, and start at the old channel `first`."""
        axis = self._axes.channel
        with LOCK, closing_tool(casatools().coordsys()) as system:
            system.fromrecord(coordinates)
            steps, pixels = system.increment()["numeric"], system.referencepixel()["numeric"]
            steps[system.axesmap(True)[axis]] *= size
            pixels[axis] = (pixels[axis] - first) / size
            system.setincrement(steps)
            system.setreferencepixel(pixels)
            return system.torecord()

    def _box(self, section: Sequence[range]) -> Record:
        blc, trc, _ = corners(section)
        return self.regions.box(blc, trc)
