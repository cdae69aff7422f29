"""The table of the products of `polbias`, and the base classes that compute, mask and cut products."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Callable, ClassVar, Collection, Mapping, NamedTuple, Sequence

import numpy as np

from ..arrays.planes import Plane, Window
from ..noise.model import NoiseModel
from ..parameters import Level

_FRACTION_FLOOR = 3.0  # σI; under it P/I has no useful error


class Product(NamedTuple):
    """A map that a run can write. To add one, give it a row in `PRODUCTS` and a name in the task XML."""

    compute: Callable[[Any], np.ndarray]
    """Takes the `ProductMaps` of a window, and gives the values as (y, x), before any masking or cut."""
    unit: str | None
    """None for the unit of the input."""
    stokes: str = "Plinear"
    """CASA's label for it."""
    needs_sigma: bool = False
    needs_i: bool = False
    needs_reference: bool = False
    """Whether it needs a filter's `Reference`, which costs time and memory."""
    cut: bool = False
    """Whether the `Cuts` mask it."""
    masked: bool = False
    """Whether `compute` has masked it already."""


class Cuts(NamedTuple):
    """What a pixel must reach to keep its angle and its fraction. None stands for no cut."""

    snr: float | None = None
    i: Level | None = None
    """In the unit of Q, or in multiples of the local noise of Stokes I."""
    angle_error: float | None = None
    """The largest angle error that is allowed, in degrees."""

    @property
    def needing_noise(self) -> list[str]:
        """The names of the parameters whose cuts need the noise level."""
        cuts = {
            "snrcut": self.snr,
            "icut": self.i if self.i and self.i.in_sigma else None,
            "angleerrcut": self.angle_error,
        }
        return [name for name, cut in cuts.items() if cut is not None]


def needs_stokes_i(table: Mapping[str, Product], products: Collection[str], cuts: Cuts) -> bool:
    """Return whether any of these products of a table, or a cut, needs Stokes I."""
    return cuts.i is not None or any(table[name].needs_i for name in products)


def cached_map(method: Callable[[Any], Any]) -> Any:
    """Make a cached property. Before Python 3.12, functools.cached_property would block other threads."""

    def get(self: Any) -> Any:
        if method not in self._cache:
            self._cache[method] = method(self)
        return self._cache[method]

    return property(get)


