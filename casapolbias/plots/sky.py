"""A map on sky axes: its coordinates, its pixels, and its colour bar, beam and scale bar."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from astropy.coordinates import Angle
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Ellipse
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import block_diag

from ..arrays.beams import Beam, SkyGrid
from ..arrays.planes import Window
from ..arrays.units import Unit
from ..errors import PolbiasError
from ..io.sky import frame_name, local_matrices, to_pixels, to_world, wcs_of
from .figure import number_text, size_in_points, sky_tick_count, stacked_ticks

# Sky coordinates as a figure needs them: its axes, and directions on the map.

_SMALLEST_ABSOLUTE_FIELD = 1 / 3600  # degrees
# Each with its number in a degree, and the widest view in degrees that it serves.
_OFFSET_UNITS = (("mas", 3.6e6, 1 / 3600), ("arcsec", 3600, 0.1), ("arcmin", 60, 5.0), ("deg", 1, math.inf))
_SPAN_POINTS = 9  # along each side of a view
_NAMES = {
    "GALACTIC": ("Galactic longitude", "Galactic latitude"),
    "ECLIPTIC": ("Ecliptic longitude", "Ecliptic latitude"),
    "SUPERGAL": ("Supergalactic longitude", "Supergalactic latitude"),
}


def needs_offsets(grid: SkyGrid, window: Window) -> bool:
    """Whether the view is so narrow that its sky coordinates would differ only in far decimals."""
    return max(window.shape) * grid.pixel_area**0.5 <= _SMALLEST_ABSOLUTE_FIELD


def axes_of(grid: SkyGrid, window: Window, origin: tuple[float, float] | None) -> tuple[WCS, list[str]]:
    """The coordinates of a view and their labels: those of the sky, or offsets from the pixel `origin`."""
    names = _NAMES.get(grid.frame, ("Right ascension", "Declination"))
    if origin is None:
        return wcs_of(grid), [name if grid.frame in _NAMES else f"{name} ({grid.frame})" for name in names]
    side = max(window.shape) * grid.pixel_area**0.5
    unit, per_degree = next((unit, size) for unit, size, widest in _OFFSET_UNITS if side <= widest)
    offsets = WCS(naxis=2)
    offsets.wcs.crpix, offsets.wcs.cd = np.add(origin, 1), local_matrix(grid, origin) * per_degree
    return offsets, [f"{name} offset ({unit})" for name in names]


def coordinate_spans(axes: WCS, edges: Sequence[float]) -> list[tuple[float, str]]:
    """How far each coordinate runs within (left, right, bottom, top), and in what it is written.

    That is 'hours' or 'degrees' for a span in degrees, or 'plain' for offsets.
    """
    x, y = np.meshgrid(*(np.linspace(edges[n], edges[n + 1], _SPAN_POINTS) for n in (0, 2)))
    longitude, latitude = axes.wcs_pix2world(x.ravel(), y.ravel(), 0)
    if not axes.has_celestial:
        return [(float(np.ptp(each)), "plain") for each in (longitude, latitude)]
    on_sky = np.isfinite(longitude)
    if on_sky.sum() < 2:
        return [(360.0, "degrees"), (180.0, "degrees")]
    across = min(np.ptp(longitude[on_sky]), np.ptp((longitude[on_sky] + 180) % 360))
    kind = "hours" if axes.wcs.lngtyp == "RA" else "degrees"
    return [(float(across) or 360.0, kind), (float(np.ptp(latitude[on_sky])) or 180.0, "degrees")]


def position_text(grid: SkyGrid, pixel: tuple[float, float]) -> str:
    """The sky coordinates of a pixel (x, y), to a tenth of its size."""
    longitude, latitude = (Angle(value, "deg") for value in to_world(grid, np.array([pixel]))[0])
    digits = math.ceil(1 - math.log10(grid.pixel_area) / 2)
    if grid.frame in _NAMES:
        return f"{longitude.deg:.{max(digits, 1)}f}°, {latitude.deg:+.{max(digits, 1)}f}°".replace("-", "−")
    digits = max(digits - 3, 0)
    hours = longitude.to_string("hourangle", sep=":", precision=digits + 1, pad=True)
    degrees = latitude.to_string(sep=":", precision=digits, pad=True, alwayssign=True)
    return f"{hours} {degrees} ({grid.frame})".replace("-", "−")


def local_matrix(grid: SkyGrid, pixel: tuple[float, float]) -> np.ndarray:
    """What takes a small step (x, y) at a pixel to degrees (east, north). Off the sky, the grid's own."""
    return local_matrices(grid, np.array([pixel], float))[0]


