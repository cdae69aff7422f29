"""Layers that are worked out from others as they are read, and what that does to the noise."""

from __future__ import annotations

import math
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Window
from ..cube.chunks import Cube, Layer, ReadLayer
from ..noise.level import NoiseMeasurement
from ..progress import checkpoint

# Layers that are worked out from other layers as they are read.

# A pixel that more of a bin's channels lack is masked: its noise would be over 5% above that of the others.
_LEAST_COVER = 0.9
_VALUES_READ = 4_000_000  # at a time
_LATTICE = 257  # points a side


@dataclass(frozen=True, eq=False)
class ComputedLayer:
    """A function of other layers, pixel by pixel. An array among `inputs` has one number for each channel.

    The function must be one of a module, and no lambda, so that it can be sent to Dask's workers.
    """

    function: Callable[..., np.ndarray]
    inputs: Sequence[Layer | np.ndarray]

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with ExitStack() as stack:
            sources = [
                x if isinstance(x, np.ndarray) else stack.enter_context(x.opened()) for x in self.inputs
            ]

            def read(channels: range, window: Window, step: int) -> np.ndarray:
                values = (
                    x(channels, window, step) if callable(x) else x[channels, None, None] for x in sources
                )
                return self.function(*values).astype(np.float32, copy=False)

            yield read


@dataclass(frozen=True, eq=False)
class InterpolatedLayer:
    """A smooth map that is the same in all channels, from its values on a coarse lattice."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], bounds: Window) -> InterpolatedLayer:
        """`function` gives the values at rows of pixel (x, y)."""
        rows, columns = (np.linspace(0, max(side - 1, 1), min(side + 1, _LATTICE)) for side in bounds.shape)
        values = function(np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2))
        return cls(rows, columns, values.reshape(len(rows), -1))

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        from scipy import interpolate  # only now, since it is slow to import

        spline = interpolate.RectBivariateSpline(self.rows, self.columns, self.values, kx=1, ky=1)

        def read(channels: range, window: Window, step: int) -> np.ndarray:
            values = spline(*(along[::step] for along in window.ranges)).astype(np.float32)
            return np.broadcast_to(values, (len(channels), *values.shape))

        yield read


def rotation_layer(rm: Layer, wavelengths2: np.ndarray) -> Layer:
    """The Faraday rotation in degrees, from a layer of RMs in rad/m² and each channel's λ² in m²."""
    return ComputedLayer(_rotation, (rm, np.degrees(wavelengths2)))


def _rotation(rm: np.ndarray, degrees_per_rm: np.ndarray) -> np.ndarray:
    return rm * degrees_per_rm % 180


@dataclass(frozen=True, eq=False)
class BinnedLayer:
    """Its channel n is the mean of the layer's channels `bins[n]`."""

    layer: Layer
    bins: Sequence[Sequence[int]]
    in_quadrature: bool = False
    """Whether to take the root mean square instead, as for a noise image."""

    @contextmanager
    def opened(self) -> Iterator[ReadLayer]:
        """Open it for reading."""
        with self.layer.opened() as read:
            yield lambda channels, window, step: np.stack(
                [self._mean(read, self.bins[n], window, step) for n in channels]
            )

    def _mean(self, read: ReadLayer, members: Sequence[int], window: Window, step: int) -> np.ndarray:
        shape = window.sampled_shape(step)
        total, count = np.zeros(shape), np.zeros(shape, np.int32)
        depth = max(_VALUES_READ // max(total.size, 1), 1)
        for start in range(0, len(members), depth):
            checkpoint()
            part = members[start : start + depth]
            values = read(range(part[0], part[-1] + 1), window, step)
            for plane in (values[channel - part[0]] for channel in part):
                good = np.isfinite(plane)
                np.add(
                    total,
                    np.square(plane, dtype=float) if self.in_quadrature else plane,
                    out=total,
                    where=good,
                )
                count += good
        mean = np.where(count >= max(_LEAST_COVER * len(members), 1), total / np.maximum(count, 1), np.nan)
        return (np.sqrt(mean) if self.in_quadrature else mean).astype(np.float32)


# What a step of the chain does to the noise. A given σ goes forward through it, and `sigma0` comes back.

NOISE_IMAGES = frozenset({"sigma", "sigmau"})


class NoiseChange(NamedTuple):
    """The noise of the new channel n is `gains[n]` times the rms of that of the old channels `members[n]`."""

    members: Sequence[Sequence[int]]
    gains: np.ndarray

    def applied(self, cube: Cube) -> Cube:
        """Carry the given noise over to the cube that the step made. Its noise images lack only the gains."""
        spec, gains = cube.noise_spec, self.gains.astype(np.float32)
        spec = replace(spec, sigma_q=self._forward(spec.sigma_q), sigma_u=self._forward(spec.sigma_u))
        fitted = ([spec.base_sky[c] for c in each if c in spec.base_sky] for each in self.members)
        spec = replace(spec, base_sky={n: each[len(each) // 2] for n, each in enumerate(fitted) if each})
        if spec.carried:  # beside a noise image, the measured levels are only factors on it
            spec = replace(spec, carried=self._carried(spec.carried, "sigma" not in cube.layers))
        scaled = {
            n: ComputedLayer(np.multiply, (cube.layers[n], gains)) for n in NOISE_IMAGES & {*cube.layers}
        }
        return replace(cube, noise_spec=spec, layers={**cube.layers, **scaled})

    def undone(self, levels: Mapping[int, float]) -> dict[int, float]:
        """The levels by old channel that would give these levels by new channel."""
        return {old: level / self.gains[new] for new, level in levels.items() for old in self.members[new]}

    def _carried(self, old: Mapping[int, NoiseMeasurement], with_gains: bool) -> dict[int, NoiseMeasurement]:
        new = {}
        for channel, members in enumerate(self.members):
            if found := [old[member] for member in members if member in old]:
                squares = np.mean([(each.sigma_q**2, each.sigma_u**2) for each in found], axis=0)
                of_q, of_u = (np.sqrt(squares) * (self.gains[channel] if with_gains else 1)).tolist()
                new[channel] = replace(found[len(found) // 2], sigma_q=of_q, sigma_u=of_u)
        return new

    def _forward(self, levels: Sequence[float | None] | None) -> list[float | None] | None:
        if not levels:
            return None
        squares = np.array(levels, float) ** 2
        rms = np.sqrt([squares[each].mean() if each else math.nan for each in self.members])
        return [level if math.isfinite(level) else None for level in (rms * self.gains).tolist()]
