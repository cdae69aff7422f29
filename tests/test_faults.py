"""Nothing is lost: with real processes, real locks and real limits."""

import gzip
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import images
from casapolbias import polbias, polflux, polplot, polrm
from cubes import FREQUENCIES, noise, write_cube
from images import contents, opened, refused, sky, values, write_casa, write_fits

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "casapolbias", "polbias"]
TASKS = {
    "polbias": lambda name: polbias(name, "out"),
    "polflux": polflux,
    "polrm": lambda name: polrm(name, "out"),
}


def heed_signals():
    """A shell starts background jobs with Ctrl-C ignored, nohup ignores SIGHUP, and children inherit both."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def writing(*flags, command=COMMAND):
    """A run in another process, stopped once it has begun to write."""
    write_fits("big.fits", np.tile(sky(shape=(256, 256)), (1, 96, 1, 1)))
    options = {"preexec_fn": heed_signals, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "big.fits", "out", *flags], text=True, **options) as process:
        try:
            while not os.path.exists(".out.polbias-work/new/pola"):
                assert process.poll() is None
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            yield process
        finally:
            process.kill()
    os.remove("big.fits")


def in_private_mounts(script):
    command = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    probe = [*command, "mount -t tmpfs none ."]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("this system lets no user mount a file system")
    return subprocess.run([*command, script, "sh", *COMMAND], capture_output=True, text=True, timeout=120)


def test_an_output_is_replaced_only_when_asked():
    polbias(write_fits("in.fits"), "out", products="pola")
    with refused("out.pola exists.*overwrite=True"):
        polbias("in.fits", "out")
    polbias("in.fits", "out", box="0,0,9,9", overwrite=True)
    assert values("out.pola").shape == (1, 10, 10)
    assert sorted(os.listdir()) == ["in.fits", "out.pola", "out.poli"]


def test_an_input_or_a_plain_directory_is_never_replaced():
    write_casa("a.poli")
    write_fits("in.fits")
    os.symlink("a.poli", "link.poli")
    Path("notes.poli").mkdir()
    Path("notes.poli/thesis.tex").write_text("three years")
    for prefix in ("a", "link", "a.poli/inside"):
        with refused("would change an input"):
            polbias("a.poli", prefix, overwrite=True)
    with refused("would change an input"):
        polbias("in.fits", "a", pbimage="a.poli", overwrite=True)
    with refused("would change an input"):
        polflux("in.fits", tablefile="in.fits", overwrite=True)
    with refused("notes.poli is a directory that is no image"):
        polbias("in.fits", "notes", overwrite=True)
    with refused("folder absent does not exist"):
        polbias("in.fits", "absent/out")


def test_polrm_replaces_an_output_only_when_asked_and_leaves_no_scratch_file():
    cube, options = write_cube("cube.fits", noise(1, 64, 8)), {"commonbeam": "4arcsec", "sigma": images.SIGMA}
    polrm(cube, "out", products="rm", **options)
    with refused("out.rm exists.*overwrite=True"):
        polrm(cube, "out", **options)
    with refused("rmrange=.* is far beyond"):  # found only after the smoothing
        polrm(cube, "out", overwrite=True, rmrange=[-1e6, 1e6], **options)
    polrm(cube, "out", overwrite=True, **options)
    assert sorted(os.listdir()) == ["cube.fits", "out.pola", "out.poli", "out.rm"]


def test_a_region_file_is_an_input_too():
    Path("r.crtf").write_text("#CRTFv0\ncircle[[50pix,40pix],12pix]\n")
    write_fits("in.fits")
    with refused("would change an input"):
        polflux("in.fits", region="r.crtf", tablefile="r.crtf", overwrite=True)


def test_an_output_that_is_open_here_is_not_replaced():
    polbias(write_fits("in.fits"), "out")
    with opened("out.poli"), refused("open in this session"):
        polbias("in.fits", "out", overwrite=True)


def test_an_input_that_is_open_here_is_read_as_it_stands():
    with opened(write_casa("in")) as image:
        image.putchunk(image.getchunk() * 2)
        assert polbias("in", "out")["sigma"] == pytest.approx([2 * images.SIGMA], rel=0.1)
        assert image.isopen()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_stopped_run_loses_nothing(number):
    polbias(write_fits("in.fits"), "out")
    before = contents()
    with writing("--overwrite") as process:
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode in (-number, 128 + number)
    left = contents()
    assert {name: value for name, value in left.items() if not name.startswith(".out.")} == before
    assert (left != before) == (number == signal.SIGKILL)
    polbias("in.fits", "out", overwrite=True)
    assert sorted(os.listdir()) == ["in.fits", "out.pola", "out.poli"]


def test_a_run_under_nohup_outlives_its_terminal():
    with writing("--method", "none", command=["nohup", *COMMAND]) as process:
        process.send_signal(signal.SIGHUP)
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 0


def test_ctrl_c_does_not_wait_for_a_long_job(monkeypatch):
    """The job would take minutes, and the limit on CPU time would kill it."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    write_fits("in.fits", sky(shape=(1024, 1024), length=0))
    flags = ["in.fits", "out", "--method", "mmf", "--boxsize", "101"]
    command = ["sh", "-c", 'ulimit -t 20; exec "$@"', "sh", *COMMAND, *flags]
    with subprocess.Popen(command, preexec_fn=heed_signals) as process:
        while not os.path.exists(".out.polbias-work/new/pola"):
            assert process.poll() is None
            time.sleep(0.01)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 128 + signal.SIGINT
    assert os.listdir() == ["in.fits"]


