"""A FITS table of rotation measures in the RMTable standard (Van Eck et al. 2023). It imports astropy."""

from __future__ import annotations

from typing import Any, Mapping

import numpy as np
from astropy.table import Column
from rmtable import RMTable

from ..header import ascii_text
from ..sky import converted


def write_rm_table(path: str, columns: Mapping[str, Any]) -> None:
    """`columns` holds arrays, or one value for all rows. `ra` and `dec` are needed; the others may lack."""
    galactic = converted(np.transpose([columns["ra"], columns["dec"]]), "ICRS", "GALACTIC")
    columns, filled = {**columns, "l": galactic[:, 0], "b": galactic[:, 1]}, []
    for name, standard in RMTable().standard.items():
        values = np.broadcast_to(columns.get(name, standard["blank"]), len(galactic))
        cells = [ascii_text(str(text)) for text in values] if standard["dtype"] == "U" else values
        filled.append(Column(np.array(cells, standard["dtype"]), name, unit=standard["units"] or None))
    RMTable(filled).write(path, format="fits", overwrite=True)
