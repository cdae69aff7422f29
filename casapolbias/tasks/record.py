"""What a product's header keeps of its run, so that `polplot` finds the input again.

Format 1: JSON, percent-encoded, in the keywords PBREC1, PBREC2 and so on. FITS keeps 68 characters of each.
"""

from __future__ import annotations

import base64
import hashlib
import itertools
import json
import math
import os
import zlib
from pathlib import Path
from typing import Any, Mapping, Sequence
from urllib.parse import quote, unquote

import numpy as np

from .._version import __version__
from ..arrays.beams import Beam
from ..arrays.planes import Window
from ..errors import PolbiasError
from ..faraday.prediction import Wideband
from ..io.files import absolute
from ..io.regions.selection import Selection
from ..parameters import Parameters, read_beam
from ..prepare.chain import Chain
from ..prepare.inputs import InputCube

# Thousands of frequencies as a text that is short enough for a header.

_STEP = 1e-3  # Hz: far finer than any channel


def packed(frequencies: np.ndarray) -> str:
    """From frequencies in Hz. The changes of their steps are kept, which are mostly 0 and so pack well."""
    changes = np.diff(np.round(frequencies / _STEP).astype("<i8"), 2, prepend=[0, 0])
    return base64.urlsafe_b64encode(zlib.compress(changes.astype("<i8").tobytes())).decode()


def unpacked(text: str) -> np.ndarray:
    """The frequencies in Hz that `packed` was given."""
    changes = np.frombuffer(zlib.decompress(base64.urlsafe_b64decode(text)), "<i8")
    return np.asarray(changes.cumsum().cumsum() * _STEP)


FORMAT = 1
_CHUNK = 60
_PROBE_RADIUS = 16  # pixels
_SAME_SUM = 1e-5  # as a share; a change of format or unit rounds the pixels
# In characters: a sigma for each of 1000 channels. FITS has names for only 999 PBREC keywords.
_LONGEST_VALUE = 15_000
_OF_THE_FILES = ("outfile", "products", "outformat", "overwrite", "parallel")
# A replay gives whole, uncut maps, and does without these. Every other parameter is recorded.
_OF_THE_SELECTION = ("region", "box", "chans", "mask", "stretch", "snrcut", "icut", "angleerrcut", "bfield")
_WORDS = ("inputstokes", "anglemode", "binchans", "baseline", "noisechans", "method")  # they name no file
_INTENSITIES = ("Q", "U", "I", "V", "sigma", "sigmau")  # the layers in the unit of Q
_PROBES_ACROSS = 512  # pixels of a companion image. One of RMs, for example, may be masked in the middle.


