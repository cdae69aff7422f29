"""The pitch angle of the magnetic field, and the RM, in the rings and sectors of an inclined disk.

Around a ring the angle turns, and plain sums of Q and U cancel. So each narrow wedge of an aperture is turned
back by the angle that a spiral has there, and the pitch is that of the spiral which leaves no angle over.
It lies in the disk's plane, and is positive where the field leads outward as the azimuth rises, which is
counter-clockwise on the sky. Angles are in degrees.
"""

from __future__ import annotations

import math
from typing import Callable, NamedTuple, Union

import numpy as np

from ..arrays.planes import wrap_angle
from .fluxes import Measured
from .spectra import AngleFit, BandFit, Spectra

_START_PITCHES = np.arange(-75.0, 91, 15)  # from the best of these, Newton's method needs few steps
_NEWTON_STEPS = 6
_LONGEST_STEP = 10.0  # degrees
_ROUNDS = 2  # of fitting the pitch and the RM in turn; the RM barely depends on the pitch
_RING_PARTS = (4, 6, 12)  # a whole ring is cut into as many of these as are bright enough
_LEAST_SHARE = 0.6  # of the parts with data, which must have an RM and a pitch

Fitter = Callable[[Spectra], Union[BandFit, AngleFit]]
"""A function that fits an RM and an angle to each spectrum."""


class Spiral(NamedTuple):
    """The geometry of apertures that are cut into wedges, in a disk with a spiral field."""

    azimuths: np.ndarray
    """The middle of each wedge in the disk's plane, as (aperture, wedge)."""
    inclination: float
    position_angle: float

    @property
    def is_whole(self) -> bool:
        """Whether the apertures are whole rings."""
        count = self.azimuths.shape[1]
        return count > 1 and math.isclose(np.ptp(self.azimuths[0]) * count / (count - 1), 360)

    def pitch(self, wedges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the pitch to the sums of Q + iU at zero wavelength, given as (aperture, wedge, ...).

        Returns, each as (aperture, ...), the pitch, the length of the turned sum, and the degrees on the sky
        that one degree of pitch makes.
        """
        shape = (len(wedges), *wedges.shape[2:])
        aligned = [self._turn_back(wedges, np.full(shape, trial))[0].real for trial in _START_PITCHES]
        pitch = _START_PITCHES[np.argmax(aligned, axis=0)]
        for _ in range(_NEWTON_STEPS):
            total, rate = self._turn_back(wedges, pitch)
            pitch = pitch - np.clip(np.angle(total, deg=True) / 2 / rate, -_LONGEST_STEP, _LONGEST_STEP)
        return wrap_angle(pitch), np.abs(total), rate

    def sum_wedges(self, wedges: np.ndarray, pitch: np.ndarray) -> np.ndarray:
        """Turn each wedge of (aperture, wedge, channel) to the angle at its aperture's middle, and sum."""
        direction, _ = self._direction(self.azimuths, pitch[:, None])
        middle, _ = self._direction(self.azimuths.mean(axis=1), pitch)
        return np.einsum("awc,aw->ac", wedges, direction.conj() * middle[:, None])

    def _turn_back(self, wedges: np.ndarray, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of the wedges with the spiral's angle taken out, and its rate of turn with pitch."""
        azimuths = self.azimuths.reshape(self.azimuths.shape + (1,) * (wedges.ndim - 2))
        direction, rate = self._direction(azimuths, pitch[:, None])
        turned = wedges * direction.conj()
        total = turned.sum(axis=1)
        # The bright wedges set the rate. On noise it could be anything, so it is held to what is possible.
        mean_rate = np.sum(rate * turned.real, axis=1) / np.maximum(total.real, 1e-300)
        return total, np.clip(mean_rate, self._axis_ratio, 1 / self._axis_ratio)

    def _direction(self, azimuths: np.ndarray, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit Q + iU of the spiral, and the rate at which its angle falls with the pitch."""
        in_disk = np.radians(azimuths + 90 - pitch)
        field = np.cos(in_disk) + 1j * self._axis_ratio * np.sin(in_disk)  # along the major and minor axes
        length2 = field.real**2 + field.imag**2
        direction = -np.exp(2j * math.radians(self.position_angle)) * field**2 / length2
        return direction, self._axis_ratio / length2

    @property
    def _axis_ratio(self) -> float:
        return abs(math.cos(math.radians(self.inclination)))


def fit_spiral(
    fitter: Fitter, spectra: Spectra, spiral: Spiral, wedges: np.ndarray
) -> tuple[BandFit | AngleFit, Measured]:
    """Fit the RM and the pitch of each aperture in turn, starting from a field along the rings.

    `wedges` holds Q + iU as (aperture, wedge, channel), and `spectra` gives the errors and Stokes I. Returns
    the fit of the turned sums, and the pitch in degrees, which is NaN where that fit has no angle.
    """
    fit = fitter(spectra._replace(z=spiral.sum_wedges(wedges, np.zeros(len(wedges)))))
    for _ in range(_ROUNDS):
        pitch, _, rate = spiral.pitch(np.einsum("awc,ac->aw", wedges, fit.derotation))
        fit = fitter(spectra._replace(z=spiral.sum_wedges(wedges, pitch)))
    return fit, Measured(np.where(np.isnan(fit.angle.value), np.nan, pitch), fit.angle.error / rate)


def fit_whole_rings(
    fitter: Fitter, spectra: Spectra, spiral: Spiral, wedges: np.ndarray, fallback: tuple[Measured, Measured]
) -> tuple[Measured, Measured]:
    """Return the RM and the pitch of whole rings, as means over 4, 6 or 12 parts that each have their own RM.

    A ring that is too faint for that keeps `fallback`, its RM and pitch from `fit_spiral`. The other
    arguments are those of `fit_spiral`.
    """
    best = np.array(fallback)  # (RM or pitch, value or error, ring)
    for count in _RING_PARTS:
        z, sigma, i, leaked = (np.repeat(field, count, axis=-2) for field in spectra)
        root, part_wedges = math.sqrt(count), wedges.reshape(len(z), -1, wedges.shape[-1])
        part_spectra = Spectra(z, sigma / root, Measured(i[0] / count, i[1] / root), leaked / count)
        part_spiral = spiral._replace(azimuths=spiral.azimuths.reshape(len(z), -1))
        fit, pitch = fit_spiral(fitter, part_spectra, part_spiral, part_wedges)

        # Both are (RM or pitch, ring, part).
        values, errors = np.array([fit.rm, pitch]).reshape(2, 2, -1, count).swapaxes(0, 1)
        has_data, used = part_wedges.any(axis=(1, 2)).reshape(-1, count), np.isfinite(values).all(axis=0)
        # A field along the ring gives opposite parts opposite RMs, so both count or neither does.
        used &= np.roll(used | ~has_data, count // 2, axis=1)
        # Pitches wrap at ±90°, so they are averaged about their circular mean.
        middle = np.angle(np.sum(np.where(used, np.exp(2j * np.radians(values[1])), 0), axis=1), deg=True) / 2
        values[1] = middle[:, None] + wrap_angle(values[1] - middle[:, None])
        total, variance = (np.where(used, each, 0).sum(axis=-1) for each in (values, errors**2))
        means = np.stack([total, np.sqrt(variance)], axis=1) / used.sum(axis=1)
        best = np.where(used.sum(axis=1) > _LEAST_SHARE * has_data.sum(axis=1), means, best)
    rm, (pitch_value, pitch_error) = best
    return Measured(*rm), Measured(wrap_angle(pitch_value), pitch_error)
