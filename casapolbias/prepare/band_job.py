"""The job for the maps of `polrm`: RM synthesis, or a line through the angles of two or three bands."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Sequence

from ..engine.engine import Engine
from ..errors import PolbiasError
from ..estimators.block import Options
from ..faraday.band import FEWEST_CHANNELS, Depths
from ..faraday.few_bands import are_too_close, searched_range
from ..faraday.wideband import Wideband
from ..jobs.band import BandJob, wideband_of
from ..jobs.choice import choose
from ..jobs.few_bands import FewBandsJob
from ..jobs.survey import survey
from ..products.band import BandSettings
from ..products.settings import MapSettings
from .chain import Chain

_OF_THE_ROTATION = ("rm", "rmerr", "pola", "polaerr")


class PreparedBand(NamedTuple):
    """What is settled for the whole map."""

    wideband: Wideband
    beyond: Sequence[float] = ()
    """The RMs of sources outside a given `rmrange`."""
    of_each: MapSettings | None = None
    """For two or three bands, how each is corrected."""

    def job(self, settings: BandSettings) -> BandJob | FewBandsJob:
        """The job for the products that `settings` names."""
        if self.of_each is None:
            return BandJob(self.wideband, settings)
        return FewBandsJob(self.wideband, settings, self.of_each)


def prepared_band(
    engine: Engine, chain: Chain, settings: BandSettings, rmrange: tuple[float, float] | None
) -> PreparedBand:
    """Measure the band of a chain's channels."""
    if len(chain.channels) >= FEWEST_CHANNELS:
        return PreparedBand(*survey(engine, chain.channels, rmrange, "polrm")[:2])
    wideband = wideband_of(engine, chain.channels, None, "polrm", fewest=2)
    band = wideband.band
    if are_too_close(band.lambda2 + band.offsets, rmrange) and set(settings.products) & set(_OF_THE_ROTATION):
        low, high = band.frequencies.min() / 1e9, band.frequencies.max() / 1e9
        raise PolbiasError(
            f"{low:.6g} and {high:.6g} GHz lie too close for an RM: all of rmrange barely turns one against "
            "the other. Give bands further apart or, if you expect a far larger RM, a wider rmrange. "
            "polbias with binchans averages them."
        )
    depths = Depths(*searched_range(band.lambda2 + band.offsets, rmrange), half=2)
    of_each = MapSettings(
        "auto", Options(guide=settings.has_i), has_leakage=settings.has_leakage, target=chain.target
    )
    return PreparedBand(replace(wideband, depths=depths), (), choose(engine, of_each).settings)
