"""Give back the memory that worker threads have freed."""

from __future__ import annotations

import ctypes
import sys


def release_freed() -> None:
    """glibc keeps it for those threads alone, so it would add to whatever the main thread needs next."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
