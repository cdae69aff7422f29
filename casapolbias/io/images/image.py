"""`Image`: the axes, channels, sky grid and beams of an image, whatever its format.

Coordinates are held as CASA's record. The functions here read and change that record.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Sequence

import numpy as np

from ...arrays.beams import Beam, SkyGrid
from ...arrays.planes import Window
from ...arrays.units import SPEED_OF_LIGHT, Unit, degrees_per
from ...casa.tools import coordinate_tool
from ...errors import PolbiasError
from ...limits import check_sides
from ..sky import local_matrices
from .image_file import NO_BEAM, ImageFile
from .pixels import Pixels

Record = Any
"""A dict as CASA's tools take and give it."""

HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1e3}
_EVEN_TOLERANCE = 1e-4  # of a step: frequencies this close to a line are stored as a linear axis
_OPTICAL = 2  # CASA's code for a spectral axis that was made in optical velocities
_SMALLEST_BEAM = 0.01  # pixels: no map is sampled so coarsely, so a narrower beam is a placeholder


class Axes(NamedTuple):
    """The number of a file's axes, and the index of each that has a meaning. The others have length 1."""

    total: int
    x: int
    y: int
    stokes: int | None
    channel: int | None

    def section(
        self, channels: range, window: Window, planes: range = range(1), step: int = 1
    ) -> list[range]:
        """Return the pixels along each of the file's axes, for channels, a window and Stokes planes."""
        along = {
            self.x: range(window.x0, window.x1, step),
            self.y: range(window.y0, window.y1, step),
            self.stokes: planes,
            self.channel: channels,
        }
        return [along.get(axis, range(1)) for axis in range(self.total)]

    def split(self, section: Sequence[range]) -> tuple[range, Window, range]:
        """Return the channels, the window and the Stokes planes of a section."""
        channels, planes = (
            range(1) if axis is None else section[axis] for axis in (self.channel, self.stokes)
        )
        y, x = section[self.y], section[self.x]
        return channels, Window(y.start, y.stop, x.start, x.stop), planes

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        """Return a view of a (channel, y, x) array that has the file's axes."""
        if self.channel is None:
            values = values[0]
        places = self._array_axes
        return np.moveaxis(values[(..., *[None] * (self.total - len(places)))], range(len(places)), places)

    def from_file_order(self, values: np.ndarray) -> np.ndarray:
        """Return one Stokes plane that has the file's axes as (channel, y, x)."""
        places = self._array_axes
        values = np.moveaxis(values, places, range(len(places)))
        values = values.reshape(values.shape[: len(places)])
        return values[None] if self.channel is None else values

    def with_stokes(self) -> Axes:
        """Return the axes with a Stokes axis at the end, if they have none."""
        return self._replace(total=self.total + 1, stokes=self.total) if self.stokes is None else self

    @property
    def _array_axes(self) -> list[int]:
        return [axis for axis in (self.channel, self.y, self.x) if axis is not None]


class ChannelAxis(NamedTuple):
    """The values and widths of an image's channels. All arrays have shape (channel,)."""

    kind: str
    """'frequency', 'velocity', 'Faraday depth', or the axis's own name."""
    unit: str
    values: np.ndarray
    widths: np.ndarray
    velocities: np.ndarray | None = None
    """The channels in m/s, if the axis is in velocities or has a rest frequency."""


