"""The figure for a paper: a map in colour, contours, and vectors."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from .background import Background, is_dark
from .canvas import NOTES, Canvas, KeptCanvas
from .contours import Contours
from .figure import add_axes, literal, readable, saved_figure, wrapped_title
from .panel import View, colour_bar, draw_bar, draw_beam, label_sky
from .scale_bar import ScaleBar
from .ticks import size_in_points
from .vectors import Vectors
from .world import position_text

_WIDTH, _HEIGHT = 4.65, 6.5  # inches, the most for the frame
_NOTE_CHARACTERS_PER_POINT = 1.75  # how many characters of a note fit in a width of one font size
_FEWEST_NOTE_CHARACTERS = 30  # in a line
_SMALLEST_WITH_INSETS = (150, 75)  # points; the key and the scale bar of a smaller frame stand under it
_SAMPLED_ACROSS = 100  # pixels of the user's image, to tell whether it is dark


@dataclass(frozen=True)
class Scene:
    """All that a map shows. An empty colour stands for one that suits the background."""

    view: View
    background: Background | None
    contours: Contours | None
    vectors: Vectors | None
    scale_bar: ScaleBar | None
    notes: Sequence[str]
    """What a caption would need."""
    contour_colour: str = ""
    vector_colour: str = ""

    @property
    def tick_colour(self) -> str:
        """One that shows on the background."""
        return "white" if self.background and self.background.is_dark() else "black"


def origin_note(view: View) -> str:
    """The note that says where offsets count from, if the axes have them."""
    return f"Offsets from {position_text(view.grid, view.origin)}" if view.grid and view.origin else ""


def save_map(path: str, scene: Scene) -> None:
    """Write the map as a figure of its own."""
    width = min(_WIDTH, _HEIGHT / scene.view.tallness)
    size = (width, width * scene.view.tallness)
    with saved_figure(path, size) as figure:
        draw_map(Canvas(add_axes(figure, 0, 0, *size), scene.view), scene)


def draw_map(canvas: Canvas, scene: Scene, with_colour_bar: bool = True) -> None:
    """Draw the map. An Axes that keeps its coordinates keeps its limits and labels too."""
    axes = canvas.axes
    if not isinstance(canvas, KeptCanvas):
        label_sky(axes, scene.view, scene.tick_colour)
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    image = draw_layers(canvas, scene)
    axes.set(**limits)
    if image and with_colour_bar:
        draw_colour_bar(axes, image, scene)
    under = axes if (size_in_points(axes) < _SMALLEST_WITH_INSETS).any() else None
    if scene.vectors:
        draw_key(canvas, scene, under)
    if scene.scale_bar:
        pixels, label = scene.scale_bar
        draw_bar(axes, "upper right", pixels * canvas.bar_scale, label, 2.0, under)
    draw_beam(axes, scene.view, canvas.matrix)
    write_heading(axes, scene.view.title, scene.notes)


def draw_layers(canvas: Canvas, scene: Scene, columns: int = 1) -> Any:
    """Draw the colours, contours and vectors of one of `columns` panels. Returns the image, if any."""
    axes, background, image = canvas.axes, scene.background, None
    dark = background.is_dark() if background else _shows_dark_image(axes)
    if background:
        values, extent = canvas.image(background.values, background.extent)
        options = {"aspect": axes.get_aspect(), "origin": "lower", "extent": extent}
        image = axes.imshow(values, background.colours, background.norm, **options)
        if not isinstance(canvas, KeptCanvas):
            axes.set_facecolor("0.85" if background.is_product else "#e4ebf3")  # other images are grey
    if scene.contours:
        _draw_contours(canvas, scene.contours, scene.contour_colour or ("0.75" if dark else "#3b6ea5"))
    if scene.vectors:
        dark = background.is_dark(scene.vectors.pixels) if background else dark
        colour = scene.vector_colour or ("white" if dark else "black")
        _draw_vectors(canvas, scene.vectors, colour, _vector_width(scene, columns))
    return image


def draw_colour_bar(axes: Any, image: Any, scene: Scene) -> None:
    """Put the bar of the scene's background beside the axes."""
    assert scene.background is not None
    colour_bar(axes, image, scene.background.label, scene.background.extend, scene.background.ticks)


