"""The maps that can be shown in colour or as contours, with their labels, units and kinds of scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.units import Unit
from ..errors import PolbiasError
from ..maps.products import Cuts
from ..parameters import Level
from .emission import Emission, Run
from .figure import display_unit, escape_text
from .reprojection import Extent
from .sky import View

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
    """A map to draw in colour or as contours. `values` is (channel, y, x) in `unit`.

    A single channel serves for all panels.
    """

    name: str
    """A product's name, or 'I'; empty for any other image."""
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
    plain_factor: float = 1.0
    """The factor from a level that was given without a unit to `unit`."""

    def level(self, given: Level) -> float:
        """Convert a level to `unit`. A multiple of an unknown noise gives NaN."""
        return float(self.sky + given.at(self.noise) if given.in_sigma else given.value)

    def display_unit(self, level: float) -> tuple[float, str]:
        """Return the factor to the unit in which such a level is best shown, and the text of that unit."""
        if not self.name and 1 <= level < _LARGEST_PLAIN and self.unit.base == self.unit.text != "Jy":
            return 1.0, escape_text(self.unit.text)
        if self.quantity.unit is None:
            return display_unit(self.unit, level)
        return 100.0 if self.quantity.unit == "%" else 1.0, self.quantity.unit.replace("m2", "m²")


def product_named(given: str) -> str:
    """Return the key of `QUANTITIES` that a parameter names, in upper or lower case, or ''."""
    names = {"stokesi": "I", **{name.lower(): name for name in QUANTITIES}}
    return names.get(given.strip().lower(), "")


def shown_product(
    parameter: str, name: str, run: Run, view: View, emission: Emission, cuts: Cuts
) -> ShownMap:
    """Return the product `name`, or Stokes I, in the view, masked by the cuts if it needs them.

    `parameter` is the one that asked for it, for the message if it is not known.
    """
    quantity = QUANTITIES[name]
    maps = emission.maps if name in emission.maps else run.maps([name], view.window, view.stride)
    if name not in maps:
        fix = _FIXES.get(name, "Add it to the run's products")
        raise PolbiasError(f"{parameter}={name!r} is not known for {run.name}. {fix}.")
    values = np.where(emission.passes(cuts, quantity.cut), maps[name], np.nan) if quantity.cut else maps[name]
    significant = np.isfinite(values)
    if quantity.scale == "brightness":
        significant &= emission.total if name == "I" else emission.polarised
    elif name == "polf":
        significant = emission.sure_fractions(significant)
    noise = 1.0 if name == "snr" else emission.noise(quantity.noise)
    unit = run.unit if quantity.unit is None else Unit.parse(quantity.unit.strip("%"))
    plain_factor = run.i_factor if name == "I" else 1.0
    return ShownMap(name, quantity, values, view.extent, unit, significant, noise, plain_factor=plain_factor)
