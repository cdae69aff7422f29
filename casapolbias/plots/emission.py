"""Which pixels hold emission, judged by the local noise. The defaults of a map follow only these."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Mapping, NamedTuple, Protocol, Sequence

import numpy as np

from ..arrays.beams import Beam, SkyGrid
from ..arrays.planes import BEAM_IF_UNKNOWN, Window
from ..arrays.units import Unit
from ..errors import PolbiasError
from ..maps.products import Cuts
from ..parameters import Level
from .figure import literal, readable
from .reprojection import Extent
from .sky import View

USUAL_SNR = 3.0
NOISIER = 1.5  # times the noise on the emission; the noise of a flat map varies far less
# Blank sky passes this and a cut at 3 σ in P together at about one point in ten million.
USUAL_I_CUT = Level(4.0, in_sigma=True)
# Strong P on empty I, over the pixels with both. Sidelobes of 3C273 in the VLA example give 0.25.
_FOREGROUND_SHARE = 0.5
# A view closes in only if that leaves out over half of the area. Its margin is the larger of these two.
_LARGEST_CLOSE_VIEW = 0.5
_MARGIN_SHARE, _MARGIN_BEAMS = 0.2, 3.0
_MOST_OBLONG = 1.6
SURE_FRACTION = 5.0
"""The S/N from which a fraction may set a scale. Noise on faint Stokes I gives ±50% at an S/N of 3 or 4."""


class Run(Protocol):
    """The channels of an earlier run that a figure shows."""

    name: str
    channels: Sequence[int]
    """Their numbers in the products; -1 for the integral of a line."""
    beams: list[Beam | None]
    """One for each channel."""
    shape: tuple[int, int]
    grid: SkyGrid | None
    unit: Unit
    bfield: bool
    """Whether the angles are those of the magnetic field."""
    is_derotated: bool
    """Whether the angles are corrected for Faraday rotation."""
    i_factor: float
    """From the unit of the file of Stokes I to `unit`."""

    @property
    def knows_noise(self) -> bool:
        """Whether the run knew the noise in any of its channels."""

    def maps(self, names: Sequence[str], window: Window, step: int) -> dict[str, np.ndarray]:
        """Return those of the named maps that are known, as (channel, y, x) at every `step`-th pixel.

        Besides the products there are 'I', 'Q', 'U', the noise of I as 'irms', and as 'vectorsnr' the S/N of
        the vector that gives the angle.
        """

    def vector_maps(
        self, names: Sequence[str], window: Window, step: int
    ) -> tuple[dict[str, np.ndarray], bool]:
        """Return maps as `maps` does, but of means over cells where that lowers the noise, and whether so."""


@dataclass(frozen=True)
class Emission:
    """Judges the pixels of some maps of a run, which share their shape (channel, y, x)."""

    maps: Mapping[str, np.ndarray]

    NEEDS = ("poli", "snr", "vectorsnr", "rms", "I", "irms")

    @property
    def has_i(self) -> bool:
        """Whether Stokes I and its noise are known."""
        return "irms" in self.maps and bool(np.isfinite(self.maps["I"] + self.maps["irms"]).any())

    @property
    def strong(self) -> np.ndarray:
        """Where P is beyond all noise peaks. If the noise is unknown, that is everywhere."""
        snr = self.maps.get("snr")
        if snr is None or not np.isfinite(snr).any():
            return np.isfinite(self.maps["poli"])
        return snr >= self.beyond_noise

    @property
    def polarised(self) -> np.ndarray:
        """Where P is emission: at the usual S/N with Stokes I under it, or else strong.

        A few strong pixels on empty I are sidelobes of a bright source. Many are a Galactic foreground.
        """
        strong = self.strong
        if not self.has_i or "snr" not in self.maps:
            return strong
        on_i = (self.maps["snr"] >= USUAL_SNR) & (self.maps["I"] >= USUAL_I_CUT.at(self.maps["irms"]))
        is_foreground = np.count_nonzero(strong & ~on_i) > _FOREGROUND_SHARE * np.count_nonzero(on_i)
        return on_i | strong if is_foreground else on_i

    @property
    def total(self) -> np.ndarray:
        """Where Stokes I is beyond all noise peaks."""
        if not self.has_i:
            return (
                np.isfinite(self.maps["I"]) if "I" in self.maps else np.zeros(self.maps["poli"].shape, bool)
            )
        return self.maps["I"] >= self.beyond_noise * self.maps["irms"]

    def passing(self, cuts: Cuts, snr_name: str = "vectorsnr") -> np.ndarray:
        """Where the cuts let a value through. The cut in I holds only where I is known."""
        kept = np.isfinite(self.maps["poli"])
        if cuts.snr:
            kept &= self.maps.get(snr_name, np.nan) >= cuts.snr
        if cuts.i and "I" in self.maps:
            kept &= ~(self.maps["I"] < cuts.i.at(self.maps.get("irms", np.nan)))
        return kept

    def of_channel(self, number: int) -> Emission:
        """That of one channel, as (y, x)."""
        return Emission({name: values[number] for name, values in self.maps.items()})

    @property
    def fraction_snr(self) -> np.ndarray:
        """The fraction over its error, from the noise in P and in I. Infinite where neither is known."""
        with np.errstate(all="ignore"):
            of_p = 1 / self.maps.get("snr", np.full_like(self.maps["poli"], np.nan))
            of_i = self.maps["irms"] / self.maps["I"] if self.has_i else 0.0
            return 1 / np.hypot(np.where(np.isnan(of_p), 0, of_p), np.where(np.isnan(of_i), 0, of_i))

    def sure_fractions(self, among: np.ndarray) -> np.ndarray:
        """Those of some pixels whose fraction is no noise, or else the half that is brighter in Stokes I."""
        sure = among & (self.fraction_snr >= SURE_FRACTION)
        if sure.any() or not among.any():
            return sure
        return among & ~(self.maps["I"] < np.median(self.maps["I"][among])) if "I" in self.maps else among

    def noise(self, name: str) -> float:
        """The median of 'rms' or 'irms' on the emission, or else its lowest value. NaN if unknown."""
        values = self.maps.get(name, np.empty(0))
        known = np.isfinite(values) & (values > 0)
        if not known.any():
            return math.nan
        on_source = known & (self.total | self.polarised)
        return float(np.median(values[on_source]) if on_source.any() else values[known].min())

    @property
    def beyond_noise(self) -> float:
        """The highest of n noise peaks is near √(2 ln n) σ. One more σ leaves it far behind."""
        return math.sqrt(2 * math.log(max(self.maps["poli"].size, 3000))) + 1


def close_view(wanted: np.ndarray, bounds: Window, stride: int, beam_pixels: float | None) -> Window:
    """A window with a margin around the wanted pixels, which are every `stride`-th of `bounds`.

    It is `bounds` itself where little would be gained.
    """
    if not wanted.any():
        return bounds
    rows, columns = (np.flatnonzero(wanted.any(axis=axis))[[0, -1]] * stride for axis in (1, 0))
    extent = max(np.ptp(rows), np.ptp(columns))
    margin = max(_MARGIN_SHARE * extent, _MARGIN_BEAMS * (beam_pixels or BEAM_IF_UNKNOWN), stride)
    shortest = (extent + 2 * margin) / _MOST_OBLONG
    edges = []
    for ends, start in ((rows, bounds.y0), (columns, bounds.x0)):
        half = max(np.ptp(ends) / 2 + margin, shortest / 2)
        edges += [start + math.floor(ends.mean() - half), start + math.ceil(ends.mean() + half) + 1]
    window = Window(*edges).clipped(bounds)
    return window if window.size < _LARGEST_CLOSE_VIEW * bounds.size else bounds


# A map that is shown in colour or as contours, with what its scale and its levels depend on.

_LARGEST_PLAIN = 1e6  # counts and the like are shown as they are, without a power of ten
_FIXES = {
    "I": "Give the run's input, with I, as imagename",
    **dict.fromkeys(("polf", "polferr"), "It needs Stokes I. Give the run's input, with I, as imagename"),
    **dict.fromkeys(
        ("rm", "rmerr", "peak", "misfit", "depolarisation"), "Give a run of polrm with that product"
    ),
}


class Quantity(NamedTuple):
    """How a map is shown."""

    label: str
    scale: str
    """'brightness' runs from 0 to the peak, 'positive' from 0 to most values, 'range' over most values,
    'signed' evenly about 0, and 'cyclic' from -90 to 90. 'picture' is for an image that is no product."""
    unit: str | None = None
    """None for the unit of the run, and '%' for a ratio that is shown in percent."""
    noise: str = ""
    """The map that '5sigma' refers to."""
    cut: str = ""
    """The S/N that snrcut is applied to, for a quantity that means nothing on blank sky."""


QUANTITIES = {
    "poli": Quantity("Polarised intensity", "brightness", noise="rms"),
    "peak": Quantity("Peak polarised intensity", "brightness", noise="rms"),
    "I": Quantity("Stokes I", "brightness", noise="irms"),
    "snr": Quantity("Signal-to-noise ratio", "brightness", ""),
    "pola": Quantity("Polarisation angle", "cyclic", "deg", cut="vectorsnr"),
    "polf": Quantity("Polarisation fraction", "positive", "%", cut="snr"),
    "rm": Quantity("Rotation measure", "range", "rad/m2", cut="snr"),
    "polierr": Quantity("Error of the polarised intensity", "positive", noise="rms"),
    "polaerr": Quantity("Error of the angle", "positive", "deg", cut="vectorsnr"),
    "polferr": Quantity("Error of the fraction", "positive", "%", cut="snr"),
    "rmerr": Quantity("Error of the rotation measure", "positive", "rad/m2", cut="snr"),
    "rms": Quantity("Noise level", "positive", noise="rms"),
    "noise": Quantity("Noise", "signed", noise="rms"),
    "misfit": Quantity("Misfit", "range", ""),
    "depolarisation": Quantity("Fraction at the long over the short wavelength", "positive", ""),
}


@dataclass(frozen=True)
class ShownMap:
    """`values` is (channel, y, x) in `unit`. One channel may serve for all."""

    name: str
    """That of a product, or 'I'; empty for any other image."""
    quantity: Quantity
    values: np.ndarray
    extent: Extent
    unit: Unit
    significant: np.ndarray
    """Where the values may set a scale."""
    noise: float
    """What '1sigma' stands for; NaN if that is not known."""
    sky: float = 0.0
    """The level of blank sky, from which multiples of the noise count."""
    plain: float = 1.0
    """What takes a plain number among the parameters to `unit`."""

    def level(self, given: Level) -> float:
        """The value of a level. NaN for a multiple of a noise that is not known."""
        return float(given.at(self.noise) + self.sky * given.in_sigma)

    def readable(self, level: float) -> tuple[float, str]:
        """The factor to the unit in which such a level is best shown, and that unit."""
        if not self.name and 1 <= level < _LARGEST_PLAIN and self.unit.base == self.unit.text != "Jy":
            return 1.0, literal(self.unit.text)
        if self.quantity.unit is None:
            return readable(self.unit, level)
        return 100.0 if self.quantity.unit == "%" else 1.0, self.quantity.unit.replace("m2", "m²")


def product_named(given: str) -> str:
    """The key of `QUANTITIES` that a parameter names in any case, or ''."""
    names = {"stokesi": "I", **{name.lower(): name for name in QUANTITIES}}
    return names.get(given.strip().lower(), "")


def shown_product(
    parameter: str, name: str, run: Run, view: View, emission: Emission, cuts: Cuts
) -> ShownMap:
    """A product of the runs, or Stokes I. `emission` holds their maps in the view."""
    quantity = QUANTITIES[name]
    maps = emission.maps if name in emission.maps else run.maps([name], view.window, view.stride)
    if name not in maps:
        fix = _FIXES.get(name, "Add it to the run's products")
        raise PolbiasError(f"{parameter}={name!r} is not known for {run.name}. {fix}.")
    values = (
        np.where(emission.passing(cuts, quantity.cut), maps[name], np.nan) if quantity.cut else maps[name]
    )
    significant = np.isfinite(values)
    if quantity.scale == "brightness":
        significant &= emission.total if name == "I" else emission.polarised
    elif name == "polf":
        significant = emission.sure_fractions(significant)
    noise = emission.noise(quantity.noise) if quantity.noise else 1.0 if name == "snr" else math.nan
    unit = run.unit if quantity.unit is None else Unit.parse(quantity.unit.strip("%"))
    plain = run.i_factor if name == "I" else 1.0
    return ShownMap(name, quantity, values, view.extent, unit, significant, noise, plain=plain)
