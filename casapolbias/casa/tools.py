"""CASA's tools, opened so that they always close, and a task's messages in CASA's log."""

from __future__ import annotations

import datetime
import logging
import os
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from typing import Any, ContextManager, Iterable, Iterator, Mapping

from ..errors import PolbiasError
from .startup import LOCK, casatools

# CASA expands '$' and '~' in a name, and splits expressions at ':', quotes and spaces.
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_./+-]+")
_TILE_CACHE_MEBIBYTES = 2
_LOCK_ATTEMPTS = 3  # casacore waits a second between them
_LOG_RULE = "#" * 42
# SEVERE stays quiet in Python's logging, since the error is raised too.
_LOG_LEVELS = {"INFO": logging.INFO, "WARN": logging.WARNING, "SEVERE": logging.INFO}


def temporary_folder() -> ContextManager[str]:
    """Give a temporary folder whose path CASA takes literally. It is in TMPDIR if that path is plain."""
    parent = tempfile.gettempdir() if _PLAIN_NAME.fullmatch(tempfile.gettempdir()) else "/tmp"
    return tempfile.TemporaryDirectory(prefix="casapolbias-", dir=parent)


@contextmanager
def plain_name(path: str) -> Iterator[str]:
    """Give an absolute path itself, or a temporary link to it if CASA would misread the path."""
    if _PLAIN_NAME.fullmatch(path):
        yield path
        return
    with temporary_folder() as folder:
        link = os.path.join(folder, "link")
        os.symlink(path, link)
        yield _mirror(link, os.path.join(folder, "mirror")) if "$" in path else link


def _mirror(link: str, mirror: str) -> str:
    """Copy a file, or link each item of a folder, and return `mirror`.

    CASA expands a '$' even in the target of a link, but not if the link is only a part of the path.
    """
    if os.path.isdir(link):
        os.mkdir(mirror)
        for item in os.listdir(link):
            os.symlink(os.path.join(link, item), os.path.join(mirror, item))
    else:
        shutil.copyfile(link, mirror)
    return mirror


@contextmanager
def closing_tool(tool: Any) -> Iterator[Any]:
    """Give one of CASA's tools, and call its `done` at the end, under the lock."""
    try:
        yield tool
    finally:
        with LOCK:
            tool.done()


@contextmanager
def image_tool(name: str | None = None) -> Iterator[Any]:
    """Give an image tool that writes no history, open on `name` if that is given."""
    with LOCK:
        tool = casatools().image()
    with closing_tool(tool):
        with LOCK:
            tool.dohistory(False)
            if name is not None:
                tool.open(name)
        yield tool


@contextmanager
def image_coordinates(name: str) -> Iterator[Any]:
    """Give a coordinate tool with the coordinates of an image, and hold the lock meanwhile."""
    with image_tool(name) as image, LOCK, closing_tool(image.coordsys()) as system:
        yield system


@contextmanager
def coordinate_tool(record: Mapping[str, Any]) -> Iterator[Any]:
    """Give a coordinate tool with the coordinates in a record, and hold the lock meanwhile."""
    with LOCK, closing_tool(casatools().coordsys()) as system:
        system.fromrecord(record)
        yield system


@contextmanager
def new_coordinates(**axes: Any) -> Iterator[Any]:
    """Give a coordinate tool with default axes, such as `direction=True`, and hold the lock meanwhile."""
    with LOCK, closing_tool(casatools().coordsys()) as maker, closing_tool(
        maker.newcoordsys(**axes)
    ) as system:
        yield system


def lazy_image(expression: str, stack: ExitStack) -> Any:
    """Return an image tool that evaluates an expression only where it is read. It closes with `stack`."""
    # imagecalc takes any "pa" in a name for the function of that name, so the string is cut there.
    text = re.sub(r'"[^"]*"', lambda name: name[0].replace("pa", 'p""a'), expression)
    with image_tool() as maker, LOCK:
        tool = stack.enter_context(closing_tool(maker.imagecalc(pixels=text)))
        tool.dohistory(False)
    return tool


@contextmanager
def table_tool(name: str, writable: bool = False) -> Iterator[Any]:
    """Give a table tool that is open on `name`. A reader never waits for another process's lock."""
    with LOCK:
        tool = casatools().table()
    with closing_tool(tool):
        with LOCK:
            # All tools of a process share a table. Another way of locking would break the user's own writes.
            is_shared = any(_is_same_file(name, other) for other in tool.showcache(False))
            tool.open(name, {"option": "default" if writable or is_shared else "usernoread"}, not writable)
        yield tool


def tile_shape(table: Any) -> tuple[int, ...]:
    """Return the shape of the tiles of an image or mask in a table tool, or () if it has none."""
    with LOCK:
        managers = table.getdminfo().values()
    cubes = (cube for manager in managers for cube in manager["SPEC"].get("HYPERCUBES", {}).values())
    return next((tuple(map(int, cube["TileShape"])) for cube in cubes if len(cube["TileShape"])), ())


