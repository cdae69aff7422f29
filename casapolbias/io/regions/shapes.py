"""Which pixels a region's shapes hold, and CASA's regions and masks on one block at a time."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Callable, Sequence

import numpy as np

from ...arrays.planes import Window
from ...casa.startup import LOCK, casatools
from ...casa.tools import TaskLog, closing, lazy_image
from ..images.image import Axes, Image, find_axes
from ..images.image_file import corners

# CASA's regions and mask expressions, evaluated on one block of an image at a time.

Record = Any


class RegionTool:
    """Places CASA's regions on an open image."""

    def __init__(self, tool: Any, axes: Axes, regions: Any) -> None:
        self._tool, self._axes, self.regions = tool, axes, regions
        with LOCK, closing(tool.coordsys()) as system:
            tool.dohistory(False)
            self.coordinates = system.torecord()
            self._shape = list(tool.shape())

    def parse(self, text: str) -> Record:
        """The region of some lines of CRTF."""
        with LOCK:
            return self.regions.fromtext(text, self._shape, self.coordinates)

    def bounds(self, region: Record) -> tuple[range, Window, range]:
        """The channels, window and Stokes planes that a region touches."""
        with LOCK:
            box = self._tool.boundingbox(region)
        return self._axes.split([range(int(a), int(b) + 1) for a, b in zip(box["blc"], box["trc"])])

    def within_bounds(self, region: Record) -> np.ndarray:
        """Which pixels of its bounds a region of one Stokes plane holds, as (channel, y, x)."""
        with LOCK:
            return self._axes.from_file_order(
                np.asarray(self._tool.getregion(region, getmask=True, list=False))
            )

    def inside(self, region: Record, channel: int, window: Window, plane: int) -> np.ndarray:
        """Which pixels of a window within its bounds a region holds, as (y, x)."""
        blc, trc, _ = corners(
            self._axes.section(range(channel, channel + 1), window, range(plane, plane + 1))
        )
        with LOCK:
            low, high = (" ".join(f"{n}pix" for n in corner) for corner in (blc, trc))
            box = self.regions.wbox(low, high, list(range(len(blc))), self.coordinates)
            return self.within_bounds(self.regions.intersection({"region": region, "box": box}))[0]


class Geometry(RegionTool):
    """An image's shape and coordinates, open in CASA for as long as `stack` lasts.

    `log` is told what the regions that are placed on it leave out.
    """

    def __init__(self, image: Image, stack: ExitStack, log: TaskLog | None = None) -> None:
        self.image, self._stack, self.log = image, stack, log or TaskLog("casapolbias")
        self._sky_plane: RegionTool | None = None
        # value() hides the pixel mask, which would else mix with a region's.
        tool = lazy_image(f'value("{image.file.handle}")', stack)
        with LOCK:
            if image.file.cards or image.has_given_frequencies:  # the file does not hold them all
                tool.dohistory(False)
                tool.setcoordsys(image.coordinates)
            super().__init__(tool, image.axes, stack.enter_context(closing(casatools().regionmanager())))

    def sky_plane(self) -> RegionTool:
        """The two sky axes alone. If they have no coordinates they get some, which CRTF needs."""
        if self._sky_plane is None:
            x, y = self._axes.x, self._axes.y
            with LOCK:
                box = self._box(self._axes.section(range(1), Window.of(self.image.sky_shape)))
                plane = self._tool.subimage(region=box, dropdeg=True, keepaxes=[x, y], list=False)
                self._stack.enter_context(closing(plane))
                if self.image.grid is None:
                    with closing(casatools().coordsys()) as maker, closing(
                        maker.newcoordsys(direction=True)
                    ) as system:
                        system.setincrement(["-0.01arcsec", "0.01arcsec"], "direction")
                        plane.setcoordsys(system.torecord())
            self._sky_plane = RegionTool(plane, Axes(2, int(x > y), int(x < y), None, None), self.regions)
        return self._sky_plane

    def where(self, expression: str, stretch: bool) -> Callable[[range, Window, int], np.ndarray]:
        """A function that tells, as (channel, y, x), where a mask expression holds on a Stokes plane."""
        # One lazy image serves all blocks, so that a statistic such as stddev() is worked out only once.
        tool = lazy_image(f"iif({expression}, 1.0, 0.0)", self._stack)
        with LOCK, closing(tool.coordsys()) as system:
            shape = tuple(map(int, tool.shape()))
            axes = find_axes("The mask", shape, system)
        channels, planes = (1 if axis is None else shape[axis] for axis in (axes.channel, axes.stokes))
        has_channels, has_planes = channels > 1, planes > 1
        wanted = (*self.image.sky_shape, self.image.channels, len(self.image.stokes))
        for axis, length in zip((axes.y, axes.x, axes.channel, axes.stokes), wanted):
            if axis is not None and shape[axis] != length and not (stretch and shape[axis] == 1):
                raise RuntimeError(f"it has the shape {list(shape)}, and the image {list(self.image.shape)}")

        def holds(channels: range, window: Window, plane: int) -> np.ndarray:
            planes = range(plane, plane + 1) if has_planes else range(1)
            section = axes.section(channels if has_channels else range(1), window, planes)
            blc, trc, _ = corners([part if n > 1 else range(1) for part, n in zip(section, shape)])
            with LOCK:
                kept = tool.getchunk(blc, trc) > 0
            return np.broadcast_to(axes.from_file_order(kept), (len(channels), *window.shape))

        return holds

    def cropped_coordinates(self, channels: range, window: Window, stokes: str) -> Record:
        """Those of a product. CASA does the cropping, since a channel axis need not be linear."""
        corner = Window(window.y0, window.y0 + 1, window.x0, window.x0 + 1)
        with LOCK, ExitStack() as stack:
            box = self._box(self.image.axes.section(channels, corner))
            part = stack.enter_context(closing(self._tool.subimage(region=box, list=False)))
            system = stack.enter_context(closing(part.coordsys()))
            if self.image.axes.stokes is None:
                system.addcoordinate(stokes=[stokes])
            else:
                system.setstokes([stokes])
            return system.torecord()

    def with_wider_channels(self, coordinates: Record, first: float, size: int) -> Record:
        """Coordinates whose channels are `size` times as wide. The first lies at this old pixel."""
        axis = self._axes.channel
        with LOCK, closing(casatools().coordsys()) as system:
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
