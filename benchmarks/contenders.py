"""One timed job, in a process of its own: python -m benchmarks.contenders NAME INPUT PREFIX KERNELS"""

from __future__ import annotations

import importlib
import sys
import time
from pathlib import Path
from typing import Callable

import numpy as np

from casapolbias import polbias
from casapolbias.io.casa.startup import casatools

from .instruction_sets import force

_BLOCK = (512, 512, 1, 16)


def immath(image: str, prefix: str) -> None:
    for mode in ("lpoli", "pola"):
        sys.modules["casatasks"].immath(imagename=image, mode=mode, outfile=f"{prefix}.{mode}")


def bare(image: str, prefix: str) -> None:
    """Read Q and U and write two images through CASA's image tool, and compute nothing."""
    source, *targets = (casatools().image() for _ in range(3))
    source.open(image)
    shape = [*source.shape()[:2], 1, source.shape()[3]]
    for plane, target in enumerate(targets):
        target.dohistory(False)
        target.fromshape(f"{prefix}.{plane}", shape, log=False)
    for index in np.ndindex(*(-(-n // side) for n, side in zip(shape, _BLOCK))):
        first = np.multiply(index, _BLOCK)
        last = np.minimum(first + _BLOCK, shape) - 1
        for plane, target in enumerate(targets, 1):
            stokes = np.array([0, 0, plane, 0])
            target.putchunk(
                source.getchunk((first + stokes).tolist(), (last + stokes).tolist()), first.tolist()
            )
    for tool in (source, *targets):
        tool.done()


def default(image: str, prefix: str) -> None:
    if polbias(image, prefix)["method"] != "adaptive":
        raise SystemExit("the default did not choose adaptive")


CONTENDERS: dict[str, Callable[[str, str], object]] = {
    "immath": immath,
    "bare casatools": bare,
    "polbias mmf": lambda image, prefix: polbias(image, prefix, method="mmf"),
    "polbias default": default,
}


def main(name: str, image: str, prefix: str, kernels: str) -> None:
    """Prints the seconds without the imports, and the peak memory in MB with them."""
    force(kernels)
    casatools()
    importlib.import_module("casatasks")
    start = time.perf_counter()
    CONTENDERS[name](image, prefix)
    seconds = time.perf_counter() - start
    # getrusage would count the parent's memory too, which it keeps across exec.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(seconds, int(kilobytes) * 1024 / 1e6)


if __name__ == "__main__":
    main(*sys.argv[1:])
