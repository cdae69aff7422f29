"""The dispersion of the angles, from their structure function (Hildebrand et al. 2009).

D(ℓ) is the mean square of the difference of two angles that are ℓ apart. A smooth field, such as an
hourglass, gives nearly m²ℓ². Turbulence adds b² once ℓ exceeds its eddies, and its dispersion is b/√2.
"""

from __future__ import annotations

import math
from typing import Iterator, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..arrays.smoothing import FWHM_PER_SIGMA
from ..progress import checkpoint
from .spectra import signed_root

_LEAST_SNR = 4.0  # of the smoothed length, so that no pixel is chosen for its own noise
_SMOOTHING = 1.5  # beams
_BINS = 16  # up to the longest lag of the fit
_SHOWN = 1.5  # times that lag
_FEWEST_BEAMS = 12
_DRAWS = 48  # simulated maps, which give the errors to 10%
_OF_THE_SMOOTH = 0.3  # the share of the smooth field's intercept that is uncertain


class Structure(NamedTuple):
    """Lags are in pixels, and angles in degrees. A negative root stands for a negative square."""

    lags: np.ndarray
    values: np.ndarray
    """√D."""
    errors: np.ndarray
    dispersion: float
    dispersion_error: float
    intercept: float
    """b² of the fit, in deg²."""
    slope: float
    """m², in deg² per square pixel."""


def structure_of(
    z: np.ndarray, sigma: np.ndarray, beam: float, noise_length: float, lags: tuple[float, float]
) -> Structure | None:
    """Fit D between two lags. None if too little of the map is bright enough.

    `z` is Q + iU as (y, x), with NaN outside the region, and `sigma` is its noise. `beam` and `noise_length`
    are the FWHMs of the beam and of the noise's correlation, in pixels like `lags`.
    """
    good = np.isfinite(z) & (sigma > 0) & (z != 0)
    z = np.where(good, z / sigma, 0)
    good &= _local_mean(np.abs(z), good, _SMOOTHING * beam) > _LEAST_SNR
    if good.sum() < _FEWEST_BEAMS * beam**2:
        return None
    [cut] = ndimage.find_objects(good.astype(np.uint8))
    z, good = z[cut], good[cut]
    pairs = _Pairs(good, beam, noise_length, lags[1])
    d = pairs.structure(z)
    known = (pairs.count > good.sum() / 2) & np.isfinite(d)
    ell, d = pairs.lags[known], d[known]
    fitted = (ell >= lags[0]) & (ell <= lags[1])
    if fitted.sum() < 3:
        return None
    solution = np.linalg.pinv(np.stack([np.ones_like(ell), ell**2], axis=1) * fitted[:, None])
    intercept, slope = solution @ d

    def estimate(z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """D, b²/2 and the smooth field. That is no exact parabola, so its own intercept is taken out."""
        d, smooth = pairs.structure(z)[known], _smooth_field(z, good, lags[1])
        return d, solution[0, fitted] @ (d - pairs.structure(1e6 * smooth)[known])[fitted] / 2, smooth

    # Maps like this one show the scatter of that estimate, and its bias.
    _, variance, smooth = estimate(z)
    half_way = ell[np.argmax(d - slope * ell**2 > intercept / 2)]
    eddies = float(np.clip(2 * half_way - lags[1] / _BINS, beam, max(lags[0] * 0.75, beam)))
    curves, variances, _ = zip(*map(estimate, pairs.simulated(z, smooth, max(variance, 0), eddies)))
    bias = np.nanmean(variances) - max(variance, 0)
    error = np.hypot(np.nanstd(variances), _OF_THE_SMOOTH * (intercept / 2 - variance))
    dispersion = np.degrees(signed_root(np.array(variance - bias), np.array(error)))
    values, errors = np.degrees(signed_root(d, np.nanstd(curves, axis=0)))
    return Structure(ell, values, errors, *dispersion, *(math.degrees(1) ** 2 * np.array([intercept, slope])))


def _local_mean(values: np.ndarray, good: np.ndarray, fwhm: float) -> np.ndarray:
    total, cover = (
        ndimage.gaussian_filter(each, fwhm / FWHM_PER_SIGMA, mode="constant")
        for each in (values * good, good.astype(float))
    )
    return np.asarray(total / np.maximum(cover, 1e-12))


def _smooth_field(z: np.ndarray, good: np.ndarray, fwhm: float) -> np.ndarray:
    """The unit Q + iU on scales over `fwhm`. Further rounds restore the bends that smoothing flattens."""
    field, unit = np.ones(z.shape, complex), np.exp(1j * np.angle(z))
    for _ in range(3):
        field *= np.exp(1j * np.angle(_local_mean(unit / field, good, fwhm)))
    return field


class _Pairs:
    """The pairs of a map's `good` pixels, in bins of their distance. Q + iU is given in σ."""

    def __init__(self, good: np.ndarray, beam: float, noise_length: float, longest: float) -> None:
        self._good, self._beam, self._bin_count = good, beam, round(_SHOWN * _BINS)
        self._size = [fft.next_fast_len(n + math.ceil(_SHOWN * longest) + 1) for n in good.shape]
        y, x = (np.abs(fft.fftfreq(n, 1 / n)) for n in self._size)
        self._distance = distance = np.hypot(y[:, None], x)
        self._bins = np.minimum(distance // (longest / _BINS), self._bin_count).astype(int)
        self._bins[0, 0] = self._bin_count  # no bin: a pixel is no pair with itself
        self._correlation = np.exp2(-4 * (distance / max(noise_length, 0.1)) ** 2)
        self.count = self._summed(good)
        self.lags = np.sqrt(self._summed(good, distance**2) / self.count)

    def structure(self, z: np.ndarray) -> np.ndarray:
        """D in each bin, in rad², without what the noise adds."""
        noise = self._good / self._signal(z)
        kept = self._good * (1 - noise**2 / 2 - 3 * noise**4 / 8)  # what the noise leaves of z/|z|
        expected = self._summed(kept) + self._summed(noise, self._correlation)
        return np.asarray(-np.log(self._summed(self._good * np.exp(1j * np.angle(z))) / expected) / 2)

    def simulated(
        self, z: np.ndarray, smooth: np.ndarray, variance: float, width: float
    ) -> Iterator[np.ndarray]:
        """Maps like `z`: its `smooth` field, new noise, and eddies of this variance in rad² and FWHM."""
        random, signal, cut = np.random.default_rng(0), self._signal(z), tuple(map(slice, z.shape))
        powers = (
            np.abs(fft.fft2(each))
            for each in (np.exp2(-4 * (self._distance / width) ** 2), self._correlation)
        )
        spectra = [np.sqrt(each / each.sum()) for each in powers]
        for _ in range(_DRAWS):
            checkpoint()
            eddies, noise = (
                fft.fft2(each * random.standard_normal((*self._size, 2)).view(complex)[..., 0])[cut]
                for each in spectra
            )
            yield signal * smooth * np.exp(2j * math.sqrt(variance) * eddies.real) + noise

    def _signal(self, z: np.ndarray) -> np.ndarray:
        """P/σ: a bright pixel's own, and else that of those around it."""
        power = np.abs(z) ** 2
        around = _local_mean(power, self._good, _SMOOTHING * self._beam)
        return np.sqrt(np.maximum(np.where(around > (3 * _LEAST_SNR) ** 2, power, around) - 2, 4))

    def _summed(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ Re a b* in each bin."""
        products = fft.ifft2(np.abs(fft.fft2(values + 0.0, self._size)) ** 2).real
        return np.bincount(self._bins.ravel(), (products * weights).ravel(), self._bin_count + 1)[:-1]
