"""The measurements of `polflux` in each aperture and channel, and the columns of its `rows`."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property
from typing import Any, Mapping

import numpy as np

from ..._version import __version__
from ...arrays.planes import Window
from ...arrays.units import SPEED_OF_LIGHT, FluxScale, flux_scale
from ...cube.engine import Engine
from ...cube.runner import release_freed_memory
from ...estimators.errors import angle_error
from ...estimators.pixelwise import asymptotic_curve
from ...io.images.image import Image, channel_spacings, rest_frequency
from ...io.images.stokes import StokesInput
from ...limits import is_line
from ...maps.checks import CubeChecks
from ...maps.settings import MapSettings
from ...photometry.apertures import IntensityBins, Rings, SumsJob
from ...photometry.fluxes import Factors, Fluxes, Measured, Slope, fit_slope
from ...photometry.intervals import Stack
from ...photometry.pitch import Spiral
from ...photometry.points import Points
from ...photometry.sums import Sums
from ...prepare.chain import Chain
from ...prepare.settings import add_predicted_directions
from ...progress import progress
from ..outputs import finite_or_none
from .apertures import ApertureList

FLAG_SEPARATOR = "; "
# The columns that name and place an aperture. They are made in apertures.py and rings.py.
_LABEL_COLUMNS = (
    *("name", "region", "x", "y", "ra", "dec"),
    *("radius_inner", "radius_outer", "radius_unit", "azimuth_start", "azimuth_end", "i_low", "i_high"),
)
_NOT_MEASURED = Measured(np.array(np.nan), np.array(np.nan))


def sum_apertures(
    targets: ApertureList,
    chain: Chain,
    engine: Engine,
    settings: MapSettings,
    confidence: float,
    scratch: str,
) -> tuple[FluxTable, CubeChecks]:
    """Correct the cube block by block, and sum each aperture. Returns the table and the self-checks."""
    job, channels, checks = SumsJob(settings, targets.apertures), chain.channels, CubeChecks()
    windows = job.windows(engine.cube.bounds)
    engine = add_predicted_directions(engine, job, channels, windows, scratch)
    sums = Sums.zeros((len(targets.labels), len(channels)))
    column_of = {channel: column for column, channel in enumerate(channels)}
    details: dict[int, np.ndarray] = {}
    with progress("polflux", (channels[-1] - channels[0] + 1) * Window.around(windows).size) as bar:
        for block in engine.map(job, channels, windows):
            for numbers, channel, part in block.parts:
                for total, values in zip(sums, part):
                    if np.any(values):  # a field that stays 0 takes no memory
                        total[numbers, column_of[channel]] += values
            for channel, detail in block.details.items():
                details[channel] = details.get(channel, 0) + detail
            checks.add(block.checks)
            bar.update(block.pixels)
    release_freed_memory()
    return FluxTable(targets, chain, sums, details, settings, confidence), checks


class FluxTable:
    """The measurements of a run. Arrays are (aperture, channel), with NaN for what is not known.

    `details` has an array for each channel: for rings the sums of Q + iU in their wedges, and for bins of
    Stokes I the covariance of their sums.
    """

    def __init__(
        self,
        targets: ApertureList,
        chain: Chain,
        sums: Sums,
        details: Mapping[int, np.ndarray],
        settings: MapSettings,
        confidence: float,
    ) -> None:
        self.targets, self.chain, self.sums, self.details = targets, chain, sums, details
        self.settings, self.confidence = settings, confidence
        self.apertures, self.labels = targets.apertures, targets.labels
        self.image, self.channels = chain.stokes.image, list(chain.channels)
        self.is_catalogue = isinstance(self.apertures, Points)
        self.frequencies = np.array([self.image.frequency(channel) for channel in self.channels], float)
        """Of each channel, in Hz."""

        q_scales, i_scales, v_scales = (
            [_flux_scale(chain.stokes, name, channel, self.is_catalogue) for channel in self.channels]
            for name in "QIV"
        )
        self.units = [scale.unit for scale in q_scales]
        """The unit of the fluxes in each channel."""
        factors = (
            np.array([own.factor if own.unit == unit else math.nan for own, unit in zip(scales, self.units)])
            for scales in (q_scales, i_scales, v_scales)
        )
        self._factors = Factors(*factors)
        self.fluxes = Fluxes(sums, self._factors, confidence, self.is_catalogue, self.image.channels)
        self.nbeams = (sums.pixels + sums.stretch) / [scale.beam_pixels for scale in q_scales]

        has_data = sums.pixels > 0
        units = Counter(unit for unit, any_data in zip(self.units, has_data.any(axis=0)) if any_data)
        self.band_unit = max(units, key=units.__getitem__, default=self.units[0])
        self.usable = has_data & (np.array(self.units) == self.band_unit)
        """What enters the band. A channel that lacks a beam has another unit than most, and does not."""
        self.spiral = None
        if isinstance(rings := self.apertures, Rings):
            self.spiral = Spiral(rings.wedge_azimuths, rings.inclination, rings.position_angle)
        self.dispersion = _NOT_MEASURED
        """Set from `measure_dispersions`, with `lags`."""
        self.flags: dict[str, np.ndarray] = {}
        """Set from `find_flags`."""

    def rows(self) -> list[dict[str, Any]]:
        """The result's `rows`: a dict for each aperture and each of its channels."""
        fluxes, velocities = self.fluxes, _radio_velocities(self.image)
        channel = self._channel_columns()
        qphi = uphi = _NOT_MEASURED
        if self.spiral:
            qphi, uphi = (
                Measured(value, np.hypot(noise, shared)) for value, noise, shared in fluxes.radial_fluxes
            )
        columns = {
            **{name: values[:, None] for name, values in self.label_columns().items()},
            "channel": channel["channel"],
            "frequency": channel["frequency"],
            "velocity": None if velocities is None else velocities[self.channels],
            **channel,
            **error_columns("flux", fluxes.flux),
            **interval_columns("flux", fluxes.flux_interval),
            **error_columns("iflux", fluxes.iflux),
            **error_columns("fraction", fluxes.fraction),
            **interval_columns("fraction", fluxes.fraction_interval),
            **error_columns("netflux", fluxes.netflux),
            **interval_columns("netflux", fluxes.net_interval),
            **error_columns("netfraction", fluxes.netfraction),
            **error_columns("angle", fluxes.angle),
            **error_columns("pitch", self._pitch()),
            **error_columns("qphi", qphi),
            **error_columns("uphi", uphi),
            **error_columns("dispersion", self.dispersion),
            **error_columns("qflux", fluxes.qflux),
            **error_columns("uflux", fluxes.uflux),
            **error_columns("vflux", fluxes.vflux),
            "i_mean": self._mean_i(),
            "alpha": [slope.alpha for slope in self._slopes],
            "alpha_error": [slope.alpha_error for slope in self._slopes],
            "slope_fraction": [slope.fraction for slope in self._slopes],
            "slope_level": [slope.level for slope in self._slopes],
            "slope_misfit": [slope.misfit for slope in self._slopes],
            "npixels": self.sums.pixels.astype(int),
            "nbeams": self.nbeams,
            "flag": join_flags(self.flags),
            **self.run_columns(),
        }
        return columns_to_rows(columns, self.has_row)

    def label_columns(self) -> dict[str, np.ndarray]:
        """The columns that name and place the apertures, each with one value for each aperture."""
        return {key: np.array([label.get(key) for label in self.labels], object) for key in _LABEL_COLUMNS}

    def run_columns(self) -> dict[str, str]:
        """The columns that are the same in all rows, and tell merged tables apart."""
        return {
            "image": self.image.name,
            "object": self.image.file.object_name.strip(),
            "method": self.settings.method,
            "version": __version__,
        }

    def stack(self) -> list[dict[str, Any]]:
        """The result's `stack`: for each channel, the mean and the rms of the apertures' true net fluxes."""
        channels = columns_to_rows(self._channel_columns(), np.ones(len(self.channels), bool))
        return [{**cells, **stack_cells(self.fluxes.stacked(n))} for n, cells in enumerate(channels)]

    def slope_rows(self) -> list[dict[str, Any]]:
        """The result's `slope`: for each channel, the power law that fits the bins of Stokes I."""
        return [
            {"channel": channel, **{name: finite_or_none(value) for name, value in slope._asdict().items()}}
            for channel, slope in zip(self.channels, self._slopes)
        ]

    @cached_property
    def has_row(self) -> np.ndarray:
        """Whether each aperture is measured in each channel."""
        return np.array([np.isin(self.channels, channels) for channels in self.targets.channels])

    @cached_property
    def wedges(self) -> np.ndarray:
        """For rings, the fluxes Q + iU of each aperture's wedges, as (aperture, wedge, channel)."""
        assert self.spiral
        zeros = np.zeros(self.spiral.azimuths.shape)
        return np.stack([self.details.get(channel, zeros) for channel in self.channels], -1) * self._factors.p

    @cached_property
    def line_widths(self) -> np.ndarray | None:
        """The width of each channel, or bin of channels, in km/s. None unless the cube is of a line."""
        velocities = _radio_velocities(self.chain.source.image)
        if velocities is None or not is_line(1 - 1e3 * velocities / SPEED_OF_LIGHT):
            return None
        widths, members = channel_spacings(velocities), self.chain.members
        return np.array([widths[members[channel] if members else channel].sum() for channel in self.channels])

    def _channel_columns(self) -> dict[str, Any]:
        image = self.image
        return {
            "channel": self.channels,
            "frequency": self.frequencies,
            "channel_value": None if image.channel_values is None else image.channel_values[self.channels],
            "channel_unit": image.channel_unit if image.channel_axis else None,
            "unit": self.units,
        }

    def _pitch(self) -> Measured:
        """The pitch angle of the field in each channel of a ring or sector, in degrees."""
        if not self.spiral:
            return _NOT_MEASURED
        fits = np.full((3, *self.usable.shape), np.nan)
        for column in range(len(self.channels)):
            fits[..., column] = self.spiral.pitch(self.wedges[..., column])
        pitch, length, rate = np.where(self.sums.pixels > 0, fits, np.nan)
        sigma = np.maximum(self.fluxes.netflux.error, self.fluxes.sigma_plain)
        error_without_signal = angle_error(0 * sigma)
        error = angle_error(asymptotic_curve(length / sigma)) / rate
        return Measured(pitch, np.minimum(error, error_without_signal))

    def _mean_i(self) -> np.ndarray:
        """The mean Stokes I in each bin of `ibins`, in the unit of the image."""
        sums, is_bin = self.sums, isinstance(self.apertures, IntensityBins)
        return sums.i / np.where(is_bin & (sums.i_pixels > 0), sums.i_pixels + sums.stretch, np.nan)

    @cached_property
    def _slopes(self) -> list[Slope]:
        """For bins of Stokes I, the fit of p ∝ I^−α in each channel."""
        slopes = [Slope()] * len(self.channels)
        if isinstance(self.apertures, IntensityBins):
            levels, (fraction, error) = self._mean_i(), self.fluxes.fraction
            for n, channel in enumerate(self.channels):
                if channel in self.details:
                    fractions = Measured(fraction[:, n], error[:, n])
                    slopes[n] = fit_slope(levels[:, n], fractions, self.details[channel])
        return slopes


