"""Install casapolbias into an existing CASA, and change nothing else that is there.

    python3 tools/install.py /path/to/casa [extras]

pip alone would take the newest astropy, and with it a numpy that CASA was not built for.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Below the folder of a modular CASA, or of a monolithic one on Linux or macOS.
_PYTHONS = ("bin/python3", "lib/py/bin/python3", "Contents/MacOS/python3")
_NO_USER_SITE = "-s"


def find_python(casa: str) -> str:
    """The Python of a CASA that is given by its folder, its `casa` command, or that Python itself."""
    path = Path(shutil.which(casa) or casa).expanduser().absolute()
    if path.name.startswith("python") and path.is_file():
        return str(path)  # not resolved, since a virtual environment's is a link to the system's
    candidates = [path.resolve().parent / "python3"] if path.is_file() else [path / name for name in _PYTHONS]
    for candidate in candidates if casa else ():
        if candidate.is_file():
            return str(candidate)
    sys.exit(f"No Python was found in {casa!r}. Give CASA's folder, as in: make install CASA=/opt/casa-6.7.0")


def installed(python: str, *flags: str) -> dict[str, str]:
    """The version of each package that this Python has when it is started with these flags."""
    command = [python, *flags, "-m", "pip", "list", "--format=json", "--disable-pip-version-check"]
    listed = subprocess.run(command, stdout=subprocess.PIPE)
    if listed.returncode:
        sys.exit(f"{python} cannot run pip. Add it with: {python} -m ensurepip")
    return {package["name"].lower(): package["version"] for package in json.loads(listed.stdout)}


def may_write(python: str) -> bool:
    """Whether pip may add packages to this Python's own folder. Else it puts them into ~/.local."""
    question = "import sysconfig; print(sysconfig.get_path('purelib'))"
    return os.access(subprocess.check_output([python, "-c", question], text=True).strip(), os.W_OK)


def install(python: str, requirement: str) -> None:
    """Add a requirement and what it lacks, with every other package held at its version."""
    versions = installed(python)
    if "casatools" not in versions:
        sys.exit(f"{python} has no casatools. For a new CASA, see docs/guide/install.md.")
    # CASA does not see the packages in ~/.local, unless it lies there itself or is started with --user-site.
    flags = []
    has_own_pip = not subprocess.run(
        [python, _NO_USER_SITE, "-c", "import pip"], capture_output=True
    ).returncode
    own = installed(python, _NO_USER_SITE) if has_own_pip else {}
    if "casatools" in own and may_write(python):
        versions, flags = own, [_NO_USER_SITE]
    elif "casatools" in own:
        _refuse_hidden(python, own, versions)
    versions.pop("casapolbias", None)
    with tempfile.TemporaryDirectory() as folder:
        pins = Path(folder, "pins.txt")
        pins.write_text("".join(f"{name}=={version}\n" for name, version in versions.items()))
        if subprocess.run([python, *flags, "-m", "pip", "install", "-c", str(pins), requirement]).returncode:
            sys.exit(
                "pip failed, for the reason above. If a package of this CASA is too old, "
                "use a modular CASA beside it: see docs/guide/install.md."
            )


def _refuse_hidden(python: str, own: dict[str, str], seen: dict[str, str]) -> None:
    """After an install into ~/.local, CASA must look there, and would take what it finds over its own."""
    others = own.keys() - {"casapolbias", "pip", "setuptools", "wheel"}
    hidden = sorted(name for name in others if seen.get(name) != own[name])
    if hidden:
        sys.exit(
            f"You may not write to the folder of {python}, and ~/.local holds other versions of CASA's "
            f"{', '.join(hidden)}. Set PYTHONUSERBASE to a new folder, for this install and for CASA."
        )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    # Packages that only the caller's shell can see must not count as CASA's.
    os.environ.pop("PYTHONPATH", None)
    install(find_python(sys.argv[1]), f"{ROOT}[{sys.argv[2] if len(sys.argv) == 3 else 'plot'}]")
