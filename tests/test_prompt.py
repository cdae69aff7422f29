"""The tasks at the prompt of a real casashell, and their .last files."""

import inspect
import os
import pickle
import re
from pathlib import Path

import pytest

import skies
from casapolbias import PolbiasError, gotasks, polbias
from casapolbias.casa.prompt import read_last_file
from cubes import noise, thin, write_cube
from images import read, sky, values, write_fits

TASKS = "polbias, polflux, polplot, polrm"


@pytest.mark.slow
def test_only_a_typed_call_writes_a_last_file_and_shows_in_brief(prompt):
    write_fits("in.fits", sky(channels=40, shape=(48, 48)))
    Path("script.py").write_text("kind = type(polbias('in.fits', 'a'))\n")
    prompt(f"from casapolbias import {TASKS}")
    assert "<class 'dict'>" in prompt("execfile('script.py'); print(kind)")
    assert os.path.exists("a.poli") and not os.path.exists("polbias.last")

    shown = prompt("polbias('in.fits', 'b', products='all')").partition("Out[")[2].strip().splitlines()
    assert 10 < len(shown) < 24 and max(map(len, shown)) <= 120
    assert "40 9" in prompt("print(len(_['sigma']), len(_['outputs']))")
    assert read_last_file("polbias.last")["outfile"] == "b"


def test_the_tasks_stay_functions_that_a_pool_of_processes_can_take(casatasks):
    assert inspect.isfunction(polbias) and pickle.loads(pickle.dumps(polbias)) is polbias
    with pytest.raises(PolbiasError, match="imagename is not set"):
        polbias()
    assert not os.path.exists("polbias.last")


@pytest.mark.slow
def test_inp_lists_the_rare_parameters_when_asked_or_changed(prompt):
    def listed():
        return re.findall(r"(?m)^\s*(\w+) +=", re.sub(r"\x1b\[\d+m", "", prompt("inp(polflux)")))

    prompt(f"from casapolbias import {TASKS}")
    usual = listed()
    assert usual[:2] == ["imagename", "region"] and usual[-1] == "showall" and len(usual) <= 20
    write_fits("in.fits")
    prompt("imagename = 'in.fits'; sigma = 1e-4; noisecorrelation = 5")
    assert listed() == [*usual, "noisecorrelation"]
    assert "'noisecorrelation': [5.0]" in prompt("go(polflux)")
    prompt("showall = True")
    assert {"baseline", "inputbeam"} < set(listed())


@pytest.mark.slow
def test_polrm_shares_its_variables_with_the_other_tasks(prompt):
    prompt(f"from casapolbias.gotasks import {TASKS}")
    write_cube("cube.fits", thin(9 * skies.blob(64, 8), 50) + noise(1, 64))
    prompt("imagename = 'cube.fits'; outfile = 'band'; rmrange = [-100, 100]; smoothto = '4arcsec'")
    assert re.search(r"smoothto +=.*'4arcsec'", prompt("inp(polrm)"))
    assert "'band.rm'" in prompt("go(polrm)")
    assert values("band.rm")[0, 32, 32] == pytest.approx(50, abs=2)
    assert read("band.poli").beam["major"]["value"] == pytest.approx(4)


@pytest.fixture(params=["casapolbias", pytest.param("casapolbias.gotasks", marks=pytest.mark.slow)])
def started_with(request, casa_home):
    (casa_home / ".casa" / "startup.py").write_text(f"from {request.param} import {TASKS}\n")


def test_a_session(started_with, prompt):
    write_fits("in.fits")
    prompt("boxsize = 9")
    prompt("default(polbias)")
    shown = prompt("inp")
    assert "# polbias -- Polarised intensity" in shown
    assert re.search(r"\x1b\[1m\x1b\[47mmethod +=\x1b\[0m 'auto' +# How to remove", shown)
    assert re.search(r"   \x1b\[92mboxsize +=\x1b\[0m 5 ", shown)
    assert "cfactor" not in shown

    prompt("method = 'spectral'")
    assert re.search(r"method +=[^=]*\n   \x1b\[92mrmrange", prompt("inp"))

    prompt("imagename = 'in.fits'; outfile = 'a'; method = 'signed-wk'; outformat = 'hdf5'")
    shown = prompt("inp")
    assert "cfactor" in shown and "boxsize" not in shown
    assert "\x1b[34m'in.fits'" in shown and "\x1b[91m'hdf5'" in shown
    shown = prompt("go")
    assert "Choose from casa, fits" in shown and "Traceback" not in shown

    prompt("outformat = 'casa'; cfactor = 1.5")
    assert "'outputs'" in prompt("go")
    assert "method='signed-wk', boxsize=5, cfactor=1.5" in read("a.poli").history
    assert re.search(
        r"^cfactor += 1.5\n(.*\n)*#polbias\( imagename='in.fits',", Path("polbias.last").read_text(), re.M
    )

    prompt("default('polbias')")
    assert "NameError" in prompt("cfactor")
    prompt("tget(polbias)")
    assert "signed-wk/1.5" in prompt("print(method, cfactor, sep='/')")
    prompt("tput(polbias, 'mine.saved')")
    assert Path("mine.saved").read_text() == Path("polbias.last").read_text()

    assert "adaptive" in prompt("print(polbias('in.fits', 'b', parallel=True)['method'])")
    assert values("b.poli").shape == (1, 96, 112)
    shown = prompt("go(polflux)")
    assert shown.count("netflux") == 1 and "'rows': [... 1 row ...]" in shown
    assert "netflux_error" in prompt("_['rows']")
    prompt("default(polplot); prefix = 'b'")
    prompt("go")
    assert os.path.exists("b.map.png")

    assert len(re.findall(r"polbias +: Polarised intensity", prompt("taskhelp()"))) == 1
    assert "noisecorrelation\r\n" in prompt("help(polbias)")
    [log] = Path().glob("casa-*.log")
    assert "##### Begin Task: polflux" in log.read_text()


@pytest.mark.slow
def test_a_table_shows_once_when_the_log_goes_to_the_terminal(casa_home, python):
    Path("script.py").write_text(f"import casapolbias; casapolbias.polflux({write_fits('in.fits')!r})")
    done = python("-m", "casashell", "--nogui", "--agg", "--nologger", "--log2term", "-c", "script.py")
    assert (done.stdout + done.stderr).count("netflux") == 1


@pytest.mark.slow
def test_a_cluster_from_a_casa_script(casa_home, python):
    write_fits("in.fits")
    Path("script.py").write_text(
        "from casapolbias import polbias\nopen('runs', 'a').write('once')\npolbias('in.fits', 'out', "
        "parallel=True)\n"
    )
    python("-m", "casashell", "--nogui", "--agg", "--nologger", "-c", "script.py")
    assert Path("runs").read_text() == "once" and not os.path.exists("polbias.last")
    assert values("out.poli").shape == (1, 96, 112)
    assert len(list(Path().glob("casa-*.log"))) == 1


def test_a_last_file_of_the_first_release():
    Path("old.last").write_text(
        "imagename = ['q', 'u']\nsnrcut    = 3.0\n#polbias( imagename=['q', 'u'],snrcut=3.0 )\n"
    )
    assert read_last_file("old.last") == {"imagename": ["q", "u"], "snrcut": 3.0}


def test_a_last_file_is_not_run():
    Path("polbias.last").write_text("outfile = open('ran', 'w')\n")
    with pytest.raises(PolbiasError, match="plain value"):
        gotasks.polbias.tget()
    assert not os.path.exists("ran")
