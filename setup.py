"""What setup.cfg cannot describe: the packages and the C kernels. Without a compiler numpy stands in."""

import platform
from glob import glob

from setuptools import Extension, find_packages, setup

# No fused multiply-add: every CPU then gives the same numbers.
FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]
# One library runs on every CPU of its kind. native.py takes a wider one where the CPU allows it.
WIDER = {"_avx2": ["-mavx2"], "_avx512": ["-mavx512f", "-mprefer-vector-width=512"]}


def kernels(suffix: str, flags: list) -> Extension:
    """The library of the kernels for one instruction set."""
    return Extension(
        f"casapolbias.kernels._kernels{suffix}",
        sorted(glob("casapolbias/kernels/*.c")),
        depends=glob("casapolbias/kernels/*.h"),
        define_macros=[("MODULE_INIT", f"PyInit__kernels{suffix}")],
        extra_compile_args=FLAGS + flags,
        optional=True,
    )


targets = {"": [], **(WIDER if platform.machine() == "x86_64" else {})}
setup(
    packages=[*find_packages(include=["casapolbias", "casapolbias.*"]), "casapolbias.task_xml"],
    ext_modules=[kernels(*target) for target in targets.items()],
    # The libraries share the names of their object files, so they must be built one after another.
    options={"build_ext": {"parallel": 1}},
)
