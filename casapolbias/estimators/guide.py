"""Stokes I as a guide: its maps, and the check that P has no fine structure where I is empty."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, special

from ..arrays.planes import Window
from ..arrays.smoothing import Lattice, Smoother, gaussian_profile, smooth, smooth_at
from ..noise.correlation import smoothing_widths
from . import projection as guide
from .block import Block, without_spikes
from .scales import ScaleNoise, scale_noise

# The maps of Stokes I and of polarised power that tell the guide where fine structure can be.

# The noise of I counts as lying between these multiples of σ. A quieter I would hand confused sky to the
# Stein projection for nothing, and a noisier one could hide a source that is significant in P.
_TOTAL_NOISE = (1.0, 3.0)
# Half the squared S/N is held to this in the power, so that one source does not light its surroundings.
_POWER_CAP = 6.0
# The S/N of I is held to this before it is smoothed. Around a very bright source the blend would else
# change within a pixel, far out on the steep tail of the kernel, and draw a circle on the map.
_TOTAL_CAP = 6.0
_MASKED = np.float32(100)  # far above every threshold


def total_noise_ratio(i_ratio: float) -> float:
    """Return the noise of Stokes I by which the guide judges it, over the σ of Q and U."""
    return float(np.clip(i_ratio, *_TOTAL_NOISE))


def guide_reach(length: float) -> int:
    """Return how many pixels beyond the widest smoothing the guide looks."""
    return len(gaussian_profile(smoothing_widths(length)[0])) // 2


def guide_maps(
    block: Block, z: list[np.ndarray], noise: ScaleNoise, fine: Smoother
) -> tuple[np.ndarray, list[tuple[Smoother, np.ndarray]]]:
    """Return the three maps of `guide.Guides`: the first over `block.padded`, the others ready to finish.

    `z` is Q/σ and U/σ of the block that holds the surroundings, and `fine` their finest smoothing.
    """
    wide = block.coarse or block
    total, flagged = _total(wide)
    length = wide.correlation.fwhm
    finest = smoothing_widths(length)[0]
    # The finest level hardly changes within a correlation length, nor within two pixels of white noise.
    lattice = Lattice.over(wide.padded, max(round(length), 2))
    if not all(lattice.ranges):
        lattice = Lattice.over(wide.padded, 1)
    points = lattice.within(wide.padded)
    q, u, total_nearby = (smooth_at(layer, finest, wide.padded, lattice) for layer in (*z, total))
    power = (q - noise.shares[0] * z[0][points]) ** 2 + (u - noise.shares[0] * z[1][points]) ** 2
    power = np.minimum(
        power * (float(noise.guide.boosts[0] * noise.guide.per_nearby_rms) ** 2 / 2), _POWER_CAP
    )
    power *= 1 - guide.by_total_intensity(flagged[points], total_nearby, noise.guide)
    widest = Smoother(
        smoothing_widths(block.correlation.fwhm)[-1],
        Lattice.scaled(lattice, wide.step // block.step),
        block.inner,
    )
    prepared = [(fine, fine.prepare(total)), (widest, widest.prepare(power))]
    return _total(block)[1] if block.coarse else flagged, prepared


def _total(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return Stokes I over its noise twice: with 0 where it is masked, and with a large value there."""
    assert block.i is not None
    total, masked, _ = block.in_sigma(block.i, total_noise_ratio(block.i_ratio), _TOTAL_CAP)
    return total, total if masked is None else np.where(masked, _MASKED, total)


# The check of the guide's premise: that P has no fine structure where Stokes I is empty.
#
# The premise fails on Galactic foregrounds, whose I an interferometer resolves out, and where sources were
# subtracted from I. Both tests here compare the sky with itself, so a wrong σ does not pass for structure.

# Point sources of 4 σ stand out best by the peaks that they add above this S/N.
_PEAK_SNR = 5.0
_TAIL_ALLOWANCE = 2.0  # real noise may have this many times the peaks of Gaussian noise
_FALSE_ALARM = 1e-4  # of each count of peaks
_FEWEST_PEAKS = 3  # fewer may be bad pixels
# Lengths in lattice steps, each about one correlation length.
_PEAK_CELL = 3  # peaks in one such cell count once
_LEVEL_WINDOW = 24.0  # over which the noise level is averaged, which gives it to 2%
_PATCH_WINDOWS = (16.0, 40.0)  # the sizes of the patches that are sought
_SOURCE_MARGIN = 2  # around whatever Stokes I shows
# Half a squared S/N is held to this in the noise level, so that the peaks do not raise it.
_LEVEL_CAP = 3.0
_SMOOTHNESS_ALLOWANCE = 1.2  # what a correlation length that is 10% short would add
_PATCH_SIGNIFICANCE = 5.5
_LEAST_COVER = 0.25  # of a window, by empty sky
# A source's artefacts may reach these shares of its I and its P, and fall as 1/distance in beams.
_ARTEFACTS_OF_I, _ARTEFACTS_OF_P = 0.01, 0.1


