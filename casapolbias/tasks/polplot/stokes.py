"""The Stokes planes of a `polbias` run as its estimator got them, and vectors from their sums.

No product holds these planes, so the run's chain prepares them again. The sums are taken over the cells of a
map, or over the channels of a line.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Collection, Mapping, Sequence

import numpy as np
from scipy import ndimage

from ...arrays.planes import Window, half_angle
from ...arrays.statistics import excess_noise
from ...casa.tools import TaskLog, temporary_folder
from ...cube.runner import runner_for
from ...estimators.errors import angle_error
from ...estimators.pixelwise import asymptotic_curve
from ...estimators.table import UNCORRECTED
from ...maps.job import MapsJob, StokesMaps, read_stokes_blocks, read_stokes_maps
from ...noise.model import NoiseModel
from ...prepare.settings import map_settings
from .recorded import RecordedRun

_LEAST_I = 3.0  # σ, for a fraction, and for a channel of a pixel to count towards the angle of a line
# Noise narrower than this share of the beam and of the step is averaged. A mean then halves its variance.
_FINE_NOISE = 0.53
_STRIP_PIXELS = 2**22
_INTENSITIES = ("poli", "polierr", "rms", "irms", "I", "Q", "U")


class PreparedStokes:
    """Windows and channels are those of the products, and intensities are in their unit."""

    def __init__(self, run: RecordedRun, stack: ExitStack, log: TaskLog) -> None:
        self._run = run
        self.settings = map_settings(run.parameters, run.chain, log)
        self._engine = run.chain.run(
            stack.enter_context(runner_for(False)), stack.enter_context(temporary_folder())
        )
        self._i_excess: dict[int, float] = {}

    def noise(self, channel: int) -> NoiseModel:
        """Return the noise model of a channel."""
        number = self._run.prepared_channel[channel]
        return self._engine.measure([number])[number]

    @property
    def knows_noise(self) -> bool:
        """Whether the noise level of any channel is known."""
        sampled = self._engine.noise.sampled.values()
        return any(n.known for n in sampled) or any(self.noise(c).known for c in self._run.prepared_channel)

    def maps(self, names: Collection[str], channel: int, window: Window, step: int) -> dict[str, np.ndarray]:
        """Return those of 'I', 'Q', 'U', 'irms' and 'vectorsnr' that are named and known, as (y, x).

        'vectorsnr' is given only after `smoothto`. Otherwise it equals the product 'snr'.
        """
        noise, is_smoothed = self.noise(channel), self.settings.target is not None
        has_i = "I" in self._run.chain.stokes.layers
        known = {"Q": True, "U": True, "I": has_i, "vectorsnr": is_smoothed and noise.known}
        made = [name for name in names if known.get(name)]
        if with_irms := "irms" in names and has_i and noise.known:
            made += ["I", "rms"]
        if not made:
            return {}
        job = MapsJob(replace(self.settings, method=UNCORRECTED, products=tuple(dict.fromkeys(made))))
        window = self._run.in_input(window)
        maps = {name: np.empty(window.sampled_shape(step), np.float32) for name in made}
        for done in self._engine.map(job, [self._run.prepared_channel[channel]], [window]):
            in_window, in_block = _shared_samples(window, done.window, step)
            for name, values in maps.items():
                values[in_window] = done.maps[name][0][in_block]
        maps = self._in_product_unit(maps)
        if with_irms:
            maps["irms"] = maps["rms"] * noise.i_ratio
            if is_smoothed:
                # Smoothing lowers the thermal noise of I, but not the wide ripples of uncleaned flux.
                # These are measured in the first window that is asked for, which is the whole view.
                maps["irms"] *= self._i_excess.setdefault(channel, excess_noise(maps["I"] / maps["irms"]))
        return {name: maps[name] for name in names if name in maps}

    def cell_means(self, channel: int, window: Window, step: int) -> dict[str, np.ndarray]:
        """Return the maps of vectors at every `step`-th pixel, each measured on the square around it.

        The result is empty unless the noise is finer than the beam and the step, since a mean then gains
        nothing at the map's resolution.
        """
        if self.settings.target or step == 1:
            return {}
        noise, number = self.noise(channel), self._run.prepared_channel[channel]
        beam = self._run.chain.stokes.pixel_beam(number)
        limit = _FINE_NOISE * min(step, beam.minor if beam else 0)
        if not (noise.known and noise.correlation and (noise.white or noise.correlation.fwhm < limit)):
            return {}
        window, parts = self._run.in_input(window), []
        width = window.shape[1]
        for strip in window.tiles(step * max(_STRIP_PIXELS // (step * width), 1), width):
            padded = strip.grow(step // 2, self._engine.cube.bounds)
            with np.errstate(all="ignore"):
                parts.append(
                    _cell_means(read_stokes_maps(self._engine, self.settings, number, padded), strip, step)
                )
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return self._in_product_unit({name: np.concatenate([part[name] for part in parts]) for name in names})

    def peak_snr(self, channels: Sequence[int], window: Window) -> dict[int, float]:
        """Return the highest S/N of Stokes I or of √(Q² + U²) in each channel."""
        numbers = [self._run.prepared_channel[channel] for channel in channels]
        peaks = dict.fromkeys(numbers, 0.0)
        for block in read_stokes_blocks(
            self._engine, self.settings, sorted(numbers), self._run.in_input(window)
        ):
            snr = np.fmax(np.abs(block.i) / block.noise.i_ratio, np.abs(block.z)) / block.rms
            peaks[block.channel] = float(np.fmax.reduce(snr, None, initial=peaks[block.channel]))
        return {channel: peaks[number] for channel, number in zip(channels, numbers)}

    @np.errstate(all="ignore")
    def line_integrals(
        self, widths: Mapping[int, float], poli: np.ndarray, window: Window, step: int
    ) -> dict[str, np.ndarray]:
        """Return the maps of a line, integrated over velocity, at every `step`-th pixel of a window.

        `widths` gives the width of each channel in km/s, and `poli` is the integral of the corrected
        intensity. A pixel's angle comes from the channels in which its Stokes I shows the line, since the
        others would only add noise.
        """
        window = self._run.in_input(window)
        widths = {self._run.prepared_channel[channel]: float(width) for channel, width in widths.items()}
        # By this factor, the correlation of the channels raises the variance of their sum.
        correlated = max(1 + 2 * sum(self._engine.noise.channel_correlation), 1)
        z, z_on_line = np.zeros((2, *poli.shape), complex)
        i, variance, variance_on_line, leaked = np.zeros((4, *poli.shape))
        i_ratio = 1.0
        for block in read_stokes_blocks(self._engine, self.settings, sorted(widths), window):
            in_window, in_block = _shared_samples(window, block.window, step)
            width, i_ratio = widths[block.channel], block.noise.i_ratio
            rms = np.nan_to_num(block.rms[in_block]).astype(float)
            on_line = block.i[in_block] > _LEAST_I * i_ratio * rms
            own_z, own_variance = width * np.nan_to_num(block.z[in_block]), correlated * (width * rms) ** 2
            z[in_window] += own_z
            z_on_line[in_window] += own_z * on_line
            variance[in_window] += own_variance
            variance_on_line[in_window] += own_variance * on_line
            i[in_window] += width * block.i[in_block]
            leaked[in_window] += width * np.nan_to_num(block.leaked[in_block])
        rms, has_line = np.where(variance > 0, np.sqrt(variance), np.nan), variance_on_line > 0
        maps = _vector_maps(
            z=np.where(has_line, z_on_line, z),
            z_error=np.hypot(np.where(has_line, np.sqrt(variance_on_line), rms), leaked),
            poli=poli / self._run.unit_factor,
            poli_error=np.hypot(rms, leaked),
            i=i,
            i_error=i_ratio * rms,
        )
        return self._in_product_unit({**maps, "Q": z.real, "U": z.imag, "rms": rms})

    def _in_product_unit(self, maps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        factor = self._run.unit_factor
        return {name: values * factor if name in _INTENSITIES else values for name, values in maps.items()}


def _shared_samples(window: Window, block: Window, step: int) -> tuple[tuple[slice, slice], ...]:
    """Slice those of every `step`-th pixel of a window that lie in a block.

    The first slices are for an array of the window's samples, and the second for all pixels of the block.
    """
    points = block.on_lattice(window, step)
    y, x = (points.y0 - window.y0) // step, (points.x0 - window.x0) // step
    rows, columns = points.sampled_shape(step)
    return (slice(y, y + rows), slice(x, x + columns)), points.within(block, step)


def _cell_means(maps: StokesMaps, points: Window, step: int) -> dict[str, np.ndarray]:
    """The maps at every `step`-th pixel of `points`, each from the square of that side around it."""
    assert maps.noise.correlation
    weights = np.ones(step // 2 * 2 + 1)
    weights[[0, -1]] = 1.0 if step % 2 else 0.5  # a square of an even side ends in the middle of pixels
    rows, columns = points.within(maps.window, step)
    good, has_i = np.isfinite(maps.z + maps.rms), np.isfinite(maps.i)

    def cell_sum(values: np.ndarray, profile: np.ndarray = weights) -> np.ndarray:
        along_x = ndimage.correlate1d(np.where(good, values, 0), profile, 1, mode="constant")[:, columns]
        return ndimage.correlate1d(along_x, profile, 0, mode="constant")[rows]

    # By this factor, the correlation of the pixels raises the variance of their sum.
    overlap = np.correlate(weights, weights, "full") / (weights @ weights)
    correlation = maps.noise.correlation.at_pixels(len(weights) - 1)
    correlated = max(overlap @ correlation @ overlap, maps.noise.excess(step**2))

    count = cell_sum(np.ones(good.shape))
    sigma = np.sqrt(correlated * cell_sum(maps.rms.astype(float) ** 2, weights**2)) / count
    error = np.hypot(sigma, cell_sum(maps.leaked) / count)
    i = np.where(cell_sum(1.0 * ~has_i) > 0, np.nan, cell_sum(np.where(has_i, maps.i, 0)) / count)
    z = cell_sum(maps.z) / count
    poli = sigma * asymptotic_curve(np.abs(z) / sigma)
    return {**_vector_maps(z, error, poli, error, i, maps.noise.i_ratio * sigma), "rms": sigma}


def _vector_maps(
    z: np.ndarray,
    z_error: np.ndarray,
    poli: np.ndarray,
    poli_error: np.ndarray,
    i: np.ndarray,
    i_error: np.ndarray,
) -> dict[str, np.ndarray]:
    """The maps that figures ask for. `z` is the Q + iU that gives the angle."""
    snr = asymptotic_curve(np.abs(z) / z_error)
    maps = {
        "poli": poli,
        "polierr": poli_error,
        "snr": poli / poli_error,
        "vectorsnr": snr,
        "Q": z.real,
        "U": z.imag,
        "pola": np.where(np.isfinite(snr), half_angle(z.real, z.imag), math.nan),
        "polaerr": angle_error(snr),
    }
    if np.isfinite(i).any():
        fraction = np.where(i > _LEAST_I * i_error, poli / i, np.nan)
        maps.update(I=i, irms=i_error, polf=fraction, polferr=np.hypot(poli_error, fraction * i_error) / i)
    return maps
