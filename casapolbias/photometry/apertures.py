"""Apertures that are sets of pixels (regions, rings, bins of Stokes I), and the job that sums them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from scipy import ndimage

from ..arrays.planes import Window
from ..arrays.smoothing import FWHM_PER_SIGMA
from ..cube.chunks import ChunkPixels
from ..cube.engine import sampled_squares
from ..estimators.table import UNCORRECTED
from ..maps.checks import ChannelCheck
from ..maps.job import EstimatorJob
from ..maps.products import ChannelMaps
from ..maps.settings import MapSettings
from ..noise.model import NoiseModel
from .sums import Apertures, AreaSums, Sums, reach

# Apertures that are sets of pixels: regions, and the rings and sectors of an inclined disk.

# A pixel whose centre lies on an edge belongs to the ring or sector that starts there, despite rounding.
_ROUNDING = 1e-7
_WEDGE = 5.0  # degrees; a spiral inclined by 60° loses under 0.5% by turning within one
_MOST_COUNTED = 2**20  # pixels


@dataclass(frozen=True)
class Area:
    """Any set of pixels, which may change from channel to channel."""

    window: Window
    channels: range
    inside: Callable[[int, Window], np.ndarray]
    """Takes a channel and a window, and gives a boolean array (y, x)."""
    same_in: Callable[[int, int], bool]
    """Tells whether it has the same shape in two channels of the input."""
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, where that is known."""

    def pixels(self, channel: int) -> int:
        """How many it holds. For a huge one that is only a bound, since each block asks."""
        if self.window.size > _MOST_COUNTED:
            return self.window.size
        return int(np.count_nonzero(self.inside(channel, self.window)))


@dataclass(frozen=True)
class Areas:
    """An aperture for each area. They may overlap."""

    areas: Sequence[Area]

    @property
    def windows(self) -> Sequence[Window]:
        """The bounds of those that are on the image."""
        return [area.window for area in self.areas if area.window.size]

    def margin(self, noise: NoiseModel) -> int:
        """As far as the noise correlates."""
        return reach(noise)

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """The sums of each area that touches the block."""
        sums, channel = None, maps.plane.channel
        for number, area in enumerate(self.areas):
            if channel in area.channels and area.window.clipped(block).size:
                sums = sums or AreaSums(maps, block, Window.around(self.windows))
                window = area.window.clipped(maps.window)
                yield (
                    number,
                    sums.over(window, area.inside(channel, window), area.pixels(channel), area.window.shape),
                )


def labelled_sums(
    maps: ChannelMaps,
    block: Window,
    whole: Window,
    labels: np.ndarray,
    pixels: Callable[[int], float],
    radial: np.ndarray | None = None,
) -> Iterator[tuple[int, Sums]]:
    """The sums of apertures that do not overlap. `labels` covers `whole`, and is 1 more than their number.

    `pixels` gives the rough size of a whole aperture. `radial` covers `whole` too; see `AreaSums.over`.
    """
    sums = AreaSums(maps, block, whole)
    for number, cut in enumerate(ndimage.find_objects(labels)):
        if cut:
            rows, columns = (along[part] for along, part in zip(whole.ranges, cut))
            window = Window(rows.start, rows.stop, columns.start, columns.stop)
            if window.clipped(block).size:
                area = pixels(number)
                yield (
                    number,
                    sums.over(
                        window,
                        labels[cut] == number + 1,
                        area,
                        (area**0.5,) * 2,
                        None if radial is None else radial[cut],
                    ),
                )


def deprojection(to_sky: np.ndarray, inclination: float, position_angle: float) -> np.ndarray:
    """The matrix from pixel offsets (x, y) to offsets along a disk's major and minor axes, in its own plane.

    `to_sky` takes pixel offsets to (east, north). The angles are in degrees; 0 is face-on, and north.
    """
    sin, cos = math.sin(math.radians(position_angle)), math.cos(math.radians(position_angle))
    stretch = 1 / abs(math.cos(math.radians(inclination)))
    return np.array([[sin, cos], [stretch * cos, -stretch * sin]]) @ to_sky


