"""The direction of Q + iU that the other channels predict for each channel.

The prediction holds none of the channel's own noise, so the projection on it has no noise bias.

1. The channels are dealt into folds, and each channel is split into the spatial scales of `adaptive`.
2. For each fold, the other channels are transformed to Faraday depth. The coarsest scale is always kept, and
   each finer one with the gain t³/(1 + t³), where t is its power over that of a threshold.
3. The peak of the sum gives an RM and an angle. Its RMSF is subtracted, and up to three more components are
   found in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..arrays.planes import LARGEST_SNR, Level, Plane, Window, has_measurement
from ..arrays.smoothing import Smoother, gaussian_profile
from ..kernels import native
from ..noise.correlation import Correlation, smoothing_widths
from ..noise.model import NoiseModel, mean_sigma
from ..progress import checkpoint
from .band import Band, Depths, Runs
from .synthesis import Folds, Transform, find_peak, interpolate_parabola

# The S/N at which each of the three detail scales is half kept. Noise alone seldom reaches it at any depth.
_THRESHOLDS = (4.9, 4.2, 4.0)
_LEAST_SCALE_VARIANCE = 1e-4  # a measured ρ is noisy at long lags, and can give a scale a variance below 0
# faraday.c has its own copy of the next three numbers.
_COMPONENTS = 4  # the most Faraday components in a prediction
_HALF_COUNTED = 3.4  # the S/N at which a further component counts half
_FAINTEST = 2.0  # below this S/N it does not count at all, which spares the search on faint sky
# The two coarse scales are taken from a row at most this many correlation lengths away, which is a quarter
# of the standard deviation of their smoothing.
_ROW_REACH = 0.42


@dataclass(frozen=True, eq=False)
class Wideband:
    """A band with all that is fixed for the whole map: the depths to search, and the noise."""

    band: Band
    depths: Depths
    models: Mapping[int, NoiseModel]
    """The noise of each of the band's channels, by channel number."""
    correlation: Correlation
    """ρ of a typical channel. It sets the scales and their gains, and no bias depends on it."""

    @property
    def halo(self) -> int:
        """The padding, in pixels, that `predict` needs around a window."""
        widest = smoothing_widths(self.correlation.fwhm)[-1]
        return len(gaussian_profile(widest)) // 2 + _row_step(self.correlation) // 2

    @property
    def i_ratio(self) -> float:
        """The noise of Stokes I over that of Q and U, in a typical channel."""
        return float(np.median([model.i_ratio for model in self.models.values()]))

    @cached_property
    def runs(self) -> Runs:
        """The runs of adjacent channels that the prediction takes as one."""
        return Runs.for_band(self.band, self.depths)

    def read_normalised(self, plane: Plane, window: Window) -> tuple[np.ndarray, Level]:
        """Read a channel's Q/σ and U/σ as (2, y, x) in float32, and σ. All three are 0 at masked pixels."""
        q, u = self.models[plane.channel].stokes(plane, window)
        sigma = mean_sigma(*self.models[plane.channel].maps(plane, window))
        z = np.empty((2, *window.shape), np.float32)
        with np.errstate(all="ignore"):
            np.divide(q, sigma, out=z[0], casting="same_kind")
            np.divide(u, sigma, out=z[1], casting="same_kind")
        if -LARGEST_SNR <= z.min() <= z.max() <= LARGEST_SNR and not (z[0] == 0).any():
            return z, sigma
        good = has_measurement(q, u) & np.isfinite(sigma)
        return np.where(good, np.clip(z, -LARGEST_SNR, LARGEST_SNR), np.float32(0)), np.where(good, sigma, 0)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The Faraday components that predict each fold, at each pixel of a window."""

    window: Window
    fold_of: np.ndarray
    """The fold of each channel."""
    rm: np.ndarray
    """The RM of the strongest component in rad/m², as (fold, y, x)."""
    phase: np.ndarray
    """Twice its polarisation angle at λ₀² in radians, as (fold, y, x)."""
    strength: np.ndarray
    """Its amplitude in units of the band's noise, averaged over the folds, as (y, x)."""
    further_at: tuple[np.ndarray, ...]
    """The rows and the columns, within the window, of the pixels that have further components."""
    further_rm: np.ndarray
    """The RMs of the further components less that of the strongest, as (component, fold, pixel)."""
    further: np.ndarray
    """Their Q + iU over that of the strongest, in the same shape."""

    @classmethod
    def from_tiles(cls, tiles: Sequence[Prediction]) -> Prediction:
        """Join the predictions of tiles that fill a window."""
        window, first = Window.around([tile.window for tile in tiles]), tiles[0]
        rm, phase = np.empty((2, len(first.rm), *window.shape), np.float32)
        strength, places = np.empty(window.shape, np.float32), []
        for tile in tiles:
            rows, columns = cut = tile.window.within(window)
            rm[(..., *cut)], phase[(..., *cut)], strength[cut] = tile.rm, tile.phase, tile.strength
            places.append((tile.further_at[0] + rows.start, tile.further_at[1] + columns.start))
        further_rm = np.concatenate([tile.further_rm for tile in tiles], axis=-1)
        further = np.concatenate([tile.further for tile in tiles], axis=-1)
        return cls(window, first.fold_of, rm, phase, strength, tuple(np.hstack(places)), further_rm, further)

    def channel_phase(self, index: int, offset: float) -> np.ndarray:
        """Return twice the angle predicted for the band's index-th channel, as (y, x) in radians.

        `offset` is λ² − λ₀² at which it is wanted, in m².
        """
        fold, per_rm = self.fold_of[index], np.float32(2 * offset)
        phase = self.rm[fold] * per_rm
        phase += self.phase[fold]
        turns, further = self.further_rm[:, fold] * per_rm, self.further[:, fold]
        phase[self.further_at] += np.angle(1 + np.sum(further * (np.cos(turns) + 1j * np.sin(turns)), axis=0))
        return phase


