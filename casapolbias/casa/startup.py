"""Loading casatools, also on a machine that has no CASA set-up, data or network."""

from __future__ import annotations

import atexit
import importlib
import importlib.util
import os
import re
import shutil
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, Iterator

from ..errors import PolbiasError

# casacore is not thread-safe, and casatools releases the GIL. Hold this around every call.
LOCK = threading.RLock()

_IERS_FOLDER = os.path.join("geodetic", "IERSeop2000")  # casatools imports if this exists, even empty
# A release of CASA that works, by the minor version of Python.
_WORKING_VERSIONS = {8: "6.6.4.34", 10: "6.6.5.31", 11: "6.7.0.31", 12: "6.7.5.18", 13: "6.7.5.18"}


def casatools() -> Any:
    """Return the casatools module, and import it on first use. A user's own set-up is never changed."""
    with LOCK:
        if "casatools" not in sys.modules:
            _start()
        return importlib.import_module("casatools")


def _start() -> None:
    with ExitStack() as stack:
        stack.enter_context(_temporarily_set(sys, "argv", sys.argv[:1] or [""]))  # casaconfig would parse it
        try:
            configure = (
                _configure_casaconfig
                if importlib.util.find_spec("casaconfig")
                else _configure_without_casaconfig
            )
            data = configure(stack)
            if data:
                stack.enter_context(_silence_output())
            module = importlib.import_module("casatools")
        except Exception as error:
            raise _import_failure(error) from error
        # Until casatasks opens a log, every tool's chatter would go to the terminal.
        module.logsink(os.devnull).setglobal(True)
        if data and not os.path.exists(os.path.join(data, "geodetic", "Observatories")):
            _write_empty_observatories(module, data)


def _configure_casaconfig(stack: ExitStack) -> str | None:
    """Set up CASA 6.6.4 or later, in memory. Returns the fallback data folder if the user has no data."""
    config: Any = importlib.import_module("casaconfig.config")
    if re.fullmatch(r"casa-\d{8}-\d{6}\.log", os.path.basename(config.logfile or "")):
        stack.enter_context(_temporarily_set(config, "logfile", os.devnull))
    default = os.path.abspath(os.path.expanduser("~/.casa/data"))
    if {config.measurespath or default, *config.datapath} != {default} or os.path.isdir(
        Path(default, _IERS_FOLDER)
    ):
        return None
    data = _fallback_data()
    config.measurespath, config.datapath = data, [data]
    config.measures_auto_update = config.data_auto_update = False
    return data


def _configure_without_casaconfig(stack: ExitStack) -> str | None:
    """Do the same for an older CASA, which looks at the user's settings and then for casadata."""
    home = Path("~/.casa").expanduser()
    settings = b"".join(p.read_bytes() for p in (home / "toolrc.py", home / "config.py") if p.is_file())
    chosen = b"datapath" in settings or b"rundata" in settings or (home / "data" / _IERS_FOLDER).is_dir()
    if chosen or importlib.util.find_spec("casadata"):
        return None
    stand_in: Any = ModuleType("casadata")
    stand_in.datapath = _fallback_data()
    sys.modules["casadata"] = stand_in
    stack.callback(sys.modules.pop, "casadata")
    return str(stand_in.datapath)


def _fallback_data() -> str:
    """Return the folder of the casadata package, or else a temporary one with the least that CASA needs."""
    if importlib.util.find_spec("casadata"):
        return str(importlib.import_module("casadata").datapath)
    folder = tempfile.mkdtemp(prefix="casapolbias-data-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.makedirs(os.path.join(folder, _IERS_FOLDER))
    return folder


def _write_empty_observatories(module: Any, data: str) -> None:
    """Without this table, every image that names a telescope draws a page of warnings."""
    kinds = dict.fromkeys(("Name", "Type", "Source", "Comment"), "string")
    kinds.update(dict.fromkeys(("MJD", "Long", "Lat", "Height", "X", "Y", "Z"), "double"))
    common = {"dataManagerType": "StandardStMan", "dataManagerGroup": "all", "option": 0, "maxlen": 0}
    columns = {name: {"valueType": kind, "comment": "", **common} for name, kind in kinds.items()}
    table = module.table()
    table.create(os.path.join(data, "geodetic", "Observatories"), columns, nrow=1)
    table.putcell("Name", 0, "none")
    table.putcell("Type", 0, "WGS84")
    table.putinfo({"type": "IERS", "subType": "observatory"})
    dates = dict.fromkeys(("VS_CREATE", "VS_DATE"), "2000/01/01/00:00")
    table.putkeywords({**dates, "VS_VERSION": "0001.0001", "VS_TYPE": "none", "MJD0": 0, "dMJD": 0.0})
    table.close()


def _import_failure(error: Exception) -> PolbiasError:
    cause = " ".join(str(error).split()) or type(error).__name__
    if "measures" in cause or type(error).__module__.startswith("casaconfig"):
        fix = "Point measurespath in ~/.casa/config.py at CASA's data, or remove that setting."
    elif sys.version_info.minor in _WORKING_VERSIONS:
        version = _WORKING_VERSIONS[sys.version_info.minor]
        fix = f"With this Python, {version} works: pip install casatools=={version} casatasks=={version}"
    else:
        fix = "Use Python 3.8, or 3.10 to 3.13, for which CASA is built."
    return PolbiasError(f"casatools cannot be imported ({cause}). {fix}")


@contextmanager
def _temporarily_set(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _silence_output() -> Iterator[None]:
    """Discard stdout and stderr at the level of file descriptors, since C++ prints too."""
    with ExitStack() as stack, open(os.devnull, "w") as null:
        for number, name in ((1, "stdout"), (2, "stderr")):
            getattr(sys, name).flush()
            saved = os.dup(number)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, number)
            stack.enter_context(_temporarily_set(sys, name, null))
            os.dup2(null.fileno(), number)
        yield
