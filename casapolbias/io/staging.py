"""Outputs are written in a hidden folder beside their place, and get their names only when all are complete.

The folder holds a lock, which keeps two runs apart and dies with its process. `old/` appears in it only
when all of `new/` is complete, so a run that finds both can finish the renaming that a killed run began.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Iterable, Iterator

from ..casa.tools import is_open_elsewhere, is_open_here, plain_name
from ..errors import PolbiasError
from ..parameters import Parameters
from .images.casa_image import is_casa_image


class Stage:
    """The hidden folder of one run. Outputs go into `new`, and scratch files into `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.new = folder / "new"
        self._old = folder / "old"

    def path(self, target: str) -> str:
        """Return the path at which to write the output that will become `target`."""
        return str(self.new / os.path.basename(target))

    def publish(self) -> None:
        """Move all new outputs to their final names, in place of any old ones."""
        self._old.mkdir()
        self.finish()

    def finish(self) -> None:
        """Complete the renaming if it has begun, and delete everything else but the lock."""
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
    """Return the value of an output parameter with ~ expanded, or refuse one that names no file."""
    name = os.path.expanduser(given).rstrip("/")
    if os.path.basename(name) in ("", ".", ".."):
        raise PolbiasError(f"{parameter}={given!r} names no file. Give a name such as 'results/m51'.")
    return name


@contextmanager
def open_stage(name: str) -> Iterator[Stage]:
    """Give the locked stage for the outputs whose names start with `name`, and clear it at the end."""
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
    import filelock

    with ExitStack() as stack:
        stack.callback(_remove_if_empty, folder)
        try:
            folder.mkdir(exist_ok=True)
            kind = filelock.FileLock if _has_locks(folder) else filelock.SoftFileLock
            stack.enter_context(kind(folder / "lock", timeout=0))
        except filelock.Timeout:
            raise PolbiasError(
                f"Another run is writing {name}. Wait for it, or choose another name. If it was killed, "
                f"remove {folder / 'lock'}."
            ) from None
        except OSError as error:
            raise PolbiasError(
                f"{name} cannot be written ({error.strerror}). Choose another folder."
            ) from error
        stack.callback((folder / "lock").unlink, missing_ok=True)
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks. An older filelock takes their lack for a lock that is held."""
    with tempfile.TemporaryFile(dir=folder) as probe, suppress(OSError):
        fcntl.flock(probe, fcntl.LOCK_EX)
        return True
    return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def output_names(p: Parameters, parameters: Iterable[str]) -> dict[str, str]:
    """Return the `output_name` of each of these parameters that is set. No two may name the same file."""
    outputs = {name: output_name(name, getattr(p, name)) for name in parameters if getattr(p, name)}
    if len(set(map(os.path.realpath, outputs.values()))) < len(outputs):
        raise PolbiasError(f"Two of {', '.join(outputs)} name the same file. Give each its own.")
    return outputs


def check_targets(
    targets: Iterable[str], inputs: Iterable[str], overwrite: bool, images: bool = False
) -> None:
    """Refuse outputs that would change an input, replace a directory, or exist without `overwrite`.

    `inputs` are real paths. If `images` is set, a CASA image that nobody has open may be replaced.
    """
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
            return  # a damaged image cannot be open anywhere
    if is_used:  # on closing, that process would write its old header into the new image
        raise PolbiasError(f"{target} is open in another process. Close it there, or choose another name.")
