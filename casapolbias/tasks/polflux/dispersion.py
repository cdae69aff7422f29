"""The parameter `lags`: the structure function and the dispersion of the angles in each region."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...casa.tools import TaskLog
from ...cube.engine import Engine
from ...errors import PolbiasError
from ...io.images.stokes import StokesInput
from ...maps.job import read_stokes_maps
from ...parameters import number_and_unit, read_pixels, split_items
from ...photometry.apertures import Areas
from ...photometry.fluxes import Measured
from ...photometry.structure import Structure, fit_structure_function
from .table import FluxTable

_DEFAULT_LAGS = "2,4beam"
_SAMPLES_PER_BEAM = 4  # finer pixels add nothing where the noise has the shape of the beam
_MAX_PIXELS = 4096**2  # a region is held in memory whole


class Lags(NamedTuple):
    """The range of the fit, and the beam's mean FWHM, in pixels."""

    low: float
    high: float
    beam: float


def read_lags(given: Any, stokes: StokesInput, channel: int) -> Lags:
    """Read 'auto', or two distances as beams, pixels or angles. The beam is that of `channel`."""
    beam = stokes.pixel_beam(channel)
    if beam is None:
        raise PolbiasError(
            f"lags needs the beam of {stokes.image.name}. Set it with imhead, or give inputbeam."
        )
    fwhm = math.sqrt(beam.major * beam.minor)
    ends = []
    for item in split_items(_DEFAULT_LAGS if str(given).strip().lower() == "auto" else given):
        value, unit = number_and_unit(item)
        in_beams = unit.lower() in ("beam", "beams")
        ends.append(value * fwhm if in_beams else read_pixels("lags", item, stokes.image.grid))
    if not (len(ends) == 2 and 0 < ends[0] < ends[1] < max(stokes.image.sky_shape)):
        raise PolbiasError(
            f"lags={given!r} is not allowed. Give 'auto', or two rising distances within the map, "
            "as in '2,4beam', '1,3arcsec' or [8, 16] in pixels."
        )
    return Lags(ends[0], ends[1], fwhm)


def measure_dispersions(
    table: FluxTable, lags: Lags, engine: Engine, log: TaskLog
) -> tuple[Measured, list[dict[str, Any]]]:
    """The dispersions in degrees, as (aperture, channel), and the result's `structure`: a dict per row."""
    apertures, grid = table.apertures, table.image.grid
    assert isinstance(apertures, Areas) and grid
    pixel_arcsec = 3600 * math.sqrt(grid.pixel_area)
    dispersions, curves = np.full((2, *table.has_row.shape), np.nan), []
    for number, column in np.argwhere(table.has_row).tolist():
        area, label, channel = apertures.areas[number], table.labels[number], table.channels[column]
        if area.window.size > _MAX_PIXELS:
            raise PolbiasError(f"lags takes regions of up to 4096 x 4096 pixels. Narrow {label['name']!r}.")
        structure, step = None, 1
        if table.sums.pixels[number, column]:
            maps = read_stokes_maps(engine, table.settings, channel, area.window)
            length = maps.noise.correlation.fwhm if maps.noise.correlation else lags.beam
            step = max(int(min(length, lags.beam) / _SAMPLES_PER_BEAM), 1)
            z = np.where(area.inside(channel, area.window), maps.z, np.nan)[::step, ::step].astype(complex)
            ends = (lags.low / step, lags.high / step)
            structure = fit_structure_function(
                z, maps.rms[::step, ::step], lags.beam / step, length / step, ends
            )
        if structure:
            dispersions[:, number, column] = structure.dispersion, structure.dispersion_error
        curves.append(
            {
                "region": label["region"],
                "name": label["name"],
                "channel": channel,
                **_curve_cells(structure, step * pixel_arcsec),
                "lag_low": lags.low * pixel_arcsec,
                "lag_high": lags.high * pixel_arcsec,
            }
        )
    if (failed := np.flatnonzero(np.isnan(dispersions[0]).all(axis=1))).size:
        log.warn(
            f"{table.targets.describe(failed)} has no dispersion: the area with an S/N over 4 is too small "
            "for the lags. Smooth with commonbeam, or shorten lags."
        )
    return Measured(*dispersions), curves


def _curve_cells(structure: Structure | None, pixel_arcsec: float) -> dict[str, Any]:
    """A structure function and its fit, with the lags turned from pixels into arcsec."""
    if structure is None:
        return {"lag": [], "value": [], "error": [], "intercept": None, "slope": None}
    return {
        "lag": (structure.lags * pixel_arcsec).tolist(),
        "value": structure.values.tolist(),
        "error": structure.errors.tolist(),
        "intercept": float(structure.intercept),
        "slope": float(structure.slope / pixel_arcsec**2),
    }
