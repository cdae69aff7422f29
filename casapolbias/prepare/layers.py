"""What the steps of the chain are built from: layers that are computed on reading, and `NoiseChange`."""

from __future__ import annotations

import math
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.batches import batches, channel_span
from ..arrays.planes import Window
from ..cube.chunks import Cube, Layer, ReadLayer
from ..noise.level import NoiseMeasurement
from ..progress import checkpoint

NOISE_IMAGES = frozenset({"sigma", "sigmau"})
"""The names of the layers that hold the noise of Q and of U."""

# The share of a bin's channels that a pixel needs. With fewer, its noise is over 5% above that of the others.
_LEAST_COVER = 0.9
_VALUES_READ = 4_000_000  # at a time, from the channels of a bin
_LATTICE_SIDE = 257  # the points along a side at which a smooth map is evaluated


@dataclass(frozen=True, eq=False)
class ComputedLayer:
    """The layer `function(*inputs)`, pixel by pixel. An array among the inputs has one number a channel.

    The function must be defined at the top of a module, so that it can be sent to Dask's workers.
    """

    function: Callable[..., np.ndarray]
    inputs: Sequence[Layer | np.ndarray]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with ExitStack() as stack:
            given = [x if isinstance(x, np.ndarray) else stack.enter_context(x.opened()) for x in self.inputs]

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                maps = [x(channels, window, step) if callable(x) else x[channels, None, None] for x in given]
                return self.function(*maps).astype(np.float32, copy=False)

            yield read


@dataclass(frozen=True, eq=False)
class InterpolatedLayer:
    """A smooth map that is the same in all channels, interpolated linearly from a coarse lattice."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], bounds: Window) -> InterpolatedLayer:
        """Sample a function over a plane. It takes pixels (x, y) as shape (n, 2), and returns n values."""
        rows, columns = (np.linspace(0, max(n - 1, 1), min(n + 1, _LATTICE_SIDE)) for n in bounds.shape)
        values = function(np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2))
        return cls(rows, columns, values.reshape(len(rows), -1))

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        from scipy import interpolate  # slow to import, and seldom needed

        spline = interpolate.RectBivariateSpline(self.rows, self.columns, self.values, kx=1, ky=1)

        def read(channels: range, window: Window, step: int) -> np.ndarray:
            rows, columns = window.ranges
            values = spline(rows[::step], columns[::step]).astype(np.float32)
            return np.broadcast_to(values, (len(channels), *values.shape))

        yield read


@dataclass(frozen=True, eq=False)
class BinnedLayer:
    """A layer whose channel n is the mean of the channels `bins[n]` of another."""

    layer: Layer
    bins: Sequence[Sequence[int]]
    in_quadrature: bool = False
    """Whether to take the root mean square instead, as for a noise image."""

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        with self.layer.opened() as read:
            yield partial(self._read, read)

    def _read(self, read: ReadLayer, channels: range, window: Window, step: int) -> np.ndarray:
        return np.stack([self._mean(read, self.bins[n], window, step) for n in channels])

    def _mean(self, read: ReadLayer, members: Sequence[int], window: Window, step: int) -> np.ndarray:
        shape = window.sampled_shape(step)
        total, count = np.zeros(shape), np.zeros(shape, np.int32)
        for batch in batches(members, _VALUES_READ // max(total.size, 1)):
            checkpoint()
            values = read(channel_span(batch), window, step)
            for channel in batch:
                plane = values[channel - batch[0]]
                good = np.isfinite(plane)
                term = np.square(plane, dtype=float) if self.in_quadrature else plane
                np.add(total, term, out=total, where=good)
                count += good
        mean = np.where(count >= max(_LEAST_COVER * len(members), 1), total / np.maximum(count, 1), np.nan)
        return (np.sqrt(mean) if self.in_quadrature else mean).astype(np.float32)


def rotation_layer(rm: Layer, wavelengths2: np.ndarray) -> Layer:
    """Return the Faraday rotation RM λ² in degrees, from a layer in rad/m² and each channel's λ² in m²."""
    return ComputedLayer(_rotation, (rm, np.degrees(wavelengths2)))


def _rotation(rm: np.ndarray, degrees_per_rm: np.ndarray) -> np.ndarray:
    return rm * degrees_per_rm % 180


def scale_noise_images(cube: Cube, factor: Layer | np.ndarray) -> Cube:
    """Return the cube with any noise images multiplied by a layer, or by one number for each channel."""
    names = NOISE_IMAGES & cube.layers.keys()
    return cube.with_layers({name: ComputedLayer(np.multiply, (cube.layers[name], factor)) for name in names})


class NoiseChange(NamedTuple):
    """What a step of the chain does to the noise.

    The σ of the new channel n is `gains[n]` times the rms of the σ of the old channels `members[n]`.
    """

    members: Sequence[Sequence[int]]
    gains: np.ndarray

    def apply(self, cube: Cube) -> Cube:
        """Update what is known of the noise in the cube that the step made.

        Its `noise_spec` must still be that of the old channels. Its noise images must be on the new channels,
        and lack only the gains.
        """
        spec = cube.noise_spec
        base_sky = {}
        for channel, members in enumerate(self.members):
            if fits := [spec.base_sky[member] for member in members if member in spec.base_sky]:
                base_sky[channel] = fits[len(fits) // 2]
        sigma_q, sigma_u = self._new_levels(spec.sigma_q), self._new_levels(spec.sigma_u)
        spec = replace(spec, sigma_q=sigma_q, sigma_u=sigma_u, base_sky=base_sky)
        if spec.carried:
            # With a noise image, the measured levels are only factors on it, and the image gets the gains.
            spec = replace(spec, carried=self._new_measurements(spec.carried, "sigma" not in cube.layers))
        return scale_noise_images(replace(cube, noise_spec=spec), self.gains.astype(np.float32))

    def undo(self, levels: Mapping[int, float]) -> dict[int, float]:
        """Return the σ of each old channel that would give these σ of the new channels."""
        return {old: level / self.gains[new] for new, level in levels.items() for old in self.members[new]}

    def _new_levels(self, levels: Sequence[float | None] | None) -> list[float | None] | None:
        if not levels:
            return None
        squares = np.array(levels, float) ** 2
        rms = np.sqrt([squares[members].mean() if members else math.nan for members in self.members])
        return [level if math.isfinite(level) else None for level in (rms * self.gains).tolist()]

    def _new_measurements(
        self, old: Mapping[int, NoiseMeasurement], with_gains: bool
    ) -> dict[int, NoiseMeasurement]:
        new = {}
        for channel, members in enumerate(self.members):
            if found := [old[member] for member in members if member in old]:
                squares = np.mean([(each.sigma_q**2, each.sigma_u**2) for each in found], axis=0)
                sigma_q, sigma_u = (np.sqrt(squares) * (self.gains[channel] if with_gains else 1)).tolist()
                new[channel] = replace(found[len(found) // 2], sigma_q=sigma_q, sigma_u=sigma_u)
        return new
