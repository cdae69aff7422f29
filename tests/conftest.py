import importlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pexpect
import pytest
from hypothesis import settings

from casapolbias.casa import startup
from casapolbias.cube import engine
from casapolbias.faraday import job

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_blocks(monkeypatch):
    """A function that makes later runs cut a small input as they would a large one.

    `side` is that of a block of the sky in pixels, and `channels` the most channels in a chunk.
    """

    def force(side=None, channels=None):
        if side:
            monkeypatch.setattr(engine, "WHOLE_PLANE_PIXELS", 0)
            monkeypatch.setattr(engine, "BLOCK_SIDE", side)
        if channels:
            monkeypatch.setattr(engine, "_MOST_CHANNELS", channels)
            monkeypatch.setattr(engine, "_STRIP_PIXELS", 1)
        monkeypatch.setattr(job, "CHUNK_PIXELS", 1)

    return force


@pytest.fixture
def linked_run(run, tmp_path):
    """The files of a module's own `run`, in the folder of the test."""
    for path in run.iterdir():
        (tmp_path / path.name).symlink_to(path)


@pytest.fixture(scope="session")
def casatasks(tmp_path_factory):
    """Loaded elsewhere than in a test's folder, since it opens a log there."""
    startup.casatools()
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.mktemp("casalog")
        patch.chdir(folder)
        patch.setattr(sys, "argv", sys.argv[:1])
        module = importlib.import_module("casatasks")
        module.casalog.setlogfile(str(folder / "casa.log"))
    return module


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("CASAPOLBIAS_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test images are absent; see docs/development.md")
    return folder


@pytest.fixture
def caplog(caplog, monkeypatch):
    """Messages go to CASA's log instead, once another test has loaded casatasks."""
    monkeypatch.delitem(sys.modules, "casatasks", raising=False)
    return caplog


@pytest.fixture
def home(tmp_path_factory, monkeypatch):
    """An empty home folder, for the processes that a test starts."""
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("HOME", str(folder))
    return folder


@pytest.fixture
def casa_home(home):
    """That of a user who has set CASA up."""
    if not importlib.util.find_spec("casadata"):
        pytest.skip("the casadata package is not installed")
    data = importlib.import_module("casadata").datapath
    (home / ".casa").mkdir()
    off = ("measures_auto_update", "data_auto_update", "telemetry_enabled", "crashreporter_enabled")
    lines = [f"measurespath = {data!r}", f"datapath = [{data!r}]", *(f"{name} = False" for name in off)]
    (home / ".casa" / "config.py").write_text("\n".join(lines))
    return home


@pytest.fixture
def python():
    def run(*words, **options):
        command = [sys.executable, *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)

    return run


@pytest.fixture
def prompt(casa_home):
    """A real casashell. It takes a statement, and gives what was shown before the next prompt."""
    environment = {**os.environ, "TERM": "dumb", "PAGER": "cat", "IPY_TEST_SIMPLE_PROMPT": "1"}
    words = ["-m", "casashell", "--nogui", "--agg", "--nologger"]
    shell = pexpect.spawn(
        sys.executable, words, env=environment, encoding="utf-8", timeout=180, dimensions=(24, 120)
    )

    def enter(line=None):
        if line:
            shell.sendline(line)
        shell.expect(r"(CASA <\d+>|In \[\d+\]): ")
        return shell.before

    enter()
    yield enter
    shell.close(force=True)
