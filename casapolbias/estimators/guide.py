"""Stokes I as a guide for `adaptive`: the maps that steer it, and the check of its premise.

The premise is that P has no fine structure where I is empty, since P ≤ I. It fails on Galactic foregrounds,
whose I an interferometer resolves out, and where sources were subtracted from I. Both tests of it compare the
sky with its own scatter, so that a wrong σ does not pass for structure.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, special

from ..arrays.planes import Window
from ..arrays.smoothing import Lattice, Smoother, smooth, smooth_at
from ..noise.correlation import AVERAGING_AREA, INDEPENDENT_AREA, smoothing_widths
from .block import Block, remove_spikes
from .projection import detection_in_i
from .scales import ScaleNoise, scale_noise

# The noise of I is held between these multiples of σ. A quieter I would hand confused sky to the Stein
# projection for nothing, and a noisier one could hide a source that is significant in P.
_I_NOISE = (1.0, 3.0)
# The S/N of I is held to this before it is smoothed. Otherwise the blend around a very bright source would
# change within a pixel, far out on the steep tail of the kernel, and draw a circle on the map.
_I_CAP = 6.0
_POWER_CAP = 6.0  # on (S/N)²/2, so that one source does not switch the guide off all around it
_MASKED = np.float32(100)  # the S/N of a masked I, which is far above every threshold

# The check of the premise works on a lattice with a step of about L. Lengths are in these steps.
_SOURCE_MARGIN = 2  # around whatever Stokes I shows
# A source's artefacts may reach these shares of its I and its P, and fall as 1/distance in beams.
_ARTEFACTS_OF_I, _ARTEFACTS_OF_P = 0.01, 0.1

# The test for point sources.
_PEAK_SNR = 5.0  # sources of 4 σ stand out best by the peaks that they add above this S/N
_PEAK_CELL = 3  # peaks in one such cell count once
_FEWEST_PEAKS = 3  # fewer may be bad pixels
_TAIL_ALLOWANCE = 2.0  # real noise may have this many times the peaks of Gaussian noise
_FALSE_ALARM = 1e-4  # of each count of peaks
_LEVEL_WINDOW = 24.0  # the FWHM over which the noise level is averaged, which gives it to 2%
_LEVEL_CAP = 3.0  # on (S/N)²/2 in that average, so that the peaks do not raise it

# The test for extended emission.
_PATCH_WINDOWS = (16.0, 40.0)  # the FWHMs of the patches that are sought
_SMOOTHNESS_ALLOWANCE = 1.2  # the power that an L which is 10% short would add
_PATCH_SIGNIFICANCE = 5.5  # standard deviations
_LEAST_COVER = 0.25  # the share of a window that must be empty sky


def _i_noise_ratio(i_ratio: float) -> float:
    """Return the σI/σ that the guide works with."""
    return float(np.clip(i_ratio, *_I_NOISE))


def guide_maps(
    block: Block, z: list[np.ndarray], noise: ScaleNoise, fine: Smoother
) -> tuple[np.ndarray, list[tuple[Smoother, np.ndarray]]]:
    """Return the maps of `projection.Guides`.

    The first, the S/N of I, covers `block.padded`. The other two come as pairs of a smoother and its prepared
    array, with the last pass still to do. `z` is Q/σ and U/σ of the block that holds the surroundings, and
    `fine` their finest smoother.
    """
    wide = block.coarse or block
    i_snr, flagged = _snr_of_i(wide)
    length = wide.correlation.fwhm
    finest = smoothing_widths(length)[0]
    # The finest level hardly changes within a correlation length, nor within two pixels of white noise.
    lattice = Lattice.over(wide.padded, max(round(length), 2))
    if not all(lattice.ranges):
        lattice = Lattice.over(wide.padded, 1)
    points = lattice.within(wide.padded)
    q, u, nearby_i_snr = (smooth_at(layer, finest, wide.padded, lattice) for layer in (*z, i_snr))
    power = (q - noise.shares[0] * z[0][points]) ** 2 + (u - noise.shares[0] * z[1][points]) ** 2
    scale = float(noise.guide.boosts[0] * noise.guide.per_nearby_rms) ** 2 / 2
    power = np.minimum(power * scale, _POWER_CAP)  # |y₀|²/2, in units of its noise
    power *= 1 - detection_in_i(flagged[points], nearby_i_snr, noise.guide)
    source = Lattice.scaled(lattice, wide.step // block.step)
    widest = Smoother(smoothing_widths(block.correlation.fwhm)[-1], source, block.inner)
    prepared = [(fine, fine.prepare(i_snr)), (widest, widest.prepare(power))]
    return _snr_of_i(block)[1] if block.coarse else flagged, prepared


def _snr_of_i(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return Stokes I over its noise twice: with 0 where it is masked, and with a large value there."""
    assert block.i is not None
    i_snr, masked, _ = block.in_sigma(block.i, _i_noise_ratio(block.i_ratio), _I_CAP)
    return i_snr, i_snr if masked is None else np.where(masked, _MASKED, i_snr)


