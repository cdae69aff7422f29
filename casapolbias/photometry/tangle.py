"""The flux that a projection misses on tangled sky, where the angle changes from beam to beam.

No map can be unbiased there, but a sum can: the lengths P̂ of many pixels tell the distribution of the true
ones, whatever their angles. Their histogram is fitted as a mixture of a few kinds of sky, and the mean true
length of that mixture is the fitted flux. It scatters more than ΣP*, so its excess over ΣP* is added only
where it is clear. The method is this package's own, and docs/reference/methods.md gives its errors.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays.planes import Window, unit_vectors
from ..arrays.smoothing import gaussian_profile, smooth
from ..arrays.statistics import smooth_step
from ..maps.products import ChannelMaps

BINS = 33
"""The number of bins in a histogram of P̂/σ. The last holds all bright pixels."""
_BRIGHT = 8.0  # in σ; from here on, √(P̂² − σ²) is unbiased and needs no fit
_EDGES = np.linspace(0, _BRIGHT, BINS)

# The kinds of sky, in σ: Gaussian ones with this rms of the true Q and U, and ones with a constant length.
# Without the latter, an even patch beside blank sky would read 0.2 σ high. A Gaussian sky is the likelier.
_GAUSSIAN_RMS = np.r_[0, 0.5 * 1.4 ** np.arange(10)]
_CONSTANT_LENGTHS = np.arange(2, _BRIGHT, 0.5)
_START_WEIGHTS = np.r_[np.ones_like(_GAUSSIAN_RMS), np.full_like(_CONSTANT_LENGTHS, 0.03)][:, None]
_ITERATIONS = 500  # more add scatter, and fewer leave a floor under blank sky

# Only pixels with Stokes I take part, or calibration errors would pass for sky.
_LEAST_I = 3.0  # in σ, after smoothing by a beam
_I_CLIP = 10.0  # in σ; I is clipped first, so that a bright source does not spread
_LEAST_I_FWHM = 1.5  # of that smoothing, in pixels
_OWN_DIRECTION = (3.0, 5.0)  # between these S/N, a filter's direction becomes that of the pixel itself

# On sky that looks blank, the doubt of the fit is √(1.2²/N + 0.07² + (4ε)²) σ a pixel, for N beams and a
# relative error ε of σ. Its square is multiplied by the share of the sky that may be blank.
_DOUBT_PER_BEAM, _DOUBT_FLOOR, _DOUBT_PER_LOG_SIGMA = 1.2, 0.07, 4.0
_LEAST_SIGMA_ERROR = 0.01  # the least ε
_LEAST_BLANK_SHARE = 0.02  # some doubt remains even on bright sky
_UNSEEN_BLANK_BEAMS = 2.0  # this much blank sky may pass for emission in a small aperture
_ADDED = (1.5, 3.0)  # between these multiples of the doubt, the excess goes from ignored to fully added
_PER_CHANNEL = 0.75  # times √ln(channels) is added to both, since what channels gain by chance adds up
_SUSPECTED = (0.18, 0.36)  # in σ a pixel. Chance gives less; more that is not added counts as an error.

# The error of the result.
_ERROR_OF_ADDED = 0.25  # the fit's own error, as a share of what it adds where nearly all is noise
_USUAL_SIGMA_EFFECT = 0.7  # the usual effect of an error of σ, over the worst that the interval allows for
_FIT_CORRELATION = 0.7  # of the fit's noise with that of ΣP*
_LEAST_SKY_SHARE = 1 / 3  # of the mean observed length; it limits how far the fit magnifies the noise


class TangleSums:
    """Gives the fields of `Sums` for the fit, for areas within `window`. The noise must be known.

    `sigma_factor` raises σ to the highest level that the image suggests, so that no noise passes for sky.
    """

    def __init__(self, maps: ChannelMaps, window: Window, sigma_factor: float) -> None:
        self._source = source = maps.unsmoothed
        self._window, self._gain, noise = window, maps.gain, source.noise
        assert noise.correlation
        cut, length = window.within(source.window), noise.correlation.fwhm
        self._sigma = sigma_factor * np.broadcast_to(source.rms, source.window.shape)[cut]
        if noise.base_sky:  # under a source, the error of a fitted base level is noise too
            [added] = noise.base_sky.coherent_shares(window, length, [0.0])
            self._sigma = self._sigma * np.sqrt(1 + added)
        self._lengths = np.hypot(*(stokes[cut] for stokes in source.stokes)) / self._sigma
        self._beam_area = max(noise.correlation.redundancy(1, 1) if length else 1, 1)
        self._coherence = _coherence(source, window, length)
        self._i_detected = _detect_i(source, window, length) if "I" in source.plane.names else None

    def error_factor(self, window: Window) -> np.ndarray:
        """Return the factor on each pixel's error in ΣP*. Where bright sky turns, shared noise cancels."""
        cut = window.within(self._window)
        is_bright = smooth_step(np.nan_to_num(self._lengths[cut]), *_OWN_DIRECTION)
        return np.sqrt(1 - is_bright * (1 - self._coherence[cut]))

    def fields(self, window: Window, own: np.ndarray) -> dict[str, Any]:
        """Sum the pixels in the mask `own`, which covers `window`, as far as they take part in the fit."""
        cut, source = window.within(self._window), self._source
        own = own & np.isfinite(self._lengths[cut])
        if self._i_detected is not None:
            own &= self._i_detected[cut]
        lengths, sigma = self._lengths[cut][own], self._gain * self._sigma[cut][own].astype(float)
        bright = np.sqrt(np.maximum(lengths.astype(float) ** 2 - 1, 0)) * (lengths >= _BRIGHT)
        projection = source.intensity[window.within(source.window)][own]
        fields = {
            "lengths": _histogram(lengths, sigma),
            "bright_flux": bright @ sigma,
            "fitted_pixels": len(lengths),
            "fitted_beams": len(lengths) / self._beam_area,
            "fitted_projection": self._gain * projection.sum(dtype=float),
            "fitted_coherence": self._coherence[cut][own].sum(dtype=float),
        }
        if self._i_detected is None and "V" in source.plane.names:
            # V shows the artefacts that Q and U may have. Two distant pixels of it stand in for (Q, U).
            v = np.nan_to_num(source.plane.read("V", window)[own] / self._sigma[cut][own])
            fields["lengths_of_v"] = _histogram(np.hypot(v, np.roll(v, len(v) // 3)), sigma)
        return fields


def _coherence(maps: ChannelMaps, window: Window, length: float) -> np.ndarray:
    """Return the mean cosine between a pixel's (Q, U) and those of the pixels that share its noise."""
    if not length:
        return np.ones(window.shape, np.float32)
    padded = window.grow(len(gaussian_profile(length)) // 2, maps.window)
    cut, inner = padded.within(maps.window), window.within(padded)
    good, (q, u) = maps.good[cut], maps.stokes
    parts = [np.where(good, part, 0).astype(np.float32) for part in unit_vectors(q[cut], u[cut])]
    total = sum(part[inner] * smooth(part, length, padded, window) for part in parts)
    return np.clip(total / np.maximum(smooth(good.astype(np.float32), length, padded, window), 1e-3), 0, 1)


def _detect_i(maps: ChannelMaps, window: Window, length: float) -> np.ndarray:
    """Return the mask of the pixels whose Stokes I, smoothed by a beam, exceeds 3 σ."""
    plane, noise = maps.plane, maps.noise
    fwhm = max(math.sqrt(plane.beam.major * plane.beam.minor) if plane.beam else length, _LEAST_I_FWHM)
    padded = window.grow(len(gaussian_profile(fwhm)) // 2, plane.bounds)
    sigma = noise.i_ratio * np.asarray(noise.maps(plane, padded)[0])
    with np.errstate(all="ignore"):
        i = np.clip(np.nan_to_num(plane.read("I", padded) / sigma), -_I_CLIP, _I_CLIP).astype(np.float32)
    return smooth(i, fwhm, padded, window) > _LEAST_I


def _histogram(lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount((np.minimum(lengths, _BRIGHT) / _EDGES[1]).astype(int), weights, BINS)


class MissedFlux(NamedTuple):
    """The result of the fit of tangled sky, in the unit and the shape of the sums."""

    flux: np.ndarray
    """What the fit adds to ΣP*."""
    variance: np.ndarray
    """The variance of ΣP* plus `flux`."""
    upward_variance: np.ndarray
    """The part of `variance` for an excess that was not added, and so can only raise the flux."""


def missed_flux(sums: Any, channels: int) -> MissedFlux:
    """Fit the lengths in the `Sums` of any number of apertures, in a cube of so many channels."""
    variance = np.array(sums.p_variance, float)
    flux, upward = np.zeros_like(variance), np.zeros_like(variance)
    used = np.asarray(sums.fitted_pixels) > 0
    if not used.any():
        return MissedFlux(flux, variance, upward)
    sums = sums._make(np.asarray(field)[used] for field in sums)

    # The mean true length, the mean observed one, and the excess over the mean P*, all in σ a pixel.
    sigma_sum = sums.lengths.sum(axis=-1)
    fitted, observed, blank = _fit_histograms(sums.lengths)
    fitted, observed = fitted + sums.bright_flux / sigma_sum, observed + sums.bright_flux / sigma_sum
    has_v = sums.lengths_of_v.any(axis=-1)
    if has_v.any():
        artefacts = _fit_histograms(sums.lengths_of_v[has_v])[0].clip(0)
        fitted[has_v] = np.sqrt(np.maximum(fitted[has_v] ** 2 - artefacts**2, 0))
    excess = fitted - sums.fitted_projection / sigma_sum

    wide_factor = 1 + sums.wide_variance / sums.plain_variance
    sigma_doubt = _DOUBT_PER_LOG_SIGMA * np.maximum(sums.sigma_error / sums.pixels, _LEAST_SIGMA_ERROR)
    doubt = np.sqrt(
        (blank + _LEAST_BLANK_SHARE + _UNSEEN_BLANK_BEAMS / sums.fitted_beams)
        * (_DOUBT_PER_BEAM**2 * wide_factor / sums.fitted_beams + _DOUBT_FLOOR**2 + sigma_doubt**2)
    )
    significance = excess / doubt - _PER_CHANNEL * math.sqrt(math.log(channels))
    added = smooth_step(significance, *_ADDED)
    flux[used] = sigma_sum * excess * added
    upward[used] = (sigma_sum * excess * (1 - added) * smooth_step(excess, *_SUSPECTED)) ** 2

    # The variance of the fit. The mean length scatters less than the noise does, and the fit magnifies that
    # scatter, and the error of σ, on faint sky.
    sky = np.clip(fitted / observed, _LEAST_SKY_SHARE, 1)
    share, coherence = sums.fitted_pixels / sums.pixels, sums.fitted_coherence / sums.fitted_pixels
    of_fit = wide_factor * sums.plain_variance * share * coherence * (1 + sky**2) / 2 / sky**2 * (1 + blank)
    of_fit += (sigma_sum * observed * (1 / sky - sky) * sums.sigma_error / sums.pixels) ** 2
    # The variance of the projection. Stokes I guides the filter only where it is empty, so on the pixels
    # that take part the error of σ counts too.
    of_sigma = (_USUAL_SIGMA_EFFECT * sums.flux_per_sigma * share * (sums.i_pixels > 0)) ** 2
    of_projection = sums.p_variance * share + of_sigma
    # The result is (1 − k) ΣP* + k · fit to first order, where k includes the slope of the smooth step.
    rise = smooth_step(significance + 1, *_ADDED) - smooth_step(significance - 1, *_ADDED)
    k = added + rise / 2 * excess / doubt
    variance[used] += (
        (_ERROR_OF_ADDED * flux[used] * (1 - sky)) ** 2
        + of_sigma
        + ((1 - k) ** 2 - 1) * of_projection
        + k**2 * of_fit
        + 2 * _FIT_CORRELATION * k * (1 - k) * np.sqrt(of_fit * of_projection)
    )
    return MissedFlux(flux, variance + upward, upward)


def _fit_histograms(histograms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each row of (aperture, bin) as a mixture of Gaussian skies and skies of constant length.

    Returns what the bins under `_BRIGHT` add to the mean true length and to the mean observed one, both in σ,
    and the share of blank sky.
    """
    variances, middles = 1 + _GAUSSIAN_RMS**2, (_EDGES + _EDGES[1] / 2)[:, None]
    if_gaussian = -np.diff(np.exp(-(_EDGES[:, None] ** 2) / 2 / variances), axis=0, append=0)
    if_constant = np.diff(special.chndtr(_EDGES[:, None] ** 2, 2, _CONSTANT_LENGTHS**2), axis=0, append=1)
    likelihood = np.hstack([if_gaussian, if_constant])
    # On a Gaussian sky, the true length given P̂ has a Rice distribution of centre g·P̂ and variance g, where
    # g is the sky's share of the variance. This is its mean.
    gain = np.maximum(_GAUSSIAN_RMS**2 / variances, 1e-12)
    x = middles**2 * gain / 4
    rice_mean = np.sqrt(np.pi / 2 * gain) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))
    true = np.hstack([rice_mean, np.tile(_CONSTANT_LENGTHS, (BINS, 1))])

    shares = (histograms / histograms.sum(axis=1, keepdims=True)).T
    expected, mixtures = fit_mixture(likelihood, true, shares, _START_WEIGHTS)
    # Noise lifts more pixels over `_BRIGHT` than their own lengths show, by the density there.
    lifted = likelihood[-2] @ mixtures / _EDGES[1]
    return (shares * expected)[:-1].sum(axis=0) - lifted, (shares * middles)[:-1].sum(axis=0), mixtures[0]


def fit_mixture(
    likelihood: np.ndarray, true: np.ndarray, shares: np.ndarray, start: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a mixture of kinds of sky to observed lengths, by expectation maximisation.

    `likelihood` is that of each observed length under each kind, as (length, kind), and `true` the mean true
    length behind it, in a shape that broadcasts to that. `shares` is (length, sample), and says how often
    each sample holds each length, with a sum of 1. `start` is the first weight of each kind, as (kind, 1);
    kinds that the lengths cannot tell apart stay in that ratio.

    Returns the mean true length behind each observed one as (length, sample), and the mixture as
    (kind, sample).
    """
    # The floors keep out denormal numbers, which are a hundred times slower.
    floored, shares = np.maximum(likelihood, 1e-15).astype(np.float32), shares.astype(np.float32)
    weights = np.full((likelihood.shape[1], shares.shape[1]), start, np.float32)
    for _ in range(_ITERATIONS):
        weights = np.maximum(weights * (floored.T @ (shares / (floored @ weights))), 1e-15)
    mixtures = weights.astype(float)
    return (likelihood * true) @ mixtures / (likelihood @ mixtures), mixtures
