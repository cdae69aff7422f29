"""Shell calls and a prompt session that were written against any release keep working."""

import os
import shlex
import shutil

import pytest
from released import V1_0, V1_1, each_release, last_values

from casapolbias.__main__ import main

# Each line holds every flag of its task, but those that stand for the names in front.
LINES_1_0 = {
    "polbias": "in.fits new --inputstokes IQU --method mmf --boxsize 7 --cfactor 1.2 --angleimage '' "
    "--sigma 0.1mJy/beam --sigmau 1e-4 --noisecorrelation 3arcsec --pbimage '' --noiseregion '' "
    "--products poli pola polf --snrcut 3 --icut -1e-3 --angleerrcut 20deg --bfield --outformat fits "
    "--region '' --box 6,4,37,35 --chans 1 --mask '' --stretch --overwrite --parallel False",
    "polflux": "--imagename in.fits --inputstokes IQU --method signed-wk --boxsize 5 --cfactor 1.253 "
    "--angleimage '' --sigma 1e-4 1e-4 --sigmau 1e-4 --noisecorrelation 3 --pbimage '' --noiseregion '' "
    "--region 'circle[[22pix,20pix],9pix]' --box '' --chans 0~1 --tablefile new.csv --overwrite",
    "polplot": "--prefix casa --plotfile new.pdf --kind map --imagename in.fits --inputstokes IQU "
    "--channel 0 --box 2,2,29,29 --step 3 --vectorscale uniform --snrcut 4 --tablefile new.csv "
    "--regionfile new.reg --overwrite",
}
LINES_1_1 = {
    "polbias": LINES_1_0["polbias"].replace("--chans 1", "--chans 4~7")
    + " --guide --anglemode pixel --leakage 0.1% --rmrange '' --noisechans '' --binchans 2 "
    "--smoothto 6arcsec 5arcsec 10deg --derotate -12",
    "polflux": LINES_1_0["polflux"].replace("1e-4 1e-4", "1e-4")
    + " --separate --catalog '' --rings 0,4,8arcsec --center 22pix,20pix --inclination 30deg "
    "--positionangle -20deg --sectors 2 --confidence 0.9 --guide --leakage 0.001 --rmrange '' "
    "--noisechans '' --binchans all --smoothto 5arcsec --derotate 12rad/m2",
    "polplot": LINES_1_0["polplot"].replace("uniform", "polf")
    + " --background rm --colorrange 0,20 --colormap viridis --colorscale linear --contourlevels 5,20sigma "
    "--contourcolor white --vectorcolor black --offsets --scalebar 1kpc --distance 20Mpc --aperture '' "
    "--quantity auto --view '' --title Lobe --vectorlength 3 --vectorkey 10% --icut 5sigma",
    "polrm": "in.fits new --inputstokes IQU --rmrange -40,60 --commonbeam 4arcsec 3.5arcsec 0deg "
    "--sigma 0.1mJy/beam --sigmau 1e-4 --noisecorrelation 3 --pbimage '' --noiseregion '' --noisechans '' "
    "--products poli rm --snrcut 5 --icut 1mJy/beam --angleerrcut 20deg --bfield --outformat fits "
    "--region '' --box 6,4,37,35 --chans '0~2;4~7' --mask '' --stretch --overwrite --parallel False",
}
LINES = {V1_0: LINES_1_0, V1_1: LINES_1_1}
WRITTEN = {
    "polbias": ["new.poli.fits", "new.pola.fits", "new.polf.fits"],
    "polflux": ["new.csv"],
    "polplot": ["new.pdf", "new.csv", "new.reg"],
    "polrm": ["new.poli.fits", "new.rm.fits"],
}
SESSION = """\
from casapolbias.gotasks import polbias, polflux, polplot
default(polbias)
inp(polbias)
tget(polbias); overwrite = True; outfile = 'new'
go(polbias)
tput(polbias, 'polbias.saved')
tget(polflux)
go(polflux)
tget('polplot')
go
"""
OF_POLRM = """\
from casapolbias.gotasks import polrm
tget(polrm); outfile = 'band'
go(polrm)
"""


@pytest.mark.parametrize("release, task", [(r, task) for r in LINES for task in r.tasks], ids=str)
def test_a_shell_call_with_every_flag(release, task, capsys):
    release.unpack()
    assert main([task, *shlex.split(LINES[release][task])]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == f"Wrote {', '.join(WRITTEN[task])}"
    assert all(map(os.path.exists, WRITTEN[task]))


@pytest.mark.slow
@each_release
def test_a_prompt_session_from_the_last_files_of_the_release(release, casa_home, python):
    release.unpack()
    for task in release.tasks:
        shutil.copy(release.folder / f"{task}.last", ".")
    session = SESSION + OF_POLRM * ("polrm" in release.tasks) + "exit\n"
    done = python("-m", "casashell", "--nogui", "--agg", "--nologger", input=session)
    assert os.path.exists("band.rm") == ("polrm" in release.tasks)
    assert "# polbias -- " in done.stdout
    assert [name for name in ("new.poli", "fluxes.csv", "vectors.csv") if not os.path.exists(name)] == []
    changed = {"polbias": {"overwrite": True, "outfile": "new"}, "polrm": {"outfile": "band"}}
    # Each run has written its .last file anew, from the variables that tget set.
    for name in ("polbias.saved", *(f"{task}.last" for task in release.tasks)):
        task = name.split(".")[0]
        released, now = last_values(release.folder / f"{task}.last"), last_values(name)
        assert {key: now[key] for key in released} == {**released, **changed.get(task, {})}