@pytest.mark.parametrize("threads", ["1", "2"])
def test_ctrl_c_does_not_wait_for_a_search_of_very_many_depths(threads, monkeypatch):
    """A block would take minutes, and the limit on CPU time would kill it."""
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    os.mkdir("in")
    for n, (z, frequency) in enumerate(zip(noise(1, 192), FREQUENCIES)):
        write_cube(f"in/{n}.fits", z[None], frequencies=[frequency, frequency + 1e3])
    flags = ["polrm", "in/*.fits", "out", "--rmrange", "[-6e5,6e5]"]
    command = ["sh", "-c", 'ulimit -t 20; exec "$@"', "sh", *COMMAND[:-1], *flags]
    with subprocess.Popen(command, preexec_fn=heed_signals) as process:
        while not os.path.exists(".out.polbias-work/new/rm"):
            assert process.poll() is None
            time.sleep(0.01)
        time.sleep(2)  # the tables of depths come before the search
        process.send_signal(signal.SIGINT)
        assert process.wait() == 128 + signal.SIGINT
    assert os.listdir() == ["in"]


def test_a_kill_between_the_renames_is_made_good():
    polbias(write_fits("in.fits"), "out")
    os.makedirs(".out.polbias-work/new")
    os.makedirs(".out.polbias-work/old")
    os.rename("out.poli", ".out.polbias-work/new/out.poli")
    polbias("in.fits", "out", products="snr")
    assert sorted(os.listdir()) == ["in.fits", "out.pola", "out.poli", "out.snr"]


def test_two_runs_never_share_a_prefix():
    write_fits("in.fits")
    with writing() as process:
        with refused("Another run is writing out"):
            polbias("in.fits", "out", overwrite=True)
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 0
    assert values("out.poli").shape == values("out.pola").shape == (96, 256, 256)


WITHOUT_LOCKS = """
import errno, fcntl, sys
def flock(*_):
    raise OSError(errno.{}, "no locks here")
fcntl.flock = flock
from casapolbias.__main__ import main
sys.exit(main())
"""


def test_a_file_system_without_locks(python):
    first, second = (["-c", WITHOUT_LOCKS.format(code), "polbias"] for code in ("ENOLCK", "ENOSYS"))
    write_fits("in.fits")
    with writing(command=[sys.executable, *first]):
        assert "Another run is writing out" in python(*second, "in.fits", "out").stderr
    os.remove(".out.polbias-work/lock")  # as the message says for a run that was killed
    assert python(*second, "in.fits", "out").returncode == 0
    assert sorted(os.listdir()) == ["in.fits", "out.pola", "out.poli"]


@pytest.mark.parametrize("plotfile", ["a.pdf", "a.png"])
def test_a_full_disk_under_a_figure(plotfile):
    polbias(write_fits("in.fits"), "out")
    run = in_private_mounts(
        "mkdir small; mount -t tmpfs -o size=8k none small;"
        f'! "$1" -m casapolbias polplot out small/{plotfile}; ls -A small'
    )
    [line] = run.stderr.splitlines()
    assert run.stdout == "" and "Free some space" in line


