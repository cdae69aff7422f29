"""Sources at known positions: their value as a point, and their extent if they are resolved."""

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
from .sums import Sums, stokes_or_nan

# Unresolved sources at known positions, which may lie between pixels.
#
# A source's peak is a weighted sum of the pixels around it, scaled to give 1 for the beam at that position.
# Where the noise has the beam's shape, as on an interferometer's image, nothing beats the map's own value
# there, so the weights interpolate. Where the noise is much finer than the beam, they fit the beam.

_LANCZOS = 3  # pixels to each side; it follows a beam of three pixels to about 1% even before the scaling
_FIT_RADIUS = 1.0  # beam FWHMs; the pixels beyond hold 0.4% of the information
# A fit depends more on the source's shape, so it must at least halve the variance. For Gaussian noise of
# correlation length L beams, it leaves 4 L² / (L² + 2) of it.
_FIT_BELOW = 0.53
# The sky around a source is taken from so many pixels on a ring of this radius in beams. Half must be left
# once those are dropped that lie so many beams from another source, or so many σ from the rest.
_RING_PIXELS, _RING_RADIUS, _CLEAR_OF_SOURCES, _OUTLIER = 16, 2.0, 1.3, 4.0
_CELL = 128  # the side of the squares whose maps are made if they hold a source
_BATCH_PIXELS = 2**17
_MOST_IN_A_MATRIX = 625  # pixels of a stamp; for more, an FFT sums the pairs faster


