"""The record of a run in its products' headers, from which `polplot` finds the input and the parameters.

Format 1 is percent-encoded JSON, cut into the keywords PBREC1, PBREC2 and so on. Keys may be added to it, so
a reader must do without those that an earlier release did not write.
"""

from __future__ import annotations

import base64
import hashlib
import itertools
import json
import os
import zlib
from pathlib import Path
from typing import Any, Mapping, Sequence
from urllib.parse import quote, unquote

import numpy as np

from .._version import __version__
from ..arrays.beams import Beam
from ..errors import PolbiasError
from ..faraday.prediction import Wideband
from ..io.files import with_absolute_names
from ..io.regions.selection import Selection
from ..parameters import Parameters, read_beam
from ..prepare.chain import Chain

FORMAT = 1
_CHARACTERS_PER_KEYWORD = 60  # a FITS card holds 68
_LONGEST_VALUE = 15_000  # characters: a sigma for each of 1000 channels. FITS allows 999 PBREC keywords.
_FREQUENCY_STEP = 1e-3  # Hz, far finer than any channel
_OUTPUT_PARAMETERS = ("outfile", "products", "outformat", "overwrite", "parallel")
# `polplot` needs whole, uncut maps, so these are not recorded.
_CUT_PARAMETERS = ("region", "box", "chans", "mask", "stretch", "snrcut", "icut", "angleerrcut", "bfield")
# These never name a file, even if there is one of that name.
_TEXT_PARAMETERS = ("inputstokes", "anglemode", "binchans", "baseline", "noisechans", "method")


def run_keywords(
    p: Parameters, chain: Chain, selection: Selection, inputs: Sequence[str], **decided: Any
) -> dict[str, Any]:
    """Return the header keywords that describe a run, among them its record.

    `inputs` are the paths of all files that it read. `decided` is what it chose or found for itself, and must
    include the `method`.
    """
    cube, window = chain.source, selection.window
    record: dict[str, Any] = {
        "format": FORMAT,
        "origin": [window.x0, window.y0, selection.span.start],  # of the products, in the input
        **decided,
        "bins": chain.bins and chain.bins.entry,
        "smoothto": chain.smoothto,
        "commonbeam": chain.common_beam,
    }
    if p.inputbeam:
        record["inputbeam"] = read_beam("inputbeam", p.inputbeam)
    # Patterns in place of a list of files would lose the order that pairs them with a list of noise levels.
    may_use_patterns = not cube.image.listed_places or len(set(cube.pixels.noise_spec.sigma_q or ())) <= 1
    for name, value in vars(p).items():
        if name in record or name in _OUTPUT_PARAMETERS + _CUT_PARAMETERS or value == "":
            continue
        if name == "frequencies":
            value = packed(np.asarray(cube.image.channel_values))
        elif name not in _TEXT_PARAMETERS:
            value = with_absolute_names(value, cube.image.has_given_frequencies, may_use_patterns)
        if isinstance(value, list):  # seven digits, as the pixels have
            value = [float(f"{item:.7g}") if isinstance(item, float) else item for item in value]
        if name != "imagename" and (isinstance(value, dict) or len(repr(value)) > _LONGEST_VALUE):
            record.setdefault("left_out", []).append(name)
        else:
            record[name] = value
    text = quote(json.dumps(record, separators=(",", ":")), safe='"{}[],:/')
    starts = range(0, len(text), _CHARACTERS_PER_KEYWORD)
    return {
        "pbmethod": decided["method"],
        "pbvers": __version__,
        "pbrun": _run_identifier(p, inputs),
        "bfield": p.bfield,
        "polcconv": "IAU",
        **{f"pbrec{n}": text[start : start + _CHARACTERS_PER_KEYWORD] for n, start in enumerate(starts, 1)},
    }


def read_record(keywords: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the record in the header of the image `name`. It is empty if there is none, or it is damaged."""
    parts = itertools.takewhile(bool, (keywords.get(f"pbrec{n}") for n in itertools.count(1)))
    try:
        record = json.loads(unquote("".join(map(str, parts))))
    except ValueError:
        return {}
    if record["format"] > FORMAT:
        raise PolbiasError(
            f"{name} was written by casapolbias {keywords.get('pbvers')}. Upgrade to that version."
        )
    return dict(record)


def band_entry(wideband: Wideband, beam: Beam | None) -> dict[str, Any]:
    """Return the record's entry for the band of a `polrm` run: its channels, RM range and common beam.

    The channels are a hexadecimal number with one bit for each channel of the cube.
    """
    return {
        "channels": f"{sum(1 << channel for channel in wideband.models):x}",
        "rmrange": [float(wideband.depths.low), float(wideband.depths.high)],
        "beam": beam and [float(value) for value in beam],
    }


def band_channels(entry: Mapping[str, Any]) -> list[int]:
    """Return the numbers of the channels in a `band_entry`."""
    bits = int(entry["channels"], 16)
    return [channel for channel in range(bits.bit_length()) if bits >> channel & 1]


def packed(frequencies: np.ndarray) -> str:
    """Compress frequencies in Hz, or channel numbers, to a text that fits into a header even for thousands.

    Their second differences are stored, which are mostly 0.
    """
    differences = np.diff(np.round(frequencies / _FREQUENCY_STEP).astype("<i8"), 2, prepend=[0, 0])
    return base64.urlsafe_b64encode(zlib.compress(differences.astype("<i8").tobytes())).decode()


def unpacked(text: str) -> np.ndarray:
    """Restore the frequencies in Hz from the text that `packed` made."""
    differences = np.frombuffer(zlib.decompress(base64.urlsafe_b64decode(text)), "<i8")
    return np.asarray(differences.cumsum().cumsum() * _FREQUENCY_STEP)


def _run_identifier(p: Parameters, inputs: Sequence[str]) -> str:
    """A hash of the parameters and the inputs' dates. Products that share it may be used together."""
    settings = {
        name: with_absolute_names(value) for name, value in vars(p).items() if name not in _OUTPUT_PARAMETERS
    }
    files = [
        file
        for path in inputs
        for file in (sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)])
    ]
    times = [file.stat().st_mtime_ns for file in files if file.is_file() and file.name != "table.lock"]
    return "run-" + hashlib.sha256(ascii((__version__, settings, times)).encode()).hexdigest()[:16]
