"""The RM and the pitch angle of rings and sectors, from the spectra of their wedges."""

from __future__ import annotations

import math
from typing import Callable, Union

import numpy as np

from ..imaging.directions import wrapped_angle
from .fluxes import Measured
from .pitch import Spiral
from .spectra import AngleFit, BandFit, Spectra

Fitter = Callable[[Spectra], Union[BandFit, AngleFit]]

_ROUNDS = 2  # the RM barely depends on the pitch, so more change nothing
_PARTS = (4, 6, 12)  # of a whole ring; the most that are bright enough are used
_LEAST_SHARE = 0.6  # of them


def fit_spiral(
    fitter: Fitter, spectra: Spectra, spiral: Spiral, wedges: np.ndarray
) -> tuple[BandFit | AngleFit, Measured]:
    """Fit the sums along the rings, find the spiral at their RM, and fit again along that.

    `wedges` holds Q + iU as (aperture, wedge, channel). Returns the fit and the pitch.
    """
    fit = fitter(spectra._replace(z=spiral.summed(wedges, np.zeros(len(wedges)))))
    for _ in range(_ROUNDS):
        pitch, _, rate = spiral.pitch(np.einsum("awc,ac->aw", wedges, fit.to_zero_wavelength))
        fit = fitter(spectra._replace(z=spiral.summed(wedges, pitch)))
    return fit, Measured(np.where(np.isnan(fit.angle.value), np.nan, pitch), fit.angle.error / rate)


def over_wedges(
    fitter: Fitter, spectra: Spectra, spiral: Spiral, wedges: np.ndarray, as_one: tuple[Measured, Measured]
) -> tuple[Measured, Measured]:
    """The mean RM and pitch of whole rings, around which the RM varies. A faint ring keeps those `as_one`."""
    found = np.array(as_one)
    for count in _PARTS:
        z, sigma, i, leaked = (np.repeat(each, count, axis=-2) for each in spectra)
        root, parts = math.sqrt(count), wedges.reshape(len(z), -1, wedges.shape[-1])
        of_parts = Spectra(z, sigma / root, Measured(i[0] / count, i[1] / root), leaked / count)
        fit, pitch = fit_spiral(fitter, of_parts, spiral.in_parts(count), parts)
        values, errors = np.array([fit.rm, pitch]).reshape(2, 2, -1, count).swapaxes(0, 1)
        has_data, used = parts.any(axis=(1, 2)).reshape(-1, count), np.isfinite(values).all(axis=0)
        # A field along the ring turns opposite parts in opposite senses, so both count or neither does.
        used &= np.roll(used | ~has_data, count // 2, axis=1)
        middle = np.angle(np.sum(np.where(used, np.exp(2j * np.radians(values[1])), 0), axis=1), deg=True) / 2
        values[1] = middle[:, None] + wrapped_angle(values[1] - middle[:, None])
        mean, variance = (np.where(used, each, 0).sum(axis=-1) for each in (values, errors**2))
        means = np.stack([mean, np.sqrt(variance)], axis=1) / used.sum(axis=1)
        found = np.where(used.sum(axis=1) > _LEAST_SHARE * has_data.sum(axis=1), means, found)
    return Measured(*found[0]), Measured(wrapped_angle(found[1, 0]), found[1, 1])