def _radio_velocities(image: Image) -> np.ndarray | None:
    """The velocity of each channel in km/s, or None without a rest frequency or an axis of velocities."""
    axis = image.channel_axis
    if axis is None or axis.velocities is None:
        return None
    if image.is_spectral:
        return SPEED_OF_LIGHT * (1 - axis.values / rest_frequency(image.coordinates)) / 1e3
    return axis.velocities / 1e3


def _flux_scale(stokes: StokesInput, name: str, channel: int, is_peak: bool) -> FluxScale:
    """What turns a sum of pixels, or the peak of a point source, into a flux. All planes are in Q's unit."""
    beam = stokes.planes.get(name, stokes.planes["Q"]).beam(channel) or stokes.beam(channel)
    unit, grid = stokes.image.unit, stokes.image.grid
    scale = flux_scale(unit, beam.area if beam else None, grid.pixel_area if grid else None)
    if not is_peak:
        return scale
    # A peak per beam is the flux, whatever the beam.
    per_beam = flux_scale(unit, 1.0, 1.0) if "beam" in unit.per else scale
    factor = per_beam.factor * per_beam.beam_pixels
    if per_beam.unit.endswith("pixel") or math.isnan(factor):
        return FluxScale(1.0, unit.text, 1.0 if beam else math.nan)
    return FluxScale(factor, per_beam.unit, 1.0)


