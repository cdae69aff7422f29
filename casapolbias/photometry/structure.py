"""The dispersion of the angles, from their structure function (Hildebrand et al. 2009).

D(ℓ) is the mean square of the difference of two angles that are ℓ apart. A smooth field, such as an
hourglass, gives nearly m²ℓ². Turbulence adds b² once ℓ exceeds its eddies, and its dispersion is b/√2.

With z = Q + iU and w = z/|z|, it is measured as D = −½ ln(Σ Re w₁w₂* / Σ e₁₂) over the pairs ℓ apart, where
e₁₂ is what the noise alone leaves of that product.
"""

from __future__ import annotations

import math
from typing import Iterator, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..arrays.smoothing import FWHM_PER_SIGMA
from ..progress import checkpoint
from .spectra import signed_root

_LEAST_SNR = 4.0  # of P̂ after smoothing, so that no pixel is chosen for its own noise
_SMOOTHING = 1.5  # the FWHM of that smoothing, in beams
_OWN_SNR = 12.0  # above this S/N, a pixel's own P̂ is better than the smoothed one
_LEAST_SIGNAL = 2.0  # the least P/σ that the correction for the noise assumes, since it is a series in σ/P
_FEWEST_BEAMS = 12  # of usable sky
_BINS = 16  # of the lag, up to the longest one of the fit
_FEWEST_FITTED_BINS = 3  # one more than the parameters
_LONGEST_SHOWN = 1.5  # D is returned up to this many times the longest lag of the fit
_DRAWS = 48  # simulated maps, which give the errors to 10%
_LARGEST_EDDY = 0.75  # of the shortest fitted lag, in the simulated maps
_SMOOTH_ROUNDS = 3  # of smoothing what is left, to restore the bends that smoothing flattens
_SMOOTH_FIELD_ERROR = 0.3  # the share of the smooth field's intercept that counts as an error
_NOISELESS_SNR = 1e6


class Structure(NamedTuple):
    """A structure function and its fit, D = b² + m²ℓ². A negative root stands for a negative square."""

    lags: np.ndarray
    """ℓ in pixels."""
    values: np.ndarray
    """√D in degrees."""
    errors: np.ndarray
    dispersion: float
    """b/√2 in degrees, corrected for the smooth field and for the bias that simulations show."""
    dispersion_error: float
    intercept: float
    """b² of the plain fit, in deg²."""
    slope: float
    """m², in deg² per square pixel."""


