"""Where σ comes from. The first row of `TABLE` whose candidate was measured, and whose test passes, wins.

A `sigma` that the user gives then replaces the level, but not the correlation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Callable, NamedTuple, Sequence

from .measurement import Evidence, NoiseMeasurement
from .pooling import SAME_LEVEL, is_higher, same_length

_SAME_I_RATIO = 0.12  # in its logarithm; three times what a plane of 1000 beams scatters


class Candidates(NamedTuple):
    """The measurements that are on offer for one channel, the channel's own first."""

    measured: Sequence[NoiseMeasurement]
    outside_noisechans: bool = False
    holds_line: bool = False
    """Whether, without Stokes I and V, it scatters more and more smoothly than channels on both sides."""
    others_are_blank: bool = False

    def on(self, evidence: Evidence) -> NoiseMeasurement | None:
        """The candidate that was measured on this, if there is one."""
        return next((found for found in self.measured if found.evidence is evidence), None)


def _is_only_noise(offer: Candidates) -> bool:
    """Blank sky is not, if a foreground or a line covers it and another candidate can take its place."""
    return not (offer.measured[0].foreground and offer.on(Evidence.STOKES_V)) and not offer.holds_line


def _may_share_their_noise(offer: Candidates) -> bool:
    """The scatter of Q and U is an upper limit. A channel whose noise has risen is noisier in I too."""
    own, others = offer.measured[0], offer.measured[-1]
    if own.evidence is Evidence.NONE:
        return math.log(own.rms / others.sigma) > -2 * SAME_LEVEL if own.rms else False
    like_i = abs(math.log(own.i_ratio / others.i_ratio)) < _SAME_I_RATIO
    has_risen = like_i and same_length(own, others) and is_higher(own, others)
    is_no_lower = math.log(own.sigma / others.sigma) > -2 * SAME_LEVEL
    return offer.holds_line or (offer.others_are_blank and is_no_lower and not has_risen)


class Row(NamedTuple):
    """A candidate, the reason for it as the log gives it, and the test that it must pass."""

    evidence: Evidence
    reason: str
    applies: Callable[[Candidates], bool] = lambda offer: True


TABLE = (
    Row(Evidence.OTHER_CHANNELS, "noisechans names them", lambda offer: offer.outside_noisechans),
    Row(Evidence.WITHOUT_I, "Q and U look like noise there", _is_only_noise),
    Row(Evidence.BLANK_SKY, "Q and U look like noise there, and Stokes I does not say where", _is_only_noise),
    Row(Evidence.STOKES_V, "emission or a foreground fills Q and U"),
    Row(Evidence.OTHER_CHANNELS, "a line fills this channel", _may_share_their_noise),
    Row(Evidence.FILLED_SKY, "the noise is white, or nothing else shows it"),
    Row(Evidence.NONE, "emission fills Q and U, and nothing else shows the noise"),
)


def choose_noise(offer: Candidates) -> NoiseMeasurement:
    """The candidate of the first row that applies, with that row as its `reason`."""
    return next(
        replace(found, reason=f"row {number}, {row.evidence.value}: {row.reason}")
        for number, row in enumerate(TABLE, 1)
        if (found := offer.on(row.evidence)) and row.applies(offer)
    )
