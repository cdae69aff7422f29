"""The pitch angle of the magnetic field in the rings and sectors of an inclined disk.

Around a ring the angle turns, and plain sums of Q and U cancel. So each narrow wedge of an aperture is turned
back by the angle that a spiral has there, and the pitch is that of the spiral which leaves no angle over.
It lies in the disk's plane, and is positive where the field leads outward as the azimuth rises, which is
counter-clockwise on the sky. Angles are in degrees.
"""

from __future__ import annotations

import math
from typing import Callable, NamedTuple, Union

import numpy as np

from ..arrays.planes import wrapped_angle
from .fluxes import Measured
from .spectra import AngleFit, BandFit, Spectra

_TRIED = np.arange(-75.0, 91, 15)  # to start from; Newton's method then needs few steps
_STEPS = 6
_LONGEST_STEP = 10.0


class Spiral(NamedTuple):
    """The geometry of some apertures."""

    azimuths: np.ndarray
    """The middle of each wedge, as (aperture, wedge)."""
    inclination: float
    position_angle: float

    def pitch(self, wedges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the sums of Q + iU, given as (aperture, wedge, ...), at zero wavelength.

        Returns the pitch, the length of the turned sum, and how many degrees on the sky one of pitch makes.
        """
        shape = (len(wedges), *wedges.shape[2:])
        aligned = [self._turned(wedges, np.full(shape, trial))[0].real for trial in _TRIED]
        pitch = _TRIED[np.argmax(aligned, axis=0)]
        for _ in range(_STEPS):
            total, rate = self._turned(wedges, pitch)
            pitch = pitch - np.clip(np.angle(total, deg=True) / 2 / rate, -_LONGEST_STEP, _LONGEST_STEP)
        return wrapped_angle(pitch), np.abs(total), rate

    @property
    def is_whole(self) -> bool:
        """Whether the apertures are whole rings."""
        count = self.azimuths.shape[1]
        return count > 1 and math.isclose(np.ptp(self.azimuths[0]) * count / (count - 1), 360)

    def in_parts(self, count: int) -> Spiral:
        """The geometry of `count` equal parts of each aperture."""
        return self._replace(azimuths=self.azimuths.reshape(len(self.azimuths) * count, -1))

    def summed(self, wedges: np.ndarray, pitch: np.ndarray) -> np.ndarray:
        """Sum (aperture, wedge, channel) with each wedge turned to the angle at its aperture's middle."""
        direction, _ = self._direction(self.azimuths, pitch[:, None])
        middle, _ = self._direction(self.azimuths.mean(axis=1), pitch)
        return np.einsum("awc,aw->ac", wedges, direction.conj() * middle[:, None])

    def _turned(self, wedges: np.ndarray, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        azimuths = self.azimuths.reshape(self.azimuths.shape + (1,) * (wedges.ndim - 2))
        direction, rate = self._direction(azimuths, pitch[:, None])
        turned = wedges * direction.conj()
        total, flat = turned.sum(axis=1), self._flattening
        # The bright wedges set the rate. On noise it could be anything, so it is held to what is possible.
        mean = np.sum(rate * turned.real, axis=1) / np.maximum(total.real, 1e-300)
        return total, np.clip(mean, flat, 1 / flat)

    def _direction(self, azimuths: np.ndarray, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit Q + iU of the spiral, and the rate at which its angle falls with the pitch."""
        in_disk = np.radians(azimuths + 90 - pitch)
        field = np.cos(in_disk) + 1j * self._flattening * np.sin(in_disk)  # along the major and minor axes
        length2 = field.real**2 + field.imag**2
        direction = -np.exp(2j * math.radians(self.position_angle)) * field**2 / length2
        return direction, self._flattening / length2

    @property
    def _flattening(self) -> float:
        return abs(math.cos(math.radians(self.inclination)))


# The RM and the pitch angle of rings and sectors, from the spectra of their wedges.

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