@dataclass(frozen=True, eq=False)
class Points:
    """An aperture for each position."""

    positions: np.ndarray
    """Rows of pixel (x, y), with NaN where there is none."""
    bounds: Window
    beams: Mapping[tuple[str, int], PixelBeam | None]
    """By Stokes parameter (Q, I or V) and channel."""
    widest_beam: float
    """The largest major axis of those of Q, in pixels."""
    mask: Callable[[range, Window], np.ndarray] | None = None
    """Takes channels and a window, and tells which pixels count, as (channel, y, x)."""
    may_fit: bool = True
    """False to interpolate whatever the noise is, so that a resolved source reads alike in all channels."""

    @property
    def on_image(self) -> np.ndarray:
        """Whether each position has a nearest pixel."""
        return self._within(self.bounds)

    @property
    def windows(self) -> Sequence[Window]:
        """Squares that hold the positions."""
        cells = np.unique(_nearest(self.positions[self.on_image]) // _CELL, axis=0) * _CELL
        return [Window(y, y + _CELL, x, x + _CELL).clipped(self.bounds) for x, y in cells.tolist()]

    def margin(self, noise: NoiseModel) -> int:
        """As far as the weights and the ring reach."""
        return max(_half_side(self.widest_beam, noise), math.ceil(_RING_RADIUS * self.widest_beam) + 1)

    def blended(self, beam: PixelBeam | None) -> np.ndarray:
        """Whether each position has another within one FWHM, whose source would add over 6% of its peak."""
        blended, known = np.zeros(len(self.positions), bool), self.on_image
        if beam:
            x, y = self.positions[known].T
            scaled = np.stack(in_beams(x, y, beam), axis=1)
            blended[known] = spatial.cKDTree(scaled).query(scaled, [2])[0][:, 0] < 1
        return blended

    def measure(self, maps: ChannelMaps, block: Window) -> Iterator[tuple[np.ndarray, Sums]]:
        """The peaks of the sources whose nearest pixel lies in the block."""
        numbers = np.flatnonzero(self._within(block))
        beams = {name: self.beams[name, maps.plane.channel] for name in "QIV"}
        half = _half_side(beams["Q"].major if beams["Q"] else 0, maps.noise)
        fit = bool(self.may_fit and beams["Q"] and _is_fitted(beams["Q"].minor, maps.noise))
        batch = max(_BATCH_PIXELS // (2 * half + 1) ** 2, 1)
        channel, counted = maps.plane.channel, maps.has_vector
        if self.mask and len(numbers):
            counted = counted & self.mask(range(channel, channel + 1), maps.window)[0]
        response = maps.point_response() if len(numbers) else 1.0
        for start in range(0, len(numbers), batch):
            part = numbers[start : start + batch]
            stamps = _Stamps(self.positions[part], maps.window, half, response)
            sums, flat = _peaks(stamps, maps, counted, beams, fit)
            if beams["Q"] and maps.noise.known:
                sums = sums._replace(**self._levels(part, maps, counted, flat))
            yield part, sums

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of the ring around each position, as (source, pixel, x or y), and which are clear."""
        turns = np.exp(2j * np.pi * np.arange(_RING_PIXELS) / _RING_PIXELS) * _RING_RADIUS * self.widest_beam
        known = self.on_image
        rings = _nearest(np.where(known[:, None], self.positions, 0)[:, None] + np.c_[turns.real, turns.imag])
        distances = spatial.cKDTree(self.positions[known]).query(rings)[0]
        return rings, distances > _CLEAR_OF_SOURCES * self.widest_beam

    def _levels(
        self, numbers: np.ndarray, maps: ChannelMaps, counted: np.ndarray, flat: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The fields of `Sums` for the ring. `flat` is what each source's weights give on a sky of 1."""
        (height, width), (rings, clear) = maps.window.shape, (each[numbers] for each in self._rings)
        x, y = rings[..., 0] - maps.window.x0, rings[..., 1] - maps.window.y0
        at = np.clip(y, 0, height - 1), np.clip(x, 0, width - 1)
        good = clear & (y == at[0]) & (x == at[1]) & counted[at]
        sigma = np.broadcast_to(maps.rms, maps.window.shape)[at]
        z = np.where(good, maps.vector[0][at] + 1j * maps.vector[1][at], 0)
        middle = np.median(z.real, axis=1, keepdims=True) + 1j * np.median(z.imag, axis=1, keepdims=True)
        good &= np.abs(z - middle) < _OUTLIER * sigma + np.abs(middle)
        count = good.sum(axis=1, keepdims=True)
        weights = good * (2 * count >= _RING_PIXELS) / np.maximum(count, 1) * flat[:, None]
        level, per_noise = np.sum(weights * z, axis=1), np.where(good, weights * sigma, 0)
        apart = 2 * _RING_RADIUS * self.widest_beam * np.sin(np.pi * np.arange(_RING_PIXELS) / _RING_PIXELS)
        length = maps.noise.correlation.fwhm if maps.noise.correlation else self.widest_beam
        rho = linalg.circulant(np.exp2(-4 * (apart / max(length, 0.1)) ** 2))
        return {
            "level_q": level.real,
            "level_u": level.imag,
            "level_i": np.sum(
                weights * np.nan_to_num(stokes_or_nan(maps, "I")[at], posinf=0, neginf=0), axis=1
            ),
            "level_variance": np.sum(per_noise @ rho * per_noise, axis=1),
        }

    def _within(self, window: Window) -> np.ndarray:
        x, y = (self.positions + 0.5).T
        return (x >= window.x0) & (x < window.x1) & (y >= window.y0) & (y < window.y1)


class _Stamps:
    """Squares of pixels around some positions. Arrays are (source, y, x)."""

    def __init__(
        self, positions: np.ndarray, window: Window, half: int, response: np.ndarray | float
    ) -> None:
        """`response` is the peak of a source over its flux, as a map or a number."""
        pixels = _nearest(positions)[:, :, None] + np.arange(-half, half + 1)
        offsets = pixels - positions[:, :, None]
        self.half, self.dx, self.dy = half, offsets[:, 0, None, :], offsets[:, 1, :, None]
        x, y = pixels[:, 0, None, :] - window.x0, pixels[:, 1, :, None] - window.y0
        self._shape = height, width = window.shape
        self._index = np.clip(y, 0, height - 1), np.clip(x, 0, width - 1)
        self._on_map = (y == self._index[0]) & (x == self._index[1])
        self._flat = self._index[0] * width + self._index[1]
        self._response = self.middle(np.asarray(response))[:, None, None]

    def cut(self, values: np.ndarray | float) -> np.ndarray:
        """The stamps of a map, with NaN beyond its edge, or False."""
        values = np.broadcast_to(values, self._shape)
        if values.flags.c_contiguous:  # several times quicker
            stamps = values.ravel().take(self._flat)
        else:
            stamps = values[self._index] if any(values.strides) else values[0, 0]
        return stamps & self._on_map if values.dtype == bool else np.where(self._on_map, stamps, np.nan)

    def middle(self, values: np.ndarray) -> np.ndarray:
        """The values of a map at the nearest pixels."""
        rows, columns = self._index
        return np.broadcast_to(values, self._shape)[rows[:, self.half, 0], columns[:, 0, self.half]]

    def weights(self, good: np.ndarray, beam: PixelBeam | None, fit: bool) -> np.ndarray:
        """They are 0 throughout for a source whose nearest pixel is not good."""
        source = np.exp2(-4 * sum(each**2 for each in in_beams(self.dx, self.dy, beam))) if beam else 1.0
        weights = source if fit else _lanczos(self.dx) * _lanczos(self.dy)
        # Beside masked pixels, the negative weights could cancel the positive ones.
        weights = np.where(good.all(axis=(1, 2), keepdims=True), weights, np.maximum(weights, 0) * good)
        response = np.sum(weights * source, axis=(1, 2), keepdims=True) * self._response
        measurable = good[:, self.half, self.half, None, None] & (response > 0)
        return np.divide(weights, response, out=np.zeros_like(weights), where=measurable)


def _peaks(
    stamps: _Stamps, maps: ChannelMaps, counted: np.ndarray, beams: dict[str, PixelBeam | None], fit: bool
) -> tuple[Sums, np.ndarray]:
    """The sums of the sources, and what their weights give on a uniform sky of 1."""
    good = stamps.cut(counted)
    weights = stamps.weights(good, beams["Q"], fit)
    p, q, u = (_weighted(weights, stamps.cut(values)) for values in (maps.product("poli"), *maps.vector))
    of_p, of_q, of_u = (
        _variances(np.where(good, weights * stamps.cut(sigma), 0), maps.noise)
        for sigma in (maps.thermal_error, *maps.sigmas)
    )

    def other(name: str) -> tuple[Any, Any]:
        if name not in maps.plane.names:
            return False, 0.0
        values = stamps.cut(stokes_or_nan(maps, name))
        has_value = good & np.isfinite(values)
        is_like_q = beams[name] == beams["Q"] and np.array_equal(has_value, good)
        own = weights if is_like_q else stamps.weights(has_value, beams[name], fit)
        return own.any(axis=(1, 2)), _weighted(own, values)

    (has_i, i), (has_v, v), plain = other("I"), other("V"), (of_q + of_u) / 2
    share = 0 if maps.leakage is None else stamps.middle(maps.leakage)
    pixels, without_rm = weights.any(axis=(1, 2)), np.zeros(len(p))
    if "rotation" in maps.plane.names:  # a source counts as one pixel, and its neighbours by their weights
        has_data = stamps.cut(maps.good)
        whole = np.abs(stamps.weights(has_data, beams["Q"], fit))
        lost = _weighted(whole, has_data & ~stamps.cut(maps.has_vector))
        without_rm = lost / np.maximum(whole.sum(axis=(1, 2)), 1)
    sums = Sums(
        pixels=pixels,
        without_rm=without_rm,
        p=p,
        q=q,
        u=u,
        p_variance=of_p,
        q_variance=of_q,
        u_variance=of_u,
        plain_variance=plain,
        i_pixels=has_i,
        i=i,
        i_variance=maps.noise.i_ratio**2 * plain,
        p_with_i=p,
        v_pixels=has_v,
        v=v,
        base_error=_weighted(weights, stamps.cut(base_errors(maps, maps.window, (1, 1)))),
        leaked=share * i,
    )
    return sums, weights.sum(axis=(1, 2))


def _weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("syx,syx->s", weights, np.where(weights != 0, values, 0.0), dtype=float)


def _variances(weighted_sigma: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """Σ wσ(x) wσ(y) ρ(x - y) over the pairs of pixels of each stamp."""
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


def _is_fitted(beam_width: float, noise: NoiseModel) -> bool:
    return noise.correlation is not None and noise.correlation.fwhm < _FIT_BELOW * beam_width


def _half_side(major: float, noise: NoiseModel) -> int:
    return max(math.ceil(_FIT_RADIUS * major) * _is_fitted(major, noise), _LANCZOS)


def _nearest(positions: np.ndarray) -> np.ndarray:
    return np.floor(positions + 0.5).astype(int)


def in_beams(dx: np.ndarray, dy: np.ndarray, beam: PixelBeam) -> tuple[np.ndarray, np.ndarray]:
    """Offsets along the beam's two axes, in its FWHMs."""
    cos, sin = math.cos(beam.angle), math.sin(beam.angle)
    return (dy * cos - dx * sin) / beam.major, (dy * sin + dx * cos) / beam.minor


def _lanczos(offsets: np.ndarray) -> np.ndarray:
    return np.where(np.abs(offsets) < _LANCZOS, np.sinc(offsets) * np.sinc(offsets / _LANCZOS), 0)


# Whether a catalogue's source is resolved in Stokes I, and which pixels then hold it.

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
