"""The pitch angle of the magnetic field in the rings and sectors of an inclined disk.

Around a ring the angle turns, and plain sums of Q and U cancel. So each narrow wedge of an aperture is turned
back by the angle that a spiral has there, and the pitch is that of the spiral which leaves no angle over.
It lies in the disk's plane, and is positive where the field leads outward as the azimuth rises, which is
counter-clockwise on the sky. Angles are in degrees.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..imaging.directions import wrapped_angle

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