def run_keywords(
    p: Parameters, chain: Chain, selection: Selection, inputs: Sequence[str], **decided: Any
) -> dict[str, Any]:
    """The keywords of a run. `decided` holds what it settled for itself, which includes the `method`.

    The record's origin is the input's x, y and channel at the first pixel of the products.
    """
    cube, window, channel = chain.source, selection.window, selection.channels[len(selection.channels) // 2]
    y, x = (window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2
    place = [channel, *Window(y, y + 1, x, x + 1).grown(_PROBE_RADIUS, window)]
    record: dict[str, Any] = {"format": FORMAT, "origin": [window.x0, window.y0, selection.span.start]}
    probe, checksums = _checksums(cube, *place)
    record.update(shape=_shape(cube), probe=[*place, probe], checksums=checksums, **decided)
    record.update(bins=chain.bins and chain.bins.entry, smoothto=chain.smoothto, commonbeam=chain.common_beam)
    if p.inputbeam:
        record["inputbeam"] = read_beam("inputbeam", p.inputbeam)
    levels = cube.pixels.noise_spec.sigma_q or ()
    is_paired = bool(cube.image.listed_places) and len(set(levels)) > 1  # patterns would lose the order
    for name, given in vars(p).items():
        if name in record or name in _OF_THE_FILES + _OF_THE_SELECTION or given == "":
            continue
        value = given if name in _WORDS else absolute(given, cube.image.has_given_frequencies, not is_paired)
        if name == "frequencies":  # the values themselves, with all their digits
            value = packed(np.asarray(cube.image.channel_values))
        if isinstance(value, list):  # the pixels have seven digits too
            value = [float(f"{item:.7g}") if isinstance(item, float) else item for item in value]
        if name != "imagename" and (isinstance(value, dict) or len(repr(value)) > _LONGEST_VALUE):
            record.setdefault("left_out", []).append(name)
        else:
            record[name] = value
    text = quote(json.dumps(record, separators=(",", ":")), safe='"{}[],:/')
    chunks = {f"pbrec{n + 1}": text[at : at + _CHUNK] for n, at in enumerate(range(0, len(text), _CHUNK))}
    stamp = {"pbmethod": decided["method"], "pbvers": __version__, "pbrun": _fingerprint(p, inputs)}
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


def changed_layers(cube: InputCube, record: Mapping[str, Any]) -> list[str]:
    """The layers of an input of the recorded shape that hold other pixels than they did in the run."""
    if record.get("shape") != _shape(cube):
        return []
    *place, probe = record["probe"]
    probe_now, now = _checksums(cube, *place)
    changed = ["Q"] * (not math.isclose(probe_now, probe, rel_tol=_SAME_SUM))
    then = {name: sums for name, sums in record.get("checksums", {}).items() if name in now}
    return changed + [
        name for name, sums in then.items() if not np.allclose(now[name], sums, 0, _SAME_SUM * sums[0])
    ]


def band_entry(wideband: Wideband, beam: Beam | None) -> dict[str, Any]:
    """The band of a `polrm` run. `channels` has a bit for each channel of the cube, in hexadecimal."""
    return {
        "channels": f"{sum(1 << channel for channel in wideband.models):x}",
        "rmrange": [float(wideband.depths.low), float(wideband.depths.high)],
        "beam": beam and [float(value) for value in beam],
    }


def band_channels(entry: Mapping[str, Any]) -> list[int]:
    """The channels that a `band_entry` names."""
    bits = int(entry["channels"], 16)
    return [channel for channel in range(bits.bit_length()) if bits >> channel & 1]


def _shape(cube: InputCube) -> list[int]:
    return [cube.image.channels, *cube.image.sky_shape]


def _checksums(cube: InputCube, channel: int, *edges: int) -> tuple[float, dict[str, list[float]]]:
    """The sum of |Q| and |U| in a window, and for each layer the sums of some pixels' sizes and values.

    Intensities lose the prefix of their unit, so that a copy of the input in mJy still passes.
    """
    sums, bounds = {}, cube.pixels.bounds
    for name, layer in cube.pixels.layers.items():
        place = (
            (Window(*edges), 1) if name in cube.stokes.layers else (bounds, bounds.step_for(_PROBES_ACROSS))
        )
        with layer.opened() as read:
            values = read(range(channel, channel + 1), *place)
        values = values[np.isfinite(values)].astype(float) * (
            cube.image.unit.scale if name in _INTENSITIES else 1
        )
        sums[name] = [float(f"{total:.7g}") for total in (np.abs(values).sum(), values.sum())]
    spec = cube.pixels.noise_spec
    for name, levels in (("sigma", spec.sigma_q), ("sigmau", spec.sigma_u)):  # perhaps from a text file
        if levels is not None:
            values = np.nan_to_num(np.array(levels, float)) * cube.image.unit.scale
            sums[f"{name} levels"] = [float(values.sum()), float(values @ np.linspace(0, 1, len(values)))]
    return sums["Q"][0] + sums["U"][0], sums


def _fingerprint(p: Parameters, inputs: Sequence[str]) -> str:
    """A checksum that is the same for two runs whose products belong together."""
    settings = {name: absolute(value) for name, value in vars(p).items() if name not in _OF_THE_FILES}
    files = [
        file
        for path in inputs
        for file in (sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)])
    ]
    times = [file.stat().st_mtime_ns for file in files if file.is_file() and file.name != "table.lock"]
    return "run-" + hashlib.sha256(ascii((__version__, settings, times)).encode()).hexdigest()[:16]
