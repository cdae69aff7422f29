"""What a map of polplot shows, read back from matplotlib's objects and from its table."""

import csv
import itertools
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredOffsetbox
from matplotlib.text import Text

from casapolbias import polplot, polplot_axes


def drawn(prefix="out", axes=None, **options):
    """`bars` maps the label of the key and of the scale bar to its length in pixels."""
    axes = axes or Figure().add_subplot()
    contours, contour = [], axes.contour

    def kept_contour(*arguments, **keywords):
        contours.append(contour(*arguments, **keywords))
        return contours[-1]

    axes.contour = kept_contour
    assert polplot_axes(axes, prefix, **options) is axes
    lines = [each for each in axes.collections if isinstance(each, LineCollection) and each.get_zorder() == 3]
    segments = np.reshape(lines[0].get_segments() if lines else [], (-1, 2, 2))
    boxes = [box.get_child().get_children() for box in axes.artists if isinstance(box, AnchoredOffsetbox)]
    image = axes.images[-1] if axes.images else None
    return SimpleNamespace(
        axes=axes,
        image=image,
        values=image and image.get_array().filled(np.nan),
        label=image and image.colorbar and image.colorbar.ax.get_ylabel(),
        contours=contours[0] if contours else None,
        vectors=lines[0] if lines else None,
        centres=segments.mean(axis=1),
        lengths=np.hypot(*(segments[:, 1] - segments[:, 0]).T),
        bars={box[1].get_text(): box[0].get_children()[0].get_xdata()[1] for box in boxes if len(box) == 2},
        title=axes.get_title("left"),
        notes=" ".join(text.get_text() for text in axes.texts).replace("\n", " "),
    )


def vector_table(prefix="out", **options):
    """The columns of numbers, with NaN for an empty cell, and the result's warnings."""
    result = polplot(prefix, tablefile="vectors.csv", overwrite=True, **options)
    with open("vectors.csv", newline="") as file:
        reader = csv.DictReader(file)
        rows, names = list(reader), set(reader.fieldnames) - {"frame", "unit", "bfield"}
    columns = {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}
    columns.update(x=columns["x"].astype(int), y=columns["y"].astype(int))
    return SimpleNamespace(**columns, warnings=result["warnings"], step=result["step"])


@contextmanager
def printed():
    """The last figure that is drawn within: its `figure`, its `page`, and its `texts` with their boxes.

    Texts are noted as they are drawn, since sky axes draw all their tick labels with one object.
    """
    last, draw_figure, draw_text = SimpleNamespace(texts=[]), Figure.draw, Text.draw

    def new_page(figure, renderer):
        last.figure, last.page, last.texts = figure, figure.bbox.frozen(), []
        draw_figure(figure, renderer)

    def noted(text, renderer):
        draw_text(text, renderer)
        if text.get_visible() and text.get_text().strip():
            last.texts.append((text.get_text(), Text.get_window_extent(text, renderer).frozen()))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "draw", new_page)
        patch.setattr(Text, "draw", noted)
        yield last


def page_of(prefix, plotfile="page.png", **options):
    """What `printed` gives of polplot, with its `result`, its `words` and its `panels` by their label."""
    with printed() as page, pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "casapolbias.plots.figure._DOTS_PER_INCH", 100
        )  # the same layout in a quarter of the pixels
        page.result = polplot(prefix, plotfile, overwrite=True, **options)
    page.words = " ".join(text for text, _ in page.texts).replace("\n", " ")
    page.panels = {axes.get_ylabel().replace("\n", " "): axes for axes in page.figure.axes}
    return page


def misprints(page):
    """The texts that leave the page, and the pairs that overlap."""
    outside = [
        text for text, box in page.texts if not all(page.page.contains(*at) for at in box.get_points())
    ]
    pairs = itertools.combinations(page.texts, 2)
    return outside + [(one, other) for (one, box), (other, second) in pairs if box.overlaps(second)]
