"""The frame of a map: its view, sky coordinates and ticks, and its colour bar, beam and scale bar."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Sequence

import numpy as np
from astropy.coordinates import Angle
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Ellipse
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation
from scipy.linalg import block_diag

from ..arrays.beams import Beam, SkyGrid
from ..arrays.planes import Window
from ..arrays.units import Unit
from ..io.sky import local_matrices, to_world, wcs_of
from .figure import add_axes, font_size, number_text, size_in_points, thin_ticks
from .reprojection import Extent

_SMALLEST_ABSOLUTE_FIELD = 1 / 3600  # degrees
# Each unit, how many make a degree, and the widest view in degrees that uses it
_OFFSET_UNITS = (("mas", 3.6e6, 1 / 3600), ("arcsec", 3600, 0.1), ("arcmin", 60, 5.0), ("deg", 1, math.inf))
_NAMES = {
    "GALACTIC": ("Galactic longitude", "Galactic latitude"),
    "ECLIPTIC": ("Ecliptic longitude", "Ecliptic latitude"),
    "SUPERGAL": ("Supergalactic longitude", "Supergalactic latitude"),
}

# Sizes in points
_BAR_GAP, _BAR_WIDTH, _SHORTEST_BAR = 9, 11, 130  # of the colour bar
_POINTS_PER_CHARACTER = 5  # of its label
_INSET_HEIGHT = 30
_UNDER_FRAME = 5.5  # to the labels, so that they clear one at the very foot of the vertical axis
_UNDER_LABELS = 38  # from the frame to below its tick labels and its axis label

_MOST_TICKS = 5
# The room that astropy must be given for each tick, in sizes of the font. It rounds their step down by up to
# a third, and of labels that collide it may drop the only one that gives the hours and minutes.
_ROOM_OF_SKY_LABEL, _ROOM_OF_NUMBER, _ROOM_OF_LINE = 7.5, 4.0, 2.2


def needs_offsets(grid: SkyGrid, window: Window) -> bool:
    """Whether the view is so narrow that its sky coordinates would differ only in far decimals."""
    return max(window.shape) * grid.pixel_area**0.5 <= _SMALLEST_ABSOLUTE_FIELD


def _axis_coordinates(
    grid: SkyGrid, window: Window, origin: tuple[float, float] | None
) -> tuple[WCS, list[str]]:
    """Return the WCS and the two labels of the axes: sky coordinates, or offsets from the pixel `origin`."""
    names = _NAMES.get(grid.frame, ("Right ascension", "Declination"))
    if origin is None:
        return wcs_of(grid), [name if grid.frame in _NAMES else f"{name} ({grid.frame})" for name in names]
    side = max(window.shape) * grid.pixel_area**0.5
    unit, per_degree = next((unit, size) for unit, size, widest in _OFFSET_UNITS if side <= widest)
    offsets = WCS(naxis=2)
    offsets.wcs.crpix, offsets.wcs.cd = np.add(origin, 1), local_matrix(grid, origin) * per_degree
    return offsets, [f"{name} offset ({unit})" for name in names]


def position_text(grid: SkyGrid, pixel: tuple[float, float]) -> str:
    """Format the sky coordinates of a pixel (x, y), to a tenth of its size."""
    longitude, latitude = (Angle(value, "deg") for value in to_world(grid, np.array([pixel]))[0])
    digits = math.ceil(1 - math.log10(grid.pixel_area) / 2)
    if grid.frame in _NAMES:
        return f"{longitude.deg:.{max(digits, 1)}f}°, {latitude.deg:+.{max(digits, 1)}f}°".replace("-", "−")
    digits = max(digits - 3, 0)
    hours = longitude.to_string("hourangle", sep=":", precision=digits + 1, pad=True)
    degrees = latitude.to_string(sep=":", precision=digits, pad=True, alwayssign=True)
    return f"{hours} {degrees} ({grid.frame})".replace("-", "−")


def local_matrix(grid: SkyGrid, pixel: tuple[float, float]) -> np.ndarray:
    """Return the 2 × 2 matrix from a small step (x, y) at a pixel to degrees (east, north)."""
    return local_matrices(grid, np.array([pixel], float))[0]


def pixel_directions(grid: SkyGrid | None, pixels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return unit vectors (n, 2) in (x, y), for pixels (n, 2) and their position angles in degrees.

    Each angle runs from north at its own pixel through east. Without a grid, north is up and east is left.
    """
    east, north = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    if grid is None:
        return np.stack([-east, north], axis=-1)
    # The wanted step is the mix of one along x and one along y that does not move across the vector.
    along_x, along_y = np.einsum("in,nij->jn", np.array([north, -east]), local_matrices(grid, pixels))
    return np.stack([-along_y, along_x], axis=-1) / np.hypot(along_x, along_y)[:, None]


