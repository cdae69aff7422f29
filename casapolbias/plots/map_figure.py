"""Draws a map in colour with contours and vectors, alone or as a page of channel maps."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from .canvas import NOTES, Canvas
from .figure import (
    add_axes,
    display_unit,
    escape_text,
    new_page,
    size_in_points,
    wrap_title,
)
from .levels import Background, Contours, is_dark
from .scale_bar import ScaleBar
from .sky import (
    View,
    add_sky_axes,
    draw_bar,
    draw_beam,
    draw_colour_bar,
    draw_label,
    label_sky,
)
from .vectors import Vectors

_WIDTH, _HEIGHT = 4.65, 6.5  # inches, the most for the frame
_NOTE_CHARACTERS_PER_EM = 1.75  # how many characters of a note fit in a width of one font size
_FEWEST_NOTE_CHARACTERS = 30  # in a line
_SMALLEST_WITH_INSETS = (150, 75)  # points; the key and the scale bar of a smaller frame stand under it
_CONTOUR_BLUE, _CONTOUR_WIDTH = "#3b6ea5", 0.5
_SAMPLED_ACROSS = 100  # pixels of the user's image, to tell whether it is dark

MOST_PANELS = 64
# In inches. The page grows where the panels would get too small for their labels.
_GRID_WIDTH, _GRID_GAP = 6.8, 0.05
_NARROWEST, _LOWEST, _HIGHEST = 1.5, 0.7, 6.0
_BARS_WIDTH, _BARS_RAISED = 2.5, 0.4  # of the key and the scale bar
_BEAMS_ALIKE = 0.02  # a relative difference that no reader could see


@dataclass(frozen=True)
class Scene:
    """All that a map shows. An empty colour stands for one that suits the background."""

    view: View
    background: Background | None
    contours: Contours | None
    vectors: Vectors | None
    scale_bar: ScaleBar | None
    notes: Sequence[str]
    """The small print under the title."""
    contour_colour: str = ""
    vector_colour: str = ""

    @property
    def tick_colour(self) -> str:
        """A colour that shows on the background."""
        return "white" if self.background and self.background.is_dark() else "black"


def save_map(path: str, scene: Scene) -> None:
    """Write the map as a figure of its own."""
    width = min(_WIDTH, _HEIGHT / scene.view.height_to_width)
    size = (width, width * scene.view.height_to_width)
    with new_page(path, size) as figure:
        draw_map(Canvas(add_sky_axes(figure, scene.view, (0, 0, *size)), scene.view), scene)


def draw_map(canvas: Canvas, scene: Scene, with_colour_bar: bool = True) -> None:
    """Draw the map with its key, beam and heading. An Axes that keeps its coordinates keeps its limits."""
    axes = canvas.axes
    if not canvas.kept_grid:
        label_sky(axes, scene.view, scene.tick_colour)
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    image = _draw_layers(canvas, scene)
    axes.set(**limits)
    if scene.background and with_colour_bar:
        draw_colour_bar(axes, image, scene.background.label, scene.background.extend, scene.background.ticks)
    under = axes if (size_in_points(axes) < _SMALLEST_WITH_INSETS).any() else None
    if scene.vectors:
        _draw_key(canvas, scene, under)
    if scene.scale_bar:
        pixels, label = scene.scale_bar
        draw_bar(axes, "upper right", pixels * canvas.bar_scale, label, 2.0, under)
    draw_beam(axes, scene.view, canvas.matrix)
    _write_heading(axes, scene.view.title, scene.notes)


def _draw_layers(canvas: Canvas, scene: Scene, columns: int = 1) -> Any:
    """Draw the colours, contours and vectors of one of `columns` panels. Returns the image, if any."""
    axes, background, image = canvas.axes, scene.background, None
    dark = background.is_dark() if background else _shows_dark_image(axes)
    if background:
        values, extent = canvas.image(background.values, background.extent)
        options = {"aspect": axes.get_aspect(), "origin": "lower", "extent": extent}
        image = axes.imshow(values, cmap=background.colours, norm=background.norm, **options)
        if not canvas.kept_grid:
            axes.set_facecolor("0.85" if background.is_product else "#e4ebf3")  # other images are grey
    if scene.contours:
        if scene.contour_colour or (background.is_pale if background else not dark):
            _draw_contours(canvas, scene.contours, scene.contour_colour or _CONTOUR_BLUE, with_edge=False)
        else:
            _draw_contours(canvas, scene.contours, "white" if dark else "black", with_edge=True)
    if scene.vectors:
        dark = background.is_dark(scene.vectors.pixels) if background else dark
        colour = scene.vector_colour or ("white" if dark else "black")
        _draw_vectors(canvas, scene.vectors, colour, _vector_width(scene, columns))
    return image


def _draw_key(canvas: Canvas, scene: Scene, under: Any = None, columns: int = 1) -> None:
    """Draw a vector of a round value, in the corner or under the Axes `under`."""
    vectors = scene.vectors
    assert vectors is not None
    text = f"{'B' if vectors.bfield else 'E'} vectors"
    if vectors.scale != "uniform":
        factor, unit = (100.0, "%") if vectors.scale == "polf" else _key_unit(scene, vectors.key)
        text += f": {np.format_float_positional(vectors.key * factor, 3, fractional=False, trim='-')} {unit}"
    length = vectors.key * vectors.pixels_per_unit * canvas.bar_scale
    draw_bar(canvas.axes, "lower right", length, text, _vector_width(scene, columns), under)


def _key_unit(scene: Scene, level: float) -> tuple[float, str]:
    """The factor to the key's unit, and that unit: the colour bar's, if that shows an intensity."""
    if scene.background and scene.background.intensity_unit:
        unit, factor, text = scene.background.intensity_unit
        if to_background := scene.view.unit.factor_to(unit):
            return to_background * factor, text
    return display_unit(scene.view.unit, level)


def _write_heading(axes: Any, title: str, notes: Sequence[str]) -> None:
    """Write the title, and under it the notes in small print, after those of an earlier map."""
    small = next((text for text in axes.texts if text.get_gid() == NOTES), None) or axes.annotate(
        "", (0, 1), (0, 5), "axes fraction", "offset points", fontsize="small", va="bottom", gid=NOTES
    )
    points = size_in_points(axes)[0]
    width = max(int(_NOTE_CHARACTERS_PER_EM * points / small.get_fontsize()), _FEWEST_NOTE_CHARACTERS)
    lines = small.get_text().splitlines()
    for note in notes:
        # A formula holds no space, so it is never split.
        wrapped = textwrap.wrap(
            note, width + note.count("$") * 2, break_long_words=False, break_on_hyphens=False
        )
        lines += [] if set(wrapped) <= set(lines) else wrapped
    small.set_text("\n".join(lines))
    text = escape_text(wrap_title(title, points)) or axes.get_title("left")
    axes.set_title(text, loc="left", y=1, pad=10 + 1.4 * small.get_fontsize() * len(lines))


def _shows_dark_image(axes: Any) -> bool:
    if not axes.images:
        return False
    values = axes.images[-1].get_array()
    step = max(max(values.shape) // _SAMPLED_ACROSS, 1)
    red, green, blue, opacity = np.median(axes.images[-1].to_rgba(values[::step, ::step]), axis=(0, 1))
    return opacity > 0.5 and is_dark((red, green, blue))


def _draw_contours(canvas: Canvas, contours: Contours, colour: str, with_edge: bool) -> None:
    x, y = contours.extent.centres(contours.values.shape)
    if canvas.kept_grid:
        x, y = np.moveaxis(canvas.to_data(np.stack(np.meshgrid(x, y), axis=-1)), -1, 0)
    values = np.ma.masked_invalid(contours.values + 0 * x)  # x is NaN off the projection
    if not values.count():
        return
    levels = contours.levels[(contours.levels > values.min()) & (contours.levels < values.max())]
    if not len(levels):
        return
    styles = ["dashed" if level < 0 else "solid" for level in levels]
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    drawn = canvas.axes.contour(
        x, y, values, levels, colors=[colour], linewidths=_CONTOUR_WIDTH, linestyles=styles
    )
    if with_edge:
        # Before matplotlib 3.8, the contours are a list of collections.
        for lines in [drawn] if hasattr(drawn, "set_path_effects") else drawn.collections:
            lines.set_path_effects([_edge(colour, 2.6 * _CONTOUR_WIDTH)])


def _edge(colour: str, width: float) -> Any:
    """An outline of the opposite shade, which keeps a line visible on any colour."""
    return withStroke(linewidth=width, foreground="white" if is_dark(colour) else "black")


def _vector_width(scene: Scene, columns: int) -> float:
    """The width of the vectors in points, which is less where they are dense."""
    assert scene.vectors is not None
    return float(np.clip(55 * scene.vectors.step / max(scene.view.window.shape) / columns, 0.6, 1.2))


def _draw_vectors(canvas: Canvas, vectors: Vectors, colour: str, width: float) -> None:
    segments = canvas.to_data(vectors.segments)
    edge = _edge(colour, 1.5 * width)
    look: dict[str, Any] = {"colors": colour, "linewidths": width, "zorder": 3}
    cut = vectors.are_shortened
    canvas.axes.add_collection(LineCollection(list(segments[~cut]), path_effects=[edge], **look))
    if cut.any():
        canvas.axes.add_collection(LineCollection(list(segments[cut]), linestyles="dotted", **look))


def save_channel_maps(path: str, scenes: Sequence[Scene], title: str) -> None:
    """Write a panel for each scene, under one title and with one colour bar and key.

    The title of each scene's view names its channel.
    """
    view = scenes[0].view
    # So many columns make the page about square.
    columns = min(max(math.ceil(math.sqrt(len(scenes) * view.height_to_width) - 0.2), 1), len(scenes))
    rows = math.ceil(len(scenes) / columns)
    width = min(max(_GRID_WIDTH / columns, _NARROWEST), _HIGHEST / view.height_to_width)
    height = width * view.height_to_width
    # A panel too small to hold its channel's name has it above.
    is_small = width < _NARROWEST or height < _LOWEST
    across, down = max(width, _NARROWEST) + _GRID_GAP, height + (0.25 if is_small else _GRID_GAP)
    size = (columns * across - (across - width), rows * down - _GRID_GAP)
    one_beam = all(
        scene.view.beam and view.beam and view.beam.mismatch(scene.view.beam) < _BEAMS_ALIKE
        for scene in scenes
    )
    with new_page(path, size) as figure:
        page = add_axes(figure, 0, 0, *size)
        page.set_axis_off()
        for number, scene in enumerate(scenes):
            row, column = divmod(number, columns)
            axes = add_sky_axes(figure, view, (column * across, (rows - 1 - row) * down, width, height))
            is_labelled = (row, column) == (rows - 1, 0)
            label_sky(axes, scene.view, scene.tick_colour, is_labelled)
            image = _draw_layers(Canvas(axes, scene.view), scene, columns)
            draw_label(axes, escape_text(scene.view.title), above=is_small)
            if is_labelled or not one_beam:
                draw_beam(axes, scene.view)
        if background := scenes[0].background:
            draw_colour_bar(page, image, background.label, background.extend, background.ticks)
        # All panels have one scale, so the bars may stand under the page.
        with_vectors = next((scene for scene in scenes if scene.vectors), None)
        under = page
        if size[0] - width > _BARS_WIDTH:  # beside the labels of the lower left panel, and so higher up
            under = add_axes(figure, 0, _BARS_RAISED, size[0], size[1] - _BARS_RAISED)
            under.set_axis_off()
        if with_vectors:
            _draw_key(Canvas(axes, view), with_vectors, under=under, columns=columns)
        if scenes[0].scale_bar:
            draw_bar(axes, "lower right", *scenes[0].scale_bar, width=2.0, under=under)
        _write_heading(page, title, scenes[0].notes)
