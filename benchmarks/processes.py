"""The time and the memory of whole processes. It needs Linux."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Mapping, NamedTuple, Sequence


class Usage(NamedTuple):
    """Of a whole process, with its imports."""

    seconds: float
    cpu_seconds: float
    megabytes: float


def environment() -> dict[str, str]:
    """That of a child process, which must find these benchmarks from any folder."""
    return {**os.environ, "PYTHONPATH": str(Path(__file__).resolve().parent.parent)}


def run(command: Sequence[str], folder: Path) -> Usage:
    """Run a command to its end, and exit if it fails."""
    os.sync()  # or it would pay for the writes of the one before
    with open(folder / "output.txt", "w") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment(), stdout=output, stderr=output)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{(folder / 'output.txt').read_text()}")
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)


def compare(label: str, jobs: Mapping[str, Sequence[str]], folder: Path, repeats: int) -> None:
    """Run the commands in turn, and print a table row for each: its median times and its peak memory."""
    rounds = [[run(command, folder) for command in jobs.values()] for _ in range(repeats)]
    for job, usages in zip(jobs, zip(*rounds)):
        seconds, cpu_seconds, memory = zip(*usages)
        times = f"{statistics.median(seconds):.1f} | {statistics.median(cpu_seconds):.1f}"
        print(f"| {label} | {job} | {times} | {max(memory):.0f} |", flush=True)
