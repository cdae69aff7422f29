"""Outputs are written in a hidden folder beside their place, and get their names only when all are whole.

The folder holds a lock, which keeps two runs apart and dies with its process. `old/` appears in it
only when all of `new/` is whole, so whoever finds both can finish what a killed run began.
"""

from __future__ import annotations

import errno
import fcntl
import os
import shutil
import socket
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Iterable, Iterator

from ...errors import PolbiasError
from ...parameters import Parameters
from ..casa.tools import is_open_elsewhere, is_open_here, plain_name
from ..formats.paged import is_casa_image


class Stage:
    """The hidden folder of one run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.new = folder / "new"
        self._old = folder / "old"

    def path(self, target: str) -> str:
        """Where to write what will become `target`."""
        return str(self.new / os.path.basename(target))

    def publish(self) -> None:
        """Give all new outputs their names."""
        self._old.mkdir()
        self.finish()

    def finish(self) -> None:
        """Complete a publication if one has begun, and clear all but the lock."""
        if self._old.is_dir() and self.new.is_dir():
            names = sorted(os.listdir(self.new))
            # All old ones go first, so that no moment shows products of two runs side by side.
            for name in names:
                if os.path.lexists(self.folder.parent / name):
                    os.rename(self.folder.parent / name, self._old / name)
            for name in names:
                os.rename(self.new / name, self.folder.parent / name)
        for item in self.folder.iterdir():
            if item.is_dir():
                shutil.rmtree(item, ignore_errors=True)
            elif item.name != "lock":
                item.unlink()


def output_name(parameter: str, given: str) -> str:
    """The name with ~ expanded. One that names no file is refused."""
    name = os.path.expanduser(given).rstrip("/")
    if os.path.basename(name) in ("", ".", ".."):
        raise PolbiasError(f"{parameter}={given!r} names no file. Give a name such as 'results/m51'.")
    return name


@contextmanager
def staged(name: str) -> Iterator[Stage]:
    """The stage for outputs that are called `name`, or start with it."""
    parent, base = os.path.split(name)
    if not os.path.isdir(parent or "."):
        raise PolbiasError(f"{name} cannot be written: the folder {parent} does not exist. Create it first.")
    stage = Stage(Path(os.path.realpath(parent), f".{base}.polbias-work"))
    with _locked(stage.folder, name):
        try:
            stage.finish()
            stage.new.mkdir()
            yield stage
        finally:
            stage.finish()


@contextmanager
def _locked(folder: Path, name: str) -> Iterator[None]:
    path = folder / "lock"
    while True:
        try:
            folder.mkdir(exist_ok=True)
            lock = path.open("a+")
        except FileNotFoundError:
            if folder.parent.is_dir() and not folder.is_symlink():
                continue  # another run has just removed the folder
            raise
        except OSError as error:
            raise PolbiasError(
                f"{name} cannot be written ({error.strerror}). Choose another folder."
            ) from error
        with lock:
            _take(lock, name)
            if path.exists() and os.path.samestat(path.stat(), os.fstat(lock.fileno())):
                try:
                    yield
                finally:
                    path.unlink()
                    lock.close()  # NFS keeps an open file's entry, and with it the folder
                    with suppress(OSError):
                        folder.rmdir()
                return


def _take(lock: IO[str], name: str) -> None:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(name) from None
        _sign(lock, name)


def _sign(lock: IO[str], name: str) -> None:
    """Without locks, as on some NFS and Lustre, the file goes to the first living process that it names."""
    host = socket.gethostname()

    def refuse_rivals(lines: list[str]) -> None:
        for other, _, pid in (line.rpartition(" ") for line in lines):
            if other != host:
                raise PolbiasError(
                    f"Another run, on {other}, is writing {name} or was killed. Wait for it, choose another "
                    f"name, or remove {os.path.dirname(lock.name)} if it has ended."
                )
            if pid.isdecimal() and _is_alive(int(pid)):
                raise _busy(name)

    def signatures() -> list[str]:
        lock.seek(0)
        return lock.read().splitlines()

    refuse_rivals(signatures())  # before signing too, since a CASA session outlives its refused run
    own = f"{host} {os.getpid()}"
    print(own, file=lock, flush=True)
    lines = signatures()
    refuse_rivals(lines[: lines.index(own)])


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True


def _busy(name: str) -> PolbiasError:
    return PolbiasError(f"Another run is writing {name}. Wait for it, or choose another name.")


def output_names(p: Parameters, parameters: Iterable[str]) -> dict[str, str]:
    """The `output_name` of each of these parameters that is set. No two may name the same file."""
    outputs = {name: output_name(name, getattr(p, name)) for name in parameters if getattr(p, name)}
    if len(set(map(os.path.realpath, outputs.values()))) < len(outputs):
        raise PolbiasError(f"Two of {', '.join(outputs)} name the same file. Give each its own.")
    return outputs


def check_targets(
    targets: Iterable[str], inputs: Iterable[str], overwrite: bool, images: bool = False
) -> None:
    """Refuse to replace anything but an earlier output that the user has agreed to lose."""
    sources = [f"{path}/" for path in inputs]
    for target in targets:
        real = f"{os.path.realpath(target)}/"
        if any(real.startswith(source) or source.startswith(real) for source in sources):
            raise PolbiasError(f"The output {target} would change an input. Choose another name.")
        if not os.path.lexists(target):
            continue
        if os.path.isdir(target) and not (images and is_casa_image(target)):
            raise PolbiasError(
                f"{target} is a directory that is no image, and is never replaced. Choose another name."
            )
        if not overwrite:
            raise PolbiasError(f"{target} exists. Choose another name, or set overwrite=True.")
        if os.path.isdir(target):
            _check_unused(target)


def _check_unused(target: str) -> None:
    if is_open_here(target):
        raise PolbiasError(f"{target} is open in this session. Close it first, as with ia.done().")
    with plain_name(os.path.realpath(target)) as name:
        try:
            is_used = is_open_elsewhere(name)
        except RuntimeError:
            return  # a damaged image is in nobody's use
    if is_used:  # on closing, that process would write its old header into the new image
        raise PolbiasError(f"{target} is open in another process. Close it there, or choose another name.")