@dataclass(frozen=True, eq=False)
class Image:
    """The shape, coordinates, unit and beams of an image, and the way to its pixels."""

    name: str
    """The name as the user wrote it, for messages."""
    path: str
    extension: str | None
    file: ImageFile
    shape: tuple[int, ...]
    axes: Axes
    stokes: tuple[str, ...]
    """The label of each Stokes plane, or ('',) if the file gives none."""
    unit: Unit
    grid: SkyGrid | None
    channel_axis: ChannelAxis | None
    coordinates: Record
    """All its coordinates, as CASA's record."""
    has_given_frequencies: bool = False
    """Whether the user's frequencies have replaced those of the file."""
    listed_places: Sequence[int] = ()
    """The place of each channel in the user's list of files, if that was not in order of frequency."""

    @property
    def pixels(self) -> Pixels:
        """The reader of the stored values."""
        return self.file.pixels

    @property
    def sky_shape(self) -> tuple[int, int]:
        """The size of a plane, as (rows, columns)."""
        return self.shape[self.axes.y], self.shape[self.axes.x]

    @property
    def channels(self) -> int:
        """The number of channels; 1 without a channel axis."""
        return 1 if self.axes.channel is None else self.shape[self.axes.channel]

    @property
    def channel_values(self) -> np.ndarray | None:
        """Frequencies in Hz, or the values along another channel axis in `channel_unit`."""
        return self.channel_axis.values if self.channel_axis else None

    @property
    def channel_widths(self) -> np.ndarray:
        """The width of each channel in `channel_unit`; 0 without a channel axis."""
        return self.channel_axis.widths if self.channel_axis else np.zeros(1)

    @property
    def channel_width(self) -> float:
        """The median width of a channel in `channel_unit`."""
        return float(np.median(self.channel_widths))

    @property
    def channel_kind(self) -> str:
        """'frequency', 'velocity', 'Faraday depth', the axis's own name, or '' without a channel axis."""
        return self.channel_axis.kind if self.channel_axis else ""

    @property
    def channel_unit(self) -> str:
        """The unit of `channel_values`, such as 'Hz' or 'rad/m2'; '' if there is none."""
        return self.channel_axis.unit if self.channel_axis else ""

    @property
    def is_spectral(self) -> bool:
        """Whether the channels are frequencies."""
        return self.channel_kind == "frequency"

    @property
    def absolute_name(self) -> str:
        """The absolute path, with the FITS extension if one was named."""
        return self.path + ("" if self.extension is None else f"[{self.extension}]")

    @property
    def convention(self) -> str:
        """The sign convention of U: 'IAU', 'COSMO', or '' if the file does not say."""
        keys = ("polcconv", "polconv", "pol_conv")
        return next((str(self.file.keywords[k]).strip().upper() for k in keys if k in self.file.keywords), "")

    def frequency(self, channel: int) -> float | None:
        """Return a channel's frequency in Hz, or None if the channels are not frequencies."""
        return float(self.channel_axis.values[channel]) if self.channel_axis and self.is_spectral else None

    def channel_label(self, channel: int) -> str:
        """Return a channel's value as text, such as '1.402 GHz' or '-10 rad/m2'; '' without an axis."""
        if self.channel_axis is None:
            return ""
        value, unit = float(self.channel_axis.values[channel]), self.channel_unit
        if unit == "Hz":
            value, unit = (value / 1e9, "GHz") if abs(value) >= 1e9 else (value / 1e6, "MHz")
        elif unit == "m/s":
            value, unit = value / 1e3, "km/s"
        return f"{value:.9g} {unit}".rstrip()

    def at_frequencies(self, frequencies: np.ndarray, widths: np.ndarray) -> Image:
        """Return the image with other frequencies and widths, both in Hz and of shape (channel,)."""
        coordinates = with_frequencies(self.coordinates, frequencies, float(widths[0]))
        axis = ChannelAxis("frequency", "Hz", frequencies, widths, velocities_of(frequencies, coordinates))
        return replace(self, channel_axis=axis, coordinates=coordinates)

    def beam(self, channel: int, plane: int) -> Beam | None:
        """Return the beam of a channel and Stokes plane, or None for none or a placeholder like 1e-38."""
        beams = self.file.beams
        if beams is None:
            return None
        major, minor, angle = map(float, beams[channel % len(beams), plane % beams.shape[1]])
        # The factor 2 allows for a table that holds NO_BEAM rounded.
        least = max(2 * NO_BEAM.major, _SMALLEST_BEAM * self.grid.pixel_area**0.5 if self.grid else 0)
        if not (min(major, minor) > least and np.isfinite(major + minor + angle)):
            return None
        return Beam(major, minor, angle) if major >= minor else Beam(minor, major, angle % 180 - 90)