def limit_tile_cache(table: Any) -> None:
    """Limit an open table's cache. casacore would keep all tiles of a plane: gigabytes in a deep cube."""
    with LOCK:
        if tile_shape(table):
            table.setmaxcachesize(table.colnames()[0], _TILE_CACHE_MEBIBYTES)


def _is_same_file(path: str, other: str) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:
        return False


def is_open_here(path: str) -> bool:
    """Whether some tool of this process holds the table, or one inside it."""
    with LOCK:
        names = casatools().table().showcache(False)
    return any(f"{os.path.realpath(name)}/".startswith(f"{os.path.realpath(path)}/") for name in names)


def is_open_elsewhere(name: str) -> bool:
    """Whether another process holds the table, even if it is idle."""
    with table_tool(name) as table, LOCK:
        return bool(table.ismultiused())


def refuse_if_locked(name: str, shown: str) -> None:
    """Refuse an image if another process has locked it, its history or a mask.

    The image tool would wait for ever, and ignore Ctrl-C. `shown` names the image in the message.
    """
    inner = (os.path.join(name, item) for item in sorted(os.listdir(name)))
    for part in (name, *(path for path in inner if os.path.isfile(os.path.join(path, "table.lock")))):
        with table_tool(part) as table, LOCK:
            if table.ismultiused() and not table.haslock(False):
                table.lock(False, _LOCK_ATTEMPTS)
                if not table.haslock(False):
                    raise PolbiasError(
                        f"{shown} is locked by another process. "
                        "Close it there, as with ia.done(), or wait for it."
                    )
                table.unlock()


@contextmanager
def translate_casa_errors(failure: str, fix: str) -> Iterator[None]:
    """Turn CASA's exceptions into a PolbiasError, 'failure (cause). fix', without times and C++ names."""
    try:
        yield
    except PolbiasError:
        raise
    except (RuntimeError, AssertionError, UnicodeError) as error:
        cause = re.split(r"\.\.\. thrown by| at File:", str(error))[0]
        cause = re.sub(r"[\d-]+ [\d:]+\s+SEVERE\s+\S+", "", cause)  # the head of a line of CASA's log
        cause = " ".join(cause.replace("Exception:", "").split()).rstrip(". ")
        raise PolbiasError(f"{failure} ({cause[:300]}). {fix}") from error


class TaskLog:
    """The messages of one call of a task. Its `warnings` are kept for the result.

    Messages go to CASA's log if casatasks is loaded, and otherwise to Python's logging.
    """

    def __init__(self, task: str) -> None:
        self.task = task
        self.call = ""
        self.warnings: list[str] = []

    def log_call(self, arguments: Mapping[str, Any]) -> None:
        """Log the call with all its arguments, and keep it for the products' history."""
        self.call = f"{self.task}( {', '.join(f'{name}={value!r}' for name, value in arguments.items())} )"
        self.info(self.call)

    def info(self, text: str) -> None:
        """Log a line."""
        self._post(text, "INFO")

    def show(self, lines: Iterable[str]) -> None:
        """Log the lines of a table, and print them unless CASA's log goes to the terminal already."""
        flags = getattr(sys.modules.get("casashell"), "flags", None)
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        for line in lines:
            self.info(line)
            if not getattr(flags, "log2term", False):
                print(line.encode(encoding, "backslashreplace").decode(encoding).replace("\\xb5Jy", "uJy"))

    def warn(self, text: str) -> None:
        """Log a warning, unless it has been given already."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._post(text, "WARN")

    @contextmanager
    def log_task(self) -> Iterator[None]:
        """Put CASA's usual lines before and after a task, and log any exception."""
        start = datetime.datetime.now()
        self.info(_LOG_RULE)
        self.info(f"##### Begin Task: {self.task:<18} #####")
        try:
            yield
        except Exception as error:
            self._post(
                f"Task {self.task} raised an exception of class {type(error).__name__}: {error}", "SEVERE"
            )
            raise
        finally:
            self.info(f"Task {self.task} complete. Start time: {start} End time: {datetime.datetime.now()}")
            self.info(f"##### End Task: {self.task:<20} #####")
            self.info(_LOG_RULE)

    def _post(self, text: str, priority: str) -> None:
        # Importing casatasks here would cost seconds, and leave a log file that nobody asked for.
        casalog = getattr(sys.modules.get("casatasks"), "casalog", None)
        if casalog is None:
            logging.getLogger("casapolbias").log(_LOG_LEVELS[priority], "%s", text)
            return
        with LOCK:
            casalog.origin(self.task)
            casalog.post(text.encode(errors="backslashreplace").decode(), priority)
