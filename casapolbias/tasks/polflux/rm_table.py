"""`rmtable`: the apertures that have an RM, under the names of the RMTable standard."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Mapping, Sequence

import numpy as np

from ...arrays.beams import SAME_BEAM
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...faraday.band import Band
from ...io.images.image import Image
from ...io.sky import north_angles, to_world
from ...parameters import Parameters
from ...photometry.apertures import Areas, Rings
from ...photometry.points import Points
from .band import BandTable
from .table import COLUMNS, FluxTable

_CLEAR_WIDTH = 5.0  # errors of σ_RM; its square then lies about 3 of its own from 0
_TESTED_SNR = 5.0  # below it, no test of complexity is made
_TELESCOPES = {
    "EVLA": "VLA",
    "JVLA": "VLA",
    "EFFELSBERG": "Effelsberg",
    "PARKES": "Parkes",
    "UNKNOWN": "Unknown",
}


def check_rm_table(p: Parameters, image: Image) -> None:
    """Refuse at once what no such table can describe."""
    if p.derotate != "":
        raise PolbiasError("With derotate, rm is only what is left of the RM. Leave out derotate or rmtable.")
    if not np.isfinite(to_world(image.grid, np.array([image.sky_shape[::-1]]) / 2, "J2000")).all():
        raise PolbiasError(f"rmtable needs the sky coordinates of {image.name}. Use bandfile instead.")


def write(path: str, parts: Sequence[Mapping[str, np.ndarray]], log: TaskLog) -> None:
    """Write the `columns_of` one image or more."""
    from ...io.fits_products import write_rm_table  # only now, since it imports astropy

    if not any(len(columns["rm"]) for columns in parts):
        log.warn("No aperture has an RM, so rmtable has no rows.")
    write_rm_table(path, parts)


def columns_of(band: BandTable, catalogue: str, flags: list[str]) -> dict[str, np.ndarray]:
    """The rows under the name `catalogue`. `flags` are those of each aperture's row of the band."""
    table = band.table
    places, grid = _places(table), table.image.grid
    assert grid
    ra, dec = to_world(grid, places, "J2000").T
    is_peak, telescope = (
        isinstance(table.listed.apertures, Points),
        table.image.coordinates.get("telescope", ""),
    )
    columns = {
        "ra": ra % 360,
        "dec": dec,
        "cat_id": [label["name"] for label in table.listed.labels],
        "notes": flags,
        "catalog_name": catalogue,
        "flux_type": "Peak" if is_peak else "Integrated",
        "aperture": 0.0 if is_peak else 2 * np.sqrt(table.sums.pixels.max(axis=1) * grid.pixel_area / np.pi),
        "telescope": _TELESCOPES.get(telescope.strip().upper() or "UNKNOWN", telescope.strip()),
        "rm_method": "RM Synthesis - Pol. Int",
        "pol_bias": "2012PASA...29..214G",
        "complex_test": "QU-fitting",
        "rm": np.nan,
        "Nchan": 0,
    }
    if band.has_rms:
        columns.update((_of_fit if band.fit else _of_few_bands)(band, north_angles(grid, places, "J2000")))
    kept = np.isfinite(columns["rm"] + ra)
    return {name: np.broadcast_to(values, kept.shape)[kept] for name, values in columns.items()}


def _of_few_bands(band: BandTable, north: np.ndarray) -> dict[str, Any]:
    rm, angle, frequencies = band.measured["rm"], band.measured["angle"], COLUMNS["frequency"](band.table)
    return {
        "rm": rm.value,
        "rm_err": rm.error,
        "derot_polangle": (angle.value + north) % 180,
        "derot_polangle_err": angle.error,
        "minfreq": frequencies.min(),
        "maxfreq": frequencies.max(),
        "Nchan": band.table.usable.sum(axis=1),
        "rm_method": "EVPA-linear fit",
        "pol_bias": "None",
        "complex_test": "None",
    }