def describe_image(name: str, path: str, extension: str | None, file: ImageFile, system: Any) -> Image:
    """Make an `Image` of a file and of CASA's coordinate tool for it. The caller holds CASA's lock."""
    shape, coordinates = file.pixels.shape, system.torecord()
    axes = find_axes(name, shape, system)
    width, height = shape[axes.x], shape[axes.y]
    channels = 1 if axes.channel is None else shape[axes.channel]
    check_sides(name, width, height, channels)
    labels = tuple(system.stokes()) if axes.stokes is not None else (file.label,)
    along = None if axes.channel is None else read_channel_axis(system, axes.channel, channels)
    if along and file.velocities is not None and len(file.velocities) == channels:
        along = along._replace(velocities=file.velocities)
    grid = grid_of(coordinates)
    if grid and grid.projection != "SIN" and not grid.is_flat((height, width)):
        grid = replace(grid, middle=local_matrices(grid, np.array([[width, height]]) / 2)[0])
    image = Image(
        name, path, extension, file, shape, axes, labels, Unit.parse(file.unit), grid, along, coordinates
    )
    check_beams(image)
    return image


def check_beams(image: Image) -> None:
    """Refuse a set of beams that does not fit the image. If they are all the same, keep one instead."""
    beams, channels, planes = image.file.beams, image.channels if image.is_spectral else 1, len(image.stokes)
    if beams is None or (beams.shape[0] in (1, channels) and beams.shape[1] in (1, planes)):
        return
    if not (beams == beams[0, 0]).all():
        fix = "Give frequencies." if len(beams) == image.channels != channels else "Mend its BEAMS table."
        raise PolbiasError(
            f"{image.name} has beams for {beams.shape[0]} frequencies and {beams.shape[1]} Stokes "
            f"planes, but it has {channels} and {planes}. {fix}"
        )
    image.file.beams = beams[:1, :1]


def grid_of(coordinates: Record) -> SkyGrid | None:
    """Return the sky grid in CASA's record of coordinates, or None if it has no sky axes."""
    record = coordinate_of_kind(coordinates, "direction")
    if not record:
        return None
    degrees = np.array([degrees_per(unit) or np.nan for unit in record["units"]])
    return SkyGrid(
        frame=record["system"],
        projection=record["projection"],
        parameters=tuple(map(float, record["projection_parameters"])),
        reference=record["crval"] * degrees,
        reference_pixel=record["crpix"],
        matrix=(record["cdelt"] * degrees)[:, None] * record["pc"].T,
        pole=(record["longpole"], record["latpole"]),
    )


def find_axes(name: str, shape: tuple[int, ...], system: Any) -> Axes:
    """Find the sky, Stokes and channel axes in CASA's coordinate tool. `name` is for messages."""
    kinds = list(system.axiscoordinatetypes(False))
    direction = system.findcoordinate("direction")
    if direction["return"]:
        sky = [int(axis) for axis in direction["pixel"] if axis >= 0]
    else:
        sky = [axis for axis, kind in enumerate(kinds) if kind == "Linear"][:2]
    if len(sky) != 2:
        raise PolbiasError(f"{name} does not have two axes on the sky. Give a map or a cube.")
    stokes = kinds.index("Stokes") if "Stokes" in kinds else None
    others = [axis for axis in range(len(shape)) if axis not in (*sky, stokes)]
    long = [axis for axis in others if shape[axis] > 1]
    if len(long) > 1:
        fix = "Cut all but one to length 1 with imsubimage."
        if not direction["return"]:
            fix = "None lies on the sky: check CTYPE in its header."
        raise PolbiasError(f"{name} has {len(long)} channel axes. {fix}")
    channel = long or [axis for axis in others if kinds[axis] == "Spectral"]
    return Axes(len(shape), sky[0], sky[1], stokes, channel[0] if channel else None)


