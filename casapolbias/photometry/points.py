"""Sources at known positions: their values as points, and the pixels that hold them if they are resolved.

The peak of a point, which may lie between pixels, is a weighted sum of the pixels around it, scaled to give 1
for the beam at that position. Where the noise has the beam's shape, as on an interferometer's image, nothing
beats the map's own value there, so the weights interpolate. Where the noise is much finer than the beam, they
fit the beam. No position is searched for, since that would bias the flux.

A source is resolved if its island in Stokes I holds clearly more flux than a point would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np
from scipy import fft, linalg, ndimage, spatial

from ..arrays.planes import PixelBeam, Window
from ..maps.products import ChannelMaps
from ..noise.model import NoiseModel
from .limits import base_errors
from .sums import Apertures, Sums, stokes_or_nan

_LANCZOS_RADIUS = 3  # pixels; it follows a beam of three pixels to about 1% even before the scaling
_FIT_RADIUS = 1.0  # beams; the pixels beyond hold 0.4% of the information
# A fit depends more on the source's shape, so it must at least halve the variance. For Gaussian noise with a
# correlation length of L beams it leaves 4L²/(L² + 2) of it, so L must be below this.
_LONGEST_FITTED_NOISE = 0.53
_CELL = 128  # the side in pixels of the squares whose maps are made if they hold a source
_BATCH_PIXELS = 2**17  # of all stamps that are measured at once
_MOST_IN_A_MATRIX = 625  # pixels of a stamp; for more, an FFT sums the pairs faster

# The sky around a point is measured on a ring of pixels. Half must remain after the two cuts below.
_RING_PIXELS = 16
_RING_RADIUS = 2.0  # beams
_RING_CLEARANCE = 1.3  # beams; a pixel this close to a catalogued source is dropped
_RING_OUTLIER = 4.0  # σ; so is one that differs from the ring's median by this plus the median's length

# Resolved sources.
_ISLAND_EDGE, _ISLAND_PEAK = 3.0, 5.0  # in σ of Stokes I
_LEAST_TOTAL = 1.1  # the island must hold this many times the flux of a point,
_LEAST_EXCESS = 4.0  # and exceed it by this many errors
_SEARCH_RADII = (4, 12, 36)  # beams around the position; they are tried in turn until the island ends
_WING_MARGIN = 0.4  # of the island's radius, and at least a beam; it holds the wings below the island's edge
_PROFILE_STEP = 0.25  # beams; the width of the rings of a radial profile
_FLANK, _POINT_END = 0.75, 2.0  # the radii in beams at which a point is on its flank, and has ended
_LEAST_FLANK_EXCESS = 0.08  # of the height; the flank is this much higher on a source 1.12 beams wide


@dataclass(frozen=True, eq=False)
class Points(Apertures):
    """One aperture for each position, which measures the peak of an unresolved source there."""

    positions: np.ndarray
    """Pixel coordinates as (source, x or y), with NaN for a source that has none."""
    bounds: Window
    """The whole image."""
    beams: Mapping[tuple[str, int], PixelBeam | None]
    """By Stokes parameter ('Q', 'I' or 'V') and channel."""
    widest_beam: float
    """The largest major axis among the beams of Q, in pixels."""
    mask: Callable[[range, Window], np.ndarray] | None = None
    """Takes channels and a window, and returns which pixels count, as (channel, y, x)."""
    may_fit: bool = True
    """False to interpolate whatever the noise is, so that a resolved source reads alike in all channels."""

    @property
    def on_image(self) -> np.ndarray:
        """Whether the nearest pixel of each position is on the image."""
        return self._inside(self.bounds)

    @property
    def windows(self) -> Sequence[Window]:
        """Squares that hold the positions."""
        cells = np.unique(_nearest_pixel(self.positions[self.on_image]) // _CELL, axis=0) * _CELL
        return [Window(y, y + _CELL, x, x + _CELL).clip_to(self.bounds) for x, y in cells.tolist()]

    def margin(self, noise: NoiseModel) -> int:
        """Return the padding, in pixels, that the weights and the ring of a source need."""
        return max(_stamp_radius(self.widest_beam, noise), math.ceil(_RING_RADIUS * self.widest_beam) + 1)

    def blended(self, beam: PixelBeam | None) -> np.ndarray:
        """Tell for each position whether another lies within one FWHM, where a source has 6% of its peak."""
        blended, known = np.zeros(len(self.positions), bool), self.on_image
        if beam:
            x, y = self.positions[known].T
            scaled = np.stack(_in_beams(x, y, beam), axis=1)
            blended[known] = spatial.cKDTree(scaled).query(scaled, [2])[0][:, 0] < 1
        return blended

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[np.ndarray, Sums]]:
        """Yield the numbers and the sums of the sources whose nearest pixel is in the block, in batches."""
        numbers, channel = np.flatnonzero(self._inside(block)), maps.plane.channel
        if not len(numbers):
            return
        beams = {name: self.beams[name, channel] for name in "QIV"}
        beam = beams["Q"]
        radius = _stamp_radius(beam.major if beam else 0, maps.noise)
        fit = bool(self.may_fit and beam and _fit_is_better(beam.minor, maps.noise))
        counted = maps.has_vector
        if self.mask:
            counted = counted & self.mask(range(channel, channel + 1), maps.window)[0]
        response, batch = maps.point_response(), max(_BATCH_PIXELS // (2 * radius + 1) ** 2, 1)
        for start in range(0, len(numbers), batch):
            part = numbers[start : start + batch]
            stamps = _Stamps(self.positions[part], maps.window, radius, response)
            sums, weight_sums = _measure_peaks(stamps, maps, counted, beams, fit)
            if beam and maps.noise.known:
                sums = sums._replace(**self._ring_levels(part, maps, counted, weight_sums))
            yield part, sums

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The ring around each position as (source, pixel, x or y), and which pixels are clear of sources."""
        circle = np.exp(2j * np.pi * np.arange(_RING_PIXELS) / _RING_PIXELS) * _RING_RADIUS * self.widest_beam
        known = self.on_image
        centres = np.where(known[:, None], self.positions, 0)
        rings = _nearest_pixel(centres[:, None] + np.c_[circle.real, circle.imag])
        distances, _ = spatial.cKDTree(self.positions[known]).query(rings)
        return rings, distances > _RING_CLEARANCE * self.widest_beam

    def _ring_levels(
        self, numbers: np.ndarray, maps: ChannelMaps, counted: np.ndarray, weight_sums: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the fields `level_*` of `Sums`. `weight_sums` is what each source reads on a sky of 1."""
        (height, width), (rings, clear) = maps.window.shape, (each[numbers] for each in self._rings)
        x, y = rings[..., 0] - maps.window.x0, rings[..., 1] - maps.window.y0
        at = np.clip(y, 0, height - 1), np.clip(x, 0, width - 1)
        good = clear & (y == at[0]) & (x == at[1]) & counted[at]
        sigma = np.broadcast_to(maps.rms, maps.window.shape)[at]
        z = np.where(good, maps.vector[0][at] + 1j * maps.vector[1][at], 0)
        i = np.nan_to_num(stokes_or_nan(maps, "I")[at], posinf=0, neginf=0)
        median = np.median(z.real, axis=1, keepdims=True) + 1j * np.median(z.imag, axis=1, keepdims=True)
        good &= np.abs(z - median) < _RING_OUTLIER * sigma + np.abs(median)
        count = good.sum(axis=1, keepdims=True)
        weights = good * (2 * count >= _RING_PIXELS) / np.maximum(count, 1) * weight_sums[:, None]
        level, weighted_sigma = np.sum(weights * z, axis=1), np.where(good, weights * sigma, 0)

        chords = 2 * _RING_RADIUS * self.widest_beam * np.sin(np.pi * np.arange(_RING_PIXELS) / _RING_PIXELS)
        length = maps.noise.correlation.fwhm if maps.noise.correlation else self.widest_beam
        rho = linalg.circulant(np.exp2(-4 * (chords / max(length, 0.1)) ** 2))
        return {
            "level_q": level.real,
            "level_u": level.imag,
            "level_i": np.sum(weights * i, axis=1),
            "level_variance": np.sum(weighted_sigma @ rho * weighted_sigma, axis=1),
        }

    def _inside(self, window: Window) -> np.ndarray:
        x, y = (self.positions + 0.5).T
        return (x >= window.x0) & (x < window.x1) & (y >= window.y0) & (y < window.y1)


class _Stamps:
    """Squares of pixels around some positions, cut from maps over `window`. Arrays are (source, y, x).

    `response` is the peak of a point source over its flux, as a map or a number.
    """

    def __init__(
        self, positions: np.ndarray, window: Window, radius: int, response: np.ndarray | float
    ) -> None:
        pixels = _nearest_pixel(positions)[:, :, None] + np.arange(-radius, radius + 1)
        offsets = pixels - positions[:, :, None]
        self._radius, self._dx, self._dy = radius, offsets[:, 0, None, :], offsets[:, 1, :, None]
        x, y = pixels[:, 0, None, :] - window.x0, pixels[:, 1, :, None] - window.y0
        self._shape = height, width = window.shape
        self._index = rows, columns = np.clip(y, 0, height - 1), np.clip(x, 0, width - 1)
        self._on_map, self._flat_index = (y == rows) & (x == columns), rows * width + columns
        self._response = self.centres(np.asarray(response))[:, None, None]

    def cut(self, values: np.ndarray | float) -> np.ndarray:
        """Cut the stamps from a map. Beyond its edge they are NaN, or False for a mask."""
        values = np.broadcast_to(values, self._shape)
        if values.flags.c_contiguous:  # several times quicker
            stamps = values.ravel().take(self._flat_index)
        else:
            stamps = values[self._index] if any(values.strides) else values[0, 0]
        return stamps & self._on_map if values.dtype == bool else np.where(self._on_map, stamps, np.nan)

    def centres(self, values: np.ndarray) -> np.ndarray:
        """Return the values of a map at the pixel nearest to each position."""
        rows, columns = self._index
        return np.broadcast_to(values, self._shape)[rows[:, self._radius, 0], columns[:, 0, self._radius]]

    def weights(self, good: np.ndarray, beam: PixelBeam | None, fit: bool) -> np.ndarray:
        """Return weights that fit the beam, or interpolate. All are 0 if the nearest pixel is not good."""
        dx, dy = self._dx, self._dy
        source = np.exp2(-4 * sum(offset**2 for offset in _in_beams(dx, dy, beam))) if beam else 1.0
        weights = source if fit else _lanczos(dx) * _lanczos(dy)
        # Beside masked pixels, the negative weights could cancel the positive ones.
        weights = np.where(good.all(axis=(1, 2), keepdims=True), weights, np.maximum(weights, 0) * good)
        response = np.sum(weights * source, axis=(1, 2), keepdims=True) * self._response
        measurable = good[:, self._radius, self._radius, None, None] & (response > 0)
        return np.divide(weights, response, out=np.zeros_like(weights), where=measurable)


def _measure_peaks(
    stamps: _Stamps, maps: ChannelMaps, counted: np.ndarray, beams: dict[str, PixelBeam | None], fit: bool
) -> tuple[Sums, np.ndarray]:
    """Return the sums of the sources over the `counted` pixels, and the sum of each source's weights."""
    good = stamps.cut(counted)
    weights = stamps.weights(good, beams["Q"], fit)
    p, q, u = (_weighted_sum(weights, stamps.cut(values)) for values in (maps.product("poli"), *maps.vector))
    p_variance, q_variance, u_variance = (
        _stamp_variances(np.where(good, weights * stamps.cut(sigma), 0), maps.noise)
        for sigma in (maps.thermal_error, *maps.sigmas)
    )

    def measure_stokes(name: str) -> tuple[Any, Any]:
        """Return whether each source has Stokes I or V, and its peak. The beam and mask may differ."""
        if name not in maps.plane.names:
            return False, 0.0
        values = stamps.cut(stokes_or_nan(maps, name))
        has_value = good & np.isfinite(values)
        is_like_q = beams[name] == beams["Q"] and np.array_equal(has_value, good)
        own_weights = weights if is_like_q else stamps.weights(has_value, beams[name], fit)
        return own_weights.any(axis=(1, 2)), _weighted_sum(own_weights, values)

    (has_i, i), (has_v, v) = measure_stokes("I"), measure_stokes("V")
    plain_variance, without_rm = (q_variance + u_variance) / 2, np.zeros(len(p))
    if "rotation" in maps.plane.names:  # a source counts as one pixel, and its neighbours by their weights
        has_data = stamps.cut(maps.good)
        all_weights = np.abs(stamps.weights(has_data, beams["Q"], fit))
        lost = _weighted_sum(all_weights, has_data & ~stamps.cut(maps.has_vector))
        without_rm = lost / np.maximum(all_weights.sum(axis=(1, 2)), 1)
    sums = Sums(
        pixels=weights.any(axis=(1, 2)),
        without_rm=without_rm,
        p=p,
        q=q,
        u=u,
        p_variance=p_variance,
        q_variance=q_variance,
        u_variance=u_variance,
        plain_variance=plain_variance,
        i_pixels=has_i,
        i=i,
        i_variance=maps.noise.i_ratio**2 * plain_variance,
        p_with_i=p,
        v_pixels=has_v,
        v=v,
        base_error=_weighted_sum(weights, stamps.cut(base_errors(maps, maps.window, (1, 1)))),
        leaked=0 if maps.leakage is None else stamps.centres(maps.leakage) * i,
    )
    return sums, weights.sum(axis=(1, 2))


def _weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum each stamp. A NaN whose weight is 0 does no harm."""
    return np.einsum("syx,syx->s", weights, np.where(weights != 0, values, 0.0), dtype=float)


def _stamp_variances(weighted_sigma: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """Return Σ wσ(x) wσ(y) ρ(x − y) over the pairs of pixels of each stamp; NaN if the noise is unknown."""
    if not (noise.known and noise.correlation):
        return np.full(len(weighted_sigma), math.nan)
    if noise.white:
        variances = np.sum(weighted_sigma**2, axis=(1, 2))
        area = np.sum(weighted_sigma.sum(axis=(1, 2)) ** 2) / (variances.sum() or 1.0)
        return variances * noise.excess(area)
    rho = noise.correlation.at_pixels(weighted_sigma.shape[1] - 1)
    if weighted_sigma[0].size <= _MOST_IN_A_MATRIX:
        y, x = np.indices(weighted_sigma.shape[1:]).reshape(2, -1)
        pairs = rho[y[:, None] - y + len(rho) // 2, x[:, None] - x + len(rho) // 2]
        flat = weighted_sigma.reshape(len(weighted_sigma), -1)
        return np.einsum("sp,sp->s", flat @ pairs, flat)
    power = np.abs(fft.fft2(weighted_sigma, rho.shape)) ** 2
    return np.sum(power * fft.fft2(fft.ifftshift(rho)).real, axis=(1, 2)) / rho.size


def _fit_is_better(beam_width: float, noise: NoiseModel) -> bool:
    return noise.correlation is not None and noise.correlation.fwhm < _LONGEST_FITTED_NOISE * beam_width


def _stamp_radius(major: float, noise: NoiseModel) -> int:
    if _fit_is_better(major, noise):
        return max(math.ceil(_FIT_RADIUS * major), _LANCZOS_RADIUS)
    return _LANCZOS_RADIUS


def _nearest_pixel(positions: np.ndarray) -> np.ndarray:
    return np.floor(positions + 0.5).astype(int)


def _in_beams(dx: np.ndarray, dy: np.ndarray, beam: PixelBeam) -> tuple[np.ndarray, np.ndarray]:
    """Convert pixel offsets to offsets along the beam's two axes, in units of its FWHMs."""
    cos, sin = math.cos(beam.angle), math.sin(beam.angle)
    return (dy * cos - dx * sin) / beam.major, (dy * sin + dx * cos) / beam.minor


def _lanczos(offsets: np.ndarray) -> np.ndarray:
    kernel = np.sinc(offsets) * np.sinc(offsets / _LANCZOS_RADIUS)
    return np.where(np.abs(offsets) < _LANCZOS_RADIUS, kernel, 0)


class StokesI(NamedTuple):
    """The mean Stokes I of some channels over a window, as (y, x), with NaN for blanks."""

    values: np.ndarray
    noise: np.ndarray
    flux: np.ndarray
    """With each channel divided by its beam's area in pixels, so that a point sums to its peak."""


class Extent(NamedTuple):
    """The pixels of a source that is clearly wider than the beam."""

    window: Window
    inside: np.ndarray | None
    """The mask as (y, x). None if the emission is not the source's own: it is endless, or to one side."""
    is_shared: bool = False
    """Whether its island holds another resolved source."""


class ExtentFinder:
    """Finds which sources of a catalogue are resolved in Stokes I, and which pixels hold them.

    `read` gives Stokes I over any window within `bounds`. `positions` are pixel coordinates on the image, as
    (source, x or y).
    """

    def __init__(
        self, read: Callable[[Window], StokesI], bounds: Window, beam: PixelBeam, positions: np.ndarray
    ) -> None:
        self._read, self._bounds, self._beam, self._positions = read, bounds, beam, positions
        self._tree = spatial.cKDTree(positions)
        self._wide_peaks: dict[int, bool] = {}

    def of(self, number: int, peak: float) -> Extent | None:
        """Return the extent of a source whose value as a point is `peak`. None if it is a point, or faint."""
        for search_radius in _SEARCH_RADII:
            window, maps, radii = self._read_around(number, search_radius)
            labels, _ = ndimage.label(maps.values > _ISLAND_EDGE * maps.noise)
            # The position may lie in the cavity of a ring, so the nearest island counts, with its holes.
            near = (radii < _POINT_END) & (maps.values > _ISLAND_PEAK * maps.noise)
            if not near.any():
                return None
            island = ndimage.binary_fill_holes(labels == labels[near][radii[near].argmin()])
            if not (island.flat[radii.argmin()] and self._exceeds_point(maps, radii, island, peak)):
                return None
            is_closed = not (island[[0, -1]].any() or island[:, [0, -1]].any())
            if is_closed or window == self._bounds:
                break

        def without_pixels() -> Extent | None:
            """The emission is not this source's own. Flag it, unless the source is a point on top of it."""
            return None if all(_judge_profile(maps, radii)) else Extent(window, None)

        others = [other for other in self._sources_on(island, window) if other != number]
        if (others or not is_closed) and not self._is_wide_peak(number):
            return None if others else without_pixels()
        rivals = [other for other in others if self._is_wide_peak(other)]
        island &= self._nearest_to(number, rivals, window)
        radius = math.sqrt(island.sum() / math.pi)
        y, x = ndimage.center_of_mass(island)
        offset = np.array([window.x0 + x, window.y0 + y]) - self._positions[number]
        if not is_closed or np.hypot(*offset) > (radius + self._beam.minor) / 2:
            return without_pixels()
        return self._add_wings(number, rivals, window, island, max(_WING_MARGIN * radius, self._beam.major))

    def _read_around(self, number: int, radius: float) -> tuple[Window, StokesI, np.ndarray]:
        """Return a square of `radius` beams around a position, its maps, and the pixels' radii in beams."""
        x, y = self._positions[number]
        window = Window(round(y), round(y) + 1, round(x), round(x) + 1)
        window = window.grow(math.ceil(radius * self._beam.major), self._bounds)
        rows, columns = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        return window, self._read(window), np.hypot(*_in_beams(columns - x, rows - y, self._beam))

    def _exceeds_point(self, maps: StokesI, radii: np.ndarray, island: np.ndarray, peak: float) -> bool:
        """Tell whether an island holds clearly more flux than a point of this peak.

        Both its plain sum must, and that of the medians of rings, which no neighbour or sidelobe raises.
        """
        beams = island.sum() / (math.pi / math.log(16) * self._beam.major * self._beam.minor)
        error = float(np.nanmedian(maps.noise[island])) * math.sqrt(2 * beams)
        least = max(_LEAST_TOTAL * peak, peak + _LEAST_EXCESS * error)
        if not np.nansum(maps.flux[island]) > least:
            return False
        used = (radii <= radii[island].max()) & np.isfinite(maps.flux)
        rings, index, sizes = np.unique(radii[used] // _PROFILE_STEP, return_inverse=True, return_counts=True)
        return bool(ndimage.median(maps.flux[used], index, range(len(rings))) @ sizes > least)

    def _is_wide_peak(self, number: int) -> bool:
        """Tell whether a source stands above the sky around it, and is wider than the beam."""
        if number not in self._wide_peaks:
            _, maps, radii = self._read_around(number, _SEARCH_RADII[0])
            is_peak, is_narrow = _judge_profile(maps, radii)
            self._wide_peaks[number] = is_peak and not is_narrow
        return self._wide_peaks[number]

    def _sources_on(self, island: np.ndarray, window: Window) -> list[int]:
        """Return the numbers of the positions that lie on an island, whose mask covers `window`."""
        corner, sides = np.array([window.x0, window.y0]), np.array(window.shape[::-1])
        near = self._tree.query_ball_point(corner + sides / 2, math.hypot(*sides) / 2)
        pixels = {other: np.round(self._positions[other]).astype(int) - corner for other in near}
        return [n for n, (x, y) in pixels.items() if 0 <= x < sides[0] and 0 <= y < sides[1] and island[y, x]]

    def _nearest_to(self, number: int, rivals: list[int], window: Window) -> np.ndarray:
        """Return the mask of the pixels that are no nearer to any of the `rivals` than to this source."""
        rows, columns = np.ogrid[window.y0 : window.y1, window.x0 : window.x1]
        distances = [np.hypot(columns - x, rows - y) for x, y in self._positions[[number, *rivals]]]
        return np.all([distances[0] <= distance for distance in distances], axis=0)

    def _add_wings(
        self, number: int, rivals: list[int], window: Window, island: np.ndarray, margin: float
    ) -> Extent:
        """Widen an island by `margin` pixels, but only half of the way to any other island."""
        wider = window.grow(math.ceil(margin), self._bounds)
        maps, own = self._read(wider), np.zeros(wider.shape, bool)
        own[window.within(wider)] = island
        labels, _ = ndimage.label(maps.values > _ISLAND_EDGE * maps.noise)
        foreign = np.isin(labels, np.setdiff1d(labels[maps.values > _ISLAND_PEAK * maps.noise], labels[own]))
        distance = ndimage.distance_transform_edt(~own)
        inside = (distance <= margin) & self._nearest_to(number, rivals, wider)
        if foreign.any():
            inside &= distance < ndimage.distance_transform_edt(~foreign)
        return Extent(wider, inside, bool(rivals))


def _judge_profile(maps: StokesI, radii: np.ndarray) -> tuple[bool, bool]:
    """Tell whether the centre stands above the sky around it, and whether it is as narrow as the beam."""
    centre = radii.argmin()
    level = np.nanmedian(maps.values[np.abs(radii - _POINT_END) < _PROFILE_STEP])
    height, noise = maps.values.flat[centre] - level, maps.noise.flat[centre]
    point = height * np.exp2(-4 * (radii**2 - radii.flat[centre] ** 2))
    excess = np.nanmedian((maps.values - level - point)[np.abs(radii - _FLANK) < _PROFILE_STEP])
    is_wide = excess > max(_LEAST_FLANK_EXCESS * height, _ISLAND_EDGE * noise)
    return bool(height > _ISLAND_PEAK * noise), not is_wide
