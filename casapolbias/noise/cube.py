"""The noise of a whole cube, from channels sampled across it."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field, replace
from typing import Callable, Mapping, Sequence

from ..imaging.plane import PixelBeam, Plane, WithoutLayer
from .candidates import measure_candidates
from .choice import Candidates, choose_noise
from .correlation import Correlation
from .level import measure_level
from .measurement import Evidence, NoiseMeasurement
from .model import NoiseModel, model_noise
from .pooling import between, is_higher, length_excess, pooled, sharing
from .spec import NoiseSpec

_SAMPLED_CHANNELS = 8
_MOST_SAMPLED = 72  # in the search for channels that a line leaves empty
_SAME_BEAM = 0.03  # in log FWHM


@dataclass(frozen=True)
class CubeNoise:
    """The result of the noise pass. It gives the model of any channel, whatever else a run selects."""

    spec: NoiseSpec
    beams: Sequence[PixelBeam | None]
    """One for each channel."""
    measured: Mapping[int, NoiseMeasurement] = field(default_factory=dict)
    """The measurements of the sampled channels."""
    references: Sequence[int] = ()
    """Those of them that show their noise best, in order. The other channels are compared with these."""
    sampled: Mapping[int, NoiseModel] = field(default_factory=dict)
    """The models of the sampled channels."""
    channel_correlation: tuple[float, ...] = ()
    """The correlation of the noise of channels 1, 2, 3 and so on apart. Empty for independent channels."""

    @property
    def with_data(self) -> dict[int, NoiseModel]:
        """The sampled channels that are not wholly masked."""
        return {channel: noise for channel, noise in self.sampled.items() if not noise.measurement.empty}

    def measure(self, plane: Plane) -> NoiseMeasurement:
        """Measure a channel in full, and choose among its own candidates."""
        trusted = self.spec.region is not None or plane.channel in self.spec.channels
        return choose_noise(Candidates(measure_candidates(plane, self.spec.region or plane.bounds, trusted)))

    def model(self, plane: Plane) -> NoiseModel:
        """The noise of a channel. It takes what it can from the sampled ones."""
        if plane.channel in self.sampled:
            return self.sampled[plane.channel]
        if self.spec.carried and (carried := self.spec.carried.get(plane.channel)):
            return model_noise(plane, self.spec, carried, carried.blank, len(self.beams))
        expected, own = self._expected(plane.channel), self.measured.get(plane.channel)
        if own is None and expected and (quick := measure_level(plane, expected)):
            noise = self._completed(plane, quick, expected)
            # A line as fine as the noise raises the level too. Only Stokes I or V can tell.
            if not noise.check.misfit and not (_has_i_or_v(plane) and is_higher(quick, expected)):
                return noise
        return self._completed(plane, own or sharing(self.measure(plane), expected), expected)

    def _expected(self, channel: int) -> NoiseMeasurement | None:
        """The noise that the references on either side suggest."""
        if not self.references:
            return None
        n = bisect.bisect_left(self.references, channel)
        low, high = self.references[max(n - 1, 0)], self.references[min(n, len(self.references) - 1)]
        if low == high or high == channel:
            return self.measured[high]
        return between(self.measured[low], self.measured[high], (channel - low) / (high - low))

    def _completed(
        self, plane: Plane, own: NoiseMeasurement, expected: NoiseMeasurement | None
    ) -> NoiseModel:
        """Let other channels compete with the channel's own candidate, and check the choice on blank sky."""
        whole, channel, named = own, plane.channel, self.spec.channels
        if self.spec.region:
            everywhere = measure_candidates(WithoutLayer(plane, "noiseregion"), plane.bounds)
            whole = choose_noise(Candidates(everywhere))
            own = replace(own, wide=whole.wide or own.wide)
        is_reference = channel in (named or self.references)
        if expected and not (own.empty or is_reference):
            others = replace(expected, evidence=Evidence.OTHER_CHANNELS, floor=own.floor)
            others = replace(others, blank=whole.blank if named and own.evidence.is_blank else None)
            others = replace(others, correlation=self._stretched(expected.correlation, channel))
            if own.wide and "I" in plane.names:  # only Stokes I tells a base level from a line
                others = replace(others, wide=own.wide)
            line = not _has_i_or_v(plane) and self.holds_line(channel, own, self.references)
            own = choose_noise(Candidates([own, others], bool(named), line, expected.evidence.is_blank))
        blank = own.blank if own.evidence is Evidence.OTHER_CHANNELS else whole.blank
        return model_noise(plane, self.spec, own, blank, len(self.beams))

    def _stretched(self, correlation: Correlation | None, channel: int) -> Correlation | None:
        """Beyond the outermost reference, the correlation grows or shrinks with the beam."""
        nearest = min(max(channel, self.references[0]), self.references[-1])
        beam, other = self.beams[channel], self.beams[nearest]
        if not (beam and other and correlation) or self._same_beam(channel, nearest):
            return correlation
        in_beams = correlation.fwhm / math.sqrt(other.major * other.minor)
        return Correlation.gaussian(PixelBeam(in_beams * beam.major, in_beams * beam.minor, beam.angle))

    def _same_beam(self, channel: int, other: int) -> bool:
        one, two = self.beams[channel], self.beams[other]
        return not (one and two) or abs(math.log(one.major / two.major)) < _SAME_BEAM

    def holds_line(self, channel: int, own: NoiseMeasurement, others: Sequence[int]) -> bool:
        """Whether it scatters more, and more smoothly, than a channel with the same beam on either side."""
        if not own.evidence.is_blank:
            return False
        alike = {c: self.measured[c] for c in others if c != channel and self._same_beam(channel, c)}
        emptier = [c for c, found in alike.items() if is_higher(own, found) and length_excess(own, found) > 1]
        return bool(emptier) and min(emptier) < channel < max(emptier)


def measure_cube(
    noise: CubeNoise, has_i_or_v: bool, measure: Callable[[Sequence[int]], dict[int, NoiseMeasurement]]
) -> CubeNoise:
    """Measure a few channels spread over the cube, and pool them."""
    candidates = list(noise.spec.channels) or range(len(noise.beams))
    parts = min(_SAMPLED_CHANNELS, len(candidates))
    measured: dict[int, NoiseMeasurement] = {}
    while True:
        new = {candidates[int((k + 0.5) * len(candidates) / parts)] for k in range(parts)} - measured.keys()
        measured.update(measure(sorted(new)))
        kinds = [found.evidence for found in measured.values() if not found.empty]
        # Wholly masked channels make way for others, and so do a few that a line fills.
        needs_more = 2 * len(kinds) < _SAMPLED_CHANNELS or (
            parts < _MOST_SAMPLED / 3 and set(kinds) <= {Evidence.FILLED_SKY, Evidence.NONE}
        )
        if parts == len(candidates) or not needs_more:
            break
        parts = min(3 * parts, len(candidates))
    noise = replace(noise, measured=measured)

    known = [c for c, found in measured.items() if found.evidence is not Evidence.NONE]
    best = [c for c in known if measured[c].evidence is not Evidence.FILLED_SKY]
    if not has_i_or_v and not noise.spec.channels:
        best = [c for c in best if not noise.holds_line(c, measured[c], best)]
    references = pooled({c: measured[c] for c in best or known})
    noise = replace(noise, measured=references, references=sorted(references))
    others = {c: sharing(found, noise._expected(c)) for c, found in measured.items() if c not in references}
    return replace(noise, measured={**others, **references})


def _has_i_or_v(plane: Plane) -> bool:
    return "I" in plane.names or "V" in plane.names
