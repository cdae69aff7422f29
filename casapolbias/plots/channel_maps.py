"""Channel maps: a panel for each channel, with one view, one scale of colours and one key."""

from __future__ import annotations

import math
from typing import Sequence

from .canvas import Canvas
from .figure import add_axes, literal, saved_figure
from .map_figure import Scene, draw_colour_bar, draw_key, draw_layers, write_heading
from .panel import View, draw_bar, draw_beam, draw_label, label_sky

MOST_PANELS = 64
# In inches. The page grows where the panels would get too small for their labels.
_GRID_WIDTH, _GRID_GAP = 6.8, 0.05
_NARROWEST, _LOWEST, _HIGHEST = 1.5, 0.7, 6.0
_BARS_WIDTH, _BARS_RAISED = 2.5, 0.4  # of the key and the scale bar
_BEAMS_ALIKE = 0.02  # a relative difference that no reader could see


def _columns_for(count: int, view: View) -> int:
    """The number of panels side by side that makes the page about square."""
    return min(max(math.ceil(math.sqrt(count * view.tallness) - 0.2), 1), count)


def save_channel_maps(path: str, scenes: Sequence[Scene], title: str) -> None:
    """Write the page. The title of each scene's view names its channel."""
    view = scenes[0].view
    columns = _columns_for(len(scenes), view)
    rows = math.ceil(len(scenes) / columns)
    width = min(max(_GRID_WIDTH / columns, _NARROWEST), _HIGHEST / view.tallness)
    height = width * view.tallness
    # A panel too small to hold its channel's name has it above.
    is_small = width < _NARROWEST or height < _LOWEST
    across, down = max(width, _NARROWEST) + _GRID_GAP, height + (0.25 if is_small else _GRID_GAP)
    size = (columns * across - (across - width), rows * down - _GRID_GAP)
    one_beam = all(
        scene.view.beam and view.beam and view.beam.mismatch(scene.view.beam) < _BEAMS_ALIKE
        for scene in scenes
    )
    with saved_figure(path, size) as figure:
        page = add_axes(figure, 0, 0, *size)
        page.set_axis_off()
        for number, scene in enumerate(scenes):
            row, column = divmod(number, columns)
            axes = add_axes(figure, column * across, (rows - 1 - row) * down, width, height)
            is_labelled = (row, column) == (rows - 1, 0)
            label_sky(axes, scene.view, scene.tick_colour, is_labelled)
            image = draw_layers(Canvas(axes, scene.view), scene, columns)
            draw_label(axes, literal(scene.view.title), above=is_small)
            if is_labelled or not one_beam:
                draw_beam(axes, scene.view)
        if image:
            draw_colour_bar(page, image, scenes[0])
        # All panels have one scale, so the bars may stand under the page.
        with_vectors = next((scene for scene in scenes if scene.vectors), None)
        under = page
        if size[0] - width > _BARS_WIDTH:  # beside the labels of the lower left panel, and so higher up
            under = add_axes(figure, 0, _BARS_RAISED, size[0], size[1] - _BARS_RAISED)
            under.set_axis_off()
        if with_vectors:
            draw_key(Canvas(axes, view), with_vectors, under=under, columns=columns)
        if scenes[0].scale_bar:
            draw_bar(axes, "lower right", *scenes[0].scale_bar, width=2.0, under=under)
        write_heading(page, title, scenes[0].notes)
