"""The install into an existing CASA, with real pip on tiny packages of our own."""

import re
import subprocess
import venv
import zipfile
from pathlib import Path

import pytest

import tools.install
from casapolbias.casa import startup
from tools.install import find_python, install, installed


def wheel(name, version, needs=None):
    info = f"{name}-{version}.dist-info"
    with zipfile.ZipFile(f"{name}-{version}-py3-none-any.whl", "w") as file:
        metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        file.writestr(f"{info}/METADATA", metadata + (f"Requires-Dist: {needs}\n" if needs else ""))
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        file.writestr(f"{info}/RECORD", "")


@pytest.mark.slow
def test_nothing_that_casa_has_is_upgraded(monkeypatch):
    for package in (
        ("casatools", "6"),
        ("numpy", "1.26"),
        ("numpy", "2"),
        ("astropy", "6", "numpy"),
        ("astropy", "7", "numpy>=2"),
        ("casapolbias", "1"),
        ("casapolbias", "2", "astropy"),
    ):
        wheel(*package)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(Path.cwd()))
    venv.create("my casa", with_pip=True, symlinks=True)
    python = find_python("my casa")
    subprocess.run([python, "-m", "pip", "install", "casatools", "numpy<2", "casapolbias<2"], check=True)
    before = installed(python)
    install(python, "casapolbias>=2")
    assert installed(python) == {**before, "astropy": "6", "casapolbias": "2"}
    with pytest.raises(SystemExit, match="pip failed"):
        install(python, "astropy>=7")


@pytest.mark.slow
def test_packages_in_the_home_folder_do_not_count_as_casas(monkeypatch):
    for package in (("casatools", "6"), ("arrays", "1"), ("arrays", "2"), ("shapes", "1", "arrays")):
        wheel(*package)
    wheel("casapolbias", "2", "shapes")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(Path.cwd()))
    monkeypatch.setenv("PYTHONUSERBASE", str(Path("local").resolve()))
    # Like a monolithic CASA's, this Python looks into the home folder unless it is told not to.
    venv.create("casa", system_site_packages=True, symlinks=True)
    python = find_python("casa")
    pip = [python, "-m", "pip", "install"]
    subprocess.run([*pip, "--ignore-installed", "casatools", "arrays<2"], check=True)
    [site] = Path("casa").glob("lib/python*")
    subprocess.run([*pip, "--target", f"local/lib/{site.name}/site-packages", "shapes"], check=True)
    at_home = sorted(Path("local").rglob("*"))

    install(python, "casapolbias")
    seen_by_casa = {path.name for path in site.glob("site-packages/*.dist-info")}
    assert seen_by_casa == {
        f"{name}.dist-info" for name in ("casatools-6", "arrays-1", "shapes-1", "casapolbias-2")
    }
    assert sorted(Path("local").rglob("*")) == at_home


def test_a_read_only_casa_is_not_sent_to_other_versions_of_its_packages():
    own = {"casatools": "6", "numpy": "1.26", "pip": "23"}
    tools.install._refuse_hidden("python", own, {**own, "pip": "25", "regions": "0.9"})
    with pytest.raises(SystemExit, match="other versions of CASA's numpy"):
        tools.install._refuse_hidden("python", own, {**own, "numpy": "2"})


@pytest.mark.parametrize("minor", [8, 10, 11, 12, 13])
def test_each_python_that_has_a_casa_is_pinned_tested_and_advised(minor):
    root, version = Path(tools.install.ROOT), startup._WORKING_VERSIONS[minor]
    pins = (root / "tools" / "casa-versions.txt").read_text()
    for package in ("casatools", "casatasks", "casashell"):
        assert re.findall(rf'{package}==(\S+);.*"3\.{minor}"', pins) == [version]
    assert f" 3.{minor}-{version}" in (root / "Makefile").read_text()


def test_casa_is_found_by_its_folder_its_command_or_its_python():
    folder = Path("casa-6", "bin").resolve()
    folder.mkdir(parents=True)
    for name in ("casa", "python3"):
        (folder / name).touch(0o755)
    Path("link").symlink_to(folder / "casa")
    for given in ("casa-6", "casa-6/bin/casa", "./link", "casa-6/bin/python3"):
        assert Path(find_python(given)).samefile(folder / "python3")
    for given in ("", "absent"):
        with pytest.raises(SystemExit, match="No Python was found"):
            find_python(given)
