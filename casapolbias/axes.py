"""`polplot_axes`: the map of `polplot` as one panel of the user's own figure."""

from __future__ import annotations

from functools import partial
from os import PathLike
from typing import Any

from .errors import PolbiasError
from .interface.call import call, check_names
from .interface.schema import load

_ONLY_FOR_FILES = ("plotfile", "kind", "tablefile", "regionfile", "overwrite")


def polplot_axes(axes: Any, prefix: str | PathLike, *, colorbar: bool = True, **options: Any) -> Any:
    """Draw the map of `polplot` onto a matplotlib Axes, and return that.

    Parameters
    ----------
    axes
        A plain Axes, or a WCSAxes. Afterwards its data coordinates are the pixels of the products, counted
        from 0, and `axes.coords` holds the sky coordinates' ticks and labels, as on any WCSAxes.
        But a WCSAxes that already shows something, or an Axes with an earlier map, keeps its coordinates,
        limits and labels. `background='none'` leaves its image uncovered.
    prefix
        The outfile of a `polbias` or `polrm` run.
    colorbar
        Whether to put a colour bar beside it. The image for a bar of your own is `axes.images[-1]`.
    options
        Any parameters of `polplot` that shape the map, such as `channel`, `view` and `colorrange`.
    """
    from .pipelines.polplot import task as polplot  # only now, since it needs the plot extra

    task = load("polplot")
    check_names(task, options)
    if not hasattr(axes, "imshow"):
        raise PolbiasError(
            f"axes is of the type {type(axes).__name__}. Give one matplotlib Axes, then the prefix."
        )
    for name in _ONLY_FOR_FILES:
        if name in options:
            raise PolbiasError(f"polplot_axes only draws a map, so it takes no {name}. Use polplot for that.")
    call("polplot", {**task.defaults, "prefix": prefix, **options}, partial(polplot.draw, axes, colorbar))
    return axes