class ProductMaps:
    """The products over one window, each computed when first asked for.

    A subclass gives the attributes below, each as (y, x), or as a number where it is uniform. Intensities
    are in the unit of Q, and angles in degrees.
    """

    table: ClassVar[Mapping[str, Product]]
    good: np.ndarray
    """The pixels that hold a measurement."""
    intensity: np.ndarray
    """P*, masked."""
    angle: np.ndarray
    """The polarisation angle, or with `bfield` that of the field, masked."""
    thermal_error: np.ndarray
    """The error of P* from the noise alone."""
    angle_error: np.ndarray
    rms: np.ndarray
    """The noise of Q and U."""
    i: np.ndarray
    i_ratio: float
    """The noise of Stokes I over `rms`."""
    leakage: np.ndarray | None
    """The share of Stokes I that may have leaked into Q and U, or None if none was given."""

    def __init__(self, window: Window, cuts: Cuts) -> None:
        self.window, self._cuts = window, cuts
        self._cache: dict[Any, Any] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a product before it is masked and cut, for other products to build on."""
        if name not in self._cache:
            with np.errstate(all="ignore"):
                self._cache[name] = self.table[name].compute(self)
        return self._cache[name]

    def product(self, name: str) -> np.ndarray:
        """Return a product as (y, x), with NaN where it is masked or cut."""
        values, row = np.broadcast_to(self[name], self.window.shape), self.table[name]
        with np.errstate(all="ignore"):
            if not row.masked and (not self.good.all() or np.isinf(values).any()):
                values = np.where(self.good & np.isfinite(values), values, np.nan)
            for kept in self._apply_cuts(is_angle=row.unit == "deg") if row.cut else ():
                values = np.where(kept, values, np.nan)
        return values

    @property
    def vector_snr(self) -> np.ndarray:
        """The S/N of the vector that gives the angle, by which `snrcut` masks it."""
        return self["snr"]

    @cached_map
    def leaked(self) -> np.ndarray:
        """`leakage` × I, which may have leaked into Q or U. It is 0 where I is masked."""
        return self.leakage * np.where(np.isfinite(self.i), self.i, 0)

    def with_leakage(self, error: np.ndarray) -> np.ndarray:
        """Add the leakage in quadrature to an error of Q or U."""
        return error if self.leakage is None else np.hypot(error, self.leaked)

    def _apply_cuts(self, is_angle: bool) -> list[np.ndarray]:
        """Return a mask of the pixels that pass, for each cut in use."""
        cuts, tests = self._cuts, []
        if cuts.snr is not None:
            tests.append((self.vector_snr if is_angle else self["snr"]) >= cuts.snr)
        if cuts.i is not None:
            tests.append(self.i >= cuts.i.at(self.i_ratio * self.rms))
        if cuts.angle_error is not None:
            tests.append(self["polaerr"] <= cuts.angle_error)
        return tests


def _fraction(maps: ProductMaps) -> np.ndarray:
    """Return P*/I where I exceeds both 3 σI and σ, or is positive if the noise is unknown."""
    floor = np.fmax(max(_FRACTION_FLOOR * maps.i_ratio, 1.0) * maps.rms, 0)
    return np.where((maps.i > floor) & np.isfinite(maps.i), maps["poli"] / maps.i, np.nan)


def _fraction_error(maps: ProductMaps) -> np.ndarray:
    """Return √(σP² + (p σI)²)/I."""
    error = maps["polierr"]
    return error * np.sqrt(1 + (maps["polf"] * maps.i_ratio * (maps.rms / error)) ** 2) / maps.i


SHARED_PRODUCTS = {
    "poli": Product(lambda maps: maps.intensity, None, masked=True),
    "pola": Product(lambda maps: maps.angle, "deg", "Pangle", cut=True, masked=True),
    "polf": Product(_fraction, "", "PFlinear", needs_i=True, cut=True),
    "polierr": Product(lambda maps: maps.with_leakage(maps.thermal_error), None, needs_sigma=True),
    "polaerr": Product(
        lambda maps: maps.angle_error, "deg", "Pangle", needs_sigma=True, needs_reference=True, cut=True
    ),
    "polferr": Product(_fraction_error, "", "PFlinear", needs_sigma=True, needs_i=True, cut=True),
    "rms": Product(lambda maps: maps.rms, None, needs_sigma=True),
    "stokesi": Product(lambda maps: maps.i, None, "I", needs_i=True, masked=True),
}
"""The rows that are the same for a channel and for a band."""


PRODUCTS = {
    **{name: SHARED_PRODUCTS[name] for name in ("poli", "pola", "polf", "polierr", "polaerr", "polferr")},
    "noise": Product(lambda maps: maps.residual, None, needs_reference=True),
    "rms": SHARED_PRODUCTS["rms"],
    "snr": Product(lambda maps: maps["poli"] / maps["polierr"], "", needs_sigma=True),
}
MAPS = {
    **PRODUCTS,
    "I": SHARED_PRODUCTS["stokesi"],
    "Q": Product(lambda maps: maps.stokes[0], None, "Q"),
    "U": Product(lambda maps: maps.stokes[1], None, "U"),
    "vectorsnr": Product(lambda maps: maps.vector_snr, "", needs_sigma=True),
}
"""The products, and the maps that only figures show."""


class ChannelMaps(ProductMaps, ABC):
    """The products of one channel over a window, and what sums over apertures need beside them."""

    table = MAPS
    stokes: tuple[np.ndarray, np.ndarray]
    """Q and U."""
    vector: tuple[np.ndarray, np.ndarray]
    """Q and U with any Faraday rotation taken back; NaN where that is unknown."""
    sigmas: tuple[np.ndarray, np.ndarray]
    """The noise of Q and of U."""
    residual: np.ndarray
    """N′, the noise without the signal, scaled to the rms that P* has on blank sky."""
    gain = 1.0
    """The factor by which `smoothto` raises the values, which is 1 unless the unit is per beam."""
    smoothing_reach = 0
    """How many pixels far the kernel of `smoothto` reaches."""

    def __init__(self, plane: Plane, noise: NoiseModel, window: Window, cuts: Cuts) -> None:
        super().__init__(window, cuts)
        self.plane, self.noise, self.i_ratio = plane, noise, noise.i_ratio
        self.leakage = plane.read("leakage", window) if "leakage" in plane.names else None

    @property
    def unsmoothed(self) -> ChannelMaps:
        """The maps as the estimator made them."""
        return self

    def smoothed(self, layers: Sequence[np.ndarray], window: Window, inner: Window) -> Sequence[np.ndarray]:
        """Smooth (y, x) maps as P* is smoothed, and return them over `inner`.

        They cover `window`, which is `inner` grown by `smoothing_reach` within the window of `unsmoothed`.
        """
        return layers

    @abstractmethod
    def other_stokes(self, name: str) -> np.ndarray:
        """Stokes 'I' or 'V' over the window."""

    @abstractmethod
    def sigma_in_sum(self, fwhm: float) -> np.ndarray:
        """Return each pixel's effective σ in a sum of P* with Gaussian weights of `fwhm` pixels."""

    def point_response(self) -> np.ndarray | float:
        """The peak of a point source over its flux. Smoothing raises it beside masks and edges."""
        return self.plane.read("response", self.window) if "response" in self.plane.names else 1.0

    @cached_map
    def i(self) -> np.ndarray:
        """Stokes I."""
        return self.other_stokes("I")

    @cached_map
    def has_vector(self) -> np.ndarray:
        """The good pixels, less those whose Faraday rotation is unknown."""
        return self.good & np.isfinite(self.vector[0])