def read_channel_axis(system: Any, axis: int, count: int) -> ChannelAxis:
    """Read the `count` values along a pixel axis of CASA's coordinate tool. Frequencies come in Hz."""
    # Stay in the stored frames: a conversion would need CASA's measures data.
    for kind in ("direction", "spectral"):
        if system.findcoordinate(kind)["return"] and system.findcoordinate("direction")["return"]:
            system.setconversiontype(**{kind: system.referencecode(kind)[0]})
    world = int(system.axesmap(True)[axis])
    name, unit = str(system.names()[world]), str(system.units()[world])
    pixels = np.repeat(system.referencepixel()["numeric"][:, None], count, axis=1)
    pixels[axis] = np.arange(count)
    values = system.toworldmany(pixels)["numeric"][world] * HERTZ.get(unit, 1.0)
    step = abs(float(system.increment()["numeric"][world])) * HERTZ.get(unit, 1.0)
    widths = np.full(count, step) if is_even(values) else channel_spacings(values)
    if system.axiscoordinatetypes(False)[axis] == "Spectral":
        return ChannelAxis("frequency", "Hz", values, widths, velocities_of(values, system.torecord()))
    if unit in METRES_PER_SECOND:
        return ChannelAxis("velocity", unit, values, widths, values * METRES_PER_SECOND[unit])
    if re.match(r"FDEP|FARADAY|RM$|PHI$|ROTATION", name.upper()) or re.match(r"rad[/. ]m", unit.lower()):
        return ChannelAxis("Faraday depth", unit or "rad/m2", values, widths)
    return ChannelAxis(name, "Hz" if unit in HERTZ else unit, values, widths)


def rest_frequency(coordinates: Record) -> float:
    """Return the rest frequency in CASA's record of coordinates in Hz, or 0 if it has none."""
    spectral = coordinate_of_kind(coordinates, "spectral")
    return float(spectral["restfreq"] * HERTZ.get(spectral["unit"], 1.0)) if spectral else 0.0


def velocities_of(frequencies: np.ndarray, coordinates: Record) -> np.ndarray | None:
    """Convert frequencies in Hz to velocities in m/s, or return None without a rest frequency.

    They are radio velocities, c (1 - ν/ν₀), unless the image was made in optical ones, c (ν₀/ν - 1).
    """
    rest = rest_frequency(coordinates)
    if not rest > 0 or not frequencies.all():
        return None
    is_optical = coordinate_of_kind(coordinates, "spectral").get("nativeType") == _OPTICAL
    return SPEED_OF_LIGHT * (rest / frequencies - 1 if is_optical else 1 - frequencies / rest)


def is_even(values: np.ndarray) -> bool:
    """Whether the values have equal steps."""
    line = np.linspace(values[0], values[-1], len(values))
    return len(values) < 3 or bool(np.abs(values - line).max() <= _EVEN_TOLERANCE * abs(line[1] - line[0]))


def channel_spacings(values: np.ndarray) -> np.ndarray:
    """Return each value's distance to its nearer neighbour, so that a gap is not taken for a wide channel."""
    steps = np.abs(np.diff(values))
    return np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])


def with_frequencies(coordinates: Record, frequencies: np.ndarray, width: float) -> Record:
    """Return CASA's coordinates with other frequencies, in Hz. `width` is the step if there is only one."""
    if not is_even(frequencies):
        with coordinate_tool(coordinates) as system:
            system.setspectral(frequencies={"value": frequencies, "unit": "Hz"})
            return system.torecord()
    key = next(key for key in coordinates if key.startswith("spectral"))
    step = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1) if len(frequencies) > 1 else width
    scale = HERTZ.get(coordinates[key]["unit"], 1.0)
    line = {"ctype": "FREQ", "crpix": 0.0, "crval": frequencies[0] / scale, "cdelt": step / scale, "pc": 1.0}
    spectral = {name: value for name, value in coordinates[key].items() if name != "tabular"}
    return {**coordinates, key: {**spectral, "wcs": line}}


def coordinate_of_kind(coordinates: Record, kind: str) -> Record:
    """Return the 'direction' or the 'spectral' part of CASA's coordinates, or {} if there is none."""
    return next((part for key, part in coordinates.items() if key.startswith(kind)), {})
