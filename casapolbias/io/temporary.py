"""Temporary folders that a later run can clear, if their own process is killed before it does."""

from __future__ import annotations

import fcntl
import glob
import os
import shutil
import socket
import tempfile
from contextlib import contextmanager, suppress
from typing import Iterator

_PREFIX = "casapolbias-"


@contextmanager
def locked_folder(parent: str) -> Iterator[str]:
    """A new folder in `parent`. It holds a lock, which dies with the process."""
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent) as folder:
        unnamed = os.path.join(folder, ".lock")
        with open(unnamed, "w") as lock:
            # The lock gets its name only once it is held. Without locks, the folder is never cleared.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.rename(unnamed, os.path.join(folder, _lock_name()))
            yield folder


def clear_abandoned(parent: str) -> None:
    """Remove this user's folders of `locked_folder` whose process has ended."""
    for path in glob.glob(os.path.join(glob.escape(parent), f"{_PREFIX}*", glob.escape(_lock_name()))):
        folder = os.path.dirname(path)
        with suppress(OSError), open(path, "r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.lstat(folder).st_uid == os.getuid():
                shutil.rmtree(folder, ignore_errors=True)


def _lock_name() -> str:
    """It names the machine, since a shared disk may not show a lock to the others."""
    return f".lock-{socket.gethostname()}"
