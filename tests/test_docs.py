"""The manual: its code runs as it is typed, and its links lead somewhere."""

import ast
import csv
import inspect
import itertools
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits

import casapolbias
import skies
from casapolbias import polplot
from images import SIGMA, opened, read, sky, values, write_casa, write_each

ROOT = Path(__file__).resolve().parent.parent
README, GUIDE, REFERENCE = ROOT / "README.md", ROOT / "docs" / "guide", ROOT / "docs" / "reference"
TUTORIAL, RECIPES = GUIDE / "tutorial.md", GUIDE / "recipes.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
SCREEN = 24  # lines


def text_of(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """Without those that need a batch system."""
    blocks = re.findall(r"^```python\n(.*?)^```", text_of(page), re.S | re.M)
    return [block for block in blocks if "dask_jobqueue" not in block]


def pasted(page, prompt):
    """Enter a page's code statement by statement, so that each result is shown, and return all that was."""
    shown = []
    for block in python_blocks(page):
        for statement in ast.parse(block).body:
            shown.append(prompt(ast.get_source_segment(block, statement)))
            # CASA itself complains of the leap seconds in a casadata package that has aged.
            assert not re.search(r"Error|Traceback|Rejected|SEVERE(?!\s+MeasTable)", shown[-1]), shown[-1]
            _, _, result = shown[-1].partition("Out[")
            assert len(result.strip().splitlines()) <= SCREEN, result
    return "".join(shown)


def write_m51():
    data = sky(shape=(128, 128))
    response = skies.primary_beam(128, 2).astype("f4")[None, None]
    write_casa("m51.image", data)
    write_casa("m51.image.pbcor", data / response)
    write_casa("m51.pb", response, unit="", beam=None)
    write_casa("m51.cube", sky(channels=8, shape=(128, 128)), CDELT4=6e7)
    write_each(data, "IQU", prefix="m51_")
    Path("sources.csv").write_text("name,ra,dec\ncore,150,30\nknot,10:00:02,+30:00:40\n")


def test_the_readme_at_the_prompt(prompt):
    write_m51()
    shown = pasted(README, prompt)
    assert float(re.search(r"pointing centre: (\d\S+) Jy/beam", shown)[1]) == pytest.approx(SIGMA, rel=0.05)
    assert "'rows': [... 1 row ...]" in shown and Path("m51.pdf").exists()


@pytest.mark.slow
def test_the_tutorial_at_the_prompt(prompt, python):
    script = ROOT / "examples" / "disk.py"
    steps = ast.parse("".join(python_blocks(TUTORIAL))).body
    _, only_in_a_script, *lines = ast.parse(script.read_text()).body
    assert only_in_a_script.module == "casatasks" and list(map(ast.dump, steps)) == list(map(ast.dump, lines))
    done = python(script.with_name("disk_data.py"))
    assert done.returncode == 0, done.stderr
    shown = pasted(TUTORIAL, prompt)
    assert "warnings: []" in shown and len(list(Path().glob("disk_*.png"))) == 4
    assert not re.search(r"WARN\s+pol|\bflag\b", shown)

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
def test_the_recipes_find_the_truth_at_the_prompt(prompt):
    truth = runpy.run_path(str(ROOT / "examples" / "recipe_data.py"))
    [announced] = re.findall(r"WARN\s+pol.*", pasted(RECIPES, prompt))
    assert "'Simulated quasar' does not fit one thin Faraday component" in announced
    prompt("import json, pathlib")
    names = [
        "galaxy",
        "sectors",
        "survey",
        "halo",
        "low",
        "high",
        "core",
        "angles",
        "rings",
        "disks",
        "azimuthal",
    ]
    prompt(f"pathlib.Path('found.json').write_text(json.dumps([{', '.join(names)}]))")
    galaxy, sectors, survey, halo, low, high, core, angles, rings, disks, azimuthal = json.loads(
        Path("found.json").read_text()
    )

    flux = 0.15 * 0.03 * (30 / truth["BEAM"]) ** 2 * (1 - 2 ** -(4 * (40 / 30) ** 2))
    assert galaxy["method"] == "mmf" and galaxy["flux_low"] < flux < galaxy["flux_high"]
    assert galaxy["flux_high"] - flux < 0.4 * 1e-3 * galaxy["nbeams"], "looser than on blank sky"
    assert galaxy["flux"] == pytest.approx(flux, abs=3 * galaxy["flux_error"])

    means = [np.mean([each[name] for each in sectors]) for name in ("rm", "pitch")]
    assert means == pytest.approx([truth["RM"], truth["PITCH"]], abs=1)

    rms = np.genfromtxt("survey.csv", delimiter=",", names=True)["true_rm"]
    offsets = [(row["rm"] - rm) / row["rm_error"] for row, rm in zip(survey["band"], rms) if row["rm"]]
    assert survey["band"][0]["rm"] is None and len(offsets) >= 10 and np.abs(offsets).max() < 3.5
    stack = survey["band_stack"]
    assert stack["mean"] == pytest.approx(5e-3 * 0.004 * 7.5, abs=stack["mean_error"])

    assert halo["flux_low"] == 0 < halo["flux_high"] < 0.04 * halo["iflux"]
    assert low["fraction"] / high["fraction"] == pytest.approx(truth["DEPOLARISATION"], abs=0.01)

    assert core["alpha"] == pytest.approx(truth["SLOPE"], abs=3 * core["alpha_error"])
    assert angles["dispersion"] == pytest.approx(truth["TURBULENCE"], rel=0.15)

    for ring in rings:
        assert ring["rm"] == pytest.approx(truth["RM"], abs=3 * ring["rm_error"]) and ring["rm_error"] < 7
        assert ring["pitch"] == pytest.approx(truth["PITCH"], abs=2.5)
    assert np.nanmedian(values("two.rm")) == pytest.approx(truth["RM"], abs=15)
    assert np.nanmedian(values("two.depolarisation")) == pytest.approx(0.7, abs=0.02)

    for number, ((beams, peak), disk, turned) in enumerate(zip(truth["DISKS"], disks, azimuthal), 1):
        total, i = 3e-5 * peak * beams**2, fits.getdata(f"disk{number}.fits")[0, 0]
        # A plain sum over 99.8% of the disk shares its noise, which in one of them is a 3 sigma draw.
        summed = i[skies.radius(112) < 1.5 * beams * truth["BEAM"]].sum() / (1.1331 * truth["BEAM"] ** 2)
        assert disk["iflux"] == pytest.approx(summed, rel=0.03, abs=3 * disk["iflux_error"])
        assert disk["fraction_low"] < 0.02 < disk["fraction_high"]
        assert turned["qphi"] == pytest.approx(-0.02 * total, rel=0.05, abs=3 * turned["qphi_error"])
    assert [disk["fraction_low"] > 0 for disk in disks[:2]] == [False, True] and len(disks) == 8

    for name, fraction in (("cloud", truth["CLOUD_FRACTION"]), ("integrated", 0.04)):
        vectors = np.genfromtxt(f"{name}.csv", delimiter=",", names=True)
        assert len(vectors) > 30 and np.median(vectors["polf"]) == pytest.approx(fraction, rel=0.15)

    # The channels are 1 km/s wide, and the line is polarised by 4%.
    moment, total = values("line.poli.mom0")[0], fits.getdata("line.fits")[0].sum(axis=0)
    assert moment.sum() == pytest.approx(0.04 * total.sum(), rel=0.1) and moment.min() < 0
    assert all(Path(f"{name}.png").exists() for name in ("channels", "rm_grid", "faraday", "structure"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if python_blocks(page) and page.name not in ("tutorial.md", "recipes.md", "install.md")
    ],
    ids=lambda page: page.name,
)
def test_the_other_code_runs_in_a_script(page, casatasks):
    write_m51()
    before, names = set(Path().iterdir()), {}
    exec(python_blocks(GUIDE / "install.md")[0], names)
    for block in python_blocks(page):
        exec(block, names)
    assert set(Path().iterdir()) > before and not list(Path().glob("*.last"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_code_names_only_pages_that_exist():
    sources = (path for part in ("casapolbias", "examples", "tools") for path in (ROOT / part).rglob("*.py"))
    named = {name for path in sources for name in re.findall(r"docs/[\w/]+\.md", text_of(path))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_guide_is_for_astronomers():
    guide = "".join(text_of(page) for page in PAGES if page.parent == GUIDE)
    assert guide and not re.search(r"tests/|python -m|make (test|bench|paper|matrix)", guide)


def test_the_reference_names_every_public_name_and_argument():
    page = text_of(REFERENCE / "python.md")
    arguments = [
        inspect.signature(getattr(casapolbias, name)).parameters
        for name in ("debias", "polplot_axes", "Debiased")
    ]
    for name in itertools.chain(casapolbias.__all__, *arguments):
        assert re.search(rf"`\**{name}\b", page), name


def test_the_citation_is_that_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == casapolbias.__version__
