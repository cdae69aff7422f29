"""Loading and calling the C kernels of this folder.

They are optional: each has a twin in numpy, which its caller uses if the installation could not compile them.
"""

from __future__ import annotations

import ctypes
import importlib.util
from typing import Any

import numpy as np

_WIDER_SETS = ("avx2", "avx512")  # from narrow to wide, as setup.py names their libraries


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
    for name in _WIDER_SETS:
        if basic.cpu_has(name.encode()) and (wider := _load(f"_{name}")):
            found[name] = wider
    return found


LIBRARIES = _usable_libraries()
"""The compiled kernels that this CPU can run, by instruction set. The widest comes last."""
library = next(reversed(LIBRARIES.values()), None)
"""The kernels in use, or None if none were compiled."""


def accepts(*arrays: np.ndarray) -> bool:
    """Return whether the kernels are compiled and can take these arrays, which must be float32."""
    return library is not None and all(array.dtype == np.float32 for array in arrays)


def accepts_strided(*arrays: np.ndarray) -> bool:
    """Return whether the kernels can take these through `strided`: as 2-D cuts of wider float32 arrays."""
    return accepts(*arrays) and all(a.ndim == 2 and a.size and a.strides[1] == a.itemsize for a in arrays)


def strided(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the two C arguments for such a cut: its first row, and the distance between rows in values."""
    return array[0], array.strides[0] // array.itemsize


def call(name: str, *arguments: int | np.ndarray | list[np.ndarray]) -> None:
    """Call the C kernel `name`, which writes its results into arrays among its arguments.

    An integer is passed as ssize_t, a C-contiguous array as a pointer, and a list as an array of pointers.
    Neither types nor sizes are checked.
    """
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
