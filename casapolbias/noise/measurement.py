"""What a measurement of the noise of one channel holds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .cells import Cells
from .checks import WideScales
from .correlation import Correlation
from .sample import Sample
from .trend import Trend

SIGNIFICANT = 4.0  # standard errors
UNEQUAL = 0.05  # in log σ; a smaller difference between Stokes planes leaves no bias to speak of
_APART = 3.5  # standard errors between the levels of Q and of U


class Evidence(str, Enum):
    """What the noise of a channel was measured on."""

    WITHOUT_I = "sky without Stokes I"
    BLANK_SKY = "blank sky"
    STOKES_V = "Stokes V"
    OTHER_CHANNELS = "other channels"
    FILLED_SKY = "Q and U under emission"
    NONE = "nothing"

    @property
    def is_blank(self) -> bool:
        """Whether it is blank sky in the channel's own Q and U."""
        return self in (Evidence.WITHOUT_I, Evidence.BLANK_SKY)


@dataclass(frozen=True, eq=False)
class NoiseMeasurement:
    """One candidate for the noise. Levels are those at trend = 1, and at pb = 1 or a noise image of 1."""

    evidence: Evidence = Evidence.NONE
    sigma_q: float = math.nan
    sigma_u: float = math.nan
    error: float = math.inf
    """The relative sampling error of the level."""
    trend: Trend | None = None
    cells: Cells | None = None
    """What the trend was fitted to. It is kept only until the channels are pooled."""
    correlation: Correlation | None = None
    adjacent: float = 0.0
    """The correlation of adjacent pixels, even where the noise is unknown."""
    white: bool = True
    doubts: tuple[str, ...] = ()
    """The signs that Q and U show no blank sky."""
    rms: float = math.nan
    """The scatter of the faintest sky, whether that is noise or emission."""
    excess_over_v: float = 1.0
    """The scatter of Q and U where Stokes I is empty, over that of V, if it stands out of its error."""
    foreground: bool = False
    """Whether that excess is polarised emission, since no bright source explains it."""
    quietest: float = 1.0
    """The scatter of Stokes V or I over this level, where it is lower: the noise may be that low."""
    i_ratio: float = 1.0
    """σI over the σ of Q and U."""
    blank: Sample | None = None
    """A coarse grid of the blank sky, in `good`. It holds no values."""
    wide: WideScales | None = None
    """How sums of blank sky scatter. None if there is no blank sky to check."""
    floor: float = 0.0
    """Q and U up to this level are padding."""
    empty: bool = False
    """Whether the channel holds no data at all."""
    lacks_neighbours: bool = False
    """Whether the mask leaves no adjacent pixels along an axis, so that ρ is incomplete."""
    reason: str = ""
    """The row of `choice.TABLE` that chose it, in the words of the log."""

    @property
    def sigma(self) -> float:
        """The root mean square of the levels of Q and of U."""
        return math.hypot(self.sigma_q, self.sigma_u) / math.sqrt(2)


def levels_of(sigmas: np.ndarray, error: float) -> tuple[float, float]:
    """The levels of Q and of U: one for both, unless they clearly differ. `error` is that of each."""
    first, last = float(sigmas[0]), float(sigmas[-1])
    if first and last and abs(math.log(first / last)) > max(UNEQUAL, _APART * math.sqrt(2) * error):
        return first, last
    return (math.hypot(first, last) / math.sqrt(2),) * 2
