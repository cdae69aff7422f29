"""The names that users give to files, with FITS extensions and patterns, and the check for disk space."""

from __future__ import annotations

import ctypes
import errno
import glob
import os
import re
import resource
import shutil
import sys
import tempfile
from typing import IO, Any, Sequence

from ..errors import PolbiasError, suggest

_CHOICE = re.compile(r"\{([^{}]*,[^{}]*)\}")
_MAX_CHOICES = 4  # braces in a pattern; each multiplies the work, and a text with more is not a name
_LONGEST_LIST = 8  # names that a product's record spells out
# The names of a restored image, perhaps divided by its primary beam: from tclean, from widebandpbcor, and in
# the ALMA archive.
_RESTORED = re.compile(r"(?P<stem>.+?)(?P<kind>(?:\.(?:image|tt0|pbcor))+)(?P<fits>\.fits(?:\.gz|\.fz)?)?")
_SLACK = 2**20  # bytes, for headers and histories
_FALLOC_FL_KEEP_SIZE = 1


def resolve_name(name: str) -> tuple[str, str | None]:
    """Split a name such as '~/a.fits[SCI]' into the real path and the FITS extension, or None."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", name, re.S)
    if match and not os.path.lexists(os.path.expanduser(name)):
        return os.path.realpath(os.path.expanduser(match[1])), match[2]
    return os.path.realpath(os.path.expanduser(name)), None


def exists(name: str) -> bool:
    """Whether a name, taken literally, is that of a file or a folder."""
    return bool(name) and "\0" not in name and os.path.exists(resolve_name(name)[0])


def expand_pattern(name: str) -> list[str]:
    """Return the name itself if it exists, or else the names that fit it with *, ?, [0-9] or {Q,U}."""
    if exists(name):
        return [name]
    if "\0" in name or name.count("{") > _MAX_CHOICES:
        return []
    choice = _CHOICE.search(name)
    if choice:
        each = (name[: choice.start()] + part + name[choice.end() :] for part in choice[1].split(","))
        return list(dict.fromkeys(found for pattern in each for found in expand_pattern(pattern)))
    return sorted(glob.glob(os.path.expanduser(name)))


def missing_file_error(name: str) -> PolbiasError:
    """Return the error for a name or pattern that matches nothing, with a likely correction."""
    if re.search(r"[*?{]", name):
        return PolbiasError(
            f"{name!r} does not exist, and no file fits it as a pattern. Check it and the folder."
        )
    folder, base = os.path.split(os.path.expanduser(name).rstrip("/"))
    nearby = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    nearby = [each for each in nearby if not re.search(r"\.tt[1-9]", each)]  # higher Taylor terms
    return PolbiasError(
        f"{name!r} does not exist. Check the name and the folder.{suggest(base, nearby, 0.8)}"
    )


def with_absolute_names(value: Any, keep_order: bool = False, may_shorten: bool = True) -> Any:
    """Return a parameter's value with the file names and patterns in it made absolute.

    With `may_shorten`, a long list is replaced by patterns that find the same files; with `keep_order`,
    only if they find them in the same order.
    """
    if isinstance(value, list):
        names = [with_absolute_names(item) for item in value]
        return _as_patterns(names, keep_order) if may_shorten else names
    if isinstance(value, str) and exists(value):
        path, extension = resolve_name(value)
        return path if extension is None else f"{path}[{extension}]"
    if isinstance(value, str) and expand_pattern(value):
        return os.path.join(glob.escape(os.getcwd()), os.path.expanduser(value))
    return value


def primary_beam_names(name: str) -> list[str]:
    """Return the names that an image's primary beam may have, or [] if it is not named .pbcor."""
    match = _RESTORED.fullmatch(name.rstrip("/"))
    return tclean_names(name, "pb") if match and ".pbcor" in match["kind"] else []


def tclean_names(name: str, kind: str) -> list[str]:
    """Return the names that the 'psf', 'residual' or 'pb' of a restored image may have, likeliest first."""
    match = _RESTORED.fullmatch(os.path.expanduser(name).rstrip("/"))
    if not match:
        return []
    # An image named X.image.pbcor may hold the first Taylor term too.
    terms = (".tt0", "") if ".tt0" in match["kind"] else ("", ".tt0")
    suffixes = (".fits", ".fits.gz", ".fits.fz", "") if match["fits"] else ("", ".fits", ".fits.gz")
    return [f"{match['stem']}.{kind}{term}{suffix}" for term in terms for suffix in suffixes]


def _as_patterns(names: Sequence[Any], keep_order: bool) -> list[Any]:
    """Return patterns in which the digits are free if they fit exactly these files, or else the names."""
    are_paths = all(isinstance(name, str) and os.path.isabs(name) for name in names)
    if len(names) <= _LONGEST_LIST or not are_paths:
        return list(names)
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(re.sub(r"\d", "0", name), []).append(name)
    patterns = [
        "".join(glob.escape(column[0]) if len(set(column)) == 1 else "[0-9]" for column in zip(*group))
        for group in alike.values()
    ]
    found = [name for pattern in patterns for name in sorted(glob.glob(pattern))]
    is_same = found == list(names) if keep_order else sorted(found) == sorted(names)
    return patterns if is_same and len(patterns) <= _LONGEST_LIST else list(names)


def require_space(folder: str, sizes: Sequence[int], purpose: str) -> None:
    """Refuse to go on unless files of these sizes, in bytes, fit into a folder.

    casacore aborts the process when a write fails. `purpose` names the files in the message.
    """
    needed = sum(sizes) + _SLACK
    free = shutil.disk_usage(folder).free
    largest = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if needed > free:
        lack = f"only {_megabytes(free)} are free. Free some space, or write to another disk"
    elif largest != resource.RLIM_INFINITY and max(sizes) + _SLACK > largest:
        lack = f"the size of a file is limited to {_megabytes(largest)}. Raise it with ulimit -f"
    elif _is_over_quota(folder, needed):
        lack = "that is over the disk quota. Free some space, or write to another disk"
    else:
        return
    raise PolbiasError(f"Not enough disk space for {purpose}: {_megabytes(needed)} are needed, and {lack}.")


def reserve_space(file: IO[bytes], size: int) -> bool:
    """Set `size` bytes aside for a file, where the system can. Returns False if there is no room."""
    if sys.platform != "linux":
        return True
    # Where the file system cannot reserve, as on NFS, os.posix_fallocate would write to every block.
    libc = ctypes.CDLL(None, use_errno=True)
    failed = libc.fallocate(file.fileno(), _FALLOC_FL_KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(size))
    return not (failed and ctypes.get_errno() in (errno.EDQUOT, errno.ENOSPC))


def _is_over_quota(folder: str, size: int) -> bool:
    """shutil.disk_usage does not see a quota, which shows only when space is reserved."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        return not reserve_space(probe, size)


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