def error_columns(name: str, measured: Any) -> dict[str, Any]:
    """The columns `name` and `name_error`, from a pair of values and errors."""
    return {name: measured[0], f"{name}_error": measured[1]}


def interval_columns(name: str, ends: Any) -> dict[str, Any]:
    """The columns `name_low` and `name_high`, from the two ends of an interval."""
    return {f"{name}_low": ends[0], f"{name}_high": ends[1]}


def columns_to_rows(columns: Mapping[str, Any], selected: np.ndarray) -> list[dict[str, Any]]:
    """A dict of Python values for each true element of `selected`, to whose shape the columns broadcast.

    A number that is not finite becomes None.
    """
    lists = []
    for column in columns.values():
        values = np.broadcast_to(column, selected.shape)[selected]
        cells = values.astype(object)
        if values.dtype.kind == "f":
            cells[~np.isfinite(values)] = None
        lists.append(cells.tolist())
    return [dict(zip(columns, row)) for row in zip(*lists)]


def stack_cells(stack: Stack) -> dict[str, Any]:
    """A stack under the keys of the result: `count`, then `mean` and `rms` with their errors."""
    numbers = {name: finite_or_none(value) for name, value in stack._asdict().items() if name != "sources"}
    return {"count": stack.sources, **numbers}


def join_flags(flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """The column `flag`, from a boolean array for each flag: the names of those raised in each element."""
    # Each combination gets a number, so that its text is made only once.
    codes = sum(raised.astype(int) << bit for bit, raised in enumerate(flags.values()))
    found, index = np.unique(codes, return_inverse=True)
    texts = [FLAG_SEPARATOR.join(name for bit, name in enumerate(flags) if code >> bit & 1) for code in found]
    return np.array(texts, object)[index].reshape(np.shape(codes))
