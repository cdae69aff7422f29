"""The example scripts, the demo and the code in the docs."""

import ast
import csv
import inspect
import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml

import casapolbias
import skies
from casapolbias import polplot
from figures import printed
from images import opened, read, sky, values, write_casa, write_each

ROOT = Path(__file__).resolve().parent.parent
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
def test_the_tutorial(casa_home, python):
    script = ROOT / "examples" / "disk.py"
    steps, (_, *lines) = ast.parse("".join(python_blocks(TUTORIAL))).body, ast.parse(script.read_text()).body
    assert list(map(ast.dump, steps)) == list(map(ast.dump, lines))
    for name in (script.with_name("disk_data.py"), script):
        done = python(name)
        assert done.returncode == 0, done.stderr
    assert "warnings: []" in done.stdout and len(list(Path().glob("disk_*.png"))) == 4

    def table(name):
        return np.genfromtxt(name, delimiter=",", names=True)

    # The model as the beam sees it, in the middle of the image.
    beam = read("disk.poli").beam
    with opened("disk.sky") as model:
        seen = model.convolve2d(major=beam["major"], minor=beam["minor"], pa=beam["positionangle"])
        i, q, u, _ = np.moveaxis(seen.getchunk()[..., 0], -1, 0)
        seen.done()
    truth = 0.5 * np.hypot(q, u).sum() / i.sum()
    corrected, uncorrected = (
        next(csv.DictReader(Path(f"{n}.csv").read_text().splitlines())) for n in ("disk", "uncorrected")
    )
    assert abs(float(corrected["flux"]) - truth) < 3 * float(corrected["flux_error"])
    assert float(uncorrected["flux"]) - truth > 3 * float(corrected["flux_error"])

    polplot("disk", tablefile="whole.csv", view="all", step=1)
    for vectors in map(table, ("vectors.csv", "whole.csv")):
        x, y = (vectors[axis].astype(int) - 216 + 64 for axis in "xy")
        assert len(x) > 150 and min(*x, *y) >= 0 and i[x, y].min() > 0.005 * i.max(), "none on blank sky"
        turn = skies.angle_difference(vectors["pola"], np.degrees(np.arctan2(u, q))[x, y] / 2)
        assert np.mean(np.abs(turn) < 2 * vectors["polaerr"]) > 0.85


@pytest.mark.slow
def test_the_wideband_example_recovers_a_faint_lobe(casa_home, python):
    done = python(ROOT / "examples" / "wideband.py")
    assert done.returncode == 0, done.stderr
    found = {name: float(flux) for name, flux in re.findall(r"^(\w+): +(\S+) .*mJy$", done.stdout, re.M)}
    assert [found["poli"], found["spectral"]] == pytest.approx([found["true"]] * 2, rel=0.1)
    assert found["adaptive"] < 0.8 * found["true"] < found["true"] < found["peak"]
    assert values("galaxy.rm")[0, 70:79, 36:45].mean() == pytest.approx(120, abs=5)
    assert Path("galaxy.pdf").exists()


def test_the_figures_of_a_paper_show_their_truth(casatasks):
    with printed() as last:
        truth = runpy.run_path(str(ROOT / "examples" / "figures.py"))
    names = {"optical", "channels", "depolarisation", "rm_profile", "fraction"}
    assert {path.stem for path in Path().glob("*.png")} == names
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
    assert abs(float(excess["corrected"])) < 1.5
    monkeypatch.setenv("IMAGE", write_casa("my image"))
    assert "Method: adaptive" in python("-m", "tools.demo").stdout


def python_blocks(page):
    """Without those that need a batch system."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    return [block for block in blocks if "dask_jobqueue" not in block]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page) and page != TUTORIAL], ids=lambda page: page.name
)
def test_the_code_in_the_docs_runs(page, casatasks):
    data = sky(shape=(128, 128))
    response = skies.primary_beam(128, 2).astype("f4")[None, None]
    write_casa("m51.image", data)
    write_casa("m51.image.pbcor", data / response)
    write_casa("m51.pb", response, unit="", beam=None)
    write_casa("m51.cube", sky(channels=8, shape=(128, 128)), CDELT4=6e7)
    write_each(data, "IQU", prefix="m51_")
    Path("sources.csv").write_text("name,ra,dec\ncore,150,30\nknot,10:00:02,+30:00:40\n")
    names = {}
    exec("from casapolbias import polbias, polflux, polplot, polrm", names)
    for block in python_blocks(page):
        exec(block, names)
    assert len(list(Path().iterdir())) > 6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_public_name_and_argument():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    arguments = [
        inspect.signature(getattr(casapolbias, name)).parameters
        for name in ("debias", "polplot_axes", "Debiased")
    ]
    for name in itertools.chain(casapolbias.__all__, *arguments):
        assert re.search(rf"`\**{name}\b", page), name


def test_the_citation_is_that_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == casapolbias.__version__