def predict(
    planes: Iterable[np.ndarray],
    padded: Window,
    window: Window,
    band: Band,
    depths: Depths,
    correlation: Correlation,
) -> Prediction:
    """Predict the direction of each of the band's channels over `window`, from the other channels.

    `planes` yields each channel in turn as (Q/σ or U/σ, y, x) over `padded`, in float32 with 0 for masked
    pixels. None of them is kept, so the padding of a deep cube takes no memory.
    """
    scales = _Scales(len(band.channels), padded, window, correlation)
    for index, (plane, weight) in enumerate(zip(planes, band.weights)):
        scales.add(index, plane, weight)

    folds = Folds.deal(band)
    predicting = ~folds.excluded
    fold_weights = predicting @ band.weights
    ratios = [band.variance_ratios(depths.values, used)[0] for used in predicting]
    variances = [band.weights[used].sum() * ratio for used, ratio in zip(predicting, ratios)]
    mean_variances = np.array([w * ratio.mean() for w, ratio in zip(fold_weights, ratios)], np.float32)
    threshold_powers = np.multiply.outer(np.square(_THRESHOLDS) * _detail_variances(correlation), variances)

    transform = Transform(band, depths, np.sqrt(band.weights), folds)
    search = _search_in_c if native.library else _search_in_numpy
    inverse_thresholds = (1 / threshold_powers).astype(np.float32)
    found = search(scales, transform, inverse_thresholds, transform.fold_rmsfs(band.weights), mean_variances)

    steps, q, u = found[0]
    further_at = np.nonzero(found[1, 1:].any(axis=(0, 1)))
    all_steps, all_q, all_u = found[..., further_at[0], further_at[1]].swapaxes(0, 1)
    values = all_q + 1j * all_u
    return Prediction(
        window=window,
        fold_of=folds.own.argmax(axis=0),
        rm=np.float32(depths.middle) + np.float32(depths.step) * steps,
        phase=np.arctan2(u, q),
        strength=np.sqrt(q * q + u * u).sum(axis=0) / np.float32(fold_weights.sum()),
        further_at=further_at,
        further_rm=np.float32(depths.step) * (all_steps[1:] - all_steps[0]),
        further=values[1:] / np.where(values[0] != 0, values[0], 1),
    )


