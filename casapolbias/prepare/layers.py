"""Layers that are worked out from other layers as they are read."""

from __future__ import annotations

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Callable, Iterator, Sequence

import numpy as np

from ..engine.cube import Layer, ReadLayer
from ..imaging.window import Window
from ..stopping import checkpoint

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
