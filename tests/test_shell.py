"""The shell command. Tests call its `main` in this process, unless they are about the process itself."""

import json
import logging
import os
import signal
import sys

import numpy as np
import pexpect
import pytest

import skies
from casapolbias import __version__, polflux
from casapolbias.__main__ import main, parse
from casapolbias.casa.schema import TASKS, load_task
from cubes import noise, thin, write_cube
from images import read, sky, values, write_casa, write_each, write_fits


@pytest.fixture
def command(capsys, monkeypatch):
    """Run a command, check its exit status, and return what it printed as `out` and `err`."""
    monkeypatch.delitem(sys.modules, "casatasks", raising=False)  # or warnings would go to CASA's log

    def run(*words, status=0):
        try:
            assert main(words) == status
        except SystemExit as stop:  # after --help and --version
            assert stop.code == status
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_process_leaves_only_its_products_and_a_summary(python, home):
    names = write_each(sky(), "IQU", TELESCOP="EVLA")
    done = python("-m", "casapolbias", "polbias", *names, "out", "--products", "poli", "polf")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines()[::5] == [
        "Method: adaptive (the noise is correlated over 3.0 px; guided by Stokes I)",
        "Wrote out.poli, out.polf",
    ]
    assert sorted(os.listdir()) == ["I.fits", "Q.fits", "U.fits", "out.polf", "out.poli"]
    assert set(os.listdir(home)) <= {".astropy"}  # an old astropy makes that when it is imported
    assert read("out.polf").stokes == ["PFlinear"]


def test_a_process_hides_what_casa_prints_of_an_error(python, home):
    write_casa("in")
    done = python("-m", "casapolbias", "polbias", "in", "out", "--mask", "in >")
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and line.startswith("casapolbias: error: mask='in >' cannot be used")
    assert os.listdir() == ["in"]


@pytest.mark.parametrize(("name", "status"), [("in.fits", 0), ("absent", 1)])
def test_main_leaves_no_handlers_behind(command, name, status):
    def handlers():
        return signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGHUP), list(logging.root.handlers)

    write_fits("in.fits")
    before = handlers()
    command("polflux", name, "--method", "none", status=status)
    assert handlers() == before


def test_the_other_tasks(command):
    command("polbias", write_fits("in.fits"), "out")
    table = command("polflux", "in.fits", "--box", "54,46,57,49", "--tablefile", "a.csv").out
    assert " mJy" in table and table.count("netflux") == 1
    assert command("polplot", "out", "a.pdf").out.endswith("Wrote a.pdf\n")


def test_polrm(command):
    cube = write_cube("cube.fits", thin(9 * skies.blob(64, 8), 50) + noise(1, 64), 100 + noise(2, 64).real)
    flags = ["--rmrange", "-100,100", "--smoothto", "4arcsec", "--leakage", "0.1%", "--icut", "5sigma"]
    printed = command("polrm", cube, "out", *flags, "--products", "rm", "stokesi").out
    assert "RM range: -100 to 100 rad/m2" in printed and printed.endswith("Wrote out.rm, out.stokesi\n")
    assert values("out.rm")[0, 32, 32] == pytest.approx(50, abs=2)


def test_json_is_the_result_and_nothing_else(command):
    def no_constant(text):
        raise AssertionError(f"{text} is no JSON")

    data = sky(channels=2)
    data[:, 1] = np.nan
    printed = command("polflux", write_fits("in.fits", data), "--json").out
    assert json.loads(printed, parse_constant=no_constant) == polflux("in.fits")


def test_quiet_leaves_only_the_warnings(command):
    printed = command("polflux", write_fits("in.fits", POLCCONV="COSMO"), "--quiet")
    [line] = printed.err.splitlines()
    assert printed.out == "" and line.startswith("casapolbias: warning: ") and "COSMO" in line


@pytest.mark.parametrize("name", TASKS)
def test_help_names_every_parameter(command, name):
    text = command(name, "--help").out
    assert [key for key in load_task(name).parameters if f"--{key}" not in text] == []


def test_version(command):
    assert command("--version").out == f"casapolbias {__version__}\n"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "required"),
        (["polbais"], 2, "Did you mean 'polbias'"),
        (["polbias", "in", "out", "--no"], 2, "no flag --no"),
        (["polbias", "in"], 1, "outfile is not set"),
        (["polbias", "absent", "out"], 1, "does not exist"),
    ],
    ids=str,
)
def test_bad_input_gives_one_line(command, words, status, message):
    write_casa("in")
    [line] = command(*words, status=status).err.splitlines()
    assert line.startswith("casapolbias: error: ") and message in line
    assert os.listdir() == ["in"]


@pytest.mark.parametrize(
    ("line", "arguments"),
    [
        ("polbias --overwrite q u out", {"imagename": ["q", "u"], "outfile": "out", "overwrite": True}),
        (
            "polbias q u --outfile out --parallel",
            {"imagename": ["q", "u"], "outfile": "out", "parallel": True},
        ),
        ("polbias out --imagename a --icut -1e-3", {"imagename": "a", "outfile": "out", "icut": "-1e-3"}),
        ("polflux a --region b --region c", {"imagename": "a", "region": ["b", "c"]}),
    ],
)
def test_flags(line, arguments):
    assert parse(line.split()) == (line.split()[0], arguments)


@pytest.mark.slow
def test_progress_shows_on_a_terminal(home):
    write_fits("in.fits")
    assert b"polbias:   0%|" in pexpect.run(
        f"'{sys.executable}' -m casapolbias polbias in.fits out", timeout=120
    )


@pytest.mark.slow
def test_the_users_own_configuration_is_kept(casa_home, python):
    pytest.importorskip("casaconfig")
    data = casa_home / "mine"
    data.symlink_to(pytest.importorskip("casadata").datapath)
    with open(casa_home / ".casa" / "config.py", "a") as file:
        file.write(f"\nmeasurespath = {str(data)!r}\ndatapath = [measurespath]\n")
    script = (
        "import casapolbias; casapolbias.polbias('in.fits', 'out'); from casaconfig import config; "
        "print(config.measurespath)"
    )
    write_fits("in.fits")
    assert python("-c", script).stdout.split() == [str(data)]


@pytest.mark.slow
def test_without_any_casa_data(python, home):
    script = (
        "import sys; sys.modules['casadata'] = None; from casapolbias.__main__ import main; sys.exit(main())"
    )
    write_fits("in.fits", TELESCOP="ALMA", SPECSYS="TOPOCENT", **{"DATE-OBS": "2020-01-01T00:00:00"})
    flags = ["--outformat", "fits", "--region", "circle[[50pix,40pix],9pix]"]
    done = python("-c", script, "polbias", "in.fits", "out", *flags)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(os.listdir()) == ["in.fits", "out.pola.fits", "out.poli.fits"]
    assert np.isfinite(read("out.poli.fits").values).any()


@pytest.mark.slow
def test_a_casatools_that_does_not_import(python, home):
    """As with a wheel that needs other system libraries."""
    os.mkdir("casatools")
    with open("casatools/__init__.py", "w") as file:
        file.write("raise ImportError('version OPENSSL_3.2.0 not found')")
    write_fits("in.fits")
    [line] = python("-m", "casapolbias", "polbias", "in.fits", "out").stderr.splitlines()
    assert "OPENSSL_3.2.0 not found" in line and "pip install casatools==" in line
