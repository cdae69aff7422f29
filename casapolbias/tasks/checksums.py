"""Checksums of a run's input, by which `polplot` notices that it has changed.

There are two kinds. Those of the files' bytes see any changed pixel, and cost a run about 1% of its time,
where a second pass through the pixels of a CASA image would cost 15%. Sums over a sample of the pixels see a
changed unit or scaling, still hold after a conversion to another format, and are all that releases up to 1.2
recorded.
"""

from __future__ import annotations

import math
import os
import zlib
from pathlib import Path
from typing import IO, Any, Iterable, Mapping, Sequence

import numpy as np

from ..arrays.planes import Window
from ..errors import PolbiasError
from ..io.files import expand_pattern, primary_beam_names, resolve_name
from ..io.regions.selection import Selection
from ..parameters import Parameters
from ..prepare.inputs import InputCube

_PARAMETER_OF_LAYER = {
    "sigma": "sigma",
    "sigmau": "sigmau",
    "pb": "pbimage",
    "angle": "angleimage",
    "rm": "derotate",
    "leakage": "leakage",
}
_LAYERS_IN_UNIT_OF_Q = ("Q", "U", "I", "V", "sigma", "sigmau")
_PROBE_RADIUS = 16  # pixels around the middle of a Stokes plane
_PROBES_ACROSS = 512  # pixels of a companion image, whose middle may be masked
_SUM_TOLERANCE = 1e-5  # relative; a change of format or unit rounds the pixels

_WORDS_PER_ROW = 509  # a prime, so that the rows of a block do not line up with those of an image
_BLOCK_BYTES = 8 * _WORDS_PER_ROW * 128
# What a run may read for the checksums within 3% of its time. Of larger files, every n-th block is read.
_BYTES_PER_PIXEL, _FREE_BYTES = 32, 2**25
_MOST_BYTES = 2**32  # more may no longer be in the system's cache
_MOST_LISTED_FILES = 16  # more share one checksum, to keep the header short
_FITS_BLOCK, _FITS_CARD = 2880, 80  # bytes


