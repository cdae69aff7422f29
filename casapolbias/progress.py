"""The progress bar of a long pass through a cube, and the check that lets Ctrl-C end it."""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError

from tqdm import tqdm

# The progress bar of a long pass through a cube.


def progress(task: str, pixels: int) -> tqdm:
    """A progress bar over this many pixels. It shows only on a terminal."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=task, total=pixels, disable=None, leave=False, bar_format=layout)


# Ending a job early. Python delivers Ctrl-C only to the main thread, which has to wait for the others.

_THREAD = threading.local()


def obey(stop: threading.Event) -> None:
    """From now on, the jobs of this thread end at their next checkpoint once `stop` is set."""
    _THREAD.stop = stop


def checkpoint() -> None:
    """Call this in any loop of a job that may last over a second."""
    stop = getattr(_THREAD, "stop", None)
    if stop and stop.is_set():
        raise CancelledError