def _of_fit(band: BandTable, north: np.ndarray) -> dict[str, Any]:
    """`north` is the position angle of the image's north at each aperture, from the celestial pole."""
    fit, measured = band.fit, band.measured
    assert fit
    jansky = 1.0 if band.table.band_unit == "Jy" else np.nan
    frequencies, i = np.where(fit.known, fit.band.frequencies, np.nan), band.model.stokes_i
    (flux, error), angle = np.multiply(measured["netflux"], jansky), fit.observed_angle + north
    width = measured["rm_dispersion"]
    pairs: dict[str, Any] = {
        "rm": measured["rm"],
        "rm_width": (np.maximum(width.value, 0), width.error),
        "stokesI": np.where(i.value >= 0, i, np.nan) * jansky,
        "spectral_index": measured["spectral_index"],
        "polint": (flux, error),
        "fracpol": measured["netfraction"],
        "polangle": (angle % 180, np.degrees(0.5 / fit.height)),
        "stokesQ": (flux * np.cos(np.radians(2 * angle)), error),
        "stokesU": (flux * np.sin(np.radians(2 * angle)), error),
        "derot_polangle": ((fit.angle.value + north) % 180, fit.angle.error),
    }
    columns = {key: part for name, pair in pairs.items() for key, part in zip((name, f"{name}_err"), pair)}
    beams = [band.spectra.stokes.beam(channel) for channel in fit.band.channels.tolist()]
    middle = len(beams) // 2
    if beam := beams[middle]:
        columns.update(beam_maj=beam.major, beam_min=beam.minor, beam_pa=(beam.angle + north) % 180)
        is_common = all(each and each.mismatch(beam) < SAME_BEAM for each in set(beams))
        columns["reffreq_beam"] = 0.0 if is_common else fit.band.frequencies[middle]
    is_complex = band.flags["not thin"] | (width.value > _CLEAR_WIDTH * width.error)
    leaked = fit.mean(fit.spectra.leaked) / fit.mean(fit.spectra.i.value)
    return {
        **columns,
        "complex_flag": np.select([is_complex, fit.snr >= _TESTED_SNR], ["Y", "N"], "U"),
        "reffreq_I": fit.frequency,
        "reffreq_pol": fit.frequency,
        "minfreq": np.fmin.reduce(frequencies, axis=1),
        "maxfreq": np.fmax.reduce(frequencies, axis=1),
        "channelwidth": np.median(fit.band.widths),
        "Nchan": fit.known.sum(axis=1),
        "rmsf_fwhm": _rmsf_widths(fit.band, fit.known & np.isfinite(fit.rm.value)[:, None]),
        "noise_chan": fit.mean(fit.spectra.sigma) * jansky,
        "leakage": np.where(leaked > 0, leaked, np.nan),
    }


def _rmsf_widths(band: Band, known: np.ndarray) -> np.ndarray:
    """The FWHM of the RMSF for each aperture, from which channels it has, as (aperture, channel)."""
    sets, index = np.unique(known, axis=0, return_inverse=True)
    bands = (replace(band, sigma=np.where(each, band.sigma, np.inf)) if each.any() else None for each in sets)
    return np.array([each.rmsf_fwhm if each else np.nan for each in bands])[index.ravel()]


def _places(table: FluxTable) -> np.ndarray:
    """Rows of pixel (x, y): a catalogue's positions, or the middle of each sector, shape or set of pixels."""
    apertures, sums = table.listed.apertures, table.sums
    if isinstance(apertures, Points):
        return apertures.positions
    if isinstance(apertures, Rings):
        return apertures.middles
    centroids = (np.array([sums.x.sum(axis=1), sums.y.sum(axis=1)]) / sums.pixels.sum(axis=1)).T
    if isinstance(apertures, Areas):
        return np.array([area.centre or centroid for area, centroid in zip(apertures.areas, centroids)])
    return centroids
