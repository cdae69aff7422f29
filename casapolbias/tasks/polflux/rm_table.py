"""The file `rmtable`: the apertures that have an RM, under the column names of the RMTable standard."""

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
from ...photometry.fluxes import polarised_fraction
from ...photometry.points import Points
from .band import BandTable
from .table import FluxTable, join_flags

_COMPLEX_WIDTH = 5.0  # σ_RM over its error, above which a source is complex; σ_RM² is then about 3 σ from 0
_TESTED_SNR = 5.0  # a fainter source is too noisy to be called simple
# CASA's names of telescopes, as the standard spells them.
_TELESCOPES = {
    "EVLA": "VLA",
    "JVLA": "VLA",
    "EFFELSBERG": "Effelsberg",
    "PARKES": "Parkes",
    "UNKNOWN": "Unknown",
}


def check_rm_table(p: Parameters, image: Image) -> None:
    """Refuse, before the long work, a run that an RMTable cannot describe."""
    if p.derotate != "":
        raise PolbiasError("With derotate, rm is only what is left of the RM. Leave out derotate or rmtable.")
    if not np.isfinite(to_world(image.grid, np.array([image.sky_shape[::-1]]) / 2, "J2000")).all():
        raise PolbiasError(f"rmtable needs the sky coordinates of {image.name}. Use bandfile instead.")


def write_rm_file(path: str, parts: Sequence[Mapping[str, np.ndarray]], log: TaskLog) -> None:
    """Write the RMTable. `parts` holds the `rm_columns` of each image."""
    from ...io.fits_products import write_rm_table  # it imports astropy, which is slow

    if not any(len(columns["rm"]) for columns in parts):
        log.warn(
            "No aperture has an RM, so rmtable has no rows. An RM needs an S/N of 4, and channels that span "
            "a wide band. For the upper limits, use bandfile."
        )
    write_rm_table(path, parts)


def rm_columns(band: BandTable, catalogue: str) -> dict[str, np.ndarray]:
    """The RMTable's columns for the apertures that have an RM. `catalogue` is the name of the table."""
    table = band.table
    positions, grid = _aperture_positions(table), table.image.grid
    assert grid
    ra, dec = to_world(grid, positions, "J2000").T
    is_peak, telescope = table.is_catalogue, table.image.coordinates.get("telescope", "").strip()
    columns = {
        "ra": ra % 360,
        "dec": dec,
        "cat_id": [label["name"] for label in table.labels],
        "notes": join_flags(band.flags).tolist(),
        "catalog_name": catalogue,
        "flux_type": "Peak" if is_peak else "Integrated",
        "aperture": 0.0 if is_peak else 2 * np.sqrt(table.sums.pixels.max(axis=1) * grid.pixel_area / np.pi),
        "telescope": _TELESCOPES.get(telescope.upper() or "UNKNOWN", telescope),
        "rm_method": "RM Synthesis - Pol. Int",
        "pol_bias": "2012PASA...29..214G",
        "complex_test": "QU-fitting",
        "rm": np.nan,
        "Nchan": 0,
    }
    if band.has_rm:
        north = north_angles(grid, positions, "J2000")
        columns.update(_synthesis_columns(band, north) if band.fit else _few_bands_columns(band, north))
    kept = np.isfinite(columns["rm"] + ra)
    return {name: np.broadcast_to(values, kept.shape)[kept] for name, values in columns.items()}


def _few_bands_columns(band: BandTable, north: np.ndarray) -> dict[str, Any]:
    """The columns for two or three bands. `north` is as for `_synthesis_columns`."""
    rm, angle, frequencies = band.rm, band.angle, band.table.frequencies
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


def _synthesis_columns(band: BandTable, north: np.ndarray) -> dict[str, Any]:
    """The columns from an RM synthesis.

    `north` is the position angle of the image's north at each aperture, in degrees from the celestial pole.
    """
    fit, model = band.fit, band.model
    assert fit and model
    jansky = 1.0 if band.table.band_unit == "Jy" else np.nan
    frequencies, i = np.where(fit.known, fit.band.frequencies, np.nan), model.stokes_i
    flux, error = np.multiply(band.netflux, jansky)
    angle, width = fit.observed_angle + north, model.rm_dispersion
    pairs: dict[str, Any] = {
        "rm": band.rm,
        "rm_width": (np.maximum(width.value, 0), width.error),
        "stokesI": np.where(i.value >= 0, i, np.nan) * jansky,
        "spectral_index": model.spectral_index,
        "polint": (flux, error),
        "fracpol": polarised_fraction(band.netflux, i),
        "polangle": (angle % 180, np.degrees(0.5 / fit.height)),
        "stokesQ": (flux * np.cos(np.radians(2 * angle)), error),
        "stokesU": (flux * np.sin(np.radians(2 * angle)), error),
        "derot_polangle": ((fit.angle.value + north) % 180, fit.angle.error),
    }
    columns = {}
    for name, pair in pairs.items():
        columns[name], columns[f"{name}_err"] = pair
    beams = [band.spectra.chain.stokes.beam(channel) for channel in fit.band.channels.tolist()]
    middle = len(beams) // 2
    if beam := beams[middle]:
        columns.update(beam_maj=beam.major, beam_min=beam.minor, beam_pa=(beam.angle + north) % 180)
        is_common = all(other and other.mismatch(beam) < SAME_BEAM for other in set(beams))
        columns["reffreq_beam"] = 0.0 if is_common else fit.band.frequencies[middle]
    is_complex = band.flags["not thin"] | (width.value > _COMPLEX_WIDTH * width.error)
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
    """The FWHM of each aperture's RMSF in rad/m². `known` tells its channels, as (aperture, channel)."""
    channel_sets, index = np.unique(known, axis=0, return_inverse=True)
    widths = [
        replace(band, sigma=np.where(used, band.sigma, np.inf)).rmsf_fwhm if used.any() else np.nan
        for used in channel_sets
    ]
    return np.array(widths)[index.ravel()]


def _aperture_positions(table: FluxTable) -> np.ndarray:
    """Rows of pixel (x, y): a catalogue's positions, or the middle of each sector, shape or set of pixels."""
    apertures, sums = table.apertures, table.sums
    if isinstance(apertures, Points):
        return apertures.positions
    if isinstance(apertures, Rings):
        return apertures.middles
    centroids = (np.array([sums.x.sum(axis=1), sums.y.sum(axis=1)]) / sums.pixels.sum(axis=1)).T
    if isinstance(apertures, Areas):
        return np.array([area.centre or centroid for area, centroid in zip(apertures.areas, centroids)])
    return centroids
