"""What a product's header keeps of its run, so that `polplot` finds the input again.

Format 1: JSON, percent-encoded, in the keywords PBREC1, PBREC2 and so on. FITS keeps 68 characters of each.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import os
from pathlib import Path
from typing import Any, Mapping, Sequence
from urllib.parse import quote, unquote

import numpy as np

from .._version import __version__
from ..errors import PolbiasError
from ..imaging.window import Window
from ..io.names import absolute
from ..io.selection.selection import Selection
from ..parameters import Parameters
from ..prepare.inputs import InputCube

FORMAT = 1
RECORDED = (
    "imagename",
    "inputstokes",
    "sigma",
    "sigmau",
    "noisecorrelation",
    "pbimage",
    "noiseregion",
    "boxsize",
    "cfactor",
    "angleimage",
    "anglemode",
    "leakage",
    "derotate",
    "rmrange",
    "noisechans",
)
_CHUNK = 60
_PROBE_RADIUS = 16  # pixels
# In characters: a sigma for each of 1000 channels. FITS has names for only 999 PBREC keywords.
_LONGEST_VALUE = 15_000
_WITHOUT_EFFECT_ON_PIXELS = ("outfile", "products", "outformat", "overwrite", "parallel")


def run_keywords(
    p: Parameters, method: str, cube: InputCube, selection: Selection, inputs: Sequence[str], **extra: Any
) -> dict[str, Any]:
    """The keywords of a run. The record's origin is the input's x, y and channel at the first pixel."""
    window, channel = selection.window, selection.channels[len(selection.channels) // 2]
    y, x = (window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2
    place = [channel, *Window(y, y + 1, x, x + 1).grown(_PROBE_RADIUS, window)]
    record: dict[str, Any] = {"format": FORMAT, "origin": [window.x0, window.y0, selection.span.start]}
    record.update(shape=_shape(cube), probe=[*place, _probe(cube, *place)], **extra)
    for name in RECORDED:
        value = absolute(getattr(p, name, "")) if name != "inputstokes" else p.inputstokes
        if isinstance(value, list):  # the pixels have seven digits too
            value = [float(f"{item:.7g}") if isinstance(item, float) else item for item in value]
        if name != "imagename" and (isinstance(value, dict) or len(repr(value)) > _LONGEST_VALUE):
            record.setdefault("left_out", []).append(name)
        elif value != "":
            record[name] = value
    text = quote(json.dumps(record, separators=(",", ":")), safe='"{}[],:/')
    chunks = {f"pbrec{n + 1}": text[at : at + _CHUNK] for n, at in enumerate(range(0, len(text), _CHUNK))}
    stamp = {"pbmethod": method, "pbvers": __version__, "pbrun": _fingerprint(p, inputs)}
    return {**stamp, "bfield": p.bfield, "polcconv": "IAU", **chunks}


def read_record(keywords: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The record in a header; empty for an image that no task of ours wrote, or if it is damaged."""
    chunks = itertools.takewhile(bool, (keywords.get(f"pbrec{n}") for n in itertools.count(1)))
    try:
        record = json.loads(unquote("".join(map(str, chunks))))
    except ValueError:
        return {}
    if record["format"] > FORMAT:
        raise PolbiasError(
            f"{name} was written by casapolbias {keywords.get('pbvers')}. Upgrade to that version."
        )
    return dict(record)


def has_changed(cube: InputCube, record: Mapping[str, Any]) -> bool:
    """Whether an input of the recorded shape holds other pixels than it did in the run."""
    if record.get("shape") != _shape(cube):
        return False
    *place, level = record["probe"]
    return not math.isclose(_probe(cube, *place), level, rel_tol=1e-5)


def _shape(cube: InputCube) -> list[int]:
    return [cube.image.channels, *cube.image.sky_shape]


def _probe(cube: InputCube, channel: int, *window: int) -> float:
    """The sum of |Q| and |U| over a few pixels, without the unit's prefix."""
    total = 0.0
    for name in "QU":
        with cube.pixels.layers[name].opened() as read:
            values = read(range(channel, channel + 1), Window(*window), 1)
        total += float(np.abs(values[np.isfinite(values)]).sum(dtype=float))
    return float(f"{total * cube.image.unit.scale:.7g}")


def _fingerprint(p: Parameters, inputs: Sequence[str]) -> str:
    """The same for two runs whose products belong together."""
    settings = {
        name: absolute(value) for name, value in vars(p).items() if name not in _WITHOUT_EFFECT_ON_PIXELS
    }
    files = [
        file
        for path in inputs
        for file in (sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)])
    ]
    times = [file.stat().st_mtime_ns for file in files if file.is_file() and file.name != "table.lock"]
    return "run-" + hashlib.sha256(ascii((__version__, settings, times)).encode()).hexdigest()[:16]
