"""The CPU time of each C kernel on each instruction set of this CPU: python -m benchmarks.kernels"""

from __future__ import annotations

import logging
import math
import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from astropy.io import fits

from casapolbias import polbias, polrm
from casapolbias.kernels import native

from .rm_tools import CUBES, LARGEST_RM, galaxy, write_cubes

SIDE, CHANNELS, REPEATS = 256, 32, 3
_BLANK_SHARE = 0.01  # of the pixels; around them `mmf` takes its second kernel


def measure(folder: Path) -> dict[str, dict[str, float]]:
    """Seconds by kernel and instruction set. Each call of the tasks is repeated on every set."""
    seconds: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(native.LIBRARIES, 0.0))
    call = native.call

    def timed(kernel: str, *arguments: Any) -> None:
        best = dict.fromkeys(native.LIBRARIES, math.inf)
        for name in [*native.LIBRARIES] * REPEATS:
            native.library = native.LIBRARIES[name]
            start = time.thread_time()
            call(kernel, *arguments)
            best[name] = min(best[name], time.thread_time() - start)
        for name in best:
            seconds[kernel][name] += best[name]

    write_cubes(folder, SIDE, CHANNELS, galaxy(SIDE))
    cubes = [str(folder / name) for name in CUBES]
    with patch.object(native, "call", timed), patch.dict(os.environ, OMP_NUM_THREADS="1"):
        polbias(cubes, str(folder / "adaptive"), method="adaptive")
        polrm(cubes, str(folder / "band"), rmrange=[-LARGEST_RM, LARGEST_RM])
        with fits.open(cubes[0], mode="update") as [cube]:
            cube.data[np.random.default_rng(1).random(cube.data.shape) < _BLANK_SHARE] = np.nan
        polbias(cubes, str(folder / "mmf"), method="mmf")
    return seconds


def main() -> None:
    if not native.LIBRARIES:
        print("The C kernels were not compiled.")
        return
    logging.disable()  # mmf is not meant for this noise, and would say so
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure(Path(folder))
    names = list(native.LIBRARIES)
    seconds["all"] = {name: sum(times[name] for times in seconds.values()) for name in names}
    print(f"\nCPU ms in the kernels of adaptive, polrm and mmf on {SIDE}² × {CHANNELS}\n")
    ratio = ["sse2 over avx2"] * ("sse2" in names and "avx2" in names)
    print(f"| kernel | {' | '.join(names + ratio)} |\n|---|{'--:|' * len(names + ratio)}")
    for kernel, times in seconds.items():
        cells = [f"{1e3 * times[name]:.1f}" for name in names]
        cells += [f"{times['sse2'] / times['avx2']:.2f}" for _ in ratio]
        print(f"| {kernel} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
