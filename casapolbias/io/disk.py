"""Checks for room on a disk. casacore aborts the process when a write fails."""

from __future__ import annotations

import ctypes
import errno
import resource
import shutil
import sys
import tempfile
from typing import IO, Sequence

from ..errors import PolbiasError

_SLACK = 2**20  # for headers and histories
_KEEP_SIZE = 1


def require_space(folder: str, sizes: Sequence[int], purpose: str) -> None:
    """Refuse unless files of these sizes in bytes fit."""
    needed = sum(sizes) + _SLACK
    free = shutil.disk_usage(folder).free
    largest = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if needed > free:
        lack = f"only {_megabytes(free)} are free. Free some space, or write to another disk"
    elif largest != resource.RLIM_INFINITY and max(sizes) + _SLACK > largest:
        lack = f"the size of a file is limited to {_megabytes(largest)}. Raise it with ulimit -f"
    elif _over_quota(folder, needed):
        lack = "that is over the disk quota. Free some space, or write to another disk"
    else:
        return
    raise PolbiasError(f"Not enough disk space for {purpose}: {_megabytes(needed)} are needed, and {lack}.")


def claim(file: IO[bytes], size: int) -> bool:
    """Set room aside for a file without writing it, where the system can. False if there is none."""
    if sys.platform != "linux":
        return True
    # Where the file system cannot claim, as on NFS, os.posix_fallocate would write to every block.
    libc = ctypes.CDLL(None, use_errno=True)
    failed = libc.fallocate(file.fileno(), _KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(size))
    return not (failed and ctypes.get_errno() in (errno.EDQUOT, errno.ENOSPC))


def _over_quota(folder: str, size: int) -> bool:
    """shutil.disk_usage does not see a quota. It shows only when space is claimed."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        return not claim(probe, size)


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
