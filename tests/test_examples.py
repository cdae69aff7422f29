"""The example scripts and the demo."""

import csv
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from figures import printed
from images import values, write_casa

ROOT = Path(__file__).resolve().parent.parent


@pytest.mark.slow
def test_the_vla_example(casa_home, python):
    done = python(ROOT / "examples" / "vla.py")
    assert done.returncode == 0, done.stderr
    assert abs(float(re.search(r"adaptive: blank sky now averages (\S+)", done.stdout)[1])) < 0.15
    with open("3c273.csv") as file:
        [row] = csv.DictReader(file)
    assert 0.02 < float(row["fraction"]) < 0.1
    assert Path("3c273.pdf").exists()


@pytest.mark.slow
def test_the_alma_example_recovers_its_flux(casa_home, python):
    done = python(ROOT / "examples" / "alma.py")
    assert done.returncode == 0, done.stderr
    found = re.search(r"true: +(\S+) mJy\nimmath: +(\S+) mJy\npolflux: (\S+) \+/- (\S+)", done.stdout)
    truth, uncorrected, flux, error = map(float, found.groups())
    assert abs(flux - truth) < min(3 * error, abs(uncorrected - truth))


@pytest.mark.slow
def test_the_wideband_example_recovers_a_faint_lobe(casa_home, python):
    done = python(ROOT / "examples" / "wideband.py")
    assert done.returncode == 0, done.stderr
    found = {name: float(flux) for name, flux in re.findall(r"^(\w+): +(\S+) .*mJy$", done.stdout, re.M)}
    assert [found["poli"], found["spectral"]] == pytest.approx([found["true"]] * 2, rel=0.1)
    assert found["adaptive"] < 0.9 * found["spectral"] < found["true"] < found["peak"]
    assert values("galaxy.rm")[0, 70:79, 36:45].mean() == pytest.approx(120, abs=5)
    assert Path("galaxy.pdf").exists()


@pytest.mark.slow
def test_the_figures_of_a_paper_show_their_truth(casatasks):
    truth = runpy.run_path(str(ROOT / "examples" / "recipe_data.py"))
    with printed() as last:
        runpy.run_path(str(ROOT / "examples" / "figures.py"))
    names = "optical channels depolarisation rm_profile fraction rm_grid faraday structure"
    assert {path.stem for path in Path().glob("*.png")} == set(names.split())
    alpha, error = map(float, re.search(r"α = (\S+) ± (\S+)\.", " ".join(dict(last.texts))).groups())
    assert abs(alpha - truth["SLOPE"]) < 3 * error < 0.05
    quasar, sectors = (
        np.genfromtxt(f"{name}.csv", delimiter=",", names=True) for name in ("quasar_band", "sectors")
    )
    assert [quasar["rm"], quasar["rm_dispersion"]] == pytest.approx(
        [truth["QUASAR_RM"], truth["RM_DISPERSION"]], abs=1
    )
    assert [sectors["rm"].mean(), sectors["pitch"].mean()] == pytest.approx(
        [truth["RM"], truth["PITCH"]], abs=1
    )


@pytest.mark.slow
def test_the_demo(home, python, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("IMAGE", raising=False)
    excess = dict(re.findall(r"(\w*corrected) +\S+ +(\S+)%", python("-m", "tools.demo").stdout))
    assert 65 < float(excess["uncorrected"]) < 73
    assert -2 < float(excess["corrected"]) < 0  # the filter is 0.05 σ low on the faint wings
    monkeypatch.setenv("IMAGE", write_casa("my image"))
    assert "Method: adaptive" in python("-m", "tools.demo").stdout