def structure_on_empty_sky(block: Block) -> str:
    """Describe, for the log, any polarised structure where Stokes I is empty. Return '' if there is none.

    Sky that the artefacts of a bright source could reach is left out.
    """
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
    """The power (S/N)²/2 of a block, at each pixel and smoothed on a lattice, and where I is `empty`."""

    def __init__(self, block: Block) -> None:
        assert block.i is not None
        length, noise = block.correlation.fwhm, scale_noise(block.correlation)
        self.step = max(round(length), 2)
        whole = Window.of(block.q.shape)
        lattice = Lattice.over(whole, self.step)
        points, (finest, middle, _) = lattice.within(whole), smoothing_widths(length)
        self._grid = Window.of(block.good[points].shape)
        # In steps², the area that holds one independent value of the smoothed power.
        self._area = INDEPENDENT_AREA * (length**2 + 2 * finest**2) / self.step**2 + 0.5

        weights = [0.5 / max(1 + sign * block.imbalance, 1e-3) for sign in (1, -1)]
        z, _ = remove_spikes(block)
        self.pixel_power = weights[0] * z[0] ** 2 + weights[1] * z[1] ** 2
        q, u = (smooth_at(layer, finest, whole, lattice) for layer in z)
        self.smoothed_power = (weights[0] * q**2 + weights[1] * u**2) * noise.guide.per_smoothed_rms**2

        ratio = _i_noise_ratio(block.i_ratio)
        i_snr, masked, _ = block.in_sigma(block.i, ratio)
        nearby = smooth_at(i_snr, finest, whole, lattice)
        i_detected = detection_in_i(i_snr[points], nearby, noise.guide) > 0.5
        polarised = np.sqrt(2 * self.pixel_power[points]) * i_detected
        reach = np.maximum(_ARTEFACTS_OF_I * ratio * np.abs(i_snr[points]), _ARTEFACTS_OF_P * polarised)
        if masked is not None:
            i_detected |= masked[points] & block.good[points]
        self.empty = block.good[points] & ~_dilate(i_detected, _SOURCE_MARGIN) & ~_near_bright_sources(reach)
        diffuse = ratio * smooth_at(i_snr, middle, whole, lattice)
        self._allowed_by_i = (diffuse * noise.guide.per_smoothed_rms) ** 2 / 2

    def surplus_peaks(self, power: np.ndarray, step: int) -> int:
        """Count the peaks on empty sky in a map sampled at `step` pixels. Return 0 if noise explains them."""
        per_point = self.step // step
        sampled = power[::per_point, ::per_point]
        # The power of noise is distributed exponentially, which gives its mean from a median or a capped
        # mean.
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
        error = np.sqrt(self._area / (AVERAGING_AREA * fwhm**2 * cover))
        limit = _SMOOTHNESS_ALLOWANCE * (1 + _PATCH_SIGNIFICANCE * error) * at_pixels
        return bool(np.any((smoothed > limit) & (cover > _LEAST_COVER)))

    def _mean(self, values: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the local mean over empty sky, and the share of the window that this covers."""
        cover = np.maximum(smooth(self.empty.astype(np.float32), fwhm, self._grid, self._grid), 1e-6)
        on_empty_sky = np.where(self.empty, values, np.float32(0))
        return smooth(on_empty_sky, fwhm, self._grid, self._grid) / cover, cover


def _near_bright_sources(reach: np.ndarray) -> np.ndarray:
    """Mark the points that lie within a source's reach, which is in lattice steps."""
    near = np.zeros(reach.shape, bool)
    radius = _SOURCE_MARGIN
    while radius < min(reach.max(), 2 * max(reach.shape)):
        near |= _dilate(reach > radius, 2 * radius)
        radius *= 2
    return near


def _dilate(marked: np.ndarray, radius: int) -> np.ndarray:
    return ndimage.maximum_filter(marked, 2 * radius + 1, mode="constant")