@dataclass(frozen=True)
class View:
    """The part of the products that a map shows: every `stride`-th pixel of a window."""

    window: Window
    stride: int
    grid: SkyGrid | None
    beam: Beam | None
    unit: Unit
    title: str
    origin: tuple[float, float] | None = None
    """The pixel (x, y) from which the axes give offsets; None for sky coordinates."""

    @property
    def middle(self) -> tuple[float, float]:
        """The pixel (x, y) in the middle."""
        return (self.window.x0 + self.window.x1 - 1) / 2, (self.window.y0 + self.window.y1 - 1) / 2

    @property
    def frame(self) -> Extent:
        """The outer edges of the window."""
        y0, y1, x0, x1 = (edge - 0.5 for edge in self.window)
        return Extent(x0, x1, y0, y1)

    @property
    def extent(self) -> Extent:
        """The outer edges of the thinned map, whose cells are centred on the pixels that they show."""
        rows, columns = self.window.sampled_shape(self.stride)
        left, bottom = self.window.x0 - self.stride / 2, self.window.y0 - self.stride / 2
        return Extent(left, left + columns * self.stride, bottom, bottom + rows * self.stride)

    @property
    def height_to_width(self) -> float:
        """The height of the view over its width, on the sky."""
        return self.aspect * self.window.shape[0] / self.window.shape[1]

    @property
    def aspect(self) -> float:
        """The height of a pixel over its width, on the sky."""
        width, height = np.hypot(*self.grid.matrix) if self.grid else (1, 1)
        return float(height / width)

    @property
    def pixel_width(self) -> float:
        """The angle in degrees that one pixel spans along x, in the middle of the view; NaN if unknown."""
        return float(np.hypot(*local_matrix(self.grid, self.middle)[:, 0])) if self.grid else math.nan


def add_sky_axes(figure: Any, view: View, place: Sequence[float]) -> Any:
    """Add axes for a view at (left, bottom, width, height) in inches: a WCSAxes, if it lies on the sky."""
    return add_axes(figure, *place, projection=view.grid and wcs_of(view.grid))


def label_sky(axes: Any, view: View, tick_colour: str = "black", with_labels: bool = True) -> None:
    """Set the limits, ticks and labels of a plain Axes or a WCSAxes to those of the view.

    Afterwards its data coordinates are the pixels of the products, and `axes.coords` holds the sky
    coordinates.
    """
    axes.set(xlim=view.frame[:2], ylim=view.frame[2:], aspect=view.aspect)
    axes.set_autoscale_on(False)
    room = (_ROOM_OF_SKY_LABEL if view.grid and not view.origin else _ROOM_OF_NUMBER, _ROOM_OF_LINE)
    counts = np.clip(size_in_points(axes) / font_size() / room, 1, _MOST_TICKS).astype(int).tolist()
    if view.grid is None:
        if with_labels:
            axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        axes.tick_params(labelbottom=with_labels, labelleft=with_labels)
        for axis, count in zip((axes.xaxis, axes.yaxis), counts):
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        return
    wcs, labels = _axis_coordinates(view.grid, view.window, view.origin)
    if isinstance(axes, WCSAxes):
        axes.reset_wcs(wcs)
    else:
        axes.coords = _overlay(axes, wcs).coords
    for coordinate, label, count, pad in zip(axes.coords, labels, counts, (_UNDER_FRAME, None)):
        coordinate.set_axislabel(label if with_labels else " ")
        coordinate.set_ticks(number=count, color=tick_colour)
        coordinate.set_ticklabel(exclude_overlapping=True, pad=pad)
        coordinate.set_ticklabel_visible(with_labels)
    axes.set(xlim=view.frame[:2], ylim=view.frame[2:])


def _overlay(axes: Any, wcs: Any) -> WCSAxes:
    """A plain Axes cannot become a WCSAxes, so a transparent one on top of it carries the ticks."""
    overlay = WCSAxes(axes.figure, [0, 0, 1, 1], wcs=wcs, sharex=axes, sharey=axes, zorder=4)
    overlay.patch.set_visible(False)
    overlay.set_axes_locator(lambda *_: axes.get_position())
    axes.add_child_axes(overlay)
    axes.xaxis.set_visible(False)
    axes.yaxis.set_visible(False)
    return overlay


