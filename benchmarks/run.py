"""polbias beside immath and beside its own reading and writing. It needs Linux, and room in TMPDIR."""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile

from . import inputs, instruction_sets
from .processes import environment

ON_LARGE = ["immath", "reading and writing", "polbias default"]
ON_USUAL = [*ON_LARGE, "polbias mmf"]
ON_WIDEBAND = ["immath", "polbias adaptive", "polbias default, wideband"]
# The side, the channels and the jobs.
USUAL = [(4096, 1, ON_USUAL), (512, 256, ON_USUAL), (512, 256, ON_WIDEBAND)]
LARGE = [(12960, 1, ON_LARGE), (512, 2560, ON_LARGE), (512, 2560, ON_WIDEBAND)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also ten times the pixels, which needs 17 GB")
    parser.add_argument("--repeats", type=int, default=5, help="the large inputs run at most 3 times")
    instruction_sets.add_option(parser)
    options = parser.parse_args()
    instruction_sets.force(options.kernels)
    print(f"{instruction_sets.heading(options.kernels)}, medians of alternating runs\n")
    print("| input | job | seconds | over immath | ns per pixel | peak MB |\n|---|---|--:|--:|--:|--:|")
    for side, channels, names in USUAL + LARGE * options.large:
        with tempfile.TemporaryDirectory() as folder:
            image = os.path.join(folder, "input")
            inputs.write(image, side, channels, wideband=names is ON_WIDEBAND)
            repeats = options.repeats if (side, channels, names) in USUAL else min(options.repeats, 3)
            rounds = [
                {name: _measure(name, image, options.kernels) for name in names} for _ in range(repeats)
            ]
        times = {name: statistics.median(results[name][0] for results in rounds) for name in names}
        for name, seconds in times.items():
            memory = max(results[name][1] for results in rounds)
            figures = (
                f"{seconds:.2f} | {seconds / times['immath']:.2f} | {1e9 * seconds / side**2 / channels:.0f}"
            )
            print(f"| {side}² × {channels} | {name} | {figures} | {memory:.0f} |", flush=True)


def _measure(name: str, image: str, kernels: str) -> tuple[float, float]:
    os.sync()  # or the job would pay for the writes of the one before
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.contenders", name, image, "out", kernels]
        done = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed:\n{done.stderr}")
    seconds, memory = map(float, done.stdout.split()[-2:])
    return seconds, memory


if __name__ == "__main__":
    main()
