"""One image on sky axes, with its colour bar, beam and scale bar."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Sequence

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Ellipse
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation
from scipy.linalg import block_diag

from ..imaging.sky import Beam, SkyGrid
from ..imaging.units import Unit
from ..imaging.window import Window
from .figure import number_text
from .raster import Extent
from .ticks import size_in_points, sky_tick_count, stacked_ticks
from .world import axes_of, coordinate_spans, local_matrix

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