def draw_key(canvas: Canvas, scene: Scene, under: Any = None, columns: int = 1) -> None:
    """Draw a vector of a round value, in the corner or under the Axes `under`."""
    vectors = scene.vectors
    assert vectors is not None
    text = f"{'B' if vectors.bfield else 'E'} vectors"
    if vectors.scale != "uniform":
        factor, unit = (100.0, "%") if vectors.scale == "polf" else readable(scene.view.unit, vectors.key)
        text += f": {vectors.key * factor:.3g} {unit}"
    length = vectors.key * vectors.pixels_per_unit * canvas.bar_scale
    draw_bar(canvas.axes, "lower right", length, text, _vector_width(scene, columns), under)


def write_heading(axes: Any, title: str, notes: Sequence[str]) -> None:
    """Write the title, and under it the notes in small print, after those of an earlier map."""
    small = next((text for text in axes.texts if text.get_gid() == NOTES), None) or axes.annotate(
        "", (0, 1), (0, 5), "axes fraction", "offset points", fontsize="small", va="bottom", gid=NOTES
    )
    points = size_in_points(axes)[0]
    width = max(int(_NOTE_CHARACTERS_PER_POINT * points / small.get_fontsize()), _FEWEST_NOTE_CHARACTERS)
    lines = small.get_text().splitlines()
    for note in notes:
        # A formula holds no space, so it is never split.
        wrapped = textwrap.wrap(
            note, width + note.count("$") * 2, break_long_words=False, break_on_hyphens=False
        )
        lines += [] if set(wrapped) <= set(lines) else wrapped
    small.set_text("\n".join(lines))
    text = literal(wrapped_title(title, points)) or axes.get_title("left")
    axes.set_title(text, loc="left", y=1, pad=10 + 1.4 * small.get_fontsize() * len(lines))


def _shows_dark_image(axes: Any) -> bool:
    if not axes.images:
        return False
    values = axes.images[-1].get_array()
    step = max(max(values.shape) // _SAMPLED_ACROSS, 1)
    red, green, blue, opacity = np.median(axes.images[-1].to_rgba(values[::step, ::step]), axis=(0, 1))
    return opacity > 0.5 and is_dark((red, green, blue))


def _draw_contours(canvas: Canvas, contours: Contours, colour: str) -> None:
    x, y = canvas.lattice(*contours.extent.centres(contours.values.shape))
    values = np.ma.masked_invalid(contours.values + 0 * x)  # x is NaN off the projection
    levels = (
        contours.levels[(contours.levels > values.min()) & (contours.levels < values.max())]
        if values.count()
        else []
    )
    if len(levels):
        styles = ["dashed" if level < 0 else "solid" for level in levels]
        x, y = np.nan_to_num(x), np.nan_to_num(y)
        canvas.axes.contour(x, y, values, levels, colors=[colour], linewidths=0.5, linestyles=styles)


def _vector_width(scene: Scene, columns: int) -> float:
    """In points: thinner where the vectors are dense."""
    assert scene.vectors is not None
    return float(np.clip(55 * scene.vectors.step / max(scene.view.window.shape) / columns, 0.6, 1.2))


def _draw_vectors(canvas: Canvas, vectors: Vectors, colour: str, width: float) -> None:
    segments = canvas.place(vectors.segments.reshape(-1, 2)).reshape(-1, 2, 2)
    # An edge of the opposite shade keeps a vector visible on any colour.
    edge = withStroke(linewidth=1.5 * width, foreground="white" if is_dark(colour) else "black")
    look: dict[str, Any] = {"colors": colour, "linewidths": width, "zorder": 3}
    cut = vectors.are_shortened
    canvas.axes.add_collection(LineCollection(list(segments[~cut]), path_effects=[edge], **look))
    if cut.any():
        canvas.axes.add_collection(LineCollection(list(segments[cut]), linestyles="dotted", **look))
