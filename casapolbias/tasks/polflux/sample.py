"""A sample: many images that each hold Q and U, measured one after the other into one table."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Collection, Iterator, Sequence

import numpy as np

from ..._version import __version__
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import expand_pattern
from ...io.images.image import Image
from ...io.images.reader import Reader
from ...io.images.regrid import overlap
from ...io.images.series import is_series
from ...parameters import Parameters
from ...photometry.intervals import stack_sources
from ...progress import progress
from .apertures import NoSourceOnImage
from .measurement import Measurement, measure_field
from .table import stack_cells

_STOKES_PLANES = 4  # after this many files without both Q and U, the files are taken for single planes
_BAND_SEPARATION = 0.02  # relative, in frequency; the tunings of one survey differ by less
_JOINED_KEYS = ("rows", "band", "structure", "slope")  # the lists of the result that cover all images


def find_sample(p: Parameters) -> list[str]:
    """The names of a sample's images, or [] if `imagename` names the planes, channels or bands of a field."""
    given = p.imagename if isinstance(p.imagename, list) else [p.imagename]
    names = [found for name in given for found in expand_pattern(name) or [name]]
    if len(names) < 2 or p.frequencies != "":
        return []
    with ExitStack() as open_files:
        reader, planes = Reader(open_files), sum(letter.isalpha() for letter in p.inputstokes)
        images = _images_with_q_and_u(names, reader, planes)
        first, second = next(images, None), next(images, None)
        if not (first and second):
            return []
        last = next(_images_with_q_and_u(names[::-1], reader, planes), second)
        if _is_same_field(first, second) and _is_same_field(first, last):
            return []
    return list(dict.fromkeys(names))


def _images_with_q_and_u(names: Sequence[str], reader: Reader, planes: int) -> Iterator[Image]:
    """`planes` is the number of Stokes planes that `inputstokes` names, or 0 to go by the headers."""
    without = 0
    for name in names:
        try:
            images = reader.read_all([name])
        except (PolbiasError, OSError):
            continue  # it is reported when it is measured
        labels = [label for image in images for label in image.stokes]
        has_both = len(labels) == planes if planes else {"Q", "U"} <= set(labels)
        if has_both:
            yield images[0]
        elif (without := without + 1) == _STOKES_PLANES:
            return


def _is_same_field(one: Image, other: Image) -> bool:
    """Whether they are two channels on one grid, or two bands that overlap on the sky."""
    if not is_series([one, other]):
        return False
    if not (one.grid and other.grid) or one.grid.matches(other.grid, one.sky_shape):
        return True
    low, high = sorted(image.frequency(0) or 0.0 for image in (one, other))
    return high > (1 + _BAND_SEPARATION) * low and overlap(one, other)


class _ImageLog(TaskLog):
    """Keeps the warnings of one image, and passes them to the task's log under the image's name."""

    def __init__(self, log: TaskLog, name: str) -> None:
        super().__init__(log.task)
        self._log, self._name = log, name

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
        self._log.warn(text if self._name in text else f"{self._name}: {text}")


def measure_sample(
    p: Parameters, names: Sequence[str], outputs: Collection[str], log: TaskLog
) -> Measurement:
    """Measure each image, and join the results. One that fails is named and left out, unless all do."""
    measured: dict[str, Measurement] = {}
    failed: dict[str, Exception] = {}
    with progress("polflux", len(names)) as bar:
        for number, name in enumerate(names, 1):
            log.info(f"Image {number} of {len(names)}: {name}")
            parameters = Parameters(**{**vars(p), "imagename": name})
            try:
                measured[name] = measure_field(parameters, outputs, _ImageLog(log, name), in_sample=True)
            except (PolbiasError, OSError) as error:
                failed[name] = type(error)(str(error))  # its traceback would keep the image's arrays
            bar.update()
    faulty = {name: error for name, error in failed.items() if not isinstance(error, NoSourceOnImage)}
    if not measured:
        name, cause = next(iter((faulty or failed).items()))
        raise PolbiasError(f"None of the {len(names)} images could be measured. {name}: {cause}")
    for name, cause in failed.items():
        if name in faulty:
            log.warn(f"{name} was left out. {cause}")
        else:
            log.info(f"{name} holds no position of the catalogue.")
    return _join_measurements(measured, log)


def _join_measurements(measured: dict[str, Measurement], log: TaskLog) -> Measurement:
    parts = list(measured.values())
    result: dict[str, Any] = {
        key: [{**row, "image": name} for name, part in measured.items() for row in part.result[key]]
        for key in _JOINED_KEYS
        if key in parts[0].result
    }
    result["images"] = [
        {"image": name, **{key: value for key, value in part.result.items() if key not in _JOINED_KEYS}}
        for name, part in measured.items()
    ]
    found = {row["name"] for row in result["band"]}
    if missed := [name for name in parts[0].sources_off_image if name not in found]:
        more = f" (and {len(missed) - 1} more)" if len(missed) > 1 else ""
        log.warn(
            f"Source {missed[0]!r}{more} lies on none of the images that were measured, and has no row. "
            "Check its position, or add its image."
        )
    if "stack" in parts[0].result and len(result["rows"]) == len(result["band"]):
        result["stack"] = _stack_rows(result["rows"])
    result.update(unit=parts[0].result["unit"], warnings=log.warnings, version=__version__)
    return Measurement(
        result,
        has_rm=any(part.has_rm for part in parts),
        is_continuum=all(part.is_continuum for part in parts),
        rm_columns=[columns for part in parts for columns in part.rm_columns],
    )


def _stack_rows(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Stack the net fluxes from images of one channel each. Returns a dict for each flux unit."""
    keys = ("qflux", "uflux", "qflux_error", "uflux_error")
    no_channel = dict.fromkeys(("channel", "frequency", "channel_value", "channel_unit"))
    stacks = []
    for unit in dict.fromkeys(row["unit"] for row in rows):
        q, u, *errors = np.array([[row[key] for key in keys] for row in rows if row["unit"] == unit], float).T
        found = stack_sources(np.hypot(q, u), np.hypot(*errors) / np.sqrt(2))
        stacks.append({**no_channel, "unit": unit, **stack_cells(found)})
    return stacks