def structure_on_empty_sky(block: Block) -> str:
    """Say what P shows where Stokes I is empty and no bright source is near, or return '' if only noise."""
    sky = _EmptySky(block)
    if np.count_nonzero(sky.empty) < _LEVEL_WINDOW:
        return ""
    peaks = max(sky.surplus_peaks(sky.pixel_power, 1), sky.surplus_peaks(sky.smoothed_power, sky.step))
    if peaks:
        return f"{peaks} polarised peaks above {_PEAK_SNR:.0f} sigma lie where Stokes I is empty"
    if any(map(sky.has_smooth_patch, _PATCH_WINDOWS)):
        return "extended polarised emission lies where Stokes I is empty"
    return ""


class _EmptySky:
    """The squared S/N of a block over 2, at each pixel and smoothed on a lattice, and where I is empty."""

    def __init__(self, block: Block) -> None:
        assert block.i is not None
        length, noise = block.correlation.fwhm, scale_noise(block.correlation)
        self.step = max(round(length), 2)
        whole = Window.of(block.q.shape)
        lattice = Lattice.over(whole, self.step)
        points, (finest, middle, _) = lattice.within(whole), smoothing_widths(length)
        self._grid = Window.of(block.good[points].shape)
        # In steps², the area that holds one independent value of the smoothed power.
        self._area = 0.57 * (length**2 + 2 * finest**2) / self.step**2 + 0.5

        weights = [0.5 / max(1 + sign * block.imbalance, 1e-3) for sign in (1, -1)]
        z, _ = without_spikes(block)
        self.pixel_power = weights[0] * z[0] ** 2 + weights[1] * z[1] ** 2
        q, u = (smooth_at(layer, finest, whole, lattice) for layer in z)
        self.smoothed_power = (weights[0] * q**2 + weights[1] * u**2) * noise.guide.per_total_rms**2

        ratio = total_noise_ratio(block.i_ratio)
        total, masked, _ = block.in_sigma(block.i, ratio)
        lit = (
            guide.by_total_intensity(total[points], smooth_at(total, finest, whole, lattice), noise.guide)
            > 0.5
        )
        polarised = np.sqrt(2 * self.pixel_power[points]) * lit
        reach = np.maximum(_ARTEFACTS_OF_I * ratio * np.abs(total[points]), _ARTEFACTS_OF_P * polarised)
        lit |= False if masked is None else masked[points] & block.good[points]
        self.empty = block.good[points] & ~_grown(lit, _SOURCE_MARGIN) & ~_near_bright_sources(reach)
        diffuse = ratio * smooth_at(total, middle, whole, lattice)
        self._allowed_by_i = (diffuse * noise.guide.per_total_rms) ** 2 / 2

    def surplus_peaks(self, power: np.ndarray, step: int) -> int:
        """Count the peaks on empty sky in a map sampled at `step` pixels. Return 0 if noise explains them."""
        per_point = self.step // step
        sampled = power[::per_point, ::per_point]
        level = float(np.median(sampled[self.empty])) / math.log(2)
        if not level > 0:
            return 0
        capped = np.minimum(sampled / level, _LEVEL_CAP) / -math.expm1(-_LEVEL_CAP)
        local = level * np.maximum(self._mean(capped, _LEVEL_WINDOW)[0], 0.5)
        limit = _PEAK_SNR**2 / 2
        rows, columns = np.nonzero(power > limit * local[self.empty].min())
        y, x = rows // per_point, columns // per_point
        real = self.empty[y, x] & (power[rows, columns] > limit * local[y, x])
        count = len(np.unique((y[real] // _PEAK_CELL) * power.shape[1] + x[real] // _PEAK_CELL))
        expected = _TAIL_ALLOWANCE * np.count_nonzero(self.empty) * per_point**2 * math.exp(-limit)
        return count if count >= _FEWEST_PEAKS and special.gammainc(count, expected) < _FALSE_ALARM else 0

    def has_smooth_patch(self, fwhm: float) -> bool:
        """Whether more power survives smoothing than noise and faint Stokes I can give, in any window."""
        smoothed, cover = self._mean(self.smoothed_power - self._allowed_by_i, fwhm)
        at_pixels, _ = self._mean(self.pixel_power[:: self.step, :: self.step], fwhm)
        error = np.sqrt(self._area / (2.27 * fwhm**2 * cover))
        limit = _SMOOTHNESS_ALLOWANCE * (1 + _PATCH_SIGNIFICANCE * error) * at_pixels
        return bool(np.any((smoothed > limit) & (cover > _LEAST_COVER)))

    def _mean(self, values: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the local mean over empty sky, and the share of the window that this covers."""
        cover = np.maximum(smooth(self.empty.astype(np.float32), fwhm, self._grid, self._grid), 1e-6)
        return smooth(
            np.where(self.empty, values, np.float32(0)), fwhm, self._grid, self._grid
        ) / cover, cover


def _near_bright_sources(reach: np.ndarray) -> np.ndarray:
    """Mark the points that lie within a source's reach, which is in lattice steps."""
    near = np.zeros(reach.shape, bool)
    radius = _SOURCE_MARGIN
    while radius < min(reach.max(), 2 * max(reach.shape)):
        near |= _grown(reach > radius, 2 * radius)
        radius *= 2
    return near


def _grown(marked: np.ndarray, radius: int) -> np.ndarray:
    return ndimage.maximum_filter(marked, 2 * radius + 1, mode="constant")