def test_a_full_disk():
    write_fits("in.fits", sky(channels=4, shape=(256, 256)))
    run = in_private_mounts(
        'mkdir small; mount -t tmpfs -o size=5m none small; "$@" in.fits small/out;'
        "cp -r small before; "
        '"$@" in.fits small/out --products all --overwrite || echo "status $?"; cp -r small after'
    )
    assert "status 1" in run.stdout
    assert run.stderr.startswith("casapolbias: error: Not enough disk space for small/out.*")
    assert sorted(contents("before").values(), key=str) == sorted(contents("after").values(), key=str)


def test_a_disk_that_another_program_fills_during_the_run():
    write_fits("in.fits", np.tile(sky(shape=(256, 256)), (1, 96, 1, 1)))
    run = in_private_mounts(
        'mkdir small; mount -t tmpfs -o size=80m none small; "$@" in.fits small/out & '
        "while [ $(du -sm small | cut -f1) -lt 48 ]; do sleep 0.01; done; sleep 0.05; kill -STOP $!; "
        'cat /dev/zero > small/filler || kill -CONT $!; wait $! || echo "status $?"; ls -A small'
    )
    assert run.stdout.split() == ["status", "1", "filler"]
    assert "Not enough disk space" in run.stderr


@pytest.mark.parametrize("write", [write_fits, write_casa])
def test_a_limit_on_the_size_of_files(write):
    write("in", sky(channels=8, shape=(256, 256)))
    run = subprocess.run(
        ["sh", "-c", 'ulimit -f 2000; "$@" in out', "sh", *COMMAND], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr.count("\n"), os.listdir()) == (1, 1, ["in"])
    assert "ulimit -f" in run.stderr


def test_an_input_on_a_read_only_disk():
    os.mkdir("archive")
    write_casa("archive/in")
    run = in_private_mounts(
        'mount --bind -o ro archive archive; "$@" archive/in out; ! "$@" archive/in archive/out'
    )
    assert run.returncode == 0
    assert "archive/out cannot be written (Read-only file system)" in run.stderr
    assert np.isfinite(values("out.poli")).all()


def test_inputs_are_unchanged_byte_for_byte():
    os.mkdir("inputs")
    names = [write_casa("inputs/a"), write_fits("inputs/b"), images.write_miriad("inputs/c", sky())]
    before = contents("inputs")
    for name in names:
        polbias(name, "out", region="circle[[50pix,40pix],12pix]", mask=f'"{name}">-1', overwrite=True)
        polflux(name)
        polplot("out", overwrite=True)
    assert contents("inputs") == before


