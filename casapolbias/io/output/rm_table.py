"""A FITS table of rotation measures in the RMTable standard (Van Eck et al. 2023). It imports astropy."""

from __future__ import annotations

from typing import Mapping, Sequence

import numpy as np
from astropy.table import Column
from rmtable import RMTable

from ..header import ascii_text
from ..sky import converted


def write_rm_table(path: str, parts: Sequence[Mapping[str, np.ndarray]]) -> None:
    """Each of `parts` holds the columns of some rows. `ra` and `dec` are needed; the others may lack."""
    filled, complete = [], []
    for part in parts:
        galactic = converted(np.transpose([part["ra"], part["dec"]]), "ICRS", "GALACTIC")
        complete.append({**part, "l": galactic[:, 0], "b": galactic[:, 1]})
    for name, standard in RMTable().standard.items():
        values = [cell for part in complete for cell in part.get(name, [standard["blank"]] * len(part["ra"]))]
        cells = [ascii_text(str(text)) for text in values] if standard["dtype"] == "U" else values
        filled.append(Column(np.array(cells, standard["dtype"]), name, unit=standard["units"] or None))
    RMTable(filled).write(path, format="fits", overwrite=True)
