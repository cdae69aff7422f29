"""What the user said about the noise."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, Collection, Sequence

from ..errors import PolbiasError
from ..imaging.base_level import FittedSky
from ..imaging.limits import MAX_CORRELATION_LENGTH
from ..imaging.window import Window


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
    base_sky: FittedSky | None = None
    """What a base level that was taken out rests on. Its error adds to that of sums."""

    def levels(self, channel: int) -> tuple[float | None, float | None]:
        """The given noise of Q and of U in one channel."""
        of_q, of_u = (levels[channel] if levels else None for levels in (self.sigma_q, self.sigma_u))
        return of_q, of_u


def checked_correlation_fwhm(pixels: Any) -> float:
    """Refuse a `noisecorrelation` that is no number of pixels within the limit."""
    if not isinstance(pixels, numbers.Real) or not 0 <= float(pixels) <= MAX_CORRELATION_LENGTH:
        raise PolbiasError(
            f"noisecorrelation is {pixels!r} pixels, which is not allowed. Give from 0 (white noise) to "
            f"{MAX_CORRELATION_LENGTH:.0f} pixels."
        )
    return float(pixels)
