"""The rows of `polflux`, their means over the band, and their stack."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property
from operator import attrgetter
from typing import Any, Callable, Mapping, NamedTuple, Sequence

import numpy as np

from ..._version import __version__
from ...arrays.units import SPEED_OF_LIGHT, FluxScale, flux_scale
from ...estimators.errors import angle_error
from ...estimators.pixelwise import asymptotic_curve
from ...io.images.image import Image, rest_frequency, spacings
from ...io.images.stokes import StokesInput
from ...limits import is_line
from ...maps.settings import MapSettings
from ...photometry.apertures import Areas, IntensityBins, Rings
from ...photometry.fluxes import ChannelMeans, Factors, Fluxes, Measured, Slope, fit_slope
from ...photometry.pitch import Spiral
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ..outputs import plain
from .apertures import ApertureList

FLAG_SEPARATOR = "; "


class Totals(NamedTuple):
    """What a `SumsJob` has added up over the cube."""

    sums: Sums
    details: Mapping[int, np.ndarray]


class FluxTable:
    """The measurements of a run. Its arrays are (aperture, channel), with a column for each of `channels`."""

    def __init__(
        self, listed: ApertureList, chain: Chain, totals: Totals, settings: MapSettings, confidence: float
    ) -> None:
        self.listed, self.channels, self.method = listed, [*chain.channels], settings.method
        self._settings, self._confidence = settings, confidence
        self.is_projected = settings.mends_sums
        """Whether `flux` is a projection that may gain what it has missed."""
        self.sums, self.details, self.stokes, self.image = *totals, chain.stokes, chain.stokes.image
        self._chain, channels, sums, stokes = chain, self.channels, self.sums, self.stokes
        self.flags: dict[str, np.ndarray] = {}
        """For each flag, where it is raised."""
        peak = isinstance(listed.apertures, Points)
        of_q, of_i, of_v = ([_scale(stokes, name, channel, peak) for channel in channels] for name in "QIV")
        factors = (
            np.array([own.factor if own.unit == q.unit else math.nan for own, q in zip(scales, of_q)])
            for scales in (of_q, of_i, of_v)
        )
        self._factors = Factors(*factors)
        self.fluxes = Fluxes(sums, self._factors, confidence, peak, self.image.channels)
        self.units = [scale.unit for scale in of_q]
        self.beams = (sums.pixels + sums.stretch) / [scale.beam_pixels for scale in of_q]

        filled = sums.pixels > 0
        units = Counter(unit for unit, any_data in zip(self.units, filled.any(axis=0)) if any_data)
        self.band_unit = max(units, key=units.__getitem__, default=self.units[0])
        self.usable = filled & (np.array(self.units) == self.band_unit)
        """What enters the band. Channels in another unit than most, for lack of a beam, do not."""
        self.dispersion = Measured(
            *np.full((2, *(filled.shape if isinstance(listed.apertures, Areas) else (1, 1))), np.nan)
        )
        self.spiral = None
        if isinstance(rings := listed.apertures, Rings):
            self.spiral = Spiral(rings.wedge_azimuths, rings.inclination, rings.position_angle)

    def with_sums(self, sums: Sums) -> FluxTable:
        """The table of the same apertures with other sums."""
        return FluxTable(
            self.listed, self._chain, Totals(sums, self.details), self._settings, self._confidence
        )

    @cached_property
    def wedges(self) -> np.ndarray:
        """For rings, the fluxes Q + iU of each aperture's wedges, as (aperture, wedge, channel)."""
        assert self.spiral
        none = np.zeros(self.spiral.azimuths.shape)
        return np.stack([self.details.get(channel, none) for channel in self.channels], -1) * self._factors.p

    @cached_property
    def pitch(self) -> Measured:
        """The pitch angle of the field in each channel of a ring or sector."""
        found, fluxes = np.full((3, *self.usable.shape), np.nan), self.fluxes
        for column in range(len(self.channels)) if self.spiral else ():
            found[..., column] = self.spiral.pitch(self.wedges[..., column])  # type: ignore[union-attr]
        pitch, length, rate = np.where(self.sums.pixels > 0, found, np.nan)
        error = np.maximum(fluxes.netflux.error, fluxes.sigma_plain)
        return Measured(
            pitch, np.minimum(angle_error(asymptotic_curve(length / error)) / rate, angle_error(0 * error))
        )

    @cached_property
    def slopes(self) -> list[Slope]:
        """For bins of Stokes I, the slope in each channel."""
        if not isinstance(self.listed.apertures, IntensityBins):
            return [Slope()] * len(self.channels)
        levels, (fraction, error) = _mean_i(self), self.fluxes.fraction
        return [
            fit_slope(levels[:, n], Measured(fraction[:, n], error[:, n]), self.details[channel])
            if channel in self.details
            else Slope()
            for n, channel in enumerate(self.channels)
        ]

    @property
    def line_widths(self) -> np.ndarray | None:
        """For a cube of a line, the width of each channel in km/s, or of those that each bin averages."""
        velocities = radio_velocities(self._chain.source.image)
        if velocities is None or not is_line(1 - 1e3 * velocities / SPEED_OF_LIGHT):
            return None
        widths, members = spacings(velocities), self._chain.members
        return np.array([widths[members[channel] if members else channel].sum() for channel in self.channels])

    @cached_property
    def has_row(self) -> np.ndarray:
        """Whether each aperture is measured in each channel."""
        return np.array([np.isin(self.channels, each) for each in self.listed.channels])

    def rows(self) -> list[dict[str, Any]]:
        """A dict with the keys of `COLUMNS` for each aperture and each of its channels."""
        chosen = self.has_row
        found = [cells(np.broadcast_to(column(self), chosen.shape)[chosen]) for column in COLUMNS.values()]
        return [dict(zip(COLUMNS, row)) for row in zip(*found)]

    def means(self, correlation: Sequence[float]) -> ChannelMeans:
        """The weighted means over each aperture's channels. `correlation` is that of their noise."""
        return ChannelMeans(self.fluxes, self.usable, self.channels, correlation, self._settings.wideband)

    def slope(self) -> list[dict[str, Any]]:
        """For bins of Stokes I, a dict for each channel."""
        found = ({name: plain(value) for name, value in each._asdict().items()} for each in self.slopes)
        return [{"channel": channel, **each} for channel, each in zip(self.channels, found)]

    def stack(self) -> list[dict[str, Any]]:
        """A dict for each channel."""
        stacks = []
        places = {
            name: cells(np.broadcast_to(COLUMNS[name](self), len(self.channels))) for name in _OF_A_CHANNEL
        }
        for column in range(len(self.channels)):
            found = self.fluxes.stacked(column)
            numbers = {name: plain(value) for name, value in found._asdict().items() if name != "sources"}
            stacks.append(
                {**{name: each[column] for name, each in places.items()}, "count": found.sources, **numbers}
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


def radio_velocities(image: Image) -> np.ndarray | None:
    """The velocity of each channel in km/s, or None without a rest frequency or an axis of velocities."""
    axis = image.channel_axis
    if axis is None or axis.velocities is None:
        return None
    radio = (
        SPEED_OF_LIGHT * (1 - axis.values / rest_frequency(image.coordinates))
        if image.is_spectral
        else axis.velocities
    )
    return radio / 1e3


def _velocity(table: FluxTable) -> np.ndarray | None:
    velocities = radio_velocities(table.image)
    return None if velocities is None else velocities[table.channels]


def _mean_i(table: FluxTable) -> np.ndarray:
    """The mean Stokes I of a bin's pixels, in the unit of the image."""
    is_bin = isinstance(table.listed.apertures, IntensityBins)
    sums = table.sums
    return sums.i / np.where(is_bin & (sums.i_pixels > 0), sums.i_pixels + sums.stretch, np.nan)


def _of_slope(field: str) -> Column:
    return lambda table: [getattr(slope, field) for slope in table.slopes]


def _channel_value(table: FluxTable) -> np.ndarray | None:
    return None if table.image.channel_values is None else table.image.channel_values[table.channels]


def _interval(name: str, attribute: str) -> dict[str, Column]:
    ends = attrgetter(f"fluxes.{attribute}")
    return {f"{name}_low": lambda table: ends(table)[0], f"{name}_high": lambda table: ends(table)[1]}


def _turned(name: str, index: int) -> dict[str, Column]:
    return {
        name: lambda table: table.fluxes.turned[index].value if table.spiral else math.nan,
        f"{name}_error": lambda table: (
            np.hypot(*table.fluxes.turned[index][1:]) if table.spiral else math.nan
        ),
    }


OF_THE_PLACE = (
    *("x", "y", "ra", "dec", "radius_inner", "radius_outer", "radius_unit", "azimuth_start", "azimuth_end"),
    *("i_low", "i_high"),
)
COLUMNS: dict[str, Column] = {
    "name": _label("name"),
    "region": _label("region"),
    **{key: _label(key) for key in OF_THE_PLACE},
    "channel": lambda table: table.channels,
    "frequency": _frequency,
    "velocity": _velocity,
    "channel_value": _channel_value,
    "channel_unit": lambda table: table.image.channel_axis and table.image.channel_unit,
    "unit": lambda table: table.units,
    **_with_error("flux"),
    **_interval("flux", "flux_interval"),
    **_with_error("iflux"),
    **_with_error("fraction"),
    **_interval("fraction", "fraction_interval"),
    **_with_error("netflux"),
    **_interval("netflux", "net_interval"),
    **_with_error("netfraction"),
    **_with_error("angle"),
    "pitch": lambda table: table.pitch.value,
    "pitch_error": lambda table: table.pitch.error,
    **_turned("qphi", 0),
    **_turned("uphi", 1),
    "dispersion": lambda table: table.dispersion.value,
    "dispersion_error": lambda table: table.dispersion.error,
    **_with_error("qflux"),
    **_with_error("uflux"),
    **_with_error("vflux"),
    "i_mean": _mean_i,
    "alpha": _of_slope("alpha"),
    "alpha_error": _of_slope("alpha_error"),
    "slope_fraction": _of_slope("fraction"),
    "slope_level": _of_slope("level"),
    "npixels": lambda table: table.sums.pixels.astype(int),
    "nbeams": lambda table: table.beams,
    "flag": lambda table: joined(table.flags),
    "image": lambda table: table.image.name,
    "object": lambda table: table.image.file.object_name.strip(),
    "method": lambda table: table.method,
    "version": lambda table: __version__,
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


def cells(values: np.ndarray) -> list[Any]:
    """Python's own values, with None for a number that is not known."""
    result = values.astype(object)
    if values.dtype.kind == "f":
        result[~np.isfinite(values)] = None
    return list(result.tolist())


def joined(flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """The names of all flags that are raised in each place."""
    codes = sum(raised.astype(int) << bit for bit, raised in enumerate(flags.values()))
    found, index = np.unique(codes, return_inverse=True)
    texts = [FLAG_SEPARATOR.join(name for bit, name in enumerate(flags) if code >> bit & 1) for code in found]
    return np.array(texts, object)[index].reshape(np.shape(codes))