def fit_structure_function(
    z: np.ndarray, sigma: np.ndarray, beam: float, noise_length: float, lags: tuple[float, float]
) -> Structure | None:
    """Measure D, and fit it between two `lags`. Returns None if too little of the map is bright enough.

    `z` is Q + iU as (y, x), with NaN outside the region, and `sigma` is its noise. `beam` and `noise_length`
    are the FWHMs of the beam and of the noise's correlation, in pixels like `lags`.
    """
    shortest, longest = lags
    good = np.isfinite(z) & (sigma > 0) & (z != 0)
    z = np.where(good, z / sigma, 0)
    good &= _local_mean(np.abs(z), good, _SMOOTHING * beam) > _LEAST_SNR
    if good.sum() < _FEWEST_BEAMS * beam**2:
        return None
    [cut] = ndimage.find_objects(good.astype(np.uint8))
    z, good = z[cut], good[cut]
    pairs = _Pairs(good, beam, noise_length, longest)
    d = pairs.structure_function(z)
    known = (pairs.count > good.sum() / 2) & np.isfinite(d)
    ell, d = pairs.lags[known], d[known]
    fitted = (ell >= shortest) & (ell <= longest)
    if fitted.sum() < _FEWEST_FITTED_BINS:
        return None
    solution = np.linalg.pinv(np.stack([np.ones_like(ell), ell**2], axis=1) * fitted[:, None])
    intercept, slope = solution @ d

    def estimate(z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Return D, b²/2 and the smooth field. That field's own intercept is taken off b²."""
        d, smooth = pairs.structure_function(z)[known], _smooth_field(z, good, longest)
        smooth_d = pairs.structure_function(_NOISELESS_SNR * smooth)[known]
        return d, solution[0, fitted] @ (d - smooth_d)[fitted] / 2, smooth

    # Simulated maps like this one show the scatter of that estimate, and its bias. The size of their eddies
    # follows from the lag at which the turbulent part of D reaches half its height.
    _, variance, smooth = estimate(z)
    half_way = ell[np.argmax(d - slope * ell**2 > intercept / 2)]
    eddy_fwhm = float(np.clip(2 * half_way - longest / _BINS, beam, max(shortest * _LARGEST_EDDY, beam)))
    curves, variances, _ = zip(*map(estimate, pairs.simulate(z, smooth, max(variance, 0), eddy_fwhm)))
    bias = np.nanmean(variances) - max(variance, 0)
    error = np.hypot(np.nanstd(variances), _SMOOTH_FIELD_ERROR * (intercept / 2 - variance))
    dispersion, dispersion_error = np.degrees(signed_root(np.array(variance - bias), np.array(error)))
    values, errors = np.degrees(signed_root(d, np.nanstd(curves, axis=0)))
    deg2 = math.degrees(1) ** 2
    return Structure(ell, values, errors, dispersion, dispersion_error, deg2 * intercept, deg2 * slope)


def _local_mean(values: np.ndarray, good: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the mean of the `good` pixels around each pixel, with Gaussian weights."""
    total, cover = (
        ndimage.gaussian_filter(layer, fwhm / FWHM_PER_SIGMA, mode="constant")
        for layer in (values * good, good.astype(float))
    )
    return np.asarray(total / np.maximum(cover, 1e-12))


def _smooth_field(z: np.ndarray, good: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the unit Q + iU of the field on scales larger than `fwhm`."""
    field, unit = np.ones(z.shape, complex), np.exp(1j * np.angle(z))
    for _ in range(_SMOOTH_ROUNDS):
        field *= np.exp(1j * np.angle(_local_mean(unit / field, good, fwhm)))
    return field


class _Pairs:
    """The pairs of a map's `good` pixels, in bins of their distance. Maps z of Q + iU are given in σ."""

    def __init__(self, good: np.ndarray, beam: float, noise_length: float, longest: float) -> None:
        self._good, self._beam, self._bin_count = good, beam, round(_LONGEST_SHOWN * _BINS)
        self._size = [fft.next_fast_len(n + math.ceil(_LONGEST_SHOWN * longest) + 1) for n in good.shape]
        y, x = (np.abs(fft.fftfreq(n, 1 / n)) for n in self._size)
        self._distance = distance = np.hypot(y[:, None], x)
        self._bins = np.minimum(distance // (longest / _BINS), self._bin_count).astype(int)
        self._bins[0, 0] = self._bin_count  # no bin: a pixel is no pair with itself
        self._rho = np.exp2(-4 * (distance / max(noise_length, 0.1)) ** 2)
        self.count = self._sum_pairs(good)
        self.lags = np.sqrt(self._sum_pairs(good, distance**2) / self.count)

    def structure_function(self, z: np.ndarray) -> np.ndarray:
        """Return D in each bin, in rad², without what the noise adds."""
        noise = self._good / self._signal(z)
        kept = self._good * (1 - noise**2 / 2 - 3 * noise**4 / 8)  # the mean length of w under that noise
        expected = self._sum_pairs(kept) + self._sum_pairs(noise, self._rho)
        return np.asarray(-np.log(self._sum_pairs(self._good * np.exp(1j * np.angle(z))) / expected) / 2)

    def simulate(
        self, z: np.ndarray, smooth: np.ndarray, variance: float, eddy_fwhm: float
    ) -> Iterator[np.ndarray]:
        """Yield maps like `z`: its `smooth` field, with eddies of this variance in rad², and new noise."""
        random, signal, cut = np.random.default_rng(0), self._signal(z), tuple(map(slice, z.shape))
        eddy_rho = np.exp2(-4 * (self._distance / eddy_fwhm) ** 2)
        powers = (np.abs(fft.fft2(rho)) for rho in (eddy_rho, self._rho))
        amplitudes = [np.sqrt(power / power.sum()) for power in powers]
        for _ in range(_DRAWS):
            checkpoint()
            eddies, noise = (
                fft.fft2(amplitude * random.standard_normal((*self._size, 2)).view(complex)[..., 0])[cut]
                for amplitude in amplitudes
            )
            yield signal * smooth * np.exp(2j * math.sqrt(variance) * eddies.real) + noise

    def _signal(self, z: np.ndarray) -> np.ndarray:
        """Return P/σ of each pixel: its own if it is bright, and else that of the pixels around it."""
        power = np.abs(z) ** 2
        around = _local_mean(power, self._good, _SMOOTHING * self._beam)
        return np.sqrt(np.maximum(np.where(around > _OWN_SNR**2, power, around) - 2, _LEAST_SIGNAL**2))

    def _sum_pairs(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return Σ Re a b* over the pairs (a, b) of a map in each bin, with `weights` for each lag."""
        products = fft.ifft2(np.abs(fft.fft2(values + 0.0, self._size)) ** 2).real
        return np.bincount(self._bins.ravel(), (products * weights).ravel(), self._bin_count + 1)[:-1]