def _detail_variances(correlation: Correlation) -> np.ndarray:
    """Return the noise variances Cₖₖ of the three detail scales, in units of σ²."""
    profiles = [np.ones(1), *map(gaussian_profile, smoothing_widths(correlation.fwhm))]

    def covariance(a: np.ndarray, b: np.ndarray) -> float:
        return correlation.weighted_sum(np.convolve(a, b))

    variances = [
        covariance(a, a) - 2 * covariance(a, b) + covariance(b, b) for a, b in zip(profiles, profiles[1:])
    ]
    return np.maximum(variances, _LEAST_SCALE_VARIANCE)


def _row_step(correlation: Correlation) -> int:
    """Return the odd spacing of the rows at which the two coarse scales are kept."""
    return 2 * int(_ROW_REACH * correlation.fwhm) + 1


class _Scales:
    """Each channel split into the details d₀, d₁, d₂ and the smoothest copy d₃, which add up to it again.

    d₂ and d₃ vary slowly, and are kept only at every `step`-th row. Those rows are fixed to the plane's own
    coordinates, so a chunk gives the same numbers as the whole plane.
    """

    def __init__(self, channels: int, padded: Window, window: Window, correlation: Correlation) -> None:
        self.step = step = _row_step(correlation)
        self.lead = window.y0 % step
        self.coarse_row = (np.arange(window.shape[0]) + self.lead) // step
        """For each row of the window, the coarse row that serves it."""
        top = window.y0 - self.lead
        aligned = window._replace(y0=top, y1=top + step * (int(self.coarse_row[-1]) + 1))
        self._smoothers = [
            Smoother(width, padded, part)
            for width, part in zip(smoothing_widths(correlation.fwhm), (window, aligned, aligned))
        ]
        self._inner, self._kept_rows = window.within(padded), slice(step // 2, None, step)
        kept_rows = np.arange(top, aligned.y1)[self._kept_rows]
        self._kept_in_padded = np.clip(kept_rows - padded.y0, 0, padded.shape[0] - 1)
        shapes = [window.shape] * 2 + [(len(kept_rows), window.shape[1])] * 2
        self.values = [np.empty((channels, 2, *shape), np.float32) for shape in shapes]
        """d₀ to d₃, each as (channel, Q or U, row, x)."""
        self._weight_sums = np.zeros((padded.shape[0], window.shape[1]), np.float32)

    def add(self, index: int, plane: np.ndarray, weight: float) -> None:
        """Split the index-th channel, given as (Q/σ or U/σ, y, x) over the padded window."""
        self._weight_sums += np.float32(weight) * (plane[:, :, self._inner[1]] != 0).any(axis=0)
        for layer, d0, d1, d2, d3 in zip(plane, *(scale[index] for scale in self.values)):
            first, second, third = (
                smoother.finish(smoother.prepare(layer))[rows]
                for smoother, rows in zip(self._smoothers, (slice(None), self._kept_rows, self._kept_rows))
            )
            np.subtract(layer[self._inner], first, out=d0)
            np.subtract(first, second[self.coarse_row], out=d1)
            np.subtract(second, third, out=d2)
            d3[...] = third

    def mask_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor by which masked channels lower the variance, at all rows and the coarse ones."""
        factor = 1 / np.where(self._weight_sums > 0, self._weight_sums, np.float32(1))
        return np.ascontiguousarray(factor[self._inner[0]]), factor[self._kept_in_padded]


def _search_in_c(
    scales: _Scales, transform: Transform, per_threshold: np.ndarray, rmsf: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Find the Faraday components of each fold and pixel, as (component, 3, fold, y, x).

    The second axis holds the depth in steps from the middle one, Q and U. `per_threshold` is one over the
    power at which a detail is half kept, as (scale, fold, depth). `rmsf` is from `Transform.fold_rmsfs`, and
    `variances` is the noise variance of each fold's Faraday spectrum.
    """
    shape = scales.values[0].shape[2:]
    out = np.zeros((_COMPONENTS, 3, len(transform.folds.own), *shape), np.float32)
    data = (*shape, scales.step, scales.lead, scales.values, per_threshold, *scales.mask_factors())
    tables, scratch = transform.kernel_arguments(), transform.kernel_scratch()
    for part in transform.kernel_parts(*scales.values[-1].shape[2:]):
        native.call("faraday_predict", *tables, *data, rmsf, variances, scratch, out, *part)
    return out


def _search_in_numpy(
    scales: _Scales, transform: Transform, per_threshold: np.ndarray, rmsf: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Do what `_search_in_c` does, without the C kernels."""
    matrix, excluded = transform.matrix() * transform.factors, transform.folds.excluded
    parts = [matrix[:, channels] for channels in excluded]
    mask_factors = scales.mask_factors()

    def spectra(scale: int, row: int, columns: slice) -> np.ndarray:
        """Return the Faraday spectra of one scale times its gain, as (fold, depth, pixel)."""
        checkpoint()
        q, u = scales.values[scale][:, :, row, columns].swapaxes(0, 1)
        z = q + 1j * u
        others = matrix @ z - np.stack([part @ z[channels] for part, channels in zip(parts, excluded)])
        if scale < len(per_threshold):
            t = (others.real**2 + others.imag**2) * per_threshold[scale][..., None]
            t = np.minimum(t * mask_factors[scale // 2][row, columns] + 1e-6, 1e3)
            others *= 1 - 1 / (1 + t * t * t)
        return others

    out = np.zeros((_COMPONENTS, 3, len(excluded), *scales.values[0].shape[2:]), np.float32)
    for columns in transform.strips(out.shape[-1]):
        for coarse_row in range(scales.coarse_row[-1] + 1):
            coarse = spectra(3, coarse_row, columns) + spectra(2, coarse_row, columns)
            for row in np.flatnonzero(scales.coarse_row == coarse_row).tolist():
                references = coarse + spectra(1, row, columns) + spectra(0, row, columns)
                for fold, reference in enumerate(references):
                    per_variance = mask_factors[0][row, columns] / variances[fold]
                    found = _find_components(reference, rmsf[fold, 0] + 1j * rmsf[fold, 1], per_variance)
                    for n, (steps, value) in enumerate(found):
                        out[n, :, fold, row, columns] = steps, value.real, value.imag
    return out


def _find_components(
    spectra: np.ndarray, rmsf: np.ndarray, per_variance: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the depth in steps and the complex value of each component of (depth, pixel) spectra.

    `per_variance` is one over the noise variance of each pixel. Each component's RMSF is subtracted before
    the next is sought.
    """

    def gain(snr2: np.ndarray | float) -> np.ndarray:
        t = np.minimum(snr2 / _HALF_COUNTED**2, 1e3) ** 3
        return t / (1 + t)

    half, least_gain, pixels = len(spectra) // 2, float(gain(_FAINTEST**2)), np.arange(spectra.shape[1])
    index, shift, value = find_peak(spectra)
    yield index - half + shift, value
    active = (np.abs(value) ** 2 * per_variance > _FAINTEST**2) & (half > 1)
    for _ in range(1, _COMPONENTS):
        if not active.any():
            return
        lags = np.arange(len(spectra))[:, None] + 2 * half - index
        spectra = spectra - value * interpolate_parabola(rmsf[lags + 1], rmsf[lags], rmsf[lags - 1], shift)
        index = np.abs(spectra[1:-1]).argmax(axis=0) + 1
        _, shift, value = find_peak(spectra[index + np.arange(-1, 2)[:, None], pixels])
        weight = (gain(np.abs(value) ** 2 * per_variance) - least_gain) / (1 - least_gain)
        active &= weight > 0
        value = value * weight * active
        yield (index - half + shift) * active, value
