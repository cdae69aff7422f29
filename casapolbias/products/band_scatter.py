"""How much `poli` of a band scatters on blank sky, over the mean of Q.

Each fold's noise steers the directions of the others, which adds scatter. Where the predicted direction
jumps, part of that scatter is finer than the beam, and smoothing removes it faster than the noise of Q.
"""

from __future__ import annotations

import numpy as np

from ..faraday.band import Band, Depths

# Against the number of RMSF widths in the range, as `python -m tools.wideband` measures it.
_UNSMOOTHED = ((0, 1, 4, 10, 20, 40, 100, 400), (1.08, 1.1, 1.15, 1.22, 1.29, 1.36, 1.44, 1.5))
# The rows and the columns of the tables below, which `python -m tools.smoothed_band` measures. The
# FWHM of the kernel is in correlation lengths.
RMSF_WIDTHS = (0, 1, 4, 10, 40, 100)
KERNEL_WIDTHS = (0, 0.25, 0.5, 1, 2, 4, 8, 16)
_ON_WHITE_NOISE = (
    (1.07, 1.08, 1.08, 1.09, 1.14, 1.23, 1.34, 1.41),
    (1.1, 1.1, 1.11, 1.12, 1.16, 1.25, 1.34, 1.4),
    (1.17, 1.17, 1.17, 1.18, 1.22, 1.29, 1.35, 1.38),
    (1.26, 1.26, 1.26, 1.27, 1.3, 1.34, 1.38, 1.4),
    (1.42, 1.42, 1.42, 1.43, 1.44, 1.46, 1.47, 1.49),
    (1.48, 1.48, 1.49, 1.49, 1.5, 1.5, 1.5, 1.51),
)
_ON_CORRELATED_NOISE = (
    (1.07, 1.05, 1.04, 1.05, 1.09, 1.18, 1.26, 1.32),
    (1.09, 1.06, 1.03, 1.02, 1.05, 1.13, 1.19, 1.22),
    (1.15, 1.09, 1.03, 1.0, 1.03, 1.1, 1.17, 1.21),
    (1.23, 1.12, 1.02, 0.97, 0.98, 1.03, 1.08, 1.13),
    (1.36, 1.18, 1.0, 0.89, 0.86, 0.87, 0.87, 0.89),
    (1.42, 1.2, 0.98, 0.85, 0.8, 0.79, 0.77, 0.78),
)
# At these correlation lengths in pixels, how far the scatter has moved from the first table to the second.
NOISE_LENGTHS = (0, 1, 2, 3.5)
_RESOLVED = (0.0, 0.37, 0.84, 1.0)


def blank_scatter(band: Band, depths: Depths) -> float:
    """The rms of the unsmoothed `poli` over that of the mean of Q."""
    return float(np.interp(_rmsf_widths(band, depths), *_UNSMOOTHED))


def smoothed_blank_scatter(band: Band, depths: Depths, kernel_fwhm: float, noise_fwhm: float) -> float:
    """The rms of the smoothed `poli` over that of the smoothed mean of Q. Both FWHMs are in pixels."""

    def change(table: tuple[tuple[float, ...], ...]) -> float:
        by_row = [np.interp(kernel_fwhm / max(noise_fwhm, 1), KERNEL_WIDTHS, row) / row[0] for row in table]
        return float(np.interp(_rmsf_widths(band, depths), RMSF_WIDTHS, by_row))

    share = float(np.interp(noise_fwhm, NOISE_LENGTHS, _RESOLVED))
    return blank_scatter(band, depths) * (
        (1 - share) * change(_ON_WHITE_NOISE) + share * change(_ON_CORRELATED_NOISE)
    )


def _rmsf_widths(band: Band, depths: Depths) -> float:
    return 0.0 if depths.is_single else (depths.high - depths.low) * band.spread
