"""`rmtable`: the apertures that have an RM, under the names of the RMTable standard."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import PolbiasError
from ...io.casa.log import TaskLog
from ...io.catalogs.positions import as_equatorial
from ...io.images.image import Image
from ...parameters import Parameters
from ...photometry.areas import Areas, Rings
from ...photometry.intensity_bins import IntensityBins
from ...photometry.points import Points
from ...photometry.sums import Apertures
from .band import BandTable


def check_rm_table(p: Parameters, image: Image) -> None:
    """Refuse at once what no such table can describe."""
    if p.derotate != "":
        raise PolbiasError("With derotate, rm is only what is left of the RM. Leave out derotate or rmtable.")
    if not np.isfinite(as_equatorial(np.array([image.sky_shape[::-1]]) / 2, image.grid)).all():
        raise PolbiasError(f"rmtable needs the sky coordinates of {image.name}. Use bandfile instead.")


def write(path: str, band: BandTable, catalogue: str, flags: list[str], log: TaskLog) -> None:
    """Write the table, under the name `catalogue`. `flags` are those of each aperture's row of the band."""
    from ...io.output.rm_table import write_rm_table  # only now, since it imports astropy

    table = band.table
    ra, dec = as_equatorial(_places(table.listed.apertures), table.image.grid).T
    columns = {
        "ra": ra % 360,
        "dec": dec,
        "cat_id": [label["name"] for label in table.listed.labels],
        "notes": flags,
        "catalog_name": catalogue,
        "flux_type": "Peak" if isinstance(table.listed.apertures, Points) else "Integrated",
        "rm_method": "RM Synthesis - Pol. Int",
        "pol_bias": "2012PASA...29..214G",
        "complex_test": "QU-fitting",
        "complex_flag": np.where(band.flags["not thin"], "Y", "N"),
        **(_of_fit(band) if band.is_wide else {"rm": np.nan, "Nchan": 0}),
    }
    kept = np.isfinite(columns["rm"] + ra)
    if not kept.any():
        log.warn("No aperture has an RM, so rmtable has no rows.")
    write_rm_table(
        path, {name: np.broadcast_to(values, kept.shape)[kept] for name, values in columns.items()}
    )


def _of_fit(band: BandTable) -> dict[str, Any]:
    fit, measured = band.fit, band.measured
    assert fit
    jansky = 1.0 if band.table.band_unit == "Jy" else np.nan
    frequencies, i = np.where(fit.known, fit.band.frequencies, np.nan), fit.total_intensity(band.correlate)
    pairs = {
        "rm": fit.rm,
        "rm_width": (np.maximum(measured["rm_dispersion"].value, 0), measured["rm_dispersion"].error),
        "stokesI": np.where(i.value >= 0, i, np.nan) * jansky,
        "spectral_index": measured["spectral_index"],
        "polint": np.multiply(fit.netflux, jansky),
        "fracpol": measured["netfraction"],
        "polangle": (fit.observed_angle % 180, np.degrees(0.5 / fit.height)),
        "derot_polangle": (fit.angle.value % 180, fit.angle.error),
    }
    columns = {key: part for name, pair in pairs.items() for key, part in zip((name, f"{name}_err"), pair)}
    middle = int(fit.band.channels[len(fit.band.channels) // 2])
    if beam := band.spectra.stokes.beam(middle):
        columns.update(beam_maj=beam.major, beam_min=beam.minor, beam_pa=beam.angle % 180)
        columns["reffreq_beam"] = band.spectra.image.frequency(middle)
    return {
        **columns,
        "reffreq_I": fit.frequency,
        "reffreq_pol": fit.frequency,
        "minfreq": np.fmin.reduce(frequencies, axis=1),
        "maxfreq": np.fmax.reduce(frequencies, axis=1),
        "channelwidth": np.median(fit.band.widths),
        "Nchan": fit.known.sum(axis=1),
        "rmsf_fwhm": fit.band.rmsf_fwhm,
        "noise_chan": fit.mean(fit.spectra.sigma) * jansky,
    }


def _places(apertures: Apertures) -> np.ndarray:
    """Rows of pixel (x, y): a catalogue's positions, or the middle of each sector or region."""
    if isinstance(apertures, Points):
        return apertures.positions
    if isinstance(apertures, Rings):
        return apertures.middles
    assert isinstance(apertures, (Areas, IntensityBins))
    areas = (
        apertures.areas if isinstance(apertures, Areas) else [apertures.within] * (len(apertures.edges) - 1)
    )
    return np.array([(w.x0 + w.x1 - 1, w.y0 + w.y1 - 1) for w in (area.window for area in areas)]) / 2
