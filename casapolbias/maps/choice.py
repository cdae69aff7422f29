"""The choices that are made once for a whole cube: the method of `auto`, and whether Stokes I guides it.

`choose_method` is the entry. It goes by the channels that were sampled for the noise.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Sequence

from ..cube.chunks import ChunkPixels, Job
from ..cube.engine import Engine, sample_windows
from ..errors import PolbiasError
from ..estimators.block import coarse_step, read_block
from ..estimators.guide import structure_on_empty_sky
from ..estimators.table import FOR_CORRELATED_NOISE, FOR_WHITE_NOISE, FOR_WIDE_BANDS, UNCORRECTED
from ..faraday.band import FEWEST_EFFECTIVE
from ..faraday.job import Survey, survey_cube
from ..limits import is_line
from .checks import BRIGHT_FLUX_TO_KEEP, CheckSums
from .job import MapsJob
from .settings import MapSettings, missing_noise_error

# The guide's premise is checked on five squares of a large plane. Each holds the widest patch that is sought.
_CHECKED_SIDE = 512  # pixels
_SQUARES = ((2, 2), (1, 1), (1, 3), (3, 1), (3, 3))  # their middles, in quarters of the plane

# The share of the flux above 10 σ that `mmf` must keep; the correction itself takes 0.5% at 10 σ. So small a
# loss shows only if that flux sums to so many σ. Otherwise `BRIGHT_FLUX_TO_KEEP` holds.
_STRICTLY_TO_KEEP, _WELL_MEASURED = 0.992, 2000
_WIDEBAND_CHANNELS = 8  # with fewer, the others predict a channel little better than it does itself


def _decide_guide(engine: Engine, settings: MapSettings) -> tuple[MapSettings, str]:
    """Turn the guide off unless it applies and its premise holds. Also return a note for the log, or ''."""
    unguided = replace(settings, options=replace(settings.options, guide=False))
    if not (settings.estimator.takes_guide and settings.options.guide and "I" in engine.cube.layers):
        return unguided, ""
    channels = [channel for channel, noise in engine.noise.with_data.items() if settings.can_correct(noise)]
    squares = sample_windows(engine.cube.bounds, _SQUARES, _CHECKED_SIDE)
    for channel in sorted(channels):
        for found in engine.map(_PremiseJob(), [channel], squares):
            if found:
                return unguided, f"not guided, since {found}"
    return settings, "guided by Stokes I"


class _PremiseJob(Job[str]):
    """Says what polarised structure a chunk shows where Stokes I is empty, or gives '' if none."""

    layers = ("Q", "U", "I")

    def run(self, pixels: ChunkPixels) -> str:
        plane, noise = next(pixels.planes())
        step = coarse_step(noise, plane.bounds)
        window = pixels.chunk.window.grow((step - 1) * _CHECKED_SIDE // 2, plane.bounds).coarsen(step)
        return structure_on_empty_sky(read_block(plane, noise, window, window, with_i=True, step=step))


class Choice(NamedTuple):
    """The settings of a run with their method decided, and the reason for it."""

    settings: MapSettings
    reason: str
    beyond: Sequence[float] = ()
    """The RMs of sources outside a given `rmrange`."""


def choose_method(engine: Engine, settings: MapSettings) -> Choice:
    """Replace the method 'auto' by a named one, decide on the guide, and add the band if it is needed.

    Under 'auto', a channel of unknown noise stays uncorrected instead of stopping the run.
    """
    reason, found = "as asked", None
    if settings.method == "auto":
        found, of_band = _survey_if_wideband(engine, settings)
        method, reason = (FOR_WIDE_BANDS, of_band) if found else _choose_filter(engine, settings)
        reason = f"{reason}; {of_band}" if of_band and not found else reason
        settings = replace(settings, method=method, allow_uncorrected=True, is_automatic=True)
    settings, note = _decide_guide(engine, settings)
    return add_band(engine, Choice(settings, f"{reason}; {note}" if note else reason), found)


def add_band(engine: Engine, choice: Choice, found: Survey | None = None) -> Choice:
    """Add the band to the settings, if the method needs one. It is surveyed unless it was already `found`.

    The band holds all channels of the cube, so that `chans` changes no pixel.
    """
    settings = choice.settings
    if not settings.estimator.needs_band:
        return choice
    found = found or survey_cube(
        engine, engine.cube.channels, settings.rmrange, f"method={settings.method!r}"
    )
    # Channels that are left out of the band stay uncorrected.
    settings = replace(settings, wideband=found.wideband, allow_uncorrected=True)
    return Choice(settings, choice.reason, found.beyond)


def _survey_if_wideband(engine: Engine, settings: MapSettings) -> tuple[Survey | None, str]:
    """Return the survey of the band if `spectral` suits the cube, or else None; and the reason.

    The reason is empty for a cube that is not wideband at all.
    """
    frequencies, channels = engine.cube.frequencies, engine.cube.channels
    if frequencies is None or len(channels) < _WIDEBAND_CHANNELS or is_line(frequencies):
        return None, ""
    try:
        found = survey_cube(engine, channels, settings.rmrange, "auto")
    except PolbiasError:
        return None, "the channels make no usable band"
    band = found.wideband.band
    if len(band.channels) < _WIDEBAND_CHANNELS or band.effective_channels < FEWEST_EFFECTIVE:
        return None, "too few channels carry weight to predict each other"
    if found.all_bright:
        return None, "all polarised emission is bright in each channel"
    if found.unpredictable or found.beyond:
        return None, "the channels do not predict each other"
    return found, "this is wideband continuum, so the other channels predict the angle of each"


def _choose_filter(engine: Engine, settings: MapSettings) -> tuple[str, str]:
    """Choose between `mmf`, `adaptive` and `none`. Return the method and the reason."""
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
        raise missing_noise_error("The correction", lacking[0])
    return UNCORRECTED, "there is no blank sky to measure the noise on, and no sigma was given"


def _bright_flux_lost(engine: Engine, channel: int, settings: MapSettings) -> float:
    """Run `mmf` on a channel, and return the share of the bright flux that it loses, or 0 if tolerable."""
    job = MapsJob(MapSettings(FOR_WHITE_NOISE, settings.options, products=()))
    total = sum((done.checks[channel].sums for done in engine.map(job, [channel])), CheckSums())
    is_bright = total.bright_before > _WELL_MEASURED * engine.noise.sampled[channel].sigma
    needed = _STRICTLY_TO_KEEP if is_bright else BRIGHT_FLUX_TO_KEEP
    return 0.0 if total.bright_kept >= needed else 1 - total.bright_kept
