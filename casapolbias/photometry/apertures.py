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
from ..cube.engine import sample_windows
from ..estimators.table import UNCORRECTED
from ..maps.checks import ChannelCheck
from ..maps.job import EstimatorJob
from ..maps.products import ChannelMaps
from ..maps.settings import MapSettings
from ..noise.model import NoiseModel
from .sums import Apertures, AreaSums, Sums

# A pixel whose centre lies on an edge belongs to the ring or sector that starts there, despite rounding.
_ROUNDING = 1e-7
_WEDGE = 5.0  # degrees; a spiral inclined by 60° loses under 0.5% by turning within one wedge
_MOST_COUNTED = 2**20  # pixels; each block asks for the size of an area, so a larger one is not counted
# The squares in which blank sky is checked: their middles in quarters of the plane, and their side in pixels.
# Together they give its mean to about 0.01 σ.
_CHECKED_SQUARES, _CHECKED_SIDE = ((1, 1), (1, 3), (3, 1), (3, 3)), 384


@dataclass(frozen=True)
class Area:
    """Any set of pixels, which may change from channel to channel."""

    window: Window
    """The rectangle that holds it."""
    channels: range
    inside: Callable[[int, Window], np.ndarray]
    """Takes a channel and a window, and returns the mask of its pixels as (y, x)."""
    same_shape_in: Callable[[int, int], bool]
    """Takes two channels of the input, and tells whether it has the same shape in both."""
    centre: tuple[float, float] | None = None
    """The pixel (x, y) around which it was drawn, if that is known."""

    def pixels(self, channel: int) -> int:
        """Return its number of pixels in a channel; for a huge area, that of its window."""
        if self.window.size > _MOST_COUNTED:
            return self.window.size
        return int(np.count_nonzero(self.inside(channel, self.window)))

    def touches(self, channel: int, block: Window) -> bool:
        """Tell whether its window overlaps a block of this channel."""
        return channel in self.channels and self.window.clip_to(block).size > 0


@dataclass(frozen=True)
class Areas(Apertures):
    """One aperture for each area. They may overlap."""

    areas: Sequence[Area]

    @property
    def windows(self) -> Sequence[Window]:
        """The windows of the areas that are on the image."""
        return [area.window for area in self.areas if area.window.size]

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """Yield the number and the sums of each area that touches the block."""
        sums, channel = None, maps.plane.channel
        for number, area in enumerate(self.areas):
            if area.touches(channel, block):
                sums = sums or AreaSums(maps, block, Window.around(self.windows))
                window = area.window.clip_to(maps.window)
                inside = area.inside(channel, window)
                yield number, sums.sum_area(window, inside, area.pixels(channel), area.window.shape)


def _sum_labels(
    maps: ChannelMaps,
    block: Window,
    whole: Window,
    labels: np.ndarray,
    sizes: np.ndarray,
    radial: np.ndarray | None = None,
) -> Iterator[tuple[int, Sums]]:
    """Yield the number and the sums of each aperture that touches the block, for apertures without overlap.

    `labels` is 1 more than the number of each pixel's aperture, or 0. It covers `whole`, as does exp(2iφ) in
    `radial`. `sizes` is roughly the number of pixels in each aperture.
    """
    sums = AreaSums(maps, block, whole)
    for number, cut in enumerate(ndimage.find_objects(labels)):
        if cut is None:
            continue
        rows, columns = (along[part] for along, part in zip(whole.ranges, cut))
        window = Window(rows.start, rows.stop, columns.start, columns.stop)
        if window.clip_to(block).size:
            inside, area = labels[cut] == number + 1, float(sizes[number])
            own_radial = None if radial is None else radial[cut]
            yield number, sums.sum_area(window, inside, area, (area**0.5, area**0.5), own_radial)


def deprojection(to_sky: np.ndarray, inclination: float, position_angle: float) -> np.ndarray:
    """Return the 2 × 2 matrix from pixel offsets (x, y) to offsets (major, minor) in the plane of a disk.

    `to_sky` takes pixel offsets to (east, north), and sets the unit. The angles are in degrees: an
    inclination of 0 is face-on, and the position angle of the major axis runs from north through east.
    """
    sin, cos = math.sin(math.radians(position_angle)), math.cos(math.radians(position_angle))
    stretch = 1 / abs(math.cos(math.radians(inclination)))
    return np.array([[sin, cos], [stretch * cos, -stretch * sin]]) @ to_sky


