"""The direction of Q + iU that the other channels predict for each channel.

It holds none of the channel's own noise, so the projection on it has no noise bias.
docs/reference/methods.md describes the method.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import LARGEST_SNR, Level, Plane, Window, usable
from ..arrays.smoothing import Smoother, gaussian_profile
from ..kernels import native
from ..noise.correlation import Correlation, smoothing_widths
from ..noise.model import NoiseModel, mean_sigma
from ..progress import checkpoint
from .band import Band, Depths, Runs
from .synthesis import Folds, Transform, between, find_peak

# The S/N at which each of the three detail scales is half kept. Noise alone seldom reaches it at any depth.
THRESHOLDS = (4.9, 4.2, 4.0)
# A prediction has up to four Faraday components. Each further one counts half at the first S/N, and not at
# all below the second, which spares the search on faint sky. faraday.c has the same numbers.
COMPONENTS, _HALF_COUNTED, _FAINTEST = 4, 3.4, 2.0
# The two coarse scales are taken from a row at most this many correlation lengths away,
# which is a quarter of the standard deviation of their smoothing.
_ROW_REACH = 0.42


@dataclass(frozen=True, eq=False)
class Prediction:
    """The Faraday components of each fold and pixel of a window."""

    window: Window
    fold_of: np.ndarray
    """The fold of each channel that was predicted from."""
    rm: np.ndarray
    """That of the strongest component, as (fold, y, x) in rad/m²."""
    phase: np.ndarray
    """Twice its polarisation angle at the mean λ², in radians."""
    strength: np.ndarray
    """The folds' mean amplitude as (y, x), in units of the band's noise."""
    complex_at: tuple[np.ndarray, ...]
    """The rows and the columns, within the window, of the pixels that have further components."""
    further_rm: np.ndarray
    """The RMs of those less that of the strongest, as (component, fold, pixel)."""
    further: np.ndarray
    """Their Q + iU over that of the strongest."""

    @classmethod
    def joined(cls, parts: Sequence[Prediction]) -> Prediction:
        """That of a window, from those of its tiles."""
        window, first = Window.around([part.window for part in parts]), parts[0]
        rm, phase = np.empty((2, len(first.rm), *window.shape), np.float32)
        strength, places = np.empty(window.shape, np.float32), []
        for part in parts:
            rows, columns = cut = part.window.within(window)
            rm[(..., *cut)], phase[(..., *cut)], strength[cut] = part.rm, part.phase, part.strength
            places.append((part.complex_at[0] + rows.start, part.complex_at[1] + columns.start))
        further_rm = np.concatenate([part.further_rm for part in parts], axis=-1)
        further = np.concatenate([part.further for part in parts], axis=-1)
        return cls(window, first.fold_of, rm, phase, strength, tuple(np.hstack(places)), further_rm, further)

    def phase_of(self, index: int, offset: float) -> np.ndarray:
        """Twice the angle that the others predict for the index-th channel, as (y, x) in radians.

        `offset` is the λ² at which it is wanted, less the band's mean, in m².
        """
        fold, turn = self.fold_of[index], np.float32(2 * offset)
        phase = self.rm[fold] * turn
        phase += self.phase[fold]
        turns, further = self.further_rm[:, fold] * turn, self.further[:, fold]
        phase[self.complex_at] += np.angle(1 + np.sum(further * (np.cos(turns) + 1j * np.sin(turns)), axis=0))
        return phase


def prediction_halo(correlation: Correlation) -> int:
    """How many pixels `predict` needs around a window."""
    return len(gaussian_profile(smoothing_widths(correlation.fwhm)[-1])) // 2 + _row_step(correlation) // 2


def predict(
    planes: Iterable[np.ndarray],
    padded: Window,
    window: Window,
    band: Band,
    depths: Depths,
    correlation: Correlation,
) -> Prediction:
    """Predict the band's channels over `window`.

    `planes` gives each channel in turn as (Q/σ or U/σ, y, x) over `padded`, in float32 with 0 for masked
    pixels. None of them is kept, so a deep cube's halo takes no memory.
    """
    folds = Folds.deal(band)
    scales = _Scales(len(band.channels), padded, window, correlation)
    for index, (plane, weight) in enumerate(zip(planes, band.weights)):
        scales.add(index, plane, weight)
    transform = Transform(band, depths, folds, np.sqrt(band.weights))
    search = _search_in_c if native.library else _search_in_numpy
    used = ~folds.near @ band.weights
    noise = [
        share * band.variance_ratios(depths.values, ~near)[0].mean() for share, near in zip(used, folds.near)
    ]
    units, rmsf = _gate_units(band, depths, folds, correlation), transform.spread_functions(band.weights)
    found = search(scales, transform, units, rmsf, np.array(noise, np.float32))
    (steps, q, u), complex_at = found[0], np.nonzero(found[1, 1:].any(axis=(0, 1)))
    all_steps, all_q, all_u = found[..., complex_at[0], complex_at[1]].swapaxes(0, 1)
    values = all_q + 1j * all_u
    return Prediction(
        window=window,
        fold_of=folds.own.argmax(axis=0),
        rm=np.float32(depths.middle) + np.float32(depths.step) * steps,
        phase=np.arctan2(u, q),
        strength=np.sqrt(q * q + u * u).sum(axis=0) / np.float32(used.sum()),
        complex_at=complex_at,
        further_rm=np.float32(depths.step) * (all_steps[1:] - all_steps[0]),
        further=values[1:] / np.where(values[0] != 0, values[0], 1),
    )


class _Scales:
    """Each channel split into three details and the coarse rest, which add up to it again.

    The last two vary slowly, and are kept only at every `step`-th row. Those rows are fixed to the
    plane's own coordinates, so a chunk gives the same numbers as the whole plane.
    """

    def __init__(self, channels: int, padded: Window, window: Window, correlation: Correlation) -> None:
        self.step = step = _row_step(correlation)
        self.lead = window.y0 % step
        self.coarse_row = (np.arange(window.shape[0]) + self.lead) // step
        """For each row of the window, the coarse row that serves it."""
        top = window.y0 - self.lead
        rows = window._replace(y0=top, y1=top + step * (int(self.coarse_row[-1]) + 1))
        self._smoothers = [
            Smoother(w, padded, part)
            for w, part in zip(smoothing_widths(correlation.fwhm), (window, rows, rows))
        ]
        self._inner, self._rows = window.within(padded), slice(step // 2, None, step)
        self._coarse_pixels = np.clip(np.arange(top, rows.y1)[self._rows] - padded.y0, 0, padded.shape[0] - 1)
        shapes = [window.shape] * 2 + [(rows.shape[0] // step, window.shape[1])] * 2
        self.values = [np.empty((channels, 2, *shape), np.float32) for shape in shapes]
        self._weight_sums = np.zeros((padded.shape[0], window.shape[1]), np.float32)

    def add(self, index: int, plane: np.ndarray, weight: float) -> None:
        """Split one channel."""
        self._weight_sums += np.float32(weight) * (plane[:, :, self._inner[1]] != 0).any(axis=0)
        for layer, finest, fine, coarse, rest in zip(plane, *(scale[index] for scale in self.values)):
            first, second, third = (
                smoother.finish(smoother.prepare(layer))[rows]
                for smoother, rows in zip(self._smoothers, (slice(None), self._rows, self._rows))
            )
            np.subtract(layer[self._inner], first, out=finest)
            np.subtract(first, second[self.coarse_row], out=fine)
            np.subtract(second, third, out=coarse)
            rest[...] = third

    def boosts(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much masked channels lower the noise variance, at all rows and at the coarse ones."""
        boost = 1 / np.where(self._weight_sums > 0, self._weight_sums, np.float32(1))
        return np.ascontiguousarray(boost[self._inner[0]]), boost[self._coarse_pixels]