def directions(grid: SkyGrid | None, pixels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Unit vectors in (x, y) at position angles, which run from each pixel's own north through east."""
    east, north = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    if grid is None:
        return np.stack([-east, north], axis=-1)
    # The wanted step is the mix of one along x and one along y that does not move across the vector.
    along_x, along_y = np.einsum("in,nij->jn", np.array([north, -east]), local_matrices(grid, pixels))
    return np.stack([-along_y, along_x], axis=-1) / np.hypot(along_x, along_y)[:, None]


# Maps on a regular lattice, and their resampling from one grid of pixels to another.

Conversion = Callable[[np.ndarray], np.ndarray]
"""Takes rows of pixel (x, y) on one grid to those of the same places on another; NaN where it has none."""

SAMPLES_ACROSS = 1400  # of a resampled map; a page's width at 200 dots per inch
_PER_PIXEL, _FEWEST_SAMPLES = 8, 300  # so that the edges of turned pixels look straight
_NODES = 33  # along each side, at which a conversion is worked out exactly
_LARGEST_ERROR = 0.01  # pixels, of the spline between the nodes


class Extent(NamedTuple):
    """The outer edges of a map, in the pixels of the axes on which it is drawn."""

    left: float
    right: float
    bottom: float
    top: float

    def centres(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row of a map (..., y, x) that fills the extent."""
        columns, rows = ((np.arange(count) + 0.5) / count for count in (shape[-1], shape[-2]))
        return self.left + columns * (self.right - self.left), self.bottom + rows * (self.top - self.bottom)

    def shape(self, across: int) -> tuple[int, int]:
        """The rows and columns of a lattice with this many samples along its longer side."""
        height, width = self.top - self.bottom, self.right - self.left
        rows, columns = (max(round(across * side / max(height, width)), 2) for side in (height, width))
        return rows, columns

    def indices(self, pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Places (x or y, ...) as fractional (row or column, ...) of a map that fills the extent."""
        rows = (pixels[1] - self.bottom) / (self.top - self.bottom) * shape[-2]
        columns = (pixels[0] - self.left) / (self.right - self.left) * shape[-1]
        return np.stack([rows, columns]) - 0.5


def samples_across(pixels: float, most: int = SAMPLES_ACROSS) -> int:
    """How many samples a resampled map needs to show this many pixels side by side."""
    return min(max(round(_PER_PIXEL * pixels), _FEWEST_SAMPLES), most)


def converted(convert: Conversion, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The converted place of each point of a lattice, as (x or y, row, column).

    A change of frame takes seconds for a million points. So a spline stands in, unless it misses the points
    between its nodes, as it does at the edge or the seam of a projection.
    """

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return convert(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).T.reshape(2, len(y), len(x))

    if min(len(columns), len(rows)) > _NODES:
        x, y = (np.linspace(each[0], each[-1], 2 * _NODES - 1) for each in (columns, rows))
        known = exact(x, y)
        if np.isfinite(known).all():
            splines = [RectBivariateSpline(y[::2], x[::2], part[::2, ::2]) for part in known]
            if np.abs([spline(y, x) for spline in splines] - known).max() < _LARGEST_ERROR:
                return np.array([spline(rows, columns) for spline in splines])
    return exact(columns, rows)


def sampled(values: np.ndarray, extent: Extent, pixels: np.ndarray, smooth: bool = False) -> np.ndarray:
    """A map (y, x) at places (x or y, ...): its nearest pixel, or bilinear if `smooth`. NaN outside it."""
    indices = extent.indices(pixels, values.shape)
    inside = np.all(
        [np.abs(n - (size - 1) / 2) <= size / 2 for n, size in zip(indices, values.shape)], axis=0
    )
    found = ndimage.map_coordinates(values, np.where(inside, indices, 0), order=int(smooth), mode="nearest")
    return np.where(inside, found, np.nan)


# One image on sky axes, with its colour bar, beam and scale bar.

# In points
_BAR_GAP, _BAR_WIDTH, _SHORTEST_BAR = 9, 11, 130  # of the colour bar
_POINTS_PER_CHARACTER = 5  # of its label
_INSET_HEIGHT = 30
_UNDER_FRAME = 5.5  # to the labels, so that they clear one at the very foot of the vertical axis
_UNDER_LABELS = 38  # from the frame to below its tick labels and its axis label


@dataclass(frozen=True)
class View:
    """Every `stride`-th pixel of a window of the products, and what labels it."""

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
        """The outer edges of a map of every `stride`-th pixel, each centred on its place."""
        rows, columns = self.window.sampled_shape(self.stride)
        left, bottom = self.window.x0 - self.stride / 2, self.window.y0 - self.stride / 2
        return Extent(left, left + columns * self.stride, bottom, bottom + rows * self.stride)

    @property
    def tallness(self) -> float:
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


def label_sky(axes: Any, view: View, tick_colour: str = "black", with_labels: bool = True) -> None:
    """Frame the view. The data coordinates of `axes` are pixels, and its `coords` are those of the sky."""
    axes.set(xlim=view.frame[:2], ylim=view.frame[2:], aspect=view.aspect)
    axes.set_autoscale_on(False)
    size = size_in_points(axes)
    if view.grid is None:
        axes.set(xlabel="x (pixels)" * with_labels, ylabel="y (pixels)" * with_labels)
        axes.tick_params(labelbottom=with_labels, labelleft=with_labels)
        for axis, pixels, points in zip((axes.xaxis, axes.yaxis), view.window.shape[::-1], size):
            count = sky_tick_count(pixels, points, "plain", axis is axes.xaxis)
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        return
    wcs, labels = axes_of(view.grid, view.window, view.origin)
    if isinstance(axes, WCSAxes):
        axes.reset_wcs(wcs)
    else:
        axes.coords = _overlay(axes, wcs).coords
    spans = coordinate_spans(wcs, view.frame)
    for number, (coordinate, label, (span, kind)) in enumerate(zip(axes.coords, labels, spans)):
        coordinate.set_axislabel(label if with_labels else " ")
        coordinate.set_ticks(number=sky_tick_count(span, size[number], kind, number == 0), color=tick_colour)
        coordinate.set_ticklabel(exclude_overlapping=True, pad=_UNDER_FRAME if number == 0 else None)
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


def colour_bar(axes: Any, image: Any, label: str, extend: str, ticks: Sequence[float] | None = None) -> None:
    """Put a colour bar to the right of the axes. It is as high as they, but high enough for its label."""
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
    ticks = stacked_ticks(inside, shares, max(size_in_points(axes)[1], shortest))
    numbers = FuncFormatter(lambda value, _: number_text(value))
    axes.figure.colorbar(image, cax=inset, label=label, extend=extend, ticks=ticks, format=numbers)
    inset.yaxis.set_minor_locator(NullLocator())


def draw_beam(axes: Any, view: View, matrix: np.ndarray | None = None) -> None:
    """Draw the beam's half-power ellipse at the lower left. `matrix` takes pixels to those of `axes`."""
    if view.beam and view.grid:
        beam = view.grid.in_pixels(view.beam)
        turn = Affine2D(None if matrix is None else block_diag(matrix, 1))
        box = AuxTransformBox(turn + axes.transData)
        box.add_artist(
            Ellipse((0, 0), beam.minor, beam.major, angle=math.degrees(beam.angle), color="0.3", lw=0)
        )
        _inset(axes, "lower left", box)


def draw_bar(axes: Any, corner: str, pixels: float, text: str, width: float, under: Any = None) -> None:
    """Draw a horizontal line of a length in pixels and a width in points, above its label.

    It stands in a corner of `axes`, or else below the labels of the Axes `under`.
    """
    sample = AuxTransformBox(axes.transData)
    sample.add_artist(Line2D([0, pixels], [0, 0], color="black", lw=width, solid_capstyle="butt"))
    label = TextArea(text, textprops={"fontsize": "small", "color": "black"})
    content = VPacker(children=[sample, label], align="center", pad=1, sep=4)
    _inset(under or axes, "under" if under else corner, content)


def draw_label(axes: Any, text: str, above: bool) -> None:
    """Name a panel in its upper left corner, or above that."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    look = {"va": "bottom"} if above else {"va": "top", "bbox": box}
    offset = (0, 3) if above else (6, -6)
    axes.annotate(text, (0, 1), offset, "axes fraction", "offset points", fontsize="small", zorder=5, **look)


def _inset(axes: Any, corner: str, content: Any) -> None:
    """Put a box into a corner, or 'under' the axes. A second one there stands beyond the first."""
    earlier = sum(artist.get_gid() == corner for artist in axes.artists) * _INSET_HEIGHT
    shift = earlier if corner.startswith("lower") else -earlier - _UNDER_LABELS * (corner == "under")
    place = axes.transAxes + ScaledTranslation(0, shift / 72, axes.figure.dpi_scale_trans)
    options: dict[str, Any] = (
        {"loc": "upper right", "borderpad": 0, "bbox_to_anchor": (1, 0)}
        if corner == "under"
        else {"loc": corner, "borderpad": 0.9, "bbox_to_anchor": (0, 0, 1, 1)}
    )
    box: Any = AnchoredOffsetbox(pad=0.35, child=content, bbox_transform=place, **options)
    box.patch.set(facecolor="white", edgecolor="0.5", linewidth=0.5)
    box.set(gid=corner)
    axes.add_artist(box)


# Where the products' pixels lie on an Axes: one to one, or by the coordinates that it already has.

NOTES = "notes"
"""The gid of the small print above a map, by which an Axes is known to hold one."""
_FIX = "Give an empty Axes, or a WCSAxes of an image with sky coordinates."
_EDGE_POINTS = 65  # along each side, to find where a map lies on other axes
# The grid of each Axes that holds one of our maps. A plain Axes, or one in offsets, cannot tell it.
_GRIDS: WeakKeyDictionary[Any, SkyGrid | None] = WeakKeyDictionary()


class Canvas:
    """An Axes whose data coordinates are the pixels of the products."""

    def __init__(self, axes: Any, view: View) -> None:
        self.axes, self.view = axes, view

    def place(self, pixels: np.ndarray) -> np.ndarray:
        """From rows of the products' (x, y) to data coordinates."""
        return pixels

    def lattice(self, columns: np.ndarray, rows: np.ndarray) -> Any:
        """The x and the y of a lattice of the products, as `Axes.contour` takes them."""
        return columns, rows

    def image(self, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
        """A map (y, x) with its edges in the products' pixels, as `Axes.imshow` takes it."""
        return values, extent

    @property
    def matrix(self) -> np.ndarray:
        """What takes a small step (x, y) in the middle of the view to data coordinates."""
        return np.eye(2)

    @property
    def bar_scale(self) -> float:
        """The length of a horizontal bar that spans the same angle as one of the products' pixels in x."""
        return 1.0


class KeptCanvas(Canvas):
    """An Axes that keeps the coordinates of what it already shows."""

    def __init__(self, axes: Any, view: View, grid: SkyGrid) -> None:
        super().__init__(axes, view)
        own = _GRIDS.get(axes)
        self.is_ours = own is not None
        """Whether the coordinates are those of an earlier map of ours."""
        self._wcs: Any = wcs_of(own) if own else getattr(axes, "wcs", None)
        if not (isinstance(self._wcs, WCS) and self._wcs.has_celestial):
            raise PolbiasError(
                f"axes already shows something, but has no sky coordinates to place it by. {_FIX}"
            )
        self._grid, self._frame = grid, frame_name(wcs_to_celestial_frame(self._wcs))
        if own:
            self._to_world = lambda pixels: to_world(own, pixels)
            self._to_data = lambda world: self._wcs.wcs_world2pix(world, 0)
            return
        order = {each.coord_type: each.coord_index for each in axes.coords if each.coord_index is not None}
        if order.keys() != {"longitude", "latitude"}:
            raise PolbiasError(f"axes shows another slice of a cube than the sky. {_FIX}")
        columns = [order["longitude"], order["latitude"]]
        to_data = axes.get_transform("world") - axes.transData
        self._to_world = lambda pixels: to_data.inverted().transform(pixels)[:, columns]
        self._to_data = lambda world: to_data.transform(world[:, columns])

    def place(self, pixels: np.ndarray) -> np.ndarray:
        """From rows of the products' (x, y) to data coordinates."""
        return np.asarray(self._to_data(to_world(self._grid, pixels, self._frame)))

    def lattice(self, columns: np.ndarray, rows: np.ndarray) -> Any:
        """The x and the y of a lattice of the products, as `Axes.contour` takes them."""
        return converted(self.place, columns, rows)

    def image(self, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
        """A map (y, x) resampled to the data coordinates, with its edges there."""
        x, y = self.lattice(*(np.linspace(*ends, _EDGE_POINTS) for ends in (extent[:2], extent[2:])))
        there = Extent(np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y))
        places = converted(self._in_products, *there.centres(there.shape(samples_across(max(values.shape)))))
        return sampled(values, extent, places), there

    @property
    def matrix(self) -> np.ndarray:
        """What takes a small step (x, y) in the middle of the view to data coordinates."""
        ends = self.place(self.view.middle + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]))
        return np.array(ends[:2] - ends[2:]).T

    @property
    def bar_scale(self) -> float:
        """The length of a horizontal bar that spans the same angle as one of the products' pixels in x."""
        step = local_matrix(self._grid, self.view.middle) @ np.linalg.inv(self.matrix)[:, 0]
        return float(self.view.pixel_width / np.hypot(*step))

    @property
    def shows_view(self) -> bool:
        """Whether any part of the view lies within the limits of the Axes."""
        frame = self.view.frame
        left, right = sorted(self.axes.get_xlim())
        bottom, top = sorted(self.axes.get_ylim())
        x, y = self.lattice(*frame.centres((_EDGE_POINTS, _EDGE_POINTS)))
        [(column, row)] = self._in_products(np.array([[left + right, bottom + top]]) / 2)
        is_inside = frame.left < column < frame.right and frame.bottom < row < frame.top
        return bool(is_inside or np.any((left < x) & (x < right) & (bottom < y) & (y < top)))

    def _in_products(self, places: np.ndarray) -> np.ndarray:
        return to_pixels(self._grid, self._to_world(places), self._frame)


def canvas_of(axes: Any, view: View) -> Canvas:
    """The way to draw a view on a user's Axes. One that shows something on the sky keeps its coordinates."""
    if not any(text.get_gid() == NOTES for text in axes.texts):  # it has been cleared since
        _GRIDS.pop(axes, None)
    is_ours = axes in _GRIDS
    if (
        not axes.has_data()
        or not (is_ours or isinstance(axes, WCSAxes))
        or (is_ours and not (_GRIDS[axes] or view.grid))
    ):
        _GRIDS[axes] = view.grid
        return Canvas(axes, view)
    if view.grid is None:
        raise PolbiasError(
            "The products have no sky coordinates to place them on what axes shows. Give an empty Axes."
        )
    canvas = KeptCanvas(axes, view, view.grid)
    if not (np.isfinite(canvas.matrix).all() and canvas.shows_view):
        raise PolbiasError("The map lies outside of what axes already shows. Check the coordinates of both.")
    return canvas
