"""One timed job, in a process of its own: python -m benchmarks.contenders NAME INPUT PREFIX KERNELS"""

from __future__ import annotations

import importlib
import os
import sys
import time
from contextlib import ExitStack, closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import Callable

from casapolbias import polbias
from casapolbias.arrays.planes import Window
from casapolbias.casa.startup import casatools
from casapolbias.cube.runner import runner_for
from casapolbias.io.images.layer import ImageLayer
from casapolbias.io.images.reader import Reader
from casapolbias.io.products import ProductWriter
from casapolbias.io.regions.geometry import Geometry

from .instruction_sets import force

_STRIP_PIXELS = 2**20  # in whole tiles, so that none is read twice


def immath(image: str, prefix: str) -> None:
    for mode in ("lpoli", "pola"):
        sys.modules["casatasks"].immath(imagename=image, mode=mode, outfile=f"{prefix}.{mode}")


def reading_and_writing(image: str, prefix: str) -> None:
    """What CASA's tools cost, whatever is computed: I, Q and U are read once, and two images written."""
    with ExitStack() as stack, runner_for(False):
        source = Reader(stack).read(image)
        channels, bounds = range(source.channels), Window.of(source.sky_shape)
        coordinates = Geometry(source, stack).cropped_coordinates(channels, bounds, "Q")
        reads = [stack.enter_context(ImageLayer.of(source, plane).opened()) for plane in range(3)]
        writers = [
            stack.enter_context(closing(ProductWriter(name, source.axes, channels, bounds, coordinates)))
            for name in (os.path.abspath(f"{prefix}.{n}") for n in range(2))
        ]
        _, height, _, depth = source.pixels.tile
        for first, strip in product(channels[::depth], bounds.strips(_STRIP_PIXELS // depth, height)):
            run = channels[first : first + depth]
            for writer, values in zip(writers, [read(run, strip, 1) for read in reads]):
                writer.write(run, strip, values, has_blanks=False)


def default(expected: str, image: str, prefix: str) -> None:
    if polbias(image, prefix)["method"] != expected:
        raise SystemExit(f"the default did not choose {expected}")


CONTENDERS: dict[str, Callable[[str, str], object]] = {
    "immath": immath,
    "reading and writing": reading_and_writing,
    "polbias mmf": lambda image, prefix: polbias(image, prefix, method="mmf"),
    "polbias default": partial(default, "adaptive"),
    "polbias adaptive": lambda image, prefix: polbias(image, prefix, method="adaptive"),
    "polbias default, wideband": partial(default, "spectral"),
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