def draw_colour_bar(
    axes: Any, image: Any, label: str, extend: str, ticks: Sequence[float] | None = None
) -> None:
    """Put a colour bar to the right of the axes, as high as they are or as its label needs.

    Of the `ticks`, which default to round numbers, those that would collide are left out.
    """
    shortest = max(_SHORTEST_BAR, _POINTS_PER_CHARACTER * len(label))

    def place(*_: Any) -> Bbox:
        to_display, point = axes.figure.transSubfigure, axes.figure.dpi / 72
        frame = axes.get_position().transformed(to_display)
        height = max(frame.height, shortest * point)
        bar = Bbox.from_bounds(frame.x1 + _BAR_GAP * point, frame.y1 - height, _BAR_WIDTH * point, height)
        return bar.transformed(to_display.inverted())

    inset, norm = axes.inset_axes([1, 0, 1, 1]), image.norm
    inset.set_axes_locator(place)
    if ticks is None:
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(norm.vmin, norm.vmax)
    inside = [tick for tick in ticks if norm.vmin <= tick <= norm.vmax]
    shares = np.asarray(norm(np.array(inside, float))).tolist()
    ticks = thin_ticks(inside, shares, max(size_in_points(axes)[1], shortest))
    numbers = FuncFormatter(lambda value, _: number_text(value))
    axes.figure.colorbar(image, cax=inset, label=label, extend=extend, ticks=ticks, format=numbers)
    inset.yaxis.set_minor_locator(NullLocator())


def draw_beam(axes: Any, view: View, matrix: np.ndarray | None = None) -> None:
    """Draw the beam's half-power ellipse at the lower left.

    `matrix` converts a step in the products' pixels to data coordinates, if these differ. astropy's
    `add_beam` would refuse axes in offsets, and misdraw the beam on oblong pixels.
    """
    if view.beam and view.grid:
        beam = view.grid.in_pixels(view.beam)
        turn = Affine2D(None if matrix is None else block_diag(matrix, 1))
        box = AuxTransformBox(turn + axes.transData)
        box.add_artist(
            Ellipse((0, 0), beam.minor, beam.major, angle=math.degrees(beam.angle), color="0.3", lw=0)
        )
        _inset(axes, "lower left", box)


def draw_bar(axes: Any, corner: str, pixels: float, text: str, width: float, under: Any = None) -> None:
    """Draw a labelled horizontal line, `pixels` long in data coordinates and `width` points wide.

    It stands in a corner of `axes`, or below the labels of the Axes `under` if that is given.
    """
    sample = AuxTransformBox(axes.transData)
    sample.add_artist(Line2D([0, pixels], [0, 0], color="black", lw=width, solid_capstyle="butt"))
    label = TextArea(text, textprops={"fontsize": "small", "color": "black"})
    content = VPacker(children=[sample, label], align="center", pad=1, sep=4)
    _inset(under or axes, "under" if under else corner, content)


def draw_label(axes: Any, text: str, above: bool) -> None:
    """Name a panel inside its upper left corner, or above it."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    look = {"va": "bottom"} if above else {"va": "top", "bbox": box}
    offset = (0, 3) if above else (6, -6)
    axes.annotate(text, (0, 1), offset, "axes fraction", "offset points", fontsize="small", zorder=5, **look)


def _inset(axes: Any, corner: str, content: Any) -> None:
    """Put a box into a corner, or 'under' the axes. A second box in one place is stacked on the first."""
    earlier = sum(artist.get_gid() == corner for artist in axes.artists) * _INSET_HEIGHT
    shift = earlier if corner.startswith("lower") else -earlier
    options: dict[str, Any] = {"loc": corner, "borderpad": 0.9, "bbox_to_anchor": (0, 0, 1, 1)}
    if corner == "under":
        shift -= _UNDER_LABELS
        options = {"loc": "upper right", "borderpad": 0, "bbox_to_anchor": (1, 0)}
    place = axes.transAxes + ScaledTranslation(0, shift / 72, axes.figure.dpi_scale_trans)
    box: Any = AnchoredOffsetbox(pad=0.35, child=content, bbox_transform=place, **options)
    box.patch.set(facecolor="white", edgecolor="0.5", linewidth=0.5)
    box.set(gid=corner)
    axes.add_artist(box)
