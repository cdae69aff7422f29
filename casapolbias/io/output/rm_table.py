"""A FITS table of rotation measures in the RMTable standard, version 1.3 (Van Eck et al. 2023).

Importing this module imports astropy.
"""

from __future__ import annotations

from typing import Any, Mapping

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from ..header import ascii_text

_RM = "rad.m-2"


def _measured(name: str, unit: str = "") -> dict[str, str]:
    return {name: unit, f"{name}_err": unit}


# The unit of each column, in the order of the standard. None marks text.
_UNITS: dict[str, str | None] = {
    **dict.fromkeys(("ra", "dec", "l", "b", "pos_err"), "deg"),
    **_measured("rm", _RM),
    **_measured("rm_width", _RM),
    **dict.fromkeys(("complex_flag", "complex_test", "rm_method", "ionosphere")),
    "Ncomp": "",
    **_measured("stokesI", "Jy"),
    **_measured("spectral_index"),
    "reffreq_I": "Hz",
    **_measured("polint", "Jy"),
    **dict.fromkeys(("pol_bias", "flux_type")),
    "aperture": "deg",
    **_measured("fracpol"),
    **_measured("polangle", "deg"),
    "reffreq_pol": "Hz",
    **_measured("stokesQ", "Jy"),
    **_measured("stokesU", "Jy"),
    **_measured("derot_polangle", "deg"),
    **_measured("stokesV", "Jy"),
    **dict.fromkeys(("beam_maj", "beam_min", "beam_pa"), "deg"),
    **dict.fromkeys(("reffreq_beam", "minfreq", "maxfreq", "channelwidth"), "Hz"),
    "Nchan": "",
    "rmsf_fwhm": _RM,
    "noise_chan": "Jy",
    "telescope": None,
    "int_time": "s",
    **dict.fromkeys(("epoch", "obs_interval"), "d"),
    "leakage": "",
    "beamdist": "deg",
    **dict.fromkeys(("catalog_name", "dataref", "cat_id", "type", "notes")),
}
_TYPES = {**dict.fromkeys(("ra", "dec", "l", "b"), "f8"), "Ncomp": "i4", "Nchan": "i4"}
_BLANKS = {"ionosphere": "Unknown", "complex_flag": "U", "Ncomp": 1}


def write_rm_table(path: str, columns: Mapping[str, Any]) -> None:
    """`columns` holds arrays, or one value for all rows. `ra` and `dec` are needed; the others may lack."""
    galactic = SkyCoord(columns["ra"], columns["dec"], unit="deg").galactic
    columns, table = {**_BLANKS, **columns, "l": galactic.l.deg, "b": galactic.b.deg}, Table()
    for name, unit in _UNITS.items():
        values = np.broadcast_to(columns.get(name, "" if unit is None else np.nan), len(galactic))
        if unit is None:
            table[name] = np.array([ascii_text(str(text)) for text in values], "U")
        else:
            table[name] = Column(values, dtype=_TYPES.get(name, "f4"), unit=unit or None)
    table.write(path, format="fits", overwrite=True)
