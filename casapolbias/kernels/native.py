"""The C kernels of this folder, where the install could compile them."""

from __future__ import annotations

import ctypes
import importlib.util
from typing import Any

import numpy as np

_WIDER = ("avx2", "avx512")  # from narrow to wide, as setup.py names their libraries


def _load(suffix: str) -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"casapolbias.kernels._kernels{suffix}")
    try:
        return ctypes.CDLL(spec.origin) if spec and spec.origin else None
    except OSError:
        return None


def _usable_libraries() -> dict[str, ctypes.CDLL]:
    basic = _load("")
    if basic is None:
        return {}
    basic.instruction_set.restype = ctypes.c_char_p
    found = {basic.instruction_set().decode(): basic}
    for name in _WIDER:
        if basic.cpu_has(name.encode()) and (wider := _load(f"_{name}")):
            found[name] = wider
    return found


LIBRARIES = _usable_libraries()
"""The compiled kernels that this CPU can run, by instruction set. The widest comes last."""
library = next(reversed(LIBRARIES.values()), None)
"""The kernels in use. With None, numpy does their work."""


def serves(*arrays: np.ndarray) -> bool:
    """Whether the kernels are compiled and can take these arrays."""
    return library is not None and all(array.dtype == np.float32 for array in arrays)


def serves_rows(*arrays: np.ndarray) -> bool:
    """Whether the kernels can take these as `rows`: they may be cut out of wider arrays."""
    return serves(*arrays) and all(a.ndim == 2 and a.size and a.strides[1] == a.itemsize for a in arrays)


def rows(array: np.ndarray) -> tuple[np.ndarray, int]:
    """The two arguments for such an array: its first row, and how many values apart its rows lie."""
    return array[0], array.strides[0] // array.itemsize


def call(name: str, *arguments: int | np.ndarray | list[np.ndarray]) -> None:
    """Call a kernel with counts, C-contiguous arrays and lists of them."""
    kernel = getattr(library, name)
    kernel.restype = None
    kernel(*map(_to_c, arguments))


def _to_c(argument: int | np.ndarray | list[np.ndarray]) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(_address(argument))
    if isinstance(argument, list):
        return (ctypes.c_void_p * len(argument))(*map(_address, argument))
    return ctypes.c_ssize_t(argument)


def _address(array: np.ndarray) -> int:
    try:  # three times as fast as numpy's way, but only for arrays that are writable and not empty
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise TypeError("the C kernels take only contiguous arrays") from None
        return array.ctypes.data
