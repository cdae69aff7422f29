"""The rows of `polflux`, their means over the band, and their stack."""

from __future__ import annotations

import math
from collections import Counter
from operator import attrgetter
from typing import Any, Callable, Mapping, Sequence

import numpy as np

from ...faraday.wideband import Wideband
from ...imaging.units import FluxScale, flux_scale
from ...io.images.stokes import StokesInput
from ...photometry.channel_means import ChannelMeans
from ...photometry.fluxes import Factors, Fluxes
from ...photometry.points import Points
from ...photometry.sums import Sums
from ..report import plain
from .apertures import ApertureList

FLAG_SEPARATOR = "; "


class FluxTable:
    """The measurements of a run. Its arrays are (aperture, channel), with a column for each of `channels`."""

    def __init__(
        self,
        listed: ApertureList,
        channels: Sequence[int],
        sums: Sums,
        stokes: StokesInput,
        confidence: float,
    ) -> None:
        self.listed, self.channels, self.sums, self.image = listed, channels, sums, stokes.image
        self.flags: dict[str, np.ndarray] = {}
        """For each flag, where it is raised."""
        peak = isinstance(listed.apertures, Points)
        of_q, of_i, of_v = ([_scale(stokes, name, channel, peak) for channel in channels] for name in "QIV")
        factors = (
            np.array([own.factor if own.unit == q.unit else math.nan for own, q in zip(scales, of_q)])
            for scales in (of_q, of_i, of_v)
        )
        self.fluxes = Fluxes(sums, Factors(*factors), confidence, peak)
        self.units = [scale.unit for scale in of_q]
        self.beams = sums.pixels / [scale.beam_pixels for scale in of_q]

    def rows(self) -> list[dict[str, Any]]:
        """A dict with the keys of `COLUMNS` for each aperture and each of its channels."""
        chosen = np.array([np.isin(self.channels, each) for each in self.listed.channels])
        cells = [_cells(np.broadcast_to(column(self), chosen.shape)[chosen]) for column in COLUMNS.values()]
        return [dict(zip(COLUMNS, row)) for row in zip(*cells)]

    def band(self, correlation: Sequence[float], wideband: Wideband | None) -> list[dict[str, Any]]:
        """A dict for each aperture. Channels in another unit than most, for lack of a beam, are left out."""
        filled = self.sums.pixels > 0
        units = Counter(unit for unit, any_data in zip(self.units, filled.any(axis=0)) if any_data)
        unit = max(units, key=units.__getitem__, default=self.units[0])
        usable = filled & (np.array(self.units) == unit)
        means = ChannelMeans(self.fluxes, usable, self.channels, correlation, wideband)
        raised = {name: means.any_channel(values) for name, values in self.flags.items()}
        raised["small and faint"] = means.reads_low(
            self.flags["small and faint"], isinstance(self.listed.apertures, Points)
        )
        columns = {
            "frequency": means.mean(_frequency(self)),
            **means.columns(),
            "nchannels": means.channel_counts,
        }
        columns["flag"] = _joined({**raised, "area varies": means.area_varies})
        cells = {name: _cells(values) for name, values in columns.items()}
        return [
            {"region": label["region"], "name": label["name"], "unit": unit, **dict(zip(cells, values))}
            for label, *values in zip(self.listed.labels, *cells.values())
        ]

    def stack(self) -> list[dict[str, Any]]:
        """A dict for each channel."""
        stacks = []
        places = {
            name: _cells(np.broadcast_to(COLUMNS[name](self), len(self.channels))) for name in _OF_A_CHANNEL
        }
        for column in range(len(self.channels)):
            found = self.fluxes.stacked(column)
            numbers = {name: plain(value) for name, value in found._asdict().items() if name != "sources"}
            stacks.append(
                {**{name: cells[column] for name, cells in places.items()}, "count": found.sources, **numbers}
            )
        return stacks


Column = Callable[[FluxTable], Any]
"""Gives the cells of a column, in any shape that broadcasts to (aperture, channel). NaN is an empty one."""


def _label(key: str) -> Column:
    return lambda table: np.array([[label.get(key)] for label in table.listed.labels], object)


def _with_error(name: str) -> dict[str, Column]:
    """The two columns of a `Measured` attribute of `Fluxes`."""
    return {name: attrgetter(f"fluxes.{name}.value"), f"{name}_error": attrgetter(f"fluxes.{name}.error")}


def _frequency(table: FluxTable) -> np.ndarray:
    return np.array([table.image.frequency(channel) for channel in table.channels], float)


def _channel_value(table: FluxTable) -> np.ndarray | None:
    return None if table.image.channel_values is None else table.image.channel_values[table.channels]


# In the order of the CSV file. Scripts count its columns, so a new one goes last.
COLUMNS: dict[str, Column] = {
    "region": _label("region"),
    "channel": lambda table: table.channels,
    "frequency": _frequency,
    "unit": lambda table: table.units,
    "npixels": lambda table: table.sums.pixels.astype(int),
    "nbeams": lambda table: table.beams,
    **_with_error("flux"),
    **_with_error("iflux"),
    **_with_error("qflux"),
    **_with_error("uflux"),
    **_with_error("netflux"),
    **_with_error("angle"),
    **_with_error("fraction"),
    "flag": lambda table: _joined(table.flags),
    "name": _label("name"),
    "netflux_low": lambda table: table.fluxes.net_interval[0],
    "netflux_high": lambda table: table.fluxes.net_interval[1],
    **_with_error("netfraction"),
    **_with_error("vflux"),
    "channel_value": _channel_value,
    "channel_unit": lambda table: table.image.channel_axis and table.image.channel_unit,
    **{key: _label(key) for key in ("x", "y", "ra", "dec", "radius_inner", "radius_outer", "radius_unit")},
    **{key: _label(key) for key in ("azimuth_start", "azimuth_end")},
    "flux_low": lambda table: table.fluxes.flux_interval[0],
    "flux_high": lambda table: table.fluxes.flux_interval[1],
}
_OF_A_CHANNEL = ("channel", "frequency", "channel_value", "channel_unit", "unit")


def _scale(stokes: StokesInput, name: str, channel: int, peak: bool) -> FluxScale:
    """To a flux from a sum of pixels, or from the peak of a point source. All layers are in Q's unit."""
    beam = stokes.planes.get(name, stokes.planes["Q"]).beam(channel) or stokes.beam(channel)
    unit, grid = stokes.image.unit, stokes.image.grid
    scale = flux_scale(unit, beam.area if beam else None, grid.pixel_area if grid else None)
    if not peak:
        return scale
    # A peak per beam is the flux, whatever the beam.
    per_beam = flux_scale(unit, 1.0, 1.0) if "beam" in unit.per else scale
    factor = per_beam.factor * per_beam.beam_pixels
    if per_beam.unit.endswith("pixel") or math.isnan(factor):
        return FluxScale(1.0, unit.text, 1.0 if beam else math.nan)
    return FluxScale(factor, per_beam.unit, 1.0)


def _cells(values: np.ndarray) -> list[Any]:
    """Python's own values, with None for a number that is not known."""
    cells = values.astype(object)
    if values.dtype.kind == "f":
        cells[~np.isfinite(values)] = None
    return list(cells.tolist())


def _joined(flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """The names of all flags that are raised in each place."""
    codes = sum(raised.astype(int) << bit for bit, raised in enumerate(flags.values()))
    found, index = np.unique(codes, return_inverse=True)
    texts = [FLAG_SEPARATOR.join(name for bit, name in enumerate(flags) if code >> bit & 1) for code in found]
    return np.array(texts, object)[index].reshape(np.shape(codes))
