"""Noise images that hold variances, as their unit or the name of their FITS extension says."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ...errors import PolbiasError
from ...imaging.units import Unit
from .description import Image

_SQUARED = r"(?:\^|\*\*)?\(?2\)?(?!\d)"
_WHOLE_SQUARED = re.compile(rf"[(\[](.+)[)\]]\s*{_SQUARED}")
_BASE_SQUARED = re.compile(rf"(?i)(jy|jansky|kelvin|k|cmb|rj){_SQUARED}")
_OTHER_SQUARED = re.compile(rf"(?i)(beam|bm|pixel|pix|sr|rmsf)(?:{_SQUARED}|(?:\^|\*\*)?\(?(-)2\)?)")
_VARIANCE = re.compile(r"(?i)(^|[\W_])VAR(IANCES?)?([\W_]|[IQUV]?$)")
_WEIGHT = re.compile(r"(?i)(^|[\W_])(I(NV(ERSE)?[\W_]?)?VAR(IANCE)?|WEIGHTS?|WHT)([\W_]|[IQUV]?$)")


def as_deviations(image: Image) -> Image | None:
    """An image of variances under the unit of their roots, or None if it holds the noise itself."""
    extension = str(image.file.keywords.get("extname", ""))
    if _WEIGHT.search(extension):
        raise PolbiasError(f"{image.name} holds weights, by its name. Give the noise or its variance.")
    root = _root(image.unit.text.replace("²", "2"))
    if root is None:
        # The unit of an extension is often that of the file's first image.
        return image if _VARIANCE.search(extension) else None
    return replace(image, unit=Unit.parse(root))


def roots(variances: np.ndarray) -> np.ndarray:
    """The standard deviations, with NaN for a negative variance."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(variances)


def _root(unit: str) -> str | None:
    """'Jy/beam' for '(Jy/beam)^2', 'Jy2/beam2' or 'Jy2 beam-2'. None for a unit that is no square."""
    if whole := _WHOLE_SQUARED.fullmatch(unit):
        return whole[1]
    if not _BASE_SQUARED.search(unit):
        return None
    rest = _BASE_SQUARED.sub(r"\1", unit).replace("arcsec4", "arcsec2").replace("arcsec-4", "arcsec-2")
    return _OTHER_SQUARED.sub(lambda match: match[1] + ("-1" if match[2] else ""), rest)
