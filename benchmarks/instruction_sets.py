"""Running as on a CPU with a narrower instruction set.

python -m benchmarks.instruction_sets NAME TASK ... is the command casapolbias with those kernels.
"""

from __future__ import annotations

import argparse
import os
import runpy
import sys

from casapolbias.cube.runner import usable_cpus
from casapolbias.kernels import native

# numpy's names for what such a CPU lacks, old and new, and OpenBLAS's name for one that has the rest.
_AVX512 = "X86_V4 AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR"
_LIMITS = {"avx2": (_AVX512, "Haswell"), "sse2": (f"{_AVX512} X86_V3 AVX AVX2 FMA3 F16C", "Nehalem")}


def add_option(parser: argparse.ArgumentParser) -> None:
    """--kernels, which is the widest set that the CPU has unless it is given."""
    names = ["numpy", *native.LIBRARIES]
    parser.add_argument("--kernels", choices=names, default=names[-1], help="the instruction set to use")


def force(name: str) -> None:
    """Use these kernels here. Child processes, the peers' too, hold numpy and OpenBLAS to the same set."""
    native.library = None if name == "numpy" else native.LIBRARIES[name]
    if name in _LIMITS:
        os.environ["NPY_DISABLE_CPU_FEATURES"], os.environ["OPENBLAS_CORETYPE"] = _LIMITS[name]


def heading(name: str) -> str:
    """The first words of a benchmark's output."""
    return (
        f"{usable_cpus()} CPUs, {name} kernels (this machine runs {', '.join([*native.LIBRARIES, 'numpy'])})"
    )


if __name__ == "__main__":
    force(sys.argv.pop(1))
    runpy.run_module("casapolbias", run_name="__main__")
