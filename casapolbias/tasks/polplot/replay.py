"""The maps that an earlier run did not write, made again by the job of its task."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Iterable, Sequence

import numpy as np
from scipy import ndimage

from ...arrays.planes import BEAM_IF_UNKNOWN, Plane, Window, half_angle
from ...arrays.statistics import SURROUNDINGS, excess_noise
from ...casa.tools import TaskLog, temporary_folder
from ...cube.chunks import Job
from ...cube.engine import Engine
from ...cube.runner import runner_for
from ...estimators.errors import angle_error
from ...estimators.pixelwise import asymptotic_curve
from ...faraday import maps as band
from ...maps import products as channel
from ...maps.choice import Choice, with_band
from ...maps.job import ChunkProducts, MapsJob, PlainMaps, plain_blocks, plain_maps
from ...noise.model import NoiseModel
from ...parameters import read_rm_range
from ...prepare.settings import PreparedBand, band_settings, map_settings, prepared_band, with_directions
from .written import Products, RecordedRun

# Vectors from sums of Q, U and I: over the cells of a map, or over the channels of a line.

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


_EMISSION = 4.0  # σ in I or P; the blank sky of a band's check page lies over a beam from such pixels
_FINER = 0.53  # of the beam or the step; as for a point source, a mean then halves the variance
_STRIP_PIXELS = 2**22


class Replay:
    """Windows are in the pixels of the products, and intensities in their unit.

    Each map of a band takes a pass through the whole cube, so it is kept for later windows within it.
    """

    def __init__(self, run: RecordedRun, products: Products, stack: ExitStack, log: TaskLog) -> None:
        self._run, self._products, self._stack, self._log = run, products, stack, log
        self._table, self._has_i = band.MAPS if run.band else channel.MAPS, "I" in run.chain.stokes.layers
        self._kept: dict[str, tuple[Window, np.ndarray]] = {}
        self._i_excess = None if run.chain.target else 1.0
        if not run.band:
            settings = replace(map_settings(run.parameters, run.chain, log), allow_uncorrected=True)
            self._settings = with_band(self._engine, Choice(settings, "")).settings

    @property
    def knows_noise(self) -> bool:
        """Whether the run knew the noise in any of its channels. `polrm` does not run without."""
        return bool(self._run.band) or any(
            n.known for n in (self._plane[1], *self._engine.noise.sampled.values())
        )

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Those of the named maps that the input gives, as (y, x) at every `step`-th pixel of the window."""
        wanted = {part for name in names for part in (("I", "rms") if name == "irms" else (name,))}
        known = [name for name in self._table if name in wanted and self._gives(name)]
        maps = self._of_band(known, window, step) if self._run.band else self._of_channel(known, window, step)
        return {name: maps[name] for name in names if name in maps}

    def cells(self, window: Window, step: int) -> dict[str, np.ndarray]:
        """The maps of vectors that each average a square of `step` pixels, if the noise is finer than that.

        Else they are empty. Noise with the shape of the beam leaves nothing to gain at the map's resolution.
        """
        if self._run.band or self._settings.target or step == 1:
            return {}
        plane, noise = self._plane
        width = min(step, plane.beam.minor if plane.beam else 0)
        if not (
            noise.known and noise.correlation and (noise.white or noise.correlation.fwhm < _FINER * width)
        ):
            return {}
        points, parts = self._run.moved(window), []
        for strip in points.tiles(step * max(_STRIP_PIXELS // (step * points.shape[1]), 1), points.shape[1]):
            maps = plain_maps(
                self._engine, self._settings, self._run.channel, strip.grown(step // 2, plane.bounds)
            )
            with np.errstate(all="ignore"):
                parts.append(cell_means(maps, strip, step))
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return self._in_product_unit({name: np.concatenate([part[name] for part in parts]) for name in names})

    def peaks(self, channels: Sequence[int], window: Window) -> dict[int, float]:
        """The highest S/N of Stokes I or of P in each of some channels of the products."""
        found, first = dict.fromkeys(channels, 0.0), self._run.channel
        moved = [first + channel for channel in channels]
        for block in plain_blocks(self._engine, self._settings, moved, self._run.moved(window)):
            snr = np.fmax(np.abs(block.i) / block.noise.i_ratio, np.abs(block.z)) / block.rms
            found[block.channel - first] = float(
                np.fmax.reduce(snr, None, initial=found[block.channel - first])
            )
        return found

    def integrals(
        self, widths: dict[int, float], poli: np.ndarray, window: Window, step: int
    ) -> dict[str, np.ndarray]:
        """The maps of a line, from the widths of its channels in the products, and the integral of `poli`."""
        run, window = self._run, self._run.moved(window)
        widths = {run.channel + channel: width for channel, width in widths.items()}
        blocks = plain_blocks(self._engine, self._settings, sorted(widths), window)
        shared = max(1 + 2 * sum(self._engine.noise.channel_correlation), 1)
        with np.errstate(all="ignore"):
            return self._in_product_unit(
                line_integrals(blocks, widths, poli / run.to_product_unit, window, step, shared)
            )

    def _in_product_unit(self, maps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: values
            * (self._run.to_product_unit if name == "irms" or channel.MAPS[name].unit is None else 1)
            for name, values in maps.items()
        }

    def uncorrected(self, window: Window, step: int) -> np.ndarray:
        """√(Q² + U²), or for a band the peak of RM synthesis."""
        if self._run.band:
            return self.maps(["peak"], window, step)["peak"]
        return np.hypot(*self.maps(("Q", "U"), window, step).values())

    def blank_sky(self, window: Window, step: int) -> np.ndarray:
        """Where the noise was measured, or for a band the pixels far from all emission."""
        if not self._run.band:
            blank = self._plane[1].measurement.blank
            return (
                blank.contains(self._run.moved(window), step)
                if blank
                else np.zeros(window.sampled_shape(step), bool)
            )
        maps = self.maps(("snr", "I", "irms"), window, step)
        emission = (maps["snr"] > _EMISSION) | (self._has_i and maps["I"] > _EMISSION * maps["irms"])
        beam = self._run.chain.stokes.pixel_beam(self._run.chain.channels[0])
        return ~ndimage.maximum_filter(
            emission, 2 * math.ceil((beam.major if beam else BEAM_IF_UNKNOWN) / step) + 1
        )

    def _gives(self, name: str) -> bool:
        row = self._table[name]
        if self._run.band and name in band.lacking_for(len(self._run.chain.channels)):
            return False
        return (self._has_i or not row.needs_i) and (
            not row.needs_sigma or bool(self._run.band) or self._plane[1].known
        )

    def _of_channel(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        # Unsmoothed, the Stokes planes need no job, and the angle has the S/N of the intensity.
        maps = self._made(
            [name for name in names if self._settings.target or name in channel.PRODUCTS], window, step
        )
        for name in {"I", "Q", "U"} & set(names) - maps.keys():
            maps[name] = self._plane[0].read(name, self._run.moved(window), step) * self._run.to_product_unit
        if "I" in maps and "rms" in maps:
            maps["irms"] = maps["rms"] * self._plane[1].i_ratio
            # Smoothing lowers the thermal noise of I, but not the wide ripples of what was left uncleaned.
            # The first window is the whole view.
            self._i_excess = self._i_excess or excess_noise(maps["I"] / maps["irms"])
            maps["irms"] *= self._i_excess
        return maps

    def _of_band(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        new = [
            name for name in names if name not in self._kept or window.clipped(self._kept[name][0]) != window
        ]
        new += ["rms"] * ("I" in new and "rms" not in new)
        files = {name: "stokesi" if name == "I" else name for name in new}
        wider = window.grown(SURROUNDINGS, Window.of(self._products.image.sky_shape))
        maps = {
            name: self._products.read(file, wider, 1)
            for name, file in files.items()
            if self._products.has(file)
        }
        if missing := [name for name in new if name not in maps]:
            self._log.info(f"Repeating polrm for {', '.join(missing)}. With products='all', this is skipped.")
            maps.update(self._made(missing, wider, 1))
        if "I" in maps:  # sidelobes do not average down over the band, so its own map gives its noise
            maps["irms"] = excess_noise(maps["I"] / maps["rms"]) * maps["rms"]
        self._kept.update({name: (wider, values) for name, values in maps.items()})
        return {
            n: values[window.within(at, step)]
            for n, (at, values) in self._kept.items()
            if window.clipped(at) == window
        }

    def _made(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Run the task's job for these maps."""
        run, window = self._run, self._run.moved(window)
        job: Job[ChunkProducts]
        engine = self._engine
        if run.band:
            settings = replace(band_settings(run.parameters, run.chain, self._log), products=tuple(names))
            job, channels = self._band.job(settings), run.chain.channels
        else:
            job, channels = MapsJob(replace(self._settings, products=tuple(names))), [run.channel]
            engine = with_directions(engine, job, channels, [window], self._folder) if names else engine
        maps = {name: np.empty(window.sampled_shape(step), np.float32) for name in names}
        for done in engine.map(job, channels, [window]) if names else ():
            points = done.window.on_lattice(window, step)
            y, x = (points.y0 - window.y0) // step, (points.x0 - window.x0) // step
            for name, values in maps.items():
                part = done.maps[name][0][points.within(done.window, step)]
                factor = run.to_product_unit if self._table[name].unit is None else 1.0
                values[y : y + part.shape[0], x : x + part.shape[1]] = part * factor
        return maps

    @cached_property
    def _folder(self) -> str:
        return self._stack.enter_context(temporary_folder())

    @cached_property
    def _engine(self) -> Engine:
        return self._run.chain.run(self._stack.enter_context(runner_for(False)), self._folder)

    @cached_property
    def _plane(self) -> tuple[Plane, NoiseModel]:
        return self._engine.open_plane(self._run.channel, self._stack)

    @cached_property
    def _band(self) -> PreparedBand:
        p, chain = self._run.parameters, self._run.chain
        return prepared_band(
            self._engine, chain, band_settings(p, chain, self._log), read_rm_range(p.rmrange)
        )
