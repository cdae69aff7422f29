"""What a run measures on its own result."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from ..imaging.window import Window
from ..products.estimated import EstimatedMaps
from .rules import BRIGHT_FLUX_TO_KEEP, channel_notes, channel_warnings

__all__ = ["BRIGHT_FLUX_TO_KEEP", "ChannelCheck", "CheckSums", "check_channel"]

_BRIGHT_SNR = 10.0


@dataclass(frozen=True)
class CheckSums:
    """Sums that add up over the blocks of a plane."""

    blank_sum: float = 0.0
    blank_count: int = 0
    bright_before: float = 0.0
    bright_after: float = 0.0

    def __add__(self, other: CheckSums) -> CheckSums:
        return CheckSums(*(a + b for a, b in zip(astuple(self), astuple(other))))

    @property
    def blank_mean(self) -> float:
        """The mean of P*/σ on blank sky."""
        return self.blank_sum / self.blank_count if self.blank_count else math.nan

    @property
    def bright_kept(self) -> float:
        """The share of the flux above 10 σ that the correction leaves."""
        return self.bright_after / self.bright_before if self.bright_before else 1.0


@dataclass(frozen=True)
class ChannelCheck:
    """What is kept of a channel once its pixels are written. Those of its blocks add up."""

    sigma: float
    correlation_fwhm: float
    corrected: bool
    warnings: dict[str, str]
    """The text of each rule that fired, by its name."""
    sums: CheckSums
    centre: float = math.nan
    sigma0: float = math.nan
    source: str = ""
    """Where the noise level came from, in the words of the log."""
    notes: dict[str, str] = field(default_factory=dict)
    """What the log says without a warning, by a key that like channels share."""

    def __add__(self, other: ChannelCheck) -> ChannelCheck:
        return replace(self, warnings={**other.warnings, **self.warnings}, sums=self.sums + other.sums)


def check_channel(maps: EstimatedMaps, window: Window) -> ChannelCheck:
    """Check the part of the maps that lies in `window`."""
    noise, settings = maps.noise, maps.settings
    fwhm = noise.correlation.fwhm if noise.correlation else math.nan
    corrected = settings.can_correct(noise) and settings.estimator.corrects
    sums = _blank_sky_sums(maps, window) + _bright_sums(maps, window)
    return ChannelCheck(
        sigma=noise.sigma,
        correlation_fwhm=fwhm,
        corrected=corrected,
        warnings=channel_warnings(noise, settings),
        sums=sums,
        centre=noise.centre,
        sigma0=noise.sigma0,
        source=noise.source,
        notes=channel_notes(noise),
    )


def _blank_sky_sums(maps: EstimatedMaps, window: Window) -> CheckSums:
    grid = maps.noise.measurement.blank
    if grid is None:
        return CheckSums()
    points = window.on_lattice(grid.window, grid.step)
    cut = points.within(maps.window, grid.step)
    values = maps.product("poli")[cut] / np.broadcast_to(maps.rms, maps.window.shape)[cut]
    values = values[grid.contains(points, grid.step)]
    return CheckSums(blank_sum=float(np.nansum(values)), blank_count=int(np.isfinite(values).sum()))


def _bright_sums(maps: EstimatedMaps, window: Window) -> CheckSums:
    if not maps.settings.estimator.needs_white_noise or not (maps.noise.known or maps.noise.white):
        return CheckSums()
    cut = window.within(maps.window)
    q, u = (values[cut] for values in maps.stokes)
    with np.errstate(invalid="ignore", over="ignore"):
        limit = _BRIGHT_SNR * (maps.rms if maps.noise.known else np.zeros(()))
        limit = limit[cut] if np.ndim(limit) else limit
        near = np.divmod(np.flatnonzero(np.abs(q) + np.abs(u) > limit), q.shape[1])
        observed = np.hypot(q[near], u[near])
        bright = observed > (limit[near] if np.ndim(limit) else limit)
    after = maps.product("poli")[cut][near][bright].sum(dtype=float)
    return CheckSums(bright_before=float(observed[bright].sum(dtype=float)), bright_after=float(after))