def _search_in_c(
    scales: _Scales, transform: Transform, units: np.ndarray, rmsf: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The steps from the middle depth, and Q and U, of each component, as (component, 3, fold, y, x).

    `rmsf` is from `Transform.spread_functions`, and `noise` the variance of each fold's spectrum.
    """
    shape = scales.values[0].shape[2:]
    out = np.zeros((COMPONENTS, 3, len(transform.folds.own), *shape), np.float32)
    arguments = (*shape, scales.step, scales.lead, scales.values, units, *scales.boosts(), rmsf, noise)
    shared, scratch = transform.kernel_arguments(), transform.kernel_scratch()
    for part in transform.kernel_parts(*scales.values[-1].shape[2:]):
        native.call("faraday_predict", *shared, *arguments, scratch, out, *part)
    return out


def _search_in_numpy(
    scales: _Scales, transform: Transform, units: np.ndarray, rmsf: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The twin of `_search_in_c`."""
    matrix, near = transform.matrix() * transform.turn, transform.folds.near
    parts = [matrix[:, channels] for channels in near]
    boosts = scales.boosts()

    def gated(scale: int, row: int, columns: slice) -> np.ndarray:
        checkpoint()
        q, u = scales.values[scale][:, :, row, columns].swapaxes(0, 1)
        z = q + 1j * u
        others = matrix @ z - np.stack([part @ z[channels] for part, channels in zip(parts, near)])
        if scale < len(units):
            power = (
                (others.real**2 + others.imag**2) * units[scale][..., None] * boosts[scale // 2][row, columns]
            )
            power = np.minimum(power + 1e-6, 1e3)
            others *= 1 - 1 / (1 + power * power * power)
        return others

    out = np.zeros((COMPONENTS, 3, len(near), *scales.values[0].shape[2:]), np.float32)
    for columns in transform.strips(out.shape[-1]):
        for coarse_row in range(scales.coarse_row[-1] + 1):
            coarse = gated(3, coarse_row, columns) + gated(2, coarse_row, columns)
            for row in np.flatnonzero(scales.coarse_row == coarse_row).tolist():
                for fold, reference in enumerate(coarse + gated(1, row, columns) + gated(0, row, columns)):
                    unit = boosts[0][row, columns] / noise[fold]
                    found = _components(reference, rmsf[fold, 0] + 1j * rmsf[fold, 1], unit)
                    for n, (steps, value) in enumerate(found):
                        out[n, :, fold, row, columns] = steps, value.real, value.imag
    return out


def _components(spectra: np.ndarray, rmsf: np.ndarray, unit: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The steps and the value of one component after another, in (depth, pixel) spectra.

    `unit` takes the power of each pixel to the square of its S/N.
    """

    def counted(power: np.ndarray | float) -> np.ndarray:
        t = np.minimum(power / _HALF_COUNTED**2, 1e3) ** 3
        return t / (1 + t)

    half, least, pixels = len(spectra) // 2, float(counted(_FAINTEST**2)), np.arange(spectra.shape[1])
    index, shift, value = find_peak(spectra)
    yield index - half + shift, value
    going = (np.abs(value) ** 2 * unit > _FAINTEST**2) & (half > 1)
    for _ in range(1, COMPONENTS):
        if not going.any():
            return
        lags = np.arange(len(spectra))[:, None] + 2 * half - index
        spectra = spectra - value * between(rmsf[lags + 1], rmsf[lags], rmsf[lags - 1], shift)
        index = np.abs(spectra[1:-1]).argmax(axis=0) + 1
        _, shift, value = find_peak(spectra[index + np.arange(-1, 2)[:, None], pixels])
        weight = (counted(np.abs(value) ** 2 * unit) - least) / (1 - least)
        going &= weight > 0
        value = value * weight * going
        yield (index - half + shift) * going, value


def _gate_units(band: Band, depths: Depths, folds: Folds, correlation: Correlation) -> np.ndarray:
    """One over the power at which a gate is half open, as (detail scale, fold, depth)."""
    profiles = [np.ones(1), *map(gaussian_profile, smoothing_widths(correlation.fwhm))]

    def covariance(a: np.ndarray, b: np.ndarray) -> float:
        return correlation.weighted_sum(np.convolve(a, b))

    spatial = [
        covariance(a, a) - 2 * covariance(a, b) + covariance(b, b) for a, b in zip(profiles, profiles[1:])
    ]
    # A measured ρ is noisy at long lags, and can give a scale a variance below 0.
    power = np.square(THRESHOLDS) * np.maximum(spatial, 1e-4)
    spectral = [
        band.weights[~near].sum() * band.variance_ratios(depths.values, ~near)[0] for near in folds.near
    ]
    return (1 / np.multiply.outer(power, spectral)).astype(np.float32)


def _row_step(correlation: Correlation) -> int:
    return 2 * int(_ROW_REACH * correlation.fwhm) + 1


# A band with the noise of its channels, and the prediction of their directions over a window.


@dataclass(frozen=True, eq=False)
class Wideband:
    """All that is fixed for the whole map."""

    band: Band
    depths: Depths
    models: Mapping[int, NoiseModel]
    """The noise of each of the band's channels."""
    correlation: Correlation
    """That of a typical channel. It sets the smoothing and the gates, and no bias depends on it."""

    @property
    def halo(self) -> int:
        """How many pixels `predict` needs around a window."""
        return prediction_halo(self.correlation)

    @property
    def i_ratio(self) -> float:
        """The noise of Stokes I over that of Q and U, in a typical channel."""
        return float(np.median([model.i_ratio for model in self.models.values()]))

    @cached_property
    def runs(self) -> Runs:
        """The runs of channels that the prediction takes as one."""
        return Runs.of(self.band, self.depths)

    def predict(self, planes: Iterable[Plane], padded: Window, window: Window) -> Prediction:
        """The direction of each run over `window`, from the band's `planes`, in order, over `padded`."""
        runs = self.runs.averaged(self.normalised(plane, padded)[0] for plane in planes)
        return predict(runs, padded, window, self.runs.band, self.depths, self.correlation)

    def normalised(self, plane: Plane, window: Window) -> tuple[np.ndarray, Level]:
        """Q/σ and U/σ as (2, y, x) in float32, and σ. All three are 0 at masked pixels."""
        q, u = self.models[plane.channel].stokes(plane, window)
        sigma = mean_sigma(*self.models[plane.channel].maps(plane, window))
        z = np.empty((2, *window.shape), np.float32)
        with np.errstate(all="ignore"):
            np.divide(q, sigma, out=z[0], casting="same_kind")
            np.divide(u, sigma, out=z[1], casting="same_kind")
        if -LARGEST_SNR <= z.min() <= z.max() <= LARGEST_SNR and not (z[0] == 0).any():
            return z, sigma
        good = usable(q, u) & np.isfinite(sigma)
        return np.where(good, np.clip(z, -LARGEST_SNR, LARGEST_SNR), np.float32(0)), np.where(good, sigma, 0)
