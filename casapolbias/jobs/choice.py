"""`method='auto'`: one method for a whole cube, from the channels that the noise pass sampled."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..diagnostics.self_check import BRIGHT_FLUX_TO_KEEP, CheckSums
from ..engine.engine import Engine
from ..estimators.table import FOR_CORRELATED_NOISE, FOR_WHITE_NOISE, UNCORRECTED
from ..products.settings import MapSettings, missing_noise
from .band import wideband_of
from .guiding import with_guide_decided
from .maps import MapsJob

# Noise alone takes 0.5% at 10 σ. A loss just above that shows only in a bright flux of this many σ.
_STRICTLY_TO_KEEP, _WELL_MEASURED = 0.992, 2000


class Choice(NamedTuple):
    """The settings of a run with their method decided, and the reason for it."""

    settings: MapSettings
    reason: str


def choose(engine: Engine, settings: MapSettings) -> Choice:
    """Replace 'auto' by a method, and decide on the guide. Unknown noise then stops no run."""
    reason = "as asked"
    if settings.method == "auto":
        method, reason = _automatic(engine, settings)
        settings = replace(settings, method=method, allow_uncorrected=True)
    settings, note = with_guide_decided(engine, settings)
    return Choice(with_band(engine, settings), f"{reason}; {note}" if note else reason)


def with_band(engine: Engine, settings: MapSettings) -> MapSettings:
    """Add the band, if the method needs one. It holds all channels, so that `chans` changes no pixel."""
    if not settings.estimator.needs_band:
        return settings
    wideband = wideband_of(engine, engine.cube.channels, settings.rmrange, f"method={settings.method!r}")
    return replace(settings, wideband=wideband, allow_uncorrected=True)  # for channels left out of the band


def _automatic(engine: Engine, settings: MapSettings) -> tuple[str, str]:
    noises = engine.noise.with_data
    if not noises:
        return UNCORRECTED, "the image holds no data"
    white = all(noise.white for noise in noises.values())
    if white and settings.target:
        reason = f"smoothing would bring out the bias that {FOR_WHITE_NOISE} leaves"
    elif white:
        loss = max(_bright_flux_lost(engine, channel, settings) for channel in noises)
        if not loss:
            reason = "adjacent pixels show no correlated noise, and the filter keeps the bright flux"
            return FOR_WHITE_NOISE, reason
        reason = f"{FOR_WHITE_NOISE} would lose {loss:.1%} of the flux above 10 sigma"
    else:
        widths = sorted(n.correlation.fwhm for n in noises.values() if n.correlation) or [math.nan]
        reason = f"the noise is correlated over {widths[len(widths) // 2]:.1f} px"
    lacking = [noise for noise in noises.values() if not MapSettings(FOR_CORRELATED_NOISE).can_correct(noise)]
    if 2 * len(lacking) <= len(noises):
        return FOR_CORRELATED_NOISE, reason
    if lacking[0].known:
        raise missing_noise("The correction", lacking[0])
    return UNCORRECTED, "there is no blank sky to measure the noise on, and no sigma was given"


def _bright_flux_lost(engine: Engine, channel: int, settings: MapSettings) -> float:
    """The share that the filter for white noise loses; 0 if that is tolerable."""
    job = MapsJob(MapSettings(FOR_WHITE_NOISE, settings.options, products=()))
    total = sum((done.checks[channel].sums for done in engine.map(job, [channel])), CheckSums())
    is_bright = total.bright_before > _WELL_MEASURED * engine.noise.sampled[channel].sigma
    needed = _STRICTLY_TO_KEEP if is_bright else BRIGHT_FLUX_TO_KEEP
    return 0.0 if total.bright_kept >= needed else 1 - total.bright_kept
