"""The progress bar of a long pass through a cube, and the check that lets Ctrl-C end it.

Python delivers Ctrl-C only to the main thread, which then has to wait for the others. So it sets an event,
and their jobs look at that event from time to time.
"""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError

from tqdm import tqdm

_THREAD = threading.local()


def progress(task: str, pixels: int) -> tqdm:
    """Return a progress bar, labelled `task`, over this many pixels. It shows only on a terminal."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=task, total=pixels, disable=None, leave=False, bar_format=layout)


def set_cancel_event(event: threading.Event) -> None:
    """Make the jobs of this thread end at their next `checkpoint` once the event is set."""
    _THREAD.cancel = event


def checkpoint() -> None:
    """Raise CancelledError if the run was cancelled. Call it in any loop that may last over a second."""
    event = getattr(_THREAD, "cancel", None)
    if event and event.is_set():
        raise CancelledError
