"""A sample of images."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Callable, Iterator, Sequence

import numpy as np

from ..._version import __version__
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import matches
from ...io.images.image import Image
from ...io.images.reader import Reader, overlap
from ...io.images.series import is_series
from ...parameters import Parameters
from ...photometry.intervals import stack
from ...progress import progress
from ..outputs import plain
from .apertures import NoSourceOnImage
from .measurement import Measurement

# A sample: many images that each hold Q and U, measured one after the other into one table.

_MOST_TRIED = 4  # images without Q and U, as the files of the four Stokes planes are
_OTHER_BAND = 0.02  # in frequency; the tunings of one survey differ by less
_OF_ALL_IMAGES = ("rows", "band", "structure", "slope")


def sample_of(p: Parameters) -> list[str]:
    """The images of a sample; [] if `imagename` names the planes, channels or bands of one field."""
    given = p.imagename if isinstance(p.imagename, list) else [p.imagename]
    names = [found for name in given for found in matches(name) or [name]]
    if len(names) < 2 or p.frequencies != "":
        return []
    with ExitStack() as stack:
        reader, planes = Reader(stack), sum(letter.isalpha() for letter in p.inputstokes)
        whole = _with_q_and_u(names, reader, planes)
        first, second = next(whole, None), next(whole, None)
        if not (first and second):
            return []
        last = next(_with_q_and_u(names[::-1], reader, planes), second)
        is_one_field = all(_is_same_field(first, other) for other in (second, last))
    return [] if is_one_field else list(dict.fromkeys(names))


def _with_q_and_u(names: Sequence[str], reader: Reader, planes: int) -> Iterator[Image]:
    lacking = 0
    for name in names:
        try:
            images = reader.read_all([name])
        except (PolbiasError, OSError):
            continue  # it is named when its turn comes
        labels = [label for image in images for label in image.stokes]
        if len(labels) == planes if planes else {"Q", "U"} <= set(labels):
            yield images[0]
        elif (lacking := lacking + 1) == _MOST_TRIED:
            return


def _is_same_field(one: Image, other: Image) -> bool:
    """Whether they are two channels on one grid, or two bands that overlap."""
    if not is_series([one, other]):
        return False
    if not (one.grid and other.grid) or one.grid.matches(other.grid, one.sky_shape):
        return True
    low, high = sorted(image.frequency(0) or 0.0 for image in (one, other))
    return high > (1 + _OTHER_BAND) * low and overlap(one, other)


class _ImageLog(TaskLog):
    """Puts the name of one image before its warnings."""

    def __init__(self, log: TaskLog, name: str) -> None:
        super().__init__(log.task)
        self._log, self._name = log, name

    def warn(self, text: str) -> None:
        self.warnings += [text] * (text not in self.warnings)
        self._log.warn(text if self._name in text else f"{self._name}: {text}")


def measure_sample(
    names: Sequence[str], measure: Callable[[str, TaskLog], Measurement], log: TaskLog
) -> Measurement:
    """Measure each image, and join the results. One that fails is named and left out, unless all do."""
    done: dict[str, Measurement] = {}
    failed: dict[str, Exception] = {}
    with progress("polflux", len(names)) as bar:
        for number, name in enumerate(names, 1):
            log.info(f"Image {number} of {len(names)}: {name}")
            try:
                done[name] = measure(name, _ImageLog(log, name))
            except (PolbiasError, OSError) as error:
                failed[name] = type(error)(str(error))  # its traceback would keep the image's arrays
            bar.update()
    bad = {name: error for name, error in failed.items() if not isinstance(error, NoSourceOnImage)}
    if not done:
        name, cause = next(iter((bad or failed).items()))
        raise PolbiasError(f"None of the {len(names)} images could be measured. {name}: {cause}")
    for name, cause in failed.items():
        if name in bad:
            log.warn(f"{name} was left out. {cause}")
        else:
            log.info(f"{name} holds no position of the catalogue.")
    return _joined(done, log)


def _joined(done: dict[str, Measurement], log: TaskLog) -> Measurement:
    parts = list(done.values())
    result: dict[str, Any] = {
        key: [{**row, "image": name} for name, part in done.items() for row in part.result[key]]
        for key in _OF_ALL_IMAGES
        if key in parts[0].result
    }
    result["images"] = [
        {"image": name, **{key: value for key, value in part.result.items() if key not in _OF_ALL_IMAGES}}
        for name, part in done.items()
    ]
    found = {row["name"] for row in result["band"]}
    if missed := [name for name in parts[0].elsewhere if name not in found]:
        more = f" (and {len(missed) - 1} more)" * (len(missed) > 1)
        log.warn(f"Source {missed[0]!r}{more} lies on none of the images that were measured, and has no row.")
    if "stack" in parts[0].result and len(result["rows"]) == len(result["band"]):
        result["stack"] = _stacks(result["rows"])
    result.update(unit=parts[0].result["unit"], warnings=log.warnings, version=__version__)
    return Measurement(
        result,
        any(part.has_rms for part in parts),
        all(part.is_continuum for part in parts),
        [columns for part in parts for columns in part.rm_columns],
    )


def _stacks(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The stack of the net fluxes of images with one channel each: a dict for each unit."""
    stacks = []
    for unit in dict.fromkeys(row["unit"] for row in rows):
        keys = ("qflux", "uflux", "qflux_error", "uflux_error")
        q, u, *errors = np.array([[row[key] for key in keys] for row in rows if row["unit"] == unit], float).T
        found = stack(np.hypot(q, u), np.hypot(*errors) / np.sqrt(2))._asdict()
        place = dict.fromkeys(("channel", "frequency", "channel_value", "channel_unit"))
        count = found.pop("sources")
        stacks.append({**place, "unit": unit, "count": count, **{k: plain(v) for k, v in found.items()}})
    return stacks
