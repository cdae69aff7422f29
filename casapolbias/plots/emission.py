"""Tells emission from noise by the local noise level. The defaults of a map follow only the emission."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Mapping, Protocol, Sequence

import numpy as np

from ..arrays.beams import Beam, SkyGrid
from ..arrays.planes import BEAM_IF_UNKNOWN, Window
from ..arrays.units import Unit
from ..maps.products import Cuts
from ..parameters import Level

USUAL_SNR = 3.0  # the default of snrcut
NOISIER = 1.5  # times the noise on the emission; the noise of a flat map varies far less
# Blank sky passes this and a cut at 3 σ in P together at about one point in ten million.
USUAL_I_CUT = Level(4.0, in_sigma=True)
# Pixels of strong P on empty I are a foreground if they exceed this share of those with P and I.
# The sidelobes of 3C273 in the VLA example reach 0.25.
_FOREGROUND_SHARE = 0.5
# A view closes in only if that leaves out over half of the area. Its margin is the larger of these two.
_LARGEST_CLOSE_VIEW = 0.5
_MARGIN_SHARE, _MARGIN_BEAMS = 0.2, 3.0
_MOST_OBLONG = 1.6  # the longer side of a close view over its shorter one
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
    """Masks of emission, from maps that share the shape (channel, y, x).

    `maps` always holds 'poli', and holds the rest of `NEEDS` where the run knows them.
    """

    maps: Mapping[str, np.ndarray]

    NEEDS = ("poli", "snr", "vectorsnr", "rms", "I", "irms")

    @property
    def has_i(self) -> bool:
        """Whether Stokes I and its noise are known."""
        return "irms" in self.maps and bool(np.isfinite(self.maps["I"] + self.maps["irms"]).any())

    @property
    def strong(self) -> np.ndarray:
        """Where P exceeds all noise peaks. If the noise is unknown, that is every pixel with data."""
        snr = self.maps.get("snr")
        if snr is None or not np.isfinite(snr).any():
            return np.isfinite(self.maps["poli"])
        return snr >= self.noise_ceiling

    @property
    def polarised(self) -> np.ndarray:
        """Where there is polarised emission: P of the usual S/N on significant Stokes I.

        Strong P on empty I counts only if there is much of it, as in a Galactic foreground. A few such pixels
        are sidelobes of a bright source.
        """
        strong = self.strong
        if not self.has_i or "snr" not in self.maps:
            return strong
        on_i = (self.maps["snr"] >= USUAL_SNR) & (self.maps["I"] >= USUAL_I_CUT.at(self.maps["irms"]))
        is_foreground = np.count_nonzero(strong & ~on_i) > _FOREGROUND_SHARE * np.count_nonzero(on_i)
        return on_i | strong if is_foreground else on_i

    @property
    def total(self) -> np.ndarray:
        """Where Stokes I exceeds all noise peaks."""
        if not self.has_i:
            return (
                np.isfinite(self.maps["I"]) if "I" in self.maps else np.zeros(self.maps["poli"].shape, bool)
            )
        return self.maps["I"] >= self.noise_ceiling * self.maps["irms"]

    def passes(self, cuts: Cuts, snr_name: str = "vectorsnr") -> np.ndarray:
        """Mark the pixels that pass the cuts. The cut in I applies only where I is known."""
        kept = np.isfinite(self.maps["poli"])
        if cuts.snr:
            kept &= self.maps.get(snr_name, np.nan) >= cuts.snr
        if cuts.i and "I" in self.maps:
            kept &= ~(self.maps["I"] < cuts.i.at(self.maps.get("irms", np.nan)))
        return kept

    def of_channel(self, number: int) -> Emission:
        """Return the emission of one channel, with maps of the shape (y, x)."""
        return Emission({name: values[number] for name, values in self.maps.items()})

    @property
    def fraction_snr(self) -> np.ndarray:
        """The fraction over its error, from the noise in P and in I. Infinite where neither is known."""
        with np.errstate(all="ignore"):
            of_p = 1 / self.maps.get("snr", np.full_like(self.maps["poli"], np.nan))
            of_i = self.maps["irms"] / self.maps["I"] if self.has_i else 0.0
            return 1 / np.hypot(np.where(np.isnan(of_p), 0, of_p), np.where(np.isnan(of_i), 0, of_i))

    def sure_fractions(self, among: np.ndarray) -> np.ndarray:
        """Mark the pixels in `among` that have a well measured fraction.

        If there are none, the half that is brighter in Stokes I is marked.
        """
        sure = among & (self.fraction_snr >= SURE_FRACTION)
        if sure.any() or not among.any():
            return sure
        return among & ~(self.maps["I"] < np.median(self.maps["I"][among])) if "I" in self.maps else among

    def noise(self, name: str) -> float:
        """Return the median of 'rms' or 'irms' on the emission, or else its minimum. NaN if unknown."""
        values = self.maps.get(name, np.empty(0))
        known = np.isfinite(values) & (values > 0)
        if not known.any():
            return math.nan
        on_source = known & (self.total | self.polarised)
        return float(np.median(values[on_source]) if on_source.any() else values[known].min())

    @property
    def noise_ceiling(self) -> float:
        """An S/N that noise does not reach: 1 above √(2 ln n), the highest of n noise peaks."""
        return math.sqrt(2 * math.log(max(self.maps["poli"].size, 3000))) + 1


def close_view(wanted: np.ndarray, bounds: Window, stride: int, beam_pixels: float | None) -> Window:
    """Return a window with a margin around the `wanted` pixels, or `bounds` if that gains little.

    `wanted` is (y, x) at every `stride`-th pixel of `bounds`, and `beam_pixels` is the major axis of the
    beam.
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
    window = Window(*edges).clip_to(bounds)
    return window if window.size < _LARGEST_CLOSE_VIEW * bounds.size else bounds
