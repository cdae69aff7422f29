"""Point sources behind wide polarised emission, such as that of the Galaxy.

Its level on a ring around each source is taken out of that source's Q and U, so that the RM is its own.
"""

from __future__ import annotations

import math
from typing import Sequence

import numpy as np

from ...errors import PolbiasError
from ...io.casa.log import TaskLog
from ...photometry.fluxes import Measured
from ...photometry.line import net_spectrum
from ...photometry.spectra import BandFit, Spectra
from .band import band_of
from .table import FluxTable

_AT_ONE_SOURCE = 4.0  # Gaussian σ of the ring's polarisation, after the search over RMs
_IN_THE_FIELD, _AT_A_TYPICAL_SOURCE = 5.0, 1.0  # the same for all rings together, and for their median
_OWN_EMISSION = 1.5  # Stokes I over the polarisation on the ring; a source has more, and a foreground none
_CLEAR_I = 3.0  # σ


def without_foreground(
    table: FluxTable, correlation: Sequence[float], rmrange: tuple[float, float] | None, log: TaskLog | None
) -> FluxTable:
    """The table of a catalogue, less the local level wherever the rings show one."""
    sums = table.sums

    def fit_of(z: np.ndarray, variance: np.ndarray) -> tuple[BandFit, np.ndarray] | None:
        sigma = np.sqrt(np.where(table.usable & (variance > 0), variance, np.nan))
        try:
            found = band_of(table, sigma, correlation, rmrange)
        except PolbiasError:  # the band's own warning says so
            return None
        if found is None:
            return None
        band, depths, used = found
        no_i = Measured(*np.full((2, len(z), len(band.channels)), np.nan))
        return BandFit(Spectra(z[:, used], sigma[:, used], no_i, np.zeros(1)), band, depths), used

    level = sums.level_q + 1j * sums.level_u
    if (found := fit_of(level, sums.level_variance)) is None:
        return table
    rings, used = found
    i_error = rings.thermal_error * np.sqrt(rings.mean((sums.i_variance / sums.plain_variance)[:, used]))
    is_source = rings.mean(sums.level_i[:, used]) > np.maximum(
        _OWN_EMISSION * rings.observed, _CLEAR_I * i_error
    )
    free = np.isfinite(rings.snr) & ~is_source
    typical = float(np.median(rings.snr[free])) if free.any() else 0.0
    everywhere = typical > _AT_A_TYPICAL_SOURCE and typical * math.sqrt(free.sum()) > _IN_THE_FIELD
    behind = (free & (everywhere | (rings.snr > _AT_ONE_SOURCE)))[:, None]
    if not behind.any():
        return table
    if log:
        log.info(f"{behind.sum()} sources lie behind wide polarised emission. Its local level was taken out.")
    z, added = sums.q + 1j * sums.u - behind * level, behind * sums.level_variance
    variance, direction = sums.plain_variance + added, np.zeros(z.shape, complex)
    if found := fit_of(z, variance):
        fit, used = found
        direction[:, used] = fit.direction * np.nan_to_num(fit.netflux.value / fit.observed)[:, None]
    p = np.where(behind & table.usable, net_spectrum(z, np.sqrt(variance), direction), sums.p)
    return table.with_sums(
        sums._replace(
            q=z.real,
            u=z.imag,
            p=p,
            p_with_i=p,
            p_variance=np.where(behind, variance, sums.p_variance),
            q_variance=sums.q_variance + added,
            u_variance=sums.u_variance + added,
            plain_variance=variance,
        )
    )
