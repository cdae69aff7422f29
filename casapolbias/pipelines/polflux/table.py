"""The rows of `polflux`, their means over the band, and their stack."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, Mapping, Sequence

import numpy as np

from ...faraday.wideband import Wideband
from ...imaging.units import FluxScale, flux_scale
from ...photometry.band import Band
from ...photometry.fluxes import Factors, Fluxes
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.inputs import InputCube
from ..report import plain
from .apertures import ApertureList

_RELEASED = ("flux", "iflux", "qflux", "uflux", "netflux", "angle", "fraction")
COLUMNS = (
    *("region", "channel", "frequency", "unit", "npixels", "nbeams"),
    *(key for name in _RELEASED for key in (name, f"{name}_error")),
    *("flag", "name", "netflux_low", "netflux_high", "netfraction", "netfraction_error"),
    *("vflux", "vflux_error", "channel_value", "channel_unit", "x", "y", "ra", "dec"),
    *("radius_inner", "radius_outer", "radius_unit", "azimuth_start", "azimuth_end"),
)
FLAG_SEPARATOR = "; "


class FluxTable:
    """The measurements of a run. Its arrays are (aperture, channel), with a column for each of `channels`."""

    def __init__(
        self, listed: ApertureList, channels: Sequence[int], sums: Sums, cube: InputCube, leakage: float
    ) -> None:
        self.listed, self.channels, self.sums, self._image = listed, channels, sums, cube.image
        peak = isinstance(listed.apertures, Points)
        of_q, of_i, of_v = ([_scale(cube, name, channel, peak) for channel in channels] for name in "QIV")
        factors = (
            np.array([own.factor if own.unit == q.unit else math.nan for own, q in zip(scales, of_q)])
            for scales in (of_q, of_i, of_v)
        )
        self.fluxes = Fluxes(sums, Factors(*factors), leakage)
        self.units = [scale.unit for scale in of_q]
        self.beams = sums.pixels / [scale.beam_pixels for scale in of_q]

    def rows(self, confidence: float, flags: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
        """A dict with the keys of `COLUMNS` for each aperture and each of its channels."""
        numbers = {**self.fluxes.columns(confidence), "nbeams": self.beams}
        cells = {name: _plain_lists(values) for name, values in numbers.items()}
        cells.update(npixels=self.sums.pixels.astype(int).tolist(), flag=_joined(flags))
        column_of = {channel: column for column, channel in enumerate(self.channels)}
        starts = [
            {**dict.fromkeys(COLUMNS), **self._of_channel(channel), "unit": unit}
            for channel, unit in zip(self.channels, self.units)
        ]
        return [
            {**starts[column], **label, **{name: values[number][column] for name, values in cells.items()}}
            for number, (label, channels) in enumerate(zip(self.listed.labels, self.listed.channels))
            for column in map(column_of.__getitem__, channels)
        ]

    def band(
        self, flags: Mapping[str, np.ndarray], correlation: Sequence[float], wideband: Wideband | None
    ) -> list[dict[str, Any]]:
        """A dict for each aperture. Channels in another unit than most, for lack of a beam, are left out."""
        filled = self.sums.pixels > 0
        units = Counter(unit for unit, any_data in zip(self.units, filled.any(axis=0)) if any_data)
        unit = max(units, key=units.__getitem__, default=self.units[0])
        band = Band(
            self.fluxes, filled & (np.array(self.units) == unit), self.channels, correlation, wideband
        )
        frequencies = np.array([self._image.frequency(channel) for channel in self.channels], float)
        numbers = {"frequency": band.mean(frequencies), **band.columns()}
        cells = {name: _plain_lists(values) for name, values in numbers.items()}
        raised = {name: band.any_channel(values) for name, values in flags.items()}
        cells.update(
            nchannels=band.channel_counts.tolist(), flag=_joined({**raised, "area varies": band.area_varies})
        )
        return [
            {"region": label["region"], "name": label["name"], "unit": unit, **dict(zip(cells, values))}
            for label, *values in zip(self.listed.labels, *cells.values())
        ]

    def stack(self) -> list[dict[str, Any]]:
        """A dict for each channel."""
        stacks = []
        for column, (channel, unit) in enumerate(zip(self.channels, self.units)):
            found = self.fluxes.stacked(column)
            numbers = {name: plain(value) for name, value in found._asdict().items() if name != "sources"}
            stacks.append({**self._of_channel(channel), "unit": unit, "count": found.sources, **numbers})
        return stacks

    def _of_channel(self, channel: int) -> dict[str, Any]:
        values = self._image.channel_values
        return {
            "channel": channel,
            "frequency": self._image.frequency(channel),
            "channel_value": None if values is None else plain(values[channel]),
            "channel_unit": None if values is None else self._image.channel_unit,
        }


def _scale(cube: InputCube, name: str, channel: int, peak: bool) -> FluxScale:
    """To a flux from a sum of pixels, or from the peak of a point source. All layers are in Q's unit."""
    beam = cube.stokes.planes.get(name, cube.stokes.planes["Q"]).beam(channel) or cube.stokes.beam(channel)
    unit, grid = cube.image.unit, cube.image.grid
    scale = flux_scale(unit, beam.area if beam else None, grid.pixel_area if grid else None)
    if not peak:
        return scale
    # A peak per beam is the flux, whatever the beam.
    per_beam = flux_scale(unit, 1.0, 1.0) if "beam" in unit.per else scale
    factor = per_beam.factor * per_beam.beam_pixels
    if per_beam.unit.endswith("pixel") or math.isnan(factor):
        return FluxScale(1.0, unit.text, 1.0 if beam else math.nan)
    return FluxScale(factor, per_beam.unit, 1.0)


def _plain_lists(values: np.ndarray) -> list[Any]:
    """Nested lists with None for what is not known."""
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _joined(flags: Mapping[str, np.ndarray]) -> list[Any]:
    """Nested lists with the names of all flags that are raised in each place."""
    codes = sum(raised.astype(int) << bit for bit, raised in enumerate(flags.values()))
    found, index = np.unique(codes, return_inverse=True)
    texts = [FLAG_SEPARATOR.join(name for bit, name in enumerate(flags) if code >> bit & 1) for code in found]
    return np.array(texts, object)[index].reshape(np.shape(codes)).tolist()
