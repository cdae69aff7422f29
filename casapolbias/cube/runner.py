"""Blocks, and who runs them: threads of this process, or the workers of a Dask cluster."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from types import ModuleType
from typing import Any, Callable, Iterable, Iterator, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .. import progress as stopping
from .._version import __version__
from ..errors import PolbiasError

Item = TypeVar("Item")
Result = TypeVar("Result")

# All threads share one reader and one writer, which more than this cannot keep busy.
_MOST_THREADS = 4
_LIBRARIES = ThreadpoolController()
_WORKER_STOP = threading.Event()  # set only in the workers of a cluster that we started
_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 5  # between looks at whether any worker is left
_FIRST_WORKER_SECONDS = 30
_NEXT_WORKER_SECONDS = 600


def usable_cpus() -> int:
    """As many as the CPU affinity and OMP_NUM_THREADS allow."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


class Runner:
    """Runs jobs in this thread."""

    width = 1
    """How many jobs run at once."""
    share = 1.0
    """Of the usual memory for a job. Many threads take smaller jobs, so that their sum stays the same."""
    is_in_process = True
    """Whether the jobs run in this process, and so can use its open files."""

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The job's result for each item, in order."""
        return map(job, items)


class _Pool(Runner):
    def __init__(
        self, submit: Callable[..., Any], width: int, wait: Callable[[Any], Any], share: float = 1.0
    ) -> None:
        self._submit, self.width, self._wait, self.share = submit, width, wait, share

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """In order. The first jobs start at once. Only one more than can run is ever in flight."""
        rest = iter(items)
        return self._results(
            job, rest, deque(self._submit(job, item) for item in islice(rest, self.width + 1))
        )

    def _results(
        self, job: Callable[[Item], Result], rest: Iterator[Item], pending: deque[Any]
    ) -> Iterator[Result]:
        try:
            while pending:
                yield self._wait(pending.popleft())
                pending.extend(self._submit(job, item) for item in islice(rest, 1))
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def runner_for(parallel: Any) -> Iterator[Runner]:
    """False for threads, True for a local cluster, or a scheduler's address, or a Dask client."""
    threads = min(usable_cpus(), _MOST_THREADS)
    with ExitStack() as stack:
        # The matrices are small. BLAS's own threads would only spin, and take the cores from ours.
        stack.enter_context(_LIBRARIES.limit(limits=1, user_api="blas"))
        # Once glibc has freed a block this large, it keeps freed arrays for reuse. Else a third of the
        # time goes to faulting in their pages again. The block is never touched, so it costs nothing.
        np.empty(30_000_000, np.uint8)
        if parallel:
            yield _dask_runner(parallel, stack)
        elif threads > 1:
            stop = threading.Event()
            pool = stack.enter_context(ThreadPoolExecutor(threads, "casapolbias", stopping.obey, (stop,)))
            stack.callback(stop.set)
            yield _Pool(pool.submit, threads, lambda future: future.result(), 2 / threads)
        else:
            yield Runner()


def _dask_runner(parallel: Any, stack: ExitStack) -> Runner:
    try:
        import distributed
    except ImportError as error:
        raise PolbiasError("parallel needs Dask. Install it with: pip install 'dask[distributed]'") from error

    client = parallel
    if parallel is True:
        client = _local_client(stack)
    elif isinstance(parallel, str):
        try:
            client = distributed.Client(parallel, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise PolbiasError(
                f"No Dask scheduler answers at parallel={parallel!r}. Give an address such as 'tcp://node:8786'."
            ) from error
        stack.enter_context(client)

    def submit(job: Callable[[Item], Result], item: Item) -> Any:
        with _connected(client):
            return client.submit(_on_worker, job, item, pure=False)

    def wait(future: Any) -> Any:
        with _connected(client):
            while not future.done():
                try:
                    future.exception(timeout=_PATIENCE_SECONDS)  # which returns the job's own error
                except distributed.TimeoutError:
                    _wait_for_workers(client, _NEXT_WORKER_SECONDS)
            error = future.exception()
            if error is None:
                return future.result()
        if isinstance(error, distributed.KilledWorker):
            raise PolbiasError("Dask workers keep dying on one block. Give each more memory.") from error
        if isinstance(error, (TimeoutError, distributed.TimeoutError)):
            raise PolbiasError(
                f"A Dask worker timed out on a block ({error}). Check that the workers can read the input."
            ) from error
        raise error

    with _connected(client):
        width = _wait_for_workers(client, _FIRST_WORKER_SECONDS)
        _check_workers(client)
    pool = _Pool(submit, width, wait)
    pool.is_in_process = False
    return pool


def _local_client(stack: ExitStack) -> Any:
    """A client of a new cluster on this machine, which lasts as long as `stack`."""
    import distributed

    if multiprocessing.current_process().daemon:
        raise PolbiasError(
            "parallel=True cannot start workers inside a process pool. "
            "Leave it out, or give a scheduler's address."
        )
    stack.enter_context(_without_main_script())
    stack.enter_context(_environment_kept())
    cluster = distributed.LocalCluster(
        n_workers=usable_cpus(),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,
    )
    client = stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))

    def stop_jobs() -> None:
        with suppress(OSError):
            client.run(_stop_worker, on_error="ignore")

    stack.callback(stop_jobs)  # or closing the cluster would wait for them
    return client


def _stop_worker() -> None:
    _WORKER_STOP.set()


@contextmanager
def _connected(client: Any) -> Iterator[None]:
    """Explain the loss of the scheduler, which Dask reports by many kinds of exceptions."""
    try:
        yield
    except PolbiasError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, (OSError, CancelledError)):
            raise
        raise PolbiasError(
            "The connection to the Dask scheduler was lost, or it cancelled the work. Start it again."
        ) from error


def _on_worker(job: Callable[[Item], Result], item: Item) -> Result:
    """With one BLAS thread, as in this process: more would also round differently."""
    stopping.obey(_WORKER_STOP)
    with _LIBRARIES.limit(limits=1, user_api="blas"):
        return job(item)


def _wait_for_workers(client: Any, seconds: float) -> int:
    """The number of their threads."""
    end = time.monotonic() + seconds
    while not (threads := sum(client.nthreads().values())):
        if time.monotonic() > end:
            raise PolbiasError(
                f"The Dask scheduler has had no worker for {seconds} s. Start some, and wait for them."
            )
        time.sleep(0.2)
    return int(threads)


def _check_workers(client: Any) -> None:
    def installed() -> str:  # nested, so that it is sent whole to a worker without the package
        try:
            return str(__import__("casapolbias").__version__)
        except ImportError:
            return "none"

    others = set(client.run(installed).values()) - {__version__}
    if others:
        raise PolbiasError(
            f"Dask workers have casapolbias {', '.join(others)}. Install {__version__} for them."
        )


@contextmanager
def _without_main_script() -> Iterator[None]:
    """A spawned worker would run the user's script again, which at CASA has no __main__ guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets OMP_NUM_THREADS=1 and more for its workers in our own environment, and leaves them there."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


# Give back the memory that worker threads have freed.


def release_freed() -> None:
    """glibc keeps it for those threads alone, so it would add to whatever the main thread needs next."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
