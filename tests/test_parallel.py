import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster

from casapolbias import PolbiasError, polbias, polrm
from casapolbias.cube import runner as parallel
from images import refused, sky, values, write_casa, write_fits

pytestmark = pytest.mark.slow


@pytest.fixture
def client(tmp_path_factory):
    """A scheduler with two worker processes, started as a batch system would start them."""
    folder = tmp_path_factory.mktemp("workers")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, protocol="tcp") as cluster:
        flags = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *flags]
        workers = [subprocess.Popen(command, cwd=folder) for _ in range(2)]
        try:
            with Client(cluster, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert list(folder.glob("*.log")) == []


def assert_equal_runs(result, expected):
    assert {**result, "outputs": 0} == {**expected, "outputs": 0}
    for name, path in result["outputs"].items():
        np.testing.assert_array_equal(values(path), values(expected["outputs"][name]))


def test_workers_share_the_blocks_of_a_band(client, small_blocks):
    small_blocks()
    cube = write_casa("in", sky(channels=6), CDELT4=1e8)
    for task, options in ((polrm, {"commonbeam": "3.5arcsec"}), (polbias, {"method": "spectral"})):
        serial = task(cube, "serial", overwrite=True, **options)
        assert_equal_runs(task(cube, "shared", parallel=client, overwrite=True, **options), serial)


def test_a_scheduler_gives_the_serial_result(client, small_blocks):
    small_blocks(side=64)
    data = sky(channels=2, shape=(200, 300))
    data[..., 5:9, 7:20] = np.nan
    settings = {"imagename": write_casa("my in", data), "products": "all", "noiseregion": "0,0,100,199"}
    serial = polbias(outfile="serial", **settings)
    assert_equal_runs(polbias(outfile="a", parallel=client.scheduler.address, **settings), serial)
    assert_equal_runs(polbias(outfile="b", parallel=client, **settings), serial)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_that_is_killed_midway(client, small_blocks):
    small_blocks(channels=2)
    serial = polbias(write_fits("in.fits", sky(channels=80)), "serial")
    victim, killed, over = next(iter(client.run(os.getpid).values())), threading.Event(), threading.Event()

    def kill_once_writing():
        while not over.wait(0.002):
            if os.path.exists(".out.polbias-work/new/pola") and any(client.processing().values()):
                os.kill(victim, signal.SIGKILL)
                return killed.set()

    threading.Thread(target=kill_once_writing).start()
    try:
        result = polbias("in.fits", "out", parallel=client)
    finally:
        over.set()
    assert killed.is_set() and len(client.nthreads()) == 1
    assert_equal_runs(result, serial)


def test_a_job_that_times_out(client):
    def job(_):
        raise TimeoutError("the disk does not answer")

    with parallel.runner_for(client) as runner, pytest.raises(PolbiasError, match="the disk does not answer"):
        list(runner.map(job, [1]))


def test_a_scheduler_that_is_killed(tmp_path):
    flags = ["--no-dashboard", "--host", "127.0.0.1", "--scheduler-file", "scheduler.json"]
    scheduler, worker = (
        subprocess.Popen([sys.executable, "-m", f"distributed.cli.dask_{name}", *flags, *more])
        for name, more in (
            ("scheduler", ["--port", "0", "--dashboard-address", "127.0.0.1:0"]),
            ("worker", ["--no-nanny"]),
        )
    )

    def job(pid):
        os.kill(pid, signal.SIGKILL)

    try:
        with Client(scheduler_file="scheduler.json", set_as_default=False, timeout=60) as waiting:
            waiting.wait_for_workers(1, timeout=120)
            address = waiting.scheduler.address
        with pytest.raises(PolbiasError, match="scheduler was lost"), parallel.runner_for(address) as runner:
            list(runner.map(job, [scheduler.pid]))
    finally:
        for process in (scheduler, worker):
            process.kill()
            process.wait()


def test_a_local_cluster_leaves_the_environment_as_it_was(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "3")
    monkeypatch.setattr(parallel, "usable_cpus", lambda: 1)
    before = dict(os.environ)
    polbias(write_fits("in.fits"), "out", parallel=True)
    assert dict(os.environ) == before


def test_a_local_cluster_inside_a_process_pool():
    write_fits("in.fits")
    with multiprocessing.get_context("spawn").Pool(1) as pool, refused("inside a process pool"):
        pool.apply(polbias, ("in.fits", "out"), {"parallel": True})


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 1)
    write_fits("in.fits")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with refused("No Dask scheduler answers"):
            polbias("in.fits", "out", parallel=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_work_in_flight_is_bounded():
    taken = []
    with parallel.runner_for(False) as runner:
        for result in runner.map(abs, (taken.append(n) or n for n in range(50))):
            assert len(taken) <= result + runner.width + 1
    assert result == 49


def test_threads_follow_the_batch_system(monkeypatch, python):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert parallel.usable_cpus() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    if hasattr(os, "sched_getaffinity"):
        script = (
            "import os, casapolbias.cube.runner as p; os.sched_setaffinity(0, "
            "[min(os.sched_getaffinity(0))]); print(p.usable_cpus())"
        )
        assert python("-c", script).stdout == "1\n"