@contextmanager
def another_casa(script):
    """A process that has run some lines with the tools `ia` and `tb`, and now sits idle."""
    start = "from casapolbias.casa.startup import casatools as c; ia, tb = c().image(), c().table()"
    command = [sys.executable, "-c", f"{start}; {script}; print('idle', flush=True); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert b"idle\n" in holder.stdout
        try:
            yield
        finally:
            holder.communicate(b"\n")


@pytest.mark.parametrize(
    ("script", "task"),
    [
        ("tb.open('in', {'option': 'permanent'}, nomodify=False)", "polbias"),
        ("ia.open('in'); ia.putchunk(ia.getchunk())", "polflux"),
        ("ia.open('in'); ia.sethistory('me', ['a note'])", "polbias"),
    ],
)
def test_an_input_that_another_process_has_locked(script, task):
    write_casa("in")
    with another_casa(script), refused("in is locked by another process"):
        TASKS[task]("in")


def test_a_locked_part_of_a_concatenation():
    parts = [write_casa(f"part{n}", CRVAL4=1.4e9 + 1e6 * n) for n in range(2)]
    with opened() as image:
        image.imageconcat("in", parts, mode="nomovevirtual").done()
    with another_casa("ia.open('part1'); ia.sethistory('me', ['a note'])"), refused(r"part1\) is locked"):
        polbias("in", "out")
    assert polbias("in", "out")["channels"] == [0, 1]


def test_an_image_that_another_process_has_open_is_read_but_not_replaced():
    polbias(write_casa("in"), "out")
    with another_casa("ia.open('out.poli'); other = c().image(); other.open('in'); other.getchunk()"):
        with refused("out.poli is open in another process"):
            polbias("in", "out", overwrite=True)
        assert polbias("in", "other")["outputs"]


def cut(path, size):
    os.truncate(path, size)


def huge_header():
    with open(write_fits("in"), "r+b") as file:
        header = file.read(2880).replace(b"NAXIS1  =" + b"112".rjust(21), b"NAXIS1  =" + b"100000".rjust(21))
        file.seek(0)
        file.write(header)


def cut_gzip():
    Path("in").write_bytes(gzip.compress(Path(write_fits("in")).read_bytes())[:50_000])


def masked():
    data = sky()
    data[..., 0, 0] = np.nan
    return write_casa("in", data)


DAMAGE = {
    "empty file": lambda: Path("in").touch(),
    "text": lambda: Path("in").write_text("Q U\n1 2\n"),
    "empty folder": lambda: os.mkdir("in"),
    "fits header": lambda: cut(write_fits("in"), 1000),
    "fits data": lambda: cut(write_fits("in"), 20_000),
    "fits claims more": huge_header,
    "fits table": lambda: fits.BinTableHDU.from_columns([fits.Column("Q", "E", array=[1])]).writeto("in"),
    "gzip": cut_gzip,
    "casa pixels": lambda: cut(f"{write_casa('in')}/table.f0_TSM0", 20_000),
    "casa header": lambda: cut(f"{write_casa('in')}/table.dat", 200),
    "casa empty header": lambda: cut(f"{write_casa('in')}/table.dat", 0),
    "casa layout": lambda: cut(f"{write_casa('in')}/table.f0", 20),
    "casa mask": lambda: cut(f"{masked()}/mask0/table.f0_TSM0", 10),
    "casa without its mask": lambda: shutil.rmtree(f"{masked()}/mask0"),
    "miriad data": lambda: cut(f"{images.write_miriad('in', sky())}/image", 20_000),
    "miriad mask": lambda: cut(f"{images.write_miriad('in', sky())}/mask", 100),
    "miriad header": lambda: cut(f"{images.write_miriad('in', sky())}/header", 100),
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_input_is_refused(damage, task):
    DAMAGE[damage]()
    with refused("^in "):
        TASKS[task]("in")


@pytest.mark.parametrize("file", ["table.f0_TSM0", "mask0/table.f0_TSM0"])
def test_a_file_of_tiles_that_is_one_byte_short(file):
    masked()
    cut(f"in/{file}", os.path.getsize(f"in/{file}") - 1)
    with refused("^in is truncated"):
        polbias("in", "out")


def test_a_damaged_product_is_refused():
    polbias(write_fits("in.fits"), "out")
    cut(next(Path("out.poli").glob("table.f*_TSM0")), 100)
    with refused("out.poli is truncated"):
        polplot("out")
    assert polbias("in.fits", "out", overwrite=True)["outputs"]


def test_sizes_past_the_limits_are_refused():
    write_fits("wide.fits", np.zeros((4, 1, 1, 131_073), "f4"))
    with refused("wide.fits has .* the limits are 131072 a side"):
        polbias("wide.fits", "out")
    header = fits.PrimaryHDU(np.zeros((1, 1, 1), "f4")).header
    header.update(NAXIS1=65536, NAXIS2=65536, NAXIS3=20)
    with open("bomb.gz", "wb") as file:
        file.write(gzip.compress(header.tostring().encode() + bytes(2880)))
        file.truncate(400 * 2**20)
    with pytest.raises(ValueError, match="unpacks to over 256 GiB"):
        polbias("bomb.gz", "out")


MANY_CALLS = """
import gc, os, casapolbias
from casapolbias.casa.startup import casatools

calls = [
    {"imagename": "in"},
    {"imagename": "in.fits", "region": "circle[[20pix,20pix],9pix]", "outformat": "fits"},
    {"imagename": "in", "mask": "in>0 &&"},
    {"imagename": "in", "products": "all", "mask": "in>-1"},
    {"imagename": "in", "region": "circle[[900pix,20pix],9pix]"},
]
failed = 0
for n in range(200):
    try:
        casapolbias.polbias(outfile="out", overwrite=True, **calls[n % 5])
    except casapolbias.PolbiasError:
        failed += 1
    if n in (49, 199):
        gc.collect()
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], len(os.listdir("/dev/fd")))
print(failed, len(casatools().table().showcache(False)))
"""


def test_many_calls_leave_nothing_open_and_do_not_grow(python, monkeypatch):
    monkeypatch.setenv("NUMPY_MADVISE_HUGEPAGE", "0")  # or the kernel adds pages of 2 MB as time passes
    write_casa("in", sky(shape=(64, 64)))
    write_fits("in.fits", sky(shape=(64, 64)))
    early, files, late, later_files, failed, tables = map(int, python("-c", MANY_CALLS).stdout.split())
    assert (failed, tables, later_files) == (80, 0, files)
    assert late < 1.05 * early
