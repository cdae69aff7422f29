"""The flux that a projection misses where the angle changes from beam to beam. It is this package's own.

No map can be unbiased there, but a sum can: the lengths √(Q² + U²) of many pixels tell the distribution of
the true ones, whatever the angles are. docs/reference/methods.md has the method and its errors.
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

# The mixture of a few kinds of sky that makes some observed lengths most likely.
#
# No corrected value of one faint vector (Q, U) is unbiased, but many lengths tell the distribution of the
# true
# ones. That serves for the sources of a stack, and for the pixels of tangled sky.

_ITERATIONS = 500  # more add scatter, and fewer leave a floor under blank sky


def fit_mixture(likelihood: np.ndarray, shares: np.ndarray, start: np.ndarray | float = 1.0) -> np.ndarray:
    """Fit by expectation maximisation, and return the share of each kind as (kind, sample).

    `likelihood` is that of each length under each kind, as (length, kind). `shares` says how often each
    sample holds each length, as (length, sample), with a sum of 1. `start` is the first weight of each
    kind, as (kind, 1). Where the lengths cannot tell kinds apart, their weights stay in that ratio.
    """
    # The floors keep out denormal numbers, which are a hundred times slower.
    likelihood, shares = np.maximum(likelihood, 1e-15).astype(np.float32), shares.astype(np.float32)
    mixtures = np.full((likelihood.shape[1], shares.shape[1]), start, np.float32)
    for _ in range(_ITERATIONS):
        mixtures = np.maximum(mixtures * (likelihood.T @ (shares / (likelihood @ mixtures))), 1e-15)
    return mixtures.astype(float)


def expected_lengths(likelihood: np.ndarray, true: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """The mean true length behind each observed one, as (length, sample).

    `true` is that mean under each kind, in a shape that broadcasts to that of `likelihood`.
    """
    return (likelihood * true) @ mixtures / (likelihood @ mixtures)


BINS = 33
"""Of the lengths in σ. The last holds all bright ones."""
_BRIGHT = 8.0  # σ; from here on, √(P̂² - σ²) is unbiased and needs no fit
_EDGES = np.linspace(0, _BRIGHT, BINS)
_SKIES = np.r_[0, 0.5 * 1.4 ** np.arange(10)]  # the rms of the true Q and U of each kind of sky, in σ
# Further kinds have one length, in σ. Without them, an even patch beside blank sky would read 0.2 σ high.
_STEADY = np.arange(2, _BRIGHT, 0.5)
_START = np.r_[np.ones_like(_SKIES), np.full_like(_STEADY, 0.03)][:, None]  # a Gaussian sky is the likelier
_LEAST_I = 3.0  # σ, after smoothing by a beam; without Stokes I, artefacts would pass for sky
_OWN_DIRECTION = (3.0, 5.0)  # between these S/N, a filter's direction becomes that of the pixel itself
# The fit is taken between these multiples of its doubt. That has three parts, for sky that looks blank:
_TAKEN = (1.5, 3.0)
_PER_BEAM, _FLOOR, _PER_LOG_SIGMA = 1.2, 0.07, 4.0
_SUSPECTED = (0.18, 0.36)  # σ a pixel. Chance gives less; more that is not taken counts as an error.
_LEAST_BLANK = 0.02  # even bright sky leaves this share of that doubt
_UNSEEN_BEAMS = 2.0  # so much blank sky may pass for emission in a small aperture
_PER_CHANNEL = 0.75  # times √ln(channels), on `_TAKEN`: what the channels gain by chance adds up in a band
_OF_ADDED = 0.25  # the fit's own error, as a share of what it adds where nearly all is noise
_OF_LEVEL = 0.7  # the usual effect of an error of σ, over the worst that the interval allows for
_LIKE_PROJECTION = 0.7  # the correlation of the fit's noise with that of ΣP*


class AreaLengths:
    """Gives the fields of `Sums` for the fit, for areas within `window`. The maps must know their noise."""

    def __init__(self, maps: ChannelMaps, window: Window, sigma_factor: float) -> None:
        """`sigma_factor` raises σ to the highest level that the image suggests."""
        self._source = source = maps.unsmoothed
        self._window, self._gain, noise = window, maps.gain, source.noise
        assert noise.correlation
        cut, length = window.within(source.window), noise.correlation.fwhm
        self._sigma = sigma_factor * np.broadcast_to(source.rms, source.window.shape)[cut]
        self._lengths = np.hypot(*(each[cut] for each in source.stokes)) / self._sigma
        self._beam_area = max(noise.correlation.redundancy(1, 1) if length else 1, 1)
        self._coherence = self._coherence_of(source, window, length)
        self._lit: np.ndarray | None = None
        if "I" in source.plane.names:
            beam = source.plane.beam
            width = max(math.sqrt(beam.major * beam.minor) if beam else length, 1.5)
            padded = window.grown(len(gaussian_profile(width)) // 2, source.plane.bounds)
            sigma = noise.i_ratio * np.asarray(noise.maps(source.plane, padded)[0])
            with np.errstate(all="ignore"):
                i = np.clip(np.nan_to_num(source.plane.read("I", padded) / sigma), -10, 10).astype(np.float32)
            self._lit = smooth(i, width, padded, window) > _LEAST_I

    @staticmethod
    def _coherence_of(maps: ChannelMaps, window: Window, length: float) -> np.ndarray:
        """The mean cosine between a pixel's (Q, U) and those of the pixels that share its noise."""
        if not length:
            return np.ones(window.shape, np.float32)
        padded = window.grown(len(gaussian_profile(length)) // 2, maps.window)
        cut, inner = padded.within(maps.window), window.within(padded)
        good = maps.good[cut]
        parts = [
            np.where(good, part, 0).astype(np.float32)
            for part in unit_vectors(*(s[cut] for s in maps.stokes))
        ]
        near = sum(part[inner] * smooth(part, length, padded, window) for part in parts)
        return np.clip(near / np.maximum(smooth(good.astype(np.float32), length, padded, window), 1e-3), 0, 1)

    def turning(self, window: Window) -> np.ndarray:
        """The factor on each pixel's error in a sum. Shared noise partly cancels where bright sky turns."""
        cut = window.within(self._window)
        return np.sqrt(
            1 - smooth_step(np.nan_to_num(self._lengths[cut]), *_OWN_DIRECTION) * (1 - self._coherence[cut])
        )

    def over(self, window: Window, own: np.ndarray) -> dict[str, Any]:
        """For the pixels `own` of a window."""
        cut, source = window.within(self._window), self._source
        own = own & np.isfinite(self._lengths[cut]) & (True if self._lit is None else self._lit[cut])
        lengths, sigma = self._lengths[cut][own], self._gain * self._sigma[cut][own].astype(float)
        found = {
            "lengths": _histogram(lengths, sigma),
            "bright_flux": np.sqrt(np.maximum(lengths.astype(float) ** 2 - 1, 0))
            * (lengths >= _BRIGHT)
            @ sigma,
            "fitted_pixels": len(lengths),
            "fitted_beams": len(lengths) / self._beam_area,
            "fitted_projection": self._gain
            * source.intensity[window.within(source.window)][own].sum(dtype=float),
            "fitted_coherence": self._coherence[cut][own].sum(dtype=float),
        }
        if self._lit is None and "V" in source.plane.names:  # it shows the artefacts that Q and U may have
            v = np.nan_to_num(source.plane.read("V", window)[own] / self._sigma[cut][own])
            found["lengths_of_v"] = _histogram(np.hypot(v, np.roll(v, len(v) // 3)), sigma)
        return found


class Missed(NamedTuple):
    """What the fit adds to ΣP*, in the unit of the sums, and the variance of the result."""

    flux: np.ndarray
    variance: np.ndarray
    upward: np.ndarray
    """The part of `variance` for what was not added, and so can only raise the flux."""


def missed_flux(sums: Any, channels: int) -> Missed:
    """From the `Sums` of any number of apertures, in a cube of so many channels."""
    variance = np.array(sums.p_variance, float)
    flux, upward = np.zeros_like(variance), np.zeros_like(variance)
    used = np.asarray(sums.fitted_pixels) > 0
    if not used.any():
        return Missed(flux, variance, upward)
    sums = sums._make(np.asarray(field)[used] for field in sums)
    total = sums.lengths.sum(axis=-1)
    fitted, observed, blank = _fit(sums.lengths)
    fitted, observed = fitted + sums.bright_flux / total, observed + sums.bright_flux / total
    if (with_v := sums.lengths_of_v.any(axis=-1)).any():
        fitted[with_v] = np.sqrt(
            np.maximum(fitted[with_v] ** 2 - _fit(sums.lengths_of_v[with_v])[0].clip(0) ** 2, 0)
        )
    missed, excess = fitted - sums.fitted_projection / total, 1 + sums.wide_variance / sums.plain_variance
    of_sigma = _PER_LOG_SIGMA * np.maximum(sums.sigma_error / sums.pixels, 0.01)
    doubt = np.sqrt(
        (blank + _LEAST_BLANK + _UNSEEN_BEAMS / sums.fitted_beams)
        * (_PER_BEAM**2 * excess / sums.fitted_beams + _FLOOR**2 + of_sigma**2)
    )
    clarity = missed / doubt - _PER_CHANNEL * math.sqrt(math.log(channels))
    taken = smooth_step(clarity, *_TAKEN)
    flux[used] = total * missed * taken

    # The mean length scatters less than the noise does, and the fit magnifies that on faint sky.
    kept = np.clip(fitted / observed, 1 / 3, 1)
    share, coherence = sums.fitted_pixels / sums.pixels, sums.fitted_coherence / sums.fitted_pixels
    of_fit = excess * sums.plain_variance * share * coherence * (1 + kept**2) / 2 / kept**2 * (1 + blank)
    of_fit += (total * observed * (1 / kept - kept) * sums.sigma_error / sums.pixels) ** 2
    # Stokes I guides the filter only where it is empty, so here the error of σ counts too.
    of_level = (_OF_LEVEL * sums.flux_per_sigma * share * (sums.i_pixels > 0)) ** 2
    of_projection = sums.p_variance * share + of_level
    slope = (
        taken + (smooth_step(clarity + 1, *_TAKEN) - smooth_step(clarity - 1, *_TAKEN)) / 2 * missed / doubt
    )
    mixed = 2 * _LIKE_PROJECTION * slope * (1 - slope) * np.sqrt(of_fit * of_projection)
    upward[used] = (total * missed * (1 - taken) * smooth_step(missed, *_SUSPECTED)) ** 2
    variance[used] += (
        (_OF_ADDED * flux[used] * (1 - kept)) ** 2
        + of_level
        + ((1 - slope) ** 2 - 1) * of_projection
        + slope**2 * of_fit
        + mixed
    )
    return Missed(flux, variance + upward, upward)


def _histogram(lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount((np.minimum(lengths, _BRIGHT) / _EDGES[1]).astype(int), weights, BINS)


def _fit(histograms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each of (aperture, bin) as a mixture of Gaussian and steady skies.

    Returns what the bins under `_BRIGHT` add to the mean true length and to the mean observed one, both in σ,
    and the share of blank sky.
    """
    variances, middles = 1 + _SKIES**2, (_EDGES + _EDGES[1] / 2)[:, None]
    likelihood = -np.diff(np.exp(-(_EDGES[:, None] ** 2) / 2 / variances), axis=0, append=0)
    # Given its observed length, the true one follows a Rice distribution of this centre and width.
    gain = np.maximum(_SKIES**2 / variances, 1e-12)
    x = middles**2 * gain / 4
    true = np.sqrt(np.pi / 2 * gain) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))
    of_steady = np.diff(special.chndtr(_EDGES[:, None] ** 2, 2, _STEADY**2), axis=0, append=1)
    likelihood, true = np.hstack([likelihood, of_steady]), np.hstack([true, np.tile(_STEADY, (BINS, 1))])
    shares = (histograms / histograms.sum(axis=1, keepdims=True)).T
    mixtures = fit_mixture(likelihood, shares, _START)
    fitted = shares * expected_lengths(likelihood, true, mixtures)
    # Noise lifts more pixels over `_BRIGHT` than their own lengths show, by the density there.
    lifted = likelihood[-2] @ mixtures / _EDGES[1]
    return fitted[:-1].sum(axis=0) - lifted, (shares * middles)[:-1].sum(axis=0), mixtures[0]
