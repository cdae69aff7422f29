"""Prints the tables of casapolbias/faraday/sums.py: python -m tools.smoothed_band

They give the rms of polrm's smoothed `poli` on blank sky, over that of the smoothed mean of Q.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import fft

from casapolbias.faraday.sums import KERNEL_WIDTHS, NOISE_LENGTHS, RMSF_WIDTHS

from .paper.common import frequency, noise
from .wideband import CHANNELS, FREQUENCIES, band_maps

SIDE, DRAWS = 512, 6


def scatter(rng: np.random.Generator, length: float, counts: Sequence[int] = RMSF_WIDTHS) -> np.ndarray:
    """As (RMSF widths, kernel width), for noise that is correlated over `length` pixels."""
    widths = max(length, 1) * np.array(KERNEL_WIDTHS)[:, None, None]
    passed = np.exp(-((np.pi * widths * frequency(SIDE)) ** 2) / (2 * np.log(2)))  # of the power
    of_poli, of_q = np.zeros((len(counts), len(KERNEL_WIDTHS))), np.zeros(len(KERNEL_WIDTHS))
    for _ in range(DRAWS):
        z = CHANNELS**0.5 * np.array([noise(rng, SIDE, length) for _ in range(CHANNELS)])
        of_q += np.sum(passed * np.mean(np.abs(fft.fft2(z.real)) ** 2, axis=0), axis=(1, 2)) / CHANNELS
        for row, count in zip(of_poli, counts):
            end = 0.5001 * count / np.std((299792458 / FREQUENCIES) ** 2)
            row += np.sum(passed * np.abs(fft.fft2(band_maps(z, (-end, end), length)[0])) ** 2, axis=(1, 2))
    return np.sqrt(of_poli / of_q)


if __name__ == "__main__":
    for name, length in (("_ON_WHITE_NOISE", 0.0), ("_ON_CORRELATED_NOISE", 3.5)):
        rows = np.round(scatter(np.random.default_rng(1), length), 2).tolist()
        print(f"{name} = (", *(f"    {tuple(row)}," for row in rows), ")", sep="\n")
    # For a wide range and a kernel of two correlation lengths, where the two tables are far apart.
    rows = [scatter(np.random.default_rng(1), length, [40])[0] for length in NOISE_LENGTHS]
    changes = np.array([row[KERNEL_WIDTHS.index(2)] / row[0] for row in rows])
    print("_RESOLVED =", tuple(np.round((changes[0] - changes) / np.ptp(changes), 2).tolist()))
