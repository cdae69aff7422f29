"""Runners, which map a job over chunks: in this thread, in a pool of threads, or on a Dask cluster."""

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

from .._version import __version__
from ..errors import PolbiasError
from ..progress import set_cancel_event

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # all share one reader and one writer, which cannot keep more of them busy
_CONNECT_SECONDS = 10
_POLL_SECONDS = 5  # between checks that the cluster still has a worker
_FIRST_WORKER_SECONDS = 30
_NEXT_WORKER_SECONDS = 600  # the wait for a new worker after the last one has gone

_THREAD_POOLS = ThreadpoolController()
_WORKER_CANCEL = threading.Event()  # set only in the workers of a cluster that we started


class Runner:
    """Runs jobs one after another in this thread. `runner_for` gives the runners that work in parallel."""

    width = 1
    """How many jobs run at once."""
    share = 1.0
    """The share of the usual memory that a job may use. More threads take smaller jobs, for the same sum."""
    is_in_process = True
    """Whether the jobs run in this process, and so can use its open files."""

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield the job's result for each item, in order."""
        return map(job, items)


@contextmanager
def runner_for(parallel: Any) -> Iterator[Runner]:
    """Start the runner that the parameter `parallel` asks for, and stop it at the end of the context.

    `parallel` is False for threads, True for a new local cluster, a scheduler's address, or a Dask client.
    """
    threads = min(usable_cpus(), _MOST_THREADS)
    with ExitStack() as stack:
        # The matrices are small. BLAS's own threads would only spin, and take the cores from ours.
        stack.enter_context(_THREAD_POOLS.limit(limits=1, user_api="blas"))
        # Once glibc has freed a block this large, it keeps freed arrays for reuse. Otherwise a third of the
        # time goes to faulting in their pages again. The block is never touched, so it costs nothing.
        np.empty(30_000_000, np.uint8)
        if parallel:
            yield _DaskRunner(_dask_client(parallel, stack))
        elif threads > 1:
            cancel = threading.Event()
            pool = ThreadPoolExecutor(threads, "casapolbias", set_cancel_event, (cancel,))
            stack.enter_context(pool)
            stack.callback(cancel.set)
            yield _PoolRunner(pool, threads)
        else:
            yield Runner()


def usable_cpus() -> int:
    """Return the number of CPUs that the process's affinity and OMP_NUM_THREADS allow."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


def release_freed_memory() -> None:
    """Return the memory that worker threads have freed to the system.

    glibc keeps it for those threads alone, so it would add to whatever the main thread needs next.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _PoolRunner(Runner):
    """Runs jobs in a pool of threads."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self.width, self.share = pool, threads, 2 / threads

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Start the first jobs at once. To bound the memory, only `width` + 1 are ever in flight."""
        futures = (self._submit(job, item) for item in items)
        pending = deque(islice(futures, self.width + 1))

        def results() -> Iterator[Result]:
            try:
                while pending:
                    yield self._wait(pending.popleft())
                    pending.extend(islice(futures, 1))
            finally:
                for future in pending:
                    future.cancel()

        return results()

    def _submit(self, job: Callable[[Item], Result], item: Item) -> Any:
        return self._pool.submit(job, item)

    def _wait(self, future: Any) -> Any:
        return future.result()


class _DaskRunner(_PoolRunner):
    """Runs jobs on the workers of a Dask client instead, and explains the ways in which a cluster fails."""

    is_in_process = False

    def __init__(self, client: Any) -> None:
        self._client = client
        with self._explain_lost_scheduler():
            self.width = self._wait_for_workers(_FIRST_WORKER_SECONDS)
            self._check_versions()

    def _submit(self, job: Callable[[Item], Result], item: Item) -> Any:
        with self._explain_lost_scheduler():
            return self._client.submit(_run_on_worker, job, item, pure=False)

    def _wait(self, future: Any) -> Any:
        import distributed

        with self._explain_lost_scheduler():
            while not future.done():
                try:
                    future.exception(timeout=_POLL_SECONDS)  # returns the job's own error, without raising it
                except distributed.TimeoutError:
                    self._wait_for_workers(_NEXT_WORKER_SECONDS)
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

    def _wait_for_workers(self, seconds: float) -> int:
        """Wait until the cluster has a worker, and return the number of threads of all its workers."""
        end = time.monotonic() + seconds
        while not (threads := sum(self._client.nthreads().values())):
            if time.monotonic() > end:
                raise PolbiasError(
                    f"The Dask scheduler has had no worker for {seconds} s. Start some, and wait for them."
                )
            time.sleep(0.2)
        return int(threads)

    def _check_versions(self) -> None:
        def installed() -> str:  # nested, so that it is sent whole to a worker that lacks the package
            try:
                return str(__import__("casapolbias").__version__)
            except ImportError:
                return "none"

        if others := set(self._client.run(installed).values()) - {__version__}:
            raise PolbiasError(
                f"Dask workers have casapolbias {', '.join(others)}. Install {__version__} for them."
            )

    @contextmanager
    def _explain_lost_scheduler(self) -> Iterator[None]:
        """Dask reports the loss of its scheduler by many kinds of exception."""
        try:
            yield
        except PolbiasError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, (OSError, CancelledError)):
                raise
            raise PolbiasError(
                "The connection to the Dask scheduler was lost, or it cancelled the work. Start it again."
            ) from error


def _run_on_worker(job: Callable[[Item], Result], item: Item) -> Result:
    set_cancel_event(_WORKER_CANCEL)
    # One BLAS thread, as in a run without Dask: more would round differently.
    with _THREAD_POOLS.limit(limits=1, user_api="blas"):
        return job(item)


def _dask_client(parallel: Any, stack: ExitStack) -> Any:
    """Return the client that `parallel` stands for. One that is made here is closed with `stack`."""
    try:
        import distributed
    except ImportError as error:
        raise PolbiasError("parallel needs Dask. Install it with: pip install 'dask[distributed]'") from error

    if parallel is True:
        return _start_local_cluster(stack)
    if not isinstance(parallel, str):
        return parallel
    try:
        client = distributed.Client(parallel, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PolbiasError(
            f"No Dask scheduler answers at parallel={parallel!r}. Give an address such as 'tcp://node:8786'."
        ) from error
    return stack.enter_context(client)


def _start_local_cluster(stack: ExitStack) -> Any:
    """Start a cluster on this machine that lasts as long as `stack`, and return its client."""
    import distributed

    if multiprocessing.current_process().daemon:
        raise PolbiasError(
            "parallel=True cannot start workers inside a process pool. "
            "Leave it out, or give a scheduler's address."
        )
    # A spawned worker would run the user's script again, since CASA scripts have no __main__ guard.
    stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
    sys.modules["__main__"] = ModuleType("__main__")
    # Dask sets OMP_NUM_THREADS=1 and more for its workers in our own environment, and leaves them there.
    stack.callback(_restore_environment, dict(os.environ))
    cluster = distributed.LocalCluster(
        n_workers=usable_cpus(),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,
    )
    client = stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))

    @stack.callback
    def cancel_jobs() -> None:  # or closing the cluster would wait for them
        with suppress(OSError):
            client.run(_cancel_on_worker, on_error="ignore")

    return client


def _cancel_on_worker() -> None:
    _WORKER_CANCEL.set()


def _restore_environment(before: dict[str, str]) -> None:
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)
