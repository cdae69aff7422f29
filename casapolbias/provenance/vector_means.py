"""Vectors from sums of Q, U and I: over the cells of a map, or over the channels of a line."""

from __future__ import annotations

import math
from typing import Iterable

import numpy as np
from scipy import ndimage

from ..estimators.pixelwise import asymptotic_curve
from ..imaging.directions import half_angle
from ..imaging.window import Window
from ..jobs.plain import PlainMaps
from ..products.angle_error import angle_error

_LEAST_I = 3.0  # σ: for a fraction, and for a pixel of a channel to count for the angle of a line


def cell_means(maps: PlainMaps, points: Window, step: int) -> dict[str, np.ndarray]:
    """The maps at every `step`-th pixel of `points`, each from the square of that side around it."""
    assert maps.noise.correlation
    weights = np.ones(step // 2 * 2 + 1)
    weights[[0, -1]] = 1.0 if step % 2 else 0.5  # a square of an even side ends in the middle of pixels
    rows, columns = points.within(maps.window, step)

    def summed(values: np.ndarray, profile: np.ndarray = weights) -> np.ndarray:
        along_x = ndimage.correlate1d(np.where(good, values, 0), profile, 1, mode="constant")[:, columns]
        return ndimage.correlate1d(along_x, profile, 0, mode="constant")[rows]

    good, has_i = np.isfinite(maps.z + maps.rms), np.isfinite(maps.i)
    total, rho = summed(np.ones(good.shape)), maps.noise.correlation.at_pixels(len(weights) - 1)
    overlap = np.correlate(weights, weights, "full") / (weights @ weights)
    redundancy = max(overlap @ rho @ overlap, maps.noise.excess(step**2))
    sigma = np.sqrt(redundancy * summed(maps.rms.astype(float) ** 2, weights**2)) / total
    i = np.where(summed(1.0 * ~has_i) > 0, np.nan, summed(np.where(has_i, maps.i, 0)) / total)
    error = np.hypot(sigma, summed(maps.leaked) / total)
    z = summed(maps.z) / total
    poli = sigma * asymptotic_curve(np.abs(z) / sigma)
    found = _vectors(z, error, poli, error, i, maps.noise.i_ratio * sigma)
    return {**found, "rms": sigma}


def line_integrals(
    blocks: Iterable[PlainMaps],
    widths: dict[int, float],
    poli: np.ndarray,
    window: Window,
    step: int,
    shared: float,
) -> dict[str, np.ndarray]:
    """The maps of a line at every `step`-th pixel of a window.

    `widths` has those of its channels in km/s, and `poli` is the integral of the corrected intensity. By the
    factor `shared`, the correlation of the channels raises the variance of their sum. A pixel's angle comes
    from the channels in which its Stokes I shows the line, since the others would only add noise.
    """
    z, z_on_line = np.zeros((2, *poli.shape), complex)
    i, variance, variance_on_line, leaked = np.zeros((4, *poli.shape))
    i_ratio = 1.0
    for block in blocks:
        points, i_ratio = block.window.on_lattice(window, step), block.noise.i_ratio
        y, x, cut = (
            (points.y0 - window.y0) // step,
            (points.x0 - window.x0) // step,
            points.within(block.window, step),
        )
        own, width = np.nan_to_num(block.z[cut]), widths[block.channel]
        at = slice(y, y + own.shape[0]), slice(x, x + own.shape[1])
        rms = np.nan_to_num(block.rms[cut]).astype(float)
        on_line = block.i[cut] > _LEAST_I * i_ratio * rms
        z[at] += width * own
        i[at] += width * block.i[cut]
        leaked[at] += width * np.nan_to_num(block.leaked[cut])
        variance[at] += shared * (width * rms) ** 2
        z_on_line[at] += width * own * on_line
        variance_on_line[at] += shared * (width * rms) ** 2 * on_line
    rms, has_line = np.where(variance > 0, np.sqrt(variance), np.nan), variance_on_line > 0
    error = np.hypot(np.where(has_line, np.sqrt(variance_on_line), rms), leaked)
    found = _vectors(np.where(has_line, z_on_line, z), error, poli, np.hypot(rms, leaked), i, i_ratio * rms)
    return {**found, "Q": z.real, "U": z.imag, "rms": rms}


def _vectors(
    z: np.ndarray,
    z_error: np.ndarray,
    poli: np.ndarray,
    error: np.ndarray,
    i: np.ndarray,
    i_error: np.ndarray,
) -> dict[str, np.ndarray]:
    """The maps that figures ask for, from the Q + iU that gives the angle, and from the intensities."""
    snr = asymptotic_curve(np.abs(z) / z_error)
    found = {"poli": poli, "polierr": error, "snr": poli / error, "vectorsnr": snr, "Q": z.real, "U": z.imag}
    found.update(
        pola=np.where(np.isfinite(snr), half_angle(z.real, z.imag), math.nan), polaerr=angle_error(snr)
    )
    if np.isfinite(i).any():
        fraction = np.where(i > _LEAST_I * i_error, poli / i, np.nan)
        found.update(I=i, irms=i_error, polf=fraction, polferr=np.hypot(error, fraction * i_error) / i)
    return found
