"""Thousands of frequencies as a text that is short enough for a header."""

from __future__ import annotations

import base64
import zlib

import numpy as np

_STEP = 1e-3  # Hz: far finer than any channel


def packed(frequencies: np.ndarray) -> str:
    """From frequencies in Hz. The changes of their steps are kept, which are mostly 0 and so pack well."""
    changes = np.diff(np.round(frequencies / _STEP).astype("<i8"), 2, prepend=[0, 0])
    return base64.urlsafe_b64encode(zlib.compress(changes.astype("<i8").tobytes())).decode()


def unpacked(text: str) -> np.ndarray:
    """The frequencies in Hz that `packed` was given."""
    changes = np.frombuffer(zlib.decompress(base64.urlsafe_b64decode(text)), "<i8")
    return np.asarray(changes.cumsum().cumsum() * _STEP)