@dataclass(frozen=True, eq=False)
class Rings:
    """An aperture for each sector of each ring, numbered ring by ring. A pixel's centre decides."""

    center: tuple[float, float]
    """As pixel (x, y)."""
    to_disk: np.ndarray
    """See `deprojection`."""
    radii: np.ndarray
    """The rising edges of the rings, in the unit that `to_disk` gives."""
    azimuths: np.ndarray
    """The rising edges of the sectors, in degrees from the major axis through east, in the disk's plane."""
    within: Area
    """Pixels outside it belong to no ring."""
    inclination: float = 0.0
    position_angle: float = 0.0
    """Of the major axis. Both angles are in degrees."""

    @property
    def windows(self) -> Sequence[Window]:
        """The bounds of the outermost ring, if it touches `within`."""
        half = self.radii[-1] * np.linalg.norm(np.linalg.inv(self.to_disk), axis=1)
        (x0, y0), (x1, y1) = (map(math.floor, self.center + sign * half) for sign in (-1, 1))
        window = Window(y0, y1 + 1, x0, x1 + 1).clipped(self.within.window)
        return [window] if window.size else []

    def margin(self, noise: NoiseModel) -> int:
        """As far as the noise correlates."""
        return reach(noise)

    def labels(self, window: Window) -> np.ndarray:
        """For each pixel (y, x), 1 more than the number of its aperture, or 0."""
        return self._placed(window)[0]

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """The sums of each aperture that touches the block."""
        if self.windows[0].clipped(block).size and maps.plane.channel in self.within.channels:
            whole = self.windows[0].clipped(maps.window)
            labels = self.labels(whole) * self.within.inside(maps.plane.channel, whole)
            yield from labelled_sums(maps, block, whole, labels, self._pixels, self._radial(whole))

    @property
    def wedge_azimuths(self) -> np.ndarray:
        """The middles of the equal wedges into which `details` cuts each aperture, as (aperture, wedge)."""
        widths = np.diff(self.azimuths)[:, None]
        count = math.ceil(widths.max() / _WEDGE)
        return np.tile(
            self.azimuths[:-1, None] + widths * (np.arange(count) + 0.5) / count, (len(self.radii) - 1, 1)
        )

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """What the block adds to the sums of Q + iU in each wedge, as (aperture, wedge)."""
        window, (apertures, count) = self.windows[0].clipped(block), self.wedge_azimuths.shape
        if not window.size or maps.plane.channel not in self.within.channels:
            return None
        (labels, across), cut = self._placed(window), window.within(maps.window)
        used = (labels > 0) & self.within.inside(maps.plane.channel, window) & maps.has_vector[cut]
        wedges = (labels[used] - 1) * count + np.minimum(across[used] * count, count - 1).astype(int)
        # Each pixel is turned with the ring to its wedge's middle, or those on an edge would bias the pitch.
        z = (maps.vector[0][cut] + 1j * maps.vector[1][cut])[used] * self._radial(window)[used].conj()
        q, u = (np.bincount(wedges, part, apertures * count) for part in (z.real, z.imag))
        middles = np.radians(self.wedge_azimuths)
        return (q + 1j * u).reshape(apertures, count) * self._across_ring(np.cos(middles), np.sin(middles))

    @property
    def middles(self) -> np.ndarray:
        """The pixel (x, y) in the middle of each sector, or the centre for a whole ring."""
        radii = np.repeat((self.radii[1:] + self.radii[:-1]) / 2, len(self.azimuths) - 1)
        turn = np.radians(self.wedge_azimuths.mean(axis=1))
        offsets = np.linalg.solve(self.to_disk, radii * [np.cos(turn), np.sin(turn)]).T
        return np.asarray(self.center + offsets * (np.diff(self.azimuths).max() < 360))

    def _in_disk(self, window: Window) -> list[np.ndarray]:
        """The offsets of the pixels along the major and the minor axis."""
        y, x = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        return [a * (x - self.center[0]) + b * (y - self.center[1]) for a, b in self.to_disk]

    def _radial(self, window: Window) -> np.ndarray:
        """The unit Q + iU of an electric vector across the projected ring; 0 at the very centre."""
        return self._across_ring(*self._in_disk(window))

    def _across_ring(self, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
        normal = major * abs(math.cos(math.radians(self.inclination))) + 1j * minor
        return (normal != 0) * np.exp(2j * (np.angle(normal) + math.radians(self.position_angle)))

    def _placed(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The `labels`, and how far across its sector each pixel lies, from 0 to 1."""
        major, minor = self._in_disk(window)
        ring = np.searchsorted(self.radii, np.hypot(major, minor) * (1 + _ROUNDING), "right") - 1
        turn = (np.degrees(np.arctan2(minor, major)) - self.azimuths[0] + _ROUNDING) % 360
        edges, sectors = self.azimuths - self.azimuths[0], len(self.azimuths) - 1
        sector = np.searchsorted(edges, turn, "right") - 1
        inside = (ring >= 0) & (ring < len(self.radii) - 1) & (sector < sectors)
        across = np.interp(turn, edges, range(sectors + 1)) - sector
        return np.where(inside, ring * sectors + sector + 1, 0), across

    def _pixels(self, number: int) -> float:
        ring, sector = divmod(number, len(self.azimuths) - 1)
        on_disk = np.diff(self.radii**2)[ring] * math.radians(np.diff(self.azimuths)[sector]) / 2
        return float(on_disk / abs(np.linalg.det(self.to_disk)))


# Apertures by the brightness of Stokes I, for the fraction against the intensity.


@dataclass(frozen=True, eq=False)
class IntensityBins:
    """An aperture for the pixels of `within` between each two `edges`. Each channel goes by its own I."""

    edges: np.ndarray
    """Rising, in the unit of Q."""
    least_snr: float
    """What a pixel must reach in I over its own noise, so that a noisy rim does not pass for emission."""
    within: Area

    @property
    def windows(self) -> Sequence[Window]:
        """The bounds of `within`."""
        return [self.within.window]

    def margin(self, noise: NoiseModel) -> int:
        """As far as the noise correlates."""
        return reach(noise)

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """The sums of each bin that has pixels in the block."""
        if self._touches(maps, block):
            whole, labels = self._labels(maps)
            counts = np.bincount(labels.ravel())
            yield from labelled_sums(maps, block, whole, labels, lambda number: counts[number + 1])

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """What the block adds to the covariance of the bins' sums, as (bin, bin), but for a common factor.

        Bins that are narrower than a beam share their noise.
        """
        if not (self._touches(maps, block) and maps.noise.known and maps.noise.correlation):
            return None
        (whole, labels), count = self._labels(maps), len(self.edges) - 1
        cut, own = whole.within(maps.window), whole.clipped(block).within(whole)
        sigma = np.where(maps.has_vector, maps.rms, 0)[cut].astype(float)
        width, shared = maps.noise.correlation.fwhm / FWHM_PER_SIGMA, np.zeros((count, count))
        for number in np.unique(labels[labels > 0]):
            near = ndimage.gaussian_filter(sigma * (labels == number), width, mode="constant") * sigma
            shared[number - 1] = np.bincount(labels[own].ravel(), near[own].ravel(), count + 1)[1:]
        return shared

    def _touches(self, maps: ChannelMaps, block: Window) -> bool:
        return bool(self.within.window.clipped(block).size) and maps.plane.channel in self.within.channels

    def _labels(self, maps: ChannelMaps) -> tuple[Window, np.ndarray]:
        """The part of the maps that `within` covers, and for each pixel 1 more than its bin, or 0."""
        whole = self.within.window.clipped(maps.window)
        i, rms = (
            np.broadcast_to(each, maps.window.shape)[whole.within(maps.window)] for each in (maps.i, maps.rms)
        )
        labels = np.searchsorted(self.edges, i, "right")
        is_noise = i < self.least_snr * maps.i_ratio * rms
        return whole, labels * (
            (labels < len(self.edges)) & ~is_noise & self.within.inside(maps.plane.channel, whole)
        )


# The job that runs an estimator once, and sums its maps over any number of apertures.

_CHECKED_SIDE = 384  # pixels; four such squares give the mean of blank sky to about 0.01 σ
_SQUARES = ((1, 1), (1, 3), (3, 1), (3, 3))  # their middles, in quarters of the plane


class ChunkSums(NamedTuple):
    """What one chunk adds to a run."""

    pixels: int
    parts: list[tuple[Any, int, Sums]]
    """The numbers of some apertures, a channel, and what it adds to their sums."""
    checks: dict[int, ChannelCheck]
    details: dict[int, np.ndarray]
    """By channel, the further sums of rings or of bins of Stokes I, as (aperture, any)."""


class SumsJob(EstimatorJob[ChunkSums]):
    """Gives the sums of the apertures, and the self-check of each channel."""

    def __init__(self, settings: MapSettings, apertures: Apertures) -> None:
        super().__init__(settings)
        self.layers, self._apertures = ("Q", "U", "I", "V"), apertures

    def windows(self, bounds: Window) -> list[Window]:
        """Where the maps are needed. The self-check must see the sky at large: apertures lie on sources."""
        return [*self._apertures.windows, *sampled_squares(bounds, _SQUARES, _CHECKED_SIDE)]

    def margin(self, noise: NoiseModel) -> int:
        """What the apertures and their errors need."""
        return self._apertures.margin(noise)

    def run(self, pixels: ChunkPixels) -> ChunkSums:
        """Measure all apertures that touch the chunk."""
        window = pixels.chunk.window
        result = ChunkSums(len(pixels.chunk.channels) * window.size, [], {}, {})
        for maps, check in self.channel_maps(pixels):
            channel = maps.plane.channel
            result.checks[channel] = check
            for numbers, sums in self._apertures.measure(maps, window):
                result.parts.append((numbers, channel, sums))
            if isinstance(self._apertures, (Rings, IntensityBins)):
                details = self._apertures.details(maps, window)
                result.details.update({} if details is None else {channel: details})
        return result


class PeakJob(EstimatorJob["list[tuple[float, float]]"]):
    """Gives the highest Stokes I within an area, with the noise of I there, for each channel of a chunk."""

    def __init__(self, settings: MapSettings, area: Area) -> None:
        super().__init__(replace(settings, method=UNCORRECTED, products=("I", "rms"), wideband=None))
        self._area = area

    def run(self, pixels: ChunkPixels) -> list[tuple[float, float]]:
        """A channel without a good pixel there gives nothing."""
        peaks = []
        for maps, _ in self.channel_maps(pixels):
            i = np.where(self._area.inside(maps.plane.channel, maps.window) & maps.good, maps.i, np.nan)
            if np.isfinite(i).any():
                at = np.unravel_index(np.where(np.isfinite(i), i, -np.inf).argmax(), i.shape)
                peaks.append((float(i[at]), maps.i_ratio * float(maps.product("rms")[at])))
        return peaks
