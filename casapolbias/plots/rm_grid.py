"""The sources of a `bandfile` on the sky, sized and coloured by their RM."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from matplotlib.colors import Normalize

from ..errors import PolbiasError
from ..parameters import Parameters
from .figure import (
    bar_arrows,
    escape_text,
    new_page,
    round_to_125,
)
from .flux_table import Rows

_SIDE = 4.4  # inches
_MOST_OBLONG = 2.5
_SKY_MARGIN = 0.08  # of the longer side
_LONE_FIELD, _SMALLEST_FIELD = 60.0, 1e-3  # arcsec, around one source and around coinciding ones
_SCALE_PERCENTILE = 95  # of |RM|, so that one huge RM does not pale the rest
_SMALLEST, _LARGEST = 8.0, 220.0  # areas of the symbols, in square points
_UNCROWDED = 100  # sources; the symbols of more shrink


def save_rm_grid(path: str, rows: Rows, p: Parameters, warn: Callable[[str], None]) -> None:
    """Save the RM grid of the rows of a `bandfile`. A source without an RM is a small cross."""
    if not (rows.is_band and rows.is_catalogue and rows.has("ra")):
        raise PolbiasError(
            f"{rows.table} holds no RMs with sky positions. Give the bandfile of polflux with catalog."
        )
    rows = rows.where(np.isfinite(rows["ra"] + rows["dec"]) & (rows["nchannels"] > 0))
    if not len(rows):
        raise PolbiasError(f"No source of {rows.table} was measured. See their flags.")
    wcs, (x, y) = _project(SkyCoord(rows["ra"], rows["dec"], unit="deg", frame="fk5"))
    rm = rows["rm"]
    known = np.isfinite(rm)
    spans = np.array([np.ptp(x), np.ptp(y)])
    longer = _LONE_FIELD if len(x) == 1 else max(spans.max(), _SMALLEST_FIELD)
    spans = np.maximum(spans, longer / _MOST_OBLONG)
    spans += 2 * _SKY_MARGIN * spans.max()
    with new_page(path, _SIDE * spans / spans.max()) as figure:
        axes: Any = figure.add_axes((0, 0, 1, 1), projection=wcs)
        for values, span, limit in zip((x, y), spans, (axes.set_xlim, axes.set_ylim)):
            limit((values.min() + values.max() + np.array([-span, span])) / 2)
        axes.coords[0].set_axislabel("Right ascension (J2000)")
        axes.coords[1].set_axislabel("Declination (J2000)")
        axes.coords[0].set_ticks(number=4)
        axes.set_title(
            escape_text(p.title.strip() if p.title else rows.text("object")), loc="left", fontsize=10
        )
        if known.any():
            _draw_rms(axes, x[known], y[known], rm[known])
        else:
            warn(f"No source of {rows.table} has an RM.")
        if not known.all():
            axes.scatter(x[~known], y[~known], 14, "0.5", marker="x", linewidths=0.7, label="no RM", zorder=1)
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.5 / figure.get_figheight()),
            ncol=4,
            frameon=False,
            columnspacing=1,
            handletextpad=0.4,
        )


def _project(sky: SkyCoord) -> tuple[WCS, tuple[np.ndarray, np.ndarray]]:
    """An equal-area WCS of 1 arcsec pixels around some positions, and their x and y in it."""
    middle = SkyCoord(sky.cartesian.mean(), frame="fk5")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---ZEA", "DEC--ZEA"], [-1 / 3600, 1 / 3600]
    wcs.wcs.crval, wcs.wcs.radesys, wcs.wcs.equinox = [middle.ra.deg, middle.dec.deg], "FK5", 2000.0
    return wcs, wcs.world_to_pixel(sky)


def _draw_rms(axes: Any, x: np.ndarray, y: np.ndarray, rm: np.ndarray) -> None:
    top = float(np.percentile(np.abs(rm), _SCALE_PERCENTILE)) or 1.0
    top = float(np.abs(rm).max()) if top < np.abs(rm).max() < 1.5 * top else top

    def area(values: Any) -> Any:
        shrunk = min(np.sqrt(_UNCROWDED / len(rm)), 1)
        return shrunk * (_SMALLEST + (_LARGEST - _SMALLEST) * np.minimum(np.abs(values) / top, 1))

    look, order = {"edgecolors": "black", "linewidths": 0.4}, np.argsort(-np.abs(rm))
    drawn = axes.scatter(
        x[order], y[order], area(rm[order]), rm[order], cmap="RdBu_r", norm=Normalize(-top, top), **look
    )
    extend = bar_arrows(rm.min() < -top, rm.max() > top)
    width = axes.figure.get_figwidth()
    bar = axes.figure.add_axes((1 + 0.1 / width, 0, 0.16 / width, 1))
    axes.figure.colorbar(drawn, bar, label="Rotation measure (rad/m²)", extend=extend)
    for value in (round_to_125(top / 8), round_to_125(top / 1.6)):
        axes.scatter([], [], area(value), "white", label=f"±{value:g} rad/m²", **look)