@dataclass(frozen=True, eq=False)
class Rings(Apertures):
    """One aperture for each sector of each ring of an inclined disk, numbered ring by ring.

    A pixel belongs where its centre lies. φ is the position angle of the normal to the projected ring.
    """

    center: tuple[float, float]
    """As pixel (x, y)."""
    to_disk: np.ndarray
    """The matrix from `deprojection`."""
    radii: np.ndarray
    """The rising edges of the rings, in the unit that `to_disk` gives."""
    azimuths: np.ndarray
    """The rising edges of the sectors, in degrees from the major axis through east, in the disk's plane."""
    within: Area
    """Pixels outside this area belong to no ring."""
    inclination: float = 0.0
    position_angle: float = 0.0
    """The position angle of the major axis. Both angles are in degrees."""

    @property
    def windows(self) -> Sequence[Window]:
        """The rectangle around the outermost ring, clipped to `within`; none if the two do not overlap."""
        half = self.radii[-1] * np.linalg.norm(np.linalg.inv(self.to_disk), axis=1)
        (x0, y0), (x1, y1) = (map(math.floor, self.center + sign * half) for sign in (-1, 1))
        window = Window(y0, y1 + 1, x0, x1 + 1).clip_to(self.within.window)
        return [window] if window.size else []

    @property
    def wedge_azimuths(self) -> np.ndarray:
        """The middles of the equal wedges of each aperture, in degrees, as (aperture, wedge)."""
        widths = np.diff(self.azimuths)[:, None]
        count = math.ceil(widths.max() / _WEDGE)
        in_one_ring = self.azimuths[:-1, None] + widths * (np.arange(count) + 0.5) / count
        return np.tile(in_one_ring, (len(self.radii) - 1, 1))

    @property
    def middles(self) -> np.ndarray:
        """The pixel in the middle of each sector, or the centre for whole rings, as (aperture, x or y)."""
        radii = np.repeat((self.radii[1:] + self.radii[:-1]) / 2, len(self.azimuths) - 1)
        if np.diff(self.azimuths).max() >= 360:
            radii = np.zeros_like(radii)
        azimuths = np.radians(self.wedge_azimuths.mean(axis=1))
        offsets = np.linalg.solve(self.to_disk, radii * [np.cos(azimuths), np.sin(azimuths)]).T
        return np.asarray(self.center + offsets)

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """Yield the number and the sums of each aperture that touches the block."""
        channel = maps.plane.channel
        if self.windows[0].clip_to(block).size and channel in self.within.channels:
            whole = self.windows[0].clip_to(maps.window)
            labels = self._locate(whole)[0] * self.within.inside(channel, whole)
            disk_areas = np.outer(np.diff(self.radii**2), np.radians(np.diff(self.azimuths))).ravel() / 2
            sizes = disk_areas / abs(np.linalg.det(self.to_disk))
            yield from _sum_labels(
                maps, block, whole, labels, sizes, self._radial(*self._disk_offsets(whole))
            )

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """Return what the block adds to the sum of Q + iU in each wedge, as (aperture, wedge)."""
        window, (apertures, count) = self.windows[0].clip_to(block), self.wedge_azimuths.shape
        if not window.size or maps.plane.channel not in self.within.channels:
            return None
        (labels, across), cut = self._locate(window), window.within(maps.window)
        used = (labels > 0) & self.within.inside(maps.plane.channel, window) & maps.has_vector[cut]
        wedges = (labels[used] - 1) * count + np.minimum(across[used] * count, count - 1).astype(int)
        # Each pixel is turned with the ring to its wedge's middle, or those on an edge would bias the pitch.
        radial = self._radial(*self._disk_offsets(window))
        z = (maps.vector[0][cut] + 1j * maps.vector[1][cut])[used] * radial[used].conj()
        q, u = (np.bincount(wedges, part, apertures * count) for part in (z.real, z.imag))
        middles = np.radians(self.wedge_azimuths)
        return (q + 1j * u).reshape(apertures, count) * self._radial(np.cos(middles), np.sin(middles))

    def _disk_offsets(self, window: Window) -> list[np.ndarray]:
        """Return the offsets of the pixels along the major and the minor axis, in the disk's plane."""
        y, x = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        return [a * (x - self.center[0]) + b * (y - self.center[1]) for a, b in self.to_disk]

    def _radial(self, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
        """Return exp(2iφ), the unit Q + iU of an electric vector across the ring; 0 at the very centre."""
        normal = major * abs(math.cos(math.radians(self.inclination))) + 1j * minor
        return (normal != 0) * np.exp(2j * (np.angle(normal) + math.radians(self.position_angle)))

    def _locate(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's aperture number plus 1, or 0, and its place across its sector, from 0 to 1."""
        major, minor = self._disk_offsets(window)
        ring = np.searchsorted(self.radii, np.hypot(major, minor) * (1 + _ROUNDING), "right") - 1
        azimuth = (np.degrees(np.arctan2(minor, major)) - self.azimuths[0] + _ROUNDING) % 360
        edges, sectors = self.azimuths - self.azimuths[0], len(self.azimuths) - 1
        sector = np.searchsorted(edges, azimuth, "right") - 1
        inside = (ring >= 0) & (ring < len(self.radii) - 1) & (sector < sectors)
        across = np.interp(azimuth, edges, range(sectors + 1)) - sector
        return np.where(inside, ring * sectors + sector + 1, 0), across


@dataclass(frozen=True, eq=False)
class IntensityBins(Apertures):
    """One aperture for each range of Stokes I, within an area. Each channel is binned by its own I."""

    edges: np.ndarray
    """The rising edges of the bins, in the unit of Q."""
    least_snr: float
    """The S/N in I that a pixel must reach, so that a noisy rim does not pass for emission."""
    within: Area

    @property
    def windows(self) -> Sequence[Window]:
        """The window of `within`."""
        return [self.within.window]

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[int, Sums]]:
        """Yield the number and the sums of each bin that touches the block."""
        if self.within.touches(maps.plane.channel, block):
            whole, labels = self._labels(maps)
            yield from _sum_labels(maps, block, whole, labels, np.bincount(labels.ravel())[1:])

    def details(self, maps: ChannelMaps, block: Window) -> np.ndarray | None:
        """Return what the block adds to the covariance of the bins' sums, as (bin, bin), up to one factor.

        Bins that are narrower than a beam share their noise.
        """
        if not (
            self.within.touches(maps.plane.channel, block) and maps.noise.known and maps.noise.correlation
        ):
            return None
        (whole, labels), count = self._labels(maps), len(self.edges) - 1
        cut, own = whole.within(maps.window), whole.clip_to(block).within(whole)
        sigma = np.where(maps.has_vector, maps.rms, 0)[cut].astype(float)
        width, covariance = maps.noise.correlation.fwhm / FWHM_PER_SIGMA, np.zeros((count, count))
        for label in np.unique(labels[labels > 0]):
            pairs = ndimage.gaussian_filter(sigma * (labels == label), width, mode="constant") * sigma
            covariance[label - 1] = np.bincount(labels[own].ravel(), pairs[own].ravel(), count + 1)[1:]
        return covariance

    def _labels(self, maps: ChannelMaps) -> tuple[Window, np.ndarray]:
        """Return the part of the maps that `within` covers, and each pixel's bin number plus 1, or 0."""
        whole = self.within.window.clip_to(maps.window)
        cut = whole.within(maps.window)
        i, rms = (np.broadcast_to(values, maps.window.shape)[cut] for values in (maps.i, maps.rms))
        labels = np.searchsorted(self.edges, i, "right")
        is_noise = i < self.least_snr * maps.i_ratio * rms
        used = (labels < len(self.edges)) & ~is_noise & self.within.inside(maps.plane.channel, whole)
        return whole, labels * used


class ChunkSums(NamedTuple):
    """What one chunk adds to the sums of a run."""

    pixels: int
    """The size of the chunk over all its channels, for the progress bar."""
    parts: list[tuple[Any, int, Sums]]
    """The number or numbers of apertures, a channel, and what the chunk adds to their sums."""
    checks: dict[int, ChannelCheck]
    """The self-check of each channel."""
    details: dict[int, np.ndarray]
    """The result of `Apertures.details` in each channel that has one."""


class SumsJob(EstimatorJob[ChunkSums]):
    """Runs an estimator once, sums its maps over any number of apertures, and checks each channel."""

    def __init__(self, settings: MapSettings, apertures: Apertures) -> None:
        super().__init__(settings)
        self.layers, self._apertures = ("Q", "U", "I", "V"), apertures

    def windows(self, bounds: Window) -> list[Window]:
        """Return where maps are needed: on the apertures, and on the squares of the self-check."""
        return [*self._apertures.windows, *sample_windows(bounds, _CHECKED_SQUARES, _CHECKED_SIDE)]

    def margin(self, noise: NoiseModel) -> int:
        """Return the padding, in pixels, that the apertures and their errors need."""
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
            if (details := self._apertures.details(maps, window)) is not None:
                result.details[channel] = details
        return result


class PeakJob(EstimatorJob["list[tuple[float, float]]"]):
    """Finds the highest Stokes I within an area."""

    def __init__(self, settings: MapSettings, area: Area) -> None:
        super().__init__(replace(settings, method=UNCORRECTED, products=("I", "rms"), wideband=None))
        self._area = area

    def run(self, pixels: ChunkPixels) -> list[tuple[float, float]]:
        """Return the peak of I and its noise, for each channel of the chunk with a good pixel in the area."""
        peaks = []
        for maps, _ in self.channel_maps(pixels):
            used = self._area.inside(maps.plane.channel, maps.window) & maps.good & np.isfinite(maps.i)
            if used.any():
                at = np.unravel_index(np.where(used, maps.i, -np.inf).argmax(), used.shape)
                peaks.append((float(maps.i[at]), maps.i_ratio * float(maps.product("rms")[at])))
        return peaks
