"""From what a user passes to the plain types that the XML allows."""

from __future__ import annotations

import os
from typing import Any, Iterator, Sequence

import numpy as np

from ..errors import PolbiasError, unknown_choice
from .schema import Parameter

_WORDS = {
    "string": "text",
    "path": "a file name",
    "int": "a whole number",
    "double": "a number",
    "bool": "True or False",
    "record": "a region record",
    "stringVec": "a list of texts",
    "pathVec": "a list of file names",
    "intVec": "a list of whole numbers",
    "doubleVec": "a list of numbers",
}
_UNFIT = object()


def plain(value: Any) -> Any:
    """Paths, numpy's types, and the quantities of astropy and CASA, as Python's own types."""
    if isinstance(value, (os.PathLike, bytes)):
        return os.fsdecode(value)
    if isinstance(value, dict) and value.keys() == {"value", "unit"}:
        return _with_unit(plain(value["value"]), value["unit"])
    if hasattr(value, "unit") and hasattr(value, "value"):
        return _with_unit(plain(value.value), value.unit)
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, (list, tuple, range, Iterator)):
        return [plain(item) for item in value]
    return value


def is_dask_client(value: Any) -> bool:
    """Tell by its attributes, so that Dask need not be installed."""
    return all(hasattr(value, name) for name in ("submit", "nthreads", "scheduler"))


def checked(parameter: Parameter, given: Any) -> Any:
    """None stands for the default, and so does an empty value where there are no choices."""
    if parameter.name == "parallel" and is_dask_client(given):
        return given
    value = plain(given)
    if value is None or (isinstance(value, (str, list)) and not value and not parameter.choices):
        return plain(parameter.default)
    if parameter.choices:
        return _chosen(parameter, value)
    # Where there is a range, text is allowed only as the empty default.
    types = [kind for kind in parameter.types if parameter.minimum is None or kind != "string"]
    result = _as_list(value, types) if isinstance(value, list) else _as_one(value, types)
    if result is _UNFIT or (parameter.minimum is not None and result < parameter.minimum):
        *others, last = (_WORDS[kind] for kind in types)
        allowed = f"{', '.join(others)} or {last}" if others else last
        bound = "" if parameter.minimum is None else f" from {parameter.minimum:g}"
        raise PolbiasError(f"{parameter.name}={_short(given)} is not allowed. Give {allowed}{bound}.")
    return result


def _with_unit(value: Any, unit: Any) -> Any:
    if isinstance(value, list):
        return [_with_unit(item, unit) for item in value]
    return f"{value!r} {unit}" if str(unit) else value


def _chosen(parameter: Parameter, value: Any) -> Any:
    several = parameter.types[0].endswith("Vec")
    items = value if several and isinstance(value, list) else [value]
    names = [name for item in items for name in str(item).lower().replace(",", " ").split()]
    for name in names:
        if name not in parameter.choices:
            raise unknown_choice(parameter.name, name if several else value, parameter.choices)
    if not names or (len(names) > 1 and not several):
        raise unknown_choice(parameter.name, value, parameter.choices)
    return names if several else names[0]


def _as_list(values: list[Any], types: Sequence[str]) -> Any:
    kinds = [kind[:-3] for kind in types if kind.endswith("Vec")]
    if "string" in kinds and "record" in types:
        kinds.append("record")
    # For the sigma of a channel without data, an earlier result has None and an array NaN.
    items = [
        None if str(value) in ("None", "nan") and "double" in kinds else _as_one(value, kinds)
        for value in values
    ]
    if all(item is not _UNFIT for item in items):
        return items
    # Quantities have become texts, and a list of numbers may also be written as one text.
    is_text = {"string", "doubleVec"} <= set(types) and all(isinstance(value, str) for value in values)
    return _as_one(",".join(values), types) if is_text else _UNFIT


def _as_one(value: Any, types: Sequence[str]) -> Any:
    if isinstance(value, str):
        if "bool" in types and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if "string" in types or "path" in types:
            return _UNFIT if "\0" in value else value
        try:
            value = float(value)
        except ValueError:
            return _UNFIT
    if isinstance(value, dict):
        return value if "record" in types else _UNFIT
    if not isinstance(value, (int, float)) or not abs(value) < 1e300:
        return _UNFIT
    if "bool" in types and value in (0, 1):
        return bool(value)
    if isinstance(value, bool):
        return _UNFIT
    if "int" in types and value == int(value):
        return int(value)
    return float(value) if "double" in types else _UNFIT


def _short(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
