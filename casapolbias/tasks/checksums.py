"""Checksums of a run's input, by which `polplot` notices that it has changed.

There are two kinds. The exact ones cover every selected pixel. Sums over a sample of the pixels still hold
after a conversion to another unit, and are all that releases up to 1.2 recorded.
"""

from __future__ import annotations

import math
import zlib
from typing import Any, Collection, Mapping, Sequence

import numpy as np

from ..arrays.batches import batches
from ..arrays.planes import Window
from ..cube.runner import Runner
from ..errors import PolbiasError
from ..io.regions.selection import Selection
from ..prepare.inputs import InputCube
from .record import packed, unpacked

_PARAMETER_OF_LAYER = {
    "sigma": "sigma",
    "sigmau": "sigmau",
    "pb": "pbimage",
    "angle": "angleimage",
    "rm": "derotate",
    "leakage": "leakage",
}
_STOKES = ("Q", "U", "I", "V")
_LAYERS_IN_UNIT_OF_Q = (*_STOKES, "sigma", "sigmau")
_PROBE_RADIUS = 16  # pixels around the middle of a Stokes plane
_PROBES_ACROSS = 512  # pixels of a companion image, whose middle may be masked
_SUM_TOLERANCE = 1e-5  # relative; a change of format or unit rounds the pixels
_GROUPS = 16  # of channels, each with one exact checksum; a figure reads only the groups that it shows


def start_checksums(cube: InputCube, selection: Selection) -> None:
    """Let the cube's layers sum the selected pixels as the run reads them."""
    for layer in cube.summed.values():
        layer.start(selection.channels, selection.window)


def input_checksums(cube: InputCube, selection: Selection, runner: Runner) -> dict[str, Any]:
    """Return the entries of a run's record that `check_input` compares. Call `start_checksums` first."""
    window, channel = selection.window, selection.channels[len(selection.channels) // 2]
    y, x = (window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2
    probe = Window(y, y + 1, x, x + 1).grow(_PROBE_RADIUS, window)
    sums, exact = _pixel_sums(cube, channel, probe), {}
    group_size = math.ceil(len(selection.channels) / _GROUPS)
    for name, layer in cube.summed.items():
        found = layer.finish(runner)
        exact[name] = [_checksum(found, group) for group in batches(selection.channels, group_size)]
    return {
        "shape": [cube.image.channels, *cube.image.sky_shape],
        "probe": [channel, *probe, sums["Q"][0] + sums["U"][0]],
        "checksums": sums,
        "exact": {
            "window": list(window),
            "channels": packed(np.array(selection.channels)),  # a line cube has too many for a bit each
            "group_size": group_size,
            "sums": exact,
        },
    }


def check_input(
    cube: InputCube, channels: Collection[int], record: Mapping[str, Any], product: str, is_other: bool
) -> str:
    """Refuse an input whose `channels` have changed since the run that wrote `product` and its record.

    `is_other` says that the user has given other files as `imagename`. These may be in another unit, and may
    hold another Stokes I. Returns a warning if a change cannot be ruled out, and else ''.
    """

    def refusal(layer: str) -> PolbiasError:
        what = f"The file of {_PARAMETER_OF_LAYER.get(layer, layer.split()[0])}"
        if layer in _STOKES:
            what = cube.stokes.planes.get(layer, cube.stokes.planes["Q"]).image.name
        return PolbiasError(f"{what} has changed since {product} was made. Repeat the run.")

    for layer in _layers_with_other_sums(cube, record):
        if layer not in ("I", "V") or not is_other:
            raise refusal(layer)
    changed = _layers_with_other_pixels(cube, channels, record)
    for layer in changed:
        if not is_other or layer not in _STOKES:
            raise refusal(layer)
    if not changed:
        return ""
    return (
        f"imagename is no exact copy of the input of {product}, and only a sample of it could be compared. "
        "If it has changed, repeat the run."
    )


def _checksum(sums: Mapping[int, int], channels: Sequence[int]) -> int:
    return zlib.crc32(str([sums[channel] for channel in channels]).encode())


def _layers_with_other_pixels(
    cube: InputCube, channels: Collection[int], record: Mapping[str, Any]
) -> list[str]:
    """The layers that are gone, or whose exact checksum differs from the record in some of these channels."""
    if "exact" not in record:
        return []
    if record["shape"] != [cube.image.channels, *cube.image.sky_shape]:
        return ["Q"]
    exact, changed = record["exact"], []
    groups = batches(np.round(unpacked(exact["channels"])).astype(int).tolist(), exact["group_size"])
    shown = {n: group for n, group in enumerate(groups) if not set(group).isdisjoint(channels)}
    for name, then in exact["sums"].items():
        if layer := cube.summed.get(name):
            layer.start([channel for group in shown.values() for channel in group], Window(*exact["window"]))
            now = layer.finish(Runner())
        if not layer or any(_checksum(now, group) != then[n] for n, group in shown.items()):
            changed.append(name)
    return changed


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