def input_checksums(p: Parameters, cube: InputCube, selection: Selection) -> dict[str, Any]:
    """Return the entries of a run's record that `check_input` compares."""
    window, channel = selection.window, selection.channels[len(selection.channels) // 2]
    y, x = (window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2
    probe = Window(y, y + 1, x, x + 1).grow(_PROBE_RADIUS, window)
    sums = _pixel_sums(cube, channel, probe)

    paths = _image_paths(p, cube)
    size = sum(file.stat().st_size for group in paths.values() for file in _pixel_files(group))
    allowed = _FREE_BYTES + _BYTES_PER_PIXEL * len(selection.channels) * window.size
    stride = max(math.ceil(size / min(allowed, _MOST_BYTES)), 1)
    files = {"stride": stride, "sums": {name: _file_sums(group, stride) for name, group in paths.items()}}
    if stride > 1:
        files["dates"] = _dates_sum(paths.values())
    return {
        "shape": [cube.image.channels, *cube.image.sky_shape],
        "probe": [channel, *probe, sums["Q"][0] + sums["U"][0]],
        "checksums": sums,
        "files": files,
    }


def check_input(
    p: Parameters, cube: InputCube, record: Mapping[str, Any], product: str, is_other: bool
) -> str:
    """Refuse an input that has changed since the run that wrote `product`, and left this record in it.

    `p` names the input's files where they are now. `is_other` says that the user has given other files as
    `imagename`. These may be in another format, and may hold another Stokes I.
    Returns a warning if a change cannot be ruled out, and else ''.
    """

    def refusal(what: str) -> PolbiasError:
        return PolbiasError(f"{what} has changed since {product} was made. Repeat the run.")

    for layer in _layers_with_other_sums(cube, record):
        if layer not in cube.stokes.planes:
            raise refusal(f"The file of {_PARAMETER_OF_LAYER.get(layer, layer.split()[0])}")
        if layer in ("Q", "U") or not is_other:
            raise refusal(cube.stokes.planes[layer].image.name)
    if "files" not in record:
        return ""

    files, paths, doubt = record["files"], _image_paths(p, cube), ""
    for name, then in files["sums"].items():
        now = _file_sums(paths.get(name, []), files["stride"])
        if set(then) <= set(now):
            continue
        if name != "imagename":
            raise refusal(f"The file of {name}")
        if not is_other:
            changed = [path for path, value in zip(paths[name], now) if value not in then]
            raise refusal(changed[0] if changed and len(now) == len(paths[name]) else cube.image.name)
        doubt = f"imagename is no exact copy of the input of {product}"
    if not doubt and "dates" in files and files["dates"] != _dates_sum(paths.values()):
        doubt = f"The input of {product} has a new date"
    return doubt and f"{doubt}, and only a sample of it could be compared. If it has changed, repeat the run."


def _layers_with_other_sums(cube: InputCube, record: Mapping[str, Any]) -> list[str]:
    """The layers whose sample of pixels differs from the record. An input of another shape has none."""
    if record.get("shape") != [cube.image.channels, *cube.image.sky_shape]:
        return []
    channel, *probe, q_and_u = record["probe"]
    now = _pixel_sums(cube, channel, Window(*probe))
    if not math.isclose(now["Q"][0] + now["U"][0], q_and_u, rel_tol=_SUM_TOLERANCE):
        return ["Q"]
    return [
        name
        for name, then in record.get("checksums", {}).items()
        if name in now and not np.allclose(now[name], then, 0, _SUM_TOLERANCE * then[0])
    ]


def _pixel_sums(cube: InputCube, channel: int, probe: Window) -> dict[str, list[float]]:
    """Σ|value| and Σ value over a sample of each layer, and two sums of any list of noise levels.

    Intensities lose the prefix of their unit, so that a copy in mJy gives the same sums.
    """
    sums, bounds, scale = {}, cube.pixels.bounds, cube.image.unit.scale
    for name, layer in cube.pixels.layers.items():
        window, step = (probe, 1) if name in cube.stokes.layers else (bounds, bounds.step_for(_PROBES_ACROSS))
        with layer.opened() as read:
            values = read(range(channel, channel + 1), window, step)
        values = values[np.isfinite(values)].astype(float) * (scale if name in _LAYERS_IN_UNIT_OF_Q else 1)
        sums[name] = [float(f"{total:.7g}") for total in (np.abs(values).sum(), values.sum())]
    spec = cube.pixels.noise_spec
    for name, levels in (("sigma", spec.sigma_q), ("sigmau", spec.sigma_u)):
        if levels is not None:
            values = np.nan_to_num(np.array(levels, float)) * scale
            sums[f"{name} levels"] = [float(values.sum()), float(values @ np.linspace(0, 1, len(values)))]
    return sums


def _image_paths(p: Parameters, cube: InputCube) -> dict[str, list[str]]:
    """The paths of the images that a run reads, by the parameter that names them."""
    given = {name: p.get(name) for layer, name in _PARAMETER_OF_LAYER.items() if layer in cube.pixels.layers}
    if given.get("pbimage") == "":  # it was found beside the input
        given["pbimage"] = primary_beam_names(cube.image.name)
    paths = {}
    for name, value in {"imagename": p.imagename, **given}.items():
        patterns = [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]
        paths[name] = sorted(
            {resolve_name(found)[0] for pattern in patterns if pattern for found in expand_pattern(pattern)}
        )
    return paths


def _pixel_files(paths: Iterable[str]) -> list[Path]:
    """The files that hold the images' pixels and masks. An edit of a header or history touches none."""
    files = []
    for path in map(Path, paths):
        of_casa_or_miriad = [*sorted(path.rglob("table.f*_TSM*")), path / "image", path / "mask"]
        files += of_casa_or_miriad if path.is_dir() else [path]
    return [file for file in files if file.is_file()]


def _file_sums(paths: Sequence[str], stride: int) -> list[int]:
    """A checksum of every `stride`-th block of each image, or one for all if they are many."""
    sums = []
    block = np.empty((_BLOCK_BYTES // 8 // _WORDS_PER_ROW, _WORDS_PER_ROW), np.uint64)
    for path in paths:
        checksum = 0
        for name in _pixel_files([path]):
            with open(name, "rb") as file:
                _skip_fits_header(file)
                while count := file.readinto(block.data):
                    block.reshape(-1).view(np.uint8)[count:] = 0
                    # A CRC of the sums of columns is four times as fast as a CRC of all bytes.
                    checksum = zlib.crc32(block.sum(axis=0).data, checksum)
                    file.seek((stride - 1) * _BLOCK_BYTES, os.SEEK_CUR)
        sums.append(checksum)
    return sums if len(sums) <= _MOST_LISTED_FILES else [zlib.crc32(str(sorted(sums)).encode())]


def _skip_fits_header(file: IO[bytes]) -> None:
    """Move past the primary header, if the file is plain FITS."""
    is_fits = file.read(9) == b"SIMPLE  ="
    file.seek(0)
    while is_fits and (cards := file.read(_FITS_BLOCK)):
        if any(cards.startswith(b"END     ", start) for start in range(0, _FITS_BLOCK, _FITS_CARD)):
            return


def _dates_sum(groups: Iterable[list[str]]) -> int:
    dates = sorted(file.stat().st_mtime_ns for paths in groups for file in _pixel_files(paths))
    return zlib.crc32(str(dates).encode())
