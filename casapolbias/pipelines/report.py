"""The self-checks of a run, as they go into the log and the result."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from typing import Any, Iterable, Mapping

from .._version import __version__
from ..diagnostics.band import band_warnings
from ..diagnostics.self_check import CheckSums
from ..diagnostics.summary import CubeChecks
from ..io.casa.log import TaskLog
from ..jobs.choice import Choice
from ..prepare.chain import Chain

_LARGEST_BLANK_MEAN = 0.15  # σ; noise leaves about 0.05 in one channel of 400 beams
_HIGHEST_RM_LOGGED = 1e5  # rad/m²; hardly any source has more


def plain(value: float | None) -> float | None:
    """None for what is not known, so that a result can go into JSON."""
    return float(value) if value is not None and math.isfinite(value) else None


def report(checks: CubeChecks, choice: Choice, chain: Chain, channels: range, log: TaskLog) -> dict[str, Any]:
    """Log the self-checks and their warnings, and give the keys that the tasks' results share."""
    image = chain.stokes.image
    for text in checks.warnings(name_channels=image.channels > 1):
        log.warn(text)
    _report_band(choice, checks, log)
    each = [checks.channels.get(channel) for channel in channels]
    result = {
        "method": choice.settings.method,
        "reason": choice.reason,
        "channels": list(channels),
        "unit": image.unit.text,
        "sigma": [check and plain(check.sigma) for check in each],
        "noisecorrelation": [check and plain(check.correlation_fwhm) for check in each],
        "blankmean": [check and plain(check.sums.blank_mean) for check in each],
        "sigma0": chain.input_levels({c: check.sigma0 for c, check in checks.channels.items()}),
        "sigmacentre": [check and plain(check.centre) for check in each],
        "sigmasource": [check and check.source for check in each],
        "warnings": log.warnings,
    }
    for line in (*check_lines(result), *checks.notes(name_channels=image.channels > 1)):
        log.info(line)
    if (rm := min(map(chain.rm_limit, (chain.channels[0], chain.channels[-1])))) < _HIGHEST_RM_LOGGED:
        log.info(
            f"Faraday rotation within a channel cancels 10% of the polarisation at an RM of {rm:.3g} rad/m2, "
            "and more above. For such RMs, image the band as a cube of narrower channels, and use polrm."
        )
    return result


def finished(result: dict[str, Any], chain: Chain, outputs: dict[str, str], **last: Any) -> dict[str, Any]:
    """The result of `polbias` or `polflux` with its last keys."""
    bins = {"bins": chain.members} if chain.bins else {}
    return {**result, **bins, **last, "outputs": outputs, "version": __version__}


def _report_band(choice: Choice, checks: CubeChecks, log: TaskLog) -> None:
    """Describe the band that a method used, if it used one."""
    settings = choice.settings
    if settings.wideband is None:
        return
    band, depths = settings.wideband.band, settings.wideband.depths
    log.info(
        f"Band: {len(band.channels)} channels, with RMs from {depths.low:.5g} to {depths.high:.5g} rad/m2"
    )
    for text in band_warnings(band, depths, choice.beyond, gives_rm=False):
        log.warn(text)
    blank_mean = sum((check.sums for check in checks.channels.values()), CheckSums()).blank_mean
    if blank_mean > _LARGEST_BLANK_MEAN:
        log.warn(
            f"What looks blank in each channel averages {blank_mean:+.2f} sigma in the result. Either "
            "faint emission fills the map, or all channels share part of their noise, as with sidelobes "
            f"or confusion, and method={settings.method!r} takes that for emission."
        )


def check_lines(result: Mapping[str, Any]) -> list[str]:
    """The method and the self-checks of a result, as text for the log, the history and the shell."""
    return [
        f"Method: {result['method']} ({result['reason']})",
        f"Noise: {_spread(result['sigma'], '.4g', result['unit'])}{_sources(result)}",
        f"Noise at the centre: {_spread(result['sigmacentre'], '.4g', result['unit'])}",
        f"Noise correlation length: {_spread(result['noisecorrelation'], '.1f', 'px')}",
        f"Mean of blank sky in the result: {_spread(result['blankmean'], '+.2f', 'sigma')}",
    ]


def _sources(result: Mapping[str, Any]) -> str:
    counts = Counter(source for source, sigma in zip(result["sigmasource"], result["sigma"]) if sigma)
    if len(counts) == 1:
        return f", {next(iter(counts))}"
    return "".join(f", {source} in {count}" for source, count in counts.most_common())


def _spread(values: Iterable[float | None], layout: str, unit: str) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return "not known"
    text = f"{statistics.median(known):{layout}} {unit}".rstrip()
    return text + f" (median of {len(known)} channels, {min(known):{layout}} to {max(known):{layout}})" * (
        len(known) > 1
    )
