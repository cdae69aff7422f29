"""The page that shows whether the bias is gone: the map before and after, and histograms of blank sky."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from .figure import (
    add_axes,
    display_unit,
    escape_text,
    new_page,
    with_unit,
    wrap_title,
)
from .sky import (
    View,
    add_sky_axes,
    draw_beam,
    draw_colour_bar,
    label_sky,
)

_RANGE = 5.0  # σ
# In inches
_CHECK_WIDTH, _CHECK_GAP, _HIGHEST_MAP, _HISTOGRAM = 6.6, 0.2, 4.0, 2.0
_UNDER_MAPS, _WITH_COLOUR_BAR = 0.7, 2.1  # from the histogram to the maps' bottom, and at least to their top


def save_check_page(
    path: str, view: View, maps: dict[str, np.ndarray], sigma: np.ndarray, blank: np.ndarray
) -> None:
    """Write the check page.

    `maps` holds the uncorrected and then the corrected intensity, by their titles. `sigma` is the noise, and
    `blank` marks blank sky. All are (y, x) at the pixels of the view.
    """
    before = next(iter(maps.values()))
    levels = _RANGE * sigma if np.isfinite(sigma).any() else before * 3
    limit = float(np.nanmedian(levels)) if np.isfinite(levels).any() else 1.0
    factor, unit = display_unit(view.unit, limit)
    slot = (_CHECK_WIDTH - _CHECK_GAP) / 2
    width = min(slot, _HIGHEST_MAP / view.height_to_width)
    height = width * view.height_to_width
    top = _HISTOGRAM + max(height + _UNDER_MAPS, _WITH_COLOUR_BAR)
    norm = Normalize(-limit * factor, limit * factor)
    with new_page(path, (_CHECK_WIDTH, top)) as figure:
        for column, (title, values) in enumerate(maps.items()):
            left = column * (slot + _CHECK_GAP) + (slot - width) / 2
            axes = add_sky_axes(figure, view, (left, top - height, width, height))
            label_sky(axes, view, with_labels=not column)  # those of two maps would run into each other
            image = axes.imshow(
                values * factor,
                cmap="RdBu_r",
                norm=norm,
                aspect=view.aspect,
                origin="lower",
                extent=view.extent,
            )
            axes.set_facecolor("0.85")
            axes.set_title(title, fontsize=10, y=1, pad=8)
            draw_beam(axes, view)
        draw_colour_bar(axes, image, with_unit("Polarised intensity", unit), "both")
        samples = {
            title: (values / sigma)[blank & np.isfinite(values / sigma)] for title, values in maps.items()
        }
        _draw_histograms(add_axes(figure, 0, 0, _CHECK_WIDTH, _HISTOGRAM), samples)
        figure.suptitle(escape_text(wrap_title(view.title, 72 * _CHECK_WIDTH)), y=1 + 0.4 / top, va="bottom")


def _draw_histograms(axes: Any, samples: dict[str, np.ndarray]) -> None:
    corrected = list(samples.values())[-1]
    if not all(values.size > 1 and values.std() > 0 for values in samples.values()):
        axes.text(0.5, 0.5, "There is no blank sky here to check the correction on.", ha="center")
        axes.set_axis_off()
        return
    edges = np.linspace(-_RANGE, _RANGE, 81)
    for (title, values), colour in zip(samples.items(), ("#c44e3f", "#2b6ca3")):
        density = np.histogram(values, edges)[0] / values.size / (edges[1] - edges[0])
        label = f"{title}: mean {values.mean():+.2f} σ, rms {values.std():.2f} σ".replace("-0", "−0")
        axes.stairs(density, edges, color=colour, linewidth=1.3, label=label)
    width = float(corrected.std())
    gaussian = np.exp(-((edges / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))
    axes.plot(edges, gaussian, "k--", linewidth=0.9, label="Gaussian of that rms about zero")
    axes.set(xlabel="Polarised intensity of blank sky / σ", ylabel="Density", xlim=(-_RANGE, _RANGE))
    axes.set_ylim(top=1.35 * axes.get_ylim()[1])  # room for the legend
    axes.legend(frameon=False, loc="upper left")
