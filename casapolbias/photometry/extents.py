"""Whether a catalogue's source is resolved in Stokes I, and which pixels then hold it."""

from __future__ import annotations

import math
from typing import Callable, NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ..imaging.plane import PixelBeam
from ..imaging.window import Window
from .points import in_beams

_ISLAND, _DETECTED, _CLEAR = 3.0, 5.0, 4.0  # σ: its edge, its peak, and its flux beyond a point's
_LEAST_TOTAL = 1.1  # times the flux of the point
_REACHES = (4, 12, 36)  # beams around the position, within which the island must end
_MARGIN = 0.4  # of the island's radius, and at least a beam. It holds the wings that are under the edge.
_RING_WIDTH = 0.25  # beams
_NEAR, _FAR = 0.75, 2.0  # beams: where a point is on its flank, and where it has ended
_POINT_LIKE = 0.08  # of its height; a flank is this much higher on a source that is 1.12 beams wide


class StokesI(NamedTuple):
    """The mean of some channels over a window, as (y, x). Blanks are NaN."""

    values: np.ndarray
    noise: np.ndarray
    flux: np.ndarray
    """Each channel over its beam's area in pixels, so that the sum over a point is its peak in `values`."""


class Extent(NamedTuple):
    """The pixels of a source that is clearly wider than the beam."""

    window: Window
    inside: np.ndarray | None
    """As (y, x). None if the emission is no source of its own: it does not end, or lies to one side."""
    is_shared: bool = False
    """Whether its island holds another resolved source."""


class Extents:
    """Judges the sources at some positions, which are rows of pixel (x, y) on the image."""

    def __init__(
        self, read: Callable[[Window], StokesI], bounds: Window, beam: PixelBeam, positions: np.ndarray
    ) -> None:
        self._read, self._bounds, self._beam, self._positions = read, bounds, beam, positions
        self._tree = spatial.cKDTree(positions)
        self._stands_out: dict[int, bool] = {}

    def of(self, number: int, peak: float) -> Extent | None:
        """None for a source that is a point, or too faint to tell. `peak` is its value as a point."""
        for reach in _REACHES:
            window, maps, radii = self._around(number, reach)
            labels, _ = ndimage.label(maps.values > _ISLAND * maps.noise)
            # The position may lie in the cavity of a ring.
            near = (radii < _FAR) & (maps.values > _DETECTED * maps.noise)
            if not near.any():
                return None
            island = ndimage.binary_fill_holes(labels == labels[near][radii[near].argmin()])
            if not island.flat[radii.argmin()]:
                return None
            is_closed = not (island[[0, -1]].any() or island[:, [0, -1]].any())
            if not self._exceeds_point(maps, radii, island, peak):
                return None
            if is_closed or window == self._bounds:
                break
        others = [other for other in self._on(island, window) if other != number]
        if (others or not is_closed) and not self._is_extended_peak(number):
            return None if others or self._is_point(maps, radii) else Extent(window, None)
        rivals = [other for other in others if self._is_extended_peak(other)]
        island &= self._nearest_to(number, rivals, window)
        radius = math.sqrt(island.sum() / math.pi)
        y, x = ndimage.center_of_mass(island)
        offset = np.array([window.x0 + x, window.y0 + y]) - self._positions[number]
        if not is_closed or np.hypot(*offset) > (radius + self._beam.minor) / 2:
            return None if self._is_point(maps, radii) else Extent(window, None)
        return self._with_margin(number, rivals, window, island, max(_MARGIN * radius, self._beam.major))

    def _with_margin(
        self, number: int, rivals: list[int], window: Window, island: np.ndarray, margin: float
    ) -> Extent:
        """The island with its wings, and without the other sources that those would reach."""
        wider = window.grown(math.ceil(margin), self._bounds)
        maps, own = self._read(wider), np.zeros(wider.shape, bool)
        own[window.within(wider)] = island
        labels, _ = ndimage.label(maps.values > _ISLAND * maps.noise)
        foreign = np.isin(labels, np.setdiff1d(labels[maps.values > _DETECTED * maps.noise], labels[own]))
        distance = ndimage.distance_transform_edt(~own)
        inside = (distance <= margin) & self._nearest_to(number, rivals, wider)
        if foreign.any():
            inside &= distance < ndimage.distance_transform_edt(~foreign)
        return Extent(wider, inside, bool(rivals))

    def _around(self, number: int, reach: float) -> tuple[Window, StokesI, np.ndarray]:
        """A square around a position, its maps, and the distance of each pixel in beams."""
        x, y = self._positions[number]
        window = Window(round(y), round(y) + 1, round(x), round(x) + 1)
        window = window.grown(math.ceil(reach * self._beam.major), self._bounds)
        rows, columns = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        return window, self._read(window), np.hypot(*in_beams(columns - x, rows - y, self._beam))

    def _exceeds_point(self, maps: StokesI, radii: np.ndarray, island: np.ndarray, peak: float) -> bool:
        """By its plain sum, and by the medians of rings, which a neighbour or a sidelobe does not raise."""
        beams = island.sum() / (math.pi / math.log(16) * self._beam.major * self._beam.minor)
        error = float(np.nanmedian(maps.noise[island])) * math.sqrt(2 * beams)
        least = max(_LEAST_TOTAL * peak, peak + _CLEAR * error)
        if not np.nansum(maps.flux[island]) > least:
            return False
        counted = (radii <= radii[island].max()) & np.isfinite(maps.flux)
        rings, index, sizes = np.unique(
            radii[counted] // _RING_WIDTH, return_inverse=True, return_counts=True
        )
        return bool(ndimage.median(maps.flux[counted], index, range(len(rings))) @ sizes > least)

    def _profile(self, maps: StokesI, radii: np.ndarray) -> tuple[bool, bool]:
        """Whether a peak stands above the sky around it, and whether its flank is that of the beam."""
        middle = radii.argmin()
        level = np.nanmedian(maps.values[np.abs(radii - _FAR) < _RING_WIDTH])
        height, noise = maps.values.flat[middle] - level, maps.noise.flat[middle]
        of_beam = height * np.exp2(-4 * (radii**2 - radii.flat[middle] ** 2))
        excess = np.nanmedian((maps.values - level - of_beam)[np.abs(radii - _NEAR) < _RING_WIDTH])
        return bool(height > _DETECTED * noise), not excess > max(_POINT_LIKE * height, _ISLAND * noise)

    def _is_point(self, maps: StokesI, radii: np.ndarray) -> bool:
        return all(self._profile(maps, radii))

    def _is_extended_peak(self, number: int) -> bool:
        if number not in self._stands_out:
            is_peak, is_narrow = self._profile(*self._around(number, _REACHES[0])[1:])
            self._stands_out[number] = is_peak and not is_narrow
        return self._stands_out[number]

    def _on(self, island: np.ndarray, window: Window) -> list[int]:
        """The positions that lie on an island."""
        corner, sides = np.array([window.x0, window.y0]), np.array(window.shape[::-1])
        near = self._tree.query_ball_point(corner + sides / 2, math.hypot(*sides) / 2)
        places = {other: np.round(self._positions[other]).astype(int) - corner for other in near}
        return [n for n, (x, y) in places.items() if 0 <= x < sides[0] and 0 <= y < sides[1] and island[y, x]]

    def _nearest_to(self, number: int, rivals: list[int], window: Window) -> np.ndarray:
        rows, columns = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        own, *others = (np.hypot(columns - x, rows - y) for x, y in self._positions[[number, *rivals]])
        return np.all([own <= other for other in (own, *others)], axis=0)
