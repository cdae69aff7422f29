"""What the user said about the noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Collection, Mapping, Sequence

from ..imaging.base_level import FittedSky
from ..imaging.window import Window
from .measurement import NoiseMeasurement


@dataclass(frozen=True)
class NoiseSpec:
    """None stands for what is to be measured. Noise images and the primary beam are layers of the cube."""

    sigma_q: Sequence[float | None] | None = None
    """One level for each channel, in the unit of Q."""
    sigma_u: Sequence[float | None] | None = None
    correlation_fwhm: float | None = None
    """In pixels; 0 for white noise."""
    region: Window | None = None
    """The bounds of the noise region. Its pixels are the layer 'noiseregion'."""
    channels: Collection[int] = ()
    """The channels that hold only noise, in order."""
    carried: Mapping[int, NoiseMeasurement] | None = None
    """By channel: what was measured before a smoothing that leaves too few beams to measure on."""
    base_sky: FittedSky | None = None
    """What a base level that was taken out rests on. Its error adds to that of sums."""

    def levels(self, channel: int) -> tuple[float | None, float | None]:
        """The given noise of Q and of U in one channel."""
        of_q, of_u = (levels[channel] if levels else None for levels in (self.sigma_q, self.sigma_u))
        return of_q, of_u
