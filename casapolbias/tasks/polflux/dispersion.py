"""The dispersion of the angles."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...errors import PolbiasError
from ...io.images.stokes import StokesInput
from ...maps.job import plain_maps
from ...maps.settings import MapSettings
from ...parameters import items, quantity, read_pixels
from ...photometry.apertures import Areas
from ...photometry.structure import Structure, structure_of
from .table import FluxTable

# From `lags` to the structure function and the dispersion of the angles in each region.

_USUAL_LAGS = "2,4beam"
_SAMPLES_PER_BEAM = 4  # finer pixels add nothing where the noise has the shape of the beam
_MOST_PIXELS = 4096**2


class Lags(NamedTuple):
    """The range of the fit, and the beam's mean FWHM, in pixels."""

    low: float
    high: float
    beam: float


def read_lags(given: Any, stokes: StokesInput, channel: int) -> Lags:
    """Read 'auto', or two distances in beams, pixels or an angle."""
    found = stokes.pixel_beam(channel)
    if found is None:
        raise PolbiasError(
            f"lags needs the beam of {stokes.image.name}. Set it with imhead, or give inputbeam."
        )
    beam = math.sqrt(found.major * found.minor)
    ends = [
        quantity(item)[0] * beam
        if quantity(item)[1].lower() in ("beam", "beams")
        else read_pixels("lags", item, stokes.image.grid)
        for item in items(_USUAL_LAGS if str(given).strip().lower() == "auto" else given)
    ]
    if not (len(ends) == 2 and 0 < ends[0] < ends[1] < max(stokes.image.sky_shape)):
        raise PolbiasError(
            f"lags={given!r} is not allowed. Give 'auto', or two rising distances within the map, "
            "as in '2,4beam', '1,3arcsec' or [8, 16] in pixels."
        )
    return Lags(ends[0], ends[1], beam)


def add_dispersions(
    table: FluxTable, lags: Lags, engine: Engine, settings: MapSettings, log: TaskLog
) -> list[dict[str, Any]]:
    """Fill in the table's dispersions. Returns the result's `structure`, with a dict for each row."""
    apertures, grid, curves = table.listed.apertures, table.image.grid, []
    assert isinstance(apertures, Areas) and grid
    arcsec = 3600 * math.sqrt(grid.pixel_area)
    for number, column in np.argwhere(table.has_row).tolist():
        area, label, channel = apertures.areas[number], table.listed.labels[number], table.channels[column]
        if area.window.size > _MOST_PIXELS:
            raise PolbiasError(f"lags takes regions of up to 4096 x 4096 pixels. Narrow {label['name']!r}.")
        found, step = None, 1
        if table.sums.pixels[number, column]:
            maps = plain_maps(engine, settings, channel, area.window)
            length = maps.noise.correlation.fwhm if maps.noise.correlation else lags.beam
            step = max(int(min(length, lags.beam) / _SAMPLES_PER_BEAM), 1)
            z = np.where(area.inside(channel, area.window), maps.z, np.nan)[::step, ::step].astype(complex)
            ends = (lags.low / step, lags.high / step)
            found = structure_of(z, maps.rms[::step, ::step], lags.beam / step, length / step, ends)
        if found:
            table.dispersion.value[number, column] = found.dispersion
            table.dispersion.error[number, column] = found.dispersion_error
        place = {"region": label["region"], "name": label["name"], "channel": channel}
        fit = {"lag_low": lags.low * arcsec, "lag_high": lags.high * arcsec}
        curves.append({**place, **_curve(found, step * arcsec), **fit})
    for number in np.flatnonzero(np.isnan(table.dispersion.value).all(axis=1))[:1]:
        log.warn(
            f"Region {table.listed.labels[number]['name']!r} has no dispersion: too few of its beams reach "
            "an S/N of 4 to span the lags. Smooth with commonbeam, or shorten lags."
        )
    return curves


def _curve(found: Structure | None, arcsec: float) -> dict[str, Any]:
    """With the lags in arcsec. `arcsec` is the size of the pixels that were used."""
    if found is None:
        return {"lag": [], "value": [], "error": [], "intercept": None, "slope": None}
    return {
        "lag": (found.lags * arcsec).tolist(),
        "value": found.values.tolist(),
        "error": found.errors.tolist(),
        "intercept": float(found.intercept),
        "slope": float(found.slope / arcsec**2),
    }
